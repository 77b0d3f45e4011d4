# Do people move between social classes in the same way in three countries?
# The countries share the types of class, and each has its own relations between them.
model: dedicom
data: {path: ../sample_data/mobility.csv, modes: [country, origin, destination], value: count}
preprocess:
  - scale: country  # the surveys differ in size
rank: 3
rotate: varimax

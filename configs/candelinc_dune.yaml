# How much of the vegetation of dune meadows follows from farming and soil?
# On a matrix, CANDELINC with one design is redundancy analysis.
model: candelinc
data: {path: ../sample_data/dune.csv, modes: [site, species]}
preprocess:
  - center: site  # each species as its departure from its mean cover
rank: 2
constraints:
  site: {attributes: ../sample_data/dune_sites.csv, formula: management + soil_depth}
analysis:
  permutations: 999  # do these attributes explain more than shuffled ones?

# Which kinds of occupation name which as friends, and is that returned?
model: dedicom
data: {path: ../sample_data/friendship.csv, modes: [occupation, friend]}
preprocess: [sqrt]  # evens out the variance of counts
rank: 3
options:
  diagonal: ignore  # friends within one's own occupation are another matter
rotate: varimax     # so that each type is a group of occupations

# How many components does the water quality of a river need?
model: tuckals3
data: {path: ../sample_data/meaudret.csv, modes: [season, site, variable]}
preprocess:
  - center: site
  - scale: variable
rank: {season: 1..3, site: 1..3, variable: 1..3}  # fit every possible combination, and select one

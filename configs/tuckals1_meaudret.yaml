# Can nine measurements of water quality be summed up in two indices?
# The core holds the two indices for each season and site.
model: tuckals1
data: {path: ../sample_data/meaudret.csv, modes: [season, site, variable]}
preprocess:
  - center: site
  - scale: variable
rank: {variable: 2}

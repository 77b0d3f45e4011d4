# Does the pattern of pollution along a river change with the seasons?
# Sites and measurements get components; each season keeps its own plane of the core.
model: tuckals2
data: {path: ../sample_data/meaudret.csv, modes: [season, site, variable]}
preprocess:
  - center: site     # differences between sites, within a season
  - scale: variable  # the measurements have different units
rank: {site: 2, variable: 3}
rotate: varimax

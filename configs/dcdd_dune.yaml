# Which plants answer to farming, and which to wetness?
# Each dimension has its own design, so it has one meaning.
model: dcdd
data: {path: ../sample_data/dune.csv, modes: [site, species]}
preprocess:
  - center: site
dimensions:
  farming:
    constraints:
      site: {attributes: ../sample_data/dune_sites.csv, formula: management}
  wetness:
    constraints:
      site: {attributes: ../sample_data/dune_sites.csv, formula: C(moisture)}

# Do farming and wetness explain how meadows differ in their plants?
# This is distance-based redundancy analysis, on Bray-Curtis dissimilarities.
model: dcdd
data: {path: ../sample_data/dune.csv, modes: [site, species]}
attributes: {site: ../sample_data/dune_sites.csv}
preprocess:
  - profile_distances: {between: site, over: species, metric: bray_curtis}
options: {input: dissimilarities}
rank: 2
constraints:
  site: {formula: management + moisture}
analysis: {permutations: 999}
output:
  colour: {site: management}

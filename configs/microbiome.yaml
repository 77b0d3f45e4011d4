# How does the gut flora of infants differ by birth, and for how long? (simulated counts)
# log1p and centring across the genera make centred log-ratios. A missed visit stays missing.
model: parafac
data: {path: ../sample_data/gut_counts.csv, modes: [infant, day, OTU], value: Abundance, absent: missing}
attributes: {infant: ../sample_data/gut_infants.csv}
preprocess:
  - keep: {OTU: "share_zero < 0.5"}
  - log1p
  - center: OTU
  - center: infant
rank: 2
output:
  colour: {infant: birth}

# How much of three substances is in each run, when their peaks overlap and drift? (simulated chromatograms)
# The runs differ in length. Each row is one scan of the spectrum.
model: parafac2
data: {path: ../sample_data/chromatograms.csv, modes: [run, second, wavelength]}
rank: 3
nonnegative: true
solver: {starts: 5}

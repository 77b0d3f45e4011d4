# How much of three amino acids is in each unknown? (simulated spectra)
# One file per sample, with emission in the rows and excitation in the columns.
model: parafac
data: {path: ../sample_data/eems/*.csv, modes: [sample, emission, excitation]}
preprocess:
  - subtract: {sample: blank}
  - keep: {excitation: "240 <= excitation <= 295"}
  - mask: "emission < excitation - 15"
  - fill: 0
  - mask: "abs(emission - excitation) <= 15"
  - scale: sample
rank: 3
nonnegative: true
analysis:
  split_half: {mode: sample, splits: 3}
  calibrate: {mode: sample, known: ../sample_data/eem_standards.csv}

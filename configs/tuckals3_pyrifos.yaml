# Which patterns of dose, time and species make up the response to an insecticide?
# Each mode has its own components, and the core says which of them act together.
model: tuckals3
data: {path: ../sample_data/pyrifos.csv, modes: [ditch, week, species]}
preprocess:
  - center: ditch  # keep only how ditches differ in the same week
rank: {ditch: 2, week: 3, species: 3}
constraints:
  ditch: {attributes: ../sample_data/pyrifos_ditches.csv, formula: C(dose)}  # ditches with one dose act alike

# Which species does an insecticide hit, and when do they recover?
# Each component has one strength per dose, one curve in time and one weight per species.
model: candelinc
data: {path: ../sample_data/pyrifos.csv, modes: [ditch, week, species]}
preprocess:
  - center: ditch  # keep only how ditches differ in the same week
rank: 2
constraints:
  ditch: {attributes: ../sample_data/pyrifos_ditches.csv, formula: C(dose)}  # ditches with one dose act alike
  week: {formula: "bs(week, df=5)"}  # the response is a smooth curve; the dose was given in week 0

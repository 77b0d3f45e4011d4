# Do people sort kinship terms by gender, generation and closeness of kin?
# All share one map of the terms, but each person weighs its axes differently.
model: lincinds
data: {path: ../sample_data/kinship.csv, modes: [subject, term, other]}
rank: 4
constraints:
  term:
    attributes: ../sample_data/kinship_terms.csv
    formula: gender + generation + I(generation**2) + C(collaterality)
analysis:
  bootstrap: {mode: subject, samples: 200}  # would other people give the same map?

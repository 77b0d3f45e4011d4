model: candelinc
data: {path: ../../sample_data/dune.csv, modes: [site, species]}
preprocess:
  - center: site
rank: 2
constraints:
  site: {attributes: ../../sample_data/dune_sites.csv, formula: "management + bs(soil_depth, df=3)"}
output: {path: format1, report: false}

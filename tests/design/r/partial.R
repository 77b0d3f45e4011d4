# Prints the figures in ../test_covariates.py: Rscript partial.R (R 4.2.2, vegan 2.6).
library(vegan)
dune <- read.csv("../../../sample_data/dune.csv", row.names = 1)
sites <- read.csv("../../../sample_data/dune_sites.csv", row.names = 1)
for (text in c(
  "management + Condition(moisture)", "management + Condition(soil_depth)", "manure * soil_depth + Condition(use + moisture)",
  "Condition(use) + management + Condition(moisture)", ". + Condition(use)", "soil_depth + manure + Condition(use:moisture + use)",
  "Condition(management)"
)) {
  shares <- sapply(list(rda, cca), function(method) {
    fit <- method(as.formula(paste("dune ~", text)), sites)
    100 * sum(head(if (is.null(fit$CCA)) fit$CA$eig else fit$CCA$eig, 2)) / fit$tot.chi
  })
  cat(sprintf('"%s": (%.8f, %.8f),\n', text, shares[1], shares[2]))
}

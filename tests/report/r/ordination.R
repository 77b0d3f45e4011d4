# Writes ordination.json: what vegan says of the dune meadows. Run it from the project's root.
library(vegan)
dune <- read.csv("sample_data/dune.csv", row.names = 1)
sites <- read.csv("sample_data/dune_sites.csv", row.names = 1, stringsAsFactors = TRUE)[rownames(dune), ]

rows <- function(matrix) {
  each <- sprintf('"%s": [%s]', rownames(matrix), apply(matrix, 1, function(row) toString(sprintf("%.12g", row))))
  paste0("{", paste(each, collapse = ", "), "}")
}
fitted_to <- function(ordination, weighted) {
  fit <- envfit(ordination, sites, permutations = 0, scaling = 0)
  if (weighted) { # envfit centres its weighted values once more, which moves the third digit, so R squared is lm's
    axes <- scores(ordination, display = "sites", scaling = 0)
    for (name in names(fit$vectors$r)) {
      fit$vectors$r[name] <- summary(lm(sites[[name]] ~ axes, weights = weights(ordination)))$r.squared
    }
  }
  sprintf(
    '{"arrows": %s, "centroids": %s, "r_squared": %s}',
    rows(fit$vectors$arrows), rows(fit$factors$centroids), rows(cbind(c(fit$vectors$r, fit$factors$r)))
  )
}
constrained <- rda(dune ~ management + soil_depth + moisture, sites)
biplot <- scores(constrained, display = c("lc", "species", "bp", "cn"), scaling = 2)
parts <- c(
  sprintf('"envfit_pca": %s', fitted_to(rda(dune), FALSE)),
  sprintf('"envfit_ca": %s', fitted_to(cca(dune), TRUE)),
  sprintf('"rda_%s": %s', names(biplot), sapply(biplot, rows))
)
writeLines(c("{", paste(parts, collapse = ",\n"), "}"), "tests/report/r/ordination.json")

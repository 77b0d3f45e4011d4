# Writes vegan.json: run `Rscript vegan.R` in this folder.
library(vegan)
dune <- read.csv("../../sample_data/dune.csv", row.names = 1)
sites <- read.csv("../../sample_data/dune_sites.csv", row.names = 1)[rownames(dune), ]
gappy <- dune
gappy[cbind(c(1, 2, 2, 5), c(1, 3, 4, 19))] <- NA
listed <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
lines <- c()
for (method in c("euclidean", "manhattan", "bray", "jaccard")) {
  lines <- c(lines, sprintf('"%s": %s', method, listed(vegdist(dune[1:5, ], method))))
  # dist makes up for missing cells in proportion, which vegdist does not.
  found <- if (method %in% c("bray", "jaccard")) vegdist(gappy[1:5, ], method, na.rm = TRUE) else dist(gappy[1:5, ], method)
  lines <- c(lines, sprintf('"%s, gappy": %s', method, listed(found)))
}
for (method in c("bray", "jaccard", "manhattan")) {
  found <- dbrda(dune ~ management + moisture, sites, distance = method)
  lines <- c(lines, sprintf('"dbrda, %s": %s', method, listed(100 * cumsum(found$CCA$eig)[1:3] / found$tot.chi)))
}
writeLines(c("{", paste0("  ", lines, c(rep(",", length(lines) - 1), "")), "}"), "vegan.json")

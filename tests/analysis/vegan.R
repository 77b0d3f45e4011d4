# The figures in vegan.json. From the project's root: Rscript tests/analysis/vegan.R > tests/analysis/vegan.json
suppressMessages(library(vegan))
set.seed(1)
dune <- read.csv("sample_data/dune.csv", row.names = 1)
sites <- read.csv("sample_data/dune_sites.csv", row.names = 1)
sites$pair <- rep(1:10, each = 2)
free <- how(nperm = 9999)

figures <- function(method, formula, scheme = free, by = "margin", name = formula) {
  response <- if (method == "dbrda") "vegdist(dune)" else "dune"
  fit_of <- function(formula) eval(bquote(.(as.name(method))(.(as.formula(paste(response, "~", formula))), sites)))
  fit <- fit_of(formula)
  terms <- anova(fit, by = by, permutations = 9)
  # by = "margin" shuffles the data. vegan shuffles a term's own residuals when the other terms are Conditions.
  for (term in head(rownames(terms), -1)) {
    if (by == "terms" && !grepl(":", term)) next  # of the main effects, only F is used
    held <- setdiff(gsub("Condition[(]|[)]", "", labels(terms(as.formula(paste("~", formula))))), term)
    partial <- fit_of(sprintf("%s + Condition(%s)", term, paste(held, collapse = " + ")))
    terms[term, "Pr(>F)"] <- anova(partial, permutations = scheme)$`Pr(>F)`[1]
  }
  whole <- anova(fit, permutations = scheme)
  rows <- rbind(head(as.data.frame(terms), -1), `(all)` = as.data.frame(whole)[1, ])
  tests <- sprintf('"%s": [%d, %.10f, %.5f]', rownames(rows), rows$Df, rows$F, rows$`Pr(>F)`)
  conditioned <- if (is.null(fit$pCCA)) 0 else fit$pCCA$tot.chi / fit$tot.chi
  sprintf('  "%s %s": {"adjusted": %.10f, "conditioned": %.10f, "tests": {%s}}', method, name,
          100 * RsquareAdj(fit)$adj.r.squared, 100 * conditioned, paste(tests, collapse = ", "))
}

formulas <- c("management + moisture", "soil_depth + use + manure", "management + Condition(moisture)",
              "use + manure + Condition(soil_depth + moisture)")
lines <- c(
  sapply(formulas, figures, method = "rda"),
  sapply(formulas, figures, method = "cca"),
  figures("dbrda", "soil_depth + use + manure"),
  figures("rda", "use * moisture", by = "terms"),
  figures("rda", "moisture * use", by = "terms"),
  figures("rda", "soil_depth + use", how(nperm = 9999, blocks = factor(sites$management)), name = "within"),
  figures("rda", "soil_depth + use", how(Within("none"), Plots(factor(sites$pair), type = "free"), nperm = 9999),
          name = "whole")
)
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")

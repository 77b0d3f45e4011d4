# Writes the simulated levels.csv and formulas.csv in this folder: Rscript formulas.R (R 4.2.2).
# For each formula: the rank of its model.matrix on the first 30 levels, the projection of y on that span, and
# the projection's values at the last two levels, which the fit has not seen.
library(splines)
set.seed(1)
n <- 32
levels <- data.frame(
  y = round(rnorm(n), 3),
  x = c(round(runif(n - 2, 1, 9), 2), 4.4, 6.1),
  z = c(round(rnorm(n - 2), 2), 0.3, -0.2),
  dose = sample(rep(c(0, 2.5, 10, 50), length.out = n)),
  g = rep(c("a", "b", "c"), length.out = n),
  h = rep(c("u", "v"), length.out = n),
  k = rep(rep(c("p", "q"), each = 6), length.out = n),
  wet = sample(rep(c(TRUE, FALSE), length.out = n)),
  day = as.Date("2023-11-20") + c(sort(sample(400, n - 2)), 150, 220),
  grade = factor(sample(rep(c("low", "mid", "high"), length.out = n)), c("low", "mid", "high"), ordered = TRUE)
)
formulas <- c(
  "sin(2 * pi * x / 12) + cos(2 * pi * x / 12)", "I(log(x, 2) + z)", "I(log(x, base = 10) + z)", "as.character(dose)",
  "as.integer(x) + as.integer(grade)", "cut(x, c(0, 4.4, 6.1, 10))", "cut(x, c(0, 4.4, 6.1, 10), right = FALSE) * h",
  "cut(dose, c(0, 2.5, 50), include.lowest = TRUE)", "cut(dose, 5)",
  "x", "x + z", "x - 1", "0 + x", "-1 + x + z", "x + 0 + 1", "x - 0", "1", "x + z - z", "(x - 1) + z", "x:x",
  "g", "g - 1", "0 + x + g + h", "g + h", "g * h", "g:h", "g:h - 1", "g + g:h", "g / h", "h %in% g", "g + h %in% g",
  "(g + h) / x", "g / (h + x)", "g / h / x", "x %in% (g + h)", "g * h * k", "g * h * k - g:h:k", "g:h:k",
  "g:h + g:k", "g * h - g", "(g + h + k)^2", "(x + z + g)^2 - x:z", "(x + z)^5", "x^2", "(g + h):x", "g * (x + z)",
  "x:g", "x:g - 1", "x + x:g", "0 + x + x:g", "x * g", "x:g:h", "x:g + g:h", "x:z + x:g", "0 + x:g + g:h",
  ".", ". - day - grade", "(. - day - grade - dose - k - wet)^2", ". + log(x) - x",
  "wet", "wet - 1", "wet:x", "wet * g", "wet:g", "I(wet * x)", "I(wet + 1)", "I(wet == TRUE)", "I(!wet) - 1",
  "I(wet & x > 4)", "I(wet | z > 0):x", "I(x > 5)", "I(x > 5) - 1", "I(x > 5):z", "x > 5", "I((x > 6) + (z > 0))",
  "I((x > 6) - (z > 0))", "I(g == 'a')", "I(g != 'a'):x", "I(g %in% c('a', 'c'))", "I((x > 5) * (x - 5)) + x",
  "ifelse(wet, x, z)", "pmax(x - 5, 0)", "I(x^2) + I(-x^3)", "I(x %% 2) + I(x %/% 2)", "I(2^z) + I(1 / x)",
  "log(x) + sqrt(x) + exp(z) + abs(z)", "log1p(dose) + log10(x)", "sin(x) + cos(x) - 1",
  "factor(dose)", "as.factor(dose) * h", "factor(dose):x", "factor(dose) + dose:z", "factor(x > 5) - 1",
  "factor(g, levels = c('c', 'a', 'b')):x + x:z", "relevel(factor(g), ref = 'b')", "ordered(dose)",
  "grade", "grade * h", "grade:x", "as.numeric(grade)",
  "poly(x, 1) - 1", "poly(x, 3) - 1", "poly(x, degree = 2):g", "poly(x, 2) * h", "poly(x, 3, raw = TRUE) - 1",
  "poly(x, 2, raw = T):poly(z, 2)", "poly(log(x), 2)", "poly(dose, 3)",
  "scale(x) - 1", "scale(x):z", "scale(x):scale(z)", "I(scale(x)^2)", "scale(x, scale = FALSE):g",
  "I(scale(x, center = FALSE) + z) - 1", "I(scale(x, center = 2, scale = 3) + z) - 1", "I((x - mean(x))^2)",
  "bs(x)", "bs(x, 5)", "bs(x, df = 6) - 1", "bs(x, df = 4, degree = 1)", "bs(x, knots = c(3, 6), degree = 2)",
  "bs(x, df = 5, intercept = TRUE) - 1", "bs(x, df = 5, Boundary.knots = c(0, 12)) - 1", "bs(x, df = 4) * h",
  "ns(x)", "ns(x, 3)", "ns(x, df = 4) - 1", "ns(x, df = 3):h", "ns(x, knots = c(3, 6))",
  "ns(x, df = 4, intercept = TRUE) - 1", "ns(x, df = 3, Boundary.knots = c(3, 6)) - 1",
  "day", "day - 1", "day * h", "poly(day, 4)", "ns(day, df = 3)", "bs(day, df = 5)", "I(day > '2024-06-01')"
)
known <- levels[1:30, ]
rows <- lapply(formulas, function(text) {
  fit <- lm(as.formula(paste("y ~", text)), known)
  # R finds a mean or a spread inside I(), and the range of cut(), afresh for new data, which changes the function.
  new <- if (grepl("I\\(.*(scale|mean)|cut\\(dose, 5", text)) c(NA, NA) else suppressWarnings(predict(fit, levels[31:32, ]))
  data.frame(formula = text, rank = fit$rank, t(round(unname(c(fitted(fit), new)), 8)))
})
write.csv(levels, "levels.csv", row.names = FALSE, quote = FALSE)
write.csv(do.call(rbind, rows), "formulas.csv", row.names = FALSE)

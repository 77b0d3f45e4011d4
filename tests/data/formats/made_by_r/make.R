# Writes the files in this folder, all of simulated data: Rscript make.R
# Made with R 4 and the packages haven, Matrix, ncdf4, bit64, zoo, xts and data.table.

cube <- array(1:24 + 0.5, c(2, 3, 4))
points <- matrix(c(0, 3, 3, 0, 0, 0, 4, 8), 4, dimnames = list(c("a", "b", "c", "d"), NULL))
wide <- matrix(1:6, 2, dimnames = list(c("r1", "r2"), c("x", "y", "z")))

named <- cube
dimnames(named) <- list(site = c("Åre", "Zoë"), NULL, dose = seq(0, 0.3, 0.1))
repeated <- array(1:18, c(3, 3, 2), list(item = c("a", "b", "c"), item = c("a", "b", "c"), judge = c("j1", "j2")))
answers <- data.frame(u = c("p", "p", "q", NA), v = c("s", "t", "t", "t"), w = c("m", "m", "m", "n"))
counts <- table(answers$u, answers$v, useNA = "ifany")
flat <- ftable(table(answers[1:3, c("u", "v", "w")]), row.vars = c("w", "v"))
series <- ts(t(wide), start = c(2000, 2), frequency = 4)
daily <- zoo::zoo(wide, as.Date("2024-02-29") + 0:1)
rownames(daily) <- NULL
extensible <- xts::xts(unname(wide), as.Date("2024-02-29") + 0:1)
gaps <- matrix(c(1L, NA, 3L, 4L), 2)
flags <- matrix(c(TRUE, NA, FALSE, TRUE), 2)
real_gaps <- matrix(c(1.5, NA, NaN, 4), 2)
distances <- dist(points)
judges <- list(ann = dist(points), bob = dist(2 * points[4:1, ]))
unequal <- list(wide, wide[1, 3:1, drop = FALSE])
frames <- list(one = as.data.frame(wide), two = as.data.frame(2 * wide))
unrelated <- list(x = wide, y = points)
study <- list(raw = list(cube = cube, weeks = c(1, 2, 4, 8)), taxa = data.frame(id = c("t1", "t2", "t3"), n = 3:1))
sparse <- Matrix::Matrix(wide * c(1, 0), sparse = TRUE)
symmetric <- Matrix::Matrix(as.matrix(distances), sparse = TRUE)
years <- data.frame(x = c(1.5, 2.5), y = c(3, 5), row.names = 2001:2002)
typed <- data.frame(
  dose = factor(c(10, 5, NA), c(10, 5, 1)), wet = c(TRUE, NA, FALSE), day = as.Date("2024-02-28") + c(0, NA, 2),
  time = as.POSIXct("2024-07-01 12:30", "Europe/Oslo") + 0:2, n = c(1L, NA, 3L), big = bit64::as.integer64(c(5, NA, 7)),
  note = c(iconv("é", "UTF-8", "latin1"), NA, "c")
)
typed$nir <- matrix(1:6, 3, dimnames = list(NULL, c("900", "902")))

survey <- data.frame(id = 101:104, day = as.Date("2024-02-28") + 0:3)
survey$group <- haven::labelled(c(2, 1, 2, 3), c(treated = 1, control = 2, other = 3))
survey$age <- haven::labelled(c(30, 41, 90, 52), c("90 or more" = 90))
stata <- spss <- survey
stata$score <- haven::labelled(c(1.5, haven::tagged_na("a"), 3, NA), c(refused = haven::tagged_na("a")))
spss$score <- haven::labelled_spss(c(1.5, 99, 3, -2), c(refused = 99), na_values = 99, na_range = c(-9, -1))
haven::write_dta(stata, "survey.dta")
haven::write_sav(spss, "survey.sav")
saveRDS(spss, "survey.rds")

save(named, repeated, counts, flat, series, daily, extensible, gaps, flags, real_gaps, distances, judges, unequal,
     frames, unrelated, study, sparse, symmetric, years, typed, file = "objects.rda", compress = "xz")
saveRDS(wide, "text.rds", ascii = TRUE)
saveRDS(wide, "version2.rds", version = 2, compress = "bzip2")

# One matrix among things that are no data.
clutter <- list2env(setNames(as.list(1:1500), paste0("n", 1:1500)))
with(clutter, {
  m <- wide
  compiled <- compiler::cmpfun(eval(parse(text = "function(x, ...) { for (i in x) if (i) print(i); x[, 1] }",
                                          keep.source = TRUE), globalenv()))
  from_base <- base::nchar
  primitive <- sum
  bytes <- as.raw(1:3)
  formula <- as.formula("y ~ x", globalenv())
  place <- as.environment("package:stats")
  pointer <- attr(data.table::data.table(a = 1), ".internal.selfref")
})
suppressWarnings(save(list = ls(clutter), envir = clutter, file = "workspace.RData", compress = "xz"))

# Classic NetCDF, packed, with one cell missing; and a variable of which one day was never written.
library(ncdf4)
site <- ncdim_def("site", "", 1:2, create_dimvar = FALSE)
letter <- ncdim_def("letter", "", 1:5, create_dimvar = FALSE)
depth <- ncdim_def("depth", "m", c(0.5, 1, 2))
time <- ncdim_def("time", "days since 2024-02-28", 0:3, unlim = TRUE)
file <- nc_create("classic.nc", list(
  ncvar_def("heat", "K", list(site, depth, time), -32767, prec = "short"),
  ncvar_def("salt", "", list(depth, time), NULL, prec = "float"),
  ncvar_def("name", "", list(letter, site), prec = "char")
))
ncvar_put(file, "heat", c(NA, 2:24))
ncatt_put(file, "heat", "scale_factor", 0.5, prec = "double")
ncatt_put(file, "heat", "add_offset", 270, prec = "double")
ncvar_put(file, "salt", 1:9, c(1, 1), c(3, 3))
ncvar_put(file, "name", c("north", "bay"))
nc_close(file)

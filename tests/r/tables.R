# Writes the R files that tests/files/test_formats.py reads. Run from this folder: Rscript tables.R
table <- data.frame(
  x = c(1.5, NA, -99), n = c(1L, NA, 3L), row = 1:3, ok = c(TRUE, NA, FALSE),
  town = c("Z\u00fcrich", NA, iconv("Malm\u00f6", "UTF-8", "latin1")),
  arm = factor(c("placebo", "+ve", NA), c("placebo", "+ve")),
  grade = ordered(c("low", "high", "low"), c("low", "high")),
  day = as.Date(c("2020-01-02", NA, "1900-03-04")),
  seen = as.POSIXct(c("2020-01-02 03:04:05", NA, NA), tz = "UTC"),
  `as text` = as.character(c(10L, 20L, 30L)),
  check.names = FALSE
)
table$scaled <- scale(c(1, 2, 3))
table$sorted <- sort(c(3, 1, 2))
table$big <- bit64::as.integer64(c("9007199254740993", NA, "1"))
table$smokes <- haven::labelled_spss(c(1, 0, 9), c(No = 0, Yes = 1, Refused = 9), na_values = 9)
saveRDS(table, "table.rds")

awkward <- data.frame(y = c(1, 2), work = factor(c("N/A", "paid")), row.names = c("Ann", "Bo"))
awkward$visits <- list(1:2, "none")
awkward$pair <- matrix(1:4, 2)
tidy <- tibble::tibble(y = c(3, 4))
fast <- data.table::data.table(y = c(5, 6))
double <- function(x) stop("never run")
save(awkward, tidy, fast, double, file = "several.RData", compress = "xz")
save(tidy, double, file = "one.RData", version = 2, compress = "bzip2")
saveRDS(1:3, "vector.rds", compress = FALSE)

# R stores each of these as a length, a start and a step.
saveRDS(data.frame(down = 100:1, up = 1:100, text = as.character(100:1)), "sequences.rds")
saveRDS(structure(list(n = 1:2e8), class = "data.frame", row.names = c(NA, -2e8L)), "vast.rds")
saveRDS(structure(list(n = 1:98), class = "data.frame", row.names = c(NA, -100L)), "short.rds")

# haven and Hmisc keep a column's label in this attribute.
labelled <- data.frame(bmi = c(21, 30), sex = factor(c("f", "m")), n = 1:2)
attr(labelled$bmi, "label") <- "Body mass index"
attr(labelled$sex, "label") <- "K\u00f6n"
attr(labelled$n, "label") <- 5
saveRDS(labelled, "labelled.rds")

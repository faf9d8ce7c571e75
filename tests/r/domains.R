# Writes domains.json: survey's degrees of freedom for subpopulations of a stratified cluster sample.
# Run from this folder: Rscript domains.R
suppressPackageStartupMessages({ library(survey); library(jsonlite) })

data <- read.csv("../data/binary_800.csv")
code <- as.integer(factor(data$psu))
data$stratum <- code %% 5
data$region <- ifelse(code %% 5 < 2 & code <= 25, "north", "south")
design <- function(table) svydesign(~psu, strata = ~stratum, weights = ~weight, data = table)

write_json(list(
  version = as.character(packageVersion("survey")),
  north = degf(subset(design(data), region == "north")),
  south = degf(subset(design(data), region == "south")),
  zero_weights_in_south = degf(design(transform(data, weight = weight * (region == "north"))))
), "domains.json", auto_unbox = TRUE, pretty = TRUE)

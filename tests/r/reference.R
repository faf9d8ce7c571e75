# Writes reference.json, the values of mice and survey that the tests compare with.
# Run from this folder: Rscript reference.R
suppressPackageStartupMessages({ library(mice); library(survey); library(jsonlite) })

estimates <- c(1.21, 1.35, 1.18, 1.42, 1.27)
variances <- c(0.041, 0.038, 0.044, 0.040, 0.043)
pooled <- lapply(c(small = 25, large = 1000), function(n) {
  p <- pool.scalar(estimates, variances, n = n, k = 1)
  list(complete_df = n - 1, estimate = p$qbar, variance = p$t, df = p$df, fmi = p$fmi)
})

# Complete rows of a stratified cluster sample, as a subpopulation of the whole design.
data <- read.csv("../data/binary_800.csv")
data$stratum <- as.integer(factor(data$psu)) %% 5
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = data)
complete <- subset(design, !is.na(x2))
summarise <- function(x) list(estimate = unname(coef(x)), se = unname(as.vector(SE(x))))

# With one binary confounder, every estimator is the standardised difference of cell means.
cells <- ~ I((1 - A) * (1 - x2)) + I(A * (1 - x2)) + I((1 - A) * x2) + I(A * x2) +
  I(Y * (1 - A) * (1 - x2)) + I(Y * A * (1 - x2)) + I(Y * (1 - A) * x2) + I(Y * A * x2)
totals <- svytotal(cells, complete)
names(totals) <- c("n00", "n10", "n01", "n11", "y00", "y10", "y01", "y11")
arm <- function(a) {
  sprintf("(((n00 + n10) * y%d0 / n%d0 + (n01 + n11) * y%d1 / n%d1) / (n00 + n10 + n01 + n11))", a, a, a, a)
}
contrast <- function(text) summarise(svycontrast(totals, str2lang(text)))
replicated <- as.svrepdesign(design, type = "JKn", mse = TRUE)

write_json(list(
  versions = list(mice = as.character(packageVersion("mice")), survey = as.character(packageVersion("survey"))),
  pooling = list(estimates = estimates, variances = variances, results = pooled),
  stratified = list(
    df = degf(design),
    difference = contrast(paste(arm(1), "-", arm(0))),
    log_ratio = contrast(sprintf("log(%s / %s)", arm(1), arm(0))),
    propensity = summarise(svyglm(A ~ x1 + x2, complete, family = quasibinomial(), epsilon = 1e-12)),
    jackknife = summarise(svyglm(Y ~ A, replicated))
  )
), "reference.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)

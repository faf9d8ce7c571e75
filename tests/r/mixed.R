# Writes mixed.json: a complete table of clinics, and lme4's maximum likelihood fits to it.
# Run from this folder: Rscript mixed.R
suppressPackageStartupMessages({ library(lme4); library(jsonlite) })
set.seed(1)
clinic <- rep(1:40, sample(c(3:8, 40:60), 40, replace = TRUE)); n <- length(clinic)
x <- round(rnorm(n, 2, 1.5), 2)
u <- matrix(rnorm(160), 40)[clinic, ]
A <- rbinom(n, 1, plogis(0.4 * (x - 2) + u[, 1] + 0.5 * (u[, 2] + 0.4 * u[, 1]) * (x - 2)))
d <- data.frame(clinic, x, A, Y = round(A + x + 1.4 * u[, 3] + 0.5 * (u[, 4] - 0.5 * u[, 3]) * x + rnorm(n), 2))
describe <- function(fit) {
  scales <- as.data.frame(VarCorr(fit))
  list(estimate = fixef(fit), se = sqrt(diag(as.matrix(vcov(fit)))), scales = I(scales$sdcor),
       log_likelihood = as.numeric(logLik(fit)))
}
fits <- list(
  "Y ~ A + x + (1 | clinic)" = lmer(Y ~ A + x + (1 | clinic), d, REML = FALSE),
  "Y ~ A + x + (1 + x | clinic)" = lmer(Y ~ A + x + (1 + x | clinic), d, REML = FALSE),
  "Y ~ A + x + (1 + x || clinic)" = lmer(Y ~ A + x + (1 + x || clinic), d, REML = FALSE),
  "A ~ x + (1 | clinic)" = glmer(A ~ x + (1 | clinic), d, binomial, nAGQ = 25),
  # For a slope, lme4 has only Laplace's approximation.
  "A ~ x + (1 + x | clinic)" = glmer(A ~ x + (1 + x | clinic), d, binomial))
entries <- function(x) paste0('  "', names(x), '": ', vapply(x, toJSON, "", auto_unbox = TRUE, digits = 8),
                              collapse = ",\n")
writeLines(c('{"R": "', R.version.string, '",\n"data": {\n', entries(d), '},\n"fits": {\n',
             entries(lapply(fits, describe)), "}}\n"), "mixed.json", sep = "")

# Writes tmle.json: a table on which main effects are wrong, so that TMLE differs from AIPW, and what
# R's tmle makes of it with pmfi's default models.
# Run from this folder: Rscript tmle.R
suppressPackageStartupMessages({library(tmle); library(jsonlite)})
set.seed(1)
n <- 300
x <- round(rnorm(n), 3); z <- round(rexp(n), 3); A <- rbinom(n, 1, plogis(x + 0.5 * x^2 - 0.5 * z))
d <- data.frame(x, z, A, w = round(runif(n, 0.5, 3), 2), number = round(A + x^2 + z + rnorm(n), 3),
                binary = rbinom(n, 1, plogis(A + x^2 - z - 1)))
# Linear predictions of this outcome fall below its least value, and so are bounded.
d$skewed <- round(exp(x + A / 2) * rexp(n), 3)

# tmle also keeps the outcome itself within alpha, which would move a binary one's risks.
analyse <- function(outcome, w = rep(1, n), alpha = 1 - 1e-10) {
  d$Y <- d[[outcome]]; d$w <- w <- w / mean(w)
  is_binary <- outcome == "binary"
  model <- glm(Y ~ A * (x + z), if (is_binary) quasibinomial() else gaussian(), d, weights = w)
  Q <- sapply(0:1, function(a) predict(model, transform(d, A = a), type = "response"))
  g <- fitted(glm(A ~ x + z, quasibinomial(), d, weights = w))
  e <- tmle(d$Y, A, d[c("x", "z")], Q = Q, g1W = g, gbound = 1e-9, alpha = alpha, obsWeights = w,
            target.gwt = TRUE, family = if (is_binary) "binomial" else "gaussian")$estimates
  c(e$EY0$psi, e$EY1$psi)
}
means <- list(number = analyse("number"), binary = analyse("binary"),
              weighted = analyse("binary", d$w), skewed = analyse("skewed", alpha = 0.9995))
write_json(list(version = as.character(packageVersion("tmle")), means = means, table = d),
           "tmle.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")

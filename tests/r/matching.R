# Writes matching.json: a complete table, and what R's MatchIt and Matching make of it.
# Run from this folder: Rscript matching.R
suppressPackageStartupMessages({library(MatchIt); library(Matching); library(jsonlite)})
set.seed(1)
n <- 300
x <- round(rnorm(n), 4); u <- round(rnorm(n), 4); z <- rbinom(n, 1, 0.4); g <- sample(3, n, TRUE)
A <- rbinom(n, 1, plogis(0.6 * x + 0.5 * z - 0.5))
d <- data.frame(x, u, z, g, A, Y = round(x + u + z + A * (1 + x / 2) + rnorm(n), 3))

# MatchIt is given the distances. From the propensity itself, version 4.5.1 passes over nearer units.
d$e <- fitted(glm(A ~ x + u + z + g, binomial, d))
apart <- abs(outer(d$e, d$e, "-"))
by_matchit <- function(...) {
  m <- matchit(A ~ x + u + z + g, d, replace = TRUE, distance = apart, ...)
  means <- sapply(0:1, function(a) weighted.mean(d$Y[A == a], m$weights[A == a]))
  matches <- matrix(as.integer(m$match.matrix), nrow(m$match.matrix))
  units <- as.integer(rownames(m$match.matrix))
  list(means = means, unit = units[row(matches)[!is.na(matches)]], match = matches[!is.na(matches)],
       unmatched = sum(is.na(matches[, 1])), smd = unname(summary(m)$sum.matched[1:4, 3]),
       size = unname(summary(m)$nn["Matched (ESS)", ]))
}
# Matching keeps ties, of which a propensity from discrete columns has many.
by_matching <- function(formula, ...) {
  m <- Match(d$Y, A, fitted(glm(formula, binomial, d)), distance.tolerance = 1e-18, ...)
  list(estimate = m$est[1], pairs = length(m$weights))
}
write_json(list(
  data = d[1:6],
  matchit = list(
    att = by_matchit(), ratio = by_matchit(ratio = 3),
    caliper = by_matchit(ratio = 2, caliper = c(e = 0.03)), exact = by_matchit(exact = ~ z + g),
    all = by_matchit(ratio = 2, caliper = c(e = 0.1), exact = ~z)
  ),
  matching = list(
    ate = by_matching(A ~ x + u + z + g, estimand = "ATE"),
    ate_ratio = by_matching(A ~ x + u + z + g, estimand = "ATE", M = 4),
    atc = by_matching(A ~ x + u + z + g, estimand = "ATC"),
    ate_caliper = by_matching(A ~ x + u + z + g, estimand = "ATE", caliper = 0.1),
    tied_att = by_matching(A ~ z + g), tied_ate = by_matching(A ~ z + g, estimand = "ATE")
  )
), "matching.json", digits = NA, dataframe = "columns", auto_unbox = TRUE)

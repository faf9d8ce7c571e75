# Writes survival.json: a complete table with a censored time, competing events and three arms, and
# what R's survival, riskRegression and nnet make of it. Run from this folder: Rscript survival.R
suppressPackageStartupMessages({
  library(survival); library(riskRegression); library(prodlim); library(nnet); library(jsonlite)
})
set.seed(1)
n <- 800
x <- round(rnorm(n), 3); z <- rbinom(n, 1, 0.4)
A <- rbinom(n, 1, plogis(0.6 * x + 0.5 * z - 0.3))
odds <- exp(cbind(0, 0.5 * x - 0.2, 0.8 * z - 0.4 * x - 0.3))
arm <- c("low", "mid", "top")[apply(odds, 1, function(p) sample(3, 1, prob = p))]
waits <- cbind(rexp(n, 0.08 * exp(0.4 * x - 0.3 * A)),
               6 * rweibull(n, 1.4) * exp(-(0.6 * x + 0.5 * z - 0.5 * A + 0.4 * (arm == "top")) / 1.4),
               rexp(n, 0.05 * exp(0.5 * z - 0.3 * x)))
d <- data.frame(x, z, A, arm, Y = round(x + z + (arm == "mid") + 2 * (arm == "top") + rnorm(n), 3),
                time = round(apply(waits, 1, min), 4) + 1e-4, status = max.col(-waits) - 1,
                w = round(runif(n, 0.5, 3), 2))
d$died <- as.integer(d$status > 0)
d$year <- floor(d$time)  # Heavy ties, some of them at zero.
at <- c(1, 3, 5)

chances <- function(column, weights) {
  fit <- multinom(factor(d[[column]]) ~ x + z, d, weights = weights, trace = FALSE, reltol = 1e-14)
  p <- fitted(fit); if (ncol(p) == 1) p <- cbind(1 - p, p)
  p
}
weighted <- function(column, time, status, sampling = rep(1, n)) {
  group <- factor(d[[column]])
  w <- sampling / chances(column, sampling)[cbind(seq_len(n), as.integer(group))]
  curves <- survfit(Surv(d[[time]], factor(d[[status]])) ~ group, weights = w)
  states <- summary(curves, times = at)$pstate
  means <- matrix(summary(curves, rmean = 5)$table[, "rmean"], nlevels(group))
  list(risk = t(matrix(states[, 2], length(at))), rmst = means[, 1], time_lost = means[, 2],
       hazard_ratio = unname(exp(coef(coxph(Surv(d[[time]], d[[status]] == 1) ~ group, weights = w)))))
}
standardised <- function(status) {
  d$A <- factor(d$A); d$s <- d[[status]]
  event <- if (status == "died") coxph(Surv(time, s) ~ A + x + z, d, x = TRUE) else
    CSC(Hist(time, s) ~ A + x + z, d)
  found <- ate(event, treatment = glm(A ~ x + z, binomial, d), data = d, times = at, cause = 1,
               censor = coxph(Surv(time, s == 0) ~ A + x + z, d, x = TRUE),
               estimator = c("GFORMULA", "AIPTW"), verbose = FALSE)
  lapply(c(regression = "GFORMULA", aipw = "AIPTW"), function(name) {
    means <- found$meanRisk[found$meanRisk$estimator == name, ]
    means <- means[order(means$time, means$treatment), ]
    effect <- found$diffRisk[found$diffRisk$estimator == name, ]
    list(means = means$estimate, means_se = means$se, effect = effect$estimate, se = effect$se)
  })
}
p <- chances("arm", rep(1, n)); own <- p[cbind(seq_len(n), as.integer(factor(d$arm)))]
arm_means <- function(tilt) as.vector(tapply(tilt / own * d$Y, d$arm, sum) / tapply(tilt / own, d$arm, sum))
weibull <- survreg(Surv(time, died) ~ A + x + z, d)
risk <- function(a) mean(psurvreg(3, predict(weibull, transform(d, A = a), type = "lp"), weibull$scale))

results <- list(
  weighted = list(
    "A time died" = weighted("A", "time", "died"), "A time status" = weighted("A", "time", "status"),
    "A year died" = weighted("A", "year", "died"), "arm year status" = weighted("arm", "year", "status"),
    "arm time status w" = weighted("arm", "time", "status", d$w)),
  standardised = list(died = standardised("died"), status = standardised("status")),
  cox = unname(coef(coxph(Surv(time, died) ~ A + x + z, d))),
  weibull = list(slopes = unname(-coef(weibull) / weibull$scale), shape = 1 / weibull$scale,
                 risk = c(risk(0), risk(1))),
  arms = list(own_chance = own[1:20], ate = arm_means(1), att = arm_means(p[, 3]),
              ato = arm_means(1 / rowSums(1 / p)))
)
entries <- function(x) paste0('  "', names(x), '": ', vapply(x, toJSON, "", auto_unbox = TRUE, digits = 8),
                              collapse = ",\n")
writeLines(c('{"R": "', R.version.string, '",\n"data": {\n', entries(d), "},\n", entries(results), "}\n"),
           "survival.json", sep = "")

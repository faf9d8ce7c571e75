# Writes cohort.json: a complete cohort at four sites whose hazards have other shapes, and what R's
# survival and MatchIt make of it. Run from this folder: Rscript cohort.R
suppressPackageStartupMessages({library(survival); library(MatchIt); library(jsonlite)})
set.seed(1)
n <- 900
site <- sample(c(10, 20, 35, 50), n, TRUE, c(0.45, 0.3, 0.15, 0.1)); k <- match(site, sort(unique(site)))
x <- round(rnorm(n, 0.2 * k, c(0.6, 1.4, 1, 1)[k]), 8); z <- rbinom(n, 1, 0.4)
grade <- factor(sample(c("low", "high", "top"), n, TRUE), c("low", "mid", "high", "top"), ordered = TRUE)
A <- rbinom(n, 1, plogis(0.7 * x + 0.5 * z - 1))
shape <- c(0.7, 2.5, 1, 1.6)[k]
wait <- c(1500, 900, 700, 2000)[k] * (rexp(n) / exp(0.6 * x + 0.4 * z - 0.5 * A))^(1 / shape)
leave <- runif(n, 300, 2500)
d <- data.frame(site, x, z, grade, A, days = ceiling(pmin(wait, leave)), died = 1 * (wait <= leave))
d$lead <- round(exp(0.3 * x + 0.2 * A + 0.1 * as.numeric(grade) + 0.5 * rnorm(n)), 3)
at <- c(365, 730)

cox <- function(formula) {
  fit <- coxph(formula, d, robust = TRUE)
  list(estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
}
# The g-formula, indexed (time, arm), from each row's own stratum's baseline.
standardised <- function(formula) {
  fit <- coxph(formula, d, model = TRUE)
  sapply(0:1, function(arm) {
    curves <- summary(survfit(fit, newdata = transform(d, A = arm)), times = at, extend = TRUE)
    1 - tapply(curves$surv, curves$time, mean)
  })
}
matched <- function(type, ...) {
  d$score <- predict(glm(A ~ x + z, binomial, d), type = type)
  w <- matchit(A ~ x + z, d, distance = abs(outer(d$score, d$score, "-")), replace = TRUE, ...)$weights
  w <- unname(w * ifelse(A == 1, 1, sum(w[A == 1]) / sum(w[A == 0])))
  kept <- cbind(d, w)[w > 0, ]
  curves <- survfit(Surv(days, died) ~ A, kept, weights = w)
  list(weights = w, risk = matrix(1 - summary(curves, times = at)$surv, length(at)),
       rmst = unname(summary(curves, rmean = 730)$table[, "rmean"]),
       hazard_ratio = unname(exp(coef(coxph(Surv(days, died) ~ A, kept, weights = w)))))
}
weibull <- survreg(Surv(days, died) ~ factor(site) + strata(site), d)
write_json(list(
  data = d, at = at,
  cox = list(
    site = cox(Surv(days, died) ~ A + x + z + strata(site)),
    two = cox(Surv(days, died) ~ A + x + strata(site, z)),
    within = cox(Surv(days, died) ~ A + x:strata(site) + strata(site)),
    grade = cox(Surv(days, died) ~ A + as.numeric(grade) + strata(site))),
  standardised = list(
    site = standardised(Surv(days, died) ~ A + x + z + strata(site)),
    both = standardised(Surv(days, died) ~ x + z + strata(site, A))),
  weibull_shapes = unname(1 / weibull$scale),
  matched = list(logit = matched("link", caliper = c(score = 0.05)), plain = matched("response", ratio = 3)),
  log_lead = unname(coef(lm(log(lead) ~ A + x + as.numeric(grade), d))),
  high_lead = unname(coef(glm(I(lead > 2) ~ A + x, binomial, d))),
  quartiles = sapply(0:1, function(arm) quantile(d$x[d$A == arm], c(0.5, 0.25, 0.75)))
), "cohort.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")

# Writes doses.json: a complete table with a dose, and its weights, curves and shifts from lm, glm
# and ns. The standard errors are the sandwich of the stacked equations, by numerical derivatives.
# Run from this folder: Rscript doses.R
suppressPackageStartupMessages({library(splines); library(numDeriv); library(jsonlite)})
set.seed(1)
n <- 300
x <- round(rnorm(n), 3); z <- round(runif(n, 0, 2), 3); A <- round(2 + 0.3 * x - 0.4 * z + rnorm(n), 4)
d <- data.frame(x, z, A, number = round(sin(A) + x + z^2 + 0.3 * A * x + rnorm(n), 3),
                binary = rbinom(n, 1, plogis(0.5 * A + x - z - 0.5)), positive = round(exp(A / 2), 6))
doses <- c(0.5, 1.5, 3); shift <- 0.5; limit <- 3.5

of_dose <- lm(A ~ x + z, d); X <- model.matrix(of_dose)
marginal <- dnorm(A, mean(A), sd(A))
weights <- marginal / dnorm(A, fitted(of_dose), sigma(of_dose))
of_log <- lm(log(positive) ~ x + z, d)
lognormal <- with(d, dlnorm(positive, mean(log(positive)), sd(log(positive))) /
                     dlnorm(positive, fitted(of_log), sigma(of_log)))
correlations <- sapply(list(x = x, z = z), function(v)
  cov.wt(cbind(v, A), weights / sum(weights))$cov[1, 2] / (sd(v) * sd(A)))

spline <- ns(A, df = 5); h <- function(a) cbind(1, predict(spline, a)); H <- h(A)
bulk <- quantile(A, c(0.05, 0.95))
taper <- 1 / (1 + (8 * pmax(bulk[1] - A, A - bulk[2], 0) / diff(bulk))^2)
moves <- function(a) a + shift <= limit

analyse <- function(outcome) {
  d$Y <- Y <- d[[outcome]]
  family <- if (outcome == "binary") binomial() else gaussian()
  design <- function(a) cbind(h(a), x, z, a * x, a * z)
  own <- design(A); at <- lapply(doses, function(a) design(rep(a, n)))
  shifted <- design(A + shift * moves(A))
  b <- glm.fit(own, Y, family = family, control = list(epsilon = 1e-12))$coefficients
  residuals <- Y - family$linkinv(own %*% b)[, 1]
  fits <- lapply(list(Y, residuals), function(r) lm(r ~ H - 1, weights = weights * taper))
  # The parameters: the dose's model, the outcome's, two working curves, then means of rows.
  equations <- function(t, inflation = 1) {
    e <- (A - X %*% t[1:3])[, 1]; density <- function(e) dnorm(e, 0, t[4] * sqrt(n / (n - 3)))
    mu <- function(m) family$linkinv(m %*% t[5:14])[, 1]
    w <- taper * marginal / density(e) * inflation
    r <- (!moves(A)) + (A <= limit) * density(e - shift) / density(e)
    change <- mu(shifted) - mu(own)
    means <- cbind(sapply(at, mu), (r - 1) * Y, change + (r - 1) * (Y - mu(own)), change, r, Y)
    cbind(X * e, e^2 - t[4]^2, own * (Y - mu(own)), H * w * (Y - H %*% t[15:20])[, 1],
          H * w * (Y - mu(own) - H %*% t[21:26])[, 1], sweep(means, 2, t[27:34]))
  }
  t <- c(coef(of_dose), sqrt(mean(resid(of_dose)^2)), b, coef(fits[[1]]), coef(fits[[2]]), rep(0, 8))
  t[27:34] <- colMeans(equations(t))[27:34]
  bread <- solve(jacobian(function(t) colSums(equations(t)), t))
  hc3 <- 1 / (1 - hatvalues(fits[[1]]))
  covariance <- bread %*% crossprod(equations(t, hc3)) %*% t(bread) * n / (n - 1)
  report <- function(f) {
    slopes <- jacobian(f, t)
    list(estimate = unname(f(t)), se = sqrt(diag(slopes %*% covariance %*% t(slopes))))
  }
  list(curve = lapply(list(hajek = function(t) c(h(doses) %*% t[15:20]),
                           aipw = function(t) t[27:29] + c(h(doses) %*% t[21:26]),
                           regression = function(t) t[27:29]), report),
       shift = lapply(list(ipw = function(t) t[30], hajek = function(t) (t[30] + t[34]) / t[33] - t[34],
                           aipw = function(t) t[31], regression = function(t) t[32]), report))
}
write_json(list(version = R.version.string, doses = doses, shift = shift, limit = limit,
                weights = unname(weights), lognormal = unname(lognormal),
                correlations = as.list(correlations), number = analyse("number"),
                binary = analyse("binary"), table = d),
           "doses.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")

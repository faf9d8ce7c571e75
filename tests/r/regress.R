# Writes regress.json: a table with gaps, mice's imputations of it, and what R's coxph, svyglm, pool
# and D1 make of them. Run from this folder: Rscript regress.R
suppressPackageStartupMessages({
  library(survival); library(survey); library(splines); library(mice); library(jsonlite)
})
set.seed(1)
n <- 300
x <- round(rnorm(n), 3); z <- rbinom(n, 1, 0.4); g <- sample(c("a", "b", "c"), n, TRUE)
A <- rbinom(n, 1, plogis(0.6 * x + 0.5 * z - 0.3))
waits <- cbind(rexp(n, 0.08), rexp(n, 0.15 * exp(0.6 * x + 0.5 * z - 0.5 * A)), rexp(n, 0.05))
d <- data.frame(x, z, g, A, Y = round(x + z + A + (g == "c") + rnorm(n) * (1 + z), 3),
                year = ceiling(apply(waits, 1, min)), status = max.col(-waits) - 1,
                w = round(runif(n, 0.5, 3), 2), psu = rep(1:30, 10), stratum = rep(1:3, 100))
d$died <- as.integer(d$status == 1)
both <- function(fit) list(estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))

e <- fitted(glm(A ~ x + z, binomial, d))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
complete <- list(
  cox = both(coxph(Surv(year, status == 1) ~ A + x + g, d, robust = TRUE)),
  competing = both(coxph(Surv(year, status == 2) ~ A + x, d, robust = TRUE)),
  strata = both(coxph(Surv(year, status == 1) ~ A * strata(z) + x + strata(g), d, robust = TRUE)),
  spline = both(coxph(Surv(year, status == 1) ~ A + ns(x, 3), d, robust = TRUE)),
  weighted = both(coxph(Surv(year, status == 1) ~ A + x, d, weights = A / e + (1 - A) / (1 - e))),
  survey_cox = both(svycoxph(Surv(year, status == 1) ~ A + x, design)),
  survey_linear = both(svyglm(Y ~ A + x + g, design)),
  survey_logistic = both(svyglm(died ~ A + x, design, family = quasibinomial))
)

# svyglm of a simple random sample has pmfi's variance within a table.
gaps <- runif(n) < plogis(-1.2 + 0.3 * d$Y)
tables <- read.csv(text = system2(Sys.getenv("PYTHON", "python"), "regress_tables.py", stdout = TRUE,
  input = capture.output(write.csv(transform(d, x = ifelse(gaps, NA, x)), row.names = FALSE))))
imputed <- as.mids(tables)
fits <- function(formula) as.mira(lapply(complete(imputed, "all"), function(table)
  svyglm(formula, svydesign(~1, weights = ~1, data = table))))
full <- fits(Y ~ A + x + z + g)
pooled <- pool(full, dfcom = n - 6)
joint <- function(smaller) as.list(D1(full, fits(smaller), dfcom = n - 6)$result[1, 1:4])

write_json(list(
  data = d, gaps = gaps, complete = complete,
  imputations = t(matrix(tables$x[tables$.imp > 0], n)[gaps, ]),
  pooled = c(summary(pooled)[c("estimate", "std.error", "df", "p.value")], pooled$pooled["fmi"]),
  d1 = list(g = joint(Y ~ A + x + z), x_and_z = joint(Y ~ A + g))
), "regress.json", digits = NA, dataframe = "columns", auto_unbox = TRUE)

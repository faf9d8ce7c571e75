# Writes formulas.json: a small table, and for each formula the rank of R's model matrix and the
# fitted values of Y on it. Y is noise, so these agree only if the column spaces do.
# Run from this folder: Rscript formulas.R
suppressPackageStartupMessages({ library(splines); library(jsonlite) })

# The design of rms::rcs, which takes it from Hmisc.
rcs <- function(x, parms = 5) {
  if (length(parms) == 1) Hmisc::rcspline.eval(x, nk = parms, inclx = TRUE)
  else Hmisc::rcspline.eval(x, knots = parms, inclx = TRUE)
}

set.seed(1)
n <- 120
draw <- function(values) sample(values, n, replace = TRUE)
positive <- function() round(rgamma(n, 3), 3)
d <- data.frame(
  Y = round(rnorm(n), 3), A = draw(0:1), x = round(rnorm(n, 1), 3), z = positive(),
  g = draw(c("a", "b", "c")), k = draw(c(2, 5, 9)), old = draw(c(TRUE, FALSE)),
  class = draw(1:3), x.1 = positive(),
  heaped = positive() * draw(0:1),                    # Half are zero, the least value.
  change = round(rnorm(n), 3) * draw(c(0, 0, 1, 1, 1)),  # A heap at zero, in the middle.
  capped = pmin(positive(), 3)                        # A heap at the greatest value.
)

sides <- c(
  # Operators
  "(A + x + z)^2", "A * (x - 1)", "A * (x + 0)", "A * (1 + x)", "A + x - 1 + 1", "A * g - A:g",
  "A + x %in% g", "A + g / x", "A + (g + old) / x", "A * x %in% g", "A + x %in% (g + old)",
  ".", ". - z - g", "A * (. - g - k - class - heaped - change - capped)",
  # Booleans
  "x + old + old:A", "A + old:x", "0 + old + A", "0 + old + g + A", "A + old:g", "A + old + old:g",
  "A * old", "I(x > 1):A", "(x > 1):A + z", "A + I(old):x", "A + I(!old):x", "A + old:x + g:x",
  "A + I(x > 0 & z < 3)", "A + I(x > 2 | old)", "A + I(old == TRUE):z", "A + as.numeric(old):x",
  "A + I(g %in% c('a', 'c')):x", "A + I(!k %in% c(2, 9))", "A + I(x > 1):I(z > 2)",
  # Factors and functions
  "A * factor(k)", "A + as.factor(k):x", "A + factor(class)", "A + relevel(factor(g), ref = 'b')",
  "A + relevel(as.factor(k), '5')", "A + factor(g, levels = c('c', 'a', 'b'))",
  "A + cut(x, c(-Inf, 0, 1, Inf))", "A + cut(k, c(-Inf, 5, Inf), right = FALSE)",
  "A + ifelse(x > 1, z, 0) + pmin(z, 2) + log(x.1, 2) + as.integer(x)",
  "A + poly(x, 2, raw = TRUE)", "A:poly(x, 2, raw = T)", "A:poly(x, 2L)",
  # Splines
  "A + ns(x, knots = c(1, 2))", "A + splines::bs(x, knots = c(1, 2))", "A + ns(x, knots = 1)",
  "A + ns(x, df = 3, Boundary.knots = c(0, 2))", "A:bs(x, df = 5, Boundary.knots = c(-5, 6))",
  "A:ns(x, 3)", "A:bs(x, 5)", "A + g:ns(x, 2)", "ns(x, 3) + A:ns(x, 3)", "0 + A + ns(x, 3)",
  "A + ns(x, 2):ns(z, 2)", "A + old:bs(z, 4)",
  "A + rcs(x, 4)", "A + rcs(x)", "A * rcs(z, 3)", "A + rcs(x, 7)", "A:rcs(x, 4)",
  "A + rcs(x, c(0, 1, 2))", "A + rcs(heaped, 4)", "A + rcs(change, 5)", "A + rcs(capped, 4)",
  # Tied knots
  "A + ns(heaped, 4)", "A + ns(heaped, 6)", "A + bs(heaped, 6)", "A + bs(heaped, 8)",
  "A:ns(heaped, 4)", "A:bs(heaped, 6)", "A + ns(change, 5)", "A + ns(change, 8)",
  "A + ns(change, 11)", "A + bs(change, 7)", "A + bs(change, 13)", "A + bs(change, 5, degree = 1)",
  "A + bs(capped, 6)", "A + ns(x, knots = c(1, 1, 2))", "A + bs(x, knots = c(1, 1))",
  # Offsets
  "A + x + offset(log(z))", "A + offset(x) + offset(2 * z)", "0 + A + offset(x)"
)

cases <- lapply(setNames(nm = sides), function(side) {
  frame <- model.frame(as.formula(paste("Y ~", side)), d)
  fit <- lm.fit(model.matrix(terms(frame), frame), d$Y, offset = model.offset(frame))
  list(rank = fit$rank, fitted = round(unname(fit$fitted.values[1:12]), 8),
       squares = sum(fit$residuals^2))
})
entries <- function(x) {
  values <- vapply(x, toJSON, "", auto_unbox = TRUE, digits = 10)
  paste0('  "', names(x), '": ', values, collapse = ",\n")
}
writeLines(c('{"R": "', R.version.string, '",\n"data": {\n', entries(d), '},\n"cases": {\n',
             entries(cases), "}}\n"), "formulas.json", sep = "")

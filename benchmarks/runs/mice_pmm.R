# AIPW after mice's predictive mean matching (10 tables), with Rubin's rules.
# Rscript mice_pmm.R FILE. The file has the columns A (0/1) and Y, and confounders. A column `seed`
# splits it into samples. Prints a line for each: estimate, standard error, CPU seconds.
suppressMessages(library(mice))
options(warn = -1)
all <- read.csv(commandArgs(TRUE)[1], na.strings = c("", "NA"), stringsAsFactors = TRUE)
for (d in split(all[names(all) != "seed"], if ("seed" %in% names(all)) all$seed else 1)) {
  start <- proc.time()
  several <- sum(colSums(is.na(d)) > 0) > 1
  imp <- mice(d, m = 10, method = "pmm", maxit = if (several) 5 else 1, printFlag = FALSE, seed = 1)
  family <- if (length(unique(na.omit(d$Y))) == 2) binomial() else gaussian()
  r <- sapply(1:10, function(i) {
    x <- complete(imp, i); X <- model.matrix(~ . - A - Y, x); A <- x$A; Y <- x$Y
    e <- glm.fit(X, A, family = binomial())$fitted.values
    mu <- function(a) {
      b <- glm.fit(X[A == a, ], Y[A == a], family = family)$coef
      family$linkinv(drop(X %*% replace(b, is.na(b), 0)))
    }
    m1 <- mu(1); m0 <- mu(0); u <- m1 - m0 + A * (Y - m1) / e - (1 - A) * (Y - m0) / (1 - e)
    c(mean(u), var(u) / length(u))
  })
  cat(mean(r[1, ]), sqrt(mean(r[2, ]) + 1.1 * var(r[1, ])), sum((proc.time() - start)[1:2]), "\n")
}

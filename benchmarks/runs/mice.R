# Impute with mice (method "norm"), estimate AIPW in each table, and pool by Rubin's rules.
# Arguments: file, treatment, outcome, imputations, iterations. Prints JSON.
suppressPackageStartupMessages(library(mice))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
treatment <- args[2]
outcome <- args[3]
count <- as.integer(args[4])

aipw <- function(table) {
  x <- model.matrix(~., table[setdiff(names(table), c(treatment, outcome))])
  a <- table[[treatment]]
  y <- table[[outcome]]
  e <- suppressWarnings(glm.fit(x, a, family = binomial()))$fitted.values
  arm <- function(level) {
    b <- lm.fit(x[a == level, ], y[a == level])$coefficients
    drop(x %*% ifelse(is.na(b), 0, b))
  }
  m0 <- arm(0)
  m1 <- arm(1)
  terms <- m1 - m0 + a * (y - m1) / e - (1 - a) * (y - m0) / (1 - e)
  c(mean(terms), var(terms) / length(terms))
}

analyse <- function(count) {
  imputed <- mice(data, m = count, maxit = as.integer(args[5]), method = "norm", seed = 1, printFlag = FALSE)
  parts <- sapply(seq_len(count), function(k) aipw(complete(imputed, k)))
  pool.scalar(parts[1, ], parts[2, ], n = nrow(data))
}

invisible(analyse(2))
seconds <- sum(system.time(pooled <- analyse(count))[1:2])
cat(sprintf(
  '{"seconds": %f, "estimate": %f, "se": %f, "monte_carlo_error": %f}\n',
  seconds, pooled$qbar, sqrt(pooled$t), sqrt(pooled$b / count)
))

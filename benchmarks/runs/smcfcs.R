# Imputes a cohort with smcfcs, and prints the CPU time: Rscript smcfcs.R in.csv out.csv imputations
suppressPackageStartupMessages({ library(survival); library(smcfcs) })
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
# Dropout depends on the incomplete confounder, so it has to be one more cause.
d$cause <- ifelse(d$status == 0 & d$years < 8, 3, d$status)
formulas <- sprintf("Surv(years, cause == %d) ~ A + x1 + x2", 1:3)
set.seed(1)
began <- proc.time()
invisible(capture.output(found <- suppressWarnings(smcfcs(
  d[c("years", "cause", "A", "x1", "x2")], "compet", formulas, c("", "", "", "", "norm"),
  m = as.integer(arguments[3])))))
cat(sum((proc.time() - began)[1:2]))
write.csv(sapply(found$impDatasets, `[[`, "x2"), arguments[2], row.names = FALSE)

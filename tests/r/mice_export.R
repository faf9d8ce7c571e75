# Writes mice_export.json: what R's mice finds in pmfi's exports. Run from this folder:
#   python ../files/test_mice.py FOLDER && Rscript mice_export.R FOLDER mice_export.json
suppressPackageStartupMessages({ library(mice); library(jsonlite) })
arguments <- commandArgs(trailingOnly = TRUE)
inside <- function(name) file.path(arguments[1], name)

described <- function(long) {
  imp <- as.mids(long)
  completed <- complete(imp, "long", include = TRUE)
  pooled <- summary(pool(with(imp, lm(weight.gain..kg. ~ test.result))))
  list(
    imputations = imp$m,
    classes = lapply(imp$data, function(x) class(x)[1]),
    levels = Filter(Negate(is.null), lapply(imp$data, levels)),
    missing = as.list(imp$nmis),
    effect = setNames(as.list(pooled$estimate[2]), as.character(pooled$term[2])),
    round_trip = isTRUE(all.equal(completed, long, check.attributes = FALSE)),
    last_table = if (length(arguments) > 2) as.list(complete(imp, imp$m))
  )
}

found <- list(
  rds = described(readRDS(inside("long.rds"))),
  csv = described(source(inside("long.csv.R"), chdir = TRUE)$value),
  tsv = described(source(inside("long.tsv.R"), chdir = TRUE)$value)
)
names <- c("a b", "a.b", "a-b", "1st", "_x", ".5", ".x", "if", "NA", "x.", "caf\u00e9", "m\u00b2")
write_json(
  list(
    version = as.character(packageVersion("mice")),
    exports = lapply(found, Filter, f = Negate(is.null)),
    names = setNames(as.list(make.names(names, unique = TRUE)), names)
  ),
  arguments[2], auto_unbox = TRUE, pretty = TRUE, digits = NA
)

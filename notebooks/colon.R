# Writes colon.csv: each patient's record of death in the data set `colon` of R's survival package
# (Therneau; LGPL 2 or later). The trial is that of Moertel and others, New England Journal of
# Medicine 322, 1990. Run from this folder: Rscript colon.R
d <- subset(survival::colon, etype == 2)
kept <- c("rx", "time", "status", "sex", "age", "obstruct", "adhere", "nodes", "differ", "extent", "surg")
write.csv(d[kept], "colon.csv", row.names = FALSE, quote = FALSE)

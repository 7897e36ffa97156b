# Writes one of lme4's data sets to a file, and prints what lmer() finds on it: the seconds, the
# fixed effects, their standard errors, the sorted standard deviations and any correlations.
suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- get(arguments[1])
write.csv(data, arguments[3], row.names = FALSE)
seconds <- system.time(fit <- lmer(as.formula(arguments[2]), data))[["elapsed"]]
parts <- as.data.frame(VarCorr(fit))
paired <- !is.na(parts$var2)
cat(seconds, fixef(fit), sqrt(diag(vcov(fit))), sort(parts$sdcor[!paired]), parts$sdcor[paired])

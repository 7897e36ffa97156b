# Times gamm() on a series, and prints its seconds, edf, scale and correlation parameters.
# With one argument, it writes R's LakeHuron and Ovary to that folder instead.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) == 1) {
  write.csv(data.frame(level = c(LakeHuron), year = 1875:1972), file.path(arguments, "LakeHuron.csv"))
  write.csv(as.data.frame(Ovary), file.path(arguments, "Ovary.csv"))
  quit()
}
data <- read.csv(arguments[1])
seconds <- system.time(
  fit <- gamm(as.formula(arguments[2]), data = data, correlation = eval(parse(text = arguments[3])))
)[["elapsed"]]
parameters <- coef(fit$lme$modelStruct$corStruct, unconstrained = FALSE)
cat(seconds, sum(fit$gam$edf), fit$gam$sig2, parameters)

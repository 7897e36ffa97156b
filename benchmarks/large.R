# Times a call of lme4 or mgcv on the data `d`, with its summary. Prints the seconds, and the mean
# squared error of the linear predictor.
suppressPackageStartupMessages({library(mgcv); library(lme4)})
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
seconds <- system.time(summary(fit <- eval(parse(text = arguments[2]))))[["elapsed"]]
eta <- if (inherits(fit, "gam")) fit$linear.predictors else predict(fit)
cat(seconds, mean((eta - d$eta)^2))

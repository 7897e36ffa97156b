# Rscript calibration.R DATA.csv FOLDS FAMILY FORMULA REPLICATES
# Fits the columns y0, y1, ... by NCV, and prints each one's sp and linear predictor.
suppressMessages(library(mgcv))
source("folds.R")
args <- commandArgs(TRUE)
data <- read.csv(args[1])
nei <- read_folds(args[2])
for (seed in seq_len(as.integer(args[5])) - 1) {
  data$y <- data[[paste0("y", seed)]]
  fit <- suppressWarnings(gam(as.formula(args[4]), data = data, method = "NCV", nei = nei,
                              family = eval(parse(text = args[3]))))
  cat(fit$sp, fit$linear.predictors, "\n")
}

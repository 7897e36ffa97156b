# Rscript peer.R DATA.csv FOLDS FAMILY METHOD THREADS REPEATS FORMULA...
# Prints the least time of mgcv's gam() in seconds, its score and its sp. FOLDS may be "none".
suppressMessages(library(mgcv))
source("folds.R")
args <- commandArgs(TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
formulas <- lapply(args[-(1:6)], as.formula)
threads <- as.integer(args[5])

nei <- if (args[2] != "none") read_folds(args[2])

fit <- function(data, nei) {
  gam(if (length(formulas) == 1) formulas[[1]] else formulas, data = data,
      family = get(args[3])(), method = args[4], nei = nei,
      control = gam.control(ncv.threads = threads))
}
invisible(gam(y ~ s(x), data = data.frame(x = 1:50, y = sin(1:50)), method = "REML"))  # warm up
seconds <- Inf
for (i in seq_len(as.integer(args[6]))) {
  seconds <- min(seconds, system.time(model <- suppressWarnings(fit(data, nei)))[["elapsed"]])
}
cat(sprintf("%.12g", c(seconds, model$gcv.ubre, model$sp)), "\n")

# Rscript peer.R DATA.csv FOLDS FAMILY METHOD THREADS REPEATS FORMULA...
# Prints the least time of mgcv's gam() in seconds, its score and its sp. FOLDS is "none" or a file
# with one line for each row of the data, listing the rows (from 1) that are dropped to predict it.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
formulas <- lapply(args[-(1:6)], as.formula)
threads <- as.integer(args[5])

nei <- NULL
if (args[2] != "none") {
  drop <- lapply(strsplit(readLines(args[2]), " "), as.integer)
  rows <- seq_along(drop)
  nei <- list(unlist(drop), cumsum(lengths(drop)), rows, rows)
  # The names changed after 1.9-0, and mgcv silently leaves one out if it does not know them.
  names(nei) <- if (packageVersion("mgcv") <= "1.9.0") c("k", "m", "i", "mi") else
    c("a", "ma", "d", "md")
}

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

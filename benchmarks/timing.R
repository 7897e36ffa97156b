# Rscript timing.R CALLS PATIENCE SETUP CALL REPORT
# Runs the code SETUP, and times CALL as timing.py does. Prints the seconds of the first call and of
# the quickest, and then the numbers that REPORT gives, in which `fit` is the last result.
arguments <- commandArgs(trailingOnly = TRUE)
run <- function(code) suppressWarnings(suppressMessages(eval(parse(text = code), globalenv())))
invisible(run(arguments[3]))
seconds <- NULL
while (length(seconds) < as.numeric(arguments[1]) && sum(seconds) < as.numeric(arguments[2])) {
  fit <- NULL
  invisible(gc())
  start <- Sys.time()
  fit <- run(arguments[4])
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.12g", c(seconds[1], min(seconds), run(arguments[5]))), "\n")

# Rscript predict.R ROWS FORMULA
# Prints the least time in seconds that mgcv takes to predict ROWS rows with standard errors.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
rows <- function(n) data.frame(x0 = runif(n), x1 = runif(n), x2 = runif(n), x3 = runif(n))
data <- transform(rows(10000), y = sin(6 * x0) + rnorm(10000))
model <- gam(as.formula(args[2]), data = data)
new <- rows(as.numeric(args[1]))
cat(min(replicate(2, system.time(predict(model, new, se.fit = TRUE))[["elapsed"]])), "\n")

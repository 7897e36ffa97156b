# Evaluates each line of the second file with the first as d, and prints its numbers on one line.
suppressPackageStartupMessages({
  library(lme4)
  library(nlme)
  library(glmmTMB)
})
files <- commandArgs(TRUE)
d <- read.csv(files[1], stringsAsFactors = TRUE)
d <- transform(d, step = factor(t), time = numFactor(t), pos = numFactor(u, v))

estimates <- function(m) {
  table <- coef(summary(m))
  c(logLik(m), AIC(m), (if (is.list(table)) table$cond else table)[1:2, 1:2])
}
theta <- function(m) getME(m, "theta")

for (line in readLines(files[2])) cat(sprintf("%.12g", unlist(eval(str2lang(line)))), "\n")

# Rscript bam.R DATA.csv FORMULA
# Prints the seconds that bam() takes, without and with discretization, and the first fit's edf.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
formula <- as.formula(args[2])
plain <- system.time(model <- bam(formula, data = data))[["elapsed"]]
discrete <- system.time(bam(formula, data = data, discrete = TRUE, nthreads = 2))[["elapsed"]]
cat(plain, discrete, sum(model$edf), "\n")

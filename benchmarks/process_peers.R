# Times glmmTMB on a binary panel, and prints its seconds and the error of its linear predictor.
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
data$id <- factor(data$id)
for (rows in list(head(data, 2000), data)) {
  seconds <- system.time({
    fit <- glmmTMB::glmmTMB(y ~ x + (1 | id) + ar1(factor(t) + 0 | id), rows, binomial)
    summary(fit)
    eta <- predict(fit)
  })[["elapsed"]]
}
cat(seconds, sqrt(mean((eta - data$eta)^2)))

# Prints the answers in test_weights.py: Rscript tests/families/weights.R
library(mgcv)
i <- 0:59
d <- data.frame(x = i / 59, k = (i * 7) %% 5 + i %/% 10, f = (i * 3) %% 7 + 1, w = (i %% 4 + 1) / 2)
for (method in c("REML", "ML", "GCV.Cp")) {
  fit <- gam(cbind(k, f) ~ x, binomial, d, weights = w, method = method)
  cat(method, sprintf("%.8f", c(fit$gcv.ubre, AIC(fit), sum(residuals(fit, "pearson")^2))), "\n")
}

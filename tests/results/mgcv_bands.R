# Stores the curves and standard errors of plot.gam(seWithMean = TRUE) in mgcv_bands.json.
# Run from the repository's root: Rscript tests/results/mgcv_bands.R
suppressPackageStartupMessages(library(mgcv))

sim <- read.csv("data/sim.csv", stringsAsFactors = TRUE)
formula <- "count ~ g + s(x, bs = 'cr') + s(z, bs = 'cr')"
fit <- gam(as.formula(formula), poisson, sim, method = "REML")
pdf(NULL)
drawn <- plot(fit, seWithMean = TRUE, n = 9)
found <- list(
  mgcv = as.character(packageVersion("mgcv")), formula = formula, sp = unname(fit$sp),
  estimate = unlist(lapply(drawn, function(term) c(term$fit))),
  se = unname(unlist(lapply(drawn, function(term) term$se / term$se.mult)))
)
jsonlite::write_json(found, "tests/results/mgcv_bands.json", digits = 10, auto_unbox = TRUE)

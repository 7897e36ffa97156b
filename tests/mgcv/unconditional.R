# Stores mgcv's standard errors under its covariance Vc in unconditional.json.
# Run from the repository's root: Rscript tests/mgcv/unconditional.R
suppressPackageStartupMessages(library(mgcv))

data <- read.csv("data/sim.csv", stringsAsFactors = TRUE)
rows <- round(seq(1, nrow(data), length.out = 8))
cases <- list(
  list(formula = "y ~ s(x, bs='cr') + s(z, bs='cr')", family = "gaussian", method = "REML"),
  list(formula = "y ~ g + s(x) + s(z)", family = "gaussian", method = "ML"),
  list(formula = "count ~ te(x, z)", family = "poisson", method = "REML"),
  list(formula = "event ~ s(x, bs='cr')", family = "binomial", method = "ML"),
  list(formula = "size ~ s(x, bs='cr')", family = "Gamma(link=log)", method = "REML"),
  list(formula = "overdispersed ~ s(x, bs='cr')", family = "nb", method = "REML"),
  list(formula = c("hetero ~ s(x, bs='cr')", "~ s(z, bs='cr')"), family = "gaulss", method = "REML")
)

fit_case <- function(case) {
  formula <- lapply(case$formula, as.formula)
  fit <- gam(
    if (length(formula) == 1) formula[[1]] else formula,
    family = eval(parse(text = case$family)), data = data, method = case$method,
    control = gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-10))
  )
  se <- function(...) c(predict(fit, data[rows, ], se.fit = TRUE, ...)$se.fit)
  c(case, list(
    version = packageDescription("mgcv")$Version, rows = rows - 1, se = se(),
    unconditional_se = se(unconditional = TRUE), coef_se = unname(sqrt(diag(fit$Vc)))
  ))
}

text <- sapply(lapply(cases, fit_case), jsonlite::toJSON, auto_unbox = TRUE, digits = I(9))
writeLines(c("[", paste(text, collapse = ",\n"), "]"), "tests/mgcv/unconditional.json")

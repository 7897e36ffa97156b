# Stores mgcv's anova, concurvity and influence measures in mgcv_terms.json.
# Run from the repository's root: Rscript tests/results/mgcv_terms.R
suppressPackageStartupMessages(library(mgcv))

sim <- read.csv("data/sim.csv", stringsAsFactors = TRUE)
sim$near <- sim$x^2 + sim$noise / 3

cases <- list(
  gaussian = list("y ~ g * v + s(x, bs = 'cr') + s(near, bs = 'cr')", "gaussian"),
  poisson = list("count ~ id + g + s(x) + te(near, z, k = 4)", "poisson"),
  by = list("size ~ g + poly(v, 2) + s(x, by = g, k = 5) + s(near)", "Gamma(link = log)"),
  nb = list("overdispersed ~ g + s(x) + s(near)", "nb"),
  gaulss = list(c("hetero ~ g + s(x) + s(near)", "~ id + s(v, k = 5)"), "gaulss")
)
fits <- lapply(cases, function(case) {
  formula <- if (length(case[[1]]) > 1) lapply(case[[1]], as.formula) else as.formula(case[[1]])
  fit <- gam(formula, eval(parse(text = case[[2]])), sim, method = "REML")
  tests <- anova(fit)
  found <- list(
    formula = I(case[[1]]), family = case[[2]], sp = I(unname(fit$sp)),
    terms = c(rownames(tests$pTerms.table), rownames(tests$s.table)),
    tests = unname(rbind(tests$pTerms.table, tests$s.table[, -1])),
    concurvity = unname(t(concurvity(fit))), pairs = lapply(concurvity(fit, FALSE), unname)
  )
  rows <- seq(1, nrow(sim), by = 40)
  if (case[[2]] %in% c("gaussian", "poisson")) {
    found$influence <- unname(cbind(influence(fit), cooks.distance(fit))[rows, ])
  }
  found
})
entries <- c(list(version = packageDescription("mgcv")$Version), fits)
text <- sapply(entries, jsonlite::toJSON, auto_unbox = TRUE, digits = I(9))
lines <- paste(sprintf('"%s": %s', names(text), text), collapse = ",\n")
writeLines(c("{", lines, "}"), "tests/results/mgcv_terms.json")

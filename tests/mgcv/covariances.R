# Fits random effects of each covariance structure by nlme and lme4, predicts type = "iterms" by
# mgcv, and stores the results, with the simulated data, in covariances.json.
# Run from the repository's root: Rscript tests/mgcv/covariances.R
suppressPackageStartupMessages({library(nlme); library(lme4); library(mgcv)})

set.seed(1)
n <- 300
d <- data.frame(
  g = sample(24, n, TRUE), f = sample(c("a", "b", "c"), n, TRUE), k = sample(2, n, TRUE),
  x = round(runif(n), 2), z = round(rnorm(n), 2)
)
d$site <- (d$g - 1) %/% 3
cell <- matrix(rnorm(72), 24)
at <- cbind(d$g, match(d$f, letters))
noise <- sin(4 * d$x) + rnorm(n, 0, 0.5)
d$y <- round(noise + cell[at] + rnorm(8)[d$site + 1] + rnorm(24)[d$g] + rnorm(24)[d$g] * d$z +
  rnorm(48)[d$g + 24 * (d$k - 1)], 2)
d$against <- round(noise + (cell - 0.7 * rowMeans(cell))[at], 2)
d$count <- rpois(n, exp(0.5 + d$y / 4))
stored <- list(data = d)
d[c("g", "f", "site")] <- lapply(d[c("g", "f", "site")], factor)

cases <- list(
  c("y ~ x", "list(g = pdIdent(~f - 1))", "REML"),
  c("y ~ x", "list(g = pdIdent(~x + z))", "ML"),
  c("y ~ x + f", "list(g = pdCompSymm(~f - 1))", "REML"),
  c("against ~ x", "list(g = pdCompSymm(~f - 1))", "ML"),
  c("y ~ x", "list(g = pdCompSymm(~z))", "REML"),
  c("y ~ x", "list(site = ~1, g = pdCompSymm(~f - 1))", "ML"),
  c("y ~ x", "list(g = pdDiag(~f))", "ML"),
  c("y ~ x", "list(g = pdBlocked(list(~z, pdIdent(~f - 1))))", "REML"),
  c("y ~ x", "list(g = ~1, g = ~0 + z)", "ML"),
  c("y ~ x", "list(~1 | site, ~0 + z | g)", "ML"),
  c("y ~ x", "~1 | site/g/k", "REML")
)
stored$lme <- lapply(cases, function(case) {
  random <- eval(str2lang(case[2]))
  control <- lmeControl(msMaxIter = 500, msMaxEval = 2000)
  fit <- lme(as.formula(case[1]), d, random, method = case[3], control = control)
  found <- list(
    formula = case[1], random = case[2], method = case[3], score = -c(logLik(fit)),
    fitted = unname(fitted(fit))[1:5]
  )
  if (grepl("pdCompSymm|^list.g = pdIdent", case[2])) {
    found$intervals <- unname(as.matrix(intervals(fit, which = "var-cov")$reStruct$g))
  }
  found
})

formulas <- c(
  "y ~ x + (0 + f | g)", "y ~ x + us(f | g)", "y ~ x + diag(f | g)", "y ~ x + diag(0 + f | g, hom = TRUE)",
  "y ~ x + cs(0 + f | g, hom = TRUE)", "y ~ x + (1 | f:g) + (z || g)", "y ~ (z - 1 | factor(g)) + (1 | g/k)"
)
stored$lmer <- lapply(formulas, function(formula) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- lmer(as.formula(formula), transform(d, k = factor(k)), control = control)
  list(formula = formula, score = -c(logLik(fit)), fitted = unname(fitted(fit))[1:5])
})

formulas <- c(
  "y ~ s(x) + s(g, bs = 're')", "y ~ f + s(x, by = f, k = 5) + s(site, bs = 're')",
  "y ~ s(x, by = z, k = 5) + s(z, k = 5)", "y ~ s(x, k = 5) + ti(x, z, k = 3) + s(z, site, bs = 're')",
  "y ~ z + s(x, k = 5, pc = 0.5)", "y ~ f + s(x, k = 5, by = ordered(f))",
  "y ~ s(x, k = 5) + s(x, f, bs = 'sz', k = 4, id = 1)", "y ~ 0 + f + t2(x, z, k = 3)",
  "y ~ s(x, k = 5) + s(z, site, bs = 'fs', k = 4, m = 1)", "y ~ s(x, by = I(0 * x + 2), k = 5) + z",
  "y ~ ti(x, k = 4) + z", "y ~ te(x, f, bs = c('cr', 're'), k = 4)",
  "y ~ s(x, k = 5, m = c(2, 0)) + z", "y ~ t2(x, f, bs = c('cr', 're'), k = 4)", "y ~ s(site, bs = 're', by = f)"
)
stored$iterms <- lapply(formulas, function(formula) {
  fit <- gam(as.formula(formula), data = d, method = "REML")
  list(formula = formula, sp = I(unname(fit$sp)), se = unname(predict(fit, d[1:4, ], "iterms", se.fit = TRUE)$se.fit))
})
jsonlite::write_json(stored, "tests/mgcv/covariances.json", dataframe = "columns", auto_unbox = TRUE, digits = 7)

# Simulates the CSV files here, and stores in answers.json what glmmTMB, arima() and nlme make of
# them. Run from the repository's root: Rscript tests/processes/generate.R
suppressPackageStartupMessages({library(glmmTMB); library(nlme)})

# The data ----

keep <- function(d, name) {
  path <- sprintf("tests/processes/%s.csv", name)
  write.csv(d, path, row.names = FALSE, quote = FALSE, na = "")
  read.csv(path)
}
noise <- function(n) round(rnorm(n), 2)
draw <- function(correlation) drop(rnorm(nrow(correlation)) %*% chol(correlation))
apart <- function(...) as.matrix(dist(cbind(...)))
ar <- function(n, phi) draw(phi^apart(1:n))
tweedie <- function(mu, phi, p) {
  events <- rpois(length(mu), mu^(2 - p) / (phi * (2 - p)))
  rgamma(length(mu), events * (2 - p) / (p - 1), scale = phi * (p - 1) * mu^(p - 1))
}

set.seed(1)
d <- data.frame(t = 1:300, time = round(cumsum(0.05 + rexp(300, 1 / 2)), 2), x = noise(300))
d$count <- rpois(300, exp(1.5 + 0.4 * d$x + 0.6 * ar(300, 0.7)))
d$gappy <- replace(d$count, c(sample(2:299, 50), 141:160), NA)
d$noisy <- rpois(300, exp(2.5 + 0.4 * d$x + 0.6 * ar(300, 0.85) + rnorm(300, 0, 0.4)))
d$spread <- rnbinom(300, 4, mu = exp(2.5 + 0.4 * d$x + 0.7 * draw(0.9^apart(d$time))))
d$size <- signif(rgamma(300, 5, 5 / exp(1 + 0.4 * d$x + 0.6 * ar(300, 0.85))), 4)
mu <- plogis(-0.3 + 0.4 * d$x + 0.6 * ar(300, 0.85))
d$share <- round(rbeta(300, 20 * mu, 20 * (1 - mu)), 4)
series <- keep(d, "series")

set.seed(2)
d <- data.frame(id = rep(1:30, each = 20), t = 1:20, x = noise(600), trials = 4 + rpois(600, 6))
paths <- function(phi) c(replicate(30, ar(20, phi)))
d$hits <- rbinom(600, d$trials, plogis(0.5 * d$x + rnorm(30, 0, 0.9)[d$id] + 0.8 * paths(0.5)))
d$event <- rbinom(600, 1, plogis(-0.3 + 0.7 * d$x + 1.6 * paths(0.8)))
panel <- keep(d, "panel")

set.seed(3)
places <- function(n) round(data.frame(east = runif(n, 0, 10), north = runif(n, 0, 10)), 2)
at <- places(100)
h <- apart(at$east, at$north)
place <- sample(c(1:100, sample(100, 60, TRUE)))
d <- data.frame(at[place, ], x = noise(160))
d$count <- rpois(160, exp(1.8 + 0.4 * d$x + 0.7 * draw(exp(-h / 1.5))[place]))
d$smooth <- rpois(160, exp(1.8 + 0.4 * d$x + 0.7 * draw((1 + h / 0.8) * exp(-h / 0.8))[place]))
field <- keep(d, "field")

set.seed(4)
at <- places(70) # Each year visits 60 of them, and 30 of those twice.
h <- apart(at$east, at$north)
years <- keep(do.call(rbind, lapply(2001:2003, function(year) {
  place <- sample(70, 60)[c(1:60, 1:30)]
  d <- data.frame(year, at[place, ], x = noise(90))
  mu <- exp(0.8 + 0.4 * d$x + 0.9 * draw(exp(-h / 2))[place])
  transform(d, catch = signif(tweedie(mu, 1.2, 1.5), 4))
})), "years")

set.seed(5)
d <- data.frame(t = 1:312, x = noise(312)) # The last 12 rows are to be forecast.
missing <- c(sample(5:295, 15), 101:106, 301:312)
models <- list(ar1 = list(ar = 0.7), ar2 = list(ar = c(0.9, -0.4)), arma = list(ar = 0.6, ma = 0.4))
for (name in names(models)) {
  d[[name]] <- replace(round(2 + 0.5 * d$x + c(arima.sim(models[[name]], 312)), 3), missing, NA)
}
gaussian <- keep(d, "gaussian")

set.seed(6)
d <- data.frame(id = rep(1:30, each = 10), t = 1:10, x = noise(300), v = round(runif(300, 1, 6), 2))
d$g <- c(letters[1:3], sample(letters[1:3], 297, TRUE)) # nlme's reference is the first level met.
spread <- 0.4 * c(a = 1, b = 1.8, c = 0.6)[d$g] * d$v^0.7
y <- 3 + 0.5 * d$x + 2 * d$v + spread * c(replicate(30, ar(10, 0.5)))
d$y <- round(y, 3)
d$grouped <- round(y + rnorm(30, 0, 1.2)[d$id], 3)
unequal <- keep(d, "unequal")

# Latent processes, by glmmTMB ----

# A parameter is a function of glmmTMB's `theta`, on the scale on which its Wald interval is
# symmetric, and the way back from that scale. The scales are those of nlme, but for corCAR1.
std_dev <- list(function(theta) theta[1], exp)
ar1_parameters <- list(std_dev = std_dev, Phi = list(function(theta) asinh(theta[2]), tanh))
ou_parameters <- list(std_dev = std_dev, Phi = list(function(theta) theta[2], \(z) exp(-exp(z))))
field_parameters <- list(std_dev = std_dev, range = list(function(theta) theta[2], exp))
nugget_parameters <- list(
  std_dev = list(function(theta) log(sum(exp(2 * theta[c(1, 3)]))) / 2, exp),
  Phi = ar1_parameters$Phi,
  nugget = list(function(theta) 2 * (theta[3] - theta[1]), plogis)
)

wald <- function(parameter, theta, covariance) {
  to <- parameter[[1]]
  back <- parameter[[2]]
  slope <- apply(diag(1e-5, length(theta)), 1, \(h) (to(theta + h) - to(theta - h)) / 2e-5)
  ends <- back(to(theta) + qnorm(c(0.025, 0.975)) * sqrt(drop(slope %*% covariance %*% slope)))
  list(estimate = back(to(theta)), lower = min(ends), upper = max(ends))
}

tight <- glmmTMBControl(
  optCtrl = list(rel.tol = 1e-12, sing.tol = 1e-20, iter.max = 1000, eval.max = 1000)
)
coded <- function(d) {
  d$all <- factor(1)
  d$row <- factor(seq_len(nrow(d)))
  if ("t" %in% names(d)) d$step <- factor(d$t)
  if ("time" %in% names(d)) d$when <- numFactor(d$time)
  if ("east" %in% names(d)) d$place <- numFactor(d$east, d$north)
  d
}

# `formula`, `family` and `correlation` are gamncv's, and `term` is the process for glmmTMB.
latent <- function(data, formula, family, correlation, term, parameters, ...) {
  theirs <- list(
    poisson = poisson(), binomial = binomial(), nb = nbinom2(), tw = glmmTMB::tweedie(),
    betar = beta_family(), `Gamma(link=log)` = Gamma("log")
  )[[family]]
  model <- as.formula(sub("~ x", paste("~ x +", term), formula, fixed = TRUE))
  fit <- glmmTMB(model, coded(get(data)), theirs, control = tight, ...)
  stopifnot(fit$sdr$pdHess, max(abs(fit$sdr$gradient.fixed)) < 1e-3)

  own <- names(fit$sdr$par.fixed) == "theta"
  theta <- unname(fit$sdr$par.fixed[own])
  found <- list(
    data = data, formula = formula, family = family, correlation = correlation,
    loglik = c(logLik(fit)), coef = unname(fixef(fit)$cond),
    se = unname(sqrt(diag(vcov(fit)$cond))),
    parameters = lapply(parameters, wald, theta, fit$sdr$cov.fixed[own, own]),
    theta = I(switch(family, nb = , betar = sigma(fit), tw = family_params(fit)[[1]], numeric())),
    scale = switch(family, tw = sigma(fit), `Gamma(link=log)` = sigma(fit)^2, 1)
  )
  if (grepl("(1 | id)", formula, fixed = TRUE)) found$random_std_dev <- exp(theta[3])
  link <- predict(fit, type = "link", se.fit = TRUE)
  if ("nugget" %in% names(parameters)) { # gamncv's predictions leave it out.
    found$link <- round(unname(link$fit) - ranef(fit)$cond$row[[1]], 4)
  } else {
    found$link <- round(unname(link$fit), 4)
    found$link_se <- round(unname(link$se.fit), 4)
  }
  structure(found, fit = fit)
}
along_t <- function(formula, family) {
  latent("series", formula, family, "corAR1(form=~t)", "ar1(step + 0 | all)", ar1_parameters)
}
within_id <- function(formula) {
  latent("panel", formula, "binomial", "corAR1(form=~t|id)", "ar1(step + 0 | id)", ar1_parameters)
}
processes <- list(
  poisson = along_t("count ~ x", "poisson"),
  gaps = latent( # ar1() counts levels and not times. With a positive Phi, ou() is the same model.
    "series", "gappy ~ x", "poisson", "corAR1(form=~t)", "ou(numFactor(t) + 0 | all)",
    list(std_dev = std_dev, Phi = list(function(theta) atanh(exp(-exp(theta[2]))), tanh))
  ),
  binomial = within_id("cbind(hits, trials - hits) ~ x + (1 | id)"),
  binary = within_id("event ~ x"),
  irregular = latent(
    "series", "spread ~ x", "nb", "corCAR1(form=~time)", "ou(when + 0 | all)", ou_parameters
  ),
  field = latent(
    "field", "count ~ x", "poisson", "corExp(form=~east+north)", "exp(place + 0 | all)",
    field_parameters
  ),
  years = latent(
    "years", "catch ~ x", "tw", "corExp(form=~east+north|year)", "exp(place + 0 | year)",
    field_parameters
  ),
  gamma = along_t("size ~ x", "Gamma(link=log)"),
  beta = along_t("share ~ x", "betar"),
  nugget = latent(
    "series", "noisy ~ x", "poisson", "corAR1(form=~t, nugget=TRUE)",
    "ar1(step + 0 | all) + (1 | row)", nugget_parameters
  ),
  matern = latent(
    "field", "smooth ~ x", "poisson", "corMatern(form=~east+north, nu=1.5)", "mat(place + 0 | all)",
    field_parameters,
    start = list(theta = c(0, 0, log(1.5))), map = list(theta = factor(c(1, 2, NA)))
  )
)

# The Matern's range means what ours does.
h <- apart(parseNumLevels(levels(coded(field)$place))) / processes$matern$parameters$range$estimate
matern <- attr(VarCorr(attr(processes$matern, "fit"))$cond$all, "correlation")
stopifnot(abs(matern - (1 + h) * exp(-h)) < 1e-6)

# Forecasts and gaps, by arima() ----

forecasts <- function(name, p, q, correlation, parameters) {
  past <- gaussian[1:300, ]
  y <- past[[name]]
  fit <- arima(y, c(p, 0, q), xreg = past$x, method = "ML", optim.control = list(reltol = 1e-14))
  stopifnot(fit$code == 0)
  own <- seq_len(p + q)
  beta <- unname(coef(fit)[-own])
  ahead <- predict(fit, 12, newxreg = gaussian$x[301:312])
  trend <- beta[1] + beta[2] * past$x
  smooth <- KalmanSmooth(y - trend, makeARIMA(fit$model$phi, fit$model$theta, numeric()))
  gaps <- which(is.na(y))
  list(
    formula = paste(name, "~ x"), correlation = correlation, loglik = fit$loglik, coef = beta,
    se = unname(sqrt(diag(fit$var.coef))[-own]),
    parameters = as.list(setNames(coef(fit)[own], parameters)), sigma2 = fit$sigma2,
    # sigma2 is the variance of the innovations, and this is that of the process.
    variance = fit$sigma2 * (1 + sum(ARMAtoMA(fit$model$phi, fit$model$theta, 1000)^2)),
    forecast = list(t = 301:312, fit = c(ahead$pred), se = c(ahead$se)),
    gaps = list(
      t = gaps, fit = (trend + smooth$smooth[, 1])[gaps],
      se = sqrt(fit$sigma2 * smooth$var[gaps, 1, 1])
    )
  )
}
arimas <- list(
  ar1 = forecasts("ar1", 1, 0, "corAR1(form=~t)", "Phi"),
  ar2 = forecasts("ar2", 2, 0, "corARMA(form=~t, p=2)", c("Phi1", "Phi2")),
  arma = forecasts("arma", 1, 1, "corARMA(form=~t, p=1, q=1)", c("Phi1", "Theta1"))
)

# Variance functions, by nlme ----

variance_rows <- list(
  `varIdent(form=~1|g)` = c("ratio b", "ratio c"),
  `varExp(form=~v)` = "expon",
  `varPower(form=~v)` = "power",
  `varExp(form=~v|g)` = paste("expon", letters[1:3]),
  `varPower(form=~v|g)` = paste("power", letters[1:3]),
  `varExp(form=~fitted(.))` = "expon",
  `varPower(form=~fitted(.))` = "power"
)
weighted <- function(weights, series, method, random = FALSE) {
  correlation <- if (series) "corAR1(form=~t|id)" else NA
  errors <- if (series) eval(str2lang(correlation))
  variances <- eval(str2lang(weights))
  fit <- if (random) {
    control <- lmeControl(msMaxIter = 500, msTol = 1e-12, tolerance = 1e-10)
    lme(grouped ~ x + v, unequal, ~ 1 | id, errors, variances, method = method, control = control)
  } else {
    control <- glsControl(maxIter = 500, msMaxIter = 500, msTol = 1e-12, tolerance = 1e-8)
    gls(y ~ x + v, unequal, errors, variances, method = method, control = control)
  }
  ends <- intervals(fit, which = "var-cov")
  if (grepl("|", weights, fixed = TRUE)) {
    stopifnot(rownames(ends$varStruct) == sub(".* ", "", variance_rows[[weights]]))
  }
  rows <- rbind(ends$corStruct, ends$varStruct)
  parameters <- apply(rows, 1, \(row) list(estimate = row[[2]], lower = row[[1]], upper = row[[3]]))
  table <- unname(summary(fit)$tTable)
  found <- list(
    formula = if (random) "grouped ~ x + v + (1 | id)" else "y ~ x + v", weights = weights,
    correlation = correlation, method = method, loglik = c(logLik(fit)), coef = table[, 1],
    se = table[, 2], scale = sigma(fit)^2, sigma = as.vector(ends$sigma),
    parameters = setNames(parameters, c(if (series) "Phi", variance_rows[[weights]]))
  )
  if (random) found$random_std_dev <- sqrt(getVarCov(fit)[1, 1])
  found
}
crossed <- function(...) expand.grid(..., method = c("ML", "REML"), stringsAsFactors = FALSE)
cases <- rbind(
  crossed(weights = names(variance_rows), series = c(FALSE, TRUE), random = FALSE),
  crossed(weights = "varIdent(form=~1|g)", series = FALSE, random = TRUE),
  crossed(weights = "varPower(form=~v)", series = TRUE, random = TRUE)
)

versions <- sapply(c("glmmTMB", "TMB", "nlme"), function(x) format(packageVersion(x)))
jsonlite::write_json(
  list(
    versions = as.list(c(R = format(getRversion()), versions)), glmmTMB = lapply(processes, c),
    arima = arimas, nlme = .mapply(weighted, cases, NULL)
  ),
  "tests/processes/answers.json", auto_unbox = TRUE, digits = 8, pretty = TRUE, na = "null"
)

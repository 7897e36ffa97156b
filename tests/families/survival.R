# Simulates data, fits them with the survival package and mgcv, and stores both in survival.json.
# Run from the repository's root, with survival 3.8-12: Rscript tests/families/survival.R
suppressPackageStartupMessages({library(survival); library(mgcv)})
set.seed(1)
n <- 120
d <- data.frame(
  x = round(rnorm(n), 2), z = round(runif(n), 2), o = round(rnorm(n, 0, 0.3), 2),
  ward = sample(c("north", "east", "west"), n, TRUE), male = runif(n) < 0.5, w = sample(3, n, TRUE),
  start = round(runif(n, 0, 0.8), 1)
)
life <- rexp(n, exp(0.7 * d$x + sin(5 * d$z) - (d$ward == "east")))
d$stop <- round(d$start + 0.1 + pmin(life, 2), 1)
d$died <- as.integer(life < 2 & runif(n) < 0.9)
d$code <- sample(0:3, n, TRUE)
d$later <- ifelse(d$code == 3, d$stop + 0.5, NA)
d$lo <- ifelse(d$code == 2, NA, d$stop)
d$hi <- ifelse(d$code == 0, NA, ifelse(d$code == 3, d$later, d$stop))
times <- c(0.35, 0.85, 1.55)

cox <- function(formula, weighted = FALSE) {
  d$weight <- if (weighted) d$w else rep(1, n)
  fit <- function(...) coxph(as.formula(formula), d, weights = weight, ties = "breslow", eps = 1e-11, ...)
  robust <- fit(id = seq_len(n), robust = TRUE, model = TRUE)
  plain <- fit(robust = FALSE, model = TRUE)
  curves <- lapply(1:3, function(i) summary(survfit(plain, d[1:8, ])[i], times, extend = TRUE))
  list(
    formula = formula, weighted = weighted, coef = unname(coef(plain)), loglik = plain$loglik[2],
    vcov = unname(vcov(plain)), robust = unname(vcov(robust)),
    martingale = unname(residuals(plain))[1:8], deviance = unname(residuals(plain, "deviance"))[1:8],
    score = unname(residuals(plain, "score"))[1:8, ],
    schoenfeld = unname(colSums(residuals(plain, "schoenfeld")^2)),
    survival = unlist(lapply(curves, `[[`, "surv")), se = unlist(lapply(curves, `[[`, "std.err"))
  )
}
parametric <- function(formula, family, dist) {
  fit <- survreg(as.formula(formula), d, dist = dist)
  list(formula = formula, family = family, coef = unname(coef(fit)), sigma = fit$scale)
}
smooth <- gam(cbind(stop, factor(ward)) ~ x + s(z, k = 6), cox.ph, d, weights = died, method = "REML")
found <- list(
  data = d, times = times,
  cox = list(
    cox("Surv(stop) ~ x + z"),
    cox("Surv(event = died + 1, stop) ~ x + z + strata(ward)"),
    cox("Surv(stop - 1, time2 = died == 1, type = 'right') ~ x + z", TRUE),
    cox("Surv(start, stop, died) ~ x + z"),
    cox("Surv(start, stop, died) ~ x + z + offset(o) + strata(ward, male)", TRUE),
    cox("Surv(time2 = stop, event = died, time = start, origin = 0.5) ~ x * strata(male)")
  ),
  parametric = list(
    parametric("Surv(log(stop), died) ~ x", "cnorm", "gaussian"),
    parametric("Surv(stop, died, type = 'left') ~ x", "clog", "logistic"),
    parametric("Surv(stop, later, code, type = 'interval') ~ x", "cnorm", "gaussian"),
    parametric("Surv(log(lo), log(hi), type = 'interval2') ~ x", "clog", "logistic")
  ),
  smooth = list(link = unname(predict(smooth))[1:8], score = unname(smooth$gcv.ubre))
)
jsonlite::write_json(found, "tests/families/survival.json", dataframe = "columns", auto_unbox = TRUE, digits = I(9), na = "null")

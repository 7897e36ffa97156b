# Fits mixed models to Seattle's weather by lme4, and stores the results in mixed.json.
# Run from the repository's root: Rscript tests/mgcv/mixed.R
suppressPackageStartupMessages({library(lme4); library(mgcv)})

weather <- read.csv("gamncv/datasets/seattle.csv")
weather$month <- substr(weather$date, 1, 7)
weather$pair <- weather$day %/% 2
weather$week <- weather$doy %/% 7
weather$year <- weather$day %/% 366
control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))

cases <- list(
  c("temp_max ~ wind + (1 + wind | month)", "REML"),
  c("temp_max ~ wind + (wind || month)", "REML"),
  c("temp_max ~ temp_min + wet + (temp_min + wet | month)", "ML"),
  c("temp_max ~ wind + (1 | pair) + (1 | week)", "REML"),
  c("temp_max ~ wind + (1 | month/pair)", "ML")
)
found <- lapply(cases, function(case) {
  fit <- lmer(as.formula(case[1]), weather, REML = case[2] == "REML", control = control)
  parts <- as.data.frame(VarCorr(fit))
  list(
    formula = case[1], method = case[2], score = -c(logLik(fit)), coef = unname(fixef(fit)),
    se = unname(sqrt(diag(vcov(fit)))), std_dev = sort(parts$sdcor[is.na(parts$var2)]),
    correlations = I(parts$sdcor[!is.na(parts$var2)]), fitted = unname(fitted(fit))[1 + 100 * 0:9]
  )
})
both <- gamm(
  temp_max ~ s(temp_min, k = 6), data = weather, random = list(month = ~wind),
  correlation = corAR1(), method = "REML"
)
parts <- list(
  edf = sum(both$gam$edf), scale = both$gam$sig2, fitted = unname(fitted(both$lme))[1 + 100 * 0:9],
  phi = unname(coef(both$lme$modelStruct$corStruct, unconstrained = FALSE))
)
jsonlite::write_json(
  list(lmer = found, gamm = parts), "tests/mgcv/mixed.json",
  auto_unbox = TRUE, digits = 9, pretty = TRUE
)

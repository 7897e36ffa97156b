# Fits models with correlated errors by mgcv and nlme, and stores the results in correlated.json.
# Run from the repository's root: Rscript tests/mgcv/correlated.R
suppressPackageStartupMessages(library(mgcv))

weather <- read.csv("gamncv/datasets/seattle.csv")[1:600, ]
weather$season <- weather$day %/% 100
weather$first <- !duplicated(weather$season)
gappy <- weather[weather$day %% 7 != 3 & weather$day %% 11 != 0, ]
field <- read.csv("data/sim.csv")[1:150, ]
field$triple <- (0:149) %/% 3
weekly <- read.csv("gamncv/datasets/seattle.csv")
weekly <- weekly[weekly$day %% 7 == 0, ]
frames <- list(weather = weather, gappy = gappy, field = field, weekly = weekly)

cases <- list(
  list("weather", "temp_max ~ s(day, k=15) + wet", "corAR1()", "ML"),
  list("weather", "temp_max ~ s(day, k=15) + s(wind)", "corAR1(form=~1|season)", "REML"),
  list("gappy", "temp_max ~ s(day, k=15)", "corAR1(form=~day|season)", "ML"),
  list("gappy", "temp_max ~ s(day, k=15)", "corCAR1(form=~day|season)", "REML"),
  list("gappy", "temp_min ~ s(day, k=15)", "corARMA(form=~day|season, p=1, q=1)", "ML"),
  list("weather", "temp_min ~ s(day, k=15)", "corARMA(form=~1|season, p=2)", "ML"),
  list("field", "y ~ s(x, k=6)", "corExp(c(0.3, 0.5), form=~v+z, nugget=TRUE)", "ML"),
  list("field", "y ~ s(x, k=6)", "corGaus(c(0.3, 0.5), form=~v+z, nugget=TRUE)", "REML"),
  list("field", "y ~ s(x, k=6)", "corExp(0.3, ~v+z, TRUE, 'man')", "ML"),
  list("field", "y ~ s(x, k=6)", "corExp(c(0.3, 0.8), ~v+z, T, metric='maximum', fixed=T)", "ML"),
  list("field", "y ~ s(x, k=6)", "corSpher(0.05, form=~v+z, nugget=TRUE, fixed=TRUE)", "ML"),
  list("gappy", "temp_max ~ s(wind)", "corCompSymm(form=~1|season)", "REML"),
  list("field", "y ~ s(x, k=6)", "corCompSymm(-0.1, form=~1|triple)", "ML"),
  list("weekly", "temp_max ~ s(wind)", "corAR1(0.9, form=~day)", "ML")
)

predictions <- function(fit, data) {
  found <- predict(fit, data[c(1, 40, 80, 120), ], se.fit = TRUE)
  list(edf = sum(fit$edf), scale = fit$sig2, fit = unname(found$fit), se = unname(found$se.fit))
}

mixed <- lapply(cases, function(case) {
  names(case) <- c("data", "formula", "correlation", "method")
  fit <- gamm(
    as.formula(case$formula), data = frames[[case$data]], method = case$method,
    correlation = eval(parse(text = case$correlation))
  )
  c(case, predictions(fit$gam, frames[[case$data]]), list(
    parameters = as.list(coef(fit$lme$modelStruct$corStruct, unconstrained = FALSE)),
    normalized = unname(residuals(fit$lme, type = "normalized"))[1:5]
  ))
})
known <- bam(temp_max ~ s(day, k = 15) + s(wind), data = weather, rho = 0.6, AR.start = first)
jsonlite::write_json(
  list(gamm = mixed, bam = predictions(known, weather)), "tests/mgcv/correlated.json",
  auto_unbox = TRUE, digits = 9, pretty = TRUE
)

# Stores dlnm's predictions from unpenalized cross-bases in answers.json.
# Run from the repository's root: Rscript tests/dlnm/answers.R
suppressPackageStartupMessages(library(dlnm))

data <- read.csv("gamncv/datasets/seattle.csv")
data$mm <- round(data$precipitation)
basis <- crossbasis(
  data$wind, lag = 6,
  argvar = list(fun = "ns", knots = c(2.5, 4.5), Boundary.knots = c(0, 10)),
  arglag = list(fun = "ns", knots = 2)
)
at <- c(1, 4, 8)

fit_case <- function(response, family) {
  formula <- reformulate(c("basis", "temp_min"), response)
  fit <- glm(formula, family, data, control = glm.control(epsilon = 1e-13))
  found <- crosspred(basis, fit, at = at, cen = 3, cumul = TRUE)
  # Each day's past winds, summed for the backward perspective.
  history <- embed(data$wind, 7)
  effect <- crosspred(basis, fit, at = history, cen = 3)$allfit
  strong <- crosspred(basis, fit, at = ifelse(history >= 5, history, 3), cen = 3)$allfit
  cases <- data[[response]][-(1:6)]
  list(
    response = response, family = family, version = packageDescription("dlnm")$Version, at = at,
    cumulative = list(fit = unname(found$allfit), se = unname(found$allse)),
    by_lag = list(fit = c(t(found$matfit)), se = c(t(found$matse))),
    accumulated = list(fit = c(t(found$cumfit)), se = c(t(found$cumse))),
    attributable = if (family == "poisson") {
      c(sum(cases * (1 - exp(-effect))), sum(cases * (1 - exp(-strong))))
    }
  )
}

cases <- Map(fit_case, c("mm", "wet", "temp_max"), c("poisson", "binomial", "gaussian"))
text <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11), null = "null")
writeLines(c("[", paste(text, collapse = ",\n"), "]"), "tests/dlnm/answers.json")

# Fits models of matrix covariates with mgcv, and stores the results in matrix_fits.json.
# Run from the repository's root: Rscript tests/formula/matrix_fits.R
suppressPackageStartupMessages(library(mgcv))

sim <- read.csv("data/sim.csv", stringsAsFactors = TRUE)
n <- nrow(sim)
lagged <- function(x, width) sapply(seq_len(width) - 1, function(j) x[(seq_len(n) - 1 - j) %% n + 1])
data <- list(g = sim$g, z = sim$z, count = sim$count, X = lagged(sim$x, 6), L = lagged(sim$v, 12))
data$Lag <- matrix(0:5, n, 6, byrow = TRUE)
data$W <- matrix(seq(0, 1, length.out = 12), n, 12, byrow = TRUE)
data$U <- lagged(sim$z, 6)
data$Share <- data$U / rowSums(data$U)
data$R <- matrix(sim$z, n, 6) + data$Lag / 7
data$y <- sim$y + rowSums(sin(3 * data$X) * exp(-data$Lag / 2)) + rowSums(data$L * sin(5 * data$W))
D <- diff(diag(12), differences = 2)

formulas <- c(
  "y ~ te(X, Lag, k = c(5, 4))", "count ~ te(X, Lag, k = c(5, 4)) + s(z)", "y ~ s(W, by = L)",
  "y ~ s(W, by = L, bs = 'cr', k = 8) + g", "y ~ s(X)", "y ~ s(X, by = U)",
  "y ~ s(X, by = Share, bs = 'cr')", "y ~ s(R, k = 6)", "y ~ te(X, U, k = 4)",
  "y ~ s(log(X + 1), bs = 'cr') + ti(X, Lag, k = 4)", "y ~ X", "y ~ L + s(z)"
)
fits <- sapply(formulas, simplify = FALSE, function(formula) {
  fit <- gam(
    as.formula(formula), if (startsWith(formula, "count")) poisson else gaussian, data,
    method = "REML", paraPen = if (grepl("~ L", formula)) list(L = list(crossprod(D)))
  )
  rows <- seq(1, n, by = 57)
  link <- predict(fit, se.fit = TRUE)
  list(
    labels = names(coef(fit)), sp = I(as.numeric(fit$sp)), score = unname(fit$gcv.ubre),
    edf = sum(fit$edf), link = as.numeric(link$fit[rows]), se = as.numeric(link$se.fit[rows]),
    intercept = unname(coef(fit)[1])
  )
})
entries <- c(list(version = packageDescription("mgcv")$Version), fits)
text <- sapply(entries, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11))
lines <- paste(sprintf('"%s": %s', names(text), text), collapse = ",\n")
writeLines(c("{", lines, "}"), "tests/formula/matrix_fits.json")

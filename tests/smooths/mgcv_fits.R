# Writes mgcv_fits.json: mgcv's predictions from one smooth at fixed sp, for test_mgcv.py.
# Run from this folder: Rscript mgcv_fits.R
library(mgcv)

# Arithmetic in place of random numbers, so that the test can rebuild the data exactly.
make_data <- function(n) {
  i <- seq_len(n)
  even <- function(step, modulus) (i * step) %% modulus / modulus
  d <- data.frame(
    x = even(6181, 10007)^2, z = 3 * even(4145, 10009), w = even(7349, 10037)^1.5,
    hour = (i * 7) %% 24, few = (i %% 7)^2, row = (i - 1) %% 60 / 59, col = (i - 1) %/% 60 / 59,
    two = 2, g = factor(letters[i %% 3 + 1]), o = ordered(letters[i %% 3 + 1])
  )
  d$y <- sin(6 * d$x) + d$w * cos(2 * d$z) + sin(d$hour / 4) + sin(9 * d$row * d$col) +
    even(i, 101)
  d
}

fit_case <- function(type, variables, ..., by = NULL, n = 200, knots = NULL) {
  options <- list(...)
  arguments <- c(lapply(variables, as.name), options, if (!is.null(by)) list(by = as.name(by)))
  term <- as.call(c(as.name(type), arguments))
  formula <- eval(call("~", quote(y), term))
  d <- make_data(n)
  count <- length(gam(formula, data = d, knots = knots, fit = FALSE)$sp)
  fit <- gam(formula, data = d, knots = knots, sp = 0.05 * seq_len(count))

  # Eight rows of the data, then four stretched beyond its range.
  new <- d[1:12, ]
  for (name in variables) new[9:12, name] <- c(-0.2, 1.3, 1.1, -0.05) * max(d[[name]])
  list(
    id = paste0(deparse1(term), " n=", n, if (!is.null(knots)) " knots"),
    kind = type, variables = I(variables), by = by, options = options, n = n, knots = knots,
    labels = I(sapply(fit$smooth, `[[`, "label")), sp_labels = I(names(fit$full.sp)),
    size = length(coef(fit)) - 1, ranks = I(unlist(lapply(fit$smooth, `[[`, "rank"))),
    null_dim = fit$smooth[[1]]$null.space.dim, predictions = as.vector(predict(fit, new))
  )
}

cases <- list(
  fit_case("s", "x"),
  fit_case("s", "x", k = 40, n = 1000),
  fit_case("s", "x", m = 1),
  fit_case("s", "x", m = 3, k = 12),
  fit_case("s", "few", k = 7),
  fit_case("s", "x", n = 2500),
  fit_case("s", "x", k = 6, knots = list(x = (0:11 / 11)^2)),
  fit_case("s", c("x", "z")),
  fit_case("s", c("x", "z"), m = 3, k = 20),
  fit_case("s", c("x", "z"), k = 20, n = 2300),
  fit_case("s", c("row", "col"), k = 150, n = 3600),
  fit_case("s", c("x", "z"), k = 8, knots = list(x = 1:8 / 8, z = (1:8 * 3) %% 8 / 3)),
  fit_case("s", c("x", "z", "w"), k = 30),
  fit_case("s", c("x", "z", "w"), k = 20, m = 2),
  fit_case("s", c("x", "z", "w", "hour"), k = 25),
  fit_case("s", "x", bs = "cr"),
  fit_case("s", "few", bs = "cr", k = 5),
  fit_case("s", "x", bs = "cr", k = 4, knots = list(x = c(0.1, 0.3, 0.4, 0.9))),
  fit_case("s", "x", bs = "cc"),
  fit_case("s", "hour", bs = "cc", knots = list(hour = c(0, 24))),
  fit_case("s", "hour", bs = "cc", knots = list(hour = c(-0.5, 23.5))),
  fit_case("s", "hour", bs = "cc", k = 5, knots = list(hour = c(0, 5, 12, 20, 24))),
  fit_case("s", "x", by = "g"),
  fit_case("s", "x", by = "o", bs = "cr"),
  fit_case("s", "x", by = "z"),
  fit_case("s", "x", by = "two"),
  fit_case("te", "x"),
  fit_case("te", c("x", "z")),
  fit_case("te", c("x", "z"), by = "g", k = 4),
  fit_case("te", c("x", "hour"), bs = c("tp", "cc"), k = c(6, 5), knots = list(hour = c(0, 24))),
  fit_case("te", c("x", "z"), bs = "tp", m = c(1, 2)),
  fit_case("te", c("x", "z"), bs = "tp", np = FALSE),
  fit_case("te", c("x", "z", "w"), k = 3),
  fit_case("te", c("x", "z", "w"), d = c(2, 1), k = c(12, 4))
)
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(13), null = "null")
writeLines(
  c(sprintf('{"mgcv": "%s", "cases": [', packageVersion("mgcv")), paste(lines, collapse = ",\n"), "]}"),
  "mgcv_fits.json"
)

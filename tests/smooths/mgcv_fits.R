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
  d$lat <- asin(1.98 * even(4145, 10009) - 0.99) * 180 / pi
  d$lon <- 360 * even(6181, 10007) - 180
  d$y <- sin(6 * d$x) + d$w * cos(2 * d$z) + sin(d$hour / 4) + sin(9 * d$row * d$col) +
    even(i, 101)
  d
}

fit_case <- function(type, variables, ..., by = NULL, n = 200, knots = NULL) {
  options <- list(...)
  arguments <- c(lapply(variables, as.name), options, if (!is.null(by)) list(by = as.name(by)))
  term <- str2lang(deparse1(as.call(c(as.name(type), arguments)))) # as if typed: xt keeps its names
  formula <- eval(call("~", quote(y), term))
  d <- make_data(n)
  count <- length(gam(formula, data = d, knots = knots, fit = FALSE)$sp)
  fit <- gam(formula, data = d, knots = knots, sp = 0.05 * seq_len(count))

  null_dim <- fit$smooth[[1]]$null.space.dim
  if (identical(options$bs, "ad")) { # mgcv's own count is not always that of its penalties
    values <- eigen(Reduce(`+`, fit$smooth[[1]]$S))$values
    null_dim <- sum(values < 1e-12 * values[1])
  }

  as_written <- function(labels) I(sub("^te", type, labels)) # mgcv calls an adaptive surface te()

  # Eight rows of the data, then four stretched beyond its range.
  new <- d[1:12, ]
  for (name in variables) new[9:12, name] <- c(-0.2, 1.3, 1.1, -0.05) * max(d[[name]])
  list(
    id = paste0(deparse1(term), " n=", n, if (!is.null(knots)) " knots"),
    kind = type, variables = I(variables), by = by, options = options, n = n, knots = knots,
    labels = as_written(sapply(fit$smooth, `[[`, "label")),
    sp_labels = as_written(names(fit$full.sp)),
    size = length(coef(fit)) - 1, ranks = I(unlist(lapply(fit$smooth, `[[`, "rank"))),
    null_dim = null_dim, predictions = as.vector(predict(fit, new))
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
  fit_case("te", c("x", "z", "w"), d = c(2, 1), k = c(12, 4)),
  fit_case("s", "x", n = 500, xt = list(max.knots = 60, seed = 7)),
  fit_case("s", c("x", "z"), xt = list(max.knots = 80)),
  fit_case("s", "x", bs = "ts"),
  fit_case("s", c("x", "z"), bs = "ts", m = 3),
  fit_case("s", "x", bs = "ps"),
  fit_case("s", "x", bs = "ps", m = 1),
  fit_case("s", "x", bs = "ps", m = c(0, 1)),
  fit_case("s", "x", bs = "ps", m = c(3, 0), k = 15),
  fit_case("s", "x", bs = "ps", m = c(NA, 3)),
  fit_case("s", "few", bs = "ps", k = 12),
  fit_case("s", "x", bs = "ps", knots = list(x = c(-0.1, 1.2))),
  fit_case("s", "x", bs = "ps", k = 6, knots = list(x = c(-3:0, 0.2, 0.5, 1:4))),
  fit_case("s", "x", bs = "cp"),
  fit_case("s", "hour", bs = "cp", m = c(1, 3), knots = list(hour = c(0, 24))),
  fit_case("s", "hour", bs = "cp", m = c(2, 0)),
  fit_case("s", "hour", bs = "cp", k = 5, knots = list(hour = c(0, 3, 8, 12, 20, 24))),
  fit_case("s", "x", bs = "bs"),
  fit_case("s", "x", bs = "bs", m = 2),
  fit_case("s", "x", bs = "bs", m = 1),
  fit_case("s", "x", bs = "bs", m = c(NA, 1)),
  fit_case("s", "x", bs = "bs", m = c(5, 3), k = 14),
  fit_case("s", "x", bs = "bs", m = c(3, 2, 1, 0)),
  fit_case("s", "x", bs = "bs", m = c(3, 1), knots = list(x = c(-0.5, 1.5))),
  fit_case("s", "x", bs = "bs", knots = list(x = c(-0.5, 0, 1, 1.5))),
  fit_case("s", "x", bs = "bs", k = 6, knots = list(x = c(-3:0, 0.2, 0.5, 1:4))),
  fit_case("s", "x", bs = "ds"),
  fit_case("s", "x", bs = "ds", m = c(1, 0)),
  fit_case("s", "few", bs = "ds", k = 7),
  fit_case("s", c("x", "z"), bs = "ds"),
  fit_case("s", c("x", "z"), bs = "ds", m = c(1, 0.5)),
  fit_case("s", c("x", "z"), bs = "ds", m = c(2, 0.5)),
  fit_case("s", c("x", "z"), bs = "ds", m = c(3, -0.5), k = 20),
  fit_case("s", c("x", "z", "w"), bs = "ds", m = c(1, 1), k = 20),
  fit_case("s", c("x", "z", "w"), bs = "ds", m = c(3, 0), k = 20),
  fit_case("s", c("x", "z"), bs = "ds", xt = list(max.knots = 80, seed = 3)),
  fit_case("s", "x", bs = "gp"),
  fit_case("s", "x", bs = "gp", m = -3),
  fit_case("s", "x", bs = "gp", m = c(1, 0.4)),
  fit_case("s", "x", bs = "gp", m = c(2, 0.3, 1.5)),
  fit_case("s", "x", bs = "gp", m = c(4, 0.1)),
  fit_case("s", "x", bs = "gp", m = c(-5, 0.05)),
  fit_case("s", "x", bs = "gp", k = 8, knots = list(x = (0:11 / 11)^2)),
  fit_case("s", c("x", "z"), bs = "gp", m = 2),
  fit_case("s", c("x", "z"), bs = "gp", xt = list(max.knots = 80)),
  fit_case("s", c("lat", "lon"), bs = "sos"),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, m = -2),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, m = -1),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, m = 1),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, m = 2),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, m = 3),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, m = 4),
  fit_case("s", c("lat", "lon"), bs = "sos", k = 20, xt = list(max.knots = 80)),
  fit_case("s", "x", bs = "ad"),
  fit_case("s", "x", bs = "ad", k = 15, m = 2),
  fit_case("s", "x", bs = "ad", k = 15, m = 3, xt = list(bs = "cr")),
  fit_case("s", "x", bs = "ad", k = 15, m = 4, xt = list(bs = "cc")),
  fit_case("s", "x", bs = "ad", k = 15, m = 3, xt = list(bs = "cp")),
  fit_case("s", c("x", "z"), bs = "ad", k = 6, m = 1),
  fit_case("s", c("x", "z"), bs = "ad", k = 7),
  fit_case("s", c("x", "z"), bs = "ad", k = 8, m = c(4, 5)),
  fit_case("te", c("x", "z"), bs = "ps"),
  fit_case("te", c("x", "z"), bs = c("bs", "ts"), m = list(c(2, 1), 2)),
  fit_case("te", c("x", "z"), bs = c("ds", "gp")),
  fit_case("te", c("x", "hour"), bs = c("cr", "cp")),
  fit_case("te", c("x", "hour"), bs = c("cr", "cp"), knots = list(hour = c(0, 24))),
  fit_case("ti", c("x", "hour"), bs = c("ps", "cp")),
  fit_case("te", c("lat", "lon", "w"), bs = c("sos", "cr"), d = c(2, 1), k = c(12, 4))
)
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(13), null = "null", na = "null")
writeLines(
  c(sprintf('{"mgcv": "%s", "cases": [', packageVersion("mgcv")), paste(lines, collapse = ",\n"), "]}"),
  "mgcv_fits.json"
)

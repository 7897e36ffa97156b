# Writes spellings.json: mgcv's coefficients for each formula, and some values of round().
# Run from this folder with: Rscript spellings.R
suppressMessages({library(mgcv); library(splines); library(jsonlite)})
set.seed(1)
n <- 42
data <- data.frame(
  y = round(rnorm(n), 2), x = round(runif(n), 2), z = round(rnorm(n), 2), r = sample(0:41 %% 21) / 20,
  p = sample(10^(0:41 %% 7)), k = sample(0:41 %% 4), g = sample(rep(c("a", "b", "c"), 14)),
  l = runif(n) < 0.4, m = ifelse(runif(n) < 0.25, NA, round(runif(n), 2))
)
rows <- transform(
  data, g = factor(g), u = factor(g, c("none", "c", "a", "b")), day = as.Date("2021-01-01") + 2 * k
)
formulas <- c(
  "0 + ifelse(z > 0, TRUE, FALSE)", "x:ifelse(z > 0, l, FALSE)", "factor(round(r, 1))",
  "round(r, 0.6)", "round(100 * r, -1)", "floor(log(p, 10))", "I(r %/% 0.1)", "I(-r %% 0.3 * 2)",
  "I(2^-x^2)", "I(!l & z > 0 | x > .5)", "I(k %in% 1:2 * 3)", "pmin(x, z, .3)", "cut(r, 5)",
  "cut(r, c(0, .25, .5, 1), NULL, TRUE)", "cut(r, c(-1, .25, .5, 2), NULL, FALSE, FALSE)",
  "cut(r, c(-1, .25, .5, 2), NULL, FALSE, include.lowest = TRUE)", "cut(r, 3, labels = FALSE)",
  "cut(r, 3, ordered_result = TRUE)", "cut(day, 3)", "relevel(g, 2)", "relevel(u, 3)",
  "relevel(factor(u), 3)", "relevel(factor(day), 2)", "relevel(cut(r, 3), 2)",
  "interaction(g, l, drop = TRUE)", "interaction(g, l, lex.order = TRUE, sep = '_')",
  "scale(x, 1, 2)", "scale(x, F, T)", "ns(x, 3, NULL, TRUE) - 1", "bs(x, 4, NULL, 2)",
  "I(g == '\\u0061')"
)
subsets <- list(
  x = c("m > .5 | l", "!(m > .5 & l)", "!(m %in% 1)", "!is.na(m)", "log(z) > -1", "l == T",
        "ifelse(l, TRUE, m > .5)", "x > mean(x)"),
  "ns(x, 3) + cut(z, 2) + scale(r) + I(p > median(p))" = "x < 0.7",
  "poly(x, 2) + relevel(g, 2)" = "g != 'a'"
)
one_case <- function(right, subset = NA) {
  call <- sprintf("gam(y ~ %s, data = rows, subset = %s)", right, ifelse(is.na(subset), "NULL", subset))
  list(right = right, subset = subset, coef = unname(coef(suppressWarnings(eval(str2lang(call))))))
}
cases <- c(
  lapply(formulas, one_case),
  unname(Map(one_case, rep(names(subsets), lengths(subsets)), unlist(subsets)))
)
halves <- (0:199 + 0.5) / 100
write_json(
  list(data = data, cases = cases, rounded = round(halves, 2)), "spellings.json",
  dataframe = "columns", auto_unbox = TRUE, digits = I(9), na = "null"
)

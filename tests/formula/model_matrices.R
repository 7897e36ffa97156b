# Writes model_matrices.json: the columns that mgcv gives each formula.
# Run from this folder with: Rscript model_matrices.R
suppressMessages(library(mgcv))
set.seed(1)
n <- 18
data <- data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 1, 3), 2), z = round(rnorm(n), 2),
  i = sample(rep(c(2, 10, 3), 6)), g = sample(rep(c("a", "b", "c"), 6)),
  h = sample(rep(c("u", "v"), 9)), l = sample(rep(c(TRUE, FALSE), 9))
)
formulas <- c(
  "x + g", "g - 1", "0 + x + g + h", "-1 + x:g + h", "g * z", "z:g + g", "g:z", "g:h", "g + g:h",
  "g * h - 1", "g * h * z - g:h:z", "(x + z + h)^2", "(x + z) * (h + l)", "g / x", "(g + h) / x",
  "x %in% g", "g + x %in% (g + h)", "x:z + x:g", "l", "l - 1", "l:x", "x + (z - 1)", "x + z - x",
  "factor(i)", "as.factor(i) * x", "ordered(g)", "ordered(i):x + x", "ordered(g) - 1",
  "factor(g, levels = c('c', 'a', 'b'))", "relevel(factor(g), ref = 'b')", "interaction(g, h)",
  "poly(x, 3)", "poly(x, 1)", "poly(x, 2):h", "poly(x, 2, raw = TRUE)", "scale(x)",
  "scale(x, scale = FALSE)", "scale(x, center = FALSE)", "I((x - mean(x)) / sd(x))",
  "I(i^2) + I(x^.5) + I(-x^2) + I(2^-z)", "I(i %% 3) + I(i %/% 3) + I(x * 1e5) + I(x / 10L)",
  "log(x) + log(x, 2) + sin(2 * pi * x) + pmax(z, 0)", "I(z > 0 & !l) + I(g == 'b')",
  "I(g %in% c('a', 'c')) + ifelse(z > 0, x, 0) + as.numeric(l)"
)

listed <- function(values) paste0("[", paste(values, collapse = ","), "]")
as_json <- function(v) {
  if (is.character(v)) listed(encodeString(v, quote = '"'))
  else if (is.logical(v)) listed(tolower(v))
  else listed(signif(zapsmall(v, 12), 9))
}
one_case <- function(right) {
  setup <- gam(as.formula(paste("y ~", right)), data = data, fit = FALSE)
  sprintf('"%s": {"names": %s, "columns": %s}',
          right, as_json(setup$term.names), listed(apply(setup$X, 2, as_json)))
}
writeLines(c(
  sprintf('{"mgcv": "%s",', packageVersion("mgcv")),
  sprintf('"data": {%s},', paste0('"', names(data), '": ', sapply(data, as_json), collapse = ", ")),
  '"cases": {', paste(sapply(formulas, one_case), collapse = ",\n"), "}}"
), "model_matrices.json")

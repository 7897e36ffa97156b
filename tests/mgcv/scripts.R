# Simulates data, fits the calls of typical mgcv scripts to them, and stores both in scripts.json.
# Run from the repository's root, with mgcv 1.9-4: Rscript tests/mgcv/scripts.R
suppressPackageStartupMessages({library(mgcv); library(splines)})
set.seed(1)
n <- 150
x <- runif(n); z <- runif(n); f <- sin(5 * x) + z
y <- f + rnorm(n, 0, 0.4)
count <- rpois(n, exp(f))
size <- rgamma(n, 5, 5 / exp(f))
life <- ceiling(20 * rexp(n, exp(f))) / 20
side <- sample(1:4, n, TRUE, c(5, 1, 1, 1))
limits <- function(y, gap, least) cbind(
  ifelse(side == 1, y, ifelse(side == 3, y + gap, y - gap)),
  ifelse(side == 1, y, ifelse(side == 2, Inf, ifelse(side == 3, least, y + 2 * gap)))
)
inside <- function(v, w) !(v > 0.3 & abs(w - 0.5) < 0.1)
v <- runif(n, 0.01, 0.99); w <- runif(n, 0.01, 0.99)
w[!inside(v, w)] <- w[!inside(v, w)] + 0.25
which <- rep(1:2, n / 2)
d <- lapply(list(
  x = x, z = z, y = y, count = count, size = size, life = life, v = v, w = w, which = which,
  g = rep(1:5, n / 5), died = rbinom(n, 1, 0.8), other = x^2 + (y - f) / 2 + rnorm(n, 0, 0.3),
  lo = limits(y, 0.3, -Inf)[, 1], hi = limits(y, 0.3, -Inf)[, 2],
  few = limits(count + 1, 0.5, -Inf)[, 1], many = limits(count + 1, 0.5, -Inf)[, 2],
  zeros = count * rbinom(n, 1, plogis(2 * f)), peak = f - exp(z - 1) * log(rexp(n)),
  rain = rTweedie(exp(f), 1.4, 1), mixed = ifelse(which == 1, count, y),
  depth = 2 * v * sign(w - 0.5) + rnorm(n, 0, 0.3)
), round, 4)
d <- as.data.frame(d)
bnd <- list(list(v = c(0, 1, 1, 0.3, 0.3, 1, 1, 0), w = c(0, 0, 0.42, 0.42, 0.58, 0.58, 1, 1)))
knots <- expand.grid(v = c(0.15, 0.5, 0.85), w = c(0.2, 0.8))
S <- crossprod(diff(diag(4)))

# The function, the formulas, the family, the method, and any other arguments as R and JSON.
case <- function(formula, family = "gaussian", method = "REML", ..., call = "gam") {
  options <- list(...)
  formulas <- lapply(formula, as.formula, env = globalenv())
  given <- options
  for (key in intersect(c("subset", "weights"), names(given))) {
    given[[key]] <- eval(str2lang(given[[key]]), d)
  }
  fit <- do.call(call, c(list(
    if (length(formula) > 1) formulas else formulas[[1]],
    data = d, family = eval(str2lang(family)), method = method
  ), given))
  at <- lapply(predict(fit, d, se.fit = TRUE), function(x) unname(as.matrix(x))[1:12, , drop = FALSE])
  list(
    call = call, formula = I(formula), family = family, method = method, options = options,
    eta = at$fit, se = at$se.fit, edf = sum(fit$edf),
    score = unname(fit$gcv.ubre), loglik = c(logLik(fit)), deviance = deviance(fit)
  )
}
usual <- "y ~ s(x, k=8) + z"
like <- function(response) sub("y", response, usual)
soap <- function(bs) sprintf("s(v, w, k=12, bs='%s', xt=list(bnd=bnd))", bs)
# There is no smooth, since beside one mgcv applies the rows of L to the wrong penalties.
linked <- function(L, method = "REML", ...) {
  penalties <- list(S, crossprod(diff(diag(4), differences = 2)), diag(c(1, 0, 0, 1)), L = L, ...)
  case("y ~ ns(x, df=4) + cut(z, 5)", method = method, paraPen = list(`cut(z, 5)` = penalties))
}
cases <- list(
  case(usual, method = "P-REML"), case(usual, method = "P-ML"), case(usual, method = "GACV.Cp"),
  case(usual, method = "fREML", call = "bam"), case(usual, subset = "z > 0.2"),
  case(usual, method = "GCV.Cp", min.sp = 3), case(usual, method = "GCV.Cp", H = diag(9)),
  case(usual, in.out = list(sp = 5, scale = 1)),
  case("y ~ s(x) + factor(g)", paraPen = list(`factor(g)` = list(S, rank = 3))),
  linked(cbind(c(1, 1, 0))), linked(cbind(c(1, 2, 0.5))), linked(cbind(c(1, 2, 0.5)), "GCV.Cp"),
  linked(cbind(c(1, 0, 1), c(0, 1, -1))), linked(cbind(c(1, 0, 1), c(0, 1, 1)), sp = c(-1, 3)),
  case("y ~ s(x, m=c(2, 0), k=8) + x"), case("y ~ cut(x, 4) + ns(z, df=3)"),
  case("y ~ bs(x, df=6) + z"), case("y ~ poly(x, z, degree=3)"),
  case(like("cbind(lo, hi)"), "cnorm()"), case(like("cbind(lo, hi)"), "clog()"),
  case(like("cbind(few, many)"), "cpois()"),
  # mgcv's REML for bcg depends on the units. It is ours where the geometric mean is one.
  case(like(sprintf("I(size / %.8f)", exp(mean(log(d$size))))), "bcg()"),
  case(like("zeros"), "ziP()"), case(like("size"), "quasi(link=log, variance=\"mu^2\")", "GCV.Cp"),
  case(like("size"), "Gamma(link=power(1/3))"),
  case(c(like("peak"), "~ z"), "gumbls()"), case(c(like("rain"), "~ 1", "~ z"), "twlss()"),
  case(c(usual, "other ~ s(x, k=5)"), "mvn(d=2)"),
  case(like("cbind(mixed, which)"), "gfam(list(poisson, gaussian))"),
  case(like("life"), "cox.ph()", weights = "died"),
  case(like("cbind(life, which)"), "cox.ph()", weights = "died"),
  case(paste("depth ~", soap("so")), knots = knots),
  case(paste("depth ~", soap("sf"), "+", soap("sw")), knots = knots)
)

cox <- gam(life ~ s(x, k = 8) + z, cox.ph(), d, weights = died)
small <- gam(y ~ s(x, k = 8), data = d, method = "REML")
large <- update(small, . ~ . + z)
table <- anova(small, large, test = "F")
pairs <- matrix(sample(letters[1:8], 2 * n, TRUE), n)
teams <- factor(pairs); dim(teams) <- c(n, 2)
signs <- cbind(rep(1, n), -1)
margin <- round(d$y + rnorm(8)[teams[, 1]] - 0.3 * as.integer(teams[, 2]), 4)
games <- gam(margin ~ s(x, k = 8) + s(teams, by = signs, bs = "re"), data = d, method = "REML")
jsonlite::write_json(list(
  data = lapply(d, function(x) if (all(is.finite(x))) x else as.character(x)), bnd = bnd,
  cases = lapply(cases, function(case) {
    if (!is.null(case$options$knots)) case$options$knots <- as.list(knots)
    case
  }),
  survival = lapply(predict(cox, d[1:12, ], type = "response", se.fit = TRUE), as.vector),
  residuals = sapply(c("deviance", "martingale"), function(type) {
    unname(residuals(cox, type)[1:12])
  }, simplify = FALSE),
  large = list(
    bic = BIC(large), null_deviance = large$null.deviance, anova = unname(unlist(table[2, ])),
    iterms = unname(predict(large, d[1:12, ], "iterms", se.fit = TRUE)$se.fit[, 2])
  ),
  games = list(teams = pairs, margin = margin, fitted = unname(fitted(games)[1:12]))
), "tests/mgcv/scripts.json", auto_unbox = TRUE, digits = 7)

# Simulates visits.csv, and stores in answers.json what lme4, lmerTest, nlme and aov() make of it.
# Run from the repository's root: Rscript tests/lme4/answers.R
suppressPackageStartupMessages({library(lme4); library(nlme)})

set.seed(2015)
d <- data.frame(id = rep(1:60, each = 5), visit = 0:4, x = round(rnorm(300), 2))
d$site <- (d$id - 1) %/% 5
d$item <- sample(15, 300, TRUE)
d$arm <- letters[1 + d$site %% 3]
d$dose <- LETTERS[1 + d$visit]
d$trials <- 2 + rpois(300, 3)
eta <- with(d, 0.6 * x + 0.5 * (arm == "b") + rnorm(60, 0, 1.1)[id] + rnorm(12, 0, 0.7)[site + 1] +
  rnorm(15, 0, 0.6)[item] + rnorm(60, 0, 0.5)[id] * x)
d$y <- round(eta + 0.1 * d$visit + rnorm(300), 2)
d$event <- rbinom(300, 1, plogis(eta))
d$hits <- rbinom(300, d$trials, plogis(eta))
d$count <- rpois(300, exp(eta / 2))
d$spread <- rnbinom(300, size = 3, mu = exp(1 + eta / 2))
d$kept <- as.integer(runif(300) > d$site / 16)
write.csv(d, "tests/lme4/visits.csv", row.names = FALSE, quote = FALSE)

estimates <- function(fit) {
  parts <- as.data.frame(VarCorr(fit))
  list(
    coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    std_dev = I(sort(parts$sdcor[is.na(parts$var2)])), loglik = c(logLik(fit)), aic = AIC(fit),
    bic = BIC(fit)
  )
}
tight <- glmerControl("bobyqa", tolPwrss = 1e-11, optCtrl = list(rhoend = 1e-9))
generalized <- lapply(list(
  c("event ~ x + arm + (1 | id)", "binomial", 1),
  c("event ~ x + arm + (1 | id)", "binomial", 15),
  c("event ~ x + arm + (1 | id)", "binomial(link='probit')", 25),
  c("cbind(hits, trials - hits) ~ x + (1 + x | id)", "binomial", 1),
  c("count ~ x + arm + offset(log(trials)) + (1 | id)", "poisson", 1),
  c("count ~ x + (1 | id)", "poisson", 9),
  c("event ~ x + (1 | site/id)", "binomial", 1),
  c("count ~ x + (1 | site/id)", "poisson", 1),
  c("event ~ x + (1 | id) + (1 | item)", "binomial", 1),
  c("count ~ x + (1 | id) + (1 | item)", "poisson", 1)
), function(case) {
  nodes <- as.integer(case[3])
  fit <- glmer(as.formula(case[1]), d, eval(str2lang(case[2])), nAGQ = nodes, control = tight)
  c(list(formula = case[1], family = case[2], nAGQ = nodes), estimates(fit))
})

fit <- glmmTMB::glmmTMB(spread ~ x + (1 | id) + (1 | item), d, glmmTMB::nbinom2)
other <- list(
  coef = unname(fixef(fit)$cond), se = unname(sqrt(diag(vcov(fit)$cond))), theta = sigma(fit),
  std_dev = sort(sqrt(unname(unlist(VarCorr(fit)$cond)))), loglik = c(logLik(fit))
)

exact <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
unbalanced <- d[d$kept == 1, ]
satterthwaite <- lapply(list(
  c("y ~ x + arm + (1 | site/id)", "REML"),
  c("y ~ x + arm * dose + (1 + x | id)", "REML"),
  c("y ~ x * arm + (1 | id) + (1 | item)", "REML")
), function(case) {
  fit <- lmerTest::lmer(as.formula(case[1]), unbalanced, REML = case[2] == "REML", control = exact)
  rows <- coef(summary(fit))
  terms <- anova(fit)
  c(estimates(fit), list(
    formula = case[1], method = case[2], df = unname(rows[, "df"]), p_value = unname(rows[, 5]),
    terms = list(statistic = terms$`F value`, denominator_df = terms$DenDF, p_value = terms$`Pr(>F)`)
  ))
})

strata <- summary(aov(y ~ arm * dose + Error(factor(site) / factor(id)), d))
classical <- do.call(rbind, lapply(strata, function(own) {
  table <- own[[1]]
  data.frame(
    term = trimws(rownames(table)), statistic = table$`F value`, p_value = table$`Pr(>F)`,
    denominator_df = tail(table$Df, 1)
  )[-nrow(table), ]
}))

ratio <- function(fit, formulas, ...) {
  fits <- lapply(formulas, function(formula) fit(as.formula(formula)))
  table <- suppressMessages(anova(fits[[1]], fits[[2]], ...))
  list(formulas = formulas, statistic = table$Chisq[2], df = table$Df[2], aic = table$AIC)
}
linear <- function(formula) lmer(formula, d, control = exact)
series <- lapply(list(NULL, corAR1(form = ~ visit | id)), function(correlation) {
  lme(y ~ x, d, ~ 1 | id, correlation)
})
ratios <- list(
  fixed = ratio(linear, c("y ~ x + (1 | id)", "y ~ x + arm + (1 | id)")),
  random = ratio(linear, c("y ~ x + (1 | id)", "y ~ x + (1 + x | id)"), refit = FALSE),
  binary = ratio(
    function(formula) glmer(formula, d, binomial, control = tight),
    c("event ~ 1 + (1 | id)", "event ~ x + (1 | id)")
  ),
  correlation = list(statistic = anova(series[[1]], series[[2]])$L.Ratio[2])
)

versions <- sapply(c("lme4", "lmerTest", "glmmTMB", "nlme"), function(x) format(packageVersion(x)))
jsonlite::write_json(
  list(
    versions = as.list(versions), glmer = generalized, glmmTMB = other, lmerTest = satterthwaite,
    aov = data.frame(classical, row.names = NULL), ratios = ratios
  ),
  "tests/lme4/answers.json", auto_unbox = TRUE, digits = 8, pretty = TRUE
)

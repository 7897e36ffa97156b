# Fits each model of cases.json with mgcv, and stores the results in fits.json.
# Run from the repository's root: Rscript tests/mgcv/fits.R
suppressPackageStartupMessages(library(mgcv))

or <- function(value, default) if (is.null(value)) default else value

objects <- jsonlite::read_json("tests/mgcv/objects.json")
maps <- c("lattice", "wider")
objects[maps] <- lapply(objects[maps], lapply, unlist)
objects$precision <- do.call(rbind, lapply(objects$precision, unlist))
invisible(list2env(objects, globalenv()))

# Standard deviations with their intervals, a row for each.
components <- function(fit) {
  if (!fit$method %in% c("REML", "ML") || !length(fit$sp)) return(list())
  # It stops with an error where a term fixes its own sp.
  capture.output(found <- tryCatch(gam.vcomp(fit), error = function(e) list(vc = list())))
  unname(if (is.list(found)) found$vc else found)
}

fit_case <- function(case) {
  path <- if (is.null(case$data)) "data/sim.csv" else sprintf("gamncv/datasets/%s.csv", case$data)
  data <- read.csv(path, stringsAsFactors = TRUE)
  data$.weights <- if (is.null(case$weights)) 1 else data[[case$weights]]
  if (is.null(case$data)) data$half <- factor(ifelse(data$z > 0.5, "high", "low"))
  if ("wider" %in% case$objects) data$id <- factor(data$id, names(objects$wider))
  formula <- lapply(unlist(case$formula), as.formula)
  fit <- gam(
    if (length(formula) == 1) formula[[1]] else formula,
    family = eval(parse(text = or(case$family, "gaussian"))), data = data, weights = .weights,
    method = case$method, gamma = or(case$gamma, 1), scale = or(case$scale, 0),
    select = or(case$select, FALSE), drop.unused.levels = FALSE,
    # Tight, so that differences are not mgcv's stopping rule.
    control = gam.control(epsilon = 1e-12, mgcv.tol = 1e-12, newton = list(conv.tol = 1e-10))
  )
  rows <- round(seq(1, nrow(data), length.out = 6))
  link <- predict(fit, data[rows, ], se.fit = TRUE)
  response <- predict(fit, data[rows, ], type = "response", se.fit = TRUE)
  tables <- summary(fit)
  types <- c("deviance", "pearson", "scaled.pearson", "working", "response")
  # The other families each offer only some types.
  extended <- inherits(fit$family, "extended.family")
  if (extended) types <- "deviance"
  theta <- if (extended && !is.null(fit$family$getTheta)) fit$family$getTheta(TRUE)
  list(
    labels = I(names(coef(fit))), sp_labels = I(as.character(names(fit$sp))),
    sp = I(as.numeric(fit$sp)), score = unname(fit$gcv.ubre), edf = sum(fit$edf),
    scale = fit$sig2, aic = AIC(fit), aic_df = attr(logLik(fit), "df"),
    rows = rows - 1, link = c(link$fit), link_se = c(link$se.fit),
    theta = I(as.numeric(theta)), response = c(response$fit),
    response_se = c(response$se.fit), parametric = unname(tables$p.table),
    smooth = or(unname(tables$s.table), list()), r_squared = tables$r.sq,
    deviance_explained = tables$dev.expl, components = components(fit),
    residuals = sapply(types, function(type) unname(residuals(fit, type)[rows]), simplify = FALSE)
  )
}

fits <- lapply(jsonlite::read_json("tests/mgcv/cases.json"), fit_case)
entries <- c(list(version = packageDescription("mgcv")$Version), fits)
text <- sapply(entries, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11))
lines <- paste(sprintf('"%s": %s', names(text), text), collapse = ",\n")
writeLines(c("{", lines, "}"), "tests/mgcv/fits.json")

# Runs the examples of mgcv's help pages, and writes each model call, with its data and its results,
# as a JSON file for help_pages.py. Run it as: Rscript benchmarks/help_pages.R FOLDER
suppressPackageStartupMessages(library(mgcv))
dir.create(folder <- commandArgs(trailingOnly = TRUE)[1], showWarnings = FALSE)
folder <- normalizePath(folder)
pdf(NULL)
PATIENCE <- 15  # seconds for a page, after which its remaining calls are left out

plain <- function(x) {
  if (is.factor(x)) return(list(`$levels` = I(levels(x)), codes = I(c(unclass(x))), dim = dim(x), ordered = is.ordered(x)))
  if (inherits(x, c("formula", "corStruct", "pdMat"))) return(deparse1(x))
  if (is.matrix(x)) return(list(`$matrix` = I(c(as.matrix(x))), dim = dim(x), names = rownames(x)))
  if (is.list(x)) return(lapply(unclass(x), plain))
  if (is.atomic(x)) return(if (length(x) == 1) c(unname(x)) else I(c(unname(x))))
  if (is.null(x)) NULL else "(code)"
}

# An expression with the values of its numeric variables written into it.
spelt <- function(e, where) {
  if (is.call(e)) return(as.call(c(e[[1]], lapply(as.list(e)[-1], spelt, where))))
  value <- if (is.name(e)) get0(as.character(e), where)
  if (is.numeric(value) || is.character(value)) value else e
}

record <- function(name, call, where, fit) {
  given <- as.list(call)[-1]
  formulas <- c(eval(given$formula, where))
  data <- eval(given$data, where)
  value <- function(e) tryCatch(plain(eval(e, as.list(data), where)), error = function(e) NULL)
  used <- unique(unlist(lapply(formulas, all.vars)))
  used <- c(used, all.vars(given$random), names(given$random), all.vars(given$correlation), if ("." %in% used) names(data))
  variables <- sapply(setdiff(used, c("", ".")), function(v) value(as.name(v)), simplify = FALSE)
  texts <- intersect(names(given), c("family", "correlation", "random"))
  others <- setdiff(names(given), c("formula", "data", texts))
  if (name == "gamm") fit <- fit$gam
  eta <- if (inherits(fit, "gam")) tryCatch(as.matrix(predict(fit)), error = function(e) as.matrix(fit$linear.predictors))
  count <<- count + 1
  jsonlite::write_json(list(
    call = deparse1(call), name = name, formulas = I(sapply(formulas, deparse1)), variables = variables,
    arguments = c(lapply(given[others], value), lapply(given[texts], function(e) deparse1(spelt(e, where)))),
    edf = sum(fit$edf), score = unname(fit$gcv.ubre), eta = plain(eta), rows = NROW(fit$y)
  ), file.path(folder, sprintf("%s-%02d.json", page, count)), auto_unbox = TRUE, digits = NA, null = "null", na = "string")
}

for (name in c("gam", "bam", "gamm")) local({
  name <- name
  real <- get(name, asNamespace("mgcv"))
  assign(name, function(...) {
    call <- match.call(real, sys.call())
    where <- parent.frame()
    fit <- eval(as.call(c(real, as.list(call)[-1])), where)
    if (!is.null(call$formula) && !isFALSE(call$fit) && sys.nframe() < depth + 4) try(record(name, call, where, fit))
    fit
  }, globalenv())
})

pages <- tools::Rd_db("mgcv")
for (page in sub(".Rd$", "", names(pages))) {
  tools::Rd2ex(pages[[paste0(page, ".Rd")]], script <- tempfile(), commentDonttest = FALSE)
  if (!file.exists(script)) next
  count <- 0
  where <- new.env(parent = globalenv())
  started <- Sys.time()
  set.seed(1)
  for (line in parse(script)) {
    if (difftime(Sys.time(), started, units = "secs") > PATIENCE) break
    try({depth <- sys.nframe() + 10; eval(line, where)}, silent = TRUE)
  }
}

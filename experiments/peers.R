# Times one R peer: Rscript peers.R JOB FOLDER REPEATS. Prints JSON, like benchmark_jobs.py.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
table <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))
package <- sub("_.*", "", job)
if (!suppressMessages(suppressWarnings(require(package, character.only = TRUE, quietly = TRUE)))) {
  cat(sprintf('{"skipped": "the R package %s is not installed"}\n', package))
  quit()
}
set.seed(1)

quantile_forest <- function(rows, trees) {
  fit <- ranger(robs ~ ., rows[1:744, ], num.trees = trees, mtry = 27, quantreg = TRUE, num.threads = 2)
  predict(fit, rows[-(1:744), ], type = "quantiles", quantiles = 1:99 / 100, num.threads = 2)
}
papers_control <- function() partykit::ctree_control(
  teststat = "quad", testtype = "Univ", mincriterion = 0, minsplit = 50, minbucket = 20, saveinfo = FALSE
)
seasonal <- function(left, x) as.formula(sprintf("%s ~ s(day, bs = 'cc') + s(day, bs = 'cc', by = %s)", left, x))

run <- switch(job,
  ranger_axams = { rows <- table("axams"); function() quantile_forest(rows, 100) },
  lme4_intercepts = { rows <- table("northwest"); function() lmer(obs ~ c + (1 | station), rows) },
  glmmTMB_slopes = { rows <- table("northwest"); function() glmmTMB(obs ~ c + (c || station), rows) },
  ranger_network = function() {
    rows <- table("network")
    for (station in split(rows[-1], rows$station)) quantile_forest(station, 500)
  },
  partykit_axams = {
    rows <- table("axams")
    function() predict(cforest(robs ~ ., rows[1:744, ], ntree = 100, mtry = 27, control = papers_control()), rows[-(1:744), ])
  },
  model4you_axams = {
    rows <- table("axams")
    train <- rows[1:744, ]
    function() {
      base <- crch::crch(robs ~ tppow_mean, data = train, left = 0)
      forest <- pmforest(base, data = train, ntree = 100, mtry = 27, control = papers_control())
      pmodel(forest, newdata = rows[-(1:744), ])
    }
  },
  crch_windows = {
    rows <- table("hannover")
    function() for (day in nrow(rows) - 730:0) crch(obs ~ ens_mean | ens_sd, data = rows[day - 40:1, ])
  },
  mgcv_smooth = {
    rows <- head(table("hannover"), -731)
    function() gam(list(seasonal("obs", "ens_mean"), seasonal("", "ens_sd")), family = gaulss(), data = rows)
  },
  bamlss_smooth = {
    rows <- head(table("hannover"), -731)
    function() bamlss(list(seasonal("obs", "ens_mean"), seasonal("sigma", "ens_sd")), data = rows, verbose = FALSE)
  }
)
seconds <- replicate(1 + as.integer(arguments[3]), system.time(run())[["elapsed"]])
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(sprintf('\n{"seconds": [%s], "peak": %f}\n', paste(seconds, collapse = ", "), peak / 1024))

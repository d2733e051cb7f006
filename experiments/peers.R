# Time one piece of work, called a job, in an R package whose speed is compared with bayespp's.
#
# `benchmark.py` starts this script in a fresh process for each measurement:
#
#     Rscript experiments/peers.R JOB FOLDER REPEATS
#
# JOB is one of the names in the `switch` below, each of which starts with the package that it
# uses. FOLDER holds the CSV files from `benchmark_data.py`, and REPEATS is the number of calls
# after the first one. The script prints a line of JSON with the seconds of each call and the peak
# memory in megabytes, or with the reason for skipping the job.

arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
folder <- arguments[2]
repeats <- as.integer(arguments[3])

package <- sub("_.*", "", job)
if (!suppressMessages(suppressWarnings(require(package, character.only = TRUE, quietly = TRUE)))) {
  cat(sprintf('{"skipped": "the R package %s is not installed"}\n', package))
  quit()
}
set.seed(1)

# Axams is a station in Austria. The Hannover and Northwest (Pacific Northwest) tables have the
# observed temperature `obs`.
#
# In the Axams table, `robs` is the observed rain and the other 80 columns are predictors, among
# them the forecast rain `tppow_mean`. The July days of 1985 to 2008 are used for training.
axams_training_rows <- 1:744
# The last two years of the Hannover table are the test period.
hannover_test_days <- 731

# Read one of the benchmark's tables.
read_input <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))

# Fit a quantile regression forest to one station's training rows, and forecast its other rows.
ranger_quantiles <- function(rows, trees) {
  fit <- ranger(
    robs ~ ., rows[axams_training_rows, ],
    num.trees = trees, mtry = 27, quantreg = TRUE, num.threads = 2
  )
  predict(
    fit, rows[-axams_training_rows, ],
    type = "quantiles", quantiles = 1:99 / 100, num.threads = 2
  )
}

# Return the settings for growing the trees of Schlosser et al. (2019) and Muschinski et al. (2023).
tree_control <- function() {
  partykit::ctree_control(
    teststat = "quad", testtype = "Univ", mincriterion = 0, minsplit = 50, minbucket = 20,
    saveinfo = FALSE
  )
}

# Return a formula whose intercept and slope are cyclic splines of the day of the year.
seasonal_formula <- function(response, predictor) {
  as.formula(sprintf("%s ~ s(day, bs = 'cc') + s(day, bs = 'cc', by = %s)", response, predictor))
}

# Each branch prepares its data, and gives the function that is to be timed.
workload <- switch(job,
  ranger_axams = {
    rows <- read_input("axams")
    function() ranger_quantiles(rows, 100)
  },
  # This fits one forest per station in a network of stations. As in bayespp's job, reading the
  # file is part of the work.
  ranger_network = function() {
    rows <- read_input("network")
    # The first column is the name of the station, which is not a predictor.
    for (station_rows in split(rows[-1], rows$station)) ranger_quantiles(station_rows, 500)
  },
  partykit_axams = {
    rows <- read_input("axams")
    function() {
      forest <- cforest(
        robs ~ ., rows[axams_training_rows, ],
        ntree = 100, mtry = 27, control = tree_control()
      )
      predict(forest, rows[-axams_training_rows, ])
    }
  },
  # This is a forest with a censored normal regression in each node.
  model4you_axams = {
    rows <- read_input("axams")
    train <- rows[axams_training_rows, ]
    function() {
      base <- crch::crch(robs ~ tppow_mean, data = train, left = 0)
      forest <- pmforest(base, data = train, ntree = 100, mtry = 27, control = tree_control())
      pmodel(forest, newdata = rows[-axams_training_rows, ])
    }
  },
  # The next two are mixed models. `centred_fc` is the raw forecast minus its mean.
  lme4_intercepts = {
    rows <- read_input("northwest")
    function() lmer(obs ~ centred_fc + (1 | station), rows)
  },
  glmmTMB_slopes = {
    rows <- read_input("northwest")
    function() glmmTMB(obs ~ centred_fc + (centred_fc || station), rows)
  },
  # For each test day, this regresses the location on the ensemble mean and the log scale on the
  # ensemble's standard deviation, over the previous 40 days.
  crch_windows = {
    rows <- read_input("hannover")
    test_days <- tail(seq_len(nrow(rows)), hannover_test_days)
    function() for (day in test_days) crch(obs ~ ens_mean | ens_sd, data = rows[day - 40:1, ])
  },
  # The next two fit that regression once, with coefficients that vary with the season.
  mgcv_smooth = {
    rows <- head(read_input("hannover"), -hannover_test_days)
    function() {
      formulas <- list(seasonal_formula("obs", "ens_mean"), seasonal_formula("", "ens_sd"))
      gam(formulas, family = gaulss(), data = rows)
    }
  },
  bamlss_smooth = {
    rows <- head(read_input("hannover"), -hannover_test_days)
    function() {
      formulas <- list(seasonal_formula("obs", "ens_mean"), seasonal_formula("sigma", "ens_sd"))
      bamlss(formulas, data = rows, verbose = FALSE)
    }
  }
)

seconds <- replicate(1 + repeats, system.time(workload())[["elapsed"]])
# Linux reports the peak resident memory of a process as VmHWM, in kilobytes.
peak_line <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
peak_megabytes <- as.numeric(gsub("[^0-9]", "", peak_line)) / 1024
cat(sprintf('\n{"seconds": [%s], "peak": %f}\n', paste(seconds, collapse = ", "), peak_megabytes))

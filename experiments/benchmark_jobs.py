"""Define the speed benchmark's jobs for bayespp, and run any one Python job.

`benchmark.py` starts this script in a fresh process for each measurement:

    python experiments/benchmark_jobs.py JOB FOLDER REPEATS

JOB is a key of `JOBS`, followed by any arguments after colons, as in `stations:1000`. FOLDER holds
the input files from `benchmark_data.py`, and REPEATS is the number of calls after the first one.
The script prints its measurements as JSON. The jobs that do the same work with other packages (the
peers), such as SciPy or quantile-forest (`qf`), are in `benchmark_peers.py`.

A job is a function that takes the folder, prepares its data, and returns the workload, which is the
function to be timed. If the workload returns another function, that one is called after the timing
has ended, and returns further measurements to report. Some jobs are also run with the older version
1.0.0 of bayespp, so internal modules must be imported only inside the jobs that need them.

The real data are rain at Axams, temperature at Hannover and at stations in the Pacific Northwest,
and solar irradiance at the stations of the SURFRAD network. The observation is `obs` (`robs` at
Axams), and the raw forecast is `fc` or the ensemble mean `ens_mean`. `ens_sd` is the ensemble's
standard deviation, and `valid_time` is the time that is forecast.

MOS stands for model output statistics, and EMOS for ensemble MOS, a distributional regression with
a formula of the form `response ~ location terms | log scale terms`. In it, `random(g)` is a random
intercept for each value of g, and `random(g, by=x)` is a random slope of x. The model option
`by="station"` instead fits each station separately. A MOS forest is a random forest with a
regression in each node. A spec is a TOML file in `models/` with a model's settings, which
`load_model` reads. Its keyword arguments override those settings. NUTS is the No-U-Turn Sampler,
which `method="mcmc"` selects, and CRPS is the continuous ranked probability score.
"""

# Annotations must not be evaluated, because bayespp 1.0.0 lacks some of the classes that they name.
from __future__ import annotations

import importlib.util
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal

import benchmark_peers as peers
import numpy as np
import pandas as pd
from benchmark_common import (
    AXAMS_TRAINING_ROWS,
    HANNOVER_TEST_ROWS,
    PERCENTILE_LEVELS,
    ExtraMeasurements,
    Workload,
    peak_megabytes,
    read_table,
    report_added_memory,
    simulate_blend_tables,
    simulate_normal_forecasts,
    summarize_chains,
)
from common import load_model

import bayespp as bpp

# A neural network predicts either the parameters of a family of distributions, or quantiles.
NetworkOutput = Literal["family", "quantiles"]

# A job whose name starts with one of these prefixes is skipped if the package is not installed.
OPTIONAL_PACKAGES = {"qf": "quantile_forest", "ngboost": "ngboost", "torch": "torch"}
# `centred_fc` is the raw forecast minus its mean.
MIXED_MODEL_FORMULAS = {
    "intercepts": "obs ~ centred_fc + random(station)",
    "slopes": "obs ~ centred_fc + random(station) + random(station, by=centred_fc)",
    "scales": (
        "obs ~ centred_fc + random(station) + random(station, by=centred_fc) | random(station)"
    ),
}


def axams_rain(folder: Path, spec_name: str, **overrides: object) -> Workload:
    """Time fitting a model from `models/` to the rain at Axams, and forecasting 123 days."""
    # `exclude` lists columns that must not be predictors. This table already lacks them.
    model = load_model(spec_name, exclude=[], **overrides)
    rows = read_table(folder, "axams")
    train, test = rows[:AXAMS_TRAINING_ROWS], rows[AXAMS_TRAINING_ROWS:]
    return lambda: model.fit(train).predict(test).quantile(PERCENTILE_LEVELS)


def with_compilation_cache(folder: Path, job: str) -> Workload:
    """Time another job while bayespp keeps its compiled code on disk."""
    bpp.keep_compiled()
    return JOBS[job](folder)


def surfrad_forest(folder: Path, class_name: str) -> Workload:
    """Time one forest of 100 trees per SURFRAD station, forecasting the last quarter of rows."""
    rows = read_table(folder, "surfrad")
    is_train = rows.valid_time < rows.valid_time.quantile(0.75)
    model = {
        "MOSForest": bpp.MOSForest("obs ~ fc", family="censored_normal", trees=100, by="station"),
        "QuantileForest": bpp.QuantileForest("obs", trees=100, by="station"),
    }[class_name]
    return lambda: model.fit(rows[is_train]).predict(rows[~is_train]).quantile(PERCENTILE_LEVELS)


def station_network_forests(folder: Path) -> Workload:
    """Time reading a CSV file of many stations, and forecasting each with a default MOS forest."""

    def workload() -> None:
        # This is simulated rain at a network of weather stations, with the column names of Axams.
        rows = bpp.read(folder / "network.csv")
        is_train = rows.groupby("station").cumcount() < AXAMS_TRAINING_ROWS
        model = load_model("axams_default_forest", exclude=[], by="station")
        model.fit(rows[is_train]).predict(rows[~is_train]).quantile(PERCENTILE_LEVELS)

    return workload


def large_forest(folder: Path, rows: int) -> Workload:
    """Time a MOS forest on `rows` rows with 50 predictors, forecasting a tenth as many."""
    # `noise_columns` adds that many predictors that carry no information.
    data = bpp.simulate.rain(days=rows * 11 // 10, noise_columns=47)
    model = bpp.MOSForest("rain ~ ens_mean", family="censored_normal", trees=100)
    return lambda: model.fit(data[:rows]).predict(data[rows:])


def blend(folder: Path, spec_name: str = "blend_paper") -> Workload:
    """Time a blend, which combines the runs of seven simulated weather models into one forecast."""
    past, latest = simulate_blend_tables()
    model = load_model(spec_name)  # "blend_paper" has the settings of Kirkwood et al. (2021).
    return lambda: model.fit(past).predict(latest).quantile(PERCENTILE_LEVELS)


def sliding_windows(folder: Path) -> Workload:
    """Time a regression that is refitted to the recent past for each test day at Hannover."""
    rows = read_table(folder, "hannover")
    model = bpp.SlidingWindow("obs ~ ens_mean | ens_sd")
    return lambda: model.fit(rows[:-HANNOVER_TEST_ROWS]).predict(rows[-HANNOVER_TEST_ROWS:])


def adaptive_regressions(folder: Path) -> Workload:
    """Time EMOS that is corrected by its recent errors, at 200 stations with 1,000 days each."""
    rows = bpp.simulate.temperature(200, 1000)
    is_train = rows.valid_time < rows.valid_time.quantile(0.8)
    model = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean | ens_sd", by="station"))
    return lambda: model.fit(rows[is_train]).predict(rows[~is_train]).quantile([0.1, 0.5, 0.9])


def station_regressions(folder: Path, stations: int) -> Workload:
    """Time one EMOS fit per simulated station, and report the time to load and use the result."""
    days = 1000
    data = bpp.simulate.temperature(stations, days)
    model = bpp.EMOS("obs ~ ens_mean | ens_sd", by="station")

    def time_loading(fit: bpp.Fit) -> dict[str, float]:
        """Save the fit, and time loading it and forecasting the last day at every station."""
        fit.save(folder / "groups.bpp")
        start = time.perf_counter()
        # The table has the rows of one station after another, so this slice has their last days.
        bpp.load(folder / "groups.bpp").predict(data[days - 1 :: days]).quantile([0.1, 0.5, 0.9])
        return {"seconds to load and predict a day": time.perf_counter() - start}

    def workload() -> ExtraMeasurements:
        return partial(time_loading, model.fit(data))

    return workload


def seasonal_regression(folder: Path) -> Workload:
    """Time a maximum likelihood fit at Hannover, with coefficients that vary with the season."""
    # The spec "smooth" is an EMOS whose coefficients are periodic splines of the time of year. It
    # fits each station and lead time separately, and `by=None` turns that off.
    train = read_table(folder, "hannover")[:-HANNOVER_TEST_ROWS]
    model = load_model("smooth", by=None)
    return lambda: model.fit(train)


def seasonal_regression_nuts(folder: Path) -> Workload:
    """Time NUTS on the model of `seasonal_regression`, and report its effective sample size."""
    from numpyro.diagnostics import effective_sample_size

    train = read_table(folder, "hannover")[:-HANNOVER_TEST_ROWS]
    model = load_model("smooth", by=None, method="mcmc")

    def count_effective_draws(fit: bpp.Fit) -> dict[str, float]:
        """Report the smallest effective sample size of any training row's location or scale."""
        chains, draws, _ = fit.draws.shape
        # `fit.design` builds the formula's design matrix. The second argument is the number of
        # parameters that the distribution has besides its location and scale.
        matrix = fit.design.full_matrix(train, 0)
        # The linear predictors have the shape (2, rows, chains × draws).
        predictors = matrix.predictors(np.concatenate(fit.draws).T)
        location, log_scale = predictors.transpose(0, 2, 1).reshape(2, chains, draws, -1)
        sizes = [effective_sample_size(values).min() for values in (location, np.exp(log_scale))]
        return {"effective draws": float(min(sizes))}

    def workload() -> ExtraMeasurements:
        return partial(count_effective_draws, model.fit(train))

    return workload


def repeated_nuts(folder: Path) -> Workload:
    """Time NUTS at 50 stations in turn, and report whether the memory grows.

    The records differ in length, so memory would accumulate if each length were compiled anew.
    """
    model = load_model("smooth", by=None, method="mcmc", draws=100, warmup=100)

    def workload() -> ExtraMeasurements:
        peaks = []
        for seed in range(50):
            model.fit(bpp.simulate.temperature(days=1100 + 7 * seed, seed=seed))
            peaks.append(peak_megabytes())
        return lambda: {"peak MB after 10 stations": peaks[9], "after 50": peaks[-1]}

    return workload


def censored_nuts(folder: Path, base_family: str) -> Workload:
    """Time NUTS for the rain at Axams, with a family such as "normal" that is censored at zero."""
    rows = read_table(folder, "axams")
    formula = "robs ~ tppow_mean | log(tppow_sprd + 0.001)"  # The ensemble's mean and spread.
    model = bpp.EMOS(formula, family=f"censored_{base_family}", method="mcmc")
    return lambda: model.fit(rows)


def mixed_model(folder: Path, formula_name: str) -> Workload:
    """Time a maximum likelihood fit of one of `MIXED_MODEL_FORMULAS` to the Northwest table."""
    rows = read_table(folder, "northwest")
    return lambda: bpp.EMOS(MIXED_MODEL_FORMULAS[formula_name]).fit(rows)


def mixed_model_nuts(folder: Path) -> Workload:
    """Time NUTS with station intercepts on the Northwest table, and report its diagnostics."""
    rows = read_table(folder, "northwest")

    def workload() -> ExtraMeasurements:
        fit = bpp.EMOS(MIXED_MODEL_FORMULAS["intercepts"], method="mcmc").fit(rows)
        # These are the draws of the coefficients, and of the random effects' standard deviation.
        return lambda: summarize_chains([fit.draws, fit.sd_draws])

    return workload


def large_mixed_model(folder: Path, stations: str) -> Workload:
    """Time a fit with three random effects per station, for a simulated year at many stations."""
    rows = bpp.simulate.temperature(int(stations), days=365)
    formula = "obs ~ random(station) + random(station, by=ens_mean) | ens_sd + random(station)"
    return lambda: bpp.EMOS(formula).fit(rows)


def surfrad_network_model(output: NetworkOutput) -> bpp.Network:
    """Return the neural network for solar irradiance, which predicts the given kind of output."""
    return bpp.Network("obs ~ fc", family="censored_normal", output=output)


def network_training(model: bpp.Network, data: pd.DataFrame | Path) -> Workload:
    """Return a workload that trains a neural network, and reports its lowest held-out CRPS."""

    def workload() -> ExtraMeasurements:
        fit = model.fit(data)
        return lambda: {"held-out CRPS": fit.learning_curve.held_out.min()}

    return workload


def surfrad_network(folder: Path, output: NetworkOutput) -> Workload:
    """Time training the neural network on the SURFRAD table."""
    return network_training(surfrad_network_model(output), read_table(folder, "surfrad"))


def archive_network(folder: Path, rows: str) -> Workload:
    """Time training a neural network directly from a Parquet folder with `rows` rows."""
    return network_training(bpp.Network("obs ~ x0"), folder / f"archive_{rows}")


def pytorch_network(folder: Path, output: NetworkOutput, mode: str) -> Workload:
    """Time the training of `surfrad_network` when it is rewritten in PyTorch.

    bayespp's ensemble of networks is first fitted without being timed, to find its architecture and
    the length of its training. `mode` is "together" to train the networks as one batched
    computation, or "in_turn" to train them one after another.
    """
    import torch_networks

    from bayespp.methods.network.training import NetworkTrainingSetup

    model = surfrad_network_model(output)
    rows = read_table(folder, "surfrad")
    fit = model.fit(rows)
    # The setup holds the training rows as numeric arrays. `_prepare` standardizes the table's
    # column names and dtypes, and the last argument is the total number of training rows.
    setup = NetworkTrainingSetup.from_table(model, fit._prepare(rows), len(rows))
    # The learning curve has the loss before training, and after each round, which is a fixed number
    # of optimizer steps. `fit.shape` below holds the sizes of the layers.
    rounds = len(fit.learning_curve) - 1

    def workload() -> ExtraMeasurements:
        crps = torch_networks.train_ensemble(setup, fit.shape, rounds, batched=mode == "together")
        return lambda: {"held-out CRPS": crps}

    return workload


def forecast_scores(folder: Path) -> Workload:
    """Time the CRPS, log score and probability integral transform of a million forecasts."""
    location, scale, observed = simulate_normal_forecasts()
    forecast = bpp.Forecast.from_parameters("normal", location, scale)
    return lambda: (forecast.crps(observed), forecast.log_score(observed), forecast.pit(observed))


def grid_forecast(folder: Path, leads: str) -> Workload:
    """Time applying a fitted EMOS to a gridded ensemble with `leads` lead times.

    Five fields are written: the mean, three quantiles and the probability of exceeding 0 °C.
    """
    # `ens_mean` and `ens_sd` are computed from the ensemble members of the 2 m temperature, `t2m`.
    fit = bpp.EMOS("obs ~ ens_mean | ens_sd", members="t2m").fit(bpp.simulate.grid(members=50))
    source, output = folder / f"grid_{leads}.nc", folder / "bayespp_output.nc"
    return lambda: fit.predict(source).write(output, thresholds=[273.15])


def read_csv(folder: Path, name: str) -> Workload:
    """Time `bpp.read` on `<name>.csv`."""
    read = bpp.read  # Accessing the name imports its modules, which should not be measured.
    return report_added_memory(lambda: read(folder / f"{name}.csv"))


# Each of bayespp's jobs is followed by the jobs of the packages with which it is compared.
JOBS: dict[str, Callable[..., Workload]] = {
    "mos_forest": partial(axams_rain, spec_name="axams_mos_forest"),
    "cached": with_compilation_cache,
    "quantile_forest": partial(axams_rain, spec_name="axams_quantile_forest", trees=100),
    "qf_axams": peers.quantile_forest_axams,
    # This boosts a generalized additive model for location, scale and shape (GAMLSS). `patience` is
    # the number of iterations without improvement after which it stops, so it never stops early.
    "boosting": partial(axams_rain, spec_name="axams_boosted_gamlss", iterations=200, patience=200),
    "ngboost_axams": peers.ngboost_axams,
    "surfrad": surfrad_forest,
    "network": station_network_forests,
    "forest_4000": partial(large_forest, rows=4000),
    "forest_40000": partial(large_forest, rows=40_000),
    "blend": blend,
    "qf_blend": peers.quantile_forest_blend,
    "windows": sliding_windows,
    "scipy_windows": peers.scipy_sliding_windows,
    "scipy_windows_gradient": partial(peers.scipy_sliding_windows, with_gradient=True),
    "adaptive": adaptive_regressions,
    "groups_1000": partial(station_regressions, stations=1000),
    "groups_10000": partial(station_regressions, stations=10_000),
    "scipy_200_groups": peers.scipy_station_regressions,
    "scipy_200_groups_gradient": partial(peers.scipy_station_regressions, with_gradient=True),
    "smooth": seasonal_regression,
    "nuts": seasonal_regression_nuts,
    "fifty_stations": repeated_nuts,
    "censored_nuts": censored_nuts,
    "pooled": mixed_model,  # The stations are partially pooled through random effects.
    "pooled_nuts": mixed_model_nuts,
    "numpyro_pooled": peers.numpyro_random_intercepts,
    "stations": large_mixed_model,
    "neural": surfrad_network,
    "torch_neural": pytorch_network,
    "neural_folder": archive_network,
    "million_scores": forecast_scores,
    "scipy_million_scores": peers.scipy_scores,
    "grid": grid_forecast,
    "xarray_grid": peers.xarray_grid,
    "read_csv": read_csv,
    "pandas_csv": peers.pandas_read_csv,
}


def run_job(job: str, folder: Path, repeats: int) -> dict[str, object]:
    """Time `1 + repeats` calls of a job's workload, and return the report for `benchmark.py`.

    The report has the "seconds" of each call, the "peak" memory in megabytes, and any further
    measurements under "more". If a package is missing, it has only the reason, under "skipped".
    """
    package = OPTIONAL_PACKAGES.get(job.split("_")[0])
    if package and not importlib.util.find_spec(package):
        return {"skipped": f"the package {package} is not installed"}
    warnings.simplefilter("ignore")
    name, *arguments = job.split(":")
    workload = JOBS[name](folder, *arguments)
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = workload()
        seconds.append(time.perf_counter() - start)
    # The peak is read first, because the further measurements can need much memory.
    peak = peak_megabytes()
    return {"seconds": seconds, "peak": peak, "more": result() if callable(result) else {}}


if __name__ == "__main__":
    print(json.dumps(run_job(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))))

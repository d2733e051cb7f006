"""Record the forecasts of every model type on real tables, or compare them with a recording.

This is a safety net for changes that should not alter any forecast:

    python experiments/snapshot.py record before.npz     # on the old code
    python experiments/snapshot.py compare before.npz    # on the new code

Names after the file, such as `axams` or `knmi/blend`, select the cases that start with them. A case
is one model on one table, and is named `table/model`.

The tables are named after their place or source. They have rain at Axams in Austria, and
temperature at Hannover, at stations of the Dutch weather service (KNMI), in the Pacific Northwest
and at US airports. The models only need to cover bayespp's features, so their settings favour
speed. A formula has the form `observation ~ location terms | log scale terms`, and `ens_mean` and
`ens_sd` are an ensemble's mean and standard deviation. EMOS (ensemble model output statistics) is a
distributional regression, and `by` fits each value of a column separately. MOS trees and forests
have such a regression in each node, whereas distributional ones have a distribution without
regressors. `init_time` is the start of a weather model's run, and `valid_time` is the time that it
forecasts, `lead_hours` later.

A model that takes no formula gets the name of the observed column, and then possibly that of the
weather model's forecast. In a formula, `cyclic` is a periodic spline of the time of year, `random`
is a random intercept, and `spatial` is a Gaussian random field.
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import ROOT

import bayespp as bpp

QUANTILE_LEVELS = [0.05, 0.5, 0.95]
TOLERANCE = 1e-9  # Relative; it allows for a different order of summation and nothing more.


class Case(NamedTuple):
    """A model with the tables on which it is fitted and evaluated."""

    name: str
    model: bpp.Model
    train: pd.DataFrame
    test: pd.DataFrame


def read_table(name: str) -> pd.DataFrame:
    """Read a Parquet table from the folder `shared/data` beside the repository."""
    return pd.read_parquet(ROOT.parent / "shared" / "data" / f"{name}.parquet")


def spread_widens_scale(x, location, log_scale):
    """Add a multiple of the ensemble spread to the log scale, as a user's NumPyro function might.

    `x` maps column names to arrays. `location` and `log_scale` come from the regression formula.
    """
    import numpyro
    import numpyro.distributions as dist

    return location, log_scale + numpyro.sample("gain", dist.Normal(0, 1)) * x["ens_sd"]


def make_cases(
    table_name: str, models: dict[str, bpp.Model], table: pd.DataFrame, is_test: pd.Series
) -> Iterator[Case]:
    """Pair each model with the same split of a table."""
    for name, model in models.items():
        yield Case(f"{table_name}/{name}", model, table[~is_test], table[is_test])


def rain_cases() -> Iterator[Case]:
    """Yield models of censored rain amounts with 80 predictors, at one station."""
    # The two dropped columns concern solar radiation, and are not among the usual 80 predictors.
    table = read_table("axams_precipitation").drop(columns=["dswrf_mean_min", "dswrf_sprd_min"])
    formula = "robs ~ tppow_mean"  # These are the observed rain and the ensemble's mean rain.
    rain = {"family": "censored_normal"}
    without_dates = {"exclude": ["year", "day"]}  # All other columns are predictors by default.
    models = {
        "emos": bpp.EMOS(f"{formula} | tppow_sprd", **rain),  # "sprd" is the ensemble's spread.
        # This minimizes the continuous ranked probability score instead of using the likelihood.
        "emos_crps": bpp.EMOS(formula, family="censored_logistic", method="crps"),
        "emos_spline": bpp.EMOS("robs ~ spline(tppow_mean)", **rain),
        "mos_tree": bpp.MOSTree(formula, **rain, **without_dates),
        "mos_forest": bpp.MOSForest(formula, trees=20, **rain, **without_dates),
        "distributional_tree": bpp.DistributionalTree("robs", **rain, **without_dates),
        "distributional_forest": bpp.DistributionalForest(
            "robs", trees=20, **rain, **without_dates
        ),
        # `lower` is the lower bound of the forecasts.
        "quantile_forest": bpp.QuantileForest("robs", trees=20, lower=0, **without_dates),
        # These boost the parameters of a distribution, and its quantiles, respectively.
        "boosting": bpp.Boosting(formula, iterations=100, **rain, **without_dates),
        "boosted_quantiles": bpp.BoostedQuantiles("robs", "tppow_mean", lower=0, **without_dates),
        # `Auto` selects and combines other models, and `effort=1` is its fastest setting.
        "auto": bpp.Auto("robs", "tppow_mean", effort=1, **without_dates),
    }
    yield from make_cases("axams", models, table, table.year >= 2009)


def daily_temperature_cases() -> Iterator[Case]:
    """Yield seasonal, Bayesian and time-adaptive models, at one station with two lead times."""
    table = read_table("hannover_temperature").query("lead_hours <= 48")
    table = table[table.valid_time.between("2018-01-01", "2020-03-01")]
    formula = "obs ~ ens_mean | ens_sd"
    emos = bpp.EMOS(formula, by="lead_hours")
    sampler = {"chains": 2, "draws": 200, "warmup": 200}
    models = {
        "emos": emos,
        "emos_seasonal": bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd"),
        "emos_mcmc": bpp.EMOS(formula, method="mcmc", **sampler),
        # A `Program` is a regression that a user's NumPyro function extends. `columns` names the
        # columns that the function receives.
        "program": bpp.Program(spread_widens_scale, "obs ~ ens_mean", columns="ens_sd", **sampler),
        # These refit the regression to the most recent days. The "regularized" scheme takes only
        # one optimizer step per day, starting from the previous day's coefficients.
        "window": bpp.SlidingWindow(formula, by="lead_hours"),
        "window_regularized": bpp.SlidingWindow(formula, scheme="regularized", by="lead_hours"),
        "adaptive": bpp.Adaptive(emos),  # This corrects a model by its recent errors.
        # This fits a model to (value − climatological mean) / climatological standard deviation.
        "anomalies": bpp.Anomalies(emos),
        "climatology": bpp.Climatology("obs"),
        # This averages two models' quantiles, with weights that are learned by cross-validation.
        "combination": bpp.Combination([emos, bpp.Climatology("obs")], weights="learned"),
    }
    yield from make_cases("hannover", models, table, table.valid_time >= "2020-01-01")


def ensemble_cases() -> Iterator[Case]:
    """Yield models that read ensemble members, at four stations with many lead times."""
    # The two dropped columns hold a statistical forecast by the data's authors, and are not used.
    table = read_table("knmi_temperature").drop(columns=["deppr_mu", "deppr_sigma"])
    table = table[table.lead_hours % 12 == 0]
    formula = "obs ~ ens_mean | ens_sd"
    members = {"members": "m[01]*"}  # This pattern matches the columns of the members.
    models = {
        "raw_ensemble": bpp.RawEnsemble("obs", **members),
        "emos_grouped": bpp.EMOS(formula, by=["station", "lead_hours"], **members),
        "emos_random": bpp.EMOS("obs ~ ens_mean + random(station) | ens_sd", **members),
        "adaptive": bpp.Adaptive(bpp.EMOS(formula), by="station", **members),
        # This is an ensemble of two neural networks.
        "network": bpp.Network("obs ~ ens_mean", networks=2, **members),
        "auto": bpp.Auto("obs", "ens_mean", effort=1, **members),
    }
    yield from make_cases("knmi", models, table, table.init_time >= "2021-04-01")


def network_of_stations_cases() -> Iterator[Case]:
    """Yield models of many stations, on a table with wrong observations and a text predictor.

    The table also marks some missing values with numbers such as -9999. Its columns `GFS` and
    `UKMO` are the forecasts of two weather models.
    """
    table = read_table("northwest_temperature").drop_duplicates(["station", "valid_time"])
    table = table[table.valid_time < "2004-01-20"]
    models = {
        "emos_spatial": bpp.EMOS("obs ~ GFS + spatial(longitude, latitude)"),
        # This leaves out the rows whose observation is implausible.
        "emos_omit": bpp.EMOS("obs ~ GFS + UKMO", gross_errors="omit"),
        "mos_forest": bpp.MOSForest("obs ~ GFS", trees=5),
    }
    yield from make_cases("northwest", models, table, table.valid_time >= "2004-01-18")


def blend_cases() -> Iterator[Case]:
    """Yield a `Blend`, which merges three weather models into one forecast.

    It learns their errors with random forests. The forecasts of one weather model, GFS, are faulty
    in this table, and are hardly correlated with the observations.
    """
    table = read_table("us_airports_temperature").query("lead_hours <= 48")
    is_last_run = table.init_time == table.init_time.max()
    yield from make_cases("airports", {"blend": bpp.Blend(trees=20)}, table, is_last_run)


def forecast_quantiles(case: Case) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the quantiles of a case: as fitted, after saving and loading, and after an update."""
    fit = case.model.fit(case.train)
    yield case.name, fit.predict(case.test).quantile(QUANTILE_LEVELS)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "model.bpp")
        # A saved model holds only the name of a user's function, so the function is passed again.
        loaded = bpp.load(Path(folder) / "model.bpp", functions=[spread_widens_scale])
    yield f"{case.name}/loaded", loaded.predict(case.test).quantile(QUANTILE_LEVELS)
    if fit.model.learns_over_time:  # Only such a model can be updated with new observations.
        updated = loaded.update(case.test)
        yield f"{case.name}/updated", updated.predict(case.test).quantile(QUANTILE_LEVELS)


def main() -> int:
    """Run the command, and return 1 if any forecast differs from the recording."""
    parser = argparse.ArgumentParser(description="Record or compare the forecasts of all models.")
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    tables = (
        rain_cases,
        daily_temperature_cases,
        ensemble_cases,
        network_of_stations_cases,
        blend_cases,
    )
    cases = [
        case for make in tables for case in make() if case.name.startswith(tuple(arguments.names))
    ]
    results = (result for case in cases for result in forecast_quantiles(case))
    if arguments.action == "record":
        np.savez(arguments.file, **dict(results))
        return 0
    recorded = np.load(arguments.file)
    changed = 0
    for name, quantiles in results:
        expected = recorded[name]
        if np.array_equal(quantiles, expected, equal_nan=True):
            verdict = "identical"
        elif quantiles.shape != expected.shape:
            verdict = f"CHANGED in shape, from {expected.shape} to {quantiles.shape}"
        elif np.allclose(quantiles, expected, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True):
            verdict = "equal up to rounding"
        else:
            verdict = f"CHANGED by up to {np.nanmax(np.abs(quantiles - expected)):.3g}"
        changed += verdict.startswith("CHANGED")
        print(f"{name}: {verdict}", flush=True)
    print(f"{changed} forecasts changed.")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Check by simulation that `bpp.compare` does not report skill or significance that is not there.

`bpp.compare` fits several models to training rows, scores them on test rows, and tests their
differences. Forecasts at several lead times share one observation, and errors are correlated
between days and between stations. Validation that ignored this would be too optimistic. For each
way of splitting the data into training and test rows, the script asks two questions:

1. When the predictors carry no information, does any method appear to beat the true distribution?
   If so, test observations have leaked into its training.
2. When two forecasts are equally good, how often do they differ at the 5 % significance level?

    python experiments/honesty.py [--seeds N] [--trials N]

The script needs no data. Its results are in the section "Honest verification" of `docs/results.md`.
CRPS stands for the continuous ranked probability score, MOS for model output statistics, and EMOS
for ensemble MOS, which is a distributional regression. A model's first argument is either the
observed column `obs`, or a formula such as `obs ~ a`, which regresses it on the column `a`. A MOS
tree or forest has such a regression in each node, and a distributional forest has a distribution
without regressors.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import create_parser, print_table

import bayespp as bpp

DAYS = 360
LEAD_HOURS = [0, 24, 48, 72, 96, 120]
# These are the arguments of `bpp.compare` for each split. With `block`, the rows that have the same
# value in that column stay in one fold. With `holdout`, the rows that meet the condition are the
# test set. A run is the set of forecasts with one start time, `init_time`, and `valid_time` is the
# time that is forecast. `folds` alone cross-validates on that many consecutive periods, and
# `repeats` repeats a cross-validation with different random folds.
SPLITS: dict[str, dict[str, Any]] = {
    "last quarter": {},  # By default, the last quarter of the period is the test set.
    "late runs": {"holdout": "init_time >= 2020-09-01"},
    "contiguous periods": {"folds": 4},
    "by run": {"block": "init_time", "folds": 4},
    "by day": {"block": "valid_time", "folds": 4},
    "by month": {"block": "month", "folds": 4},
    "by week, repeated": {"block": "week", "folds": 4, "repeats": 3},
}

# The column `a` takes the place of the weather model's forecast, and `b` and `c` are further
# predictors.
PREDICTORS = ["b", "c"]
REGRESSION = bpp.EMOS("obs ~ a")
FORESTS: dict[str, bpp.Model] = {
    "quantile forest": bpp.QuantileForest("obs", trees=50, predictors=PREDICTORS),
    "MOS forest": bpp.MOSForest("obs ~ a", trees=50, predictors=PREDICTORS),
    "distributional forest": bpp.DistributionalForest("obs", trees=50, predictors=PREDICTORS),
}
METHODS = FORESTS | {
    "EMOS": REGRESSION,
    "tree": bpp.MOSTree("obs ~ a", predictors=PREDICTORS),
    "boosting": bpp.Boosting("obs ~ a", iterations=200, predictors=PREDICTORS),
    "network": bpp.Network("obs ~ a", predictors=PREDICTORS),  # This is a neural network.
    # This predicts quantiles with boosted trees. Its second argument is the forecast to correct.
    "boosted quantiles": bpp.BoostedQuantiles("obs", "a", predictors=PREDICTORS),
    "sliding window": bpp.SlidingWindow("obs ~ a"),  # This is refitted to the most recent days.
    "adaptive": bpp.Adaptive(REGRESSION),  # This corrects a model by its recent errors.
    # This averages two models, with weights from a cross-validation within the training rows.
    "learned combination": bpp.Combination(
        [REGRESSION, FORESTS["quantile forest"]], weights="learned"
    ),
}


def create_forecast_rows(stations: int) -> pd.DataFrame:
    """Return one row per `valid_time` (a day), station and lead time, sorted in that order.

    The table also has each forecast's `init_time`, and the `month` and `week` of that time.
    """
    axes = [pd.date_range("2020", periods=DAYS), range(stations), LEAD_HOURS]
    keys = pd.MultiIndex.from_product(axes, names=["valid_time", "station", "lead_hours"])
    table = bpp.read(keys.to_frame(index=False))  # This derives `init_time`.
    return table.assign(month=table.init_time.dt.month, week=table.init_time.dt.day_of_year // 7)


def simulate_without_signal(seed: int) -> pd.DataFrame:
    """Simulate standard normal observations at one station, with three independent predictors.

    The predictors are nearly equal for all forecasts of the same day. A flexible model can thus
    recognize the day, and would recall its observation if that had been used for training.
    """
    rng = np.random.default_rng(seed)
    table = create_forecast_rows(stations=1)
    table[["obs", "a", "b", "c"]] = rng.normal(size=(DAYS, 4)).repeat(len(LEAD_HOURS), axis=0)
    table[["a", "b", "c"]] += rng.normal(0, 0.02, (len(table), 3))
    return table


def skill_over_true_distribution(forecast: bpp.Forecast, observed: np.ndarray) -> float:
    """Return 1 − CRPS / (the CRPS of the standard normal), over the rows that have a forecast.

    Without a leak, this can be positive only by chance.
    """
    truth = bpp.Forecast.from_parameters("normal", np.zeros(len(observed)), 1)
    has_forecast = ~forecast.missing  # `missing` marks the rows that the model could not forecast.
    crps = forecast.crps(observed)[has_forecast].mean()
    return 1 - crps / truth.crps(observed)[has_forecast].mean()


def measure_spurious_skill(seed: int) -> pd.DataFrame:
    """Return the skill on one table without a signal, with a row per method and a column per split.

    There are two further columns. "out of bag" scores the forests' out-of-bag forecasts. "lead 0"
    scores the forecasts that are issued at their valid time, where a method that learns from recent
    observations must not use the one that it is forecasting.
    """
    data = simulate_without_signal(seed)
    skill = {
        "out of bag": {
            name: skill_over_true_distribution(forest.fit(data).out_of_bag(), data.obs.to_numpy())
            for name, forest in FORESTS.items()
        }
    }
    for split, arguments in SPLITS.items():
        comparison = bpp.compare(METHODS, data, **arguments)
        observed = comparison.observed
        skill[split] = {
            name: skill_over_true_distribution(forecast, observed)
            for name, forecast in comparison.forecasts.items()
        }
        if split == "last quarter":
            # The keys are the columns that identify each scored row.
            is_lead_0 = (comparison.keys.lead_hours == 0).to_numpy()
            skill["lead 0"] = {
                name: skill_over_true_distribution(forecast[is_lead_0], observed[is_lead_0])
                for name, forecast in comparison.forecasts.items()
            }
    return pd.DataFrame(skill)


def draw_correlated_noise(rng: np.random.Generator, stations: int) -> np.ndarray:
    """Draw one value per row of `create_forecast_rows`, correlated across days and stations.

    Each value is the sum of two parts. The first is the same at all stations, and is a moving
    average of ten days of white noise whose weights halve from day to day. The second is drawn
    independently for each day and station. All lead times get the same value.
    """
    weights = 0.5 ** np.arange(10)
    shared = np.convolve(rng.normal(size=DAYS + len(weights) - 1), weights, "valid")
    local = rng.normal(0, 0.5, (DAYS, stations))
    return (shared[:, None] + local).repeat(len(LEAD_HOURS))


def simulate_equally_good_forecasts(seed: int) -> pd.DataFrame:
    """Simulate two weather models' forecasts, `a` and `b`, with equally distributed errors."""
    stations = 10
    rng = np.random.default_rng(seed)
    table = create_forecast_rows(stations)
    table["obs"] = 3 * draw_correlated_noise(rng, stations)
    for name in "a", "b":
        correlated_error = draw_correlated_noise(rng, stations)
        table[name] = table.obs + correlated_error + rng.normal(0, 0.3, len(table))
    return table


def measure_false_positive_rate(trials: int) -> pd.Series:
    """Return, for each split, the fraction of trials in which equal forecasts give p < 0.05."""
    models = {"a": bpp.EMOS("obs ~ a"), "b": bpp.EMOS("obs ~ b")}
    splits = SPLITS | {"by station": {"block": "station", "folds": 5}}
    p_values: dict[str, list[float]] = {split: [] for split in splits}
    for seed in range(trials):
        data = simulate_equally_good_forecasts(seed)
        for split, arguments in splits.items():
            p_values[split].append(bpp.compare(models, data, **arguments).p_value("a", "b"))
    return (pd.DataFrame(p_values) < 0.05).mean()


def main() -> None:
    """Run the two checks. A count of 0 skips its check."""
    parser = create_parser(__doc__)
    parser.add_argument(
        "--seeds", type=int, default=5, help="the number of simulated tables without a signal"
    )
    parser.add_argument(
        "--trials", type=int, default=400, help="the number of pairs of equally good forecasts"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    if arguments.seeds:
        skill = sum(map(measure_spurious_skill, range(arguments.seeds))) / arguments.seeds
        print_table("CRPS skill over the true distribution without a signal, in %", 100 * skill, 1)
    if arguments.trials:
        rate = measure_false_positive_rate(arguments.trials)
        print_table("False positive rate at the 5 % level, in %", 100 * rate, 1)


if __name__ == "__main__":
    main()

"""Skill where there is no signal, and the false alarms of the p-value, under every split."""

import warnings

import numpy as np
import pandas as pd
from common import parser, show

import bayespp as bpp

LEADS = [0, 24, 48, 72, 96, 120]
SPLITS = {
    "last quarter": {},
    "late runs": {"holdout": "init_time >= 2020-09-01"},
    "stretches": {"folds": 4},
    "by run": {"block": "init_time", "folds": 4},
    "by day": {"block": "valid_time", "folds": 4},
    "by month": {"block": "month", "folds": 4},
    "by week, repeated": {"block": "week", "folds": 4, "repeats": 3},
}
NOISE = {"predictors": ["b", "c"]}
EMOS = bpp.EMOS("obs ~ a")
FORESTS = {
    "quantile forest": bpp.QuantileForest("obs", trees=50, **NOISE),
    "MOS forest": bpp.MOSForest("obs ~ a", trees=50, **NOISE),
    "distributional forest": bpp.DistributionalForest("obs", trees=50, **NOISE),
}
METHODS = FORESTS | {
    "EMOS": EMOS,
    "tree": bpp.MOSTree("obs ~ a", **NOISE),
    "boosting": bpp.Boosting("obs ~ a", iterations=200, **NOISE),
    "network": bpp.Network("obs ~ a", **NOISE),
    "boosted quantiles": bpp.BoostedQuantiles("obs", "a", **NOISE),
    "window": bpp.SlidingWindow("obs ~ a"),
    "adaptive": bpp.Adaptive(EMOS),
    "learned combination": bpp.Combination([EMOS, FORESTS["quantile forest"]], weights="learned"),
}


def cases(days: int, stations: int) -> pd.DataFrame:
    axes = [pd.date_range("2020", periods=days), range(stations), LEADS]
    keys = pd.MultiIndex.from_product(axes, names=["valid_time", "station", "lead_hours"])
    table = bpp.read(keys.to_frame(index=False))
    return table.assign(month=table.init_time.dt.month, week=table.init_time.dt.day_of_year // 7)


def without_signal(seed: int, days: int = 360) -> pd.DataFrame:
    """The predictors tell which day it is, and nothing of its observation."""
    rng = np.random.default_rng(seed)
    table = cases(days, stations=1)
    table[["obs", "a", "b", "c"]] = rng.normal(size=(days, 4)).repeat(len(LEADS), axis=0)
    table[["a", "b", "c"]] += rng.normal(0, 0.02, (len(table), 3))
    return table


def skill(forecast: bpp.Forecast, y: np.ndarray) -> float:
    """Over the true distribution, which nothing honest can beat but by chance."""
    truth = bpp.Forecast.from_parameters("normal", np.zeros(len(y)), 1)
    known = ~forecast.missing
    return 1 - forecast.crps(y)[known].mean() / truth.crps(y)[known].mean()


def skills(seed: int) -> pd.DataFrame:
    data = without_signal(seed)
    found = {"out of bag": {}}
    for name, forest in FORESTS.items():
        found["out of bag"][name] = skill(forest.fit(data).out_of_bag(), data.obs.to_numpy())
    for split, arguments in SPLITS.items():
        result = bpp.compare(METHODS, data, **arguments)
        forecasts = result.forecasts.items()
        found[split] = {name: skill(own, result.observed) for name, own in forecasts}
        if split == "last quarter":
            now = (result.keys.lead_hours == 0).to_numpy()
            found["lead 0"] = {
                name: skill(own[now], result.observed[now]) for name, own in forecasts
            }
    return pd.DataFrame(found)


def equally_good(seed: int, days: int = 360, stations: int = 10) -> pd.DataFrame:
    """Two forecasts whose errors last for days, and are shared by a day's stations and leads."""
    rng = np.random.default_rng(seed)
    table = cases(days, stations)

    def weather() -> np.ndarray:
        shared = np.convolve(rng.normal(size=days + 9), 0.5 ** np.arange(10), "valid")
        return (shared[:, None] + rng.normal(0, 0.5, (days, stations))).repeat(len(LEADS))

    table["obs"] = 3 * weather()
    for name in "ab":
        table[name] = table.obs + weather() + rng.normal(0, 0.3, len(table))
    return table


def false_alarms(trials: int) -> pd.Series:
    models = {name: bpp.EMOS(f"obs ~ {name}") for name in "ab"}
    splits = SPLITS | {"by station": {"block": "station", "folds": 5}}
    p_values = [
        {
            split: bpp.compare(models, data, **arguments).p_value("a", "b")
            for split, arguments in splits.items()
        }
        for data in map(equally_good, range(trials))
    ]
    return (pd.DataFrame(p_values) < 0.05).mean()


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=5, help="tables without a signal")
    options.add_argument("--trials", type=int, default=400, help="for the false alarms")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    if arguments.seeds:
        mean = sum(map(skills, range(arguments.seeds))) / arguments.seeds
        show("CRPS skill over the truth without a signal, in %", 100 * mean, 1)
    if arguments.trials:
        show("False alarms at the 5 % level, in %", 100 * false_alarms(arguments.trials), 1)

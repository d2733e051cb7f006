"""Simulation-based calibration of NUTS (Talts et al. 2018), for a hierarchy and a spatial field.

Parameters are drawn from the priors and data from the model, by NumPy alone. If the posterior is
right, the rank of each true value among its draws is uniform.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import parser, show
from scipy import stats
from scipy.spatial.distance import cdist
from tqdm import trange

import bayespp as bpp

KEPT_DRAWS = 99
THINNING = 5
BINS = 10
COMMON = {
    "intercept": "normal(0, 2)",
    "x": "normal(1, 0.3)",
    "log_scale:intercept": "normal(0, 0.3)",
}
FIELD = "spatial(lon, lat)"


class Trial(NamedTuple):
    formula: str
    priors: dict
    rows: pd.DataFrame  # the last is at a station that training does not see
    location: pd.Series  # the true one of each row
    truth: dict


def network(stations, days):
    """The same stations and predictor in every trial."""
    rng = np.random.default_rng(0)
    code = np.repeat(np.arange(stations), days)
    x = rng.normal(size=len(code))
    lon, lat = rng.uniform([5, 46], [13, 52], (stations, 2))[code].T
    return pd.DataFrame({"station": code, "x": x - x.mean(), "lon": lon, "lat": lat})


def common_truth(rng):
    return {
        "intercept": rng.normal(0, 2),
        "x": rng.normal(1, 0.3),
        "log_scale:intercept": rng.normal(0, 0.3),
    }


def hierarchy(rng):
    table = network(15, 8)
    scales = {
        "random(station)": 1.0,
        "random(station, by=x)": 0.3,
        "log_scale:random(station)": 0.3,
    }
    truth = common_truth(rng) | {
        f"sd({name})": abs(rng.normal(0, own)) for name, own in scales.items()
    }
    level, slope, log_scale = (rng.normal(0, truth[f"sd({name})"], 16) for name in scales)
    rows = pd.concat([table, table[:1].assign(station=15)], ignore_index=True)
    location = (
        truth["intercept"] + level[rows.station] + (truth["x"] + slope[rows.station]) * rows.x
    )
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"] + log_scale[rows.station]))
    priors = COMMON | {f"sd({name})": f"half_normal({own})" for name, own in scales.items()}
    formula = "y ~ x + random(station) + random(station, by=x) | random(station)"
    return Trial(formula, priors, rows, location, truth)


def field(rng):
    table = network(41, 3)
    lon, lat = np.radians(table.groupby("station")[["lon", "lat"]].first().to_numpy().T)
    points = 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    sd = abs(rng.normal(0, 2))
    reach = rng.lognormal(5, 0.7)
    values = sd * np.linalg.cholesky(np.exp(-cdist(points, points) / reach)) @ rng.normal(size=41)
    truth = common_truth(rng) | {f"sd({FIELD})": sd, f"range({FIELD})": reach}
    rows = table[:-2].copy()  # the last station has one row
    location = truth["intercept"] + truth["x"] * rows.x + values[rows.station]
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"]))
    priors = COMMON | {"sd(*)": "half_normal(2)", "range(*)": "lognormal(5, 0.7)"}
    return Trial(f"y ~ x + {FIELD}", priors, rows, location, truth)


def ranks(trial, seed):
    """Of the true values among the draws, and the number of divergences."""
    draws = KEPT_DRAWS * THINNING
    model = bpp.EMOS(
        trial.formula, method="mcmc", priors=trial.priors, chains=1, draws=draws, seed=seed
    )
    fit = model.fit(trial.rows[:-1])
    sampled = fit._posterior_draws.every_nth(THINNING)
    variables = sampled.variables()
    found = {name: (variables[name] < value).sum() for name, value in trial.truth.items()}
    locations = sampled.predictors(trial.rows.iloc[[0, -1]]).values()[0]
    below = (locations < trial.location.to_numpy()[[0, -1], None]).sum(axis=1)
    found |= zip(["location at a known station", "location at a new one"], below, strict=True)
    return found | {"divergences": fit.diagnostics["divergences"]}


def uniformity(ranks):
    counts = np.bincount(ranks * BINS // (KEPT_DRAWS + 1), minlength=BINS)
    return pd.Series(
        {"p": stats.chisquare(counts).pvalue, "within 80 %": counts[1:-1].sum() / len(ranks)}
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--trials", type=int, default=400)
    trials = options.parse_args().trials
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for simulate in hierarchy, field:
        table = pd.DataFrame(
            [
                ranks(simulate(np.random.default_rng([1, n])), n)
                for n in trange(trials, mininterval=30)
            ]
        )
        diverged = (table.pop("divergences") > 0).sum()
        show(
            f"{simulate.__name__}: {diverged} of {trials} trials diverged",
            table.apply(uniformity).T,
            3,
        )

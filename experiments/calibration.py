"""Check the posterior sampler by simulation-based calibration (Talts et al. 2018).

Does the No-U-Turn Sampler draw from the correct posterior, for a hierarchical model, a spatial
field, correlated effects, a random walk and an autoregression? Each trial draws parameters from the
priors and data from the model, without using bayespp, and then fits the model with bayespp. If the
posterior is correct, the rank of each true value among its posterior draws is uniformly distributed
over the trials.

    python experiments/calibration.py [--trials N] [MODEL ...]

The script needs no data. Its results are in the section "Bayesian models" of `docs/results.md`.
The models are distributional regressions (`bpp.EMOS`), with formulas of the form
`response ~ location terms | log scale terms`. In these, `random(station)` is a random intercept per
station, `random(station, by=x)` a random slope of x, and `spatial` a Gaussian random field.
`(1 + x | station)` gives each station a correlated intercept and slope. `walk` is a random walk
over time, and `ar` an autoregression. A parameter of the log scale has the prefix `log_scale:`, and
`sd(term)` is the standard deviation of a term's effects. In the name of a prior, `*` matches any
term.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import create_parser, print_table
from scipy import stats
from scipy.spatial.distance import cdist
from tqdm import trange

import bayespp as bpp

KEPT_DRAWS = 99  # This gives 100 possible ranks, which divide evenly into the bins.
THINNING = 5  # Ranks are uniform only for nearly independent draws, so the chain is thinned.
RANK_BINS = 10
EARTH_RADIUS_KM = 6371
# All models have these priors. They must match the distributions in `draw_coefficients`.
COEFFICIENT_PRIORS = {
    "intercept": "normal(0, 2)",
    "x": "normal(1, 0.3)",
    "log_scale:intercept": "normal(0, 0.3)",
}
SPATIAL_TERM = "spatial(lon, lat)"


class CalibrationTrial(NamedTuple):
    """A simulated data set, together with the model and the parameters that generated it.

    Attributes:
        formula: the formula of the model.
        priors: the priors from which the parameters were drawn, by parameter name.
        rows: the simulated table. Its last row is the only one of its station or of its time,
            and is left out of training.
        true_location: the mean of the response `y` in each row.
        true_parameters: the values of the scalar parameters, by name.
    """

    formula: str
    priors: dict[str, str]
    rows: pd.DataFrame
    true_location: pd.Series
    true_parameters: dict[str, float]


def station_table(stations: int, days: int) -> pd.DataFrame:
    """Return `days` rows per station, with coordinates and a centred predictor `x`.

    The seed is fixed, so that the table is the same in every trial.
    """
    rng = np.random.default_rng(0)
    station = np.repeat(np.arange(stations), days)
    x = rng.normal(size=len(station))
    lon, lat = rng.uniform([5, 46], [13, 52], (stations, 2))[station].T
    return pd.DataFrame({"station": station, "x": x - x.mean(), "lon": lon, "lat": lat})


def draw_coefficients(rng: np.random.Generator) -> dict[str, float]:
    """Draw the regression coefficients from the priors in `COEFFICIENT_PRIORS`."""
    return {
        "intercept": rng.normal(0, 2),
        "x": rng.normal(1, 0.3),
        "log_scale:intercept": rng.normal(0, 0.3),
    }


def simulate_hierarchy(rng: np.random.Generator) -> CalibrationTrial:
    """Simulate a normal response whose intercept, slope and log scale vary between stations.

    The three station effects are independent and normal with mean zero. Their standard deviations
    have half-normal priors.
    """
    training_stations = 15
    train = station_table(training_stations, days=8)
    rows = pd.concat([train, train[:1].assign(station=training_stations)], ignore_index=True)
    prior_scales = {
        "sd(random(station))": 1.0,
        "sd(random(station, by=x))": 0.3,
        "sd(log_scale:random(station))": 0.3,
    }
    truth = draw_coefficients(rng)
    truth |= {name: abs(rng.normal(0, scale)) for name, scale in prior_scales.items()}
    intercept_effect, slope_effect, log_scale_effect = (
        rng.normal(0, truth[name], training_stations + 1)[rows.station] for name in prior_scales
    )
    location = truth["intercept"] + intercept_effect + (truth["x"] + slope_effect) * rows.x
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"] + log_scale_effect))
    sd_priors = {name: f"half_normal({scale})" for name, scale in prior_scales.items()}
    formula = "y ~ x + random(station) + random(station, by=x) | random(station)"
    return CalibrationTrial(formula, COEFFICIENT_PRIORS | sd_priors, rows, location, truth)


def simulate_spatial_field(rng: np.random.Generator) -> CalibrationTrial:
    """Simulate a normal response whose intercept is a Gaussian random field.

    The field's covariance is sd² exp(−d / range), where d is the length in kilometres of the
    straight line between two stations.
    """
    stations = 41
    table = station_table(stations, days=3)
    lon, lat = np.radians(table.groupby("station")[["lon", "lat"]].first().to_numpy().T)
    points = EARTH_RADIUS_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    field_sd = abs(rng.normal(0, 2))
    field_range = rng.lognormal(5, 0.7)
    correlation = np.exp(-cdist(points, points) / field_range)
    field = field_sd * np.linalg.cholesky(correlation) @ rng.normal(size=stations)
    truth = draw_coefficients(rng)
    truth |= {f"sd({SPATIAL_TERM})": field_sd, f"range({SPATIAL_TERM})": field_range}
    rows = table[:-2].copy()  # The last station keeps only the row that is left out of training.
    location = truth["intercept"] + truth["x"] * rows.x + field[rows.station]
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"]))
    priors = COEFFICIENT_PRIORS | {"sd(*)": "half_normal(2)", "range(*)": "lognormal(5, 0.7)"}
    return CalibrationTrial(f"y ~ x + {SPATIAL_TERM}", priors, rows, location, truth)


def simulate_correlated_effects(rng: np.random.Generator) -> CalibrationTrial:
    """Simulate stations whose intercepts and slopes are correlated. The mean of x is not 0."""
    stations = 15
    train = station_table(stations, days=8)
    rows = pd.concat([train, train[:1].assign(station=stations)], ignore_index=True)
    rows["x"] += 1.5
    sd = np.abs(rng.normal(0, [1.0, 0.5]))
    correlation = 2 * rng.beta(2, 2) - 1  # This is the LKJ(2) distribution for two variables.
    covariance = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]
    intercept, slope = rng.multivariate_normal([0, 0], covariance, stations + 1)[rows.station].T
    truth = draw_coefficients(rng) | {
        "sd(1 | station)": sd[0],
        "sd(x | station)": sd[1],
        "cor(1 | station, x | station)": correlation,
    }
    location = truth["intercept"] + intercept + (truth["x"] + slope) * rows.x
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"]))
    priors = COEFFICIENT_PRIORS | {
        "sd(1 | station)": "half_normal(1)",
        "sd(x | station)": "half_normal(0.5)",
        "cor(*)": "lkj(2)",
    }
    return CalibrationTrial("y ~ x + (1 + x | station)", priors, rows, location, truth)


def irregular_days(stations: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a table for 60 irregular days and one row 4 days later, and each row's day."""
    days = np.sort(np.random.default_rng(0).choice(90, 60, replace=False))
    days = np.append(np.repeat(days, stations), days[-1] + 4)
    x = np.random.default_rng(1).normal(size=len(days))
    rows = pd.DataFrame({"station": np.arange(len(days)) % stations, "x": x - x[:-1].mean()})
    return rows.assign(valid_time=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")), days


def simulate_walks(rng: np.random.Generator) -> CalibrationTrial:
    """Simulate an intercept and a slope that each follow a random walk on irregular days."""
    rows, days = irregular_days(stations=1)
    # A walk starts from 0 one typical step before the first day.
    gaps = np.append(np.median(np.diff(days[:-1])), np.diff(days))
    prior_scales = {"sd(walk(valid_time))": 0.3, "sd(walk(valid_time, by=x))": 0.15}
    truth = draw_coefficients(rng)
    truth |= {name: abs(rng.normal(0, scale)) for name, scale in prior_scales.items()}
    level, slope = (np.cumsum(rng.normal(0, truth[name] * np.sqrt(gaps))) for name in prior_scales)
    location = truth["intercept"] + level + (truth["x"] + slope) * rows.x
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"]))
    sd_priors = {name: f"half_normal({scale})" for name, scale in prior_scales.items()}
    formula = "y ~ x + walk(valid_time) + walk(valid_time, by=x)"
    return CalibrationTrial(formula, COEFFICIENT_PRIORS | sd_priors, rows, location, truth)


def simulate_autoregression(rng: np.random.Generator) -> CalibrationTrial:
    """Simulate errors that two stations share, whose correlation decays exponentially in time."""
    rows, days = irregular_days(stations=2)
    sd, timescale = abs(rng.normal(0, 1)), rng.lognormal(1, 0.7)
    distinct, day_of_row = np.unique(days, return_inverse=True)
    correlation = np.exp(-np.abs(distinct[:, None] - distinct) / timescale)
    shared = sd * np.linalg.cholesky(correlation) @ rng.normal(size=len(distinct))
    truth = draw_coefficients(rng)
    truth |= {"sd(ar(valid_time))": sd, "timescale(ar(valid_time))": timescale}
    location = truth["intercept"] + truth["x"] * rows.x + shared[day_of_row]
    rows["y"] = rng.normal(location, np.exp(truth["log_scale:intercept"]))
    priors = COEFFICIENT_PRIORS | {"sd(*)": "half_normal(1)", "timescale(*)": "lognormal(1, 0.7)"}
    return CalibrationTrial("y ~ x + ar(valid_time)", priors, rows, location, truth)


SIMULATORS = {
    "hierarchy": simulate_hierarchy,
    "spatial": simulate_spatial_field,
    "correlated": simulate_correlated_effects,
    "walk": simulate_walks,
    "ar": simulate_autoregression,
}


def rank_true_values(trial: CalibrationTrial, seed: int) -> dict[str, float]:
    """Fit a trial's model, and count the posterior draws that lie below each true value.

    The true values are the scalar parameters, and the locations of one training row and of the
    row that was left out. The result also has the sampler's number of "divergences".
    """
    model = bpp.EMOS(
        trial.formula,
        method="mcmc",
        priors=trial.priors,
        chains=1,
        draws=KEPT_DRAWS * THINNING,
        seed=seed,
    )
    fit = model.fit(trial.rows[:-1])
    # The public API does not give draws of a row's location, so this uses the internal sample.
    sampled = fit._posterior_draws.every_nth(THINNING)
    parameter_draws = sampled.variables()  # This maps each parameter's name to its draws.
    ranks = {
        name: (parameter_draws[name] < value).sum() for name, value in trial.true_parameters.items()
    }
    first_and_last = [0, -1]
    # `values` has the axes (parameters, rows, draws), and the first parameter is the location,
    # which is the mean of the response.
    location_draws = sampled.predictors(trial.rows.iloc[first_and_last]).values()[0]
    true_locations = trial.true_location.to_numpy()[first_and_last, None]
    known_rank, new_rank = (location_draws < true_locations).sum(axis=1)
    return ranks | {
        "location of a training row": known_rank,
        "location of the new row": new_rank,
        "divergences": fit.diagnostics["divergences"],
    }


def summarize_ranks(ranks: pd.Series) -> pd.Series:
    """Return the p-value of a chi-squared test of uniform ranks, and the 80 % interval's coverage.

    A true value lies in the central 80 % interval if its rank is in neither of the two outer bins.
    """
    bins = ranks * RANK_BINS // (KEPT_DRAWS + 1)
    counts = np.bincount(bins, minlength=RANK_BINS)
    coverage = counts[1:-1].sum() / len(ranks)
    return pd.Series({"p-value": stats.chisquare(counts).pvalue, "80 % coverage": coverage})


def main() -> None:
    """Run the trials of each model, and print how uniform each quantity's ranks are."""
    parser = create_parser(__doc__)
    parser.add_argument("--trials", type=int, default=400, help="the number of trials per model")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(SIMULATORS)}")
    arguments = parser.parse_args()
    trials = arguments.trials
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for name in arguments.models or SIMULATORS:
        simulate = SIMULATORS[name]
        records = []
        for seed in trange(trials, mininterval=30):
            trial = simulate(np.random.default_rng([1, seed]))
            records.append(rank_true_values(trial, seed))
        ranks = pd.DataFrame(records)
        divergent_trials = (ranks.pop("divergences") > 0).sum()
        title = f"{name}: {divergent_trials} of {trials} trials had divergences"
        print_table(title, ranks.apply(summarize_ranks).T, 3)


if __name__ == "__main__":
    main()

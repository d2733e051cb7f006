"""Follow over time how wide forecasts must be for their central 90 % interval to be right.

Each past observation has a *scaled error*, which is below −1.645 or above 1.645 exactly if it lay
outside the 90 % interval of its forecast. These are the limits of that interval for a standard
normal variable. Widening the forecast by the factor w moves them to ±1.645 · w. The factor for a
new forecast is the one with which 10 % of the recent observations would have been outside. This is
conformal prediction with exponentially decaying weights (Barber et al., 2023), pooled over all
stations and lead times, and shrunk towards w = 1.
An observation outside the interval is a *miss*.

A row is *bounded* if the observed variable has a lower or an upper limit there, as rain does. Its
scaled error is the normal score Φ⁻¹(F(y)), where F is the forecast's CDF and Φ is the standard
normal CDF. If y lies on a point mass, such as zero rain, that score is only known to lie between
`low` and `high`. In all other cases, `low` equals `high`.

A `Stack` holds one forecast distribution for each row of a table, although a row may have none.
All times are in days since 1970. The *valid time* of an error is the time of its observation, and
the *cutoff* of a forecast is the latest valid time whose observation it may use. *Evidence* is
measured as an effective number of independent observations.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayespp.forecast.stack import Stack
from bayespp.methods.adaptive.error_series import StandardizedErrors, standardize_errors
from bayespp.methods.recalibration.shape import (
    INTERVAL_EDGE,
    INTERVAL_LEVELS,
    NARROWING_CAUTION,
    effective_observations,
)

_MISS_RATE = 0.1  # This share of the observations should lie outside the interval.
# The miss rate is computed for these factors from 1/5 to 5, and interpolated between them.
_LOG_FACTORS = np.linspace(-1.6, 1.6, 65)
# The factor 1 is supported by as much evidence as this many independent observations would give.
# It is a compromise: on real forecasts, less improved the coverage but raised the CRPS.
_PRIOR_OBSERVATIONS = 30.0
_MAX_NORMAL_SCORE = 8.0  # `standardize_errors` gives this in place of an infinite normal score.


def scale_errors(forecast: Stack, y: np.ndarray, bounded: np.ndarray) -> StandardizedErrors:
    """Return the scaled error of each row, or NaN if it lacks a forecast or an observation `y`.

    In an unbounded row, it is 1.645 · (y − median) / d, where d is the distance from the median to
    the end of the 90 % interval on the side of y. It is NaN if d is 0.
    """
    errors = StandardizedErrors.missing(bounded)
    is_observed = ~np.isnan(y)
    rows = np.flatnonzero(is_observed & bounded)
    scores, _ = standardize_errors(forecast.take(rows), y[rows], bounded[rows])
    is_interval = scores.low < scores.high
    is_open_below = is_interval & (scores.low <= -_MAX_NORMAL_SCORE)
    is_open_above = is_interval & (scores.high >= _MAX_NORMAL_SCORE)
    errors.low[rows] = np.where(is_open_below, -np.inf, scores.low)
    errors.high[rows] = np.where(is_open_above, np.inf, scores.high)

    rows = np.flatnonzero(is_observed & ~bounded)
    lower, median, upper = forecast.take(rows).quantile(INTERVAL_LEVELS).T
    distance = np.where(y[rows] < median, median - lower, upper - median)
    errors.low[rows] = INTERVAL_EDGE * (y[rows] - median) / np.where(distance > 0, distance, np.nan)
    errors.high[rows] = errors.low[rows]
    return errors


def overall_factor(errors: StandardizedErrors, weights: np.ndarray) -> float:
    """Return the factor with which 10 % of all the errors would lie outside the interval."""
    rows = ~np.isnan(errors.low) & (weights > 0)
    if not rows.any():
        return 1.0
    low, high = errors.low[rows], errors.high[rows]
    rates = [
        np.average(_miss_probability(low, high, factor), weights=weights[rows])
        for factor in np.exp(_LOG_FACTORS)
    ]
    return float(_solve_for_factor(np.array([rates]), np.array([weights[rows].sum()]))[0])


def recent_factors(errors: pd.DataFrame, cutoff_day: np.ndarray, half_life: float) -> np.ndarray:
    """Return the factor for each forecast, from the errors that were valid by its `cutoff_day`.

    An error's weight halves every `half_life` days before the cutoff. The evidence therefore fades
    during a gap in the observations, and the factor returns to 1.

    `errors` has the columns `day` (the valid time), `low`, `high` and `weight` (a positive case
    weight), and no missing values. Its rows can be in any order.
    """
    day, low, high, weight = errors[["day", "low", "high", "weight"]].to_numpy(float).T
    times, time_index = np.unique(day, return_inverse=True)
    cutoffs, cutoff_index = np.unique(cutoff_day, return_inverse=True)
    latest = np.searchsorted(times, cutoffs, side="right") - 1
    has_errors = latest >= 0
    factors = np.ones(len(cutoffs))
    if not has_errors.any():
        return factors[cutoff_index]

    # Each time stands for the period since the previous one, but for at most one day.
    gaps = np.diff(times, prepend=-np.inf)
    columns = [np.minimum(gaps, 1), np.bincount(time_index, weight)]
    for factor in np.exp(_LOG_FACTORS):
        misses = weight * _miss_probability(low, high, factor)
        columns.append(np.bincount(time_index, misses))
    sums = np.column_stack(columns)  # (times, 2 + factors)
    decay = 0.5 ** (gaps / half_life)
    for index in range(1, len(times)):
        sums[index] += decay[index] * sums[index - 1]

    latest = latest[has_errors]
    days, count, miss_counts = sums[latest, 0], sums[latest, 1], sums[latest, 2:]
    fading = 0.5 ** ((cutoffs[has_errors] - times[latest]) / half_life)
    evidence = fading * effective_observations(count, days)
    factors[has_errors] = _solve_for_factor(miss_counts / count[:, None], evidence)
    return factors[cutoff_index]


def _miss_probability(low: np.ndarray, high: np.ndarray, factor: float) -> np.ndarray:
    """Return the probability that each error lies outside ±1.645 · factor.

    It is 0 or 1 for an error that is known exactly. An error between `low` and `high` is taken to
    be normal with the standard deviation `factor`, given that it lies between them.
    """
    probability = (np.abs(high) > INTERVAL_EDGE * factor).astype(float)
    rows = np.flatnonzero(low < high)
    start, end = ndtr(low[rows] / factor), ndtr(high[rows] / factor)
    inside = np.clip(end, _MISS_RATE / 2, 1 - _MISS_RATE / 2)
    inside -= np.clip(start, _MISS_RATE / 2, 1 - _MISS_RATE / 2)
    # Far in a tail, `start` and `end` can round to the same number, and `inside` is then 0.
    probability[rows] = 1 - inside / np.maximum(end - start, 1e-300)
    return probability


def _solve_for_factor(miss_rates: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Return the largest factor at which the miss rate falls to 10 %, for each of several cases.

    The observed rate is first averaged with that of standard normal errors, in the proportion of
    `evidence` to `_PRIOR_OBSERVATIONS`. The latter is increased for factors below 1.

    Args:
        miss_rates: the observed rates, of the shape (cases, factors), at the `_LOG_FACTORS`.
        evidence: the effective number of independent observations, of the shape (cases,).
    """
    prior_rates = 2 * ndtr(-INTERVAL_EDGE * np.exp(_LOG_FACTORS))
    excess = evidence[:, None] * (miss_rates - _MISS_RATE)
    # `NARROWING_CAUTION` is how many times more evidence narrowing needs than widening.
    prior_evidence = _PRIOR_OBSERVATIONS * np.where(_LOG_FACTORS < 0, NARROWING_CAUTION, 1)
    excess += prior_evidence * (prior_rates - _MISS_RATE)
    # This finds the last factor with too many misses. The solution lies between it and the next.
    positions = np.arange(len(_LOG_FACTORS))
    left = np.minimum(np.where(excess > 0, positions, 0).max(axis=1), positions[-2])
    cases = np.arange(len(excess))
    before, after = np.maximum(excess[cases, left], 0), np.maximum(-excess[cases, left + 1], 0)
    fraction = before / np.maximum(before + after, 1e-300)
    return np.exp(np.interp(left + fraction, positions, _LOG_FACTORS))

"""Proper scores, one value a row. Lower is better, and a missing input gives NaN.

The CRPS and the log score are methods of Forecast.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError
from bayespp.forecast.forecast import Forecast


def brier_score(forecast: Forecast, y: ArrayLike, threshold: float) -> np.ndarray:
    """(P(Y > t) − 1{y > t})² (Brier 1950).

    >>> brier_score(Forecast.from_members([[0, 0, 0, 4]]), 0.0, threshold=1.0)
    array([0.0625])
    """
    y = forecast._per_row(y)
    return np.square(forecast.exceedance(threshold) - np.where(np.isnan(y), np.nan, y > threshold))


def quantile_score(forecast: Forecast, y: ArrayLike, level: float) -> np.ndarray:
    """The pinball loss (1{y < q} − τ)(q − y) of the quantile q at τ (Gneiting and Raftery 2007).

    >>> quantile_score(Forecast.from_members([[1, 2, 3, 4]]), 1.0, level=0.75)
    array([0.5])
    """
    error = forecast.quantile(level) - forecast._per_row(y)
    return error * ((error > 0) - level)


def interval_score(forecast: Forecast, y: ArrayLike, level: float = 0.9) -> np.ndarray:
    """u − l + (2/α) · the distance from y to the central interval [l, u] of probability 1 − α.

    From Gneiting and Raftery (2007).

    >>> interval_score(Forecast.from_members([[1, 2, 3, 4]]), 4.0, level=0.5)
    array([6.])
    """
    tail = (1 - level) / 2
    return (quantile_score(forecast, y, tail) + quantile_score(forecast, y, 1 - tail)) / tail


def threshold_weighted_crps(
    forecast: Forecast, y: ArrayLike, lower: float = -math.inf, upper: float = math.inf
) -> np.ndarray:
    """∫ (F(x) − 1{x ≥ y})² dx from `lower` to `upper` (Gneiting and Ranjan 2011).

    >>> threshold_weighted_crps(Forecast.from_members([[0, 2]]), 1.0, lower=1.0)
    array([0.25])
    """
    if not lower < upper:
        raise SpecError(f"`lower` ({lower}) must be below `upper` ({upper}).")
    return forecast._at("weighted_crps", y, np.array(lower), np.array(upper))


def median_error(forecast: Forecast, y: ArrayLike) -> np.ndarray:
    """The median minus y. Its mean is the bias, and its mean size the MAE.

    >>> median_error(Forecast.from_members([[1, 2, 6]]), 3.0)
    array([-1.])
    """
    return forecast.quantile(0.5) - forecast._per_row(y)


def coverage(forecast: Forecast, y: ArrayLike, level: float = 0.9) -> np.ndarray:
    """Whether y lies in the central interval.

    On a point mass, this is the chance that the randomised PIT does. A calibrated rain forecast
    then covers at the stated rate, though its interval starts at 0.

    >>> coverage(Forecast.from_parameters("normal", [0, 0], 1), [1.0, 2.0], level=0.9)
    array([1., 0.])
    """
    upto, mass = forecast.cdf(y), forecast._at("mass", y)
    low, high = (1 - level) / 2, (1 + level) / 2
    overlap = np.clip(upto, low, high) - np.clip(upto - mass, low, high)
    return (
        np.where(mass > 1e-9, overlap / np.maximum(mass, 1e-9), (low <= upto) & (upto <= high))
        + 0 * upto
    )


def _observed_rows(scenarios: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.asarray(scenarios, dtype=float), np.asarray(y, dtype=float)
    if x.ndim != 2 or y.shape != x.shape[:1]:
        raise DataError("Give scenarios of shape (rows, scenarios) and one observation a row.")
    return x[~np.isnan(y)], y[~np.isnan(y)]


def energy_score(scenarios: ArrayLike, y: ArrayLike) -> float:
    """E‖X − y‖ − ½ E‖X − X′‖ over the observed rows (Gneiting and Raftery 2007).

    >>> energy_score([[0, 3], [0, 4]], [0, 0])
    1.25
    """
    x, y = _observed_rows(scenarios, y)
    apart = np.mean([np.linalg.norm(x - one[:, None], axis=0).mean() for one in x.T])
    return float(np.linalg.norm(x - y[:, None], axis=0).mean() - apart / 2) if len(y) else math.nan


def variogram_score(
    scenarios: ArrayLike, y: ArrayLike, order: float = 0.5, max_lag: int | None = None
) -> float:
    """Σᵢⱼ (|yᵢ − yⱼ|ᵖ − E|Xᵢ − Xⱼ|ᵖ)² over pairs of observed rows (Scheuerer and Hamill 2015).

    With `max_lag`, only pairs at most that many observed rows apart count.

    >>> variogram_score([[0, 0], [1, 3]], [0, 1], order=1)
    2.0
    """
    x, y = _observed_rows(scenarios, y)
    total = 0.0
    for lag in range(1, min(len(y) - 1, max_lag or len(y)) + 1):
        expected = (np.abs(x[lag:] - x[:-lag]) ** order).mean(axis=1)
        total += 2 * np.square(np.abs(y[lag:] - y[:-lag]) ** order - expected).sum()
    return float(total) if len(y) else math.nan

"""Proper scores, one value a row. Lower is better, and a missing input gives NaN.

The CRPS and the log score are methods of Forecast.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from bayespp.errors import SpecError
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import pinball_loss
from bayespp.table.arguments import paired, probability, single_number, whole_number


def brier_score(forecast: Forecast, y: ArrayLike, threshold: ArrayLike) -> np.ndarray:
    """The squared error of the probability of exceeding a threshold. Lower is better.

    (P(Y > t) − 1{y > t})² (Brier 1950).

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        threshold: t.

    Returns:
        One score a row, of shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 0, 0, 4]])
        >>> bpp.verify.brier_score(forecast, 0.0, threshold=1.0)
        array([0.0625])
    """
    y = forecast._values_per_row(y)
    threshold = forecast._values_per_row(threshold, "threshold")
    return np.square(forecast.exceedance(threshold) - np.where(np.isnan(y), np.nan, y > threshold))


def quantile_score(forecast: Forecast, y: ArrayLike, level: float) -> np.ndarray:
    """The pinball loss of one quantile. Lower is better.

    (1{y < q} − τ)(q − y), for the quantile q at τ (Gneiting and Raftery 2007).

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        level: τ, above 0 and below 1.

    Returns:
        One score a row, of shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4]])
        >>> bpp.verify.quantile_score(forecast, 1.0, level=0.75)
        array([0.5])
    """
    level = probability(level, "level")
    return pinball_loss(forecast.quantile(level) - forecast._values_per_row(y), level)


def interval_score(forecast: Forecast, y: ArrayLike, level: float = 0.9) -> np.ndarray:
    """The width of a central interval, plus a penalty for missing y. Lower is better.

    u − l + (2/α) · the distance from y to the central interval [l, u] of probability 1 − α
    (Gneiting and Raftery 2007).

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        level: the interval's probability, 1 − α.

    Returns:
        One score a row, of shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4]])
        >>> bpp.verify.interval_score(forecast, 4.0, level=0.5)
        array([6.])
    """
    y = forecast._values_per_row(y)
    tail = _tail(level)
    return (quantile_score(forecast, y, tail) + quantile_score(forecast, y, 1 - tail)) / tail


def threshold_weighted_crps(
    forecast: Forecast, y: ArrayLike, lower: float = -math.inf, upper: float = math.inf
) -> np.ndarray:
    """The part of the CRPS that lies in a range of values. Lower is better.

    ∫ (F(x) − 1{x ≥ y})² dx from `lower` to `upper` (Gneiting and Ranjan 2011).

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        lower: the start of the range.
        upper: its end, above `lower`.

    Returns:
        One score a row, of shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 2]])
        >>> bpp.verify.threshold_weighted_crps(forecast, 1.0, lower=1.0)
        array([0.25])
    """
    lower = single_number(lower, "lower", forecast._units)
    upper = single_number(upper, "upper", forecast._units)
    if not lower < upper:
        raise SpecError(f"`lower` ({lower}) must be below `upper` ({upper}).")
    return forecast._evaluate_at("weighted_crps", y, np.array(lower), np.array(upper))


def median_error(forecast: Forecast, y: ArrayLike) -> np.ndarray:
    """The median minus y. Its mean is the bias, and its mean size the MAE.

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.

    Returns:
        One error a row, of shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 6]])
        >>> bpp.verify.median_error(forecast, 3.0)
        array([-1.])
    """
    return forecast.quantile(0.5) - forecast._values_per_row(y)


def coverage(forecast: Forecast, y: ArrayLike, level: float = 0.9) -> np.ndarray:
    """Whether y lies in the central interval.

    On a point mass, this is the chance that the randomised PIT does. A calibrated rain forecast
    then covers at the stated rate, though its interval starts at 0.

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        level: the interval's probability.

    Returns:
        1 inside and 0 outside, or that chance, of shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4], [1, 2, 3, 4]])
        >>> bpp.verify.coverage(forecast, [2.5, 5.0], level=0.9)
        array([1., 0.])
    """
    y = forecast._values_per_row(y)
    cdf = forecast.cdf(y)
    mass = forecast._evaluate_at("mass", y)
    low = _tail(level)
    high = round(1 - low, 14)
    overlap = np.clip(cdf, low, high) - np.clip(cdf - mass, low, high)
    covered = np.where(mass > 1e-9, overlap / np.maximum(mass, 1e-9), (low <= cdf) & (cdf <= high))
    return np.where(np.isnan(cdf), np.nan, covered)


def _tail(level: float) -> float:
    """Rounded, since an ensemble's probabilities lie exactly on such levels."""
    return round((1 - probability(level, "level")) / 2, 14)


def _observed_rows(scenarios: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, y = paired(scenarios, y, "scenarios")
    return x[~np.isnan(y)], y[~np.isnan(y)]


def energy_score(scenarios: ArrayLike, y: ArrayLike) -> float:
    """The CRPS of whole scenarios. Lower is better.

    E‖X − y‖ − ½ E‖X − X′‖ over the observed rows (Gneiting and Raftery 2007).

    Args:
        scenarios: X, of shape (rows, scenarios).
        y: the observations, of shape (rows,). Rows where it is NaN are left out.

    Returns:
        One number for all rows together; NaN if none is observed.

    Example:
        >>> import bayespp as bpp
        >>> bpp.verify.energy_score([[0, 3], [0, 4]], [0, 0])
        1.25
    """
    x, y = _observed_rows(scenarios, y)
    apart = np.mean([np.linalg.norm(x - one[:, None], axis=0).mean() for one in x.T])
    return float(np.linalg.norm(x - y[:, None], axis=0).mean() - apart / 2) if len(y) else math.nan


def variogram_score(
    scenarios: ArrayLike, y: ArrayLike, order: float = 0.5, max_lag: int | None = None
) -> float:
    """How well scenarios match the differences between rows. Lower is better.

    Σᵢⱼ (|yᵢ − yⱼ|ᵖ − E|Xᵢ − Xⱼ|ᵖ)² over pairs of observed rows (Scheuerer and Hamill 2015).

    Args:
        scenarios: X, of shape (rows, scenarios).
        y: the observations, of shape (rows,). Rows where it is NaN are left out.
        order: the power p.
        max_lag: only pairs at most this many observed rows apart count; by default all do.

    Returns:
        One number for all rows together; NaN if none is observed.

    Example:
        >>> import bayespp as bpp
        >>> bpp.verify.variogram_score([[0, 0], [1, 3]], [0, 1], order=1)
        2.0
    """
    x, y = _observed_rows(scenarios, y)
    if not single_number(order, "order") > 0:
        raise SpecError(f"`order` must be above 0; got {order}.")
    if max_lag is not None:
        whole_number(max_lag, "max_lag")
    total = 0.0
    for lag in range(1, min(len(y) - 1, max_lag or len(y)) + 1):
        expected = (np.abs(x[lag:] - x[:-lag]) ** order).mean(axis=1)
        total += 2 * np.square(np.abs(y[lag:] - y[:-lag]) ** order - expected).sum()
    return float(total) if len(y) else math.nan

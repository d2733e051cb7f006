"""Scores that measure the quality of probability forecasts against observations.

A `Forecast` holds one probability distribution for each row, such as a weather station at a certain
time. In the formulas, Y is the forecast random variable, F is its cumulative distribution function
(CDF), y is the observation, and 1{·} is the indicator function. Observations that are "paired by
position" are taken in the order of the rows, and are not aligned by an index.

Most functions return one value per row, which is NaN if the forecast or the observation is missing.
`energy_score` and `variogram_score` are multivariate, and return one number for all rows together.
All are proper scoring rules for which lower is better, except for the diagnostics `median_error`
and `coverage`. The continuous ranked probability score (CRPS) and the logarithmic score are methods
of `Forecast`.

If Y is binary, ordinal or categorical (unordered), its categories are called *classes*. If its type
is "circular", it is a compass *direction* in degrees. `Forecast._coding` records the type and the
classes. `require_number_line` raises an error for a forecast of a direction or of classes without
an order, as `Forecast._require_order` does for the latter only.

`Forecast._values_per_row` converts an argument to one float per row. If the argument records a
physical unit in `attrs["units"]`, its values are converted to the forecast's unit.
`Forecast._evaluate_at(method, y)` calls the named method of each row's distribution at one value
per row. `forecast_events` pairs P(Y > t) with the outcome 1{y > t} for a threshold t, and
`Forecast._units` holds the physical units of Y, if any. The `as_...` functions check an argument,
and take its name for their error messages. An invalid argument raises `SpecError`. `pinball_loss(q
− y, τ)` is the quantile score of the quantile q at the quantile level τ, which is the probability
of a value at or below q. In `interval_score` and `coverage`, the argument `level` is instead the
probability of a prediction interval.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from bayespp.errors import SpecError
from bayespp.forecast.circular import angular_difference
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import pinball_loss
from bayespp.table.arguments import (
    as_probability,
    as_single_number,
    as_whole_number,
    pair_with_observations,
)
from bayespp.verify.events import forecast_events
from bayespp.verify.response_types import require_number_line

_MIN_POINT_MASS = 1e-9  # A smaller jump in a CDF is treated as no jump.
# The CDF of an ensemble takes values such as 0.05 exactly, but (1 − 0.9) / 2 is not exactly 0.05 in
# floating point. Computed quantile levels are therefore rounded to this many decimals.
_LEVEL_DECIMALS = 14


def brier_score(forecast: Forecast, y: ArrayLike, threshold: ArrayLike | None = None) -> np.ndarray:
    """Compute the Brier score for the event that a threshold is exceeded. Lower is better.

    The score is (P(Y > t) − 1{y > t})², where t is the threshold (Brier 1950).

    Args:
        forecast: the Forecast to score.
        y: the observations, as a number or one value for each row, paired by position.
        threshold: the threshold t, as a number or one value for each row. A binary forecast needs
            none. Nor does one of unordered classes, whose score is half the sum over its classes.

    Returns:
        The scores, of the shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 0, 0, 4]])
        >>> bpp.verify.brier_score(forecast, 0.0, threshold=1.0)
        array([0.0625])
    """
    if threshold is None:
        if forecast.response_type in ("binary", "categorical"):
            return forecast.crps(y)
        raise SpecError(
            f"The Brier score of this {forecast.response_type} forecast needs a `threshold`. To "
            "score the whole distribution, use `forecast.crps(y)`."
        )
    (event,) = forecast_events(forecast, y, threshold)
    return np.square(event.probabilities - event.outcomes)


def quantile_score(forecast: Forecast, y: ArrayLike, level: float) -> np.ndarray:
    """Compute the quantile score, which is also called the pinball loss. Lower is better.

    The score is (1{y < q} − τ)(q − y), where q is the forecast's quantile at the level τ (Gneiting
    and Raftery 2007).

    Args:
        forecast: the Forecast to score.
        y: the observations, as a number or one value for each row, paired by position.
        level: the quantile level τ, strictly between 0 and 1.

    Returns:
        The scores, of the shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4]])
        >>> bpp.verify.quantile_score(forecast, 1.0, level=0.75)
        array([0.5])
    """
    require_number_line(forecast._coding, "The quantile score")
    level = as_probability(level, "level")
    return pinball_loss(forecast.quantile(level) - forecast._values_per_row(y), level)


def interval_score(forecast: Forecast, y: ArrayLike, level: float = 0.9) -> np.ndarray:
    """Compute the interval score of a central prediction interval. Lower is better.

    For the central interval [l, u] with the probability 1 − α, the score is its width plus a
    penalty if y lies outside it: u − l + (2/α) · max(l − y, y − u, 0) (Gneiting and Raftery 2007).

    Args:
        forecast: the Forecast to score.
        y: the observations, as a number or one value for each row, paired by position.
        level: the probability 1 − α of the interval, strictly between 0 and 1.

    Returns:
        The scores, of the shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4]])
        >>> bpp.verify.interval_score(forecast, 4.0, level=0.5)
        array([6.])
    """
    require_number_line(forecast._coding, "The interval score")
    y = forecast._values_per_row(y)
    tail = _tail_probability(level)
    # The score equals the sum of the quantile scores of l and u, divided by α/2.
    return (quantile_score(forecast, y, tail) + quantile_score(forecast, y, 1 - tail)) / tail


def threshold_weighted_crps(
    forecast: Forecast, y: ArrayLike, lower: float = -math.inf, upper: float = math.inf
) -> np.ndarray:
    """Compute the threshold-weighted CRPS for a range of values. Lower is better.

    The score is the integral of (F(x) − 1{x ≥ y})² over x from `lower` to `upper` (Gneiting and
    Ranjan 2011). With infinite limits it is the continuous ranked probability score (CRPS).

    Args:
        forecast: the Forecast to score.
        y: the observations, as a number or one value for each row, paired by position.
        lower: the lower limit of the integral.
        upper: the upper limit of the integral, which must be above `lower`.

    Returns:
        The scores, of the shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 2]])
        >>> bpp.verify.threshold_weighted_crps(forecast, 1.0, lower=1.0)
        array([0.25])
    """
    require_number_line(forecast._coding, "The threshold-weighted CRPS")
    lower = as_single_number(lower, "lower", forecast._units)
    upper = as_single_number(upper, "upper", forecast._units)
    if not lower < upper:
        raise SpecError(f"`lower` ({lower}) must be below `upper` ({upper}).")
    return forecast._evaluate_at("weighted_crps", y, np.array(lower), np.array(upper))


def median_error(forecast: Forecast, y: ArrayLike) -> np.ndarray:
    """Compute the error of the forecast's median, which is the median minus the observation.

    The mean of these errors is the bias. The mean of their absolute values is the mean absolute
    error (MAE). For a direction, the error is the angle from −180 to 180 degrees by which the
    circular median lies clockwise of the observation.

    Args:
        forecast: the Forecast to score.
        y: the observations, as a number or one value for each row, paired by position.

    Returns:
        The errors, of the shape (rows,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 6]])
        >>> bpp.verify.median_error(forecast, 3.0)
        array([-1.])
    """
    forecast._require_order("median_error")
    median, observed = forecast.quantile(0.5), forecast._values_per_row(y)
    if forecast.response_type == "circular":
        return angular_difference(median, observed)
    return median - observed


def coverage(forecast: Forecast, y: ArrayLike, level: float = 0.9) -> np.ndarray:
    """Return whether each observation lies in the forecast's central prediction interval.

    For an interval with the probability 1 − α, the result is 1{α/2 ≤ F(y) ≤ 1 − α/2}. If the CDF
    jumps at y, the result is instead the fraction of the jump that lies between α/2 and 1 − α/2.
    The expected result is therefore `level` for any calibrated forecast, even for a rain forecast
    whose interval starts on the point mass at 0. For a direction, the interval is the arc that has
    half of its probability on each side of the circular median.

    Args:
        forecast: the Forecast to score.
        y: the observations, as a number or one value for each row, paired by position.
        level: the probability 1 − α of the interval, strictly between 0 and 1.

    Returns:
        An array of the shape (rows,). It is 1 inside the interval and 0 outside it, and can be a
        fraction on a point mass.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4], [1, 2, 3, 4]])
        >>> bpp.verify.coverage(forecast, [2.5, 5.0], level=0.9)
        array([1., 0.])
    """
    forecast._require_order("coverage")
    y = forecast._values_per_row(y)
    # For a direction, `cdf` is the probability of the arc that runs clockwise from north to y. For
    # `pit`, the probability integral transform, the arc starts opposite the median instead.
    cdf = forecast.pit(y) if forecast.response_type == "circular" else forecast.cdf(y)
    point_mass = forecast._evaluate_at("mass", y)  # This is P(Y = y).
    low = _tail_probability(level)
    high = round(1 - low, _LEVEL_DECIMALS)
    mass_inside = np.clip(cdf, low, high) - np.clip(cdf - point_mass, low, high)
    fraction_inside = mass_inside / np.maximum(point_mass, _MIN_POINT_MASS)
    is_inside = (low <= cdf) & (cdf <= high)
    covered = np.where(point_mass > _MIN_POINT_MASS, fraction_inside, is_inside)
    return np.where(np.isnan(cdf), np.nan, covered)


def _tail_probability(level: float) -> float:
    """Return the probability in each tail outside a central interval of probability `level`."""
    return round((1 - as_probability(level, "level")) / 2, _LEVEL_DECIMALS)


def energy_score(scenarios: ArrayLike, y: ArrayLike) -> float:
    """Compute the energy score, which is the multivariate form of the CRPS. Lower is better.

    A scenario is one joint sample of all rows, such as a possible time series. The score is
    E‖X − y‖ − ½ E‖X − X′‖, where X and X′ are drawn independently from the scenarios, and ‖·‖ is
    the Euclidean norm over the rows (Gneiting and Raftery 2007).

    Args:
        scenarios: the scenarios, of the shape (rows, scenarios).
        y: the observations, of the shape (rows,). Rows in which it is NaN are left out.

    Returns:
        One score for all rows together, or NaN if no row has an observation.

    Example:
        >>> import bayespp as bpp
        >>> bpp.verify.energy_score([[0, 3], [0, 4]], [0, 0])
        1.25
    """
    x, y = _drop_unobserved_rows(scenarios, y)
    if not len(y):
        return math.nan
    distance_to_y = np.linalg.norm(x - y[:, None], axis=0).mean()
    distance_between_scenarios = np.mean(
        [np.linalg.norm(x - scenario[:, None], axis=0).mean() for scenario in x.T]
    )
    return float(distance_to_y - distance_between_scenarios / 2)


def variogram_score(
    scenarios: ArrayLike, y: ArrayLike, order: float = 0.5, max_lag: int | None = None
) -> float:
    """Compute the variogram score, which judges the dependence between rows. Lower is better.

    A scenario is one joint sample of all rows, such as a possible time series. The score is
    `Σᵢⱼ (|yᵢ − yⱼ|ᵖ − E|Xᵢ − Xⱼ|ᵖ)²`, where the sum is over ordered pairs of rows, and E is the
    mean over the scenarios X (Scheuerer and Hamill 2015).

    Args:
        scenarios: the scenarios, of the shape (rows, scenarios).
        y: the observations, of the shape (rows,). Rows in which it is NaN are left out.
        order: the exponent p, which must be above 0.
        max_lag: if given, only pairs with `|i − j| ≤ max_lag` count. Rows are numbered after those
            without an observation have been left out.

    Returns:
        One score for all rows together, or NaN if no row has an observation.

    Example:
        >>> import bayespp as bpp
        >>> bpp.verify.variogram_score([[0, 0], [1, 3]], [0, 1], order=1)
        2.0
    """
    x, y = _drop_unobserved_rows(scenarios, y)
    if not as_single_number(order, "order") > 0:
        raise SpecError(f"The `order` of the variogram score must be above 0, but got {order}.")
    last_lag = len(y) - 1
    if max_lag is not None:
        last_lag = min(last_lag, as_whole_number(max_lag, "max_lag"))
    if not len(y):
        return math.nan
    total = 0.0
    for lag in range(1, last_lag + 1):
        observed = np.abs(y[lag:] - y[:-lag]) ** order
        expected = (np.abs(x[lag:] - x[:-lag]) ** order).mean(axis=1)
        total += 2 * np.square(observed - expected).sum()  # Each pair counts in both orders.
    return float(total)


def _drop_unobserved_rows(scenarios: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Convert both arguments to float arrays, and drop the rows in which y is NaN.

    If both record a physical unit in `attrs["units"]`, y is converted to that of the scenarios.
    """
    x, y = pair_with_observations(scenarios, y, "scenarios")
    is_observed = ~np.isnan(y)
    return x[is_observed], y[is_observed]

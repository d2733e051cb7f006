"""Learn and apply a fixed correction of the width and the tails of probability forecasts.

The correction is the increasing function u ↦ width · h(u), where h is the sinh-arcsinh function of
`bayespp.forecast.stretched`, which has one power for each tail. It acts on a standardized scale, on
which a forecast resembles the standard normal distribution. That scale depends on the row:

- A row is *bounded* if the observed variable has a lower or an upper limit there, as rain does. A
  value x is then standardized to its *normal score* Φ⁻¹(F(x)), where F is the forecast's CDF and Φ
  is the standard normal CDF. The correction therefore moves neither bounds nor point masses.
- In any other row, x is standardized to (x − median) / spread. The *spread* is the length of the
  forecast's central 90 % interval, divided by that of the standard normal distribution.

A `Stack` holds one forecast distribution for each row of a table, although a row may have none. Its
methods take and return arrays with one row per forecast, and give NaN for a row without one. Its
attribute `present` is a mask of the rows that have one, and `mass(x)` is the probability of exactly
x. A *table* is a pandas DataFrame with one row per forecast, and a *level* is the probability of a
quantile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.quantiles import pinball_loss
from bayespp.forecast.stack import Stack
from bayespp.forecast.stretched import StretchedScores, StretchedValues, TailPowers
from bayespp.table.independence import day_codes, observation_codes

# These are the levels of the central 90 % interval and the median, in the shape (1, 3).
INTERVAL_LEVELS = np.array([[0.05, 0.5, 0.95]])
INTERVAL_EDGE = float(ndtri(0.95))  # The standard normal 90 % interval ends here.

# Narrowing a forecast needs this many times as much evidence as widening it. A calm period says
# little about the rare large errors, and real forecasts are more often too narrow than too wide.
NARROWING_CAUTION = 10.0

# The correction is chosen by the quantile score at these levels.
_SCORED_LEVELS = np.array([0.001, 0.005, 0.05, 0.25, 0.75, 0.95, 0.995, 0.999])
# This assumed correlation between the errors of one day makes a day with very many observations
# worth ten independent ones.
_CORRELATION_WITHIN_DAY = 0.1
# The penalties on the squared logarithms of the width, the lower power and the upper power. Like
# the two constants above, they were chosen on six archives of real forecasts.
_PENALTIES = np.array([10.0, 4.0, 4.0])
# The search is limited to widths from 1/10 to 10, and to powers from 1/4 to 4.
_LOG_LIMITS = np.log([10.0, 4.0, 4.0])
_MAX_NORMAL_SCORE = 8.0  # A CDF of exactly 0 or 1 would give an infinite normal score.
_EXTREME_LEVELS = np.array([[1e-9, 1 - 1e-9]])  # These find a point mass at either end.
_MAX_ROWS = 50_000  # More rows than this would slow the search without changing its result much.


class ShapeCorrection(NamedTuple):
    """The correction u ↦ width · h(u). The default values leave a forecast unchanged.

    The names of the attributes are also those of the options of the model `Recalibrated`, and are
    keys in saved files.

    Attributes:
        width: the factor by which the centre of a forecast is widened.
        lower_tail: the power of h below the median. A value above 1 makes that tail heavier.
        upper_tail: the power of h above the median.
    """

    width: float = 1.0
    lower_tail: float = 1.0
    upper_tail: float = 1.0

    def apply(self, forecast: Stack, bounded: np.ndarray) -> Stack:
        """Return the corrected forecasts, given a mask of the bounded rows."""
        powers = TailPowers(self.lower_tail, self.upper_tail)
        return stretch(forecast, bounded, np.full(len(forecast), self.width), powers)


def stretch(forecast: Stack, bounded: np.ndarray, width: np.ndarray, powers: TailPowers) -> Stack:
    """Apply u ↦ width · h(u) to each forecast. `bounded` and `width` have the shape (rows,).

    A row without a forecast still has none, and an unbounded row with a spread of 0 is unchanged.
    """
    is_changed = forecast.present & ((width != 1) | (powers != TailPowers()))
    factor = width[:, None]
    # `mask_rows` leaves those rows out of the computation, and makes their results NaN.
    median, spread = _median_and_spread(forecast.mask_rows(bounded | ~is_changed))
    on_values = StretchedValues(forecast, median, spread, factor, powers)
    on_scores = StretchedScores(forecast, np.zeros_like(factor), factor, powers)
    # Each piece pairs row positions with their distributions, and later pieces take precedence.
    value_rows = np.flatnonzero(spread > 0)
    pieces = [(np.arange(len(forecast)), forecast), (value_rows, on_values.take(value_rows))]
    # A distribution has one pair of bounds for all its rows, so each pair needs its own piece.
    for rows in RowBounds.from_stacks(forecast).rows_by_bounds():
        score_rows = rows[(bounded & is_changed)[rows]]
        pieces.append((score_rows, on_scores.take(score_rows)))
    return Stack.from_pieces(len(forecast), pieces)


def _median_and_spread(forecast: Stack) -> tuple[np.ndarray, np.ndarray]:
    """Return the median and the spread of each forecast, both of the shape (rows, 1)."""
    lower, median, upper = np.hsplit(forecast.quantile(INTERVAL_LEVELS), 3)
    return median, (upper - lower) / (2 * INTERVAL_EDGE)


def effective_observations(count: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return how many independent observations are worth `count` ones that span `days` days.

    This is Kish's formula for clusters, count / (1 + ρ · (count / days − 1)), in which ρ is the
    correlation between the errors of one day.
    """
    return count / (1 + _CORRELATION_WITHIN_DAY * np.maximum(count / days - 1, 0))


def learn_shape(
    forecast: Stack,
    table: pd.DataFrame,
    y: np.ndarray,
    weights: np.ndarray,
    bounded: np.ndarray,
    given: Sequence[float | None] = (None, None, None),
) -> ShapeCorrection:
    """Choose the correction that minimizes a penalized quantile score on the standardized scale.

    The objective is

        n · mean over rows of Σₚ pinball(width · h(uₚ) − e, p) / √(p (1 − p))  +  Σ λ · (log θ)².

    Here p runs over `_SCORED_LEVELS`, uₚ is a row's standardized quantile, e is its standardized
    observation, and n is the effective number of independent observations. The divisor gives the
    gradient the same variance at each level, so that the extreme levels count. The penalty pulls
    each of the three parameters θ towards 1, and λ is larger for θ < 1. Unlike the log score, the
    pinball loss has a bounded gradient, so a gross error counts no more than any other observation
    beyond the 99.9 % quantile.

    Args:
        forecast: forecasts that were made without their observations, if possible. They must have
            their true tails at least out to the levels 0.001 and 0.999, and for bounded rows out to
            0.0001 and 0.9999.
        table: the rows that were forecast. Only their stations and times are read.
        y: the observations, which may be NaN. It has the shape (rows,), as do the next two.
        weights: the case weights.
        bounded: whether each row is bounded.
        given: the width and the two powers, with None for each that is to be learned.
    """
    from scipy.optimize import minimize  # This is slow to import.

    rows = np.flatnonzero(forecast.present & ~np.isnan(y) & (weights > 0))
    initial = np.array([1.0 if value is None else value for value in given])
    is_free = np.array([value is None for value in given])
    if not len(rows) or not is_free.any():
        return ShapeCorrection(*initial.tolist())
    n = _count_independent_observations(table.take(rows), weights[rows])
    if len(rows) > _MAX_ROWS:  # Sampling by rank makes the result independent of the rows' order.
        ranks = np.linspace(0, len(rows) - 1, _MAX_ROWS).astype(int)
        medians = forecast.take(rows).quantile(np.array([[0.5]]))[:, 0]
        rows = rows[np.lexsort([medians, y[rows]])[ranks]]
    observed, quantiles, floor, ceiling = _standardize(forecast.take(rows), y[rows], bounded[rows])
    is_usable = np.isfinite(observed[:, 0])
    row_weights = n * weights[rows] / weights[rows].sum()
    score_weights = row_weights[:, None] / np.sqrt(_SCORED_LEVELS * (1 - _SCORED_LEVELS))
    score_weights[~is_usable] = 0
    observed[~is_usable], quantiles[~is_usable] = 0, 0

    def to_correction(log_parameters: np.ndarray) -> ShapeCorrection:
        """Complete the logarithms of the parameters that are learned with the given ones."""
        parameters = initial.copy()
        parameters[is_free] = np.exp(log_parameters)
        return ShapeCorrection(*parameters.tolist())

    def objective(log_parameters: np.ndarray) -> float:
        """Return the penalized score."""
        width, lower_tail, upper_tail = to_correction(log_parameters)
        corrected = width * TailPowers(lower_tail, upper_tail).forward(quantiles)
        errors = np.clip(corrected, floor, ceiling) - observed
        score = np.vdot(score_weights, pinball_loss(errors, _SCORED_LEVELS))
        penalties = _PENALTIES[is_free] * np.where(log_parameters < 0, NARROWING_CAUTION, 1)
        return float(score + penalties @ log_parameters**2)

    limits = _LOG_LIMITS[is_free]
    simplex = 0.2 * np.eye(len(limits) + 1, len(limits), k=-1)
    result = minimize(
        objective,
        simplex[0],
        method="Nelder-Mead",  # The objective has no continuous gradient.
        bounds=list(zip(-limits, limits, strict=True)),
        options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf},
    )
    return to_correction(result.x)


def _count_independent_observations(table: pd.DataFrame, weights: np.ndarray) -> float:
    """Return the effective number of independent observations in the rows of a table.

    Rows that forecast the same station and time share one observation, which has their mean weight.
    """
    # The codes are integers that identify each row's observation and each row's day.
    count = pd.Series(weights).groupby(observation_codes(table)).mean().sum()
    days = len(np.unique(day_codes(table)))
    return float(effective_observations(np.asarray(count), np.asarray(days)))


def _standardize(
    forecast: Stack, y: np.ndarray, bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Express the observations and the forecasts on the standardized scale.

    A point mass at the lower end of a bounded forecast, such as that of no rain, covers all normal
    scores up to some *floor*. Quantiles and observations are both clipped to the floor, as in
    Powell's censored quantile regression, which keeps the score proper. The *ceiling* is the same
    for the upper end.

    Returns:
        The observations, of the shape (rows, 1), the quantiles at `_SCORED_LEVELS`, of the shape
        (rows, levels), and the floor and the ceiling, each of the shape (rows, 1). The observation
        is NaN in an unbounded row with a spread of 0.
    """
    y, is_bounded = y[:, None], bounded[:, None]
    unbounded_forecast = forecast.mask_rows(bounded)
    median, spread = _median_and_spread(unbounded_forecast)
    spread = np.where(spread > 0, spread, np.nan)
    quantiles = (unbounded_forecast.quantile(_SCORED_LEVELS[None]) - median) / spread

    bounded_forecast = forecast.mask_rows(~bounded)
    points = np.hstack([y, bounded_forecast.quantile(_EXTREME_LEVELS)])
    # These are the middle of the CDF's jump at y, its top at the lower end of the forecast, and its
    # bottom at the upper end.
    levels = bounded_forecast.cdf(points) - bounded_forecast.mass(points) * [0.5, 0, 1]
    scores = np.clip(ndtri(np.clip(levels, 0, 1)), -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
    score, floor, ceiling = np.hsplit(scores, 3)
    return (
        np.where(is_bounded, np.clip(score, floor, ceiling), (y - median) / spread),
        np.where(is_bounded, ndtri(_SCORED_LEVELS), quantiles),
        np.where(is_bounded, floor, -np.inf),
        np.where(is_bounded, ceiling, np.inf),
    )

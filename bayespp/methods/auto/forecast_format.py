"""Store and score the forecasts from which `Auto`, the automatic model selection, chooses a model.

Auto keeps the forecasts that each of its candidate models made of held-out rows. A forecast arrives
as a `Stack`, which holds one distribution per row and may refer to a large fitted model. It is
reduced to an array of the shape (rows, columns) with at most 120 columns, in which a row without a
forecast is NaN. The columns depend on the type of the response, which is the observed variable:

- For a continuous response or a count, they are the quantiles at the 100 probability levels 0.005,
  0.015, ..., 0.995 (`MIDPOINT_LEVELS`). There may be three more levels in each tail.
- For a binary, ordinal or categorical response, they are the probabilities of its categories, which
  are called *classes*.
- For a circular response, which is a compass direction in degrees, they are the probabilities of
  equal sectors of the compass, of which the first is centred on north.

A `ResponseCoding` holds the `type` of the response, which is one of the six above, and the names of
any `classes`. Each class is stored as a float. `values` lists these floats, and `positions`
converts them to indices of classes. The method `mass` of a forecast gives the probability of
exactly a value. CRPS stands for the continuous ranked probability score.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespp.forecast.circular import SectorDistribution
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.combine import has_meaningful_quantile_average
from bayespp.forecast.derived import RoundedDistribution
from bayespp.forecast.distribution import Distribution, count_below, take_per_row
from bayespp.forecast.quantiles import MIDPOINT_LEVELS, QuantileDistribution, pinball_loss
from bayespp.forecast.stack import Stack
from bayespp.forecast.typed import with_coding
from bayespp.table.responses import CONTINUOUS, FULL_CIRCLE, ResponseCoding

# This is the width of a sector. It divides 90, so that a quarter turn maps sectors onto sectors.
_SECTOR_DEGREES = 3
_COUNT_GRID_SIZE = 32  # The CDF of a count is evaluated at this many points in each row.

# These levels show the tails of a forecast, on which the CRPS hardly depends.
_TAIL_LEVELS = np.array([[0.0001, 0.0002, 0.001]])

_SCORE_NAMES = {
    "binary": "Brier score",
    "ordinal": "ranked probability score",
    "categorical": "Brier score",
    "circular": "circular CRPS",
}


class ForecastFormat(NamedTuple):
    """The conversion between the forecasts of one response and arrays of the shape (rows, columns).

    Attributes:
        coding: the type of the response, and its classes.
        lower: the lower bound of a continuous response, or −∞.
        upper: the upper bound of a continuous response, or ∞.
        has_tails: whether the quantiles of a continuous response include the `_TAIL_LEVELS`.
    """

    coding: ResponseCoding = CONTINUOUS
    lower: float = -math.inf
    upper: float = math.inf
    has_tails: bool = False

    @property
    def levels(self) -> np.ndarray:
        """The levels of the quantiles in ascending order, in the shape (1, columns)."""
        if not self.has_tails:
            return MIDPOINT_LEVELS
        return np.hstack([_TAIL_LEVELS, MIDPOINT_LEVELS, 1 - _TAIL_LEVELS[:, ::-1]])

    def without_tails(self, values: np.ndarray) -> np.ndarray:
        """Drop the columns of an array that belong to the `_TAIL_LEVELS`."""
        return values[:, _TAIL_LEVELS.size : -_TAIL_LEVELS.size] if self.has_tails else values

    @property
    def has_quantiles(self) -> bool:
        """Whether the columns are quantiles, as they are if forecasts can be averaged that way."""
        return has_meaningful_quantile_average(self.coding)

    @property
    def score_name(self) -> str:
        """The usual name of the continuous ranked probability score (CRPS) for this type."""
        return _SCORE_NAMES.get(self.coding.type, "CRPS")

    def to_array(self, forecast: Stack) -> np.ndarray:
        """Return the quantiles or probabilities of a forecast."""
        if self.coding.type == "count":
            return _interpolate_count_quantiles(forecast)
        if self.has_quantiles:
            return forecast.quantile(self.levels)
        if self.coding.has_classes:
            return forecast.mass(self.coding.values[None])
        return forecast.sector_probabilities(round(FULL_CIRCLE / _SECTOR_DEGREES))

    def from_samples(self, samples: np.ndarray) -> np.ndarray:
        """Return the empirical quantiles or probabilities of samples of the shape (rows, size).

        NaN is ignored, and a row that has nothing else gets no forecast.
        """
        is_present = ~np.isnan(samples)
        counts = is_present.sum(axis=1, keepdims=True)
        if self.has_quantiles:  # NaN sorts last.
            return take_per_row(np.sort(samples, axis=1), (self.levels * counts).astype(int))
        if self.coding.has_classes:
            n_columns = len(self.coding.classes)
            columns = self.coding.positions(samples[is_present])
        else:
            n_columns = round(FULL_CIRCLE / _SECTOR_DEGREES)
            columns = np.round(samples[is_present] / _SECTOR_DEGREES) % n_columns
        cells = np.nonzero(is_present)[0] * n_columns + columns.astype(int)
        frequencies = np.bincount(cells, minlength=len(samples) * n_columns).reshape(-1, n_columns)
        return frequencies / np.where(counts > 0, counts, np.nan)

    def to_forecast(self, values: np.ndarray, levels: np.ndarray | None = None) -> Stack:
        """Return the forecast that an array describes. Quantiles may be at other `levels`."""
        levels = self.levels[0] if levels is None else levels
        rows = np.flatnonzero(~np.isnan(values).any(axis=1))
        distribution = self._to_distribution(values[rows], levels)
        # `from_pieces` takes pairs of row positions and their distributions, and the other rows get
        # no forecast. `with_coding` records the type of the response, which decides the score.
        return with_coding(Stack.from_pieces(len(values), [(rows, distribution)]), self.coding)

    def _to_distribution(self, values: np.ndarray, levels: np.ndarray) -> Distribution:
        """Return the distributions of rows that all have a forecast."""
        if self.coding.has_classes:
            return ClassDistribution(self.coding, values)
        if self.coding.type == "circular":
            return SectorDistribution(values)
        if self.coding.type == "count":
            return RoundedDistribution(QuantileDistribution(levels, values, -0.5, math.inf))
        return QuantileDistribution(levels, values, self.lower, self.upper)

    def scores(self, values: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the score of each row, given the observations `y` of the shape (rows,).

        For quantiles, the CRPS is approximated by twice the mean pinball loss over their levels.
        """
        if self.has_quantiles:
            errors = self.without_tails(values) - y[:, None]
            return 2 * pinball_loss(errors, MIDPOINT_LEVELS).mean(axis=-1)
        return self.to_forecast(values).crps(y[:, None])[:, 0]


def _interpolate_count_quantiles(forecast: Stack) -> np.ndarray:
    """Approximate the quantiles of a count at `MIDPOINT_LEVELS`, in the shape (rows, levels).

    An exact quantile needs a search with about 20 evaluations of the CDF F, which is costly for a
    negative binomial distribution. Only the outermost two are therefore exact. Between them, F is
    evaluated on a grid of counts k, and log(1 + k) is interpolated linearly in Φ⁻¹(F(k)), where Φ
    is the standard normal CDF. The result is exact wherever the grid has consecutive counts.
    """
    rows = np.flatnonzero(forecast.present)  # These rows have a forecast.
    present = forecast.take(rows)
    lowest, highest = np.log1p(present.quantile(MIDPOINT_LEVELS[:, [0, -1]])).T
    log_grid = np.log(np.exp(np.linspace(lowest, highest, _COUNT_GRID_SIZE, axis=1)).round())
    probits = ndtri(present.cdf(np.expm1(log_grid).round()).clip(1e-12, 1 - 1e-12))
    targets = ndtri(MIDPOINT_LEVELS)
    # These are the positions of the grid points on either side of each quantile.
    above = np.minimum(count_below(probits, targets), _COUNT_GRID_SIZE - 1)
    below = np.maximum(above - 1, 0)
    start, end = take_per_row(probits, below), take_per_row(probits, above)
    fraction = np.clip((targets - start) / np.maximum(end - start, 1e-12), 0, 1)
    log_counts = (1 - fraction) * take_per_row(log_grid, below)
    log_counts += fraction * take_per_row(log_grid, above)
    quantiles = np.full((len(forecast), MIDPOINT_LEVELS.size), np.nan)
    quantiles[rows] = np.ceil(np.expm1(log_counts).round(9))  # Rounding keeps whole numbers whole.
    return quantiles

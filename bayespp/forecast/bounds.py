"""Find the bounds of a variable, such as 0 for precipitation, and clip forecasts to them.

Forecasts are passed as a `Stack`, which is a container with one probability distribution for each
row of a table, such as for one station at one time. Its rows can come from different `Distribution`
objects, called its `parts`, and `part_index` gives the part that each row belongs to. The bounds
can therefore differ between rows. A row may also have no forecast, and the mask `Stack.present`
marks the rows that have one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.families.integers import is_whole
from bayespp.forecast.derived import DerivedDistribution
from bayespp.forecast.stack import Stack, StackPiece

# Observations look like rain if at least this fraction of them is exactly 0.
_MIN_ZERO_FRACTION = 0.05
# This many negative observations for each zero are tolerated, as errors in the data.
_MAX_NEGATIVES_PER_ZERO = 0.05


def looks_like_rain(observed: np.ndarray) -> bool:
    """Return whether many observations are exactly 0 and hardly any are negative, ignoring NaN."""
    values = observed[~np.isnan(observed)]
    n_zeros = np.count_nonzero(values == 0)
    if n_zeros == 0 or n_zeros < _MIN_ZERO_FRACTION * len(values):
        return False
    return bool((values < 0).sum() <= _MAX_NEGATIVES_PER_ZERO * n_zeros)


class RowBounds(NamedTuple):
    """The bounds of the forecast variable in each row.

    Attributes:
        lower: the lower bounds, of the shape (rows,), with −∞ where there is none.
        upper: the upper bounds, of the shape (rows,), with ∞ where there is none.
    """

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def from_stacks(cls, *stacks: Stack) -> "RowBounds":
        """Return the intersection, in each row, of the supports of forecasts for the same rows."""
        supports = np.stack([_support_per_row(stack) for stack in stacks])  # (stacks, rows, 2)
        return cls(supports[..., 0].max(axis=0), supports[..., 1].min(axis=0))

    @property
    def is_bounded(self) -> np.ndarray:
        """Whether each row has at least one finite bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def rows_by_bounds(self) -> list[np.ndarray]:
        """Return an array of row positions for each distinct pair of bounds."""
        lower_index = np.unique(self.lower, return_inverse=True)[1]
        upper_index = np.unique(self.upper, return_inverse=True)[1]
        # Combine the two indices into one integer that differs for each distinct pair.
        pair_index = lower_index * (upper_index.max(initial=0) + 1) + upper_index
        return positions_by_code(pair_index)  # This groups the positions of equal integers.


def _support_per_row(stack: Stack) -> np.ndarray:
    """Return the bounds in the shape (rows, 2). A row without a forecast has (−∞, ∞)."""
    part_supports = np.tile([-np.inf, np.inf], (len(stack.parts), 1))
    for index in np.unique(stack.part_index):
        part = stack.parts[index]
        # For rows without a forecast, the part is a string that gives the reason.
        if not isinstance(part, str):
            part_supports[index] = part.support
    return part_supports[stack.part_index]


def clip_to_shared_bounds(stacks: Sequence[Stack], bounds: tuple[float, float]) -> list[Stack]:
    """Clip several forecasts of the same variable and rows to common bounds.

    Each row's common bounds are the intersection of `bounds` and the supports of all the
    forecasts. For example, if one forecast cannot be negative, then none of the results can.
    """
    lower, upper = bounds
    supports = RowBounds.from_stacks(*stacks)
    shared = RowBounds(np.maximum(supports.lower, lower), np.minimum(supports.upper, upper))
    return [_clip_stack(stack, shared) for stack in stacks]


def _clip_stack(stack: Stack, bounds: RowBounds) -> Stack:
    """Clip the rows whose support extends beyond `bounds`, and leave the other rows unchanged."""
    support = RowBounds.from_stacks(stack)
    has_forecast = stack.present
    is_too_wide = ((support.lower < bounds.lower) | (support.upper > bounds.upper)) & has_forecast
    # The result is built from pieces, which are pairs of row positions and their distribution. If a
    # row is in several pieces, the last one is used.
    pieces: list[StackPiece] = [(np.arange(len(stack)), stack)]
    for same_bounds in bounds.rows_by_bounds():
        rows = same_bounds[is_too_wide[same_bounds]]
        if len(rows):
            lower, upper = bounds.lower[rows[0]], bounds.upper[rows[0]]
            pieces.append((rows, ClippedDistribution(stack.take(rows), lower, upper)))
    return Stack.from_pieces(len(stack), pieces)


@dataclass(frozen=True)
class ClippedDistribution(DerivedDistribution):
    """The distribution of Y = min(max(X, lower), upper), for another distribution of X.

    The inherited attribute `inner` holds the distribution of X. The probability beyond a bound
    becomes a point mass on that bound. The methods take and return arrays of the shape (rows,
    points). The second axis holds the values x or the probabilities p at which a row is evaluated.

    Attributes:
        lower: the lower bound of all rows.
        upper: the upper bound of all rows.
    """

    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of Y."""
        return float(self.lower), float(self.upper)

    @property
    def is_integer(self) -> bool:
        """Whether X takes only integer values, and each bound is an integer or infinite."""
        return self.inner.is_integer and bool(is_whole(np.array(self.support)).all())

    @property
    def is_location_scale(self) -> bool:
        """Whether a + b · X has the location a + b · location and the scale b · scale (b > 0)."""
        return self.inner.is_location_scale

    def location_and_scale(self) -> np.ndarray:
        """Return the location and the scale before clipping, in the shape (rows, 2)."""
        return self.inner.location_and_scale()

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return np.select([x < self.lower, x >= self.upper], [0.0, 1.0], self.inner.cdf(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is P(X ≤ x) on the lower bound and P(X ≥ x) on the upper one."""
        inner_cdf = self.inner.cdf(x)
        inner_mass = self.inner.mass(x)
        conditions = [(x < self.lower) | (x > self.upper), x == self.lower, x == self.upper]
        return np.select(conditions, [0.0, inner_cdf, 1 - inner_cdf + inner_mass], inner_mass)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density of X strictly between the bounds, and log P(Y = x) elsewhere."""
        with np.errstate(divide="ignore"):
            log_mass = np.log(self.mass(x))
        is_inside = (x > self.lower) & (x < self.upper)
        return np.where(is_inside, self.inner.log_density(x), log_mass)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles of X at the probabilities p, clipped to the bounds."""
        return np.clip(self.inner.quantile(p), self.lower, self.upper)

    def knots(self) -> np.ndarray:
        """Return the values between which the CDF is smooth, for numerical integration."""
        return np.clip(self.inner.knots(), self.lower, self.upper)

"""The interface of an array of predictive distributions, with numerical defaults.

A `Distribution` holds one univariate distribution for each row, where a row is one forecast,
such as that for a station at a certain time. Its methods take the values x or the probabilities p
(quantile levels) at which to evaluate it. These evaluation points have the shape (rows, points), or
(1, points) to use the same ones for all rows, and the results have the shape (rows, points).

The *type* of the variable is "continuous", "count", "circular" (a compass direction in degrees),
"binary", "ordinal" or "categorical". The categories of the last three are called *classes*. A
`ResponseCoding` records the type, and the names (labels) of any classes.

Nothing here validates its input or handles rows without a forecast. That is left to the callers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from bayespp.errors import SpecError
from bayespp.families.integers import LEVEL_MARGIN, bisect_integers
from bayespp.forecast.summation import subdivide_at_integers, summation_rule
from bayespp.table.responses import CONTINUOUS, ResponseCoding

# The default knots (see `Distribution.knots`) are the quantiles for these probabilities, which
# cover ±7 standard deviations of a normal distribution. The shape is (1, 21).
KNOT_LEVELS = ndtr(np.linspace(-7, 7, 21))[None]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MAX_ROOT_STEPS = 60
_PROBIT_TOLERANCE = 1e-8  # A quantile is accepted when Φ⁻¹(F(x)) is this close to Φ⁻¹(p).


class Distribution(ABC):
    """An array of distributions of a variable Y, one for each row. F denotes a row's CDF.

    Besides the abstract methods, a subclass must override `knots` or `quantile`, because the
    default of each uses the other.

    Attributes:
        chunk_rows: how many rows to evaluate at a time. A subclass that needs much memory for
            each row lowers it.
    """

    chunk_rows = 2048

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of rows."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> "Distribution":
        """Return the distributions of the rows at the given integer positions."""

    @abstractmethod
    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""

    @abstractmethod
    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is 0 except at a point mass."""

    @abstractmethod
    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, or log P(Y = x) at a point mass."""

    @property
    def coding(self) -> ResponseCoding:
        """The type of Y, such as continuous or circular, and the labels of any classes."""
        return CONTINUOUS

    def degree_probabilities(self) -> np.ndarray:
        """Return the probabilities of the sectors around the whole degrees, if Y is a direction.

        The shape is (rows, 360). The first sector reaches from 359.5 degrees to 0.5 degrees.
        """
        return self.sector_probabilities(360)

    def sector_probabilities(self, count: int) -> np.ndarray:
        """Return the probabilities of `count` equal sectors of a direction, as (rows, count).

        The first sector is centred on north, and the others follow clockwise.
        """
        cumulative = self.cdf((np.arange(count)[None] + 0.5) * 360 / count)
        # The first sector spans north, so it begins at the last edge, one turn earlier.
        return np.maximum(np.diff(cumulative, prepend=cumulative[:, -1:] - 1), 0)

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of Y in all rows. They are −∞ and ∞ unless overridden."""
        return -math.inf, math.inf

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values in every row, as a count does.

        The default quantiles are then integers, and the default scores and means are sums. The
        methods must still accept any x, so `mass` is 0 and `cdf` is constant between integers.
        """
        return False

    @property
    def has_density(self) -> bool:
        """Whether `log_density` is meaningful. It is not for a finite sample, like an ensemble."""
        return True

    @property
    def is_location_scale(self) -> bool:
        """Whether a + b · Y, for b > 0, has the location a + b · location and the scale b · scale.

        That is false for the lognormal, for example, whose parameters describe log Y.
        """
        return False

    def location_and_scale(self) -> np.ndarray:
        """Return the location and the scale parameter of each row, in the shape (rows, 2).

        A subclass that has these parameters overrides this default, which raises an error.
        """
        raise SpecError(
            "This forecast has no location and scale parameters. They exist for a forecast from a "
            "family of distributions, but not for classes, directions, ensembles, quantiles or "
            "combinations, nor after an adjustment that leaves the family. Describe the forecast "
            "by `mean` and `quantile` instead, or by `probabilities` for classes."
        )

    @property
    def largest_log_scale(self) -> float:
        """The largest log scale parameter of any row, or −∞ if no such parameter is stored.

        It is a cheap way to detect implausibly wide forecasts before computing any quantiles.
        """
        return -math.inf

    def knots(self) -> np.ndarray:
        """Return points that cover each row's distribution, and between which its CDF is smooth.

        Numerical integration and root finding work on the intervals between these knots. The shape
        is (rows, knots), and the knots need not be sorted. If `is_integer` is true, the knots must
        be integers, and an override should pass them through `subdivide_at_integers`, which inserts
        further integers between them.
        """
        knots = self.quantile(KNOT_LEVELS)
        return subdivide_at_integers(knots) if self.is_integer else knots

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        return 1 - self.cdf(x)

    def pit(self, y: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the randomized probability integral transform, F(y) − `uniform` · P(Y = y)."""
        return np.clip(self.cdf(y) - uniform * self.mass(y), 0, 1)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the smallest x for which F(x) is at least p.

        This default brackets each quantile between two knots. It then solves Φ⁻¹(F(x)) = Φ⁻¹(p)
        by the Illinois variant of regula falsi, where Φ is the standard normal CDF. The left-hand
        side is nearly linear in x, so few iterations are needed. If `is_integer` is true, it uses
        bisection on the integers instead.
        """
        p = np.broadcast_to(p, (len(self), p.shape[1]))
        knots = np.sort(self.knots(), axis=1)
        cdf_at_knots = np.maximum.accumulate(self.cdf(knots), axis=1)
        # Subtracting 1e-14 keeps a rounding error in the CDF from selecting the next interval.
        right = np.minimum(count_below(cdf_at_knots, p - 1e-14), knots.shape[1] - 1)
        left = np.maximum(right - 1, 0)
        if self.is_integer:
            low, high = take_per_row(knots, left), take_per_row(knots, right)
            # `LEVEL_MARGIN` is just below 1, and likewise allows for a rounding error.
            return bisect_integers(lambda k: p * LEVEL_MARGIN - self.cdf(k), low, high)

        def probit_error(cdf: np.ndarray) -> np.ndarray:
            """Return Φ⁻¹(cdf) − Φ⁻¹(p), with the first term kept finite."""
            return ndtri(np.clip(cdf, 1e-300, 1 - 1e-16)) - ndtri(p)

        # The root lies between a and b, and b is always the latest estimate.
        a = take_per_row(knots, left)
        b = take_per_row(knots, right)
        error_a = probit_error(take_per_row(cdf_at_knots, left))
        # The CDF is taken just below b, without any point mass there.
        error_b = probit_error(take_per_row(cdf_at_knots - self.mass(knots), right))
        # Without a change of sign, p lies within a jump of the CDF at b, or beyond the outer knots.
        done = (error_b <= 0) | (error_a >= 0)
        for _ in range(_MAX_ROOT_STEPS):
            if done.all():
                break
            x = np.where(done, b, b - error_b * (b - a) / np.where(done, 1, error_b - error_a))
            error_x = probit_error(self.cdf(x))
            sign_changed = error_x * error_b < 0
            a = np.where(sign_changed, b, a)
            error_a = np.where(sign_changed, error_b, error_a / 2)
            done |= (np.abs(error_x) < _PROBIT_TOLERANCE) | (x == b)
            b, error_b = x, error_x
        return b

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Convert uniform random numbers between 0 and 1 to samples of Y."""
        return self.quantile(uniform)

    def _integrate(
        self, integrand: Callable[[np.ndarray], np.ndarray], points: np.ndarray
    ) -> np.ndarray:
        """Integrate from each row's smallest point to its largest, and return the shape (rows, 1).

        Gauss-Legendre quadrature is applied to each interval between neighbouring points. If
        `is_integer` is true, the integrand is a step function, and its steps are summed instead.
        """
        if self.is_integer:
            # `summation_rule` is like a quadrature rule for sums. The integrand is evaluated at a
            # few integers between each pair of points, and interpolated at the others.
            nodes, weights = summation_rule(points)
            return (integrand(nodes) * weights).sum(axis=1, keepdims=True)
        points = np.sort(points, axis=1)
        half_widths = np.diff(points, axis=1) / 2
        x = points[:, :-1, None] + half_widths[..., None] * (_NODES + 1)  # (rows, intervals, nodes)
        values = integrand(x.reshape(len(self), -1)).reshape(x.shape)
        return (values @ _WEIGHTS * half_widths).sum(axis=1, keepdims=True)

    def weighted_crps(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Compute the threshold-weighted CRPS, ∫ (F(x) − 1{x ≥ y})² dx from `lower` to `upper`.

        CRPS is the continuous ranked probability score. The observations y and the result have the
        shape (rows, 1).
        """
        points = np.clip(np.hstack([self.knots(), y]), lower, upper)
        return self._integrate(lambda x: (self.cdf(x) - (x >= y)) ** 2, points)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score (CRPS) for y of the shape (rows, 1)."""
        return self.weighted_crps(y, np.array(-np.inf), np.array(np.inf))

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        """Raise an error, because the fair CRPS is defined only for an ensemble of forecasts.

        The subclass for ensembles overrides this to compute the CRPS without the bias that is due
        to a finite number of members. The observations y are not used here. `SpecError` is the
        exception for an invalid option.
        """
        raise SpecError(
            "The fair CRPS is defined for ensembles only, and this forecast is not an ensemble. "
            "Remove `fair=True`."
        )

    def mean(self) -> np.ndarray:
        """Return E[Y] = m + ∫ (P(Y > x) − 1{x < m}) dx with the median m, as (rows, 1)."""
        median = self.quantile(np.array([[0.5]]))
        points = np.hstack([self.knots(), median])
        return median + self._integrate(lambda x: self.survival(x) - (x < median), points)


def enclosing_support(distributions: Sequence[Distribution]) -> tuple[float, float]:
    """Return the smallest interval that contains every support, or (−∞, ∞) if there are none."""
    if not distributions:
        return -math.inf, math.inf
    lowers, uppers = zip(*(distribution.support for distribution in distributions), strict=True)
    return min(lowers), max(uppers)


def take_per_row(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the matrix whose element (i, j) is `values[i, columns[i, j]]`."""
    return np.take_along_axis(values, columns, axis=1)


def count_below(sorted_values: np.ndarray, x: np.ndarray, inclusive: bool = False) -> np.ndarray:
    """Count the values below each x in its row, like a `np.searchsorted` in every row at once.

    Args:
        sorted_values: an array of the shape (rows, values) whose rows are in ascending order. Any
            NaN must come last, and counts as larger than every x.
        x: the points, of the shape (rows, points) or (1, points).
        inclusive: whether to count values that equal x too.

    Returns:
        The counts, of the shape (rows, points).
    """
    size = sorted_values.shape[1]
    counts = np.zeros((len(sorted_values), x.shape[1]), dtype=np.intp)
    # This binary search decides one bit of each count at a time, starting with the highest.
    for step in 2 ** np.arange(size.bit_length())[::-1]:
        candidate = counts + step
        value = take_per_row(sorted_values, np.minimum(candidate, size) - 1)
        is_below = value <= x if inclusive else value < x
        counts += step * ((candidate <= size) & is_below)
    return counts

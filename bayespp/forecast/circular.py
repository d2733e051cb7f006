"""Forecasts of a compass direction, in degrees clockwise from north.

A `Distribution` holds one distribution per row. Its methods take points x or quantile levels p of
the shape (rows, points) or (1, points), and return the shape (rows, points). Any distribution on
the interval from 0 to 360 can describe a direction. `CircularDistribution` joins the two ends of
that interval, so that no mean, quantile or score depends on where north is (unless the median is
not unique). It works with the probabilities of 360 sectors, which are one degree wide and centred
on the whole degrees.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespp.forecast.distribution import Distribution, count_below, take_per_row
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding

CIRCULAR = ResponseCoding("circular")

_HALF_CIRCLE = FULL_CIRCLE / 2
# The angle between x and y, in degrees, is 90 − Σ wₖ cos k(x − y), summed over the odd orders k.
_ODD_ORDERS = np.arange(1, 180, 2)
_ANGLE_WEIGHTS = np.degrees(4 / np.pi) / _ODD_ORDERS**2


def angular_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle in [−180, 180) by which the first direction lies clockwise of the second."""
    return (first - second + _HALF_CIRCLE) % FULL_CIRCLE - _HALF_CIRCLE


def angular_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between two directions, which is from 0 to 180 degrees."""
    return np.abs(angular_difference(first, second))


def _wrap(degrees: np.ndarray) -> np.ndarray:
    """Return directions in [0, 360). A single `%` would round a tiny negative number to 360."""
    return degrees % FULL_CIRCLE % FULL_CIRCLE


@dataclass(frozen=True)
class SectorDistribution(Distribution):
    """A distribution of directions that is uniform within each of several equal sectors.

    Attributes:
        probabilities: the probability of each sector, of the shape (rows, sectors). The first
            sector is centred on north, and the others follow clockwise.
    """

    probabilities: np.ndarray

    def __len__(self) -> int:
        return len(self.probabilities)

    def take(self, rows: np.ndarray) -> "SectorDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, probabilities=self.probabilities.take(rows, axis=0))

    @property
    def support(self) -> tuple[float, float]:
        """The range of a direction in degrees."""
        return 0.0, FULL_CIRCLE

    @property
    def _width(self) -> float:
        """The width of a sector in degrees."""
        return FULL_CIRCLE / self.probabilities.shape[1]

    @cached_property
    def _below(self) -> np.ndarray:
        """The total probability of the sectors that precede each one."""
        return self.probabilities.cumsum(axis=1) - self.probabilities

    def _locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split directions into whole turns, the index of a sector, and a fraction of its width."""
        sectors, fraction = np.divmod(x / self._width + 0.5, 1)
        turns, index = np.divmod(sectors.astype(int), self.probabilities.shape[1])
        return turns, np.broadcast_to(index, (len(self), x.shape[1])), fraction

    def winding_cdf(self, x: np.ndarray) -> np.ndarray:
        """Return an integral of the density up to any x, which grows by 1 with each full turn."""
        turns, index, fraction = self._locate(x)
        within = fraction * take_per_row(self.probabilities, index)
        return turns + take_per_row(self._below, index) + within

    def quantile_from(self, start: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the direction at which the arc clockwise from `start` has the probability p."""
        level = (self.winding_cdf(start) + p) % 1
        index = count_below(self._below, level, inclusive=True) - 1
        probability = np.maximum(take_per_row(self.probabilities, index), 1e-300)
        fraction = np.minimum((level - take_per_row(self._below, index)) / probability, 1)
        return _wrap((index + fraction - 0.5) * self._width)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of the arc from north clockwise to x."""
        arc = self.winding_cdf(np.clip(x, 0, FULL_CIRCLE)) - self.probabilities[:, :1] / 2
        return np.clip(arc, 0, 1)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the inverse of `cdf`."""
        return self.quantile_from(np.zeros((1, 1)), p)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is 0."""
        return np.zeros((len(self), x.shape[1]))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density per degree."""
        with np.errstate(divide="ignore"):
            return np.log(take_per_row(self.probabilities, self._locate(x)[1]) / self._width)


@dataclass(frozen=True)
class CircularDistribution(Distribution):
    """The distribution of a direction, with the statistics and scores that suit a circle.

    Attributes:
        inner: a distribution on the interval from 0 to 360.
    """

    inner: Distribution

    @property
    def chunk_rows(self) -> int:  # type: ignore[override]
        """The number of rows to evaluate at a time, each of which needs 360 probabilities."""
        return min(self.inner.chunk_rows, 1024)

    @property
    def coding(self) -> ResponseCoding:
        """The type of the response, which is circular."""
        return CIRCULAR

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: np.ndarray) -> "CircularDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return CircularDistribution(self.inner.take(rows))

    @property
    def support(self) -> tuple[float, float]:
        """The range of a direction in degrees."""
        return 0.0, FULL_CIRCLE

    @property
    def has_density(self) -> bool:
        """Whether `inner` has a density, which an ensemble does not."""
        return self.inner.has_density

    @cached_property
    def _sectors(self) -> SectorDistribution:
        """The distribution at a resolution of one degree."""
        return SectorDistribution(self.inner.degree_probabilities())

    def degree_probabilities(self) -> np.ndarray:
        """Return the probability of each one-degree sector, in the shape (rows, 360)."""
        return self._sectors.probabilities

    @cached_property
    def _moments(self) -> np.ndarray:
        """The trigonometric moments E exp(−ikY), for the orders k from 0 to 180 along axis 1."""
        return np.fft.rfft(self._sectors.probabilities, axis=1)

    @cached_property
    def _opposite_of_median(self) -> np.ndarray:
        """The direction opposite the circular median, of the shape (rows, 1).

        The median m minimizes the expected angle between m and Y, so its opposite maximizes it. The
        maximum among the whole degrees is refined by a parabola through its two neighbours.
        """
        series = np.zeros_like(self._moments)
        series[:, _ODD_ORDERS] = -self._moments[:, _ODD_ORDERS] * _ANGLE_WEIGHTS
        distances = np.fft.irfft(series, axis=1)  # This omits a constant term and a factor.
        best = distances.argmax(axis=1, keepdims=True)
        before, at, after = (take_per_row(distances, (best + step) % 360) for step in (-1, 0, 1))
        return best + (after - before) / (2 * np.maximum(2 * at - before - after, 1e-15))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the probability of the arc from north clockwise to x."""
        return self._sectors.cdf(x)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is 0."""
        return self._sectors.mass(x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density per degree."""
        return self.inner.log_density(_wrap(x))

    def knots(self) -> np.ndarray:
        """Return directions five degrees apart, for numerical integration."""
        return np.tile(np.linspace(0, FULL_CIRCLE, 73), (len(self), 1))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return quantiles that are counted clockwise from the direction opposite the median.

        The arc clockwise from the 0.1 quantile to the 0.9 quantile thus has the probability 0.8.
        """
        return self._sectors.quantile_from(self._opposite_of_median, p)

    def pit(self, y: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the inverse of `quantile` at the observations y.

        The random numbers `uniform` are not needed, because the CDF has no jumps.
        """
        return (
            self._sectors.winding_cdf(y) - self._sectors.winding_cdf(self._opposite_of_median)
        ) % 1

    def mean(self) -> np.ndarray:
        """Return the direction of the mean of the unit vectors."""
        return _wrap(-np.degrees(np.angle(self._moments[:, 1:2])))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute E d(Y, y) − ½ E d(Y, Y′) in degrees, where d is the angle (Grimit et al. 2006).

        Y and Y′ are independent draws. The Fourier series of d turns both expectations into sums
        over the trigonometric moments.
        """
        moments = self._moments[:, _ODD_ORDERS]
        agreement = (moments * np.exp(1j * _ODD_ORDERS * np.radians(y))).real
        terms = (agreement - np.abs(moments) ** 2 / 2) @ _ANGLE_WEIGHTS
        return FULL_CIRCLE / 8 - terms[:, None]

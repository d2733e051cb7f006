"""Forecasts of classes, counts and directions from the leaves of a quantile regression forest.

The *response* `y` is the observed variable of the training rows. A forest gives each training row a
weight in every forecast, which is large if they often share a leaf. Here the possible values of the
response are divided into *bins*, and a forecast is the weighted histogram of the training rows.
Each type of response has a subclass of `ResponseHistogram`, which defines the bins and also the
quantity whose variance the splits of the trees minimize.

An empty bin would make the log score infinite. Every histogram therefore includes one imaginary row
that is spread over all bins, as under a Dirichlet prior of total weight 1.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from bayespp.forecast.circular import CircularDistribution, SectorDistribution
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.tabulated import TabulatedDistribution
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding
from bayespp.trees.structure import Trees

# The bins of a count end at this many quantiles of the training rows, which resolve the bulk, and
# at this many geometrically spaced numbers, which resolve the small counts and the upper tail.
_COUNT_QUANTILES = 64
_GEOMETRIC_EDGES = 128
# The last bin of a count ends at this multiple of one more than the largest training value.
_COUNT_RANGE_FACTOR = 10
# The bins of a direction are this many equal sectors of the compass. It is a multiple of 4, so that
# rotating the directions by 90° maps sectors onto sectors.
_SECTORS = 180
_HARMONICS = np.array([1, 2, 3])  # These are the orders k in `DirectionHistogram.split_targets`.
# The standard deviation of the smoothing kernel is this fraction of that of the histogram, which
# adds 4 % to the variance. It is at least one sector, so that the Fourier series of the kernel
# converges, and at most 15°, so that two prevailing winds stay distinct.
_RELATIVE_BANDWIDTH = 0.2
_BANDWIDTH_LIMITS = (2 * math.pi / _SECTORS, math.radians(15))


@dataclass(frozen=True)
class ResponseHistogram(ABC):
    """The bins of a response, and the training rows that fall in each.

    Attributes:
        y: the response of the training rows, of shape (rows,).
    """

    y: np.ndarray

    @abstractmethod
    def split_targets(self) -> np.ndarray:
        """Return the columns whose total variance the splits minimize, as (rows, targets)."""

    @property
    @abstractmethod
    def _membership(self) -> csr_array:
        """The fraction of each training row that lies in each bin, of shape (rows, bins)."""

    @property
    def _prior(self) -> np.ndarray:
        """The fraction of the imaginary row that lies in each bin. By default they are equal."""
        n_bins = self._membership.shape[1]
        return np.full(n_bins, 1 / n_bins)

    @abstractmethod
    def _to_distribution(self, probabilities: np.ndarray) -> Distribution:
        """Convert the probabilities of the bins, of shape (forecasts, bins), to distributions."""

    def distribution(self, trees: Trees, leaves: np.ndarray) -> Distribution:
        """Return the forecasts of rows that reach the given leaves, of shape (forecasts, trees).

        A bin with the weighted frequency f and the prior probability q gets the probability
        (n f + q) / (n + 1). Here n is the total size of the leaves, but at most the number of
        training rows. A tree is omitted from a forecast if its entry in `leaves` is −1.
        """
        frequencies = trees.weighted_means(leaves, self._membership)
        n_rows = trees.max_neighbours(leaves)[:, None]
        return self._to_distribution((n_rows * frequencies + self._prior) / (n_rows + 1))


@dataclass(frozen=True)
class ClassHistogram(ResponseHistogram):
    """The histogram of a binary, ordinal or categorical response, with one bin per class.

    Attributes:
        coding: the type of the response and its classes. Its method `positions` converts `y` to
            the numbers 0, 1, 2 and so on.
    """

    coding: ResponseCoding

    @cached_property
    def _membership(self) -> csr_array:
        """The indicators of the classes, of shape (rows, classes)."""
        return _indicators(self.coding.positions(self.y).astype(int), len(self.coding.classes))

    def split_targets(self) -> np.ndarray:
        """Return the indicators 1{y ≤ k} of ordered classes, or 1{y = k} of unordered ones.

        Their total variance in a node is the ranked probability score of its class frequencies, or
        respectively their Brier score, which is also known as the Gini impurity.
        """
        indicators = self._membership.toarray()
        if self.coding.type == "categorical":
            return indicators
        return indicators.cumsum(axis=1)[:, :-1]

    def _to_distribution(self, probabilities: np.ndarray) -> Distribution:
        """Return the distributions with these class probabilities."""
        return ClassDistribution(self.coding, probabilities)


class _BinnedCountDistribution(TabulatedDistribution):
    """A distribution of counts that gives the same probability to all counts within a bin."""

    @property
    def support(self) -> tuple[float, float]:
        """The bounds of a count."""
        return 0.0, math.inf

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return log P(Y = x)."""
        with np.errstate(divide="ignore"):
            return np.log(self.mass(x))


@dataclass(frozen=True)
class CountHistogram(ResponseHistogram):
    """The histogram of a count. Small and frequent counts each have a bin of their own.

    Attributes:
        bounds: the lowest and the highest possible count. Either may be infinite.
    """

    bounds: tuple[float, float]

    @cached_property
    def _edges(self) -> np.ndarray:
        """The increasing integers that delimit the bins. A bin includes only its upper edge."""
        lowest = math.ceil(max(self.bounds[0], 0))
        highest = math.floor(min(self.bounds[1], _COUNT_RANGE_FACTOR * (self.y.max() + 1)))
        quantiles = np.quantile(self.y, np.linspace(0, 1, _COUNT_QUANTILES), method="lower")
        geometric = np.geomspace(1, highest + 1, _GEOMETRIC_EDGES).round() - 1
        edges = np.concatenate([[lowest - 1, highest], geometric, quantiles - 1, quantiles])
        return np.unique(np.clip(edges, lowest - 1, highest))

    @cached_property
    def _membership(self) -> csr_array:
        """The indicators of the bins, of shape (rows, bins)."""
        return _indicators(np.searchsorted(self._edges, self.y) - 1, len(self._edges) - 1)

    @property
    def _prior(self) -> np.ndarray:
        """The bin probabilities of a heavy-tailed distribution with about the training mean.

        It has P(Y ≥ k) = (1 + k / m)⁻², where m is one more than that mean. Equal probabilities
        would put too much weight on the wide bins above the largest observation.
        """
        probabilities = -np.diff((1 + (self._edges + 1) / (self.y.mean() + 1)) ** -2)
        return probabilities / probabilities.sum()

    def split_targets(self) -> np.ndarray:
        """Return √(y + 3/8), whose variance hardly depends on a Poisson mean (Anscombe 1948).

        Otherwise the noise in a few large counts would decide most splits.
        """
        return np.sqrt(self.y + 3 / 8)[:, None]

    def _to_distribution(self, probabilities: np.ndarray) -> Distribution:
        """Return the distributions whose CDFs are linear between the edges of the bins."""
        cumulative = np.pad(probabilities.cumsum(axis=1), ((0, 0), (1, 0)))
        edges = np.broadcast_to(self._edges, cumulative.shape)
        return _BinnedCountDistribution(edges, cumulative / cumulative[:, -1:], is_discrete=True)


class DirectionHistogram(ResponseHistogram):
    """The smoothed histogram of a direction in degrees, whose first bin is centred on north."""

    @cached_property
    def _membership(self) -> csr_array:
        """The share of each direction in the two nearest sectors, which preserves the mean."""
        sectors, fractions = np.divmod(self.y * (_SECTORS / FULL_CIRCLE), 1)
        before, after = (
            _indicators((sectors.astype(int) + i) % _SECTORS, _SECTORS) for i in (0, 1)
        )
        return csr_array(before * (1 - fractions[:, None]) + after * fractions[:, None])

    def split_targets(self) -> np.ndarray:
        """Return cos(kθ) / k and sin(kθ) / k of each direction θ, for the first few orders k.

        The orders 1 and 3 give the leading terms of the circular continuous ranked probability
        score. The order 2 detects a change in the axis of two opposite winds, which they miss.
        """
        angles = np.radians(self.y)[:, None] * _HARMONICS
        return np.hstack([np.cos(angles) / _HARMONICS, np.sin(angles) / _HARMONICS])

    def _to_distribution(self, probabilities: np.ndarray) -> Distribution:
        """Smooth each histogram with a wrapped normal kernel.

        The k-th Fourier coefficient of a wrapped normal distribution with the standard deviation σ
        has the magnitude exp(−k²σ² / 2). Solving that for σ measures the width of the histogram.
        The smaller result for k = 1 and k = 2 is used, because the first coefficient vanishes for
        two opposite peaks, however narrow they are.
        """
        coefficients = np.fft.rfft(probabilities, axis=1)
        orders = np.arange(coefficients.shape[1])
        magnitudes = np.clip(np.abs(coefficients[:, 1:3]), 1e-300, 1)
        widths = (np.sqrt(-2 * np.log(magnitudes)) / orders[1:3]).min(axis=1, keepdims=True)
        bandwidths = np.clip(_RELATIVE_BANDWIDTH * widths, *_BANDWIDTH_LIMITS)
        smoothed = np.fft.irfft(coefficients * np.exp(-np.square(orders * bandwidths) / 2), axis=1)
        # Smoothing cannot lower the smallest probability, but truncating the Fourier series can.
        smoothed = np.maximum(smoothed, probabilities.min(axis=1, keepdims=True))
        sectors = SectorDistribution(smoothed / smoothed.sum(axis=1, keepdims=True))
        return CircularDistribution(sectors)


def make_histogram(
    y: np.ndarray, coding: ResponseCoding, bounds: tuple[float, float]
) -> ResponseHistogram | None:
    """Return the histogram for the type of the response, or None if it is continuous."""
    if coding.has_classes:
        return ClassHistogram(y, coding)
    if coding.type == "count":
        return CountHistogram(y, bounds)
    return DirectionHistogram(y) if coding.type == "circular" else None


def _indicators(bins: np.ndarray, n_bins: int) -> csr_array:
    """Return the sparse (rows, bins) matrix that has a 1 in the given bin of each row."""
    return csr_array((np.ones(len(bins)), (np.arange(len(bins)), bins)), (len(bins), n_bins))

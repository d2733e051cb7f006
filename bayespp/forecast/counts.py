"""Fast forecasts of counts, which sum a table of probabilities in place of special functions.

A `Distribution` holds one distribution per row. Its methods take points x or quantile levels p of
the shape (rows, points) or (1, points), and return the shape (rows, points). A
`DerivedDistribution` is computed from another one, `inner`, which has the same rows. A
`ResponseCoding` holds the type of the variable that is forecast, and the labels of any classes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.derived import DerivedDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.table.responses import ResponseCoding

# The table has the first of these numbers of counts that leaves out a negligible probability.
_TABLE_SIZES = (16, 32, 64, 128, 256, 512, 1024, 2048)
_NEGLIGIBLE_TAIL = 1e-11


@dataclass(frozen=True)
class CountDistribution(DerivedDistribution):
    """The distribution `inner` on 0, 1, 2 and so on, with faster quantiles and scores.

    Quantiles and scores evaluate the CDF many times, and that of a negative binomial distribution
    costs far more than its probabilities do.
    """

    @property
    def coding(self) -> ResponseCoding:
        """The type of the response, which is a count."""
        return ResponseCoding("count")

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible count."""
        return self.inner.support

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values, which it does."""
        return True

    @cached_property
    def _tabulated(self) -> Distribution:
        """The distribution as a table of probabilities, or `inner` if its counts are too large."""
        masses = np.empty((len(self), 0))
        for size in _TABLE_SIZES:
            counts = np.arange(masses.shape[1], size, dtype=float)
            masses = np.hstack([masses, self.inner.mass(counts[None])])
            # The sum is a cheap first test, but its rounding errors can exceed the tolerance.
            if (masses.sum(axis=1) > 1 - 1e-6).all():
                tail = self.inner.survival(counts[None, -1:])
                if (tail < _NEGLIGIBLE_TAIL).all():
                    return ClassDistribution(ResponseCoding("ordinal", tuple(range(size))), masses)
        return self.inner

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x). A single point does not repay the cost of the table."""
        return (self._tabulated if x.shape[1] > 1 else self.inner).cdf(x)

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        return self.inner.survival(x)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        return self.inner.mass(x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return log P(Y = x)."""
        return self.inner.log_density(x)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the smallest count whose cumulative probability is at least p."""
        return self._tabulated.quantile(p)

    def mean(self) -> np.ndarray:
        """Return the expected count."""
        return self.inner.mean()

    def location_and_scale(self) -> np.ndarray:
        """Return the location and the scale parameter of each row, in the shape (rows, 2)."""
        return self.inner.location_and_scale()

    def weighted_crps(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Compute ∫ (F(x) − 1{x ≥ y})² dx from `lower` to `upper`, for whole numbers y."""
        # The integrand is 1 from the end of the table to an observation that lies beyond it.
        start = np.maximum(self._tabulated.support[1], lower)
        beyond = np.maximum(np.minimum(y, upper) - start, 0)
        return self._tabulated.weighted_crps(y, lower, upper) + beyond

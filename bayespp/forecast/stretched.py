"""Distributions whose width and tails differ from those of another distribution.

Each class is a `Distribution`, which holds one distribution for each row of the table that was
forecast. The values x, the quantile levels p and the results have the shape (rows, n), for any
number n of values per row. X follows the *inner* distribution, and Y is the increasing function of
X whose distribution the class represents. Of the methods, `mass` gives P(Y = x), `draw` converts
uniform random numbers to samples, and `knots` gives values between which the CDF is smooth.
`has_density` is false if the distribution is a sample, such as an ensemble. CRPS is the continuous
ranked probability score.

`StretchedValues` transforms the values of X, and `StretchedScores` transforms their *normal
scores*, which are the standard normal quantiles at the same levels. Its base class `ProbitAdjusted`
only shifts and scales those. Both classes use the sinh-arcsinh function of Jones and Pewsey (2009),
in the form

    h(u) = (c / k) · sinh(k · arcsinh(u / c)).

The *tail power* k has one value for u < 0 and another for u > 0. Near 0, h(u) is close to u for
any k, and the two halves join with two continuous derivatives. Beyond the constant c, h(u) grows as
|u|ᵏ. So k = 1 changes nothing, k > 1 makes a tail heavier, and k < 1 makes it lighter.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from bayespp.forecast.derived import InvertibleTransform, ProbitAdjusted
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.quantiles import QuantileDistribution

# This is c, in standard deviations. With it, h can turn a normal distribution into a close match of
# Student's t with 2.5 or more degrees of freedom, out to the 0.1 % and 99.9 % quantiles.
_TAIL_START = 3.0
# The mean and the CRPS are computed from the quantiles at these levels, which are 0.04 standard
# deviations of a normal distribution apart. The error is then about 1e-4 standard deviations.
_INTEGRATION_LEVELS = ndtr(np.linspace(-6, 6, 301))


class TailPowers(NamedTuple):
    """The function h, given by its tail powers k for negative and for positive arguments."""

    lower: float = 1.0
    upper: float = 1.0

    def _power(self, u: np.ndarray) -> np.ndarray:
        """Return the power that applies to each argument or value of h, which have equal signs."""
        return np.where(u < 0, self.lower, self.upper)

    def forward(self, u: np.ndarray) -> np.ndarray:
        """Return h(u)."""
        k = self._power(u)
        with np.errstate(over="ignore"):
            return _TAIL_START / k * np.sinh(k * np.arcsinh(u / _TAIL_START))

    def inverse(self, v: np.ndarray) -> np.ndarray:
        """Return the u for which h(u) = v."""
        k = self._power(v)
        with np.errstate(over="ignore"):
            return _TAIL_START * np.sinh(np.arcsinh(k * v / _TAIL_START) / k)

    def log_derivative(self, u: np.ndarray) -> np.ndarray:
        """Return log h′(u) = log cosh(k · a) − log cosh(a), where a = arcsinh(u / c)."""
        # The limit keeps the result finite for an infinite u.
        a = np.minimum(np.abs(np.arcsinh(u / _TAIL_START)), 700)
        ka = self._power(u) * a
        return np.logaddexp(ka, -ka) - np.logaddexp(a, -a)


class _IntegratedFromQuantiles(Distribution):
    """A distribution whose mean and CRPS are computed by interpolating its quantile function.

    The inherited methods integrate the CDF between all knots, which takes over ten times as long if
    the inner distribution is itself given by many quantiles. They are still used for a sample, such
    as an ensemble, whose quantile function has jumps.
    """

    def _interpolate(self) -> QuantileDistribution:
        """Return the distribution that has the same quantiles at `_INTEGRATION_LEVELS`."""
        quantiles = self.quantile(_INTEGRATION_LEVELS[None])
        # This sorts the quantiles, clips them to the bounds `support`, and interpolates them.
        return QuantileDistribution.from_unsorted(_INTEGRATION_LEVELS, quantiles, self.support)

    def mean(self) -> np.ndarray:
        """Return E[Y], of the shape (rows, 1)."""
        return self._interpolate().mean() if self.has_density else super().mean()

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score (CRPS) for y of the shape (rows, 1)."""
        return self._interpolate().crps(y) if self.has_density else super().crps(y)


@dataclass(frozen=True)
class StretchedValues(_IntegratedFromQuantiles, InvertibleTransform):
    """The distribution of Y = median + factor · spread · h((X − median) / spread).

    It suits a variable without bounds. Each array has the shape (rows, 1).

    Attributes:
        median: the median of X, which is also that of Y.
        spread: a positive measure of the width of X, comparable to its standard deviation.
        factor: the positive factor by which the distribution is widened.
        powers: the function h.
    """

    median: np.ndarray
    spread: np.ndarray
    factor: np.ndarray
    powers: TailPowers

    def take(self, rows: np.ndarray) -> Self:
        """Return the distributions of the rows at the given integer positions."""
        return replace(
            self,
            inner=self.inner.take(rows),
            median=self.median[rows],
            spread=self.spread[rows],
            factor=self.factor[rows],
        )

    def _from_inner(self, x: np.ndarray) -> np.ndarray:
        """Convert values of X to Y."""
        stretched = self.powers.forward((x - self.median) / self.spread)
        return self.median + self.factor * self.spread * stretched

    def _to_inner(self, x: np.ndarray) -> np.ndarray:
        """Convert values of Y to X."""
        standardized = self.powers.inverse((x - self.median) / (self.factor * self.spread))
        return self.median + self.spread * standardized

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the inner log density minus log(dY/dX), or log P(Y = x) at a point mass."""
        inner_x = self._to_inner(x)
        log_slope = self.powers.log_derivative((inner_x - self.median) / self.spread)
        has_no_mass = self.inner.mass(inner_x) == 0
        return self.inner.log_density(inner_x) - (log_slope + np.log(self.factor)) * has_no_mass

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the transformed quantiles of X."""
        return self._from_inner(self.inner.quantile(p))

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Return transformed samples of X."""
        return self._from_inner(self.inner.draw(uniform))

    def knots(self) -> np.ndarray:
        """Return the transformed knots of X, and the median, where the tail power changes."""
        return np.hstack([self._from_inner(self.inner.knots()), self.median])


@dataclass(frozen=True)
class StretchedScores(_IntegratedFromQuantiles, ProbitAdjusted):
    """The distribution whose quantile at p is that of X at Φ(shift + factor · h(Φ⁻¹(p))).

    Φ is the standard normal CDF, and Φ⁻¹(p) is called the normal score of the level p. Bounds and
    point masses keep their positions, so this suits variables such as precipitation. Because Φ
    rounds to 1 a little above 8, Y ends where X has the normal score ±8.

    Attributes:
        shift: the shift of the normal scores, of the shape (rows, 1).
        factor: the positive factor by which they are widened, of the shape (rows, 1).
        powers: the function h.
    """

    powers: TailPowers

    def take(self, rows: np.ndarray) -> Self:
        """Return the distributions of the rows at the given integer positions."""
        return type(self)(self.inner.take(rows), self.shift[rows], self.factor[rows], self.powers)

    def _to_inner_score(self, score: np.ndarray) -> np.ndarray:
        """Convert the normal scores that values have under Y to those that they have under X."""
        return super()._to_inner_score(self.powers.forward(score))

    def _from_inner_score(self, z: np.ndarray) -> np.ndarray:
        """Compute the inverse of `_to_inner_score`."""
        return self.powers.inverse(super()._from_inner_score(z))

    def _log_score_slope(self, score: np.ndarray) -> np.ndarray:
        """Return the log of the derivative of `_to_inner_score`."""
        return super()._log_score_slope(score) + self.powers.log_derivative(score)

"""Distributions that are increasing transformations of another distribution.

Statistical models use these to undo a transform of the response (the variable that is forecast),
and to shift a forecast and change its spread. Each class is a `Distribution`, which holds one
distribution for each row of the table that was forecast. The values x, the quantile levels
(probabilities) p and the results have the shape (rows, n), for any number n of values per row. Of
the methods, `mass` gives P(Y = x), `draw` converts uniform random numbers to samples, and `knots`
gives values between which the CDF is smooth, for numerical integration. The property `support`
gives the lower and upper bound that all rows share.

In the formulas, X follows the *inner* distribution, which has the CDF F, and Y is the function of X
whose distribution the class represents.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from bayespp.families.transform import PowerTransform
from bayespp.forecast.distribution import KNOT_LEVELS, Distribution

_HUGE = 1e100  # This replaces infinity, and can still be squared without overflow.


@dataclass(frozen=True)
class DerivedDistribution(Distribution):
    """A distribution that is computed from another one with the same rows.

    Attributes:
        inner: the distribution of X.
    """

    inner: Distribution

    def __len__(self) -> int:
        return len(self.inner)

    def take(self, rows: np.ndarray) -> "DerivedDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, inner=self.inner.take(rows))

    @property
    def chunk_rows(self) -> int:  # type: ignore[override]
        """The number of rows to evaluate at a time, which the inner distribution determines."""
        return self.inner.chunk_rows

    @property
    def has_density(self) -> bool:
        """Whether X has a density. The empirical distribution of an ensemble has none."""
        return self.inner.has_density

    @property
    def largest_log_scale(self) -> float:
        """The log of the largest scale parameter of X in any row, or −∞ if X has no such parameter.

        It is a fast way to detect implausibly wide forecasts.
        """
        return self.inner.largest_log_scale


@dataclass(frozen=True)
class InvertibleTransform(DerivedDistribution):
    """The distribution of a strictly increasing function of X that can take any real value."""

    @abstractmethod
    def _to_inner(self, x: np.ndarray) -> np.ndarray:
        """Convert values of Y to X."""

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return self.inner.cdf(self._to_inner(x))

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        return self.inner.survival(self._to_inner(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        return self.inner.mass(self._to_inner(x))


@dataclass(frozen=True)
class BackTransformed(DerivedDistribution):
    """The distribution of a response Y, given that of its power or logarithm X.

    Under a power such as the square root, the probability of X ≤ 0 becomes a point mass at
    `transform.lower_limit`, the *lower limit* of Y.

    Attributes:
        transform: the transform that maps Y to X. Its `lower_limit` is the lower end of its domain,
            such as 0 for the square root. Its `forward` gives X, its `inverse` gives Y, and its
            `log_derivative` gives log(dX/dY).
    """

    transform: PowerTransform

    @property
    def support(self) -> tuple[float, float]:
        """The bounds of X in the units of Y, rounded to 13 digits to remove rounding errors."""
        lower, upper = self.transform.inverse(np.array(self.inner.support))
        return float(f"{lower:.13g}"), float(f"{upper:.13g}")

    def location_and_scale(self) -> np.ndarray:
        """Return the location and the scale of X, the transformed response, as (rows, 2)."""
        return self.inner.location_and_scale()

    def _from_inner(self, z: np.ndarray) -> np.ndarray:
        """Convert values of X to Y, so that a point mass on a bound stays exactly on the bound."""
        is_on_bound = [z == bound for bound in self.inner.support]
        return np.select(is_on_bound, self.support, self.transform.inverse(z))

    def _to_inner(self, x: np.ndarray) -> np.ndarray:
        """Convert values of Y to finite values of X."""
        return np.clip(self.transform.forward(x), -_HUGE, _HUGE)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return np.where(x < self.transform.lower_limit, 0.0, self.inner.cdf(self._to_inner(x)))

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        return np.where(x < self.transform.lower_limit, 1.0, self.inner.survival(self._to_inner(x)))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which at the lower limit equals P(Y ≤ x)."""
        is_at_limit = x <= self.transform.lower_limit
        return np.where(is_at_limit, self.cdf(x), self.inner.mass(self._to_inner(x)))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the inner log density plus the log Jacobian, or log P(Y = x) at a point mass."""
        mass = self.mass(x)
        has_no_density = (mass > 0) | (x <= self.transform.lower_limit)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = self.inner.log_density(self._to_inner(x)) + self.transform.log_derivative(x)
            return np.where(has_no_density, np.log(mass), value)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the transformed quantiles of X."""
        return self._from_inner(self.inner.quantile(p))

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Return transformed samples of X."""
        return self._from_inner(self.inner.draw(uniform))

    def knots(self) -> np.ndarray:
        """Return the knots of X in the units of Y, and five more near the lower limit.

        The CDF can be infinitely steep at the limit. The added knots approach it geometrically,
        starting from the second smallest knot above it.
        """
        limit = self.transform.lower_limit
        knots = np.minimum(self.transform.inverse(self.inner.knots()), _HUGE)
        # Knots on the limit are replaced by the row's largest knot, so that they are sorted last.
        above_limit = np.where(knots > limit, knots, knots.max(axis=1, keepdims=True))
        second_smallest = np.sort(above_limit)[:, 1:2]
        return np.hstack([knots, limit + (second_smallest - limit) * 5.0 ** -np.arange(1, 6)])


@dataclass(frozen=True)
class _ShiftAndFactorDistribution(DerivedDistribution):
    """A derived distribution with a shift and a positive factor, each of the shape (rows, 1)."""

    shift: np.ndarray
    factor: np.ndarray

    def take(self, rows: np.ndarray) -> "_ShiftAndFactorDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return type(self)(self.inner.take(rows), self.shift[rows], self.factor[rows])


@dataclass(frozen=True)
class AffineTransformed(_ShiftAndFactorDistribution, InvertibleTransform):
    """The distribution of Y = shift + factor · X.

    Its `support` is the inherited (−∞, ∞), because any bounds of Y would differ between rows.
    """

    @property
    def is_location_scale(self) -> bool:
        """Whether a + b · X, for b > 0, has the location a + b · μ and the scale b · σ.

        Here μ and σ are the location and the scale of X.
        """
        return self.inner.is_location_scale

    def location_and_scale(self) -> np.ndarray:
        """Return the location and the scale of Y, as (rows, 2), if it is in the family of X."""
        if not self.is_location_scale:
            return super().location_and_scale()  # This raises an error.
        location, scale = np.hsplit(self.inner.location_and_scale(), 2)
        return np.hstack([self.shift + self.factor * location, self.factor * scale])

    def _to_inner(self, x: np.ndarray) -> np.ndarray:
        """Convert values of Y to X."""
        return (x - self.shift) / self.factor

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the inner log density minus log(factor), or log P(Y = x) at a point mass."""
        return self.inner.log_density(self._to_inner(x)) - np.log(self.factor) * (self.mass(x) == 0)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the transformed quantiles of X."""
        return self.shift + self.factor * self.inner.quantile(p)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Return transformed samples of X."""
        return self.shift + self.factor * self.inner.draw(uniform)

    def knots(self) -> np.ndarray:
        """Return the transformed knots of X."""
        return self.shift + self.factor * self.inner.knots()

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score, which is proportional to the factor."""
        return self.factor * self.inner.crps(self._to_inner(y))

    def mean(self) -> np.ndarray:
        """Return the transformed mean of X."""
        return self.shift + self.factor * self.inner.mean()


@dataclass(frozen=True)
class ScaledDistribution(AffineTransformed):
    """The distribution of Y = factor · X, for which the caller must pass a shift of 0.

    It differs from its base class only in that its `support` starts at 0 if X cannot be negative.
    """

    @property
    def support(self) -> tuple[float, float]:
        """The bounds (0, ∞) if X cannot be negative, and otherwise (−∞, ∞)."""
        return 0.0 if self.inner.support[0] >= 0 else -math.inf, math.inf


@dataclass(frozen=True)
class ProbitAdjusted(_ShiftAndFactorDistribution):
    """A distribution that is shifted and scaled on the probit scale of the inner CDF.

    With the standard normal CDF Φ, the CDF of Y is Φ((Φ⁻¹(F(y)) − shift) / factor). In other
    words, the normal score Φ⁻¹(F(Y)) has the mean `shift` and the standard deviation `factor`.
    Bounds and point masses keep their positions, so this suits variables such as precipitation.
    """

    @property
    def support(self) -> tuple[float, float]:
        """The bounds of X, which are also those of Y."""
        return self.inner.support

    @property
    def is_integer(self) -> bool:
        """Whether X, and so Y, takes only integer values."""
        return self.inner.is_integer

    def _to_inner_score(self, score: np.ndarray) -> np.ndarray:
        """Convert the normal scores that values have under Y to those that they have under X."""
        return self.shift + self.factor * score

    def _from_inner_score(self, z: np.ndarray) -> np.ndarray:
        """Compute the inverse of `_to_inner_score`."""
        return (z - self.shift) / self.factor

    def _log_score_slope(self, score: np.ndarray) -> np.ndarray:
        """Return the log of the derivative of `_to_inner_score`."""
        return np.log(self.factor)

    def _adjust_probability(self, inner_cdf: np.ndarray) -> np.ndarray:
        """Convert values of the CDF of X to values of the CDF of Y."""
        return ndtr(self._from_inner_score(ndtri(np.clip(inner_cdf, 0, 1))))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return self._adjust_probability(self.inner.cdf(x))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is the jump of the CDF of Y at x."""
        inner_cdf = self.inner.cdf(x)
        if self.is_integer:  # This avoids a rounding error, which Φ⁻¹ would magnify near 0.
            just_below = self.inner.cdf(np.ceil(x) - 1)
        else:  # For the same reason, this is exactly 0 on the lower bound.
            just_below = np.where(x <= self.support[0], 0.0, inner_cdf - self.inner.mass(x))
        return self._adjust_probability(inner_cdf) - self._adjust_probability(just_below)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, or log P(Y = x) at a point mass.

        With z = Φ⁻¹(F(x)) and the standard normal density φ, the inner density is multiplied by
        φ((z − shift) / factor) / (factor · φ(z)).
        """
        # On a bound without a point mass, z is infinite, and the limit of the density is 0 or ∞.
        # Clipping z to ±5 keeps the log density finite there. Elsewhere z is clipped to ±8, beyond
        # which F rounds to 1.
        limit = np.where(np.isin(x, self.support), 5, 8)
        z = np.clip(ndtri(self.inner.cdf(x)), -limit, limit)
        mass = self.mass(x)
        score = self._from_inner_score(z)
        log_ratio = (z**2 - score**2) / 2 - self._log_score_slope(score)
        log_mass = np.log(np.maximum(mass, 1e-300))
        return np.where(mass > 0, log_mass, self.inner.log_density(x) + log_ratio)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the inner quantile at the level Φ(shift + factor · Φ⁻¹(p))."""
        # Φ rounds to 1 a little above 8, and the quantile at that level may be infinite.
        z = np.clip(self._to_inner_score(ndtri(p)), -8, 8)
        return self.inner.quantile(ndtr(z))

    def knots(self) -> np.ndarray:
        """Return the knots of X, and quantiles of Y that reach far into both of its tails."""
        # `KNOT_LEVELS` are quantile levels that span ±7 standard deviations of a normal.
        return np.hstack([self.inner.knots(), self.quantile(KNOT_LEVELS)])


@dataclass(frozen=True)
class RoundedDistribution(DerivedDistribution):
    """The distribution of the integer Y with Y − ½ < X ≤ Y + ½, for a continuous X.

    Each finite bound of X must lie halfway between two integers.
    """

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest integer within the bounds of X."""
        lower, upper = self.inner.support
        return lower + 0.5, upper - 0.5

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values, which it does."""
        return True

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x). Any point mass on the lower bound of X goes to the smallest integer."""
        return np.where(x < self.support[0], 0.0, self.inner.cdf(np.floor(x) + 0.5))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        return self.cdf(x) - self.cdf(np.ceil(x) - 1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return log P(Y = x)."""
        mass = self.mass(x)
        # Far in the upper tail, the CDF rounds to 1. The density of X then approximates the mass.
        is_far_in_tail = (mass < 1e-12) & (np.floor(x) == x)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(is_far_in_tail, self.inner.log_density(x), np.log(mass))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the rounded quantiles of X."""
        # Adding 0 turns −0.0 into 0.0.
        return np.clip(np.ceil(self.inner.quantile(p) - 0.5), *self.support) + 0.0

"""Censored and truncated versions of any family of distributions.

Both start from a variable X, whose family is called the base family, and confine it to an interval
from l to u. Censoring moves the probability outside the interval onto its ends, which suits
precipitation. Truncation discards that probability and rescales the rest, which suits wind speed.

The methods follow `bayespp.families.base.Family`. They work element by element, and `eta` holds the
parameters of the base family: its location, its log scale, and then any shape parameters mapped to
the real line by their link functions. These transformed shape parameters are called shape
predictors, because a regression would model them by linear predictors. In the formulas, Y is the
bounded variable, f, F and S = 1 − F are the density, CDF and survival function of X, and CRPS is
the continuous ranked probability score. `elementwise(function, family, *arrays)` compiles
`function(family, *arrays)` with JAX, and evaluates it on NumPy arrays.

A `SymmetricFamily` is the normal, logistic or Student t, and `standardize(x, location, log_scale)`
returns (x − location) / scale.
"""

import math
from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import elementwise
from bayespp.families.base import Family, log_cdf_and_survival
from bayespp.families.numerics import log1mexp
from bayespp.families.symmetric import StudentT, SymmetricFamily, standardize


@dataclass(frozen=True)
class BoundedFamily(Family):
    """A family that confines a base family to an interval, and has the same parameters.

    Attributes:
        base: the family before censoring or truncation.
        lower: the lower bound l, which may be −∞.
        upper: the upper bound u, which may be ∞. At least one of the bounds is finite.
    """

    base: Family
    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        """The bounds l and u."""
        return self.lower, self.upper

    @property
    def is_integer(self) -> bool:
        """Whether the base family takes only integer values. The bounds must then be integers."""
        return self.base.is_integer

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values x with l < x ≤ u at which the base family has a positive probability."""
        return tuple(x for x in self.base.point_masses if self.lower < x <= self.upper)

    @property
    def is_location_scale(self) -> bool:
        """Whether a + b X, for b > 0, has the location a + b · location and the scale b · scale."""
        return self.base.is_location_scale

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The base family's names for its parameters other than the location and the scale."""
        return self.base.shape_names

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The base family's names for its shape predictors."""
        return self.base.predictor_names

    @property
    def shape_prior_sd(self) -> float:
        """The standard deviation of the base family's default prior on each shape predictor."""
        return self.base.shape_prior_sd

    @property
    def is_custom(self) -> bool:
        """Whether the base family was defined by a user, with `bayespp.add_family`."""
        return self.base.is_custom

    def to_location_units(self, y: np.ndarray) -> np.ndarray:
        """Make observations comparable with the location, for example by taking their logarithm."""
        return self.base.to_location_units(y)

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the base family's shape predictors at the start of fitting a regression.

        `residual_scale` is the size of a typical residual of that regression.
        """
        # A shape predictor is a shape parameter after its link function, such as the logarithm.
        return self.base.initial_shape_predictors(residual_scale)

    def shape_values(self, *predictors: np.ndarray) -> list[np.ndarray]:
        """Convert shape predictors to shape parameters, as the base family does."""
        return self.base.shape_values(*predictors)

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """Convert shape parameters to shape predictors, as the base family does."""
        return self.base.shape_predictors(*values)

    def mean(self, *eta: np.ndarray) -> np.ndarray | None:
        """Return the mean of a Student t with one bound, and None for any other family.

        If the result is None, the caller computes the mean by quadrature. The Student t needs a
        formula, because quadrature would miss part of its heavy tail.
        """
        if isinstance(self.base, StudentT) and not all(map(math.isfinite, self.support)):
            return elementwise(_mean_with_one_bound, self, *eta)
        return None

    def _select_by_bounds(self, x: Array, below: float, inside: Array, above: float) -> Array:
        """Return `below` where x < l, `above` where x ≥ u, and `inside` elsewhere."""
        return jnp.where(x < self.lower, below, jnp.where(x >= self.upper, above, inside))


@dataclass(frozen=True)
class Censored(BoundedFamily):
    """The distribution of Y = min(max(X, l), u), which has a point mass on each finite bound.

    >>> from bayespp.families.symmetric import Normal
    >>> float(Censored(Normal(), 0.0, math.inf).quantile(np.array(0.3), 0.0, 0.0))
    0.0
    """

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The finite bounds, and any values between them at which X has a point mass."""
        bounds = [bound for bound in self.support if math.isfinite(bound)]
        return tuple(dict.fromkeys([*bounds, *super().point_masses]))

    @property
    def has_closed_form_crps(self) -> bool:
        """Whether `crps` uses a formula, which it does if the base family has one."""
        return self.base.has_closed_form_crps

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return log F(l) on the lower bound, log P(X ≥ u) on the upper one, or else log f(y)."""
        value = self.base.log_density(y, *eta)
        if math.isfinite(self.lower):
            log_mass = self.base.log_cdf(jnp.full_like(y, self.lower), *eta)
            value = jnp.where(y == self.lower, log_mass, value)
        if math.isfinite(self.upper):
            upper = jnp.full_like(y, self.upper)
            log_mass = self.base.log_survival(upper, *eta)
            if self.is_integer or self.upper in self.base.point_masses:
                log_mass = jnp.logaddexp(log_mass, self.base.log_density(upper, *eta))
            value = jnp.where(y == self.upper, log_mass, value)
        return value

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""
        return self._select_by_bounds(x, -math.inf, self.base.log_cdf(x, *eta), 0.0)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        return self._select_by_bounds(x, 0.0, self.base.log_survival(x, *eta), -math.inf)

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute the CRPS, in closed form if the base family has one.

        Let c be y clipped to the bounds, and B(x) the integral of S² from x to ∞, which the base
        family's `squared_survival_integral` computes. Then

            CRPS(y) = |y − c| + CRPS_base(c) − CRPS_base(l) + B(l) − B(u),

        where the terms of an infinite bound are left out.
        """
        if not self.has_closed_form_crps:
            return super().crps(y, *eta)
        clipped = jnp.clip(y, self.lower, self.upper)
        if math.isfinite(self.lower):
            lower = jnp.full_like(y, self.lower)
            crps_at_y, crps_at_lower = self.base.crps(jnp.stack([clipped, lower]), *eta)
            value = (crps_at_y - crps_at_lower) + self.base.squared_survival_integral(lower, *eta)
        else:
            value = self.base.crps(clipped, *eta)
        if math.isfinite(self.upper):
            value -= self.base.squared_survival_integral(jnp.full_like(y, self.upper), *eta)
        return value + jnp.abs(y - clipped)

    def quantile(self, p: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the base family's quantile for the probability p, clipped to the bounds."""
        return np.clip(self.base.quantile(p, *eta), self.lower, self.upper)

    def mean(self, *eta: np.ndarray) -> np.ndarray | None:
        """Return l + E max(X − l, 0) if u is infinite and the base family has a formula for it.

        Otherwise the result is that of `BoundedFamily.mean`, which may be None.
        """
        # `expected_excess(l)` is E max(X − l, 0), or None if there is no formula for it.
        excess = self.base.expected_excess(self.lower, *eta) if self.upper == math.inf else None
        return super().mean(*eta) if excess is None else self.lower + excess


@dataclass(frozen=True)
class Truncated(BoundedFamily):
    """The distribution of X given that it lies in the interval, with density f(y) / (F(u) − F(l)).

    The interval is l < X ≤ u, so truncating a count at the default lower bound of 0 removes the
    zeros.

    >>> from bayespp.families.symmetric import Normal
    >>> wind = Truncated(Normal(), 0.0, math.inf)
    >>> float(elementwise(Truncated.crps, wind, 0.1, -6.0, 0.0).round(7))
    0.0310597
    """

    @property
    def support(self) -> tuple[float, float]:
        """The bounds l and u, with l + 1 in place of l if X takes only integer values."""
        return self.lower + 1 if self.is_integer else self.lower, self.upper

    @property
    def has_closed_form_crps(self) -> bool:
        """Whether `crps` uses a formula, which it does if the base family is symmetric."""
        return isinstance(self.base, SymmetricFamily)

    def _log_prob_between(
        self, low: Array | float, high: Array | float, eta: tuple[Array, ...]
    ) -> Array:
        """Return log P(low < X ≤ high).

        The probability equals both S(low) − S(high) and F(high) − F(low). The form with the
        smaller terms is used, because it loses fewer digits to cancellation.
        """
        # Adding 0 * eta[0] broadcasts a bound to the shape of the parameters.
        if isinstance(high, float) and high == math.inf:
            return self.base.log_survival(low + 0 * eta[0], *eta)
        if isinstance(low, float) and low == -math.inf:
            return self.base.log_cdf(high + 0 * eta[0], *eta)
        ends = jnp.stack(jnp.broadcast_arrays(low, high, eta[0])[:2])
        log_cdf = self.base.log_cdf(ends, *eta)
        log_survival = self.base.log_survival(ends, *eta)
        use_survival = log_survival[0] < log_cdf[1]
        larger = jnp.where(use_survival, log_survival[0], log_cdf[1])
        smaller = jnp.where(use_survival, log_survival[1], log_cdf[0])
        # An empty interval gets the placeholder −1, because log(0) would make the gradient NaN.
        is_empty = ~(smaller < larger)
        log_ratio = jnp.where(is_empty, -1.0, smaller - larger)
        # `log1mexp(x)` is log(1 − exp(x)).
        return jnp.where(is_empty, -jnp.inf, larger + log1mexp(log_ratio))

    def _log_normalizer(self, eta: tuple[Array, ...]) -> Array:
        """Return log(F(u) − F(l)), the log probability that X lies within the bounds."""
        return self._log_prob_between(self.lower, self.upper, eta)

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density at y, which must lie within the bounds."""
        return self.base.log_density(y, *eta) - self._log_normalizer(eta)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""
        inside = self._log_prob_between(self.lower, x, eta) - self._log_normalizer(eta)
        return self._select_by_bounds(x, -math.inf, jnp.minimum(inside, 0.0), 0.0)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        inside = self._log_prob_between(x, self.upper, eta) - self._log_normalizer(eta)
        return self._select_by_bounds(x, 0.0, jnp.minimum(inside, 0.0), -math.inf)

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute the CRPS, in closed form if the base family is symmetric.

        Standardize X to location 0 and scale 1, and let c be the observation clipped to the
        bounds. Let A(x) and B(x) be the integrals of S and S² from x to ∞, and define
        s = S / S(l), a = A / S(l) and b = B / S(l)². Then

            (1 − s(u))² CRPS(c) = c − l − 2 (a(l) − a(c)) + b(l)
                                  + s(u)² (u − c) − b(u) − 2 s(u) (a(c) − a(u)).

        The second line vanishes if u is infinite. The result is multiplied by the scale, and the
        distance between the observation and c is added.
        """
        if not isinstance(self.base, SymmetricFamily):
            return super().crps(y, *eta)
        clipped = jnp.clip(y, self.lower, self.upper)
        z = standardize(clipped, *eta[:2])
        # Adding 0 * z broadcasts a bound to the shape of the observations.
        ends = [standardize(end, *eta[:2]) + 0 * z for end in self.support if math.isfinite(end)]
        # The first axis of `points` holds l, c and, if it is finite, u. Reflection about 0 does not
        # change the score, and is used to put the interval in the upper tail, where S is accurate.
        if len(ends) == 1:
            points = jnp.stack([ends[0], z]) * (1 if math.isfinite(self.lower) else -1)
        else:
            points = jnp.stack([ends[0], z, ends[1]])
            points = jnp.where(ends[0] + ends[1] < 0, -points[::-1], points)
        # These are log S, A / S and B / S² at each of the points.
        log_survival, a_ratio, b_ratio = self.base.tail_integrals(points, *eta[2:])
        s = jnp.exp(log_survival - log_survival[0])
        a = s * a_ratio
        b = s * s * b_ratio
        value = points[1] - points[0] - 2 * (a[0] - a[1]) + b[0]
        if len(ends) == 2:
            value += s[2] ** 2 * (points[2] - points[1]) - b[2] - 2 * s[2] * (a[1] - a[2])
            value /= (1 - s[2]) ** 2
        return jnp.exp(eta[1]) * value + jnp.abs(y - clipped)

    def quantile(self, p: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the x that solves F(x) = (1 − p) F(l) + p F(u).

        The same equation holds for S. The one with the smaller right-hand side is solved, in
        logarithms, so that an interval far in a tail keeps its precision.
        """
        log_cdf_lower, log_survival_lower = self._log_tails_at_bound(self.lower, eta)
        log_cdf_upper, log_survival_upper = self._log_tails_at_bound(self.upper, eta)
        log_p, log_complement = np.log(p), np.log1p(-p)
        log_cdf = np.logaddexp(log_complement + log_cdf_lower, log_p + log_cdf_upper)
        log_survival = np.logaddexp(log_complement + log_survival_lower, log_p + log_survival_upper)
        log_tail_probability = np.minimum(log_cdf, log_survival)
        is_upper_tail = log_survival < log_cdf
        # `tail_quantile` returns the x that cuts off a lower or upper tail of this probability.
        x = self.base.tail_quantile(log_tail_probability, is_upper_tail, *eta)
        return np.clip(x, *self.support)

    def _log_tails_at_bound(self, bound: float, eta: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return log F and log S along the first axis, at a bound that may be infinite."""
        if math.isinf(bound):
            return np.array([-np.inf, 0.0] if bound < 0 else [0.0, -np.inf])
        return elementwise(log_cdf_and_survival, self.base, bound, *eta)


def _mean_with_one_bound(family: BoundedFamily, *eta: Array) -> Array:
    """Compute the mean of a symmetric family that is censored or truncated on one side.

    With a lower bound l, the truncated mean is l + E[X − l | X > l]. For the censored mean, the
    second term is multiplied by P(X > l). An upper bound is handled by reflection.
    """
    sign, bound = (1, family.lower) if math.isfinite(family.lower) else (-1, family.upper)
    z = sign * standardize(bound, *eta[:2])
    base = cast(SymmetricFamily, family.base)
    # For the standardized variable Z, these are log P(Z > z) and E[Z − z | Z > z].
    log_prob_inside, conditional_excess, _ = base.tail_integrals(z, *eta[2:])
    prob_inside = jnp.exp(log_prob_inside) if isinstance(family, Censored) else 1.0
    return bound + sign * prob_inside * jnp.exp(eta[1]) * conditional_excess

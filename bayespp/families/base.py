"""The interface of a family of distributions, with default methods that work numerically.

A family is a parametric distribution for the response (the observed variable that is forecast),
such as the normal. It holds no parameter values. They are passed to each method as `*eta`, the
linear predictors of a regression, which can take any real value:

- `eta[0]` is the location.
- `eta[1]` is the logarithm of the scale.
- `eta[2:]` are the *shape predictors*. A shape parameter is any further parameter, such as the
  degrees of freedom. Its shape predictor is its value after a link function, which is the logarithm
  unless the family overrides it.

Every method works element by element on arrays that broadcast against each other. Methods that take
`jax.Array` are compiled and differentiated during fitting. Methods that take `np.ndarray` run
outside JAX. `elementwise(function, family, *arrays)` compiles `function(family, *arrays)` with JAX,
and evaluates it on NumPy arrays.

The response need not be continuous. It can be a count, a *direction* (a compass direction in
degrees), or one of several *classes*, which are the categories of a binary, ordinal or categorical
variable. A *term* is one summand of a linear predictor, such as the intercept or the effect of an
explanatory variable.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import elementwise
from bayespp.errors import DataError, SpecError
from bayespp.families.integers import LEVEL_MARGIN, search_integers

DEFAULT_SHAPE_PRIOR_SD = 1.5

# A function that returns the weighted mean of some values over the rows of each regression.
RowMean = Callable[[np.ndarray], np.ndarray]
ScaleTerms = Literal["any", "relative", "none"]

# The default `crps` and `tail_quantile` work in the variable t, where
# x = location + scale · sinh(t). A short interval of t then reaches far into a heavy tail.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_BISECTION_LIMIT = 30.0  # The search for a quantile covers |t| ≤ 30, and sinh(30) ≈ 5e12.
_BISECTION_STEPS = 56  # This many steps narrow the interval of t to less than 1e-15.


@dataclass(frozen=True)
class Family(ABC):
    """A parametric distribution of the response Y.

    A subclass must define `log_density`, `log_cdf` and `log_survival`. Families are hashable,
    because compiled code is cached for each of them.

    Attributes:
        scale_terms: which terms a regression can have in the log scale. With "relative" it has no
            intercept, because only ratios of scales can be identified. With "none" the family has
            no scale. A log scale without any terms is 0.
        shares_location_terms: whether each shape predictor has the same regression terms as the
            location, with its own coefficients, as the log odds of several classes do. Like the
            location, such a shape parameter has no link function.
        link_prior_sd: None if the location is comparable with the observations, so that their
            residuals can scale its priors. A location on a *link scale*, such as a log odds, has no
            residuals. This is then the standard deviation of a weak prior on its change per
            standard deviation of a regressor.
    """

    scale_terms: ClassVar[ScaleTerms] = "any"
    shares_location_terms: ClassVar[bool] = False
    link_prior_sd: ClassVar[float | None] = None

    @property
    def has_link_scale(self) -> bool:
        """Whether the location is on a link scale, as it is for classes, counts and directions."""
        return self.link_prior_sd is not None

    @property
    def location_predictors(self) -> tuple[int, ...]:
        """The indices in `eta` of the location, and of any shape predictors with the same terms."""
        copies = len(self.shape_names) if self.shares_location_terms else 0
        return 0, *range(2, 2 + copies)

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of Y, which hold for all values of the parameters."""
        return -math.inf, math.inf

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values, as a count does.

        The bounds of such a family are integers or infinite. `log_density` gives log P(Y = y), and
        is only meaningful at integers, whereas `log_cdf` and `log_survival` accept any number.
        """
        return False

    @property
    def point_masses(self) -> tuple[float, ...]:
        """The values that Y takes with positive probability, such as 0 for precipitation.

        If `is_integer` is true, every integer in the support is such a value, listed or not.
        """
        return ()

    @property
    def is_location_scale(self) -> bool:
        """Whether a + b · Y, for b > 0, has the location a + b · location and the scale b · scale.

        That is false for the lognormal, for example, whose parameters describe log Y.
        """
        return False

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the parameters other than the location and the scale, such as "df"."""
        return ()

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The names of the shape predictors, such as "log_df".

        Users see these names when they set priors and read the fitted regression coefficients.
        """
        if self.shares_location_terms:
            return self.shape_names
        return tuple(f"log_{name}" for name in self.shape_names)

    @property
    def shape_prior_sd(self) -> float:
        """The standard deviation of the default prior on each shape predictor."""
        return DEFAULT_SHAPE_PRIOR_SD

    @property
    def has_closed_form_crps(self) -> bool:
        """Whether the continuous ranked probability score (CRPS) is computed without quadrature."""
        return False

    @property
    def is_custom(self) -> bool:
        """Whether a user defined the family, by passing functions to `bayespp.add_family`."""
        return False

    @abstractmethod
    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density at y, or log P(Y = y) at a point mass.

        The caller must make sure that y lies within `support`.
        """

    @abstractmethod
    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""

    @abstractmethod
    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute the continuous ranked probability score, ∫ (F(x) − 1{x ≥ y})² dx.

        This default integrates F² below y and (1 − F)² above y by Gauss-Legendre quadrature in t,
        where x = location + scale · sinh(t) and F is the CDF.

        Raises:
            SpecError: if the family takes only integer values. Its score is a sum whose length
                depends on the parameters, so it cannot be compiled for fitting.
        """
        if self.is_integer:
            # A regression's option `method` selects how it is fitted. "ml" is maximum likelihood.
            raise SpecError(
                "A family that takes only integer values cannot be fitted by minimizing the CRPS. "
                'Use `method="ml"`.'
            )
        location, scale = eta[0], jnp.exp(eta[1])
        clipped = jnp.clip(y, *self.support)
        t_observed = jnp.arcsinh((clipped - location) / scale)
        # An unbounded tail is cut off beyond the observation, and at least sinh(7) ≈ 550 times the
        # scale away from the location.
        t_max = jnp.maximum(jnp.abs(t_observed), 6.0) + 1.0
        t_ends = [
            jnp.clip(jnp.arcsinh((bound - location) / scale), -t_max, t_max)
            if math.isfinite(bound)
            else math.copysign(1, bound) * t_max
            for bound in self.support
        ]
        # If y lies outside the support, the integrand is 1 between y and the nearest bound.
        total = jnp.abs(y - clipped)
        node_shape = (-1,) + (1,) * t_observed.ndim  # Quadrature nodes get a new first axis.
        nodes, weights = _NODES.reshape(node_shape), _WEIGHTS.reshape(node_shape)
        for t_end, log_tail in zip(t_ends, (self.log_cdf, self.log_survival), strict=True):
            t = t_observed + (t_end - t_observed) * (nodes + 1) / 2
            squared_tail = jnp.exp(2 * log_tail(location + scale * jnp.sinh(t), *eta))
            half_length = scale * jnp.abs(t_end - t_observed) / 2
            total += half_length * (weights * squared_tail * jnp.cosh(t)).sum(0)
        return total

    def squared_survival_integral(self, x: Array, *eta: Array) -> Array:
        """Return the integral of P(Y > s)² over s from x to infinity.

        The closed-form CRPS of a censored family (one whose values are clipped to bounds) needs
        this. A family that has a closed-form CRPS and can be censored must therefore override it.
        """
        raise NotImplementedError

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile that cuts off a tail with the probability exp(`log_p`).

        The tail is the upper one where `upper` is true, and the lower one elsewhere. This avoids
        the rounding error of a cumulative probability very close to 1. The default uses bisection
        among the integers if `is_integer` is true, and otherwise in t, where
        x = location + scale · sinh(t).
        """

        def shortfall(x: np.ndarray) -> np.ndarray:
            """Return a value that is positive where x lies below the quantile."""
            log_cdf, log_survival = elementwise(log_cdf_and_survival, self, x, *eta)
            with np.errstate(invalid="ignore"):  # Both logarithms may be −∞.
                return np.where(upper, log_survival - log_p, log_p - log_cdf)

        shape = np.broadcast(log_p, *eta).shape
        if self.is_integer:
            # This finds the smallest integer in the support whose shortfall is not positive.
            return search_integers(shortfall, shape, self.support)
        high = np.full(shape, _BISECTION_LIMIT)
        low = -high
        for _ in range(_BISECTION_STEPS):
            middle = (low + high) / 2
            is_too_low = shortfall(eta[0] + np.exp(eta[1]) * np.sinh(middle)) > 0
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return eta[0] + np.exp(eta[1]) * np.sinh(high)

    def quantile(self, p: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the smallest x for which P(Y ≤ x) is at least p."""
        # The factor is slightly below 1, so that a p that equals the CDF at an integer gives that
        # integer even if the CDF has a rounding error.
        p = p * LEVEL_MARGIN if self.is_integer else p
        return self.tail_quantile(np.log(np.minimum(p, 1 - p)), p > 0.5, *eta)

    def mean(self, *eta: np.ndarray) -> np.ndarray | None:
        """Return the mean, or None if the family has no formula for it."""
        return None

    def expected_excess(self, x: float, *eta: np.ndarray) -> np.ndarray | None:
        """Return E max(Y − x, 0), or None if the family has no formula for it."""
        return None

    def to_location_units(self, y: np.ndarray) -> np.ndarray:
        """Convert observations to the units of the location, so that it can be regressed on them.

        For example, the lognormal returns log y. The result is NaN for an observation that carries
        no information about the location.
        """
        return y

    def initial_predictors(self, y: np.ndarray, mean: RowMean) -> list[np.ndarray | float] | None:
        """Return the constant at which each linear predictor starts, or None to use least squares.

        A family overrides this if its location is not comparable with the observations y, as a log
        odds is not. Such a location has no physical unit, so its typical residual is taken to be 1.
        """
        return None

    def degree_probabilities(self, *eta: np.ndarray) -> np.ndarray | None:
        """Return the probabilities of 360 one-degree sectors, or None unless Y is a direction."""
        return None

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Return the value of each shape predictor at which fitting starts.

        `residual_scale` is the size of a typical residual, in the units of the location. A family
        that has shape parameters must override this default.
        """
        return []

    def shape_values(self, *predictors: np.ndarray) -> list[np.ndarray]:
        """Convert shape predictors to shape parameters, by applying the inverse link functions."""
        if self.shares_location_terms:
            return list(predictors)
        return [np.exp(predictor) for predictor in predictors]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """Convert shape parameters to shape predictors, which is the inverse of `shape_values`.

        Raises:
            DataError: if a parameter is outside its valid range. By default it must be positive.
        """
        if self.shares_location_terms:
            return list(values)
        for name, value in zip(self.shape_names, values, strict=True):
            if (value <= 0).any():
                raise DataError(
                    f"The parameter `{name}` must be above 0, but its smallest value is "
                    f"{value.min():g}."
                )
        return [np.log(value) for value in values]


def log_cdf_and_survival(family: Family, x: Array, *eta: Array) -> Array:
    """Return log P(Y ≤ x) and log P(Y > x), stacked along a new first axis."""
    return jnp.stack([family.log_cdf(x, *eta), family.log_survival(x, *eta)])

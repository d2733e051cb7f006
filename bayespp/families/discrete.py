"""Families of distributions for classes and for counts.

The observation y of a class is its position 0, 1, ..., K − 1 among the K classes. Every method
takes the linear predictors of a regression as `*eta`, and works element by element. As in all
families, `eta[0]` is the location, `eta[1]` is the log scale, and any others belong to shape
parameters. A family that has no scale ignores `eta[1]`. σ(z) = 1 / (1 + exp(−z)) is the logistic
function.

Three class attributes tell a regression how to use a family:

- `scale_terms` is "none" if the family has no scale, and "relative" if the log scale can have
  regression terms but no intercept.
- `shares_location_terms` gives each shape parameter the regression terms of the location, with
  coefficients of its own.
- `link_prior_sd` is the standard deviation of a weak prior on the change of the location per
  standard deviation of a regressor.

`initial_predictors` gives the starting values of a fit. Its argument `mean` is a function that
averages an array over the training rows.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln, logsumexp

from bayespp.families.base import Family, RowMean

# The starting values act as if every class had at least this frequency, and every count at least
# this mean, so that they are finite.
_MIN_FREQUENCY = 1e-4
# Above this size, the negative binomial is practically a Poisson distribution, and differences of
# log-gamma functions would lose their accuracy.
_MAX_LOG_SIZE = math.log(1e7)


@dataclass(frozen=True)
class _ClassFamily(Family):
    """A distribution on the positions of `class_count` classes."""

    class_count: int

    link_prior_sd = 2.5  # Gelman et al. (2008) recommend this scale for logistic regression.

    @property
    def support(self) -> tuple[float, float]:
        """The first and the last position."""
        return 0.0, self.class_count - 1.0

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values, which it does."""
        return True

    @abstractmethod
    def class_log_probabilities(self, *eta: Array) -> list[Array]:
        """Return log P(Y = k) for each position k."""

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x)."""
        terms = enumerate(self.class_log_probabilities(*eta))
        return _log_sum([jnp.where(k <= x, term, -jnp.inf) for k, term in terms])

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        terms = enumerate(self.class_log_probabilities(*eta))
        return _log_sum([jnp.where(k > x, term, -jnp.inf) for k, term in terms])

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute the ranked probability score, Σₖ (P(Y ≤ k) − 1{y ≤ k})²."""
        probabilities = map(jnp.exp, self.class_log_probabilities(*eta)[:-1])
        errors = [cdf - (y <= k) for k, cdf in enumerate(accumulate(probabilities))]
        return sum(map(jnp.square, errors), jnp.zeros(()))

    def _frequencies(self, y: np.ndarray, mean: RowMean) -> np.ndarray:
        """Return the relative frequency of each class, with the classes along the first axis."""
        frequencies = np.array([mean(y == k) for k in range(self.class_count)]) + _MIN_FREQUENCY
        return frequencies / frequencies.sum(axis=0)


@dataclass(frozen=True)
class OrderedLogistic(_ClassFamily):
    """The proportional odds model (McCullagh 1980), P(Y ≤ k) = σ((cₖ − location) / scale).

    The first cut point c₀ is 0, so that the location can have an intercept. The shape parameters
    are the gaps cₖ − cₖ₋₁ between the others. With two classes, this is logistic regression, and
    location / scale is the log odds of the second class.
    """

    # Multiplying the location, the scale and the cut points by one factor changes nothing.
    scale_terms = "relative"

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the gaps. `gap_k` is the width of the class at the position k."""
        return tuple(f"gap_{k}" for k in range(1, self.class_count - 1))

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return log P(Y = y), which is log σ(b) + log σ(−a) + log(1 − exp(a − b)).

        Here a and b are the standardized cut points below and above the class. The lowest class has
        only the first term, and the highest only the second.
        """
        location, log_scale, *log_gaps = eta
        inverse_scale = jnp.exp(-log_scale)
        lower = upper = -location
        width = jnp.ones_like(location)  # The outer classes do not use this value.
        for k, log_gap in enumerate(log_gaps, start=1):
            gap = jnp.exp(log_gap)
            lower += jnp.where(y > k, gap, 0.0)
            upper += jnp.where(y >= k, gap, 0.0)
            width = jnp.where(y == k, gap, width)
        has_lower, has_upper = y > 0, y < self.class_count - 1
        result = jnp.where(has_upper, jax.nn.log_sigmoid(upper * inverse_scale), 0.0)
        result += jnp.where(has_lower, jax.nn.log_sigmoid(-lower * inverse_scale), 0.0)
        if not log_gaps:
            return result
        inner = jnp.log(-jnp.expm1(-width * inverse_scale))
        return result + jnp.where(has_lower & has_upper, inner, 0.0)

    def class_log_probabilities(self, *eta: Array) -> list[Array]:
        """Return log P(Y = k) for each position k."""
        return [self.log_density(jnp.asarray(float(k)), *eta) for k in range(self.class_count)]

    def initial_predictors(self, y: np.ndarray, mean: RowMean) -> list[np.ndarray | float]:
        """Return the linear predictors that reproduce the frequencies of the classes."""
        cumulative = self._frequencies(y, mean).cumsum(axis=0)[:-1]
        cuts = np.log(cumulative / (1 - cumulative))
        return [-cuts[0], 0.0, *np.log(np.diff(cuts, axis=0))]


@dataclass(frozen=True)
class Multinomial(_ClassFamily):
    """Multinomial logistic regression, in which the first class is the reference.

    The location is the log odds of the second class against the first. The shape parameters are
    those of the later classes.

    Attributes:
        class_names: the name of each class, which appears in the names of the coefficients.
    """

    class_names: tuple[str, ...] = ()

    scale_terms = "none"
    shares_location_terms = True

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the log odds of the third and later classes."""
        names = self.class_names or range(self.class_count)
        return tuple(f"log_odds[{name}]" for name in names[2:])

    def class_log_probabilities(self, *eta: Array) -> list[Array]:
        """Return log P(Y = k) for each position k."""
        log_odds = [jnp.zeros_like(eta[0]), eta[0], *eta[2:]]
        total = _log_sum(log_odds)
        return [value - total for value in log_odds]

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return log P(Y = y)."""
        terms = enumerate(self.class_log_probabilities(*eta))
        return sum((jnp.where(y == k, term, 0.0) for k, term in terms), jnp.zeros(()))

    def crps(self, y: Array, *eta: Array) -> Array:
        """Compute the Brier score, ½ Σₖ (P(Y = k) − 1{y = k})², which ignores the order."""
        terms = enumerate(self.class_log_probabilities(*eta))
        return sum((jnp.square(jnp.exp(term) - (y == k)) / 2 for k, term in terms), jnp.zeros(()))

    def initial_predictors(self, y: np.ndarray, mean: RowMean) -> list[np.ndarray | float]:
        """Return the linear predictors that reproduce the frequencies of the classes."""
        frequencies = self._frequencies(y, mean)
        first, *others = np.log(frequencies[1:] / frequencies[0])
        return [first, 0.0, *others]


@dataclass(frozen=True)
class _CountFamily(Family):
    """A distribution on 0, 1, 2, ... whose location is the logarithm of its mean."""

    link_prior_sd = 1.5  # Two standard deviations of this prior multiply the mean by 20.

    @property
    def support(self) -> tuple[float, float]:
        """The bounds 0 and ∞."""
        return 0.0, math.inf

    @property
    def is_integer(self) -> bool:
        """Whether Y takes only integer values, which it does."""
        return True

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        """Return the mean."""
        return np.exp(eta[0])

    def initial_predictors(self, y: np.ndarray, mean: RowMean) -> list[np.ndarray | float]:
        """Return the logarithm of the mean count, and a log scale of 0."""
        return [np.log(mean(y) + _MIN_FREQUENCY), 0.0]


@dataclass(frozen=True)
class Poisson(_CountFamily):
    """The Poisson distribution, whose variance equals its mean."""

    scale_terms = "none"

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return log P(Y = y)."""
        return y * eta[0] - jnp.exp(eta[0]) - gammaln(y + 1.0)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x), from the regularized incomplete gamma function."""
        return jnp.log(jnp.where(x < 0, 0.0, gammaincc(_next_count(x), jnp.exp(eta[0]))))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        return jnp.log(jnp.where(x < 0, 1.0, gammainc(_next_count(x), jnp.exp(eta[0]))))


@dataclass(frozen=True)
class NegativeBinomial(_CountFamily):
    """The negative binomial distribution with the mean μ and the variance μ + (scale · μ)².

    Its *size*, which is `theta` in R's `glm.nb`, is 1 / scale².
    """

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return log P(Y = y)."""
        size, log_odds = _size_and_log_odds(*eta)
        coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1.0)
        return coefficient + size * jax.nn.log_sigmoid(-log_odds) + y * jax.nn.log_sigmoid(log_odds)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x), from the regularized incomplete beta function."""
        size, log_odds = _size_and_log_odds(*eta)
        cdf = betainc(size, _next_count(x), jax.nn.sigmoid(-log_odds))
        return jnp.log(jnp.where(x < 0, 0.0, cdf))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y > x)."""
        size, log_odds = _size_and_log_odds(*eta)
        survival = betainc(_next_count(x), size, jax.nn.sigmoid(log_odds))
        return jnp.log(jnp.where(x < 0, 1.0, survival))


def _size_and_log_odds(log_mean: Array, log_scale: Array) -> tuple[Array, Array]:
    """Return the size of a negative binomial distribution, and log(mean / size)."""
    log_size = -jnp.logaddexp(2 * log_scale, -_MAX_LOG_SIZE)
    return jnp.exp(log_size), log_mean - log_size


def _next_count(x: Array) -> Array:
    """Return the smallest count above x, within the range that the special functions accept."""
    return jnp.clip(jnp.floor(x), 0.0, 1e15) + 1


def _log_sum(terms: list[Array]) -> Array:
    """Return log Σ exp(term), element by element."""
    return logsumexp(jnp.stack(jnp.broadcast_arrays(*terms)), axis=0)

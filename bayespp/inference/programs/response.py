"""Evaluate the NumPyro distribution of the response that a user's function returns.

The user gives that function to `Program`, a Bayesian regression. The response is the observed
variable, and each row of the data is one forecast.

NumPyro's distributions differ in which methods they have. A subclass that overrides `log_prob` also
inherits a `cdf`, a `sample` and a `mean` that describe a different distribution. `log_prob` and
`support` define the likelihood, so only they are assumed to be correct.

JAX can trace the functions here. A distribution has the batch shape (rows,), (1,) or (), and the
values y have the shape (rows,).
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.distributions import Distribution

_LARGEST_COUNT = 2.0**53  # Above this, a float cannot represent every integer.


def uncensored(distribution: Distribution) -> Distribution:
    """Unwrap a left- or right-censored NumPyro distribution, and return any other unchanged.

    The censored classes take a flag for whether a row's observation is only a bound on the true
    value. That describes how the value was measured, and not the variable that is forecast, so
    their own method `sample` ignores the flag too.
    """
    censored = distributions.LeftCensoredDistribution, distributions.RightCensoredDistribution
    while isinstance(distribution, censored):
        distribution = distribution.base_dist
    return distribution


def is_discrete(distribution: Distribution) -> bool:
    """Return whether the distribution is one of integers."""
    return bool(uncensored(distribution).support.is_discrete)


def bounds(distribution: Distribution) -> tuple[Array, Array]:
    """Return the lower and the upper bound of `distribution.support`, which may be infinite."""
    support = distribution.support
    if isinstance(support, type(distributions.constraints.boolean)):
        return jnp.asarray(0.0), jnp.asarray(1.0)
    lower = getattr(support, "lower_bound", -jnp.inf)
    return jnp.asarray(lower, float), jnp.asarray(getattr(support, "upper_bound", jnp.inf), float)


def log_density(distribution: Distribution, y: Array) -> Array:
    """Return `log_prob(y)`, or −∞ if y is outside the support."""
    lower, upper = bounds(distribution)
    is_possible = (y >= lower) & (y <= upper)
    if is_discrete(distribution):
        is_possible &= (y == jnp.floor(y)) & (jnp.abs(y) <= _LARGEST_COUNT)
        y = jnp.where(is_possible, y, 0).astype(int)  # A categorical distribution indexes by y.
    return jnp.where(is_possible, distribution.log_prob(y), -jnp.inf)


def cdf(distribution: Distribution, y: Array) -> Array:
    """Return the CDF of a continuous distribution, also for a y outside its support."""
    lower, upper = bounds(distribution)
    inside = distribution.cdf(jnp.clip(y, lower, upper))
    inside = jnp.where((y == lower) & jnp.isnan(inside), 0.0, inside)
    return jnp.where(y < lower, 0.0, jnp.where(y >= upper, 1.0, inside))


def sample(distribution: Distribution, key: Array) -> Array:
    """Draw one value per row, as floats."""
    binomials = (
        distributions.BinomialProbs,
        distributions.BinomialLogits,
        distributions.BetaBinomial,
    )
    for part in _nested_distributions(distribution):
        # The number of trials may come from a numeric column of the data, which holds floats.
        if isinstance(part, binomials):
            part.total_count = jnp.asarray(part.total_count).astype(int)
    return jnp.asarray(distribution.sample(key), float)


def reliable_methods(distribution: Distribution) -> frozenset[str]:
    """Return those of "cdf", "mean" and "sample" that can be called and match `log_prob`.

    A method is rejected if it is inherited from a base class of the class that defines `log_prob`,
    in the distribution itself or in one that it is built from. The result also has "loc" and
    "scale" if those attributes exist.
    """
    calls = {
        "cdf": lambda: distribution.cdf(jnp.zeros(distribution.batch_shape)),
        "mean": lambda: distribution.mean,
        "sample": lambda: sample(distribution, jax.random.PRNGKey(0)),
    }
    names = {name for name in ("loc", "scale") if hasattr(distribution, name)}
    for name, call in calls.items():
        if any(_is_inherited(type(part), name) for part in _nested_distributions(distribution)):
            continue
        try:
            call()
        # Some methods need TensorFlow Probability, or reject parameters that are floats.
        except (NotImplementedError, ImportError, TypeError):
            continue
        names.add(name)
    return frozenset(names)


def _is_inherited(cls: type, name: str) -> bool:
    """Return whether a class inherits the method `name` from a class with another `log_prob`."""
    method_class, log_prob_class = (
        next(base for base in cls.__mro__ if attribute in vars(base))
        for attribute in (name, "log_prob")
    )
    if method_class is Distribution:  # Its method only raises `NotImplementedError`.
        return False
    # NumPyro's own subclasses keep `sample` and `mean` valid, but the inherited `cdf` of its
    # `FoldedDistribution` is wrong.
    if log_prob_class.__module__.startswith("numpyro.") and name != "cdf":
        return False
    return not issubclass(method_class, log_prob_class)


def _nested_distributions(distribution: Distribution) -> Iterator[Distribution]:
    """Yield a distribution and all those that it holds, such as the components of a mixture."""
    yield distribution
    for attribute in vars(distribution).values():
        for item in attribute if isinstance(attribute, list | tuple) else [attribute]:
            if isinstance(item, Distribution):
                yield from _nested_distributions(item)

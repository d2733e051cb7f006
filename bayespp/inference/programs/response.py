"""Evaluate the NumPyro distribution of the response that a user's function returns.

NumPyro's distributions differ in which methods they have. A subclass that changes `log_prob` also
inherits a `cdf`, a `sample` and a `mean` that no longer belong to it. `log_prob` and `support`
define the model that is fitted, so only they are always relied on.

The functions here run inside JAX. A distribution has the batch shape (rows,), (1,) or (), and the
values y have the shape (rows,).
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions
from numpyro.distributions import Distribution

_LARGEST_COUNT = 2.0**53  # Above this, a float does not hold every integer.


def uncensored(distribution: Distribution) -> Distribution:
    """Return the distribution that is forecast, which differs for NumPyro's censored classes.

    Those classes take a flag that says whether a row's observation is only a bound. That describes
    the record and not the variable, so their own method `sample` ignores the flag too.
    """
    censored = distributions.LeftCensoredDistribution, distributions.RightCensoredDistribution
    while isinstance(distribution, censored):
        distribution = distribution.base_dist
    return distribution


def is_discrete(distribution: Distribution) -> bool:
    """Return whether the distribution is one of integers."""
    return bool(uncensored(distribution).support.is_discrete)


def bounds(distribution: Distribution) -> tuple[Array, Array]:
    """Return the ends of the declared support, which may be infinite."""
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
    for part in _parts(distribution):
        if isinstance(part, binomials):  # A column of totals arrives as floats.
            part.total_count = jnp.asarray(part.total_count).astype(int)
    return jnp.asarray(distribution.sample(key), float)


def reliable_methods(distribution: Distribution) -> frozenset[str]:
    """Return those of "cdf", "mean" and "sample" that work and that belong to `log_prob`.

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
        if any(_is_inherited(type(part), name) for part in _parts(distribution)):
            continue
        try:
            call()
        # Some methods need TensorFlow Probability, or reject parameters that are floats.
        except (NotImplementedError, ImportError, TypeError):
            continue
        names.add(name)
    return frozenset(names)


def _is_inherited(cls: type, name: str) -> bool:
    """Return whether a class overrides `log_prob` after the last definition of a method."""
    owner, density_owner = (
        next(base for base in cls.__mro__ if attribute in vars(base))
        for attribute in (name, "log_prob")
    )
    if owner is Distribution:  # This only raises `NotImplementedError`.
        return False
    # NumPyro's own subclasses keep `sample` and `mean` valid, but the inherited `cdf` of its
    # `FoldedDistribution` is wrong.
    if density_owner.__module__.startswith("numpyro.") and name != "cdf":
        return False
    return not issubclass(owner, density_owner)


def _parts(distribution: Distribution) -> Iterator[Distribution]:
    """Yield a distribution and all those that it holds, such as the components of a mixture."""
    yield distribution
    for attribute in vars(distribution).values():
        for item in attribute if isinstance(attribute, list | tuple) else [attribute]:
            if isinstance(item, Distribution):
                yield from _parts(item)

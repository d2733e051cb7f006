"""The random effects and random walks that a user's NumPyro function can create.

The function belongs to the model `Program`, and its argument `x` holds columns of a data frame. It
calls `x.effect` for a random effect that is independent between groups of rows, and `x.walk` for a
Gaussian random walk. Both are called *effects* here. The columns named in their argument `by`
define the groups, and each combination of values that occurs in training is a *level*, such as one
station. An effect is an array of *elements*, of which each row of the data uses one. There is one
element per level, or for a walk one per level and distinct training time. An element has k
components, and k is 1 unless its distribution is multivariate.

Sampling effects together with their standard deviation (sd) gives the posterior the shape of a
funnel. To avoid that, the likelihood of each element u is approximated by exp(bᵀu − ½uᵀhu), for a
vector b and a matrix h that the caller supplies. The sampler then works with *whitened* coordinates
z, whose posterior is approximately standard normal, where

    u = L⁻ᵀ(L⁻¹b + z)   and   LLᵀ = h + the prior precision.

This is the non-centred parameterization where the data are weak, and like the centred one where
they are strong. The Jacobian is accounted for, so h and b affect only the speed of sampling.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from numpyro import distributions
from numpyro.distributions import constraints

from bayespp.compiled import AnyArray
from bayespp.inference.bayesian.block_tridiagonal import BlockCholesky


class EffectLayout(NamedTuple):
    """The levels and times for which an effect has elements.

    Attributes:
        name: the name that the user gave to the effect.
        by: the columns that define its levels. A walk may have none, and then has one level.
        along: the column that holds a walk's times, or None if the effect is not a walk.
        levels: the sorted distinct combinations of the `by` columns in training, of shape (levels,
            columns). Text has already been converted to integer labels.
        times: the sorted distinct values of `along` in training, or a single 0 without `along`.
    """

    name: str
    by: tuple[str, ...]
    along: str | None
    levels: np.ndarray
    times: np.ndarray

    @classmethod
    def from_training(
        cls, name: str, by: tuple[str, ...], along: str | None, training: Mapping[str, np.ndarray]
    ) -> "EffectLayout":
        """Find the levels and the times in the training columns."""
        levels = np.unique(_stack_columns(by, training), axis=0) if by else np.empty((1, 0))
        times = np.zeros(1) if along is None else np.unique(training[along])
        return cls(name, by, along, levels, times)

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the array of elements: (levels,), (times,) or (levels, times)."""
        level_axis = (len(self.levels),) if self.by else ()
        return level_axis if self.along is None else (*level_axis, len(self.times))

    @property
    def size(self) -> int:
        """Return the number of elements."""
        return math.prod(self.shape)

    @property
    def index_column(self) -> str:
        """Return the name under which `element_indices` is stored among the training columns."""
        return f"bayespp:index({self.name})"

    def flatten(self, values: AnyArray) -> AnyArray:
        """Merge the leading axes of the levels and the times into one axis of elements."""
        return values.reshape(self.size, *values.shape[len(self.shape) :])

    def level_indices(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return each row's position in `levels`. Groups not seen in training get later numbers."""
        if not self.by:
            return np.zeros(len(next(iter(columns.values()))), dtype=int)
        count = len(self.levels)
        combined = np.vstack([self.levels, _stack_columns(self.by, columns)])
        distinct, inverse = np.unique(combined, axis=0, return_inverse=True)
        inverse = inverse.ravel()
        indices = np.full(len(distinct), -1)
        indices[inverse[:count]] = np.arange(count)
        indices[indices < 0] = np.arange(count, len(distinct))
        return indices[inverse[count:]]

    def element_indices(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the position of each training row's element in the result of `flatten`."""
        time = 0 if self.along is None else np.searchsorted(self.times, columns[self.along])
        return self.level_indices(columns) * len(self.times) + time


def _stack_columns(names: tuple[str, ...], columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the named columns as floats, of shape (rows, names)."""
    return np.column_stack([columns[name] for name in names]).astype(float)


def unwrap_batch(distribution: distributions.Distribution) -> distributions.Distribution:
    """Return the distribution on which `expand`, `to_event` or `mask` was called."""
    wrappers = (
        distributions.Independent,
        distributions.ExpandedDistribution,
        distributions.MaskedDistribution,
    )
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


class IndependentLevels(distributions.Distribution):
    """The prior of `x.effect`, whose elements are independent and identically distributed.

    Args:
        element: the distribution of one element. Its batch and event axes together give the
            shape of an element.
        count: the number of levels.
    """

    pytree_data_fields = ("element",)

    def __init__(self, element: distributions.Distribution, count: int) -> None:
        self.element = element.to_event()
        super().__init__(event_shape=(count, *element.shape()), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """Return the set of possible arrays of elements."""
        return constraints.independent(self.element.support, 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the elements of all levels."""
        return self.element.sample(key, (*sample_shape, self.event_shape[0]))

    def log_prob(self, value: Array) -> Array:
        """Return the joint log density of the elements."""
        return self.element.log_prob(value).sum(axis=-1)

    def _location_and_factor(self) -> tuple[Array, Array] | None:
        """Return the location m and the lower triangular scale matrix A of an element.

        An element is m + Aε, where the distribution of ε has the location 0 and the scale 1. The
        shapes are (k,) and (k, k). The result is None unless the distribution is unbounded and has
        a location and a scale.
        """
        base = unwrap_batch(self.element)
        shape = self.element.event_shape
        if not hasattr(base, "loc"):
            return None
        factor = None
        if base.support is constraints.real and hasattr(base, "scale"):
            factor = jnp.diag(jnp.broadcast_to(base.scale, shape).ravel())
        elif base.support is constraints.real_vector and base.event_shape == shape:
            factor = getattr(base, "scale_tril", None)
        return None if factor is None else (jnp.broadcast_to(base.loc, shape).ravel(), factor)

    @property
    def can_be_whitened(self) -> bool:
        """Return whether the elements can be sampled in whitened coordinates."""
        return self._location_and_factor() is not None

    def draw_new(self, key: Array, noise: Array) -> Array:
        """Draw elements for groups that were not in training, as (groups, *shape of an element).

        If the elements are normal, they are computed from the standard normal `noise`, which has
        that shape, so that the caller can use stratified sampling. Any other distribution is
        sampled with the random key.
        """
        location_and_factor = self._location_and_factor()
        normals = distributions.Normal, distributions.MultivariateNormal
        if location_and_factor is None or type(unwrap_batch(self.element)) not in normals:
            return self.element.sample(key, (len(noise),))
        location, factor = location_and_factor
        return (location + noise.reshape(len(noise), -1) @ factor.T).reshape(noise.shape)


class RandomWalk(distributions.Distribution):
    """The prior of `x.walk`: Brownian motion that is 0 one time unit before the first time.

    The step between two times has the variance sd² × their difference. Each level has its own path.

    Args:
        sd: the sd of the change over one unit of time.
        layout: the levels and the times.
    """

    arg_constraints = {"sd": constraints.positive}  # noqa: RUF012  # NumPyro reads this attribute.
    pytree_data_fields = ("sd", "intervals")
    can_be_whitened = True

    def __init__(self, sd: Array, layout: EffectLayout) -> None:
        self.sd = sd
        self.intervals = np.append(1.0, np.diff(layout.times))
        super().__init__(event_shape=layout.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """Return the set of all real arrays."""
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the paths of all levels."""
        noise = jax.random.normal(key, (*sample_shape, *self.event_shape))
        return self.sd * jnp.cumsum(noise * np.sqrt(self.intervals), axis=-1)

    def log_prob(self, value: Array) -> Array:
        """Return the joint log density of the paths."""
        step = distributions.Normal(0.0, self.sd * np.sqrt(self.intervals))
        log_densities = step.log_prob(jnp.diff(value, axis=-1, prepend=0.0))
        return log_densities.sum(axis=tuple(range(-self.event_dim, 0)))

    def draw_new(self, key: Array, noise: Array) -> Array:
        """Return the random part of the walk at times or for groups that were not in training.

        `noise` holds that part for a walk whose sd is 1. The caller adds the result to the values
        that it interpolates between the training times. The random key is not used.
        """
        return self.sd * noise


EffectPrior = IndependentLevels | RandomWalk


def unwhiten_effects(
    priors: Sequence[EffectPrior], z: Array, precision: Array, linear_term: Array
) -> tuple[Array, Array]:
    """Convert whitened coordinates to effects, and also return the log Jacobian determinant.

    The effects must have the same levels and times. They are transformed together, because the data
    can correlate them strongly, as they do a station's intercept and slope. Here k counts the
    components of all of them, and the result has the shape (elements, k).

    Args:
        priors: the priors of the effects, all of which can be whitened.
        z: the whitened coordinates, of shape (elements, k).
        precision: the matrices h of the approximate likelihood, of shape (elements, k, k).
        linear_term: its vectors b, of shape (elements, k).
    """
    if isinstance(priors[0], RandomWalk):
        return _unwhiten_walks(priors, z, precision, linear_term)
    # Each prior is treated as normal. The formula is applied to the standardized elements
    # A⁻¹(u − m), which avoids inverting a nearly singular A.
    pairs = [pair for prior in priors if (pair := prior._location_and_factor())]
    location = jnp.concatenate([location for location, _ in pairs])
    factor = block_diag(*(factor for _, factor in pairs))
    cholesky = BlockCholesky.factorize(factor.T @ precision @ factor + jnp.eye(len(factor)))
    standardized = _transform(cholesky, (linear_term - precision @ location) @ factor, z)
    log_jacobian = len(z) * jnp.log(jnp.diag(factor)).sum() - cholesky.log_determinant
    return location + standardized @ factor.T, log_jacobian


def _unwhiten_walks(
    priors: Sequence[EffectPrior], z: Array, precision: Array, linear_term: Array
) -> tuple[Array, Array]:
    """Compute `unwhiten_effects` for walks, whose tridiagonal precision makes the cost linear."""
    step_precision = jnp.stack([1 / (prior.sd**2 * prior.intervals) for prior in priors], axis=1)
    diagonal = step_precision + jnp.pad(step_precision[1:], ((0, 1), (0, 0)))  # This is (times, k).

    def unwhiten_path(z: Array, precision: Array, linear_term: Array) -> tuple[Array, Array]:
        blocks = precision + diagonal[..., None] * jnp.eye(len(priors))
        # The arguments are the diagonal blocks and the entries that couple consecutive times.
        cholesky = BlockCholesky.factorize(blocks, -step_precision[1:])
        return _transform(cholesky, linear_term, z), cholesky.log_determinant

    arrays = z, precision, linear_term
    by_path = (array.reshape(-1, len(diagonal), *array.shape[1:]) for array in arrays)
    values, log_determinants = jax.vmap(unwhiten_path)(*by_path)
    return values.reshape(z.shape), -log_determinants.sum()


def _transform(cholesky: BlockCholesky, linear_term: Array, z: Array) -> Array:
    """Return L⁻ᵀ(L⁻¹b + z), where b is `linear_term`. All arrays have the shape (elements, k)."""
    return cholesky.solve_upper(cholesky.solve_lower(linear_term[..., None])[..., 0] + z)

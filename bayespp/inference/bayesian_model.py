"""The NumPyro model of a distributional regression. Import it only when sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions

from bayespp.families.base import Family
from bayespp.inference.batch import slices
from bayespp.inference.loss import LOCATION, LOG_SCALE, scale_barrier
from bayespp.inference.priors import UserPrior

_SD_PRIOR_FREEDOM = 3.0  # of a half Student t, whose scale is one standardised sd


class Structure(NamedTuple):
    """What a compiled sampler depends on. Stations with the same formula share it."""

    family: Family
    sizes: tuple[int, ...]
    block: tuple[int, ...]  # each column's penalised block, or −1
    coefficient_priors: tuple[tuple[str, int, UserPrior], ...]  # name, column, prior
    sd_priors: tuple[tuple[str, UserPrior | None], ...]  # for each block

    @property
    def chosen(self) -> np.ndarray:
        """The columns that have a user's prior."""
        return np.array([column for _, column, _ in self.coefficient_priors], dtype=int)

    @property
    def others(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.block)), self.chosen)


class Arrays(NamedTuple):
    """One station's numbers. `coefficients = basis @ standardised`."""

    x: tuple[np.ndarray, ...]  # for each predictor, (rows, its columns)
    y: np.ndarray  # (rows,)
    real: np.ndarray  # (rows,): false for padding
    unit: np.ndarray  # ()
    basis: np.ndarray  # (columns, columns)
    centre: np.ndarray  # (columns,)
    width: np.ndarray  # (columns,): the default prior's sd for the unpenalised coefficients
    sd_unit: np.ndarray  # (blocks,): from a block's standardised sd to the response's units


class Observed(distributions.Distribution):
    """A bayespp family as a NumPyro distribution."""

    support = distributions.constraints.real
    pytree_data_fields = ("eta",)
    pytree_aux_fields = ("family",)

    def __init__(self, family: Family, eta: list[Array]) -> None:
        self.family = family
        self.eta = eta
        super().__init__(batch_shape=eta[LOCATION].shape)

    def log_prob(self, value: Array) -> Array:
        return self.family.log_density(value, *self.eta)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """By bisection, since JAX has no quantile function for most of these families."""
        log_p = jnp.log(jax.random.uniform(key, sample_shape + self.batch_shape, minval=1e-7))

        def point(t: Array) -> Array:
            return self.eta[LOCATION] + jnp.exp(self.eta[LOG_SCALE]) * jnp.sinh(t)

        def halve(step: Array, low: Array) -> Array:
            middle = low + 30.0 * 0.5**step
            return jnp.where(self.family.log_cdf(point(middle), *self.eta) < log_p, middle, low)

        low = jax.lax.fori_loop(0, 50, halve, jnp.full_like(log_p, -30.0))
        return jnp.clip(point(low), *self.family.support)


def prior_widths(structure: Structure, arrays: Arrays, sd: Array) -> Array:
    """The prior sd of each standardised coefficient, given each block's standardised sd."""
    block = np.array(structure.block)
    return jnp.where(block < 0, arrays.width, jnp.append(sd, 1.0)[block])


def regression(
    structure: Structure,
    arrays: Arrays,
    location: Array | float = 0.0,
    log_scale: Array | float = 0.0,
    observe: bool = True,
) -> None:
    """`location` and `log_scale` are added to the two predictors, for a model that extends this."""
    sd = _sample_sds(structure, arrays)
    theta = _sample_standardised(structure, arrays, sd)
    numpyro.deterministic("coefficients", arrays.basis @ theta)
    parts = slices(structure.sizes)
    eta = [jnp.matmul(x, theta[part]) for x, part in zip(arrays.x, parts, strict=True)]
    eta[LOCATION] += location
    eta[LOG_SCALE] += log_scale
    with numpyro.plate("row", len(arrays.y)), numpyro.handlers.mask(mask=arrays.real):
        numpyro.factor("scale_floor", -scale_barrier(arrays.unit, eta[LOG_SCALE]))
        numpyro.sample(
            "observed", Observed(structure.family, eta), obs=arrays.y if observe else None
        )


def _sample_sds(structure: Structure, arrays: Arrays) -> Array:
    """Each block's standardised sd. Its site is in the response's units."""
    sd = jnp.zeros(len(structure.sd_priors))
    for index, (name, prior) in enumerate(structure.sd_priors):
        unit = arrays.sd_unit[index]
        default = distributions.StudentT(_SD_PRIOR_FREEDOM, 0.0, unit)
        own = prior.distribution() if prior else distributions.FoldedDistribution(default)
        sd = sd.at[index].set(numpyro.sample(name, own) / unit)
    return sd


def _sample_standardised(structure: Structure, arrays: Arrays, sd: Array) -> Array:
    """A user's prior is on a raw coefficient, so its standardised value is solved for."""
    chosen = structure.chosen
    others = structure.others
    widths = prior_widths(structure, arrays, sd)
    normal = distributions.Normal(arrays.centre[others], widths[others])
    theta = numpyro.sample("standardised", normal.to_event(1))
    if not len(chosen):
        return theta
    given = [
        numpyro.sample(name, prior.distribution())
        for name, _, prior in structure.coefficient_priors
    ]
    rest = jnp.stack(given) - arrays.basis[np.ix_(chosen, others)] @ theta
    solved = jnp.linalg.solve(arrays.basis[np.ix_(chosen, chosen)], rest)
    return jnp.zeros(len(structure.block)).at[others].set(theta).at[chosen].set(solved)

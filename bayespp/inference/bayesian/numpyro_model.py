"""The NumPyro model of a distributional regression. Import it only when sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions

from bayespp.families.base import Family
from bayespp.inference.bayesian.structure import Arrays, BlockPrior, Spectrum, Structure
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, scale_barrier
from bayespp.inference.penalized.spatial_range import LOG_RANGE_SPAN, LOG_REACH_SD

HIDDEN = "bayespp:"  # starts the names of sites that users do not see
_SD_FREEDOM = 3.0  # of a half Student t, whose scale is one standard sd
_LOG_SCALE_SD = 0.4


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


def sample_widths(structure: Structure, arrays: Arrays) -> Array:
    """The prior sd of each standard coefficient. The sites are in the user's units."""
    widths = jnp.asarray(arrays.width)
    for index, block in enumerate(structure.blocks):
        unit = arrays.sd_unit[index]
        prior = block.sd.distribution() if block.sd else _default_sd(block, arrays, unit)
        sd = numpyro.sample(f"sd({block.name})", prior) / unit
        if block.kind == "field":
            sd *= _by_range(block, arrays.spectra[block.name])
        elif block.kind == "horseshoe":
            sd = _horseshoe(block, sd)
        widths = widths.at[block.columns.start : block.columns.stop].set(sd)
    return widths


def _default_sd(block: BlockPrior, arrays: Arrays, unit: Array) -> distributions.Distribution:
    if block.kind == "horseshoe":  # Piironen and Vehtari (2017), if a fifth of the columns matter
        return distributions.HalfCauchy(unit * 0.25 / jnp.sqrt(arrays.weights.sum()))
    if block.in_location:
        return distributions.FoldedDistribution(distributions.StudentT(_SD_FREEDOM, 0.0, unit))
    return distributions.HalfNormal(_LOG_SCALE_SD * unit)  # a heavy tail would be exponentiated


def _by_range(block: BlockPrior, spectrum: Spectrum) -> Array:
    default = distributions.LogNormal(spectrum.usual, LOG_REACH_SD)
    prior = block.range.distribution() if block.range else default
    distance = numpyro.sample(f"range({block.name})", prior)
    at = jnp.clip((jnp.log(distance) - spectrum.middle) / LOG_RANGE_SPAN, -0.9999, 0.9999)
    return jnp.exp(
        jnp.cos(np.arange(len(spectrum.chebyshev)) * jnp.arccos(at)) @ spectrum.chebyshev
    )


def _horseshoe(block: BlockPrior, overall: Array) -> Array:
    """Each column has a heavy-tailed sd of its own, which a slab holds down."""
    each = distributions.HalfCauchy(1.0).expand([len(block.columns)]).to_event(1)
    sd = overall * numpyro.sample(f"{HIDDEN}local({block.name})", each)
    squared_slab = numpyro.sample(
        f"{HIDDEN}slab({block.name})", distributions.InverseGamma(2.0, 2.0)
    )
    squared_slab *= 1.0 if block.in_location else (_LOG_SCALE_SD / 2) ** 2
    return sd * jax.lax.rsqrt(1 + sd * sd / squared_slab)


def sample_coefficients(structure: Structure, arrays: Arrays) -> Array:
    """Standard ones. A user's prior is on the formula's coefficient, so its own is solved for."""
    others = structure.others
    widths = sample_widths(structure, arrays)
    normal = distributions.Normal(arrays.centre[others], widths[others])
    theta = (
        jnp.zeros(structure.width)
        .at[others]
        .set(numpyro.sample("standardised", normal.to_event(1)))
    )
    if not structure.chosen:
        return theta
    given = jnp.stack(
        [numpyro.sample(own.name, own.prior.distribution()) for own in structure.chosen]
    )
    at = np.searchsorted(structure.free, structure.chosen_columns)
    rest = given - coefficients(structure, arrays, theta)[structure.chosen_columns]
    solved = jnp.linalg.solve(arrays.basis[np.ix_(at, at)], rest)
    return theta.at[structure.chosen_columns].set(solved)


def coefficients(structure: Structure, arrays: Arrays, theta: Array) -> Array:
    """The formula's, from standard ones."""
    free = np.array(structure.free, dtype=int)
    return (theta * arrays.factor).at[free].set(arrays.basis @ theta[free])


def predictors(structure: Structure, arrays: Arrays, theta: Array) -> list[Array]:
    """Each row's, after any function of the user's has had them."""
    eta = arrays.matrix.each_predictor(theta)
    constant = structure.constant_shapes
    eta[len(eta) - constant :] = theta[structure.width - constant :, None]  # once, not for each row
    if structure.extension is not None:
        eta[LOCATION], eta[LOG_SCALE] = structure.extension(
            arrays.columns, eta[LOCATION], eta[LOG_SCALE]
        )
    return eta


def regression(
    structure: Structure,
    arrays: Arrays,
    location: Array | float = 0.0,
    log_scale: Array | float = 0.0,
    observe: bool = True,
) -> None:
    """`location` and `log_scale` are added to the two predictors, for a model that extends this."""
    theta = sample_coefficients(structure, arrays)
    numpyro.deterministic("coefficients", coefficients(structure, arrays, theta))
    eta = predictors(structure, arrays, theta)
    eta[LOCATION] += location
    eta[LOG_SCALE] += log_scale
    with numpyro.plate("row", len(arrays.y)), numpyro.handlers.scale(scale=arrays.weights):
        numpyro.factor("scale_floor", -scale_barrier(arrays.unit, eta[LOG_SCALE]))
        numpyro.sample(
            "observed", Observed(structure.family, eta), obs=arrays.y if observe else None
        )

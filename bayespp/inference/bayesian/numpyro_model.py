"""The priors and the likelihood of a Bayesian distributional regression, written in NumPyro.

`regression_model` is the complete NumPyro model in its centred parameterization, in which each
coefficient is sampled directly with its prior standard deviation. Users obtain it from the method
`numpyro_model` of the regression class `EMOS` (ensemble model output statistics). The samplers of
bayespp use a reparameterized model, which `posterior.py` builds from the other functions here.
Importing this module loads NumPyro, which is slow.

The regression has one *linear predictor* for each parameter of the response distribution: the
location, the log scale and any shape parameters. The list of them is called `eta`, and `LOCATION`
(0) and `LOG_SCALE` (1) index it. The *family* is the parametric family of that distribution, and
each *row* of the data is one observation. A *block* is the set of penalized columns of one term,
such as a spline or a random effect. Their coefficients share a prior standard deviation (sd), which
is sampled. A block's `kind` is "normal", "horseshoe", or "field" for a spatial Gaussian process.
Its `sd` and `range` are the user's priors for that sd and for the correlation range of a Gaussian
process, or None.

The vector `theta` holds *standardized coefficients*. They belong to a design matrix that has been
rescaled and partly orthonormalized, so the default priors do not depend on the units of the data.
The *original coefficients* are those of the design matrix before that change, and are the ones that
users see. A block's *standardized sd* is the prior sd of its standardized coefficients.

In all functions, `structure` describes the regression and the user's priors, and `arrays` holds the
data and the numbers that define the default priors. `arrays.y` is the response, and
`arrays.weights` has the weight with which each row enters the log likelihood.

A *site* is a named `sample`, `deterministic` or `factor` statement of NumPyro. The names of the
sample sites are visible to users and are saved with the posterior draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions

from bayespp.families.base import Family
from bayespp.inference.bayesian.structure import (
    BlockPrior,
    FieldSpectrum,
    RegressionArrays,
    RegressionStructure,
)
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, scale_barrier
from bayespp.inference.penalized.spatial_range import LOG_RANGE_PRIOR_SD, LOG_RANGE_SPAN

INTERNAL_SITE_PREFIX = "bayespp:"  # Sites with this prefix are not shown to users as parameters.

# By default, the standardized sd of a block in the location has a half-t prior with scale 1 and
# this many degrees of freedom.
_LOCATION_SD_PRIOR_DF = 3.0
# In any other linear predictor, it has a half-normal prior with this scale. A heavy tail would be
# too wide there, because the log scale is exponentiated.
_OTHER_SD_PRIOR_SCALE = 0.4
# These are the prior odds, under the horseshoe, that a coefficient is far from zero. They assume
# that a fifth of the coefficients are.
_HORSESHOE_PRIOR_ODDS = 0.25

# `FamilyDistribution.sample` searches for t between −30 and 30, with this many bisection steps.
_BISECTION_LIMIT = 30.0
_BISECTION_STEPS = 50


class FamilyDistribution(distributions.Distribution):
    """A NumPyro distribution that wraps one of bayespp's parametric families of distributions.

    Args:
        family: the family, such as the censored normal.
        eta: the linear predictors. The location has the shape (rows,), and the others broadcast
            with it.
    """

    support = distributions.constraints.real
    pytree_data_fields = ("eta",)
    pytree_aux_fields = ("family",)

    def __init__(self, family: Family, eta: list[Array]) -> None:
        self.family = family
        self.eta = eta
        super().__init__(batch_shape=eta[LOCATION].shape)

    def log_prob(self, value: Array) -> Array:
        """Return the log density, or the log probability for a value on a point mass."""
        return self.family.log_density(value, *self.eta)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw values by inverting the CDF at uniform random numbers.

        JAX has no quantile function for most of the families, so the CDF is inverted by bisection.
        The search is over t in y = location + scale × sinh(t), which reaches far into the tails.
        """
        log_p = jnp.log(jax.random.uniform(key, sample_shape + self.batch_shape, minval=1e-7))

        def to_response(t: Array) -> Array:
            return self.eta[LOCATION] + jnp.exp(self.eta[LOG_SCALE]) * jnp.sinh(t)

        def bisect(step: Array, low: Array) -> Array:
            # The interval that begins at `low` has the width 2 × limit × 0.5**step.
            middle = low + _BISECTION_LIMIT * 0.5**step
            is_below = self.family.log_cdf(to_response(middle), *self.eta) < log_p
            return jnp.where(is_below, middle, low)

        t = jax.lax.fori_loop(0, _BISECTION_STEPS, bisect, jnp.full_like(log_p, -_BISECTION_LIMIT))
        return jnp.clip(to_response(t), *self.family.support)


def regression_model(
    structure: RegressionStructure,
    arrays: RegressionArrays,
    location: Array | float = 0.0,
    log_scale: Array | float = 0.0,
    observe: bool = True,
) -> None:
    """Define the regression as a NumPyro model.

    The site "coefficients" records the original coefficients, and "observed" is the response. The
    site "scale_floor" subtracts a penalty from the log density. The penalty is negligible unless
    the scale approaches zero, which it prevents.

    Args:
        structure: the family, the blocks and the user's priors.
        arrays: the data and the default priors.
        location: a value that is added to the location. A NumPyro model that calls this one can
            add terms of its own in this way.
        log_scale: a value that is added to the log scale.
        observe: whether to condition on the observations. With False, the response is simulated.
    """
    theta = sample_coefficients(structure, arrays)
    numpyro.deterministic("coefficients", original_coefficients(structure, arrays, theta))
    eta = linear_predictors(structure, arrays, theta)
    eta[LOCATION] += location
    eta[LOG_SCALE] += log_scale
    with numpyro.plate("row", len(arrays.y)), numpyro.handlers.scale(scale=arrays.weights):
        # `scale_barrier` penalizes scales far below `residual_scale`, a typical residual's size.
        numpyro.factor("scale_floor", -scale_barrier(arrays.residual_scale, eta[LOG_SCALE]))
        response = FamilyDistribution(structure.family, eta)
        numpyro.sample("observed", response, obs=arrays.y if observe else None)


def sample_coefficients(structure: RegressionStructure, arrays: RegressionArrays) -> Array:
    """Sample the standardized coefficients from their prior, with shape (columns,).

    A prior that the user has given applies to an original coefficient. Those coefficients are
    sampled at sites of their own, and the standardized values that produce them are found by
    solving a linear system.
    """
    # These columns of the design matrix have coefficients for which the user has given no prior.
    default_columns = structure.default_prior_columns
    prior_sds = sample_prior_sds(structure, arrays)
    normal = distributions.Normal(arrays.prior_mean[default_columns], prior_sds[default_columns])
    theta = jnp.zeros(structure.column_count)
    theta = theta.at[default_columns].set(numpyro.sample("standardised", normal.to_event(1)))
    if not structure.coefficient_priors:
        return theta

    user_columns = structure.user_prior_columns
    original = jnp.stack(
        [
            numpyro.sample(coefficient.name, coefficient.prior.to_numpyro())
            for coefficient in structure.coefficient_priors
        ]
    )
    # `user_columns` are the columns whose coefficients have a prior from the user. Their entries of
    # `theta` are still zero, and are now chosen so that they add `remainder` to the original
    # coefficients. `arrays.basis` is the matrix that maps the unpenalized coefficients from
    # standardized to original.
    remainder = original - original_coefficients(structure, arrays, theta)[user_columns]
    positions = np.searchsorted(structure.unpenalized_columns, user_columns)
    standardized = jnp.linalg.solve(arrays.basis[np.ix_(positions, positions)], remainder)
    return theta.at[user_columns].set(standardized)


def sample_prior_sds(structure: RegressionStructure, arrays: RegressionArrays) -> Array:
    """Sample the blocks' hyperparameters, and return each standardized coefficient's prior sd.

    The sites "sd(<block>)" are in the *original units*, which are those of the original
    coefficients. The result has the shape (columns,), and unpenalized columns keep their fixed
    default sd.
    """
    prior_sds = jnp.asarray(arrays.prior_sd)
    for index, block in enumerate(structure.blocks):
        sd_unit = arrays.sd_unit[index]  # This is a standardized sd of 1 in the original units.
        prior = block.sd.to_numpyro() if block.sd else _default_sd_prior(block, arrays, sd_unit)
        sd = numpyro.sample(f"sd({block.name})", prior) / sd_unit
        if block.kind == "field":
            sd *= _sample_range_factors(block, arrays.spectra[block.name])
        elif block.kind == "horseshoe":
            sd = _sample_horseshoe_sds(block, sd)
        prior_sds = prior_sds.at[block.columns.start : block.columns.stop].set(sd)
    return prior_sds


def _default_sd_prior(
    block: BlockPrior, arrays: RegressionArrays, sd_unit: Array
) -> distributions.Distribution:
    """Return the default prior of a block's sd in its original units.

    `sd_unit` is the value, in those units, of a standardized sd of 1. For a horseshoe prior, the sd
    is the global scale, whose prior follows Piironen and Vehtari (2017).
    """
    if block.in_location:
        sd_unit = sd_unit * arrays.location_sd_scale
    if block.kind == "horseshoe":
        scale = sd_unit * _HORSESHOE_PRIOR_ODDS / jnp.sqrt(arrays.weights.sum())
        return distributions.HalfCauchy(scale)
    if block.in_location:
        student_t = distributions.StudentT(_LOCATION_SD_PRIOR_DF, 0.0, sd_unit)
        return distributions.FoldedDistribution(student_t)
    return distributions.HalfNormal(_OTHER_SD_PRIOR_SCALE * sd_unit)


def _sample_range_factors(block: BlockPrior, spectrum: FieldSpectrum) -> Array:
    """Sample a spatial term's correlation range, and return the factor on each coefficient's sd.

    The term's columns of the design matrix were computed for one fixed correlation range, the
    *reference range*. Another range is represented by multiplying the prior sd of each coefficient
    by a factor.

    The logarithm of each factor is a Chebyshev series Σₖ cₖ cos(k arccos x). Its variable x is the
    log range, rescaled and clipped so that the interval on which the series is valid is (−1, 1).
    That interval extends `LOG_RANGE_SPAN` above and below the logarithm of the reference range, at
    which all factors are 1. The argument `spectrum`, so called because the factors scale the
    eigenvalues of the covariance, holds the cₖ, the logarithm of the reference range, and that of
    the median of the range's default prior.
    """
    # `LOG_RANGE_PRIOR_SD` is the sd of the log range under the default prior.
    default_prior = distributions.LogNormal(spectrum.log_prior_median, LOG_RANGE_PRIOR_SD)
    prior = block.range.to_numpyro() if block.range else default_prior
    correlation_range = numpyro.sample(f"range({block.name})", prior)
    x = (jnp.log(correlation_range) - spectrum.log_reference_range) / LOG_RANGE_SPAN
    x = jnp.clip(x, -0.9999, 0.9999)  # The gradient of arccos is infinite at −1 and 1.
    polynomials = jnp.cos(np.arange(len(spectrum.chebyshev)) * jnp.arccos(x))
    return jnp.exp(polynomials @ spectrum.chebyshev)


def _sample_horseshoe_sds(block: BlockPrior, global_scale: Array) -> Array:
    """Sample each coefficient's sd under the regularized horseshoe (Piironen and Vehtari 2017).

    The sd is τλ / √(1 + τ²λ² / c²), where τ is the global scale and λ ~ HalfCauchy(1) is the local
    scale of the coefficient. The slab variance c² ~ InverseGamma(2, 2) limits the largest sds, and
    it is scaled down for a block that is not in the location.
    """
    local_prior = distributions.HalfCauchy(1.0).expand([len(block.columns)]).to_event(1)
    sd = global_scale * numpyro.sample(f"{INTERNAL_SITE_PREFIX}local({block.name})", local_prior)
    slab_variance = numpyro.sample(
        f"{INTERNAL_SITE_PREFIX}slab({block.name})", distributions.InverseGamma(2.0, 2.0)
    )
    slab_variance *= 1.0 if block.in_location else (_OTHER_SD_PRIOR_SCALE / 2) ** 2
    return sd * jax.lax.rsqrt(1 + sd * sd / slab_variance)


def original_coefficients(
    structure: RegressionStructure, arrays: RegressionArrays, theta: Array
) -> Array:
    """Convert standardized coefficients to original ones. Both have the shape (columns,).

    A penalized coefficient is multiplied by its entry of `arrays.factor`, and the vector of
    unpenalized coefficients by the matrix `arrays.basis`.
    """
    unpenalized = np.array(structure.unpenalized_columns, dtype=int)
    return (theta * arrays.factor).at[unpenalized].set(arrays.basis @ theta[unpenalized])


def linear_predictors(
    structure: RegressionStructure, arrays: RegressionArrays, theta: Array
) -> list[Array]:
    """Compute the linear predictors of the formula.

    Each is an array of shape (rows,), except that a shape parameter that is the same for all rows
    has an array of shape (1,). Terms of the density that depend only on that parameter are then
    computed once, and not for each row.
    """
    # This multiplies the design matrix by `theta`, and gives one array per linear predictor.
    eta = arrays.matrix.predictor_list(theta)
    # Constant shape parameters are the last linear predictors, and each has one of the last
    # coefficients. If there are none, both slices are empty.
    constant_count = structure.constant_shapes
    eta[len(eta) - constant_count :] = theta[structure.column_count - constant_count :, None]
    return eta

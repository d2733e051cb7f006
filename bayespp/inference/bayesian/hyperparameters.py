"""Sample the parameters on which the priors of a regression's penalized terms depend.

A *block* is the set of coefficients of one penalized term, such as a spline or a random effect. Its
coefficients are normal with the mean 0, given some *hyperparameters*. Every block has a standard
deviation (sd). A spatial term (a Gaussian random field, of the `kind` "field") also has a range,
and an autoregression has a timescale. These are the distance and the time over which their
correlations decay. The blocks of a term such as `(1 + x | station)` have a correlation matrix. A
*dependent term* is a random walk, an autoregression or a set of correlated blocks, whose
coefficients are not independent. Its `prior.blocks` are the indices of its blocks, and its `site`
is the name of its correlation matrix or timescale. The user's priors are `block.sd`, `block.range`
and, for that matrix or timescale, `term.dependence_prior`. Each is None if the user gave none.

A *column* is a column of the design matrix, and has one coefficient. A block of the `kind`
"horseshoe" has the regularized horseshoe prior, which gives each coefficient its own sd. A block's
`in_location` is true if it belongs to the linear predictor of the distribution's location
parameter, rather than to that of another parameter such as the log scale.

The sampler works with *standardized* coefficients, which belong to a rescaled design matrix. Users
see, and give priors to, sds in the *original units*. `arrays.sd_unit` is the original value of a
standardized sd of 1. In all functions, `structure` describes the regression and the user's priors,
and `arrays` holds the numbers that define the default priors.

In `(1 + x | station)`, x is centred at its mean, and the default priors apply to these *centred*
effects. Priors from the user apply instead to the effects at x = 0, which are the ones that users
see. A term with such a prior has `is_uncentred` set, and its matrix in `arrays.uncentring` maps the
centred effects to those at x = 0. A *site* is NumPyro's term for a named random variable. Importing
this module loads NumPyro, which is slow.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions

from bayespp.inference.bayesian.block_tridiagonal import linear_recurrence
from bayespp.inference.bayesian.structure import (
    BlockPrior,
    DependentTerm,
    FieldSpectrum,
    RegressionArrays,
    RegressionStructure,
)
from bayespp.inference.penalized.dependent_priors import CorrelatedPrior, SparsePrecision
from bayespp.inference.penalized.spatial_range import LOG_RANGE_PRIOR_SD, LOG_RANGE_SPAN

INTERNAL_SITE_PREFIX = "bayespp:"  # Sites with this prefix are not shown to users as parameters.

# By default, the standardized sd of a block in the linear predictor of the location parameter has a
# half-t prior with scale 1 and this many degrees of freedom.
_LOCATION_SD_PRIOR_DF = 3.0
# In any other linear predictor, it has a half-normal prior with this scale. A heavy tail would be
# too wide there, because the log scale is exponentiated.
_OTHER_SD_PRIOR_SCALE = 0.4
# These are the prior odds, under the horseshoe, that a coefficient is far from zero. They assume
# that a fifth of the coefficients are.
_HORSESHOE_PRIOR_ODDS = 0.25
_LOG_TIMESCALE_PRIOR_SD = 1.5


class Hyperparameters(NamedTuple):
    """One draw of all hyperparameters.

    Attributes:
        block_sds: the standardized sd of each block, of shape (blocks,).
        column_sds: the prior sd of each standardized coefficient, of shape (columns,). An
            unpenalized column has its fixed default sd. A column of a dependent term has the sd of
            its block.
        dependence: for each dependent term, the correlation matrix of its centred effects, or its
            timescale, or None for a random walk.
        log_priors: the log prior density of each sd, range, timescale and correlation matrix, by
            the name of its site.
    """

    block_sds: Array
    column_sds: Array
    dependence: list[Array | None]
    log_priors: dict[str, Array]

    def precisions(self, structure: RegressionStructure) -> list[SparsePrecision]:
        """Return the prior precision of the coefficients of each dependent term."""
        return [
            term.prior.precision(self.block_sds[np.array(term.prior.blocks)], dependence, jnp)  # type: ignore[arg-type]
            for term, dependence in zip(structure.dependent_terms, self.dependence, strict=True)
        ]

    def add_dependence(self, structure: RegressionStructure, theta: Array) -> Array:
        """Turn independent normal coefficients with the sds `column_sds` into a draw of the prior.

        `theta` holds all the coefficients, and only those of dependent terms are changed. For a
        random walk, for example, they are scaled to be its increments, and then added up.
        """
        for term, dependence in zip(structure.dependent_terms, self.dependence, strict=True):
            prior = term.prior
            values = theta[prior.columns]  # The shape is (blocks, block length).
            if isinstance(prior, CorrelatedPrior):
                sd = self.block_sds[np.array(prior.blocks), None]
                values = sd * (jnp.linalg.cholesky(dependence) @ (values / sd))
            else:
                # Each value is `persistence` times the previous one, plus noise whose variance is
                # `variance` times the squared sd. `linear_recurrence` runs this forwards in time.
                persistence, variance = prior.transition(dependence, jnp)
                noise = (values * variance**0.5).T[:, None]  # The shape is (times, 1, blocks).
                matrices = jnp.asarray(persistence)[:, None, None]
                values = linear_recurrence(matrices, noise, False)[:, 0].T
            theta = theta.at[prior.columns].set(values)
        return theta


def hyperpriors(
    structure: RegressionStructure, arrays: RegressionArrays
) -> dict[str, distributions.Distribution]:
    """Return the user's or the default prior of each hyperparameter, by the name of its site."""
    # The sd of an intercept at x = 0 includes that of the slope times the mean of x.
    sd_unit = jnp.asarray(arrays.sd_unit)
    for term in structure.dependent_terms:
        if term.is_uncentred:
            blocks = np.array(term.prior.blocks)
            uncentred_units = arrays.uncentring[term.prior.name] * sd_unit[blocks]
            sd_unit = sd_unit.at[blocks].set(jnp.linalg.norm(uncentred_units, axis=1))

    priors = {}
    for index, block in enumerate(structure.blocks):
        default = _default_sd_prior(block, arrays, sd_unit[index])
        priors[f"sd({block.name})"] = block.sd.to_numpyro() if block.sd else default
        if block.kind == "field":
            log_median = arrays.spectra[block.name].log_prior_median
            default = distributions.LogNormal(log_median, LOG_RANGE_PRIOR_SD)
            priors[f"range({block.name})"] = block.range.to_numpyro() if block.range else default
    for term in structure.dependent_terms:
        prior, user_prior = term.prior, term.dependence_prior
        if isinstance(prior, CorrelatedPrior):
            concentration = user_prior.arguments[0] if user_prior else 1.0
            priors[term.site] = distributions.LKJ(len(prior.blocks), concentration)
        elif prior.is_stationary:  # This is an autoregression, and not a random walk.
            # The prior median is the geometric mean of the typical interval between the term's
            # times (`time_step`) and a tenth of the training period, which is the sum of the
            # intervals (`gaps`).
            log_median = math.log(prior.time_step * sum(prior.gaps[1:]) / 10) / 2
            default = distributions.LogNormal(log_median, _LOG_TIMESCALE_PRIOR_SD)
            priors[term.site] = user_prior.to_numpyro() if user_prior else default
    return priors


def sample_hyperparameters(
    structure: RegressionStructure, arrays: RegressionArrays
) -> Hyperparameters:
    """Sample the sites of all hyperparameters."""
    priors = hyperpriors(structure, arrays)
    values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    sd = jnp.array([values[f"sd({block.name})"] for block in structure.blocks], dtype=float)
    dependence = []
    for term in structure.dependent_terms:
        value = values.get(term.site)
        if term.is_uncentred:
            sd, value = _centre(term, arrays, sd, values[term.site])
        dependence.append(value)

    block_sds = sd / arrays.sd_unit
    column_sds = jnp.asarray(arrays.prior_sd)
    for index, block in enumerate(structure.blocks):
        block_sd = block_sds[index]
        if block.kind == "field":
            block_sd *= _range_factors(arrays.spectra[block.name], values[f"range({block.name})"])
        elif block.kind == "horseshoe":
            block_sd = _sample_horseshoe_sds(block, block_sd)
        column_sds = column_sds.at[block.columns.start : block.columns.stop].set(block_sd)
    log_priors = {name: priors[name].log_prob(value) for name, value in values.items()}
    return Hyperparameters(block_sds, column_sds, dependence, log_priors)


def _centre(
    term: DependentTerm, arrays: RegressionArrays, sd: Array, correlation: Array
) -> tuple[Array, Array]:
    """Convert a term's sds and correlation matrix from its effects at x = 0 to the centred ones.

    `sd` holds the sds of all blocks, and only those of the term are changed.
    """
    blocks = np.array(term.prior.blocks)
    # `uncentring` differs from the identity only in its first row, so this is its inverse.
    centring = 2 * np.eye(len(blocks)) - arrays.uncentring[term.prior.name]
    root = centring * sd[blocks]
    covariance = root @ correlation @ root.T
    centred_sd = jnp.sqrt(jnp.diag(covariance))
    return sd.at[blocks].set(centred_sd), covariance / jnp.outer(centred_sd, centred_sd)


def _default_sd_prior(
    block: BlockPrior, arrays: RegressionArrays, sd_unit: Array
) -> distributions.Distribution:
    """Return the default prior of a block's sd in its original units.

    `sd_unit` is the value, in those units, of a standardized sd of 1. For a horseshoe prior, the sd
    is the global scale, whose prior follows Piironen and Vehtari (2017).
    """
    if block.in_location:
        # This factor is 1 unless the user has extended the regression with a NumPyro function.
        sd_unit = sd_unit * arrays.location_sd_scale
    if block.kind == "horseshoe":
        # The sum of the rows' case weights takes the place of the number of observations.
        scale = sd_unit * _HORSESHOE_PRIOR_ODDS / jnp.sqrt(arrays.weights.sum())
        return distributions.HalfCauchy(scale)
    if block.in_location:
        student_t = distributions.StudentT(_LOCATION_SD_PRIOR_DF, 0.0, sd_unit)
        return distributions.FoldedDistribution(student_t)
    return distributions.HalfNormal(_OTHER_SD_PRIOR_SCALE * sd_unit)


def _range_factors(spectrum: FieldSpectrum, correlation_range: Array) -> Array:
    """Return the factor by which a spatial term's range multiplies each coefficient's sd.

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

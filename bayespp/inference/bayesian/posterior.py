"""The posterior of a regression as a potential energy function of one flat vector.

The potential energy is the negative log posterior density. The No-U-Turn Sampler and variational
inference both work with it, as a function of a vector called the *position*. Three steps lead from
a position to the parameters of the model:

1. `origin + scale * position` gives the unconstrained values of the latent (unobserved) sample
   sites. The vectors `origin` and `scale` are fixed before sampling.
2. NumPyro maps each site to its support, for example by exponentiating a log standard deviation.
3. One site holds *whitened* coordinates, in which the coefficients are nearly standard normal.
   `reparameterization.py` maps them to the *standardized coefficients* `theta`, which belong to a
   rescaled design matrix. A linear map then gives the *original coefficients*, which belong to the
   columns before rescaling and are the ones that users see.

Each row of the data is one observation, and each column of the design matrix has one coefficient.
Names such as `column_count` and `column_sds` refer to these columns, whereas `arrays.columns` holds
columns of the user's table.

A *penalized term* of the regression, such as a random effect or a spline, has coefficients that a
normal prior shrinks toward zero. `regression.blocks` lists these sets of coefficients, and each has
a site for the standard deviation (sd) of that prior. In `regression.dependent_terms`, the
coefficients are not independent under the prior. These terms are random walks, autoregressions and
correlated random effects such as `(1 + x | station)`. An autoregression also has a site for the
*timescale* over which its correlation decays, and correlated effects have one for their correlation
matrix. A spatial term, which is a Gaussian process, also has a site for its *range*, the distance
over which its correlation decays. A user can extend the regression with a NumPyro function
(`user_function`), which adds sites of its own.

`@numpyro_kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the
results to NumPy.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions, handlers
from numpyro.infer import init_to_median
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from bayespp.compiled import AnyArray
from bayespp.inference.bayesian.hyperparameters import (
    INTERNAL_SITE_PREFIX,
    Hyperparameters,
    sample_hyperparameters,
)
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.bayesian.numpyro_model import (
    linear_predictors,
    make_monotone,
    original_coefficients,
    sample_coefficients,
)
from bayespp.inference.bayesian.reparameterization import (
    WhiteningTransform,
    constrain_to_bounds,
    unwhiten,
)
from bayespp.inference.bayesian.structure import RegressionArrays, RegressionStructure
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.programs.sampling import LikelihoodData, sample_function
from bayespp.inference.programs.user_function import TraceSite, is_latent

# Sites whose names begin with `INTERNAL_SITE_PREFIX` are not shown to users as parameters.
COEFFICIENTS_SITE = f"{INTERNAL_SITE_PREFIX}coefficients"  # It holds the original coefficients.
# The sd of each penalized term, in the original units, and the correlation matrix or the timescale
# of each term that has one. For `(1 + x | station)`, these describe the effects when x is centred
# at its training mean.
SD_SITE = f"{INTERNAL_SITE_PREFIX}sd"
DEPENDENCE_PREFIX = f"{INTERNAL_SITE_PREFIX}dependence:"
# The prior sd of every standardized coefficient, which is recorded if it can differ between the
# coefficients of one term, as in a spatial term.
COLUMN_SD_SITE = f"{INTERNAL_SITE_PREFIX}column_sd"
# The log prior density of each unpenalized coefficient, and that of each sd, range, timescale and
# correlation matrix.
LOG_PRIOR_SITE = f"{INTERNAL_SITE_PREFIX}coefficient_log_prior"
LOG_PRIOR_PREFIX = f"{INTERNAL_SITE_PREFIX}log_prior:"
_RECORDED_PREFIXES = (
    *(COEFFICIENTS_SITE, SD_SITE, DEPENDENCE_PREFIX, COLUMN_SD_SITE),
    *(LOG_PRIOR_SITE, LOG_PRIOR_PREFIX),
)
_WHITENED_SITE = f"{INTERNAL_SITE_PREFIX}white"

SiteValues = dict[str, AnyArray]  # The values of NumPyro sites, keyed by their names.


class PosteriorStructure(NamedTuple):
    """The hashable part of a posterior. JAX compiles code for each value of it.

    Attributes:
        regression: the family of distributions for the response, the penalized terms and the user's
            priors.
        site_shapes: the name and the unconstrained shape of each latent site, in the order in which
            their values appear in the position.
    """

    regression: RegressionStructure
    site_shapes: tuple[tuple[str, tuple[int, ...]], ...]


class PosteriorData(NamedTuple):
    """The numerical part of a posterior.

    Attributes:
        arrays: the design matrix, the observations `y`, the `weights` by which the rows'
            log-likelihoods are multiplied, and the constants of the default priors, which apply
            where the user has given none. If the user has added a function, `columns` holds the
            columns of the training data that it reads, and `effect_whitening` the constants for
            whitening the random effects and random walks that it samples.
        whitening: the constants of the map from whitened coordinates to coefficients.
        origin: the unconstrained values of the sites at the position zero, of shape (parameters,).
        scale: the change in those values per unit of the position, of shape (parameters,).
    """

    arrays: RegressionArrays
    whitening: WhiteningTransform
    origin: np.ndarray
    scale: np.ndarray


def _reparameterized_model(
    regression: RegressionStructure,
    arrays: RegressionArrays,
    whitening: WhiteningTransform,
    unconstrained: SiteValues | None = None,
) -> None:
    """Define the regression as a NumPyro model that samples whitened coordinates.

    The whitened site has a flat prior. One `numpyro.factor` adds the prior of the coefficients, the
    log Jacobian of the reparameterization and the log-likelihood. `unconstrained` holds the
    current values of all sites on the real line, because the reparameterization of one site in the
    user's function can depend on a site that the function samples later.
    """
    # These are the sds, ranges, timescales and correlation matrices of the penalized terms.
    hyperparameters = sample_hyperparameters(regression, arrays)
    flat_prior = distributions.ImproperUniform(
        distributions.constraints.real, (), (regression.column_count,)
    )
    z = numpyro.sample(_WHITENED_SITE, flat_prior)
    unwhitened = unwhiten(regression, whitening, z, hyperparameters)
    # `whitening.bounded` describes the coefficients whose priors are bounded, such as uniform ones.
    # Each of them is mapped into its bounds.
    constrained = constrain_to_bounds(regression, whitening.bounded, unwhitened.values)
    log_prior = _log_prior_of_coefficients(regression, arrays, hyperparameters, constrained.values)
    # This changes the coefficients of any `increasing` or `decreasing` spline to make it monotone.
    # Their prior is defined before this change, so it needs no Jacobian.
    theta = make_monotone(arrays, constrained.values)
    _record_parameters(regression, arrays, hyperparameters, theta)

    # These are the location, the log scale and any shape parameters of each row's distribution.
    eta = linear_predictors(regression, arrays, theta)
    if function := regression.user_function:
        data = LikelihoodData(arrays.columns, eta, arrays.y, arrays.weights, arrays.residual_scale)
        log_likelihoods = sample_function(
            function, regression.family, data, arrays.effect_whitening, unconstrained
        )
    else:
        # `Loss` gives each row's negative log-likelihood, plus a small penalty that keeps the scale
        # from collapsing to zero relative to `residual_scale`, the size of a typical residual.
        log_likelihoods = -Loss(regression.family).value(arrays.y, arrays.residual_scale, *eta)
    log_jacobian = unwhitened.log_jacobian + constrained.log_jacobian
    log_density = log_prior + log_jacobian + log_likelihoods @ arrays.weights
    numpyro.factor(f"{INTERNAL_SITE_PREFIX}density", log_density)


def _log_prior_of_coefficients(
    regression: RegressionStructure,
    arrays: RegressionArrays,
    hyperparameters: Hyperparameters,
    theta: Array,
) -> Array:
    """Return the log prior density of `theta` given the hyperparameters.

    The log prior densities of the unpenalized coefficients and of the hyperparameters are also
    recorded as deterministic sites.
    """
    # The default normal prior applies to each standardized coefficient, unless the user has given a
    # prior for the original one, or the coefficients of its term are not independent.
    log_priors = distributions.Normal(arrays.prior_mean, hyperparameters.column_sds).log_prob(theta)
    original = original_coefficients(regression, arrays, theta)
    for coefficient in regression.coefficient_priors:
        # A rounding error could put the value just outside the support of its prior.
        value = jnp.clip(original[coefficient.column], *coefficient.prior.bounds)
        log_prior = coefficient.prior.to_numpyro().log_prob(value)
        log_priors = log_priors.at[coefficient.column].set(log_prior)
    unpenalized = np.array(regression.unpenalized_columns, dtype=int)
    numpyro.deterministic(LOG_PRIOR_SITE, log_priors[unpenalized])
    for name, log_prior in hyperparameters.log_priors.items():
        numpyro.deterministic(LOG_PRIOR_PREFIX + name, log_prior)

    is_independent = np.ones(regression.column_count, dtype=bool)
    total: AnyArray = jnp.zeros(())
    precisions = hyperparameters.precisions(regression)
    for term, precision in zip(regression.dependent_terms, precisions, strict=True):
        prior = term.prior
        is_independent[prior.columns] = False
        # The shape is (sets, coefficients per set). For example, the intercepts are one set and the
        # slopes are another.
        values = jnp.stack([theta[start : start + prior.length] for start in prior.starts])
        # These are the pairs of coefficients that have an off-diagonal entry in the precision.
        first, second = prior.coupled(values)
        # A normal log density with mean 0 depends only on these squares and products.
        total += precision.log_density(values**2, first * second)
    return jnp.where(is_independent, log_priors, 0.0).sum() + total


def _record_parameters(
    regression: RegressionStructure,
    arrays: RegressionArrays,
    hyperparameters: Hyperparameters,
    theta: Array,
) -> None:
    """Record the original coefficients and the hyperparameters as deterministic sites."""
    numpyro.deterministic(COEFFICIENTS_SITE, original_coefficients(regression, arrays, theta))
    # `sd_unit` converts each block's prior sd from standardized to original units.
    numpyro.deterministic(SD_SITE, hyperparameters.block_sds * arrays.sd_unit)
    # The kind "normal" means that all coefficients of the term share one prior sd.
    if any(block.kind != "normal" for block in regression.blocks):
        numpyro.deterministic(COLUMN_SD_SITE, hyperparameters.column_sds)
    # `dependence` holds each term's correlation matrix or timescale, or None if it has neither.
    for term, value in zip(regression.dependent_terms, hyperparameters.dependence, strict=True):
        if value is not None:
            numpyro.deterministic(DEPENDENCE_PREFIX + term.site, value)


def _unconstrained_sites(
    structure: PosteriorStructure, data: PosteriorData, position: Array
) -> SiteValues:
    """Shift and scale a position, and split it into the unconstrained values of the sites."""
    sizes = [math.prod(shape) for _, shape in structure.site_shapes]
    flat_values = jnp.split(data.origin + data.scale * position, np.cumsum(sizes)[:-1])
    return {
        name: values.reshape(shape)
        for (name, shape), values in zip(structure.site_shapes, flat_values, strict=True)
    }


def potential_energy_at(
    structure: PosteriorStructure, data: PosteriorData, position: Array
) -> Array:
    """Return the negative log posterior density at a position, up to a constant."""
    unconstrained = _unconstrained_sites(structure, data, position)
    model_args = structure.regression, data.arrays, data.whitening, unconstrained
    return potential_energy(_reparameterized_model, model_args, {}, unconstrained)


def site_values_at(
    structure: PosteriorStructure, data: PosteriorData, position: Array
) -> SiteValues:
    """Convert a position to one posterior draw of the sites that `_recorded_sites` selects."""
    unconstrained = _unconstrained_sites(structure, data, position)
    model_args = structure.regression, data.arrays, data.whitening, unconstrained
    sites = constrain_fn(
        _reparameterized_model, model_args, {}, unconstrained, return_deterministic=True
    )
    return _recorded_sites(structure.regression, sites)


@numpyro_kernel(static=1)
def site_values_at_origin(structure: PosteriorStructure, data: PosteriorData) -> SiteValues:
    """Return the result of `site_values_at` for the position zero."""
    return site_values_at(structure, data, jnp.zeros_like(data.origin))


def _recorded_sites(regression: RegressionStructure, sites: Mapping[str, Array]) -> SiteValues:
    """Select the sites whose posterior draws are stored in the fitted model.

    They are the original coefficients, the hyperparameters, the log prior densities, and the
    parameters of the user's NumPyro function if there is one.
    """
    names = [name for name in sites if name.startswith(_RECORDED_PREFIXES)]
    names += [f"range({block.name})" for block in regression.blocks]
    if regression.user_function:
        names += regression.user_function.recorded_sites
    return {name: sites[name] for name in names if name in sites}


def build_posterior(
    regression: RegressionStructure,
    arrays: RegressionArrays,
    whitening: WhiteningTransform,
    initial_values: SiteValues,
    unconstrained_sds: Mapping[str, float],
) -> tuple[PosteriorStructure, PosteriorData]:
    """Assemble a posterior, and choose the vectors `origin` and `scale`.

    The origin puts the whitened coordinates at zero, which is near the mode of the coefficients.
    It puts other sites at their initial values, or else near the medians of their priors.

    Args:
        regression: the family of distributions for the response, the penalized terms and the user's
            priors.
        arrays: the data. Unless it would change the posterior, this function pads it with rows of
            zero weight, so that data sets of similar length can use the same compiled code.
        whitening: the constants of the map from whitened coordinates to coefficients.
        initial_values: the constrained values at which to start some of the sites.
        unconstrained_sds: the approximate posterior sds of some sites, on the unconstrained scale.
            They become the entries of `PosteriorData.scale` for those sites. The entries for all
            other sites are 1.
    """
    # Padding would change the posterior if a prior in the user's function depends on the data.
    if regression.user_function is None or not regression.user_function.traits.priors_use_rows:
        arrays = arrays.padded()
    initial_values = {_WHITENED_SITE: np.zeros(regression.column_count), **initial_values}
    sites = _initialize_sites(regression, arrays, whitening, initial_values)
    origin = np.concatenate([values.ravel() for values in sites.values()])
    # An initial value outside the support of its prior has no finite unconstrained value, so that
    # coordinate starts at 0.
    origin[~np.isfinite(origin)] = 0
    scale = np.concatenate(
        [np.full(values.size, unconstrained_sds.get(name, 1.0)) for name, values in sites.items()]
    )
    site_shapes = tuple((name, values.shape) for name, values in sites.items())
    structure = PosteriorStructure(regression, site_shapes)
    return structure, PosteriorData(arrays, whitening, origin, scale)


@numpyro_kernel(static=1)
def _initialize_sites(
    regression: RegressionStructure,
    arrays: RegressionArrays,
    whitening: WhiteningTransform,
    initial_values: SiteValues,
) -> SiteValues:
    """Return each latent site's initial value, or else its prior median, in unconstrained form."""

    def initial_value(site: TraceSite) -> AnyArray | None:
        name = site["name"]
        return initial_values[name] if name in initial_values else init_to_median(site)

    model = partial(_reparameterized_model, regression, arrays, whitening)
    initialized_model = handlers.substitute(handlers.seed(model, 0), substitute_fn=initial_value)
    trace = handlers.trace(initialized_model).get_trace()
    values = {name: site["value"] for name, site in trace.items() if is_latent(site)}
    unconstrained = unconstrain_fn(model, (), {}, values)
    return {name: unconstrained[name] for name in values}


@numpyro_kernel(static=1)
def sample_prior(
    regression: RegressionStructure, arrays: RegressionArrays, keys: Array
) -> SiteValues:
    """Draw the sites that `_recorded_sites` selects from their prior, once per JAX random key.

    Each array in the result has the shape (keys, ...).
    """

    def model() -> None:
        hyperparameters = sample_hyperparameters(regression, arrays)
        theta = sample_coefficients(regression, arrays, hyperparameters)
        _record_parameters(regression, arrays, hyperparameters, theta)
        if function := regression.user_function:  # This samples the function's sites.
            eta = linear_predictors(regression, arrays, theta)
            # The function runs on all training rows, and receives their location and log scale.
            function.run_on_table(arrays.columns, jnp.stack(eta[:2]))

    def draw(key: Array) -> SiteValues:
        trace = handlers.trace(handlers.seed(model, key)).get_trace()
        return _recorded_sites(regression, {name: site["value"] for name, site in trace.items()})

    return jax.lax.map(draw, keys)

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
such as a spline or a random effect. The prior of its coefficients depends on *hyperparameters*,
which are sampled too. They are a standard deviation (sd) and, for some terms, the range of a
spatial correlation, the local scales of a horseshoe prior, the timescale of an autoregression, or
the correlations of random intercepts and slopes.

The vector `theta` holds *standardized coefficients*. They belong to a design matrix that has been
rescaled and partly orthonormalized, so the default priors do not depend on the units of the data.
The *original coefficients* are those of the design matrix before that change, and are the ones that
users see.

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
from bayespp.inference.bayesian.hyperparameters import Hyperparameters, sample_hyperparameters
from bayespp.inference.bayesian.structure import RegressionArrays, RegressionStructure
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, scale_barrier

# This is the ε of `make_monotone`. For a spline in the location, its unit is the size of a typical
# residual. A smaller value would bend the softplus more sharply, which would slow the sampler.
_SOFTPLUS_WIDTH = 0.02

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
        y = jnp.clip(to_response(t), *self.family.support)
        return jnp.round(y) if self.family.is_integer else y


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
    theta = sample_coefficients(structure, arrays, sample_hyperparameters(structure, arrays))
    numpyro.deterministic("coefficients", original_coefficients(structure, arrays, theta))
    eta = linear_predictors(structure, arrays, theta)
    eta[LOCATION] += location
    eta[LOG_SCALE] += log_scale
    with numpyro.plate("row", len(arrays.y)), numpyro.handlers.scale(scale=arrays.weights):
        # `scale_barrier` penalizes scales far below `residual_scale`, a typical residual's size.
        numpyro.factor("scale_floor", -scale_barrier(arrays.residual_scale, eta[LOG_SCALE]))
        response = FamilyDistribution(structure.family, eta)
        numpyro.sample("observed", response, obs=arrays.y if observe else None)


def sample_coefficients(
    structure: RegressionStructure, arrays: RegressionArrays, hyperparameters: Hyperparameters
) -> Array:
    """Sample the standardized coefficients from their prior, with shape (columns,).

    A prior that the user has given applies to an original coefficient. Those coefficients are
    sampled at sites of their own, and the standardized values that produce them are found by
    solving a linear system.
    """
    # These columns of the design matrix have coefficients for which the user has given no prior.
    default_columns = structure.default_prior_columns
    prior_sds = hyperparameters.column_sds
    normal = distributions.Normal(arrays.prior_mean[default_columns], prior_sds[default_columns])
    theta = jnp.zeros(structure.column_count)
    theta = theta.at[default_columns].set(numpyro.sample("standardised", normal.to_event(1)))
    # This turns the independent values into random walks, autoregressions and correlated random
    # effects, in the blocks that have such a prior.
    theta = hyperparameters.add_dependence(structure, theta)
    if not structure.coefficient_priors:
        return make_monotone(arrays, theta)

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
    return make_monotone(arrays, theta.at[user_columns].set(standardized))


def make_monotone(arrays: RegressionArrays, theta: Array) -> Array:
    """Map standardized coefficients to ones under which every monotone spline is monotone.

    These are the terms `increasing` and `decreasing` of a formula. Their coefficients are drawn as
    for an unconstrained spline. Each difference d between neighbouring B-spline coefficients
    (negated for `decreasing`) is then replaced by ε softplus(d / ε), a smooth form of max(d, 0).
    """
    if arrays.monotone is None:
        return theta
    differences = arrays.monotone.differences @ theta
    # These amounts are ε softplus(d / ε) − d. Each row of `shifts` is the change in `theta` that
    # raises one difference by 1, and leaves the others unchanged.
    increases = _SOFTPLUS_WIDTH * jax.nn.softplus(-differences / _SOFTPLUS_WIDTH)
    return theta + increases @ arrays.monotone.shifts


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
    # coefficients of the formula. If there are none, both slices are empty. After the formula's
    # coefficients, `theta` may have `error_column_count` more. They model forecast errors that are
    # correlated between the rows of one day, or of consecutive days.
    constant_count = structure.constant_shapes
    end = structure.column_count - structure.error_column_count
    eta[len(eta) - constant_count :] = theta[end - constant_count : end, None]
    return eta

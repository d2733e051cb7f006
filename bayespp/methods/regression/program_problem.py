"""Build the posterior of a `Program`, which is a regression with a user's NumPyro function.

The function may receive the location and the log scale that a *formula*, such as `obs ~ ens_mean`,
gives. It samples parameters, which NumPyro calls *sites*, and returns a new location and log scale
or a distribution of the response y. An *effect* is a random effect or a random walk, which it
creates with `x.effect` or `x.walk`. The *family* is the distribution of y if the function does not
return one.

A `BayesianProblem` first estimates the formula's coefficients without the function, so these
*preliminary estimates* can be far from the truth. They are therefore used only to shift and scale
the sampler's coordinates, and this module replaces the default priors that were derived from them.
The priors apply to *standardized* coefficients, which belong to a design matrix whose unpenalized
columns are orthonormal within each linear predictor. The location's columns are then multiplied by
`residual_scale`, the size of a typical residual.

Effects are sampled in *whitened* coordinates where possible. In those, their posterior is about
standard normal. The transformation is derived from a normal approximation of their likelihood,
which `expand_likelihood` computes. Its constants are stored in `arrays.effect_whitening`.
`function.traits.whitened_effects` names the effects that can be whitened, which are those whose
prior has a location and a scale.

The *latent* sites are those that the function samples. `eta` holds the linear predictors, and
`theta` the standardized coefficients. An *offset* is a term whose coefficient is fixed at 1.
Importing this module loads NumPyro, which is slow.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from bayespp.compiled import pad
from bayespp.inference.bayesian.posterior import (
    COEFFICIENTS_SITE,
    PosteriorData,
    PosteriorStructure,
    SiteValues,
    site_values_at_origin,
)
from bayespp.inference.bayesian.variational import standardize_posterior
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.programs.link import LocationScale, find_location_scale
from bayespp.inference.programs.sampling import (
    LikelihoodData,
    effect_sets,
    expand_likelihood,
    non_centred_whitening,
)
from bayespp.inference.programs.user_function import UserFunction
from bayespp.inference.programs.validation import TrainingRows, check_before_sampling, trial_draws
from bayespp.methods.regression.base import AdditiveRegression, UsableRows
from bayespp.methods.regression.bayesian_problem import BayesianProblem

# The default prior sd of a coefficient of the location is this many sds of y, as in rstanarm.
_LOCATION_PRIOR_SD = 2.5
_LOG_SCALE_INTERCEPT_PRIOR_SD = 1.5
_LOG_SCALE_SLOPE_PRIOR_SD = 1.0
# The whitening of the effects is recomputed up to this many times, each time at the estimate of the
# posterior mean that the previous whitening gave.
_WHITENING_ROUNDS = 3


class ProgramProblem(NamedTuple):
    """A `Program` with its data and priors, ready to be sampled. Create it with `from_rows`.

    Attributes:
        regression: the formula's data and priors. Its attribute `structure` holds the function.
        function: the user's function.
        initial_sites: the values of its latent sites at which sampling starts.
        starts_at_prior: whether the formula's coefficients start at their prior means instead of
            the preliminary estimates. They do if the function returns a location that is not linear
            in the formula's location, because those estimates are then on the wrong scale.
    """

    regression: BayesianProblem
    function: UserFunction
    initial_sites: Mapping[str, np.ndarray]
    starts_at_prior: bool

    @classmethod
    def from_rows(
        cls,
        model: AdditiveRegression,
        usable: UsableRows,
        function: UserFunction,
        columns: Mapping[str, np.ndarray],
    ) -> "ProgramProblem":
        """Choose the default priors, and try the function on the training rows.

        Args:
            model: the `Program`.
            usable: the training rows that have no missing value.
            function: the user's function.
            columns: the columns that it receives for those rows.
        """
        returns_distribution = function.traits.returns_distribution
        family = model._family
        offsets = usable.design.full_matrix(usable.table, len(family.shape_names)).offsets
        # This converts y to the scale of the location, which is log y for a lognormal family.
        y = family.to_location_units(usable.y)
        is_defined = np.isfinite(y)  # The logarithm of a count of 0 is not.
        weights = model.row_weights(usable.table)
        mean, sd = _mean_and_sd(y[is_defined], weights[is_defined])
        # A location on a link scale, such as a log odds, is not comparable with y. For such a
        # family, `constants` holds a starting value for each linear predictor, which is the same in
        # all rows and is estimated from y. For other families it is None.
        constants = family.initial_predictors(usable.y, partial(np.average, weights=weights))
        if constants is not None:
            mean, sd = float(constants[LOCATION]), 1.0
        # If the function returns a distribution, its scale may be in the units of y, with a log
        # near `log_sd`, or in those of a link function, with a log near 0.
        log_sd = math.log(sd)
        typical_log_scale = min(log_sd, 0.0) if returns_distribution else log_sd
        eta = np.stack([offsets[LOCATION], np.full(len(y), typical_log_scale)])
        rows = TrainingRows(function.with_effect_indices(columns), eta, usable.y)
        # The function is run at draws from its priors, to find the value of the formula's location
        # at which it gives the mean of y (`centre`), and its derivative there (`slope`).
        prior_draws = trial_draws(function, rows)
        location = find_location_scale(function, prior_draws, rows, mean, sd)

        preliminary_rows = usable
        if returns_distribution:
            # The preliminary estimates use the working response of a generalized linear model. A
            # little noise keeps the estimated scale from falling to 0 where all values are equal.
            noise = 0.1 * sd * np.random.default_rng(0).standard_normal(len(y))
            shift = location.centre + offsets[LOCATION].mean()
            preliminary_rows = usable._replace(y=shift + (y - mean + noise) / location.slope)
        regression = BayesianProblem.from_rows(model, preliminary_rows, function, rows.columns)
        # These are starting values for the family's shape parameters, such as the degrees of
        # freedom, on the scale of their link functions.
        shapes = family.initial_shape_predictors(np.array(location.unit))
        shapes = shapes if constants is None else constants[LOG_SCALE + 1 :]
        # For a distribution, the prior of the log scale covers both 0 and `log_sd`.
        log_scale_prior = (log_sd / 2, abs(log_sd) / 2) if returns_distribution else (log_sd, 0.0)
        regression = _with_weak_priors(regression, location, shapes, *log_scale_prior)
        regression = regression._replace(arrays=regression.arrays._replace(y=usable.y))

        starts_at_prior = not (returns_distribution or location.is_linear)
        arrays = regression.arrays
        # `regression.mode` holds the preliminary estimates.
        theta = arrays.prior_mean if starts_at_prior else regression.mode.fit.solution.theta
        rows = rows._replace(eta=arrays.matrix.predictors(theta)[:2])
        initial_sites = check_before_sampling(function, prior_draws, rows, model.response_column)
        return cls(regression, function, initial_sites, starts_at_prior)

    def posterior(self) -> tuple[PosteriorStructure, PosteriorData]:
        """Build the posterior, in coordinates in which it has about the mean 0 and the sd 1.

        The result is a hashable description, for which JAX compiles its code, and the arrays.
        """
        function, regression = self.function, self.regression
        whitened = function.traits.whitened_effects
        initial: SiteValues = {
            name: values for name, values in self.initial_sites.items() if name not in whitened
        }
        # Effects that are defined over the same categories (such as stations) and the same times
        # share one site of whitened coordinates.
        for effects in effect_sets(function, self.initial_sites):
            initial[effects.site] = np.zeros(effects.shape)
        # Padding adds rows of weight 0, so that tables of similar length share compiled code. It is
        # skipped if the function's priors depend on the rows or on their number.
        arrays = (
            regression.arrays if function.traits.priors_use_rows else regression.arrays.padded()
        )
        if whitened:
            # The first whitening ignores the likelihood, so it is the non-centred parameterization.
            whitening = non_centred_whitening(function, self.initial_sites, len(arrays.y))
            arrays = arrays._replace(effect_whitening=whitening)
        structure, data = regression._replace(arrays=arrays).posterior(
            initial, self.starts_at_prior
        )
        # This shifts and scales the coordinates by a mean-field variational approximation. The loss
        # is its negative evidence lower bound.
        data, loss = standardize_posterior(structure, data)
        for _ in range(_WHITENING_ROUNDS if whitened else 0):
            new_data, new_loss = standardize_posterior(structure, self._rewhiten(structure, data))
            if not new_loss < loss:  # A lower loss means that the posterior is closer to normal.
                break
            data, loss = new_data, new_loss
        return structure, data

    def _rewhiten(self, structure: PosteriorStructure, data: PosteriorData) -> PosteriorData:
        """Recompute the effects' whitening at `data.origin`, the estimated posterior mean."""
        function, arrays = self.function, data.arrays
        family = structure.regression.family
        values = site_values_at_origin(structure, data)
        table = self.regression.usable.table
        matrix = self.regression.mode.design.full_matrix(table, len(family.shape_names))
        eta = [pad(part, len(arrays.y)) for part in matrix.predictors(values[COEFFICIENTS_SITE])]
        likelihood = LikelihoodData(
            arrays.columns, eta, arrays.y, arrays.weights, arrays.residual_scale
        )
        sites = {name: values[name] for name in function.traits.latent_sites}
        whitening = expand_likelihood(function, family, sites, likelihood)
        # The new whitened coordinates are about standard normal, so they need no shift (`origin`)
        # or scaling. `whitening.observations` holds the approximate likelihoods, keyed by site.
        whitened_sites = set(whitening.observations)
        is_whitened = np.concatenate(
            [
                np.full(math.prod(shape), name in whitened_sites)
                for name, shape in structure.site_shapes
            ]
        )
        return data._replace(
            arrays=arrays._replace(effect_whitening=whitening),
            origin=np.where(is_whitened, 0.0, data.origin),
            scale=np.where(is_whitened, 1.0, data.scale),
        )


def _mean_and_sd(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and sd. Without any variation, the sd is |mean|, or else 1."""
    if not len(y):
        return 0.0, 1.0
    mean = float(np.average(y, weights=weights))
    sd = math.sqrt(np.average((y - mean) ** 2, weights=weights)) if np.ptp(y) else 0.0
    return mean, sd or abs(mean) or 1.0


def _with_weak_priors(
    regression: BayesianProblem,
    location: LocationScale,
    shapes: list[np.ndarray | float],
    log_scale: float,
    log_scale_extra_sd: float,
) -> BayesianProblem:
    """Return the regression with default priors that depend only on the mean and the sd of y.

    The prior mean makes each linear predictor constant, apart from its offsets. Slopes are thus
    centred on 0.

    Args:
        regression: the regression.
        location: how the formula's location corresponds to y. `centre` is the constant at which the
            function gives the mean of y, `centre_sd` is the sd of that constant under the
            function's priors, and `unit` is the change that corresponds to one sd of y.
        shapes: the prior mean of each shape parameter's linear predictor.
        log_scale: the prior mean of the log scale.
        log_scale_extra_sd: an sd that is added in quadrature to the prior sd of its intercept.
    """
    arrays, problem = regression.arrays, regression.mode.problem
    weights = arrays.weights / arrays.weights.sum()
    # The mean offset is subtracted from each constant, except from `location.centre`, which already
    # allows for the offsets.
    offsets = arrays.matrix.offsets @ weights
    constants = np.array([location.centre, log_scale, *shapes]) - np.append(0.0, offsets[1:])
    # `ones` holds the coefficients that make each linear predictor as close to 1 as possible.
    ones = np.zeros(len(problem.predictor))
    for parts in arrays.matrix.parts:
        # The design matrix X of each linear predictor is stored in parts, each with some of its
        # columns. The first part has all the unpenalized columns. `rmatvec(w)` is Xᵀw.
        ones[parts[0].columns] = parts[0].rmatvec(weights)
    ones[problem.is_penalized] = 0
    # `problem.predictor` holds the index of the linear predictor that each column belongs to.
    is_location = problem.predictor == LOCATION
    ones[is_location] /= problem.residual_scale**2

    location_sd = _LOCATION_PRIOR_SD * np.hypot(
        location.unit / problem.residual_scale, location.centre_sd * ones
    )
    intercept_sd = math.hypot(_LOG_SCALE_INTERCEPT_PRIOR_SD, log_scale_extra_sd)
    log_scale_sd = np.maximum(intercept_sd * np.abs(ones), _LOG_SCALE_SLOPE_PRIOR_SD)
    cases = [is_location, problem.predictor == LOG_SCALE]
    arrays = arrays._replace(
        prior_mean=constants[problem.predictor] * ones,
        prior_sd=np.select(cases, [location_sd, log_scale_sd], arrays.prior_sd),
        # This scales the default priors of the sds of the location's penalized terms.
        location_sd_scale=np.array(location.unit / problem.residual_scale),
    )
    return regression._replace(arrays=arrays)

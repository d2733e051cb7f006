"""Describe a regression and its priors in the form that the sampler needs.

The input is a `PenalizedMode`, which is the regression after a fit by optimization. Its `design` is
the formula, such as `obs ~ ens_mean + random(station)`, with the factor levels and spline knots of
the training data. Its `problem` holds the rescaled design matrix, whose coefficients are called
*standardized*. The *original* coefficients are those that users see and give priors to.
`problem.scaling` converts to them, with the matrix `basis` for the unpenalized coefficients and the
multipliers `factor` for the penalized ones.

The location, the log scale and any shape parameters of the response's distribution (its *family*)
each have a *linear predictor*. A *block* is the set of columns of one penalized term, whose
coefficients share a prior standard deviation (sd). A column is *aliased* if it is constant or
collinear with earlier columns. *Error columns* are extra columns, after all others, whose
coefficients absorb the errors that are common to the rows of one day or of consecutive days.
`mode.column_count` does not count them. A *constant shape* is a shape parameter that has no terms
in the formula. The argument `user_function` is a NumPyro function with which the user extends the
regression, or None. Importing this module loads NumPyro, which is slow.
"""

import math
from collections.abc import Mapping

import numpy as np

from bayespp.families.base import Family
from bayespp.formula.design import SmoothBlock
from bayespp.formula.spatial import MaternBasis
from bayespp.inference.bayesian.priors import UserPrior, approximate_prior, match_priors
from bayespp.inference.bayesian.structure import (
    BlockPrior,
    CoefficientPrior,
    DependentTerm,
    FieldSpectrum,
    MonotoneSplines,
    RegressionStructure,
)
from bayespp.inference.likelihood.loss import LOG_SCALE
from bayespp.inference.likelihood.solver import PredictorConstants
from bayespp.inference.penalized.dependent_priors import CorrelatedPrior, DependentPrior
from bayespp.inference.penalized.problem import StandardizedProblem
from bayespp.inference.penalized.spatial_range import log_sd_chebyshev_series
from bayespp.inference.programs.user_function import UserFunction
from bayespp.methods.regression.base import AdditiveRegression
from bayespp.methods.regression.penalized_mode import PenalizedMode

# These are the sds of the default normal priors of standardized coefficients. Each prior carries at
# most as much information as a few rows.
_LOCATION_PRIOR_SD = 2.0
_LOG_SCALE_PRIOR_SD = 0.7
# If a linear predictor has more unpenalized columns than this, their default priors are narrowed so
# that the prior variance of the linear predictor stops growing.
_MAX_COLUMNS_WITH_FULL_PRIOR_SD = 4


def coefficient_columns(mode: PenalizedMode, family: Family) -> dict[str, int]:
    """Map the name of each linear coefficient and constant shape to its column."""
    layout = mode.design.layout  # Its `sizes` are the numbers of columns of the linear predictors.
    # Each shape parameter that has no terms in the formula has one of the last columns. Those that
    # have terms are in `design.shapes`, and `predictor_names` names the linear predictors of all.
    constant_shapes = family.predictor_names[len(mode.design.shapes) :]
    shape_columns = range(sum(layout.sizes), mode.column_count)
    return layout.column_by_name | dict(zip(constant_shapes, shape_columns, strict=True))


def regression_structure(
    model: AdditiveRegression, mode: PenalizedMode, user_function: UserFunction | None
) -> RegressionStructure:
    """Describe the regression for the sampler, and match the user's priors to its parameters.

    Raises:
        SpecError: an entry of `model.priors` matches no parameter.
    """
    layout = mode.design.layout
    family = model._family
    columns = coefficient_columns(mode, family)
    sd_names = [f"sd({block.name})" for block in layout.blocks]
    # A `MaternBasis` belongs to a spatial term, whose correlation decays over a distance that is
    # called its range.
    range_names = [
        f"range({block.name})" for block in layout.blocks if isinstance(block.basis, MaternBasis)
    ]
    # These are keyed by the name of the term. A term such as `(1 + x | station)` has a correlation
    # matrix, and an autoregression `ar` has a timescale, over which its correlation decays.
    correlations, timescales = mode.dependence
    dependence_names = [f"cor({name})" for name in correlations]
    dependence_names += [f"timescale({name})" for name in timescales]
    # `constrained_names` has the log scale's intercept if it is derived instead of estimated, as in
    # ordinal regression. It then cannot have a prior.
    columns = {name: columns[name] for name in columns if name not in mode.design.constrained_names}
    names = [*columns, *sd_names, *range_names, *dependence_names]
    priors = match_priors(model.priors or {}, names)
    return RegressionStructure(
        family=family,
        column_count=len(mode.problem.predictor),
        constant_shapes=mode.column_count - sum(layout.sizes),
        unpenalized_columns=tuple(mode.problem.scaling.unpenalized.tolist()),
        blocks=tuple(_block_prior(block, family, priors) for block in layout.blocks),
        coefficient_priors=tuple(
            CoefficientPrior(name, column, priors[name])
            for name, column in columns.items()
            if name in priors
        ),
        user_function=user_function,
        dependent_terms=tuple(
            _dependent_term(mode, prior, priors) for prior in mode.problem.dependent_priors
        ),
        error_column_count=mode.problem.error_column_count,
    )


def _dependent_term(
    mode: PenalizedMode, prior: DependentPrior, user_priors: Mapping[str, UserPrior]
) -> DependentTerm:
    """Describe a term whose coefficients are not independent, given the user's priors by name.

    Such a term is a random walk (`walk`), an autoregression (`ar`), or a set of correlated random
    effects such as `(1 + x | station)`, whose `prior` is a `CorrelatedPrior`. Default priors apply
    to the effects at the mean of x, whereas the user's apply to those at x = 0 (`is_uncentred`).
    """
    # The Hessian has a dense part, and a small matrix on its diagonal for each level of one factor,
    # such as each station or time. `effect_index` gives the position of a block's coefficient in
    # each small matrix, or None if the block lies in the dense part.
    indices = map(mode.likelihood.products.columns.effect_index, prior.columns)
    effects = tuple(index for index in indices if index is not None) or None
    term = DependentTerm(prior, dependence_prior=None, is_uncentred=False, effects=effects)
    # `term.site` is the name of the term's correlation matrix or timescale in the NumPyro model.
    names = [term.site, *(f"sd({mode.design.layout.blocks[block].name})" for block in prior.blocks)]
    has_user_prior = any(name in user_priors for name in names)
    return term._replace(
        dependence_prior=user_priors.get(term.site),
        is_uncentred=isinstance(prior, CorrelatedPrior) and has_user_prior,
    )


def monotone_splines(mode: PenalizedMode) -> MonotoneSplines | None:
    """Return the arrays that make `increasing` and `decreasing` splines monotone, or None if none.

    A spline is monotone if the differences between its neighbouring B-spline coefficients, negated
    for `decreasing`, are not negative. The first array maps the standardized coefficients to
    these differences. Row i of the second is the change in the standardized coefficients that
    raises difference i by 1 and leaves the others unchanged. Both have the shape
    (differences, columns).
    """
    problem = mode.problem
    if problem.constraints is None:
        return None
    scaling = problem.scaling
    # This matrix computes the differences from the original coefficients, and `problem.constraints`
    # from the standardized ones.
    constraints = mode.design.monotone_constraints(len(problem.block))
    original_shifts = np.linalg.pinv(constraints).T
    shifts = original_shifts / scaling.factor
    unpenalized = scaling.unpenalized
    shifts[:, unpenalized] = np.linalg.lstsq(scaling.basis, original_shifts[:, unpenalized].T)[0].T
    # For a spline in the location, the differences are divided by the size of a typical residual,
    # as its standardized coefficients are.
    units = scaling.factor[np.abs(constraints).argmax(axis=1), None]
    return MonotoneSplines(problem.constraints / units, shifts * units)


def _block_prior(block: SmoothBlock, family: Family, priors: Mapping[str, UserPrior]) -> BlockPrior:
    """Describe the prior of a block, given the user's priors by the names of their parameters."""
    # With the kind "normal", the coefficients have a normal prior with the block's sd.
    # `location_predictors` lists the location and any shape parameters that have the same terms,
    # such as the log odds of further categories of the response.
    prior = BlockPrior(
        name=block.name,
        kind="normal",
        columns=range(block.penalized_columns.start, block.penalized_columns.stop),
        in_location=block.predictor in family.location_predictors,
        sd=priors.get(f"sd({block.name})"),
        range=priors.get(f"range({block.name})"),
    )
    if block.term.kind == "spatial":
        return prior._replace(kind="field")  # This stands for a Gaussian random field.
    if block.term.kind == "shrink":  # This term regresses on many columns at once.
        return prior._replace(kind="horseshoe")
    return prior


def field_spectrum(block: SmoothBlock, basis: MaternBasis) -> FieldSpectrum:
    """Describe how the prior sds of a spatial term's coefficients depend on its range.

    `basis.distance` is the estimated range, and `basis.prior_range.distance` is the median of the
    range's default prior.
    """
    return FieldSpectrum(
        log_prior_median=math.log(basis.prior_range.distance),
        # The reference range is the estimate of the range that was made before sampling.
        log_reference_range=math.log(basis.distance),
        # These Chebyshev series approximate each log sd as a function of the log range.
        chebyshev=log_sd_chebyshev_series(block.term, basis),
    )


def default_priors(family: Family, mode: PenalizedMode) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the sd of the default normal prior of each standardized coefficient.

    For a continuous response, the priors of the location and the log scale are centred on the
    estimates, and the others on the optimizer's starting values, `problem.centre`.

    If the response is a category, a count or a compass direction, the location is on a *link
    scale*, such as that of log odds, and not in the units of the response. The estimates are then
    too extreme if events are rare, so all priors are centred on the starting values, which describe
    the response without regressors. A good weather forecast can have a far larger effect than a
    prior sd s allows, so s is widened to √(s² + d²). Here d = e s² / (s² + v) is the posterior mean
    of the distance from the centre, given its estimate e with the variance v. The prior thus
    shrinks an effect that the data hardly determine, but not one that is clearly large, much as a
    heavy-tailed prior would.
    """
    problem, estimate = mode.problem, mode.fit.solution.theta
    sds = _base_prior_sds(family, problem)
    is_fixed_effect = ~problem.is_penalized & ~problem.is_error_column
    if not family.has_link_scale:
        is_centred_on_estimate = is_fixed_effect & (problem.predictor <= LOG_SCALE)
        return np.where(is_centred_on_estimate, estimate, problem.centre), sds
    variances = mode.fit.covariance.arrowhead_entries().diagonal
    distances = (estimate - problem.centre) * sds**2 / (sds**2 + variances)
    return problem.centre, np.hypot(sds, distances * is_fixed_effect)


def _base_prior_sds(family: Family, problem: StandardizedProblem) -> np.ndarray:
    """Return the default prior sd of each standardized coefficient, of shape (columns,).

    The first column of each linear predictor is normally its intercept. The later columns of the
    log scale get half the sd of that one. If a linear predictor has k > 4 unpenalized columns, the
    sds of its later columns are also divided by √(k / 4). Entries for penalized columns are unused.
    Error columns have the sd 1.
    """
    predictor = problem.predictor
    # `link_prior_sd` is the family's own prior sd for a location on a link scale, or else None.
    # `first` and `later` hold one sd each for the location, the log scale and the shape parameters.
    # `for_family` gives the shape parameters the location's sd if they have the same terms.
    location_sd = family.link_prior_sd or _LOCATION_PRIOR_SD
    first = PredictorConstants(location_sd, _LOG_SCALE_PRIOR_SD, family.shape_prior_sd)
    first = first.for_family(family)
    later = first._replace(log_scale=_LOG_SCALE_PRIOR_SD / 2)
    unpenalized_counts = np.bincount(predictor, ~problem.is_penalized & ~problem.is_error_column)[
        predictor
    ]
    divisor = np.sqrt(np.maximum(unpenalized_counts / _MAX_COLUMNS_WITH_FULL_PRIOR_SD, 1))
    is_first = np.diff(predictor, prepend=-1) > 0  # The columns are sorted by linear predictor.
    later_sds = later.by_predictor(predictor) / divisor
    sds = np.where(is_first, first.by_predictor(predictor), later_sds)
    return np.where(problem.is_error_column, 1.0, sds)


def restore_aliased_columns_with_priors(
    problem: StandardizedProblem, structure: RegressionStructure
) -> StandardizedProblem:
    """Return the problem with a free coefficient for each aliased column that has a user's prior.

    Standardization fixes an aliased coefficient at 0, because the data cannot identify it. A proper
    prior does identify it. Its standardized coefficient then moves the original coefficients in the
    direction that leaves all fitted values unchanged (a column of `null_directions`), in units of
    the prior's sd.
    """
    scaling = problem.scaling
    basis = scaling.basis.copy()
    for entry in structure.coefficient_priors:
        if scaling.aliased[entry.column]:
            position = np.searchsorted(scaling.unpenalized, entry.column)
            prior_sd = approximate_prior(entry.prior, None).sd
            basis[:, position] = problem.null_directions[:, position] * prior_sd
    return problem._replace(scaling=scaling._replace(basis=basis))

"""Find the posterior mode of a regression that may have penalized terms, offsets or case weights.

The regression predicts the location, the log scale and any shape parameters of the distribution of
an observation. The forecasting method `EMOS` (ensemble model output statistics) uses the mode as
its estimate, and the MCMC samplers use it to centre and scale the parameters. The *design* is the
regression's formula, such as `y ~ z + spline(x)`, with the spline knots and the categories of each
categorical variable that were learned from the training data.

A *block* is the set of columns of one penalized term, such as `spline(x)`, whose coefficients share
a prior standard deviation (sd). A term with a categorical `by` argument can have one block per
category. `design.layout.blocks` lists the blocks. Each such term has a *basis*, which is the object
that computes its columns of the design matrix. `fit_penalized` estimates the coefficients and the
sds. It works with *standardized* coefficients, which are those of rescaled columns and do not
depend on the units of the data. A *standardized sd* is the prior sd of such coefficients. `theta`
is the vector of standardized coefficients, and the *loss* is the negative log-likelihood.

A *dependent prior* is one under which coefficients are correlated, as for correlated random
effects, a random walk or an autoregression. The last two have a `MarkovBasis` and a `MarkovPrior`,
and `design.time_blocks` maps their names to the indices of their blocks. The `width` of a basis or
of a set of columns is its number of columns.

A spatial term, `spatial(lon, lat)`, is a Gaussian random *field* (a random function of longitude
and latitude) with a Matérn correlation. Its columns depend on the field's *range*: the distance
over which the correlation decays. This module estimates the ranges by alternating between fitting
the regression and updating them.

The rows of one day, or of consecutive days, often have correlated errors, here called *shared
errors*. The regression is then fitted again with *error columns*, which are extra columns of the
design matrix that absorb those errors. Their coefficients come last, and forecasts omit them. Their
size is set by the *design effects*, which are the factors by which the correlation inflates the
variance of each term's estimates (see `bayespp.inference.penalized.shared_errors`). A random walk
over time (the term `walk`) is flexible enough to follow such errors itself, so an autoregression
(the term `ar`) is added to absorb them instead.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from bayespp.errors import DataError
from bayespp.families.base import Family
from bayespp.formula.design import FormulaDesign
from bayespp.formula.spatial import MaternBasis
from bayespp.formula.time_terms import MarkovBasis
from bayespp.inference.likelihood.loss import LOG_SCALE, RowDerivatives
from bayespp.inference.penalized.dependent_priors import (
    CorrelatedPrior,
    DependentPrior,
    MarkovPrior,
)
from bayespp.inference.penalized.problem import PenalizedData, PriorParameters, StandardizedProblem
from bayespp.inference.penalized.shared_errors import (
    DesignEffects,
    add_error_columns,
    estimate_design_effects,
)
from bayespp.inference.penalized.smoothness import (
    PenalizedFit,
    fit_penalized,
    likelihood_objective,
    log_marginal_likelihood,
)
from bayespp.inference.penalized.sparse_newton import UnpenalizedObjective
from bayespp.inference.penalized.spatial_range import FieldPseudoObservations, optimize_range
from bayespp.methods.regression.additive_fit import OptimumSummary
from bayespp.methods.regression.base import UsableRows, aliased_names
from bayespp.runtime import progress_bar
from bayespp.table.independence import row_times_in_seconds, time_step_codes

_MAX_RANGE_UPDATES = 8
# The ranges have converged once an update would add less than this to their log posterior density.
_MIN_RANGE_GAIN = 0.1
# A model with a `walk` or `ar` term is refused if its Hessian would need more numbers than this.
_MAX_HESSIAN_SIZE = 10**8
# An autoregression is tried in addition to a random walk if the walk's changes over long times have
# less than this fraction of the variance that its sd implies.
_MAX_VARIANCE_RATIO = 0.35
# The autoregression is accepted if it raises the log marginal likelihood by this much, which
# happens by chance in fewer than 1 in 100 data sets.
_MIN_AUTOREGRESSION_GAIN = 4.0


class PenalizedMode(NamedTuple):
    """A regression at the maximum of its penalized likelihood.

    Attributes:
        design: the formula with its bases. Those of spatial terms have the estimated ranges.
        problem: the standardized data, and the map back to the original coefficients.
        likelihood: the negative log-likelihood as a function of the standardized coefficients.
        fit: the estimates, which are the standardized coefficients, their covariance and the sds of
            the blocks.
        scale_offset: a constant that is added to the log scale in training only. It makes up for
            the part of the errors that the error columns absorb.
    """

    design: FormulaDesign
    problem: StandardizedProblem
    likelihood: UnpenalizedObjective
    fit: PenalizedFit
    scale_offset: float = 0.0

    @property
    def column_count(self) -> int:
        """Return the number of coefficients without those of the error columns."""
        return len(self.problem.block) - self.problem.error_column_count

    @property
    def dependence(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Return the estimated correlation matrices and timescales, each by the name of the term.

        A term such as `(1 + x | station)` has a correlation matrix of its random effects. An `ar`
        term has a timescale, over which its correlation decays by the factor e.
        """
        correlations, timescales = {}, {}
        estimates = zip(self.problem.dependent_priors, self.fit.parameters.dependence, strict=True)
        for prior, parameters in estimates:
            if isinstance(prior, CorrelatedPrior):
                correlations[prior.name] = prior.dependence(parameters)
            elif (timescale := prior.dependence(parameters)) is not None:
                timescales[prior.name] = float(timescale)
        return correlations, timescales

    @property
    def sd_conversion_factors(self) -> np.ndarray:
        """Return the factor that converts each block's standardized sd to original units.

        For a term such as `random(station, by=x)`, which gives each station a random slope in x,
        the converted sd is that of the effect of one unit of x. The result has the shape (blocks,).
        """
        blocks = self.design.layout.blocks
        # `factor` undoes the standardization of each column, and `by_sd` is the sd of x (or 1).
        factor = self.problem.scaling.factor
        # `sd_divisor` undoes the rescaling of time in a random walk, and is otherwise 1.
        divisors = [block.basis.by_sd * block.basis.sd_divisor for block in blocks]
        return factor[[block.columns.start for block in blocks]] / divisors

    @property
    def effective_df(self) -> np.ndarray:
        """Return each block's effective degrees of freedom, including its unpenalized columns."""
        # A spline's straight line is not penalized, and counts as one degree of freedom.
        unpenalized = [block.basis.unpenalized for block in self.design.layout.blocks]
        return self.fit.effective_df + unpenalized

    @property
    def optimum(self) -> OptimumSummary:
        """Return the log-likelihood at the mode, and diagnostics of the optimization.

        The result records whether the likelihood alone had no finite maximum, so that a weak prior
        on the coefficients (the fallback prior) was added. It also lists the terms that are
        collinear with earlier ones (aliased).
        """
        solution = self.fit.solution
        likelihood = self.likelihood._replace(
            data=self.problem.with_log_scale_offset(-self.scale_offset).data
        )
        theta = np.where(self.problem.is_error_column, 0.0, solution.theta)
        return OptimumSummary(
            # `value` holds each row's negative log-likelihood, times its case weight.
            log_likelihood=-float(likelihood.derivatives_at(theta).value.sum()),
            converged=solution.converged,
            iterations=solution.iterations,
            used_fallback_prior=self.fit.used_fallback_prior,
            aliased=aliased_names(self.design, self.problem.scaling.aliased),
        )


def find_mode(usable: UsableRows, family: Family, shared_errors: bool = False) -> PenalizedMode:
    """Estimate the coefficients, the priors of the blocks and the ranges of any spatial fields.

    The search for the ranges stops without a warning after `_MAX_RANGE_UPDATES` updates.

    Args:
        usable: the training rows that have no missing values, with their DataFrame (`table`),
            observations (`y`), case weights and design.
        family: the response's distribution.
        shared_errors: whether to allow for shared errors. Error columns are added only if the table
            has times.
    """
    problem = _standardized_problem(usable, usable.design, family)
    mode = _fit(usable.design, problem, family, start=None)
    design_effects = None
    # If the likelihood has no maximum, the rows' gradients all have the same sign, which would be
    # mistaken for shared errors.
    has_optimum = mode.fit.solution.converged and not mode.fit.used_fallback_prior
    if shared_errors and has_optimum:
        mode = _separate_errors_from_walk(usable, mode)
    if shared_errors and has_optimum and row_times_in_seconds(usable.table) is not None:
        # `time_step_codes` numbers the days, or the distinct times if there are only a few days.
        # The rows without a time have the number -1, and count as one more day.
        days = np.unique(time_step_codes(usable.table), return_inverse=True)[1]
        mode, design_effects = _allow_for_shared_errors(mode, days)
    if not any(isinstance(basis, MaternBasis) for basis in usable.design.bases):
        return mode
    with progress_bar(_MAX_RANGE_UPDATES, "Estimating spatial ranges") as advance:
        for _ in range(_MAX_RANGE_UPDATES):
            updated = _update_ranges(mode)
            if updated.gain < _MIN_RANGE_GAIN:
                break
            problem = _standardized_problem(usable, updated.design, family)
            if design_effects is not None:
                problem = add_error_columns(problem, design_effects)
            start = mode.fit.parameters._replace(sd=updated.sd)
            mode = _fit(updated.design, problem, family, start, mode.scale_offset)
            advance(1)
    return mode


def _standardized_problem(
    usable: UsableRows, design: FormulaDesign, family: Family
) -> StandardizedProblem:
    """Describe the regression for the optimizer, with the bases of `design`."""
    # This is the design matrix of all terms. `shape_names` lists the family's shape parameters.
    matrix = design.full_matrix(usable.table, len(family.shape_names))
    data = PenalizedData(matrix, usable.y, usable.weights)
    blocks = design.layout.blocks
    problem = StandardizedProblem.from_data(
        data, [block.penalized_columns for block in blocks], family
    )
    problem = problem._replace(dependent_priors=_dependent_priors(design))
    # These are the linear inequalities of the terms `increasing` and `decreasing`.
    constraints = design.monotone_constraints(len(problem.block))
    return problem.with_constraints(constraints) if len(constraints) else problem


def _dependent_priors(design: FormulaDesign) -> tuple[DependentPrior, ...]:
    """Return the priors of the correlated random effects, random walks and autoregressions."""
    blocks = design.layout.blocks
    priors: list[DependentPrior] = []
    for name, indices in (design.correlated_blocks | design.time_blocks).items():
        basis = blocks[indices[0]].basis
        starts = tuple(blocks[index].columns.start for index in indices)
        if isinstance(basis, MarkovBasis):
            gaps, is_stationary = tuple(basis.prior_gaps.tolist()), basis.timescale is not None
            priors.append(
                MarkovPrior(name, tuple(indices), starts, basis.width, gaps, is_stationary)
            )
        else:
            priors.append(CorrelatedPrior(name, tuple(indices), starts, basis.width))
    return tuple(priors)


def _fit(
    design: FormulaDesign,
    problem: StandardizedProblem,
    family: Family,
    start: PriorParameters | None,
    scale_offset: float = 0.0,
) -> PenalizedMode:
    """Fit a regression, whose blocks' priors start at `start` unless that is None."""
    problem = problem.with_log_scale_offset(scale_offset)
    likelihood = likelihood_objective(family, problem)
    if design.time_blocks:
        _check_hessian_size(design, likelihood)
    mode = PenalizedMode(
        design, problem, likelihood, fit_penalized(likelihood, problem, start), scale_offset
    )
    _, timescales = mode.dependence
    return mode._replace(design=design.with_timescales(timescales)) if timescales else mode


def _check_hessian_size(design: FormulaDesign, likelihood: UnpenalizedObjective) -> None:
    """Raise a `DataError` if the `walk` and `ar` terms would need too much memory.

    The Hessian is sparse only in the random effects of one categorical variable, or in the values
    of `walk` and `ar` terms at one set of times. `columns.levels` holds their indices, of shape
    (categories or times, effects). The Hessian's rows for all other coefficients, which are called
    the border, are dense.
    """
    columns = likelihood.products.columns
    effects_per_level = columns.levels.shape[1]
    if columns.width * (len(columns.border) + effects_per_level) > _MAX_HESSIAN_SIZE:
        raise DataError(
            f"The formula has {columns.width:,} coefficients, which is too many for this "
            f"combination of terms. `{next(iter(design.time_blocks))}` has one for each time. Give "
            "all `walk` and `ar` terms the same column and the same `step`, use a longer `step`, "
            'or fit the stations separately with the model\'s option `by="station"`.'
        )


def _separate_errors_from_walk(usable: UsableRows, mode: PenalizedMode) -> PenalizedMode:
    """Add an `ar` term if a random walk in the intercept is following the shared errors."""
    # These are the indices of the blocks of the location's `walk`, unless it already has an `ar`.
    # There are several if the response's categories each have a log odds with the same terms.
    walks = mode.design.walks_without_ar
    if all(_variance_ratio(mode, index) > _MAX_VARIANCE_RATIO for index in walks):
        return mode
    design = mode.design.with_added_ar(mode.design.layout.blocks[walks[0]])
    family = mode.likelihood.loss.family
    extended = _fit(design, _standardized_problem(usable, design, family), family, start=None)
    before, after = (
        log_marginal_likelihood(candidate.likelihood, candidate.problem, candidate.fit)
        for candidate in (mode, extended)
    )
    is_better = extended.fit.solution.converged and after - before > _MIN_AUTOREGRESSION_GAIN
    return extended if is_better else mode


def _variance_ratio(mode: PenalizedMode, index: int) -> float:
    """Compare a fitted walk's changes over a long lag with those of a true random walk.

    The result is their mean square divided by sd² times the lag (Lo and MacKinlay 1988). It is near
    1 for a random walk, and lower for a path that keeps returning to its mean. The lag is at least
    a twentieth of the training period. It is also long compared with the time that one effective
    degree of freedom covers, so that smoothing hardly reduces the changes. `index` is that of the
    walk's block.
    """
    block = mode.design.layout.blocks[index]
    # `prior_gaps` are the intervals between the walk's times, in the unit that its sd refers to.
    times = np.cumsum(cast(MarkovBasis, block.basis).prior_gaps)
    path = mode.fit.solution.theta[block.columns]
    effective_df = mode.fit.effective_df[index]
    if effective_df < 4:  # Such a path is too smooth to have followed the errors.
        return 1.0
    lag = np.ptp(times) * np.clip(10 / effective_df, 1 / 20, 1 / 4)
    starts = times[times + lag <= times[-1]]
    changes = np.interp(starts + lag, times, path) - path[: len(starts)]
    return float(np.mean(changes**2) / (mode.fit.parameters.sd[index] ** 2 * lag))


def _allow_for_shared_errors(
    mode: PenalizedMode, days: np.ndarray
) -> tuple[PenalizedMode, DesignEffects | None]:
    """Fit the regression again with error columns, unless its rows seem to be independent.

    A flexible term of the first fit has absorbed some of the shared errors, which then look smaller
    than they are. The design effects are therefore estimated once more, from the second fit.

    Args:
        mode: the fit that treats the rows as independent.
        days: the number of each row's day, in chronological order from 0, of shape (rows,).

    Returns:
        The new fit and its design effects, or `mode` and None.
    """
    problem, likelihood = mode.problem, mode.likelihood
    if problem.constraints is not None:
        # A monotonicity constraint that the data push against would look like an error that all
        # rows share. The design effects are therefore estimated without the constraints.
        family, free_problem = likelihood.loss.family, problem._replace(constraints=None)
        free = _fit(mode.design, free_problem, family, start=None)
        free, effects = _allow_for_shared_errors(free, days)
        if effects is None:
            return mode, None
        problem = add_error_columns(problem, effects)
        return _fit(mode.design, problem, family, free.fit.parameters, free.scale_offset), effects

    family = likelihood.loss.family
    derivatives = mode.fit.solution.derivatives
    # `first` and `second` hold the first and second derivatives of each row's loss with respect to
    # the linear predictors.
    design_effects = estimate_design_effects(
        family, problem, derivatives.first, days, mode.fit.parameters.sd
    )
    if not design_effects.are_needed:
        return mode, None
    with_errors = add_error_columns(problem, design_effects)
    # If no block has a design effect above 1, only the covariance of the estimates will change.
    if (design_effects.blocks == 1).all():
        return _fit(mode.design, with_errors, family, mode.fit.parameters), design_effects

    # The sds start afresh, because those of the first fit may be near a spurious local optimum.
    mode = _fit(mode.design, with_errors, family, start=None)
    without_errors = likelihood.derivatives_at(mode.fit.solution.theta[: mode.column_count])
    design_effects = estimate_design_effects(
        family, problem, without_errors.first, days, mode.fit.parameters.sd
    )
    # For a category, a count or a compass direction, `has_link_scale` is true. The location, such
    # as a log odds, is then not in the units of the response, and has no residual variance.
    offset = 0.0
    if not family.has_link_scale:
        offset = _scale_offset(without_errors, mode.fit.solution.derivatives)
    problem = add_error_columns(problem, design_effects)
    return _fit(mode.design, problem, family, mode.fit.parameters, offset), design_effects


def _scale_offset(without_errors: RowDerivatives, with_errors: RowDerivatives) -> float:
    """Return the decrease in the log scale that is due to the error columns, as a number ≤ 0.

    Let g and h be the first two derivatives of the loss in a constant that is added to the log
    scale. For a normal response, the best constant is −½ log(1 + 2g / h). The result is its
    difference between the residuals with and without the error columns.
    """
    ratios = [
        1 + 2 * rows.first[LOG_SCALE].sum() / rows.second[LOG_SCALE, LOG_SCALE].sum()
        for rows in (without_errors, with_errors)
    ]
    return min(math.log(ratios[0] / ratios[1]) / 2, 0.0) if min(ratios) > 0 else 0.0


class _UpdatedRanges(NamedTuple):
    """The result of updating the ranges of all spatial terms once.

    Attributes:
        design: the design whose spatial bases have the new ranges.
        sd: the standardized sds at which the next fit should start, of shape (blocks,).
        gain: the estimated increase in the log marginal likelihood plus the ranges' log prior.
    """

    design: FormulaDesign
    sd: np.ndarray
    gain: float


def _update_ranges(mode: PenalizedMode) -> _UpdatedRanges:
    """Optimize the range and the sd of each spatial term, separately from the other terms."""
    design = mode.design
    blocks = design.layout.blocks
    bases = list(design.bases)
    sd = mode.fit.parameters.sd.copy()
    gain = 0.0
    terms = design.formula.smooths  # These are the penalized terms.
    for term_index, (term, basis) in enumerate(zip(terms, design.bases, strict=True)):
        if not isinstance(basis, MaternBasis):
            continue
        # `spatial(lon, lat, by=factor)` has a separate field, and so a block, for each category of
        # the column `factor`. These fields share one range.
        block_indices = [index for index, block in enumerate(blocks) if block.basis is basis]
        observations = [
            _pseudo_observations(mode.fit, basis, blocks[index].columns, sd[index])
            for index in block_indices
        ]
        update = optimize_range(term, basis, observations)
        bases[term_index] = basis.with_range(term, update.matern_range)
        sd[block_indices] *= update.sd_ratio  # This is the new sd divided by the current one.
        gain += update.gain
    return _UpdatedRanges(replace(design, bases=tuple(bases)), sd, gain)


def _pseudo_observations(
    fit: PenalizedFit, basis: MaternBasis, block_columns: slice, sd: float
) -> FieldPseudoObservations:
    """Approximate the likelihood of one field, from its coefficients and their covariance.

    The result is a set of Gaussian observations of the field that have approximately the same
    likelihood as the data. With them, other ranges can be tried without refitting the regression.
    """
    columns = np.arange(block_columns.start, block_columns.stop)
    # The covariance is stored as a dense matrix, `border`, for only some of the columns, which
    # include those of all spatial terms. `border_positions` finds columns in that matrix.
    positions = fit.covariance.columns.border_positions(columns)
    covariance = fit.covariance.border[np.ix_(positions, positions)]
    theta = fit.solution.theta[columns]
    return FieldPseudoObservations.from_posterior(basis, theta, covariance, sd)

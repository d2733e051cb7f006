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
depend on the units of the data. A *standardized sd* is the prior sd of such coefficients.

A spatial term, `spatial(lon, lat)`, is a Gaussian random *field* (a random function of longitude
and latitude) with a Matérn correlation. Its columns depend on the field's *range*: the distance
over which the correlation decays. This module estimates the ranges by alternating between fitting
the regression and updating them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayespp.families.base import Family
from bayespp.formula.design import FormulaDesign
from bayespp.formula.spatial import MaternBasis
from bayespp.inference.penalized.problem import PenalizedData, StandardizedProblem
from bayespp.inference.penalized.smoothness import PenalizedFit, fit_penalized, likelihood_objective
from bayespp.inference.penalized.sparse_newton import UnpenalizedObjective
from bayespp.inference.penalized.spatial_range import FieldPseudoObservations, optimize_range
from bayespp.methods.regression.additive_fit import OptimumSummary
from bayespp.methods.regression.base import UsableRows, aliased_names
from bayespp.runtime import progress_bar

_MAX_RANGE_UPDATES = 8
# The ranges have converged once an update would add less than this to their log posterior density.
_MIN_RANGE_GAIN = 0.1


class PenalizedMode(NamedTuple):
    """A regression at the maximum of its penalized likelihood.

    Attributes:
        design: the formula with its bases. Those of spatial terms have the estimated ranges.
        problem: the standardized data, and the map back to the original coefficients.
        likelihood: the negative log-likelihood as a function of the standardized coefficients.
        fit: the estimates, which are the standardized coefficients, their covariance and the sds of
            the blocks.
    """

    design: FormulaDesign
    problem: StandardizedProblem
    likelihood: UnpenalizedObjective
    fit: PenalizedFit

    @property
    def sd_conversion_factors(self) -> np.ndarray:
        """Return the factor that converts each block's standardized sd to original units.

        For a term such as `random(station, by=x)`, which gives each station a random slope in x,
        the converted sd is that of the effect of one unit of x. The result has the shape (blocks,).
        """
        blocks = self.design.layout.blocks
        # `factor` undoes the standardization of each column, and `by_sd` is the sd of x (or 1).
        factor = self.problem.scaling.factor
        return np.array([factor[block.columns.start] / block.basis.by_sd for block in blocks])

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
        return OptimumSummary(
            # `value` holds each row's negative log-likelihood, times its case weight.
            log_likelihood=-float(self.likelihood.derivatives_at(solution.theta).value.sum()),
            converged=solution.converged,
            iterations=solution.iterations,
            used_fallback_prior=self.fit.used_fallback_prior,
            aliased=aliased_names(self.design, self.problem.scaling.aliased),
        )


def find_mode(usable: UsableRows, family: Family) -> PenalizedMode:
    """Estimate the coefficients, the sds of the blocks and the ranges of any spatial fields.

    `usable` holds the training rows that have no missing values, with their DataFrame (`table`),
    observations (`y`), case weights and design. `family` is the response's distribution. The search
    for the ranges stops without a warning after `_MAX_RANGE_UPDATES` updates.
    """
    mode = _fit_with_fixed_ranges(usable, usable.design, family, initial_sd=None)
    if not any(isinstance(basis, MaternBasis) for basis in usable.design.bases):
        return mode
    with progress_bar(_MAX_RANGE_UPDATES, "Estimating spatial ranges") as advance:
        for _ in range(_MAX_RANGE_UPDATES):
            updated = _update_ranges(mode)
            if updated.gain < _MIN_RANGE_GAIN:
                break
            mode = _fit_with_fixed_ranges(usable, updated.design, family, updated.sd)
            advance(1)
    return mode


def _fit_with_fixed_ranges(
    usable: UsableRows, design: FormulaDesign, family: Family, initial_sd: np.ndarray | None
) -> PenalizedMode:
    """Fit the training rows with the bases of `design`.

    `initial_sd` holds the standardized sds at which the blocks start, or is None for the default.
    """
    # This is the design matrix of all terms. `shape_names` lists the family's shape parameters.
    matrix = design.full_matrix(usable.table, len(family.shape_names))
    data = PenalizedData(matrix, usable.y, usable.weights)
    penalized_columns = [block.penalized_columns for block in design.layout.blocks]
    problem = StandardizedProblem.from_data(data, penalized_columns, family)
    likelihood = likelihood_objective(family, problem)
    fit = fit_penalized(likelihood, problem, initial_sd)
    return PenalizedMode(design, problem, likelihood, fit)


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
    sd = mode.fit.sd.copy()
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

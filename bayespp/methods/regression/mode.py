"""A formula's penalised optimum, with the reach of its spatial fields."""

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
from bayespp.methods.regression.additive_fit import Optimum
from bayespp.methods.regression.base import Usable, aliased_names
from bayespp.runtime import progress_bar

_MOST_ROUNDS = 8
_SETTLED_GAIN = 0.1  # in the log marginal likelihood


class Mode(NamedTuple):
    design: FormulaDesign
    problem: StandardizedProblem
    likelihood: UnpenalizedObjective
    fit: PenalizedFit

    @property
    def sd_units(self) -> np.ndarray:
        """From each block's standard sd to its own, which is for one unit of any `by` variable."""
        blocks = self.design.layout.blocks
        factor = self.problem.scaling.factor
        return np.array([factor[own.columns.start] / own.basis.by_sd for own in blocks])

    @property
    def freedom(self) -> np.ndarray:
        return self.fit.effective_df + [own.basis.unpenalized for own in self.design.layout.blocks]

    @property
    def optimum(self) -> Optimum:
        solution = self.fit.solution
        return Optimum(
            log_likelihood=-float(self.likelihood.derivatives_at(solution.theta).value.sum()),
            converged=solution.converged,
            iterations=solution.iterations,
            rescued=self.fit.used_fallback_prior,
            aliased=aliased_names(self.design, self.problem.scaling.aliased),
        )


def find_mode(usable: Usable, family: Family) -> Mode:
    """Fields take turns with the rest: fit, move each one's reach, and fit again."""
    mode = _fitted(usable, usable.design, family, None)
    if not any(isinstance(basis, MaternBasis) for basis in usable.design.bases):
        return mode
    with progress_bar(_MOST_ROUNDS, "Learning the fields' reach") as advance:
        for _ in range(_MOST_ROUNDS):
            moved = _with_better_reach(mode)
            if moved.gain < _SETTLED_GAIN:
                break
            mode = _fitted(usable, moved.design, family, moved.sd)
            advance(1)
    return mode


def _fitted(usable: Usable, design: FormulaDesign, family: Family, sd: np.ndarray | None) -> Mode:
    cases = PenalizedData(
        design.full_matrix(usable.table, len(family.shape_names)), usable.y, usable.weights
    )
    problem = StandardizedProblem.from_data(
        cases, [block.penalized_columns for block in design.layout.blocks], family
    )
    likelihood = likelihood_objective(family, problem)
    return Mode(design, problem, likelihood, fit_penalized(likelihood, problem, sd))


class _Moved(NamedTuple):
    design: FormulaDesign
    sd: np.ndarray  # (blocks,), to start from
    gain: float


def _with_better_reach(mode: Mode) -> _Moved:
    design = mode.design
    fit = mode.fit
    bases = list(design.bases)
    sd = fit.sd.copy()
    gain = 0.0
    for index, (term, field) in enumerate(zip(design.formula.smooths, design.bases, strict=True)):
        if not isinstance(field, MaternBasis):
            continue
        own = {at: block for at, block in enumerate(design.layout.blocks) if block.basis is field}
        evidence = []
        for at, block in own.items():
            columns = np.arange(block.columns.start, block.columns.stop)
            inside = fit.covariance.columns.border_positions(columns)
            covariance = fit.covariance.border[np.ix_(inside, inside)]
            evidence.append(
                FieldPseudoObservations.from_posterior(
                    field, fit.solution.theta[columns], covariance, sd[at]
                )
            )
        learned = optimize_range(term, field, evidence)
        bases[index] = field.with_range(term, learned.matern_range)
        sd[list(own)] *= learned.sd_ratio
        gain += learned.gain
    return _Moved(replace(design, bases=tuple(bases)), sd, gain)

"""A formula's penalised optimum, with the reach of its spatial fields."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayespp.families.base import Family
from bayespp.formula.design import Design
from bayespp.formula.spatial import Field
from bayespp.inference.penalized.problem import Cases, Standard
from bayespp.inference.penalized.smoothness import PenalisedFit, fit_penalised, likelihood_of
from bayespp.inference.penalized.sparse_newton import Objective
from bayespp.inference.penalized.spatial_range import Evidence, better_reach
from bayespp.methods.regression.additive_fit import Optimum
from bayespp.methods.regression.base import Usable, aliased_names
from bayespp.runtime import progress

_MOST_ROUNDS = 8
_SETTLED_GAIN = 0.1  # in the log marginal likelihood


class Mode(NamedTuple):
    design: Design
    problem: Standard
    likelihood: Objective
    fit: PenalisedFit

    @property
    def sd_units(self) -> np.ndarray:
        """From each block's standard sd to its own, which is for one unit of any `by` variable."""
        blocks = self.design.layout.blocks
        factor = self.problem.units.factor
        return np.array([factor[own.columns.start] / own.basis.by_sd for own in blocks])

    @property
    def freedom(self) -> np.ndarray:
        return self.fit.freedom + [own.basis.unpenalised for own in self.design.layout.blocks]

    @property
    def optimum(self) -> Optimum:
        solution = self.fit.solution
        return Optimum(
            log_likelihood=-float(self.likelihood.by_row(solution.theta).value.sum()),
            converged=solution.converged,
            iterations=solution.iterations,
            rescued=self.fit.rescued,
            aliased=aliased_names(self.design, self.problem.units.aliased),
        )


def find_mode(usable: Usable, family: Family) -> Mode:
    """Fields take turns with the rest: fit, move each one's reach, and fit again."""
    mode = _fitted(usable, usable.design, family, None)
    if not any(isinstance(basis, Field) for basis in usable.design.bases):
        return mode
    with progress(_MOST_ROUNDS, "Learning the fields' reach") as advance:
        for _ in range(_MOST_ROUNDS):
            moved = _with_better_reach(mode)
            if moved.gain < _SETTLED_GAIN:
                break
            mode = _fitted(usable, moved.design, family, moved.sd)
            advance(1)
    return mode


def _fitted(usable: Usable, design: Design, family: Family, sd: np.ndarray | None) -> Mode:
    cases = Cases(design.parts(usable.table, len(family.shape_names)), usable.y, usable.weights)
    problem = Standard.of(cases, [block.penalised for block in design.layout.blocks], family)
    likelihood = likelihood_of(family, problem)
    return Mode(design, problem, likelihood, fit_penalised(likelihood, problem, sd))


class _Moved(NamedTuple):
    design: Design
    sd: np.ndarray  # (blocks,), to start from
    gain: float


def _with_better_reach(mode: Mode) -> _Moved:
    design = mode.design
    fit = mode.fit
    bases = list(design.bases)
    sd = fit.sd.copy()
    gain = 0.0
    for index, (term, field) in enumerate(zip(design.formula.smooths, design.bases, strict=True)):
        if not isinstance(field, Field):
            continue
        own = {at: block for at, block in enumerate(design.layout.blocks) if block.basis is field}
        evidence = []
        for at, block in own.items():
            columns = np.arange(block.columns.start, block.columns.stop)
            inside = fit.spread.places.in_border(columns)
            covariance = fit.spread.border[np.ix_(inside, inside)]
            evidence.append(Evidence.of(field, fit.solution.theta[columns], covariance, sd[at]))
        learned = better_reach(term, field, evidence)
        bases[index] = field.with_reach(term, learned.reach)
        sd[list(own)] *= learned.growth
        gain += learned.gain
    return _Moved(replace(design, bases=tuple(bases)), sd, gain)

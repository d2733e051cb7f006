"""Draws of a regression's parameters, and the predictors and forecasts that follow from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.families.base import Family
from bayespp.forecast.parametric import ParameterDraws
from bayespp.formula.design import FormulaDesign
from bayespp.formula.matrix import DesignMatrix


@dataclass(frozen=True)
class LinearDraws(ParameterDraws):
    matrix: DesignMatrix
    theta: np.ndarray  # (columns, draws)

    def __len__(self) -> int:
        return self.matrix.rows

    def take(self, rows: np.ndarray) -> "LinearDraws":
        return replace(self, matrix=self.matrix.take(rows))

    def values(self) -> np.ndarray:
        return self.matrix.predictors(self.theta)

    def with_unknown(
        self, multipliers: np.ndarray, owner: np.ndarray, sd: np.ndarray
    ) -> "LinearDraws":
        """Add normal effects of (effects, draws or 1) `sd`, each to the predictor that owns it."""
        if not multipliers.any():
            return self
        columns, draws = self.theta.shape
        scores = ndtri((np.arange(draws) + 0.5) / draws)
        grid = np.tile(scores / scores.std(), (len(owner), 1))
        effects = np.random.default_rng(0).permuted(grid, axis=1) * sd
        matrix = self.matrix.with_columns(multipliers, owner, start=columns)
        return LinearDraws(matrix, np.vstack([self.theta, effects]))


def owners(design: FormulaDesign) -> np.ndarray:
    """Each block's predictor."""
    return np.array([block.predictor for block in design.layout.blocks], dtype=int)


def by_sds(design: FormulaDesign) -> np.ndarray:
    """For each block, what turns its sd for one unit of `by` into that of its coefficients."""
    return np.array([block.basis.by_sd for block in design.layout.blocks])


def pooled(draws: np.ndarray) -> np.ndarray:
    """From (chains, draws, …) to (all draws, …)."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


@dataclass(frozen=True)
class Sampled:
    """From the posterior, an approximation of it, or the prior."""

    design: FormulaDesign
    family: Family
    theta: np.ndarray  # (chains, draws, columns)
    sd: np.ndarray  # (chains, draws, blocks), for one unit of any `by` variable
    sites: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (chains, draws, …)

    @property
    def size(self) -> tuple[int, ...]:
        """Chains and draws."""
        return self.theta.shape[:2]

    def thinned(self, count: int) -> Self:
        """At most so many evenly spaced draws, as one chain."""
        kept = np.unique(np.linspace(0, np.prod(self.size) - 1, count).astype(int))
        return self._selected(lambda draws: pooled(draws)[None, kept])

    def every(self, step: int) -> Self:
        return self._selected(lambda draws: draws[:, ::step])

    def _selected(self, select: Callable[[np.ndarray], np.ndarray]) -> Self:
        sites = {name: select(own) for name, own in self.sites.items()}
        return replace(self, theta=select(self.theta), sd=select(self.sd), sites=sites)

    def predictors(self, table: pd.DataFrame) -> ParameterDraws:
        """A level that training never saw gets its effect from the population."""
        design = self.design
        matrix = design.full_matrix(table, len(self.family.shape_names))
        known = LinearDraws(matrix, np.ascontiguousarray(pooled(self.theta).T))
        return known.with_unknown(
            design.unseen_loadings(table), owners(design), (pooled(self.sd) * by_sds(design)).T
        )

    def variables(self) -> dict[str, np.ndarray]:
        """Each parameter's draws by name, of shape (chains, draws, …)."""
        layout = self.design.layout
        variables = {name: self.theta[..., at] for name, at in layout.column_by_name.items()}
        variables |= constant_shapes(self.design, self.family, self.theta)
        variables |= self.sites
        for at, block in enumerate(layout.blocks):
            variables[f"sd({block.name})"] = self.sd[..., at]
        for block in layout.blocks:
            variables[block.name] = self.theta[..., block.columns] / block.basis.coefficient_scale
        return variables

    def axes(self) -> dict[str, tuple[str, Sequence[object]]]:
        """For the variables that are vectors, the name and the labels of their axis."""
        found: dict[str, tuple[str, Sequence[object]]] = {}
        for block in self.design.layout.blocks:
            axis = f"{block.name}_{'column' if block.basis.labels else 'basis'}"
            if block.term.kind == "random":  # shared by the terms of one factor
                axis = f"{block.term.variable}_level"
            found[block.name] = axis, block.basis.labels or range(block.basis.width)
        return found


def constant_shapes(
    design: FormulaDesign, family: Family, theta: np.ndarray
) -> dict[str, np.ndarray]:
    """The shapes that have no terms, as users know them, from coefficients along the last axis."""
    with_terms = len(design.shapes)
    constants = np.moveaxis(theta[..., sum(design.layout.sizes) :], -1, 0)
    values = family.shape_values(*np.zeros(with_terms), *constants)
    taken = design.layout.names  # a regressor may be called `df` too
    names = [f"shape({name})" if name in taken else name for name in family.shape_names]
    return dict(list(zip(names, values, strict=True))[with_terms:])

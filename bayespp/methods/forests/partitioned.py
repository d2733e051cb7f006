"""What score-based trees and forests share."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespp.arrays import split_by_total, starts_of
from bayespp.formula.design import Design
from bayespp.formula.syntax import quoted
from bayespp.inference.batch import Batch, Rows, Scaling, Tiling, standardise_rows
from bayespp.inference.loss import Loss
from bayespp.inference.newton import Prior
from bayespp.inference.penalised import positive_part
from bayespp.inference.solver import BATCH_ROWS, solve, vague_precision
from bayespp.methods.base import Concern, Fit
from bayespp.methods.fields import Count, Names, Natural, NonNegative
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity,
)
from bayespp.table.modelfile import storable
from bayespp.table.predictors import Predictors
from bayespp.trees.association import Variables
from bayespp.trees.grow import Grower
from bayespp.trees.structure import Trees


@storable("root_model")
@dataclass(frozen=True, eq=False)
class Root:
    """The training rows in standard coefficients, and the fit to all of them."""

    design: Design
    x: np.ndarray
    y: np.ndarray
    sizes: tuple[int, ...]
    unit: float
    basis: np.ndarray
    theta: np.ndarray
    information: np.ndarray  # of one row

    @property
    def rows(self) -> Rows:
        return Rows(self.x, self.y, self.sizes)

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.basis, self.theta)

    def refit(self, loss: Loss, tiling: Tiling, strength: float, tolerance: float) -> np.ndarray:
        """Weighted fits, in standard coefficients, with a prior of `strength` rows at the root."""
        batch = Batch.gather(self.rows, tiling, self.unit)
        estimate = solve(loss, batch, self.scaling, None, strength * self.information, tolerance)
        return estimate.solution.coefficients


@dataclass(frozen=True)
class Partitioned(Regression):
    """A node is split if it has `min_split` rows and both sides get `min_leaf`."""

    _: KW_ONLY
    predictors: Names | None = None
    exclude: Names | None = None
    min_split: Count = 50
    min_leaf: Count = 20
    max_depth: Natural | None = None
    split_rule: Literal["score", "likelihood"] = "score"
    prior_strength: NonNegative = 0.0

    def _start(self, table: pd.DataFrame) -> tuple[Root, Predictors, np.ndarray, np.ndarray]:
        """The root, the predictors and their values, and the mask of the rows in use."""
        design, raw, used = self._training(table)
        names = self._predictor_names(table, self._formula.regressors)
        predictors, z = Predictors.learn(table if used.all() else table[used], names)
        rows, scaling, unit = standardise_rows(raw, self._family)
        whole = Batch.gather(rows, Tiling.of(np.array([len(z)]), np.arange(len(z))), unit)
        solution, precision, _ = solve(Loss(self._family), whole, scaling)
        information = (positive_part(solution.hessian[0]) + precision[0]) / len(z)
        root = Root(design, *rows, unit, scaling.basis, solution.coefficients[0], information)
        return root, predictors, z, used

    def _grower(
        self, root: Root, predictors: Predictors, z: np.ndarray, mtry: int, alpha: float | None
    ) -> Grower:
        precision = vague_precision(root.sizes) + np.diag(root.scaling.aliased * 1.0)
        return Grower(
            Loss(self._family),
            root.rows,
            root.unit,
            Prior(root.theta, precision + self.prior_strength * root.information),
            Variables.of(z, predictors.level_counts),
            self.min_split,
            self.min_leaf,
            self.max_depth,
            min(mtry, z.shape[1]),
            alpha,
            self.split_rule == "likelihood",
        )


class InterceptOnly:
    """Gives a distributional model its formula. `response` is a column, or `sqrt(column)` etc."""

    response: str

    @property
    def _text(self) -> str:
        is_transform = self.response.startswith(("sqrt(", "power(", "log(", "log1p(", "`"))
        return f"{self.response if is_transform else quoted(self.response)} ~ 1"


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedFit(Fit):
    root: Root
    predictors: Predictors
    trees: Trees

    @cached_property
    def _leaf_theta(self) -> np.ndarray:
        """Each leaf's own fit, in standard coefficients; 0 for inner nodes."""
        theta = np.zeros((len(self.trees.variable), len(self.root.theta)))
        leaves = np.flatnonzero(self.trees.leaf_sizes)
        sizes = self.trees.leaf_sizes[leaves].astype(int)
        starts, loss = starts_of(sizes), Loss(self.model._family)
        for some in split_by_total(sizes, BATCH_ROWS):
            members = self.trees.members[starts[some[0]] :][: sizes[some].sum()]
            tiling = Tiling.of(sizes[some], members)
            theta[leaves[some]] = self.root.refit(loss, tiling, self.model.prior_strength, 1e-8)
        return theta

    def _standard_theta(self, leaves: np.ndarray) -> np.ndarray:
        """The mean of the leaves' coefficients; leaves of −1 are skipped."""
        reached = leaves >= 0
        sums = [(column[leaves] * reached).sum(axis=1) for column in self._leaf_theta.T]
        return np.column_stack(sums) / reached.sum(axis=1, keepdims=True)

    def _theta(self, z: np.ndarray) -> np.ndarray:
        return self._standard_theta(self.trees.leaves(z)) @ self.root.basis.T

    def _distribution(self, table: pd.DataFrame) -> Any:
        rows = self.model._rows(self.root.design, table)
        return self.model._distribution(rows.predictors(self._theta(self.predictors.matrix(table))))

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        return coefficient_table(self.root.design, self._theta(self.predictors.matrix(table)))

    def _concerns(self) -> list[Concern]:
        return collinearity(aliased_names(self.root.design, self.root.scaling.aliased))

"""What score-based trees and forests share."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import split_by_total, starts_from_lengths
from bayespp.engine.abilities import HasCoefficients
from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Names, NonNegative, NonNegativeInt
from bayespp.engine.fit import Fit
from bayespp.errors import BayesppWarning
from bayespp.forecast.distribution import Distribution
from bayespp.formula.design import FormulaDesign
from bayespp.formula.expressions import quote_name
from bayespp.inference.likelihood.batch import (
    CoefficientScaling,
    RegressionBatch,
    RegressionData,
    Tiling,
    standardize_regression,
)
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import BatchPrior, nearest_positive_semidefinite
from bayespp.inference.likelihood.solver import BATCH_ROWS, VAGUE_PRECISION, solve
from bayespp.io.storage.records import State
from bayespp.methods.predictors import predictor_names, to_forecast_from
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity,
)
from bayespp.table.cases import sampling_units
from bayespp.table.predictors import Predictors
from bayespp.trees.grow import TreeGrower
from bayespp.trees.node_fits import NodeModel
from bayespp.trees.structure import Trees
from bayespp.trees.variables import SplitVariables

_ROOT_STATE = ("x", "y", "sizes", "unit", "basis", "theta", "information")


@dataclass(frozen=True, eq=False)
class Root:
    """The training rows in standard coefficients, and the fit to all of them."""

    design: FormulaDesign
    x: np.ndarray  # (rows, columns)
    y: np.ndarray
    sizes: tuple[int, ...]  # columns of each linear predictor
    unit: float  # a typical residual
    basis: np.ndarray  # (columns, columns): from standard coefficients to the formula's
    theta: np.ndarray
    information: np.ndarray  # (columns, columns), of one row

    def state(self) -> State:
        return {"design": self.design.state()} | {name: getattr(self, name) for name in _ROOT_STATE}

    @classmethod
    def restore(cls, state: State) -> "Root":
        return cls(
            FormulaDesign.restore(state["design"]), **{name: state[name] for name in _ROOT_STATE}
        )

    @property
    def rows(self) -> RegressionData:
        return RegressionData(self.x, self.y, self.sizes)

    @property
    def scaling(self) -> CoefficientScaling:
        return CoefficientScaling(self.basis, self.theta)

    def refit(self, loss: Loss, tiling: Tiling, strength: float, tolerance: float) -> np.ndarray:
        """Weighted fits, in standard coefficients, with a prior of `strength` rows at the root."""
        batch = RegressionBatch.gather(self.rows, tiling, self.unit)
        estimate = solve(loss, batch, self.scaling, None, strength * self.information, tolerance)
        return estimate.solution.coefficients


class Start(NamedTuple):
    """What trees grow from."""

    root: Root
    predictors: Predictors
    z: np.ndarray  # (rows in use, predictors)
    used: np.ndarray  # a mask over the table
    units: np.ndarray  # (rows in use,): what is drawn whole


@dataclass(frozen=True)
class Partitioned(Regression):
    """A regression whose rows are split by score-based trees.

    Args:
        predictors: names or globs of the split variables. By default all columns but the
            formula's, the role, `by` and member columns, and those that hold dates or never
            vary. So name `station` here, to tell stations apart. Rows with a missing value follow
            the larger side of a split.
        exclude: names or globs that are never split variables.
        min_split: the fewest rows that a node needs to be split.
        min_leaf: the fewest rows on each side of a split.
        max_depth: the most splits from the root to a leaf.
        split_rule: "score" cuts by the scores; "likelihood" refits both sides of every cut.
        prior_strength: each node has a normal prior at the fit to all rows, worth so many rows.
    """

    _: KW_ONLY
    predictors: Names | None = None
    exclude: Names | None = None
    min_split: Count = 50
    min_leaf: Count = 20
    max_depth: NonNegativeInt | None = None
    split_rule: Literal["score", "likelihood"] = "score"
    prior_strength: NonNegative = 0.0

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        return predictor_names(self, table, self.predictors, self.exclude, self._formula.regressors)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return [*super()._input_columns(table), *self._predictor_names(table)]

    def _start(self, table: pd.DataFrame) -> Start:
        usable = self._usable(table)
        table = usable.table
        predictors, z = Predictors.learn(table, self._predictor_names(table))
        rows, scaling, unit = standardize_regression(self._observed_rows(usable), self._family)
        whole = RegressionBatch.gather(
            rows, Tiling.from_lengths(np.array([len(z)]), np.arange(len(z))), unit
        )
        estimate = solve(Loss(self._family), whole, scaling)
        solution = estimate.solution
        information = (
            nearest_positive_semidefinite(solution.hessian[0]) + estimate.precision[0]
        ) / len(z)
        theta = solution.coefficients[0]
        root = Root(
            usable.design, rows.x, rows.y, rows.sizes, unit, scaling.basis, theta, information
        )
        return Start(root, predictors, z, usable.used, sampling_units(table, self.response_column))

    def _grower(self, start: Start, mtry: int, alpha: float | None) -> TreeGrower:
        root = start.root
        precision = VAGUE_PRECISION.diagonal(root.sizes) + np.diag(root.scaling.aliased * 1.0)
        prior = BatchPrior(root.theta, precision + self.prior_strength * root.information)
        return TreeGrower(
            NodeModel(Loss(self._family), root.rows, root.unit, prior),
            SplitVariables.from_matrix(start.z, start.predictors.level_counts),
            self.min_split,
            self.min_leaf,
            self.max_depth,
            mtry,
            alpha,
            self.split_rule == "likelihood",
            start.units,
        )


class InterceptOnly:
    """Gives a distributional model its formula. `response` is a column, or `sqrt(column)` etc."""

    response: str

    @property
    def _text(self) -> str:
        is_transform = self.response.startswith(("sqrt(", "power(", "log(", "log1p(", "`"))
        return f"{self.response if is_transform else quote_name(self.response)} ~ 1"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionedFit(Fit, HasCoefficients):
    model: Partitioned
    root: Root
    predictors: Predictors
    trees: Trees

    @cached_property
    def _leaf_theta(self) -> np.ndarray:
        """Each leaf's own fit, in standard coefficients; 0 for inner nodes."""
        theta = np.zeros((len(self.trees.variable), len(self.root.theta)))
        leaves = np.flatnonzero(self.trees.leaf_sizes)
        sizes = self.trees.leaf_sizes[leaves].astype(int)
        starts = starts_from_lengths(sizes)
        loss = Loss(self.model._family)
        for some in split_by_total(sizes, BATCH_ROWS):
            members = self.trees.members[starts[some[0]] :][: sizes[some].sum()]
            tiling = Tiling.from_lengths(sizes[some], members)
            theta[leaves[some]] = self.root.refit(loss, tiling, self.model.prior_strength, 1e-8)
        return theta

    def _standard_theta(self, leaves: np.ndarray) -> np.ndarray:
        """The mean of the leaves' coefficients; leaves of −1 are skipped."""
        reached = leaves >= 0
        sums = [(column[leaves] * reached).sum(axis=1) for column in self._leaf_theta.T]
        return np.column_stack(sums) / reached.sum(axis=1, keepdims=True)

    def _split_values(self, table: pd.DataFrame) -> np.ndarray:
        return to_forecast_from(self.predictors, table)

    def _theta(self, z: np.ndarray) -> np.ndarray:
        return self._standard_theta(self.trees.leaves(z)) @ self.root.basis.T

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        rows = self.model._rows(self.root.design, table)
        return self.model._distribution(rows.predictors(self._theta(self._split_values(table))))

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        return coefficient_table(self.root.design, self._theta(self._split_values(table)))

    def state(self) -> State:
        return {
            "root": self.root.state(),
            "predictors": self.predictors.state(),
            "trees": self.trees.state(),
        }

    def concerns(self) -> list[BayesppWarning]:
        return collinearity(aliased_names(self.root.design, self.root.scaling.aliased))

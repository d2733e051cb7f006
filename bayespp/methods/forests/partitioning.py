"""Base classes for model-based trees and forests, which have a regression in every node.

Model-based recursive partitioning fits a distributional regression to the rows of a node. It then
splits the node on the variable that is most strongly associated with the *scores*, which are the
gradients of the rows' log-likelihoods with respect to the coefficients. `bayespp.trees` grows the
trees. This module prepares its input, and turns the leaves that a row reaches into a forecast.

This module uses the following terms:

- A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
  is available, the matching observation.
- The *response* `y` is the observed column, and the *family* is its assumed distribution.
- The *formula*, such as `rain ~ ens_mean`, names the response and the regressors. A row is
  *complete* if none of these is missing.
- The location, the log scale and any shape parameters of the family each have a linear predictor.
  The design matrix `x` holds the columns of all of them side by side. In the shape of an array,
  "columns" counts the columns of this matrix, and not those of the table.
- The *split variables* `z`, which users call `predictors`, are the columns on which nodes are
  split. The categories of a categorical one are numbered from 0, and missing values are NaN.
- *Standardized coefficients* belong to a design matrix whose columns were made orthonormal and
  scaled, so that fitting does not depend on the units of the data.
- The *solver* is the function `solve`, which fits many regressions at once. A `Tiling` lists the
  row positions and weights of each, padded to the fixed array sizes that the solver needs.

A *model* holds the settings of a statistical method, and a *fit* is the result of fitting it. The
subclasses of the classes here are in `tree.py` and `forest.py`. The base class `Regression`
supplies the parsed `_formula` and the `_family`.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response` holds the `type`.
`_response_types` lists the types that a model accepts, and `RESPONSE_TYPES` is all six. An ordinal
response is modelled by dividing a latent variable into classes at *cut points*. The *gaps* are the
distances between consecutive cut points, and are the family's shape parameters.
"""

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
from bayespp.methods.predictors import checked_predictor_matrix, predictor_names
from bayespp.methods.regression.base import (
    Regression,
    aliased_names,
    coefficient_table,
    collinearity_warnings,
)
from bayespp.table.independence import sampling_units
from bayespp.table.predictors import Predictors
from bayespp.table.responses import RESPONSE_TYPES
from bayespp.trees.grow import TreeGrower
from bayespp.trees.node_fits import NodeModel
from bayespp.trees.structure import Trees
from bayespp.trees.variables import SplitVariables

# The attributes of `RootRegression`, apart from `design`, that are saved under their own names.
_SAVED_ROOT_FIELDS = ("x", "y", "sizes", "unit", "basis", "theta", "information")
# The regression of a leaf has converged when its squared Newton decrement is below this.
_LEAF_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class RootRegression:
    """The regression that is fitted to all training rows, together with those rows.

    Attributes:
        design: the object that builds the formula's design matrix for any table.
        x: the standardized design matrix, of shape (rows, columns).
        y: the response after any transformation in the formula, of shape (rows,). Classes are
            numbered from 0.
        sizes: the number of columns of each linear predictor.
        unit: the size of a typical residual, by which the design matrix of the location was scaled.
        basis: the (columns, columns) matrix that converts standardized coefficients to those of the
            formula, as `basis @ theta`.
        theta: the fitted standardized coefficients, of shape (columns,).
        information: the observed information per row at `theta`, of shape (columns, columns).
    """

    design: FormulaDesign
    x: np.ndarray
    y: np.ndarray
    sizes: tuple[int, ...]
    unit: float
    basis: np.ndarray
    theta: np.ndarray
    information: np.ndarray

    def state(self) -> State:
        """Return the values that are stored for this regression when a fit is saved."""
        fields = {name: getattr(self, name) for name in _SAVED_ROOT_FIELDS}
        return {"design": self.design.state(), **fields}

    @classmethod
    def restore(cls, state: State) -> "RootRegression":
        """Rebuild the regression from the result of `state`."""
        fields = {name: state[name] for name in _SAVED_ROOT_FIELDS}
        return cls(FormulaDesign.restore(state["design"]), **fields)

    @property
    def training_data(self) -> RegressionData:
        """Return the training rows as one tuple of `x`, `y` and `sizes`."""
        return RegressionData(self.x, self.y, self.sizes)

    @property
    def scaling(self) -> CoefficientScaling:
        """Return `basis` and `theta` as one tuple for the solver, which starts from `theta`.

        The result's attribute `aliased` marks the columns that are collinear with earlier ones.
        """
        return CoefficientScaling(self.basis, self.theta)

    def refit(
        self, loss: Loss, tiling: Tiling, precision: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Fit the regression to each of several weighted subsets of the training rows.

        Args:
            loss: the negative log-likelihood of one row.
            tiling: the rows and weights of each subset.
            precision: the precision matrix of a normal prior that is centred on `theta`.
            tolerance: the squared Newton decrement below which a regression has converged.

        Returns:
            The standardized coefficients, of shape (subsets, columns).
        """
        # This copies the rows of each subset into the arrays that the solver takes.
        batch = RegressionBatch.gather(self.training_data, tiling, self.unit)
        estimate = solve(loss, batch, self.scaling, precision=precision, tolerance=tolerance)
        return estimate.solution.coefficients


class PartitioningInput(NamedTuple):
    """The training data from which model-based trees are grown.

    Attributes:
        root: the regression on all complete rows.
        predictors: the names of the split variables, and the categories of the categorical ones.
        z: the split variables, of shape (complete rows, variables).
        is_complete: a mask of the complete rows in the training table.
        clusters: the cluster of each complete row, numbered from 0. A cluster is a set of
            correlated rows, such as those of one day, which are sampled together.
        weights: the case weight of each complete row, or None if every row counts once.
    """

    root: RootRegression
    predictors: Predictors
    z: np.ndarray
    is_complete: np.ndarray
    clusters: np.ndarray
    weights: np.ndarray | None


@dataclass(frozen=True)
class PartitioningModel(Regression):
    """A regression whose coefficients differ between the leaves of one or more trees.

    With case weights, the rows on which a tree is grown are repeated in proportion to their
    weights, and `min_split` and `min_leaf` count those repeats.

    For classes, counts and directions, the coefficients always have a weak normal prior, which
    keeps them finite in a node that lacks a class or has only one value.

    Args:
        predictors: the names or glob patterns of the split variables. By default all columns are
            used except those of the formula, those that identify a forecast (`station`,
            `init_time`, `valid_time`, `lead_hours`, `model` and `member`), dates, the case weights,
            the columns of ensemble `members`, and the `by` columns, which divide the table into
            parts that are fitted separately. Name `station` here if the trees should distinguish
            stations. Constant columns are always dropped. A row with a missing value goes to the
            child node that has more training rows.
        exclude: the names or glob patterns of columns that are never used as split variables.
        min_split: the minimum number of rows that a node needs in order to be split.
        min_leaf: the minimum number of rows in each of the two child nodes of a split.
        max_depth: the maximum number of splits between the root and a leaf. By default there is no
            limit.
        split_rule: how the split point of a variable is chosen. "score" uses the gradients of the
            rows' log-likelihoods. "likelihood" refits the regression in both child nodes of every
            possible split, which is much slower.
        prior_strength: the weight, as a number of rows, of a normal prior that pulls the
            coefficients of each node toward those of the regression on all rows.
    """

    _response_types = RESPONSE_TYPES

    _: KW_ONLY
    predictors: Names | None = None
    exclude: Names | None = None
    min_split: Count = 50
    min_leaf: Count = 20
    max_depth: NonNegativeInt | None = None
    split_rule: Literal["score", "likelihood"] = "score"
    prior_strength: NonNegative = 0.0

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the columns of the table that are selected as split variables."""
        return predictor_names(self, table, self.predictors, self.exclude, self._formula.regressors)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the regressors of the formula and the split variables."""
        return [*super()._input_columns(table), *self._predictor_names(table)]

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the user named. A table to predict may lack the others."""
        return [*self._regressors(table), *(self.predictors or ())]

    @property
    def _stabilizing_precision(self) -> float:
        """The precision of a weak prior on each standardized coefficient of every regression.

        The likelihood has no maximum in a node that lacks a class, or whose counts or directions
        are all equal. Their families give the prior's standard deviation as `link_prior_sd`. A
        continuous family has none, and the precision is then 0.
        """
        sd = self._family.link_prior_sd
        return 0.0 if sd is None else sd**-2

    def _prior_precision(self, root: RootRegression, strength: float) -> np.ndarray:
        """Return the precision matrix of the weak prior plus `strength` rows of the root's data."""
        return self._stabilizing_precision * np.eye(len(root.theta)) + strength * root.information

    def _prepare_partitioning(self, table: pd.DataFrame) -> PartitioningInput:
        """Select the complete rows, encode their split variables, and fit the root regression."""
        # This holds the complete rows as `table`, their mask as `used`, their case `weights`, and
        # the `design` object that builds the formula's design matrix.
        complete = self._usable_rows(table)
        # `learn` drops the constant columns, and records the categories of the categorical ones.
        # It replaces each predictor in `_directions`, a compass direction, by its sine and cosine.
        predictors, z = Predictors.learn(
            complete.table, self._predictor_names(complete.table), self._directions
        )
        n_rows = len(z)
        # `_observed_regression_data` returns the design matrix together with the response.
        data, scaling, unit = standardize_regression(
            self._observed_regression_data(complete), self._family, complete.weights
        )
        all_rows = Tiling.from_lengths(np.array([n_rows]), np.arange(n_rows), complete.weights)
        batch = RegressionBatch.gather(data, all_rows, unit)
        precision = self._stabilizing_precision * np.eye(batch.n_columns)
        estimate = solve(Loss(self._family), batch, scaling, precision=precision)
        # The first axis of the solver's results runs over regressions, and here there is only one.
        # `prior_precision` is that of the weak normal prior that the solver used, and adding it
        # makes the information positive definite.
        hessian = nearest_positive_semidefinite(estimate.solution.hessian[0])
        root = RootRegression(
            design=complete.design,
            x=data.x,
            y=data.y,
            sizes=data.sizes,
            unit=unit,
            basis=scaling.basis,
            theta=estimate.solution.coefficients[0],
            information=(hessian + estimate.prior_precision[0]) / all_rows.weights.sum(),
        )
        # `sampling_units` numbers the clusters of correlated rows, which are usually days.
        clusters = sampling_units(complete.table, self.response_column)
        return PartitioningInput(root, predictors, z, complete.used, clusters, complete.weights)

    def _make_grower(
        self, training: PartitioningInput, mtry: int, alpha: float | None
    ) -> TreeGrower:
        """Return the object that grows trees on the training data with this model's settings.

        Args:
            training: the training data.
            mtry: the number of split variables that are drawn as candidates at each node.
            alpha: the significance level that a split must reach, or None to split regardless.
        """
        root = training.root
        # `VAGUE_PRECISION.diagonal` gives the precision matrix of a very weak prior on every
        # coefficient. Standardization sets collinear (aliased) columns to 0, so they get a further
        # precision of 1, which keeps the Hessian invertible.
        weak_precision = VAGUE_PRECISION.for_family(self._family).diagonal(root.sizes)
        weak_precision += np.diag(root.scaling.aliased * 1.0)
        # This is a normal prior with the given mean and precision matrix.
        prior = BatchPrior(
            root.theta, weak_precision + self._prior_precision(root, self.prior_strength)
        )
        # A split is not based on a coefficient about which a node's rows say less than that prior.
        min_information = self._stabilizing_precision
        # `NodeModel` is the regression that is fitted in each node. `level_counts` holds the number
        # of categories of each split variable, or 0 for a numeric one.
        return TreeGrower(
            model=NodeModel(
                Loss(self._family), root.training_data, root.unit, prior, min_information
            ),
            variables=SplitVariables.from_matrix(training.z, training.predictors.level_counts),
            min_split=self.min_split,
            min_leaf=self.min_leaf,
            max_depth=self.max_depth,
            mtry=mtry,
            alpha=alpha,
            # If this is true, both child nodes of each possible split are fitted.
            refit=self.split_rule == "likelihood",
            units=training.clusters,  # The grower calls the clusters of rows `units`.
            has_case_weights=training.weights is not None,
            # A large node chooses its split on a subsample, which needs enough "events". These are
            # rows whose response differs from the median if this is true, or else from the lowest
            # value.
            events_around_median=self._response.type != "continuous",
        )


class InterceptOnlyMixin:
    """A mixin for regressions that take a `response` instead of a formula, and have no regressors.

    The response is the name of a column, or a transformation of one such as `sqrt(rain)`.
    """

    response: str

    @property
    def _formula_text(self) -> str:
        """Return the formula `response ~ 1`, in which a column name is quoted if necessary."""
        # A name with unusual characters is quoted with backticks, unless it already is.
        is_expression = self.response.startswith(("sqrt(", "power(", "log(", "log1p(", "`"))
        return f"{self.response if is_expression else quote_name(self.response)} ~ 1"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionedFit(Fit, HasCoefficients):
    """The fit of a model-based tree or forest.

    A row reaches one leaf in each tree. Unless a subclass overrides `_standardized_coefficients`,
    the row is forecast by the regression with the mean of the coefficients of those leaves.

    Attributes:
        root: the regression on all training rows.
        predictors: the names of the split variables, and the categories of the categorical ones.
        trees: the grown trees, whose nodes are numbered together. For each node, their array
            `variable` gives its split variable, and `leaf_sizes` its number of training rows if it
            is a leaf, or else 0.
        leaf_row_weights: the weight of each training row in the regression of its leaf, or None. A
            forest needs none, because its leaves repeat each row in proportion to its case weight.
    """

    model: PartitioningModel
    root: RootRegression
    predictors: Predictors
    trees: Trees
    leaf_row_weights: np.ndarray | None = None

    @cached_property
    def _leaf_coefficients(self) -> np.ndarray:
        """Fit the regression in every leaf, and return the standardized coefficients.

        The result has shape (nodes, columns), and is 0 for the inner nodes.
        """
        coefficients = np.zeros((len(self.trees.variable), len(self.root.theta)))
        leaves = np.flatnonzero(self.trees.leaf_sizes)
        sizes = self.trees.leaf_sizes[leaves].astype(int)
        starts = starts_from_lengths(sizes)
        loss = Loss(self.model._family)
        precision = self.model._prior_precision(self.root, self.model.prior_strength)
        # Each batch is a sequence of consecutive leaves that have about `BATCH_ROWS` rows in all.
        for batch in split_by_total(sizes, BATCH_ROWS):
            # `trees.members` lists the training rows of one leaf after another.
            start = starts[batch[0]]
            rows = self.trees.members[start : start + sizes[batch].sum()]
            weights = None if self.leaf_row_weights is None else self.leaf_row_weights[rows]
            tiling = Tiling.from_lengths(sizes[batch], rows, weights)
            coefficients[leaves[batch]] = self.root.refit(loss, tiling, precision, _LEAF_TOLERANCE)
        return coefficients

    def _standardized_coefficients(self, leaves: np.ndarray) -> np.ndarray:
        """Return the mean coefficients of each row's leaves, of shape (rows, columns).

        `leaves` holds each row's leaf in each tree, of shape (rows, trees). An entry of −1 leaves
        the tree out of the mean, as an out-of-bag forecast requires.
        """
        is_included = leaves >= 0
        sums = [(column[leaves] * is_included).sum(axis=1) for column in self._leaf_coefficients.T]
        return np.column_stack(sums) / is_included.sum(axis=1, keepdims=True)

    def _split_variables(self, table: pd.DataFrame) -> np.ndarray:
        """Return the split variables `z` of the rows to forecast, and warn about new categories."""
        return checked_predictor_matrix(self.predictors, table)

    def _formula_coefficients(self, z: np.ndarray) -> np.ndarray:
        """Return the unstandardized coefficients for each row of `z`, of shape (rows, columns)."""
        return self._standardized_coefficients(self.trees.leaves(z)) @ self.root.basis.T

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Forecast each row of the table with the coefficients from the leaves that it reaches.

        `context` holds settings such as the Dask client, and is not needed here.
        """
        # This holds the design matrix of the table. Its method `predictors` computes the linear
        # predictors from coefficients, and is unrelated to the split variables.
        design_rows = self.model._regression_data(self.root.design, table)
        coefficients = self._formula_coefficients(self._split_variables(table))
        linear_predictors = design_rows.predictors(coefficients)
        # This builds each row's distribution in the family, and undoes any transformation of `y`.
        return self.model._distribution(linear_predictors)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the coefficients that apply to each row of the table, labelled by their terms."""
        return self._coefficient_table(self._formula_coefficients(self._split_variables(table)))

    @property
    def _gap_names(self) -> tuple[str, ...]:
        """The names of the log gaps between the cut points of an ordinal response, if it is one."""
        is_ordinal = self.model._response.type == "ordinal"
        # The family's `predictor_names` name the linear predictors of its shape parameters.
        return self.model._family.predictor_names if is_ordinal else ()

    @property
    def _coefficient_names(self) -> list[str]:
        """The names of the columns of `_coefficient_table`."""
        return [*self.root.design.layout.names, *self._gap_names]

    def _coefficient_table(self, coefficients: np.ndarray) -> pd.DataFrame:
        """Label unstandardized coefficients, of shape (rows, columns), with the formula's terms.

        The gaps of an ordinal response, which are the last columns, are shown too. They differ
        between leaves, and the other coefficients alone would give only the lowest class.
        """
        gaps = coefficients.T[coefficients.shape[1] - len(self._gap_names) :]
        table = coefficient_table(self.root.design, coefficients)
        return table.assign(**dict(zip(self._gap_names, gaps, strict=True)))

    def state(self) -> State:
        """Return the values that are stored when the fit is saved."""
        return {
            "root": self.root.state(),
            "predictors": self.predictors.state(),
            "trees": self.trees.state(),
        }

    def concerns(self) -> list[BayesppWarning]:
        """Return the warnings to issue for this fit, which name any collinear terms."""
        return collinearity_warnings(aliased_names(self.root.design, self.root.scaling.aliased))

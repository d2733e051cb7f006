"""Random forests of model-based trees, which have a distributional regression in every node.

A `MOSForest` (MOS stands for model output statistics) fits the user's regression formula, and a
`DistributionalForest` fits a distribution without regressors. `partitioning.py` holds the code that
they share with single trees, and `bagging.py` the code that they share with quantile regression
forests.

This module uses the following terms:

- A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
  is known, the matching observation. `numbers` reads a column of a table as floats.
- The *response* is the observed column. It follows a parametric family of distributions, whose
  location and log scale each have a linear predictor. The design matrix `x` holds the columns of
  all linear predictors side by side. The *classes* of a binary, ordinal or categorical response are
  its categories. A *direction* is a column of compass directions in degrees.
- The *split variables* `z`, which users call `predictors`, are the columns on which nodes are
  split. `mtry` is the number of them that are drawn at random as candidates for each node. The
  *regressors*, in contrast, are the variables in the formula.
- The option `trees` of a model is a count, whereas the attribute `trees` of a fit is a `Trees`
  object that holds the grown forest.
- The *neighbours* of a row are the training rows that are in the same leaf as it in some tree.
- The *root* regression is the one that is fitted to all training rows. `root.design` builds the
  formula's design matrix for any table, and `root.sizes` counts each linear predictor's columns.
- *Standardized coefficients* are those of the standardized design matrix `x @ root.basis`, whose
  columns are orthogonalized and rescaled so that the coefficients do not depend on the units of the
  data. `root.x` and the root's coefficients `root.theta` are stored in that form.
- A *model* holds the settings of a statistical method, and a *fit* is the fitted model. The
  inherited methods `fit` and `predict` call `fit_table` and `distribution`, with a `context` that
  holds the settings of that call, such as a checkpoint folder. A model's `kind` is its name in
  configuration and saved files.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.display import format_table
from bayespp.engine.fields import Count, Fraction, NonNegative
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, suggest_name
from bayespp.forecast.distribution import Distribution
from bayespp.inference.likelihood.batch import RegressionData, Tiling
from bayespp.inference.likelihood.loss import Loss
from bayespp.io.storage.records import State
from bayespp.methods.forests.bagging import (
    BaggedFit,
    ForestScoringData,
    ForestTrainingRows,
    resolve_mtry,
)
from bayespp.methods.forests.partitioning import (
    InterceptOnlyMixin,
    PartitionedFit,
    PartitioningModel,
    RootRegression,
)
from bayespp.runtime import map_with_progress, merge_warnings_and_limit_threads
from bayespp.table.columns import numbers
from bayespp.table.directions import COMPONENT_FUNCTIONS, compute_component
from bayespp.table.predictors import Predictors
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees

# A thread grows a batch of trees at a time, whose samples have up to about this many rows in total.
_ROWS_PER_BATCH = 2**17
# `ForestFit.dependence` averages over this many training rows.
_DEPENDENCE_ROWS = 100
# The regression on a row's neighbours has converged when its squared Newton decrement is below
# this. That is the squared length of the next Newton step in standard errors, so more precision
# would gain little.
_NEIGHBOUR_FIT_TOLERANCE = 0.05


@dataclass(frozen=True)
class PartitioningForestModel(PartitioningModel):
    """A model that grows many model-based trees, each on a random sample of the training rows.

    Args:
        trees: the number of trees.
        mtry: the number of predictors that are drawn as candidates at each node. By default it is a
            third of all predictors, rounded up.
        sample_fraction: the size of each tree's sample, as a fraction of the training days. The
            rows of one day are correlated, so they are sampled together. If the table has fewer
            than 20 days, its distinct times are sampled instead. If it has fewer than 20 of those,
            the rows that forecast the same observation are sampled together.
        bootstrap: whether the samples are drawn with replacement.
        aggregate: how the trees are combined. "weights" refits the regression for each row to
            forecast, with weights on the training rows that share its leaves. "coefficients"
            averages the coefficients of those leaves.
        alpha: an optional significance level. If it is given, a node is split only on a variable
            whose test of association with the gradients of the log-likelihood has a p-value of at
            most `alpha`, after adjusting for the number of variables tested.
    """

    _: KW_ONLY
    trees: Count = 100
    mtry: Count | None = None
    sample_fraction: Fraction = 0.632
    bootstrap: bool = False
    aggregate: Literal["weights", "coefficients"] = "weights"
    alpha: Fraction | None = None

    def _default_mtry(self, n_predictors: int) -> int:
        """Return the number of candidates per node that is used if `mtry` is not given."""
        return math.ceil(n_predictors / 3)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the root regression, and grow the trees in batches on several threads."""
        # This holds the root regression and the split variables of the rows without a missing
        # response or regressor, which the mask `is_complete` marks. Its `clusters` are integer
        # labels of the sets of rows that are sampled together, which `sample_fraction` describes.
        training = self._prepare_partitioning(table)
        n_rows, n_predictors = training.z.shape
        mtry = resolve_mtry(self.mtry, self._default_mtry(n_predictors), n_predictors)
        # The grower is an object that grows one tree on each sample of rows that it is given.
        grower = self._make_grower(training, mtry, self.alpha)
        sampler = TreeRowSampler.from_fraction(
            training.clusters, self.sample_fraction, self.bootstrap, training.weights
        )

        def grow_batch(tree_numbers: np.ndarray) -> Trees:
            """Grow some of the trees, with a generator that is seeded by the first one's number."""
            rng = np.random.default_rng([self.seed, tree_numbers[0]])
            # Each draw gives the positions of the training rows in one tree's sample.
            samples = [sampler.draw(rng) for _ in tree_numbers]
            return grower.grow(samples, rng).trees

        # `typical_rows` is the average number of rows in a tree's sample.
        n_batches = _count_batches(self.trees, rows_per_tree=sampler.typical_rows)
        batches = np.array_split(np.arange(self.trees), n_batches)
        trees = Trees.join(map_with_progress(grow_batch, batches, "Growing trees"))
        used_rows = np.flatnonzero(training.is_complete)
        return ForestFit(
            model=self,
            # These two count the training rows that were used and that were not.
            rows=n_rows,
            left_out=len(table) - n_rows,
            root=training.root,
            predictors=training.predictors,
            trees=trees,
            training=ForestTrainingRows.from_table(training.z, used_rows, table, sampler, context),
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit from the dictionary that `ForestFit.state` returned."""
        return ForestFit(
            model=self,
            root=RootRegression.restore(state["root"]),
            predictors=Predictors.restore(state["predictors"]),
            trees=Trees.restore(state["trees"]),
            training=ForestTrainingRows.restore(state),
        )


def _count_batches(n_trees: int, rows_per_tree: int) -> int:
    """Return the number of batches into which the trees are divided for growing.

    Each batch has its own random seed, so the division affects the result. The number of batches
    therefore depends only on the size of the forest, so that the result is the same on any number
    of processor cores. A small forest is one batch. A larger one gets an even number, which two
    cores can share equally, or one per tree.
    """
    full_batches = n_trees * rows_per_tree / _ROWS_PER_BATCH
    if full_batches <= 0.5:
        return 1
    return min(2 * math.ceil(full_batches / 2), n_trees)


@dataclass(frozen=True)
class MOSForest(PartitioningForestModel):
    """A random forest that lets the coefficients of a regression vary with the weather situation.

    This is the model output statistics (MOS) forest of Muschinski et al. (2023). For a row to
    forecast, with the split variables z, the coefficients θ(z) maximize the weighted log-likelihood
    Σᵢ wᵢ(z) ℓ(yᵢ, xᵢ; θ) of the training rows. The weight wᵢ(z) is the mean over the trees of 1 /
    (leaf size) if training row i lies in the same leaf as that row, and of 0 if not. The fitted
    model has the methods `out_of_bag`, `importance` and `dependence`.

    Args:
        formula: the regression in each node, written as
            `response ~ location terms | log-scale terms`. Only linear terms are allowed, such as
            the ensemble mean `ens_mean`.
        mtry: the number of predictors that are drawn as candidates at each node. By default it is
            the square root of the number of predictors, rounded up.
        min_split: the minimum number of rows that a node needs in order to be split.
        min_leaf: the minimum number of rows in each of the two children of a split node.
        prior_strength: the weight, as a number of rows, of a normal prior that pulls the
            coefficients of each node toward those of the regression on all training rows.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain()
        >>> fit = bpp.MOSForest("rain ~ ens_mean", family="censored_normal", trees=20).fit(data)
        >>> list(fit.coefficients(data[:2]))
        ['intercept', 'ens_mean', 'log_scale:intercept']
    """

    kind = "mos_forest"

    formula: str
    _: KW_ONLY
    trees: Count = 400
    min_split: Count = 10
    min_leaf: Count = 4
    prior_strength: NonNegative = 2.0

    def _default_mtry(self, n_predictors: int) -> int:
        """Return the square root of the number of split variables, rounded up."""
        return math.ceil(math.sqrt(n_predictors))


@dataclass(frozen=True)
class DistributionalForest(InterceptOnlyMixin, PartitioningForestModel):
    """A random forest that lets the parameters of a distribution vary with the predictors.

    It is a `MOSForest` with the formula `response ~ 1` and with the default settings of Schlosser
    et al. (2019).

    Args:
        response: the name of the observed column, or a transformation of it such as `sqrt(rain)`.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain()
        >>> model = bpp.DistributionalForest("rain", family="censored_normal", trees=10)
        >>> model.fit(data).predict(data[:3])
        <Forecast of 3 rows, 0 missing>
    """

    kind = "distributional_forest"

    response: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ForestFit(BaggedFit, PartitionedFit):
    """A fitted `MOSForest` or `DistributionalForest`.

    Its summary gives the size of the forest and the coefficients of the root regression.
    """

    model: PartitioningForestModel

    def dependence(self, predictor: str, points: int = 20) -> pd.DataFrame:
        """Compute the partial dependence of the regression coefficients on one predictor.

        The predictor is set to each of several values in 100 randomly chosen training rows, whose
        other predictors stay as they are. The coefficients of those rows are then averaged.

        Args:
            predictor: the name of one of the variables that the trees split on.
            points: the number of values of a numeric predictor. They are its quantiles at evenly
                spaced probabilities from 0.02 to 0.98, without repeats. A categorical predictor is
                set to each of its categories instead, and a direction to evenly spaced angles.

        Returns:
            A table with one row per value of the predictor, and one column per coefficient.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.MOSForest("rain ~ ens_mean", trees=10).fit(bpp.simulate.rain())
            >>> slopes = fit.dependence("wind_south", points=2).ens_mean
            >>> bool(slopes.iloc[0] < slopes.iloc[1])
            True
        """
        names = self.predictors.names
        # The trees split a direction x by its two components, which are its sine `sind(x)` and its
        # cosine `cosd(x)`. `COMPONENT_FUNCTIONS` names those two functions, and `compute_component`
        # applies one of them.
        components = {
            function: names.index(name)
            for function in COMPONENT_FUNCTIONS
            if (name := f"{function}({predictor})") in names
        }
        if predictor not in names and not components:
            raise SpecError(
                f"`{predictor}` is not a predictor of this forest. {suggest_name(predictor, names)}"
            )
        variable = min(components.values()) if components else names.index(predictor)
        categories = self.predictors.levels[variable]  # There are none for a numeric predictor.
        training_z = self.training.z
        values: np.ndarray
        if components:
            values = np.linspace(0, 360, points, endpoint=False)
        elif categories:
            values = np.arange(len(categories))  # `z` holds each category as its position.
        else:
            probabilities = np.linspace(0.02, 0.98, points)
            values = np.unique(np.nanquantile(training_z[:, variable], probabilities))
        rows = np.random.default_rng(0).permutation(len(training_z))[:_DEPENDENCE_ROWS]
        z = np.tile(training_z[rows], (len(values), 1))
        z[:, variable] = np.repeat(values, len(rows))
        for function, column in components.items():
            z[:, column] = np.repeat(compute_component(function, values), len(rows))
        with merge_warnings_and_limit_threads():
            coefficients = self._formula_coefficients(z)  # These are not standardized.
        means = coefficients.reshape(len(values), len(rows), -1).mean(axis=1)
        index = pd.Index(categories or values, name=predictor)
        return self._coefficient_table(means).set_axis(index)

    def _standardized_coefficients(self, leaves: np.ndarray) -> np.ndarray:
        """Combine the trees according to `model.aggregate`, giving the shape (rows, coefficients).

        `leaves` holds each row's leaf in each tree, of shape (rows, trees). An entry of −1 means
        that the tree must be ignored, as it is for an out-of-bag forecast.
        """
        if self.model.aggregate == "coefficients":
            return super()._standardized_coefficients(leaves)
        loss = Loss(self.model._family)  # This is the negative log-likelihood of one row.
        # The option `prior_strength` applies only to nodes, which have far fewer rows than this.
        precision = self.model._prior_precision(self.root, strength=0.0)

        def fit_to_neighbours(rows: np.ndarray) -> np.ndarray:
            """Fit one weighted regression for each of the given rows of `leaves`."""
            # The neighbours' weights form a CSR matrix of shape (rows, training rows).
            weights = self.trees.weights(leaves[rows])
            n_neighbours = np.diff(weights.indptr).astype(int)
            # The weights of a row sum to 1. They are rescaled to sum to the effective sample size
            # 1 / Σ w², because the solver's convergence tests assume that a weight of 1 is one row.
            effective_sizes = 1 / np.add.reduceat(weights.data**2, weights.indptr[:-1])
            rescaled = weights.data * np.repeat(effective_sizes, n_neighbours)
            # A `Tiling` lists the training rows and weights of each regression, padded to the fixed
            # array sizes that the solver needs.
            tiling = Tiling.from_lengths(n_neighbours, weights.indices, rescaled)
            return self.root.refit(loss, tiling, precision, _NEIGHBOUR_FIT_TOLERANCE)

        # `chunks` divides the rows into subsets, which limits the memory that the weights need.
        chunks = map_with_progress(fit_to_neighbours, self.trees.chunks(leaves), "Predicting")
        return np.vstack([np.empty((0, len(self.root.theta))), *chunks])

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Forecast each row of the table with the coefficients that its leaves give.

        The model `Adaptive`, which removes the forest's bias, needs forecasts of the training rows,
        and sets `context.hindcast`. Those forecasts are made out of bag.
        """
        if self._is_hindcast(table, context):
            return self._out_of_bag_distribution()
        return super().distribution(table, context)

    def _distribution_from_leaves(self, leaves: np.ndarray, x: np.ndarray) -> Distribution:
        """Return the forecasts of rows with these leaves and the standardized design matrix `x`."""
        # The response is not needed to compute the linear predictors, so zeros take its place.
        # Here the method `predictors` computes the linear predictors, and not the split variables.
        design_rows = RegressionData(x, np.zeros(len(x)), self.root.sizes)
        linear_predictors = design_rows.predictors(self._standardized_coefficients(leaves))
        return self.model._parametric_distribution(linear_predictors)

    def _scoring_data(self, table: pd.DataFrame | None) -> ForestScoringData:
        """Return the untransformed response and the standardized design matrix of a table.

        They are used to score forecasts. If `table` is None, they are those of the training rows.
        If the formula models `sqrt(rain)`, for example, the response that is returned is still
        `rain`.
        """
        if table is None:
            # The coding describes how the response is stored as numbers. `root.y` numbers any
            # classes from 0, and `coding.values` holds the number that stands for each class in a
            # table or a forecast.
            coding = self.model._response
            if coding.has_classes:
                return ForestScoringData(coding.values[self.root.y.astype(int)], self.root.x)
            y = self.model._formula.response.transform.inverse(self.root.y)
            return ForestScoringData(y, self.root.x)
        # `_regression_data` builds the table's unstandardized design matrix.
        x = self.model._regression_data(self.root.design, table).x @ self.root.basis
        return ForestScoringData(numbers(table, self.model.response_column), x)

    def state(self) -> State:
        """Return the values to save: the root regression, predictors, trees and training rows."""
        return {**super().state(), **self.training.state()}

    def details(self) -> list[str]:
        """Return the summary's lines, with the forest's size and the root's coefficients."""
        root_coefficients = self.root.basis @ self.root.theta
        labelled = self._coefficient_table(root_coefficients[None]).iloc[0]
        return [
            self._describe_size(),
            "Coefficients of the fit to all rows:",
            format_table(labelled, float_format="{:.5g}".format),
        ]

"""The quantile regression forest of Meinshausen (2006), and its fit.

The trees are ordinary least-squares regression trees, which `bayespp.trees` grows. The forecast for
a row is a weighted empirical distribution of the training observations that share its leaves.
For classes, counts and directions, `histograms.py` defines that distribution and the splits.

This module uses the following terms:

- A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
  is available, the matching observation.
- The *response* `y` is the observed column.
- `z` is the matrix of predictors, of shape (rows, predictors).
- `leaves` holds the leaf that each row reaches in each tree, of shape (rows, trees).
- A *model* holds the settings of a statistical method, and a *fit* is the result of fitting it.
  The inherited public `fit`, `predict`, `save` and `summary` call `fit_table`, `distribution`,
  `state` and `details`. The argument `context` holds the settings of that call.

The option `trees` of the model is a count, whereas the attribute `trees` of the fit is a `Trees`
object that holds the grown forest.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response` holds the `type`.
`_response_types` lists the types that a model accepts, and `RESPONSE_TYPES` is all six. Unless the
response is continuous, its possible values are divided into *bins*, such as one per class, and a
forecast is a weighted histogram of the training observations.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Fraction
from bayespp.engine.fit import Fit
from bayespp.errors import DataError, format_count
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.quantiles import HALF_PERCENT_LEVELS, QuantileDistribution
from bayespp.inference.case_weights import none_if_unweighted
from bayespp.io.storage.records import State
from bayespp.methods.forests.bagging import (
    BaggedFit,
    ForestScoringData,
    ForestTrainingRows,
    resolve_mtry,
)
from bayespp.methods.forests.histograms import ResponseHistogram, make_histogram
from bayespp.methods.nonparametric import NonparametricModel
from bayespp.table.columns import numbers
from bayespp.table.independence import sampling_units
from bayespp.table.predictors import Predictors
from bayespp.table.responses import RESPONSE_TYPES
from bayespp.trees.quantile_regression import grow_regression_trees, weighted_quantiles
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees


@dataclass(frozen=True)
class QuantileForest(NonparametricModel):
    """A quantile regression forest (Meinshausen 2006), which assumes no distribution family.

    For a row that is to be forecast and has the predictors z, the distribution function is
    F(y | z) = Σᵢ wᵢ(z) 1(yᵢ ≤ y). The weight wᵢ(z) is the mean over the trees of 1 / (leaf size) if
    training row i lies in the leaf that z reaches, and of 0 if not. The splits of the trees
    minimize the variance of the response.

    The forecast holds the quantiles of F at the levels 0.005, 0.01, …, 0.995. The fit's method
    `out_of_bag` gives out-of-bag forecasts, and `importance` gives permutation importances.

    The same weights give the probabilities of classes and of counts, and a smoothed distribution of
    a direction. The splits then minimize the Brier score of binary and unordered classes, the
    ranked probability score of ordered classes, the variance of the square root of a count, or the
    variance of the sines and cosines of a direction. Every class gets a positive probability.

    The categories of a predictor are ordered by their mean response. At a split, a row with a
    missing value goes to the child node in which the training rows with a missing value fitted
    better. If there were no such rows, it goes to the child node that has more training rows.

    Args:
        response: the name of the observed column.
        trees: the number of trees.
        mtry: the number of predictors that are drawn as candidates at each node. By default it is a
            third of all predictors, rounded up.
        min_leaf: the minimum number of rows in a leaf.
        sample_fraction: the size of each tree's sample, as a fraction of the training days. The
            rows of one day are correlated, so they are sampled together. If a table has fewer than
            20 days, the rows of one time are sampled together instead. If it also has fewer than 20
            distinct times, the rows that share an observation are, such as several lead times for
            one station and valid time.
        bootstrap: whether the samples are drawn with replacement.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain()
        >>> fit = bpp.QuantileForest("rain", trees=20).fit(data)
        >>> fit.predict(data[:3]).quantile([0.1, 0.9]).shape
        (3, 2)
    """

    kind = "quantile_forest"  # The name of this type of model in saved files.
    _response_types = RESPONSE_TYPES

    response: str
    _: KW_ONLY
    trees: Count = 500
    mtry: Count | None = None
    min_leaf: Count = 5
    sample_fraction: Fraction = 1.0
    bootstrap: bool = True

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Grow the trees on the rows that have an observation. At least two are needed."""
        # This reads the response, and checks that it lies between the options `lower` and `upper`.
        observed = self._observations(table)
        n_observed = int(np.count_nonzero(~np.isnan(observed)))
        if n_observed < 2:
            raise DataError(
                f"There is too little training data: `{self.response}` has a value in "
                f"{format_count(n_observed, 'row')}, but QuantileForest needs at least 2. Supply "
                "more rows with observations."
            )
        used_rows = np.flatnonzero(~np.isnan(observed))
        # `weighted_quantiles` needs the rows in order of their response. The other types stay
        # unsorted, so that renaming classes or rotating directions does not change the samples.
        if self._response.type == "continuous":
            used_rows = used_rows[np.argsort(observed[used_rows], kind="stable")]
        used_table = table.take(used_rows)
        y = observed[used_rows]
        # The inherited options `predictors` and `exclude` select the predictor columns. `learn`
        # drops the constant ones, and records the categories of the categorical ones. It replaces
        # each predictor in `_directions`, a compass direction, by its sine and cosine.
        predictors, z = Predictors.learn(used_table, self._predictor_names(table), self._directions)
        n_predictors = z.shape[1]
        default_mtry = math.ceil(n_predictors / 3)
        # This numbers the clusters of correlated rows, such as days, that are sampled as a whole.
        clusters = sampling_units(used_table, self.response)
        weights = none_if_unweighted(self.row_weights(used_table))
        sampler = TreeRowSampler.from_fraction(
            clusters, self.sample_fraction, self.bootstrap, weights
        )
        histogram = self._histogram(y)
        trees = grow_regression_trees(
            z,
            predictors.level_counts,  # This is the number of categories, or 0 for a numeric column.
            # The splits minimize the variance of these targets, such as indicators of the classes.
            y if histogram is None else histogram.split_targets(),
            trees=self.trees,
            mtry=resolve_mtry(self.mtry, default_mtry, n_predictors),
            min_leaf=self.min_leaf,
            sampler=sampler,
            seed=self.seed,
        )
        # Unless the user gave `lower`, it is 0 for continuous observations with many zeros and
        # hardly any negative values, as with rain. Those few values are raised to the bound.
        lower, _ = self._bounds(observed, may_be_negative=histogram is not None)
        return QuantileForestFit(
            model=self,
            predictors=predictors,
            trees=trees,
            # This records the training rows, for out-of-bag forecasts.
            training=ForestTrainingRows.from_table(z, used_rows, table, sampler, context),
            y=np.maximum(y, lower),
            lower=lower,
        )

    def _histogram(self, y: np.ndarray) -> ResponseHistogram | None:
        """Return the bins of the training observations, or None if the response is continuous."""
        return make_histogram(y, self._response, self._requirements.bounds)

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit from the dictionary returned by `QuantileForestFit.state`."""
        y = state["y"]
        # Older files lack the lower bound. It is then inferred again, but it can be inferred as 0
        # only if no observation is negative.
        inferred_lower, _ = self._bounds(y, may_be_negative=y.min() < 0)
        return QuantileForestFit(
            model=self,
            predictors=Predictors.restore(state["predictors"]),
            trees=Trees.restore(state["trees"]),
            training=ForestTrainingRows.restore(state),
            y=y,
            lower=state.get("lower", inferred_lower),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileForestFit(BaggedFit):
    """The fit of a `QuantileForest`.

    Its base class holds the `predictors`, which convert a table to `z`, the `trees`, and a record
    of the `training` rows. That class also serves forests that have a regression in their nodes,
    and passes a design matrix `x` for them. Here that matrix has no columns.

    Attributes:
        y: the response of the training rows. If it is continuous, they are sorted by it.
        lower: the lower bound of the forecasts, which the user gave or which was inferred from the
            observations. It is −∞ if there is none.
    """

    model: QuantileForest
    y: np.ndarray
    lower: float

    @property
    def _forecast_bounds(self) -> tuple[float, float]:
        """The lower bound of the forecasts, and the user's `upper`, which is ∞ if not given."""
        _, upper = self.model._requirements.bounds  # These are the bounds that the user gave.
        return self.lower, upper

    @cached_property
    def _histogram(self) -> ResponseHistogram | None:
        """The bins of the training observations, or None if the response is continuous."""
        return self.model._histogram(self.y)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Forecast each row of the table from the leaves that it reaches.

        `Adaptive`, which removes the bias of another model, sets `context.hindcast` to get a
        forecast of the training rows and learn from its errors. That forecast is made out of bag.
        """
        if self._is_hindcast(table, context):
            return self._out_of_bag_distribution()
        # The split variables are the predictors. This also warns about values of them that did not
        # occur in training.
        z = self._split_variables(table)
        leaves = self.trees.leaves(z)
        return self._distribution_from_leaves(leaves, x=np.empty((len(table), 0)))

    def _distribution_from_leaves(self, leaves: np.ndarray, x: np.ndarray) -> Distribution:
        """Return the weighted distribution of the training observations in each row's leaves.

        The design matrix `x` is not used, because this forest has no regression in its nodes.
        """
        if self._histogram is not None:
            return self._histogram.distribution(self.trees, leaves)
        # `HALF_PERCENT_LEVELS` are the quantile levels 0.005, 0.01, …, 0.995.
        quantiles = weighted_quantiles(self.trees, self.y, leaves, HALF_PERCENT_LEVELS)
        return QuantileDistribution(HALF_PERCENT_LEVELS, quantiles, *self._forecast_bounds)

    def _scoring_data(self, table: pd.DataFrame | None) -> ForestScoringData:
        """Return the response of a table, or of the training rows if None, to compute scores."""
        # `numbers` reads a column as floats.
        y = self.y if table is None else numbers(table, self.model.response)
        return ForestScoringData(y, x=np.empty((len(y), 0)))

    def state(self) -> State:
        """Return the values that are stored when the fit is saved."""
        return {
            "predictors": self.predictors.state(),
            "trees": self.trees.state(),
            "y": self.y,
            "lower": self.lower,
            **self.training.state(),
        }

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, with the size of the forest and any bounds."""
        if self._histogram is not None:
            return [self._describe_size()]
        lower, upper = self._forecast_bounds
        return [self._describe_size(), f"Bounds: {lower:g} to {upper:g}"]

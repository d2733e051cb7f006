"""Quantile regression forests."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Fraction
from bayespp.engine.fit import Fit
from bayespp.errors import DataError, format_count
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.quantiles import HALF_PERCENT_LEVELS, QuantileDistribution
from bayespp.io.storage.records import State
from bayespp.methods.forests.bagging import Bagged, Sample, Scored
from bayespp.methods.nonparametric import Nonparametric
from bayespp.methods.predictors import tries_a_node
from bayespp.table.cases import sampling_units
from bayespp.table.columns import numbers
from bayespp.table.predictors import Predictors
from bayespp.trees.quantile_regression import grow_regression_trees, weighted_quantiles
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees


@dataclass(frozen=True)
class QuantileForest(Nonparametric):
    """Meinshausen's (2006) estimator: F(y | z) = Σᵢ wᵢ(z) 1(yᵢ ≤ y), from variance-split trees.

    The forecast holds its quantiles at 0.005, 0.01, …, 0.995. The fit has `out_of_bag` and
    `importance`.

    Args:
        response: the observed column.
        trees: how many trees to grow.
        mtry: the predictors that each node tries; by default a third.
        min_leaf: the fewest rows in a leaf.
        sample_fraction: each tree's sample, as a share of the days.
        bootstrap: whether it is drawn with replacement.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain()
        >>> fit = bpp.QuantileForest("rain", trees=20).fit(data)
        >>> fit.predict(data[:3]).quantile([0.1, 0.9]).shape
        (3, 2)
    """

    kind = "quantile_forest"

    response: str
    _: KW_ONLY
    trees: Count = 500
    mtry: Count | None = None
    min_leaf: Count = 5
    sample_fraction: Fraction = 1.0
    bootstrap: bool = True

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        observed = self._observations(table)
        used = np.argsort(observed, kind="stable")[: np.count_nonzero(~np.isnan(observed))]
        if len(used) < 2:
            raise DataError(
                f"Too little history: `{self.response}` is known in {format_count(len(used), 'row')}."
            )
        rows = table.take(used)
        predictors, z = Predictors.learn(rows, self._predictor_names(table))
        units = sampling_units(rows, self.response)
        trees = grow_regression_trees(
            z,
            predictors.level_counts,
            observed[used],
            trees=self.trees,
            mtry=tries_a_node(self.mtry, math.ceil(z.shape[1] / 3), z.shape[1]),
            min_leaf=self.min_leaf,
            sampler=TreeRowSampler.from_fraction(units, self.sample_fraction, self.bootstrap),
            seed=self.seed,
        )
        lower, _ = self._bounds(observed)
        sample = Sample.of(z, used, table, context)
        return QuantileForestFit(
            model=self,
            predictors=predictors,
            trees=trees,
            sample=sample,
            y=np.maximum(observed[used], lower),
            lower=lower,
        )

    def restore(self, state: State) -> Fit:
        return QuantileForestFit(
            model=self,
            predictors=Predictors.restore(state["predictors"]),
            trees=Trees.restore(state["trees"]),
            sample=Sample.restore(state),
            y=state["y"],
            lower=state.get("lower", self._bounds(state["y"], state["y"].min() < 0)[0]),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileForestFit(Bagged):
    model: QuantileForest
    y: np.ndarray  # of the sample, which is sorted by it
    lower: float

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.lower, self.model._requirements.bounds[1]

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        if self._is_hindcast(table, context):
            return self._out_of_bag()
        leaves = self.trees.leaves(self._split_values(table))
        return self._from_leaves(leaves, np.empty((len(table), 0)))

    def _from_leaves(self, leaves: np.ndarray, x: np.ndarray) -> Distribution:
        values = weighted_quantiles(self.trees, self.y, leaves, HALF_PERCENT_LEVELS)
        return QuantileDistribution(HALF_PERCENT_LEVELS, values, *self._bounds)

    def _scored(self, table: pd.DataFrame | None) -> Scored:
        y = self.y if table is None else numbers(table, self.model.response)
        return Scored(y, np.empty((len(y), 0)))

    def state(self) -> State:
        return {
            "predictors": self.predictors.state(),
            "trees": self.trees.state(),
            "y": self.y,
            "lower": self.lower,
            **self.sample.state(),
        }

    def details(self) -> list[str]:
        return [*self._forest_details(), "Bounds: {:g} to {:g}".format(*self._bounds)]

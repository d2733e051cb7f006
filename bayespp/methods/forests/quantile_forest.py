"""Quantile regression forests."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, count
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import FINE_LEVELS, Quantiles
from bayespp.methods.base import Fit, Model
from bayespp.methods.fields import Count, Fraction, Names
from bayespp.methods.forests.bagging import Bagged, sample_size
from bayespp.table.columns import in_rows, numbers
from bayespp.table.modelfile import storable
from bayespp.table.predictors import Predictors
from bayespp.table.roles import keys_of
from bayespp.trees.structure import Trees
from bayespp.trees.variance import grow_variance_trees, weighted_quantiles

LEVELS = FINE_LEVELS[(FINE_LEVELS > 0.004) & (FINE_LEVELS < 0.996)]


@dataclass(frozen=True)
class Nonparametric(Model):
    """`lower` and `upper` bound the forecast. Data with many zeros and nothing below get 0."""

    _: KW_ONLY
    predictors: Names | None = None
    exclude: Names | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise SpecError(f"`lower` ({self.lower}) must be below `upper` ({self.upper}).")

    def _bounds(self, observed: np.ndarray, may_be_negative: bool = False) -> tuple[float, float]:
        like_rain = not may_be_negative and observed.min() == 0 and (observed == 0).mean() >= 0.05
        lower = (0.0 if like_rain else -math.inf) if self.lower is None else self.lower
        return lower, math.inf if self.upper is None else self.upper

    def _observations(self, table: pd.DataFrame) -> np.ndarray:
        y = numbers(table, self._response)
        low, high = self._bounds(y, may_be_negative=True)
        if (outside := (y < low) | (y > high)).any():
            raise DataError(
                f"`{self._response}` is outside its bounds ({low:g} to {high:g}) "
                f"{in_rows(table.index, outside)}, for example {y[outside][0]:g}. "
                "Correct those values or set them to missing."
            )
        return y


@storable("quantile_forest")
@dataclass(frozen=True)
class QuantileForest(Nonparametric):
    """Meinshausen's (2006) estimator: F(y | z) = Σᵢ wᵢ(z) 1(yᵢ ≤ y), from variance-split trees.

    The forecast holds its quantiles at 0.005, 0.01, …, 0.995. `mtry` is a third by default.

    >>> from bayespp import simulate
    >>> data = simulate.rain()
    >>> QuantileForest("rain", trees=20).fit(data).predict(data[:3]).quantile([0.1, 0.9]).shape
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

    def _fit(self, table: pd.DataFrame) -> Fit:
        observed = self._observations(table)
        used = np.argsort(observed, kind="stable")[: np.count_nonzero(~np.isnan(observed))]
        if len(used) < 2:
            raise DataError(
                f"Too little history: `{self.response}` is known in {count(len(used), 'row')}."
            )
        predictors, z = Predictors.learn(table.take(used), self._predictor_names(table))
        trees = grow_variance_trees(
            z,
            predictors.level_counts,
            observed[used],
            trees=self.trees,
            mtry=min(self.mtry or math.ceil(z.shape[1] / 3), z.shape[1]),
            min_leaf=self.min_leaf,
            sample_size=sample_size(len(z), self.sample_fraction),
            replace=self.bootstrap,
            seed=self.seed,
        )
        training = z, observed[used], used, keys_of(table)
        return QuantileForestFit(
            self, len(used), len(table) - len(used), predictors, trees, *training
        )


@storable("quantile_forest_fit")
@dataclass(frozen=True, eq=False, repr=False)
class QuantileForestFit(Bagged, Fit):
    predictors: Predictors
    trees: Trees
    z: np.ndarray
    y: np.ndarray  # sorted
    positions: np.ndarray
    training_keys: pd.DataFrame

    def _from_leaves(self, leaves: np.ndarray, inputs: np.ndarray | None) -> Distribution:
        values = weighted_quantiles(self.trees, self.y, leaves, LEVELS)
        return Quantiles(LEVELS, values, *self.model._bounds(self.y))

    def _inputs(self, table: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
        y = self.y if table is None else numbers(table, self.model.response)
        return y, np.empty((len(y), 0))

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        return self._from_leaves(self.trees.leaves(self.predictors.matrix(table)), None)

    def _hindcast(self, training: pd.DataFrame) -> Distribution:
        return self._out_of_bag()

    def _details(self) -> list[str]:
        return [*self._forest_details(), "Bounds: {:g} to {:g}".format(*self.model._bounds(self.y))]

"""MOS forests and distributional forests."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Fraction, NonNegative
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, suggest_name
from bayespp.forecast.distribution import Distribution
from bayespp.inference.likelihood.batch import RegressionData, Tiling
from bayespp.inference.likelihood.loss import Loss
from bayespp.io.storage.records import State
from bayespp.methods.forests.bagging import Bagged, Sample, Scored
from bayespp.methods.forests.partitioned import InterceptOnly, Partitioned, PartitionedFit, Root
from bayespp.methods.predictors import tries_a_node
from bayespp.methods.regression.base import coefficient_table
from bayespp.runtime import map_with_progress, public_call
from bayespp.table.columns import numbers
from bayespp.table.predictors import Predictors
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees

_ROWS_A_BLOCK = 2**17
_DEPENDENCE_ROWS = 100


@dataclass(frozen=True)
class Forest(Partitioned):
    """Many trees, each on a sample of the rows.

    Args:
        trees: how many trees to grow.
        mtry: the predictors that each node tries; by default a third.
        sample_fraction: each tree's sample, as a share of the days.
        bootstrap: whether it is drawn with replacement.
        aggregate: "weights" refits on a new row's neighbours; "coefficients" averages the leaves'.
        alpha: if given, a node stops above this adjusted p-value, as in a single tree.
    """

    _: KW_ONLY
    trees: Count = 100
    mtry: Count | None = None
    sample_fraction: Fraction = 0.632
    bootstrap: bool = False
    aggregate: Literal["weights", "coefficients"] = "weights"
    alpha: Fraction | None = None

    def _default_mtry(self, predictors: int) -> int:
        return math.ceil(predictors / 3)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        start = self._start(table)
        z = start.z
        mtry = tries_a_node(self.mtry, self._default_mtry(z.shape[1]), z.shape[1])
        grower = self._grower(start, mtry, self.alpha)
        sampler = TreeRowSampler.from_fraction(start.units, self.sample_fraction, self.bootstrap)
        blocks = _block_count(self.trees, sampler.typical_rows)

        def grow(block: np.ndarray) -> Trees:
            rng = np.random.default_rng([self.seed, block[0]])
            return grower.grow([sampler.draw(rng) for _ in block], rng).trees

        parts = map_with_progress(
            grow, np.array_split(np.arange(self.trees), blocks), "Growing trees"
        )
        return ForestFit(
            model=self,
            rows=len(z),
            left_out=len(table) - len(z),
            root=start.root,
            predictors=start.predictors,
            trees=Trees.join(parts),
            sample=Sample.of(z, np.flatnonzero(start.used), table, context),
        )

    def restore(self, state: State) -> Fit:
        return ForestFit(
            model=self,
            root=Root.restore(state["root"]),
            predictors=Predictors.restore(state["predictors"]),
            trees=Trees.restore(state["trees"]),
            sample=Sample.restore(state),
        )


def _block_count(trees: int, rows_a_tree: int) -> int:
    """It follows from the data alone, so that the forest is the same on any number of cores."""
    blocks = trees * rows_a_tree / _ROWS_A_BLOCK
    return 1 if blocks <= 0.5 else min(2 * math.ceil(blocks / 2), trees)


@dataclass(frozen=True)
class MOSForest(Forest):
    """Regression coefficients that follow the weather (Muschinski et al. 2023).

    For a new row z, θ(z) maximises Σᵢ wᵢ(z) ℓ(yᵢ, xᵢ; θ), where wᵢ is the mean over trees of
    1 / leaf size if row i shares z's leaf. The fit has `out_of_bag`, `importance` and `dependence`.

    Args:
        formula: `response ~ location terms | log-scale terms`, with linear terms only.
        mtry: the predictors that each node tries; by default the square root of their number.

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

    def _default_mtry(self, predictors: int) -> int:
        return math.ceil(math.sqrt(predictors))


@dataclass(frozen=True)
class DistributionalForest(InterceptOnly, Forest):
    """A MOS forest with the formula `response ~ 1` and the settings of Schlosser et al. (2019).

    Args:
        response: the observed column, or a transform of it such as `sqrt(rain)`.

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
class ForestFit(Bagged, PartitionedFit):
    model: Forest

    def dependence(self, predictor: str, points: int = 20) -> pd.DataFrame:
        """Show how the coefficients change as one predictor moves through its range.

        Args:
            predictor: the name of a split variable.
            points: how many of its quantiles to try; of a category, every level is.

        Returns:
            For each value, each coefficient's mean over 100 training rows.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.MOSForest("rain ~ ens_mean", trees=10).fit(bpp.simulate.rain())
            >>> slopes = fit.dependence("wind_south", points=2).ens_mean
            >>> bool(slopes.iloc[0] < slopes.iloc[1])
            True
        """
        if predictor not in self.predictors.names:
            raise SpecError(
                f"`{predictor}` is not a predictor. {suggest_name(predictor, self.predictors.names)}"
            )
        variable = self.predictors.names.index(predictor)
        levels = self.predictors.levels[variable]
        values = (
            np.arange(len(levels))
            if levels
            else np.unique(
                np.nanquantile(self.sample.z[:, variable], np.linspace(0.02, 0.98, points))
            )
        )
        sample = np.random.default_rng(0).permutation(len(self.sample.z))[:_DEPENDENCE_ROWS]
        z = np.tile(self.sample.z[sample], (len(values), 1))
        z[:, variable] = np.repeat(values, len(sample))
        with public_call():
            theta = self._theta(z).reshape(len(values), len(sample), -1).mean(axis=1)
        return coefficient_table(self.root.design, theta).set_axis(
            pd.Index(levels or values, name=predictor)
        )

    def _standard_theta(self, leaves: np.ndarray) -> np.ndarray:
        if self.model.aggregate == "coefficients":
            return super()._standard_theta(leaves)
        loss = Loss(self.model._family)

        def refit(rows: np.ndarray) -> np.ndarray:
            weights = self.trees.weights(leaves[rows])
            lengths = np.diff(weights.indptr).astype(int)
            # Weights that add up to the effective number of rows keep "one row" meaningful.
            effective = 1 / np.add.reduceat(weights.data**2, weights.indptr[:-1])
            tiling = Tiling.from_lengths(
                lengths, weights.indices, weights.data * np.repeat(effective, lengths)
            )
            return self.root.refit(loss, tiling, 0.0, 0.05)

        parts = map_with_progress(refit, self.trees.chunks(leaves), "Predicting")
        return np.vstack([np.empty((0, len(self.root.theta))), *parts])

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        if self._is_hindcast(table, context):
            return self._out_of_bag()
        return super().distribution(table, context)

    def _from_leaves(self, leaves: np.ndarray, x: np.ndarray) -> Distribution:
        rows = RegressionData(x, np.zeros(len(x)), self.root.sizes)
        return self.model._parametric(rows.predictors(self._standard_theta(leaves)))

    def _scored(self, table: pd.DataFrame | None) -> Scored:
        if table is None:
            return Scored(self.model._formula.response.transform.inverse(self.root.y), self.root.x)
        x = self.model._rows(self.root.design, table).x @ self.root.basis
        return Scored(numbers(table, self.model.response_column), x)

    def state(self) -> State:
        return {**super().state(), **self.sample.state()}

    def details(self) -> list[str]:
        overall = coefficient_table(self.root.design, (self.root.basis @ self.root.theta)[None])
        return [
            *self._forest_details(),
            "Fit to all rows:",
            overall.iloc[0].to_string(float_format="{:.5g}".format),
        ]

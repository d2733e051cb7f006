"""MOS forests and distributional forests."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.errors import SpecError, suggest
from bayespp.forecast.distribution import Distribution
from bayespp.inference.batch import Rows, Tiling
from bayespp.inference.loss import Loss
from bayespp.methods.base import Fit, entry
from bayespp.methods.fields import Count, Fraction, NonNegative
from bayespp.methods.forests.bagging import Bagged, sample_size
from bayespp.methods.forests.partitioned import InterceptOnly, Partitioned, PartitionedFit
from bayespp.methods.regression.base import coefficient_table
from bayespp.runtime import map_with_progress
from bayespp.table.columns import numbers
from bayespp.table.modelfile import storable
from bayespp.table.roles import keys_of
from bayespp.trees.structure import Trees, draw_sample

_ROWS_A_BLOCK = 2**16
_DEPENDENCE_ROWS = 100


@dataclass(frozen=True)
class Forest(Partitioned):
    """Each tree sees `sample_fraction` of the rows, and each node `mtry` of the predictors.

    `aggregate="weights"` refits on a new row's neighbours; `"coefficients"` averages the leaves'.
    With `alpha`, a node that is not significant stops, as in a single tree.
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

    def _fit(self, table: pd.DataFrame) -> Fit:
        root, predictors, z, used = self._start(table)
        mtry = self.mtry or self._default_mtry(z.shape[1])
        grower = self._grower(root, predictors, z, mtry, self.alpha)
        size = sample_size(len(z), self.sample_fraction)
        # The blocks depend on the data alone, so the forest is the same on any number of cores.
        blocks = min(2 * math.ceil(self.trees * size / (2 * _ROWS_A_BLOCK)), self.trees)

        def grow(block: np.ndarray) -> Trees:
            rng = np.random.default_rng([self.seed, block[0]])
            return grower.grow(
                [draw_sample(rng, len(z), size, self.bootstrap) for _ in block], rng
            )[0]

        parts = map_with_progress(
            grow, np.array_split(np.arange(self.trees), blocks), "Growing trees"
        )
        counts = len(z), int((~used).sum())
        training = z, np.flatnonzero(used), keys_of(table)
        return ForestFit(self, *counts, root, predictors, Trees.join(parts), *training)


@storable("mos_forest")
@dataclass(frozen=True)
class MOSForest(Forest):
    """Regression coefficients that follow the weather (Muschinski et al. 2023).

    For a new row z, θ(z) maximises Σᵢ wᵢ(z) ℓ(yᵢ, xᵢ; θ), where wᵢ is the mean over trees of
    1 / leaf size if row i shares z's leaf. While trees grow, each node has a normal prior at the
    fit to all rows, with the information of `prior_strength` rows.

    >>> from bayespp import simulate
    >>> data = simulate.rain()
    >>> fit = MOSForest("rain ~ ens_mean", family="censored_normal", trees=20).fit(data)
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


@storable("distributional_forest")
@dataclass(frozen=True)
class DistributionalForest(InterceptOnly, Forest):
    """A MOS forest with the formula `response ~ 1` and the settings of Schlosser et al. (2019)."""

    kind = "distributional_forest"

    response: str


@storable("forest_fit")
@dataclass(frozen=True, eq=False, repr=False)
class ForestFit(Bagged, PartitionedFit):
    z: np.ndarray
    positions: np.ndarray
    training_keys: pd.DataFrame

    def dependence(self, predictor: str, points: int = 20) -> pd.DataFrame:
        """Each coefficient's mean over training rows, as `predictor` moves through its range."""
        if predictor not in self.predictors.names:
            raise SpecError(
                f"`{predictor}` is not a predictor. {suggest(predictor, self.predictors.names)}"
            )
        variable = self.predictors.names.index(predictor)
        levels = self.predictors.levels[variable]
        values = (
            np.arange(len(levels))
            if levels
            else np.unique(np.nanquantile(self.z[:, variable], np.linspace(0.02, 0.98, points)))
        )
        sample = np.random.default_rng(0).permutation(len(self.z))[:_DEPENDENCE_ROWS]
        z = np.tile(self.z[sample], (len(values), 1))
        z[:, variable] = np.repeat(values, len(sample))
        with entry():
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
            tiling = Tiling.of(
                lengths, weights.indices, weights.data * np.repeat(effective, lengths)
            )
            return self.root.refit(loss, tiling, 0.0, 0.05)

        parts = map_with_progress(refit, self.trees.chunks(leaves), "Predicting")
        return np.vstack([np.empty((0, len(self.root.theta))), *parts])

    def _from_leaves(self, leaves: np.ndarray, inputs: np.ndarray) -> Distribution:
        rows = Rows(inputs, inputs[:, 0], self.root.sizes)
        return self.model._parametric(rows.predictors(self._standard_theta(leaves)))

    def _inputs(self, table: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
        if table is None:
            return self.model._formula.response.transform.backward(self.root.y), self.root.x
        x = self.model._rows(self.root.design, table).x @ self.root.basis
        return numbers(table, self.model._response), x

    def _hindcast(self, training: pd.DataFrame) -> Distribution:
        return self._out_of_bag()

    def _details(self) -> list[str]:
        overall = coefficient_table(self.root.design, (self.root.basis @ self.root.theta)[None])
        return [
            *self._forest_details(),
            "Fit to all rows:",
            overall.iloc[0].to_string(float_format="{:.5g}".format),
        ]

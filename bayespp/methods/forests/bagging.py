"""What every forest offers: out-of-bag forecasts and permutation importance."""

from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, missing
from bayespp.methods.base import entry
from bayespp.runtime import map_with_progress
from bayespp.table.predictors import Predictors
from bayespp.trees.structure import Trees


def sample_size(rows: int, fraction: float) -> int:
    return max(round(rows * fraction), 1)


class Bagged:
    """`z` holds the training predictors, and `positions` their places in the training table."""

    model: Any
    left_out: int
    predictors: Predictors
    trees: Trees
    z: np.ndarray
    positions: np.ndarray
    training_keys: pd.DataFrame

    def _from_leaves(self, leaves: np.ndarray, inputs: Any) -> Distribution:
        """Forecasts from the leaves that rows reach and whatever else `_inputs` gave for them."""
        raise NotImplementedError

    def _inputs(self, table: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
        """The observations and the regressors of a table, or of the training rows."""
        raise NotImplementedError

    def out_of_bag(self) -> Forecast:
        """A forecast for each row of the training table, from the trees that did not see it."""
        with entry():
            return Forecast(self._out_of_bag(), self.training_keys)

    def _out_of_bag(self) -> Stack:
        leaves = self.trees.out_of_bag(self.trees.leaves(self.z))
        seen = (leaves < 0).all(axis=1)
        length = len(self.z) + self.left_out
        pieces = [
            (np.arange(length), "the row was left out of training"),
            missing(self.positions[seen], "the row is never out of bag"),
            (self.positions[~seen], self._from_leaves(leaves[~seen], self._inputs(None)[1][~seen])),
        ]
        return Stack.of(length, pieces)  # type: ignore[arg-type]

    def importance(self, data: Any = None, *, repeats: int = 1, seed: int = 0) -> pd.Series:
        """The rise in mean CRPS when a predictor is shuffled, largest first.

        It is measured on `data`, or else out of bag. A regressor of the formula stays unshuffled
        in the regression, even if it is a split variable too.
        """
        if repeats < 1:
            raise SpecError("`repeats` must be at least 1.")
        with entry():
            table = None if data is None else self.model._derive(self._table(data))  # type: ignore[attr-defined]
            z = self.z if table is None else self.predictors.matrix(table)
            y, x = self._inputs(table)

            def reach(z: np.ndarray) -> np.ndarray:
                leaves = self.trees.leaves(z)
                return self.trees.out_of_bag(leaves) if table is None else leaves

            usual = reach(z)
            scored = np.flatnonzero(~np.isnan(y + x.sum(axis=1)) & (usual >= 0).any(axis=1))
            if not len(scored):
                raise SpecError("No row has both an observation and a forecast. Give other `data`.")

            def crps(leaves: np.ndarray, rows: np.ndarray) -> np.ndarray:
                return self._from_leaves(leaves[rows], x[rows]).crps(y[rows, None])[:, 0]

            before = np.zeros(len(y))
            before[scored] = crps(usual, scored)

            def rise(case: int) -> float:
                shuffled, variable = z.copy(), case // repeats
                shuffled[:, variable] = np.random.default_rng([seed, case]).permutation(
                    z[:, variable]
                )
                leaves = reach(shuffled)
                moved = scored[(leaves != usual).any(axis=1)[scored]]
                return float((crps(leaves, moved) - before[moved]).sum()) / len(scored)

            rises = map_with_progress(rise, range(z.shape[1] * repeats), "Shuffling predictors")
        means = np.reshape(rises, (-1, repeats)).mean(axis=1)
        return pd.Series(means, list(self.predictors.names), name="crps_rise").sort_values(
            ascending=False
        )

    def _forest_details(self) -> list[str]:
        leaves = np.count_nonzero(self.trees.leaf_sizes)
        return [
            f"{len(self.trees)} trees on {len(self.predictors.names)} predictors; "
            f"{leaves / len(self.trees):.1f} leaves a tree, "
            f"{len(self.trees.members) / leaves:.1f} rows a leaf"
        ]

"""What every forest offers: out-of-bag forecasts and permutation importance."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.predictors import ranked_rises, to_forecast_from
from bayespp.runtime import public_call
from bayespp.table.cases import sampling_units, shares_observation
from bayespp.table.predictors import Predictors
from bayespp.table.roles import select_keys
from bayespp.trees.structure import Trees


class Sample(NamedTuple):
    """The training rows that a forest drew from."""

    z: np.ndarray  # (rows, predictors)
    positions: np.ndarray  # (rows,): their places in the table as it was given
    keys: pd.DataFrame  # of that whole table
    whole_cases: bool = True  # false in older files, whose trees drew single rows

    @classmethod
    def of(cls, z: np.ndarray, used: np.ndarray, table: pd.DataFrame, context: Context) -> "Sample":
        """`used` are the rows' positions in the sorted `table`."""
        keys = select_keys(table).take(np.argsort(context.given_order)).reset_index(drop=True)
        return cls(z, context.given_order[used], keys)

    def state(self) -> State:
        return {
            "z": self.z,
            "positions": self.positions,
            "training_keys": self.keys,
            "whole_cases": self.whole_cases,
        }

    @classmethod
    def restore(cls, state: State) -> "Sample":
        return cls(
            state["z"], state["positions"], state["training_keys"], state.get("whole_cases", False)
        )


class Scored(NamedTuple):
    """What scoring a forest needs of some rows, besides their leaves."""

    y: np.ndarray  # (rows,), in the response's own units
    x: np.ndarray  # (rows, regressors)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bagged(Fit):
    predictors: Predictors
    trees: Trees
    sample: Sample

    @abstractmethod
    def _from_leaves(self, leaves: np.ndarray, x: np.ndarray) -> Distribution:
        """Forecasts from the leaves that rows reach, of shape (rows, trees), and their `x`."""

    @abstractmethod
    def _scored(self, table: pd.DataFrame | None) -> Scored:
        """Of a table, or of the training rows."""

    def out_of_bag(self) -> Forecast:
        """Forecast each row of the training table from the trees that did not see its day.

        Returns:
            One distribution a row, in the table's order. A row that every tree saw has none.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=100)
            >>> bpp.QuantileForest("rain", trees=50).fit(data).out_of_bag()
            <Forecast of 100 rows, 0 missing>
        """
        with public_call():
            self._warn_of_shared_cases(None)
            return Forecast(
                self._out_of_bag(), self.sample.keys, _key_columns=self.model._key_columns
            )

    def _warn_of_shared_cases(self, table: pd.DataFrame | None) -> None:
        """For scores on a table, or out of bag."""
        trained = self.sample.keys.take(self.sample.positions)
        if table is not None:
            warn(
                "their observations trained the forest, so noise will seem important. Give "
                "other rows, or none, to measure out of bag.",
                rows=int(shares_observation(table, trained).sum()),
            )
        elif not self.sample.whole_cases and sampling_units(trained).max() + 1 < len(trained):
            warn(
                "This forest is from an older file, and drew its rows one by one although they "
                "share days. Its out-of-bag scores flatter it; refit it for honest ones."
            )

    def _split_values(self, table: pd.DataFrame) -> np.ndarray:
        """Unlike a single tree, a forest keeps its sample, and so knows which gaps are new."""
        return to_forecast_from(self.predictors, table, self.sample.z)

    def _is_hindcast(self, table: pd.DataFrame, context: Context) -> bool:
        """Whether the table is the training table, to be forecast out of bag."""
        if not context.hindcast or len(table) != len(self.sample.keys):
            return False
        z = self.predictors.matrix(table.take(self.sample.positions))
        return np.array_equal(z, self.sample.z, equal_nan=True)

    def _out_of_bag(self) -> Stack:
        leaves = self.trees.out_of_bag(self.trees.leaves(self.sample.z))
        always_seen = (leaves < 0).all(axis=1)
        forecast = self._from_leaves(leaves[~always_seen], self._scored(None).x[~always_seen])
        length = len(self.sample.keys)
        pieces: list[StackPiece] = [
            (np.arange(length), "the row was left out of training"),
            missing_piece(self.sample.positions[always_seen], "the row is never out of bag"),
            (self.sample.positions[~always_seen], forecast),
        ]
        return Stack.from_pieces(length, pieces)

    def importance(
        self, data: Source | None = None, *, repeats: int = 1, seed: int = 0
    ) -> pd.Series:
        """Measure the rise in mean CRPS when each predictor is shuffled.

        A regressor of the formula stays unshuffled in the regression, even if it is a split
        variable too.

        Args:
            data: the rows to measure on, with their observations; by default out of bag.
            repeats: how often each predictor is shuffled.
            seed: for the shuffling.

        Returns:
            The rise for each predictor, largest first.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.QuantileForest("rain", trees=20).fit(bpp.simulate.rain(days=300))
            >>> fit.importance().index[0]
            'ens_mean'
        """
        with public_call():
            table = None if data is None else self._add_statistics(self._prepare(data))
            self._warn_of_shared_cases(table)
            z = self.sample.z if table is None else self.predictors.matrix(table)
            y, x = self._scored(table)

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

            def rise(name: str, rng: np.random.Generator) -> float:
                shuffled = z.copy()
                variable = self.predictors.names.index(name)
                shuffled[:, variable] = rng.permutation(z[:, variable])
                leaves = reach(shuffled)
                moved = scored[(leaves != usual).any(axis=1)[scored]]
                return float((crps(leaves, moved) - before[moved]).sum()) / len(scored)

            return ranked_rises(rise, self.predictors.names, repeats, seed)

    def _forest_details(self) -> list[str]:
        leaves = np.count_nonzero(self.trees.leaf_sizes)
        return [
            f"{len(self.trees)} trees on {len(self.predictors.names)} predictors; "
            f"{leaves / len(self.trees):.1f} leaves a tree, "
            f"{len(self.trees.members) / leaves:.1f} rows a leaf"
        ]

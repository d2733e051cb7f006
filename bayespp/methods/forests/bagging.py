"""The base class of all forest fits, which gives out-of-bag forecasts and permutation importance.

Each tree of a forest is grown on a random sample of the training rows. A row is *out of bag* for
the trees whose samples lack it, so these trees can forecast it as if it were new. The samples
consist of whole *clusters* of correlated rows. A cluster is usually all the rows of one day.

This module uses the following terms:

- A *table* is a pandas DataFrame in which each row holds the forecast of a weather model and, if it
  is available, the matching observation.
- The *response* `y` is the observed column. Its *type* is continuous, count, binary, ordinal,
  categorical or circular (a compass direction). The *classes* are the categories of a binary,
  ordinal or categorical response.
- `z` is the matrix of the predictors on which the trees split, of shape (rows, predictors).
- `x` is the design matrix of the regression in the nodes of a `MOSForest` (MOS stands for model
  output statistics) or a `DistributionalForest`. It has no columns for a `QuantileForest`. The
  *regressors* are the columns in that regression's formula, as opposed to the trees' predictors.
- `leaves` holds the leaf that each row reaches in each tree, of shape (rows, trees). An entry of −1
  means that the tree must not be used for that row.
- The *keys* of a table are the columns that identify its rows: those that it has among `station`,
  `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and `member`.
- A *fit* is the result of fitting a statistical method. The subclasses of `BaggedFit` use its
  methods `_split_variables`, `_is_hindcast` and `_describe_size`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.weights import read_weights
from bayespp.errors import SpecError, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.forecast.typed import with_coding
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.predictors import checked_predictor_matrix, compute_permutation_importance
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.independence import sampling_units, shares_observation
from bayespp.table.predictors import Predictors
from bayespp.table.roles import select_keys
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees


def resolve_mtry(mtry: int | None, default: int, n_predictors: int) -> int:
    """Return the number of predictors that are drawn as split candidates at each node.

    It is the user's `mtry`, or `default` if that is None, but at most `n_predictors`. A larger
    `mtry` causes a warning.
    """
    if mtry and mtry > n_predictors:
        warn(
            f"`mtry` is {mtry}, but the number of predictors that are not constant is only "
            f"{n_predictors}, so all of them are candidates at every node. Lower `mtry`, or add "
            "predictors.",
            code="mtry_too_large",
        )
    return min(mtry or default, n_predictors)


class ForestTrainingRows(NamedTuple):
    """The training rows from which the samples of a forest's trees were drawn.

    Attributes:
        z: the predictors of the rows that training used. A row is not used if, for example, its
            observation is missing.
        positions: the position of each of those rows in the table that the user gave.
        keys: the keys of that whole table, including the rows that were not used.
        sampled_in_clusters: whether each cluster was sampled as a whole. It is false in fits that
            older versions saved, whose trees drew single rows.
        weights: the case weight of each row that was used, or None if every row counts once.
        clusters: the cluster of each row that was used, numbered from 0, or None without weights. A
            tree may omit a row with a small weight from a cluster that it drew, but that row is not
            out of bag.
    """

    z: np.ndarray
    positions: np.ndarray
    keys: pd.DataFrame
    sampled_in_clusters: bool = True
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None

    @classmethod
    def from_table(
        cls,
        z: np.ndarray,
        used_rows: np.ndarray,
        table: pd.DataFrame,
        sampler: TreeRowSampler,
        context: Context,
    ) -> "ForestTrainingRows":
        """Record the training rows, and their positions in the table as the user gave it.

        Args:
            z: the predictors of the rows that were used.
            used_rows: the position of each of those rows in `table`.
            table: the training table, which bayespp sorted by station and time before fitting.
            sampler: the sampler that drew each tree's rows. Its `units` are the rows' clusters.
            context: the settings of the user's call. Its `given_order` holds the position that each
                row of `table` had before sorting.
        """
        keys = select_keys(table).take(np.argsort(context.given_order)).reset_index(drop=True)
        clusters = None if sampler.weights is None else sampler.units
        positions = context.given_order[used_rows]
        return cls(z, positions, keys, weights=sampler.weights, clusters=clusters)

    def state(self) -> State:
        """Return the dictionary of values that is written for these rows when a fit is saved."""
        weighted = {"weights": self.weights, "clusters": self.clusters}
        return {
            "z": self.z,
            "positions": self.positions,
            "training_keys": self.keys,
            "sampled_in_clusters": self.sampled_in_clusters,
            **({} if self.weights is None else weighted),
        }

    @classmethod
    def restore(cls, state: State) -> "ForestTrainingRows":
        """Rebuild this object from a dictionary with the entries that its method `state` gives."""
        return cls(
            z=state["z"],
            positions=state["positions"],
            keys=state["training_keys"],
            sampled_in_clusters=state.get("sampled_in_clusters", False),
            weights=state.get("weights"),
            clusters=state.get("clusters"),
        )


class ForestScoringData(NamedTuple):
    """The data, apart from the leaves, that is needed to forecast rows and compute their CRPS.

    The CRPS is the continuous ranked probability score, for which lower is better.

    Attributes:
        y: the response in its original units, even if a regression formula transforms it, of shape
            (rows,).
        x: the design matrix, of shape (rows, columns).
    """

    y: np.ndarray
    x: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaggedFit(Fit):
    """A fit whose trees were each grown on a random sample of the training rows.

    Attributes:
        predictors: the names of the predictors, and the categories of the categorical ones. Its
            method `matrix` converts a table to `z`.
        trees: the grown trees, with the sample of each. Their method `leaves` finds the leaves of
            some rows, and `out_of_bag` sets a training row's leaf to −1 in each tree whose sample
            contained that row.
        training: the training rows.
    """

    predictors: Predictors
    trees: Trees
    training: ForestTrainingRows

    @abstractmethod
    def _distribution_from_leaves(self, leaves: np.ndarray, x: np.ndarray) -> Distribution:
        """Return the forecasts of the rows that have these leaves and the design matrix `x`."""

    @abstractmethod
    def _scoring_data(self, table: pd.DataFrame | None) -> ForestScoringData:
        """Return the response and design matrix of a table, or of the training rows if None."""

    def out_of_bag(self) -> Forecast:
        """Forecast each training row with the trees whose samples did not include its day.

        Returns:
            One forecast per row of the training table, in the same order. A row has no forecast if
            it was in the sample of every tree, or if it was left out of training.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=100)
            >>> bpp.QuantileForest("rain", trees=50).fit(data).out_of_bag()
            <Forecast of 100 rows, 0 missing>
        """
        # Inside this block, a repeated warning is issued only once, and BLAS uses one thread.
        with merge_warnings_and_limit_threads():
            self._warn_if_out_of_bag_is_optimistic()
            distribution = self._out_of_bag_distribution()
            # `_key_columns` holds the user's names for the station and time columns, and the `by`
            # columns, which divide the table into parts that are fitted separately.
            return Forecast(distribution, self.training.keys, _key_columns=self.model._key_columns)

    def importance(
        self, data: Source | None = None, *, repeats: int = 1, seed: int = 0
    ) -> pd.Series:
        """Compute the permutation importance of each predictor.

        The importance is the increase in the mean continuous ranked probability score (CRPS) when
        the predictor's values are shuffled among the rows. If a column is both a predictor of the
        trees and a regressor in the formula of a `MOSForest`, it is shuffled only for the trees.
        For classes, the score is the Brier score or the ranked probability score.

        Args:
            data: the rows to score, with their observations. By default the out-of-bag forecasts of
                the training rows are scored.
            repeats: the number of shuffles of each predictor, whose results are averaged.
            seed: the seed of the shuffles.

        Returns:
            The increase in the mean CRPS for each predictor, with the largest first.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.QuantileForest("rain", trees=20).fit(bpp.simulate.rain(days=300))
            >>> fit.importance().index[0]
            'ens_mean'
        """
        with merge_warnings_and_limit_threads():
            if data is None:
                self._warn_if_out_of_bag_is_optimistic()
                table, z, weights = None, self.training.z, self.training.weights
            else:
                # Read and check the table, and add statistics of the ensemble, such as `ens_mean`.
                table = self._add_statistics(self._prepare(data))
                self._warn_about_training_observations(table)
                z, weights = self.predictors.matrix(table), read_weights(self.model, table)
            y, x = self._scoring_data(table)
            weights = np.ones(len(y)) if weights is None else weights

            def find_leaves(z: np.ndarray) -> np.ndarray:
                """Return the leaves of all rows, which for training rows must be out of bag."""
                leaves = self.trees.leaves(z)
                return (
                    self.trees.out_of_bag(leaves, self.training.clusters)
                    if table is None
                    else leaves
                )

            def crps(leaves: np.ndarray, rows: np.ndarray) -> np.ndarray:
                """Return the CRPS of each of the selected rows, given the leaves of all rows."""
                distribution = self._distribution_from_leaves(leaves[rows], x[rows])
                # `crps` takes and returns a matrix with one row per forecast.
                return distribution.crps(y[rows, None])[:, 0]

            original_leaves = find_leaves(z)
            has_data = ~np.isnan(y + x.sum(axis=1)) & (weights > 0)
            scored_rows = np.flatnonzero(has_data & (original_leaves >= 0).any(axis=1))
            if not len(scored_rows):
                raise SpecError(
                    "The importance cannot be computed, because no row has both an observation and "
                    "a forecast. Pass rows that have the response and all regressors as `data`."
                )
            original_crps = np.zeros(len(y))
            original_crps[scored_rows] = crps(original_leaves, scored_rows)

            def crps_increase(name: str, rng: np.random.Generator) -> float:
                """Shuffle one predictor, and return the increase in the mean CRPS."""
                column = self.predictors.names.index(name)
                shuffled = z.copy()
                shuffled[:, column] = rng.permutation(z[:, column])
                leaves = find_leaves(shuffled)
                # A row that stays in the same leaves keeps its score, and need not be forecast.
                has_moved = (leaves != original_leaves).any(axis=1)
                moved_rows = scored_rows[has_moved[scored_rows]]
                increases = crps(leaves, moved_rows) - original_crps[moved_rows]
                return float((weights[moved_rows] * increases).sum() / weights[scored_rows].sum())

            names = self.predictors.names
            return compute_permutation_importance(crps_increase, names, repeats, seed)

    def _used_training_keys(self) -> pd.DataFrame:
        """Return the keys of the rows that were used in training."""
        return self.training.keys.take(self.training.positions)

    def _warn_about_training_observations(self, table: pd.DataFrame) -> None:
        """Warn if rows on which importance is measured have observations that training used."""
        # `rows` counts the rows with a training observation. No warning is issued if it is 0.
        warn(
            "The observations of these rows of `data` were used to train the forest, so irrelevant "
            "predictors will seem important. Pass rows that were not used in training, or leave "
            "out `data` to measure the importance out of bag.",
            rows=int(shares_observation(table, self._used_training_keys()).sum()),
            code="importance_on_training_rows",
        )

    def _warn_if_out_of_bag_is_optimistic(self) -> None:
        """Warn if the trees sampled single rows, although some of the rows are correlated."""
        if self.training.sampled_in_clusters:
            return
        keys = self._used_training_keys()
        # `sampling_units` numbers from 0 the clusters of rows that should be sampled together.
        n_clusters = sampling_units(keys).max() + 1
        if n_clusters < len(keys):
            warn(
                "This forest was loaded from an older model file, and its trees sampled individual "
                "rows although several rows belong to the same day. Its out-of-bag scores are "
                "therefore too optimistic. Fit the model again to get reliable scores.",
                code="optimistic_out_of_bag",
            )

    def _split_variables(self, table: pd.DataFrame) -> np.ndarray:
        """Return `z` for the rows to forecast, and warn about values that training did not have.

        These are new categories, and missing values in a predictor that had none in training.
        """
        return checked_predictor_matrix(self.predictors, table, self.training.z)

    def _is_hindcast(self, table: pd.DataFrame, context: Context) -> bool:
        """Return whether the caller asks for a hindcast and the table is the training table.

        A hindcast is a forecast of the training rows. `Adaptive`, a statistical model that removes
        the bias of the forest's forecasts, asks for one by setting `context.hindcast`, in order to
        learn from the forest's errors. The hindcast must be made out of bag, since those errors
        would otherwise be too small.
        """
        if not context.hindcast or len(table) != len(self.training.keys):
            return False
        z = self.predictors.matrix(table.take(self.training.positions))
        return np.array_equal(z, self.training.z, equal_nan=True)

    def _out_of_bag_distribution(self) -> Stack:
        """Return each training row's out-of-bag forecast, or the reason why it has none.

        A `Stack` is a collection of forecast distributions, one per row, in which a row can have
        such a reason instead. The rows are in the order of the table that the user gave. A warning
        counts those that are in every tree's sample.
        """
        leaves = self.trees.out_of_bag(self.trees.leaves(self.training.z), self.training.clusters)
        has_forecast = (leaves >= 0).any(axis=1)
        x = self._scoring_data(None).x
        distribution = self._distribution_from_leaves(leaves[has_forecast], x[has_forecast])
        positions = self.training.positions
        n_rows = len(self.training.keys)
        # Each piece is a pair of row positions and either their forecasts or the reason why they
        # have none. It overwrites earlier pieces, so the first remains only for the rows that
        # training did not use. `missing_piece` makes such a pair, and also issues the warning.
        pieces: list[StackPiece] = [
            (np.arange(n_rows), "the row was left out of training"),
            missing_piece(positions[~has_forecast], "the row is never out of bag"),
            (positions[has_forecast], distribution),
        ]
        # `with_coding` attaches `_response`, the response's type and classes, to the forecasts.
        return with_coding(Stack.from_pieces(n_rows, pieces), self.model._response)

    def _describe_size(self) -> str:
        """Return the line of the fit's summary that gives the size of the trees and leaves."""
        n_trees = len(self.trees)
        n_leaves = np.count_nonzero(self.trees.leaf_sizes)  # An inner node has the size 0.
        n_sampled_rows = len(self.trees.members)  # This lists the sampled rows of every leaf.
        return (
            f"{n_trees} trees on {len(self.predictors.names)} predictors; "
            f"{n_leaves / n_trees:.1f} leaves per tree, "
            f"{n_sampled_rows / n_leaves:.1f} rows per leaf"
        )

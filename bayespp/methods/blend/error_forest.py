"""A quantile regression forest that learns the errors of weather models.

The `Blend` model (Kirkwood et al. 2021) combines the forecasts of several weather models. Its first
stage, in this module, converts each forecast to quantiles, and its second stage averages them. The
error is the observation minus a weather model's own (*raw*) forecast. Adding the predicted
quantiles of the error to a raw forecast therefore gives quantiles of the observation. The forest is
trained on a *window* of recent days at one station. Its *predictors* are further columns that the
user selected.

To choose the weight of each weather model in that average, and to calibrate the average's spread,
`Blend` also needs forecasts of the training rows that show how well the forest does on days that it
was not trained on. Out-of-bag forecasts would be too optimistic, because the errors of one day are
correlated. The forest therefore has blocked cross-validation built in. The window is divided into
*blocks* of time, and an equal number of trees is grown without the rows of each block. A *held-out*
forecast of a row uses only the trees that were grown without that row's block, while an ordinary
forecast uses all trees.

A `StationRuns` holds the station's raw forecasts and observations as arrays, with one row for each
weather model, run, valid time and ensemble member. Its attribute `model` numbers the weather models
from 0, its `weight` holds the case weights, and its `relative_rank` is the rank of a member's
forecast among those of its ensemble, scaled to the unit interval. Its `forecast` holds the raw
forecasts, and its method `errors` returns their errors. An argument called `rows` holds positions
in these arrays. All times are in seconds since 1970.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import UniqueRows, starts_from_lengths
from bayespp.inference.case_weights import none_if_unweighted, relative_weights
from bayespp.methods.blend.runs import StationRuns
from bayespp.table.predictors import Predictors
from bayespp.table.times import HOUR
from bayespp.trees.quantile_regression import grow_regression_trees, weighted_quantiles
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees

_MAX_BLOCKS = 5
# A block has a buffer of this length on either side. The rows in it have nearly the same weather as
# the block, so they are left out together with the block.
_BLOCK_BUFFER = 12 * HOUR
# The buffer is at most the time span of the training rows divided by this number.
_MIN_SPAN_TO_BUFFER_RATIO = 10


class ErrorForestOptions(NamedTuple):
    """The options that control the growth of an `ErrorForest`.

    Attributes:
        n_trees: the number of trees. It is rounded down to a multiple of the number of blocks.
        mtry: the number of features drawn as split candidates at each node, or None for all.
        min_leaf: the minimum number of rows in a leaf.
        min_leaf_fraction: the minimum size of a leaf as a fraction of `sample_size`. The larger of
            the two minimums applies.
        sample_size: the number of rows that each tree draws, with replacement. It is limited to the
            number of training rows.
        hold_out: whether to divide the window into blocks, so that held-out forecasts are possible.
        seed: the seed of the random numbers.
    """

    n_trees: int
    mtry: int | None
    min_leaf: int
    min_leaf_fraction: float
    sample_size: int
    hold_out: bool
    seed: int


class _ErrorFeatures(NamedTuple):
    """An encoder of rows as the features on which the trees split.

    The first feature is a category for the weather model. As in Kirkwood et al. (2021), the members
    of an ensemble are labelled by their rank, and each rank is a separate category. The second
    feature is the time in hours from the start of the run to the valid time. The user's predictors
    follow.

    Attributes:
        runs: the station's raw forecasts and observations.
        predictor_table: the user's predictors, for every row of `runs`.
        predictors: an encoder of the columns of `predictor_table` that vary in the training rows.
        rank_counts: the number of ranks of each weather model, which is its largest ensemble size
            in the training rows, or 1 if it has no training rows.
    """

    runs: StationRuns
    predictor_table: pd.DataFrame
    predictors: Predictors
    rank_counts: np.ndarray

    @classmethod
    def fit_transform(
        cls, runs: StationRuns, predictor_table: pd.DataFrame, training_rows: np.ndarray
    ) -> tuple["_ErrorFeatures", np.ndarray]:
        """Learn the encoding from the training rows, and return it with their feature matrix."""
        rank_counts = np.ones(len(runs.model_names), dtype=int)
        np.maximum.at(rank_counts, runs.model[training_rows], runs.ensemble_size[training_rows])
        training_table = predictor_table.take(training_rows)
        # This drops the constant columns, and encodes categories as consecutive integers from 0.
        predictors, predictor_matrix = Predictors.learn(training_table, list(predictor_table), ())
        features = cls(runs, predictor_table, predictors, rank_counts)
        return features, features._prepend_model_and_lead(training_rows, predictor_matrix)

    @property
    def category_counts(self) -> np.ndarray:
        """The number of categories of each feature, or 0 for a numeric feature."""
        # `level_counts` gives the number of categories of each of the user's predictors.
        return np.array([self.rank_counts.sum(), 0, *self.predictors.level_counts])

    def transform(self, rows: np.ndarray) -> np.ndarray:
        """Return the feature matrix of the given rows, of shape (rows, features)."""
        predictor_matrix = self.predictors.matrix(self.predictor_table.take(rows))
        return self._prepend_model_and_lead(rows, predictor_matrix)

    def _prepend_model_and_lead(self, rows: np.ndarray, predictor_matrix: np.ndarray) -> np.ndarray:
        """Put the category of the weather model and the lead time before the user's predictors."""
        model = self.runs.model[rows]
        # The relative rank lies between 0 and 1, so this also works if some members are missing.
        rank = np.floor(self.runs.relative_rank[rows] * self.rank_counts[model])
        # The ranks of each weather model are numbered after those of the preceding ones.
        category = starts_from_lengths(self.rank_counts)[model] + rank
        return np.column_stack([category, self.runs.lead_hours(rows), predictor_matrix])


class _TimeBlocks(NamedTuple):
    """A division of the window into consecutive blocks with about equally many valid times.

    Attributes:
        boundaries: the first valid time of each block except the first block.
    """

    boundaries: np.ndarray

    @classmethod
    def from_times(cls, valid_time: np.ndarray, max_blocks: int) -> "_TimeBlocks":
        """Create `max_blocks` blocks, or one per distinct valid time if there are fewer times."""
        distinct_times = np.unique(valid_time)
        n_blocks = min(max_blocks, len(distinct_times))
        return cls(distinct_times[np.arange(1, n_blocks) * len(distinct_times) // n_blocks])

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return len(self.boundaries) + 1

    def block_numbers(self, valid_time: np.ndarray) -> np.ndarray:
        """Return the index, from 0, of the block that contains each valid time."""
        return np.searchsorted(self.boundaries, valid_time, side="right")

    def positions_outside(self, valid_time: np.ndarray) -> list[np.ndarray]:
        """Return, for each block, the positions of the times outside it and its buffer.

        If the times are very unevenly spaced, a block's buffer may cover all other rows. It then
        gets no buffer, so that its trees still have rows to train on.
        """
        buffer = min(_BLOCK_BUFFER, np.ptp(valid_time) / _MIN_SPAN_TO_BUFFER_RATIO)
        block_numbers = self.block_numbers(valid_time)
        positions = []
        for block in range(self.n_blocks):
            block_times = valid_time[block_numbers == block]
            start, end = block_times.min() - buffer, block_times.max() + buffer
            is_outside = (valid_time < start) | (valid_time > end)
            if not is_outside.any():
                is_outside = block_numbers != block
            positions.append(np.flatnonzero(is_outside))
        return positions


class OutOfBagCoverage(NamedTuple):
    """A record of whether out-of-bag prediction intervals contained the errors of training rows.

    Attributes:
        rows: the positions in `StationRuns` of the training rows that were tested.
        is_covered: whether the interval contained the error, of shape (rows, intervals).
    """

    rows: np.ndarray
    is_covered: np.ndarray


@dataclass(frozen=True)
class ErrorForest:
    """A quantile regression forest for the errors of raw forecasts.

    Attributes:
        runs: the station's raw forecasts and observations, which include both the training rows and
            the rows to predict.
        features: the encoder of those rows.
        training_rows: the rows that the forest was grown on, in increasing order of error.
        blocks: the blocks of the window. There is just one if no block was held out.
        trees: the grown trees. Their method `leaves` returns the leaf that each row reaches in each
            tree. The trees are sorted by the block that they were grown without.
    """

    runs: StationRuns
    features: _ErrorFeatures
    training_rows: np.ndarray
    blocks: _TimeBlocks
    trees: Trees

    @classmethod
    def grow(
        cls,
        runs: StationRuns,
        predictor_table: pd.DataFrame,
        training_rows: np.ndarray,
        options: ErrorForestOptions,
    ) -> "ErrorForest":
        """Grow a forest on the errors of the training rows, which must all have an observation.

        `predictor_table` holds the user's predictors for every row of `runs`.
        """
        # `weighted_quantiles` needs the training rows in increasing order of their errors.
        training_rows = training_rows[np.argsort(runs.errors(training_rows), kind="stable")]
        valid_time = runs.valid_time[training_rows]
        max_blocks = min(_MAX_BLOCKS, options.n_trees) if options.hold_out else 1
        blocks = _TimeBlocks.from_times(valid_time, max_blocks)
        features, x = _ErrorFeatures.fit_transform(runs, predictor_table, training_rows)
        n_features = len(features.category_counts)
        sample_size = min(options.sample_size, len(training_rows))
        # The sampler draws whole clusters of rows (`units`), and here each row is its own cluster.
        # `pools` lists the rows outside each block. The trees are divided equally among these
        # lists, and a tree draws only from its own list.
        sampler = TreeRowSampler(
            units=np.arange(len(training_rows)),
            size=sample_size,
            replace=True,
            pools=blocks.positions_outside(valid_time) if blocks.n_blocks > 1 else (),
            weights=none_if_unweighted(relative_weights(runs.weight[training_rows])),
        )
        trees = grow_regression_trees(
            x,
            features.category_counts,
            runs.errors(training_rows),
            trees=options.n_trees // blocks.n_blocks * blocks.n_blocks,  # The number of trees.
            mtry=min(options.mtry or n_features, n_features),
            min_leaf=max(options.min_leaf, round(options.min_leaf_fraction * sample_size)),
            sampler=sampler,
            seed=options.seed,
        )
        return cls(runs, features, training_rows, blocks, trees)

    @property
    def can_hold_out(self) -> bool:
        """Whether the forest can make held-out forecasts, which needs at least two blocks."""
        return self.blocks.n_blocks > 1

    @property
    def training_errors(self) -> np.ndarray:
        """The errors of the training rows, in increasing order."""
        return self.runs.errors(self.training_rows)

    def predict_quantiles(self, rows: np.ndarray, levels: np.ndarray, held_out: bool) -> np.ndarray:
        """Return each row's raw forecast plus the predicted quantiles of its error.

        Args:
            rows: the rows to predict.
            levels: the probabilities of the quantiles, between 0 and 1.
            held_out: whether each row uses only the trees that were grown without its block.

        Returns:
            The quantiles, of shape (rows, levels).
        """
        x = self.features.transform(rows)
        if held_out:
            block_numbers = self.blocks.block_numbers(self.runs.valid_time[rows])
        else:
            block_numbers = np.zeros(len(rows), dtype=int)
        # Rows with the same features and block are predicted only once. NaN is replaced for this
        # comparison, because it does not equal itself. `first` and `inverse` are like the
        # `return_index` and `return_inverse` of `np.unique`.
        distinct = UniqueRows.from_columns(*np.nan_to_num(x, nan=np.inf).T, block_numbers)
        if held_out:
            leaves = self._held_out_leaves(x[distinct.first], block_numbers[distinct.first])
        else:
            leaves = self.trees.leaves(x[distinct.first])
        # These are quantiles of the training errors that share a leaf with the row. Interpolating
        # between those errors makes the distribution continuous.
        error_quantiles = weighted_quantiles(
            self.trees, self.training_errors, leaves, levels, interpolate=True
        )
        return self.runs.forecast[rows, None] + error_quantiles[distinct.inverse]

    def _held_out_leaves(self, x: np.ndarray, block_numbers: np.ndarray) -> np.ndarray:
        """Return the leaf of each row of `x` in each tree that was grown without the row's block.

        The result has the shape (rows, trees per block).
        """
        # The trees share their arrays of nodes, so a subset of the roots selects a subset of trees.
        roots = self.trees.roots.reshape(self.blocks.n_blocks, -1)  # (blocks, trees per block)
        leaves = np.empty((len(x), roots.shape[1]), dtype=np.int32)
        for block in np.unique(block_numbers):
            in_block = block_numbers == block
            leaves[in_block] = replace(self.trees, roots=roots[block]).leaves(x[in_block])
        return leaves

    def out_of_bag_coverage(
        self, weather_models: list[int], intervals: list[float]
    ) -> OutOfBagCoverage:
        """Test whether central out-of-bag intervals contain the errors of the training rows.

        All rows with one valid time share an observation, so a tree is used for a row only if it
        drew none of them. A row for which no such tree exists is left out.

        Args:
            weather_models: the values of `runs.model` whose rows are tested.
            intervals: the probability of each central interval, such as 0.9.
        """
        rows = self.training_rows
        leaves = self.trees.leaves(self.features.transform(rows))  # (rows, trees)
        _, observation_numbers = np.unique(self.runs.valid_time[rows], return_inverse=True)
        # The leaf becomes −1 in each tree that drew any row with the same valid time. Such trees
        # are ignored.
        leaves = self.trees.out_of_bag(leaves, observation_numbers)
        is_tested = (leaves >= 0).any(axis=1) & np.isin(self.runs.model[rows], weather_models)

        # The quantile levels of all lower ends come first, followed by those of the upper ends.
        levels = np.concatenate([1 - np.array(intervals), 1 + np.array(intervals)]) / 2
        quantiles = weighted_quantiles(self.trees, self.training_errors, leaves[is_tested], levels)
        lower, upper = np.hsplit(quantiles, 2)
        errors = self.training_errors[is_tested, None]
        return OutOfBagCoverage(rows[is_tested], (lower <= errors) & (errors <= upper))

"""Stage 1 of the blend: each raw forecast's error distribution, from a quantile forest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import UniqueRows, starts_from_lengths
from bayespp.methods.blend.panel import LEVELS
from bayespp.methods.blend.runs import Runs
from bayespp.methods.blend.settings import Settings
from bayespp.table.predictors import Predictors
from bayespp.table.times import HOUR
from bayespp.trees.quantile_regression import grow_regression_trees, weighted_quantiles
from bayespp.trees.sampling import TreeRowSampler
from bayespp.trees.structure import Trees

_STRETCHES = 5
_MARGIN = 12 * HOUR


class Features(NamedTuple):
    """What the trees split on: the source (a model and a member's rank), the lead, the extras."""

    runs: Runs
    extras: pd.DataFrame
    predictors: Predictors  # the extras that vary
    ranks: np.ndarray  # (models,): how many ranked members each has

    @classmethod
    def learn(
        cls, runs: Runs, extras: pd.DataFrame, training: np.ndarray
    ) -> tuple["Features", np.ndarray]:
        """Also gives the training rows' matrix."""
        ranks = np.ones(len(runs.names), dtype=int)
        np.maximum.at(ranks, runs.model[training], runs.members[training])
        predictors, z = Predictors.learn(extras.take(training), list(extras))
        features = cls(runs, extras, predictors, ranks)
        return features, features._with_source_and_lead(training, z)

    @property
    def level_counts(self) -> np.ndarray:
        """Each feature's number of categories; 0 for a number, such as the lead."""
        return np.array([self.ranks.sum(), 0, *self.predictors.level_counts])

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """(rows, features)."""
        return self._with_source_and_lead(rows, self.predictors.matrix(self.extras.take(rows)))

    def _with_source_and_lead(self, rows: np.ndarray, extras: np.ndarray) -> np.ndarray:
        model = self.runs.model[rows]
        source = starts_from_lengths(self.ranks)[model] + np.floor(
            self.runs.rank[rows] * self.ranks[model]
        )
        return np.column_stack([source, self.runs.lead_hours(rows), extras])


class Stretches(NamedTuple):
    """The window, cut into stretches with equally many valid times."""

    edges: np.ndarray  # the first valid time of each but the first

    @classmethod
    def cut(cls, valid: np.ndarray, at_most: int) -> "Stretches":
        times = np.unique(valid)
        number = min(at_most, len(times))
        return cls(times[np.arange(1, number) * len(times) // number])

    @property
    def number(self) -> int:
        return len(self.edges) + 1

    def containing(self, valid: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, valid, side="right")

    def rows_outside(self, valid: np.ndarray) -> list[np.ndarray]:
        """For each stretch, the rows outside it and its margins, whose weather it shares.

        A stretch that spans a long gap does without margins, if they would leave no row.
        """
        margin = min(_MARGIN, np.ptp(valid) / 10)
        stretch = self.containing(valid)
        pools = []
        for held in range(self.number):
            inside = valid[stretch == held]
            is_far = (valid < inside.min() - margin) | (valid > inside.max() + margin)
            pools.append(np.flatnonzero(is_far if is_far.any() else stretch != held))
        return pools


class Hits(NamedTuple):
    """Whether central intervals held the errors of some training rows."""

    rows: np.ndarray  # in Runs
    inside: np.ndarray  # (rows, intervals)


@dataclass(frozen=True)
class ErrorForest:
    """Rows of one day share their errors, so out-of-bag rows flatter a forest.

    With `hold_out`, the window is cut into stretches of days, and each part of the forest grows
    without one of them. That part then forecasts its stretch honestly, at no extra cost.
    """

    runs: Runs
    features: Features
    training: np.ndarray  # rows in Runs, sorted by error
    stretches: Stretches
    trees: Trees  # equally many for each stretch, in turn

    @classmethod
    def grow(
        cls,
        settings: Settings,
        runs: Runs,
        extras: pd.DataFrame,
        training: np.ndarray,
        hold_out: bool,
        least_leaf: float,
    ) -> "ErrorForest":
        training = training[np.argsort(runs.errors(training), kind="stable")]
        valid = runs.valid[training]
        stretches = Stretches.cut(valid, at_most=min(_STRETCHES, settings.trees) if hold_out else 1)
        features, z = Features.learn(runs, extras, training)
        feature_count = len(features.level_counts)
        size = min(settings.sample_size, len(training))
        trees = grow_regression_trees(
            z,
            features.level_counts,
            runs.errors(training),
            trees=settings.trees // stretches.number * stretches.number,
            mtry=min(settings.mtry or feature_count, feature_count),
            min_leaf=max(settings.min_leaf, round(least_leaf * size)),
            sampler=TreeRowSampler(
                units=np.arange(len(training)),
                size=size,
                replace=True,
                pools=stretches.rows_outside(valid) if stretches.number > 1 else (),
            ),
            seed=settings.seed,
        )
        return cls(runs, features, training, stretches, trees)

    @property
    def can_hold_out(self) -> bool:
        return self.stretches.number > 1

    @property
    def errors(self) -> np.ndarray:
        """Of the training rows, in rising order."""
        return self.runs.errors(self.training)

    def quantiles(
        self, rows: np.ndarray, held_out: bool, levels: np.ndarray = LEVELS
    ) -> np.ndarray:
        """Each row's forecast plus its error's quantiles: (rows, levels).

        With `held_out`, a row is forecast only by the trees that grew without its stretch.
        """
        z = self.features.matrix(rows)
        stretch = np.zeros(len(rows), dtype=int)
        if held_out:
            stretch = self.stretches.containing(self.runs.valid[rows])
        # Rows that look alike are forecast once. NaN would differ from itself.
        looks = UniqueRows.from_columns(*np.nan_to_num(z, nan=np.inf).T, stretch)
        z = z[looks.first]
        leaves = (
            self._held_out_leaves(z, stretch[looks.first]) if held_out else self.trees.leaves(z)
        )
        errors = weighted_quantiles(self.trees, self.errors, leaves, levels, interpolate=True)
        return self.runs.forecast[rows, None] + errors[looks.inverse]

    def _held_out_leaves(self, z: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """(rows, trees of a stretch): each row goes down its own stretch's trees alone."""
        roots = self.trees.roots.reshape(self.stretches.number, -1)
        leaves = np.empty((len(z), roots.shape[1]), dtype=np.int32)
        for held in np.unique(stretch):
            own = stretch == held
            leaves[own] = replace(self.trees, roots=roots[held]).leaves(z[own])
        return leaves

    def out_of_bag_hits(self, models: list[int], intervals: tuple[float, ...]) -> Hits:
        """For those training rows of `models` whose observation some tree never saw."""
        leaves = self.trees.leaves(self.features.matrix(self.training))  # (rows, trees)
        _, observations = np.unique(self.runs.valid[self.training], return_inverse=True)
        leaves = self.trees.out_of_bag(leaves, observations)
        kept = (leaves >= 0).any(axis=1) & np.isin(self.runs.model[self.training], models)
        levels = np.concatenate([1 - np.array(intervals), 1 + np.array(intervals)]) / 2
        low, high = np.hsplit(weighted_quantiles(self.trees, self.errors, leaves[kept], levels), 2)
        error = self.errors[kept, None]
        return Hits(rows=self.training[kept], inside=(low <= error) & (error <= high))

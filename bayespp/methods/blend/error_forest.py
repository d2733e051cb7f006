"""Stage 1 of the blend: each raw forecast's error distribution, from a quantile forest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespp.arrays import positions_by_code, starts_of
from bayespp.forecast.empirical import Quantiles
from bayespp.methods.blend.pooling import LEVELS, Panel
from bayespp.methods.blend.runs import Runs
from bayespp.table.predictors import Predictors
from bayespp.table.times import DAY, HOUR
from bayespp.trees.structure import Trees
from bayespp.trees.variance import grow_variance_trees, weighted_quantiles

HELD_OUT_BLOCKS = 5
_MARGIN = 12 * HOUR


@dataclass(frozen=True)
class ErrorForest:
    """Rows of one day share their errors, so out-of-bag rows flatter a forest.

    With `hold_out`, the window is cut into stretches of days, and each part of the forest grows
    without one of them. That part then forecasts its stretch honestly, at no extra cost.
    """

    runs: Runs
    extras: pd.DataFrame
    predictors: Predictors
    ranks: np.ndarray  # how many ranked members each model has
    training: np.ndarray  # sorted by error
    edges: np.ndarray  # valid times between the stretches
    trees: Trees

    @classmethod
    def grow(
        cls, model: Any, runs: Runs, extras: pd.DataFrame, training: np.ndarray, hold_out: bool
    ) -> "ErrorForest":
        error = (runs.observed - runs.forecast)[training]
        order = np.argsort(error, kind="stable")
        training, error = training[order], error[order]
        ranks = np.ones(len(runs.names), dtype=int)
        np.maximum.at(ranks, runs.model[training], runs.members[training])
        predictors, _ = Predictors.learn(extras.take(training), list(extras))
        times = np.unique(runs.valid[training])
        blocks = min(HELD_OUT_BLOCKS, len(times), model.trees) if hold_out else 1
        edges = times[np.arange(1, blocks) * len(times) // blocks]
        z = _features(runs, extras, predictors, ranks, training)
        block = np.searchsorted(edges, runs.valid[training], side="right")
        trees = grow_variance_trees(
            z,
            np.array([ranks.sum(), 0, *predictors.level_counts]),
            error,
            trees=model.trees // blocks * blocks,
            mtry=min(model.mtry or z.shape[1], z.shape[1]),
            min_leaf=model.min_leaf,
            sample_size=min(model.sample_size, len(training)),
            replace=True,
            seed=model.seed,
            pools=[_apart(runs.valid[training], block == held) for held in range(blocks)]
            if blocks > 1
            else None,
        )
        return cls(runs, extras, predictors, ranks, training, edges, trees)

    @property
    def errors(self) -> np.ndarray:
        return (self.runs.observed - self.runs.forecast)[self.training]

    def features(self, rows: np.ndarray) -> np.ndarray:
        return _features(self.runs, self.extras, self.predictors, self.ranks, rows)

    def quantiles(self, rows: np.ndarray, held_out: bool) -> np.ndarray:
        """Each row's forecast plus its error's quantiles."""
        block = np.searchsorted(self.edges, self.runs.valid[rows], side="right") * held_out
        cases = np.column_stack([np.nan_to_num(self.features(rows), nan=np.inf), block])
        cases, back = np.unique(cases, axis=0, return_inverse=True)
        leaves = self.trees.leaves(np.where(np.isinf(cases), np.nan, cases)[:, :-1])
        if held_out:
            own = np.arange(len(self.trees)) * (len(self.edges) + 1) // len(self.trees)
            leaves = np.where(own == cases[:, -1:], leaves, -1)
        return (
            self.runs.forecast[rows, None]
            + weighted_quantiles(self.trees, self.errors, leaves, LEVELS, interpolate=True)[back]
        )

    def out_of_bag_hits(
        self, models: list[int], intervals: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some models' training rows, and whether each central interval holds their error."""
        leaves = self.trees.out_of_bag(self.trees.leaves(self.features(self.training)))
        kept = (leaves >= 0).any(axis=1) & np.isin(self.runs.model[self.training], models)
        levels = np.concatenate([1 - np.array(intervals), 1 + np.array(intervals)]) / 2
        low, high = np.hsplit(weighted_quantiles(self.trees, self.errors, leaves[kept], levels), 2)
        error = self.errors[kept, None]
        return self.training[kept], (low <= error) & (error <= high)


def _apart(valid: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The rows outside a stretch and its margins, whose weather the stretch shares."""
    margin = min(_MARGIN, np.ptp(valid) / 10)
    return np.flatnonzero(
        (valid < valid[held].min() - margin) | (valid > valid[held].max() + margin)
    )


def _features(
    runs: Runs, extras: pd.DataFrame, predictors: Predictors, ranks: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The source, which is the model and the member's rank; the lead; then the others."""
    model = runs.model[rows]
    source = starts_of(ranks)[model] + np.floor(runs.rank[rows] * ranks[model])
    return np.column_stack(
        [source, (runs.valid - runs.run)[rows] / HOUR, predictors.matrix(extras.take(rows))]
    )


def given_quantiles(runs: Runs, rows: np.ndarray, stated_levels: np.ndarray) -> np.ndarray:
    """For forecasts that are already probabilistic: each row gets its whole case's quantiles."""
    result = np.empty((len(rows), len(LEVELS)))
    alike: dict[tuple[float, ...], list[np.ndarray]] = {}
    for case in positions_by_code(runs.case[rows]):
        case = case[np.argsort(runs.rank[rows[case]])]
        levels = np.sort(stated_levels[rows[case]])
        levels = levels if ((levels > 0) & (levels < 1)).all() else runs.rank[rows[case]]
        alike.setdefault(tuple(levels), []).append(case)
    for own, cases in alike.items():
        values = runs.forecast[rows[np.array(cases)]]
        if len(own) > 1:
            values = Quantiles(np.array(own), values).quantile(LEVELS[None])
        result[np.array(cases)] = values[:, None]
    return result


def panel_of(
    runs: Runs, rows: np.ndarray, issued: np.ndarray, quantiles: np.ndarray, given: np.ndarray
) -> tuple[Panel, np.ndarray]:
    """Lay rows out by target (issue and valid time) and model. Also gives a row of each target."""
    _, first, target = np.unique(
        np.column_stack([issued, runs.valid[rows]]), axis=0, return_index=True, return_inverse=True
    )
    shape, cell = (len(first), len(runs.names)), target * len(runs.names) + runs.model[rows]
    counts = np.bincount(cell, minlength=shape[0] * shape[1]).astype(float)
    sums = np.column_stack([np.bincount(cell, column, len(counts)) for column in quantiles.T])
    means = sums / np.where(counts > 0, counts, np.nan)[:, None]
    leads = np.full(len(counts), np.nan)
    leads[cell] = (runs.valid - runs.run)[rows] / HOUR
    counts[cell[given[rows]]] = 1
    lead = (runs.valid[rows] - issued)[first] / HOUR
    return Panel(
        means.reshape(*shape, -1),
        leads.reshape(shape),
        counts.reshape(shape),
        lead,
        runs.valid[rows[first]] // DAY,
    ), rows[first]

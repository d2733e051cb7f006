"""Where to cut each node, once its variable is chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespp.arrays import ranges, starts_of
from bayespp.inference.batch import Tiling
from bayespp.trees.association import Variables, whiten

EXHAUSTIVE_LEVELS = 10

# The gain of each candidate in a node, given the node, its rows, and a function that says
# which of the rows some of the candidates send left.
Judge = Callable[[int, np.ndarray, int, Callable[[np.ndarray], np.ndarray]], np.ndarray]


class Cuts(NamedTuple):
    found: np.ndarray
    threshold: np.ndarray
    left_levels: np.ndarray  # (nodes, levels)
    missing_left: np.ndarray  # missing values and absent levels follow the majority


def find_cuts(
    scores: np.ndarray,
    rows: np.ndarray,
    lengths: np.ndarray,
    chosen: np.ndarray,
    variables: Variables,
    min_leaf: int,
    judge: Judge | None,
) -> Cuts:
    """Take the largest |cₖ|² / (k (n − k)), where cₖ sums the whitened scores that go left.

    `scores` (rows, columns) and `rows` list the nodes one after another. With a `judge`, its
    gain replaces the statistic.
    """
    node = np.repeat(np.arange(len(lengths)), lengths)
    if variables.missing is not None:
        scores, rows, node = _without_missing(
            scores, rows, node, variables.missing[rows, chosen[node]]
        )
        lengths = np.bincount(node, minlength=len(lengths))
    starts = starts_of(lengths)
    ranks = variables.ranks.ravel().take(chosen[node] * len(variables.values) + rows)
    order = np.argsort(node * len(variables.values) + ranks)
    scores, rows, ranks = scores.T.take(order, axis=1).T, rows.take(order), ranks.take(order)
    left = np.arange(1, len(rows) + 1) - starts[node]
    right = lengths[node] - left
    allowed = (np.minimum(left, right) >= min_leaf) & np.append(ranks[1:] != ranks[:-1], False)
    sums = np.cumsum(scores.T, axis=1)
    sums -= np.repeat(sums[:, starts] - scores[starts].T, lengths, axis=1)
    gain = np.where(
        allowed, np.einsum("ji,ji->i", sums, sums) / np.maximum(left * right, 1), -np.inf
    )
    is_category = variables.level_counts[chosen] > 0
    if judge is not None:
        for index in np.flatnonzero(~is_category).tolist():
            own = ranges(starts[[index]], lengths[[index]])
            gain[own[allowed[own]]] = _judge_prefixes(
                judge, index, rows[own], left[own[allowed[own]]]
            )
    top = np.maximum.reduceat(gain, starts)
    near_top = gain >= (top - 1e-9 * np.abs(top))[node]  # rounding must not decide a tie
    best = np.minimum.reduceat(np.where(near_top, np.arange(len(rows)), len(rows)), starts)
    below, above = (
        variables.values[rows.take(best + step, mode="clip"), chosen] for step in (0, 1)
    )
    middle = below + (above - below) * 0.499  # on a regular grid, the very middle is a value too
    cuts = Cuts(
        np.isfinite(top),
        np.where(middle < above, middle, below),
        np.zeros((len(lengths), variables.level_counts.max()), dtype=bool),
        left[best] >= right[best],
    )
    for index in np.flatnonzero(is_category).tolist():
        own = ranges(starts[[index]], lengths[[index]])
        codes = variables.values[rows[own], chosen[index]].astype(int)
        _cut_levels(cuts, index, scores[own], rows[own], codes, min_leaf, judge)
    return cuts


def _without_missing(
    scores: np.ndarray, rows: np.ndarray, node: np.ndarray, missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kept = np.flatnonzero(~missing)
    tiling = Tiling.of(np.bincount(node[kept]), kept)
    whitened, _ = whiten(scores[tiling.rows].transpose(0, 2, 1), tiling)
    return tiling.by_row(whitened), rows[kept], node[kept]


def _judge_prefixes(judge: Judge, index: int, rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return judge(index, rows, len(sizes), lambda some: np.arange(len(rows)) < sizes[some, None])


def _cut_levels(
    cuts: Cuts,
    index: int,
    scores: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    min_leaf: int,
    judge: Judge | None,
) -> None:
    """Try every partition of a few levels; order many along their main score direction."""
    present, level, counts = np.unique(codes, return_inverse=True, return_counts=True)
    sums = np.add.reduceat(scores, starts_of(counts))
    if len(present) <= EXHAUSTIVE_LEVELS:
        subsets = np.arange(1, 2 ** (len(present) - 1))[:, None] >> np.arange(len(present)) & 1 > 0
    else:
        direction = np.linalg.svd(sums / np.sqrt(counts)[:, None], full_matrices=False)[2][0]
        place = np.argsort(np.argsort(sums @ direction / counts))
        subsets = place < np.arange(1, len(present))[:, None]
    left = subsets @ counts
    allowed = np.minimum(left, len(codes) - left) >= min_leaf
    subsets, left = subsets[allowed], left[allowed]
    cuts.found[index] = len(subsets) > 0
    if not len(subsets):
        return
    if judge is None:
        gain = np.square(subsets @ sums).sum(1) / (left * (len(codes) - left))
    else:
        gain = judge(index, rows, len(subsets), lambda some: subsets[some][:, level])
    best = gain.astype(np.float32).argmax()
    cuts.left_levels[index] = cuts.missing_left[index] = 2 * left[best] >= len(codes)
    cuts.left_levels[index, present] = subsets[best]

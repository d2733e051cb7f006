"""Where to cut each node, once its variable is chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespp.arrays import starts_of
from bayespp.inference.batch import Tiling
from bayespp.trees.variables import Variables
from bayespp.trees.whitening import whiten_tiles

EXHAUSTIVE_LEVELS = 10

# The gain of each candidate in a node, given the node, its rows, and a function that says
# which of the rows some of the candidates send left.
Judge = Callable[[int, np.ndarray, int, Callable[[np.ndarray], np.ndarray]], np.ndarray]


class Cuts(NamedTuple):
    found: np.ndarray  # (nodes,)
    threshold: np.ndarray  # (nodes,)
    left_levels: np.ndarray  # (nodes, levels)
    missing_left: np.ndarray  # (nodes,): missing values and absent levels follow the majority


class _Nodes(NamedTuple):
    """The nodes' rows, one node after another."""

    scores: np.ndarray  # (rows, columns)
    rows: np.ndarray  # (rows,)
    owner: np.ndarray  # (rows,): each row's node
    starts: np.ndarray  # (nodes,)
    lengths: np.ndarray  # (nodes,)

    @classmethod
    def of(cls, scores: np.ndarray, rows: np.ndarray, lengths: np.ndarray) -> "_Nodes":
        owner = np.repeat(np.arange(len(lengths)), lengths)
        return cls(scores, rows, owner, starts_of(lengths), lengths)

    def span(self, node: int) -> slice:
        return slice(self.starts[node], self.starts[node] + self.lengths[node])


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
    nodes = _Nodes.of(scores, rows, lengths)
    if variables.missing is not None:
        nodes = _without_missing(nodes, variables.missing[rows, chosen[nodes.owner]])
    nodes, ends_value = _sort_by_value(nodes, chosen, variables)
    cuts = _cut_numbers(nodes, ends_value, chosen, variables, min_leaf, judge)
    for node in np.flatnonzero(variables.level_counts[chosen]).tolist():
        own = nodes.span(node)
        codes = variables.values[nodes.rows[own], chosen[node]].astype(int)
        _cut_levels(cuts, node, nodes.scores[own], nodes.rows[own], codes, min_leaf, judge)
    return cuts


def _without_missing(nodes: _Nodes, missing: np.ndarray) -> _Nodes:
    kept = np.flatnonzero(~missing)
    lengths = np.bincount(nodes.owner[kept], minlength=len(nodes.lengths))
    tiling = Tiling.of(lengths, kept)
    whitened = whiten_tiles(nodes.scores[tiling.rows].transpose(0, 2, 1), tiling)
    return _Nodes.of(tiling.by_row(whitened.scores), nodes.rows[kept], lengths)


def _sort_by_value(
    nodes: _Nodes, chosen: np.ndarray, variables: Variables
) -> tuple[_Nodes, np.ndarray]:
    """Each node's rows in its variable's order, and whether a row is the last with its value."""
    training_rows = len(variables.values)
    ranks = variables.ranks.ravel().take(chosen[nodes.owner] * training_rows + nodes.rows)
    order = np.argsort(nodes.owner * training_rows + ranks)
    ranks = ranks.take(order)
    ends_value = np.append(ranks[1:] != ranks[:-1], False)
    scores = nodes.scores.T.take(order, axis=1).T  # each column stays contiguous
    return nodes._replace(scores=scores, rows=nodes.rows.take(order)), ends_value


def _cut_numbers(
    nodes: _Nodes,
    ends_value: np.ndarray,
    chosen: np.ndarray,
    variables: Variables,
    min_leaf: int,
    judge: Judge | None,
) -> Cuts:
    """Try a cut after each of the sorted rows."""
    left = np.arange(1, len(nodes.rows) + 1) - nodes.starts[nodes.owner]  # (rows,): sizes
    right = nodes.lengths[nodes.owner] - left
    allowed = (np.minimum(left, right) >= min_leaf) & ends_value
    gain = np.where(allowed, _squared_running_sums(nodes) / np.maximum(left * right, 1), -np.inf)
    if judge is not None:
        for node in np.flatnonzero(variables.level_counts[chosen] == 0).tolist():
            own = nodes.span(node)
            tried = own.start + np.flatnonzero(allowed[own])
            gain[tried] = _judge_prefixes(judge, node, nodes.rows[own], left[tried])
    top = np.maximum.reduceat(gain, nodes.starts)
    near_top = gain >= (top - 1e-9 * np.abs(top))[nodes.owner]  # rounding must not decide a tie
    best = np.minimum.reduceat(np.where(near_top, np.arange(len(gain)), len(gain)), nodes.starts)
    below = variables.values[nodes.rows.take(best, mode="clip"), chosen]
    above = variables.values[nodes.rows.take(best + 1, mode="clip"), chosen]
    middle = below + (above - below) * 0.499  # on a regular grid, the very middle is a value too
    return Cuts(
        found=np.isfinite(top),
        threshold=np.where(middle < above, middle, below),
        left_levels=np.zeros((len(chosen), variables.level_counts.max()), dtype=bool),
        missing_left=left[best] >= right[best],
    )


def _squared_running_sums(nodes: _Nodes) -> np.ndarray:
    """|cₖ|² at each row, with the sum begun anew in each node."""
    sums = np.cumsum(nodes.scores.T, axis=1)  # (columns, rows)
    before_node = sums[:, nodes.starts] - nodes.scores[nodes.starts].T
    sums -= np.repeat(before_node, nodes.lengths, axis=1)
    return np.einsum("ji,ji->i", sums, sums)


def _judge_prefixes(judge: Judge, node: int, rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return judge(node, rows, len(sizes), lambda some: np.arange(len(rows)) < sizes[some, None])


def _cut_levels(
    cuts: Cuts,
    node: int,
    scores: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    min_leaf: int,
    judge: Judge | None,
) -> None:
    """Write the best partition of one node's levels into `cuts`."""
    present, level, counts = np.unique(codes, return_inverse=True, return_counts=True)
    sums = np.add.reduceat(scores, starts_of(counts))
    subsets = _level_subsets(sums, counts)
    left = subsets @ counts
    allowed = np.minimum(left, len(codes) - left) >= min_leaf
    subsets = subsets[allowed]
    left = left[allowed]
    cuts.found[node] = len(subsets) > 0
    if not len(subsets):
        return
    if judge is None:
        gain = np.square(subsets @ sums).sum(1) / (left * (len(codes) - left))
    else:
        gain = judge(node, rows, len(subsets), lambda some: subsets[some][:, level])
    best = gain.astype(np.float32).argmax()
    cuts.left_levels[node] = cuts.missing_left[node] = 2 * left[best] >= len(codes)
    cuts.left_levels[node, present] = subsets[best]


def _level_subsets(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The levels that each candidate sends left: (candidates, levels).

    Every partition of a few levels is tried. Many are ordered along their main score direction.
    """
    levels = len(counts)
    if levels <= EXHAUSTIVE_LEVELS:
        bit_patterns = np.arange(1, 2 ** (levels - 1))
        return (bit_patterns[:, None] >> np.arange(levels)) & 1 > 0
    direction = np.linalg.svd(sums / np.sqrt(counts)[:, None], full_matrices=False).Vh[0]
    along = sums @ direction / counts
    along *= np.sign(along[np.abs(along).argmax()])  # rounding decides the SVD's own sign
    place = np.argsort(np.argsort(along))
    return place < np.arange(1, levels)[:, None]

"""Where to cut each node, once its variable is chosen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayespp.arrays import ranges, starts_of
from bayespp.trees.packs import TILE, Pack
from bayespp.trees.variables import Variables
from bayespp.trees.whitening import whiten

EXHAUSTIVE_LEVELS = 10

# The gain of each candidate in a node, given the node, its rows, and a function that says
# which of the rows some of the candidates send left.
Judge = Callable[[int, np.ndarray, int, Callable[[np.ndarray], np.ndarray]], np.ndarray]


class Cuts(NamedTuple):
    found: np.ndarray  # (nodes,)
    threshold: np.ndarray  # (nodes,)
    left_levels: np.ndarray  # (nodes, levels)
    missing_left: np.ndarray  # (nodes,): missing values and absent levels follow the majority
    left_sizes: np.ndarray  # (nodes,)


class Partition(NamedTuple):
    cuts: Cuts
    rows: np.ndarray  # (tiles, TILE): the pack's, with those that go left first in their node


@dataclass(frozen=True)
class Cutter:
    """Takes the largest |cₖ|² / (k (n − k)), where cₖ sums the whitened scores that go left.

    With a `judge`, its gain replaces the statistic.
    """

    pack: Pack
    scores: np.ndarray  # (tiles, columns, TILE)
    variables: Variables
    min_leaf: int
    judge: Judge | None

    def cut(self, chosen: np.ndarray, is_wanted: np.ndarray) -> Partition:
        """Cut the wanted nodes, each on its `chosen` variable."""
        pack, variables = self.pack, self.variables
        is_known, scores = self._with_values(chosen)
        known = (
            pack.lengths if variables.missing is None else pack.total(is_known.sum(1)).astype(int)
        )
        order, ends_value = _sorted(pack, is_known, variables, chosen)
        by_column = scores[: len(pack.rows)].transpose(1, 0, 2).reshape(-1, len(order))
        sorted_scores = by_column.take(order, axis=1)  # (columns, slots)
        gain = _gains(pack, sorted_scores, known, ends_value, self.min_leaf)
        rows = pack.rows.take(order)  # (slots,)
        is_category = variables.level_counts[chosen] > 0

        def span(node: int) -> slice:
            return slice(pack.starts[node], pack.starts[node] + known[node])

        if self.judge is not None:
            for node in np.flatnonzero(is_wanted & ~is_category).tolist():
                own = gain[span(node)]
                tried = np.flatnonzero(own > -np.inf)
                own[tried] = _judge_prefixes(self.judge, node, rows[span(node)], tried + 1)
        cuts = self._cut_numbers(rows, gain, chosen, known)
        for node in np.flatnonzero(is_wanted & is_category).tolist():
            own_rows = rows[span(node)]
            codes = variables.at(own_rows, chosen[node]).astype(int)
            own_scores = sorted_scores[:, span(node)].T
            _cut_levels(cuts, node, own_scores, own_rows, codes, self.min_leaf, self.judge)
        cuts.found[~is_wanted] = False
        is_mixed = cuts.found & (is_category | (known < pack.lengths))
        put_left_first(Runs(rows, pack.starts, pack.lengths), cuts, variables, chosen, is_mixed)
        return Partition(cuts, rows.reshape(-1, TILE))

    def _with_values(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the slots that have a value, and the scores whitened on those alone."""
        pack = self.pack
        is_known = pack.weights > 0
        if self.variables.missing is None:
            return is_known, self.scores
        is_known &= ~np.isnan(self.variables.at(pack.rows, pack.each_slot(chosen)))
        return is_known, whiten(self.scores, replace(pack, weights=is_known * 1.0).slots).scores

    def _cut_numbers(
        self, rows: np.ndarray, gain: np.ndarray, chosen: np.ndarray, known: np.ndarray
    ) -> Cuts:
        """`gain` is that of a cut after each of the sorted `rows`."""
        starts = self.pack.starts
        top = np.maximum.reduceat(gain, starts)
        found = np.isfinite(top)
        enough = np.where(found, top - 1e-9 * np.abs(top), np.inf)  # rounding must not decide a tie
        near_top = np.flatnonzero(gain >= self.pack.each_slot(enough).ravel())
        best = starts.copy()
        best[found] = near_top[np.searchsorted(near_top, starts[found])]
        below = self.variables.at(rows[best], chosen)
        above = self.variables.at(rows[best + 1], chosen)
        middle = below + (above - below) * 0.499  # on a regular grid, the very middle is a value
        left_sizes = best + 1 - starts
        return Cuts(
            found=found,
            threshold=np.where(middle < above, middle, below),
            left_levels=np.zeros((len(chosen), self.variables.level_counts.max()), dtype=bool),
            missing_left=2 * left_sizes >= known,
            left_sizes=left_sizes,
        )


class Runs(NamedTuple):
    """Where each node's rows lie in a list."""

    rows: np.ndarray
    starts: np.ndarray  # (nodes,)
    lengths: np.ndarray


def put_left_first(
    runs: Runs, cuts: Cuts, variables: Variables, chosen: np.ndarray, is_wanted: np.ndarray
) -> None:
    """Part the wanted nodes' rows in place, each side in its old order, and count the left."""
    if not len(nodes := np.flatnonzero(is_wanted)):
        return
    lengths = runs.lengths[nodes]
    places = ranges(runs.starts[nodes], lengths)
    rows = runs.rows.take(places)
    node = np.repeat(nodes, lengths)
    value = variables.at(rows, chosen.take(node))
    missing = np.isnan(value)
    left = value <= cuts.threshold.take(node)
    by_level = np.flatnonzero((variables.level_counts[chosen] > 0).take(node) & ~missing)
    left[by_level] = cuts.left_levels[node[by_level], value[by_level].astype(int)]
    left[missing] = cuts.missing_left[node[missing]]
    runs.rows[places] = rows.take(np.argsort((2 * node + ~left).astype(np.int16), kind="stable"))
    cuts.left_sizes[nodes] = np.add.reduceat(left, starts_of(lengths), dtype=int)


def _sorted(
    pack: Pack, is_known: np.ndarray, variables: Variables, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slots in each node's order of values, and whether each is the last of its value."""
    # NumPy sorts plain integers far faster than XLA, so one holds the node, the rank and the slot.
    slot_bits = (pack.rows.size - 1).bit_length()
    unknown = variables.rows  # above every rank
    rank = variables.ranks.take(pack.rows + pack.each_slot(chosen * variables.rows))
    keys = pack.each_slot(np.arange(len(pack)) * (unknown + 1)).ravel()
    keys += np.where(is_known, rank, unknown).ravel()
    keys <<= slot_bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & (2**slot_bits - 1)
    keys >>= slot_bits
    return order, np.append(keys[:-1] != keys[1:], True)


def _gains(
    pack: Pack, scores: np.ndarray, known: np.ndarray, ends_value: np.ndarray, min_leaf: int
) -> np.ndarray:
    """Of a cut after each slot, or −∞. `scores` are sorted, and of shape (columns, slots)."""
    sums = np.cumsum(scores, axis=1)  # each node's add up to 0, so the sum begins anew by itself
    left = np.arange(1.0, len(ends_value) + 1) - pack.each_slot(pack.starts * 1.0).ravel()
    right = pack.each_slot(known * 1.0).ravel() - left
    is_allowed = ends_value & (np.minimum(left, right) >= min_leaf)
    squares = np.einsum("js,js->s", sums, sums)
    gain = np.full(len(squares), -np.inf)
    return np.divide(squares, left * right, out=gain, where=is_allowed)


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

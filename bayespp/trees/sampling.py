"""The three types of random sampling that growing a forest involves.

- `TreeRowSampler` draws the training rows (observations) that each tree is grown on, which are the
  tree's sample. The rows that a tree does not get are its out-of-bag rows.
- `CandidateSampler` draws each node's candidates, which are the split variables that are tried for
  its split. A split variable is a column on which nodes can be split.
- The split of a node with many rows is chosen from a random subsample of them, to save time.
  `max_subsample_size` and `subsample_sizes` compute how large that subsample is.

`starts_from_lengths` gives the start of each of several consecutive segments, so [2, 3, 1] gives
[0, 2, 5]. `concatenate_ranges(starts, lengths)` joins the ranges of integers that have those starts
and lengths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespp.arrays import concatenate_ranges, starts_from_lengths
from bayespp.inference.case_weights import systematic_sample
from bayespp.trees.variables import SplitVariables

# Candidates are drawn for this many nodes at a time, which takes little longer than for a few.
_NODES_PER_DRAW = 1024
# The number of rows that is normally enough to choose a split in a deep tree.
_BASE_SUBSAMPLE_SIZE = 512
# A subsample is extended until it has this many events. An event is a row whose response differs
# from the lowest value in the subsample, such as a wet day in a rain record. With the argument
# `around_median`, the median takes the place of the lowest value.
_MIN_EVENTS = 32
# A subsample should be expected to have this many rows in which a rarely changing split variable,
# such as a flag, differs from its median.
_MIN_RARE_VALUES = 8
# A case weight is a number that sets how much a row counts, and is applied by repeating the row.
# That makes a tree's sample at most this many times as long, which limits the time and the memory
# that it needs. Larger weights are all scaled down by the same factor.
_MAX_MEAN_REPEATS = 10


@dataclass(frozen=True)
class TreeRowSampler:
    """A sampler of the training rows of each tree, which draws whole sampling units.

    A sampling unit is a cluster of correlated rows, such as all rows of one day. Drawing it whole
    ensures that an out-of-bag row has no correlated row in the tree's sample.

    Attributes:
        units: the unit of each training row, numbered from 0 in order of first appearance.
        size: the number of units to draw for each tree.
        replace: whether the units are drawn with replacement.
        pools: optional arrays of unit numbers that restrict what a tree can draw. With k pools, the
            trees are divided into k consecutive, equal parts, and the trees of part i draw only
            from pool i.
        weights: the case weight of each training row, or None if every row counts once. The rows
            that are drawn are repeated in proportion to it, by `repeat_by_weight`.
    """

    units: np.ndarray
    size: int
    replace: bool
    pools: Sequence[np.ndarray] = ()
    weights: np.ndarray | None = None

    @classmethod
    def from_fraction(
        cls, units: np.ndarray, share: float, replace: bool, weights: np.ndarray | None = None
    ) -> "TreeRowSampler":
        """Create a sampler that draws the fraction `share` of all units, but at least one."""
        n_units = int(units.max()) + 1
        return cls(units, max(round(n_units * share), 1), replace, weights=weights)

    @cached_property
    def _unit_sizes(self) -> np.ndarray:
        """Return the number of rows in each unit."""
        return np.bincount(self.units)

    @cached_property
    def _rows_by_unit(self) -> np.ndarray:
        """Return the indices of all rows, sorted by their unit."""
        return np.argsort(self.units, kind="stable")

    @property
    def typical_rows(self) -> int:
        """Return the number of rows that a tree would get if all units had the average size."""
        return round(self.size * len(self.units) / len(self._unit_sizes))

    def draw(self, rng: np.random.Generator, tree: int = 0, trees: int = 1) -> np.ndarray:
        """Draw the row indices of one tree, and return them in increasing order.

        `tree` is the index of the tree, and `trees` is the number of trees in the forest. They
        matter only if there are `pools`.
        """
        unit_sizes = self._unit_sizes
        pool = self.pools[tree * len(self.pools) // trees] if self.pools else None
        n_available = len(unit_sizes) if pool is None else len(pool)
        drawn = rng.choice(n_available, self.size, replace=self.replace, shuffle=False)
        if pool is not None:
            drawn = pool[drawn]
        if len(unit_sizes) == len(self.units):
            # Every unit is a single row, so the numbers of the units are those of the rows.
            return repeat_by_weight(np.sort(drawn), self.weights, rng)
        # Each unit is a range of positions in `_rows_by_unit`. Those of the drawn units are joined.
        positions = concatenate_ranges(starts_from_lengths(unit_sizes)[drawn], unit_sizes[drawn])
        return repeat_by_weight(np.sort(self._rows_by_unit[positions]), self.weights, rng)


def repeat_by_weight(
    rows: np.ndarray, weights: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Repeat the row indices of a tree's sample in proportion to their case weights.

    A fractional weight is rounded up or down at random, so that the rounding errors average to 0
    over the trees. The result is never shorter than Kish's effective sample size (Σ w)² / Σ w², so
    that most rows are not dropped merely because all weights are far below 1. `weights` has one
    entry for each training row, or is None.
    """
    if weights is None:
        return rows
    row_weights = weights[rows]
    total = row_weights.sum()
    size = min(max(total, total**2 / (row_weights @ row_weights)), _MAX_MEAN_REPEATS * len(rows))
    # Whole-number weights need no random rounding, and then give exactly the same tree as a table
    # in which the rows are repeated.
    offset = 0.5 if size == total and not (row_weights % 1).any() else rng.random()
    # `systematic_sample` picks indices at evenly spaced points along the cumulative weights.
    # `offset` is the position of the first point, as a fraction of their spacing.
    return rows[systematic_sample(row_weights, round(size), offset)]


class CandidateSampler:
    """A sampler of the split variables that are tried at each node, called its candidates.

    Args:
        n_variables: the number of split variables.
        n_candidates: the number of candidates per node, which random forests call `mtry`.
        rng: the random number generator.
    """

    def __init__(self, n_variables: int, n_candidates: int, rng: np.random.Generator) -> None:
        self._n_variables = n_variables
        self._n_candidates = n_candidates
        self._rng = rng
        self._unused = np.empty((0, n_candidates), dtype=int)

    def draw(self, n_nodes: int) -> np.ndarray:
        """Return distinct variable indices for each node, sorted, of shape (nodes, candidates)."""
        while len(self._unused) < n_nodes:
            self._unused = np.vstack([self._unused, self._draw_for_many_nodes()])
        drawn, self._unused = self._unused[:n_nodes], self._unused[n_nodes:]
        return drawn

    def _draw_for_many_nodes(self) -> np.ndarray:
        """Draw the candidates of `_NODES_PER_DRAW` nodes by Floyd's sampling algorithm.

        To draw k of the numbers below n without replacement, the algorithm lets j run from n − k to
        n − 1. It draws a number between 0 and j, and takes j instead if it has that number already.
        """
        n, k = self._n_variables, self._n_candidates
        # All nodes are handled at once. Each has n consecutive entries in this flat mask.
        is_taken = np.zeros(_NODES_PER_DRAW * n, dtype=bool)
        node_offsets = np.arange(_NODES_PER_DRAW) * n
        upper_bounds = np.arange(n - k, n)[:, None]
        uniform = self._rng.random((k, _NODES_PER_DRAW))
        draws = node_offsets + (uniform * (upper_bounds + 1)).astype(int)  # (k, nodes)
        for draw, substitute in zip(draws, node_offsets + upper_bounds, strict=True):
            np.copyto(draw, substitute, where=is_taken.take(draw))
            is_taken[draw] = True
        return np.sort(draws.T, axis=1) - node_offsets[:, None]


def max_subsample_size(variables: SplitVariables, min_leaf: int, min_split: int) -> int:
    """Return the number of rows from which the split of a large node is normally chosen.

    The size is at least `_BASE_SUBSAMPLE_SIZE`, 16 times `min_leaf` and 8 times `min_split`, which
    are the minimum numbers of rows in a leaf and in a node that is split. It is also large enough
    to expect `_MIN_RARE_VALUES` rows in which a split variable differs from its median, for every
    variable that does so in at least `min_leaf` training rows.
    """
    # For each variable, this counts the training rows in which it differs from its median.
    # `variables.n_rows` is the number of all training rows.
    counts = variables.off_median_counts
    rarest_count = int(counts[counts >= min_leaf].min(initial=variables.n_rows))
    size_for_rare_values = _MIN_RARE_VALUES * variables.n_rows // rarest_count
    return max(_BASE_SUBSAMPLE_SIZE, 16 * min_leaf, 8 * min_split, size_for_rare_values)


def subsample_sizes(
    y: np.ndarray,
    row_list: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    max_size: int,
    around_median: bool,
) -> np.ndarray:
    """Return how many of each node's first rows are used to choose its split.

    A node uses up to `max_size` rows, or more if that is needed to include `_MIN_EVENTS` events,
    which are rows whose response differs from the lowest one in the subsample. If it has too few
    events, it uses all its rows. The size is 0 if the response is constant in the node, which then
    cannot be split.

    Args:
        y: the response (the observed variable) of all training rows.
        row_list: row indices, in which each node is a contiguous segment. The rows of a node with
            more than `max_size` rows are in random order, so its first rows are a random sample.
        starts: the position in `row_list` at which each node begins.
        lengths: the number of rows of each node.
        max_size: the usual limit on the size of a subsample.
        around_median: whether events differ from the median response instead of the lowest. This
            suits a response that consists of numbered categories. If nearly all rows are in one
            category, that category is the median, however it is numbered.
    """
    # A node with at most `max_size` rows, whose first and last responses differ, uses all its rows.
    first_y = y.take(row_list.take(starts))
    last_y = y.take(row_list.take(starts + lengths - 1))
    needs_event_count = (first_y == last_y) | (lengths > max_size)
    sizes = lengths.copy()
    if needs_event_count.any():
        sizes[needs_event_count] = _sizes_with_enough_events(
            y,
            row_list,
            starts[needs_event_count],
            lengths[needs_event_count],
            max_size,
            around_median,
        )
    return sizes


def _sizes_with_enough_events(
    y: np.ndarray,
    row_list: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    max_size: int,
    around_median: bool,
) -> np.ndarray:
    """Compute the result of `subsample_sizes` by counting the events in each node's first rows."""
    sizes = np.minimum(lengths, max_size)
    sample_y = y.take(row_list.take(concatenate_ranges(starts, sizes)))
    sample_starts = starts_from_lengths(sizes)
    if around_median:
        order = np.lexsort((sample_y, np.repeat(sample_starts, sizes)))
        baseline = sample_y[order[sample_starts + sizes // 2]]
    else:
        baseline = np.minimum.reduceat(sample_y, sample_starts)
    n_events = np.add.reduceat(sample_y != np.repeat(baseline, sizes), sample_starts, dtype=int)
    # A subsample with too few events is extended as far as it can be without having more than
    # `_MIN_EVENTS` of them.
    for node in np.flatnonzero((n_events < _MIN_EVENTS) & (sizes < lengths)).tolist():
        rows = row_list[starts[node] : starts[node] + lengths[node]]
        event_positions = np.flatnonzero(y.take(rows) != baseline[node])
        n_events[node] = len(event_positions)
        has_more_events = len(event_positions) > _MIN_EVENTS
        extended_size = event_positions[_MIN_EVENTS] if has_more_events else len(rows)
        sizes[node] = max(sizes[node], extended_size)
    return sizes * (n_events > 0)

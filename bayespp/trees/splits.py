"""The search for the best split of each tree node, once the variable to split on is chosen.

Every node holds a regression, which is fitted to the training rows (observations) in the node. A
row's *score* is the gradient of its negative log-likelihood with respect to the coefficients of
that regression. The caller has whitened the scores, so they have mean 0 and identity covariance in
each node. The default criterion, called the *score rule*, chooses the split that maximizes

    gain = |c|² / (k (n − k)),

where k of the node's n rows go to the left child, and c is the sum of their scores. The *likelihood
rule* instead uses the log-likelihood after refitting the regression in both children as the gain.
Rows in which the variable is missing take no part in the search, and then go to the larger child.

Many nodes are searched at once, in a few NumPy calls on long arrays. A *pack* is such a set of
nodes. Its arrays have the shape (tiles, TILE_SIZE), and each node takes up a whole number of
*tiles*. A *slot* is one element of such an array. It holds either the index of a training row, or
padding with weight 0 that fills up the node's last tile.

The *levels* of a categorical variable are its categories, which are numbered from 0. A *candidate*
is one possible split of a node on its chosen variable: a threshold, or a set of levels.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayespp.arrays import concatenate_ranges, starts_from_lengths
from bayespp.trees.likelihood_rule import LikelihoodRule
from bayespp.trees.packs import TILE_SIZE, NodePack
from bayespp.trees.structure import THRESHOLD_POSITION
from bayespp.trees.variables import SplitVariables
from bayespp.trees.whitening import whiten_scores_compiled

# All partitions are tried for a categorical variable with up to this many levels in the node.
_MAX_EXHAUSTIVE_LEVELS = 10
# Gains within this relative distance of the best are tied, and the lowest threshold is chosen.
# Otherwise rounding would decide between them.
_TIE_TOLERANCE = 1e-9


class NodeSplits(NamedTuple):
    """The best split of each node in a pack. All arrays have the nodes on their first axis.

    Attributes:
        is_valid: whether the node has a split that leaves enough rows in both children. If not, its
            other entries mean nothing.
        threshold: for a numeric variable, the value up to which rows go left.
        left_levels: for a categorical variable, a mask of the levels that go left, of shape
            (nodes, levels). Levels that do not occur in the node go to the larger child.
        missing_left: whether missing values go left, which they do unless that child is smaller.
        left_sizes: the number of rows that go left.
    """

    is_valid: np.ndarray
    threshold: np.ndarray
    left_levels: np.ndarray
    missing_left: np.ndarray
    left_sizes: np.ndarray


class RowSegments(NamedTuple):
    """An array of training row indices, in which each node is a contiguous segment.

    Attributes:
        rows: the row indices.
        starts: the position in `rows` at which each node begins.
        lengths: the number of rows of each node.
    """

    rows: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class SplitFinder:
    """A search for the best splits of the nodes in one pack.

    Attributes:
        pack: the nodes. Its `rows` and `weights` give the training row and the weight (1, or 0 for
            padding) of each slot, with shape (tiles, TILE_SIZE). Its `lengths` and `first_slots`
            give each node's number of rows and its first slot in the flattened arrays.
            `repeat_over_slots` expands one value per node to one per slot, and `sum_by_node` adds
            up the tiles of each node.
        scores: the whitened scores of their rows, of shape (tiles, coefficients, TILE_SIZE). This
            array may have more tiles than the pack, and the extra ones at the end are padding.
        variables: the variables on which nodes can be split. `lookup(rows, variable)` returns their
            values in some rows, with the index of the level for a categorical variable and NaN for
            missing values. `level_counts` is 0 for a numeric variable, and the number of levels
            otherwise. `missing` is None if no value is missing, and `n_rows` counts the training
            rows.
        min_leaf: the minimum number of rows in each child, not counting rows in which the split
            variable is missing.
        likelihood_rule: the likelihood rule for these nodes, or None to use the score rule. Its
            `log_likelihoods` returns the gain of each candidate split of a node, given a function
            that maps indices of candidates to masks of the rows that they send left.
    """

    pack: NodePack
    scores: np.ndarray
    variables: SplitVariables
    min_leaf: int
    likelihood_rule: LikelihoodRule | None

    def find_splits(
        self, node_variables: np.ndarray, is_requested: np.ndarray
    ) -> tuple[NodeSplits, np.ndarray]:
        """Find the best split on its split variable for each node that `is_requested` selects.

        Args:
            node_variables: the index of each node's split variable, of shape (nodes,).
            is_requested: a mask of the nodes to split. The others get no valid split.

        Returns:
            The splits, and the pack's rows in a new order, of shape (tiles, TILE_SIZE). In every
            node with a valid split, the rows that go left come first.
        """
        pack, variables = self.pack, self.variables
        has_value = pack.weights > 0
        n_with_value = pack.lengths
        scores = self.scores
        if variables.missing is not None:
            values = variables.lookup(pack.rows, pack.repeat_over_slots(node_variables))
            has_value &= ~np.isnan(values)
            n_with_value = pack.sum_by_node(has_value.sum(1)).astype(int)
            # The gain assumes whitened scores on exactly the rows that take part, so they are
            # whitened again. `padded` extends the pack to the fixed shape for which JAX compiles
            # the whitening.
            pack_without_missing = replace(pack, weights=has_value.astype(float))
            scores = whiten_scores_compiled(scores, pack_without_missing.padded).scores

        order, is_last_of_value = _sort_slots(pack, has_value, variables, node_variables)
        flat_scores = scores[: len(pack.rows)].transpose(1, 0, 2).reshape(-1, len(order))
        sorted_scores = flat_scores.take(order, axis=1)  # (coefficients, slots)
        sorted_rows = pack.rows.take(order)  # (slots,)
        gain = _score_gains(pack, sorted_scores, n_with_value, is_last_of_value, self.min_leaf)
        is_categorical = variables.level_counts[node_variables] > 0

        def slots_with_value(node: int) -> slice:
            return slice(pack.first_slots[node], pack.first_slots[node] + n_with_value[node])

        if self.likelihood_rule is not None:
            for node in np.flatnonzero(is_requested & ~is_categorical).tolist():
                slots = slots_with_value(node)
                _replace_by_likelihoods(gain[slots], self.likelihood_rule, node, sorted_rows[slots])
        # All nodes are first treated as numeric. The splits of categorical ones are then replaced.
        splits = self._best_thresholds(sorted_rows, gain, node_variables, n_with_value)
        for node in np.flatnonzero(is_requested & is_categorical).tolist():
            slots = slots_with_value(node)
            self._write_categorical_split(
                splits, node, node_variables[node], sorted_rows[slots], sorted_scores[:, slots].T
            )
        splits.is_valid[~is_requested] = False

        # Sorting has already put the rows of the left child first, unless the split variable is
        # categorical or has missing values.
        needs_partition = splits.is_valid & (is_categorical | (n_with_value < pack.lengths))
        segments = RowSegments(sorted_rows, pack.first_slots, pack.lengths)
        partition_rows(segments, splits, variables, node_variables, needs_partition)
        return splits, sorted_rows.reshape(-1, TILE_SIZE)

    def _best_thresholds(
        self,
        sorted_rows: np.ndarray,
        gain: np.ndarray,
        node_variables: np.ndarray,
        n_with_value: np.ndarray,
    ) -> NodeSplits:
        """Choose the threshold with the largest gain in each node.

        Args:
            sorted_rows: the row in each slot, sorted within each node by its split variable.
            gain: the gain of splitting after each of those slots, or −∞ if that would separate
                equal values or leave too few rows in a child.
            node_variables: the index of each node's split variable.
            n_with_value: the number of rows of each node in which that variable is not missing.
        """
        first_slots = self.pack.first_slots
        max_gain = np.maximum.reduceat(gain, first_slots)
        is_valid = np.isfinite(max_gain)
        tied_gain = np.where(is_valid, max_gain - _TIE_TOLERANCE * np.abs(max_gain), np.inf)
        tied_slots = np.flatnonzero(gain >= self.pack.repeat_over_slots(tied_gain).ravel())
        # The best slot of a node is the first tied slot from the node's start onwards.
        best_slots = first_slots.copy()
        best_slots[is_valid] = tied_slots[np.searchsorted(tied_slots, first_slots[is_valid])]

        below = self.variables.lookup(sorted_rows[best_slots], node_variables)
        above = self.variables.lookup(sorted_rows[best_slots + 1], node_variables)
        # `THRESHOLD_POSITION` is 0.499, so the threshold lies just below the midpoint of the two
        # values that it separates. If it is rounded up to the larger one, the smaller one is used.
        between = below + (above - below) * THRESHOLD_POSITION
        left_sizes = best_slots + 1 - first_slots
        max_levels = self.variables.level_counts.max()
        return NodeSplits(
            is_valid=is_valid,
            threshold=np.where(between < above, between, below),
            left_levels=np.zeros((len(node_variables), max_levels), dtype=bool),
            missing_left=2 * left_sizes >= n_with_value,
            left_sizes=left_sizes,
        )

    def _write_categorical_split(
        self, splits: NodeSplits, node: int, variable: int, rows: np.ndarray, scores: np.ndarray
    ) -> None:
        """Find the best partition of a categorical variable's levels, and store it in `splits`.

        `rows` are the node's rows in which the variable is not missing, sorted by level. `scores`
        are their scores, of shape (rows, coefficients). `partition_rows` sets `splits.left_sizes`
        afterwards.
        """
        level_indices = self.variables.lookup(rows, variable).astype(int)
        levels, level_of_row, counts = np.unique(
            level_indices, return_inverse=True, return_counts=True
        )
        # `starts_from_lengths` gives the position of each level's first row: [2, 3, 1] → [0, 2, 5].
        score_sums = np.add.reduceat(scores, starts_from_lengths(counts))  # (levels, coefficients)
        subsets = _candidate_level_subsets(score_sums, counts)
        left_sizes = subsets @ counts
        is_permitted = np.minimum(left_sizes, len(rows) - left_sizes) >= self.min_leaf
        subsets = subsets[is_permitted]
        left_sizes = left_sizes[is_permitted]
        splits.is_valid[node] = len(subsets) > 0
        if not len(subsets):
            return
        if self.likelihood_rule is None:
            gain = np.square(subsets @ score_sums).sum(1) / (left_sizes * (len(rows) - left_sizes))
        else:
            gain = self.likelihood_rule.log_likelihoods(
                node, rows, len(subsets), lambda candidates: subsets[candidates][:, level_of_row]
            )
        # In float32, gains that differ only by rounding are almost always equal, so that `argmax`
        # takes the first of the tied candidates.
        best = gain.astype(np.float32).argmax()
        left_is_larger = 2 * left_sizes[best] >= len(rows)
        splits.missing_left[node] = left_is_larger
        splits.left_levels[node] = left_is_larger
        splits.left_levels[node, levels] = subsets[best]


def partition_rows(
    segments: RowSegments,
    splits: NodeSplits,
    variables: SplitVariables,
    node_variables: np.ndarray,
    is_requested: np.ndarray,
) -> None:
    """Reorder the rows of some nodes in place, so that those that go left come first.

    `is_requested` is a mask of the nodes to reorder, and `splits.left_sizes` is updated for them.
    The rows of each child keep their order. `node_variables` is the index of each node's split
    variable.
    """
    nodes = np.flatnonzero(is_requested)
    if not len(nodes):
        return
    lengths = segments.lengths[nodes]
    # This joins the ranges of integers that have these starts and lengths.
    positions = concatenate_ranges(segments.starts[nodes], lengths)
    rows = segments.rows.take(positions)
    node_of_row = np.repeat(nodes, lengths)
    values = variables.lookup(rows, node_variables.take(node_of_row))
    is_missing = np.isnan(values)

    goes_left = values <= splits.threshold.take(node_of_row)
    is_categorical = (variables.level_counts[node_variables] > 0).take(node_of_row)
    has_level = np.flatnonzero(is_categorical & ~is_missing)
    goes_left[has_level] = splits.left_levels[node_of_row[has_level], values[has_level].astype(int)]
    goes_left[is_missing] = splits.missing_left[node_of_row[is_missing]]

    # The sort keys order the rows by node, and then left before right. A pack has few enough nodes
    # for the keys to fit in 16 bits, so NumPy sorts them with a fast radix sort.
    sort_keys = (2 * node_of_row + ~goes_left).astype(np.int16)
    segments.rows[positions] = rows.take(np.argsort(sort_keys, kind="stable"))
    splits.left_sizes[nodes] = np.add.reduceat(goes_left, starts_from_lengths(lengths), dtype=int)


def _sort_slots(
    pack: NodePack, has_value: np.ndarray, variables: SplitVariables, node_variables: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the slots of each node by its split variable, with missing values and padding last.

    Returns:
        The permutation of the flattened slots, and a mask of the sorted slots that are followed by
        a different value or node.
    """
    # NumPy's `sort` of integers is much faster than its `argsort`, or than sorting in JAX. So each
    # integer sort key encodes the node, then the rank of the value, and in its lowest bits the
    # index of the slot.
    slot_bits = (pack.rows.size - 1).bit_length()
    missing_rank = variables.n_rows  # This is above the rank of every value.
    # `variables.ranks` has shape (variables, training rows), and equal values share a rank.
    variable_offsets = pack.repeat_over_slots(node_variables * variables.n_rows)
    ranks = variables.ranks.take(pack.rows + variable_offsets)
    keys = pack.repeat_over_slots(np.arange(len(pack)) * (missing_rank + 1)).ravel()
    keys += np.where(has_value, ranks, missing_rank).ravel()
    keys <<= slot_bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & (2**slot_bits - 1)  # This extracts the slot from each key.
    keys >>= slot_bits  # This leaves the node and the rank.
    return order, np.append(keys[:-1] != keys[1:], True)


def _score_gains(
    pack: NodePack,
    sorted_scores: np.ndarray,
    n_with_value: np.ndarray,
    is_last_of_value: np.ndarray,
    min_leaf: int,
) -> np.ndarray:
    """Return the score rule's gain for a split after each sorted slot, of shape (slots,).

    `sorted_scores` has shape (coefficients, slots), and `is_last_of_value` marks the slots that are
    followed by a different value or node. The gain is −∞ where a split would separate equal values,
    or leave fewer than `min_leaf` rows in a child.
    """
    # The scores of each node sum to 0, so a cumulative sum over all slots is back at 0 at the start
    # of every node.
    left_sums = np.cumsum(sorted_scores, axis=1)
    first_slots = pack.repeat_over_slots(pack.first_slots.astype(float)).ravel()
    left_sizes = np.arange(1.0, len(is_last_of_value) + 1) - first_slots
    right_sizes = pack.repeat_over_slots(n_with_value.astype(float)).ravel() - left_sizes
    is_permitted = is_last_of_value & (np.minimum(left_sizes, right_sizes) >= min_leaf)
    squared_norms = np.einsum("js,js->s", left_sums, left_sums)
    gain = np.full(len(squared_norms), -np.inf)
    return np.divide(squared_norms, left_sizes * right_sizes, out=gain, where=is_permitted)


def _replace_by_likelihoods(
    gain: np.ndarray, rule: LikelihoodRule, node: int, sorted_rows: np.ndarray
) -> None:
    """Overwrite those gains of one node that are not −∞ with the gains of the likelihood rule.

    `gain[i]` belongs to the split that sends `sorted_rows[: i + 1]` left.
    """
    permitted = np.flatnonzero(gain > -np.inf)
    left_sizes = permitted + 1

    def goes_left(candidates: np.ndarray) -> np.ndarray:
        return np.arange(len(sorted_rows)) < left_sizes[candidates, None]

    gain[permitted] = rule.log_likelihoods(node, sorted_rows, len(permitted), goes_left)


def _candidate_level_subsets(score_sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the sets of levels that may be sent left, as a mask of shape (candidates, levels).

    With at most `_MAX_EXHAUSTIVE_LEVELS` levels, every partition into two sets is a candidate.
    Otherwise the levels are ordered along the first principal component of their mean scores, and
    split as if they were numeric.

    Args:
        score_sums: the sum of the scores of each level, of shape (levels, coefficients).
        counts: the number of rows of each level.
    """
    n_levels = len(counts)
    if n_levels <= _MAX_EXHAUSTIVE_LEVELS:
        # Bit j is 1 if level j goes left. The last level never does, to avoid duplicates.
        bit_patterns = np.arange(1, 2 ** (n_levels - 1))
        return ((bit_patterns[:, None] >> np.arange(n_levels)) & 1) > 0
    direction = np.linalg.svd(score_sums / np.sqrt(counts)[:, None], full_matrices=False).Vh[0]
    projections = score_sums @ direction / counts
    # The sign of a singular vector depends on rounding, so it is fixed here.
    projections *= np.sign(projections[np.abs(projections).argmax()])
    level_ranks = np.argsort(np.argsort(projections))
    return level_ranks < np.arange(1, n_levels)[:, None]

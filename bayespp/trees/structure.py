"""The storage of grown decision trees as flat arrays, and the predictions that they give.

The trees of a forest are numbered together, so that a node of any tree is one index into the arrays
of `Trees`. This module finds the leaf that a row of data reaches in each tree, and from that the
weight of every training row in the prediction for it. These are the adaptive nearest-neighbour
weights of Meinshausen (2006): the mean over the trees of 1 / (leaf size) if the training row lies
in the same leaf, and of 0 if not.

The split variables, which are the columns on which nodes can be split, are passed as a matrix `z`
of shape (rows, variables), in which each row is one observation. The levels (categories) of a
categorical variable are represented in it by consecutive integers from 0, and missing values are
NaN.

A tree's *sample* is the set of training rows that was drawn at random to grow it. Those rows are
*in bag* for that tree, and the others are *out of bag*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayespp.arrays import split_by_total, starts_from_lengths
from bayespp.inference.likelihood.solver import BATCH_ROWS
from bayespp.io.storage.records import State
from bayespp.runtime import map_threads

LEAF = -1  # The entry of `Trees.variable` that marks a leaf.
# The code that grows trees puts a threshold this fraction of the way between two neighbouring
# values. It is just below the midpoint, since for evenly spaced values the midpoint can itself
# occur, and rounding would decide whether it goes left or right.
THRESHOLD_POSITION = 0.499
# `Trees.leaves` finds a leaf for each pair of a row and a tree. It processes about this many pairs
# at once, so that their arrays fit in the processor's cache.
_PAIRS_PER_TASK = 2**15
# Removing the pairs that have reached a leaf from those arrays takes time too, so it is done only
# when the fraction of pairs that are still at an inner node falls below this.
_COMPACTION_THRESHOLD = 0.7
# The attributes of `Trees` that are saved to disk, under these same names.
_SAVED_FIELDS = (
    "roots",
    "variable",
    "threshold",
    "children",
    "missing_left",
    "left_levels",
    "is_category",
    "leaf_sizes",
    "members",
    "training_rows",
)


@dataclass(frozen=True, eq=False)
class Trees:
    """One or more binary decision trees. A child always has a higher index than its parent.

    Attributes:
        roots: the root node of each tree, of shape (trees,).
        variable: the split variable of each node, or `LEAF`, of shape (nodes,).
        threshold: for a numeric split, the value up to which rows go left. For a categorical
            split, the index of its mask along the first axis of `left_levels`. The shape is
            (nodes,).
        children: the left and the right child of each inner node, of shape (nodes, 2).
        missing_left: whether a missing value goes left at each node, of shape (nodes,).
        left_levels: a mask of the levels that go left, of shape (categorical splits, levels). A
            level that none of the node's training rows had goes the same way as a missing value.
        is_category: whether each split variable is categorical, of shape (variables,).
        leaf_sizes: the number of sampled training rows in each leaf, and 0 for inner nodes, of
            shape (nodes,).
        members: the indices of those training rows, one leaf after another. A row that was sampled
            several times is listed several times.
        training_rows: the total number of training rows.
    """

    roots: np.ndarray
    variable: np.ndarray
    threshold: np.ndarray
    children: np.ndarray
    missing_left: np.ndarray
    left_levels: np.ndarray
    is_category: np.ndarray
    leaf_sizes: np.ndarray
    members: np.ndarray
    training_rows: int

    def __post_init__(self) -> None:
        """Reject arrays from a damaged file that could cause an endless loop or a wrong index."""
        inner_nodes = np.flatnonzero(self.variable != LEAF)
        if (
            (self.children[inner_nodes] <= inner_nodes[:, None]).any()
            or self.leaf_sizes.shape != self.variable.shape
            or self.leaf_sizes.min() < 0
            or self.leaf_sizes.sum() != len(self.members)
            or not 0 <= self.members.min() <= self.members.max() < self.training_rows
        ):
            raise ValueError(
                "The arrays that describe the trees are inconsistent with each other. If they were "
                "loaded from a file, that file is damaged, and the model must be fitted again."
            )

    def state(self) -> State:
        """Return the attributes as a dictionary, which is the form in which they are saved."""
        return {name: getattr(self, name) for name in _SAVED_FIELDS}

    @classmethod
    def restore(cls, state: State) -> "Trees":
        """Rebuild the trees from the dictionary that the method `state` returned."""
        return cls(**{name: state[name] for name in _SAVED_FIELDS})

    @classmethod
    def join(cls, parts: Sequence["Trees"]) -> "Trees":
        """Combine several `Trees` that were grown on the same training data into one forest."""

        def concatenate_attribute(
            name: str, offsets: Sequence | np.ndarray | None = None
        ) -> np.ndarray:
            """Join one attribute of all `parts`, after adding their `offsets`. Keep its dtype."""
            arrays = [getattr(part, name) for part in parts]
            shifted = arrays if offsets is None else list(map(np.add, arrays, offsets))
            return np.concatenate(shifted).astype(arrays[0].dtype, copy=False)

        # Indices of nodes, and indices into `left_levels`, move up by the sizes of earlier parts.
        # `starts_from_lengths` adds those up, so that [2, 3, 1] gives [0, 2, 5].
        node_offsets = starts_from_lengths(np.array([len(part.variable) for part in parts]))
        mask_offsets = starts_from_lengths(np.array([len(part.left_levels) for part in parts]))
        threshold_offsets = [
            offset * part._is_categorical_split()
            for part, offset in zip(parts, mask_offsets, strict=True)
        ]
        return cls(
            roots=concatenate_attribute("roots", node_offsets),
            variable=concatenate_attribute("variable"),
            threshold=concatenate_attribute("threshold", threshold_offsets),
            children=concatenate_attribute("children", node_offsets),
            missing_left=concatenate_attribute("missing_left"),
            left_levels=concatenate_attribute("left_levels"),
            is_category=parts[0].is_category,
            leaf_sizes=concatenate_attribute("leaf_sizes"),
            members=concatenate_attribute("members"),
            training_rows=parts[0].training_rows,
        )

    def __len__(self) -> int:
        """Return the number of trees."""
        return len(self.roots)

    def _is_categorical_split(self) -> np.ndarray:
        """Return a mask of the nodes that split on a categorical variable."""
        # `LEAF` is −1, so leaves select the appended entry.
        return np.append(self.is_category, False)[self.variable]

    def leaves(self, z: np.ndarray) -> np.ndarray:
        """Return the leaf that each row of `z` reaches in each tree, of shape (rows, trees)."""
        n_rows, n_variables = z.shape
        values = np.ascontiguousarray(z).ravel()
        is_missing = np.isnan(values)
        has_missing = is_missing.any()
        level_indices = None
        if len(self.left_levels):
            level_indices = np.where(self.is_category, np.nan_to_num(z), 0).astype(np.intp).ravel()
        routing = _RoutingTable.from_trees(self)

        def descend(tree_indices: np.ndarray) -> np.ndarray:
            """Move all rows down the given trees together, and return leaves as (trees, rows)."""
            # These arrays have one entry for each pair of a tree and a row, until the pair is
            # removed after it has reached a leaf.
            node = np.repeat(self.roots[tree_indices].astype(np.intp), n_rows)
            pair = np.arange(len(node))
            row_offset = np.tile(np.arange(n_rows) * n_variables, len(tree_indices))
            leaf_of_pair = np.empty(len(node), dtype=np.int32)
            while len(node):
                variable = self.variable.take(node)
                is_inner = variable != LEAF
                if np.count_nonzero(is_inner) < _COMPACTION_THRESHOLD * len(node):
                    leaf_of_pair[pair] = node
                    unfinished = np.flatnonzero(is_inner)
                    node, pair, row_offset, variable = (
                        array.take(unfinished) for array in (node, pair, row_offset, variable)
                    )
                # A pair that is at a leaf reads an arbitrary value, and stays there in any case.
                value_index = row_offset + variable
                goes_right = values.take(value_index) > routing.threshold.take(node)
                if level_indices is not None:
                    mask_position = routing.level_offset.take(node) + level_indices.take(
                        value_index
                    )
                    goes_right |= routing.right_levels.take(mask_position)
                if has_missing:
                    missing_pairs = np.flatnonzero(is_missing.take(value_index))
                    goes_right[missing_pairs] = ~self.missing_left[node[missing_pairs]]
                # The left child of node n is at position 2n, and the right child at 2n + 1.
                node = routing.children.take(2 * node + goes_right)
            return leaf_of_pair.reshape(len(tree_indices), n_rows)

        # `split_by_total` divides the trees into consecutive ranges that have about
        # `_PAIRS_PER_TASK` pairs each. `map_threads` is a `map` that runs on threads and keeps the
        # order of the results.
        tree_ranges = split_by_total(np.full(len(self), n_rows), _PAIRS_PER_TASK)
        return np.vstack(list(map_threads(descend, tree_ranges))).T

    def out_of_bag(self, leaves: np.ndarray, cases: np.ndarray | None = None) -> np.ndarray:
        """Replace a training row's leaf by −1 in every tree whose sample contained that row.

        Args:
            leaves: the leaves of all training rows, of shape (training rows, trees).
            cases: an optional integer label for each training row, from 0. Related rows, such as
                several forecasts of the same observation, share a label. A row then counts as in
                bag if any row with its label is.
        """
        is_in_bag = self._is_in_bag
        if cases is not None:
            is_label_in_bag = np.zeros((cases.max() + 1, len(self)), dtype=bool)
            np.logical_or.at(is_label_in_bag, cases, is_in_bag)
            is_in_bag = is_label_in_bag[cases]
        return np.where(is_in_bag, -1, leaves)

    @cached_property
    def _is_in_bag(self) -> np.ndarray:
        """Return a mask of the rows in each tree's sample, of shape (training rows, trees)."""
        # The index of each tree is passed down from its root, one depth at a time.
        tree_of_node = np.zeros(len(self.variable), dtype=np.int32)
        tree_of_node[self.roots] = np.arange(len(self))
        nodes = self.roots
        while len(nodes):
            parents = nodes[self.variable[nodes] != LEAF]
            tree_of_node[self.children[parents]] = tree_of_node[parents, None]
            nodes = self.children[parents].ravel()
        is_in_bag = np.zeros((self.training_rows, len(self)), dtype=bool)
        is_in_bag[self.members, np.repeat(tree_of_node, self.leaf_sizes)] = True
        return is_in_bag

    @cached_property
    def _leaf_weights(self) -> csr_array:
        """Return a sparse (nodes, training rows) matrix with 1 / (leaf size) for a leaf's rows."""
        weights = np.repeat(1 / np.maximum(self.leaf_sizes, 1), self.leaf_sizes)
        index_pointers = np.append([0], np.cumsum(self.leaf_sizes)).astype(np.int32)
        shape = (len(self.variable), self.training_rows)
        return csr_array((weights, self.members, index_pointers), shape)

    def weights(self, leaves: np.ndarray) -> csr_array:
        """Return the nearest-neighbour weights, as a sparse (rows, training rows) matrix.

        `leaves` has shape (rows, trees). Trees whose entry is −1 are left out of the mean, and
        every row needs at least one tree whose entry is not −1. The weights of each row sum to 1.
        """
        return self._mean_over_trees(leaves) @ self._leaf_weights

    def weighted_means(self, leaves: np.ndarray, values: csr_array) -> np.ndarray:
        """Return `weights(leaves) @ values` as a dense array, for (training rows, columns) values.

        The values are first averaged within each leaf, so large leaves take no extra time.
        """
        return (self._mean_over_trees(leaves) @ (self._leaf_weights @ values)).toarray()

    def _mean_over_trees(self, leaves: np.ndarray) -> csr_array:
        """Return the sparse (rows, nodes) matrix that averages over the leaves of each row."""
        n_trees = (leaves >= 0).sum(axis=1)
        index_pointers = np.append([0], np.cumsum(n_trees)).astype(np.int32)
        entries = (np.repeat(1 / n_trees, n_trees), leaves[leaves >= 0], index_pointers)
        return csr_array(entries, (len(leaves), len(self.variable)))

    def max_neighbours(self, leaves: np.ndarray) -> np.ndarray:
        """Return an upper bound on the number of training rows with a positive weight, per row."""
        total_leaf_sizes = (self.leaf_sizes[leaves] * (leaves >= 0)).sum(1)
        return np.minimum(total_leaf_sizes, self.training_rows)

    def chunks(self, leaves: np.ndarray) -> list[np.ndarray]:
        """Divide the rows into consecutive chunks, to limit the memory that `weights` needs.

        Each chunk is an array of indices into `leaves`, and has up to about `BATCH_ROWS` nonzero
        weights in total. A forest may use each row's weights to fit a weighted regression to the
        training data. `BATCH_ROWS` is the total number of weighted rows that the regression solver
        handles efficiently in one call.
        """
        return split_by_total(self.max_neighbours(leaves), BATCH_ROWS)


class _RoutingTable(NamedTuple):
    """The splits of `Trees`, rearranged so that the same test applies at every node.

    A row goes right if its value is above the threshold, or if its level is marked as going right.

    Attributes:
        children: the flattened (nodes, 2) array of children. Both children of a leaf are the leaf.
        threshold: the threshold of each node, which is infinite for a categorical split.
        level_offset: the position in `right_levels` at which each node's mask begins.
        right_levels: the flattened masks of the levels that go right. The first mask is all False,
            and is shared by the nodes without a categorical split.
    """

    children: np.ndarray
    threshold: np.ndarray
    level_offset: np.ndarray
    right_levels: np.ndarray

    @classmethod
    def from_trees(cls, trees: Trees) -> "_RoutingTable":
        """Build the routing table of the trees."""
        children = trees.children.astype(np.intp)
        leaves = np.flatnonzero(trees.variable == LEAF)
        children[leaves] = leaves[:, None]
        is_categorical = trees._is_categorical_split()
        n_levels = trees.left_levels.shape[1]
        # Here `threshold` is an index into `left_levels`. Adding 1 skips the all-False mask.
        level_offset = np.where(is_categorical, (trees.threshold + 1) * n_levels, 0)
        return cls(
            children=children.ravel(),
            threshold=np.where(is_categorical, np.inf, trees.threshold),
            level_offset=level_offset.astype(np.intp),
            right_levels=np.append(np.zeros(n_levels, dtype=bool), ~trees.left_levels),
        )

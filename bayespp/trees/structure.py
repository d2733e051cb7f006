"""A forest as flat arrays: routing rows to leaves, and weighting the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayespp.arrays import split_by_total, starts_of
from bayespp.inference.likelihood.solver import BATCH_ROWS
from bayespp.io.storage.records import State
from bayespp.runtime import map_threads

LEAF = -1
_WORTH_DROPPING = 0.7  # the share of rows still on their way, below which the others are dropped
_STATE = (
    "roots", "variable", "threshold", "children", "missing_left", "left_levels", "is_category",
    "leaf_sizes", "members", "training_rows",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Trees:
    """One entry a node. A child always comes after its parent.

    A number goes left if it is at most the threshold. For a category, the threshold is a row
    of `left_levels`. A missing value goes left if `missing_left`; so does a level that the
    node never saw.
    """

    roots: np.ndarray
    variable: np.ndarray
    threshold: np.ndarray
    children: np.ndarray  # (nodes, 2)
    missing_left: np.ndarray
    left_levels: np.ndarray  # (category splits, levels)
    is_category: np.ndarray  # one entry a variable
    leaf_sizes: np.ndarray  # 0 for inner nodes
    members: np.ndarray  # the sampled training rows, leaf after leaf
    training_rows: int

    def __post_init__(self) -> None:
        inner = np.flatnonzero(self.variable != LEAF)
        # A damaged file must not loop for ever, or index outside the sparse matrices.
        if (
            (self.children[inner] <= inner[:, None]).any()
            or self.leaf_sizes.shape != self.variable.shape
            or self.leaf_sizes.min() < 0
            or self.leaf_sizes.sum() != len(self.members)
            or not 0 <= self.members.min() <= self.members.max() < self.training_rows
        ):
            raise ValueError("its trees are inconsistent")

    def state(self) -> State:
        return {name: getattr(self, name) for name in _STATE}

    @classmethod
    def restore(cls, state: State) -> "Trees":
        return cls(**{name: state[name] for name in _STATE})

    @classmethod
    def join(cls, parts: Sequence["Trees"]) -> "Trees":
        nodes = starts_of(np.array([len(part.variable) for part in parts]))
        splits = starts_of(np.array([len(part.left_levels) for part in parts]))
        is_category = np.append(parts[0].is_category, False)  # the last entry is for leaves

        def joined(name: str, shifts: Sequence | np.ndarray | None = None) -> np.ndarray:
            arrays = [getattr(part, name) for part in parts]
            whole = np.concatenate(arrays if shifts is None else list(map(np.add, arrays, shifts)))
            return whole.astype(arrays[0].dtype, copy=False)

        level_rows = [
            at * is_category[part.variable] for part, at in zip(parts, splits, strict=True)
        ]
        return cls(
            joined("roots", nodes),
            joined("variable"),
            joined("threshold", level_rows),
            joined("children", nodes),
            joined("missing_left"),
            joined("left_levels"),
            parts[0].is_category,
            joined("leaf_sizes"),
            joined("members"),
            parts[0].training_rows,
        )

    def __len__(self) -> int:
        return len(self.roots)

    def leaves(self, z: np.ndarray) -> np.ndarray:
        """The leaf of each row in each tree, of shape (rows, trees)."""
        flat = np.ascontiguousarray(z).ravel()
        is_missing = np.isnan(flat)
        has_missing = is_missing.any()
        codes = None
        if len(self.left_levels):
            codes = np.where(self.is_category, np.nan_to_num(z), 0).astype(np.intp).ravel()
        routes = _Routes.of(self)

        def descend(trees: np.ndarray) -> np.ndarray:
            node = np.repeat(self.roots[trees].astype(np.intp), len(z))
            found = np.empty(len(node), dtype=np.int32)
            slot = np.arange(len(node))
            row_start = np.tile(np.arange(len(z)) * z.shape[1], len(trees))
            while len(node):
                variable = self.variable.take(node)
                is_going = variable != LEAF
                if np.count_nonzero(is_going) < _WORTH_DROPPING * len(node):
                    found[slot] = node
                    going = np.flatnonzero(is_going)
                    node, slot, row_start, variable = (
                        own.take(going) for own in (node, slot, row_start, variable)
                    )
                cell = row_start + variable
                right = flat.take(cell) > routes.threshold.take(node)
                if codes is not None:
                    level = routes.first_level.take(node) + codes.take(cell)
                    right |= routes.right_levels.take(level)
                if has_missing:
                    at = np.flatnonzero(is_missing.take(cell))
                    right[at] = ~self.missing_left[node[at]]
                node = routes.children.take(2 * node + right)
            return found.reshape(len(trees), len(z))

        some_trees = split_by_total(np.full(len(self), len(z)), 2**15)  # what the cache holds
        return np.vstack(list(map_threads(descend, some_trees))).T

    def out_of_bag(self, leaves: np.ndarray, cases: np.ndarray | None = None) -> np.ndarray:
        """The training rows' leaves, with −1 in the trees whose sample held the row.

        If rows were drawn one by one, `cases` numbers those that count as the same.
        """
        in_bag = self._in_bag
        if cases is not None:
            by_case = np.zeros((cases.max() + 1, len(self)), dtype=bool)
            np.logical_or.at(by_case, cases, in_bag)
            in_bag = by_case[cases]
        return np.where(in_bag, -1, leaves)

    @cached_property
    def _in_bag(self) -> np.ndarray:
        tree, nodes = np.zeros(len(self.variable), dtype=np.int32), self.roots
        tree[nodes] = np.arange(len(self))
        while len(nodes := nodes[self.variable[nodes] != LEAF]):
            tree[self.children[nodes]] = tree[nodes, None]
            nodes = self.children[nodes].ravel()
        in_bag = np.zeros((self.training_rows, len(self)), dtype=bool)
        in_bag[self.members, np.repeat(tree, self.leaf_sizes)] = True
        return in_bag

    @cached_property
    def _membership(self) -> csr_array:
        shares = np.repeat(1 / np.maximum(self.leaf_sizes, 1), self.leaf_sizes)
        bounds = np.append(0, np.cumsum(self.leaf_sizes, dtype=np.int32)).astype(np.int32)
        return csr_array((shares, self.members, bounds), (len(self.variable), self.training_rows))

    def weights(self, leaves: np.ndarray) -> csr_array:
        """The mean over trees of 1 / leaf size where a training row shares the leaf.

        Leaves of −1 are skipped; each row needs at least one other.
        """
        counts = (leaves >= 0).sum(axis=1)
        bounds = np.append(0, np.cumsum(counts)).astype(np.int32)
        reached = (np.repeat(1 / counts, counts), leaves[leaves >= 0], bounds)
        return csr_array(reached, (len(leaves), len(self.variable))) @ self._membership

    def chunks(self, leaves: np.ndarray) -> list[np.ndarray]:
        """Runs of rows whose weights together fill about one batch."""
        neighbours = np.minimum(
            (self.leaf_sizes[leaves] * (leaves >= 0)).sum(1), self.training_rows
        )
        return split_by_total(neighbours, BATCH_ROWS)


class _Routes(NamedTuple):
    """One test serves every node: is the value above the threshold, or is its level on the right?

    A leaf leads to itself.
    """

    children: np.ndarray  # (nodes * 2,)
    threshold: np.ndarray  # (nodes,); ∞ for a category
    first_level: np.ndarray  # (nodes,): its place in `right_levels`
    right_levels: np.ndarray  # flat; it begins with levels that go left, for the other nodes

    @classmethod
    def of(cls, trees: Trees) -> "_Routes":
        children = trees.children.astype(np.intp)
        leaves = np.flatnonzero(trees.variable == LEAF)
        children[leaves] = leaves[:, None]
        by_level = np.append(trees.is_category, False)[trees.variable]
        levels = trees.left_levels.shape[1]
        return cls(
            children=children.ravel(),
            threshold=np.where(by_level, np.inf, trees.threshold),
            first_level=np.where(by_level, (trees.threshold + 1) * levels, 0).astype(np.intp),
            right_levels=np.append(np.zeros(levels, dtype=bool), ~trees.left_levels),
        )

"""Arrange many nodes of decision trees in arrays, to pass them to JAX-compiled code at once.

JAX compiles a function anew for every array shape, while the nodes of a tree all have different
numbers of *rows* (training observations). The row indices of many nodes are therefore put into one
array of shape (tiles, TILE_SIZE), which is padded to a fixed size:

- A *tile* is `TILE_SIZE` consecutive elements of that array, which are called *slots*. Each slot
  holds the index of one training row. A node occupies whole tiles. Its unused slots repeat its last
  row, with the weight 0 so that they do not affect sums.
- A *pack* is a set of whole nodes, from any trees and depths, that one call of a compiled function
  handles. Before that call, *spare* tiles of weight 0 are appended until the pack has a fixed
  number of tiles, its *capacity*.

While trees grow, the row indices of all their nodes are stored in one array, the *row list*, in
which each node is a contiguous segment.

The imported `starts_from_lengths` gives the starts of consecutive segments, so [2, 3, 1] gives
[0, 2, 5]. `pad` extends the first axis of an array to a given length with the value `fill`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from bayespp.arrays import starts_from_lengths
from bayespp.compiled import AnyArray, pad

TILE_SIZE = 8  # Tiles are short because most nodes have few rows.
# A compiled function that receives a pack returns results for this many nodes. The last node is a
# dummy, to which the spare tiles belong.
NODES_PER_PACK = 1024
_TILES_PER_PACK = 2048  # The capacity of a pack, unless a single node needs more.


class PaddedPack(NamedTuple):
    """The arrays of a pack that compiled code receives, including the spare tiles.

    Attributes:
        rows: the training row in each slot, of shape (tiles, TILE_SIZE).
        weights: 1 for the rows of a node and 0 for padding, of shape (tiles, TILE_SIZE).
        node_of_tile: the index within the pack of each tile's node, of shape (tiles,).
    """

    rows: AnyArray
    weights: AnyArray
    node_of_tile: AnyArray

    def sum_by_node(self, by_tile: Array) -> Array:
        """Sum a JAX array of shape (tiles, ...) by node, giving shape (NODES_PER_PACK, ...)."""
        return jax.ops.segment_sum(
            by_tile,
            self.node_of_tile,
            NODES_PER_PACK,
            indices_are_sorted=True,
            mode="promise_in_bounds",
        )


@dataclass(frozen=True)
class NodePack:
    """A pack of nodes whose rows are arranged in tiles, without the spare tiles.

    Attributes:
        rows: the training row in each slot, of shape (tiles, TILE_SIZE).
        weights: 1 for the rows of a node and 0 for padding, of shape (tiles, TILE_SIZE).
        node_of_tile: the index within the pack of each tile's node, of shape (tiles,).
        lengths: the number of rows of each node, of shape (nodes,).
        first_slots: the index of each node's first slot in `rows.ravel()`, of shape (nodes,).
        list_positions: the position in the row list that each slot was read from, of shape
            (tiles, TILE_SIZE).
    """

    rows: np.ndarray
    weights: np.ndarray
    node_of_tile: np.ndarray
    lengths: np.ndarray
    first_slots: np.ndarray
    list_positions: np.ndarray

    @classmethod
    def from_segments(
        cls, row_list: np.ndarray, starts: np.ndarray, lengths: np.ndarray
    ) -> "NodePack":
        """Build a pack from the segments of `row_list` that have the given starts and lengths."""
        tile_counts = _count_tiles(lengths)
        slot_counts = tile_counts * TILE_SIZE
        first_slots = starts_from_lengths(tile_counts) * TILE_SIZE
        node_of_tile = np.repeat(np.arange(len(tile_counts)), tile_counts)
        slots = np.arange(len(node_of_tile) * TILE_SIZE)
        # Each slot reads the row list at its node's start plus its own offset within the node.
        # Slots beyond the node's last row are padding.
        positions = (slots + np.repeat(starts - first_slots, slot_counts)).reshape(-1, TILE_SIZE)
        last_positions = np.repeat(starts + lengths - 1, slot_counts).reshape(-1, TILE_SIZE)
        weights = (positions <= last_positions).astype(float)
        positions = np.minimum(positions, last_positions)
        return cls(row_list.take(positions), weights, node_of_tile, lengths, first_slots, positions)

    def __len__(self) -> int:
        """Return the number of nodes."""
        return len(self.lengths)

    @cached_property
    def padded(self) -> PaddedPack:
        """Return the pack filled up to its capacity with spare tiles."""
        capacity = _pack_capacity(len(self.node_of_tile))
        return PaddedPack(
            rows=pad(self.rows, capacity, fill=0),
            weights=pad(self.weights, capacity, fill=0),
            node_of_tile=pad(self.node_of_tile, capacity, fill=NODES_PER_PACK - 1),
        )

    def repeat_over_slots(self, by_node: np.ndarray) -> np.ndarray:
        """Repeat one value per node over that node's slots, giving shape (tiles, TILE_SIZE)."""
        return np.repeat(by_node, self._slot_counts).reshape(-1, TILE_SIZE)

    def sum_by_node(self, by_tile: np.ndarray) -> np.ndarray:
        """Sum an array of shape (tiles,) or (tiles, k) by node, ignoring any spare tiles."""
        return self._summation_matrix @ by_tile[: len(self.node_of_tile)]

    @cached_property
    def _slot_counts(self) -> np.ndarray:
        """Return the number of slots of each node, including its padding."""
        return _count_tiles(self.lengths) * TILE_SIZE

    @cached_property
    def _summation_matrix(self) -> csr_array:
        """Return the sparse (nodes, tiles) matrix with a 1 where a tile belongs to a node.

        Because most nodes have few tiles, multiplying by it is much faster than `np.add.reduceat`
        or a segment sum in JAX.
        """
        n_tiles = len(self.node_of_tile)
        index_pointers = np.append(self.first_slots // TILE_SIZE, [n_tiles])
        entries = (np.ones(n_tiles), np.arange(n_tiles), index_pointers)
        return csr_array(entries, (len(self), n_tiles))


def fills_half_a_pack(lengths: np.ndarray) -> bool:
    """Return whether nodes with these numbers of rows fill at least half of `_TILES_PER_PACK`.

    Compiled code takes equally long for every pack of the same capacity, so a nearly empty one
    wastes time.
    """
    return bool(2 * _count_tiles(lengths).sum() >= _TILES_PER_PACK)


def select_nodes_for_pack(lengths: np.ndarray) -> np.ndarray:
    """Choose nodes that fit into one pack, given their numbers of rows, and return them as a mask.

    The choice is greedy. Large nodes go first, because they have the most generations of
    descendants still to be grown. Smaller nodes then fill the remaining space.
    """
    tile_counts = _count_tiles(lengths)
    max_tiles = tile_counts.max()
    # `sort_keys` puts large nodes first. It gets the smallest possible dtype, because for integers
    # of up to 16 bits, NumPy's stable sort is a fast radix sort.
    sort_keys = (max_tiles - tile_counts).astype(np.min_scalar_type(max_tiles))
    remaining = np.argsort(sort_keys, kind="stable")
    is_selected = np.zeros(len(lengths), dtype=bool)
    free_tiles = _pack_capacity(max_tiles)
    free_nodes = NODES_PER_PACK - 1
    # Each pass drops the nodes that are too large, and takes as many of the next ones as fit.
    while free_nodes:
        remaining = remaining[tile_counts[remaining] <= free_tiles]
        if not len(remaining):
            break
        cumulative_tiles = np.cumsum(tile_counts[remaining[:free_nodes]])
        n_fitting = np.searchsorted(cumulative_tiles, free_tiles, side="right")
        selected, remaining = remaining[:n_fitting], remaining[n_fitting:]
        is_selected[selected] = True
        free_tiles -= tile_counts[selected].sum()
        free_nodes -= len(selected)
    return is_selected


def _count_tiles(lengths: np.ndarray) -> np.ndarray:
    """Return the number of tiles needed for each number of rows, rounding up."""
    return -(-lengths // TILE_SIZE)


def _pack_capacity(n_tiles: int) -> int:
    """Return the number of tiles to which a pack of `n_tiles` tiles is padded.

    The capacity grows by factors of 4, because every new capacity has to be compiled.
    """
    capacity = _TILES_PER_PACK
    while capacity < n_tiles:
        capacity *= 4
    return capacity

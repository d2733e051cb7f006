"""Whole nodes, of any trees and depths, laid out in the fixed shape of one compiled call."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from bayespp.arrays import starts_of
from bayespp.compiled import AnyArray, pad

TILE = 8  # rows; short, since most nodes are small
NODES = 1024  # in a pack; the last owns the spare tiles
_TILES = 2048  # in a pack, unless one node needs more


class Slots(NamedTuple):
    """What kernels see of a pack. Each node fills whole tiles, and pads with its last row."""

    rows: AnyArray  # (tiles, TILE)
    weights: AnyArray  # (tiles, TILE): 1, or 0 on padding
    owner: AnyArray  # (tiles,): the node

    def by_node(self, by_tile: Array) -> Array:
        return jax.ops.segment_sum(
            by_tile, self.owner, NODES, indices_are_sorted=True, mode="promise_in_bounds"
        )


@dataclass(frozen=True)
class Pack:
    """Nodes whose rows are runs in one list."""

    rows: np.ndarray  # as in `Slots`, but without the spare tiles
    weights: np.ndarray
    owner: np.ndarray
    lengths: np.ndarray  # (nodes,)
    starts: np.ndarray  # (nodes,): each one's first slot
    places: np.ndarray  # (tiles, TILE): of the rows in the list

    @classmethod
    def of(cls, listed: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> "Pack":
        counts = _tiles_of(lengths)
        first_slots = starts_of(counts) * TILE
        owner = np.repeat(np.arange(len(counts)), counts)
        slots = np.arange(len(owner) * TILE)
        places = (slots + np.repeat(starts - first_slots, counts * TILE)).reshape(-1, TILE)
        last = np.repeat(starts + lengths - 1, counts * TILE).reshape(-1, TILE)
        weights = (places <= last).astype(float)
        places = np.minimum(places, last)
        return cls(listed.take(places), weights, owner, lengths, first_slots, places)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def slots(self) -> Slots:
        room = _room(len(self.owner))
        return Slots(
            pad(self.rows, room, 0), pad(self.weights, room, 0), pad(self.owner, room, NODES - 1)
        )

    def each_slot(self, by_node: np.ndarray) -> np.ndarray:
        """Each node's entry in all its slots: (tiles, TILE)."""
        return np.repeat(by_node, self._slot_counts).reshape(-1, TILE)

    def total(self, by_tile: np.ndarray) -> np.ndarray:
        """Add tiles up by node, along the first of one or two axes. Spare tiles are passed over."""
        return self._adder @ by_tile[: len(self.owner)]

    @cached_property
    def _slot_counts(self) -> np.ndarray:
        return _tiles_of(self.lengths) * TILE

    @cached_property
    def _adder(self) -> csr_array:
        """For rows this short, a sparse product is far quicker than `reduceat` or XLA's scatter."""
        tiles = len(self.owner)
        entries = (np.ones(tiles), np.arange(tiles), np.append(self.starts // TILE, tiles))
        return csr_array(entries, (len(self), tiles))


def are_a_packful(lengths: np.ndarray) -> bool:
    """Whether nodes would fill half a pack at least, which costs as much as a full one."""
    return bool(2 * _tiles_of(lengths).sum() >= _TILES)


def fill_a_pack(lengths: np.ndarray) -> np.ndarray:
    """A mask of nodes that fit into one pack.

    The largest go first, since they have the most levels still to come.
    """
    counts = _tiles_of(lengths)
    largest = counts.max()
    shortfall = (largest - counts).astype(np.min_scalar_type(largest))
    waiting = np.argsort(shortfall, kind="stable")  # a radix sort, for short integers
    is_taken = np.zeros(len(lengths), dtype=bool)
    tiles, nodes = _room(largest), NODES - 1
    while nodes and len(waiting := waiting[counts[waiting] <= tiles]):
        fitting = np.searchsorted(np.cumsum(counts[waiting[:nodes]]), tiles, side="right")
        taken, waiting = waiting[:fitting], waiting[fitting:]
        is_taken[taken] = True
        tiles -= counts[taken].sum()
        nodes -= len(taken)
    return is_taken


def _tiles_of(lengths: np.ndarray) -> np.ndarray:
    return -(-lengths // TILE)


def _room(tiles: int) -> int:
    """In tiles. It grows in long strides, since each size is compiled anew."""
    room = _TILES
    while room < tiles:
        room *= 4
    return room

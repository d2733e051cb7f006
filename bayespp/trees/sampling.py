"""The rows that each tree grows on, and the variables that each node tries."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespp.arrays import ranges, starts_of

_NODES_A_DRAW = 1024


@dataclass(frozen=True)
class Sampler:
    """Draws whole units, so that a row out of bag has no partner in the bag."""

    units: np.ndarray  # (rows,): each one's unit, numbered from 0 as they first appear
    size: int  # in units
    replace: bool
    pools: Sequence[np.ndarray] = ()  # equal runs of trees draw from each of these in turn

    @classmethod
    def of_share(cls, units: np.ndarray, share: float, replace: bool) -> "Sampler":
        return cls(units, max(round((int(units.max()) + 1) * share), 1), replace)

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.bincount(self.units)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.argsort(self.units, kind="stable")

    @property
    def typical_rows(self) -> int:
        return round(self.size * len(self.units) / len(self._lengths))

    def draw(self, rng: np.random.Generator, tree: int = 0, trees: int = 1) -> np.ndarray:
        """The rows of one of the `trees`, in rising order."""
        pool = self.pools[tree * len(self.pools) // trees] if self.pools else None
        count = len(self._lengths) if pool is None else len(pool)
        drawn = rng.choice(count, self.size, replace=self.replace, shuffle=False)
        drawn = drawn if pool is None else pool[drawn]
        if len(self._lengths) == len(self.units):
            return np.sort(drawn)
        return np.sort(self._rows[ranges(starts_of(self._lengths)[drawn], self._lengths[drawn])])


class VariableDraws:
    """Drawn ahead, since a draw for many nodes takes little longer than one for a few."""

    def __init__(self, variables: int, tries: int, rng: np.random.Generator) -> None:
        self._variables = variables
        self._rng = rng
        self._stock = np.empty((0, tries), dtype=int)

    def take(self, nodes: int) -> np.ndarray:
        """(nodes, tries), rising and without repeats in a node."""
        while len(self._stock) < nodes:
            self._stock = np.vstack([self._stock, self._by_floyd()])
        taken, self._stock = self._stock[:nodes], self._stock[nodes:]
        return taken

    def _by_floyd(self) -> np.ndarray:
        count, tries = self._variables, self._stock.shape[1]
        is_drawn = np.zeros(_NODES_A_DRAW * count, dtype=bool)
        firsts = np.arange(_NODES_A_DRAW) * count
        highest = np.arange(count - tries, count)[:, None]
        draws = firsts + (self._rng.random((tries, _NODES_A_DRAW)) * (highest + 1)).astype(int)
        for draw, if_taken in zip(draws, firsts + highest, strict=True):
            np.copyto(draw, if_taken, where=is_drawn.take(draw))
            is_drawn[draw] = True
        return np.sort(draws.T, axis=1) - firsts[:, None]

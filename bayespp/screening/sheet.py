"""What all the checks of a table share, and samples that do not follow the order of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespp.screening.values import group_codes, matrix
from bayespp.table.blocks import columns_of_kind
from bayespp.table.roles import MIXER, ROLES

_LARGE_TABLE = 200_000  # rows
_FEW_CELLS = 2**18  # so many numbers are taken from pandas at once
_HASHED_COLUMNS = 6  # enough to tell rows apart

Positions = np.ndarray | slice


@dataclass(frozen=True)
class Sheet:
    """Each part is worked out once, since pandas takes longer over it than a check does."""

    table: pd.DataFrame
    response: str
    by: Sequence[str] = ()

    @cached_property
    def names(self) -> list[str]:
        """The columns that could be a forecast, in an order that does not follow the table's."""
        return sorted(set(columns_of_kind(self.table, "fiub")) - {self.response, *ROLES})

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """The `matrix` of those columns."""
        if len(self.table) * len(self.names) <= _FEW_CELLS:
            return self._all_numbers[rows]
        return matrix(self.table.take(rows), self.names)

    @cached_property
    def _all_numbers(self) -> np.ndarray:
        return matrix(self.table, self.names)

    @cached_property
    def stations(self) -> np.ndarray:
        return group_codes(self.table, ["station"])

    @cached_property
    def sites(self) -> np.ndarray:
        """A code for each station and group."""
        if set(self.by) <= {"station"}:
            return self.stations
        return group_codes(self.table, ["station", *self.by])

    @cached_property
    def order(self) -> np.ndarray:
        """Row positions in an order that looks random, and follows from the values alone.

        A large table gives only some, which are drawn by position.
        """
        if len(self.table) > _LARGE_TABLE:
            return np.random.default_rng(0).choice(len(self.table), _LARGE_TABLE, replace=False)
        names = [self.response, "valid_time", "lead_hours", *self._telling_names]
        return np.argsort(self._hashed(names, slice(None)))

    def sample(self, wanted: np.ndarray, size: int) -> np.ndarray:
        """At most `size` of the rows in the mask `wanted`, evenly spaced along the `order`."""
        rows = self.order if wanted.all() else self.order[wanted[self.order]]
        return rows if len(rows) <= size else rows[np.arange(size) * len(rows) // size]

    def observation_keys(self, rows: np.ndarray) -> np.ndarray:
        """A hash that is the same in rows that repeat an observation for other leads or models."""
        names = ["valid_time"] if "valid_time" in self.table else self._telling_names
        return self._hashed([self.response, *names], rows) + self.stations[rows].astype(np.uint64)

    @property
    def _telling_names(self) -> list[str]:
        return self.names[:: len(self.names) // _HASHED_COLUMNS + 1]

    def _hashed(self, names: Sequence[str], rows: Positions) -> np.ndarray:
        keys = np.zeros(1, dtype=np.uint64)
        for values in (self.table[name] for name in names if name in self.table):
            plain = values.array.asi8 if values.dtype.kind in "mM" else values.to_numpy()
            keys = keys * MIXER + pd.util.hash_array(plain[rows])
        return keys

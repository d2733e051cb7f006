"""The past forecasts and observations of a model that learns over time.

Such a statistical model goes on learning from new observations after it has been fitted. It keeps
the rows of its training table (a DataFrame), so that it can be updated with new ones. Several
forecast rows, from different weather model runs and lead times, are verified by the same
observation. A `History` therefore stores each observation once, under its station and valid time,
and joins it to the forecast rows when a table is needed. A late or corrected observation then
reaches every lead time. The exception is a table in which the rows of one station and valid time
usually disagree, as totals since the start of the run do. Each of its rows keeps its own value.

A role column has a standard name and says which forecast a row belongs to, as `station`,
`init_time` (the start of the run) and `valid_time` do. The argument `response` names the observed
column, and `by` names the columns whose values divide the rows into groups that are fitted
separately. `observation_columns` returns the columns that identify an observation, which are called
its key. `find_column` looks up a name regardless of case and spacing, and gives None if it is
absent.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import concatenate_ranges
from bayespp.table.columns import find_column
from bayespp.table.merging import concat_rows
from bayespp.table.observations import (
    NO_OBSERVATION,
    ObservedRows,
    is_usually_shared,
    observation_columns,
)

_POSITION = "_observation_row"  # The column that links a forecast row to its observation.


class History(NamedTuple):
    """Forecast rows and their observations, stored separately.

    The field names are keys in saved files, so they must not change.

    Attributes:
        forecasts: one row per station, run and lead (and weather model or member, if there are
            several). Its response column is missing wherever `observations` has the value. It
            keeps a value only if that cannot be shared: the row has no station or valid time, or
            the rows of one station and valid time disagree. Unless `observations` is empty, a
            final column holds each row's position in it, or -1.
        observations: the columns that identify an observation, followed by the response.
        start: the first forecast row that belongs to this history.
        stop: the row after the last. Groups that were fitted together share the two tables,
            which a saved file then holds only once, and differ only in `start` and `stop`.
    """

    forecasts: pd.DataFrame
    observations: pd.DataFrame
    start: int
    stop: int

    @classmethod
    def from_table(cls, table: pd.DataFrame, response: str, by: Sequence[str]) -> "History":
        """Separate a table into forecast rows and observations. The property `table` reverses this.

        If the response is absent or not numeric, or the table does not say which rows share an
        observation, all values stay in the forecast rows.

        Args:
            table: the table.
            response: the column of observations.
            by: the columns that define the groups.
        """
        table = table.reset_index(drop=True)
        name = find_column(table.columns, response)
        key = observation_columns(table, by)
        if name is None or not key or table[name].dtype.kind not in "fiub":  # Numbers and booleans.
            return cls(table, pd.DataFrame(), 0, len(table))
        values = table[name].to_numpy(float)
        observed = ObservedRows.from_table(table, key, values)
        agrees = ~observed.is_conflicting
        if not agrees.any() or not is_usually_shared(observed):
            return cls(table, pd.DataFrame(), 0, len(table))
        # Number the keys on which the rows agree, and store the first row of each.
        rows = observed.rows[agrees]
        _, first, numbering = np.unique(
            observed.codes[agrees], return_index=True, return_inverse=True
        )
        observations = table[[*key, name]].take(rows[first]).reset_index(drop=True)
        positions = np.full(len(table), NO_OBSERVATION, dtype=np.int32)
        positions[rows] = numbering
        unshared = np.where(positions == NO_OBSERVATION, values, np.nan)
        forecasts = table.assign(**{name: unshared, _POSITION: positions})
        return cls(forecasts, observations, 0, len(table))

    def with_same_observation(self, mask: np.ndarray) -> np.ndarray:
        """Extend a mask of forecast rows to all the rows that share their observations."""
        if not len(self.observations):
            return mask
        positions = self.forecasts[_POSITION].to_numpy()[self.start : self.stop]
        return mask | np.isin(positions, positions[mask & (positions != NO_OBSERVATION)])

    @property
    def table(self) -> pd.DataFrame:
        """The forecast rows, each with its observation in the response column."""
        return self.joined_rows(np.arange(self.start, self.stop))

    def joined_rows(self, rows: np.ndarray) -> pd.DataFrame:
        """Return the forecast rows at the given positions, each with its observation."""
        forecasts = self.forecasts.take(rows)
        if not len(self.observations):
            return forecasts
        name = self.observations.columns[-1]
        positions = forecasts.pop(_POSITION).to_numpy()
        stored = self.observations[name].to_numpy(float)[positions]
        forecasts[name] = np.where(positions == NO_OBSERVATION, forecasts[name], stored)
        return forecasts


def join_histories(histories: Iterable[History]) -> pd.DataFrame:
    """Return the tables of many groups as one, reading each shared table in a single step."""
    sharing: dict[int, list[History]] = {}
    for history in histories:
        sharing.setdefault(id(history.forecasts), []).append(history)
    tables = []
    for parts in sharing.values():
        starts = np.array([part.start for part in parts])
        lengths = np.array([part.stop for part in parts]) - starts
        if lengths.any():
            tables.append(parts[0].joined_rows(concatenate_ranges(starts, lengths)))
    return concat_rows(tables) if tables else pd.DataFrame()

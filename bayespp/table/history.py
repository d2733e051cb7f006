"""The past forecasts and observations that a statistical model stores in order to be updated.

The statistical models `Adaptive`, `SlidingWindow`, `Blend` and `Auto` can be updated with
observations that arrive after they have been fitted. They store the rows of their training table (a
DataFrame) in a `History`. Each row is one forecast, which is identified by columns such as
`station`, `init_time` (the start of the weather model's run) and `valid_time`. The argument
`response` names the column of observations.

Several forecast rows, from different runs and lead times, are verified by the same observation. A
`History` therefore stores each observation once, under its station and valid time, and joins it to
the forecast rows when a table is needed. An observation that arrives late, or replaces an earlier
value, then applies to every lead time. The exception is a table in which the rows of one station
and valid time usually have different observations, as with rain totals since the start of the run.
Each row of such a table stores its own observation.

A *group* consists of the rows that share their values in the `by` columns. The statistical model is
fitted separately to each group.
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

    The names of the attributes are written to saved files, so they must not change.

    Attributes:
        forecasts: one row per station, run and lead time (and weather model or ensemble member, if
            there are several). Its response column is NaN wherever `observations` has the value. It
            holds an observation only if the row has no station or valid time, or if the rows of one
            station and valid time have different observations. Unless `observations` is empty, a
            final column holds the position in `observations` of each row's observation, or
            `NO_OBSERVATION` (-1) if it is not there.
        observations: one row per observation. The columns that identify it, usually `station` and
            `valid_time`, are followed by the response.
        start: the position in `forecasts` of the first row that belongs to this `History`.
        stop: the position after its last row. The `History` objects of several groups can share
            the two tables and differ only in `start` and `stop`. A saved file then holds the tables
            only once.
    """

    forecasts: pd.DataFrame
    observations: pd.DataFrame
    start: int
    stop: int

    @classmethod
    def from_table(cls, table: pd.DataFrame, response: str, by: Sequence[str]) -> "History":
        """Separate a table into forecast rows and observations. The property `table` reverses this.

        All observations stay in the forecast rows if the response is absent or not numeric, or if
        the table has no `valid_time` or nothing that distinguishes its locations.

        Args:
            table: the training rows, each with a forecast and its observation.
            response: the column of observations.
            by: the columns that define the groups.
        """
        table = table.reset_index(drop=True)
        # `find_column` ignores letter case and spacing, and returns None for an absent column.
        name = find_column(table.columns, response)
        # These columns identify an observation. They are `station` (or else the longitude and
        # latitude), `valid_time`, and any `by` columns that may distinguish weather variables.
        id_columns = observation_columns(table, by)
        # The dtype kinds "fiub" are numbers and booleans.
        if name is None or not id_columns or table[name].dtype.kind not in "fiub":
            return cls(table, pd.DataFrame(), 0, len(table))
        values = table[name].to_numpy(float)
        # This selects the `rows` that have an observation and no missing value in `id_columns`. Its
        # `codes` give the same integer label to the rows that are equal in `id_columns`.
        observed = ObservedRows.from_table(table, id_columns, values)
        # A row agrees if all rows with its label have the same observation. `is_usually_shared` is
        # false if the labels whose rows disagree outnumber, by more than one, the labels that have
        # several rows with the same nonzero observation.
        agrees = ~observed.is_conflicting
        if not agrees.any() or not is_usually_shared(observed):
            return cls(table, pd.DataFrame(), 0, len(table))
        # Renumber the labels of the rows that agree from 0, and store the first row of each label.
        rows = observed.rows[agrees]
        _, first, numbering = np.unique(
            observed.codes[agrees], return_index=True, return_inverse=True
        )
        observations = table[[*id_columns, name]].take(rows[first]).reset_index(drop=True)
        positions = np.full(len(table), NO_OBSERVATION, dtype=np.int32)
        positions[rows] = numbering
        unshared = np.where(positions == NO_OBSERVATION, values, np.nan)
        forecasts = table.assign(**{name: unshared, _POSITION: positions})
        return cls(forecasts, observations, 0, len(table))

    def equals(self, other: "History") -> bool:
        """Return whether two objects have the same rows, in the same order and tables."""
        return (
            (self.start, self.stop) == (other.start, other.stop)
            and self.forecasts.equals(other.forecasts)
            and self.observations.equals(other.observations)
        )

    def with_same_observation(self, mask: np.ndarray) -> np.ndarray:
        """Add to a mask of forecast rows every row that shares an observation with one in it."""
        if not len(self.observations):
            return mask
        positions = self.forecasts[_POSITION].to_numpy()[self.start : self.stop]
        return mask | np.isin(positions, positions[mask & (positions != NO_OBSERVATION)])

    @property
    def table(self) -> pd.DataFrame:
        """The forecast rows, each with its observation in the response column."""
        return self.joined_rows(np.arange(self.start, self.stop))

    def joined_rows(self, rows: np.ndarray) -> pd.DataFrame:
        """Return the rows of `forecasts` at the given positions, each with its observation."""
        forecasts = self.forecasts.take(rows)
        if not len(self.observations):
            return forecasts
        name = self.observations.columns[-1]
        positions = forecasts.pop(_POSITION).to_numpy()
        stored = self.observations[name].to_numpy(float)[positions]
        forecasts[name] = np.where(positions == NO_OBSERVATION, forecasts[name], stored)
        return forecasts


def join_histories(histories: Iterable[History]) -> pd.DataFrame:
    """Return the rows of several `History` objects as one table, with their observations.

    For speed, the rows of all those that share a `forecasts` table are selected at once.
    """
    histories_by_table: dict[int, list[History]] = {}
    for history in histories:
        histories_by_table.setdefault(id(history.forecasts), []).append(history)
    tables = []
    for same_table in histories_by_table.values():
        starts = np.array([history.start for history in same_table])
        lengths = np.array([history.stop for history in same_table]) - starts
        if lengths.any():
            # `concatenate_ranges` joins the ranges of integers with these starts and lengths.
            tables.append(same_table[0].joined_rows(concatenate_ranges(starts, lengths)))
    return concat_rows(tables) if tables else pd.DataFrame()

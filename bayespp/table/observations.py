"""Decide which forecast rows share an observation, and copy observations into those rows.

A table is a pandas DataFrame with one row per forecast. Its role columns, which are listed in
`ROLES`, say which forecast that is: `station`, `init_time` (the start of the weather model's run),
`valid_time` (the time that is forecast), `lead_hours`, `model` (the weather model) and `member`.
The response is the column of observed values. The history is the table that a fitted statistical
model keeps in order to go on learning from new observations.

All the runs and lead times that forecast one station and valid time are verified by the same
observation. A *table of observations* has the columns that identify an observation, which are
called its key, and the response. Its rows are in the order of their arrival, so a later row
corrects an earlier one.

`by` names the columns whose values divide the rows into groups that are fitted separately.
`hash_rows` gives rows the same integer if they agree in the named columns. `find_column` looks up a
name regardless of case and spacing, and gives None if it is absent. `numbers_or_missing` reads a
column as floats, and gives NaN if it is absent.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayespp.table.columns import find_column, numbers_or_missing
from bayespp.table.labels import is_blank
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows

NO_OBSERVATION = -1  # This stands in for the position of an observation in a row that has none.
# A few corrections can arrive by chance with the first rows of a new lead, but not this many.
_MIN_SYSTEMATIC_CONFLICTS = 10


def observation_columns(table: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """Return the columns that identify an observation, or none if the table cannot tell.

    A column of `by` that is not a role may separate different quantities at one station, so it is
    part of the key.
    """
    if "valid_time" not in table:
        return []
    present = (find_column(table.columns, name) for name in by)
    groups = [name for name in present if name and name not in ROLES]
    if "station" in table:
        return ["station", "valid_time", *groups]
    # Without stations, the longitude and latitude identify a place.
    places = [name for name in coordinate_columns(table) if name not in groups]
    # If rows repeat in all these columns, some unknown column must distinguish the stations.
    roles = [role for role in ROLES if role in table]
    if hash_rows(table, [*roles, *places, *groups]).has_duplicates:
        return []
    return ["valid_time", *places, *groups]


class ObservedRows(NamedTuple):
    """The rows of a table that have an observation and a complete key, grouped by that key.

    Attributes:
        rows: their positions in the table, of shape (observed rows,).
        codes: a number from 0 for the key of each of them, of shape (observed rows,).
        lowest: the smallest observation of each key, of shape (keys,).
        highest: the largest observation of each key, of shape (keys,).
    """

    rows: np.ndarray
    codes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def from_table(cls, table: pd.DataFrame, key: Sequence[str], values: np.ndarray) -> Self:
        """Group the rows of `table` whose entry in `values` is not NaN."""
        is_usable = ~np.isnan(values)
        for name in key:
            is_usable &= ~is_blank(table[name])
        rows = np.flatnonzero(is_usable)
        codes, distinct = pd.factorize(hash_rows(table, key)[rows])
        lowest, highest = np.full((2, len(distinct)), np.nan)
        np.fmin.at(lowest, codes, values[rows])
        np.fmax.at(highest, codes, values[rows])
        return cls(rows, codes, lowest, highest)

    @property
    def is_conflicting(self) -> np.ndarray:
        """Whether each observed row's key also has a row with another value."""
        return (self.lowest < self.highest)[self.codes]

    @property
    def net_agreement(self) -> int:
        """The number of keys whose rows agree, minus the number of those whose rows do not.

        A key with a single row says nothing. Nor does one with only zeros, because different
        amounts of rain all agree on a dry day.
        """
        has_several_rows = np.bincount(self.codes, minlength=len(self.lowest)) > 1
        agrees = has_several_rows & (self.lowest == self.highest) & (self.lowest != 0)
        return int(agrees.sum()) - int((self.lowest < self.highest).sum())


def is_usually_shared(*tables: ObservedRows) -> bool:
    """Return whether the rows with one key usually have the same observation.

    A single conflict is more likely to be a mistake than a property of the response.
    """
    return sum(observed.net_agreement for observed in tables) >= -1


class ObservationLayout(NamedTuple):
    """A description of how the rows of a history are tied to their observations.

    Attributes:
        response: the column of observed values.
        weights: the column of case weights, or None. A table of observations may have it too.
        key: the columns that identify an observation. It is empty if the history cannot tell.
        is_shared: whether an observation in one forecast row also holds for the other rows with its
            key. That is not so if those usually disagree, as totals since the start of the run do.
    """

    response: str
    weights: str | None
    key: tuple[str, ...]
    is_shared: bool

    @classmethod
    def infer(
        cls,
        history: pd.DataFrame,
        new: pd.DataFrame,
        response: str,
        weights: str | None,
        by: Sequence[str],
    ) -> Self:
        """Infer the layout from a history and from the new forecast rows, which may be empty."""
        key = observation_columns(history, by)
        # A grouping column such as the hour of the run does not separate different quantities. The
        # history shows that if its groups agree on their observations.
        places = [name for name in key if name in (*ROLES, *coordinate_columns(history))]
        if places != key:
            observed = history[~np.isnan(numbers_or_missing(history, response))]
            one_per_group = observed[~hash_rows(observed, key).duplicated()]
            values = numbers_or_missing(one_per_group, response)
            if ObservedRows.from_table(one_per_group, places, values).net_agreement > 0:
                key = places
        layout = cls(response, weights, tuple(key), is_shared=bool(key))
        tables = [table for table in (history, new) if layout.identifies(table)]
        evidence = [layout._observed_rows(table) for table in tables]
        is_shared = bool(key) and is_usually_shared(*evidence)
        if len(tables) == 2 and not any(observed.net_agreement for observed in evidence):
            is_shared = not layout._new_leads_disagree(history, new)  # Neither table can tell.
        return layout._replace(is_shared=is_shared)

    def _new_leads_disagree(self, history: pd.DataFrame, new: pd.DataFrame) -> bool:
        """Return whether leads that the history lacks contradict it too often to be corrections."""
        if "lead_hours" not in history or "lead_hours" not in new:
            return False
        new_leads = new[~new["lead_hours"].isin(history["lead_hours"].unique())]
        if not len(new_leads):
            return False
        names = [*self.key, *self.value_columns]
        both = pd.concat([history.filter(names), new_leads.filter(names)], ignore_index=True)
        return self._observed_rows(both).net_agreement <= -_MIN_SYSTEMATIC_CONFLICTS

    @property
    def value_columns(self) -> list[str]:
        """The columns that a table of observations can supply."""
        return [self.response, *([self.weights] if self.weights else [])]

    def identifies(self, table: pd.DataFrame) -> bool:
        """Return whether the key's columns say which observation each row of a table refers to."""
        if not self.key or not all(name in table for name in self.key):
            return False
        return "station" in self.key or "station" not in table or table["station"].nunique() <= 1

    def _observed_rows(self, table: pd.DataFrame) -> ObservedRows:
        """Group the observed rows by key. Rows with the weight 0 must not affect any other row."""
        values = numbers_or_missing(table, self.response)
        if self.weights:
            values = np.where(numbers_or_missing(table, self.weights) == 0, np.nan, values)
        return ObservedRows.from_table(table, self.key, values)

    def find_conflicts(self, table: pd.DataFrame) -> np.ndarray:
        """Return a mask of the forecast rows that should share an observation, but disagree."""
        is_conflicting = np.zeros(len(table), dtype=bool)
        if self.is_shared and self.identifies(table):
            observed = self._observed_rows(table)
            is_conflicting[observed.rows] = observed.is_conflicting
        return is_conflicting

    def shared_observations(self, table: pd.DataFrame, with_weights: bool = False) -> pd.DataFrame:
        """Return a table of the observations on which the forecast rows of `table` agree.

        It has one row per key. With `with_weights`, it also has the weight of that key's last row.
        """
        if not (self.is_shared and self.identifies(table) and self.response in table):
            return pd.DataFrame()
        observed = self._observed_rows(table)
        is_last = ~pd.Index(observed.codes).duplicated(keep="last")
        values = self.value_columns if with_weights else [self.response]
        names = [name for name in (*self.key, *values) if name in table]
        return table[names].take(observed.rows[is_last & ~observed.is_conflicting])

    def match(self, table: pd.DataFrame, observations: pd.DataFrame) -> np.ndarray:
        """Return for each row of `table` the position of the last observation with its key.

        The position is `NO_OBSERVATION` if there is none. An observation that has no value in some
        column of the key, such as a grouping column, matches all values of that column.
        """
        positions = np.full(len(table), NO_OBSERVATION)
        key = [name for name in self.key if name in table and name in observations]
        if "valid_time" not in key:
            return positions
        # Only the rows at the observed times are hashed, because a history can be very long.
        candidates = np.flatnonzero(table["valid_time"].isin(observations["valid_time"].unique()))
        candidate_keys = table[key].take(candidates)
        has_value = observations[key].notna().to_numpy()  # (observations, key columns)
        patterns = has_value @ (2 ** np.arange(len(key)))  # One number for each set of columns.
        for pattern in np.unique(patterns):
            rows = np.flatnonzero(patterns == pattern)
            names = list(compress(key, has_value[rows[0]]))
            hashes = hash_rows(observations[names].take(rows), names)
            is_last = ~hashes.duplicated(keep="last")
            found = hashes[is_last].get_indexer(hash_rows(candidate_keys, names))
            # `found` is -1 where there is no match, which selects the appended element.
            matches = np.append(rows[is_last], [NO_OBSERVATION])[found]
            positions[candidates] = np.maximum(positions[candidates], matches)
        return positions

    def is_matched(self, table: pd.DataFrame, observations: pd.DataFrame) -> np.ndarray:
        """Return a mask of the observations that have the key of some row of `table`."""
        is_matched = np.zeros(len(observations), dtype=bool)
        key = [name for name in self.key if name in table and name in observations]
        if len(observations) and key:
            # `match` finds only the last of several observations with one key.
            hashes = hash_rows(observations, key)
            positions = self.match(table, observations)
            is_matched = hashes.isin(hashes[positions[positions != NO_OBSERVATION]])
        return is_matched

    def join(
        self,
        table: pd.DataFrame,
        observations: pd.DataFrame,
        overwrite: bool = True,
        rows: np.ndarray | bool = True,
    ) -> pd.DataFrame:
        """Copy observations and their weights into the rows of `table` that have their keys.

        A missing value in `observations` changes nothing. Without `overwrite`, only the missing
        values of `table` are filled. `rows` is a mask of the rows that may change.
        """
        for name in self.value_columns:
            values = numbers_or_missing(observations, name)
            is_known = ~np.isnan(values)
            if not is_known.any():
                continue
            positions = self.match(table, observations[is_known])
            present = numbers_or_missing(table, name)
            is_set = rows & (positions != NO_OBSERVATION) & (overwrite | np.isnan(present))
            if is_set.any():
                table = table.assign(
                    **{name: np.where(is_set, values[is_known][positions], present)}
                )
        return table

    def latest(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Stack tables of observations, and keep only the last known values of each key."""
        tables = [table for table in tables if len(table)]
        if not tables:
            return pd.DataFrame()
        stacked = pd.concat(tables, ignore_index=True)
        hashes = hash_rows(stacked, [name for name in self.key if name in stacked])
        names = [name for name in self.value_columns if name in stacked]
        stacked[names] = stacked[names].groupby(hashes.to_numpy()).ffill()
        return stacked[~hashes.duplicated(keep="last")].reset_index(drop=True)

"""Decide which forecast rows share an observation, and copy observations into those rows.

A table is a pandas DataFrame with one row per forecast. `ROLES` lists the names of the columns that
identify the forecast: `station`, `init_time` (the start of the weather model's run), `valid_time`
(the time that is forecast), `lead_hours`, `model` (the weather model) and `member` (of an
ensemble). The response is the column of observed values. The *history* is the table of training
rows that a fitted statistical model stores, so that it can later be updated with more data.

All the runs and lead times that forecast one station and valid time are verified by the same
observation. The *key columns*, such as `station` and `valid_time`, identify an observation, and a
row's *key* is its values in them. Arguments and attributes named `key` list the key columns. A
*table of observations* has the key columns and the response. Its rows are in the order in which the
user supplied them, so a later row with the same key replaces an earlier one.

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
# The first rows for a new lead time may happen to revise a few stored observations. The observation
# is taken to depend on the lead time only if the number of stored observations that they contradict
# exceeds the number that they confirm by at least this much.
_MIN_SYSTEMATIC_CONFLICTS = 10


def observation_columns(table: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """Return the key columns, or an empty list if no columns of the table identify an observation.

    A column of `by` that is not in `ROLES` may distinguish different weather variables at one
    station, such as temperature and dew point, so it is one of the key columns.
    """
    if "valid_time" not in table:
        return []
    by_columns = (find_column(table.columns, name) for name in by)
    other_by_columns = [name for name in by_columns if name and name not in ROLES]
    if "station" in table:
        return ["station", "valid_time", *other_by_columns]
    # Without stations, the longitude and latitude identify the location.
    coordinates = [name for name in coordinate_columns(table) if name not in other_by_columns]
    # If rows repeat in all these columns, the stations must be distinguished by some other column,
    # and it is not known which.
    identifying_columns = [name for name in ROLES if name in table]
    if hash_rows(table, [*identifying_columns, *coordinates, *other_by_columns]).has_duplicates:
        return []
    return ["valid_time", *coordinates, *other_by_columns]


class ObservedRows(NamedTuple):
    """The rows of a table that have an observation and a value in every key column.

    Attributes:
        rows: their positions in the table, of shape (observed rows,).
        codes: the index of each row's key among the distinct keys, of shape (observed rows,).
        lowest: the smallest observation of each key, of shape (keys,).
        highest: the largest observation of each key, of shape (keys,).
    """

    rows: np.ndarray
    codes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def from_table(cls, table: pd.DataFrame, key: Sequence[str], values: np.ndarray) -> Self:
        """Find these rows in `table`. `values` has each row's observation, or NaN for none."""
        is_included = ~np.isnan(values)
        for name in key:
            is_included &= ~is_blank(table[name])
        rows = np.flatnonzero(is_included)
        codes, distinct = pd.factorize(hash_rows(table, key)[rows])
        lowest, highest = np.full((2, len(distinct)), np.nan)
        np.fmin.at(lowest, codes, values[rows])
        np.fmax.at(highest, codes, values[rows])
        return cls(rows, codes, lowest, highest)

    @property
    def is_conflicting(self) -> np.ndarray:
        """Whether, for each of these rows, a row with the same key has a different observation."""
        return (self.lowest < self.highest)[self.codes]

    @property
    def net_agreement(self) -> int:
        """The number of keys whose rows agree, minus the number of those whose rows do not.

        A key with a single row is not counted. Nor is one with only zeros, because on a dry day
        even totals of rain over different periods are equal.
        """
        has_several_rows = np.bincount(self.codes, minlength=len(self.lowest)) > 1
        agrees = has_several_rows & (self.lowest == self.highest) & (self.lowest != 0)
        return int(agrees.sum()) - int((self.lowest < self.highest).sum())


def is_usually_shared(*tables: ObservedRows) -> bool:
    """Return whether the rows that have the same key usually have the same observation.

    The keys whose rows disagree may outnumber those whose rows agree by one, because a single
    disagreement is more likely to be a mistake in the data than a property of the response.
    """
    return sum(observed.net_agreement for observed in tables) >= -1


class ObservationLayout(NamedTuple):
    """The columns of a history that hold and identify observations, and whether rows share them.

    Attributes:
        response: the column of observed values.
        weights: the column of case weights, or None. A table of observations may have it too.
        key: the columns that identify an observation. It is empty if the history has none that do.
        is_shared: whether an observation in one forecast row also applies to the other rows with
            its key. It is false if such rows usually disagree, as they do if the response is a
            total since the start of the run.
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
        """Infer `key` and `is_shared` from a history and the table `new`.

        `new` holds the forecast rows that are being added to the history, and may be empty.
        """
        key = observation_columns(history, by)
        # Some `by` columns, such as the hour of the run, do not distinguish weather variables. They
        # are removed from the key columns if the groups usually have the same observation at the
        # same location and time.
        location_and_time = [name for name in key if name in (*ROLES, *coordinate_columns(history))]
        if location_and_time != key:
            observed = history[~np.isnan(numbers_or_missing(history, response))]
            one_per_group = observed[~hash_rows(observed, key).duplicated()]
            values = numbers_or_missing(one_per_group, response)
            if ObservedRows.from_table(one_per_group, location_and_time, values).net_agreement > 0:
                key = location_and_time
        layout = cls(response, weights, tuple(key), is_shared=bool(key))
        tables = [table for table in (history, new) if layout.identifies(table)]
        observed_by_table = [layout._observed_rows(table) for table in tables]
        is_shared = bool(key) and is_usually_shared(*observed_by_table)
        if len(tables) == 2 and not any(observed.net_agreement for observed in observed_by_table):
            # Neither table alone gives evidence either way, so they are compared with each other.
            is_shared = not layout._new_leads_disagree(history, new)
        return layout._replace(is_shared=is_shared)

    def _new_leads_disagree(self, history: pd.DataFrame, new: pd.DataFrame) -> bool:
        """Return whether the observed value seems to depend on the lead time.

        The rows of `new` whose lead times are not in the history are compared with the history. The
        result is true if their observations differ too often to be revisions of the stored values.
        """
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
        """The response and any column of weights, which a table of observations can supply."""
        return [self.response, *([self.weights] if self.weights else [])]

    def identifies(self, table: pd.DataFrame) -> bool:
        """Return whether a table has the key columns, and they distinguish all its stations."""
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
        key column, such as a `by` column, matches all values of that column.
        """
        positions = np.full(len(table), NO_OBSERVATION)
        key = [name for name in self.key if name in table and name in observations]
        if "valid_time" not in key:
            return positions
        # Only the rows at the observed times are hashed, because a history can be very long.
        candidates = np.flatnonzero(table["valid_time"].isin(observations["valid_time"].unique()))
        candidate_keys = table[key].take(candidates)
        has_value = observations[key].notna().to_numpy()  # (observations, key columns)
        patterns = has_value @ (2 ** np.arange(len(key)))  # Each row of `has_value` as a bit mask.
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
            has_value = ~np.isnan(values)
            if not has_value.any():
                continue
            positions = self.match(table, observations[has_value])
            old_values = numbers_or_missing(table, name)
            is_updated = rows & (positions != NO_OBSERVATION) & (overwrite | np.isnan(old_values))
            if is_updated.any():
                table = table.assign(
                    **{name: np.where(is_updated, values[has_value][positions], old_values)}
                )
        return table

    def latest(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Concatenate tables of observations, and keep the last non-missing values of each key."""
        tables = [table for table in tables if len(table)]
        if not tables:
            return pd.DataFrame()
        combined = pd.concat(tables, ignore_index=True)
        hashes = hash_rows(combined, [name for name in self.key if name in combined])
        names = [name for name in self.value_columns if name in combined]
        combined[names] = combined[names].groupby(hashes.to_numpy()).ffill()
        return combined[~hashes.duplicated(keep="last")].reset_index(drop=True)

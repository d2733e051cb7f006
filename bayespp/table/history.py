"""The past forecasts and observations of a model that learns over time.

Such a statistical model goes on learning from new observations after it has been fitted. It keeps
the rows of its training table (a DataFrame), so that it can be updated with new ones. Several
forecast rows, from different weather model runs and lead times, are verified by the same
observation. A `History` therefore stores each observation once, under its station and valid time,
and joins it to the forecast rows when a table is needed. A late or corrected observation then
reaches every lead time. The exception is a table in which the rows of one station and valid time
usually disagree, as totals since the start of the run do. Each of its rows keeps its own value.

A role column has a standard name, listed in `ROLES`, and says which forecast a row belongs to:
`station`, `init_time` (the start of the run), `valid_time`, `lead_hours`, `model` (the weather
model) or `member` (of an ensemble). The argument `response` names the observed column, and `by`
names the columns whose values divide the rows into groups that are fitted separately. The other
columns are predictors.

A user may give an ensemble forecast as one row per member. Before such a table arrives here, those
rows are merged into one, with a column for each member, such as `t2m[3]` for member 3 of `t2m`.

`find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
`numbers` reads a column as floats, and `numbers_or_missing` gives NaN if it is absent. `hash_rows`
gives rows the same integer if they agree in the named columns, which are called their key.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import concatenate_ranges
from bayespp.errors import warn
from bayespp.table.columns import find_column, numbers, numbers_or_missing
from bayespp.table.join import look_up_observations, observation_key
from bayespp.table.labels import factorize, warn_about_lost_zeros
from bayespp.table.members import source_column
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows

_POSITION = "_observation_row"  # The column that links a forecast row to its observation.
_NO_OBSERVATION = -1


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
    def from_table(
        cls, table: pd.DataFrame, response: str, by: Sequence[str], fill_gaps: bool = False
    ) -> "History":
        """Separate a table into forecast rows and observations.

        If the response is absent or not numeric, or the table does not say which rows share an
        observation, all values stay in the forecast rows.

        Args:
            table: the table.
            response: the column of observations.
            by: the columns that define the groups.
            fill_gaps: whether a row without an observation is linked to the one that other rows
                have for its station and valid time. If not, the row stays without one.
        """
        table = table.reset_index(drop=True)
        name = find_column(table.columns, response)
        key = _observation_columns(table, by)
        if name is None or not key or table[name].dtype.kind not in "fiub":  # Numbers and booleans.
            return cls(table, pd.DataFrame(), 0, len(table))
        values = table[name].to_numpy(float)
        codes = pd.factorize(hash_rows(table, key))[0]
        is_keyed = np.logical_and.reduce([table[column].notna().to_numpy() for column in key])
        observed = np.flatnonzero(is_keyed & ~np.isnan(values))
        # Take one observed row for each key, and discard the keys on which the rows disagree.
        source_rows = np.full(codes.max(initial=-1) + 1, _NO_OBSERVATION)
        source_rows[codes[observed]] = observed
        disagrees = values[observed] != values[source_rows[codes[observed]]]
        conflicting_keys = np.unique(codes[observed[disagrees]])
        source_rows[conflicting_keys] = _NO_OBSERVATION
        is_stored = source_rows != _NO_OBSERVATION
        keys_with_several_rows = np.count_nonzero(np.bincount(codes[observed]) > 1)
        if not is_stored.any() or len(conflicting_keys) > keys_with_several_rows / 2:
            return cls(table, pd.DataFrame(), 0, len(table))
        # Number the stored observations from 0, and look up that number for each forecast row.
        positions = np.where(is_stored, np.cumsum(is_stored) - 1, _NO_OBSERVATION)
        observation_rows = positions[codes].astype(np.int32)
        observations = table[[*key, name]].take(source_rows[is_stored]).reset_index(drop=True)
        if not fill_gaps:
            observation_rows[np.isnan(values)] = _NO_OBSERVATION
        unshared = np.where(observation_rows == _NO_OBSERVATION, values, np.nan)
        forecasts = table.assign(**{name: unshared, _POSITION: observation_rows})
        return cls(forecasts, observations, 0, len(table))

    def with_same_observation(self, mask: np.ndarray) -> np.ndarray:
        """Extend a mask of forecast rows to all the rows that share their observations."""
        if not len(self.observations):
            return mask
        positions = self.forecasts[_POSITION].to_numpy()[self.start : self.stop]
        return mask | np.isin(positions, positions[mask & (positions != _NO_OBSERVATION)])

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
        forecasts[name] = np.where(positions == _NO_OBSERVATION, forecasts[name], stored)
        return forecasts


def _observation_columns(table: pd.DataFrame, by: Sequence[str]) -> list[str]:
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


def concat_rows(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables, keeping a column categorical even if the tables' categories differ."""
    result = pd.concat(tables, ignore_index=True)
    for name, dtype in tables[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and result[name].dtype.kind != "O":
            result[name] = result[name].astype("category")
    return result


def check_station_names(new: pd.DataFrame, old: pd.DataFrame) -> None:
    """Warn if a station in the new rows is an old one that has lost its leading zeros."""
    if "station" in new and "station" in old:
        # The `levels` are a column's distinct values, as text.
        warn_about_lost_zeros(factorize(new["station"]).levels, factorize(old["station"]).levels)


def update_history(
    old: pd.DataFrame, new: pd.DataFrame, response: str, by: Sequence[str]
) -> pd.DataFrame:
    """Return a history's table after adding new forecast rows, new observations, or both.

    New forecast rows replace old ones as in `replace_rows`. Each new observation replaces the old
    one for its station and valid time, in the rows of every run and lead. A row without an
    observation gets the one that the history already has.

    `new` is taken for observations alone if it has no `init_time`, and either `old` has one or the
    two tables share no predictor. Those that match no forecast are dropped with a warning.
    """
    new = _with_old_names(new, old)
    name = find_column(old.columns, response) or find_column(new.columns, response) or response
    shared_predictors = (set(new.columns) & set(old.columns)) - {name, *ROLES, *by}
    if len(old) and "init_time" not in new and ("init_time" in old or not shared_predictors):
        check_station_names(new, old)
        observations = new.assign(**{name: numbers(new, name)})
        # These are the columns on which the two tables are joined, such as station and valid time.
        key = observation_key(old, observations, by, name)
        warn(  # No warning is issued if the count of rows is 0.
            "These observations match no forecast that the model holds, and were not used.",
            rows=int((~hash_rows(new, key).isin(hash_rows(old, key))).sum()),
            code="unmatched_observations",
            columns=[name],
        )
        table = old
    else:
        table = replace_rows(old, new, name, by)
        has_observations = not np.isnan(numbers_or_missing(old, name)).all()
        if has_observations and not len(History.from_table(old, name, by).observations):
            return table  # The rows of this history do not share their observations.
        observations = History.from_table(new, name, by).observations
        key = list(observations.columns[:-1])
        if key != _observation_columns(table, by):  # The new rows lack a column of the key.
            observations = observations[:0]
    if len(observations):
        arrived = look_up_observations(table, observations, [name], key)[name]
        table = table.assign(**{name: arrived.fillna(table[name])})
    return History.from_table(table, name, by, fill_gaps=True).table


def replace_rows(
    old: pd.DataFrame, new: pd.DataFrame, response: str, by: Sequence[str]
) -> pd.DataFrame:
    """Return the old rows whose keys `new` does not repeat, followed by all rows of `new`.

    A row's key is its role columns and `by`. A repeated row keeps the old values of whatever the
    new one lacks: its observation, ensemble members that came as separate rows, and whole columns.
    """
    new = _with_old_names(new, old)
    name = find_column(old.columns, response) or find_column(new.columns, response) or response
    if name not in new:
        new = new.assign(**{name: np.nan})
    if not len(old):
        return new.reset_index(drop=True)
    check_station_names(new, old)
    old_key = (find_column(old.columns, column) for column in (*ROLES, *by))
    key = [column for column in dict.fromkeys(old_key) if column and column in new]
    if not {"init_time", "valid_time"} & set(key):  # Without times, every row counts as new.
        return concat_rows([old, new])
    old_hashes, new_hashes = hash_rows(old, key), hash_rows(new, key)
    is_repeated = old_hashes.isin(new_hashes)
    if is_repeated.any():
        previous = old.set_axis(old_hashes)[is_repeated]
        previous = previous[~previous.index.duplicated(keep=False)].reindex(new_hashes)
        new = _fill_from_previous(new, previous, name)
    return concat_rows([part for part in (old[~is_repeated], new) if len(part)])


def _with_old_names(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Rename the new table's columns to the old one's, where only case or spacing differs."""
    if new.columns.equals(old.columns):
        return new
    return new.rename(columns=lambda name: find_column(old.columns, name) or name)


def _fill_from_previous(new: pd.DataFrame, previous: pd.DataFrame, response: str) -> pd.DataFrame:
    """Fill the gaps of `new` from `previous`, which has each new row's old values or NaN.

    Missing values are filled only in the response and the ensemble members. Absent columns are
    copied whole. A warning is issued if rows that lack some members change the other columns.
    """
    # `source_column` strips a member's label, so that `t2m[3]` becomes `t2m`.
    members = [name for name in previous if source_column(name) != name]
    filled = {}
    for name in response, *members:
        values = numbers_or_missing(new, name)
        filled[name] = np.where(np.isnan(values), numbers(previous, name), values)
    lacks_members = np.zeros(len(new), dtype=bool)
    for name in members:
        lacks_members |= np.isnan(numbers_or_missing(new, name)) & ~np.isnan(filled[name])
    # When members come as rows, every other numeric column holds a mean over those rows.
    means = [name for name in new.select_dtypes("floating") if name in previous]
    means = [name for name in means if name not in filled]
    has_changed = np.abs(new[means].to_numpy(float) - previous[means].to_numpy(float)) > 0
    warn(  # No warning is issued if the count of rows is 0.
        "Only some ensemble members were given again, so the columns that are averaged over "
        "members now hold the mean of those alone. Send all members of a forecast together.",
        rows=int((lacks_members & has_changed.any(axis=1)).sum()),
        code="partial_members",
    )
    absent = {name: previous[name].array for name in previous if name not in new}
    return new.assign(**(absent | filled))

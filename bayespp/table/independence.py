"""Find out which rows of a table depend on each other statistically.

Cross-validation, random samples, early stopping and significance tests must keep dependent rows
together. There are two sources of dependence:

- Several rows can forecast the same observation, which is the value of the response (the observed
  column) at one station and one valid time (the time that is forecast). Such rows differ in their
  lead time, their run of the weather model or their ensemble member.
- The observations of one day are correlated, because the stations experience the same weather.

A table is a pandas DataFrame with one row per weather forecast. Most functions here return one
integer label per row, which is called a code, and rows with equal codes belong together. They rely
on the columns that identify a forecast, which are listed in `ROLES`: `station`, `valid_time`,
`init_time` (the start of the run), `lead_hours`, `model` and `member`. If the station or the times
are absent, the functions look for other columns that can replace them. `hash_rows` gives rows the
same integer if they agree in the given columns.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import columns_with_dtype, find_column
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows, time_column
from bayespp.table.times import DAY, holds_times, to_seconds

NO_TIME_CODE = -1  # The code of a row whose time is missing, in a table that has times.

_INTEGER_DATE = r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d)?"  # YYYYMMDD or YYYYMMDDHH.
_INTEGER_DATE_ROWS = 20  # This many rows are examined to recognize a column of such dates.
# Copies of one observation may have been rounded differently, by up to this fraction of the
# standard deviation of all observations.
_ROUNDING_TOLERANCE = 0.02
# At least this many days or distinct times are needed to split or sample the rows by time.
_MIN_TIME_STEPS = 20


def observation_codes(table: pd.DataFrame, response: str | None = None) -> np.ndarray:
    """Number the distinct observations from 0, and return the number of each row's observation.

    A row without a time counts as a separate observation. If the table has no `valid_time` or no
    `station`, the values of the column `response` are used to find columns that can replace them.
    """
    # `find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
    observed = find_column(table.columns, response or "")
    table = _add_index_time(table)
    codes = np.arange(len(table))
    time = "valid_time" if "valid_time" in table else _infer_observation_time(table, observed)
    if time:
        has_time = table[time].notna().to_numpy()
        columns = [time, *_location_columns(table, time, observed)]
        # The offset keeps these codes distinct from those of the rows without a time.
        codes[has_time] = len(table) + pd.factorize(hash_rows(table, columns)[has_time])[0]
        if observed and "station" in columns and table["station"].hasnans:
            codes = _match_rows_without_station(codes, table, time, observed)
    return pd.factorize(codes)[0]


def shares_observation(table: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Return a mask of the rows of `table` whose station and valid time also occur in `others`.

    If `table` has no stations, only the times are compared. The mask is all False if `table` has
    no `valid_time`, or if `others` lacks a column that would be compared.
    """
    columns = [name for name in ("station", "valid_time") if name in table]
    if "valid_time" not in columns or not set(columns) <= set(others.columns):
        return np.zeros(len(table), dtype=bool)
    return hash_rows(table, columns).isin(hash_rows(others, columns))


def _infer_observation_time(table: pd.DataFrame, observed: str | None) -> str | None:
    """Return a column of times that can replace `valid_time`, or None if there is none.

    A column qualifies if the rows that agree in it and in the `_location_columns` always have the
    same value in the response column `observed`.
    """
    if not observed:
        return None
    for name in _time_like_columns(table):
        rows = table[table[name].notna()]
        location = _location_columns(rows, name, observed)
        # If the response itself has to serve as the location, the test below would pass trivially.
        if observed in location:
            continue
        if _is_constant_per_hash(rows[observed], hash_rows(rows, [name, *location])):
            return name
    return None


def _add_index_time(table: pd.DataFrame) -> pd.DataFrame:
    """Copy the first level of the index that holds times, if any, to a column `_index_time`."""
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    times = [level for level in levels if isinstance(level, pd.DatetimeIndex)]
    return table.assign(_index_time=times[0]) if times else table


def _time_like_columns(table: pd.DataFrame) -> list[str]:
    """Return the datetime, text and integer columns whose values look like times."""
    # These are NumPy's `dtype.kind` letters for datetimes, objects and integers.
    candidates = columns_with_dtype(table, dtype_kinds="MOi")
    return [name for name in candidates if _looks_like_times(table[name])]


def _looks_like_times(values: pd.Series) -> bool:
    """Return whether a column holds times, which may be integers such as 20240131."""
    if values.dtype.kind != "i":
        return holds_times(values)
    return bool(values.head(_INTEGER_DATE_ROWS).astype(str).str.fullmatch(_INTEGER_DATE).all())


def _match_rows_without_station(
    codes: np.ndarray, table: pd.DataFrame, time: str, observed: str
) -> np.ndarray:
    """Return a copy of the observation `codes` in which rows without a station are reassigned.

    Each such row takes the code of the row that has a station, the same time, and the nearest
    value in the response column `observed`. If there is no such row, it keeps its code.
    """
    values = pd.to_numeric(table[observed], errors="coerce").to_numpy(float)
    rows = pd.DataFrame({"time": hash_rows(table, [time]), "value": values, "code": codes})
    rows = rows[~np.isnan(values) & table[time].notna().to_numpy()].sort_values("value")
    lacks_station = table["station"].isna().to_numpy()[rows.index]
    without_station = rows[lacks_station]
    nearest = pd.merge_asof(
        without_station,
        rows[~lacks_station],
        on="value",
        by="time",
        direction="nearest",
        suffixes=("_original", "_nearest"),
    )
    new_codes = codes.copy()
    new_codes[without_station.index] = nearest["code_nearest"].fillna(nearest["code_original"])
    return new_codes


def _location_columns(table: pd.DataFrame, time: str, observed: str | None) -> list[str]:
    """Return the columns that distinguish the different observations made at one time.

    This is `station` if the table has several stations. Without a `station` column, the candidates
    are no column at all, each single text or integer column, and the longitude and latitude. The
    first that, together with the column `time`, determines the value of the response column
    `observed` is chosen. If none does, the response column itself is returned, so that rows with
    different observed values count as different observations.
    """
    if "station" in table:
        return ["station"] if table["station"].nunique() > 1 else []
    if observed is None:
        return []
    discrete_columns = [
        name
        for name in columns_with_dtype(table, "Oi")  # Text, categories and integers.
        if name not in ROLES and not _looks_like_times(table[name])
    ]
    # A column with few distinct values is tried first, because more rows then count as sharing an
    # observation, which is the safer assumption.
    discrete_columns.sort(key=lambda name: table[name].nunique())
    candidates = [[], *([name] for name in discrete_columns), coordinate_columns(table)]
    observed_rows = table[table[observed].notna() & table[time].notna()]
    for names in candidates:
        if _is_constant_per_hash(observed_rows[observed], hash_rows(observed_rows, [time, *names])):
            return names
    return [observed]


def _is_constant_per_hash(observed: pd.Series, hashes: pd.Index) -> bool:
    """Return whether rows with equal hashes have equal observed values, apart from rounding."""
    values = pd.to_numeric(observed, errors="coerce").astype(float)
    groups = values.groupby(hashes.to_numpy())
    return not ((groups.max() - groups.min()) > _ROUNDING_TOLERANCE * values.std()).any()


def row_times_in_seconds(table: pd.DataFrame) -> np.ndarray | None:
    """Return each row's time in seconds since 1970, or None if the table has no times.

    The times come from `valid_time`, or else from `init_time`, or else from the first other column
    or index of times that has a value in most rows and that varies among the rows of a station. A
    missing time is NaN.
    """
    # `time_column` gives the first of `valid_time` and `init_time` that holds any time, or None.
    if (time := time_column(table)) is not None:
        return to_seconds(table[time])
    table = _add_index_time(table)
    for name in _time_like_columns(table):
        if table[name].count() > len(table) / 2 and _varies_within_stations(table, name):
            with suppress(DataError):  # Text can look like times and still fail to parse.
                return to_seconds(table[name])
    return None


def _varies_within_stations(table: pd.DataFrame, name: str) -> bool:
    """Return whether a column has, on average, more than two distinct values per station.

    This rules out dates such as the day on which a station opened or a file was written.
    """
    station = ["station"] if "station" in table else []
    return hash_rows(table, [name, *station]).nunique() > 2 * hash_rows(table, station).nunique()


def day_codes(table: pd.DataFrame) -> np.ndarray:
    """Number the table's days from 0 in chronological order, and return each row's number.

    A row whose time is missing gets `NO_TIME_CODE`. In a table without any times, the consecutive
    rows of each station are taken to be consecutive days.
    """
    if (seconds := row_times_in_seconds(table)) is not None:
        return _dense_ranks(seconds // DAY)
    if "station" in table:
        return table.groupby("station", dropna=False, observed=True).cumcount().to_numpy()
    return np.arange(len(table))


def time_step_codes(table: pd.DataFrame) -> np.ndarray:
    """Number the table's time steps from 0 in chronological order, and return each row's number.

    The rows of one time step must never be divided between training and test data. A time step is a
    day, unless the table has fewer than `_MIN_TIME_STEPS` days. In that case, each distinct time is
    a time step. A row whose time is missing gets `NO_TIME_CODE`.
    """
    days = day_codes(table)
    if days.max(initial=0) + 1 >= _MIN_TIME_STEPS:
        return days
    seconds = row_times_in_seconds(table)
    return days if seconds is None else _dense_ranks(seconds)


def sampling_units(table: pd.DataFrame, response: str | None = None) -> np.ndarray:
    """Number from 0 the clusters of rows that a random sample must take or leave as a whole.

    The clusters are the time steps of `time_step_codes`. If the table has no times or fewer than
    `_MIN_TIME_STEPS` time steps, they are the observations of `observation_codes`. The result has
    one number per row. Rows without a time form one cluster, and cause a warning if any rows share
    an observation.
    """
    steps = time_step_codes(table)
    if steps.max(initial=0) + 1 < _MIN_TIME_STEPS or row_times_in_seconds(table) is None:
        return observation_codes(table, response)
    rows_without_time = int((steps == NO_TIME_CODE).sum())
    # Missing times matter only in a table in which some rows share an observation.
    if rows_without_time and observation_codes(table, response).max() + 1 < len(table):
        warn(
            "Rows without a time may repeat the observations of other rows without this being "
            "detected, which makes out-of-bag scores too optimistic. Fill in the times, or drop "
            "those rows.",
            rows=rows_without_time,  # This count is shown before the message.
            code="sampled_rows_without_time",
        )
    if time_column(table) is None:
        # The times come from a column other than `valid_time` and `init_time`, which may hold the
        # start of the run. The rows of one observation then fall in several time steps, and all get
        # the earliest.
        observations = observation_codes(table, response)
        steps = pd.Series(steps).groupby(observations).transform("min").to_numpy()
    return pd.factorize(steps)[0]


def _dense_ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank among the distinct values, from 0. NaN gets `NO_TIME_CODE`."""
    return pd.factorize(values, sort=True)[0]

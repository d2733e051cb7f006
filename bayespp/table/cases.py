"""What counts as independent, for every fold, sample, stopping rule and test.

An observation is a station and a valid time. All the leads, runs and members that verify against
it are one case, and the stations of one day share their weather.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import columns_with_dtype, find_column
from bayespp.table.roles import ROLES, coordinate_columns
from bayespp.table.rows import hash_rows, time_column
from bayespp.table.times import DAY, holds_times, to_seconds

UNPLACED = -1  # a row without a time, in a table with times
_SAMPLE_ROWS = 20
_DIGITS_OF_A_DATE = r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d)?"
_ROUNDING = 0.02  # of the observations' standard deviation
_LEAST_DAYS = 20  # with fewer, whole days are too coarse to cut or to draw from


def observation_codes(table: pd.DataFrame, response: str | None = None) -> np.ndarray:
    """Each row's observation, numbered from 0. Without any times, a row is its own."""
    observed = find_column(table.columns, response or "")
    table = _with_index_times(table)
    codes = np.arange(len(table))
    if time := "valid_time" if "valid_time" in table else _shared_time(table, observed):
        timed = table[time].notna().to_numpy()
        key = [time, *_place_columns(table, time, observed)]
        codes[timed] = len(table) + pd.factorize(hash_rows(table, key)[timed])[0]
        if observed and "station" in key and table["station"].hasnans:
            codes = _with_blank_stations(codes, table, time, observed)
    return pd.factorize(codes)[0]


def shares_observation(table: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Whether each row's observation is also one of the `others`, as far as their keys tell."""
    key = [name for name in ("station", "valid_time") if name in table]
    if "valid_time" not in key or not set(key) <= set(others.columns):
        return np.zeros(len(table), dtype=bool)
    return hash_rows(table, key).isin(hash_rows(others, key))


def _shared_time(table: pd.DataFrame, observed: str | None) -> str | None:
    """A column of times without that role, if it tells which rows share their observation."""
    for name in _time_like(table) if observed else ():
        timed = table[table[name].notna()]
        place = _place_columns(timed, name, observed)
        if observed not in place and _are_alike(timed[observed], hash_rows(timed, [name, *place])):
            return name
    return None


def _with_index_times(table: pd.DataFrame) -> pd.DataFrame:
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    times = [level for level in levels if isinstance(level, pd.DatetimeIndex)]
    return table.assign(_index_time=times[0]) if times else table


def _time_like(table: pd.DataFrame) -> list[str]:
    return [name for name in columns_with_dtype(table, "MOi") if _is_time(table[name])]


def _is_time(values: pd.Series) -> bool:
    if values.dtype.kind != "i":
        return holds_times(values)
    return bool(values.head(_SAMPLE_ROWS).astype(str).str.fullmatch(_DIGITS_OF_A_DATE).all())


def _with_blank_stations(
    codes: np.ndarray, table: pd.DataFrame, time: str, observed: str
) -> np.ndarray:
    """A row without a station joins the observation of its time that is nearest in value."""
    values = pd.to_numeric(table[observed], errors="coerce").to_numpy(float)
    rows = pd.DataFrame({"time": hash_rows(table, [time]), "value": values, "code": codes})
    rows = rows[~np.isnan(values) & table[time].notna().to_numpy()].sort_values("value")
    is_blank = table["station"].isna().to_numpy()[rows.index]
    blank = rows[is_blank]
    nearest = pd.merge_asof(
        blank, rows[~is_blank], on="value", by="time", direction="nearest", suffixes=("_own", "")
    )
    joined = codes.copy()
    joined[blank.index] = nearest["code"].fillna(nearest["code_own"])
    return joined


def _place_columns(table: pd.DataFrame, time: str, observed: str | None) -> list[str]:
    """The station. Without that role, whatever tells apart the observations of one time."""
    if "station" in table or observed is None:
        return ["station"] if "station" in table and table["station"].nunique() > 1 else []
    labels = [name for name in columns_with_dtype(table, "Oi") if name not in ROLES]
    labels = [name for name in labels if not _is_time(table[name])]
    labels.sort(key=lambda name: table[name].nunique())
    known = table[table[observed].notna() & table[time].notna()]
    for names in [], *([name] for name in labels), coordinate_columns(table):
        if _are_alike(known[observed], hash_rows(known, [time, *names])):
            return names
    return [observed]


def _are_alike(observed: pd.Series, keys: pd.Index) -> bool:
    """Whether the values of each key are one observation, but for rounding."""
    values = pd.to_numeric(observed, errors="coerce").astype(float)
    groups = values.groupby(keys.to_numpy())
    return not ((groups.max() - groups.min()) > _ROUNDING * values.std()).any()


def seconds_of(table: pd.DataFrame) -> np.ndarray | None:
    """Each row's time: from the role, or else from another column of times, if there is one."""
    if (time := time_column(table)) is not None:
        return to_seconds(table[time])
    table = _with_index_times(table)
    for name in _time_like(table):
        if table[name].count() > len(table) / 2 and _passes(table, name):
            with suppress(DataError):  # text that only looks like a time
                return to_seconds(table[name])
    return None


def _passes(table: pd.DataFrame, name: str) -> bool:
    """Unlike the day on which a station opened, or a file was made."""
    station = ["station"] if "station" in table else []
    return hash_rows(table, [name, *station]).nunique() > 2 * hash_rows(table, station).nunique()


def day_codes(table: pd.DataFrame) -> np.ndarray:
    """Each row's day, numbered in order. Without times, each of a station's rows is a day."""
    if (seconds := seconds_of(table)) is not None:
        return _ranks(seconds // DAY)
    if "station" in table:
        return table.groupby("station", dropna=False, observed=True).cumcount().to_numpy()
    return np.arange(len(table))


def time_steps(table: pd.DataFrame) -> np.ndarray:
    """The units in which time is cut: days; or in a short record, the times themselves."""
    days = day_codes(table)
    if days.max(initial=0) + 1 >= _LEAST_DAYS or (seconds := seconds_of(table)) is None:
        return days
    return _ranks(seconds)


def sampling_units(table: pd.DataFrame, response: str | None = None) -> np.ndarray:
    """What a sample draws whole, numbered from 0: steps of time, or else observations."""
    steps = time_steps(table)
    if steps.max(initial=0) + 1 < _LEAST_DAYS or seconds_of(table) is None:
        return observation_codes(table, response)
    unplaced = int((steps == UNPLACED).sum())
    if unplaced and observation_codes(table, response).max() + 1 < len(table):
        warn(
            "without a time, so they may repeat the observations of other rows unnoticed, and "
            "flatter out-of-bag scores. Fill in the times, or drop those rows.",
            rows=unplaced,
        )
    if time_column(table) is None:  # the time may be the run's, which observations span
        observations = observation_codes(table, response)
        steps = pd.Series(steps).groupby(observations).transform("min").to_numpy()
    return pd.factorize(steps)[0]


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.factorize(values, sort=True)[0]  # NaN gives −1, which is `UNPLACED`

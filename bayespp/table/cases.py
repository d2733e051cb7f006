"""What counts as independent, for every fold, sample, stopping rule and test.

An observation is a station and a valid time. All the leads, runs and members that verify against
it are one case, and the stations of one day share their weather.
"""

import numpy as np
import pandas as pd

from bayespp.table.columns import lookup
from bayespp.table.order import time_column
from bayespp.table.roles import ROLES, coordinates, row_keys
from bayespp.table.times import DAY, holds_times, to_seconds

UNPLACED = -1  # a row without a time, in a table with times
_ROUNDING = 0.02  # of the observations' standard deviation
_LEAST_DAYS = 20  # with fewer, whole days are too coarse to cut or to draw from


def observation_codes(table: pd.DataFrame, response: str | None = None) -> np.ndarray:
    """Each row's observation, numbered from 0. Without any times, a row is its own."""
    codes = np.arange(len(table))
    if "valid_time" in table:
        timed = table["valid_time"].notna().to_numpy()
        key = ["valid_time", *_place_columns(table, response)]
        codes[timed] = len(table) + pd.factorize(row_keys(table, key)[timed])[0]
    elif key := _unnamed_key(table, response):
        codes = row_keys(table, key).to_numpy()
    return pd.factorize(codes)[0]


def _unnamed_key(table: pd.DataFrame, response: str | None) -> list[str]:
    """A column of times without a role, if the rows that share one share their observation too."""
    observed = lookup(table.columns, response or "")
    if observed is None:
        return []
    station = ["station"] if "station" in table else []
    for name, dtype in table.dtypes.items():
        if dtype.kind in "MO" and holds_times(table[name]) and not table[name].hasnans:
            groups = table[observed].groupby(row_keys(table, [name, *station]).to_numpy())
            if groups.ngroups < len(table) and groups.nunique().max() <= 1:
                return [name, *station]
    return []


def _place_columns(table: pd.DataFrame, response: str | None) -> list[str]:
    """The station. Without that role, whatever tells apart the observations of one time."""
    observed = lookup(table.columns, response or "")
    if "station" in table or observed is None:
        return ["station"] if "station" in table and table["station"].nunique() > 1 else []
    labels = [n for n, dtype in table.dtypes.items() if dtype.kind in "Oi" and n not in ROLES]
    labels.sort(key=lambda name: table[name].nunique())
    known = table[table[observed].notna()]
    for names in [], *([name] for name in labels), coordinates(table):
        if _are_alike(known[observed], row_keys(known, ["valid_time", *names])):
            return names
    return [observed]


def _are_alike(observed: pd.Series, keys: pd.Index) -> bool:
    """Whether the values of each key are one observation, but for rounding."""
    values = pd.to_numeric(observed, errors="coerce").astype(float)
    groups = values.groupby(keys.to_numpy())
    return not ((groups.max() - groups.min()) > _ROUNDING * values.std()).any()


def day_codes(table: pd.DataFrame) -> np.ndarray:
    """Each row's day, numbered in order. Without times, each of a station's rows is a day."""
    if (time := time_column(table)) is not None:
        return _ranks(to_seconds(table[time]) // DAY)
    if "station" in table:
        return table.groupby("station", dropna=False, observed=True).cumcount().to_numpy()
    return np.arange(len(table))


def time_steps(table: pd.DataFrame) -> np.ndarray:
    """The units in which time is cut: days; or in a short record, the times themselves."""
    days = day_codes(table)
    if days.max(initial=0) + 1 >= _LEAST_DAYS or (time := time_column(table)) is None:
        return days
    return _ranks(to_seconds(table[time]))


def sampling_units(table: pd.DataFrame, response: str | None = None) -> np.ndarray:
    """What a sample draws whole, numbered from 0: steps of time, or else observations."""
    steps = time_steps(table)
    if time_column(table) is None or steps.max(initial=0) + 1 < _LEAST_DAYS:
        return observation_codes(table, response)
    return pd.factorize(steps)[0]


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.factorize(values, sort=True)[0]  # NaN gives −1, which is `UNPLACED`

"""Check that forecasts, and the values that are paired with them, refer to the same rows.

A `Forecast` holds one probability distribution per row, such as one for each station and time. Rows
are always paired by position. Two things can show that such a pairing is a mistake:

- The *keys* of a forecast are a DataFrame that identifies its rows. Its columns are usually among
  those that `ROLES` lists: `station`, `init_time` (the start of the weather model's run),
  `valid_time` (the time that is forecast), `lead_hours`, `model` (the weather model) and `member`
  (of an ensemble). Keys that disagree cause an error.
- The *labels* are the pandas or xarray index of the data that a forecast was made from, if there
  was one. `get_row_labels` returns that index, or None. Labels in a different order cause a
  warning, which `warn_if_reordered` issues.

One error message mentions `units`, the option of a statistical model that gives the physical unit
of the variable that it forecasts, such as "mm".
"""

from collections.abc import Sequence
from typing import Protocol

import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, format_count, format_list
from bayespp.table.arguments import get_row_labels, warn_if_reordered
from bayespp.table.normalize import from_arrow, is_arrow_table, normalize_table
from bayespp.table.roles import ROLES
from bayespp.table.rows import hash_rows
from bayespp.table.units import same_unit


class KeyedForecast(Protocol):
    """The attributes of `Forecast` that this module reads. Importing it would create a cycle."""

    @property
    def keys(self) -> pd.DataFrame:
        """The table that identifies the rows."""

    @property
    def _labels(self) -> pd.Index | None:
        """The index of the data that the forecast was made from, if there was one."""

    @property
    def _units(self) -> str | None:
        """The units of the forecast variable, or None if they were not given."""


def normalize_keys(keys: pd.DataFrame) -> pd.DataFrame:
    """Convert a user's table of keys to pandas, with NumPy dtypes and an index from 0.

    The table may also come from another library, such as Polars or PyArrow.
    """
    if is_arrow_table(keys):
        keys = from_arrow(keys)
    table = normalize_table(keys).reset_index(drop=True)
    table.attrs = {}  # The metadata of the user's table does not apply to the keys.
    return table


def resolve_keys_and_labels(
    keys: pd.DataFrame | None, values: ArrayLike, n_rows: int
) -> tuple[pd.DataFrame, pd.Index | None]:
    """Return the keys and the labels for a forecast that a user creates from `values`.

    `values` is the array that defines the distributions, such as their locations or their
    quantiles.

    If `keys` is None, the keys are a table without columns. The labels are the index of `values`
    if it has one entry for each of the `n_rows` rows, and otherwise the index of `keys`. A warning
    is issued if the two indexes are in different orders.

    Raises:
        DataError: if `keys` does not have `n_rows` rows.
    """
    labels = get_row_labels(values)
    if labels is not None and len(labels) != n_rows:
        labels = None
    if keys is None:
        return pd.DataFrame(index=range(n_rows)), labels
    key_labels = get_row_labels(keys)
    warn_if_reordered(key_labels, labels, "keys")
    keys = normalize_keys(keys)
    if len(keys) != n_rows:
        raise DataError(
            f"`keys` has {format_count(len(keys), 'row')}, but the forecast has {n_rows:,}. Give "
            "one row of keys for each row of the forecast."
        )
    return keys, key_labels if labels is None else labels


def check_row_order(forecast: KeyedForecast, values: object, name: str) -> None:
    """Warn if the index of `values` is in another order than the rows of the forecast.

    The index is compared with the forecast's labels. If it holds times and the labels do not, it
    is instead compared with `valid_time` or `init_time` of the keys. The first of these two columns
    that contains all its times is used. If neither does, nothing is checked. The warning refers to
    `values` as `name`.
    """
    labels = get_row_labels(values)
    expected = forecast._labels
    if isinstance(labels, pd.DatetimeIndex) and not isinstance(expected, pd.DatetimeIndex):
        keys = forecast.keys
        columns = [
            pd.DatetimeIndex(keys[key]) for key in ("valid_time", "init_time") if key in keys
        ]
        times = pd.to_datetime(labels, utc=True)
        expected = next((column for column in columns if times.isin(column).all()), None)
    warn_if_reordered(labels, expected, name)


def most_complete_keys(forecasts: Sequence[KeyedForecast]) -> pd.DataFrame:
    """Return the keys with the most columns from `ROLES`, among forecasts for the same rows."""
    tables = (forecast.keys for forecast in forecasts)
    return max(tables, key=lambda keys: keys.columns.isin(ROLES).sum())


def have_same_rows(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Return whether two tables of keys are equally long and agree in their shared columns."""
    if len(first) != len(second):
        return False
    shared = list(first.columns.intersection(second.columns))
    # `hash_rows` hashes each row in a way that does not depend on the dtypes of the columns.
    return not shared or hash_rows(first, shared).equals(hash_rows(second, shared))


def require_same_rows(forecasts: Sequence[KeyedForecast]) -> None:
    """Check that the forecasts are for the same rows in the same order, and have the same units.

    Forecasts that share no key column are compared by their labels, which can only cause a warning.

    Raises:
        DataError: if the keys differ, or if two forecasts both have units and these differ.
    """
    # Comparing with the first forecast is not enough, because it may lack the key columns or the
    # labels in which two others differ. Each forecast is therefore compared with one earlier
    # forecast for every combination of key columns and of having labels or not.
    earlier_forecasts: dict[tuple[frozenset[str], bool], KeyedForecast] = {}
    for forecast in forecasts:
        for earlier in earlier_forecasts.values():
            if not have_same_rows(earlier.keys, forecast.keys):
                raise DataError(
                    "The forecasts are for different rows, because their lengths or their keys "
                    "differ. Select the same rows in the same order from each of them."
                )
            if not len(earlier.keys.columns.intersection(forecast.keys.columns)):
                warn_if_reordered(forecast._labels, earlier._labels, "a forecast")
        earlier_forecasts.setdefault((frozenset(forecast.keys), forecast._labels is None), forecast)
    units = [forecast._units for forecast in forecasts if forecast._units]
    # `same_unit` allows for different spellings of one unit.
    if not all(same_unit(unit, units[0]) for unit in units):
        raise DataError(
            f"The forecasts are in different units ({format_list(dict.fromkeys(units))}). Make "
            "them agree, for example by fitting their models with the same `units` option."
        )

"""The tuples that identify the times of a grid, and their conversion to and from tables.

A grid is weather-model output at many spatial points. A *time key* consists of a weather model, the
start of its run, a lead time and a valid time. A gridded variable has one field (an array over all
grid points) for each time key and ensemble member. The fields of different files are matched by
their time keys.

In a table (a DataFrame), the same information is held by the columns `model` (the weather model),
`init_time`, `lead_hours` and `valid_time`. `complete_times` parses the three time columns of a
table, and derives any one of them from the other two. `to_seconds` converts times to seconds since
1970, and `HOUR` is an hour in seconds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.table.roles import complete_times
from bayespp.table.times import HOUR, to_seconds

# The valid time may differ by this many seconds from the initialization time plus the lead time.
_TIME_TOLERANCE = 60


class TimeKey(NamedTuple):
    """The weather model and the times to which a field belongs.

    An attribute is None if the file does not give it.

    Attributes:
        model: the name of the weather model.
        init_time: the initialization time of the weather model's run, in seconds since 1970.
        lead: the lead time, which GRIB calls the forecast step, in seconds.
        valid_time: the time for which the field is valid, in seconds since 1970.
    """

    model: str | None = None
    init_time: int | None = None
    lead: int | None = None
    valid_time: int | None = None


class TimeCoordinate(NamedTuple):
    """The form in which an input xarray Dataset stores an attribute of the time keys.

    When bayespp writes a forecast on the grid of that Dataset, it uses a coordinate of the same
    form.

    Attributes:
        name: the name of the coordinate in the Dataset.
        is_dimension: whether the coordinate is a dimension of the Dataset.
        is_timedelta: whether its values are timedeltas, as opposed to numbers or dates.
    """

    name: str
    is_dimension: bool
    is_timedelta: bool = False


def time_keys_from_table(table: pd.DataFrame) -> list[TimeKey]:
    """Return one time key for each row of a table.

    The table may have any of the columns `model`, `init_time`, `lead_hours` and `valid_time`. If it
    has two of the three times, the third is derived from them. It is an error if the three disagree
    by more than a minute, or if there are three and some value is missing.
    """
    table = complete_times(table)
    seconds = {
        name: to_seconds(table[name]) for name in ("init_time", "valid_time") if name in table
    }
    if "lead_hours" in table:
        seconds["lead"] = table["lead_hours"].to_numpy(float) * HOUR
    if len(seconds) == 3:
        discrepancies = seconds["valid_time"] - seconds["init_time"] - seconds["lead"]
        if not (np.abs(discrepancies) <= _TIME_TOLERANCE).all():
            raise DataError(
                "The valid time of the grid does not always equal the initialization time plus "
                "the lead time. Drop the coordinate that is wrong. If the grid includes an "
                "analysis that has different times, pass the analysis to `bayespp.read` "
                "separately, as its `observations` argument."
            )
    columns = {name: np.rint(values).astype(np.int64).tolist() for name, values in seconds.items()}
    if "model" in table:
        columns["model"] = table["model"].astype(str).tolist()
    all_none = [None] * len(table)
    values_by_attribute = [columns.get(name, all_none) for name in TimeKey._fields]
    return list(map(TimeKey, *values_by_attribute))


def time_key_table(time_keys: Sequence[TimeKey]) -> pd.DataFrame:
    """Return a table with one row per time key, without the columns that are None in all keys."""
    table = pd.DataFrame(time_keys, columns=TimeKey._fields).dropna(axis=1, how="all")
    for name in table.columns.intersection(["init_time", "valid_time"]):
        table[name] = pd.to_datetime(table[name], unit="s", utc=True)
    if "lead" in table:
        table["lead_hours"] = table.pop("lead") / HOUR
    return complete_times(table)

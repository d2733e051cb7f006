"""Read a length of time that a user has given as an option, such as "30D" or a `timedelta`.

`DAY` and `HOUR` are numbers of seconds, and `SpecError` is the error for an invalid argument.
"""

import re
from datetime import timedelta

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.table.times import DAY, HOUR

Duration = str | timedelta | np.timedelta64

_SECONDS_PER_UNIT = {
    **dict.fromkeys(["w", "week", "weeks"], 7 * DAY),
    **dict.fromkeys(["d", "day", "days"], DAY),
    **dict.fromkeys(["h", "hour", "hours"], HOUR),
    **dict.fromkeys(["min", "minute", "minutes"], 60),
    **dict.fromkeys(["s", "second", "seconds"], 1),
}


def parse_duration(value: object, option: str, allow_zero: bool = False) -> int:
    """Return a positive length of time in seconds, or raise an error that names the `option`."""
    seconds = np.nan
    if isinstance(value, str):
        # pandas is not used for text, because it reads "7" as nanoseconds and "1m" as a minute.
        if match := re.fullmatch(r"(\d*\.?\d+) *([a-z]+)", value.strip().lower()):
            seconds = float(match[1]) * _SECONDS_PER_UNIT.get(match[2], np.nan)
    elif isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in ("Y", "M"):
        seconds = pd.Timedelta(value).total_seconds()
    if not (0 if allow_zero else 1) <= seconds < np.inf:
        kind = "length of time that is not negative" if allow_zero else "positive length of time"
        raise SpecError(
            f"`{option}` must be a {kind}, but it is {value!r}. Give a number of weeks, days, "
            'hours or minutes with its unit, such as "2W", "30D", "12h" or "90min". Months and '
            "years vary in length, so give them in days."
        )
    return round(seconds)


def format_duration(seconds: int) -> str:
    """Write a number of seconds in the largest unit that divides it, as in "90min"."""
    units = {"D": DAY, "h": HOUR, "min": 60, "s": 1}
    unit = next(name for name, length in units.items() if seconds % length == 0)
    return f"{seconds // units[unit]}{unit}"

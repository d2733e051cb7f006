"""The season and the hour, as predictors that a method derives from the times."""

from collections.abc import Container, Sequence

import numpy as np
import pandas as pd

from bayespp.table.columns import get_column
from bayespp.table.rows import time_column
from bayespp.table.times import DAY, HOUR, to_seconds, year_fraction

SEASON = "day_of_year(time)"
CLOCK = "hour(time)"
PERIODS = {SEASON: 365.25, CLOCK: 24.0}
_LEAST_SPAN = 330 * DAY  # a shorter record has seen each season once at most


def with_clock(table: pd.DataFrame, time: str, names: Sequence[str]) -> pd.DataFrame:
    """Add those of the season and the hour that are among the `names`."""
    added = {}
    if SEASON in names:
        added[SEASON] = year_fraction(get_column(table, time)) * PERIODS[SEASON]
    if CLOCK in names:
        added[CLOCK] = to_seconds(get_column(table, time)) % DAY / HOUR
    return table.assign(**added)


def clock_names(table: pd.DataFrame, barred: Container[str]) -> list[str]:
    """What the times of a training table can teach, unless their column is `barred`."""
    if (time := time_column(table)) is None or time in barred:
        return []
    seconds = to_seconds(table[time])
    return [CLOCK, *[SEASON] * bool(np.nanmax(seconds) - np.nanmin(seconds) >= _LEAST_SPAN)]


def parts(name: str, values: np.ndarray) -> list[np.ndarray]:
    """A sine and a cosine for the season or the hour; any other column as it is."""
    if name not in PERIODS:
        return [values]
    angle = 2 * np.pi * values / PERIODS[name]
    return [np.sin(angle).round(12), np.cos(angle).round(12)]

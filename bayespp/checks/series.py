"""Arrange a table's observations as time series, for the checks that look at periods of time.

The table has one row per forecast, in any order, and several rows can share an observation. A time
series has one *entry* for each distinct valid time of a station. The argument `data` wraps the
table, and caches arrays that are derived from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import concatenate_ranges
from bayespp.checks.checked_table import CheckedTable
from bayespp.errors import format_list
from bayespp.table.columns import describe_rows
from bayespp.table.labels import format_label
from bayespp.table.times import to_seconds

# If the rows of a larger share of entries disagree on the observation, the cause is not a few
# mistakes. The station then has several series, such as one per variable.
_MAX_CONFLICT_SHARE = 0.01


class Period(NamedTuple):
    """Consecutive entries of one series, with a few words that say what is wrong with them."""

    start: int
    stop: int  # The entry after the last one.
    fault: str


class ObservationSeries(NamedTuple):
    """The entries of all series, one series after another and each in order of time.

    Attributes:
        data: the table.
        key_names: the columns whose values tell the series apart.
        bounds: the first entry of each series, followed by the number of entries.
        times: each entry's valid time, in seconds since 1970.
        observed: each entry's observation. It is NaN if there is none, or if its rows disagree.
        rows: the positions of the table's rows, in the order of the entries.
        row_bounds: the first element of `rows` for each entry, followed by the length of `rows`.
    """

    data: CheckedTable
    key_names: list[str]
    bounds: np.ndarray
    times: np.ndarray
    observed: np.ndarray
    rows: np.ndarray
    row_bounds: np.ndarray

    def forecasts(self, name: str, entries: np.ndarray) -> np.ndarray:
        """Return a column's value for some entries, from the shortest lead time that has one.

        If several rows have that lead time, as ensemble members do, their values are averaged.
        """
        if len(self.rows) == len(self.times) or not len(entries):
            return self.data.cleaned_columns([name], self.rows[entries])[:, 0]
        lengths = self.row_bounds[entries + 1] - self.row_bounds[entries]
        rows = self.rows[concatenate_ranges(self.row_bounds[entries], lengths)]
        starts = lengths.cumsum() - lengths
        values = self.data.cleaned_columns([name], rows)[:, 0]
        is_used = ~np.isnan(values)
        if "lead_hours" in self.data:
            leads = np.where(is_used, self.data.column("lead_hours")[rows], np.nan)
            is_used &= ~(leads > np.fmin.reduceat(leads, starts).repeat(lengths))
        counts = np.add.reduceat(is_used, starts, dtype=int)
        totals = np.add.reduceat(np.where(is_used, values, 0.0), starts)
        return totals / np.where(counts > 0, counts, np.nan)

    def row_mask(self, periods: Sequence[Period]) -> np.ndarray:
        """Return a mask of the table's rows that have an observation in one of the periods."""
        mask = np.zeros(len(self.data), dtype=bool)
        for start, stop, _ in periods:
            mask[self.rows[self.row_bounds[start] : self.row_bounds[stop]]] = True
        return mask & ~np.isnan(self.data.observations)

    def describe(self, periods: Sequence[Period]) -> str:
        """Count the rows of some periods and list the longest periods, for a message."""
        table = self.data.table

        def describe_period(period: Period) -> str:
            row = self.rows[self.row_bounds[period.start]]
            keys = [f"{name} {format_label(table[name].iloc[row])}" for name in self.key_names]
            place = f" at {', '.join(keys)}" if keys else ""
            first, last = pd.to_datetime(self.times[[period.start, period.stop - 1]], unit="s")
            return f"{period.fault}{place} from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"

        # The sort key puts long periods first, and does not depend on the order of the rows.
        ordered = sorted(periods, key=lambda item: (item.start - item.stop, self.times[item.start]))
        texts = [*map(describe_period, ordered[:10]), *[""] * len(ordered[10:])]
        return f"{describe_rows(table.index, self.row_mask(periods))}: {format_list(texts, 10)}"


def observation_series(data: CheckedTable) -> ObservationSeries | None:
    """Return the time series of a table, or None if it has no observations with a valid time.

    There is one series per station. The columns `by`, which split the table into groups that are
    fitted separately, divide it further only if its rows would otherwise disagree. Grouping by lead
    time or by season therefore leaves a station's record in one piece.
    """
    if data.response is None or "valid_time" not in data or np.isnan(data.observations).all():
        return None
    times = to_seconds(data.table["valid_time"])
    is_usable = ~np.isnan(times)
    if "station" in data:
        is_usable &= data.station_codes > 0  # The code 0 is a missing station.
    rows = np.flatnonzero(is_usable)
    if not len(rows):
        return None
    names = ["station"] if "station" in data else []
    series, conflict_share = _arrange(data, names, data.station_codes, times, rows)
    if conflict_share > _MAX_CONFLICT_SHARE:
        names = list(dict.fromkeys([*names, *data.by]))
        series, conflict_share = _arrange(data, names, data.site_codes, times, rows)
    return series if conflict_share < 0.5 else None


def _arrange(
    data: CheckedTable, key_names: list[str], codes: np.ndarray, times: np.ndarray, rows: np.ndarray
) -> tuple[ObservationSeries, float]:
    """Sort rows into one series per code. Also return the share of entries whose rows disagree."""
    keys = times[rows]
    keys += codes[rows] * (np.ptp(keys) + 1)  # This orders the rows by code, and then by time.
    if (keys[1:] < keys[:-1]).any():
        order = keys.argsort()
        rows, keys = rows[order], keys[order]
    row_bounds = segment_bounds(keys[1:] != keys[:-1])
    observed, first_rows, conflict_share = data.observations[rows], rows, 0.0
    if len(row_bounds) <= len(rows):  # Some entries have several rows.
        starts = row_bounds[:-1]
        lowest, observed = np.fmin.reduceat(observed, starts), np.fmax.reduceat(observed, starts)
        is_conflict = lowest < observed
        observed[is_conflict] = np.nan
        first_rows, conflict_share = rows[starts], float(is_conflict.mean())
    entry_codes = codes[first_rows]
    bounds = segment_bounds(entry_codes[1:] != entry_codes[:-1])
    series = ObservationSeries(
        data, key_names, bounds, times[first_rows], observed, rows, row_bounds
    )
    return series, conflict_share


def segment_bounds(is_change: np.ndarray) -> np.ndarray:
    """Return where each segment of a vector starts, followed by the length of the vector.

    `is_change` says for each element but the first whether it starts a new segment.
    """
    return np.flatnonzero(np.concatenate([[True], is_change, [True]]))

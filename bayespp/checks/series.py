"""Arrange a table's observations as time series, for data checks such as that for stuck sensors.

The table has one row per forecast, in any order, and several rows can share an observation. A time
series has one *entry* for each distinct valid time (the time that is forecast) of a station. The
rows of an entry *conflict* if they have different observations.

The argument `data` is a `CheckedTable`, which wraps the DataFrame `data.table` and caches arrays
that are derived from it. `data.response` names the observed column, and `data.observations` holds
its values, with NaN in place of infinite values and of numbers such as -9999 that mean "missing".
`name in data` tests whether the table has a column. The columns `valid_time` and `lead_hours` hold
each forecast's valid time and its lead time in hours.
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

# If the rows of a larger fraction of entries conflict, the cause is not a few mistakes. A station
# then has several series, such as one per observed variable.
_MAX_CONFLICT_FRACTION = 0.01


class Period(NamedTuple):
    """Consecutive entries of one series in which a check has found a problem.

    Attributes:
        start: the position of the first entry in the arrays of an `ObservationSeries`.
        stop: the position after the last entry.
        fault: a few words that describe the problem, for a message to the user.
    """

    start: int
    stop: int
    fault: str


class ObservationSeries(NamedTuple):
    """The entries of all series, one series after another and each in order of time.

    Attributes:
        data: the `CheckedTable` from which the series were built.
        key_names: the columns that identify a series, such as `station`.
        bounds: the position of the first entry of each series, followed by the number of entries.
        times: each entry's valid time, in seconds since 1970.
        observed: each entry's observation. It is NaN if there is none, or if its rows conflict.
        rows: the positions of the table's rows, in the order of the entries.
        row_bounds: the position in `rows` at which each entry starts, followed by `len(rows)`.
    """

    data: CheckedTable
    key_names: list[str]
    bounds: np.ndarray
    times: np.ndarray
    observed: np.ndarray
    rows: np.ndarray
    row_bounds: np.ndarray

    def forecasts(self, name: str, entries: np.ndarray) -> np.ndarray:
        """Return the value of the forecast column `name` for the entries at the given positions.

        It comes from the entry's row with the shortest lead time that has a value. If several rows
        have that lead time, as ensemble members do, their values are averaged. Infinite values and
        numbers such as -9999 count as missing.
        """
        # `cleaned_columns` returns columns at the given rows, with NaN for all missing values.
        if len(self.rows) == len(self.times) or not len(entries):
            return self.data.cleaned_columns([name], self.rows[entries])[:, 0]
        lengths = self.row_bounds[entries + 1] - self.row_bounds[entries]
        # `concatenate_ranges` joins `arange(start, start + length)` for all the entries.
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
        """Return text for a message, which counts the periods' rows and lists the ten longest."""
        table = self.data.table

        def describe_period(period: Period) -> str:
            row = self.rows[self.row_bounds[period.start]]
            labels = [f"{name} {format_label(table[name].iloc[row])}" for name in self.key_names]
            series_name = f" at {', '.join(labels)}" if labels else ""
            first, last = pd.to_datetime(self.times[[period.start, period.stop - 1]], unit="s")
            return (
                f"{period.fault}{series_name} from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
            )

        # The sort key puts long periods first, and does not depend on the order of the rows.
        ordered = sorted(periods, key=lambda item: (item.start - item.stop, self.times[item.start]))
        # `format_list` shows the first ten texts and only counts the others, so those can be empty.
        texts = [*map(describe_period, ordered[:10]), *[""] * len(ordered[10:])]
        return f"{describe_rows(table.index, self.row_mask(periods))}: {format_list(texts, 10)}"


def observation_series(data: CheckedTable) -> ObservationSeries | None:
    """Return the time series of a table, or None if it has no observations with a valid time.

    There is one series per station. If more than 1% of the entries then have conflicting rows, the
    series are divided further by the columns `data.by`. The statistical model is fitted separately
    for each combination of values in these columns. If they are the lead time or the season, they
    cause no conflicts, so a station's observations stay in one series. The result is also None if
    the rows of at least half the entries still conflict.
    """
    if data.response is None or "valid_time" not in data or np.isnan(data.observations).all():
        return None
    times = to_seconds(data.table["valid_time"])
    belongs_to_series = ~np.isnan(times)
    if "station" in data:
        # `station_codes` has an integer label for each row's station, which is 0 if it is missing.
        belongs_to_series &= data.station_codes > 0
    rows = np.flatnonzero(belongs_to_series)
    if not len(rows):
        return None
    names = ["station"] if "station" in data else []
    series, conflict_fraction = _build_series(data, names, data.station_codes, times, rows)
    if conflict_fraction > _MAX_CONFLICT_FRACTION:
        names = list(dict.fromkeys([*names, *data.by]))
        # `site_codes` has an integer label for each combination of station and `by` values.
        series, conflict_fraction = _build_series(data, names, data.site_codes, times, rows)
    return series if conflict_fraction < 0.5 else None


def _build_series(
    data: CheckedTable,
    key_names: list[str],
    series_ids: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
) -> tuple[ObservationSeries, float]:
    """Sort the rows at the positions `rows` into one series per distinct value of `series_ids`.

    `series_ids` and `times` have one element per row of the whole table. The second result is the
    fraction of entries whose rows conflict.
    """
    sort_keys = times[rows]
    # With this offset, the rows sort by series and then by time.
    sort_keys += series_ids[rows] * (np.ptp(sort_keys) + 1)
    if (sort_keys[1:] < sort_keys[:-1]).any():
        order = sort_keys.argsort()
        rows, sort_keys = rows[order], sort_keys[order]
    row_bounds = segment_bounds(sort_keys[1:] != sort_keys[:-1])
    observed, first_rows, conflict_fraction = data.observations[rows], rows, 0.0
    if len(row_bounds) <= len(rows):  # Some entries have several rows.
        starts = row_bounds[:-1]
        lowest, observed = np.fmin.reduceat(observed, starts), np.fmax.reduceat(observed, starts)
        is_conflict = lowest < observed
        observed[is_conflict] = np.nan
        first_rows, conflict_fraction = rows[starts], float(is_conflict.mean())
    entry_series_ids = series_ids[first_rows]
    bounds = segment_bounds(entry_series_ids[1:] != entry_series_ids[:-1])
    series = ObservationSeries(
        data, key_names, bounds, times[first_rows], observed, rows, row_bounds
    )
    return series, conflict_fraction


def segment_bounds(is_change: np.ndarray) -> np.ndarray:
    """Return where each segment of a vector starts, followed by the length of the vector.

    A segment is a run of consecutive elements. `is_change` has one boolean for each element but the
    first, which is true if that element starts a new segment.
    """
    return np.flatnonzero(np.concatenate([[True], is_change, [True]]))

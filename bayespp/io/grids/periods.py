"""Work out which stored fields give a sum, mean or maximum over which period.

A *field* is the array of a variable's values at all grid points. If it holds a statistic over time,
the metadata in its file may give the period, and one lead time may have fields for several periods.
This module uses only that metadata, and does not read the arrays.

A *run* is one forecast of a weather model from one initialization time. A *step* is the interval
between two consecutive lead times of a run. A *running field*, such as a running total of rain, has
a period that grows with the lead time. The period begins at the start of the run, or at the latest
*reset*, which is a time at which the weather model begins the statistic afresh. A `TimeKey` holds
the weather model, initialization time, lead time and valid time of a field.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from bayespp.io.grids.time_keys import TimeKey

PERIOD_LABEL = r"\d+(?:min|h|mo)"  # This matches any `Period.label`.

_MINUTES_PER_DAY = 24 * 60
_DAYS_PER_MONTH = 365.25 / 12
_MONTH_TOLERANCE = 2.5  # In days. February is this much shorter than the average month.


class Period(NamedTuple):
    """The interval that a statistic covers.

    Both ends are lead times in seconds. If the data has no lead times, they are valid times.
    """

    start: int
    end: int

    @property
    def length(self) -> int:
        """Return the length in seconds."""
        return self.end - self.start

    @property
    def label(self) -> str:
        """Return the length as it is written in a column name, such as "15min", "6h" or "1mo".

        All calendar months get the same label, although their lengths differ.
        """
        minutes = round(self.length / 60)
        days, remainder = divmod(minutes, _MINUTES_PER_DAY)
        months = round(days / _DAYS_PER_MONTH)
        if months and not remainder and abs(days - months * _DAYS_PER_MONTH) <= _MONTH_TOLERANCE:
            return f"{months}mo"
        return f"{minutes}min" if minutes % 60 else f"{minutes // 60}h"


class StoredField(NamedTuple):
    """The `TimeKey` and the period that identify one field of a variable in its files."""

    time_key: TimeKey
    period: Period


class PeriodValue(NamedTuple):
    """The one or two fields from which a variable's value for one period is obtained.

    For example, the rain from 6 to 12 hours is the field for 0 to 12 minus the field for 0 to 6.

    Attributes:
        field: a field that ends when the period does.
        earlier: a field that has to be subtracted. It starts when `field` does, and ends when the
            period begins. It is None if `field` covers exactly the period.
    """

    field: StoredField
    earlier: StoredField | None = None

    @property
    def period(self) -> Period:
        """Return the period that the value covers."""
        start = self.earlier.period.end if self.earlier else self.field.period.start
        return Period(start, self.field.period.end)


class RunFields:
    """The stored fields of one variable in one run.

    Attributes:
        by_time: for each lead time in ascending order, the fields that end then, from the shortest
            period to the longest.
    """

    def __init__(self, fields: Iterable[StoredField]) -> None:
        by_time = defaultdict(list)
        for field in sorted(fields, key=lambda field: (field.period.end, field.period.length)):
            by_time[field.time_key].append(field)
        self.by_time = list(by_time.values())
        self._by_period = {field.period: field for field in self.fields}

    @property
    def fields(self) -> list[StoredField]:
        """Return all the fields, in the order of `by_time`."""
        return [field for fields in self.by_time for field in fields]

    def find_steps(self) -> list[PeriodValue]:
        """Return a `PeriodValue` for the step that ends at each lead time.

        The first lead time is left out if its field begins at the start of the run and is longer
        than the next step. Earlier lead times are then probably absent from the files, so that the
        field spans several steps.
        """
        first = self.by_time[0]
        ends = [fields[0].period.end for fields in self.by_time]
        next_step = ends[1] - ends[0] if len(ends) > 1 else 0
        spans_several_steps = first[-1].period.start == 0 and first[0].period.length > next_step
        steps = [] if spans_several_steps else [PeriodValue(first[0])]
        for fields, previous_end in zip(self.by_time[1:], ends, strict=False):
            # If a reset falls within the step, the fields cover only the time since that reset.
            steps.append(self._value_since(previous_end, fields) or PeriodValue(fields[0]))
        return steps

    def find_period(self, label: str, can_subtract: bool) -> list[PeriodValue]:
        """Return a `PeriodValue` of the length `label`, such as "6h", at each possible lead time.

        A lead time is included if a field of that length ends then. If `can_subtract` is true, the
        difference of two fields may be used instead.
        """
        fixed_length = re.fullmatch(r"(\d+)(min|h)", label)
        values = []
        for fields in self.by_time:
            if stored := [field for field in fields if field.period.label == label]:
                values.append(PeriodValue(stored[0]))
            elif can_subtract and fixed_length:
                seconds = int(fixed_length[1]) * (60 if fixed_length[2] == "min" else 3600)
                if value := self._value_since(fields[0].period.end - seconds, fields):
                    values.append(value)
        return values

    def _value_since(self, start: int, fields: Sequence[StoredField]) -> PeriodValue | None:
        """Return a `PeriodValue` from `start` to the common end of `fields`, or else None."""
        for field in fields:
            if field.period.start == start:
                return PeriodValue(field)
            if earlier := self._by_period.get(Period(field.period.start, start)):
                return PeriodValue(field, earlier)
        return None


def time_in_run(time_key: TimeKey) -> int:
    """Return the lead time in seconds, or else the valid time, or 0 if both are missing."""
    return (time_key.valid_time or 0) if time_key.lead is None else time_key.lead


def group_into_runs(fields: Iterable[StoredField]) -> list[RunFields]:
    """Group fields by their weather model and initialization time."""
    runs = defaultdict(list)
    for field in fields:
        runs[field.time_key.model, field.time_key.init_time].append(field)
    return [RunFields(run) for run in runs.values()]


def group_by_length(values: Iterable[PeriodValue]) -> dict[str, list[PeriodValue]]:
    """Group `values` by `Period.label`, from the shortest period to the longest.

    Many weather models write a field for a period of length 0 at lead time 0. It is listed under
    the label of the shortest other period.
    """
    groups: dict[str, list[PeriodValue]] = defaultdict(list)
    for value in sorted(values, key=lambda value: (not value.period.length, value.period.length)):
        label = value.period.label
        groups[label if value.period.length else next(iter(groups), label)].append(value)
    return dict(groups)


def find_running_fields(runs: Sequence[RunFields]) -> list[StoredField]:
    """Return the running fields of a variable, of which there is at most one per `TimeKey`.

    A field is a *continuation* if its period starts at the same time as that of the previous field
    in `RunFields.fields`. All fields are running if each is a continuation or begins at a reset.
    This is so for the rain of NOAA's Global Forecast System, which is reset every six hours.
    Otherwise, the fields that begin at the start of the run are running if most lead times have
    one. That condition excludes a variable whose periods have fixed lengths, where only the first
    few begin at the start of the run, such as 0 to 1 and 0 to 6 hours among the hourly and
    six-hourly sums of a day.
    """
    fields = [field for run in runs for field in run.fields]
    with_duration = [field for field in fields if field.period.length]
    from_start = [field for field in with_duration if field.period.start == 0]
    if (
        len(from_start) < len(with_duration)
        and len({field.period.label for field in with_duration}) == 1
    ):
        return []
    pairs = [
        pair
        for run in runs
        for pair in pairwise(field.period for field in run.fields if field.period.length)
    ]
    continuations = sum(later.start == earlier.start for earlier, later in pairs)
    resets = sum(later.start >= earlier.end for earlier, later in pairs)
    # Continuations must be frequent, because an isolated one can occur among periods of fixed
    # length too, as where hourly sums overlap the first three-hourly sum.
    if 2 * continuations > resets and continuations + resets == len(pairs):
        return fields
    if 2 * len(from_start) > len({field.time_key for field in with_duration}):
        return [field for field in fields if field.period.start == 0]
    return []

"""Give each period of a sum, mean or maximum its own column, and convert running values to steps.

A run is one forecast of a weather model from one initialization time, and a step is the interval
between two consecutive lead times of a run. Many weather models give precipitation and radiation as
running totals or running means, which cover the time since the start of the run or of a period
within it. The value for a step follows from those at its two ends. Computing it is called
deaccumulation, and the user asks for it with `accumulated="steps"`.

A `GridVariable` has all the fields (arrays over the grid points) of one quantity, and its `sources`
are its parts in the individual files. This module turns it into one or more `TableVariable`s. A
`PeriodValue` names the one or two stored fields from which the value for a period is obtained, and
a `TimeKey` holds the weather model and the times of a row.

A loader is a function without arguments that reads an array of shape (ensemble members, time keys,
grid points). A loader factory makes the loader for one source, and decides which points are read.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError, format_list, warn
from bayespp.io.grids.grid_variable import GridVariable, LoaderFactory
from bayespp.io.grids.periods import (
    Period,
    PeriodValue,
    RunFields,
    StoredField,
    find_running_fields,
    group_by_length,
    group_into_runs,
    time_in_run,
)
from bayespp.io.grids.source_variable import INSTANT, MEAN, SUM, ArrayLoader
from bayespp.io.grids.time_keys import TimeKey
from bayespp.io.grids.total_guessing import PACKING_TOLERANCE, looks_like_running_total

_SUMMATION = "sum"  # This is entry 11 of GRIB 2 code table 4.10, which adds up like `SUM`.
_GROWING_PERIOD = "a growing period"  # This describes the period of running values.
# The amounts of a quantity with such a name can be negative even where all its totals are positive.
_SIGNED_NAME = re.compile(r"(?i)(\b|_)net(\b|_)|heat.flux|stress|momentum|evapo|tendency|vergence")


class TableVariable(NamedTuple):
    """A variable as it appears in the table, with at most one period.

    Attributes:
        variable: the variable, under the name that it has in the table.
        values: the stored fields that give its value at each time. It is missing at other times.
            If this is None, the variable has no known periods and is read as it is stored.
        descriptions: texts such as "accum over 6h" that state its statistic and period, from the
            most to the least precise. There are none if the period is unknown.
        is_deaccumulated: whether it was converted from running values.
    """

    variable: GridVariable
    values: Mapping[TimeKey, PeriodValue] | None = None
    descriptions: tuple[str, ...] = ()
    is_deaccumulated: bool = False

    def make_loader(
        self, time_keys: Sequence[TimeKey], n_points: int, loader_factory: LoaderFactory
    ) -> ArrayLoader:
        """Return a loader of the values. `n_points` is how many the factory's loaders return."""
        variable = self.variable
        if self.values is None:
            return variable.make_loader(time_keys, n_points, loader_factory)

        def load_fields(fields: Sequence[StoredField | None]) -> ArrayLoader:
            keys = [field.time_key if field else None for field in fields]
            periods = [field.period if field else None for field in fields]
            return variable.make_loader(keys, n_points, loader_factory, periods)

        values = [self.values.get(time_key) for time_key in time_keys]
        load_current = load_fields([value.field if value else None for value in values])
        if not (self.is_deaccumulated or any(value and value.earlier for value in values)):
            return load_current
        load_earlier = load_fields([value.earlier if value else None for value in values])
        source = variable.sources[0]
        is_mean = source.step_type == MEAN
        weights = np.array([_earlier_weight(value, is_mean) for value in values])
        is_signed = is_mean or bool(_SIGNED_NAME.search(f"{source.name} {source.long_name}"))
        difference = _Difference(variable.name, weights, is_mean, is_signed)
        return partial(difference.load, load_current, load_earlier)


def _earlier_weight(value: PeriodValue | None, is_mean: bool) -> float:
    """Return the entry of `_Difference.weights` for one value."""
    if value is None or value.earlier is None:
        return 0
    return value.earlier.period.length / value.period.length if is_mean else 1


class _Difference(NamedTuple):
    """The computation of the values for periods from two running values with a common start.

    For totals x₁ and x₂ over the durations t₁ < t₂, the amount in between is x₂ − x₁. For means it
    is (t₂ x₂ − t₁ x₁) / (t₂ − t₁), which equals x₂ + w (x₂ − x₁) with w = t₁ / (t₂ − t₁).

    Attributes:
        name: the name of the variable, for warnings.
        weights: for each time, w for a mean, 1 for a total, or 0 if nothing is to be subtracted.
        is_mean: whether the stored values are means.
        is_signed: whether the result can be negative even if no stored value is.
    """

    name: str
    weights: np.ndarray
    is_mean: bool
    is_signed: bool

    def load(self, load_current: ArrayLoader, load_earlier: ArrayLoader) -> np.ndarray:
        """Read both running values, and return the result as (members, time keys, points).

        If no stored value is negative, results that rounding has left below 0 are set to 0. So are
        any others of a quantity that is not signed, with a warning.
        """
        current, weights = load_current(), self.weights[:, None]
        result = current - np.where(weights > 0, load_earlier(), 0)
        if self.is_mean:
            result = current + weights * result
        rounding_error = PACKING_TOLERANCE * np.fmax.reduce(np.abs(current), axis=None, initial=0)
        if np.fmin.reduce(current, axis=None, initial=0) < -rounding_error:
            return result
        if self.is_signed:
            return np.where(result < -rounding_error, result, np.maximum(result, 0))
        if (result < -10 * rounding_error).any():
            warn(
                f"The running total `{self.name}` decreases from one lead time to the next, by "
                "more than rounding can explain. The negative amounts were set to 0. If the "
                'variable is not accumulated, keep its values with `accumulated="totals"`.',
                code="accumulation_decreases",
                columns=[self.name],
            )
        return np.maximum(result, 0)


def separate_periods(variable: GridVariable, accumulated: str | None) -> list[TableVariable]:
    """Return the variables that a grid variable contributes to the table.

    A variable with one period keeps its name, and one with several gives names such as "tp_1h" and
    "tp_6h". Running values keep the name too. They are converted to steps if `accumulated` is
    "steps", and cause a warning if it is None. If the variable has a `requested_period`, the result
    has just that period, or is empty if it is not available.
    """
    may_guess = accumulated != "totals" or bool(variable.requested_period)
    runs = group_into_runs(_stored_fields(variable, may_guess))
    is_additive = _is_additive(variable)
    if label := variable.requested_period:
        values = [value for run in runs for value in run.find_period(label, is_additive)]
        is_derived = any(value.earlier for value in values)
        return [_table_variable(variable, values, [label], is_derived)] if values else []
    if not runs:
        is_instant = all(source.step_type == INSTANT for source in variable.sources)
        return [TableVariable(variable, descriptions=(INSTANT,) if is_instant else ())]

    running = find_running_fields(runs)
    if is_additive and running and accumulated == "steps":
        return _convert_to_steps(variable, runs)
    if not is_additive and (accumulated != "totals" or any(f.period.start for f in running)):
        running = []  # These could never be converted to steps, so each length gets a column.
    fields = [field for run in runs for field in run.fields]
    groups = group_by_length(map(PeriodValue, fields))
    if not running and len(groups) == 1:
        return [_table_variable(variable, values, [label]) for label, values in groups.items()]
    other_labels = group_by_length(map(PeriodValue, set(fields) - set(running)))
    result = [
        _table_variable(variable.rename(f"{variable.name}_{label}"), groups[label], [label])
        for label in groups
        if label in other_labels
    ]
    if not running:
        return result
    labels = [*groups, _GROWING_PERIOD] if len(groups) == 1 else [_GROWING_PERIOD]
    if accumulated is None:
        _warn_of_running_values(variable)
        labels = []  # This avoids a second warning that the period differs from that in training.
    return [_table_variable(variable, map(PeriodValue, running), labels), *result]


def _is_additive(variable: GridVariable) -> bool:
    """Return whether the value for a period follows from those for two periods with one start."""
    step_types = {source.step_type for source in variable.sources}
    return not step_types.isdisjoint([SUM, _SUMMATION, MEAN, ""]) and all(
        source.is_linear and not source.is_categorical and not source.is_direction
        for source in variable.sources
    )


def _stored_fields(variable: GridVariable, may_guess: bool) -> set[StoredField]:
    """Return the time key and period of each field, or nothing if the periods are not known.

    A sum without a declared period is taken to begin with the run, if other files declare periods
    for it or if it looks like a running total.
    """
    if variable.is_static:
        return set()
    is_declared = any(source.periods for source in variable.sources)
    if not (is_declared or (may_guess and looks_like_running_total(variable))):
        return set()
    return {
        StoredField(key, source.periods[index] if source.periods else Period(0, time_in_run(key)))
        for source in variable.sources
        for index, key in enumerate(source.time_keys)
    }


def _table_variable(
    variable: GridVariable,
    values: Iterable[PeriodValue],
    period_labels: Sequence[str],
    is_deaccumulated: bool = False,
) -> TableVariable:
    """Return a table variable with the given values, each in the row at which its period ends."""
    step_type = next((source.step_type for source in variable.sources if source.periods), SUM)
    by_time = {value.field.time_key: value for value in values}
    descriptions = tuple(f"{step_type} over {label}" for label in period_labels)
    return TableVariable(variable, by_time, descriptions, is_deaccumulated)


def _convert_to_steps(variable: GridVariable, runs: Sequence[RunFields]) -> list[TableVariable]:
    """Return the values for the steps of all runs, with one table variable for each step length.

    The most common length keeps the name of the variable, so that a few absent lead times do not
    change it.
    """
    name = variable.name
    steps = [step for run in runs for step in run.find_steps()]
    if not any(step.period.length for step in steps):
        raise DataError(
            f"The accumulated variable `{name}` has only one lead time, so the amount in its "
            "last step cannot be computed. Include the preceding lead time, or keep the total "
            'with `accumulated="totals"`.'
        )
    if len(steps) < sum(len(run.by_time) for run in runs):
        warn(
            f"The total of `{name}` at the first lead time of a run covers more than one "
            "step, so the amount for that lead time is missing. Include the preceding lead "
            "time to obtain it.",
            code="first_step_unknown",
            columns=[name],
        )
    groups = group_by_length(steps)
    most_common = max(groups, key=lambda label: len(groups[label]))
    names = {label: name if label == most_common else f"{name}_{label}" for label in groups}
    if len(groups) > 1:
        others = [names[label] for label in groups if label != most_common]
        warn(
            f"The steps of `{name}` differ in length. `{name}` has those of {most_common} and is "
            f"missing at other lead times, whose values are in {format_list(others)}. To get one "
            f"period at as many lead times as possible, use the name `{name}_{[*groups][-1]}` in "
            "`variables` and in the model.",
            code="unequal_step_lengths",
            columns=[name],
        )
    return [
        _table_variable(variable.rename(names[label]), values, [label], is_deaccumulated=True)
        for label, values in groups.items()
    ]


def _warn_of_running_values(variable: GridVariable) -> None:
    """Warn that a variable holds running values, and that the user has not said what to do."""
    is_mean = variable.sources[0].step_type == MEAN
    description, plural = ("a running mean", "means") if is_mean else ("accumulated", "amounts")
    warn(
        f"The variable `{variable.name}` is {description} from the start of the model run, or of "
        f"a period within it, so its values are not the {plural} of single steps. Pass "
        f'`accumulated="steps"` to convert it to those {plural}, or `accumulated="totals"` to '
        "keep it as it is.",
        code="accumulated_variable",
        columns=[variable.name],
    )

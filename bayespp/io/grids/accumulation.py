"""Turn gridded sums, means and maxima over time into table columns, one per length of period.

A run is one forecast of a weather model from one initialization time, and a step is the interval
between two consecutive lead times of a run. Many weather models give precipitation and radiation as
running values: totals or means that cover the time since the start of the run, or since they were
last reset to zero. The value for a step follows from the running values at its two ends. Computing
it is called deaccumulation, and the user asks for it with the option `accumulated="steps"` of
`bayespp.read`. With `accumulated="totals"`, running values are left unchanged. Another option of
that function, `variables`, lists the names of the variables to read.

A field is the array of one variable's values at all grid points, for one time and period. A
`GridVariable` has all the fields of one variable, and each of its `sources` describes the variable
in one of the files that contain it. This module turns it into one or more `TableVariable`s, each of
which becomes a column of the table that the user receives.

A time key (`TimeKey`) is the weather model, initialization time, lead time and valid time of a
field. A `StoredField` identifies a field in the files by its time key and its period. A
`PeriodValue` says how to get the value for a period: read the stored `field`, and if there is an
`earlier` one, subtract that. A period's label is its length as text, such as "6h".

A loader is a function without arguments that reads an array of shape (ensemble members, time keys,
grid points). A `LoaderFactory` makes the loader for one source, and selects the points to read.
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

# A variable's `step_type` is the name that the GRIB library ecCodes gives to its statistic over
# time: `INSTANT`, `SUM` (which is "accum"), `MEAN`, another name, or "" if the file gives none.
_SUMMATION = "sum"  # This step type (entry 11 of GRIB 2 code table 4.10) is treated like `SUM`.
_GROWING_PERIOD = "a growing period"  # This takes the place of a label for running values.
# A variable with such a name can have a negative amount in a step, even if its totals are positive.
_SIGNED_NAME = re.compile(r"(?i)(\b|_)net(\b|_)|heat.flux|stress|momentum|evapo|tendency|vergence")


class TableVariable(NamedTuple):
    """A variable as it appears in the table, where it has at most one value for each time key.

    Attributes:
        variable: the variable, under the name that it has in the table.
        values: the stored fields that give its value for each time key. The variable is missing for
            any time key that is not listed. If this is None, no periods were found for the
            variable, and it is read unchanged.
        descriptions: texts such as "accum over 6h" that state its statistic and period, from the
            most to the least precise. They are used to warn if the data to predict has other
            periods than the training data. There are none if the period is unknown.
        is_deaccumulated: whether it was converted from running values.
    """

    variable: GridVariable
    values: Mapping[TimeKey, PeriodValue] | None = None
    descriptions: tuple[str, ...] = ()
    is_deaccumulated: bool = False

    def make_loader(
        self, time_keys: Sequence[TimeKey], n_points: int, loader_factory: LoaderFactory
    ) -> ArrayLoader:
        """Return a loader of the values at the `n_points` points that `loader_factory` selects."""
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

        If no stored value is negative, results that rounding has left below 0 are set to 0. Unless
        `is_signed` is true, so are all other negative results, with a warning if they are large.
        """
        current, weights = load_current(), self.weights[:, None]
        result = current - np.where(weights > 0, load_earlier(), 0)
        if self.is_mean:
            result = current + weights * result
        # Files store values with limited precision. `PACKING_TOLERANCE` is the error that is
        # allowed for this, as a fraction of the largest absolute value.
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
    "steps", and cause a warning if it is None. If the user asked for the variable by a name such as
    "tp_6h", its `requested_period` is "6h". The result then has just that period, or is empty if
    the period is neither stored nor the difference of two stored periods.
    """
    may_guess_periods = accumulated != "totals" or bool(variable.requested_period)
    runs = group_into_runs(_stored_fields(variable, may_guess_periods))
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
        # Values such as running maxima cannot be converted to steps, so each length of period gets
        # a column of its own.
        running = []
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
        labels = []  # This avoids another warning, that the period differs from that in training.
    return [_table_variable(variable, map(PeriodValue, running), labels), *result]


def _is_additive(variable: GridVariable) -> bool:
    """Return whether two running values of the variable determine the value for the time between.

    That holds for sums and means. It does not hold for categories, for compass directions, or for
    percentiles, spreads and probabilities, whose `is_linear` is false.
    """
    step_types = {source.step_type for source in variable.sources}
    return not step_types.isdisjoint([SUM, _SUMMATION, MEAN, ""]) and all(
        source.is_linear and not source.is_categorical and not source.is_direction
        for source in variable.sources
    )


def _stored_fields(variable: GridVariable, may_guess_periods: bool) -> set[StoredField]:
    """Return the time key and period of each field, or an empty set if no periods can be found.

    If a file gives no period for a sum, the period is taken to begin with the run in two cases:
    other files give periods for the variable, or `may_guess_periods` is true and the values look
    like a running total.
    """
    if variable.is_static:  # It is a variable such as the terrain height.
        return set()
    has_periods = any(source.periods for source in variable.sources)
    if not (has_periods or (may_guess_periods and looks_like_running_total(variable))):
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
    """Return a table variable with the given values, each at the time when its period ends."""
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
    # `run.by_time` has one entry for each lead time of the run.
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
    """Warn that a variable holds running values, and that `accumulated` was not given."""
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

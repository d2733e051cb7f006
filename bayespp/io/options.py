"""The options that control how data files are read.

`bayespp.read` and the command line collect their arguments in a `ReadOptions`, which is passed to
the reader of every file format. The functions here interpret the options `units` and `table`, so
that they mean the same for all formats.

A *role* is one of the column names `station`, `init_time` (the start of the weather model's run),
`valid_time` (the time that is forecast), `lead_hours` (the time between the two), `model` (the
weather model) and `member` (of an ensemble). A column that has one of these meanings gets that name
when it is read. A *grid* is weather-model output at many points of a map, as opposed to a table of
values at weather stations.

A *class* is one of the categories of a column that is to be forecast, such as rain or snow, and its
*label* is the text, number or Boolean that names it in the data. A statistical model knows the
classes if it has learned them in training, or if the user has listed them.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_list, suggest_name, warn
from bayespp.table.columns import equals_any, match_columns
from bayespp.table.intervals import IntervalLabel
from bayespp.table.members import source_column
from bayespp.table.responses import ClassLabel
from bayespp.table.roles import Roles, role_aliases

T = TypeVar("T")
KnownClasses = Mapping[str, Sequence[ClassLabel]]  # The labels of the classes, by column name.


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading data. All but `by` and `classes` are arguments of `bayespp.read`.

    Attributes:
        roles: a mapping from each role to the name or names that its column has in the files.
        by: the columns for each combination of whose values a separate statistical model is fitted.
            Two rows with the same station and times are not duplicates if they differ in one of
            these columns.
        missing: the missing-value codes, which are the numbers and strings that stand for a missing
            value in the files, such as -9999.
        trace: a mapping from each string that marks a trace (an amount of precipitation that is too
            small to measure), such as "T", to the amount that replaces it.
        units: a mapping from column names or glob patterns to units. It overrides any units that
            are recorded in the files, and does not convert any values.
        time_format: a `strptime` pattern, "unix" for seconds since 1970, or "excel" for Excel's day
            numbers. None detects the format.
        interval_label: whether a time interval, such as 10:00-11:00, is replaced by its "start" or
            its "end". None takes the end, with a warning.
        decimal: the decimal mark, "." or ",". None detects it.
        encoding: the encoding of text files. None detects it.
        table: the name of the table to read from a file that contains several, such as a sheet of a
            workbook.
        variables: the names or glob patterns of the variables to read from a grid. If it is empty,
            all variables are read.
        accumulated: how to return a grid's variables that accumulate from the start of the
            forecast, such as precipitation: as amounts per time step ("steps") or unchanged
            ("totals"). None leaves them unchanged, with a warning.
        classes: for each column whose classes a model knows, their labels. A text file's cell with
            such a label is never taken for a number or a missing value, even if it is "NA".
    """

    roles: Roles | None = None
    by: Sequence[str] = ()
    missing: Sequence[float | str] = ()
    trace: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | None = None
    variables: Sequence[str] = ()
    accumulated: str | None = None
    interval_label: IntervalLabel | None = None
    classes: KnownClasses = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.interval_label not in (None, "start", "end"):
            raise SpecError(
                f"`interval_label` must be 'start' or 'end', not {self.interval_label!r}."
            )

    @property
    def missing_strings(self) -> list[str]:
        """Return the missing-value codes that are strings, in lower case."""
        return [code.lower() for code in self.missing if isinstance(code, str)]

    @cached_property
    def missing_numbers(self) -> list[float]:
        """Return the missing-value codes that are numbers or can be parsed as numbers."""
        parsed = (pd.to_numeric(code, errors="coerce") for code in self.missing)
        return [number for number in parsed if not math.isnan(number)]

    def mask_missing_codes(self, values: np.ndarray) -> np.ndarray:
        """Replace the numeric missing-value codes in an array of any shape with NaN.

        The input is not modified. If it contains none of them, it is returned without a copy.
        """
        is_code = equals_any(values.ravel(), self.missing_numbers).reshape(values.shape)
        return np.where(is_code, np.nan, values) if is_code.any() else values


def match_user_units(names: Iterable[str], options: ReadOptions) -> list[tuple[str, str]]:
    """Return a (name, unit) pair for each name that a pattern in `options.units` matches.

    A name appears more than once if several patterns match it. The last pair takes precedence.
    """
    candidates = list(names)
    return [
        (name, unit)
        for pattern, unit in options.units.items()
        for name in _match_names(candidates, pattern)
    ]


def warn_of_unused_units(columns: Iterable[str], options: ReadOptions) -> None:
    """Warn about each pattern in `options.units` that matches none of the columns that were read.

    Reading renames some columns, so a pattern may also match the name that a column had in the
    file. For example, `t2m` (the temperature at 2 m) matches the column `t2m[0]` of an ensemble
    member, and the column `t2m_obs`, as an observed `t2m` is called if the forecasts have that name
    too. The same applies to a column that was renamed to a role.
    """
    names = []
    for column in columns:
        names += [column, source_column(column)]  # `source_column` turns `t2m[0]` into `t2m`.
    # `role_aliases` returns, for each role, the other names that the user's files have for it.
    for names_in_files in role_aliases(options.roles).values():
        names += names_in_files
    for pattern in options.units:
        if not _match_names(names, pattern, f"{pattern}_obs"):
            warn(
                f"`units` names `{pattern}`, which is not a column of the data, so that entry was "
                f"ignored. {suggest_name(pattern, names)}",
                code="unused_unit",
            )


def _match_names(names: Iterable[str], *patterns: str) -> list[str]:
    """Return the names that match any of the column names or glob patterns."""
    # `match_columns` takes a table, but looks only at the names of its columns.
    empty_table = pd.DataFrame(columns=list(dict.fromkeys(names)))
    return match_columns(empty_table, patterns, required=False)


def choose_table(tables: Mapping[str, T], name: str | None) -> T:
    """Return the table called `name` from those in a file, or the only one if `name` is None.

    A `DataError` is raised if there is no such table, or if the choice is ambiguous.
    """
    if name is not None and name not in tables:
        raise DataError(f"The file has no table called `{name}`. {suggest_name(name, tables)}")
    if name is None and not tables:
        raise DataError("The file contains no table. Check that it is the intended data file.")
    if name is None and len(tables) > 1:
        raise DataError(
            f"The file contains several tables ({format_list(tables)}). Choose one with the "
            "option `table`."
        )
    return tables[name or next(iter(tables))]

"""Record the period that each gridded variable covers, and warn if it differs from training.

The period of a variable is the length of time over which it is summed, averaged or otherwise
aggregated. The precipitation `tp` may be the sum over one hour in one file, and over six hours in
another. A DataFrame that was read from gridded data therefore describes its variables in
`attrs["periods"]`, and a fitted statistical model stores the descriptions of those that it uses.

A description is a text such as "accum over 6h" for a sum over six hours, or "instant" for a value
at one moment. Several can be true of one variable, so each has a list of them, of which the first
is the most precise. A total for the first six hours of a weather model's run, for example, is both
a sum over six hours and a running total since the start of the run.
"""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from bayespp.errors import warn
from bayespp.table.columns import normalize_name
from bayespp.table.members import SUMMARY_SUFFIXES, source_column

Periods = Mapping[str, Sequence[str]]  # The descriptions of each variable, by its name.


def declare_periods(table: pd.DataFrame, periods: Periods) -> pd.DataFrame:
    """Store the descriptions of periods in a table's `attrs`, in place, and return the table."""
    if periods:
        table.attrs["periods"] = {name: list(texts) for name, texts in periods.items()}
    return table


def declared_periods(table: pd.DataFrame) -> Periods:
    """Return the descriptions of periods in a table's `attrs`, or an empty mapping."""
    periods = table.attrs.get("periods")
    return periods if isinstance(periods, Mapping) else {}


def periods_of_columns(periods: Periods, columns: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return the entries of `periods` for the variables to which some columns belong.

    The columns of a variable `tp` are `tp` itself, its ensemble members such as `tp[3]`, and their
    mean `tp_mean` and standard deviation `tp_sd` (the `SUMMARY_SUFFIXES`).
    """
    # `source_column` turns `tp[3]` into `tp`. `normalize_name` makes case and spacing irrelevant.
    names = {normalize_name(source_column(column)) for column in columns}
    return {
        name: tuple(texts)
        for name, texts in periods.items()
        if any(normalize_name(name + suffix) in names for suffix in ("", *SUMMARY_SUFFIXES))
    }


def warn_about_changed_periods(periods: Periods, training_periods: Periods) -> None:
    """Warn about each variable that covers another period than it did in training.

    `periods` describes the data that is to be forecast. Two periods agree if the first description
    of either is among the descriptions of the other. The warning mentions `accumulated`, the
    argument of `bayespp.read` that chooses between running totals and amounts per time step.
    """
    for name, trained in training_periods.items():
        given = periods.get(name)
        if given and given[0] not in trained and trained[0] not in given:
            warn(
                f"The variable `{name}` was '{trained[0]}' in training, but is '{given[0]}' in "
                "this data, so its values are not comparable. Give data with the same period, and "
                "the same setting of `accumulated`, as in training.",
                code="period_mismatch",  # Users can turn the warning off by this name.
                columns=[name],
            )

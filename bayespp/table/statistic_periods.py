"""Record which period each gridded variable of a table covers, and compare it with training.

A grid's variable `tp` may be the rain of one hour in one file, and of six hours in another. A table
that was read from a grid therefore describes its variables in `attrs["periods"]`, and a fitted
model keeps the descriptions of those that it uses.

A description is a text such as "accum over 6h" or "instant". Each variable has a list of them, of
which the first is the most precise. A total for the first six hours of a weather model's run, for
example, is both a sum over six hours and a running total.
"""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from bayespp.errors import warn
from bayespp.table.columns import normalize_name
from bayespp.table.members import SUMMARY_SUFFIXES, source_column

Periods = Mapping[str, Sequence[str]]  # The descriptions of each variable, by its name.


def declare_periods(table: pd.DataFrame, periods: Periods) -> pd.DataFrame:
    """Record the periods in a table's `attrs`, in place, and return the table."""
    if periods:
        table.attrs["periods"] = {name: list(texts) for name, texts in periods.items()}
    return table


def declared_periods(table: pd.DataFrame) -> Periods:
    """Return the periods that a table records."""
    periods = table.attrs.get("periods")
    return periods if isinstance(periods, Mapping) else {}


def periods_of_columns(periods: Periods, columns: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return the periods of the variables to which columns such as `tp[3]` or `tp_mean` belong."""
    names = {normalize_name(source_column(column)) for column in columns}
    return {
        name: tuple(texts)
        for name, texts in periods.items()
        if any(normalize_name(name + suffix) in names for suffix in ("", *SUMMARY_SUFFIXES))
    }


def warn_about_changed_periods(periods: Periods, training_periods: Periods) -> None:
    """Warn about each variable that covers another period than it did in training."""
    for name, trained in training_periods.items():
        given = periods.get(name)
        if given and given[0] not in trained and trained[0] not in given:
            warn(
                f"The variable `{name}` was '{trained[0]}' in training, but is '{given[0]}' in "
                "this data, so its values are not comparable. Give data with the same period, and "
                "the same setting of `accumulated`, as in training.",
                code="period_mismatch",
                columns=[name],
            )

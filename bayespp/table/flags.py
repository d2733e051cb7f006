"""Record which numeric columns of a table hold codes that stand for classes.

The Climate and Forecast (CF) conventions call such codes *flags*. A NetCDF variable lists them in
its attribute `flag_values`, and says what each stands for in `flag_meanings`. The package's file
readers leave the codes in the table as numbers, and store their meanings in the DataFrame's
`attrs["flags"]`. Training uses that entry to recognize an observed column of classes.
"""

from collections.abc import Mapping

import pandas as pd

from bayespp.table.columns import find_column
from bayespp.table.labels import format_label

# This maps each code, written as text, to its meaning. It is empty for a column that is known to
# hold codes although its file does not list them, as in GRIB.
FlagMeanings = Mapping[str, str]


def declare_flags(table: pd.DataFrame, flags: Mapping[str, FlagMeanings]) -> pd.DataFrame:
    """Store the meanings of some columns' codes in a table, in place, and return the table."""
    if present := {name: dict(meanings) for name, meanings in flags.items() if name in table}:
        table.attrs["flags"] = present
    return table


def declared_flags(table: pd.DataFrame) -> dict[str, FlagMeanings]:
    """Return the meanings of the codes in each column for which the table records them."""
    flags = table.attrs.get("flags")
    if not isinstance(flags, Mapping):
        return {}
    return {find_column(table.columns, name) or name: meanings for name, meanings in flags.items()}


def flags_of(
    table: pd.DataFrame, name: str, flags: Mapping[str, FlagMeanings]
) -> FlagMeanings | None:
    """Return the entry of `flags` for the column `name`, or None unless it holds those codes.

    Flags may instead mark a few special values of a measurement, such as a trace of rain, and the
    user may have replaced the codes since the table was read. Most of the column's distinct values
    must therefore be among the codes.
    """
    meanings = flags.get(find_column(flags, name) or "")
    column_name = find_column(table.columns, name)
    if meanings is None or column_name is None or table[column_name].dtype.kind not in "fi":
        return None
    distinct = table[column_name].dropna().unique()
    is_listed = [format_label(value) in meanings or not meanings for value in distinct]
    return meanings if (distinct % 1 == 0).all() and 2 * sum(is_listed) > len(distinct) else None

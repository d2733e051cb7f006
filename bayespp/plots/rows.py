"""Select the rows of a DataFrame that a figure shows, and describe them for its caption."""

from collections.abc import Sequence

import pandas as pd

from bayespp.table.labels import format_label


def most_common_rows(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """Select the rows that have the most common combination of values in the given columns.

    Columns that the table lacks, or whose values are all missing, are ignored.

    Returns:
        The rows, and a suffix for a caption that names the values, as in " (station Axams)". If
        every row has a missing value in the columns that are not ignored, or all columns are
        ignored, the result is the whole table and "".
    """
    names = [name for name in dict.fromkeys(columns) if name in table and table[name].notna().any()]
    counts = table[names].value_counts(sort=False) if names else pd.Series()
    if counts.empty:
        return table, ""
    values = counts.idxmax()
    return table[(table[names] == list(values)).all(axis=1)], f" ({describe_values(names, values)})"


def describe_values(names: Sequence[str], values: Sequence[object]) -> str:
    """Describe the values of some columns, as in "station Axams, lead time 24 hours".

    The column `lead_hours` holds the forecast's lead time, and `init_time` the start of the weather
    model's run. `format_label` converts a value to text, and writes 24.0 as "24".
    """
    phrases = []
    for name, value in zip(names, values, strict=True):
        if name == "lead_hours":
            phrases.append(f"lead time {format_label(value)} hours")
        elif name == "init_time" and isinstance(value, pd.Timestamp):
            phrases.append(f"issued on {value:%Y-%m-%d} at {value:%H:%M} UTC")
        else:
            phrases.append(f"{name} {format_label(value)}")
    return ", ".join(phrases)


def describe_period(times: pd.Series) -> str:
    """Describe the period that some times cover, as in "from 2020-01-01 to 2020-03-31"."""
    return f"from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}"


def sample_rows(table: pd.DataFrame, max_rows: int) -> pd.DataFrame:
    """Return a reproducible random sample of at most `max_rows` rows."""
    return table.sample(min(len(table), max_rows), random_state=0)

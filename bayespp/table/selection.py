"""Select the rows of a table that meet a condition given as text, such as `year >= 2009`.

Conditions come from the command-line option `--where` and from the argument `holdout` of
`bayespp.compare`, which selects the rows on which statistical models are tested. They have the form
COLUMN OPERATOR VALUE, and are never evaluated as Python code.
"""

import operator
import re

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.table.columns import as_numbers, get_column
from bayespp.table.labels import encode_levels
from bayespp.table.times import holds_times, to_utc

# The operators with two characters come first, so that `_CONDITION` does not read "<=" as "<".
_OPERATORS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_CONDITION = re.compile(rf"\s*(.+?)\s*({'|'.join(_OPERATORS)})\s*(.+?)\s*")
_SECOND_CONDITION = re.compile(r"(\s(and|or)\s|[&|]).*[<>=]", re.IGNORECASE)
# The patterns of a year, a month and a day, keyed by the corresponding unit of `numpy.datetime64`.
_PERIOD_PATTERNS = {"Y": r"\d{4}", "M": r"\d{4}-\d\d", "D": r"\d{4}-\d\d-\d\d"}


def rows_where(table: pd.DataFrame, condition: str) -> np.ndarray:
    """Return a boolean mask of the rows that meet a condition.

    For a column of times, a year, month or day stands for that whole period, so that `valid_time <=
    2021-03` includes all of March. A column of text or categories can be compared for equality. All
    other comparisons are numeric. A row with a missing value in the column is never selected. An
    error is raised if the condition cannot be read or the column does not exist.
    """
    match = _CONDITION.fullmatch(condition)
    if not match:
        raise SpecError(
            f"Cannot read the condition `{condition}`. Write it as COLUMN OPERATOR VALUE, as in "
            "'year >= 2009'."
        )
    name, symbol, value_text = match.groups()
    if _SECOND_CONDITION.search(value_text):
        raise SpecError(
            f"Cannot read the condition `{condition}`, because it combines several comparisons. "
            "Give one condition at a time."
        )
    # The column's name is matched without regard to case or spacing.
    values = get_column(table, name.strip("`"))
    compare = _OPERATORS[symbol]
    value_text = value_text.strip("'\"")
    if holds_times(values):
        time_text, unit = _parse_period(value_text)
        time = pd.Series([time_text], name=condition)  # An error message would show this name.
        is_selected = compare(_floor_times(values, unit), _floor_times(time, unit))
    elif compare in (operator.eq, operator.ne) and not pd.api.types.is_numeric_dtype(values):
        # `encode_levels` gives each value's position in the list `[value_text]`, comparing them as
        # text. The rows that equal `value_text` therefore get 0, and all others a negative number.
        is_selected = compare(encode_levels(values, [value_text]), 0)
    else:
        number = pd.to_numeric(value_text, errors="coerce")
        if np.isnan(number):
            raise SpecError(
                f"The condition `{condition}` compares numbers, but `{value_text}` is not a "
                "number. Give a number after the operator."
            )
        is_selected = compare(as_numbers(values), number)
    return is_selected & values.notna().to_numpy()


def _parse_period(text: str) -> tuple[str, str]:
    """Return the first day of a year, month or day, and the NumPy time unit of that period.

    For example, "2021-03" gives ("2021-03-01", "M"). Any other text is returned unchanged, with
    the unit "s" for seconds.
    """
    for unit, pattern in _PERIOD_PATTERNS.items():
        if re.fullmatch(pattern, text):
            return f"{text}-01-01"[: len("YYYY-MM-DD")], unit
    return text, "s"


def _floor_times(times: pd.Series, unit: str) -> np.ndarray:
    """Convert times to UTC, and round them down to a unit of `numpy.datetime64`."""
    return to_utc(times).dt.tz_localize(None).to_numpy().astype(f"datetime64[{unit}]")

"""Rows chosen by a condition such as `year >= 2009`. Nothing is evaluated as Python."""

import operator
import re

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.table.columns import as_numbers, get_column
from bayespp.table.labels import encode_levels
from bayespp.table.times import holds_times, to_utc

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
_FURTHER_CONDITION = re.compile(r"(\s(and|or)\s|[&|]).*[<>=]", re.IGNORECASE)
_PERIODS = {"Y": r"\d{4}", "M": r"\d{4}-\d\d", "D": r"\d{4}-\d\d-\d\d"}  # by NumPy's unit


def rows_where(table: pd.DataFrame, condition: str) -> np.ndarray:
    """A mask. A row in which the column is missing is never chosen."""
    if not (match := _CONDITION.fullmatch(condition)):
        raise SpecError(
            f"Cannot read `{condition}`. Write COLUMN OPERATOR VALUE, as in 'year >= 2009'."
        )
    name, symbol, text = match.groups()
    if _FURTHER_CONDITION.search(text):
        raise SpecError(f"Cannot read `{condition}`. Give one condition at a time.")
    values = get_column(table, name.strip("`"))
    compare = _OPERATORS[symbol]
    text = text.strip("'\"")
    if holds_times(values):
        # A year, month or day stands for all of it.
        unit = next((own for own, form in _PERIODS.items() if re.fullmatch(form, text)), "s")
        moment = pd.Series([text if unit == "s" else f"{text}-01-01"[:10]], name=condition)
        chosen = compare(_floored(values, unit), _floored(moment, unit))
    elif compare in (operator.eq, operator.ne) and not pd.api.types.is_numeric_dtype(values):
        chosen = compare(encode_levels(values, [text]), 0)
    elif np.isnan(number := pd.to_numeric(text, errors="coerce")):
        raise SpecError(f"In `{condition}`, `{text}` must be a number.")
    else:
        chosen = compare(as_numbers(values), number)
    return chosen & values.notna().to_numpy()


def _floored(times: pd.Series, unit: str) -> np.ndarray:
    return to_utc(times).dt.tz_localize(None).to_numpy().astype(f"datetime64[{unit}]")

"""Rows chosen by a condition such as `year >= 2009`. Nothing is evaluated as Python."""

import operator
import re

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.table.columns import as_numbers, column, encode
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


def rows_where(table: pd.DataFrame, condition: str) -> np.ndarray:
    """A mask. A row in which the column is missing is never chosen."""
    match = re.fullmatch(rf"\s*(.+?)\s*({'|'.join(_OPERATORS)})\s*(.+?)\s*", condition)
    if not match:
        raise SpecError(
            f"Cannot read `{condition}`. Write COLUMN OPERATOR VALUE, as in 'year >= 2009'."
        )
    values, compare, text = (
        column(table, match[1].strip("`")),
        _OPERATORS[match[2]],
        match[3].strip("'\""),
    )
    if holds_times(values):
        # A year, month or day stands for all of it.
        unit = (
            {4: "Y", 7: "M", 10: "D"}[len(text)]
            if re.fullmatch(r"\d{4}(-\d\d){0,2}", text)
            else "s"
        )
        moment = pd.Series([text if unit == "s" else f"{text}-01-01"[:10]], name=condition)
        ours, theirs = (
            to_utc(v).dt.tz_localize(None).to_numpy().astype(f"datetime64[{unit}]")
            for v in (values, moment)
        )
        chosen = compare(ours, theirs[0])
    elif compare in (operator.eq, operator.ne) and not pd.api.types.is_numeric_dtype(values):
        chosen = compare(encode(values, [text]), 0)
    elif np.isnan(number := pd.to_numeric(text, errors="coerce")):
        raise SpecError(
            f"In `{condition}`, `{text}` must be a number. Give one condition at a time."
        )
    else:
        chosen = compare(as_numbers(values), number)
    return chosen & values.notna().to_numpy()

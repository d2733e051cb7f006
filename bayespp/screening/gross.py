"""Gross errors in the response: which rows, and the words for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import format_list
from bayespp.screening.absurd import absurd_values, negative_amounts
from bayespp.screening.departures import Departures, departures
from bayespp.screening.finding import GROSS_ERRORS, Finding
from bayespp.screening.sheet import Sheet
from bayespp.screening.values import floats, is_missing_code, without
from bayespp.table.columns import describe_rows

_LEAST_SUMMED = 10
_FEW_CODES = 3  # more values of −9999 are the file's way to say missing, which has its own warning


class Gross(NamedTuple):
    rows: np.ndarray  # a mask
    far: Departures
    message: str = ""  # gives each reason with its rows

    @property
    def findings(self) -> list[Finding]:
        return [Finding(GROSS_ERRORS, self.message, self.rows)] if self.message else []


def find_gross_errors(sheet: Sheet) -> Gross:
    table, response = sheet.table, sheet.response
    values = floats(table[response])
    codes = is_missing_code(values)
    y = without(values, codes) if np.count_nonzero(codes) > _FEW_CODES else values
    if np.isnan(y).all():
        return Gross(np.zeros(len(y), dtype=bool), Departures.none(len(y)))
    absurd = _among_known(absurd_values, y)
    absurd &= ~_is_own_climate(sheet, absurd, values)
    total = _is_total(y)
    absurd &= ~total
    y = without(y, absurd | total)
    negative = _among_known(negative_amounts, y)
    far = departures(sheet, without(y, negative))
    expected = f"what `{far.forecast}` suggests" if far.forecast else "its usual values"
    reasons = {
        "the sum of all its other values, as in a row of totals,": total,
        "far from all its other values": absurd,
        "negative, though it looks like an amount,": negative,
        f"implausibly far from {expected}": far.rows,
    }
    parts = [
        f"{reason} {describe_rows(table.index, rows)}: {_listed(table[response][rows])}"
        for reason, rows in reasons.items()
        if rows.any()
    ]
    if not parts:
        return Gross(far.rows, far)
    if far.forecast and far.rows.any():  # either of the two may be at fault
        parts[-1] += f", beside {_listed(table[far.forecast][far.rows])}"
    message = (
        f"`{response}` is {'; and '.join(parts)}. Correct such values, or set "
        '`gross_errors="omit"` to leave those rows out, or "keep" if they are right.'
    )
    return Gross(total | absurd | negative | far.rows, far, message)


def _among_known(find: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
    """The mask that `find` gives for the values that are not NaN."""
    known = ~np.isnan(y)
    if known.all():
        return find(y)
    found = np.zeros(len(y), dtype=bool)
    found[known] = find(y[known])
    return found


def _listed(values: pd.Series) -> str:
    return format_list(f"{float(value):g}" for value in values.unique())


def _is_own_climate(sheet: Sheet, absurd: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows of sites whose values vary, and mostly lie apart: a summit, or another variable."""
    if not absurd.any():
        return absurd
    sites = sheet.sites
    apart = np.bincount(sites, absurd) > np.bincount(sites, ~np.isnan(values)) / 2
    varies = pd.Series(np.where(absurd, values, np.nan)).groupby(sites).nunique().to_numpy() > 1
    return (apart & varies)[sites]


def _is_total(y: np.ndarray) -> np.ndarray:
    """A mask of at most one row. Among few values, the largest can be their sum by chance."""
    is_total = np.zeros(len(y), dtype=bool)
    largest = max(np.fmax.reduce(y), np.fmin.reduce(y), key=abs)
    is_sum = np.isclose(2 * largest, y.sum(where=~np.isnan(y)), rtol=1e-4)
    if is_sum and np.count_nonzero(np.nan_to_num(y)) >= _LEAST_SUMMED:
        is_total[np.argmax(y == largest)] = True
    return is_total

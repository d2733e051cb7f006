"""Turn identifiers and categories into text labels and integer codes, and identify rows by them.

Files store the same identifier, such as a station's number, in different ways: 24, 24.0 or "24 ".
All comparisons of identifiers therefore use their *label*, which is the text that `format_label`
returns. The *levels* of a column are its distinct labels, and a value's *code* is the position of
its label in a list of levels, counted from 0.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import positions_by_code
from bayespp.errors import format_list, warn
from bayespp.table.columns import get_column

UNSEEN_LEVEL = -2  # The code of a label that is not in the list of levels. Missing values get -1.
# One file may store a boolean column as True and False, and another as 1 and 0.
BOOLEAN_SYNONYMS = {"True": "1", "False": "0", "1": "True", "0": "False"}


def format_label(value: object) -> str:
    """Return an identifier as text, so that 24, 24.0 and "24 " all become "24"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def natural_order(label: str) -> tuple[int, str]:
    """Return a sort key that puts integer labels first, by value, and then the others by text."""
    is_integer = label.isdecimal() and len(label) < 19
    return (int(label) if is_integer else 10**19), label  # 10**19 exceeds all those integers.


class FactorizedColumn(NamedTuple):
    """A column as integer codes and the levels that they refer to."""

    codes: np.ndarray  # Each row has its position in `levels`, or -1 if its value is missing.
    levels: list[str]  # The labels that occur, sorted by `natural_order`.


def factorize(values: pd.Series) -> FactorizedColumn:
    """Return a column's codes and levels.

    Unlike the result of `pandas.factorize`, the levels do not depend on the order of the rows.
    """
    codes, distinct = pd.factorize(values)
    labels = [format_label(value) for value in distinct.tolist()]
    levels = sorted(set(labels), key=natural_order)
    code_of_level = {level: code for code, level in enumerate(levels)}
    # The final -1 is the entry that the code -1 of a missing value selects.
    new_codes = np.array([*(code_of_level[label] for label in labels), -1])
    return FactorizedColumn(new_codes[codes], levels)


def is_blank(values: pd.Series) -> np.ndarray:
    """Return a mask of the values that are missing, or are text without any visible character."""
    if values.dtype.kind != "O":  # "O" stands for text, categoricals and other objects.
        return values.isna().to_numpy()
    codes, levels = factorize(values)
    return np.array([*(level == "" for level in levels), True])[codes]  # -1 selects the last.


def encode_levels(values: pd.Series, levels: Sequence[str]) -> np.ndarray:
    """Return each value's position in `levels`, -1 if it is missing, or else `UNSEEN_LEVEL`.

    If a label is not a level, its synonym in `BOOLEAN_SYNONYMS` is tried, such as "1" for "True". A
    label that differs from a level only in leading zeros causes a warning.
    """
    codes, labels = factorize(values)
    warn_about_lost_zeros(labels, levels)
    exact = {level: code for code, level in enumerate(levels)}
    synonyms = {BOOLEAN_SYNONYMS[level]: exact[level] for level in BOOLEAN_SYNONYMS.keys() & exact}
    code_of_level = synonyms | exact  # An exact match takes precedence.
    # As in `factorize`, the code -1 of a missing value selects the final entry.
    return np.array([*(code_of_level.get(label, UNSEEN_LEVEL) for label in labels), -1])[codes]


def describe_lost_zeros(new_labels: Iterable[str], known_labels: Iterable[str]) -> str:
    """Describe the new labels that differ from a known one only in leading zeros, or return "".

    This happens when a spreadsheet has taken an identifier such as "03003" for a number.

    Args:
        new_labels: the labels to look up, such as the stations that are to be forecast.
        known_labels: the labels in which they are looked up, such as the stations of the table to
            which a statistical model was fitted.
    """
    known = set(known_labels)
    unmatched = sorted(set(new_labels) - known)
    known_by_digits = {label.lstrip("0"): label for label in known} if unmatched else {}
    pairs = [
        f"{label} and {known_by_digits[label.lstrip('0')]}"
        for label in unmatched
        if label.lstrip("0") in known_by_digits
    ]
    if not pairs:
        return ""
    return (
        f"Identifiers differ only in leading zeros ({format_list(pairs, 3)}), so they do not "
        "match. Restore the zeros."
    )


def warn_about_lost_zeros(new_labels: Iterable[str], known_labels: Iterable[str]) -> None:
    """Warn if one of `new_labels` differs from one of `known_labels` only in leading zeros."""
    if message := describe_lost_zeros(new_labels, known_labels):
        warn(message, code="lost_leading_zeros")  # Users can filter warnings by this name.


def group_rows(table: pd.DataFrame, by: Sequence[str]) -> dict[tuple[str, ...], np.ndarray]:
    """Return the row positions for each combination of labels in the columns `by`.

    Each such set of rows is a group, and the groups are sorted by `natural_order` of their labels.
    A missing value has the label "".
    """
    if not len(table):
        return {}
    group_codes = np.zeros(len(table), dtype=np.int64)
    columns = []
    for name in by:
        codes, levels = factorize(get_column(table, name))
        if "" in levels:  # Blank text and missing values belong to the same group.
            codes[codes < 0] = levels.index("")
        if group_codes.max() > 2**31:  # Renumber the groups before the product can overflow.
            group_codes = np.unique(group_codes, return_inverse=True)[1]
        # Append this column as one more digit of a mixed-radix number, with 0 for a missing value.
        group_codes *= len(levels) + 1
        group_codes += codes
        group_codes += 1
        columns.append((codes, [*levels, ""]))  # The code -1 selects the final "".
    return {
        tuple(labels[codes[rows[0]]] for codes, labels in columns): rows
        for rows in positions_by_code(group_codes)  # One array of row positions per distinct code.
    }

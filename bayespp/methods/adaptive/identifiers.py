"""Make sure that each row to predict can be matched with its own series of past errors.

The `Adaptive` model keeps a separate Kalman filter for each station, weather model and ensemble
member. The columns `station`, `model` and `member` are therefore called identifiers here. A row
whose identifier is unknown would start a new filter, and so would silently go without the
correction that its true series needs. The history is the table of training rows, and it is empty
for a group of rows that did not occur in training. `warn` is silent if its count of `rows` is 0.
"""

import numpy as np
import pandas as pd

from bayespp.errors import warn
from bayespp.forecast.stack import Stack, missing_piece
from bayespp.table.labels import is_blank
from bayespp.table.roles import coordinate_columns

IDENTIFIERS = ("station", "model", "member")


def match_identifier_columns(
    table: pd.DataFrame, history: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give a table to predict and the history the same identifiers, where that is unambiguous.

    If only one of them has an identifier, with a single value, the other gets that value too. Rows
    with coordinates but no station may be anywhere, so they are never given one. A warning is
    issued for an identifier that cannot be added.
    """
    for name in IDENTIFIERS if len(history) else ():
        if (name in table) == (name in history):
            continue
        has_column, lacks_column = (table, history) if name in table else (history, table)
        is_anywhere = name == "station" and coordinate_columns(lacks_column) and name in history
        if has_column[name].nunique(dropna=False) == 1 and not is_anywhere:
            value = {name: has_column[name].iloc[0]}
            table, history = table.assign(**value), history.assign(**value)
            continue
        warn(
            f"Only one of this table and the training table has the column `{name}`, so Adaptive "
            "cannot tell which past errors belong to these rows, and does not correct for them. "
            "Give both tables that column, or name it in `roles`.",
            rows=len(table),
            code="unidentified_series",
            columns=[name],
        )
    return table, history


def without_unidentified_rows(base: Stack, table: pd.DataFrame, history: pd.DataFrame) -> Stack:
    """Make the forecast missing, with a warning, in the rows whose station or model is blank.

    `base` holds one forecast distribution for each row of `table`. A column that was never filled
    in identifies nothing, and is ignored. So is `member`, which a single run may leave blank.
    """
    for name in "station", "model":
        if name not in table:
            continue
        is_unidentified = is_blank(table[name]) & base.present  # `present` marks the forecasts.
        reference = history if len(history) and name in history else table
        if is_unidentified.any() and not is_blank(reference[name]).all():
            reason = f"`{name}` is blank, so Adaptive cannot tell which past errors apply"
            # Each piece pairs row positions with their distributions, or with the reason for having
            # none. Later pieces take precedence.
            pieces = [
                (np.arange(len(base)), base),
                missing_piece(np.flatnonzero(is_unidentified), reason),
            ]
            base = Stack.from_pieces(len(base), pieces)
    return base

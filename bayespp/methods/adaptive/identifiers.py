"""Make sure that each row to predict can be matched with its own series of past errors.

The `Adaptive` model corrects the forecasts of another statistical model by Kalman filters of their
past errors. It never shares a filter between stations, weather models or ensemble members. The
columns `station`, `model` and `member` name these, and are called identifiers here. A row that
lacks an identifier would start a new filter, so its forecast would not be corrected, and there
would be no sign of that.

The argument `history` is the table of training rows. If `Adaptive` has the option `by`, it is
fitted separately for each value of the `by` columns, and `history` is empty for a value that did
not occur in training.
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
    """Give the `table` to predict and `history` the same identifiers, if that is unambiguous.

    If only one of the tables has an identifier column, and that column has a single value, the
    other table gets the same column. Rows to predict that have a longitude and a latitude but no
    `station` may be at another place than the training rows, so they are never given that column. A
    warning is issued for an identifier that cannot be added.
    """
    for name in IDENTIFIERS if len(history) else ():
        if (name in table) == (name in history):
            continue
        has_column, lacks_column = (table, history) if name in table else (history, table)
        may_be_elsewhere = (
            name == "station" and coordinate_columns(lacks_column) and name in history
        )
        if has_column[name].nunique(dropna=False) == 1 and not may_be_elsewhere:
            value = {name: has_column[name].iloc[0]}
            table, history = table.assign(**value), history.assign(**value)
            continue
        # `warn` does nothing if the number of affected `rows` is 0.
        warn(
            f"Only one of this table and the training table has the column `{name}`, so the model "
            "cannot tell which past errors belong to these rows, and does not correct for them. "
            "Give both tables that column, or name it in `roles`.",
            rows=len(table),
            code="unidentified_series",  # A user can silence the warning by this name.
            columns=[name],
        )
    return table, history


def without_unidentified_rows(base: Stack, table: pd.DataFrame, history: pd.DataFrame) -> Stack:
    """Make the forecast missing, with a warning, in the rows whose station or model is blank.

    A value is blank if it is missing or is text without a visible character. `base` holds the
    uncorrected forecast of each row of `table`, which is a distribution or the reason for having
    none. A column is ignored if it is blank in all rows of `history`, or in all rows of `table` if
    `history` is empty or lacks it. `member` is always ignored, because it may be blank for a
    weather model that has no ensemble.
    """
    for name in "station", "model":
        if name not in table:
            continue
        # `present` is a mask of the rows that have a distribution.
        is_unidentified = is_blank(table[name]) & base.present
        checked_table = history if len(history) and name in history else table
        if is_unidentified.any() and not is_blank(checked_table[name]).all():
            reason = f"`{name}` is blank, so Adaptive cannot tell which past errors apply"
            # `Stack.from_pieces` takes pairs of row positions and their distributions, of which
            # later ones take precedence. `missing_piece` makes a pair that holds, in place of
            # distributions, the reason why the rows have none, and issues the warning.
            pieces = [
                (np.arange(len(base)), base),
                missing_piece(np.flatnonzero(is_unidentified), reason),
            ]
            base = Stack.from_pieces(len(base), pieces)
    return base

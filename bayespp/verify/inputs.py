"""Find the row of input data from which each forecast was made, after the forecasts are scored.

A *scored row* is one forecast that was compared with its observation, such as that for one station,
valid time and lead time. The HTML report of the scores needs the input data of the scored rows, so
that it can also score the weather model's forecast before post-processing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.table.roles import ROLES
from bayespp.table.rows import hash_rows


class InputRows(NamedTuple):
    """The row of input data that the statistical models received for each scored row.

    Attributes:
        table: the input data, which may also have rows that were not scored.
        positions: the position in `table` of each scored row, or −1 if no row of it matches.
    """

    table: pd.DataFrame
    positions: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """Return the input of each scored row, with missing values where no input row matches."""
        return self.table.reset_index(drop=True).reindex(self.positions).reset_index(drop=True)


def match_input_rows(
    keys: pd.DataFrame, table: pd.DataFrame, extra_columns: Sequence[str] = ()
) -> InputRows | None:
    """Find the row of `table` that has the station, times and weather model of each row of `keys`.

    Args:
        keys: a DataFrame with one row per scored row, and the columns that identify it. Rows are
            matched on those of the columns in `ROLES` that both DataFrames have: `station`,
            `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and `member`.
        table: the input data.
        extra_columns: further columns that must agree, if both tables have them.

    Returns:
        The table and the position of each match. The result is None if the columns that both
        DataFrames have are not enough to identify a single row of `table`. They must include
        `valid_time`, and also `lead_hours` if `keys` has several lead times.
    """
    names = [name for name in dict.fromkeys([*ROLES, *extra_columns]) if name in keys]
    shared = [name for name in names if name in table]
    # If the scored rows have several lead times, the valid time alone does not identify the input.
    needs_lead = "lead_hours" in keys and keys["lead_hours"].nunique() > 1
    if "valid_time" not in shared or (needs_lead and "lead_hours" not in shared):
        return None
    table_ids = hash_rows(table, shared)  # Rows that agree in these columns get the same integer.
    if not table_ids.is_unique:
        return None
    return InputRows(table, table_ids.get_indexer(hash_rows(keys, shared)))

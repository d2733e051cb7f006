"""Link the scored rows of a comparison to the table from which they were forecast.

The HTML reports use this link to score the weather model's raw forecast on the same rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.table.roles import ROLES
from bayespp.table.rows import hash_rows


class InputRows(NamedTuple):
    """The input of the models for each scored row.

    Attributes:
        table: the data, which may have further rows.
        positions: the position in `table` of each scored row, or −1 if it is unknown.
    """

    table: pd.DataFrame
    positions: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """Return one row per scored row, with missing values where the position is unknown."""
        return self.table.reset_index(drop=True).reindex(self.positions).reset_index(drop=True)


def match_input_rows(
    keys: pd.DataFrame, table: pd.DataFrame, extra_columns: Sequence[str] = ()
) -> InputRows | None:
    """Find the row of `table` that has the station, times and weather model of each row of `keys`.

    Args:
        keys: the columns that identify the scored rows.
        table: the data.
        extra_columns: further columns that must agree, if both tables have them.

    Returns:
        The matches, or None if these columns do not tell the rows of the table apart.
    """
    names = [name for name in dict.fromkeys([*ROLES, *extra_columns]) if name in keys]
    shared = [name for name in names if name in table]
    # A table with one row per observation cannot hold the forecasts of several runs.
    needs_lead = "lead_hours" in keys and keys["lead_hours"].nunique() > 1
    if "valid_time" not in shared or (needs_lead and "lead_hours" not in shared):
        return None
    table_ids = hash_rows(table, shared)
    if not table_ids.is_unique:
        return None
    return InputRows(table, table_ids.get_indexer(hash_rows(keys, shared)))

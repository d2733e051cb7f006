"""The record in which a data check reports a likely fault in a table."""

from typing import NamedTuple

import numpy as np


class Finding(NamedTuple):
    """Something in a table that looks wrong.

    The table is the DataFrame of forecasts and observations that a statistical model is fitted to.
    Fitting issues each finding as a warning, and the function `bayespp.check` lists them.

    Attributes:
        code: the name of the cause, such as "gross_error". It stays the same between releases.
        message: full sentences that say what was found, where, and what to do about it.
        columns: the names of the columns that the finding is about.
        rows: a boolean mask with one entry per row of the table, or None if the finding is about
            whole columns.
    """

    code: str
    message: str
    columns: tuple[str, ...] = ()
    rows: np.ndarray | None = None

"""The record in which a data check reports a likely fault in a table."""

from typing import NamedTuple

import numpy as np


class Finding(NamedTuple):
    """A description of one likely fault in a table, such as an implausible observation.

    The table is the DataFrame of forecasts and observations that a statistical model is fitted to.
    Fitting issues a warning for each `Finding`, and the function `bayespp.check` lists them.

    Attributes:
        code: a short identifier for the type of fault, such as "moved_station". It stays the same
            between releases, and users can turn the warning off by this name.
        message: full sentences that explain what was found, where, and what to do about it.
        columns: the names of the columns that the fault affects.
        rows: a boolean mask with one entry per row of the table, or None if the fault affects
            whole columns. It is true in the affected rows.
    """

    code: str
    message: str
    columns: tuple[str, ...] = ()
    rows: np.ndarray | None = None

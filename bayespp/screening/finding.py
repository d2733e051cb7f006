"""What a check reports."""

from typing import NamedTuple

import numpy as np

GROSS_ERRORS = "gross errors"
LEAK = "leak"
WILD_VALUES = "wild values"


class Finding(NamedTuple):
    """Something in a table that looks wrong."""

    topic: str
    message: str  # names the column, the rows and the remedy
    rows: np.ndarray | None = None  # a mask, or None where a whole column is meant

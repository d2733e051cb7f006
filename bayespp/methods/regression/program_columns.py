"""Convert the columns of a table to the arrays that the function of a `Program` receives.

A `Program` is a Bayesian regression that holds a user's NumPyro function. A *table* is a pandas
DataFrame with one row per forecast, such as that for one station and time. A column is
*categorical* if it holds text, is a pandas Categorical or is named `station`. Its *levels* are its
distinct values in the training table, as text. `factorize` returns those `levels`, with integers
first in numerical order and then the others alphabetically, and as `codes` each row's position
among them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.table.columns import get_column, is_categorical, numbers
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize, format_label
from bayespp.table.times import DAY, holds_times, to_seconds


@dataclass(frozen=True)
class ProgramColumnEncoding:
    """The conversion of columns to the arrays that the user's function receives.

    A time becomes days since 1970, and a categorical value becomes the index of its level. Any
    other column becomes floats. The attribute names are written to the file when a fitted model is
    saved, so they must not change.

    Attributes:
        names: the names of all the columns.
        times: the names of those that hold times.
        levels: the levels of each categorical column. For an ordered pandas Categorical, they are
            all the categories of its dtype in their order, even those that no row has.
    """

    names: tuple[str, ...]
    times: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]

    @classmethod
    def from_table(cls, names: Sequence[str], table: pd.DataFrame) -> "ProgramColumnEncoding":
        """Record the types and the levels that the named columns have in the training table."""
        times = []
        levels = {}
        for name in names:
            column = get_column(table, name)
            if holds_times(column):
                times.append(name)
            elif isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
                levels[name] = tuple(map(format_label, column.cat.categories))
            elif is_categorical(column):
                levels[name] = tuple(factorize(column).levels)
        return cls(tuple(names), tuple(times), levels)

    @property
    def level_counts(self) -> dict[str, int]:
        """Return the number of levels of each categorical column."""
        return {name: len(levels) for name, levels in self.levels.items()}

    def encode(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Convert the columns of a table, which must have no missing values, to 1-D arrays.

        If a column has k levels, the distinct values that are not among them get consecutive
        indices from k.
        """
        return {name: self._encode_column(name, table) for name in self.names}

    def _encode_column(self, name: str, table: pd.DataFrame) -> np.ndarray:
        """Convert one column of a table to an array of shape (rows,)."""
        column = get_column(table, name)
        if name in self.times:
            return to_seconds(column) / DAY
        if name not in self.levels:
            return numbers(table, name)  # This reads the column as floats.
        # `encode_levels` gives the index of each value's level, or `UNSEEN_LEVEL` if it has none.
        indices = encode_levels(column, self.levels[name]).astype(np.int64)
        is_new = indices == UNSEEN_LEVEL
        indices[is_new] = len(self.levels[name]) + factorize(column[is_new]).codes
        return indices

    def decode(self, name: str, values: np.ndarray) -> np.ndarray:
        """Convert encoded training values back to labels, to times in UTC or to numbers."""
        if name in self.levels:
            return np.array(self.levels[name], dtype=object)[values.astype(int)]
        if name in self.times:
            # The rounding error of a time in days is below a microsecond, so the milliseconds are
            # recovered exactly.
            milliseconds = np.round(values * DAY * 1000).astype("datetime64[ms]")
            return milliseconds.astype("datetime64[ns]")
        return values.astype(int) if (values == np.round(values)).all() else values

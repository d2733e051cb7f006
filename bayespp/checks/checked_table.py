"""The input of every data check: a table, and the arrays that the checks derive from it.

A data check is a function that looks for one kind of fault in a training table. The table is a
pandas DataFrame with one row per forecast, UTC times and NumPy dtypes. The columns that identify a
forecast have the names that are listed in `ROLES`: `station`, `init_time` (the start of a
weather model's run), `valid_time` (the time that is forecast), `lead_hours` (their difference),
`model` (the weather model) and `member` (of an ensemble). The response is the observed column that
is forecast. Its *type* is "continuous", "count", "circular" (a compass direction in degrees),
"binary", "ordinal" or "categorical". The categories of the last three are called *classes*.

A statistical model may be fitted separately to each group of rows that share their values in the
columns `by`. A *site* is one station within one such group, or simply a station if there are no
groups.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from bayespp.table.columns import find_column, stack_columns
from bayespp.table.outliers import replace_invalid_with_nan
from bayespp.table.responses import CONTINUOUS, ResponseCoding
from bayespp.table.roles import ROLES
from bayespp.table.rows import HASH_MULTIPLIER

LARGE_TABLE_ROWS = 200_000  # In a longer table, statistics are estimated from this many rows.
_MAX_HASHED_COLUMNS = 6  # This many numeric columns are enough to tell rows apart.
_BATCH_VALUES = 2**18  # A batch is a set of columns that have about this many values in all.

Result = TypeVar("Result")
Rows = np.ndarray | slice  # Positions of rows in the table.
ALL_ROWS = slice(None)


class CheckedTable:
    """A training table, with the NumPy arrays that the checks share.

    On a small table, pandas takes longer to return a column than a check takes to examine it, so
    each array is computed when it is first needed and then cached. The arrays may share memory with
    the table, and must not be modified.

    Attributes:
        table: the table.
        response: the name of the column of observations, or None if the caller gave none.
        predictors: the columns that the statistical model uses, apart from the response and the
            columns in `ROLES`.
        by: the columns that split the table into groups that are fitted separately.
        coding: a record of the response's type and the names of any classes. In the table, each
            class has been replaced by a float that stands for it.
        directions: the columns that hold compass directions in degrees.
        dtypes: the dtype of each column, by name.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        response: str | None,
        predictors: Sequence[str] = (),
        by: Sequence[str] = (),
        coding: ResponseCoding = CONTINUOUS,
        directions: Sequence[str] = (),
    ) -> None:
        """Wrap a table. Predictors and `by` columns that it does not have are ignored."""
        self.table = table
        self.response = response
        self.coding = coding
        self.directions = directions
        self.dtypes = dict(zip(table.columns.tolist(), table.dtypes.tolist(), strict=True))
        self.predictors = [
            name
            for name in dict.fromkeys(predictors)
            if name in self.dtypes and name != response and name not in ROLES
        ]
        # `find_column` returns the table's spelling of a name, ignoring letter case and spacing.
        self.by = [name for given in by if (name := find_column(self.dtypes, given))]
        self._results: dict[object, object] = {}

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, name: str) -> bool:
        return name in self.dtypes

    @property
    def is_quantity(self) -> bool:
        """Whether the response is continuous or a count, and so not a class or a direction."""
        return self.coding.type in ("continuous", "count")

    def compute_once(self, function: Callable[["CheckedTable"], Result]) -> Result:
        """Return `function(self)`, which is computed only once however many checks need it."""
        if function not in self._results:
            self._results[function] = function(self)
        return cast(Result, self._results[function])

    def column(self, name: str) -> np.ndarray:
        """Return a column as numbers. Times become integers, and non-numeric text becomes NaN."""
        if name not in self._columns:
            series = self.table[name]
            if series.dtype.kind in "mM":  # These are timedeltas and datetimes.
                self._columns[name] = series.array.asi8
            elif series.dtype.kind in "fiub":  # These are floats, integers and booleans.
                self._columns[name] = series.to_numpy()
            else:
                numbers = pd.to_numeric(series.astype(object), errors="coerce")
                self._columns[name] = numbers.to_numpy(float, na_value=np.nan)
        return self._columns[name]

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """The cache of `column`. It starts with the float predictors, read in batches for speed."""
        columns: dict[str, np.ndarray] = {}
        floats = [name for name in self.predictors if self.dtypes[name].kind == "f"]
        for batch in self.column_batches(floats):
            columns.update(zip(batch, stack_columns(self.table, batch), strict=True))
        return columns

    def column_batches(self, names: list[str]) -> list[list[str]]:
        """Split names of columns into batches whose values take little memory together."""
        size = max(_BATCH_VALUES // max(len(self), 1), 1)
        return [names[start : start + size] for start in range(0, len(names), size)]

    def cleaned_column(self, name: str) -> np.ndarray:
        """Return a column as floats, with NaN in place of invalid values.

        These are infinite values, and numbers such as -9999 that stand for a missing value. Huge
        values are clipped, so that arithmetic on them cannot overflow.
        """
        return replace_invalid_with_nan(self.column(name))

    def cleaned_columns(self, names: Sequence[str], rows: Rows = ALL_ROWS) -> np.ndarray:
        """Return several columns, cleaned as in `cleaned_column`, with axes (rows, columns)."""
        if not names:
            return np.empty((len(self), 0))[rows]
        columns = np.array([self.column(name)[rows] for name in names], dtype=float)
        return replace_invalid_with_nan(columns).T

    @cached_property
    def observations(self) -> np.ndarray:
        """The `cleaned_column` of the response, or all NaN if there is none or it holds times."""
        if self.response is None or self.dtypes[self.response].kind in "mM":
            return np.full(len(self), np.nan)
        return self.cleaned_column(self.response)

    @cached_property
    def numeric_names(self) -> list[str]:
        """The numeric columns apart from the response and those in `ROLES`, sorted by name."""
        names = {name for name, dtype in self.dtypes.items() if dtype.kind in "fiub"}
        return sorted(names - {self.response, *ROLES})

    @cached_property
    def station_codes(self) -> np.ndarray:
        """An integer label for each row's station. Rows without a station have the label 0."""
        return self.group_codes(["station"])

    @cached_property
    def site_codes(self) -> np.ndarray:
        """An integer label for each row's site, which is its station and its values in `by`."""
        if set(self.by) <= {"station"}:
            return self.station_codes
        return self.group_codes(["station", *self.by])

    def group_codes(self, names: Sequence[str], rows: Rows = ALL_ROWS) -> np.ndarray:
        """Label each row with a small non-negative integer for its values in the named columns.

        Rows get the same label if they agree in all these columns. Columns that the table lacks are
        ignored. A missing value counts as one more value, and has the label 0 if there is only one
        column.
        """
        combined = None
        for name in dict.fromkeys(names):
            if name not in self:
                continue
            series = self.table[name]
            codes, distinct = pd.factorize(series if rows is ALL_ROWS else series.iloc[rows])
            codes = codes + np.int32(1)  # pandas gives a missing value the label -1.
            if combined is not None:  # Label the distinct pairs of `combined` and `codes`.
                codes = pd.factorize(combined * np.int64(len(distinct) + 1) + codes)[0]
            combined = codes
        return np.zeros(len(self), dtype=np.int32)[rows] if combined is None else combined

    def sample_rows(self, mask: np.ndarray, size: int) -> np.ndarray:
        """Return the positions of at most `size` of the rows in a mask, in pseudo-random order."""
        rows = self._shuffled_rows[mask[self._shuffled_rows]]
        return rows if len(rows) <= size else rows[np.arange(size) * len(rows) // size]

    def observation_hashes(self, rows: Rows) -> np.ndarray:
        """Return a hash per row that is equal for rows that share an observation.

        Forecasts from several lead times or weather models can share one. An observation is
        identified by its value, station and valid time. If the table has no valid time, the numeric
        columns in `_hashed_names` take its place.
        """
        names = ["valid_time"] if "valid_time" in self else self._hashed_names
        stations = self.station_codes[rows].astype(np.uint64)
        return self._hash([self.response, *names], rows) + stations

    @cached_property
    def _shuffled_rows(self) -> np.ndarray:
        """The positions of the rows that can be sampled, in pseudo-random order.

        Rows are ordered by a hash of their values, so that the results of the checks do not depend
        on the order of the table. That is too slow for a large table, from which `LARGE_TABLE_ROWS`
        positions are drawn at random instead.
        """
        if len(self) > LARGE_TABLE_ROWS:
            return np.random.default_rng(0).choice(len(self), LARGE_TABLE_ROWS, replace=False)
        names = [self.response, "valid_time", "lead_hours", *self._hashed_names]
        return self._hash(names, ALL_ROWS).argsort()

    @property
    def _hashed_names(self) -> list[str]:
        """The evenly spaced entries of `numeric_names`, up to `_MAX_HASHED_COLUMNS` of them."""
        return self.numeric_names[:: len(self.numeric_names) // _MAX_HASHED_COLUMNS + 1]

    def _hash(self, names: Sequence[str | None], rows: Rows) -> np.ndarray:
        """Return a 64-bit hash of each row's values in those of the columns that exist."""
        columns = [self.column(name)[rows] for name in names if name and name in self]
        hashes = np.zeros(1, dtype=np.uint64)
        for values in columns:  # This is a polynomial hash, which wraps around on overflow.
            hashes = hashes * HASH_MULTIPLIER + pd.util.hash_array(values)
        return hashes


def stack_cleaned_columns(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return numeric columns of any DataFrame, as `CheckedTable.cleaned_columns` would."""
    return replace_invalid_with_nan(stack_columns(table, names)).T

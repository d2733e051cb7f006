"""Choose the predictor columns of a table, and encode them as a matrix of floats.

This module is used by the statistical methods that take many columns of a DataFrame without naming
each in a regression formula, such as trees, forests, boosting and regression with a shrinkage
prior. A predictor is either numeric or categorical. The *levels* of a categorical predictor are its
categories, which are its distinct values in training, written as text. A compass direction x
in degrees becomes two numeric predictors, its sine `sind(x)` and its cosine `cosd(x)`, which are
called its *components*. `expand_directions` replaces the name x by those two names, and
`get_column_or_component` returns a column of the table or computes such a component. `find_column`
looks up a name regardless of case and spacing, and gives None if it is absent.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.errors import suggest_name, warn
from bayespp.table.columns import (
    as_numbers,
    find_column,
    has_extreme_magnitude,
    is_categorical,
    match_columns,
    stack_columns,
)
from bayespp.table.directions import expand_directions, get_column_or_component
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.times import holds_times


def choose_predictors(
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str],
    response: str,
    reserved: Iterable[str],
) -> list[str]:
    """Return the names of the columns to use as predictors.

    Args:
        table: the training table.
        patterns: the names or glob patterns of the predictors. None selects all columns that are
            not `reserved` and do not hold times.
        exclude: the names or glob patterns of columns to leave out. A name without wildcards that
            is not a column causes a warning, because it is probably misspelled.
        response: the column that is forecast, which is never a predictor.
        reserved: columns that are predictors only if `patterns` selects them. Callers list the
            columns that identify a row (such as `station`), the case weights and the individual
            ensemble members here.
    """
    for name in exclude:
        is_glob = any(character in name for character in "*?[")
        if not is_glob and find_column(table.columns, name) is None:
            # The `code` is the name by which a user can turn the warning off.
            warn(
                f"`{name}` was to be excluded from the predictors, but the data has no column of "
                f"that name. {suggest_name(name, table.columns)}",
                code="absent_excluded_column",
                columns=[name],
            )
    excluded = {find_column(table.columns, response)}
    # `match_columns` expands the patterns. Unless `required` is false, each must match a column.
    excluded.update(match_columns(table, exclude, required=False))
    if patterns is not None:
        return [name for name in match_columns(table, patterns) if name not in excluded]
    excluded.update(find_column(table.columns, name) for name in reserved)
    candidates = [name for name in table.columns.tolist() if name not in excluded]
    numeric = _numpy_numeric_columns(table)
    return [name for name in candidates if name in numeric or not holds_times(table[name])]


def _numpy_numeric_columns(table: pd.DataFrame) -> set[str]:
    """Return the columns that have a numeric or boolean NumPy dtype, except `station`.

    Their dtypes show that they are numeric, so they need not be extracted from the DataFrame one by
    one, which is slow in pandas. The column `station` identifies the weather station, and is
    categorical even if its identifiers are numbers.
    """
    return {
        name
        for name, dtype in zip(table.columns.tolist(), table.dtypes.tolist(), strict=True)
        if isinstance(dtype, np.dtype) and dtype.kind in "fiub" and name != "station"
    }


@dataclass(frozen=True)
class Predictors:
    """The names and levels of a fitted model's predictors, with which any table can be encoded.

    Attributes:
        names: the column name of each predictor, or the name `sind(x)` or `cosd(x)`.
        levels: the levels of each predictor. A numeric predictor has an empty tuple.
    """

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]

    @classmethod
    def learn(
        cls, table: pd.DataFrame, names: Sequence[str], directions: Collection[str]
    ) -> tuple["Predictors", np.ndarray]:
        """Find the levels of the named columns, and drop the columns that do not vary.

        `directions` names the columns of compass directions. Each is replaced by its components.

        Returns:
            The remaining predictors, and the training table as the method `matrix` encodes it.
        """
        numeric = _numpy_numeric_columns(table)
        names = expand_directions(names, directions)
        levels = [
            () if name in numeric else _levels_of(get_column_or_component(table, name))
            for name in names
        ]
        matrix = cls(tuple(names), tuple(levels)).matrix(table)
        varies = np.fmax.reduce(matrix, axis=0) > np.fmin.reduce(matrix, axis=0)
        varying = np.flatnonzero(varies).tolist()
        predictors = cls(tuple(names[j] for j in varying), tuple(levels[j] for j in varying))
        return predictors, matrix.take(varying, axis=1)

    def state(self) -> dict[str, object]:
        """Return the dictionary that is written to disk when the fitted model is saved."""
        return {"names": self.names, "levels": self.levels}

    @classmethod
    def restore(cls, state: Mapping[str, tuple]) -> "Predictors":
        """Rebuild the predictors from the dictionary that the method `state` returned."""
        return cls(state["names"], state["levels"])

    @property
    def level_counts(self) -> np.ndarray:
        """The number of levels of each predictor, which is 0 for a numeric one."""
        return np.array([len(levels) for levels in self.levels], dtype=int)

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Encode a table as floats of shape (rows, predictors).

        A categorical value is encoded as its position among the predictor's levels. Missing
        values, and categories that did not occur in training, become NaN.
        """
        matrix = np.zeros((len(table), len(self.names)))
        numeric = _numpy_numeric_columns(table)
        has_numeric_dtype = np.array([name in numeric for name in self.names], dtype=bool)
        is_copied = has_numeric_dtype & (self.level_counts == 0)
        copied_names = [self.names[j] for j in np.flatnonzero(is_copied)]
        # Numeric columns are copied all at once. `stack_columns` gives the axes (columns, rows).
        matrix[:, is_copied] = stack_columns(table, copied_names).T
        # The other columns are converted one by one. So are those with values below -900 or above
        # 9e19, for which `as_numbers` may warn about a placeholder for missing values, such as
        # -9999, or reject an infinity.
        for j in np.flatnonzero(~is_copied | has_extreme_magnitude(matrix).any(axis=0)):
            values = get_column_or_component(table, self.names[j])
            if self.levels[j]:
                # The position is negative for a value that is missing or is not one of the levels.
                positions = encode_levels(values, self.levels[j])
                matrix[:, j] = np.where(positions < 0, np.nan, positions)
            else:
                matrix[:, j] = as_numbers(values)
        return matrix


def _levels_of(values: pd.Series) -> tuple[str, ...]:
    """Return the levels of a categorical column, or an empty tuple for a numeric one."""
    return tuple(factorize(values).levels) if is_categorical(values) else ()

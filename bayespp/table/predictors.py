"""The columns that trees split on and boosting selects from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.errors import suggest_name, warn
from bayespp.table.columns import (
    as_numbers,
    could_be_missing_code,
    find_column,
    get_column,
    is_categorical,
    match_columns,
    stack_columns,
)
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.times import holds_times


def choose_predictors(
    table: pd.DataFrame,
    patterns: Sequence[str] | None,
    exclude: Sequence[str],
    response: str,
    reserved: Iterable[str],
) -> list[str]:
    """What `patterns` select; by default all that is not reserved and holds no times."""
    for name in exclude:
        if not set(name) & set("*?[") and find_column(table.columns, name) is None:
            warn(
                f"`exclude` names `{name}`, which is no column. {suggest_name(name, table.columns)}"
            )
    barred = {find_column(table.columns, response), *match_columns(table, exclude, required=False)}
    if patterns is not None:
        return [name for name in match_columns(table, patterns) if name not in barred]
    barred |= {find_column(table.columns, name) for name in reserved}
    kept = [name for name in table.columns.tolist() if name not in barred]
    plain = _plain_numbers(table)
    return [name for name in kept if name in plain or not holds_times(table[name])]


def _plain_numbers(table: pd.DataFrame) -> set[str]:
    """The columns that need no inspection one by one, which is slow in pandas."""
    return {
        name
        for name, dtype in zip(table.columns.tolist(), table.dtypes.tolist(), strict=True)
        if isinstance(dtype, np.dtype) and dtype.kind in "fiub" and name != "station"
    }


@dataclass(frozen=True)
class Predictors:
    """Names, and the levels of those that are categories (none for numbers)."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]

    @classmethod
    def learn(cls, table: pd.DataFrame, names: Sequence[str]) -> tuple["Predictors", np.ndarray]:
        """Also gives the matrix. Columns that do not vary are dropped."""
        plain = _plain_numbers(table)
        levels = [
            tuple(factorize(values).levels)
            if name not in plain and is_categorical(values := get_column(table, name))
            else ()
            for name in names
        ]
        z = cls(tuple(names), tuple(levels)).matrix(table)
        kept = np.flatnonzero(np.fmax.reduce(z, axis=0) > np.fmin.reduce(z, axis=0)).tolist()
        return cls(tuple(names[j] for j in kept), tuple(levels[j] for j in kept)), z.take(kept, 1)

    def state(self) -> dict[str, object]:
        return {"names": self.names, "levels": self.levels}

    @classmethod
    def restore(cls, state: Mapping[str, tuple]) -> "Predictors":
        return cls(state["names"], state["levels"])

    @property
    def level_counts(self) -> np.ndarray:
        return np.array([len(levels) for levels in self.levels], dtype=int)

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Numbers, or level codes. Missing values and unseen levels are NaN."""
        z = np.zeros((len(table), len(self.names)))
        plain = _plain_numbers(table)
        easy = np.array([name in plain for name in self.names], dtype=bool) & (
            self.level_counts == 0
        )
        z[:, easy] = stack_columns(table, [self.names[j] for j in np.flatnonzero(easy)]).T
        for j in np.flatnonzero(~easy | could_be_missing_code(z).any(axis=0)):
            name, levels = self.names[j], self.levels[j]
            if levels:
                codes = encode_levels(get_column(table, name), levels)
                z[:, j] = np.where(codes < 0, np.nan, codes)
            else:
                z[:, j] = as_numbers(get_column(table, name))
        return z

"""The columns of a `shrink` term."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.formula.basis import Basis, Traced, mean_and_sd
from bayespp.formula.matrix import Part
from bayespp.formula.terms import Formula, Predictor, Smooth
from bayespp.table.columns import find_column, get_column, is_factor, numbers
from bayespp.table.predictors import choose_predictors


def shrunk_names(
    term: Smooth,
    predictor: Predictor,
    formula: Formula,
    table: pd.DataFrame,
    reserved: Collection[str],
) -> list[str]:
    """The numeric columns that match, but for those that are linear terms or offsets beside it.

    A bare `*` leaves out the `reserved` ones too.
    """
    wanted = [pattern for pattern in term.patterns if not pattern.startswith("-")]
    unwanted = [pattern[1:] for pattern in term.patterns if pattern.startswith("-")]
    response = formula.response.column
    names = choose_predictors(
        table, None if "*" in wanted else wanted, unwanted, response, reserved
    )
    beside = [*predictor.offsets, *(own[0] for own in predictor.linear if len(own) == 1)]
    barred = {find_column(table.columns, str(variable)) for variable in beside}
    names = [name for name in names if name not in barred and table[name].notna().any()]
    factors = [name for name in names if is_factor(get_column(table, name))]
    if unused := [name for name in factors if name not in formula.regressors]:
        warn(
            f"`{term.label}` takes numbers, so it leaves out {format_list(unused)}. Use `random` for "
            f"categories, or exclude them as in `shrink(*, -{unused[0]})`."
        )
    return sorted(set(names) - set(factors))


@dataclass(frozen=True, kw_only=True)
class Shrunk(Basis):
    """Each column is centred and scaled, so that one prior suits them all."""

    names: tuple[str, ...]
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def learn(
        cls, term: Smooth, table: pd.DataFrame, names: list[str], weights: np.ndarray | None
    ) -> "Shrunk":
        columns = {name: own for name in names if np.ptp(own := numbers(table, name)) > 0}
        if not columns:
            raise DataError(f"`{term.label}` finds no numeric column that varies. Drop the term.")
        means, sds = mean_and_sd(np.column_stack(list(columns.values())), weights)
        return cls(names=tuple(columns), means=means, sds=sds)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names

    @property
    def units(self) -> np.ndarray:
        return self.sds

    def part(self, term: Smooth, table: pd.DataFrame) -> Part:
        x = np.column_stack([numbers(table, name) for name in self.names])
        return Part.of((x - self.means) / self.sds)

    def traced(self, term: Smooth, points: int) -> Traced:
        each = np.arange(self.width)
        return Traced(pd.Index(self.names, name="effect of one sd"), Part(each, None, each))

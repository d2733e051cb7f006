"""The columns that a Program's function gets, and the predictors that it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.forecast.parametric import ParameterDraws, PredictiveMixture
from bayespp.methods.regression.sampled import Sampled, pooled
from bayespp.table.columns import get_column, is_categorical, numbers
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize
from bayespp.table.times import DAY, holds_times, to_seconds

if TYPE_CHECKING:
    from bayespp.inference.bayesian.user_function import UserFunction

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Coding:
    """How training fixed each column: numbers, days since 1970, or codes of these levels."""

    names: tuple[str, ...]
    times: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]

    @classmethod
    def learn(cls, names: Sequence[str], table: pd.DataFrame) -> "Coding":
        times = tuple(name for name in names if holds_times(get_column(table, name)))
        others = {name: get_column(table, name) for name in names if name not in times}
        levels = {
            name: tuple(factorize(own).levels)
            for name, own in others.items()
            if is_categorical(own)
        }
        return cls(tuple(names), times, levels)

    @property
    def counts(self) -> dict[str, int]:
        return {name: len(levels) for name, levels in self.levels.items()}

    def arrays(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Of complete rows. Every level that training never saw gets the next code."""
        return {name: self._array(name, table) for name in self.names}

    def _array(self, name: str, table: pd.DataFrame) -> np.ndarray:
        if name in self.times:
            return to_seconds(get_column(table, name)) / DAY
        if name not in self.levels:
            return numbers(table, name)
        codes = encode_levels(get_column(table, name), self.levels[name]).astype(np.int64)
        return np.where(codes == UNSEEN_LEVEL, len(self.levels[name]), codes)


@dataclass(frozen=True)
class FunctionDraws(ParameterDraws):
    formula: ParameterDraws
    extension: "UserFunction"
    sites: Mapping[str, np.ndarray]  # each (draws, …)
    columns: Mapping[str, np.ndarray]  # each (rows,)

    def __len__(self) -> int:
        return len(self.formula)

    def take(self, rows: np.ndarray) -> "FunctionDraws":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, formula=self.formula.take(rows), columns=columns)

    def values(self) -> np.ndarray:
        eta = self.formula.values()
        eta[:2] = self.extension.apply_to_draws(
            self.sites, self.columns, eta[:2], PredictiveMixture.chunk_rows
        )
        return eta

    def are_finite(self) -> np.ndarray:
        """Whether each row's predictors are, under every draw. A stray index is an error."""
        first_draw = {name: values[0] for name, values in self.sites.items()}
        self.extension.check_indices(first_draw, self.columns, np.zeros((2, len(self))))
        pieces = np.array_split(np.arange(len(self)), len(self) // _ROWS_AT_ONCE + 1)
        return np.concatenate(
            [np.isfinite(self.take(own).values()).all(axis=(0, 2)) for own in pieces]
        )


@dataclass(frozen=True, kw_only=True)
class ProgramSampled(Sampled):
    extension: "UserFunction"
    coding: Coding

    def predictors(self, table: pd.DataFrame) -> FunctionDraws:
        sites = {name: pooled(self.sites[name]) for name in self.extension.latent_sites}
        return FunctionDraws(
            super().predictors(table), self.extension, sites, self.coding.arrays(table)
        )

    def axes(self) -> dict[str, tuple[str, Sequence[object]]]:
        """A vector with an entry for each level of just one column is labelled by them."""
        found = super().axes()
        for name in self.extension.recorded_sites:
            shape = self.sites[name].shape[2:]
            matches = [own for own, count in self.coding.counts.items() if shape == (count,)]
            if len(matches) == 1:
                found[name] = f"{matches[0]}_code", self.coding.levels[matches[0]]
        return found

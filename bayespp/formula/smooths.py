"""The columns of a `spline`, `cyclic` or `random` term, with what training fixed about them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.formula.arithmetic import column_names, evaluate
from bayespp.formula.splines import b_splines, cyclic_transform, spline_transform
from bayespp.formula.syntax import Name
from bayespp.formula.terms import Smooth
from bayespp.io.records import State
from bayespp.table.columns import UNSEEN, column, encode, factorise
from bayespp.table.times import holds_times, year_fraction

_STATE = ("transform", "span", "levels", "unpenalised", "by_mean", "by_sd", "level_beyond")


def indicators(codes: np.ndarray, levels: int) -> np.ndarray:
    """One column a level: NaN where the value is missing, all 0 for an unseen level."""
    return np.where(codes[:, None] == -1, np.nan, codes[:, None] == np.arange(levels))


def _position(term: Smooth, table: pd.DataFrame) -> np.ndarray:
    """The variable; for a cyclic term, in periods."""
    if term.kind == "spline":
        return evaluate(term.variable, table)
    if isinstance(term.variable, Name) and holds_times(values := column(table, term.variable.name)):
        if term.period is not None:
            raise DataError(f"`{term.label}`: a time has the year as its period. Drop `period`.")
        return year_fraction(values)
    if term.period is None:
        raise DataError(f"`{term.label}` has numbers, not times. Give a period, as in `period=24`.")
    return evaluate(term.variable, table) / term.period


@dataclass(frozen=True)
class SmoothBasis:
    """All columns but the first `unpenalised` have independent normal coefficients a priori.

    A numeric `by` variable is centred and scaled, so its units and its zero do not matter.
    """

    transform: np.ndarray | None = None
    span: tuple[float, float] = (0.0, 1.0)
    levels: tuple[str, ...] = ()
    unpenalised: int = 0
    by_mean: float = 0.0
    by_sd: float = 1.0
    level_beyond: bool = False  # constant outside the training range, instead of straight

    @classmethod
    def learn(
        cls, term: Smooth, table: pd.DataFrame, by: np.ndarray | None, has_line: bool
    ) -> "SmoothBasis":
        """`has_line` says that a linear term already holds a spline's straight part."""
        if term.kind == "random":
            basis = cls(levels=tuple(factorise(column(table, str(term.variable)))[1]))
        elif term.kind == "cyclic":
            basis = cls(cyclic_transform(term.size))
        else:
            x = _position(term, table)
            low, width = float(x.min()), float(np.ptp(x)) or 1.0
            transform = spline_transform((x - low) / width, term.size)
            basis = cls(transform[:, int(has_line) :], (low, low + width), (), int(not has_line))
        if by is None:
            return basis
        return replace(basis, by_mean=float(by.mean()), by_sd=float(by.std()) or 1.0)

    def state(self) -> State:
        return {name: getattr(self, name) for name in _STATE}

    @classmethod
    def restore(cls, state: State) -> "SmoothBasis":
        return cls(**{name: state[name] for name in _STATE})

    @property
    def width(self) -> int:
        return len(self.levels) if self.transform is None else self.transform.shape[1]

    def columns(self, term: Smooth, table: pd.DataFrame) -> np.ndarray:
        """The term's columns, before any `by` variable multiplies them."""
        if self.transform is None:
            return indicators(self._codes(term, table), len(self.levels))
        return self.at(term, _position(term, table))

    def at(self, term: Smooth, position: np.ndarray) -> np.ndarray:
        low, high = self.span
        unit = (position - low) / (high - low)
        unit = np.clip(unit, 0, 1) if self.level_beyond else unit
        return b_splines(unit, term.size, term.kind == "cyclic") @ self.transform

    def unseen(self, term: Smooth, table: pd.DataFrame) -> np.ndarray:
        """The rows whose random effect was not estimated."""
        if self.transform is None:
            return self._codes(term, table) == UNSEEN
        return np.zeros(len(table), dtype=bool)

    def _codes(self, term: Smooth, table: pd.DataFrame) -> np.ndarray:
        return encode(column(table, column_names(term.variable)[0]), self.levels)

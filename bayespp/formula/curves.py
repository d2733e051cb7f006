"""The columns of `spline`, `cyclic` and `tensor` terms."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.formula.arithmetic import evaluate
from bayespp.formula.basis import Basis, Positions, Traced
from bayespp.formula.matrix import Part
from bayespp.formula.splines import b_splines, cyclic_transform, margin_transform, spline_transform
from bayespp.formula.syntax import Name
from bayespp.formula.terms import Smooth
from bayespp.io.storage.records import State
from bayespp.table.columns import get_column
from bayespp.table.times import holds_times, year_fraction

_RANKS = 11
_MOST_SURFACE_POINTS = 40  # along each side


def _position(term: Smooth, table: pd.DataFrame) -> np.ndarray:
    """The variable; for a cyclic term, in periods."""
    if term.kind == "spline":
        return evaluate(term.variable, table)
    if isinstance(term.variable, Name) and holds_times(
        values := get_column(table, term.variable.name)
    ):
        if term.period is not None:
            raise DataError(f"`{term.label}`: a time has the year as its period. Drop `period`.")
        return year_fraction(values)
    if term.period is None:
        raise DataError(f"`{term.label}` has numbers, not times. Give a period, as in `period=24`.")
    return evaluate(term.variable, table) / term.period


@dataclass(frozen=True, kw_only=True)
class Curve(Basis):
    transform: np.ndarray  # (B-splines, columns)
    span: tuple[float, float] = (0.0, 1.0)
    level_beyond: bool = False  # constant outside the training range, instead of straight

    @classmethod
    def learn(
        cls, term: Smooth, table: pd.DataFrame, has_line: bool, level_beyond: bool
    ) -> "Curve":
        """`has_line` says that a linear term already holds a spline's straight part."""
        if term.kind == "cyclic":
            return cls(transform=cyclic_transform(term.size))
        x = _position(term, table)
        low = float(x.min())
        width = float(np.ptp(x)) or 1.0
        return cls(
            transform=spline_transform((x - low) / width, term.size)[:, int(has_line) :],
            span=(low, low + width),
            unpenalised=int(not has_line),
            level_beyond=level_beyond,
        )

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def part(self, term: Smooth, table: pd.DataFrame) -> Part:
        return Positions.of([_position(term, table)]).part(lambda at: self.at(term, at[:, 0]))

    def at(self, term: Smooth, position: np.ndarray) -> np.ndarray:
        low, high = self.span
        unit = (position - low) / (high - low)
        unit = np.clip(unit, 0, 1) if self.level_beyond else unit
        return b_splines(unit, term.size, term.kind == "cyclic") @ self.transform

    def grid(self, term: Smooth, points: int) -> pd.Series:
        """Even positions, labelled by the variable's values."""
        positions = np.linspace(*self.span, points)
        if term.kind == "cyclic" and term.period is None:
            return pd.Series(positions, pd.Index(1 + 365 * positions, name="day of year"))
        return pd.Series(
            positions, pd.Index(positions * (term.period or 1), name=str(term.variable))
        )

    def traced(self, term: Smooth, points: int) -> Traced:
        grid = self.grid(term, points)
        return Traced(grid.index, Part.of(self.at(term, grid.to_numpy())))


@dataclass(frozen=True, kw_only=True)
class Margin(Curve):
    """A surface's side. Its knots follow the data's ranks, so that few corners are left empty."""

    values: np.ndarray
    ranks: np.ndarray  # of those values, from 0 to 1

    @classmethod
    def of(cls, term: Smooth, table: pd.DataFrame) -> "Margin":
        position = _position(term, table)
        if is_cyclic := term.kind == "cyclic":
            values = ranks = np.array([0.0, 1.0])
            position = position % 1
        else:
            levels = np.linspace(0, 1, _RANKS)
            values, tie = np.unique(np.quantile(position, levels), return_inverse=True)
            ranks = np.bincount(tie, levels) / np.bincount(tie)
        transform = margin_transform(np.interp(position, values, ranks), term.size, is_cyclic)
        return cls(transform=transform, span=(values[0], values[-1]), values=values, ranks=ranks)

    def at(self, term: Smooth, position: np.ndarray) -> np.ndarray:
        is_cyclic = term.kind == "cyclic"
        unit = position if is_cyclic else np.interp(position, self.values, self.ranks)
        return b_splines(unit, term.size, is_cyclic) @ self.transform


@dataclass(frozen=True, kw_only=True)
class Surface(Basis):
    """The products of two curves' columns: what the two do together, beyond their own curves."""

    margins: tuple[Margin, ...]

    @classmethod
    def learn(cls, term: Smooth, table: pd.DataFrame) -> "Surface":
        return cls(margins=tuple(Margin.of(margin, table) for margin in term.margins))

    @property
    def width(self) -> int:
        first, second = self.margins
        return first.width * second.width

    def part(self, term: Smooth, table: pd.DataFrame) -> Part:
        positions = Positions.of([_position(margin, table) for margin in term.margins])
        return positions.part(partial(self._at, term))

    def _at(self, term: Smooth, positions: np.ndarray) -> np.ndarray:
        first, second = map(Margin.at, self.margins, term.margins, positions.T)
        return (first[:, :, None] * second[:, None, :]).reshape(len(positions), self.width)

    def grid(self, term: Smooth, points: int) -> pd.DataFrame:
        """One column of positions for each margin, labelled by the variables' values."""
        points = min(points, _MOST_SURFACE_POINTS)
        grids = [
            own.grid(margin, points) for own, margin in zip(self.margins, term.margins, strict=True)
        ]
        positions = pd.MultiIndex.from_product(grids).to_frame(index=False)
        return positions.set_axis(pd.MultiIndex.from_product([grid.index for grid in grids]))

    def traced(self, term: Smooth, points: int) -> Traced:
        grid = self.grid(term, points)
        return Traced(grid.index, Part.of(self._at(term, grid.to_numpy())))

    def state(self) -> State:
        return {**super().state(), "margins": tuple(own.state() for own in self.margins)}

    @classmethod
    def restore(cls, state: State) -> "Surface":
        return cls(**{**state, "margins": tuple(map(Margin.restore, state["margins"]))})

"""From a formula and a table to a design matrix, with knots and levels fixed by training."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.formula.arithmetic import evaluate
from bayespp.formula.basis import Basis, mean_and_sd
from bayespp.formula.curves import Curve, Surface
from bayespp.formula.levels import Levels
from bayespp.formula.matrix import Matrix, Part, alone, side_by_side
from bayespp.formula.shrunk import Shrunk, shrunk_names
from bayespp.formula.spatial import Field
from bayespp.formula.syntax import Expression, Name
from bayespp.formula.terms import Formula, Predictor, Smooth, Term, factor_column, parse_formula
from bayespp.io.storage.records import State
from bayespp.table.columns import (
    UNSEEN,
    describe_rows,
    encode_levels,
    factorize,
    get_column,
    is_factor,
)

PREFIXES = ("", "log_scale:")
INTERCEPT = "intercept"
_BASES: dict[str, type[Basis]] = {
    "spline": Curve,
    "cyclic": Curve,
    "tensor": Surface,
    "random": Levels,
    "spatial": Field,
    "shrink": Shrunk,
}


class Block(NamedTuple):
    """A smooth term's place in the matrix. A factor as `by` gives one block a level."""

    name: str
    term: Smooth
    basis: Basis
    predictor: int
    columns: slice
    by_level: int | None

    @property
    def penalised(self) -> slice:
        return slice(self.columns.start + self.basis.unpenalised, self.columns.stop)

    def placed(self, part: Part) -> Part:
        """From the basis's own columns to the design's."""
        return part._replace(places=part.places + self.columns.start)


class Linear(NamedTuple):
    """Linear functions of the coefficients, one a row."""

    matrix: Matrix  # of one predictor
    unknown: np.ndarray  # (rows, blocks): what multiplies effects that training did not estimate


class Layout(NamedTuple):
    names: list[str]  # of the linear coefficients
    linear: list[int]  # their columns
    blocks: list[Block]
    sizes: tuple[int, ...]  # columns of each of the formula's predictors

    @property
    def column_of(self) -> dict[str, int]:
        """Each linear coefficient's, by its name."""
        return dict(zip(self.names, self.linear, strict=True))


def regressors_in(formula: Formula, table: pd.DataFrame, reserved: Collection[str]) -> list[str]:
    """The formula's, with those that `shrink` finds."""
    shrunk = (
        name
        for predictor in formula.predictors
        for term in predictor.smooths
        if term.patterns
        for name in shrunk_names(term, predictor, formula, table, reserved)
    )
    return list(dict.fromkeys([*formula.regressors, *shrunk]))


def complete_rows(names: Iterable[str], table: pd.DataFrame) -> np.ndarray:
    """The rows in which none of the columns is missing."""
    complete = np.ones(len(table), dtype=bool)
    for name in names:
        complete &= get_column(table, name).notna().to_numpy()
    return complete


def factors_in(formula: Formula, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The variables that are categories, with their columns."""
    found = {}
    for variable in formula.variables:
        if name := factor_column(variable):
            found[str(variable)] = get_column(table, name)
        elif isinstance(variable, Name) and is_factor(values := get_column(table, variable.name)):
            found[str(variable)] = values
    return found


@dataclass(frozen=True)
class Design:
    """Columns run: location (linear, then smooth), log scale (likewise), then each shape."""

    text: str
    levels: dict[str, tuple[str, ...]]
    bases: tuple[Basis, ...]
    shapes: tuple[str, ...] = ()  # the names of the shapes' predictors that have terms

    @classmethod
    def learn(
        cls,
        text: str,
        table: pd.DataFrame,
        shapes: tuple[str, ...] = (),
        weights: np.ndarray | None = None,
        reserved: Collection[str] = (),
    ) -> "Design":
        """Fix levels and knots. Smooth terms need a table of complete rows."""
        formula = parse_formula(text)
        levels = {k: tuple(factorize(v).levels) for k, v in factors_in(formula, table).items()}
        bases = []
        for predictor in formula.predictors:
            for term in predictor.smooths:
                basis = _learn_basis(term, predictor, formula, table, weights, reserved)
                if term.by is not None and str(term.by) not in levels:
                    by = evaluate(term.by, table)
                    mean, sd = map(float, mean_and_sd(by, weights))
                    basis = replace(basis, by_mean=mean, by_sd=sd if np.ptp(by) else 1.0)
                bases.append(basis)
        return cls(text, levels, tuple(bases), shapes[: len(formula.predictors) - 2])

    def state(self) -> State:
        bases = tuple(basis.state() for basis in self.bases)
        shapes = {"shapes": self.shapes} if self.shapes else {}
        return {"text": self.text, "levels": self.levels, "bases": bases, **shapes}

    @classmethod
    def restore(cls, state: State) -> "Design":
        if not (state["levels"] or state["bases"] or "shapes" in state):
            return _plain_design(state["text"])
        terms = parse_formula(state["text"]).smooths
        bases = (_BASES[t.kind].restore(own) for t, own in zip(terms, state["bases"], strict=True))
        return cls(state["text"], state["levels"], tuple(bases), state.get("shapes", ()))

    @property
    def prefixes(self) -> list[str]:
        """Of the names in each predictor."""
        return [*PREFIXES, *(f"{name}:" for name in self.shapes)]

    @property
    def regressors(self) -> list[str]:
        shrunk = (name for basis in self.bases if isinstance(basis, Shrunk) for name in basis.names)
        return list(dict.fromkeys([*self.formula.regressors, *shrunk]))

    @property
    def formula(self) -> Formula:
        return parse_formula(self.text)

    @cached_property
    def layout(self) -> Layout:
        names, linear, blocks, sizes = [], [], [], []
        bases = iter(self.bases)
        at = 0
        for index, predictor in enumerate(self.formula.predictors):
            start = at
            prefix = self.prefixes[index]
            for name in (n for term in predictor.linear for n in self._names(term, predictor)):
                names.append(prefix + name)
                linear.append(at)
                at += 1
            for term, basis in zip(predictor.smooths, bases, strict=False):
                by_levels = self.levels.get(str(term.by))
                for level, text in enumerate(by_levels) if by_levels else [(None, "")]:
                    name = prefix + term.label + (f"[{text}]" if by_levels else "")
                    blocks.append(
                        Block(name, term, basis, index, slice(at, at + basis.width), level)
                    )
                    at += basis.width
            sizes.append(at - start)
        return Layout(names, linear, blocks, tuple(sizes))

    def _skipped(self, variable: Expression, term: Term, predictor: Predictor) -> int:
        """1 if the factor's first level is the reference, because other terms span it."""
        rest = frozenset(term) - {variable}
        earlier = predictor.linear[: predictor.linear.index(term)]
        after_factor = not rest and any(len(t) == 1 and str(t[0]) in self.levels for t in earlier)
        return int(after_factor or rest in map(frozenset, predictor.linear))

    def _names(self, term: Term, predictor: Predictor) -> list[str]:
        if term == (Name(INTERCEPT),) and () in predictor.linear and INTERCEPT not in self.levels:
            return [f"`{INTERCEPT}`"]  # a column of that name must not hide the true one
        names: list[tuple[str, ...]] = [()]
        for variable in term:
            parts = [str(variable)]
            if levels := self.levels.get(str(variable)):
                kept = levels[self._skipped(variable, term, predictor) :]
                parts = [f"{variable}[{level}]" for level in kept]
            names = [(*name, part) for name in names for part in parts]
        return [":".join(name) or INTERCEPT for name in names]

    def _variable(self, variable: Expression, table: pd.DataFrame) -> np.ndarray:
        levels = self.levels.get(str(variable))
        if levels is None:
            return evaluate(variable, table)[:, None]
        values = get_column(table, factor_column(variable) or str(variable))
        codes = encode_levels(values, levels)
        if (new := codes == UNSEEN).any():
            raise DataError(
                f"`{values.name}` has levels unseen in training ({format_list(values[new].unique())}) "
                f"{describe_rows(table.index, new)}. A fixed effect has no value for them: drop those "
                f"rows, or use `random({values.name})`."
            )
        return np.where(codes[:, None] == -1, np.nan, codes[:, None] == np.arange(len(levels)))

    def _term(self, term: Term, predictor: Predictor, table: pd.DataFrame) -> np.ndarray:
        parts = []
        for variable in term:
            part = self._variable(variable, table)
            if str(variable) in self.levels:
                part = part[:, self._skipped(variable, term, predictor) :]
            parts.append(part)
        return reduce(_interaction, parts) if parts else np.ones((len(table), 1))

    def multiplier(self, block: Block, table: pd.DataFrame) -> np.ndarray | None:
        """What multiplies a smooth term in each row."""
        if block.term.by is None:
            return None
        by = self._variable(block.term.by, table)
        if block.by_level is not None:
            return by[:, block.by_level]
        return (by[:, 0] - block.basis.by_mean) / block.basis.by_sd

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """The linear terms' columns, with NaN in the rows that miss a regressor."""
        predictors = self.formula.predictors
        return np.hstack([x for own in predictors for x in self._linear(own, table)])

    def _linear(self, predictor: Predictor, table: pd.DataFrame) -> list[np.ndarray]:
        return [self._term(term, predictor, table) for term in predictor.linear]

    def parts(self, table: pd.DataFrame, shapes: int) -> Matrix:
        """All columns, for a family with so many shapes. Each first part is unpenalised."""
        parts = []
        offsets = np.zeros((2 + shapes, len(table)))
        start = 0
        for index, predictor in enumerate(self.formula.predictors):
            x = np.hstack([np.empty((len(table), 0)), *self._linear(predictor, table)])
            free = [Part(start + np.arange(x.shape[1]), x)]
            penalised = []
            for block in (own for own in self.layout.blocks if own.predictor == index):
                part = _times(_part(block, table), self.multiplier(block, table))
                if lines := block.basis.unpenalised:
                    free.append(part.select(slice(lines)))
                    part = part.select(slice(lines, None))
                penalised.append(part)
            parts.append((side_by_side(free), *penalised))
            offsets[index] = sum(evaluate(variable, table) for variable in predictor.offsets)
            start += self.layout.sizes[index]
        for place in range(start, start + shapes - len(self.shapes)):
            parts.append((_constant(place, len(table)),))
        return Matrix(tuple(parts), offsets)

    def unknown(self, table: pd.DataFrame) -> np.ndarray:
        """For each block, what multiplies an effect that training did not estimate."""
        result = np.zeros((len(table), len(self.layout.blocks)))
        for index, block in enumerate(self.layout.blocks):
            result[:, index] = block.basis.unknown(block.term, table)
            if (multiplier := self.multiplier(block, table)) is not None:
                result[:, index] *= multiplier
        return result

    def coefficient_map(self, name: str, table: pd.DataFrame) -> Linear:
        """One coefficient's value in each row.

        A smooth counts toward the coefficient of its numeric `by` variable, else the intercept.
        """
        blocks = self.layout.blocks
        parts = [_constant(self.layout.column_of[name], len(table))]
        unknown = np.zeros((len(table), len(blocks)))
        for index, block in enumerate(blocks):
            prefix = self.prefixes[block.predictor]
            basis = block.basis
            is_slope = block.term.by is not None and block.by_level is None
            share: np.ndarray | float | None
            if name == prefix + INTERCEPT:
                share = -basis.by_mean / basis.by_sd if is_slope else self.multiplier(block, table)
            elif is_slope and name == prefix + str(block.term.by):
                share = 1 / basis.by_sd
            else:
                continue
            parts.append(_times(_part(block, table), share))
            unknown[:, index] = basis.unknown(block.term, table) * (1 if share is None else share)
        return Linear(alone(parts, len(table)), unknown)


def _interaction(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each column of one times each of the other."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def _constant(place: int, rows: int) -> Part:
    return Part(np.array([place]), np.ones((rows, 1)))


def _part(block: Block, table: pd.DataFrame) -> Part:
    return block.placed(block.basis.part(block.term, table))


def _times(part: Part, factor: np.ndarray | float | None) -> Part:
    return part if factor is None else part.times(factor)


def _learn_basis(
    term: Smooth,
    predictor: Predictor,
    formula: Formula,
    table: pd.DataFrame,
    weights: np.ndarray | None,
    reserved: Collection[str],
) -> Basis:
    match term.kind:
        case "random":
            return Levels.learn(term, table)
        case "tensor":
            return Surface.learn(term, table)
        case "spatial":
            return Field.learn(term, table)
        case "shrink":
            names = shrunk_names(term, predictor, formula, table, reserved)
            return Shrunk.learn(term, table, names, weights)
    line = frozenset(v for v in (term.variable, term.by) if v is not None)
    has_line = line in map(frozenset, predictor.linear)
    # A straight continuation of the log scale would grow exponentially.
    return Curve.learn(term, table, has_line, level_beyond=predictor is not formula.predictors[0])


@lru_cache(maxsize=256)
def _plain_design(text: str) -> Design:
    """Thousands of groups can share one, and with it the work of its layout."""
    return Design(text, {}, ())

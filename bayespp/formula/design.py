"""From a formula and a table to a design matrix, with knots and levels fixed by training."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, some
from bayespp.formula.arithmetic import evaluate
from bayespp.formula.smooths import SmoothBasis, indicators
from bayespp.formula.syntax import Expression, Name
from bayespp.formula.terms import Formula, Predictor, Smooth, Term, factor_column, parse_formula
from bayespp.io.records import State
from bayespp.table.columns import UNSEEN, column, encode, factorise, in_rows, is_factor

PREFIXES = ("", "log_scale:")
INTERCEPT = "intercept"


class Block(NamedTuple):
    """A smooth term's place in the matrix. A factor as `by` gives one block a level."""

    name: str
    term: Smooth
    basis: SmoothBasis
    predictor: int
    columns: slice
    by_level: int | None

    @property
    def penalised(self) -> slice:
        return slice(self.columns.start + self.basis.unpenalised, self.columns.stop)


class Layout(NamedTuple):
    names: list[str]  # of the linear coefficients
    linear: list[int]  # their columns
    blocks: list[Block]
    sizes: tuple[int, ...]  # columns of the location and of the log scale


def complete_rows(formula: Formula, table: pd.DataFrame) -> np.ndarray:
    """The rows in which no regressor is missing."""
    complete = np.ones(len(table), dtype=bool)
    for name in formula.regressors:
        complete &= column(table, name).notna().to_numpy()
    return complete


def factors_in(formula: Formula, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The variables that are categories, with their columns."""
    found = {}
    for variable in formula.variables:
        if name := factor_column(variable):
            found[str(variable)] = column(table, name)
        elif isinstance(variable, Name) and is_factor(values := column(table, variable.name)):
            found[str(variable)] = values
    return found


@dataclass(frozen=True)
class Design:
    """Columns run: location (linear, then smooth), log scale (linear, then smooth)."""

    text: str
    levels: dict[str, tuple[str, ...]]
    bases: tuple[SmoothBasis, ...]

    @classmethod
    def learn(cls, text: str, table: pd.DataFrame) -> "Design":
        """Fix levels and knots. Smooth terms need a table of complete rows."""
        formula = parse_formula(text)
        levels = {k: tuple(factorise(v)[1]) for k, v in factors_in(formula, table).items()}
        bases = []
        for predictor in formula.predictors:
            linear = {frozenset(term) for term in predictor.linear}
            for term in predictor.smooths:
                by = None if term.by is None or str(term.by) in levels else evaluate(term.by, table)
                line = frozenset(v for v in (term.variable, term.by) if v is not None)
                basis = SmoothBasis.learn(term, table, by, line in linear)
                # A straight continuation of the log scale would grow exponentially.
                in_scale = predictor is formula.predictors[1] and term.kind == "spline"
                bases.append(replace(basis, level_beyond=in_scale))
        return cls(text, levels, tuple(bases))

    def state(self) -> State:
        bases = tuple(basis.state() for basis in self.bases)
        return {"text": self.text, "levels": self.levels, "bases": bases}

    @classmethod
    def restore(cls, state: State) -> "Design":
        if not state["levels"] and not state["bases"]:
            return _plain_design(state["text"])
        return cls(state["text"], state["levels"], tuple(map(SmoothBasis.restore, state["bases"])))

    @property
    def formula(self) -> Formula:
        return parse_formula(self.text)

    @cached_property
    def layout(self) -> Layout:
        names, linear, blocks, sizes = [], [], [], []
        bases, at = iter(self.bases), 0
        for index, predictor in enumerate(self.formula.predictors):
            start, prefix = at, PREFIXES[index]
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
        values = column(table, factor_column(variable) or str(variable))
        codes = encode(values, levels)
        if (new := codes == UNSEEN).any():
            raise DataError(
                f"`{values.name}` has levels unseen in training ({some(values[new].unique())}) "
                f"{in_rows(table.index, new)}. A fixed effect has no value for them: drop those "
                f"rows, or use `random({values.name})`."
            )
        return indicators(codes, len(levels))

    def _term(self, term: Term, predictor: Predictor, table: pd.DataFrame) -> np.ndarray:
        product = np.ones((len(table), 1))
        for variable in term:
            part = self._variable(variable, table)
            if str(variable) in self.levels:
                part = part[:, self._skipped(variable, term, predictor) :]
            width = product.shape[1] * part.shape[1]
            product = (product[:, :, None] * part[:, None, :]).reshape(len(table), width)
        return product

    def multiplier(self, block: Block, table: pd.DataFrame) -> np.ndarray:
        """The column by which a smooth term is multiplied."""
        if block.term.by is None:
            return np.ones((len(table), 1))
        by = self._variable(block.term.by, table)
        if block.by_level is not None:
            return by[:, [block.by_level]]
        return (by - block.basis.by_mean) / block.basis.by_sd

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """The design matrix, with NaN in the rows that miss a regressor."""
        parts = []
        for index, predictor in enumerate(self.formula.predictors):
            parts += [self._term(term, predictor, table) for term in predictor.linear]
            parts += [
                block.basis.columns(block.term, table) * self.multiplier(block, table)
                for block in self.layout.blocks
                if block.predictor == index
            ]
        return np.hstack(parts)

    def unseen(self, table: pd.DataFrame) -> np.ndarray:
        """For each block, what multiplies a random effect that training did not estimate."""
        result = np.zeros((len(table), len(self.layout.blocks)))
        for index, block in enumerate(self.layout.blocks):
            result[:, index] = (
                block.basis.unseen(block.term, table) * self.multiplier(block, table)[:, 0]
            )
        return result

    def coefficient_map(self, name: str, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that turns the parameters into one coefficient's value in each row.

        A smooth counts toward the coefficient of its numeric `by` variable, else the intercept.
        The second matrix does the same for the effects of `unseen` levels.
        """
        names, linear, blocks, sizes = self.layout
        result, unseen = np.zeros((len(table), sum(sizes))), np.zeros((len(table), len(blocks)))
        result[:, linear[names.index(name)]] = 1
        for index, block in enumerate(blocks):
            prefix, basis = PREFIXES[block.predictor], block.basis
            is_slope = block.term.by is not None and block.by_level is None
            if name == prefix + INTERCEPT:
                share = -basis.by_mean / basis.by_sd if is_slope else self.multiplier(block, table)
            elif is_slope and name == prefix + str(block.term.by):
                share = 1 / basis.by_sd
            else:
                continue
            result[:, block.columns] = basis.columns(block.term, table) * share
            unseen[:, [index]] = basis.unseen(block.term, table)[:, None] * share
        return result, unseen


@lru_cache(maxsize=256)
def _plain_design(text: str) -> Design:
    """Thousands of groups can share one, and with it the work of its layout."""
    return Design(text, {}, ())

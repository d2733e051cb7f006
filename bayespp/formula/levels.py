"""The effects of a `random` term, which are found by index."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.formula.basis import Basis, Traced
from bayespp.formula.matrix import Part
from bayespp.formula.terms import Smooth
from bayespp.table.columns import UNSEEN, encode_levels, factorize, get_column


@dataclass(frozen=True, kw_only=True)
class Levels(Basis):
    levels: tuple[str, ...]

    @classmethod
    def learn(cls, term: Smooth, table: pd.DataFrame) -> "Levels":
        return cls(levels=tuple(factorize(get_column(table, str(term.variable))).levels))

    @property
    def width(self) -> int:
        return len(self.levels)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.levels

    def part(self, term: Smooth, table: pd.DataFrame) -> Part:
        codes = self._codes(term, table)
        part = Part(np.arange(self.width), None, np.maximum(codes, 0))
        if (codes >= 0).all():
            return part
        return part.times(np.select([codes >= 0, codes == UNSEEN], [1.0, 0.0], np.nan))

    def unknown(self, term: Smooth, table: pd.DataFrame) -> np.ndarray:
        return self._codes(term, table) == UNSEEN

    def traced(self, term: Smooth, points: int) -> Traced:
        each = np.arange(self.width)
        return Traced(pd.Index(self.levels, name=str(term.variable)), Part(each, None, each))

    def _codes(self, term: Smooth, table: pd.DataFrame) -> np.ndarray:
        return encode_levels(get_column(table, str(term.variable)), self.levels)

"""From a table's predictors to the numbers and codes that a network takes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.io.storage.records import State
from bayespp.methods.clock import PERIODS, parts
from bayespp.methods.network.scaling import Scaling
from bayespp.methods.predictors import warn_of_unlearned
from bayespp.table.columns import get_column, is_categorical, numbers
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize
from bayespp.table.outliers import clip_outliers, varies
from bayespp.table.rows import time_column

_MISSING = "(missing)"  # a level of its own, if training had it
_WIDTH_STEP = 8  # tables of similar width share compiled code


@dataclass(frozen=True, eq=False)
class Inputs:
    """A number enters as its departure from what the linear forecast would let one expect.

    Weather models agree on most of a temperature, so that what they add is small beside it.
    """

    time: str
    names: tuple[str, ...]  # of the numbers
    levels: dict[str, tuple[str, ...]]  # of each factor
    scalings: tuple[Scaling, ...]  # the location's, and then those of the numbers' parts

    @classmethod
    def learn(
        cls, table: pd.DataFrame, location: np.ndarray, names: Sequence[str], embed: Sequence[str]
    ) -> "Inputs":
        """`table` has its clock. Columns that do not vary are dropped."""
        factors = [name for name in names if name in embed or is_categorical(table[name])]
        levels = {name: _levels(table[name]) for name in factors}
        values = {name: numbers(table, name) for name in names if name not in levels}
        varied = tuple(name for name, own in values.items() if varies(own))
        scalings = [Scaling.learn(location, None)]
        tame = clip_outliers(location)
        for name in varied:
            line = None if name in PERIODS else tame
            scalings += [Scaling.learn(own, line) for own in parts(name, values[name])]
        return cls(
            time=time_column(table) or "",
            names=varied,
            levels={name: own for name, own in levels.items() if len(own) > 1},
            scalings=tuple(scalings),
        )

    @property
    def columns(self) -> list[str]:
        return [*self.names, *self.levels]

    @property
    def width(self) -> int:
        needed = sum(1 + own.has_gaps for own in self.scalings)
        return -(-needed // _WIDTH_STEP) * _WIDTH_STEP

    @property
    def unknown_codes(self) -> np.ndarray:
        """Each factor's first code stands for any level that training did not see."""
        counts = np.array([1 + len(own) for own in self.levels.values()], dtype=int)
        return starts_from_lengths(counts).astype(np.int32)

    @property
    def code_count(self) -> int:
        return sum(1 + len(own) for own in self.levels.values())

    def numbers(self, table: pd.DataFrame, location: np.ndarray) -> np.ndarray:
        """Of shape (rows, width). A column that had gaps in training has a flag for them too."""
        result = np.zeros((len(table), self.width), dtype=np.float32)
        free = iter(result.T)
        given = (own for name in self.names for own in parts(name, numbers(table, name)))
        for values, scaling in zip(itertools.chain([location], given), self.scalings, strict=True):
            next(free)[:] = scaling.applied(values, location)
            if scaling.has_gaps:
                next(free)[:] = np.isnan(values)
        return result

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        result = np.empty((len(table), len(self.levels)), dtype=np.int32)
        for at, (name, levels) in enumerate(self.levels.items()):
            codes = encode_levels(get_column(table, name), levels)
            gap = len(levels) if levels[-1] == _MISSING else 0
            result[:, at] = np.select([codes >= 0, codes == UNSEEN_LEVEL], [1 + codes, 0], gap)
        return result + self.unknown_codes

    def warn_of_surprises(self, table: pd.DataFrame, rows: np.ndarray, codes: np.ndarray) -> None:
        """Of gaps and levels that training did not have, in the `rows` that have these `codes`."""
        owners = [name for name in self.names for _ in parts(name, np.empty(0))]
        had_gaps = {name: own.has_gaps for name, own in zip(owners, self.scalings[1:], strict=True)}
        for name in self.names:
            if not had_gaps[name]:
                warn_of_unlearned(name, (), np.isnan(numbers(table, name))[rows])
        are_new = codes == self.unknown_codes
        for name, is_new in zip(self.levels, are_new.T, strict=True):
            warn_of_unlearned(name, self.levels[name], is_new)

    def state(self) -> State:
        return {
            "time": self.time,
            "names": self.names,
            "levels": self.levels,
            "scalings": tuple(own._asdict() for own in self.scalings),
        }

    @classmethod
    def restore(cls, state: State) -> "Inputs":
        scalings = tuple(Scaling(**own) for own in state["scalings"])
        return cls(state["time"], state["names"], state["levels"], scalings)


def _levels(values: pd.Series) -> tuple[str, ...]:
    codes, levels = factorize(values)
    return (*levels, _MISSING) if (codes < 0).any() else tuple(levels)

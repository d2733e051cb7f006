"""What training fixes about a penalised term, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayespp.formula.matrix import Part
from bayespp.formula.terms import Smooth
from bayespp.io.storage.records import State

_LEAST_REPEATS = 4  # rows for each distinct position, before a key pays


class Traced(NamedTuple):
    """Values of a term's variables, and its columns at them."""

    index: pd.Index
    part: Part
    unknown: np.ndarray | float = 0.0  # the sd of what they leave out, as a share of the term's


@dataclass(frozen=True, kw_only=True)
class Basis(ABC):
    """All columns but the first `unpenalised` have independent normal coefficients a priori.

    A numeric `by` variable is centred and scaled, so its units and its zero do not matter.
    The fields are what a model file holds.
    """

    unpenalised: int = 0
    by_mean: float = 0.0
    by_sd: float = 1.0

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def part(self, term: Smooth, table: pd.DataFrame) -> Part:
        """The term's columns, before any `by` variable multiplies them."""

    @abstractmethod
    def traced(self, term: Smooth, points: int) -> Traced: ...

    def unknown(self, term: Smooth, table: pd.DataFrame) -> np.ndarray | float:
        """The sd of what the columns leave out of each row's effect, as a share of the term's."""
        return 0.0

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the coefficients, if they mean something one by one."""
        return ()

    @property
    def units(self) -> np.ndarray | float:
        """What divides the coefficients, to give them for one unit of the user's variable."""
        return self.by_sd

    def state(self) -> State:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @classmethod
    def restore(cls, state: State) -> Self:
        """Older files give each basis the fields of the other kinds too."""
        return cls(**{own.name: state[own.name] for own in fields(cls)})


def mean_and_sd(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis."""
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average(np.square(values - mean), axis=0, weights=weights))


class Positions(NamedTuple):
    distinct: np.ndarray  # (positions, variables), sorted
    key: np.ndarray  # (rows,)

    @classmethod
    def of(cls, variables: list[np.ndarray]) -> "Positions":
        key = np.zeros(len(variables[0]), dtype=np.int64)
        for values in variables:
            codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
            key = pd.factorize(key * len(levels) + codes, sort=True)[0]
        row = np.zeros(key.max(initial=-1) + 1, dtype=int)
        row[key] = np.arange(len(key))
        return cls(np.column_stack([values[row] for values in variables]), key)

    def part(self, columns_at: Callable[[np.ndarray], np.ndarray]) -> Part:
        """Columns are computed once for each position, however many rows have it."""
        basis = columns_at(self.distinct)
        is_repeated = _LEAST_REPEATS * len(basis) <= len(self.key)
        return Part.of(basis, self.key) if is_repeated else Part.of(basis[self.key])

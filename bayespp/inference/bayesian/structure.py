"""A Bayesian regression in two halves: what compiled code depends on, and one station's numbers."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from bayespp.compiled import pad, padded_length
from bayespp.families.base import Family
from bayespp.formula.matrix import Matrix, Part
from bayespp.inference.bayesian.priors import UserPrior
from bayespp.inference.bayesian.user_function import Extension

_MOST_PADDED_ROWS = 8192  # beyond, padding costs more than compiling again


class BlockPrior(NamedTuple):
    name: str
    kind: Literal["normal", "field", "horseshoe"]
    columns: range  # the penalised ones
    in_location: bool
    sd: UserPrior | None
    range: UserPrior | None


class Chosen(NamedTuple):
    """A coefficient that has a user's prior."""

    name: str
    column: int
    prior: UserPrior


class Structure(NamedTuple):
    """Stations with the same formula share it, and so their compiled code."""

    family: Family
    width: int
    constant_shapes: int  # the last predictors, which have one column each
    free: tuple[int, ...]  # the unpenalised columns
    blocks: tuple[BlockPrior, ...]
    chosen: tuple[Chosen, ...]
    extension: Extension | None

    @property
    def chosen_columns(self) -> np.ndarray:
        return np.array([own.column for own in self.chosen], dtype=int)

    @property
    def others(self) -> np.ndarray:
        """The columns with a normal prior on their standard coefficient."""
        return np.delete(np.arange(self.width), self.chosen_columns)


class Spectrum(NamedTuple):
    """How the sds of a field's coefficients follow its range."""

    usual: float  # the logarithm of the default prior's median
    middle: float  # the logarithm of the range at which they are all 1
    chebyshev: np.ndarray  # (degrees, columns), of their logarithms


class Arrays(NamedTuple):
    matrix: Matrix  # in standard coefficients
    y: np.ndarray  # (rows,)
    weights: np.ndarray  # (rows,): 0 for padding
    columns: Mapping[str, np.ndarray]  # each (rows,), for the extension
    unit: np.ndarray  # (): the typical residual
    basis: np.ndarray  # (free, free): from standard coefficients to the formula's
    factor: np.ndarray  # (columns,): the same for the penalised ones
    centre: np.ndarray  # (columns,): the mean of the default prior
    width: np.ndarray  # (columns,): its sd, for the unpenalised ones
    sd_unit: np.ndarray  # (blocks,): from a block's standard sd to its own
    spectra: Mapping[str, Spectrum]  # by block

    def padded(self) -> "Arrays":
        """Records of like length get one shape. Added rows copy the first, to be valid."""
        rows = len(self.y)
        if rows > _MOST_PADDED_ROWS:
            return self
        length = padded_length(rows)
        parts = tuple(tuple(_padded(part, length) for part in own) for own in self.matrix.parts)
        return self._replace(
            matrix=Matrix(parts, pad(self.matrix.offsets.T, length).T),
            y=pad(self.y, length),
            weights=pad(self.weights, length, 0.0),
            columns={name: pad(values, length) for name, values in self.columns.items()},
        )


def _padded(part: Part, length: int) -> Part:
    keys = length if part.key is None else padded_length(part.keys)
    return Part(
        part.places,
        basis=None if part.basis is None else pad(part.basis, keys),
        key=None if part.key is None else pad(part.key, length),
        multiplier=None if part.multiplier is None else pad(part.multiplier, length),
    )

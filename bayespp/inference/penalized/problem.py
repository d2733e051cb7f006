"""One penalised problem, in coefficients that mean the same in any units."""

from typing import NamedTuple

import numpy as np

from bayespp.families.base import Family
from bayespp.formula.matrix import Matrix, Part, side_by_side
from bayespp.inference.likelihood.batch import Rows, StandardRows, slices, standardise_rows
from bayespp.inference.likelihood.loss import LOCATION
from bayespp.inference.penalized.arrow import Spread

FREE = -1  # in place of a block, for a column without a penalty


class Cases(NamedTuple):
    """What a fit learns from."""

    matrix: Matrix  # each predictor's first part is its unpenalised one
    y: np.ndarray  # (rows,)
    weights: np.ndarray | None  # (rows,): how many times each row counts


class Units(NamedTuple):
    """From standard coefficients to the formula's."""

    free: np.ndarray  # (free,): the unpenalised columns
    basis: np.ndarray  # (free, free), for those
    factor: np.ndarray  # (columns,), for the others

    @property
    def aliased(self) -> np.ndarray:
        """A mask of the columns that earlier ones already span. Their coefficients are 0."""
        aliased = np.zeros(len(self.factor), dtype=bool)
        aliased[self.free] = np.diag(self.basis) == 0
        return aliased

    def coefficients(self, standard: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        own = standard * self.factor
        own[..., self.free] = standard[..., self.free] @ self.basis.T
        return own

    def directions(self, columns: np.ndarray) -> np.ndarray:
        """Of shape (columns, free): what gives these coefficients from the standard ones."""
        return self.basis[np.searchsorted(self.free, columns)]

    def spread(self, standard: Spread) -> Spread:
        places = standard.places
        basis = np.diag(self.factor[places.border])
        free = np.ix_(places.in_border(self.free), places.in_border(self.free))
        basis[free] = self.basis
        factor = self.factor[places.levels][..., None]  # (levels, effects, 1)
        inverse = np.linalg.inv(basis + np.diag(self.aliased[places.border]))
        return Spread(
            places,
            border=basis @ standard.border @ basis.T,
            slopes=factor * (standard.slopes @ inverse),
            conditional=factor * standard.conditional * factor.transpose(0, 2, 1),
        )


class Standard(NamedTuple):
    """Block j has the prior N(0, sd[j]²). The unpenalised columns are orthonormal."""

    cases: Cases
    units: Units
    centre: np.ndarray  # (columns,): least squares
    unit: float  # the typical residual
    block: np.ndarray  # (columns,): each column's penalised block, or FREE
    predictor: np.ndarray  # (columns,): each column's
    null_directions: np.ndarray  # (free, free): an aliased column less what spans it

    @classmethod
    def of(cls, cases: Cases, penalised: list[slice], family: Family) -> "Standard":
        """Penalised columns are only scaled, which keeps their prior."""
        matrix = cases.matrix
        free_parts = [parts[0] for parts in matrix.parts]
        free = side_by_side(free_parts)
        sizes = tuple(len(part.places) for part in free_parts)
        rows = Rows(free.dense(), cases.y, sizes)
        standard = standardise_rows(rows, family, cases.weights, matrix.offsets)

        widths = [sum(len(part.places) for part in parts) for parts in matrix.parts]
        predictor = np.repeat(np.arange(len(widths)), widths)
        block = np.full(len(predictor), FREE)
        for index, columns in enumerate(penalised):
            block[columns] = index
        centre = np.zeros(len(block))
        centre[free.places] = standard.scaling.centre
        parts = []
        for index, (own, columns) in enumerate(zip(matrix.parts, slices(sizes), strict=True)):
            first = Part(own[0].places, np.ascontiguousarray(standard.rows.x[:, columns]))
            others = [part.times(standard.unit) if index == LOCATION else part for part in own[1:]]
            parts.append(_dense_ones_joined([first, *others]))
        factor = np.where(predictor == LOCATION, standard.unit, 1.0)
        return cls(
            cases=cases._replace(matrix=matrix._replace(parts=tuple(parts))),
            units=Units(free.places, standard.scaling.basis, factor),
            centre=centre,
            unit=standard.unit,
            block=block,
            predictor=predictor,
            null_directions=_null_directions(rows, standard),
        )

    @property
    def blocks(self) -> int:
        return int(self.block.max(initial=FREE)) + 1

    @property
    def is_penalised(self) -> np.ndarray:
        return self.block != FREE

    def sum_by_block(self, values: np.ndarray) -> np.ndarray:
        """From (columns,) to (blocks,)."""
        return np.bincount(self.block - FREE, values, self.blocks + 1)[1:]

    def precision(self, sd: np.ndarray) -> np.ndarray:
        """From the blocks' sds to each column's penalty."""
        return np.append(sd**-2.0, 0.0)[self.block]


def _null_directions(rows: Rows, standard: StandardRows) -> np.ndarray:
    basis = standard.scaling.basis
    directions = np.eye(len(basis))
    for part in slices(rows.sizes):
        for column in part.start + np.flatnonzero(standard.scaling.aliased[part]):
            shares, *_ = np.linalg.lstsq(standard.rows.x[:, part.start : column], rows.x[:, column])
            directions[:, column] -= basis[:, part.start : column] @ shares
    return directions


def _dense_ones_joined(parts: list[Part]) -> tuple[Part, ...]:
    """One product of matrices is quicker than many."""
    dense = side_by_side([part for part in parts if part.key is None])
    return dense, *(part for part in parts if part.key is not None)

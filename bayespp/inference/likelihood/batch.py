"""Many weighted regressions, laid out in tiles so that no compiled shape follows the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespp.arrays import ranges, starts_of
from bayespp.compiled import aligned
from bayespp.families.base import Family
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE

TILE = 32


class Rows(NamedTuple):
    """A design matrix, its response, and the number of columns of each linear predictor."""

    x: np.ndarray  # (rows, columns)
    y: np.ndarray  # (rows,)
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, sizes: tuple[int, ...], family: Family) -> "Rows":
        """Give each of the family's shapes an intercept."""
        shapes = len(family.shape_names)
        if shapes:
            x = np.hstack([x, np.ones((len(x), shapes))])
        return cls(x, y, sizes + (1,) * shapes)

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.x[rows], self.y[rows], self.sizes)

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Shape (predictors, rows), from one vector of coefficients or from one a row."""
        return np.stack(
            [(self.x[:, part] * coefficients[..., part]).sum(1) for part in slices(self.sizes)]
        )


class WeightedRows(NamedTuple):
    rows: Rows
    weights: np.ndarray  # (rows,)


def slices(sizes: tuple[int, ...]) -> list[slice]:
    """The columns of each linear predictor."""
    return [
        slice(int(end) - size, int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


@dataclass(frozen=True)
class Tiling:
    """Each problem's rows, padded to whole tiles with its first row at weight 0."""

    rows: np.ndarray  # (tiles, TILE)
    weights: np.ndarray  # (tiles, TILE)
    counts: np.ndarray  # (problems,): how many tiles each has

    @classmethod
    def of(
        cls, lengths: np.ndarray, rows: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> "Tiling":
        """`rows` and `weights` list the problems one after another. None may be empty."""
        counts = -(-lengths // TILE)
        slots = ranges(starts_of(counts) * TILE, lengths)
        padded_rows = np.repeat(rows[starts_of(lengths)], counts * TILE)
        padded_weights = np.zeros(len(padded_rows))
        padded_rows[slots] = rows
        padded_weights[slots] = weights
        return cls(padded_rows.reshape(-1, TILE), padded_weights.reshape(-1, TILE), counts)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def starts(self) -> np.ndarray:
        return starts_of(self.counts)

    @cached_property
    def owner(self) -> np.ndarray:
        """Each tile's problem."""
        return np.repeat(np.arange(len(self)), self.counts)

    def tiles_of(self, problems: np.ndarray) -> np.ndarray:
        return ranges(self.starts[problems], self.counts[problems])

    def by_row(self, by_tile: np.ndarray) -> np.ndarray:
        """From (tiles, columns, TILE) to (rows, columns), without the padding."""
        columns = by_tile.transpose(1, 0, 2).reshape(by_tile.shape[1], -1)
        return columns.compress(self.weights.ravel() > 0, axis=1).T

    def total(self, by_tile: np.ndarray) -> np.ndarray:
        """Add tiles up by problem."""
        return np.add.reduceat(by_tile, self.starts, axis=0)


class Scaling(NamedTuple):
    """For each problem, `coefficients = basis @ standard coefficients`."""

    basis: np.ndarray  # (problems, columns, columns)
    centre: np.ndarray  # (problems, columns): least squares, in standard coefficients

    @property
    def aliased(self) -> np.ndarray:
        """The columns that earlier ones already span. Their coefficients are 0."""
        return np.einsum("...jj->...j", self.basis) == 0

    def coefficients(self, standard: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...j->...i", self.basis, standard)


@dataclass(frozen=True)
class Batch:
    x: np.ndarray  # (tiles, columns, TILE)
    y: np.ndarray  # (tiles, TILE)
    tiling: Tiling
    sizes: tuple[int, ...]
    unit: np.ndarray  # (problems,): the typical residual

    @classmethod
    def gather(cls, rows: Rows, tiling: Tiling, unit: float = 1.0) -> "Batch":
        x = aligned(rows.x.take(tiling.rows, axis=0).transpose(0, 2, 1))
        return cls(x, rows.y.take(tiling.rows), tiling, rows.sizes, np.full(len(tiling), unit))

    @property
    def width(self) -> int:
        return self.x.shape[1]

    def problem(self, index: int) -> WeightedRows:
        """One problem's rows and weights, with the padding."""
        tiles = self.tiling.tiles_of(np.array([index]))
        x = self.x[tiles].transpose(0, 2, 1).reshape(len(tiles) * TILE, self.width)
        rows = Rows(x, self.y[tiles].ravel(), self.sizes)
        return WeightedRows(rows, self.tiling.weights[tiles].ravel())


class StandardBatch(NamedTuple):
    batch: Batch
    scaling: Scaling


class StandardRows(NamedTuple):
    rows: Rows
    scaling: Scaling  # without the axis of problems
    unit: float  # the typical residual


def standardise(
    rows: Rows, tiling: Tiling, family: Family, offsets: np.ndarray | None = None
) -> StandardBatch:
    """Make each predictor's columns orthonormal, and the location's the size of a residual.

    Steps, tolerances and priors then mean the same in pascals as in millimetres.
    `offsets` (predictors, tiles, TILE) are added to the predictors, so the start makes up for them.
    """
    batch = Batch.gather(rows, tiling)
    x, owner = batch.x, tiling.owner
    means = _Means(tiling)
    location, *others = slices(batch.sizes)
    offsets = np.zeros((len(batch.sizes), 1, 1)) if offsets is None else offsets
    basis = np.tile(np.eye(batch.width), (len(batch.tiling), 1, 1))
    for part in location, *others:
        _orthonormalise(x, basis, part, means)

    y = family.on_location_scale(batch.y) - offsets[LOCATION]
    if (silent := np.isnan(y)).any():  # such rows get the mean of the others
        usual = means.of(np.where(silent, 0, y)) / np.maximum(means.of(~silent), 1e-300)
        y = np.where(silent, usual[owner, None], y)
    fitted = means.project(x[:, location], y)
    unit = means.size(means.remove(x[:, location], fitted, y))
    if family.point_masses:  # in a dry record, the few wet days say how large residuals are
        wet = means.of(~np.isin(batch.y, family.point_masses))
        unit /= np.sqrt(np.where(wet > 0, wet, 1.0))
    magnitude = means.size(y)
    for_perfect_fit = np.where(magnitude > 0, 1e-3 * magnitude, 1.0)
    unit = np.where(unit > 1e-10 * magnitude, unit, for_perfect_fit)

    x[:, location] *= unit[owner, None, None]
    basis[:, :, location] *= unit[:, None, None]
    starts = np.broadcast_arrays(np.log(unit), *family.shape_start(unit))
    shares = [
        means.project(x[:, part], start[owner, None] - offset)
        for part, start, offset in zip(others, starts, offsets[LOG_SCALE:], strict=True)
    ]
    centre = np.column_stack([fitted / unit[:, None], *shares])
    return StandardBatch(replace(batch, unit=unit), Scaling(basis, centre))


def standardise_rows(
    rows: Rows, family: Family, weights: np.ndarray | None = None, offsets: np.ndarray | None = None
) -> StandardRows:
    """`standardise` for a single problem. `offsets` are of shape (predictors, rows)."""
    every_row = np.arange(len(rows.y))
    tiling = Tiling.of(np.array([len(every_row)]), every_row, 1.0 if weights is None else weights)
    offsets = offsets[:, tiling.rows] if offsets is not None and offsets.any() else None
    batch, scaling = standardise(rows, tiling, family, offsets)
    return StandardRows(
        rows=batch.problem(0).rows.take(every_row),
        scaling=Scaling(scaling.basis[0], scaling.centre[0]),
        unit=float(batch.unit[0]),
    )


class _Means:
    """Weighted means by problem, of values (tiles, TILE) and columns (tiles, columns, TILE)."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self.weights = tiling.weights / tiling.total(tiling.weights.sum(1))[tiling.owner, None]

    def of(self, values: np.ndarray) -> np.ndarray:
        return self.tiling.total(np.vecdot(self.weights, values))

    def size(self, values: np.ndarray) -> np.ndarray:
        """The root mean square."""
        return np.sqrt(self.of(np.square(values)))

    def project(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The shares (problems, columns) of orthonormal columns in the values."""
        return self.tiling.total(np.vecdot(columns, (values * self.weights)[:, None]))

    def remove(self, columns: np.ndarray, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values - np.einsum("tjs,tj->ts", columns, shares[self.tiling.owner])


def _orthonormalise(x: np.ndarray, basis: np.ndarray, part: slice, means: _Means) -> None:
    """Gram-Schmidt in place, with `basis` kept in step. An aliased column becomes 0."""
    for j in range(part.start, part.stop):
        before = after = means.size(x[:, j])
        if j > part.start:
            earlier = slice(part.start, j)
            shares = means.project(x[:, earlier], x[:, j])
            x[:, j] = means.remove(x[:, earlier], shares, x[:, j])
            basis[:, :, j] -= np.einsum("bij,bj->bi", basis[:, :, earlier], shares)
            after = means.size(x[:, j])
        factor = np.divide(1, after, out=np.zeros_like(after), where=after > 1e-7 * before)
        x[:, j] *= factor[means.tiling.owner, None]
        basis[:, :, j] *= factor[:, None]

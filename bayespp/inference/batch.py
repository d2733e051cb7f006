"""Many weighted regressions, laid out in tiles so that no compiled shape follows the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespp.arrays import ranges, starts_of
from bayespp.families.base import Family

TILE = 32


class Rows(NamedTuple):
    """A design matrix, its response, and the number of columns of each linear predictor."""

    x: np.ndarray
    y: np.ndarray
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, sizes: tuple[int, ...], family: Family) -> "Rows":
        """Give each of the family's shapes an intercept."""
        shapes = len(family.shape_names)
        return cls(
            np.hstack([x, np.ones((len(x), shapes))]) if shapes else x, y, sizes + (1,) * shapes
        )

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.x[rows], self.y[rows], self.sizes)

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Shape (predictors, rows), from one vector of coefficients or from one a row."""
        return np.stack(
            [(self.x[:, part] * coefficients[..., part]).sum(1) for part in slices(self.sizes)]
        )


def slices(sizes: tuple[int, ...]) -> list[slice]:
    return [
        slice(int(end) - size, int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


@dataclass(frozen=True)
class Tiling:
    """Each problem's rows, padded to whole tiles with its first row at weight 0."""

    rows: np.ndarray  # (tiles, TILE)
    weights: np.ndarray  # (tiles, TILE)
    counts: np.ndarray  # tiles of each problem

    @classmethod
    def of(
        cls, lengths: np.ndarray, rows: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> "Tiling":
        """`rows` and `weights` list the problems one after another. None may be empty."""
        counts = -(-lengths // TILE)
        slots = ranges(starts_of(counts) * TILE, lengths)
        padded_rows = np.repeat(rows[starts_of(lengths)], counts * TILE)
        padded_weights = np.zeros(len(padded_rows))
        padded_rows[slots], padded_weights[slots] = rows, weights
        return cls(padded_rows.reshape(-1, TILE), padded_weights.reshape(-1, TILE), counts)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def starts(self) -> np.ndarray:
        return starts_of(self.counts)

    @cached_property
    def owner(self) -> np.ndarray:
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

    basis: np.ndarray
    centre: np.ndarray  # least squares, in standard coefficients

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
    unit: np.ndarray  # each problem's typical residual

    @classmethod
    def gather(cls, rows: Rows, tiling: Tiling, unit: float = 1.0) -> "Batch":
        x = np.ascontiguousarray(rows.x.take(tiling.rows, axis=0).transpose(0, 2, 1))
        return cls(x, rows.y.take(tiling.rows), tiling, rows.sizes, np.full(len(tiling), unit))

    def problem(self, index: int) -> tuple[Rows, np.ndarray]:
        """One problem's rows and weights, with the padding."""
        tiles = self.tiling.tiles_of(np.array([index]))
        x = self.x[tiles].transpose(0, 2, 1).reshape(-1, self.x.shape[1])
        return Rows(x, self.y[tiles].ravel(), self.sizes), self.tiling.weights[tiles].ravel()


def standardise(batch: Batch, family: Family) -> tuple[Batch, Scaling]:
    """Make each predictor's columns orthonormal, and the location's the size of a residual.

    Steps, tolerances and priors then mean the same in pascals as in millimetres.
    """
    tiling, width = batch.tiling, batch.x.shape[1]
    weights = tiling.weights / tiling.total(tiling.weights.sum(1))[tiling.owner, None]
    x, basis = batch.x.copy(), np.tile(np.eye(width), (len(tiling), 1, 1))

    def project(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
        return tiling.total(np.einsum("tjs,ts->tj", columns, target * weights))

    def remove(columns: np.ndarray, shares: np.ndarray, target: np.ndarray) -> np.ndarray:
        return target - np.einsum("tjs,tj->ts", columns, shares[tiling.owner])

    def size(values: np.ndarray) -> np.ndarray:
        return np.sqrt(tiling.total(np.einsum("ts,ts,ts->t", values, values, weights)))

    location, scale = parts = slices(batch.sizes)[:2]
    for part in parts:
        for j in range(part.start, part.stop):
            before = after = size(x[:, j])
            if j > part.start:
                shares = project(x[:, part.start : j], x[:, j])
                x[:, j] = remove(x[:, part.start : j], shares, x[:, j])
                basis[:, :, j] -= np.einsum("bij,bj->bi", basis[:, :, part.start : j], shares)
                after = size(x[:, j])
            factor = np.divide(1, after, out=np.zeros_like(after), where=after > 1e-7 * before)
            x[:, j] *= factor[tiling.owner, None]
            basis[:, :, j] *= factor[:, None]

    y = family.on_location_scale(batch.y)
    fitted = project(x[:, location], y)
    unit, magnitude = size(remove(x[:, location], fitted, y)), size(y)
    if family.point_masses:  # in a dry record, the few wet days say how large residuals are
        wet = tiling.total((weights * ~np.isin(batch.y, family.point_masses)).sum(1))
        unit /= np.sqrt(np.where(wet > 0, wet, 1.0))
    unit = np.where(unit > 1e-10 * magnitude, unit, np.where(magnitude > 0, 1e-3 * magnitude, 1.0))
    x[:, location] *= unit[tiling.owner, None, None]
    basis[:, :, location] *= unit[:, None, None]
    log_unit = project(x[:, scale], np.log(unit)[tiling.owner, None])
    shapes = [np.broadcast_to(start, len(unit)) for start in family.shape_start(unit)]
    centre = np.column_stack([fitted / unit[:, None], log_unit, *shapes])
    return replace(batch, x=x, unit=unit), Scaling(basis, centre)


def standardise_rows(rows: Rows, family: Family) -> tuple[Rows, Scaling, float]:
    """`standardise` for a single problem. Also gives the typical residual."""
    length = len(rows.y)
    whole = Batch.gather(rows, Tiling.of(np.array([length]), np.arange(length)))
    batch, scaling = standardise(whole, family)
    standard = batch.problem(0)[0].take(np.arange(length))
    return standard, Scaling(scaling.basis[0], scaling.centre[0]), float(batch.unit[0])

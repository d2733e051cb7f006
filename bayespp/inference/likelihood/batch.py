"""The data of many weighted regressions, standardized for fitting by maximum likelihood.

Each regression is distributional: the location, the log scale and any shape parameters of the
response's parametric family of distributions (the *family*) each have a linear predictor. One
design matrix holds the columns of all linear predictors side by side, in that order, and `sizes`
gives the number of columns of each. Each row is one observation. `LOCATION` (0) and `LOG_SCALE` (1)
are the indices of the first two linear predictors.

This module uses the following terms:

- A *problem* is one regression to be fitted, such as that of one weather station or one period of
  time. A *batch* is a set of problems that have the same columns and are solved together.
- A *tile* consists of `TILE_SIZE` rows of one problem. JAX compiles a function anew for every
  array shape, so the rows of each problem are padded to whole tiles, and compiled code always
  receives the same number of tiles.
- The *residual scale* of a problem is the root mean square of its least-squares residuals, with the
  adjustments in `standardize`. It is stored as `unit`, and is not a physical unit.
- *Standardized coefficients* belong to the columns that `standardize` produces, which are
  orthonormal except that those of the location are multiplied by the residual scale.
- A *point mass* is a value to which the family gives a positive probability, such as zero rain.
- *Classes* are the categories of a binary, ordinal or categorical response, and a *direction* is a
  response that is a compass direction in degrees.

`starts_from_lengths` gives the start of each of several consecutive segments, so [2, 3, 1] gives
[0, 2, 5]. `concatenate_ranges(starts, lengths)` joins the ranges of integers that have those starts
and lengths.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespp.arrays import concatenate_ranges, starts_from_lengths
from bayespp.compiled import cache_aligned_copy
from bayespp.families.base import Family
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE

TILE_SIZE = 32
# A column is collinear with the earlier ones if orthogonalizing it leaves less than this fraction
# of its norm.
_COLLINEARITY_TOLERANCE = 1e-7
# Residuals below this fraction of the response's root mean square are mere rounding errors.
_PERFECT_FIT_TOLERANCE = 1e-10
# The residual scale of such a perfect fit is set to this fraction of that root mean square.
_PERFECT_FIT_SCALE = 1e-3


class RegressionData(NamedTuple):
    """The design matrix and the response of a distributional regression.

    Attributes:
        x: the design matrix, of shape (rows, columns).
        y: the response, of shape (rows,).
        sizes: the number of columns of each linear predictor.
    """

    x: np.ndarray
    y: np.ndarray
    sizes: tuple[int, ...]

    @classmethod
    def with_shape_intercepts(
        cls, x: np.ndarray, y: np.ndarray, sizes: tuple[int, ...], family: Family
    ) -> "RegressionData":
        """Append a column of ones to `x` for each shape parameter that `sizes` does not cover."""
        n_shapes = 2 + len(family.shape_names) - len(sizes)
        if n_shapes:
            x = np.hstack([x, np.ones((len(x), n_shapes))])
        return cls(x, y, sizes + (1,) * n_shapes)

    def take(self, rows: np.ndarray) -> "RegressionData":
        """Return the data of the selected rows."""
        return RegressionData(self.x[rows], self.y[rows], self.sizes)

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Compute the linear predictors, of shape (linear predictors, rows).

        `coefficients` has shape (columns,), or (rows, columns) if they differ between rows.
        """
        return np.stack(
            [
                (self.x[:, columns] * coefficients[..., columns]).sum(1)
                for columns in predictor_slices(self.sizes)
            ]
        )


def predictor_slices(sizes: tuple[int, ...]) -> list[slice]:
    """Return the slice of design matrix columns that belongs to each linear predictor."""
    return [
        slice(int(end) - size, int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


@dataclass(frozen=True)
class Tiling:
    """The rows and weights of each problem, padded to whole tiles.

    The tiles of a problem are consecutive. Its padding repeats its first row with weight 0, so that
    the padding adds nothing to a weighted sum and holds no invalid value.

    Attributes:
        rows: indices into the design matrix, of shape (tiles, TILE_SIZE).
        weights: the weights of those rows, of shape (tiles, TILE_SIZE).
        tile_counts: the number of tiles of each problem, of shape (problems,).
    """

    rows: np.ndarray
    weights: np.ndarray
    tile_counts: np.ndarray

    @classmethod
    def from_lengths(
        cls, lengths: np.ndarray, rows: np.ndarray, weights: np.ndarray | None = None
    ) -> "Tiling":
        """Divide a list of rows into problems, and pad each problem to whole tiles.

        Args:
            lengths: the number of rows of each problem, which must be at least 1.
            rows: the row indices of all problems, one problem after another.
            weights: one weight for each entry of `rows`, or None to give each the weight 1.
        """
        tile_counts = -(-lengths // TILE_SIZE)  # This division rounds up.
        # These are the positions of the rows that are not padding, in the flattened tiles.
        positions = concatenate_ranges(starts_from_lengths(tile_counts) * TILE_SIZE, lengths)
        padded_rows = np.repeat(rows[starts_from_lengths(lengths)], tile_counts * TILE_SIZE)
        padded_weights = np.zeros(len(padded_rows))
        padded_rows[positions] = rows
        padded_weights[positions] = 1.0 if weights is None else weights
        return cls(
            padded_rows.reshape(-1, TILE_SIZE), padded_weights.reshape(-1, TILE_SIZE), tile_counts
        )

    def __len__(self) -> int:
        """Return the number of problems."""
        return len(self.tile_counts)

    @cached_property
    def first_tiles(self) -> np.ndarray:
        """Return the index of each problem's first tile."""
        return starts_from_lengths(self.tile_counts)

    @cached_property
    def problem_of_tile(self) -> np.ndarray:
        """Return the index of the problem that each tile belongs to."""
        return np.repeat(np.arange(len(self)), self.tile_counts)

    def tiles_of(self, problems: np.ndarray) -> np.ndarray:
        """Return the indices of all tiles of the given problems."""
        return concatenate_ranges(self.first_tiles[problems], self.tile_counts[problems])

    def untile(self, by_tile: np.ndarray) -> np.ndarray:
        """Reshape (tiles, columns, TILE_SIZE) to (rows, columns), dropping rows of weight 0."""
        columns = by_tile.transpose(1, 0, 2).reshape(by_tile.shape[1], -1)
        return columns.compress(self.weights.ravel() > 0, axis=1).T

    def sum_by_problem(self, by_tile: np.ndarray) -> np.ndarray:
        """Sum an array of shape (tiles, ...) over the tiles of each problem."""
        return np.add.reduceat(by_tile, self.first_tiles, axis=0)


class CoefficientScaling(NamedTuple):
    """The linear map from standardized coefficients to those of the original columns.

    The axis of problems is absent if the scaling describes a single problem.

    Attributes:
        basis: the matrices for which `coefficients = basis @ standardized`, of shape
            (problems, columns, columns).
        centre: standardized coefficients at which the optimization starts and the prior is centred,
            of shape (problems, columns). `standardize` sets them by least squares.
    """

    basis: np.ndarray
    centre: np.ndarray

    @property
    def aliased(self) -> np.ndarray:
        """Return a mask of the columns that are collinear with earlier ones.

        The coefficient of such a column is fixed at 0.
        """
        # The `einsum` extracts the diagonal of each matrix.
        return np.einsum("...jj->...j", self.basis) == 0

    def coefficients(self, standardized: np.ndarray) -> np.ndarray:
        """Convert standardized coefficients to those of the original columns."""
        return np.einsum("...ij,...j->...i", self.basis, standardized)


@dataclass(frozen=True)
class RegressionBatch:
    """The data of several problems, copied into tiles.

    Attributes:
        x: the design matrix, of shape (tiles, columns, TILE_SIZE).
        y: the response, of shape (tiles, TILE_SIZE).
        tiling: the weights of the rows, and the problem that each tile belongs to.
        sizes: the number of columns of each linear predictor.
        unit: the residual scale of each problem, of shape (problems,).
    """

    x: np.ndarray
    y: np.ndarray
    tiling: Tiling
    sizes: tuple[int, ...]
    unit: np.ndarray

    @classmethod
    def gather(cls, rows: RegressionData, tiling: Tiling, unit: float = 1.0) -> "RegressionBatch":
        """Copy the rows that `tiling` lists into a batch whose residual scales are all `unit`."""
        # JAX can read an array without copying it again if its memory is aligned to a cache line.
        x = cache_aligned_copy(rows.x.take(tiling.rows, axis=0).transpose(0, 2, 1))
        return cls(x, rows.y.take(tiling.rows), tiling, rows.sizes, np.full(len(tiling), unit))

    @property
    def n_columns(self) -> int:
        """Return the number of columns of the design matrix."""
        return self.x.shape[1]

    def problem(self, index: int) -> tuple[RegressionData, np.ndarray]:
        """Return the data and the row weights of one problem, including its padding."""
        tiles = self.tiling.tiles_of(np.array([index]))
        x = self.x[tiles].transpose(0, 2, 1).reshape(len(tiles) * TILE_SIZE, self.n_columns)
        data = RegressionData(x, self.y[tiles].ravel(), self.sizes)
        return data, self.tiling.weights[tiles].ravel()


class StandardizedBatch(NamedTuple):
    """A batch with standardized columns, and the map back to the original coefficients."""

    batch: RegressionBatch
    scaling: CoefficientScaling


class StandardizedRegression(NamedTuple):
    """A single problem with standardized columns.

    Attributes:
        rows: the standardized design matrix and the unchanged response.
        scaling: the map back to the original coefficients, without an axis of problems.
        unit: the residual scale.
    """

    rows: RegressionData
    scaling: CoefficientScaling
    unit: float


def standardize(
    rows: RegressionData, tiling: Tiling, family: Family, offsets: np.ndarray | None = None
) -> StandardizedBatch:
    """Build a batch whose coefficients do not depend on the units of the data.

    Within each problem and linear predictor, the columns are made orthonormal under the weighted
    mean over rows. The location's columns are then multiplied by the problem's residual scale. The
    optimizer's step lengths and tolerances, and the priors, therefore mean the same for a response
    in pascals as for one in millimetres.

    The starting coefficients are the least-squares fit for the location, a constant scale equal to
    the residual scale, and the family's starting values for its shape parameters. A family for
    classes, counts or directions gives all starting values itself, and has the residual scale 1.

    If the family identifies only ratios of scales, the log scale is constrained to have the mean 0
    over the rows. Its first column, which must be the intercept, is then marked as aliased, and the
    original coefficient of that column follows from the others.

    Args:
        rows: the data that the problems take their rows from.
        tiling: the rows and weights of each problem.
        family: the response distribution.
        offsets: fixed amounts that the caller adds to the linear predictors, of shape
            (linear predictors, tiles, TILE_SIZE). The starting coefficients compensate for them.
    """
    batch = RegressionBatch.gather(rows, tiling)
    x = batch.x  # This is a copy, which is standardized in place.
    problem_of_tile = tiling.problem_of_tile
    means = _ProblemMeans(tiling)
    location, *scale_and_shapes = predictor_slices(batch.sizes)
    offsets = np.zeros((len(batch.sizes), 1, 1)) if offsets is None else offsets
    basis = np.tile(np.eye(batch.n_columns), (len(tiling), 1, 1))
    for columns in location, *scale_and_shapes:
        _orthonormalize(x, basis, columns, means)

    # "relative" marks a family that identifies only ratios of scales, as in ordinal regression.
    if family.scale_terms == "relative" and batch.sizes[LOG_SCALE]:
        x[:, location.stop] = basis[:, :, location.stop] = 0

    # `initial_predictors` gives the constant at which each linear predictor starts, or None if the
    # location is to start from least squares.
    if (constants := family.initial_predictors(batch.y, means.smoothed_mean)) is not None:
        centres = [
            means.project(
                x[:, columns], np.resize(value, len(tiling))[problem_of_tile, None] - offset
            )
            for columns, value, offset in zip(
                predictor_slices(batch.sizes), constants, offsets, strict=True
            )
        ]
        return StandardizedBatch(batch, CoefficientScaling(basis, np.column_stack(centres)))

    # The response is transformed to be comparable with the location. For a lognormal family, the
    # transformation is the logarithm.
    y = family.to_location_units(batch.y) - offsets[LOCATION]
    # The transformation is undefined for some observations, such as a zero under a log link.
    # They are replaced by the mean of the others.
    is_undefined = np.isnan(y)
    if is_undefined.any():
        defined_fraction = np.maximum(means.mean(~is_undefined), 1e-300)
        defined_mean = means.mean(np.where(is_undefined, 0, y)) / defined_fraction
        y = np.where(is_undefined, defined_mean[problem_of_tile, None], y)
    least_squares = means.project(x[:, location], y)

    unit = means.root_mean_square(means.residuals(x[:, location], least_squares, y))
    if family.point_masses:
        # Rows on a point mass, such as the dry days of a rain record, do not show how large the
        # residuals are. The mean square is therefore divided by the fraction of the other rows.
        uncensored_fraction = means.mean(~np.isin(batch.y, family.point_masses))
        unit /= np.sqrt(np.where(uncensored_fraction > 0, uncensored_fraction, 1.0))
    # A perfect fit has no residuals, so its residual scale is derived from the response instead.
    magnitude = means.root_mean_square(y)
    perfect_fit_scale = np.where(magnitude > 0, _PERFECT_FIT_SCALE * magnitude, 1.0)
    unit = np.where(unit > _PERFECT_FIT_TOLERANCE * magnitude, unit, perfect_fit_scale)
    x[:, location] *= unit[problem_of_tile, None, None]
    basis[:, :, location] *= unit[:, None, None]

    # The constant starting values of the log scale and the shapes are regressed on their columns.
    # `initial_shape_predictors` gives one such value for each shape's linear predictor.
    start_values = np.broadcast_arrays(np.log(unit), *family.initial_shape_predictors(unit))
    start_coefficients = [
        means.project(x[:, columns], value[problem_of_tile, None] - offset)
        for columns, value, offset in zip(
            scale_and_shapes, start_values, offsets[LOG_SCALE:], strict=True
        )
    ]
    centre = np.column_stack([least_squares / unit[:, None], *start_coefficients])
    return StandardizedBatch(replace(batch, unit=unit), CoefficientScaling(basis, centre))


def standardize_regression(
    rows: RegressionData,
    family: Family,
    weights: np.ndarray | None = None,
    offsets: np.ndarray | None = None,
) -> StandardizedRegression:
    """Apply `standardize` to a single problem that uses all rows, and return it without padding.

    `weights` has shape (rows,), and `offsets` has shape (linear predictors, rows).
    """
    all_rows = np.arange(len(rows.y))
    tiling = Tiling.from_lengths(np.array([len(all_rows)]), all_rows, weights)
    offsets = offsets[:, tiling.rows] if offsets is not None and offsets.any() else None
    batch, scaling = standardize(rows, tiling, family, offsets)
    padded, _ = batch.problem(0)
    return StandardizedRegression(
        rows=padded.take(all_rows),
        scaling=CoefficientScaling(scaling.basis[0], scaling.centre[0]),
        unit=float(batch.unit[0]),
    )


class _ProblemMeans:
    """Weighted means and projections over the rows of each problem.

    In all methods, `values` has shape (tiles, TILE_SIZE), `columns` has shape
    (tiles, columns, TILE_SIZE), and `coefficients` has shape (problems, columns).
    """

    def __init__(self, tiling: Tiling) -> None:
        """Normalize the weights so that they sum to 1 in each problem."""
        self.tiling = tiling
        self.total_weight = tiling.sum_by_problem(tiling.weights.sum(1))
        self.weights = tiling.weights / self.total_weight[tiling.problem_of_tile, None]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the values in each problem."""
        return self.tiling.sum_by_problem(np.vecdot(self.weights, values))

    def smoothed_mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean after adding one row with the value ½, as the Jeffreys prior does.

        An event that never occurred then gets a frequency that suits the number of rows.
        """
        return (self.total_weight * self.mean(values) + 0.5) / (self.total_weight + 1)

    def root_mean_square(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted root mean square of the values in each problem."""
        return np.sqrt(self.mean(np.square(values)))

    def project(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the least-squares coefficients of the values on orthonormal columns."""
        return self.tiling.sum_by_problem(np.vecdot(columns, (values * self.weights)[:, None]))

    def residuals(
        self, columns: np.ndarray, coefficients: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Return the values minus the linear combination of the columns."""
        return values - np.einsum("tjs,tj->ts", columns, coefficients[self.tiling.problem_of_tile])


def _orthonormalize(x: np.ndarray, basis: np.ndarray, columns: slice, means: _ProblemMeans) -> None:
    """Orthonormalize a slice of the columns of `x` in place, by the Gram-Schmidt process.

    `x` has shape (tiles, columns, TILE_SIZE). The same column operations are applied to `basis`,
    of shape (problems, columns, columns). A collinear column becomes 0 in both.
    """
    for j in range(columns.start, columns.stop):
        original_norm = norm = means.root_mean_square(x[:, j])
        if j > columns.start:
            earlier = slice(columns.start, j)
            coefficients = means.project(x[:, earlier], x[:, j])
            x[:, j] = means.residuals(x[:, earlier], coefficients, x[:, j])
            basis[:, :, j] -= np.einsum("bij,bj->bi", basis[:, :, earlier], coefficients)
            norm = means.root_mean_square(x[:, j])
        is_independent = norm > _COLLINEARITY_TOLERANCE * original_norm
        factor = np.divide(1, norm, out=np.zeros_like(norm), where=is_independent)
        x[:, j] *= factor[means.tiling.problem_of_tile, None]
        basis[:, :, j] *= factor[:, None]

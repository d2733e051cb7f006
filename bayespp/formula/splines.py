"""Penalized B-spline bases for the `spline`, `cyclic` and `tensor` terms of a formula.

A *formula* lists the terms of a regression, as in `obs ~ spline(x)`. `cyclic(x)` is a periodic
spline, and `tensor(x, y)` is a tensor product of two splines. `increasing(x)` and `decreasing(x)`
are `spline` terms that are constrained to be monotone. The *basis* of a term, a subclass of
`SmoothBasis`, computes its columns of the design matrix from a *table*, which is a pandas DataFrame
with one row for each place and time that is forecast.

These terms are P-splines (Eilers and Marx 1996): cubic B-splines on evenly spaced knots, with a
penalty on the squared differences of neighbouring coefficients. Each basis is reparameterized as in
the mixed-model form of a smooth (Wood, *Generalized Additive Models*). If B holds the B-splines,
the design matrix gets the columns `B @ T`, where the *transform* T turns the difference penalty
into an ordinary sum of squares of the new coefficients.

A *position* is the value of a term's variable. For a cyclic term it is measured in periods, so that
the function repeats with period 1. The argument `term` is the parsed call, such as
`spline(x, k=8)`, and `term.size` is its number of B-splines, k. `term.kind` is "spline", "cyclic"
or "tensor", and `term.label` is the whole call as text. A `MatrixPart` holds a term's columns of
the design matrix. `evaluate(term.variable, table)` computes a variable, which is a column (a
`Name`) or an arithmetic expression of columns. A term's *effect* is its fitted contribution to the
linear predictor, and `EffectPoints` holds the points at which that is plotted.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.formula.basis import EffectPoints, SmoothBasis, UniquePoints
from bayespp.formula.expressions import Name, evaluate
from bayespp.formula.matrix import MatrixPart
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.io.storage.records import State
from bayespp.table.columns import get_column
from bayespp.table.times import holds_times, year_fraction

_RANK_QUANTILES = 11  # Ranks are interpolated between a variable's minimum, deciles and maximum.
_MAX_TENSOR_GRID_POINTS = 40  # A tensor's effect is shown at up to this many values per axis.
_NEGLIGIBLE_RMS = 1e-8  # Columns with a smaller root mean square hold only rounding error.


def b_splines(position: np.ndarray, size: int, cyclic: bool) -> np.ndarray:
    """Evaluate cubic B-splines whose knots are evenly spaced over the interval [0, 1].

    Args:
        position: where to evaluate them, of shape (points,). NaN gives a row of NaN.
        size: the number of B-splines.
        cyclic: whether they repeat with period 1. Otherwise they are extrapolated linearly
            outside the interval.

    Returns:
        An array of shape (points, size).
    """
    has_position = ~np.isnan(position)
    position = np.where(has_position, position, 0.0)
    # A segment is the interval between two neighbouring knots.
    segments = size if cyclic else size - 3
    in_unit_interval = position % 1 if cyclic else np.clip(position, 0, 1)
    segment = np.minimum((in_unit_interval * segments).astype(int), segments - 1)

    # Four B-splines are nonzero between two knots. Their values, times 6, are the polynomials below
    # in t, which runs from 0 to 1 along the segment. Cubes are written as products, because NumPy's
    # general power function is many times slower.
    t = in_unit_interval * segments - segment
    square = t * t
    cube = square * t
    first = (1 - t) * (1 - t) ** 2
    values = np.array([first, 3 * cube - 6 * square + 4, -3 * cube + 3 * square + 3 * t + 1, cube])
    if not cyclic and (position != in_unit_interval).any():
        slopes = np.array([-3 * (1 - t) ** 2, 9 * t**2 - 12 * t, -9 * t**2 + 6 * t + 3, 3 * t**2])
        values += slopes * (position - in_unit_interval) * segments

    basis = np.zeros((len(position), size))
    nonzero_columns = (segment + np.arange(4)[:, None]) % size  # A cyclic basis wraps around.
    basis[np.arange(len(position)), nonzero_columns] = values / 6
    basis[~has_position] = np.nan
    return basis


@cache
def _penalized_directions(size: int, cyclic: bool, order: int = 2) -> np.ndarray:
    """Return the transform that turns a difference penalty into a sum of squares.

    Let D take the differences of the given order, and let DᵀD = U Λ Uᵀ. The result is U Λ^(-1/2)
    without the columns for the eigenvalue 0, which span the null space of the penalty. Each of its
    columns, or *directions*, holds the B-spline coefficients of one function. It has the shape
    (size, directions), and the smoothest direction comes first.
    """
    identity = np.eye(size)
    # In a cyclic basis, the last coefficients are followed by the first ones.
    sequence = np.vstack([identity, identity[:order]]) if cyclic else identity
    differences = np.diff(sequence, order, axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(differences.T @ differences)
    null_dimension = 1 if cyclic else order
    return eigenvectors[:, null_dimension:] / np.sqrt(eigenvalues[null_dimension:])


def _normalize_transform(basis: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Scale a transform so that standard normal coefficients give a function of mean square 1.

    The mean is taken over the rows of `basis`, which has the shape (points, B-splines). If the
    function vanishes at all these points, as for a constant variable, the result is 0.
    """
    rms = np.sqrt(np.square(basis @ transform).sum(axis=1).mean())
    return transform / rms if rms > _NEGLIGIBLE_RMS else 0 * transform


def _cyclic_transform(size: int) -> np.ndarray:
    """Return the transform of a cyclic spline, of shape (size, size - 1).

    The constant is left out, so every function in the basis has the mean 0 over one period.
    """
    basis_on_grid = b_splines(np.linspace(0, 1, 10 * size, endpoint=False), size, cyclic=True)
    return _normalize_transform(basis_on_grid, _penalized_directions(size, cyclic=True))


def spline_transform(position: np.ndarray, size: int) -> np.ndarray:
    """Return the transform of a non-cyclic spline, of shape (size, size - 1).

    The first column gives a straight line, which the second-difference penalty does not affect. The
    others give the penalized functions. Over the training rows' positions, which must be scaled to
    [0, 1], the line has the mean 0, and the others are orthogonal to it and to the constant.
    """
    basis = b_splines(position, size, cyclic=False)
    # Coefficients that increase linearly give a straight line.
    line = np.arange(size) - (basis @ np.arange(size)).mean()
    null_space = np.column_stack([np.ones(size), line])
    penalized = _penalized_directions(size, cyclic=False)
    projection = np.linalg.lstsq(basis @ null_space, basis @ penalized)[0]
    penalized = penalized - null_space @ projection
    return np.hstack(
        [_normalize_transform(basis, line[:, None]), _normalize_transform(basis, penalized)]
    )


def _margin_transform(position: np.ndarray, size: int, cyclic: bool) -> np.ndarray:
    """Return the transform for one variable of a tensor product, of shape (size, size - 1).

    The functions have the mean 0 over the training positions. The penalty is on first differences,
    so the surface becomes flat where the data have no such combination of the two variables. With
    second differences, each variable's trend would continue there, and their product could become
    very large.
    """
    basis = b_splines(position, size, cyclic)
    penalized = _penalized_directions(size, cyclic, order=1)
    # B-splines sum to 1, so subtracting a constant from the coefficients shifts the function by it.
    return _normalize_transform(basis, penalized - (basis @ penalized).mean(axis=0))


def _positions(term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
    """Return the position of each row for a `spline` or `cyclic` term.

    A cyclic term needs either a column of times, whose period is one year, or the option `period`.
    Having both or neither raises a `DataError`.
    """
    if term.kind == "spline":
        return evaluate(term.variable, table)
    if isinstance(term.variable, Name):
        column = get_column(table, term.variable.name)
        if holds_times(column):
            if term.period is not None:
                raise DataError(
                    f"In the term `{term.label}`, the column `{term.variable}` holds times, whose "
                    "period is always one year. Remove the option `period`."
                )
            # This is the fraction of its calendar year that has passed at each time.
            return year_fraction(column)
    if term.period is None:
        raise DataError(
            f"In the term `{term.label}`, `{term.variable}` does not hold times, so its period is "
            "unknown. Give a period, as in `period=24`."
        )
    return evaluate(term.variable, table) / term.period


@dataclass(frozen=True, kw_only=True)
class SplineBasis(SmoothBasis):
    """The basis of a `spline` or `cyclic` term.

    Attributes:
        transform: the matrix T, of shape (B-splines, columns).
        span: the first and the last position of the interval that the knots divide evenly.
        constant_outside: whether the function is constant outside that interval, instead of being
            extrapolated linearly.
    """

    transform: np.ndarray
    span: tuple[float, float] = (0.0, 1.0)
    # "saved_as" is the name under which this attribute is stored when a fitted model is saved.
    constant_outside: bool = field(default=False, metadata={"saved_as": "level_beyond"})

    @classmethod
    def from_table(
        cls, term: SmoothTerm, table: pd.DataFrame, has_linear_term: bool, constant_outside: bool
    ) -> "SplineBasis":
        """Space the knots evenly over the training range of the variable, or over one period.

        If `has_linear_term` is true, the formula already has a linear term for the same variable,
        and the basis omits the straight line. Otherwise the line is its first column, and is not
        penalized. A cyclic term ignores both `has_linear_term` and `constant_outside`.
        """
        if term.kind == "cyclic":
            return cls(transform=_cyclic_transform(term.size))
        position = _positions(term, table)
        low = float(position.min())
        length = float(np.ptp(position)) or 1.0
        transform = spline_transform((position - low) / length, term.size)
        return cls(
            transform=transform[:, 1:] if has_linear_term else transform,
            span=(low, low + length),
            unpenalized=0 if has_linear_term else 1,  # The number of columns without a penalty.
            constant_outside=constant_outside,
        )

    @property
    def width(self) -> int:
        """Return the number of columns."""
        return self.transform.shape[1]

    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the term's columns for the rows of a table."""
        # `UniquePoints` evaluates the basis only once for each distinct position.
        points = UniquePoints.from_variables([_positions(term, table)])
        return [points.matrix_part(lambda values: self.evaluate(term, values[:, 0]))]

    def evaluate(self, term: SmoothTerm, position: np.ndarray) -> np.ndarray:
        """Return the basis functions at the given positions, of shape (points, columns)."""
        low, high = self.span
        scaled = (position - low) / (high - low)
        if self.constant_outside:
            scaled = np.clip(scaled, 0, 1)
        return b_splines(scaled, term.size, term.kind == "cyclic") @ self.transform

    def monotone_constraints(self, term: SmoothTerm) -> np.ndarray:
        """Return a matrix A such that the curve with the coefficients β is monotone if Aβ ≥ 0.

        The rows of A give the differences between neighbouring B-spline coefficients, times
        `term.direction`, which is 1 for `increasing(x)` and −1 for `decreasing(x)`. The shape is
        (B-splines − 1, columns).
        """
        return term.direction * np.diff(self.transform, axis=0)

    def grid(self, term: SmoothTerm, points: int) -> pd.Series:
        """Return evenly spaced positions over `span`, indexed by the values of the variable.

        For a cyclic function of time, the index is the day of the year.
        """
        positions = np.linspace(*self.span, points)
        if term.kind == "cyclic" and term.period is None:
            index = pd.Index(1 + 365 * positions, name="day of year")
        else:
            index = pd.Index(positions * (term.period or 1), name=str(term.variable))
        return pd.Series(positions, index)

    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return `points` evenly spaced values and the columns there, to plot the fitted curve."""
        grid = self.grid(term, points)
        return EffectPoints(grid.index, MatrixPart.from_basis(self.evaluate(term, grid.to_numpy())))


@dataclass(frozen=True, kw_only=True)
class TensorMarginBasis(SplineBasis):
    """The marginal basis for one of the two variables of a tensor product.

    A non-cyclic variable is first mapped to its approximate rank in the training data. The knots
    then lie where the data are, so that few cells of the two-dimensional grid of knots are empty.

    Attributes:
        values: the distinct training quantiles of the variable, in increasing order.
        ranks: their ranks, on a scale from 0 to 1. Ranks in between are interpolated linearly.
    """

    values: np.ndarray
    ranks: np.ndarray

    @classmethod
    def from_quantiles(cls, term: SmoothTerm, table: pd.DataFrame) -> "TensorMarginBasis":
        """Learn the mapping to ranks and the transform from the training table."""
        position = _positions(term, table)
        is_cyclic = term.kind == "cyclic"
        if is_cyclic:
            values = ranks = np.array([0.0, 1.0])
            position = position % 1
        else:
            probabilities = np.linspace(0, 1, _RANK_QUANTILES)
            values, tie_group = np.unique(np.quantile(position, probabilities), return_inverse=True)
            # Equal quantiles, such as the many zeros of rain, get their average rank.
            ranks = np.bincount(tie_group, probabilities) / np.bincount(tie_group)
        transform = _margin_transform(np.interp(position, values, ranks), term.size, is_cyclic)
        return cls(transform=transform, span=(values[0], values[-1]), values=values, ranks=ranks)

    def evaluate(self, term: SmoothTerm, position: np.ndarray) -> np.ndarray:
        """Return the basis functions at the given positions, of shape (points, columns)."""
        is_cyclic = term.kind == "cyclic"
        scaled = position if is_cyclic else np.interp(position, self.values, self.ranks)
        return b_splines(scaled, term.size, is_cyclic) @ self.transform


@dataclass(frozen=True, kw_only=True)
class TensorBasis(SmoothBasis):
    """The basis of a `tensor` term, which holds all products of two marginal basis functions.

    The marginal functions are centred, so the basis represents only the interaction of the two
    variables. Their main effects are separate terms of the formula.

    Attributes:
        margins: the marginal bases, in the same order as `term.margins`, which holds a `spline` or
            `cyclic` term for each of the two variables.
    """

    margins: tuple[TensorMarginBasis, ...]

    @classmethod
    def from_table(cls, term: SmoothTerm, table: pd.DataFrame) -> "TensorBasis":
        """Learn both marginal bases from the training table."""
        margins = tuple(TensorMarginBasis.from_quantiles(margin, table) for margin in term.margins)
        return cls(margins=margins)

    @property
    def width(self) -> int:
        """Return the number of columns."""
        left, right = self.margins
        return left.width * right.width

    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the term's columns for the rows of a table."""
        # `UniquePoints` evaluates the basis only once for each distinct pair of positions.
        points = UniquePoints.from_variables([_positions(margin, table) for margin in term.margins])
        return [points.matrix_part(partial(self._evaluate, term))]

    def _evaluate(self, term: SmoothTerm, positions: np.ndarray) -> np.ndarray:
        """Return the row-wise Kronecker product of the marginal bases at positions (points, 2)."""
        left = self.margins[0].evaluate(term.margins[0], positions[:, 0])
        right = self.margins[1].evaluate(term.margins[1], positions[:, 1])
        return (left[:, :, None] * right[:, None, :]).reshape(len(positions), self.width)

    def grid(self, term: SmoothTerm, points: int) -> pd.DataFrame:
        """Return a regular two-dimensional grid, with up to `points` values along each axis.

        The result has one column of positions for each variable, and is indexed by their values.
        """
        points = min(points, _MAX_TENSOR_GRID_POINTS)
        axes = [
            basis.grid(margin, points)
            for basis, margin in zip(self.margins, term.margins, strict=True)
        ]
        positions = pd.MultiIndex.from_product(axes).to_frame(index=False)
        return positions.set_axis(pd.MultiIndex.from_product([axis.index for axis in axes]))

    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return a regular grid of values and the columns there, to plot the fitted surface."""
        grid = self.grid(term, points)
        columns = self._evaluate(term, grid.to_numpy())
        return EffectPoints(grid.index, MatrixPart.from_basis(columns))

    def state(self) -> State:
        """Return the dictionary that is saved to disk, which nests those of the marginal bases."""
        return {**super().state(), "margins": tuple(margin.state() for margin in self.margins)}

    @classmethod
    def restore(cls, state: State) -> "TensorBasis":
        """Rebuild the basis and its marginal bases from the dictionary that `state` returned."""
        margins = tuple(TensorMarginBasis.restore(margin) for margin in state["margins"])
        # The base class copies the saved dictionaries into `margins`, so they are replaced here.
        return replace(super().restore(state), margins=margins)

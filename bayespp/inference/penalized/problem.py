"""Standardize a penalized regression, so that fitting does not depend on the units of the data.

The model has several linear predictors: the location, the log scale and any shape parameters of the
response's distribution. Each row of the data is one observation. The solver works with
*standardized coefficients*, in which tolerances, step lengths and prior standard deviations mean
the same for any data:

- Within each linear predictor, the unpenalized columns are orthonormalized by Gram-Schmidt. A
  column that the earlier ones already span is *aliased*, as in R, and its coefficient is set to 0.
- All columns of the location's linear predictor are multiplied by the size of a typical residual,
  which is called `residual_scale`.

The penalized columns are divided into *blocks*, usually one for each term of the regression, such
as a spline or a random effect. The coefficients of block j have independent normal priors with the
mean 0 and the standard deviation `sd[j]`. These columns are only rescaled, and never combined with
each other, so the priors remain independent. The exceptions are the blocks that a `DependentPrior`
covers, which are correlated random effects, random walks and autoregressions.

The last columns may be *error columns*, which `shared_errors.py` adds to model errors that are
correlated between the rows of one day, or of consecutive days. Their coefficients have standard
normal priors. They belong to no block, so `is_penalized` is false for them, but they are not among
the unpenalized columns that are orthonormalized either.

For storage, the columns of the design matrix are divided in another way, into *parts*.
`matrix.parts[j]` holds the parts of linear predictor j, and `part.columns` holds the indices of a
part's coefficients. A part is *dense* if `part.key` is None. Otherwise it stores only its distinct
rows, and `part.key` gives the index among them for each row of the data. `matrix.offsets` holds a
fixed amount that is added to each linear predictor.
"""

from typing import NamedTuple

import numpy as np

from bayespp.families.base import Family
from bayespp.formula.matrix import DesignMatrix, MatrixPart, hstack_parts
from bayespp.inference.likelihood.batch import (
    RegressionData,
    StandardizedRegression,
    predictor_slices,
    standardize_regression,
)
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.penalized.arrowhead import ArrowheadInverse, ArrowheadMatrix
from bayespp.inference.penalized.dependent_priors import DependentPrior

_NO_BLOCK = -1  # The block index of an unpenalized column.


class PenalizedData(NamedTuple):
    """The training data of one regression.

    Attributes:
        matrix: the design matrix. Before standardization, the first part of each linear predictor
            must hold exactly its unpenalized columns.
        y: the response, of shape (rows,).
        weights: the weight of each row in the likelihood, of shape (rows,), or None if all are 1.
    """

    matrix: DesignMatrix
    y: np.ndarray
    weights: np.ndarray | None


class PriorParameters(NamedTuple):
    """The parameters of the priors of all blocks.

    Attributes:
        sd: the standard deviation of each block's standardized coefficients, of shape (blocks,).
        dependence: for each `DependentPrior`, the unconstrained parameters of the correlations
            between its random effects, or of the timescale over which an autoregression decays.
    """

    sd: np.ndarray
    dependence: tuple[np.ndarray, ...]


class BlockPrecision(NamedTuple):
    """The prior precision matrix of the coefficients of all blocks, which is sparse and symmetric.

    Attributes:
        diagonal: its diagonal, of shape (columns,), which is 0 outside the blocks.
        couplings: its entries above the diagonal. Each item has three arrays of the same shape: the
            indices of the rows, the indices of the columns, and the values.
    """

    diagonal: np.ndarray
    couplings: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...] = ()

    def added_to(self, matrix: ArrowheadMatrix) -> ArrowheadMatrix:
        """Return the sum of this matrix and another."""
        matrix = matrix.plus_diagonal(self.diagonal)
        for coupling in self.couplings:
            matrix = matrix.plus_entries(*coupling)
        return matrix

    def matvec(self, theta: np.ndarray) -> np.ndarray:
        """Multiply the matrix by a vector of shape (columns,)."""
        product = self.diagonal * theta
        for first, second, values in self.couplings:
            product += np.bincount(first.ravel(), (values * theta[second]).ravel(), len(theta))
            product += np.bincount(second.ravel(), (values * theta[first]).ravel(), len(theta))
        return product


class PenalizedScaling(NamedTuple):
    """The linear map from standardized coefficients to those of the original design matrix.

    Attributes:
        unpenalized: the sorted indices of the unpenalized columns.
        basis: the upper triangular matrix that converts the standardized coefficients of those
            columns to the original ones, of shape (unpenalized, unpenalized). Its column for an
            aliased coefficient is 0.
        factor: the number that multiplies each penalized coefficient, of shape (columns,). The
            entries for the unpenalized columns are not used.
    """

    unpenalized: np.ndarray
    basis: np.ndarray
    factor: np.ndarray

    @property
    def aliased(self) -> np.ndarray:
        """Return a mask of the aliased columns, of shape (columns,)."""
        aliased = np.zeros(len(self.factor), dtype=bool)
        aliased[self.unpenalized] = np.diag(self.basis) == 0
        return aliased

    def coefficients(self, standardized: np.ndarray) -> np.ndarray:
        """Convert standardized coefficients of shape (..., columns) to the original ones."""
        original = standardized * self.factor
        original[..., self.unpenalized] = standardized[..., self.unpenalized] @ self.basis.T
        return original

    def basis_rows(self, columns: np.ndarray) -> np.ndarray:
        """Return the rows of `basis` that give the original coefficients of the given columns.

        The columns must be unpenalized. The result has the shape (len(columns), unpenalized).
        """
        return self.basis[np.searchsorted(self.unpenalized, columns)]

    def original_covariance(self, standardized: ArrowheadInverse) -> ArrowheadInverse:
        """Convert the covariance of the standardized coefficients to that of the original ones.

        The covariance is the inverse of a precision matrix that is block-diagonal except for a few
        dense rows and columns (an arrowhead matrix), and is stored in factored form. The
        block-diagonal submatrix belongs to the random effects of the categorical variable with the
        most levels (categories). Their indices are `columns.levels`, of shape (levels, effects per
        level). All other coefficients form the *border*, with the indices `columns.border` and the
        covariance `border`. Given the border coefficients, the random effects have a normal
        distribution with the regression matrix `slopes` and the covariance `conditional`. If the
        matrix B converts the border coefficients and the diagonal matrix F the random effects, the
        three arrays become B border Bᵀ, F slopes B⁻¹ and F conditional F. If the levels are the
        times of a random walk or an autoregression, `gains` holds the matrices that regress the
        effects at each time on those at the next. Each becomes F gains F⁻¹.
        """
        columns = standardized.columns
        border_map = np.diag(self.factor[columns.border])
        positions = columns.border_positions(self.unpenalized)
        border_map[np.ix_(positions, positions)] = self.basis
        level_factor = self.factor[columns.levels][..., None]  # (levels, effects, 1)
        # Aliased columns make B singular, so they get a 1 on the diagonal before it is inverted.
        inverse_map = np.linalg.inv(border_map + np.diag(self.aliased[columns.border]))
        gains = standardized.gains
        return ArrowheadInverse(
            columns,
            border=border_map @ standardized.border @ border_map.T,
            slopes=level_factor * (standardized.slopes @ inverse_map),
            conditional=level_factor * standardized.conditional * level_factor.transpose(0, 2, 1),
            gains=None if gains is None else level_factor * gains / level_factor.transpose(0, 2, 1),
        )


class StandardizedProblem(NamedTuple):
    """A penalized regression in standardized coefficients.

    Attributes:
        data: the training data, with the standardized design matrix.
        scaling: the map back to the original coefficients.
        centre: the standardized coefficients from which the solver starts, of shape (columns,).
            They come from a least-squares fit of the unpenalized columns with a constant scale
            parameter, and are 0 for the penalized columns.
        residual_scale: the size of a typical residual of that least-squares fit.
        block: the index of each column's block, or -1 if it is unpenalized, of shape (columns,).
        predictor: the index of the linear predictor of each column, of shape (columns,).
        null_directions: a matrix of shape (unpenalized, unpenalized). Its column for an aliased
            coefficient is the change in the original coefficients that raises this one by 1 and
            leaves all fitted values unchanged. Its other columns are those of the identity.
        dependent_priors: the priors of the blocks whose coefficients are not independent.
        constraints: a matrix of shape (constraints, columns) whose product with the standardized
            coefficients must not be negative, as for a monotone spline, or None.
        error_column_count: the number of error columns.
        blocks_with_errors: the indices of the blocks for whose terms error columns were added.
    """

    data: PenalizedData
    scaling: PenalizedScaling
    centre: np.ndarray
    residual_scale: float
    block: np.ndarray
    predictor: np.ndarray
    null_directions: np.ndarray
    dependent_priors: tuple[DependentPrior, ...] = ()
    constraints: np.ndarray | None = None
    error_column_count: int = 0
    blocks_with_errors: tuple[int, ...] = ()

    @classmethod
    def from_data(
        cls, data: PenalizedData, penalized: list[slice], family: Family
    ) -> "StandardizedProblem":
        """Standardize a regression.

        Args:
            data: the training data, with the original design matrix.
            penalized: the columns of each block.
            family: the distribution of the response.
        """
        matrix = data.matrix
        unpenalized_parts = [parts[0] for parts in matrix.parts]
        unpenalized = hstack_parts(unpenalized_parts)
        sizes = tuple(len(part.columns) for part in unpenalized_parts)
        # `RegressionData` holds a dense matrix `x`, the response, and the number of columns in each
        # linear predictor.
        original = RegressionData(unpenalized.to_dense(), data.y, sizes)
        # Standardize the unpenalized columns. `standardized.rows.x` holds the resulting matrix.
        # `standardized.scaling` has a `centre`, a `basis` and a mask `aliased`, which mean the same
        # as in the classes of this module.
        standardized = standardize_regression(original, family, data.weights, matrix.offsets)
        residual_scale = standardized.unit  # This is the size of a typical least-squares residual.

        widths = [sum(len(part.columns) for part in parts) for parts in matrix.parts]
        predictor = np.repeat(np.arange(len(widths)), widths)
        block = np.full(len(predictor), _NO_BLOCK)
        for index, columns in enumerate(penalized):
            block[columns] = index
        centre = np.zeros(len(block))
        centre[unpenalized.columns] = standardized.scaling.centre

        standardized_parts = []
        for index, (parts, columns) in enumerate(
            zip(matrix.parts, predictor_slices(sizes), strict=True)
        ):
            orthonormal = np.ascontiguousarray(standardized.rows.x[:, columns])
            new_parts = [MatrixPart(parts[0].columns, orthonormal)]
            for part in parts[1:]:  # These hold the penalized columns.
                new_parts.append(part.scale_rows(residual_scale) if index == LOCATION else part)
            standardized_parts.append(_merge_dense_parts(new_parts))

        factor = np.where(predictor == LOCATION, residual_scale, 1.0)
        return cls(
            data=data._replace(matrix=matrix._replace(parts=tuple(standardized_parts))),
            scaling=PenalizedScaling(unpenalized.columns, standardized.scaling.basis, factor),
            centre=centre,
            residual_scale=residual_scale,
            block=block,
            predictor=predictor,
            null_directions=_null_directions(original, standardized),
        )

    @property
    def block_count(self) -> int:
        """Return the number of blocks."""
        return int(self.block.max(initial=_NO_BLOCK)) + 1

    @property
    def is_penalized(self) -> np.ndarray:
        """Return a mask of the penalized columns, of shape (columns,)."""
        return self.block != _NO_BLOCK

    def sum_by_block(self, values: np.ndarray) -> np.ndarray:
        """Sum values of shape (columns,) within each block, which gives the shape (blocks,)."""
        # The unpenalized columns fall in the first bin, which is dropped.
        return np.bincount(self.block + 1, values, self.block_count + 1)[1:]

    @property
    def is_error_column(self) -> np.ndarray:
        """Return a mask of the error columns, of shape (columns,)."""
        return np.arange(len(self.block)) >= len(self.block) - self.error_column_count

    def block_precision(self, parameters: PriorParameters) -> BlockPrecision:
        """Return the blocks' prior precision, which is 1 / sd² for an independent coefficient."""
        priors = zip(self.dependent_priors, parameters.dependence, strict=True)
        dependence = [prior.dependence(values) for prior, values in priors]
        return self.precision_for(parameters.sd, dependence)

    def precision_for(self, sd: np.ndarray, dependence: list[np.ndarray | None]) -> BlockPrecision:
        """Return the blocks' prior precision, given their standard deviations `sd`.

        `dependence` has one item for each of `dependent_priors`: the correlation matrix of its
        random effects, the timescale of an autoregression, or None for a random walk.
        """
        diagonal = np.append(sd**-2.0, 0.0)[self.block]  # The block index -1 selects the 0.
        couplings = []
        # `prior.blocks` and `prior.columns` are the blocks and the columns that a prior covers.
        # `prior.coupled_columns` gives the row and column indices of its off-diagonal entries.
        for prior, value in zip(self.dependent_priors, dependence, strict=True):
            precision = prior.precision(sd[list(prior.blocks)], value, np)  # type: ignore[arg-type]
            diagonal[prior.columns] = precision.diagonal
            couplings.append((*prior.coupled_columns, np.asarray(precision.couplings)))
        return BlockPrecision(diagonal, tuple(couplings))

    def with_constraints(self, constraints: np.ndarray) -> "StandardizedProblem":
        """Require that `constraints` times the original coefficients is not negative."""
        scaling = self.scaling
        standardized = constraints * scaling.factor
        standardized[:, scaling.unpenalized] = constraints[:, scaling.unpenalized] @ scaling.basis
        return self._replace(constraints=standardized)

    def with_error_columns(self, predictor: int, part: MatrixPart) -> "StandardizedProblem":
        """Append the columns of `part` as error columns of the linear predictor `predictor`."""
        count = len(part.columns)
        parts = list(self.data.matrix.parts)
        part = part._replace(columns=len(self.block) + np.arange(count))
        parts[predictor] = _merge_dense_parts([*parts[predictor], part])
        constraints = self.constraints
        return self._replace(
            data=self.data._replace(matrix=self.data.matrix._replace(parts=tuple(parts))),
            scaling=self.scaling._replace(factor=np.append(self.scaling.factor, np.ones(count))),
            centre=np.append(self.centre, np.zeros(count)),
            block=np.append(self.block, np.full(count, _NO_BLOCK)),
            predictor=np.append(self.predictor, np.full(count, predictor)),
            constraints=None if constraints is None else np.pad(constraints, ((0, 0), (0, count))),
            error_column_count=self.error_column_count + count,
        )

    def with_log_scale_offset(self, offset: float) -> "StandardizedProblem":
        """Add a constant to the log scale of every training row."""
        offsets = self.data.matrix.offsets.copy()
        offsets[LOG_SCALE] += offset
        matrix = self.data.matrix._replace(offsets=offsets)
        return self._replace(data=self.data._replace(matrix=matrix))


def _null_directions(original: RegressionData, standardized: StandardizedRegression) -> np.ndarray:
    """Compute `StandardizedProblem.null_directions`.

    Each aliased column is regressed on the earlier columns of its linear predictor. Subtracting the
    coefficients of that regression cancels the effect of the aliased column.

    Args:
        original: the original unpenalized columns `x`, and their number in each linear predictor.
        standardized: their orthonormalized version, with the map back to the original coefficients.
    """
    basis = standardized.scaling.basis
    directions = np.eye(len(basis))
    for predictor_columns in predictor_slices(original.sizes):
        start = predictor_columns.start
        for column in start + np.flatnonzero(standardized.scaling.aliased[predictor_columns]):
            earlier = slice(start, column)
            coefficients, *_ = np.linalg.lstsq(
                standardized.rows.x[:, earlier], original.x[:, column]
            )
            directions[:, column] -= basis[:, earlier] @ coefficients
    return directions


def _merge_dense_parts(parts: list[MatrixPart]) -> tuple[MatrixPart, ...]:
    """Merge all dense parts into one, because one large matrix product is faster than many."""
    dense = hstack_parts([part for part in parts if part.key is None])
    return dense, *(part for part in parts if part.key is not None)

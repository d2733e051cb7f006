"""Symmetric block arrowhead matrices, also called bordered block-diagonal matrices.

The Hessian of a regression with random effects has this form. A row of the data (one observation)
belongs to only one *level* (category) of a grouping factor, such as one station. Each level has a
few coefficients, its *effects*, such as its random intercept and slope. The second derivatives
between effects of different levels are 0, so each level contributes a small diagonal block. All
other coefficients form the dense *border*. With the levels ordered first, the matrix is

    | D   C |
    | Cᵀ  A |

where D is block diagonal. Inverting it takes the inverses of the small blocks and of the Schur
complement A - Cᵀ D⁻¹ C, so the cost is linear in the number of levels.

If the levels are the times of a random walk or an autoregression, the prior also couples each
effect to the same effect at the next level. These entries of D are its *links*. D is then block
tridiagonal, and the module `linked_levels` inverts it, again at a cost that is linear in the number
of levels.

In the shapes of arrays, "columns" is the number of all regression coefficients (one per column of
the design matrix), and "border" is the number of coefficients in the border.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bayespp.inference.likelihood.newton import absolute_eigenvalues
from bayespp.inference.penalized.linked_levels import (
    factorize_linked,
    marginal_covariances,
    run_chain,
    solve_linked,
)

# The value of `ArrowheadColumns.levels` for a matrix that has no blocks and is simply dense.
NO_LEVELS = np.empty((0, 0), dtype=int)


class ArrowheadColumns(NamedTuple):
    """The partition of the coefficients into the border and the blocks of the levels.

    Attributes:
        border: the sorted indices of the coefficients in the border, of shape (border,).
        levels: the index of each effect of each level, of shape (levels, effects).
    """

    border: np.ndarray
    levels: np.ndarray

    @classmethod
    def from_levels(cls, levels: np.ndarray, width: int) -> "ArrowheadColumns":
        """Partition `width` coefficients, putting those that are not in `levels` in the border."""
        return cls(np.delete(np.arange(width), levels.ravel()), levels)

    @property
    def width(self) -> int:
        """Return the total number of coefficients."""
        return self.border.size + self.levels.size

    def assemble(self, border: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Merge arrays of shapes (border, ...) and (levels, effects, ...) into (columns, ...)."""
        values = np.empty((self.width, *border.shape[1:]))
        values[self.border] = border
        values[self.levels] = levels
        return values

    def effect_index(self, columns: np.ndarray) -> int | None:
        """Return j if the columns of a term are `levels[:, j]`, or None if they lie in the border.

        A term of the regression, such as a spline or a random intercept, lies either entirely in
        the border or entirely in the blocks, so only its first column is compared.
        """
        matches = np.flatnonzero(np.isin(self.levels[:1], columns[:1]))
        return int(matches[0]) if len(matches) else None

    def border_positions(self, columns: np.ndarray) -> np.ndarray:
        """Return the positions within `border` of coefficients that lie in the border."""
        return np.searchsorted(self.border, columns)

    def locate(self, first: np.ndarray, second: np.ndarray) -> tuple[str, tuple[np.ndarray, ...]]:
        """Find where an `ArrowheadMatrix` stores the entries for some pairs of coefficients.

        The pairs are given by two arrays of coefficient indices, which have the same shape. Either
        all of them lie in the border, or each pair lies within one level, or each has its second
        coefficient in the next level.

        Returns:
            The name of the matrix's attribute that holds the entries, and their index in it.
        """
        position = np.full(self.width, -1)
        position[self.levels.ravel()] = np.arange(self.levels.size)
        if (position[first] < 0).all():
            return "border", (self.border_positions(first), self.border_positions(second))
        level, effect = np.divmod(position[first], self.levels.shape[1])
        second_level, second_effect = np.divmod(position[second], self.levels.shape[1])
        name = "blocks" if (level == second_level).all() else "links"
        return name, (level, effect, second_effect)


class ArrowheadMatrix(NamedTuple):
    """A symmetric block arrowhead matrix.

    Attributes:
        columns: the partition of the coefficients.
        border: the dense matrix A, of shape (border, border).
        cross: the matrix C, of shape (levels, effects, border).
        blocks: the diagonal blocks of D, of shape (levels, effects, effects).
        links: the blocks just above that diagonal, of shape (levels − 1, effects, effects), or None
            if they are 0. In a matrix that is to be inverted, each of them must be diagonal.
    """

    columns: ArrowheadColumns
    border: np.ndarray
    cross: np.ndarray
    blocks: np.ndarray
    links: np.ndarray | None = None

    @classmethod
    def zeros(cls, columns: ArrowheadColumns) -> "ArrowheadMatrix":
        """Return a matrix of zeros with the given partition."""
        levels, effects = columns.levels.shape
        border_width = len(columns.border)
        return cls(
            columns,
            border=np.zeros((border_width, border_width)),
            cross=np.zeros((levels, effects, border_width)),
            blocks=np.zeros((levels, effects, effects)),
        )

    def plus_diagonal(self, values: np.ndarray) -> "ArrowheadMatrix":
        """Return the matrix with `values`, of shape (columns,), added to its diagonal."""
        block_diagonals = values[self.columns.levels][..., None] * np.eye(self.blocks.shape[1])
        border = self.border + np.diag(values[self.columns.border])
        return self._replace(border=border, blocks=self.blocks + block_diagonals)

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the entries for pairs of coefficients, given as for `ArrowheadColumns.locate`."""
        name, index = self.columns.locate(first, second)
        return getattr(self, name)[index]

    def plus_entries(
        self, first: np.ndarray, second: np.ndarray, values: np.ndarray
    ) -> "ArrowheadMatrix":
        """Add values at the positions that `entries` reads, and at their mirror images."""
        name, index = self.columns.locate(first, second)
        stored = getattr(self, name)
        updated = np.zeros_like(self.blocks[1:]) if stored is None else stored.copy()
        updated[index] += values
        if name != "links":  # The links below the diagonal are not stored.
            updated.swapaxes(-1, -2)[index] += values
        return self._replace(**{name: updated})  # type: ignore[arg-type]

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        """Multiply the matrix by a vector of shape (columns,)."""
        border = vector[self.columns.border]
        levels = vector[self.columns.levels]
        level_products = self.cross @ border + np.einsum("lef,lf->le", self.blocks, levels)
        if self.links is not None:
            level_products[:-1] += np.einsum("lef,lf->le", self.links, levels[1:])
            level_products[1:] += np.einsum("lef,le->lf", self.links, levels[:-1])
        return self.columns.assemble(
            self.border @ border + np.einsum("le,leb->b", levels, self.cross), level_products
        )

    @property
    def diagonal(self) -> np.ndarray:
        """Return the diagonal, of shape (columns,)."""
        return self.columns.assemble(np.diag(self.border), np.einsum("lee->le", self.blocks))

    @property
    def trace(self) -> float:
        """Return the sum of the diagonal."""
        return float(self.diagonal.sum())

    def inverse(self, force_positive_definite: bool = False) -> "ArrowheadInverse":
        """Invert the matrix by way of the Schur complement.

        Args:
            force_positive_definite: what to do if the blocks or the Schur complement are not
                positive definite. If this is true, their eigenvalues are replaced by their absolute
                values, which makes the result positive definite. Otherwise `np.linalg.LinAlgError`
                is raised. A matrix D with links must always be positive definite.
        """
        gains = None
        if self.links is None:
            conditional = _invert_blocks(self.blocks, force_positive_definite)
            slopes = -conditional @ self.cross
        else:
            conditional, gains = factorize_linked(self.blocks, self.links)
            slopes = -solve_linked(conditional, gains, self.cross)
        schur_complement = self.border + _flatten_levels(self.cross).T @ _flatten_levels(slopes)
        border = _invert_dense(schur_complement, force_positive_definite)
        return ArrowheadInverse(self.columns, border, slopes, conditional, gains)


class ArrowheadInverse(NamedTuple):
    """The inverse of an arrowhead matrix, in a factored form that needs little memory.

    The full inverse is dense, but it is the covariance of a simple normal distribution with the
    mean 0. The border coefficients b have the covariance `border`. Given b, the levels are
    independent, and the effects of level i have the mean `slopes[i] @ b` and the covariance
    `conditional[i]`. If the matrix has links, the deviations from those means form a Markov chain
    instead. Given the deviation d of level i + 1, that of level i then has the mean `gains[i] @ d`
    and the covariance `conditional[i]`.

    Attributes:
        columns: the partition of the coefficients.
        border: the inverse of the Schur complement, of shape (border, border).
        slopes: the matrix -D⁻¹ C, of shape (levels, effects, border).
        conditional: the conditional covariances, of shape (levels, effects, effects). Without
            links, they are the blocks of D⁻¹.
        gains: the coefficients of the regression of each level's deviation on that of the next
            level, of the same shape, or None without links.
    """

    columns: ArrowheadColumns
    border: np.ndarray
    slopes: np.ndarray
    conditional: np.ndarray
    gains: np.ndarray | None = None

    @classmethod
    def dense(cls, covariance: np.ndarray) -> "ArrowheadInverse":
        """Wrap an ordinary covariance matrix, so that all coefficients lie in the border."""
        return _dense_template(len(covariance))._replace(border=covariance)

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        """Multiply the inverse by a vector of shape (columns,), which solves a linear system."""
        level_values = vector[self.columns.levels]
        reduced = vector[self.columns.border] + level_values.ravel() @ _flatten_levels(self.slopes)
        border = self.border @ reduced
        if self.gains is None:
            deviations = np.einsum("lef,lf->le", self.conditional, level_values)
        else:
            deviations = solve_linked(self.conditional, self.gains, level_values[..., None])[..., 0]
        return self.columns.assemble(border, deviations + self.slopes @ border)

    @property
    def log_determinant(self) -> float:
        """Return the logarithm of the determinant of the inverse."""
        return np.linalg.slogdet(self.border)[1] + np.linalg.slogdet(self.conditional)[1].sum()

    def arrowhead_entries(self) -> ArrowheadMatrix:
        """Return the entries of the inverse at the positions of A, C and the blocks of D.

        These are all covariances except those between different levels, of which only those between
        consecutive levels are included, as `links`, if D has links. A row of the data involves one
        level, or lies between two consecutive times, so they suffice for the variance of any fitted
        value.
        """
        cross = (_flatten_levels(self.slopes) @ self.border).reshape(self.slopes.shape)
        slopes = self.slopes.transpose(0, 2, 1)
        if self.gains is None:
            blocks = self.conditional + cross @ slopes
            return ArrowheadMatrix(self.columns, self.border, cross, blocks)
        # These are the diagonal blocks of D⁻¹, which are each level's covariance given the border.
        given_border = marginal_covariances(self.conditional, self.gains)
        links = self.gains[:-1] @ given_border[1:] + cross[:-1] @ slopes[1:]
        blocks = given_border + cross @ slopes
        return ArrowheadMatrix(self.columns, self.border, cross, blocks, links)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw normal vectors with the mean 0 and this covariance, of shape (columns, count)."""
        border = _covariance_root(self.border) @ rng.standard_normal((len(self.border), count))
        level_shape = (*self.columns.levels.shape, count)
        deviations = _covariance_root(self.conditional) @ rng.standard_normal(level_shape)
        if self.gains is not None:
            # From the last level backward, add `gains[i]` times the deviation of level i + 1.
            deviations = run_chain(self.gains, deviations)
        conditional_means = (_flatten_levels(self.slopes) @ border).reshape(level_shape)
        return self.columns.assemble(border, deviations + conditional_means)


@cache
def _dense_template(width: int) -> ArrowheadInverse:
    """Return an inverse that has no levels, and whose `border` is still to be filled in.

    It is cached so that regressions that are fitted separately to thousands of stations can share
    its arrays.
    """
    columns = ArrowheadColumns.from_levels(NO_LEVELS, width)
    return ArrowheadInverse(
        columns, border=np.empty(0), slopes=np.empty((0, 0, width)), conditional=np.empty((0, 0, 0))
    )


def _flatten_levels(values: np.ndarray) -> np.ndarray:
    """Reshape an array from (levels, effects, border) to (levels * effects, border)."""
    levels, effects, border_width = values.shape
    return values.reshape(levels * effects, border_width)


def _covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R such that R Rᵀ is the covariance, for matrices along the last two axes.

    An eigendecomposition is used because a covariance may be singular. It is taken of the
    correlation matrix, since coefficients in very different units would make it inaccurate.
    """
    sd = np.sqrt(np.maximum(np.einsum("...jj->...j", covariance), 1e-300))[..., None]
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / sd / np.swapaxes(sd, -1, -2))
    return sd * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]


def _invert_blocks(blocks: np.ndarray, force_positive_definite: bool) -> np.ndarray:
    """Invert each small symmetric block. `ArrowheadMatrix.inverse` explains the flag."""
    if blocks.shape[1] <= 1 and (blocks > 0).all():
        return 1 / blocks
    try:
        np.linalg.cholesky(blocks)  # This only tests whether all blocks are positive definite.
    except np.linalg.LinAlgError:
        if force_positive_definite:
            return _invert_with_absolute_eigenvalues(blocks)
        raise
    return np.linalg.inv(blocks)


def _invert_dense(matrix: np.ndarray, force_positive_definite: bool) -> np.ndarray:
    """Invert a symmetric matrix by Cholesky. `ArrowheadMatrix.inverse` explains the flag."""
    from scipy.linalg.lapack import dpotrf, dpotri

    if not matrix.size:
        return matrix
    cholesky, failed = dpotrf(matrix, lower=True)
    if failed and force_positive_definite:
        return _invert_with_absolute_eigenvalues(matrix)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    lower, _ = dpotri(cholesky, lower=True)  # LAPACK fills in only the lower triangle.
    return lower + (lower - np.diag(lower.diagonal())).T


def _invert_with_absolute_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return U |Λ|⁻¹ Uᵀ for symmetric matrices U Λ Uᵀ, with |Λ| bounded away from 0."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return (eigenvectors / absolute_eigenvalues(eigenvalues)[..., None, :]) @ np.swapaxes(
        eigenvectors, -1, -2
    )

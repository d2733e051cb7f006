"""Solve linear systems with a block tridiagonal precision matrix in JAX, in linear time.

Such a matrix D is the precision of a normal vector that is divided into *levels*, such as stations
or days, each of which has a few *effects*, such as an intercept and a slope. Its diagonal holds one
small matrix Dᵢ per level. If the levels are the times of a random walk or an autoregression, each
effect is also coupled to the same effect at the next level. Those entries of D are its *links*.

The Cholesky factor L of D is block bidiagonal. Its diagonal blocks are the Cholesky factors Lᵢ of

    S₀ = D₀   and   Sᵢ₊₁ = Dᵢ₊₁ − Eᵢ Sᵢ⁻¹ Eᵢ,

where Eᵢ is the diagonal matrix of the links between the levels i and i + 1 (Rue and Held 2005,
section 2.4). If z is standard normal, then L⁻ᵀ(L⁻¹b + z) is normal with the precision D and the
mean D⁻¹b.

Products of the small matrices are written as elementwise operations. XLA then fuses them, whereas
it would call a library routine once for every level. The loops in `_schur_complements` and
`linear_recurrence` have handwritten derivatives. XLA compiles a loop to one fast kernel only if its
body is very small, and automatic differentiation would make the body too large.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray


class BlockCholesky(NamedTuple):
    """The Cholesky factor L of a block tridiagonal matrix. Create it with `factorize`.

    Attributes:
        factors: the lower triangular blocks Lᵢ, of shape (levels, effects, effects).
        gains: the matrices Gᵢ = −Sᵢ⁻¹Eᵢ, of the same shape, or None if there are no links. Gᵢ holds
            the coefficients of the regression of level i's effects on those of the next level. The
            last Gᵢ is 0.
    """

    factors: Array
    gains: Array | None

    @classmethod
    def factorize(cls, blocks: Array, links: Array | None = None) -> "BlockCholesky":
        """Factorize a symmetric positive definite matrix.

        Args:
            blocks: its diagonal blocks, of shape (levels, effects, effects).
            links: the entry that couples each effect to the same effect of the next level, of shape
                (levels − 1, effects), or None if the matrix is block diagonal.
        """
        if links is None:
            return cls(_cholesky(blocks), None)
        links = jnp.pad(links, ((0, 1), (0, 0)))  # The last level has no next one.
        schur = _schur_complements(blocks, links)
        return cls(_cholesky(schur), -jax.vmap(_invert)(schur) * links[:, None, :])

    @property
    def log_determinant(self) -> Array:
        """Return log det L, which is half the log determinant of the matrix."""
        return jnp.log(jnp.einsum("lee->le", self.factors)).sum()

    def solve_lower(self, values: AnyArray) -> Array:
        """Return L⁻¹ times `values`, which have the shape (levels, effects, right-hand sides)."""
        if self.gains is not None:
            # This computes xᵢ = valuesᵢ + Gᵢ₋₁ᵀ xᵢ₋₁ for each level i.
            gains = _previous(self.gains).transpose(0, 2, 1)
            values = linear_recurrence(gains, jnp.asarray(values), False)
        return _forward_substitution(self.factors, values)

    def solve_upper(self, values: Array) -> Array:
        """Return L⁻ᵀ times `values`, which have the shape (levels, effects)."""
        # Reversing the order of the rows and of the columns makes each Lᵢᵀ lower triangular.
        reversed_factors = self.factors.transpose(0, 2, 1)[:, ::-1, ::-1]
        solution = _forward_substitution(reversed_factors, values[:, ::-1, None])[:, ::-1]
        if self.gains is not None:
            solution = linear_recurrence(self.gains, solution, True)
        return solution[..., 0]


@jax.custom_jvp
def _schur_complements(blocks: Array, links: Array) -> Array:
    """Return the matrices Sᵢ. `links` has the shape (levels, effects), and its last row is 0."""

    def eliminate(update: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return Eᵢ Sᵢ⁻¹ Eᵢ and Sᵢ, given the update Eᵢ₋₁ Sᵢ₋₁⁻¹ Eᵢ₋₁."""
        block, link = level
        schur = block - update
        return link[:, None] * _invert(schur) * link, schur

    return jax.lax.scan(eliminate, jnp.zeros_like(blocks[0]), (blocks, links))[1]


@_schur_complements.defjvp
def _schur_complements_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Compute dSᵢ₊₁ = dDᵢ₊₁ + dEᵢ Gᵢ + Gᵢᵀ dEᵢ + Gᵢᵀ dSᵢ Gᵢ, where Gᵢ = −Sᵢ⁻¹Eᵢ."""
    (blocks, links), (block_tangents, link_tangents) = primals, tangents
    schur = _schur_complements(blocks, links)
    gains = -jax.vmap(_invert)(schur) * links[:, None, :]
    from_links = _previous(link_tangents[:, :, None] * gains)

    def step(previous: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, values = level
        values += _product(gain.T, _product(previous, gain))
        return values, values

    inputs = block_tangents + from_links + from_links.transpose(0, 2, 1)
    return schur, jax.lax.scan(step, jnp.zeros_like(blocks[0]), (_previous(gains), inputs))[1]


def _previous(values: Array) -> Array:
    """Return an array whose entry i is `values[i - 1]`, and whose first entry is zero."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def _product(left: Array, right: Array) -> Array:
    """Multiply small matrices, which lie along the last two axes."""
    terms = [left[..., j, None] * right[..., None, j, :] for j in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def _cholesky(matrices: Array) -> Array:
    """Return the lower Cholesky factors of small matrices of shape (levels, effects, effects)."""
    size = matrices.shape[1]
    columns = []
    for j in range(size):
        is_in_lower_triangle = np.arange(size) >= j
        column = (
            matrices[:, :, j] * jax.lax.rsqrt(matrices[:, j, j])[:, None] * is_in_lower_triangle
        )
        matrices -= column[:, :, None] * column[:, None, :]
        columns.append(column)
    return jnp.stack(columns, axis=-1) if columns else matrices


def _invert(matrix: Array) -> Array:
    """Invert one small positive definite matrix by the sweep operator (Goodnight 1979)."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    for j in range(size):
        is_pivot = np.arange(size) == j
        column = jnp.where(is_pivot, -1.0, matrix[j])
        others = jnp.where(is_pivot[:, None] | is_pivot, 0.0, matrix)
        matrix = others - column[:, None] * column / matrix[j, j]
    return -matrix


def _forward_substitution(factors: Array, values: AnyArray) -> Array:
    """Solve Lᵢx = values for each level, where `values` is (levels, effects, right-hand sides)."""
    solution: list[AnyArray] = []
    for j in range(factors.shape[1]):
        earlier_terms = sum(factors[:, j, i, None] * solution[i] for i in range(j))
        solution.append((values[:, j] - earlier_terms) / factors[:, j, j, None])
    return jnp.stack(solution, axis=1) if solution else jnp.asarray(values)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def linear_recurrence(matrices: Array, inputs: Array, reverse: bool) -> Array:
    """Compute xᵢ = inputsᵢ + matricesᵢ xᵢ₋₁ for all levels, or with xᵢ₊₁ if `reverse` is true.

    `matrices` has the shape (levels, effects, effects). `inputs` and the result have the shape
    (levels, effects, right-hand sides).
    """

    def step(previous: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, values = level
        values += _product(matrix, previous)
        return values, values

    return jax.lax.scan(step, jnp.zeros(inputs.shape[1:]), (matrices, inputs), reverse=reverse)[1]


@linear_recurrence.defjvp
def _linear_recurrence_jvp(
    reverse: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Compute the derivative, which follows the same recurrence with other inputs."""
    (matrices, inputs), (matrix_tangents, input_tangents) = primals, tangents
    result = linear_recurrence(matrices, inputs, reverse)
    earlier = _previous(result[::-1])[::-1] if reverse else _previous(result)
    new_inputs = input_tangents + _product(matrix_tangents, earlier)
    return result, linear_recurrence(matrices, new_inputs, reverse)

"""Invert a block tridiagonal precision matrix in NumPy, at a cost linear in its size.

Such a matrix D is the precision of a normal vector that is divided into *levels*, here the times of
a random walk or an autoregression. Each level has a few *effects*, such as an intercept and a
slope. The diagonal of D holds one small matrix Dᵢ per level. The only other entries are the
*links*, which couple each effect to the same effect at the next level, and form the diagonal
matrices Eᵢ.

The inverse of D is dense, but it is the covariance of the Markov chain

    xᵢ = Gᵢ xᵢ₊₁ + εᵢ,   with independent εᵢ ~ N(0, Cᵢ).

The *conditional covariances* Cᵢ and the *gains* Gᵢ are those of a Kalman smoother. They follow from
C₀⁻¹ = D₀, Cᵢ₊₁⁻¹ = Dᵢ₊₁ − Eᵢ Cᵢ Eᵢ and Gᵢ = −Cᵢ Eᵢ (Rue and Held 2005, section 2.4). Both arrays
have the shape (levels, effects, effects), and the last gain is 0.
"""

from collections.abc import Callable

import numpy as np


def factorize_linked(blocks: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the conditional covariances and the gains, by a banded Cholesky factorization.

    Args:
        blocks: the matrices Dᵢ, of shape (levels, effects, effects).
        links: the diagonal matrices Eᵢ, of shape (levels − 1, effects, effects).

    Raises:
        np.linalg.LinAlgError: the matrix is not positive definite.
    """
    from scipy.linalg import cholesky_banded

    levels, effects, _ = blocks.shape
    row, column = np.tril_indices(effects)
    # `bands[d, i, j]` is the entry that lies d places below the diagonal, in the column of effect j
    # of level i.
    bands = np.zeros((effects + 1, levels, effects))
    bands[row - column, :, column] = blocks[:, row, column].T
    bands[effects, :-1] = np.einsum("lee->le", links)
    factor = cholesky_banded(bands.reshape(effects + 1, -1), lower=True, check_finite=False)
    # The diagonal blocks of the factor are the Cholesky factors of the matrices Cᵢ⁻¹.
    roots = np.zeros_like(blocks)
    roots[:, row, column] = factor.reshape(bands.shape)[row - column, :, column].T
    inverse_roots = 1 / roots if effects == 1 else np.linalg.inv(roots)
    conditional = inverse_roots.transpose(0, 2, 1) @ inverse_roots
    gains = np.zeros_like(blocks)
    gains[:-1] = -conditional[:-1] @ links
    return conditional, gains


def solve_linked(conditional: np.ndarray, gains: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return D⁻¹ times `values`, which have the shape (levels, effects, right-hand sides)."""
    # The forward pass, fᵢ₊₁ = valuesᵢ₊₁ + Gᵢᵀ fᵢ, is a backward pass over the reversed levels.
    forward_gains = np.roll(gains, 1, axis=0).transpose(0, 2, 1)
    filtered = run_chain(forward_gains[::-1], values[::-1])[::-1]
    return run_chain(gains, conditional @ filtered)


def marginal_covariances(conditional: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the diagonal blocks of D⁻¹, which satisfy Vᵢ = Cᵢ + Gᵢ Vᵢ₊₁ Gᵢᵀ."""
    return run_chain(gains, conditional, lambda gain, later: gain @ later @ gain.transpose(0, 2, 1))


def run_chain(
    gains: np.ndarray,
    inputs: np.ndarray,
    apply_gain: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.matmul,
) -> np.ndarray:
    """Compute xᵢ = inputsᵢ + apply_gain(Gᵢ, xᵢ₊₁), from the last level to the first.

    A Python loop over the levels would be slow. Instead, each odd level is substituted into the
    even level before it, which gives a recurrence of the same form and half the length.

    Args:
        gains: the matrices Gᵢ.
        inputs: an array of shape (levels, effects, any length), which is the shape of the result.
        apply_gain: a function that is linear in its second argument, and for which applying G and
            then F is the same as applying FG.
    """
    if len(inputs) == 1:
        return inputs
    odd_gains = gains[1::2]
    pair_count = len(odd_gains)
    even_gains, even_inputs = gains[::2].copy(), inputs[::2].copy()
    even_inputs[:pair_count] += apply_gain(even_gains[:pair_count], inputs[1::2])
    even_gains[:pair_count] = even_gains[:pair_count] @ odd_gains
    even = run_chain(even_gains, even_inputs, apply_gain)

    result = inputs.copy()
    result[::2] = even
    followed = len(even) - 1  # This many odd levels have a level after them.
    result[1 : 2 * followed : 2] += apply_gain(odd_gains[:followed], even[1:])
    return result

"""Coordinates in which the coefficients are nearly standard normal, whatever their prior sds.

Given those sds, the coefficients are nearly normal with precision H + P: the likelihood's Hessian
at the mode plus the prior's precision. Its Cholesky factor removes both the funnel and the
correlations. The map is exactly invertible, so a poor approximation only costs time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayespp.compiled import AnyArray
from bayespp.inference.bayesian.structure import Structure
from bayespp.inference.penalized.arrow import Arrow

_MOST_OPERATIONS = 2e6  # for factoring the border anew at each step
_MOST_FOR_A_HORSESHOE = 2e7  # whose sds range so widely that a fixed factor serves it badly


class FixedBorder(NamedTuple):
    """The border's posterior at the mode's sds, for one that is too wide to factor at each step."""

    mean: np.ndarray  # (border,)
    root: np.ndarray  # (border, border), of the covariance
    penalty: np.ndarray  # (border,): the prior precision there
    variance: np.ndarray  # (border,)


class Walls(NamedTuple):
    """For the coefficients whose prior has a bound."""

    directions: np.ndarray  # (bounded, columns): they give the formula's coefficients
    shifts: np.ndarray  # (bounded, columns): how all others follow one that is moved
    softness: np.ndarray  # (bounded,)


class Whitening(NamedTuple):
    """−log(likelihood × unpenalised priors) ≈ ½ θᵀ precision θ − linearᵀ θ."""

    precision: Arrow
    linear: np.ndarray  # (columns,)
    fixed: FixedBorder | None
    walls: Walls

    @classmethod
    def around(
        cls,
        structure: Structure,
        mode: np.ndarray,
        precision: Arrow,
        penalty: np.ndarray,
        bounded: np.ndarray,
    ) -> "Whitening":
        """`penalty` is the penalised columns' at the mode, and `bounded` the walls' directions."""
        whole = precision.plus_diagonal(penalty)
        spread = whole.inverse(flip=True)
        places = precision.places
        width = len(places.border)
        fixed = None
        has_horseshoe = any(block.kind == "horseshoe" for block in structure.blocks)
        affordable = _MOST_FOR_A_HORSESHOE if has_horseshoe else _MOST_OPERATIONS
        if (places.levels.size + width) * width**2 > affordable:
            at = places.border
            root = np.linalg.cholesky(spread.border)
            fixed = FixedBorder(mode[at], root, penalty[at], np.diag(spread.border))
        covariances = np.array([spread.times(own) for own in bounded]).reshape(bounded.shape)
        among = covariances @ bounded.T
        walls = Walls(bounded, np.linalg.solve(among, covariances), np.sqrt(np.diag(among)))
        return cls(precision, whole.times(mode), fixed, walls)


class Coloured(NamedTuple):
    values: Array
    log_jacobian: Array


def coloured(structure: Structure, whitening: Whitening, white: Array, widths: Array) -> Coloured:
    """The standard coefficients, given their prior sds."""
    arrow = whitening.precision
    places = arrow.places
    penalty = (widths**-2).at[np.array(structure.free, dtype=int)].set(0.0)
    effects = places.levels.shape[1]
    roots = _block_roots(arrow.blocks + penalty[places.levels][..., None] * np.eye(effects))
    linear = whitening.linear[places.levels]
    if whitening.fixed is None:
        reduced = _forward(roots, arrow.cross).reshape(places.levels.size, len(places.border))
        border = _exact_border(
            arrow.border + jnp.diag(penalty[places.border]) - reduced.T @ reduced,
            whitening.linear[places.border] - _forward(roots, linear[..., None]).ravel() @ reduced,
            white[places.border],
        )
    else:
        border = _stretched_border(whitening.fixed, penalty[places.border], white[places.border])
    mean = _forward(roots, (linear - arrow.cross @ border.values)[..., None])[..., 0]
    levels = _backward(roots, mean + white[places.levels])
    theta = jnp.zeros_like(white).at[places.border].set(border.values).at[places.levels].set(levels)
    return Coloured(theta, border.log_jacobian - jnp.log(jnp.einsum("lee->le", roots)).sum())


def _exact_border(precision: Array, linear: Array, white: Array) -> Coloured:
    root = jnp.linalg.cholesky(precision, symmetrize_input=False)
    white_mode = solve_triangular(root, linear, lower=True)
    values = solve_triangular(root, white_mode + white, lower=True, trans="T")
    return Coloured(values, -jnp.log(jnp.diag(root)).sum())


def _stretched_border(fixed: FixedBorder, penalty: Array, white: Array) -> Coloured:
    """Each coefficient follows its own prior sd, as it would if it were independent of the rest."""
    stretch = jax.lax.rsqrt(
        jnp.maximum(1 - fixed.variance * fixed.penalty, 1e-8) + fixed.variance * penalty
    )
    values = stretch * (stretch * fixed.mean + fixed.root @ white)
    return Coloured(values, jnp.log(stretch).sum())


def _block_roots(blocks: Array) -> Array:
    """Cholesky's factors, a column at a time for all levels. LAPACK would take each by itself."""
    columns = []
    for j in range(effects := blocks.shape[1]):
        column = (
            blocks[:, :, j] * jax.lax.rsqrt(blocks[:, j, j])[:, None] * (np.arange(effects) >= j)
        )
        blocks -= column[:, :, None] * column[:, None, :]
        columns.append(column)
    return jnp.stack(columns, axis=-1) if columns else blocks


def _forward(roots: Array, values: AnyArray) -> Array:
    """Solve with each level's factor, for values of shape (levels, effects, any)."""
    solved: list[AnyArray] = []
    for j in range(roots.shape[1]):
        known = sum(roots[:, j, i, None] * solved[i] for i in range(j))
        solved.append((values[:, j] - known) / roots[:, j, j, None])
    return jnp.stack(solved, axis=1) if solved else jnp.asarray(values)


def _backward(roots: Array, values: Array) -> Array:
    """Solve with each factor's transpose, for values of shape (levels, effects)."""
    mirrored = roots.transpose(0, 2, 1)[:, ::-1, ::-1]
    return _forward(mirrored, values[:, ::-1, None])[:, ::-1, 0]


def within_walls(structure: Structure, walls: Walls, theta: Array) -> Coloured:
    """Bend each bounded coefficient smoothly into its bounds, and move the others with it."""
    priors = [own.prior for own in structure.chosen if own.prior.is_bounded]
    loose = walls.directions @ theta
    log_jacobian = jnp.zeros(())
    for index, (low, high) in enumerate(prior.bounds for prior in priors):
        softness = walls.softness[index]
        move = jnp.zeros(())
        for bound, side in (low, 1), (high, -1):
            if math.isfinite(bound):
                inside = side * (loose[index] - bound) / softness
                move += side * softness * jax.nn.softplus(-inside)
                # The product of the two sigmoids is the slope, up to a factor.
                log_jacobian += jax.nn.log_sigmoid(inside)
        theta += move * walls.shifts[index]
    return Coloured(theta, log_jacobian)

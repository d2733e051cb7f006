"""A reparameterization in which the coefficients of a regression are nearly standard normal.

Penalized coefficients, such as random effects, are those whose prior standard deviations (sds) are
sampled too. Sampling both gives the posterior the shape of a funnel. Given those sds, the
coefficients θ are nearly normal with the precision H + P and the mean μ = (H + P)⁻¹b. Here P is the
diagonal prior precision of the penalized coefficients, and ½θᵀHθ − bᵀθ approximates the rest of the
negative log density near its mode. The sampler works with *whitened* coordinates z, where

    θ = μ + L⁻ᵀz   and   LLᵀ = H + P.

This acts like the non-centred parameterization where the data are weak, and like the centred one
where they are strong. It also removes the correlations. The map is invertible and its Jacobian is
accounted for, so a poor approximation makes sampling slower but does not change the posterior.

H is a block arrowhead (bordered block-diagonal) matrix. Each *level* (category) of the largest
grouping factor of the random effects, such as each station, has a few coefficients, for example an
intercept and a slope. These are its *effects*. They form a small diagonal block, and do not
interact with other levels. All remaining coefficients form the dense *border*. Gaussian elimination
is applied to the blocks first, so the cost is linear in the number of levels. An `ArrowheadMatrix`
stores the diagonal `blocks`, the `border`, and the `cross` terms between them, of shape (levels,
effects, border). Its `columns.border` and `columns.levels` are the indices in θ of the border and
of each level's effects. `matvec` multiplies it by a vector, and `plus_diagonal` adds a diagonal
matrix. Its `inverse` has `matvec` too, and its `border` is that part of the inverse.

Throughout, θ holds the standardized coefficients, which are the coefficients of a rescaled design
matrix. The *original coefficients* that users see, and give priors to, are linear functions of θ.
In the shapes of arrays, `columns` is the length of θ. A `RegressionStructure` describes the
regression and its priors. Its `unpenalized_columns` are the indices of the coefficients whose prior
sd is not sampled.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayespp.compiled import AnyArray
from bayespp.inference.bayesian.structure import RegressionStructure
from bayespp.inference.penalized.arrowhead import ArrowheadMatrix

# The border is factorized at every evaluation of the density if that takes at most this many
# operations. Otherwise it is factorized once, at the mode.
_MAX_FACTORIZATION_COST = 2e6
# The sds of a horseshoe prior vary so widely that the factorization at the mode is a poor
# approximation for most draws, so a regression with such a prior has this higher limit.
_MAX_HORSESHOE_FACTORIZATION_COST = 2e7


class FixedBorder(NamedTuple):
    """The normal approximation of the border at the mode, for a border that is factorized once.

    Attributes:
        mean: the mean, of shape (border,).
        cholesky: the lower Cholesky factor of the covariance, of shape (border, border).
        prior_precision: the diagonal of P at the mode, of shape (border,).
        variance: the diagonal of the covariance, of shape (border,).
    """

    mean: np.ndarray
    cholesky: np.ndarray
    prior_precision: np.ndarray
    variance: np.ndarray


class BoundedCoefficients(NamedTuple):
    """The arrays that `constrain_to_bounds` needs for the coefficients that have a bounded prior.

    A prior is bounded if its support has a finite lower or upper limit. In the shapes of arrays,
    `bounded` is the number of original coefficients with such a prior.

    Attributes:
        directions: the matrix D for which Dθ gives those original coefficients, of shape
            (bounded, columns).
        shifts: the change in θ that raises one of them by 1 and leaves the others unchanged, of
            shape (bounded, columns). It is (DΣDᵀ)⁻¹DΣ for the approximate posterior covariance Σ,
            so correlated coefficients follow their conditional means.
        sd: the approximate posterior sd of each one without its bounds, of shape (bounded,).
    """

    directions: np.ndarray
    shifts: np.ndarray
    sd: np.ndarray


class WhiteningTransform(NamedTuple):
    """The constants of the map from whitened coordinates to coefficients.

    Attributes:
        precision: the matrix H, which is the Hessian of the negative log-likelihood plus the prior
            precision of the unpenalized coefficients.
        linear_term: the vector b, of shape (columns,).
        fixed_border: the approximation of the border at the mode, or None if the border is small
            enough to be factorized at every evaluation.
        bounded: the arrays for the coefficients that have a bounded prior.
    """

    precision: ArrowheadMatrix
    linear_term: np.ndarray
    fixed_border: FixedBorder | None
    bounded: BoundedCoefficients

    @classmethod
    def at_mode(
        cls,
        structure: RegressionStructure,
        mode: np.ndarray,
        precision: ArrowheadMatrix,
        prior_precision: np.ndarray,
        bounded: np.ndarray,
    ) -> "WhiteningTransform":
        """Build the transform from the normal approximation at the posterior mode.

        Args:
            structure: the description of the regression and its priors.
            mode: the coefficients at the mode, of shape (columns,).
            precision: the matrix H.
            prior_precision: the diagonal of P at the mode, of shape (columns,).
            bounded: the matrix D of `BoundedCoefficients`, of shape (bounded, columns).
        """
        posterior_precision = precision.plus_diagonal(prior_precision)
        # If the blocks or the Schur complement are not positive definite, the inverse uses the
        # absolute values of their eigenvalues.
        covariance = posterior_precision.inverse(force_positive_definite=True)
        indices = precision.columns

        border_size = len(indices.border)
        cost = (indices.levels.size + border_size) * border_size**2
        # Unlike the blocks of H, `structure.blocks` are the penalized terms of the regression.
        has_horseshoe = any(block.kind == "horseshoe" for block in structure.blocks)
        max_cost = _MAX_HORSESHOE_FACTORIZATION_COST if has_horseshoe else _MAX_FACTORIZATION_COST
        fixed_border = None
        if cost > max_cost:
            fixed_border = FixedBorder(
                mean=mode[indices.border],
                cholesky=np.linalg.cholesky(covariance.border),
                prior_precision=prior_precision[indices.border],
                variance=np.diag(covariance.border),
            )

        cross_covariance = np.array([covariance.matvec(direction) for direction in bounded])
        cross_covariance = cross_covariance.reshape(bounded.shape)  # There may be no rows.
        bounded_covariance = cross_covariance @ bounded.T
        bounded_coefficients = BoundedCoefficients(
            directions=bounded,
            shifts=np.linalg.solve(bounded_covariance, cross_covariance),
            sd=np.sqrt(np.diag(bounded_covariance)),
        )
        return cls(precision, posterior_precision.matvec(mode), fixed_border, bounded_coefficients)


class TransformedValues(NamedTuple):
    """The result of a change of variables, and its log Jacobian determinant up to a constant."""

    values: Array
    log_jacobian: Array


def unwhiten(
    structure: RegressionStructure, whitening: WhiteningTransform, z: Array, prior_sds: Array
) -> TransformedValues:
    """Map whitened coordinates to coefficients, by θ = μ + L⁻ᵀz.

    The border is computed first, from its marginal distribution. The effects of each level then
    follow from their distribution given the border.

    Args:
        structure: the description of the regression and its priors.
        whitening: the constants of the transform.
        z: the whitened coordinates, of shape (columns,).
        prior_sds: the current prior sd of each coefficient, of shape (columns,).
    """
    precision = whitening.precision
    indices = precision.columns
    unpenalized = np.array(structure.unpenalized_columns, dtype=int)
    prior_precision = (prior_sds**-2).at[unpenalized].set(0.0)
    effect_count = indices.levels.shape[1]
    factors = _batched_cholesky(
        precision.blocks + prior_precision[indices.levels][..., None] * np.eye(effect_count)
    )
    level_linear_term = whitening.linear_term[indices.levels]

    if whitening.fixed_border is None:
        # Eliminating the levels leaves the Schur complement as the precision of the border.
        cross = _solve_lower(factors, precision.cross)
        cross = cross.reshape(indices.levels.size, len(indices.border))
        schur = precision.border + jnp.diag(prior_precision[indices.border]) - cross.T @ cross
        linear_term = (
            whitening.linear_term[indices.border]
            - _solve_lower(factors, level_linear_term[..., None]).ravel() @ cross
        )
        border = _unwhiten_dense(schur, linear_term, z[indices.border])
    else:
        border = _unwhiten_fixed_border(
            whitening.fixed_border, prior_precision[indices.border], z[indices.border]
        )

    conditional_linear_term = level_linear_term - precision.cross @ border.values
    whitened_mean = _solve_lower(factors, conditional_linear_term[..., None])[..., 0]
    effects = _solve_lower_transposed(factors, whitened_mean + z[indices.levels])
    theta = jnp.zeros_like(z).at[indices.border].set(border.values).at[indices.levels].set(effects)
    # The `einsum` extracts the diagonal of each level's Cholesky factor.
    log_determinant = jnp.log(jnp.einsum("lee->le", factors)).sum()
    return TransformedValues(theta, border.log_jacobian - log_determinant)


def _unwhiten_dense(precision: Array, linear_term: Array, z: Array) -> TransformedValues:
    """Return L⁻ᵀ(L⁻¹b + z), where LLᵀ is a dense precision matrix and b is `linear_term`."""
    factor = jnp.linalg.cholesky(precision, symmetrize_input=False)
    whitened_mean = solve_triangular(factor, linear_term, lower=True)
    values = solve_triangular(factor, whitened_mean + z, lower=True, trans="T")
    return TransformedValues(values, -jnp.log(jnp.diag(factor)).sum())


def _unwhiten_fixed_border(
    border: FixedBorder, prior_precision: Array, z: Array
) -> TransformedValues:
    """Unwhiten the border with its Cholesky factor at the mode, adjusted for the current prior.

    Each coefficient is rescaled as if it were independent of the others. If its variance at the
    mode is v and its prior precision changes from p₀ to p, its sd is multiplied by
    r = (1 − v p₀ + v p)^(−1/2), and its mean by r².
    """
    # This is the share of the posterior precision that comes from the data, with a floor above 0.
    data_fraction = jnp.maximum(1 - border.variance * border.prior_precision, 1e-8)
    sd_ratio = jax.lax.rsqrt(data_fraction + border.variance * prior_precision)
    values = sd_ratio * (sd_ratio * border.mean + border.cholesky @ z)
    return TransformedValues(values, jnp.log(sd_ratio).sum())


def _batched_cholesky(matrices: Array) -> Array:
    """Return the lower Cholesky factors of small matrices of shape (levels, effects, effects).

    This computes one column at a time for all levels together, whereas `jnp.linalg.cholesky` would
    call LAPACK once per level.
    """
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


def _solve_lower(factors: Array, values: AnyArray) -> Array:
    """Solve Lx = values for each level, by forward substitution.

    Args:
        factors: the lower Cholesky factors L, of shape (levels, effects, effects).
        values: the right-hand sides, of shape (levels, effects, right-hand sides).
    """
    solution: list[AnyArray] = []
    for j in range(factors.shape[1]):
        earlier_terms = sum(factors[:, j, i, None] * solution[i] for i in range(j))
        solution.append((values[:, j] - earlier_terms) / factors[:, j, j, None])
    return jnp.stack(solution, axis=1) if solution else jnp.asarray(values)


def _solve_lower_transposed(factors: Array, values: Array) -> Array:
    """Solve Lᵀx = values for each level, where `values` has the shape (levels, effects)."""
    # Reversing the order of the rows and of the columns makes Lᵀ lower triangular.
    reversed_factors = factors.transpose(0, 2, 1)[:, ::-1, ::-1]
    return _solve_lower(reversed_factors, values[:, ::-1, None])[:, ::-1, 0]


def constrain_to_bounds(
    structure: RegressionStructure, bounded: BoundedCoefficients, theta: Array
) -> TransformedValues:
    """Map each coefficient that has a bounded prior smoothly into the support of that prior.

    An original coefficient c with the approximate posterior sd s becomes

        c + s · softplus((low − c) / s) − s · softplus((c − high) / s),

    where the term of an infinite bound is left out. This is nearly the identity well inside the
    bounds, so the whitening stays effective there. The derivative is proportional to
    sigmoid((c − low) / s) · sigmoid((high − c) / s). The whole vector `theta`, of shape (columns,),
    moves along `bounded.shifts` to make the change. The rows of `bounded` follow the order of the
    bounded priors in `structure.coefficient_priors`, which are the priors that the user has given.
    """
    priors = [coefficient.prior for coefficient in structure.coefficient_priors]
    all_bounds = [prior.bounds for prior in priors if prior.is_bounded]
    unconstrained = bounded.directions @ theta
    log_jacobian = jnp.zeros(())
    for index, (low, high) in enumerate(all_bounds):
        sd = bounded.sd[index]
        change = jnp.zeros(())
        for bound, sign in (low, 1), (high, -1):
            if math.isfinite(bound):
                distance_inside = sign * (unconstrained[index] - bound) / sd
                change += sign * sd * jax.nn.softplus(-distance_inside)
                log_jacobian += jax.nn.log_sigmoid(distance_inside)
        theta += change * bounded.shifts[index]
    return TransformedValues(theta, log_jacobian)

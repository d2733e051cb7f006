"""A reparameterization in which the coefficients of a regression are nearly standard normal.

Penalized coefficients, such as random effects, are those whose prior standard deviations (sds) are
sampled too. Sampling both gives the posterior the shape of a funnel. Given those sds, the
coefficients θ are nearly normal with the precision H + P and the mean μ = (H + P)⁻¹b. Here P is the
sparse prior precision of the penalized coefficients, and ½θᵀHθ − bᵀθ approximates the rest of the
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
of each level's effects. `matvec` multiplies it by a vector. Its `inverse` has `matvec` too, and its
`border` is that part of the inverse.

The levels can also be the times of random walks and autoregressions. P then couples each effect to
the same effect at the next time, by entries that are called *links*. The cost is still linear.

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

from bayespp.inference.bayesian.block_tridiagonal import BlockCholesky
from bayespp.inference.bayesian.hyperparameters import Hyperparameters
from bayespp.inference.bayesian.structure import RegressionStructure
from bayespp.inference.penalized.arrowhead import ArrowheadMatrix
from bayespp.inference.penalized.dependent_priors import MarkovPrior
from bayespp.inference.penalized.problem import BlockPrecision
from bayespp.inference.penalized.smoothness import effective_df_by_column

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
        prior_share: the share of each coefficient's posterior precision that comes from P, of shape
            (border,). It is 1 minus the coefficient's effective degrees of freedom.
    """

    mean: np.ndarray
    cholesky: np.ndarray
    prior_precision: np.ndarray
    prior_share: np.ndarray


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
        prior_precision: BlockPrecision,
        bounded: np.ndarray,
    ) -> "WhiteningTransform":
        """Build the transform from the normal approximation at the posterior mode.

        Args:
            structure: the description of the regression and its priors.
            mode: the coefficients at the mode, of shape (columns,).
            precision: the matrix H.
            prior_precision: the matrix P at the mode.
            bounded: the matrix D of `BoundedCoefficients`, of shape (bounded, columns).
        """
        posterior_precision = prior_precision.added_to(precision)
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
            # `arrowhead_entries` gives the covariances at the positions where H + P has entries.
            column_df = effective_df_by_column(covariance.arrowhead_entries(), prior_precision)
            fixed_border = FixedBorder(
                mean=mode[indices.border],
                cholesky=np.linalg.cholesky(covariance.border),
                prior_precision=prior_precision.diagonal[indices.border],
                prior_share=np.clip(1 - column_df[indices.border], 0, 1 - 1e-8),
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
    structure: RegressionStructure,
    whitening: WhiteningTransform,
    z: Array,
    hyperparameters: Hyperparameters,
) -> TransformedValues:
    """Map whitened coordinates to coefficients, by θ = μ + L⁻ᵀz.

    The border is computed first, from its marginal distribution. The effects of each level then
    follow from their distribution given the border.

    Args:
        structure: the description of the regression and its priors.
        whitening: the constants of the transform.
        z: the whitened coordinates, of shape (columns,).
        hyperparameters: the current parameters of the priors, which give P.
    """
    precision = whitening.precision
    indices = precision.columns
    prior = _prior_precision(structure, precision, hyperparameters)
    # This is the Cholesky factor of the part of H + P that belongs to the levels. `solve_lower`
    # multiplies by its inverse, and `solve_upper` by the transpose of that.
    factor = BlockCholesky.factorize(precision.blocks + prior.blocks, prior.links)
    level_linear_term = whitening.linear_term[indices.levels][..., None]
    if whitening.fixed_border is None:
        # The last right-hand side is b. Solving for all of them together is faster.
        solved = factor.solve_lower(jnp.concatenate([precision.cross, level_linear_term], axis=-1))
        # Eliminating the levels leaves the Schur complement as the precision of the border.
        flat = solved.reshape(indices.levels.size, len(indices.border) + 1)
        products = (flat.T @ flat)[:-1]
        schur = precision.border + prior.border - products[:, :-1]
        linear_term = whitening.linear_term[indices.border] - products[:, -1]
        border = _unwhiten_dense(schur, linear_term, z[indices.border])
        whitened_mean = solved[..., -1] - solved[..., :-1] @ border.values
    else:
        border = _unwhiten_fixed_border(
            whitening.fixed_border, jnp.diag(prior.border), z[indices.border]
        )
        conditional = level_linear_term - (precision.cross @ border.values)[..., None]
        whitened_mean = factor.solve_lower(conditional)[..., 0]

    effects = factor.solve_upper(whitened_mean + z[indices.levels])
    theta = jnp.zeros_like(z).at[indices.border].set(border.values).at[indices.levels].set(effects)
    return TransformedValues(theta, border.log_jacobian - factor.log_determinant)


class _PriorPrecision(NamedTuple):
    """The matrix P, divided in the same way as H.

    Attributes:
        border: its part for the border, of shape (border, border).
        blocks: its diagonal blocks, of shape (levels, effects, effects).
        links: its links, of shape (levels − 1, effects), or None if there are none.
    """

    border: Array
    blocks: Array
    links: Array | None


def _prior_precision(
    structure: RegressionStructure, hessian: ArrowheadMatrix, hyperparameters: Hyperparameters
) -> _PriorPrecision:
    """Assemble the prior precision of the penalized coefficients."""
    indices = hessian.columns
    level_count, effect_count = indices.levels.shape
    # A dependent term is a random walk, an autoregression or a set of correlated random effects.
    # Its precision has a `diagonal`, and entries off the diagonal that are called `couplings`.
    terms = list(zip(structure.dependent_terms, hyperparameters.precisions(structure), strict=True))
    is_penalized = np.zeros(structure.column_count, dtype=bool)
    for penalized_term in structure.blocks:
        is_penalized[penalized_term.columns] = True
    # `column_sds` holds the current prior sd of each penalized coefficient.
    diagonal = jnp.where(is_penalized, hyperparameters.column_sds**-2, 0.0)
    for term, precision in terms:
        # The term has one or more ranges of consecutive columns, which begin at `starts`.
        for start, values in zip(term.prior.starts, precision.diagonal, strict=True):
            diagonal = diagonal.at[start : start + len(values)].set(values)

    border = jnp.diag(diagonal[indices.border])
    blocks = diagonal[indices.levels][..., None] * np.eye(effect_count)
    links = None
    for term, precision in terms:
        # `term.effects` holds the indices of the term's effects within each level, or is None if
        # the term lies in the border. `coupled_columns` holds the two indices in θ of each
        # coupling.
        if term.effects is None:
            first, second = jnp.searchsorted(indices.border, np.array(term.prior.coupled_columns))
            border = border.at[first, second].set(precision.couplings)
            border = border.at[second, first].set(precision.couplings)
        elif isinstance(term.prior, MarkovPrior):  # This is a random walk or an autoregression.
            links = jnp.zeros((level_count - 1, effect_count)) if links is None else links
            for effect, values in zip(term.effects, precision.couplings, strict=True):
                links = links.at[:, effect].set(values)
        else:  # The effects of each level are correlated, and `coupled` lists their pairs.
            pairs = term.prior.coupled(np.array(term.effects))
            for first, second, values in zip(*pairs, precision.couplings, strict=True):
                blocks = blocks.at[:, first, second].set(values).at[:, second, first].set(values)
    return _PriorPrecision(border, blocks, links)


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

    Each coefficient is rescaled as if it were independent of the others. If its prior has the share
    s of its precision at the mode, and that prior precision changes from p₀ to p, then its sd is
    multiplied by r = (1 − s + s p / p₀)^(−1/2), and its mean by r².
    """
    is_penalized = border.prior_precision > 0
    ratio = prior_precision / jnp.where(is_penalized, border.prior_precision, 1.0)
    sd_ratio = jax.lax.rsqrt(1 - border.prior_share + border.prior_share * ratio)
    values = sd_ratio * (sd_ratio * border.mean + border.cholesky @ z)
    return TransformedValues(values, jnp.log(sd_ratio).sum())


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

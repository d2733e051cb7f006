"""Tail probabilities and related special functions of normal, t and gamma distributions.

bayespp's parametric distributions use these in place of JAX's versions, because they stay accurate
far in the tails, have finite first and second derivatives there, and are faster. All functions work
element by element. The survival function is P(X > x), and the standard gamma distribution is the
one with a scale of 1. Its shape parameter is `shape` in the code and k in formulas.

Several functions choose between two formulas with `jnp.where`. That passes on a NaN gradient even
from the branch that is not chosen. Wherever a branch is not chosen, its input is therefore first
replaced by a placeholder at which its value and its gradient are finite.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy import special

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# Each tail is integrated by Gauss-Legendre quadrature, up to the point where the integrand has
# decayed by the factor exp(−`_T_LOG_DECAY`) for the t, or exp(−`_GAMMA_LOG_DECAY`) for the gamma.
_T_NODES, _T_WEIGHTS = np.polynomial.legendre.leggauss(20)
_T_LOG_DECAY = 27.0
_GAMMA_NODES, _GAMMA_WEIGHTS = np.polynomial.legendre.leggauss(24)
_GAMMA_LOG_DECAY = 32.0

_GAMMA_SERIES_MAX_X = 16.0  # The series for the gamma's CDF is used up to this argument.
_GAMMA_SERIES_TERMS = 45  # This many terms give 15 digits up to that argument.
_MAX_LOG_PROBABILITY = -1e-290  # A probability stays below 1, so that log(1 − p) is finite.


def log1mexp(x: Array) -> Array:
    """Return log(1 − exp(x)) for x ≤ 0."""
    return jnp.log(-jnp.expm1(x))


def log1p_ratio(x: Array) -> Array:
    """Return log(1 + x) / x. A Taylor series gives the value and the derivatives near 0."""
    is_small = jnp.abs(x) < 1e-3
    small = jnp.where(is_small, x, 0.0)
    large = jnp.where(is_small, 1.0, x)
    series = 1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
    return jnp.where(is_small, series, jnp.log1p(large) / large)


def log_beta_half(a: Array) -> Array:
    """Return the logarithm of the beta function B(½, a)."""
    return 0.5 * math.log(math.pi) + special.gammaln(a) - special.gammaln(a + 0.5)


def _fit_mills_polynomial() -> np.ndarray:
    """Return the coefficients, in ascending order, of a polynomial P that gives Mills' ratio.

    Mills' ratio R(z) is the standard normal's survival function divided by its density. With
    t = 4 / (4 + z), the quotient R / t is a smooth function of t for all z ≥ 0. Interpolating it
    at 24 Chebyshev nodes gives R(z) = t P(2t − 1) to 14 digits.
    """
    nodes = np.polynomial.chebyshev.chebpts1(24)
    t = (nodes + 1) / 2
    z = 4 / t - 4
    quotient = scipy.special.erfcx(z * math.sqrt(0.5)) * math.sqrt(math.pi / 2) / t
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebfit(nodes, quotient, 23))


_MILLS_COEFFICIENTS = _fit_mills_polynomial()


def _evaluate_polynomial(coefficients: np.ndarray, x: Array) -> Array:
    """Evaluate a polynomial by Estrin's scheme, given its coefficients in ascending order.

    Each pass merges pairs of neighbouring terms and squares the variable. Unlike the steps of
    Horner's method, the merges are independent, so the processor can overlap them.
    """
    terms, power = list(coefficients), x
    while len(terms) > 1:
        unpaired = terms[-1:] if len(terms) % 2 else []
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [even + odd * power for even, odd in pairs] + unpaired
        power = power * power
    return terms[0]


@jax.custom_jvp
@jax.jit
def normal_log_survival_and_hazard(z: Array) -> tuple[Array, Array]:
    """Return log S(z) and the hazard φ(z) / S(z) of the standard normal, for any finite z.

    With the density φ and Mills' ratio R, the survival function S is φ(z) R(z) for z > 0, and
    1 − φ(z) R(−z) otherwise. This costs one exp and one log, whereas JAX's `log_ndtr` uses several
    of each.
    """
    t = 4 / (4 + jnp.abs(z))
    # Dividing by 1 + |z| / 4 is the same as multiplying by t, but is faster. XLA, the compiler of
    # JAX, repeats a multiplication wherever its result is used, but does a division only once.
    mills_ratio = _evaluate_polynomial(_MILLS_COEFFICIENTS, 2 * t - 1) / (1 + 0.25 * jnp.abs(z))
    log_density = -0.5 * z * z - LOG_SQRT_2PI
    density = jnp.exp(log_density)
    is_positive = z > 0
    # This is S / φ for positive z, where S itself may underflow, and S elsewhere.
    scaled_survival = jnp.where(is_positive, mills_ratio, 1 - density * mills_ratio)
    log_survival = jnp.log(scaled_survival) + jnp.where(is_positive, log_density, 0.0)
    return log_survival, jnp.where(is_positive, 1.0, density) / scaled_survival


@normal_log_survival_and_hazard.defjvp
def _normal_log_survival_and_hazard_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Apply the exact derivatives (log S)′ = −h and h′ = h (h − z), where h is the hazard."""
    (z,), (z_tangent,) = primals, tangents
    log_survival, hazard = normal_log_survival_and_hazard(z)
    return (log_survival, hazard), (-hazard * z_tangent, hazard * (hazard - z) * z_tangent)


def normal_log_survival(z: Array) -> Array:
    """Return log P(Z > z) for the standard normal."""
    return normal_log_survival_and_hazard(z)[0]


def t_log_density(df: Array, z: Array) -> Array:
    """Return the log density of Student's t with `df` degrees of freedom."""
    return -log_beta_half(df / 2) - 0.5 * jnp.log(df) - (df + 1) / 2 * jnp.log1p(z * z / df)


def _t_log_survival_by_quadrature(df: Array, z: Array) -> Array:
    """Compute log P(T > z) for Student's t by quadrature.

    This is many times faster than `betainc`, and can be differentiated with respect to `df`. In
    the variable u = √(df · log(1 + z² / df)), and with w = u² / df, the density is

        exp(−u² / 2) · √(w / (1 − exp(−w))) / (√df · B(½, df / 2)).

    The middle factor is nearly linear in u, so few nodes are needed. The tail beyond |z| is
    integrated, and its complement is returned for negative z.
    """
    sign = jnp.where(z < 0, -1.0, 1.0)
    start = sign * z * jnp.sqrt(log1p_ratio(z * z / df))
    # The integral runs from u = `start` to `start + length`, where u² / 2 has grown by
    # `_T_LOG_DECAY`.
    length = 2 * _T_LOG_DECAY / (start + jnp.sqrt(start * start + 2 * _T_LOG_DECAY))
    length = jax.lax.stop_gradient(length)
    # The quadrature nodes run along a new first axis.
    offset = length * (_T_NODES.reshape(-1, *(1,) * length.ndim) + 1) / 2
    u = start + offset
    w = u * u / df
    # `expm1` is slow, so a series gives (1 − exp(−w)) / w where the difference would lose digits.
    series = 1 - w * (1 / 2 - w * (1 / 6 - w / 24))
    divisor = jnp.sqrt(jnp.where(w < 2e-3, series, (1 - jnp.exp(-w)) / w))
    # The factor exp(−start² / 2) may underflow, so it is left out here and added as a logarithm.
    integrand = jnp.exp(-offset * (u - offset / 2)) / divisor
    integral = jnp.tensordot(_T_WEIGHTS, integrand, 1) * length / 2
    log_tail = jnp.log(integral) - 0.5 * start * start - log_beta_half(df / 2) - 0.5 * jnp.log(df)
    return jnp.where(z < 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


@jax.custom_jvp
def t_log_survival(df: Array, z: Array) -> Array:
    """Return log P(T > z) for Student's t with `df` degrees of freedom."""
    return _t_log_survival_by_quadrature(df, z)


@t_log_survival.defjvp
def _t_log_survival_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate exactly with respect to z, and in forward mode with respect to `df`.

    Forward mode avoids storing the values at the quadrature nodes for a backward pass.
    """
    df, z = primals
    df_tangent, z_tangent = tangents
    value, df_derivative = jax.jvp(
        lambda df: _t_log_survival_by_quadrature(df, z), (df,), (jnp.ones_like(df),)
    )
    return value, df_derivative * df_tangent - jnp.exp(t_log_density(df, z) - value) * z_tangent


def gamma_log_density(shape: Array, x: Array) -> Array:
    """Return the log density of the standard gamma at x > 0."""
    return (shape - 1) * jnp.log(x) - x - special.gammaln(shape)


def _gamma_log_tail(shape: Array, x: Array, upper: bool) -> Array:
    """Compute log P(X > x) if `upper` is true, and otherwise log P(X ≤ x), for the standard gamma.

    This takes a fixed number of operations, whereas JAX's `gammainc` iterates until every element
    has converged. One tail is computed directly as x f(x) r, where f is the density, and the other
    is its complement. With the shape k, the ratio r is found in one of two ways:

    - For small x, the lower tail has r = Σₙ xⁿ / (k (k + 1) ⋯ (k + n)), with n from 0.
    - Otherwise, r = ∫ exp(k t − x (exp(t) − 1)) dt, where x exp(t) is the gamma variable. The
      integral covers t > 0 (the upper tail) if x > k, and t < 0 (the lower tail) if not.
    """
    use_series = x <= jnp.minimum(shape + 1, _GAMMA_SERIES_MAX_X)
    direct_is_upper = ~use_series & (x > shape)

    series_x = jnp.where(use_series, x, 0.0)
    series = jnp.ones_like(x)
    for n in range(_GAMMA_SERIES_TERMS, 0, -1):
        series = 1 + series * series_x / (shape + n)

    # Where the series is used, the quadrature gets the placeholder k + 1, in the upper tail.
    quadrature_x = jnp.where(use_series, shape + 1, x)
    limit = _gamma_integration_limit(shape, quadrature_x, direct_is_upper | use_series)
    t = limit * (_GAMMA_NODES.reshape(-1, *(1,) * limit.ndim) + 1) / 2  # The first axis is nodes.
    total = jnp.tensordot(_GAMMA_WEIGHTS, jnp.exp(shape * t - quadrature_x * jnp.expm1(t)), 1)

    ratio = jnp.where(use_series, series / shape, total * jnp.abs(limit) / 2)
    direct = shape * jnp.log(x) - x - special.gammaln(shape) + jnp.log(ratio)
    direct = jnp.minimum(direct, _MAX_LOG_PROBABILITY)
    direct = jnp.where(x == jnp.inf, -jnp.inf, direct)
    # Both forms equal log(1 − exp(direct)), and each is accurate in its own range.
    complement = jnp.where(direct < -1, jnp.log1p(-jnp.exp(direct)), log1mexp(direct))
    return jnp.where(direct_is_upper == upper, direct, complement)


def _gamma_integration_limit(shape: Array, x: Array, is_upper: Array) -> Array:
    """Approximately solve shape · t − x (exp(t) − 1) = −`_GAMMA_LOG_DECAY` for t.

    The positive root is returned where `is_upper` is true, and the negative root elsewhere. The
    first guess comes from the quadratic Taylor expansion at 0, and two Newton steps refine it.
    """
    decay = _GAMMA_LOG_DECAY
    slope = jnp.abs(x - shape)
    quadratic_root = 2 * decay / (slope + jnp.hypot(slope, jnp.sqrt(2 * decay * x)))
    t = jnp.where(is_upper, jnp.log1p((decay + shape * quadratic_root) / x), -quadratic_root)
    for _ in range(2):
        increase = x * jnp.expm1(t)
        t -= (increase - shape * t - decay) / (increase + x - shape)
    return t


def _differentiable_gamma_log_tail(upper: bool) -> Callable[[Array, Array], Array]:
    """Return `_gamma_log_tail` for one tail, as a function of `(shape, x)` with derivatives.

    The derivative with respect to x is exact. The derivative with respect to the shape is a
    central difference.
    """
    log_tail = jax.custom_jvp(partial(_gamma_log_tail, upper=upper))
    sign = -1.0 if upper else 1.0

    @log_tail.defjvp
    def _jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the value and its directional derivative."""
        shape, x = primals
        shape_tangent, x_tangent = tangents
        # The step of the central difference is proportional to the change in k that noticeably
        # changes the tail probability, which is about k for a small shape and √k for a large one.
        step = 1e-4 * shape / jnp.sqrt(1 + shape)
        shapes = jnp.stack([shape, shape + step, shape - step])
        value, stepped_up, stepped_down = log_tail(shapes, jnp.broadcast_to(x, shapes.shape))
        x_derivative = sign * jnp.exp(gamma_log_density(shape, x) - value)
        shape_derivative = (stepped_up - stepped_down) / (2 * step)
        return value, shape_derivative * shape_tangent + x_derivative * x_tangent

    return lambda shape, x: log_tail(*jnp.broadcast_arrays(shape, x))


# These take `(shape, x)`, and return log P(X ≤ x) and log P(X > x) for the standard gamma.
gamma_log_cdf = _differentiable_gamma_log_tail(upper=False)
gamma_log_survival = _differentiable_gamma_log_tail(upper=True)


def gamma_quantile(shape: np.ndarray, p: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the standard gamma's x with P(X > x) = p where `upper` is true, else P(X ≤ x) = p."""
    shape, p, upper = np.broadcast_arrays(shape, p, upper)
    x = np.empty(shape.shape)
    x[upper] = scipy.special.gammainccinv(shape[upper], p[upper])
    x[~upper] = scipy.special.gammaincinv(shape[~upper], p[~upper])
    return x


def gamma_half_mean_difference(shape: Array) -> Array:
    """Return ½ E|X − X′| = k B(½, k + ½) / π for independent standard gammas with the shape k."""
    return shape / math.pi * jnp.exp(log_beta_half(shape + 0.5))


def gamma_crps(shape: Array, x: Array) -> Array:
    """Return the continuous ranked probability score of the standard gamma at an observation x > 0.

    With Sₖ the survival function for the shape k, the score is
    x (1 − 2 Sₖ(x)) − k (1 − 2 Sₖ₊₁(x)) − ½ E|X − X′|.
    """
    survival, next_survival = jnp.exp(gamma_log_survival(jnp.stack([shape, shape + 1]), x))
    mean_absolute_error = x * (1 - 2 * survival) - shape * (1 - 2 * next_survival)
    return mean_absolute_error - gamma_half_mean_difference(shape)

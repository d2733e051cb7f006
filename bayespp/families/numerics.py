"""Special functions that keep their value and two derivatives far in the tails."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy import special

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_TINY = 1e-290
_T_NODES, _T_WEIGHTS = np.polynomial.legendre.leggauss(20)
_T_DEPTH = 27.0  # the t's tail is integrated until its density has fallen by exp(−27)
_GAMMA_NODES, _GAMMA_WEIGHTS = np.polynomial.legendre.leggauss(24)
_GAMMA_DEPTH = 32.0
_SERIES_END = 16.0
_SERIES_TERMS = 45  # enough for 15 digits up to there


def _mills_polynomial() -> np.ndarray:
    """With t = 4 / (4 + z), Mills' ratio over t is smooth in 2t − 1 for all z ≥ 0."""
    nodes = np.polynomial.chebyshev.chebpts1(24)
    t = (nodes + 1) / 2
    ratio = scipy.special.erfcx((4 / t - 4) * math.sqrt(0.5)) * math.sqrt(math.pi / 2) / t
    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebfit(nodes, ratio, 23))


_MILLS = _mills_polynomial()  # good to 14 digits


@jax.custom_jvp
@jax.jit
def normal_tail(z: Array) -> tuple[Array, Array]:
    """The normal's log survival and hazard, by one formula out to any distance.

    It costs one exp and one log, where JAX's `log_ndtr` spends several of each.
    """
    t = 4 / (4 + jnp.abs(z))
    terms, power = list(_MILLS), 2 * t - 1
    while len(terms) > 1:  # Estrin's scheme: short chains that the processor can overlap
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [a + b * power for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        power = power * power
    # XLA recomputes products in every loop that reads them, but keeps a quotient.
    mills = terms[0] / (1 + 0.25 * jnp.abs(z))
    log_density = -0.5 * z * z - LOG_ROOT_2PI
    density = jnp.exp(log_density)
    upper = z > 0
    ratio = jnp.where(upper, mills, 1 - density * mills)
    log_survival = jnp.log(ratio) + jnp.where(upper, log_density, 0.0)
    return log_survival, jnp.where(upper, 1.0, density) / ratio


@normal_tail.defjvp
def _(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z,), (change,) = primals, tangents
    log_survival, hazard = normal_tail(z)
    return (log_survival, hazard), (-hazard * change, hazard * (hazard - z) * change)


def normal_log_survival(z: Array) -> Array:
    return normal_tail(z)[0]


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    return jnp.log(-jnp.expm1(x))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, with its derivatives at 0 too."""
    is_small = jnp.abs(x) < 1e-3
    small = jnp.where(is_small, x, 0.0)
    large = jnp.where(is_small, 1.0, x)
    series = 1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
    return jnp.where(is_small, series, jnp.log1p(large) / large)


def _with_shape_derivatives(
    log_tail: Callable[[Array, Array], Array],
    log_density: Callable[[Array, Array], Array],
    sign: float,
) -> Callable[[Array, Array], Array]:
    """The slope in x is exact, and that in the shape is taken from differences."""
    function = jax.custom_jvp(log_tail)

    @function.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        shape, x = primals
        step = 1e-4 * shape / jnp.sqrt(1 + shape)
        shapes = jnp.stack([shape, shape + step, shape - step])
        value, up, down = function(shapes, jnp.broadcast_to(x, shapes.shape))
        slope = sign * jnp.exp(log_density(shape, x) - value)
        return value, (up - down) / (2 * step) * tangents[0] + slope * tangents[1]

    return lambda shape, x: function(*jnp.broadcast_arrays(shape, x))


def log_beta_half(a: Array) -> Array:
    """log Beta(½, a)."""
    return 0.5 * math.log(math.pi) + special.gammaln(a) - special.gammaln(a + 0.5)


def t_log_density(df: Array, z: Array) -> Array:
    return -log_beta_half(df / 2) - 0.5 * jnp.log(df) - (df + 1) / 2 * jnp.log1p(z * z / df)


def _t_log_survival(df: Array, z: Array) -> Array:
    """By quadrature, which is many times quicker than `betainc` and has a derivative in df.

    In u = √(df · log(1 + z²/df)) the density is the normal's times √(w / (1 − exp(−w))), where
    w = u²/df, and that factor is nearly straight.
    """
    side = jnp.where(z < 0, -1.0, 1.0)
    start = side * z * jnp.sqrt(log1p_ratio(z * z / df))
    reach = jax.lax.stop_gradient(2 * _T_DEPTH / (start + jnp.sqrt(start * start + 2 * _T_DEPTH)))
    step = reach * (_T_NODES.reshape(-1, *(1,) * reach.ndim) + 1) / 2
    u = start + step
    w = u * u / df
    # `expm1` is slow, so a series stands in where 1 − exp(−w) would cancel.
    series = 1 - w * (1 / 2 - w * (1 / 6 - w / 24))
    divisor = jnp.sqrt(jnp.where(w < 2e-3, series, (1 - jnp.exp(-w)) / w))
    area = jnp.tensordot(_T_WEIGHTS, jnp.exp(-step * (u - step / 2)) / divisor, 1) * reach / 2
    log_tail = jnp.log(area) - 0.5 * start * start - log_beta_half(df / 2) - 0.5 * jnp.log(df)
    return jnp.where(z < 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


@jax.custom_jvp
def t_log_survival(df: Array, z: Array) -> Array:
    return _t_log_survival(df, z)


@t_log_survival.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Forward in df, so that nothing of the nodes is kept for a backward pass."""
    df, z = primals
    along_df, along_z = tangents
    value, by_df = jax.jvp(lambda df: _t_log_survival(df, z), (df,), (jnp.ones_like(df),))
    return value, by_df * along_df - jnp.exp(t_log_density(df, z) - value) * along_z


def gamma_log_density(shape: Array, x: Array) -> Array:
    return (shape - 1) * jnp.log(x) - x - special.gammaln(shape)


def _gamma_log_tail(shape: Array, x: Array, upper: bool) -> Array:
    """In a fixed number of steps, where `gammainc` loops until its slowest element settles.

    The tail that lies away from the mode is found as a multiple of x times the density: by a
    series for small x, and else by quadrature in t = log(u / x).
    """
    is_small = x <= jnp.minimum(shape + 1, _SERIES_END)
    is_upper = ~is_small & (x > shape)
    small = jnp.where(is_small, x, 0.0)
    series = jnp.ones_like(x)
    for term in range(_SERIES_TERMS, 0, -1):
        series = 1 + series * small / (shape + term)
    large = jnp.where(is_small, shape + 1, x)
    reach = _gamma_reach(shape, large, is_upper | is_small)
    t = reach * (_GAMMA_NODES.reshape(-1, *(1,) * reach.ndim) + 1) / 2
    area = jnp.tensordot(_GAMMA_WEIGHTS, jnp.exp(shape * t - large * jnp.expm1(t)), 1)
    ratio = jnp.where(is_small, series / shape, area * jnp.abs(reach) / 2)
    away = jnp.minimum(shape * jnp.log(x) - x - special.gammaln(shape) + jnp.log(ratio), -_TINY)
    away = jnp.where(x == jnp.inf, -jnp.inf, away)
    other = jnp.where(away < -1, jnp.log1p(-jnp.exp(away)), log1mexp(away))
    return jnp.where(is_upper == upper, away, other)


def _gamma_reach(shape: Array, x: Array, is_upper: Array) -> Array:
    """The t at which shape · t − x (exp(t) − 1) has fallen to −`_GAMMA_DEPTH`."""
    slope = jnp.abs(x - shape)
    by_parabola = 2 * _GAMMA_DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _GAMMA_DEPTH * x)))
    t = jnp.where(is_upper, jnp.log1p((_GAMMA_DEPTH + shape * by_parabola) / x), -by_parabola)
    for _ in range(2):  # Newton's method
        grown = x * jnp.expm1(t)
        t -= (grown - shape * t - _GAMMA_DEPTH) / (grown + x - shape)
    return t


gamma_log_cdf = _with_shape_derivatives(
    partial(_gamma_log_tail, upper=False), gamma_log_density, 1.0
)
gamma_log_survival = _with_shape_derivatives(
    partial(_gamma_log_tail, upper=True), gamma_log_density, -1.0
)


def gamma_quantile(shape: np.ndarray, p: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The standard gamma's point with probability p below it, or above it where `upper`."""
    shape, p, upper = np.broadcast_arrays(shape, p, upper)
    z = np.empty(shape.shape)
    z[upper] = scipy.special.gammainccinv(shape[upper], p[upper])
    z[~upper] = scipy.special.gammaincinv(shape[~upper], p[~upper])
    return z


def gamma_half_gini(shape: Array) -> Array:
    """Half the mean distance between two standard gammas."""
    return shape / math.pi * jnp.exp(log_beta_half(shape + 0.5))


def gamma_crps(shape: Array, x: Array) -> Array:
    above, next_above = jnp.exp(gamma_log_survival(jnp.stack([shape, shape + 1]), x))
    return x * (1 - 2 * above) - shape * (1 - 2 * next_above) - gamma_half_gini(shape)

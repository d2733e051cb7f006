"""Special functions that keep their value and two derivatives far in the tails."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_FAR = 25.0  # erfc underflows near 38; from here the asymptotic series is exact to rounding
_TINY = 1e-290


def _mills_series(z: Array) -> Array:
    z = jnp.maximum(z, _FAR)
    r = 1 / (z * z)
    return (1 + r * (-1 + r * (3 + r * (-15 + r * (105 + r * (-945 + r * 10395)))))) / z


@jax.custom_jvp
def normal_log_survival(z: Array) -> Array:
    """One erfc and one log, where JAX's `log_ndtr` spends several of each."""
    far = z > _FAR
    value = jnp.where(far, _mills_series(z), 0.5 * lax.erfc(z * math.sqrt(0.5)))
    return jnp.log(value) - jnp.where(far, 0.5 * z * z + LOG_ROOT_2PI, 0.0)


@normal_log_survival.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    log_survival = normal_log_survival(primals[0])
    return log_survival, -normal_hazard(primals[0], log_survival) * tangents[0]


def normal_hazard(z: Array, log_survival: Array) -> Array:
    """Density over survival. Far out, the difference of their logs has lost its digits."""
    far = z > _FAR
    near = jnp.exp(jnp.where(far, 0.0, -0.5 * z * z - LOG_ROOT_2PI - log_survival))
    return jnp.where(far, 1 / _mills_series(z), near)


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    return jnp.log(-jnp.expm1(x))


def _with_shape_derivatives(
    log_tail: Callable[[Array, Array], Array],
    log_density: Callable[[Array, Array], Array],
    sign: float,
) -> Callable[[Array, Array], Array]:
    """`betainc` has no derivative in its shape and `gammainc` only one: take differences."""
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
    centre = z * z < 1  # there df / (df + z²) would round z away
    part = special.betainc(
        jnp.where(centre, 0.5, df / 2),
        jnp.where(centre, df / 2, 0.5),
        jnp.where(centre, z * z, df) / (df + z * z),
    )
    tail = 0.5 * jnp.where(centre, 1 - part, part)
    leading = t_log_density(df, z) + jnp.log((df + z * z) / (df * jnp.abs(z)))
    return jnp.where(z < 0, jnp.log1p(-tail), jnp.where(tail > _TINY, jnp.log(tail), leading))


def gamma_log_density(shape: Array, x: Array) -> Array:
    return (shape - 1) * jnp.log(x) - x - special.gammaln(shape)


def _gamma_log_tail(tail: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    def log_tail(shape: Array, x: Array) -> Array:
        value = tail(shape, x)
        leading = gamma_log_density(shape, x) + jnp.log(x / (jnp.abs(shape - x) + 1))
        return jnp.where(value > _TINY, jnp.log(value), leading)

    return log_tail


t_log_survival = _with_shape_derivatives(_t_log_survival, t_log_density, -1.0)
gamma_log_cdf = _with_shape_derivatives(_gamma_log_tail(special.gammainc), gamma_log_density, 1.0)
gamma_log_survival = _with_shape_derivatives(
    _gamma_log_tail(special.gammaincc), gamma_log_density, -1.0
)

"""NumPyro's NUTS on whitened coefficients.

Given the smoothing variances, the coefficients are nearly normal with precision H + P: the
likelihood's Hessian at the mode plus the prior's precision. NUTS moves in the coordinates that
make this normal standard, which removes both the funnel and the correlations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.infer import NUTS
from numpyro.infer.util import log_density

from bayespp.compiled import kernel, pad, padded_length
from bayespp.inference.bayesian_model import Arrays, Structure, prior_widths, regression
from bayespp.runtime import map_threads, progress

_STEPS_A_CALL = 100


class Settings(NamedTuple):
    structure: Structure
    warmup: int
    target_accept: float


class Quadratic(NamedTuple):
    """−log(likelihood × unpenalised priors) ≈ ½ θᵀ precision θ − linearᵀ θ."""

    precision: Any
    linear: Any


def _unwhiten(
    structure: Structure, arrays: Arrays, quadratic: Quadratic, point: Array
) -> tuple[Array, Array, Array]:
    """The standardised coefficients and sds at a point, and the log of the Jacobian."""
    white, log_sd = jnp.split(point, [len(structure.block)])
    sd = jnp.exp(log_sd)
    penalty = jnp.where(
        np.array(structure.block) < 0, 0.0, prior_widths(structure, arrays, sd) ** -2
    )
    root = jnp.linalg.cholesky(quadratic.precision + jnp.diag(penalty), symmetrize_input=False)
    theta = solve_triangular(
        root, solve_triangular(root, quadratic.linear, lower=True) + white, lower=True, trans="T"
    )
    return theta, sd, log_sd.sum() - jnp.log(jnp.diag(root)).sum()


def _sampler(settings: Settings, arrays: Arrays, quadratic: Quadratic) -> NUTS:
    structure = settings.structure

    def potential(point: Array) -> Array:
        theta, sd, log_jacobian = _unwhiten(structure, arrays, quadratic, point)
        sites = {"standardised": theta[structure.others]}
        sites |= {name: arrays.basis[j] @ theta for name, j, _ in structure.coefficient_priors}
        sites |= {
            name: sd[j] * arrays.sd_unit[j] for j, (name, _) in enumerate(structure.sd_priors)
        }
        return -log_density(regression, (structure, arrays), {}, sites)[0] - log_jacobian

    return NUTS(
        potential_fn=jax.jit(potential), step_size=0.3, target_accept_prob=settings.target_accept
    )


@kernel(static=1)
def _begin(
    settings: Settings, arrays: Arrays, quadratic: Quadratic, point: Array, key: Array
) -> Any:
    return _sampler(settings, arrays, quadratic).init(key, settings.warmup, point)


@kernel(static=1)
def _advance(
    settings: Settings, arrays: Arrays, quadratic: Quadratic, state: Any, steps: Array
) -> Any:
    sampler = _sampler(settings, arrays, quadratic)
    sampler.init(state.rng_key, settings.warmup, state.z)  # builds the adaptation schedule

    def record(state: Any) -> dict[str, Array]:
        theta, sd, _ = _unwhiten(settings.structure, arrays, quadratic, state.z)
        return {
            "theta": theta,
            "sd": sd,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "energy": state.energy,
            "step_size": state.adapt_state.step_size,
        }

    def step(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = sampler.sample(carry[0], (), {})
        return state, jax.tree.map(lambda all, new: all.at[index].set(new), carry[1], record(state))

    empty = jax.tree.map(
        lambda v: jnp.zeros((_STEPS_A_CALL, *v.shape), v.dtype), jax.eval_shape(record, state)
    )
    return jax.lax.fori_loop(0, steps, step, (state, empty))


def sample(
    settings: Settings,
    arrays: Arrays,
    quadratic: Quadratic,
    sd: np.ndarray,
    chains: int,
    draws: int,
    seed: int,
) -> dict[str, np.ndarray]:
    """Arrays of shape (chains, draws, …). The chains start spread around the mode."""
    length = padded_length(len(arrays.y))
    x = tuple(pad(block, length) for block in arrays.x)
    arrays = arrays._replace(x=x, y=pad(arrays.y, length), real=pad(arrays.real, length, False))
    rng, given = np.random.default_rng(seed), (settings, arrays, quadratic)
    states = []
    for _ in range(chains):
        log_sd = np.log(np.maximum(sd, 0.02)) + rng.uniform(-1, 1, len(sd))
        point = np.concatenate([rng.uniform(-2, 2, len(arrays.centre)), log_sd])
        states.append(_begin(*given, point, rng.integers(2**32, size=2, dtype=np.uint32)))
    total, records = settings.warmup + draws, []
    with progress(total * chains, "Sampling") as advance:
        _advance(*given, states[0], 0)  # compile once, before the threads would each do so
        for done in range(0, total, _STEPS_A_CALL):
            steps = min(_STEPS_A_CALL, total - done)
            calls = [(*given, state, steps) for state in states]
            results = list(map_threads(lambda call: _advance(*call), calls))
            states = [state for state, _ in results]
            records.append(
                {k: np.stack([new[k][:steps] for _, new in results]) for k in results[0][1]}
            )
            advance(steps * chains)
    return {
        k: np.concatenate([part[k] for part in records], axis=1)[:, settings.warmup :]
        for k in records[0]
    }

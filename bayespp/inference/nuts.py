"""NumPyro's NUTS on whitened coefficients.

Given the smoothing variances, the coefficients are nearly normal with precision H + P: the
likelihood's Hessian at the mode plus the prior's precision. NUTS moves in the coordinates that
make this normal standard, which removes both the funnel and the correlations.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import log_density

from bayespp.compiled import kernel, pad, padded_length
from bayespp.inference import records
from bayespp.inference.bayesian_model import Arrays, Structure, prior_widths, regression
from bayespp.inference.records import AnyArray
from bayespp.runtime import map_threads, progress

_STEPS_A_CALL = 100
_FIRST_STEP_SIZE = 0.3
_LEAST_FIRST_SD = 0.02


class Settings(NamedTuple):
    structure: Structure
    warmup: int
    target_accept: float


class Quadratic(NamedTuple):
    """−log(likelihood × unpenalised priors) ≈ ½ θᵀ precision θ − linearᵀ θ."""

    precision: AnyArray  # (columns, columns)
    linear: AnyArray  # (columns,)


class Draws(NamedTuple):
    """What is kept of each step. The statistics have ArviZ's names."""

    theta: AnyArray  # (…, columns), standardised
    sd: AnyArray  # (…, blocks), standardised
    acceptance_rate: AnyArray
    diverging: AnyArray
    energy: AnyArray
    n_steps: AnyArray
    step_size: AnyArray


class _Posterior(NamedTuple):
    arrays: Arrays
    quadratic: Quadratic


class _Parameters(NamedTuple):
    theta: Array  # (columns,), standardised
    sd: Array  # (blocks,), standardised
    log_jacobian: Array  # of the map from NUTS's coordinates to these


class _Chain(NamedTuple):
    state: HMCState
    draws: Draws  # (_STEPS_A_CALL, …), of the latest call


def sample(
    settings: Settings,
    arrays: Arrays,
    quadratic: Quadratic,
    sd: np.ndarray,
    chains: int,
    draws: int,
    seed: int,
) -> dict[str, np.ndarray]:
    """The fields of `Draws`, each of shape (chains, draws, …)."""
    posterior = _Posterior(_padded(arrays), quadratic)
    rng = np.random.default_rng(seed)
    states = [_first_state(settings, posterior, sd, rng) for _ in range(chains)]
    total = settings.warmup + draws
    parts = []
    with progress(total * chains, "Sampling") as advance:
        _run(settings, posterior, 0, states[0])  # compile once, before the threads would each do so
        for done in range(0, total, _STEPS_A_CALL):
            steps = min(_STEPS_A_CALL, total - done)
            moved = list(map_threads(partial(_run, settings, posterior, steps), states))
            states = [chain.state for chain in moved]
            parts.append(records.stack([chain.draws for chain in moved]))
            advance(steps * chains)
    every_step = records.concatenate(parts, axis=1)
    kept = slice(settings.warmup, total)
    return {name: values[:, kept] for name, values in every_step._asdict().items()}


def _padded(arrays: Arrays) -> Arrays:
    length = padded_length(len(arrays.y))
    return arrays._replace(
        x=tuple(pad(block, length) for block in arrays.x),
        y=pad(arrays.y, length),
        real=pad(arrays.real, length, False),
    )


def _first_state(
    settings: Settings, posterior: _Posterior, sd: np.ndarray, rng: np.random.Generator
) -> HMCState:
    """The chains start spread around the mode."""
    log_sd = np.log(np.maximum(sd, _LEAST_FIRST_SD)) + rng.uniform(-1, 1, len(sd))
    white = rng.uniform(-2, 2, len(posterior.arrays.centre))
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    return _begin(settings, posterior, np.concatenate([white, log_sd]), key)


@kernel(static=1)
def _begin(settings: Settings, posterior: _Posterior, point: Array, key: Array) -> HMCState:
    return _sampler(settings, posterior).init(key, settings.warmup, point)


@kernel(static=1)
def _run(settings: Settings, posterior: _Posterior, steps: Array, state: HMCState) -> _Chain:
    """Take up to `_STEPS_A_CALL` steps. The draws beyond `steps` are 0."""
    sampler = _sampler(settings, posterior)
    sampler.init(state.rng_key, settings.warmup, state.z)  # builds the adaptation schedule
    draw_at = partial(_draw, settings.structure, posterior)

    def step(index: Array, chain: _Chain) -> _Chain:
        state = sampler.sample(chain.state, (), {})
        draws = jax.tree.map(lambda old, new: old.at[index].set(new), chain.draws, draw_at(state))
        return _Chain(state, draws)

    def room_for(one: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((_STEPS_A_CALL, *one.shape), one.dtype)

    empty = jax.tree.map(room_for, jax.eval_shape(draw_at, state))
    return jax.lax.fori_loop(0, steps, step, _Chain(state, empty))


def _draw(structure: Structure, posterior: _Posterior, state: HMCState) -> Draws:
    parameters = _unwhiten(structure, posterior, state.z)
    return Draws(
        theta=parameters.theta,
        sd=parameters.sd,
        acceptance_rate=state.accept_prob,
        diverging=state.diverging,
        energy=state.energy,
        n_steps=state.num_steps,
        step_size=state.adapt_state.step_size,
    )


def _sampler(settings: Settings, posterior: _Posterior) -> NUTS:
    return NUTS(
        potential_fn=jax.jit(partial(_potential, settings.structure, posterior)),
        step_size=_FIRST_STEP_SIZE,
        target_accept_prob=settings.target_accept,
    )


def _potential(structure: Structure, posterior: _Posterior, point: Array) -> Array:
    arrays = posterior.arrays
    parameters = _unwhiten(structure, posterior, point)
    sites = {"standardised": parameters.theta[structure.others]}
    for name, column, _ in structure.coefficient_priors:
        sites[name] = jnp.matmul(arrays.basis[column], parameters.theta)
    for block, (name, _) in enumerate(structure.sd_priors):
        sites[name] = parameters.sd[block] * arrays.sd_unit[block]
    log_joint, _ = log_density(regression, (structure, arrays), {}, sites)
    return -log_joint - parameters.log_jacobian


def _unwhiten(structure: Structure, posterior: _Posterior, point: Array) -> _Parameters:
    """NUTS's `point` holds the white coefficients, then the logs of the blocks' sds."""
    quadratic = posterior.quadratic
    white, log_sd = jnp.split(point, [len(structure.block)])
    sd = jnp.exp(log_sd)
    is_free = np.array(structure.block) < 0
    penalty = jnp.where(is_free, 0.0, prior_widths(structure, posterior.arrays, sd) ** -2)
    root = jnp.linalg.cholesky(quadratic.precision + jnp.diag(penalty), symmetrize_input=False)
    white_mode = solve_triangular(root, quadratic.linear, lower=True)
    theta = solve_triangular(root, white_mode + white, lower=True, trans="T")
    return _Parameters(theta, sd, log_jacobian=log_sd.sum() - jnp.log(jnp.diag(root)).sum())

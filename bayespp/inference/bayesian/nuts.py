"""NumPyro's NUTS, in compiled stretches of steps and with a thread for each chain."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from bayespp.compiled import kernel, random_keys
from bayespp.inference.bayesian.target import Posterior, Sites, Target, draw_at, potential
from bayespp.runtime import map_threads, progress

_STEPS_A_CALL = 100
_FIRST_STEP_SIZE = 0.3
_USUAL_DEPTH = 10
# Around a standard normal, a longer path can come full circle and so miss its U-turn.
_WHITENED_DEPTH = 4


class Settings(NamedTuple):
    target: Target
    warmup: int
    target_accept: float
    dense_mass: bool
    is_whitened: bool  # whether the posterior is nearly standard normal


class Draws(NamedTuple):
    sites: Sites
    statistics: Sites  # under ArviZ's names


class _Chain(NamedTuple):
    state: HMCState
    draws: Draws  # (_STEPS_A_CALL, …), of the latest call


def sample(settings: Settings, posterior: Posterior, chains: int, draws: int, seed: int) -> Draws:
    """Each array has the shape (chains, draws, …). The chains start spread around the origin."""
    rng = np.random.default_rng(seed)
    starts = rng.uniform(-1.5, 1.5, (chains, len(posterior.origin)))
    keys = random_keys(rng, chains)
    states = [_begin(settings, posterior, *own) for own in zip(starts, keys, strict=True)]
    total = settings.warmup + draws
    parts = []
    with progress(total * chains, "Sampling") as advance:
        _run(settings, posterior, 0, states[0])  # compile once, before the threads would each do so
        for done in range(0, total, _STEPS_A_CALL):
            steps = min(_STEPS_A_CALL, total - done)
            moved = list(map_threads(partial(_run, settings, posterior, steps), states))
            states = [chain.state for chain in moved]
            kept = slice(max(settings.warmup - done, 0), steps)
            parts.append(jax.tree.map(partial(_stacked, kept), *(chain.draws for chain in moved)))
            advance(steps * chains)
    return jax.tree.map(lambda *own: np.concatenate(own, axis=1), *parts)


def _stacked(steps: slice, *chains: np.ndarray) -> np.ndarray:
    return np.stack([own[steps] for own in chains])


@kernel(static=1)
def _begin(settings: Settings, posterior: Posterior, point: Array, key: Array) -> HMCState:
    """Where the density is 0, as beyond a GEV's end, it moves in toward the origin."""

    def is_impossible(point: Array) -> Array:
        return ~jnp.isfinite(potential(settings.target, posterior, point)) & jnp.any(point != 0)

    point = jax.lax.while_loop(is_impossible, lambda point: point / 2, point)
    return _sampler(settings, posterior).init(key, settings.warmup, point)


@kernel(static=1)
def _run(settings: Settings, posterior: Posterior, steps: Array, state: HMCState) -> _Chain:
    """Take up to `_STEPS_A_CALL` steps. The draws beyond `steps` are 0."""
    sampler = _sampler(settings, posterior)
    sampler.init(state.rng_key, settings.warmup, state.z)  # builds the adaptation schedule
    draw = jax.jit(partial(_draw, settings.target, posterior))

    def step(index: Array, chain: _Chain) -> _Chain:
        state = sampler.sample(chain.state, (), {})
        draws = jax.tree.map(lambda old, new: old.at[index].set(new), chain.draws, draw(state))
        return _Chain(state, draws)

    def room_for(one: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((_STEPS_A_CALL, *one.shape), one.dtype)

    empty = jax.tree.map(room_for, jax.eval_shape(draw, state))
    return jax.lax.fori_loop(0, steps, step, _Chain(state, empty))


def _draw(target: Target, posterior: Posterior, state: HMCState) -> Draws:
    statistics = {
        "acceptance_rate": state.accept_prob,
        "diverging": state.diverging,
        "energy": state.energy,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }
    return Draws(draw_at(target, posterior, state.z), statistics)


def _sampler(settings: Settings, posterior: Posterior) -> NUTS:
    return NUTS(
        potential_fn=jax.jit(partial(potential, settings.target, posterior)),
        step_size=_FIRST_STEP_SIZE,
        target_accept_prob=settings.target_accept,
        dense_mass=settings.dense_mass,
        adapt_mass_matrix=not settings.is_whitened,
        max_tree_depth=_WHITENED_DEPTH if settings.is_whitened else _USUAL_DEPTH,
    )

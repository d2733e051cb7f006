"""Posterior sampling with NumPyro's No-U-Turn Sampler (NUTS).

This module drives NumPyro's sampler class `NUTS` directly, instead of using `numpyro.infer.MCMC`.
The data is an argument of the compiled code, so fits to data sets of similar size share one
compilation. Each chain runs on a thread, and advances by up to 100 iterations per call of the
compiled code.

The posterior is given by a `PosteriorStructure`, which is hashable and describes the regression,
and a `PosteriorData`, which holds the arrays. Its potential energy, or negative log density, is a
function of a flat vector, the *position*, which is scaled so that the posterior lies near zero and
has standard deviations of roughly 1. The model's parameters, transformed to the real line, are
`data.origin + data.scale * position`, so `data.origin` is their value at the position zero.
`potential_energy_at` evaluates the energy at a position. `site_values_at` converts a position to
the parameters, as `SiteValues`, a dictionary of arrays keyed by the names of their sites (NumPyro's
term for named random variables). NumPyro's `HMCState` holds a chain's current position as `z`,
along with its random key and its tuning.

`@numpyro_kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the
results to NumPy. `map_threads` is a `map` that runs on threads and keeps the order of the results.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from bayespp.compiled import random_keys
from bayespp.inference.bayesian.numpyro_kernel import numpyro_kernel
from bayespp.inference.bayesian.posterior import (
    PosteriorData,
    PosteriorStructure,
    SiteValues,
    potential_energy_at,
    site_values_at,
)
from bayespp.runtime import map_threads, progress_bar

_ITERATIONS_PER_CALL = 100
_INITIAL_RADIUS = 1.5  # Each coordinate of a chain starts uniformly within this distance of zero.
_INITIAL_STEP_SIZE = 0.3
_MAX_TREE_DEPTH = 10  # This is the default of NumPyro and of Stan.
# The tree depth is limited to this under a standard normal posterior, where a longer trajectory can
# come full circle and miss its U-turn.
_STANDARD_NORMAL_MAX_TREE_DEPTH = 4


class NutsSettings(NamedTuple):
    """The hashable settings of the sampler. JAX compiles code for each value of them.

    Attributes:
        structure: the description of the regression and of its sample sites.
        warmup: the number of warm-up iterations per chain.
        target_accept: the acceptance probability for which warm-up tunes the step size.
        dense_mass: whether warm-up estimates a dense mass matrix, rather than a diagonal one.
        is_standard_normal: whether the posterior of the position can be assumed to be nearly
            standard normal. The mass matrix is then not adapted, and the trajectories are short.
        options: the user's keyword arguments for NumPyro's `NUTS`, as pairs of a name and a value.
            They take precedence over the settings above.
    """

    structure: PosteriorStructure
    warmup: int
    target_accept: float
    dense_mass: bool
    is_standard_normal: bool
    options: tuple[tuple[str, bool | int | float], ...] = ()


class NutsDraws(NamedTuple):
    """The output of the sampler.

    Attributes:
        sites: the draws of the parameters, keyed by the names of their sites.
        statistics: the sampler's statistics for each draw, such as whether it was a divergence.
            The keys are the names that ArviZ uses.
    """

    sites: SiteValues
    statistics: SiteValues


class _ChainSegment(NamedTuple):
    """The result of one call of `_advance_chain`.

    Attributes:
        state: NumPyro's state of the chain, from which the next call continues.
        draws: the draws of this call, each of shape (_ITERATIONS_PER_CALL, ...).
    """

    state: HMCState
    draws: NutsDraws


def run_nuts(
    settings: NutsSettings, data: PosteriorData, chains: int, draws: int, seed: int
) -> NutsDraws:
    """Run the chains, and return the draws after warm-up, each of shape (chains, draws, ...)."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-_INITIAL_RADIUS, _INITIAL_RADIUS, (chains, len(data.origin)))
    keys = random_keys(rng, chains)  # Each chain gets one JAX random key.
    states = [
        _initialize_chain(settings, data, position, key)
        for position, key in zip(positions, keys, strict=True)
    ]
    total_iterations = settings.warmup + draws
    draws_by_call = []
    with progress_bar(total_iterations * chains, "Sampling") as report_progress:
        # A call with 0 iterations compiles the code once. Otherwise every thread would compile it.
        _advance_chain(settings, data, 0, states[0])
        for completed in range(0, total_iterations, _ITERATIONS_PER_CALL):
            iterations = min(_ITERATIONS_PER_CALL, total_iterations - completed)
            advance_chain = partial(_advance_chain, settings, data, iterations)
            segments = list(map_threads(advance_chain, states))
            states = [segment.state for segment in segments]
            after_warmup = slice(max(settings.warmup - completed, 0), iterations)
            chain_draws = [segment.draws for segment in segments]
            draws_by_call.append(jax.tree.map(partial(_stack_chains, after_warmup), *chain_draws))
            report_progress(iterations * chains)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *draws_by_call)


def _stack_chains(iterations: slice, *chains: np.ndarray) -> np.ndarray:
    """Select the same iterations from each chain, giving shape (chains, iterations, ...)."""
    return np.stack([chain[iterations] for chain in chains])


@numpyro_kernel(static=1)
def _initialize_chain(
    settings: NutsSettings, data: PosteriorData, position: Array, key: Array
) -> HMCState:
    """Return the initial state of a chain.

    The posterior density can be zero at the proposed position, as when an observation lies beyond
    the endpoint of an extreme value distribution. The position is then halved until the density is
    positive or the position is zero.
    """

    def should_shrink(position: Array) -> Array:
        energy = potential_energy_at(settings.structure, data, position)
        return ~jnp.isfinite(energy) & jnp.any(position != 0)

    position = jax.lax.while_loop(should_shrink, lambda position: position / 2, position)
    return _make_sampler(settings, data).init(key, settings.warmup, position)


@numpyro_kernel(static=1)
def _advance_chain(
    settings: NutsSettings, data: PosteriorData, iterations: Array, state: HMCState
) -> _ChainSegment:
    """Run up to `_ITERATIONS_PER_CALL` iterations. Unused entries of the draws stay 0."""
    sampler = _make_sampler(settings, data)
    # This call is needed for its side effect, which is to build the schedule of the warm-up.
    sampler.init(state.rng_key, settings.warmup, state.z)
    record_draw = jax.jit(partial(_record_draw, settings.structure, data))

    def iterate(index: Array, segment: _ChainSegment) -> _ChainSegment:
        state = sampler.sample(segment.state, (), {})
        draws = jax.tree.map(
            lambda buffer, value: buffer.at[index].set(value), segment.draws, record_draw(state)
        )
        return _ChainSegment(state, draws)

    def allocate_buffer(value: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((_ITERATIONS_PER_CALL, *value.shape), value.dtype)

    buffers = jax.tree.map(allocate_buffer, jax.eval_shape(record_draw, state))
    return jax.lax.fori_loop(0, iterations, iterate, _ChainSegment(state, buffers))


def _record_draw(structure: PosteriorStructure, data: PosteriorData, state: HMCState) -> NutsDraws:
    """Return the values of the sites and the sampler's statistics for one iteration."""
    statistics = {
        "acceptance_rate": state.accept_prob,
        "diverging": state.diverging,
        "energy": state.energy,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }
    return NutsDraws(site_values_at(structure, data, state.z), statistics)


def _make_sampler(settings: NutsSettings, data: PosteriorData) -> NUTS:
    """Create NumPyro's NUTS sampler for the posterior."""
    user_options = dict(settings.options)
    # A user's request for a dense mass matrix has no effect unless that matrix is adapted.
    is_standard_normal = settings.is_standard_normal and not user_options.get("dense_mass")
    depth = _STANDARD_NORMAL_MAX_TREE_DEPTH if is_standard_normal else _MAX_TREE_DEPTH
    options = {
        "step_size": _INITIAL_STEP_SIZE,
        "dense_mass": settings.dense_mass,
        "adapt_mass_matrix": not is_standard_normal,
        "max_tree_depth": depth,
    }
    return NUTS(
        potential_fn=jax.jit(partial(potential_energy_at, settings.structure, data)),
        target_accept_prob=settings.target_accept,
        **options | user_options,
    )

"""A normal approximation of a posterior, by maximising the evidence lower bound."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayespp.compiled import AnyArray, kernel
from bayespp.inference.bayesian.diagnostics import smoothed_weights
from bayespp.inference.bayesian.target import Posterior, Sites, Target, draw_at, potential
from bayespp.runtime import progress

_FIXED_PAIRS = 6
_FIRST_LOG_SD = -3.0
_ROUNDS = 12
_STEPS_A_ROUND = 60
_SETTLED_GAIN = 0.3
_MOST_CORRELATED = 250  # parameters; more are independent in the sampler's coordinates
_PARTICLES = 4
_LEARNING_RATE = 0.03
_STEPS_A_CALL = 100


def rescaled(target: Target, posterior: Posterior) -> Posterior:
    """Move the origin and the scale to those of the best normal with independent coordinates.

    With a few fixed draws the bound is deterministic, so L-BFGS can climb it from far away. Unlike
    the mode, it does not slide down a hierarchy's funnel.
    """
    from scipy.optimize import minimize

    size = len(posterior.origin)
    noise = np.random.default_rng(0).standard_normal((_FIXED_PAIRS, size))
    noise = np.vstack([noise, -noise]) / np.sqrt(np.square(noise).mean(axis=0))

    def cost(guide: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _fixed_cost(target, posterior, noise, guide)
        is_finite = np.isfinite(value + slope.sum())
        return (float(value), slope) if is_finite else (abs(first) * 10 + 1e6, 0 * guide)

    guide = np.repeat([0.0, _FIRST_LOG_SD], size)
    first = 0.0
    for _ in range(_ROUNDS):
        first, _ = cost(guide)
        found = minimize(
            cost, guide, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS_A_ROUND}
        )
        mean, log_sd = np.split(found.x, 2)
        posterior = posterior._replace(
            origin=posterior.origin + posterior.scale * mean, scale=posterior.scale * np.exp(log_sd)
        )
        guide = np.zeros(2 * size)
        if first - found.fun < _SETTLED_GAIN:
            break
    return posterior


@kernel(static=1)
def _fixed_cost(
    target: Target, posterior: Posterior, noise: Array, guide: Array
) -> tuple[Array, Array]:
    def cost(guide: Array) -> Array:
        mean, log_sd = jnp.split(guide, 2)
        energies = jax.lax.map(
            partial(potential, target, posterior), mean + jnp.exp(log_sd) * noise
        )
        return energies.mean() - log_sd.sum()

    return jax.value_and_grad(cost)(guide)


class _Guide(NamedTuple):
    """mean + exp(log_sd) · (I + lower) · noise, where `lower` is below the diagonal."""

    mean: AnyArray
    log_sd: AnyArray
    lower: AnyArray | None

    @property
    def _root(self) -> Array:
        size = len(self.mean)
        return jnp.eye(size) + jnp.tril(self.lower, -1) / size**0.25  # type: ignore[arg-type]

    def points(self, noise: Array) -> Array:
        mixed = noise if self.lower is None else noise @ self._root.T
        return jnp.exp(self.log_sd) * mixed + self.mean

    def log_density(self, points: Array) -> Array:
        mixed = (points - self.mean) * jnp.exp(-self.log_sd)
        noise = mixed if self.lower is None else solve_triangular(self._root, mixed.T, lower=True).T
        return -0.5 * jnp.square(noise).sum(axis=1) - self.log_sd.sum()


class _Settings(NamedTuple):
    target: Target
    steps: int

    @property
    def optimiser(self) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(_LEARNING_RATE, self.steps, alpha=0.01)
        return optax.apply_if_finite(
            optax.adam(schedule), max_consecutive_errors=self.steps + _STEPS_A_CALL
        )


class _Progress(NamedTuple):
    guide: _Guide
    state: optax.OptState


class Approximation(NamedTuple):
    sites: Sites  # each (draws, …)
    pareto_k: float  # of the posterior's density over the approximation's
    efficiency: float  # the effective share of the draws, under those weights
    has_settled: bool


def approximate(
    target: Target, posterior: Posterior, steps: int, draws: int, seed: int
) -> Approximation:
    """By Adam, for a posterior that has been `rescaled`."""
    size = len(posterior.origin)
    rng = np.random.default_rng(seed)
    settings = _Settings(target, steps)
    lower = np.zeros((size, size)) if size <= _MOST_CORRELATED else None
    current = _begin(settings, _Guide(np.zeros(size), np.zeros(size), lower))
    bounds = []
    with progress(steps, "Fitting the approximation") as advance:
        for _ in range(0, steps, _STEPS_A_CALL):
            noise = rng.standard_normal((_STEPS_A_CALL, _PARTICLES, size))
            current, costs = _climb(settings, posterior, current, noise)
            bounds.append(-costs)
            advance(_STEPS_A_CALL)
    sites, log_ratios = _draw(target, posterior, current.guide, rng.standard_normal((draws, size)))
    weights, pareto_k = smoothed_weights(log_ratios)
    efficiency = float(1 / (draws * weights @ weights))
    return Approximation(sites, float(pareto_k), efficiency, _has_settled(np.concatenate(bounds)))


def _has_settled(bounds: np.ndarray) -> bool:
    """Whether the last quarter of the steps has a bound no higher than the quarter before."""
    *_, earlier, later = np.array_split(bounds, 4)
    if np.isfinite(later).mean() < 0.5:
        return False
    earlier, later = (own[np.isfinite(own)] for own in (earlier, later))
    error = np.sqrt(earlier.var() / len(earlier) + later.var() / len(later))
    return bool(later.mean() - earlier.mean() < max(3 * error, _SETTLED_GAIN, 0.1 * later.std()))


def _log_ratios(target: Target, posterior: Posterior, guide: _Guide, points: Array) -> Array:
    return -jax.lax.map(partial(potential, target, posterior), points) - guide.log_density(points)


@kernel(static=1)
def _begin(settings: _Settings, guide: _Guide) -> _Progress:
    return _Progress(guide, settings.optimiser.init(guide))


@kernel(static=1)
def _climb(
    settings: _Settings, posterior: Posterior, current: _Progress, noise: Array
) -> tuple[_Progress, Array]:
    def cost(guide: _Guide, noise: Array) -> Array:
        # Holding the density's own parameters makes the gradient exact for a normal posterior.
        held = jax.lax.stop_gradient(guide)
        return -_log_ratios(settings.target, posterior, held, guide.points(noise)).mean()

    def step(current: _Progress, noise: Array) -> tuple[_Progress, Array]:
        value, slope = jax.value_and_grad(cost)(current.guide, noise)
        change, state = settings.optimiser.update(slope, current.state)
        return _Progress(optax.apply_updates(current.guide, change), state), value

    return jax.lax.scan(step, current, noise)


@kernel(static=1)
def _draw(target: Target, posterior: Posterior, guide: _Guide, noise: Array) -> tuple[Sites, Array]:
    points = guide.points(noise)
    sites = jax.lax.map(partial(draw_at, target, posterior), points)
    return sites, _log_ratios(target, posterior, guide, points)

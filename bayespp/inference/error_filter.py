"""A state-space filter of a forecast's errors.

In units of the base forecast's spread s, the error is level / s + passing + noise. The level
is a slow random walk in the response's units, and the passing part an AR(1) process. A few
Kalman filters with different rates run side by side, weighted by how well each has predicted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from bayespp.compiled import kernel, pad

# Factor on the level's daily variance, the passing part's share of the variance, prior weight.
_BANK = np.array(
    [[1.0, 0.45, 0.6], [0.1, 0.02, 0.1], [0.3, 0.25, 0.15], [1.0, 0.75, 0.1], [25.0, 0.45, 0.05]]
)
_SWITCH_DAYS = 500.0  # how often the best filter is expected to change
_LONGEST_GAP = 1000.0  # days, after which the level grows no less certain
_RECENT_HALF_LIFE, _RECENT_POWER = 5.0, 0.2  # the spread's quick part
_LARGEST_STEP, _LARGEST_SURPRISE = 2.0, 3.0  # in sds, against gross errors
_STEPS_A_CALL = 512


class Rates(NamedTuple):
    level_sd: float
    memory_days: float
    spread_half_life: float


class State(NamedTuple):
    mean: Any  # (filters, 2)
    covariance: Any
    weights: Any
    variances: Any  # of the innovations: slow and recent


def _advance(xp: Any, rates: Rates, state: State, days: Any, spread: Any) -> tuple[Any, ...]:
    """The state `days` later, and the error's mean and variance there. Leading axes broadcast."""
    fading = xp.exp(-days / rates.memory_days)[..., None]
    decay = xp.stack([1 + 0 * fading, fading], axis=-1)
    drift = (xp.minimum(days, _LONGEST_GAP) * (rates.level_sd * spread) ** 2)[..., None]
    noise = xp.stack([_BANK[:, 0] * drift, _BANK[:, 1] * (1 - fading**2)], axis=-1)
    covariance = state.covariance * decay[..., None] * decay[..., None, :]
    covariance = covariance + noise[..., None] * np.eye(2)
    loading = xp.stack([1 / spread, 1 + 0 * spread], axis=-1)[..., None, :]
    mean, cross = state.mean * decay, (covariance * loading[..., None, :]).sum(-1)
    return (
        mean,
        covariance,
        cross,
        (mean * loading).sum(-1),
        (cross * loading).sum(-1) + 1 - _BANK[:, 1],
    )


def _variance_factor(variances: Array) -> Array:
    return variances[..., 0] ** (1 - _RECENT_POWER) * variances[..., 1] ** _RECENT_POWER


@kernel()
def _filter(rates: Rates, state: State, steps: tuple[Array, ...]) -> State:
    half_lives = jnp.array([rates.spread_half_life, _RECENT_HALF_LIFE])

    def step(state: State, inputs: tuple[Array, ...]) -> tuple[State, State]:
        days, spread, low, high = inputs
        mean, covariance, cross, expected, variance = _advance(jnp, rates, state, days, spread)
        factor = _variance_factor(state.variances)
        sd = jnp.sqrt(variance * factor)
        a, b = (low - expected) / sd, (high - expected) / sd
        # On a point mass the error is only known to lie between two values: take its moments.
        near, far = jnp.minimum(a, 5.0), jnp.maximum(b, -5.0)
        chance = jnp.maximum(norm.cdf(far) - norm.cdf(near), 1e-12)
        exact = high - low < 1e-6
        first = jnp.where(exact, a, (norm.pdf(near) - norm.pdf(far)) / chance)
        second = jnp.where(exact, a * a, 1 + (near * norm.pdf(near) - far * norm.pdf(far)) / chance)
        log_fit = jnp.where(exact, -jnp.log(sd) - 3 * jnp.log1p(a * a / 4), jnp.log(chance))
        gain = cross / variance[:, None]
        learned = variance * jnp.clip(1 - (second - first**2), 0, 1)
        weights = jax.nn.softmax(jnp.log(state.weights) + log_fit)
        surprise = weights @ jnp.minimum(second, _LARGEST_SURPRISE**2) * factor
        variances = state.variances + (surprise - state.variances) * (1 - 0.5 ** (1 / half_lives))
        state = State(
            mean + gain * (sd * jnp.clip(first, -_LARGEST_STEP, _LARGEST_STEP))[:, None],
            covariance - gain[:, :, None] * gain[:, None, :] * learned[:, None, None],
            weights + (_BANK[:, 2] - weights) / _SWITCH_DAYS,
            jnp.maximum(variances, 0.01),
        )
        return state, state

    return jax.lax.scan(step, state, steps)[1]


class Errors(NamedTuple):
    """A series of errors in time order, each between `low` and `high` spreads."""

    day: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray


def predict_errors(
    rates: Rates, errors: Errors, issued: np.ndarray, valid: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd, in spreads, of the error at each `valid` day, given those up to `issued`."""
    last = np.searchsorted(errors.day, issued, side="right") - 1
    mean, sd, seen = np.zeros(len(last)), np.ones(len(last)), last >= 0
    if not seen.any():
        return mean, sd
    covariance = np.stack([np.diag([0.05 * errors.spread[0] ** 2, share]) for share in _BANK[:, 1]])
    state, paths = State(np.zeros((len(_BANK), 2)), covariance, _BANK[:, 2], np.ones(2)), []
    steps = np.diff(errors.day, prepend=errors.day[0]), *errors[1:]
    for at in range(0, last.max() + 1, _STEPS_A_CALL):
        paths.append(
            _filter(
                rates, state, tuple(pad(s[at : at + _STEPS_A_CALL], _STEPS_A_CALL) for s in steps)
            )
        )
        state = State(*(part[-1] for part in paths[-1]))
    known = State(*(np.concatenate(parts)[last[seen]] for parts in zip(*paths, strict=True)))
    ahead = np.maximum(valid[seen] - errors.day[last[seen]], 0)
    expected, variance = _advance(np, rates, known, ahead, spread[seen])[3:]
    mean[seen] = (known.weights * expected).sum(axis=1)
    sd[seen] = np.sqrt((known.weights * variance).sum(axis=1) * _variance_factor(known.variances))
    return mean, sd

"""A state-space filter of a forecast's errors.

In units of the base forecast's spread s, the error is level / s + passing + noise. The level
is a slow random walk in the response's units, and the passing part an AR(1) process. A few
Kalman filters with different rates run side by side, weighted by how well each has predicted.

The axis `parts` runs over the level and the passing part.
"""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from bayespp.compiled import AnyArray, kernel, pad
from bayespp.inference.likelihood import records
from bayespp.runtime import map_threads

# One entry a filter.
_DRIFT_FACTORS = np.array([1.0, 0.1, 0.3, 1.0, 25.0])  # on the level's daily variance
_PASSING_SHARES = np.array([0.45, 0.02, 0.25, 0.75, 0.45])  # of the error's variance
_PRIOR_WEIGHTS = np.array([0.6, 0.1, 0.15, 0.1, 0.05])

_FIRST_LEVEL_VARIANCE = 0.05  # in squared spreads
_SWITCH_DAYS = 500.0  # how often the best filter is expected to change
_LONGEST_GAP = 1000.0  # days, after which the level grows no less certain
_RECENT_HALF_LIFE = 5.0  # of the spread's quick part
_RECENT_POWER = 0.2  # that part's weight in a geometric mean
_LEAST_VARIANCE = 0.01
_LARGEST_STEP = 2.0  # in sds, against gross errors
_LARGEST_SURPRISE = 3.0  # likewise
_FARTHEST_BOUND = 5.0  # in sds, so that an interval keeps some probability
_STEPS_A_CALL = 128
_SERIES_A_CALL = 32  # a step is so little work that its overhead must be shared
_FEW_SERIES = 4


class Rates(NamedTuple):
    level_sd: float
    memory_days: float
    spread_half_life: float


class Errors(NamedTuple):
    """A series of errors in time order, each between `low` and `high` spreads."""

    day: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Series(NamedTuple):
    """Its errors, and the targets whose errors are wanted."""

    errors: Errors
    issued: np.ndarray  # (targets,): the last day whose error each may use
    valid: np.ndarray
    spread: np.ndarray

    @property
    def latest(self) -> np.ndarray:
        """The number of each target's last known error, or −1."""
        return np.searchsorted(self.errors.day, self.issued, side="right") - 1


class PredictedErrors(NamedTuple):
    mean: np.ndarray  # (targets,), in spreads
    sd: np.ndarray


class _Observation(NamedTuple):
    days_passed: AnyArray
    spread: AnyArray
    low: AnyArray
    high: AnyArray


class _State(NamedTuple):
    mean: AnyArray  # (filters, parts)
    covariance: AnyArray  # (filters, parts, parts)
    weights: AnyArray  # (filters,)
    slow_variance: AnyArray  # (): of the innovations, relative to what the filters expect
    recent_variance: AnyArray  # ()

    @property
    def variance_factor(self) -> AnyArray:
        return self.slow_variance ** (1 - _RECENT_POWER) * self.recent_variance**_RECENT_POWER


class _Prediction(NamedTuple):
    mean: AnyArray  # (filters, parts)
    covariance: AnyArray  # (filters, parts, parts)
    cross_covariance: AnyArray  # (filters, parts): with the error
    error_mean: AnyArray  # (filters,)
    error_variance: AnyArray  # (filters,)


class _Innovation(NamedTuple):
    """What an observation says of the standardised error under each filter: (filters,)."""

    mean: Array
    mean_square: Array
    log_likelihood: Array


def predict_errors(rates: Rates, all_series: Sequence[Series]) -> list[PredictedErrors]:
    """Series of like length are filtered side by side."""
    counts = np.array([series.latest.max() + 1 for series in all_series], dtype=int)
    order = np.argsort(counts, kind="stable")
    lanes = 1 if len(all_series) <= _FEW_SERIES else _SERIES_A_CALL

    def of_some(first: int) -> list[PredictedErrors]:
        some = order[first : first + lanes]
        errors = [all_series[at].errors for at in pad(some, lanes)]
        paths = _filter(rates, errors, counts[some].max())
        return [
            _ahead(rates, all_series[at], records.take(paths, lane)) for lane, at in enumerate(some)
        ]

    found = [own for some in map_threads(of_some, range(0, len(order), lanes)) for own in some]
    return [found[at] for at in np.argsort(order)]


def _ahead(rates: Rates, series: Series, path: _State) -> PredictedErrors:
    latest = series.latest
    has_history = latest >= 0
    mean = np.zeros(len(latest))
    sd = np.ones(len(latest))
    latest = latest[has_history]
    states = records.take(path, latest)
    days_ahead = np.maximum(series.valid[has_history] - series.errors.day[latest], 0)
    ahead = _predict(np, rates, states, days_ahead, series.spread[has_history])
    variance = (states.weights * ahead.error_variance).sum(axis=1)
    mean[has_history] = (states.weights * ahead.error_mean).sum(axis=1)
    sd[has_history] = np.sqrt(variance * states.variance_factor)
    return PredictedErrors(mean, sd)


def _filter(rates: Rates, errors: Sequence[Errors], count: int) -> _State:
    """The states after at least the first `count` errors, along the new axes (series, errors)."""
    length = max(-(-count // _STEPS_A_CALL), 1) * _STEPS_A_CALL
    observations = records.stack([_observations(own, length) for own in errors])
    state = records.stack([_first_state(own.spread[0]) for own in errors])
    paths = []
    for start in range(0, length, _STEPS_A_CALL):
        chunk = _Observation(*(own[:, start : start + _STEPS_A_CALL] for own in observations))
        paths.append(_filter_chunk(rates, state, chunk))
        state = _State(*(own[:, -1] for own in paths[-1]))
    return records.concatenate(paths, axis=1)


def _observations(errors: Errors, length: int) -> _Observation:
    days_passed = np.diff(errors.day, prepend=errors.day[0])
    fields = days_passed, errors.spread, errors.low, errors.high
    return _Observation(*(pad(own[:length], length) for own in fields))


def _first_state(spread: float) -> _State:
    level_variance = _FIRST_LEVEL_VARIANCE * spread**2
    return _State(
        mean=np.zeros((len(_PRIOR_WEIGHTS), 2)),
        covariance=np.stack([np.diag([level_variance, share]) for share in _PASSING_SHARES]),
        weights=_PRIOR_WEIGHTS,
        slow_variance=np.ones(()),
        recent_variance=np.ones(()),
    )


@kernel()
def _filter_chunk(rates: Rates, state: _State, observations: _Observation) -> _State:
    def step(state: _State, observation: _Observation) -> tuple[_State, _State]:
        state = _update(rates, state, observation)
        return state, state

    _, paths = jax.vmap(partial(jax.lax.scan, step))(state, observations)
    return paths


def _predict(
    xp: ModuleType, rates: Rates, state: _State, days: AnyArray, spread: AnyArray
) -> _Prediction:
    """The state and the error `days` later. Leading axes broadcast."""
    fading = xp.exp(-days / rates.memory_days)[..., None]
    decay = xp.stack([xp.ones_like(fading), fading], axis=-1)  # (1, parts)
    drift = (xp.minimum(days, _LONGEST_GAP) * (rates.level_sd * spread) ** 2)[..., None]
    noise = xp.stack([_DRIFT_FACTORS * drift, _PASSING_SHARES * (1 - fading**2)], axis=-1)
    mean = state.mean * decay
    covariance = state.covariance * decay[..., None] * decay[..., None, :]
    covariance = covariance + noise[..., None] * np.eye(2)
    loading = xp.stack([1 / spread, xp.ones_like(spread)], axis=-1)[..., None, :]  # (1, parts)
    cross_covariance = (covariance * loading[..., None, :]).sum(-1)
    return _Prediction(
        mean,
        covariance,
        cross_covariance,
        error_mean=(mean * loading).sum(-1),
        error_variance=(cross_covariance * loading).sum(-1) + 1 - _PASSING_SHARES,
    )


def _update(rates: Rates, state: _State, observation: _Observation) -> _State:
    """The state after one more error."""
    ahead = _predict(jnp, rates, state, observation.days_passed, observation.spread)
    factor = state.variance_factor
    sd = jnp.sqrt(ahead.error_variance * factor)
    innovation = _innovation(observation, ahead.error_mean, sd)

    gain = ahead.cross_covariance / ahead.error_variance[:, None]  # (filters, parts)
    correction = sd * jnp.clip(innovation.mean, -_LARGEST_STEP, _LARGEST_STEP)
    still_unknown = innovation.mean_square - innovation.mean**2
    learned = ahead.error_variance * jnp.clip(1 - still_unknown, 0, 1)

    weights = jax.nn.softmax(jnp.log(state.weights) + innovation.log_likelihood)
    surprise = weights @ jnp.minimum(innovation.mean_square, _LARGEST_SURPRISE**2) * factor
    return _State(
        mean=ahead.mean + gain * correction[:, None],
        covariance=ahead.covariance - gain[:, :, None] * gain[:, None, :] * learned[:, None, None],
        weights=weights + (_PRIOR_WEIGHTS - weights) / _SWITCH_DAYS,
        slow_variance=_follow(state.slow_variance, surprise, rates.spread_half_life),
        recent_variance=_follow(state.recent_variance, surprise, _RECENT_HALF_LIFE),
    )


def _innovation(observation: _Observation, expected: AnyArray, sd: Array) -> _Innovation:
    """On a point mass the error is only known to lie between two values: take its moments."""
    low = (observation.low - expected) / sd
    high = (observation.high - expected) / sd
    exact = _Innovation(
        mean=low,
        mean_square=low * low,
        log_likelihood=-jnp.log(sd) - 3 * jnp.log1p(low * low / 4),  # heavy tails, for outliers
    )
    between = _normal_between(
        jnp.minimum(low, _FARTHEST_BOUND), jnp.maximum(high, -_FARTHEST_BOUND)
    )
    is_exact = observation.high - observation.low < 1e-6
    return jax.tree.map(partial(jnp.where, is_exact), exact, between)


def _normal_between(low: Array, high: Array) -> _Innovation:
    chance = jnp.maximum(norm.cdf(high) - norm.cdf(low), 1e-12)
    return _Innovation(
        mean=(norm.pdf(low) - norm.pdf(high)) / chance,
        mean_square=1 + (low * norm.pdf(low) - high * norm.pdf(high)) / chance,
        log_likelihood=jnp.log(chance),
    )


def _follow(variance: AnyArray, surprise: Array, half_life: float) -> Array:
    """One step of an exponentially weighted mean."""
    rate = 1 - 0.5 ** (1 / half_life)
    return jnp.maximum(variance + (surprise - variance) * rate, _LEAST_VARIANCE)

"""Kalman filters that predict the next errors of a forecast from its recent errors.

The forecasting method `Adaptive` uses this module to correct the probability forecasts of another
method. An *error* is the observation minus the forecast's median. The *spread* s of a forecast
is its root mean square deviation from its median, which is close to its standard deviation. Errors
are measured as multiples of the spread. The state-space model for the error on day t is

    error(t) = level(t) / s(t) + transient(t) + noise(t).

The *level* is a slow random walk in the units of the observations, which represents a lasting bias.
The *transient* is an AR(1) process, and the noise is white. The variances of the transient and the
noise add up to 1. A *series* is a sequence of comparable forecasts, such as those for one station
and lead time. The state vector is (level, transient), so it has the length 2.

Five filters with different variances run in parallel. Their predictions are averaged, with weights
that reflect how well each filter has predicted so far. An *innovation* is an error minus a filter's
prediction of it. The *variance ratio* is the squared innovation divided by its variance under the
state-space model, averaged over the filters. A long-term and a short-term running mean of this
ratio are combined into the *variance factor*. The predicted variance is multiplied by this factor,
which corrects a spread that is too small or too large.

An error may be interval-censored, which means that it is only known to lie between two values.
That happens when the observation falls on a point mass of the forecast, such as zero rain.

An error with the case weight (sample weight) w counts as w measurements of the state, so the
variance of its white noise is divided by w. When the weights of the filters and the variance factor
are updated, it counts at most once, because copies of one error add no information about the
typical size of the errors.

`AnyArray` is a NumPy or JAX array. `@kernel()` applies `jax.jit`, and converts the results to
NumPy. `pad` extends the first axis of an array with copies of its first row. `array_tuples` indexes
or joins all the arrays of a named tuple at once. `map_threads` is a `map` that runs on threads and
keeps the order of the results.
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
from bayespp.inference import array_tuples
from bayespp.runtime import map_threads

# These three arrays have one entry per filter. The first multiplies the variance of the level's
# daily change, the second is the stationary variance of the transient, and the third is the prior
# probability of the filter.
_LEVEL_VARIANCE_FACTORS = np.array([1.0, 0.1, 0.3, 1.0, 25.0])
_TRANSIENT_VARIANCES = np.array([0.45, 0.02, 0.25, 0.75, 0.45])
_PRIOR_WEIGHTS = np.array([0.6, 0.1, 0.15, 0.1, 0.05])

_INITIAL_LEVEL_VARIANCE = 0.05  # The unit is the square of the first forecast's spread.
# The best filter is expected to change once in this many observations, so the weights of the
# filters relax toward their prior weights at that rate.
_OBSERVATIONS_PER_SWITCH = 500.0
_MAX_GAP_DAYS = 1000.0  # A longer gap between observations adds no more variance to the level.

# The variance factor is a weighted geometric mean of the two running means of the variance ratio.
# These are the half-life, in observations, and the weight of the short-term mean.
_SHORT_TERM_HALF_LIFE = 5.0
_SHORT_TERM_WEIGHT = 0.2
_MIN_VARIANCE_RATIO = 0.01  # This floor on both means keeps the predicted variance above zero.

# Standardized innovations are clipped to these limits, so that one gross error has little effect.
_MAX_INNOVATION_FOR_STATE = 2.0
_MAX_INNOVATION_FOR_VARIANCE = 3.0
# A censoring interval is extended to come within this many standard deviations of the prediction,
# so that its probability does not round to zero.
_MAX_INTERVAL_DISTANCE = 5.0
_MIN_INTERVAL_WIDTH = 1e-6  # An error with a narrower interval counts as observed exactly.

# JAX compiles the filter for arrays of the fixed shape (series, steps), where a step processes one
# observation. One step of one series is so little work that each call of the compiled code handles
# a *batch* of many series, unless there are so few series that most of the batch would be padding.
_STEPS_PER_CALL = 128
_SERIES_PER_CALL = 32
_MAX_UNBATCHED_SERIES = 4


class FilterParameters(NamedTuple):
    """The parameters of the state-space model that the user can set.

    Attributes:
        level_sd: the standard deviation of the level's daily change, as a multiple of the spread.
        memory_days: the e-folding time of the transient, in days.
        spread_half_life: the half-life of the long-term mean of the variance ratio, in
            observations.
    """

    level_sd: float
    memory_days: float
    spread_half_life: float


class ErrorHistory(NamedTuple):
    """The observed errors of one series, in time order. Each array has the shape (errors,).

    There must be at least one error. All spreads must be positive, and `low` and `high` must be
    finite, even for a censored error. This module does not check these conditions.

    Attributes:
        day: the time of each observation, in days.
        spread: the spread of each forecast.
        low: the lower bound of each error, as a multiple of the spread.
        high: the upper bound of each error. It equals `low` unless the error is censored.
        weight: the positive case weight of each error.
    """

    day: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray


class ForecastSeries(NamedTuple):
    """The observed errors of one series, and the forecasts whose errors are to be predicted.

    Attributes:
        history: the observed errors.
        issue_day: the time up to which each forecast may use observed errors, in days. This and
            the following arrays have the shape (forecasts,).
        valid_day: the time that each forecast is for, in days.
        spread: the spread of each forecast, which must be positive.
    """

    history: ErrorHistory
    issue_day: np.ndarray
    valid_day: np.ndarray
    spread: np.ndarray

    @property
    def last_known_index(self) -> np.ndarray:
        """Return the index of the last error that each forecast may use, or −1 if there is none."""
        return np.searchsorted(self.history.day, self.issue_day, side="right") - 1


class PredictedErrors(NamedTuple):
    """The mean and the standard deviation of each forecast's error, as multiples of its spread."""

    mean: np.ndarray
    sd: np.ndarray


class _FilterObservation(NamedTuple):
    """An entry of `ErrorHistory`, with the days since the previous entry in place of its time."""

    elapsed_days: AnyArray
    spread: AnyArray
    low: AnyArray
    high: AnyArray
    weight: AnyArray


class _FilterState(NamedTuple):
    """Everything that the five filters carry from one observation to the next.

    This is called the filter state, to distinguish it from the state vector (level, transient).
    Every array may have more leading axes.

    Attributes:
        mean: the mean of the state vector, of shape (filters, 2).
        covariance: its covariance, of shape (filters, 2, 2).
        weights: the probability of each filter, of shape (filters,).
        long_term_ratio: a slow running mean of the variance ratio. It is a scalar.
        short_term_ratio: a fast running mean of the same ratio.
    """

    mean: AnyArray
    covariance: AnyArray
    weights: AnyArray
    long_term_ratio: AnyArray
    short_term_ratio: AnyArray

    @property
    def variance_factor(self) -> AnyArray:
        """Return the factor by which the filters' variance of the next error is multiplied."""
        long_term = self.long_term_ratio ** (1 - _SHORT_TERM_WEIGHT)
        return long_term * self.short_term_ratio**_SHORT_TERM_WEIGHT


class _FilterPrediction(NamedTuple):
    """The result of the Kalman prediction step.

    Attributes:
        mean: the predicted mean of the state vector, of shape (filters, 2).
        covariance: its covariance, of shape (filters, 2, 2).
        cross_covariance: its covariance with the error, of shape (filters, 2).
        error_mean: the predicted error, of shape (filters,).
        error_variance: the variance of the error, of shape (filters,).
    """

    mean: AnyArray
    covariance: AnyArray
    cross_covariance: AnyArray
    error_mean: AnyArray
    error_variance: AnyArray


class _StandardizedInnovation(NamedTuple):
    """The moments of z = (error − predicted error) / predicted sd, given an observation.

    Each array has the shape (filters,).

    Attributes:
        mean: the expected value of z, which is z itself unless the error is censored.
        mean_square: the expected value of z².
        log_likelihood: the log-likelihood of the observation, up to a constant.
    """

    mean: Array
    mean_square: Array
    log_likelihood: Array


def predict_errors(
    parameters: FilterParameters, all_series: Sequence[ForecastSeries]
) -> list[PredictedErrors]:
    """Filter each series, and predict the errors of its forecasts.

    Series of similar length are filtered together in batches, which run on threads. The results
    are in the order of `all_series`. Every series must have at least one forecast, and its
    observed errors must meet the conditions that are listed in `ErrorHistory`.
    """
    # Errors that no forecast may use are not filtered.
    lengths = np.array([series.last_known_index.max() + 1 for series in all_series], dtype=int)
    order = np.argsort(lengths, kind="stable")
    batch_size = 1 if len(all_series) <= _MAX_UNBATCHED_SERIES else _SERIES_PER_CALL

    def predict_batch(start: int) -> list[PredictedErrors]:
        indices = order[start : start + batch_size]
        # A short last batch is filled with copies of its first series, whose results are unused.
        histories = [all_series[index].history for index in pad(indices, batch_size)]
        states = _run_filter(parameters, histories, lengths[indices].max())
        return [
            _predict_series(parameters, all_series[index], array_tuples.take(states, position))
            for position, index in enumerate(indices)
        ]

    batches = map_threads(predict_batch, range(0, len(order), batch_size))
    sorted_results = [result for batch in batches for result in batch]
    return [sorted_results[position] for position in np.argsort(order)]


def _predict_series(
    parameters: FilterParameters, series: ForecastSeries, states: _FilterState
) -> PredictedErrors:
    """Predict each forecast's error from the filter state at its `issue_day`.

    A forecast that has no earlier error gets a mean of 0 and a standard deviation of 1, which
    means that `Adaptive` leaves the forecast unchanged.

    Args:
        parameters: the parameters of the state-space model.
        series: the observed errors and the forecasts.
        states: the filter state after each observed error, along the first axis.
    """
    last_usable = series.last_known_index
    has_earlier_error = last_usable >= 0
    mean = np.zeros(len(last_usable))
    sd = np.ones(len(last_usable))
    last_usable = last_usable[has_earlier_error]
    state = array_tuples.take(states, last_usable)
    days_ahead = np.maximum(
        series.valid_day[has_earlier_error] - series.history.day[last_usable], 0
    )
    prediction = _predict_step(np, parameters, state, days_ahead, series.spread[has_earlier_error])
    variance = (state.weights * prediction.error_variance).sum(axis=1)
    mean[has_earlier_error] = (state.weights * prediction.error_mean).sum(axis=1)
    sd[has_earlier_error] = np.sqrt(variance * state.variance_factor)
    return PredictedErrors(mean, sd)


def _run_filter(
    parameters: FilterParameters, histories: Sequence[ErrorHistory], min_steps: int
) -> _FilterState:
    """Filter a batch of series for at least `min_steps` observations.

    Returns:
        The filter state after each observation, with the leading axes (series, steps). The entries
        after the last observation of a series come from padding, and have no meaning.
    """
    # The number of steps is rounded up to a positive multiple of `_STEPS_PER_CALL`.
    steps = max(-(-min_steps // _STEPS_PER_CALL), 1) * _STEPS_PER_CALL
    observations = array_tuples.stack(
        [_padded_observations(history, steps) for history in histories]
    )
    state = array_tuples.stack([_initial_state(history.spread[0]) for history in histories])
    results = []  # Each entry holds the filter states for `_STEPS_PER_CALL` observations.
    for start in range(0, steps, _STEPS_PER_CALL):
        steps_of_call = slice(start, start + _STEPS_PER_CALL)
        inputs = _FilterObservation(*(array[:, steps_of_call] for array in observations))
        states = _filter_observations(parameters, state, inputs)
        results.append(states)
        state = _FilterState(*(array[:, -1] for array in states))
    return array_tuples.concatenate(results, axis=1)


def _padded_observations(history: ErrorHistory, length: int) -> _FilterObservation:
    """Return the observations of one series, truncated or padded to the given length."""
    elapsed_days = np.diff(history.day, prepend=history.day[0])
    arrays = elapsed_days, history.spread, history.low, history.high, history.weight
    return _FilterObservation(*(pad(array[:length], length) for array in arrays))


def _initial_state(spread: float) -> _FilterState:
    """Return the filter state before any observation, given the spread of the first forecast."""
    level_variance = _INITIAL_LEVEL_VARIANCE * spread**2
    covariances = [np.diag([level_variance, variance]) for variance in _TRANSIENT_VARIANCES]
    return _FilterState(
        mean=np.zeros((len(_PRIOR_WEIGHTS), 2)),
        covariance=np.stack(covariances),
        weights=_PRIOR_WEIGHTS,
        long_term_ratio=np.ones(()),
        short_term_ratio=np.ones(()),
    )


@kernel()
def _filter_observations(
    parameters: FilterParameters, state: _FilterState, observations: _FilterObservation
) -> _FilterState:
    """Filter observations of shape (series, steps), and return the filter state after each one."""

    def step(
        state: _FilterState, observation: _FilterObservation
    ) -> tuple[_FilterState, _FilterState]:
        state = _filter_step(parameters, state, observation)
        return state, state

    _, states = jax.vmap(partial(jax.lax.scan, step))(state, observations)
    return states


def _predict_step(
    xp: ModuleType,
    parameters: FilterParameters,
    state: _FilterState,
    days: AnyArray,
    spread: AnyArray,
) -> _FilterPrediction:
    """Predict the state vector and the error a number of days later.

    The transition matrix is F = diag(1, φ), with φ = exp(−days / memory_days). The process noise Q
    is diagonal, and the observation vector is h = (1 / spread, 1). The mean m and the covariance P
    of the state vector become m' = Fm and P' = FPFᵀ + Q. The error has the mean hᵀm' and the
    variance hᵀP'h + R, where R is the variance of the white noise.

    Args:
        xp: the array module, which is `numpy` or `jax.numpy`.
        parameters: the parameters of the state-space model.
        state: the current filter state. Any leading axes must broadcast with `days` and `spread`.
        days: the time to the prediction, in days.
        spread: the spread of the forecast at that time.
    """
    phi = xp.exp(-days / parameters.memory_days)[..., None]
    transition = xp.stack([xp.ones_like(phi), phi], axis=-1)
    level_noise = (xp.minimum(days, _MAX_GAP_DAYS) * (parameters.level_sd * spread) ** 2)[..., None]
    process_noise = xp.stack(
        [_LEVEL_VARIANCE_FACTORS * level_noise, _TRANSIENT_VARIANCES * (1 - phi**2)], axis=-1
    )
    mean = state.mean * transition
    covariance = state.covariance * transition[..., None] * transition[..., None, :]
    covariance = covariance + process_noise[..., None] * np.eye(2)
    h = xp.stack([1 / spread, xp.ones_like(spread)], axis=-1)[..., None, :]
    cross_covariance = (covariance * h[..., None, :]).sum(-1)
    return _FilterPrediction(
        mean,
        covariance,
        cross_covariance,
        error_mean=(mean * h).sum(-1),
        error_variance=(cross_covariance * h).sum(-1) + 1 - _TRANSIENT_VARIANCES,
    )


def _filter_step(
    parameters: FilterParameters, state: _FilterState, observation: _FilterObservation
) -> _FilterState:
    """Predict to the time of one observation, and update the filter state with it.

    With the Kalman gain K and the error variance S, the mean moves by K times the clipped
    innovation, and the covariance falls by KSKᵀ(1 − Var z). Here z is the standardized innovation,
    whose variance given the observation is 0 unless the error is censored. The weights of the
    filters are updated by Bayes' rule, and then relax toward their prior weights. Both running
    means of the variance ratio are updated too. A case weight w replaces the white noise variance R
    in S by R / w.
    """
    prediction = _predict_step(jnp, parameters, state, observation.elapsed_days, observation.spread)
    variance_factor = state.variance_factor
    sd = jnp.sqrt(prediction.error_variance * variance_factor)
    z = _standardize_innovation(observation, prediction.error_mean, sd)

    noise_change = (1 - _TRANSIENT_VARIANCES) * (1 / observation.weight - 1)
    weighted_variance = prediction.error_variance + noise_change
    gain = prediction.cross_covariance / weighted_variance[:, None]
    innovation = sd * jnp.clip(z.mean, -_MAX_INNOVATION_FOR_STATE, _MAX_INNOVATION_FOR_STATE)
    z_variance = z.mean_square - z.mean**2
    explained_variance = weighted_variance * jnp.clip(1 - z_variance, 0, 1)

    # This is the case weight for updating the weights of the filters and the variance factor.
    capped_weight = jnp.minimum(observation.weight, 1)
    weights = jax.nn.softmax(jnp.log(state.weights) + capped_weight * z.log_likelihood)
    clipped_square = jnp.minimum(z.mean_square, _MAX_INNOVATION_FOR_VARIANCE**2)
    # z was divided by `sd`, which includes the variance factor. Multiplying z² by that factor
    # therefore gives the variance ratio.
    ratio = weights @ clipped_square * variance_factor
    return _FilterState(
        mean=prediction.mean + gain * innovation[:, None],
        covariance=prediction.covariance
        - gain[:, :, None] * gain[:, None, :] * explained_variance[:, None, None],
        weights=weights + capped_weight * (_PRIOR_WEIGHTS - weights) / _OBSERVATIONS_PER_SWITCH,
        long_term_ratio=_update_ratio(
            state.long_term_ratio, ratio, capped_weight, parameters.spread_half_life
        ),
        short_term_ratio=_update_ratio(
            state.short_term_ratio, ratio, capped_weight, _SHORT_TERM_HALF_LIFE
        ),
    )


def _standardize_innovation(
    observation: _FilterObservation, predicted_error: AnyArray, sd: Array
) -> _StandardizedInnovation:
    """Compare an exact or censored error with each filter's prediction and standard deviation."""
    low = (observation.low - predicted_error) / sd
    high = (observation.high - predicted_error) / sd
    exact = _StandardizedInnovation(
        mean=low,
        mean_square=low * low,
        # This is a Student t density with 5 degrees of freedom and a scale of √0.8 · sd. Its heavy
        # tails stop one outlier from deciding the weights of the filters.
        log_likelihood=-jnp.log(sd) - 3 * jnp.log1p(low * low / 4),
    )
    censored = _truncated_normal_moments(
        jnp.minimum(low, _MAX_INTERVAL_DISTANCE), jnp.maximum(high, -_MAX_INTERVAL_DISTANCE)
    )
    is_exact = observation.high - observation.low < _MIN_INTERVAL_WIDTH
    return jax.tree.map(partial(jnp.where, is_exact), exact, censored)


def _truncated_normal_moments(low: Array, high: Array) -> _StandardizedInnovation:
    """Return two moments of a standard normal within an interval, and the log of its mass."""
    probability = jnp.maximum(norm.cdf(high) - norm.cdf(low), 1e-12)
    return _StandardizedInnovation(
        mean=(norm.pdf(low) - norm.pdf(high)) / probability,
        mean_square=1 + (low * norm.pdf(low) - high * norm.pdf(high)) / probability,
        log_likelihood=jnp.log(probability),
    )


def _update_ratio(
    running_mean: AnyArray, ratio: Array, capped_weight: Array, half_life: float
) -> Array:
    """Add a variance ratio to an exponentially weighted mean, with a case weight of at most 1."""
    rate = capped_weight * (1 - 0.5 ** (1 / half_life))
    return jnp.maximum(running_mean + (ratio - running_mean) * rate, _MIN_VARIANCE_RATIO)

"""Estimate how long a forecast's error persists, and predict an error from an earlier one.

A Kalman filter tracks the bias of the forecasts over time. An *innovation* is the part of a
forecast's error that the filter did not predict, divided by its predicted standard deviation, so
that it is roughly standard normal. This module models two innovations at one place, an earlier x
and a later z, as bivariate normal. If they are g hours apart, their correlation is the powered
exponential function

    ρ(g) = initial · exp(−(g / hours)^power).

An innovation may be interval-censored, which means that it is only known to lie between two values.
That happens when the observation falls on a point mass of the forecast, such as zero rain. Given
what is known about x, the distribution of z is therefore approximated by a normal one with

    mean = ρ E[x],    variance = 1 − ρ² (1 − Var[x]).

This is exact if x is not censored, in which case E[x] = x and Var[x] = 0.

A *pair* consists of such an x and z. The *score* of a pair is the derivative of its log-likelihood
with respect to a parameter of ρ, and not a verification score.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

# Innovations are clipped to this size, so that one faulty observation has a limited effect.
_MAX_INNOVATION = 4.0
_MIN_INTERVAL_WIDTH = 1e-6  # An innovation with a narrower interval counts as observed exactly.
# These are the limits of `initial`, log(`hours`) and `power`. Keeping `initial` below 1 keeps the
# predicted variance positive, and a power above 2 does not give a correlation function.
_PARAMETER_BOUNDS = ((0.0, 0.99), (np.log(0.1), np.log(500.0)), (0.5, 2.0))
# The dependence within a day cannot be measured from fewer days, so no correlation is estimated.
_MIN_DAYS = 10
# A correlation is used only if its likelihood-ratio statistic exceeds this value, which is the 95 %
# quantile of the chi-squared distribution with one degree of freedom for each of three parameters.
_CRITICAL_VALUE = 7.8


class ErrorCorrelation(NamedTuple):
    """The parameters of the correlation function ρ(g). The defaults give no correlation.

    The attribute names are written to the file when a fitted model is saved, so they must not
    change.

    Attributes:
        initial: the limit of the correlation for a very short time between two errors.
        hours: the time in which the correlation falls by the factor e.
        power: the shape of the decay. It is exponential for 1, and has a longer tail below that.
    """

    initial: float = 0.0
    hours: float = 1.0
    power: float = 1.0

    def at(self, gap_hours: np.ndarray) -> np.ndarray:
        """Return the correlation of innovations that are the given numbers of hours apart."""
        return self.initial * np.exp(-((gap_hours / self.hours) ** self.power))


class EarlierInnovations(NamedTuple):
    """A summary of the earlier innovation x of each pair. Each array has the shape (pairs,).

    Attributes:
        gap_hours: the positive time from x to the later innovation.
        mean: the expected value of x.
        explained_variance: 1 − Var[x], which is 1 if x is known exactly.
    """

    gap_hours: np.ndarray
    mean: np.ndarray
    explained_variance: np.ndarray

    @classmethod
    def from_intervals(
        cls, gap_hours: np.ndarray, low: np.ndarray, high: np.ndarray, weight: np.ndarray
    ) -> "EarlierInnovations":
        """Summarize innovations that lie between `low` and `high`, which may be equal.

        An innovation whose case weight is below 1 is treated as a noisy measurement, which explains
        only that fraction of the variance that it would otherwise explain.
        """
        mean, mean_square, _ = _interval_moments(*_clip_interval(low, high))
        reliability = np.minimum(weight, 1)
        explained_variance = np.clip(1 - (mean_square - mean**2), 0, 1)
        return cls(gap_hours, reliability * mean, reliability * explained_variance)

    def predict_later(self, correlation: ErrorCorrelation) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of the later innovation of each pair."""
        rho = correlation.at(self.gap_hours)
        return rho * self.mean, np.sqrt(1 - rho**2 * self.explained_variance)


def estimate_correlation(
    earlier: EarlierInnovations,
    low: np.ndarray,
    high: np.ndarray,
    weight: np.ndarray,
    day: np.ndarray,
) -> ErrorCorrelation:
    """Estimate the correlation function by maximum likelihood, and shrink it toward 0.

    The likelihood treats the pairs as independent, but those of one day share their weather. The
    likelihood-ratio statistic against ρ = 0 is therefore divided by the design effect, which is the
    variance of the daily sums of the scores, relative to that for independent pairs (Rao and Scott
    1981). With the resulting statistic T, the correlation is multiplied by the factor
    max(0, 1 − (`_CRITICAL_VALUE` / T)²), which approaches 1 quickly once T is significant.

    Args:
        earlier: the earlier innovation of each pair. All arrays have the shape (pairs,).
        low: the lower bound of the later innovation.
        high: its upper bound, which equals `low` unless it is censored.
        weight: the positive case weight of each pair.
        day: a label for the day of each pair.
    """
    days, day_index = np.unique(day, return_inverse=True)
    if len(days) < _MIN_DAYS:
        return ErrorCorrelation()
    low, high = _clip_interval(low, high)
    is_exact = high == low
    weight = weight / weight.sum()

    def evaluate(correlation: ErrorCorrelation, shifts: bool = True) -> tuple[float, np.ndarray]:
        """Return the mean log-likelihood, and each pair's derivative with respect to `initial`.

        If `shifts` is false, the correlation only narrows the prediction and leaves its mean at 0.
        """
        mean, sd = earlier.predict_later(correlation)
        mean = mean * shifts
        u, u_square, log_likelihood = _interval_moments((low - mean) / sd, (high - mean) / sd)
        log_likelihood -= np.where(is_exact, np.log(sd), 0)
        # With u = (z − mean) / sd, the derivative with respect to the mean is E[u] / sd, and that
        # with respect to sd is (E[u²] − 1) / sd.
        decay = correlation._replace(initial=1.0).at(earlier.gap_hours)
        sd_slope = -correlation.initial * decay * earlier.explained_variance / sd
        scores = decay * (u * earlier.mean + (u_square - 1) * sd_slope) / sd
        return float(weight @ log_likelihood), scores

    def to_correlation(parameters: np.ndarray) -> ErrorCorrelation:
        initial, log_hours, power = parameters.tolist()
        return ErrorCorrelation(initial, float(np.exp(log_hours)), power)

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        correlation = to_correlation(parameters)
        log_likelihood, scores = evaluate(correlation)
        initial, hours, power = correlation
        ratio = earlier.gap_hours / hours
        # This is the derivative with respect to the logarithm of the exponent, ratio^power.
        exponent_scores = -scores * initial * ratio**power
        gradient = [scores, -power * exponent_scores, np.log(ratio) * exponent_scores]
        return -log_likelihood, -np.stack(gradient) @ weight

    # The search starts from a decay that leaves some correlation at the shorter gaps of the data.
    start = np.array([0.5, np.log(np.quantile(earlier.gap_hours, 0.25)), 1.0])
    start = np.clip(start, *np.transpose(_PARAMETER_BOUNDS))
    result = minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=_PARAMETER_BOUNDS
    )
    estimate = to_correlation(result.x)

    log_likelihood, scores = evaluate(estimate)
    # If the innovations are smaller than they should be, narrowing the prediction raises the
    # likelihood even without any correlation. That gain must not count as evidence.
    without_shift = max(evaluate(ErrorCorrelation())[0], evaluate(estimate, shifts=False)[0])
    likelihood_ratio = 2 * (log_likelihood - without_shift)
    daily_scores = np.bincount(day_index, weight * scores)
    # The larger of the two variances is used, so that the design effect is at least 1. Dividing by
    # the information also undoes the scaling of the weights.
    variance = max(np.square(daily_scores).sum(), np.square(weight * scores).sum())
    information = weight @ np.square(scores)
    if likelihood_ratio * information <= _CRITICAL_VALUE * variance:
        return ErrorCorrelation()
    shrinkage = 1 - (_CRITICAL_VALUE * variance / (likelihood_ratio * information)) ** 2
    return estimate._replace(initial=float(estimate.initial * shrinkage))


def _clip_interval(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move each interval, without changing its width, to reach within `_MAX_INNOVATION` of 0.

    An interval that is narrower than `_MIN_INTERVAL_WIDTH` is reduced to a point.
    """
    high = np.where(high - low < _MIN_INTERVAL_WIDTH, low, high)
    excess = np.maximum(low - _MAX_INNOVATION, 0) + np.minimum(high + _MAX_INNOVATION, 0)
    return low - excess, high - excess


def _interval_moments(
    low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return E[u], E[u²] and the log-likelihood for a standard normal u between `low` and `high`.

    The log-likelihood is the log probability of the interval, or the log density if it is a point.
    """
    mean, mean_square = low.copy(), low**2
    log_likelihood = _log_density(low)
    is_censored = high > low
    low, high = low[is_censored], high[is_censored]
    # An interval above 0 is reflected, because probabilities are more precise in the lower tail.
    sign = np.where(low > 0, -1.0, 1.0)
    log_upper = log_ndtr(np.maximum(sign * low, sign * high))
    log_lower = log_ndtr(np.minimum(sign * low, sign * high))
    log_probability = log_upper + np.log(-np.expm1(log_lower - log_upper))
    low_density = np.exp(_log_density(low) - log_probability)
    high_density = np.exp(_log_density(high) - log_probability)
    mean[is_censored] = low_density - high_density
    mean_square[is_censored] = 1 + low * low_density - high * high_density
    log_likelihood[is_censored] = log_probability
    return mean, mean_square, log_likelihood


def _log_density(u: np.ndarray) -> np.ndarray:
    """Return the logarithm of the standard normal density."""
    return -(u**2 + np.log(2 * np.pi)) / 2

"""The spread of the averaged quantiles, corrected as the held-out days ask."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bayespp.forecast.quantiles import pinball_slope
from bayespp.methods.blend.panel import LEVEL_WIDTHS, LEVELS, Panel, Replay
from bayespp.methods.blend.pooling import Weights

_MEDIAN = len(LEVELS) // 2
_Z = np.abs(ndtri(LEVELS))  # each level's distance into the tail
_LEAST_FREEDOM = 3.0


class _Stretch(NamedTuple):
    """The coefficients of the log of the factor by which quantiles move from the median."""

    constant: float
    sharing: float
    lead: float
    tail: float


_RIDGE = _Stretch(constant=0.002, sharing=0.002, lead=0.02, tail=0.05)
# `tail` is never negative: a fortnight cannot show that tails are thin.
_LOWEST = _Stretch(constant=-1.5, sharing=-2, lead=-1, tail=0)
_HIGHEST = _Stretch(constant=1.5, sharing=2, lead=1, tail=0.5)


class _Average(NamedTuple):
    """Averaged quantiles, taken apart for stretching."""

    median: np.ndarray  # (targets, 1)
    offsets: np.ndarray  # (targets, levels), from the median
    features: np.ndarray  # (targets, 3): constant, sharing and lead

    @classmethod
    def of(cls, panel: Panel, weights: np.ndarray, longest_lead: float) -> "_Average":
        quantiles = panel.average(weights)
        median = quantiles[:, [_MEDIAN]]
        sharing = 1 - np.square(weights).sum(axis=1)
        lead = np.minimum(panel.lead / longest_lead, 1) - 0.5
        features = np.column_stack([np.ones(len(lead)), sharing, lead])
        return cls(median, quantiles - median, features)

    def stretched_offsets(self, stretch: _Stretch) -> np.ndarray:
        by_target = np.exp(self.features @ [stretch.constant, stretch.sharing, stretch.lead])
        by_level = np.exp(stretch.tail * (_Z - 1))
        return self.offsets * by_target[:, None] * by_level


def corrected_average(
    past: Replay, now: Panel, weights: Weights, bounds: tuple[float, float]
) -> np.ndarray:
    """The average for `now`, stretched about its median: (targets, levels).

    The log of the stretch is linear in the lead, in the distance into the tail, and in how many
    models share the weight: their errors partly cancel, which quantile averaging does not see.
    """
    longest_lead = past.panel.lead.max()
    replayed = _Average.of(past.panel, weights.past, longest_lead)
    if not _widths(replayed.offsets).any():
        return now.average(weights.now)
    stretch = _best_stretch(replayed, past.observed, bounds)
    errors = past.observed - replayed.median.ravel()
    scaled_errors = errors / _widths(replayed.stretched_offsets(stretch))
    freedom = _degrees_of_freedom(scaled_errors, past.panel.day)
    heavier = np.abs(stdtrit(freedom, LEVELS)) / np.maximum(_Z, 1e-9)
    current = _Average.of(now, weights.now, longest_lead)
    return current.median + current.stretched_offsets(stretch) * heavier


def _widths(offsets: np.ndarray) -> np.ndarray:
    """Each target's mean distance from its median, with a floor, since errors are divided by it."""
    widths = np.abs(offsets) @ LEVEL_WIDTHS
    return np.maximum(widths, 0.3 * widths.mean())


def _best_stretch(average: _Average, y: np.ndarray, bounds: tuple[float, float]) -> _Stretch:
    """Minimises a weighted pinball loss with a ridge penalty."""
    from scipy.optimize import minimize

    ridge = np.array(_RIDGE)
    # Every target and every level counts alike, however wide the target or far out the level.
    emphasis = LEVEL_WIDTHS * np.exp(_Z**2 / 2) / (_widths(average.offsets)[:, None] * len(y))

    def loss_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        offsets = average.stretched_offsets(_Stretch._make(theta))
        unbounded = average.median + offsets
        quantiles = np.clip(unbounded, *bounds)
        errors = quantiles - y[:, None]
        slopes = emphasis * pinball_slope(errors, LEVELS)
        pulls = slopes * offsets * (quantiles == unbounded)  # (targets, levels), on the log factor
        gradient = np.append(pulls.sum(axis=1) @ average.features, pulls.sum(axis=0) @ (_Z - 1))
        return (slopes * errors).sum() + ridge @ theta**2, gradient + 2 * ridge * theta

    result = minimize(
        loss_and_gradient,
        np.zeros(len(ridge)),
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(_LOWEST, _HIGHEST, strict=True)),
        tol=1e-10,
    )
    return _Stretch._make(result.x)


def _degrees_of_freedom(errors: np.ndarray, day: np.ndarray) -> float:
    """How well the days pin the spread down (Satterthwaite), for tails like Student's t."""
    sizes = np.abs(errors)
    _, day_of = np.unique(day, return_inverse=True)
    departures = np.bincount(day_of, sizes - sizes.mean())  # (days,)
    days = len(departures)
    if days < 5 or not departures.any():
        return max(days, _LEAST_FREEDOM)
    persistence = max(float(departures[1:] @ departures[:-1]), 0)  # weather outlasts a day
    variance = (departures @ departures + 2 * persistence) * days / (days - 3) / sizes.sum() ** 2
    return max(0.5 / variance, _LEAST_FREEDOM)

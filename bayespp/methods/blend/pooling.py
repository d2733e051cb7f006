"""Quantile averaging of weather models, with weights and a spread learned from held-out days."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

LEVELS = np.concatenate([[0.005, 0.01], np.arange(1, 40) / 40, [0.99, 0.995]])
_MEDIAN = len(LEVELS) // 2
_WIDTHS = np.gradient(LEVELS)
_Z = np.abs(ndtri(LEVELS))
_LEAD_BANDWIDTH = 0.4  # in log(lead + 12 h)
_DOUBT = 2.0  # a model counts as having this many cases of a poor score, until it proves better
_LEAST_FREEDOM = 3.0
_POWERS = (2.0, 3.0, 4.0, 6.0)
_RIDGE = np.array([0.002, 0.002, 0.02, 0.05])


class Panel(NamedTuple):
    """What each model says of each target; NaN where it says nothing."""

    quantiles: np.ndarray  # (targets, models, levels)
    model_leads: np.ndarray  # (targets, models), hours since each model's own run
    votes: np.ndarray  # (targets, models): members, or 0
    lead: np.ndarray  # hours since the issue time
    day: np.ndarray  # of the valid time

    def average(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("tm,tml->tl", weights, np.nan_to_num(self.quantiles))


def _crps(quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    errors = quantiles - y[..., None]
    return 2 * (errors * ((errors > 0) - LEVELS)) @ _WIDTHS


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def equal_weights(panel: Panel) -> np.ndarray:
    """The paper's: every model, and every ranked member, counts once."""
    return _normalised(panel.votes)


def skill_weights(past: Panel, y: np.ndarray, now: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Weights for both panels: a power of each model's held-out CRPS near its lead.

    The power is the one that served best on the held-out days.
    """
    scores = _crps(past.quantiles, y[:, None]) + 1e-300
    poor = 4 * np.nanmean(scores)

    def relative_scores(panel: Panel) -> np.ndarray:
        result = np.full_like(panel.votes, np.inf)
        for model in range(result.shape[1]):
            known, wanted = past.votes[:, model] > 0, panel.votes[:, model] > 0
            seen, which = np.unique(past.model_leads[known, model], return_inverse=True)
            leads, back = np.unique(panel.model_leads[wanted, model], return_inverse=True)
            apart = np.log((np.abs(leads[:, None]) + 12) / (np.abs(seen) + 12)) / _LEAD_BANDWIDTH
            near = np.exp(-0.5 * apart**2)
            total, cases = (
                near @ np.bincount(which, scores[known, model]),
                near @ np.bincount(which),
            )
            result[wanted, model] = ((total + _DOUBT * poor) / (cases + _DOUBT))[back]
        return result / result.min(axis=1, keepdims=True)

    before, after = relative_scores(past), relative_scores(now)
    power = min(_POWERS, key=lambda p: _crps(past.average(_normalised(before**-p)), y).mean())
    return _normalised(before**-power), _normalised(after**-power)


def corrected_average(
    past: Panel,
    past_weights: np.ndarray,
    y: np.ndarray,
    now: Panel,
    weights: np.ndarray,
    bounds: tuple[float, float],
) -> np.ndarray:
    """The average for `now`, stretched about its median as the held-out days ask.

    The log of the stretch is linear in the lead, in the distance into the tail, and in how many
    models share the weight: their errors partly cancel, which quantile averaging does not see.
    """
    from scipy.optimize import minimize

    def parts(panel: Panel, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        quantiles, lead = panel.average(weights), np.minimum(panel.lead / past.lead.max(), 1) - 0.5
        features = np.column_stack([np.ones(len(lead)), 1 - np.square(weights).sum(axis=1), lead])
        return quantiles[:, [_MEDIAN]], quantiles - quantiles[:, [_MEDIAN]], features

    def stretched(offsets: np.ndarray, features: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return offsets * np.exp(features @ theta[:3])[:, None] * np.exp(theta[3] * (_Z - 1))

    median, offsets, features = parts(past, past_weights)
    width = np.abs(offsets) @ _WIDTHS
    if not width.any():
        return now.average(weights)
    # Every case and every level counts alike, however wide the case or far out the level.
    emphasis = (
        _WIDTHS * np.exp(_Z**2 / 2) / (np.maximum(width, 0.3 * width.mean())[:, None] * len(y))
    )

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        moved = stretched(offsets, features, theta)
        quantiles = np.clip(median + moved, *bounds)
        slopes = emphasis * ((quantiles > y[:, None]) - LEVELS)
        pulls = slopes * moved * (quantiles == median + moved)
        gradient = np.append(pulls.sum(axis=1) @ features, pulls.sum(axis=0) @ (_Z - 1))
        return (
            slopes * (quantiles - y[:, None])
        ).sum() + _RIDGE @ theta**2, gradient + 2 * _RIDGE * theta

    limits = [
        (-1.5, 1.5),
        (-2, 2),
        (-1, 1),
        (0, 0.5),
    ]  # a fortnight cannot show that tails are thin
    theta = minimize(loss, np.zeros(4), jac=True, method="L-BFGS-B", bounds=limits, tol=1e-10).x
    widths = np.abs(stretched(offsets, features, theta)) @ _WIDTHS
    freedom = _degrees_of_freedom(
        (y - median[:, 0]) / np.maximum(widths, 0.3 * widths.mean()), past.day
    )
    heavier = np.abs(stdtrit(freedom, LEVELS)) / np.maximum(_Z, 1e-9)
    median, offsets, features = parts(now, weights)
    return median + stretched(offsets, features, theta) * heavier


def _degrees_of_freedom(errors: np.ndarray, day: np.ndarray) -> float:
    """How well the days pin the spread down (Satterthwaite), for tails like Student's t."""
    sizes, which = np.abs(errors), np.unique(day, return_inverse=True)[1]
    departures = np.bincount(which, sizes - sizes.mean())
    days = len(departures)
    if days < 5 or not departures.any():
        return max(days, _LEAST_FREEDOM)
    persistence = max(float(departures[1:] @ departures[:-1]), 0)  # weather outlasts a day
    variance = (departures @ departures + 2 * persistence) * days / (days - 3) / sizes.sum() ** 2
    return max(0.5 / variance, _LEAST_FREEDOM)

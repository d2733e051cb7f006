"""Weights for the candidates, from their trials."""

import numpy as np

from bayespp.forecast.combine import minimum_crps_weights
from bayespp.forecast.quantiles import MIDPOINT_LEVELS, QuantileDistribution, pinball_loss
from bayespp.forecast.stack import as_stack

_DOUBT = 500  # days; so many are needed to trust learned weights by half
_CLOSE = 0.02  # of the best CRPS: a gap that the next season could well close
_RUNS = 20  # of days, whose mean scores count as independent
_LEAST_WEIGHT = 0.04  # a smaller one is not worth its model's time
_MOST_ROWS = 10_000


def crps_of(quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    """From quantiles at `MIDPOINT_LEVELS`, of shape (…, rows, levels)."""
    return 2 * pinball_loss(quantiles - y[:, None], MIDPOINT_LEVELS).mean(axis=-1)


def shrunk_weights(quantiles: np.ndarray, y: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The best weights on these rows, drawn toward equal ones for the models that may be best.

    `quantiles` are (models, rows, levels), and `days` numbers the rows' days in order.
    """
    step = len(y) // _MOST_ROWS + 1
    parts = [as_stack(QuantileDistribution(MIDPOINT_LEVELS[0], own[::step])) for own in quantiles]
    learned = minimum_crps_weights(parts, y[::step], "quantile")
    distinct, position = np.unique(days, return_inverse=True)
    plausible = _may_be_best(crps_of(quantiles, y), position * _RUNS // len(distinct))
    trust = len(distinct) / (len(distinct) + _DOUBT)
    weights = trust * learned + (1 - trust) * plausible / plausible.sum()
    weights[weights < _LEAST_WEIGHT] = 0
    return (weights / weights.sum()).round(3)


def _may_be_best(scores: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """1 for the best model, and less as another's gap to it outgrows chance."""
    means = scores.mean(axis=1)
    gaps = scores - scores[means.argmin()]
    totals = np.array([np.bincount(runs, own - own.mean()) for own in gaps])  # (models, runs)
    variance = np.square(totals).sum(axis=1) / len(runs) ** 2 + np.square(_CLOSE * means.min())
    return np.exp(-0.5 * np.square(gaps.mean(axis=1)) / np.maximum(variance, 1e-300))

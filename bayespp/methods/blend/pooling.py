"""The weights with which the weather models' quantiles are averaged."""

from typing import NamedTuple

import numpy as np

from bayespp.forecast.quantiles import pinball_loss
from bayespp.methods.blend.panel import LEVEL_WIDTHS, LEVELS, Panel, Replay

_LEAD_OFFSET = 12  # hours
_LEAD_BANDWIDTH = 0.4  # in log(lead + offset)
_DOUBT = 2.0  # a model counts as having this many cases of a poor score, until it proves better
_POOR = 4  # times the mean score
_POWERS = (2.0, 3.0, 4.0, 6.0)


class Weights(NamedTuple):
    """For the replayed targets and the current ones. Each is (targets, models)."""

    past: np.ndarray
    now: np.ndarray


def equal_weights(panel: Panel) -> np.ndarray:
    """The paper's: every model, and every ranked member, counts once."""
    return _normalised(panel.votes)


def skill_weights(past: Replay, now: Panel) -> Weights:
    """A negative power of each model's held-out CRPS near its lead.

    The power is the one that served best on the held-out days.
    """
    # (targets, models); above 0, because the best score divides the others
    scores = _crps(past.panel.quantiles, past.observed[:, None]) + 1e-300
    relative_past = _relative_scores(past.panel, scores, past.panel)
    relative_now = _relative_scores(past.panel, scores, now)

    def held_out_crps(power: float) -> float:
        average = past.panel.average(_normalised(relative_past**-power))
        return _crps(average, past.observed).mean()

    power = min(_POWERS, key=held_out_crps)
    return Weights(past=_normalised(relative_past**-power), now=_normalised(relative_now**-power))


def _relative_scores(past: Panel, scores: np.ndarray, panel: Panel) -> np.ndarray:
    """For each target of `panel`: each model's past scores near its lead, over the best model's."""
    poor = _POOR * scores[past.votes > 0].mean()
    expected = np.full_like(panel.votes, np.inf)  # (targets, models); infinite if absent
    for model in range(expected.shape[1]):
        known = past.votes[:, model] > 0
        wanted = panel.votes[:, model] > 0
        past_leads, past_lead_of = np.unique(past.model_leads[known, model], return_inverse=True)
        leads, lead_of = np.unique(panel.model_leads[wanted, model], return_inverse=True)
        ratio = (np.abs(leads[:, None]) + _LEAD_OFFSET) / (np.abs(past_leads) + _LEAD_OFFSET)
        nearness = np.exp(-0.5 * (np.log(ratio) / _LEAD_BANDWIDTH) ** 2)  # (leads, past leads)
        total = nearness @ np.bincount(past_lead_of, scores[known, model])
        cases = nearness @ np.bincount(past_lead_of)
        expected[wanted, model] = ((total + _DOUBT * poor) / (cases + _DOUBT))[lead_of]
    return expected / expected.min(axis=1, keepdims=True)


def _crps(quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 2 * pinball_loss(quantiles - y[..., None], LEVELS) @ LEVEL_WIDTHS


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)

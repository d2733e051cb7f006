"""The models' quantiles, laid out by target: an issue time and a valid time."""

from typing import NamedTuple

import numpy as np

from bayespp.arrays import UniqueRows
from bayespp.methods.blend.runs import Runs
from bayespp.table.times import DAY, HOUR

LEVELS = np.concatenate([[0.005, 0.01], np.arange(1, 40) / 40, [0.99, 0.995]])
LEVEL_WIDTHS = np.gradient(LEVELS)  # for integrals over the levels


class Panel(NamedTuple):
    """What each model says of each target."""

    quantiles: np.ndarray  # (targets, models, levels), the mean over the members, or 0
    model_leads: np.ndarray  # (targets, models): hours since each model's own run, or NaN
    votes: np.ndarray  # (targets, models): members, or 0
    lead: np.ndarray  # (targets,): hours since the issue time
    day: np.ndarray  # (targets,): of the valid time
    row: np.ndarray  # (targets,): one of the target's rows in Runs

    @classmethod
    def of(
        cls,
        runs: Runs,
        rows: np.ndarray,
        issued: np.ndarray,
        quantiles: np.ndarray,
        is_probabilistic: np.ndarray,
    ) -> "Panel":
        """The last three arguments have one entry for each of `rows`."""
        valid = runs.valid[rows]
        first, target = UniqueRows.from_columns(issued, valid)
        targets = len(first)
        models = len(runs.names)
        cells = targets * models
        cell = target * models + runs.model[rows]

        votes = np.bincount(cell, minlength=cells).astype(float)
        sums = np.column_stack([np.bincount(cell, at_level, cells) for at_level in quantiles.T])
        means = sums / np.maximum(votes, 1)[:, None]  # (cells, levels)
        votes[cell[is_probabilistic]] = 1  # their rows make up one forecast
        model_leads = np.full(cells, np.nan)
        model_leads[cell] = runs.lead_hours(rows)
        return cls(
            quantiles=means.reshape(targets, models, -1),
            model_leads=model_leads.reshape(targets, models),
            votes=votes.reshape(targets, models),
            lead=(valid - issued)[first] / HOUR,
            day=valid[first] // DAY,
            row=rows[first],
        )

    def average(self, weights: np.ndarray) -> np.ndarray:
        """Quantiles of shape (targets, levels), from weights of shape (targets, models)."""
        return np.einsum("tm,tml->tl", weights, self.quantiles)


class Replay(NamedTuple):
    """The blend's inputs on earlier days, from trees that never saw them, and what happened."""

    panel: Panel
    observed: np.ndarray  # (targets,)

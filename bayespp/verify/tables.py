"""A comparison's figures: every score in every row, and their means with the skill."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import pinball_loss
from bayespp.verify.scores import brier_score, coverage, threshold_weighted_crps
from bayespp.verify.significance import Steps, p_value_of, resampled_totals

_INTERVALS = (0.5, 0.8, 0.9, 0.95)


class _Sureness(NamedTuple):
    """Each method's 95 % interval of the skill, and its p-value: (methods,)."""

    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray


def row_scores(forecast: Forecast, y: np.ndarray, thresholds: Sequence[float]) -> pd.DataFrame:
    """One column a score."""
    # Quantiles can be costly, so the scores that need them share one call.
    low, median, high = forecast.quantile([0.05, 0.5, 0.95]).T
    low_loss = pinball_loss(low - y, 0.05)
    high_loss = pinball_loss(high - y, 0.95)
    columns = {
        "crps": forecast.crps(y),
        "log_score": forecast.log_score(y),
        "mae": np.abs(median - y),
        "bias": median - y,
        "quantile_score_5": low_loss,
        "quantile_score_95": high_loss,
        "interval_score_90": (low_loss + high_loss) / 0.05,
        "width_90": high - low,
    }
    for level in _INTERVALS:
        columns[f"coverage_{100 * level:g}"] = coverage(forecast, y, level)
    for threshold in thresholds:
        columns[f"brier_{threshold:g}"] = brier_score(forecast, y, threshold)
        columns[f"crps_above_{threshold:g}"] = threshold_weighted_crps(forecast, y, threshold)
    return pd.DataFrame(columns)


def skill_table(
    scores: Mapping[str, pd.DataFrame],
    reference: str,
    groups: Sequence[np.ndarray],
    steps: Sequence[Steps] | None,
) -> pd.DataFrame:
    """One row for each group of rows and, within it, each method, which is the index.

    Without `steps` there are no intervals or p-values.
    """
    methods = list(scores)
    names = list(scores[reference])
    base = methods.index(reference)
    values = np.stack([own.to_numpy() for own in scores.values()])  # (methods, rows, scores)
    means = pd.DataFrame(
        np.vstack([values[:, rows].mean(axis=1) for rows in groups]), columns=names
    )
    mean_crps = means["crps"].to_numpy().reshape(len(groups), len(methods))
    with np.errstate(divide="ignore", invalid="ignore"):  # the reference's CRPS may be 0
        leading = {
            "rows": np.repeat([len(rows) for rows in groups], len(methods)),
            "crps": mean_crps.ravel(),
            "skill": (1 - mean_crps / mean_crps[:, [base]]).ravel(),
        }
        if steps is not None:
            crps = values[..., names.index("crps")]  # (methods, rows)
            parts = [
                _sureness(crps[:, rows], base, [way.take(rows) for way in steps]) for rows in groups
            ]
            leading["skill_low"] = np.concatenate([part.low for part in parts])
            leading["skill_high"] = np.concatenate([part.high for part in parts])
            leading["p_value"] = np.concatenate([part.p_value for part in parts])
    table = pd.concat([pd.DataFrame(leading), means.drop(columns="crps")], axis=1)
    return table.set_axis(pd.Index(methods * len(groups), name="method"))


def _sureness(crps: np.ndarray, base: int, steps: Sequence[Steps]) -> _Sureness:
    skills = []  # for each way: (resamples, methods)
    for way in steps:
        totals = resampled_totals(crps, way, seed=0)
        skills.append(1 - totals / totals[:, [base]])
    low = np.min([np.quantile(skill, 0.025, axis=0) for skill in skills], axis=0)
    high = np.max([np.quantile(skill, 0.975, axis=0) for skill in skills], axis=0)
    p_values = [
        np.nan if method == base else p_value_of(own - crps[base], steps)
        for method, own in enumerate(crps)
    ]
    return _Sureness(low, high, np.array(p_values))

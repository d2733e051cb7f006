"""Build the tables that compare forecasting methods: scores by row, their means, and a summary.

A comparison has forecasts from several methods for the same rows. A row is one value to be
predicted, such as the temperature at one station and time. The main score is the continuous ranked
probability score (CRPS). The skill of a method is 1 − its mean CRPS / the mean CRPS of the
*reference method*, against which all others are measured. *User scores* are further scores that the
user supplies as functions.

A `ResponseCoding` gives the type of the observed variable. If that is "binary", "ordinal" or
"categorical" (unordered), its categories are called *classes*. If it is "circular", the variable is
a compass *direction* in degrees. The column `crps` holds the ranked probability score (RPS) for an
ordinal variable, and the Brier score for other classes. `main_score` gives the name to show.

A `Clustering` divides the rows into clusters, such as days, within which the scores are correlated.
Its method `take` restricts it to some of the rows. Confidence intervals and p-values are computed
from the sum of the scores in each cluster.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.forecast.circular import angular_difference
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import pinball_loss
from bayespp.inference.case_weights import relative_weights
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding
from bayespp.verify.response_types import has_informative_intervals, main_score
from bayespp.verify.scores import brier_score, coverage, threshold_weighted_crps
from bayespp.verify.significance import Clustering, bootstrap_totals, clustered_p_value

_INTERVAL_PROBABILITIES = (0.5, 0.8, 0.9, 0.95)
_SMALLEST_PRINTED_P_VALUE = 0.001


def built_in_column_names(thresholds: Sequence[float]) -> set[str]:
    """Return every column name that the functions of this module use, apart from user scores."""
    names = {"method", "rows", "skill", "skill_low", "skill_high", "p_value"}
    names |= {"crps", "log_score", "mae", "bias", "quantile_score_5", "quantile_score_95"}
    names |= {"interval_score_90", "width_90"}
    names |= {f"coverage_{100 * probability:g}" for probability in _INTERVAL_PROBABILITIES}
    names |= {"CRPS", "95% interval", "p", "log score", "MAE", "90% covers"}
    for threshold in thresholds:
        names |= {f"brier_{threshold:g}", f"crps_above_{threshold:g}", f"Brier >{threshold:g}"}
    return names


def built_in_scores(forecast: Forecast, y: np.ndarray, thresholds: Sequence[float]) -> pd.DataFrame:
    """Score each row of a forecast against the observations y, and return one column per score.

    The number in a column's name is a threshold for `brier_` and `crps_above_`. Otherwise it is the
    level of a quantile, or the probability of a central interval, in percent. `coverage_` measures
    whether y lies in that interval, and `width_` is its width. `crps_above_` is the part of the
    CRPS integral above the threshold. `bias` is the median minus y, and `mae` is its absolute
    value. The formulas are given in `bayespp.verify.scores`.

    Classes without an order have only `crps` and `log_score`. For a direction, the errors are
    angles and the intervals are arcs, and there are no quantile or interval scores.
    """
    columns = {"crps": forecast.crps(y), "log_score": forecast.log_score(y)}
    if forecast.response_type == "categorical":
        return pd.DataFrame(columns)
    # Quantiles can be slow to compute, so all the scores that need them share one call.
    low, median, high = forecast.quantile([0.05, 0.5, 0.95]).T
    if forecast.response_type == "circular":
        error = angular_difference(median, y)
        columns |= {"mae": np.abs(error), "bias": error, "width_90": (high - low) % FULL_CIRCLE}
    else:
        low_loss = pinball_loss(low - y, 0.05)
        high_loss = pinball_loss(high - y, 0.95)
        columns |= {
            "mae": np.abs(median - y),
            "bias": median - y,
            "quantile_score_5": low_loss,
            "quantile_score_95": high_loss,
            "interval_score_90": (low_loss + high_loss) / 0.05,
            "width_90": high - low,
        }
    for probability in _INTERVAL_PROBABILITIES:
        columns[f"coverage_{100 * probability:g}"] = coverage(forecast, y, probability)
    for threshold in thresholds:
        columns[f"brier_{threshold:g}"] = brier_score(forecast, y, threshold)
        columns[f"crps_above_{threshold:g}"] = threshold_weighted_crps(forecast, y, threshold)
    return pd.DataFrame(columns)


def skill_table(
    scores: Mapping[str, pd.DataFrame],
    reference: str,
    groups: Sequence[np.ndarray],
    clusterings: Sequence[Clustering] | None,
    user_score_names: Sequence[str],
    weights: np.ndarray,
) -> pd.DataFrame:
    """Compute the mean scores and the skill of each method, within each group of rows.

    Args:
        scores: for each method, a table of the scores of every row, with one column per score.
        reference: the name of the reference method.
        groups: the row positions of each group. A group is a set of rows that is averaged
            separately, such as the rows of one station.
        clusterings: one or more ways to divide the rows into clusters, each of which gives a
            confidence interval and a p-value. The result has the interval that contains them all,
            and the largest p-value. With None, these are left out.
        user_score_names: the columns of user scores, whose means skip NaN. Each must be NaN in the
            same rows for all methods.
        weights: the positive case weight of each row.

    Returns:
        A table with one row for each group and, within the group, for each method. Its index holds
        only the name of the method.
    """
    methods = list(scores)
    score_names = list(scores[reference])
    reference_index = methods.index(reference)
    values = np.stack([table.to_numpy() for table in scores.values()])  # (methods, rows, scores)
    # The reference method may have a CRPS of 0, and a user score may be NaN throughout a group.
    with np.errstate(divide="ignore", invalid="ignore"):
        # `relative_weights` scales the weights to a mean of 1, so these are weighted means.
        group_means = [
            (values[:, rows] * relative_weights(weights[rows])[:, None]).mean(axis=1)
            for rows in groups
        ]
        means = pd.DataFrame(np.vstack(group_means), columns=score_names)
        for name in user_score_names:
            user_values = values[..., score_names.index(name)]
            means[name] = np.concatenate(
                [_mean_without_nan(user_values[:, rows], weights[rows]) for rows in groups]
            )
        mean_crps = means["crps"].to_numpy().reshape(len(groups), len(methods))
        first_columns = {
            "rows": np.repeat([len(rows) for rows in groups], len(methods)),
            "crps": mean_crps.ravel(),
            "skill": (1 - mean_crps / mean_crps[:, [reference_index]]).ravel(),
        }
        if clusterings is not None:
            # The tests and intervals use sums over clusters, so each row's CRPS is weighted first.
            crps = values[..., score_names.index("crps")] * weights
            results = []
            for rows in groups:
                group_clusterings = [clustering.take(rows) for clustering in clusterings]
                results.append(
                    _skill_uncertainty(crps[:, rows], reference_index, group_clusterings)
                )
            first_columns["skill_low"] = np.concatenate([result.low for result in results])
            first_columns["skill_high"] = np.concatenate([result.high for result in results])
            first_columns["p_value"] = np.concatenate([result.p_value for result in results])
    table = pd.concat([pd.DataFrame(first_columns), means.drop(columns="crps")], axis=1)
    return table.set_axis(pd.Index(methods * len(groups), name="method"))


def _mean_without_nan(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of an array of the shape (methods, rows) for each method.

    NaN values are skipped. Unlike `np.nanmean`, this gives NaN without a Python warning if every
    value is NaN.
    """
    return np.nansum(values * weights, axis=1) / (~np.isnan(values) @ weights)


class _SkillUncertainty(NamedTuple):
    """The uncertainty of the skill of each method. Each array has the shape (methods,).

    Attributes:
        low: the lower limit of the 95% confidence interval.
        high: the upper limit of that interval.
        p_value: the p-value for the hypothesis that the skill is 0. It is NaN for the reference
            method.
    """

    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray


def _skill_uncertainty(
    crps: np.ndarray, reference_index: int, clusterings: Sequence[Clustering]
) -> _SkillUncertainty:
    """Compute bootstrap percentile intervals and Diebold-Mariano p-values for the skill.

    `crps` has the shape (methods, rows). If there are several clusterings, the result is the most
    cautious one: the interval that contains all of their intervals, and the largest p-value.
    """
    resampled_skills = []  # Each clustering adds an array of the shape (resamples, methods).
    for clustering in clusterings:
        # Each row of `totals` holds every method's total CRPS in one resample of the clusters.
        totals = bootstrap_totals(crps, clustering, seed=0)
        resampled_skills.append(1 - totals / totals[:, [reference_index]])
    low = np.min([np.quantile(skills, 0.025, axis=0) for skills in resampled_skills], axis=0)
    high = np.max([np.quantile(skills, 0.975, axis=0) for skills in resampled_skills], axis=0)
    p_values = np.full(len(crps), np.nan)
    for index, method_crps in enumerate(crps):
        if index != reference_index:
            p_values[index] = clustered_p_value(method_crps - crps[reference_index], clusterings)
    return _SkillUncertainty(low, high, p_values)


def format_skill_table(
    table: pd.DataFrame,
    coding: ResponseCoding,
    thresholds: Sequence[float],
    user_score_names: Sequence[str],
) -> pd.DataFrame:
    """Format the main columns of a result of `skill_table` as text, for printing.

    The table must have the columns `skill_low`, `skill_high` and `p_value`. A value that is not
    finite becomes a dash.
    """

    def as_text(name: str, template: str) -> pd.Series:
        return table[name].map(lambda value: template.format(value) if np.isfinite(value) else "-")

    interval = as_text("skill_low", "{:+.1%}") + " to " + as_text("skill_high", "{:+.1%}")
    is_too_small = table["p_value"] < _SMALLEST_PRINTED_P_VALUE
    heading = main_score(coding).short
    columns = {
        # A user score may be called "Brier score" or "RPS", but never "CRPS".
        "CRPS" if heading in user_score_names else heading: as_text("crps", "{:#.4g}"),
        "skill": as_text("skill", "{:+.1%}"),
        "95% interval": interval.where(table["p_value"].notna(), "-"),
        "p": as_text("p_value", "{:.3f}").mask(is_too_small, f"<{_SMALLEST_PRINTED_P_VALUE}"),
        "log score": as_text("log_score", "{:.3f}"),
    }
    # A median or an interval says little about a binary or categorical variable.
    if has_informative_intervals(coding):
        columns["MAE"] = as_text("mae", "{:#.4g}")
        columns["90% covers"] = as_text("coverage_90", "{:.1%}")
    for threshold in thresholds:
        columns[f"Brier >{threshold:g}"] = as_text(f"brier_{threshold:g}", "{:.4f}")
    for name in user_score_names:
        columns[name] = as_text(name, "{:#.4g}")
    text = pd.DataFrame(columns)
    return text.rename_axis(None) if text.index.nlevels == 1 else text


def format_p_value(p_value: float) -> str:
    """Return a p-value as it is written in a sentence, such as "p = 0.032" or "p < 0.001"."""
    if p_value < _SMALLEST_PRINTED_P_VALUE:
        return f"p < {_SMALLEST_PRINTED_P_VALUE}"
    return f"p = {p_value:.2g}"

"""Compute the weights with which `Auto` combines its candidate models.

`Auto` is the model that tries several statistical models, called candidates, on a training table
and combines their forecasts. The table is a DataFrame in which each row has a weather model's
forecast and the observation, for example for one station at one time.

The method is stacking: the weights minimize the continuous ranked probability score (CRPS) of the
combined forecast on validation rows, which were held out when the candidates were fitted. Such
weights overfit if the data cover few days, so they are shrunk toward equal weights for the
candidates that might be the best one.

The argument `results` holds the validation rows as the DataFrame `table`, their observations, and
the candidates' `forecasts` as arrays of quantiles or probabilities, which a `ForecastFormat` can
score. It describes each candidate in `candidates`, and its `profile` holds summary statistics of
the training table. A new station is one that was withheld from training, and the others are known
stations. A candidate is either fitted separately to each station, or *pooled*, which means fitted
to all of them together and so able to forecast at a new one.

Two candidates are treated specially. Climatology forecasts the distribution of past observations.
Basic EMOS (ensemble model output statistics) is a regression on the weather model's forecast alone.
An observation is *informative* unless it equals the lowest or highest possible value (a bound), as
the rain on a dry day does, or belongs to the most frequent class. A mixture is a weighted average
of the candidates' distribution functions, rather than of their quantiles.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.forecast.combine import minimum_crps_weights
from bayespp.inference.case_weights import relative_weights
from bayespp.methods.auto.candidates import BASIC_EMOS, CLIMATOLOGY
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.table_profile import TableProfile
from bayespp.methods.auto.validation import ValidationResults

# With this many validation days, the weights are shrunk halfway. See `shrunk_weights`.
_HALF_SHRINKAGE_DAYS = 500
# In another season, the difference between two candidates' mean CRPS could well change by this
# fraction of the lowest mean CRPS.
_SEASONAL_VARIATION = 0.02
# The validation days are divided into this many blocks of consecutive days. The scores of different
# blocks are treated as independent.
_N_BLOCKS = 20
_MIN_WEIGHT = 0.04  # A candidate with a smaller weight is not worth its running time.
_MAX_OPTIMIZER_ROWS = 10_000  # The weights are optimized on at most this many evenly spaced rows.

# This many validation rows at new stations are needed to learn weights from them alone.
_MIN_NEW_STATION_ROWS = 50
# For a rare event, climatology gets at least half the weight if there are only this many
# informative observations.
_CLIMATOLOGY_PRIOR_COUNT = 3
# Basic EMOS gets this weight if it is included only for rows that the others cannot forecast.
_FALLBACK_WEIGHT = 0.01

_UNBOUNDED_QUANTILES = ForecastFormat()


class StackingWeights(NamedTuple):
    """Two sets of weights, each indexed by the candidates' names and summing to about 1.

    Attributes:
        known_stations: the weights at stations that were in the training table.
        new_stations: the weights at all other stations.
    """

    known_stations: pd.Series
    new_stations: pd.Series

    @property
    def differ_at_new_stations(self) -> bool:
        """Whether the two sets of weights are different."""
        return not self.new_stations.equals(self.known_stations)


def combination_method(profile: TableProfile) -> Literal["quantile", "mixture"]:
    """Return whether to average the candidates' quantiles, or to mix their distributions.

    Classes, counts and directions are mixed. The quantiles of a continuous variable are averaged,
    unless it has a point mass on a bound, as rain has at 0, and there are few wet days. A
    regression on so few days can extrapolate to implausible amounts. That would shift every
    averaged quantile, whereas it affects only one component of a mixture.
    """
    is_continuous = profile.response_profile.coding.type == "continuous"
    return "quantile" if is_continuous and not profile.has_few_events else "mixture"


def stacking_weights(results: ValidationResults) -> StackingWeights:
    """Learn the weights of the candidates that could be fitted, for known and for new stations.

    If there are fewer than `_MIN_NEW_STATION_ROWS` validation rows at new stations, their weights
    are those of the known stations. The exception is if a candidate that is fitted per station has
    a positive weight at the known stations. The weights for new stations are then learned from all
    rows, without such candidates.
    """
    names = list(results.forecasts)
    pooled = [name for name in names if name not in results.per_station_candidates] or names
    known = _learn_weights(results, results.is_known_station, names)
    if results.is_new_station.sum() >= _MIN_NEW_STATION_ROWS:
        new = _learn_weights(results, results.is_new_station, pooled)
    elif known[pooled].sum() == known.sum():  # Only pooled candidates have any weight.
        new = known
    else:
        new = _learn_weights(results, np.ones_like(results.is_new_station), pooled)
    return StackingWeights(_add_fallback(results, known), _add_fallback(results, new))


def _learn_weights(results: ValidationResults, rows: np.ndarray, names: list[str]) -> pd.Series:
    """Learn weights for the named candidates from a mask of rows. All other candidates get 0.

    If there are few events, such as wet days, the share 3 / (n + 3) of the weight is then moved to
    climatology, where n is the number of informative observations.
    """
    profile = results.profile
    forecasts = np.stack([results.forecasts[name][rows] for name in names])
    # A rare event such as frost occurs in only a few spells. A difference between scores is then
    # never large relative to its standard error, so even climatology could plausibly be the best.
    is_continuous = profile.response_profile.coding.type == "continuous"
    baseline = None if is_continuous or CLIMATOLOGY not in names else names.index(CLIMATOLOGY)
    weights = shrunk_weights(
        forecasts,
        results.observed[rows],
        results.days[rows],
        results.row_weights[rows],
        profile.forecast_format,
        baseline,
    )
    if profile.has_few_events and CLIMATOLOGY in names:
        n_informative = profile.n_informative
        share = round(_CLIMATOLOGY_PRIOR_COUNT / (n_informative + _CLIMATOLOGY_PRIOR_COUNT), 3)
        is_climatology = np.array(names) == CLIMATOLOGY
        weights = ((1 - share) * weights + share * is_climatology).round(3)
    return pd.Series(weights, names).reindex(list(results.forecasts), fill_value=0.0)


def _add_fallback(results: ValidationResults, weights: pd.Series) -> pd.Series:
    """Give basic EMOS a small weight if each candidate with a positive weight needs all predictors.

    The combined forecast of a row averages only the candidates that can forecast it. Basic EMOS
    needs no predictor but the weather model's forecast, so it gets all the weight in a row where
    another predictor is missing.
    """
    tolerates_missing = [
        results.candidates[name].tolerates_missing_predictors for name in weights.index
    ]
    if BASIC_EMOS not in weights or weights[tolerates_missing].any():
        return weights
    weights = (weights * (1 - _FALLBACK_WEIGHT)).round(3)
    weights[BASIC_EMOS] = _FALLBACK_WEIGHT
    return weights


def shrunk_weights(
    forecasts: np.ndarray,
    y: np.ndarray,
    days: np.ndarray,
    row_weights: np.ndarray | None = None,
    forecast_format: ForecastFormat = _UNBOUNDED_QUANTILES,
    baseline: int | None = None,
) -> np.ndarray:
    """Compute the minimum-CRPS weights of a combination, with shrinkage.

    The weights are λ · optimal + (1 − λ) · target, with λ = D / (D + 500) for D distinct days. The
    optimal weights minimize the CRPS, and the shrinkage target is proportional to each candidate's
    `_plausibility_of_being_best`. Weights below `_MIN_WEIGHT` are then set to 0, and the others are
    scaled to sum to 1 and rounded to three decimals.

    Args:
        forecasts: the quantiles or probabilities, of shape (candidates, rows, columns).
        y: the observations, of shape (rows,).
        days: each row's day as an integer that increases with time, of shape (rows,).
        row_weights: the case weight of each row, or None for equal weights.
        forecast_format: the meaning of the columns of `forecasts`. The weights are optimized for a
            quantile average if the response is continuous, and otherwise for a mixture.
        baseline: the index of a candidate that is part of the shrinkage target only if it has the
            lowest mean score.

    Returns:
        The weights, of shape (candidates,).
    """
    row_weights = np.ones(len(y)) if row_weights is None else relative_weights(row_weights)
    stride = len(y) // _MAX_OPTIMIZER_ROWS + 1
    # The optimizer takes each candidate's forecast as a `Stack`, which holds one distribution per
    # row.
    stacks = [forecast_format.to_forecast(values[::stride]) for values in forecasts]
    how = "quantile" if forecast_format.coding.type == "continuous" else "mixture"
    optimal = minimum_crps_weights(stacks, y[::stride], how, row_weights[::stride])

    distinct_days, day_ranks = np.unique(days, return_inverse=True)
    n_days = len(distinct_days)
    blocks = day_ranks * _N_BLOCKS // n_days  # The blocks have about equal numbers of days.
    scores = np.array([forecast_format.scores(values, y) for values in forecasts])
    plausibility = _plausibility_of_being_best(scores, blocks, row_weights)
    if baseline is not None and plausibility[baseline] < 1:
        plausibility[baseline] = 0

    optimal_share = n_days / (n_days + _HALF_SHRINKAGE_DAYS)
    weights = optimal_share * optimal + (1 - optimal_share) * plausibility / plausibility.sum()
    weights[weights < _MIN_WEIGHT] = 0
    return (weights / weights.sum()).round(3)


def _plausibility_of_being_best(
    scores: np.ndarray, blocks: np.ndarray, row_weights: np.ndarray
) -> np.ndarray:
    """Return exp(−d² / (2v)) for each candidate, where d is its mean score minus the lowest.

    The result is 1 for the best candidate, and near 0 for one that is worse by more than chance can
    explain. The variance v of d has two parts. The first is the cluster-robust sampling variance,
    Σ S² / n², where S is the sum of the centered score differences in a block and n is the number
    of rows. The second is the square of `_SEASONAL_VARIATION` times the lowest mean score, and
    allows for variation between seasons.

    Args:
        scores: the CRPS, of shape (candidates, rows).
        blocks: the index of each row's block of consecutive days, of shape (rows,).
        row_weights: the case weights, which have the mean 1.
    """
    scores = scores * row_weights
    mean_scores = scores.mean(axis=1)
    differences = scores - scores[mean_scores.argmin()]
    # The sums have the shape (candidates, blocks).
    block_sums = np.array(
        [np.bincount(blocks, values - row_weights * values.mean()) for values in differences]
    )
    sampling_variance = np.square(block_sums).sum(axis=1) / len(blocks) ** 2
    variance = sampling_variance + np.square(_SEASONAL_VARIATION * mean_scores.min())
    # The lower limit avoids 0 / 0 if the best candidate has a score of 0.
    return np.exp(-0.5 * np.square(differences.mean(axis=1)) / np.maximum(variance, 1e-300))

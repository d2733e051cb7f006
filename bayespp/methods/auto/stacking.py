"""Compute the weights with which `Auto` combines its candidate models.

`Auto` is the model that tries several statistical models, called candidates, on a training table
and combines their forecasts. The table is a DataFrame in which each row has a weather model's
forecast and the observation, for example for one station at one time.

The method is stacking: the weights minimize the continuous ranked probability score (CRPS) of the
combined forecast on validation rows, which were held out when the candidates were fitted. Such
weights overfit if the data cover few days, so they are shrunk toward weights that are shared
among the candidates that might be the best one.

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
of the candidates' distribution functions, rather than of their quantiles. "fast_mixture" is an
approximation of it by a fixed set of quantiles, which is faster to evaluate.

The *response* is the observed variable, and `coding.type` says whether it is continuous, binary,
ordinal, categorical, a count or a compass *direction*. The categories of a binary, ordinal or
categorical response are its *classes*. A sample is *small* if it has fewer than 50 informative
observations. `risks_extrapolation` is true if the response is like rain, and the training table may
lack the wettest season.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.forecast.combine import minimum_crps_weights
from bayespp.inference.case_weights import relative_weights
from bayespp.methods.auto.candidates import BASIC_EMOS, CLIMATOLOGY
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.table_profile import TableProfile, share_of_year
from bayespp.methods.auto.validation import ValidationResults

# With this many validation days, the weights are shrunk halfway. See `shrunk_weights`.
_HALF_SHRINKAGE_DAYS = 500
# In another season, the difference between two candidates' mean CRPS could well change by this
# fraction of the lowest mean CRPS. The fraction is larger if the validation rows cover little of
# the year and the CRPS varies much over time, as it does for rain. See `_seasonal_variation`.
_MIN_SEASONAL_VARIATION = 0.02
_SEASONAL_VARIATION_FACTOR = 0.08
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


def combination_method(profile: TableProfile) -> Literal["quantile", "mixture", "fast_mixture"]:
    """Return whether to average the candidates' quantiles, or to mix their distributions.

    Classes, counts and directions are mixed. The quantiles of a continuous variable are averaged,
    unless the sample is small or may lack the wettest season. A regression can then extrapolate to
    implausible values. That would shift every averaged quantile, whereas it affects only one
    component of a mixture. A mixture is also wider where the candidates disagree, which allows for
    the uncertainty of their estimates.
    """
    if profile.response_profile.coding.type != "continuous" or profile.is_small_sample:
        return "mixture"
    # With all the candidates of a larger sample, the exact mixture would be slow to evaluate.
    return "fast_mixture" if profile.risks_extrapolation else "quantile"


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
        np.array([results.candidates[name].prior_weight for name in names]),
        # The variation of a class's score mostly reflects how rare the class is.
        share_of_year(results.table) if is_continuous else 1.0,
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
    prior_weights: np.ndarray | float = 1.0,
    year_covered: float = 1.0,
) -> np.ndarray:
    """Compute the minimum-CRPS weights of a combination, with shrinkage.

    The weights are λ · optimal + (1 − λ) · target, with λ = D / (D + 500) for D distinct days. The
    optimal weights minimize the CRPS, and the shrinkage target is proportional to each candidate's
    prior weight times its `_plausibility_of_being_best`. Weights below `_MIN_WEIGHT` are then set
    to 0, and the others are scaled to sum to 1 and rounded to three decimals.

    Args:
        forecasts: the quantiles or probabilities, of shape (candidates, rows, columns).
        y: the observations, of shape (rows,).
        days: each row's day as an integer that increases with time, of shape (rows,).
        row_weights: the case weight of each row, or None for equal weights.
        forecast_format: the meaning of the columns of `forecasts`. The weights are optimized for a
            quantile average if the response is continuous, and otherwise for a mixture.
        baseline: the index of a candidate that is part of the shrinkage target only if it has the
            lowest mean score.
        prior_weights: the relative prior probability that each candidate is the best.
        year_covered: the share of the year's seasons that the rows cover.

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
    plausibility = _plausibility_of_being_best(scores, blocks, row_weights, year_covered)
    if baseline is not None and plausibility[baseline] < 1:
        plausibility[baseline] = 0
    plausibility *= prior_weights

    optimal_share = n_days / (n_days + _HALF_SHRINKAGE_DAYS)
    weights = optimal_share * optimal + (1 - optimal_share) * plausibility / plausibility.sum()
    weights[weights < _MIN_WEIGHT] = 0
    return (weights / weights.sum()).round(3)


def _plausibility_of_being_best(
    scores: np.ndarray, blocks: np.ndarray, row_weights: np.ndarray, year_covered: float
) -> np.ndarray:
    """Return exp(−d² / (2v)) for each candidate, where d is its mean score minus the lowest.

    The result is 1 for the best candidate, and near 0 for one that is worse by more than chance can
    explain. The variance v of d has two parts. The first is the cluster-robust sampling variance,
    Σ S² / n², where S is the sum of the centered score differences in a block and n is the number
    of rows. The second is the square of `_seasonal_variation` times the lowest mean score, and
    allows for variation between seasons.

    Args:
        scores: the CRPS, of shape (candidates, rows).
        blocks: the index of each row's block of consecutive days, of shape (rows,).
        row_weights: the case weights, which have the mean 1.
        year_covered: the share of the year's seasons that the rows cover.
    """
    scores = scores * row_weights
    mean_scores = scores.mean(axis=1)
    differences = scores - scores[mean_scores.argmin()]
    # The sums have the shape (candidates, blocks).
    block_sums = np.array(
        [np.bincount(blocks, values - row_weights * values.mean()) for values in differences]
    )
    sampling_variance = np.square(block_sums).sum(axis=1) / len(blocks) ** 2
    variation = _seasonal_variation(scores[mean_scores.argmin()], blocks, year_covered)
    variance = sampling_variance + np.square(variation * mean_scores.min())
    # The lower limit avoids 0 / 0 if the best candidate has a score of 0.
    return np.exp(-0.5 * np.square(differences.mean(axis=1)) / np.maximum(variance, 1e-300))


def _seasonal_variation(scores: np.ndarray, blocks: np.ndarray, year_covered: float) -> float:
    """Estimate by what fraction a difference of mean scores could change in another season.

    The estimate is 0.08 · c · (1 − `year_covered`), and at least 0.02, where c is the coefficient
    of variation of the blocks' mean `scores`. Typical values of c are 0.3 for temperature and 1.5
    for tropical rain. The factor was chosen on seasonal splits of six data sets.
    """
    block_means = pd.Series(scores).groupby(blocks).mean().to_numpy()
    variability = block_means.std() / max(block_means.mean(), 1e-300)
    variation = _SEASONAL_VARIATION_FACTOR * variability * (1 - year_covered)
    return max(variation, _MIN_SEASONAL_VARIATION)

"""Average the quantiles of several weather models, and correct the spread of the result.

This is the second stage of the `Blend` model, which combines the forecasts of several weather
models for one observed variable at one station. In the first stage, quantile regression forests
turned the raw (uncorrected) forecast of each weather model into quantiles. Kirkwood et al. (2021)
combine them by quantile averaging (Vincentization) with equal weights. This module adds two
optional steps: weights that depend on each weather model's skill, and a correction of the spread.
It uses the following terms:

- A *row* is the raw forecast of one ensemble member, or of a deterministic weather model, for one
  *valid time*, which is the time that is forecast.
- The *issue time* is the time at which a combined forecast is made. A *run* is one start of a
  weather model, and each weather model contributes the latest run that was available by then.
- A *target* is a pair of an issue time and a valid time. Each gets one combined forecast. The
  *current* targets are those for which the user requested a forecast.
- The *run lead time* is the time from the start of a run to the valid time. The *issue lead time*
  is the time from the issue time to the valid time, and is the same for all weather models.
- The *backtest* repeats the first stage for issue times on earlier days. It is cross-validated, so
  none of its forecasts was trained on the observation with which it is scored. Both optional steps
  learn from it.
- The CRPS is the continuous ranked probability score, for which lower values are better.

In the names and shapes of arrays, "models" are weather models, and "levels" are the quantile levels
in `LEVELS`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bayespp.arrays import UniqueRows
from bayespp.forecast.quantiles import pinball_loss, pinball_slope
from bayespp.methods.blend.runs import StationRuns
from bayespp.table.times import DAY, HOUR

# These 43 quantile levels are 0.025 apart, except for the outermost two in each tail.
LEVELS = np.concatenate([[0.005, 0.01], np.arange(1, 40) / 40, [0.99, 0.995]])
_LEVEL_WIDTHS = np.gradient(LEVELS)  # These are the weights of an integral over the levels.
_MEDIAN_INDEX = len(LEVELS) // 2
_ABS_Z = np.abs(ndtri(LEVELS))  # This is |z|, where z is the standard normal quantile of a level.

# A weather model's past CRPS is averaged with a Gaussian kernel in log(|run lead time| + offset).
# The offset keeps the kernel from becoming too narrow at short lead times.
_LEAD_OFFSET_HOURS = 12
_LEAD_BANDWIDTH = 0.4
# A weather model is assumed to be poor until its scores (CRPS values) show otherwise. Its prior
# score is `_PRIOR_SCORE_MULTIPLE` times the mean CRPS of all weather models, and counts as much as
# `_PRIOR_TARGET_COUNT` targets.
_PRIOR_SCORE_MULTIPLE = 4
_PRIOR_TARGET_COUNT = 2.0
# A weight is proportional to CRPS^(−power), where the power is the one of these that gives the
# lowest CRPS in the backtest.
_CANDIDATE_POWERS = (2.0, 3.0, 4.0, 6.0)

# The width of a forecast is its mean absolute deviation from its median. Errors are divided by it,
# so a width below this fraction of the mean width of all forecasts is raised to that limit.
_MIN_RELATIVE_WIDTH = 0.3
# Student's t distribution has a finite variance only with more than two degrees of freedom.
_MIN_DEGREES_OF_FREEDOM = 3.0
# A backtest with fewer days than this cannot show how much the errors vary from day to day.
_MIN_DAYS_FOR_VARIANCE = 5


class ModelQuantiles(NamedTuple):
    """The quantiles that each weather model predicts for each target.

    Attributes:
        quantiles: the quantiles, averaged over the members of an ensemble, of shape
            (targets, models, levels). They are 0 where a weather model has no forecast for a
            target.
        run_lead_hours: the run lead time, of shape (targets, models). It is NaN where a weather
            model has no forecast.
        member_counts: the number of ensemble members, of shape (targets, models). It is 0 where a
            weather model has no forecast. It is 1 for a deterministic weather model, and for one
            whose raw forecast is given as quantiles.
        issue_lead_hours: the issue lead time, of shape (targets,).
        valid_day: the date of the valid time in days since 1970, of shape (targets,).
        first_row: the position of each target's first row among the station's raw forecasts, of
            shape (targets,). The caller uses it to look up the observation.
    """

    quantiles: np.ndarray
    run_lead_hours: np.ndarray
    member_counts: np.ndarray
    issue_lead_hours: np.ndarray
    valid_day: np.ndarray
    first_row: np.ndarray

    @classmethod
    def from_rows(
        cls,
        runs: StationRuns,
        rows: np.ndarray,
        issue_times: np.ndarray,
        quantiles: np.ndarray,
        is_probabilistic: np.ndarray,
    ) -> "ModelQuantiles":
        """Arrange the quantiles of single rows by target and weather model.

        Args:
            runs: the raw forecasts of a station, with one row for each weather model, run, valid
                time and ensemble member. Its attribute `model` numbers the weather models from 0,
                and its method `lead_hours` gives the run lead times.
            rows: the positions in `runs` of the rows that were predicted.
            issue_times: the issue time of each of those rows, in seconds since 1970.
            quantiles: their quantiles, of shape (rows, levels).
            is_probabilistic: whether each row is from a weather model whose raw forecast is given
                as quantiles instead of ensemble members. All its rows for a target hold the same
                quantiles, so they count as one member.
        """
        valid_time = runs.valid_time[rows]
        # These are the `return_index` and `return_inverse` of `np.unique` for the pairs of times.
        first_of_target, target = UniqueRows.from_columns(issue_times, valid_time)
        n_targets = len(first_of_target)
        n_models = len(runs.model_names)
        # `pair_index` is each row's position in a flattened array of shape (targets, models).
        n_pairs = n_targets * n_models
        pair_index = target * n_models + runs.model[rows]

        member_counts = np.bincount(pair_index, minlength=n_pairs).astype(float)
        sums = np.column_stack([np.bincount(pair_index, values, n_pairs) for values in quantiles.T])
        means = sums / np.maximum(member_counts, 1)[:, None]  # (pairs, levels)
        member_counts[pair_index[is_probabilistic]] = 1
        run_lead_hours = np.full(n_pairs, np.nan)
        run_lead_hours[pair_index] = runs.lead_hours(rows)
        return cls(
            quantiles=means.reshape(n_targets, n_models, -1),
            run_lead_hours=run_lead_hours.reshape(n_targets, n_models),
            member_counts=member_counts.reshape(n_targets, n_models),
            issue_lead_hours=(valid_time - issue_times)[first_of_target] / HOUR,
            valid_day=valid_time[first_of_target] // DAY,
            first_row=rows[first_of_target],
        )

    def average(self, weights: np.ndarray) -> np.ndarray:
        """Average the quantiles with weights of shape (targets, models) that sum to 1 by target."""
        return np.einsum("tm,tml->tl", weights, self.quantiles)


class BlendBacktest(NamedTuple):
    """The forecasts of the backtest, with the observations with which they are scored.

    Attributes:
        forecasts: the quantiles of each weather model.
        observed: the observation of each target.
        case_weights: how much each target counts. These weights have the mean 1.
    """

    forecasts: ModelQuantiles
    observed: np.ndarray
    case_weights: np.ndarray


class AveragingWeights(NamedTuple):
    """The weights of the weather models. Each array has the shape (targets, models).

    Attributes:
        backtest: the weights for the targets of the backtest.
        current: the weights for the current targets.
    """

    backtest: np.ndarray
    current: np.ndarray


def equal_member_weights(forecasts: ModelQuantiles) -> np.ndarray:
    """Give every ensemble member the same weight, as Kirkwood et al. (2021) do.

    The members of a weather model have already been averaged, so the weight of that average is
    proportional to their number. The result has the shape (targets, models).
    """
    return _normalize_per_target(forecasts.member_counts)


def skill_weights(backtest: BlendBacktest, current: ModelQuantiles) -> AveragingWeights:
    """Weight each weather model by a negative power of its past CRPS at similar run lead times.

    The past CRPS is that in the backtest. The power is the one of `_CANDIDATE_POWERS` whose
    weighted average of quantiles has the lowest mean CRPS there.
    """
    past = backtest.forecasts
    # The tiny constant prevents a division by zero if all forecasts are perfect.
    scores = _crps(past.quantiles, backtest.observed[:, None]) + 1e-300  # (targets, models)
    past_ratios = _relative_expected_scores(backtest, scores, forecasts=past)
    current_ratios = _relative_expected_scores(backtest, scores, forecasts=current)

    def backtest_crps(power: float) -> float:
        """Return the mean CRPS of the weighted average in the backtest for one power."""
        average = past.average(_normalize_per_target(past_ratios**-power))
        return (backtest.case_weights * _crps(average, backtest.observed)).mean()

    power = min(_CANDIDATE_POWERS, key=backtest_crps)
    return AveragingWeights(
        backtest=_normalize_per_target(past_ratios**-power),
        current=_normalize_per_target(current_ratios**-power),
    )


def _relative_expected_scores(
    backtest: BlendBacktest, past_scores: np.ndarray, forecasts: ModelQuantiles
) -> np.ndarray:
    """Estimate each weather model's CRPS for each target of `forecasts`, relative to the lowest.

    The estimate is a kernel-weighted mean of the weather model's past scores sᵢ, shrunk toward a
    poor prior score s₀ that has the weight n₀. It is (Σ kᵢ sᵢ + n₀ s₀) / (Σ kᵢ + n₀), where the
    kernel weight kᵢ falls as the run lead time of past forecast i departs from that of the target.
    Each kᵢ also includes the case weight of that forecast as a factor.

    Args:
        backtest: the past forecasts and their case weights.
        past_scores: their CRPS, of shape (past targets, models).
        forecasts: the forecasts whose scores are to be estimated.

    Returns:
        Ratios of shape (targets, models). They are 1 for the best weather model of each target, and
        infinite for one without a forecast, which therefore gets no weight.
    """
    past, case_weights = backtest.forecasts, backtest.case_weights
    weighted_scores = case_weights[:, None] * past_scores
    prior_score = _PRIOR_SCORE_MULTIPLE * weighted_scores[past.member_counts > 0].mean()
    expected = np.full_like(forecasts.member_counts, np.inf)
    for model in range(expected.shape[1]):
        has_score = past.member_counts[:, model] > 0
        has_forecast = forecasts.member_counts[:, model] > 0
        # The kernel is evaluated only for the distinct run lead times, of which there are few.
        past_leads, past_lead_index = np.unique(
            past.run_lead_hours[has_score, model], return_inverse=True
        )
        leads, lead_index = np.unique(
            forecasts.run_lead_hours[has_forecast, model], return_inverse=True
        )
        offset_leads = np.abs(leads[:, None]) + _LEAD_OFFSET_HOURS
        ratio = offset_leads / (np.abs(past_leads) + _LEAD_OFFSET_HOURS)
        kernel = np.exp(-0.5 * (np.log(ratio) / _LEAD_BANDWIDTH) ** 2)  # (leads, past leads)
        score_sums = kernel @ np.bincount(past_lead_index, weighted_scores[has_score, model])
        counts = kernel @ np.bincount(past_lead_index, case_weights[has_score])
        means = (score_sums + _PRIOR_TARGET_COUNT * prior_score) / (counts + _PRIOR_TARGET_COUNT)
        expected[has_forecast, model] = means[lead_index]
    return expected / expected.min(axis=1, keepdims=True)


def _crps(quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compute the CRPS as twice the integral of the pinball loss over the last axis, the levels."""
    # `pinball_loss` takes the quantile minus the observation `y`.
    return 2 * pinball_loss(quantiles - y[..., None], LEVELS) @ _LEVEL_WIDTHS


def _normalize_per_target(weights: np.ndarray) -> np.ndarray:
    """Scale weights of shape (targets, models) so that those of each target sum to 1."""
    return weights / weights.sum(axis=1, keepdims=True)


class _SpreadCoefficients(NamedTuple):
    """The coefficients of the factor that multiplies each quantile's distance from the median.

    The log of the factor is

        intercept + diversity · (1 − Σ wₘ²) + lead · (min(h / H, 1) − 0.5) + tail · (|z| − 1).

    Here wₘ are the target's weights of the weather models, h is its issue lead time, H is the
    longest issue lead time of the backtest, and z is the standard normal quantile of the level. The
    term 1 − Σ wₘ² is 0 if one weather model has all the weight, and grows as more of them share it.
    It is included because the errors of different weather models partly cancel, while quantile
    averaging does not narrow the forecast.
    """

    intercept: float
    diversity: float
    lead: float
    tail: float


# These hold the ridge penalty and the allowed range of each coefficient.
_RIDGE_PENALTIES = _SpreadCoefficients(intercept=0.002, diversity=0.002, lead=0.02, tail=0.05)
# `tail` may not be negative, because the backtest, which typically covers two weeks, is too short
# to show that the tails of the forecasts should be lighter.
_MIN_COEFFICIENTS = _SpreadCoefficients(intercept=-1.5, diversity=-2, lead=-1, tail=0)
_MAX_COEFFICIENTS = _SpreadCoefficients(intercept=1.5, diversity=2, lead=1, tail=0.5)


class _CentredAverage(NamedTuple):
    """Averaged quantiles, split into their median and their deviations from it.

    Attributes:
        median: the median, of shape (targets, 1).
        deviations: the quantiles minus the median, of shape (targets, levels).
        features: the terms that the first three `_SpreadCoefficients` multiply, of shape
            (targets, 3).
    """

    median: np.ndarray
    deviations: np.ndarray
    features: np.ndarray

    @classmethod
    def from_forecasts(
        cls, forecasts: ModelQuantiles, weights: np.ndarray, max_issue_lead: float
    ) -> "_CentredAverage":
        """Average the quantiles. `max_issue_lead` is H of `_SpreadCoefficients`, in hours."""
        quantiles = forecasts.average(weights)
        median = quantiles[:, [_MEDIAN_INDEX]]
        diversity = 1 - np.square(weights).sum(axis=1)
        lead = np.minimum(forecasts.issue_lead_hours / max_issue_lead, 1) - 0.5
        features = np.column_stack([np.ones(len(lead)), diversity, lead])
        return cls(median, quantiles - median, features)

    def scaled_deviations(self, coefficients: _SpreadCoefficients) -> np.ndarray:
        """Return the deviations, multiplied by the factor that the coefficients define."""
        feature_coefficients = [coefficients.intercept, coefficients.diversity, coefficients.lead]
        target_factors = np.exp(self.features @ feature_coefficients)
        level_factors = np.exp(coefficients.tail * (_ABS_Z - 1))
        return self.deviations * target_factors[:, None] * level_factors


def average_with_corrected_spread(
    backtest: BlendBacktest,
    current: ModelQuantiles,
    weights: AveragingWeights,
    bounds: tuple[float, float],
) -> np.ndarray:
    """Average the current quantiles, and rescale their deviations from the median.

    The deviations are multiplied by two factors. The first is described in `_SpreadCoefficients`,
    and is fitted to the backtest. The second allows for the uncertainty of the fitted factor. It is
    the ratio of the quantile of Student's t distribution to the normal quantile at the same level,
    with the degrees of freedom that `_degrees_of_freedom` estimates. If none of the backtest's
    forecasts has any spread, the average is returned without rescaling.

    Args:
        backtest: the forecasts and observations to which the factors are fitted.
        current: the forecasts to be averaged.
        weights: the weights of the weather models.
        bounds: the lower and upper bound of the observed variable. They are used only to fit the
            first factor, and the result is not clipped to them.

    Returns:
        The quantiles, of shape (targets, levels).
    """
    max_issue_lead = backtest.forecasts.issue_lead_hours.max()
    past = _CentredAverage.from_forecasts(backtest.forecasts, weights.backtest, max_issue_lead)
    if not _forecast_widths(past.deviations).any():  # There is no spread to learn a factor for.
        return current.average(weights.current)
    coefficients = _fit_spread_coefficients(past, backtest, bounds)

    errors = backtest.observed - past.median.ravel()
    scaled_errors = errors / _forecast_widths(past.scaled_deviations(coefficients))
    degrees_of_freedom = _degrees_of_freedom(
        scaled_errors, backtest.case_weights, backtest.forecasts.valid_day
    )
    # The t and normal quantiles are both 0 at the median, where 1e-9 prevents a division by zero.
    t_factors = np.abs(stdtrit(degrees_of_freedom, LEVELS)) / np.maximum(_ABS_Z, 1e-9)

    average = _CentredAverage.from_forecasts(current, weights.current, max_issue_lead)
    return average.median + average.scaled_deviations(coefficients) * t_factors


def _forecast_widths(deviations: np.ndarray) -> np.ndarray:
    """Return each forecast's width, but at least `_MIN_RELATIVE_WIDTH` times the mean width."""
    widths = np.abs(deviations) @ _LEVEL_WIDTHS
    return np.maximum(widths, _MIN_RELATIVE_WIDTH * widths.mean())


def _fit_spread_coefficients(
    average: _CentredAverage, backtest: BlendBacktest, bounds: tuple[float, float]
) -> _SpreadCoefficients:
    """Minimize the weighted pinball loss of the rescaled quantiles, plus a ridge penalty.

    The expected pinball loss of a normal forecast is proportional to its width and to exp(−z² / 2).
    Each loss is divided by both, so that narrow forecasts and levels in the tails count as much as
    the others. The quantiles are clipped to `bounds` before they are compared with the observations
    of the backtest, whose case weights multiply the losses.
    """
    from scipy.optimize import minimize

    y = backtest.observed
    penalties = np.array(_RIDGE_PENALTIES)
    widths = _forecast_widths(average.deviations)[:, None]
    loss_weights = _LEVEL_WIDTHS * np.exp(_ABS_Z**2 / 2) / (widths * len(y))  # (targets, levels)
    loss_weights *= backtest.case_weights[:, None]

    def loss_and_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalized loss of a vector of coefficients, and its gradient."""
        deviations = average.scaled_deviations(_SpreadCoefficients(*theta))
        unclipped = average.median + deviations
        quantiles = np.clip(unclipped, *bounds)
        excess = quantiles - y[:, None]
        # The pinball loss is piecewise linear, so it equals its derivative (`pinball_slope`) times
        # `excess`, the quantile minus the observation.
        loss_derivatives = loss_weights * pinball_slope(excess, LEVELS)  # (targets, levels)
        loss = (loss_derivatives * excess).sum()
        # A clipped quantile does not change with the factor, so it adds nothing to the gradient.
        log_factor_gradient = loss_derivatives * deviations * (quantiles == unclipped)
        gradient = np.append(
            log_factor_gradient.sum(axis=1) @ average.features,
            log_factor_gradient.sum(axis=0) @ (_ABS_Z - 1),
        )
        return loss + penalties @ theta**2, gradient + 2 * penalties * theta

    result = minimize(
        loss_and_gradient,
        np.zeros(len(penalties)),
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(_MIN_COEFFICIENTS, _MAX_COEFFICIENTS, strict=True)),
        tol=1e-10,
    )
    return _SpreadCoefficients(*result.x)


def _degrees_of_freedom(
    scaled_errors: np.ndarray, case_weights: np.ndarray, valid_day: np.ndarray
) -> float:
    """Return the effective degrees of freedom of the mean absolute error as an estimate of scale.

    This follows Satterthwaite's approximation. An estimate of scale with ν degrees of freedom has a
    relative variance (its variance divided by its squared mean) of about 1 / (2ν), which is solved
    for ν. The errors of one day are correlated, so the variance is estimated from daily sums. It
    includes the covariance of consecutive days if that is positive. If the variance cannot be
    estimated, each day counts as one degree of freedom. The result is at least
    `_MIN_DEGREES_OF_FREEDOM`.

    Args:
        scaled_errors: each target's observation minus its median, divided by the forecast's width.
        case_weights: the weight of each target, with the mean 1.
        valid_day: the day of each target.
    """
    absolute_errors = case_weights * np.abs(scaled_errors)
    _, day_index = np.unique(valid_day, return_inverse=True)
    deviations = absolute_errors - case_weights * absolute_errors.mean()
    daily_sums = np.bincount(day_index, deviations)  # (days,)
    n_days = len(daily_sums)
    if n_days < _MIN_DAYS_FOR_VARIANCE or not daily_sums.any():
        return max(n_days, _MIN_DEGREES_OF_FREEDOM)
    lagged_products = max(float(daily_sums[1:] @ daily_sums[:-1]), 0)
    # The factor n / (n − 3) corrects for a small number of days n. Centring the daily sums makes
    # both their squares and their lagged products too small on average.
    variance_of_sum = (daily_sums @ daily_sums + 2 * lagged_products) * n_days / (n_days - 3)
    relative_variance = variance_of_sum / absolute_errors.sum() ** 2
    return max(0.5 / relative_variance, _MIN_DEGREES_OF_FREEDOM)

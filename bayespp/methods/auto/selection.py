"""Build the model that `Auto` chooses, and the leaderboard that explains the choice.

`Auto` fits several statistical models, called the candidates, to a DataFrame of weather forecasts
and observations (the training table). Each has already forecast the validation rows, which were
held out from its training. Such a forecast is an array of the shape (rows, columns), whose columns
are quantiles at the 100 evenly spaced levels `MIDPOINT_LEVELS`, and possibly at a few more extreme
levels, which `without_tails` drops. If the observed variable is binary, ordinal or categorical,
they are instead the probabilities of its categories (*classes*). If it is a compass *direction*,
they are those of equal sectors of the compass. A `ForecastFormat` converts between these arrays and
a `Stack`, which holds one distribution per row.

The chosen model is a weighted combination of the candidates. Its forecasts may then be passed
through the adaptive filter: the model `Adaptive`, which uses a Kalman filter of another model's
recent errors to correct the bias and spread of its forecasts. Its `strength` is the fraction of
that correction that is applied. The model `Recalibrated` may correct the width and the tails of the
forecasts by a `ShapeCorrection`. *Context* means predictors that the model `WithContext` derives
from other rows. It has several *kinds*, of which "errors" holds the latest forecast errors.

The leaderboard is a table that ranks the candidates by their mean continuous ranked probability
score (CRPS) on the validation rows. Lower scores are better. Its baselines are the reference
climatology, which is the distribution of the observations at the same station and time of year, and
basic EMOS (ensemble model output statistics), which is a regression on the weather model's forecast
alone. A *new* station is one for which a model had no training rows, and the others are *known*
stations. Some stations are withheld from training during validation, so that they act as new ones.
A *per-station* candidate is fitted separately to each station, whereas the others *pool* the
stations, which means that they are fitted to all of them together.

The argument `results` holds the validation rows as the DataFrame `table`, their observations, and
the candidates' `forecasts`. It also has the error message of each candidate that could not be
fitted (`failures`), and sentences for the user (`decisions`). Its `profile` summarizes the training
table, and the `response_profile` within that has the bounds of the response, which is the observed
column. Its `coding.type` says whether the response is continuous, binary and so on, and its
`type_arguments` pass that type and any classes to a model. `has_density` means that the response is
continuous and has no point mass, such as that of zero rain. The argument `weights` has each
candidate's weight at known and at new stations. A `State` is a dictionary that is stored when a
fitted model is saved.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.model import Model
from bayespp.engine.training import predictor_columns
from bayespp.errors import collect_warnings
from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.combine import combine_stacks
from bayespp.forecast.quantiles import MIDPOINT_LEVELS
from bayespp.forecast.stack import Stack
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.adaptive import Adaptive
from bayespp.methods.auto.calibration import recalibrate
from bayespp.methods.auto.candidates import BASIC_EMOS, CLIMATOLOGY
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.stacking import StackingWeights, combination_method, stacking_weights
from bayespp.methods.auto.validation import ValidationResults
from bayespp.methods.combination import Combination
from bayespp.methods.context.with_context import WithContext
from bayespp.methods.recalibration.recalibrated import Recalibrated
from bayespp.methods.recalibration.shape import ShapeCorrection
from bayespp.table.roles import select_keys

CHOSEN = "chosen"  # This is the name of the chosen model on the leaderboard.
REFERENCE = "reference climatology"  # This is the name of the forecast that has a `skill` of 0.

# For a continuous response, the adaptive filter is used unless it raises the CRPS by more than this
# fraction. A small increase is acceptable, because the filter protects against future changes to
# the weather model. For any other response, the filter must lower the score.
_MAX_CRPS_INCREASE = 0.003
# Few days say little about the filter, and cross-validation is biased against it, because a model
# that has seen the days on both sides has already learned their bias. For a response without a
# point mass, the accepted increase therefore grows by this number divided by the held-out days.
_SHORT_RECORD_TOLERANCE = 3.0
# That allowance is not made if climatology has more than this weight. The raw forecast is then of
# little use, so there is no reason to expect the persistent errors of a weather model.
_MAX_CLIMATOLOGY_WEIGHT = 0.25
# If the recent errors are among the predictors, the filter would count them twice. Of the strengths
# 0, 0.5, 0.75 and 1, this one was never far from the best on seven archives of real forecasts.
_STRENGTH_WITH_CONTEXT = 0.5
# A regression on n observations with k coefficients has errors whose variance is about 1 + 2k / n
# times its estimate. This value of 2k is larger than 4, because consecutive days are correlated and
# the variance is uncertain too. It gave 90% intervals the right coverage after 20 days of training.
_SMALL_SAMPLE_INFLATION = 8.0
# To keep saved files small, a `ValidationSample` has at most this many rows, and only every third
# quantile level.
_MAX_SAMPLE_ROWS = 2000
_SAMPLE_LEVEL_STRIDE = 3


class ValidationSample(NamedTuple):
    """A random sample of the validation forecasts, from which an HTML report draws its plots.

    The names of the attributes are dictionary keys in saved files.

    Attributes:
        keys: the columns that identify each row. They are those of `station`, `model` (the weather
            model), `member`, `init_time`, `valid_time` and `lead_hours` that the table has.
        observed: the observations, of shape (rows,).
        levels: the quantile levels, of shape (levels,). It is empty for classes and directions.
        quantiles: the forecasts of the chosen model and of basic EMOS, by their names on the
            leaderboard. Each has the shape (rows, levels). For classes and directions, the columns
            are probabilities instead.
    """

    keys: pd.DataFrame
    observed: np.ndarray
    levels: np.ndarray
    quantiles: Mapping[str, np.ndarray]

    def forecasts(self, forecast_format: ForecastFormat) -> dict[str, Stack]:
        """Return the distributions that the stored arrays describe, by the name of their model."""
        forecasts = {}
        for name, values in self.quantiles.items():
            if forecast_format.has_quantiles:  # Rounding errors may have put them out of order.
                values = np.sort(values, axis=1).clip(forecast_format.lower, forecast_format.upper)
            forecasts[name] = forecast_format.to_forecast(values, self.levels)
        return forecasts


class ModelChoice(NamedTuple):
    """The outcome of Auto's model selection, which is stored with the fitted model.

    The names of the attributes are dictionary keys in saved files.

    Attributes:
        model: the chosen model, which is not yet fitted.
        leaderboard: the scores and weights, with one row for each candidate and for the chosen
            model.
        decisions: sentences that tell the user what Auto found and decided.
        sample: some of the validation forecasts, for reports.
        bounds: the lower and upper bound of the response, which may be infinite.
    """

    model: Model
    leaderboard: pd.DataFrame
    decisions: tuple[str, ...]
    sample: ValidationSample
    bounds: tuple[float, float]

    def state(self) -> State:
        """Return the dictionary that is stored when the fitted model is saved."""
        leaderboard = self.leaderboard.reset_index()
        return self._asdict() | {"leaderboard": leaderboard, "sample": self.sample._asdict()}

    @classmethod
    def restore(cls, state: State) -> "ModelChoice":
        """Rebuild a choice from the dictionary that `state` returned."""
        leaderboard = state["leaderboard"].set_index("candidate")
        sample = ValidationSample(**state["sample"])
        return cls(**{**state, "leaderboard": leaderboard, "sample": sample})


def choose_model(results: ValidationResults, observation_delay: str | None = None) -> ModelChoice:
    """Combine the candidates, and add the adaptive filter unless it raises the CRPS too much.

    The filter is tried only if each training row has an initialization time and a valid time, and
    there are enough times and observations. It uses each observation only once the
    `observation_delay` has passed.
    """
    # These weights minimize the CRPS of the combination, with shrinkage against overfitting.
    weights = stacking_weights(results)
    model = _add_context(results, _combine_models(results, weights))
    forecast = _combine_forecasts(results, weights)
    response = results.profile.response_profile
    decisions = list(results.decisions)
    if results.profile.n_stations > 1:
        decisions.append(_describe_pooling(results, weights))
    decisions.append(_describe_weights(results, weights))

    # A small sample has too few observations for anything but the simplest candidates.
    if results.profile.is_small_sample and response.has_density:
        width = round(math.sqrt(1 + _SMALL_SAMPLE_INFLATION / results.profile.n_observations), 3)
        # The value 1 leaves the shape of a tail unchanged, and `online=False` keeps the width from
        # following the recent errors.
        model = Recalibrated(model, width=width, lower_tail=1.0, upper_tail=1.0, online=False)
        forecast = _widen(results.profile.forecast_format, forecast, width)
        decisions.append(
            f"Forecasts are widened by {width - 1:.0%}, because a spread that is estimated from so "
            "few observations tends to be too small."
        )

    if results.profile.allows_adaptive_filter:
        context = results.profile.context  # This derives predictors from other rows, or is None.
        knows_errors = context is not None and "errors" in context._kinds
        # `profile.weights` is the name of the column of case weights, or None.
        adaptive = Adaptive(
            model,
            strength=_STRENGTH_WITH_CONTEXT if knows_errors else 1.0,
            weights=results.profile.weights,
            observation_delay=observation_delay,
            **response.type_arguments,
        )
        filtered = _apply_filter(results, adaptive, forecast)
        crps_without = results.mean_crps(forecast)
        crps_with = results.mean_crps(filtered)
        uses_filter = crps_with <= crps_without * (1 + _filter_tolerance(results, weights))
        score_name = results.profile.forecast_format.score_name
        decisions.append(_describe_filter(uses_filter, score_name, crps_without, crps_with))
        if uses_filter:
            model, forecast = adaptive, filtered

    if response.coding.type == "continuous" and not results.profile.is_small_sample:
        model, forecast, decision = recalibrate(results, model, forecast, observation_delay)
        decisions.append(decision)

    return ModelChoice(
        model=model,
        leaderboard=_build_leaderboard(results, weights, forecast),
        decisions=tuple(decisions),
        sample=_sample_forecasts(results, forecast),
        bounds=(response.lower, response.upper),
    )


def _filter_tolerance(results: ValidationResults, weights: StackingWeights) -> float:
    """Return the fraction by which the adaptive filter may raise the held-out score."""
    response = results.profile.response_profile
    if response.coding.type != "continuous":
        return 0.0
    is_useless = weights.known_stations.get(CLIMATOLOGY, 0) > _MAX_CLIMATOLOGY_WEIGHT
    if response.has_point_mass or is_useless:
        return _MAX_CRPS_INCREASE
    return _MAX_CRPS_INCREASE + _SHORT_RECORD_TOLERANCE / len(np.unique(results.days))


def _combine_models(results: ValidationResults, weights: StackingWeights) -> Model:
    """Return the combination of the candidates with a positive weight, or the only such one."""
    known, new = weights.known_stations, weights.new_stations
    names = known.index[known + new > 0]
    models = [results.candidates[name].model for name in names]
    if len(models) == 1:
        return models[0]
    return Combination(
        models,
        # `how` selects either an average of the quantiles or a mixture of the distributions.
        how=combination_method(results.profile),
        weights=known[names].tolist(),
        new_station_weights=new[names].tolist() if weights.differ_at_new_stations else None,
        skip_missing=True,  # If a candidate cannot forecast a row, the others take its weight.
    )


def _add_context(results: ValidationResults, model: Model) -> Model:
    """Wrap a model in `WithContext` if it uses predictors that are derived from other rows."""
    profile = results.profile
    used = predictor_columns(model, profile.table) if profile.context else ()
    if profile.context is None or set(profile.context_columns).isdisjoint(used):
        return model
    return WithContext(model, profile.context.forecast, kinds=profile.context.kinds)


def _combine_forecasts(results: ValidationResults, weights: StackingWeights) -> np.ndarray:
    """Return the combined forecast of the validation rows, of shape (rows, columns)."""
    forecast_format = results.profile.forecast_format
    method = combination_method(results.profile)  # This is a quantile average or a mixture.
    combined = np.empty_like(next(iter(results.forecasts.values())))
    for rows, candidate_weights in (
        (~results.is_new_station, weights.known_stations),
        (results.is_new_station, weights.new_stations),
    ):
        if rows.any():
            forecasts = [
                forecast_format.to_forecast(values[rows]) for values in results.forecasts.values()
            ]
            # This averages or mixes the candidates' distributions in each row.
            forecast = combine_stacks(forecasts, candidate_weights.to_numpy(), method)
            combined[rows] = forecast_format.to_array(forecast)
    return combined


def _widen(forecast_format: ForecastFormat, quantiles: np.ndarray, width: float) -> np.ndarray:
    """Widen quantiles of the shape (rows, levels) by a factor, as `Recalibrated` does."""
    forecast = forecast_format.to_forecast(quantiles)
    is_bounded = RowBounds.from_stacks(forecast).is_bounded
    return forecast_format.to_array(ShapeCorrection(width).apply(forecast, is_bounded))


def _apply_filter(results: ValidationResults, model: Adaptive, values: np.ndarray) -> np.ndarray:
    """Correct a forecast of the validation rows, of shape (rows, columns), by the filter.

    The filter starts without any earlier errors here, so its benefit is underestimated.
    """
    forecast_format = results.profile.forecast_format
    forecast = forecast_format.to_forecast(values)
    # This is a mask of the rows whose distribution has a finite bound.
    is_bounded = RowBounds.from_stacks(forecast).is_bounded
    # Warnings are discarded, because any that apply to the chosen model are issued when it is
    # fitted.
    with collect_warnings():
        # This runs the filter over the rows in time order, and `apply` corrects their forecasts.
        adjustment = model._adjustment(forecast, results.table, is_bounded)
        return forecast_format.to_array(adjustment.apply())


def _sample_forecasts(results: ValidationResults, chosen_forecast: np.ndarray) -> ValidationSample:
    """Draw a reproducible sample of the validation forecasts of the chosen model and basic EMOS."""
    forecasts = {CHOSEN: chosen_forecast}
    if BASIC_EMOS in results.forecasts:
        forecasts[BASIC_EMOS] = results.forecasts[BASIC_EMOS]
    forecast_format = results.profile.forecast_format
    has_quantiles = forecast_format.has_quantiles
    stride = _SAMPLE_LEVEL_STRIDE if has_quantiles else 1
    rows = np.sort(np.random.default_rng(0).permutation(len(results.table))[:_MAX_SAMPLE_ROWS])
    return ValidationSample(
        keys=select_keys(results.table.take(rows)),
        observed=results.observed[rows],
        levels=MIDPOINT_LEVELS[0, ::stride] if has_quantiles else np.empty(0),
        quantiles={
            name: forecast_format.without_tails(values[rows])[:, ::stride]
            for name, values in forecasts.items()
        },
    )


def _build_leaderboard(
    results: ValidationResults, weights: StackingWeights, chosen_forecast: np.ndarray
) -> pd.DataFrame:
    """Rank the candidates and the chosen model by their mean CRPS at known stations.

    Skill is 1 − CRPS / CRPS of a baseline. The failed candidates come last.
    """
    reference = {} if results.reference is None else {REFERENCE: results.reference}
    forecasts = {CHOSEN: chosen_forecast, **reference, **results.forecasts}

    def mean_scores(rows: np.ndarray) -> pd.Series:
        """Return each forecast's mean CRPS over a mask of the validation rows."""
        return pd.Series(
            {name: results.mean_crps(values, rows) for name, values in forecasts.items()}
        )

    crps = mean_scores(results.is_known_station)
    leaderboard = pd.DataFrame({"crps": crps})
    for column, baseline in ("skill", REFERENCE), ("skill_over_emos", BASIC_EMOS):
        # Skill is undefined if the baseline has failed, or has a CRPS of 0.
        leaderboard[column] = 1 - crps / (crps.get(baseline) or np.nan)
    leaderboard["weight"] = weights.known_stations
    has_new_stations = results.is_new_station.any()
    if has_new_stations:
        new_station_crps = mean_scores(results.is_new_station)
        # A candidate that is fitted per station cannot forecast a new one, so it gets no score.
        # Nor does the reference, which uses the observations of such a station.
        leaderboard["new_station_crps"] = new_station_crps.drop(
            [*results.per_station_candidates, REFERENCE], errors="ignore"
        )
    if has_new_stations or weights.differ_at_new_stations:
        leaderboard["new_station_weight"] = weights.new_stations
    leaderboard = leaderboard.reindex([*crps.sort_values(kind="stable").index, *results.failures])
    leaderboard["failure"] = [results.failures.get(name, "") for name in leaderboard.index]
    return leaderboard.rename_axis("candidate")


def format_leaderboard(leaderboard: pd.DataFrame) -> pd.DataFrame:
    """Convert a leaderboard to a table of text for display, with readable column headings.

    Missing numbers become blanks. The column `failure` is shown only if a candidate failed.
    """
    columns = {}
    for name, values in leaderboard.drop(columns="failure").items():
        if name.endswith("crps"):
            pattern = "{:.4g}"
        elif name.startswith("skill"):
            pattern = "{:.1%}"
        else:
            pattern = "{:.0%}"
        heading = name.replace("_", " ").replace("crps", "CRPS").replace("emos", "EMOS")
        columns[heading] = values.map(pattern.format, na_action="ignore").astype(object).fillna("")
    if leaderboard["failure"].ne("").any():
        columns["failure"] = leaderboard["failure"]
    return pd.DataFrame(columns)


def _describe_pooling(results: ValidationResults, weights: StackingWeights) -> str:
    """Return a sentence on whether a separate model per station was tried, and its weight."""
    if not results.per_station_candidates:
        return (
            "Each model is fitted to all stations together, because there are too few observations "
            "to fit each station separately."
        )
    weight = weights.known_stations.reindex(results.per_station_candidates).sum()
    return (
        "A separate model for each station was tried alongside the models that are fitted to all "
        f"stations together, and it received {weight:.0%} of the weight."
    )


def _describe_weights(results: ValidationResults, weights: StackingWeights) -> str:
    """Tell the user how the candidates are combined, and with which weights."""
    is_mixture = combination_method(results.profile) != "quantile"
    operation = "mixes the distributions" if is_mixture else "averages the quantiles"
    description = (
        f"The final forecast {operation} of the candidates with these weights: "
        f"{_list_weights(weights.known_stations)}."
    )
    if weights.differ_at_new_stations:
        description += (
            " At a station that was not in the training table, the weights are: "
            f"{_list_weights(weights.new_stations)}."
        )
    return description


def _list_weights(weights: pd.Series) -> str:
    """List the positive weights in descending order, as in "network (70%), EMOS (30%)"."""
    positive = weights[weights > 0].sort_values(ascending=False, kind="stable")
    return ", ".join(f"{name} ({weight:.0%})" for name, weight in positive.items())


def _describe_filter(is_used: bool, score_name: str, crps_without: float, crps_with: float) -> str:
    """Tell the user whether the adaptive filter is used, and how it changed the CRPS."""
    description = (
        f"Forecasts are {'corrected' if is_used else 'not corrected'} for recent errors. On the "
        f"held-out rows, this correction changed the {score_name} from {crps_without:.4g} to "
        f"{crps_with:.4g}."
    )
    if is_used and crps_with > crps_without:
        description += (
            " This loss is accepted, because it is small for a record of this length, and the "
            "correction protects against changes of the season and of the weather model."
        )
    return description

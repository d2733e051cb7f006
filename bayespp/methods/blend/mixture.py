"""Blend weather models as a mixture, for a response with a point mass on a bound, such as rain.

The *response* is the observed variable, and a *raw forecast* is a weather model's uncorrected
forecast of it. `Blend` is a statistical model that combines several weather models into one
probability forecast. It normally predicts each one's errors with a quantile regression forest (an
`ErrorForest`), adds them to the raw forecast, and averages the quantiles of the weather models.
Neither step suits rain. Its errors are not additive, and an averaged quantile is zero only if that
of every weather model is. Here the forests therefore predict the response itself, and not the
error, and the blend is a mixture of their distributions, the climatology and the raw forecasts.

A `BlendStation` holds the data of one station as arrays in `runs` (a `StationRuns`), and the
options of the `Blend` in `settings`. Its rows are the raw forecasts of single ensemble members or
of deterministic weather models. This module uses the following terms:

- A *case* is the forecast of one run of a weather model for one valid time, with all of its
  ensemble members. The *current* cases are those that are blended. They come from the latest run of
  each weather model that is available at the issue time, when the blended forecast is made.
- An *event* is an observation that does not lie on a bound of the response, such as a wet day.
- The *training window* is the set of recent cases on which the forests are trained. Their
  observations were all made by the issue time, and the *climatology* is the empirical distribution
  of these observations.
- A *held-out* forecast is cross-validated. The training window is cut into a few periods, and the
  forecast of a case uses only the trees that were grown without the period of that case.
- The *shrinkage factor* of a weather model is the weight α in α · F + (1 − α) · C, where F is the
  CDF of its forecast and C is that of the climatology. It is 0 if the forecast has no skill.
- A *probabilistic* weather model is one that the user lists in the `Blend`'s option
  `probabilistic`. It supplies its own calibrated quantiles, and needs no forest.

In the code, `model` is the index of a weather model in `runs.model_names`. All times are in seconds
since 1970. The `Blend`'s option `weights` selects how the weather models are weighted, whereas
`runs.weight` holds the user's sample weight of each row. A "scale" is a divisor of the response,
and not a parameter of a distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespp.forecast.distribution import Distribution
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.forecast.quantiles import FINE_LEVELS, QuantileDistribution
from bayespp.inference.case_weights import none_if_unweighted, relative_weights
from bayespp.methods.blend.error_forest import ErrorForest
from bayespp.methods.blend.runs import StationRuns, probabilistic_quantiles
from bayespp.methods.blend.station import TOO_LITTLE_HISTORY, AssignedForest, BlendStation
from bayespp.table.columns import find_column
from bayespp.table.outliers import varies
from bayespp.table.times import DAY

# Each component of the mixture is represented by its quantiles at these probabilities. The
# quantiles act as 200 equally likely values.
_COMPONENT_LEVELS = (np.arange(200) + 0.5) / 200

# The training window covers the number of days in the `Blend`'s option `days`. It is extended back
# in time until it holds this many events, or all of the station's past observations.
_MIN_WINDOW_EVENTS = 40
# A leaf of a tree must be large enough to expect this many events, but need not hold more than the
# fraction `_MAX_REQUIRED_LEAF_FRACTION` of the rows that the tree is grown on.
_MIN_EVENTS_PER_LEAF = 3
_MAX_REQUIRED_LEAF_FRACTION = 0.25

# An estimated shrinkage factor is averaged with this prior value, which counts as much as
# `_SHRINKAGE_PRIOR_EVENTS` events.
_PRIOR_SHRINKAGE_FACTOR = 0.7
_SHRINKAGE_PRIOR_EVENTS = 20
# This is added to each weather model's weight if the `Blend` has the option `weights="skill"`, so
# that the weights can never sum to 0.
_MIN_SKILL_WEIGHT = 1e-3
# The mixture weight of the raw forecasts is this number divided by the number of observations in
# the training window, so that rain remains possible after a period without any.
_RAW_FORECAST_OBSERVATIONS = 0.5

# The next two constants are used by `_response_scale`. This offset is added before taking
# logarithms, so that a forecast of 0 has a finite logarithm.
_LOG_OFFSET = 0.3
# That function's exponent is shrunk toward 0 by a prior that has the weight of this many events.
_EXPONENT_PRIOR_EVENTS = 5


class MixtureBlend(NamedTuple):
    """The data from which the mixture is made for one station and issue time.

    Attributes:
        member_station: the station's original data, with one row per ensemble member.
        cases: one row per case, whose raw forecast is the ensemble mean.
        scaled_station: the same rows with a raw forecast of 0, and with the observation divided by
            `scale`. A forest learns the observation minus the raw forecast, so on these rows it
            learns the scaled response.
        scale: the divisor of each case's observation, which `_response_scale` computes.
        window: the positions in `cases` of the cases in the training window.
        observations: the observation at each distinct valid time of the training window, clipped to
            `bounds`.
        observation_weights: the user's sample weights of those observations, scaled to mean 1.
        bounds: the lower and upper bound of the response.
    """

    member_station: BlendStation
    cases: StationRuns
    scaled_station: BlendStation
    scale: np.ndarray
    window: np.ndarray
    observations: np.ndarray
    observation_weights: np.ndarray
    bounds: tuple[float, float]

    @classmethod
    def from_station(
        cls, station: BlendStation, issue_time: float, bounds: tuple[float, float]
    ) -> "MixtureBlend":
        """Average the ensemble members, select the training window, and scale the response."""
        averaged = _average_members(station)
        cases = averaged.runs
        # These are the cases whose forecast and observation are available at the issue time.
        past_rows = averaged.verified_rows(issue_time, days=math.inf)
        times, first_of_time = np.unique(cases.valid_time[past_rows], return_index=True)
        observations = cases.observed[past_rows[first_of_time]]

        event_times = times[~np.isin(observations, bounds)]
        has_enough_events = len(event_times) >= _MIN_WINDOW_EVENTS
        # This is the latest start that gives the training window enough events.
        start = event_times[-_MIN_WINDOW_EVENTS] if has_enough_events else -math.inf
        # `cutoff` gives the last valid time whose observation can have arrived by the issue time.
        is_recent = times > station.cutoff(issue_time) - station.settings.days * DAY
        in_window = (times >= start) | is_recent
        window = past_rows[np.isin(cases.valid_time[past_rows], times[in_window])]

        scale = _response_scale(cases, window, bounds)
        scaled = cases._replace(forecast=np.zeros(len(scale)), observed=cases.observed / scale)
        return cls(
            member_station=station,
            cases=cases,
            scaled_station=averaged._replace(runs=scaled),
            scale=scale,
            window=window,
            observations=observations[in_window].clip(*bounds),
            observation_weights=relative_weights(cases.weight[past_rows[first_of_time]][in_window]),
            bounds=bounds,
        )

    @property
    def _n_events(self) -> int:
        """The number of events in the training window."""
        return int((~np.isin(self.observations, self.bounds)).sum())

    @property
    def _climatology(self) -> np.ndarray:
        """The quantiles of the climatology at `_COMPONENT_LEVELS`."""
        weights = none_if_unweighted(self.observation_weights)
        return np.quantile(
            self.observations, _COMPONENT_LEVELS, method="inverted_cdf", weights=weights
        )

    def grow_forests(self, rows: np.ndarray, hold_out: bool) -> list[AssignedForest]:
        """Grow the forests for the weather models of the cases at the positions `rows`.

        If `hold_out` is true, the forests are grown so that they can make held-out forecasts. Each
        `AssignedForest` pairs the indices of some weather models with the forest for them.
        """
        leaf_fraction = _MIN_EVENTS_PER_LEAF / max(self._n_events, 1)
        leaf_fraction = min(leaf_fraction, _MAX_REQUIRED_LEAF_FRACTION)
        return self.scaled_station.grow_forests(self.window, rows, hold_out, leaf_fraction)

    def predict(self, issue_time: float) -> Distribution | str:
        """Mix the forecasts of the weather models, the climatology and the raw forecasts.

        Weather model m gets the mixture weight αₘ wₘ / Σ w, where αₘ is its shrinkage factor, wₘ is
        its relative weight from `_shrinkage_and_weights`, and the sum runs over the weather models
        that forecast the valid time. The climatology gets what remains of 1. The raw forecasts of
        all weather models form one more component with a small weight, and the weights are then
        normalized. A warning names any weather model without cases in the training window.

        Returns:
            A distribution with one row for each distinct valid time of the current cases, in time
            order, or a message that explains why there is no forecast.
        """
        station = self.scaled_station
        rows = station.current_rows(issue_time)
        forests = self.grow_forests(rows, hold_out=station.needs_held_out_forecasts)
        # This needs a nonempty training window, and forests unless all cases are probabilistic.
        if not station.can_forecast(rows, self.window, forests):
            return TOO_LITTLE_HISTORY  # This is a message that there is too little training data.
        # An unverified weather model is one that has no case in the training window.
        station.warn_about_unverified_models(rows, self.window)

        shrinkage, model_weights = self._shrinkage_and_weights(forests)
        member_rows = self.member_station.current_rows(issue_time)
        model_quantiles = self._model_quantiles(forests, rows, member_rows)
        climatology = self._climatology
        # This pools the raw forecasts of all weather models into one ensemble per valid time.
        raw_ensemble = EnsembleDistribution(self.member_station.runs.raw_ensemble(member_rows))
        raw_quantiles = raw_ensemble.quantile(_COMPONENT_LEVELS[None])  # (valid times, levels)
        raw_weight = _RAW_FORECAST_OBSERVATIONS / len(self.observations)

        valid_time = self.cases.valid_time[rows]
        quantiles = []
        for time, raw_component in zip(np.unique(valid_time), raw_quantiles, strict=True):
            is_valid_then = valid_time == time
            models = self.cases.model[rows[is_valid_then]]
            weights = shrinkage[models] * model_weights[models] / model_weights[models].sum()
            climatology_weight = max(1 - weights.sum(), 0)
            components = np.vstack([model_quantiles[is_valid_then], climatology, raw_component])
            component_weights = [*weights, climatology_weight, raw_weight]
            quantiles.append(_mixture_quantiles(components, component_weights))
        # `FINE_LEVELS` are quantile levels in steps of 0.005, with a few more in each tail.
        return QuantileDistribution.from_unsorted(FINE_LEVELS, np.array(quantiles), self.bounds)

    def _shrinkage_and_weights(
        self, forests: list[AssignedForest]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the shrinkage factor and the relative weight of each weather model.

        If the `Blend` has the option `weights="skill"`, the weight is the square of the estimated
        shrinkage factor plus `_MIN_SKILL_WEIGHT`, and otherwise it is 1. The estimated factor is
        returned only if it has the option `correct_spread=True`, and otherwise 1 is returned.
        """
        settings = self.member_station.settings
        ones = np.ones(len(self.cases.model_names))
        # Held-out forecasts are needed only if one of those two options is in effect.
        if not self.member_station.needs_held_out_forecasts:
            return ones, ones
        shrinkage = self._estimate_shrinkage(forests)
        weights = np.square(shrinkage) + _MIN_SKILL_WEIGHT if settings.weights == "skill" else ones
        return (shrinkage if settings.correct_spread else ones), weights

    def _model_quantiles(
        self, forests: list[AssignedForest], rows: np.ndarray, member_rows: np.ndarray
    ) -> np.ndarray:
        """Return the quantiles of the current cases at `_COMPONENT_LEVELS`, one row per case.

        Args:
            forests: the forests of the weather models that are not probabilistic.
            rows: the positions of the current cases in `cases`, in increasing order.
            member_rows: the positions of their ensemble members in `member_station`.
        """
        quantiles = np.empty((len(rows), len(_COMPONENT_LEVELS)))
        for models, forest in forests:
            uses_forest = np.isin(self.cases.model[rows], models)
            forest_rows = rows[uses_forest]
            quantiles[uses_forest] = self._forest_quantiles(forest, forest_rows, held_out=False)
        station = self.member_station
        probabilistic_rows = member_rows[station.is_probabilistic[member_rows]]
        # `runs.case` holds, for each ensemble member, the position of its case in `cases`.
        positions = np.searchsorted(rows, station.runs.case[probabilistic_rows])
        # The rows of a probabilistic weather model are its quantiles at the probabilities in
        # `member_levels`. These are interpolated to `_COMPONENT_LEVELS`.
        quantiles[positions] = probabilistic_quantiles(
            station.runs, probabilistic_rows, station.member_levels, _COMPONENT_LEVELS
        )
        return quantiles

    def _forest_quantiles(
        self, forest: ErrorForest, rows: np.ndarray, held_out: bool
    ) -> np.ndarray:
        """Predict the quantiles of the cases at the positions `rows`, in the response's units."""
        return forest.predict_quantiles(rows, _COMPONENT_LEVELS, held_out) * self.scale[rows, None]

    def _estimate_shrinkage(self, forests: list[AssignedForest]) -> np.ndarray:
        """Estimate the shrinkage factor of each weather model from its held-out forecasts.

        The factor that minimizes the continuous ranked probability score (CRPS) in the training
        window is clipped to [0, 1], and averaged with the prior value `_PRIOR_SHRINKAGE_FACTOR`. A
        weather model without held-out forecasts gets the prior value. One without a forest, such as
        a probabilistic one, gets 1.
        """
        cases = self.cases
        shrinkage = np.ones(len(cases.model_names))
        # The CRPS integral is approximated on the intervals between the climatology's quantiles.
        edges = np.unique(self._climatology)
        thresholds = edges[:-1]
        is_below = self.observations[:, None] <= thresholds
        climatology_cdf = (self.observation_weights[:, None] * is_below).mean(axis=0)
        data_weight = self._n_events / (self._n_events + _SHRINKAGE_PRIOR_EVENTS)
        prior_term = (1 - data_weight) * _PRIOR_SHRINKAGE_FACTOR
        for models, forest in forests:
            for model in models:
                rows = self.window[cases.model[self.window] == model]
                estimate = _PRIOR_SHRINKAGE_FACTOR
                if len(rows) and forest.can_hold_out:
                    quantiles = self._forest_quantiles(forest, rows, held_out=True)
                    forecast_cdf = EnsembleDistribution(quantiles).cdf(thresholds[None])
                    observed_cdf = cases.observed[rows, None] <= thresholds
                    # Multiplying both differences by √w gives weighted least squares.
                    root_weights = np.sqrt(cases.weight[rows, None])
                    estimate = _least_squares_shrinkage(
                        root_weights * (forecast_cdf - climatology_cdf),
                        root_weights * (observed_cdf - climatology_cdf),
                        np.diff(edges),
                    )
                shrinkage[model] = data_weight * np.clip(estimate, 0, 1) + prior_term
        return shrinkage


def _least_squares_shrinkage(
    forecast_difference: np.ndarray, observed_difference: np.ndarray, widths: np.ndarray
) -> float:
    """Return the α that minimizes the CRPS of α · F + (1 − α) · C, summed over the cases.

    With the observation's step function O, that CRPS is ∫ (α (F − C) − (O − C))² dx. Its minimum is
    at α = Σ ∫ (F − C)(O − C) dx / Σ ∫ (F − C)² dx. If F always equals C, then α is undetermined,
    and `_PRIOR_SHRINKAGE_FACTOR` is returned.

    Args:
        forecast_difference: F − C at each threshold x, of shape (cases, thresholds).
        observed_difference: O − C, of the same shape.
        widths: the width dx of the interval above each threshold.
    """
    denominator = np.square(forecast_difference).sum(axis=0) @ widths
    if not denominator:
        return _PRIOR_SHRINKAGE_FACTOR
    return (forecast_difference * observed_difference).sum(axis=0) @ widths / denominator


def _response_scale(
    cases: StationRuns, window: np.ndarray, bounds: tuple[float, float]
) -> np.ndarray:
    """Return a divisor for each case's response, which grows with the raw forecast.

    A forest cannot predict more than the largest response that it was trained on. It is therefore
    trained on the response divided by this scale, so that an unprecedented raw forecast can give an
    unprecedented amount. For a raw forecast x, the scale is (x / x̄ + c)^b, where x̄ is the weather
    model's mean forecast for the events in the training window and c is `_LOG_OFFSET`. A negative x
    counts as 0. The exponent b is the slope of a regression of log(y / ȳ + c) on log(x / x̄ + c) for
    those events, where y is the observation and ȳ is its mean. The slope is clipped to [0, 1] and
    shrunk toward 0.

    This applies only if the bounds are 0 and infinity, and otherwise the scale is 1. It is also 1
    for a weather model that has no events in the training window, or whose forecasts of them do not
    vary.
    """
    scale = np.ones(len(cases.model))
    event_rows = window[cases.observed[window] > 0]
    if bounds != (0, math.inf) or not len(event_rows):
        return scale
    forecast = np.maximum(cases.forecast, 0)
    for model in np.unique(cases.model[event_rows]):
        rows = event_rows[cases.model[event_rows] == model]
        if not varies(forecast[rows]):
            continue
        log_forecast = np.log(forecast / forecast[rows].mean() + _LOG_OFFSET)  # (all cases,)
        log_observed = np.log(cases.observed[rows] / cases.observed[rows].mean() + _LOG_OFFSET)
        n_events = len(np.unique(cases.valid_time[rows]))
        slope, _ = np.polyfit(log_forecast[rows], log_observed, 1, w=np.sqrt(cases.weight[rows]))
        exponent = slope.clip(0, 1) * n_events / (n_events + _EXPONENT_PRIOR_EVENTS)
        scale = np.where(cases.model == model, np.exp(exponent * log_forecast), scale)
    return scale


def _average_members(station: BlendStation) -> BlendStation:
    """Return the station's data with one row per case, whose raw forecast is the ensemble mean.

    Floating-point predictors of the forests are averaged over the members, and other predictors are
    taken from the first member. The ensemble mean always becomes a predictor, even if the user did
    not select it, because the raw forecast would otherwise have no influence on the forests.
    """
    runs = station.runs
    _, first_members = np.unique(runs.case, return_index=True)
    n_cases = len(first_members)
    forecast_name = station.settings.forecast  # This is the name of the raw forecast's column.
    # `predictor_table` is a DataFrame of each row's predictors. It may spell the name with other
    # capitals or spaces, so `find_column` returns its spelling, or None if it lacks the column.
    forecast_name = find_column(station.predictor_table.columns, forecast_name) or forecast_name
    predictor_table = station.predictor_table.assign(**{forecast_name: runs.forecast})
    means = predictor_table.select_dtypes("floating").groupby(runs.case).mean()
    mean_columns = {name: column.to_numpy() for name, column in means.items()}
    # Each case is now an ensemble of one member, whose rank on a scale from 0 to 1 is the middle.
    cases = runs.take(first_members)._replace(
        forecast=means[forecast_name].to_numpy(),
        relative_rank=np.full(n_cases, 0.5),
        ensemble_size=np.ones(n_cases, dtype=int),
    )
    return station._replace(
        runs=cases,
        predictor_table=predictor_table.take(first_members).assign(**mean_columns),
        is_probabilistic=station.is_probabilistic[first_members],
        member_levels=np.full(n_cases, np.nan),
    )


def _mixture_quantiles(components: np.ndarray, weights: list[float]) -> np.ndarray:
    """Return the quantiles of a mixture of discrete distributions at the levels `FINE_LEVELS`.

    Args:
        components: the equally likely values of each component, of shape (components, values).
        weights: the weight of each component. They need not sum to 1.
    """
    order = np.argsort(components, axis=None, kind="stable")
    cumulative_weights = np.cumsum(np.repeat(weights, components.shape[1])[order])
    positions = np.searchsorted(cumulative_weights, FINE_LEVELS * cumulative_weights[-1])
    return components.ravel()[order[positions]]

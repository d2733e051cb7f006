"""The `Combination` model, which merges the forecasts of several models into one.

Each of those models, called a *component*, is fitted separately. Their forecasts are combined
either by a weighted average of the quantiles (Vincentization), or as a mixture, which is a weighted
average of the cumulative distribution functions. The weights can be learned by minimizing the
continuous ranked probability score (CRPS) of cross-validated forecasts.

A *table* is a pandas DataFrame of weather forecasts and observations, and `numbers` reads one of
its columns as floats. A *model* here is a statistical method, and the *response* is the observed
column that it forecasts. A `Stack` holds one forecast distribution for each row, and is built from
*pieces*, which pair row positions with their distributions. A row may instead have no forecast. Its
entry in the `reasons` of the `Stack` is then the text of an explanation, and is otherwise "". A
`Forecast` consists of a `Stack` (`_distributions`) and of *keys*, which are the columns that
identify its rows, such as the station and times.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response` holds its type and
classes. `_response_types` lists the types that a model accepts, and `RESPONSE_TYPES` is all six.

Most models give one forecast for each row of a table. The `Blend` model instead merges all the
weather model runs that are available when a forecast is issued, so its forecast has different rows
than the table. The flag `issues_forecasts` in a model's `_requirements`, an object that describes
how the model must be fitted and used, is true for a `Blend`.

A *fit* is the result of fitting a model. The base classes `Model` and `Fit` provide the public
`fit`, `predict`, `save` and `summary`, which call `fit_table`, `distribution`, `state` and
`details`. `kind` is the name of the model in a saved file, and `SpecError` is the error for an
invalid option. The `code` of a warning is its short, fixed name. `fit_within` and `predict_within`
are the forms of `fit` and `predict` with which one model calls another, passing on settings such as
the Dask client as `context`. A component's *weight* is its share of the combination, whereas a
*case weight* says how much a training row counts.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.arrays import UniqueRows, positions_by_code
from bayespp.engine.abilities import SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.display import join_lines
from bayespp.engine.fields import FoldCount, NonNegative
from bayespp.engine.fit import Fit
from bayespp.engine.groups.grouped_fit import cold_start_fit
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.engine.resampling import Trial, run_trials
from bayespp.engine.weights import reject_column_as_weights
from bayespp.errors import (
    DataError,
    SpecError,
    WarningRecord,
    collect_warnings,
    format_list,
    replay_warnings,
    warn,
)
from bayespp.forecast.alignment import reindex_forecast, union_of_keys
from bayespp.forecast.bounds import RowBounds, clip_to_shared_bounds
from bayespp.forecast.combine import (
    combine_stacks,
    has_meaningful_quantile_average,
    minimum_crps_weights,
)
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import (
    Stack,
    StackPiece,
    is_missing_forecast_warning,
    warn_missing_forecast,
)
from bayespp.io.storage.records import State
from bayespp.table.columns import get_column, normalize_name, numbers
from bayespp.table.folds import make_folds
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.responses import RESPONSE_TYPES
from bayespp.table.rows import standard_order


@dataclass(frozen=True)
class Combination(Model, SupportsColdStart[Fit]):
    """A model that combines the forecasts of several models with weights wᵢ.

    It either averages their quantile functions, Q = Σ wᵢ Qᵢ, or mixes their distribution functions,
    F = Σ wᵢ Fᵢ. If any of the models has a lower or upper bound for the response, such as 0 for
    rain, all forecasts are clipped to it. The fitted model has the attributes `weights` and `fits`,
    with one entry for each of the `models`.

    Args:
        models: one or more models of the same response.
        how: "quantile" to average the quantiles, or "mixture" to mix the distributions.
            "fast_mixture" approximates that mixture by 211 quantiles, which is much faster if there
            are many models. Forecasts of classes or directions are always mixed.
        weights: "equal", one number per model, or "learned". Numbers are scaled to sum to 1.
            Learned weights minimize the CRPS of cross-validated forecasts of the training data.
            For classes, that is the Brier score or the ranked probability score.
        case_weights: the name of a column with a weight for each training row, an option that
            models such as `EMOS` call `weights`. By default it is the column that the `models` name
            in that option.
        folds: the number of cross-validation folds with which the weights are learned.
        block: a column, such as `station`, whose distinct values are divided among those folds, so
            that rows with the same value are held out together. By default, each fold is a
            continuous period of time.
        new_station_weights: one number per model, which is used at stations that have no
            observation in the training data. By default, such stations use `weights` too.
        skip_missing: whether a row that some models cannot forecast is forecast by the others, with
            a warning. By default, such a row has no forecast.

    Example:
        >>> import bayespp as bpp
        >>> models = [bpp.EMOS("obs ~ ens_mean"), bpp.Climatology("obs")]
        >>> fit = bpp.Combination(models, weights="learned").fit(bpp.simulate.temperature())
        >>> fit.weights.round(1)
        array([1., 0.])
    """

    kind = "combination"
    _weights_field = "case_weights"  # This is the option that names the column of case weights.
    _response_types = RESPONSE_TYPES

    models: Sequence[Model]
    _: KW_ONLY
    how: Literal["quantile", "mixture", "fast_mixture"] = "quantile"
    weights: Literal["equal", "learned"] | Sequence[NonNegative] | None = "equal"  # type: ignore[assignment]
    case_weights: str | None = None
    folds: FoldCount = 5
    block: str | None = None
    new_station_weights: Sequence[NonNegative] | None = None
    skip_missing: bool = False

    def __post_init__(self) -> None:
        """Check that the models share their response, and that any given weights match them."""
        # Any other string is an error, and is probably a column that belongs in `case_weights`.
        reject_column_as_weights(self, ("equal", "learned"))
        super().__post_init__()  # This also converts lists in the options to tuples.
        responses = [model.response_column for model in self.models]
        # The names are compared without regard to case and spacing.
        if len({normalize_name(name) for name in responses}) != 1:
            listed = format_list(f"`{name}`" for name in responses)
            found = f"their responses are {listed}" if responses else "the list is empty"
            raise SpecError(
                "The `models` of a Combination must be one or more models of the same response, "
                f"but {found}."
            )
        for name in "weights", "new_station_weights":
            weights = getattr(self, name)
            if not isinstance(weights, tuple):
                continue
            if len(weights) != len(self.models) or not sum(weights):
                raise SpecError(
                    f"The `{name}` of a Combination are {list(weights)}. Give one weight for each "
                    f"model, {len(self.models)} in all, and make at least one of them positive."
                )
        if self.new_station_weights and self._requirements.issues_forecasts:
            raise SpecError(
                "A Combination of Blend models cannot have `new_station_weights`, because a Blend "
                "learns each station separately. Remove `new_station_weights`."
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit each model to the whole table, and learn the weights if that was requested."""
        fits = tuple(model.fit_within(table, context) for model in self.models)
        is_learned = self.weights == "learned"
        weights = self._learn_weights(table, context) if is_learned else self._fixed_weights()
        stations: tuple[str, ...] = ()
        if self.new_station_weights:
            is_observed = ~np.isnan(numbers(table, self.response_column))
            # The `levels` are the distinct names of the stations.
            stations = tuple(factorize(get_column(table, "station")[is_observed]).levels)
        # The numbers of training rows that were used and left out are those of the first component.
        return CombinationFit(
            self, fits, weights, stations=stations, rows=fits[0].rows, left_out=fits[0].left_out
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit from the result of `CombinationFit.state`."""
        stations = state.get("stations", ())
        return CombinationFit(
            self, state["fits"], state["weights"], state["keeps_bounds"], stations
        )

    def _declare_requirements(self) -> Requirements:
        """Return this model's `_requirements`, which are derived from those of its components.

        `has_fixed_parameters` means that some parameters are fitted once to all training rows, so
        that a forecast within the training period depends on later observations. That is true of
        learned weights, even if each component uses only earlier observations.
        """
        components = [model._requirements for model in self.models]
        has_fixed_components = any(component.has_fixed_parameters for component in components)
        return replace(
            super()._declare_requirements(),
            issues_forecasts=all(component.issues_forecasts for component in components),
            has_fixed_parameters=self.weights == "learned" or has_fixed_components,
        )

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit | None:
        """Return an untrained fit for rows with no training data, such as a new station's.

        Such a *cold start* is needed if a separate fit is made for each station, and a new station
        appears. It is possible only if the weights are not learned, and every component can learn
        from the observations in the earlier rows of the table that it forecasts, as `Adaptive`,
        `SlidingWindow` and `Blend` may. Otherwise, the result is None.
        """
        fits = tuple(filter(None, (cold_start_fit(model, table) for model in self.models)))
        if self.weights == "learned" or len(fits) < len(self.models):
            return None
        return CombinationFit(self, fits, self._fixed_weights())

    def _fixed_weights(self) -> np.ndarray:
        """Return the user's weights scaled to sum to 1, or equal weights if none were listed."""
        is_listed = isinstance(self.weights, tuple)
        weights = np.array(self.weights) if is_listed else np.ones(len(self.models))
        return weights / weights.sum()

    def _learn_weights(self, table: pd.DataFrame, context: Context) -> np.ndarray:
        """Return the weights that minimize the mean CRPS of cross-validated forecasts."""
        # Sorting by station and time makes the result independent of the order in which the rows
        # were given.
        table = table.take(standard_order(table))
        forecasts = self._cross_validate(table, context)
        y = numbers(table, self.response_column)
        has_all_forecasts = np.all([forecast.reasons == "" for forecast in forecasts], axis=0)
        rows = np.flatnonzero(has_all_forecasts & ~np.isnan(y))
        if not len(rows):
            raise DataError(
                "The weights of the Combination cannot be learned, because no held-out row has "
                'both an observation and a forecast from every model. Set `weights` to "equal", or '
                "to one number per model."
            )
        clipped = self._clip_to_bounds([forecast.take(rows) for forecast in forecasts])
        # The inherited `row_weights` returns each row's case weight, which is 1 by default.
        return minimum_crps_weights(clipped, y[rows], self.how, self.row_weights(table)[rows])

    @property
    def _is_on_number_line(self) -> bool:
        """Whether the response is continuous or a count, as opposed to a class or a direction."""
        return has_meaningful_quantile_average(self._response)

    def _clip_to_bounds(self, forecasts: list[Stack]) -> list[Stack]:
        """Clip the components' forecasts to any bounds that one of them puts on the response."""
        if not self._is_on_number_line:
            return forecasts
        return clip_to_shared_bounds(forecasts, self._requirements.bounds)

    def _cross_validate(self, table: pd.DataFrame, context: Context) -> list[Stack]:
        """Return each model's out-of-fold forecasts for the rows of the table."""
        # The attribute `each` lists the folds, which have masks of their training and test rows.
        # A `Trial` pairs one model with one fold. For each, `run_trials` fits the model to the
        # training rows and forecasts the test rows.
        folds = make_folds(table, self.response_column, self.folds, self.block).each
        trials = [Trial(model, table, fold) for model in self.models for fold in folds]
        with collect_warnings():  # The fits to all rows have already issued these warnings.
            pieces = run_trials(trials, _held_out_piece, context, "Learning weights")
        return [
            Stack.from_pieces(len(table), pieces[start : start + len(folds)])
            for start in range(0, len(pieces), len(folds))
        ]


def _held_out_piece(trial: Trial, fit: Fit, forecast: Forecast) -> StackPiece:
    """Return the held-out rows of a trial, which is one model on one fold, and their forecasts."""
    return np.flatnonzero(trial.fold.test), forecast._distributions


@dataclass(frozen=True, eq=False, repr=False)
class CombinationFit(Fit):
    """The fit of a `Combination`.

    Attributes:
        fits: the fit of each component model.
        weights: the weight of each component. The weights sum to 1.
        keeps_bounds: whether the forecasts of all components are clipped to any lower or upper
            bound that one of them has for the response. It is false only in fits that were saved in
            version 1 of the file format, whose forecasts must not change.
        stations: the stations with an observation in training. They are stored only if the model
            has `new_station_weights`.
    """

    model: Combination
    fits: tuple[Fit, ...]
    weights: np.ndarray
    keeps_bounds: bool = True
    stations: tuple[str, ...] = ()

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Stack:
        """Forecast with the components that have a positive weight, and combine the forecasts."""
        weights = self._component_weights_by_row(table)
        used = np.flatnonzero(weights.any(axis=0) if len(table) else self.weights)
        weights = weights[:, used]
        forecasts = self._predict_components(used, weights, table, context)
        if context.issue_times is None:  # The components give one forecast per row of the table.
            components = [
                Stack.from_pieces(
                    len(table), [(np.flatnonzero(weight_by_row), forecast._distributions)]
                )
                for weight_by_row, forecast in zip(weights.T, forecasts, strict=True)
            ]
            return self._combine(components, weights)

        # `issue_times` lists the times at which `Blend` models must issue forecasts. The rows of
        # their forecasts may differ, so they are matched by station and times.
        keys = union_of_keys(forecasts)
        components = [reindex_forecast(forecast, keys)._distributions for forecast in forecasts]
        weights = np.tile(self.weights[used], (len(keys), 1))
        return Forecast(self._combine(components, weights), keys)

    def state(self) -> State:
        """Return the values that are stored when this fit is saved."""
        state = {"fits": self.fits, "weights": self.weights, "keeps_bounds": self.keeps_bounds}
        return state | ({"stations": self.stations} if self.stations else {})

    def details(self) -> list[str]:
        """Return the lines that `summary` shows, with the weight and summary of each component."""
        averages_quantiles = self.model.how == "quantile" and self.model._is_on_number_line
        lines = ["Quantile average" if averages_quantiles else "Mixture"]
        new_station_weights = self.model.new_station_weights
        for index, fit in enumerate(self.fits):
            heading = f"Weight {self.weights[index]:.3f}"
            if new_station_weights:
                share = new_station_weights[index] / sum(new_station_weights)
                heading += f" ({share:.3f} at a new station)"
            lines += ["", join_lines([f"{heading}: ", fit.summary()], separator="")]
        return lines

    def _component_weights_by_row(self, table: pd.DataFrame) -> np.ndarray:
        """Return the weight of each component in each row, of shape (rows, components).

        A row of a station that had no observation in training gets `new_station_weights`, which are
        not yet scaled to sum to 1.
        """
        weights = np.tile(self.weights, (len(table), 1))
        if self.stations:
            # `encode_levels` gives each row's index in `self.stations`, negative if it has none.
            is_new_station = encode_levels(get_column(table, "station"), self.stations) < 0
            weights[is_new_station] = self.model.new_station_weights
        return weights

    def _predict_components(
        self, indices: np.ndarray, weights: np.ndarray, table: pd.DataFrame, context: Context
    ) -> list[Forecast]:
        """Forecast with each of the given components, for the rows in which its weight is positive.

        `indices` are positions in `fits`, and `weights` has the shape (rows, len(indices)).
        """
        forecasts = []
        # Components often warn about the same rows. The warnings are collected and issued again
        # afterwards, with their row counts added up, so duplicates must be dropped. The dictionary
        # serves as an ordered set.
        distinct_warnings: dict[WarningRecord, None] = {}
        for index, has_weight in zip(indices, weights.T > 0, strict=True):
            rows = table if has_weight.all() else table[has_weight]
            with collect_warnings() as records:
                forecasts.append(self.fits[index].predict_within(rows, context))
            distinct_warnings |= dict.fromkeys(records)
        # With `skip_missing`, `_drop_missing_components` reports the missing forecasts instead.
        replay_warnings(
            record
            for record in distinct_warnings
            if not (self.model.skip_missing and is_missing_forecast_warning(record))
        )
        return forecasts

    def _combine(self, components: list[Stack], weights: np.ndarray) -> Stack:
        """Clip forecasts of the same rows to their common bounds, and combine them.

        `weights` has the shape (rows, components). If `keeps_bounds` is false, nothing is clipped,
        and all rows use the weights of the fit instead.
        """
        how = self.model.how
        if not self.keeps_bounds:
            return combine_stacks(components, self.weights[self.weights > 0], how)
        if self.model.skip_missing:
            weights = _drop_missing_components(components, weights)
        components = self.model._clip_to_bounds(components)

        # One call of `combine_stacks` handles rows that have the same bounds and the same weights.
        # Rows with the same weights get the same integer label, and `positions_by_code` lists the
        # positions that have each label. `rows_by_bounds` does the same for each pair of bounds.
        weight_labels = UniqueRows.from_columns(*weights.T).inverse
        pieces = []
        for same_bounds in RowBounds.from_stacks(*components).rows_by_bounds():
            for positions in positions_by_code(weight_labels[same_bounds]):
                rows = same_bounds[positions]
                selected = [component.take(rows) for component in components]
                pieces.append((rows, combine_stacks(selected, weights[rows[0]], how)))
        return Stack.from_pieces(len(components[0]), pieces)


def _drop_missing_components(components: list[Stack], weights: np.ndarray) -> np.ndarray:
    """Set a component's weight to 0 in the rows that it cannot forecast, and warn about them.

    If no component with a positive weight can forecast a row, that row keeps its weights, so its
    forecast is missing. `weights` and the result have the shape (rows, components).
    """
    reasons = np.column_stack([component.reasons for component in components])
    is_missing = (reasons != "") & (weights > 0)
    has_no_forecast = (is_missing | (weights == 0)).all(axis=1)
    for reason in np.unique(reasons[is_missing]):
        is_affected = (is_missing & (reasons == reason)).any(axis=1)
        # Each of these two warnings is issued only if its number of rows is above 0.
        warn_missing_forecast(reason, int((is_affected & has_no_forecast).sum()))
        warn(
            f"Some of the combined models have no forecast, because {reason}. Such rows are "
            "forecast by the remaining models.",
            rows=int((is_affected & ~has_no_forecast).sum()),
            code="combination_incomplete",
        )
    return np.where(is_missing & ~has_no_forecast[:, None], 0.0, weights)

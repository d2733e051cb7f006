"""Blend the weather models of one station at one issue time, as in Kirkwood et al. (2021).

The class `Blend` combines the forecasts of several weather models into one probability forecast, in
three stages. First, quantile regression forests (of the class `ErrorForest`) learn the recent
errors of each weather model, which turns its uncorrected (*raw*) forecast into quantiles of the
observed variable (the *response*). Second, the quantiles of the weather models are averaged. Third,
the averaged quantiles are interpolated to a full distribution. This module selects the rows for
those stages and carries them out. It uses the following terms:

- A *row* of the input table (a pandas DataFrame) is the raw forecast of one weather model and
  ensemble member for one *valid time*, which is the time that is forecast.
- A *run* is one start of a weather model. It *arrives*, or becomes available, after a delay. A
  row's *lead time* is measured from the start of its run, and not from the arrival.
- The *issue time* is the time at which a blended forecast is made. The *current rows* are the
  forecasts for later valid times from the latest run of each weather model that has arrived.
- A row is *verified* once its observation has arrived. The *cutoff* is the last valid time whose
  observation can have arrived by the issue time. The *window* is the set of verified rows from the
  `days` days up to the cutoff, on which the forests are trained.
- A *probabilistic* weather model is one that the user lists in the option `probabilistic`. It
  supplies its own calibrated quantiles, and needs no forest. Its rows are called probabilistic too.
- A *held-out* forecast of a row in the window is cross-validated. The window is cut into a few
  periods, and the forecast uses only the trees that were grown without the period of the row.
- The *backtest* makes held-out forecasts for earlier issue times. The weights of the weather models
  and a correction of the *spread*, which is the width of the forecast distribution, are learned
  from it.

All times are in seconds since 1970. The attribute `runs` holds all of a station's rows as arrays,
and arguments such as `rows` and `window` are indices into those arrays. The variable `model` is a
weather model, given by its index in `runs.model_names`. The *level* of a quantile is its
probability, and `LEVELS` holds the levels of the quantiles that are averaged.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.inference.case_weights import relative_weights
from bayespp.methods.blend.averaging import (
    LEVELS,
    AveragingWeights,
    BlendBacktest,
    ModelQuantiles,
    average_with_corrected_spread,
    equal_member_weights,
    skill_weights,
)
from bayespp.methods.blend.error_forest import ErrorForest, ErrorForestOptions
from bayespp.methods.blend.runs import StationRuns, probabilistic_quantiles
from bayespp.runtime import map_threads
from bayespp.table.columns import numbers
from bayespp.table.directions import expand_directions, get_column_or_component
from bayespp.table.times import DAY, HOUR, to_seconds

HOUR_OF_DAY = "hour_of_day"  # The name of a predictor that is derived from the valid time, in UTC.

_MIN_TRAINING_ROWS = 20  # No forest is grown on a window with fewer rows.
# A weather model with fewer rows uses a forest that is trained on other weather models as well.
_MIN_ROWS_FOR_SEPARATE_FOREST = 100
_MIN_BACKTEST_VALID_TIMES = 10  # A backtest with fewer distinct valid times is not used.

# This reason for a missing forecast appears in a warning, and in the `reason` column of the output.
TOO_LITTLE_HISTORY = "the window has too little history"


@dataclass(frozen=True, match_args=False)
class BlendSettings(Protocol):
    """The options and methods of `Blend` that `BlendStation` uses.

    `Blend` itself cannot be imported here, because its module imports this one. This protocol is a
    frozen dataclass only so that type checkers treat its attributes as read-only.

    Attributes:
        forecast: the name of the column of raw forecasts.
        days: the length of the window, in days.
        weights: whether the weather models are weighted equally, or by how well they score in the
            backtest.
        correct_spread: whether the spread of the average is corrected with the backtest.
        delay_hours: the time from the start of a run until it arrives, as one number for all
            weather models or as a mapping from their names.
        max_lead_hours: the longest time from the issue time to a valid time that is forecast.
        probabilistic: the names of the probabilistic weather models.
        forest_per_model: whether a weather model with enough rows gets a forest of its own.
        trees: the number of trees in a forest.
        mtry: the number of predictors drawn as split candidates at each node, or None for all.
        min_leaf: the minimum number of rows in a leaf.
        sample_size: the number of training rows that are drawn at random for each tree.
        seed: the seed of the forests.
    """

    forecast: str
    days: int
    weights: Literal["equal", "skill"]
    correct_spread: bool
    delay_hours: float | Mapping[str, float]
    max_lead_hours: float | None
    probabilistic: Sequence[str] | None
    forest_per_model: bool
    trees: int
    mtry: int | None
    min_leaf: int
    sample_size: int
    seed: int

    @property
    def _directions(self) -> tuple[str, ...]:
        """The names of the predictors that are compass directions."""

    @property
    def _delay_seconds(self) -> int:
        """The time from the valid time of an observation until it arrives."""

    def _observations(self, table: pd.DataFrame) -> np.ndarray:
        """Return the response column, after checking it against the bounds of the response."""

    def row_weights(self, table: pd.DataFrame) -> np.ndarray:
        """Return the case weight of each row, which is how much it counts in training."""

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the options `predictors` and `exclude` select as predictors."""


class AssignedForest(NamedTuple):
    """A forest, and the weather models whose errors it is used to predict.

    Attributes:
        models: the positions of those weather models in `runs.model_names`.
        forest: the forest, which may have been trained on other weather models as well.
    """

    models: list[int]
    forest: ErrorForest


class BlendStation(NamedTuple):
    """All rows of one station, from which a blended forecast can be made for any issue time.

    Attributes:
        settings: the `Blend` object, which holds the user's options.
        runs: the raw forecasts and observations as arrays, with one row for each weather model,
            run, valid time and ensemble member.
        predictor_table: each row's predictors, apart from the weather model and the lead time,
            which the forests always use.
        is_probabilistic: whether each row is from a probabilistic weather model.
        member_levels: the `member` column as numbers. That column normally labels the ensemble
            member, but in a probabilistic row it gives the level of the quantile. The array is NaN
            throughout if there are no such rows.
    """

    settings: BlendSettings
    runs: StationRuns
    predictor_table: pd.DataFrame
    is_probabilistic: np.ndarray
    member_levels: np.ndarray

    @classmethod
    def from_table(cls, settings: BlendSettings, table: pd.DataFrame) -> "BlendStation":
        """Convert one station's table, leaving out the rows that have no raw forecast.

        The hour of the day is added as a possible predictor. An error is raised if the table has
        rows of a probabilistic weather model, but no `member` column with their quantile levels.
        """
        valid_time = to_seconds(table["valid_time"])
        # A row without an observation takes it from another row with the same valid time.
        response = pd.Series(settings._observations(table))
        observed = response.fillna(response.groupby(valid_time).transform("first")).to_numpy()
        weight = settings.row_weights(table)
        observed = np.where(weight > 0, observed, np.nan)  # A row of weight 0 is not trained on.
        forecast = numbers(table, settings.forecast)  # This reads the column as floats.
        has_forecast = ~np.isnan(forecast)
        table = table.assign(**{HOUR_OF_DAY: valid_time % DAY / HOUR})[has_forecast]
        runs = StationRuns.from_table(
            table,
            forecast[has_forecast],
            observed[has_forecast],
            weight[has_forecast],
            settings.delay_hours,
        )
        predictor_names = [
            name for name in settings._predictor_names(table) if name not in ("model", "lead_hours")
        ]
        probabilistic_names = settings.probabilistic or ()
        is_probabilistic = np.isin(runs.model_names, probabilistic_names)[runs.model]
        member_levels = np.full(len(table), np.nan)
        if is_probabilistic.any():
            if "member" not in table:
                raise DataError(
                    f"`probabilistic` lists {format_list(probabilistic_names)}, but the table has "
                    "no `member` column. Give a probabilistic weather model one row per quantile, "
                    "with the level (such as 0.1) in `member`."
                )
            member_levels = pd.to_numeric(table["member"], errors="coerce").to_numpy(float)
        # A compass direction, in degrees, is replaced by its two *components*, which are its sine
        # and cosine. `expand_directions` gives their names, and they are then computed by name.
        names = expand_directions(predictor_names, settings._directions)
        components = {
            name: get_column_or_component(table, name) for name in names if name not in table
        }
        return cls(
            settings, runs, table.assign(**components)[names], is_probabilistic, member_levels
        )

    @property
    def needs_held_out_forecasts(self) -> bool:
        """Whether the backtest is needed, to learn weights or a correction of the spread."""
        return self.settings.weights == "skill" or self.settings.correct_spread

    def cutoff(self, issue_time: float) -> float:
        """Return the last valid time whose observation can have arrived by the issue time."""
        return issue_time - self.settings._delay_seconds

    def verified_rows(self, issue_time: float, days: float) -> np.ndarray:
        """Return the rows whose observation arrived in the `days` up to the issue time.

        Runs that had not yet arrived are left out. `days` may be infinite, which selects all rows
        that were verified by the issue time.
        """
        runs = self.runs
        cutoff = self.cutoff(issue_time)
        in_period = (runs.valid_time > cutoff - days * DAY) & (runs.valid_time <= cutoff)
        has_arrived = runs.arrival_time <= issue_time
        return np.flatnonzero(in_period & has_arrived & ~np.isnan(runs.observed))

    def current_rows(self, issue_time: float) -> np.ndarray:
        """Return the current rows, up to `max_lead_hours` after the issue time if that is set."""
        runs = self.runs
        rows = runs.latest_run_rows(issue_time, np.arange(len(runs.valid_time)))
        if self.settings.max_lead_hours is None:
            return rows
        return rows[runs.valid_time[rows] - issue_time <= self.settings.max_lead_hours * HOUR]

    def grow_forests(
        self, window: np.ndarray, rows: np.ndarray, hold_out: bool, min_leaf_fraction: float = 0
    ) -> list[AssignedForest]:
        """Grow the forests that are needed to predict `rows`, or none if the window is too small.

        With `forest_per_model`, each weather model that has enough rows gets a separate forest, so
        that a faulty one cannot spoil the splits for the others. The remaining ones share a forest,
        which is trained on the rows of all weather models that are not probabilistic.

        Args:
            window: the rows to train on.
            rows: the rows that are to be predicted.
            hold_out: whether the forests must be able to make held-out forecasts.
            min_leaf_fraction: the minimum size of a leaf, as a fraction of a tree's sample. The
                setting `min_leaf` applies as well.
        """
        settings = self.settings
        training_rows = window[~self.is_probabilistic[window]]
        if len(training_rows) < _MIN_TRAINING_ROWS:
            return []
        models = self._models_needing_forest(rows)
        model_of_row = self.runs.model[training_rows]
        row_counts = np.bincount(model_of_row, minlength=len(self.runs.model_names))[models]
        is_separate = (row_counts >= _MIN_ROWS_FOR_SEPARATE_FOREST) & settings.forest_per_model
        models_by_forest = [[model] for model in models[is_separate]]
        rows_by_forest = [training_rows[model_of_row == model] for model in models[is_separate]]
        if not is_separate.all():
            models_by_forest.append(list(models[~is_separate]))
            rows_by_forest.append(training_rows)

        options = ErrorForestOptions(
            n_trees=settings.trees,
            mtry=settings.mtry,
            min_leaf=settings.min_leaf,
            min_leaf_fraction=min_leaf_fraction,
            sample_size=settings.sample_size,
            hold_out=hold_out,
            seed=settings.seed,
        )

        def grow(forest_rows: np.ndarray) -> ErrorForest:
            """Grow one forest on the given training rows."""
            return ErrorForest.grow(self.runs, self.predictor_table, forest_rows, options)

        forests = list(map_threads(grow, rows_by_forest))
        return [AssignedForest(*pair) for pair in zip(models_by_forest, forests, strict=True)]

    def _models_needing_forest(self, rows: np.ndarray) -> np.ndarray:
        """Return the distinct weather models of the rows, except the probabilistic ones."""
        return np.unique(self.runs.model[rows[~self.is_probabilistic[rows]]])

    def can_forecast(
        self, rows: np.ndarray, window: np.ndarray, forests: list[AssignedForest]
    ) -> bool:
        """Return whether there are enough verified rows to forecast `rows`.

        The window must not be empty, and forests must exist unless all `rows` are probabilistic.
        """
        return len(window) > 0 and bool(forests or self.is_probabilistic[rows].all())

    def warn_about_unverified_models(self, rows: np.ndarray, window: np.ndarray) -> None:
        """Warn about each weather model in `rows` that needs a forest but is not in the window."""
        for model in np.setdiff1d(self._models_needing_forest(rows), self.runs.model[window]):
            warn(
                f"The weather model `{self.runs.model_names[model]}` has no verified forecast in "
                "the training window, so its errors are assumed to be like those of the other "
                "weather models. If it is not new, check that its past rows have observations.",
                code="unverified_weather_model",
                columns=["model"],
            )

    def blend_quantiles(
        self, rows: np.ndarray, issue_time: float, bounds: tuple[float, float]
    ) -> Distribution | str:
        """Carry out all three stages, for a response without a point mass such as zero rain.

        Args:
            rows: the current rows.
            issue_time: the issue time.
            bounds: the lower and upper bound of the response, to which the result is clipped.

        Returns:
            A distribution with one row for each distinct valid time of `rows`, in time order, or
            the reason why there is no forecast.
        """
        window = self.verified_rows(issue_time, self.settings.days)
        forests = self.grow_forests(window, rows, hold_out=self.needs_held_out_forecasts)
        if not self.can_forecast(rows, window, forests):
            return TOO_LITTLE_HISTORY
        self.warn_about_unverified_models(rows, window)
        issue_times = np.full(len(rows), issue_time)
        current = self._predict_model_quantiles(forests, rows, issue_times, held_out=False)
        backtest = None
        if self.needs_held_out_forecasts:
            backtest = self._run_backtest(forests, rows, issue_time)
        quantiles = self._average_quantiles(backtest, current, bounds)
        return QuantileDistribution.from_unsorted(LEVELS, quantiles, bounds)

    def _average_quantiles(
        self, backtest: BlendBacktest | None, current: ModelQuantiles, bounds: tuple[float, float]
    ) -> np.ndarray:
        """Average over the weather models, and return quantiles of shape (valid times, levels).

        `current` holds each weather model's quantiles for the current rows. `backtest` holds the
        quantiles of the held-out forecasts (`forecasts`), with their observations. Without a
        backtest, every ensemble member has the same weight and the spread is not corrected.
        """
        if backtest is None:
            # `average` takes the weight of each weather model at each valid time.
            return current.average(equal_member_weights(current))
        if self.settings.weights == "skill":
            weights = skill_weights(backtest, current)
        else:
            # This pairs the weights for the backtest with those for the current forecast.
            weights = AveragingWeights(
                equal_member_weights(backtest.forecasts), equal_member_weights(current)
            )
        if self.settings.correct_spread:
            return average_with_corrected_spread(backtest, current, weights, bounds)
        return current.average(weights.current)

    def _predict_model_quantiles(
        self,
        forests: list[AssignedForest],
        rows: np.ndarray,
        issue_times: np.ndarray,
        held_out: bool,
    ) -> ModelQuantiles:
        """Predict the rows' quantiles, arranged by issue time, valid time and weather model.

        `issue_times` has one element for each of `rows`. A row may occur with several issue times,
        but its quantiles are computed only once, at the quantile levels `LEVELS`. If `held_out` is
        true, the forests make held-out forecasts.
        """
        distinct_rows, inverse = np.unique(rows, return_inverse=True)
        quantiles = np.empty((len(distinct_rows), len(LEVELS)))
        for models, forest in forests:
            uses_forest = np.isin(self.runs.model[distinct_rows], models)
            forest_rows = distinct_rows[uses_forest]
            quantiles[uses_forest] = forest.predict_quantiles(forest_rows, LEVELS, held_out)
        is_probabilistic = self.is_probabilistic[distinct_rows]
        quantiles[is_probabilistic] = probabilistic_quantiles(
            self.runs, distinct_rows[is_probabilistic], self.member_levels, LEVELS
        )
        return ModelQuantiles.from_rows(
            self.runs, rows, issue_times, quantiles[inverse], is_probabilistic[inverse]
        )

    def _run_backtest(
        self, forests: list[AssignedForest], current_rows: np.ndarray, issue_time: float
    ) -> BlendBacktest | None:
        """Make held-out forecasts for issue times at the same time of day on earlier days.

        The backtest resembles the current forecast: it has only the weather models of
        `current_rows`, and the time from an issue time to a valid time is no longer than in the
        current forecast. Its valid times lie in the window. If too few of them are verified, or a
        forest cannot make held-out forecasts, this warns and returns None.
        """
        runs = self.runs
        cutoff = self.cutoff(issue_time)
        window_start = cutoff - self.settings.days * DAY
        is_recent = runs.valid_time > window_start
        candidates = np.flatnonzero(is_recent & np.isin(runs.model, runs.model[current_rows]))
        horizon_hours = (runs.valid_time[current_rows].max() - issue_time) / HOUR
        # A forecast that was issued before the window began can still be valid inside it.
        days_back = np.ceil((issue_time - window_start) / DAY) + np.ceil(horizon_hours / 24)
        past_issue_times = issue_time - DAY * np.arange(1, days_back)
        rows_by_issue = [runs.latest_run_rows(time, candidates) for time in past_issue_times]
        rows = np.concatenate([np.empty(0, dtype=int), *rows_by_issue])
        issue_times = np.repeat(past_issue_times, [len(part) for part in rows_by_issue])

        valid_time = runs.valid_time[rows]
        is_verified = (valid_time <= cutoff) & ~np.isnan(runs.observed[rows])
        is_used = is_verified & (valid_time - issue_times <= horizon_hours * HOUR)
        can_hold_out = all(forest.can_hold_out for _, forest in forests)
        if len(np.unique(valid_time[is_used])) < _MIN_BACKTEST_VALID_TIMES or not can_hold_out:
            warn(
                "Blend had too few verified forecasts from earlier days to learn the weights of "
                "the weather models and to correct the spread, so it averaged their quantiles "
                "with equal weights. Supply more past forecasts with observations, or increase "
                "`days`.",
                code="too_few_verified_forecasts",
            )
            return None
        forecasts = self._predict_model_quantiles(
            forests, rows[is_used], issue_times[is_used], held_out=True
        )
        # `first_row` holds the index of one row for each pair of an issue time and a valid time.
        # `relative_weights` rescales the case weights to a mean of 1.
        case_weights = relative_weights(runs.weight[forecasts.first_row])
        return BlendBacktest(forecasts, runs.observed[forecasts.first_row], case_weights)

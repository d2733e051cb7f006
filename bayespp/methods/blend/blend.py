"""The `Blend` model, which combines several weather models into one probabilistic forecast.

The method is that of Kirkwood et al. (2021). Quantile regression forests learn the recent errors of
each weather model, and the resulting quantiles are averaged. If the observed variable (the
*response*) has a point mass on a bound, as rain has at 0, the forecast is instead a mixture of the
forests' distributions, the distribution of past observations and the raw forecasts
(`MixtureBlend`). Each station is fitted separately.

A *table* is a pandas DataFrame with one row for each weather model, run, valid time and ensemble
member. The function `numbers` reads one of its columns as floats, and `numbers_or_missing` also
accepts an absent column, for which it gives NaN. Fitting only stores the training table, which is
called the *history*. The forests are grown during prediction, once for each issue time. This module
also uses the following terms:

- A *raw forecast* is a weather model's own forecast of the response, before post-processing.
- A *run* is one start of a weather model, at the row's `init_time`. It *arrives*, or becomes
  available, `delay_hours` later.
- The *issue time* is the time at which the combined forecast is made. It uses the *current rows*,
  which are the forecasts for later valid times from each weather model's latest run that has
  arrived.
- A row is *verified* once its run and its observation have arrived. An observation arrives
  `observation_delay` after its valid time. The *training window* is the set of verified rows whose
  observation arrived in the `days` before the issue time.
- A `BlendStation` holds all rows of one station. Its attribute `runs` has them as arrays, with the
  times in seconds since 1970.
- A weather model's *errors* are the differences between the observations and its raw forecasts.
- The *bounds* are the lowest and highest values that the response can take. They may be infinite.
- *Held-out days* are days of the training window that are forecast by trees grown without them, as
  in cross-validation.

The word *model* alone means a statistical model, and a *fit* is the result of fitting one. The base
classes `Model` and `Fit` provide the public `fit`, `predict`, `save` and `summary`, which call
`fit_table`, `distribution`, `state` and `details`. Their `context` argument holds the settings of
the user's call, such as the requested issue times. `NonparametricModel` adds the options
`predictors`, `exclude`, `lower` and `upper`, and `IssuesForecasts` marks a model whose `predict`
accepts issue times. `SupportsColdStart` marks one that can forecast a station that did not occur in
training. `kind` names the model's class in a saved file, and `SpecError` is the error for an
invalid option.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import IssuesForecasts, SupportsColdStart
from bayespp.engine.base import group_columns
from bayespp.engine.context import Context
from bayespp.engine.display import format_table
from bayespp.engine.fields import Count, Names, NonNegative
from bayespp.engine.fit import Fit
from bayespp.engine.preparation import to_response_units
from bayespp.engine.requirements import Requirements
from bayespp.engine.weights import omit_zero_weights, reject_column_as_weights
from bayespp.errors import DataError, SpecError, collect_warnings, format_list, suggest_name, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.io.storage.records import State
from bayespp.methods.blend.mixture import MixtureBlend
from bayespp.methods.blend.runs import arrival_seconds, drop_duplicate_rows, encode_weather_models
from bayespp.methods.blend.station import HOUR_OF_DAY, AssignedForest, BlendStation
from bayespp.methods.nonparametric import NonparametricModel
from bayespp.runtime import map_with_progress, merge_warnings_and_limit_threads
from bayespp.table.arguments import as_probability
from bayespp.table.columns import get_column, numbers, numbers_or_missing
from bayespp.table.merging import replace_rows
from bayespp.table.outliers import has_point_mass_at
from bayespp.table.roles import TIME_ROLES, run_and_valid_seconds
from bayespp.table.rows import reorder_rows, standard_order
from bayespp.table.times import from_seconds

# `MixtureBlend` is used if at least this fraction of the verified rows has an observation that lies
# on a bound.
_MIN_POINT_MASS_FRACTION = 0.05
# Formats such as GRIB store values as scaled integers, and the rounding can leave a forecast of no
# rain slightly below 0. A negative forecast is attributed to that if its size is at most this
# fraction of the largest forecast.
_PACKING_TOLERANCE = 0.02
# Observations of one valid time may differ by this fraction of the size of the largest observation.
_OBSERVATION_TOLERANCE = 1e-6


class _IssuedForecast(NamedTuple):
    """The combined forecast of one station at one issue time.

    Attributes:
        valid_times: the valid times in increasing order, in seconds since 1970.
        distribution: a distribution with one row per valid time, or the reason why there is none.
    """

    valid_times: np.ndarray
    distribution: Distribution | str


@dataclass(frozen=True)
class Blend(NonparametricModel, IssuesForecasts, SupportsColdStart[Fit]):
    """A blend of several weather models, which learns their errors and averages their quantiles.

    The method is that of Kirkwood et al. (2021). The table has separate rows for each weather
    model, which its `model` column names. For each station and issue time, quantile regression
    forests learn the recent errors of each weather model from the lead time and the predictors. The
    latest available run of each weather model is converted to quantiles, and these are averaged.
    The forecast has one row for each station, issue time and later valid time.

    Args:
        response: the name of the column of observations.
        forecast: the name of the column of raw forecasts.
        days: the number of days before the issue time from which the errors are learned.
        weights: "skill" gives more weight to the weather models with a lower continuous ranked
            probability score (CRPS) in a cross-validation over days. "equal" gives equal weights,
            as in Kirkwood et al., where each member of an ensemble counts as a separate weather
            model.
        case_weights: the name of a column of case weights, which models such as `EMOS` call
            `weights`. Only their ratios matter.
        correct_spread: whether to widen or narrow the result about its median, by a factor that is
            learned by cross-validation.
        delay_hours: the time from the start of a run until it is available. This is one number, or
            a dictionary with a number for each weather model. The delay of the observations is the
            separate option `observation_delay`.
        max_lead_hours: the longest lead time to forecast, counted from the issue time.
        probabilistic: the weather models that already give quantiles, and so need no forest. They
            have one row per quantile, with its probability, such as 0.1, in the `member` column. If
            the values of `member` are not probabilities, the rows are treated as equally likely
            draws.
        raw: whether to return the raw forecasts of the latest runs as an ensemble, which is a
            baseline against which to measure skill.
        forest_per_model: whether each weather model with at least 100 training rows gets a separate
            forest. The other weather models share one.
        trees: the number of trees in each forest.
        mtry: the number of predictors that are drawn as split candidates at each node. By default
            all of them are candidates.
        min_leaf: the minimum number of rows in a leaf.
        sample_size: the number of rows that each tree draws with replacement. It is limited to the
            number of training rows.
        predictors: the names or glob patterns of the predictors. By default these are the raw
            forecast, `hour_of_day` (of the valid time, in UTC) and the table's other columns,
            except the response, the case weights, dates, the columns in the option `by` (which asks
            for a separate fit for each of their values), `station` and `member`. The weather model
            and the lead time are always used.
        members: an inherited option for ensemble members that are given as columns, which is not
            supported here. Give ensemble members as rows, with a `member` column.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.multi_model(days=15)
        >>> forecast = bpp.Blend("obs", "forecast").fit(data).predict(data)
        >>> list(forecast.keys)
        ['station', 'init_time', 'valid_time']
    """

    kind = "blend"
    _weights_field = "case_weights"  # This option, not `weights`, names the column of case weights.
    learns_over_time = True  # This makes the base class store the history in the fit.

    response: str = "obs"
    forecast: str = "forecast"
    _: KW_ONLY
    days: Count = 14
    weights: Literal["equal", "skill"] = "skill"
    case_weights: str | None = None
    correct_spread: bool = True
    delay_hours: NonNegative | Mapping[str, NonNegative] = 0.0
    max_lead_hours: NonNegative | None = None
    probabilistic: Names | None = None
    raw: bool = False
    forest_per_model: bool = True
    trees: Count = 100
    mtry: Count | None = None
    min_leaf: Count = 10
    sample_size: Count = 256

    def __post_init__(self) -> None:
        """Reject `members` and a column name given as `weights`, and validate the other options."""
        reject_column_as_weights(self, ("equal", "skill"))
        super().__post_init__()
        if self.members:
            raise SpecError(
                f"Blend does not support `members`, which was given as {format_list(self.members)}."
                " Remove that argument, and give each ensemble member its own row, with a `member` "
                "column."
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Validate one station's rows, and count those with a raw forecast and an observation.

        The fit records that count as `rows`, and the number of other rows as `left_out`.
        """
        table = self._validate_table(table)
        model_names = encode_weather_models(table).levels  # These are the distinct names.
        self._warn_about_unknown_models(model_names)
        forecast = to_response_units(self, numbers(table, self.forecast), self.forecast)
        # The sum is NaN if either the observation or the raw forecast is missing.
        n_complete = int((~np.isnan(self._observations(table) + forecast)).sum())
        return BlendFit(self, rows=n_complete, left_out=len(table) - n_complete)

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from the dictionary of saved values that `BlendFit.state` returned."""
        return BlendFit(self, state["sorts_rows"])

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the names of the raw forecast and the predictors."""
        # The column `hour_of_day` is computed later. A placeholder lets `predictors` name it.
        return [self.forecast, *super()._input_columns(table.assign(**{HOUR_OF_DAY: 0.0}))]

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the raw forecast and the predictors that the user named."""
        return [self.forecast, *super()._required_columns(table)]

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit:
        """Return a fit without history, for a station that did not occur in training."""
        return BlendFit(self)

    def _declare_requirements(self) -> Requirements:
        """Return the properties of this model that determine how `fit` and `predict` treat it.

        The table needs the columns `init_time`, `valid_time` and `lead_hours` (`roles`). It is
        always split by station (`implicit_groups`), and the forecast has one row per issue time and
        valid time instead of one per table row (`issues_forecasts`).
        """
        return replace(
            super()._declare_requirements(),
            roles=TIME_ROLES,
            implicit_groups=("station",),
            issues_forecasts=True,
        )

    def _latest_issue_time(self, table: pd.DataFrame) -> float:
        """Return the time at which the table's last run arrived, in seconds since 1970."""
        return float(arrival_seconds(table, self.delay_hours).max())

    def _validate_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Check one station's columns, reject conflicting observations, and drop duplicate rows."""
        # Each of these three calls raises an error if its columns are missing or invalid.
        _, valid_time = run_and_valid_seconds(table)
        encode_weather_models(table)
        get_column(table, self.forecast)
        observed_by_time = pd.Series(numbers_or_missing(table, self.response)).groupby(valid_time)
        highest = observed_by_time.max()
        differences = highest - observed_by_time.min()
        if differences.max() > _OBSERVATION_TOLERANCE * highest.abs().max():
            time = from_seconds(np.array([differences.idxmax()]))[0]
            raise DataError(
                f"`{self.response}` has conflicting values at the valid time {time}, but a station "
                "can have only one observation for each valid time. Correct the values, or add a "
                "`station` column if the rows come from different stations."
            )
        return drop_duplicate_rows(table)

    def _warn_about_unknown_models(self, model_names: Sequence[str]) -> None:
        """Warn if an option names a weather model that is not among the table's `model_names`."""
        names_by_option = {
            "probabilistic": self.probabilistic or (),
            "delay_hours": self.delay_hours if isinstance(self.delay_hours, Mapping) else (),
        }
        for option, names in names_by_option.items():
            for name in names:
                if name not in model_names:
                    warn(
                        f"`{option}` names the weather model `{name}`, but the `model` column has "
                        "no such value for at least one station. "
                        + suggest_name(name, model_names),
                        code="unknown_weather_model",
                        columns=["model"],
                    )

    def _issue_forecast(self, station: BlendStation, issue_time: float) -> _IssuedForecast:
        """Average the quantiles of the current rows, or use a mixture if there is a point mass.

        If the option `raw` is true, their raw forecasts are returned as one ensemble instead. If
        there are no current rows, this warns and returns a forecast without valid times.
        """
        rows = station.current_rows(issue_time)
        valid_times = np.unique(station.runs.valid_time[rows])
        if not len(rows):
            warn(
                "No run with a later valid time was available at the issue time "
                f"{from_seconds(np.array([issue_time]))[0]}, so the forecast has no rows for that "
                "time. Check `issue_times`, `delay_hours` and `max_lead_hours`.",
                code="no_run_available",
            )
            return _IssuedForecast(valid_times, "no run was available")
        if self.raw:
            ensemble = EnsembleDistribution(station.runs.raw_ensemble(rows))
            return _IssuedForecast(valid_times, ensemble)
        bounds = self._infer_bounds(station, issue_time)
        if _has_point_mass_on_bound(station, issue_time, bounds):
            mixture = MixtureBlend.from_station(station, issue_time, bounds)
            return _IssuedForecast(valid_times, mixture.predict(issue_time))
        return _IssuedForecast(valid_times, station.blend_quantiles(rows, issue_time, bounds))

    def _grow_latest_forests(self, station: BlendStation) -> list[AssignedForest]:
        """Grow forests on the training window of the last run to arrive, without holding out days.

        Each `AssignedForest` pairs some weather models, as positions in `station.runs.model_names`,
        with the forest that predicts their errors. The argument `window` of `grow_forests` gives
        the rows to train on, and `rows` those that the forests must be able to predict.
        """
        issue_time = station.runs.arrival_time.max(initial=-math.inf)
        bounds = self._infer_bounds(station, issue_time)
        if _has_point_mass_on_bound(station, issue_time, bounds):
            mixture = MixtureBlend.from_station(station, issue_time, bounds)
            return mixture.grow_forests(mixture.window, hold_out=False)
        window = station.verified_rows(issue_time, self.days)
        return station.grow_forests(window=window, rows=window, hold_out=False)

    def _infer_bounds(self, station: BlendStation, issue_time: float) -> tuple[float, float]:
        """Return the lower and upper bound of the response, from data up to the issue time.

        The inherited options `lower` and `upper` take precedence. Otherwise the lower bound is 0 if
        the observations have a point mass at 0 and no raw forecast is negative by more than
        `_PACKING_TOLERANCE` allows. All verified rows are examined, because the training window may
        have no dry day.
        """
        runs = station.runs
        forecast = runs.forecast[runs.arrival_time <= issue_time]
        may_be_negative = forecast.min(initial=0) < -_PACKING_TOLERANCE * forecast.max(initial=0)
        past_rows = station.verified_rows(issue_time, days=math.inf)
        observed = runs.observed[past_rows]
        # The inherited `_bounds` returns `lower` and `upper`, or infers a lower bound of 0.
        lower, upper = self._bounds(observed, bool(may_be_negative))
        if lower == -math.inf and not may_be_negative:
            # `_bounds` infers a bound of 0 only if at least 5 % of the observations are 0, which
            # need not be so in a wet climate. Here it is enough that 0 is the minimum, and is much
            # more common than the next larger value.
            _, first_of_time = np.unique(runs.valid_time[past_rows], return_index=True)
            if has_point_mass_at(observed[first_of_time], 0.0) and observed.min() == 0:
                lower = 0.0
        return lower, upper


def _has_point_mass_on_bound(
    station: BlendStation, issue_time: float, bounds: tuple[float, float]
) -> bool:
    """Return whether at least 5 % of the verified rows have an observation exactly on a bound."""
    observed = station.runs.observed[station.verified_rows(issue_time, days=math.inf)]
    return len(observed) > 0 and bool(np.isin(observed, bounds).mean() >= _MIN_POINT_MASS_FRACTION)


@dataclass(frozen=True, eq=False, repr=False)
class BlendFit(Fit):
    """A fitted `Blend` for one station. It holds only the history, and grows forests on demand.

    Attributes:
        sorts_rows: whether the rows are sorted before the forests are grown, which makes the
            forecast independent of their order. It is false only for fits that were saved in
            version 1 of the file format, so that these keep giving the same forecasts.
    """

    model: Blend
    sorts_rows: bool = True

    def out_of_bag_coverage(
        self, intervals: Sequence[float] = (0.5, 0.8, 0.9, 0.95)
    ) -> pd.DataFrame:
        """Measure how often the forests' out-of-bag intervals contain the observed errors.

        The forests are grown on the training window of the last run in the training data.

        Args:
            intervals: the probability of each central prediction interval.

        Returns:
            The fraction of errors inside each interval, with one row per lead time (counted from
            the start of the run) and one column per interval.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.Blend(trees=20).fit(bpp.simulate.multi_model(days=5))
            >>> fit.group("S01").out_of_bag_coverage([0.8]).index.name
            'lead_hours'
        """
        intervals = [as_probability(interval, "intervals") for interval in intervals]
        lead_hours = []
        is_covered = []
        with merge_warnings_and_limit_threads():
            station = self._make_station(self._deduplicated_history())
            for weather_models, forest in self.model._grow_latest_forests(station):
                # The result has the training `rows` of these weather models, and whether each
                # interval contains each row's error.
                coverage = forest.out_of_bag_coverage(weather_models, intervals)
                lead_hours.append(forest.runs.lead_hours(coverage.rows))
                is_covered.append(coverage.is_covered)
        if not is_covered:
            raise DataError(
                "The out-of-bag coverage cannot be computed, because the last training window has "
                "too little history to grow a forest. Fit the model to more rows that have both a "
                "raw forecast and an observation, or increase `days`."
            )
        index = pd.Index(np.concatenate(lead_hours), name="lead_hours")
        return pd.DataFrame(np.concatenate(is_covered), index, intervals).groupby(level=0).mean()

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast:
        """Forecast at the requested issue times, or else when the table's last run arrives."""
        issue_times = context.issue_times
        if issue_times is None:
            issue_times = np.array([self.model._latest_issue_time(table)])
        return self._issue_forecasts(table, issue_times)

    def _issue_forecasts(self, table: pd.DataFrame, issue_times: np.ndarray) -> Forecast:
        """Add the table's rows to the history, and issue a forecast at each of the issue times.

        The result has one row per issue time and later valid time, and its `init_time` is the issue
        time.
        """
        model = self.model
        history = self._deduplicated_history()
        # A row of `table` replaces the row of the history that has the same weather model, run,
        # valid time and ensemble member. `by` is empty, because each of the model's `by` columns
        # has a single value in this table.
        merged = replace_rows(history, model._validate_table(table), model.response, by=())
        # Set the observation to missing where the case weight is 0. A row of `table` may have
        # inherited that weight from the row that it replaced.
        merged = omit_zero_weights(model, merged)
        if self.sorts_rows:
            # `standard_order` sorts by time, and then by all other columns.
            merged = reorder_rows(merged, standard_order(merged))
        issue_forecast = partial(model._issue_forecast, self._make_station(merged))
        forecasts = map_with_progress(issue_forecast, issue_times, "Blending")

        # A `Stack` holds the distributions of all rows. It is built from pieces, each of which
        # pairs row positions with their distributions, or with the reason why they have none.
        lengths = np.array([len(forecast.valid_times) for forecast in forecasts])
        pieces: list[StackPiece] = []
        for start, forecast in zip(starts_from_lengths(lengths), forecasts, strict=True):
            rows = start + np.arange(len(forecast.valid_times))
            if isinstance(forecast.distribution, str):
                pieces.append(missing_piece(rows, forecast.distribution))
            else:
                pieces.append((rows, forecast.distribution))

        # These columns label the rows of the forecast. The table was split by station and by any
        # columns in the model's option `by`, which asks for separate fits, so each of those has a
        # single value here.
        group_names = group_columns(model, table) if len(table) else ()
        row_labels = {name: get_column(table, name).iloc[-1] for name in group_names}
        row_labels["init_time"] = from_seconds(np.repeat(issue_times, lengths))
        valid_times = np.concatenate([forecast.valid_times for forecast in forecasts])
        row_labels["valid_time"] = from_seconds(valid_times)
        return Forecast(Stack.from_pieces(lengths.sum(), pieces), pd.DataFrame(row_labels))

    def _make_station(self, table: pd.DataFrame) -> BlendStation:
        """Convert the raw forecasts to the unit of the response, and the table to arrays."""
        # The table may spell the column's name with other capitals or spaces.
        name = str(get_column(table, self.model.forecast).name)
        forecast = to_response_units(self.model, numbers(table, name), name)
        return BlendStation.from_table(self.model, table.assign(**{name: forecast}))

    def _deduplicated_history(self) -> pd.DataFrame:
        """Return the history without duplicate rows, or an empty table if there is no history."""
        if self._history is None:  # The base class has stored no training rows.
            return pd.DataFrame()
        with collect_warnings():  # The warning about duplicates was issued by `fit`.
            # `kept_rows` is the history as a table.
            return drop_duplicate_rows(omit_zero_weights(self.model, self.kept_rows))

    def state(self) -> State:
        """Return the values that are saved with the fit. The base class saves the history."""
        return {"sorts_rows": self.sorts_rows}

    def details(self) -> list[str]:
        """Return the part of the fit's summary that tabulates the runs of each weather model."""
        by_model = self.kept_rows.groupby("model", observed=True)
        table = by_model.agg(
            runs=("init_time", "nunique"),
            longest_lead=("lead_hours", "max"),
            last_run=("init_time", "max"),
        )
        return [format_table(table)]

"""The `Adaptive` model, which corrects another model's forecasts with a Kalman filter.

The statistical model whose forecasts are corrected is the *base model*. The filter follows changes
in its errors that it has not learned, such as those after an upgrade of the weather model. The
state-space model is in `bayespp.inference.error_filter`. A second step, in the module
`latest_errors`, corrects the next hours with the station's latest error, whatever its lead time.

Each row of a table holds a forecast of a weather model and, if it is available, the matching
observation. The forecast for a row may use only the observations that have arrived by its
`init_time`, at which the run of the weather model started. They arrive `_delay_seconds` after their
valid time. This module uses the following terms:

- The *spread* of a forecast is its root mean square deviation from its median. The *standardized
  error* is (observation − median) / spread.
- A row is *bounded* if the observed variable has a lower or an upper limit there, as rain does.
  Shifting the forecast would move that limit, so the filter works on the *normal score* Φ⁻¹(F(y))
  instead. Here F is the forecast's CDF, y is the observation and Φ is the standard normal CDF.
- A *group* is the rows that share their values in the columns of a model's `by` option. Each group
  is fitted separately. A model stores that option as `_key_columns.by`.
- A *series* is the rows that one filter follows. They share their group, station, weather model,
  ensemble member, lead time and hour of initialization.
- The *level* is the slowly varying bias that the filter estimates.
- The *response* is the observed column. `_response_types` lists the kinds of response, such as
  continuous or binary, that a model accepts.
- An `ErrorCorrelation` describes how the correlation between two errors at a station decays with
  the time between them. Its three parameters are the correlation after a very short time
  (`initial`), an e-folding time and the shape of the decay. Its method `at` takes times in hours.
- `WithContext` is a model that derives additional predictors from other rows, such as the latest
  errors. It is unrelated to the argument `context` that is described below.
- A *fit* is a fitted model, which is an instance of `Fit`.
- A `Stack` holds one forecast distribution for each row of a table, although a row may have none.

Most methods in this module are called by the parent classes `Model` and `Fit`. `fit_within` and
`predict_within` are the forms of `fit` and `predict` with which one model calls another, passing on
the settings of the user's call, such as a checkpoint folder, as `context`. The result of
`predict_within` has a `Stack` as its attribute `_distributions`.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.abilities import HasCoefficients, SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.fields import Fraction, NonNegative, Positive
from bayespp.engine.fit import Fit, coefficients_of
from bayespp.engine.groups.grouped_fit import cold_start_fit
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.engine.weights import given_weights
from bayespp.errors import GroupWarning, collect_warnings, replay_warnings
from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.derived import AffineTransformed, ProbitAdjusted
from bayespp.forecast.stack import Stack
from bayespp.formula.design import COEFFICIENT_PREFIXES, INTERCEPT
from bayespp.inference.error_correlation import ErrorCorrelation
from bayespp.inference.error_filter import FilterParameters
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.error_series import (
    StandardizedErrors,
    find_bounded_rows,
    hash_groups,
    make_error_table,
    merge_observed_errors,
    standardize_errors,
)
from bayespp.methods.adaptive.identifiers import match_identifier_columns, without_unidentified_rows
from bayespp.methods.adaptive.latest_errors import learn_correlation, predict_new_errors
from bayespp.table.columns import numbers_or_missing
from bayespp.table.merging import check_station_names
from bayespp.table.roles import TIME_ROLES, run_and_valid_seconds


@dataclass(frozen=True)
class Adaptive(Model, SupportsColdStart[Fit]):
    """A model that corrects the forecasts of another one with a Kalman filter of their errors.

    The base model learns what is stable, such as the seasonal cycle, and the filter follows what
    changes, such as the bias after an upgrade of the weather model. The error is modelled as the
    sum of a slowly varying bias (a random walk, known as the level), an AR(1) process and white
    noise. The filter also widens or narrows the forecast to match the size of the recent errors.

    For a binary, ordinal or count response, the filter follows the normal scores of the
    observations, and shifts the forecast's cumulative probabilities on that scale.

    There is a separate filter for each station, weather model, ensemble member, lead time, hour of
    initialization and combination of values in the base model's `by` columns. If the station has a
    newer error than a filter has seen, as with hourly lead times, that error corrects the forecast
    too, and narrows it. Its effect fades with time, at a rate that is learned from the training
    rows. This needs the lead times to be fitted together, so put `by="lead_hours"` in the base
    model and not in `Adaptive`. The fitted base model is available as `fit.base`.

    Args:
        base: the model whose forecasts are corrected. It can be of any type.
        level_sd: the standard deviation of the daily change in the slowly varying bias, as a
            multiple of the standard deviation of the base model's forecast.
        memory_days: the e-folding time of the AR(1) process, in days.
        spread_half_life: the half-life, in observations, of the running mean that measures the size
            of the recent errors.
        strength: the fraction of the correction that is applied. A value below 1 suits a base model
            that already uses the recent errors, as `WithContext` does.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature()
        >>> changed = data[730:].assign(ens_mean=data.ens_mean[730:] + 3)
        >>> fit = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean")).fit(data[:730])
        >>> bool(abs((fit.predict(changed).mean() - changed.obs)[30:].mean()) < 0.2)
        True
    """

    kind = "adaptive"  # This names the type of model in saved files.
    learns_over_time = True  # This makes the parent class store the training table in the fit.
    # The filter shifts a forecast toward higher or lower values, so the values must have an order.
    _response_types = ("continuous", "binary", "ordinal", "count")

    base: Model
    _: KW_ONLY
    level_sd: NonNegative = 0.028
    memory_days: Positive = 1.25
    spread_half_life: Positive = 60.0
    strength: Fraction = 1.0

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the base model, and store its errors on the training rows for the filter."""
        run_and_valid_seconds(table)  # This raises an error if the times are missing or invalid.
        base = self.base.fit_within(table, context)
        # A hindcast is a forecast of the training rows. With this flag, a base model such as a
        # random forest makes it out of bag, so that its errors are not too small.
        with collect_warnings() as records:
            hindcast = base.predict_within(table, replace(context, hindcast=True))._distributions
        # The user did not ask for these forecasts, so their warnings are dropped, except for a
        # `GroupWarning`, which reports that a whole group could not be forecast.
        replay_warnings(record for record in records if record.category is GroupWarning)
        by = self.base._key_columns.by
        # This reads the observations as floats. They are all NaN if the table lacks the column.
        y = numbers_or_missing(table, self.response_column)
        # `errors` holds normal scores in the bounded rows, and standardized errors in the others.
        errors, _ = standardize_errors(hindcast, y, find_bounded_rows(table, by, hindcast, y))
        error_table = self._error_table(table, by, errors)
        observed = merge_observed_errors(error_table, error_table[:0])
        correlation = learn_correlation(self._filter_parameters, observed)
        # `rows` and `left_out` count the training rows that the base model used and did not use.
        return AdaptiveFit(
            self, base, by, errors, correlation, rows=base.rows, left_out=base.left_out
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from the dictionary of saved values that `AdaptiveFit.state` returned."""
        errors = StandardizedErrors(**state["errors"])
        # Releases up to 1.1.0 saved no correlation, and the default of 0 gives their forecasts.
        correlation = ErrorCorrelation(**state.get("correlation", {}))
        return AdaptiveFit(self, state["base"], state["series_by"], errors, correlation)

    def _declare_requirements(self) -> Requirements:
        """Specify that the table needs the columns `init_time`, `valid_time` and `lead_hours`.

        `roles` lists the required columns, and `TIME_ROLES` is the tuple of these three names.
        `has_fixed_parameters` is true if some part of the model is fitted once to all training
        rows, so that a forecast within the training period depends on later observations.
        """
        return replace(
            super()._declare_requirements(),
            roles=TIME_ROLES,
            has_fixed_parameters=self.base._requirements.has_fixed_parameters,
        )

    @property
    def _filter_parameters(self) -> FilterParameters:
        """The options that the Kalman filters need."""
        return FilterParameters(self.level_sd, self.memory_days, self.spread_half_life)

    def _error_table(
        self, table: pd.DataFrame, by: Sequence[str], errors: StandardizedErrors
    ) -> pd.DataFrame:
        """Label each row's error with its times, and with the filter that it belongs to."""
        y = numbers_or_missing(table, self.response_column)
        # `given_weights` reads the case weights from the column that the option `weights` names.
        weights = given_weights(self, table)
        return make_error_table(table, by, y, weights, errors, self._delay_seconds)

    def _adjustment(
        self,
        base: Stack,
        table: pd.DataFrame,
        bounded: np.ndarray,
        by: Sequence[str] = (),
        training_errors: pd.DataFrame | None = None,
        correlation: ErrorCorrelation | None = None,
    ) -> "FilterAdjustment":
        """Run the filters, and return the correction of each of the base model's forecasts.

        Args:
            base: the base model's forecast for each row of `table`.
            table: the rows to predict. The filters learn from any observations in it.
            bounded: whether each row is bounded.
            by: the columns that define the groups of the base model.
            training_errors: a table of the training rows' standardized errors, with their times and
                the filter that each belongs to. If it is None, the filters start at the beginning
                of `table`.
            correlation: how strongly the latest error at a station persists. If it is None, its
                three parameters are estimated from all the errors, including those of `table`.
        """
        y = numbers_or_missing(table, self.response_column)
        errors, median = standardize_errors(base, y, bounded)
        new_errors = self._error_table(table, by, errors)
        if training_errors is None:
            training_errors = new_errors[:0]  # This is an empty table with the same columns.
        observed = merge_observed_errors(training_errors, new_errors)
        if correlation is None:
            correlation = learn_correlation(self._filter_parameters, observed)
        predicted = predict_new_errors(self._filter_parameters, correlation, observed, new_errors)
        mean, sd = self.strength * predicted.mean, predicted.sd**self.strength
        return FilterAdjustment(base, bounded, median, errors.spread, mean, sd)

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit | None:
        """Return a fit without training rows, for a group that did not occur in training.

        Such a fit (a "cold start") learns only from the earlier observations in the table that it
        forecasts. The result is None unless the base model can also forecast without training rows.
        """
        base = cold_start_fit(self.base, table)
        if base is None:
            return None
        no_errors = StandardizedErrors.missing(bounded=np.empty(0, dtype=bool))
        return AdaptiveFit(self, base, self.base._key_columns.by, no_errors, ErrorCorrelation())


class FilterAdjustment(NamedTuple):
    """The base model's forecasts, and the filter's corrections to them.

    Each array has the shape (rows,).

    Attributes:
        base: the forecasts of the base model.
        bounded: whether each row is bounded.
        median: the median of each of those forecasts, or NaN in a bounded row.
        spread: the spread of each of those forecasts, or 1 in a bounded row.
        error_mean: the predicted mean of the standardized error, or of the normal score.
        error_sd: its predicted standard deviation.
    """

    base: Stack
    bounded: np.ndarray
    median: np.ndarray
    spread: np.ndarray
    error_mean: np.ndarray
    error_sd: np.ndarray

    def apply(self) -> Stack:
        """Return the corrected forecasts. A row that had no forecast still has none.

        An unbounded forecast X becomes median + error_mean · spread + error_sd · (X − median). A
        bounded forecast with the CDF F gets the CDF Φ((Φ⁻¹(F) − error_mean) / error_sd).
        """
        base = self.base
        has_forecast = base.reasons == ""  # `reasons` has a message for each missing forecast.
        unbounded_rows = np.flatnonzero(has_forecast & ~self.bounded)
        bounded_rows = np.flatnonzero(has_forecast & self.bounded)
        factor = self.error_sd[:, None]
        shift = self.median * (1 - self.error_sd) + self.error_mean * self.spread
        # These two distributions implement the first and the second formula above.
        affine = AffineTransformed(base, shift[:, None], factor)
        probit = ProbitAdjusted(base, self.error_mean[:, None], factor)
        # Each piece pairs row positions with their distributions, and later pieces take precedence.
        pieces = [
            (np.arange(len(base)), base),
            (unbounded_rows, affine.take(unbounded_rows)),
            (bounded_rows, probit.take(bounded_rows)),
        ]
        return Stack.from_pieces(len(base), pieces)


@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveFit(Fit, HasCoefficients):
    """A fitted `Adaptive` model.

    It does not store the state of the Kalman filters, because each prediction runs them again from
    the first training row.

    Attributes:
        base: the fit of the base model.
        series_by: the `by` columns of the base model, whose groups have separate filters.
        errors: the base model's standardized error or normal score for each training row. It
            also records each row's `spread`, and whether it is `bounded`.
        correlation: the correlation between the latest error at a station and a later one, after
            the filters' predictions have been removed from both. Its `initial` value is 0 if the
            training rows gave no clear evidence of one.
    """

    model: Adaptive
    base: Fit
    series_by: tuple[str, ...]
    errors: StandardizedErrors
    correlation: ErrorCorrelation

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Return the corrected forecast for each row of the table."""
        return self._adjustment(table, context).apply()

    def _adjustment(self, table: pd.DataFrame, context: Context) -> FilterAdjustment:
        """Forecast the table with the base model, and run the filters on its errors.

        The filters are given the errors of the training rows as well as those of `table`.
        """
        # `_kept_table` is the training table. It is read from `_history`, which is None for a group
        # that did not occur in training.
        training = table[:0] if self._history is None else self._kept_table
        check_station_names(table, training)  # This warns if, say, "0123" has become "123".
        base = self.base.predict_within(table, context)._distributions
        # A row whose station or weather model is missing belongs to no filter, and gets no
        # forecast.
        base = without_unidentified_rows(base, table, training)
        # If only one of the tables has the column `station`, `model` or `member`, and the column is
        # constant, it is copied to the other table.
        table, training = match_identifier_columns(table, training)
        training_errors = self.model._error_table(training, self.series_by, self.errors)
        bounded = self._is_bounded(table, training, base)
        return self.model._adjustment(
            base, table, bounded, self.series_by, training_errors, self.correlation
        )

    @property
    def _has_fixed_parameters(self) -> bool:
        """Whether the base model or a correlation was fitted once to all training rows."""
        return super()._has_fixed_parameters or self.correlation.initial > 0

    def _is_bounded(self, table: pd.DataFrame, training: pd.DataFrame, base: Stack) -> np.ndarray:
        """Return whether each row of `table` is bounded.

        A row whose group occurs in the table `training` is bounded if that group was bounded there,
        so that a filter never mixes normal scores with standardized errors. Any other row is
        bounded if the support of the base model's forecast is.
        """
        # `hash_groups` gives each row a number that identifies its group.
        training_groups = hash_groups(training, self.series_by)
        groups = hash_groups(table, self.series_by)
        return np.where(
            groups.isin(training_groups),
            groups.isin(training_groups[self.errors.bounded]),
            RowBounds.from_stacks(base).is_bounded,
        )

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the base model's regression coefficients for each row, with corrected intercepts.

        If the base model is a regression for a location and a log scale, then error_mean · spread
        is added to the intercept of the location, and log(error_sd) to that of the log scale. The
        correction of a bounded row cannot be expressed in that way, so such rows get the base
        model's coefficients unchanged.
        """
        # This collects the regression coefficients of each row from the fit of that row's group.
        coefficients = self.base._apply_by_group(coefficients_of, table)
        # These are the column names "intercept" and "log_scale:intercept".
        location_intercept, log_scale_intercept = (
            prefix + INTERCEPT for prefix in COEFFICIENT_PREFIXES
        )
        if location_intercept in coefficients and log_scale_intercept in coefficients:
            # As in `predict`, this warns if a forecast's run started before the last training
            # observation, so that the forecast benefits from later data.
            context = self._check_look_ahead(table, Context())
            adjustment = self._adjustment(table, context)
            shift = adjustment.error_mean * adjustment.spread
            log_factor = np.log(adjustment.error_sd)
            coefficients[location_intercept] += np.where(adjustment.bounded, 0.0, shift)
            coefficients[log_scale_intercept] += np.where(adjustment.bounded, 0.0, log_factor)
        return coefficients

    @property
    def _is_time_varying(self) -> bool:
        """Whether the fit has regression coefficients, which the filter then changes over time."""
        # `_group_fits` lists the base model's fit for each group. All must have coefficients.
        return all(isinstance(fit, HasCoefficients) for fit in self.base._group_fits())

    def state(self) -> State:
        """Return the values to save in a model file. The parent class adds the training table."""
        return {
            "base": self.base,
            "series_by": self.series_by,
            "errors": self.errors._asdict(),
            "correlation": self.correlation._asdict(),
        }

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, which include the summary of the base model."""
        filtered = "normal scores" if self.errors.bounded.any() else "errors"
        heading = f"A Kalman filter follows the {filtered} of this base model:"
        lines = [heading, "", self.base.summary()]
        if self.correlation.initial:
            soon, later = self.correlation.at(np.array([1.0, 6.0]))
            lines += [
                "",
                f"The latest error at a station has the weight {soon:.2f} after 1 hour, and "
                f"{later:.2f} after 6 hours.",
            ]
        return lines

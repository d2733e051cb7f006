"""The `Recalibrated` model, which corrects the width and the tails of another model's forecasts.

The statistical model whose forecasts are corrected is the *base model*. There are two steps. The
module `shape` applies a fixed correction, and `recent_width` then widens or narrows each forecast
according to the recent errors. This module uses the following terms:

- Each row of a *table* holds a forecast of a weather model and, if it is available, the matching
  observation. The run of the weather model started at the row's `init_time`, and it forecasts the
  *valid time*. `TIME_ROLES` names the columns of these two times and of the lead time between them.
  The *response* is the observed column.
- A row is *bounded* if the observed variable has a lower or an upper limit there, as rain does.
  Such a forecast is corrected through its probabilities, so that the limit stays in place.
- The *shape* is the fixed correction, which is the same for all rows. It consists of a factor for
  the width and a power for each tail. `TailPowers()` leaves both tails unchanged.
- A *scaled error* is the error of a forecast relative to its width. It is below −1.645 or above
  1.645 if the observation lies outside the forecast's central 90 % interval. `StandardizedErrors`
  stores it as an interval from `low` to `high`, which are equal unless the observation lies on a
  point mass, such as zero rain.
- A *group* is the rows that share their values in the columns of a model's `by` option. Each group
  is fitted separately. `_key_columns.by` lists those columns for a model and the models inside it.
- A *fit* is a fitted model, which is an instance of `Fit`.
- A `Stack` holds one forecast distribution for each row of a table, although a row may have none.
  Its attribute `present` is a mask of the rows that have one.

Most methods in this module are called by the parent classes `Model` and `Fit`. `fit_within` and
`predict_within` are the forms of `fit` and `predict` with which one model calls another, passing on
the settings of the user's call as `context`. The result of `predict_within` has a `Stack` as its
attribute `_distributions`.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from bayespp.engine.abilities import SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.fields import Positive, Range
from bayespp.engine.fit import Fit
from bayespp.engine.groups.grouped_fit import cold_start_fit
from bayespp.engine.model import Model
from bayespp.engine.weights import given_weights
from bayespp.errors import GroupWarning, collect_warnings, replay_warnings
from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.stack import Stack
from bayespp.forecast.stretched import TailPowers
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.error_series import (
    StandardizedErrors,
    find_bounded_rows,
    make_error_table,
    merge_observed_errors,
)
from bayespp.methods.recalibration.recent_width import overall_factor, recent_factors, scale_errors
from bayespp.methods.recalibration.shape import ShapeCorrection, learn_shape, stretch
from bayespp.table.columns import numbers_or_missing
from bayespp.table.roles import TIME_ROLES, run_and_valid_seconds

TailPower = Annotated[float, Range(0.2, 5)]


@dataclass(frozen=True)
class Recalibrated(Model, SupportsColdStart[Fit]):
    """A model that corrects the width and the tails of another model's forecasts.

    Use it if prediction intervals cover too few or too many observations, or if observations fall
    outside the extreme quantiles too often. It keeps the median, any bounds and the order of the
    quantiles. The response must be continuous.

    A fixed correction sets the width, and the weight of each tail. Its three parameters are learned
    from the base model's forecasts of the training rows, unless they are given. Forests and boosted
    trees make those forecasts without the row in question. Other flexible models, such as networks,
    look too good on their training rows, so the learned correction is then too small.

    If the training table has `init_time`, the width also follows the recent errors, so that the
    central 90 % interval stays about right when the weather becomes harder to forecast. All
    stations and lead times share one correction, unless this model has the option `by`.

    The fitted base model is available as `fit.base`, and the three parameters as `fit.shape`.

    Args:
        base: the model whose forecasts are corrected.
        width: the factor by which the centre of each forecast is widened.
        lower_tail: the power to which large distances below the median are raised. The value 1
            changes nothing, and a larger one makes the tail heavier.
        upper_tail: the same for distances above the median.
        online: whether the width follows the recent errors.
        half_life_days: the age, in days, at which an error has half of its original weight.

    Example:
        >>> import bayespp as bpp
        >>> import numpy as np
        >>> data = bpp.simulate.temperature(days=1000)
        >>> data["obs"] = data.ens_mean + np.random.default_rng(0).standard_t(3, 1000)
        >>> fit = bpp.Recalibrated(bpp.EMOS("obs ~ ens_mean"), gross_errors="keep").fit(data)
        >>> fit.shape.lower_tail > 1.5
        True
    """

    kind = "recalibrated"  # This names the type of model in saved files.

    base: Model
    _: KW_ONLY
    width: Positive | None = None
    lower_tail: TailPower | None = None
    upper_tail: TailPower | None = None
    online: bool = True
    half_life_days: Positive = 5.0

    @property
    def learns_over_time(self) -> bool:
        """Whether the fit stores its training rows, and can be updated with later observations."""
        return self.online or self.base.learns_over_time

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the base model, and learn the correction from its forecasts of the training rows."""
        follows_errors = self._follows_errors(table)
        if follows_errors:
            run_and_valid_seconds(table)  # This raises an error if a time is missing or invalid.
        base = self.base.fit_within(table, context)
        # With the flag `hindcast`, a model such as a random forest forecasts out of bag.
        with collect_warnings() as records:
            hindcast = base.predict_within(table, replace(context, hindcast=True))._distributions
        # The user did not ask for these forecasts, so their warnings are dropped, except for a
        # `GroupWarning`, which reports that a whole group could not be forecast.
        replay_warnings(record for record in records if record.category is GroupWarning)
        y = numbers_or_missing(table, self.response_column)
        # A forecast declares a bound if the support of its distribution has a finite end. That of
        # a raw ensemble has none, but `find_bounded_rows` recognizes rain in that case too.
        is_declared = RowBounds.from_stacks(hindcast).is_bounded
        is_found = find_bounded_rows(table, self.base._key_columns.by, hindcast, y)
        is_always_bounded = bool((is_found & ~is_declared & hindcast.present).any())
        bounded = is_declared | is_always_bounded
        shape = self._learn_shape(hindcast, table, bounded)

        errors = None
        if follows_errors:
            errors = scale_errors(shape.apply(hindcast, bounded), y, bounded)
            # Errors on training rows can be too small, and would then narrow the first forecasts
            # after each fit or update. Rescaling them keeps only their changes over time.
            factor = overall_factor(errors, self.row_weights(table))
            errors = errors._replace(low=errors.low / factor, high=errors.high / factor)
        # `rows` and `left_out` count the training rows that the base model used and did not use.
        return RecalibratedFit(
            self, base, shape, is_always_bounded, errors, rows=base.rows, left_out=base.left_out
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from the saved values that `RecalibratedFit.state` returned."""
        errors = None if state["errors"] is None else StandardizedErrors(**state["errors"])
        shape = ShapeCorrection(**state["shape"])
        return RecalibratedFit(self, state["base"], shape, state["is_always_bounded"], errors)

    def _follows_errors(self, table: pd.DataFrame) -> bool:
        """Return whether the option `online` is set, and the table has the times that it needs."""
        return self.online and all(role in table for role in TIME_ROLES)

    def _learn_shape(
        self, forecast: Stack, table: pd.DataFrame, bounded: np.ndarray
    ) -> ShapeCorrection:
        """Return the fixed correction, in which the parameters that are not options are learned.

        `forecast` has the base model's forecast for each row of `table`, and `bounded` is a mask of
        the bounded rows. To learn from held-out rows, call this with them, and pass the result's
        `_asdict()` as the options of a new model.
        """
        y = numbers_or_missing(table, self.response_column)
        given = (self.width, self.lower_tail, self.upper_tail)
        return learn_shape(forecast, table, y, self.row_weights(table), bounded, given)

    def _follow_width(
        self,
        forecast: Stack,
        table: pd.DataFrame,
        bounded: np.ndarray,
        training_errors: pd.DataFrame | None = None,
    ) -> Stack:
        """Widen or narrow each forecast by the errors that were known when its run started.

        Args:
            forecast: the forecast for each row of `table`, after the fixed correction.
            table: the rows to predict, with their times and any observations.
            bounded: whether each row is bounded.
            training_errors: the result of `_error_table` for the training rows. If it is None, only
                the errors in `table` are used.
        """
        y = numbers_or_missing(table, self.response_column)
        new_errors = self._error_table(table, scale_errors(forecast, y, bounded))
        if training_errors is None:
            training_errors = new_errors[:0]  # This is an empty table with the same columns.
        # A forecast that is in both tables counts once, and one with the weight 0 not at all.
        observed = merge_observed_errors(training_errors, new_errors)
        factors = recent_factors(observed, new_errors["cutoff_day"].to_numpy(), self.half_life_days)
        return stretch(forecast, bounded, factors, TailPowers())

    def _error_table(self, table: pd.DataFrame, errors: StandardizedErrors) -> pd.DataFrame:
        """Label each row's scaled error with its valid time, its case weight and its `cutoff_day`.

        The cutoff is the valid time of the latest observation that the row's forecast may use. It
        allows for `_delay_seconds`, which is the time that an observation takes to arrive.
        """
        y = numbers_or_missing(table, self.response_column)
        by = self.base._key_columns.by
        weights = given_weights(self, table)
        return make_error_table(table, by, y, weights, errors, self._delay_seconds)

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit | None:
        """Return a fit without training rows, for a group that did not occur in training.

        Such a fit learns only from the earlier observations in the table that it forecasts. The
        result is None unless the base model can also forecast without training rows.
        """
        base = cold_start_fit(self.base, table)
        if base is None:
            return None
        shape = ShapeCorrection(self.width or 1.0, self.lower_tail or 1.0, self.upper_tail or 1.0)
        no_errors = StandardizedErrors.missing(bounded=np.empty(0, dtype=bool))
        return RecalibratedFit(self, base, shape, False, no_errors if self.online else None)


@dataclass(frozen=True, eq=False, repr=False)
class RecalibratedFit(Fit):
    """A fitted `Recalibrated` model.

    Attributes:
        base: the fit of the base model.
        shape: the fixed correction, a named tuple of `width`, `lower_tail` and `upper_tail`.
        is_always_bounded: whether a row counts as bounded even if its forecast declares no bound.
        errors: the scaled error of each training row, or None if the width does not follow the
            recent errors.
    """

    model: Recalibrated
    base: Fit
    shape: ShapeCorrection
    is_always_bounded: bool
    errors: StandardizedErrors | None

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Return the corrected forecast for each row of the table."""
        base = self.base.predict_within(table, context)._distributions
        bounded = RowBounds.from_stacks(base).is_bounded | self.is_always_bounded
        forecast = self.shape.apply(base, bounded)
        if self.errors is None:
            return forecast
        # `_kept_table` is the training table. It is read from `_history`, which is None for a group
        # that did not occur in training.
        training = table[:0] if self._history is None else self._kept_table
        training_errors = self.model._error_table(training, self.errors)
        return self.model._follow_width(forecast, table, bounded, training_errors)

    def state(self) -> State:
        """Return the values to save in a model file. The parent class adds the training table."""
        return {
            "base": self.base,
            "shape": self.shape._asdict(),
            "is_always_bounded": self.is_always_bounded,
            "errors": None if self.errors is None else self.errors._asdict(),
        }

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, which include the summary of the base model."""
        width, lower_tail, upper_tail = self.shape
        lines = [f"Width {width:.2f}, lower tail {lower_tail:.2f}, upper tail {upper_tail:.2f}"]
        if self.errors is not None:
            lines.append("The width also follows the recent errors.")
        elif self.model.online:
            lines.append("The width is fixed, because the training table has no `init_time`.")
        return [*lines, "The corrected forecasts are those of this model:", "", self.base.summary()]

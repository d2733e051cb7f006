"""The `WithContext` model, which gives another model predictors from other rows of its table.

A table is a pandas DataFrame with one row per weather forecast. The *context* of a forecast is what
else is known when it is issued, at the start of the weather model's *run* (`init_time`). The
statistical model that uses the context is the *base model*, and the *response* is the observed
column. A *fit* is the result of fitting a model. It stores its training table as `_kept_table`,
because the context of the next run lies partly in those rows.

The *type* of the response, `_response.type`, is continuous, count, binary, ordinal, categorical or
circular (a compass direction in degrees). An *error* is an observation minus the value that its
forecast suggested. `ens_mean` is the mean of the ensemble members, whose columns the option
`members` names. `Blend` is the statistical model that combines several weather models.

Messages and docstrings mention some options that all models have. `roles` says which of the user's
columns hold the station and the times, `by` names columns whose groups of rows are fitted
separately, and `observation_delay` is the time that an observation takes to arrive. The formula
term `shrink(context_*)` regresses on all matching columns, and shrinks their coefficients.

The base classes `Model` and `Fit` provide the public `fit`, `predict`, `update`, `save` and
`summary`, which call the methods here. `fit_within` and `predict_within` are the forms of `fit` and
`predict` with which one model calls another. Their argument `context` is unrelated to the context
of a forecast. It holds the settings of the user's call, such as a Dask client. `kind` names the
model in saved files, and the `code` of a warning is the name by which users can turn it off.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from bayespp.engine.abilities import HasCoefficients
from bayespp.engine.base import disabled_checks, walk_models
from bayespp.engine.context import Context
from bayespp.engine.fields import Range
from bayespp.engine.fit import Fit, coefficients_of
from bayespp.engine.model import Model
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.requirements import Requirements
from bayespp.engine.training import predictor_columns
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.identifiers import match_identifier_columns
from bayespp.methods.context.builder import CONTEXT_COLUMNS, ContextBuilder, ContextKind
from bayespp.methods.context.error_columns import MEMORY_SECONDS
from bayespp.methods.context.rows import ForecastRows, merge_rows, read_rows
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.columns import find_column, normalize_name
from bayespp.table.responses import RESPONSE_TYPES
from bayespp.table.roles import TIME_ROLES, run_and_valid_seconds
from bayespp.table.times import to_seconds

# Observations of these types of response have no order, so they cannot be compared with a forecast.
TYPES_WITHOUT_ERRORS = ("categorical", "circular")


@dataclass(frozen=True)
class WithContext(Model):
    """A model that adds predictors from other leads, runs, stations and observations to `base`.

    The added columns have names that begin with `context_`. Models that choose their own
    predictors use them without further settings, and a formula can name them or use
    `shrink(context_*)`. Each column is 0 where its information is missing. No observation is used
    before the run has started and `observation_delay` has passed.

    The fitted model stores its training rows, and has the fit of the base model as `base`. Its
    method `add_context` returns a table with the added columns.

    Args:
        base: the model that uses the columns. It can be of any type except `Blend`.
        forecast: the numeric column of the weather model's forecast, which may be `ens_mean`.
        kinds: which context is added. "leads" is the same run at other lead times, "runs" is
            earlier runs for the same valid time, "stations" is the same run at nearby stations, and
            "errors" is the latest observations. The default is all that suit the response.
        dropout: the share of the training runs from which each kind is withheld, so that the base
            model learns to do without it.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=200)
        >>> base = bpp.EMOS("obs ~ ens_mean + context_mean_error_7d")
        >>> bpp.WithContext(base, "ens_mean").fit(data[:190]).predict(data[190:])
        <Forecast of 10 rows, 0 missing>
    """

    kind = "with_context"
    learns_over_time = True  # This makes the parent class store the training table in the fit.
    _response_types = RESPONSE_TYPES

    base: Model
    forecast: str
    _: KW_ONLY
    kinds: ContextKind | Sequence[ContextKind] | None = None
    dropout: Annotated[float, Range(0, 0.9)] = 0.1

    def __post_init__(self) -> None:
        """Reject a Blend as the base, and the response as the forecast."""
        super().__post_init__()
        if self.base._requirements.issues_forecasts:  # This is true of a Blend.
            raise SpecError(
                "A Blend cannot be the `base` of WithContext, because it already combines several "
                "runs. Use the Blend on its own, or choose another `base`."
            )
        if normalize_name(self.forecast) == normalize_name(self.response_column):
            raise SpecError(
                f"`forecast` is set to `{self.forecast}`, which is the response. Set it to the "
                "column that holds the weather model's forecast."
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Add the context to the training rows, and fit the base model to them."""
        builder, table = self._add_training_context(table)
        warn(  # No warning is issued if the count of rows is 0.
            "The `base` of WithContext uses none of the added columns. Name them in its formula, "
            "as in `shrink(context_*)`, or add `context_*` to its `predictors`.",
            rows=0
            if set(self._column_names).intersection(predictor_columns(self.base, table))
            else None,
            code="unused_option",
        )
        base = self.base.fit_within(table, context)
        return WithContextFit(self, base, builder, rows=base.rows, left_out=base.left_out)

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from the dictionary that `WithContextFit.state` returned."""
        return WithContextFit(self, state["base"], ContextBuilder.restore(state["builder"]))

    def _declare_requirements(self) -> Requirements:
        """Name the columns of times that the table needs, and the columns that are added to it."""
        return replace(
            super()._declare_requirements(), roles=TIME_ROLES, added_columns=self._column_names
        )

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the column from which the context is derived, without the inputs of the base."""
        return [self.forecast]

    @property
    def _kinds(self) -> tuple[ContextKind, ...]:
        """The kinds of context that are added, in the order of `CONTEXT_COLUMNS`."""
        if self.kinds is None:
            has_errors = self._response.type not in TYPES_WITHOUT_ERRORS
            return tuple(kind for kind in CONTEXT_COLUMNS if has_errors or kind != "errors")
        given = [self.kinds] if isinstance(self.kinds, str) else self.kinds
        return tuple(kind for kind in CONTEXT_COLUMNS if kind in given)

    @property
    def _column_names(self) -> tuple[str, ...]:
        """The names of the added columns."""
        return tuple(name for kind in self._kinds for name in CONTEXT_COLUMNS[kind])

    def _add_training_context(self, table: pd.DataFrame) -> tuple[ContextBuilder, pd.DataFrame]:
        """Return the object that computes the context, and the training table with its columns."""
        self._check_training_table(table)
        rows, is_identified = self._read_rows(table)
        if np.isnan(rows.forecast).all():
            raise DataError(
                f"No row has both a value of `{self.forecast}` and a station and time of its own, "
                "so there is no context. If the table has several stations, name their column in "
                "`roles`."
            )
        builder = ContextBuilder.fit(rows)
        # `targets` gives the position of each original row among the merged rows.
        rows, targets = merge_rows(rows.take(np.arange(0)), rows)  # This merges repeated rows.
        columns = builder.columns(
            rows, targets, self._kinds, self._delay_seconds, self.dropout, self.seed
        )
        return builder, _add_columns(table, columns, is_identified)

    def _check_training_table(self, table: pd.DataFrame) -> None:
        """Raise an error if the context cannot be computed, or would replace a user's column."""
        run_and_valid_seconds(table)  # This raises an error if the times are missing or invalid.
        if "errors" in self._kinds and self._response.type in TYPES_WITHOUT_ERRORS:
            raise SpecError(
                f"`{self.response_column}` is {self._response.type}, so its observations cannot be "
                'subtracted from a forecast. Remove "errors" from `kinds`.'
            )
        # `_directions` lists the columns that hold compass directions.
        if find_column(self._directions, self.forecast):
            raise SpecError(
                f"`{self.forecast}` is a compass direction, which cannot be averaged or subtracted "
                "like other numbers. Give another column, such as the wind speed, as `forecast`."
            )
        if taken := [name for name in self._column_names if find_column(table.columns, name)]:
            raise DataError(
                f"The table already has {format_list((f'`{name}`' for name in taken), 3)}, which "
                "WithContext would replace. Rename or drop those columns."
            )

    def _read_rows(self, table: pd.DataFrame) -> tuple[ForecastRows, np.ndarray]:
        """Convert the rows that have a station and times to arrays, and return a mask of them."""
        # The forecast may be a statistic, such as `ens_mean`, of the base model's `members`.
        for model in walk_models(self):  # These are this model and all the models inside it.
            if not find_column(table.columns, self.forecast):
                table = add_member_statistics(model, table)
        return read_rows(table, self.forecast, self.response_column, self._key_columns.by)


def _add_columns(
    table: pd.DataFrame, columns: dict[str, np.ndarray], rows: np.ndarray
) -> pd.DataFrame:
    """Add columns that have values for a mask of `rows`, and put 0 in the other rows."""
    values = np.zeros((len(table), len(columns)))
    for index, column in enumerate(columns.values()):
        values[rows, index] = column
    added = pd.DataFrame(values, table.index, list(columns))
    result = pd.concat([table.drop(columns=list(columns), errors="ignore"), added], axis=1)
    result.attrs = table.attrs
    return result


@dataclass(frozen=True, eq=False, repr=False)
class WithContextFit(Fit, HasCoefficients):
    """The fit of a `WithContext` model.

    Attributes:
        base: the fit of the base model.
    """

    model: WithContext
    base: Fit
    _builder: ContextBuilder

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast:
        """Add the context to the rows, and forecast them with the base model."""
        # A gridded dataset that is too large to be read at once is predicted in parts. These are
        # cut arbitrarily, so the rows of a part must not serve as context for each other.
        table = self._add_context(table, isolate_rows=context.is_part_of_grid)
        return self.base.predict_within(table, context)

    def add_context(self, data: Source) -> pd.DataFrame:
        """Return a table with the context columns, as the base model gets it in `predict`.

        Use it to inspect the columns, or to call a method of the fitted `base` model.

        Args:
            data: the rows, as for `predict`.

        Returns:
            The rows with standard column names and UTC times, followed by the context columns.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> base = bpp.EMOS("obs ~ ens_mean + context_mean_error_7d")
            >>> fit = bpp.WithContext(base, "ens_mean").fit(data[:90])
            >>> "context_mean_error_7d" in fit.add_context(data[90:])
            True
        """
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            # This reads the data, and hides the observations whose case weight is 0.
            table = omit_zero_weights(self.model, self._read_table(data))
            return self._add_context(table)

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the base model's regression coefficients for each row, if it has any."""
        # This collects the coefficients of each row from the fit of that row's `by` group.
        return self.base._apply_by_group(coefficients_of, self._add_context(table))

    def _add_context(self, table: pd.DataFrame, isolate_rows: bool = False) -> pd.DataFrame:
        """Add the context columns, which are computed from the table and the training rows.

        With `isolate_rows`, no other forecast is used, except to compute past errors.
        """
        model = self.model
        warn(
            "The grid is too large to be read at once, so its forecasts get no context from other "
            "lead times, runs or points, and may be slightly less accurate. Predict smaller "
            "regions, or fewer runs at a time.",
            rows=len(table) if isolate_rows and model._kinds != ("errors",) else 0,
            code="grid_without_context",
        )
        # If only one of the tables has a column such as `station`, and the column is constant, it
        # is copied to the other table.
        identified, training = match_identifier_columns(table, self._kept_table)
        training = omit_zero_weights(model, training)
        rows, is_identified = model._read_rows(identified)
        warn(
            "These rows get no context from other rows, because their times are missing, their "
            "station is blank, or different forecasts have the same station and times. Complete "
            "those columns, or name them in `roles`.",
            rows=int((~is_identified).sum()),
            code="unidentified_series",
        )
        # Only the recent training rows matter, because no observation is used that had arrived more
        # than `MEMORY_SECONDS` before a run.
        earliest = rows.run.min(initial=2**62) - model._delay_seconds - MEMORY_SECONDS
        is_recent = to_seconds(training["valid_time"]) >= earliest
        rows, targets = merge_rows(model._read_rows(training[is_recent])[0], rows)
        columns = self._builder.columns(
            rows, targets, model._kinds, model._delay_seconds, isolate_rows=isolate_rows
        )
        return _add_columns(table, columns, is_identified)

    def state(self) -> State:
        """Return the values to save in a model file. The parent class adds the training table."""
        return {"base": self.base, "builder": self._builder.state()}

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, which include the summary of the base model."""
        heading = (
            f"The context of `{self.model.forecast}` ({', '.join(self.model._kinds)}) is added to "
            "the predictors of this base model:"
        )
        return [heading, "", self.base.summary()]

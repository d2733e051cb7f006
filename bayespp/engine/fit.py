"""The base class of fitted models.

A model holds the options of a statistical method, and a fit is the fitted model that its
`fit_table` returns. Each statistical method has a subclass of `Fit` that implements `distribution`,
and `state` if it is to be saved to disk. `Fit` builds the calls that users make on top of those:
`predict`, `update`, `coefficients`, `summary` and `save`, and for `EMOS` and `Program` also
`predict_draws`, `conditional_effects` and `contrast`.

The response is the observed column that is forecast. The role columns identify a forecast, and have
the standard names `station`, `init_time` (the start of the weather model's run), `valid_time`,
`lead_hours`, `model` (the weather model) and `member` (the ensemble member). The model's option
`roles` gives the user's names for them. A prepared table has these standard names, UTC times and
NumPy dtypes. A group is the rows that share their values in the model's `by` columns, and is fitted
separately. A grid is weather model output at many points of a map. The model's option `members`
names the columns that hold an ensemble, and statistics such as their mean `ens_mean` and standard
deviation `ens_sd` are added to the table as further columns.

A model learns over time if it can use observations that arrive after it has been fitted. That is so
for `Adaptive`, `SlidingWindow`, `Blend`, `Auto` and any model that contains one. Its fit stores the
training rows, which are called its history. A model can contain other models, as the bias
correction `Adaptive` contains the model that it corrects. Its fit, the outer fit, then contains
their fits, which are its children.

Four built-in models are special cases here. `EMOS` (ensemble model output statistics) is a
distributional regression, and `Program` extends one with a user's NumPyro function. `Auto` selects
a model by validation. `Blend` combines all the runs that are available at the time when its
forecast is made (the issue time), so the rows of its forecast are not those of the input table.

A model's `_requirements` has flags that describe it. `keeps_history` is true if it learns over
time, and `issues_forecasts` is true if it works like `Blend`. A `Context` carries settings from an
outer fit to its children, such as a Dask client and the issue times.

The categories of a binary, ordinal or categorical response are called its classes, and their labels
are their names in the user's data. A prepared table holds a number in place of each label. The
model's `_response` describes the classes, and its `decode` converts the numbers back. A direction
is a compass direction in degrees.
"""

import copy
import dataclasses
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd

from bayespp.checks.training_range import check_against_training
from bayespp.engine.abilities import HasCoefficientBands, HasCoefficients, HasJointDraws
from bayespp.engine.absent_predictors import fill_absent_predictors
from bayespp.engine.base import ModelBase, disabled_checks, user_functions, walk_models
from bayespp.engine.context import Context
from bayespp.engine.display import format_heading, join_lines
from bayespp.engine.draws.conditional import Conditions, ReferenceValues
from bayespp.engine.draws.contrasts import (
    apply_setting,
    describe_new_levels,
    grouping_columns,
    summarize_contrast,
)
from bayespp.engine.draws.inputs import ModelInputs
from bayespp.engine.draws.rows import (
    DrawRequest,
    RowDraws,
    class_attributes,
    join_rows,
    require_numeric_quantity,
    single_variable,
    to_dataset,
    variable_names,
)
from bayespp.engine.fields import flatten_lists
from bayespp.engine.grids.forecast import GridForecast, GridPredictor, predict_grid
from bayespp.engine.groupings import with_group_ranges
from bayespp.engine.new_data import HeldData, NewData
from bayespp.engine.prediction import (
    Times,
    attach_keys,
    check_interval_widths,
    describe_provenance,
    resolve_issue_times,
)
from bayespp.engine.preparation import (
    add_member_statistics,
    declared_schema,
    prepare,
    read_options_for,
    schema_spellings,
    warn_about_absent_roles,
)
from bayespp.engine.recent_observations import (
    FROM_HISTORY,
    forecast_with_history_rows,
    screen_observations,
    share_observations,
)
from bayespp.engine.training import TrainingSet
from bayespp.engine.updating import add_new_data, updated_training_set
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import (
    BayesppWarning,
    ConvergenceWarning,
    DataError,
    ModelFileError,
    NoStationError,
    SpecError,
    disable_warnings,
    disabled_codes,
    format_count,
    format_list,
    warn,
)
from bayespp.forecast.alignment import NOT_ISSUED, reindex_forecast
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import warn_missing_forecast
from bayespp.io.grids.grid import Grid
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.grids.stations import StationInterpolator
from bayespp.io.read import Source, open_source, read_opened_source, reject_grid_options
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.locking import FileVersion, lock_file
from bayespp.io.storage.records import Record, Recorded, State, write_records
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.arguments import as_probability, as_whole_number
from bayespp.table.columns import find_column, numbers
from bayespp.table.history import History
from bayespp.table.members import MEMBER_STATISTICS
from bayespp.table.normalize import is_arrow_table
from bayespp.table.places import place_names
from bayespp.table.roles import (
    TIME_ROLES,
    coordinate_columns,
    observation_cutoff,
    run_and_valid_seconds,
    select_keys,
)
from bayespp.table.schema import Schema, schema_state
from bayespp.table.times import to_seconds

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

Result = TypeVar("Result")

# A function of one group's fit and rows, which returns a table with one row for each of them.
RowFunction = Callable[["Fit", pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Recorded, ABC):
    """A fitted model, as returned by `Model.fit` and `bayespp.load`.

    For a statistical method of your own, subclass it as a frozen dataclass and write
    `distribution`. Also write `state` if it is to be saved. `details` and `concerns` are optional.

    Args:
        model: the model that was fitted.
        rows: the number of rows that were used. If this and `left_out` are not given, bayespp
            counts the rows with and without an observation.
        left_out: the number of rows that were not used, because they had a missing value.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> fit.rows, str(fit.trained_until)
        (100, '2020-04-09 00:00:00+00:00')
    """

    model: ModelBase["Fit"]
    rows: int = field(default=0, kw_only=True)
    left_out: int = field(default=0, kw_only=True)
    # The remaining attributes are set after `fit_table` has returned the fit.
    # This is the valid time of the last training observation, in seconds since 1970.
    _last_observed: float = field(default=math.nan, init=False, repr=False)
    _history: History | None = field(default=None, init=False, repr=False)
    # This records the types, units and ranges of the training columns. It is None in a child fit.
    _schema: Schema | None = field(default=None, init=False, repr=False)
    # The observations that `update` received before their forecasts. The outermost fit keeps them.
    _unmatched_observations: pd.DataFrame | None = field(default=None, init=False, repr=False)
    # The model file that this fit came from, and whether it has been updated since it was loaded.
    _origin: FileVersion | None = field(default=None, init=False, repr=False)
    _is_updated: bool = field(default=False, init=False, repr=False)
    # If this is true, `kept_rows` has NaN in place of each observation whose case weight is 0.
    _omits_zero_weights: bool = field(default=False, init=False, repr=False)

    @abstractmethod
    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Distribution:
        """Forecast one group's rows. A subclass implements this, and users call `predict`.

        Args:
            table: the rows, prepared as for `Model.fit_table` but in the order given. It may be
                empty, and may lack the response.
            context: the settings of this call, such as a Dask client. Pass them on to
                `predict_within` of any fits inside this one.

        Returns:
            A Forecast with one row per row of the table, in the same order.

        Example:
            >>> import bayespp as bpp
            >>> def distribution(self, table, context):
            ...     location = bpp.numbers(table, "ens_mean") + self.bias
            ...     return bpp.Forecast.from_parameters("normal", location, self.spread)
        """

    def state(self) -> State:
        """Return the learned parameters to save, in the form that `Model.restore` reads back.

        Returns:
            A dictionary of numbers, text, times, arrays, Series, DataFrames, other fits, and
            lists, tuples and dictionaries of them. The model and the row counts are saved anyway.
            Other objects in a DataFrame are saved as text, and times with a zone as UTC.

        Example:
            >>> def state(self):
            ...     return {"bias": self.bias, "spread": self.spread}
        """
        raise SpecError(
            f"{type(self).__name__} cannot be saved or checkpointed. Give it a method `state`, "
            f"and {type(self.model).__name__} a method `restore`."
        )

    def details(self) -> Sequence[str]:
        """Describe what was learned. A subclass may override this.

        Returns:
            The lines that `summary` shows below its heading.

        Example:
            >>> def details(self):
            ...     return [f"Bias {self.bias:.2f}"]
        """
        return []

    def concerns(self) -> Sequence[BayesppWarning]:
        """Report what looks wrong with the fit. A subclass may override this.

        Returns:
            Warnings, which `Model.fit` issues and `summary` repeats. If the model is fitted to many
            groups, their warnings are merged.

        Example:
            >>> import bayespp as bpp
            >>> def concerns(self):
            ...     return [bpp.DataWarning("Under 30 rows.")] if self.rows < 30 else []
        """
        return []

    @property
    def schema(self) -> Schema:
        """The record of the training table's columns, with their types, units and ranges.

        For a fit inside another one, it has only what the user set in the model's options, such as
        units and the names of the role columns.
        """
        return self._schema or declared_schema(self.model)

    @property
    def trained_until(self) -> pd.Timestamp | None:
        """The valid time of the last observation in training, or None if that is not known."""
        if math.isnan(self._last_observed):
            return None
        return pd.Timestamp(self._last_observed, unit="s", tz="UTC")

    @property
    def kept_rows(self) -> pd.DataFrame:
        """The training table, which a fit keeps if its model learns over time."""
        table = self._kept_table
        name = find_column(table.columns, self.model.response_column)
        if name is None or not self.model._response.has_classes:
            return table
        return table.assign(**{name: self.model._response.decode(table[name])})

    @property
    def _kept_table(self) -> pd.DataFrame:
        """The training table as the methods use it, with numbers in place of any class labels."""
        if self._history is None:
            raise SpecError(
                f"{type(self.model).__name__} does not learn over time, so it keeps no history. "
                "Fit it again, or wrap it in `Adaptive`."
            )
        table = self._history.table
        return omit_zero_weights(self.model, table) if self._omits_zero_weights else table

    @property
    def failures(self) -> pd.DataFrame:
        """The groups that could not be fitted, here or in a child fit, each with its `reason`."""
        tables = [table for child in self._child_fits() if len(table := child.failures)]
        if not tables:
            # `_key_columns.by` lists the columns that divide the rows into separately fitted
            # groups.
            return pd.DataFrame(columns=[*self.model._key_columns.by, "reason"])
        return tidy_failures(pd.concat(tables).drop_duplicates())

    def predict(
        self,
        data: Source,
        *,
        observations: Source | None = None,
        client: "Client | None" = None,
        accumulated: Literal["steps", "totals"] | None = None,
        **options: Times | None,
    ) -> Forecast:
        """Forecast the rows of a table, or the points of a grid.

        Args:
            data: a table, as for `Model.fit`, or a grid. The response is not needed, but a
                model that learns over time uses the observations that precede each run.
            observations: for a model that learns over time, further observations, as for `update`.
                They are used for this forecast only, and nothing is fitted again.
            client: a Dask client, whose workers forecast the groups of `by` or the parts of a grid.
            accumulated: whether a grid's accumulated variables, such as precipitation, are read
                as amounts per time step or as running totals. See `bayespp.read`.
            **options: only a Blend takes an option, `issue_times`, which is the time or times at
                which to make its forecasts. The default is the start of the latest run.

        Returns:
            One distribution per row, in order. If the table has one row per ensemble member, there
            is one per ensemble. A Blend gives one per station, issue time and later valid time. A
            grid gives one per time and point, which `to_xarray` and `write` put back on the grid.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> bpp.EMOS("obs ~ ens_mean").fit(data[:90]).predict(data[90:])
            <Forecast of 10 rows, 0 missing>
        """
        # This merges repeated warnings, silences the checks that the model turns off, and limits
        # the threads of BLAS.
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            if observations is not None and not self.model._requirements.keeps_history:
                raise SpecError(
                    f"{type(self.model).__name__} does not learn over time, so `predict` has no "
                    "use for `observations`. Remove them, or wrap the model in `Adaptive`."
                )
            # `sources` collects the tables and files that hold only observations.
            sources = [] if observations is None else [observations]
            if not (isinstance(data, pd.DataFrame) or is_arrow_table(data)):
                # This opens the files without reading their values. `opened.grid` combines the
                # gridded files, and `opened.table_parts` lists the others.
                opened = open_source(data, read_options_for(self.model, accumulated))
                # A grid is forecast one part at a time, unless the input also has tables or the
                # model needs all rows at once.
                needs_table = (
                    opened.table_parts or options or self.model._requirements.issues_forecasts
                )
                if opened.grid and not needs_table:
                    return self._predict_grid(opened.grid, client, sources)
                data, separate = self._read_rows_to_predict(opened, stations=None)
                sources = [*separate, *sources]
                accumulated = None if opened.grid else accumulated
            # This raises an error if `accumulated` was given for data that is not a grid.
            reject_grid_options(accumulated=accumulated)
            return self._predict_table(self._prepare(data), client, options, sources)

    def predict_within(self, table: pd.DataFrame, context: Context) -> Forecast:
        """Forecast as a part of an outer fit, using the groups of this model's own `by`.

        Args:
            table: the table that the outer fit's `distribution` received, or some of its rows.
            context: the context that it received.

        Returns:
            One distribution for each row, in order.

        Example:
            >>> def distribution(self, table, context):
            ...     return self.base.predict_within(table, context)
        """
        if not self.model._requirements.issues_forecasts or context.issue_times is not None:
            return self._forecast(table, context)
        # The outer model needs one forecast per row, so a forecast is issued at the start of each
        # run, and the results are matched to the rows of the table.
        run_seconds, _ = run_and_valid_seconds(table)
        runs = np.unique(run_seconds)
        keys = select_keys(table, self.model._key_columns.by)  # The role columns and `by` columns.
        if not len(runs):
            return Forecast.from_members(np.empty((0, 1)), keys)
        issued = self._forecast(table, replace(context, issue_times=runs))
        forecast = reindex_forecast(issued, keys)
        # `_distributions.reasons` says why each row has no forecast, which is `NOT_ISSUED` for a
        # row without a match. If there is no such row, there is no warning.
        warn_missing_forecast(
            NOT_ISSUED, rows=int((forecast._distributions.reasons == NOT_ISSUED).sum())
        )
        return forecast

    def coefficients(self, data: Source, quantile: float | None = None) -> pd.DataFrame:
        """Return the regression coefficients that apply to each row.

        Args:
            data: the rows, as for `predict`.
            quantile: for EMOS, the quantile of each coefficient to return in place of its
                estimate. The quantiles 0.025 and 0.975 give a 95 % credible interval.

        Returns:
            One column per coefficient. Those of the distribution's location precede those of its
            log scale, in the order of the terms in the model's regression formula.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> list(bpp.EMOS("obs ~ ens_mean").fit(data).coefficients(data))
            ['intercept', 'ens_mean', 'log_scale:intercept']
        """

        def coefficient_quantiles(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
            if not isinstance(fit, HasCoefficientBands) or quantile is None or not 0 < quantile < 1:
                raise SpecError("`quantile` is for EMOS fits, and must lie between 0 and 1.")
            return fit._coefficient_quantiles(table, quantile)

        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            table = self._prepare(data)
            function = coefficients_of if quantile is None else coefficient_quantiles
            return self._apply_by_group(function, table).set_axis(table.index)

    def predict_draws(
        self,
        data: Source,
        seed: int = 0,
        *,
        draws: int | None = None,
        variables: str | Sequence[str] | None = None,
        accumulated: Literal["steps", "totals"] | None = None,
    ) -> "Dataset":
        """Simulate all rows of a table under each posterior draw of an EMOS or Program fit.

        Within one draw, the rows share the parameters, the random effects of each station that was
        not in training, and the path of each random walk (`walk`) or autoregression (`ar`). Sums
        and differences of rows therefore have the right uncertainty, if the rows are independent
        given those. A fit by optimization draws from Laplace's approximation. The groups of a model
        with `by` are independent of each other.

        Args:
            data: the rows, as for `predict`. A grid gives one row per time and point.
            seed: the random seed for simulating the response, and the effects of stations and times
                that were not in training.
            draws: the largest number of draws to use, over all chains. By default all are used.
            variables: the names of the variables to compute. By default all are computed.
            accumulated: as for `predict`.

        Returns:
            An xarray Dataset with the dimensions `chain`, `draw` and `row`. It holds the response
            under its column's name, and its mean as `expected` if that can be computed. `location`
            and `scale` describe the response as the formula transforms it. A Program adds its
            deterministic sites, which are the values that its function records with
            `numpyro.deterministic`. The station and the times, in UTC, are coordinates along `row`.
            A name that is already taken gets a trailing underscore. Rows without a forecast are
            NaN. For a binary response, `expected` is the probability of the second class. More
            classes have one probability each, such as `p_eq_snow`, and `expected` only if they are
            ordered. A class is given as its position if the labels are text, and the response's
            attribute `classes` lists them. A direction has `expected_sin` and `expected_cos`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> draws = bpp.EMOS("obs ~ ens_mean").fit(data[:90]).predict_draws(data[90:])
            >>> list(draws), draws["obs"].shape
            (['obs', 'expected', 'location', 'scale'], (4, 1000, 10))
        """
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            request = self._request_draws(draws, seed, variables)
            table = self._read_table(data, accumulated)
            results = self._with_stations(partial(self._draw_rows, request=request), table)
            keys = select_keys(table, [*self.model._key_columns.by, *coordinate_columns(table)])
            dataset = to_dataset(results, keys, request)
            # The first of the `variable_names` is that of the response. `class_attributes` says
            # which number stands for each class.
            if (response := variable_names(self.model.response_column)[0]) in dataset:
                dataset[response].attrs.update(class_attributes(self.model._response))
            return dataset

    def conditional_effects(
        self,
        predictor: str,
        by: str | None = None,
        *,
        at: Mapping[str, object] | None = None,
        quantity: str = "expected",
        data: Source | None = None,
        level: float = 0.95,
        points: int = 30,
        draws: int | None = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Tabulate how the prediction of an EMOS or Program fit changes with one column.

        Other numeric columns are held at their training medians, and times at the latest training
        time. The result is averaged over the stations and the values of any other categorical
        columns, each counted once. If `quantity` is the response, their draws are pooled instead.
        A fit that does not store its training rows, such as one by optimization with `by`, uses the
        middle of each column's training range.

        Args:
            predictor: the column to vary, over its training range or its levels (categories).
                Statistics such as `ens_mean` count as columns, and are set independently of each
                other.
            by: a second column to vary (unrelated to the model's option `by`), over its levels or
                its 10, 50 and 90 % quantiles.
            at: the values of any columns, in the units of training. Those of `predictor` and `by`
                can be lists.
            quantity: a variable of `predict_draws`, such as "expected", "location", "scale", the
                name of the response, or the name of a deterministic site.
            data: rows from which to take the ranges, medians and levels, instead of the training
                rows.
            level: the probability of the credible interval.
            points: the largest number of values of a numeric `predictor`.
            draws: the largest number of posterior draws to use, or None for all.
            seed: as for `predict_draws`.

        Returns:
            The posterior median `estimate` and the interval from `lower` to `upper`, indexed by the
            varied columns. `attrs["conditions"]` says how the other columns were treated.

        Example:
            >>> import bayespp as bpp
            >>> fit = bpp.EMOS("obs ~ ens_mean | ens_sd").fit(bpp.simulate.temperature(days=100))
            >>> table = fit.conditional_effects("ens_mean", at={"ens_mean": [0, 5], "ens_sd": 1})
            >>> table.shape, table.attrs["conditions"]
            ((2, 3), 'Held at ens_sd = 1.')
        """
        level, points = as_probability(level, "level"), as_whole_number(points, "points", least=2)
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            request = self._request_draws(draws, seed, [quantity])
            inputs = self._model_inputs()  # This describes the columns that the model reads.
            if data is None:
                rows = inputs.training_rows()
            else:
                rows = add_member_statistics(self.model, self._read_table(data))
                if not len(rows := inputs.select(rows).dropna()):
                    raise DataError("No row of `data` has a value in all columns of the model.")
            # This supplies the values of the columns that `at` does not set.
            defaults = ReferenceValues(inputs, rows, self.trained_until)
            is_response = quantity == variable_names(self.model.response_column)[0]
            # `conditions` holds the rows at which the prediction is evaluated.
            conditions = Conditions.build(defaults, predictor, by, at or {}, points, is_response)
            if at:
                check_against_training(conditions.rows(), self.schema.units, self.schema)
            return conditions.evaluate(
                partial(self._draw_quantity, inputs, request),
                conditions.points_per_batch(request.indices.size, inputs),
                level,
            )

    def contrast(
        self,
        data: Source,
        setting: Mapping[str, object],
        reference: Mapping[str, object] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        quantity: str = "expected",
        ratio: bool = False,
        level: float = 0.95,
        draws: int | None = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Compare the average prediction of an EMOS or Program fit under two settings of columns.

        A setting assigns values to some columns. Within each posterior draw, both settings use the
        same parameters, and the same effects of stations and times that were not in training. Only
        the named columns change, so a column that you derived from one must be set too.

        Args:
            data: the rows over which to average with equal weights, as for `predict`.
            setting: new values for some columns, in the units of training. Each is one value, an
                array with one per row, or a function of the table as in `DataFrame.assign`.
            reference: the setting to compare with. By default the rows are left as they are.
            by: one or more columns of `data`, for each of whose values the rows are averaged.
            quantity: a variable of `predict_draws`. If it is the response, its noise is drawn
                independently for the two settings.
            ratio: whether to divide the two averages instead of subtracting them.
            level: the probability of the credible interval.
            draws: the largest number of posterior draws to use, or None for all.
            seed: as for `predict_draws`.

        Returns:
            One row per combination of the values of `by`, with the posterior median `estimate` of
            `setting` minus (or divided by) `reference`, and the interval from `lower` to `upper`.
            `probability_higher` is the probability that the difference is positive, and `rows`
            counts the averaged rows. Its `attrs["conditions"]` names any label in the settings
            that was not in training, such as a new or misspelt station.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> fit = bpp.EMOS("obs ~ ens_mean").fit(data)
            >>> table = fit.contrast(data, {"ens_mean": 5}, {"ens_mean": 0})
            >>> table["probability_higher"].item()
            1.0
        """
        level = as_probability(level, "level")
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            request = self._request_draws(draws, seed, [quantity])
            inputs = self._model_inputs()
            table = add_member_statistics(self.model, self._read_table(data))
            by_columns = grouping_columns(table, by)
            settings = [apply_setting(inputs, table, item) for item in (setting, reference or {})]
            set_columns = []
            for item, rows in zip((setting, reference), settings, strict=True):
                if item:
                    check_against_training(rows, self.schema.units, self.schema)
                    # `resolve` converts the user's name of a column to its name in `rows`.
                    set_columns += [rows[inputs.resolve(name)] for name in item]
            # A new level is a value of a categorical column that did not occur in training. It is
            # unrelated to the argument `level`.
            new_levels = describe_new_levels(inputs, set_columns)
            values = self._draw_quantity(inputs, request, pd.concat(settings, ignore_index=True))
            return summarize_contrast(values, by_columns, ratio, level, new_levels)

    def update(
        self,
        data: Source | None = None,
        *,
        observations: Source | None = None,
        withdraw: Source | None = None,
        client: "Client | None" = None,
        checkpoint: PathLike | None = None,
    ) -> "Fit":
        """Add forecasts and observations to a model that learns over time.

        An observation is used for all forecasts with its station and valid time, even for those
        that are added later. A new value replaces an old one, unless the new value is missing.

        Args:
            data: forecast rows, observations or both. Several files are applied in order.
            observations: a table or files with `station`, `valid_time` and the response. They are
                applied after `data`.
            withdraw: a table or files with the `station` and `valid_time` of observations to
                remove from the model. This is done last.
            client: a Dask client, as for `Model.fit`.
            checkpoint: a folder in which each group's fit is saved, so that an interrupted update
                can resume.

        Returns:
            A new fit, equal to a fit to the earlier training rows and the added rows together. Auto
            refits the model that it chose before, and does not choose again.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> fit = bpp.SlidingWindow("obs ~ ens_mean").fit(data[:90]).update(data[90:])
            >>> fit.rows, fit.update(withdraw=data[["station", "valid_time"]][-3:]).rows
            (100, 97)
        """
        stored = self._held_data()
        if data is None and observations is None and withdraw is None:
            raise SpecError("`update` needs at least one of `data`, `observations` and `withdraw`.")
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            sources: list[Source] = []
            if not (data is None or isinstance(data, pd.DataFrame) or is_arrow_table(data)):
                opened = open_source(data, read_options_for(self.model))
                data, separate = stored.read(opened, stations=None, is_update=True)
                sources += separate
            sources += [] if observations is None else [observations]
            new_data = NewData(data, sources)
            return self._update(stored, new_data, withdraw, client=client, checkpoint=checkpoint)

    def _update(
        self,
        stored: HeldData,
        new_data: NewData,
        withdraw: Source | None,
        client: "Client | None",
        checkpoint: PathLike | None,
    ) -> "Fit":
        """Add `new_data` to `stored`, the result of `_held_data`, and fit the model to it all."""
        with merge_warnings_and_limit_threads(disabled_checks(self.model)):
            # The added rows become training rows, so they may lie outside the earlier training
            # range. They are checked for errors together with the other training rows.
            with disable_warnings(["outside_training_range"]):
                rows = new_data.forecasts
                table = None if rows is None else self._prepare(rows, is_update=True)
            updated = add_new_data(self.model, stored, table, new_data.observations, withdraw)
            training = updated_training_set(self.model, updated, old=stored.history)
            context = self._update_context(Context(client=client, checkpoint=checkpoint))
            fit = fit_training_set(training, context)
        unmatched = updated.unmatched.reset_index(drop=True) if len(updated.unmatched) else None
        return fit._set(_unmatched_observations=unmatched, _origin=self._origin, _is_updated=True)

    def summary(self) -> str:
        """Describe the fit.

        Returns:
            Text that describes the model, its rows, what it learned, and any warnings. A Jupyter
            notebook shows it when a cell ends with the fit.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Climatology("obs").fit(bpp.simulate.temperature(days=100)).summary()
            Climatology: obs
            100 rows used, 0 left out for missing values
        """
        # The model's `_title` is usually its formula or the name of its response.
        lines = [
            format_heading(f"{type(self.model).__name__}: {self.model._title}"),
            f"{format_count(self.rows, 'row')} used, {self.left_out:,} left out for missing values",
        ]
        if self._unmatched_observations is not None:
            count = format_count(len(self._unmatched_observations), "observation")
            lines.append(f"{count} kept for forecasts that have not arrived")
        if self.model.members:
            lines.append(f"Members: {format_list(self.model.members, 60)}")
        lines += self.details()
        lines += [f"Warning: {concern}" for concern in self.concerns()]
        return join_lines(lines)

    def save(self, path: PathLike) -> None:
        """Write a model file, which `bayespp.load` opens.

        If this fit was loaded from the same file and then updated, and something else has replaced
        the file in the meantime, a `ModelFileError` is raised so that no rows are lost.

        Args:
            path: the file, usually ending in `.bpp`. An existing file is replaced atomically.

        Example:
            >>> import bayespp as bpp, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     bpp.Climatology("obs").fit(bpp.simulate.temperature()).save(f"{folder}/m.bpp")
        """
        # This raises an error if the model uses two functions of the user's with the same name.
        user_functions(self.model)
        origin = self._origin
        if origin and origin.path != Path(path).resolve():
            origin = None
        with lock_file(path):
            if origin and self._is_updated and origin.is_outdated():
                raise ModelFileError(
                    f"{path} has been replaced since this model was loaded from it, probably by "
                    "another update, whose rows would be lost. Nothing was written. Load the file "
                    "again and repeat the update, or save to another name."
                )
            write_records(path, self)
            if origin:
                origin.refresh()

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<{name} fit of {self.model.response_column} on {self.rows:,} rows>"

    def _repr_html_(self) -> str:
        """Return the summary as HTML, which a Jupyter notebook displays."""
        # `join_lines` also accepts the ordinary string that a subclass's `summary` may return.
        return join_lines([self.summary()])._repr_html_()

    # The following methods are the stages of `predict`, in the order in which they are called.

    def _prepare(
        self, data: Source, is_normalized: bool = False, is_update: bool = False
    ) -> pd.DataFrame:
        """Prepare a table for this fit, and warn about values that are unlike those of training.

        `is_normalized` says that the table already has the right dtypes, because bayespp built it.
        An observed class that was unseen in training does not prevent a forecast, and neither does
        the absence of a predictor that the model selected itself. With `is_update`, the rows are to
        be added to the training rows. Such a class is then an error, and no column is added.
        """
        schema = self.schema
        with disable_warnings(disabled_checks(self.model)):
            prepared = prepare(data, schema, is_normalized, "raise" if is_update else "omit")
            warn_about_absent_roles(prepared.table, schema)
            table_to_check = omit_zero_weights(self.model, prepared.table)
            check_against_training(table_to_check, prepared.units, schema)
            if is_update:
                return prepared.table
            return fill_absent_predictors(
                prepared.table, schema, self.model, self._fitted_models, self._inferred_forecasts
            )

    def _read_rows_to_predict(
        self, opened: OpenedInputs, stations: StationInterpolator | None
    ) -> NewData:
        """Read the rows of opened files, and separately any files that hold only observations.

        Only a model that learns over time accepts files of observations alone. A grid is
        interpolated to `stations`.
        """
        # Each part of the input is one file with a table, or all the gridded files together.
        part_count = len(opened.table_parts) + bool(opened.grid)
        if part_count < 2 or not self.model._requirements.keeps_history:
            return NewData(read_opened_source(opened, stations), [])
        new_data = self._held_data().read(opened, stations, is_update=False)
        if new_data.forecasts is None:
            raise DataError(
                "The files have no forecast to predict, because no row has an `init_time` or a "
                "`lead_hours`. Add one of those columns, or name it in `roles`."
            )
        return new_data

    def _predict_grid(
        self, grid: Grid, client: "Client | None", observations: Sequence[Source] = ()
    ) -> GridForecast:
        """Forecast a grid. If there are `observations`, all its rows are read at once."""
        predict_rows = partial(
            self._predict_grid_rows, observations=observations, grid_rows=grid.n_rows
        )
        predictor = GridPredictor(self.model, predict_rows, grid, client)
        table = grid.read_table(stations=None) if observations else None
        # `added_columns` are predictors that a model derives from other rows of its table, such as
        # those of other lead times. Such a model forecasts better if it gets the whole grid.
        prefers_whole = any(model._requirements.added_columns for model in self._fitted_models())
        return predict_grid(predictor, list(self.schema.ranges), table, prefers_whole)

    def _predict_grid_rows(
        self, table: pd.DataFrame, observations: Sequence[Source], grid_rows: int
    ) -> Forecast:
        """Forecast some or all of a grid's `grid_rows` rows, possibly later or on a Dask worker."""
        with disable_warnings(disabled_checks(self.model)):
            table = self._prepare(table, is_normalized=True)
            return self._predict_prepared(table, None, {}, observations, len(table) < grid_rows)

    def _predict_table(
        self,
        table: pd.DataFrame,
        client: "Client | None",
        options: Mapping[str, Times | None],
        observations: Sequence[Source] = (),
    ) -> Forecast:
        """Forecast a prepared table. Rows without a station are identified by their coordinates."""
        predict = partial(
            self._predict_prepared, client=client, options=options, observations=observations
        )
        # These are the names of the longitude and latitude columns, if the table has both.
        coordinates = [] if "station" in table else coordinate_columns(table)
        if not coordinates or self.model._requirements.issues_forecasts:
            return predict(table)
        return self._with_stations(predict, table)._with_key_columns(table[coordinates])

    def _with_stations(
        self, function: Callable[[pd.DataFrame], Result], table: pd.DataFrame
    ) -> Result:
        """Apply a function to a table, and supply a `station` column if it turns out to need one.

        Each pair of coordinates is then treated as a station that was not in the training data,
        with a warning. That is not done if the model is grouped by station.
        """
        try:
            return function(table)
        except NoStationError:
            coordinates = [] if "station" in table else coordinate_columns(table)
            if not coordinates or "station" in (self.model.by or ()):
                raise
            warn(
                "The table has no `station`, so each place is forecast as a new station.",
                code="places_without_station",
            )
            stations = place_names(*(numbers(table, name) for name in coordinates)).to_numpy()
            return function(table.assign(station=stations))

    def _predict_prepared(
        self,
        table: pd.DataFrame,
        client: "Client | None",
        options: Mapping[str, Times | None],
        observations: Sequence[Source] = (),
        is_part_of_grid: bool = False,
    ) -> Forecast:
        """Forecast a prepared table, and do the work that only the outermost fit does.

        A model that learns over time also uses the separate `observations`, and those in the table.
        Warnings are issued for an MCMC sampler that did not converge and for implausibly wide
        intervals. The result records how it was made in `provenance`. `is_part_of_grid` says that
        the table has only some of a grid's rows, so the neighbouring rows may be unavailable.
        """
        model, schema = self.model, self.schema
        table = omit_zero_weights(model, table)
        issue_times = resolve_issue_times(model, table, options)
        context = Context(client=client, issue_times=issue_times, is_part_of_grid=is_part_of_grid)
        provenance = describe_provenance(model, self.rows)
        # If the labels of the classes are numbers, a NetCDF file may have said what each one means.
        if schema.response_meanings:
            provenance["response_meanings"] = json.dumps(dict(schema.response_meanings))
        if any(nested._requirements.uses_mcmc for nested in walk_models(model)):
            provenance["converged"] = "yes" if self._check_convergence() else "no"
        forecast = self._forecast_with_observations(table, observations, context)
        check_interval_widths(forecast, schema)
        # `_with` returns a copy in which the given fields are replaced.
        return forecast._with(provenance=provenance)

    def _check_convergence(self) -> bool:
        """Return whether all samplers converged, and warn if they did not."""
        if unconverged := self._count_unconverged():
            warn(
                f"The forecast rests on {format_count(unconverged, 'fit')} whose sampler did "
                "not converge. `summary()` says what to change.",
                ConvergenceWarning,
                code="sampler_not_converged",
            )
        return not unconverged

    def _forecast_with_observations(
        self, table: pd.DataFrame, observations: Sequence[Source], context: Context
    ) -> Forecast:
        """Forecast a table, after copying each observation to all rows of its station and time."""
        forecast = partial(self._forecast, context=context)
        # For Auto, `_refit_model` is the model that it chose.
        if not self._refit_model._requirements.keeps_history:
            return forecast(table)
        stored = self._held_data()
        # `changed` has the rows of the history that have received a new observation.
        table, changed = share_observations(self.model, stored, table, observations)
        # This warns about implausible observations, and removes them if the model is set to do so.
        table, changed = screen_observations(self.model, stored, table, changed)
        if not len(changed):
            return forecast(table)
        # The changed rows are appended to the table so that the model learns from them. Their own
        # forecasts are discarded.
        has_one_forecast_per_row = not self.model._requirements.issues_forecasts
        return forecast_with_history_rows(forecast, table, changed, has_one_forecast_per_row)

    def _forecast(self, table: pd.DataFrame, context: Context) -> Forecast:
        """Call the subclass's `distribution`, and attach the columns that identify each row."""
        context = self._check_look_ahead(table, context)
        fit = self
        # `_weight_column` is the name of the model's column of case weights, if it has one.
        if self.model._weight_column and self._history is not None:
            fit = copy.copy(self)  # The copy's `kept_rows` hides observations of case weight 0.
            object.__setattr__(fit, "_omits_zero_weights", True)
        table = omit_zero_weights(self.model, table)
        result = fit.distribution(self._add_statistics(table), context)
        return attach_keys(result, table, self.model, type(self).__name__)

    @property
    def _has_fixed_parameters(self) -> bool:
        """Whether some part of this fit was estimated once, from all the training rows."""
        return self.model._requirements.has_fixed_parameters

    def _check_look_ahead(self, table: pd.DataFrame, context: Context) -> Context:
        """Warn if any forecast was issued before the end of training, and note that in the context.

        A model that learns over time is meant to use only the observations that have arrived when
        a forecast is issued. A part of it that is fitted only once, however, uses the whole
        training period.
        """
        # `hindcast` says that the training table is being predicted on purpose, to learn from the
        # errors. `look_ahead_checked` says that an outer fit has already made this check.
        if context.hindcast or context.look_ahead_checked:
            return context
        if not (self.model._requirements.keeps_history and self._has_fixed_parameters):
            return context
        if all(role in table for role in TIME_ROLES):
            run, valid = to_seconds(table["init_time"]), to_seconds(table["valid_time"])
            # `observation_cutoff` is the last time whose observations a forecast may use.
            is_early = (
                observation_cutoff(run, valid, self.model._delay_seconds) < self._last_observed
            )
            if FROM_HISTORY in table:  # This column marks the rows appended from the history.
                is_early &= ~table[FROM_HISTORY].to_numpy(bool)
            warn(  # No warning is issued if the count of rows is 0.
                "These forecasts were issued before the last observation that trained a part of "
                "the model, which is fitted only once, had arrived. To evaluate them out of "
                "sample, train only on observations that arrive by the first run.",
                rows=int(is_early.sum()),
                code="look_ahead",
            )
        return replace(context, look_ahead_checked=True)

    # The following methods serve `predict_draws`, `conditional_effects` and `contrast`.

    def _request_draws(
        self, draws: int | None, seed: int, variables: str | Sequence[str] | None
    ) -> DrawRequest:
        """Select the posterior draws to use, and warn if their sampler did not converge."""
        first = next(iter(self._group_fits()), None)
        if not isinstance(first, HasJointDraws):
            raise SpecError(
                f"A fit of {type(self.model).__name__} has no posterior draws. Only EMOS and "
                "Program fits have them. If this model contains one, use its fit, such as "
                "`fit.base` or `fit.chosen`. To sample a forecast, use `fit.predict(data).sample`."
            )
        if self.model._requirements.uses_mcmc:
            self._check_convergence()
        return DrawRequest.from_arguments(first._sample_shape, draws, seed, variables)

    def _read_table(
        self, data: Source, accumulated: Literal["steps", "totals"] | None = None
    ) -> pd.DataFrame:
        """Read and prepare data as `predict` does, except that a grid becomes a table."""
        if not (isinstance(data, pd.DataFrame) or is_arrow_table(data)):
            opened = open_source(data, read_options_for(self.model, accumulated))
            data = read_opened_source(opened, None)
            accumulated = None if opened.grid else accumulated
        reject_grid_options(accumulated=accumulated)
        return self._prepare(data)

    def _model_inputs(self) -> ModelInputs:
        """Describe the columns that the model reads, in all its groups."""
        groups = [(key, cast(HasJointDraws, fit)._inputs) for key, fit in self._keyed_fits()]
        return ModelInputs(self.schema, groups)

    def _draw_rows(self, table: pd.DataFrame, request: DrawRequest) -> dict[str, np.ndarray]:
        """Return joint draws for a prepared table, as arrays of shape (draws, rows, ...).

        The draws are joint in that all rows of a group share the parameters of each posterior draw.
        """
        # This raises an error if the draws would need too much memory.
        request.check_size(len(table), f"{len(table):,} rows")
        # Each part holds the positions of one group's rows and the draws for them. If no row has a
        # forecast, an empty result still supplies the names of the variables.
        parts = self._draw_parts(table, request)
        parts = parts or self._group_fits()[0]._draw_parts(table[:0], request)
        return join_rows(parts, len(table), request)

    def _draw_quantity(
        self, inputs: ModelInputs, request: DrawRequest, table: pd.DataFrame
    ) -> np.ndarray:
        """Draw the one requested variable for a table of the model's inputs, as (draws, rows)."""
        for quantity in request.variables or ():
            # This rejects a response that cannot be averaged: unordered classes or a direction.
            require_numeric_quantity(quantity, self.model.response_column, self.model._response)
        # The user may have set statistics such as `ens_mean`, so they must not be computed again.
        request = replace(request, has_statistics=True)
        # `with_aliases` adds a copy of each role column under the user's name for it.
        return single_variable(self._draw_rows(inputs.with_aliases(table), request))

    # Subclasses override these methods for grouped models, for MCMC and for `Auto`.

    def _add_statistics(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the ensemble statistics, such as `ens_mean`, that `distribution` expects."""
        return add_member_statistics(self.model, table)

    def _apply_by_group(self, function: RowFunction, table: pd.DataFrame) -> pd.DataFrame:
        """Apply a function to each group's fit and rows, and return its rows in table order."""
        return function(self, self._add_statistics(table))

    def _group_fits(self) -> Sequence["Fit"]:
        """Return the fit of each group, or just this fit if there are no groups."""
        return [self]

    def _keyed_fits(self) -> list[tuple[dict[str, str], "Fit"]]:
        """Return each of `_group_fits` together with its group's values of the `by` columns."""
        return [({}, self)]

    def _draw_parts(self, table: pd.DataFrame, request: DrawRequest) -> list[RowDraws]:
        """Return the joint draws of each group's rows, apart from those without a forecast."""
        table = table if request.has_statistics else self._add_statistics(table)
        positions, variables = cast(HasJointDraws, self)._simulate_jointly(table, request)
        return [RowDraws(positions, request.compute(variables))]

    def _count_unconverged(self) -> int:
        """Count the fits, including those inside this one, whose sampler did not converge."""
        return sum(child._count_unconverged() for child in self._child_fits())

    @property
    def _refit_model(self) -> ModelBase["Fit"]:
        """The model that `update` fits to the old and new rows."""
        return self.model

    def _fitted_models(self) -> list[ModelBase["Fit"]]:
        """Return the `_refit_model` of each group's fit, and those of all fits inside them."""
        models = []
        for fit in self._group_fits():
            models.append(fit._refit_model)
            models += [model for child in fit._child_fits() for model in child._fitted_models()]
        return models

    def _inferred_forecasts(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that any `Auto` in this fit inferred to be the weather forecast.

        `Auto` looks for the column of the weather model's uncorrected forecast if the user has not
        named one.
        """
        return [name for child in self._child_fits() for name in child._inferred_forecasts(table)]

    def _update_context(self, context: Context) -> Context:
        """Add to the context of an update whatever the refit reuses from this fit."""
        return context

    # The following methods read and set the data that is stored in the fit.

    def _held_data(self) -> HeldData:
        """Return the history, the observations that match none of its rows, and the schema."""
        unmatched = self._unmatched_observations
        unmatched = pd.DataFrame() if unmatched is None else unmatched
        return HeldData(self._history_table(), unmatched, self.schema)

    def _history_table(self) -> pd.DataFrame:
        """Return the history as a prepared table, without statistics such as `ens_mean`."""
        # A model's `members` names the columns of an ensemble, from which these are computed.
        derived = list(MEMBER_STATISTICS) if self.model.members else []
        table = self._kept_table.drop(columns=derived, errors="ignore")
        # Names that differ from the schema's only in case or spacing take its spelling.
        return table.rename(columns=schema_spellings(table, self.schema))

    def _child_fits(self) -> list["Fit"]:
        """Return the fits in this one's dataclass fields, singly or in lists and dictionaries."""
        values = [getattr(self, item.name) for item in dataclasses.fields(self)]
        values = [list(value.values()) if isinstance(value, Mapping) else value for value in values]
        return [item for item in flatten_lists(values) if isinstance(item, Fit)]

    def _set_training_facts(
        self, rows: int, left_out: int, last_observed: float, history: History | None
    ) -> Self:
        """Store the arguments in this newly made fit, except for row counts that it already has."""
        facts = {"_last_observed": last_observed, "_history": history}
        if not self.rows + self.left_out:
            facts |= {"rows": rows, "left_out": left_out}
        return self._set(**facts)

    def _set(self, **fields: object) -> Self:
        """Set attributes of this newly made fit, although it is frozen, and return the fit."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        return self

    def _set_schema(self, schema: Schema | None) -> Self:
        """Store the schema in this fit, and return the fit."""
        return self._set(_schema=schema)

    def _record(self) -> Record:
        """Return what a model file stores about this fit. `write_records` calls this."""
        fields = {
            "model": self.model,
            "rows": self.rows,
            "left_out": self.left_out,
            "last_observed": self._last_observed,
            "history": None if self._history is None else self._history._asdict(),
            "schema": self._schema and schema_state(self._schema),
            "unmatched_observations": self._unmatched_observations,
            "state": self.state(),
        }
        return Record("fit", fields)


def fit_training_set(training: TrainingSet, context: Context) -> Fit:
    """Fit a model to its prepared and checked table, and store the schema in the fit."""
    fit = training.model.fit_within(training.table, context)
    # The range of each predictor within each group is needed only for the warning of this name.
    if "outside_training_range" in disabled_codes():
        return fit._set_schema(training.schema)
    return fit._set_schema(with_group_ranges(training.schema, training.table, [fit]))


def tidy_failures(failures: pd.DataFrame) -> pd.DataFrame:
    """Put `reason` last in a table of failed groups, and write "" for missing `by` values."""
    columns = [*failures.columns.drop("reason"), "reason"]
    return failures[columns].fillna("").reset_index(drop=True)


def coefficients_of(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Return one group's coefficients for each row, or raise an error if the fit has none."""
    if not isinstance(fit, HasCoefficients):
        raise SpecError(f"{type(fit.model).__name__} has no regression coefficients.")
    return fit._coefficients(table)


def issue_concerns(concerns: Sequence[BayesppWarning]) -> None:
    """Issue the warnings that a fit's `concerns` returned."""
    for concern in concerns:
        warn(str(concern), type(concern), code=concern.code, columns=concern.columns)

"""A fitted model: what a method provides, and what users call."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from bayespp.engine.abilities import HasBands, HasCoefficients
from bayespp.engine.context import Context, public_call
from bayespp.engine.conversion import Ranges, warn_of_other_units
from bayespp.engine.description import Description
from bayespp.engine.fields import unlisted
from bayespp.engine.functions import available
from bayespp.engine.grid_forecast import GridForecast, Job, predict_grid
from bayespp.engine.issuing import Times, issue_times_for
from bayespp.engine.preparing import prepare_plain
from bayespp.engine.results import provenance_of, warn_of_absurd_spread, with_keys
from bayespp.engine.training import (
    Training,
    has_far_observations,
    screened,
    screened_news,
    warn_of_absent_columns,
)
from bayespp.errors import (
    BayesppWarning,
    ConvergenceWarning,
    NoStationError,
    SpecError,
    format_count,
    format_list,
    warn,
)
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.matching import NOT_ISSUED, on_rows
from bayespp.forecast.stack import warn_of_missing
from bayespp.io.grids.grid import Grid
from bayespp.io.options import Reading
from bayespp.io.read import Source, as_table, open_source, refuse_grid_options, table_of
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import Record, Recorded, State, write_records
from bayespp.table.columns import numbers
from bayespp.table.history import History, merge_history
from bayespp.table.members import STATISTICS
from bayespp.table.places import place_names, with_places_as_trained
from bayespp.table.plain import is_foreign_table
from bayespp.table.repeats import without_repeated_forecasts
from bayespp.table.roles import (
    TIMES,
    coordinates,
    keys_of,
    known_until,
    run_and_valid_seconds,
)
from bayespp.table.times import to_seconds

if TYPE_CHECKING:
    from distributed import Client

RowTable = Callable[["Fit", pd.DataFrame], pd.DataFrame]  # one row for each of the table's


class Text(str):
    """Text that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Recorded, ABC):
    """A fitted model, as `Model.fit` and `bayespp.load` give it.

    For a method of your own, subclass it as a frozen dataclass and write `distribution`; and
    `state`, if it is to be saved. `details` and `concerns` are optional.

    Args:
        model: the model that was fitted.
        rows: how many rows were used. If this and `left_out` are not given, bayespp counts the
            rows with and without an observation.
        left_out: how many had a missing value.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> fit.rows, str(fit.trained_until)
        (100, '2020-04-09 00:00:00+00:00')
    """

    model: Description["Fit"]
    rows: int = field(default=0, kw_only=True)
    left_out: int = field(default=0, kw_only=True)
    # The engine sets these, so that a method need not.
    _last_observed: float = field(default=math.nan, init=False, repr=False)  # seconds since 1970
    _history: History | None = field(default=None, init=False, repr=False)
    _ranges: Ranges = field(default_factory=dict, init=False, repr=False)

    @abstractmethod
    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Distribution:
        """Forecast one group's rows. A method writes this; users call `predict`.

        Args:
            table: the rows, prepared as for `Model.fit_table` but in the order given. It may be
                empty, and may lack the response.
            context: to pass on to the `predict_within` of any fits within this one.

        Returns:
            A Forecast with one row for each, in their order, as from `Forecast.from_members`.

        Example:
            >>> import bayespp as bpp
            >>> def distribution(self, table, context):
            ...     location = bpp.numbers(table, "ens_mean") + self.bias
            ...     return bpp.Forecast.from_parameters("normal", location, self.spread)
        """

    def state(self) -> State:
        """Say what a model file must hold. A method writes this, and `Model.restore` to match.

        Returns:
            Values by name: numbers, text, times, arrays, Series, DataFrames, other fits, and
            lists, tuples and dictionaries of them. The model and the row counts are saved anyway.

        Example:
            >>> def state(self):
            ...     return {"bias": self.bias, "spread": self.spread}
        """
        raise SpecError(
            f"{type(self).__name__} cannot be saved or checkpointed. Give it a method `state`, "
            f"and {type(self.model).__name__} a method `restore`."
        )

    def details(self) -> Sequence[str]:
        """Say what was learned. A method may write this.

        Returns:
            The lines that `summary` shows below its heading.

        Example:
            >>> def details(self):
            ...     return [f"Bias {self.bias:.2f}"]
        """
        return []

    def concerns(self) -> Sequence[BayesppWarning]:
        """Say what looks wrong. A method may write this.

        Returns:
            Warnings, which `fit` gives and `summary` repeats. Those of many groups are merged.

        Example:
            >>> import bayespp as bpp
            >>> def concerns(self):
            ...     return [bpp.DataWarning("Under 30 rows.")] if self.rows < 30 else []
        """
        return []

    @property
    def trained_until(self) -> pd.Timestamp | None:
        """The valid time of the last observation in training; None if that is not known."""
        if math.isnan(self._last_observed):
            return None
        return pd.Timestamp(self._last_observed, unit="s", tz="UTC")

    @property
    def kept_rows(self) -> pd.DataFrame:
        """The training table, which a fit keeps if its model `learns_over_time`."""
        if self._history is None:
            raise SpecError(
                f"{type(self.model).__name__} does not learn over time, so it keeps no history. "
                "Fit it again, or wrap it in `Adaptive`."
            )
        return self._history.table

    @property
    def failures(self) -> pd.DataFrame:
        """The groups that have no fit, in this model or any within it, each with its `reason`."""
        tables = [table for inner in self._inner() if len(table := inner.failures)]
        if not tables:
            return pd.DataFrame(columns=[*self.model._naming.by, "reason"])
        return tidy_failures(pd.concat(tables).drop_duplicates())

    def predict(
        self,
        data: Source,
        *,
        client: "Client | None" = None,
        accumulated: Literal["steps", "totals"] | None = None,
        **options: Times | None,
    ) -> Forecast:
        """Forecast new rows.

        Args:
            data: a table, as for `Model.fit`, or a grid. The response is not needed, but a
                model that learns over time uses the observations that precede each run.
            client: a Dask client, to share out the groups of `by`, or the pieces of a grid.
            accumulated: for a grid, as in `bayespp.read`.
            **options: `issue_times` for a Blend: one or several; by default the latest run's.

        Returns:
            One distribution for each row, in order. With members in rows, one for each case; for
            a Blend, one for each station, issue time and later valid time. For a grid, one for each
            time and point, which `to_xarray` and `write` put back on it.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> bpp.EMOS("obs ~ ens_mean").fit(data[:90]).predict(data[90:])
            <Forecast of 10 rows, 0 missing>
        """
        with public_call():
            if not (isinstance(data, pd.DataFrame) or is_foreign_table(data)):
                naming = self.model._naming
                opened = open_source(
                    data, Reading(naming.roles, naming.by, accumulated=accumulated)
                )
                if opened.grid and not opened.others and self.model._keeps_rows and not options:
                    return self._predict_grid(opened.grid, client)
                data = table_of(opened, None)
                accumulated = None if opened.grid else accumulated
            refuse_grid_options(accumulated=accumulated)
            return self._predict_places(self._prepared(data), client, options)

    def predict_within(self, table: pd.DataFrame, context: Context) -> Forecast:
        """Forecast on behalf of a fit that holds this one. This model's own `by` applies.

        Args:
            table: the table that the outer fit's `distribution` got, or some of its rows.
            context: the one that it got.

        Returns:
            One distribution for each row, in order.

        Example:
            >>> def distribution(self, table, context):
            ...     return self.base.predict_within(table, context)
        """
        if self.model._keeps_rows or context.issue_times is not None:
            return self._forecast(table, context)
        runs = np.unique(run_and_valid_seconds(table)[0])
        keys = keys_of(table, self.model._naming.by)
        if not len(runs):
            return Forecast.from_members(np.empty((0, 1)), keys)
        forecast = on_rows(self._forecast(table, replace(context, issue_times=runs)), keys)
        warn_of_missing(NOT_ISSUED, rows=int((forecast._stack.reasons == NOT_ISSUED).sum()))
        return forecast

    def coefficients(self, data: Source, quantile: float | None = None) -> pd.DataFrame:
        """Give each row's regression coefficients.

        Args:
            data: the rows, as for `predict`.
            quantile: for EMOS, this point of their uncertainty: 0.025 and 0.975 make a band.

        Returns:
            One column a coefficient: the location's, then the log scale's, in formula order.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> list(bpp.EMOS("obs ~ ens_mean").fit(data).coefficients(data))
            ['intercept', 'ens_mean', 'log_scale:intercept']
        """

        def quantiles(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
            if not isinstance(fit, HasBands) or quantile is None or not 0 < quantile < 1:
                raise SpecError("`quantile` is for EMOS fits, and lies between 0 and 1.")
            return fit._coefficient_quantiles(table, quantile)

        with public_call():
            table = self._prepared(data)
            found = self._by_row(coefficients_of if quantile is None else quantiles, table)
            return found.set_axis(table.index)

    def update(
        self, data: Source, *, client: "Client | None" = None, checkpoint: PathLike | None = None
    ) -> "Fit":
        """Add rows to a model that learns over time.

        Args:
            data: new rows, which replace old ones with the same keys; or observations alone.
            client: a Dask client, as for `Model.fit`.
            checkpoint: a folder, as for `Model.fit`.

        Returns:
            A new fit: the same as from the old and new rows together. Auto keeps its choice.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=100)
            >>> bpp.SlidingWindow("obs ~ ens_mean").fit(data[:90]).update(data[90:]).rows
            100
        """
        model = self.model
        old = self._rows_as_given
        with public_call():
            by = model._naming.by
            new = without_repeated_forecasts(self._prepared(data), by)
            table = merge_history(old, new, model.response_column, by)
            warn_of_absent_columns(model, old, new, added=len(table) - len(old))
            training = screened(model, table, old)
            return trained(training, self._updating(Context(client=client, checkpoint=checkpoint)))

    def summary(self) -> str:
        """Describe the fit.

        Returns:
            Text for reading: the model, its rows, what it learned, and any warnings.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Climatology("obs").fit(bpp.simulate.temperature(days=100)).summary()
            Climatology: obs
            100 rows used, 0 left out for missing values
        """
        lines = [
            f"{type(self.model).__name__}: {self.model._subject}",
            f"{format_count(self.rows, 'row')} used, {self.left_out:,} left out for missing values",
        ]
        if self.model.members:
            lines.append(f"Members: {format_list(self.model.members, 60)}")
        lines += self.details()
        lines += [f"Warning: {concern}" for concern in self.concerns()]
        return Text("\n".join(lines))

    def save(self, path: PathLike) -> None:
        """Write a model file, which `bayespp.load` opens.

        Args:
            path: the file, usually ending in `.bpp`. An old one is replaced whole or not at all.

        Example:
            >>> import bayespp as bpp, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     bpp.Climatology("obs").fit(bpp.simulate.temperature()).save(f"{folder}/m.bpp")
        """
        with available(self.model._functions):  # refuses two functions of one name
            write_records(path, self)

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<{name} fit of {self.model.response_column} on {self.rows:,} rows>"

    @property
    def _rows_as_given(self) -> pd.DataFrame:
        """The kept rows without their members' statistics, which new rows do not have yet."""
        derived = list(STATISTICS) if self.model.members else []
        return self.kept_rows.drop(columns=derived, errors="ignore")

    @property
    def _model_of_update(self) -> Description["Fit"]:
        """The one whose fit to all rows an update equals."""
        return self.model

    def _updating(self, context: Context) -> Context:
        """With what an update keeps of this fit."""
        return context

    def _prepared(self, data: Source) -> pd.DataFrame:
        naming = self.model._naming
        return self._prepared_plain(as_table(data, naming.roles, naming.by))

    def _prepared_plain(self, given: pd.DataFrame) -> pd.DataFrame:
        table, _, units = prepare_plain(with_places_as_trained(given, self._ranges), self.model)
        warn_of_other_units(table, self._ranges, self.model, units)
        return table

    def _as_seen(self, table: pd.DataFrame) -> pd.DataFrame:
        """A prepared table as this fit's `distribution` gets it."""
        return self.model._with_statistics(table)

    def _predict_grid(
        self, grid: Grid, client: "Client | None", table: pd.DataFrame | None = None
    ) -> GridForecast:
        job = Job(self.model, self._predict_plain, grid, client)
        return predict_grid(job, list(self._ranges), table)

    def _predict_plain(self, table: pd.DataFrame) -> Forecast:
        return self._predict_prepared(self._prepared_plain(table), None, {})

    def _predict_places(
        self, table: pd.DataFrame, client: "Client | None", options: Mapping[str, Times | None]
    ) -> Forecast:
        """Rows without a station are known by their coordinates, if they have them."""
        if "station" in table or not (names := coordinates(table)) or not self.model._keeps_rows:
            return self._predict_prepared(table, client, options)
        try:
            forecast = self._predict_prepared(table, client, options)
        except NoStationError:
            if "station" in (self.model.by or ()):
                raise
            warn("The table has no `station`, so each place is taken as one that is new.")
            stations = place_names(*(numbers(table, name) for name in names)).to_numpy()
            forecast = self._predict_prepared(table.assign(station=stations), client, options)
        return forecast._with_key_columns(table[names])

    def _predict_prepared(
        self, table: pd.DataFrame, client: "Client | None", options: Mapping[str, Times | None]
    ) -> Forecast:
        if self.model.learns_over_time and has_far_observations(self.model, table, self._ranges):
            table = screened_news(self.model, self._rows_as_given, table)
        context = Context(client=client, issue_times=issue_times_for(self.model, table, options))
        provenance = provenance_of(self.model, self.rows)
        if any(inner._is_sampled for inner in self.model._tree()):
            provenance["converged"] = "no" if (unconverged := self._unconverged()) else "yes"
            if unconverged:
                warn(
                    f"The forecast rests on {format_count(unconverged, 'fit')} whose sampler did not "
                    "converge. `summary()` says what to change.",
                    ConvergenceWarning,
                )
        forecast = self._forecast(table, context)
        warn_of_absurd_spread(forecast, self.model.response_column, self._ranges)
        return forecast._with(provenance=provenance)

    def _unconverged(self) -> int:
        """How many fits, of this one and those within it, hold draws that cannot be trusted."""
        return sum(inner._unconverged() for inner in self._inner())

    def _forecast(self, table: pd.DataFrame, context: Context) -> Forecast:
        context = self._warn_of_hindsight(table, context)
        found = self.distribution(self._as_seen(table), context)
        return with_keys(found, table, self.model, type(self).__name__)

    def _warn_of_hindsight(self, table: pd.DataFrame, context: Context) -> Context:
        """A model that learns over time promises no look-ahead, but may have parts fitted once."""
        model = self.model
        if context.hindcast or context.knows_of_hindsight or not model.learns_over_time:
            return context
        if model._looks_ahead and all(name in table for name in TIMES):
            known = known_until(to_seconds(table["init_time"]), to_seconds(table["valid_time"]))
            warn(
                "issued before the last observation that trained a part of the model, which is "
                "fitted only once. For a strict hindcast, end the training before the first run.",
                rows=int((known < self._last_observed).sum()),
            )
        return replace(context, knows_of_hindsight=True)

    def _by_row(self, compute: RowTable, table: pd.DataFrame) -> pd.DataFrame:
        """`compute`, for each row from its own group's fit."""
        return compute(self, self._as_seen(table))

    def _each(self) -> Sequence["Fit"]:
        """The groups' own fits; or this one, if there are no groups."""
        return [self]

    def _complete(
        self, rows: int, left_out: int, last_observed: float, history: History | None
    ) -> Self:
        """Record what the engine knows of the training, while the fit is still new."""
        known = {"_last_observed": last_observed, "_history": history}
        if not self.rows + self.left_out:
            known |= {"rows": rows, "left_out": left_out}
        for name, value in known.items():
            object.__setattr__(self, name, value)
        return self

    def _with_ranges(self, ranges: Ranges) -> Self:
        object.__setattr__(self, "_ranges", ranges)
        return self

    def _inner(self) -> list["Fit"]:
        """The fits that this one's fields hold."""
        values = [getattr(self, own.name) for own in dataclasses.fields(self)]
        values = [list(own.values()) if isinstance(own, Mapping) else own for own in values]
        return [item for item in unlisted(values) if isinstance(item, Fit)]

    def _record(self) -> Record:
        fields = {
            "model": self.model,
            "rows": self.rows,
            "left_out": self.left_out,
            "last_observed": self._last_observed,
            "history": None if self._history is None else self._history._asdict(),
            "state": self.state(),
        }
        fields |= {"ranges": self._ranges} if self._ranges else {}
        return Record("fit", fields)


def trained(training: Training, context: Context) -> Fit:
    """The fit of a public call."""
    return training.model.fit_within(training.table, context)._with_ranges(training.ranges)


def tidy_failures(joined: pd.DataFrame) -> pd.DataFrame:
    """For the failures of fits whose `by` columns differ."""
    return joined[[*joined.columns.drop("reason"), "reason"]].fillna("").reset_index(drop=True)


def coefficients_of(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(fit, HasCoefficients):
        raise SpecError(f"{type(fit.model).__name__} has no regression coefficients.")
    return fit._coefficients(table)


def warn_of(concerns: Sequence[BayesppWarning]) -> None:
    for concern in concerns:
        warn(str(concern), type(concern))

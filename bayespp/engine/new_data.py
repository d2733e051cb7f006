"""Read the forecasts and observations that a fitted model receives after its training.

A statistical model that learns over time keeps its training rows, which are called its history. New
data reaches it through the methods `update` and `predict`, as weather forecasts, as observations,
or as both, in any number of files. This module separates the two sorts of rows, and makes sure that
each row says which station and time it belongs to.

A role is a column with a standard name that identifies a forecast: `station`, `init_time` (the
start of the weather model's run), `valid_time`, `lead_hours` (the time between those two), `model`
(the weather model) or `member` (one run of an ensemble). `ROLES` lists these names, and the user's
own names for them are aliases. The response is the observed column. A `Schema` describes the
columns of the training table, and `prepare` gives another table the same names and units.

An `ObservationLayout` holds the `key`, which is the columns that identify an observation, and the
`value_columns`, which are the response and any case weights. Its `latest` keeps the last value of
each key. Its `join(table, observations)` overwrites the table's values with those observations, and
its `match` gives each row's position among observations, or `NO_OBSERVATION`.

A table declares the units of its columns in `attrs["units"]`. `find_column` looks up a name
regardless of case and spacing, and gives None if it is absent. `hash_rows` gives rows the same
integer if they agree in the named columns. `warn` is silent if its count of `rows` is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.checks.training_range import check_against_training
from bayespp.engine.preparation import key_columns_of, prepare
from bayespp.errors import DataError, format_list, suggest_name, warn
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.grids.stations import StationInterpolator
from bayespp.io.options import ReadOptions
from bayespp.io.read import Source, as_table, read_each_part, read_observation_tables
from bayespp.io.sources import warn_of_absent_columns
from bayespp.table.columns import (
    find_column,
    guess_column_type,
    normalize_name,
    numbers,
    numbers_or_missing,
)
from bayespp.table.header_units import header_unit, name_without_unit
from bayespp.table.labels import is_blank
from bayespp.table.members import source_column
from bayespp.table.merging import check_station_names, merge_in_order, with_names_of
from bayespp.table.observations import NO_OBSERVATION, ObservationLayout, ObservedRows
from bayespp.table.roles import ROLES, coordinate_columns, elevation_columns
from bayespp.table.rows import describe_first_row, drop_duplicate_forecasts, hash_rows
from bayespp.table.schema import Schema
from bayespp.table.statistic_periods import declare_periods
from bayespp.table.units import convert_units, declare_units, declared_units, match_across_units

_IDENTIFIERS = ("station", "model", "member")  # These roles hold names, and not times.


class NewData(NamedTuple):
    """Forecast rows, and the tables of observations that came without forecasts, in their order."""

    forecasts: pd.DataFrame | None
    observations: Sequence[Source]


@dataclass(frozen=True, eq=False)
class HeldData:
    """The data that a fitted model holds, against which new rows are interpreted.

    Attributes:
        history: the forecast rows, each with its observation if that is known.
        unmatched: a table of the observations whose forecasts have not arrived. It may be empty.
            The callers of this class join them to the new rows.
        schema: the description of the history's columns.
    """

    history: pd.DataFrame
    unmatched: pd.DataFrame
    schema: Schema

    @cached_property
    def by(self) -> list[str]:
        """The columns, other than roles, that divide the rows into groups with separate fits."""
        roles = [*ROLES, *key_columns_of(self.schema).aliases]
        names = [name for name in self.schema.by if not find_column(roles, name)]
        return list(filter(None, (find_column(self.history.columns, name) for name in names)))

    def layout(self, new: pd.DataFrame | None = None) -> ObservationLayout:
        """Infer how rows share their observations, from the history and any new forecast rows."""
        weights = self.schema.weights and find_column(self.history.columns, self.schema.weights)
        new = pd.DataFrame() if new is None else new
        return ObservationLayout.infer(
            self.history, new, self.schema.response, weights or None, self.by
        )

    def read(
        self, opened: OpenedInputs, stations: StationInterpolator | None, is_update: bool
    ) -> NewData:
        """Read files of forecasts and observations, as if they had arrived one after another.

        Args:
            opened: at least one file, in the order in which later ones correct earlier ones.
            stations: the stations to which gridded files are interpolated, or None.
            is_update: whether the rows are to be added to the history, and not just predicted.
        """
        tables, units = read_each_part(opened, stations)
        units = {
            find_column(self.history.columns, name) or name: unit for name, unit in units.items()
        }
        layout = self.layout()
        forecast_tables: list[pd.DataFrame] = []
        observation_tables: list[pd.DataFrame] = []
        arrived: list[pd.DataFrame] = []  # The observations of both sorts of rows, in order.
        for table in tables:
            table = with_names_of(table, self.history).reset_index(drop=True)
            table = self._rename_response_in_other_unit(table, units)
            forecasts, observations = self.separate(table, layout)
            # Other columns, such as a quality flag, are kept for the command line's `--where`.
            other_columns = table.loc[observations.index].dropna(axis="columns", how="all")
            observations = other_columns.assign(**observations)
            forecasts = drop_duplicate_forecasts(forecasts, opened.read_options.by)
            if is_update:
                forecasts = self.drop_renamed_response(forecasts)
            if (is_conflicting := layout.find_conflicts(forecasts)).any():
                # These rows keep their own values, which an earlier file must not overwrite.
                conflicts = forecasts[is_conflicting]
                arrived = [old[layout.match(old, conflicts) == NO_OBSERVATION] for old in arrived]
            forecast_tables.append(forecasts)
            observation_tables.append(observations)
            arrived += [layout.shared_observations(forecasts), observations]

        # The last value of an observation applies everywhere, whichever sort of row brought it.
        latest = layout.latest(arrived)
        observations = layout.join(layout.latest(observation_tables), latest)
        declare_units(observations, units)
        separate_observations = [observations] if len(observations) else []
        forecast_tables = [table for table in forecast_tables if len(table)]
        if not forecast_tables and separate_observations:
            return NewData(None, separate_observations)
        forecasts = self._merge_forecasts(forecast_tables or [tables[0][:0]])
        forecasts = layout.join(forecasts, latest)
        declare_units(forecasts, units)
        # A gridded sum or maximum records the period that it covers, to be checked later.
        declare_periods(forecasts, opened.grid.periods if opened.grid else {})
        return NewData(forecasts, separate_observations)

    def _rename_response_in_other_unit(
        self, table: pd.DataFrame, units: dict[str, str]
    ) -> pd.DataFrame:
        """Convert a column such as `Load [kW]` to the response `Load [MW]`, and rename it.

        `units` has the units of the columns of all files, and the response's is added to it.
        """
        response = self.schema.response
        model_unit = self.schema.response_unit or header_unit(response)
        own_units = {name: unit for name, unit in units.items() if name in table}
        for name in match_across_units(table.columns, own_units, {response: model_unit}):
            unit = units.setdefault(response, model_unit or units[name])
            values = convert_units(numbers(table, name), units[name], unit, name)
            table = table.drop(columns=name).assign(**{response: values})
        return table

    def _merge_forecasts(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Merge the forecast rows of several files, and warn about gaps from absent columns."""
        response = self.schema.response
        merged = merge_in_order(tables, response, self.by).reset_index(drop=True)
        partial = [name for name in merged if not all(name in table for table in tables)]
        warn_of_absent_columns(
            [name for name in partial if name != response and merged[name].hasnans]
        )
        # `merge_in_order` adds an empty response column if no table has one.
        if response in merged and not any(response in table for table in tables):
            merged = merged.drop(columns=response)
        return merged

    def separate(
        self, table: pd.DataFrame, layout: ObservationLayout
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Divide a table into its forecast rows and a table of the observations that have none."""
        is_observation = self._find_observation_rows(table, layout)
        if not is_observation.any():
            return table, pd.DataFrame()
        forecasts, observations = table[~is_observation], table[is_observation]
        if layout.response not in table:
            warn(
                f"Some rows have neither `{layout.response}` nor the start of a weather model's "
                "run, so they brought no observations and no forecasts. The columns are "
                f"{format_list(table.columns, 8)}. Rename the one that holds the observations to "
                f"`{layout.response}`, or add `init_time` to forecasts, and give the table again.",
                code="absent_response",
                columns=[layout.response],
            )
            return forecasts, pd.DataFrame()
        predictors = [name for name in self.schema.predictors if name in self._forecast_columns]
        warn(
            "These rows have forecasts, but neither `init_time` nor `lead_hours`, so only their "
            "observations were used. Add one of those columns, or name it in `roles`.",
            rows=int(_has_values(observations, predictors).sum()),
            code="forecasts_without_run",
        )
        return forecasts, self._select_observations(observations, layout)

    @cached_property
    def _forecast_columns(self) -> list[str]:
        """The history's columns other than those that a table of observations may also have."""
        history, schema = self.history, self.schema
        places = [*coordinate_columns(history), *elevation_columns(history)]
        keys = [*ROLES, *key_columns_of(schema).aliases, *self.by]
        others = {*keys, *places, schema.response, schema.weights}
        return [name for name in history if name not in others]

    def _find_observation_rows(self, table: pd.DataFrame, layout: ObservationLayout) -> np.ndarray:
        """Return a mask of the rows that bring an observation, but no forecast.

        If every row of the history belongs to a weather model's run, these are the rows that name
        no run. Otherwise they are all the rows of a table that has no forecast values at all.
        """
        if "valid_time" not in table or "valid_time" not in self.history:
            return np.zeros(len(table), dtype=bool)
        has_forecast = _has_values(table, self._forecast_columns)
        if "init_time" not in self.history or self.history["init_time"].hasnans:
            # A single row without forecast values could be a forecast with gaps, so only the
            # table as a whole can show that it holds observations.
            lacks_forecasts = bool(layout.key and self._forecast_columns) and not has_forecast.any()
            return np.full(len(table), lacks_forecasts) & ~_has_values(table, ["init_time"])
        # A forecast that lacks its valid time too is left for the model to refuse.
        return ~_has_values(table, ["init_time"]) & (
            _has_values(table, ["valid_time"]) | ~has_forecast
        )

    def drop_renamed_response(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """Warn about unknown numeric columns in a table without observations, and drop them.

        Forecasts often arrive before their observations, so an absent response alone is no fault.
        But an unknown column may be the response under another name. If it entered the history, a
        model that uses all columns would take it as a predictor.
        """
        response = self.schema.response
        if _has_values(forecasts, [response]).any():
            return forecasts
        known = set(map(_quantity_name, [*ROLES, *self.history.columns]))
        unknown = [
            name
            for name in forecasts.select_dtypes(exclude=["datetime", "datetimetz", "bool"])
            if _quantity_name(name) not in known
            and forecasts[name].notna().any()
            and guess_column_type(forecasts[name]) == "number"
        ]
        if unknown:
            warn(
                f"The table has no values of `{response}`, so it brought no observations. It has "
                f"columns that the model does not know, which were ignored: "
                f"{format_list(unknown)}. If one of them holds the observations, rename it to "
                f"`{response}` and update again.",
                code="absent_response",
                columns=[response, *unknown],
            )
        return forecasts.drop(columns=unknown)

    def identify_forecasts(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """Make sure that new forecast rows have the columns that tell the history's rows apart."""
        key = [*(role for role in ROLES if role in self.history), *self.by]
        if not len(forecasts) or not {"init_time", "valid_time"} & set(key):
            return forecasts
        return self._complete_key(forecasts, key, "new rows")

    def _complete_key(self, table: pd.DataFrame, key: Sequence[str], noun: str) -> pd.DataFrame:
        """Add an absent `station`, `model` or `member` if it has only one value in the history.

        Raise an error if the history needs any other absent column to tell its rows apart. `noun`
        describes the table in that message.
        """
        for name in (name for name in key if name not in table):
            if name in _IDENTIFIERS and self.history[name].nunique(dropna=False) == 1:
                table = table.assign(**{name: self.history[name].iloc[0]})
                continue
            distinct = self.history[~hash_rows(self.history, key).duplicated()]
            others = [other for other in key if other != name]
            if name in (*_IDENTIFIERS, "valid_time") or hash_rows(distinct, others).has_duplicates:
                raise DataError(
                    f"The {noun} have no `{name}`, which the model needs to match them with the "
                    f"rows that it holds. Their columns are {format_list(table.columns, 8)}. Add "
                    "that column, or give its name in `roles` or with `--role`."
                )
        return table

    def prepare_observations(
        self, source: Source, layout: ObservationLayout, has_values: bool = True
    ) -> pd.DataFrame:
        """Read a table of observations, and give it the history's names and units.

        Args:
            source: the table, or the files that hold it.
            layout: the layout of the history.
            has_values: whether the table must have the response. If not, only its key is returned.
        """
        roles, by = key_columns_of(self.schema)
        if isinstance(source, pd.DataFrame):
            tables = [as_table(source, roles, by)]
        else:
            tables = read_observation_tables(source, ReadOptions(roles, by))
        return layout.latest([self._prepare_table(table, layout, has_values) for table in tables])

    def _prepare_table(
        self, table: pd.DataFrame, layout: ObservationLayout, has_values: bool
    ) -> pd.DataFrame:
        """Prepare a single table for `prepare_observations`."""
        if has_values:
            table = name_observed_column(table, layout.response)
        # Without `ensembles`, no column is taken for the members of an ensemble forecast.
        prepared = prepare(table, replace(self.schema, ensembles=()), is_normalized=True)
        table = with_names_of(prepared.table, self.history)
        if not has_values:
            table = table.drop(columns=layout.value_columns, errors="ignore")
        elif layout.response not in table:
            hint = suggest_name(layout.response, table.columns)
            raise DataError(f"The observations have no column `{layout.response}`. {hint}")
        observations = self._select_observations(table, layout)
        counted = observations
        if layout.weights:
            counted = observations[numbers_or_missing(observations, layout.weights) != 0]
        check_against_training(counted, prepared.units, self.schema)
        return observations

    def _select_observations(self, table: pd.DataFrame, layout: ObservationLayout) -> pd.DataFrame:
        """Return the key and the values of those observations that have a complete key."""
        if not layout.key:
            raise DataError(
                "Separate observations cannot be matched with the rows that the model holds, "
                "because those are not identified by `valid_time` and `station`. Give each "
                "observation in its forecast row, or fit the model again with `roles`."
            )
        if "station" not in layout.key and "station" in table and table["station"].nunique() > 1:
            raise DataError(
                "The observations have several stations, but the rows that the model holds have no "
                "`station`. Give only the observations of the place that the model was fitted to."
            )
        table = self._complete_key(table, layout.key, "observations")
        check_station_names(table, self.history)
        key = [name for name in layout.key if name in table]
        values = {name: numbers(table, name) for name in layout.value_columns if name in table}
        observations = table[key].assign(**values)
        if values:
            observations = observations[_has_values(observations, list(values))]
        is_incomplete = np.any([is_blank(observations[name]) for name in key], axis=0)
        warn(
            f"These observations lack one of {format_list(key)}, so they were not used. Fill in "
            "those values, and give them again.",
            rows=int(is_incomplete.sum()),
            code="unmatched_observations",
            columns=key,
        )
        observations = observations[~is_incomplete]
        _warn_about_repeated_observations(observations, key, layout.response)
        return observations

    def warn_about_conflicts(self, forecasts: pd.DataFrame, layout: ObservationLayout) -> None:
        """Warn about new forecast rows that disagree on an observation that they should share.

        There is no warning if the history already has all the conflicting values.
        """
        is_conflicting = layout.find_conflicts(forecasts)
        if not is_conflicting.any():
            return
        conflicts = forecasts[is_conflicting]
        held = self.history[layout.match(self.history, conflicts) != NO_OBSERVATION]
        names = [*layout.key, layout.response]
        is_new = ~hash_rows(conflicts, names).isin(hash_rows(held, names))
        if is_new.any():
            warn(
                f"These rows forecast the same observation, but disagree on `{layout.response}`. "
                f"The first has {describe_first_row(conflicts, is_new, layout.key)}. Each row "
                "keeps its own value, and none of the values reaches other runs or leads. Give the "
                "right value in `observations`, or with `--observations`.",
                rows=len(conflicts),
                code="conflicting_observations",
                columns=[layout.response],
            )


def name_observed_column(observations: pd.DataFrame, response: str) -> pd.DataFrame:
    """Give the observed column of a table of observations the name `response`, if it has one.

    When `bayespp.read` joins observations to forecasts that have a column of the same name, such as
    `t2m`, the observed one becomes `t2m_obs`. The files of observations still call it `t2m`.
    """
    columns = observations.columns
    name = find_column(columns, response) or find_column(columns, response.removesuffix("_obs"))
    if name is None:
        return observations
    units = declared_units(observations)
    renamed = observations.rename(columns={name: response})
    declare_units(renamed, {response if key == name else key: unit for key, unit in units.items()})
    return renamed


def _has_values(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return a mask of the rows that have a value in any of the named columns that are present."""
    wanted = set(map(_quantity_name, names))
    present = [name for name in table if _quantity_name(name) in wanted]
    return table[present].notna().to_numpy().any(axis=1)


def _quantity_name(column: str) -> str:
    """Return a column's name in a form that ignores case, spacing, members and units.

    For example, `t2m[3]` and `T2m [K]` give the same result as `t2m`.
    """
    return normalize_name(name_without_unit(source_column(column)))


def _warn_about_repeated_observations(
    observations: pd.DataFrame, key: Sequence[str], response: str
) -> None:
    """Warn if a single table of observations has different values for one key."""
    observed = ObservedRows.from_table(
        observations, key, numbers_or_missing(observations, response)
    )
    if observed.is_conflicting.any():
        first = describe_first_row(observations.take(observed.rows), observed.is_conflicting, key)
        warn(
            f"These observations repeat one another with different values of `{response}`. The "
            f"first has {first}. The last value of each was taken as a correction of the others.",
            rows=int(observed.is_conflicting.sum()),
            code="conflicting_observations",
            columns=[response],
        )

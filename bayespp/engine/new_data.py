"""Read the forecasts and observations that a fitted model receives after its training.

The statistical models `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, and any model that contains
one of them, store their training table when they are fitted. That table is called the *history*.
Later data reaches the fitted model through the methods `update` and `predict`, in any number of
files. A *forecast row* holds the output of a weather model, and may have the matching observation
too. An *observation row* holds only an observation. This module separates the two sorts of rows,
and makes sure that each row has the columns that identify its station and time.

A *role* is one of the column names in `ROLES`, which identify a forecast: `station`, `init_time`
(the start of the weather model's run), `valid_time`, `lead_hours`, `model` (the weather model) and
`member` (of an ensemble). If the user's columns have other names, the model's option `roles`, or
the command-line option `--role`, says which column has each role. The response is the column of
observed values. The argument `observations` of `update` takes a separate table of observation rows.

The categories of a binary, ordinal or categorical response are called *classes*, and their names
are their *labels*. A "circular" response is a compass direction in degrees, such as that of the
wind. `response_coding` returns a record of the response's `type` and classes, whose method `encode`
replaces the labels by numbers, and whose method `decode` reverses that.

All the runs and lead times that forecast one station and valid time share one observation. An
`ObservationLayout`, always called `layout`, names the columns that identify an observation (`key`),
and the response and any case weights (`value_columns`). A row's *key* is its values in the former.
`layout.response` and `layout.weights` are the names of the response and of the case weights.
`layout.latest(tables)` concatenates tables of observations and keeps the last values of each key.
`layout.join(table, observations)` copies observations into the rows that have the same key.

`find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
`hash_rows` gives rows the same integer if they agree in the named columns. `warn` issues no warning
if its count of `rows` is 0, and its `code` is the name by which a user can turn the warning off.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.checks.training_range import check_against_training
from bayespp.engine.preparation import key_columns_of, prepare, read_options_of
from bayespp.errors import DataError, format_list, suggest_name, warn
from bayespp.io.grids.opening import OpenedInputs
from bayespp.io.grids.stations import StationInterpolator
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
from bayespp.table.responses import get_response
from bayespp.table.roles import ROLES, coordinate_columns, elevation_columns
from bayespp.table.rows import describe_first_row, drop_duplicate_forecasts, hash_rows
from bayespp.table.schema import Schema, response_coding
from bayespp.table.statistic_periods import declare_periods
from bayespp.table.units import convert_units, declare_units, declared_units, match_across_units

_NON_TIME_ROLES = ("station", "model", "member")


class NewData(NamedTuple):
    """The forecast rows, and the tables or files of observation rows in their order of arrival."""

    forecasts: pd.DataFrame | None
    observations: Sequence[Source]


@dataclass(frozen=True, eq=False)
class HeldData:
    """The data that is stored in a fitted model, which determines how later data is interpreted.

    Attributes:
        history: the stored forecast rows, each with its observation if that has arrived.
        unmatched: a table of the observations whose forecasts have not arrived. It may be empty.
            The callers of this class join them to forecast rows that arrive later.
        schema: the record of the training columns. It has their units, and names the `response`,
            the case `weights`, the `predictors` and the columns `by` that divide the rows into
            separately fitted groups.
    """

    history: pd.DataFrame
    unmatched: pd.DataFrame
    schema: Schema

    @cached_property
    def by(self) -> list[str]:
        """The columns, other than roles, that divide the rows into groups with separate fits."""
        # The `aliases` are the user's own names for the role columns, such as `site` for `station`.
        roles = [*ROLES, *key_columns_of(self.schema).aliases]
        names = [name for name in self.schema.by if not find_column(roles, name)]
        return list(filter(None, (find_column(self.history.columns, name) for name in names)))

    def layout(self, new: pd.DataFrame | None = None) -> ObservationLayout:
        """Infer which rows share an observation, from the history and the forecast rows `new`."""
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
            opened: the input files, of which there is at least one, and the options for reading
                them. The values of later files replace those of earlier ones.
            stations: the stations to which gridded files are interpolated, or None.
            is_update: whether the rows are to be added to the history, and not just predicted.
        """
        # This gives one table for all gridded files together, and one for each other input. `units`
        # maps column names to their physical units, as text.
        tables, units = read_each_part(opened, stations)
        units = {
            find_column(self.history.columns, name) or name: unit for name, unit in units.items()
        }
        layout = self.layout()
        forecast_tables: list[pd.DataFrame] = []
        observation_tables: list[pd.DataFrame] = []
        arrived: list[pd.DataFrame] = []  # The observations of both sorts of rows, in order.
        for table in tables:
            # `with_names_of` adopts the history's column names where only case or spacing differs.
            table = with_names_of(table, self.history).reset_index(drop=True)
            table = self._rename_response_in_other_unit(table, units)
            table = self._observations_as_numbers(table, is_update)
            forecasts, observations = self.separate(table, layout)
            # Other columns, such as a quality flag, are kept so that the command-line option
            # `--where` can filter rows by them.
            other_columns = table.loc[observations.index].dropna(axis="columns", how="all")
            observations = other_columns.assign(**observations)
            forecasts = drop_duplicate_forecasts(forecasts, opened.read_options.by)
            if is_update:
                forecasts = self.drop_renamed_response(forecasts)
            if (is_conflicting := layout.find_conflicts(forecasts)).any():
                # These rows have the same key but different observations. Each keeps its own value,
                # so the observations of earlier files with that key are discarded. `match` gives
                # `NO_OBSERVATION` for each row of `old` whose key is not in `conflicts`.
                conflicts = forecasts[is_conflicting]
                arrived = [old[layout.match(old, conflicts) == NO_OBSERVATION] for old in arrived]
            forecast_tables.append(forecasts)
            observation_tables.append(observations)
            # `shared_observations` has one row for each key on which the forecast rows agree.
            arrived += [layout.shared_observations(forecasts), observations]

        # The last value of an observation goes to all rows with its key, whether it came from a
        # forecast row or from an observation row.
        latest = layout.latest(arrived)
        observations = self._restore_labels(layout.join(layout.latest(observation_tables), latest))
        declare_units(observations, units)  # This records them in `observations.attrs["units"]`.
        separate_observations = [observations] if len(observations) else []
        forecast_tables = [table for table in forecast_tables if len(table)]
        if not forecast_tables and separate_observations:
            return NewData(None, separate_observations)
        forecasts = self._merge_forecasts(forecast_tables or [tables[0][:0]])
        forecasts = self._restore_labels(layout.join(forecasts, latest))
        declare_units(forecasts, units)
        # The period that a gridded sum or maximum covers is recorded in `attrs` too, so that it can
        # later be compared with the period in training.
        declare_periods(forecasts, opened.grid.periods if opened.grid else {})
        return NewData(forecasts, separate_observations)

    def _observations_as_numbers(self, table: pd.DataFrame, is_update: bool) -> pd.DataFrame:
        """Convert observed classes and directions to numbers, so that tables can be merged.

        A direction is set to missing where the table has a matching speed of 0.
        A class that was unseen in training prevents an update, but not a forecast.
        """
        name, coding = self.schema.response, response_coding(self.schema)
        if coding.type == "circular" and name in table:
            # A direction in text, such as "NNE", becomes degrees. Any unit is converted later.
            return table.assign(**{name: get_response(table, name, coding)})
        if not coding.has_classes or name not in table:
            return table
        return table.assign(**{name: coding.encode(table[name], "raise" if is_update else "omit")})

    def _restore_labels(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give observed classes their labels again, for the command-line filter `--where`."""
        name, coding = self.schema.response, response_coding(self.schema)
        if not coding.has_classes or name not in table:
            return table
        return table.assign(**{name: coding.decode(table[name])})

    def _rename_response_in_other_unit(
        self, table: pd.DataFrame, units: dict[str, str]
    ) -> pd.DataFrame:
        """Convert a column such as `Load [kW]` to the response `Load [MW]`, and rename it.

        `units` has the units of the columns of all files, and the response's is added to it.
        """
        response = self.schema.response
        training_unit = self.schema.response_unit or header_unit(response)
        table_units = {name: unit for name, unit in units.items() if name in table}
        for name in match_across_units(table.columns, table_units, {response: training_unit}):
            unit = units.setdefault(response, training_unit or units[name])
            values = convert_units(numbers(table, name), units[name], unit, name)
            table = table.drop(columns=name).assign(**{response: values})
        return table

    def _merge_forecasts(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Merge the forecast rows of several files, and warn if only some files have a column."""
        response = self.schema.response
        merged = merge_in_order(tables, response, self.by).reset_index(drop=True)
        in_some_files = [name for name in merged if not all(name in table for table in tables)]
        warn_of_absent_columns(
            [name for name in in_some_files if name != response and merged[name].hasnans]
        )
        # `merge_in_order` adds an empty response column if no table has one.
        if response in merged and not any(response in table for table in tables):
            merged = merged.drop(columns=response)
        return merged

    def separate(
        self, table: pd.DataFrame, layout: ObservationLayout
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Divide a table into its forecast rows and its observation rows."""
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
        """The history's columns that hold the values of forecasts.

        These are all but the roles, the `by` columns, the coordinates, the elevation, the response
        and the case weights, which a table of observations may also have.
        """
        history, schema = self.history, self.schema
        location_columns = [*coordinate_columns(history), *elevation_columns(history)]
        keys = [*ROLES, *key_columns_of(schema).aliases, *self.by]
        others = {*keys, *location_columns, schema.response, schema.weights}
        return [name for name in history if name not in others]

    def _find_observation_rows(self, table: pd.DataFrame, layout: ObservationLayout) -> np.ndarray:
        """Return a mask of the rows that have an observation, but no forecast.

        If every row of the history belongs to a weather model's run, these are the rows without an
        `init_time`. Otherwise they are all the rows of a table that has no forecast values at all.
        """
        if "valid_time" not in table or "valid_time" not in self.history:
            return np.zeros(len(table), dtype=bool)
        has_forecast = _has_values(table, self._forecast_columns)
        if "init_time" not in self.history or self.history["init_time"].hasnans:
            # A single row without forecast values could be a forecast whose values are missing, so
            # the decision is made for the table as a whole.
            lacks_forecasts = bool(layout.key and self._forecast_columns) and not has_forecast.any()
            return np.full(len(table), lacks_forecasts) & ~_has_values(table, ["init_time"])
        # A row that has forecast values, but no `init_time` or `valid_time`, stays a forecast row.
        # The model rejects it later.
        return ~_has_values(table, ["init_time"]) & (
            _has_values(table, ["valid_time"]) | ~has_forecast
        )

    def drop_renamed_response(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """If a table has no observations, warn about and drop new columns that could hold them.

        Forecasts often arrive before their observations, so an absent response alone is not an
        error. But an extra column may be the response under another name. If it entered the
        history, a model that by default uses every column, such as a random forest, would take it
        as a predictor.
        """
        response = self.schema.response
        if _has_values(forecasts, [response]).any():
            return forecasts
        expected_names = set(map(_variable_name, [*ROLES, *self.history.columns]))
        has_classes = bool(self.schema.response_classes)  # These may be text or booleans.
        extra_columns = [
            name
            for name, values in forecasts.select_dtypes(exclude=["datetime", "datetimetz"]).items()
            if _variable_name(name) not in expected_names
            and values.notna().any()
            and (has_classes or (values.dtype != bool and guess_column_type(values) == "number"))
        ]
        if extra_columns:
            warn(
                f"The table has no values of `{response}`, so it brought no observations. It has "
                f"columns that were not in training, which were ignored: "
                f"{format_list(extra_columns)}. If one of them holds the observations, rename it "
                f"to `{response}` and update again.",
                code="absent_response",
                columns=[response, *extra_columns],
            )
        return forecasts.drop(columns=extra_columns)

    def identify_forecasts(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """Make sure that `forecasts` has the roles and `by` columns that the history has."""
        key = [*(role for role in ROLES if role in self.history), *self.by]
        if not len(forecasts) or not {"init_time", "valid_time"} & set(key):
            return forecasts
        return self._ensure_key_columns(forecasts, key, "new rows")

    def _ensure_key_columns(
        self, table: pd.DataFrame, key: Sequence[str], noun: str
    ) -> pd.DataFrame:
        """Check that a table has the identifying columns `key`, and add any constant ones.

        An absent `station`, `model` or `member` is added if it has only one value in the history,
        and is an error otherwise. An absent `valid_time` is an error too, and so is any other
        absent column without which distinct rows of the history would be equal in the remaining
        columns of `key`. `noun` describes the table in the error message.
        """
        for name in (name for name in key if name not in table):
            if name in _NON_TIME_ROLES and self.history[name].nunique(dropna=False) == 1:
                table = table.assign(**{name: self.history[name].iloc[0]})
                continue
            distinct = self.history[~hash_rows(self.history, key).duplicated()]
            others = [other for other in key if other != name]
            if (
                name in (*_NON_TIME_ROLES, "valid_time")
                or hash_rows(distinct, others).has_duplicates
            ):
                raise DataError(
                    f"The {noun} have no `{name}`, which the model needs to match them with the "
                    f"rows that it holds. Their columns are {format_list(table.columns, 8)}. Add "
                    "that column, or give its name in `roles` or with `--role`."
                )
        return table

    def prepare_observations(
        self, source: Source, layout: ObservationLayout, has_values: bool = True
    ) -> pd.DataFrame:
        """Read a table of observations, and give it the history's column names and units.

        Args:
            source: the table, or the files that hold it.
            layout: the columns that identify and hold the history's observations.
            has_values: whether the table must have the response. If not, only its key is returned.
        """
        # The options for reading files include the model's `roles` and `by`.
        options = read_options_of(self.schema)
        if isinstance(source, pd.DataFrame):
            tables = [as_table(source, options.roles, options.by)]
        else:
            tables = read_observation_tables(source, options)
        return layout.latest([self._prepare_table(table, layout, has_values) for table in tables])

    def _prepare_table(
        self, table: pd.DataFrame, layout: ObservationLayout, has_values: bool
    ) -> pd.DataFrame:
        """Give one table of observations the history's column names and units, and check it."""
        if has_values:
            table = name_observed_column(table, layout.response)
        else:  # The table only identifies observations to delete, so its values may be invalid.
            table = table.drop(columns=find_column(table.columns, layout.response) or [])
        # `prepare` converts a table to the column names and units in the schema. `ensembles` is
        # emptied so that no column is treated as the members of an ensemble forecast.
        # `is_normalized` means that the dtypes have already been converted.
        prepared = prepare(table, replace(self.schema, ensembles=()), is_normalized=True)
        table = with_names_of(prepared.table, self.history)
        if not has_values:
            table = table.drop(columns=layout.value_columns, errors="ignore")
        elif layout.response not in table:
            hint = suggest_name(layout.response, table.columns)
            raise DataError(f"The observations have no column `{layout.response}`. {hint}")
        observations = self._select_observations(table, layout)
        with_nonzero_weight = observations
        if layout.weights:
            with_nonzero_weight = observations[
                numbers_or_missing(observations, layout.weights) != 0
            ]
        # This warns if the values seem to be in another unit than they were in training.
        check_against_training(with_nonzero_weight, prepared.units, self.schema)
        return observations

    def _select_observations(self, table: pd.DataFrame, layout: ObservationLayout) -> pd.DataFrame:
        """Return the key columns and `value_columns`, without rows whose key is partly missing."""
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
        table = self._ensure_key_columns(table, layout.key, "observations")
        # This warns if a station's name has lost the leading zeros that it has in the history.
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
        """Warn about rows of `forecasts` that disagree on an observation that they should share.

        There is no warning if the history already has all the conflicting values.
        """
        is_conflicting = layout.find_conflicts(forecasts)
        if not is_conflicting.any():
            return
        conflicts = forecasts[is_conflicting]
        # These are the rows of the history that have the key of a conflicting row.
        stored = self.history[layout.match(self.history, conflicts) != NO_OBSERVATION]
        names = [*layout.key, layout.response]
        is_new = ~hash_rows(conflicts, names).isin(hash_rows(stored, names))
        if is_new.any():
            warn(
                f"These rows forecast the same observation, but disagree on `{layout.response}`. "
                f"The first has {describe_first_row(conflicts, is_new, layout.key)}. Each row "
                "keeps its own value, and none is copied to other runs or lead times. Give the "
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
    """Return a mask of the rows that have a value in any named column that the table has."""
    wanted = set(map(_variable_name, names))
    columns = [name for name in table if _variable_name(name) in wanted]
    return table[columns].notna().to_numpy().any(axis=1)


def _variable_name(column: str) -> str:
    """Return a column's name in a form that ignores case, spacing, member labels and units.

    For example, `t2m[3]` (ensemble member 3) and `T2m [K]` give the same result as `t2m`.
    """
    return normalize_name(name_without_unit(source_column(column)))


def _warn_about_repeated_observations(
    observations: pd.DataFrame, key: Sequence[str], response: str
) -> None:
    """Warn if a single table of observations has different values for one key."""
    # `observed.rows` has the positions of the rows with an observation, and `is_conflicting` marks
    # those of them for which another row has the same key and a different value.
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

"""Convert a user's data to the standard form, called a prepared table, that all models work on.

All data passes through `prepare`, for training and for prediction alike. It is guided by a
`Schema`, which describes the columns. A model is a dataclass that holds the user's options for a
statistical method. Some models, such as an average of several methods, have other models nested in
their options. Before training, the schema holds only what the user set in those options, and
afterwards also what was inferred from the training table. In a prepared table:

- Values have NumPy dtypes, and each predictor is stored as numbers or as categories, according to
  the schema's `column_types`.
- The role columns, which identify a forecast, have fixed names (the *roles*): `station`,
  `init_time` (the start of the weather model's run), `valid_time` (the time that is forecast),
  `lead_hours` (their difference), `model` (the weather model) and `member` (of an ensemble). A
  model's `roles` gives the user's names for them, which are called aliases. Times are in UTC, and
  any two of the three time columns give the third.
- The response (the observed column) and the predictors have the names and physical units that the
  schema gives them.
- The response holds floats whatever its type, which is continuous, binary, ordinal, categorical,
  count or circular. The categories of a binary, ordinal or categorical response are called its
  *classes*, and their names in the data are *labels*. Each label is replaced by a number.
- A *direction*, which is a circular response or a predictor of the type "direction", holds compass
  directions in degrees. Compass points such as "NNE" have been converted.
- An ensemble that came with one row per member has been pivoted to one column per member, such as
  `t2m[0]` and `t2m[1]`. A model's `members` names the ensemble's columns.

`KeyColumns` pairs the aliases with `by`, the columns whose values divide the rows into groups that
are fitted separately. `find_column` looks up a name regardless of case and spacing, and gives None
if it is absent. The declared unit of a column is the physical unit that is given for it in the
table's `attrs["units"]`, or at the end of its name, as in `Load [MW]`. The `code` of a warning is
the name by which users can turn it off.
"""

import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, walk_models
from bayespp.engine.weights import shared_weight_column
from bayespp.errors import BayesppError, collect_warnings, format_list, suggest_name, warn
from bayespp.io.options import KnownClasses, ReadOptions
from bayespp.io.read import Source, as_table
from bayespp.table.columns import cast_column, columns_with_dtype, find_column
from bayespp.table.directions import parse_compass_points
from bayespp.table.flags import FlagMeanings, declared_flags
from bayespp.table.header_units import header_unit, name_without_unit
from bayespp.table.members import (
    assign_member_statistics,
    average_direction,
    find_pivoted_columns,
    long_member_column,
    member_columns,
    pivot_members,
    source_column,
)
from bayespp.table.normalize import normalize_table
from bayespp.table.places import match_training_coordinates
from bayespp.table.responses import get_response, holds_labels
from bayespp.table.roles import (
    ROLES,
    KeyColumns,
    add_alias_columns,
    complete_times,
    find_role_columns,
    rename_role_columns,
)
from bayespp.table.schema import Schema, response_coding
from bayespp.table.statistic_periods import Periods, declared_periods, warn_about_changed_periods
from bayespp.table.units import (
    convert_units,
    declared_units,
    is_convertible,
    match_across_units,
    same_unit,
)


class PreparedTable(NamedTuple):
    """The result of `prepare`."""

    table: pd.DataFrame  # One row per forecast, with ensemble members in columns.
    unpivoted: pd.DataFrame  # The same, except that members which came as rows are still rows.
    units: dict[str, str]  # The unit, after any conversion, of each column with a declared unit.
    # For each variable that was read from a gridded file, this describes the interval of time that
    # its values cover, and how they summarize it, for example as a sum or a maximum.
    periods: Periods
    # A NetCDF file can declare that the numbers in a column stand for categories, and calls them
    # flags. This gives the meaning of each number in each such column, such as "snow" for 2.
    flags: Mapping[str, FlagMeanings]
    # These columns identify an ensemble in `unpivoted`, together with the role columns.
    by: tuple[str, ...] = ()

    def table_for(self, model: ModelBase) -> pd.DataFrame:
        """Return `table` or `unpivoted`, whichever a model takes.

        Most models give one forecast per row, and take `table`. A model with the flag
        `issues_forecasts`, such as `Blend`, instead combines all weather model runs that are
        available at a given time, and takes `unpivoted`.
        """
        return self.unpivoted if model._requirements.issues_forecasts else self.table


def declared_schema(*models: ModelBase) -> Schema:
    """Build a schema from the options of some models, before any table has been seen.

    The models share one table, so the options of all of them, and of the models nested in them, are
    merged. The response and the column of case weights are those of the first model. A model's
    `units` is the unit of its response, its `column_units` gives the unit to which each column is
    converted, and its `column_types` marks columns as a "number", a "category" or a "direction".
    The schema's `ensembles` holds each distinct value of `members`.
    """
    all_models = [nested for model in models for nested in walk_models(model)]
    # `_key_columns` holds the two options of a model that say which columns identify a row:
    # `roles`, the user's names for columns such as `station`, and `by`, the columns that divide the
    # rows into separately fitted groups.
    keys = KeyColumns.merge(model._key_columns for model in models)
    return Schema(
        response=models[0].response_column,
        response_unit=next(filter(None, (nested.units for nested in all_models)), None),
        response_type=models[0]._response.type,
        response_classes=models[0]._response.classes,
        roles=keys.roles,
        by=keys.by,
        weights=shared_weight_column(models[0]),
        ensembles=tuple(
            dict.fromkeys(tuple(nested.members) for nested in all_models if nested.members)
        ),
        column_types={
            name: column_type
            for nested in reversed(all_models)
            for name, column_type in (nested.column_types or {}).items()
        },
        units={
            name: unit
            for nested in all_models
            for name, unit in (nested.column_units or {}).items()
        },
    )


def key_columns_of(schema: Schema) -> KeyColumns:
    """Return a schema's aliases of the role columns, and the columns `by` that it groups by."""
    aliases = {role: names for role, names in schema.roles.items() if names != (role,)}
    return KeyColumns(aliases, schema.by)


def known_classes(model: ModelBase) -> KnownClasses:
    """Map the response to its classes if a model lists them, as `ReadOptions.classes` needs."""
    classes = next(filter(None, (nested.response_classes for nested in walk_models(model))), None)
    return {model.response_column: classes} if classes else {}


def read_options_for(model: ModelBase, accumulated: str | None = None) -> ReadOptions:
    """Return the options with which files are read for a model."""
    roles, by = model._key_columns
    return ReadOptions(roles, by, accumulated=accumulated, classes=known_classes(model))


def read_options_of(schema: Schema) -> ReadOptions:
    """Return the options with which files are read to match a schema."""
    classes = {schema.response: schema.response_classes} if schema.response_classes else {}
    return ReadOptions(*key_columns_of(schema), classes=classes)


def prepare(
    data: Source,
    schema: Schema,
    is_normalized: bool = False,
    unseen_classes: Literal["raise", "omit"] = "raise",
) -> PreparedTable:
    """Read a table and return it as a prepared table. The user's own table is not changed.

    Args:
        data: a table of pandas, Polars or Arrow, an xarray Dataset, or a path.
        schema: the description of the columns that the table should have.
        is_normalized: whether `data` is a DataFrame that has already been converted to NumPy dtypes
            by `normalize_table`.
        unseen_classes: whether an observed class that the schema lacks raises an error, or gives a
            warning and counts as missing.
    """
    keys = key_columns_of(schema)
    if not isinstance(data, pd.DataFrame):
        table = as_table(data, keys.roles, keys.by, read_options_of(schema).classes)
    elif is_normalized:
        table = data
    else:
        # Convert to NumPy dtypes, and copy the index levels with these names into columns.
        table = normalize_table(data, index_columns={*ROLES, *keys.aliases, *keys.by})
    # Warn if a variable, such as a rain total, covers another interval of time than in training.
    if periods := declared_periods(table) if table.attrs else {}:
        warn_about_changed_periods(periods, schema.periods)
    flags = declared_flags(table) if table.attrs else {}
    # After training, `ranges` holds the minimum and maximum of each numeric column. This uses them
    # to give the longitude and latitude their names in training, and to make longitudes start at
    # −180 or at 0 degrees as they did then.
    if schema.ranges:
        table = match_training_coordinates(table, schema.ranges)
    # A unit can come only from `attrs`, or from brackets in a column's name.
    has_brackets = not {"(", "["}.isdisjoint("".join(map(str, table.columns.tolist())))
    units = declared_units(table) if table.attrs or has_brackets else {}
    # This finds the roles of the columns under their original names, before they are renamed.
    column_roles = find_role_columns(table.columns, keys.roles)
    table = rename_role_columns(table, keys.roles)
    table.attrs = {}  # pandas would make a deep copy of them at every step.
    table = complete_times(table, roles=keys.roles, column_roles=column_roles)
    # Each role column is also copied to its aliases, so that a model can use either name.
    table = add_alias_columns(table, keys.roles)
    units = {name: unit for name, unit in units.items() if name in table}
    new_names = schema_spellings(table, schema)
    if units:
        names_in_other_units, schema = _match_header_units(table, units, schema)
        new_names |= names_in_other_units
    if new_names:
        table = table.rename(columns=new_names)
        units = {new_names.get(name, name): unit for name, unit in units.items()}
    if units:
        table, units = _convert_units(table, units, schema)
    table = encode_response(cast_columns(table, schema), schema, unseen_classes)
    # An ensemble with one row per member has a single column of values, which is pivoted.
    value_columns = (long_member_column(table, members) for members in schema.ensembles)
    if names := list(filter(None, value_columns)):
        # The columns in `responses` must be equal for all members, and are not pivoted.
        pivoted = pivot_members(table, names, by=keys.by, responses=[schema.response])
        pivoted = _record_units_differing_from_names(pivoted, units)
        unpivoted = _record_units_differing_from_names(table, units)
        prepared = PreparedTable(pivoted, unpivoted, units, periods, flags, keys.by)
        return prepared._replace(table=average_directions_over_members(prepared, schema))
    return PreparedTable(
        _record_units_differing_from_names(table, units), table, units, periods, flags
    )


def average_directions_over_members(prepared: PreparedTable, schema: Schema) -> pd.DataFrame:
    """Return the pivoted table, in which each predictor that is a direction has a circular mean.

    Pivoting replaces a predictor that differs between the members of an ensemble by its arithmetic
    mean, which would make 350° and 10° into 180°.
    """
    means = {
        name: average_direction(prepared.unpivoted, name, prepared.by)
        for name, column_type in schema.column_types.items()
        if column_type == "direction" and name in prepared.table and name in prepared.unpivoted
    }
    return prepared.table.assign(**means) if means else prepared.table


def _match_header_units(
    table: pd.DataFrame, units: Mapping[str, str], schema: Schema
) -> tuple[dict[str, str], Schema]:
    """Find the columns whose names differ from the schema's only in the unit at their end.

    For example, the table may have `Load [kW]` where the schema has `Load [MW]`. `header_unit`
    returns the unit at the end of a name, or "" if there is none.

    Returns:
        The schema's name for each such column, and a schema that has a unit for those names. That
        unit is the one in the name if none was recorded, as in models saved by earlier releases.
    """
    # A schema without a response comes from `prepare_to_match`, and names columns only in `units`.
    names = list(schema.predictors if schema.response else schema.units)
    if "member" in table:  # The predictors are pivoted from a single column, which `members` names.
        names += [members[0] for members in schema.ensembles if len(members) == 1]
    if not any(map(header_unit, [*units, *names, schema.response])):
        return {}, schema
    # A unit is "recorded" if the schema holds it, as opposed to only the column's name.
    recorded = {name: _recorded_unit(schema.units, name) for name in names}
    if schema.response:
        recorded[schema.response] = schema.units.get(schema.response, schema.response_unit)
    # `wanted` has the unit in which the model needs each column, or "" if any unit will do.
    wanted = {name: unit or header_unit(name) for name, unit in recorded.items()}
    new_names = match_across_units(table.columns, units, wanted)
    targets = {
        name: unit
        for name, unit in wanted.items()
        if unit and (name in new_names.values() or (recorded[name] and name != schema.response))
    }
    return new_names, replace(schema, units={**schema.units, **targets})


def _recorded_unit(units: Mapping[str, str], name: str) -> str | None:
    """Return a predictor's unit from a mapping of column names to units, or None if it has none.

    An ensemble member such as `t2m[3]` has the unit of `t2m`, the name that `source_column` returns
    for it. Earlier releases mistook `Load [MW]` for a member too, so their models list it as
    `Load`.
    """
    ensemble = name_without_unit(name) if name.endswith("]") else name
    candidates = (find_column(units, key) for key in (source_column(name), ensemble))
    return units.get(next(filter(None, candidates), ""))


def prepare_named_inputs(
    prepared: PreparedTable, schema: Schema, inputs: Sequence[str]
) -> PreparedTable:
    """Give the columns of a training table the names by which a model refers to its `inputs`.

    `inputs` are the names of the predictors as the user wrote them. A regression formula can then
    use `Load` for the column `Load [MW]`.
    """
    schema = replace(schema, predictors=tuple(inputs))
    new_names, _ = _match_header_units(prepared.unpivoted, prepared.units, schema)
    if not new_names:
        return prepared
    table = prepared.unpivoted.copy(deep=False)
    table.attrs = {"units": prepared.units}
    renamed = prepare(table, schema, is_normalized=True)
    return renamed._replace(periods=prepared.periods, flags=prepared.flags)


def _record_units_differing_from_names(
    table: pd.DataFrame, units: Mapping[str, str]
) -> pd.DataFrame:
    """Store in `table.attrs` the true unit of each column whose name ends in a different unit.

    The column `Load [MW]` may have been converted to kW for a model. Without this record, the
    values would be converted a second time if the table were passed to `prepare` again.
    """
    true_units = {name: unit for name, unit in units.items() if header_unit(name) not in ("", unit)}
    if true_units:
        table.attrs = {"units": true_units}
    return table


def prepare_to_match(
    data: Source, keys: KeyColumns, units: Mapping[str, str | None] | None = None
) -> pd.DataFrame:
    """Prepare a table, such as observations, whose rows are to be matched with a Forecast's.

    A `Forecast` is the result of a prediction, with one distribution per row. `keys` holds the
    aliases and grouping columns that identify its rows, and `units` the units to which some
    columns are converted.
    """
    target_units = {name: unit for name, unit in (units or {}).items() if unit}
    return prepare(
        data, Schema(response="", roles=keys.roles, by=keys.by, units=target_units)
    ).table


def schema_spellings(table: pd.DataFrame, schema: Schema) -> dict[str, str]:
    """Map the columns that differ from the schema's only in case or spacing to its spelling."""
    schema_names = dict.fromkeys([schema.response, schema.weights, *schema.predictors])
    columns = set(table.columns.tolist())
    variants = {
        find_column(columns, name): name for name in schema_names if name and name not in columns
    }
    return {
        variant: name
        for variant, name in variants.items()
        if variant and variant not in schema_names
    }


def cast_columns(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Store each column as numbers or as categories, according to the schema's `column_types`."""
    # The dtype kind "O" covers text, categoricals and other objects.
    not_numeric = set(columns_with_dtype(table, "O")) if schema.column_types else set()
    changes = {}
    for schema_name, column_type in schema.column_types.items():
        name = find_column(table.columns, schema_name)
        if name and name in not_numeric and column_type == "direction":
            changes[name] = parse_compass_points(table[name])
        elif name and (column_type == "category" or name in not_numeric):
            changes[name] = cast_column(table[name], column_type)
    return table.assign(**changes) if changes else table


def encode_response(
    table: pd.DataFrame, schema: Schema, unseen_classes: Literal["raise", "omit"] = "raise"
) -> pd.DataFrame:
    """Convert a response that is not continuous to floats, and check that it suits its type.

    A direction is set to missing in a calm, which is a row whose corresponding speed is 0, such as
    `wind_speed` for `wind_direction`.
    """
    if schema.response_type == "continuous":
        return table
    name = find_column(table.columns, schema.response)
    if name is None:
        return table
    coding = response_coding(schema)  # Its `encode` converts labels and other values to floats.
    return table.assign(**{name: coding.encode(get_response(table, name, coding), unseen_classes)})


def warn_about_absent_roles(table: pd.DataFrame, schema: Schema) -> None:
    """Warn about each entry of the user's `roles` that names no column of a prepared table."""
    for role, names in key_columns_of(schema).roles.items():
        # The column `member` is gone if the members were turned from rows into columns.
        if role not in table and not (role == "member" and find_column(table.columns, names[0])):
            warn(
                f"No column is called {format_list(names)}, so the table has no `{role}`. "
                f"{suggest_name(names[0], table.columns)}",
                code="absent_role",
                columns=names,
            )


def _convert_units(
    table: pd.DataFrame, units: Mapping[str, str], schema: Schema
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Convert columns from their declared `units` to the schema's, and return the new units too."""
    targets = _target_units(table, units, schema)
    converted = {
        name: convert_units(table[name].to_numpy(float), unit, targets[name], name)
        for name, unit in units.items()
        if name in targets and not same_unit(unit, targets[name])
    }
    return table.assign(**converted), {**units, **{name: targets[name] for name in converted}}


def _target_units(table: pd.DataFrame, units: Mapping[str, str], schema: Schema) -> dict[str, str]:
    """Return the unit to which each column is to be converted from its declared unit in `units`.

    If the response cannot be converted to the schema's unit, the result has no entry for it, and a
    warning is issued.
    """
    targets: dict[str, str] = {}
    # An exact column name takes precedence over a wildcard pattern, so exact names come first.
    for name, unit in sorted(schema.units.items(), key=lambda item: item[0] not in table):
        # The unit of an ensemble such as `t2m` also applies to `t2m[0]`, `t2m[1]` and so on.
        # A pattern such as `m*` gives the unit of every column that it matches.
        members = []
        if name not in table:
            members = find_pivoted_columns(table, [name]) or fnmatch.filter(units, name)
        for column in filter(None, [*members, find_column(table.columns, name)]):
            targets.setdefault(column, unit)
    response = schema.response
    if schema.response_unit and response in units and response not in targets:
        if is_convertible(units[response], schema.response_unit):
            targets[response] = schema.response_unit
        else:
            warn(
                f"`{response}` is in {units[response]}, which cannot be converted to the model's "
                f"`units`. Its values are kept, and are labelled {schema.response_unit}.",
                code="inconvertible_response_unit",
                columns=[response],
            )
    for ensemble in schema.ensembles:  # All members are converted to the unit of the first.
        members = [name for name in _find_members(table, ensemble) if name in units]
        members = [name for name in members if name != response]
        for name in members:
            targets.setdefault(name, targets.get(members[0], units[members[0]]))
    return targets


def _find_members(table: pd.DataFrame, ensemble: tuple[str, ...]) -> list[str]:
    """Return an ensemble's columns, or an empty list if looking for them raises an error.

    Errors and warnings are suppressed here, because they occur again when the model uses the
    members.
    """
    try:
        with collect_warnings():
            return member_columns(table, ensemble)
    except BayesppError:
        return []


def add_member_statistics(model: ModelBase, table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of a prepared table, with ensemble statistics if the model has `members`.

    The new columns are `ens_mean`, `ens_sd`, `ens_min` and `ens_max`, which are the mean, standard
    deviation and extremes of the members. The members are first raised to the exponent
    `member_power`, such as 0.5 for the square root of rain. Directions are averaged on the circle.
    This is done for each model separately, because nested models may have different members.
    """
    if model.members and not _are_members_labels(model, table):
        # `_directions` lists the predictors that are directions, with `ens_mean` if members are.
        is_circular = "ens_mean" in model._directions
        return assign_member_statistics(table, model.members, model.member_power, is_circular)
    return table.copy(deep=False)


def _are_members_labels(model: ModelBase, table: pd.DataFrame) -> bool:
    """Return whether the members hold labels of classes as text, and so have no mean."""
    if not model._response.has_classes:
        return False
    return any(holds_labels(table[name]) for name in member_columns(table, model.members or ()))


def to_response_units(model: ModelBase, values: np.ndarray, name: str) -> np.ndarray:
    """Convert the values of the column `name`, such as a forecast, to the response's unit.

    The values are returned unchanged if either unit is unknown. An ensemble member such as `t2m[3]`
    has the unit of `t2m`.
    """
    units = model.column_units or {}
    unit = _recorded_unit(units, name)
    target = units.get(find_column(units, model.response_column) or "", model.units)
    return convert_units(values, unit, target, name) if unit and target else values

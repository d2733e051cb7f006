"""The steps between a user's table and the fitting of a model.

1. `prepare_for_models` gives the table UTC times and NumPy dtypes, and names each column that
   identifies a forecast after its role. The result is called a prepared table. The roles (`ROLES`)
   are `station`, `init_time`, `valid_time`, `lead_hours`, `model` (the weather model) and `member`.
   A model's option `roles` maps them to the user's own column names, which are called aliases.
   The user's table is a `Source`, such as a DataFrame or the path of a file.
2. `infer_training_set` infers the schema, which describes the columns: the response (the observed
   column), the members of the weather ensemble, the predictors, and their types and units.
3. `check_training_set` runs the data checks, and records the categories of each categorical
   predictor and the range of each numeric column.

`make_training_set` does all three. The result is a training set: the model, the table and the
schema. A model is a frozen dataclass whose fields are the options of a statistical method. Its
children are any other models among those options, and `walk_models` yields a model and all its
descendants.

A model's `members` names the columns of its ensemble, and `by` the columns whose values divide the
rows into groups that are fitted separately. Its `_key_columns` holds the `roles` and `by` of all
the models that `walk_models` yields. `declared_schema` returns the part of a schema that the user
set in a model's options. Among those options, `units` is the unit of the response, `column_units`
maps columns to the units that they are converted to, and `column_types` marks columns as numbers,
categories or directions. A model's `_requirements` holds flags that describe its method, each
of which is explained where it is used.

A gross error is an implausible observation. The data checks search the table for these and other
likely faults, such as a stuck sensor, and describe each fault in a `Finding`. The `code` of a
finding or a warning is the short name by which users can turn it off. `find_column` looks up a name
regardless of case and spacing, and gives None if it is absent.

The type of the response (`response_type`) is continuous, binary, ordinal, categorical, count or
circular. A circular response is a direction, which means a compass direction in degrees, and a
predictor can be one too. The categories of a binary, ordinal or categorical response are called its
classes, and `response_classes` lists their names (labels). `response_coding` returns the type
together with the labels, and `encode_response` converts the observations to floats.

To resolve an option is to fill it in from the table or from the other models. `resolve_response`
infers the type of the response and its classes, and `resolve_directions` adds the predictors that
it recognizes as directions to `column_types`. Each returns a changed copy of the model.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from bayespp.checks.findings import Finding
from bayespp.checks.runner import find_gross_error_rows, run_checks
from bayespp.engine.base import ModelBase, ModelType, map_children, replace_fields, walk_models
from bayespp.engine.directions import resolve_directions
from bayespp.engine.preparation import (
    PreparedTable,
    average_directions_over_members,
    cast_columns,
    declared_schema,
    encode_response,
    known_classes,
    prepare,
    prepare_named_inputs,
    warn_about_absent_roles,
)
from bayespp.engine.response_types import resolve_response
from bayespp.engine.weights import (
    inherit_weight_column,
    omit_zero_weights,
    resolve_weight_column,
    validate_training_weights,
)
from bayespp.errors import (
    BayesppError,
    SpecError,
    collect_warnings,
    disabled_codes,
    format_list,
    suggest_name,
    warn,
)
from bayespp.io.read import Source
from bayespp.table.columns import (
    ColumnType,
    columns_with_dtype,
    describe_rows,
    find_column,
    guess_column_type,
    is_categorical,
    normalize_name,
)
from bayespp.table.durations import format_duration
from bayespp.table.flags import flags_of
from bayespp.table.header_units import header_unit
from bayespp.table.history import History
from bayespp.table.labels import factorize
from bayespp.table.members import (
    MEMBER_STATISTICS,
    member_columns,
    resolve_member_names,
    source_column,
    warn_about_suspect_members,
)
from bayespp.table.outliers import training_ranges
from bayespp.table.roles import ROLES, role_aliases
from bayespp.table.rows import drop_duplicate_forecasts
from bayespp.table.schema import Schema, direction_columns, response_coding
from bayespp.table.statistic_periods import periods_of_columns
from bayespp.table.times import holds_times, to_utc
from bayespp.table.units import same_unit
from bayespp.warning_codes import CHECK_CODES

_SAMPLE_ROWS = 5  # This many rows suffice to determine which columns a model would use.


class TrainingSet(NamedTuple, Generic[ModelType]):
    """A prepared table with its schema, and the model with its members and units filled in."""

    model: ModelType
    table: pd.DataFrame
    schema: Schema


def make_training_set(model: ModelType, data: Source) -> TrainingSet[ModelType]:
    """Prepare and check a user's table, and infer its schema."""
    return check_training_set(infer_training_set(model, prepare_for_models(data, model)))


def prepare_for_models(data: Source, *models: ModelBase) -> PreparedTable:
    """Prepare a table for models that are about to be fitted to it, and drop duplicate rows.

    Raise an error if `column_types` names an absent column, or if the models have conflicting
    `roles` or `column_units`, or need the ensemble members in different forms (rows or columns).
    """
    # The type of the response and the `column_types` are applied later, for each model separately.
    # The classes are needed already, so that a label such as "NA" in a file is not read as missing.
    classes = tuple(known_classes(models[0]).get(models[0].response_column, ()))
    schema = replace(declared_schema(*models), response_type="continuous", response_classes=classes)
    prepared = prepare(data, replace(schema, column_types={}))
    # If a column's name ends in a unit, as `Load [MW]` does, a formula may refer to it as `Load`.
    # `prepared.units` maps column names to units, and `prepare_named_inputs` renames such columns.
    if any(map(header_unit, prepared.units)):
        inputs = [name for model in models for name in input_columns(model, prepared.table)]
        prepared = prepare_named_inputs(prepared, replace(schema, column_types={}), inputs)
    warn_about_absent_roles(prepared.table, schema)
    _require_typed_columns(prepared, schema)
    all_models = [nested for model in models for nested in walk_models(model)]
    if len(all_models) > 1:
        _require_same_roles(all_models, prepared.unpivoted)
        _require_same_units(all_models, prepared.units)
    table = drop_duplicate_forecasts(prepared.table, schema.by)
    # `prepared.table` has one column per ensemble member. `prepared.unpivoted` is the same table,
    # except that members which came as rows are still rows.
    if prepared.table is prepared.unpivoted:
        return prepared._replace(table=table, unpivoted=table)
    _require_members_all_in_rows_or_columns(models)
    return prepared._replace(table=table)


def _require_typed_columns(prepared: PreparedTable, schema: Schema) -> None:
    """Raise an error if `column_types` names an absent column, or warn if that is a direction.

    Training adds directions to that option by itself, so their absence from a later table need not
    be the user's mistake.
    """
    for name, column_type in schema.column_types.items():
        if find_column(prepared.unpivoted.columns, name) is not None:
            continue
        hint = suggest_name(name, prepared.unpivoted.columns)
        message = f"`column_types` names `{name}`, which is not a column. {hint}"
        if column_type != "direction":
            raise SpecError(message)
        is_of_ensemble = schema.members and {source_column(name)} & {*schema.members, "ens_mean"}
        if not is_of_ensemble:
            warn(message, code="unused_option")


def _require_same_roles(models: Sequence[ModelBase], table: pd.DataFrame) -> None:
    """Raise an error if models that share a table assign one role to columns of unequal values."""
    first_aliases: dict[str, tuple[str, ...]] = {}
    for model in models:
        for role, aliases in role_aliases(model.roles).items():
            if set(aliases) & set(first_aliases.setdefault(role, aliases)):
                continue
            for name in filter(None, (find_column(table.columns, alias) for alias in aliases)):
                values = to_utc(table[name]) if role.endswith("_time") else table[name]
                if not values.astype(str).equals(table[role].astype(str)):
                    raise SpecError(
                        f"One model has {format_list(first_aliases[role])} as its `{role}`, and "
                        f"another has {name}. Give them the same `roles`."
                    )


def _require_same_units(models: Sequence[ModelBase], table_units: Mapping[str, str]) -> None:
    """Raise an error if models that share a table convert a column to different units."""
    first_units: dict[str, str] = {}
    for model in models if table_units else ():
        for name, unit in (model.column_units or {}).items():
            first = first_units.setdefault(normalize_name(name), unit)
            if not same_unit(first, unit):
                raise SpecError(
                    f"One model takes `{name}` in {first}, and another in {unit}. Give them the "
                    "same units."
                )


def _require_members_all_in_rows_or_columns(models: Sequence[ModelBase]) -> None:
    """Raise an error if a model that takes members as rows is inside one that takes columns."""
    for model in models:
        # `issues_forecasts` marks a `Blend`, which combines several weather model runs, or a
        # combination of `Blend` models. Such a model takes one row per member.
        takes_rows = [nested._requirements.issues_forecasts for nested in walk_models(model)]
        if any(takes_rows) and not takes_rows[0]:
            raise SpecError(
                "One of these models needs a row for each member, and another turns those rows "
                "into columns with `members`. Drop `members`, or fit the two separately."
            )


def infer_training_set(
    model: ModelType, prepared: PreparedTable, infer_response: bool = True
) -> TrainingSet[ModelType]:
    """Fill in the model's members, units, type of response and directions, and infer the schema."""
    # This table has the ensemble members in rows or in columns, whichever the model takes.
    table = prepared.table_for(model)
    model = resolve_model(model, table)
    predictors = predictor_columns(model, table)
    model = _record_units(model, prepared.units, predictors)
    # `flags` has an entry for each column whose numbers stand for categories according to its
    # NetCDF file. The entry gives the meaning of each number, such as "snow" for 2.
    if prepared.flags or not _has_only_ordinary_columns(model, table, predictors):
        # A caller that passes only some rows of a larger table has already decided the type of the
        # response, and turns `infer_response` off.
        if infer_response:
            model = resolve_response(model, table, prepared.flags)
        model = resolve_directions(model, table, predictors, prepared.units)
    model = resolve_model(model, table)  # This passes what was just recorded down to the children.
    _warn_about_members(model, table)
    schema = infer_schema(model, table, predictors)
    # For variables that were read from a gridded file, `periods` describes the statistic over time
    # that each one holds, such as a sum over 6 hours.
    if prepared.periods:
        periods = periods_of_columns(prepared.periods, [*predictors, *schema.members])
        schema = replace(schema, periods=periods)
    if schema.response_classes and (meanings := flags_of(table, schema.response, prepared.flags)):
        schema = replace(schema, response_meanings=meanings)
    # When the members were turned into columns, each predictor that differed between them was
    # replaced by its arithmetic mean. Those now known to be directions need a circular mean.
    if table is not prepared.unpivoted:
        table = average_directions_over_members(prepared, schema)
    # `cast_columns` converts each column to the type that the schema gives it.
    table = validate_training_weights(model, encode_response(cast_columns(table, schema), schema))
    _require_declared_types(model, table)
    return TrainingSet(model, table, schema)


def _has_only_ordinary_columns(
    model: ModelBase, table: pd.DataFrame, predictors: Sequence[str]
) -> bool:
    """Return whether the response is certainly continuous, and no predictor can be a direction.

    This quick test spares the most common fit the inference of types. It is true only if neither
    the options, a unit nor a name hints at a type, and the response has floats outside [0, 1].
    `implied_response_type` is a type that follows from other options, such as the likelihood.
    """
    has_hint = any("dir" in name.lower() for name in [model.response_column, *predictors]) or any(
        nested.response_type
        or nested.response_classes
        or nested.column_types
        or nested.units
        or nested.column_units
        or nested._requirements.implied_response_type not in (None, "continuous")
        for nested in walk_models(model)
    )
    if has_hint or model.response_column not in columns_with_dtype(table, "f"):
        return False
    observed = table[model.response_column].to_numpy()
    return bool(((observed < 0) | (observed > 1)).any())


def _require_declared_types(model: ModelBase, table: pd.DataFrame) -> None:
    """Raise an error if a column cannot have the type that `column_types` gives it."""
    for declared_name, column_type in declared_schema(model).column_types.items():
        name = find_column(table.columns, declared_name)
        if name == model.response_column and column_type == "category":
            raise SpecError(
                f"`column_types` makes `{name}` a category, but that option is for predictors. "
                'Remove that entry, and set `response_type="categorical"` or `"ordinal"`.'
            )
        if name and column_type != "category" and is_categorical(table[name]):
            raise SpecError(
                f"`column_types` makes `{name}` a {column_type}, but it holds labels such as "
                f"{format_list(factorize(table[name]).levels, 3)}. Remove that entry, or convert "
                "the labels to numbers."
            )


def infer_schema(
    model: ModelBase,
    table: pd.DataFrame,
    predictors: Sequence[str],
    known_types: Mapping[str, ColumnType] | None = None,
) -> Schema:
    """Return the model's `declared_schema`, with the table's roles, predictors and types added.

    A column's type is guessed only if it is neither in the model's `column_types` nor in
    `known_types`, which has the types from an earlier training. Columns of times get no type.
    """
    declared = declared_schema(model)
    not_numeric = set(columns_with_dtype(table, "OmM"))  # Text, categories, durations and times.
    types: dict[str, ColumnType] = {}
    for name in predictors:
        if name not in not_numeric:
            types[name] = "number"
        elif not holds_times(table[name]):
            types[name] = guess_column_type(table[name])
    for name, column_type in {**(known_types or {}), **declared.column_types}.items():
        types[find_column(table.columns, name) or name] = column_type
    roles_in_table = {role: (role,) for role in ROLES if role in table}
    roles = {**roles_in_table, **declared.roles}
    return replace(declared, roles=roles, predictors=tuple(predictors), column_types=types)


def resolve_model(model: ModelType, table: pd.DataFrame) -> ModelType:
    """Replace globs in `members` by the columns that they match, and pass options to children.

    A column that is added to a later table then cannot become a member by accident, and a fitted
    child reads a table as the whole model does, even when it is used alone. `inherit_fields` lists
    the options that are passed on.
    """
    # A model without a column of case weights gets that of its descendants, if they have just one.
    model = resolve_weight_column(model)
    if model.members:
        # A glob such as `m*` must not make the column of case weights a member.
        weights = find_column(table.columns, model._weight_column) if model._weight_column else None
        candidates = table[:0].drop(columns=weights) if weights else table
        members = resolve_member_names(candidates, model.members, model.response_column)
        model = replace_fields(model, members=members)
    return map_children(model, lambda child: resolve_model(inherit_fields(model, child), table))


def inherit_fields(parent: ModelBase, child: ModelType) -> ModelType:
    """Return a child model with its parent's options for reading tables.

    The parent's `roles`, `column_units`, `column_types`, `response_type` and `response_classes`
    take precedence. The options `units`, `members`, `seed`, `weights` (the column of case weights)
    and `checks` (which data checks to run) are inherited only where the child has the default.
    `member_power`, the power to which the members are raised, is inherited only if the child uses
    members. The child gets the longer of the two values of `observation_delay`, which is the time
    from an observation's valid time until it becomes available.
    """
    delay = max(parent._delay_seconds, child._delay_seconds)
    inherited = replace_fields(
        inherit_weight_column(parent, child),
        roles=parent._key_columns.roles or None,
        column_units=parent.column_units or child.column_units,
        column_types={**(child.column_types or {}), **(parent.column_types or {})} or None,
        units=child.units or parent.units,
        response_type=parent.response_type or child.response_type,
        response_classes=parent.response_classes or child.response_classes,
        members=child.members or parent.members,
        seed=child.seed or parent.seed,
        observation_delay=format_duration(delay) if delay else child.observation_delay,
        checks=parent.checks if child.checks is True else child.checks,
    )
    if child.member_power == 1 and any(nested.members for nested in walk_models(inherited)):
        return replace_fields(inherited, member_power=parent.member_power)
    return inherited


def _record_units(
    model: ModelType, table_units: Mapping[str, str], predictors: Sequence[str]
) -> ModelType:
    """Store the units of the response and the predictors in the model's options."""
    declared = declared_schema(model)
    column_units = {}
    if table_units:  # Members such as `t2m[0]` are recorded once, under the name `t2m`.
        used = {model.response_column, *map(source_column, predictors)}
        units = {source_column(name): unit for name, unit in table_units.items()} | {**table_units}
        column_units = {name: unit for name, unit in units.items() if name in used}
    column_units |= declared.units
    unit = declared.response_unit or column_units.get(model.response_column)
    return replace_fields(model, units=unit, column_units=column_units or None)


def _warn_about_members(model: ModelBase, table: pd.DataFrame) -> None:
    """Warn about member columns whose values are unlike the rest, and an unused `member_power`."""
    # `disabled_codes` returns the codes of the warnings that the user has turned off.
    if "suspect_member" not in disabled_codes():
        # Members that are directions are not checked. A model's `_directions`, which lists its
        # predictors that are directions, then includes the ensemble mean `ens_mean`.
        for members in dict.fromkeys(
            nested.members
            for nested in walk_models(model)
            if nested.members and "ens_mean" not in nested._directions
        ):
            warn_about_suspect_members(table, members)
    for nested in walk_models(model):
        if nested.member_power != 1 and not any(inner.members for inner in walk_models(nested)):
            warn(
                f"`member_power` of {type(nested).__name__} has no effect without `members`.",
                code="unused_option",
            )


def input_columns(model: ModelBase, table: pd.DataFrame, with_members: bool = False) -> list[str]:
    """Return the names of the columns that a model and its children forecast from.

    The names are spelled as in the models' options. The list may have repeats, and names that are
    not columns. It includes the individual ensemble members only if `with_members` is true.
    """
    names: list[str] = []
    # `added_columns` are predictors that a model computes from other rows, for its children.
    added = [name for nested in walk_models(model) for name in nested._requirements.added_columns]
    for nested in walk_models(model):
        with collect_warnings(), suppress(BayesppError):  # Fitting will report any problem.
            # Only the names of derived columns, such as `ens_mean`, matter here, so they are not
            # computed.
            derived = [*added, *(MEMBER_STATISTICS if nested.members else ())]
            placeholders = dict.fromkeys(derived, np.nan)
            names += nested._input_columns(table[:_SAMPLE_ROWS].assign(**placeholders))
            if nested.members and with_members:
                names += member_columns(table, nested.members)
    return names


def predictor_columns(model: ModelBase, table: pd.DataFrame) -> list[str]:
    """Return the columns that a model or its children forecast from, except those with a role."""
    names = input_columns(model, table, with_members=True)
    excluded = {*ROLES, *model._key_columns.aliases, model.response_column}
    columns = dict.fromkeys(find_column(table.columns, name) for name in names)
    return [name for name in columns if name and name not in excluded]


def gross_error_policy(model: ModelBase) -> str:
    """Return the value of `gross_errors` that applies to a model and its children together.

    That option sets the treatment of observations that seem to be gross errors. If the models
    differ, "omit" (set them to missing) takes precedence over "keep" (use them without a warning),
    and "keep" over "warn" (use them with a warning).
    """
    settings = {nested.gross_errors for nested in walk_models(model)}
    return next(policy for policy in ("omit", "keep", "warn") if policy in settings)


def check_training_set(training: TrainingSet[ModelType]) -> TrainingSet[ModelType]:
    """Run `run_training_checks`, and issue a warning for each of its findings."""
    checked, findings = run_training_checks(training)
    for finding in findings:
        warn(finding.message, code=finding.code, columns=finding.columns)
    return checked


def run_training_checks(
    training: TrainingSet[ModelType], skip: frozenset[str] = frozenset()
) -> tuple[TrainingSet[ModelType], list[Finding]]:
    """Run the data checks whose codes are not in `skip`, and make the table ready for fitting.

    The checks and the ranges ignore observations with the case weight 0, which stay in the table.

    Returns:
        The training set and the findings, for the caller to warn about. Gross errors are set to
        missing if `gross_errors` is "omit". The schema has the categories and the ranges added.
    """
    model, table, schema = training
    response = schema.response if schema.response in table else None
    policy = gross_error_policy(model)
    skip |= disabled_codes()
    skip |= set() if policy == "warn" else {"gross_error"}
    # A leak is a predictor that was computed from the response. `Auto` drops those itself.
    skip |= {"leak"} if model._requirements.excludes_leaks else set()
    findings = []
    weighted_model = resolve_weight_column(model)
    table_to_check = omit_zero_weights(weighted_model, table)
    if not skip.issuperset(CHECK_CODES):
        findings = run_checks(
            table_to_check,
            response,
            schema.predictors,
            schema.by,
            skip,
            response_coding(schema),
            direction_columns(schema),
        )
    if response and policy == "omit" and schema.response_type in ("continuous", "count"):
        table, omitted = omit_observations(
            model, table, find_gross_error_rows(table_to_check, response, schema.by)
        )
        table_to_check = omit_zero_weights(weighted_model, table)
        findings = omitted + findings
    return TrainingSet(model, table, _record_training_values(schema, table_to_check)), findings


def training_subset(training: TrainingSet[ModelType], rows: pd.DataFrame) -> TrainingSet[ModelType]:
    """Return the training set of some rows, without repeating the data checks.

    Gross errors are still omitted if `gross_errors` is "omit", and the schema's categories and
    ranges are recomputed.
    """
    subset, _ = run_training_checks(training._replace(table=rows), skip=frozenset(CHECK_CODES))
    return subset


def omit_observations(
    model: ModelBase, table: pd.DataFrame, is_gross_error: np.ndarray
) -> tuple[pd.DataFrame, list[Finding]]:
    """Set the response to missing in the masked rows, and return a finding that reports it."""
    if not is_gross_error.any():
        return table, []
    response = model.response_column
    # The fits of `Adaptive`, `SlidingWindow`, `Blend` and `Auto` keep their training rows, as a
    # `History`, for later updates. That stores each observation once for all lead times, so the
    # observation must be omitted from all of them.
    if model._requirements.keeps_history:
        history = History.from_table(table, response, model._key_columns.by)
        is_gross_error = history.with_same_observation(is_gross_error)
    where = describe_rows(table.index, is_gross_error)
    message = f"`{response}` was left out as a gross error {where}."
    finding = Finding("gross_error_omitted", message, (response,), is_gross_error)
    return table.assign(**{response: table[response].mask(is_gross_error)}), [finding]


def _record_training_values(schema: Schema, table: pd.DataFrame) -> Schema:
    """Add each categorical predictor's categories (`levels`), and each numeric column's range."""
    levels = {
        name: tuple(factorize(table[name]).levels)
        for name in schema.predictors
        if schema.column_types.get(name) == "category"
    }
    # The range of a compass direction is the whole circle. A circular response gets none, because
    # its range would be used to judge distances along a line.
    directions = [
        name for name in schema.predictors if schema.column_types.get(name) == "direction"
    ]
    names = [name for name in schema.predictors if name not in directions]
    names += [] if schema.response_type == "circular" else [schema.response]
    booleans = set(columns_with_dtype(table, "b")).intersection(schema.predictors)
    ranges = {
        **training_ranges(table, names, schema.response),
        **{name: (0.0, 1.0) for name in names if name in booleans and table[name].nunique() > 1},
        **dict.fromkeys(directions, (0.0, 360.0)),
    }
    return replace(schema, levels=levels, ranges=ranges)

"""The base class of all models, and functions that work on models nested in one another.

A model is a frozen dataclass that describes a statistical forecasting method, and a fit is the
result of fitting it. A spec is a model written as a dictionary or TOML file, and a model file is a
fit saved to disk. A model's fields are the options that a user sets. They may hold other models,
which are its children: in `Adaptive(EMOS(...))`, the regression `EMOS` is the child of the bias
correction `Adaptive`. A model *learns over time* if its fit stores the training rows, and can be
updated with later observations. `Adaptive`, `SlidingWindow`, `Blend` and `Auto` do so, as does a
model that contains one of them.

`ModelBase` holds the fields that all models share. Its subclass `Model`, in `model.py`, adds the
code that fits; the two are separate because that code depends on `Fit`, which in turn refers to its
model.

A table is a DataFrame of weather forecasts and observations, and a `Source` is anything that can be
read as one. A group is the rows that share their values in the columns that the field `by` names. A
`Context` carries the Dask client and other settings of one call. `Requirements` lists the columns
that a model needs, and the properties that determine how it is fitted. A `Recorded` object can be
saved in a model file, as a `Record` of a type name and a dictionary of values.

A *built-in* model is one whose class is part of bayespp, and a *user's model* is any other
subclass. The *descendants* of a model are its children, their children, and so on.

The *response* is the observed column that is forecast, and its *type* is one of the values of the
field `response_type`. A "circular" response is a *direction*, which means a compass direction in
degrees. The categories of a binary, ordinal or categorical response are the *classes of the
response*, and a `ClassLabel` is the text, number or boolean that names one. Elsewhere, "class"
means a Python class. A `ResponseCoding` holds the type and the labels, and converts observations to
floats and back.
"""

import dataclasses
import hashlib
import inspect
import math
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic, Literal, Self, TypeVar

import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Names, NonNegativeInt, Positive, flatten_lists, validate_fields
from bayespp.engine.functions import Function, FunctionName, functions_by_name, name_of_function
from bayespp.engine.requirements import Requirements
from bayespp.errors import SpecError
from bayespp.io.read import Source
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import Record, Recorded, State
from bayespp.table.columns import ColumnType
from bayespp.table.durations import format_duration, parse_duration
from bayespp.table.responses import (
    RESPONSE_TYPES,
    ClassLabel,
    ResponseCoding,
    ResponseType,
    validate_classes,
)
from bayespp.table.roles import KeyColumns, role_aliases
from bayespp.warning_codes import CHECK_CODES, codes_turned_off

if TYPE_CHECKING:
    from distributed import Client

FitType_co = TypeVar("FitType_co", covariant=True)
ModelType = TypeVar("ModelType", bound="ModelBase")

# Every model class, by its `kind`, which is its name in specs and model files.
MODEL_CLASSES: dict[str, type["ModelBase"]] = {}

_ARGS_SECTION = re.compile(r"^Args:\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
_ARGS_ENTRY = re.compile(r"^ {4}(\w+):.*(?:\n {5,}.*)*", re.MULTILINE)


@dataclass(frozen=True, kw_only=True)
class ModelBase(Recorded, ABC, Generic[FitType_co]):
    """The fields and the structure that all models share.

    Args:
        by: the columns to group by. Rows that share their values in them are fitted separately.
        roles: the table's own names for the columns that identify a forecast, which bayespp calls
            `station`, `init_time` (the start of the weather model's run), `valid_time` (the time
            that is forecast), `lead_hours`, `model` (the weather model) and `member` (of an
            ensemble). An example is `{"valid_time": "date"}`.
        members: the names or glob patterns of the columns of ensemble members. If the table has
            one row per member, name the one column of values. The columns `ens_mean`, `ens_sd`,
            `ens_min` and `ens_max` are computed from the members.
        member_power: the power to which the members are raised before those statistics are
            computed.
        units: the unit of the response (the observed column) and the forecast. By default it is the
            unit that the data records, in a DataFrame's `attrs["units"]` or a file's metadata.
        seed: the seed of methods that draw random numbers. Every group uses the same one.
        column_units: for each column, the unit in which the model uses it. A column for which the
            data records another unit is converted. Training adds the units that the training data
            records.
        column_types: for each column, "number", "category" or "direction", to override the type
            that is guessed. A direction is in degrees, and is used through its sine and cosine.
            Training adds the directions that it recognizes. The option also applies to any model
            that contains this one or is contained in it.
        response_type: "continuous", "binary", "ordinal", "categorical", "count" or "circular". By
            default, booleans, the numbers 0 and 1, text, pandas Categoricals and compass directions
            are recognized, and any other response is continuous.
        response_classes: the labels of all classes of the response, from the lowest to the highest
            if they have an order. By default they are learned from the training table.
        gross_errors: what to do with observations that are too implausible to be real: "warn" about
            them, "omit" them from training, or "keep" them without a warning.
        checks: True runs all checks for faults in the training data, such as a stuck sensor, and
            False none. A list of warning codes, which are short names such as `"gross_error"`,
            turns off the checks that give those warnings. Checks only warn, and never change a
            forecast.
        observation_delay: how long after its valid time an observation arrives, such as "1h" or
            "2D". A model that learns over time uses no observation before then. The longest delay
            among the models that contain each other applies to all of them.
        weights: the name of a column of case weights. A row with the weight 2 counts as two rows,
            and one with the weight 0 is treated as if its observation were missing. The column also
            applies to any model that contains this one or is contained in it, and is not needed to
            predict.
    """

    kind: ClassVar[str]  # The name of the model type in specs and model files.
    _source_hash: ClassVar[str]  # A hash of the file that defines a user's class, taken at import.
    # The name of the field that names the column of case weights, which is usually "weights".
    _weights_field: ClassVar[str | None] = None
    # The types of response that the method can forecast.
    _response_types: ClassVar[tuple[ResponseType, ...]] = ("continuous",)
    # Whether a response that holds numbers may be inferred to be other than continuous if the user
    # has not set its type. For example, a column of 0 and 1 is then taken to be binary.
    _infers_type_from_numbers: ClassVar[bool] = True

    by: Names | None = None
    roles: Mapping[str, Names] | None = None
    members: Names | None = None
    member_power: Positive = 1.0
    units: str | None = None
    seed: NonNegativeInt = 0
    column_units: Mapping[str, str] | None = None
    gross_errors: Literal["warn", "omit", "keep"] = "warn"
    column_types: Mapping[str, ColumnType] | None = None
    checks: bool | Names = True
    response_type: ResponseType | None = None
    response_classes: Sequence[ClassLabel] | None = None
    observation_delay: str | None = None
    if TYPE_CHECKING:  # `Model.__init_subclass__` adds this field. The reason is given there.
        weights: str | None = None

    def __init_subclass__(cls) -> None:
        """Complete a subclass's docstring, hash its source file, and register its `kind`."""
        super().__init_subclass__()
        cls.__doc__ = _docstring_with_inherited_args(cls)
        cls._source_hash = "" if is_built_in(cls) else _hash_source_file(cls)
        if not is_built_in(cls) and not any(map(_is_built_in_method, cls.__mro__)):
            cls._response_types = RESPONSE_TYPES  # The user decides what their own method can do.
        if "kind" in vars(cls):
            _register(cls)

    def __new__(cls, *arguments: object, **fields: object) -> Self:
        """Raise an error if a subclass annotates fields but is not decorated as a dataclass."""
        if "__dataclass_fields__" not in vars(cls) and set(inspect.get_annotations(cls)) - {"kind"}:
            raise SpecError(f"Put `@dataclass(frozen=True)` above the class {cls.__name__}.")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        """Validate the fields, and convert them to their annotated types."""
        if not hasattr(self, "kind"):
            raise SpecError(
                f"The class {type(self).__name__} needs a name for specs and model files. "
                'Add a line such as `kind = "my_method"`.'
            )
        if self.observation_delay is not None:  # A `timedelta` becomes text, which can be saved.
            seconds = parse_duration(self.observation_delay, "observation_delay", allow_zero=True)
            object.__setattr__(self, "observation_delay", format_duration(seconds))
        validate_fields(self)
        # These two calls are made only for the errors that they raise for an unknown key of `roles`
        # and an unknown warning code.
        role_aliases(self.roles)
        if not isinstance(self.checks, bool):
            codes_turned_off(self.checks)
        if self.response_classes is not None:
            validate_classes(self.response_type, tuple(self.response_classes))

    @abstractmethod
    def fit(
        self, data: Source, *, client: "Client | None" = None, checkpoint: PathLike | None = None
    ) -> FitType_co:
        """Fit the model to a user's data. `Model` documents this method and the next three.

        `client` is a Dask client, and `checkpoint` is a folder in which finished work is stored.
        """

    @abstractmethod
    def fit_table(self, table: pd.DataFrame, context: Context) -> FitType_co:
        """Fit one group, whose table has UTC times, NumPy dtypes and bayespp's column names.

        Those names are the ones that the description of the field `roles` lists.
        """

    @abstractmethod
    def fit_within(self, table: pd.DataFrame, context: Context) -> FitType_co:
        """Fit each group of a table. A model calls this to fit one of its children."""

    @abstractmethod
    def restore(self, state: State) -> FitType_co:
        """Rebuild a fit from the values that a model file holds."""

    @property
    def response_column(self) -> str:
        """The observed column's name, by default the field `response` or the first child's."""
        if isinstance(response := getattr(self, "response", None), str):
            return response
        if self.children:
            return self.children[0].response_column
        raise SpecError(
            f"{type(self).__name__} does not name the observed column that it forecasts. "
            "Add a field `response: str`."
        )

    @property
    def children(self) -> list["ModelBase[FitType_co]"]:
        """The models that this one's fields hold, singly or in lists and dictionaries."""
        return list(self._children)

    @property
    def learns_over_time(self) -> bool:
        """Whether the fit stores its training rows for `update`, by default if a child's does."""
        return any(child.learns_over_time for child in self.children)

    def to_spec(self) -> dict[str, object]:
        """Describe the model by a dictionary of numbers, text, lists and dictionaries.

        Returns:
            The dictionary from which `from_spec` builds this model again.

        Example:
            >>> import bayespp as bpp
            >>> spec = bpp.Climatology("obs", days=15).to_spec()
            >>> spec["kind"], spec["days"]
            ('climatology', 15)
        """
        spec: dict[str, object] = {"kind": self.kind}
        for field in sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only)):
            if field.init and not (getattr(self, field.name) is None and field.default is None):
                spec[field.name] = _to_spec_value(getattr(self, field.name))
        # A field that holds a user's Python function is replaced by the function's name.
        for name, function in self._requirements.functions.items():
            spec[name] = FunctionName.of(function)
        return spec

    def _declare_requirements(self) -> Requirements:
        """Return the default `Requirements`, which the models of bayespp override.

        By default a user's model gets every ensemble member, and not just their statistics. A model
        is assumed to have parameters that are fitted only once, unless it learns over time and has
        no children. It drops predictors that were computed from the observation if all its children
        do. The range of its observed variable is the intersection of theirs.
        """
        children = [child._requirements for child in self.children]
        # `keeps_history` means that the fit keeps its training rows for later updates, and
        # `excludes_leaks` that the model drops predictors that were computed from the observation.
        return Requirements(
            needs_each_member=not is_built_in(type(self)),
            # This is the type that the response has unless the user sets one. None means that it is
            # inferred from the table. A user's method may handle only continuous responses.
            implied_response_type=(
                None if any(map(_is_built_in_method, type(self).__mro__)) else "continuous"
            ),
            keeps_history=self.learns_over_time,
            has_fixed_parameters=bool(children) or not self.learns_over_time,
            excludes_leaks=bool(children) and all(child.excludes_leaks for child in children),
            bounds=(
                max((child.bounds[0] for child in children), default=-math.inf),
                min((child.bounds[1] for child in children), default=math.inf),
            ),
        )

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns of `table` that this model forecasts from, other than `members`.

        By default these are all the strings in the fields that a subclass adds. Those that name no
        column are ignored by the caller.
        """
        shared = {self._weights_field, *(field.name for field in dataclasses.fields(ModelBase))}
        values = [value for name, value in _field_values(self).items() if name not in shared]
        return [item for item in flatten_lists(values) if isinstance(item, str)]

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return those of `_input_columns` that a table to predict must have, by default all.

        A model that selects predictors by itself, and can forecast without their values, overrides
        this to leave them out. Names that are not columns, such as globs, are ignored.
        """
        return self._input_columns(table)

    @property
    def _response(self) -> ResponseCoding:
        """The type of the response and its classes. Training fills in those that were not set."""
        response_type = self.response_type or "continuous"
        return ResponseCoding(response_type, tuple(self.response_classes or ()))

    @property
    def _directions(self) -> tuple[str, ...]:
        """The predictors that are compass directions, as set by the user or found in training.

        They include the ensemble's mean and extremes (`ens_mean`, `ens_min` and `ens_max`) if its
        members are directions.
        """
        types = self.column_types or {}
        names = [name for name, column_type in types.items() if column_type == "direction"]
        if names and self.members and self.members[0] in names:
            names += ["ens_mean", "ens_min", "ens_max"]
        return tuple(dict.fromkeys(names))

    @property
    def _weight_column(self) -> str | None:
        """The name of this model's column of case weights, or None if it names none."""
        return getattr(self, self._weights_field) if self._weights_field else None

    @property
    def _title(self) -> str:
        """The subject of the heading of a fit's summary, by default the observed column's name."""
        return self.response_column

    @cached_property
    def _children(self) -> tuple["ModelBase[FitType_co]", ...]:
        """The `children`, which are searched for only once because a model cannot change."""
        children: list[ModelBase[FitType_co]] = []
        _map_models(_field_values(self), children.append)
        return tuple(children)

    @cached_property
    def _delay_seconds(self) -> int:
        """The longest `observation_delay` of this model and its descendants, in seconds."""
        delays = [child._delay_seconds for child in self.children]
        if self.observation_delay:
            delays.append(parse_duration(self.observation_delay, "observation_delay", True))
        return max(delays, default=0)

    @cached_property
    def _requirements(self) -> Requirements:
        """The cached result of `_declare_requirements`."""
        return self._declare_requirements()

    @cached_property
    def _key_columns(self) -> KeyColumns:
        """The fields `roles` and `by` of this model and its descendants, merged into one pair."""
        of_this_model = KeyColumns(role_aliases(self.roles), tuple(self.by or ()))
        return KeyColumns.merge([of_this_model, *(child._key_columns for child in self.children)])

    def _record(self) -> Record:
        """Return what a model file stores about this model. It is called when a fit is saved."""
        if "kind" not in vars(type(self)):
            raise SpecError(
                f"{type(self).__name__} would be loaded as its base class, `{self.kind}`. "
                "Give the class a `kind` of its own."
            )
        fields = _field_values(self)
        for name, function in self._requirements.functions.items():
            fields[name] = name_of_function(function)
        return Record("model", {"kind": self.kind, "fields": fields})


def is_built_in(cls: type) -> bool:
    """Return whether a class is part of bayespp, as opposed to a user's."""
    return cls.__module__.startswith("bayespp.")


def _is_built_in_method(cls: type) -> bool:
    """Return whether a class is one of bayespp's statistical methods, and not just a base class."""
    return is_built_in(cls) and "kind" in vars(cls)


def walk_models(model: ModelBase[FitType_co]) -> Iterator[ModelBase[FitType_co]]:
    """Yield a model and all the models inside it, outermost first."""
    yield model
    for child in model.children:
        yield from walk_models(child)


def replace_fields(model: ModelType, **fields: object) -> ModelType:
    """Return a copy of a model with other field values, or the model itself if none differs."""
    changes = {
        name: value
        for name, value in fields.items()
        if value is not getattr(model, name) and value != getattr(model, name)
    }
    return dataclasses.replace(model, **changes) if changes else model  # type: ignore[arg-type]


def map_children(model: ModelType, transform: Callable[[ModelBase], ModelBase]) -> ModelType:
    """Return a model in which each direct child is replaced by `transform(child)`."""
    fields = {name: _map_models(value, transform) for name, value in _field_values(model).items()}
    return replace_fields(model, **fields)


def group_columns(model: ModelBase, table: pd.DataFrame) -> tuple[str, ...]:
    """Return the columns by which this model, but not its children, groups a table.

    These are `by`, preceded by any columns that the model's class always groups by if the table has
    them, as `Blend` does by `station`.
    """
    implicit = [name for name in model._requirements.implicit_groups if name in table]
    return tuple(dict.fromkeys([*implicit, *(model.by or ())]))


def user_functions(model: ModelBase) -> dict[str, Function]:
    """Return the user's Python functions in the fields of a model and its descendants, by name."""
    return functions_by_name(
        function
        for nested in walk_models(model)
        for function in nested._requirements.functions.values()
    )


def source_hashes(model: ModelBase) -> dict[str, str]:
    """Return the `_source_hash` of a model and its descendants, to compare with a Dask worker's."""
    return {type(nested).__name__: nested._source_hash for nested in walk_models(model)}


def disabled_checks(model: ModelBase) -> frozenset[str]:
    """Return the codes of the warnings that `checks` turns off in a model or its descendants."""
    settings = [nested.checks for nested in walk_models(model)]
    lists = [codes for codes in settings if not isinstance(codes, bool)]
    return frozenset(CHECK_CODES if False in settings else ()).union(*lists)


def _field_values(model: ModelBase) -> dict[str, object]:
    """Return the value of each field that the model's constructor takes, by name."""
    fields = dataclasses.fields(model)
    return {field.name: getattr(model, field.name) for field in fields if field.init}


def _map_models(value: object, transform: Callable[[ModelBase], object]) -> object:
    """Apply `transform` to each model in a field's value. Return the value itself if unchanged."""
    if isinstance(value, ModelBase):
        return transform(value)
    if isinstance(value, Mapping):
        mapped = {key: _map_models(item, transform) for key, item in value.items()}
        return value if all(mapped[key] is value[key] for key in value) else mapped
    if isinstance(value, tuple | list):
        items = [_map_models(item, transform) for item in value]
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    return value


def _to_spec_value(value: object) -> object:
    """Convert a field's value to what TOML and JSON can hold, with each model as its spec."""
    if isinstance(value, ModelBase):
        return value.to_spec()
    if isinstance(value, Mapping):
        return {key: _to_spec_value(item) for key, item in value.items()}
    return [_to_spec_value(item) for item in value] if isinstance(value, tuple | list) else value


def _hash_source_file(cls: type) -> str:
    """Return a hash of the file that defines a class, or "" if it has none, as in a notebook."""
    path = Path(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""


def _register(cls: type[ModelBase]) -> None:
    """Enter a class in `MODEL_CLASSES`, or raise an error if its `kind` is invalid or taken.

    A user's class may replace one with the same name, as happens when a notebook cell runs again.
    """
    if not isinstance(cls.kind, str) or not cls.kind:
        raise SpecError(f'The `kind` of {cls.__name__} must be text, such as "my_method".')
    existing = MODEL_CLASSES.get(cls.kind)
    if existing is not None and (existing.__name__ != cls.__name__ or is_built_in(existing)):
        raise SpecError(
            f"The kind `{cls.kind}` is taken by {existing.__module__}.{existing.__name__}. "
            f"Choose another for {cls.__name__}."
        )
    MODEL_CLASSES[cls.kind] = cls


def _docstring_with_inherited_args(cls: type) -> str | None:
    """Return a class's docstring with the `Args` of its base classes appended, for `help`."""
    if not cls.__doc__:
        return None
    text = inspect.cleandoc(cls.__doc__)
    entries = _args_entries(text)
    for base in cls.__bases__:
        for name, entry in _args_entries(inspect.cleandoc(base.__doc__ or "")).items():
            entries.setdefault(name, entry)
    section = "Args:\n" + "\n".join(entries.values()) + "\n"
    if old_section := _ARGS_SECTION.search(text):
        return text[: old_section.start()] + section + text[old_section.end() :]
    before, heading, example = text.partition("Example:\n")
    return f"{before.rstrip()}\n\n{section}\n{heading}{example}".rstrip()


def _args_entries(docstring: str) -> dict[str, str]:
    """Return the text of each entry in a docstring's `Args` section, by argument name."""
    section = _ARGS_SECTION.search(docstring)
    return {entry[1]: entry[0] for entry in _ARGS_ENTRY.finditer(section[1])} if section else {}

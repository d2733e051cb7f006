"""A model as a description: its fields, its kind and the models within it."""

import dataclasses
import hashlib
import inspect
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.docstrings import with_inherited_arguments
from bayespp.engine.fields import Names, Natural, Positive, check_fields, unlisted
from bayespp.engine.functions import Function, Named, by_name, name_of
from bayespp.errors import SpecError
from bayespp.io.read import Source
from bayespp.io.storage.atomic import PathLike
from bayespp.io.storage.records import Record, Recorded, State
from bayespp.table.columns import find_column
from bayespp.table.members import add_statistics, source_column
from bayespp.table.roles import Naming, aliases
from bayespp.table.units import convert

if TYPE_CHECKING:
    from distributed import Client

FitType_co = TypeVar("FitType_co", covariant=True)

KINDS: dict[str, type["Description"]] = {}


@dataclass(frozen=True, kw_only=True)
class Description(Recorded, ABC, Generic[FitType_co]):
    """The part of `Model` that the engine asks. It lies below fits, which are made from it.

    Args:
        by: the columns whose groups each get a fit of their own.
        roles: for each role, the table's own name or names, as in `{"valid_time": "date"}`.
        members: names or globs of member columns; in a table with a `member` column, the one
            column of values. They give `ens_mean`, `ens_sd`, `ens_min` and `ens_max`.
        member_power: the members are raised to this power first.
        units: the response's and the forecast's. By default those that the table declares.
        column_units: by column, the units in which the model takes it. A table that declares
            others is converted. Training adds those that its table declares.
        gross_errors: "warn" of observations that look like gross errors, "omit" them from
            training, or "keep" them without a word.
        seed: for the methods that draw random numbers. Every group uses the same one.
    """

    kind: ClassVar[str]
    _source: ClassVar[str]  # a hash of a user's file, as it was when it defined the class

    by: Names | None = None
    roles: Mapping[str, Names] | None = None
    members: Names | None = None
    member_power: Positive = 1.0
    units: str | None = None
    seed: Natural = 0
    column_units: Mapping[str, str] | None = None
    gross_errors: Literal["warn", "omit", "keep"] = "warn"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__doc__ = with_inherited_arguments(cls)
        cls._source = "" if is_built_in(cls) else _source_hash(cls)
        if "kind" in vars(cls):
            _register(cls)

    def __new__(cls, *arguments: object, **fields: object) -> Self:
        if "__dataclass_fields__" not in vars(cls) and set(inspect.get_annotations(cls)) - {"kind"}:
            raise SpecError(f"Put `@dataclass(frozen=True)` above the class {cls.__name__}.")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if not hasattr(self, "kind"):
            raise SpecError(
                f"The class {type(self).__name__} needs a name for specs and model files. "
                'Add a line such as `kind = "my_method"`.'
            )
        check_fields(self)
        aliases(self.roles)

    @abstractmethod
    def fit(
        self, data: Source, *, client: "Client | None" = None, checkpoint: PathLike | None = None
    ) -> FitType_co: ...

    @abstractmethod
    def fit_table(self, table: pd.DataFrame, context: Context) -> FitType_co: ...

    @abstractmethod
    def fit_within(self, table: pd.DataFrame, context: Context) -> FitType_co: ...

    @abstractmethod
    def restore(self, state: State) -> FitType_co: ...

    @property
    def response_column(self) -> str:
        """The observed column's name: by default the field `response`, or the first child's."""
        if isinstance(response := getattr(self, "response", None), str):
            return response
        if self.children:
            return self.children[0].response_column
        raise SpecError(
            f"{type(self).__name__} does not say what it forecasts. Add a field `response: str`."
        )

    @property
    def children(self) -> list["Description[FitType_co]"]:
        """The models that this one's fields hold, singly or in lists and dictionaries."""
        found: list[Description[FitType_co]] = []
        _map_models(self._field_values(), found.append)
        return found

    @property
    def learns_over_time(self) -> bool:
        """Whether the fit keeps its rows and can `update`: by default, whether a child does."""
        return any(child.learns_over_time for child in self.children)

    def to_spec(self) -> dict[str, object]:
        """Describe the model by plain values.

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
            if field.init and not (getattr(self, field.name) is field.default is None):
                spec[field.name] = _plain(getattr(self, field.name))
        return spec | {name: Named.of(own) for name, own in self._function_fields().items()}

    @property
    def _subject(self) -> str:
        """What is forecast, for the heading of a summary."""
        return self.response_column

    @property
    def _keeps_rows(self) -> bool:
        """Whether `predict` gives one row for each row of the table."""
        return True

    @property
    def _looks_ahead(self) -> bool:
        """Whether forecasts can depend on training observations from after their run."""
        return bool(self.children) or not self.learns_over_time

    @property
    def _drops_leaks(self) -> bool:
        """Whether it finds and leaves out the predictors that give the observation away."""
        return bool(self.children) and all(child._drops_leaks for child in self.children)

    @property
    def _takes_each_member(self) -> bool:
        """Whether it may look at the members themselves, and not only at their statistics."""
        return not is_built_in(type(self))

    @property
    def _is_sampled(self) -> bool:
        """Whether its own fit may be one whose sampler did not converge."""
        return False

    @property
    def _functions(self) -> dict[str, Function]:
        """The user's functions in this model and in those within it, by name."""
        return by_name(own for inner in self._tree() for own in inner._function_fields().values())

    def _function_fields(self) -> dict[str, Function]:
        """The fields that specs and files hold by name."""
        return {}

    @cached_property
    def _naming(self) -> Naming:
        own = Naming(aliases(self.roles), tuple(self.by or ()))
        return Naming.merged([own, *(child._naming for child in self.children)])

    @property
    def _stated_bounds(self) -> tuple[float, float]:
        """The narrowest that the fields of this model, or of any within it, give the response."""
        bounds = [child._stated_bounds for child in self.children] or [(-math.inf, math.inf)]
        return max(lower for lower, _ in bounds), min(upper for _, upper in bounds)

    def _inputs(self, table: pd.DataFrame) -> list[str]:
        """The columns, but for members, that it forecasts from: by default, those that it names."""
        common = {field.name for field in dataclasses.fields(Description)}
        values = [value for name, value in self._field_values().items() if name not in common]
        return [item for item in unlisted(values) if isinstance(item, str)]

    def _in_response_units(self, values: np.ndarray, name: str) -> np.ndarray:
        """A column that is compared with the response as it is, such as a raw forecast."""
        units = self.column_units or {}
        unit = units.get(find_column(units, source_column(name)) or "")
        wanted = units.get(find_column(units, self.response_column) or "", self.units)
        return convert(values, unit, wanted, name) if unit and wanted else values

    def _grouping(self, table: pd.DataFrame) -> tuple[str, ...]:
        return tuple(self.by or ())

    def _blank_fit(self, table: pd.DataFrame) -> FitType_co | None:
        """The fit for a group that training never saw, if it can learn from the rows to predict."""
        return None

    def _with_statistics(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table that the method sees. Columns that it adds do not reach the caller's."""
        if self.members:
            return add_statistics(table, self.members, self.member_power)
        return table.copy(deep=False)

    def _tree(self) -> Iterator["Description[FitType_co]"]:
        """This model and all those within it, outermost first."""
        yield self
        for child in self.children:
            yield from child._tree()

    def _sources(self) -> dict[str, str]:
        return {type(inner).__name__: inner._source for inner in self._tree()}

    def _field_values(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def _with(self, **fields: object) -> Self:
        """A copy with other fields; or the model itself, if they are the same."""
        changes = {
            name: value
            for name, value in fields.items()
            if value is not getattr(self, name) and value != getattr(self, name)
        }
        return dataclasses.replace(self, **changes) if changes else self  # type: ignore[arg-type]

    def _with_children(self, change: Callable[["Description"], "Description"]) -> Self:
        values = self._field_values()
        return self._with(**{name: _map_models(value, change) for name, value in values.items()})

    def _record(self) -> Record:
        if "kind" not in vars(type(self)):
            raise SpecError(
                f"{type(self).__name__} would be loaded as a plain `{self.kind}`. "
                "Give the class a `kind` of its own."
            )
        names = {field: name_of(own) for field, own in self._function_fields().items()}
        return Record("model", {"kind": self.kind, "fields": self._field_values() | names})


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("bayespp.")


def _source_hash(cls: type) -> str:
    path = Path(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""


def _register(cls: type[Description]) -> None:
    """A class of the same name may replace another, as when a notebook's cell runs again."""
    if not isinstance(cls.kind, str) or not cls.kind:
        raise SpecError(f'The `kind` of {cls.__name__} must be text, such as "my_method".')
    known = KINDS.get(cls.kind)
    if known is not None and (known.__name__ != cls.__name__ or is_built_in(known)):
        raise SpecError(
            f"The kind `{cls.kind}` is taken by {known.__module__}.{known.__name__}. "
            f"Choose another for {cls.__name__}."
        )
    KINDS[cls.kind] = cls


def _map_models(value: object, change: Callable[[Description], object]) -> object:
    """The value with its models changed. One that holds no model comes back as it is."""
    if isinstance(value, Description):
        return change(value)
    if isinstance(value, Mapping):
        changed = {key: _map_models(item, change) for key, item in value.items()}
        return value if all(changed[key] is value[key] for key in value) else changed
    if isinstance(value, tuple | list):
        items = [_map_models(item, change) for item in value]
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    return value


def _plain(value: object) -> object:
    if isinstance(value, Description):
        return value.to_spec()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple | list) else value

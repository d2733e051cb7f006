"""A model's fields, and their checks against their annotations."""

import dataclasses
import inspect
import math
import numbers
import sys
import types
import typing
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np

from bayespp.errors import SpecError
from bayespp.table.decimals import as_decimal

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


@dataclass(frozen=True)
class Range:
    low: float
    high: float = math.inf
    open_low: bool = False

    def __contains__(self, number: object) -> bool:
        if not isinstance(number, int | float) or number == math.inf:
            return False
        return self.low <= number <= self.high and not (self.open_low and number == self.low)

    def __str__(self) -> str:
        start = f"above {self.low:g}" if self.open_low else f"at least {self.low:g}"
        return start + (f" and at most {self.high:,}" if self.high < math.inf else "")


Count = Annotated[int, Range(1, 1_000_000)]
Natural = Annotated[int, Range(0)]
Positive = Annotated[float, Range(0, open_low=True)]
NonNegative = Annotated[float, Range(0)]
Fraction = Annotated[float, Range(0, 1, open_low=True)]
Folds = Annotated[int, Range(2, 1000)]
Names = Sequence[str]  # a single name is accepted too


_UNIONS = (typing.Union, types.UnionType)
_SEQUENCES = (Sequence, tuple, list)
_MAPPINGS = (Mapping, dict)
_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


@cache
def annotations_of(cls: type) -> dict[str, object]:
    """Each field's type. Text that cannot be resolved gives `object`, which checks nothing."""
    found: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        names = getattr(sys.modules.get(base.__module__), "__dict__", {})
        for name, annotation in inspect.get_annotations(base).items():
            holder = types.SimpleNamespace(__annotations__={name: annotation})
            try:
                found |= typing.get_type_hints(holder, names, include_extras=True)
            except (NameError, TypeError):
                found[name] = object
    return found


def mentions(annotation: object, cls: type) -> bool:
    """Whether a subclass of `cls` occurs anywhere in an annotation."""
    if arguments := typing.get_args(annotation):
        return any(mentions(argument, cls) for argument in arguments)
    return isinstance(annotation, type) and issubclass(annotation, cls)


def unlisted(values: Iterable[object]) -> list[object]:
    """The values of some fields, with each list's items in its place."""
    return [item for own in values for item in (own if isinstance(own, tuple | list) else [own])]


def check_fields(model: "DataclassInstance") -> None:
    """Refuse wrong values, and store the others as the plain types that they are declared as."""
    annotations = annotations_of(type(model))
    for field in dataclasses.fields(model):
        if not field.init:
            continue
        value = getattr(model, field.name)
        try:
            object.__setattr__(model, field.name, _convert(value, annotations[field.name]))
        except TypeError:
            raise SpecError(
                f"`{field.name}` of {type(model).__name__} must be "
                f"{_describe(annotations[field.name])}, not {repr(value)[:100]}."
            ) from None


def _convert(value: object, annotation: object) -> object:
    """Raises TypeError for a value that does not suit the annotation."""
    origin = typing.get_origin(annotation) or annotation
    arguments = typing.get_args(annotation)
    if origin in _UNIONS:
        for option in arguments:
            with suppress(TypeError):
                return _convert(value, option)
    elif origin is Annotated:
        plain = _convert(value, arguments[0])
        if all(plain in limits for limits in arguments if isinstance(limits, Range)):
            return plain
    elif origin is Literal:
        if isinstance(value, str | int | None) and value in arguments:
            return value
    elif origin in _SEQUENCES:
        items = _convert_items(value, origin is tuple, arguments or (object, ...))
        return items if origin is list else tuple(items)
    elif origin in _MAPPINGS:
        key_type, item_type = arguments or (object, object)
        if isinstance(value, Mapping):
            return {_convert(k, key_type): _convert(v, item_type) for k, v in value.items()}
    elif origin is int:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool):
            return int(value)
    elif origin is float:
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value:
            return as_decimal(float(str(value) if isinstance(value, np.floating) else value))
    elif origin is Any or not isinstance(origin, type) or isinstance(value, origin):
        return value
    raise TypeError


def _convert_items(value: object, is_tuple: bool, item_types: tuple[object, ...]) -> list[object]:
    if isinstance(value, str) and item_types[0] is str:
        value = [value]
    if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
        raise TypeError
    items = list(value)
    if not is_tuple or item_types[-1] is ...:
        item_types = item_types[:1] * len(items)
    if len(item_types) != len(items):
        raise TypeError
    return list(map(_convert, items, item_types))


def _describe(annotation: object) -> str:
    origin = typing.get_origin(annotation) or annotation
    arguments = typing.get_args(annotation)
    if origin in _UNIONS:
        return " or ".join(_describe(option) for option in arguments if option is not type(None))
    if origin is Annotated:
        return f"{_describe(arguments[0])}, {arguments[1]}"
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin in _SEQUENCES:
        return f"a list (each {_describe(arguments[0])})" if arguments else "a list"
    if origin in _MAPPINGS:
        return f"a table (each {_describe(arguments[1])})" if arguments else "a table"
    if isinstance(origin, type):
        return _WORDS.get(origin, f"a {origin.__name__}")
    return "any value"

"""Validate a model's dataclass fields against their type annotations.

A model is a frozen dataclass whose fields are the options of a statistical method. A TOML file or a
script may give a list for a tuple, an integer for a float, or one name for a list of names.
`validate_fields` converts such values to the annotated type and rejects all others with a
`SpecError`, which is the error for invalid options. The annotations of a model class are therefore
enough to restrict the values of its fields.
"""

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
from bayespp.table.normalize import restore_decimal

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


@dataclass(frozen=True)
class Range:
    """The finite values that a numeric field allows, used as `Annotated[int, Range(1, 10)]`."""

    low: float
    high: float = math.inf
    open_low: bool = False  # Whether `low` itself is excluded.

    def __contains__(self, number: object) -> bool:
        if not isinstance(number, int | float) or number == math.inf:
            return False
        return self.low <= number <= self.high and not (self.open_low and number == self.low)

    def __str__(self) -> str:
        start = f"above {self.low:g}" if self.open_low else f"at least {self.low:g}"
        return start + (f" and at most {self.high:,}" if self.high < math.inf else "")


Count = Annotated[int, Range(1, 1_000_000)]
NonNegativeInt = Annotated[int, Range(0)]
Positive = Annotated[float, Range(0, open_low=True)]
NonNegative = Annotated[float, Range(0)]
Fraction = Annotated[float, Range(0, 1, open_low=True)]
FoldCount = Annotated[int, Range(2, 1000)]
Names = Sequence[str]  # A single string is accepted too, and becomes a tuple of one name.

_UNIONS = (typing.Union, types.UnionType)
_SEQUENCES = (Sequence, tuple, list)
_MAPPINGS = (Mapping, dict)
_TYPE_DESCRIPTIONS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


@cache
def field_annotations(cls: type) -> dict[str, object]:
    """Return the type of each annotated attribute of a class and its bases.

    A string annotation that cannot be resolved becomes `object`, which accepts any value.
    """
    annotations: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        namespace = getattr(sys.modules.get(base.__module__), "__dict__", {})
        for name, annotation in inspect.get_annotations(base).items():
            # Each annotation is resolved separately, so that a failure does not affect the others.
            annotated_object = types.SimpleNamespace(__annotations__={name: annotation})
            try:
                annotations |= typing.get_type_hints(
                    annotated_object, namespace, include_extras=True
                )
            except (NameError, TypeError):
                annotations[name] = object
    return annotations


def annotation_contains(annotation: object, cls: type) -> bool:
    """Return whether a subclass of `cls` occurs anywhere in an annotation."""
    if arguments := typing.get_args(annotation):
        return any(annotation_contains(argument, cls) for argument in arguments)
    return isinstance(annotation, type) and issubclass(annotation, cls)


def flatten_lists(values: Iterable[object]) -> list[object]:
    """Return the values with each list or tuple replaced by its items, one level deep."""
    return [
        item for value in values for item in (value if isinstance(value, tuple | list) else [value])
    ]


def validate_fields(model: "DataclassInstance") -> None:
    """Convert each field of a frozen dataclass to its annotated type, or raise a SpecError."""
    annotations = field_annotations(type(model))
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
    """Return a value as the annotated type. Raise TypeError if it cannot be converted."""
    origin = typing.get_origin(annotation) or annotation
    arguments = typing.get_args(annotation)
    if origin in _UNIONS:
        for option in arguments:
            with suppress(TypeError):
                return _convert(value, option)
    elif origin is Annotated:
        converted = _convert(value, arguments[0])
        if all(converted in limits for limits in arguments if isinstance(limits, Range)):
            return converted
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
        if isinstance(value, numbers.Real) and not (isinstance(value, bool) or math.isnan(value)):
            # Going through text turns the float32 nearest to 0.1 into the float 0.1.
            # `restore_decimal` does the same for a float32 that was converted to float64 earlier,
            # such as 0.10000000149011612.
            return restore_decimal(float(str(value) if isinstance(value, np.floating) else value))
    elif origin is Any or not isinstance(origin, type) or isinstance(value, origin):
        return value
    raise TypeError


def _convert_items(value: object, is_tuple: bool, item_types: tuple[object, ...]) -> list[object]:
    """Convert the items of a sequence to the types in the arguments of its annotation.

    `item_types` has one type per item for a tuple of fixed length. Otherwise, its first type
    applies to all items. In a sequence of strings, a single string counts as a list of one item.
    Raise TypeError if `value` cannot be converted.
    """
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
    """Describe an annotation for an error message, using TOML's word "table" for a mapping."""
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
        return _TYPE_DESCRIPTIONS.get(origin, f"a {origin.__name__}")
    return "any value"

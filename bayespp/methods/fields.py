"""Checks of a model's fields against their annotations."""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple

from bayespp.errors import SpecError


class Range(NamedTuple):
    low: float
    high: float = math.inf
    open_low: bool = False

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


@cache
def _annotations(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def check_fields(model: Any) -> None:
    """Refuse wrong values, and store the others as plain immutable ones."""
    for field in dataclasses.fields(model):
        value, annotation = getattr(model, field.name), _annotations(model.__class__)[field.name]
        try:
            object.__setattr__(model, field.name, _convert(value, annotation))
        except TypeError:
            raise SpecError(
                f"`{field.name}` of {type(model).__name__} must be {_describe(annotation)}, "
                f"not {repr(value)[:100]}."
            ) from None


def _convert(value: Any, annotation: Any) -> Any:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _convert(value, option)
            except TypeError:
                continue
    elif origin is Annotated:
        number, (low, high, open_low) = _convert(value, arguments[0]), arguments[1]
        if low <= number <= high and number < math.inf and not (open_low and number == low):
            return number
    elif origin is Literal:
        if isinstance(value, str) and value in arguments:
            return value
    elif origin is Sequence:
        if isinstance(value, str) and arguments[0] is str:
            return (value,)
        if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
            return tuple(_convert(item, arguments[0]) for item in value)
    elif origin is Mapping:
        if isinstance(value, Mapping):
            return {_convert(key, str): _convert(item, arguments[1]) for key, item in value.items()}
    elif annotation in (int, float):
        kind = numbers.Integral if annotation is int else numbers.Real
        if isinstance(value, kind) and not isinstance(value, bool) and value == value:
            return annotation(value)
    elif isinstance(value, annotation):
        return value
    raise TypeError


def _describe(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_describe(option) for option in arguments if option is not type(None))
    if origin is Annotated:
        return f"{_describe(arguments[0])}, {arguments[1]}"
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin in (Sequence, Mapping):
        return f"a {'list' if origin is Sequence else 'table'} (each {_describe(arguments[-1])})"
    words = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
    return words.get(annotation, "a model")

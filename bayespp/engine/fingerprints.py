"""A hash of a user's code, so that a checkpoint is not reused after the method has changed."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType

import numpy as np

from bayespp.engine.description import is_built_in
from bayespp.engine.functions import Function


def code_fingerprint(cls: type) -> str:
    """Of a class, its own bases, and the functions and classes of their modules that they name.

    It covers the text of their files. A notebook has none, so it covers their compiled code too,
    and there the constants that they name.
    """
    classes = [base for base in cls.__mro__ if not is_built_in(base)]
    modules = {base.__module__ for base in classes} - {"builtins", "abc", "typing"}
    modules.add(cls.__module__)
    return _fingerprint(list(classes), modules, [getattr(base, "_source", "") for base in classes])


def function_fingerprint(function: Function) -> str:
    """Of its compiled code, the values that it names or holds, and its module's functions."""
    inner = getattr(function, "func", function)
    if not isinstance(inner, FunctionType):
        return code_fingerprint(type(inner)) + _value_text(
            vars(inner) if hasattr(inner, "__dict__") else {}
        )
    cells = [cell.cell_contents for cell in inner.__closure__ or ()]
    bound = [getattr(function, name, None) for name in ("args", "keywords")]
    held = _value_text([cells, bound, inner.__defaults__, inner.__kwdefaults__])
    return _fingerprint([inner, *cells], {inner.__module__}, []) + held


def _value_text(value: object) -> str:
    if isinstance(value, Mapping):
        return _value_text(list(value.items()))
    if isinstance(value, list | tuple):
        return repr(list(map(_value_text, value)))
    if hasattr(value, "__array__") and not inspect.isclass(value):
        return hashlib.sha256(repr(np.asarray(value).tolist()).encode()).hexdigest()
    return repr(value) if isinstance(value, int | float | str) else ""


def _fingerprint(waiting: list[object], modules: set[str], sources: list[str]) -> str:
    seen = set()
    result = hashlib.sha256("".join(sources).encode())
    while waiting:
        item = waiting.pop()
        item = item.fget if isinstance(item, property) else getattr(item, "__wrapped__", item)
        if id(item) in seen or getattr(item, "__module__", None) not in modules:
            continue
        seen.add(id(item))
        if inspect.isclass(item):
            waiting += [value for _, value in sorted(vars(item).items())]
        elif isinstance(item, FunctionType):
            for code in _with_inner(item.__code__):
                constants = [c for c in code.co_consts if not isinstance(c, CodeType | frozenset)]
                result.update(code.co_code + repr((code.co_names, constants)).encode())
                named = [item.__globals__.get(name) for name in code.co_names]
                waiting += named
                if not any(sources):
                    result.update(_value_text(named).encode())
    return result.hexdigest()


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)

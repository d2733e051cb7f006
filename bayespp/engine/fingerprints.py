"""A hash of a user's code, so that a checkpoint is not reused after the method has changed."""

import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType

from bayespp.engine.description import is_built_in

_CONSTANTS = (int, float, str, tuple)


def code_fingerprint(cls: type) -> str:
    """Of a class, its own bases, and the functions and classes of their modules that they name.

    It covers the text of their files. A notebook has none, so it covers their compiled code too,
    and there the constants that they name.
    """
    classes = [base for base in cls.__mro__ if not is_built_in(base)]
    modules = {base.__module__ for base in classes} - {"builtins", "abc", "typing"} | {
        cls.__module__
    }
    waiting: list[object] = list(classes)
    seen = set()
    sources = [getattr(base, "_source", "") for base in classes]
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
                    result.update(
                        repr([own for own in named if isinstance(own, _CONSTANTS)]).encode()
                    )
    return result.hexdigest()


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)

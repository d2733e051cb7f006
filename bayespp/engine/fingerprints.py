"""A hash of a user's code, so that a checkpoint is not reused after the method has changed."""

import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType

from bayespp.engine.description import is_built_in


def code_fingerprint(cls: type) -> str:
    """Of a class, its own bases, and the functions and classes of their modules that they name.

    It covers their files' text, and their compiled code too, since a notebook has no file.
    """
    classes = [base for base in cls.__mro__ if not is_built_in(base)]
    modules = {base.__module__ for base in classes} - {"builtins", "abc", "typing"} | {
        cls.__module__
    }
    waiting: list[object] = list(classes)
    seen = set()
    files = set()
    result = hashlib.sha256()
    while waiting:
        item = waiting.pop()
        item = item.fget if isinstance(item, property) else getattr(item, "__wrapped__", item)
        if id(item) in seen or getattr(item, "__module__", None) not in modules:
            continue
        seen.add(id(item))
        if inspect.isclass(item):
            waiting += [value for _, value in sorted(vars(item).items())]
        elif isinstance(item, FunctionType):
            files.add(item.__code__.co_filename)
            for code in _with_inner(item.__code__):
                constants = [c for c in code.co_consts if not isinstance(c, CodeType | frozenset)]
                result.update(code.co_code + repr((code.co_names, constants)).encode())
                waiting += [item.__globals__.get(name) for name in code.co_names]
    for path in map(Path, sorted(files)):
        if path.is_file():
            result.update(path.read_bytes())
    return result.hexdigest()


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)

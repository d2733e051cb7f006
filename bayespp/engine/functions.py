"""Users' functions in a model's fields. Specs and files hold their names, never their code."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

from bayespp.errors import SpecError

Function = Callable[..., object]
Functions = Iterable[Function] | Mapping[str, Function]

_available: ContextVar[Mapping[str, Function]] = ContextVar(
    "available", default=MappingProxyType({})
)


class Named(str):
    """A function's name in a spec. Within this process, it still leads back to the function."""

    function: Function

    @classmethod
    def of(cls, function: Function) -> "Named":
        named = cls(name_of(function))
        named.function = function
        return named


def name_of(function: object) -> str:
    inner = getattr(function, "func", function)  # of a `functools.partial`
    return getattr(inner, "__name__", type(inner).__name__)


def by_name(functions: Functions) -> dict[str, Function]:
    if isinstance(functions, Mapping):
        return dict(functions)
    found: dict[str, Function] = {}
    for function in [functions] if callable(functions) else functions:
        if not callable(function):
            raise SpecError(f"`functions` takes the functions themselves, not {function!r}.")
        if found.setdefault(name_of(function), function) is not function:
            raise SpecError(
                f"Two different functions are called `{name_of(function)}`, and a model file holds "
                "only their names. Rename one, or set its `__name__`."
            )
    return found


@contextmanager
def available(functions: Functions) -> Iterator[None]:
    """While it lasts, a model may give these functions by name."""
    token = _available.set({**_available.get(), **by_name(functions)})
    try:
        yield
    finally:
        _available.reset(token)


def resolved(function: Function | str) -> Function:
    if isinstance(function, Named):
        return function.function
    if not isinstance(function, str):
        return function
    if function not in _available.get():
        raise SpecError(
            f"It needs your function `{function}`, since a file holds no code. Give "
            f"`functions=[{function}]` to `load` or `from_spec`, or a command `--import FILE.py`."
        )
    return _available.get()[function]

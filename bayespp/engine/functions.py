"""Refer to a user's Python functions by name.

Some statistical models, such as the Bayesian regression `Program`, hold a function that the user
wrote. A model can be stored in two forms. A *spec* (specification) is its settings as a dictionary
or TOML file, which `bayespp.from_spec` reads. A *model file* is a fitted model saved to disk, which
`bayespp.load` reads. Both store only the function's name, so that opening a file never runs code.
The user passes the function again when reading them, and this module matches it to the stored name.
Mistakes raise `SpecError`, the exception for an invalid argument.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

from bayespp.errors import SpecError

Function = Callable[..., object]
Functions = Iterable[Function] | Mapping[str, Function]

_provided: ContextVar[Mapping[str, Function]] = ContextVar("provided", default=MappingProxyType({}))


class FunctionName(str):
    """A function's name in a spec, which also refers to the function itself.

    It lets a model be converted to a spec and back within one process, without the user having to
    supply the functions again.
    """

    function: Function

    @classmethod
    def of(cls, function: Function) -> "FunctionName":
        """Return the name of a function, with the function attached."""
        name = cls(name_of_function(function))
        name.function = function
        return name


def name_of_function(function: object) -> str:
    """Return a function's `__name__`, or the name of its class if it has none.

    For a `functools.partial`, this applies to the function that it wraps.
    """
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


def functions_by_name(functions: Functions) -> dict[str, Function]:
    """Return one function, several functions or a mapping as a dictionary with unique names.

    Unless a mapping is given, raise an error if an item is not callable or two share a name.
    """
    if isinstance(functions, Mapping):
        return dict(functions)
    by_name: dict[str, Function] = {}
    for function in [functions] if callable(functions) else functions:
        if not callable(function):
            raise SpecError(f"`functions` takes the functions themselves, not {function!r}.")
        name = name_of_function(function)
        if by_name.setdefault(name, function) is not function:
            raise SpecError(
                f"Two different functions are called `{name}`, and a model file holds only their "
                "names. Rename one, or set its `__name__`."
            )
    return by_name


@contextmanager
def provide_functions(functions: Functions) -> Iterator[None]:
    """Let `resolve_function` find these functions by name inside the `with` block."""
    token = _provided.set({**_provided.get(), **functions_by_name(functions)})
    try:
        yield
    finally:
        _provided.reset(token)


def resolve_function(function: Function | str) -> Function:
    """Return the function for a model's option, which holds either the function or its name.

    Raise an error if it is a name that `provide_functions` has not been given.
    """
    if isinstance(function, FunctionName):
        return function.function
    if not isinstance(function, str):
        return function
    if function not in _provided.get():
        raise SpecError(
            f"The model needs your function `{function}`, because specs and model files hold no "
            f"code. Give `functions=[{function}]` to `load` or `from_spec`, or give the command "
            "`--import FILE.py`."
        )
    return _provided.get()[function]

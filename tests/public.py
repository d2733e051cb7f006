"""What is public."""

import argparse
import dataclasses
import inspect
from pathlib import Path

from kinds import BUILT_IN

import bayespp as bpp
from bayespp.cli.arguments import build_parser
from bayespp.engine.base import ModelBase, is_built_in
from bayespp.warning_codes import CHECK_CODES, NOTICE_CODES

NAMES = Path(__file__).parent / "public_names.txt"


def signature(function):
    parameters = [
        p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")
    ]
    return f"({', '.join(('*' if p.kind is p.KEYWORD_ONLY else '') + p.name for p in parameters)})"


def members(cls):
    for name in vars(cls):
        if (
            not name.startswith("_")
            and name != "kind"
            and not (dataclasses.is_dataclass(cls) and name in cls.__dataclass_fields__)
        ):
            yield name + (
                signature(getattr(cls, name))
                if inspect.isroutine(getattr(cls, name)) and hasattr(getattr(cls, name), "__name__")
                else ""
            )


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


MODULES = bpp, bpp.verify, bpp.plots, bpp.simulate, bpp.testing
OWN_METHODS = {
    "EMOS.numpyro_model": bpp.EMOS.numpyro_model,
    "EMOS.prior_predictive": bpp.EMOS.prior_predictive,
    "Program.prior_predictive": bpp.Program.prior_predictive,
}


def public_classes():
    yield "Model", ModelBase
    for cls in bpp.Model, bpp.Forecast, bpp.verify.Comparison:
        yield cls.__name__, cls
    yield from (("fit", cls) for cls in descendants(bpp.Fit) if is_built_in(cls))


def public_names():
    yield from (name + signature(method) for name, method in OWN_METHODS.items())
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            is_called = inspect.isfunction(value) or value in BUILT_IN.values()
            yield f"{module.__name__}.{name}{signature(value) if is_called else ''}"
    yield from (f"{owner}.{name}" for owner, cls in public_classes() for name in members(cls))
    yield from (f"Schema.{field.name}" for field in dataclasses.fields(bpp.Schema))
    yield from (f"Schema.{name}" for name in members(bpp.Schema))
    yield from (f"warning code {code}" for code in (*CHECK_CODES, *NOTICE_CODES))
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        flags = sorted(flag for action in parser._actions for flag in action.option_strings)
        yield f"bayespp {name} {' '.join(flags)}"


def documented():
    found = dict(OWN_METHODS)
    for module in MODULES:
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for _, cls in public_classes():
        cls = bpp.Model if cls is ModelBase else cls
        names = [name for name in dir(cls) if not name.startswith("_")]
        own = [name for name in names if cls is bpp.Model or name in vars(cls)]
        if issubclass(cls, bpp.Fit) and cls is not bpp.Fit:  # `Fit` documents what these override.
            own = [name for name in own if not hasattr(bpp.Fit, name)]
        found |= {f"{cls.__name__}.{name}": getattr(cls, name) for name in own}
    return {
        name: value
        for name, value in found.items()
        if not isinstance(value, str | tuple | int | float | None)
    }

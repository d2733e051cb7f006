"""Imports run one way, and what was released stays."""

import argparse
import ast
import dataclasses
import inspect
from pathlib import Path

import bayespp as bpp
from bayespp.cli.arguments import build_parser
from bayespp.methods.spec import KINDS

PACKAGE = Path(bpp.__file__).parent
LAYERS = [
    {"errors", "version", "arrays", "atomic"},
    {"runtime", "compiled"},
    {"families", "table"},
    {"io"},
    {"forecast", "formula", "simulate"},
    {"inference"},
    {"trees"},
    {"methods"},
    {"verify"},
    {"plots"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_a_folder_imports_only_from_lower_layers():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = {parts[1] for parts in imported(path) if parts[0] == "bayespp"} - {own}
        upward += [(path, other) for other in others if HEIGHT[other] >= HEIGHT[own]]
    assert upward == []


def test_arviz_and_jit_each_have_one_door():
    sources = list(PACKAGE.rglob("*.py"))
    assert [p.name for p in sources if any(parts[0] == "arviz" for parts in imported(p))] == [
        "diagnostics.py"
    ]
    assert [p.name for p in sources if "enable_x64" in p.read_text(encoding="utf-8")] == [
        "compiled.py"
    ]


def signature(function):
    parameters = [
        p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")
    ]
    return f"({', '.join(('*' if p.kind is p.KEYWORD_ONLY else '') + p.name for p in parameters)})"


def members(cls):
    for name in vars(cls):
        if not name.startswith("_") and not (
            dataclasses.is_dataclass(cls) and name in cls.__dataclass_fields__
        ):
            yield name + (
                signature(getattr(cls, name))
                if inspect.isroutine(getattr(cls, name)) and hasattr(getattr(cls, name), "__name__")
                else ""
            )


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def public_names():
    for module in bpp, bpp.verify, bpp.plots, bpp.simulate:
        for name in module.__all__:
            value = getattr(module, name)
            is_called = inspect.isfunction(value) or value in KINDS.values()
            yield f"{module.__name__}.{name}{signature(value) if is_called else ''}"
    for cls in bpp.Model, bpp.EMOS, bpp.Forecast, bpp.verify.Comparison:
        yield from (f"{cls.__name__}.{name}" for name in members(cls) if name != "kind")
    for cls in {base for fit in descendants(bpp.Fit) for base in fit.__mro__[:-1]}:
        yield from (f"fit.{name}" for name in members(cls))
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        flags = sorted(flag for action in parser._actions for flag in action.option_strings)
        yield f"bayespp {name} {' '.join(flags)}"


def test_the_public_names_are_the_listed_ones():
    """A name or an argument may join the list. None may ever leave it."""
    listed = (Path(__file__).parent / "public_names.txt").read_text().splitlines()
    assert sorted(set(public_names())) == listed

"""Imports run one way, `help` is enough, and what was released stays."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest
from kinds import BUILT_IN
from public import NAMES, documented, public_names

import bayespp as bpp

PACKAGE = Path(bpp.__file__).parent
LAYERS = [
    {"errors", "version", "arrays"},
    {"warning_codes"},
    {"runtime"},
    {"compiled", "cache"},
    {"families", "table"},
    {"io", "simulate"},
    {"forecast", "formula", "checks"},
    {"inference"},
    {"trees", "engine"},
    {"methods", "scenarios"},
    {"verify", "testing"},
    {"plots"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(path):
    """Every import, also those inside functions and those for type checkers."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def check_for_circles(package):
    modules = {
        tuple(
            part
            for part in path.relative_to(package.parent).with_suffix("").parts
            if part != "__init__"
        ): path
        for path in package.rglob("*.py")
    }
    graph = {}
    for name, path in modules.items():
        targets = {tuple(parts[:end]) for parts in imported(path) for end in (-1, None)}
        graph[name] = targets & modules.keys() - {name}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_circle_of_imports():
    check_for_circles(PACKAGE)


def test_a_circle_inside_a_function_would_be_found(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "a.py").write_text("from package.b import f")
    (package / "b.py").write_text("def f():\n    from package import a")
    with pytest.raises(graphlib.CycleError):
        check_for_circles(package)


def test_a_folder_imports_only_from_lower_layers():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = {parts[1] for parts in imported(path) if parts[0] == "bayespp"} - {own}
        upward += [(path, other) for other in others if HEIGHT[other] >= HEIGHT[own]]
    assert upward == []


def test_generic_code_names_no_kind():
    """Only a migration may, since it speaks of old files."""
    named = []
    for folder in "engine", "verify", "plots", "cli":
        for path in (PACKAGE / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Compare) and path.name != "migrations.py":
                    values = {getattr(part, "value", None) for part in ast.walk(node)}
                    named += [(path.name, kind) for kind in values & BUILT_IN.keys()]
    assert named == []


def test_arviz_and_jit_are_each_used_in_one_module():
    sources = list(PACKAGE.rglob("*.py"))
    assert [p.name for p in sources if any(parts[0] == "arviz" for parts in imported(p))] == [
        "diagnostics.py"
    ]
    assert [p.name for p in sources if "enable_x64" in p.read_text(encoding="utf-8")] == [
        "compiled.py"
    ]


def test_the_public_names_are_the_listed_ones():
    """A name or an argument may join the list. None may ever leave it."""
    listed = NAMES.read_text().splitlines()
    assert sorted(set(public_names())) == listed


def test_help_gives_each_argument_the_result_and_an_example():
    gaps = []
    for name, value in documented().items():
        text = inspect.getdoc(value) or ""
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        wanted = [r"\w"]
        if callable(value) and not is_error:
            wanted.append(r"^Example:\n +>>> ")
            if "Attributes:" not in text:
                names = set(inspect.signature(value).parameters) - {"self", "cls"}
                wanted += [rf"^    \**{argument}: \S" for argument in names]
            if (
                not inspect.isclass(value)
                and inspect.signature(value).return_annotation is not None
            ):
                wanted.append(r"^Returns:\n +\S")
        gaps += [(name, part) for part in wanted if not re.search(part, text, re.MULTILINE)]
    assert gaps == []

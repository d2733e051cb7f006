"""Every Python block, spec and `bayespp` command in the docs runs, page by page in order."""

import dataclasses
import re
import shlex
import shutil
from pathlib import Path

import pytest
from kinds import BUILT_IN
from write_reference import REFERENCE, reference

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.base import MODEL_CLASSES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("README", "bayesian", "extending", "networks", "programs", "tutorial")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.slow] * (p.stem in SLOW)) for p in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copytree(ROOT / "models", "models")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python" and (module := re.match(r"# (\w+)\.py\n", code)):
            Path(f"{module[1]}.py").write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "toml":
            path = Path(code.splitlines()[0].removeprefix("# "))
            path.write_text(code, encoding="utf-8")
            assert bpp.from_spec(path).kind in MODEL_CLASSES
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("bayespp "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_field_is_documented():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES if page != REFERENCE)
    fields = {field.name for model in BUILT_IN.values() for field in dataclasses.fields(model)}
    assert {name for name in fields | set(BUILT_IN) if f"`{name}`" not in text} == set()


def test_the_reference_follows_the_docstrings():
    assert REFERENCE.read_text(encoding="utf-8") == reference(), "run tests/write_reference.py"


def test_ci_runs_the_readmes_test_command():
    command = next(
        line for line in PAGES[0].read_text(encoding="utf-8").splitlines() if "bin/pytest" in line
    )
    assert command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda p: p.stem)
def test_shipped_specs_load(path):
    model = bpp.from_spec(path)
    assert bpp.from_spec(model.to_spec()) == model


def test_the_architecture_page_names_only_files_and_code_that_exist():
    text = re.sub(r"```.*?```", "", (ROOT / "docs" / "architecture.md").read_text(), flags=re.S)
    source = " ".join(path.read_text(encoding="utf-8") for path in ROOT.glob("bayespp/**/*.py"))
    absent = []
    for name in re.findall(r"`([\w./]+)`", text):
        if "/" in name or name.endswith(".py"):
            exists = (ROOT / name).exists() or (ROOT / "bayespp" / name).exists()
        else:
            exists = re.search(rf"\b{name.split('.')[-1]}\b", source) or name == "mypy"
        absent += [] if exists else [name]
    assert absent == []

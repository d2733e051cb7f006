"""Test that the manual's examples run, and that its pages show what those examples produce."""

import dataclasses
import re

import pytest
from kinds import BUILT_IN
from run_examples import DOCS, FIGURES, PAGES, ROOT, figures_of, run_page, with_new_output

import bayespp as bpp


def name_of(page):
    return str(page.relative_to(ROOT))


def run_text(text, folder):
    (folder / "page.md").write_text(text, encoding="utf-8")
    (folder / "run").mkdir()
    return run_page(folder / "page.md", folder / "run")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_page_shows_what_its_examples_print(page, tmp_path):
    for example in run_page(page, tmp_path):
        assert example.is_current, (
            f"Run `python docs/run_examples.py {name_of(page)}`. The page shows\n{example.shown}"
            f"but the example prints\n{example.printed}"
        )


@pytest.mark.parametrize(
    ("fence", "shown", "is_current"),
    [
        ("output", "CRPS 1.50", True),
        ("output", "CRPS 1.51", True),
        ("output", "CRPS 1.60", False),
        ("output", "CRPS -1.50", False),
        ("output", "CRPS 1.5e-08", False),
        ("output", "CRPS 2", False),
        ("output", "MAE 1.50", False),
        ("output varies", "CRPS 1.60", True),
        ("output varies", "MAE 1.50", False),
    ],
)
def test_outdated_output_is_detected_and_replaced(fence, shown, is_current, tmp_path):
    page = 'Text.\n\n```python\nprint("CRPS 1.50")\n```\n\n```{}\n{}\n```\n\nMore text.\n'
    examples = run_text(page.format(fence, shown), tmp_path)
    assert [example.is_current for example in examples] == [is_current]
    assert with_new_output(page.format(fence, shown), examples) == page.format(fence, "CRPS 1.50")


def test_a_failing_command_fails_its_page(tmp_path):
    with pytest.raises(RuntimeError, match="exited with 2"):
        run_text("```sh\nbayespp inspect absent.bpp\n```\n", tmp_path)


def test_each_figure_comes_from_exactly_one_page():
    saved = sorted(name for page in PAGES for name in figures_of(page))
    assert saved == sorted(path.name for path in FIGURES.iterdir())


def test_the_readme_links_to_files_that_exist():
    """Sphinx checks the links of the other pages."""
    links = re.findall(r"\]\((?!http|#)([^)#]+)", PAGES[0].read_text(encoding="utf-8"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []


def test_every_model_is_in_the_user_guide():
    text = " ".join(page.read_text(encoding="utf-8") for page in DOCS.glob("guide/*.md"))
    assert [model.__name__ for model in BUILT_IN.values() if model.__name__ not in text] == []


def test_every_field_of_a_model_is_in_its_docstring():
    for model in BUILT_IN.values():
        fields = [field.name for field in dataclasses.fields(model)]
        assert [name for name in fields if not re.search(rf"\b{name}\b", model.__doc__)] == []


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
    text = re.sub(r"```.*?```", "", (DOCS / "architecture.md").read_text(), flags=re.S)
    source = " ".join(path.read_text(encoding="utf-8") for path in ROOT.glob("bayespp/**/*.py"))
    absent = []
    for name in re.findall(r"`([\w./]+)`", text):
        if "/" in name or name.endswith(".py"):
            exists = (ROOT / name).exists() or (ROOT / "bayespp" / name).exists()
        else:
            exists = re.search(rf"\b{name.split('.')[-1]}\b", source) or name == "mypy"
        absent += [] if exists else [name]
    assert absent == []

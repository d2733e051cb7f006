"""Run the examples in the manual, and write their output and figures into it.

    python docs/run_examples.py [PAGE ...]

Each Markdown page runs from top to bottom in a new folder that holds only a copy of `models`, the
example specs. What a code block prints is written into an `output` block directly below it. The
pictures that the page saves and shows are copied into `docs/figures`.

`tests/test_docs.py` runs the pages in the same way, and fails if the text on a page no longer
matches. `docs/writing-docs.md` describes the types of block.
"""

import argparse
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pandas as pd

import bayespp as bpp
from bayespp.cli.main import main as run_command

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
FIGURES = DOCS / "figures"
PAGES = [ROOT / "README.md", *sorted(p for p in DOCS.rglob("*.md") if "_build" not in p.parts)]
LINE_WIDTH = 100

# A fenced block, together with the block of output that follows it, if there is one.
_BLOCK = re.compile(
    r"(?P<source>^```(?P<language>\S+)[^\n]*\n(?P<code>.*?)^```\n)"
    r"(?:\n```output(?P<varies> varies)?\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_FILE_NAME = re.compile(r"# (\w+\.(?:py|toml))\n")
_FIGURE_LINK = re.compile(r"!\[[^\]]*\]\((?:[\w./]*/)?figures/([\w-]+\.png)\)")
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?")
_RELATIVE_TOLERANCE = 0.02  # Processors round differently, which moves an optimum slightly.


class Example(NamedTuple):
    """A code block that has been run.

    Attributes:
        block: the match of the code block and of the output that the page shows for it.
        printed: what the code printed just now.
    """

    block: re.Match[str]
    printed: str

    @property
    def shown(self) -> str:
        """The output that the page shows."""
        return self.block["output"] or ""

    @property
    def is_current(self) -> bool:
        """Whether the page shows what the code printed, apart from rounding errors.

        A sampler or a neural network amplifies rounding errors, so that its results differ between
        processors. In a block that is marked `varies`, only the words are therefore compared.
        """
        shown_words, words = (_NUMBER.sub("#", text).split() for text in (self.shown, self.printed))
        if self.block["varies"]:
            return sorted(shown_words) == sorted(words)
        numbers = zip(_NUMBER.finditer(self.shown), _NUMBER.finditer(self.printed), strict=False)
        return shown_words == words and all(_are_close(*pair) for pair in numbers)


def _are_close(first: re.Match[str], second: re.Match[str]) -> bool:
    """Return whether two printed numbers agree. Integers, such as counts and years, must be equal.

    Other numbers may differ by the tolerance, plus one in their last printed digit.
    """
    a, b = (Decimal(number[0].replace(",", "")) for number in (first, second))
    if first[0].lstrip("+-").replace(",", "").isdigit():
        return a == b
    last_digit = 10.0 ** int(a.as_tuple().exponent)
    return float(abs(a - b)) <= 1.01 * last_digit + _RELATIVE_TOLERANCE * float(max(abs(a), abs(b)))


def figures_of(page: Path) -> list[str]:
    """Return the names of the files in `docs/figures` that a page both shows and saves."""
    text = page.read_text(encoding="utf-8")
    return [name for name in _FIGURE_LINK.findall(text) if f'"{name}"' in text]


def run_page(page: Path, folder: Path, data: Path | None = None) -> list[Example]:
    """Run the code blocks of a page in order, and return them with what they printed.

    Args:
        page: the Markdown file.
        folder: the empty folder in which the examples run and write their files.
        data: a folder of real data sets for the case studies, which they otherwise simulate.
    """
    shutil.copytree(ROOT / "models", folder / "models")
    if data is not None:
        (folder / "data").symlink_to(data.resolve())
    namespace: dict[str, object] = {"__name__": "__main__"}
    examples = []
    with (
        chdir(folder),
        mock.patch.object(sys, "path", [str(folder), *sys.path]),
        mock.patch.dict(
            os.environ, BAYESPP_PROGRESS="0", BAYESPP_CACHE="0", COLUMNS=str(LINE_WIDTH)
        ),
        pd.option_context("display.width", LINE_WIDTH, "display.max_columns", 20),
    ):
        for block in _BLOCK.finditer(page.read_text(encoding="utf-8")):
            with _capture_output() as stream:
                _run_block(block["language"], block["code"], namespace, stream)
            lines = stream.getvalue().strip("\n").splitlines()
            examples.append(Example(block, "".join(f"{line.rstrip()}\n" for line in lines)))
    for name in figures_of(page):
        if not (folder / name).exists():
            raise FileNotFoundError(f"{page.name} shows {name}, but its examples did not save it.")
    return examples


@contextmanager
def _capture_output() -> Iterator[io.StringIO]:
    """Collect what is printed, and the warnings of bayespp, in the order in which they occur."""
    stream = io.StringIO()

    def show_warning(message: Warning | str, category: type[Warning], *_: object) -> None:
        if issubclass(category, bpp.BayesppWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", LINE_WIDTH), file=stream)

    with redirect_stdout(stream), warnings.catch_warnings():
        warnings.simplefilter("always", bpp.BayesppWarning)
        warnings.showwarning = show_warning
        yield stream


def _run_block(language: str, code: str, namespace: dict[str, object], stream: io.StringIO) -> None:
    """Save a block that begins with a file name, or else run its Python code or its commands."""
    if file_name := _FILE_NAME.match(code):
        Path(file_name[1]).write_text(code, encoding="utf-8")
        if language == "toml":
            bpp.from_spec(file_name[1])  # This raises an error if the spec is not valid.
    elif language == "python":
        exec(code, namespace)
    elif language == "sh":
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("bayespp "):
                with redirect_stderr(stream):
                    status = run_command(shlex.split(line, comments=True)[1:])
                if status != 0:
                    raise RuntimeError(f"`{line}` exited with {status}:\n{stream.getvalue()}")


def with_new_output(text: str, examples: list[Example]) -> str:
    """Return the text of a page, with each example followed by what it printed."""
    for block, printed in reversed(examples):
        output = f"\n```output{block['varies'] or ''}\n{printed}```\n" if printed else ""
        text = text[: block.start()] + block["source"] + output + text[block.end() :]
    return text


def main() -> None:
    """Update the pages that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="Markdown files")
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder of real data sets; the results go to docs/_build/real-data, and the manual "
        "stays as it is",
    )
    arguments = parser.parse_args()
    for page in (path.resolve() for path in arguments.pages):
        start, text = time.perf_counter(), page.read_text(encoding="utf-8")
        new_page, figures = page, FIGURES
        if arguments.data:
            figures = DOCS / "_build" / "real-data" / "figures"
            new_page = figures.parent / page.parent.name / page.name
            for folder in (figures, new_page.parent):
                folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as name:
            examples = run_page(page, Path(name), arguments.data)
            for figure in figures_of(page):
                shutil.copyfile(Path(name) / figure, figures / figure)
        new_page.write_text(with_new_output(text, examples), encoding="utf-8")
        print(f"{os.path.relpath(new_page)} took {time.perf_counter() - start:.0f} s.", flush=True)


if __name__ == "__main__":
    main()

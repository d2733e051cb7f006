"""Where a command's results go."""

import json
import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from bayespp.errors import SpecError
from bayespp.io.storage.atomic import write_text


def data_files(arguments: Namespace) -> list[str | None]:
    """All that the flags for reading name."""
    data = [arguments.data] if isinstance(arguments.data, str) else arguments.data
    return [*data, *(arguments.observations or []), arguments.at]


def check_outputs(paths: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """Refuse before the work, not after it."""
    files = [path for path in paths if path is not None and path != "-"]
    if len({Path(path).resolve() for path in files}) < len(files):
        raise SpecError("Two outputs have the same name. Give each its own.")
    for path in files:
        _check_output(path, inputs)


def _check_output(path: str, inputs: Sequence[str | None]) -> None:
    target = Path(path)
    if target.is_dir() and target.suffix.lower() != ".zarr":
        raise SpecError(f"{path} is a folder. Give the name of a file.")
    if target.exists() and any(
        name and os.path.exists(name) and target.samefile(name) for name in inputs
    ):
        raise SpecError(f"{path} is an input too, and would be overwritten. Choose another name.")
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise SpecError(f"Cannot write in {parent}. Choose another place for {path}.")


def write_json(figures: Mapping[str, object], path: str) -> None:
    """To the screen, if the path is a dash."""
    text = json.dumps(figures, indent=2) + "\n"
    if path == "-":
        print(text, end="")
    else:
        write_text(path, text)

"""What the experiments share: where the data is, and where results go."""

import argparse
import runpy
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

import bayespp as bpp

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "experiments" / "output"


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="the folder of the data sets that docs/results.md lists",
    )
    return result


def spec(name: str, **changes: object) -> bpp.Model:
    return bpp.from_spec(bpp.from_spec(ROOT / "models" / f"{name}.toml").to_spec() | changes)


def league(data: Path) -> SimpleNamespace:
    """The forecasting tasks with fixed splits, which lie beside the data."""
    return SimpleNamespace(**runpy.run_path(str(data.parent / "league.py")))


def output(name: str) -> Path:
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name


def show(title: str, table: pd.DataFrame | pd.Series, digits: int = 4) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)

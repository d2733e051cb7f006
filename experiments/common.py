"""Helpers that the experiment scripts share, for arguments, data sets, models and output.

The scripts in this folder measure the accuracy and speed of bayespp, the library in this
repository. They produce the numbers and plots in `docs/results.md`. That page also lists the data
sets that they need, which are not distributed with bayespp.

The script `benchmark.py` compares the speed of the current code with that of the older version
1.0.0 of bayespp, and imports this module under both. The module must therefore use only those parts
of bayespp that version 1.0.0 already had.
"""

import argparse
import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayespp as bpp

ROOT = Path(__file__).resolve().parents[1]  # The root of the repository.
OUTPUT_FOLDER = ROOT / "experiments" / "output"

Split = tuple[pd.DataFrame, pd.DataFrame]  # The training rows and the test rows.


class ForecastingTask(NamedTuple):
    """A real data set with fixed splits into training and test rows.

    In every task, the column `obs` is the observation and `fc` is the weather model's uncorrected
    forecast. Tasks with an ensemble forecast also have its standard deviation, `spread`.

    Attributes:
        folds: the splits. Most tasks have only one.
        lower: the lower bound of the observations, such as 0 for rain, or None if there is none.
        upper: the same for the upper bound.
    """

    folds: list[Split]
    lower: float | None
    upper: float | None


def create_parser(description: str | None) -> argparse.ArgumentParser:
    """Create a command-line parser with the option `--data`, which every script accepts."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="the folder of the data sets that docs/results.md lists",
    )
    return parser


def load_model(name: str, **overrides: object) -> bpp.Model:
    """Build the unfitted statistical model whose settings are in the file `models/<name>.toml`.

    Keyword arguments replace settings from the file. A spec is such a set of settings, either as a
    TOML file or as a dictionary.
    """
    model = bpp.from_spec(ROOT / "models" / f"{name}.toml")
    return bpp.from_spec(model.to_spec() | overrides)


def load_task(data_folder: Path, name: str) -> ForecastingTask:
    """Load a forecasting task by name, such as "axams" (rain in Austria) or "seoul" (temperature).

    A Python file that comes with the data sets, in the parent of `data_folder`, defines the tasks.
    Its function `load` reads a data set and splits it. The file is called `league.py`, because the
    tasks serve to rank methods as in a sports league.
    """
    definitions = runpy.run_path(str(data_folder.parent / "league.py"))
    task = definitions["load"](name)
    return ForecastingTask(task.folds, task.lower, task.upper)


def in_90_percent_interval(forecast: bpp.Forecast, observed: pd.Series) -> np.ndarray:
    """Return whether each observation lies in the central 90 % interval of its forecast.

    The test uses the probability integral transform, which is the forecast's CDF at the
    observation. It is randomized over a point mass, such as the probability of a dry day, so a
    calibrated forecast covers 90 % of the observations even then.
    """
    return np.abs(forecast.pit(observed) - 0.5) <= 0.45


def output_path(filename: str) -> Path:
    """Return the path of a file in `experiments/output`, creating that folder if necessary."""
    OUTPUT_FOLDER.mkdir(exist_ok=True)
    return OUTPUT_FOLDER / filename


def print_table(title: str, table: pd.DataFrame | pd.Series, digits: int = 4) -> None:
    """Print a table below its title, rounded to `digits` decimal places."""
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)

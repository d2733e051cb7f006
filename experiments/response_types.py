"""Score `Auto` on four tasks whose observations are events, classes or directions.

Is `Auto`, without any tuning, as accurate as a LightGBM classifier, and are its probabilities
reliable? Does its forecast of a direction depend on where north is?

    python experiments/response_types.py --data FOLDER [--tasks NAME ...]
    python experiments/response_types.py --data FOLDER --rotate

A task is a real data set with fixed training and test rows, in which `obs` is the observation and
`fc` is the weather model's raw forecast. The file `response_types.py` in the parent of the data
folder defines the tasks. The test rows keep their observations, so that `Auto` can correct a
forecast by the errors that were known when its run started.

The score is the Brier score for an event, the ranked probability score for ordered classes, and the
circular continuous ranked probability score, in degrees, for a direction. Lower is better.

A reliability curve shows how often an event happened, given its forecast probability. The curve of
a calibrated forecast lies inside the consistency band for about 90 % of the rows. The band assumes
independent observations, so it is too narrow if neighbouring hours and stations share their errors.
"""

import importlib
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Split, create_parser, output_path, print_table

import bayespp as bpp
from bayespp.forecast.circular import angular_distance
from bayespp.verify.calibration import reliability_curve
from bayespp.verify.events import forecast_events
from bayespp.verify.significance import identify_observations


class TaskSettings(NamedTuple):
    """The model for a task, and the score with which it is compared.

    Attributes:
        options: the keyword arguments of `Auto`, which only describe the observed variable.
        lightgbm: the test score of an untuned LightGBM classifier, which comes with the data sets.
    """

    options: dict
    lightgbm: float


TASKS = {
    "frost": TaskSettings({}, lightgbm=0.0288),
    "wet_day": TaskSettings({}, lightgbm=0.1381),
    "cloud": TaskSettings({"response_type": "ordinal", "lower": 0, "upper": 8}, lightgbm=1.025),
    "direction": TaskSettings({"response_type": "circular"}, lightgbm=33.9),
}
QUARTER_TURN = 90


def load_split(data_folder: Path, name: str) -> Split:
    """Return the training rows and the test rows of a task."""
    # The file of tasks has the same name as this script, and imports its neighbour `league.py`.
    sys.path.insert(0, str(data_folder.parent))
    (split,) = getattr(importlib.import_module("response_types"), name)().folds
    return split


def forecast_with_auto(name: str, split: Split, seed: int = 0) -> bpp.Forecast:
    """Forecast the test rows, and append Auto's choices to `response_types_decisions.txt`."""
    train, test = split
    fit = bpp.Auto("obs", "fc", seed=seed, **TASKS[name].options).fit(train)
    with output_path("response_types_decisions.txt").open("a") as file:
        print(fit.summary(), end="\n\n", file=file)
    return fit.predict(test)


def measure_reliability(forecast: bpp.Forecast, observed: pd.Series) -> pd.DataFrame:
    """Return a table with one row for each event that the forecast's reliability diagram shows.

    The deviation is the mean distance between the reliability curve and the diagonal. The bias is
    the mean probability minus the frequency. Its standard error treats each day, or each station if
    there are fewer than twenty days, as one independent case.
    """
    days = forecast.keys.valid_time.dt.floor("D")
    cases = days if days.nunique() >= 20 else forecast.keys.station
    observation_ids = identify_observations(forecast.keys, observed.to_numpy(float))
    records = {}
    for event in forecast_events(forecast, observed):
        points, band = reliability_curve(event.probabilities, event.outcomes == 1, observation_ids)
        probability, frequency = points.index.to_numpy(), points.frequency.to_numpy()
        low, high = (np.interp(probability, band.index, band[limit]) for limit in ("low", "high"))
        is_inside = (low <= frequency) & (frequency <= high)
        errors = pd.Series(event.probabilities - event.outcomes)
        case_totals = (errors - errors.mean()).groupby(cases).sum()
        records[event.name] = {
            "frequency": event.outcomes.mean(),
            "bias": errors.mean(),
            "standard error": np.sqrt(np.square(case_totals).sum()) / len(errors),
            "deviation": np.average(np.abs(frequency - probability), weights=points.rows),
            "share inside the band": np.average(is_inside, weights=points.rows),
        }
    return pd.DataFrame(records).T


def evaluate_tasks(data_folder: Path, names: list[str]) -> None:
    """Print Auto's scores and reliability, and save a reliability diagram for each task."""
    scores = {}
    for name in names:
        train, test = load_split(data_folder, name)
        forecast = forecast_with_auto(name, (train, test))
        scores[name] = {"Auto": forecast.crps(test.obs).mean(), "LightGBM": TASKS[name].lightgbm}
        title = f"{name}: mean score {scores[name]['Auto']:.4g}, and reliability"
        print_table(title, measure_reliability(forecast, test.obs), 3)
        figure = bpp.plots.reliability(bpp.verify.score({"Auto": forecast}, test.obs))
        figure.savefig(output_path(f"reliability_{name}.png"), dpi=130)
    table = pd.DataFrame(scores).T
    table["ratio"] = table.Auto / table.LightGBM
    table.loc["Geometric mean", "ratio"] = np.exp(np.log(table.ratio).mean())
    print_table("Mean score, and the ratio of Auto's to LightGBM's", table)


def rotate_clockwise(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the observed and the forecast wind by 90 degrees, including the wind's components."""
    return table.assign(
        obs=(table.obs + QUARTER_TURN) % 360,
        fc=(table.fc + QUARTER_TURN) % 360,
        u10m=table.v10m,
        v10m=-table.u10m,
    )


def evaluate_rotation(data_folder: Path) -> None:
    """Compare the effect of rotating the direction task with that of changing the seed.

    Each forecast is described by its score, and by the mean angle between its medians and those of
    the first forecast. Rotated medians are turned back for that purpose.
    """
    train, test = load_split(data_folder, "direction")
    rotated = rotate_clockwise(train), rotate_clockwise(test)
    records, medians = [], []
    for rotation, split in (0, (train, test)), (QUARTER_TURN, rotated):
        for seed in 0, 1:
            forecast = forecast_with_auto("direction", split, seed)
            medians.append(forecast.quantile(0.5) - rotation)
            score = forecast.crps(split[1].obs).mean()
            records.append(
                (rotation, seed, score, angular_distance(medians[-1], medians[0]).mean())
            )
    table = pd.DataFrame(records, columns=["rotation", "seed", "score", "change of the median"])
    print_table("Wind direction, in degrees", table.set_index(["rotation", "seed"]), 3)


def main() -> None:
    """Score the tasks or, if `--rotate` is given, rotate the directions."""
    parser = create_parser(__doc__)
    parser.add_argument(
        "--tasks", nargs="*", default=list(TASKS), choices=list(TASKS), help="default: all"
    )
    parser.add_argument(
        "--rotate",
        action="store_true",
        help="instead of scoring the tasks, compare a rotation of the directions with another seed",
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    if arguments.rotate:
        evaluate_rotation(arguments.data)
    else:
        evaluate_tasks(arguments.data, arguments.tasks)


if __name__ == "__main__":
    main()

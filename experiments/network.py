"""Evaluate the neural network model, `Network`, with its default settings on real data.

How accurate and how well calibrated are its two outputs, and how much do they vary with the random
seed? The output "family" predicts the parameters of a distribution, and "quantiles" predicts a
flexible quantile function. The score is the continuous ranked probability score (CRPS), for which
lower is better. The results are in the section "Neural networks" of `docs/results.md`.

    python experiments/network.py --data FOLDER [--seeds N] [TASK ...]

A task is a data set with fixed `folds`, which are pairs of training and test rows, and with the
`lower` bound of its observations, if any. In it, `obs` is the observation and `fc` is the weather
model's raw forecast. The default tasks are solar irradiance at the US network SURFRAD, rain at
Axams in Austria and in East Africa, and temperature in the Pacific Northwest and in US cities. The
script needs the data sets of the tasks that it runs.
"""

import warnings
from typing import Literal

import pandas as pd
from common import ForecastingTask, create_parser, in_90_percent_interval, load_task, print_table

import bayespp as bpp

NetworkOutput = Literal["family", "quantiles"]

OUTPUTS: tuple[NetworkOutput, ...] = ("family", "quantiles")
DEFAULT_TASKS = ("surfrad", "axams", "northwest", "us_cities", "east_africa")
# This is the CRPS in W/m² that Gneiting, Lerch and Schulz (2023) obtained with their networks, for
# solar irradiance at the seven SURFRAD stations in alphabetical order.
PUBLISHED_SURFRAD_CRPS = {
    "published family": [52.5, 28.9, 45.5, 55.2, 55.9, 52.5, 57.5],
    "published quantiles": [50.8, 28.3, 44.2, 53.9, 55.1, 50.4, 55.6],
}


def score_network(task: ForecastingTask, output: NetworkOutput, seed: int) -> pd.DataFrame:
    """Train a network on each fold of a task, and return one row of scores per test row."""
    family = "normal" if task.lower is None else "censored_normal"
    # The model is an ensemble of neural networks, which learn corrections to the linear regression
    # in this formula. Any censoring is at 0.
    model = bpp.Network("obs ~ fc", family=family, output=output, seed=seed)
    fold_scores = []
    for train, test in task.folds:
        forecast = model.fit(train).predict(test)
        # The keys are the columns that identify each row, such as its station.
        scores = forecast.keys.assign(
            output=output,
            seed=seed,
            crps=forecast.crps(test.obs),
            coverage_90=in_90_percent_interval(forecast, test.obs),
        )
        fold_scores.append(scores)
    return pd.concat(fold_scores)


def print_surfrad_comparison(scores: pd.DataFrame) -> None:
    """Print the mean CRPS at each SURFRAD station, together with the published values."""
    by_station = scores.groupby(["station", "output"]).crps.mean().unstack()
    table = by_station.assign(**PUBLISHED_SURFRAD_CRPS).T
    print_table("Mean CRPS by station", table.assign(mean=table.mean(axis=1)), 2)


def main() -> None:
    """Print each task's mean scores over all seeds, and its mean CRPS for each seed."""
    parser = create_parser(__doc__)
    parser.add_argument(
        "tasks", nargs="*", default=DEFAULT_TASKS, help=f"default: {', '.join(DEFAULT_TASKS)}"
    )
    parser.add_argument("--seeds", type=int, default=3, help="the number of seeds to average over")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for name in arguments.tasks:
        task = load_task(arguments.data, name)
        scores = pd.concat(
            score_network(task, output, seed)
            for output in OUTPUTS
            for seed in range(arguments.seeds)
        )
        means = scores.groupby("output")[["crps", "coverage_90"]].mean()
        by_seed = scores.groupby(["output", "seed"]).crps.mean().unstack().add_prefix("seed ")
        print_table(name, means.join(by_seed))
        if name == "surfrad":
            print_surfrad_comparison(scores)


if __name__ == "__main__":
    main()

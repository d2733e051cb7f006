"""The network with its defaults on the league's tasks, as the mean of some seeds."""

import warnings

import numpy as np
import pandas as pd
from common import league, parser, show

import bayespp as bpp

TASKS = ("surfrad", "axams", "northwest", "us_cities", "east_africa")
PUBLISHED = {  # Gneiting, Lerch and Schulz (2023)
    "their family": [52.5, 28.9, 45.5, 55.2, 55.9, 52.5, 57.5],
    "their quantiles": [50.8, 28.3, 44.2, 53.9, 55.1, 50.4, 55.6],
}


def scored_rows(task, output, seed):
    family = "normal" if task.lower is None else "censored_normal"
    model = bpp.Network("obs ~ fc", family=family, output=output, seed=seed)
    for train, test in task.folds:
        forecast = model.fit(train).predict(test)
        yield forecast.keys.assign(
            output=output,
            seed=seed,
            crps=forecast.crps(test.obs),
            covered=np.abs(forecast.pit(test.obs) - 0.5) < 0.45,
        )


def main():
    options = parser(__doc__)
    options.add_argument("tasks", nargs="*", default=TASKS)
    options.add_argument("--seeds", type=int, default=3)
    arguments = options.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for name in arguments.tasks:
        task = league(arguments.data).load(name)
        rows = pd.concat(
            part
            for output in ("family", "quantiles")
            for seed in range(arguments.seeds)
            for part in scored_rows(task, output, seed)
        )
        means = rows.groupby("output")[["crps", "covered"]].mean()
        by_seed = rows.groupby(["output", "seed"]).crps.mean().unstack().add_prefix("seed ")
        show(name, means.join(by_seed))
        if name == "surfrad":
            table = rows.groupby(["station", "output"]).crps.mean().unstack().assign(**PUBLISHED).T
            show("By station", table.assign(mean=table.mean(axis=1)), 2)


if __name__ == "__main__":
    main()

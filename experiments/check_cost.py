"""Measure what the data checks cost in an EMOS fit, relative to the solver in the same fit.

The data checks look for faults in the training table, such as implausible observations. EMOS
(ensemble model output statistics) is a regression of the observation on the weather model's
forecast, and the solver maximizes its likelihood. Each table has about 3,000 rows. The checks
(`run_checks`) and the solver (`solve`) are timed inside repeated fits, after a first fit has
compiled the solver, and the medians are printed. The real tables hold temperatures at Hannover and
Magdeburg, and are read from the folder `--data`.

    python experiments/check_cost.py
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from common import create_parser, print_table

import bayespp as bpp
from bayespp.engine import training
from bayespp.methods.regression import emos

ROWS = 3000
REPEATS = 100
# The observation `obs` has a normal distribution. Its mean depends on the ensemble's mean (before
# the bar), and its log standard deviation on the ensemble's log standard deviation (after the bar).
FORMULA = "obs ~ ens_mean | log(ens_sd)"


def median_milliseconds(model: bpp.Model, table: pd.DataFrame) -> dict[str, float]:
    """Return the median time of the checks, the solver, and whole fits with and without checks."""
    seconds = defaultdict(list)

    def timed(label: str, function: Callable[..., object]) -> Callable[..., object]:
        def wrapper(*arguments: object, **keywords: object) -> object:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            seconds[label].append(time.perf_counter() - start)
            return result

        return wrapper

    model.fit(table)
    unchecked = replace(model, checks=False)
    # The two functions are replaced by timed versions in the modules that call them.
    with (
        mock.patch.object(training, "run_checks", timed("checks", training.run_checks)),
        mock.patch.object(emos, "solve", timed("solver", emos.solve)),
    ):
        for _ in range(REPEATS):
            timed("fit", model.fit)(table)
            timed("fit without checks", unchecked.fit)(table)
    return {label: 1000 * float(np.median(values)) for label, values in seconds.items()}


def main() -> None:
    """Time the checks on a simulated table and two real ones, and print the results."""
    folder = create_parser(__doc__).parse_args().data
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    hannover = pd.read_parquet(folder / "hannover_temperature.parquet")
    magdeburg = pd.read_parquet(folder / "magdeburg_temperature.parquet")
    cases = {
        "simulated": (bpp.EMOS(FORMULA), bpp.simulate.temperature(stations=3, days=ROWS // 3)),
        "Hannover": (bpp.EMOS(FORMULA), hannover[:ROWS]),
        # `members` selects the columns from which `ens_mean` and `ens_sd` are computed.
        "Magdeburg, 50 members": (bpp.EMOS(FORMULA, members="m[0-9]*"), magdeburg[:ROWS]),
    }
    results = pd.DataFrame({name: median_milliseconds(*case) for name, case in cases.items()}).T
    results["checks / solver"] = results["checks"] / results["solver"]
    print_table("Median milliseconds", results, 2)


if __name__ == "__main__":
    main()

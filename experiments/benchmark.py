"""Measure the time and memory of bayespp and of comparable packages, which are called its peers.

How fast is bayespp, relative to its peers on the same machine? The results are in the section
"Speed" of `docs/results.md`.

    python experiments/benchmark.py --data FOLDER [--release FOLDER] [--rounds N] [CASE ...]

A job is one piece of work done by one package, and a case is a group of jobs that are compared.
Every job runs in a fresh process, which repeats the work so that the first call, with its
compilation, is timed separately from the later ones. The jobs of a case take turns for several
rounds, so that a busy period of the machine affects all of them. The reported times and memory
sizes are medians over these rounds.

The script runs only on Linux, and needs four data sets: rain at Axams in Austria, temperature at
Hannover and in the Pacific Northwest, and solar irradiance at the US network SURFRAD. The peers
come from the optional dependencies `bayespp[peers]` and from R, and those that are not installed
are skipped. With `--release`, a checkout of the older version 1.0.0 of bayespp is one more peer.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmark_data import CSV_STYLES, write_archive, write_csv, write_grid, write_tables
from common import ROOT, create_parser, print_table

EXPERIMENTS_FOLDER = Path(__file__).parent
# A job whose name starts with one of these packages is run by `peers.R`.
R_PACKAGES = ("ranger", "partykit", "model4you", "crch", "mgcv", "bamlss", "lme4", "glmmTMB")
# A neural network is trained on archives with these numbers of rows. An archive is a folder of
# Parquet files with simulated past forecasts and observations.
ARCHIVE_ROWS = (10**5, 10**6, 10**7)
# The name of a CSV file consists of its style, such as "quoted", and its approximate size in
# megabytes.
CSV_FILES = [*(f"{style}_50" for style in CSV_STYLES), "plain_500"]

# Each case maps its jobs to the number of calls that follow the first one. The first job uses
# bayespp, and is the reference for the ratios. `benchmark_jobs.py` defines the Python jobs, whose
# arguments follow their names after colons. The prefix "cached:" runs a job with its compiled code
# kept on disk. In the names, "qf" is the package quantile-forest, "mos" is model output statistics,
# and "nuts" is the No-U-Turn Sampler.
CASES = {
    # These fit forests to the rain at Axams. A MOS forest has a regression in each node of a tree.
    "forest": {
        "mos_forest": 10,
        "cached:mos_forest": 0,
        "ranger_axams": 10,
        "qf_axams": 5,
        "partykit_axams": 0,
        "model4you_axams": 0,
    },
    "quantile_forest": {"quantile_forest": 10, "qf_axams": 10},
    # A distributional regression is fitted to the same data by gradient boosting.
    "boosting": {"boosting": 3, "ngboost_axams": 0},
    # A regression is refitted for each day, to a sliding window of the days before it.
    "windows": {"windows": 20, "scipy_windows": 0, "scipy_windows_gradient": 0, "crch_windows": 0},
    # A regression has coefficients that vary smoothly with the season. The first case optimizes
    # them, and the second samples them.
    "smooth": {"smooth": 10, "mgcv_smooth": 3},
    "nuts": {"nuts": 1, "bamlss_smooth": 0},
    # The "pooled" jobs fit one mixed model to all stations, with random intercepts, then also
    # random slopes, and in "pooled:scales" also random intercepts of the log scale.
    "intercepts": {"pooled:intercepts": 10, "lme4_intercepts": 10},
    "slopes": {"pooled:slopes": 5, "glmmTMB_slopes": 1, "pooled:scales": 5},
    # A mixed model is fitted to the given number of simulated stations.
    "stations": {"stations:1000": 2, "stations:10000": 1},
    # These sample a mixed model, and a censored regression with two families of distributions.
    "hierarchy": {"pooled_nuts": 0, "numpyro_pooled": 0},
    "censored": {"censored_nuts:normal": 3, "censored_nuts:student_t": 3},
    # Neural networks predict the parameters of a family of distributions, or else quantiles.
    # PyTorch trains the networks of an ensemble either in turn or together.
    "neural_family": {
        "neural:family": 1,
        "torch_neural:family:in_turn": 0,
        "torch_neural:family:together": 0,
    },
    "neural_quantiles": {
        "neural:quantiles": 1,
        "torch_neural:quantiles:in_turn": 0,
        "torch_neural:quantiles:together": 0,
    },
    # A neural network is trained directly from an archive with the given number of rows.
    "neural_scaling": {f"neural_folder:{rows}": 0 for rows in ARCHIVE_ROWS},
    # A fitted model is applied to a gridded forecast with 1 or 10 lead times.
    "grid": {"grid:1": 2, "xarray_grid:1": 2},
    "grid_memory": {"grid:10": 0},
    # NUTS runs for 50 stations in turn, to show whether the memory grows.
    "nuts_memory": {"fifty_stations": 0},
    # A blend merges several weather models into one forecast, with the settings of Kirkwood et al.
    # (2021). The job "blend:blend" reads the settings file named "blend" instead, which has the
    # defaults of bayespp.
    "blend": {"blend": 5, "qf_blend": 3, "blend:blend": 3},
    # A separate regression is fitted to each of many stations, which are the "groups".
    "groups": {
        "groups_10000": 1,
        "groups_1000": 3,
        "scipy_200_groups": 1,
        "scipy_200_groups_gradient": 1,
    },
    # One forest of the named class is grown for each SURFRAD station.
    "surfrad": {"surfrad:MOSForest": 0, "surfrad:QuantileForest": 0},
    "adaptive": {"adaptive": 2},  # A regression is corrected by its recent errors.
    # The first case scores a million forecasts, and the second grows forests on many rows.
    "scores": {"million_scores": 2, "scipy_million_scores": 2},
    "scaling": {"forest_4000": 2, "forest_40000": 1},
    "network": {"network": 0, "ranger_network": 0},  # Forests for a network of weather stations.
    "command": {"bayespp_fit": 0, "import_jax_pandas": 0},  # The command line is timed.
    **{f"read_{name}": {f"read_csv:{name}": 2, f"pandas_csv:{name}": 2} for name in CSV_FILES},
}
# Version 1.0.0 of bayespp has these jobs in its own benchmark, so it runs them with its own script.
JOBS_DEFINED_BY_RELEASE = {
    "mos_forest", "quantile_forest", "boosting", "windows", "smooth", "nuts", "fifty_stations",
    "blend", "groups_10000", "groups_1000", "forest_4000", "forest_40000", "network", "bayespp_fit",
}  # fmt: skip
# It can run four more with the current script, so those must use only its public API.
JOBS_SUPPORTED_BY_RELEASE = JOBS_DEFINED_BY_RELEASE | {
    "blend:blend",
    "adaptive",
    "million_scores",
    "surfrad:MOSForest",
}


class JobSkippedError(Exception):
    """A job could not be timed. The message gives the reason."""


def build_command(job: str, folder: Path, repeats: int, release: Path | None) -> list[str | Path]:
    """Return the command line that runs a job. The arguments are those of `measure_job`."""
    if job == "bayespp_fit":
        # The command reads a model's settings from a TOML file, and saves the fitted model.
        spec = ROOT / "models" / "axams_mos_forest.toml"
        data, model_file = folder / "training.csv", folder / "model.bpp"
        return [sys.executable, "-m", "bayespp", "fit", spec, data, "-o", model_file]
    if job == "import_jax_pandas":
        return [sys.executable, "-c", "import jax, pandas"]
    if job.startswith(R_PACKAGES):
        return ["Rscript", EXPERIMENTS_FOLDER / "peers.R", job, folder, str(repeats)]
    script_folder = EXPERIMENTS_FOLDER
    if release and job in JOBS_DEFINED_BY_RELEASE:
        script_folder = release / "experiments"
    return [sys.executable, script_folder / "benchmark_jobs.py", job, folder, str(repeats)]


def measure_job(
    job: str, folder: Path, repeats: int, release: Path | None = None
) -> dict[str, float]:
    """Run a job in a fresh process, and return its measurements.

    Args:
        job: the name of the job.
        folder: the folder with the input files. It also holds the cache of compiled code.
        repeats: the number of calls after the first one.
        release: a checkout of bayespp 1.0.0 to use instead of the current code.

    Returns:
        The seconds for the first call, the median seconds for the later calls (or for the first, if
        there are none), the seconds for the whole process, the peak memory, and any further
        measurements that the job reports.

    Raises:
        JobSkippedError: the job failed, or needs software that is not installed.
    """
    command = build_command(job, folder, repeats, release)
    if not shutil.which(command[0]):
        raise JobSkippedError("R is not installed")
    environment = os.environ | {
        "BAYESPP_PROGRESS": "0",
        "BAYESPP_CACHE": "1",
        "XDG_CACHE_HOME": str(folder),
        "PYTHONPATH": str(release or ROOT),
    }
    start = time.perf_counter()
    process = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, env=environment, cwd=folder
    )
    process_seconds = time.perf_counter() - start

    # The job scripts print a JSON report on their last line. For the other commands, the time is
    # that of the whole process.
    lines = process.stdout.splitlines()
    has_report = bool(lines) and lines[-1].startswith("{")
    report: dict[str, Any] = json.loads(lines[-1]) if has_report else {"seconds": [process_seconds]}
    if "skipped" in report:
        raise JobSkippedError(report["skipped"])
    if process.returncode:
        raise JobSkippedError(f"its process failed with exit status {process.returncode}")
    first_call, *later_calls = report["seconds"]
    return {
        "first call": first_call,
        "later calls": float(np.median(later_calls or [first_call])),
        "process": process_seconds,
        "peak MB": report.get("peak", np.nan),
        **report.get("more", {}),
    }


def fill_cache(label: str, measure: Callable[[], dict[str, float]]) -> None:
    """Run a job once so that its compiled code is cached, and print how long the process took."""
    try:
        print(f"\n{label} with an empty cache: {measure()['process']:.2f} s")
    except JobSkippedError as error:
        print(f"\nCould not run {label} with an empty cache, because {error}.")


def run_case(case: str, folder: Path, rounds: int, release: Path | None) -> pd.DataFrame:
    """Run the jobs of a case in turn, and return a table of their median measurements.

    The column "ratio" is the time of a job's later calls divided by that of the first job.
    """
    jobs = {}
    for job, repeats in CASES[case].items():
        jobs[job] = partial(measure_job, job, folder, repeats)
        if release and job in JOBS_SUPPORTED_BY_RELEASE:
            jobs[f"{job} in 1.0.0"] = partial(measure_job, job, folder, repeats, release)
    for label, measure in jobs.items():
        if label.startswith(("cached:", "bayespp_fit")):  # These keep their compiled code on disk.
            fill_cache(label, measure)
    records = []
    for _ in range(rounds):
        for label, measure in list(jobs.items()):
            try:
                records.append({"job": label, **measure()})
            except JobSkippedError as error:
                print(f"\nSkipping {label}, because {error}.")
                del jobs[label]
    table = pd.DataFrame(records).groupby("job", sort=False).median()
    table.insert(2, "ratio", table["later calls"] / table["later calls"].iloc[0])
    return table


def write_case_inputs(case: str, folder: Path) -> None:
    """Write the large input files that only this case needs, if there are any."""
    if case.startswith("read_"):
        write_csv(folder, case.removeprefix("read_"))
    elif case == "neural_scaling":
        for rows in ARCHIVE_ROWS:
            write_archive(folder, rows)
    elif case == "grid":
        write_grid(folder, leads=1)
    elif case == "grid_memory":
        write_grid(folder, leads=10)


def main() -> None:
    """Run the cases that the command line names, or all of them, in a temporary folder."""
    parser = create_parser(__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument(
        "--rounds", type=int, default=3, help="how many times each job's process is run"
    )
    parser.add_argument(
        "--stations", type=int, default=95, help="the number of stations in the case `network`"
    )
    parser.add_argument(
        "--release",
        type=lambda text: Path(text).resolve(),
        metavar="FOLDER",
        help="a checkout of bayespp 1.0.0 to compare with",
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        write_tables(arguments.data, folder, arguments.stations)
        for case in arguments.cases or CASES:
            write_case_inputs(case, folder)
            table = run_case(case, folder, arguments.rounds, arguments.release)
            print_table(f"{case} (times in seconds)", table, 3)


if __name__ == "__main__":
    main()

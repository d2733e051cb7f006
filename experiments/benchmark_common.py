"""Inputs and measurements that are shared by the jobs of the speed benchmark, `benchmark.py`.

The benchmark times the same work in bayespp and in other packages. Its real data include rain at
Axams in Austria and temperature at Hannover.

A job is a function that takes the folder of input files, prepares its data, and returns the
workload, which is the function to be timed. If the workload returns another function, that one is
called after the timing has ended, and returns a dictionary of further measurements to report.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bayespp as bpp

Workload = Callable[[], object]
ExtraMeasurements = Callable[[], dict[str, float]]

PERCENTILE_LEVELS = np.arange(1, 100) / 100
AXAMS_TRAINING_ROWS = 744  # These are the July days of 1985 to 2008. The other 123 are forecast.
HANNOVER_TEST_ROWS = 731  # These are the days of 2019 and 2020, at the end of the table.


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """Read one of the tables that `benchmark_data.write_tables` wrote."""
    return pd.read_parquet(folder / f"{name}.parquet")


def simulate_normal_forecasts() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the locations and scales of a million normal forecasts, and as many observations."""
    location, noise, observed = np.random.default_rng(0).normal(size=(3, 10**6))
    return location, np.exp(0.2 * noise), observed


def simulate_blend_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return two weeks of past forecasts from seven weather models, and the models' latest runs."""
    # A blend is a method that merges the runs of several weather models into one forecast, which is
    # made at `issue_time`. A run starts at `init_time`, and forecasts the weather at `valid_time`.
    issue_time = pd.Timestamp("2020-01-22", tz="UTC")  # The last day on which runs start.
    data = bpp.simulate.multi_model()  # These are hourly temperatures at one station.
    window_start = issue_time - pd.Timedelta(days=14)
    is_recent = data.valid_time.between(window_start, issue_time, inclusive="right")
    return data[is_recent], data[data.init_time == issue_time]


def peak_megabytes() -> float:
    """Return the peak resident memory of this process so far.

    It is read from `/proc`, because `resource.getrusage` inherits the peak of the parent process.
    """
    status = Path("/proc/self/status").read_text()
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", status)
    return int(kilobytes) / 1024


def report_added_memory(function: Callable[[], object]) -> Workload:
    """Return a workload that calls `function`, and reports how much it raised the peak memory."""
    peak_before = peak_megabytes()

    def workload() -> ExtraMeasurements:
        function()
        return lambda: {"added peak MB": peak_megabytes() - peak_before}

    return workload


def summarize_chains(draws: list[np.ndarray]) -> dict[str, float]:
    """Return the smallest bulk effective sample size and the largest R-hat of any parameter.

    Args:
        draws: posterior draws, in arrays of shape (chains, draws) or (chains, draws, parameters).
    """
    # Some other jobs are also timed with bayespp 1.0.0. That version lacks this module, so it is
    # imported only here.
    from bayespp.inference.bayesian.diagnostics import diagnose_chains

    r_hat, effective_size = diagnose_chains(np.dstack(draws))
    return {"effective draws": float(effective_size.min()), "R-hat": float(r_hat.max())}

"""Run the data checks, which look for likely faults in a training table.

The table is a pandas DataFrame with one row per forecast. It must already be prepared, which means
that it has UTC times, NumPy dtypes and standard names for the columns that identify a row
(`station`, `valid_time`, `lead_hours` and so on). The response is the column of observations that a
statistical model is fitted to. No check changes the table or raises an error.

Each check takes a `CheckedTable`, which wraps the table, and returns `Finding` records that hold a
warning's code and message. `CHECKS` lists the checks by their codes. A gross error is an
observation that is too wrong to be weather or measurement noise. A leak is a predictor that was
computed from the observation, so that a real forecast could not use it. A feed is the series of
forecasts from one weather model, and it is broken if it does not follow the observations. A stuck
sensor repeats one value, and shifted observations have times that are wrong by some hours or a day.

`docs/architecture.md` explains how to add a check.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.feeds import check_broken_feeds
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import check_gross_errors, detect_gross_errors
from bayespp.checks.leaks import Leak, check_leaks, detect_leaks
from bayespp.checks.metadata import check_moved_stations, check_unnamed_lead
from bayespp.checks.predictors import check_implausible_predictors
from bayespp.checks.stuck_sensors import check_stuck_sensors
from bayespp.checks.time_shifts import check_shifted_observations

CHECKS: dict[str, Callable[[CheckedTable], list[Finding]]] = {
    "gross_error": check_gross_errors,
    "implausible_predictor": check_implausible_predictors,
    "leak": check_leaks,
    "moved_station": check_moved_stations,
    "unnamed_lead": check_unnamed_lead,
    "broken_feed": check_broken_feeds,
    "stuck_sensor": check_stuck_sensors,
    "shifted_observations": check_shifted_observations,
}


def run_checks(
    table: pd.DataFrame,
    response: str | None,
    predictors: Sequence[str],
    by: Sequence[str] = (),
    skip: Collection[str] = frozenset(),
) -> list[Finding]:
    """Run the checks on a prepared table, and return their findings in the order of `CHECKS`.

    Args:
        table: the prepared table.
        response: the exact name of the response. If it is None, the checks that need
            observations find nothing.
        predictors: the exact names of the columns that the model uses. Other columns are never
            reported as implausible or as leaks.
        by: the columns that split the table into groups that are fitted separately.
        skip: the codes of the checks to leave out. Other codes are ignored.
    """
    data = CheckedTable(table, response, predictors, by)
    findings = []
    for code, check in CHECKS.items():
        if code not in skip:
            findings += check(data)
    return findings


def find_gross_error_rows(table: pd.DataFrame, response: str, by: Sequence[str] = ()) -> np.ndarray:
    """Return a mask of the rows whose observation `run_checks` would report as a gross error."""
    return detect_gross_errors(CheckedTable(table, response, by=by)).rows


def find_leaks(table: pd.DataFrame, response: str, predictors: Sequence[str]) -> list[Leak]:
    """Return the predictors that `run_checks` would report as computed from the response.

    Each `Leak` has the `columns` that reveal the observation, and a sentence of `evidence`.
    """
    return detect_leaks(CheckedTable(table, response, predictors))

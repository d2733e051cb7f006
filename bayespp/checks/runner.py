"""Run the data checks, which look for likely faults in a training table.

The table is a pandas DataFrame with one row per forecast. It must already have UTC times and NumPy
dtypes, and any columns that identify a row must be named `station`, `init_time`, `valid_time`,
`lead_hours`, `model` (the weather model) or `member`. The response is the column of observations
that a statistical model is fitted to. No check changes the table or raises an error.

The *type* of a response is "continuous", "count", "circular" (a compass direction in degrees), or
one of the `CLASS_TYPES`, which are "binary", "ordinal" and "categorical". The categories of those
three are called *classes*. A `ResponseCoding` records the type and the names of any classes.

Each check takes a `CheckedTable`, which wraps the table, and returns a `Finding` for each likely
fault. A `Finding` holds the message of a warning and its *code*, which is a short name for the
cause. `CHECKS` lists the checks by their codes.

`docs/architecture.md` explains how to add a check.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.feeds import check_broken_feeds
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import check_gross_errors, detect_gross_errors
from bayespp.checks.leaks import Leak, describe_leaks, detect_leaks
from bayespp.checks.metadata import check_moved_stations, check_unnamed_lead
from bayespp.checks.predictors import check_implausible_predictors
from bayespp.checks.response_values import check_calms_as_north, check_similar_classes
from bayespp.checks.stuck_sensors import check_stuck_sensors
from bayespp.checks.time_shifts import check_shifted_observations
from bayespp.checks.typed_leaks import detect_typed_leaks
from bayespp.table.responses import CLASS_TYPES, CONTINUOUS, ResponseCoding, ResponseType


def _detect_any_leaks(data: CheckedTable) -> list[Leak]:
    """Search for predictors that reveal the observation, by the rules for its type."""
    # `is_quantity` is true for a continuous response or a count. `detect_typed_leaks` handles
    # classes and compass directions.
    return detect_leaks(data) if data.is_quantity else detect_typed_leaks(data)


CHECKS: dict[str, Callable[[CheckedTable], list[Finding]]] = {
    # An observation is too far from the truth to be explained by weather or measurement noise.
    "gross_error": check_gross_errors,
    # A predictor has extreme outliers, or a forecast is implausibly far from its observation.
    "implausible_predictor": check_implausible_predictors,
    # A predictor was computed from the observation, so that a real forecast could not use it.
    "leak": lambda data: describe_leaks(_detect_any_leaks(data)),
    # The latitude, longitude or elevation of a station changes within the table.
    "moved_station": check_moved_stations,
    # A column has a name that suggests a lead time, but it was not identified as `lead_hours`.
    "unnamed_lead": check_unnamed_lead,
    # One weather model's forecasts correlate far less with the observations than another's do.
    "broken_feed": check_broken_feeds,
    # The observations of a station repeat one value for implausibly long.
    "stuck_sensor": check_stuck_sensors,
    # The times of the observations are wrong by some hours or by a day.
    "shifted_observations": check_shifted_observations,
    # Two classes of the response differ only in letter case or spacing.
    "similar_classes": check_similar_classes,
    # The observed direction is 0 (north) so often that 0 probably means that there was no wind.
    "calm_as_north": check_calms_as_north,
}
# These checks run only for the listed types of response. All others run for every type.
_SUITABLE_TYPES: dict[str, tuple[ResponseType, ...]] = {
    "gross_error": ("continuous", "count"),
    "broken_feed": ("continuous", "count", "binary", "ordinal"),  # Values must be ordered.
    "stuck_sensor": ("continuous", "count", "circular"),  # A class can last for months.
    "shifted_observations": ("continuous", "count"),
    "similar_classes": CLASS_TYPES,
    "calm_as_north": ("circular",),
}


def run_checks(
    table: pd.DataFrame,
    response: str | None,
    predictors: Sequence[str],
    by: Sequence[str] = (),
    skip: Collection[str] = frozenset(),
    coding: ResponseCoding = CONTINUOUS,
    directions: Sequence[str] = (),
) -> list[Finding]:
    """Run the checks on a table, and return the likely faults in the order of `CHECKS`.

    Args:
        table: the training table, in the form that the module docstring describes.
        response: the name of the response, spelled exactly as in the table. If it is None, the
            checks that need observations find nothing.
        predictors: the columns that the statistical model uses, spelled exactly as in the table.
            Other columns are never reported as implausible or as computed from the observation.
        by: the columns that split the table into groups that are fitted separately.
        skip: the codes of the checks to leave out. Codes that are not in `CHECKS` are ignored.
        coding: the type of the response, and the names of any classes. In the table, each class
            must have been replaced by a float that stands for it.
        directions: the columns that hold compass directions in degrees.
    """
    data = CheckedTable(table, response, predictors, by, coding, directions)
    findings = []
    for code, check in CHECKS.items():
        if code not in skip and coding.type in _SUITABLE_TYPES.get(code, (coding.type,)):
            findings += check(data)
    return findings


def find_gross_error_rows(table: pd.DataFrame, response: str, by: Sequence[str] = ()) -> np.ndarray:
    """Return a mask of the rows whose observation the check "gross_error" would report as wrong."""
    # A gross error is an observation that is too wrong to be weather or measurement noise.
    return detect_gross_errors(CheckedTable(table, response, by=by)).rows


def find_leaks(
    table: pd.DataFrame,
    response: str,
    predictors: Sequence[str],
    coding: ResponseCoding = CONTINUOUS,
) -> list[Leak]:
    """Return the predictors that `run_checks` would report as computed from the response.

    Each `Leak` has the `columns` that reveal the observation, and a sentence of `evidence`.
    """
    return _detect_any_leaks(CheckedTable(table, response, predictors, coding=coding))

"""The check for predictor values that are too extreme to be real.

Such a value is a mistake, or a number such as 9999 that stands for a missing value. A *gross
error*, in contrast, is an observation that is implausible.

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast, and
caches arrays that are derived from it. `data.response` names the column of observations, and
`data.predictors` the columns that the statistical model forecasts from. `data.cleaned_columns`
returns columns with NaN for infinite values and for the numbers that most commonly stand for a
missing value, such as -9999. A `Finding` describes one problem for the user. It holds an identifier
for the type of problem, a message, and the columns and rows concerned.
"""

import numpy as np

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import detect_gross_errors, observations_without_gross_errors
from bayespp.table.columns import describe_rows
from bayespp.table.outliers import find_confirmed, find_outliers, find_temperature_unit_errors


def check_implausible_predictors(data: CheckedTable) -> list[Finding]:
    """Report predictors with extreme outliers, and a forecast that is far from its observation.

    The comparison with the observation finds errors that are too small to be outliers, such as one
    value in degrees Fahrenheit among degrees Celsius. It applies only to the column that has the
    strongest rank correlation with the observations, which is taken to be the weather model's
    forecast.

    Rows whose observation is a gross error are left out, because the check in `gross_errors.py`
    reports them. So are rows whose observation is about as extreme as the predictor, which suggests
    that both are real. Nothing is reported if the table has no column of observations.
    """
    if data.response is None or not data.predictors:
        return []
    # The dtype kinds "f" and "i" are floats and integers.
    names = [name for name in data.predictors if data.dtypes[name].kind in "fi"]
    names = [name for name in names if name not in data.directions]  # No direction is extreme.
    outliers: dict[str, np.ndarray] = {}  # This has a mask of rows for each column with outliers.
    # A few columns are examined at a time, to limit memory use.
    for batch in data.column_batches(names):
        outliers |= find_outliers(data.cleaned_columns(batch).T, batch)

    # `compute_once` calls the function on `data`, and caches the result for the other checks.
    # `gross_errors.rows` is a mask of the rows whose observation is a gross error.
    gross_errors = data.compute_once(detect_gross_errors)
    # Each entry has a column's name, the words that describe its problem, and a mask of the rows.
    suspects = [
        (name, _describe_outliers(data.cleaned_column(name), rows), rows & ~gross_errors.rows)
        for name, rows in outliers.items()
    ]
    # `departures` is the result of comparing the observations with the weather model's forecast. It
    # has the name of the forecast's column, and a mask of the rows where the two are far apart and
    # the forecast, not the observation, is at fault.
    forecast, rows = gross_errors.departures.forecast, gross_errors.departures.bad_forecasts
    if forecast is not None and forecast in data.predictors:
        unreported = rows & ~outliers[forecast] if forecast in outliers else rows
        suspects.append((forecast, "implausibly far from its observation", unreported))
    findings = []
    for name, reason, rows in suspects:
        if not rows.any():
            continue
        observed = observations_without_gross_errors(data)
        # `find_confirmed` marks the rows whose observation is about as extreme as the predictor.
        unconfirmed = rows & ~find_confirmed(data.cleaned_column(name), rows, observed)
        if unconfirmed.any():
            findings.append(_make_finding(data, name, reason, unconfirmed))
    return findings


def _describe_outliers(values: np.ndarray, rows: np.ndarray) -> str:
    """Return the phrase for a message that describes a column's extreme outliers."""
    # This marks the values that seem to be in kelvins among degrees Celsius, or the reverse.
    if find_temperature_unit_errors(values)[rows].all():
        return "implausibly far from its other values, as kelvins are from °C,"
    return "far from all its other values"


def _make_finding(data: CheckedTable, name: str, reason: str, rows: np.ndarray) -> Finding:
    """Return the `Finding` that reports the implausible values of one predictor."""
    message = (
        f"`{name}` is {reason} {describe_rows(data.table.index, rows)}, for example "
        f"{data.column(name)[rows][0]:g}. One such value can spoil a fit. If it is an error or a "
        "missing-value code, correct it or set it to missing."
    )
    return Finding("implausible_predictor", message, (name,), rows)

"""The check for values of predictors that can only be errors or undeclared codes."""

import numpy as np

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import detect_gross_errors
from bayespp.table.columns import describe_rows
from bayespp.table.outliers import find_outliers


def check_implausible_predictors(data: CheckedTable) -> list[Finding]:
    """Report predictors with extreme outliers, and a forecast that is far from its observation.

    The second rule finds errors that are too small for the first, such as one value in kelvins
    among degrees Celsius. It applies only to the column that follows the observations best. Rows
    whose observation is a gross error are left out, because they are reported already.
    """
    if data.response is None or not data.predictors:
        return []
    names = [name for name in data.predictors if data.dtypes[name].kind in "fi"]
    outliers: dict[str, np.ndarray] = {}
    for batch in data.batches(names):
        outliers |= find_outliers(data.matrix(batch).T, batch)

    gross_errors = data.cached(detect_gross_errors)
    suspects = [
        (name, "far from all its other values", rows & ~gross_errors.rows)
        for name, rows in outliers.items()
    ]
    forecast, rows = gross_errors.departures.forecast, gross_errors.departures.bad_forecasts
    if forecast is not None and forecast in data.predictors:
        unreported = rows & ~outliers[forecast] if forecast in outliers else rows
        suspects.append((forecast, "implausibly far from its observation", unreported))
    return [_describe(data, name, reason, rows) for name, reason, rows in suspects if rows.any()]


def _describe(data: CheckedTable, name: str, reason: str, rows: np.ndarray) -> Finding:
    """Return the finding for the implausible values of one predictor."""
    message = (
        f"`{name}` is {reason} {describe_rows(data.table.index, rows)}, for example "
        f"{data.column(name)[rows][0]:g}. One such value can spoil a fit. If it is an error or a "
        "missing-value code, correct it or set it to missing."
    )
    return Finding("implausible_predictor", message, (name,), rows)

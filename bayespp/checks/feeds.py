"""The check for a broken feed: a weather model whose forecasts do not match the observations.

A feed is the data received from one weather model. It is called broken if it was matched to the
wrong stations, times or variable. The check applies to tables in which the column `model` names the
weather model that each row comes from. For each weather model, it computes the rank correlation of
the forecasts with the observations, `y`. It does so separately for each day of lead time
(`lead_hours // 24`), because all forecasts lose skill at long lead times.

Throughout, "model" means a weather model, `models` numbers the weather model of each row from 0,
and `rows` holds positions in the table. The argument `data` wraps the training table, a pandas
DataFrame with one row per forecast. Its `response` names the column of observations, and its
`numeric_names` are the numeric columns that could be forecasts. Its method `cleaned_columns`
returns the values of some columns and rows, with NaN in place of infinite values and of numbers
such as -9999 that mark a missing value.
"""

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.checks.gross_errors import observations_without_gross_errors
from bayespp.checks.statistics import correlations, ranks, subtract_group_means
from bayespp.table.columns import describe_rows
from bayespp.table.labels import factorize

_SAMPLE_ROWS = 20_000  # The correlations are estimated from this many rows in all.
_SAMPLE_ROWS_PER_MODEL = 500  # This many rows of each model are used to choose the forecast column.
_MIN_CORRELATION_ROWS = 15  # A correlation from fewer rows is ignored.
_MIN_OBSERVATIONS = 60  # With fewer, a correct feed may have a low correlation by chance.
_MIN_OTHER_CORRELATION = 0.6  # Another model must reach this to show that skill is possible.
_BROKEN_RATIO = 0.4  # A feed is broken if it has less than this share of that model's correlation.


def check_broken_feeds(data: CheckedTable) -> list[Finding]:
    """Report each weather model that correlates far less with the observations than another does.

    Only the days of lead time at which another model's correlation reaches `_MIN_OTHER_CORRELATION`
    are compared. Nothing is reported for a model with fewer than `_MIN_OBSERVATIONS` rows on those
    days, or fewer distinct observations than that in all.
    """
    if data.response is None or "model" not in data or not data.numeric_names:
        return []
    models, model_names = factorize(data.table["model"])  # A missing name gets a negative number.
    if len(model_names) < 2:
        return []
    # This is NaN where an observation is missing or is a gross error, which means that it is too
    # wrong to be weather or measurement noise.
    y = observations_without_gross_errors(data)
    # These are the positions of at most `_SAMPLE_ROWS` rows in the mask, in pseudo-random order.
    rows = data.sample_rows(~np.isnan(y) & (models >= 0), _SAMPLE_ROWS)
    if len(rows) < _MIN_OBSERVATIONS:
        return []
    forecast = _choose_forecast(data, y, models, rows)
    rows = rows[~np.isnan(data.cleaned_columns([forecast], rows)[:, 0])]
    correlation_by_day, weights = _correlate_by_model_and_day(
        data, rows, forecast, y[rows], models[rows], len(model_names)
    )
    findings = []
    for model, model_name in enumerate(model_names):
        best_of_others = np.delete(correlation_by_day, model, axis=0).max(axis=0)
        day_weights = weights[model] * (best_of_others >= _MIN_OTHER_CORRELATION)
        if day_weights.sum() < _MIN_OBSERVATIONS:
            continue
        correlation = np.average(correlation_by_day[model], weights=day_weights)
        other_correlation = np.average(best_of_others, weights=day_weights)
        if correlation >= _BROKEN_RATIO * other_correlation:
            continue
        # Rows that share an observation, such as those of several lead times, have the same hash.
        if len(np.unique(data.observation_hashes(rows[models[rows] == model]))) < _MIN_OBSERVATIONS:
            continue
        message = (
            f"`{forecast}` of the weather model {model_name} does not follow `{data.response}` "
            f"{describe_rows(data.table.index, models == model)}. Its correlation is "
            f"{correlation:.2f}, while other weather models reach {other_correlation:.2f} at "
            "similar lead times. Check its stations, times and variable, or drop its rows."
        )
        # A `Finding` describes a problem in the data by the identifier of its warning, a message,
        # the affected columns, and a mask of the affected rows.
        findings.append(Finding("broken_feed", message, (forecast,), models == model))
    return findings


def _choose_forecast(
    data: CheckedTable, y: np.ndarray, models: np.ndarray, rows: np.ndarray
) -> str:
    """Return the column with the highest rank correlation with `y` in any one model's `rows`."""
    best = np.zeros(len(data.numeric_names))
    for model in np.unique(models[rows]):
        model_rows = rows[models[rows] == model][:_SAMPLE_ROWS_PER_MODEL]
        if len(model_rows) >= _MIN_CORRELATION_ROWS:
            columns = data.cleaned_columns(data.numeric_names, model_rows)
            best = np.fmax(best, correlations(ranks(columns), ranks(y[model_rows])))
    return data.numeric_names[best.argmax()]


def _correlate_by_model_and_day(
    data: CheckedTable,
    rows: np.ndarray,
    forecast: str,
    y: np.ndarray,
    models: np.ndarray,
    model_count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank correlations of a forecast column with `y`, and their weights.

    Each station's mean rank is removed first, because even a broken feed may reproduce the
    differences between the stations' climates. `y` and `models` have one entry for each of `rows`.

    Returns:
        Two arrays with axes (models, days of lead time). A weight is the number of rows minus the
        number of stations. Both arrays are 0 where the weight would be less than
        `_MIN_CORRELATION_ROWS`, or where `y` is constant.
    """
    if "lead_hours" in data:
        hours = data.cleaned_columns(["lead_hours"], rows)[:, 0]
    else:
        hours = np.zeros(len(rows))
    days, distinct_days = pd.factorize(np.nan_to_num(hours) // 24)
    shape = (model_count, max(len(distinct_days), 1))
    cell_count = shape[0] * shape[1]
    # A cell is one element of the results, for one model and one day of lead time. A group is the
    # rows of one station in one cell. `cells`, `groups` and `station_codes` number these per row.
    cells = models * shape[1] + days
    groups = pd.factorize(data.station_codes[rows].astype(np.int64) * cell_count + cells)[0]

    def sum_by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, cell_count).reshape(shape)

    x_ranks = subtract_group_means(ranks(data.cleaned_columns([forecast], rows)[:, 0]), groups)
    y_ranks = subtract_group_means(ranks(y), groups)
    x_squares, y_squares = sum_by_cell(x_ranks**2), sum_by_cell(y_ranks**2)
    # A group of n rows contributes n · (1 − 1/n) = n − 1 degrees of freedom.
    weights = sum_by_cell(1 - 1 / np.bincount(groups)[groups])
    weights[(weights < _MIN_CORRELATION_ROWS) | (y_squares == 0)] = 0
    norms = np.sqrt(x_squares * y_squares)
    products = sum_by_cell(x_ranks * y_ranks)
    return np.divide(products, norms, out=np.zeros(shape), where=norms * weights > 0), weights

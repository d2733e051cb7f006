"""Examine the columns of a table before `Auto`, which selects a statistical model, uses them.

The response is the observed column, and the raw forecast is the column with the weather model's
own forecast of it. This module finds the raw forecast if the user did not name it, and tests
whether it is on the scale of the response. It also finds target leakage. A leak is a predictor that
was computed from the observation, so that it will not be available when a real forecast is made.

A `ResponseCoding` holds the `type` of the response, which is continuous, binary, ordinal,
categorical, count or circular. The categories of a binary, ordinal or categorical response are its
`classes`, and each is stored as a number. A circular response is a *direction*, which means a
compass direction in degrees, such as that of the wind. Predictors may be directions too.

A table is a pandas DataFrame with one row per forecast. `numbers` reads a column as floats, with
NaN for missing values. The column `lead_hours` holds the lead time of the forecast. The `code` of
a warning is the name by which users can turn it off. The warnings mention two options of `Auto`:
`forecast` names the raw forecast, and `exclude` names columns that must not be used as predictors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr

from bayespp.checks.checked_table import stack_cleaned_columns
from bayespp.checks.leaks import Leak
from bayespp.checks.runner import find_leaks
from bayespp.checks.statistics import correlations, ranks
from bayespp.errors import format_list, warn
from bayespp.table.columns import is_categorical, numbers
from bayespp.table.independence import observation_codes
from bayespp.table.outliers import clip_outliers, varies
from bayespp.table.responses import ResponseCoding

_MAX_SAMPLE_ROWS = 5000  # Correlations are computed from at most this many evenly spaced rows.

# A predictor leaks if a regression of the response on it has a residual standard deviation below
# this fraction of that for the raw forecast.
_LEAK_ERROR_RATIO = 0.1
_MIN_DISTINCT_VALUES = 20  # A column with fewer distinct values is exempt from that rule.

# A raw forecast must have a value in more than this share of the rows.
_MIN_NON_MISSING_SHARE = 0.9
# Its correlation with the response must be this many standard errors above 0. A column of pure
# noise practically never is.
_MIN_FORECAST_Z_SCORE = 4.0
# A higher correlation than this suggests a leak. Even forecasts of temperature over a whole year,
# whose correlation is raised by the seasonal cycle, do not reach it.
_SUSPICIOUS_CORRELATION = 0.999

# A slope that is this many standard errors from 1 shows that the raw forecast has another unit, or
# is of little use.
_MAX_SLOPE_Z_SCORE = 3.5
# A bias of this many standard deviations of the errors suggests that the two scales have different
# zero points (origins), as kelvins and degrees Celsius do.
_MAX_RELATIVE_BIAS = 3.0


class ScaleAgreement(NamedTuple):
    """Whether the raw forecast may be on the scale of the response.

    Attributes:
        same_unit: whether the slope of the response on the raw forecast may be 1.
        same_origin: whether their mean difference is no more than an ordinary bias.
    """

    same_unit: bool
    same_origin: bool


def compare_scales(table: pd.DataFrame, response: str, forecast: str) -> ScaleAgreement:
    """Test whether a continuous response and its raw forecast may be on the same scale.

    If the slope is 1, the errors are uncorrelated with the raw forecast. The test statistic for
    their correlation r is t = r √((n − 2) / (1 − r²)), where n counts the distinct observations.
    """
    raw = numbers(table, forecast)
    errors = clip_outliers(numbers(table, response) - raw)
    (correlation,) = correlations(raw[:, None], errors)
    n_observations = observation_codes(table, response).max() + 1
    limit = _MAX_SLOPE_Z_SCORE**2 * (1 - correlation**2)
    return ScaleAgreement(
        same_unit=bool(correlation**2 * (n_observations - 2) <= limit),
        same_origin=bool(abs(errors.mean()) <= _MAX_RELATIVE_BIAS * errors.std()),
    )


def find_leaking_predictors(
    table: pd.DataFrame,
    response: str,
    forecast: str | None,
    predictors: Sequence[str],
    coding: ResponseCoding,
) -> tuple[list[str], list[str]]:
    """Find the predictors that leak the observation, and warn about each leak.

    The raw forecast, whose column is `forecast`, is never among the results, because the user chose
    it. If it looks like a leak, there is only a warning.

    A `Leak` has the `columns` that reveal the observation, and a sentence of `evidence`. The
    function `find_leaks` finds exact relations such as copies. The data checks at the start of
    `fit` have already run it on the table that the user passed, but it is repeated here. When Auto
    is itself cross-validated, that first run may have seen the test rows as well, so it must not
    decide which columns are used.

    Returns:
        The columns to leave out, and one explanation for each leak, to be shown to the user.
    """
    names = [forecast, *predictors] if forecast else predictors
    leaks = find_leaks(table, response, names, coding)
    if forecast and coding.type in ("continuous", "count"):
        already_found = {name for leak in leaks for name in leak.columns}
        remaining = [name for name in predictors if name not in already_found]
        leaks = [*leaks, *_find_near_copies(table, response, forecast, remaining)]

    leaking_columns: list[str] = []
    explanations = []
    for leak in leaks:
        columns = [name for name in leak.columns if name != forecast]
        if not columns:
            warn(
                f"{leak.evidence}. Auto uses it as the raw forecast nonetheless. If it is not "
                "known when the forecast is made, give another column as `forecast`.",
                code="leak",
                columns=leak.columns,
            )
            continue
        listed = format_list((f"`{name}`" for name in columns), 10)
        explanation = (
            f"{leak.evidence}. This reveals the observation, which is not known when a forecast "
            f"is made, so Auto left out {listed}."
        )
        warn(
            f"{explanation} Name such columns in `exclude` to avoid this warning.",
            code="leak_excluded",
            columns=columns,
        )
        explanations.append(explanation)
        leaking_columns += columns
    return leaking_columns, explanations


def _find_near_copies(
    table: pd.DataFrame, response: str, forecast: str, predictors: Sequence[str]
) -> list[Leak]:
    """Find the numeric predictors that predict the response far better than the raw forecast does.

    The error of a column is √(1 − r²), where r is its correlation with the response. This is the
    residual standard deviation of a simple linear regression, relative to that of the response.
    """
    # At a lead time of 0 hours, the observation may really be known.
    rows = table[numbers(table, "lead_hours") != 0] if "lead_hours" in table else table
    sample = _sample_rows(rows)
    names = [
        name
        for name in predictors
        if not is_categorical(table[name]) and sample[name].nunique() >= _MIN_DISTINCT_VALUES
    ]
    # `stack_cleaned_columns` returns an array of shape (rows, columns), with NaN for infinities and
    # for numbers such as -9999 that mark a missing value. `correlations` gives the correlation of
    # each column with the response.
    correlation = correlations(
        stack_cleaned_columns(sample, [forecast, *names]), clip_outliers(numbers(sample, response))
    )
    forecast_error, *errors = np.sqrt(np.maximum(1 - correlation**2, 0))
    return [
        Leak([name], f"`{name}` follows `{response}` far more closely than a forecast can")
        for name, error in zip(names, errors, strict=True)
        if error < _LEAK_ERROR_RATIO * forecast_error
    ]


def guess_raw_forecast(
    table: pd.DataFrame,
    response: str,
    predictors: Sequence[str],
    coding: ResponseCoding,
    directions: Sequence[str],
) -> tuple[str | None, str]:
    """Find the numeric predictor with the highest correlation with the response.

    The raw forecast of a direction must be one of the columns that `directions` names, and that of
    any other response must not. `_correlations_with_response` defines the correlation.

    The correlation must be `_MIN_FORECAST_Z_SCORE` standard errors above 0. For an unrelated column
    its standard error is about 1 / √n, where n counts distinct observations, since several rows can
    share one. Columns in which a tenth or more of the values are missing are not considered. A
    warning is issued if the correlation is so high that the column may be a leak.

    Returns:
        The column, or None if none qualifies, and a sentence that explains this to the user.
    """
    no_forecast = (
        f"No column is clearly correlated with `{response}`, so none is used as the raw forecast."
    )
    sample = _sample_rows(table)
    names = [
        name
        for name in predictors
        if not is_categorical(table[name])
        and table[name].notna().mean() > _MIN_NON_MISSING_SHARE
        and (name in directions) == (coding.type == "circular")
    ]
    y = numbers(sample, response)
    if not names or not varies(ranks(y)):  # A constant response has no correlation.
        return None, no_forecast

    correlation = _correlations_with_response(stack_cleaned_columns(sample, names), y, coding)
    # `observation_codes` numbers the distinct observations from 0. Rows with the same station and
    # valid time share one.
    n_observations = observation_codes(sample, response).max() + 1
    threshold = _MIN_FORECAST_Z_SCORE
    if coding.type == "categorical":
        # For an unrelated column, n times the squared correlation has a chi-squared distribution.
        threshold = math.sqrt(chdtri(len(coding.classes) - 1, 2 * ndtr(-threshold)))
    if correlation.max() * math.sqrt(n_observations) <= threshold:
        return None, no_forecast

    name = names[correlation.argmax()]
    if correlation.max() > _SUSPICIOUS_CORRELATION:
        warn(
            f"Auto took `{name}` as the raw forecast, but it follows `{response}` almost exactly. "
            "If it is not known when the forecast is made, name it in `exclude`.",
            code="leak",
            columns=[name],
        )
    return name, f"`{name}` follows `{response}` most closely, so it is used as the raw forecast."


def _correlations_with_response(
    columns: np.ndarray, y: np.ndarray, coding: ResponseCoding
) -> np.ndarray:
    """Return the correlation of each of the `columns`, of shape (rows, columns), with `y`.

    - For a continuous response, it is the rank correlation.
    - For a count or ordered classes, it is the absolute rank correlation, since the raw forecast
      may be on another scale. Frost, for example, becomes less likely as the temperature rises.
    - For classes without an order, it is the correlation of a column's ranks with their mean in
      each class, which is called the correlation ratio.
    - For directions, it is the modulus of the correlation of the complex numbers exp(iθ).
    """
    if coding.type == "circular":
        vectors = np.exp(1j * np.radians(np.column_stack([y, columns])))
        centered = np.nan_to_num(vectors - np.nanmean(vectors, axis=0))
        norms = np.linalg.norm(centered, axis=0)
        products = np.abs(centered[:, 0].conj() @ centered[:, 1:])
        return products / np.maximum(norms[0] * norms[1:], 1e-300)
    ranked = ranks(columns)
    if coding.type == "categorical":
        class_means = pd.DataFrame(ranked).groupby(y).transform("mean").to_numpy()
        pairs = zip(ranked.T, class_means.T, strict=True)
        return np.concatenate([correlations(column[:, None], means) for column, means in pairs])
    correlation = correlations(ranked, ranks(y))
    return correlation if coding.type == "continuous" else np.abs(correlation)


def _sample_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return at most `_MAX_SAMPLE_ROWS` evenly spaced rows of a table."""
    return table[:: len(table) // _MAX_SAMPLE_ROWS + 1]

"""The function `score`, which pairs existing forecasts with observations to make a `Comparison`.

A `Comparison` stores the forecasts of several methods with their observations, and tabulates their
scores. A method is any named way of forecasting, such as a fitted statistical model or the raw
ensemble. Its `Forecast` has one probability distribution for each row, and a row is one thing to be
forecast, such as the temperature at one station at one time. A forecast's `keys` are a table that
identifies its rows, with columns such as `station` and `valid_time`. Its `missing` is a mask of the
rows that have no distribution, and its `_units` are the units of its variable, or None.

This module selects the rows that every method forecasts, warns about observations that look wrong,
and evaluates the user scores, which are further scores that the user supplies as functions. The
`Comparison` computes the built-in scores when they are first needed.

The *response* is the observed variable. *Classes* are the categories of a binary, ordinal or
categorical (unordered) response, and their *labels* are how the user writes them, such as "snow" or
3. A *direction* is a compass direction in degrees, whose type is "circular". A `ResponseCoding`, or
*coding*, holds the type, such as "binary", and the labels. `require_number_line` raises an error if
the values have no order, as for unordered classes and directions.

The `code` argument of `warn` is a fixed identifier for the type of warning. Inside
`collect_warnings`, each warning is stored as a `WarningRecord` instead of being issued.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.checks.gross_errors import find_isolated_values
from bayespp.errors import (
    DataError,
    SpecError,
    WarningRecord,
    collect_warnings,
    format_count,
    format_list,
    format_warning,
    replay_warnings,
    suggest_name,
    warn,
)
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.keys import most_complete_keys, normalize_keys, require_same_rows
from bayespp.table.arguments import as_number_list, get_row_labels
from bayespp.table.responses import ResponseCoding
from bayespp.table.units import differ_by_a_factor, differ_by_fahrenheit, differ_by_kelvins
from bayespp.verify.comparison import Comparison
from bayespp.verify.response_types import (
    is_quantity,
    require_number_line,
    to_common_type,
    to_user_values,
)
from bayespp.verify.significance import add_time_from_index
from bayespp.verify.tables import built_in_column_names
from bayespp.verify.weights import as_case_weights

# A user score takes a forecast and its observations, and returns one number for each row.
ScoreFunction = Callable[[Forecast, np.ndarray], ArrayLike]

_UNIT_CHECK_ROWS = 200  # This many rows are enough to distinguish kelvins from degrees Celsius.


def score(
    forecasts: Forecast | Mapping[str, Forecast],
    y: ArrayLike,
    *,
    reference: str | None = None,
    thresholds: Sequence[float] = (),
    scores: Mapping[str, ScoreFunction] | None = None,
    groups: pd.DataFrame | None = None,
    block: str | None = None,
    weights: ArrayLike | None = None,
) -> Comparison:
    """Score one or more forecasts for the same rows against the observations.

    A row is left out for all methods if it lacks an observation or the forecast of any method.
    If some methods forecast classes or a direction, the numbers that the others forecast are
    rounded to the nearest class or wrapped onto the circle, so that all get the same score.

    Args:
        forecasts: a mapping from the name of each method to its Forecast. A single Forecast is
            given the name "forecast".
        y: the observations, as a single value or one for each row, paired by position. Classes may
            be given by their labels.
        reference: the name of the method against which skill, the relative reduction of the mean
            score, is measured. The default is the first.
        thresholds: values for each of which two scores are added: the Brier score for exceeding it,
            and the continuous ranked probability score (CRPS) integrated only over the values above
            it, which is called the threshold-weighted CRPS.
        scores: your own scores, as a mapping from a new column name to a function. It is called as
            `function(forecast, y)` with a method's Forecast and an array of the observations, and
            must return one number per row. A row in which it gives NaN for any method is left out
            of that score for all methods, with a warning.
        groups: a table of further columns that describe the rows, such as the season. It has one
            row for each row of the forecasts. Its columns can be named in `block`, and in
            `Comparison.table(by=...)`, which averages the scores for each of their values.
        block: the name of a column, such as the year. Rows with the same value in it are treated as
            dependent. The confidence intervals and p-values of the differences between methods
            allow for this dependence if the column has at least ten distinct values. They always
            allow for the dependence between the rows of one day.
        weights: the case weight of each row, paired by position. A row with the weight 2 counts
            twice in the mean scores and in the histograms that show calibration. A row whose weight
            is 0 or missing is left out.

    Returns:
        A Comparison, which also counts the rows that were left out.

    Example:
        >>> import bayespp as bpp
        >>> wide = bpp.Forecast.from_members([[0, 4]])
        >>> sharp = bpp.Forecast.from_members([[1, 3]])
        >>> bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0]).table().skill.to_dict()
        {'sharp': 0.5, 'wide': 0.0}
        >>> squared_error = {"mse": lambda forecast, y: (forecast.mean() - y) ** 2}
        >>> bpp.verify.score(wide, [5.0], scores=squared_error).table().mse.to_dict()
        {'forecast': 9.0}
    """
    methods = {"forecast": forecasts} if isinstance(forecasts, Forecast) else dict(forecasts)
    if not methods:
        raise SpecError("`forecasts` is empty. Give at least one Forecast to score.")
    reference = reference or next(iter(methods))
    validate_reference(reference, methods)
    # Warnings are collected here, so that they can be both issued and stored in the result.
    with collect_warnings() as records:
        # This does the rounding or wrapping (modulo 360) that the docstring describes. The note is
        # a sentence that names the converted methods, or is empty.
        methods, conversion_note = to_common_type(methods)
        all_forecasts = list(methods.values())
        require_same_rows(all_forecasts)
        # The observations and the thresholds are converted to the units of the forecasts if they
        # are pandas or xarray objects with `attrs["units"]`, or Series with a name such as
        # `rain [mm]`. `_values_per_row` also broadcasts `y` to one float for each row.
        with_units = next((item for item in all_forecasts if item._units), all_forecasts[0])
        observed = with_units._values_per_row(y)
        coding = with_units._coding  # This is the type of the observed variable.
        threshold_values = tuple(as_number_list(thresholds, "thresholds", with_units._units))
        keys = _collect_keys(all_forecasts, y, groups)
        functions = validate_scores(scores, threshold_values, coding, keys.columns)

        row_weights = as_case_weights(weights, len(observed))
        if weights is not None:
            # This warns if the pandas index of `weights` is in another order than the rows.
            all_forecasts[0]._check_order(weights, "weights")
        is_scored, reasons_left_out = _find_complete_rows(methods, observed, row_weights)
        methods = {name: forecast[is_scored] for name, forecast in methods.items()}
        observed = observed[is_scored]
        if is_quantity(coding):  # The observations are neither classes nor directions.
            _warn_about_units(methods, observed)
            # A gross error is an implausible observation, such as the missing-value marker 9999.
            _warn_about_gross_errors(observed)
        # This restores the text labels of unordered classes. All other observations stay floats.
        observed = to_user_values(coding, observed)
        user_scores = {
            name: _evaluate_user_score(name, function, methods, observed)
            for name, function in functions.items()
        }
    notes = issue_warnings(records)
    return Comparison(
        forecasts=methods,
        observed=observed,
        keys=keys[is_scored].reset_index(drop=True),
        reference=reference,
        thresholds=threshold_values,
        block=block,
        rows_left_out=int((~is_scored).sum()),
        reasons_left_out=reasons_left_out,
        design=conversion_note,
        notes=notes,
        weights=None if weights is None else row_weights[is_scored],
        _user_scores=user_scores,
    )


def issue_warnings(records: Iterable[WarningRecord]) -> tuple[str, ...]:
    """Issue collected warnings, and return their texts, which a `Comparison` keeps as `notes`.

    Equal warnings are merged, and their numbers of affected rows are summed.
    """
    # `replay_warnings` merges warnings and issues them. The warnings of the first call are
    # collected to obtain the merged records, and only those of the second call reach the user.
    with collect_warnings() as merged:
        replay_warnings(records)
    replay_warnings(merged)
    return tuple(dict.fromkeys(map(format_warning, merged)))


def validate_reference(reference: str, methods: Collection[str]) -> None:
    """Raise an error if `reference` is not the name of one of the methods."""
    if reference not in methods:
        hint = suggest_name(reference, methods)
        raise SpecError(f"The reference `{reference}` is not among the methods. {hint}")


def validate_scores(
    scores: Mapping[str, ScoreFunction] | None,
    thresholds: Sequence[float],
    coding: ResponseCoding,
    key_names: Collection[str],
) -> Mapping[str, ScoreFunction]:
    """Check the arguments `thresholds` and `scores`, and return the latter as a mapping.

    Thresholds must suit the type of the observed variable, which `coding` gives.

    The name of a score must differ from the names of the built-in columns of `Comparison.table`,
    which depend on the `thresholds`. It must also differ from the names of the columns that
    identify or describe the rows (`key_names`), because that table can contain all of these
    columns.
    """
    if thresholds:
        require_number_line(coding, "The argument `thresholds`")
    if scores is None:
        return {}
    if not isinstance(scores, Mapping):
        raise SpecError(
            f"`scores` must map names to functions, but it has the type {type(scores).__name__}. "
            'Write it as in `scores={"error": bayespp.verify.median_error}`.'
        )
    built_in_names = built_in_column_names(thresholds)
    for name, function in scores.items():
        if not isinstance(name, str) or not name:
            raise SpecError(f"Each name in `scores` must be a non-empty string, but got {name!r}.")
        if name in built_in_names or name in key_names:
            column = "a built-in column" if name in built_in_names else "a key or grouping column"
            raise SpecError(
                f"The score `{name}` has the same name as {column} of the comparison. Give it "
                "another name in `scores`."
            )
        if not callable(function):
            raise SpecError(
                f"The score `{name}` must be a function of a forecast and its observations, but it "
                f"has the type {type(function).__name__}. Pass the function without calling it."
            )
    return scores


def _collect_keys(
    forecasts: Sequence[Forecast], y: ArrayLike, groups: pd.DataFrame | None
) -> pd.DataFrame:
    """Return one table that identifies and describes the rows of the forecasts.

    It starts from the `keys` of the forecast that has the most of the columns `station`, `model`
    (the weather model), `init_time`, `valid_time`, `lead_hours` and `member`. The columns of
    `groups` are added, unless their names are already taken.

    If that table has no times, they are taken from the pandas index of `y`, or from the index of
    the data that a forecast was made from (its `_labels`). A warning is issued if the index of
    `groups` is in another order than the rows of the first forecast.
    """
    keys = most_complete_keys(forecasts)
    if groups is not None:
        forecasts[0]._check_order(groups, "groups")
        # This converts `groups` to a DataFrame with NumPy dtypes and an index from 0.
        groups = normalize_keys(groups)
        if len(groups) != len(keys):
            raise DataError(
                f"`groups` has {format_count(len(groups), 'row')}, but the forecasts have "
                f"{len(keys):,}. Give one row of `groups` for each row of the forecasts."
            )
        keys = keys.join(groups.drop(columns=list(keys), errors="ignore"))
    return add_time_from_index(
        keys, [get_row_labels(y), *(forecast._labels for forecast in forecasts)]
    )


def _find_complete_rows(
    methods: Mapping[str, Forecast], observed: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, dict[str, int]]:
    """Find the rows that have an observation, a positive weight and a forecast from every method.

    Returns:
        A boolean mask of these rows, and the number of other rows for each reason.

    Raises:
        DataError: if there is no such row.
    """
    is_unobserved = np.isnan(observed)
    needs_forecast = ~is_unobserved & (weights > 0)
    masks = {"no observation": is_unobserved, "no weight above 0": ~is_unobserved & ~needs_forecast}
    for name, forecast in methods.items():
        masks[f"no forecast from {name}"] = forecast.missing & needs_forecast
    counts = {reason: int(mask.sum()) for reason, mask in masks.items() if mask.any()}
    is_complete = ~np.any(list(masks.values()), axis=0)
    if not is_complete.any():
        reasons = [f"{format_count(rows, 'row')} with {reason}" for reason, rows in counts.items()]
        raise DataError(
            "No row has both an observation and a forecast from every method, so nothing can be "
            f"scored ({'; '.join(reasons) or 'there are no rows'}). Supply the missing values, or "
            "leave out the methods that lack forecasts."
        )
    return is_complete, counts


def _warn_about_units(methods: Mapping[str, Forecast], observed: np.ndarray) -> None:
    """Warn about each method whose medians seem to be in other units than the observations."""
    sample = np.arange(0, len(observed), len(observed) // _UNIT_CHECK_ROWS + 1)
    y = observed[sample]
    # The message refers to `bayespp.read`, which reads a data file, and whose argument `units` maps
    # column names to their units. `--units` is the same option on the command line.
    for name, forecast in methods.items():
        medians = forecast[sample].quantile([0.5]).ravel()
        if differ_by_kelvins(y, medians):
            symptom = "differ by about 273, as kelvins and °C do"
        elif differ_by_fahrenheit(y, medians):
            symptom = "differ as °F and °C do"
        elif differ_by_a_factor(y, medians):
            symptom = "differ by a factor of more than 20, as metres and millimetres do"
        else:
            continue
        warn(
            f"The forecasts of the method `{name}` and the observations {symptom}. Convert one of "
            "them, or declare the units of both with `read(..., units=...)` or `--units`.",
            code="observation_unit_mismatch",
        )


def _warn_about_gross_errors(observed: np.ndarray) -> None:
    """Warn about missing-value markers such as 9999, and a few values far beyond all others."""
    outliers = observed[find_isolated_values(observed)]
    if len(outliers):
        # `warn` puts the number of rows before the message.
        warn(
            f"The observation is far from all others (for example {outliers[0]:g}), and will "
            "dominate the scores. If it is a gross error, set it to missing.",
            rows=len(outliers),
            code="gross_error",
        )


def _evaluate_user_score(
    name: str, function: ScoreFunction, methods: Mapping[str, Forecast], observed: np.ndarray
) -> pd.DataFrame:
    """Evaluate a user score, and return its values as a table of the shape (rows, methods).

    A row that is NaN for any method is set to NaN for all of them, so that the methods' means are
    taken over the same rows.
    """
    values = pd.DataFrame(
        {
            method: _call_user_score(name, function, method, forecast, observed)
            for method, forecast in methods.items()
        }
    )
    is_nan = values.isna()
    is_undefined = is_nan.any(axis=1)
    affected_methods = format_list(f"`{method}`" for method in values.columns[is_nan.any()])
    # `warn` issues nothing if `rows` is 0.
    warn(
        f"The score `{name}` is NaN for {affected_methods}. These rows were left out of that score "
        "for every method, so that its means cover the same rows. Other scores still include them.",
        rows=int(is_undefined.sum()),
        code="undefined_score",
    )
    values.loc[is_undefined] = np.nan
    return values


def _call_user_score(
    name: str, function: ScoreFunction, method: str, forecast: Forecast, observed: np.ndarray
) -> np.ndarray:
    """Call a user score for one method, and return its result as floats of the shape (rows,).

    Raises:
        SpecError: if the function raises an exception, or does not return one number per row.
    """
    try:
        # The function gets a copy, so that it cannot change the observations of other scores.
        result: np.ndarray = np.ma.asarray(function(forecast, observed.copy()))
    except Exception as error:
        raise SpecError(
            f"The score `{name}` failed for the method `{method}`. It is called as "
            f"`function(forecast, y)`, and raised {type(error).__name__}: {error}"
        ) from error
    if result.dtype.kind not in "biuf":  # These are booleans, integers and floats.
        raise SpecError(
            f"The score `{name}` returned values of the dtype {result.dtype} for the method "
            f"`{method}`. Make its function return one real number for each row."
        )
    if result.shape != observed.shape:
        raise SpecError(
            f"The score `{name}` returned the shape {result.shape} for the method `{method}`, but "
            f"the shape {observed.shape} is needed. Make its function return one number for each "
            "row, without taking the mean."
        )
    return np.ma.filled(result.astype(float), np.nan)  # Masked values count as NaN.

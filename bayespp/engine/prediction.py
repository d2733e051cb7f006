"""Determine the issue times before a fitted model predicts, and check its forecast afterwards.

A *model* describes a statistical method, and a *fit* is the result of fitting it. Most models give
one forecast per row of the input table. The model `Blend` instead combines all the weather model
runs that are available at an *issue time*, which is the time at which a forecast is made. `Blend`,
and any model that is built on it, has the flag `_requirements.issues_forecasts`, and its issue
times are determined before it predicts. After any prediction, the forecast is checked, and gets its
*keys*, which are the columns that identify each row. These are the model's `by` columns, and
whichever of `station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member` the table has.
The `by` columns divide the rows into groups that are fitted separately. The column `model` names
the weather model, and `member` names the member of its ensemble.

The *response* is the observed column that is forecast. A forecast's `_distributions` holds the
predictive distributions of all its rows in one object, and `as_stack` converts a `Distribution` to
such an object.
"""

import json
from collections.abc import Iterable, Mapping
from datetime import date

import numpy as np
import pandas as pd

from bayespp.engine.abilities import IssuesForecasts
from bayespp.engine.base import ModelBase, walk_models
from bayespp.errors import DataError, SpecError, disabled_codes, format_count, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.keys import have_same_rows
from bayespp.forecast.stack import as_stack
from bayespp.forecast.typed import with_coding
from bayespp.table.durations import format_duration
from bayespp.table.roles import select_keys
from bayespp.table.schema import Schema
from bayespp.table.times import to_seconds
from bayespp.version import __version__

Time = str | date | np.datetime64
Times = Time | Iterable[Time]

_MAX_INTERVAL_WIDTH = 10.0  # For a 90 % interval, as a multiple of the response's training range.


def parse_issue_times(times: Times) -> np.ndarray:
    """Return one or several times as sorted, distinct seconds since 1970."""
    items = [times] if isinstance(times, str) or not isinstance(times, Iterable) else times
    texts = pd.Series([str(time) for time in items], name="issue_times", dtype=object)
    if not len(texts):
        raise SpecError("`issue_times` is empty. Leave it out to use the time of the latest run.")
    return np.unique(to_seconds(texts))


def resolve_issue_times(
    model: ModelBase, table: pd.DataFrame, options: Mapping[str, Times | None]
) -> np.ndarray | None:
    """Return the times at which a model such as Blend issues forecasts, or None for other models.

    They are the `issue_times` among the keyword arguments of `predict` (`options`), or else the
    time at which the latest weather model run in the whole table became available. They are
    determined once, so that they are the same for all rows even if the model is fitted separately
    to parts of the table, such as stations. Raise an error for an option that the model does not
    take, or if the table is empty and no issue times are given.
    """
    issues_forecasts = model._requirements.issues_forecasts
    for name in options.keys() - ({"issue_times"} if issues_forecasts else set()):
        raise SpecError(f"`predict` of {type(model).__name__} takes no `{name}`.")
    if not issues_forecasts:
        return None
    if (times := options.get("issue_times")) is not None:
        return parse_issue_times(times)
    if not len(table):
        raise DataError("There is no run to forecast from. Give rows, or `issue_times`.")
    # `walk_models` yields the model and all the models nested in it. `IssuesForecasts` is a base
    # class of `Blend`.
    issuer = next(nested for nested in walk_models(model) if isinstance(nested, IssuesForecasts))
    return np.array([issuer._latest_issue_time(table)])


def attach_keys(result: object, table: pd.DataFrame, model: ModelBase, fit_name: str) -> Forecast:
    """Turn the result of a fit's `distribution` into a Forecast with the table's key columns.

    `distribution` is the method that predicts. A user may have written it, so its result is
    validated: it must have the table's rows in the table's order. The exception is a model that has
    issue times, whose forecast has other rows than the table and already has its keys. `fit_name`
    is the name of the fit's class, for error messages.
    """
    # This holds the user's own names for columns such as `station` and `valid_time`, and the
    # model's option `by`, which lists the columns for whose values the model is fitted separately.
    # Those columns are keys too.
    key_columns = model._key_columns
    if isinstance(result, Forecast) and model._requirements.issues_forecasts:
        return result._with(_key_columns=key_columns)  # This copies it with one attribute changed.
    if not isinstance(result, Forecast | Distribution) or len(result) != len(table):
        raise SpecError(
            f"`distribution` of {fit_name} must return a Forecast of "
            f"{format_count(len(table), 'row')}, not {repr(result)[:100]}. Give NaN for a row that "
            "has no forecast."
        )
    keys = select_keys(table, key_columns.by)
    if isinstance(result, Forecast) and not have_same_rows(result.keys, keys):
        raise SpecError(
            f"`distribution` of {fit_name} returned its rows in another order than the table's. "
            "Keep the table's order, or restore it before returning."
        )
    distributions = result._distributions if isinstance(result, Forecast) else as_stack(result)
    # `model._response` records the type of the response, such as continuous, binary or a compass
    # direction, and any categories. `with_coding` converts the distributions to that type.
    distributions = with_coding(distributions, model._response)
    # `_labels` keeps the table's index, to check the order of observations that are given later.
    return Forecast(distributions, keys, _key_columns=key_columns, _labels=table.index)


def check_interval_widths(forecast: Forecast, schema: Schema) -> None:
    """Warn about forecasts that are far wider than the range of the training observations.

    A distribution's scale parameter is exponential in its predictors, so a predictor only slightly
    outside its own training range can cause this. `schema` records the minimum and maximum of each
    numeric training column in `ranges`, and the name of the observed column in `response`.
    """
    # `disabled_codes` returns the `code` of each warning that the user has turned off.
    if schema.response not in schema.ranges or "implausible_spread" in disabled_codes():
        return
    # For counts, categories and compass directions, no scale parameter is in the response's unit.
    if schema.response_type != "continuous":
        return
    low, high = schema.ranges[schema.response]
    # If no scale parameter exceeds the range, the costly quantiles need not be computed.
    if forecast._distributions.largest_log_scale <= np.log(high - low):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        widths = np.diff(forecast._distributions.quantile(np.array([[0.05, 0.95]])))
    # No warning is issued if the count of rows is 0.
    warn(
        f"The 90 % interval is over {_MAX_INTERVAL_WIDTH:g} times as wide as the range of "
        f"`{schema.response}` in training. Look for gross errors in the data. If a predictor of "
        "the scale lies outside its training range, train on more rows or use its logarithm.",
        rows=int((widths > _MAX_INTERVAL_WIDTH * (high - low)).sum()),
        code="implausible_spread",  # This is the name by which users can turn the warning off.
        columns=[schema.response],
    )


def describe_provenance(model: ModelBase, training_rows: int) -> dict[str, str]:
    """Return the attributes that record in a forecast file how the forecast was made."""
    provenance = {
        "response": model.response_column,
        "source": f"bayespp {__version__}",
        "model": json.dumps(model.to_spec(), default=repr),  # The model's type and settings.
        "training_rows": str(training_rows),
    }
    if unit := next(filter(None, (nested.units for nested in walk_models(model))), None):
        provenance["units"] = unit
    if model._delay_seconds:
        provenance["observation_delay"] = format_duration(model._delay_seconds)
    return provenance

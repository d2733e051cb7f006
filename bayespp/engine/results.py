"""What the engine adds to the result of a method: its keys, a check, and where it came from."""

import json

import numpy as np
import pandas as pd

from bayespp.engine.conversion import Ranges
from bayespp.engine.description import Description
from bayespp.errors import SpecError, format_count, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast, have_same_rows
from bayespp.forecast.stack import stacked
from bayespp.table.columns import find_column
from bayespp.table.roles import keys_of
from bayespp.version import __version__

_ABSURD_WIDTH = 10.0  # of a 90 % interval, in ranges of the training observations


def with_keys(found: object, table: pd.DataFrame, model: Description, fit_name: str) -> Forecast:
    """What a fit's `distribution` gave for the table, checked, since a user may have written it."""
    naming = model._naming
    if isinstance(found, Forecast) and not model._keeps_rows:
        return found._with(_naming=naming)
    if not isinstance(found, Forecast | Distribution) or len(found) != len(table):
        raise SpecError(
            f"`distribution` of {fit_name} must return a Forecast of {format_count(len(table), 'row')}, "
            f"not {repr(found)[:100]}. Give NaN for a row that has no forecast."
        )
    keys = keys_of(table, naming.by)
    if isinstance(found, Forecast) and not have_same_rows(found.keys, keys):
        raise SpecError(
            f"`distribution` of {fit_name} returned its rows in another order than the table's. "
            "Keep the order, or put it back."
        )
    stack = found._stack if isinstance(found, Forecast) else stacked(found)
    return Forecast(stack, keys, _naming=naming, _labels=table.index)


def warn_of_absurd_spread(forecast: Forecast, response: str, ranges: Ranges) -> None:
    """The scale is exponential in its predictors, so a little beyond their range can be enough."""
    if (name := find_column(ranges, response)) is None:
        return
    low, high = ranges[name]
    if forecast._stack.largest_log_scale <= np.log(high - low):
        return
    with np.errstate(over="ignore", invalid="ignore"):
        widths = np.diff(forecast._stack.quantile(np.array([[0.05, 0.95]])))
    warn(
        f"the 90 % interval is over {_ABSURD_WIDTH:g} times as wide as the range of `{name}` in "
        "training. Look for gross errors. If a predictor of the scale lies beyond its own range "
        "there, train on more rows or use its logarithm.",
        rows=int((widths > _ABSURD_WIDTH * (high - low)).sum()),
    )


def provenance_of(model: Description, training_rows: int) -> dict[str, str]:
    provenance = {
        "response": model.response_column,
        "source": f"bayespp {__version__}",
        "model": json.dumps(model.to_spec(), default=repr),
        "training_rows": str(training_rows),
    }
    if units := next(filter(None, (inner.units for inner in model._tree())), None):
        provenance["units"] = units
    return provenance

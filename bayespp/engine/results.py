"""What the engine adds to the result of a method: its keys, and where it came from."""

import json

import pandas as pd

from bayespp.engine.description import Description
from bayespp.errors import SpecError, count
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast, have_same_rows
from bayespp.forecast.stack import stacked
from bayespp.table.roles import keys_of
from bayespp.version import __version__


def with_keys(found: object, table: pd.DataFrame, model: Description, fit_name: str) -> Forecast:
    """What a fit's `distribution` gave for the table, checked, since a user may have written it."""
    naming = model._naming
    if isinstance(found, Forecast) and not model._keeps_rows:
        return found._with(_naming=naming)
    if not isinstance(found, Forecast | Distribution) or len(found) != len(table):
        raise SpecError(
            f"`distribution` of {fit_name} must return a Forecast of {count(len(table), 'row')}, "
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

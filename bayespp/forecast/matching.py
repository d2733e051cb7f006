"""Finding a Forecast's rows among other rows, by their keys."""

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack
from bayespp.table.roles import row_keys

NOT_ISSUED = "none was issued for its run and valid time"


def on_rows(forecast: Forecast, keys: pd.DataFrame) -> Forecast:
    """The forecast for each row of `keys`, which may repeat it or have none.

    Rows match if they agree in all the forecast's keys.
    """
    names = [name for name in forecast.keys if name in keys]
    own = row_keys(forecast.keys, names)
    if not own.is_unique:
        raise DataError(
            f"Several forecasts have the same {format_list(names) or 'keys'}, so they cannot be matched "
            "with other rows. Add the column that tells them apart to `roles` or `by`."
        )
    position = own.get_indexer(row_keys(keys, names))
    found = position >= 0
    stack = Stack.of(
        len(keys),
        [
            (np.flatnonzero(found), forecast._stack.take(position[found])),
            (np.flatnonzero(~found), NOT_ISSUED),
        ],
    )
    return forecast._with(_stack=stack, keys=keys.reset_index(drop=True), _labels=None)


def all_keys(forecasts: list[Forecast]) -> pd.DataFrame:
    """The rows that any of the forecasts has, each once."""
    keys = pd.concat([forecast.keys for forecast in forecasts], ignore_index=True)
    return keys[~row_keys(keys, list(keys)).duplicated()].reset_index(drop=True)

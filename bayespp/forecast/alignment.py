"""Rearrange the rows of forecasts: align them with other rows, or concatenate them.

A `Forecast` holds one probability distribution for each row, such as one station at one time. Its
`keys` are a DataFrame that identifies the rows, with columns such as `station`, `init_time` (the
start of the weather model's run) and `valid_time`. `Forecast._with` returns a copy with some
attributes replaced. The attribute `_labels` is the pandas index of the table that the forecast was
made from. The functions here drop it, because it does not describe the rearranged rows.

The attribute `_distributions` is a `Stack`, a container that holds for each row either its
distribution or a text that explains why it has none. `Stack.from_pieces` builds one from a list of
`StackPiece` pairs. Each pair consists of row positions in the result, and either the distributions
of those rows or such a text.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, StackPiece
from bayespp.table.rows import hash_rows

# The reason that is recorded for a row that `reindex_forecast` cannot match. It completes the
# sentence "The forecast is missing, because ...", and "run" means the weather model's run.
NOT_ISSUED = "none was issued for its run and valid time"


def reindex_forecast(forecast: Forecast, keys: pd.DataFrame) -> Forecast:
    """Return a forecast with one row for each row of `keys`.

    Rows match if they agree in every column that both `keys` and `forecast.keys` have. Several rows
    of `keys` may match the same row of `forecast`. A row without a match gets no distribution, with
    the reason `NOT_ISSUED`, and causes no warning.

    Raises:
        DataError: if the shared columns do not identify the rows of `forecast` uniquely. The
            message mentions two options of the statistical model. `roles` gives the user's names
            for columns such as `station` and `valid_time`. `by` names the columns for whose values
            the model is fitted separately.
    """
    columns = [name for name in forecast.keys if name in keys]
    # `hash_rows` gives a pandas Index with a hash of each row's values in the named columns.
    row_hashes = hash_rows(forecast.keys, columns)
    if not row_hashes.is_unique:
        raise DataError(
            f"Several rows of the forecast have the same {format_list(columns) or 'keys'}, so "
            "they cannot be matched with other rows. Name the column that tells them apart in the "
            "model's option `roles` if it holds stations or times, and otherwise in `by`."
        )
    positions = row_hashes.get_indexer(hash_rows(keys, columns))
    is_matched = positions >= 0
    pieces: list[StackPiece] = [
        (np.flatnonzero(is_matched), forecast._distributions.take(positions[is_matched])),
        (np.flatnonzero(~is_matched), NOT_ISSUED),
    ]
    stack = Stack.from_pieces(len(keys), pieces)
    return forecast._with(_distributions=stack, keys=keys.reset_index(drop=True), _labels=None)


def union_of_keys(forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """Return the distinct rows of all the forecasts' keys, in the order of first appearance."""
    keys = pd.concat([forecast.keys for forecast in forecasts], ignore_index=True)
    return keys[~hash_rows(keys, list(keys)).duplicated()].reset_index(drop=True)


def concatenate_forecasts(forecasts: Sequence[Forecast]) -> Forecast:
    """Join the rows of forecasts in order. Attributes such as the units come from the first one."""
    pieces: list[StackPiece] = []
    n_rows = 0
    for forecast in forecasts:
        pieces.append((np.arange(n_rows, n_rows + len(forecast)), forecast._distributions))
        n_rows += len(forecast)
    # Empty tables are left out, because they could change the dtypes of the result.
    tables = [forecast.keys for forecast in forecasts if len(forecast)] or [forecasts[0].keys]
    keys = pd.concat(tables, ignore_index=True)
    return forecasts[0]._with(
        _distributions=Stack.from_pieces(n_rows, pieces), keys=keys, _labels=None
    )

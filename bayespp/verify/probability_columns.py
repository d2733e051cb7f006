"""Read a forecast of classes from the columns of a table that hold their probabilities.

bayespp writes the probability of the class "snow" in the column `p_eq_snow`, and records the type
of the forecast and the *labels* of its classes in the file's metadata. A `ResponseCoding` holds
those two things. For a file from another program, the user names the columns with the option
`--probabilities` of the command `bayespp verify`. Each entry is `LABEL=COLUMN`, or a column that is
named after its class. A single column may instead have any name, and is then the probability of 1
or True. The classes of a direction are the eight sectors of the compass.

`match_columns` expands names and glob patterns to column names, `numbers` returns a column as
floats, and `label_text` gives the text by which labels are matched. The argument `keys` holds the
columns that identify the rows, such as the station and the time. A `Stack` holds each row's
distribution, or the reason why it has none.
"""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.errors import DataError, collect_warnings, format_list
from bayespp.forecast.circular import CircularDistribution, SectorDistribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.probabilities import COMPASS_POINTS, parse_class_probabilities
from bayespp.forecast.stack import Stack
from bayespp.io.writers.column_names import class_column_name
from bayespp.table.columns import find_column, match_columns, numbers
from bayespp.table.responses import ClassLabel, ResponseCoding, learn_classes
from bayespp.verify.response_types import label_text

_PREFIX = class_column_name("")
_SECTOR_COLUMNS = [class_column_name(point) for point in COMPASS_POINTS]


def find_probability_columns(
    table: pd.DataFrame, requested: Sequence[str] | None, recorded: ResponseCoding
) -> dict[ClassLabel, str]:
    """Return the column of each class by its label, or nothing if the table has no such columns.

    Args:
        table: the table of forecasts.
        requested: the entries of `--probabilities`. They do not apply to a table with `p_eq_`
            columns unless it has all the requested ones, so that both kinds can be compared.
        recorded: the type and the classes in the file's metadata.
    """
    if recorded.classes:
        return {label: class_column_name(label) for label in recorded.classes}
    standard = [name for name in table if name.startswith(_PREFIX)]
    pairs: list[tuple[str | None, str]] = []
    for entry in requested or ():
        label, separator, pattern = entry.rpartition("=")
        if not separator or find_column(table.columns, entry):
            label, pattern = "", entry
        names = match_columns(table, [pattern], required=not standard)
        if not names:
            pairs = []
            break
        pairs += [(label or None, name) for name in names]
    pairs = pairs or [(None, name) for name in standard]
    if len(pairs) == 1 and pairs[0][0] is None and not pairs[0][1].startswith(_PREFIX):
        return {1: pairs[0][1]}
    labels = _parse_labels([label or name.removeprefix(_PREFIX) for label, name in pairs])
    if len(set(labels)) < len(labels):
        raise DataError(
            f"Several columns of probabilities have the same class ({format_list(labels, 12)}). "
            "Give each class once in `--probabilities`, as `LABEL=COLUMN`."
        )
    return dict(zip(labels, (name for _, name in pairs), strict=True))


def has_sector_columns(table: pd.DataFrame) -> bool:
    """Return whether a table has the columns `p_eq_N`, `p_eq_NE` and so on, for eight sectors."""
    return {name for name in table if name.startswith(_PREFIX)} == set(_SECTOR_COLUMNS)


def read_sectors(table: pd.DataFrame, keys: pd.DataFrame) -> Forecast:
    """Create a forecast of a direction that is uniform within each of the eight sectors."""
    values = np.column_stack([numbers(table, name) for name in _SECTOR_COLUMNS])
    has_forecast, checked = parse_class_probabilities(values, None, ordered=False)
    distribution = CircularDistribution(SectorDistribution(checked.probabilities))
    with collect_warnings():  # The rows without a forecast are counted later, with the scores.
        stack = Stack.from_mask(has_forecast, distribution, "its values are missing")
    return Forecast(stack, keys.reset_index(drop=True))


def _parse_labels(texts: Sequence[str]) -> list[ClassLabel]:
    """Convert texts to numbers and booleans if all of them spell one, and otherwise keep them."""
    try:
        values = [json.loads(text.lower()) for text in texts]
    except ValueError:
        return list(texts)
    return values if all(isinstance(value, int | float) for value in values) else list(texts)


def read_probabilities(
    table: pd.DataFrame,
    columns: dict[ClassLabel, str],
    keys: pd.DataFrame,
    observed: pd.Series,
    is_ordered: bool,
) -> Forecast:
    """Create a forecast from the result of `find_probability_columns`.

    Args:
        table: the table of forecasts.
        columns: the column of each class. Ordered classes that are text must be listed from the
            lowest to the highest. If there is only one, the other class is found in `observed`.
        keys: the columns of `table` that identify its rows.
        observed: all observations, which need not be aligned with the rows.
        is_ordered: whether the classes have an order.
    """
    labels = list(columns)
    values = np.column_stack([numbers(table, name) for name in columns.values()])
    if len(labels) == 1:
        labels.insert(0, _other_class(labels[0], columns[labels[0]], observed))
        values = np.column_stack([1 - values, values])
    if not any(isinstance(label, str) for label in labels):
        values, labels = values[:, np.argsort(labels)], sorted(labels)
    with collect_warnings():  # The rows without a forecast are counted later, with the scores.
        return Forecast.from_probabilities(values, labels, keys, ordered=is_ordered)


def _other_class(label: ClassLabel, column: str, observed: pd.Series) -> ClassLabel:
    """Return the class of a binary variable that is not `label`, whose probability is `column`."""
    classes = learn_classes(observed, "binary", (-np.inf, np.inf))
    others = [other for other in classes if label_text(other) != label_text(label)]
    if len(others) != 1:
        raise DataError(
            f"The column `{column}` was taken for the probability of the class {label!r}, but the "
            f"observations have the classes {format_list(classes)}. Name its class, as in "
            f"`--probabilities {classes[-1]}={column}`."
        )
    return others[0]

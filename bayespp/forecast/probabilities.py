"""Read and tabulate the probabilities of classes, in the form in which users see them.

A `ResponseCoding` gives the type of the variable that is forecast, and the labels of any classes.
Its `values` are the numbers that stand for those classes. A `Stack` holds one distribution per row,
and gives NaN for a row without a forecast. Its mask `present` marks the rows that have one, and its
method `mass` returns P(Y = x). The type "categorical" means classes without an order, and
"circular" means a compass direction. A user chooses the type with a model's option `response_type`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.stack import Stack
from bayespp.io.writers.column_names import class_column_name
from bayespp.io.writers.response_metadata import COMPASS_POINTS
from bayespp.table.arguments import as_floats
from bayespp.table.labels import natural_order
from bayespp.table.responses import ClassLabel, ResponseCoding, ResponseType, validate_classes

_NEGLIGIBLE_TAIL = 1e-6  # The table of a count ends when every row has less probability left.
_MAX_TABLE_ENTRIES = 10**8
_ROUNDING_PER_CLASS = 0.005  # Probabilities may have been rounded to whole per cents.


def displayed_classes(coding: ResponseCoding) -> tuple[ClassLabel, ...]:
    """Return the labels from the lowest class to the highest, or sorted if they have no order."""
    if coding.type != "categorical":
        return coding.classes
    if coding.has_numeric_labels:
        return tuple(sorted(coding.classes))
    return tuple(sorted(coding.classes, key=lambda label: natural_order(str(label))))


def probability_table(stack: Stack) -> pd.DataFrame:
    """Return the probability of each class, count or compass sector, with one column for each."""
    coding = stack.coding
    if coding.has_classes:
        labels = displayed_classes(coding)
        values = coding.values[[coding.classes.index(label) for label in labels]]
        return pd.DataFrame(stack.mass(values[None]), columns=list(labels))
    if coding.type == "circular":
        sectors = stack.sector_probabilities(len(COMPASS_POINTS))
        return pd.DataFrame(sectors, columns=list(COMPASS_POINTS))
    if coding.type == "continuous" and not (stack.is_integer and stack.support[0] >= 0):
        raise SpecError(
            "This forecast is continuous, so it has no classes. Use `exceedance` or `cdf` for the "
            "probability of a range of values, or fit a model with another `response_type`."
        )
    largest = np.nanmax(stack.quantile(np.array([[1 - _NEGLIGIBLE_TAIL]])), initial=0)
    if largest * len(stack) > _MAX_TABLE_ENTRIES:
        raise SpecError(
            f"The counts reach {largest:,.0f}, which is too many columns for a table of "
            f"{len(stack):,} rows. Use `pdf` or `exceedance` for the counts that you need."
        )
    return pd.DataFrame(stack.mass(np.arange(largest + 1)[None]))


def class_columns(stack: Stack) -> dict[str, np.ndarray]:
    """Return the columns of a forecast's table that describe its classes or compass sectors.

    They are `most_likely`, which holds labels, and one column of probabilities per class.
    """
    table = probability_table(stack)
    labels = np.array([*table.columns.tolist(), None], dtype=object)
    most_likely = labels[np.where(stack.present, table.to_numpy().argmax(axis=1), -1)]
    columns = {class_column_name(label): column.to_numpy() for label, column in table.items()}
    return {"most_likely": pd.Series(most_likely).infer_objects().to_numpy(), **columns}


def parse_class_probabilities(
    probabilities: ArrayLike, classes: Sequence[ClassLabel] | None, ordered: bool
) -> tuple[np.ndarray, ClassDistribution]:
    """Check the arguments of `Forecast.from_probabilities`.

    Returns:
        A mask of the rows that have a forecast, and the distributions of those rows.
    """
    values = as_floats(probabilities, "probabilities")
    if values.ndim == 1:
        values = np.column_stack([1 - values, values])
    if classes is None and isinstance(probabilities, pd.DataFrame):
        classes = probabilities.columns.tolist()
    if values.ndim != 2 or (classes is not None and len(classes) != values.shape[1]):
        raise DataError(
            f"`probabilities` has the shape {np.shape(probabilities)}. Give one row for each "
            "forecast, and one column for each of the `classes`."
        )
    given = range(values.shape[1]) if classes is None else classes
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in given)
    response_type: ResponseType = "ordinal" if ordered else "categorical"
    response_type = "binary" if len(labels) == 2 else response_type
    validate_classes(response_type, labels)
    has_forecast = ~np.isnan(values).any(axis=1)
    values = values[has_forecast]
    totals = values.sum(axis=1, keepdims=True)
    is_invalid = (values < 0) | (np.abs(totals - 1) > _ROUNDING_PER_CLASS * len(labels) + 1e-9)
    if is_invalid.any():
        raise DataError(
            "Each row of `probabilities` must hold numbers from 0 to 1 that sum to 1, but one is "
            f"{values[is_invalid.any(axis=1)][0]}. If they are percentages, divide them by 100."
        )
    return has_forecast, ClassDistribution(ResponseCoding(response_type, labels), values / totals)

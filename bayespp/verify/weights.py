"""Case weights, which give the number of times that each forecast (row) counts in a mean score."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, format_count
from bayespp.table.arguments import as_floats


def as_case_weights(weights: ArrayLike | None, n_rows: int) -> np.ndarray:
    """Check the argument `weights`, and return one weight per row.

    Without weights, every row gets 1. A missing weight becomes 0, which leaves its row out.
    """
    if weights is None:
        return np.ones(n_rows)
    if isinstance(weights, str):
        raise DataError(
            f"`weights` must hold one number per row, but it is the text {weights!r}. Pass the "
            f"column itself, as in `data[{weights!r}]`."
        )
    values = as_floats(weights, "weights")
    if values.shape != (n_rows,):
        raise DataError(
            f"`weights` has the shape {values.shape}, but the forecast has "
            f"{format_count(n_rows, 'row')}. Give one weight for each row."
        )
    is_invalid = (values < 0) | np.isinf(values)
    if is_invalid.any():
        raise DataError(
            f"`weights` is negative or infinite in {format_count(int(is_invalid.sum()), 'row')}, "
            f"first at position {is_invalid.argmax()}. Correct those weights, or set them to 0 to "
            "leave the rows out."
        )
    return np.nan_to_num(values)


def weighted_group_means(
    table: pd.DataFrame, groups: np.ndarray | pd.Index | list[np.ndarray], weights: np.ndarray
) -> pd.DataFrame:
    """Return a weighted version of `table.groupby(groups).mean()`, which also skips NaN.

    `groups` holds a label for each row, such as its station, or is a list of such arrays. Rows with
    the same labels are averaged together. `weights` holds a positive weight for each row.
    """
    totals = table.mul(weights, axis=0).groupby(groups).sum()
    return totals / table.notna().mul(weights, axis=0).groupby(groups).sum()

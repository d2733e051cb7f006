"""The names of the quantile and probability columns in a table of forecasts.

A table of forecasts is a DataFrame with one forecast distribution per row. The column `q0.1` holds
the quantile at the level (probability) 0.1, and `p_gt_5` holds the probability of a value greater
than 5. A *class* is one of the categories of a forecast variable, and its *label* is the text,
number or Boolean that names it. `p_eq_snow` holds the probability of the class with the label
"snow". The readers and the writers of all file formats share these names.
"""

import re

import pandas as pd

from bayespp.table.labels import format_label

# The capturing group of each pattern is the number in the name. A quantile level must be written as
# a decimal below 1 (`q0.1`) or with a negative exponent (`q1e-05`), because a name such as `q850`
# is the specific humidity at 850 hPa.
QUANTILE_COLUMN = re.compile(r"q(0?\.\d+|\d(?:\.\d+)?e-\d+)")
THRESHOLD_COLUMN = re.compile(r"p_gt_(-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")


def quantile_column_name(level: float) -> str:
    """Return the name of the column that holds the quantile at `level`."""
    return f"q{level:.12g}"


def threshold_column_name(threshold: float) -> str:
    """Return the name of the column that holds the probability of exceeding `threshold`."""
    return f"p_gt_{threshold:.12g}"


def class_column_name(label: object) -> str:
    """Return the name of the column that holds the probability of the class `label`."""
    return f"p_eq_{format_label(label)}"


def parse_column_names(table: pd.DataFrame, pattern: re.Pattern[str]) -> dict[str, float]:
    """Map the columns whose names match a pattern to the numbers in their names.

    Args:
        table: a table of forecasts.
        pattern: `QUANTILE_COLUMN` or `THRESHOLD_COLUMN`.

    Returns:
        The quantile level or the threshold of each matching column, in increasing order.
    """
    parsed = {name: float(match[1]) for name in table if (match := pattern.fullmatch(name))}
    return dict(sorted(parsed.items(), key=lambda item: item[1]))

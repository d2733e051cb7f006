"""The names of the columns that hold quantiles and chances to exceed."""

import re

import pandas as pd

QUANTILE = re.compile(r"q(0?\.\d+|\d(?:\.\d+)?e-\d+)")  # below 1, since `q850` is a humidity
THRESHOLD = re.compile(r"p_gt_(-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")


def quantile_name(level: float) -> str:
    return f"q{level:.12g}"


def threshold_name(threshold: float) -> str:
    return f"p_gt_{threshold:.12g}"


def numbered_columns(table: pd.DataFrame, pattern: re.Pattern[str]) -> dict[str, float]:
    """The quantile or threshold columns, with their numbers, in rising order."""
    found = {name: float(match[1]) for name in table if (match := pattern.fullmatch(name))}
    return dict(sorted(found.items(), key=lambda item: item[1]))

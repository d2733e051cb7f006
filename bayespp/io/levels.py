"""The names of the columns that hold quantiles and chances to exceed."""

import re

import pandas as pd

_NUMBER = r"(-?[\d.]+(?:e[-+]?\d+)?)"
QUANTILE = re.compile("q" + _NUMBER)
THRESHOLD = re.compile("p_gt_" + _NUMBER)


def quantile_name(level: float) -> str:
    return f"q{level:.12g}"


def threshold_name(threshold: float) -> str:
    return f"p_gt_{threshold:.12g}"


def numbered_columns(table: pd.DataFrame, pattern: re.Pattern[str]) -> dict[str, float]:
    """The quantile or threshold columns, with their numbers, in rising order."""
    found = {name: float(match[1]) for name in table if (match := pattern.fullmatch(name))}
    return dict(sorted(found.items(), key=lambda item: item[1]))

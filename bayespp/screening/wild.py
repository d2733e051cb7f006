"""Values of predictors that can only be errors or codes."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from bayespp.screening.finding import WILD_VALUES, Finding
from bayespp.screening.values import floats, is_missing_code, without_codes
from bayespp.table.blocks import Block, number_blocks, spaced
from bayespp.table.columns import describe_rows, may_be_code, normalize_name
from bayespp.table.outliers import WILD_SPANS, fences, fences_of_each
from bayespp.table.roles import ELEVATIONS

_SAMPLE = 2000  # rows
_QUICK_SAMPLE = 128
_LOWEST_LAND = -450.0  # metres
_HIGHEST_LAND = 8850.0


def wild_rows(values: pd.Series) -> np.ndarray:
    """A mask. A code such as −9999 has a warning of its own."""
    if values.dtype.kind not in "fi":
        return np.zeros(len(values), dtype=bool)
    numbers = without_codes(floats(values))
    for judged_by in spaced(numbers, _SAMPLE), numbers:  # the first is quick
        low, high = fences(judged_by, WILD_SPANS)
        if not (is_wild := (numbers < low) | (numbers > high)).any():
            break
    if normalize_name(values.name) in ELEVATIONS:  # a summit may be alone among lowland stations
        is_wild &= (numbers < _LOWEST_LAND) | (numbers > _HIGHEST_LAND)
    return is_wild


def impossible_rows(values: pd.Series) -> np.ndarray:
    """A mask of the wild values and the codes."""
    is_wild = wild_rows(values)
    return is_wild | is_missing_code(floats(values)) if values.dtype.kind in "fi" else is_wild


def are_tame(block: Block) -> np.ndarray:
    """The columns that a quick look clears of wild values and codes."""
    sample = block.sample(_SAMPLE)  # the one by which `wild_rows` clears a column
    is_inside = np.zeros(len(sample), dtype=bool)
    for seen in spaced(sample, _QUICK_SAMPLE), sample:
        if len(open_ := np.flatnonzero(~is_inside)):
            with np.errstate(invalid="ignore", over="ignore"):
                low, high = fences_of_each(seen[open_], WILD_SPANS, sample.shape[1] - seen.shape[1])
            is_inside[open_] = (low <= block.least[open_]) & (block.most[open_] <= high)
    return is_inside & ~(may_be_code(block.least) | may_be_code(block.most))


def find_wild_values(
    table: pd.DataFrame, inputs: Sequence[str], named: np.ndarray
) -> list[Finding]:
    """The rows in the mask `named` have a finding already."""
    findings = []
    blocks = number_blocks(table, inputs)
    for name in [name for block in blocks for name in compress(block.names, ~are_tame(block))]:
        if (rows := wild_rows(table[name]) & ~named).any():
            message = (
                f"`{name}` is far from all its other values {describe_rows(table.index, rows)}, for "
                f"example {table[name][rows].iloc[0]:g}. If that is an error or a code, set it to "
                "missing."
            )
            findings.append(Finding(WILD_VALUES, message, rows))
    return findings


def find_wild_forecasts(table: pd.DataFrame, name: str, is_far: np.ndarray) -> list[Finding]:
    """Those that only their observation shows up, such as 280 K among degrees Celsius."""
    if not is_far.any() or not (rows := is_far & ~impossible_rows(table[name])).any():
        return []
    message = (
        f"`{name}` is implausibly far from its observation {describe_rows(table.index, rows)}, for "
        f"example {table[name][rows].iloc[0]:g}. One such value can spoil a fit: correct it, or "
        "set it to missing."
    )
    return [Finding(WILD_VALUES, message, rows)]

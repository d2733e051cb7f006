"""Observations that are wrong on their face, whatever was forecast."""

import numpy as np

from bayespp.table.columns import equals_any

_SAMPLE = 10_000  # values, for a quick look at a large table
_FILLERS = (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 32768.0, 65535.0)
_HUGE = 1e15  # no weather has this size, in any usual unit
_FILLER_MARGIN = 2.0  # a filler counts when it is this many times any other value
_GAP = 8.0  # in ranges of the other values; Student's t with 3 df leaves it once in 1,000 tables
_AMOUNT_GAP = 25.0  # likewise for lognormal rain
_FEW_VALUES = 1e6  # widens the gap where a handful of values say little about the range
_ISOLATED_SHARE = 0.1  # more rows than this are a second population
_LOPSIDED = 2.5  # one side of the median against the other; wind stays below, rain above
_DRY_SHARE = 0.1  # of exact zeros, in an amount
_ZEROS_A_NEGATIVE = 5  # with more negative values than this allows, they belong to the data


def is_lopsided(values: np.ndarray) -> bool:
    """Whether values pile up at one end, as rain and visibility do."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], method="nearest")
    return bool(middle in (low, high) or (0 <= low <= high / 2 and has_uneven_sides(values)))


def has_uneven_sides(values: np.ndarray) -> bool:
    sides = np.diff(np.quantile(values, [0.1, 0.5, 0.9], method="nearest"))
    return bool(sides.max() >= _LOPSIDED * sides.min())


def absurd_values(values: np.ndarray) -> np.ndarray:
    """A mask of fillers such as 9999, and of the few values beyond a wide gap.

    No value may be missing.
    """
    low, high = np.quantile(values[:: len(values) // _SAMPLE + 1], [0.1, 0.9])
    least, most = values.min(), values.max()
    is_compact = most - least < _GAP * (high - low) and max(most, -least) < min(_FILLERS)
    if len(values) > _SAMPLE and is_compact:
        return np.zeros(len(values), dtype=bool)  # no gap could be wide enough
    absurd = _fillers(values)
    rest = values[~absurd]
    gap = _AMOUNT_GAP if is_lopsided(rest) else _GAP
    return (
        absurd | (values > _last_before_gap(rest, gap)) | (-values > _last_before_gap(-rest, gap))
    )


def _fillers(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values)
    suspect = equals_any(sizes, _FILLERS) | (sizes >= _HUGE)
    if 2 * suspect.sum() >= len(values):
        return np.zeros(len(values), dtype=bool)
    return suspect & (sizes > _FILLER_MARGIN * sizes[~suspect].max())


def _last_before_gap(values: np.ndarray, gap: float) -> float:
    """The highest value that is not cut off from the bulk."""
    distinct, counts = np.unique(values, return_counts=True)
    rows_above = len(values) - np.cumsum(counts)
    reach = distinct - np.quantile(values, _ISOLATED_SHARE / 2, method="lower")
    few_above = (rows_above > 0) & (rows_above <= max(1, _ISOLATED_SHARE * len(values)))
    at = np.flatnonzero(few_above & (reach > 0))  # also the number of distinct values below
    cut = at[distinct[at + 1] - distinct[at] > gap * _FEW_VALUES ** (1 / at) * reach[at]]
    return float(distinct[cut].min(initial=np.inf))


def negative_amounts(values: np.ndarray) -> np.ndarray:
    """A mask of the few negative values among many exact zeros. No value may be missing."""
    negative = values < 0
    zeros = np.count_nonzero(values == 0)
    if not negative.any() or zeros < max(
        _DRY_SHARE * len(values), _ZEROS_A_NEGATIVE * negative.sum()
    ):
        return np.zeros(len(values), dtype=bool)
    # In whole degrees 0 is common too, but then so is 1, and −1 is no smaller than 1.
    positive, counts = np.unique(values[values > 0], return_counts=True)
    is_point_mass = zeros > _ZEROS_A_NEGATIVE * counts.max(initial=0)
    return negative & (is_point_mass | ~np.isin(-values, positive[:2]).any())

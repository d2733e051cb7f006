"""The decimal numbers that stored values stand for, so that 0.1 is 0.1 in every format."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

_SAMPLE = 64  # values that decide whether a look at all of them can pay
_CHUNK = 2**16
_EXACT_POWERS = 10.0 ** np.arange(23)  # float64 holds no higher one exactly
_SHORT_DIGITS = 5  # what 16-bit packing can hold
_PACKED_DIGITS = 9
_LEAST_PACKED = 8  # fewer values than this are no evidence of packing with an offset


def as_decimals(values: np.ndarray) -> np.ndarray:
    """Floats of any width as float64. Those that need no change come back as they are.

    A float32 becomes the shortest decimal that gives it, even if it has been widened since. If
    every value is a short decimal but for the rounding that unpacking leaves, that is removed.
    """
    flat = values.reshape(-1)
    if values.dtype == np.float16:
        return values.astype(str).astype(float)
    if values.dtype != np.float32 and _all_of(_is_single, flat):
        return np.where(values == np.rint(values), values, _from_single(flat).reshape(values.shape))
    mended = _from_single(flat) if values.dtype == np.float32 else _unpacked(flat)
    return values if mended is flat else mended.reshape(values.shape)


@np.errstate(invalid="ignore")
def need_no_change(columns: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """A quick look at float64 (columns, rows), which clears most of `as_decimals`."""
    first = columns[:, : 16 * _SAMPLE]
    is_whole = first.shape == columns.shape
    if first.shape[1] < _LEAST_PACKED:
        return np.zeros(len(columns), dtype=bool)
    errors = np.abs(significant(first, _PACKED_DIGITS, largest[:, None]) - first)
    worst = np.fmax.reduce(errors, axis=1)
    is_double = (np.isfinite(first) & ~_is_single(first)).any(axis=1)
    return is_double & ((worst > _packing_error(largest)) | (is_whole & (worst == 0)))


def _packing_error(size: np.ndarray) -> np.ndarray:
    return np.minimum(1e-13 * size, 1e-10)


def as_decimal(value: float) -> float:
    """A single number stays as it is, unless it is just the float32 of a short decimal."""
    short = float(f"{value:.6g}")
    is_widened = abs(value) < 1e30 and float(np.float32(short)) == value
    return short if is_widened else float(value)


def _all_of(holds: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> bool:
    """Whether something holds for every finite value. Most arrays fail at their first few."""
    starts = [0, *range(_SAMPLE, len(values), _CHUNK), len(values)]
    for start, stop in pairwise(starts):
        part = values[start:stop]
        if not holds(part[np.isfinite(part)]).all():
            return False
    return True


def _is_single(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values == values.astype(np.float32)


def _from_single(values: np.ndarray) -> np.ndarray:
    def is_short(part: np.ndarray) -> np.ndarray:
        return np.abs(significant(part, _SHORT_DIGITS) - part) <= 1.5e-7 * np.abs(part)

    wide = values.astype(float)
    short = _all_of(is_short, wide)
    if not short and (unpacked := _unpacked_singles(wide)) is not None:
        return unpacked
    for start in range(0, len(wide), _CHUNK):
        part = wide[start : start + _CHUNK]
        part[:] = significant(part, _SHORT_DIGITS) if short else _shortest(part)
    return wide


def _unpacked_singles(values: np.ndarray) -> np.ndarray | None:
    """With an offset, the errors follow the largest value. None unless many values show that."""
    largest = np.fmax.reduce(np.abs(values), initial=0.0)

    def is_near(part: np.ndarray) -> np.ndarray:
        return np.abs(significant(part, _SHORT_DIGITS, largest) - part) <= 2e-7 * largest

    if not _all_of(is_near, values):
        return None
    rounded = significant(values, _SHORT_DIGITS, largest) + 0.0
    distinct = len(np.unique(rounded))
    return rounded if distinct >= _LEAST_PACKED and distinct == len(np.unique(values)) else None


def _shortest(singles: np.ndarray) -> np.ndarray:
    """Each widened float32 with the fewest digits that still give it. Nine always do."""
    result = singles.copy()
    open_ = np.flatnonzero(np.isfinite(singles))
    for digits in range(6, 10):
        rounded = significant(singles[open_], digits)
        with np.errstate(over="ignore"):
            found = rounded.astype(np.float32) == singles[open_]
        result[open_[found]] = rounded[found]
        open_ = open_[~found]
    return result


def _unpacked(values: np.ndarray) -> np.ndarray:
    """An offset leaves errors that follow the largest value rather than each one's own size."""
    largest = np.fmax.reduce(np.abs(values), initial=0.0) if len(values) >= _LEAST_PACKED else None

    def rounded(part: np.ndarray) -> np.ndarray:
        return significant(part, _PACKED_DIGITS, largest) + 0.0  # −0.0 would print oddly

    def is_near(part: np.ndarray) -> np.ndarray:
        size = np.abs(part) if largest is None else largest
        return np.abs(rounded(part) - part) <= _packing_error(size)

    if _all_of(lambda part: rounded(part) == part, values) or not _all_of(is_near, values):
        return values
    return rounded(values)


def significant(
    values: np.ndarray, digits: int, size: float | np.ndarray | None = None
) -> np.ndarray:
    """Rounded to so many digits of `size`, or of each value. Extreme values stay as they are."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values) if size is None else size))
        usable = np.abs(places) < len(_EXACT_POWERS)
        power = _EXACT_POWERS[np.abs(np.where(usable, places, 0)).astype(int)]
        rounded = np.where(
            places >= 0, np.rint(values * power) / power, np.rint(values / power) * power
        )
    return np.where(usable, rounded, values)

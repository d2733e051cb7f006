"""Compare the values in a table to predict with the ranges that the fit saw in training.

There are two checks. A column whose values as a whole have moved is probably in other units
("unit_mismatch"). A few values far outside the range are probably errors or missing-value codes
("outside_training_range").
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespp.errors import disabled_codes, warn
from bayespp.table.columns import evenly_spaced, find_column, numeric_column_batches
from bayespp.table.members import PRECOMPUTED_SUFFIXES, source_column
from bayespp.table.outliers import IMPLAUSIBLE_SPANS, without_codes
from bayespp.table.schema import Ranges, Schema, merge_ranges
from bayespp.table.units import KELVIN_OFFSET, is_convertible

_SAMPLE_ROWS = 1000
_MIN_UNIT_FACTOR = 30  # Weather does not change by this factor, but hPa to Pa or m to mm does.
_TINY_FACTOR = 500  # Values this much below the training maximum, such as m for mm of rain.
_MIN_TINY_VALUES = 20  # Fewer distinct tiny values could be a spell of drizzle.
_KELVIN_TOLERANCE = 60  # How far the weather may move a shift of 273.15 between two tables.
# How far the median may lie from the middle of the training range, in widths of that range, when
# there is a reason to suspect the unit: it is declared for only one of the two tables, or it is a
# temperature unit, in which a spread may have been converted as if it were a temperature.
_MAX_SHIFT_IF_UNDECLARED = 0.6
_MAX_SHIFT_IF_TEMPERATURE = 2.0


def check_against_training(table: pd.DataFrame, units: Mapping[str, str], schema: Schema) -> None:
    """Warn about columns that seem to be in other units, and about far-out predictor values.

    Args:
        table: the prepared table to predict.
        units: the units that it declares, by column.
        schema: the fit's schema, which holds the training ranges and units.
    """
    if not schema.ranges or disabled_codes() >= {"unit_mismatch", "outside_training_range"}:
        return
    ranges = {
        column: bounds
        for name, bounds in _with_ensemble_extremes(schema.ranges).items()
        if (column := find_column(table.columns, name))
    }
    max_shifts = _max_shifts(table, units, schema)
    mismatches: dict[str, str] = {}
    for block in numeric_column_batches(table, ranges):
        # Most columns are cleared by their extremes alone.
        lows, highs = np.array([ranges[name] for name in block.names]).T
        middles = (lows + highs) / 2
        is_far = np.maximum(block.maximum - middles, middles - block.minimum) > highs - lows
        peaks = np.fmax.reduce(np.abs(evenly_spaced(block.values, _SAMPLE_ROWS)), axis=1, initial=0)
        is_small = peaks <= np.maximum(-lows, highs) / _MIN_UNIT_FACTOR
        is_suspect = is_far | is_small | [name in max_shifts for name in block.names]
        for index in np.flatnonzero(is_suspect):
            name, values = block.names[index], block.values[index]
            low, high = ranges[name]
            if not len(sample := _finite_sample(values)):
                continue
            shift = abs(np.median(sample) - middles[index]) / (high - low)
            if _looks_converted(sample, low, high) or shift > max_shifts.get(name, np.inf):
                mismatches[name] = (
                    f"`{name}` lay between {low:.4g} and {high:.4g} in training, but now between "
                    f"{block.minimum[index]:.4g} and {block.maximum[index]:.4g}."
                )
            elif name != schema.response and is_far[index]:
                _warn_about_outliers(name, without_codes(values[np.isfinite(values)]), low, high)
    if mismatches:
        first, *others = mismatches.values()
        more = f" The same holds for {len(others)} more columns." if others else ""
        warn(
            f"{first}{more} If it is in other units, convert it, or declare the units of both "
            "tables with `read(..., units=...)` or `--units`.",
            code="unit_mismatch",
            columns=mismatches,
        )


def _with_ensemble_extremes(ranges: Ranges) -> Ranges:
    """Give an ensemble's `[min]` and `[max]` columns the range of all its members.

    A grid may supply those columns in place of members such as `t2m[0]` and `t2m[1]`.
    """
    _, _, *suffixes = PRECOMPUTED_SUFFIXES
    extremes = [
        {source_column(name) + suffix: bounds for suffix in suffixes}
        for name, bounds in ranges.items()
        if name.endswith("]")
    ]
    return merge_ranges(ranges, *extremes)


def _max_shifts(table: pd.DataFrame, units: Mapping[str, str], schema: Schema) -> dict[str, float]:
    """Return the largest plausible shift of the median, for the columns with a doubtful unit."""
    temperatures = [name for name, unit in units.items() if is_convertible(unit, "K")]
    had_unit = {find_column(table.columns, name) or name for name in schema.units}
    had_unit |= {
        name for name in table if name.endswith("]") and source_column(name) in schema.units
    }
    limits = dict.fromkeys(temperatures, _MAX_SHIFT_IF_TEMPERATURE)
    return limits | dict.fromkeys(had_unit ^ set(units), _MAX_SHIFT_IF_UNDECLARED)


def _finite_sample(values: np.ndarray) -> np.ndarray:
    """Return a sample of the finite values, or all of them if the sample is nearly all zeros."""
    sample = evenly_spaced(values, _SAMPLE_ROWS)
    if np.count_nonzero(sample[np.isfinite(sample)]) < _SAMPLE_ROWS / 10:
        sample = values
    return sample[np.isfinite(sample)]


def _looks_converted(values: np.ndarray, low: float, high: float) -> bool:
    """Return whether values differ from the range [low, high] by about 273 or by a large factor."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):  # All values are 0, which is suspect only if training was in kelvins.
        return low > KELVIN_OFFSET / 2 and high < 1.5 * KELVIN_OFFSET
    largest = max(abs(low), abs(high))
    median = np.median(values)
    is_shifted = (
        max(low - median, median - high) > KELVIN_OFFSET / 2
        and abs(abs(median - (low + high) / 2) - KELVIN_OFFSET) < _KELVIN_TOLERANCE
        and high - low < KELVIN_OFFSET / 2
    )
    has_grown = np.quantile(sizes, 0.75) > _MIN_UNIT_FACTOR * largest
    has_shrunk = sizes.max() < low / _MIN_UNIT_FACTOR and high < _MIN_UNIT_FACTOR * low
    is_tiny = len(np.unique(sizes)) >= _MIN_TINY_VALUES and sizes.max() < largest / _TINY_FACTOR
    return bool(is_shifted or has_grown or has_shrunk or is_tiny)


def _warn_about_outliers(name: str, values: np.ndarray, low: float, high: float) -> None:
    """Warn about the values of a predictor that lie many range widths outside [low, high]."""
    outliers = values[np.abs(values - (low + high) / 2) > IMPLAUSIBLE_SPANS * (high - low)]
    if len(outliers):
        warn(
            f"`{name}` is far beyond its training range of {low:.4g} to {high:.4g}, for example "
            f"{outliers[0]:g}, so the forecast may be implausible. If that is a code for a missing "
            "value, set it to missing.",
            rows=len(outliers),
            code="outside_training_range",
            columns=[name],
        )

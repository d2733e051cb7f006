"""Compare the values in a table to predict with their ranges in the training table.

There are two checks. A column whose values are all shifted or scaled is probably in other units
("unit_mismatch"). Single values far outside the range are errors, or weather on which the
statistical model was not trained ("outside_training_range"). The names in quotes are the `code` of
each warning, by which a user can turn it off. This module makes the first check, and calls
`extrapolation.py` for the second.

A table is a pandas DataFrame with one row per forecast. A column's physical unit is called declared
if it was given as text, such as "mm", in the argument `units` of `bayespp.read`, in a model's
option `column_units`, in the metadata of a file or at the end of the column's name. `Ranges` maps
column names to pairs (minimum, maximum), and the width of a range is their difference.
`find_column` looks up a column name, ignoring letter case and spacing, and returns None if there is
no match. `numeric_column_batches` reads the columns a few at a time. Each `batch` has their
`names`, their `values` with axes (columns, rows), and the `minimum` and `maximum` of each.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespp.checks.extrapolation import warn_about_leads, warn_about_predictors
from bayespp.errors import disabled_codes, warn
from bayespp.table.columns import evenly_spaced, find_column, numeric_column_batches
from bayespp.table.directions import describe_radians, looks_like_radians
from bayespp.table.members import PRECOMPUTED_SUFFIXES, source_column
from bayespp.table.schema import Ranges, Schema, direction_columns, merge_ranges
from bayespp.table.units import KELVIN_OFFSET, is_convertible

_SAMPLE_ROWS = 1000
_MIN_UNIT_FACTOR = 30  # Weather does not change by this factor, but hPa to Pa or m to mm does.
# Values are suspiciously tiny if all are smaller than the training maximum by this factor, as rain
# in metres is after training in millimetres.
_TINY_FACTOR = 500
_MIN_TINY_VALUES = 20  # Fewer distinct tiny values could be a spell of drizzle.
_KELVIN_TOLERANCE = 60  # A shift within this distance of 273.15 suggests kelvins versus °C.
# If a column's unit is in doubt, its median may lie only this many widths of the training range
# from the middle of that range. The first limit applies if the unit is declared for only one of the
# two tables. The second applies to temperature units, because a temperature difference, such as an
# ensemble spread, may wrongly have been shifted by 273.15.
_MAX_SHIFT_IF_UNDECLARED = 0.6
_MAX_SHIFT_IF_TEMPERATURE = 2.0


def check_against_training(table: pd.DataFrame, units: Mapping[str, str], schema: Schema) -> None:
    """Warn about columns that seem to be in other units, and about extreme values.

    The predictors and the lead time are checked for extreme values.

    Args:
        table: the table to predict, already converted to the training units where both are
            declared.
        units: the declared unit of each column of `table` that has one.
        schema: the description of the training table that a fitted model keeps. It has the `ranges`
            (low, high) and the `units` of the columns, and names the observed column as `response`.
            That column is checked only for its units.
    """
    warn_about_leads(table, schema)
    # `direction_columns` names the columns that hold compass directions, such as that of the wind.
    # These are never extreme, but may be in radians instead of degrees.
    directions = direction_columns(schema)
    for batch in numeric_column_batches(table, directions) if directions else ():
        for name, values in zip(batch.names, batch.values, strict=True):
            if looks_like_radians(values):
                warn(describe_radians(name), code="unit_mismatch", columns=[name])
    # `disabled_codes` returns the `code` of each warning that is turned off.
    if not schema.ranges or disabled_codes() >= {"unit_mismatch", "outside_training_range"}:
        return
    ranges = {
        column: bounds
        for name, bounds in _with_ensemble_extremes(schema.ranges).items()
        if name not in directions and (column := find_column(table.columns, name))
    }
    max_shifts = _max_shifts(table, units, schema)
    mismatches: dict[str, str] = {}
    extremes: dict[str, tuple[float, float]] = {}
    for batch in numeric_column_batches(table, ranges):
        extremes.update(
            zip(batch.names, zip(batch.minimum, batch.maximum, strict=True), strict=True)
        )
        # A column is examined further only if its values reach far outside the training range, are
        # all much smaller than in training, or have an entry in `max_shifts`.
        lows, highs = np.array([ranges[name] for name in batch.names]).T
        middles = (lows + highs) / 2
        is_far = np.maximum(batch.maximum - middles, middles - batch.minimum) > highs - lows
        max_magnitudes = np.fmax.reduce(
            np.abs(evenly_spaced(batch.values, _SAMPLE_ROWS)), axis=1, initial=0
        )
        is_small = max_magnitudes <= np.maximum(-lows, highs) / _MIN_UNIT_FACTOR
        needs_check = is_far | is_small | [name in max_shifts for name in batch.names]
        for index in np.flatnonzero(needs_check):
            name, values = batch.names[index], batch.values[index]
            low, high = ranges[name]
            if not len(sample := _finite_sample(values)):
                continue
            shift = abs(np.median(sample) - middles[index]) / (high - low)
            if _seems_in_other_unit(sample, low, high) or shift > max_shifts.get(name, np.inf):
                mismatches[name] = (
                    f"`{name}` lay between {low:.4g} and {high:.4g} in training, but now between "
                    f"{batch.minimum[index]:.4g} and {batch.maximum[index]:.4g}."
                )
    # Neither the response nor a column that seems to be in other units is reported as extreme.
    for name in schema.response, *mismatches:
        extremes.pop(name, None)
    warn_about_predictors(table, schema, ranges, extremes)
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

    The members of an ensemble have names such as `t2m[0]` and `t2m[1]`, and `source_column` removes
    the brackets to give `t2m`. When a gridded file is read, the members may be replaced by
    statistics that are computed in advance (`PRECOMPUTED_SUFFIXES`): `t2m[mean]`, `t2m[sd]`,
    `t2m[min]` and `t2m[max]`. The result has the original ranges as well as the new ones.
    """
    _, _, *suffixes = PRECOMPUTED_SUFFIXES  # Of those four suffixes, keep "[min]" and "[max]".
    extremes = [
        {source_column(name) + suffix: bounds for suffix in suffixes}
        for name, bounds in ranges.items()
        if name.endswith("]")
    ]
    return merge_ranges(ranges, *extremes)  # A column with several ranges gets one that spans all.


def _max_shifts(table: pd.DataFrame, units: Mapping[str, str], schema: Schema) -> dict[str, float]:
    """Return how far each column's median may lie from the middle of its training range.

    The distances are multiples of the width of that range. The result covers the temperature
    columns, and those that have a declared unit in `table` or in the training table, but not both.
    """
    temperatures = [name for name, unit in units.items() if is_convertible(unit, "K")]
    declared_in_training = {find_column(table.columns, name) or name for name in schema.units}
    # An ensemble member such as `t2m[0]` has the unit of `t2m`.
    declared_in_training |= {
        name for name in table if name.endswith("]") and source_column(name) in schema.units
    }
    limits = dict.fromkeys(temperatures, _MAX_SHIFT_IF_TEMPERATURE)
    declared_in_one_table = declared_in_training ^ set(units)
    # If both limits apply to a column, the second one replaces the first.
    return limits | dict.fromkeys(declared_in_one_table, _MAX_SHIFT_IF_UNDECLARED)


def _finite_sample(values: np.ndarray) -> np.ndarray:
    """Return a sample of the finite values, or all of them if the sample has few nonzero ones."""
    sample = evenly_spaced(values, _SAMPLE_ROWS)
    if np.count_nonzero(sample[np.isfinite(sample)]) < _SAMPLE_ROWS / 10:
        sample = values
    return sample[np.isfinite(sample)]


def _seems_in_other_unit(values: np.ndarray, low: float, high: float) -> bool:
    """Return whether values differ from the range [low, high] by about 273 or by a large factor."""
    magnitudes = np.abs(values[values != 0])
    if not len(magnitudes):  # All values are 0, which is odd only for a column in kelvins.
        return low > KELVIN_OFFSET / 2 and high < 1.5 * KELVIN_OFFSET
    largest = max(abs(low), abs(high))
    median = np.median(values)
    is_shifted = (
        max(low - median, median - high) > KELVIN_OFFSET / 2
        and abs(abs(median - (low + high) / 2) - KELVIN_OFFSET) < _KELVIN_TOLERANCE
        and high - low < KELVIN_OFFSET / 2
    )
    has_grown = np.quantile(magnitudes, 0.75) > _MIN_UNIT_FACTOR * largest
    has_shrunk = magnitudes.max() < low / _MIN_UNIT_FACTOR and high < _MIN_UNIT_FACTOR * low
    is_tiny = (
        len(np.unique(magnitudes)) >= _MIN_TINY_VALUES and magnitudes.max() < largest / _TINY_FACTOR
    )
    return bool(is_shifted or has_grown or has_shrunk or is_tiny)

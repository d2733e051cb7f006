"""Record the physical units of a table's columns, convert between units, and detect wrong ones.

A unit is called *declared* if it is in a data file's metadata, if it ends the column's name as in
`Load [MW]`, or if the user gives it in the option `units` of `bayespp.read`. A table, which is a
pandas DataFrame, stores its declared units in `attrs["units"]`, a dictionary with one entry per
column. Values without a declared unit are never converted. The `differ_by_*` functions only
recognize a likely mistake, so that their callers can warn of it.

The option `units` maps column names to units, and `--units` is its equivalent on the command line.
The *dimension* of a unit is its physical dimension, such as length per time.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import find_column, normalize_name
from bayespp.table.header_units import header_unit, header_units, name_without_unit
from bayespp.table.normalize import round_significant
from bayespp.table.unit_parsing import PhysicalUnit, has_dimension_of, parse_unit

KELVIN_OFFSET = 273.15  # 0 °C in kelvins.

# Patterns for the units of a lead time, and their lengths in hours.
_HOURS_PER_UNIT = {
    r"s|secs?|seconds?": 1 / 3600,
    r"mins?|minutes?": 1 / 60,
    r"h|hrs?|hours?": 1.0,
    r"d|days?": 24.0,
    r"weeks?": 168.0,
    r"ms|milliseconds?": 1 / 3.6e6,
    r"us|microseconds?": 1 / 3.6e9,
    r"ns|nanoseconds?": 1 / 3.6e12,
}
# The name of a column that holds a spread or a difference of a variable, rather than the variable.
_DIFFERENCE_NAME = re.compile(
    r"""
    (?!.*(correct|adjust|calibrat))  # A column such as `t_bias_corrected` is not a difference.
    .*(
        (^|[^a-z])
        (sd|std|stdev|stddev|spread|sprd|sigma|scale
         |anom(aly)?|diff(erence)?|delta|error|err|bias|range|depression)
        ($|[^a-z])
        |(sd|std|spread)$  # These endings count without a separator too, as in `t2mSD`.
    )
    """,
    re.IGNORECASE | re.VERBOSE,
)

_SIGNIFICANT_DIGITS = 12  # Converted values are rounded to this, so that 50 °F is exactly 10 °C.
_MIN_WEATHER_KELVINS = 100.0  # No air is this cold, so smaller values must be differences.
_KELVIN_TOLERANCE = 15  # Forecast errors of temperature are assumed to be smaller than this.
_UNIT_FACTOR = 20  # A ratio of magnitudes beyond this is attributed to a change of unit.
_MIN_PAIRS = 20  # The number of forecast-observation pairs needed to detect a wrong unit.
_MIN_CORRELATION = 0.3  # Below this, the two columns may hold different variables.
_FAHRENHEIT_ERROR_RATIO = 5  # Converting from °C to °F must reduce the error by this factor.


class DeclaredUnit(str):
    """The text of a unit, together with the range of the values that it was declared for.

    pandas keeps `attrs` when a user converts a column by hand, which leaves the wrong unit behind.
    The recorded range makes it possible to notice that.

    Attributes:
        low: the column's minimum when the unit was declared.
        high: the column's maximum when the unit was declared.
    """

    low: float
    high: float

    @classmethod
    def for_values(cls, unit: str, values: np.ndarray) -> Self:
        """Create a unit that records the range of `values`, ignoring NaN."""
        declared = cls(unit)
        declared.low = float(np.fmin.reduce(values, initial=np.inf))
        declared.high = float(np.fmax.reduce(values, initial=-np.inf))
        return declared

    def is_stale(self, values: np.ndarray) -> bool:
        """Return whether the column's current `values` seem to have been converted.

        They do if their median lies outside the recorded range by more than its width, or if their
        largest magnitude has grown by a factor of more than `_UNIT_FACTOR`.
        """
        width = self.high - self.low
        nonmissing = values[~np.isnan(values)]
        if not len(nonmissing) or not width > 0:
            return False
        if not self.low - width <= np.median(nonmissing) <= self.high + width:
            return True
        return np.abs(nonmissing).max() > _UNIT_FACTOR * max(abs(self.low), abs(self.high))


def declare_units(table: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Replace a table's `attrs`, in place, with a record of the `units` of its columns.

    Blank units are ignored, and so are columns that are absent or not numeric.
    """
    table.attrs = {}  # pandas would otherwise copy them for every column that is fetched.
    declared = {
        name: DeclaredUnit.for_values(str(unit).strip(), table[name].to_numpy(float))
        for name, unit in units.items()
        if name in table and table[name].dtype.kind in "fiu" and str(unit).strip()
    }
    table.attrs = {"units": declared} if declared else {}


def declared_units(table: pd.DataFrame) -> dict[str, str]:
    """Return the declared unit of each numeric column, unless its values seem to be converted.

    `unit_still_applies` makes that test. An entry of `attrs["units"]` takes precedence over a unit
    in the column's name.
    """
    units: dict[str, object] = dict(header_units(table.columns.tolist()))
    if isinstance(recorded := table.attrs.get("units"), Mapping):
        # `find_column` ignores letter case and spacing, so a column that is renamed only in those
        # keeps its unit.
        units |= {find_column(table.columns, name) or name: unit for name, unit in recorded.items()}
    if not units:
        return {}
    table = table.copy(deep=False)
    table.attrs = {}  # pandas would otherwise copy them for every column that is fetched.
    return {
        name: str(unit)
        for name, unit in units.items()
        if name in table
        and table[name].dtype.kind in "fiu"
        and unit_still_applies(unit, table[name].to_numpy(float))
    }


def unit_still_applies(unit: object, values: np.ndarray) -> bool:
    """Return whether an entry of `attrs["units"]` can be trusted for a column's current values.

    A `DeclaredUnit` is checked against the values. Any other string is trusted unless it is blank.
    """
    if isinstance(unit, DeclaredUnit):
        return not unit.is_stale(values)
    return isinstance(unit, str) and bool(unit.strip())


def is_unit(text: str) -> bool:
    """Return whether `parse_unit` recognizes the text as a unit, and it is not just a number."""
    return bool(re.search(r"[^\d\s.,+/-]", text)) and parse_unit(text) is not None


def same_unit(first: str, second: str) -> bool:
    """Return whether two texts are identical, or `parse_unit` reads them as the same unit."""
    if first.strip() == second.strip():
        return True
    first_unit, second_unit = parse_unit(first), parse_unit(second)
    return first_unit is not None and second_unit is not None and first_unit.equals(second_unit)


def _conversion_pair(unit: str, wanted: str) -> tuple[PhysicalUnit, PhysicalUnit] | None:
    """Parse two units, or return None if either is not recognized or their dimensions differ.

    Precipitation is given either as a depth or as a mass per area. If only one of the units is a
    mass per area, it is divided by the density of water, so that 1 mm equals 1 kg m-2.
    """
    source, target = parse_unit(unit), parse_unit(wanted)
    if source is None or target is None:
        return None
    if source.dimension != target.dimension:
        source, target = _as_depth_of_water(source), _as_depth_of_water(target)
    return (source, target) if source.dimension == target.dimension else None


def _as_depth_of_water(unit: PhysicalUnit) -> PhysicalUnit:
    """Express a mass per area, or a rate of one, as a depth. Other units are returned unchanged."""
    volume_per_mass = parse_unit("L/kg")
    if volume_per_mass and has_dimension_of(unit, "kg m-2", "kg m-2 s-1"):
        return unit.times(volume_per_mass)
    return unit


def is_convertible(unit: str, wanted: str) -> bool:
    """Return whether values in `unit` can be converted to the unit `wanted`."""
    return same_unit(unit, wanted) or _conversion_pair(unit, wanted) is not None


def match_across_units(
    columns: Iterable[str], units: Mapping[str, str], wanted: Mapping[str, str]
) -> dict[str, str]:
    """Map column names to the names in `wanted` that differ from them only in the unit at the end.

    For example, `Load [kW]` is mapped to `Load [MW]`. Only names in `wanted` that are not among the
    columns are looked for. A pair of names is left out if its units cannot be converted, as those
    of `Wind [m/s]` and `Wind [°]` cannot, or if either name could also be paired with another.

    Args:
        columns: the names of all columns of a table.
        units: the declared units of those columns. A column without one is never matched.
        wanted: the names to look for, with their units. A name whose unit is an empty string
            accepts any unit, so that `Load` finds `Load [MW]`.
    """
    # `header_unit` returns the unit at the end of a name, or "" if there is none.
    if not any(map(header_unit, [*units, *wanted])):
        return {}
    column_names = set(columns)
    # `find_column` and `normalize_name` both ignore letter case and spacing.
    found = {name: find_column(column_names, name) for name in wanted}
    already_matched = set(found.values())
    # A bare name is a name without the unit at its end.
    wanted_by_bare_name: dict[str, list[str]] = {}
    for name in wanted:
        if found[name] is None:
            wanted_by_bare_name.setdefault(normalize_name(name_without_unit(name)), []).append(name)
    pairs = [
        (name, new_name)
        for name, unit in units.items()
        if name not in already_matched
        for new_name in wanted_by_bare_name.get(normalize_name(name_without_unit(name)), ())
        if not wanted[new_name] or is_convertible(unit, wanted[new_name])
    ]
    counts = Counter(name for pair in pairs for name in pair)
    return {name: new_name for name, new_name in pairs if counts[name] == counts[new_name] == 1}


def warn_about_overridden_unit(name: str, declared: str, unit: str) -> None:
    """Warn that the user's `unit` for the column `name` replaces the file's unit, `declared`."""
    warn(
        f"A file declares that `{name}` is in {declared}, but the option `units` says {unit}. The "
        f"values were labelled as {unit} and were not converted. If the file is right, remove "
        "that entry of `units`.",
        code="unit_overridden",
        columns=[name],
    )


def is_difference_name(name: str) -> bool:
    """Return whether a column's name has a word for a spread or a difference, as `ens_sd` does."""
    return bool(_DIFFERENCE_NAME.match(name_without_unit(name)))


def convert_units(values: np.ndarray, unit: str, wanted: str, name: str) -> np.ndarray:
    """Convert an array of any shape from `unit` to the unit `wanted`, as slope × value + offset.

    Only temperatures have an offset, and it must not be added to a spread or a difference: a
    standard deviation of 2 K is 2 °C. If the unit is kelvins or a multiple of them and any value is
    positive, the values are taken for differences if they are all below `_MIN_WEATHER_KELVINS`. In
    all other cases they are taken for differences if the column's `name` has a word such as "sd",
    "spread" or "anomaly" (see `_DIFFERENCE_NAME`).

    Raise an error if the units cannot be converted. If `unit` is the one in the column's name, the
    values are instead returned unchanged with a warning, because a unit that was read from a name
    is less reliable than one from metadata.
    """
    if same_unit(unit, wanted):
        return values
    pair = _conversion_pair(unit, wanted)
    if pair is None:
        problem = f"`{name}` is in {unit}, which cannot be converted to {wanted}."
        remedy = (
            f"Convert the values yourself, and declare the new unit with "
            f"`read(..., units={{'{name}': '{wanted}'}})` or with `--units`."
        )
        if unit != header_unit(name):
            raise DataError(f"{problem} {remedy}")
        message = f"{problem} Its values were used as they are. {remedy}"
        warn(message, code="unit_mismatch", columns=[name])
        return values
    # A value x in a `PhysicalUnit` equals x * scale + zero in SI units, such as kelvins.
    source, target = pair
    scaled = values * (source.scale / target.scale)
    offset = (source.zero - target.zero) / target.scale
    if offset:
        largest = np.fmax.reduce(values, None, initial=0) * source.scale
        if not source.zero and largest > 0:
            is_difference = largest < _MIN_WEATHER_KELVINS
        else:
            is_difference = is_difference_name(name)
        offset = 0.0 if is_difference else offset

    # The rounding error of a sum is relative to its larger term, and not to the result.
    magnitudes = np.maximum(np.abs(scaled), abs(offset))
    converted = scaled + offset
    # Each value is rounded at the decimal place of the last significant digit of its magnitude.
    return round_significant(converted, _SIGNIFICANT_DIGITS, magnitudes) + 0.0  # Turns -0 into 0.


def is_near_kelvin_offset(difference: float) -> bool:
    """Return whether a difference is about ±273, as between kelvins and °C."""
    return abs(abs(difference) - KELVIN_OFFSET) < _KELVIN_TOLERANCE


def differ_by_kelvins(observed: np.ndarray, forecast: np.ndarray) -> bool:
    """Return whether paired values differ by a nearly constant 273, as kelvins and °C do."""
    errors = observed - forecast
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return False
    return bool(is_near_kelvin_offset(np.median(errors)) and errors.std() < _KELVIN_TOLERANCE)


def differ_by_fahrenheit(observed: np.ndarray, forecast: np.ndarray) -> bool:
    """Return whether paired values agree far better once either is converted from °C to °F.

    The result is False if there are fewer than `_MIN_PAIRS` pairs.
    """
    mean_error = np.abs(observed - forecast).mean()
    converted_error = min(
        np.abs(fahrenheit - 1.8 * celsius - 32).mean()
        for fahrenheit, celsius in ((observed, forecast), (forecast, observed))
    )
    is_improved = converted_error < mean_error / _FAHRENHEIT_ERROR_RATIO
    return bool(len(observed) >= _MIN_PAIRS and is_improved)


def differ_by_a_factor(observed: np.ndarray, forecast: np.ndarray) -> bool:
    """Return whether paired values are correlated but differ greatly in scale, as m and mm do.

    Pairs in which either value is 0 or missing are ignored, and at least `_MIN_PAIRS` must remain.
    """
    is_finite_nonzero = (observed != 0) & (forecast != 0) & np.isfinite(observed + forecast)
    observed, forecast = observed[is_finite_nonzero], forecast[is_finite_nonzero]
    if len(observed) < _MIN_PAIRS or not np.ptp(observed) * np.ptp(forecast) > 0:
        return False
    ratio = np.abs(observed).mean() / np.abs(forecast).mean()
    is_correlated = np.corrcoef(observed, forecast)[0, 1] > _MIN_CORRELATION
    return bool(is_correlated and not 1 / _UNIT_FACTOR < ratio < _UNIT_FACTOR)


def lead_in_hours(values: np.ndarray, unit: str) -> np.ndarray:
    """Convert lead times (how far ahead forecasts look) to hours, rounded to whole seconds.

    Units without a fixed length, such as months and seasons, raise an error.
    """
    for pattern, hours in _HOURS_PER_UNIT.items():
        if re.fullmatch(pattern, unit.strip(), re.IGNORECASE):
            return np.rint(values * hours * 3600) / 3600
    raise DataError(
        f"The lead time has the unit {unit!r}, which is unknown or has no fixed length. Give the "
        "lead time in hours, days or minutes."
    )

"""Record the physical units of a table's columns, convert between units, and detect mix-ups.

A unit is declared if a data file states it, or the user does so in the option `units` of
`bayespp.read`. A table, which is a pandas DataFrame, keeps its declared units in `attrs["units"]`,
a dictionary with one entry per column. Units are parsed and converted by the UDUNITS library,
through the package `cf_units`. Values without a declared unit are never converted.
The `differ_by_*` functions only recognize a likely mistake, so that their callers can warn of it.
"""

import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayespp.errors import DataError, warn
from bayespp.table.columns import find_column
from bayespp.table.normalize import round_significant

if TYPE_CHECKING:
    from cf_units import Unit

KELVIN_OFFSET = 273.15  # 0 °C in kelvins.

# Patterns for common spellings that UDUNITS does not know or reads as something else, such as "C"
# for coulombs, and the spelling that it needs.
_SPELLINGS = {
    r"(deg(rees?)?|°|º)?[ _]?c(elsius)?": "degC",
    r"(deg(rees?)?|°|º)?[ _]?f(ahrenheit)?": "degF",
    r"(deg(rees?)?|°|º)[ _]?k(elvin)?": "K",
    r"mph|mp/h": "mi/h",
    r"kph|kmh": "km/h",
    r"kn|kts": "knot",
    r"mb": "mbar",
    r"\(0 ?- ?1\)|fraction": "1",
}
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
# The name of a column that holds a spread or a difference, rather than an absolute value.
_DIFFERENCE_NAME = re.compile(
    r"""
    (?!.*(correct|adjust|calibrat))  # A name such as `t_bias_corrected` is an absolute value.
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
_UNIT_WITH_FACTOR = re.compile(r"(\d*\.?\d+)(?:/(\d+))? *([A-Za-z°º].*)")  # "0.1 degC", "1/10 mm"

_SIGNIFICANT_DIGITS = 12  # Converted values are rounded to this, so that 50 °F is exactly 10 °C.
_MIN_WEATHER_KELVINS = 100.0  # No air is this cold, so smaller values must be differences.
_KELVIN_TOLERANCE = 15  # Forecast errors of temperature are assumed to be smaller than this.
_UNIT_FACTOR = 20  # A ratio of magnitudes beyond this is attributed to a change of unit.
_MIN_PAIRS = 20  # The number of observations needed to detect a wrong scale.
_MIN_CORRELATION = 0.3  # With less, observations and forecasts may not be the same quantity.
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
        largest magnitude has grown by more than `_UNIT_FACTOR`.
        """
        width = self.high - self.low
        present = values[~np.isnan(values)]
        if not len(present) or not width > 0:
            return False
        if not self.low - width <= np.median(present) <= self.high + width:
            return True
        return np.abs(present).max() > _UNIT_FACTOR * max(abs(self.low), abs(self.high))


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
    """Return the declared unit of each numeric column, if that unit still applies to its values."""
    units = table.attrs.get("units")
    if not isinstance(units, Mapping):
        return {}
    table = table.copy(deep=False)
    table.attrs = {}  # pandas would otherwise copy them for every column that is fetched.
    # `find_column` ignores letter case and spacing, so a column that is renamed only in those
    # keeps its unit.
    units = {find_column(table.columns, name) or name: unit for name, unit in units.items()}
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


def _split_factor(unit: str) -> tuple[float, str]:
    """Split a unit such as "0.1 degC" into its leading factor, by default 1, and the rest.

    The factor is applied separately because UDUNITS loses the offset of °C when it scales that
    unit. A factor in exponent notation, as in "1e-3 m", is left to UDUNITS.
    """
    match = _UNIT_WITH_FACTOR.fullmatch(unit.strip())
    if match is None:
        return 1.0, unit.strip()
    numerator, denominator, rest = match.groups()
    if re.match(r"[eE][-+]?\d", rest):
        return 1.0, unit.strip()
    return float(numerator) / float(denominator or 1), rest


@cache
def _parse_unit(text: str) -> "Unit | None":
    """Parse a unit with UDUNITS, or return None if it is unknown or would be misread."""
    import cf_units

    factor, text = _split_factor(text)
    if factor != 1:
        unit = _parse_unit(text)
        return None if unit is None else unit * factor
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            text = spelling
            break
    if re.search(r"/\s*\d", text):  # UDUNITS would read "mm/6h" as (mm / 6) × h.
        return None
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def is_unit(text: str) -> bool:
    """Return whether text is a known unit. A plain number is not, although UDUNITS accepts it."""
    return bool(re.search(r"[^\d\s.,+-]", text)) and _parse_unit(text) is not None


def same_unit(first: str, second: str) -> bool:
    """Return whether two units are spelled identically, or are two spellings of one known unit."""
    if first.strip() == second.strip():
        return True
    first_factor, first_base = _split_factor(first)
    second_factor, second_base = _split_factor(second)
    parsed = _parse_unit(first_base)
    same_base = parsed is not None and parsed == _parse_unit(second_base)
    return same_base and first_factor == second_factor


def _conversion_pair(unit: str, wanted: str) -> "tuple[Unit, Unit] | None":
    """Parse two units into a pair that UDUNITS can convert, or return None if there is none.

    Precipitation is given either as a depth or as a mass per area. For such units, the first is
    multiplied or divided by the density of water if necessary, so that 1 mm equals 1 kg m-2.
    """
    source, target = _parse_unit(unit), _parse_unit(wanted)
    if source is None or target is None:
        return None
    has_mass_per_area = any(
        parsed.is_convertible("kg m-2") or parsed.is_convertible("kg m-2 s-1")
        for parsed in (source, target)
    )
    candidates = [source]
    if has_mass_per_area:
        water_density = _parse_unit("1000 kg m-3")
        candidates += [source * water_density, source / water_density]
    for candidate in candidates:
        if candidate.is_convertible(target):
            return candidate, target
    return None


def is_convertible(unit: str, wanted: str) -> bool:
    """Return whether values in `unit` can be converted to the unit `wanted`."""
    return same_unit(unit, wanted) or _conversion_pair(unit, wanted) is not None


def warn_about_overridden_unit(name: str, declared: str, unit: str) -> None:
    """Warn that the user gave the column `name` another `unit` than the one its file `declared`."""
    warn(
        f"A file declares that `{name}` is in {declared}, but the option `units` says {unit}. The "
        f"values were labelled as {unit} and were not converted. If the file is right, remove "
        "that entry of `units`.",
        code="unit_overridden",
        columns=[name],
    )


def is_difference_name(name: str) -> bool:
    """Return whether a column's name suggests a spread or a difference, as `ens_sd` does."""
    return bool(_DIFFERENCE_NAME.match(name))


def convert_units(values: np.ndarray, unit: str, wanted: str, name: str) -> np.ndarray:
    """Convert an array of any shape from `unit` to the unit `wanted`, as slope × value + offset.

    Only temperatures have an offset, and it must not be added to a spread or a difference: a
    standard deviation of 2 K is 2 °C. If the unit is kelvins and any value is positive, the values
    are taken for differences if they are all too small to be temperatures. In all other cases the
    column's `name` decides. Raise an error if the units cannot be converted.
    """
    if same_unit(unit, wanted):
        return values
    source_factor, source_base = _split_factor(unit)
    target_factor, target_base = _split_factor(wanted)
    pair = _conversion_pair(source_base, target_base)
    if pair is None:
        raise DataError(
            f"`{name}` is in {unit}, which cannot be converted to {wanted}. Convert the values "
            f"yourself, and declare the new unit with `read(..., units={{'{name}': '{wanted}'}})` "
            "or with `--units`."
        )
    source, target = pair
    values = values * source_factor
    # The slope is measured over a wide interval, so that subtracting the offset loses no precision.
    offset, far_point = source.convert(np.array([0.0, 1e9]), target)
    scaled = values * ((far_point - offset) / 1e9)

    if source == _parse_unit("K") and np.fmax.reduce(values, None, initial=0) > 0:
        is_difference = np.fmax.reduce(values, None) < _MIN_WEATHER_KELVINS
    else:
        is_difference = is_difference_name(name)
    if is_difference:
        offset = 0.0

    # The rounding error of a sum is relative to its larger term, and not to the result.
    magnitudes = np.maximum(np.abs(scaled), abs(offset)) / target_factor
    converted = (scaled + offset) / target_factor
    # Each value is rounded at the decimal place of the last significant digit of its magnitude.
    return round_significant(converted, _SIGNIFICANT_DIGITS, magnitudes) + 0.0  # Turns -0 into 0.


def is_near_kelvin_offset(difference: float) -> bool:
    """Return whether a difference is about ±273, as between kelvins and °C."""
    return abs(abs(difference) - KELVIN_OFFSET) < _KELVIN_TOLERANCE


def differ_by_kelvins(observed: np.ndarray, forecast: np.ndarray) -> bool:
    """Return whether paired values differ steadily by about 273, as kelvins and °C do."""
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
    is_usable = (observed != 0) & (forecast != 0) & np.isfinite(observed + forecast)
    observed, forecast = observed[is_usable], forecast[is_usable]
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

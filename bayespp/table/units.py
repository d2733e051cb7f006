"""Declared units, and conversions between them by UDUNITS. An unknown unit is never guessed."""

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

# Forecasters' spellings that UDUNITS does not know, or reads as something else.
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
_HOURS = {
    r"s|secs?|seconds?": 1 / 3600,
    r"mins?|minutes?": 1 / 60,
    r"h|hrs?|hours?": 1.0,
    r"d|days?": 24.0,
    r"weeks?": 168.0,
    r"ms|milliseconds?": 1 / 3.6e6,
    r"us|microseconds?": 1 / 3.6e9,
    r"ns|nanoseconds?": 1 / 3.6e12,
}
_DIFFERENCE = re.compile(
    r"(?i)(?!.*(correct|adjust|calibrat)).*((^|[^a-z])(sd|std|stdev|stddev|spread|sprd|sigma|scale|"
    r"anom(aly)?|diff(erence)?|delta|error|err|bias|range|depression)($|[^a-z])|(sd|std|spread)$)"
)
_SCALED = re.compile(r"(\d*\.?\d+)(?:/(\d+))? *([A-Za-z°º].*)")  # as in 0.1 degC, or 1/10 mm
_DIGITS = 12  # of a converted value, so that 50 °F is just 10 °C
KELVIN = 273.15
_COLDEST_KELVINS = 100.0
_LEAST_PAIRS = 20


class Declared(str):
    """A unit, which remembers the values that it was declared for.

    pandas keeps `attrs` when a user converts a column by hand. The values then tell.
    """

    low: float
    high: float

    @classmethod
    def of(cls, unit: str, values: np.ndarray) -> Self:
        declared = cls(unit)
        declared.low = float(np.fmin.reduce(values, initial=np.inf))
        declared.high = float(np.fmax.reduce(values, initial=-np.inf))
        return declared

    def is_stale(self, values: np.ndarray) -> bool:
        width = self.high - self.low
        known = values[~np.isnan(values)]
        if not len(known) or not width > 0:
            return False
        has_moved = not self.low - width <= np.median(known) <= self.high + width
        return has_moved or np.abs(known).max() > 20 * max(abs(self.low), abs(self.high))


def declare(table: pd.DataFrame, units: Mapping[str, str]) -> None:
    """Record the units of a table's columns of numbers in `attrs["units"]`."""
    table.attrs = {}
    found = {
        name: Declared.of(str(unit).strip(), table[name].to_numpy(float))
        for name, unit in units.items()
        if name in table and table[name].dtype.kind in "fiu" and str(unit).strip()
    }
    table.attrs = {"units": found} if found else {}


def declared_units(table: pd.DataFrame) -> dict[str, str]:
    """Those of the columns that the table still has, and whose values still suit them."""
    units = table.attrs.get("units")
    if not isinstance(units, Mapping):
        return {}
    bare = table.copy(deep=False)
    bare.attrs = {}
    renamed = {find_column(bare.columns, name) or name: unit for name, unit in units.items()}
    return {
        name: str(unit)
        for name, unit in renamed.items()
        if name in bare and bare[name].dtype.kind in "fiu"
        if still_holds(unit, bare[name].to_numpy(float))
    }


def still_holds(unit: object, values: np.ndarray) -> bool:
    if isinstance(unit, Declared):
        return not unit.is_stale(values)
    return isinstance(unit, str) and bool(unit.strip())


def _split(unit: str) -> tuple[float, str]:
    """A leading factor, and the rest. UDUNITS would drop the zero of 0.1 °C."""
    match = _SCALED.fullmatch(unit.strip())
    if match is None or re.match(r"[eE][-+]?\d", match[3]):
        return 1.0, unit.strip()
    return float(match[1]) / float(match[2] or 1), match[3]


@cache
def _parsed(text: str) -> "Unit | None":
    import cf_units

    scale, text = _split(text)
    if scale != 1:
        return None if (unit := _parsed(text)) is None else unit * scale
    text = next((u for s, u in _SPELLINGS.items() if re.fullmatch(s, text, re.IGNORECASE)), text)
    if re.search(r"/\s*\d", text):  # UDUNITS reads mm/6h as mm / 6 × h
        return None
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def is_unit(text: str) -> bool:
    """Not a bare number, which UDUNITS would take too."""
    return bool(re.search(r"[^\d\s.,+-]", text)) and _parsed(text) is not None


def same_unit(first: str, second: str) -> bool:
    if first.strip() == second.strip():
        return True
    (first_scale, first), (second_scale, second) = _split(first), _split(second)
    is_alike = _parsed(first) is not None and _parsed(first) == _parsed(second)
    return is_alike and first_scale == second_scale


def _comparable(unit: str, wanted: str) -> "tuple[Unit, Unit] | None":
    """The two units, if they measure the same. A millimetre of water is 1 kg m-2."""
    source = _parsed(unit)
    target = _parsed(wanted)
    if source is None or target is None:
        return None
    water = _parsed("1000 kg m-3")
    is_rain = any(
        own.is_convertible(f"kg m-2{rate}") for own in (source, target) for rate in ("", " s-1")
    )
    options = [source, *([source * water, source / water] if is_rain else [])]
    return next(((own, target) for own in options if own.is_convertible(target)), None)


def is_convertible(unit: str, wanted: str) -> bool:
    return same_unit(unit, wanted) or _comparable(unit, wanted) is not None


def warn_of_relabelling(name: str, declared: str, unit: str) -> None:
    warn(f"A file has `{name}` in {declared}. It is called {unit}, not converted.")


def is_difference(name: str) -> bool:
    """Whether a column is called like a spread or an error."""
    return bool(_DIFFERENCE.match(name))


def convert(values: np.ndarray, unit: str, wanted: str, name: str) -> np.ndarray:
    """`name` is the column's, which also tells a spread in degrees from a temperature."""
    if same_unit(unit, wanted):
        return values
    scale, bare = _split(unit)
    wanted_scale, bare_wanted = _split(wanted)
    if (pair := _comparable(bare, bare_wanted)) is None:
        raise DataError(
            f"`{name}` is in {unit}, which cannot be converted to {wanted}. Convert it yourself "
            f"and declare that, with `read(..., units={{'{name}': '{wanted}'}})` or `--units`."
        )
    source, target = pair
    values = values * scale
    zero, far = source.convert(np.array([0.0, 1e9]), target)
    scaled = values * ((far - zero) / 1e9)
    is_kelvins = source == _parsed("K") and np.fmax.reduce(values, None, initial=0) > 0
    has_no_zero = is_difference(name)
    if is_kelvins:  # nothing in the weather is colder, so small values are differences
        has_no_zero = np.fmax.reduce(values, None) < _COLDEST_KELVINS
    zero = 0.0 if has_no_zero else zero
    sizes = np.maximum(np.abs(scaled), abs(zero)) / wanted_scale
    return round_significant((scaled + zero) / wanted_scale, _DIGITS, sizes) + 0.0


def differ_by_kelvins(observed: np.ndarray, forecast: np.ndarray) -> bool:
    errors = observed - forecast
    errors = errors[np.isfinite(errors)]
    return bool(len(errors) and abs(abs(np.median(errors)) - KELVIN) < 15 and errors.std() < 15)


def differ_by_fahrenheit(observed: np.ndarray, forecast: np.ndarray) -> bool:
    distance = np.abs(observed - forecast).mean()
    pairs = (observed, forecast), (forecast, observed)
    nearest = min(np.abs(first - 1.8 * second - 32).mean() for first, second in pairs)
    return bool(len(observed) >= _LEAST_PAIRS and nearest < distance / 5)


def differ_by_a_factor(observed: np.ndarray, forecast: np.ndarray) -> bool:
    """Whether the two rise and fall together, but on scales that no bias would explain."""
    both = (observed != 0) & (forecast != 0) & np.isfinite(observed + forecast)
    if both.sum() < _LEAST_PAIRS or not np.ptp(observed[both]) * np.ptp(forecast[both]) > 0:
        return False
    ratio = np.abs(observed[both]).mean() / np.abs(forecast[both]).mean()
    follows = np.corrcoef(observed[both], forecast[both])[0, 1] > 0.3
    return bool(follows and not 1 / 20 < ratio < 20)


def lead_in_hours(values: np.ndarray, unit: str) -> np.ndarray:
    """Months and seasons have no fixed length, so they are refused."""
    for pattern, hours in _HOURS.items():
        if re.fullmatch(pattern, unit.strip(), re.IGNORECASE):
            return np.rint(values * hours * 3600) / 3600
    raise DataError(f"The lead time has the unit {unit!r}. Give it in hours, days or minutes.")

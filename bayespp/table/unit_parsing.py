"""Parse the text of a physical unit, such as "kg m-2 s-1", "m s**-1" or "0.1 °C".

The grammar and the definitions are those of UDUNITS, the library that the Climate and Forecast (CF)
conventions prescribe for NetCDF files, restricted to the units of weather, hydrology, air quality
and energy. The library itself is not used, because its Python package needs a compiler on some
platforms. The tests compare every definition with it.

A text is parsed in two steps. Informal spellings such as "mph" or "kWh" are first translated into
those of UDUNITS, and the result is then evaluated as a product of powers. The outcome differs from
that of UDUNITS in one respect. A temperature unit that is multiplied by a number keeps its zero
point (273.15 K for °C), so that "0.1 degC" means tenths of a degree Celsius, and not tenths of a
kelvin.
"""

import math
import re
from functools import lru_cache
from typing import NamedTuple

# Every unit is a multiple of a product of powers of these. Radar reflectivity in dBZ is
# logarithmic, so it is treated as a base unit, which cannot be converted to any other.
_BASE_UNITS = ("m", "kg", "s", "K", "A", "mol", "cd", "dBZ")

# The symbols of the other units, and their definitions. Symbols are case-sensitive. Those in the
# first dictionary can take a prefix, as in "hPa". In a definition, "@" precedes the zero point, so
# that 0 degC is 273.15 K.
_PREFIXABLE_SYMBOLS = {
    "g": "1e-3 kg", "L": "dm3", "l": "dm3", "ft": "12 in", "Hz": "1/s",
    "N": "kg m/s2", "Pa": "N/m2", "bar": "1e5 Pa", "J": "N m", "cal": "4.1868 J", "W": "J/s",
    "Btu": "1055.05585262 J", "V": "W/A", "VA": "V A", "S": "A/V", "C": "A s", "Bq": "1/s",
    "Gy": "J/kg", "Sv": "J/kg", "Ci": "3.7e10 Bq", "lm": "cd sr", "lx": "lm/m2", "rad": "1",
    "degC": "K @ 273.15",
}  # fmt: skip
_OTHER_SYMBOLS = {
    "min": "60 s", "h": "60 min", "hr": "h", "d": "24 h", "yr": "3.15569259747e7 s",
    "in": "2.54 cm", "yd": "3 ft", "mi": "5280 ft", "ha": "1e4 m2", "cc": "cm3",
    "kt": "nautical_mile/h", "kts": "kt", "lb": "0.45359237 kg", "lbf": "4.4482216152605 N",
    "atm": "101325 Pa", "psi": "lb gravity/in2", "hp": "745.6999 W", "bbl": "42 gallon",
    "Hg": "gravity 13595.1 kg/m3", "mmHg": "mm Hg", "cmHg": "cm Hg", "inHg": "in Hg",
    "H2O": "gravity 1000 kg/m3", "cmH2O": "cm H2O", "degF": "degR @ 459.67", "degR": "K/1.8",
    "%": "0.01", "#": "1", "ppm": "1e-6", "ppb": "1e-9", "ppt": "1e-12", "ppmv": "ppm",
    "ppbv": "ppb", "pptv": "ppt", "°": f"{math.pi / 180} rad", "sr": "1", "rpm": "360 °/min",
    "DU": "446.2 umol/m2", "PVU": "1e-6 m2 s-1 K kg-1", "mm_Hg": "mmHg", "mmhg": "mmHg",
    "mm_hg": "mmHg", "cm_Hg": "cmHg", "in_Hg": "inHg", "cm_H2O": "cmH2O", "ftH2O": "ft H2O",
    "t": "1000 kg", "Mt": "1e6 t", "Gt": "1e9 t", "kgf": "kg gravity", "thm": "therm",
    "gp": "gravity", "ppq": "1e-15",
}  # fmt: skip
_SYMBOLS = _PREFIXABLE_SYMBOLS | _OTHER_SYMBOLS
# These are the spelled-out names of units, and their definitions. Unlike symbols, names are not
# case-sensitive. All of them can take a prefix, and a final "s" for the plural.
_NAMES = {
    "meter": "m", "metre": "m", "micron": "um", "inch": "in", "inches": "in", "foot": "ft",
    "feet": "ft", "yard": "yd", "mile": "mi", "nautical_mile": "1852 m", "nmile": "nautical_mile",
    "us_survey_foot": "1200/3937 m", "fathom": "6 us_survey_foot", "hectare": "ha",
    "acre": "43560 us_survey_foot2", "acre_foot": "1233.489 m3", "acre_feet": "acre_foot",
    "liter": "L", "litre": "L", "gallon": "3.785412e-3 m3", "barrel": "bbl",
    "sverdrup": "1e6 m3/s", "gram": "g", "tonne": "t", "metric_ton": "t", "pound": "lb",
    "ton": "2000 lb", "second": "s", "sec": "s", "minute": "min", "hour": "h", "day": "d",
    "week": "7 d", "month": "yr/12", "year": "yr", "common_year": "365 d", "hertz": "Hz",
    "knot": "kt", "gravity": "9.80665 m/s2", "newton": "N", "dyne": "1e-5 N", "pascal": "Pa",
    "bar": "1e5 Pa", "atmosphere": "atm", "torr": "mmHg", "millimeter_hg": "mmHg",
    "inch_hg": "inHg", "joule": "J", "erg": "1e-7 J", "calorie": "cal", "therm": "1.054804e8 J",
    "langley": "41840 J/m2", "watt": "W", "watthour": "W h", "horsepower": "hp", "kelvin": "K",
    "celsius": "degC", "fahrenheit": "degF", "ampere": "A", "amp": "A", "volt": "V",
    "ohm": "V/A", "siemens": "S", "becquerel": "Bq", "sievert": "Sv", "lumen": "lm", "lux": "lx",
    "mole": "mol", "einstein": "mol", "molecule": "mol/6.02214179e23", "molec": "molecule",
    "dobson": "DU", "percent": "%", "count": "1", "radian": "rad", "steradian": "sr",
    "degree": "°", "arc_degree": "°", "arcdeg": "°", "water": "H2O", "arcmin": "°/60",
    "arcsec": "arcmin/60", "angstrom": "1e-10 m", "international_inch": "in",
    "international_foot": "ft", "international_mile": "mi", "international_knot": "kt",
    "us_survey_feet": "us_survey_foot", "us_statute_mile": "5280 us_survey_foot",
    "us_liquid_gallon": "gallon", "uk_liquid_gallon": "4.54609 L", "short_ton": "ton",
    "julian_year": "365.25 d", "geopotential": "gravity", "standard_atmosphere": "atm",
    "millimeters_hg": "mmHg", "inches_hg": "inHg", "foot_h2o": "ftH2O", "us_therm": "therm",
    "ec_therm": "1.05506e8 J", "voltampere": "VA", "footcandle": "0.1076391 lx", "curie": "Ci",
    "gray": "Gy", "rem": "cSv",
}  # fmt: skip
# CF allows these spellings for the unit of a latitude, longitude or direction, such as
# `degrees_north` and `degree_E`.
_NAMES |= {
    f"{degree}{direction}": "°"
    for degree in ("degree", "degrees")
    for direction in ("_north", "_east", "_true", "_n", "_e", "_t", "n", "e")
}
# The prefixes, and their powers of ten. The micro sign and the Greek letter mu are both in use.
_PREFIX_SYMBOLS = {
    "f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "d": -1, "da": 1,
    "h": 2, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18, "Z": 21,
}  # fmt: skip
_PREFIX_NAMES = {
    "pico": -12, "nano": -9, "micro": -6, "milli": -3, "centi": -2, "deci": -1, "deka": 1,
    "hecto": 2, "kilo": 3, "mega": 6, "giga": 9, "tera": 12, "peta": 15,
}  # fmt: skip

_DEGREES = r"(?:deg(?:ree)?s?\.?|°)[ _]?"
# Patterns for spellings that UDUNITS rejects or misreads, and their replacements. They are
# applied in order, and ignore case except inside `(?-i:...)`.
_INFORMAL_SPELLINGS = {
    r"[º˚]": "°",
    r"−": "-",
    r"℃": "degC",
    r"℉": "degF",
    r"\s*×\s*|\s+[*·x]\s+": " ",
    r"(?<=[\d)])\s*\^\s*": "^",
    r"^tenths?(?: of)?(?: an?)? ": "0.1 ",
    r"^hundredths?(?: of)?(?: an?)? ": "0.01 ",
    rf"{_DEGREES}c(?:elsius|entigrade)?(?![a-z])": "degC",
    rf"{_DEGREES}f(?:ahrenheit)?(?![a-z])": "degF",
    rf"{_DEGREES}k(?:elvin)?(?![a-z])": "K",
    rf"{_DEGREES}r(?:ankine)?(?![a-z])": "degR",
    # As the first word, C and F are temperatures. Later, as in "kg C m-2", they are left alone.
    r"^((?:[\d\s.(*/^+-]|e(?=[-+\d]))*)c\b": r"\1degC",
    r"^((?:[\d\s.(*/^+-]|e(?=[-+\d]))*)f\b": r"\1degF",
    r"^(?:deg(?:ree)?s?\.? |° ?)(?:true|n(?:orth)?|e(?:ast)?)$|\bdeg\b": "degree",
    r"^radians? true$": "rad",
    # "m of water equivalent", as in ECMWF's files, and similar spellings are reduced to "m" alone.
    r"(?:[ _]of)?[ _]\(?(?:liquid[ _])?water[ _-]equiv(?:alent|\.)?\)?": "",
    r"[ _]of[ _](?:liquid[ _])?water\b|[ _]\(?(?:[ls]?we\b|w\.e\b\.?)\)?": "",
    r" of mercury\b": " Hg",
    r"\b(?:mph|mp/h)\b": "mi/h",
    r"\b(?:kph|kmh|kmph|km/h)\b(?!-)": "km/h",
    r"\b(?:mps|m/s)\b": "m/s",
    r"\b(?:kn|kts?)\b(?<!(?-i:kN))|^kn$": "knot",
    r"\bnmi\b": "nautical_mile",
    r"\bmb(?:ar)?\b": "mbar",
    r"\bhpa\b": "hPa",
    r"\b(?-i:MM)\b": "mm",
    r"\b(hr|min)s\b": r"\1",
    r"\bcfs\b": "ft3/s",
    r"\bcumecs?\b": "m3/s",
    r"\bdbz\b": "dBZ",
    r"\bkw(h?)\b": r"kW\1",
    r"\b(?-i:([kMGTP]?W))h\b": r"(\1 h)",
    r"(?:\(0 ?- ?1\)|\bfraction|\bproportion)$": "1",
    # The space is often left out of "W m-2", "kg m-3" and "m s-1".
    r"(?-i:(?<=[WJg])(?=m(?:\^|\*\*)?-[23]))": " ",
    r"(?-i:\b([cm]?m(?:(?:\^|\*\*)?[23])?)(?=s(?:\^|\*\*)?-[12]))": r"\1 ",
}
_SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_SUPERSCRIPTS_TO_ASCII = str.maketrans(_SUPERSCRIPTS, "-0123456789")

# These are the tokens of the grammar.
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_WORD = re.compile(r"[%°#]|[^\W\d](?:\w*[^\W\d])?")  # Digits at its end are an exponent.
_EXPONENT = re.compile(r"(?:\^|\*\*)?([-+]?\d+)")
_DIVISION = re.compile(r"\s*/\s*|\s+(?:per|PER)\s+")
# The last alternative matches factors with nothing between them, as in "2m".
_MULTIPLICATION = re.compile(r"[*·]|\s+|[.-](?!\d)|(?![\d.])")
# People write "mm/6h" for an amount in six hours, but the grammar would read it as (mm / 6) × h.
_AMOUNT_PER_PERIOD = re.compile(r"(?:[^\W\d]|[%°]).*(?:/|\bper\b)\s*[\d.]+\s*(?![eE]-?\d)[^\W\d]")

_RELATIVE_TOLERANCE = 1e-13  # Two definitions of one unit can differ by a few rounding errors.


class PhysicalUnit(NamedTuple):
    """A unit in which the value x stands for `scale * x + zero` in the SI base units."""

    scale: float
    dimension: tuple[int, ...] = (0,) * len(_BASE_UNITS)  # The exponent of each base unit.
    zero: float = 0.0  # This is 273.15 for °C.

    def times(self, other: "PhysicalUnit") -> "PhysicalUnit":
        """Return the product. A zero point is kept only if the other factor has no dimension."""
        dimension = tuple(a + b for a, b in zip(self.dimension, other.dimension, strict=True))
        is_scaling = not (any(self.dimension) and any(other.dimension))
        zero = self.zero + other.zero if is_scaling else 0.0
        return PhysicalUnit(self.scale * other.scale, dimension, zero)

    def power(self, exponent: int) -> "PhysicalUnit":
        """Return the unit raised to an integer power."""
        dimension = tuple(exponent * base for base in self.dimension)
        return PhysicalUnit(self.scale**exponent, dimension, self.zero if exponent == 1 else 0.0)

    def equals(self, other: "PhysicalUnit") -> bool:
        """Return whether two units are the same, apart from rounding errors."""
        return (
            self.dimension == other.dimension
            and math.isclose(self.scale, other.scale, rel_tol=_RELATIVE_TOLERANCE)
            and math.isclose(self.zero, other.zero, rel_tol=_RELATIVE_TOLERANCE)
        )


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> PhysicalUnit | None:
    """Return the unit that a text stands for, or None if it is unknown or ambiguous."""
    text = formal_spelling(text)
    if _AMOUNT_PER_PERIOD.search(text):
        return None
    try:
        unit = _evaluate(text)
    except (ValueError, ArithmeticError, RecursionError):  # "1/0 mm" is an ArithmeticError.
        return None
    return unit if 0 < unit.scale < math.inf else None


def has_dimension_of(unit: PhysicalUnit, *references: str) -> bool:
    """Return whether a unit has the same physical dimension as one of the units in `references`.

    Those are given as text, such as "m/s".
    """
    return any(unit.dimension == _evaluate(reference).dimension for reference in references)


def formal_spelling(text: str) -> str:
    """Replace the informal spellings in a text by those of UDUNITS, as "mph" by "mi/h"."""
    text = re.sub(
        f"[{_SUPERSCRIPTS}]+",
        lambda match: "^" + match[0].translate(_SUPERSCRIPTS_TO_ASCII),
        " ".join(text.split()),
    )
    for pattern, replacement in _INFORMAL_SPELLINGS.items():
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    return text


def udunits_spelling(text: str) -> str | None:
    """Return a spelling that UDUNITS reads as the same unit, or else None.

    The result is None if `text` cannot be parsed. It is also None for a unit such as "0.1 degC",
    because UDUNITS would drop its zero point.
    """
    unit = parse_unit(text)
    if unit is None:
        return None
    if unit.zero:
        return next((name for name in ("degC", "degF") if unit.equals(_evaluate(name))), None)
    return formal_spelling(text)


@lru_cache(maxsize=4096)
def _evaluate(text: str) -> PhysicalUnit:
    """Evaluate a product, which may be followed by its zero point, as in "K @ 273.15".

    Raise a ValueError if the text does not follow the grammar or has an unknown word.
    """
    product, separator, origin = text.partition("@")
    product = product.strip()
    unit, end = _read_product(product, 0)
    if end < len(product):
        raise ValueError(f"The unit {text!r} has an unmatched parenthesis.")
    return unit._replace(zero=unit.zero + unit.scale * float(origin)) if separator else unit


def _read_product(text: str, position: int) -> tuple[PhysicalUnit, int]:
    """Read factors up to a closing parenthesis or the end, and return the position after them.

    Multiplication and division have equal precedence, so "kg/m2/s" is kg m-2 s-1.
    """
    product, position = _read_power(text, position)
    while position < len(text) and text[position] != ")":
        division = _DIVISION.match(text, position)
        operator = division or _MULTIPLICATION.match(text, position)
        if operator is None:
            raise ValueError(f"The unit {text!r} has a misplaced number.")
        factor, position = _read_power(text, operator.end())
        product = product.times(factor.power(-1) if division else factor)
    return product, position


def _read_power(text: str, position: int) -> tuple[PhysicalUnit, int]:
    """Read a number, word or product in parentheses, with its exponent if it has one."""
    if number := _NUMBER.match(text, position):
        unit, position = PhysicalUnit(float(number[0])), number.end()
    elif word := _WORD.match(text, position):
        unit, position = _look_up(word[0]), word.end()
    elif text.startswith("(", position):
        unit, position = _read_product(text, position + 1)
        if position == len(text):
            raise ValueError(f"The unit {text!r} has an unmatched parenthesis.")
        position += 1
    else:
        raise ValueError(f"The unit {text!r} lacks a factor at position {position}.")
    if exponent := _EXPONENT.match(text, position):
        return unit.power(int(exponent[1])), exponent.end()
    return unit, position


def _look_up(word: str) -> PhysicalUnit:
    """Return the unit with a symbol or name, which may have a prefix.

    The word is first looked up without splitting off a prefix, so that "ha" is a hectare and "min"
    is a minute.
    """
    if word in _BASE_UNITS:
        return PhysicalUnit(1.0, tuple(int(word == base) for base in _BASE_UNITS))
    if definition := _SYMBOLS.get(word) or _definition_of_name(word):
        return _evaluate(definition)
    for prefix, exponent in (_PREFIX_SYMBOLS | _PREFIX_NAMES).items():
        start, rest = word[: len(prefix)], word[len(prefix) :]
        has_prefix = prefix == (start.lower() if prefix in _PREFIX_NAMES else start)
        is_symbol = rest in _PREFIXABLE_SYMBOLS or rest in ("m", "s", "K", "A", "mol")
        if has_prefix and (is_symbol or _definition_of_name(rest)):
            return PhysicalUnit(10.0**exponent).times(_look_up(rest))
    raise ValueError(f"{word!r} is not a known unit.")


def _definition_of_name(word: str) -> str | None:
    """Return the definition of a name such as "Meters", or None if it is not one."""
    return _NAMES.get(word.lower()) or _NAMES.get(word.lower().removesuffix("s"))

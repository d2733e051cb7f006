"""Recognize a unit at the end of a column's name, as in `Load [MW]` or `Temp (°C)`.

Such a column keeps its full name. The unit is treated like one in the attribute `units` of a NetCDF
variable, so that `Load [kW]` in one table can be converted and used in place of `Load [MW]` in
another.

Brackets often hold a *label* instead, which here means any text that is not meant as a unit.
Examples are an ensemble member in `t2m[m2]`, a height in `Temp (2 m)` and a lag in `Load (t-1)`.
Many labels happen to be valid units. Taking one for a unit could change values silently, whereas
overlooking a unit only leaves two columns with different names. An ambiguous text is therefore
treated as a label. The *stem* of a name is the name without its final brackets and their content.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

from bayespp.table.unit_parsing import formal_spelling, has_dimension_of, parse_unit

# This captures the text before the brackets, their content, and the suffix `_obs`, which a column
# of observations gets when it is joined to forecasts of the same name. The content may have
# parentheses of its own.
_NAME_WITH_BRACKETS = re.compile(
    r"(.*?\S)[ _]*(?:\[([^][]+)\]|\(((?:[^()]|\([^()]*\))+)\))(_obs)?\s*"
)
# Most combinations of one or two letters are labels, such as (N), (pm) or the country code (PL).
# These texts are accepted as units although they match `_LIKELY_LABEL`.
_SHORT_UNITS = {
    "C", "F", "K", "m", "mm", "MM", "cm", "km", "in", "ft", "mi", "ha", "Pa", "mb", "kt", "kn",
    "W", "kW", "kw", "KW", "MW", "GW", "TW", "Wh", "kJ", "MJ", "GJ", "TJ", "kV", "Hz", "kg", "lx",
    "DU", "m2", "m3", "km2", "km3", "hm3",
}  # fmt: skip
# This matches words of one or two letters, numbered labels such as (pm10), lags such as (t-1), and
# ordinary words that are also units, as in `Temp (min °C)` and `Level (water)`.
_LIKELY_LABEL = re.compile(
    r"[A-Za-z]{1,2}|[A-Za-z]+\d+|[A-Za-z][-+]\d+[a-z]*|min .*|(?i:water|gravity|count)"
)
# In `Load (in MW)` the word "in" is a preposition, whereas in "in Hg" and "in h-1" it is the inch.
_PREPOSITION = re.compile(r"^in (?!Hg|H2O|per |of |/|(?:h|hr|hour|d|day)\W*-1)")
# This matches the names that bayespp gives to the columns of ensemble members, such as `t2m[C]` and
# `t2m[m2]`, and to that of their minimum, `t2m[min]`.
_MEMBER_NAME = re.compile(r".*\S\[(?:[A-Za-z]\d*|min)\]")
# A unit of time is accepted only if the stem contains one of these words. Otherwise it is a label,
# as in `Temp (min)` or `Rain (day)`.
_DURATION_WORD = re.compile(r"lead|step|horizon|time|duration|period|sun", re.IGNORECASE)
# These powers of ten can be part of a unit, as in `Temp (0.1 °C)`. Any other number, except for an
# exponent, makes the text a label for a height, pressure level or threshold. So does any multiple
# of the metre or the percent, as in `Soil temperature (0.1 m)`.
_DECIMAL_FACTOR = re.compile(r"\b(?:0\.0*1|1e-\d+|10(?:\^|\*\*)-\d+)(?!\d)|\b1?/10*\b|\b1(?=/)")
_NUMBER_THAT_IS_NO_EXPONENT = re.compile(r"(?<![\w^+-])(?<!\*\*)\d")
# A single letter, "in" or "out" can be one of a set of labels, such as (A), (B) and (C), even if it
# is also a valid unit.
_POSSIBLE_LABEL = re.compile(r"[A-Za-z]|in|out")


@lru_cache(maxsize=4096)
def split_brackets(name: str) -> tuple[str, str]:
    """Split `Load [MW]` into `Load` and `MW`. Without final brackets, the second part is empty."""
    match = _NAME_WITH_BRACKETS.fullmatch(name) if ")" in name or "]" in name else None
    if match is None:
        return name, ""
    stem, in_brackets, in_parentheses, suffix = match.groups("")
    return stem + suffix, _PREPOSITION.sub("", (in_brackets or in_parentheses).strip())


@lru_cache(maxsize=4096)
def header_unit(name: str) -> str:
    """Return the unit in a column's name, or an empty string if there is none."""
    stem, text = split_brackets(name)
    if not re.search(r"[^\W\d]|[%°℃℉]", text) or _MEMBER_NAME.fullmatch(name):
        return ""
    unit = parse_unit(text)  # This is None unless the text is a valid physical unit.
    if unit is None:
        return ""
    spelling = formal_spelling(text)  # This gives the UDUNITS library's form: "mi/h" for "mph".
    without_factor = _DECIMAL_FACTOR.sub("", spelling).strip(" *")
    is_depth_or_quantile = without_factor in ("m", "%") and spelling != without_factor
    if is_depth_or_quantile or (
        spelling != "1" and _NUMBER_THAT_IS_NO_EXPONENT.search(without_factor)
    ):
        return ""
    if has_dimension_of(unit, "s"):  # It is a unit of time.
        return text if _DURATION_WORD.search(stem) else ""
    return text if text in _SHORT_UNITS or not _LIKELY_LABEL.fullmatch(text) else ""


def name_without_unit(name: str) -> str:
    """Return `Load` for `Load [MW]`. A name without a unit is returned unchanged."""
    return split_brackets(name)[0] if header_unit(name) else name


def header_units(names: Iterable[object]) -> dict[str, str]:
    """Return the unit of each of a table's columns that has one in its name.

    A text that matches `_POSSIBLE_LABEL` is not a unit if another column has the same stem and such
    a text that is not a unit. For example, `Model (C)` has no unit next to `Model (A)`, and neither
    has `Temp (in)` next to `Temp (out)`.
    """
    parts = {
        name: split_brackets(name)
        for name in names
        if isinstance(name, str) and name.endswith((")", "]", "_obs"))
    }
    labelled_stems = {
        stem
        for name, (stem, text) in parts.items()
        if _POSSIBLE_LABEL.fullmatch(text) and not header_unit(name)
    }
    return {
        name: text
        for name, (stem, text) in parts.items()
        if header_unit(name) and not (stem in labelled_stems and _POSSIBLE_LABEL.fullmatch(text))
    }

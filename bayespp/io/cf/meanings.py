"""Recognize the variables of a file whose numbers are compass directions or codes for classes.

Both station files and gridded files are described by the attributes of the Climate and Forecast
(CF) conventions, such as `standard_name`, `long_name` and `units`. A table has no such attributes,
so a direction is marked there by its unit, which is "degree_true" or "radian true".
"""

import re
from collections.abc import Mapping

import numpy as np

from bayespp.table.flags import FlagMeanings
from bayespp.table.labels import format_label
from bayespp.table.responses import has_direction_name, is_compass_unit
from bayespp.table.units import same_unit

# This matches CF standard names, and the usual short and long names of the directions of winds,
# waves and currents.
_DIRECTION_NAME = re.compile(
    r"(?<!na)dir($|[\d_ ]|ection(?!al))|azimuth|^(mwd|mdts|mdww|dd|wd)($|[\d_])"
)
# A CF standard name can end in a suffix, such as "_at_sea_floor", that gives a location.
_CF_DIRECTION = re.compile(r"_(from|to)_direction($|_at_)")
# The "variance spectral density" of waves is their energy spectrum, and not a dispersion. The
# suffix "_derived7" marks an ensemble's interquartile range (entry 7 of GRIB 2 code table 4.7).
_DISPERSION_NAME = re.compile(r"spread|width|deviation|variance(?!.spectral)|error|_sd$|_derived7$")


def is_direction(name: str, unit: str, standard_name: str, long_name: str) -> bool:
    """Return whether a variable's names and unit, which may be empty, describe a direction."""
    descriptions = {name.lower(), standard_name.lower(), long_name.lower()}
    if any(map(_DISPERSION_NAME.search, descriptions)):
        return False
    if not unit:
        return bool(_CF_DIRECTION.search(standard_name)) or has_direction_name(name)
    is_angle = unit.lower().startswith(("deg", "°", "rad"))
    return is_angle and ("true" in unit.lower() or any(map(_DIRECTION_NAME.search, descriptions)))


def compass_unit(unit: str) -> str:
    """Return the spelling of a direction's unit that shows it to be measured from true north."""
    if is_compass_unit(unit):
        return unit
    if not unit or same_unit(unit, "degree"):
        return "degree_true"
    return "radian true" if same_unit(unit, "rad") else unit


def read_flag_meanings(attributes: Mapping[str, object]) -> FlagMeanings | None:
    """Return what each of a variable's `flag_values` means, or None if it lists no classes.

    A variable with `flag_masks` combines several conditions in the bits of one number.
    """
    if "flag_values" not in attributes or "flag_masks" in attributes:
        return None
    values = np.ravel(np.array(attributes["flag_values"])).tolist()
    # Some programs write the numbers as one text, such as "0b, 1b, 6b".
    codes = re.findall(r"-?\d+(?:\.\d+)?", " ".join(map(format_label, values)))
    meanings = str(attributes.get("flag_meanings", "")).split()
    if len(codes) < 2:
        return None
    return dict(zip(codes, meanings if len(meanings) == len(codes) else codes, strict=True))

"""Interpret the attributes that locate the data of an xarray Dataset on the Earth.

The attributes are those of the Climate and Forecast (CF) conventions. A grid mapping is a variable
whose attributes define a map projection, and a data variable refers to it in its own attribute
`grid_mapping`. The functions here are used both for gridded data and for data at weather stations.
"""

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import Variable

# These attributes hold numbers in the unit of their variable, and are wrong in any other unit.
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max", "actual_range")


def is_in_radians(variable: "Variable") -> bool:
    """Return whether the `units` of a variable are radians."""
    return str(variable.attrs.get("units")).strip().lower() in ("rad", "radian", "radians")


def radians_to_degrees(variable: "Variable", unit: str) -> "Variable":
    """Convert a variable from radians to degrees, and set its `units` to `unit`.

    Any `scale_factor` and `add_offset` must already have been applied. The result is rounded to 5
    decimals for float32 input, and otherwise to 12, so that an angle of 50 degrees comes out as
    exactly 50.
    """
    import xarray

    decimals = 5 if variable.dtype == np.float32 else 12
    degrees = np.degrees(variable.values.astype(float)).round(decimals)
    attributes = {key: val for key, val in variable.attrs.items() if key not in RANGE_ATTRIBUTES}
    return xarray.Variable(variable.dims, degrees, attributes | {"units": unit})


def is_grid_mapping(variable: "Variable") -> bool:
    """Return whether the attributes of a variable define a coordinate reference system."""
    return not variable.attrs.keys().isdisjoint({"grid_mapping_name", "crs_wkt", "spatial_ref"})


def named_grid_mappings(variable: "Variable") -> dict[str, list[str]]:
    """Parse a data variable's attribute `grid_mapping`.

    The result maps the name of each grid mapping to the coordinates to which it applies. Section
    5.6 of the CF conventions allows a short form such as "crs", which lists no coordinates, and an
    extended form such as "crs: x y wgs84: lat lon". xarray moves the attribute to the `encoding` if
    the Dataset is opened with `decode_coords="all"`.
    """
    text = str((variable.encoding | variable.attrs).get("grid_mapping") or "").strip()
    if ":" not in text:
        return {text: []} if text else {}
    _, *names_and_lists = re.split(r"([^\s:]+)\s*:", text)
    return dict(zip(names_and_lists[::2], map(str.split, names_and_lists[1::2]), strict=True))

"""Convert a table of forecasts to an xarray Dataset that follows the CF conventions.

A forecast table is a DataFrame with one forecast per row. It begins with the *key columns*, which
identify the row, such as `station` and `valid_time`. They are followed by `mean`, quantiles such as
`q0.1` at the level 0.1, exceedance probabilities such as `p_gt_5` for P(y > 5), and possibly a
`reason` that explains why a forecast is missing. The table's provenance is a dictionary of strings
that describes where the forecasts came from. It may include the name of the forecast variable
(`response`) and its `units`.

CF stands for the Climate and Forecast metadata conventions. The attributes and coordinates that are
defined here are also used to write gridded forecasts, and files for the verification program verif.
"""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.io.writers.column_names import QUANTILE_COLUMN, THRESHOLD_COLUMN, parse_column_names
from bayespp.table.normalize import normalize_column
from bayespp.table.unit_parsing import udunits_spelling
from bayespp.table.units import same_unit

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# These attributes preserve a column name or a unit that CF does not allow, so that `bayespp.read`
# can restore it.
ORIGINAL_NAME = "original_name"
ORIGINAL_UNITS = "original_units"
# NetCDF has no boolean type, so a boolean column is written as flags with these meanings.
BOOLEAN_FLAG_MEANINGS = "false true"
UNIX_SECONDS = "seconds since 1970-01-01 00:00:00"
TIME_ENCODING = {"units": UNIX_SECONDS, "calendar": "proleptic_gregorian", "dtype": "float64"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
# These are the CF attributes of the key columns that bayespp recognizes by name. `init_time` is the
# start of the weather model's run, and `lead_hours` is the time from then until `valid_time`.
KEY_ATTRIBUTES = {
    "station": {"long_name": "station identifier"},
    "init_time": {"standard_name": "forecast_reference_time"},
    "valid_time": {"standard_name": "time"},
    "lead_hours": {"standard_name": "forecast_period", "units": "hours"},
    "lat": LATITUDE,
    "latitude": LATITUDE,
    "lon": LONGITUDE,
    "longitude": LONGITUDE,
}

# `is_forecast_dataset` recognizes bayespp's forecast files by this prefix, so it must not change.
_MEAN_LONG_NAME_PREFIX = "forecast mean of "
# The dimensions and data variables have these names, so a key column cannot use them.
_RESERVED_NAMES = ("row", "quantile", "threshold", "mean", "quantiles", "exceedance", "reason")
# NetCDF allows 256 characters. The rest is left for the prefix and suffix that may be added.
_MAX_NAME_LENGTH = 200
_DEFAULT_GLOBAL_ATTRIBUTES = {
    "Conventions": "CF-1.10",
    "title": "Post-processed forecasts",
    "history": "Written by bayespp",
}


def forecast_dataset(table: pd.DataFrame, provenance: Mapping[str, str]) -> "Dataset":
    """Convert a forecast table to a Dataset with the dimension `row`.

    The key columns, which are all the columns before `mean`, become coordinates along `row`. The
    data variables are `mean` (row), `quantiles` (row, quantile), `exceedance` (row, threshold)
    and `reason` (row), each only if the table has columns for it. Other columns after `mean` are
    not written. It is an error if two columns have the same name.
    """
    import xarray

    if table.columns.has_duplicates:
        duplicates = table.columns[table.columns.duplicated()]
        raise DataError(
            f"The forecast table has more than one column called {format_list(duplicates)}. "
            "Rename the column that you keep from the input data."
        )
    units = unit_attributes(provenance.get("units", ""))
    attributes = variable_attributes(provenance)
    key_columns = table.columns[: table.columns.get_loc("mean")]
    results = table.drop(columns=key_columns)
    coords = {
        cf_name: _key_coordinate(table[name], cf_name)
        for name, cf_name in _cf_names(key_columns).items()
    }
    mean = results["mean"].to_numpy(float)
    variables = {"mean": xarray.Variable("row", mean, attributes["mean"])}
    # `parse_column_names` maps each column whose name matches the pattern to the quantile level or
    # threshold in that name.
    if levels := parse_column_names(results, QUANTILE_COLUMN):
        coords["quantile"] = quantile_coordinate(levels.values())
        variables["quantiles"] = xarray.Variable(
            ("row", "quantile"),
            results[list(levels)].to_numpy(float),
            attributes["quantiles"],
        )
    if thresholds := parse_column_names(results, THRESHOLD_COLUMN):
        coords["threshold"] = threshold_coordinate(thresholds.values(), units)
        variables["exceedance"] = xarray.Variable(
            ("row", "threshold"),
            results[list(thresholds)].to_numpy(float),
            attributes["exceedance"],
        )
    if "reason" in results:
        reasons = _to_strings(results["reason"])
        variables["reason"] = xarray.Variable("row", reasons, attributes["reason"])
    # In CF, `units` is an attribute of each variable rather than a global attribute.
    without_units = {name: value for name, value in provenance.items() if name != "units"}
    return xarray.Dataset(variables, coords, global_attributes(without_units))


def variable_attributes(provenance: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Return the CF attributes of `mean`, `quantiles`, `exceedance`, `members` and `reason`.

    Only gridded forecasts have `members`, which holds the members of an ensemble that represents
    the forecast distribution.
    """
    units = unit_attributes(provenance.get("units", ""))
    response = provenance.get("response", "the response")
    exceedance_name = f"probability that {response} is above the threshold"
    return {
        "mean": {"long_name": _MEAN_LONG_NAME_PREFIX + response} | units,
        "quantiles": {"long_name": f"forecast quantiles of {response}"} | units,
        "exceedance": {"long_name": exceedance_name, "units": "1"},
        "members": {"long_name": f"calibrated members of {response}"} | units,
        "reason": {"long_name": "why the forecast is missing"},
    }


def is_forecast_dataset(dataset: "Dataset") -> bool:
    """Return whether a Dataset holds forecasts that bayespp wrote."""
    if "mean" not in dataset:
        return False
    return str(dataset["mean"].attrs.get("long_name")).startswith(_MEAN_LONG_NAME_PREFIX)


def global_attributes(provenance: Mapping[str, str]) -> dict[str, str]:
    """Return a forecast file's global attributes, where the provenance overrides the defaults."""
    return _DEFAULT_GLOBAL_ATTRIBUTES | dict(provenance)


def recorded_provenance(dataset: "Dataset") -> dict[str, str]:
    """Recover the provenance from the global attributes and from the unit of `mean`.

    Attributes that still have the default value that `global_attributes` gave them are left out.
    """
    provenance = {
        name: value
        for name, value in dataset.attrs.items()
        if str(value) != _DEFAULT_GLOBAL_ATTRIBUTES.get(name)
    }
    if is_forecast_dataset(dataset) and (unit := variable_unit(dataset["mean"].variable)):
        provenance["units"] = unit
    return provenance


def unit_attributes(unit: str) -> dict[str, str]:
    """Return the attributes that record a physical unit, given as the user wrote it.

    CF requires `units` to be understood by the UDUNITS library, which would read `C` as coulombs
    rather than degrees Celsius. Such a spelling is stored in `original_units` instead. `units`
    then holds the UDUNITS spelling, or is omitted if `udunits_spelling` finds none.
    """
    if not unit.strip():
        return {}
    spelling = udunits_spelling(unit)
    if spelling == unit:
        return {"units": unit}
    if spelling:
        return {"units": spelling, ORIGINAL_UNITS: unit}
    return {ORIGINAL_UNITS: unit}


def variable_unit(variable: "Variable") -> str:
    """Return the unit of a variable, or an empty string if it has none.

    The spelling in `original_units` is preferred, unless `units` now names a different unit.
    """
    unit = str(variable.attrs.get("units", ""))
    original = str(variable.attrs.get(ORIGINAL_UNITS, ""))
    return original if original and (not unit or same_unit(unit, original)) else unit


def dimension_coordinate(
    name: str, values: np.ndarray, attributes: Mapping[str, str]
) -> "Variable":
    """Return the coordinate of a dimension. It has no `_FillValue`, which CF forbids there."""
    import xarray

    return xarray.Variable(name, values, attributes, {"_FillValue": None})


def quantile_coordinate(levels: Iterable[float]) -> "Variable":
    """Return the coordinate of the `quantile` dimension."""
    attributes = {"long_name": "quantile level", "units": "1"}
    return dimension_coordinate("quantile", np.array(list(levels)), attributes)


def threshold_coordinate(thresholds: Iterable[float], units: Mapping[str, str]) -> "Variable":
    """Return the coordinate of the `threshold` dimension. `units` is from `unit_attributes`."""
    attributes = {"long_name": "threshold", **units}
    return dimension_coordinate("threshold", np.array(list(thresholds)), attributes)


def _cf_names(names: Iterable[str]) -> dict[str, str]:
    """Map each column name to a unique variable name that CF allows.

    A CF name starts with a letter and contains only letters, digits and underscores. Two names
    must also differ by more than case. Other characters are replaced by underscores, "key_" is put
    before a name that does not start with a letter, and underscores are appended to a name that is
    already taken.
    """
    cf_names = {name: re.sub(r"[^A-Za-z0-9_]+", "_", name)[:_MAX_NAME_LENGTH] for name in names}
    # When two columns map to the same name, the one that is handled first gets it. The names in
    # `KEY_ATTRIBUTES` therefore go first, followed by the other names that are already valid.
    by_priority = sorted(
        cf_names, key=lambda name: (name not in KEY_ATTRIBUTES, cf_names[name] != name)
    )
    taken = set(_RESERVED_NAMES)
    for name in by_priority:
        cf_name = cf_names[name] if cf_names[name][:1].isalpha() else f"key_{cf_names[name]}"
        while cf_name.lower() in taken:
            cf_name += "_"
        taken.add(cf_name.lower())
        cf_names[name] = cf_name
    return cf_names


def _key_coordinate(column: pd.Series, cf_name: str) -> "Variable":
    """Convert a key column to a coordinate along `row` that will be stored as `cf_name`."""
    import xarray

    name = str(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    # `normalize_column` converts to float64, int64, booleans, strings, times or durations.
    column = normalize_column(column)
    attributes: dict[str, object] = {"long_name": name}
    encoding: dict[str, object] = {}
    if cf_name != name:
        attributes[ORIGINAL_NAME] = name
    if column.dtype.kind == "M":  # Times.
        data = pd.to_datetime(column, utc=True).dt.tz_convert(None).to_numpy("datetime64[ns]")
        encoding = dict(TIME_ENCODING)
    elif column.dtype.kind == "m":  # Durations.
        data = column.to_numpy("timedelta64[ns]")
        encoding = {"units": "seconds", "dtype": "float64"}
    elif pd.api.types.infer_dtype(column, skipna=True) == "boolean":
        data = column.to_numpy(float if column.hasnans else bool)
        attributes["flag_values"] = np.array([0, 1], np.int8)
        attributes["flag_meanings"] = BOOLEAN_FLAG_MEANINGS
        encoding = {"dtype": "int8", "_FillValue": -1} if column.hasnans else {}
    else:
        data = column.to_numpy() if column.dtype.kind in "iuf" else _to_strings(column)
    # Units and standard names would be wrong for a column of text, such as a `lat` of "50 N".
    if name == "station" or data.dtype.kind in "iufM":  # Numbers or times.
        attributes |= KEY_ATTRIBUTES.get(name, {})
    return xarray.Variable("row", data, attributes, encoding)


def _to_strings(column: pd.Series) -> np.ndarray:
    """Convert a column to an array of strings, in which missing values are empty strings."""
    strings = column.astype(object).where(column.notna(), "").astype(str).to_numpy(object)
    # xarray would write an empty array of objects as numbers.
    return strings if len(strings) else strings.astype(str)

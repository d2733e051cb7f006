"""Convert a table of forecasts to an xarray Dataset that follows the CF conventions.

A forecast table is a DataFrame with one forecast per row. It begins with the *key columns*, which
identify the row, such as `station` and `valid_time`. They are followed by `mean`, quantiles such as
`q0.1` at the level 0.1, exceedance probabilities such as `p_gt_5` for P(y > 5), and possibly a
`reason` that explains why a forecast is missing. A forecast of classes or of a compass direction
also has the `most_likely` class, and the probability of each in a column such as `p_eq_snow`. It
has nothing else if the classes have no order. The table's provenance is a dictionary of strings
that describes where the forecasts came from. It may include the name of the forecast variable
(`response`), its `units`, its type and its classes.

The *response* is the variable that is forecast. Its *classes* are its categories, if it has any,
and the *label* of a class is the text, number or Boolean that names it. Two *types* of response
matter here: "categorical" has classes without an order, and "circular" is a compass direction in
degrees. `recorded_response` reads the type from the provenance.

`written_classes` returns a *coding*, which holds the labels of the `classes` that a file has, and
the numbers (`values`) that stand for them there. For a direction, these classes are eight sectors
of the compass. The coding's method `encode` converts labels to numbers, and `labels` converts them
back. CF calls such numbers *flags*. `flag_attributes` returns the attributes that list them and
their meanings, which are empty if there are no classes or their labels need no explanation.

CF stands for the Climate and Forecast metadata conventions. The attributes and coordinates that are
defined here are also used to write gridded forecasts, and files for the verification program verif.
"""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.io.writers.column_names import (
    QUANTILE_COLUMN,
    THRESHOLD_COLUMN,
    class_column_name,
    parse_column_names,
)
from bayespp.io.writers.response_metadata import (
    flag_attributes,
    recorded_response,
    written_classes,
)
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

# Every forecast file has one of these variables. bayespp recognizes its own files by the beginning
# of that variable's `long_name`, so these texts must not change.
_LONG_NAME_PREFIXES = {"mean": "forecast mean of ", "most_likely": "most likely class of "}
# The dimensions and data variables have these names, so a key column cannot use them.
_RESERVED_NAMES = ("row", "quantile", "threshold", "mean", "quantiles", "exceedance", "reason")
_RESERVED_FOR_CLASSES = ("class", "probability", "most_likely")
# These are the `comment` attributes of the variables that describe a compass direction.
_DIRECTION_COMMENTS = {
    "mean": "the circular mean, clockwise from north",
    "quantiles": "counted clockwise from the direction opposite the circular median",
    "exceedance": "the probability of the arc from the threshold clockwise to north",
    "probability": "each class is a sector of 45 degrees that is centred on its compass point",
}
# NetCDF allows 256 characters. The rest is left for the prefix and suffix that may be added.
_MAX_NAME_LENGTH = 200
_DEFAULT_GLOBAL_ATTRIBUTES = {
    "Conventions": "CF-1.10",
    "title": "Post-processed forecasts",
    "history": "Written by bayespp",
}


def forecast_dataset(table: pd.DataFrame, provenance: Mapping[str, str]) -> "Dataset":
    """Convert a forecast table to a Dataset with the dimension `row`.

    The key columns, which are all the columns before the first result, become coordinates along
    `row`. The data variables are `mean` (row), `quantiles` (row, quantile), `exceedance` (row,
    threshold), `most_likely` (row), `probability` (row, class) and `reason` (row), each only if the
    table has columns for it. Other columns are not written. It is an error if two columns have the
    same name.
    """
    import xarray

    if table.columns.has_duplicates:
        duplicates = table.columns[table.columns.duplicated()]
        raise DataError(
            f"The forecast table has more than one column called {format_list(duplicates)}. "
            "Rename the column that you keep from the input data."
        )
    units = response_unit_attributes(provenance)
    attributes = variable_attributes(provenance)
    coding = written_classes(provenance)
    first_result = "most_likely" if recorded_response(provenance).type == "categorical" else "mean"
    key_columns = table.columns[: table.columns.get_loc(first_result)]
    results = table.drop(columns=key_columns)
    reserved = _RESERVED_NAMES + (_RESERVED_FOR_CLASSES if coding.classes else ())
    coords = {
        cf_name: _key_coordinate(table[name], cf_name)
        for name, cf_name in _cf_names(key_columns, reserved).items()
    }
    variables = {}
    if "mean" in results:
        mean = results["mean"].to_numpy(float)
        variables["mean"] = xarray.Variable("row", mean, attributes["mean"])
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
    if coding.classes:
        coords["class"] = class_coordinate(provenance)
        most_likely = coding.encode(results["most_likely"])
        variables["most_likely"] = xarray.Variable("row", most_likely, attributes["most_likely"])
        variables["probability"] = xarray.Variable(
            ("row", "class"),
            results[list(map(class_column_name, coding.classes))].to_numpy(float),
            attributes["probability"],
        )
    if "reason" in results:
        reasons = _to_strings(results["reason"])
        variables["reason"] = xarray.Variable("row", reasons, attributes["reason"])
    # In CF, `units` is an attribute of each variable rather than a global attribute.
    without_units = {name: value for name, value in provenance.items() if name != "units"}
    return xarray.Dataset(variables, coords, global_attributes(without_units))


def variable_attributes(provenance: Mapping[str, str]) -> dict[str, dict[str, object]]:
    """Return the CF attributes of each data variable that a forecast file can have.

    Only gridded forecasts have `members`, which holds the members of an ensemble that represents
    the forecast distribution.
    """
    units = response_unit_attributes(provenance)
    response = provenance.get("response", "the response")
    exceedance_name = f"probability that {response} is above the threshold"
    flags = flag_attributes(provenance)
    attributes: dict[str, dict[str, object]] = {
        "mean": {"long_name": _LONG_NAME_PREFIXES["mean"] + response, **units},
        "quantiles": {"long_name": f"forecast quantiles of {response}", **units},
        "exceedance": {"long_name": exceedance_name, "units": "1"},
        "most_likely": {"long_name": _LONG_NAME_PREFIXES["most_likely"] + response, **flags},
        "probability": {"long_name": f"probability of each class of {response}", "units": "1"},
        "members": {"long_name": f"calibrated members of {response}", **units},
        "reason": {"long_name": "why the forecast is missing"},
    }
    if recorded_response(provenance).type == "circular":
        for name, comment in _DIRECTION_COMMENTS.items():
            attributes[name]["comment"] = comment
    elif flags:
        attributes["quantiles"] |= flags
        attributes["members"] |= flags
        attributes["mean"]["comment"] = "the mean of the flag_values of most_likely"
    return attributes


def response_unit_attributes(provenance: Mapping[str, str]) -> dict[str, str]:
    """Return the `unit_attributes` of the forecast variable. A direction is always in degrees."""
    default = "degree" if recorded_response(provenance).type == "circular" else ""
    return unit_attributes(provenance.get("units", default))


def summary_variable(dataset: "Dataset") -> str | None:
    """Return "mean" or "most_likely" for a Dataset of forecasts that bayespp wrote, or else None.

    The variable of that name has one value per forecast.
    """
    for name, prefix in _LONG_NAME_PREFIXES.items():
        if name in dataset and str(dataset[name].attrs.get("long_name")).startswith(prefix):
            return name
    return None


def is_forecast_dataset(dataset: "Dataset") -> bool:
    """Return whether a Dataset holds forecasts that bayespp wrote."""
    return summary_variable(dataset) is not None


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
    if summary_variable(dataset) == "mean" and (unit := variable_unit(dataset["mean"].variable)):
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
    name: str, values: np.ndarray, attributes: Mapping[str, object]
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


def class_coordinate(provenance: Mapping[str, str]) -> "Variable":
    """Return the coordinate of the `class` dimension, which holds the labels of the classes.

    Booleans become the flags 0 and 1, and the labels are all text unless they are all numbers.
    """
    coding = written_classes(provenance)
    if not coding.has_numeric_labels:
        labels = np.array(list(map(str, coding.classes)), dtype=object)
        coordinate = dimension_coordinate("class", labels, {"long_name": "class"})
        # CF allows text under the name of its dimension only as an array of characters.
        coordinate.encoding["dtype"] = "S1"
        return coordinate
    is_integer = all(isinstance(label, int) for label in coding.classes)
    values = coding.values.astype(np.int64 if is_integer else float)
    flags = flag_attributes(provenance)
    flags |= {"flag_values": values} if flags else {}  # CF requires the variable's own dtype.
    return dimension_coordinate("class", values, {"long_name": "class", **flags})


def class_column_of(dataset: "Dataset", value: object) -> str:
    """Return the name of the table's column for one `value` of a forecast Dataset's `class`."""
    # The global attributes have the exact labels, such as True where the coordinate has 1.
    coding = written_classes(dataset.attrs)
    if coding.classes and not isinstance(value, str):
        value = coding.labels(np.array([value], dtype=float)).item()
    return class_column_name(value)


def _cf_names(names: Iterable[str], reserved: Iterable[str]) -> dict[str, str]:
    """Map each column name to a unique variable name that CF allows and that is not `reserved`.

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
    taken = set(reserved)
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

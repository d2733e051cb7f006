"""A forecast table as a Dataset that follows the CF conventions."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.io.writers.levels import QUANTILE, THRESHOLD, numbered_columns
from bayespp.table.plain import plain_column
from bayespp.table.units import same_unit

if TYPE_CHECKING:
    from xarray import Dataset, Variable

# Attributes that keep a column's name and unit where CF does not allow them.
ORIGINAL_NAME = "original_name"
ORIGINAL_UNITS = "original_units"
TRUTH_MEANINGS = "false true"
UNIX_SECONDS = "seconds since 1970-01-01 00:00:00"
TIME_ENCODING = {"units": UNIX_SECONDS, "calendar": "proleptic_gregorian", "dtype": "float64"}

_MEAN_OF = "forecast mean of "
_RESERVED = ("row", "quantile", "threshold", "mean", "quantiles", "exceedance", "reason")
_LONGEST_NAME = 200
_USUAL_UNITS = ("degC", "degF", "K", "mi/h", "km/h", "knot", "mbar", "1")
_HEADING = {
    "Conventions": "CF-1.10",
    "title": "Post-processed forecasts",
    "history": "Written by bayespp",
}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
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


def forecast_dataset(table: pd.DataFrame, provenance: Mapping[str, str]) -> "Dataset":
    import xarray

    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()]
        raise DataError(
            f"More than one column is called {format_list(twice)}. Rename the one you keep."
        )
    units = unit_attributes(provenance.get("units", ""))
    meaning = meanings(provenance)
    keys = table.columns[: table.columns.get_loc("mean")]
    results = table.drop(columns=keys)
    coordinates = {
        legal: _key_variable(table[name], legal) for name, legal in _legal_names(keys).items()
    }
    mean = results["mean"].to_numpy(float)
    variables = {"mean": xarray.Variable("row", mean, meaning["mean"])}
    if levels := numbered_columns(results, QUANTILE):
        coordinates["quantile"] = quantile_axis(levels.values())
        variables["quantiles"] = xarray.Variable(
            ("row", "quantile"),
            results[list(levels)].to_numpy(float),
            meaning["quantiles"],
        )
    if thresholds := numbered_columns(results, THRESHOLD):
        coordinates["threshold"] = threshold_axis(thresholds.values(), units)
        variables["exceedance"] = xarray.Variable(
            ("row", "threshold"),
            results[list(thresholds)].to_numpy(float),
            meaning["exceedance"],
        )
    if "reason" in results:
        variables["reason"] = xarray.Variable("row", _texts(results["reason"]), meaning["reason"])
    described = {key: value for key, value in provenance.items() if key != "units"}
    return xarray.Dataset(variables, coordinates, heading(described))


def meanings(provenance: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """The attributes of each variable that a forecast may have."""
    units = unit_attributes(provenance.get("units", ""))
    subject = provenance.get("response", "the response")
    chance = f"probability that {subject} is above the threshold"
    return {
        "mean": {"long_name": _MEAN_OF + subject} | units,
        "quantiles": {"long_name": f"forecast quantiles of {subject}"} | units,
        "exceedance": {"long_name": chance, "units": "1"},
        "members": {"long_name": f"calibrated members of {subject}"} | units,
        "reason": {"long_name": "why the forecast is missing"},
    }


def is_forecast_dataset(dataset: "Dataset") -> bool:
    """Whether `forecast_dataset` made it."""
    return "mean" in dataset and str(dataset["mean"].attrs.get("long_name")).startswith(_MEAN_OF)


def heading(provenance: Mapping[str, str]) -> dict[str, str]:
    return _HEADING | dict(provenance)


def recorded_provenance(dataset: "Dataset") -> dict[str, str]:
    found = {key: text for key, text in dataset.attrs.items() if str(text) != _HEADING.get(key)}
    if is_forecast_dataset(dataset) and (unit := unit_of(dataset["mean"].variable)):
        found["units"] = unit
    return found


def unit_attributes(unit: str) -> dict[str, str]:
    """CF's `units` must mean to UDUNITS what the user meant; `C` would be coulombs."""
    if not unit.strip():
        return {}
    if same_unit(unit, f"({unit})"):  # in brackets, it is read by UDUNITS alone
        return {"units": unit}
    usual = next((usual for usual in _USUAL_UNITS if same_unit(unit, usual)), None)
    return ({"units": usual} if usual else {}) | {ORIGINAL_UNITS: unit}


def unit_of(variable: "Variable") -> str:
    unit = str(variable.attrs.get("units", ""))
    original = str(variable.attrs.get(ORIGINAL_UNITS, ""))
    return original if original and (not unit or same_unit(unit, original)) else unit


def axis(name: str, values: np.ndarray, attributes: Mapping[str, str]) -> "Variable":
    import xarray

    return xarray.Variable(name, values, attributes, {"_FillValue": None})


def quantile_axis(levels: Iterable[float]) -> "Variable":
    return axis("quantile", np.array([*levels]), {"long_name": "quantile level", "units": "1"})


def threshold_axis(thresholds: Iterable[float], units: Mapping[str, str]) -> "Variable":
    return axis("threshold", np.array([*thresholds]), {"long_name": "threshold", **units})


def _legal_names(names: Iterable[str]) -> dict[str, str]:
    """CF's names are letters, digits and underscores, and differ by more than case."""
    plain = {name: re.sub(r"[^A-Za-z0-9_]+", "_", name)[:_LONGEST_NAME] for name in names}
    taken = set(_RESERVED)
    # Names that need no change choose first.
    for name in sorted(plain, key=lambda name: (name not in KEY_ATTRIBUTES, plain[name] != name)):
        legal = plain[name] if plain[name][:1].isalpha() else f"key_{plain[name]}"
        while legal.lower() in taken:
            legal += "_"
        taken.add(legal.lower())
        plain[name] = legal
    return plain


def _key_variable(values: pd.Series, legal: str) -> "Variable":
    import xarray

    name = str(values.name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    values = plain_column(values)
    attributes: dict[str, object] = {"long_name": name}
    encoding: dict[str, object] = {}
    if legal != name:
        attributes[ORIGINAL_NAME] = name
    if values.dtype.kind == "M":
        data = pd.to_datetime(values, utc=True).dt.tz_convert(None).to_numpy("datetime64[ns]")
        encoding = dict(TIME_ENCODING)
    elif values.dtype.kind == "m":
        data = values.to_numpy("timedelta64[ns]")
        encoding = {"units": "seconds", "dtype": "float64"}
    elif pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        data = values.to_numpy(float if values.hasnans else bool)
        attributes |= {"flag_values": np.array([0, 1], np.int8), "flag_meanings": TRUTH_MEANINGS}
        encoding = {"dtype": "int8", "_FillValue": -1} if values.hasnans else {}
    else:
        data = values.to_numpy() if values.dtype.kind in "iuf" else _texts(values)
    if name == "station" or data.dtype.kind in "iufM":
        attributes |= KEY_ATTRIBUTES.get(name, {})
    return xarray.Variable("row", data, attributes, encoding)


def _texts(values: pd.Series) -> np.ndarray:
    texts = values.astype(object).where(values.notna(), "").astype(str).to_numpy(object)
    return texts if len(texts) else texts.astype(str)  # no objects would be written as numbers

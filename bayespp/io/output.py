"""Forecast tables as CSV, Parquet and CF NetCDF."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.io.atomic import PathLike, replacing, write_text
from bayespp.runtime import optional

_NUMBER = r"(-?[\d.]+(?:e[-+]?\d+)?)"
QUANTILE = re.compile("q" + _NUMBER)
THRESHOLD = re.compile("p_gt_" + _NUMBER)
_KEY_ATTRIBUTES = {
    "station": {"long_name": "station identifier"},
    "init_time": {"standard_name": "forecast_reference_time"},
    "valid_time": {"standard_name": "time"},
    "lead_hours": {"standard_name": "forecast_period", "units": "hours"},
}
_FORMATS = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".nc": "netcdf",
    ".nc4": "netcdf",
}


def quantile_name(level: float) -> str:
    return f"q{level:.12g}"


def threshold_name(threshold: float) -> str:
    return f"p_gt_{threshold:.12g}"


def numbered_columns(table: pd.DataFrame, pattern: re.Pattern[str]) -> dict[str, float]:
    """The quantile or threshold columns, with their numbers, in rising order."""
    found = {name: float(match[1]) for name in table if (match := pattern.fullmatch(name))}
    return dict(sorted(found.items(), key=lambda item: item[1]))


def output_format(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise SpecError(
            f"Cannot tell the format of {path}. End the name with .csv, .parquet or .nc."
        )
    if _FORMATS[suffix] == "netcdf":
        optional("netCDF4", "Writing NetCDF")
    return _FORMATS[suffix]


def write_forecast(table: pd.DataFrame, provenance: Mapping[str, str], path: PathLike) -> None:
    """CSV has no place for units and provenance, so they go to `NAME.csv.json` beside it."""
    kind = output_format(path)
    with replacing(path) as temporary:
        if kind == "csv":
            _as_spreadsheet_text(table).to_csv(
                temporary, index=False, date_format="%Y-%m-%dT%H:%M:%SZ"
            )
        elif kind == "parquet":
            _write_parquet(table, provenance, temporary)
        else:
            forecast_dataset(table, provenance).to_netcdf(temporary, engine="netcdf4")
    if kind == "csv" and provenance:
        write_text(f"{path}.json", json.dumps(dict(provenance), indent=2) + "\n")


def read_provenance(path: PathLike) -> dict[str, str]:
    """What `write_forecast` recorded; nothing for a file that it did not write."""
    kind = _FORMATS.get(Path(path).suffix.lower())
    try:
        if kind == "parquet":
            import pyarrow.parquet

            found = json.loads(pyarrow.parquet.read_schema(path).metadata[b"bayespp"])
        elif kind == "netcdf":
            import xarray

            with xarray.open_dataset(path, decode_cf=False) as dataset:
                found = dict(dataset.attrs)
        else:
            found = json.loads(Path(f"{path}.json").read_text(encoding="utf-8"))
        return found if found["source"].startswith("bayespp") else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _as_spreadsheet_text(table: pd.DataFrame) -> pd.DataFrame:
    """An apostrophe stops a spreadsheet from running text as a formula. `read` removes it."""

    def guard(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"'*[-=+@\t\r]", value) else value

    texts = {name: v.astype(object).map(guard) for name, v in table.items() if v.dtype.kind == "O"}
    return table.assign(**texts).rename(columns=guard)


def _write_parquet(table: pd.DataFrame, provenance: Mapping[str, str], path: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    content = pyarrow.Table.from_pandas(table, preserve_index=False)
    measured = {"mean", *numbered_columns(table, QUANTILE)} if "units" in provenance else set()
    fields = [
        f.with_metadata({"units": provenance["units"]}) if f.name in measured else f
        for f in content.schema
    ]
    metadata = {**content.schema.metadata, b"bayespp": json.dumps(dict(provenance))}
    pyarrow.parquet.write_table(content.cast(pyarrow.schema(fields, metadata)), path)


def forecast_dataset(table: pd.DataFrame, provenance: Mapping[str, str]) -> Any:
    import xarray

    units = {"units": provenance["units"]} if "units" in provenance else {}
    subject = provenance.get("response", "the response")
    keys = table.columns[: table.columns.get_loc("mean")]
    coordinates = {
        name: ("row", _plain(table[name]), _KEY_ATTRIBUTES.get(name, {})) for name in keys
    }
    variables: dict[str, Any] = {
        "mean": ("row", _plain(table["mean"]), {"long_name": f"forecast mean of {subject}"} | units)
    }
    layouts = (
        (
            "quantiles",
            "quantile",
            QUANTILE,
            f"forecast quantiles of {subject}",
            units,
            {"units": "1"},
        ),
        (
            "exceedance",
            "threshold",
            THRESHOLD,
            f"probability that {subject} is above the threshold",
            {"units": "1"},
            units,
        ),
    )
    for name, dimension, pattern, meaning, own_units, axis_units in layouts:
        if columns := numbered_columns(table, pattern):
            coordinates[dimension] = (dimension, np.array(list(columns.values())), axis_units)
            variables[name] = (
                ("row", dimension),
                table[list(columns)].to_numpy(),
                {"long_name": meaning} | own_units,
            )
    if "reason" in table:
        variables["reason"] = (
            "row",
            _plain(table["reason"]),
            {"long_name": "why the forecast is missing"},
        )
    described = {key: value for key, value in provenance.items() if key != "units"}
    dataset = xarray.Dataset(variables, coordinates, {"Conventions": "CF-1.10", **described})
    for name in {"quantile", "threshold"} & set(coordinates):
        dataset[name].encoding["_FillValue"] = None
    return dataset


def _plain(values: pd.Series) -> np.ndarray:
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert(None).to_numpy("datetime64[ns]")
    if values.dtype.kind == "O":
        return values.astype(object).where(values.notna(), "").astype(str).to_numpy(object)
    return values.to_numpy()

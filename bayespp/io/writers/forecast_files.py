"""Forecast tables as CSV, Parquet and CF NetCDF."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayespp.errors import SpecError
from bayespp.io.cf.stations import open_lazily
from bayespp.io.sources import is_zarr
from bayespp.io.storage.atomic import PathLike, replacing, replacing_folder
from bayespp.io.writers.cf_dataset import forecast_dataset, recorded_provenance
from bayespp.io.writers.levels import QUANTILE, numbered_columns
from bayespp.runtime import optional
from bayespp.version import __version__

_FORMATS = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".zarr": "zarr",
}


def output_format(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise SpecError(
            f"Cannot tell the format of {path}. End the name with .csv, .parquet, .nc or .zarr."
        )
    if _FORMATS[suffix] == "netcdf":
        optional("netCDF4", "Writing NetCDF")
    if _FORMATS[suffix] == "zarr":
        optional("zarr", "Writing Zarr")
        if Path(path).exists() and not is_zarr(Path(path)):
            raise SpecError(f"{path} is there already, and is no Zarr store. Choose another name.")
    return _FORMATS[suffix]


def write_forecast(table: pd.DataFrame, provenance: Mapping[str, str], path: PathLike) -> None:
    """CSV has no place for units and provenance, so they go to `NAME.csv.json` beside it."""
    kind = output_format(path)
    if provenance:  # `read_provenance` knows our files by their source
        provenance = {"source": f"bayespp {__version__}", **provenance}
    if kind == "csv" and provenance:
        with replacing(f"{path}.json", like=path) as side:
            side.write_text(json.dumps(dict(provenance), indent=2) + "\n", encoding="utf-8")
            _write_csv(table, path)
    elif kind == "csv":
        _write_csv(table, path)
    elif kind == "zarr":
        with replacing_folder(path) as temporary:
            forecast_dataset(table, provenance).to_zarr(temporary, zarr_format=2)
    else:
        with replacing(path) as temporary:
            if kind == "parquet":
                _write_parquet(table, provenance, temporary)
            else:
                forecast_dataset(table, provenance).to_netcdf(temporary, engine="netcdf4")


def _write_csv(table: pd.DataFrame, path: PathLike) -> None:
    with replacing(path) as temporary:
        _as_spreadsheet_text(table).to_csv(temporary, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
        if read_provenance(path):  # it must never describe the new table, even for a moment
            Path(f"{path}.json").resolve().unlink(missing_ok=True)


def read_provenance(path: PathLike) -> dict[str, str]:
    """What `write_forecast` recorded; nothing for a file that it did not write."""
    kind = _FORMATS.get(Path(path).suffix.lower())
    try:
        if kind == "parquet":
            import pyarrow.parquet

            found = json.loads(pyarrow.parquet.read_schema(path).metadata[b"bayespp"])
        elif kind in ("netcdf", "zarr"):
            with open_lazily(Path(path)) as dataset:
                found = recorded_provenance(dataset)
        else:
            found = json.loads(Path(f"{path}.json").read_text(encoding="utf-8"))
        return found if found["source"].startswith("bayespp") else {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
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

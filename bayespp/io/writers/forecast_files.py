"""Write a table of forecasts as CSV, Parquet, NetCDF or Zarr, and read its provenance back.

A forecast table is a DataFrame with one forecast per row. It begins with the columns that identify
each row, such as `station` and `valid_time` (the time that is forecast). They are followed by
`mean`, quantiles such as `q0.1`, and exceedance probabilities such as `p_gt_5`, the probability of
a value greater than 5. A forecast of classes has their probabilities in columns such as
`p_eq_snow`. The table's provenance is a dictionary of strings that describes where the forecasts
came from. For example, its entry "model" has the statistical model's options as JSON, and "units"
has the physical unit of the variable that is forecast.

The three `atomic_write...` context managers yield a temporary path and rename it afterwards, so an
interrupted write leaves any existing file intact. `forecast_dataset` converts a table and its
provenance to an xarray Dataset, and `recorded_provenance` reads the provenance back from one.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from bayespp.errors import SpecError
from bayespp.io.cf.stations import open_lazily
from bayespp.io.sources import is_zarr
from bayespp.io.storage.atomic import PathLike, atomic_write
from bayespp.io.writers.cf_dataset import forecast_dataset, recorded_provenance
from bayespp.io.writers.column_names import QUANTILE_COLUMN, parse_column_names
from bayespp.io.writers.dataset_files import atomic_write_netcdf, atomic_write_zarr
from bayespp.runtime import import_optional
from bayespp.version import __version__

_FORMAT_OF_SUFFIX = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".zarr": "zarr",
}
# A spreadsheet evaluates a cell that starts with one of these characters as a formula. Such text is
# escaped with an apostrophe. Text that already has apostrophes before the character is escaped too,
# so that `bayespp.read` can always remove exactly one.
_FORMULA_START = re.compile(r"'*[-=+@\t\r]")


def output_format(path: PathLike) -> str:
    """Return "csv", "parquet", "netcdf" or "zarr", according to the extension of the path.

    This also checks that the optional package for the format is installed, and that writing a
    Zarr store would not replace something that is not a Zarr store.
    """
    file_format = _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower())
    if file_format is None:
        raise SpecError(
            f"The format of the output file {path} cannot be determined from its name. End the "
            "name with .csv, .parquet, .nc or .zarr."
        )
    # If the package is absent, `import_optional` raises an error that says what needs it.
    if file_format == "netcdf":
        import_optional("netCDF4", purpose="Writing NetCDF")
    if file_format == "zarr":
        import_optional("zarr", purpose="Writing Zarr")
        if Path(path).exists() and not is_zarr(Path(path)):
            raise SpecError(
                f"The output path {path} already exists and is not a Zarr store, so it will not "
                "be replaced. Choose another name."
            )
    return file_format


def write_forecast(table: pd.DataFrame, provenance: Mapping[str, str], path: PathLike) -> None:
    """Write a forecast table and its provenance in the format that the extension implies.

    A CSV file cannot store metadata, so the provenance of `NAME.csv` goes in a sidecar file called
    `NAME.csv.json`. No sidecar file is written if the provenance is empty.
    """
    file_format = output_format(path)
    if provenance:
        # `read_provenance` recognizes the files that bayespp wrote by the entry "source", which
        # names the program and its version.
        provenance = {"source": f"bayespp {__version__}", **provenance}
    if file_format == "csv" and provenance:
        # The new sidecar file is moved into place only after the table has been written. If there
        # was no sidecar file before, the argument `like` gives it the permissions of the CSV file,
        # if that exists.
        with atomic_write(f"{path}.json", like=path) as sidecar:
            sidecar.write_text(json.dumps(dict(provenance), indent=2) + "\n", encoding="utf-8")
            _write_csv(table, path)
    elif file_format == "csv":
        _write_csv(table, path)
    elif file_format == "parquet":
        with atomic_write(path) as temporary:
            _write_parquet(table, provenance, temporary)
    elif file_format == "netcdf":
        with atomic_write_netcdf(path) as temporary:
            forecast_dataset(table, provenance).to_netcdf(temporary, engine="netcdf4")
    else:
        with atomic_write_zarr(path) as temporary:
            forecast_dataset(table, provenance).to_zarr(temporary, zarr_format=2)


def read_provenance(path: PathLike) -> dict[str, str]:
    """Return the provenance that `write_forecast` recorded for a file.

    The result is empty if the file cannot be read or was not written by bayespp.
    """
    file_format = _FORMAT_OF_SUFFIX.get(Path(path).suffix.lower())
    try:
        if file_format == "parquet":
            import pyarrow.parquet

            provenance = json.loads(pyarrow.parquet.read_schema(path).metadata[b"bayespp"])
        elif file_format in ("netcdf", "zarr"):
            with open_lazily(Path(path)) as dataset:
                provenance = recorded_provenance(dataset)
        else:
            provenance = json.loads(Path(f"{path}.json").read_text(encoding="utf-8"))
        return provenance if provenance["source"].startswith("bayespp") else {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV, and remove any sidecar file that bayespp wrote for the old table."""
    with atomic_write(path) as temporary:
        _escape_formulas(table).to_csv(temporary, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
        # The old sidecar file is removed before the new table appears, so that no program can ever
        # apply the old units to the new values.
        if read_provenance(path):
            Path(f"{path}.json").resolve().unlink(missing_ok=True)


def _escape_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before each string and column name that resembles a spreadsheet formula.

    This stops a spreadsheet from evaluating text such as "=1+1". `bayespp.read` removes the
    apostrophe again.
    """

    def escape(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and _FORMULA_START.match(value) else value

    escaped = {
        name: column.astype(object).map(escape)
        for name, column in table.items()
        if column.dtype.kind == "O"
    }
    return table.assign(**escaped).rename(columns=escape)


def _write_parquet(table: pd.DataFrame, provenance: Mapping[str, str], path: Path) -> None:
    """Write a table as Parquet, with the provenance as JSON in the Arrow schema's metadata.

    The unit of the forecast variable is also attached to the Arrow fields (columns) of the mean and
    the quantiles.
    """
    import pyarrow
    import pyarrow.parquet

    arrow_table = pyarrow.Table.from_pandas(table, preserve_index=False)
    columns_with_unit = set()
    if "units" in provenance:
        # `parse_column_names` gives the columns whose names match the pattern, such as `q0.1`.
        columns_with_unit = {"mean", *parse_column_names(table, QUANTILE_COLUMN)}
    fields = [
        field.with_metadata({"units": provenance["units"]})
        if field.name in columns_with_unit
        else field
        for field in arrow_table.schema
    ]
    metadata = {**arrow_table.schema.metadata, b"bayespp": json.dumps(dict(provenance))}
    pyarrow.parquet.write_table(arrow_table.cast(pyarrow.schema(fields, metadata)), path)

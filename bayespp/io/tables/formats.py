"""Detect the format of a data file, and read it into a DataFrame.

The formats are Parquet, Excel, R data, zip archives and delimited text such as CSV. NetCDF files
and GRIB files arrive here only from inside a zip archive, because `bayespp.read` opens the others
itself. The format is detected from the first bytes of the file, or for R data from the extension.

The tables that are returned have the file's column names. `bayespp.io.read` later renames those
that identify a forecast to `station`, `init_time`, `valid_time`, `lead_hours`, `model` and
`member`. Of the `ReadOptions`, three appear here. `roles` maps those six names to the names in the
file, and `table` names the table to read from a file that has several: a sheet, an R object or a
zipped file. `classes` maps the names of some categorical columns to their known categories
(classes), such as rain and snow, which are then not mistaken for numbers or missing values.
"""

import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import BayesppError, DataError, collect_warnings, is_disk_full
from bayespp.io.cf.stations import dataset_to_table, is_dataset_file, open_lazily
from bayespp.io.csv import open_meteo
from bayespp.io.csv.headers import cell_to_text
from bayespp.io.csv.lines import HEADER_SEARCH_LINES, CsvLine
from bayespp.io.csv.reader import read_delimited, table_from_lines
from bayespp.io.options import ReadOptions, choose_table
from bayespp.io.writers.column_names import QUANTILE_COLUMN, parse_column_names
from bayespp.io.writers.forecast_files import read_provenance
from bayespp.io.writers.response_metadata import written_classes
from bayespp.runtime import import_optional
from bayespp.table.normalize import from_arrow
from bayespp.table.roles import TIME_ROLES, find_role_columns
from bayespp.table.times import holds_times

_PARQUET_SIGNATURE = b"PAR1"
_ZIP_SIGNATURE = b"PK\x03\x04"  # An .xlsx workbook is also a zip archive.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

# This matches the names of hidden files and documentation, which are skipped in a zip archive.
# A name that begins with "metar" is not metadata, because METAR reports are observations.
_NON_DATA_NAME = re.compile(
    r"(?i)^(\.|__MACOSX|read_?me|licen[cs]e|notes?\b|meta(?!r))|\.(md|pdf|html?)$"
)
# A sheet is parsed as if it were comma-separated, which implies that its decimal mark is a point.
_SHEET_SEPARATOR = ","
# This maps the units of R's class `difftime` to those of pandas.
_R_DURATION_UNITS = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}


def read_file(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read one file. A file that matches no binary format is read as delimited text."""
    with path.open("rb") as file:
        first_bytes = file.read(8)
    with report_damaged_file():
        if first_bytes.startswith(_PARQUET_SIGNATURE):
            return _read_parquet(path)
        if is_dataset_file(path):  # This is a file that xarray opens, such as NetCDF.
            with open_lazily(path) as dataset:
                return dataset_to_table(dataset.load(), options.roles)
        # The eighth byte of a GRIB message is its edition, 1 or 2.
        if first_bytes.startswith(b"GRIB") and first_bytes.endswith((b"\x01", b"\x02")):
            raise DataError("A GRIB file cannot be read inside a zip archive. Extract it first.")
        if path.suffix.lower() in (".rda", ".rds", ".rdata"):
            return _read_r_data(path, options.table)
        if first_bytes.startswith(_ZIP_SIGNATURE):
            return _read_zip(path, options)
        if first_bytes.startswith(_XLS_SIGNATURE):
            return _read_workbook(path, "xlrd", options)
        return _read_text(path, options)


@contextmanager
def report_damaged_file() -> Iterator[None]:
    """Turn any unexpected exception in the `with` body into a `DataError` about a damaged file."""
    try:
        yield
    except (BayesppError, Warning):  # A warning is raised if the user has made warnings errors.
        raise
    except Exception as error:  # Each library raises different exceptions for a damaged file.
        if isinstance(error, ImportError) or is_disk_full(error):  # The file is not at fault.
            raise
        raise DataError(_damaged_file_message(error)) from error


def _damaged_file_message(error: Exception) -> str:
    """Return the message for a file that a library failed to read with the given error."""
    return f"The file is damaged or cut short ({error}). Export or copy it again."


def _read_text(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read delimited text, with the units and classes of a forecast if bayespp wrote the file.

    CSV cannot hold those, so bayespp records them in a JSON file next to the forecast, which
    `read_provenance` reads as a dictionary. The unit applies to the mean and to quantile columns
    such as `q0.1`, and goes into `table.attrs["units"]`. The classes are the values that can occur
    in the column `most_likely`, which holds the most probable category of each forecast.
    """
    provenance = read_provenance(path)
    classes = {"most_likely": written_classes(provenance).classes} if provenance else {}
    table = read_delimited(path, replace(options, classes={**options.classes, **classes}))
    if unit := provenance.get("units"):
        table.attrs["units"] = dict.fromkeys(
            ["mean", *parse_column_names(table, QUANTILE_COLUMN)], unit
        )
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    """Read a whole Parquet file."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        return _reset_index(from_arrow(file.read()))


def _reset_index(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index into columns if it has a name, and otherwise drop it."""
    return table.reset_index(drop=not any(table.index.names))


def read_parquet_batches(path: Path, batch_cells: int) -> Iterator[pd.DataFrame]:
    """Yield the rows of a Parquet file in tables of about `batch_cells` cells (rows × columns)."""
    import pyarrow.parquet

    try:
        # A small buffer without read-ahead keeps only a little of the file in memory.
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**18, pre_buffer=False) as file:
            for batch in file.iter_batches(batch_cells // file.metadata.num_columns + 1):
                yield _reset_index(from_arrow(batch))
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: {_damaged_file_message(error)}") from error


class ParquetShape(NamedTuple):
    """The numbers of rows and columns in a Parquet file."""

    rows: int
    columns: int


def read_parquet_shape(path: Path) -> ParquetShape | None:
    """Return the shape in a Parquet file's footer, or None if the file is not valid Parquet."""
    import pyarrow.parquet

    try:
        footer = pyarrow.parquet.read_metadata(path)
    except (OSError, ValueError):
        return None
    return ParquetShape(footer.num_rows, footer.num_columns)


def original_column_order(path: Path) -> list[str]:
    """Return the column names of the DataFrame from which pandas wrote a Parquet file.

    They include any columns by which the DataFrame was partitioned into folders, although the file
    does not store these. The result is empty for a file that has no pandas metadata.
    """
    import pyarrow.parquet

    try:
        columns = pyarrow.parquet.read_schema(path).pandas_metadata["columns"]
        return [column["name"] for column in columns]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _read_zip(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read an .xlsx workbook, or one data file from any other zip archive.

    If `options.table` names a file in the archive, that file is read. Otherwise the archive must
    contain exactly one data file, and `options.table` selects a table inside that file. A fitted
    model that bayespp has saved, or an office document of another format, is an error.
    """
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if "xl/workbook.xml" in names:
            return _read_workbook(path, "openpyxl", options)
        if "model.json" in names:  # bayespp saves a fitted model as a zip archive with this entry.
            raise DataError(
                "The file is a fitted model, but data was expected. Give a table, such as a CSV or "
                "Parquet file."
            )
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise DataError(
                "The file is an office document, but not an Excel workbook. Save it as .xlsx or "
                "CSV."
            )
        if options.table is not None and options.table in names:
            chosen_name = options.table
            options = replace(options, table=None)
        else:
            data_files = {name: name for name in names if _is_data_name(name)}
            # This raises an error unless there is exactly one.
            chosen_name = choose_table(data_files, name=None)
        with tempfile.TemporaryDirectory() as folder:
            return read_file(Path(archive.extract(chosen_name, folder)), options)


def _is_data_name(name: str) -> bool:
    """Return whether no component of a path in a zip archive is hidden or is documentation."""
    return not any(_NON_DATA_NAME.search(component) for component in PurePosixPath(name).parts)


def _read_workbook(path: Path, engine: str, options: ReadOptions) -> pd.DataFrame:
    """Read one sheet of an Excel workbook. `engine` names the package that pandas reads it with.

    The cells are converted to text and parsed like a CSV file, so that rows with titles, notes or
    units around the header are handled in the same way. If the user names no sheet, the one with
    the highest `_rate_sheet` is read, and a tie is an error.
    """
    # If the package is missing, this raises an error that explains how to install it. The second
    # argument names the task that needs it, for that message.
    import_optional(engine, "Reading Excel")
    with path.open("rb") as file:
        workbook = pd.read_excel(
            file, sheet_name=None, header=None, dtype=object, na_filter=False, engine=engine
        )
    sheets = {name: lines for name, cells in workbook.items() if (lines := _sheet_lines(cells))}
    if options.table is None and len(sheets) > 1:
        ratings = {name: _rate_sheet(lines, options) for name, lines in sheets.items()}
        best_rating = max(ratings.values())
        sheets = {name: lines for name, lines in sheets.items() if ratings[name] == best_rating}
    if len(sheets) == 1:
        (lines,) = sheets.values()
        # An export from the weather service Open-Meteo has several tables on its one sheet, such as
        # "hourly" and "daily". The option `table` then names one of those, and not the sheet.
        if open_meteo.is_csv_export(lines):
            return open_meteo.read_csv_export(lines, _SHEET_SEPARATOR, options)
    # This returns the named sheet, or else the only one, and raises an error if there is neither.
    lines = choose_table(sheets, options.table)
    return table_from_lines(lines, _SHEET_SEPARATOR, replace(options, table=None))


def _sheet_lines(cells: pd.DataFrame) -> list[CsvLine]:
    """Return the rows of a sheet that are not empty.

    Each is a `CsvLine`, which holds the row's number and its cells as text. `table_from_lines`
    parses such lines into a DataFrame.
    """
    lines = (
        CsvLine(number, list(map(cell_to_text, row)))
        for number, row in enumerate(cells.to_numpy(), start=1)
    )
    return [line for line in lines if any(map(str.strip, line.cells))]


def _rate_sheet(lines: list[CsvLine], options: ReadOptions) -> int:
    """Rate how much the first lines of a sheet look like forecast data.

    The rating is 2 if the sheet has numbers and times, 1 if it has numbers but no times, and 0 if
    it has no numeric column or cannot be parsed.
    """
    try:
        with collect_warnings():  # The chosen sheet is parsed again, and issues its warnings then.
            table = table_from_lines(lines[:HEADER_SEARCH_LINES], _SHEET_SEPARATOR, options)
    except DataError:
        return 0
    columns = [values for _, values in table.items()]
    # The dtype kinds "i" and "f" are integers and floats.
    if not any(values.dtype.kind in "if" and values.notna().any() for values in columns):
        return 0
    # A column counts as a time if its values look like times, or if its name identifies it as
    # `init_time`, `valid_time` or `lead_hours`. These three are the `TIME_ROLES`, and
    # `find_role_columns` maps the file's column names to the names that bayespp gives them.
    has_time_name = any(
        name in TIME_ROLES for name in find_role_columns(table.columns, options.roles).values()
    )
    return 2 if has_time_name or any(map(holds_times, columns)) else 1


def _read_r_data(path: Path, name: str | None) -> pd.DataFrame:
    """Read the data frame called `name` from an R file, or the only one if `name` is None."""
    rdata = import_optional("rdata", "Reading R data")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": partial(_convert_r_times, unit="D"),
        "POSIXct": partial(_convert_r_times, unit="s"),
        "difftime": _convert_r_durations,
    }
    read_objects = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
    with warnings.catch_warnings():
        # Subclasses of data frames, such as tibbles, are read correctly without a constructor.
        warnings.filterwarnings("ignore", "Missing constructor")
        # Old files do not record their encoding, and their text is read as ASCII.
        warnings.filterwarnings("ignore", "Unknown encoding")
        content = read_objects(path, constructor_dict=constructors)
    objects = content if isinstance(content, dict) else {path.stem: content}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    table = choose_table(tables, name)
    # Nullable numeric and logical columns become int64, or float64 where that is needed.
    for column, values in table.items():
        is_nullable = isinstance(values.dtype, pd.api.extensions.ExtensionDtype)
        if is_nullable and values.dtype.kind in "iufb":  # These are integers, floats and Booleans.
            if values.hasnans or values.dtype.kind == "f":
                table[column] = values.to_numpy(float, na_value=np.nan)
            else:
                table[column] = values.to_numpy("int64")
    return table.reset_index(drop=True)


def _convert_r_times(values: ArrayLike, _attributes: dict, unit: str) -> pd.DatetimeIndex:
    """Convert R's days or seconds since 1970 to times in UTC.

    `rdata` passes the attributes of the R vector to every constructor, but they are not needed.
    """
    elapsed = pd.array(values, dtype="Float64").to_numpy(float, na_value=np.nan)
    return pd.to_datetime(elapsed, unit=unit, utc=True)


def _convert_r_durations(values: ArrayLike, attributes: dict) -> pd.TimedeltaIndex:
    """Convert an R `difftime` vector, whose unit is in its attributes, to durations."""
    return pd.to_timedelta(values, unit=_R_DURATION_UNITS[attributes["units"][0]])

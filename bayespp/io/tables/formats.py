"""Each file format's way to a table. The content decides the format, not the name."""

import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd

from bayespp.errors import BayesppError, DataError, collect_warnings
from bayespp.io.cf.stations import dataset_table, is_dataset_file, open_lazily
from bayespp.io.csv import open_meteo
from bayespp.io.csv.lines import Line, cell_text
from bayespp.io.csv.reader import from_lines, read_delimited
from bayespp.io.options import Reading
from bayespp.io.tables.choice import choose_table
from bayespp.io.writers.forecast_files import read_provenance
from bayespp.io.writers.levels import QUANTILE, numbered_columns
from bayespp.runtime import optional
from bayespp.table.plain import from_arrow
from bayespp.table.roles import TIMES, role_sources
from bayespp.table.times import holds_times

_NOT_DATA = re.compile(r"(?i)^(\.|__MACOSX|read_?me|licen[cs]e|notes?\b|meta)|\.(md|pdf|html?)$")
_LINES_TO_JUDGE = 50


def read_file(path: Path, reading: Reading) -> pd.DataFrame:
    with path.open("rb") as file:
        start = file.read(8)
    with refusing_damage():
        if start.startswith(b"PAR1"):
            return _parquet(path)
        if is_dataset_file(path):  # from within a zip
            with open_lazily(path) as dataset:
                return dataset_table(dataset.load(), reading.roles)
        if start.startswith(b"GRIB") and start.endswith((b"\x01", b"\x02")):
            raise DataError("GRIB cannot be read from within a zip. Unpack it.")
        if path.suffix.lower() in (".rda", ".rds", ".rdata"):
            return _r_data(path, reading.table)
        if start.startswith(b"PK\x03\x04"):
            return _zip(path, reading)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            return _spreadsheet(path, "xlrd", reading)
        return _with_recorded_units(read_delimited(path, reading), path)


@contextmanager
def refusing_damage() -> Iterator[None]:
    try:
        yield
    except (BayesppError, Warning):  # users may turn warnings into errors
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(_damaged(error)) from error


def _with_recorded_units(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """For a CSV file that bayespp wrote."""
    if units := read_provenance(path).get("units"):
        table.attrs["units"] = dict.fromkeys(["mean", *numbered_columns(table, QUANTILE)], units)
    return table


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        return _without_index(from_arrow(file.read()))


def _without_index(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=not any(table.index.names))


class Extent(NamedTuple):
    rows: int
    columns: int


def parquet_extent(path: Path) -> Extent | None:
    """From the file's footer. None if it is no whole Parquet file."""
    import pyarrow.parquet

    try:
        footer = pyarrow.parquet.read_metadata(path)
    except (OSError, ValueError):
        return None
    return Extent(footer.num_rows, footer.num_columns)


def parquet_batches(path: Path, cells: int) -> Iterator[pd.DataFrame]:
    """A Parquet file's rows, about so many values at a time."""
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**18, pre_buffer=False) as file:
            for batch in file.iter_batches(cells // file.metadata.num_columns + 1):
                yield _without_index(from_arrow(batch))
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: {_damaged(error)}") from error


def _damaged(error: Exception) -> str:
    return f"The file is damaged or cut short ({error}). Export it again."


def _zip(path: Path, reading: Reading) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if "xl/workbook.xml" in names:
            return _spreadsheet(path, "openpyxl", reading)
        if "model.json" in names:
            raise DataError("It is a fitted model, not data. Give a table, such as CSV or Parquet.")
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise DataError("It is a document, but no Excel workbook. Save it as .xlsx or CSV.")
        data = [n for n in names if not any(map(_NOT_DATA.search, PurePosixPath(n).parts))]
        named = reading.table in names
        member = choose_table(
            {n: n for n in (names if named else data)}, reading.table if named else None
        )
        with tempfile.TemporaryDirectory() as folder:
            inner = replace(reading, table=None) if named else reading
            return read_file(Path(archive.extract(member, folder)), inner)


def _spreadsheet(path: Path, engine: str, reading: Reading) -> pd.DataFrame:
    optional(engine, "Reading Excel")
    with path.open("rb") as file:
        book = pd.read_excel(file, None, header=None, dtype=object, na_filter=False, engine=engine)
    sheets = {name: lines for name, cells in book.items() if (lines := _lines_of(cells))}
    if reading.table is None and len(sheets) > 1:
        ranks = {name: _likeness(lines, reading) for name, lines in sheets.items()}
        sheets = {name: sheets[name] for name in sheets if ranks[name] == max(ranks.values())}
    if len(sheets) == 1 and open_meteo.is_export(lines := choose_table(sheets, None)):
        return open_meteo.from_lines(lines, ",", reading)
    return from_lines(choose_table(sheets, reading.table), ",", replace(reading, table=None))


def _lines_of(cells: pd.DataFrame) -> list[Line]:
    lines = (Line(at + 1, list(map(cell_text, row))) for at, row in enumerate(cells.to_numpy()))
    return [line for line in lines if any(map(str.strip, line.cells))]


def _likeness(lines: list[Line], reading: Reading) -> int:
    """How much a sheet is like data: 0 for notes, 1 with numbers, and 2 with times too."""
    with collect_warnings(), suppress(DataError):
        table = from_lines(lines[:_LINES_TO_JUDGE], ",", reading)
        if any(own.dtype.kind in "if" and own.notna().any() for _, own in table.items()):
            roles = role_sources(table.columns, reading.roles).values()
            return 1 + any([*(role in TIMES for role in roles), *table.apply(holds_times)])
    return 0


def _r_data(path: Path, name: str | None) -> pd.DataFrame:
    rdata = optional("rdata", "Reading R data")

    def times(unit: str) -> object:
        return lambda values, _: pd.to_datetime(
            pd.array(values, dtype="Float64").to_numpy(float, na_value=float("nan")),
            unit=unit,
            utc=True,
        )

    def duration(values: object, attributes: dict) -> object:
        unit = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}
        return pd.to_timedelta(values, unit=unit[attributes["units"][0]])

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": times("D"),
        "POSIXct": times("s"),
        "difftime": duration,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # for tibbles and the like
        warnings.filterwarnings("ignore", "Unknown encoding")  # of old files, whose text is ASCII
        content = (
            rdata.read_rds(path, constructor_dict=classes)
            if path.suffix.lower() == ".rds"
            else rdata.read_rda(path, constructor_dict=classes)
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    table = choose_table(
        {str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}, name
    )
    for column, values in table.items():
        if (
            isinstance(values.dtype, pd.api.extensions.ExtensionDtype)
            and values.dtype.kind in "iufb"
        ):
            table[column] = (
                values.to_numpy(float, na_value=float("nan"))
                if values.hasnans or values.dtype.kind == "f"
                else values.to_numpy("int64")
            )
    return table.reset_index(drop=True)


def written_columns(path: Path) -> list[str]:
    """The columns of the table that pandas split into this Parquet file and others, in order."""
    import pyarrow.parquet

    try:
        return [
            column["name"]
            for column in pyarrow.parquet.read_schema(path).pandas_metadata["columns"]
        ]
    except (OSError, ValueError, KeyError, TypeError):
        return []

"""Each file format's way to a table. The content decides the format, not the name."""

import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayespp.errors import BayesppError, DataError, some, suggest
from bayespp.io.delimited import cell_text, read_delimited, table_of
from bayespp.io.netcdf import dataset_table, open_dataset
from bayespp.runtime import optional


def read_file(path: Path, options: Mapping[str, Any]) -> tuple[pd.DataFrame, str | None]:
    """The table; and, if its cells are still text, the separator that they had."""
    with path.open("rb") as file:
        start = file.read(8)
    try:
        if start.startswith(b"PAR1"):
            return _parquet(path), None
        if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
            return dataset_table(open_dataset(path), options.get("roles")), None
        if path.suffix.lower() in (".rda", ".rds", ".rdata"):
            return _r_data(path, options.get("table")), None
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _spreadsheet(path, options.get("table"), is_modern=start.startswith(b"PK")), ","
        return read_delimited(path, options.get("encoding"))
    except BayesppError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(f"The file is damaged or cut short ({error}). Export it again.") from error


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        content = file.read()
    table = content.to_pandas()
    table = table.reset_index(drop=not any(table.index.names))
    table.attrs["units"] = {
        field.name: field.metadata[b"units"].decode()
        for field in content.schema
        if b"units" in (field.metadata or {})
    }
    return table


def _choose(tables: dict[str, pd.DataFrame], name: str | None) -> pd.DataFrame:
    if name is not None and name not in tables:
        raise DataError(f"There is no table `{name}`. {suggest(name, tables)}")
    if name is None and len(tables) != 1:
        raise DataError(
            f"There are several tables ({some(tables)}). Name one with `table`."
            if tables
            else "There is no table in it."
        )
    return tables[name or next(iter(tables))]


def _spreadsheet(path: Path, sheet: str | None, is_modern: bool) -> pd.DataFrame:
    if is_modern:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" not in names:
            kind = (
                "a fitted model, not data"
                if "model.json" in names
                else "a zip, but no Excel workbook"
            )
            raise DataError(f"It is {kind}. Give a table: CSV, Parquet, Excel, R data or NetCDF.")
    engine = "openpyxl" if is_modern else "xlrd"
    optional(engine, "Reading Excel")
    with path.open("rb") as file:
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine=engine
        )
    cells = _choose({name: cells for name, cells in sheets.items() if cells.size}, sheet)
    lines = [(at + 1, list(map(cell_text, row))) for at, row in enumerate(cells.to_numpy())]
    return table_of([line for line in lines if any(map(str.strip, line[1]))])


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
        content = (
            rdata.read_rds(path, constructor_dict=classes)
            if path.suffix.lower() == ".rds"
            else rdata.read_rda(path, constructor_dict=classes)
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    table = _choose({str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}, name)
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

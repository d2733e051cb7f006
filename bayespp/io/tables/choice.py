"""One table from a file that holds several."""

from collections.abc import Mapping
from typing import TypeVar

from bayespp.errors import DataError, format_list, suggest_name

Table = TypeVar("Table")


def choose_table(tables: Mapping[str, Table], name: str | None) -> Table:
    if name is not None and name not in tables:
        raise DataError(f"There is no table `{name}`. {suggest_name(name, tables)}")
    if name is None and not tables:
        raise DataError("There is no table in it.")
    if name is None and len(tables) > 1:
        raise DataError(f"There are several tables ({format_list(tables)}). Name one with `table`.")
    return tables[name or next(iter(tables))]

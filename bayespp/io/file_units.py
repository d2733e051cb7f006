"""The units that a user gives, and those that files declare. Tables and grids share the rules."""

from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

from bayespp.errors import format_list, suggest_name, warn
from bayespp.io.options import Reading
from bayespp.io.sources import Part
from bayespp.table.columns import match_columns
from bayespp.table.members import source_column
from bayespp.table.roles import aliases
from bayespp.table.units import same_unit, warn_of_relabelling


def told_units(names: Iterable[str], reading: Reading) -> list[tuple[str, str]]:
    """Each name that `units` selects, and its unit. A later pair overrules an earlier one."""
    known = list(names)
    return [(name, unit) for own, unit in reading.units.items() for name in _selected(known, own)]


def _selected(names: Iterable[str], *patterns: str) -> list[str]:
    return match_columns(pd.DataFrame(columns=list(dict.fromkeys(names))), patterns, required=False)


def warn_if_relabelled(part: Part, name: str, declared: str, unit: str) -> None:
    if declared and isinstance(part.source, Path) and not same_unit(declared, unit):
        warn_of_relabelling(name, declared, unit)


def warn_of_unused_units(columns: Iterable[str], reading: Reading) -> None:
    names = [own for name in columns for own in (name, source_column(name))]
    names += [name for own in aliases(reading.roles).values() for name in own]
    for pattern in reading.units:
        if not _selected(names, pattern, f"{pattern}_obs"):
            warn(f"`units` names `{pattern}`, which is no column. {suggest_name(pattern, names)}")


def warn_of_undeclared(names: Collection[str]) -> None:
    if names:
        warn(
            f"Only some of the files declare the unit of {format_list(sorted(names))}. The others' values "
            "are taken to be in the same; if they are not, read those apart with `units`."
        )

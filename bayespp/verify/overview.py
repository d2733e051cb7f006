"""`check`: what bayespp understands of a table, and what looks wrong in it."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from bayespp.errors import DataError, WarningRecord, collect_warnings, format_count, format_list
from bayespp.io.read import Source, as_table
from bayespp.screening.finding import Finding
from bayespp.screening.screen import screen
from bayespp.table.columns import (
    as_numbers,
    describe_rows,
    factorize,
    find_column,
    get_column,
    is_factor,
)
from bayespp.table.members import member_columns, warn_of_odd_members
from bayespp.table.repeats import without_repeated_forecasts
from bayespp.table.roles import (
    ROLES,
    TIMES,
    Naming,
    Roles,
    aliases,
    complete_times,
    name_roles,
    role_sources,
    row_keys,
    run_and_valid_seconds,
)
from bayespp.table.times import to_seconds
from bayespp.table.units import declared_units

_OBSERVED = re.compile(r"(?i)obs|observed|observations?|ob_value|obs_.*|.*_obs")
_NUMBERED = re.compile(r"(.*?\D)\d{1,3}")
_LEAST_MEMBERS = 3
_WIDTH = 100


@dataclass(frozen=True, repr=False)
class Overview:
    """What `check` found. Print it, or use its fields.

    Args:
        rows: how many there are.
        roles: for each that there is, the column that plays it; or that it is derived.
        response: the observed column; None if it is not known.
        units: by column, where they are declared.
        stations: their names.
        period: the first and last valid time, as text; None without times.
        leads: in hours.
        models: the values of `model`.
        members: the values of `member`, or the columns that look like an ensemble.
        missing: for each column with gaps, how many values it lacks.
        absent_times: how many steps of the usual length are left out within the stations' records.
        findings: one row for each thing that looks wrong: its `topic`, its `message`, and the
            labels of the `rows` that it concerns.

    Example:
        >>> import bayespp as bpp
        >>> bpp.check(bpp.simulate.temperature(stations=2, days=50)).stations
        ['S01', 'S02']
    """

    rows: int
    roles: dict[str, str]
    response: str | None
    units: dict[str, str]
    stations: list[str]
    period: tuple[str, str] | None
    leads: list[float]
    models: list[str]
    members: list[str]
    missing: dict[str, int]
    absent_times: int
    findings: pd.DataFrame

    def to_dict(self) -> dict[str, object]:
        """Give the fields as plain values.

        Returns:
            A dictionary that JSON can hold.

        Example:
            >>> import bayespp as bpp
            >>> bpp.check(bpp.simulate.temperature(days=50)).to_dict()["findings"]
            []
        """
        findings = self.findings.to_json(orient="records", date_format="iso", default_handler=str)
        return asdict(self) | {"findings": json.loads(findings)}

    def __repr__(self) -> str:
        def listed(items: Sequence[object]) -> str:
            return f"{len(items):,}: {format_list(items, 8)}" if items else ""

        gaps = [f"{name} in {format_count(rows, 'row')}" for name, rows in self.missing.items()]
        gaps += [f"{self.absent_times:,} times have no row"] if self.absent_times else []
        roles = [role if own == role else f"{role} ({own})" for role, own in self.roles.items()]
        facts = {
            "Rows": f"{self.rows:,}",
            "Roles": ", ".join(roles) or "none; name their columns in `roles`, or `--role`",
            "Response": self.response or "not known, so not checked; name it in `response`",
            "Units": format_list((f"{n} in {u}" for n, u in self.units.items()), 8)
            or "none declared",
            "Stations": listed(self.stations),
            "Period": " to ".join(self.period or ()),
            "Leads, h": listed([f"{lead:g}" for lead in self.leads]),
            "Models": listed(self.models),
            "Members": listed(self.members),
            "Gaps": format_list(gaps, 8) or "none",
        }
        lines = [_wrapped(f"{name:<10}", text) for name, text in facts.items() if text]
        verdict = "What looks wrong:" if len(self.findings) else "Nothing looks wrong."
        findings = [_wrapped("- ", message) for message in self.findings["message"]]
        return "\n".join([*lines, "", verdict, *findings])


def _wrapped(start: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=start, subsequent_indent=" " * len(start))


def check(
    data: Source,
    response: str | None = None,
    *,
    roles: Roles | None = None,
    by: str | Sequence[str] = (),
    members: str | Sequence[str] | None = None,
) -> Overview:
    """Say what bayespp understands of a table, and what looks wrong in it.

    Args:
        data: a table, as for `Model.fit`.
        response: the observed column. By default the only one with a name such as `obs`.
        roles: for each role, the table's own name or names.
        by: the columns that tell apart rows with the same station and times.
        members: names or globs of member columns. By default, numbered columns that agree.

    Returns:
        An Overview. What `fit` would warn of is among its `findings`, and is not warned of here.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=100)
        >>> data.loc[7, "obs"] = 99.9
        >>> bpp.check(data).findings[["topic", "rows"]].to_numpy().tolist()
        [['gross errors', [7]]]
    """
    naming = Naming(aliases(roles), (by,) if isinstance(by, str) else tuple(by))
    with collect_warnings() as notes:
        table = as_table(data, roles, naming.by)
    return overview_of(
        table, response, naming, [members] if isinstance(members, str) else members, notes
    )


def overview_of(
    given: pd.DataFrame,
    response: str | None,
    naming: Naming,
    members: Sequence[str] | None,
    reading_notes: Sequence[WarningRecord],
) -> Overview:
    roles, by = naming
    with collect_warnings() as notes:
        units = declared_units(given)
        sources = {role: names[0] for role, names in roles.items()}
        sources |= {
            role: name
            for name, role in role_sources(given.columns, roles).items()
            if name != role or role not in roles
        }
        table = complete_times(name_roles(given, roles), roles=roles)
        table.attrs = {}
        response = str(get_column(table, response).name) if response else _observed_column(table)
        findings = list(_refusals(table))
        try:
            table = without_repeated_forecasts(table, by)
        except DataError as error:
            findings.append(Finding("repeats", str(error)))
        own_names = [name for names in roles.values() for name in names]
        others = [name for name in table if name not in (*ROLES, *own_names, response)]
        ensemble = _ensemble(table, others, members)
        findings += screen(table, response, others, by)
        findings += _disagreements(table, response, by)
    findings = [*_from_notes([*reading_notes, *notes]), *findings]
    missing = table.isna().sum()
    return Overview(
        rows=len(table),
        roles={role: sources.get(role, "derived") for role in ROLES if role in table},
        response=response,
        units=units,
        stations=_levels(table, "station"),
        period=_period(table),
        leads=sorted(table["lead_hours"].dropna().unique().tolist())
        if "lead_hours" in table
        else [],
        models=_levels(table, "model"),
        members=_levels(table, "member") or ensemble,
        missing={name: int(rows) for name, rows in missing.items() if rows},
        absent_times=_absent_times(table),
        findings=_frame(findings, table.index),
    )


def _observed_column(table: pd.DataFrame) -> str | None:
    names = [n for n in table if _OBSERVED.fullmatch(n) and table[n].dtype.kind in "fi"]
    return find_column(table.columns, "obs") or (names[0] if len(names) == 1 else None)


def _refusals(table: pd.DataFrame) -> Iterator[Finding]:
    """The values and times that would stop a fit, at least by station or over time."""
    if table.empty:
        yield Finding("values", "The table has no rows.")
    if "station" in table and (blank := table["station"].isna().to_numpy()).any():
        where = describe_rows(table.index, blank)
        yield Finding("values", f"`station` is missing {where}. Fill it in, or drop them.", blank)
    for name in table.columns.difference(ROLES, sort=False):
        try:
            if table[name].dtype.kind not in "mM" and not is_factor(table[name]):
                as_numbers(table[name])
        except DataError as error:
            yield Finding("values", str(error))
    try:
        if all(role in table for role in TIMES):
            run_and_valid_seconds(table)
    except DataError as error:
        yield Finding("times", str(error))


def _disagreements(table: pd.DataFrame, response: str | None, by: Sequence[str]) -> list[Finding]:
    if response is None or not {"station", "valid_time"} <= set(table.columns):
        return []
    groups = [str(get_column(table, name).name) for name in by]
    key = ["station", "valid_time", *(name for name in groups if name not in ROLES)]
    distinct = table[response].groupby(row_keys(table, key).to_numpy()).transform("nunique")
    rows = ((distinct > 1) & table[["station", "valid_time"]].notna().all(axis=1)).to_numpy()
    message = (
        f"One station and valid time have different values of `{response}` "
        f"{describe_rows(table.index, rows)}. Is the run's time taken for the valid time?"
    )
    return [Finding("observations", message, rows)] if rows.any() else []


def _ensemble(
    table: pd.DataFrame, candidates: Sequence[str], members: Sequence[str] | None
) -> list[str]:
    if members:
        names = [name for name in member_columns(table, members) if name in candidates]
        warn_of_odd_members(table, names)
        return names
    families: dict[str, list[str]] = {}
    for name in candidates:
        match = _NUMBERED.fullmatch(name.removesuffix("]"))
        if match and table[name].dtype.kind in "fi":
            families.setdefault(match[1], []).append(name)
    found = []
    for names in families.values():
        sample = table[names][:: len(table) // 1000 + 1].dropna(how="all")
        if len(names) >= _LEAST_MEMBERS and sample.corr().median(axis=None) > 0.3:
            found += names
    return found


def _levels(table: pd.DataFrame, role: str) -> list[str]:
    return factorize(table[role]).levels if role in table else []


def _period(table: pd.DataFrame) -> tuple[str, str] | None:
    if "valid_time" not in table or table["valid_time"].isna().all():
        return None
    times = table["valid_time"]
    return f"{times.min():%Y-%m-%d %H:%M}", f"{times.max():%Y-%m-%d %H:%M}"


def _absent_times(table: pd.DataFrame) -> int:
    if "valid_time" not in table:
        return 0
    station = factorize(table["station"]).codes if "station" in table else 0
    times = pd.DataFrame({"station": station, "time": to_seconds(table["valid_time"])})
    times = times[times["station"] >= 0]
    steps = times.dropna().drop_duplicates().sort_values("time").groupby("station")["time"].diff()
    if steps.isna().all():
        return 0
    return int(np.maximum(np.rint(steps.dropna() / steps.mode().min()) - 1, 0).sum())


def _from_notes(notes: Sequence[WarningRecord]) -> Iterator[Finding]:
    for message, _, rows, *_ in dict.fromkeys(notes):
        yield Finding("reading", f"{format_count(rows, 'row')}: {message}" if rows else message)


def _frame(findings: Sequence[Finding], index: pd.Index) -> pd.DataFrame:
    records: list[Mapping[str, object]] = [
        {"topic": topic, "message": message, "rows": [] if rows is None else index[rows].tolist()}
        for topic, message, rows in findings
    ]
    return pd.DataFrame(records, columns=["topic", "message", "rows"])

"""The function `check`, which summarizes a table and lists what looks wrong in it.

It runs the same data checks as fitting a statistical model does (see `bayespp.checks`). It also
lists the warnings from reading the table, and the faults that would make fitting fail: an empty
table, missing stations, invalid numbers or times, a response that does not suit its type, and
conflicting rows for the same forecast. Each of these is reported as a *finding*, which has a
message and a *code*. The code is a short name for the cause, such as "gross_error" for an
observation that is obviously wrong.

Each row of a table is one forecast. A *role* is one of the names that bayespp gives to the columns
that identify the forecast: `station`, `init_time` (the start of the weather model's run),
`valid_time`, `lead_hours`, `model` (the weather model) or `member` (the ensemble member). `ROLES`
lists them all, and `TIME_ROLES` lists the three that concern time. The response is the column of
observations, and the predictors are the remaining columns. The user says which column has which
role in the argument `roles` of `check`, or with the option `--role` on the command line.

The *type* of the response is "continuous", "binary", "ordinal", "categorical", "count" or
"circular". *Classes* are the categories of a binary, ordinal or categorical (unordered) response,
and their *labels* are how the user writes them, such as "snow" or 3. A *direction* is a compass
direction in degrees, whose type is "circular". Predictors can be directions too. A
`ResponseCoding`, or *coding*, holds the response's type, its labels (`classes`), and the float that
stands for each class (`values`). A *fit* is the fitting of a statistical model to the table.

The type `Source` stands for a DataFrame, an xarray Dataset, a path, or a list of these.
`find_column` and `get_column` look up a column name while ignoring letter case and spacing. A
`Finding` takes a code, a message, and optionally the affected columns and a mask of the affected
rows.
"""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.checks.findings import Finding
from bayespp.checks.runner import run_checks
from bayespp.engine.directions import resolve_directions
from bayespp.engine.display import format_heading, format_table, join_lines
from bayespp.engine.preparation import declared_schema, encode_response
from bayespp.engine.response_types import resolve_response
from bayespp.errors import (
    BayesppError,
    DataError,
    WarningRecord,
    collect_warnings,
    disable_warnings,
    disabled_codes,
    format_count,
    format_list,
)
from bayespp.io.read import Source, as_table
from bayespp.methods.references import Climatology
from bayespp.table.columns import (
    as_numbers,
    describe_rows,
    find_column,
    get_column,
    guess_column_type,
)
from bayespp.table.labels import factorize, format_label
from bayespp.table.members import member_columns, warn_about_suspect_members
from bayespp.table.responses import CONTINUOUS, ClassLabel, ResponseCoding, ResponseType
from bayespp.table.roles import (
    ROLES,
    TIME_ROLES,
    KeyColumns,
    Roles,
    complete_times,
    find_role_columns,
    rename_role_columns,
    role_aliases,
    run_and_valid_seconds,
)
from bayespp.table.rows import drop_duplicate_forecasts, hash_rows
from bayespp.table.times import to_seconds
from bayespp.table.units import declared_units
from bayespp.warning_codes import codes_turned_off

_OBSERVATION_NAME = re.compile(r"(?i)obs|observed|observations?|ob_value|obs_.*|.*_obs")
_NUMBERED_NAME = re.compile(r"(.*?\D)\d{1,3}")  # This captures the prefix, such as "m" in "m01".
_MIN_MEMBERS = 3  # Fewer numbered columns are not taken for an ensemble.
_MIN_MEMBER_CORRELATION = 0.3  # The median correlation between members must exceed this.
_LINE_WIDTH = 100

# The `topic` of a finding, by its code. Any other code is its own topic, with spaces between words.
# The topic "wild values" is for outliers in a predictor, and "unnamed_lead" is the code for a
# column that appears to hold the lead time but has not been given the role `lead_hours`.
_TOPICS = {
    "gross_error": "gross errors",
    "implausible_predictor": "wild values",
    "unnamed_lead": "times",
    "invalid_times": "times",
    "empty_table": "values",
    "missing_station": "values",
    "invalid_numbers": "values",
    "invalid_response": "values",
    "conflicting_rows": "repeats",
    "conflicting_observations": "observations",
}


@dataclass(frozen=True, repr=False)
class Overview:
    """The summary of a table that `check` returns. Print it, or use its attributes.

    Args:
        rows: the number of rows, without exact duplicates.
        roles: for each role (`station`, `init_time`, `valid_time`, `lead_hours`, `model` or
            `member`) that the table has, the name of its column, or "derived" if it was computed
            from other columns.
        response: the column of observations, or None if it was not given and could not be guessed.
        units: the unit of each numeric column that has one in the table's `attrs["units"]`, or at
            the end of its name, as in "rain [mm]".
        stations: the names of the stations.
        period: the first and last valid time as text, or None if the table has no valid times.
        leads: the lead times in hours.
        models: the names of the weather models, from the column `model`.
        members: the values of the column `member`, or else the names of the columns that were given
            or recognized as ensemble members.
        missing: the number of missing values in each column. Columns without any are left out.
        absent_times: the number of time steps without a row, between the first and last row of
            each station. The length of a step is the most common interval between rows.
        findings: a table with one row for each thing that looks wrong. It has a `topic` (a broad
            category such as "times" or "gross errors"), the `message`, the index labels of the
            affected `rows`, a `code` that stays the same between releases, and the names of the
            affected `columns`.
        response_type: the type that a fit would give the response, such as "continuous" or
            "binary". It is None if there is no response, or if a fit would refuse its values.
        classes: for each class of a binary, ordinal or categorical response, the number of rows.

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
    response_type: ResponseType | None = None
    classes: dict[str, int] = field(default_factory=dict)

    def to_dict(self) -> dict[str, object]:
        """Return the attributes as built-in Python values.

        Returns:
            A dictionary that can be written as JSON. Its `findings` are a list of dictionaries.

        Example:
            >>> import bayespp as bpp
            >>> bpp.check(bpp.simulate.temperature(days=50)).to_dict()["findings"]
            []
        """
        findings = self.findings.to_json(orient="records", date_format="iso", default_handler=str)
        return asdict(self) | {"findings": json.loads(findings)}

    def __repr__(self) -> str:
        """Return a report with a labelled paragraph per attribute, followed by the findings."""
        lines = [_wrap(f"{label:<10}", text) for label, text in self._descriptions().items()]
        findings = [_wrap("- ", message) for message in self.findings["message"]]
        return "\n".join([*lines, "", self._findings_heading, *findings])

    def _repr_html_(self) -> str:
        """Return the report as HTML tables, which a Jupyter notebook displays."""
        descriptions = format_table(pd.Series(self._descriptions()), align="left")
        parts = [descriptions, format_heading(self._findings_heading)]
        if len(self.findings):
            parts.append(
                format_table(self.findings[["code", "message"]], align="left", index=False)
            )
        return join_lines(parts)._repr_html_()

    @property
    def _findings_heading(self) -> str:
        """The line that introduces the findings, or says that there are none."""
        return "What looks wrong:" if len(self.findings) else "Nothing looks wrong."

    def _descriptions(self) -> dict[str, str]:
        """Map the label of each paragraph of the report to its text, omitting empty texts."""

        def response_first(names: Iterable[str]) -> list[str]:
            """Put the response first, because a long list is cut short."""
            return sorted(names, key=lambda name: name != self.response)

        gaps = [f"{self.absent_times:,} times have no row"] if self.absent_times else []
        gaps += [
            f"{name} in {format_count(self.missing[name], 'row')}"
            for name in response_first(self.missing)
        ]
        roles = [role if name == role else f"{role} ({name})" for role, name in self.roles.items()]
        units = [f"{name} in {self.units[name]}" for name in response_first(self.units)]
        is_typed = self.response_type not in (None, "continuous")
        response = f"{self.response} ({self.response_type})" if is_typed else self.response
        classes = [f"{label} in {format_count(n, 'row')}" for label, n in self.classes.items()]
        texts = {
            "Rows": f"{self.rows:,}",
            "Roles": ", ".join(roles) or "none; name their columns with `roles` or `--role`",
            "Response": response or "not known, so not checked; name it in `response`",
            "Classes": format_list(classes, 12) if classes else "",
            "Units": format_list(units, 8) or "none declared",
            "Stations": _count_and_list(self.stations),
            "Period": " to ".join(self.period or ()),
            "Leads, h": _count_and_list([f"{lead:g}" for lead in self.leads]),
            "Models": _count_and_list(self.models),
            "Members": _count_and_list(self.members),
            "Gaps": format_list(gaps, 8) or "none",
        }
        return {label: text for label, text in texts.items() if text}


def _count_and_list(items: Sequence[str]) -> str:
    """Return the number of items and the first few of them, or "" if there are none."""
    return f"{len(items):,}: {format_list(items, 8)}" if items else ""


def _wrap(prefix: str, text: str) -> str:
    """Wrap a text after a prefix, and indent its further lines by the width of the prefix."""
    indent = " " * len(prefix)
    return textwrap.fill(text, _LINE_WIDTH, initial_indent=prefix, subsequent_indent=indent)


def check(
    data: Source,
    response: str | None = None,
    *,
    roles: Roles | None = None,
    by: str | Sequence[str] = (),
    members: str | Sequence[str] | None = None,
    checks: bool | str | Sequence[str] = True,
    response_type: ResponseType | None = None,
    response_classes: Sequence[ClassLabel] | None = None,
) -> Overview:
    """Summarize how bayespp interprets a table, and list what looks wrong in it.

    Args:
        data: a table or the path of a file, as for `Model.fit`.
        response: the column of observations. By default it is `obs`, or else the only numeric
            column with a name such as `observed` or `t2m_obs`.
        roles: for each role, such as `station`, the name or names that its column has in the table.
        by: any further columns that identify a forecast. Rows with the same station and times are
            not duplicates if they differ in these columns.
        members: the names or glob patterns of the columns of ensemble members. By default, three or
            more columns are taken as members if their names differ only by a final number and their
            values are correlated.
        checks: True runs all checks of the data, and False none. A list of codes, such as
            `["gross_error"]`, leaves out the findings with those codes. Faults that would make
            fitting fail, and warnings from reading the table, such as that duplicate rows were
            dropped, are reported even with False.
        response_type: "continuous", "binary", "ordinal", "categorical", "count" or "circular". By
            default it is inferred, as it is in a fit.
        response_classes: the labels of all classes of the response, from the lowest to the highest
            if they have an order.

    Returns:
        An Overview. The warnings that `fit` would issue are listed in its `findings` instead.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=100)
        >>> data.loc[7, "obs"] = 99.9
        >>> bpp.check(data).findings[["code", "columns", "rows"]].to_numpy().tolist()
        [['gross_error', ['obs'], [7]]]
    """
    # `role_aliases` checks `roles`, and gives a tuple of the user's column names for each role.
    key_columns = KeyColumns(role_aliases(roles), (by,) if isinstance(by, str) else tuple(by))
    patterns = [members] if isinstance(members, str) else members
    # `codes_turned_off` converts `checks` to the set of codes that are not to be reported.
    with disable_warnings(codes_turned_off([checks] if isinstance(checks, str) else checks)):
        with collect_warnings() as reading_warnings:
            table = as_table(data, roles, key_columns.by)
        return build_overview(
            table,
            response,
            key_columns,
            patterns,
            reading_warnings,
            response_type,
            response_classes,
        )


def build_overview(
    raw_table: pd.DataFrame,
    response: str | None,
    key_columns: KeyColumns,
    members: Sequence[str] | None,
    reading_warnings: Sequence[WarningRecord],
    response_type: ResponseType | None = None,
    response_classes: Sequence[ClassLabel] | None = None,
) -> Overview:
    """Return the overview of a table that has been read already, by `check` or the command line.

    Findings are left out if the caller has passed their codes to `disable_warnings`.

    Args:
        raw_table: the table, whose role columns still have the names that the user gave them.
        response: the column of observations, or None to guess it from the column names.
        key_columns: the user's names for the role columns, and any further columns (`by`) that
            distinguish rows with the same station and times.
        members: the names or glob patterns of the member columns, or None to guess them.
        reading_warnings: the warnings that were collected while the table was read.
        response_type: the type of the response, or None to infer it.
        response_classes: the labels of its classes, or None to learn them from the table.
    """
    roles, by = key_columns.roles, key_columns.by
    disabled = disabled_codes()
    with collect_warnings() as later_warnings:
        units = declared_units(raw_table)
        # `original_names` maps each role to the name of its column in the user's data. Reading
        # (`as_table`) may have renamed a role column already, and its original name is then the
        # first one that `roles` lists for that role.
        original_names = {role: names[0] for role, names in roles.items()}
        column_roles = find_role_columns(raw_table.columns, roles)
        for name, role in column_roles.items():
            if name != role or role not in roles:
                original_names[role] = name
        # Given two of `init_time`, `valid_time` and `lead_hours`, this derives the third.
        table = complete_times(rename_role_columns(raw_table, roles), None, roles, column_roles)
        table.attrs = {}  # pandas would otherwise copy this metadata in every operation.
        response = str(get_column(table, response).name) if response else _guess_response(table)
        findings = []
        try:
            # Rows are duplicates if they agree in the role columns and in `by`. This raises an
            # error if such rows differ in another column.
            table = drop_duplicate_forecasts(table, by)
        except DataError as error:
            findings.append(Finding("conflicting_rows", str(error)))
        # The masks of rows in the findings refer to the table without its duplicates.
        role_names = {*ROLES, *(name for names in roles.values() for name in names)}
        predictors = [name for name in table if name not in role_names and name != response]
        # This simplest of models carries the options from which a fit would infer the types.
        model = Climatology(
            response or "",
            units=units.get(response or ""),
            response_type=response_type,
            response_classes=response_classes,
        )
        typed = _apply_types(model, table, predictors, units)
        findings = [*_find_invalid_values(typed.table), *typed.findings, *findings]
        member_names = _find_member_columns(table, predictors, members, typed.directions)
        coding = typed.coding or CONTINUOUS
        checked_response = response if typed.coding else None
        findings += run_checks(
            typed.table, checked_response, predictors, by, disabled, coding, typed.directions
        )
        findings += _find_conflicting_observations(typed.table, checked_response, by)
    findings = [finding for finding in findings if finding.code not in disabled]
    leads = table["lead_hours"].dropna().unique().tolist() if "lead_hours" in table else []
    return Overview(
        rows=len(table),
        roles={role: original_names.get(role, "derived") for role in ROLES if role in table},
        response=response,
        units=units,
        stations=_distinct_values(table, "station"),
        period=_format_period(table),
        leads=sorted(leads),
        models=_distinct_values(table, "model"),
        members=_distinct_values(table, "member") or member_names,
        missing={name: int(count) for name, count in table.isna().sum().items() if count},
        absent_times=_count_absent_times(table),
        findings=_tabulate_findings([*reading_warnings, *later_warnings], findings, table.index),
        response_type=coding.type if typed.coding else None,
        classes={
            format_label(label): int((typed.table[response] == value).sum())
            for label, value in zip(coding.classes, coding.values, strict=True)
        },
    )


class _TypedTable(NamedTuple):
    """A table whose response has been converted as it would be in a fit.

    Attributes:
        table: the table, in which a response that is not continuous holds floats.
        coding: the type and the classes of the response, or None if it is absent or refused.
        directions: the predictors that are compass directions.
        findings: the reasons why a fit would refuse the response.
    """

    table: pd.DataFrame
    coding: ResponseCoding | None
    directions: Sequence[str] = ()
    findings: Sequence[Finding] = ()


def _apply_types(
    model: Climatology, table: pd.DataFrame, predictors: Sequence[str], units: Mapping[str, str]
) -> _TypedTable:
    """Infer the type of the model's response and find the directions, as a fit would."""
    response = model.response_column
    if table.empty or response not in table:
        return _TypedTable(
            table, None, resolve_directions(model, table, predictors, units)._directions
        )
    try:
        if table[response].isna().all():
            raise DataError(f"`{response}` is missing in every row. Add the observations.")
        # Each `resolve_` function returns a copy of the model that records what it inferred from
        # the table: the coding in `_response`, and the predictors that are directions in
        # `_directions`.
        model = resolve_directions(resolve_response(model, table), table, predictors, units)
        # This converts a response that is not continuous to floats, using the model's coding.
        converted = encode_response(table, declared_schema(model))
        # `_find_invalid_values` reports text and infinite values in an ordinary column of numbers.
        is_time = converted[response].dtype.kind in "mM"
        if is_time or guess_column_type(converted[response]) != "number":
            as_numbers(converted[response])
    except BayesppError as error:
        finding = Finding("invalid_response", str(error), (response,))
        return _TypedTable(table.drop(columns=response), None, findings=[finding])
    return _TypedTable(converted, model._response, model._directions)


def _is_numeric(column: pd.Series) -> bool:
    """Return whether a column holds floats or signed integers."""
    return column.dtype.kind in "fi"


def _guess_response(table: pd.DataFrame) -> str | None:
    """Return the column `obs`, or else the only numeric one that matches `_OBSERVATION_NAME`."""
    names = [
        name for name in table if _OBSERVATION_NAME.fullmatch(name) and _is_numeric(table[name])
    ]
    return find_column(table.columns, "obs") or (names[0] if len(names) == 1 else None)


def _find_invalid_values(table: pd.DataFrame) -> Iterator[Finding]:
    """Yield a finding for an empty table, missing stations, invalid numbers or invalid times.

    These faults make fitting fail, although some affect only models that use stations or times.
    """
    if table.empty:
        yield Finding("empty_table", "The table has no rows.")
    if "station" in table and table["station"].hasnans:
        rows = table["station"].isna().to_numpy()
        message = (
            f"`station` is missing {describe_rows(table.index, rows)}. Fill it in, or drop those "
            "rows."
        )
        yield Finding("missing_station", message, ("station",), rows)
    for name in table.columns.difference(ROLES, sort=False):
        try:
            is_time = table[name].dtype.kind in "mM"  # These are timedeltas and datetimes.
            if not is_time and guess_column_type(table[name]) == "number":
                as_numbers(table[name])  # This raises an error for text or infinite values.
        except DataError as error:
            yield Finding("invalid_numbers", str(error), (name,))
    try:
        if all(role in table for role in TIME_ROLES):
            run_and_valid_seconds(table)  # This raises an error for missing or inconsistent times.
    except DataError as error:
        yield Finding("invalid_times", str(error), TIME_ROLES)


def _find_conflicting_observations(
    table: pd.DataFrame, response: str | None, by: Sequence[str]
) -> list[Finding]:
    """Report rows that agree in station, valid time and `by`, but differ in their observation."""
    if response is None or not {"station", "valid_time"} <= set(table.columns):
        return []
    by_columns = [str(get_column(table, name).name) for name in by]
    id_columns = ["station", "valid_time", *(name for name in by_columns if name not in ROLES)]
    # `hash_rows` gives rows the same hash if they agree in these columns.
    row_hashes = hash_rows(table, id_columns).to_numpy()
    value_counts = table[response].groupby(row_hashes).transform("nunique")
    has_station_and_time = table[["station", "valid_time"]].notna().all(axis=1)
    rows = ((value_counts > 1) & has_station_and_time).to_numpy()
    if not rows.any():
        return []
    message = (
        f"`{response}` has different values for the same station and valid time "
        f"{describe_rows(table.index, rows)}. Check whether the column that is used as "
        "`valid_time` holds the start of the run instead."
    )
    return [Finding("conflicting_observations", message, (response,), rows)]


def _find_member_columns(
    table: pd.DataFrame,
    candidates: Sequence[str],
    patterns: Sequence[str] | None,
    directions: Sequence[str],
) -> list[str]:
    """Return the candidate columns that match the patterns, or that look like ensemble members.

    Without patterns, members are numeric columns that differ only by a number at the end of their
    names, as "m01" or "t2m[1]" do, and that are correlated with each other.
    """
    if patterns:
        names = [name for name in member_columns(table, patterns) if name in candidates]
        # This warns about matched columns whose values are unlike those of the other members.
        warn_about_suspect_members(table, [name for name in names if name not in directions])
        return names
    names_by_prefix: dict[str, list[str]] = {}
    for name in candidates:
        match = _NUMBERED_NAME.fullmatch(name.removesuffix("]"))
        if match and _is_numeric(table[name]):
            names_by_prefix.setdefault(match[1], []).append(name)
    members = []
    for names in names_by_prefix.values():
        if len(names) >= _MIN_MEMBERS:
            # About 1,000 evenly spaced rows are enough to estimate the correlations.
            sample = table[names][:: len(table) // 1000 + 1].dropna(how="all")
            if sample.corr().median(axis=None) > _MIN_MEMBER_CORRELATION:
                members += names
    return members


def _distinct_values(table: pd.DataFrame, role: str) -> list[str]:
    """Return the distinct values of a role column as text, or [] if the table lacks it."""
    # The attribute `levels` of the result of `factorize` lists the distinct values.
    return factorize(table[role]).levels if role in table else []


def _format_period(table: pd.DataFrame) -> tuple[str, str] | None:
    """Return the first and last valid time as text, or None if there are no valid times."""
    if "valid_time" not in table or table["valid_time"].isna().all():
        return None
    times = table["valid_time"]
    return f"{times.min():%Y-%m-%d %H:%M}", f"{times.max():%Y-%m-%d %H:%M}"


def _count_absent_times(table: pd.DataFrame) -> int:
    """Count the time steps that are skipped in each station's time series, and return the total.

    The length of a step is the most common interval between consecutive valid times of a station.
    """
    if "valid_time" not in table:
        return 0
    # The attribute `codes` of the result of `factorize` numbers the stations from 0.
    station_ids = factorize(table["station"]).codes if "station" in table else 0
    times = pd.DataFrame({"station": station_ids, "time": to_seconds(table["valid_time"])})
    times = times[times["station"] >= 0].dropna().drop_duplicates()  # A missing station is -1.
    intervals = times.sort_values("time").groupby("station")["time"].diff().dropna()
    if intervals.empty:
        return 0
    steps = np.rint(intervals / intervals.mode().min())
    return int(np.maximum(steps - 1, 0).sum())


def _tabulate_findings(
    warnings: Sequence[WarningRecord], findings: Sequence[Finding], index: pd.Index
) -> pd.DataFrame:
    """Return `Overview.findings`. The distinct warnings come first, with the topic "reading"."""
    records: list[tuple[str, str, list[object], str, list[str]]] = []
    for warning in dict.fromkeys(warnings):
        # Unlike the mask `finding.rows`, `warning.rows` is the number of affected rows.
        count = f"{format_count(warning.rows, 'row')}: " if warning.rows else ""
        message = count + warning.message
        records.append(("reading", message, [], warning.code, list(warning.columns)))
    for finding in findings:
        topic = _TOPICS.get(finding.code, finding.code.replace("_", " "))
        labels = [] if finding.rows is None else index[finding.rows].tolist()
        records.append((topic, finding.message, labels, finding.code, list(finding.columns)))
    return pd.DataFrame(records, columns=["topic", "message", "rows", "code", "columns"])

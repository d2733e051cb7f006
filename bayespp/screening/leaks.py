"""Predictors that give the observation away."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import format_list
from bayespp.screening.finding import LEAK, Finding
from bayespp.screening.measures import group_anomalies, ranks
from bayespp.screening.relations import are_anomalies, are_copies, are_monotone, combination
from bayespp.screening.residuals import made_from_errors
from bayespp.screening.sheet import Sheet
from bayespp.table.blocks import columns_of_kind
from bayespp.table.roles import ROLES

_SAMPLE = 1000  # rows
_MOST_LEVELS = 12  # of a text column that could be the observation's class
_LEAST_FREEDOM = 10  # rows that share their site and hour with an earlier one
_FIXED = 0.35  # the share of a column's variance below which site and hour explain it


class Leak(NamedTuple):
    columns: list[str]  # one, or those that add up to the response
    evidence: str

    @property
    def finding(self) -> Finding:
        remedy = (
            "If it is not known when the forecast is made, name it in `exclude` or drop its term: "
            "it makes a model look better than it is."
            if len(self.columns) == 1
            else "Name in `exclude` whichever is not known when the forecast is made, or drop its "
            "term."
        )
        return Finding(LEAK, f"{self.evidence}. {remedy}")


def find_leaks(sheet: Sheet, y: np.ndarray, inputs: Sequence[str]) -> list[Leak]:
    """`y` is the response, with NaN for what is known to be wrong."""
    table, response = sheet.table, sheet.response
    rows = _telling_rows(sheet, y)
    inputs = [name for name in inputs if name != response and name not in ROLES]
    if not inputs or len(np.unique(y[rows])) < 2:
        return []
    y = y[rows]
    numeric = sheet.names
    texts = [name for name in columns_of_kind(table, "O") if name in inputs]
    names = [*numeric, *texts]
    classes = [_classes(table[name].take(rows), y) for name in texts]
    x = np.column_stack([sheet.numbers(rows), *classes])

    reasons = {
        column: f"follows the error of `{names[forecast]}`, so it was computed from `{response}`"
        for column, forecast in made_from_errors(x[:, : len(numeric)], y).items()
    }
    for column in np.flatnonzero(are_monotone(x, y)).tolist():
        reasons[column] = f"rises or falls with `{response}` without exception"
    if reasons:
        cells = _cells(sheet, rows)
        reasons = {j: own for j, own in reasons.items() if not _is_fixed(x[:, j], cells)}
    if (sites := sheet.sites[rows]).min() < sites.max():
        placed = table.filter(["station"]).take(rows).notna().all(axis=1).to_numpy()
        anomalies = are_anomalies(x[placed, : len(numeric)], y[placed], sites[placed])
        for column in np.flatnonzero(anomalies).tolist():
            reasons[column] = f"is a copy of `{response}`, but for a constant at each station"
    for column in np.flatnonzero(are_copies(x[:, : len(numeric)], y)).tolist():
        reasons[column] = f"is a copy of `{response}`, perhaps converted or rounded"
    leaks = [
        Leak([names[column]], f"`{names[column]}` {reason}")
        for column, reason in sorted(reasons.items())
        if names[column] in inputs
    ]
    rest = [j for j, name in enumerate(numeric) if name in inputs and j not in reasons]
    if summed := [names[rest[j]] for j in np.flatnonzero(combination(x[:, rest], y))]:
        listed = format_list((f"`{name}`" for name in summed), 10)
        leaks.append(Leak(summed, f"`{response}` is an exact linear combination of {listed}"))
    return leaks


def _telling_rows(sheet: Sheet, y: np.ndarray) -> np.ndarray:
    """A sample with each observation once, and without lead 0, where it may be known."""
    wanted = ~np.isnan(y)
    if "lead_hours" in sheet.table:
        wanted &= sheet.table["lead_hours"].to_numpy() != 0
    rows = sheet.sample(wanted, _SAMPLE)
    return rows[np.sort(np.unique(sheet.observation_keys(rows), return_index=True)[1])]


def _classes(values: pd.Series, y: np.ndarray) -> np.ndarray:
    """Each label as the mean observation of its rows, which puts the labels in order."""
    codes, levels = pd.factorize(values)
    if len(levels) > _MOST_LEVELS:
        return np.full(len(y), np.nan)
    return np.where(codes < 0, np.nan, pd.Series(y).groupby(codes).transform("mean"))


def _cells(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    """A code from 0 for each site and hour of the day."""
    cells = sheet.sites[rows].astype(int) * 24
    if "valid_time" in sheet.table:
        cells += sheet.table["valid_time"].take(rows).dt.hour.fillna(0).to_numpy(int)
    return pd.factorize(cells)[0]


def _is_fixed(x: np.ndarray, cells: np.ndarray) -> bool:
    """Whether a column is known beforehand, as a summit's height or a flag for daylight is."""
    known = ~np.isnan(x)
    freedom = known.sum() - len(np.unique(cells[known]))
    if freedom < _LEAST_FREEDOM or len(np.unique(x[known])) > _MOST_LEVELS:
        return False
    ranked = ranks(x[known])
    within = group_anomalies(ranked, cells[known])
    return bool(within @ within / freedom < _FIXED * ranked.var())

"""Predictors that give the observation away."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import some
from bayespp.screening.finding import LEAK, Finding
from bayespp.screening.measures import group_anomalies, ranks
from bayespp.screening.relations import are_copies, are_monotone, combination
from bayespp.screening.residuals import made_from_errors
from bayespp.screening.sampling import (
    floats,
    group_codes,
    matrix,
    number_columns,
    observation_keys,
    sample,
)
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


def find_leaks(
    table: pd.DataFrame,
    response: str,
    y: np.ndarray,
    inputs: Sequence[str],
    by: Sequence[str],
    order: np.ndarray,
) -> list[Leak]:
    """`y` is the response, with NaN for what is known to be wrong. `order` is from `shuffled`."""
    rows = _telling_rows(table, response, y, order)
    inputs = [name for name in inputs if name != response and name not in ROLES]
    if not inputs or len(np.unique(y[rows])) < 2:
        return []
    part = table.take(rows)
    y = y[rows]
    numeric = number_columns(part, response)
    texts = [name for name, dtype in part.dtypes.items() if dtype.kind == "O" and name in inputs]
    names = [*numeric, *texts]
    x = np.column_stack([matrix(part, numeric), *(_classes(part[name], y) for name in texts)])
    cells = _cells(part, by)

    reasons = {
        column: f"follows the error of `{names[forecast]}`, so it was computed from `{response}`"
        for column, forecast in made_from_errors(x[:, : len(numeric)], y).items()
    }
    for column in np.flatnonzero(are_monotone(x, y)).tolist():
        reasons[column] = f"rises or falls with `{response}` without exception"
    reasons = {j: reason for j, reason in reasons.items() if not _is_fixed(x[:, j], cells)}
    for column in np.flatnonzero(are_copies(x[:, : len(numeric)], y)).tolist():
        reasons[column] = f"is a copy of `{response}`, perhaps converted or rounded"
    leaks = [
        Leak([names[column]], f"`{names[column]}` {reason}")
        for column, reason in sorted(reasons.items())
        if names[column] in inputs
    ]
    rest = [j for j, name in enumerate(numeric) if name in inputs and j not in reasons]
    if summed := [names[rest[j]] for j in np.flatnonzero(combination(x[:, rest], y))]:
        listed = some((f"`{name}`" for name in summed), 10)
        leaks.append(Leak(summed, f"`{response}` is an exact linear combination of {listed}"))
    return leaks


def _telling_rows(
    table: pd.DataFrame, response: str, y: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """A sample with each observation once, and without lead 0, where it may be known."""
    wanted = ~np.isnan(y)
    if "lead_hours" in table:
        wanted &= floats(table["lead_hours"]) != 0
    rows = sample(order, wanted, _SAMPLE)
    return rows[np.unique(observation_keys(table.take(rows), response), return_index=True)[1]]


def _classes(values: pd.Series, y: np.ndarray) -> np.ndarray:
    """Each label as the mean observation of its rows, which puts the labels in order."""
    codes, levels = pd.factorize(values)
    if len(levels) > _MOST_LEVELS:
        return np.full(len(y), np.nan)
    return np.where(codes < 0, np.nan, pd.Series(y).groupby(codes).transform("mean"))


def _cells(table: pd.DataFrame, by: Sequence[str]) -> np.ndarray:
    """A code for each site and hour of the day."""
    sites = group_codes(table, ["station", *by])
    if "valid_time" not in table:
        return sites
    return sites * 24 + table["valid_time"].dt.hour.fillna(0).to_numpy(int)


def _is_fixed(x: np.ndarray, cells: np.ndarray) -> bool:
    """Whether a column is known beforehand, as a summit's height or a flag for daylight is."""
    known = ~np.isnan(x)
    freedom = known.sum() - len(np.unique(cells[known]))
    if freedom < _LEAST_FREEDOM or len(np.unique(x[known])) > _MOST_LEVELS:
        return False
    ranked = ranks(x[known])
    within = group_anomalies(ranked, cells[known])
    return bool(within @ within / freedom < _FIXED * ranked.var())

"""Which columns give the observation away, and which is the raw forecast."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import measurement_matrix
from bayespp.checks.leaks import Leak
from bayespp.checks.runner import find_leaks
from bayespp.checks.statistics import correlations, ranks
from bayespp.errors import format_list, warn
from bayespp.table.cases import observation_codes
from bayespp.table.columns import is_categorical, numbers
from bayespp.table.outliers import clip_outliers, varies

_SURE = 4.0  # standard errors of a correlation, which no column of noise reaches
_LEAST_TO_ACCUSE = 20  # distinct values
_SLIVER = 0.1
_TOO_CLOSE = 0.999  # a correlation that a year's temperatures do not reach
_PROBED_ROWS = 5000


def leaks_to_drop(
    table: pd.DataFrame, response: str, forecast: str | None, names: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The columns to leave out, and the reasons. The user vouches for the forecast.

    The engine's screening will not do for this: it may have seen a fold's test rows too.
    """
    dropped: list[str] = []
    notes = []
    leaks = find_leaks(table, response, [*filter(None, [forecast]), *names])
    rest = [name for name in names if not any(name in leak.columns for leak in leaks)]
    for leak in [*leaks, *(_too_good(table, response, forecast, rest) if forecast else [])]:
        if not (columns := [name for name in leak.columns if name != forecast]):
            warn(f"{leak.evidence}. Is it really a forecast? If not, give another `forecast`.")
            continue
        listed = format_list((f"`{name}`" for name in columns), 10)
        notes.append(
            f"{leak.evidence}. That gives the observation away, so Auto left out {listed}."
        )
        warn(notes[-1])
        dropped += columns
    return dropped, notes


def _too_good(
    table: pd.DataFrame, response: str, forecast: str, names: Sequence[str]
) -> list[Leak]:
    """Columns that are no exact copies, but whose errors are a sliver of the forecast's."""
    rows = table[numbers(table, "lead_hours") != 0] if "lead_hours" in table else table
    rows = rows[:: len(rows) // _PROBED_ROWS + 1]
    names = [
        n for n in names if not is_categorical(table[n]) and rows[n].nunique() >= _LEAST_TO_ACCUSE
    ]
    found = correlations(
        measurement_matrix(rows, [forecast, *names]), clip_outliers(numbers(rows, response))
    )
    own, *errors = np.sqrt(np.maximum(1 - found**2, 0))  # as shares of the response's sd
    return [
        Leak([name], f"`{name}` follows `{response}` far too closely for a forecast")
        for name, error in zip(names, errors, strict=True)
        if error < _SLIVER * own
    ]


def likely_forecast(
    table: pd.DataFrame, response: str, names: Sequence[str]
) -> tuple[str | None, str]:
    """The column that follows the response most closely, if any surely does."""
    rows = table[:: len(table) // _PROBED_ROWS + 1]
    names = [n for n in names if not is_categorical(table[n]) and table[n].notna().mean() > 0.9]
    y = ranks(numbers(rows, response))
    if names and varies(y):
        found = correlations(ranks(measurement_matrix(rows, names)), y)
        if found.max() * math.sqrt(observation_codes(rows, response).max() + 1) > _SURE:
            name = names[found.argmax()]
            if found.max() > _TOO_CLOSE:
                warn(
                    f"Auto took `{name}` as the raw forecast, but it follows `{response}` almost "
                    "exactly. If it is not known when the forecast is made, name it in `exclude`."
                )
            return name, f"`{name}` follows `{response}` best, so it serves as the raw forecast."
    return None, f"No column surely follows `{response}`, so none serves as the raw forecast."

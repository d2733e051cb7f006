"""Weather models, in a long table, whose forecasts do not follow the observations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.screening.finding import Finding
from bayespp.screening.measures import correlations, group_anomalies, ranks
from bayespp.screening.sheet import Sheet
from bayespp.screening.values import floats
from bayespp.table.columns import describe_rows, factorize

_SAMPLE = 20_000  # rows, to be shared between models and leads
_CHOOSING = 500  # rows of each model that choose the column of forecasts
_LIKE_LEADS = 24  # hours
_LEAST_CELL = 15  # rows of a model and day of lead, beyond one for each station
_LEAST_OBSERVATIONS = 60  # over a shorter spell, a sound model may be unlucky
_SKILFUL = 0.6  # the rank correlation that another model must reach
_BROKEN = 0.4  # of the other model's correlation


class _Skill(NamedTuple):
    correlation: np.ndarray  # (models, days of lead)
    weight: np.ndarray  # likewise; 0 where the rows are too few


def find_broken_feeds(sheet: Sheet, y: np.ndarray) -> list[Finding]:
    """`y` is the response, with NaN for what is known to be wrong."""
    table, response, names = sheet.table, sheet.response, sheet.names
    if "model" not in table or not names:
        return []
    models, labels = factorize(table["model"])
    rows = sheet.sample(~np.isnan(y) & (models >= 0), _SAMPLE)
    if len(labels) < 2 or len(rows) < _LEAST_OBSERVATIONS:
        return []
    x = sheet.numbers(rows)
    best = _forecast_column(x, y[rows], models[rows])
    known = ~np.isnan(x[:, best])
    rows = rows[known]
    skill = _skill(sheet, rows, x[known, best], y[rows], models[rows], len(labels))
    findings = []
    for model, name in enumerate(labels):
        others = np.delete(skill.correlation, model, axis=0).max(axis=0)
        weight = skill.weight[model] * (others >= _SKILFUL)
        if weight.sum() < _LEAST_OBSERVATIONS:
            continue
        own = np.average(skill.correlation[model], weights=weight)
        expected = np.average(others, weights=weight)
        if own >= _BROKEN * expected:
            continue
        observations = np.unique(sheet.observation_keys(rows[models[rows] == model]))
        if len(observations) >= _LEAST_OBSERVATIONS:
            message = (
                f"`{names[best]}` of the model {name} does not follow `{response}` "
                f"{describe_rows(table.index, models == model)}: its correlation is {own:.2f}, where "
                f"others reach {expected:.2f} at like leads. Check that feed's stations, times and "
                "variable, or drop its rows."
            )
            findings.append(Finding("broken feed", message, models == model))
    return findings


def _forecast_column(x: np.ndarray, y: np.ndarray, models: np.ndarray) -> int:
    """The column that follows the observation best in any model's rows."""
    best = np.zeros(x.shape[1])
    for model in np.unique(models):
        rows = np.flatnonzero(models == model)[:_CHOOSING]
        if len(rows) >= _LEAST_CELL:
            best = np.fmax(best, correlations(ranks(x[rows]), ranks(y[rows])))
    return int(best.argmax())


def _skill(
    sheet: Sheet,
    rows: np.ndarray,
    forecast: np.ndarray,
    y: np.ndarray,
    models: np.ndarray,
    model_count: int,
) -> _Skill:
    """Rank correlations within stations, since even a broken feed may know a station's climate."""
    table = sheet.table
    lead = floats(table["lead_hours"])[rows] if "lead_hours" in table else np.zeros(len(rows))
    day, days = pd.factorize(np.floor(np.nan_to_num(lead) / _LIKE_LEADS), sort=True)
    shape = (model_count, max(len(days), 1))
    cell = models * len(days) + day
    groups = pd.factorize(sheet.stations[rows] * np.prod(shape) + cell)[0]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, np.prod(shape)).reshape(shape)

    forecast = group_anomalies(ranks(forecast), groups)
    y = group_anomalies(ranks(y), groups)
    freedom = total(1 - 1 / np.bincount(groups)[groups])
    weight = np.where((freedom >= _LEAST_CELL) & (total(y * y) > 0), freedom, 0.0)
    size = np.sqrt(total(forecast * forecast) * total(y * y))
    correlation = np.divide(total(forecast * y), size, out=np.zeros(shape), where=size * weight > 0)
    return _Skill(correlation, weight)

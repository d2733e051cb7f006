"""What a training table holds, as far as that decides which models suit it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, count, some, warn
from bayespp.methods.clock import SEASON, clock_names
from bayespp.methods.nonparametric import Nonparametric
from bayespp.methods.predictors import barred_names
from bayespp.screening.leaks import Leak
from bayespp.screening.measures import correlations, ranks
from bayespp.screening.sampling import matrix
from bayespp.screening.screen import leaks_among
from bayespp.table.cases import observation_codes, time_steps
from bayespp.table.columns import column, is_factor, numbers
from bayespp.table.outliers import fenced, varies
from bayespp.table.roles import coordinates, elevations, run_and_valid_seconds

_LEAST_OBSERVATIONS = 10
_LEAST_MASS = 0.01  # of the observations on a bound, for it to be a point mass
_LEAST_SKEW = 1.0
_LEAST_FIELD = 15  # stations
_LEAST_FILTERED = 20  # days
_SURE = 4.0  # standard errors of a correlation, which no column of noise reaches
_LEAST_TO_ACCUSE = 20  # distinct values
_SLIVER = 0.1
_PROBED_ROWS = 5000


class Variable(NamedTuple):
    """The kind of response."""

    lower: float
    upper: float
    mass: float  # the share of the observations that lie on a bound
    is_skewed: bool  # to the right, from a bound at 0

    @classmethod
    def of(cls, y: np.ndarray, lower: float, upper: float) -> "Variable":
        tame = fenced(y)
        is_skewed = np.mean((tame - tame.mean()) ** 3) > _LEAST_SKEW * tame.std() ** 3
        mass = float(np.mean((y <= lower) | (y >= upper)))
        return cls(lower, upper, mass, bool(is_skewed and lower == 0))

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def has_mass(self) -> bool:
        return self.mass >= _LEAST_MASS

    def described(self, response: str, is_stated: bool) -> str:
        if not self.is_bounded:
            return f"`{response}` is taken to have no bounds. If it has, give `lower` or `upper`."
        source = "as stated" if is_stated else "judging by its many zeros"
        skew = " It is skewed, so its square root is tried too." if self.is_skewed else ""
        return (
            f"`{response}` lies between {self.lower:g} and {self.upper:g}, {source}, and "
            f"{100 * self.mass:.0f} % of it on a bound.{skew}"
        )


class Survey(NamedTuple):
    table: pd.DataFrame  # the rows with an observation and a raw forecast
    response: str
    forecast: str | None
    variable: Variable
    observations: int
    leaks: list[str]
    predictors: list[str]  # those that vary, but for the forecast, the leaks and the roles
    labels: list[str]  # the columns, roles too, whose levels may each have an effect
    stations: int  # 1 if they are not to be told apart
    place: list[str]  # longitude, latitude and perhaps elevation, if there are enough for a field
    has_season: bool
    can_filter: bool
    notes: list[str]  # each of these facts, in words

    @classmethod
    def of(cls, model: Nonparametric, forecast: str | None, table: pd.DataFrame) -> "Survey":
        response = str(column(table, model.response_column).name)
        y = model._observations(table)
        bounds = model._bounds(y)
        table = table[~np.isnan(y)]
        forecast = forecast and str(column(table, forecast).name)
        names = [name for name in model._predictor_names(table) if name != forecast]
        _count_observations(table, response)
        leaks, notes = _leaks(table, response, forecast, names)
        names = [name for name in names if name not in leaks and table[name].nunique() > 1]
        if forecast is None:
            forecast, note = _likely_forecast(table, response, names)
            names = [name for name in names if name != forecast]
            notes.append(note)
        if forecast:
            table = table[~np.isnan(numbers(table, forecast))]
        observations = _count_observations(table, response)
        variable = Variable.of(numbers(table, response), *bounds)
        barred = barred_names(model, table, model.exclude)
        roles = [own for own in ("station", "model", "lead_hours") if own in table]
        labels = [name for name in roles if name not in barred and table[name].nunique() > 1]
        labels += [name for name in names if name not in roles and is_factor(table[name])]
        stations = table["station"].nunique() if "station" in labels else 1
        has_season = "valid_time" in set(table) - barred and SEASON in clock_names(table)
        hindrance = _hindrance_to_filter(table)
        notes = [
            f"{count(observations, 'observation')} in {count(len(table), 'row')}, at "
            f"{count(stations, 'station')}, with {count(len(names), 'further predictor')}.",
            variable.described(response, is_stated=bounds == model._stated_bounds),
            *notes,
            "The record spans a year, so the season is a predictor."
            if has_season
            else "The season is no predictor: that needs a year of `valid_time`.",
            *([f"Recent errors are not used: {hindrance}."] if hindrance else []),
        ]
        return cls(
            table=table,
            response=response,
            forecast=forecast,
            variable=variable,
            observations=observations,
            leaks=leaks,
            predictors=names,
            labels=labels,
            stations=stations,
            place=_place(table, names) if stations >= _LEAST_FIELD else [],
            has_season=has_season,
            can_filter=not hindrance,
            notes=notes,
        )

    @property
    def complete_numbers(self) -> list[str]:
        """The predictors that a regression can take."""
        names = (name for name in self.predictors if name not in self.labels)
        return [name for name in names if self.table[name].notna().all()]


def _count_observations(table: pd.DataFrame, response: str) -> int:
    observations = len(np.unique(observation_codes(table, response)))
    if observations < _LEAST_OBSERVATIONS:
        raise DataError(
            f"Too little history: {count(observations, 'observation')} of `{response}` can be "
            f"used, and a choice among models needs {_LEAST_OBSERVATIONS}. Give more rows."
        )
    return observations


def _leaks(
    table: pd.DataFrame, response: str, forecast: str | None, names: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The columns to leave out, and the reasons. The user vouches for the forecast."""
    dropped: list[str] = []
    notes = []
    leaks = leaks_among(table, response, [*filter(None, [forecast]), *names])
    rest = [name for name in names if not any(name in leak.columns for leak in leaks)]
    for leak in [*leaks, *(_too_good(table, response, forecast, rest) if forecast else [])]:
        if not (columns := [name for name in leak.columns if name != forecast]):
            warn(f"{leak.evidence}. Is it really a forecast? If not, give another `forecast`.")
            continue
        listed = some((f"`{name}`" for name in columns), 10)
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
    names = [n for n in names if not is_factor(table[n]) and rows[n].nunique() >= _LEAST_TO_ACCUSE]
    found = correlations(matrix(rows, [forecast, *names]), fenced(numbers(rows, response)))
    own, *errors = np.sqrt(np.maximum(1 - found**2, 0))  # as shares of the response's sd
    return [
        Leak([name], f"`{name}` follows `{response}` far too closely for a forecast")
        for name, error in zip(names, errors, strict=True)
        if error < _SLIVER * own
    ]


def _likely_forecast(
    table: pd.DataFrame, response: str, names: Sequence[str]
) -> tuple[str | None, str]:
    """The column that follows the response most closely, if any surely does."""
    rows = table[:: len(table) // _PROBED_ROWS + 1]
    names = [n for n in names if not is_factor(table[n]) and table[n].notna().mean() > 0.9]
    y = ranks(numbers(rows, response))
    if names and varies(y):
        found = correlations(ranks(matrix(rows, names)), y)
        if found.max() * math.sqrt(_count_observations(rows, response)) > _SURE:
            name = names[found.argmax()]
            return name, f"`{name}` follows `{response}` best, so it serves as the raw forecast."
    return None, f"No column surely follows `{response}`, so none serves as the raw forecast."


def _place(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    def is_usable(name: str) -> bool:
        return name in names and not is_factor(table[name]) and table[name].notna().all()

    place = list(filter(is_usable, coordinates(table)))
    return place + list(filter(is_usable, elevations(table)))[:1] if len(place) == 2 else []


def _hindrance_to_filter(table: pd.DataFrame) -> str:
    try:
        run_and_valid_seconds(table)
    except DataError:
        return "that needs two of `init_time`, `valid_time` and `lead_hours` to agree in every row"
    if time_steps(table).max() + 1 < _LEAST_FILTERED:
        return f"the record has under {_LEAST_FILTERED} times"
    return ""

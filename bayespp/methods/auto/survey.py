"""What a training table holds, as far as that decides which models suit it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_count, format_list, warn
from bayespp.methods.auto.vetting import leaks_to_drop, likely_forecast
from bayespp.methods.clock import SEASON, clock_names
from bayespp.methods.nonparametric import FromForecast
from bayespp.methods.predictors import barred_names, identifiers
from bayespp.table.cases import time_steps
from bayespp.table.columns import get_column, is_categorical, numbers
from bayespp.table.folds import stretch_folds
from bayespp.table.outliers import clip_outliers, has_point_mass_at, is_right_skewed
from bayespp.table.roles import coordinate_columns, elevation_columns, run_and_valid_seconds

LEAST_EVENTS = 50
_LEAST_MASS = 0.01  # of the observations on a bound, for it to be a point mass
_MOST_LOST = 0.02  # of the rows, to the gaps of a regression's predictors
_LEAST_FIELD = 15  # stations
_LEAST_FILTERED = 20  # days


class Variable(NamedTuple):
    """The kind of response."""

    lower: float
    upper: float
    mass: float  # the share of the observations that lie on a bound
    is_skewed: bool  # to the right, from a bound at 0

    @classmethod
    def of(cls, y: np.ndarray, lower: float, upper: float) -> "Variable":
        mass = float(np.mean((y <= lower) | (y >= upper)))
        return cls(lower, upper, mass, lower == 0 and is_right_skewed(clip_outliers(y)))

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def has_mass(self) -> bool:
        return self.mass >= _LEAST_MASS

    def described(self, response: str, is_stated: bool) -> str:
        if not self.is_bounded:
            return f"`{response}` is taken to have no bounds. If it has, give `lower` or `upper`."
        bounds = {"at least": self.lower, "at most": self.upper}
        ends = [f"{words} {end:g}" for words, end in bounds.items() if math.isfinite(end)]
        source = "as stated" if is_stated else "judging by its many zeros"
        skew = " It is skewed, so its square root is tried too." if self.is_skewed else ""
        return (
            f"`{response}` is {' and '.join(ends)}, {source}, and {self.mass:.0%} of it lies on a "
            f"bound.{skew}"
        )


class Survey(NamedTuple):
    table: pd.DataFrame  # the rows with an observation and a raw forecast
    response: str
    forecast: str | None
    variable: Variable
    observations: int
    dropped: list[str]  # leaks, and columns such as a row's name
    predictors: list[str]  # those that vary, but for the forecast, the dropped and the roles
    labels: list[str]  # the columns, roles too, whose levels may each have an effect
    stations: int  # 1 if they are not to be told apart
    place: list[str]  # longitude, latitude and perhaps elevation, if there are enough for a field
    has_season: bool
    can_filter: bool
    notes: list[str]  # each of these facts, in words

    @classmethod
    def of(cls, model: FromForecast, forecast: str | None, table: pd.DataFrame) -> "Survey":
        response = str(get_column(table, model.response_column).name)
        observed = model._observations(table)
        bounds = model._bounds(observed)
        table = table[~np.isnan(observed)]
        forecast = forecast and str(get_column(table, forecast).name)
        names = [name for name in model._predictor_names(table) if name != forecast]
        names = [name for name in names if table[name].dtype.kind != "M"]  # a glob may match times
        model._count_observations(table)  # too few are refused before the columns are judged
        leaks, notes = leaks_to_drop(table, response, forecast, names)
        if useless := identifiers(table, names, stretch_folds(table, response, 5)):
            notes.append(f"Left out, since their values hardly recur: {format_list(useless)}.")
        dropped = [*leaks, *useless]
        names = [name for name in names if name not in dropped and table[name].nunique() > 1]
        if forecast is None:
            forecast, note = likely_forecast(table, response, names)
            names = [name for name in names if name != forecast]
            notes.append(note)
        if forecast:
            table = table[~np.isnan(numbers(table, forecast))]
        observations = model._count_observations(table)
        y = numbers(table, response)
        variable = Variable.of(y, *bounds)
        _warn_of_unstated_bound(y, variable, response)
        barred = barred_names(model, table, model.exclude)
        roles = [own for own in ("station", "model", "lead_hours") if own in table]
        labels = [name for name in roles if name not in barred and table[name].nunique() > 1]
        labels += [name for name in names if name not in roles and is_categorical(table[name])]
        stations = table["station"].nunique() if "station" in labels else 1
        has_season = "valid_time" in table and SEASON in clock_names(table, barred)
        hindrance = _hindrance_to_filter(table, observations * (1 - variable.mass))
        notes = [
            f"{format_count(observations, 'observation')} in {format_count(len(table), 'row')}, at "
            f"{format_count(stations, 'station')}, with {format_count(len(names), 'further predictor')}.",
            variable.described(response, is_stated=bounds == model._requirements.bounds),
            *notes,
            "The record spans the year, so the season is a predictor."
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
            dropped=dropped,
            predictors=names,
            labels=labels,
            stations=stations,
            place=_place(table, names) if stations >= _LEAST_FIELD else [],
            has_season=has_season,
            can_filter=not hindrance,
            notes=notes,
        )

    @property
    def events(self) -> float:
        """The observations off the bounds, which alone tell of amounts."""
        return self.observations * (1 - self.variable.mass)

    @property
    def is_scarce(self) -> bool:
        """Whether there are too few events for more than plain EMOS."""
        return self.events < LEAST_EVENTS

    @property
    def complete_numbers(self) -> list[str]:
        """The predictors that a regression can take, at the cost of hardly any rows."""
        gaps = self.table[[name for name in self.predictors if name not in self.labels]].isna()
        lost = np.zeros(len(gaps), dtype=bool)
        taken = set()
        for name in gaps.sum().sort_values(kind="stable").index:
            if (both := lost | gaps[name].to_numpy()).mean() <= _MOST_LOST:
                lost = both
                taken.add(name)
        return [name for name in self.predictors if name in taken]


def _warn_of_unstated_bound(y: np.ndarray, variable: Variable, response: str) -> None:
    for field, end in ("lower", y.min()), ("upper", y.max()):
        is_common = np.count_nonzero(y == end) >= max(0.05 * len(y), 20)
        if is_common and has_point_mass_at(y, end) and math.isinf(getattr(variable, field)):
            warn(
                f"Many values of `{response}` are exactly {end:g}, and none is beyond. If "
                f"that is its bound, give it as `{field}`."
            )


def _place(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    def is_usable(name: str) -> bool:
        return name in names and not is_categorical(table[name]) and table[name].notna().all()

    place = list(filter(is_usable, coordinate_columns(table)))
    return place + list(filter(is_usable, elevation_columns(table)))[:1] if len(place) == 2 else []


def _hindrance_to_filter(table: pd.DataFrame, events: float) -> str:
    try:
        run_and_valid_seconds(table)
    except DataError:
        return "that needs two of `init_time`, `valid_time` and `lead_hours` to agree in every row"
    if time_steps(table).max() + 1 < _LEAST_FILTERED:
        return f"the record has under {_LEAST_FILTERED} times"
    return "there are too few observations to judge their worth" if events < LEAST_EVENTS else ""

"""A column's usual value and spread at each place and time of the year."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.formula.expressions import quote_name
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.methods.clock import CLOCK, PERIODS, SEASON, clock_names, with_clock
from bayespp.methods.regression.emos import EMOS
from bayespp.methods.regression.emos_fit import EMOSFit
from bayespp.table.roles import coordinate_columns, elevation_columns
from bayespp.table.rows import time_column

SEASONS = ("season_cos", "season_sin", "hour_of_day")
_LEAST_PLACES = 10
_KNOTS = 100
_SEASON_KNOTS = 30
_LEAST_HOURS = 5  # of the day, for a curve through them


class Usual(NamedTuple):
    mean: np.ndarray  # (rows,)
    sd: np.ndarray


def default_terms(table: pd.DataFrame) -> str:
    """Those that the table can teach."""
    time = time_column(table)
    shared = []
    mean = []
    scale = []
    has_season = SEASON in clock_names(table, ())
    if has_season:
        shared.append(f"cyclic({time})")
    if time and (hours := with_clock(table[[time]], time, [CLOCK])[CLOCK].nunique()) > 1:
        shared.append(
            "cyclic(hour_of_day, period=24)" if hours >= _LEAST_HOURS else "factor(hour_of_day)"
        )
    names = coordinate_columns(table)
    if names and len(table[names].drop_duplicates()) >= _LEAST_PLACES:
        place = ", ".join(map(quote_name, names))
        heights = [own for own in elevation_columns(table) if table[own].nunique() > 1]
        mean += [*map(quote_name, [*heights[:1], *names[1:]]), f"spatial({place}, k={_KNOTS})"]
        scale.append(f"spatial({place}, k={_SEASON_KNOTS})")
        for wave in ("season_cos", "season_sin") if has_season else ():
            mean.append(f"spatial({place}, k={_SEASON_KNOTS}, by={wave})")
    elif "station" in table and table["station"].nunique() > 1:
        shared.append("random(station)")
    return " | ".join(" + ".join([*shared, *own]) or "1" for own in (mean, scale))


def with_seasons(table: pd.DataFrame) -> pd.DataFrame:
    """With the columns that a climatology's formula may use beside the table's own."""
    time = next((name for name in ("valid_time", "init_time") if name in table), None)
    if time is None:
        return table
    time = time_column(table) or time  # times that are all missing still give the columns
    clock = with_clock(table[[time]], time, [SEASON, CLOCK])
    angle = 2 * np.pi * clock[SEASON] / PERIODS[SEASON]
    return table.assign(
        season_cos=np.cos(angle), season_sin=np.sin(angle), hour_of_day=clock[CLOCK]
    )


def learn(name: str, terms: str, table: pd.DataFrame) -> EMOSFit:
    """`table` has its seasons. The fit keeps none of its rows."""
    fit = EMOS(f"{quote_name(name)} ~ {terms}").fit_within(table, Context())
    return replace(cast(EMOSFit, fit), training=None)


def usual(climate: EMOSFit, table: pd.DataFrame) -> Usual:
    eta = climate.design.full_matrix(table, 0).predictors(climate.theta)
    return Usual(eta[LOCATION], np.exp(eta[LOG_SCALE]))

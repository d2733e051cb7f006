"""The forecasts in a table that was made anywhere: members, quantiles or parameters."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, collect_warnings, format_list
from bayespp.families.registry import get_family
from bayespp.forecast.bounds import looks_like_rain
from bayespp.forecast.forecast import Forecast
from bayespp.io.writers.column_names import QUANTILE_COLUMN, parse_column_names
from bayespp.table.columns import find_column, match_columns, numbers
from bayespp.table.members import (
    STATISTICS,
    long_member_column,
    member_columns,
    settle_members,
    source_column,
    spread_members,
    stated_levels,
    warn_of_odd_members,
)
from bayespp.table.roles import ROLES, KeyColumns, select_keys
from bayespp.table.rows import drop_duplicate_forecasts
from bayespp.table.units import convert


class Layout(NamedTuple):
    """How a table holds its forecasts. Without members or a family, as quantile columns."""

    members: Sequence[str] | None
    family: str | None
    lower: float | None
    upper: float | None
    naming: KeyColumns  # of the model that made them, if it is known


class Observed(NamedTuple):
    name: str
    values: np.ndarray
    units: str | None


class Reading(NamedTuple):
    forecast: Forecast
    words: str  # for how it was read


def one_row_a_case(table: pd.DataFrame, layout: Layout, response: str) -> pd.DataFrame:
    by = layout.naming.by
    if name := long_member_column(table, layout.members):
        return spread_members(table, [name], by, [response])
    return drop_duplicate_forecasts(table, by)


def common_unit(declared: Iterable[Mapping[str, str]], layout: Layout, response: str) -> str | None:
    """For observations that declare none: that of the first forecast column which does."""
    for units in declared:
        columns = pd.DataFrame(columns=[name for name in units if name != response])
        patterns = layout.members or (["location"] if layout.family else [])
        if names := [
            *parse_column_names(columns, QUANTILE_COLUMN),
            *match_columns(columns, patterns, required=False),
        ]:
            return units[names[0]]
    return None


def forecast_in(
    table: pd.DataFrame, units: Mapping[str, str], layout: Layout, observed: Observed
) -> Reading:
    """In the observations' units. `units` are those that the table's columns declare."""

    def values_of(name: str) -> np.ndarray:
        sources = [name, "location"] if name == "scale" else [name]
        declared = (
            units.get(source_column(find_column(table.columns, own) or own)) for own in sources
        )
        own = next(filter(None, declared), None)
        values = numbers(table, name)
        return convert(values, own, observed.units, name) if own and observed.units else values

    keys = select_keys(table, layout.naming.by)
    levels = parse_column_names(table, QUANTILE_COLUMN)
    is_ours = bool(levels and find_column(table.columns, "mean"))
    others = table.drop(columns=["mean", *levels, *ROLES], errors="ignore") if is_ours else table
    if layout.members and (not is_ours or match_columns(others, layout.members, required=False)):
        names = _member_names(others, layout.members, observed)
        if (stated := stated_levels(names)) is None:
            values = np.column_stack([values_of(name) for name in names])
            with collect_warnings():  # missing forecasts are counted in the result
                return Reading(Forecast.from_members(values, keys), f"an ensemble of {len(names)}")
        levels = dict(zip(names, stated, strict=True))
    elif layout.family and not (is_ours and find_column(table.columns, "location") is None):
        options: dict[str, Any] = {"lower": layout.lower, "upper": layout.upper}
        options |= {name: numbers(table, name) for name in get_family(layout.family).shape_names}
        location = values_of("location")
        scale = values_of("scale")
        with collect_warnings():
            forecast = Forecast.from_parameters(layout.family, location, scale, keys, **options)
        return Reading(forecast, layout.family)
    if len(levels) < 2:
        raise DataError(
            "The forecasts need at least two quantile columns named like q0.1 (found: "
            f"{format_list(table, 8)}). For other layouts give `--members` or `--family`."
        )
    names = sorted(levels, key=levels.__getitem__)
    values = np.column_stack([values_of(name) for name in names])
    return _from_quantiles([levels[name] for name in names], values, keys, layout, observed)


def _member_names(table: pd.DataFrame, members: Sequence[str], observed: Observed) -> list[str]:
    """Without the observation; but files of forecasts and of truths may share a variable's name."""
    if len(members) == 1 and members[0] in STATISTICS:
        return list(members)  # a point forecast
    own = find_column(table.columns, observed.name)
    is_forecast = False
    if own and own in members:
        is_forecast = not pd.Series(numbers(table, own)).dropna().isin(observed.values).all()
    members = settle_members(table, members, "" if is_forecast else observed.name)
    warn_of_odd_members(table, members)
    return member_columns(table, members)


def _from_quantiles(
    levels: list[float], values: np.ndarray, keys: pd.DataFrame, layout: Layout, observed: Observed
) -> Reading:
    lower = layout.lower
    if lower is None:
        starts_at_zero = np.nanmin(observed.values, initial=1) == 0 == np.nanmin(values, initial=1)
        is_rain = looks_like_rain(observed.values) and not (values < 0).any()
        lower = 0.0 if starts_at_zero or is_rain else -math.inf
    upper = math.inf if layout.upper is None else layout.upper
    bound = f", at least {lower:g}" if lower > -math.inf else ""
    with collect_warnings():
        forecast = Forecast.from_quantiles(levels, values, keys, lower=lower, upper=upper)
    return Reading(forecast, f"interpolated between {len(levels)} quantiles{bound}")

"""Decide which predictors are compass directions, and record them in a model's options.

A model is a frozen dataclass with the options of a statistical method, and `walk_models` yields it
together with the models inside it. Its option `column_types` gives some columns the type "number",
"category" or "direction". A direction is an angle in degrees, which the methods replace by its sine
and cosine. Training adds the directions that it recognizes to that option, so every later use of
the model agrees with the first. A model that was saved by release 1.1.0 or earlier has none.

A predictor without a declared type is a direction if its values fit on the circle, and either

- its name or its unit says so, as `wind_direction` does, or
- the response (the observed column) is a direction, and the predictor is a forecast of it. That is
  so for the model's options `forecast` and `members`, and for a column that follows the response.

The members of one ensemble are either all directions or none. `find_column` looks up a name
regardless of case and spacing, and gives None if it is absent.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, ModelType, replace_fields, walk_models
from bayespp.errors import SpecError, collect_warnings
from bayespp.table.columns import ColumnType, columns_with_dtype, find_column
from bayespp.table.directions import read_degrees
from bayespp.table.members import member_columns, source_column
from bayespp.table.responses import looks_like_direction
from bayespp.table.roles import coordinate_columns

# A column whose magnitude never exceeds this may hold radians, the numbers of compass sectors or
# tens of degrees, so nothing shows that it is in degrees.
_MAX_CODED_DIRECTION = 36
# These limits on the circular correlation are used by `_follows_response`.
_WEAK_CORRELATION = 0.2
_STRONG_CORRELATION = 0.7


def resolve_directions(
    model: ModelType, table: pd.DataFrame, predictors: Sequence[str], units: Mapping[str, str]
) -> ModelType:
    """Return the model with the directions among its predictors added to `column_types`.

    Args:
        model: the model, whose type of response has been decided.
        table: the training table.
        predictors: the columns that the model forecasts from, including the ensemble members.
        units: the physical unit of each column that has one.

    Raises:
        DataError: a column that is declared as a direction has values outside the circle.
        SpecError: the option `member_power` is applied to directions.
    """
    models = list(walk_models(model))
    declared = {
        find_column(table.columns, name) or name: column_type
        for item in reversed(models)
        for name, column_type in (item.column_types or {}).items()
    }
    numeric = set(columns_with_dtype(table, "fi")).difference(coordinate_columns(table))
    candidates = [name for name in predictors if name in numeric and name not in declared]
    # Extracting a column is slow in pandas, and most tables have no direction.
    directions = [
        name
        for name in candidates
        if ("dir" in name.lower() or _unit_of(name, units))
        and looks_like_direction(table[name], _unit_of(name, units))
        and _is_in_degrees(table[name].to_numpy(float))
    ]
    if model.response_type == "circular" and model.response_column in table:
        directions += _forecasts_of_response(model, table, candidates)
    directions += [name for name, column_type in declared.items() if column_type == "direction"]
    if not directions:
        return model
    for item in models:
        directions = _with_whole_ensemble(item, table, directions, declared)
    for name in directions:
        if name in table and declared.get(name) == "direction":
            read_degrees(table, name)  # This reports an invalid value before anything is fitted.
    types: dict[str, ColumnType] = dict.fromkeys(directions, "direction")
    return replace_fields(model, column_types={**(model.column_types or {}), **types})


def _unit_of(name: str, units: Mapping[str, str]) -> str | None:
    """Return a column's unit. An ensemble member such as `x[3]` has the unit of `x`."""
    return (units.get(name) or units.get(source_column(name))) if units else None


def _is_in_degrees(values: np.ndarray) -> bool:
    """Return whether values run from 0 to 360 or from −180 to 180, and are not all small."""
    low, high = (
        np.fmin.reduce(values, initial=0).round(3),
        np.fmax.reduce(values, initial=0).round(3),
    )
    fits_on_circle = (low >= 0 and high <= 360) or (low >= -180 and high <= 180)
    return bool(fits_on_circle and max(-low, high) > _MAX_CODED_DIRECTION)


def _forecasts_of_response(
    model: ModelBase, table: pd.DataFrame, candidates: Sequence[str]
) -> list[str]:
    """Return those of the numeric columns `candidates` that forecast a circular response."""
    named: set[str | None] = set()
    for item in walk_models(model):
        if isinstance(forecast := getattr(item, "forecast", None), str):
            named.add(find_column(table.columns, forecast))
        if item.members:
            named.update(member_columns(table, item.members))
    with collect_warnings():  # Any warning is issued when the response is converted for fitting.
        observed = model._response.encode(table[model.response_column])
    return [
        name
        for name in candidates
        if name in named or _follows_response(table[name].to_numpy(float), observed)
    ]


def _follows_response(values: np.ndarray, observed: np.ndarray) -> bool:
    """Return whether a column varies as a forecast of the observed directions would.

    Both are converted to complex numbers on the unit circle. The magnitude of their correlation
    must be significant, and the column must cover a comparable part of the circle. Unless the
    correlation is strong, the column must also point within 45° of the response on average.
    """
    is_complete = ~np.isnan(values + observed)
    if not is_complete.any() or not _is_in_degrees(values):
        return False
    x, y = (np.exp(1j * np.radians(angles[is_complete])) for angles in (values, observed))
    if not 0 < y.var() < 3 * x.var():
        return False
    agreement = np.mean(y * x.conj())
    correlation = abs(agreement - y.mean() * x.mean().conj()) / np.sqrt(x.var() * y.var())
    is_aligned = abs(np.angle(agreement, deg=True)) < 45
    # Independent columns give a correlation of about 1 / √rows.
    threshold = max(_WEAK_CORRELATION, min(3 / np.sqrt(len(x)), _STRONG_CORRELATION))
    return bool(correlation > (threshold if is_aligned else _STRONG_CORRELATION))


def _with_whole_ensemble(
    model: ModelBase, table: pd.DataFrame, directions: list[str], declared: Mapping[str, ColumnType]
) -> list[str]:
    """Return `directions` with either all the members of the model's ensemble or none of them."""
    if not model.members:
        return directions
    # If the members have names such as `x[0]` and `x[1]`, the option `members` may hold just `x`.
    names = [*model.members, *member_columns(table, model.members)]
    declared_types = {declared.get(name) for name in [*names, "ens_mean"]}
    if "number" in declared_types:
        return [name for name in directions if name not in names]
    if "direction" not in declared_types and set(names).isdisjoint(directions):
        return directions
    if model.member_power != 1:
        raise SpecError(
            "The ensemble members are directions, so they cannot be raised to `member_power`. "
            "Remove that option."
        )
    return [*directions, *names]

"""Decide which predictors are compass directions, and record them in a model's options.

A model is a frozen dataclass with the options of a statistical method, and `walk_models` yields it
together with the models inside it. Its option `column_types` gives some columns the type "number",
"category" or "direction". A direction is an angle in degrees, which the methods replace by its sine
and cosine. Training adds the directions that it recognizes to that option, so every later use of
the model agrees with the first. A model that was saved by release 1.1.0 or earlier has none.

A predictor without a declared type is a direction if its values fit on the circle, and either

- its name or its unit says so, as `wind_direction` does, or
- the response (the observed column) is a direction, and the predictor is a forecast of it. That is
  so for the columns in the model's options `forecast` (the raw forecast) and `members` (the
  ensemble members), and for a column that *follows* the response, which means that it is correlated
  with the response as a forecast would be.

A predictor that only seems to be a direction never causes an error. If its values do not fit, it
remains a number, with a warning. The members of one ensemble are either all directions or none.
`find_column` looks up a name regardless of case and spacing, and gives None if it is absent.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayespp.engine.base import ModelBase, ModelType, replace_fields, walk_models
from bayespp.errors import DataError, SpecError, collect_warnings, warn
from bayespp.table.columns import ColumnType, columns_with_dtype, find_column
from bayespp.table.directions import (
    describe_radians,
    get_without_calms,
    looks_like_radians,
    read_degrees,
)
from bayespp.table.members import member_columns, source_column
from bayespp.table.responses import (
    is_in_radians,
    looks_like_direction,
    looks_like_direction_in_radians,
)
from bayespp.table.roles import coordinate_columns

# A column whose magnitude never exceeds this may hold radians, the numbers of compass sectors or
# tens of degrees, so nothing shows that it is in degrees.
_MAX_CODED_DIRECTION = 36
_MIN_CODE = 366  # A larger number is no direction or day of the year, but a missing-value code.
# These limits on the circular correlation are used by `_follows_response`.
_WEAK_CORRELATION = 0.1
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
        DataError: a column that is known to be a direction is in radians, or is not on the circle.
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
    candidates = [name for name in candidates if not _has_prior_on_slope(models, name)]
    # Extracting a column is slow in pandas, and most tables have no direction.
    directions = [
        name
        for name in candidates
        if ("dir" in name.lower() or _unit_of(name, units))
        and (
            looks_like_direction(table[name], _unit_of(name, units))
            or looks_like_direction_in_radians(name, _unit_of(name, units))
        )
        and _confirm_degrees(table, name)
    ]
    if model.response_type == "circular" and model.response_column in table:
        directions += _forecasts_of_response(model, table, candidates)
    directions += [name for name, column_type in declared.items() if column_type == "direction"]
    if not directions:
        return model
    for item in models:
        directions = _with_whole_ensemble(item, table, directions, declared)
    for name in sorted(numeric.intersection(directions)):
        # This reports invalid values before anything is fitted.
        _reject_radians(name, read_degrees(table, name), _unit_of(name, units))
    types: dict[str, ColumnType] = dict.fromkeys(directions, "direction")
    return replace_fields(model, column_types={**(model.column_types or {}), **types})


def _has_prior_on_slope(models: Sequence[ModelBase], name: str) -> bool:
    """Return whether the option `priors` names a column's slope, which only a number can have."""
    keys = [key for model in models for key in getattr(model, "priors", None) or ()]
    # A key can name the column alone, in an interaction "x:z", after "by=", or in "sd(x | group)".
    pattern = rf"(?:^|:|by=|sd\(){re.escape(name)}(?:$|[:,)]| \|)"
    return any(re.search(pattern, key) for key in keys)


def _unit_of(name: str, units: Mapping[str, str]) -> str | None:
    """Return a column's unit. An ensemble member such as `x[3]` has the unit of `x`."""
    return (units.get(name) or units.get(source_column(name))) if units else None


def _read_angles(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a numeric column as floats, with NaN where a matching speed shows a calm."""
    return get_without_calms(table, name).to_numpy(float)


def _reject_radians(name: str, angles: np.ndarray, unit: str | None) -> None:
    """Raise a `DataError` if the directions in the column `name` are evidently in radians."""
    if is_in_radians(unit):
        # The option `column_units` gives the unit to which a column is converted when it is read.
        raise DataError(
            f"`{name}` is in radians, but directions must be in degrees. Convert it with the "
            f'model\'s option `column_units={{"{source_column(name)}": "degree"}}`.'
        )
    if looks_like_radians(angles):
        raise DataError(
            f"{describe_radians(name)} If it is a predictor that is not a direction, set "
            f'`column_types={{"{name}": "number"}}`.'
        )


def _confirm_degrees(table: pd.DataFrame, name: str) -> bool:
    """Return whether a column that seems to be a direction is in degrees, and warn if it is not.

    There is no warning for a few small values, such as 1 and −1 for two directions of travel.
    """
    angles = _read_angles(table, name)
    if _is_in_degrees(angles):
        return True
    if looks_like_radians(angles):
        problem = describe_radians(name)
    elif (np.abs(angles) > _MAX_CODED_DIRECTION).any():
        problem = (
            f"`{name}` seems to be a direction, but it runs from {np.nanmin(angles):g} to "
            f"{np.nanmax(angles):g}, not from 0 to 360 degrees. Correct the values outside that "
            "range, or set them to missing."
        )
    else:
        return False
    warn(
        f"{problem} As it is, it is used as an ordinary number, and not through its sine and "
        f'cosine. If that is right, set `column_types={{"{name}": "number"}}`.',
        code="suspect_direction",
        columns=[name],
    )
    return False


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
        column = get_without_calms(table, model.response_column)
        observed = model._response.encode(column)
    if column.dtype.kind == "f":  # The converted values no longer show a range from −π to π.
        _reject_radians(model.response_column, column.to_numpy(), model.units)
    forecasts = []
    for name in candidates:
        angles = _read_angles(table, name)
        if name in named or _follows_response(angles, observed):
            forecasts.append(name)
        elif _may_be_forecast_in_radians(angles, observed) or _is_spoiled_forecast(
            angles, observed
        ):
            _confirm_degrees(table, name)  # This warns that the column remains a number.
    return forecasts


def _may_be_forecast_in_radians(values: np.ndarray, observed: np.ndarray) -> bool:
    """Return whether a column follows the observed directions if it is read as radians.

    An ordinary predictor often has small values too, so they must also fill most of the circle. The
    middle 98 % of a standardized normal variable spans only 4.7.
    """
    if not looks_like_radians(values) or np.ptp(np.nanquantile(values, [0.01, 0.99])) < 5.5:
        return False
    return _follows_response(np.degrees(values), observed)


def _is_spoiled_forecast(values: np.ndarray, observed: np.ndarray) -> bool:
    """Return whether a column follows the observed directions, apart from codes such as 999."""
    is_code = np.abs(values) > _MIN_CODE
    return 0 < is_code.mean() < 0.2 and _follows_response(
        np.where(is_code, np.nan, values), observed
    )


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
    # The column `ens_mean` is the ensemble mean, so a type declared for it applies to the members.
    declared_types = {declared.get(name) for name in [*names, "ens_mean"]}
    is_known = "direction" in declared_types or model.response_type == "circular"
    if "direction" not in declared_types and set(names).isdisjoint(directions):
        return directions
    # If only the names of the members suggest directions, every member must confirm that.
    observed = [name for name in names if name in table and table[name].notna().any()]
    if "number" in declared_types or not (is_known or set(observed) <= set(directions)):
        return [name for name in directions if name not in names]
    if model.member_power != 1:
        raise SpecError(
            "The ensemble members are directions, so they cannot be raised to `member_power`. "
            "Remove that option."
        )
    return [*directions, *names]

"""Validate the parameters that a user passes to `Forecast.from_parameters` or `from_draws`.

A family of distributions has a location, a scale and possibly further parameters, which are called
shape parameters, such as the degrees of freedom of Student's t. A row is one forecast, such as that
for one station and time. Users give the untransformed parameters for each row, and perhaps for each
posterior draw. The `Family` classes take linear predictors instead. These are the location, the log
scale, and the shape parameters after their link functions have been applied. This module converts
the first form to the second.

A parameter may be a pandas or xarray object. `declared_unit_of` then reads its physical units from
`attrs["units"]`, or from a name such as `Load [MW]`. For such an object, a warning is issued if its
index (from `get_row_labels`) is in another order than the index of the location.

`as_floats(values, name, units)` returns a float array, converted to `units` if they are given. It
uses `name` in messages. `SpecError` is raised for an invalid option, and `DataError` for invalid
data.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError
from bayespp.families.base import Family
from bayespp.families.registry import get_family
from bayespp.table.arguments import (
    as_floats,
    as_single_number,
    declared_unit_of,
    get_row_labels,
    warn_if_reordered,
)
from bayespp.table.units import is_convertible

_DRAW_DIMENSIONS = ("chain", "draw", "sample")  # ArviZ uses these names for posterior draws.


def resolve_family(name: str, lower: float | None, upper: float | None) -> Family:
    """Return the named family, after checking that each bound is None or a single number.

    `lower` and `upper` are the bounds of a censored or truncated family.
    """
    return get_family(
        name,
        None if lower is None else as_single_number(lower, "lower"),
        None if upper is None else as_single_number(upper, "upper"),
    )


def collect_parameters(
    family: Family,
    family_name: str,
    location: ArrayLike,
    scale: ArrayLike,
    shapes: Mapping[str, ArrayLike],
) -> dict[str, ArrayLike]:
    """Return the location, the scale and the shape parameters by name, in that order.

    The names in `shapes` must be those of `family.shape_names`, which also gives their order.
    """
    if set(shapes) != set(family.shape_names):
        raise SpecError(
            f"The family `{family_name}` takes the shape parameters {list(family.shape_names)}, "
            f"but got {list(shapes)}. Pass each shape parameter of the family as a keyword "
            "argument, and no others."
        )
    ordered_shapes = {name: shapes[name] for name in family.shape_names}
    return {"location": location, "scale": scale} | ordered_shapes


def _parameter_array(parameters: Mapping[str, ArrayLike], name: str) -> np.ndarray:
    """Return one parameter as floats. The scale is converted to the units of the location.

    The scale is left unchanged unless `declared_unit_of` finds units for both, and these can be
    converted to each other.
    """
    values = parameters[name]
    if name == "scale" and (scale_units := declared_unit_of(values)):
        location_units = declared_unit_of(parameters["location"])
        if location_units and is_convertible(scale_units, location_units):
            return as_floats(values, name, location_units)
    return as_floats(values, name)


def broadcast_to_rows(parameters: Mapping[str, ArrayLike]) -> np.ndarray:
    """Broadcast numbers and vectors to one array of the shape (parameters, rows).

    Raises:
        DataError: if a parameter is not a number or a vector, is infinite, or has the wrong length.
    """
    arrays = {name: np.atleast_1d(_parameter_array(parameters, name)) for name in parameters}
    lengths = {len(values) for values in arrays.values()} - {1}
    for name, values in arrays.items():
        problem = ""
        if values.size != len(values):
            problem = f"`{name}` has the shape {values.shape}"
        elif len(lengths) > 1:
            described = ", ".join(f"`{key}` {len(array):,}" for key, array in arrays.items())
            problem = f"The parameters have different lengths ({described})"
        elif np.isinf(values).any():
            problem = f"`{name}` has an infinite value"
        if problem:
            raise DataError(
                f"{problem}. Each parameter must be one finite number, or one for each row. For "
                "several draws per row, use `Forecast.from_draws`."
            )
        warn_if_reordered(
            get_row_labels(parameters[name]), get_row_labels(parameters["location"]), name
        )
    return np.stack(np.broadcast_arrays(*(values.ravel() for values in arrays.values())))


def broadcast_to_rows_and_draws(parameters: Mapping[str, ArrayLike]) -> np.ndarray:
    """Broadcast numbers and matrices to one array of the shape (parameters, rows, draws).

    Raises:
        DataError: if the arrays cannot be broadcast, have no draws, or have an infinite value.
    """
    arrays = {name: _with_draws_last(parameters, name) for name in parameters}
    array_shapes = [values.shape for values in arrays.values()]
    # Along each axis, all lengths other than 1 must be equal.
    lengths_by_axis = zip(*array_shapes, strict=False)
    has_mismatch = any(len(set(lengths) - {1}) > 1 for lengths in lengths_by_axis)
    for name, values in arrays.items():
        if values.ndim != 2 or has_mismatch:
            described = ", ".join(f"`{key}` {array.shape}" for key, array in arrays.items())
            raise DataError(
                f"The parameters have the array shapes {described}, but each must be "
                "(rows, draws), and their lengths along each axis must be equal or 1. Pass "
                "`values[None, :]` for one value per draw, or `values[:, None]` for one per row."
            )
        if not values.shape[1]:
            raise DataError(f"`{name}` has the shape {values.shape}. Give at least one draw.")
        if np.isinf(values).any():
            raise DataError(f"`{name}` has an infinite draw. Correct it, or set it to NaN.")
        warn_if_reordered(
            get_row_labels(parameters[name]), get_row_labels(parameters["location"]), name
        )
    return np.stack(np.broadcast_arrays(*arrays.values()))


def _with_draws_last(parameters: Mapping[str, ArrayLike], name: str) -> np.ndarray:
    """Return one parameter as floats, with the dimensions of its draws merged into the last axis.

    Those are the dimensions of an xarray object that are named in `_DRAW_DIMENSIONS`. A single
    number gets the shape (1, 1), and an array that has only such dimensions gets the shape
    (1, draws). An array that has none of them keeps its shape.
    """
    values = _parameter_array(parameters, name)
    dimensions = list(getattr(parameters[name], "dims", ()))
    draw_axes = [dimensions.index(dim) for dim in _DRAW_DIMENSIONS if dim in dimensions]
    if not draw_axes:
        return values.reshape(1, 1) if values.ndim == 0 else values
    values = np.moveaxis(values, draw_axes, range(-len(draw_axes), 0))
    row_shape = values.shape[: -len(draw_axes)] or (1,)
    return values.reshape(*row_shape, -1)


def to_linear_predictors(family: Family, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert parameters of the shape (parameters, rows, draws) to linear predictors.

    Returns:
        A mask of the rows that have no NaN, and the linear predictors of those rows in the shape
        (parameters, rows without NaN, draws).

    Raises:
        DataError: if a scale is not positive, or a shape parameter is outside its valid range.
    """
    is_complete = ~np.isnan(values).any(axis=(0, 2))
    if not is_complete.all():
        values = values.compress(is_complete, axis=1)
    location, scale, *shapes = values
    if (scale <= 0).any():
        raise DataError(
            f"The parameter `scale` must be above 0, but its smallest value is {scale.min():g}."
        )
    # `shape_predictors` checks the shape parameters, and applies their link functions.
    return is_complete, np.stack([location, np.log(scale), *family.shape_predictors(*shapes)])

"""A family's parameters as users give them, checked and turned into linear predictors."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError
from bayespp.families.base import Family
from bayespp.families.registry import get_family
from bayespp.table.arguments import check_order, floats_of, labels_of, single_number, units_of
from bayespp.table.units import is_convertible

_DRAW_DIMENSIONS = ("chain", "draw", "sample")  # ArviZ's


def family_with(name: str, lower: float | None, upper: float | None) -> Family:
    return get_family(
        name,
        None if lower is None else single_number(lower, "lower"),
        None if upper is None else single_number(upper, "upper"),
    )


def named_parameters(
    family: Family,
    name: str,
    location: ArrayLike,
    scale: ArrayLike,
    shapes: Mapping[str, ArrayLike],
) -> dict[str, ArrayLike]:
    """In the family's order."""
    if set(shapes) != set(family.shape_names):
        raise SpecError(f"The family `{name}` takes the shapes {list(family.shape_names)}.")
    return {"location": location, "scale": scale} | {own: shapes[own] for own in family.shape_names}


def _floats(given: Mapping[str, ArrayLike], name: str) -> np.ndarray:
    """A scale that declares other units than the location's is converted to them."""
    if name == "scale" and (own := units_of(given[name])):
        wanted = units_of(given["location"])
        if wanted and is_convertible(own, wanted):
            return floats_of(given[name], name, wanted)
    return floats_of(given[name], name)


def by_row(given: Mapping[str, ArrayLike]) -> np.ndarray:
    """Of shape (parameters, rows)."""
    columns = {name: np.atleast_1d(_floats(given, name)) for name in given}
    lengths = {len(values) for values in columns.values()} - {1}
    for name, values in columns.items():
        if values.size != len(values) or len(lengths) > 1 or np.isinf(values).any():
            raise DataError(
                f"`{name}` has the shape {values.shape}. Each parameter must be a finite number, "
                "or one for each row. For several draws a row, use `Forecast.from_draws`."
            )
        check_order(labels_of(given[name]), labels_of(given["location"]), name)
    return np.stack(np.broadcast_arrays(*(values.ravel() for values in columns.values())))


def by_row_and_draw(given: Mapping[str, ArrayLike]) -> np.ndarray:
    """Of shape (parameters, rows, draws)."""
    matrices = {name: _draws_last(given, name) for name in given}
    sizes = {values.shape for values in matrices.values()}
    for name, values in matrices.items():
        if values.ndim != 2 or any(len(set(own) - {1}) > 1 for own in zip(*sizes, strict=False)):
            raise DataError(
                f"The parameters have the shapes {[own.shape for own in matrices.values()]}. Each "
                "must be (rows, draws). For one value a draw, give `values[None, :]`; for one a "
                "row, `values[:, None]`."
            )
        if np.isinf(values).any() or not values.shape[1]:
            raise DataError(f"`{name}` must have at least one draw, and none that is infinite.")
        check_order(labels_of(given[name]), labels_of(given["location"]), name)
    return np.stack(np.broadcast_arrays(*matrices.values()))


def _draws_last(given: Mapping[str, ArrayLike], name: str) -> np.ndarray:
    values = _floats(given, name)
    dimensions = list(getattr(given[name], "dims", ()))
    if axes := [dimensions.index(own) for own in _DRAW_DIMENSIONS if own in dimensions]:
        values = np.moveaxis(values, axes, range(-len(axes), 0))
        return values.reshape(*values.shape[: -len(axes)] or [1], -1)
    return values.reshape(1, 1) if values.ndim == 0 else values


def predictors_of(family: Family, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (parameters, rows, draws): a mask of the complete rows, and their predictors."""
    present = ~np.isnan(values).any(axis=(0, 2))
    location, scale, *shapes = values if present.all() else values.compress(present, axis=1)
    if (scale <= 0).any():
        raise DataError("The scale must be above 0.")
    return present, np.stack([location, np.log(scale), *family.shape_predictors(*shapes)])

"""Select posterior draws, collect their results for the rows of a table, and label them.

A *table* is a pandas DataFrame with one row per forecast, and the *response* is the column that is
forecast. A *variable* is a quantity that has a value for each posterior draw and row: the simulated
response, its expected value, the location or scale of its distribution, or a *site*, which is a
value that the user's NumPyro function records with `numpyro.deterministic`. The draws are *joint*,
which means that all rows share the parameters within one draw.

A `ResponseCoding` records the `type` of the response, which is "continuous", "count", "circular" (a
compass direction in degrees), "binary", "ordinal" or "categorical". The categories of the last
three are called *classes*. It lists their names in `classes`, and the numbers that stand for them
in `values`. Such responses have further variables: `p_eq_snow` is the probability of the class
"snow", and `expected_sin` and `expected_cos` are the expected sine and cosine of a direction.

A *fit* is a fitted statistical model. A model with the option `by` is fitted separately to each
*group* of rows that share their values in the `by` columns, such as to each station.

The error messages refer to the fit's public method `predict_draws`. Its argument `draws` limits the
number of draws, and `variables` selects the variables by name. `fit.group(...)` returns the fit of
one group. The functions that summarize one variable take its name in the argument `quantity`.
"""

import hashlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError, format_list
from bayespp.table.arguments import as_whole_number
from bayespp.table.responses import ResponseCoding

if TYPE_CHECKING:
    from xarray import Dataset

_DIMENSIONS = ("chain", "draw", "row")
# One variable of this size takes 400 MB, and a calculation holds about ten such arrays at a time.
MAX_VALUES = 50_000_000

# Each function computes one variable, of shape (draws, rows, ...), or gives None if it cannot.
LazyVariables = Mapping[str, Callable[[], np.ndarray | None]]


class RowDraws(NamedTuple):
    """The draws of some variables for some of the rows of a table.

    Attributes:
        positions: the positions of those rows in the table.
        variables: the draws of each variable by name, of shape (draws, rows, ...).
    """

    positions: np.ndarray
    variables: dict[str, np.ndarray]


@dataclass(frozen=True)
class DrawRequest:
    """A description of what to draw.

    Attributes:
        sample_shape: the fit's number of Markov chains, and its number of draws per chain.
        indices: the position within its chain of each draw to use, of shape (chains, draws). If
            fewer draws are requested than there are chains, it has rows only for the first chains.
        seed: the random seed for simulating the response, and any effects that training could not
            estimate, such as the random effect of a new station.
        variables: the names of the variables to compute, or None for all.
        has_statistics: whether the table already has the columns that summarize the members of the
            weather model's ensemble, such as their mean `ens_mean`. They are then not computed
            again, because the caller may have set them to other values to measure their effect.
    """

    sample_shape: tuple[int, ...]
    indices: np.ndarray
    seed: int
    variables: tuple[str, ...] | None
    has_statistics: bool = False

    @classmethod
    def from_arguments(
        cls,
        sample_shape: tuple[int, ...],
        draws: int | None,
        seed: int,
        variables: str | Sequence[str] | None,
    ) -> "DrawRequest":
        """Check the user's arguments, and select at most `draws` evenly spaced draws in total."""
        chains, length = sample_shape
        limit = chains * length if draws is None else as_whole_number(draws, "draws")
        chains = min(chains, limit)
        count = min(limit // chains, length)
        indices = np.tile(np.arange(count) * length // count, (chains, 1))
        if variables is not None:
            variables = (variables,) if isinstance(variables, str) else tuple(variables)
        return cls(sample_shape, indices, as_whole_number(seed, "seed", least=0), variables)

    def for_group(self, key: Sequence[str]) -> "DrawRequest":
        """Return a request whose results are independent of those of other groups.

        All groups are fitted with the same seed, so their draws at the same position are strongly
        correlated. Each group therefore takes its draws in its own random order. `key` holds the
        group's values of the `by` columns.
        """
        digest = hashlib.sha256(repr(tuple(key)).encode()).digest()
        rng = np.random.default_rng([self.seed, *digest])
        order = np.tile(np.arange(self.sample_shape[1]), (len(self.indices), 1))
        indices = np.take_along_axis(rng.permuted(order, axis=1), self.indices, axis=1)
        return replace(self, indices=indices, seed=int(rng.integers(2**62)))

    def check_size(self, values_per_draw: int, description: str) -> None:
        """Raise a `DataError` if the draws would have more than `MAX_VALUES` values in total.

        `description` names what is drawn, for the error message.
        """
        count = self.indices.size
        if count * values_per_draw > MAX_VALUES:
            max_draws = MAX_VALUES // values_per_draw
            remedy = f"Pass `draws={max_draws}` or fewer, or use" if max_draws else "Use"
            raise DataError(
                f"{count:,} draws of {description} would take "
                f"{8e-9 * count * values_per_draw:.1f} GB for one variable, and the limit is "
                f"{8e-9 * MAX_VALUES:.1f} GB. {remedy} fewer rows."
            )

    def compute(self, available: LazyVariables) -> dict[str, np.ndarray]:
        """Compute the requested variables, and raise a `SpecError` if one does not exist."""
        names = available if self.variables is None else self.variables
        results = {}
        for name in names:
            if name in available and (values := available[name]()) is not None:
                results[name] = values
            elif self.variables is not None:
                others = format_list((f"`{other}`" for other in available if other != name), 20)
                raise SpecError(
                    f"The fit cannot give draws of `{name}`. Choose one of {others}. The expected "
                    "response is available only if it is finite and can be computed accurately, "
                    "and not for directions or for classes without an order."
                )
        return results


def unused_name(name: str, taken: Collection[str]) -> str:
    """Append underscores to a name until it is neither taken nor the name of a dimension."""
    while name in taken or name in _DIMENSIONS:
        name += "_"
    return name


def variable_names(response: str, sites: Iterable[str] = ()) -> list[str]:
    """Return distinct names for the response, its expected value, location, scale and the sites.

    If two would be equal, the later one gets a trailing underscore.
    """
    names: list[str] = []
    for name in response, "expected", "location", "scale", *sites:
        names.append(unused_name(name, names))
    return names


def join_rows(parts: Sequence[RowDraws], rows: int, request: DrawRequest) -> dict[str, np.ndarray]:
    """Join the draws for parts of a table into arrays (draws, `rows`, ...), with NaN elsewhere.

    A variable is left out unless all parts have it with the same shape per row. That shape can
    differ between groups for a site that has one element for each category of a categorical column.
    """
    joined = {}
    for name, first in parts[0].variables.items():
        shape = first.shape[2:]
        if not all(
            name in part.variables and part.variables[name].shape[2:] == shape for part in parts
        ):
            if request.variables is not None:
                raise SpecError(
                    f"The shape of `{name}` differs between the groups. Select one group with "
                    "`fit.group(...)`."
                )
            continue
        description = f"`{name}` (which `variables` can leave out) for {rows:,} rows"
        request.check_size(rows * math.prod(shape), description)
        joined[name] = np.full((request.indices.size, rows, *shape), np.nan)
        for part in parts:
            joined[name][:, part.positions] = part.variables[name]
    return joined


def to_dataset(
    variables: Mapping[str, np.ndarray], keys: pd.DataFrame, request: DrawRequest
) -> "Dataset":
    """Label arrays of shape (draws, rows, ...). `keys` has the columns that identify each row."""
    import xarray

    arrays = {}
    for name, values in variables.items():
        extra_dimensions = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        shape = *request.indices.shape, *values.shape[1:]
        arrays[name] = [*_DIMENSIONS, *extra_dimensions], values.reshape(shape)
    labels = np.arange(len(request.indices)), request.indices[0], np.arange(len(keys))
    coordinates = {name: (name, values) for name, values in zip(_DIMENSIONS, labels, strict=True)}
    for name, column in keys.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)  # NetCDF files cannot store a time zone.
        coordinates[unused_name(str(name), [*arrays, *coordinates])] = "row", column.to_numpy()
    return xarray.Dataset(arrays, coordinates)


def class_attributes(coding: ResponseCoding) -> dict[str, list[str] | list[float]]:
    """Return xarray attributes that say which number stands for each class, if there are any."""
    if not coding.has_classes:
        return {}
    return {"classes": list(map(str, coding.classes)), "class_values": coding.values.tolist()}


def require_numeric_quantity(quantity: str, response: str, coding: ResponseCoding) -> None:
    """Raise a `SpecError` if `quantity` is a response that has no average and no quantiles."""
    if quantity == variable_names(response)[0] and coding.type in ("categorical", "circular"):
        remedy = f'the probability of a class, such as "p_eq_{next(iter(coding.classes), "")}"'
        raise SpecError(
            f"`quantity` cannot be the {coding.type} response `{response}`, because its values "
            "cannot be averaged as numbers. Choose "
            f"""{remedy if coding.has_classes else '"expected_sin" or "expected_cos"'}."""
        )


def single_variable(variables: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the only variable, after checking that it has one number per draw and row.

    The error message mentions `quantity`, the argument in which the user named the variable.
    """
    ((name, values),) = variables.items()
    if values.ndim > 2:
        raise SpecError(
            f"`{name}` has several values for each row, but `quantity` must have one. Summarize "
            "the result of `predict_draws` instead."
        )
    return values


def summarize_draws(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Return the median and the central interval of probability `level` along the first axis."""
    estimate, lower, upper = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return {"estimate": estimate, "lower": lower, "upper": upper}

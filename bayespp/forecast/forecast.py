"""The public `Forecast` class, which holds one probability distribution for each row.

A row is one thing to be forecast, such as the temperature at one station at one time. A row that
has no distribution is called missing. This module validates the user's arguments and formats the
results. The computations are done by a `Stack`, a container that stores each row's distribution, or
the reason why it has none.

A forecast's keys are the columns that identify its rows. Those with standard names are `station`,
`init_time` (the start of the weather model's run), `valid_time`, `lead_hours`, `model` (the weather
model) and `member` (the ensemble member). The keys also include the columns named in the
statistical model's `by` option, which fits that model separately for each combination of their
values. The *response* is the observed variable that is forecast. A *family* is a parametric family
of distributions, such as the normal.

The *type* of the response is "continuous", "count", "circular" (a compass direction in degrees),
"binary", "ordinal" or "categorical". The categories of the last three are called *classes*, and
have an order unless the type is "categorical". The *label* of a class is its name, such as "snow".
A `ResponseCoding` records the type and the labels. Its method `encode_argument` checks that values
are possible for the type, and converts them to floats, and its method `labels` converts those back
to labels. A statistical model takes the type in its option `response_type`. *Row labels* are
unrelated to classes, and are the entries of a pandas or xarray index.

The imported `as_...` functions check an argument and convert it, and take the argument's name for
their error messages. `SpecError` is raised for an invalid option, and `DataError` for invalid data.
"""

import html
import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, format_count
from bayespp.forecast.circular import CIRCULAR, CircularDistribution
from bayespp.forecast.combine import combine_stacks
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.forecast.keys import (
    check_row_order,
    most_complete_keys,
    require_same_rows,
    resolve_keys_and_labels,
)
from bayespp.forecast.parameters import (
    broadcast_to_rows,
    broadcast_to_rows_and_draws,
    collect_parameters,
    resolve_family,
    to_linear_predictors,
)
from bayespp.forecast.parametric import (
    ParametricDistribution,
    PredictiveMixture,
    StoredParameterDraws,
)
from bayespp.forecast.probabilities import (
    class_columns,
    displayed_classes,
    parse_class_probabilities,
    probability_table,
)
from bayespp.forecast.quantiles import QuantileDistribution, validate_levels
from bayespp.forecast.stack import Stack
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers.cf_dataset import forecast_dataset
from bayespp.io.writers.column_names import quantile_column_name, threshold_column_name
from bayespp.io.writers.forecast_files import write_forecast
from bayespp.io.writers.response_metadata import response_provenance
from bayespp.table.arguments import (
    as_floats,
    as_matrix,
    as_number_list,
    as_row_positions,
    as_single_number,
    as_whole_number,
    declared_unit_of,
    is_mask,
)
from bayespp.table.responses import ClassLabel, ResponseCoding, ResponseType
from bayespp.table.roles import KeyColumns

if TYPE_CHECKING:
    import xarray

DEFAULT_LEVELS = (0.1, 0.5, 0.9)

# These methods of `Stack` return probabilities, so the value at which they are evaluated may be
# infinite. That is not allowed for a score such as the CRPS.
_PROBABILITY_METHODS = ("cdf", "survival", "mass", "pit")
_HUGE = 1e100  # This replaces an infinite value, and can still be squared without overflow.
_DISPLAYED_ROWS = 5  # A notebook shows this many rows of a forecast.


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """A probability forecast, with one distribution for each row.

    A forecast is returned by the `predict` method of a fitted model, or created with
    `from_members`, `from_quantiles`, `from_parameters`, `from_draws` or `from_probabilities`. A row
    can be missing, and every result for it is then NaN. `len(forecast)` is the number of rows, and
    `forecast[rows]` selects rows by a boolean mask, a slice or integer positions.

    Attributes:
        keys: a DataFrame that identifies each row, by columns such as `station` and `valid_time`
            and by any columns in the statistical model's `by` option.
        provenance: a mapping of strings that describe where the forecast came from. `write`
            stores it with the forecast. Unless the forecast is continuous, it includes
            `response_type`, and any classes as a JSON list in `response_classes`.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 2], [1, 5]])
        >>> forecast.mean()
        array([1., 3.])
        >>> len(forecast[1:])
        1
    """

    _distributions: Stack
    keys: pd.DataFrame
    provenance: Mapping[str, str] = field(default_factory=dict)
    # The user's own names for standard columns such as `station`, and the names of the `by`
    # columns. They are needed to match the rows of another table to `keys`.
    _key_columns: KeyColumns = field(default_factory=KeyColumns)
    # The row labels, which are the pandas or xarray index of the data that the forecast was made
    # from, if it had one. They are used to detect an argument whose rows are in another order.
    _labels: pd.Index | None = None

    def __post_init__(self) -> None:
        """Add the response's type and classes to `provenance`, which is written to files."""
        if self.response_type != "continuous":
            recorded = response_provenance(self.response_type, self.classes)
            object.__setattr__(self, "provenance", {**self.provenance, **recorded})

    @classmethod
    def from_members(
        cls, members: ArrayLike, keys: pd.DataFrame | None = None, *, circular: bool = False
    ) -> "Forecast":
        """Create a forecast from an ensemble, giving each member the same probability.

        Args:
            members: the ensemble's members, of the shape (rows, members). NaN values are skipped.
            keys: a table that identifies each row, by columns such as `station` and `valid_time`.
            circular: whether the members are compass directions in degrees. They are then rounded
                to whole degrees.

        Returns:
            A Forecast. A row is missing if all its members are NaN.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_members([[1, 2, 6], [0, 4, float("nan")]]).mean()
            array([3., 2.])
        """
        values = as_matrix(members, "members")
        has_forecast = np.isfinite(values).any(axis=1)
        values = CIRCULAR.encode_argument(values, "members") if circular else values
        ensemble = EnsembleDistribution(np.sort(values[has_forecast], axis=1))
        distribution = CircularDistribution(ensemble) if circular else ensemble
        return _create_forecast(has_forecast, distribution, keys, members)

    @classmethod
    def from_probabilities(
        cls,
        probabilities: ArrayLike,
        classes: Sequence[ClassLabel] | None = None,
        keys: pd.DataFrame | None = None,
        *,
        ordered: bool = False,
    ) -> "Forecast":
        """Create a forecast of classes from their probabilities.

        Args:
            probabilities: an array of the shape (rows, classes), whose rows sum to 1. For two
                classes, it may instead hold only the probability of the second.
            classes: the labels of the classes. By default they are the columns of a DataFrame, or
                else 0, 1, 2 and so on.
            keys: a table that identifies each row, by columns such as `station` and `valid_time`.
            ordered: whether the classes run from the lowest to the highest. Two classes always do.

        Returns:
            A binary, ordinal or categorical Forecast. A row is missing if it has a NaN.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_probabilities([0.1, 0.8], ["dry", "wet"]).crps("wet").round(2)
            array([0.81, 0.04])
        """
        has_forecast, distribution = parse_class_probabilities(probabilities, classes, ordered)
        return _create_forecast(has_forecast, distribution, keys, probabilities)

    @classmethod
    def from_quantiles(
        cls,
        levels: ArrayLike,
        quantiles: ArrayLike,
        keys: pd.DataFrame | None = None,
        *,
        lower: float = -math.inf,
        upper: float = math.inf,
    ) -> "Forecast":
        """Create a forecast from quantiles, with a linear CDF between them and exponential tails.

        Args:
            levels: at least two distinct probabilities, strictly between 0 and 1.
            quantiles: the quantiles, of the shape (rows, levels). Crossing quantiles are sorted.
            keys: a table that identifies each row, by columns such as `station` and `valid_time`.
            lower: the smallest possible value. Any probability below it becomes a point mass on it.
            upper: the largest possible value. Any probability above it becomes a point mass on it.

        Returns:
            A Forecast. A row is missing if any of its quantiles is NaN.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_quantiles([0.25, 0.75], [[0, 4]]).cdf(2)
            array([0.5])
        """
        levels = np.sort(validate_levels(levels))
        values = as_matrix(quantiles, "quantiles")
        if len(levels) < 2 or len(np.unique(levels)) != len(levels):
            raise SpecError(
                f"`levels` must hold at least two levels and no duplicates, but got {levels}."
            )
        if values.shape[1] != len(levels):
            raise SpecError(
                f"`quantiles` has {format_count(values.shape[1], 'column')}, but there are "
                f"{len(levels):,} `levels`. Give one column of quantiles for each level."
            )
        lower = as_single_number(lower, "lower")
        upper = as_single_number(upper, "upper")
        if not lower < upper:
            raise SpecError(f"`lower` ({lower}) must be below `upper` ({upper}).")
        has_forecast = np.isfinite(values).all(axis=1)
        distribution = QuantileDistribution.from_unsorted(
            levels, values[has_forecast], (lower, upper)
        )
        return _create_forecast(has_forecast, distribution, keys, quantiles)

    @classmethod
    def from_parameters(
        cls,
        family: str,
        location: ArrayLike,
        scale: ArrayLike,
        keys: pd.DataFrame | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        **shapes: ArrayLike,
    ) -> "Forecast":
        """Create a forecast from a family of distributions and the values of its parameters.

        Each parameter is either one number for all rows, or has one value for each row.

        Args:
            family: a name such as "normal" or "censored_logistic", or the name of a family that you
                defined with `bayespp.add_family`.
            location: the location before any censoring or truncation. For "lognormal", it is the
                mean of log Y.
            scale: the scale before any censoring or truncation, which must be above 0. For
                "lognormal", it is the standard deviation of log Y.
            keys: a table that identifies each row, by columns such as `station` and `valid_time`.
            lower: the lower bound of a censored or truncated family. The default is 0.
            upper: the upper bound of a censored or truncated family. By default there is none.
            **shapes: the family's other parameters by name, such as `df=5` for "student_t".

        Returns:
            A Forecast. A row is missing if any of its parameters is NaN.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_parameters("normal", [10, 12], 2).quantile(0.975).round(2)
            array([13.92, 15.92])
        """
        # `resolve_family` looks up the family by its name, and gives it the bounds.
        # The parameters are stored as the linear predictors of a regression would be: the location,
        # the log scale, and the other parameters (`shapes`) transformed to the real line.
        # `has_forecast` marks the rows in which no parameter is NaN.
        family_object = resolve_family(family, lower, upper)
        parameters = collect_parameters(family_object, family, location, scale, shapes)
        has_forecast, linear_predictors = to_linear_predictors(
            family_object, broadcast_to_rows(parameters)[..., None]
        )
        distribution = ParametricDistribution(family_object, linear_predictors)
        return _create_forecast(has_forecast, distribution, keys, location)

    @classmethod
    def from_draws(
        cls,
        family: str,
        location: ArrayLike,
        scale: ArrayLike,
        keys: pd.DataFrame | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        **shapes: ArrayLike,
    ) -> "Forecast":
        """Create a forecast from draws of a family's parameters, such as posterior draws.

        Each row's distribution is a mixture with one equally weighted component for each draw.
        Each parameter is a number or has the shape (rows, draws), where an axis of length 1 is
        broadcast. In an xarray object, the dimensions `chain`, `draw` and `sample` are recognized
        as draws, in any position.

        Args:
            family: a name such as "normal" or "censored_logistic", or the name of a family that you
                defined with `bayespp.add_family`.
            location: the draws of the location, before any censoring or truncation.
            scale: the draws of the scale, which must be above 0.
            keys: a table that identifies each row, by columns such as `station` and `valid_time`.
            lower: the lower bound of a censored or truncated family. The default is 0.
            upper: the upper bound of a censored or truncated family. By default there is none.
            **shapes: the draws of the family's other parameters by name, such as `df`.

        Returns:
            A Forecast. A row is missing if any of its draws is NaN.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_draws("normal", [[0, 10], [4, 4]], 1.0).cdf(5).round(2)
            array([0.5 , 0.84])
        """
        family_object = resolve_family(family, lower, upper)
        parameters = collect_parameters(family_object, family, location, scale, shapes)
        has_forecast, linear_predictors = to_linear_predictors(
            family_object, broadcast_to_rows_and_draws(parameters)
        )
        # `StoredParameterDraws` holds the draws in memory, for the mixture to average over.
        distribution = PredictiveMixture(family_object, StoredParameterDraws(linear_predictors))
        return _create_forecast(has_forecast, distribution, keys, location)

    @classmethod
    def combine(
        cls,
        forecasts: Sequence["Forecast"],
        how: Literal["quantile", "mixture"] = "quantile",
        weights: ArrayLike | None = None,
    ) -> "Forecast":
        """Combine several forecasts for the same rows into one.

        Args:
            forecasts: the Forecasts to combine.
            how: "quantile" averages their quantiles on a fixed grid of 211 probability levels, and
                "mixture" averages their CDFs. Either way, forecasts of integer counts give a
                distribution on the integers. Classes and directions are always mixed.
            weights: one weight for each forecast. The weights must not be negative, and are scaled
                to sum to 1. By default they are equal.

        Returns:
            A Forecast whose `keys` are those of the input that has the most of the columns
            `station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member`. A row is
            missing if it is missing in any forecast with a positive weight.

        Example:
            >>> import bayespp as bpp
            >>> low = bpp.Forecast.from_members([[0, 2]])
            >>> high = bpp.Forecast.from_members([[4, 6]])
            >>> bpp.Forecast.combine([low, high], "mixture", weights=[3, 1]).cdf(3)
            array([0.75])
        """
        if how not in ("quantile", "mixture"):
            raise SpecError(f"`how` must be 'quantile' or 'mixture', but got {how!r}.")
        weights = np.ones(len(forecasts)) if weights is None else as_floats(weights, "weights")
        has_right_shape = weights.shape == (len(forecasts),)
        if not has_right_shape or (weights < 0).any() or not 0 < weights.sum() < np.inf:
            raise SpecError(
                f"`weights` is {weights} for {format_count(len(forecasts), 'forecast')}. Give one "
                "finite weight for each forecast, with none negative and at least one above 0."
            )
        require_same_rows(forecasts)
        combined = combine_stacks([forecast._distributions for forecast in forecasts], weights, how)
        # The result records the user's own names for the standard columns, and the `by` columns, of
        # all the forecasts.
        key_columns = KeyColumns.merge(forecast._key_columns for forecast in forecasts)
        # Only the name of the observed column ("response") and its units are kept. The rest of the
        # provenance describes a single statistical model, so it does not apply to the result.
        merged = ChainMap(*(dict(forecast.provenance) for forecast in forecasts))
        provenance = {name: merged[name] for name in ("response", "units") if name in merged}
        all_labels = (forecast._labels for forecast in forecasts)
        first_labels = next((labels for labels in all_labels if labels is not None), None)
        return cls(combined, most_complete_keys(forecasts), provenance, key_columns, first_labels)

    def __len__(self) -> int:
        return len(self._distributions)

    def __repr__(self) -> str:
        n_missing = int(self.missing.sum())
        return f"<Forecast of {format_count(len(self), 'row')}, {n_missing:,} missing>"

    def _repr_html_(self) -> str | None:
        """Return the summary that a notebook shows, which evaluates only the first few rows."""
        if not self._is_in_memory:
            return None  # The notebook then shows `repr`.
        variable = self.provenance.get("response", "")
        variable += f" [{self._units}]" if self._units else ""
        title = repr(self).strip("<>") + (f": {variable.strip()}" if variable else "")
        table = self[:_DISPLAYED_ROWS].to_frame().to_html(max_cols=20, border=0)
        n_hidden = len(self) - _DISPLAYED_ROWS
        footer = f"<p>… and {format_count(n_hidden, 'more row')}</p>" if n_hidden > 0 else ""
        return f"<div><p><strong>{html.escape(title)}</strong></p>{table}{footer}</div>"

    @property
    def _is_in_memory(self) -> bool:
        """Whether the distributions exist already. A `GridForecast` computes them on demand."""
        return True

    def __getitem__(self, rows: int | slice | list[int] | np.ndarray | pd.Series) -> "Forecast":
        """Return the rows that are selected by a boolean mask, a slice or integer positions."""
        # A mask that has the name of a column of `keys` was probably computed from that column. It
        # then has the index of `keys`, and should not be compared with the index of the original
        # data.
        if isinstance(rows, pd.Series) and is_mask(rows) and rows.name not in self.keys:
            self._check_order(rows, "the mask")
        positions = as_row_positions(rows, len(self))
        labels = None if self._labels is None else self._labels[positions]
        keys = self.keys.iloc[positions].reset_index(drop=True)
        return self._with(
            _distributions=self._distributions.take(positions), keys=keys, _labels=labels
        )

    @property
    def missing(self) -> np.ndarray:
        """A boolean mask of the rows that have no forecast. `to_frame` gives the reasons."""
        return ~self._distributions.present  # `present` is True where a row has a distribution.

    @property
    def bounds(self) -> tuple[float, float]:
        """The smallest and the largest possible value over all rows, which may be infinite."""
        return self._distributions.support

    @property
    def response_type(self) -> ResponseType:
        """The type of the variable, such as "continuous", "binary" or "circular"."""
        return self._coding.type

    @property
    def classes(self) -> tuple[ClassLabel, ...]:
        """The labels of the classes in the order of `probabilities`, or () if there are none."""
        return displayed_classes(self._coding)

    @property
    def _coding(self) -> ResponseCoding:
        """The object that converts between the labels of classes and the numbers for them."""
        return self._distributions.coding

    def _require_order(self, name: str) -> None:
        """Raise an error if the method `name` is used on classes that have no order."""
        if self.response_type == "categorical":
            raise SpecError(
                f"`{name}` needs ordered values, but the classes of this forecast have no order. "
                'Use `probabilities`. If they do have an order, fit with `response_type="ordinal"`.'
            )

    def _with(self, **changes: object) -> "Forecast":
        """Return a copy with some attributes replaced, as a `Forecast` and never a subclass."""
        fields = {name: getattr(self, name) for name in Forecast.__dataclass_fields__}
        return Forecast(**(fields | changes))  # type: ignore[arg-type]

    def _with_key_columns(self, columns: pd.DataFrame) -> "Forecast":
        """Return a copy with the given columns added to `keys`, paired by position."""
        added = {name: columns[name].to_numpy() for name in columns}
        return self._with(keys=self.keys.assign(**added))

    @property
    def _units(self) -> str | None:
        """The units of the forecast variable, or None if the provenance does not record them."""
        return self.provenance.get("units")

    def _check_order(self, values: object, name: str) -> None:
        """Warn if the argument `name` has an index that is in another order than these rows."""
        check_row_order(self, values, name)

    def _values_per_row(self, values: ArrayLike, name: str = "y") -> np.ndarray:
        """Return the argument `name` as floats of the shape (rows,), broadcasting a single number.

        If `values` has a unit in `attrs["units"]`, or is a Series with a name like "Load [MW]", it
        is converted to the units of the forecast.
        """
        coding = self._coding
        # An observation `y` must be possible for the type, whereas a threshold may be any number.
        is_label = coding.has_classes and np.asarray(values).dtype.kind in "OUS"
        if is_label or (name == "y" and coding.type != "continuous"):
            array = coding.encode_argument(values, name)
        else:
            array = as_floats(values, name, self._units)
        if coding.type == "circular":  # A direction may also be given from −180 to 180.
            array = np.where((array >= -180) & (array < 0), array + 360, array)
        self._check_order(values, name)
        if array.shape not in ((), (len(self),)):
            raise DataError(
                f"`{name}` has the shape {array.shape}. Give a single number, or one value for "
                f"each of the {len(self):,} rows of the forecast."
            )
        return np.broadcast_to(array, len(self))

    def _evaluate_at(
        self, method: str, points: ArrayLike, *arguments: np.ndarray, name: str = "y"
    ) -> np.ndarray:
        """Evaluate a function of each row's distribution, such as its CDF, at one value per row.

        Args:
            method: the name of the method of `Stack`, such as "cdf".
            points: the values at which to evaluate it, as one number or one value for each row.
            *arguments: further arguments of the method, each a number or of the shape (rows, 1).
            name: the name of the user's argument, for messages.

        Returns:
            An array of the shape (rows,), with NaN where the value or the forecast is missing.

        Raises:
            DataError: if the method is a score and a value is infinite.
        """
        values = self._values_per_row(points, name)
        if method not in _PROBABILITY_METHODS and np.isinf(values).any():
            raise DataError(
                f"`{name}` is infinite in {format_count(int(np.isinf(values).sum()), 'row')}, but "
                "a score needs finite observations. Correct those values, or set them to NaN."
            )
        column = np.clip(values[:, None], -_HUGE, _HUGE)
        masked = self._distributions.mask_rows(np.isnan(values))  # The masked rows give NaN.
        return getattr(masked, method)(column, *arguments)[:, 0]

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        """Compute quantiles. The quantile at the level p is the smallest x with P(Y ≤ x) ≥ p.

        The quantiles of a direction are counted clockwise from the opposite of its median.

        Args:
            levels: one or more probabilities, strictly between 0 and 1. They apply to all rows.

        Returns:
            The quantiles, of the shape (rows, levels), or (rows,) if `levels` is a single number.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.quantile([0.25, 0.9])
            array([[1., 6.]])
        """
        self._require_order("quantile")
        values = self._distributions.quantile(validate_levels(levels)[None])
        return values if np.ndim(levels) else values[:, 0]

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """Compute the cumulative distribution function, P(Y ≤ x).

        Args:
            x: a number, or one value for each row. Values are paired with rows by position.

        Returns:
            The probabilities, of the shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.cdf(3)
            array([0.75])
        """
        self._require_order("cdf")
        return self._evaluate_at("cdf", x, name="x")

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """Compute the probability density, or the probability of a value at which the CDF jumps.

        On a point mass, such as 0 for censored rain, the result is P(Y = x) and not a density. For
        a distribution of counts, it is P(Y = x) at the integers and 0 between them. The density is
        that of the variable in its original units, even if the model was fitted to a transform of
        it.

        Args:
            x: a number, or one value for each row. Values are paired with rows by position.

        Returns:
            The densities or probabilities, of the shape (rows,).

        Raises:
            SpecError: if the forecast is an ensemble, or a mixture that contains one.

        Example:
            >>> import bayespp as bpp
            >>> rain = bpp.Forecast.from_parameters("censored_normal", [0, 0], 1)
            >>> rain.pdf([0, 1]).round(3)
            array([0.5  , 0.242])
        """
        if not self._distributions.has_density:
            raise SpecError(
                "This forecast has no density, because it consists wholly or partly of ensemble "
                "members. Use `cdf(b) - cdf(a)` for the probability of an interval, or fit a "
                "distribution to the ensemble with a model such as `EMOS`."
            )
        values = self._values_per_row(x, "x")
        is_infinite = np.isinf(values)
        log_density = self._evaluate_at("log_density", np.where(is_infinite, 0.0, values))
        return np.where(is_infinite & ~self.missing, 0.0, np.exp(log_density))

    def exceedance(self, x: ArrayLike) -> np.ndarray:
        """Compute the probability of exceeding a threshold, P(Y > x).

        Args:
            x: a number, or one value for each row. Values are paired with rows by position.

        Returns:
            The probabilities, of the shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.exceedance(3)
            array([0.25])
        """
        self._require_order("exceedance")
        return self._evaluate_at("survival", x, name="x")

    def probabilities(self) -> pd.DataFrame:
        """Compute the probability of each class.

        Returns:
            A DataFrame with one row for each row of the forecast, and one column per class. For a
            count, the columns run from 0 until less than 1e-6 remains in every row. For a
            direction, they are the eight sectors N, NE, E and so on.

        Raises:
            SpecError: if the forecast is continuous.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_probabilities([0.25], ["dry", "wet"]).probabilities()
                dry   wet
            0  0.75  0.25
        """
        table = probability_table(self._distributions)
        return table if self._labels is None else table.set_axis(self._labels)

    def mean(self) -> np.ndarray:
        """Compute the expected value of each row's distribution, or a direction's circular mean.

        Returns:
            The means, of the shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.mean()
            array([3.])
        """
        self._require_order("mean")
        return self._distributions.mean()[:, 0]

    def location(self) -> np.ndarray:
        """Return the location parameter of each row's distribution, as `from_parameters` takes it.

        It describes the distribution before any censoring or truncation. If the response was
        transformed, as in `sqrt(rain) ~ x`, it describes the transformed response. For a mixture
        over posterior draws, it is the mean over the draws.

        Returns:
            The locations, of the shape (rows,).

        Raises:
            SpecError: if the forecast has no such parameter, as for ensembles and combinations.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_parameters("censored_normal", [-1, 3], 2).location()
            array([-1.,  3.])
        """
        return self._distributions.location_and_scale()[:, 0].copy()

    def scale(self) -> np.ndarray:
        """Return the scale parameter of each row's distribution, as `from_parameters` takes it.

        Like `location`, it describes the transformed response, if there is a transform, before any
        censoring or truncation. For a mixture over posterior draws, it is the mean over the draws,
        so it leaves out the spread that is due to the uncertainty of the location.

        Returns:
            The scales, of the shape (rows,).

        Raises:
            SpecError: if the forecast has no such parameter, as for ensembles and combinations.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_draws("normal", [[0, 10]], [[1, 3]]).scale()
            array([2.])
        """
        return self._distributions.location_and_scale()[:, 1].copy()

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Draw random samples, which are independent both within a row and between rows.

        Args:
            n: the number of samples for each row.
            seed: the seed of the random numbers. The same seed gives the same samples.

        Returns:
            The samples, of the shape (rows, n). Classes without an order are given by their labels.
            Ordered classes whose labels are text are given by their positions in `classes`.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.sample(100).shape
            (1, 100)
        """
        shape = (len(self), as_whole_number(n, "n", least=0))
        # The probability 0 is excluded, because its quantile may be −∞.
        uniform = np.random.default_rng(seed).uniform(1e-16, 1, shape)
        samples = self._distributions.draw(uniform)  # This turns uniform numbers into samples.
        is_text = self.response_type == "categorical" and not self._coding.has_numeric_labels
        return self._coding.labels(samples) if is_text else samples

    def crps(self, y: ArrayLike, *, fair: bool = False) -> np.ndarray:
        """Compute the continuous ranked probability score (CRPS). Lower is better.

        The score is ∫ (F(x) − 1{x ≥ y})² dx, where F is the forecast's CDF. For two classes it is
        the Brier score, and for ordered classes the ranked probability score. For classes without
        an order it is half the sum of their Brier scores. For a direction, it measures distances as
        angles (Grimit et al. 2006).

        Args:
            y: the observations, as a number or one value for each row, paired by position.
            fair: whether to correct the score for the finite size of an ensemble. This is only
                possible for ensembles.

        Returns:
            The scores, of the shape (rows,), in the units of y.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[0, 2]])
            >>> forecast.crps(1.0), forecast.crps(1.0, fair=True)
            (array([0.5]), array([0.]))
        """
        return self._evaluate_at("fair_crps" if fair else "crps", y)

    def log_score(self, y: ArrayLike) -> np.ndarray:
        """Compute the logarithmic score, which is the negative log density at y. Lower is better.

        At a point mass, the score is −log P(Y = y). An ensemble has no density, so its score is
        infinite unless y equals one of the members.

        Args:
            y: the observations, as a number or one value for each row, paired by position.

        Returns:
            The scores, of the shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_quantiles([0.25, 0.75], [[0, 4]]).log_score(2).round(3)
            array([2.079])
        """
        return -self._evaluate_at("log_density", y)

    def pit(self, y: ArrayLike, seed: int = 0) -> np.ndarray:
        """Compute the probability integral transform (PIT), which is the CDF at the observation.

        The PIT of a calibrated forecast is uniformly distributed. Where y is on a point mass, the
        value is drawn uniformly from the range that the CDF jumps over.

        Args:
            y: the observations, as a number or one value for each row, paired by position.
            seed: the seed of the random numbers that are used at point masses.

        Returns:
            Values between 0 and 1, of the shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.pit(2.5)
            array([0.5])
        """
        self._require_order("pit")
        return self._evaluate_at("pit", y, np.random.default_rng(seed).random((len(self), 1)))

    def to_frame(
        self, quantiles: Sequence[float] = DEFAULT_LEVELS, thresholds: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Summarize the forecast in a table.

        Args:
            quantiles: the probability levels of the quantiles to include.
            thresholds: the values for which to include the probability of exceedance.

        Returns:
            A DataFrame with one row for each row of the forecast. Its columns are the keys, `mean`,
            the quantiles (such as `q0.1`) and the probabilities of exceedance (such as `p_gt_5`).
            A forecast of classes adds the `most_likely` class and each one's probability (such as
            `p_eq_snow`), and has only those if they have no order. A direction adds the same for
            its eight compass sectors. If any row is missing, a last column `reason` says why.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.to_frame(quantiles=[0.5], thresholds=[5])
               mean  q0.5  p_gt_5
            0   3.0   2.0    0.25
        """
        levels = validate_levels(quantiles).tolist()
        thresholds = as_number_list(thresholds, "thresholds", self._units)
        columns = {}
        if self.response_type != "categorical":
            columns["mean"] = self.mean()
            for level, values in zip(levels, self.quantile(levels).T, strict=True):
                columns[quantile_column_name(level)] = values
        for threshold in thresholds:
            columns[threshold_column_name(threshold)] = self.exceedance(threshold)
        if self._coding.has_classes or self.response_type == "circular":
            columns |= class_columns(self._distributions)
        if self.missing.any():
            columns["reason"] = self._distributions.reasons
        return pd.concat([self.keys, pd.DataFrame(columns)], axis=1)

    def to_xarray(
        self,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> "xarray.Dataset":
        """Summarize the forecast in a Dataset that follows the Climate and Forecast conventions.

        Args:
            quantiles: the probability levels of the quantiles to include.
            thresholds: the values for which to include the probability of exceedance.
            members: whether to add ensemble `members`, which are quantiles of the forecast in the
                rank order of the weather model's members. This is only possible for a forecast that
                was made from gridded data. Any other forecast raises an error.

        Returns:
            A Dataset with the variables `mean` (row), `quantiles` (row, quantile) and, if there
            are thresholds, `exceedance` (row, threshold). A forecast of classes or directions adds
            `most_likely` (row) and `probability` (row, class), and has only those if the classes
            have no order. The keys are its coordinates. A gridded forecast has the time and space
            dimensions of its grid in place of `row`.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.to_xarray()["quantiles"].dims
            ('row', 'quantile')
        """
        _reject_members_option(members)
        return forecast_dataset(self.to_frame(quantiles, thresholds), self.provenance)

    def write(
        self,
        path: PathLike,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> None:
        """Write a summary of the forecast to a file, replacing the file if it exists.

        CSV and Parquet files hold the table from `to_frame`, and NetCDF and Zarr hold the Dataset
        from `to_xarray`. CSV cannot store the provenance, so any provenance is written to a second
        file, `NAME.csv.json`.

        Args:
            path: the file to write. Its extension selects the format, and must be .csv, .parquet,
                .pq, .nc, .nc4 or .zarr.
            quantiles: the probability levels of the quantiles to include.
            thresholds: the values for which to include the probability of exceedance.
            members: whether to add ensemble `members`, which are quantiles of the forecast in the
                rank order of the weather model's members. This is only possible for a forecast that
                was made from gridded data. Any other forecast raises an error.

        Example:
            >>> import bayespp as bpp
            >>> import pathlib, tempfile
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "forecast.csv")
            ...     forecast.write(path, quantiles=[0.5])
            ...     path.read_text().splitlines()
            ['mean,q0.5', '3.0,2.0']
        """
        _reject_members_option(members)
        write_forecast(self.to_frame(quantiles, thresholds), self.provenance, path)


def _reject_members_option(members: bool) -> None:
    """Raise an error if `members` is set, since only the subclass `GridForecast` supports it."""
    if members:
        raise SpecError(
            "The option `members` is for the forecast of a grid, and only when it is converted to "
            "a Dataset or written as NetCDF or Zarr. To get calibrated members for a table, use "
            "`bayespp.copula_coupling`."
        )


def _create_forecast(
    has_forecast: np.ndarray,
    distribution: Distribution,
    keys: pd.DataFrame | None,
    values: ArrayLike,
) -> Forecast:
    """Create a forecast for one of the `from_...` methods, and warn about any missing rows.

    Args:
        has_forecast: a boolean mask of the rows that have a forecast.
        distribution: the distributions of those rows.
        keys: the user's keys, if any.
        values: the user's members, quantiles or location parameters. If they have a pandas or
            xarray index, or a unit in `attrs["units"]` or in the name of a Series, the forecast
            inherits these.
    """
    # Absent keys become a table without columns, and `labels` holds the row labels, if any.
    keys, labels = resolve_keys_and_labels(keys, values, len(has_forecast))
    distributions = Stack.from_mask(has_forecast, distribution, reason="its values are missing")
    units = declared_unit_of(values)
    return Forecast(distributions, keys, {"units": units} if units else {}, _labels=labels)

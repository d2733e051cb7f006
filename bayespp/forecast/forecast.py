"""The Forecast that users see."""

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, format_count, format_list
from bayespp.forecast.combine import combine
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import Ensemble, Quantiles
from bayespp.forecast.parameters import (
    by_row,
    by_row_and_draw,
    family_with,
    named_parameters,
    predictors_of,
)
from bayespp.forecast.parametric import GivenDraws, Parametric, Predictive
from bayespp.forecast.stack import Stack
from bayespp.io.storage.atomic import PathLike
from bayespp.io.writers.cf_dataset import forecast_dataset
from bayespp.io.writers.forecast_files import write_forecast
from bayespp.io.writers.levels import quantile_name, threshold_name
from bayespp.table.arguments import (
    check_order,
    floats_of,
    is_mask,
    labels_of,
    matrix_of,
    positions_of,
    several_numbers,
    single_number,
    units_of,
    whole_number,
)
from bayespp.table.plain import from_arrow, is_foreign_table, plain_table
from bayespp.table.roles import ROLES, Naming, row_keys
from bayespp.table.units import same_unit

if TYPE_CHECKING:
    import xarray

DEFAULT_LEVELS = (0.1, 0.5, 0.9)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """One probability distribution a row.

    It comes from `fit.predict`, `from_members`, `from_quantiles`, `from_parameters` or
    `from_draws`. A row without a forecast gives NaN everywhere. `len(forecast)` counts the rows,
    and `forecast[rows]` selects some by a mask, a slice or positions.

    Attributes:
        keys: a DataFrame of the role and `by` columns, one row a row.
        provenance: texts on where the forecast came from, which `write` records.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 2], [1, 5]])
        >>> forecast.mean()
        array([1., 3.])
        >>> len(forecast[1:])
        1
    """

    _stack: Stack
    keys: pd.DataFrame
    provenance: Mapping[str, str] = field(default_factory=dict)
    _naming: Naming = field(default_factory=Naming)  # for finding its rows in the user's tables
    _labels: pd.Index | None = None  # of the rows that it was made from

    @classmethod
    def from_members(cls, members: ArrayLike, keys: pd.DataFrame | None = None) -> "Forecast":
        """An ensemble, with equal mass on each member.

        Args:
            members: of shape (rows, members). NaN is skipped.
            keys: columns such as `station` and `valid_time`, one row a row.

        Returns:
            A Forecast. A row without any member is missing.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_members([[1, 2, 6], [0, 4, float("nan")]]).mean()
            array([3., 2.])
        """
        values = matrix_of(members, "members")
        present = np.isfinite(values).any(axis=1)
        return _build(present, Ensemble(np.sort(values[present], axis=1)), keys, members)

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
        """A CDF that is straight between given quantiles, with exponential tails.

        Args:
            levels: at least two distinct probabilities, above 0 and below 1.
            quantiles: of shape (rows, levels). Ones that cross are sorted.
            keys: columns such as `station` and `valid_time`, one row a row.
            lower: the least possible value. Probability below it becomes a point mass on it.
            upper: the greatest possible value, likewise.

        Returns:
            A Forecast. A row with any NaN is missing.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_quantiles([0.25, 0.75], [[0, 4]]).cdf(2)
            array([0.5])
        """
        p = np.sort(levels_of(levels))
        values = matrix_of(quantiles, "quantiles")
        if len(np.unique(p)) != values.shape[1] or len(p) != values.shape[1] or len(p) < 2:
            raise SpecError("Give at least two distinct levels, and one column of quantiles each.")
        present = np.isfinite(values).all(axis=1)
        lower = single_number(lower, "lower")
        upper = single_number(upper, "upper")
        if not lower < upper:
            raise SpecError(f"`lower` ({lower}) must be below `upper` ({upper}).")
        distribution = Quantiles.repaired(p, values[present], (lower, upper))
        return _build(present, distribution, keys, quantiles)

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
        """A family with given parameters, each a number or one value a row.

        Args:
            family: a name such as "normal", "censored_logistic" or one from `add_family`.
            location: the location before any censoring or truncation; for "lognormal", of log Y.
            scale: the scale, likewise. It must be above 0.
            keys: columns such as `station` and `valid_time`, one row a row.
            lower: where a censored or truncated family starts; 0 by default.
            upper: where it ends; by default it does not.
            **shapes: the family's further parameters by name, such as `df=5` or `shift=0.3`.

        Returns:
            A Forecast. A row with any NaN is missing.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_parameters("normal", [10, 12], 2).quantile(0.975).round(2)
            array([13.92, 15.92])
        """
        chosen = family_with(family, lower, upper)
        given = named_parameters(chosen, family, location, scale, shapes)
        present, eta = predictors_of(chosen, by_row(given)[..., None])
        return _build(present, Parametric(chosen, eta), keys, location)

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
        """The equal mixture of a family over draws of its parameters, as from a posterior.

        Args:
            family: as for `from_parameters`.
            location: of shape (rows, draws). Any parameter may be a number, or have one row or
                one draw that holds for all. Named `chain` and `draw` dimensions are obeyed.
            scale: likewise. It must be above 0.
            keys: columns such as `station` and `valid_time`, one row a row.
            lower: where a censored or truncated family starts; 0 by default.
            upper: where it ends; by default it does not.
            **shapes: the family's further parameters by name, likewise.

        Returns:
            A Forecast. A row with any NaN is missing.

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_draws("normal", [[0, 10], [4, 4]], 1.0).cdf(5).round(2)
            array([0.5 , 0.84])
        """
        chosen = family_with(family, lower, upper)
        given = named_parameters(chosen, family, location, scale, shapes)
        present, eta = predictors_of(chosen, by_row_and_draw(given))
        return _build(present, Predictive(chosen, GivenDraws(eta)), keys, location)

    @classmethod
    def combine(
        cls,
        forecasts: Sequence["Forecast"],
        how: Literal["quantile", "mixture"] = "quantile",
        weights: ArrayLike | None = None,
    ) -> "Forecast":
        """Make one forecast of several for the same rows.

        Args:
            forecasts: the Forecasts.
            how: "quantile" averages their quantiles at 211 levels; "mixture" averages their CDFs.
            weights: one a forecast, none negative, scaled to sum to 1; equal by default.

        Returns:
            A Forecast with their fullest keys. A row is missing if a forecast with weight
            misses it.

        Example:
            >>> import bayespp as bpp
            >>> low = bpp.Forecast.from_members([[0, 2]])
            >>> high = bpp.Forecast.from_members([[4, 6]])
            >>> bpp.Forecast.combine([low, high], "mixture", weights=[3, 1]).cdf(3)
            array([0.75])
        """
        if how not in ("quantile", "mixture"):
            raise SpecError(f"`how` must be 'quantile' or 'mixture', not {how!r}.")
        shares = np.ones(len(forecasts)) if weights is None else floats_of(weights, "weights")
        if shares.shape != (len(forecasts),) or (shares < 0).any() or not 0 < shares.sum() < np.inf:
            raise SpecError("Give a finite weight for each forecast: none negative, and not all 0.")
        require_same_rows(forecasts)
        stack = combine([forecast._stack for forecast in forecasts], shares, how)
        naming = Naming.merged(forecast._naming for forecast in forecasts)
        stated = ChainMap(*(dict(forecast.provenance) for forecast in forecasts))
        kept = {name: stated[name] for name in ("response", "units") if name in stated}
        labels = next((own._labels for own in forecasts if own._labels is not None), None)
        return cls(stack, fullest_keys(forecasts), kept, naming, labels)

    def __len__(self) -> int:
        return len(self._stack)

    def __repr__(self) -> str:
        return (
            f"<Forecast of {format_count(len(self), 'row')}, {int(self.missing.sum()):,} missing>"
        )

    def __getitem__(self, rows: int | slice | list[int] | np.ndarray | pd.Series) -> "Forecast":
        """The rows that a mask, a slice or positions select."""
        if isinstance(rows, pd.Series) and is_mask(rows) and rows.name not in self.keys:
            self._check_order(rows, "the mask")  # one made from `keys` has their labels
        chosen = positions_of(rows, len(self))
        labels = None if self._labels is None else self._labels[chosen]
        keys = self.keys.iloc[chosen].reset_index(drop=True)
        return self._with(_stack=self._stack.take(chosen), keys=keys, _labels=labels)

    @property
    def missing(self) -> np.ndarray:
        """Whether each row has no forecast, of shape (rows,); `to_frame` gives the reasons."""
        return ~self._stack.present

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that any row can have; infinite where none is stated."""
        return self._stack.support

    def _with(self, **changes: object) -> "Forecast":
        """A plain Forecast with other fields."""
        own: dict = {name: getattr(self, name) for name in Forecast.__dataclass_fields__}
        return Forecast(**{**own, **changes})  # type: ignore[arg-type]

    def _with_key_columns(self, columns: pd.DataFrame) -> "Forecast":
        """They are paired with the rows by position."""
        added = {name: columns[name].to_numpy() for name in columns}
        return self._with(keys=self.keys.assign(**added))

    @property
    def _units(self) -> str | None:
        return self.provenance.get("units")

    def _check_order(self, values: object, name: str) -> None:
        labels = labels_of(values)
        expected = self._labels
        if isinstance(labels, pd.DatetimeIndex) and not isinstance(expected, pd.DatetimeIndex):
            times = [
                pd.DatetimeIndex(self.keys[t])
                for t in ("valid_time", "init_time")
                if t in self.keys
            ]
            moments = pd.to_datetime(labels, utc=True)
            expected = next((own for own in times if moments.isin(own).all()), None)
        check_order(labels, expected, name)

    def _per_row(self, x: ArrayLike, name: str = "y") -> np.ndarray:
        values = floats_of(x, name, self._units)
        self._check_order(x, name)
        if values.shape not in ((), (len(self),)):
            raise DataError(
                f"Give a number, or one value for each of the {len(self):,} rows; "
                f"these values have the shape {values.shape}."
            )
        return np.broadcast_to(values, len(self))

    def _at(self, method: str, x: ArrayLike, *more: np.ndarray) -> np.ndarray:
        """A method of the stack at one point a row. Each of `more` is a number or a column."""
        values = self._per_row(x)
        is_score = method not in ("cdf", "survival", "mass", "pit")
        if is_score and np.isinf(values).any():
            raise DataError("An observation is infinite. Correct it or set it to missing.")
        points = np.clip(values[:, None], -1e100, 1e100)
        return getattr(self._stack.without(np.isnan(values)), method)(points, *more)[:, 0]

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        """The least x at which P(Y ≤ x) reaches each level.

        Args:
            levels: one or more probabilities, above 0 and below 1, the same for all rows.

        Returns:
            Quantiles of shape (rows, levels), or (rows,) for one level given as a number.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.quantile([0.25, 0.9])
            array([[1., 6.]])
        """
        values = self._stack.quantile(levels_of(levels)[None])
        return values if np.ndim(levels) else values[:, 0]

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """The probability P(Y ≤ x).

        Args:
            x: a number, or one value a row by position.

        Returns:
            Probabilities of shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.cdf(3)
            array([0.75])
        """
        return self._at("cdf", x)

    def exceedance(self, x: ArrayLike) -> np.ndarray:
        """The probability P(Y > x).

        Args:
            x: a number, or one value a row by position.

        Returns:
            Probabilities of shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.exceedance(3)
            array([0.25])
        """
        return self._at("survival", x)

    def mean(self) -> np.ndarray:
        """The expected value.

        Returns:
            Means of shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.mean()
            array([3.])
        """
        return self._stack.mean()[:, 0]

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Random draws, independent of each other and between rows.

        Args:
            n: the number of draws a row.
            seed: the same seed gives the same draws.

        Returns:
            Draws of shape (rows, n).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.sample(100).shape
            (1, 100)
        """
        return self._stack.draw(
            np.random.default_rng(seed).uniform(1e-16, 1, (len(self), whole_number(n, "n", 0)))
        )

    def crps(self, y: ArrayLike, *, fair: bool = False) -> np.ndarray:
        """The continuous ranked probability score, ∫ (F(x) − 1{x ≥ y})² dx. Lower is better.

        Args:
            y: the observations: a number, or one a row by position.
            fair: whether to remove the cost of an ensemble's finite size. For ensembles only.

        Returns:
            One score a row, of shape (rows,), in the units of y.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[0, 2]])
            >>> forecast.crps(1.0), forecast.crps(1.0, fair=True)
            (array([0.5]), array([0.]))
        """
        return self._at("fair_crps" if fair else "crps", y)

    def log_score(self, y: ArrayLike) -> np.ndarray:
        """−log f(y), or −log P(Y = y) on a point mass. Lower is better.

        An ensemble has no density, so its score is infinite except on a member.

        Args:
            y: the observations: a number, or one a row by position.

        Returns:
            One score a row, of shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> bpp.Forecast.from_quantiles([0.25, 0.75], [[0, 4]]).log_score(2).round(3)
            array([2.079])
        """
        return -self._at("log_density", y)

    def pit(self, y: ArrayLike, seed: int = 0) -> np.ndarray:
        """The probability integral transform F(y), which is uniform if calibrated.

        Where y is on a point mass, it is drawn uniformly over the jump.

        Args:
            y: the observations: a number, or one a row by position.
            seed: for those draws.

        Returns:
            Values from 0 to 1, of shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.pit(2.5)
            array([0.5])
        """
        return self._at("pit", y, np.random.default_rng(seed).random((len(self), 1)))

    def to_frame(
        self, quantiles: Sequence[float] = DEFAULT_LEVELS, thresholds: Sequence[float] = ()
    ) -> pd.DataFrame:
        """The forecast as a table.

        Args:
            quantiles: the levels of the quantiles to give.
            thresholds: values whose chance of being exceeded is given.

        Returns:
            A DataFrame, one row a row: the keys, `mean`, quantiles (`q0.1`) and chances to exceed
            (`p_gt_5`). If any forecast is missing, a last column `reason` says why.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.to_frame(quantiles=[0.5], thresholds=[5])
               mean  q0.5  p_gt_5
            0   3.0   2.0    0.25
        """
        quantiles = levels_of(quantiles).tolist()
        thresholds = several_numbers(thresholds, "thresholds", self._units)
        columns = {"mean": self.mean()}
        columns |= zip(map(quantile_name, quantiles), self.quantile(quantiles).T, strict=True)
        columns |= {threshold_name(x): self.exceedance(x) for x in thresholds}
        if self.missing.any():
            columns["reason"] = self._stack.reasons
        return pd.concat([self.keys, pd.DataFrame(columns)], axis=1)

    def to_xarray(
        self,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> "xarray.Dataset":
        """The table of `to_frame` as a CF Dataset.

        Args:
            quantiles: the levels of the quantiles to give.
            thresholds: values whose chance of being exceeded is given.
            members: for a grid, whether to add calibrated `members` in the raw ones' rank order.

        Returns:
            A Dataset of `mean` (row), `quantiles` (row, quantile) and, with thresholds,
            `exceedance` (row, threshold). The keys are its coordinates. The forecast of a grid has
            that grid's times and points in place of `row`.

        Example:
            >>> import bayespp as bpp
            >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 6]])
            >>> forecast.to_xarray()["quantiles"].dims
            ('row', 'quantile')
        """
        _refuse(members)
        return forecast_dataset(self.to_frame(quantiles, thresholds), self.provenance)

    def write(
        self,
        path: PathLike,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
        *,
        members: bool = False,
    ) -> None:
        """Write the table of `to_frame` to a file, replacing any that is there.

        CSV has no place for the provenance, so any goes to `NAME.csv.json` beside it. NetCDF and
        Zarr hold the Dataset of `to_xarray`.

        Args:
            path: its ending sets the format: .csv, .parquet or .pq, .nc or .nc4, and .zarr.
            quantiles: the levels of the quantiles to give.
            thresholds: values whose chance of being exceeded is given.
            members: for a grid, whether to add calibrated `members` in the raw ones' rank order.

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
        _refuse(members)
        write_forecast(self.to_frame(quantiles, thresholds), self.provenance, path)


def _refuse(members: bool) -> None:
    if members:
        raise SpecError(
            "`members` is for the forecast of a grid, as a Dataset, NetCDF or Zarr. For a table, "
            "use `bayespp.copula_coupling`."
        )


def levels_of(levels: ArrayLike) -> np.ndarray:
    p = np.atleast_1d(floats_of(levels, "levels"))
    if p.ndim != 1 or not ((p > 0) & (p < 1)).all():
        raise SpecError(f"Quantile levels must lie between 0 and 1, such as 0.9; got {p}.")
    return p


def _build(
    present: np.ndarray, distribution: Distribution, keys: pd.DataFrame | None, source: ArrayLike
) -> Forecast:
    """The Forecast takes the labels and the units of the values that it is made from."""
    labels = labels_of(source)
    labels = labels if labels is not None and len(labels) == len(present) else None
    if keys is None:
        keys = pd.DataFrame(index=range(len(present)))
    else:
        check_order(labels_of(keys), labels, "keys")
        labels = labels_of(keys) if labels is None else labels
        keys = plain_keys(keys)
    if len(keys) != len(present):
        raise DataError(f"There are {len(keys):,} rows of keys for {len(present):,} forecasts.")
    stack = Stack.where(present, distribution, "its values are missing")
    units = units_of(source)
    return Forecast(stack, keys, {"units": units} if units else {}, _labels=labels)


def plain_keys(keys: pd.DataFrame) -> pd.DataFrame:
    """Columns that a user gives beside a Forecast, numbered from 0."""
    table = plain_table(from_arrow(keys) if is_foreign_table(keys) else keys).reset_index(drop=True)
    table.attrs = {}
    return table


def fullest_keys(forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """For the same rows. Only some of the forecasts may know their times."""
    return max((own.keys for own in forecasts), key=lambda keys: keys.columns.isin(ROLES).sum())


def have_same_rows(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two tables of keys agree in the columns that both have."""
    shared = list(first.columns.intersection(second.columns))
    if len(first) != len(second) or not shared:
        return len(first) == len(second)
    return row_keys(first, shared).equals(row_keys(second, shared))


def require_same_rows(forecasts: Sequence[Forecast]) -> None:
    # Two may each agree with a third that lacks the keys or the labels in which they differ.
    firsts: dict[tuple[frozenset[str], bool], Forecast] = {}
    for forecast in forecasts:
        for first in firsts.values():
            if not have_same_rows(first.keys, forecast.keys):
                raise DataError("The forecasts are for different rows. Select the same from each.")
            if not len(first.keys.columns.intersection(forecast.keys.columns)):
                check_order(forecast._labels, first._labels, "a forecast")
        firsts.setdefault((frozenset(forecast.keys), forecast._labels is None), forecast)
    units = [forecast._units for forecast in forecasts if forecast._units]
    if not all(same_unit(own, units[0]) for own in units):
        raise DataError(
            f"The forecasts are in different units ({format_list(dict.fromkeys(units))}). Give their "
            "models the same `units`."
        )


def concatenate(forecasts: Sequence[Forecast]) -> Forecast:
    ends = np.cumsum([len(forecast) for forecast in forecasts])
    pieces = [
        (np.arange(end - len(f), end), f._stack) for f, end in zip(forecasts, ends, strict=True)
    ]
    keys = [forecast.keys for forecast in forecasts if len(forecast)] or [forecasts[0].keys]
    joined = pd.concat(keys, ignore_index=True)
    return forecasts[0]._with(_stack=Stack.of(int(ends[-1]), pieces), keys=joined, _labels=None)

"""The Forecast that users see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.atomic import PathLike
from bayespp.errors import DataError, SpecError
from bayespp.families.registry import get_family
from bayespp.forecast.combine import combine
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import Ensemble, Quantiles
from bayespp.forecast.parametric import Parametric
from bayespp.forecast.stack import Stack, stacked
from bayespp.io.output import forecast_dataset, quantile_name, threshold_name, write_forecast
from bayespp.table.roles import Naming, row_keys

DEFAULT_LEVELS = (0.1, 0.5, 0.9)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """One probability distribution a row. A row without a forecast gives NaN everywhere.

    `x` and `y` are a number, or one value a row by position. `keys` holds the role columns.

    >>> forecast = Forecast.from_members([[0.0, 2.0]])
    >>> forecast.crps(1.0), forecast.crps(1.0, fair=True)
    (array([0.5]), array([0.]))
    """

    _stack: Stack
    keys: pd.DataFrame
    provenance: Mapping[str, str] = field(default_factory=dict)
    _naming: Naming = field(default_factory=Naming)  # for finding its rows in the user's tables

    @classmethod
    def from_members(cls, members: ArrayLike, keys: pd.DataFrame | None = None) -> "Forecast":
        """An ensemble, from a matrix with one column a member. Missing members are skipped."""
        values = _matrix(members, "members")
        present = np.isfinite(values).any(axis=1)
        return _build(present, Ensemble(np.sort(values[present], axis=1)), keys)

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
        """Straight between the quantiles, with exponential tails. Crossing ones are sorted."""
        p, values = np.sort(_levels(levels)), _matrix(quantiles, "quantiles")
        if len(np.unique(p)) != values.shape[1] or len(p) != values.shape[1] or len(p) < 2:
            raise SpecError("Give at least two distinct levels, and one column of quantiles each.")
        present = np.isfinite(values).all(axis=1)
        return _build(present, Quantiles.repaired(p, values[present], (lower, upper)), keys)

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
        """A family with given parameters. Shapes go by name: `df=5`, `shift=0.3`."""
        chosen = get_family(family, lower, upper)
        if set(shapes) != set(chosen.shape_names):
            raise SpecError(f"The family `{family}` takes the shapes {list(chosen.shape_names)}.")
        given = (location, scale, *(shapes[name] for name in chosen.shape_names))
        values = _matrix(np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, given))), "values")
        present = np.isfinite(values).all(axis=1)
        centre, *positive = values[present].T
        if np.any(np.array(positive) <= 0):
            raise DataError("The scale and any shapes must be above 0.")
        eta = np.stack([centre, np.log(positive[0]), *chosen.shape_predictors(*positive[1:])])
        return _build(present, Parametric(chosen, eta[..., None]), keys)

    @classmethod
    def combine(
        cls,
        forecasts: Sequence["Forecast"],
        how: Literal["quantile", "mixture"] = "quantile",
        weights: ArrayLike | None = None,
    ) -> "Forecast":
        """Average the quantiles of forecasts for the same rows, or mix their distributions."""
        if how not in ("quantile", "mixture"):
            raise SpecError(f"`how` must be 'quantile' or 'mixture', not {how!r}.")
        shares = np.ones(len(forecasts)) if weights is None else np.asarray(weights, dtype=float)
        if shares.shape != (len(forecasts),) or not (shares >= 0).all() or not shares.sum() > 0:
            raise SpecError("Give one weight for each forecast: none negative, and not all 0.")
        require_same_rows(forecasts)
        stack = combine([forecast._stack for forecast in forecasts], shares, how)
        naming = Naming.merged(forecast._naming for forecast in forecasts)
        return cls(stack, forecasts[0].keys, _naming=naming)

    def __len__(self) -> int:
        return len(self._stack)

    def __repr__(self) -> str:
        return f"<Forecast of {len(self):,} rows, {int(self.missing.sum()):,} missing>"

    def __getitem__(self, rows: Any) -> "Forecast":
        """The rows that a mask, a slice or positions select."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        keys = self.keys.iloc[chosen].reset_index(drop=True)
        return replace(self, _stack=self._stack.take(chosen), keys=keys)

    @property
    def missing(self) -> np.ndarray:
        """Whether each row has no forecast. `to_frame` gives the reasons."""
        return self._stack.reasons != ""

    def _per_row(self, x: ArrayLike) -> np.ndarray:
        values = _floats(x)
        if values.shape not in ((), (len(self),)):
            raise DataError(
                f"Give a number, or one value for each of the {len(self):,} rows; "
                f"these values have the shape {values.shape}."
            )
        return np.broadcast_to(values, len(self))

    def _at(self, method: str, x: ArrayLike, *more: np.ndarray) -> np.ndarray:
        values = self._per_row(x)
        is_score = method not in ("cdf", "survival", "mass")
        if is_score and np.isinf(values).any():
            raise DataError("An observation is infinite. Correct it or set it to missing.")
        known = np.flatnonzero(~np.isnan(values))
        points = np.clip(values[known, None], -1e100, 1e100)
        result = np.full(len(self), np.nan)
        result[known] = getattr(self._stack.take(known), method)(points, *more)[:, 0]
        return result

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        """Shape (rows, levels), or (rows,) for one level given as a number."""
        values = self._stack.quantile(_levels(levels)[None])
        return values if np.ndim(levels) else values[:, 0]

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """P(Y ≤ x)."""
        return self._at("cdf", x)

    def exceedance(self, x: ArrayLike) -> np.ndarray:
        """P(Y > x)."""
        return self._at("survival", x)

    def mean(self) -> np.ndarray:
        return self._stack.mean()[:, 0]

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Independent draws, of shape (rows, n)."""
        return self._stack.draw(np.random.default_rng(seed).uniform(1e-16, 1, (len(self), n)))

    def crps(self, y: ArrayLike, *, fair: bool = False) -> np.ndarray:
        """∫ (F(x) − 1{x ≥ y})² dx. `fair` removes the cost of an ensemble's finite size."""
        return self._at("fair_crps" if fair else "crps", y)

    def log_score(self, y: ArrayLike) -> np.ndarray:
        """−log f(y), or −log P(Y = y) on a point mass. Lower is better."""
        return -self._at("log_density", y)

    def pit(self, y: ArrayLike, seed: int = 0) -> np.ndarray:
        """F(y), drawn uniformly over the jump where y is on a point mass."""
        share = np.random.default_rng(seed).random(len(self))
        return np.clip(self.cdf(y) - share * self._at("mass", y), 0, 1)

    def to_frame(
        self, quantiles: Sequence[float] = DEFAULT_LEVELS, thresholds: Sequence[float] = ()
    ) -> pd.DataFrame:
        """The keys, `mean`, quantiles (`q0.1`) and chances to exceed thresholds (`p_gt_5`).

        If any forecast is missing, a last column `reason` says why.
        """
        columns = {"mean": self.mean()}
        columns |= zip(map(quantile_name, quantiles), self.quantile(quantiles).T, strict=True)
        columns |= {threshold_name(x): self.exceedance(x) for x in thresholds}
        if self.missing.any():
            columns["reason"] = self._stack.reasons
        return pd.concat([self.keys, pd.DataFrame(columns)], axis=1)

    def to_xarray(
        self, quantiles: Sequence[float] = DEFAULT_LEVELS, thresholds: Sequence[float] = ()
    ) -> Any:
        """The same as a CF Dataset, with the dimensions `row`, `quantile` and `threshold`."""
        return forecast_dataset(self.to_frame(quantiles, thresholds), self.provenance)

    def write(
        self,
        path: PathLike,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        thresholds: Sequence[float] = (),
    ) -> None:
        """Write CSV, Parquet or NetCDF, as the name's ending says."""
        write_forecast(self.to_frame(quantiles, thresholds), self.provenance, path)


def _floats(values: ArrayLike) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"Expected numbers, but: {error}") from error


def _matrix(values: ArrayLike, name: str) -> np.ndarray:
    matrix = np.atleast_2d(_floats(values))
    if matrix.ndim != 2 or np.isinf(matrix).any():
        raise DataError(f"The {name} must be a matrix with one row a case and no infinite value.")
    return matrix


def _levels(levels: ArrayLike) -> np.ndarray:
    p = np.atleast_1d(_floats(levels))
    if p.ndim != 1 or not ((p > 0) & (p < 1)).all():
        raise SpecError(f"Quantile levels must lie between 0 and 1, such as 0.9; got {p}.")
    return p


def _build(present: np.ndarray, distribution: Distribution, keys: pd.DataFrame | None) -> Forecast:
    keys = pd.DataFrame(index=range(len(present))) if keys is None else keys.reset_index(drop=True)
    if len(keys) != len(present):
        raise DataError(f"There are {len(keys):,} rows of keys for {len(present):,} forecasts.")
    return Forecast(Stack.where(present, distribution, "its values are missing"), keys)


def require_same_rows(forecasts: Sequence[Forecast]) -> None:
    first, *others = (forecast.keys for forecast in forecasts)
    for other in others:
        shared = list(first.columns.intersection(other.columns))
        if len(other) != len(first) or not row_keys(first, shared).equals(row_keys(other, shared)):
            raise DataError("The forecasts are for different rows. Select the same from each.")


def forecast_of(distribution: Distribution, keys: pd.DataFrame) -> Forecast:
    return Forecast(stacked(distribution), keys)


def concatenate(forecasts: Sequence[Forecast]) -> Forecast:
    ends = np.cumsum([len(forecast) for forecast in forecasts])
    pieces = [
        (np.arange(end - len(f), end), f._stack) for f, end in zip(forecasts, ends, strict=True)
    ]
    keys = [forecast.keys for forecast in forecasts if len(forecast)] or [forecasts[0].keys]
    joined = pd.concat(keys, ignore_index=True)
    return replace(forecasts[0], _stack=Stack.of(int(ends[-1]), pieces), keys=joined)

"""The forecasts against which skill is measured."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.preparation import to_response_units
from bayespp.engine.requirements import Requirements
from bayespp.errors import DataError, SpecError, warn
from bayespp.forecast.bounds import looks_like_rain
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.io.storage.records import State
from bayespp.table.columns import numbers, numbers_or_missing
from bayespp.table.members import member_columns, stated_levels
from bayespp.table.times import year_fraction
from bayespp.table.units import differ_by_kelvins

_MOST_MEMBERS = 2000


@dataclass(frozen=True)
class RawEnsemble(Model):
    """The `members` as they are, each with equal probability. One column is a point forecast.

    Members whose `member` is a level such as 0.05, or that are called like `q0.05`, are quantiles.

    Args:
        response: the observed column.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> table = pd.DataFrame({"obs": [1.0], "m1": [0.0], "m2": [2.0]})
        >>> bpp.RawEnsemble("obs", members="m*").fit(table).predict(table).crps(table.obs)
        array([0.5])
    """

    kind = "raw_ensemble"

    response: str = "obs"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.members:
            raise SpecError('RawEnsemble needs `members`: names or globs, such as "m*".')

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        y = numbers_or_missing(table, self.response)
        raw = self._values(table)
        known = ~np.isnan(y + raw.sum(axis=1))
        if known.any():
            self._check_against(y[known], raw[known].mean(axis=1))
        return RawEnsembleFit(
            self, lower=0.0 if looks_like_rain(y) and not (raw < 0).any() else -math.inf
        )

    def restore(self, state: State) -> Fit:
        return RawEnsembleFit(self, state.get("lower", -math.inf), state.get("knows_levels", False))

    def _declare_requirements(self) -> Requirements:
        return replace(
            super()._declare_requirements(), needs_each_member=True, has_fixed_parameters=False
        )

    def _values(self, table: pd.DataFrame) -> np.ndarray:
        """(rows, members), in the response's units but not yet raised to `member_power`."""
        names = member_columns(table, self.members or ())
        return np.column_stack([to_response_units(self, numbers(table, n), n) for n in names])

    def _check_against(self, y: np.ndarray, raw: np.ndarray) -> None:
        """Nothing corrects a raw forecast, so it must be on the observations' own scale."""
        if differ_by_kelvins(y, raw):
            warn(
                f"`{self.response}` and the members differ by about 273: one is in kelvins and the "
                "other in °C. Convert one, or give `units` and `column_units`."
            )
        if self.member_power != 1:
            powered = np.abs(raw) ** self.member_power
            if np.abs(raw.mean() - y.mean()) < np.abs(powered.mean() - y.mean()):
                warn(
                    f"The members are raised to `member_power`, but `{self.response}` seems not to "
                    "be, so the forecast is on another scale. Drop `member_power`."
                )


@dataclass(frozen=True, eq=False, repr=False)
class RawEnsembleFit(Fit):
    model: RawEnsemble
    lower: float  # of the response
    knows_levels: bool = True  # false in older files, which took quantiles for equal members

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        values = self.model._values(table) ** self.model.member_power
        levels = stated_levels(member_columns(table, self.model.members or ()))
        if levels is not None and self.knows_levels:
            present = ~np.isnan(values).any(axis=1)
            quantiles = QuantileDistribution.from_unsorted(
                np.sort(levels), values[present], (self.lower, math.inf)
            )
            return Stack.from_mask(present, quantiles, "a quantile is missing")
        members = np.sort(values, axis=1)
        present = ~np.isnan(members[:, 0])
        return Stack.from_mask(
            present, EnsembleDistribution(members[present]), "every member is missing"
        )

    def state(self) -> State:
        return {"lower": self.lower, "knows_levels": self.knows_levels}


@dataclass(frozen=True)
class Climatology(Model):
    """The training observations as an ensemble.

    Args:
        response: the observed column.
        days: take only those within so many days of the row's `valid_time` in the year.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> table = pd.DataFrame({"obs": [1.0, 2.0, 6.0]})
        >>> bpp.Climatology("obs").fit(table).predict(table).mean()
        array([3., 3., 3.])
    """

    kind = "climatology"

    response: str = "obs"
    _: KW_ONLY
    days: Count | None = None

    def _season(self, table: pd.DataFrame) -> np.ndarray:
        if self.days is None:
            return np.zeros(len(table))
        if "valid_time" not in table:
            raise DataError("Climatology with `days` needs `valid_time`. Add it, or drop `days`.")
        return np.floor(year_fraction(table["valid_time"]) * 365 + 1e-9)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        y = numbers(table, self.response)
        season = self._season(table)
        used = ~np.isnan(y + season)
        if not used.any():
            raise DataError(f"`{self.response}` is missing in every row. Supply observations.")
        kept = np.flatnonzero(used)[np.argsort(y[used])]
        lower = 0.0 if looks_like_rain(y) else -math.inf
        return ClimatologyFit(
            self,
            np.maximum(y[kept], lower),
            season[kept],
            lower,
            rows=len(kept),
            left_out=len(y) - len(kept),
        )

    def restore(self, state: State) -> Fit:
        return ClimatologyFit(
            self, state["observed"], state["season"], state.get("lower", -math.inf)
        )


@dataclass(frozen=True, eq=False, repr=False)
class ClimatologyFit(Fit):
    model: Climatology
    observed: np.ndarray  # sorted
    season: np.ndarray  # each observation's day of the year
    lower: float

    def state(self) -> State:
        return {"observed": self.observed, "season": self.season, "lower": self.lower}

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        season = np.nan_to_num(self.model._season(table), nan=-1)
        pieces: list[StackPiece] = []
        for day in np.unique(season):
            rows = np.flatnonzero(season == day)
            apart = np.abs((self.season - day + 182) % 365 - 182)
            values = self.observed[apart <= (self.model.days or 0)]
            if len(values) > _MOST_MEMBERS:
                values = values[
                    (2 * np.arange(_MOST_MEMBERS) + 1) * len(values) // (2 * _MOST_MEMBERS)
                ]
            if len(values) and day >= 0:
                pieces.append(
                    (
                        rows,
                        EnsembleDistribution(
                            np.broadcast_to(values, (len(rows), len(values))), self.lower
                        ),
                    )
                )
            else:
                pieces.append(missing_piece(rows, "no observation is from that time of year"))
        return Stack.from_pieces(len(table), pieces)

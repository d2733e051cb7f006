"""The forecasts against which skill is measured."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from bayespp.errors import DataError, SpecError
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import Ensemble
from bayespp.forecast.stack import Piece, Stack, missing
from bayespp.methods.base import Fit, Model
from bayespp.methods.fields import Count
from bayespp.table.columns import lookup, numbers
from bayespp.table.members import member_values
from bayespp.table.modelfile import storable
from bayespp.table.times import year_fraction

_MOST_MEMBERS = 2000


@storable("raw_ensemble")
@dataclass(frozen=True)
class RawEnsemble(Model):
    """The `members` as they are, each with equal probability. One column is a point forecast.

    >>> table = pd.DataFrame({"obs": [1.0], "m1": [0.0], "m2": [2.0]})
    >>> RawEnsemble("obs", members="m*").fit(table).predict(table).crps(table.obs)
    array([0.5])
    """

    kind = "raw_ensemble"

    response: str = "obs"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.members:
            raise SpecError('RawEnsemble needs `members`: names or globs, such as "m*".')

    def _fit(self, table: pd.DataFrame) -> Fit:
        observed = lookup(table.columns, self.response)
        left_out = int(np.isnan(numbers(table, observed)).sum()) if observed else 0
        return RawEnsembleFit(self, len(table) - left_out, left_out)


@storable("raw_ensemble_fit")
@dataclass(frozen=True, eq=False, repr=False)
class RawEnsembleFit(Fit):
    def _distribution(self, table: pd.DataFrame) -> Distribution:
        members = np.sort(
            member_values(table, self.model.members) ** self.model.member_power, axis=1
        )
        present = ~np.isnan(members[:, 0])
        return Stack.where(present, Ensemble(members[present]), "every member is missing")


@storable("climatology")
@dataclass(frozen=True)
class Climatology(Model):
    """The training observations as an ensemble.

    With `days`, only those within so many days of the row's `valid_time` in the year.

    >>> table = pd.DataFrame({"obs": [1.0, 2.0, 6.0]})
    >>> Climatology("obs").fit(table).predict(table).mean()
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

    def _fit(self, table: pd.DataFrame) -> Fit:
        y, season = numbers(table, self.response), self._season(table)
        used = ~np.isnan(y + season)
        if not used.any():
            raise DataError(f"`{self.response}` is missing in every row. Supply observations.")
        order = np.argsort(y[used])
        return ClimatologyFit(
            self, int(used.sum()), int((~used).sum()), y[used][order], season[used][order]
        )


@storable("climatology_fit")
@dataclass(frozen=True, eq=False, repr=False)
class ClimatologyFit(Fit):
    observed: np.ndarray  # sorted
    season: np.ndarray

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        season = np.nan_to_num(self.model._season(table), nan=-1)
        pieces: list[Piece] = []
        for day in np.unique(season):
            rows = np.flatnonzero(season == day)
            apart = np.abs((self.season - day + 182) % 365 - 182)
            values = self.observed[apart <= (self.model.days or 0)]
            if len(values) > _MOST_MEMBERS:
                values = values[
                    (2 * np.arange(_MOST_MEMBERS) + 1) * len(values) // (2 * _MOST_MEMBERS)
                ]
            if len(values) and day >= 0:
                pieces.append((rows, Ensemble(np.broadcast_to(values, (len(rows), len(values))))))
            else:
                pieces.append(missing(rows, "no observation is from that time of year"))
        return Stack.of(len(table), pieces)

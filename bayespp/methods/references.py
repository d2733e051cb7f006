"""The forecasts against which skill is measured."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.errors import DataError, SpecError
from bayespp.forecast.empirical import Ensemble
from bayespp.forecast.stack import Piece, Stack, missing
from bayespp.io.records import State
from bayespp.table.columns import numbers
from bayespp.table.members import member_values
from bayespp.table.times import year_fraction

_MOST_MEMBERS = 2000


@dataclass(frozen=True)
class RawEnsemble(Model):
    """The `members` as they are, each with equal probability. One column is a point forecast.

    Args:
        response: the observed column.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> table = pd.DataFrame({"obs": [1.0], "m1": [0.0], "m2": [2.0]})
        >>> bpp.RawEnsemble("obs", members="m*").fit(table).predict(table).crps(table.obs)
        array([0.5])
    """

    kind = "raw_ensemble"
    _looks_ahead = False

    response: str = "obs"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.members:
            raise SpecError('RawEnsemble needs `members`: names or globs, such as "m*".')

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        return RawEnsembleFit(self)

    def restore(self, state: State) -> Fit:
        return RawEnsembleFit(self)


@dataclass(frozen=True, eq=False, repr=False)
class RawEnsembleFit(Fit):
    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        values = member_values(table, self.model.members or ()) ** self.model.member_power
        members = np.sort(values, axis=1)
        present = ~np.isnan(members[:, 0])
        return Stack.where(present, Ensemble(members[present]), "every member is missing")

    def state(self) -> State:
        return {}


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
        return ClimatologyFit(
            self, y[kept], season[kept], rows=len(kept), left_out=len(y) - len(kept)
        )

    def restore(self, state: State) -> Fit:
        return ClimatologyFit(self, state["observed"], state["season"])


@dataclass(frozen=True, eq=False, repr=False)
class ClimatologyFit(Fit):
    model: Climatology
    observed: np.ndarray  # sorted
    season: np.ndarray  # each observation's day of the year

    def state(self) -> State:
        return {"observed": self.observed, "season": self.season}

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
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

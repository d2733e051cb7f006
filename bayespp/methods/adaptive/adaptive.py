"""Any model, corrected by a filter of its own recent errors."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespp.arrays import positions_by_code
from bayespp.errors import SpecError, collecting, warn
from bayespp.forecast.derived import Affine, Tilted
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.stack import Stack, stacked
from bayespp.inference.error_filter import Errors, Rates, predict_errors
from bayespp.methods.base import Fit, Model
from bayespp.methods.fields import NonNegative, Positive
from bayespp.table.columns import column, lookup, numbers
from bayespp.table.history import check_stations
from bayespp.table.modelfile import storable
from bayespp.table.roles import row_keys, run_and_valid_seconds
from bayespp.table.times import DAY

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@storable("adaptive")
@dataclass(frozen=True)
class Adaptive(Model):
    """Follows a change of the weather model, while `base` keeps the seasons.

    The base's error is a slow level plus an AR(1) part plus noise, with a moving spread. The
    level moves by `level_sd` spreads a day, the AR(1) part fades over `memory_days`, and the
    spread has a half-life of `spread_half_life` observations. Each station, lead and hour of
    the run has its own filter.

    >>> from bayespp import EMOS, simulate
    >>> data = simulate.temperature()
    >>> changed = data[730:].assign(ens_mean=data.ens_mean[730:] + 3)
    >>> fit = Adaptive(EMOS("obs ~ ens_mean")).fit(data[:730])
    >>> bool(abs((fit.predict(changed).mean() - changed.obs)[30:].mean()) < 0.2)
    True
    """

    kind = "adaptive"
    _learns_over_time = True

    base: Model
    _: KW_ONLY
    level_sd: NonNegative = 0.028
    memory_days: Positive = 1.25
    spread_half_life: Positive = 60.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.base._keeps_rows:
            raise SpecError("A Blend cannot be a `base`: it already learns from its recent errors.")

    @property
    def _response(self) -> str:
        return self.base._response

    @property
    def _inner_models(self) -> Sequence[Model]:
        return (self.base,)

    def _fit(self, table: pd.DataFrame) -> Fit:
        run_and_valid_seconds(table)
        base = self.base._fit_arranged(table)
        with collecting():  # training rows without a forecast are no news
            hindcast = stacked(base._hindcast(table))
        bounded = bool(np.isfinite(hindcast.support).any())
        errors = self._errors(table, hindcast, bounded)[["low", "high", "spread"]].to_numpy()
        return AdaptiveFit(
            self, base.rows, base.left_out, base, bounded, table.reset_index(drop=True), errors
        )

    def _keys(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row's series, times in days, and observation."""
        run, valid = run_and_valid_seconds(table)
        names = [name for name in ("station", "model", "member", "lead_hours") if name in table]
        names += [str(column(table, name).name) for name in self.base.by or ()]
        series = row_keys(
            table[list(dict.fromkeys(names))].assign(_hour=run % DAY), [*names, "_hour"]
        )
        y = numbers(table, self._response) if lookup(table.columns, self._response) else np.nan
        return pd.DataFrame({"series": series, "run": run / DAY, "day": valid / DAY, "y": y})

    def _errors(self, table: pd.DataFrame, forecast: Stack, bounded: bool) -> pd.DataFrame:
        """Errors in spreads; or, for a bounded variable, the range of the normal score."""
        rows = self._keys(table)
        y = rows[["y"]].to_numpy()
        if bounded:
            upto = forecast.cdf(np.nan_to_num(y)) + 0 * y
            low, high = (
                np.clip(ndtri(np.clip(p, 0, 1)), -8, 8)
                for p in (upto - forecast.mass(np.nan_to_num(y)), upto)
            )
            return rows.assign(low=low, high=high, spread=1.0)
        points = forecast.quantile(ndtr(_NODES)[None])
        centre = points[:, 2:3]
        spread = np.sqrt(np.square(points - centre) @ _WEIGHTS / _WEIGHTS.sum())[:, None]
        error = (y - centre) / np.where(spread > 0, spread, np.nan)
        return rows.assign(low=error, high=error, spread=spread, centre=centre)


@storable("adaptive_fit")
@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveFit(Fit):
    """`base` is the base model's own fit."""

    base: Fit
    bounded: bool
    history: pd.DataFrame
    errors: np.ndarray  # low, high and spread of each row of the history

    def _corrections(self, new: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        old = self.model._keys(self.history)
        old[["low", "high", "spread"]] = self.errors
        if not self.model.base._learns_over_time:
            warn(
                "issued before the last observation that trained the base model, which is fitted "
                "only once. For a strict hindcast, end the training before the first run.",
                rows=int((new["run"] < old["day"][old["y"].notna()].max()).sum()),
            )
        # A repeated row keeps its training error, unless its observation was revised.
        old, arrived = old.dropna(subset="low"), new.dropna(subset="low")
        arrived = arrived[~_ids(arrived, "y").isin(_ids(old, "y"))]
        known = pd.concat([old[~_ids(old).isin(_ids(arrived))], arrived]).sort_values(
            ["day", "low"]
        )
        series, values = known["series"].to_numpy(), known[list(Errors._fields)].to_numpy(float)
        records = {series[rows[0]]: Errors(*values[rows].T) for rows in positions_by_code(series)}
        rates = Rates(self.model.level_sd, self.model.memory_days, self.model.spread_half_life)
        usable = np.flatnonzero(new["spread"] > 0)
        series, targets = new["series"].to_numpy(), new[["run", "day", "spread"]].to_numpy()
        mean, sd = np.zeros(len(new)), np.ones(len(new))
        for rows in (usable[some] for some in positions_by_code(series[usable])):
            if series[rows[0]] in records:
                mean[rows], sd[rows] = predict_errors(
                    rates, records[series[rows[0]]], *targets[rows].T
                )
        return mean[:, None], sd[:, None]

    def _distribution(self, table: pd.DataFrame) -> Distribution:
        check_stations(table, self.history)
        base = self.base._forecast_arranged(table)._stack
        new = self.model._errors(table, base, self.bounded)
        mean, sd = self._corrections(new)
        present = np.flatnonzero(base.reasons == "")
        if self.bounded:
            corrected: Distribution = Tilted(base, mean, sd)
        else:
            shift = new[["centre"]].to_numpy() * (1 - sd) + mean * new[["spread"]].to_numpy()
            corrected = Affine(base, shift, sd)
        return Stack.of(
            len(table), [(np.arange(len(table)), base), (present, corrected.take(present))]
        )

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """The base's. For an unbounded response, the intercepts hold the corrections."""
        result = self.base._per_arranged_row("_coefficients", table)
        if not self.bounded and {"intercept", "log_scale:intercept"} <= set(result):
            new = self.model._errors(table, self.base._forecast_arranged(table)._stack, False)
            mean, sd = self._corrections(new)
            result["intercept"] += mean[:, 0] * new["spread"].to_numpy()
            result["log_scale:intercept"] += np.log(sd[:, 0])
        return result

    def _details(self) -> list[str]:
        scale = "normal scores" if self.bounded else "errors"
        return [f"Filters the {scale} of this base:", "", self.base.summary()]


def _ids(rows: pd.DataFrame, *more: str) -> pd.Series:
    return pd.util.hash_pandas_object(rows[["series", "day", *more]], index=False)

"""Gradient-boosted trees for a set of quantiles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.errors import format_list
from bayespp.forecast.quantiles import HALF_PERCENT_LEVELS, QuantileDistribution
from bayespp.forecast.stack import Stack
from bayespp.io.storage.records import State
from bayespp.methods.boosted.features import Features
from bayespp.methods.boosted.stages import Problem, Stages
from bayespp.methods.clock import clock_names
from bayespp.methods.nonparametric import FromForecast
from bayespp.methods.predictors import barred_names, identifiers, pooled_names
from bayespp.table.columns import numbers, numbers_or_missing
from bayespp.table.folds import NO_FOLD, dealt_again, stretch_folds
from bayespp.table.outliers import clip_outliers

_FOLDS = 5


@dataclass(frozen=True)
class BoostedQuantiles(FromForecast):
    """Boosted trees for the centre of the distribution, and then for nine quantiles about it.

    One model serves all stations and leads. It derives the season and the hour from the times,
    and stops growing by held-out stretches of days. LightGBM grows the trees.

    Args:
        forecast: a raw forecast. The trees correct a line in it, so the model follows it beyond
            what training saw.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain(days=500)
        >>> fit = bpp.BoostedQuantiles("rain", "ens_mean").fit(data)
        >>> fit.predict(data[:3]).quantile([0.1, 0.9]).shape
        (3, 2)
    """

    kind = "boosted_quantiles"

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        used = [self.forecast] if self.forecast else []
        return pooled_names(self, table, self.predictors, self.exclude, used)

    def _raw(self, table: pd.DataFrame) -> np.ndarray:
        return numbers(table, self.forecast) if self.forecast else np.zeros(len(table))

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        y = self._observations(table)
        bounds = self._bounds(y)
        used = ~np.isnan(y + self._raw(table))
        rows = table[used]
        observations = self._count_observations(rows)
        clock = clock_names(rows, barred_names(self, table, self.exclude))
        names = [*self._predictor_names(table), *clock]
        raw = self._raw(rows)
        folds = stretch_folds(rows, self.response, _FOLDS)
        useless = identifiers(rows, names, folds)
        features = Features.learn(rows, [name for name in names if name not in useless], raw)
        y = y[used].clip(*bounds)
        latent = _beyond_bounds(y, bounds, np.random.default_rng(self.seed))
        origin = float(np.median(y))
        unit = float(clip_outliers(y).std()) or 1.0
        problem = Problem(
            encoded=features.encoded(rows, raw),
            level_counts=features.level_counts,
            y=(y - origin) / unit,
            latent=(latent - origin) / unit,
            folds=folds,
            observations=observations,
            seed=self.seed,
        )
        return BoostedQuantilesFit(
            model=self,
            features=features,
            stages=Stages.learn(problem),
            origin=origin,
            unit=unit,
            bounds=bounds,
            rows=len(rows),
            left_out=len(table) - len(rows),
        )

    def restore(self, state: State) -> Fit:
        return BoostedQuantilesFit(
            model=self,
            features=Features.restore(state["features"]),
            stages=Stages.restore(state["stages"]),
            origin=state["origin"],
            unit=state["unit"],
            bounds=state["bounds"],
        )


def _beyond_bounds(
    y: np.ndarray, bounds: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """Observations on a bound, scattered beyond it.

    That changes no quantile within the bounds, and cutting the others back gives a true point
    mass. Trees would only come near to it.
    """
    lower, upper = bounds
    latent = y.copy()
    inside = y[(y > lower) & (y < upper)]
    for bound, outward in (lower, -1), (upper, 1):
        if 0 < (share := np.mean(y == bound)) < 1:
            # As the tail of a normal that is as dense as the observations next to the bound.
            near = min(share * len(y) / max(len(inside), 1), 0.5)
            distance = np.quantile(np.abs(inside - bound), near) if len(inside) else 1.0
            reached = share + near * max(len(inside), 1) / len(y)
            scores = ndtri(share * (1 - rng.random(np.count_nonzero(y == bound)))) - ndtri(share)
            latent[y == bound] -= outward * scores * distance / (ndtri(reached) - ndtri(share))
    return latent


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoostedQuantilesFit(Fit):
    model: BoostedQuantiles
    features: Features
    stages: Stages  # of (response − origin) / unit
    origin: float
    unit: float
    bounds: tuple[float, float]

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        from scipy.interpolate import make_interp_spline

        model = self.model
        raw = model._raw(table)
        present = ~np.isnan(raw)
        folds = np.full(len(table), NO_FOLD)
        if context.hindcast:
            used = present & ~np.isnan(numbers_or_missing(table, model.response))
            folds = dealt_again(table, used, model.response, _FOLDS)
        encoded = self.features.encoded(table[present], raw[present])
        learned = self.origin + self.unit * self.stages.quantiles(encoded, folds[present])
        scores = ndtri([own.level for own in self.stages.levels])
        between = make_interp_spline(scores, np.eye(len(scores)), k=1)(ndtri(HALF_PERCENT_LEVELS))
        quantiles = QuantileDistribution.from_unsorted(
            HALF_PERCENT_LEVELS, learned @ between.T, self.bounds
        )
        return Stack.from_mask(present, quantiles, f"`{model.forecast}` is missing")

    def state(self) -> State:
        return {
            "features": self.features.state(),
            "stages": self.stages.state(),
            "origin": self.origin,
            "unit": self.unit,
            "bounds": self.bounds,
        }

    def details(self) -> list[str]:
        stages = self.stages
        sizes = [f"{len(own.sums[0].value)} for {own.level:g}" for own in stages.levels]
        return [
            f"Predictors: {format_list(self.features.predictors.names, 20) or 'none'}",
            f"Trees: {len(stages.centres[0].trees.value)} for the centre, then {', '.join(sizes)}",
            "Bounds: {:g} to {:g}".format(*self.bounds),
        ]

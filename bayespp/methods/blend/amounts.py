"""The blend for a response with a point mass, such as rain.

Its errors do not add to a forecast, and an average of quantiles is dry only where every model is.
So the forests learn the response itself, and their distributions are mixed.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespp.forecast.distribution import Distribution
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.forecast.quantiles import FINE_LEVELS, QuantileDistribution
from bayespp.methods.blend.probabilistic import given_quantiles
from bayespp.methods.blend.runs import Runs
from bayespp.methods.blend.station import TOO_LITTLE_HISTORY, Served, Station
from bayespp.table.columns import find_column
from bayespp.table.outliers import varies
from bayespp.table.times import DAY

_EVENTS = 40  # observations off the bounds, which the window reaches back to hold
_LEAF_EVENTS = 3
_LARGEST_LEAF = 0.25  # of a tree's sample
_USUAL_TRUST = 0.7
_DOUBT = 20  # events, with which a model's own record counts as much as the usual trust
_RAW_DAYS = 0.5  # the raw runs count as so many observations, lest a dry record rule out rain
_DRIZZLE = 0.3  # of a mean wet amount; added before taking logarithms
_POWER_DOUBT = 5  # events
_POINTS = (np.arange(200) + 0.5) / 200  # equally likely levels


class Amounts(NamedTuple):
    given: Station
    runs: Runs  # one row for all members of a run, with their mean
    cases: Station  # those rows; its forecast is 0, so its errors are the amounts over `scale`
    scale: np.ndarray  # (rows,)
    window: np.ndarray  # rows of `cases`
    observed: np.ndarray  # each observation of the window once
    bounds: tuple[float, float]

    @classmethod
    def of(cls, station: Station, issued: float, bounds: tuple[float, float]) -> "Amounts":
        cases = _as_cases(station)
        runs = cases.runs
        past = cases.window(issued, days=math.inf)
        times, first = np.unique(runs.valid[past], return_index=True)
        observed = runs.observed[past[first]]
        events = times[~np.isin(observed, bounds)]
        start = events[-_EVENTS] if len(events) >= _EVENTS else -math.inf
        is_recent = (times >= start) | (times > issued - station.settings.days * DAY)
        window = past[np.isin(runs.valid[past], times[is_recent])]
        scale = _scale(runs, window, bounds)
        scaled = runs._replace(forecast=np.zeros(len(scale)), observed=runs.observed / scale)
        observed = observed[is_recent].clip(*bounds)
        return cls(station, runs, cases._replace(runs=scaled), scale, window, observed, bounds)

    @property
    def _events(self) -> int:
        return int((~np.isin(self.observed, self.bounds)).sum())

    @property
    def _climatology(self) -> np.ndarray:
        return np.quantile(self.observed, _POINTS, method="inverted_cdf")

    def forests(self, wanted: np.ndarray, hold_out: bool) -> list[Served]:
        least_leaf = min(_LEAF_EVENTS / max(self._events, 1), _LARGEST_LEAF)
        return self.cases.forests(self.window, wanted, hold_out, least_leaf)

    def mixed(self, issued: float) -> Distribution | str:
        """The models, the window's climatology as far as they are not trusted, and the raw runs."""
        runs = self.runs
        settings = self.cases.settings
        rows = self.cases.current(issued)
        learns = self.cases.needs_held_out
        forests = self.forests(rows, hold_out=learns)
        if not self.cases.can_forecast(rows, self.window, forests):
            return TOO_LITTLE_HISTORY
        current = self.given.current(issued)
        trust = self._trust(forests) if learns else np.ones(len(runs.names))
        votes = np.square(trust) + 1e-3 if settings.weights == "skill" else np.ones(len(trust))
        trust = trust if settings.correct_spread else np.ones(len(trust))
        points = self._points(forests, rows, current)
        climatology = self._climatology
        raw = EnsembleDistribution(self.given.runs.by_valid_time(current)).quantile(_POINTS[None])
        values = []
        for time, own_raw in zip(np.unique(runs.valid[rows]), raw, strict=True):
            is_own = runs.valid[rows] == time
            models = runs.model[rows[is_own]]
            shares = trust[models] * votes[models] / votes[models].sum()
            weights = [*shares, max(1 - shares.sum(), 0), _RAW_DAYS / len(self.observed)]
            values.append(_pooled(np.vstack([points[is_own], climatology, own_raw]), weights))
        return QuantileDistribution.from_unsorted(FINE_LEVELS, np.array(values), self.bounds)

    def _points(self, forests: list[Served], rows: np.ndarray, current: np.ndarray) -> np.ndarray:
        """(rows, points): each model's own distribution. `current` are the given station's rows."""
        points = np.empty((len(rows), len(_POINTS)))
        for served in forests:
            own = np.isin(self.runs.model[rows], served.models)
            points[own] = self._learned(served, rows[own], held_out=False)
        given = self.given
        stated = current[given.is_probabilistic[current]]
        quantiles = given_quantiles(given.runs, stated, given.stated_levels, _POINTS)
        points[np.searchsorted(rows, given.runs.case[stated])] = quantiles
        return points

    def _learned(self, served: Served, rows: np.ndarray, held_out: bool) -> np.ndarray:
        return served.forest.quantiles(rows, held_out, _POINTS) * self.scale[rows, None]

    def _trust(self, forests: list[Served]) -> np.ndarray:
        """Each model's share beside climatology that gave the least CRPS on held-out days."""
        runs = self.runs
        trust = np.ones(len(runs.names))
        edges = np.unique(self._climatology)
        usual = (self.observed[:, None] <= edges[:-1]).mean(axis=0)
        belief = self._events / (self._events + _DOUBT)
        for served in forests:
            for model in served.models:
                rows = self.window[runs.model[self.window] == model]
                best = _USUAL_TRUST
                if len(rows) and served.forest.can_hold_out:
                    points = self._learned(served, rows, held_out=True)
                    cdf = EnsembleDistribution(points).cdf(edges[None, :-1])
                    came = runs.observed[rows, None] <= edges[:-1]
                    best = _least_squares_share(cdf - usual, came - usual, np.diff(edges))
                trust[model] = belief * np.clip(best, 0, 1) + (1 - belief) * _USUAL_TRUST
        return trust


def _scale(runs: Runs, window: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """The power of its forecast by which wet amounts grew, since a forest cannot extrapolate."""
    scale = np.ones(len(runs.model))
    wet = window[runs.observed[window] > 0]
    if bounds != (0, math.inf) or not len(wet):
        return scale
    raw = np.maximum(runs.forecast, 0)
    for model in np.unique(runs.model[wet]):
        own = wet[runs.model[wet] == model]
        if varies(raw[own]):
            size = np.log(raw / raw[own].mean() + _DRIZZLE)
            amount = np.log(runs.observed[own] / runs.observed[own].mean() + _DRIZZLE)
            events = len(np.unique(runs.valid[own]))
            slope, _ = np.polyfit(size[own], amount, 1)
            power = slope.clip(0, 1) * events / (events + _POWER_DOUBT)
            scale = np.where(runs.model == model, np.exp(power * size), scale)
    return scale


def _least_squares_share(said: np.ndarray, came: np.ndarray, widths: np.ndarray) -> float:
    """Both are departures of a CDF from climatology's, of shape (rows, thresholds)."""
    size = np.square(said).sum(axis=0) @ widths
    return (said * came).sum(axis=0) @ widths / size if size else _USUAL_TRUST


def _as_cases(station: Station) -> Station:
    """Row n is case n. The members' mean is a predictor, whatever the others are."""
    runs = station.runs
    _, first = np.unique(runs.case, return_index=True)
    forecast = (
        find_column(station.extras.columns, station.settings.forecast) or station.settings.forecast
    )
    extras = station.extras.assign(**{forecast: runs.forecast})
    means = extras.select_dtypes("floating").groupby(runs.case).mean()
    extras = extras.take(first).assign(**{name: own.to_numpy() for name, own in means.items()})
    cases = runs.take(first)._replace(
        forecast=means[forecast].to_numpy(),
        rank=np.full(len(first), 0.5),
        members=np.ones(len(first), dtype=int),
    )
    return station._replace(
        runs=cases,
        extras=extras,
        is_probabilistic=station.is_probabilistic[first],
        stated_levels=np.full(len(first), np.nan),
    )


def _pooled(points: np.ndarray, weights: list[float]) -> np.ndarray:
    """The quantiles of a mixture whose parts, one a row, consist of equally likely points."""
    order = np.argsort(points, axis=None, kind="stable")
    reached = np.cumsum(np.repeat(weights, points.shape[1])[order])
    return points.ravel()[order[np.searchsorted(reached, FINE_LEVELS * reached[-1])]]

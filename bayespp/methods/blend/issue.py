"""One station's forecast at one issue time, in the way that suits its response."""

import math
from typing import NamedTuple

import numpy as np

from bayespp.errors import some, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import Ensemble
from bayespp.methods.blend.amounts import Amounts
from bayespp.methods.blend.station import Served, Station
from bayespp.table.times import from_seconds

_LEAST_MASS = 0.05  # of the observations on a bound
_PACKING = 0.02  # of the largest forecast: how far below 0 packing may leave one of no rain


class Issue(NamedTuple):
    valid: np.ndarray  # in seconds
    distribution: Distribution | str  # one row a valid time, or the reason for having none


def issue(station: Station, issued: float) -> Issue:
    """Blend the runs that had arrived by the issue time."""
    rows = station.current(issued)
    valid = np.unique(station.runs.valid[rows])
    if not len(rows):
        warn(
            f"No run was available for {some(from_seconds(np.array([issued])))}; there are no "
            "rows for it."
        )
        return Issue(valid, "no run was available")
    if station.settings.raw:
        return Issue(valid, Ensemble(station.runs.by_valid_time(rows)))
    if amounts := _amounts(station, issued):
        return Issue(valid, amounts.mixed(issued))
    return Issue(valid, station.blended(rows, issued, _bounds(station, station.window(issued))))


def last_forests(station: Station) -> tuple[Station, list[Served]]:
    """Stage 1 as of the last run, and the station whose rows it knows."""
    issued = station.runs.arrival.max()
    if amounts := _amounts(station, issued):
        return amounts.cases, amounts.forests(amounts.window, hold_out=False)
    window = station.window(issued)
    return station, station.forests(window, window, hold_out=False)


def _bounds(station: Station, rows: np.ndarray) -> tuple[float, float]:
    raw = station.runs.forecast[rows]
    may_be_negative = raw.min(initial=0) < -_PACKING * raw.max(initial=0)
    return station.settings._bounds(station.runs.observed[rows], bool(may_be_negative))


def _amounts(station: Station, issued: float) -> Amounts | None:
    """If the response has a point mass, judged by all that is known: a fortnight may be all wet."""
    past = station.window(issued, days=math.inf)
    bounds = _bounds(station, past)
    if not len(past) or np.isin(station.runs.observed[past], bounds).mean() < _LEAST_MASS:
        return None
    return Amounts.of(station, issued, bounds)

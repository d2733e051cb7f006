"""One station's forecast at one issue time, in the way that suits its response."""

import math
from typing import NamedTuple

import numpy as np

from bayespp.errors import format_list, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.ensemble import EnsembleDistribution
from bayespp.methods.blend.amounts import Amounts
from bayespp.methods.blend.station import Served, Station
from bayespp.table.outliers import has_point_mass_at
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
            f"No run was available for {format_list(from_seconds(np.array([issued])))}; there are no "
            "rows for it."
        )
        return Issue(valid, "no run was available")
    if station.settings.raw:
        return Issue(valid, EnsembleDistribution(station.runs.by_valid_time(rows)))
    bounds = _bounds(station, issued)
    if amounts := _amounts(station, issued, bounds):
        return Issue(valid, amounts.mixed(issued))
    return Issue(valid, station.blended(rows, issued, bounds))


def last_forests(station: Station) -> tuple[Station, list[Served]]:
    """Stage 1 as of the last run, and the station whose rows it knows."""
    issued = station.runs.arrival.max(initial=-math.inf)
    if amounts := _amounts(station, issued, _bounds(station, issued)):
        return amounts.cases, amounts.forests(amounts.window, hold_out=False)
    window = station.window(issued)
    return station, station.forests(window, window, hold_out=False)


def _bounds(station: Station, issued: float) -> tuple[float, float]:
    """Judged by all that is known, since a fortnight may be all wet."""
    runs = station.runs
    raw = runs.forecast[runs.arrival <= issued]
    past = station.window(issued, days=math.inf)
    observed = runs.observed[past]
    may_be_negative = raw.min(initial=0) < -_PACKING * raw.max(initial=0)
    lower, upper = station.settings._bounds(observed, bool(may_be_negative))
    each_once = observed[np.unique(runs.valid[past], return_index=True)[1]]
    is_wet_climate = (
        has_point_mass_at(each_once, 0.0) and observed.min() == 0 and not may_be_negative
    )
    return (0.0 if lower == -math.inf and is_wet_climate else lower), upper


def _amounts(station: Station, issued: float, bounds: tuple[float, float]) -> Amounts | None:
    """If the response has a point mass."""
    observed = station.runs.observed[station.window(issued, days=math.inf)]
    if not len(observed) or np.isin(observed, bounds).mean() < _LEAST_MASS:
        return None
    return Amounts.of(station, issued, bounds)

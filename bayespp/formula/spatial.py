"""The columns of a `spatial` term: a Matérn field, interpolated from its values at knots."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.formula.arithmetic import evaluate
from bayespp.formula.basis import Basis, Positions, Traced
from bayespp.formula.matrix import Part
from bayespp.formula.terms import Smooth
from bayespp.table.columns import describe_rows

_EARTH_RADIUS = 6371.0  # km
_LEAST_SITES = 3
_MOST_KEPT_SITES = 20_000  # for `effects` and the map
_LEAST_EIGENVALUE = 1e-9  # of the largest
_SITES_AT_ONCE = 4096


class Reach(NamedTuple):
    """How far the field's correlation extends."""

    distance: float  # km
    height: float  # in the elevation's units; infinite without one


def points_of(sites: np.ndarray, reach: Reach) -> np.ndarray:
    """In units of the reach. Chords through the Earth know no date line and no pole."""
    lon, lat = np.radians(sites[:, :2].T)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.hstack([unit * (_EARTH_RADIUS / reach.distance), sites[:, 2:] / reach.height])


def correlation(
    first: np.ndarray, second: np.ndarray, reach: Reach, smoothness: float
) -> np.ndarray:
    """Between two lists of sites, each a longitude, a latitude and perhaps an elevation."""
    from scipy.spatial.distance import cdist

    d = math.sqrt(2 * smoothness) * cdist(points_of(first, reach), points_of(second, reach))
    if smoothness == 0.5:
        return np.exp(-d)
    return (1 + d if smoothness == 1.5 else 1 + d + d * d / 3) * np.exp(-d)


def _sites_in(term: Smooth, table: pd.DataFrame) -> Positions:
    variables = [evaluate(variable, table) for variable in term.variables]
    for name, values, limit in zip(term.variables, variables, (360, 90), strict=False):
        if (beyond := np.abs(values) > limit).any():
            raise DataError(
                f"`{name}` is beyond ±{limit} {describe_rows(table.index, beyond)}. `spatial` takes the "
                "longitude and then the latitude, in degrees."
            )
    return Positions.of(variables)


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The positions of some points, each the farthest from those before it."""
    chosen = [int(np.argmin(np.square(points - points.mean(axis=0)).sum(axis=1)))]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        nearest = np.minimum(nearest, np.square(points - points[chosen[-1]]).sum(axis=1))
        chosen.append(int(np.argmax(np.round(nearest / (nearest.max() or 1), 9))))  # ties in order
    return np.array(chosen)


def _first_guess(sites: np.ndarray) -> Reach:
    """The middle of the default prior: about a quarter of the region, and of its relief."""
    points = points_of(sites, Reach(1.0, math.inf))
    spread = math.sqrt(points.var(axis=0).sum())
    elevations = sites[:, 2:].ravel()
    has_relief = len(elevations) and np.ptp(elevations)  # the sd of equal values may not be 0
    return Reach(0.7 * spread, 3 * float(elevations.std()) if has_relief else math.inf)


def _missed_by(columns: np.ndarray) -> np.ndarray:
    """The share of the field's variance that each site's columns leave out."""
    return 1 - np.square(columns).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class Field(Basis):
    """The columns are eigenvectors of the knots' correlation, carried elsewhere by kriging."""

    sites: np.ndarray  # (sites, 2 or 3), of training
    knots: np.ndarray  # (knots, 2 or 3)
    transform: np.ndarray  # (knots, columns)
    distance: float
    height: float
    absorbed: float  # the most of the field's variance that the columns miss at a training site

    @classmethod
    def learn(cls, term: Smooth, table: pd.DataFrame) -> "Field":
        sites = _sites_in(term, table).distinct
        if len(sites) < _LEAST_SITES or not np.ptp(sites[:, :2], axis=0).any():
            raise DataError(
                f"`{term.label}` needs at least {_LEAST_SITES} different places. Drop the term, or "
                "fit the stations together, without `by`."
            )
        sites = sites[:: math.ceil(len(sites) / _MOST_KEPT_SITES)]
        reach = _first_guess(sites)
        knots = sites[_spread_out(points_of(sites, reach), term.size)]
        blank = cls(sites=sites, knots=knots, transform=np.empty(0), absorbed=0, **reach._asdict())
        return blank.with_reach(term, reach)

    @property
    def first_guess(self) -> Reach:
        return _first_guess(self.sites)

    @property
    def reach(self) -> Reach:
        return Reach(self.distance, self.height)

    def with_reach(self, term: Smooth, reach: Reach) -> "Field":
        values, vectors = np.linalg.eigh(
            correlation(self.knots, self.knots, reach, term.smoothness)
        )
        kept = np.flatnonzero(values > _LEAST_EIGENVALUE * values.max())[::-1]
        moved = replace(self, transform=vectors[:, kept] / np.sqrt(values[kept]), **reach._asdict())
        return replace(moved, absorbed=float(moved._missed(term, self.sites).max()))

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def at(self, term: Smooth, sites: np.ndarray) -> np.ndarray:
        return correlation(sites, self.knots, self.reach, term.smoothness) @ self.transform

    def part(self, term: Smooth, table: pd.DataFrame) -> Part:
        return _sites_in(term, table).part(partial(self.at, term))

    def _missed(self, term: Smooth, sites: np.ndarray) -> np.ndarray:
        pieces = np.array_split(sites, len(sites) // _SITES_AT_ONCE + 1)
        return np.concatenate([_missed_by(self.at(term, own)) for own in pieces])

    def unknown(self, term: Smooth, table: pd.DataFrame) -> np.ndarray:
        """The scale, or a random effect, has already taken up what was missed in training."""
        sites = _sites_in(term, table)
        beyond = self._missed(term, sites.distinct) - self.absorbed - 1e-9
        return np.sqrt(np.maximum(beyond, 0))[sites.key]

    def traced(self, term: Smooth, points: int) -> Traced:
        return self.traced_at(term, self.sites)

    def traced_at(self, term: Smooth, sites: np.ndarray) -> Traced:
        index = pd.MultiIndex.from_arrays(sites.T, names=list(map(str, term.variables)))
        columns = self.at(term, sites)
        return Traced(index, Part.of(columns), np.sqrt(np.maximum(_missed_by(columns), 0)))

    def variances_at(self, term: Smooth, distance: float) -> np.ndarray:
        """Of the coefficients, if the field reached this far instead, and as much higher."""
        reach = Reach(distance, self.height * distance / self.distance)
        among_knots = correlation(self.knots, self.knots, reach, term.smoothness)
        return np.maximum((self.transform * (among_knots @ self.transform)).sum(axis=0), 1e-12)

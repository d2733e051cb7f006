"""The basis of a `spatial` term, which is a Gaussian random field with a Matérn covariance.

A term such as `spatial(lon, lat)` in a regression formula adds an effect that varies smoothly in
space. Its *basis* is the object that computes the term's columns of the design matrix from a pandas
DataFrame. A `MatrixPart` holds those columns. "Field" always means the random field here.

A *site* is a longitude and a latitude in degrees, optionally followed by an elevation. The field is
represented by its values at the *knots*, which are some of the sites in the training data, and is
interpolated to other sites by kriging. This is the predictive process of Banerjee et al. (2008). It
is exact at the training sites if all of them are knots.

Let K = U Λ Uᵀ be the correlation matrix of the knots, and let k(s) be the correlations between a
site s and the knots. The row of the design matrix for s is k(s)ᵀ T, where T = U Λ^(-1/2).
Independent standard normal coefficients then give the knots exactly the correlation K.

The argument `term` is the parsed call, such as `spatial(lon, lat, k=100)`. `term.size` is its
maximum number of knots, k, `term.smoothness` is the Matérn parameter ν, and `term.label` is its
text. `term.variables` are the expressions for the coordinates, which the function `evaluate`
computes from a table. The *range* of the field is the distance over which its correlation decays,
and is fixed within a basis. `bayespp.inference.penalized.spatial_range` estimates it.

An *unseen effect* is one that the training data cannot determine. Here it is the part of the field
that its values at the knots leave undetermined, beyond the amount at the training sites. Its
standard deviation in a row is that of the field times a multiplier, which is the row's *loading*.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError
from bayespp.formula.basis import EffectPoints, SmoothBasis, UniquePoints
from bayespp.formula.expressions import evaluate
from bayespp.formula.matrix import MatrixPart
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.table.columns import describe_rows

_EARTH_RADIUS_KM = 6371.0
_MIN_SITES = 3
# If there are more training sites, only every nth one is stored, to keep a saved model small.
_MAX_STORED_SITES = 20_000
_MIN_RELATIVE_EIGENVALUE = 1e-9  # Smaller eigenvalues of K would only amplify rounding errors.
# `draw_unseen_effects` builds a dense covariance matrix of at most this many sites.
_MAX_JOINT_SITES = 5000
_SITES_PER_CHUNK = 4096  # This bounds the memory for the correlations between sites and knots.


class MaternRange(NamedTuple):
    """The length scales over which the correlation of a Matérn field decays.

    Attributes:
        distance: the horizontal range, in kilometres.
        height: the difference in elevation that counts as much as that distance, in the units of
            the elevation. This is the vertical range. It is infinite if the correlation does not
            depend on elevation.
    """

    distance: float
    height: float


def scaled_coordinates(sites: np.ndarray, matern_range: MaternRange) -> np.ndarray:
    """Convert sites to Cartesian coordinates in which one unit of distance is the range.

    Longitude and latitude become a point in three dimensions, and any elevation becomes a fourth
    coordinate, so the shape (sites, 2 or 3) becomes (sites, 3 or 4). Distances are thus chords
    through the Earth, and the date line and the poles need no special treatment.
    """
    lon, lat = np.radians(sites[:, :2].T)
    on_sphere = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    horizontal = on_sphere * (_EARTH_RADIUS_KM / matern_range.distance)
    return np.hstack([horizontal, sites[:, 2:] / matern_range.height])


def matern_correlation(
    sites: np.ndarray, other_sites: np.ndarray, matern_range: MaternRange, smoothness: float
) -> np.ndarray:
    """Return the correlations between two arrays of sites, of shape (sites, other sites).

    Let d be √(2ν) times the distance in units of the range, where ν is the smoothness. Then the
    correlation is exp(-d) for ν = 0.5, (1 + d) exp(-d) for ν = 1.5, and (1 + d + d²/3) exp(-d) for
    ν = 2.5.
    """
    from scipy.spatial.distance import cdist

    distance = cdist(
        scaled_coordinates(sites, matern_range), scaled_coordinates(other_sites, matern_range)
    )
    d = math.sqrt(2 * smoothness) * distance
    if smoothness == 0.5:
        return np.exp(-d)
    polynomial = 1 + d if smoothness == 1.5 else 1 + d + d * d / 3
    return polynomial * np.exp(-d)


def _unique_sites(term: SmoothTerm, table: pd.DataFrame) -> UniquePoints:
    """Return the distinct sites in a table (`values`), and each row's index among them (`key`).

    A longitude beyond ±360 or a latitude beyond ±90 raises a `DataError`.
    """
    coordinates = [evaluate(variable, table) for variable in term.variables]
    # The longitude and the latitude have limits, but the elevation has none.
    for variable, values, limit in zip(term.variables, coordinates, (360, 90), strict=False):
        is_outside = np.abs(values) > limit
        if is_outside.any():
            raise DataError(
                f"The coordinate `{variable}` is outside the range from -{limit} to {limit} "
                f"{describe_rows(table.index, is_outside)}. Give `spatial` the longitude and then "
                "the latitude, both in degrees."
            )
    return UniquePoints.from_variables(coordinates)


def _farthest_point_sample(points: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to `count` well-spread rows of `points` (points, coordinates).

    The first is the point nearest the centroid. Each later one is the point that is farthest from
    all points chosen so far.
    """
    chosen = [int(np.argmin(np.square(points - points.mean(axis=0)).sum(axis=1)))]
    squared_distance = np.full(len(points), np.inf)  # From each point to the nearest chosen one.
    while len(chosen) < min(count, len(points)):
        to_latest = np.square(points - points[chosen[-1]]).sum(axis=1)
        squared_distance = np.minimum(squared_distance, to_latest)
        # Rounding makes the first of several tied points win, as on a regular grid, regardless of
        # floating-point error.
        relative = np.round(squared_distance / (squared_distance.max() or 1), 9)
        chosen.append(int(np.argmax(relative)))
    return np.array(chosen)


def _prior_range(sites: np.ndarray) -> MaternRange:
    """Return the median of the default prior for the range, from which its estimation starts.

    The horizontal range is 0.7 times the root mean square distance of the sites from their
    centroid, which is about a quarter of the width of the region. The vertical range is three
    standard deviations of the elevations.
    """
    points_km = scaled_coordinates(sites, MaternRange(distance=1.0, height=math.inf))
    rms_distance = math.sqrt(points_km.var(axis=0).sum())
    elevations = sites[:, 2:].ravel()
    # The standard deviation of equal values may not be exactly 0, so compare their extremes.
    elevation_varies = len(elevations) > 0 and np.ptp(elevations) != 0
    height = 3 * float(elevations.std()) if elevation_varies else math.inf
    return MaternRange(0.7 * rms_distance, height)


def _kriging_variance(basis: np.ndarray) -> np.ndarray:
    """Return the fraction of the field's variance at each site that the knots do not determine.

    This is 1 - k(s)ᵀ K⁻¹ k(s). `basis` holds the rows of the design matrix, (sites, columns).
    """
    return 1 - np.square(basis).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class MaternBasis(SmoothBasis):
    """The basis of a `spatial` term for one value of the range.

    Attributes:
        sites: the distinct training sites, of shape (sites, 2 or 3). Tables and plots of the
            fitted field show it at these sites.
        knots: the sites that serve as knots, of shape (knots, 2 or 3).
        transform: the matrix T, of shape (knots, columns), with the largest eigenvalue first.
        distance: the horizontal range, in kilometres.
        height: the vertical range, in the units of the elevation.
        max_training_variance: the largest kriging variance at any of `sites`, as a fraction of the
            variance of the field.
    """

    sites: np.ndarray
    knots: np.ndarray
    transform: np.ndarray
    distance: float
    height: float
    # `saved_as` is the key under which this attribute is stored when a fitted model is saved.
    # The key "absorbed" is the earlier name of the attribute.
    max_training_variance: float = field(metadata={"saved_as": "absorbed"})

    @classmethod
    def from_table(cls, term: SmoothTerm, table: pd.DataFrame) -> "MaternBasis":
        """Choose the knots among the training sites, and set the range to its prior median."""
        sites = _unique_sites(term, table).values
        if len(sites) < _MIN_SITES or not np.ptp(sites[:, :2], axis=0).any():
            raise DataError(
                f"The term `{term.label}` needs training data from at least {_MIN_SITES} different "
                "places. Remove the term. Or, if the model fits each station separately, as with "
                '`by="station"`, remove that option so that the stations are fitted together.'
            )
        sites = sites[:: math.ceil(len(sites) / _MAX_STORED_SITES)]
        prior_range = _prior_range(sites)
        knots = sites[_farthest_point_sample(scaled_coordinates(sites, prior_range), term.size)]
        # `with_range` computes the transform and the kriging variance.
        incomplete = cls(
            sites=sites,
            knots=knots,
            transform=np.empty(0),
            distance=prior_range.distance,
            height=prior_range.height,
            max_training_variance=0,
        )
        return incomplete.with_range(term, prior_range)

    @property
    def prior_range(self) -> MaternRange:
        """Return the median of the default prior for the range."""
        return _prior_range(self.sites)

    @property
    def matern_range(self) -> MaternRange:
        """Return the range for which the basis was built."""
        return MaternRange(self.distance, self.height)

    def with_range(self, term: SmoothTerm, matern_range: MaternRange) -> "MaternBasis":
        """Return the basis that has the same knots and another range."""
        correlation = matern_correlation(self.knots, self.knots, matern_range, term.smoothness)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        # These are the indices of the eigenvalues that are not negligible, largest first.
        largest = np.flatnonzero(eigenvalues > _MIN_RELATIVE_EIGENVALUE * eigenvalues.max())[::-1]
        basis = replace(
            self,
            transform=eigenvectors[:, largest] / np.sqrt(eigenvalues[largest]),
            distance=matern_range.distance,
            height=matern_range.height,
        )
        training_variance = basis._kriging_variance_at(term, self.sites)
        return replace(basis, max_training_variance=float(training_variance.max()))

    @property
    def width(self) -> int:
        """Return the number of columns that the term has in the design matrix."""
        return self.transform.shape[1]

    def evaluate(self, term: SmoothTerm, sites: np.ndarray) -> np.ndarray:
        """Return the basis functions at the given sites, of shape (sites, columns)."""
        correlation = matern_correlation(sites, self.knots, self.matern_range, term.smoothness)
        return correlation @ self.transform

    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the term's columns of the design matrix for the rows of a table."""
        return [_unique_sites(term, table).matrix_part(partial(self.evaluate, term))]

    def _kriging_variance_at(self, term: SmoothTerm, sites: np.ndarray) -> np.ndarray:
        """Return the kriging variance at each site, as a fraction of the field's variance."""
        chunks = np.array_split(sites, len(sites) // _SITES_PER_CHUNK + 1)
        return np.concatenate([_kriging_variance(self.evaluate(term, chunk)) for chunk in chunks])

    def unseen_effect_loadings(self, term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
        """Return the uncertainty of the field at each row's site, given its values at the knots.

        A forecast adds this uncertainty to that of its predictive distribution. Each value is a
        standard deviation, as a multiple (a *loading*) of the field's standard deviation. Only the
        kriging variance in excess of `max_training_variance` counts. The training sites had up to
        that much too, so it is already part of the regression's residual variance or of a random
        effect.
        """
        sites = _unique_sites(term, table)
        variance = self._kriging_variance_at(term, sites.values)
        # The small margin keeps the result exactly 0 at training sites despite rounding errors.
        excess = variance - self.max_training_variance - 1e-9
        return np.sqrt(np.maximum(excess, 0))[sites.key]

    def draw_unseen_effects(
        self, term: SmoothTerm, table: pd.DataFrame, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the part of the field that the knots leave undetermined, of shape (rows, `count`).

        The draws are normal. Their standard deviations are the result of `unseen_effect_loadings`,
        and their correlations are those of the kriging errors.
        """
        loadings = self.unseen_effect_loadings(term, table)
        is_uncertain = loadings > 0
        sites = _unique_sites(term, table[is_uncertain])
        if len(sites.values) > _MAX_JOINT_SITES:
            raise DataError(
                f"Joint draws of the term `{term.label}` are limited to {_MAX_JOINT_SITES:,} new "
                f"places, but the table has {len(sites.values):,}. Pass fewer places, or use "
                "`predict`, which gives each row's distribution for any number of them."
            )
        basis = self.evaluate(term, sites.values)
        covariance = matern_correlation(
            sites.values, sites.values, self.matern_range, term.smoothness
        )
        eigenvalues, eigenvectors = np.linalg.eigh(covariance - basis @ basis.T)
        # With its rows normalized, `root` is a square root of the kriging errors' correlations.
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        effects = np.zeros((len(table), count))
        effects[is_uncertain] = (root @ rng.standard_normal((len(root), count)))[sites.key]
        return effects * loadings[:, None]

    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return the basis functions at the training sites, for tabulating the fitted field.

        `points` is ignored. It sets the resolution for other types of term, such as splines.
        """
        return self.effect_points_at(term, self.sites)

    def effect_points_at(self, term: SmoothTerm, sites: np.ndarray) -> EffectPoints:
        """Return the basis functions and the kriging standard deviation at the given sites.

        The latter is a fraction of the field's standard deviation. `EffectPoints` holds both,
        together with a pandas index of the sites' coordinates.
        """
        index = pd.MultiIndex.from_arrays(sites.T, names=list(map(str, term.variables)))
        basis = self.evaluate(term, sites)
        kriging_sd = np.sqrt(np.maximum(_kriging_variance(basis), 0))
        return EffectPoints(index, MatrixPart.from_basis(basis), kriging_sd)

    def coefficient_variances(self, term: SmoothTerm, distance: float) -> np.ndarray:
        """Return the prior variance of each coefficient if the horizontal range were `distance`.

        The vertical range changes in proportion, and the basis stays as it is. The result is the
        diagonal of Tᵀ K' T, where K' is the correlation of the knots for the other range. It is 1
        for the basis's current range, and is clipped at 1e-12 so that it has a logarithm.
        """
        matern_range = MaternRange(distance, self.height * distance / self.distance)
        correlation = matern_correlation(self.knots, self.knots, matern_range, term.smoothness)
        return np.maximum((self.transform * (correlation @ self.transform)).sum(axis=0), 1e-12)

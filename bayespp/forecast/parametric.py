"""Forecasts from a parametric family, with fixed parameters or averaged over draws of them.

A `Family`, such as the normal, supplies the formulas. Its parameters are called `eta`, and are on
the scale of the linear predictors: the location, the log scale, and then any further parameters
under their link functions.

A `Distribution` holds one distribution of the variable Y for each row, where a row is one forecast,
such as that for one station and time. Its methods take values x or quantile levels p of the shape
(rows, points), for any number of evaluation points per row, and return that shape. The base class
supplies the numerical integration for results that have no closed form.

If Y is a compass direction in degrees, `degree_probabilities` divides the circle into 360 sectors,
each centred on a whole degree. The family's method of that name returns None if it has no formula
for their probabilities, and the base class then computes them from the CDF.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array
from scipy.special import logsumexp

from bayespp.compiled import CHUNK_LENGTH, elementwise
from bayespp.families.base import Family
from bayespp.families.integers import is_whole
from bayespp.forecast.distribution import KNOT_LEVELS, Distribution
from bayespp.forecast.summation import subdivide_at_integers

_MAX_DRAWS_FOR_KNOTS = 64  # `PredictiveMixture.knots` uses at most this many draws.


# `elementwise` compiles a JAX function of a family and some arrays, and caches the result by the
# function's identity. These wrappers are therefore defined once, at the module level.
def _log_cdf(family: Family, x: Array, *eta: Array) -> Array:
    return family.log_cdf(x, *eta)


def _log_survival(family: Family, x: Array, *eta: Array) -> Array:
    return family.log_survival(x, *eta)


def _log_density(family: Family, x: Array, *eta: Array) -> Array:
    return family.log_density(x, *eta)


def _crps(family: Family, y: Array, *eta: Array) -> Array:
    return family.crps(y, *eta)


@dataclass(frozen=True)
class _DistributionFromFamily(Distribution):
    """A base class that takes `support`, `is_integer` and `is_location_scale` from a family."""

    family: Family

    @property
    def support(self) -> tuple[float, float]:
        """The lower and upper bounds of the family."""
        return self.family.support

    @property
    def is_integer(self) -> bool:
        """Whether the family takes only integer values."""
        return self.family.is_integer

    @property
    def is_location_scale(self) -> bool:
        """Whether a + bY, for b > 0, has the location a + b · location and the scale b · scale."""
        return self.family.is_location_scale


@dataclass(frozen=True)
class ParametricDistribution(_DistributionFromFamily):
    """A distribution from one family, with separate parameters for each row.

    Attributes:
        family: the family of distributions.
        eta: the linear predictors, usually of the shape (parameters, rows, 1). The axes after the
            first may have any shape that starts with the rows and broadcasts against the points.
    """

    eta: np.ndarray

    @property
    def chunk_rows(self) -> int:  # type: ignore[override]
        """The number of rows to evaluate at a time."""
        # `CHUNK_LENGTH` is the number of elements that `elementwise` passes to one compiled call.
        # An integer family needs more memory per row, because its scores sum over many integers.
        return CHUNK_LENGTH // 8 if self.is_integer else CHUNK_LENGTH

    def __len__(self) -> int:
        return self.eta.shape[1]

    def take(self, rows: np.ndarray) -> "ParametricDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, eta=self.eta.take(rows, axis=1))

    def degree_probabilities(self) -> np.ndarray:
        """Return the probability of each one-degree sector of a direction, as (rows, 360)."""
        probabilities = self.family.degree_probabilities(*self.eta[:, :, 0])
        return super().degree_probabilities() if probabilities is None else probabilities

    def location_and_scale(self) -> np.ndarray:
        """Return the location and the scale of each row, in the shape (rows, 2)."""
        return np.hstack([self.eta[0], np.exp(self.eta[1])])

    @property
    def largest_log_scale(self) -> float:
        """The largest log scale of any row, which is used to detect implausibly wide forecasts."""
        return float(self.eta[1].max(initial=-np.inf))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return np.exp(elementwise(_log_cdf, self.family, x, *self.eta))

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        return np.exp(elementwise(_log_survival, self.family, x, *self.eta))

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), which is 0 unless x is one of the family's point masses."""
        if self.is_integer:
            return np.exp(self.log_density(x))
        total = np.zeros(np.broadcast(x, self.eta[0]).shape)
        for point in self.family.point_masses:
            total += (x == point) * np.exp(self.log_density(np.array(point)))
        return total

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, log P(Y = x) at a point mass, or −∞ outside the support."""
        clipped = np.clip(x, *self.support)
        values = elementwise(_log_density, self.family, clipped, *self.eta)
        is_possible = (x == clipped) & is_whole(x) if self.is_integer else x == clipped
        # The log density of a user-defined family may be NaN on a bound of its support, for example
        # if it takes the logarithm of 0.
        is_undefined = np.isin(x, self.support) & np.isnan(values) & np.isfinite(self.eta[0])
        return np.where(is_possible & ~is_undefined, values, -np.inf)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles at the levels p."""
        return self.family.quantile(p, *self.eta)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score, by a formula or else by quadrature."""
        if not self.family.has_closed_form_crps:
            return super().crps(y)
        # Rounding errors could otherwise make a score near 0 negative.
        return np.maximum(elementwise(_crps, self.family, y, *self.eta), 0.0)

    def mean(self) -> np.ndarray:
        """Compute the mean, by the family's formula or else by quadrature."""
        closed_form = self.family.mean(*self.eta)
        return super().mean() if closed_form is None else closed_form


class ParameterDraws(ABC):
    """An interface to draws of each row's linear predictors, such as draws from a posterior.

    A subclass can compute the draws when `values` is called. This happens for a few rows at a
    time, so the draws of all rows never have to be in memory together.
    """

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of rows."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> "ParameterDraws":
        """Return the draws of the rows at the given integer positions."""

    @abstractmethod
    def values(self) -> np.ndarray:
        """Return the linear predictors, in the shape (parameters, rows, draws)."""


@dataclass(frozen=True)
class StoredParameterDraws(ParameterDraws):
    """Draws that are held in memory, as an array `eta` of the shape (parameters, rows, draws)."""

    eta: np.ndarray

    def __len__(self) -> int:
        return self.eta.shape[1]

    def take(self, rows: np.ndarray) -> "StoredParameterDraws":
        """Return the draws of the rows at the given integer positions."""
        return StoredParameterDraws(self.eta.take(rows, axis=1))

    def values(self) -> np.ndarray:
        """Return the stored linear predictors."""
        return self.eta


@dataclass(frozen=True)
class PredictiveMixture(_DistributionFromFamily):
    """An equally weighted mixture with one component for each draw of a family's parameters.

    With draws from a posterior, this is the posterior predictive distribution.

    Attributes:
        family: the family of the components.
        draws: the linear predictors of the components, with one draw for each component.
    """

    draws: ParameterDraws

    chunk_rows = 32  # Few rows are evaluated at a time, because each of them has many components.

    def __len__(self) -> int:
        return len(self.draws)

    def take(self, rows: np.ndarray) -> "PredictiveMixture":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, draws=self.draws.take(rows))

    def degree_probabilities(self) -> np.ndarray:
        """Return the probability of each one-degree sector of a direction, as (rows, 360)."""
        probabilities = self.family.degree_probabilities(*self._components.eta[:, :, 0])
        return super().degree_probabilities() if probabilities is None else probabilities.mean(1)

    def location_and_scale(self) -> np.ndarray:
        """Return the means of the location and of the scale over the draws, as (rows, 2)."""
        eta = self._components.eta
        return np.hstack([eta[0].mean(axis=-1), np.exp(eta[1]).mean(axis=-1)])

    @cached_property
    def _components(self) -> ParametricDistribution:
        """All components, whose `eta` has the shape (parameters, rows, 1, draws).

        Points of the shape (rows, points, 1) therefore give results of (rows, points, draws).
        """
        return ParametricDistribution(self.family, self.draws.values()[:, :, None])

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x), averaged over the components."""
        return self._components.cdf(x[..., None]).mean(axis=-1)

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x), averaged over the components."""
        return self._components.survival(x[..., None]).mean(axis=-1)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x), averaged over the components."""
        return self._components.mass(x[..., None]).mean(axis=-1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the logarithm of the components' mean density, or log P(Y = x) at a point mass."""
        log_densities = self._components.log_density(x[..., None])
        return logsumexp(log_densities, axis=-1) - np.log(log_densities.shape[-1])

    def knots(self) -> np.ndarray:
        """Return increasing values of x for each row, called knots, of the shape (rows, knots).

        They split the support into intervals for numerical integration and root finding. For each
        of several quantile levels p, the p-quantile is computed for an evenly spaced subset of the
        components. The knot is the empirical p-quantile of those values, so the outermost knots
        come from the most extreme components of the subset.
        """
        # `KNOT_LEVELS` has the shape (1, 21), and holds probabilities evenly spaced over ±7
        # standard deviations of a normal distribution. Taking every second one halves the work. An
        # integer family uses all of them, because its quantiles are cheap. Its scores and mean are
        # sums that are interpolated between the knots, and need more knots if the mixture is wide.
        levels = KNOT_LEVELS[:, :: 1 if self.is_integer else 2, None]
        eta = self._components.eta
        stride = math.ceil(eta.shape[-1] / _MAX_DRAWS_FOR_KNOTS)
        subset = ParametricDistribution(self.family, eta[..., ::stride])
        quantiles = np.sort(subset.quantile(levels), axis=-1)  # (rows, levels, draws)
        ranks = np.round(levels * (quantiles.shape[-1] - 1)).astype(int)
        knots = np.take_along_axis(quantiles, ranks, axis=-1)[..., 0]
        # `subdivide_at_integers` inserts further integer knots between neighbouring ones.
        return subdivide_at_integers(knots) if self.is_integer else knots

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Convert uniform numbers in [0, 1) to samples, without inverting the mixture's CDF.

        Each number is multiplied by the number of components. The integer part then selects a
        component, and the fractional part is the level of the quantile that is taken from it.
        """
        eta = self._components.eta[:, :, 0]  # (parameters, rows, draws)
        component, level = np.divmod(uniform * eta.shape[-1], 1)
        selected_eta = np.take_along_axis(eta, component.astype(int)[None], axis=-1)
        # The levels 0 and 1 are avoided, because their quantiles may be infinite.
        return self.family.quantile(np.clip(level, 1e-12, 1 - 1e-12), *selected_eta)

    def mean(self) -> np.ndarray:
        """Average the components' means if the family has a formula, or else use quadrature."""
        closed_form = self.family.mean(*self._components.eta)
        return super().mean() if closed_form is None else closed_form.mean(axis=-1)

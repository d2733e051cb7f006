"""Distributions from a family: with known parameters, or averaged over draws of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array
from scipy.special import logsumexp

from bayespp.compiled import CHUNK, elementwise
from bayespp.families.base import Family
from bayespp.forecast.distribution import KNOT_LEVELS, Distribution


def _log_cdf(family: Family, x: Array, *eta: Array) -> Array:
    return family.log_cdf(x, *eta)


def _log_survival(family: Family, x: Array, *eta: Array) -> Array:
    return family.log_survival(x, *eta)


def _log_density(family: Family, x: Array, *eta: Array) -> Array:
    return family.log_density(x, *eta)


def _crps(family: Family, y: Array, *eta: Array) -> Array:
    return family.crps(y, *eta)


@dataclass(frozen=True)
class Parametric(Distribution):
    """`eta` has the shape (parameters, rows, 1), or any that broadcasts against the points."""

    family: Family
    eta: np.ndarray

    chunk_rows = CHUNK

    def __len__(self) -> int:
        return self.eta.shape[1]

    def take(self, rows: np.ndarray) -> "Parametric":
        return replace(self, eta=self.eta.take(rows, axis=1))

    @property
    def support(self) -> tuple[float, float]:
        return self.family.support

    @property
    def largest_log_scale(self) -> float:
        _, log_scale, *_ = self.eta
        return float(log_scale.max(initial=-np.inf))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(elementwise(_log_cdf, self.family, x, *self.eta))

    def survival(self, x: np.ndarray) -> np.ndarray:
        return np.exp(elementwise(_log_survival, self.family, x, *self.eta))

    def mass(self, x: np.ndarray) -> np.ndarray:
        total = np.zeros(np.broadcast(x, self.eta[0]).shape)
        for point in self.family.point_masses:
            total += (x == point) * np.exp(self.log_density(np.array(point)))
        return total

    def log_density(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, *self.support)
        values = elementwise(_log_density, self.family, inside, *self.eta)
        return np.where(x == inside, values, -np.inf)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return self.family.quantile(p, *self.eta)

    def crps(self, y: np.ndarray) -> np.ndarray:
        if not self.family.has_closed_crps:
            return super().crps(y)
        return np.maximum(elementwise(_crps, self.family, y, *self.eta), 0.0)

    def mean(self) -> np.ndarray:
        known = self.family.mean(*self.eta)
        return super().mean() if known is None else known


class ParameterDraws(ABC):
    """Draws of each row's linear predictors. Made for a few rows at a time, they take no room."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, rows: np.ndarray) -> "ParameterDraws": ...

    @abstractmethod
    def values(self) -> np.ndarray:
        """Of shape (parameters, rows, draws)."""


@dataclass(frozen=True)
class GivenDraws(ParameterDraws):
    eta: np.ndarray

    def __len__(self) -> int:
        return self.eta.shape[1]

    def take(self, rows: np.ndarray) -> "GivenDraws":
        return GivenDraws(self.eta.take(rows, axis=1))

    def values(self) -> np.ndarray:
        return self.eta


@dataclass(frozen=True)
class Predictive(Distribution):
    """An equal mixture over draws of the parameters."""

    family: Family
    draws: ParameterDraws

    chunk_rows = 32

    def __len__(self) -> int:
        return len(self.draws)

    def take(self, rows: np.ndarray) -> "Predictive":
        return replace(self, draws=self.draws.take(rows))

    @property
    def support(self) -> tuple[float, float]:
        return self.family.support

    @cached_property
    def _components(self) -> Parametric:
        """With the shape (rows, 1, draws)."""
        return Parametric(self.family, self.draws.values()[:, :, None])

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._components.cdf(x[..., None]).mean(axis=-1)

    def survival(self, x: np.ndarray) -> np.ndarray:
        return self._components.survival(x[..., None]).mean(axis=-1)

    def mass(self, x: np.ndarray) -> np.ndarray:
        return self._components.mass(x[..., None]).mean(axis=-1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        values = self._components.log_density(x[..., None])
        return logsumexp(values, axis=-1) - np.log(values.shape[-1])

    def knots(self) -> np.ndarray:
        """Each level's point among some of the components, at the matching rank."""
        levels = KNOT_LEVELS[:, ::2, None]
        eta = self._components.eta
        some = Parametric(self.family, eta[..., :: -(-eta.shape[-1] // 64)])
        points = np.sort(some.quantile(levels), axis=-1)
        ranks = np.round(levels * (points.shape[-1] - 1)).astype(int)
        return np.take_along_axis(points, ranks, axis=-1)[..., 0]

    def draw(self, u: np.ndarray) -> np.ndarray:
        eta = self._components.eta[:, :, 0]
        which, rest = np.divmod(u * eta.shape[-1], 1)
        chosen = np.take_along_axis(eta, which.astype(int)[None], axis=-1)
        return self.family.quantile(np.clip(rest, 1e-12, 1 - 1e-12), *chosen)

    def mean(self) -> np.ndarray:
        known = self.family.mean(*self._components.eta)
        return super().mean() if known is None else known.mean(axis=-1)

"""What a network's outputs mean: corrections to a linear fit, and the loss that they have."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import bdtrc, ndtri

from bayespp.compiled import AnyArray
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import FINE_LEVELS, Quantiles
from bayespp.forecast.parametric import Parametric
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss

_DEGREE = 12
_LEVELS = FINE_LEVELS[(FINE_LEVELS > 0.0009) & (FINE_LEVELS < 0.9991)]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TRAINED_LEVELS = (_NODES + 1) / 2  # the pinball loss at these adds up to the CRPS
_MOST_LOG_STEP = 12.0
_BRIER_WEIGHT = 0.3  # more would cost a percent of the CRPS


class Head(ABC):
    """`start` is the linear fit's predictors, (rows, predictors); `unit` its typical residual."""

    @property
    @abstractmethod
    def outputs(self) -> int: ...

    @property
    def score(self) -> str:
        return "crps"

    @abstractmethod
    def row_losses(self, outputs: Array, start: AnyArray, y: AnyArray, unit: AnyArray) -> Array:
        """Of shape (rows,). A change of the response's units at most adds a constant."""

    @abstractmethod
    def parameters(self, outputs: np.ndarray, start: np.ndarray, unit: float) -> np.ndarray:
        """Of shape (rows, parameters): what an ensemble averages."""

    @abstractmethod
    def distribution(self, parameters: np.ndarray) -> Distribution: ...


@dataclass(frozen=True)
class FamilyHead(Head):
    """Each output is added to one of the family's predictors (Rasp and Lerch 2018)."""

    loss: Loss

    @property
    def outputs(self) -> int:
        return 2 + len(self.loss.family.shape_names)

    @property
    def score(self) -> str:
        return self.loss.score

    def _predictors(
        self, outputs: AnyArray, start: AnyArray, unit: AnyArray | float
    ) -> list[AnyArray]:
        return [
            start[:, at] + outputs[:, at].astype(float) * (unit if at == LOCATION else 1)
            for at in range(self.outputs)
        ]

    def row_losses(self, outputs: Array, start: AnyArray, y: AnyArray, unit: AnyArray) -> Array:
        # In float64, which the families' tails need.
        return self.loss.value(y, unit, *map(jnp.asarray, self._predictors(outputs, start, unit)))

    def parameters(self, outputs: np.ndarray, start: np.ndarray, unit: float) -> np.ndarray:
        return np.column_stack(self._predictors(outputs, start, unit))

    def distribution(self, parameters: np.ndarray) -> Distribution:
        return Parametric(self.loss.family, parameters.T[..., None])


@dataclass(frozen=True)
class BernsteinHead(Head):
    """The quantile function is a Bernstein polynomial with rising coefficients (Bremnes 2020).

    The outputs move the median, stretch all steps between coefficients, and then each step.
    What lies beyond a bound is a point mass on it.
    """

    lower: float
    upper: float

    @property
    def outputs(self) -> int:
        return 2 + _DEGREE

    def row_losses(self, outputs: Array, start: AnyArray, y: AnyArray, unit: AnyArray) -> Array:
        def standard(values: AnyArray | float) -> Array:
            return jnp.asarray((values - start[:, LOCATION]) / unit, jnp.float32)[:, None]

        log_scale = (start[:, LOG_SCALE] - jnp.log(unit)).astype(jnp.float32)[:, None]
        steps = jnp.exp(_log_steps(outputs) + log_scale)
        quantiles = outputs[:, LOCATION, None] + steps @ _rises(_TRAINED_LEVELS).astype(np.float32)
        brier = jnp.zeros(len(y), jnp.float32)
        bounded = quantiles
        if math.isfinite(self.lower):
            bounded = jnp.maximum(bounded, standard(self.lower))
            brier += jnp.square(_level_of(standard(self.lower), quantiles) - (y == self.lower))
        if math.isfinite(self.upper):
            bounded = jnp.minimum(bounded, standard(self.upper))
            brier += jnp.square(_level_of(standard(self.upper), quantiles) - (y < self.upper))
        errors = standard(y) - bounded
        pinball = errors * (_TRAINED_LEVELS.astype(np.float32) - (errors < 0))
        # The CRPS hardly feels the mass on a bound, so its Brier score adds to the slopes.
        steering = _BRIER_WEIGHT * (brier - jax.lax.stop_gradient(brier))
        return pinball @ _WEIGHTS.astype(np.float32) + steering

    def parameters(self, outputs: np.ndarray, start: np.ndarray, unit: float) -> np.ndarray:
        outputs = outputs.astype(float)
        median = start[:, LOCATION] + unit * outputs[:, LOCATION]
        return np.column_stack([median, np.exp(_log_steps(outputs) + start[:, [LOG_SCALE]])])

    def distribution(self, parameters: np.ndarray) -> Distribution:
        median, steps = np.hsplit(parameters, [1])
        values = np.maximum.accumulate(median + steps @ _rises(_LEVELS), axis=1)  # for rounding
        return Quantiles(_LEVELS, values.clip(self.lower, self.upper), self.lower, self.upper)


def _level_of(point: Array, quantiles: Array) -> Array:
    """From (rows, 1) and (rows, trained levels) to (rows,), by straight lines between them."""
    widths = jnp.maximum(jnp.diff(quantiles), 1e-6)
    passed = ((point - quantiles[:, :-1]) / widths).clip(0, 1)
    return passed @ np.diff(_TRAINED_LEVELS).astype(np.float32) + float(_TRAINED_LEVELS[0])


def _log_steps(outputs: AnyArray) -> AnyArray:
    """Of shape (rows, degree), relative to a normal distribution's."""
    shared = outputs[:, LOG_SCALE, None]
    return (shared + outputs[:, LOG_SCALE + 1 :]).clip(-_MOST_LOG_STEP, _MOST_LOG_STEP)


def _basis(levels: np.ndarray) -> np.ndarray:
    """How far each step lifts each quantile above the median: (degree, levels).

    The polynomial's variable is half the level and half its normal score, which gives it tails.
    """
    position = levels / 2 + (1 + ndtri(levels) / ndtri(_LEVELS[-1])) / 4
    steps = np.arange(_DEGREE)[:, None]
    return bdtrc(steps, _DEGREE, position.clip(0, 1)) - bdtrc(steps, _DEGREE, 0.5)


@cache
def _normal_steps() -> np.ndarray:
    """The steps that come closest to the standard normal, while staying near each other."""
    from scipy.optimize import least_squares

    def misses(logs: np.ndarray) -> np.ndarray:
        quantiles = np.exp(logs) @ _basis(_TRAINED_LEVELS)
        return np.append(quantiles - ndtri(_TRAINED_LEVELS), 0.1 * np.diff(logs))

    return np.exp(least_squares(misses, np.zeros(_DEGREE)).x).round(4)


def _rises(levels: np.ndarray) -> np.ndarray:
    return _normal_steps()[:, None] * _basis(levels)

"""Output heads, which turn a network's outputs into a forecast distribution and a training loss.

The neural networks that users fit with the class `Network` forecast an observed variable, the
*response*, but do not predict it from scratch. Their outputs are added to the predictions of the
*baseline*, a linear regression that was fitted beforehand, so outputs of zero leave its forecast as
it is. `FamilyHead` adjusts the parameters of a parametric family of distributions in this way.
`BernsteinHead` builds a flexible quantile function around the baseline's location and scale.
The heads for a response that is a category or a compass direction are in `softmax_heads.py`.

The methods of a head share these arguments:

- `outputs` holds the outputs of the network, with shape (rows, outputs).
- `baseline` holds the baseline's linear predictors, with shape (rows, linear predictors). They are
  its location, its log scale and any shape parameters, in that order. The first two have the
  indices `LOCATION` (0) and `LOG_SCALE` (1), as do the outputs that are added to them.
- `residual_scale` is the size of a typical residual of the baseline. The output for the location is
  multiplied by it, so that training does not depend on the units of the response.

Each row is one forecast, and a `Distribution` holds the forecast distributions of many rows. The
*level* of a quantile is its cumulative probability, such as 0.5 for the median, and CRPS stands for
the continuous ranked probability score.
"""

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
from bayespp.families.threshold_weighted import TailWeighting
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.forecast.quantiles import FINE_LEVELS, QuantileDistribution
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss

_BERNSTEIN_DEGREE = 12
# A forecast of `BernsteinHead` is stored as its quantiles at these levels, from 0.001 to 0.999.
# `FINE_LEVELS` is a fixed grid, whose levels are 0.005 apart and closer in the tails.
_FORECAST_LEVELS = FINE_LEVELS[(FINE_LEVELS > 0.0009) & (FINE_LEVELS < 0.9991)]
# The CRPS is twice the integral of the pinball loss over the levels from 0 to 1. Training computes
# it by Gauss-Legendre quadrature, whose weights sum to 2.
_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_QUADRATURE_LEVELS = (_QUADRATURE_NODES + 1) / 2
_MAX_LOG_INCREMENT = 12.0  # Log increments are clipped to this size, so that `exp` cannot overflow.
# A bounded response, such as rain, has a point mass on its bound. The gradient of the Brier score
# for the probability of that point mass is multiplied by this weight, and added to the gradient of
# the CRPS in training. A larger weight would make the CRPS about one percent worse.
_BRIER_WEIGHT = 0.3


class NetworkHead(ABC):
    """The interface of an output head. The module's docstring describes the arguments."""

    @property
    @abstractmethod
    def outputs(self) -> int:
        """Return the number of outputs that the network must have."""

    @property
    def score(self) -> str:
        """Return the name of the loss: "crps", or "ml" (maximum likelihood)."""
        return "crps"

    @property
    def has_scale(self) -> bool:
        """Return whether the output `LOG_SCALE` adjusts the logarithm of the forecast's scale."""
        return True

    def encode_baseline(self, linear_predictors: np.ndarray) -> np.ndarray:
        """Convert the baseline's linear predictors to the argument `baseline` of other methods."""
        return linear_predictors

    @abstractmethod
    def row_losses(
        self, outputs: Array, baseline: AnyArray, y: AnyArray, residual_scale: AnyArray
    ) -> Array:
        """Compute the loss of each observation `y` in JAX, with shape (rows,).

        Changing the units of the response changes the loss by at most an additive constant.
        """

    @abstractmethod
    def parameters(
        self, outputs: np.ndarray, baseline: np.ndarray, residual_scale: float
    ) -> np.ndarray:
        """Return the parameters of the forecast, with shape (rows, parameters).

        An ensemble of networks is combined by averaging these parameters.
        """

    @abstractmethod
    def distribution(self, parameters: np.ndarray) -> Distribution:
        """Return the forecast distribution for an array that `parameters` returned."""


@dataclass(frozen=True)
class FamilyHead(NetworkHead):
    """A head that adds one output to each linear predictor of the baseline (Rasp and Lerch 2018).

    Attributes:
        loss: the parametric family of distributions for the response (`family`), and the name of
            the loss function that is minimized (`score`).
    """

    loss: Loss

    @property
    def outputs(self) -> int:
        """Return one output each for the location, the log scale and every shape parameter."""
        # `shape_names` lists the family's parameters other than the location and the scale.
        return 2 + len(self.loss.family.shape_names)

    @property
    def score(self) -> str:
        """Return the name of the loss function, which is "ml" or "crps"."""
        return self.loss.score

    def _linear_predictors(
        self, outputs: AnyArray, baseline: AnyArray, residual_scale: AnyArray | float
    ) -> list[AnyArray]:
        """Add the outputs to the baseline, and return one array per linear predictor.

        The result is in float64, because the tails of the distributions need that precision.
        """
        return [
            baseline[:, index]
            + outputs[:, index].astype(float) * (residual_scale if index == LOCATION else 1)
            for index in range(self.outputs)
        ]

    def row_losses(
        self, outputs: Array, baseline: AnyArray, y: AnyArray, residual_scale: AnyArray
    ) -> Array:
        """Compute each row's negative log-likelihood, or its CRPS divided by `residual_scale`."""
        predictors = self._linear_predictors(outputs, baseline, residual_scale)
        return self.loss.value(y, residual_scale, *map(jnp.asarray, predictors))

    def parameters(
        self, outputs: np.ndarray, baseline: np.ndarray, residual_scale: float
    ) -> np.ndarray:
        """Return the baseline plus the outputs, with shape (rows, linear predictors)."""
        return np.column_stack(self._linear_predictors(outputs, baseline, residual_scale))

    def distribution(self, parameters: np.ndarray) -> Distribution:
        """Return the family's distribution with the given linear predictors."""
        # `ParametricDistribution` expects the axes (linear predictors, rows, 1). The last axis
        # broadcasts against the points at which the distribution is evaluated.
        return ParametricDistribution(self.loss.family, parameters.T[..., None])


@dataclass(frozen=True)
class BernsteinHead(NetworkHead):
    """A head whose quantile function is a Bernstein polynomial (Bremnes 2020).

    The quantile at the level τ is

        Q(τ) = median + Σₖ incrementₖ · basisₖ(τ),

    where the basis is `_scaled_basis`. The *increments* are the differences between consecutive
    coefficients of the polynomial, each divided by its entry of `_standard_normal_increments`. They
    are positive, so the coefficients increase and quantiles never cross. Output 0 shifts the median
    from the baseline's location. Output 1 is added to the logarithm of every increment, and output
    k + 2 to the logarithm of increment k alone. Outputs of zero give a nearly normal distribution
    with the baseline's scale.

    Attributes:
        lower: the lower bound of the response, or −inf. Probability below it becomes a point mass
            on the bound.
        upper: the upper bound of the response, or inf. It is treated in the same way.
        tails: the weight function of a threshold-weighted CRPS, or None for the ordinary CRPS.
    """

    lower: float
    upper: float
    tails: TailWeighting | None = None

    @property
    def outputs(self) -> int:
        """Return one output for the median, one for the scale and one for each increment."""
        return 2 + _BERNSTEIN_DEGREE

    def row_losses(
        self, outputs: Array, baseline: AnyArray, y: AnyArray, residual_scale: AnyArray
    ) -> Array:
        """Compute each row's CRPS divided by `residual_scale`, in float32.

        The CRPS is insensitive to the size of a point mass on a bound. The gradient therefore also
        includes that of the Brier score of each point mass, but the returned value does not.

        A threshold-weighted CRPS is the CRPS of v(X) for the observation v(y), where v is an
        integral of the weight function (Allen et al. 2023). Since v does not decrease, it maps the
        quantiles of the forecast X to those of v(X).
        """

        def standardize(values: AnyArray | float) -> Array:
            residuals = (values - baseline[:, LOCATION]) / residual_scale
            return jnp.asarray(residuals, jnp.float32)[:, None]

        def integrate_weight(x: Array) -> Array:
            """Return v(x) for standardized values, up to a constant in each row."""
            if self.tails is None:
                return x
            # The weight function is 1 in the tails, which end at the threshold `below` and begin at
            # the threshold `above`. Between them, it is 1 − `tail_weight`.
            between_tails = x.clip(standardize(self.tails.below), standardize(self.tails.above))
            return x - self.tails.tail_weight * between_tails

        def weight_at(bound: float) -> float:
            return self.tails.weight_at(bound) if self.tails else 1.0

        log_scale = (baseline[:, LOG_SCALE] - jnp.log(residual_scale)).astype(jnp.float32)[:, None]
        increments = jnp.exp(_log_increments(outputs) + log_scale)
        basis = _scaled_basis(_QUADRATURE_LEVELS).astype(np.float32)
        quantiles = outputs[:, LOCATION, None] + increments @ basis

        brier = jnp.zeros(len(y), jnp.float32)
        clipped = quantiles
        if math.isfinite(self.lower):
            clipped = jnp.maximum(clipped, standardize(self.lower))
            probability_at_lower = _interpolate_cdf(standardize(self.lower), quantiles)
            brier += weight_at(self.lower) * jnp.square(probability_at_lower - (y == self.lower))
        if math.isfinite(self.upper):
            clipped = jnp.minimum(clipped, standardize(self.upper))
            probability_below_upper = _interpolate_cdf(standardize(self.upper), quantiles)
            brier += weight_at(self.upper) * jnp.square(probability_below_upper - (y < self.upper))

        errors = integrate_weight(standardize(y)) - integrate_weight(clipped)
        # This is the pinball loss, error × (level − 1) for a negative error and error × level
        # otherwise.
        pinball = errors * (_QUADRATURE_LEVELS.astype(np.float32) - (errors < 0))
        # This term is 0, but has the gradient of the weighted Brier score.
        gradient_only_brier = _BRIER_WEIGHT * (brier - jax.lax.stop_gradient(brier))
        return pinball @ _QUADRATURE_WEIGHTS.astype(np.float32) + gradient_only_brier

    def parameters(
        self, outputs: np.ndarray, baseline: np.ndarray, residual_scale: float
    ) -> np.ndarray:
        """Return the median and the increments, with shape (rows, 1 + polynomial degree)."""
        outputs = outputs.astype(float)
        median = baseline[:, LOCATION] + residual_scale * outputs[:, LOCATION]
        increments = np.exp(_log_increments(outputs) + baseline[:, [LOG_SCALE]])
        return np.column_stack([median, increments])

    def distribution(self, parameters: np.ndarray) -> Distribution:
        """Return the distribution as its quantiles at `_FORECAST_LEVELS`, clipped to the bounds."""
        median, increments = np.hsplit(parameters, [1])
        quantiles = median + increments @ _scaled_basis(_FORECAST_LEVELS)
        # Rounding errors could make neighbouring quantiles decrease.
        quantiles = np.maximum.accumulate(quantiles, axis=1).clip(self.lower, self.upper)
        return QuantileDistribution(_FORECAST_LEVELS, quantiles, self.lower, self.upper)


def _interpolate_cdf(x: Array, quantiles: Array) -> Array:
    """Evaluate each row's CDF by linear interpolation between its quantiles, with shape (rows,).

    Beyond the outermost quantiles, the result is the lowest or the highest quantile level.

    Args:
        x: the point at which to evaluate, of shape (rows, 1).
        quantiles: the quantiles at `_QUADRATURE_LEVELS`, of shape (rows, levels).
    """
    gaps = jnp.maximum(jnp.diff(quantiles), 1e-6)
    fraction_below = ((x - quantiles[:, :-1]) / gaps).clip(0, 1)
    level_gaps = np.diff(_QUADRATURE_LEVELS).astype(np.float32)
    return fraction_below @ level_gaps + float(_QUADRATURE_LEVELS[0])


def _log_increments(outputs: AnyArray) -> AnyArray:
    """Return the clipped log increments relative to the baseline's scale, as (rows, degree)."""
    common = outputs[:, LOG_SCALE, None]
    return (common + outputs[:, LOG_SCALE + 1 :]).clip(-_MAX_LOG_INCREMENT, _MAX_LOG_INCREMENT)


def _cumulative_basis(levels: np.ndarray) -> np.ndarray:
    """Evaluate the cumulative Bernstein basis, shifted to 0 at the median, as (degree, levels).

    Function k is the sum of the Bernstein basis polynomials whose index exceeds k, which is the
    probability that a Binomial(degree, u) variable exceeds k. It is the effect on the polynomial of
    raising the difference between the coefficients k and k + 1 by one.

    The variable u is the mean of the quantile level τ and of a rescaled normal quantile Φ⁻¹(τ),
    which runs from 0 to 1 over `_FORECAST_LEVELS`. With τ alone, the distribution would have almost
    no tails.
    """
    u = levels / 2 + (1 + ndtri(levels) / ndtri(_FORECAST_LEVELS[-1])) / 4
    k = np.arange(_BERNSTEIN_DEGREE)[:, None]
    return bdtrc(k, _BERNSTEIN_DEGREE, u.clip(0, 1)) - bdtrc(k, _BERNSTEIN_DEGREE, 0.5)


@cache
def _standard_normal_increments() -> np.ndarray:
    """Return the weights of `_cumulative_basis` that approximate the standard normal quantiles.

    They are found by least squares, with a small penalty on the differences between neighbouring
    log weights. The result has the shape (degree,).
    """
    from scipy.optimize import least_squares

    def residuals(log_weights: np.ndarray) -> np.ndarray:
        quantiles = np.exp(log_weights) @ _cumulative_basis(_QUADRATURE_LEVELS)
        return np.append(quantiles - ndtri(_QUADRATURE_LEVELS), 0.1 * np.diff(log_weights))

    return np.exp(least_squares(residuals, np.zeros(_BERNSTEIN_DEGREE)).x).round(4)


def _scaled_basis(levels: np.ndarray) -> np.ndarray:
    """Return `_cumulative_basis`, scaled so that its sum is nearly the standard normal quantile."""
    return _standard_normal_increments()[:, None] * _cumulative_basis(levels)

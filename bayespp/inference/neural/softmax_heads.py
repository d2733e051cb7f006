"""Output heads for classes and for compass directions, which both end in a softmax.

A *head* turns the outputs of a neural network into a forecast distribution and a training loss. The
outputs adjust the forecast of the *baseline*, a linear regression that was fitted beforehand, so
outputs of zero leave that forecast as it is. The heads in this module give a probability to each of
a finite number of *outcomes*, which are the classes of the response, or narrow sectors of the
compass. The probabilities are the softmax of one *logit* per outcome. An ensemble of networks
averages them, so its forecast is the mixture of the networks' forecasts.

The methods share these arguments:

- `outputs` holds the outputs of the network, with shape (rows, outputs).
- `baseline` describes the baseline's forecast, as `encode_baseline` returns it.
- `y` holds the observations. A class is given as its position 0, 1, 2 and so on among the classes,
  and a direction in degrees.
- `residual_scale` is the number by which the continuous ranked probability score (CRPS) is divided.

`@kernel(static=1)` applies `jax.jit` with a static first argument. `evaluate_in_chunks` calls such
a function on a fixed number of rows at a time, so that it is compiled only once.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from bayespp.compiled import AnyArray, kernel
from bayespp.families.base import Family
from bayespp.forecast.circular import CircularDistribution, SectorDistribution, angular_distance
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.inference.likelihood.loss import LOG_SCALE
from bayespp.inference.neural.heads import NetworkHead
from bayespp.inference.neural.network import evaluate_in_chunks
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding

# No outcome gets a smaller probability than about this, so that the log score is always finite.
_MIN_PROBABILITY = 1e-6
# This is a multiple of 4, so that rotating the compass by 90 degrees maps sectors to sectors.
_SECTOR_COUNT = 120
_SECTOR_CENTRES = np.linspace(0, FULL_CIRCLE, _SECTOR_COUNT, endpoint=False)
# The rows are cos θ, sin θ, cos 2θ and sin 2θ at the centres of the sectors.
_WAVES = np.array(
    [wave(k * np.radians(_SECTOR_CENTRES)) for k in (1, 2) for wave in (np.cos, np.sin)], np.float32
)
# A *pull* is the pair (a, b) in the term a cos θ + b sin θ that a component of `DirectionHead` adds
# to its log density. These are the starting values. Components that started equal would get equal
# gradients, and stay equal. The pulls point north, east, south and west, and are so weak that their
# mixture is nearly the baseline.
_INITIAL_PULLS = np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]], np.float32)
# A peak with a standard deviation of 15 degrees has √(a² + b²) ≈ 15. The outputs are multiplied by
# this factor, because a network reaches such large values only slowly.
_PULL_PER_OUTPUT = 4.0


@dataclass(frozen=True)
class _SoftmaxHead(NetworkHead):
    """The loss and the probabilities of a head that has one logit per outcome.

    Attributes:
        method: the loss, which is "ml" for the negative log-likelihood, or "crps".
    """

    method: Literal["crps", "ml"]

    @property
    def score(self) -> str:
        """Return the name of the loss function, which is "ml" or "crps"."""
        return self.method

    @property
    def has_scale(self) -> bool:
        """Return False, because no output is the logarithm of a scale."""
        return False

    @abstractmethod
    def _logits(self, outputs: Array, baseline: AnyArray) -> Array:
        """Compute the logits in JAX, with shape (rows, outcomes)."""

    @abstractmethod
    def _outcome(self, y: AnyArray) -> AnyArray:
        """Return the index of the outcome that each observation belongs to."""

    @property
    @abstractmethod
    def _distances(self) -> np.ndarray:
        """The distance between each pair of outcomes, with shape (outcomes, outcomes)."""

    def row_losses(
        self, outputs: Array, baseline: AnyArray, y: AnyArray, residual_scale: AnyArray
    ) -> Array:
        """Compute each row's negative log probability, or its CRPS divided by `residual_scale`.

        The CRPS is E d(Y, y) − ½ E d(Y, Y′), where d is the distance, and Y and Y′ are independent
        draws from the forecast (Gneiting and Raftery 2007).
        """
        log_probabilities = jax.nn.log_softmax(self._logits(outputs, baseline))
        outcome = self._outcome(y)[:, None]
        if self.method == "ml":
            return -jnp.take_along_axis(log_probabilities, outcome, axis=1)[:, 0]
        probabilities = jnp.exp(log_probabilities)
        expected = probabilities @ self._distances.astype(np.float32)
        to_observed = jnp.take_along_axis(expected, outcome, axis=1)[:, 0]
        crps = to_observed - (probabilities * expected).sum(axis=1) / 2
        return crps / jnp.asarray(residual_scale, jnp.float32)

    def parameters(
        self, outputs: np.ndarray, baseline: np.ndarray, residual_scale: float
    ) -> np.ndarray:
        """Return the probabilities, with shape (rows, outcomes)."""
        logits = evaluate_in_chunks(
            _compiled_logits, (self,), (outputs, baseline), columns=len(self._distances)
        )
        return softmax(logits.astype(float), axis=1)


@dataclass(frozen=True)
class ClassHead(_SoftmaxHead):
    """A head that adds one output to the baseline's log probability of each class.

    Ordered classes have two more outputs, which add a straight line and a parabola in the class's
    position. These shift and widen the whole distribution, which takes less data to learn than each
    class on its own. The outputs of the single classes move each cut point separately, so the shape
    of the distribution can depend on the predictors.

    Attributes:
        family: the family of the baseline's distribution.
        response: the type of the response, and its classes.
    """

    family: Family
    response: ResponseCoding

    @property
    def _positions(self) -> np.ndarray:
        """The positions 0, 1, 2 and so on of the classes."""
        return np.arange(len(self.response.classes), dtype=float)

    @property
    def _basis(self) -> np.ndarray:
        """The effect of each output on the logits, with shape (outputs, classes)."""
        basis = np.eye(len(self._positions))
        if self.response.type == "ordinal":
            line = np.linspace(-1, 1, len(basis))
            basis = np.vstack([line, line**2, basis])
        return basis.astype(np.float32)

    @property
    def outputs(self) -> int:
        """Return one output per class, and two more if the classes are ordinal."""
        return len(self._basis)

    @property
    def _distances(self) -> np.ndarray:
        """The distances that make the CRPS the ranked probability score or the Brier score."""
        steps = np.abs(self._positions[:, None] - self._positions)
        return steps if self.response.type == "ordinal" else np.minimum(steps, 1)

    def encode_baseline(self, linear_predictors: np.ndarray) -> np.ndarray:
        """Return the baseline's log probabilities, as float32 of shape (rows, classes).

        They have a lower limit, so that the networks can raise any class that the baseline has
        ruled out.
        """
        baseline = ParametricDistribution(self.family, linear_predictors.T[..., None])
        probabilities = baseline.mass(self._positions[None])
        return np.log(probabilities + _MIN_PROBABILITY).astype(np.float32)

    def _logits(self, outputs: Array, baseline: AnyArray) -> Array:
        """Add the outputs to the baseline's log probabilities."""
        return outputs @ self._basis + baseline

    def _outcome(self, y: AnyArray) -> AnyArray:
        """Return the position of the observed class."""
        return y.astype(np.int32)

    def distribution(self, parameters: np.ndarray) -> Distribution:
        """Return the distribution with the given probabilities of the classes."""
        return ClassDistribution(self.response, _raise_to_minimum(parameters))


@dataclass(frozen=True)
class DirectionHead(_SoftmaxHead):
    """A head whose forecast is a mixture of four generalized von Mises distributions.

    The baseline's log density g(θ) of the angle θ is a Fourier series with one or two harmonics.
    The density of each component of the mixture is proportional to

        exp((1 + t) g(θ) + a cos θ + b sin θ).

    Each component has four outputs: the logit of its weight, t, and the changes of a and b. The
    output t sharpens or flattens the baseline, while a and b pull it toward one direction. The
    mixture can have several modes, or a sharp peak above a broad background.
    """

    @property
    def outputs(self) -> int:
        """Return four outputs for each component."""
        return 4 * len(_INITIAL_PULLS)

    @property
    def _distances(self) -> np.ndarray:
        """The angles between the centres of the sectors, in degrees."""
        return angular_distance(_SECTOR_CENTRES[:, None], _SECTOR_CENTRES)

    def encode_baseline(self, linear_predictors: np.ndarray) -> np.ndarray:
        """Return the baseline's coefficients of cos θ, sin θ and any others, as float32."""
        # A circular family has no scale, so that linear predictor is only a placeholder.
        return np.delete(linear_predictors, LOG_SCALE, axis=1).astype(np.float32)

    def _logits(self, outputs: Array, baseline: AnyArray) -> Array:
        """Evaluate the mixture's log density at the centres of the sectors, up to a constant."""
        # The axes of the following arrays are (rows, components, outputs or sectors).
        per_component = outputs.reshape(len(outputs), len(_INITIAL_PULLS), 4)
        weight_logit, sharpening, pull = jnp.split(per_component, [1, 2], axis=2)
        baseline_exponent = (baseline @ _WAVES[: baseline.shape[1]])[:, None]
        pull_exponent = (_INITIAL_PULLS + _PULL_PER_OUTPUT * pull) @ _WAVES[:2]
        log_densities = jax.nn.log_softmax((1 + sharpening) * baseline_exponent + pull_exponent)
        return jax.nn.logsumexp(weight_logit + log_densities, axis=1)

    def _outcome(self, y: AnyArray) -> AnyArray:
        """Return the index of the sector that contains the observed direction."""
        return (y * (_SECTOR_COUNT / FULL_CIRCLE) + 0.5).astype(np.int32) % _SECTOR_COUNT

    def distribution(self, parameters: np.ndarray) -> Distribution:
        """Return the distribution with the given probabilities of the sectors."""
        return CircularDistribution(SectorDistribution(_raise_to_minimum(parameters)))


@kernel(static=1)
def _compiled_logits(head: _SoftmaxHead, outputs: Array, baseline: Array) -> Array:
    """Compute a head's logits in compiled code."""
    return head._logits(outputs, baseline)


def _raise_to_minimum(probabilities: np.ndarray) -> np.ndarray:
    """Apply `_MIN_PROBABILITY` to an array of shape (rows, outcomes), whose rows sum to 1."""
    raised = np.maximum(probabilities, _MIN_PROBABILITY)
    return raised / raised.sum(axis=1, keepdims=True)

"""The likelihoods with which boosted trees forecast classes, counts and directions.

Each likelihood describes the distribution of a row by a few *linear predictors* `eta`, an array of
shape (rows, linear predictors). It supplies what Newton's method needs, which is the *loss* (the
negative log-likelihood), its gradient, and the diagonal of the Fisher information. `y` holds the
position of each row's class among the classes (0, 1, 2, ...), or its count, or its direction in
degrees. `raw_direction` holds the weather model's own forecast of a direction in degrees, and is
ignored for other responses. Both have the shape (rows,).

A `ResponseCoding` holds the labels of the classes and the type of the observed variable. The type
"categorical" means that the classes have no order.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from bayespp.families.discrete import NegativeBinomial
from bayespp.forecast.circular import CircularDistribution, SectorDistribution
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution
from bayespp.table.responses import FULL_CIRCLE, ResponseCoding

# The trees can change the log probabilities of ordered classes by a polynomial of this degree.
_ORDINAL_DEGREE = 2
# Directions are rounded to this many equal sectors of the compass. It is a multiple of 4, so that a
# rotation by 90 degrees maps sectors to sectors.
_SECTORS = 72
# These are the orders k of the waves cos kθ and sin kθ. The third order allows three modes. The
# compass waves measure θ from north, and the relative waves from the raw forecast.
_COMPASS_ORDERS = (1, 2, 3)
_RELATIVE_ORDERS = (1,)
# The linear predictors of a count are clipped to these ranges, which prevents overflow. At the
# lowest scale s (see `CountLikelihood`), the negative binomial is practically a Poisson
# distribution.
_LOG_MEAN_RANGE = (-30.0, 30.0)
_LOG_SCALE_RANGE = (-7.0, 4.0)


class BoostingDerivatives(NamedTuple):
    """The loss of each row, and its gradient and information in the same shape as `eta`."""

    loss: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class BoostingLikelihood(ABC):
    """A distribution of the response that depends on linear predictors.

    Attributes:
        size: the number of linear predictors.
        n_varying: the number of those that differ between rows. They come first, and the others are
            constants.
    """

    size: int
    n_varying: int

    @abstractmethod
    def derivatives(
        self, eta: np.ndarray, y: np.ndarray, raw_direction: np.ndarray
    ) -> BoostingDerivatives:
        """Return the loss of each row and its derivatives with respect to `eta`."""

    @abstractmethod
    def distribution(self, eta: np.ndarray, raw_direction: np.ndarray) -> Distribution:
        """Return the forecast distribution of each row."""

    def initial_eta(self, y: np.ndarray) -> np.ndarray:
        """Return constant linear predictors from which a fit can start, of shape (size,)."""
        return np.zeros(self.size)


class ClassLikelihood(BoostingLikelihood):
    """The log-linear model in which P(Y = k) is proportional to exp(Σⱼ ηⱼ Bⱼₖ).

    For classes without an order, B is the identity matrix, as in multinomial logistic regression.
    For ordered classes, row j of B is an orthogonal polynomial of the degree j + 1 in k. The linear
    one shifts probability toward the higher classes, as in the adjacent-categories model (Agresti
    2010), and the quadratic one changes the spread. The coefficients of higher degrees are the same
    in all rows, and allow any overall frequencies. With two classes, η is the log odds of the
    second.
    """

    def __init__(self, coding: ResponseCoding) -> None:
        self.coding = coding
        n_classes = len(coding.classes)
        if coding.type == "categorical":
            self.basis = np.eye(n_classes)
            self.size = self.n_varying = n_classes
        else:
            powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_classes), n_classes - 1)
            q, r = np.linalg.qr(powers)
            # The signs make the result unique, and the factor gives a root mean square of 1/2.
            self.basis = (q * np.sign(np.diag(r))).T[1:] * np.sqrt(n_classes) / 2
            self.size = n_classes - 1
            self.n_varying = min(self.size, _ORDINAL_DEGREE)

    def derivatives(
        self, eta: np.ndarray, y: np.ndarray, raw_direction: np.ndarray
    ) -> BoostingDerivatives:
        """Return the loss, the gradient E[B_Y] − B_y and the information Var[B_Y]."""
        positions = y.astype(int)
        probabilities, loss = _softmax_and_loss(eta @ self.basis, positions)
        means = probabilities @ self.basis.T
        variances = probabilities @ np.square(self.basis.T) - np.square(means)
        return BoostingDerivatives(loss, means - self.basis.T[positions], variances)

    def distribution(self, eta: np.ndarray, raw_direction: np.ndarray) -> Distribution:
        """Return the probabilities of the classes."""
        return ClassDistribution(self.coding, _probabilities(eta @ self.basis))


class DirectionLikelihood(BoostingLikelihood):
    """A distribution of the direction θ whose log density is a Fourier series.

    This is the generalized von Mises distribution (Gatto and Jammalamadaka 2007), on sectors. Each
    linear predictor is the coefficient of one wave. The waves cos kθ and sin kθ describe modes at
    fixed directions, such as along a valley. If there is a raw forecast f, the waves cos k(θ − f)
    and sin k(θ − f) describe modes that turn with it.

    Every wave is the real part of c exp(ikθ) for some complex c with |c| = 1. With the moments
    mₖ = E exp(ikθ), its mean is Re(c mₖ), and the mean of its square is (1 + Re(c² m₂ₖ)) / 2.
    """

    def __init__(self, has_raw_direction: bool) -> None:
        relative_orders = _RELATIVE_ORDERS if has_raw_direction else ()
        self.orders = np.repeat([*_COMPASS_ORDERS, *relative_orders], 2)
        self.size = self.n_varying = len(self.orders)
        self.is_relative = np.arange(self.size) >= 2 * len(_COMPASS_ORDERS)
        angles = np.arange(_SECTORS) * 2 * np.pi / _SECTORS
        # Row k holds exp(ikθ) for each sector.
        self.exponentials = np.exp(1j * np.outer(np.arange(2 * self.orders.max() + 1), angles))

    def _phases(self, raw_direction: np.ndarray) -> np.ndarray:
        """Return the factor c of each wave, of shape (rows, size). It is −i for sin kθ."""
        turn = np.exp(-1j * np.radians(raw_direction))
        powers = np.vander(turn, self.orders.max() + 1, increasing=True)
        return powers[:, self.orders * self.is_relative] * np.tile([1, -1j], self.size // 2)

    def _log_weights(self, eta: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return the Fourier series in each sector, of shape (rows, sectors)."""
        coefficients, waves = eta * phases, self.exponentials[self.orders]
        # Viewing complex numbers as pairs of floats lets one real product give the real part.
        pairs = np.ascontiguousarray(coefficients).view(float)
        return pairs @ np.ascontiguousarray(waves.conj().T).view(float).T

    def derivatives(
        self, eta: np.ndarray, y: np.ndarray, raw_direction: np.ndarray
    ) -> BoostingDerivatives:
        """Return the loss, each wave's mean minus its observed value, and its variance."""
        sectors = np.round(y * _SECTORS / FULL_CIRCLE).astype(int) % _SECTORS
        phases = self._phases(raw_direction)
        probabilities, loss = _softmax_and_loss(self._log_weights(eta, phases), sectors)
        pairs = np.ascontiguousarray(self.exponentials.T).view(float)
        moments = (probabilities @ pairs).view(complex)
        means = (phases * moments[:, self.orders]).real
        mean_squares = (1 + (phases * phases * moments[:, 2 * self.orders]).real) / 2
        observed = (phases * self.exponentials[self.orders].T[sectors]).real
        return BoostingDerivatives(loss, means - observed, mean_squares - np.square(means))

    def distribution(self, eta: np.ndarray, raw_direction: np.ndarray) -> Distribution:
        """Return the distributions that are uniform within each sector."""
        log_weights = self._log_weights(eta, self._phases(raw_direction))
        return CircularDistribution(SectorDistribution(_probabilities(log_weights)))


class CountLikelihood(BoostingLikelihood):
    """The negative binomial distribution, with the linear predictors log μ and log s.

    Its mean is μ and its variance is μ + (sμ)², so its usual *size* parameter is r = 1 / s².
    """

    size = n_varying = 2

    def _mean_and_size(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return μ and r."""
        log_mean, log_scale = eta[:, 0].clip(*_LOG_MEAN_RANGE), eta[:, 1].clip(*_LOG_SCALE_RANGE)
        return np.exp(log_mean), np.exp(-2 * log_scale)

    def initial_eta(self, y: np.ndarray) -> np.ndarray:
        """Return the logarithm of about the mean count, and a log scale of 0."""
        return np.array([np.log(y.mean() + 1 / len(y)), 0.0])

    def derivatives(
        self, eta: np.ndarray, y: np.ndarray, raw_direction: np.ndarray
    ) -> BoostingDerivatives:
        """Return the loss and its derivatives.

        The information about log s has no closed form. That of a normal distribution with the same
        variance is used instead, which affects only the length of the steps.
        """
        mean, size = self._mean_and_size(eta)
        total = mean + size
        log_ratio = np.log1p(mean / size)
        coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        loss = size * log_ratio + y * np.log1p(size / mean) - coefficient
        error = (mean - y) / total
        size_score = digamma(y + size) - digamma(size) - log_ratio + error
        gradient = np.column_stack([size * error, 2 * size * size_score])
        information = np.column_stack([size * mean / total, 2 * np.square(mean / total)])
        return BoostingDerivatives(loss, gradient, information)

    def distribution(self, eta: np.ndarray, raw_direction: np.ndarray) -> Distribution:
        """Return the negative binomial distributions."""
        mean, size = self._mean_and_size(eta)
        clipped_eta = np.array([np.log(mean), -np.log(size) / 2])
        return ParametricDistribution(NegativeBinomial(), clipped_eta[..., None])


def _softmax_and_loss(
    log_weights: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normalize exp(log_weights) in each row, and return it with −log of its `observed` column."""
    shifted = log_weights - log_weights.max(axis=1, keepdims=True)
    weights = np.exp(shifted)
    totals = weights.sum(axis=1)
    weights /= totals[:, None]
    return weights, np.log(totals) - shifted[np.arange(len(shifted)), observed]


def _probabilities(log_weights: np.ndarray) -> np.ndarray:
    """Normalize exp(log_weights) in each row, and keep every probability above about 1e-9."""
    shifted = log_weights - log_weights.max(axis=1, keepdims=True)
    weights = np.exp(shifted) + 1e-9
    return weights / weights.sum(axis=1, keepdims=True)

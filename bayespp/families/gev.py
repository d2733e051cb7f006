"""The generalized extreme value (GEV) family of distributions.

The methods implement the interface of `bayespp.families.base.Family`, and work element by element.
Their parameters are `eta = (μ, log σ, atanh ξ)`, for the location μ, the scale σ and the shape ξ.
Each entry can take any real value, so that a regression can model it by a linear predictor. The
last entry, atanh ξ, is therefore called the shape predictor. `standardize(y, μ, log σ)` returns
(y − μ) / σ, and `log1p_ratio(x)` returns log(1 + x) / x.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from bayespp.errors import DataError
from bayespp.families.base import Family
from bayespp.families.numerics import log1p_ratio
from bayespp.families.symmetric import standardize

_MIN_ABS_SHAPE = 1e-7  # This replaces a shape near 0 in formulas that divide by the shape.
# The next two constants concern t = −log P(Y ≤ y), whose formula is given in `GEV`.
_MIN_GUMBEL = -300.0  # −log t is kept above this, so that t² does not overflow.
_FAR_TAIL = 35  # For t below exp(−35), 1 − exp(−t) equals t to the precision of float64.


@dataclass(frozen=True)
class GEV(Family):
    """The GEV distribution, whose CDF is exp(−t) with t = (1 + ξ z)^(−1/ξ) and z = (y − μ) / σ.

    A positive shape ξ gives a heavy upper tail and a finite lower end point of the support, a
    negative ξ gives a finite upper end point, and ξ = 0 is the Gumbel distribution. SciPy's
    `genextreme` uses the opposite sign: its parameter `c` equals −ξ.

    The shape is restricted to lie strictly between −1 and 1. For ξ ≥ 1, the mean is infinite. For
    ξ < −1, the density tends to infinity at the upper end point. The likelihood then has no
    maximum, because it grows without limit as that end point approaches the largest observation.

    The code works with −log t, called the Gumbel variate because it is standard Gumbel for any ξ.

    >>> float(GEV().quantile(np.array(0.5), 0.0, 0.0, 0.0).round(4))
    0.3665
    """

    @property
    def is_location_scale(self) -> bool:
        """Whether a + b · Y, for b > 0, has the location a + b · μ and the scale b · σ. It does."""
        return True

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The name of the parameter ξ in the public interface."""
        return ("shape",)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """The shape predictor's name in the priors and the coefficients of a regression."""
        return ("atanh_shape",)

    @property
    def shape_prior_sd(self) -> float:
        """The standard deviation of the default prior on atanh ξ, which favours a small ξ."""
        return 0.3

    def _gumbel_variate(self, x: Array, eta: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Return −log t, and masks for x below the lower end point and above the upper one."""
        shape = jnp.tanh(eta[2])
        z = standardize(x, *eta[:2])
        is_outside = shape * z <= -1
        z = jnp.where(is_outside, 0.0, z)
        # −log t equals z log(1 + ξ z) / (ξ z), and `log1p_ratio` keeps this accurate near ξ = 0.
        gumbel = jnp.maximum(z * log1p_ratio(shape * z), _MIN_GUMBEL)
        return gumbel, is_outside & (shape > 0), is_outside & (shape < 0)

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return (1 + ξ) log t − t − log σ, or −∞ beyond an end point."""
        gumbel, is_below, is_above = self._gumbel_variate(y, eta)
        inside = -(1 + jnp.tanh(eta[2])) * gumbel - jnp.exp(-gumbel) - eta[1]
        return jnp.where(is_below | is_above, -jnp.inf, inside)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return log P(Y ≤ x), which is −t between the end points."""
        gumbel, is_below, is_above = self._gumbel_variate(x, eta)
        return jnp.where(is_below, -jnp.inf, jnp.where(is_above, 0.0, -jnp.exp(-gumbel)))

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return log(1 − exp(−t)), or log t far in the upper tail, where t may underflow."""
        gumbel, is_below, is_above = self._gumbel_variate(x, eta)
        is_far = gumbel > _FAR_TAIL
        direct = jnp.log(-jnp.expm1(-jnp.exp(-jnp.where(is_far, 0.0, gumbel))))
        inside = jnp.where(is_far, -gumbel, direct)
        return jnp.where(is_below, 0.0, jnp.where(is_above, -jnp.inf, inside))

    def tail_quantile(self, log_p: np.ndarray, upper: np.ndarray, *eta: np.ndarray) -> np.ndarray:
        """Return the quantile that cuts off a tail with the probability exp(`log_p`).

        The tail is the upper one where `upper` is true. With g the standard Gumbel's quantile, the
        result is μ + σ (exp(ξ g) − 1) / ξ.
        """
        with np.errstate(divide="ignore"):
            upper_log_t = np.where(log_p < -_FAR_TAIL, log_p, np.log(-np.log1p(-np.exp(log_p))))
            gumbel = -np.where(upper, upper_log_t, np.log(-log_p))
        return eta[0] + np.exp(eta[1]) * gumbel * scipy.special.exprel(np.tanh(eta[2]) * gumbel)

    def mean(self, *eta: np.ndarray) -> np.ndarray:
        """Return μ + σ (Γ(1 − ξ) − 1) / ξ."""
        shape = _replace_zero_shape(np.tanh(eta[2]))
        return eta[0] + np.exp(eta[1]) * np.expm1(scipy.special.gammaln(1 - shape)) / shape

    def expected_excess(self, x: float, *eta: np.ndarray) -> np.ndarray:
        """Return E max(Y − x, 0) = σ (γ(1 − ξ, t) − (1 + ξ z) (1 − exp(−t))) / ξ.

        Here γ is the lower incomplete gamma function, and z and t are evaluated at x.
        """
        shape = _replace_zero_shape(np.tanh(eta[2]))
        z = (x - eta[0]) * np.exp(-eta[1])
        with np.errstate(divide="ignore", over="ignore"):
            t = np.exp(-np.log1p(np.maximum(shape * z, -1)) / shape)
        incomplete_gamma = scipy.special.gamma(1 - shape) * scipy.special.gammainc(1 - shape, t)
        return np.exp(eta[1]) * (incomplete_gamma + (1 + shape * z) * np.expm1(-t)) / shape

    def initial_shape_predictors(self, residual_scale: np.ndarray) -> list[np.ndarray | float]:
        """Start fitting at ξ = 0, the only shape at which every value has a positive density.

        `residual_scale`, the size of a typical residual, is not needed for this.
        """
        return [0.0]

    def shape_values(self, *predictors: np.ndarray) -> list[np.ndarray]:
        """Convert the shape predictor atanh ξ to ξ."""
        return [np.tanh(predictors[0])]

    def shape_predictors(self, *values: np.ndarray) -> list[np.ndarray]:
        """Check that −1 < ξ < 1, and return the shape predictor atanh ξ."""
        shape = values[0]
        is_invalid = np.abs(shape) >= 1
        if is_invalid.any():
            raise DataError(
                "The parameter `shape` of the GEV must lie strictly between −1 and 1, but it has "
                f"the value {shape[is_invalid][0]:g}. A shape of 1 or more would give no mean."
            )
        return [np.arctanh(shape)]


def _replace_zero_shape(shape: np.ndarray) -> np.ndarray:
    """Replace shapes that are nearly 0 with a small positive number, to avoid dividing by 0."""
    return np.where(np.abs(shape) < _MIN_ABS_SHAPE, _MIN_ABS_SHAPE, shape)

"""The generalized von Mises family of distributions for a compass direction.

With the angle θ of the direction, the density is proportional to

    exp(Σₖ aₖ cos kθ + bₖ sin kθ),   for k from 1 to the number of *harmonics*.

One harmonic gives the von Mises distribution, whose mean direction is atan2(b₁, a₁) and whose
concentration is √(a₁² + b₁²). Two harmonics can also give two modes, as at a station with two
prevailing winds, or a skewed peak (Gatto and Jammalamadaka 2007). Unlike that of a mixture, the
log-likelihood is concave in the coefficients, so a regression has only one optimum. If all aₖ and
bₖ have the same regression terms, rotating the observations just rotates the fit.

Observations are in degrees, and the density is per degree. The linear predictors `*eta` are a₁, a
log scale that this family ignores, b₁, a₂, b₂ and so on. Every method works element by element.

The family calls a₁ its *location*, and the later coefficients its *shape parameters*. The attribute
`shares_location_terms` gives all of them the same regression terms, and `scale_terms = "none"`
gives the log scale none. `link_prior_sd` is the standard deviation of a weak prior on the change of
a coefficient per standard deviation of a regressor.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from scipy.special import softmax

from bayespp.families.base import Family, RowMean

# The normalizing constant is a sum over these evenly spaced directions. For a peak with the
# standard deviation s, its relative error is 2 exp(−2π² s² / step²), which is 3e-4 for s = 2°.
_STEP = 3.0
_NODES = np.arange(0.0, 360.0, _STEP)
_ARC_NODES, _ARC_WEIGHTS = np.polynomial.legendre.leggauss(128)
_WHOLE_DEGREES = np.arange(360.0)


@dataclass(frozen=True)
class GeneralizedVonMises(Family):
    """A distribution of directions whose log density is a Fourier series with some `harmonics`."""

    harmonics: int = 2

    scale_terms = "none"
    shares_location_terms = True
    link_prior_sd = 10.0  # This is the concentration of a forecast with errors of about 18°.

    @property
    def support(self) -> tuple[float, float]:
        """The range of a direction in degrees."""
        return 0.0, 360.0

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The names of the coefficients after a₁, which are "sin1", "cos2", "sin2" and so on."""
        orders = range(1, self.harmonics + 1)
        return tuple(f"{wave}{k}" for k in orders for wave in ("cos", "sin"))[1:]

    def _waves(self, degrees: np.ndarray) -> np.ndarray:
        """Return cos θ, sin θ, cos 2θ and so on, of shape (2 · harmonics, directions)."""
        angles = np.outer(np.arange(1, self.harmonics + 1), np.radians(degrees))
        return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(degrees))

    def _exponent(self, degrees: Array, *eta: Array) -> Array:
        """Return the Fourier series at the given directions."""
        coefficients, angle = (eta[0], *eta[2:]), jnp.radians(degrees)
        total = jnp.zeros(())
        for k in range(1, self.harmonics + 1):
            a, b = coefficients[2 * k - 2 : 2 * k]
            total = total + a * jnp.cos(k * angle) + b * jnp.sin(k * angle)
        return total

    def _log_normalizer(self, *eta: Array) -> Array:
        """Return the logarithm of the integral of exp(Fourier series) over the circle."""
        coefficients = jnp.stack(jnp.broadcast_arrays(eta[0], *eta[2:]), axis=-1)
        return _log_normalizer_and_means(self, coefficients)[0]

    def log_density(self, y: Array, *eta: Array) -> Array:
        """Return the log density at the direction y."""
        return self._exponent(y, *eta) - self._log_normalizer(*eta)

    def _log_arc_probability(self, start: Array | float, end: Array | float, *eta: Array) -> Array:
        """Return log P(start < Y ≤ end) by Gauss-Legendre quadrature, along a new last axis."""
        half_length = jnp.asarray(end - start)[..., None] / 2
        degrees = jnp.asarray(start)[..., None] + half_length * (_ARC_NODES + 1)
        exponents = self._exponent(degrees, *(value[..., None] for value in eta))
        log_integral = logsumexp(exponents + jnp.log(half_length * _ARC_WEIGHTS), axis=-1)
        return jnp.minimum(log_integral - self._log_normalizer(*eta), 0.0)

    def log_cdf(self, x: Array, *eta: Array) -> Array:
        """Return the log probability of the arc from north clockwise to x."""
        return self._log_arc_probability(0.0, jnp.clip(x, 0.0, 360.0), *eta)

    def log_survival(self, x: Array, *eta: Array) -> Array:
        """Return the log probability of the arc from x clockwise to north."""
        return self._log_arc_probability(jnp.clip(x, 0.0, 360.0), 360.0, *eta)

    def degree_probabilities(self, *eta: np.ndarray) -> np.ndarray:
        """Return the density at each whole degree, scaled to sum to 1, along a new last axis."""
        coefficients = np.stack(np.broadcast_arrays(eta[0], *eta[2:]), axis=-1)
        return softmax(coefficients @ self._waves(_WHOLE_DEGREES), axis=-1)

    def initial_predictors(self, y: np.ndarray, mean: RowMean) -> list[np.ndarray | float]:
        """Return the linear predictors of the uniform distribution, which are all 0."""
        return [0.0] * (2 * self.harmonics + 1)


def _moments(family: GeneralizedVonMises, coefficients: Array) -> tuple[Array, Array, Array]:
    """Return the log normalizer, and the means and covariances of cos θ, sin θ, cos 2θ and so on.

    These cosines and sines are the *waves*. `coefficients` and the means have the shape
    (..., waves), and the covariances have the shape (..., waves, waves).
    """
    waves = family._waves(_NODES)
    n_waves = len(waves)
    exponents = coefficients @ waves
    largest = exponents.max(axis=-1, keepdims=True)
    products = (waves[:, None] * waves).reshape(n_waves**2, -1)
    sums = jnp.exp(exponents - largest) @ np.vstack([np.ones(len(_NODES)), waves, products]).T
    means, mean_products = jnp.split(sums[..., 1:] / sums[..., :1], [n_waves], axis=-1)
    mean_products = mean_products.reshape(*means.shape, n_waves)
    log_normalizer = largest[..., 0] + jnp.log(_STEP * sums[..., 0])
    return log_normalizer, means, mean_products - means[..., None] * means[..., None, :]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_normalizer_and_means(
    family: GeneralizedVonMises, coefficients: Array
) -> tuple[Array, Array]:
    """Return the first two results of `_moments`, with derivatives that are cheap to evaluate."""
    return _moments(family, coefficients)[:2]


@_log_normalizer_and_means.defjvp
def _differentiate_normalizer(
    family: GeneralizedVonMises, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Use that the means are the gradient of the log normalizer, and the covariances its Hessian.

    Automatic differentiation would repeat the sum over the circle for every second derivative.
    """
    (coefficients,), (change,) = primals, tangents
    log_normalizer, means = _log_normalizer_and_means(family, coefficients)
    covariances = _moments(family, coefficients)[2]
    changes = (means * change).sum(axis=-1), (covariances * change[..., None, :]).sum(axis=-1)
    return (log_normalizer, means), changes

"""The threshold-weighted continuous ranked probability score (CRPS), as a loss for training.

For a forecast with the CDF F and an observation y, the score is

    ∫ w(x) (F(x) − 1{x ≥ y})² dx

(Gneiting and Ranjan 2011). Here the weight w is 1 in the *tails*, which are the values below one
threshold and those above another, and is a smaller constant between them. The score is therefore a
weighted mean of the ordinary CRPS and the CRPS of the tails alone, as in Wessel et al. (2025).

A `Family` is a parametric family of distributions. `eta` holds its location, its log scale and any
further parameters. `Censored` clips the values of its `base` family to two bounds, and `Truncated`
conditions them on lying between the bounds. A `SymmetricFamily`, such as the normal, and
`HurdleGamma`, a gamma distribution with a point mass at 0, have a formula for the integral of (1 −
F)² above a threshold. All functions work element by element on JAX arrays that broadcast against
each other, and can be differentiated twice with respect to `eta`.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.families.base import Family
from bayespp.families.bounded import Censored, Truncated
from bayespp.families.skewed import HurdleGamma
from bayespp.families.symmetric import SymmetricFamily

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# The quadrature nodes lie at distances proportional to sinh(u) from the threshold, and this is the
# largest u. They thus reach sinh(12) ≈ 80,000 times the CRPS for an observation at the threshold.
_MAX_STRETCHED_DISTANCE = 12.0


@dataclass(frozen=True)
class TailWeighting:
    """The weight function of a threshold-weighted CRPS.

    Attributes:
        below: the threshold at which the lower tail ends, or −∞ if there is no such tail.
        above: the threshold at which the upper tail begins, or ∞. It is larger than `below`.
        tail_weight: the share of the tails' CRPS in the score, from 0 to 1. The weight function is
            1 in the tails, and 1 − `tail_weight` between them.
    """

    below: float
    above: float
    tail_weight: float

    def weight_at(self, x: float) -> float:
        """Return the weight function w(x)."""
        return 1.0 if x < self.below or x > self.above else 1 - self.tail_weight

    def crps(self, family: Family, y: Array, *eta: Array) -> Array:
        """Compute the score of each observation. Finite thresholds must lie inside the support.

        Let C(y) be the family's ordinary CRPS, and U(t) the integral of (1 − F)² from t to ∞. The
        part of the score's integral that lies above t is C(max(y, t)) − C(t) + U(t), and the part
        below t is C(min(y, t)) − U(t).
        """
        y, *parameters = jnp.broadcast_arrays(y, *eta)
        points = {"y": y}
        if math.isfinite(self.above):
            points["y_in_upper_tail"] = jnp.maximum(y, self.above)
            points["above"] = jnp.full_like(y, self.above)
        if math.isfinite(self.below):
            points["y_in_lower_tail"] = jnp.minimum(y, self.below)
        # All points go through one call, so that JAX compiles the family's CRPS only once.
        scores = family.crps(jnp.stack(list(points.values())), *parameters)
        crps_at = dict(zip(points, scores, strict=True))

        tails = jnp.zeros_like(y)
        if math.isfinite(self.above):
            tails += crps_at["y_in_upper_tail"] - crps_at["above"]
            tails += _squared_survival_integral(family, self.above, *parameters)
        if math.isfinite(self.below):
            tails += crps_at["y_in_lower_tail"]
            tails -= _squared_survival_integral(family, self.below, *parameters)
        return (1 - self.tail_weight) * crps_at["y"] + self.tail_weight * tails


def _squared_survival_integral(family: Family, threshold: float, *eta: Array) -> Array:
    """Return U(t), the integral of P(Y > x)² over x from the threshold t to ∞.

    U(t) is the CRPS that the distribution has for the observation t when it is censored at t. It is
    also P(Y > t)² times the CRPS that it has for t when it is truncated there. Quadrature is used
    if neither has a closed form. The arrays in `eta` must have equal shapes.
    """
    t = jnp.full_like(eta[0], threshold)
    _, upper = family.support
    if isinstance(family, SymmetricFamily | HurdleGamma):
        return family.squared_survival_integral(t, *eta)
    if isinstance(family, Censored) and family.has_closed_form_crps:
        return Censored(family.base, threshold, upper).crps(t, *eta)
    if isinstance(family, Truncated) and family.has_closed_form_crps:
        squared_survival = jnp.exp(2 * family.log_survival(t, *eta))
        return squared_survival * Truncated(family.base, threshold, upper).crps(t, *eta)
    return _squared_survival_integral_by_quadrature(family, t, *eta)


def _squared_survival_integral_by_quadrature(family: Family, t: Array, *eta: Array) -> Array:
    """Compute U(t) by Gauss-Legendre quadrature, for any continuous family.

    The CRPS for the observation t is C(t) = L(t) + U(t), where L(t) is the integral of F² up to t.
    Quadrature gives U if t lies above the median, and L otherwise. The integrand is then largest at
    t and decays away from it, so nodes that are dense near t capture it however narrow the
    distribution is. The nodes are at the distances C(t) · sinh(u) from t. C(t) serves as the unit
    of length, because the scale parameter of a family such as the lognormal is not a length.
    """
    crps = family.crps(t, *eta)
    is_above_median = family.log_survival(t, *eta) < math.log(0.5)
    # The integral does not depend on the placement of the nodes, so that needs no derivatives.
    unit = jax.lax.stop_gradient(crps) + np.finfo(np.float32).tiny
    lower, upper = family.support
    distance_to_bound = jnp.where(is_above_median, upper - t, t - lower)
    u_max = jnp.minimum(jnp.arcsinh(distance_to_bound / unit), _MAX_STRETCHED_DISTANCE)
    node_shape = (-1,) + (1,) * t.ndim  # The nodes get a new first axis.
    u = u_max * (_NODES.reshape(node_shape) + 1) / 2
    x = t + jnp.where(is_above_median, unit, -unit) * jnp.sinh(u)
    survival = jnp.exp(family.log_survival(x, *eta))
    integrand = jnp.square(jnp.where(is_above_median, survival, 1 - survival))
    integral = unit * u_max / 2 * (_WEIGHTS.reshape(node_shape) * integrand * jnp.cosh(u)).sum(0)
    return jnp.where(is_above_median, integral, crps - integral)

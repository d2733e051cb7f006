"""Find out which values a user's family of distributions takes, and where its CDF jumps.

`bayespp.add_family` receives a log density and a CDF, as JAX functions of
`(y, location, scale, *shapes)`, where the shapes are any further parameters. Scores and quantiles
need to know which values have a positive probability (a point mass). Two cases are supported:

- The distribution is continuous, except perhaps for point masses at 0 and on its bounds.
- The distribution takes only integer values.

The *bounds* are the smallest and the largest possible value, which the user declares in the
argument `support` of `add_family`. The *response* is the observed variable that the family models.

The functions are examined at several sets of parameter values, called *trials*. For each trial,
quantiles are computed on a grid of probabilities. Every jump of the CDF that is larger than the
grid's spacing then spans one of those probabilities, so it lies at one of these quantiles. Arrays
have the shape (trials, probabilities). F is the CDF, and f is the exponential of the log density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from bayespp.compiled import elementwise
from bayespp.errors import SpecError

# These locations and scales are used in the trials. The locations are plausible for an identity
# link as well as for a logarithmic or logit link. None is a round number, so that a continuous
# distribution cannot resemble one on the integers by coincidence.
_LOCATIONS = (0.43, -0.61, 2.31, 5.17)
_SCALES = (0.29, 1.13)
_PROBABILITIES = (np.arange(256) + 0.5) / 256
# Quantiles are found by bisection in t, where x = sinh(t). The search covers |x| ≤ 5e12, and
# narrows the interval of t to less than 1e-15.
_BISECTION_LIMIT = 30.0
_BISECTION_STEPS = 56
_MIN_JUMP = 1e-4  # A smaller jump could be the numerical error of an approximate CDF.
_RELATIVE_TOLERANCE = 1e-4  # A jump of F must agree with f to this precision.
# These distances are multiplied by max(|x|, 1) at the point x. Across a true jump, F rises by the
# same amount over both. Where the density is merely infinite, F rises by more over the longer one.
_SHORT_DISTANCE = 1e-12
_LONG_DISTANCE = 1e-8


class FamilyProperties(NamedTuple):
    """The properties of a family that are found by examining its functions.

    Attributes:
        is_integer: whether the family takes only integer values.
        point_masses: the values, among 0 and the finite bounds, that have a positive probability.
        bounds: the smallest and the largest possible value.
        has_log_link: whether the family takes only non-negative integer values, and its median is
            about exp(location).
    """

    is_integer: bool
    point_masses: tuple[float, ...]
    bounds: tuple[float, float]
    has_log_link: bool = False


def _call(function: Callable[..., Array], *arguments: Array) -> Array:
    return function(*arguments)


@dataclass(frozen=True)
class _TrialDistributions:
    """A user's functions together with the parameters of each trial, as arrays of (trials, 1)."""

    user_log_density: Callable[..., Array]
    user_cdf: Callable[..., Array]
    bounds: tuple[float, float]
    parameters: tuple[np.ndarray | float, ...]

    def _evaluate(self, function: Callable[..., Array], x: np.ndarray) -> np.ndarray:
        """Call one of the user's functions, at x clipped to the bounds."""
        # `elementwise` compiles `_call` with JAX, and evaluates it on NumPy arrays.
        return elementwise(_call, function, np.clip(x, *self.bounds), *self.parameters)

    def density(self, x: np.ndarray) -> np.ndarray:
        """Return f(x)."""
        with np.errstate(over="ignore"):
            return np.exp(self._evaluate(self.user_log_density, x))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return F(x). NaN at a negative x counts as 0, as formulas for counts often give it."""
        values = self._evaluate(self.user_cdf, x)
        is_below = (x < self.bounds[0]) | ((x < 0) & np.isnan(values))
        return np.where(is_below, 0.0, np.where(x >= self.bounds[1], 1.0, values))

    def rise(self, x: np.ndarray, distance: float) -> np.ndarray:
        """Return how much F rises from just below x to just above it."""
        step = distance * np.maximum(np.abs(x), 1)
        return self.cdf(x + step) - self.cdf(x - step)

    def quantiles(self) -> np.ndarray:
        """Return the quantiles at `_PROBABILITIES`, and round those that are almost integers."""
        t = np.full((np.size(self.parameters[0]), len(_PROBABILITIES)), _BISECTION_LIMIT)
        for step in _BISECTION_LIMIT * 0.5 ** np.arange(_BISECTION_STEPS):
            t = np.where(self.cdf(np.sinh(t - step)) < _PROBABILITIES, t, t - step)
        x = np.sinh(t)
        is_integer = np.isclose(x, np.round(x), rtol=_SHORT_DISTANCE, atol=_SHORT_DISTANCE)
        return np.clip(np.where(is_integer, np.round(x), x), *self.bounds)


def examine_family(
    name: str,
    log_density: Callable[..., Array],
    cdf: Callable[..., Array],
    shapes: tuple[float, ...],
    bounds: tuple[float, float],
) -> FamilyProperties:
    """Examine a user's functions, with the shape parameters at the given values.

    Raises:
        SpecError: if the CDF of the family `name` has jumps that are not supported.
    """

    def make_trials(locations: np.ndarray, scales: np.ndarray) -> _TrialDistributions:
        """Return a trial for each pair of a location and a scale. The location varies fastest."""
        columns = [grid.reshape(-1, 1) for grid in np.meshgrid(locations, scales)]
        return _TrialDistributions(log_density, cdf, bounds, (*columns, *shapes))

    lower, upper = bounds
    point_masses = tuple(
        x
        for x in dict.fromkeys([lower, upper, 0.0])
        if math.isfinite(x) and lower <= x <= upper
        # The jump may be negligible, or the location invalid, in some of these trials.
        if _has_point_mass(make_trials(np.array([x + 0.5, x - 0.5, 0.5]), np.ones(1)), x)
    )

    # If the support does not contain 0, the locations are also tried next to its nearest bound.
    locations = np.unique(np.add.outer([0.0, np.clip(0.0, lower, upper)], _LOCATIONS))
    trials = make_trials(locations, np.array(_SCALES))
    quantiles = trials.quantiles()
    is_valid = _are_parameters_valid(trials, quantiles)
    jumps = np.unique(quantiles[is_valid & _is_jump(trials, quantiles)])

    if (is_valid & _is_on_integers(trials, quantiles)).any():
        is_never_negative = not (is_valid & (trials.cdf(np.array(-1.0)) > 1e-100)).any()
        lower = max(lower, 0.0) if is_never_negative else lower
        bounds = float(np.ceil(lower)), float(np.floor(upper))
        # At the largest location, the median is about 5 with an identity link, and about 176 with a
        # logarithmic one.
        location = max(_LOCATIONS)
        median = np.median(quantiles[np.flatnonzero(locations == location)[0]])
        has_log_link = lower >= 0 and 1 / 3 < median / math.exp(location) < 3
        found = FamilyProperties(True, point_masses, bounds, bool(has_log_link))
        unsupported = jumps[jumps != np.round(jumps)]
    else:
        found = FamilyProperties(False, point_masses, bounds)
        # A jump on a bound is accepted even if it is no point mass, because it also appears when
        # the parameters of a trial put the distribution partly outside the bounds.
        unsupported = np.setdiff1d(jumps, [*point_masses, *bounds])
    if len(unsupported):
        raise SpecError(
            f"The CDF of the family `{name}` jumps at {min(unsupported, key=abs):g}, which is not "
            "supported. A family must either take only integer values, or be continuous except at "
            "0 and on the bounds in `support`. Wherever the CDF jumps, `log_density` must return "
            "the logarithm of the jump. Check that the two functions agree, declare the bounds, or "
            "rescale the response so that it is an integer."
        )
    return found


def _has_point_mass(trials: _TrialDistributions, x: float) -> bool:
    """Return whether, in any trial, F jumps at x by f(x)."""
    point = np.array(x)
    mass = trials.density(point)
    jump = trials.cdf(point) - trials.cdf(point - _SHORT_DISTANCE * max(abs(x), 1))
    # A negligible mass would match the absence of a jump, so it does not count.
    return bool(((mass > 1e-6) & np.isclose(jump, mass, rtol=_RELATIVE_TOLERANCE)).any())


def _are_parameters_valid(trials: _TrialDistributions, quantiles: np.ndarray) -> np.ndarray:
    """Return whether each trial gives a distribution, as a mask of the shape (trials, 1).

    It may not, for example if the family's location must be positive.
    """
    cdf = trials.cdf(quantiles)
    is_on_bound = np.isin(quantiles, trials.bounds)
    is_plausible = (cdf >= _PROBABILITIES - _MIN_JUMP) & (cdf <= 1 + _MIN_JUMP)
    is_plausible &= is_on_bound | ~np.isnan(trials.density(quantiles))
    has_spread = quantiles[:, :1] < quantiles[:, -1:]
    return is_plausible.all(axis=1, keepdims=True) & has_spread


def _is_jump(trials: _TrialDistributions, x: np.ndarray) -> np.ndarray:
    """Return whether F jumps at each x."""
    rise = trials.rise(x, _SHORT_DISTANCE)
    return (rise > _MIN_JUMP) & (rise > 0.99 * trials.rise(x, _LONG_DISTANCE))


def _is_on_integers(trials: _TrialDistributions, quantiles: np.ndarray) -> np.ndarray:
    """Return whether F(k) − F(k − 1) = f(k) at the integers k of each trial, as (trials, 1).

    This also recognizes a CDF that is only correct at the integers, because its author did not
    round its argument down.
    """
    k = np.ceil(quantiles)
    mass = trials.density(k)
    agrees = np.isclose(trials.cdf(k) - trials.cdf(k - 1), mass, rtol=_RELATIVE_TOLERANCE, atol=0)
    # A very wide continuous distribution nearly satisfies the equation too, but has no jumps.
    is_clearly_discrete = (mass > 100 * _RELATIVE_TOLERANCE) | _is_jump(trials, k)
    has_two_values = k[:, :1] < k[:, -1:]
    return agrees.all(1, keepdims=True) & is_clearly_discrete.any(1, keepdims=True) & has_two_values

"""How far a spatial field reaches, by approximate marginal likelihood."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from bayespp.formula.spatial import Field, Reach, correlation
from bayespp.formula.terms import Smooth

LOG_REACH_SD = 1.0  # of the default prior, around the field's first guess
LOG_RANGE_SPAN = 4.0  # NUTS follows the range this far to each side of the optimum
_SPECTRUM_DEGREE = 12
_FIRST_STEP = 0.4  # in the logarithms


class Evidence(NamedTuple):
    """What the data say of a field, with all else integrated out.

    They say as much as `values = loadings.T @ the field at its knots + white noise` would.
    """

    loadings: np.ndarray  # (knots, values), for a field of sd 1
    values: np.ndarray

    @classmethod
    def of(cls, field: Field, theta: np.ndarray, covariance: np.ndarray, sd: float) -> "Evidence":
        """From the posterior of the field's coefficients, under their prior `sd`."""
        kept, axes = np.linalg.eigh(covariance / sd**2)  # the shares of the prior's variance
        is_seen = (kept > 0) & (kept < 1 - 1e-6)
        root = np.sqrt(1 / kept[is_seen] - 1)
        values = theta / sd @ axes[:, is_seen] / kept[is_seen] / root
        return cls(field.transform @ (axes[:, is_seen] * root), values)

    def cost(self, covariance: np.ndarray) -> float:
        """The negative log marginal likelihood, if the knots' values have this covariance."""
        from scipy.linalg import solve_triangular

        total = self.loadings.T @ covariance @ self.loadings + np.eye(len(self.values))
        root = np.linalg.cholesky(total)
        white = solve_triangular(root, self.values, lower=True)
        return float(np.log(np.diag(root)).sum() + 0.5 * white @ white)


class Learned(NamedTuple):
    reach: Reach
    growth: float  # of the field's sd
    gain: float  # in the log marginal likelihood


def better_reach(term: Smooth, field: Field, evidence: list[Evidence]) -> Learned:
    """A term has several pieces of evidence if a factor gives it a field for each level."""
    from scipy.optimize import minimize

    free = 1 + math.isfinite(field.height)
    usual = np.log(field.first_guess[:free])

    def reach_at(logs: np.ndarray) -> Reach:
        distance, *height = np.exp(logs).tolist()
        return Reach(distance, *height or [math.inf])

    def cost(point: np.ndarray) -> float:
        log_growth = point[-1]
        logs = point[:-1]
        among_knots = correlation(field.knots, field.knots, reach_at(logs), term.smoothness)
        covariance = math.exp(2 * log_growth) * among_knots
        prior = 0.5 * np.square((logs - usual) / LOG_REACH_SD).sum()
        return sum(own.cost(covariance) for own in evidence) + prior

    start = np.append(np.log(field.reach[:free]), 0.0)
    found = minimize(
        cost,
        start,
        method="COBYQA",
        bounds=[(at - 3, at + 3) for at in start],
        options={"initial_tr_radius": _FIRST_STEP, "final_tr_radius": 0.01},
    )
    return Learned(reach_at(found.x[:-1]), math.exp(found.x[-1]), cost(start) - found.fun)


def spectrum_of(term: Smooth, field: Field) -> np.ndarray:
    """Chebyshev series in the log range, of the log sds of the field's coefficients.

    A stationary field's eigenvectors hardly change with its range, so NUTS moves only the values.
    """
    nodes = chebyshev.chebpts1(_SPECTRUM_DEGREE + 1)
    variances = [
        field.variances_at(term, d) for d in field.distance * np.exp(LOG_RANGE_SPAN * nodes)
    ]
    return chebyshev.chebfit(nodes, 0.5 * np.log(variances), _SPECTRUM_DEGREE)

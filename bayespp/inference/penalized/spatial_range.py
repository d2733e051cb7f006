"""Estimate the correlation range of a spatial random field by approximate marginal likelihood.

The term `spatial(lon, lat)` of a regression's formula is a Gaussian random field with a Matérn
covariance, here called the *field*. A `SmoothTerm` holds that term's options. The *range* of the
field is the distance over which its correlation decays. It has a horizontal component, `distance`,
and a vertical one, `height`, which is infinite if elevation is not used.

The field is represented by its values at a set of locations called *knots*. A `MaternBasis` (the
*basis*) expresses those values through regression coefficients with independent normal priors. The
columns of the basis are those that the term adds to the design matrix, one for each coefficient.

Each new range changes the basis, and refitting the whole regression for every trial value would be
slow. The regression is therefore fitted for one range, and the Laplace approximation of its
posterior is summarized as Gaussian pseudo-observations of the field. Their marginal likelihood is
cheap to evaluate for any range. The caller alternates between fitting the regression and calling
`optimize_range`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.formula.spatial import MaternBasis, MaternRange, matern_correlation

# The default prior of each log range is normal, with this standard deviation. The prior median is
# `MaternBasis.prior_range`, whose `distance` is about a quarter of the width of the region.
LOG_RANGE_PRIOR_SD = 1.0
# `log_sd_chebyshev_series` is valid while the log range is within this much of that of the basis.
LOG_RANGE_SPAN = 4.0
_CHEBYSHEV_DEGREE = 12

# These are the radii of the optimizer's trust region. Its parameters are the logarithms of the
# ranges and of the field's standard deviation.
_INITIAL_TRUST_RADIUS = 0.4
_FINAL_TRUST_RADIUS = 0.01  # This gives a precision of about 1 %.
_MAX_LOG_CHANGE = 3.0  # `optimize_range` changes each parameter by at most a factor of about 20.

# An eigenvector of the posterior covariance gives no pseudo-observation if the posterior variance
# along it is below the prior variance by less than this fraction.
_MIN_VARIANCE_REDUCTION = 1e-6


class FieldPseudoObservations(NamedTuple):
    """A Gaussian approximation of the likelihood of a field.

    Let f be the values of the field at the knots, divided by its currently fitted standard
    deviation. With the regression's other terms integrated out, the likelihood of f is
    approximately that of having observed `values = loadings.T @ f + noise`, where the noise is
    independent and standard normal.

    Attributes:
        loadings: the weight of each knot's value in each pseudo-observation, of shape
            (knots, pseudo-observations).
        values: the pseudo-observations themselves, of shape (pseudo-observations,).
    """

    loadings: np.ndarray
    values: np.ndarray

    @classmethod
    def from_posterior(
        cls, basis: MaternBasis, theta: np.ndarray, covariance: np.ndarray, sd: float
    ) -> "FieldPseudoObservations":
        """Recover the likelihood of a field by dividing its normal posterior by its prior.

        In units of `sd`, the prior covariance of the coefficients is the identity. Suppose that the
        posterior has the mean m and the variance r along an eigenvector of its covariance. Then the
        data contributed the precision p = 1/r - 1 in that direction. The same posterior results
        if √p times the component in that direction, plus standard normal noise, is observed to be
        m / (r √p).

        Args:
            basis: the basis of the field. Its `transform.T` maps values at the knots to
                coefficients.
            theta: the posterior mean of the field's coefficients, of shape (columns,).
            covariance: their posterior covariance, of shape (columns, columns).
            sd: the prior standard deviation under which the posterior was computed.
        """
        variances, eigenvectors = np.linalg.eigh(covariance / sd**2)
        is_variance_reduced = (variances > 0) & (variances < 1 - _MIN_VARIANCE_REDUCTION)
        variances = variances[is_variance_reduced]
        eigenvectors = eigenvectors[:, is_variance_reduced]
        root_precision = np.sqrt(1 / variances - 1)
        values = (theta / sd) @ eigenvectors / variances / root_precision
        return cls(basis.transform @ (eigenvectors * root_precision), values)

    def negative_log_likelihood(self, knot_covariance: np.ndarray) -> float:
        """Return the negative log marginal likelihood, up to a constant.

        If f has the covariance K, of shape (knots, knots), then `values` is normal with the mean 0
        and the covariance S = loadingsᵀ K loadings + I. The result is ½ log|S| + ½ vᵀ S⁻¹ v, where
        v is `values`.
        """
        from scipy.linalg import solve_triangular

        covariance = self.loadings.T @ knot_covariance @ self.loadings + np.eye(len(self.values))
        cholesky = np.linalg.cholesky(covariance)
        whitened = solve_triangular(cholesky, self.values, lower=True)
        return float(np.log(np.diag(cholesky)).sum() + 0.5 * whitened @ whitened)


class RangeUpdate(NamedTuple):
    """The result of `optimize_range`.

    Attributes:
        matern_range: the new range.
        sd_ratio: the new standard deviation of the field divided by the current one.
        gain: the increase, from the current values to the new ones, in the sum of the log marginal
            likelihood and the log prior density of the range.
    """

    matern_range: MaternRange
    sd_ratio: float
    gain: float


def optimize_range(
    term: SmoothTerm, basis: MaternBasis, observations: list[FieldPseudoObservations]
) -> RangeUpdate:
    """Find the range and standard deviation that maximize the marginal likelihood times the prior.

    Args:
        term: the `spatial` term of the formula, which gives the Matérn smoothness.
        basis: the current basis, which gives the knots and the starting range.
        observations: the pseudo-observations of each field of the term. There is one field, unless
            the term is written as `spatial(lon, lat, by=z)` with a categorical variable z. Then
            each category has a separate field, and they share one range.
    """
    from scipy.optimize import minimize

    # A `MaternRange` is the tuple (distance, height). An infinite height is not estimated.
    range_count = 2 if math.isfinite(basis.height) else 1
    prior_log_ranges = np.log(basis.prior_range[:range_count])

    def to_range(log_ranges: np.ndarray) -> MaternRange:
        """Convert the log distance, and the log height if there is one, to a range."""
        ranges = np.exp(log_ranges).tolist()
        return MaternRange(ranges[0], ranges[1] if range_count == 2 else math.inf)

    def negative_log_posterior(parameters: np.ndarray) -> float:
        """Evaluate the objective for the log ranges followed by the log of `sd_ratio`."""
        log_ranges, log_sd_ratio = parameters[:-1], parameters[-1]
        correlation = matern_correlation(
            basis.knots, basis.knots, to_range(log_ranges), term.smoothness
        )
        covariance = math.exp(2 * log_sd_ratio) * correlation
        penalty = 0.5 * np.square((log_ranges - prior_log_ranges) / LOG_RANGE_PRIOR_SD).sum()
        return sum(field.negative_log_likelihood(covariance) for field in observations) + penalty

    start = np.append(np.log(basis.matern_range[:range_count]), 0.0)
    result = minimize(
        negative_log_posterior,
        start,
        method="COBYQA",
        bounds=[(value - _MAX_LOG_CHANGE, value + _MAX_LOG_CHANGE) for value in start],
        options={
            "initial_tr_radius": _INITIAL_TRUST_RADIUS,
            "final_tr_radius": _FINAL_TRUST_RADIUS,
        },
    )
    gain = negative_log_posterior(start) - result.fun
    return RangeUpdate(to_range(result.x[:-1]), math.exp(result.x[-1]), gain)


def log_sd_chebyshev_series(term: SmoothTerm, basis: MaternBasis) -> np.ndarray:
    """Approximate the log prior standard deviation of each coefficient as a function of the range.

    This lets a Markov chain Monte Carlo sampler vary the range without rebuilding the basis. The
    basis consists of eigenvectors of the knots' correlation matrix. Those change little with the
    range, so it is enough to change the variances of the coefficients.

    Returns:
        The coefficients of one Chebyshev series for each column of the basis, of shape
        (degree + 1, columns). Their argument is `log(distance / basis.distance) / LOG_RANGE_SPAN`,
        which must lie between -1 and 1. Here `distance` is the horizontal range, and the vertical
        range changes in proportion to it.
    """
    nodes = chebyshev.chebpts1(_CHEBYSHEV_DEGREE + 1)
    distances = basis.distance * np.exp(LOG_RANGE_SPAN * nodes)
    # These are the coefficients' prior variances at each range. They are 1 at `basis.distance`.
    variances = [basis.coefficient_variances(term, distance) for distance in distances]
    return chebyshev.chebfit(nodes, 0.5 * np.log(variances), _CHEBYSHEV_DEGREE)

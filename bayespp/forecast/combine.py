"""Several distributions for the same rows, made into one."""

from collections.abc import Callable, Sequence

import numpy as np

from bayespp.forecast.derived import Mixture, joint_support
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import FINE_LEVELS, Quantiles
from bayespp.forecast.pinball import pinball_slope
from bayespp.forecast.stack import Piece, Stack

MIDPOINTS = (np.arange(100)[None] + 0.5) / 100

_Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # weights to mean CRPS and its gradient


def combine(parts: Sequence[Stack], weights: np.ndarray, how: str) -> Stack:
    """Average the quantiles, or mix. A row is missing if a part with weight misses it."""
    used = [part for part, weight in zip(parts, weights, strict=True) if weight > 0]
    weights = weights[weights > 0] / weights.sum()
    reasons = np.max([part.reasons for part in used], axis=0)
    rows = np.flatnonzero(reasons == "")
    present = tuple(part.take(rows) for part in used)
    joined: Distribution
    if how == "mixture":
        joined = Mixture(present, weights)
    else:
        values = np.zeros((len(rows), len(FINE_LEVELS)))
        for weight, part in zip(weights, present, strict=True):
            values += weight * part.quantile(FINE_LEVELS[None])
        joined = Quantiles.repaired(FINE_LEVELS, values, joint_support(present))
    pieces: list[Piece] = [(np.flatnonzero(reasons == text), text) for text in set(reasons) - {""}]
    return Stack.of(len(reasons), [(rows, joined), *pieces])


def best_weights(parts: Sequence[Stack], y: np.ndarray, how: str) -> np.ndarray:
    """The weights, positive and with sum 1, that minimise the mean CRPS. Both cases are convex."""
    from scipy.optimize import minimize

    quantiles = np.stack([part.quantile(MIDPOINTS) for part in parts])  # (parts, rows, levels)
    errors = quantiles - y[:, None]
    errors /= np.abs(errors).mean() or 1.0
    result = minimize(
        _mixture_loss(errors) if how == "mixture" else _average_loss(errors),
        np.full(len(parts), 1 / len(parts)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(parts),
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-9,
    )
    weights = np.where(result.x > 1e-6, result.x, 0.0)
    return weights / weights.sum()


def _average_loss(errors: np.ndarray) -> _Loss:
    """CRPS = twice the mean pinball loss of the averaged quantiles."""

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = pinball_slope(np.tensordot(weights, errors, 1), MIDPOINTS)  # (rows, levels)
        gradient = 2 * (errors * slopes).mean(axis=(1, 2))
        return weights @ gradient, gradient

    return loss


def _mixture_loss(errors: np.ndarray) -> _Loss:
    """CRPS = Σ wᵢ E|Xᵢ − y| − ½ ΣΣ wᵢ wⱼ E|Xᵢ − Xⱼ|."""
    to_y = np.abs(errors).mean(axis=(1, 2))  # (parts,)
    apart = np.array([[_mean_distance(a, b) for a in errors] for b in errors])  # (parts, parts)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        return weights @ to_y - weights @ apart @ weights / 2, to_y - apart @ weights

    return loss


def _mean_distance(a: np.ndarray, b: np.ndarray) -> float:
    """E|A − B| within rows, from the sums of distances in the pooled and separate samples."""

    def pairs(sample: np.ndarray) -> float:
        size = sample.shape[1]
        return float((np.sort(sample, axis=1) @ (2 * np.arange(size) - size + 1)).mean())

    return (pairs(np.hstack([a, b])) - pairs(a) - pairs(b)) / a.shape[1] ** 2

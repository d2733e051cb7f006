"""Combine several forecasts for the same rows into one, and choose weights for the combination.

The argument `how` selects the way to combine:

- "quantile" takes a weighted average of the quantiles at each quantile level (Vincentization).
- "mixture" takes a weighted average of the CDFs (a linear pool).
- "fast_mixture" approximates that mixture by its quantiles, if the variable is continuous.

The forecasts that are combined are called the *components*.

A forecast's `coding` records the `type` of the variable that is forecast. That is "continuous",
"count", "circular" (a compass direction in degrees), "binary", "ordinal" or "categorical". The
categories of the last three are called *classes*. `coding.values` holds the number that stands for
each class, and `coding.positions` converts such numbers to the indices 0, 1, 2 and so on.
`with_coding` converts a continuous forecast to a given type. Forecasts of classes or of directions
are always combined as a mixture, whatever `how` is.

A row is one value to be predicted, such as the temperature at one station and time. `Distribution`
is the base class of all objects that hold one probability distribution per row. Each forecast is a
`Stack`, which is a `Distribution` whose rows can have different types of distribution, or none. For
a row without a distribution, its array `reasons` has an explanation as text, such as a missing
input. CRPS is the continuous ranked probability score. For classes it is the Brier score or the
ranked probability score, and for directions it measures distances along the circle.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from bayespp.forecast.circular import angular_distance
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.derived import RoundedDistribution
from bayespp.forecast.distribution import Distribution, count_below, enclosing_support, take_per_row
from bayespp.forecast.quantiles import (
    FINE_LEVELS,
    MIDPOINT_LEVELS,
    QuantileDistribution,
    pinball_slope,
)
from bayespp.forecast.stack import Stack, StackPiece
from bayespp.forecast.typed import with_coding
from bayespp.table.responses import CONTINUOUS, FULL_CIRCLE, ResponseCoding

_MIN_WEIGHT = 1e-6  # The optimizer's weights are set to 0 unless they are larger than this.
_CHUNK_ROWS = 2048  # Probabilities are tabulated for this many rows at a time, to limit memory use.

# A function that maps the weights to the mean CRPS and its gradient.
_Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def combine_stacks(stacks: Sequence[Stack], weights: np.ndarray, how: str) -> Stack:
    """Return the weighted combination of forecasts for the same rows.

    The weights must not be negative, and are scaled to sum to 1. A row of the result has no
    distribution if at least one forecast with a positive weight has none for that row.
    """
    stacks = [stack for stack, weight in zip(stacks, weights, strict=True) if weight > 0]
    weights = weights[weights > 0] / weights.sum()
    # A row with a distribution has the reason "", which sorts before every other text. The maximum
    # is therefore "" only if every forecast has a distribution for the row.
    reasons = np.max([stack.reasons for stack in stacks], axis=0)
    rows = np.flatnonzero(reasons == "")
    # A continuous forecast that is combined with one of another type is converted to that type.
    coding = next((stack.coding for stack in stacks if stack.coding != CONTINUOUS), CONTINUOUS)
    components = tuple(with_coding(stack.take(rows), coding) for stack in stacks)
    combined: Distribution = MixtureDistribution(components, weights)
    if coding.has_classes:
        # This stores the probability of each class, which `mass` gives. Unlike differences of the
        # CDF, that keeps tiny probabilities positive.
        combined = ClassDistribution(coding, combined.mass(coding.values[None]))
    elif how == "quantile" and has_meaningful_quantile_average(coding):
        combined = _average_quantiles(components, weights)
    elif how == "fast_mixture" and coding.type == "continuous":
        combined = _tabulate_mixture(components, weights)
    # Each piece pairs row positions with their distributions, or with the reason for having none.
    pieces: list[StackPiece] = [(rows, combined)]
    pieces += [(np.flatnonzero(reasons == reason), reason) for reason in set(reasons) - {""}]
    return with_coding(Stack.from_pieces(len(reasons), pieces), coding)


def has_meaningful_quantile_average(coding: ResponseCoding) -> bool:
    """Return whether quantiles can be averaged. Classes and directions are always mixed instead."""
    return coding.type in ("continuous", "count")


def _average_quantiles(components: Sequence[Distribution], weights: np.ndarray) -> Distribution:
    """Return the distribution that interpolates the weighted mean quantiles at `FINE_LEVELS`.

    These are 211 fixed quantile levels. The bounds of the result are the smallest interval that
    contains the supports of all components, which `enclosing_support` finds.

    An average of integers is not an integer. If all components take only integer values, each is
    therefore made continuous before the average is taken, and the result is rounded.
    """
    is_integer = all(component.is_integer for component in components)
    values = np.zeros((len(components[0]), len(FINE_LEVELS)))
    for weight, component in zip(weights, components, strict=True):
        if is_integer:
            values += weight * _continuous_quantiles(component, FINE_LEVELS[None])
        else:
            values += weight * component.quantile(FINE_LEVELS[None])
    lower, upper = enclosing_support(components)
    bounds = (lower - 0.5, upper + 0.5) if is_integer else (lower, upper)
    # `from_unsorted` sorts any crossing quantiles, and clips them to the bounds.
    average = QuantileDistribution.from_unsorted(FINE_LEVELS, values, bounds)
    return RoundedDistribution(average) if is_integer else average


def _tabulate_mixture(components: Sequence[Distribution], weights: np.ndarray) -> Distribution:
    """Approximate a mixture by its quantiles at `FINE_LEVELS`, which are fast to evaluate.

    Each component is represented by its own quantiles at those levels, each of which stands for the
    probability halfway to its neighbours. The pooled values are sorted, and are interpolated at the
    middle of their cumulative probability. The error in the CDF is below 0.01.
    """
    edges = np.r_[0, (FINE_LEVELS[1:] + FINE_LEVELS[:-1]) / 2, 1]
    probabilities = np.outer(weights, np.diff(edges)).ravel()
    levels = FINE_LEVELS[None]
    quantiles = np.empty((len(components[0]), len(FINE_LEVELS)))
    for start in range(0, len(quantiles), _CHUNK_ROWS):
        rows = np.arange(start, min(start + _CHUNK_ROWS, len(quantiles)))
        parts = [component.take(rows).quantile(levels) for component in components]
        values = np.hstack(parts)
        order = np.argsort(values, axis=1, kind="stable")
        values, masses = take_per_row(values, order), probabilities[order]
        cumulative = masses.cumsum(axis=1) - masses / 2
        # `count_below` is `np.searchsorted` in every row, and `take_per_row` indexes within rows.
        right = count_below(cumulative, levels).clip(1, values.shape[1] - 1)
        low, high = take_per_row(cumulative, right - 1), take_per_row(cumulative, right)
        below, above = take_per_row(values, right - 1), take_per_row(values, right)
        quantiles[rows] = below + ((levels - low) / (high - low)).clip(0, 1) * (above - below)
        # The distance between the two outermost quantiles sets the length of each tail. It would be
        # 0 if both fell on the largest value of a sample, although other components go beyond that.
        steps = np.tensordot(weights, [np.diff(part)[:, [0, -1]] for part in parts], axes=1)
        quantiles[rows, 0] = np.minimum(quantiles[rows, 0], quantiles[rows, 1] - steps[:, 0])
        quantiles[rows, -1] = np.maximum(quantiles[rows, -1], quantiles[rows, -2] + steps[:, 1])
    return QuantileDistribution.from_unsorted(FINE_LEVELS, quantiles, enclosing_support(components))


def _continuous_quantiles(distribution: Distribution, p: np.ndarray) -> np.ndarray:
    """Return the quantiles of Y + U, for an integer Y and an independent U uniform on (−½, ½).

    With the quantile k of Y at the level p, the result is k + ½ − (P(Y ≤ k) − p) / P(Y = k).
    """
    k = distribution.quantile(p)
    fraction = (distribution.cdf(k) - p) / np.maximum(distribution.mass(k), 1e-300)
    return k + 0.5 - np.clip(fraction, 0, 1)


@dataclass(frozen=True)
class MixtureDistribution(Distribution):
    """A mixture, whose CDF in each row is Σ wᵢ Fᵢ.

    The methods take an array x of the shape (rows, points per row), and return that shape.

    Attributes:
        components: the distributions with the CDFs Fᵢ, which all have the same rows.
        weights: the weights wᵢ, of the shape (components,). They sum to 1, and are the same in
            every row.
    """

    components: tuple[Distribution, ...]
    weights: np.ndarray

    chunk_rows = 256  # The number of rows that are evaluated at a time, which limits memory use.

    def __len__(self) -> int:
        return len(self.components[0])

    def take(self, rows: np.ndarray) -> "MixtureDistribution":
        """Return the distributions of the rows at the given integer positions."""
        components = tuple(component.take(rows) for component in self.components)
        return replace(self, components=components)

    @property
    def support(self) -> tuple[float, float]:
        """The smallest interval that contains the supports of all components."""
        return enclosing_support(self.components)

    @property
    def is_integer(self) -> bool:
        """Whether all components take only integer values."""
        return all(component.is_integer for component in self.components)

    @property
    def has_density(self) -> bool:
        """Whether all components have a density, as opposed to being samples."""
        return all(component.has_density for component in self.components)

    def _weighted_average(self, values: list[np.ndarray]) -> np.ndarray:
        """Return Σ wᵢ · values[i]."""
        return np.tensordot(self.weights, values, axes=1)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        cdf = self._weighted_average([component.cdf(x) for component in self.components])
        return np.minimum(cdf, 1.0)

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        survival = self._weighted_average([component.survival(x) for component in self.components])
        return np.minimum(survival, 1.0)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        return self._weighted_average([component.mass(x) for component in self.components])

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return log Σ wᵢ fᵢ(x), or log P(Y = x) where any component has a point mass."""
        log_densities = [component.log_density(x) for component in self.components]
        mass = self.mass(x)
        with np.errstate(divide="ignore"):
            log_density = logsumexp(log_densities, axis=0, b=self.weights[:, None, None])
            return np.where(mass > 0, np.log(mass), log_density)

    def degree_probabilities(self) -> np.ndarray:
        """Return the probability of each one-degree sector of a direction, as (rows, 360)."""
        return self._weighted_average([part.degree_probabilities() for part in self.components])

    def knots(self) -> np.ndarray:
        """Return points between which the CDF is smooth, by pooling those of the components."""
        return np.hstack([component.knots() for component in self.components])

    def mean(self) -> np.ndarray:
        """Return the weighted average of the components' means."""
        return self._weighted_average([component.mean() for component in self.components])


def minimum_crps_weights(
    stacks: Sequence[Stack], y: np.ndarray, how: str, row_weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the weights that minimize the mean CRPS of the combination.

    A forecast of a continuous variable or a count is represented by its quantiles at
    `MIDPOINT_LEVELS`, which are 100 evenly spaced quantile levels. Any other is represented by its
    probabilities. For both ways to combine, the mean CRPS is a convex function of the weights.

    Args:
        stacks: the forecasts, each of which must have a distribution for every row.
        y: the observations, of the shape (rows,), with no NaN.
        how: "quantile" for an average of quantiles. Any other value means a mixture.
        row_weights: the case weight of each row in the mean CRPS, or None for equal weights.

    Returns:
        One weight for each forecast. The weights are not negative, and they sum to 1.
    """
    from scipy.optimize import minimize  # This is slow to import, and rarely needed.

    row_weights = np.ones(len(y)) if row_weights is None else row_weights
    if has_meaningful_quantile_average(stacks[0].coding):
        objective = _objective_from_quantiles(stacks, y, how, row_weights)
    else:
        objective = _objective_from_probabilities(stacks, y, row_weights)
    result = minimize(
        objective,
        np.full(len(stacks), 1 / len(stacks)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(stacks),
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-9,
    )
    weights = np.where(result.x > _MIN_WEIGHT, result.x, 0.0)
    return weights / weights.sum()


def _objective_from_quantiles(
    stacks: Sequence[Stack], y: np.ndarray, how: str, row_weights: np.ndarray
) -> _Objective:
    """Return the objective for continuous or count forecasts, using quantiles as a sample."""
    quantiles = np.stack([stack.quantile(MIDPOINT_LEVELS) for stack in stacks])
    errors = quantiles - y[:, None]  # (forecasts, rows, quantiles)
    errors *= row_weights[:, None]  # Multiplying a row's errors by w multiplies its CRPS by w.
    errors /= np.abs(errors).mean() or 1.0  # The tolerance is then independent of the units.
    if how == "quantile":
        return _quantile_average_objective(errors)
    distances = np.array([[_mean_distance(a, b) for a in errors] for b in errors])
    return _mixture_objective(np.abs(errors).mean(axis=(1, 2)), distances)


def _objective_from_probabilities(
    stacks: Sequence[Stack], y: np.ndarray, row_weights: np.ndarray
) -> _Objective:
    """Return the objective of a mixture of forecasts of classes or directions.

    The possible outcomes are the classes, or the 360 whole degrees. The expected distances that
    `_mixture_objective` needs are sums over those outcomes.
    """
    coding = stacks[0].coding
    outcomes = coding.values if coding.has_classes else np.arange(FULL_CIRCLE)
    between_outcomes = _outcome_distances(coding, outcomes, outcomes)
    errors, distances = np.zeros(len(stacks)), np.zeros((len(stacks), len(stacks)))
    for rows in np.split(np.arange(len(y)), range(_CHUNK_ROWS, len(y), _CHUNK_ROWS)):
        chunks = [stack.take(rows) for stack in stacks]
        probabilities = np.stack(  # (forecasts, rows, outcomes)
            [
                chunk.mass(outcomes[None]) if coding.has_classes else chunk.degree_probabilities()
                for chunk in chunks
            ]
        )
        weighted = probabilities * row_weights[rows, None]
        errors += np.tensordot(weighted, _outcome_distances(coding, y[rows], outcomes))
        distances += np.tensordot(weighted, probabilities @ between_outcomes, axes=((1, 2), (1, 2)))
    scale = errors.mean() or 1.0  # The tolerance is then independent of the size of the score.
    return _mixture_objective(errors / scale, distances / scale)


def _outcome_distances(coding: ResponseCoding, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distances that define the CRPS, in the shape (len(first), len(second)).

    The distance between directions is their angle, and that between ordered classes is the number
    of steps from one to the other. Any two different classes without an order have the distance 1.
    """
    if coding.type == "circular":
        return angular_distance(first[:, None], second)
    steps = np.abs(coding.positions(first)[:, None] - coding.positions(second))
    return np.minimum(steps, 1) if coding.type == "categorical" else steps


def _quantile_average_objective(errors: np.ndarray) -> _Objective:
    """Return the objective of a quantile average, whose CRPS is twice its mean pinball loss.

    `errors` holds the quantiles minus the observations, in the shape (forecasts, rows, quantiles).
    """

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean CRPS and its gradient."""
        # The slope is the derivative of the pinball loss, 1{error > 0} − quantile level. The slopes
        # have the shape (rows, quantiles).
        slopes = pinball_slope(np.tensordot(weights, errors, 1), MIDPOINT_LEVELS)
        gradient = 2 * (errors * slopes).mean(axis=(1, 2))
        # The pinball loss is the error times the slope, so the value follows from the gradient.
        return weights @ gradient, gradient

    return objective


def _mixture_objective(mean_errors: np.ndarray, distances: np.ndarray) -> _Objective:
    """Return the objective of a mixture, whose CRPS is Σ wᵢ E|Xᵢ − y| − ½ ΣΣ wᵢ wⱼ E|Xᵢ − Xⱼ|.

    Xᵢ is a draw from forecast i. `mean_errors` holds E|Xᵢ − y| in the shape (forecasts,), and
    `distances` holds E|Xᵢ − Xⱼ| in the shape (forecasts, forecasts), both averaged over the rows.
    """

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean CRPS and its gradient."""
        crps = weights @ mean_errors - weights @ distances @ weights / 2
        return crps, mean_errors - distances @ weights

    return objective


def _mean_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Return E|A − B|, averaged over the rows, from two samples of the shape (rows, size).

    The pairs with one value from each sample are the pairs of the pooled sample without those
    within either sample. This avoids forming all size² differences.
    """
    pooled = np.hstack([a, b])
    between = _sum_of_distances(pooled) - _sum_of_distances(a) - _sum_of_distances(b)
    return between / a.shape[1] ** 2


def _sum_of_distances(sample: np.ndarray) -> float:
    """Return the sum of |xᵢ − xⱼ| over the pairs i < j in a row, averaged over the rows.

    For n sorted values that are numbered from 0, this sum equals Σ (2i − n + 1) xᵢ.
    """
    size = sample.shape[1]
    return float((np.sort(sample, axis=1) @ (2 * np.arange(size) - size + 1)).mean())

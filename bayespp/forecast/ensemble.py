"""The empirical distribution of an ensemble, and the reordering of quantiles to match its ranks.

An ensemble forecast is a set of equally likely values, called members, for each row. A row is one
forecast, such as that for one station and time. CRPS is the continuous ranked probability score.

`count_below(values, x)` counts the sorted values below each x in the same row, and
`take_per_row(values, columns)` is `np.take_along_axis` along the second axis.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.forecast.distribution import Distribution, count_below, take_per_row


@dataclass(frozen=True)
class EnsembleDistribution(Distribution):
    """A discrete distribution that gives the same probability to each member of a row.

    The methods take values x or probabilities p of the shape (rows, points), for any number of
    evaluation points per row, and return that shape.

    Attributes:
        members: the values, of the shape (rows, members). Each row is sorted, has any missing
            members (NaN) at its end, and has at least one member that is not missing.
        lower: the smallest possible value of the forecast variable, such as 0 for rain, or −∞. It
            affects only `support`.
    """

    members: np.ndarray
    lower: float = -math.inf

    def __len__(self) -> int:
        return len(self.members)

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and largest possible values of the forecast variable."""
        return self.lower, math.inf

    @property
    def has_density(self) -> bool:
        """Whether there is a density, which there is not, because the members are a sample."""
        return False

    def take(self, rows: np.ndarray) -> "EnsembleDistribution":
        """Return the distributions of the rows at the given integer positions."""
        return replace(self, members=self.members[rows])

    @property
    def _n_members(self) -> np.ndarray:
        """The number of members that are not missing, of the shape (rows, 1)."""
        return np.isfinite(self.members).sum(axis=1, keepdims=True)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return the fraction of the members that are at most x."""
        return count_below(self.members, x, inclusive=True) / self._n_members

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return the fraction of the members that are above x."""
        n_members = self._n_members
        return (n_members - count_below(self.members, x, inclusive=True)) / n_members

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return the fraction of the members that equal x."""
        return self.cdf(x) - count_below(self.members, x) / self._n_members

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return log P(Y = x), which is −∞ unless x is a member."""
        with np.errstate(divide="ignore"):
            return np.log(self.mass(x))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the member with the rank ⌈p m⌉ among the m members of the row."""
        # The small constant keeps a rounding error in p m from selecting the next member.
        rank = np.ceil(p * self._n_members - 1e-9).astype(int)
        return take_per_row(self.members, np.maximum(rank - 1, 0))

    def knots(self) -> np.ndarray:
        """Return the values at which the CDF jumps. `Distribution` splits its integrals there.

        Missing members are replaced by the largest member.
        """
        return np.fmax.accumulate(self.members, axis=1)

    def mean(self) -> np.ndarray:
        """Return the mean of the members that are not missing, of the shape (rows, 1)."""
        return np.nanmean(self.members, axis=1, keepdims=True)

    def _crps(self, y: np.ndarray, pairs_per_member: np.ndarray) -> np.ndarray:
        """Compute Σ |xᵢ − y| / m − ΣΣ |xᵢ − xⱼ| / (2 m k) for the m members xᵢ of each row.

        Here k is `pairs_per_member`, which is m for the usual CRPS and m − 1 for the fair CRPS. For
        sorted members that are numbered from 0, half the double sum equals Σ (2i − m + 1) (xᵢ − y).
        The arguments and the result have the shape (rows, 1).
        """
        errors = self.members - y
        n_members = self._n_members
        coefficients = 2 * np.arange(errors.shape[1]) - n_members + 1
        sum_of_distances = np.nansum(coefficients * errors, axis=1, keepdims=True)
        spread = sum_of_distances / (n_members * pairs_per_member)
        return np.nansum(np.abs(errors), axis=1, keepdims=True) / n_members - spread

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the CRPS of the empirical distribution, for y of the shape (rows, 1)."""
        return self._crps(y, self._n_members)

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the fair CRPS (Ferro 2014), which is NaN for a row with only one member.

        It is an unbiased estimate of the CRPS of the distribution that the members were drawn from.
        """
        n_members = self._n_members
        return self._crps(y, np.where(n_members > 1, n_members - 1, np.nan))


def quantiles_in_rank_order(
    distribution: Distribution, members: np.ndarray, tie_breakers: np.ndarray
) -> np.ndarray:
    """Replace the members of an ensemble with the quantiles of a forecast, keeping their ranks.

    In a row with m members, the member with the rank i becomes the quantile at the level
    (i − ½) / m. This is the reordering step of ensemble copula coupling. If the forecast is of a
    compass direction, the members are taken for directions in degrees too. They are then ranked
    clockwise from the opposite of their circular mean, so that 359° and 1° are neighbours.

    Args:
        distribution: the forecast, with one distribution for each row.
        members: the ensemble that supplies the ranks, of the shape (rows, members).
        tie_breakers: random numbers of the same shape, which decide the order of equal members.

    Returns:
        An array of the shape (rows, members), with NaN where a member or the forecast is missing.
    """
    # `coding` describes the forecast variable, whose type is "circular" for a compass direction.
    if distribution.coding.type == "circular":
        vectors = np.exp(1j * np.radians(members % 360))
        members = np.angle(vectors * np.nansum(vectors, axis=1, keepdims=True).conj())
    order = np.argsort(members, axis=1)
    # Sorting by both value and tie breaker is slower, so it is only done in the rows with ties.
    has_ties = (np.diff(take_per_row(members, order), axis=1) == 0).any(axis=1)
    order[has_ties] = np.lexsort((tie_breakers[has_ties], members[has_ties]), axis=1)
    member_counts = np.count_nonzero(~np.isnan(members), axis=1)
    result = np.full(members.shape, np.nan)
    # Each iteration handles the rows that have the same number of members, and so the same quantile
    # levels. `positions_by_code` gives the row positions for each distinct number of members.
    for rows in positions_by_code(member_counts):
        count = member_counts[rows[0]]
        if count > 0:
            levels = (np.arange(count)[None] + 0.5) / count
            result[rows[:, None], order[rows, :count]] = distribution.take(rows).quantile(levels)
    return result

"""The basis of the terms `walk` and `ar`, which are Gaussian Markov processes in continuous time.

In a regression formula, `walk(valid_time)` is a random walk, whose change over the time Δ has the
variance sd² Δ. `ar(valid_time)` is a stationary first-order autoregression (an Ornstein-Uhlenbeck
process). It has the variance sd², and the correlation exp(−Δ / τ), where τ is its *timescale*. The
standard deviation sd is a parameter of the term, which is estimated. A column of times is measured
in days, and a numeric column in its own units. A `SmoothTerm` is the parsed term. Its `label` is
its text in the formula, its `kind` is "walk" or "ar", and its `variable` gives the times. Its
optional `step` is a length of time, to whose multiples the times are rounded down.

The term's *basis* computes its columns of the design matrix from a *table*, which is a pandas
DataFrame. It has one coefficient, the value of the process, for each distinct time in the training
table. Those times are its *knots*. At any other time, the process is normal, and depends only on
the nearest knot on each side. `MatrixPart(columns, None, key, multiplier)` holds design matrix
columns in a compact form: row i has the value `multiplier[i]` in the column `key[i]`, and is
otherwise 0.

An *unseen effect* is one that the training data cannot determine, such as the change of a random
walk after the last training time. Its standard deviation in a row is the term's sd times a
multiplier, which is the row's *loading*.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.compiled import AnyArray
from bayespp.errors import DataError
from bayespp.formula.basis import EffectPoints, SmoothBasis, identity_part
from bayespp.formula.expressions import Name, evaluate
from bayespp.formula.matrix import MatrixPart
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.table.columns import get_column
from bayespp.table.times import DAY, from_seconds, holds_times, to_seconds

_MIN_KNOTS = 3


def markov_transition(
    gaps: np.ndarray, timescale: AnyArray | float | None, xp: ModuleType
) -> tuple[AnyArray, AnyArray]:
    """Return φ and v such that, after a gap in time, the process is φ times its value plus noise.

    The noise has the variance sd² v. A gap may be infinite.

    Args:
        gaps: the times that pass.
        timescale: the timescale of an autoregression, which must broadcast with `gaps`, or None for
            a random walk.
        xp: the array module, which is NumPy or `jax.numpy`.
    """
    if timescale is None:
        return np.ones_like(gaps), gaps
    is_finite = np.isfinite(gaps)
    decay = np.where(is_finite, gaps, 0.0) / timescale  # An infinity would spoil the gradient.
    return xp.exp(-decay) * is_finite, xp.where(is_finite, -xp.expm1(-2 * decay), 1.0)


class Interpolation(NamedTuple):
    """The normal distribution of the process at some times, given a value before and after each.

    Attributes:
        earlier_weight: the coefficient of the earlier value in the mean.
        later_weight: that of the later value.
        noise_sd: the standard deviation, as a multiple of the term's sd.
    """

    earlier_weight: np.ndarray
    later_weight: np.ndarray
    noise_sd: np.ndarray

    @classmethod
    def from_gaps(
        cls, before: np.ndarray, after: np.ndarray, timescale: np.ndarray | float | None
    ) -> "Interpolation":
        """Compute the distribution from the gaps to the earlier and the later value.

        A gap is infinite if there is no such value. `before` may be 0, but `after` may not. The
        result has the shape to which the three arguments broadcast.
        """
        is_exact = before == 0
        earlier, earlier_variance = markov_transition(np.where(is_exact, 1, before), timescale, np)
        later, later_variance = markov_transition(after, timescale, np)
        variance = 1 / (1 / earlier_variance + later**2 / later_variance) * ~is_exact
        return cls(
            np.where(is_exact, 1.0, variance * earlier / earlier_variance),
            np.asarray(variance * later / later_variance),
            np.sqrt(variance),
        )


class NearestKnots(NamedTuple):
    """The nearest knot on each side of some times. Each array has the shape (times,).

    Attributes:
        earlier: the index of the last knot that is not after the time, or 0 if there is none.
        later: the index of the first knot after it, or of the last knot if there is none.
        before: the time since the earlier knot, which is infinite if there is none.
        after: the time until the later knot, which is infinite if there is none.
    """

    earlier: np.ndarray
    later: np.ndarray
    before: np.ndarray
    after: np.ndarray


@dataclass(frozen=True, kw_only=True)
class MarkovBasis(SmoothBasis):
    """The basis of a `walk` or `ar` term.

    Attributes:
        knots: the distinct training times, in increasing order.
        is_time_column: whether they come from a column of times, and so are days since 1970.
        timescale: the estimated timescale of an autoregression, or None for a random walk.
    """

    knots: np.ndarray
    is_time_column: bool
    timescale: float | None

    @classmethod
    def from_table(cls, term: SmoothTerm, table: pd.DataFrame) -> "MarkovBasis":
        """Collect the training times. The timescale of `ar` is a placeholder until it is fitted."""
        knots = np.unique(times_of(term, table))
        if len(knots) < _MIN_KNOTS:
            raise DataError(
                f"The term `{term.label}` needs at least {_MIN_KNOTS} different times, but the "
                f"training rows have {len(knots)}. Use a longer record or a shorter `step`, or "
                "remove the term."
            )
        timescale = 1.0 if term.kind == "ar" else None
        return cls(knots=knots, is_time_column=_is_time_column(term, table), timescale=timescale)

    @property
    def width(self) -> int:
        """Return the number of columns, which is the number of knots."""
        return len(self.knots)

    @property
    def sd_divisor(self) -> float:
        """Return the ratio of the rescaled sd, which fitting works with, to the term's own sd.

        For a random walk, the rescaled sd is that of the change over a tenth of the training
        period, and so does not depend on the unit of time.
        """
        return math.sqrt(np.ptp(self.knots) / 10) if self.timescale is None else 1.0

    @property
    def prior_gaps(self) -> np.ndarray:
        """Return the time from the previous knot to each knot, divided by `sd_divisor` squared.

        These gaps define the prior of the coefficients, together with the rescaled sd. A walk
        starts from 0, at the median gap before the first knot. An autoregression started infinitely
        long ago.
        """
        gaps = np.diff(self.knots)
        first_gap = np.median(gaps) if self.timescale is None else np.inf
        return np.append(first_gap, gaps) / self.sd_divisor**2

    def nearest_knots(self, times: np.ndarray) -> NearestKnots:
        """Find the knots on both sides of each time."""
        later = np.searchsorted(self.knots, times, side="right")
        padded = np.concatenate([[-np.inf], self.knots, [np.inf]])
        return NearestKnots(
            earlier=np.maximum(later - 1, 0),
            later=np.minimum(later, self.width - 1),
            before=times - padded[later],
            after=padded[later + 1] - times,
        )

    def _interpolate(
        self, term: SmoothTerm, table: pd.DataFrame
    ) -> tuple[NearestKnots, Interpolation]:
        """Return each row's nearest knots, and the distribution of the process given those."""
        nearest = self.nearest_knots(times_of(term, table))
        return nearest, Interpolation.from_gaps(nearest.before, nearest.after, self.timescale)

    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the term's columns of the design matrix, as one or two matrices to be added.

        The first has each row's interpolation weight for its earlier knot, and the second that for
        its later knot. The second is left out if all rows lie on knots.
        """
        nearest, interpolation = self._interpolate(term, table)
        columns = np.arange(self.width)
        if not nearest.before.any():  # All rows lie on knots, as in training.
            return [MatrixPart(columns, None, nearest.earlier)]
        return [
            MatrixPart(columns, None, nearest.earlier, interpolation.earlier_weight),
            MatrixPart(columns, None, nearest.later, interpolation.later_weight),
        ]

    def unseen_effect_loadings(self, term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
        """Return the conditional sd of the process at each row's time, given its values at knots.

        The result is a multiple of the term's sd. It is 0 at the times that were seen in training.
        """
        return self._interpolate(term, table)[1].noise_sd

    def draw_paths(
        self,
        times: np.ndarray,
        at_knots: np.ndarray,
        sd: np.ndarray,
        timescale: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Extend draws of the process to other times, jointly. The result is (times, draws).

        Args:
            times: the times, in any order and with any repeats.
            at_knots: the draws of the process at the knots, of shape (knots, draws).
            sd: the draws of its sd, of shape (draws,).
            timescale: those of its timescale, or None for a random walk.
            rng: the source of the random numbers.
        """
        distinct, inverse = np.unique(times, return_inverse=True)
        nearest = self.nearest_knots(distinct)
        paths = at_knots[nearest.earlier]
        gaps = np.diff(distinct, prepend=-np.inf)
        for index in np.flatnonzero(nearest.before > 0):
            # The time that was drawn last takes the place of the earlier knot if it is nearer.
            is_nearer = gaps[index] < nearest.before[index]
            earlier = paths[index - 1 if is_nearer else index]
            before = np.minimum(gaps[index], nearest.before[index])
            weights = Interpolation.from_gaps(before, nearest.after[index], timescale)
            paths[index] = (
                weights.earlier_weight * earlier
                + weights.later_weight * at_knots[nearest.later[index]]
                + weights.noise_sd * sd * rng.standard_normal(len(sd))
            )
        return paths[inverse]

    def knot_index(self, term: SmoothTerm) -> pd.Index:
        """Return the knots as times or numbers, under the name of the term's variable."""
        values = from_seconds(np.round(self.knots * DAY)) if self.is_time_column else self.knots
        return pd.Index(values, name=str(term.variable))

    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return the times at which to tabulate or plot the term, and its columns at those times.

        These times are the knots, so the requested number of `points` is ignored.
        """
        return EffectPoints(self.knot_index(term), identity_part(self.width))


def times_of(term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
    """Return each row's time as a number, rounded down to a multiple of any option `step`.

    For example, `walk(valid_time, step=7)` has one value for each week.
    """
    if _is_time_column(term, table):
        times = to_seconds(get_column(table, str(term.variable))) / DAY
    else:
        times = evaluate(term.variable, table)
    if term.step is None:
        return times
    # The margin keeps a rounding error from moving a time into the previous step.
    return np.floor(times / term.step + 1e-9) * term.step


def _is_time_column(term: SmoothTerm, table: pd.DataFrame) -> bool:
    """Return whether the term's variable is a column of times, rather than of numbers."""
    return isinstance(term.variable, Name) and holds_times(get_column(table, term.variable.name))

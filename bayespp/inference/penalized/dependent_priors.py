"""Normal priors under which the coefficients of a penalized regression are not independent.

A *block* is a set of coefficients that share a prior standard deviation (sd), such as the random
intercepts of all stations. In most blocks the coefficients are independent. This module has the two
exceptions, each of which covers one or more blocks of equal length:

- `CorrelatedPrior` correlates the coefficients at the same position of several blocks, such as the
  random intercept and the random slope of one station.
- `MarkovPrior` makes each block a random walk or an autoregression over time.

Besides the sds, a prior can have one more hyperparameter, which its method `dependence` computes
from unconstrained numbers. For `CorrelatedPrior` it is the correlation matrix. For an
autoregression it is the *timescale*, the time over which the correlation decays by the factor e. A
random walk has none.

The precision matrices are sparse. An entry off the diagonal is called a *coupling*. The methods
that compute them take the array module `xp`, so that the optimizer can use them with NumPy, and the
sampler with `jax.numpy`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayespp.compiled import AnyArray, ArrayT
from bayespp.formula.time_terms import markov_transition

# For two blocks, the correlation is the tanh of its unconstrained parameter, so this limit allows
# ±0.99999.
_MAX_CORRELATION_PARAMETER = 6.0
# These are multiples of `MarkovPrior.time_step`. At the smallest timescale, consecutive values are
# practically independent.
_MIN_TIMESCALE_IN_STEPS = 0.1
_INITIAL_TIMESCALE_IN_STEPS = 2.0


class SparsePrecision(NamedTuple):
    """The precision matrix of the coefficients of one prior.

    Attributes:
        diagonal: its diagonal, in the shape (blocks, block length) of the prior's `columns`.
        couplings: its entries at the prior's `coupled_columns`, in their shape.
        log_determinant: the logarithm of its determinant.
    """

    diagonal: AnyArray
    couplings: AnyArray
    log_determinant: AnyArray

    def log_density(self, squares: AnyArray, products: AnyArray) -> AnyArray:
        """Return the log density of the coefficients, up to a constant.

        Args:
            squares: the squares of the coefficients at the prior's `columns`.
            products: the products of the two coefficients at its `coupled_columns`.
        """
        quadratic_form = (self.diagonal * squares).sum() + 2 * (self.couplings * products).sum()
        return (self.log_determinant - quadratic_form) / 2


@dataclass(frozen=True)
class _BlockSet(ABC):
    """The blocks that one prior covers.

    Attributes:
        name: the name of the term of the regression formula that the blocks belong to.
        blocks: the index of each block among all blocks of the regression.
        starts: the index of each block's first coefficient among all coefficients.
        length: the number of coefficients in each block.
    """

    name: str
    blocks: tuple[int, ...]
    starts: tuple[int, ...]
    length: int

    @property
    def columns(self) -> np.ndarray:
        """Return the indices of the coefficients, of shape (blocks, block length)."""
        return np.add.outer(self.starts, np.arange(self.length))

    @abstractmethod
    def coupled(self, values: ArrayT) -> tuple[ArrayT, ArrayT]:
        """Select the two values that each coupling connects, from one per entry of `columns`."""

    @property
    def coupled_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the two coefficients of each coupling."""
        return self.coupled(self.columns)


@dataclass(frozen=True)
class CorrelatedPrior(_BlockSet):
    """A multivariate normal prior for the random effects of each level of a grouping factor.

    Each block holds either the intercepts, or the slopes of one variable. It has one coefficient
    per level, such as per station.
    """

    def coupled(self, values: ArrayT) -> tuple[ArrayT, ArrayT]:
        """Select both rows of `values` for every pair of blocks, as two (pairs, levels) arrays."""
        first, second = np.triu_indices(len(self.blocks), 1)
        return values[first], values[second]

    def precision(self, sd: AnyArray, correlation: AnyArray, xp: ModuleType) -> SparsePrecision:
        """Return the precision for the blocks' sds, of shape (blocks,), and their correlations."""
        per_level = xp.linalg.inv(correlation) / xp.outer(sd, sd)
        log_determinant = -xp.linalg.slogdet(correlation)[1] - 2 * xp.log(sd).sum()
        levels = np.ones(self.length)
        return SparsePrecision(
            xp.outer(xp.diag(per_level), levels),
            xp.outer(per_level[np.triu_indices(len(self.blocks), 1)], levels),
            self.length * log_determinant,
        )

    @property
    def initial_parameters(self) -> np.ndarray:
        """Return the argument of `dependence` at which an optimizer starts: no correlation."""
        return np.zeros(len(self.coupled_columns[0]))

    @property
    def parameter_bounds(self) -> tuple[float, float]:
        """Return the range in which an optimizer should keep each argument of `dependence`."""
        return -_MAX_CORRELATION_PARAMETER, _MAX_CORRELATION_PARAMETER

    def dependence(self, parameters: np.ndarray) -> np.ndarray:
        """Map one real number for each pair of blocks to a valid correlation matrix.

        Their hyperbolic sines fill a unit lower triangular matrix, whose rows are then normalized
        to give the Cholesky factor.
        """
        factor = np.eye(len(self.blocks))
        factor[np.tril_indices(len(self.blocks), -1)] = np.sinh(parameters)
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return factor @ factor.T


@dataclass(frozen=True)
class MarkovPrior(_BlockSet):
    """A prior under which each block is an independent random walk or autoregression.

    Each block has one coefficient per time. Its value at a time is φ times the previous one, plus
    normal noise of the variance sd² v. After a gap of Δ in time, a random walk has φ = 1 and v = Δ,
    and an autoregression has φ = exp(−Δ / timescale) and v = 1 − φ².

    Attributes:
        gaps: the time from the previous coefficient to each one, of shape (times,). The value
            before the first is 0, and the first gap of an autoregression is infinite.
        is_stationary: whether the blocks are autoregressions, which share a timescale.
    """

    gaps: tuple[float, ...]
    is_stationary: bool

    def coupled(self, values: ArrayT) -> tuple[ArrayT, ArrayT]:
        """Select each pair of consecutive times. Each result has the shape (blocks, times − 1)."""
        return values[:, :-1], values[:, 1:]

    def transition(self, timescale: AnyArray | None, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """Return φ and v for each time, each of shape (times,). A walk has the timescale None."""
        return markov_transition(np.array(self.gaps), timescale, xp)

    def precision(
        self, sd: AnyArray, timescale: AnyArray | None, xp: ModuleType
    ) -> SparsePrecision:
        """Return the precision for the blocks' sds, of shape (blocks,), and the timescale."""
        persistence, variance = self.transition(timescale, xp)
        noise_precision = xp.outer(sd**-2, 1 / variance)
        couplings = -(persistence * noise_precision)[:, 1:]
        diagonal = noise_precision - xp.pad(persistence[1:] * couplings, ((0, 0), (0, 1)))
        log_determinant = -2 * self.length * xp.log(sd).sum() - len(sd) * xp.log(variance).sum()
        return SparsePrecision(diagonal, couplings, log_determinant)

    @property
    def time_step(self) -> float:
        """Return the median time between consecutive coefficients."""
        return float(np.median(self.gaps[1:]))

    @property
    def initial_parameters(self) -> np.ndarray:
        """Return the argument of `dependence` at which an optimizer starts."""
        timescales = [_INITIAL_TIMESCALE_IN_STEPS * self.time_step] if self.is_stationary else []
        return np.log(timescales)

    @property
    def parameter_bounds(self) -> tuple[float, float]:
        """Return the bounds of the log timescale.

        The upper bound is three times the length of the training period, because the data cannot
        distinguish longer timescales.
        """
        return np.log(_MIN_TIMESCALE_IN_STEPS * self.time_step), np.log(3 * sum(self.gaps[1:]))

    def dependence(self, parameters: np.ndarray) -> np.ndarray | None:
        """Return the timescale from its logarithm `parameters[0]`, or None for a random walk."""
        return np.exp(parameters[0]) if self.is_stationary else None


DependentPrior = CorrelatedPrior | MarkovPrior

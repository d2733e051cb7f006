"""The bases of random effects, such as `random(station)` and `(1 + x | station:season)`.

A *factor* is a categorical column of a *table*, which is a pandas DataFrame, and its *levels* are
its categories. A random effect has one coefficient for each level of a factor, or for each
combination of the levels of several factors. A level is *new* if it did not occur in training.

A random effect is a term of a regression formula, which is parsed into a `SmoothTerm` whose
`variables` are the factors. Its *basis* is the object that computes its columns of the design
matrix, which are the indicators of the levels. They are returned as a `MatrixPart` with
`basis=None`, which does not store the zeros and ones, but only the index of each row's level, as
`key`. `encode_levels` returns each value's index among given levels, -1 if it is missing, or
`UNSEEN_LEVEL` if it is new. `factorize` returns a column's `levels`, and each row's index among
them as `codes`.

An *unseen effect* is one that the training data cannot determine. Here it is the effect of a new
level. Its standard deviation in a row is that of the random effect times a multiplier, the row's
*loading*, which is 1 for a new level and 0 otherwise.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.formula.basis import EffectPoints, SmoothBasis, identity_part
from bayespp.formula.matrix import MatrixPart
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.table.columns import get_column
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize


@dataclass(frozen=True, kw_only=True)
class RandomEffectBasis(SmoothBasis):
    """The basis of a random effect of one factor, which has one indicator column for each level.

    Attributes:
        levels: the levels that occur in the training table, as text.
    """

    levels: tuple[str, ...]

    @classmethod
    def from_table(cls, term: SmoothTerm, table: pd.DataFrame) -> "RandomEffectBasis":
        """Collect the levels of the term's factor from the training table."""
        return cls(levels=tuple(factorize(get_column(table, str(term.variable))).levels))

    @property
    def width(self) -> int:
        """Return the number of columns, which is the number of levels."""
        return len(self.levels)

    @property
    def labels(self) -> tuple[str, ...]:
        """Return the levels, which name the coefficients."""
        return self.levels

    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the indicator columns. A row is 0 for a new level, and NaN for a missing one."""
        indices = self._level_indices(term, table)
        # Rows with a new or missing level are given the index 0 as a placeholder, and are then
        # multiplied by 0 or NaN.
        part = MatrixPart(np.arange(self.width), basis=None, key=np.maximum(indices, 0))
        if (indices >= 0).all():
            return [part]
        multiplier = np.select([indices >= 0, indices == UNSEEN_LEVEL], [1.0, 0.0], np.nan)
        return [part.scale_rows(multiplier)]

    def unseen_effect_loadings(self, term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
        """Return each row's multiplier (loading) of an effect that training could not estimate.

        It is True (1) for a row with a new level, and False (0) for any other row.
        """
        return self._level_indices(term, table) == UNSEEN_LEVEL

    def draw_unseen_effects(
        self, term: SmoothTerm, table: pd.DataFrame, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw `count` standard normal effects for each new level, in the shape (rows, `count`).

        Rows with the same new level get the same draws, and all other rows get 0.
        """
        is_new = self.unseen_effect_loadings(term, table)
        indices = [factorize(column[is_new]).codes for column in _factors(term, table)]
        new_levels, level_of_row = np.unique(indices, axis=1, return_inverse=True)
        effects = np.zeros((len(table), count))
        effects[is_new] = rng.standard_normal((new_levels.shape[1], count))[level_of_row.ravel()]
        return effects

    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return the levels at which to plot or tabulate the effect, and their indicator columns.

        All levels are returned. `points` sets the resolution of other terms, such as splines.
        """
        return EffectPoints(pd.Index(self.levels, name=term.factor_name), identity_part(self.width))

    def _level_indices(self, term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
        """Return each row's index in `levels`: -1 if it is missing, or `UNSEEN_LEVEL` if new."""
        return encode_levels(get_column(table, str(term.variable)), self.levels)


@dataclass(frozen=True, kw_only=True)
class InteractionEffectBasis(RandomEffectBasis):
    """The basis of a random effect for each combination of several factors that occurs in training.

    Its `levels` are the names of the combinations, such as "Bern:winter".

    Attributes:
        factor_levels: the levels of each factor.
        combinations: the index of each factor's level in each combination, of shape
            (factors, combinations).
    """

    factor_levels: tuple[tuple[str, ...], ...]
    combinations: np.ndarray

    @classmethod
    def from_table(cls, term: SmoothTerm, table: pd.DataFrame) -> "InteractionEffectBasis":
        """Collect the combinations of levels from the training table."""
        factors = [factorize(column) for column in _factors(term, table)]
        combinations = np.unique([factor.codes for factor in factors], axis=1)
        names = tuple(
            ":".join(factor.levels[index] for factor, index in zip(factors, indices, strict=True))
            for indices in combinations.T
        )
        factor_levels = tuple(tuple(factor.levels) for factor in factors)
        return cls(levels=names, factor_levels=factor_levels, combinations=combinations)

    def _level_indices(self, term: SmoothTerm, table: pd.DataFrame) -> np.ndarray:
        """Return each row's index in `levels`: -1 if a factor is missing, or `UNSEEN_LEVEL`."""
        columns = zip(_factors(term, table), self.factor_levels, strict=True)
        indices = np.array([encode_levels(column, levels) for column, levels in columns])
        training_combinations = pd.MultiIndex.from_arrays(list(self.combinations))
        positions = training_combinations.get_indexer(pd.MultiIndex.from_arrays(list(indices)))
        return np.select(
            [(indices == -1).any(axis=0), positions == -1], [-1, UNSEEN_LEVEL], positions
        )


def random_effect_class(term: SmoothTerm) -> type[RandomEffectBasis]:
    """Return the class of the basis of a random effect, which depends on its number of factors."""
    return RandomEffectBasis if len(term.variables) == 1 else InteractionEffectBasis


def _factors(term: SmoothTerm, table: pd.DataFrame) -> list[pd.Series]:
    """Return the column of each of the term's factors."""
    return [get_column(table, str(variable)) for variable in term.variables]

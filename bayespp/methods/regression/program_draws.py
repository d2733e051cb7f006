"""Pass columns to the function of a `Program`, and apply that function to draws of its parameters.

A `Program` is a regression that a user extends with a NumPyro function. The function receives some
columns of a *table*, which is a pandas DataFrame with one row per forecast, such as that for one
station and time. It also receives the linear predictors of the location and the log scale that the
regression formula, such as `obs ~ ens_mean`, gives. It samples parameters, which NumPyro calls
*sites*, and returns new values of those two linear predictors. The *levels* of a categorical column
are its distinct values in the training table.

A *draw* is one sample from the posterior. The base class `RegressionDraws` holds the draws of a
regression's parameters in its dictionary `sites`, each of shape (chains, draws, ...). The base
class `ParameterDraws` is the interface for draws of the linear predictors of some rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.forecast.parametric import ParameterDraws, PredictiveMixture
from bayespp.methods.regression.draws import RegressionDraws, merge_chains
from bayespp.table.columns import get_column, is_categorical, numbers
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize
from bayespp.table.times import DAY, holds_times, to_seconds

if TYPE_CHECKING:
    from bayespp.inference.bayesian.user_function import UserFunction

_CHUNK_ROWS = 1024  # `finite_rows` evaluates this many rows at a time, to limit the memory.


@dataclass(frozen=True)
class ProgramColumnEncoding:
    """The conversion of columns to the arrays that the user's function receives.

    A time becomes days since 1970, and a categorical value becomes the index of its level. Any
    other column becomes floats. The attribute names are written to the file when a fitted model is
    saved, so they must not change.

    Attributes:
        names: the names of all the columns.
        times: the names of those that hold times.
        levels: the levels of each categorical column.
    """

    names: tuple[str, ...]
    times: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]

    @classmethod
    def from_table(cls, names: Sequence[str], table: pd.DataFrame) -> "ProgramColumnEncoding":
        """Record the types and the levels that the named columns have in the training table."""
        times = []
        levels = {}
        for name in names:
            column = get_column(table, name)
            if holds_times(column):
                times.append(name)
            elif is_categorical(column):
                levels[name] = tuple(factorize(column).levels)
        return cls(tuple(names), tuple(times), levels)

    @property
    def level_counts(self) -> dict[str, int]:
        """Return the number of levels of each categorical column."""
        return {name: len(levels) for name, levels in self.levels.items()}

    def encode(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Convert the columns of a table, which must have no missing values, to 1-D arrays.

        If a column has k levels, every value that is not one of them gets the index k.
        """
        return {name: self._encode_column(name, table) for name in self.names}

    def _encode_column(self, name: str, table: pd.DataFrame) -> np.ndarray:
        """Convert one column of a table to an array of shape (rows,)."""
        if name in self.times:
            return to_seconds(get_column(table, name)) / DAY
        if name not in self.levels:
            return numbers(table, name)  # This reads the column as floats.
        # `encode_levels` gives the index of each value's level, or `UNSEEN_LEVEL` if it has none.
        indices = encode_levels(get_column(table, name), self.levels[name]).astype(np.int64)
        return np.where(indices == UNSEEN_LEVEL, len(self.levels[name]), indices)


@dataclass(frozen=True)
class ProgramPredictorDraws(ParameterDraws):
    """Draws of the linear predictors of some rows, after the user's function has modified them.

    They are computed only when `values` is called, so all rows need not be in memory at once.

    Attributes:
        formula_draws: the draws of the linear predictors that the formula gives.
        user_function: the user's function.
        sites: the draws of the function's parameters, each of shape (draws, ...).
        columns: the columns that the function receives, each of shape (rows,).
    """

    formula_draws: ParameterDraws
    user_function: "UserFunction"
    sites: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.formula_draws)

    def take(self, rows: np.ndarray) -> "ProgramPredictorDraws":
        """Return the draws for the rows at the given positions."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, formula_draws=self.formula_draws.take(rows), columns=columns)

    def values(self) -> np.ndarray:
        """Compute the linear predictors, of shape (predictors, rows, draws).

        The user's function replaces the first two, which are those of the location and the log
        scale. It is compiled for `PredictiveMixture.chunk_rows` rows, which is the number that a
        forecast distribution evaluates at a time. The linear predictors of any shape parameters
        come from the formula.
        """
        predictors = self.formula_draws.values()
        predictors[:2] = self.user_function.apply_to_draws(
            self.sites, self.columns, predictors[:2], PredictiveMixture.chunk_rows
        )
        return predictors

    def finite_rows(self) -> np.ndarray:
        """Return a mask of the rows whose linear predictors are finite under every draw.

        Raises:
            DataError: the function indexes past the end of an array for one of the rows.
        """
        first_draw = {name: values[0] for name, values in self.sites.items()}
        zero_predictors = np.zeros((2, len(self)))  # Placeholders for the location and log scale.
        self.user_function.check_indices(first_draw, self.columns, zero_predictors)
        chunks = np.array_split(np.arange(len(self)), len(self) // _CHUNK_ROWS + 1)
        return np.concatenate(
            [np.isfinite(self.take(rows).values()).all(axis=(0, 2)) for rows in chunks]
        )


@dataclass(frozen=True, kw_only=True)
class ProgramDraws(RegressionDraws):
    """Draws of all the parameters of a `Program`. Those of the user's function are in `sites`.

    Attributes:
        user_function: the user's function.
        encoding: the conversion of the columns that it receives.
    """

    user_function: "UserFunction"
    encoding: ProgramColumnEncoding

    def predictors(self, table: pd.DataFrame) -> ProgramPredictorDraws:
        """Return the draws of the linear predictors of a table's rows, with the chains merged."""
        # The latent sites are the ones that the function samples. Each becomes (all draws, ...).
        sites = {name: merge_chains(self.sites[name]) for name in self.user_function.latent_sites}
        return ProgramPredictorDraws(
            super().predictors(table), self.user_function, sites, self.encoding.encode(table)
        )

    def dimensions(self) -> dict[str, tuple[str, Sequence[object]]]:
        """Map the name of each vector parameter to the name and the labels of its last axis.

        They become the dimensions and coordinates of the posterior in ArviZ. A site of the function
        is labelled with the levels of a categorical column, if exactly one such column has as many
        levels as the site has elements.
        """
        dimensions = super().dimensions()
        level_counts = self.encoding.level_counts
        # `recorded_sites` names the sites whose draws are stored. They are the sampled ones, and
        # any `numpyro.deterministic` ones that are stored as well.
        for site in self.user_function.recorded_sites:
            shape = self.sites[site].shape[2:]  # The first two axes are the chains and the draws.
            columns = [column for column, count in level_counts.items() if shape == (count,)]
            if len(columns) == 1:
                dimensions[site] = f"{columns[0]}_code", self.encoding.levels[columns[0]]
        return dimensions

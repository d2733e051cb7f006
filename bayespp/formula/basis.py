"""The base class for the bases of penalized terms, and the basis of a `shrink` term.

A *formula*, such as `obs ~ ens_mean + random(station)`, lists the terms of a regression. Its
*response* is the observed column on the left side. A *table* is a pandas DataFrame with one row for
each place and time that is forecast.

A *smooth term* is any penalized term of a formula, even a random effect. A `SmoothTerm` is its
parsed call, with its text as `label` and its first argument as `variable`. The term's *basis* holds
what is learned from the training table, such as knots or factor levels, and computes the term's
columns of the design matrix for any table. Every basis is parameterized so that its penalized
coefficients have independent normal priors with one common standard deviation, which is estimated
from the data. The exceptions are correlated random effects, random walks and autoregressions.

The term `shrink(t_*)` regresses on all columns that match its glob patterns, and a pattern with a
leading minus excludes columns. A term such as `spline(x, by=z)` is multiplied by z, which is called
its `by` variable.

A column x of compass directions in degrees enters a `shrink` term as its two *components*, the sine
`sind(x)` and the cosine `cosd(x)`. `get_column_or_component` computes a component from such a name,
and `direction_of_component` returns the name x, or None if the name is not that of a component.

A term's columns of the design matrix are returned as a `MatrixPart`. It can store each distinct row
only once, with an integer array `key` that gives the stored row for each row of the table. The
bases of the other smooth terms are in the modules `splines`, `random_effects`, `time_terms` and
`spatial`.

An *unseen effect* is one that the training data cannot determine, such as the random effect of a
new station. Its standard deviation in a row is the term's prior standard deviation times a
multiplier, which is the row's *loading*.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list, warn
from bayespp.formula.matrix import MatrixPart
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.formula.terms import Formula, PredictorTerms
from bayespp.io.storage.records import State
from bayespp.table.columns import as_numbers, find_column, get_column, is_categorical
from bayespp.table.directions import direction_of_component, get_column_or_component
from bayespp.table.predictors import choose_predictors

# Storing only the distinct rows saves time if each occurs at least about this often on average.
_MIN_REPEATS_FOR_KEY = 4


class EffectPoints(NamedTuple):
    """The points at which a term's effect (its contribution to the linear predictor) is shown.

    Attributes:
        index: the value of the variable, or the level of the factor, at each point.
        part: the term's columns, with one row for each point.
        unseen_effect_loadings: for each point, the standard deviation of the part of the effect
            that the columns cannot represent, as a fraction of the term's prior standard deviation.
    """

    index: pd.Index
    part: MatrixPart
    unseen_effect_loadings: np.ndarray | float = 0.0


@dataclass(frozen=True, kw_only=True)
class SmoothBasis(ABC):
    """The basis of a smooth term.

    The formula has its own intercept, so the columns of a curve or surface should be centred on
    the training rows. Otherwise the term is confounded with the intercept, and the confidence band
    of its effect is far too wide.

    When a fitted model is saved, each dataclass field is stored under its name, or under the name
    that the field's metadata gives as "saved_as".

    Attributes:
        unpenalized: the number of leading columns whose coefficients are not penalized.
        by_mean: the training mean of the numeric variable z in a term such as `spline(x, by=z)`, or
            0 if the term does not centre z.
        by_sd: the training standard deviation of z. The columns are multiplied by
            `(z - by_mean) / by_sd`, so that the result does not depend on the units of z.
    """

    # The British spelling is deliberate, because existing saved models contain it.
    unpenalized: int = field(default=0, metadata={"saved_as": "unpenalised"})
    by_mean: float = 0.0
    by_sd: float = 1.0

    @property
    @abstractmethod
    def width(self) -> int:
        """Return the number of columns."""

    @abstractmethod
    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the term's columns for a table, before any `by` variable multiplies them.

        The columns are the sum of the returned parts. For the training table, there is only one.
        A row with a missing input must be NaN, so that it is left out of training.
        """

    @abstractmethod
    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return the points at which to show the effect. `points` is their number on a curve."""

    def unseen_effect_loadings(self, term: SmoothTerm, table: pd.DataFrame) -> np.ndarray | float:
        """Return each row's multiplier (loading) of an effect that training could not estimate.

        An example is the random effect of a new station. Such an effect has the mean 0, and its
        standard deviation is the returned number times the term's prior standard deviation.
        """
        return 0.0

    def draw_unseen_effects(
        self, term: SmoothTerm, table: pd.DataFrame, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the effects that training could not estimate, jointly for all rows.

        `unseen_effect_loadings` describes these effects. The term's prior standard deviation is
        taken to be 1. The result has the shape (rows, `count`).
        """
        return np.zeros((len(table), count))

    @property
    def sd_divisor(self) -> float:
        """Return the divisor that converts the fitted prior standard deviation to the reported one.

        It differs from 1 only for a random walk, which is fitted in a rescaled unit of time.
        """
        return 1.0

    @property
    def labels(self) -> tuple[str, ...]:
        """Return the names of the coefficients, or () if they have no individual meaning."""
        return ()

    @property
    def coefficient_scale(self) -> np.ndarray | float:
        """Return the divisor that converts the coefficients to effects per unit of a variable."""
        return self.by_sd

    @classmethod
    def _saved_names(cls) -> dict[str, str]:
        """Map the name of each dataclass field to the name under which it is saved."""
        return {item.name: item.metadata.get("saved_as", item.name) for item in fields(cls)}

    def state(self) -> State:
        """Return the dictionary that represents this basis when a fitted model is saved."""
        return {saved: getattr(self, name) for name, saved in self._saved_names().items()}

    @classmethod
    def restore(cls, state: State) -> Self:
        """Rebuild a basis from its saved dictionary, ignoring any extra entries of older files."""
        return cls(**{name: state[saved] for name, saved in cls._saved_names().items()})


def weighted_mean_and_sd(
    values: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and population standard deviation along the first axis."""
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average(np.square(values - mean), axis=0, weights=weights))


class UniquePoints(NamedTuple):
    """The distinct combinations of the values of one or more variables.

    Attributes:
        values: the combinations in lexicographic order, of shape (points, variables).
        key: for each row of the data, the index of its combination in `values`.
    """

    values: np.ndarray
    key: np.ndarray

    @classmethod
    def from_variables(cls, variables: list[np.ndarray]) -> "UniquePoints":
        """Find the distinct combinations in arrays of shape (rows,). NaN counts as a value."""
        key = np.zeros(len(variables[0]), dtype=np.int64)
        for values in variables:
            value_indices, uniques = pd.factorize(values, sort=True, use_na_sentinel=False)
            # Pair each row's combination so far with this variable's value, and number the distinct
            # pairs from 0.
            key = pd.factorize(key * len(uniques) + value_indices, sort=True)[0]
        # Find one row for each combination. It does not matter which of its rows is written last.
        example_row = np.zeros(key.max(initial=-1) + 1, dtype=int)
        example_row[key] = np.arange(len(key))
        return cls(np.column_stack([values[example_row] for values in variables]), key)

    def matrix_part(self, evaluate_basis: Callable[[np.ndarray], np.ndarray]) -> MatrixPart:
        """Return the columns for all rows, while evaluating the basis once per distinct point.

        `evaluate_basis` maps an array of shape (points, variables) to (points, columns).
        """
        basis = evaluate_basis(self.values)
        if _MIN_REPEATS_FOR_KEY * len(basis) <= len(self.key):
            return MatrixPart.from_basis(basis, self.key)
        return MatrixPart.from_basis(basis[self.key])


def identity_part(width: int) -> MatrixPart:
    """Return the identity matrix as a `MatrixPart`, whose row j selects coefficient j."""
    indices = np.arange(width)
    # `columns` holds the indices of the coefficients. `basis=None` means that each row has a 1 in
    # the column that `key` gives, and 0 in the others.
    return MatrixPart(columns=indices, basis=None, key=indices)


def select_shrinkage_columns(
    term: SmoothTerm,
    predictor: PredictorTerms,
    formula: Formula,
    table: pd.DataFrame,
    reserved: Collection[str],
) -> list[str]:
    """Return the sorted names of the numeric columns that a `shrink` term selects from a table.

    The response and columns whose values are all missing are never selected. Neither is a column
    that the same linear predictor already has as a linear term or an offset. Categorical columns
    are always left out. They cause a warning only if no other term of the formula uses them.

    Args:
        term: the `shrink` term.
        predictor: the terms of the linear predictor (such as the location) that contains it.
        formula: the whole formula.
        table: the training table.
        reserved: the columns that the pattern `*` skips. They are those that identify a row (such
            as `station`), the case weights, the ensemble members, the columns by which the model is
            fitted separately, and those that a user's NumPyro function reads.
    """
    included = [pattern for pattern in term.patterns if not pattern.startswith("-")]
    excluded = [pattern[1:] for pattern in term.patterns if pattern.startswith("-")]
    response = formula.response.column
    # Expand the patterns to column names. None selects all columns that are not reserved and do not
    # hold times.
    names = choose_predictors(
        table, None if "*" in included else included, excluded, response, reserved
    )
    # Each linear term is a tuple of the variables that are multiplied together.
    main_effects = [variables[0] for variables in predictor.linear if len(variables) == 1]
    # `find_column` gives the table's spelling of a name, which may differ in case and spacing.
    already_used = {
        find_column(table.columns, direction_of_component(str(variable)) or str(variable))
        for variable in [*predictor.offsets, *main_effects]
    }
    names = [name for name in names if name not in already_used and table[name].notna().any()]
    categorical = [name for name in names if is_categorical(get_column(table, name))]
    # `formula.regressors` are the table's columns that are named on the right side of the formula.
    unused = [name for name in categorical if name not in formula.regressors]
    if unused:
        warn(
            f"The term `{term.label}` takes only numeric columns, so it leaves out "
            f"{format_list(unused)}. To use a categorical column, add a term such as "
            f"`random({unused[0]})`. To avoid this warning without using the column, exclude it as "
            f"in `shrink(*, -{unused[0]})`.",
            code="shrink_skips_categorical",
            columns=unused,
        )
    return sorted(set(names) - set(categorical))


@dataclass(frozen=True, kw_only=True)
class ShrinkageBasis(SmoothBasis):
    """The basis of a `shrink` term, whose columns are standardized so that one prior suits all.

    Attributes:
        names: the names of the table's columns that the term uses. A compass direction x is listed
            as its sine `sind(x)` and its cosine `cosd(x)`.
        means: their means in the training table.
        sds: their standard deviations in the training table.
    """

    names: tuple[str, ...]
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def from_table(
        cls, term: SmoothTerm, table: pd.DataFrame, names: list[str], weights: np.ndarray | None
    ) -> "ShrinkageBasis":
        """Learn how to standardize the named columns, and drop the ones that are constant.

        This raises a `DataError` if no column remains.
        """
        # `as_numbers` reads a column as an array of floats, with NaN where a value is missing.
        columns = {name: as_numbers(get_column_or_component(table, name)) for name in names}
        varying = {name: values for name, values in columns.items() if np.ptp(values) > 0}
        if not varying:
            raise DataError(
                f"The term `{term.label}` matches no numeric column that varies in the training "
                "data. Change its patterns or remove it from the formula."
            )
        means, sds = weighted_mean_and_sd(np.column_stack(list(varying.values())), weights)
        return cls(names=tuple(varying), means=means, sds=sds)

    @property
    def width(self) -> int:
        """Return the number of selected columns."""
        return len(self.names)

    @property
    def labels(self) -> tuple[str, ...]:
        """Return the names of the selected columns, which name the coefficients."""
        return self.names

    @property
    def coefficient_scale(self) -> np.ndarray:
        """Return the columns' standard deviations, which convert coefficients to original units."""
        return self.sds

    def matrix_parts(self, term: SmoothTerm, table: pd.DataFrame) -> list[MatrixPart]:
        """Return the standardized columns."""
        x = np.column_stack(
            [as_numbers(get_column_or_component(table, name)) for name in self.names]
        )
        return [MatrixPart.from_basis((x - self.means) / self.sds)]

    def effect_points(self, term: SmoothTerm, points: int) -> EffectPoints:
        """Return one point for each column, which gives the effect of one standard deviation.

        The requested number of `points` is ignored.
        """
        index = pd.Index(self.names, name="effect of one sd")
        return EffectPoints(index, identity_part(self.width))

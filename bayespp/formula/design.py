"""Build design matrices from a formula and a table.

A *formula*, such as `obs ~ ens_mean | log(ens_sd)`, lists the terms of a regression for the
parameters of a forecast distribution. A *table* is a pandas DataFrame with one row per forecast.

A `FormulaDesign` stores what was learned from the training table, such as the levels of factors and
the knots of splines, so that a table to predict gets the same columns.

A formula has one *linear predictor* for the location, one for the log scale, and possibly more for
shape parameters. All their coefficients are stored in one vector, in that order. Within a linear
predictor, the columns of the linear terms come first, and then those of the *smooth terms*, which
are the penalized terms such as `spline(x)` and `random(station)`. The *basis* of a smooth term
computes its columns, and a *block* is a range of those columns whose coefficients share one prior
standard deviation. In `spline(x, by=z)`, the variable z that multiplies the term is its `by`
variable. The smooth term `shrink(t_*)` regresses on all columns that match its patterns, and
shrinks their coefficients toward 0. The smooth term `spatial(...)` is a Gaussian process over
longitude and latitude. `walk(t)` is a random walk over the times t, and `ar(t)` is an
autoregression. Without a `by` variable, they make the intercept vary in time. `(1 + x | g)` gives
each category of g a random intercept and a random slope of x, which are correlated. `increasing(x)`
and `decreasing(x)` are monotone splines. `cyclic(x)` is a periodic spline, and `tensor(x, y)` is a
tensor product of two splines. A term's `kind` is the name of its type, such as "walk".

A *variable* is a column or an expression such as `log(x)`, and its name is that text. The
*regressors* are the columns of the table that the terms read. A *factor* is a categorical variable,
and its *levels* are its categories. A *part* (`MatrixPart`) holds the values of some columns of a
design matrix, and their indices as `columns`. A `DesignMatrix` holds the parts of each linear
predictor. `formula.predictors` lists the terms of each linear predictor, and not the regressors.

An *unseen effect* is one that the training data cannot determine, such as the random effect of a
new station. Its standard deviation in a row is the block's prior standard deviation times a
multiplier, which is the row's *loading*.

The *family* is the type of the forecast distribution, such as the normal. A *direction* is a column
of compass directions in degrees. It usually enters the terms through its two *components*, which
are its sine `sind(x)` and its cosine `cosd(x)`. A *calm* is a row in which the matching speed, such
as `wind_speed` for `wind_direction`, is 0. Both components are then 0.

An *expansion* (`FormulaExpansion`) records which columns are directions, and two ways in which a
family can change the terms. Its `location_predictors` are the indices of the location and of any
shape parameters that get the same terms, as the log odds of several unordered categories do. Its
`drops_scale_intercept` is true if the family has no scale, or if only ratios of scales can be
estimated, as in ordinal regression. The intercept of the log scale is then not a free parameter.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import DataError, format_list
from bayespp.formula.basis import (
    ShrinkageBasis,
    SmoothBasis,
    select_shrinkage_columns,
    weighted_mean_and_sd,
)
from bayespp.formula.expressions import Expression, Name, evaluate
from bayespp.formula.matrix import DesignMatrix, MatrixPart, hstack_parts, single_predictor_matrix
from bayespp.formula.random_effects import random_effect_class
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.formula.spatial import MaternBasis
from bayespp.formula.splines import SplineBasis, TensorBasis
from bayespp.formula.terms import (
    INTERCEPT_TERM,
    Formula,
    FormulaExpansion,
    LinearTerm,
    PredictorTerms,
    expand_formula,
    factor_column,
)
from bayespp.formula.time_terms import MarkovBasis
from bayespp.io.storage.records import State
from bayespp.table.columns import describe_rows, find_column, get_column, is_categorical
from bayespp.table.directions import direction_of_component, expand_directions, find_calms
from bayespp.table.labels import UNSEEN_LEVEL, encode_levels, factorize

# The names of the coefficients of the location and of the log scale begin with these.
COEFFICIENT_PREFIXES = ("", "log_scale:")
INTERCEPT = "intercept"
NO_EXPANSION = FormulaExpansion()
_BASIS_CLASSES: dict[str, type[SmoothBasis]] = {
    "spline": SplineBasis,
    "cyclic": SplineBasis,
    "tensor": TensorBasis,
    "walk": MarkovBasis,
    "ar": MarkovBasis,
    "spatial": MaternBasis,
    "shrink": ShrinkageBasis,
}


class SmoothBlock(NamedTuple):
    """The columns of one smooth term, or of its copy for one level of a `by` factor.

    Attributes:
        name: the name under which results are shown, such as "log_scale:spline(x)".
        term: the smooth term.
        basis: the basis of the term.
        predictor: the index of the linear predictor that contains the term.
        columns: the block's columns in the whole design matrix.
        by_level: the index of the level if the `by` variable is a factor, and otherwise None.
    """

    name: str
    term: SmoothTerm
    basis: SmoothBasis
    predictor: int
    columns: slice
    by_level: int | None

    @property
    def penalized_columns(self) -> slice:
        """Return the block's columns that have a penalty. A spline's linear trend has none."""
        return slice(self.columns.start + self.basis.unpenalized, self.columns.stop)

    def to_design_columns(self, part: MatrixPart) -> MatrixPart:
        """Renumber the basis's columns, which start at 0, as columns of the whole design matrix."""
        return part._replace(columns=part.columns + self.columns.start)

    def matrix_parts(
        self, table: pd.DataFrame, multiplier: np.ndarray | float | None
    ) -> list[MatrixPart]:
        """Return parts that add up to the block's columns, with each row times `multiplier`."""
        parts = self.basis.matrix_parts(self.term, table)
        return [self.to_design_columns(part).scale_rows(multiplier) for part in parts]


class LinearFunctions(NamedTuple):
    """One linear function of the coefficients for each row of a table.

    Attributes:
        matrix: a design matrix with a single linear predictor, which computes the functions.
        unseen_effect_loadings: the multipliers (loadings) of effects that training could not
            estimate, such as the random effect of a weather station that is not in the training
            table, of shape (rows, blocks).
    """

    matrix: DesignMatrix
    unseen_effect_loadings: np.ndarray


class DesignLayout(NamedTuple):
    """The assignment of the columns of a design matrix to the terms of the formula.

    Attributes:
        names: the names of the coefficients of the linear terms, such as "log_scale:ens_sd".
        linear_columns: the column of each of those coefficients.
        blocks: the blocks of all smooth terms, in the order of their columns.
        sizes: the number of columns of each linear predictor in the formula.
    """

    names: list[str]
    linear_columns: list[int]
    blocks: list[SmoothBlock]
    sizes: tuple[int, ...]

    @property
    def column_by_name(self) -> dict[str, int]:
        """Return a mapping from the name of each linear coefficient to its column."""
        return dict(zip(self.names, self.linear_columns, strict=True))


def regressor_names(formula: Formula, table: pd.DataFrame, reserved: Collection[str]) -> list[str]:
    """Return the columns that the right side of a formula reads, including those of `shrink`.

    `reserved` lists the columns that `shrink(*)` must skip, such as the column of row weights.
    """
    names = list(formula.regressors)
    for predictor in formula.predictors:
        for term in predictor.smooths:
            if term.patterns:  # Only a `shrink` term has patterns of column names, such as `t_*`.
                names += select_shrinkage_columns(term, predictor, formula, table, reserved)
    return list(dict.fromkeys(names))


def complete_rows(
    names: Iterable[str], table: pd.DataFrame, unneeded_in_calm: Collection[str] = ()
) -> np.ndarray:
    """Return a mask of the rows in which none of the named columns is missing.

    The compass directions in `unneeded_in_calm` may be missing where their speed is 0.
    """
    complete = np.ones(len(table), dtype=bool)
    for name in names:
        has_value = get_column(table, name).notna().to_numpy()
        if find_column(unneeded_in_calm, name):
            has_value = has_value | find_calms(table, name)
        complete &= has_value
    return complete


def factor_variables(formula: Formula, table: pd.DataFrame) -> dict[str, pd.Series]:
    """Map each categorical variable of the linear terms, as it is written, to its column."""
    factors = {}
    for variable in formula.variables:
        if name := factor_column(variable):  # The variable is written as `factor(name)`.
            factors[str(variable)] = get_column(table, name)
        elif isinstance(variable, Name):  # The variable is just the name of a column.
            column = get_column(table, variable.name)
            if is_categorical(column):
                factors[str(variable)] = column
    return factors


@dataclass(frozen=True)
class FormulaDesign:
    """A formula together with the factor levels and bases that were learned in training.

    Attributes:
        text: the formula.
        levels: the levels of each categorical variable of the linear terms, under its name.
        bases: the basis of each smooth term, in the order of `formula.smooths`.
        shapes: the names of the linear predictors for shape parameters that the formula contains.
        has_added_ar: whether the location ends with an `ar` term that is not in `text`. Fitting
            adds it if a `walk` term of the intercept would otherwise fit short-lived errors that
            are correlated in time, in addition to lasting changes.
        expansion: how the family of distributions and any directions change the terms in `text`.
    """

    text: str
    levels: dict[str, tuple[str, ...]]
    bases: tuple[SmoothBasis, ...]
    shapes: tuple[str, ...] = ()
    has_added_ar: bool = False
    expansion: FormulaExpansion = NO_EXPANSION

    @classmethod
    def from_table(
        cls,
        text: str,
        table: pd.DataFrame,
        shapes: tuple[str, ...] = (),
        weights: np.ndarray | None = None,
        reserved: Collection[str] = (),
        expansion: FormulaExpansion = NO_EXPANSION,
    ) -> "FormulaDesign":
        """Learn the factor levels and the bases of a formula from a training table.

        Args:
            text: the formula.
            table: the training rows. If there are smooth terms, no regressor may be missing.
            shapes: the names of the linear predictors of all shape parameters of the forecast
                distribution, whether or not the formula has terms for them.
            weights: the weight of each row, which is used when a variable is standardized.
            reserved: the columns that `shrink(*)` must skip.
            expansion: how the family of distributions and any directions change the terms.
        """
        formula = expand_formula(text, expansion)
        factors = factor_variables(formula, table)
        levels = {name: tuple(factorize(column).levels) for name, column in factors.items()}
        bases = []
        for index, predictor in enumerate(formula.predictors):
            is_location = index in expansion.location_predictors
            for term in predictor.smooths:
                basis = _learn_basis(
                    term, predictor, is_location, formula, table, weights, reserved
                )
                if term.by is not None and str(term.by) not in levels:
                    # A numeric `by` variable is standardized. A constant one is only centred.
                    # If `centres_by` is false, as in `(0 + x | g)`, the mean is not subtracted.
                    by = evaluate(term.by, table)
                    mean, sd = map(float, weighted_mean_and_sd(by, weights))
                    basis = replace(
                        basis, by_mean=mean * term.centres_by, by_sd=sd if np.ptp(by) else 1.0
                    )
                bases.append(basis)
        shape_count = len(formula.predictors) - 2  # The first two are the location and log scale.
        return cls(text, levels, tuple(bases), shapes[:shape_count], expansion=expansion)

    def state(self) -> State:
        """Return the dictionary that represents this design when a fitted model is saved."""
        bases = tuple(basis.state() for basis in self.bases)
        shapes = {"shapes": self.shapes} if self.shapes else {}
        added: State = {"has_added_ar": True} if self.has_added_ar else {}
        if self.expansion != NO_EXPANSION:
            added = {**added, "expansion": self.expansion._asdict()}
        return {"text": self.text, "levels": self.levels, "bases": bases, **shapes, **added}

    @classmethod
    def restore(cls, state: State) -> "FormulaDesign":
        """Rebuild a design from the dictionary that the method `state` returns."""
        if not (state["levels"] or state["bases"] or "shapes" in state or "expansion" in state):
            return _shared_design(state["text"])
        has_added_ar = state.get("has_added_ar", False)
        expansion = FormulaExpansion(**state.get("expansion", {}))
        shapes = state.get("shapes", ())
        design = cls(state["text"], state["levels"], (), shapes, has_added_ar, expansion)
        bases = tuple(
            (_BASIS_CLASSES.get(term.kind) or random_effect_class(term)).restore(basis_state)
            for term, basis_state in zip(design.formula.smooths, state["bases"], strict=True)
        )
        return replace(design, bases=bases)

    @property
    def formula(self) -> Formula:
        """Return the parsed formula."""
        formula = expand_formula(self.text, self.expansion)
        if not self.has_added_ar:
            return formula
        location = formula.predictors[0]
        walk = next(filter(_is_walk_of_intercept, location.smooths))
        added = replace(walk, kind="ar", label=walk.label.replace("walk", "ar", 1))
        location = replace(location, smooths=(*location.smooths, added))
        predictors = list(formula.predictors)
        for index in self.expansion.location_predictors:
            predictors[index] = location
        return replace(formula, predictors=tuple(predictors))

    @property
    def walks_without_ar(self) -> list[int]:
        """Return the indices of the blocks of the location's first `walk` without a `by` variable.

        There is one for each linear predictor that has the location's terms. There are none if the
        location has no such walk, or already has an `ar` term without a `by` variable.
        """
        terms = self.formula.predictors[0].smooths
        if any(term.kind == "ar" and term.by is None for term in terms):
            return []
        walk = next(filter(_is_walk_of_intercept, terms), None)
        return [
            index
            for index, block in enumerate(self.layout.blocks)
            if block.term == walk and block.predictor in self.expansion.location_predictors
        ]

    def with_added_ar(self, walk: SmoothBlock) -> "FormulaDesign":
        """Return the design with an added `ar` term that has the same times as the block `walk`.

        `walk` is a block whose index is in `walks_without_ar`. The `timescale`, over which the
        autoregression's correlation decays, is a placeholder until `with_timescales` sets it.
        """
        ends = np.cumsum([len(predictor.smooths) for predictor in self.formula.predictors])
        bases = list(self.bases)
        for index in reversed(self.expansion.location_predictors):
            bases.insert(ends[index], replace(walk.basis, timescale=1.0))  # type: ignore[call-arg]
        return replace(self, bases=tuple(bases), has_added_ar=True)

    @property
    def constrained_names(self) -> tuple[str, ...]:
        """Return the names of the coefficients that fitting derives from the other coefficients."""
        return (self.prefixes[1] + INTERCEPT,) if self.expansion.drops_scale_intercept else ()

    @property
    def prefixes(self) -> list[str]:
        """Return the prefix of the coefficient names of each linear predictor."""
        return [*COEFFICIENT_PREFIXES, *(f"{name}:" for name in self.shapes)]

    @property
    def regressors(self) -> list[str]:
        """Return the names of the columns that a table needs for prediction."""
        names = list(self.formula.regressors)
        for basis in self.bases:
            if isinstance(basis, ShrinkageBasis):
                # The names `sind(x)` and `cosd(x)` are the sine and cosine of the direction x.
                names += [direction_of_component(name) or name for name in basis.names]
        return list(dict.fromkeys(names))

    @cached_property
    def layout(self) -> DesignLayout:
        """Return the names and column indices of the linear coefficients and of the blocks."""
        names, linear_columns, blocks, sizes = [], [], [], []
        remaining_bases = iter(self.bases)
        column = 0
        for index, predictor in enumerate(self.formula.predictors):
            first_column = column
            prefix = self.prefixes[index]
            for linear_term in predictor.linear:
                for name in self._coefficient_names(linear_term, predictor):
                    names.append(prefix + name)
                    linear_columns.append(column)
                    column += 1
            for term in predictor.smooths:
                basis = next(remaining_bases)
                for name, by_level in self._block_names(term).items():
                    columns = slice(column, column + basis.width)
                    blocks.append(SmoothBlock(prefix + name, term, basis, index, columns, by_level))
                    column += basis.width
            sizes.append(column - first_column)
        return DesignLayout(names, linear_columns, blocks, tuple(sizes))

    def _block_names(self, term: SmoothTerm) -> dict[str, int | None]:
        """Map the name of each block of a term to its level of the `by` factor, or to None."""
        by_levels = self.levels.get(str(term.by))
        if not by_levels:
            # The label is the term as text, such as "spline(x)".
            return {term.label: None}
        names = {f"{term.label}[{level}]": index for index, level in enumerate(by_levels)}
        # The first level gets no block if a random intercept already represents it.
        return dict(list(names.items())[term.skips_first_level :])

    @cached_property
    def correlated_blocks(self) -> dict[str, list[int]]:
        """Map the name of each term such as `(1 + x | station)` to the indices of its blocks.

        A random intercept comes first. A term with a single block has no correlations to estimate,
        and is left out.
        """
        indices: dict[str, list[int]] = {}
        for index, block in enumerate(self.layout.blocks):
            if block.term.correlated_with:  # This is the text of the whole term, or else "".
                name = self.prefixes[block.predictor] + block.term.correlated_with
                indices.setdefault(name, []).append(index)
        return {name: blocks for name, blocks in indices.items() if len(blocks) > 1}

    @cached_property
    def time_blocks(self) -> dict[str, list[int]]:
        """Map the name of each `walk` or `ar` term to the indices of its blocks."""
        indices: dict[str, list[int]] = {}
        for index, block in enumerate(self.layout.blocks):
            if isinstance(block.basis, MarkovBasis):
                name = self.prefixes[block.predictor] + block.term.label
                indices.setdefault(name, []).append(index)
        return indices

    def monotone_constraints(self, column_count: int) -> np.ndarray:
        """Return a matrix A such that all monotone splines are monotone if Aθ ≥ 0.

        θ holds all `column_count` coefficients. A has the shape (constraints, `column_count`).
        """
        rows = [np.empty((0, column_count))]
        for block in self.layout.blocks:
            # `direction` is 1 for an increasing spline, -1 for a decreasing one, and otherwise 0.
            if isinstance(block.basis, SplineBasis) and block.term.direction:
                padding = (0, 0), (block.columns.start, column_count - block.columns.stop)
                rows.append(np.pad(block.basis.monotone_constraints(block.term), padding))
        return np.vstack(rows)

    def with_timescales(self, timescales: Mapping[str, float]) -> "FormulaDesign":
        """Return the design with the given timescales of `ar` terms, which are keyed by name."""
        bases = list(self.bases)
        for name, timescale in timescales.items():
            fitted = self.layout.blocks[self.time_blocks[name][0]].basis
            position = [basis is fitted for basis in bases].index(True)
            bases[position] = replace(fitted, timescale=timescale)  # type: ignore[call-arg]
        return replace(self, bases=tuple(bases))

    @property
    def coefficient_names(self) -> list[str]:
        """Return the names that `varying_coefficient` accepts.

        They are those of the linear coefficients, and of any random slope without a linear term.
        """
        slopes = [
            self.prefixes[block.predictor] + str(block.term.by)
            for block in self.layout.blocks
            if block.term.by is not None and block.by_level is None
        ]
        return list(dict.fromkeys([*self.layout.names, *slopes]))

    def _first_indicator_level(
        self, factor: Expression, term: LinearTerm, predictor: PredictorTerms
    ) -> int:
        """Return the index, 0 or 1, of the factor's first level that gets an indicator column.

        As in R's treatment coding, level 0 is dropped when its column would be redundant.
        That is so if the term without this factor is also in the linear predictor, or if the term
        is a main effect that follows the main effect of another factor.
        """
        other_variables = frozenset(term) - {factor}
        earlier_terms = predictor.linear[: predictor.linear.index(term)]
        follows_factor = not other_variables and any(
            len(earlier) == 1 and str(earlier[0]) in self.levels for earlier in earlier_terms
        )
        return int(follows_factor or other_variables in map(frozenset, predictor.linear))

    def _coefficient_names(self, term: LinearTerm, predictor: PredictorTerms) -> list[str]:
        """Return the name of each column of a linear term, such as "x:region[north]"."""
        is_column_named_intercept = term == (Name(INTERCEPT),) and INTERCEPT not in self.levels
        if is_column_named_intercept and INTERCEPT_TERM in predictor.linear:
            return [f"`{INTERCEPT}`"]  # The back quotes distinguish it from the real intercept.
        combinations: list[tuple[str, ...]] = [()]
        for variable in term:
            column_names = [str(variable)]
            if levels := self.levels.get(str(variable)):
                indicator_levels = levels[self._first_indicator_level(variable, term, predictor) :]
                column_names = [f"{variable}[{level}]" for level in indicator_levels]
            combinations = [(*earlier, name) for earlier in combinations for name in column_names]
        return [":".join(combination) or INTERCEPT for combination in combinations]

    def _variable_columns(self, variable: Expression, table: pd.DataFrame) -> np.ndarray:
        """Return one column for a numeric variable, or an indicator for each level of a factor.

        A missing value gives NaN. A level that was not in the training table raises a `DataError`.
        """
        levels = self.levels.get(str(variable))
        if levels is None:
            return evaluate(variable, table)[:, None]
        values = get_column(table, factor_column(variable) or str(variable))
        # This is each value's index in `levels`, or `UNSEEN_LEVEL` if it is not among them.
        level_index = encode_levels(values, levels)
        is_new = level_index == UNSEEN_LEVEL
        if is_new.any():
            raise DataError(
                f"The column `{values.name}` has levels that were unseen in training "
                f"({format_list(values[is_new].unique())}) {describe_rows(table.index, is_new)}. "
                "The model has no coefficient for them. Drop those rows, or fit the model with "
                f"`random({values.name})`, which can predict new levels."
            )
        is_missing = level_index[:, None] == -1  # `encode_levels` returns -1 for a missing value.
        return np.where(is_missing, np.nan, level_index[:, None] == np.arange(len(levels)))

    def _term_columns(
        self, term: LinearTerm, predictor: PredictorTerms, table: pd.DataFrame
    ) -> np.ndarray:
        """Return the columns of a linear term, of shape (rows, columns)."""
        # A linear term is a tuple of variables that are multiplied. The intercept has none.
        if term == INTERCEPT_TERM:
            return np.ones((len(table), 1))
        matrices = []
        for variable in term:
            columns = self._variable_columns(variable, table)
            if str(variable) in self.levels:
                columns = columns[:, self._first_indicator_level(variable, term, predictor) :]
            matrices.append(columns)
        return reduce(_row_wise_kronecker, matrices)

    def by_multiplier(self, block: SmoothBlock, table: pd.DataFrame) -> np.ndarray | None:
        """Return what multiplies a block in each row, or None if its term has no `by` variable.

        For a factor this is the indicator of the block's level. For a numeric variable it is the
        standardized value.
        """
        if block.term.by is None:
            return None
        by = self._variable_columns(block.term.by, table)
        if block.by_level is not None:
            return by[:, block.by_level]
        return (by[:, 0] - block.basis.by_mean) / block.basis.by_sd

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return the dense columns of the linear terms of all linear predictors, side by side.

        The shape is (rows, linear coefficients). A missing regressor gives NaN. Smooth terms and
        offsets (terms whose coefficient is fixed at 1) are left out, so a formula that has any
        needs `full_matrix`.
        """
        return np.hstack(
            [
                self._term_columns(term, predictor, table)
                for predictor in self.formula.predictors
                for term in predictor.linear
            ]
        )

    def full_matrix(self, table: pd.DataFrame, shape_count: int) -> DesignMatrix:
        """Return the design matrix of all terms, with the offsets.

        The first part of each linear predictor holds all its unpenalized columns, and each later
        part holds one block's penalized columns.

        Args:
            table: the rows for which to build the matrix.
            shape_count: the number of shape parameters of the forecast distribution. Each one for
                which the formula has no terms gets a linear predictor with only an intercept.
        """
        rows = len(table)
        parts = []
        offsets = np.zeros((2 + shape_count, rows))
        first_column = 0
        for index, predictor in enumerate(self.formula.predictors):
            linear = [self._term_columns(term, predictor, table) for term in predictor.linear]
            x = np.hstack([np.empty((rows, 0)), *linear])
            unpenalized = [MatrixPart(first_column + np.arange(x.shape[1]), x)]
            penalized = []
            for block in self.layout.blocks:
                if block.predictor != index:
                    continue
                for part in block.matrix_parts(table, self.by_multiplier(block, table)):
                    if block.basis.unpenalized:  # This counts leading columns without a penalty.
                        unpenalized.append(part.select_columns(slice(block.basis.unpenalized)))
                        part = part.select_columns(slice(block.basis.unpenalized, None))
                    penalized.append(part)
            parts.append((hstack_parts(unpenalized), *penalized))
            offsets[index] = sum(evaluate(variable, table) for variable in predictor.offsets)
            first_column += self.layout.sizes[index]
        for column in range(first_column, first_column + shape_count - len(self.shapes)):
            parts.append((_column_of_ones(column, rows),))
        return DesignMatrix(tuple(parts), offsets)

    def unseen_effect_loadings(self, table: pd.DataFrame) -> np.ndarray:
        """Return the multipliers (loadings) of effects that training could not estimate.

        Such effects are the random effect of a level that was not in the training table, the
        variation of a `spatial` term that is left undetermined far from the training coordinates,
        and the change of a `walk` or `ar` term since the nearest training times.
        Each adds to its linear predictor the multiplier times a normal random number that has the
        mean 0 and the block's prior standard deviation. The result has the shape (rows, blocks).
        """
        loadings = np.zeros((len(table), len(self.layout.blocks)))
        for index, block in enumerate(self.layout.blocks):
            loadings[:, index] = block.basis.unseen_effect_loadings(block.term, table)
            multiplier = self.by_multiplier(block, table)
            if multiplier is not None:
                loadings[:, index] *= multiplier
        return loadings

    def varying_coefficient(self, name: str, table: pd.DataFrame) -> LinearFunctions:
        """Return the linear functions that give the value of the named coefficient in each row.

        A smooth term f with a numeric `by` variable z contributes f (z - mean) / sd to its linear
        predictor. It therefore adds f / sd to the coefficient of z, and -f mean / sd to the
        intercept. Every other smooth term counts entirely toward the intercept, apart from the `ar`
        term that fitting has added if `has_added_ar` is true.
        """
        blocks = self.layout.blocks
        column = self.layout.column_by_name.get(name)
        parts = [] if column is None else [_column_of_ones(column, len(table))]
        loadings = np.zeros((len(table), len(blocks)))
        for index, block in enumerate(blocks):
            prefix = self.prefixes[block.predictor]
            basis = block.basis
            has_numeric_by = block.term.by is not None and block.by_level is None
            multiplier: np.ndarray | float | None
            is_in_location = block.predictor in self.expansion.location_predictors
            is_ar_of_intercept = (
                is_in_location and block.term.kind == "ar" and block.term.by is None
            )
            if self.has_added_ar and is_ar_of_intercept:
                continue
            if name == prefix + INTERCEPT and has_numeric_by:
                multiplier = -basis.by_mean / basis.by_sd
            elif name == prefix + INTERCEPT:
                multiplier = self.by_multiplier(block, table)
            elif name == prefix + str(block.term.by) and has_numeric_by:
                multiplier = 1 / basis.by_sd
            else:
                continue
            parts += block.matrix_parts(table, multiplier)
            loadings[:, index] = basis.unseen_effect_loadings(block.term, table)
            if multiplier is not None:
                loadings[:, index] *= multiplier
        return LinearFunctions(single_predictor_matrix(parts, len(table)), loadings)


def _is_walk_of_intercept(term: SmoothTerm) -> bool:
    """Return whether a term is a `walk` without a `by` variable."""
    return term.kind == "walk" and term.by is None


def _row_wise_kronecker(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply each column of `left` by each column of `right`, whose index varies fastest."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def _column_of_ones(column: int, rows: int) -> MatrixPart:
    """Return a part that adds the coefficient with the index `column` to every row."""
    return MatrixPart(np.array([column]), np.ones((rows, 1)))


def _learn_basis(
    term: SmoothTerm,
    predictor: PredictorTerms,
    is_location: bool,
    formula: Formula,
    table: pd.DataFrame,
    weights: np.ndarray | None,
    reserved: Collection[str],
) -> SmoothBasis:
    """Learn the basis of one smooth term of `predictor` from the training table."""
    match term.kind:
        case "random":
            return random_effect_class(term).from_table(term, table)
        case "walk" | "ar":
            return MarkovBasis.from_table(term, table)
        case "tensor":
            return TensorBasis.from_table(term, table)
        case "spatial":
            return MaternBasis.from_table(term, table)
        case "shrink":
            names = select_shrinkage_columns(term, predictor, formula, table, reserved)
            # This replaces the name of each direction by the names of its sine and its cosine.
            names = expand_directions(names, formula.directions)
            return ShrinkageBasis.from_table(term, table, names, weights)
    if term.kind not in {"spline", "cyclic"}:
        raise NotImplementedError(f"`_learn_basis` has no basis for the term `{term.kind}`.")
    # The linear trend in `spline(x)` is the term `x`, and the one in `spline(x, by=z)` is `x:z`.
    line = frozenset(variable for variable in (term.variable, term.by) if variable is not None)
    has_linear_term = line in map(frozenset, predictor.linear)
    # Only the location is extrapolated linearly. In the log scale, that would make the scale grow
    # exponentially.
    return SplineBasis.from_table(term, table, has_linear_term, constant_outside=not is_location)


@lru_cache(maxsize=256)
def _shared_design(text: str) -> FormulaDesign:
    """Return the design of a formula that has no factors, smooth terms or shape terms.

    Such a design does not depend on the data. When separate regressions for thousands of weather
    stations are loaded, they all share this one object, so its `layout` is computed only once.
    """
    return FormulaDesign(text, levels={}, bases=())

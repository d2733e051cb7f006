"""Draws of a regression's parameters, and the linear predictors that follow from them.

The draws may come from the posterior, from an approximation of it, or from the prior. Forecasts,
predictive checks and the export to ArviZ treat them all alike.

The regression has one *linear predictor* for the location, one for the log scale, and one for each
shape parameter of its distribution family. `theta` holds all their coefficients, one for each
column of the design matrix. A *block* is the set of those columns that belong to one penalized
term, such as `random(station)`. Its coefficients share a prior standard deviation (sd). In a term
such as `spline(x, by=z)`, the *`by` variable* z multiplies the term.

A `FormulaDesign` builds the design matrix from a table, which is a pandas DataFrame with one row
per forecast. It holds the formula, such as `obs ~ ens_mean`, with the spline knots and the levels
of categorical variables that were found in the training data. Its attribute `layout` records which
columns of the matrix belong to each linear term and each block. A block's `basis` is the object
that computes the block's columns.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.families.base import Family
from bayespp.forecast.parametric import ParameterDraws
from bayespp.formula.design import FormulaDesign
from bayespp.formula.matrix import DesignMatrix


@dataclass(frozen=True)
class LinearPredictorDraws(ParameterDraws):
    """Draws of the linear predictors of some rows, which are computed only when they are needed.

    Attributes:
        matrix: the design matrix of the rows.
        theta: the draws of the coefficients, of shape (columns, draws).
    """

    matrix: DesignMatrix
    theta: np.ndarray

    def __len__(self) -> int:
        return self.matrix.rows

    def take(self, rows: np.ndarray) -> "LinearPredictorDraws":
        """Return the draws for the rows at the given positions."""
        return replace(self, matrix=self.matrix.take(rows))

    def values(self) -> np.ndarray:
        """Compute the linear predictors, of shape (predictors, rows, draws)."""
        return self.matrix.predictors(self.theta)

    def with_normal_effects(
        self, loadings: np.ndarray, predictor: np.ndarray, sd: np.ndarray
    ) -> "LinearPredictorDraws":
        """Add independent normal effects with the mean 0 to the linear predictors.

        The effects are drawn by Latin hypercube sampling. Each takes the standard normal quantiles
        at evenly spaced probabilities, rescaled to a variance of exactly 1, in a different random
        order. This has less sampling error than independent draws, and the fixed seed makes it
        repeatable.

        Args:
            loadings: the multiplier of each effect in each row, of shape (rows, effects).
            predictor: the index of the linear predictor to which each effect is added, of shape
                (effects,).
            sd: the sds of the effects, in a shape that broadcasts to (effects, draws).
        """
        if not loadings.any():
            return self
        column_count, draw_count = self.theta.shape
        quantiles = ndtri((np.arange(draw_count) + 0.5) / draw_count)
        sorted_effects = np.tile(quantiles / quantiles.std(), (len(predictor), 1))
        effects = np.random.default_rng(0).permuted(sorted_effects, axis=1) * sd
        # The effects become further coefficients, whose design matrix columns are `loadings`.
        # `start` is the position in `theta` of the first of them.
        matrix = self.matrix.with_columns(loadings, predictor, start=column_count)
        return LinearPredictorDraws(matrix, np.vstack([self.theta, effects]))


@dataclass(frozen=True)
class RegressionDraws:
    """Draws of all the parameters of a regression.

    Attributes:
        design: the formula, with the factor levels and spline bases from the training data.
        family: the distribution family of the response.
        theta: the coefficients, of shape (chains, draws, columns).
        sd: the prior sd of each block's coefficients, of shape (chains, draws, blocks). For a block
            with a numeric `by` variable, it is the sd of the effect of one unit of that variable.
        sites: the draws of any other parameters, such as the correlation range of a spatial random
            field, keyed by the names of their NumPyro sample sites. Each has the shape
            (chains, draws, ...).
    """

    design: FormulaDesign
    family: Family
    theta: np.ndarray
    sd: np.ndarray
    sites: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Return the number of chains and the number of draws per chain."""
        return self.theta.shape[:2]

    def thinned(self, count: int) -> Self:
        """Return at most `count` evenly spaced draws from all chains, as a single chain."""
        indices = np.unique(np.linspace(0, np.prod(self.sample_shape) - 1, count).astype(int))
        return self._map_arrays(lambda draws: merge_chains(draws)[None, indices])

    def every_nth(self, step: int) -> Self:
        """Return the draws at intervals of `step` within each chain."""
        return self._map_arrays(lambda draws: draws[:, ::step])

    def _map_arrays(self, select: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return a copy in which `select` has been applied to the draws of every parameter."""
        sites = {name: select(draws) for name, draws in self.sites.items()}
        return replace(self, theta=select(self.theta), sd=select(self.sd), sites=sites)

    def predictors(self, table: pd.DataFrame) -> ParameterDraws:
        """Return the draws of the linear predictors of a table's rows, with the chains merged.

        Some effects cannot be estimated from the training data, such as the random effect of a
        station that was not in it. These are drawn from their normal prior, given each draw of
        their block's sd. For each row and block, `unseen_effect_loadings` gives the number by which
        such an effect is multiplied, or 0 if the row has no such effect.
        """
        design = self.design
        # The full design matrix includes the penalized terms and the offsets.
        matrix = design.full_matrix(table, len(self.family.shape_names))
        estimated = LinearPredictorDraws(matrix, np.ascontiguousarray(merge_chains(self.theta).T))
        coefficient_sd = merge_chains(self.sd) * by_variable_sds(design)
        return estimated.with_normal_effects(
            design.unseen_effect_loadings(table), block_predictors(design), coefficient_sd.T
        )

    def variables(self) -> dict[str, np.ndarray]:
        """Return the draws of each parameter by name, each of shape (chains, draws, ...).

        The coefficients of a block form one vector, which has the name of the block. If its columns
        were standardized, they are converted to effects per unit of the original variables.
        """
        layout = self.design.layout
        variables = {
            name: self.theta[..., column] for name, column in layout.column_by_name.items()
        }
        variables |= constant_shape_parameters(self.design, self.family, self.theta)
        variables |= self.sites
        for index, block in enumerate(layout.blocks):
            variables[f"sd({block.name})"] = self.sd[..., index]
        for block in layout.blocks:
            variables[block.name] = self.theta[..., block.columns] / block.basis.coefficient_scale
        return variables

    def dimensions(self) -> dict[str, tuple[str, Sequence[object]]]:
        """Map the name of each vector in `variables` to the name and labels of its last axis."""
        dimensions: dict[str, tuple[str, Sequence[object]]] = {}
        for block in self.design.layout.blocks:
            if block.term.kind == "random":  # All random effects of one factor share a dimension.
                dimension = f"{block.term.variable}_level"
            elif block.basis.labels:  # The coefficients belong to named columns of the table.
                dimension = f"{block.name}_column"
            else:
                dimension = f"{block.name}_basis"
            # `labels` are the names of the coefficients, if any, and `width` is their number.
            dimensions[block.name] = dimension, block.basis.labels or range(block.basis.width)
        return dimensions


def merge_chains(draws: np.ndarray) -> np.ndarray:
    """Reshape an array from (chains, draws, ...) to (chains * draws, ...)."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def block_predictors(design: FormulaDesign) -> np.ndarray:
    """Return the index of the linear predictor that each block belongs to, of shape (blocks,)."""
    return np.array([block.predictor for block in design.layout.blocks], dtype=int)


def by_variable_sds(design: FormulaDesign) -> np.ndarray:
    """Return the sd of each block's numeric `by` variable in the training data, or 1 without one.

    The design matrix uses the standardized `by` variable. Multiplying by the result therefore
    converts a block's sd per unit of that variable to the sd of its coefficients in `theta`.
    """
    return np.array([block.basis.by_sd for block in design.layout.blocks])


def constant_shape_parameters(
    design: FormulaDesign, family: Family, theta: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the values of the shape parameters that have no terms in the formula, by name.

    The linear predictor of each is only an intercept. These intercepts are the last coefficients of
    `theta`, which has the shape (..., columns). The inverse link function is applied, so that the
    result holds, for example, the degrees of freedom of Student's t distribution. Each array in the
    result has the shape (...).
    """
    varying_count = len(design.shapes)  # This many shape parameters have terms in the formula.
    # `sizes` holds the number of columns of each linear predictor that has terms.
    formula_column_count = sum(design.layout.sizes)
    constant_predictors = np.moveaxis(theta[..., formula_column_count:], -1, 0)
    # `shape_values` takes the linear predictors of all shape parameters, beginning with those that
    # have terms. Zeros are passed for these, and the corresponding results are ignored.
    values = family.shape_values(*np.zeros(varying_count), *constant_predictors)
    parameters = {}
    for name, value in zip(family.shape_names[varying_count:], values[varying_count:], strict=True):
        is_also_regressor = name in design.layout.names  # A column may be called "df" too.
        parameters[f"shape({name})" if is_also_regressor else name] = value
    return parameters

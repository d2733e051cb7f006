"""Draws of a regression's parameters, and the linear predictors that follow from them.

The draws may come from the posterior, from an approximation of it, or from the prior. Forecasts,
predictive checks and the export to ArviZ treat them all alike.

The regression has one *linear predictor* for the location, one for the log scale, and one for each
shape parameter of its distribution family. `theta` holds all their coefficients, one for each
column of the design matrix. A *block* is the set of those columns that belong to one penalized
term, such as `random(station)`, or to one of the effects in `(1 + x | station)`. Its coefficients
share a prior standard deviation (sd). In a term such as `spline(x, by=z)`, the *`by` variable* z
multiplies the term. The terms `walk` and `ar` are a random walk and a first-order autoregression
over time. Their coefficients are their values at the training times, and the *timescale* of `ar` is
the time over which its autocorrelation decays. The training times are also called the *knots* of
these two terms, and their basis is a `MarkovBasis`.

A `FormulaDesign` builds the design matrix from a table, which is a pandas DataFrame with one row
per forecast. It holds the formula, such as `obs ~ ens_mean`, with the spline knots and the levels
of categorical variables that were found in the training data. Its attribute `layout` records which
columns of the matrix belong to each linear term and each block. A block's `basis` is the object
that computes the block's columns.

The *response* is the observed column that is forecast. The formula may transform it, as in
`sqrt(rain) ~ ens_mean`, and the family then describes the transformed values. In code, `eta` holds
the linear predictors.

An *unseen effect* is one that the training data cannot determine, such as the random effect of a
new station, or the change of a random walk after the last training time. It is normal, and its sd
in a row is its block's sd times a multiplier, the row's *loading*.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespp.families.base import Family
from bayespp.forecast.derived import BackTransformed
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParameterDraws, ParametricDistribution, StoredParameterDraws
from bayespp.formula.design import FormulaDesign
from bayespp.formula.matrix import DesignMatrix
from bayespp.formula.time_terms import Interpolation, MarkovBasis, NearestKnots, times_of
from bayespp.methods.regression.correlated_effects import (
    correlate,
    uncentred_parameters,
    uncentring_matrix,
)
from bayespp.methods.regression.interpretation import derived_parameters
from bayespp.methods.regression.response_conversion import ResponseConversion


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

    def with_effects(
        self, loadings: np.ndarray, predictor: np.ndarray, effects: np.ndarray
    ) -> "LinearPredictorDraws":
        """Add multiples of some random effects to the linear predictors.

        Args:
            loadings: the multiplier of each effect in each row, of shape (rows, effects).
            predictor: the index of the linear predictor to which each effect is added, of shape
                (effects,).
            effects: the draws of the effects, of shape (effects, draws).
        """
        if not loadings.any():
            return self
        # The effects become further coefficients, whose design matrix columns are `loadings`.
        # `start` is the position in `theta` of the first of them.
        matrix = self.matrix.with_columns(loadings, predictor, start=len(self.theta))
        return LinearPredictorDraws(matrix, np.vstack([self.theta, effects]))


def stratified_normals(count: int, draw_count: int) -> np.ndarray:
    """Draw `count` independent standard normal variables by Latin hypercube sampling.

    Each takes the standard normal quantiles at evenly spaced probabilities, rescaled to a variance
    of exactly 1, in a different random order. This has less sampling error than independent draws,
    and the fixed seed makes it repeatable. The result has the shape (`count`, draws).
    """
    quantiles = ndtri((np.arange(draw_count) + 0.5) / draw_count)
    quantiles /= quantiles.std() or 1.0  # A single draw is 0, and cannot be rescaled.
    return np.random.default_rng(0).permuted(np.tile(quantiles, (count, 1)), axis=1)


@dataclass(frozen=True)
class _DrawsWithAutoregression(ParameterDraws):
    """Draws of the linear predictors of some rows, to which one block of an `ar` term is added.

    Between and beyond the training times, the term depends on its timescale. That differs between
    the draws, so the term is not a fixed design matrix times its coefficients.

    Attributes:
        other_terms: the draws of the linear predictors without this block.
        predictor: the index of the linear predictor that contains the block.
        nearest: the indices of the training times just before and just after each row's time, and
            the distances to them.
        multiplier: the value of the term's `by` variable in each row, of shape (rows,).
        at_knots: the draws of the term at the training times, of shape (times, draws).
        timescale: the draws of its timescale, of shape (draws,).
        noise: the draws of its sd times a standard normal variable, of shape (draws,). They give
            the part of the term that its values at the training times do not determine.
    """

    other_terms: ParameterDraws
    predictor: int
    nearest: NearestKnots
    multiplier: np.ndarray
    at_knots: np.ndarray
    timescale: np.ndarray
    noise: np.ndarray

    def __len__(self) -> int:
        return len(self.other_terms)

    def take(self, rows: np.ndarray) -> "_DrawsWithAutoregression":
        """Return the draws for the rows at the given positions."""
        return replace(
            self,
            other_terms=self.other_terms.take(rows),
            nearest=NearestKnots(*(array[rows] for array in self.nearest)),
            multiplier=self.multiplier[rows],
        )

    def values(self) -> np.ndarray:
        """Compute the linear predictors, of shape (predictors, rows, draws)."""
        earlier, later, before, after = self.nearest
        # This is the term's normal distribution given its values at the two nearest training times.
        weights = Interpolation.from_gaps(before[:, None], after[:, None], self.timescale)
        values = self.other_terms.values()
        values[self.predictor] += self.multiplier[:, None] * (
            weights.earlier_weight * self.at_knots[earlier]
            + weights.later_weight * self.at_knots[later]
            + weights.noise_sd * self.noise
        )
        return values


@dataclass(frozen=True)
class RegressionDraws:
    """Draws of all the parameters of a regression.

    In the shape of an array, "all draws" is the number of chains times the draws per chain.

    Attributes:
        design: the formula, with the factor levels and spline bases from the training data.
        family: the distribution family of the response.
        theta: the coefficients, of shape (chains, draws, columns).
        sd: the prior sd of each block's coefficients, of shape (chains, draws, blocks). For a block
            with a numeric `by` variable, it is the sd of the effect of one unit of that variable.
        sites: the draws of any other parameters, such as the correlation range of a spatial random
            field, keyed by the names of their NumPyro sample sites. Each has the shape
            (chains, draws, ...).
        correlations: the correlation matrix of the blocks of each term such as `(1 + x | station)`,
            keyed by the term's name, of shape (chains, draws, k, k) for a term with k blocks. In
            it, as in `theta` and `sd`, a station's intercept is its effect at the training mean of
            x.
        conversion: an object that converts the response from the numbers in the table to those in
            the likelihood. A category becomes its index 0, 1, 2 and so on, and a compass direction
            becomes radians if the likelihood needs them. Other responses are unchanged.
    """

    design: FormulaDesign
    family: Family
    theta: np.ndarray
    sd: np.ndarray
    sites: Mapping[str, np.ndarray] = field(default_factory=dict)
    correlations: Mapping[str, np.ndarray] = field(default_factory=dict)
    conversion: ResponseConversion = field(default_factory=ResponseConversion)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """Return the number of chains and the number of draws per chain."""
        return self.theta.shape[:2]

    def observations(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's response, after the formula's transform and `conversion`."""
        return self.conversion.to_likelihood(self.design.formula.response.values(table))

    def distributions(self, eta: np.ndarray) -> Distribution:
        """Return the family's distributions, with any transform in the formula undone."""
        distributions = ParametricDistribution(self.family, eta)
        transform = self.design.formula.response.transform
        if transform.changes_values:
            return BackTransformed(distributions, transform)
        return distributions

    def thinned(self, count: int) -> Self:
        """Return at most `count` evenly spaced draws from all chains, as a single chain."""
        indices = np.unique(np.linspace(0, np.prod(self.sample_shape) - 1, count).astype(int))
        return self._map_arrays(lambda draws: merge_chains(draws)[None, indices])

    def every_nth(self, step: int) -> Self:
        """Return the draws at intervals of `step` within each chain."""
        return self._map_arrays(lambda draws: draws[:, ::step])

    def at_indices(self, indices: np.ndarray) -> Self:
        """Select from each chain i the draws at the positions `indices[i]`.

        `indices` has the shape (chains, draws). If it has fewer rows than there are chains, the
        remaining chains are dropped.
        """
        return self._map_arrays(lambda draws: draws[np.arange(len(indices))[:, None], indices])

    def _map_arrays(self, select: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return a copy in which `select` has been applied to the draws of every parameter."""
        sites = {name: select(draws) for name, draws in self.sites.items()}
        correlations = {name: select(draws) for name, draws in self.correlations.items()}
        theta, sd = select(self.theta), select(self.sd)
        return replace(self, theta=theta, sd=sd, sites=sites, correlations=correlations)

    def predictors(self, table: pd.DataFrame) -> ParameterDraws:
        """Return the draws of the linear predictors of a table's rows, with the chains merged.

        Unseen effects are drawn from their prior, given each draw of that prior's parameters. A
        row's draws do not depend on the other rows. They have the right distribution for each row
        by itself, but not the right dependence between rows, for which `joint_predictors` is
        needed.
        """
        design = self.design
        theta = merge_chains(self.theta).T.copy()
        effects = self.unseen_effects()
        loadings = design.unseen_effect_loadings(table)
        autoregressions = []
        for index, basis, timescale in self._time_blocks():
            if timescale is not None:
                block = design.layout.blocks[index]
                nearest = basis.nearest_knots(times_of(block.term, table))
                multiplier = design.by_multiplier(block, table)
                multiplier = np.ones(len(table)) if multiplier is None else multiplier
                at_knots = theta[block.columns].copy()
                autoregressions.append(
                    (block.predictor, nearest, multiplier, at_knots, timescale, effects[index])
                )
                # `_DrawsWithAutoregression` adds this block, so the design matrix must not add it.
                theta[block.columns], loadings[:, index] = 0, 0
        # The full design matrix includes the penalized terms and the offsets.
        matrix = design.full_matrix(table, len(self.family.shape_names))
        draws: ParameterDraws = LinearPredictorDraws(matrix, theta).with_effects(
            loadings, block_predictors(design), effects
        )
        for autoregression in autoregressions:
            draws = _DrawsWithAutoregression(draws, *autoregression)
        return draws

    def unseen_effects(self) -> np.ndarray:
        """Draw one unseen effect per block for a loading of 1, of shape (blocks, all draws)."""
        sd = self._coefficient_sds()
        return self._correlate(stratified_normals(*sd.shape)) * sd

    def joint_predictors(self, table: pd.DataFrame, rng: np.random.Generator) -> ParameterDraws:
        """Draw the linear predictors of all rows of a table jointly, with the chains merged.

        Within one draw, the rows of a new station share its effects, different new stations are
        independent, and all later times lie on one continuation of a random walk.
        """
        design = self.design
        blocks = design.layout.blocks
        theta = merge_chains(self.theta).T.copy()
        sd = self._coefficient_sds()
        # A sample path of each `walk` and `ar` term is drawn and added below, so the design matrix
        # must not add these terms.
        without_paths = theta.copy()
        for index, _, _ in self._time_blocks():
            without_paths[blocks[index].columns] = 0
        eta = design.full_matrix(table, len(self.family.shape_names)).predictors(without_paths)

        def add(index: int, effect: np.ndarray) -> None:
            """Add an effect of shape (rows, draws) to the linear predictor of a block."""
            multiplier = design.by_multiplier(blocks[index], table)
            eta[blocks[index].predictor] += (
                effect if multiplier is None else effect * multiplier[:, None]
            )

        for indices, cholesky in self._correlated_block_sets():
            noise = [
                blocks[index].basis.draw_unseen_effects(
                    blocks[index].term, table, len(cholesky), rng
                )
                for index in indices
            ]
            for position, index in enumerate(indices):
                add(index, sd[index] * np.einsum("dj,jrd->rd", cholesky[:, position], noise))
        for index, basis, timescale in self._time_blocks():
            columns, times = blocks[index].columns, times_of(blocks[index].term, table)
            add(index, basis.draw_paths(times, theta[columns], sd[index], timescale, rng))
        return StoredParameterDraws(eta)

    def _correlated_block_sets(self) -> Iterator[tuple[list[int], np.ndarray]]:
        """Yield each set of correlated blocks, and then each other block as a set of its own.

        A set consists of the indices of the blocks, and the Cholesky factor of their correlation
        matrix, of shape (all draws, k, k) for k blocks.
        """
        correlated = self.design.correlated_blocks
        for name, indices in correlated.items():
            yield indices, np.linalg.cholesky(merge_chains(self.correlations[name]))
        for index in range(len(self.design.layout.blocks)):
            if not any(index in indices for indices in correlated.values()):
                yield [index], np.ones((np.prod(self.sample_shape), 1, 1))

    def _coefficient_sds(self) -> np.ndarray:
        """Return the prior sds of the entries of `theta`, of shape (blocks, all draws)."""
        return (merge_chains(self.sd) * by_variable_sds(self.design)).T

    def _correlate(self, noise: np.ndarray) -> np.ndarray:
        """Give normal numbers of shape (blocks, ..., all draws) the correlations of the blocks."""
        correlations = {name: merge_chains(draws) for name, draws in self.correlations.items()}
        return correlate(self.design, correlations, noise)

    def _time_blocks(self) -> Iterator[tuple[int, MarkovBasis, np.ndarray | None]]:
        """Yield the index, the basis and the timescale's draws of each block of `walk` or `ar`.

        A random walk has the timescale None.
        """
        for name, indices in self.design.time_blocks.items():
            timescale = self.sites.get(f"timescale({name})")
            for index in indices:
                basis = cast(MarkovBasis, self.design.layout.blocks[index].basis)
                yield index, basis, None if timescale is None else merge_chains(timescale)

    def variables(self) -> dict[str, np.ndarray]:
        """Return the draws of each parameter by name, each of shape (chains, draws, ...).

        The coefficients of a block form one vector, which has the name of the block. If its columns
        were standardized, they are converted to effects per unit of the original variables. The
        intercepts of `(1 + x | station)`, and their sd and correlations, refer to x = 0.
        """
        layout = self.design.layout
        variables = {
            name: self.theta[..., column] for name, column in layout.column_by_name.items()
        }
        # These are functions of the intercepts, such as constant shape parameters and cut points.
        variables |= derived_parameters(self.design, self.family, self.theta)
        variables |= self.sites
        # Fitting centres x at its training mean. `uncentred_parameters` undoes that centring.
        sd, correlations = uncentred_parameters(self.design, self.sd, self.correlations)
        for index, block in enumerate(layout.blocks):
            variables[f"sd({block.name})"] = sd[..., index]
        variables |= correlations
        for block in layout.blocks:
            variables[block.name] = self.theta[..., block.columns] / block.basis.coefficient_scale
        # The first row of `uncentring_matrix` moves the random intercepts from the mean of x to 0.
        for term, indices in self.design.correlated_blocks.items():
            names = [layout.blocks[index].name for index in indices]
            effects = np.array([variables[name] for name in names])
            variables[names[0]] = np.tensordot(uncentring_matrix(self.design, term)[0], effects, 1)
        return variables

    def dimensions(self) -> dict[str, tuple[str, Sequence[object]]]:
        """Map the name of each vector in `variables` to the name and labels of its last axis."""
        dimensions: dict[str, tuple[str, Sequence[object]]] = {}
        for block in self.design.layout.blocks:
            if isinstance(block.basis, MarkovBasis):
                times = block.basis.knot_index(block.term)
                if isinstance(times, pd.DatetimeIndex):
                    times = times.tz_localize(None)  # NetCDF files cannot store a time zone.
                dimensions[block.name] = f"{block.name}_time", list(times)
                continue
            if block.term.kind == "random":  # All random effects of one factor share a dimension.
                dimension = f"{block.term.factor_name}_level"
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

"""The base class of fitted `EMOS` and `Program` models, whether they were optimized or sampled.

`EMOS` is ensemble model output statistics, and `Program` extends it with a user's NumPyro function.
Both are distributional regressions. The location, the log scale and any shape parameters of the
response's distribution each have a *linear predictor*, which is a sum of linear terms and of
penalized (*smooth*) terms such as `spline(x)` and the random intercepts `random(station)`. A
*formula* lists those terms, as in `obs ~ ens_mean | log(ens_sd)`. A *table* is a pandas DataFrame
with one row per forecast, such as that for one station and time. A *fit* is a fitted model. The
*response* is the observed column that is forecast. The model's option `method` selects how it is
estimated, and `method="mcmc"` samples the posterior instead of optimizing.

The *basis* of a penalized term is the object that computes its columns of the design matrix, and a
`MatrixPart` holds such columns together with the indices of their coefficients. A *block* is a set
of such columns whose coefficients share a prior standard deviation (sd). In a term such as
`spline(x, by=z)`, the *`by` variable* z multiplies the term. If z is a factor (a categorical
variable), the term has one block per level, and otherwise it has a single block. This is unrelated
to the model's own option `by`, which splits the table into groups of rows that are fitted
separately.

The other penalized terms are `cyclic` (a periodic spline), `increasing` and `decreasing` (monotone
splines), `tensor` (a tensor product of two splines), `walk` and `ar` (a random walk and an
autoregression over time), `shrink` (a penalized regression on many columns) and `spatial` (a
Gaussian random field that is interpolated between some training locations, its knots). As in R's
lme4, `(1 + x | station)` gives each station a correlated random intercept and slope, which are
separate blocks.

This module computes the estimated effects and their credible bands. A subclass describes the
uncertainty of the coefficients, either by a normal approximation or by posterior draws.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayespp.engine.abilities import HasCoefficientBands, HasJointDraws
from bayespp.engine.display import format_table
from bayespp.engine.draws.inputs import GroupInputs
from bayespp.engine.draws.rows import DrawRequest, LazyVariables
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError
from bayespp.forecast.stack import warn_missing_forecast
from bayespp.formula.basis import EffectPoints
from bayespp.formula.design import (
    INTERCEPT,
    FormulaDesign,
    LinearFunctions,
    SmoothBlock,
    complete_rows,
)
from bayespp.formula.matrix import MatrixPart, single_predictor_matrix
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.formula.spatial import MaternBasis
from bayespp.formula.splines import SplineBasis, TensorBasis
from bayespp.formula.time_terms import MarkovBasis
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import MISSING_REGRESSOR, AdditiveRegression
from bayespp.methods.regression.correlated_effects import uncentred_parameters
from bayespp.methods.regression.draws import RegressionDraws, by_variable_sds
from bayespp.methods.regression.input_columns import add_program_inputs, describe_formula_inputs
from bayespp.methods.regression.interpretation import explain_coefficients
from bayespp.methods.regression.joint_simulation import simulate_rows
from bayespp.methods.regression.predictive_checks import PredictiveCheck, posterior_to_arviz
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.arguments import as_probability, as_whole_number

if TYPE_CHECKING:
    from xarray import DataTree

# A fit by optimization stores its training table only if that has at most this many rows, so that
# saved files stay small.
MAX_KEPT_ROWS = 100_000


class OptimumSummary(NamedTuple):
    """The outcome of estimating a regression. The attribute names are keys in saved files.

    Attributes:
        log_likelihood: the log-likelihood at the optimum, which is also found before sampling.
        converged: whether the optimizer, or the sampler if one was used, converged.
        iterations: the number of the optimizer's iterations, or of the sampler's draws per chain.
        used_fallback_prior: whether the data alone had no finite optimum, so that a weak prior was
            added.
        aliased: the names of the terms that are constant or collinear with earlier terms.
    """

    log_likelihood: float
    converged: bool
    iterations: int
    used_fallback_prior: bool
    aliased: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdditiveFit(Fit, HasCoefficientBands, HasJointDraws):
    """A fitted regression whose formula may have penalized terms.

    Attributes:
        design: the formula, with the factor levels and the bases that were derived from the
            training data. `design.layout.names` lists the names of the linear terms' coefficients,
            and `design.layout.blocks` lists the blocks.
        theta: the estimated coefficients of all linear predictors, of shape (columns,). For MCMC,
            they are posterior means. Each shape parameter that has no terms in the formula has one
            of the last coefficients.
        optimum: the outcome of the estimation.
        smooth_sd: the estimated sd of each block, of shape (blocks,). For a block with a numeric
            `by` variable, it is the sd of the effect of one unit of that variable.
        effective_df: the effective degrees of freedom of each block, of shape (blocks,).
        training: the rows and columns to which the model was fitted, or None if they were not
            stored.
        effect_correlations: the estimated correlation matrix of the blocks of each term such as
            `(1 + x | station)`, by the term's name. Like `theta` and `smooth_sd`, it refers to the
            intercepts at the training mean of x, whereas `smooths` and `correlations` refer to
            those at x = 0.
    """

    model: AdditiveRegression
    design: FormulaDesign
    theta: np.ndarray
    optimum: OptimumSummary
    smooth_sd: np.ndarray
    effective_df: np.ndarray
    training: pd.DataFrame | None = None
    effect_correlations: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """The `estimate` and `std_error` of each linear coefficient and shape parameter."""

    @property
    @abstractmethod
    def _posterior_draws(self) -> RegressionDraws:
        """Draws of the parameters from the posterior, or from an approximation of it."""

    @property
    def _sampler_statistics(self) -> Mapping[str, np.ndarray]:
        """The statistics of each MCMC draw, such as "diverging". Other fits have none."""
        return {}

    @abstractmethod
    def _posterior_quantiles(
        self, functions: LinearFunctions, probabilities: list[float]
    ) -> np.ndarray:
        """Return quantiles of linear functions of `theta`, of shape (probabilities, rows).

        Each row of the design matrix `functions.matrix` defines one function. `functions` also
        holds, for each row and block, the multiple of the block's prior sd that is the sd of an
        independent normal term. That term stands for an effect that the training data cannot
        determine, such as the random effect of a station that is not in them.
        """

    @abstractmethod
    def _describe_estimation(self) -> str:
        """Return one line of text that has the estimation method and whether it converged."""

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the optimum, for the response as the formula transforms it."""
        return self.optimum.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the optimizer converged or, for MCMC, the chains agree and no draw diverged."""
        return self.optimum.converged

    @property
    def smooths(self) -> pd.DataFrame:
        """The prior standard deviation `sd` and the `effective_df` of each penalized term.

        There is one row per term, except that a term with a factor as its `by` variable has one row
        per factor level. A spatial term also has `range_km`, the distance over which its
        correlation decays. If it uses elevation, `height` is the corresponding range in the
        vertical, in the units of the elevation. The sd of `walk` is that of its change over one
        day, or over one unit of a numeric variable. An `ar` term also has a `timescale`, over which
        its correlation decays by the factor e. The intercept and each slope of `(1 + x | station)`
        have separate rows.
        """
        blocks = self.design.layout.blocks
        columns = {"sd": self._shown_prior_parameters[0], "effective_df": self.effective_df}
        table = pd.DataFrame(columns, [block.name for block in blocks])
        for block in blocks:
            basis = block.basis
            if isinstance(basis, MaternBasis):
                distance = self._spatial_range(block, basis)
                table.loc[block.name, "range_km"] = distance
                if np.isfinite(basis.height):
                    # MCMC may have changed the horizontal range from that of the basis. It
                    # changes the vertical range by the same factor.
                    table.loc[block.name, "height"] = basis.height * distance / basis.distance
            elif isinstance(basis, MarkovBasis) and basis.timescale is not None:
                table.loc[block.name, "timescale"] = basis.timescale
        return table

    @property
    def correlations(self) -> pd.Series:
        """The estimated correlations of the random intercepts and slopes in `(1 + x | station)`.

        As in lme4, the intercept is the effect at x = 0. The index has names such as
        "cor(1 | station, x | station)".
        """
        return pd.Series(self._shown_prior_parameters[1], dtype=float, name="correlation")

    @property
    def _shown_prior_parameters(self) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
        """The sd of each block, and each correlation by name, for random intercepts at x = 0."""
        # Fitting centres x at its training mean. `uncentred_parameters` undoes that centring.
        return uncentred_parameters(self.design, self.smooth_sd, self.effect_correlations)

    def _spatial_range(self, block: SmoothBlock, basis: MaternBasis) -> float:
        """Return a spatial term's estimated horizontal range in km. Fits by MCMC override this."""
        return basis.distance

    @cached_property
    def posterior(self) -> "DataTree":
        """The posterior as an ArviZ object, which is an `InferenceData` before ArviZ 1.

        If the training rows are stored in `training`, the object also holds the pointwise
        log-likelihood and posterior predictive draws, in the units of the response column. For a
        fit by optimization, the draws come from the Laplace approximation.
        """
        with merge_warnings_and_limit_threads():
            return posterior_to_arviz(
                self.model, self._posterior_draws, self._sampler_statistics, self.training
            )

    def loo_pit(self, seed: int = 0) -> np.ndarray:
        """Compute the leave-one-out probability integral transform (PIT) of each training row.

        The PIT is the predictive distribution function at the observation. On a point mass, such as
        a dry day, it is drawn uniformly over the jump of that function. ArviZ's `loo_pit` does not
        do this.

        Args:
            seed: the seed of those uniform draws.

        Returns:
            One value for each row to which the model was fitted, in their order. The values are
            uniformly distributed if the model is calibrated.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("sqrt(rain) ~ sqrt(ens_mean)", family="censored_normal")
            >>> round(float(model.fit(bpp.simulate.rain(days=300)).loo_pit().mean()), 1)
            0.5
        """
        with merge_warnings_and_limit_threads():
            return self._predictive_check.thinned_to_fit_memory().loo_pit(seed)

    @property
    def _predictive_check(self) -> PredictiveCheck:
        """An object that compares the posterior predictive distribution with the training rows.

        Those rows must be stored in `training`. The object's method `thinned_to_fit_memory` drops
        some of the posterior draws if there are too many to evaluate for all rows.
        """
        if self.training is None:
            raise SpecError(
                "A predictive check such as `loo_pit` needs the training rows, but this fit did "
                "not keep them. A fit by optimization drops them if there are more than "
                f"{MAX_KEPT_ROWS:,}, or if the model fits separate groups, as in "
                '`EMOS(..., by="station")`. The `by=` inside a term of the formula does not '
                'matter. Fit at most that many rows without groups, or use `method="mcmc"`.'
            )
        return PredictiveCheck(self.model, self._posterior_draws, self.training)

    def effects(self, level: float = 0.95, points: int = 100) -> dict[str, pd.DataFrame]:
        """Tabulate the estimated effect of each penalized term, with a pointwise credible band.

        An effect is what the term adds to its linear predictor. It is in the units of the location,
        after any transform of the response such as `sqrt(rain)`, or in those of the log scale or of
        a shape parameter's linear predictor. If a term has a numeric `by` variable, its effect is
        the change in that variable's coefficient. The variable is centred at its training mean, so
        the other terms give the effects at that mean, whereas the method `coefficients` gives them
        where the variable is zero. The intercepts of `(1 + x | station)` also refer to x = 0.
        A `walk` is the change over time in the intercept, or in its `by` variable's coefficient.
        Its effect includes that coefficient's constant part, but not other penalized terms.

        A spline is evaluated on a grid of its variable, a random effect at each factor level,
        `walk` and `ar` at each training time, and a spatial term at each training location.
        A tensor product is evaluated on a grid, and includes the main effects of its two variables.
        A `shrink` term, which is a penalized regression on many columns, gives the effect of one
        standard deviation of each column.

        Args:
            level: the probability that the credible band contains the effect.
            points: the number of values at which a spline is evaluated. A tensor product uses at
                most 40 for each of its two variables.

        Returns:
            A table with the columns `estimate`, `lower` and `upper` for each term, under the names
            that index `smooths`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(stations=3, days=50)
            >>> effects = bpp.EMOS("obs ~ ens_mean + random(station)").fit(data).effects()
            >>> list(effects["random(station)"].index)
            ['S01', 'S02', 'S03']
        """
        # These two calls validate the arguments. The strings name them in error messages.
        level = as_probability(level, "level")
        points = as_whole_number(points, "points")
        effects = {}
        for block in self.design.layout.blocks:
            # `block.term` is the parsed term of the formula. The result holds the values at which
            # its effect is shown, and the block's columns there.
            effect_points = block.basis.effect_points(block.term, points)
            added = [
                *self._tensor_main_effects(block, points),
                *self._intercept_shift_to_zero(block, effect_points),
                *self._start_of_walk(block),
            ]
            effects[block.name] = self._effect_band(block, effect_points, level, added)
        return effects

    def _start_of_walk(self, block: SmoothBlock) -> list[MatrixPart]:
        """Return columns that add a `walk`'s starting value to its effect, or [] for other terms.

        The starting value is the intercept, or the coefficient of a numeric `by` variable, or the
        intercept plus the coefficient of a `by` factor's level. The data determine only the sum of
        that value and the walk, so the band of the walk alone would be very wide.
        """
        term = block.term
        if term.kind != "walk":
            return []
        names = [INTERCEPT if term.by is None else str(term.by)]
        if block.by_level is not None:
            names = [INTERCEPT, f"{term.by}[{self.design.levels[str(term.by)][block.by_level]}]"]
        # A prefix such as "log_scale:" marks the coefficients of the block's linear predictor.
        prefix = self.design.prefixes[block.predictor]
        column_by_name = self.design.layout.column_by_name
        # The first level of a factor has no coefficient of its own.
        columns = [
            column_by_name[prefix + name] for name in names if prefix + name in column_by_name
        ]
        # `by_sd` is the training sd of a numeric `by` variable, or else 1. It cancels the division
        # in `_effect_band`, which only the block's own columns need. There is one row per training
        # time, and `width` is their number.
        values = np.full((block.basis.width, len(columns)), block.basis.by_sd)
        return [MatrixPart(np.array(columns), values)]

    def _intercept_shift_to_zero(
        self, block: SmoothBlock, effect_points: EffectPoints
    ) -> list[MatrixPart]:
        """Return columns that convert random intercepts at the mean of x to those at x = 0.

        For the intercepts of `(1 + x | station)`, they subtract each station's slope times the
        training mean of x (`by_mean`). The result is [] for any other block.
        """
        blocks = self.design.layout.blocks
        # `correlated_blocks` has the indices of each such term's blocks, with the intercepts first.
        return [
            slope.to_design_columns(effect_points.part).scale_rows(
                -slope.basis.by_mean / slope.basis.by_sd
            )
            for first, *others in self.design.correlated_blocks.values()
            if blocks[first] is block
            for slope in (blocks[index] for index in others)
        ]

    def _tensor_main_effects(self, block: SmoothBlock, grid_size: int) -> list[MatrixPart]:
        """Return the columns of a tensor product's main effects on its grid, or [] for other terms.

        The block of a tensor product holds only the interaction of its two variables. Each variable
        also has a separate spline, which must be added to give the whole surface. The result has
        one `MatrixPart` for each such spline.
        """
        if not isinstance(block.basis, TensorBasis):
            return []
        grid = block.basis.grid(block.term, grid_size).to_numpy()  # The shape is (grid points, 2).
        parts = []
        # The margins are the one-dimensional spline terms of the two variables.
        for margin, positions in zip(block.term.margins, grid.T, strict=True):
            for other in self.design.layout.blocks:
                # Look for a spline with the same type, variable and `by` variable as the margin, in
                # the same linear predictor and `by` factor level.
                if (
                    isinstance(other.basis, SplineBasis)
                    and other.term.is_same_effect(margin)
                    and (other.predictor, other.by_level) == (block.predictor, block.by_level)
                ):
                    spline_positions = positions * _period_ratio(margin, other.term)
                    columns = other.basis.evaluate(other.term, spline_positions)
                    # Number the columns as they are in the whole design matrix, instead of from 0.
                    parts.append(other.to_design_columns(MatrixPart.from_basis(columns)))
        return parts

    def _effect_band(
        self,
        block: SmoothBlock,
        effect_points: EffectPoints,
        coverage: float,
        added_parts: Sequence[MatrixPart] = (),
    ) -> pd.DataFrame:
        """Return the `estimate`, `lower` and `upper` of a block's effect at the given points.

        If the block has a numeric `by` variable, the effect is that of one unit of the variable.

        Args:
            block: the block.
            effect_points: the points' labels (`index`), and the block's design matrix columns at
                them (`part`).
            coverage: the probability of the central credible interval.
            added_parts: the columns of other blocks at the same points, whose effects are added.
        """
        point_count = len(effect_points.index)
        parts = [block.to_design_columns(effect_points.part), *added_parts]
        matrix = single_predictor_matrix(parts, point_count)
        # The coefficients cannot represent all of a spatial term far from its knots, nor the effect
        # of a factor level that is not in the training data. The remainder, called the unseen
        # effect, is normal with the mean 0, and widens the band. Its sd is a multiplier (the
        # loading) times this block's prior sd. The loadings of the other blocks are 0.
        is_this_block = np.array([other is block for other in self.design.layout.blocks])
        loadings = np.outer(
            np.broadcast_to(effect_points.unseen_effect_loadings, point_count), is_this_block
        )
        lower, upper = self._posterior_quantiles(
            LinearFunctions(matrix, loadings), [(1 - coverage) / 2, (1 + coverage) / 2]
        )
        # The matrix has a single linear predictor, so `predictor(0, theta)` is matrix times theta.
        band = {"estimate": matrix.predictor(0, self.theta), "lower": lower, "upper": upper}
        # The design matrix uses a numeric `by` variable after centring it and dividing it by its sd
        # in training, `by_sd`. That attribute is 1 for a block without such a variable.
        return pd.DataFrame(band, effect_points.index) / block.basis.by_sd

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return each row's estimated coefficients, for the inherited method `coefficients`."""
        return self._tabulate_coefficients(
            table, lambda functions: functions.matrix.predictor(0, self.theta)
        )

    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Return a posterior quantile of each row's coefficients. `level` is its probability."""
        return self._tabulate_coefficients(
            table, lambda functions: self._posterior_quantiles(functions, [level])[0]
        )

    def _tabulate_coefficients(
        self, table: pd.DataFrame, summarize: Callable[[LinearFunctions], np.ndarray]
    ) -> pd.DataFrame:
        """Return a table with one column per linear coefficient, computed by `summarize`.

        The coefficients vary between rows, because each penalized term is counted as part of the
        intercept or of its `by` variable's coefficient. `summarize` receives the linear functions
        of `theta` that give one such coefficient in each row, and returns one number per row.
        """
        columns = {
            name: summarize(self.design.varying_coefficient(name, table))
            for name in self.design.coefficient_names
        }
        return pd.DataFrame(columns, pd.RangeIndex(len(table)))

    @property
    def _is_time_varying(self) -> bool:
        """Whether any term is cyclic or a walk, so that a report plots coefficients over time."""
        return any(block.term.kind in ("cyclic", "walk") for block in self.design.layout.blocks)

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        """The number of chains, and the number of posterior draws in each."""
        return self._posterior_draws.sample_shape

    @property
    def _inputs(self) -> GroupInputs:
        """The columns that the model reads, with their factor levels and training values."""
        inputs = describe_formula_inputs(self.design, self.training)
        # Only a `Program` has extra columns, which are those that its NumPyro function reads.
        if not self.model._extra_columns():
            return inputs
        return add_program_inputs(inputs, cast(ProgramDraws, self._posterior_draws))

    def _simulate_jointly(
        self, table: pd.DataFrame, request: DrawRequest
    ) -> tuple[np.ndarray, LazyVariables]:
        """Simulate all rows together under each posterior draw that `request` selects.

        `request.indices` are the positions of those draws, and `request.seed` is the random seed.

        Returns:
            The positions of the rows that have a forecast, and functions that compute draws for
            those rows. There is one function each for the response, its expected value, its
            location, its scale and each `numpyro.deterministic` quantity of a `Program`, keyed by
            name.
        """
        draws = self._posterior_draws.at_indices(request.indices)
        if not (self.model._requirements.uses_mcmc or isinstance(draws, ProgramDraws)):
            # For a fit by optimization, `predict` fixes the blocks' sds at their estimates, so the
            # simulation does too.
            draws = replace(draws, sd=np.broadcast_to(self.smooth_sd, draws.sd.shape))
        names = [*self.design.regressors, *self.model._extra_columns()]
        # `_unneeded_in_calm` names the wind directions that may be missing where the speed is 0.
        is_complete = complete_rows(names, table, self.model._unneeded_in_calm)
        warn_missing_forecast(MISSING_REGRESSOR, int((~is_complete).sum()))
        positions, variables = simulate_rows(draws, table[is_complete], request.seed)
        return np.flatnonzero(is_complete)[positions], variables

    def state(self) -> State:
        """Return the dictionary that is stored when the fit is saved. Its keys must not change."""
        # `smooth_sd` refers to one unit of a numeric `by` variable. It is saved per standard
        # deviation of that variable, which `by_variable_sds` gives (or 1 if there is none).
        state = {
            "design": self.design.state(),
            "optimum": self.optimum._asdict(),
            "theta": self.theta,
            "smooth_sd": self.smooth_sd * by_variable_sds(self.design),
            "effective_df": self.effective_df,
        }
        if self.effect_correlations:
            state["effect_correlations"] = self.effect_correlations
        return state if self.training is None else {**state, "training": self.training}

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        """Convert the result of `state` to the constructor's arguments, apart from `model`."""
        design = FormulaDesign.restore(state["design"])
        return {
            "design": design,
            "optimum": OptimumSummary(**state["optimum"]),
            "theta": state["theta"],
            "smooth_sd": state["smooth_sd"] / by_variable_sds(design),
            "effective_df": state["effective_df"],
            "training": state.get("training"),
            "effect_correlations": state.get("effect_correlations", {}),
        }

    def details(self) -> list[str]:
        """Return the coefficients, the smooth terms and the convergence, for the fit's summary."""
        lines: list[str] = []
        for table, number_format in [
            (self.parameters, "{:.5g}"),
            (self.smooths, "{:.3g}"),
            (self.correlations.to_frame(), "{:.4g}"),
        ]:
            if len(table):
                lines.append(format_table(table, float_format=number_format.format, na_rep=""))
        return [*lines, *self._explain_coefficients(), self._describe_estimation()]

    def _explain_coefficients(self) -> list[str]:
        """Explain the coefficients if the response is a category, a count or a compass direction.

        The result is lines of text. `_family` is the response's parametric distribution, and
        `_response` records which type of response it is and the names of any categories.
        """
        return explain_coefficients(self.design, self.model._family, self.model._response)


def _period_ratio(margin: SmoothTerm, spline: SmoothTerm) -> float:
    """Return the period of a tensor product's variable divided by that of a cyclic spline of it.

    Positions along a cyclic variable are fractions of a period, so this factor converts those of
    the tensor product to those of the spline. It is 1 unless the formula gives a `period` for both
    terms.
    """
    return margin.period / spline.period if margin.period and spline.period else 1.0

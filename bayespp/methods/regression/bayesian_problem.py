"""Build the posterior of a regression from its formula and priors, and sample it.

This module connects the models `EMOS` (ensemble model output statistics) and `Program` (a
regression that a user extends with a NumPyro function) to the algorithms in `inference.bayesian`.
Importing it loads NumPyro, which is slow, so the models import it only when they need it.

It uses the following terms:

- The *formula*, such as `obs ~ ens_mean`, lists the terms of the regression, and the *family* is
  the type of the response's distribution. A *row* is one training observation. The *design* is the
  formula with the factor levels and spline knots found in the training data. Its attribute `layout`
  lists the columns of the design matrix that belong to each term.
- A *site* is NumPyro's name for a sampled or recorded quantity.
- The location, the log scale and any shape parameters of the response's distribution each have a
  *linear predictor*. `theta` holds the coefficients of all of them.
- A *block* is the set of design matrix columns of one penalized term, such as the random intercepts
  `random(station)`. Its coefficients share a prior standard deviation (sd), which is itself a
  parameter. A `shrink` term, which regresses on many columns, has a horseshoe prior. A spatial term
  is a Gaussian process, and also has a *range*, the distance over which its correlation decays.
  `block.basis` is the object that computes a block's columns.
- *Standardized* coefficients belong to a rescaled design matrix, and do not depend on the units of
  the data. The *original* coefficients are those that users see and give priors to. The object
  `scaling` converts to them, with the matrix `scaling.basis` for the unpenalized coefficients and
  the multipliers `scaling.factor` for the penalized ones.
- A column is *aliased* if it is constant or collinear with earlier columns.
- The sampler works in *whitened* coordinates, in which the normal approximation of the coefficients
  at the posterior mode is standard normal. The coordinates affect its speed, but not the posterior.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayespp.compiled import random_keys
from bayespp.families.base import Family
from bayespp.formula.design import SmoothBlock
from bayespp.formula.spatial import MaternBasis
from bayespp.inference.bayesian.diagnostics import diagnose_chains
from bayespp.inference.bayesian.numpyro_model import regression_model
from bayespp.inference.bayesian.nuts import NutsSettings, run_nuts
from bayespp.inference.bayesian.posterior import (
    COEFFICIENTS_SITE,
    PosteriorData,
    PosteriorStructure,
    SiteValues,
    build_posterior,
    sample_prior,
)
from bayespp.inference.bayesian.priors import (
    NormalMoments,
    UserPrior,
    approximate_prior,
    match_priors,
)
from bayespp.inference.bayesian.reparameterization import WhiteningTransform
from bayespp.inference.bayesian.structure import (
    BlockPrior,
    CoefficientPrior,
    FieldSpectrum,
    RegressionArrays,
    RegressionStructure,
)
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.likelihood.solver import PredictorConstants
from bayespp.inference.penalized.problem import StandardizedProblem
from bayespp.inference.penalized.smoothness import choose_smoothness, fixed_effects_prior
from bayespp.inference.penalized.sparse_newton import (
    QuadraticPenalty,
    positive_semidefinite_hessian,
)
from bayespp.inference.penalized.spatial_range import log_sd_chebyshev_series
from bayespp.inference.programs.user_function import UserFunction
from bayespp.methods.regression.base import AdditiveRegression, UsableRows
from bayespp.methods.regression.bayesian_fit import MAX_R_HAT
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.penalized_mode import PenalizedMode, find_mode

# These are the sds of the default normal priors of standardized coefficients. Each prior carries at
# most as much information as a few rows.
_LOCATION_PRIOR_SD = 2.0
_LOG_SCALE_PRIOR_SD = 0.7
# If a linear predictor has more unpenalized columns than this, their default priors are narrowed so
# that the prior variance of the linear predictor stops growing.
_MAX_COLUMNS_WITH_FULL_PRIOR_SD = 4
_MIN_INITIAL_SD = 0.02  # No block starts at a smaller standardized sd, even if its estimate is 0.
# If the Fisher information about a block's log sd exceeds this, its posterior is nearly normal.
_MIN_LOG_SD_INFORMATION = 50.0


class BayesianProblem(NamedTuple):
    """A regression with its data and priors, ready to be sampled. Create it with `from_rows`.

    Attributes:
        model: the `EMOS` or `Program`, which gives the priors and the settings of the sampler.
        usable: the training rows that have an observation, a value of every regressor and a
            positive case weight.
        mode: the result of maximizing the penalized likelihood, which ignores the user's priors.
            Its `problem` holds the standardized data, its `likelihood` is the objective without the
            penalties, and its `fit` holds the estimates of `theta` and of the blocks' sds.
        structure: the family, the blocks and the user's priors, which determine the compiled code.
        arrays: the standardized data and the numbers that define the default priors.
    """

    model: AdditiveRegression
    usable: UsableRows
    mode: PenalizedMode
    structure: RegressionStructure
    arrays: RegressionArrays

    @classmethod
    def from_rows(
        cls,
        model: AdditiveRegression,
        usable: UsableRows,
        user_function: UserFunction | None = None,
        function_columns: Mapping[str, np.ndarray] | None = None,
    ) -> "BayesianProblem":
        """Fit the regression by optimization, and derive the default priors from the estimates.

        The default priors of the unpenalized coefficients of the location and the log scale are
        centred on their estimates. The others are centred on the optimizer's starting values,
        `problem.centre`.

        Args:
            model: the `EMOS` or `Program`.
            usable: the training rows that have no missing value and a positive case weight.
            user_function: the NumPyro function with which a `Program` extends the regression.
            function_columns: the columns of the training data that this function reads, each of
                shape (rows,).
        """
        mode = find_mode(usable, model._family)
        structure = _regression_structure(model, mode, user_function)
        problem = _restore_aliased_columns_with_priors(mode.problem, structure)
        data = problem.data
        # `predictor` is 0 for the columns of the location, 1 for the log scale, and higher for
        # shape parameters.
        is_centred_on_estimate = (problem.predictor <= LOG_SCALE) & ~problem.is_penalized
        arrays = RegressionArrays(
            matrix=data.matrix,
            y=data.y,
            # These are the case weights of the rows.
            weights=np.ones(len(data.y)) if data.weights is None else data.weights,
            columns=function_columns or {},
            residual_scale=np.array(problem.residual_scale),  # The size of a typical residual.
            basis=problem.scaling.basis,
            factor=problem.scaling.factor,
            prior_mean=np.where(is_centred_on_estimate, mode.fit.solution.theta, problem.centre),
            prior_sd=_default_prior_sds(model._family, problem),
            sd_unit=mode.sd_conversion_factors,  # These convert standardized sds to original ones.
            # The spectrum of a spatial term is the prior sds of its coefficients, as a function of
            # its range.
            spectra={
                block.name: _field_spectrum(block, block.basis)
                for block in mode.design.layout.blocks
                if isinstance(block.basis, MaternBasis)
            },
        )
        return cls(model, usable, mode._replace(problem=problem), structure, arrays)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        """Return the regression as a NumPyro function that already holds its data."""
        return partial(regression_model, self.structure, self.arrays)

    def sample_prior(self, draw_count: int) -> RegressionDraws:
        """Draw the parameters from their priors, as a single chain."""
        keys = random_keys(np.random.default_rng(self.model.seed), draw_count)
        sites = sample_prior(self.structure, self.arrays, keys)
        return self.draws_from_sites({name: values[None] for name, values in sites.items()})

    def posterior(
        self, function_sites: SiteValues | None = None, starts_at_prior: bool = False
    ) -> tuple[PosteriorStructure, PosteriorData]:
        """Build the posterior in whitened coordinates, as a hashable description and its arrays.

        The priors move the mode, so the optimization is repeated with them. The optimizer supports
        only normal priors, and uses a normal approximation of any other.

        Args:
            function_sites: the starting values of the sites of a user's function.
            starts_at_prior: whether to centre and scale the coordinates by the priors alone.
        """
        mode = self.mode
        problem = mode.problem
        coefficient_priors = self.structure.coefficient_priors
        # Row i of this matrix maps the standardized `theta` to the original coefficient of prior i.
        directions = np.zeros((len(coefficient_priors), self.structure.column_count))
        directions[:, problem.scaling.unpenalized] = problem.scaling.basis_rows(
            self.structure.user_prior_columns
        )
        prior = self._normal_prior(directions)
        # Estimate the coefficients and the blocks' sds again, starting from the earlier estimates.
        fit = choose_smoothness(
            mode.likelihood, problem, prior, mode.fit.solution.theta, mode.fit.sd
        )
        theta = fit.solution.theta
        # `products` computes the weighted cross products of the design matrix, XᵀWX.
        hessian = positive_semidefinite_hessian(
            fit.solution.hessian, fit.solution.derivatives, mode.likelihood.products
        )
        if starts_at_prior or mode.design.formula.is_response_only:
            # A Program's formula may have no terms. The only coefficients then belong to shape
            # parameters, and their estimates without the user's function are not informative.
            theta = self.arrays.prior_mean
            hessian = hessian.zeros(hessian.columns)
        # The sampler treats a coefficient separately if its prior has bounded support.
        is_bounded = np.array([entry.prior.is_bounded for entry in coefficient_priors], dtype=bool)
        whitening = WhiteningTransform.at_mode(
            self.structure,
            theta,
            prior.added_to(hessian),
            # This is each column's prior precision: 1 / sd² of its block, or 0 if it has none.
            problem.precision(fit.sd),
            bounded=directions[is_bounded],
        )
        initial_values = self._initial_values(fit.sd) | (function_sites or {})
        return build_posterior(
            self.structure, self.arrays, whitening, initial_values, self._log_sd_standard_errors()
        )

    def _normal_prior(self, directions: np.ndarray) -> QuadraticPenalty:
        """Return a normal prior of the unpenalized coefficients that the optimizer can use.

        It combines the default priors with normal approximations of the user's priors.

        Args:
            directions: the matrix that maps the standardized coefficients to the original ones
                that have a user's prior, of shape (user's priors, columns).
        """
        mode = self.mode
        priors = zip(self.structure.coefficient_priors, directions, strict=True)
        moments = [self._approximate_prior(entry.prior, direction) for entry, direction in priors]
        means, sds = np.reshape(moments, (-1, 2)).T
        default_precision = self.arrays.prior_sd**-2.0
        default_precision[self.structure.user_prior_columns] = 0
        # The penalty is ½ ((direction @ theta - mean) / sd)² for each of the user's priors. It
        # stores `directions` only for the columns in `border`. These form the dense part of the
        # Hessian, which has all coefficients except the random effects of the factor with the most
        # levels.
        border = mode.likelihood.products.columns.border
        # `fixed_effects_prior` gives independent normal priors to the columns outside all blocks.
        return fixed_effects_prior(mode.problem, mode.likelihood, default_precision)._replace(
            centre=self.arrays.prior_mean,
            directions=directions[:, border] / sds[:, None],
            targets=means / sds,
        )

    def _approximate_prior(self, prior: UserPrior, direction: np.ndarray) -> NormalMoments:
        """Return a normal prior with about the same effect as one of the user's priors.

        The prior is for the original coefficient `direction @ theta`. The estimate and standard
        error of that coefficient approximate its likelihood, unless the optimization in `from_rows`
        had to penalize a coefficient that has a user's prior. That happens if its column is
        aliased, or if the data alone have no finite optimum.
        """
        fit = self.mode.fit
        # Either case adds a precision of at least 1. The usual vague prior has far less.
        if (fit.penalty.precision[self.structure.user_prior_columns] >= 1).any():
            return approximate_prior(prior, None)
        standard_error = math.sqrt(direction @ fit.covariance.matvec(direction))
        likelihood = NormalMoments(direction @ fit.solution.theta, standard_error)
        return approximate_prior(prior, likelihood)

    def _initial_values(self, standardized_sd: np.ndarray) -> SiteValues:
        """Return the starting values of the blocks' sds and the spatial ranges, by site name."""
        values: SiteValues = {}
        original_sd = np.maximum(standardized_sd, _MIN_INITIAL_SD) * self.arrays.sd_unit
        for block, sd in zip(self.structure.blocks, original_sd, strict=True):
            values[f"sd({block.name})"] = sd
        for name, spectrum in self.arrays.spectra.items():
            # `log_reference_range` is the log of the range that the optimizer estimated.
            values[f"range({name})"] = np.exp(spectrum.log_reference_range)
        return values

    def _log_sd_standard_errors(self) -> dict[str, float]:
        """Return the standard error of each log sd that the data determine well, by site name.

        The sampler scales those coordinates in advance, because warm-up would take long to find so
        small a scale. For a block of k columns with d effective degrees of freedom, the Fisher
        information about the log sd is approximately 2 d² / k.
        """
        errors = {}
        blocks = zip(self.structure.blocks, self.mode.fit.effective_df, strict=True)
        for block, effective_df in blocks:
            information = 2 * effective_df**2 / len(block.columns)
            if block.kind == "normal" and information > _MIN_LOG_SD_INFORMATION:
                errors[f"sd({block.name})"] = information**-0.5
        return errors

    def _is_nearly_standard_normal(self, data: PosteriorData) -> bool:
        """Return whether the posterior is nearly standard normal in the sampler's coordinates.

        That is so for a model with blocks whose log sds all have a Fisher information above
        `_MIN_LOG_SD_INFORMATION`, if it has only default priors and no user's function, and if the
        whitening is recomputed for each sampled value of the sds. Such a model can have a thousand
        dimensions, and an adapted mass matrix would only add noise.
        """
        structure = self.structure
        has_user_sd_prior = any(block.sd for block in structure.blocks)
        has_user_prior = structure.coefficient_priors or has_user_sd_prior
        # `fixed_border` is set if the dense part of the Hessian is so large that it is factorized
        # only once, with the sds at the mode.
        is_whitening_approximate = data.whitening.fixed_border is not None
        if structure.user_function or has_user_prior or is_whitening_approximate:
            return False
        return 0 < len(structure.blocks) == len(self._log_sd_standard_errors())

    def draws_from_sites(self, sites: SiteValues) -> RegressionDraws:
        """Split NumPyro sites, each of shape (chains, draws, ...), into the parameters' draws."""
        remaining = {name: np.asarray(values) for name, values in sites.items()}
        theta = remaining.pop(COEFFICIENTS_SITE)
        sd = np.zeros((*theta.shape[:2], len(self.structure.blocks)))
        for index, block in enumerate(self.structure.blocks):
            sd[..., index] = remaining.pop(f"sd({block.name})")
        return RegressionDraws(self.mode.design, self.structure.family, theta, sd, remaining)

    def fit_by_nuts(
        self, structure: PosteriorStructure, data: PosteriorData, dense_mass: bool = False
    ) -> dict[str, Any]:
        """Run the No-U-Turn Sampler, and return the arguments of the constructor of `BayesianFit`.

        `BayesianFit` is the class of the fitted model. The caller adds the argument `training`,
        which is the DataFrame of training rows.

        Args:
            structure: the hashable description from `posterior`, for which JAX compiles the code.
            data: its arrays.
            dense_mass: whether warm-up estimates a dense mass matrix, rather than a diagonal one.
        """
        model = self.model
        settings = NutsSettings(
            structure,
            model.warmup,
            model.target_accept,
            dense_mass,
            self._is_nearly_standard_normal(data),
        )
        sites, statistics = run_nuts(settings, data, model.chains, model.draws, model.seed)
        draws = self.draws_from_sites(sites)
        max_r_hat, min_effective_size = self._worst_diagnostics(draws)
        converged = max_r_hat <= MAX_R_HAT and not statistics["diverging"].any()
        return self.fit_fields(draws, converged) | {
            "sample_stats": statistics,
            "max_r_hat": max_r_hat,
            "min_effective_size": min_effective_size,
        }

    def _worst_diagnostics(self, draws: RegressionDraws) -> tuple[float, float]:
        """Return the largest R-hat and the smallest effective sample size of any parameter.

        The effective sample size is that of the bulk of the posterior, not of its tails. Aliased
        coefficients, and parameters that have the same value in all draws, are skipped. If no draw
        differs from any other, the result is (∞, 0).
        """
        coefficients = draws.theta[..., ~self.mode.problem.scaling.aliased]
        other_sites = [values.reshape(*draws.sample_shape, -1) for values in draws.sites.values()]
        parameter_draws = np.concatenate([coefficients, draws.sd, *other_sites], axis=-1)
        varies = np.ptp(parameter_draws, axis=(0, 1)) > 0
        r_hat, effective_size = diagnose_chains(parameter_draws[..., varies])
        if not len(r_hat):
            return math.inf, 0.0
        return float(r_hat.max()), float(effective_size.min())

    def fit_fields(self, draws: RegressionDraws, converged: bool) -> dict[str, Any]:
        """Return the arguments of `BayesianFit` that are the same for any method of sampling."""
        mode = self.mode
        # `optimum` records how the optimizer ended. The sampler's outcome replaces part of it.
        optimum = mode.optimum._replace(converged=bool(converged), iterations=self.model.draws)
        return {
            "model": self.model,
            "rows": len(self.usable.y),
            "left_out": self.usable.left_out,  # This counts the rows left out of training.
            "design": mode.design,
            "theta": draws.theta.mean(axis=(0, 1)),
            "optimum": optimum,
            "smooth_sd": draws.sd.mean(axis=(0, 1)),  # This is the mean sd of each block.
            "effective_df": mode.effective_df,
            "draws": draws.theta,
            "sd_draws": draws.sd,
            "sites": draws.sites,
        }


def _regression_structure(
    model: AdditiveRegression, mode: PenalizedMode, user_function: UserFunction | None
) -> RegressionStructure:
    """Describe the regression for the sampler, and match the user's priors to its parameters.

    Raises:
        SpecError: an entry of `model.priors` matches no parameter.
    """
    layout = mode.design.layout
    family = model._family
    column_count = len(mode.problem.predictor)
    # Each shape parameter that has no terms in the formula has one of the last columns. Those that
    # have terms are in `design.shapes`, and `predictor_names` names the linear predictors of all.
    constant_shapes = family.predictor_names[len(mode.design.shapes) :]
    shape_columns = range(sum(layout.sizes), column_count)
    columns = layout.column_by_name | dict(zip(constant_shapes, shape_columns, strict=True))
    sd_names = [f"sd({block.name})" for block in layout.blocks]
    range_names = [
        f"range({block.name})" for block in layout.blocks if isinstance(block.basis, MaternBasis)
    ]
    priors = match_priors(model.priors or {}, [*columns, *sd_names, *range_names])
    return RegressionStructure(
        family=family,
        column_count=column_count,
        constant_shapes=len(constant_shapes),
        unpenalized_columns=tuple(mode.problem.scaling.unpenalized.tolist()),
        blocks=tuple(_block_prior(block, priors) for block in layout.blocks),
        coefficient_priors=tuple(
            CoefficientPrior(name, column, priors[name])
            for name, column in columns.items()
            if name in priors
        ),
        user_function=user_function,
    )


def _block_prior(block: SmoothBlock, priors: Mapping[str, UserPrior]) -> BlockPrior:
    """Describe the prior of a block, given the user's priors by the names of their parameters."""
    prior = BlockPrior(
        name=block.name,
        kind="normal",
        columns=range(block.penalized_columns.start, block.penalized_columns.stop),
        in_location=block.predictor == LOCATION,
        sd=priors.get(f"sd({block.name})"),
        range=priors.get(f"range({block.name})"),
    )
    if block.term.kind == "spatial":
        return prior._replace(kind="field")  # This stands for a Gaussian random field.
    if block.term.kind == "shrink":
        return prior._replace(kind="horseshoe")
    return prior


def _field_spectrum(block: SmoothBlock, basis: MaternBasis) -> FieldSpectrum:
    """Describe how the prior sds of a spatial term's coefficients depend on its range.

    `basis.distance` is the estimated range, and `basis.prior_range.distance` is the median of the
    range's default prior.
    """
    return FieldSpectrum(
        log_prior_median=math.log(basis.prior_range.distance),
        log_reference_range=math.log(basis.distance),
        # These Chebyshev series approximate each log sd as a function of the log range.
        chebyshev=log_sd_chebyshev_series(block.term, basis),
    )


def _default_prior_sds(family: Family, problem: StandardizedProblem) -> np.ndarray:
    """Return the default prior sd of each standardized coefficient, of shape (columns,).

    The first column of each linear predictor is normally its intercept. The later columns of the
    log scale get half the sd of that one. If a linear predictor has k > 4 unpenalized columns, the
    sds of its later columns are also divided by √(k / 4). Entries for penalized columns are unused.
    """
    predictor = problem.predictor
    # These hold one sd each for the location, the log scale and the shape parameters.
    first = PredictorConstants(_LOCATION_PRIOR_SD, _LOG_SCALE_PRIOR_SD, family.shape_prior_sd)
    later = first._replace(log_scale=_LOG_SCALE_PRIOR_SD / 2)
    unpenalized_counts = np.bincount(predictor, ~problem.is_penalized)[predictor]
    divisor = np.sqrt(np.maximum(unpenalized_counts / _MAX_COLUMNS_WITH_FULL_PRIOR_SD, 1))
    is_first = np.diff(predictor, prepend=-1) > 0  # The columns are sorted by linear predictor.
    later_sds = later.by_predictor(predictor) / divisor
    return np.where(is_first, first.by_predictor(predictor), later_sds)


def _restore_aliased_columns_with_priors(
    problem: StandardizedProblem, structure: RegressionStructure
) -> StandardizedProblem:
    """Return the problem with a free coefficient for each aliased column that has a user's prior.

    Standardization fixes an aliased coefficient at 0, because the data cannot identify it. A proper
    prior does identify it. Its standardized coefficient then moves the original coefficients in the
    direction that leaves all fitted values unchanged (a column of `null_directions`), in units of
    the prior's sd.
    """
    scaling = problem.scaling
    basis = scaling.basis.copy()
    for entry in structure.coefficient_priors:
        if scaling.aliased[entry.column]:
            position = np.searchsorted(scaling.unpenalized, entry.column)
            prior_sd = approximate_prior(entry.prior, None).sd
            basis[:, position] = problem.null_directions[:, position] * prior_sd
    return problem._replace(scaling=scaling._replace(basis=basis))

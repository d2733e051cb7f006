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
- The *dependent terms* are those whose coefficients are correlated under their prior. They are
  random walks and autoregressions (`walk` and `ar`, with a `MarkovPrior`), and correlated random
  effects such as `(1 + x | station)`. A term's *dependence* is the correlation matrix of those
  effects, or the *timescale* over which the correlation of an autoregression decays.
- Correlated effects such as `(1 + x | station)` are fitted with x centred at its training mean. The
  *uncentred* effects are those for x itself, so that their intercept is the effect at x = 0.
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
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayespp.compiled import random_keys
from bayespp.formula.spatial import MaternBasis
from bayespp.inference.bayesian.diagnostics import diagnose_chains
from bayespp.inference.bayesian.hyperparameters import INTERNAL_SITE_PREFIX
from bayespp.inference.bayesian.numpyro_model import regression_model
from bayespp.inference.bayesian.nuts import NutsSettings, run_nuts
from bayespp.inference.bayesian.posterior import (
    COEFFICIENTS_SITE,
    COLUMN_SD_SITE,
    DEPENDENCE_PREFIX,
    LOG_PRIOR_PREFIX,
    LOG_PRIOR_SITE,
    SD_SITE,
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
)
from bayespp.inference.bayesian.reparameterization import WhiteningTransform
from bayespp.inference.bayesian.structure import (
    RegressionArrays,
    RegressionStructure,
)
from bayespp.inference.penalized.dependent_priors import MarkovPrior
from bayespp.inference.penalized.problem import PriorParameters
from bayespp.inference.penalized.smoothness import choose_smoothness, fixed_effects_prior
from bayespp.inference.penalized.sparse_newton import (
    QuadraticPenalty,
    positive_semidefinite_hessian,
)
from bayespp.inference.programs.user_function import UserFunction
from bayespp.methods.regression.base import AdditiveRegression, UsableRows
from bayespp.methods.regression.bayesian_fit import MAX_R_HAT
from bayespp.methods.regression.bayesian_structure import (
    coefficient_columns,
    default_priors,
    field_spectrum,
    monotone_splines,
    regression_structure,
    restore_aliased_columns_with_priors,
)
from bayespp.methods.regression.correlated_effects import uncentring_matrix
from bayespp.methods.regression.draws import RegressionDraws, merge_chains
from bayespp.methods.regression.effective_df import PRECISION_DRAWS, posterior_effective_df
from bayespp.methods.regression.penalized_mode import PenalizedMode, find_mode
from bayespp.methods.regression.predictive_checks import PredictiveCheck
from bayespp.methods.regression.prior_table import describe_priors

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
        wrap_draws: a function that attaches a `Program`'s NumPyro function to draws of the
            parameters, so that their forecasts use it, or None.
    """

    model: AdditiveRegression
    usable: UsableRows
    mode: PenalizedMode
    structure: RegressionStructure
    arrays: RegressionArrays
    wrap_draws: Callable[[RegressionDraws], RegressionDraws] | None = None

    @classmethod
    def from_rows(
        cls,
        model: AdditiveRegression,
        usable: UsableRows,
        user_function: UserFunction | None = None,
        function_columns: Mapping[str, np.ndarray] | None = None,
        shared_errors: bool = False,
    ) -> "BayesianProblem":
        """Fit the regression by optimization, and derive the default priors from the estimates.

        Args:
            model: the `EMOS` or `Program`.
            usable: the training rows that have no missing value and a positive case weight.
            user_function: the NumPyro function with which a `Program` extends the regression.
            function_columns: the columns of the training data that this function reads, each of
                shape (rows,).
            shared_errors: whether to allow for correlated errors within a day and between
                consecutive days. That adds *error columns* to the design matrix, which absorb those
                errors. The draws of their coefficients are discarded.
        """
        mode = find_mode(usable, model._family, shared_errors)
        structure = regression_structure(model, mode, user_function)
        problem = restore_aliased_columns_with_priors(mode.problem, structure)
        data = problem.data
        prior_mean, prior_sd = default_priors(model._family, mode)
        arrays = RegressionArrays(
            matrix=data.matrix,
            y=data.y,
            # These are the case weights of the rows.
            weights=np.ones(len(data.y)) if data.weights is None else data.weights,
            columns=function_columns or {},
            residual_scale=np.array(problem.residual_scale),  # The size of a typical residual.
            basis=problem.scaling.basis,
            factor=problem.scaling.factor,
            prior_mean=prior_mean,
            prior_sd=prior_sd,
            sd_unit=mode.sd_conversion_factors,  # These convert standardized sds to original ones.
            # The spectrum of a spatial term is the prior sds of its coefficients, as a function of
            # its range.
            spectra={
                block.name: field_spectrum(block, block.basis)
                for block in mode.design.layout.blocks
                if isinstance(block.basis, MaternBasis)
            },
            # These matrices convert correlated random effects to the uncentred ones.
            uncentring={
                name: uncentring_matrix(mode.design, name) for name in mode.design.correlated_blocks
            },
            # These arrays constrain the terms `increasing` and `decreasing`.
            monotone=monotone_splines(mode._replace(problem=problem)),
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
        one_chain = {name: values[None] for name, values in sites.items()}
        return self._wrapped(self.draws_from_sites(one_chain))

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
        prior = self._normal_prior()
        # Estimate the coefficients and the blocks' sds again, starting from the earlier estimates.
        fit = choose_smoothness(
            mode.likelihood, problem, prior, mode.fit.solution.theta, mode.fit.parameters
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
            problem.block_precision(fit.parameters),
            bounded=self._user_prior_directions()[is_bounded],
        )
        initial_values = self._initial_values(fit.parameters) | (function_sites or {})
        return build_posterior(
            self.structure, self.arrays, whitening, initial_values, self._log_sd_standard_errors()
        )

    def _user_prior_directions(self) -> np.ndarray:
        """Return the matrix that maps the standardized coefficients to those with a user's prior.

        Its results are original coefficients, and its shape is (user's priors, columns).
        """
        scaling, columns = self.mode.problem.scaling, self.structure.user_prior_columns
        directions = np.zeros((len(columns), self.structure.column_count))
        directions[:, scaling.unpenalized] = scaling.basis_rows(columns)
        return directions

    def _normal_prior(self) -> QuadraticPenalty:
        """Return a normal prior of the unpenalized coefficients that the optimizer can use.

        It combines the default priors with normal approximations of the user's priors.
        """
        mode = self.mode
        directions = self._user_prior_directions()
        priors = zip(self.structure.coefficient_priors, directions, strict=True)
        moments = [self._approximate_prior(entry.prior, direction) for entry, direction in priors]
        means, sds = np.reshape(moments, (-1, 2)).T
        default_precision = self.arrays.prior_sd**-2.0
        default_precision[self.structure.user_prior_columns] = 0
        # The penalty is ½ ((direction @ theta - mean) / sd)² for each of the user's priors, where
        # `direction` is a row of `directions`. It stores these only for the columns in `border`.
        # They form the dense part of the Hessian, which has all coefficients except the random
        # effects of the categorical variable with the most levels.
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

    def _initial_values(self, estimates: PriorParameters) -> SiteValues:
        """Return the starting values of the parameters of the blocks' priors, by site name."""
        values: SiteValues = {}
        sd = np.maximum(estimates.sd, _MIN_INITIAL_SD) * self.arrays.sd_unit
        terms = zip(self.structure.dependent_terms, estimates.dependence, strict=True)
        for term, parameters in terms:
            if isinstance(term.prior, MarkovPrior):
                if term.prior.is_stationary:  # It is an autoregression, and so has a timescale.
                    values[term.site] = np.exp(parameters[0])
                continue
            # `parameters` are unconstrained numbers that `dependence` converts to a correlation
            # matrix. The estimate may be a correlation of ±1, where the sampler cannot start.
            correlation = term.prior.dependence(np.clip(parameters, -1.5, 1.5))
            if term.is_uncentred:  # The sampled sds and correlations refer to an uncentred x.
                blocks = list(term.prior.blocks)
                root = self.arrays.uncentring[term.prior.name] * sd[blocks]
                covariance = root @ correlation @ root.T
                sd[blocks] = np.sqrt(np.diag(covariance))
                correlation = covariance / np.outer(sd[blocks], sd[blocks])
            values[term.site] = correlation
        for block, value in zip(self.structure.blocks, sd, strict=True):
            values[f"sd({block.name})"] = value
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
            # The kind "normal" means that all coefficients of the block have the same prior sd.
            if block.kind == "normal" and information > _MIN_LOG_SD_INFORMATION:
                errors[f"sd({block.name})"] = information**-0.5
        return errors

    def _is_nearly_standard_normal(self, data: PosteriorData) -> bool:
        """Return whether the posterior is nearly standard normal in the sampler's coordinates.

        That is so for a model with blocks whose log sds all have a Fisher information above
        `_MIN_LOG_SD_INFORMATION`, if it has only default priors, no user's function and no
        monotone spline, if all coefficients are independent under their prior, and if the
        whitening is recomputed for each sampled value of the sds. Such a model can have a thousand
        dimensions, and an adapted mass matrix would only add noise.
        """
        structure = self.structure
        # `block.sd` is the user's prior for the block's sd, if there is one.
        has_user_sd_prior = any(block.sd for block in structure.blocks)
        has_user_prior = structure.coefficient_priors or has_user_sd_prior
        # `fixed_border` is set if the dense part of the Hessian is so large that it is factorized
        # only once, with the sds at the mode.
        is_whitening_approximate = data.whitening.fixed_border is not None
        is_nonlinear = structure.user_function or self.arrays.monotone is not None
        if is_nonlinear or structure.dependent_terms or has_user_prior or is_whitening_approximate:
            return False
        return 0 < len(structure.blocks) == len(self._log_sd_standard_errors())

    def draws_from_sites(self, sites: SiteValues) -> RegressionDraws:
        """Split NumPyro sites, each of shape (chains, draws, ...), into the parameters' draws."""
        remaining = {name: np.asarray(values) for name, values in sites.items()}
        theta = remaining.pop(COEFFICIENTS_SITE)[..., : self.mode.column_count]
        correlations = {}
        for term in self.structure.dependent_terms:
            values = remaining.get(DEPENDENCE_PREFIX + term.site)
            if values is not None and isinstance(term.prior, MarkovPrior):
                remaining[term.site] = values
            elif values is not None:
                correlations[term.prior.name] = values
        design, family, sd = self.mode.design, self.structure.family, remaining.pop(SD_SITE)
        # `_conversion` converts the response to the numbers in the likelihood, such as a category
        # to its index.
        return RegressionDraws(
            design, family, theta, sd, remaining, correlations, self.model._conversion
        )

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
            tuple((model.sampler_options or {}).items()),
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
        coefficients = draws.theta[
            ..., ~self.mode.problem.scaling.aliased[: self.mode.column_count]
        ]
        # The diagonal of a correlation matrix varies only by rounding errors, so it is left out.
        correlations = [np.tril(matrices, -1) for matrices in draws.correlations.values()]
        other_sites = [
            values.reshape(*draws.sample_shape, -1)
            for values in [*_without_internal_sites(draws.sites).values(), *correlations]
        ]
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
        # `mode.dependence[1]` has an entry for each `ar` term.
        timescales = {
            name: float(np.median(draws.sites[f"timescale({name})"])) for name in mode.dependence[1]
        }
        names = self._unpenalized_names()
        priors = describe_priors(self.structure, self.arrays, names)
        log_priors = {
            names[column]: draws.sites[LOG_PRIOR_SITE][..., position]
            for position, column in enumerate(self.structure.unpenalized_columns)
            if names[column] in priors
        }
        for name in priors.keys() - log_priors.keys():
            log_priors[name] = draws.sites[LOG_PRIOR_PREFIX + name]
        return {
            "model": self.model,
            "rows": len(self.usable.y),
            "left_out": self.usable.left_out,  # This counts the rows left out of training.
            "design": mode.design.with_timescales(timescales),
            "theta": draws.theta.mean(axis=(0, 1)),
            "optimum": optimum,
            "smooth_sd": draws.sd.mean(axis=(0, 1)),  # This is the mean sd of each block.
            "effective_df": self._effective_df(draws),
            "draws": draws.theta,
            "sd_draws": draws.sd,
            "sites": _without_internal_sites(draws.sites),
            "correlation_draws": draws.correlations,
            "effect_correlations": {
                name: matrices.mean(axis=(0, 1)) for name, matrices in draws.correlations.items()
            },
            "prior_descriptions": {name: tuple(row) for name, row in priors.items()},
            "log_prior_draws": {name: log_priors[name] for name in priors},
        }

    def _unpenalized_names(self) -> dict[int, str]:
        """Map the index of each unpenalized column to the name of its coefficient.

        This includes the first column of a spline, if that is its unpenalized straight line.
        """
        columns = coefficient_columns(self.mode, self.structure.family)
        return {column: name for name, column in columns.items()} | {
            block.columns.start: f"line of {block.name}"
            for block in self.mode.design.layout.blocks
            if block.basis.unpenalized
        }

    def _effective_df(self, draws: RegressionDraws) -> np.ndarray:
        """Return the posterior mean of each block's effective degrees of freedom."""
        if not self.structure.blocks:
            return np.empty(0)
        thinned = draws.thinned(PRECISION_DRAWS)  # These evenly spaced draws form a single chain.
        terms = self.structure.dependent_terms
        dependence = [thinned.sites.get(DEPENDENCE_PREFIX + term.site) for term in terms]
        precisions = []
        for index, sd in enumerate(merge_chains(thinned.sd) / self.arrays.sd_unit):
            values = [None if site is None else site[0, index] for site in dependence]
            precision = self.mode.problem.precision_for(sd, values)
            for block in self.structure.blocks:
                if block.kind != "normal":  # Its coefficients have different prior sds.
                    column_sds = thinned.sites[COLUMN_SD_SITE][0, index, block.columns]
                    precision.diagonal[block.columns] = column_sds**-2.0
            precisions.append(precision)
        # This bundles the draws with the training rows on which they are evaluated.
        check = PredictiveCheck(self.model, self._wrapped(thinned), self.usable.table)
        return posterior_effective_df(self.mode, check, self._normal_prior(), precisions)

    def _wrapped(self, draws: RegressionDraws) -> RegressionDraws:
        """Drop the internal sites of the draws, and attach the user's function if there is one."""
        draws = replace(draws, sites=_without_internal_sites(draws.sites))
        return draws if self.wrap_draws is None else self.wrap_draws(draws)


def _without_internal_sites(sites: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drop the sites that bayespp records for its own use, which users do not see."""
    return {
        name: draws for name, draws in sites.items() if not name.startswith(INTERNAL_SITE_PREFIX)
    }

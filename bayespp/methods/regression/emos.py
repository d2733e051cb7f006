"""The model `EMOS` (ensemble model output statistics), and its fit by optimization.

EMOS is a distributional regression. The response has a distribution from a parametric *family*,
whose location, log scale and any shape parameters each have a *linear predictor*. In code, `eta`
holds the linear predictors and `theta` their coefficients. CRPS is the continuous ranked
probability score. This module also uses these terms:

- A *table* is a pandas DataFrame with one row per forecast, such as for one station and time. The
  *response* is its observed column, and the *regressors* are the columns that the formula reads.
- Besides being continuous, the response may be a count, a *direction* (a compass direction in
  degrees, whose type is called "circular"), or one of several categories, which are called
  *classes*. `_family_type` is the type of response that the family describes. For all but a
  continuous one, `has_link_scale` is true, because the location is not in the units of the
  response, but is for example a log odds or a log mean.
- `_thresholds` holds those of the options `crps_above` and `crps_below` that are set. They make the
  CRPS emphasize the values beyond them, and `_tails` is the resulting weight function. An
  *exceedance* is an observation beyond such a threshold.
- A *model* holds the formula and the options, and a *fit* is the result of training a model.
- A *group* is the rows that share their values in the columns of the model's option `by`, such as
  one station. Each group is fitted separately.
- The *usable* rows are those with an observation, all regressors and a positive case weight.
- The *design* is the formula together with the factor levels and spline knots of the training
  data. Its `layout` records which columns of the design matrix belong to each term.
- A *smooth* term is any penalized term, such as `spline(x)` or `random(station)`. A *block* is a
  set of its columns whose coefficients share a prior standard deviation (sd). A term has one block,
  or one per factor level if it is written as `spline(x, by=factor)`. Inside a term, `by` names a
  variable that multiplies the term, and is unrelated to the model's option `by`.
- *Shared errors* are the part of the forecast errors that is common to the rows of one day, or of
  consecutive days. A fit allows for them with extra coefficients, which forecasts do not use.
- The *time terms* are the random walk `walk` and the autoregression `ar`.
- The optimizers work with *standardized* coefficients, which do not depend on the data's units.
- If the data alone give no finite optimum, as when every day is dry, the optimizers add a *fallback
  prior* that carries about as much information as one row.

`EMOS.fit_table` uses one of three algorithms:

- A formula with only linear terms is fitted by Newton's method, for many groups at once if needed.
- A formula with smooth terms, offsets or terms for a shape parameter, or any formula with
  `shared_errors=True`, is fitted by `find_mode`, which maximizes the penalized likelihood.
- With `method="mcmc"`, the No-U-Turn Sampler (NUTS) draws from the posterior.

The first two give an `EMOSFit`, and the last gives a `BayesianFit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import DefaultSkillReference
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.groups.batches import Batched, GroupBatch
from bayespp.engine.requirements import Requirements
from bayespp.errors import BayesppWarning, ConvergenceWarning, DataError, DataWarning, SpecError
from bayespp.families.base import Family
from bayespp.families.discrete import NegativeBinomial
from bayespp.families.symmetric import SymmetricFamily
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import PredictiveMixture
from bayespp.forecast.stack import Stack
from bayespp.formula.design import LinearFunctions, factor_variables
from bayespp.formula.matrix import DesignMatrix
from bayespp.formula.terms import formula_structure_error
from bayespp.formula.time_terms import MarkovBasis
from bayespp.inference.likelihood.batch import RegressionBatch, Tiling, standardize
from bayespp.inference.likelihood.kernels import batch_evaluator, batch_score_contributions
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss
from bayespp.inference.likelihood.newton import inverse_information
from bayespp.inference.likelihood.solver import solve
from bayespp.inference.penalized.arrowhead import ArrowheadColumns, ArrowheadInverse
from bayespp.inference.penalized.cross_products import CrossProducts
from bayespp.inference.penalized.smoothness import refit_with_loss
from bayespp.inference.penalized.sparse_newton import nearest_feasible
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive_fit import MAX_KEPT_ROWS, AdditiveFit, OptimumSummary
from bayespp.methods.regression.base import (
    TailWeightedRegression,
    UsableRows,
    aliased_names,
    check_enough_rows,
    collinearity_warnings,
)
from bayespp.methods.regression.bayesian_fit import BayesianFit
from bayespp.methods.regression.draws import (
    LinearPredictorDraws,
    RegressionDraws,
    block_predictors,
    by_variable_sds,
    stratified_normals,
)
from bayespp.methods.regression.interpretation import derived_parameters, intercept_columns
from bayespp.methods.regression.penalized_mode import find_mode
from bayespp.methods.regression.predictive_checks import PriorPredictiveRegression
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.independence import row_times_in_seconds
from bayespp.table.responses import RESPONSE_TYPES

if TYPE_CHECKING:
    from bayespp.methods.regression.bayesian_problem import BayesianProblem

_MAX_GROUPS_PER_BATCH = 1024
_MIXTURE_COMPONENTS = 128  # This many draws represent the uncertainty of a row's linear predictors.
# The estimates of these terms are so uncertain that every forecast includes their variance. They
# are a spatial random field, a ridge regression on many columns, a smooth interaction, a random
# walk and an autoregression.
_UNCERTAIN_TERMS = ("spatial", "shrink", "tensor", "walk", "ar")
# With other penalized terms, a forecast allows for the uncertainty only if the variance of its
# location exceeds this fraction of the squared scale, as at a station with under about ten rows.
_MAX_NEGLIGIBLE_VARIANCE = 0.1
# The log mean or log scale of a count has a larger variance than this only if it could be much
# lower than its estimate. It could not be much higher, so a wider normal error would be misleading.
_MAX_COUNT_VARIANCE = 1.0
_DIFFERENCE_STEP = 1e-5  # This step of a central difference is near the cube root of the precision.
# These explain why a fit to classes, counts or directions has needed the fallback prior.
_SEPARATED_CLASSES = "a class never occurs, or if the regressors separate the classes perfectly"
_CAUSES_OF_NO_OPTIMUM = {
    "count": 'some group of rows has only zeros, or if `family="poisson"` allows enough variance',
    "circular": "the directions hardly vary, or there are few rows for the number of coefficients",
}


@dataclass(frozen=True)
class EMOS(PriorPredictiveRegression, TailWeightedRegression, Batched, DefaultSkillReference):
    """Ensemble model output statistics, a distributional regression (Gneiting et al. 2005).

    The response follows the `family` with a location μ and a scale σ. Both μ and log σ are sums of
    the formula's terms. With `cyclic` terms, this is the smooth model of Lang et al. (2020).
    `compare` measures the skill of other models against an EMOS model by default.

    The fit describes its estimates in `parameters`, `smooths`, `effects` and `posterior`. It also
    has `log_likelihood`, `converged`, and the leave-one-out probability integral transform
    `loo_pit`. A fit with `method="mcmc"` also has `diagnostics`.

    Args:
        formula: the model, in the form `response ~ location terms | log-scale terms | shape terms`.
            Besides linear terms, it may have `spline(x)`, `cyclic(valid_time)`, `tensor(a, b)`,
            `random(station)`, `spatial(lon, lat)`, `offset(x)` and `shrink(*)`. `cyclic` is a
            periodic spline, here of the time of year. `shrink(*)` adds the other numeric columns,
            with coefficients that are shrunk toward 0. There are also the monotone splines
            `increasing(x)` and `decreasing(x)`, correlated random effects as in
            `(1 + x | station)`, the random walk `walk(valid_time)` and the autoregression
            `ar(valid_time)`.
        method: "ml" for maximum likelihood, "crps" for the minimum continuous ranked probability
            score, or "mcmc" for sampling the posterior with NUTS. For classes, that score is the
            Brier or the ranked probability score. Counts and directions cannot use "crps".
            With `crps_above` or `crps_below`, the score is threshold-weighted.
        uncertainty: how a forecast allows for the uncertainty of penalized terms, unless the method
            is "mcmc". "mixture" averages the distribution over draws of the terms. "scale" widens a
            single distribution instead, whose quantiles are much faster to compute. It needs a
            symmetric family, which may be censored or truncated, or the negative binomial.
        shared_errors: whether to allow for correlated errors within a day and between consecutive
            days. This affects the smoothness of splines, the variances of random effects, standard
            errors and credible bands. By default it is done if the formula has a penalized term and
            the table has times. If a `walk` is found to follow such short-lived errors, an `ar`
            term is added to absorb them. With False, the rows count as independent.

    Example:
        >>> import bayespp as bpp
        >>> model = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd")
        >>> fit = model.fit(bpp.simulate.temperature())
        >>> bool(abs(fit.parameters.estimate["ens_mean"] - 0.95) < 0.03)
        True
    """

    kind = "emos"  # The name of this type of model in saved files.
    _response_types = RESPONSE_TYPES  # This model supports every type of response.

    formula: str
    _: KW_ONLY
    method: Literal["ml", "crps", "mcmc"] = "ml"
    uncertainty: Literal["mixture", "scale"] = "mixture"
    shared_errors: bool | None = None

    def __post_init__(self) -> None:
        """Raise a `SpecError` for a formula without terms, or for options that conflict."""
        super().__post_init__()
        if self._formula.is_response_only:
            raise formula_structure_error(self.formula)
        # The inherited option `priors` maps the names of parameters to their prior distributions.
        if self.priors and self.method != "mcmc":
            raise SpecError(
                'EMOS was given `priors`, which need `method="mcmc"`, but its method is '
                f'"{self.method}". Change the method, or remove the priors.'
            )
        if self.uncertainty == "scale" and self.method == "mcmc":
            raise SpecError(
                'The option `uncertainty="scale"` needs the method "ml" or "crps", but this model '
                'has the method "mcmc". Remove the option, or change the method.'
            )
        can_widen = isinstance(_base_family(self._family), SymmetricFamily | NegativeBinomial)
        if self.uncertainty == "scale" and not can_widen:
            raise SpecError(
                'The option `uncertainty="scale"` is for the normal, logistic and t families, '
                "which may be censored or truncated, and for the negative binomial, but this model "
                "has the family "
                f'"{self._family_name}". Remove the option, or change the family.'
            )
        if self.method == "crps" and self._family_type in ("count", "circular"):
            raise SpecError(
                f'A {self._family_type} response cannot be fitted with `method="crps"`, because '
                'its score has no formula that can be minimized. Use `method="ml"`.'
            )
        self._check_thresholds(self.method)

    def numpyro_model(self, data: Source) -> Callable[..., None]:
        """Return the model that NUTS samples, as a NumPyro function.

        It treats the rows as independent, whatever the option `shared_errors` is.

        The function is tied to the training rows. To forecast other rows with an extended model, or
        to save such a model, use `bayespp.Program`, which combines a formula with a NumPyro
        function of your own.

        Args:
            data: the training table. The rows that have an observation, all regressors and a
                positive weight are used, in their order.

        Returns:
            A function with three optional arguments. `location` and `log_scale` are added to those
            two linear predictors. With `observe=False`, the function simulates the response.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=50)
            >>> regression = bpp.EMOS("obs ~ ens_mean", method="mcmc").numpyro_model(data)
            >>> def shifted():
            ...     regression(location=1.0)
        """
        with merge_warnings_and_limit_threads():
            model, usable = self._prepare_usable_rows(data)
            return model._bayesian_problem(usable).numpyro_model

    def _bayesian_problem(
        self, usable: UsableRows, shared_errors: bool = False
    ) -> "BayesianProblem":
        """Return an object that holds the training rows and the priors, and runs the sampler."""
        # This import loads NumPyro, which is slow.
        from bayespp.methods.regression.bayesian_problem import BayesianProblem

        return BayesianProblem.from_rows(self, usable, shared_errors=shared_errors)

    def _sample_prior(self, usable: UsableRows, draw_count: int) -> RegressionDraws:
        """Draw the parameters from their priors, for the inherited method `prior_predictive`."""
        return self._bayesian_problem(usable).sample_prior(draw_count)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the rows of one group, by one of the three algorithms that the module describes.

        The inherited method `fit` calls this. The result stores its training rows for predictive
        checks. To save space, a fit by optimization drops them if it has more than `MAX_KEPT_ROWS`,
        or if the table was split into groups, in which case `context.by` names the `by` columns.
        """
        usable = self._usable_rows(table)
        # The column `valid_time`, which the message names, holds the time that a row forecasts.
        if self.shared_errors and row_times_in_seconds(usable.table) is None:
            raise DataError(
                "The option `shared_errors=True` needs the time of each row, to find the rows of "
                "each day, but the table has no times. Add a column `valid_time`, or remove the "
                "option."
            )
        if self.method == "mcmc":
            problem = self._bayesian_problem(usable, self._allows_for_shared_errors)
            # These are a hashable description of the posterior density, and the arrays in it.
            posterior_structure, posterior_data = problem.posterior()
            arguments = problem.fit_by_nuts(posterior_structure, posterior_data)
            return BayesianFit(**arguments, training=self._training_table_to_keep(usable, context))
        if self._uses_linear_solver:
            (fit,) = self._fit_linear(usable, np.array([len(table)]))
        else:
            fit = self._fit_penalized(usable)
        if context.by or fit.rows > MAX_KEPT_ROWS:
            return fit
        return replace(fit, training=self._training_table_to_keep(usable, context))

    def restore(self, state: State) -> Fit:
        """Rebuild a saved fit from the dictionary that its method `state` returned."""
        fit_class = BayesianFit if self.method == "mcmc" else EMOSFit
        return fit_class(model=self, **fit_class._restored_fields(state))

    @property
    def _uses_linear_solver(self) -> bool:
        """Whether `_fit_linear` applies: no MCMC, only linear terms, and independent rows."""
        has_other_terms = self._formula.smooth_offset_and_shape_terms
        return not (self.method == "mcmc" or has_other_terms or self.shared_errors)

    @property
    def _allows_for_shared_errors(self) -> bool:
        """Whether to allow for shared errors, which by default is done with any smooth term."""
        return bool(self._formula.smooths) if self.shared_errors is None else self.shared_errors

    def _declare_requirements(self) -> Requirements:
        """Return whether a sampler is used, and how many groups `fit` may pass to `_fit_batch`."""
        return replace(
            super()._declare_requirements(),
            uses_mcmc=self.method == "mcmc",
            groups_per_task=_MAX_GROUPS_PER_BATCH if self._uses_linear_solver else 1,
        )

    @property
    def _loss(self) -> Loss:
        """The loss to minimize, which is the CRPS or the negative log-likelihood."""
        return Loss(self._family, "crps" if self.method == "crps" else "ml", self._tails)

    def _fit_batch(self, batch: GroupBatch) -> Sequence[Fit] | None:
        """Fit many groups at once, or return None if they must be fitted one at a time.

        A batch is a set of groups that are processed together. `batch.table` holds them one after
        another, and `batch.lengths` holds their numbers of rows. This method and `_predict_batch`
        implement the base class `Batched`.
        """
        # `factor_variables` returns the categorical variables of the linear terms.
        if factor_variables(self._formula, batch.table):
            return None  # The groups may have different factor levels, and so different columns.
        return self._fit_linear(self._usable_rows(batch.table), batch.lengths)

    def _predict_batch(self, fits: Sequence[Fit], batch: GroupBatch) -> Distribution | None:
        """Predict many groups at once, or return None if they must be predicted one at a time."""
        fits = cast(Sequence[EMOSFit], fits)
        # Fits with factor levels may have different columns, so they cannot share a design matrix.
        if not self._uses_linear_solver or any(fit.design.levels for fit in fits):
            return None
        theta_by_row = np.repeat([fit.theta for fit in fits], batch.lengths, axis=0)
        # `data` holds the design matrix, and its method `predictors` computes `eta`.
        data = self._regression_data(fits[0].design, batch.table)
        return self._distribution(data.predictors(theta_by_row))

    def _fit_linear(self, usable: UsableRows, group_lengths: np.ndarray) -> list["EMOSFit"]:
        """Fit a formula with only linear terms to each of several groups, in one batch.

        Let H be the Hessian of the loss plus the precision of the optimizer's prior, which is
        negligible unless it is the fallback prior. The covariance of the estimates is H⁻¹ for
        maximum likelihood. For the CRPS it is the sandwich H⁻¹ J H⁻¹, where J sums the outer
        products of the rows' gradients.

        Args:
            usable: the usable rows of all groups, with one group after another.
            group_lengths: the number of rows of each group, including those that are not usable.
        """
        design = usable.design
        # Count the usable rows of each group. `usable.used` is a mask over all rows.
        used_counts = np.add.reduceat(usable.used.astype(int), starts_from_lengths(group_lengths))
        check_enough_rows(int(used_counts.min()), design, self._family)
        if self._thresholds:
            for start, count in zip(starts_from_lengths(used_counts), used_counts, strict=True):
                self._check_exceedances(usable.table.iloc[start : start + count])
        data = self._observed_regression_data(usable)
        # The solver's arrays hold each group's rows in tiles, which are slices of a fixed length.
        # In the solver's names, a "problem" is one group.
        tiling = Tiling.from_lengths(used_counts, np.arange(len(data.y)), usable.weights)
        if usable.weights is not None:
            self._check_total_weight(tiling.sum_by_problem(tiling.weights.sum(1)).min(), design)
        # `batch` holds the standardized data, and `scaling` converts coefficients back.
        batch, scaling = standardize(data, tiling, self._family)

        estimate = solve(self._loss, batch, scaling)
        solution = estimate.solution
        standardized_theta = solution.coefficients  # The shape is (groups, columns).
        covariance = inverse_information(solution.hessian, estimate.prior_precision)
        negative_log_likelihood = solution.loss
        if self.method == "crps":
            products = _sum_gradient_products(self._loss, batch, standardized_theta)
            covariance = covariance @ products @ covariance
            evaluate = batch_evaluator(Loss(self._family), batch)
            all_groups = np.arange(len(group_lengths))
            negative_log_likelihood = evaluate(standardized_theta, all_groups).value
        # Undo the standardization, which is the linear map `scaling.basis` in each group.
        theta = scaling.coefficients(standardized_theta)
        covariance = scaling.basis @ covariance @ scaling.basis.transpose(0, 2, 1)

        fits = []
        no_blocks = np.empty(0)
        # As in R, a column is aliased if it is constant or collinear with earlier columns.
        groups = zip(scaling.aliased, used_counts.tolist(), group_lengths.tolist(), strict=True)
        for group, (is_aliased, used_count, row_count) in enumerate(groups):
            optimum = OptimumSummary(
                log_likelihood=-float(negative_log_likelihood[group]),
                converged=bool(solution.converged[group]),
                iterations=int(solution.iterations[group]),
                used_fallback_prior=bool(estimate.used_fallback_prior[group]),
                aliased=aliased_names(design, is_aliased) if is_aliased.any() else (),
            )
            fit = EMOSFit(
                model=self,
                rows=used_count,  # `rows` and `left_out` count the usable and the other rows.
                left_out=row_count - used_count,
                design=design,
                theta=theta[group],
                dense_covariance=covariance[group],
                optimum=optimum,
                smooth_sd=no_blocks,
                effective_df=no_blocks,
            )
            fits.append(fit)
        return fits

    def _fit_penalized(self, usable: UsableRows) -> "EMOSFit":
        """Fit one group by penalized optimization, which supports any formula.

        The likelihood always chooses the strength of the penalties. With `method="crps"`, the
        coefficients are then fitted again under the CRPS, with penalties of the same strength.
        """
        if self._thresholds:
            self._check_exceedances(usable.table)
        # `mode.fit` is the standardized estimate, and `mode.problem` holds the standardized data.
        mode = find_mode(usable, self._family, self._allows_for_shared_errors)
        if self.method == "crps":
            refitted = refit_with_loss(self._loss, mode.likelihood, mode.problem, mode.fit)
            mode = mode._replace(fit=refitted)
        scaling = mode.problem.scaling
        covariance = scaling.original_covariance(mode.fit.covariance)
        # The covariance has two parts: the one that `RandomEffectCovariance` describes, and a dense
        # matrix for all other coefficients, which is called the border.
        random_effect_columns = covariance.columns.levels
        random_effects = None
        if random_effect_columns.size:
            random_effects = RandomEffectCovariance(
                random_effect_columns, covariance.slopes, covariance.conditional, covariance.gains
            )
        else:  # The coefficients that only absorb shared errors can simply be dropped.
            in_formula = slice(mode.column_count)
            covariance = ArrowheadInverse.dense(covariance.border[in_formula, in_formula])
        has_smooth_terms = bool(mode.design.bases)  # There is one basis per smooth term.
        return EMOSFit(
            model=self,
            rows=len(usable.y),
            left_out=usable.left_out,
            design=mode.design,
            theta=scaling.coefficients(mode.fit.solution.theta)[: mode.column_count],
            dense_covariance=covariance.border,
            random_effect_covariance=random_effects,
            optimum=mode.optimum,
            # The factors convert the sds of the blocks from standardized to original units.
            smooth_sd=mode.fit.parameters.sd * mode.sd_conversion_factors,
            # These are the correlation matrices of terms such as `(1 + x | station)`.
            effect_correlations=mode.dependence[0],
            effective_df=mode.effective_df,
            adds_estimation_variance=has_smooth_terms and not mode.fit.used_fallback_prior,
        )


class RandomEffectCovariance(NamedTuple):
    """The covariance of the random effects of the factor that has the most levels.

    A dense matrix would be too large for thousands of stations. Given the estimation errors b of
    all other coefficients, however, the factor levels are independent. The estimation errors of
    level i's effects, such as its random intercept and slope, then have the mean `slopes[i] @ b`
    and the covariance `conditional[i]`. Saved fits store the attributes under these names.

    The levels may instead be the times of random walks and autoregressions. The errors of level i
    then also depend on those of the next level, through the regression matrix `gains[i]`.

    If the fit allowed for shared errors, further coefficients that only absorbed those errors
    follow the ones in `theta`. They occur among both the effects and the other coefficients.

    Attributes:
        columns: the index in `theta` of each effect of each level, of shape (levels, effects).
        slopes: the coefficients of the regression on b, of shape (levels, effects, other
            coefficients).
        conditional: the conditional covariances, of shape (levels, effects, effects).
        gains: the regression matrices, of the same shape, or None if the levels are not times.
    """

    columns: np.ndarray
    slopes: np.ndarray
    conditional: np.ndarray
    gains: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EMOSFit(AdditiveFit):
    """A fit by optimization, whose uncertainty is described by a normal (Laplace) approximation.

    It inherits `design`, `theta`, the optimizer's outcome `optimum`, and each block's estimated sd
    (`smooth_sd`) and effective degrees of freedom (`effective_df`).

    Attributes:
        dense_covariance: the covariance of `theta`, apart from the coefficients that
            `random_effect_covariance` covers.
        random_effect_covariance: the rest of that covariance, or None if all of it is dense.
        adds_estimation_variance: whether forecasts include the variance of the estimated linear
            predictors in the rows where it is large. It is false without smooth terms, if the
            fallback prior was used, and in older saved fits. A formula with one of
            `_UNCERTAIN_TERMS` includes that variance in all rows regardless.
    """

    model: EMOS
    dense_covariance: np.ndarray
    random_effect_covariance: RandomEffectCovariance | None = None
    adds_estimation_variance: bool = False

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the coefficients.

        It omits the random effects of the factor that has the most levels. If a `walk` or `ar` term
        has more times than that factor has levels, it omits the effects of those times instead.
        """
        count = len(self._dense_columns)
        return self.dense_covariance[:count, :count]

    @property
    def _dense_columns(self) -> np.ndarray:
        """The indices in `theta` of the coefficients that `covariance` covers."""
        border = self._full_covariance.columns.border
        return border[border < len(self.theta)]

    @cached_property
    def _full_covariance(self) -> ArrowheadInverse:
        """The covariance of all coefficients, which combines the dense and random-effect parts.

        It is the inverse of a block arrowhead (bordered block-diagonal) Hessian.
        """
        if self.random_effect_covariance is None:
            return ArrowheadInverse.dense(self.dense_covariance)
        level_columns, slopes, conditional, gains = self.random_effect_covariance
        width = level_columns.size + len(self.dense_covariance)
        columns = ArrowheadColumns.from_levels(level_columns, width)
        return ArrowheadInverse(columns, self.dense_covariance, slopes, conditional, gains)

    @property
    def parameters(self) -> pd.DataFrame:
        """The `estimate` and `std_error` of each linear coefficient and shape parameter."""
        std_errors = np.zeros(len(self.theta))
        std_errors[self._dense_columns] = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        rows = {
            name: (self.theta[column], std_errors[column])
            for name, column in self.design.layout.column_by_name.items()
        }
        # The other parameters, such as constant shapes, are functions of the intercepts. Their
        # standard errors come from the delta method, with central differences for the derivatives.
        columns = intercept_columns(self.design, len(self.theta))
        positions = np.searchsorted(self._dense_columns, columns)
        covariance = self.covariance[np.ix_(positions, positions)]
        shifts = _DIFFERENCE_STEP * np.equal.outer(columns, np.arange(len(self.theta)))
        values, above, below = (
            derived_parameters(self.design, self.model._family, self.theta + shift)
            for shift in (0.0, shifts, -shifts)
        )
        for name, value in values.items():
            gradient = (above[name] - below[name]) / (2 * _DIFFERENCE_STEP)
            rows[name] = value, np.sqrt(max(gradient @ covariance @ gradient, 0))
        return pd.DataFrame(rows.values(), list(rows), ["estimate", "std_error"])

    @property
    def _posterior_draws(self) -> RegressionDraws:
        """Draws from the normal approximation of the posterior.

        The draws are independent, but have the shape (chains, draws) like those of NUTS. The
        coefficients are jointly normal, given the estimated sds of the blocks. Each block's
        variance is drawn independently from a normal distribution that is folded at zero. For a
        block of k columns with d penalized effective degrees of freedom, that distribution has the
        standard deviation √(2k) / d, relative to the estimated variance. For a random walk, whose
        smoothest components count most, k is replaced by 2d. The correlations of random effects,
        and the timescales over which the correlations of `ar` terms decay, are fixed at their
        estimates.
        """
        # `chains`, `draws` and `seed` are options that `EMOS` inherits.
        shape = self.model.chains, self.model.draws
        rng = np.random.default_rng(self.model.seed)
        deviations = self._full_covariance.draws(shape[0] * shape[1], rng)[: len(self.theta)]
        theta = self.theta + deviations.T.reshape(*shape, -1)

        blocks = self.design.layout.blocks
        # `unpenalized` counts the columns without a penalty, such as a spline's straight line.
        penalized_df = self.effective_df - [block.basis.unpenalized for block in blocks]
        column_counts = np.array([block.basis.width for block in blocks])
        is_walk = np.array([block.term.kind == "walk" for block in blocks], dtype=bool)
        column_counts = np.where(is_walk, 2 * np.maximum(penalized_df, 1e-9), column_counts)
        relative_error = np.sqrt(2 * column_counts) / np.maximum(penalized_df, 1e-9)
        variance_ratio = np.abs(rng.normal(1, relative_error, (*shape, len(blocks))))
        sd = self.smooth_sd * np.sqrt(variance_ratio)
        constraints = self.design.monotone_constraints(len(self.theta))
        if len(constraints):  # Each draw is moved to the nearest curve that is monotone.
            theta = nearest_feasible(constraints, theta, self._times_covariance)
        correlations = {
            name: np.broadcast_to(matrix, shape + matrix.shape)
            for name, matrix in self.effect_correlations.items()
        }
        # `time_blocks` maps the name of each `walk` or `ar` term to the indices of its blocks.
        timescales = {
            f"timescale({name})": np.full(shape, basis.timescale)
            for name, (first, *_) in self.design.time_blocks.items()
            if (basis := cast(MarkovBasis, blocks[first].basis)).timescale is not None
        }
        parameters = theta, sd, timescales, correlations
        # `_conversion` converts the response to the numbers in the likelihood, such as a class to
        # its index.
        return RegressionDraws(self.design, self.model._family, *parameters, self.model._conversion)

    def _times_covariance(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector of the shape of `theta` by the covariance of `theta`."""
        covariance = self._full_covariance  # It may also cover coefficients that absorbed errors.
        padded = np.pad(vector, (0, covariance.columns.width - len(vector)))
        return covariance.matvec(padded)[: len(vector)]

    def _estimation_variances(self, matrix: DesignMatrix) -> np.ndarray:
        """Return the variances of the fitted linear predictors, of shape (rows, predictors)."""
        # `products.variance` computes xᵀΣx for each row x of the design matrix.
        products = CrossProducts(matrix, self._full_covariance.columns)
        # This omits the covariances between different factor levels, which no row needs.
        covariance = self._full_covariance.arrowhead_entries()
        # `parts` holds the columns of each linear predictor.
        predictor_count = len(matrix.parts)
        return np.column_stack(
            [products.variance(predictor, covariance) for predictor in range(predictor_count)]
        )

    def _unseen_effect_variances(self, loadings: np.ndarray) -> np.ndarray:
        """Return the variances of effects that training could not estimate, as for a new station.

        The sd of each such effect is the sd of its block's coefficients times a multiplier, which
        is called a loading. `loadings` has the shape (rows, blocks), and so has the result. The
        covariance of two correlated blocks, such as those of `(1 + x | station)`, is counted in
        both, so that the sum over the blocks is the total variance.
        """
        # In a term such as `random(station, by=x)`, `smooth_sd` refers to one unit of x, but the
        # coefficients refer to one sd of x. The last factor converts between them.
        sd = loadings * self.smooth_sd * by_variable_sds(self.design)
        variances = np.square(sd)
        # `correlated_blocks` maps the name of each such term to the indices of its blocks.
        for name, blocks in self.design.correlated_blocks.items():
            variances[:, blocks] = sd[:, blocks] * (sd[:, blocks] @ self.effect_correlations[name])
        return variances

    def _posterior_quantiles(
        self, functions: LinearFunctions, probabilities: list[float]
    ) -> np.ndarray:
        """Return normal quantiles of linear functions of `theta`, of shape (probabilities, rows).

        The functions are the rows of a design matrix that has a single linear predictor. Their
        variances include those of effects that were not seen in training, as for a new station.
        """
        unseen_by_block = self._unseen_effect_variances(functions.unseen_effect_loadings)
        unseen_variance = unseen_by_block.sum(axis=1)
        sd = np.sqrt(self._estimation_variances(functions.matrix)[:, 0] + unseen_variance)
        return functions.matrix.predictor(0, self.theta) + np.outer(ndtri(probabilities), sd)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Return the forecast distribution of each row of one group. `predict` calls this.

        `context` holds settings for models that contain other models, and is not used here.
        """
        family = self.model._family
        matrix = self.design.full_matrix(table, len(family.shape_names))
        eta = matrix.predictors(self.theta)
        # The linear predictors are uncertain because of estimation error, and at new stations.
        variances = self._relevant_estimation_variances(matrix, eta)  # (rows, predictors)
        unseen_by_block = self._unseen_effect_variances(self.design.unseen_effect_loadings(table))
        # Sum the blocks within each linear predictor, with a 0/1 matrix (blocks, predictors).
        block_is_in_predictor = np.eye(len(eta))[block_predictors(self.design)]
        variances += unseen_by_block @ block_is_in_predictor
        if self._is_normal_with_time_terms:
            # Where such a term explains nearly all errors, the scale is small and poorly
            # determined. The variance of its logarithm would then widen the forecast absurdly.
            variances[:, LOG_SCALE] = 0
        if self.model.uncertainty == "scale" or self._is_normal_with_time_terms:
            return self.model._distribution(_widen_scale(family, eta, variances))
        return self._mixture_distribution(eta, variances)

    @property
    def _is_normal_with_time_terms(self) -> bool:
        """Whether a normal regression has `walk` or `ar`, and all its blocks in the location.

        Such a term can be far more uncertain than the scale, and a mixture of draws would then have
        too short tails. A normal error in a normal location just widens the distribution instead.
        """
        return (
            bool(self.design.time_blocks)
            and self.model._family_name in ("normal", "censored_normal")
            and (block_predictors(self.design) == LOCATION).all().item()
        )

    def _mixture_distribution(self, eta: np.ndarray, variances: np.ndarray) -> Distribution:
        """Return forecasts that average over independent normal errors in the linear predictors.

        A row whose variances are all 0 simply gets the family's distribution at `eta`.

        Args:
            eta: the estimated linear predictors, of shape (predictors, rows).
            variances: the variances of their errors, of shape (rows, predictors).
        """
        plug_in = self.model._distribution(eta)
        uncertain_rows = np.flatnonzero(variances.any(axis=1) & ~np.isnan(eta).any(axis=0))
        if not len(uncertain_rows):
            return plug_in
        draws = _normal_draws(eta[:, uncertain_rows], variances[uncertain_rows])
        # `_back_transform` undoes any transform of the response, such as `sqrt(rain)`.
        mixture = self.model._back_transform(PredictiveMixture(self.model._family, draws))
        all_rows = np.arange(len(plug_in))
        # A `Stack` combines distributions that cover different rows. It is built from pairs of row
        # positions and their distribution. The mixture comes last, so it replaces the plug-in
        # forecast in its rows.
        return Stack.from_pieces(len(all_rows), [(all_rows, plug_in), (uncertain_rows, mixture)])

    def _relevant_estimation_variances(self, matrix: DesignMatrix, eta: np.ndarray) -> np.ndarray:
        """Return `_estimation_variances`, with zeros in the rows whose forecasts ignore them.

        Forecasts of classes and directions always ignore them. The posterior of a log odds is
        skewed, and under a conjugate prior its mode already gives the predictive probability
        (Diaconis and Ylvisaker 1979). Normal errors around the mode would overstate rare events.
        """
        family = self.model._family
        is_count = self.model._family_type == "count"
        is_uncertain = any(term.kind in _UNCERTAIN_TERMS for term in self.design.formula.smooths)
        is_ignored = family.has_link_scale and not is_count
        if is_ignored or not (is_uncertain or self.adds_estimation_variance):
            return np.zeros_like(eta.T)
        variances = self._estimation_variances(matrix)
        noise_variance = np.exp(2 * eta[LOG_SCALE])
        if is_count:
            variances = np.minimum(variances, _MAX_COUNT_VARIANCE)
            # On the scale of the log mean, a count has the variance 1 / mean + scale². The Poisson
            # family has no scale, which it indicates by `scale_terms == "none"`.
            noise_variance = np.exp(-eta[LOCATION]) + noise_variance * (
                family.scale_terms != "none"
            )
        is_large = variances[:, LOCATION] > _MAX_NEGLIGIBLE_VARIANCE * noise_variance
        return variances * (is_large | is_uncertain)[:, None]

    def state(self) -> State:
        """Return the dictionary that is stored when the fit is saved."""
        state = {**super().state(), "covariance": self.dense_covariance}
        if self.adds_estimation_variance:
            state["adds_estimation_variance"] = True
        if self.random_effect_covariance is not None:
            state["random_effect_covariance"] = self.random_effect_covariance._asdict()
        return state

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        """Convert the result of `state` to the constructor's arguments, apart from `model`."""
        effects = state.get("random_effect_covariance")
        return super()._restored_fields(state) | {
            "dense_covariance": state["covariance"],
            "random_effect_covariance": RandomEffectCovariance(**effects) if effects else None,
            "adds_estimation_variance": state.get("adds_estimation_variance", False),
        }

    def _describe_estimation(self) -> str:
        """Return the line of the summary with the estimation method and whether it converged."""
        score = "threshold-weighted CRPS" if self.model._thresholds else "CRPS"
        method = f"minimum {score}" if self.model.method == "crps" else "maximum likelihood"
        outcome = "converged" if self.converged else "did not converge"
        return f"The fit by {method} {outcome}. Its log-likelihood is {self.log_likelihood:.4f}."

    def details(self) -> list[str]:
        """Return the lines of the fit's summary, with a note if the fallback prior was used."""
        lines = super().details()
        if self.optimum.used_fallback_prior and self.model._family.has_link_scale:
            cause = _CAUSES_OF_NO_OPTIMUM.get(self.model._family_type, _SEPARATED_CLASSES)
            lines.append(
                "The data alone give no finite optimum, so a weak prior was added. This happens "
                f"if {cause}."
            )
        elif self.optimum.used_fallback_prior:
            lines.append(
                "The data alone give no finite optimum, so a weak prior with the weight of one row "
                "was added. This happens if the response is nearly constant, as in a record with "
                "hardly any wet days. Use more rows or fewer terms, or fit the stations together."
            )
        return lines

    def concerns(self) -> list[BayesppWarning]:
        """Return the warnings about this fit, which `fit` issues after training."""
        return [*collinearity_warnings(self.optimum.aliased), *self._reliability_warnings()]

    def _reliability_warnings(self) -> list[BayesppWarning]:
        """Return warnings if the optimizer did not converge, or if there were very few rows."""
        concerns: list[BayesppWarning] = []
        if not self.optimum.converged:
            message = (
                "The EMOS fit did not converge. Look for outliers in the data, or use fewer terms "
                "or another family."
            )
            concerns.append(ConvergenceWarning(message, code="fit_not_converged"))
        # `layout.names` names the coefficients of the linear terms only.
        coefficient_count = len(self.design.layout.names)
        if self.rows < 3 * coefficient_count:
            message = (
                f"The EMOS fit has fewer than three rows for each of its {coefficient_count} "
                "coefficients, so its forecasts may be overconfident. Use fewer terms, or pool the "
                "stations with `random(station)`."
            )
            concerns.append(DataWarning(message, code="few_rows_per_coefficient"))
        return concerns


def _base_family(family: Family) -> Family:
    """Return the family that a censored or truncated family wraps, or else the family itself."""
    return getattr(family, "base", family)


def _sum_gradient_products(loss: Loss, batch: RegressionBatch, theta: np.ndarray) -> np.ndarray:
    """Return Σ w g gᵀ for each group, where g is the gradient of one row's loss and w its weight.

    `theta` has the shape (groups, columns), and the result (groups, columns, columns). `batch`
    stores each group's rows in tiles, which are slices of a fixed length, and `sum_by_problem` adds
    up the tiles of each group.
    """
    gradients = batch_score_contributions(loss, batch, theta)  # (tiles, columns, rows per tile)
    # These gradients are already multiplied by the weights, which are 0 in the padding of a tile.
    weights = batch.tiling.weights
    gradients = gradients / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
    return batch.tiling.sum_by_problem(gradients @ gradients.transpose(0, 2, 1))


def _normal_draws(eta: np.ndarray, variances: np.ndarray) -> LinearPredictorDraws:
    """Return draws of linear predictors that are independent and normal.

    `eta` holds their means, of shape (predictors, rows). `variances` is (rows, predictors).
    """
    # A design matrix that has no columns, and the means as its offsets, gives constant draws.
    no_columns = ((),) * len(eta)
    no_coefficients = np.empty((0, _MIXTURE_COMPONENTS))
    constant = LinearPredictorDraws(DesignMatrix(no_columns, offsets=eta), theta=no_coefficients)
    # Add one standard normal variable to each linear predictor, multiplied by the row's sd.
    noise = stratified_normals(len(eta), _MIXTURE_COMPONENTS)
    return constant.with_effects(np.sqrt(variances), np.arange(len(eta)), noise)


def _widen_scale(family: Family, eta: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the linear predictors of one distribution that is about as wide as the mixture.

    Let v and w be the variances of the location and of the log scale. The scale σ is replaced by
    √(σ² exp(w) + v / c²). The constant c is the family's quantile at the probability Φ(1) ≈ 0.84,
    for the location 0 and the scale 1. It takes the place of the standard deviation, which a
    Student t distribution need not have.

    A negative binomial distribution gets exactly the mean and the variance of the mixture. Its log
    mean grows by v / 2, and σ² is replaced by (1 + σ² exp(2w)) exp(v) − 1.

    Args:
        family: a symmetric family, which may be censored or truncated, or the negative binomial.
        eta: the linear predictors, of shape (predictors, rows).
        variances: their variances, of shape (rows, predictors).
    """
    if isinstance(family, NegativeBinomial):
        v, w = variances.T
        with np.errstate(divide="ignore", invalid="ignore"):  # v may be 0, and a row may be NaN.
            log_squared_scale = np.logaddexp(2 * (eta[LOG_SCALE] + w) + v, np.log(np.expm1(v)))
        return np.array([eta[LOCATION] + v / 2, log_squared_scale / 2])
    base = cast(SymmetricFamily, _base_family(family))
    log_probability = np.log(ndtr(1.0))  # `standard_quantile` takes a log probability.
    # These are the linear predictors of the shape parameters, such as the degrees of freedom.
    shape_predictors = eta[LOG_SCALE + 1 :]
    sd_per_scale = base.standard_quantile(log_probability, *shape_predictors)
    squared_scale = np.exp(2 * eta[LOG_SCALE] + variances[:, LOG_SCALE])
    widened = eta.copy()
    widened[LOG_SCALE] = 0.5 * np.log(squared_scale + variances[:, LOCATION] / sd_per_scale**2)
    return widened

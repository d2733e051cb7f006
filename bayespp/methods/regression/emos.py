"""The model `EMOS` (ensemble model output statistics), and its fit by optimization.

EMOS is a distributional regression. The location, the log scale and any shape parameters of the
response's distribution (the *family*) each have a *linear predictor*. In code, `eta` holds the
linear predictors and `theta` their coefficients. A *block* is the set of columns of one penalized
term, such as `spline(x)`, whose coefficients share a prior standard deviation (sd). The optimizers
work with *standardized* coefficients, which do not depend on the units of the data.

`EMOS.fit_table` takes one of three routes:

- A formula with only linear terms is fitted by Newton's method. This route can fit many *groups*,
  such as the stations of `by="station"`, in one batch.
- A model with penalized terms, offsets, shape terms or case weights is fitted by `find_mode`.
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
from bayespp.errors import BayesppWarning, ConvergenceWarning, DataWarning, SpecError
from bayespp.families.base import Family
from bayespp.families.symmetric import SymmetricFamily
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import PredictiveMixture
from bayespp.forecast.stack import Stack
from bayespp.formula.design import LinearFunctions, factor_variables
from bayespp.formula.matrix import DesignMatrix
from bayespp.formula.terms import formula_structure_error
from bayespp.inference.likelihood.batch import RegressionBatch, Tiling, standardize
from bayespp.inference.likelihood.kernels import batch_evaluator, batch_score_contributions
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE, Loss
from bayespp.inference.likelihood.newton import inverse_information
from bayespp.inference.likelihood.solver import solve
from bayespp.inference.penalized.arrowhead import ArrowheadColumns, ArrowheadInverse
from bayespp.inference.penalized.cross_products import CrossProducts
from bayespp.inference.penalized.smoothness import refit_with_loss
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive_fit import MAX_KEPT_ROWS, AdditiveFit, OptimumSummary
from bayespp.methods.regression.base import (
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
    constant_shape_parameters,
)
from bayespp.methods.regression.penalized_mode import find_mode
from bayespp.methods.regression.predictive_checks import PriorPredictiveRegression
from bayespp.runtime import merge_warnings_and_limit_threads

if TYPE_CHECKING:
    from bayespp.methods.regression.bayesian_problem import BayesianProblem

_MAX_GROUPS_PER_BATCH = 1024
_MIXTURE_COMPONENTS = 128  # This many draws represent the uncertainty of a row's linear predictors.
# The estimates of these terms are so uncertain that every forecast must allow for it.
_UNCERTAIN_TERMS = ("spatial", "shrink", "tensor")
# With other penalized terms, a forecast allows for the uncertainty only if the variance of its
# location exceeds this fraction of the squared scale, as at a station with under about ten rows.
_MAX_NEGLIGIBLE_VARIANCE = 0.1


@dataclass(frozen=True)
class EMOS(PriorPredictiveRegression, Batched, DefaultSkillReference):
    """Ensemble model output statistics, a distributional regression (Gneiting et al. 2005).

    The response follows the `family` with a location μ and a scale σ. Both μ and log σ are sums of
    the formula's terms. With `cyclic` terms, this is the smooth model of Lang et al. (2020).

    The fit has `parameters`, `smooths`, `effects`, `posterior`, `loo_pit`, `log_likelihood` and
    `converged`. A fit with `method="mcmc"` also has `diagnostics`.

    Args:
        formula: the model, in the form `response ~ location terms | log-scale terms | shape terms`.
            Besides linear terms, it may have `spline(x)`, `cyclic(valid_time)`, `tensor(a, b)`,
            `random(station)`, `spatial(lon, lat)`, `shrink(*)` and `offset(x)`.
        method: "ml" for maximum likelihood, "crps" for the minimum continuous ranked probability
            score, or "mcmc" for sampling the posterior with NUTS.
        uncertainty: how a forecast allows for the uncertainty of penalized terms, unless the method
            is "mcmc". "mixture" averages the distribution over draws of the terms. "scale" widens a
            single distribution instead, whose quantiles are much faster to compute.

    Example:
        >>> import bayespp as bpp
        >>> model = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd")
        >>> fit = model.fit(bpp.simulate.temperature())
        >>> bool(abs(fit.parameters.estimate["ens_mean"] - 0.95) < 0.03)
        True
    """

    kind = "emos"

    formula: str
    _: KW_ONLY
    method: Literal["ml", "crps", "mcmc"] = "ml"
    uncertainty: Literal["mixture", "scale"] = "mixture"

    def __post_init__(self) -> None:
        """Raise a `SpecError` for a formula without terms, or for options that conflict."""
        super().__post_init__()
        if self._formula.is_response_only:
            raise formula_structure_error(self.formula)
        if self.priors and self.method != "mcmc":
            raise SpecError(
                'EMOS was given `priors`, which need `method="mcmc"`, but its method is '
                f'"{self.method}". Change the method, or remove the priors.'
            )
        is_symmetric = isinstance(_base_family(self._family), SymmetricFamily)
        if self.uncertainty == "scale" and (self.method == "mcmc" or not is_symmetric):
            raise SpecError(
                'The option `uncertainty="scale"` is for the normal, logistic and t families with '
                f'the method "ml" or "crps", but this model has the family "{self.family}" and the '
                f'method "{self.method}". Remove the option.'
            )

    def numpyro_model(self, data: Source) -> Callable[..., None]:
        """Return the model that NUTS samples, as a NumPyro function.

        The function is tied to the training rows. To forecast other rows with an extended model,
        or to save such a model, use `bayespp.Program`.

        Args:
            data: the training table. Its complete rows are used, in their order.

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

    def _bayesian_problem(self, usable: UsableRows) -> "BayesianProblem":
        """Combine the training rows with the priors, in the form that the samplers need."""
        # This import loads NumPyro, which is slow.
        from bayespp.methods.regression.bayesian_problem import BayesianProblem

        return BayesianProblem.from_rows(self, usable)

    def _sample_prior(self, usable: UsableRows, draw_count: int) -> RegressionDraws:
        return self._bayesian_problem(usable).sample_prior(draw_count)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the rows of one group, by one of the three routes that the module describes."""
        usable = self._usable_rows(table)
        if self.method == "mcmc":
            problem = self._bayesian_problem(usable)
            fields = problem.fit_by_nuts(*problem.posterior())
            return BayesianFit(**fields, training=self._training_table_to_keep(usable, context))
        if self._uses_linear_solver:
            (fit,) = self._fit_linear(usable, np.array([len(table)]))
        else:
            fit = self._fit_penalized(usable)
        if context.by or fit.rows > MAX_KEPT_ROWS:
            return fit
        return replace(fit, training=self._training_table_to_keep(usable, context))

    def restore(self, state: State) -> Fit:
        fit_class = BayesianFit if self.method == "mcmc" else EMOSFit
        return fit_class(model=self, **fit_class._restored_fields(state))

    @property
    def _uses_linear_solver(self) -> bool:
        """Whether the model is optimized, has only linear terms, and has no case weights."""
        return not (self.method == "mcmc" or self._formula.features_beyond_linear or self.weights)

    def _declare_requirements(self) -> Requirements:
        return replace(
            super()._declare_requirements(),
            uses_mcmc=self.method == "mcmc",
            groups_per_task=_MAX_GROUPS_PER_BATCH if self._uses_linear_solver else 1,
        )

    @property
    def _loss(self) -> Loss:
        """The loss to minimize, which is the CRPS or the negative log-likelihood."""
        return Loss(self._family, "crps" if self.method == "crps" else "ml")

    def _fit_batch(self, batch: GroupBatch) -> Sequence[Fit] | None:
        """Fit many groups at once, or return None if they must be fitted one at a time."""
        if factor_variables(self._formula, batch.table):
            return None  # The groups may have different factor levels, and so different columns.
        return self._fit_linear(self._usable_rows(batch.table), batch.lengths)

    def _predict_batch(self, fits: Sequence[Fit], batch: GroupBatch) -> Distribution | None:
        """Predict many groups at once, or return None if they must be predicted one at a time."""
        fits = cast(Sequence[EMOSFit], fits)
        if not self._uses_linear_solver or any(fit.design.levels for fit in fits):
            return None
        theta_by_row = np.repeat([fit.theta for fit in fits], batch.lengths, axis=0)
        data = self._regression_data(fits[0].design, batch.table)
        return self._distribution(data.predictors(theta_by_row))

    def _fit_linear(self, usable: UsableRows, group_lengths: np.ndarray) -> list["EMOSFit"]:
        """Fit a formula with only linear terms to each of several groups, in one batch.

        The covariance of the estimates is the inverse Hessian H⁻¹ for maximum likelihood. For the
        CRPS it is the sandwich H⁻¹ J H⁻¹, where J sums the outer products of the rows' gradients.

        Args:
            usable: the usable rows of all groups, with one group after another.
            group_lengths: the number of rows of each group, including those that are not usable.
        """
        design = usable.design
        used_counts = np.add.reduceat(usable.used.astype(int), starts_from_lengths(group_lengths))
        check_enough_rows(int(used_counts.min()), design, self._family)
        data = self._observed_regression_data(usable)
        tiling = Tiling.from_lengths(used_counts, np.arange(len(data.y)))
        batch, scaling = standardize(data, tiling, self._family)

        estimate = solve(self._loss, batch, scaling)
        solution = estimate.solution
        standardized_theta = solution.coefficients  # The shape is (groups, columns).
        covariance = inverse_information(solution.hessian, estimate.precision)
        negative_log_likelihood = solution.loss
        if self.method == "crps":
            products = _sum_gradient_products(self._loss, batch, standardized_theta)
            covariance = covariance @ products @ covariance
            evaluate = batch_evaluator(Loss(self._family), batch)
            all_groups = np.arange(len(group_lengths))
            negative_log_likelihood = evaluate(standardized_theta, all_groups).value
        theta = scaling.coefficients(standardized_theta)
        covariance = scaling.basis @ covariance @ scaling.basis.transpose(0, 2, 1)

        fits = []
        no_blocks = np.empty(0)
        groups = zip(scaling.aliased, used_counts.tolist(), group_lengths.tolist(), strict=True)
        for group, (is_aliased, used_count, row_count) in enumerate(groups):
            optimum = OptimumSummary(
                log_likelihood=-float(negative_log_likelihood[group]),
                converged=bool(solution.converged[group]),
                iterations=int(solution.iterations[group]),
                rescued=bool(estimate.rescued[group]),
                aliased=aliased_names(design, is_aliased) if is_aliased.any() else (),
            )
            fit = EMOSFit(
                model=self,
                rows=used_count,
                left_out=row_count - used_count,
                design=design,
                theta=theta[group],
                dense_covariance=covariance[group],
                optimum=optimum,
                smooth_sd=no_blocks,
                smooth_df=no_blocks,
            )
            fits.append(fit)
        return fits

    def _fit_penalized(self, usable: UsableRows) -> "EMOSFit":
        """Fit one group by penalized optimization, which supports any formula and case weights.

        The likelihood always chooses the strength of the penalties. With `method="crps"`, the
        coefficients are then fitted again under the CRPS, with penalties of the same strength.
        """
        mode = find_mode(usable, self._family)
        if self.method == "crps":
            refitted = refit_with_loss(self._loss, mode.likelihood, mode.problem, mode.fit)
            mode = mode._replace(fit=refitted)
        scaling = mode.problem.scaling
        covariance = scaling.original_covariance(mode.fit.covariance)
        random_effects = None
        if covariance.columns.levels.size:
            random_effects = RandomEffectCovariance(
                covariance.columns.levels, covariance.slopes, covariance.conditional
            )
        return EMOSFit(
            model=self,
            rows=len(usable.y),
            left_out=usable.left_out,
            design=mode.design,
            theta=scaling.coefficients(mode.fit.solution.theta),
            dense_covariance=covariance.border,
            random_effect_covariance=random_effects,
            optimum=mode.optimum,
            smooth_sd=mode.fit.sd * mode.sd_units,
            smooth_df=mode.effective_df,
            allows_for_error=bool(mode.design.bases) and not mode.fit.used_fallback_prior,
        )


class RandomEffectCovariance(NamedTuple):
    """The covariance of the random effects of the factor that has the most levels.

    A dense matrix would be too large for thousands of stations. Given the errors b of all other
    coefficients, however, the levels are independent. The errors of level i's effects then have the
    mean `slopes[i] @ b` and the covariance `conditional[i]`. Model files store the fields under
    these names.

    Attributes:
        columns: the index in `theta` of each effect of each level, of shape (levels, effects).
        slopes: the regression on b, of shape (levels, effects, other coefficients).
        conditional: the conditional covariances, of shape (levels, effects, effects).
    """

    columns: np.ndarray
    slopes: np.ndarray
    conditional: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EMOSFit(AdditiveFit):
    """A fit by optimization, whose uncertainty is described by a normal (Laplace) approximation.

    Attributes:
        dense_covariance: the covariance of `theta`, apart from the coefficients that
            `random_effect_covariance` covers.
        random_effect_covariance: the rest of that covariance, or None if all of it is dense.
        allows_for_error: whether forecasts allow for the estimation error in rows where it is
            large. It is false without penalized terms, for a fit whose data had no finite optimum,
            and for a fit from a model file that lacks this key.
    """

    model: EMOS
    dense_covariance: np.ndarray
    random_effect_covariance: RandomEffectCovariance | None = None
    allows_for_error: bool = False

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the coefficients.

        It omits the random effects of the factor that has the most levels.
        """
        return self.dense_covariance

    @cached_property
    def _full_covariance(self) -> ArrowheadInverse:
        """The covariance of all coefficients in factored form. Its `border` is the dense part."""
        if self.random_effect_covariance is None:
            return ArrowheadInverse.dense(self.dense_covariance)
        level_columns, slopes, conditional = self.random_effect_covariance
        columns = ArrowheadColumns.from_levels(level_columns, len(self.theta))
        return ArrowheadInverse(columns, self.dense_covariance, slopes, conditional)

    @property
    def parameters(self) -> pd.DataFrame:
        """The `estimate` and `std_error` of each linear coefficient and shape parameter."""
        errors = np.zeros(len(self.theta))
        dense_columns = self._full_covariance.columns.border
        errors[dense_columns] = np.sqrt(np.maximum(np.diag(self.dense_covariance), 0))
        rows = {
            name: (self.theta[column], errors[column])
            for name, column in self.design.layout.column_by_name.items()
        }
        # A shape parameter is a function of its coefficient. Its standard error comes from the
        # delta method, with a central difference for the derivative.
        step = 1e-5
        perturbed = self.theta + step * np.outer([-1, 0, 1], errors)
        shapes = constant_shape_parameters(self.design, self.model._family, perturbed)
        for name, (below, value, above) in shapes.items():
            rows[name] = value, (above - below) / (2 * step)
        return pd.DataFrame(rows.values(), list(rows), ["estimate", "std_error"])

    @property
    def _posterior_draws(self) -> RegressionDraws:
        """Draws from the normal approximation of the posterior.

        The coefficients are jointly normal, given the estimated sds of the blocks. Each block's
        variance is drawn independently from a normal distribution that is folded at zero. For a
        block of k columns with d penalized effective degrees of freedom, that distribution has the
        standard deviation √(2k) / d, relative to the estimated variance.
        """
        shape = self.model.chains, self.model.draws
        rng = np.random.default_rng(self.model.seed)
        deviations = self._full_covariance.draws(shape[0] * shape[1], rng)
        theta = self.theta + deviations.T.reshape(*shape, -1)

        blocks = self.design.layout.blocks
        penalized_df = self.smooth_df - [block.basis.unpenalized for block in blocks]
        column_counts = np.array([block.basis.width for block in blocks])
        relative_error = np.sqrt(2 * column_counts) / np.maximum(penalized_df, 1e-9)
        variance_ratio = np.abs(rng.normal(1, relative_error, (*shape, len(blocks))))
        sd = self.smooth_sd * np.sqrt(variance_ratio)
        return RegressionDraws(self.design, self.model._family, theta, sd)

    def _estimation_variances(self, matrix: DesignMatrix) -> np.ndarray:
        """Return the variances of the fitted linear predictors, of shape (rows, predictors)."""
        products = CrossProducts(matrix, self._full_covariance.columns)
        covariance = self._full_covariance.arrowhead_entries()
        return np.column_stack(
            [products.variance(predictor, covariance) for predictor in range(len(matrix.parts))]
        )

    def _unseen_effect_variances(self, loadings: np.ndarray) -> np.ndarray:
        """Return the variances of effects that training could not estimate, as for a new station.

        `loadings` gives the sd of each such effect as a multiple of the sd of its block's
        coefficients. It has the shape (rows, blocks), and so has the result.
        """
        return np.square(loadings * self.smooth_sd * by_variable_sds(self.design))

    def _posterior_quantiles(self, functions: LinearFunctions, levels: list[float]) -> np.ndarray:
        """Return normal quantiles of linear functions of `theta`, of shape (levels, rows)."""
        unseen_variance = self._unseen_effect_variances(functions.unseen_loadings).sum(axis=1)
        sd = np.sqrt(self._estimation_variances(functions.matrix)[:, 0] + unseen_variance)
        return functions.matrix.predictor(0, self.theta) + np.outer(ndtri(levels), sd)

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        family = self.model._family
        matrix = self.design.full_matrix(table, len(family.shape_names))
        eta = matrix.predictors(self.theta)
        # The linear predictors are uncertain because of estimation error, and at new stations.
        variances = self._relevant_estimation_variances(matrix, eta)  # (rows, predictors)
        unseen_by_block = self._unseen_effect_variances(self.design.unseen_loadings(table))
        block_is_in_predictor = np.eye(len(eta))[block_predictors(self.design)]
        variances += unseen_by_block @ block_is_in_predictor
        if self.model.uncertainty == "scale":
            return self.model._distribution(_widen_scale(family, eta, variances))
        return self._mixture_distribution(eta, variances)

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
        mixture = self.model._back_transform(PredictiveMixture(self.model._family, draws))
        all_rows = np.arange(len(plug_in))
        # The mixture comes last, so it replaces the plug-in forecast in its rows.
        return Stack.from_pieces(len(all_rows), [(all_rows, plug_in), (uncertain_rows, mixture)])

    def _relevant_estimation_variances(self, matrix: DesignMatrix, eta: np.ndarray) -> np.ndarray:
        """Return `_estimation_variances`, with zeros in the rows whose forecasts ignore them."""
        if any(term.kind in _UNCERTAIN_TERMS for term in self.design.formula.smooths):
            return self._estimation_variances(matrix)
        if not self.allows_for_error:
            return np.zeros_like(eta.T)
        variances = self._estimation_variances(matrix)
        is_large = variances[:, LOCATION] > _MAX_NEGLIGIBLE_VARIANCE * np.exp(2 * eta[LOG_SCALE])
        return variances * is_large[:, None]

    def state(self) -> State:
        state = {**super().state(), "covariance": self.dense_covariance}
        if self.allows_for_error:
            state["allows_for_error"] = True
        if self.random_effect_covariance is not None:
            state["levels"] = self.random_effect_covariance._asdict()
        return state

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        levels = state.get("levels")
        return super()._restored_fields(state) | {
            "dense_covariance": state["covariance"],
            "random_effect_covariance": RandomEffectCovariance(**levels) if levels else None,
            "allows_for_error": state.get("allows_for_error", False),
        }

    def _describe_estimation(self) -> str:
        method = "minimum CRPS" if self.model.method == "crps" else "maximum likelihood"
        outcome = "converged" if self.converged else "did not converge"
        return f"The fit by {method} {outcome}. Its log-likelihood is {self.log_likelihood:.4f}."

    def details(self) -> list[str]:
        lines = super().details()
        if self.optimum.rescued:
            lines.append(
                "The data alone have no finite optimum, so a prior with the weight of one row was "
                "used."
            )
        return lines

    def concerns(self) -> list[BayesppWarning]:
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
    """Return Σ g gᵀ for each group, where g is the gradient of one row's loss.

    `theta` has the shape (groups, columns), and the result (groups, columns, columns). A batch
    stores each group's rows in chunks of a fixed length, which are called tiles.
    """
    gradients = batch_score_contributions(loss, batch, theta)  # (tiles, columns, rows per tile)
    return batch.tiling.sum_by_problem(gradients @ gradients.transpose(0, 2, 1))


def _normal_draws(eta: np.ndarray, variances: np.ndarray) -> LinearPredictorDraws:
    """Return draws of linear predictors that are independent and normal.

    `eta` holds their means, of shape (predictors, rows). `variances` is (rows, predictors).
    """
    # A design matrix that has no columns, and the means as its offsets, gives constant draws.
    constant = LinearPredictorDraws(
        DesignMatrix(parts=((),) * len(eta), offsets=eta), np.empty((0, _MIXTURE_COMPONENTS))
    )
    return constant.with_normal_effects(np.sqrt(variances), np.arange(len(eta)), sd=np.ones(1))


def _widen_scale(family: Family, eta: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the linear predictors of one distribution that is about as wide as the mixture.

    Let v and w be the variances of the location and of the log scale. The scale σ is replaced by
    √(σ² exp(w) + v / c²). The constant c is the quantile of the family at the level Φ(1) ≈ 0.84,
    for the location 0 and the scale 1. It takes the place of the standard deviation, which a
    Student t distribution need not have.

    Args:
        family: a symmetric family, which may be censored or truncated.
        eta: the linear predictors, of shape (predictors, rows).
        variances: their variances, of shape (rows, predictors).
    """
    base = cast(SymmetricFamily, _base_family(family))
    sd_per_scale = base.standard_quantile(np.log(ndtr(1.0)), *eta[LOG_SCALE + 1 :])
    squared_scale = np.exp(2 * eta[LOG_SCALE] + variances[:, LOG_SCALE])
    widened = eta.copy()
    widened[LOG_SCALE] = 0.5 * np.log(squared_scale + variances[:, LOCATION] / sd_per_scale**2)
    return widened

"""Distributional regression: EMOS, smooth models, and their Bayesian form."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, cast

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.engine.abilities import DefaultReference
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.groups.batches import Batched, GroupBatch
from bayespp.engine.requirements import Requirements
from bayespp.errors import SpecError
from bayespp.families.symmetric import SymmetricFamily
from bayespp.forecast.distribution import Distribution
from bayespp.formula.design import factor_variables
from bayespp.formula.terms import formula_structure_error
from bayespp.inference.likelihood.batch import RegressionBatch, Tiling, standardize
from bayespp.inference.likelihood.kernels import batch_evaluator, batch_score_contributions
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.likelihood.newton import inverse_information
from bayespp.inference.likelihood.solver import solve
from bayespp.inference.penalized.arrowhead import ArrowheadInverse
from bayespp.inference.penalized.smoothness import refit_with_loss
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive_fit import MOST_KEPT_ROWS, Optimum
from bayespp.methods.regression.base import Usable, aliased_names, check_enough
from bayespp.methods.regression.bayesian_fit import BayesianFit
from bayespp.methods.regression.emos_fit import EMOSFit
from bayespp.methods.regression.mode import find_mode
from bayespp.methods.regression.with_priors import WithPriors
from bayespp.runtime import public_call


@dataclass(frozen=True)
class EMOS(WithPriors, Batched, DefaultReference):
    """y ~ family(μ, σ), with μ and log σ additive in the formula's terms (Gneiting et al. 2005).

    With `cyclic` terms this is the smooth model of Lang et al. (2020). The fit has `parameters`,
    `smooths`, `effects`, `posterior`, `loo_pit`, `log_likelihood` and `converged`; from NUTS,
    `diagnostics` too.

    Args:
        formula: `response ~ location terms | log-scale terms | shape terms`. Terms may be
            `spline(x)`, `cyclic(valid_time)`, `tensor(a, b)`, `random(station)`,
            `spatial(lon, lat)`, `shrink(*)` or `offset(x)` too.
        method: "ml" for maximum likelihood, "crps" for minimum CRPS, or "mcmc" for NUTS.
        uncertainty: how a forecast allows for that of the estimates, without NUTS: by a "mixture"
            over them, or by a wider "scale", whose quantiles are much quicker.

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
        super().__post_init__()
        if self._formula.is_response_only:
            raise formula_structure_error(self.formula)
        if self.priors and self.method != "mcmc":
            raise SpecError('`priors` need `method="mcmc"`.')
        is_symmetric = isinstance(getattr(self._family, "base", self._family), SymmetricFamily)
        if self._widens_scale and (self.method == "mcmc" or not is_symmetric):
            raise SpecError(
                '`uncertainty="scale"` is for the normal, logistic and t families, without NUTS. '
                "Drop it."
            )

    @property
    def _widens_scale(self) -> bool:
        return self.uncertainty == "scale"

    def numpyro_model(self, data: Source) -> Callable[..., None]:
        """Give the model that NUTS samples, as a NumPyro function.

        It is tied to the training rows. To forecast others with an extended model, or to save it,
        use `bayespp.Program`.

        Args:
            data: the training table. Its complete rows are used, in their order.

        Returns:
            A function of `location` and `log_scale`, which are added to the two predictors, and
            of `observe`, which simulates the response if it is false.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(days=50)
            >>> regression = bpp.EMOS("obs ~ ens_mean", method="mcmc").numpyro_model(data)
            >>> def shifted():
            ...     regression(location=1.0)
        """
        from bayespp.methods.regression.bayesian import Problem

        with public_call():
            return Problem.of(*self._usable_in(data)).numpyro_model

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        usable = self._usable(table)
        if self.method == "mcmc":
            from bayespp.methods.regression.bayesian import Problem  # NumPyro is slow to load

            problem = Problem.of(self, usable)
            fields = problem.by_nuts(*problem.posterior())
            return BayesianFit(**fields, training=self._rows_to_keep(usable, context))
        if self._is_linear:
            (fit,) = self._fit_linear(usable, GroupBatch(table, np.array([len(table)])))
        else:
            fit = self._fit_penalised(usable)
        if context.by or fit.rows > MOST_KEPT_ROWS:
            return fit
        return replace(fit, training=self._rows_to_keep(usable, context))

    def restore(self, state: State) -> Fit:
        cls = BayesianFit if self.method == "mcmc" else EMOSFit
        return cls(model=self, **cls._restored_fields(state))

    @property
    def _is_linear(self) -> bool:
        return not (self.method == "mcmc" or self._formula.features_beyond_linear or self.weights)

    def _declare_requirements(self) -> Requirements:
        return replace(
            super()._declare_requirements(),
            uses_mcmc=self.method == "mcmc",
            groups_per_task=1024 if self._is_linear else 1,
        )

    @property
    def _loss(self) -> Loss:
        return Loss(self._family, "crps" if self.method == "crps" else "ml")

    def _fit_batch(self, groups: GroupBatch) -> Sequence[Fit] | None:
        if factor_variables(self._formula, groups.table):
            return None  # levels are each group's own
        return self._fit_linear(self._usable(groups.table), groups)

    def _predict_batch(self, fits: Sequence[Fit], groups: GroupBatch) -> Distribution | None:
        own = cast(Sequence[EMOSFit], fits)
        if not self._is_linear or any(fit.design.levels for fit in own):
            return None
        theta = np.repeat([fit.theta for fit in own], groups.lengths, axis=0)  # (rows, columns)
        return self._distribution(self._rows(own[0].design, groups.table).predictors(theta))

    def _fit_linear(self, usable: Usable, groups: GroupBatch) -> list[EMOSFit]:
        design = usable.design
        lengths = np.add.reduceat(
            usable.used.astype(int), starts_from_lengths(groups.lengths)
        ).tolist()
        check_enough(min(lengths), design, self._family)
        rows = self._observed_rows(usable)
        tiling = Tiling.from_lengths(np.array(lengths), np.arange(len(rows.y)))
        batch, scaling = standardize(rows, tiling, self._family)
        estimate = solve(self._loss, batch, scaling)
        solution = estimate.solution
        theta = solution.coefficients  # (problems, columns), standardised
        spread = inverse_information(solution.hessian, estimate.precision)
        loss = solution.loss
        if self.method == "crps":  # not a likelihood, so the sandwich is needed
            spread = spread @ _score_products(self._loss, batch, theta) @ spread
            loss = batch_evaluator(Loss(self._family), batch)(theta, np.arange(len(theta))).value
        spread = scaling.basis @ spread @ scaling.basis.transpose(0, 2, 1)
        coefficients = scaling.coefficients(theta)
        fits = []
        for at, (aliased, given) in enumerate(
            zip(scaling.aliased, groups.lengths.tolist(), strict=True)
        ):
            optimum = Optimum(
                log_likelihood=-float(loss[at]),
                converged=bool(solution.converged[at]),
                iterations=int(solution.iterations[at]),
                rescued=bool(estimate.rescued[at]),
                aliased=aliased_names(design, aliased) if aliased.any() else (),
            )
            fit = EMOSFit(
                model=self,
                rows=lengths[at],
                left_out=given - lengths[at],
                design=design,
                theta=coefficients[at],
                spread=ArrowheadInverse.dense(spread[at]),
                optimum=optimum,
            )
            fits.append(fit)
        return fits

    def _fit_penalised(self, usable: Usable) -> EMOSFit:
        """Smoothness always comes from the likelihood. A CRPS fit then keeps it."""
        mode = find_mode(usable, self._family)
        if self.method == "crps":
            mode = mode._replace(
                fit=refit_with_loss(self._loss, mode.likelihood, mode.problem, mode.fit)
            )
        units = mode.problem.scaling
        return EMOSFit(
            model=self,
            rows=len(usable.y),
            left_out=usable.left_out,
            design=mode.design,
            theta=units.coefficients(mode.fit.solution.theta),
            spread=units.original_covariance(mode.fit.covariance),
            optimum=mode.optimum,
            smooth_sd=mode.fit.sd * mode.sd_units,
            smooth_freedom=mode.freedom,
            allows_for_error=bool(mode.design.bases) and not mode.fit.used_fallback_prior,
        )


def _score_products(loss: Loss, batch: RegressionBatch, theta: np.ndarray) -> np.ndarray:
    """Each problem's sum of outer products of its rows' scores: (problems, columns, columns)."""
    scores = batch_score_contributions(loss, batch, theta)  # (tiles, columns, TILE)
    return batch.tiling.sum_by_problem(scores @ scores.transpose(0, 2, 1))

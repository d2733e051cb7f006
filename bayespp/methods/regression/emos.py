"""Distributional regression: EMOS, smooth models, and their Bayesian form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayespp.engine.abilities import Standard
from bayespp.engine.context import Context, public_call
from bayespp.engine.fit import Fit
from bayespp.engine.groups import Batched, Groups
from bayespp.engine.preparing import prepare
from bayespp.engine.training import for_training
from bayespp.forecast.distribution import Distribution
from bayespp.formula.design import Design, factors_in
from bayespp.inference.batch import Batch, Scaling, Tiling, standardise
from bayespp.inference.kernels import batch_evaluator, tile_scores
from bayespp.inference.loss import Loss
from bayespp.inference.penalised import covariance, fit_penalised, standardise_penalised
from bayespp.inference.solver import Estimate, solve
from bayespp.io.read import Source
from bayespp.io.records import State
from bayespp.methods.regression.base import Training, aliased_names, check_enough
from bayespp.methods.regression.bayesian_fit import BayesianFit
from bayespp.methods.regression.emos_fields import EMOSFields
from bayespp.methods.regression.emos_fit import EMOSFit, Optimum, smooth_units


class Estimated(NamedTuple):
    """One problem's result, in the formula's own coefficients."""

    theta: np.ndarray  # (columns,)
    covariance: np.ndarray  # (columns, columns)
    optimum: Optimum


@dataclass(frozen=True)
class EMOS(EMOSFields, Batched, Standard):
    """y ~ family(μ, σ), with μ and log σ additive in the formula's terms (Gneiting et al. 2005).

    With `cyclic` terms this is the smooth model of Lang et al. (2020). The fit has `parameters`,
    `log_likelihood`, `converged` and `effects`; from NUTS, `posterior` and `diagnostics` too.

    Example:
        >>> import bayespp as bpp
        >>> model = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd")
        >>> fit = model.fit(bpp.simulate.temperature())
        >>> bool(abs(fit.parameters.estimate["ens_mean"] - 0.95) < 0.03)
        True
    """

    kind = "emos"

    def numpyro_model(self, data: Source) -> Callable[..., None]:
        """Give the model that NUTS samples, as a NumPyro function.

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
            model, table, _ = for_training(self, prepare(data, self))
            training = model._training(model._with_statistics(table))
            return Problem.of(model, training).numpyro_model

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        training = self._training(table)
        if self.method == "mcmc":
            from bayespp.methods.regression.bayesian import fit_bayesian  # NumPyro is slow to load

            return fit_bayesian(self, training, table, context)
        if self._formula.smooths:
            return self._fit_smooth(training)
        return self._fit_linear(training, Groups(table, np.array([len(table)])))[0]

    def restore(self, state: State) -> Fit:
        cls = BayesianFit if self.method == "mcmc" else EMOSFit
        return cls(model=self, **cls._restored_fields(state))

    @property
    def _groups_a_task(self) -> int:
        return 1 if self.method == "mcmc" or self._formula.smooths else 1024

    @property
    def _loss(self) -> Loss:
        return Loss(self._family, "crps" if self.method == "crps" else "ml")

    def _fit_together(self, groups: Groups) -> Sequence[Fit] | None:
        if factors_in(self._formula, groups.table):
            return None  # levels are each group's own
        return self._fit_linear(self._training(groups.table), groups)

    def _predict_together(self, fits: Sequence[Fit], groups: Groups) -> Distribution | None:
        own = cast(Sequence[EMOSFit], fits)
        if self._groups_a_task == 1 or any(fit.design.levels for fit in own):
            return None
        theta = np.repeat([fit.theta for fit in own], groups.lengths, axis=0)  # (rows, columns)
        return self._distribution(self._rows(own[0].design, groups.table).predictors(theta))

    def _fit_linear(self, training: Training, groups: Groups) -> list[Fit]:
        design, rows, used = training
        lengths = groups.totals(used)
        check_enough(min(lengths), design, self._family)
        tiling = Tiling.of(np.array(lengths), np.arange(len(rows.y)))
        batch, scaling = standardise(Batch.gather(rows, tiling), self._family)
        results = self._estimated(design, batch, scaling, solve(self._loss, batch, scaling))
        return [
            EMOSFit(
                model=self, rows=length, left_out=given - length, design=design, **own._asdict()
            )
            for length, given, own in zip(lengths, groups.lengths.tolist(), results, strict=True)
        ]

    def _fit_smooth(self, training: Training) -> Fit:
        design, rows, used = training
        blocks = design.layout.blocks
        length = len(rows.y)
        problem = standardise_penalised(rows, [block.penalised for block in blocks], self._loss)
        fitted = fit_penalised(self._loss, problem)
        whole = Tiling.of(np.array([length]), np.arange(length))
        batch = Batch.gather(problem.rows, whole, problem.unit)
        scaling = Scaling(problem.scaling.basis[None], problem.scaling.centre[None])
        (result,) = self._estimated(design, batch, scaling, fitted.estimate)
        return EMOSFit(
            model=self,
            rows=length,
            left_out=len(used) - length,
            design=design,
            **result._asdict(),
            smooth_sd=fitted.sd * smooth_units(design, problem.unit),
            smooth_freedom=fitted.freedom + [block.basis.unpenalised for block in blocks],
        )

    def _estimated(
        self, design: Design, batch: Batch, scaling: Scaling, estimate: Estimate
    ) -> list[Estimated]:
        solution = estimate.solution
        theta = solution.coefficients  # (problems, columns), standardised
        spread = covariance(solution.hessian, estimate.precision)
        loss = solution.loss
        if self.method == "crps":  # not a likelihood, so the sandwich is needed
            spread = spread @ _score_products(self._loss, batch, theta) @ spread
            loss = batch_evaluator(Loss(self._family), batch)(theta, np.arange(len(theta))).value
        spread = scaling.basis @ spread @ scaling.basis.transpose(0, 2, 1)
        coefficients = scaling.coefficients(theta)
        results = []
        for at, aliased in enumerate(scaling.aliased):
            optimum = Optimum(
                log_likelihood=-float(loss[at]),
                converged=bool(solution.converged[at]),
                iterations=int(solution.iterations[at]),
                rescued=bool(estimate.rescued[at]),
                aliased=aliased_names(design, aliased) if aliased.any() else (),
            )
            results.append(Estimated(coefficients[at], spread[at], optimum))
        return results


def _score_products(loss: Loss, batch: Batch, theta: np.ndarray) -> np.ndarray:
    """Each problem's sum of outer products of its rows' scores: (problems, columns, columns)."""
    scores = tile_scores(loss, batch, theta)  # (tiles, columns, TILE)
    return batch.tiling.total(scores @ scores.transpose(0, 2, 1))

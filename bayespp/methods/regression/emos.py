"""Distributional regression: EMOS, smooth models, and their Bayesian form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from bayespp.errors import SpecError
from bayespp.formula.design import Design, factors_in
from bayespp.inference.batch import Batch, Rows, Scaling, Tiling, standardise
from bayespp.inference.kernels import batch_evaluator, tile_scores
from bayespp.inference.loss import Loss
from bayespp.inference.penalised import covariance, fit_penalised, standardise_penalised
from bayespp.inference.priors import parse_prior, prior_text
from bayespp.inference.solver import Estimate, solve
from bayespp.io.read import as_table
from bayespp.methods.base import Fit
from bayespp.methods.fields import Count, Range
from bayespp.methods.regression.base import Regression, aliased_names, check_enough
from bayespp.methods.regression.bayesian import bayesian_problem, fit_bayesian
from bayespp.methods.regression.emos_fit import EMOSFit, Optimum
from bayespp.table.modelfile import storable


@storable("emos")
@dataclass(frozen=True)
class EMOS(Regression):
    """y ~ family(μ, σ), with μ and log σ additive in the formula's terms (Gneiting et al. 2005).

    `method` is maximum likelihood, minimum CRPS, or NUTS. The fields from `priors` on are for
    NUTS. With `cyclic` terms this is the smooth model of Lang et al. (2020).

    >>> from bayespp import simulate
    >>> fit = EMOS("obs ~ ens_mean + cyclic(valid_time) | ens_sd").fit(simulate.temperature())
    >>> bool(abs(fit.parameters.estimate["ens_mean"] - 0.95) < 0.03)
    True
    """

    kind = "emos"

    formula: str
    _: KW_ONLY
    method: Literal["ml", "crps", "mcmc"] = "ml"
    priors: Mapping[str, str] | None = None
    chains: Count = 4
    draws: Annotated[int, Range(10, 10**6)] = 1000
    warmup: Count = 300
    target_accept: Annotated[float, Range(0.5, 0.9999)] = 0.9

    def __post_init__(self) -> None:
        if isinstance(self.priors, Mapping):
            object.__setattr__(self, "priors", {k: prior_text(v) for k, v in self.priors.items()})
        super().__post_init__()
        if self.priors and self.method != "mcmc":
            raise SpecError('`priors` need `method="mcmc"`.')
        for target, text in (self.priors or {}).items():
            parse_prior(target, text)

    def numpyro_model(self, data: Any) -> Callable[..., None]:
        """The model that NUTS samples, on the complete rows of `data`, as a NumPyro function.

        It takes `location` and `log_scale`, which are added to the two predictors, and
        `observe=False` to simulate the response.
        """
        table = self._derive(self._arrange(as_table(data)))
        return bayesian_problem(self, self._training(table)).model

    @property
    def _groups_a_task(self) -> int:  # type: ignore[override]
        return 1 if self.method == "mcmc" or self._formula.smooths else 1024

    @property
    def _loss(self) -> Loss:
        return Loss(self._family, "crps" if self.method == "crps" else "ml")

    def _fit(self, table: pd.DataFrame) -> Fit:
        design, rows, used = training = self._training(table)
        if self.method == "mcmc":
            return fit_bayesian(self, training, table)
        if self._formula.smooths:
            return self._fit_smooth(design, rows, len(table))
        return self._fit_linear(design, rows, np.array([used.sum()]), [len(table)])[0]

    def _fit_together(self, table: pd.DataFrame, groups: list[np.ndarray]) -> Sequence[Fit] | None:
        if self._groups_a_task == 1 or factors_in(self._formula, table):
            return None  # knots and levels are each group's own
        design, rows, used = self._training(table)
        lengths = np.add.reduceat(used.astype(int), [group[0] for group in groups])
        check_enough(int(lengths.min()), design, self._family)
        return self._fit_linear(design, rows, lengths, [len(group) for group in groups])

    def _fit_linear(
        self, design: Design, rows: Rows, lengths: np.ndarray, given: list[int]
    ) -> list[Fit]:
        """`rows` lists the groups one after another."""
        tiling = Tiling.of(lengths, np.arange(len(rows.y)))
        batch, scaling = standardise(Batch.gather(rows, tiling), self._family)
        estimate = solve(self._loss, batch, scaling)
        optima = self._optima(design, batch, scaling, estimate)
        return [
            EMOSFit(self, int(used), int(total - used), design, *optimum, _NONE, _NONE)
            for used, total, optimum in zip(lengths, given, optima, strict=True)
        ]

    def _fit_smooth(self, design: Design, rows: Rows, given: int) -> Fit:
        blocks, length = design.layout.blocks, len(rows.y)
        problem = standardise_penalised(rows, [block.penalised for block in blocks], self._loss)
        estimate, sd, freedom = fit_penalised(self._loss, problem)
        batch = Batch.gather(
            problem.rows, Tiling.of(np.array([length]), np.arange(length)), problem.unit
        )
        scaling = Scaling(problem.scaling.basis[None], problem.scaling.centre[None])
        optimum = self._optima(design, batch, scaling, estimate)[0]
        sd = sd * [problem.unit if block.predictor == 0 else 1.0 for block in blocks]
        freedom = freedom + [block.basis.unpenalised for block in blocks]
        return EMOSFit(self, length, given - length, design, *optimum, sd, freedom)

    def _optima(
        self, design: Design, batch: Batch, scaling: Scaling, estimate: Estimate
    ) -> list[tuple[np.ndarray, np.ndarray, Optimum]]:
        """Each problem's coefficients, their covariance, and how the fit went."""
        solution, tiling = estimate.solution, batch.tiling
        theta = solution.coefficients
        spread, value = covariance(solution.hessian, estimate.precision), solution.loss
        if self.method == "crps":  # not a likelihood, so the sandwich is needed
            scores = tile_scores(self._loss, batch, theta).transpose(1, 0, 2)
            own = (
                scores[:, start : start + n].reshape(len(scores), -1)
                for start, n in zip(tiling.starts, tiling.counts, strict=True)
            )
            spread = spread @ np.stack([part @ part.T for part in own]) @ spread
            value = batch_evaluator(Loss(self._family), batch)(theta, np.arange(len(theta)))[0]
        spread = scaling.basis @ spread @ scaling.basis.transpose(0, 2, 1)
        records = (
            Optimum(
                -loss,
                converged,
                iterations,
                rescued,
                aliased_names(design, aliased) if aliased.any() else (),
            )
            for loss, converged, iterations, rescued, aliased in zip(
                value.tolist(),
                solution.converged.tolist(),
                solution.iterations.tolist(),
                estimate.rescued.tolist(),
                scaling.aliased,
                strict=True,
            )
        )
        return list(zip(scaling.coefficients(theta), spread, records, strict=True))


_NONE = np.empty(0)

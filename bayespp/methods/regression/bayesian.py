"""`method="mcmc"`: the priors, and sampling. Importing this loads NumPyro."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.errors import SpecError, suggest
from bayespp.formula.design import Design
from bayespp.inference.batch import slices
from bayespp.inference.bayesian_model import Arrays, Structure, regression
from bayespp.inference.diagnostics import convergence
from bayespp.inference.loss import Loss
from bayespp.inference.nuts import Quadratic, Settings, sample
from bayespp.inference.penalised import (
    PenalisedFit,
    Standard,
    fit_penalised,
    positive_part,
    standardise_penalised,
)
from bayespp.inference.priors import parse_prior
from bayespp.methods.regression.base import Training, aliased_names
from bayespp.methods.regression.bayesian_fit import MOST_R_HAT, BayesianFit
from bayespp.methods.regression.emos_fields import EMOSFields
from bayespp.methods.regression.emos_fit import Optimum, smooth_units
from bayespp.table.columns import column


class Widths(NamedTuple):
    """The default prior sds of standardised coefficients."""

    location: float
    log_scale: float
    shape: float

    def by_column(self, sizes: tuple[int, ...]) -> np.ndarray:
        shapes = [self.shape] * (len(sizes) - 2)
        return np.repeat([self.location, self.log_scale, *shapes], sizes)


_WIDTHS = Widths(location=10.0, log_scale=2.5, shape=1.5)
_RESCUE_WIDTHS = Widths(location=1.0, log_scale=0.7, shape=1.0)  # where the data have no optimum


class Problem(NamedTuple):
    """A posterior to sample, and the penalised fit near its mode."""

    structure: Structure
    arrays: Arrays
    standard: Standard
    mode: PenalisedFit

    @classmethod
    def of(cls, model: EMOSFields, training: Training) -> "Problem":
        design = training.design
        loss = Loss(model._family)
        penalised = [block.penalised for block in design.layout.blocks]
        standard = standardise_penalised(training.rows, penalised, loss)
        mode = fit_penalised(loss, standard)
        rows = standard.rows
        arrays = Arrays(
            x=tuple(rows.x[:, part] for part in slices(rows.sizes)),
            y=rows.y,
            real=np.ones(len(rows.y), dtype=bool),
            unit=np.array(standard.unit),
            basis=standard.scaling.basis,
            centre=standard.scaling.centre,
            width=(_RESCUE_WIDTHS if mode.estimate.rescued[0] else _WIDTHS).by_column(rows.sizes),
            sd_unit=smooth_units(design, standard.unit),
        )
        return cls(_structure(model, design, standard), arrays, standard, mode)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return partial(regression, self.structure, self.arrays)

    def quadratic(self) -> Quadratic:
        """The likelihood's expansion at the mode, plus normal stand-ins for unpenalised priors."""
        arrays = self.arrays
        estimate = self.mode.estimate
        theta = estimate.solution.coefficients[0]
        hessian = positive_part(estimate.solution.hessian[0])
        defaults = np.where(self.standard.is_penalised, 0.0, arrays.width**-2)  # their precisions
        defaults[self.structure.chosen] = 0
        precision = hessian + np.diag(defaults)
        # At the mode, the likelihood's slope balances that of the prior which found it.
        slope = estimate.precision[0] @ (theta - arrays.centre)
        linear = hessian @ theta + slope + defaults * arrays.centre
        for _, at, prior in self.structure.coefficient_priors:
            *_, centre, scale = prior.arguments
            precision += np.outer(arrays.basis[at], arrays.basis[at]) / scale**2
            linear += arrays.basis[at] * centre / scale**2
        return Quadratic(precision, linear)


def _structure(model: EMOSFields, design: Design, standard: Standard) -> Structure:
    """With the user's priors, each checked against the parameters' names."""
    layout = design.layout
    family = model._family
    columns = {
        name: at
        for name, at in zip(layout.names, layout.linear, strict=True)
        if not standard.scaling.aliased[at]
    }
    for at, name in enumerate(family.shape_names, start=sum(layout.sizes)):
        columns[f"log_{name}"] = at
    sd_names = [f"sd({block.name})" for block in layout.blocks]
    priors = {target: parse_prior(target, text) for target, text in (model.priors or {}).items()}
    for target in priors.keys() - {*columns, *sd_names}:
        raise SpecError(
            f"There is no parameter `{target}` to give a prior. "
            f"{suggest(target, [*columns, *sd_names])}"
        )
    return Structure(
        family=family,
        sizes=standard.rows.sizes,
        block=tuple(standard.block.tolist()),
        coefficient_priors=tuple(
            (name, at, priors[name]) for name, at in columns.items() if name in priors
        ),
        sd_priors=tuple((name, priors.get(name)) for name in sd_names),
    )


def fit_bayesian(
    model: EMOSFields, training: Training, table: pd.DataFrame, context: Context
) -> BayesianFit:
    problem = Problem.of(model, training)
    design = training.design
    scaling = problem.standard.scaling
    statistics = sample(
        Settings(problem.structure, model.warmup, model.target_accept),
        problem.arrays,
        problem.quadratic(),
        problem.mode.sd,
        chains=model.chains,
        draws=model.draws,
        seed=model.seed,
    )
    draws = statistics.pop("theta") @ scaling.basis.T  # (chains, draws, columns)
    sd_draws = statistics.pop("sd") * problem.arrays.sd_unit  # (chains, draws, blocks)
    r_hat, effective = convergence(
        np.concatenate([draws[..., ~scaling.aliased], sd_draws], axis=-1)
    )
    pooled = draws.reshape(-1, draws.shape[-1])
    optimum = Optimum(
        log_likelihood=-float(problem.mode.estimate.solution.loss[0]),
        converged=bool(r_hat.max() <= MOST_R_HAT and not statistics["diverging"].any()),
        iterations=model.draws,
        rescued=bool(problem.mode.estimate.rescued[0]),
        aliased=aliased_names(design, scaling.aliased),
    )
    unpenalised = [block.basis.unpenalised for block in design.layout.blocks]
    return BayesianFit(
        model=model,
        rows=len(training.rows.y),
        left_out=int((~training.used).sum()),
        design=design,
        theta=pooled.mean(axis=0),
        covariance=np.cov(pooled.T),
        optimum=optimum,
        smooth_sd=sd_draws.mean(axis=(0, 1)),
        smooth_freedom=problem.mode.freedom + unpenalised,
        draws=draws,
        sd_draws=sd_draws,
        sample_stats=statistics,
        worst_r_hat=float(r_hat.max()),
        least_effective=float(effective.min()),
        training=_as_given(model, table, training.used, context),
    )


def _as_given(
    model: EMOSFields, table: pd.DataFrame, used: np.ndarray, context: Context
) -> pd.DataFrame:
    """The formula's columns in the rows that were used, in the user's order."""
    names = (model.response_column, *model._formula.regressors)
    needed = pd.DataFrame({name: column(table, name).reset_index(drop=True) for name in names})
    return needed[used].take(np.argsort(context.given_order[used])).reset_index(drop=True)

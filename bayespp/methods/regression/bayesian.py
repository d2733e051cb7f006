"""`method="mcmc"`: priors, sampling, and the fit that holds the posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.errors import ConvergenceWarning, SpecError, count, suggest
from bayespp.forecast.parametric import Parametric
from bayespp.inference.batch import slices
from bayespp.inference.diagnostics import convergence, to_arviz
from bayespp.inference.loss import Loss
from bayespp.inference.penalised import (
    Standard,
    fit_penalised,
    positive_part,
    standardise_penalised,
)
from bayespp.inference.priors import parse_prior
from bayespp.inference.solver import Estimate
from bayespp.methods.base import Concern, Fit
from bayespp.methods.regression.base import Training, aliased_names, collinearity
from bayespp.methods.regression.emos_fit import EMOSFit, Optimum
from bayespp.table.columns import lookup
from bayespp.table.modelfile import storable

# Default prior sds of standardised coefficients: location, log scale, shapes.
_WIDTHS, _RESCUE_WIDTHS = (10.0, 2.5, 1.5), (1.0, 0.7, 1.0)
_FORECAST_DRAWS = 400
_MOST_R_HAT, _LEAST_EFFECTIVE = 1.01, 400


class Problem(NamedTuple):
    structure: Any
    arrays: Any
    standard: Standard
    mode: Estimate
    sd: np.ndarray
    freedom: np.ndarray
    model: Callable[..., None]


def bayesian_problem(model: Any, training: Training) -> Problem:
    from bayespp.inference.bayesian_model import Arrays, Structure, regression

    (names, linear, blocks, _), family = training.design.layout, model._family
    standard = standardise_penalised(
        training.rows, [block.penalised for block in blocks], Loss(family)
    )
    mode, sd, freedom = fit_penalised(Loss(family), standard)
    rows, scaling, width = standard.rows, standard.scaling, len(standard.block)
    columns = {name: j for name, j in zip(names, linear, strict=True) if not scaling.aliased[j]}
    columns |= {
        f"log_{name}": width - len(family.shape_names) + j
        for j, name in enumerate(family.shape_names)
    }
    sd_names = [f"sd({block.name})" for block in blocks]
    priors = {target: parse_prior(target, text) for target, text in (model.priors or {}).items()}
    for target in priors.keys() - {*columns, *sd_names}:
        raise SpecError(
            f"There is no parameter `{target}` to give a prior. "
            f"{suggest(target, [*columns, *sd_names])}"
        )
    structure = Structure(
        family,
        rows.sizes,
        tuple(standard.block.tolist()),
        tuple((name, j, priors[name]) for name, j in columns.items() if name in priors),
        tuple((name, priors.get(name)) for name in sd_names),
    )
    widths = np.array(_RESCUE_WIDTHS if mode.rescued[0] else _WIDTHS)
    arrays = Arrays(
        tuple(rows.x[:, part] for part in slices(rows.sizes)),
        rows.y,
        np.ones(len(rows.y), dtype=bool),
        np.array(standard.unit),
        scaling.basis,
        scaling.centre,
        np.repeat(widths.take(np.arange(len(rows.sizes)), mode="clip"), rows.sizes),
        np.array([standard.unit if block.predictor == 0 else 1.0 for block in blocks]),
    )
    return Problem(
        structure, arrays, standard, mode, sd, freedom, partial(regression, structure, arrays)
    )


def _quadratic(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood's expansion at the mode, plus normal stand-ins for the unpenalised priors."""
    arrays, (solution, used, _) = problem.arrays, problem.mode
    theta, hessian = solution.coefficients[0], positive_part(solution.hessian[0])
    weights = np.where(problem.standard.block < 0, arrays.width**-2, 0.0)
    weights[problem.structure.chosen] = 0
    precision = hessian + np.diag(weights)
    linear = hessian @ theta + used[0] @ (theta - arrays.centre) + weights * arrays.centre
    for _, column, prior in problem.structure.coefficient_priors:
        centre, scale = prior.arguments[-2:]
        precision += np.outer(arrays.basis[column], arrays.basis[column]) / scale**2
        linear += arrays.basis[column] * centre / scale**2
    return precision, linear


def fit_bayesian(model: Any, training: Training, table: pd.DataFrame) -> Fit:
    from bayespp.inference.nuts import Quadratic, Settings, sample

    problem, design = bayesian_problem(model, training), training.design
    settings = Settings(problem.structure, model.warmup, model.target_accept)
    run = model.chains, model.draws, model.seed
    stats = sample(settings, problem.arrays, Quadratic(*_quadratic(problem)), problem.sd, *run)
    scaling = problem.standard.scaling
    draws, sd = stats.pop("theta") @ scaling.basis.T, stats.pop("sd") * problem.arrays.sd_unit
    r_hat, effective = convergence(np.concatenate([draws[..., ~scaling.aliased], sd], axis=2))
    flat, mode = draws.reshape(-1, draws.shape[2]), problem.mode
    trusted = r_hat.max() <= _MOST_R_HAT and not stats["diverging"].any()
    aliased = aliased_names(design, scaling.aliased)
    optimum = Optimum(
        -float(mode.solution.loss[0]), bool(trusted), model.draws, bool(mode.rescued[0]), aliased
    )
    needed = {
        name: table[lookup(table.columns, name)]
        for name in (model._response, *model._formula.regressors)
    }
    return BayesianFit(
        model,
        len(training.rows.y),
        int((~training.used).sum()),
        design,
        flat.mean(axis=0),
        np.cov(flat.T),
        optimum,
        sd.mean(axis=(0, 1)),
        problem.freedom + [block.basis.unpenalised for block in design.layout.blocks],
        draws,
        sd,
        stats,
        float(r_hat.max()),
        float(effective.min()),
        pd.DataFrame(needed)[training.used].reset_index(drop=True),
    )


@storable("bayesian_fit")
@dataclass(frozen=True, eq=False, repr=False)
class BayesianFit(EMOSFit):
    """Estimates are posterior means, and the Forecast is the posterior predictive distribution."""

    draws: np.ndarray  # (chains, draws, coefficients)
    sd_draws: np.ndarray
    sample_stats: dict[str, np.ndarray]
    worst_r_hat: float
    least_effective: float
    training: pd.DataFrame

    @property
    def diagnostics(self) -> dict[str, float]:
        """The largest R-hat, the least bulk effective sample size, and the divergences."""
        divergences = int(self.sample_stats["diverging"].sum())
        return {"r_hat": self.worst_r_hat, "ess": self.least_effective, "divergences": divergences}

    @cached_property
    def posterior(self) -> Any:
        """The ArviZ object, with sample statistics, log-likelihood and posterior predictive draws.

        The last two are of the response as the formula transforms it.
        """
        names, linear, blocks, sizes = self.design.layout
        family, response = self.model._family, self.model._response
        variables = {
            name: self.draws[..., column] for name, column in zip(names, linear, strict=True)
        }
        shapes = family.shape_values(*np.moveaxis(self.draws[..., sum(sizes) :], -1, 0))
        variables |= zip(family.shape_names, shapes, strict=True)
        variables |= {f"sd({block.name})": self.sd_draws[..., j] for j, block in enumerate(blocks)}
        coords, dims = {}, {_node_name(response): ["row"]}
        for block in blocks:
            variables[block.name] = self.draws[..., block.columns] / block.basis.by_sd
            axis = _node_name(
                f"{block.term.variable}_level" if block.basis.levels else f"{block.name}_basis"
            )
            coords[axis], dims[_node_name(block.name)] = (
                list(block.basis.levels or range(block.basis.width)),
                [axis],
            )
        rows, y = (
            self.model._rows(self.design, self.training),
            self.model._observations(self.training),
        )
        eta = np.stack([self.draws[..., part] @ rows.x[:, part].T for part in slices(rows.sizes)])
        fitted = Parametric(family, eta)
        uniform = np.random.default_rng(self.model.seed).uniform(1e-12, 1, eta.shape[1:])
        groups = {
            "posterior": variables,
            "sample_stats": self.sample_stats,
            "log_likelihood": {response: fitted.log_density(y)},
            "posterior_predictive": {response: fitted.quantile(uniform)},
            "observed_data": {response: y},
        }
        renamed = {
            group: {_node_name(k): v for k, v in items.items()} for group, items in groups.items()
        }
        return to_arviz(renamed, coords, dims)

    def _draws(self, most: int | None = _FORECAST_DRAWS) -> tuple[np.ndarray, np.ndarray]:
        total = self.draws.shape[0] * self.draws.shape[1]
        kept = np.unique(np.linspace(0, total - 1, most or total).astype(int))
        return self.draws.reshape(total, -1)[kept], self.sd_draws.reshape(
            total, self.sd_draws.shape[2]
        )[kept]

    def _linear(
        self, matrix: np.ndarray, level: float | None, extra: np.ndarray | None = None
    ) -> np.ndarray:
        if level is None:
            return super()._linear(matrix, None)
        theta, sd = self._draws(None)
        extra = np.zeros((len(matrix), sd.shape[1])) if extra is None else extra
        draws = np.hstack(
            [theta[:, : matrix.shape[1]], sd * np.random.default_rng(0).standard_normal(sd.shape)]
        )
        distinct, inverse = np.unique(np.hstack([matrix, extra]), axis=0, return_inverse=True)
        parts = np.array_split(distinct, len(distinct) // 1000 + 1)
        return np.concatenate([np.quantile(part @ draws.T, level, axis=1) for part in parts])[
            inverse
        ]

    def _is_uncertain(self, unseen: np.ndarray) -> np.ndarray:
        return np.ones(len(unseen), dtype=bool)

    def _details(self) -> list[str]:
        chains, draws = self.draws.shape[:2]
        return [
            self.parameters.to_string(float_format="{:.5g}".format),
            *self._smooth_details(),
            f"NUTS: {count(chains, 'chain')} of {draws:,} draws; R-hat at most "
            f"{self.worst_r_hat:.3f}; "
            f"effective sample size at least {self.least_effective:.0f}; "
            f"{count(int(self.diagnostics['divergences']), 'divergence')}",
        ]

    def _concerns(self) -> list[Concern]:
        messages = []
        if not self.worst_r_hat <= _MOST_R_HAT:
            messages.append(
                f"R-hat reaches {self.worst_r_hat:.3f}, so the chains disagree: raise `warmup` "
                "and `draws`."
            )
        if not self.least_effective >= _LEAST_EFFECTIVE:
            messages.append(
                f"The effective sample size falls to {self.least_effective:.0f}, under "
                f"{_LEAST_EFFECTIVE}: raise `draws`."
            )
        if divergences := int(self.diagnostics["divergences"]):
            messages.append(
                f"{count(divergences, 'divergence')} may bias the posterior: raise `target_accept` "
                "toward 0.99, or give narrower `priors`."
            )
        return collinearity(self.optimum.aliased) + [
            (text, ConvergenceWarning) for text in messages
        ]


def _node_name(name: str) -> str:
    return name.replace("/", "÷")  # a slash separates the nodes of a DataTree

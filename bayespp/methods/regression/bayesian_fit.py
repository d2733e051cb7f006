"""A regression's posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.errors import BayesppWarning, ConvergenceWarning, count
from bayespp.forecast.parametric import Parametric
from bayespp.inference.batch import slices
from bayespp.inference.diagnostics import to_arviz
from bayespp.io.records import State
from bayespp.methods.regression.base import collinearity
from bayespp.methods.regression.emos_fit import Draws, EMOSFit

if TYPE_CHECKING:
    from xarray import DataTree

MOST_R_HAT = 1.01
_LEAST_EFFECTIVE = 400
_FORECAST_DRAWS = 400
_ROWS_AT_ONCE = 1000  # bounds the memory of rows × draws
_STATE = ("draws", "sd_draws", "sample_stats", "worst_r_hat", "least_effective", "training")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesianFit(EMOSFit):
    """Estimates are posterior means, and the Forecast is the posterior predictive distribution."""

    draws: np.ndarray  # (chains, draws, columns)
    sd_draws: np.ndarray  # (chains, draws, blocks)
    sample_stats: dict[str, np.ndarray]  # each (chains, draws)
    worst_r_hat: float
    least_effective: float
    training: pd.DataFrame  # the formula's columns

    @property
    def diagnostics(self) -> dict[str, float]:
        """The largest `r_hat`, the least bulk effective sample size `ess`, and `divergences`."""
        divergences = int(self.sample_stats["diverging"].sum())
        return {"r_hat": self.worst_r_hat, "ess": self.least_effective, "divergences": divergences}

    @cached_property
    def posterior(self) -> "DataTree":
        """The ArviZ object, with sample statistics, log-likelihood and posterior predictive draws.

        It is an InferenceData before ArviZ 1. The last two are of the response as the formula
        transforms it.
        """
        response = self.model.response_column
        y = self.model._observations(self.training)
        fitted = self._fitted()
        uniform = np.random.default_rng(self.model.seed).uniform(1e-12, 1, fitted.eta[0].shape)
        groups = {
            "posterior": self._variables(),
            "sample_stats": self.sample_stats,
            "log_likelihood": {response: fitted.log_density(y)},
            "posterior_predictive": {response: fitted.quantile(uniform)},
            "observed_data": {response: y},
        }
        coordinates = {}
        dimensions = {_node_name(response): ["row"]}
        for block in self.design.layout.blocks:
            levels = block.basis.levels
            axis = _node_name(f"{block.term.variable}_level" if levels else f"{block.name}_basis")
            coordinates[axis] = list(levels or range(block.basis.width))
            dimensions[_node_name(block.name)] = [axis]
        renamed = {
            group: {_node_name(name): values for name, values in variables.items()}
            for group, variables in groups.items()
        }
        return to_arviz(renamed, coordinates, dimensions)

    def _variables(self) -> dict[str, np.ndarray]:
        """Each parameter's draws by name, of shape (chains, draws, …)."""
        layout = self.design.layout
        family = self.model._family
        variables = {
            name: self.draws[..., at] for name, at in zip(layout.names, layout.linear, strict=True)
        }
        shapes = family.shape_values(*np.moveaxis(self.draws[..., sum(layout.sizes) :], -1, 0))
        variables |= zip(family.shape_names, shapes, strict=True)
        for at, block in enumerate(layout.blocks):
            variables[f"sd({block.name})"] = self.sd_draws[..., at]
        for block in layout.blocks:
            variables[block.name] = self.draws[..., block.columns] / block.basis.by_sd
        return variables

    def _fitted(self) -> Parametric:
        """The training rows' distributions, of shape (chains, draws, rows)."""
        rows = self.model._rows(self.design, self.training)
        eta = [self.draws[..., part] @ rows.x[:, part].T for part in slices(rows.sizes)]
        return Parametric(self.model._family, np.stack(eta))

    def _pooled(self) -> Draws:
        return Draws(np.concatenate(self.draws), np.concatenate(self.sd_draws))

    def _forecast_draws(self) -> Draws:
        pooled = self._pooled()
        kept = np.unique(np.linspace(0, len(pooled.theta) - 1, _FORECAST_DRAWS).astype(int))
        return Draws(pooled.theta[kept], pooled.sd[kept])

    def _linear_quantile(self, matrix: np.ndarray, level: float, unseen: np.ndarray) -> np.ndarray:
        pooled = self._pooled()
        new_effects = pooled.sd * np.random.default_rng(0).standard_normal(pooled.sd.shape)
        draws = np.hstack([pooled.theta[:, : matrix.shape[1]], new_effects])
        distinct, position = np.unique(np.hstack([matrix, unseen]), axis=0, return_inverse=True)
        parts = np.array_split(distinct, len(distinct) // _ROWS_AT_ONCE + 1)
        quantiles = [np.quantile(part @ draws.T, level, axis=1) for part in parts]
        return np.concatenate(quantiles)[position]

    def _is_uncertain(self, unseen: np.ndarray) -> np.ndarray:
        return np.ones(len(unseen), dtype=bool)

    def state(self) -> State:
        return {**super().state(), **{name: getattr(self, name) for name in _STATE}}

    @classmethod
    def _restored_fields(cls, state: State) -> State:
        return {**super()._restored_fields(state), **{name: state[name] for name in _STATE}}

    def details(self) -> list[str]:
        chains, draws, _ = self.draws.shape
        return [
            self.parameters.to_string(float_format="{:.5g}".format),
            *self._smooth_details(),
            f"NUTS: {count(chains, 'chain')} of {draws:,} draws; R-hat at most "
            f"{self.worst_r_hat:.3f}; effective sample size at least {self.least_effective:.0f}; "
            f"{count(int(self.diagnostics['divergences']), 'divergence')}",
        ]

    def concerns(self) -> list[BayesppWarning]:
        messages = []
        if not self.worst_r_hat <= MOST_R_HAT:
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
        return [*collinearity(self.optimum.aliased), *map(ConvergenceWarning, messages)]


def _node_name(name: str) -> str:
    return name.replace("/", "÷")  # a slash separates the nodes of a DataTree

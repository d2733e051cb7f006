"""A regression's posterior, as draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.errors import BayesppWarning, ConvergenceWarning, format_count
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import PredictiveMixture
from bayespp.forecast.stack import Stack
from bayespp.formula.design import LinearFunctions, SmoothBlock, complete_rows
from bayespp.formula.spatial import MaternBasis
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.base import MISSING_REGRESSOR, collinearity
from bayespp.methods.regression.sampled import LinearDraws, Sampled, by_sds, pooled

MOST_R_HAT = 1.01
_LEAST_EFFECTIVE = 400
FORECAST_DRAWS = 400
_ROWS_AT_ONCE = 1000  # bounds the memory of rows × draws
_STATE = ("draws", "sample_stats", "worst_r_hat", "least_effective")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesianFit(AdditiveFit):
    """Estimates are posterior means, and the Forecast is the posterior predictive distribution."""

    draws: np.ndarray  # (chains, draws, columns)
    sd_draws: np.ndarray  # (chains, draws, blocks)
    sample_stats: dict[str, np.ndarray]  # each (chains, draws)
    worst_r_hat: float
    least_effective: float
    sites: Mapping[str, np.ndarray] = field(default_factory=dict)  # all other parameters' draws

    @property
    def diagnostics(self) -> dict[str, float]:
        """The largest `r_hat`, the least bulk effective sample size `ess`, and `divergences`."""
        divergences = int(self.sample_stats["diverging"].sum())
        return {"r_hat": self.worst_r_hat, "ess": self.least_effective, "divergences": divergences}

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of the linear coefficients and of the family's shapes."""
        blocks = [block.name for block in self.design.layout.blocks]
        sizes = {f"{size}({name})" for name in blocks for size in ("sd", "range")}
        rows = {
            name: (draws.mean(), draws.std(ddof=1))
            for name, draws in self._sampled.variables().items()
            if draws.ndim == 2 and name not in sizes
        }
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "std_error"])

    @property
    def _sampled(self) -> Sampled:
        return Sampled(self.design, self.model._family, self.draws, self.sd_draws, self.sites)

    @property
    def _statistics(self) -> Mapping[str, np.ndarray]:
        return self.sample_stats

    def _range(self, block: SmoothBlock, field: MaternBasis) -> float:
        return float(np.median(self.sites[f"range({block.name})"]))

    def _quantiles(self, linear: LinearFunctions, levels: list[float]) -> np.ndarray:
        known = LinearDraws(linear.matrix, np.ascontiguousarray(pooled(self.draws).T))
        sd = pooled(self.sd_draws) * by_sds(self.design)
        draws = known.with_unknown(linear.unseen_loadings, np.zeros(sd.shape[1], dtype=int), sd.T)
        # Rows that agree under one draw, and in what is unknown, are the same function.
        first_draw = linear.matrix.predictor(0, known.theta[:, 0])
        _, distinct, position = np.unique(
            np.column_stack([first_draw, linear.unseen_loadings]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        pieces = np.array_split(distinct, len(distinct) // _ROWS_AT_ONCE + 1)
        quantiles = [np.quantile(draws.take(rows).values()[0], levels, axis=1) for rows in pieces]
        return np.hstack(quantiles)[:, position]

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        present = complete_rows(self.design.regressors, table)
        draws = self._sampled.thinned(FORECAST_DRAWS).predictors(table[present])
        mixture = self.model._in_own_units(PredictiveMixture(self.model._family, draws))
        return Stack.from_mask(present, mixture, MISSING_REGRESSOR)

    def state(self) -> State:
        own = {name: getattr(self, name) for name in _STATE}
        sd_draws = self.sd_draws * by_sds(self.design)
        return {**super().state(), **own, "sd_draws": sd_draws, "sites": self.sites}

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        fields = super()._restored_fields(state) | {name: state[name] for name in _STATE}
        sd_draws = state["sd_draws"] / by_sds(fields["design"])
        return fields | {"sd_draws": sd_draws, "sites": state.get("sites", {})}

    def _verdict(self) -> str:
        chains, draws, _ = self.draws.shape
        return (
            f"NUTS: {format_count(chains, 'chain')} of {draws:,} draws; R-hat at most "
            f"{self.worst_r_hat:.3f}; effective sample size at least {self.least_effective:.0f}; "
            f"{format_count(int(self.diagnostics['divergences']), 'divergence')}"
        )

    def _count_unconverged(self) -> int:
        return int(not self.converged)

    def concerns(self) -> list[BayesppWarning]:
        return [*collinearity(self.optimum.aliased), *map(ConvergenceWarning, self._doubts())]

    def _doubts(self) -> list[str]:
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
                f"{format_count(divergences, 'divergence')} may bias the posterior: raise `target_accept` "
                "toward 0.99, or give narrower `priors`."
            )
        return messages

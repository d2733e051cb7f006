"""The posterior of a user's NumPyro function."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespp.compiled import random_keys
from bayespp.engine.context import Context
from bayespp.errors import ModelFileError
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.parametric import ParametricDistribution, PredictiveMixture
from bayespp.forecast.stack import Stack, StackPiece, missing_piece
from bayespp.formula.design import complete_rows
from bayespp.inference.bayesian.diagnostics import MAX_PARETO_K
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import MISSING_REGRESSOR
from bayespp.methods.regression.bayesian_fit import FORECAST_DRAWS, BayesianFit
from bayespp.methods.regression.program_inputs import Coding, FunctionDraws, ProgramSampled

if TYPE_CHECKING:
    from bayespp.inference.bayesian.user_function import UserFunction

_PROBED_ROWS = 256
_PROBED_DRAWS = 3
_AVERAGED_DRAWS = 100
_GOOD_EFFICIENCY = 0.3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProgramFit(BayesianFit):
    training: pd.DataFrame
    extension: "UserFunction"
    coding: Coding
    approximation: Mapping[str, float] | None = None  # the diagnostics of variational inference
    probe: np.ndarray | None = None  # what the function gave in training

    @property
    def diagnostics(self) -> dict[str, float]:
        """From NUTS, `r_hat`, `ess` and `divergences`; from variational inference, `pareto_k` and
        `efficiency`.
        """
        return dict(self.approximation or super().diagnostics)

    @property
    def log_likelihood(self) -> float:
        """At each row's mean predictors, of the response as the formula transforms it."""
        draws = self._sampled.thinned(_AVERAGED_DRAWS).predictors(self.training)
        at_mean = ParametricDistribution(self.model._family, draws.values().mean(axis=-1))
        by_row = at_mean.log_density(self.model._observations(self.training))
        weights = self.model._weights(self.training)
        return float(by_row.sum() if weights is None else by_row @ weights)

    @property
    def _sampled(self) -> ProgramSampled:
        return ProgramSampled(
            **vars(super()._sampled), extension=self.extension, coding=self.coding
        )

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        rows = np.flatnonzero(complete_rows([*self.design.regressors, *self.coding.names], table))
        pieces: list[StackPiece] = [
            missing_piece(np.delete(np.arange(len(table)), rows), MISSING_REGRESSOR)
        ]
        draws = self._sampled.thinned(FORECAST_DRAWS).predictors(table.take(rows))
        new = {name: draws.columns[name] == count for name, count in self.coding.counts.items()}
        is_new = np.any([np.zeros(len(rows), dtype=bool), *new.values()], axis=0)
        pieces += self._pieces(rows[~is_new], draws.take(np.flatnonzero(~is_new)))
        if is_new.any():
            open_columns = self._open_columns(draws)
            for name in (name for name in new if name not in open_columns):
                reason = f"its `{name}` is new, and the function has no effects to draw for it"
                pieces.append(missing_piece(rows[new[name] & is_new], reason))
                is_new &= ~new[name]
            if is_new.any():
                grown = self._grown(draws.take(np.flatnonzero(is_new)), open_columns)
                pieces += self._pieces(rows[is_new], grown)
        return Stack.from_pieces(len(table), pieces)

    def _pieces(self, rows: np.ndarray, draws: FunctionDraws) -> list[StackPiece]:
        """A function may be undefined for new values, as a logarithm is."""
        is_finite = draws.are_finite()
        mixture = PredictiveMixture(self.model._family, draws.take(np.flatnonzero(is_finite)))
        return [
            (rows[is_finite], self.model._in_own_units(mixture)),
            missing_piece(rows[~is_finite], "the function gives no finite value"),
        ]

    def _open_columns(self, draws: FunctionDraws) -> list[str]:
        """One more level must leave the known ones as they are, unlike with a reference level."""
        sampled = self._sampled.thinned(_PROBED_DRAWS)
        found = []
        for name in self.extension.columns_allowing_new_levels(draws.columns):
            known = sampled.predictors(self.training.drop_duplicates(name))
            if np.allclose(self._grown(known, [name]).values(), known.values()):
                found.append(name)
        return found

    def _grown(self, draws: FunctionDraws, names: list[str]) -> FunctionDraws:
        """With effects for a new level, from the population."""
        from bayespp.inference.bayesian.user_function import sample_new_levels

        larger = self.extension.with_extra_level(names)
        count = len(next(iter(draws.sites.values())))
        keys = random_keys(np.random.default_rng(self.model.seed), count)
        first_row = {name: values[:1] for name, values in draws.columns.items()}
        return replace(
            draws, extension=larger, sites=sample_new_levels(larger, draws.sites, first_row, keys)
        )

    def _probed(self) -> np.ndarray:
        """The predictors of some training rows, under a few draws."""
        rows = np.unique(np.linspace(0, len(self.training) - 1, _PROBED_ROWS).astype(int))
        return self._sampled.thinned(_PROBED_DRAWS).predictors(self.training.take(rows)).values()

    def state(self) -> State:
        own = {
            "coding": asdict(self.coding),
            "approximation": self.approximation,
            "probe": self.probe,
        }
        return {**super().state(), **own}

    def _check_function(self, name: str) -> None:
        """A file holds only the function's name, so see that this one does what that one did."""
        is_known = set(self.extension.latent_sites) <= set(self.sites)
        try:
            is_same = is_known and np.allclose(self._probed(), self.probe, rtol=1e-6, atol=1e-9)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            is_same = False
        if not is_same:
            raise ModelFileError(
                f"The function `{name}` gives other values than it did in training, so the draws "
                "are not its own. Give the function as it was, or fit again."
            )

    def _verdict(self) -> str:
        if (found := self.approximation) is None:
            return super()._verdict()
        state = "converged" if self.converged else "did not converge"
        return (
            f"By variational inference; {state}; Pareto k {found['pareto_k']:.2f}; "
            f"efficiency {found['efficiency']:.0%}"
        )

    def _doubts(self) -> list[str]:
        if (found := self.approximation) is None:
            return super()._doubts()
        if not self.converged:
            return ["Variational inference was still improving: raise `steps`."]
        # Among nearly equal weights, k is mostly noise.
        if found["pareto_k"] <= MAX_PARETO_K or found["efficiency"] > _GOOD_EFFICIENCY:
            return []
        return [
            f"The approximation is rough (Pareto k {found['pareto_k']:.2f}), so it may understate "
            'the uncertainty. Check it against `method="mcmc"`.'
        ]

"""Several models as one."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Folds, NonNegative
from bayespp.engine.fit import Fit
from bayespp.engine.grouped_fit import blank_within
from bayespp.engine.model import Model
from bayespp.errors import DataError, Note, SpecError, collecting, replay, some
from bayespp.forecast.bounds import RowBounds, within_shared_bounds
from bayespp.forecast.combine import best_weights, combine
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.matching import all_keys, on_rows
from bayespp.forecast.stack import Stack
from bayespp.io.records import State
from bayespp.runtime import progress
from bayespp.table.columns import numbers, plain
from bayespp.table.folds import make_folds
from bayespp.table.order import standard_order


@dataclass(frozen=True)
class Combination(Model):
    """Averages the models' quantiles, Q = Σ wᵢ Qᵢ, or mixes them, F = Σ wᵢ Fᵢ.

    A bound that any of the models has holds for all. The fit has `weights`, and the models' own
    `fits`.

    Args:
        models: one or more models of the same response.
        how: "quantile" or "mixture".
        weights: "equal"; one number a model; or "learned", for those that minimise the CRPS of
            cross-validated forecasts within the training data.
        folds: how many folds learn the weights.
        block: the column whose values make the folds; by default they are stretches of time.

    Example:
        >>> import bayespp as bpp
        >>> models = [bpp.EMOS("obs ~ ens_mean"), bpp.Climatology("obs")]
        >>> fit = bpp.Combination(models, weights="learned").fit(bpp.simulate.temperature())
        >>> fit.weights.round(1)
        array([1., 0.])
    """

    kind = "combination"

    models: Sequence[Model]
    _: KW_ONLY
    how: Literal["quantile", "mixture"] = "quantile"
    weights: Literal["equal", "learned"] | Sequence[NonNegative] | None = "equal"
    folds: Folds = 5
    block: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({plain(model.response_column) for model in self.models}) != 1:
            found = some(model.response_column for model in self.models) or "no models"
            raise SpecError(
                f"`models` must be one or more models of the same response; got {found}."
            )
        if isinstance(self.weights, tuple) and (
            len(self.weights) != len(self.models) or not sum(self.weights)
        ):
            raise SpecError(
                f"Give {len(self.models)} `weights`, one for each model, and not all 0."
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        fits = tuple(model.fit_within(table, context) for model in self.models)
        is_learned = self.weights == "learned"
        weights = self._learned_weights(table, context) if is_learned else self._given_weights()
        return CombinationFit(self, fits, weights, rows=fits[0].rows, left_out=fits[0].left_out)

    def restore(self, state: State) -> Fit:
        return CombinationFit(self, state["fits"], state["weights"], state["keeps_bounds"])

    @property
    def _keeps_rows(self) -> bool:
        return any(model._keeps_rows for model in self.models)

    @property
    def _looks_ahead(self) -> bool:
        return self.weights == "learned" or any(model._looks_ahead for model in self.models)

    def _blank_fit(self, table: pd.DataFrame) -> Fit | None:
        fits = tuple(filter(None, (blank_within(model, table) for model in self.models)))
        if self.weights == "learned" or len(fits) < len(self.models):
            return None
        return CombinationFit(self, fits, self._given_weights())

    def _given_weights(self) -> np.ndarray:
        is_listed = isinstance(self.weights, tuple)
        weights = np.array(self.weights) if is_listed else np.ones(len(self.models))
        return weights / weights.sum()

    def _learned_weights(self, table: pd.DataFrame, context: Context) -> np.ndarray:
        table = table.take(standard_order(table))
        folds = make_folds(table, self.response_column, self.folds, self.block).each
        y = numbers(table, self.response_column)
        parts = []
        # The fits to all rows have already given any warning that matters.
        with collecting(), progress(len(self.models) * self.folds, "Learning weights") as advance:
            for model in self.models:
                pieces = []
                for train, test in folds:
                    fit = model.fit_within(table[train], context)
                    forecast = fit.predict_within(table[test], context)
                    pieces.append((np.flatnonzero(test), forecast._stack))
                    advance(1)
                parts.append(Stack.of(len(table), pieces))
        rows = np.flatnonzero(np.all([part.reasons == "" for part in parts], axis=0) & ~np.isnan(y))
        if not len(rows):
            raise DataError(
                "No held-out row has a forecast from every model. Give `weights` yourself."
            )
        shared = within_shared_bounds([part.take(rows) for part in parts], self._stated_bounds)
        return best_weights(shared, y[rows], self.how)


@dataclass(frozen=True, eq=False, repr=False)
class CombinationFit(Fit):
    """`fits` are the models' own, and `weights` add up to 1."""

    model: Combination
    fits: tuple[Fit, ...]
    weights: np.ndarray
    keeps_bounds: bool = True  # false in files of format 1, which must forecast as they did

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Stack:
        forecasts = []
        notes: dict[Note, None] = {}  # the models often miss the same rows: say so once
        for index in np.flatnonzero(self.weights):
            with collecting() as own:
                forecasts.append(self.fits[index].predict_within(table, context))
            notes |= dict.fromkeys(own)
        replay(notes)
        if context.issue_times is None:
            return self._combined([forecast._stack for forecast in forecasts])
        keys = all_keys(forecasts)
        return Forecast(self._combined([on_rows(own, keys)._stack for own in forecasts]), keys)

    def _combined(self, parts: list[Stack]) -> Stack:
        weights = self.weights[self.weights > 0]
        if not self.keeps_bounds:
            return combine(parts, weights, self.model.how)
        parts = within_shared_bounds(parts, self.model._stated_bounds)
        pieces = [
            (rows, combine([part.take(rows) for part in parts], weights, self.model.how))
            for rows in RowBounds.of(*parts).alike()
        ]
        return Stack.of(len(parts[0]), pieces)

    def state(self) -> State:
        return {"fits": self.fits, "weights": self.weights, "keeps_bounds": self.keeps_bounds}

    def details(self) -> list[str]:
        lines = ["Quantile average" if self.model.how == "quantile" else "Mixture"]
        for weight, fit in zip(self.weights, self.fits, strict=True):
            lines += ["", f"Weight {weight:.3f}: {fit.summary()}"]
        return lines

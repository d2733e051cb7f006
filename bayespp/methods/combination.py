"""Several models as one."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespp.errors import DataError, Note, SpecError, collecting, replay, some
from bayespp.forecast.combine import best_weights, combine
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, stacked
from bayespp.methods.base import Fit, Model
from bayespp.methods.fields import Folds, NonNegative
from bayespp.runtime import progress
from bayespp.table.columns import numbers, plain
from bayespp.table.folds import assign_folds
from bayespp.table.modelfile import storable
from bayespp.table.roles import keys_of


@storable("combination")
@dataclass(frozen=True)
class Combination(Model):
    """Averages the models' quantiles, Q = Σ wᵢ Qᵢ, or mixes them, F = Σ wᵢ Fᵢ.

    `weights="learned"` minimises the CRPS of cross-validated forecasts within the training
    data, in `folds` folds made of `block`, or of stretches of time.

    >>> from bayespp import EMOS, Climatology, simulate
    >>> model = Combination([EMOS("obs ~ ens_mean"), Climatology("obs")], weights="learned")
    >>> model.fit(simulate.temperature()).weights.round(1)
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
        if len({plain(model._response) for model in self.models}) != 1:
            found = some(model._response for model in self.models) or "no models"
            raise SpecError(
                f"`models` must be one or more models of the same response; got {found}."
            )
        if isinstance(self.weights, tuple) and (
            len(self.weights) != len(self.models) or not sum(self.weights)
        ):
            raise SpecError(
                f"Give {len(self.models)} `weights`, one for each model, and not all 0."
            )
        if not self._keeps_rows and (
            self.weights == "learned" or any(m._keeps_rows for m in self.models)
        ):
            raise SpecError(
                "A Blend has rows of its own, so it combines only with other Blends, by equal or "
                "given weights. Other forecasts can join a Blend through `probabilistic`."
            )

    @property
    def _response(self) -> str:
        return self.models[0]._response

    @property
    def _inner_models(self) -> Sequence[Model]:
        return self.models

    @property
    def _keeps_rows(self) -> bool:  # type: ignore[override]
        return all(model._keeps_rows for model in self.models)

    @property
    def _learns_over_time(self) -> bool:  # type: ignore[override]
        return any(model._learns_over_time for model in self.models)

    def _predict_options(self, table: pd.DataFrame, **options: Any) -> dict[str, Any]:
        return self.models[0]._predict_options(table, **options)

    def _fit(self, table: pd.DataFrame) -> Fit:
        fits = tuple(model._fit_arranged(table) for model in self.models)
        if self.weights == "learned":
            weights = self._learn_weights(table)
        else:
            weights = np.array(
                self.weights if isinstance(self.weights, tuple) else [1.0] * len(fits)
            )
        history = table.reset_index(drop=True) if self._learns_over_time else None
        return CombinationFit(
            self, fits[0].rows, fits[0].left_out, fits, weights / weights.sum(), history
        )

    def _learn_weights(self, table: pd.DataFrame) -> np.ndarray:
        fold, y = assign_folds(table, self.folds, self.block), numbers(table, self._response)
        parts = []
        # The fits to all rows have already given any warning that matters.
        with collecting(), progress(len(self.models) * self.folds, "Learning weights") as advance:
            for model in self.models:
                pieces = []
                for held in (fold == index for index in range(self.folds)):
                    forecast = model._fit_arranged(table[~held])._forecast_arranged(table[held])
                    pieces.append((np.flatnonzero(held), forecast._stack))
                    advance(1)
                parts.append(Stack.of(len(table), pieces))
        rows = np.flatnonzero(np.all([part.reasons == "" for part in parts], axis=0) & ~np.isnan(y))
        if not len(rows):
            raise DataError(
                "No held-out row has a forecast from every model. Give `weights` yourself."
            )
        return best_weights([part.take(rows) for part in parts], y[rows], self.how)


@storable("combination_fit")
@dataclass(frozen=True, eq=False, repr=False)
class CombinationFit(Fit):
    """`fits` are the models' own, and `weights` add up to 1."""

    fits: tuple[Fit, ...]
    weights: np.ndarray
    history: pd.DataFrame | None

    def _forecast(self, table: pd.DataFrame, **options: Any) -> Forecast:
        used = np.flatnonzero(self.weights)
        forecasts = []
        notes: dict[
            Note, None
        ] = {}  # the models often miss the same rows, which should be said once
        for index in used:
            with collecting() as own:
                forecasts.append(self.fits[index]._forecast_arranged(table, **options))
            notes |= dict.fromkeys(own)
        replay(notes)
        combined = Forecast.combine(forecasts, self.model.how, self.weights[used])
        return Forecast(
            combined._stack,
            keys_of(table, self.model.by or ()) if self.model._keeps_rows else combined.keys,
        )

    def _hindcast(self, training: pd.DataFrame) -> Distribution:
        return combine(
            [stacked(fit._hindcast(training)) for fit in self.fits], self.weights, self.model.how
        )

    def _details(self) -> list[str]:
        lines = ["Quantile average" if self.model.how == "quantile" else "Mixture"]
        for weight, fit in zip(self.weights, self.fits, strict=True):
            lines += ["", f"Weight {weight:.3f}: {fit.summary()}"]
        return lines

"""Several models as one."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayespp.arrays import UniqueRows, positions_by_code
from bayespp.engine.abilities import SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.fields import FoldCount, NonNegative
from bayespp.engine.fit import Fit
from bayespp.engine.groups.grouped_fit import cold_start_fit
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.engine.resampling import Trial, run_trials
from bayespp.errors import (
    DataError,
    SpecError,
    WarningRecord,
    collect_warnings,
    format_list,
    replay_warnings,
    warn,
)
from bayespp.forecast.alignment import reindex_forecast, union_of_keys
from bayespp.forecast.bounds import RowBounds, clip_to_shared_bounds
from bayespp.forecast.combine import combine_stacks, minimum_crps_weights
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, is_missing_forecast_warning, missing_piece
from bayespp.io.storage.records import State
from bayespp.table.columns import get_column, normalize_name, numbers
from bayespp.table.folds import make_folds
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.rows import standard_order


@dataclass(frozen=True)
class Combination(Model, SupportsColdStart[Fit]):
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
        new_station_weights: one number a model, for the stations that training did not have. By
            default they get `weights` too.
        skip_missing: whether a row that some models cannot forecast is left to the others, with a
            warning. By default it has no forecast.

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
    folds: FoldCount = 5
    block: str | None = None
    new_station_weights: Sequence[NonNegative] | None = None
    skip_missing: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({normalize_name(model.response_column) for model in self.models}) != 1:
            found = format_list(model.response_column for model in self.models) or "no models"
            raise SpecError(
                f"`models` must be one or more models of the same response; got {found}."
            )
        for name in "weights", "new_station_weights":
            weights = getattr(self, name)
            if isinstance(weights, tuple) and (
                len(weights) != len(self.models) or not sum(weights)
            ):
                raise SpecError(
                    f"Give {len(self.models)} `{name}`, one for each model, and not all 0."
                )
        if self.new_station_weights and self._requirements.issues_forecasts:
            raise SpecError("Blends learn each station on its own. Drop `new_station_weights`.")

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        fits = tuple(model.fit_within(table, context) for model in self.models)
        is_learned = self.weights == "learned"
        weights = self._learned_weights(table, context) if is_learned else self._given_weights()
        stations: list[str] = []
        if self.new_station_weights:
            observed = ~np.isnan(numbers(table, self.response_column))
            stations = factorize(get_column(table, "station")[observed]).levels
        fit = CombinationFit(self, fits, weights, stations=tuple(stations))
        return replace(fit, rows=fits[0].rows, left_out=fits[0].left_out)

    def restore(self, state: State) -> Fit:
        stations = state.get("stations", ())
        return CombinationFit(
            self, state["fits"], state["weights"], state["keeps_bounds"], stations
        )

    def _declare_requirements(self) -> Requirements:
        parts = [model._requirements for model in self.models]
        return replace(
            super()._declare_requirements(),
            issues_forecasts=all(part.issues_forecasts for part in parts),
            has_fixed_parameters=self.weights == "learned"
            or any(part.has_fixed_parameters for part in parts),
        )

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit | None:
        fits = tuple(filter(None, (cold_start_fit(model, table) for model in self.models)))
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
        trials = [Trial(model, table, fold) for model in self.models for fold in folds]
        with collect_warnings():  # The fits to all rows have already issued any that matter.
            pieces = run_trials(
                trials,
                lambda trial, _, forecast: (np.flatnonzero(trial.fold.test), forecast._stack),
                context,
                "Learning weights",
            )
        parts = [
            Stack.from_pieces(len(table), pieces[start : start + len(folds)])
            for start in range(0, len(pieces), len(folds))
        ]
        rows = np.flatnonzero(np.all([part.reasons == "" for part in parts], axis=0) & ~np.isnan(y))
        if not len(rows):
            raise DataError(
                "No held-out row has a forecast from every model. Give `weights` yourself."
            )
        shared = clip_to_shared_bounds(
            [part.take(rows) for part in parts], self._requirements.bounds
        )
        return minimum_crps_weights(shared, y[rows], self.how)


@dataclass(frozen=True, eq=False, repr=False)
class CombinationFit(Fit):
    """`fits` are the models' own, and `weights` add up to 1."""

    model: Combination
    fits: tuple[Fit, ...]
    weights: np.ndarray
    keeps_bounds: bool = True  # false in files of format 1, which must forecast as they did
    stations: tuple[str, ...] = ()  # of the training, if new ones have weights of their own

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Stack:
        weights = self._row_weights(table)
        asked = np.flatnonzero(weights.any(axis=0) if len(table) else self.weights)
        forecasts = []
        notes: dict[WarningRecord, None] = {}  # the models often miss the same rows: say so once
        for index in asked:
            rows = weights[:, index] > 0
            with collect_warnings() as own:
                part = table if rows.all() else table[rows]
                forecasts.append(self.fits[index].predict_within(part, context))
            notes |= dict.fromkeys(own)
        replay_warnings(
            note
            for note in notes
            if not (self.model.skip_missing and is_missing_forecast_warning(note))
        )
        if context.issue_times is None:
            parts = [
                Stack.from_pieces(len(table), [(np.flatnonzero(weights[:, index]), own._stack)])
                for index, own in zip(asked, forecasts, strict=True)
            ]
            return self._combined(parts, weights[:, asked])
        keys = union_of_keys(forecasts)
        parts = [reindex_forecast(own, keys)._stack for own in forecasts]
        return Forecast(self._combined(parts, np.tile(self.weights[asked], (len(keys), 1))), keys)

    def _row_weights(self, table: pd.DataFrame) -> np.ndarray:
        """(rows, models)."""
        weights = np.tile(self.weights, (len(table), 1))
        if self.stations:
            weights[encode_levels(get_column(table, "station"), self.stations) < 0] = (
                self.model.new_station_weights
            )
        return weights

    def _combined(self, parts: list[Stack], weights: np.ndarray) -> Stack:
        how = self.model.how
        if not self.keeps_bounds:
            return combine_stacks(parts, self.weights[self.weights > 0], how)
        if self.model.skip_missing:
            weights = _without_missing(parts, weights)
        parts = clip_to_shared_bounds(parts, self.model._requirements.bounds)
        codes = UniqueRows.from_columns(*weights.T).inverse
        pieces = [
            (rows, combine_stacks([part.take(rows) for part in parts], weights[rows[0]], how))
            for alike in RowBounds.from_stacks(*parts).rows_by_bounds()
            for rows in (alike[own] for own in positions_by_code(codes[alike]))
        ]
        return Stack.from_pieces(len(parts[0]), pieces)

    def state(self) -> State:
        state = {"fits": self.fits, "weights": self.weights, "keeps_bounds": self.keeps_bounds}
        return state | ({"stations": self.stations} if self.stations else {})

    def details(self) -> list[str]:
        lines = ["Quantile average" if self.model.how == "quantile" else "Mixture"]
        others = self.model.new_station_weights
        for at, fit in enumerate(self.fits):
            new = f" ({others[at] / sum(others):.3f} at a new station)" if others else ""
            lines += ["", f"Weight {self.weights[at]:.3f}{new}: {fit.summary()}"]
        return lines


def _without_missing(parts: list[Stack], weights: np.ndarray) -> np.ndarray:
    """The weights, with 0 where a part has no forecast but another has."""
    reasons = np.column_stack([part.reasons for part in parts])  # (rows, parts)
    lacks = (reasons != "") & (weights > 0)
    is_lost = (lacks | (weights == 0)).all(axis=1)
    for reason in np.unique(reasons[lacks]):
        rows = (lacks & (reasons == reason)).any(axis=1)
        missing_piece(np.flatnonzero(rows & is_lost), reason)
        warn(
            f"only some of the models forecast, because for the others {reason}.",
            rows=int((rows & ~is_lost).sum()),
        )
    return np.where(lacks & ~is_lost[:, None], 0.0, weights)

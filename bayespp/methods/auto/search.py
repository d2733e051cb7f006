"""The search: try the candidates, weigh them, and put the chosen model together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.model import Model
from bayespp.engine.training import inherit_fields
from bayespp.errors import DataError, collect_warnings, format_list, warn
from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.combine import combine_stacks
from bayespp.forecast.quantiles import MIDPOINT_LEVELS, QuantileDistribution
from bayespp.forecast.stack import Stack, as_stack
from bayespp.methods.adaptive.adaptive import Adaptive
from bayespp.methods.auto.candidates import (
    CLIMATOLOGY,
    PLAIN,
    Candidate,
    Effort,
    candidates_for,
    forms_for,
    plain_emos,
)
from bayespp.methods.auto.choice import CHOSEN, Choice, Sample
from bayespp.methods.auto.survey import Survey
from bayespp.methods.auto.trials import Design, tried
from bayespp.methods.auto.weighing import crps_of, shrunk_weights
from bayespp.methods.combination import Combination
from bayespp.methods.nonparametric import Nonparametric
from bayespp.table.cases import time_steps
from bayespp.table.columns import numbers

_STAND_IN = 0.01  # the weight of a model that is kept for the rows that the others cannot forecast
_LEAST_NEW_ROWS = 50
_EVENTS_DOUBTED = 3  # with no more than these, climatology gets at least half the weight
_FILTER_PREMIUM = 0.003  # of the CRPS: worth paying, against a change of the weather model


class Weights(NamedTuple):
    """By candidate."""

    known: pd.Series
    new: pd.Series  # at a station that training did not have

    @property
    def differ(self) -> bool:
        return not self.new.equals(self.known)


@dataclass(frozen=True, eq=False)
class Search:
    """The trials' results, from which a choice is made."""

    survey: Survey
    rows: pd.DataFrame  # those that were tested
    is_new: np.ndarray
    candidates: Mapping[str, Candidate]
    quantiles: Mapping[str, np.ndarray]  # of the candidates that are still in
    failures: Mapping[str, str]
    notes: tuple[str, ...]

    @classmethod
    def run(
        cls, model: Nonparametric, survey: Survey, effort: Effort, context: Context
    ) -> "Search":
        design = Design.of(survey, effort)
        rows = design.table.take(design.tested)
        y = numbers(rows, survey.response)
        forms = forms_for(survey.variable)
        plain = [inherit_fields(model, plain_emos(survey, form).model) for form in forms]
        first = tried(plain, design, context, "Trying families")
        scores = [np.inf if isinstance(own, str) else crps_of(own, y).mean() for own in first]
        best = int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
        others, passed_over = candidates_for(model, survey, forms[best], effort)
        later = [inherit_fields(model, own.model) for own in others]
        results = [first[best], *tried(later, design, context, "Trying candidates")]
        candidates = {own.name: own for own in (plain_emos(survey, forms[best]), *others)}
        outcomes = dict(zip(candidates, results, strict=True))
        compared = (f"{f} {score:.4g}" for f, score in zip(forms, scores, strict=True))
        search = cls(
            survey=survey,
            rows=rows,
            is_new=design.is_new[design.tested],
            candidates=candidates,
            quantiles=_filled_in(
                {n: own for n, own in outcomes.items() if not isinstance(own, str)}
            ),
            failures={},
            notes=(
                *survey.notes,
                design.note,
                f"The family is {forms[best]}. Plain EMOS had the CRPS: {format_list(compared)}.",
                *passed_over,
            ),
        )
        for name, outcome in outcomes.items():
            if isinstance(outcome, str):
                search = search.without(name, outcome)
        return search

    def without(self, name: str, reason: str) -> "Search":
        """After a candidate has failed."""
        quantiles = {other: own for other, own in self.quantiles.items() if other != name}
        if not quantiles:
            raise DataError(f"No candidate could be fitted. The {name} failed: {reason}")
        warn(f"Auto went on without its candidate `{name}`, which failed: {reason}")
        return replace(self, quantiles=quantiles, failures={**self.failures, name: reason})

    @property
    def _y(self) -> np.ndarray:
        return numbers(self.rows, self.survey.response)

    @property
    def _is_known(self) -> np.ndarray:
        """The rows that stand for known stations: all, if no station came back."""
        return ~self.is_new | self.is_new.all()

    @property
    def _local(self) -> list[str]:
        """The candidates with a model for each station."""
        return [name for name, own in self.candidates.items() if not own.serves_new_stations]

    @property
    def _how(self) -> Literal["quantile", "mixture"]:
        """A line through a few wet days can run wild, which does far less harm in a mixture."""
        return "mixture" if self.survey.is_scarce and self.survey.variable.has_mass else "quantile"

    def _distribution(self, quantiles: np.ndarray) -> Stack:
        variable = self.survey.variable
        return as_stack(
            QuantileDistribution(MIDPOINT_LEVELS[0], quantiles, variable.lower, variable.upper)
        )

    def choice(self) -> Choice:
        weights = Weights(*map(self._with_stand_in, self._weights()))
        combined = np.empty((len(self.rows), MIDPOINT_LEVELS.size))
        for own, rows in (weights.known, ~self.is_new), (weights.new, self.is_new):
            if rows.any():
                parts = [self._distribution(values[rows]) for values in self.quantiles.values()]
                combined[rows] = combine_stacks(parts, own.to_numpy(), self._how).quantile(
                    MIDPOINT_LEVELS
                )
        model = self._combination(weights)
        notes = [*self.notes, *self._pooling_note(weights), _weights_note(weights, self._how)]
        if self.survey.can_filter:
            filtered = self._filtered(Adaptive(model), combined)
            before, after = (crps_of(own, self._y).mean() for own in (combined, filtered))
            is_used = after <= before * (1 + _FILTER_PREMIUM)
            notes.append(
                f"Recent errors are {'used' if is_used else 'not used'}: their filter took the "
                f"CRPS from {before:.4g} to {after:.4g}."
            )
            if is_used:
                model = Adaptive(model)
                combined = filtered
        shown = {name: self.quantiles[name] for name in (PLAIN,) if name in self.quantiles}
        return Choice(
            model=model,
            leaderboard=self._leaderboard(weights, combined),
            decisions=tuple(notes),
            sample=Sample.of(self.rows, self._y, {CHOSEN: combined, **shown}),
            bounds=(self.survey.variable.lower, self.survey.variable.upper),
        )

    def _weights(self) -> Weights:
        names = list(self.quantiles)
        able = [name for name in names if name not in self._local] or names
        known = self._weights_on(self._is_known, names)
        if self.is_new.sum() >= _LEAST_NEW_ROWS:
            return Weights(known, self._weights_on(self.is_new, able))
        if known[able].sum() == known.sum():
            return Weights(known, known)
        return Weights(known, self._weights_on(np.ones_like(self.is_new), able))

    def _weights_on(self, rows: np.ndarray, names: list[str]) -> pd.Series:
        quantiles = np.stack([self.quantiles[name][rows] for name in names])
        weights = shrunk_weights(quantiles, self._y[rows], time_steps(self.rows)[rows])
        if self._how == "mixture" and CLIMATOLOGY in names:
            doubt = round(_EVENTS_DOUBTED / (self.survey.events + _EVENTS_DOUBTED), 3)
            weights = ((1 - doubt) * weights + doubt * (np.array(names) == CLIMATOLOGY)).round(3)
        return pd.Series(weights, names).reindex(list(self.quantiles), fill_value=0.0)

    def _with_stand_in(self, weights: pd.Series) -> pd.Series:
        is_sturdy = [self.candidates[name].needs_only_forecast for name in weights.index]
        if PLAIN not in weights or weights[is_sturdy].any():
            return weights
        return (weights * (1 - _STAND_IN)).round(3).mask(weights.index == PLAIN, _STAND_IN)

    def _combination(self, weights: Weights) -> Model:
        names = weights.known.index[weights.known + weights.new > 0]
        models = [self.candidates[name].model for name in names]
        if len(models) == 1:
            return models[0]
        return Combination(
            models,
            how=self._how,
            weights=weights.known[names].tolist(),
            new_station_weights=weights.new[names].tolist() if weights.differ else None,
            skip_missing=True,
        )

    def _filtered(self, model: Adaptive, quantiles: np.ndarray) -> np.ndarray:
        """The filter starts cold on the tested rows, so this understates its gain."""
        base = self._distribution(quantiles)
        with collect_warnings():
            adjustment = model._adjustment(base, self.rows, RowBounds.from_stacks(base).is_bounded)
            return adjustment.applied().quantile(MIDPOINT_LEVELS)

    def _pooling_note(self, weights: Weights) -> list[str]:
        if self.survey.stations == 1:
            return []
        if not self._local:
            return ["The stations are pooled: their records are too short for a model each."]
        share = weights.known.reindex(self._local).sum()
        return [f"A model for each station was tried beside the pooled ones, and got {share:.0%}."]

    def _leaderboard(self, weights: Weights, combined: np.ndarray) -> pd.DataFrame:
        forecasts = {CHOSEN: combined, **self.quantiles}
        scores = pd.DataFrame({name: crps_of(own, self._y) for name, own in forecasts.items()})
        known = scores[self._is_known].mean()
        board = pd.DataFrame({"crps": known})
        board["skill"] = 1 - known / (known.get(CLIMATOLOGY) or np.nan)
        board["weight"] = weights.known
        if self.is_new.any():
            new = scores[self.is_new].mean()
            board["new_station_crps"] = new.drop(self._local, errors="ignore")
        if self.is_new.any() or weights.differ:
            board["new_station_weight"] = weights.new
        board = board.reindex([*known.sort_values(kind="stable").index, *self.failures])
        board["failure"] = [self.failures.get(name, "") for name in board.index]
        return board.rename_axis("candidate")


def _filled_in(quantiles: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A row that a candidate could not forecast gets the first forecast that there is for it."""
    spare = np.array(np.nan)
    for own in quantiles.values():
        spare = np.where(np.isnan(spare), own, spare)
    return {name: np.where(np.isnan(own), spare, own) for name, own in quantiles.items()}


def _weights_note(weights: Weights, how: str) -> str:
    def listed(own: pd.Series) -> str:
        used = own[own > 0].sort_values(ascending=False, kind="stable")
        return ", ".join(f"{name} {weight:.0%}" for name, weight in used.items())

    new = f" At a new station: {listed(weights.new)}." * weights.differ
    joined = "distributions are mixed" if how == "mixture" else "quantiles are averaged"
    return f"The {joined} with these weights: {listed(weights.known)}.{new}"

"""The model that chooses a model."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Annotated

import pandas as pd

from bayespp.engine.base import ModelBase, replace_fields, walk_models
from bayespp.engine.context import Context
from bayespp.engine.execution.tasks import describe_failure
from bayespp.engine.fields import Range
from bayespp.engine.fit import Fit
from bayespp.engine.requirements import Requirements
from bayespp.engine.training import inherit_fields
from bayespp.errors import collect_warnings, replay_warnings, warn
from bayespp.forecast.forecast import Forecast
from bayespp.io.storage.records import State
from bayespp.methods.auto.candidates import EFFORTS
from bayespp.methods.auto.choice import Choice
from bayespp.methods.auto.search import Search
from bayespp.methods.auto.survey import Survey
from bayespp.methods.nonparametric import FromForecast, without_negatives
from bayespp.methods.predictors import warn_of_unlearned
from bayespp.table.columns import find_column, numbers
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.members import member_columns
from bayespp.table.outliers import find_implausible_rows

_UPDATED = "All this is from the search. The chosen model has since been refitted with more rows."


@dataclass(frozen=True)
class Auto(FromForecast):
    """Works out which methods suit the table, tries them on held-out rows, and combines them.

    The fit has `leaderboard`, `decisions`, the `spec` of the chosen model, and that model's own
    fit as `chosen`. Its `update` refits that model, without a new search.

    Args:
        forecast: the raw forecast. By default `ens_mean` if there are `members`, and otherwise
            the column that follows the response best.
        effort: 1 tries regressions and boosted trees; 2 adds networks and forests; 3 adds
            spline boosting, more splits, and forests on larger tables.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Auto("obs", "ens_mean").fit(bpp.simulate.temperature(days=40))
        >>> fit.leaderboard.index[-1]
        'climatology'
    """

    kind = "auto"
    learns_over_time = True

    _: KW_ONLY
    effort: Annotated[int, Range(1, len(EFFORTS))] = 2

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        kept = context.choice
        context = replace(context, choice=None)
        if isinstance(kept, Choice):
            return self._fitted(kept, self._cleaned(table, kept.bounds), context)
        table = self._cleaned(table, self._bounds(self._observations(table)))
        survey = Survey.of(self, self.forecast or ("ens_mean" if self.members else None), table)
        search = Search.run(self, survey, EFFORTS[self.effort], context)
        while True:
            choice = search.choice()
            try:
                with collect_warnings() as notes:
                    fit = self._fitted(choice, table, context)
            except Exception:  # a candidate may fail on the whole table though it passed its trial
                if (culprit := self._culprit(search, choice, table, context)) is None:
                    raise
                search = search.without(*culprit)
            else:
                replay_warnings(notes)
                return fit

    def _declare_requirements(self) -> Requirements:
        return replace(super()._declare_requirements(), excludes_leaks=True)

    def _cleaned(self, table: pd.DataFrame, bounds: tuple[float, float]) -> pd.DataFrame:
        """Without wild inputs, and rain without negative values: one would spoil a regression."""
        changes = {}
        inputs = [
            *self._input_columns(table),
            *(member_columns(table, self.members) if self.members else ()),
        ]
        names = dict.fromkeys(find_column(table.columns, own) for own in inputs)
        for name in filter(None, names):
            if (is_wild := find_implausible_rows(table[name])).any():
                message = f"Auto took the wild `{name}` as missing, which its spec would not."
                warn(message, rows=int(is_wild.sum()))
                changes[name] = table[name].mask(is_wild)
        table = table.assign(**changes)
        lower, _ = bounds
        if self.lower is None and (below := numbers(table, self.response) < lower).any():
            message = f"`{self.response}` is negative, and was taken as 0, its bound."
            warn(message, rows=int(below.sum()))
            return without_negatives(table, self.response)
        return table

    def _fitted(self, choice: Choice, table: pd.DataFrame, context: Context) -> Fit:
        model = replace_fields(inherit_fields(self, choice.model), gross_errors=self.gross_errors)
        chosen = model.fit_within(table, context)
        return AutoFit(self, choice, chosen, rows=chosen.rows, left_out=chosen.left_out)

    def _culprit(
        self, search: Search, choice: Choice, table: pd.DataFrame, context: Context
    ) -> tuple[str, str] | None:
        """The first chosen candidate that fails alone, and its reason."""
        for name in search.quantiles:
            if (model := search.candidates[name].model) in walk_models(choice.model):
                try:
                    with collect_warnings():
                        inherit_fields(self, model).fit_within(table, context)
                except Exception as error:
                    return name, describe_failure(error)
        return None

    def restore(self, state: State) -> Fit:
        return AutoFit(self, Choice.restore(state["choice"]), state["chosen"])


@dataclass(frozen=True, eq=False, repr=False)
class AutoFit(Fit):
    """`chosen` is the chosen model's own fit."""

    model: Auto
    _choice: Choice
    chosen: Fit

    @property
    def leaderboard(self) -> pd.DataFrame:
        """Each candidate's `crps` in the trials, its `skill` over climatology and its `weight`.

        The row `chosen` is their combination. It flatters a little, since the same rows gave the
        weights. A candidate that failed has the reason in `failure`.
        """
        return self._choice.leaderboard.copy()

    @property
    def decisions(self) -> list[str]:
        """What Auto found in the table and what it decided, each with its reason."""
        return list(self._choice.decisions)

    @property
    def spec(self) -> dict[str, object]:
        """The chosen model, which `bayespp.from_spec` builds, to refit it without the search."""
        return self._refit_model.to_spec()

    @property
    def _refit_model(self) -> ModelBase[Fit]:
        return self.chosen.model

    def _update_context(self, context: Context) -> Context:
        decisions = tuple(dict.fromkeys([*self._choice.decisions, _UPDATED]))
        return replace(context, choice=self._choice._replace(decisions=decisions))

    @cached_property
    def _stations(self) -> list[str]:
        return factorize(self.kept_rows["station"]).levels if "station" in self.kept_rows else []

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast:
        if "station" in table and (known := self._stations):
            warn_of_unlearned("station", known, encode_levels(table["station"], known) < 0)
        return self.chosen.predict_within(table, context)

    def _check_look_ahead(self, table: pd.DataFrame, context: Context) -> Context:
        return context  # the chosen model knows whether it learns over time

    def state(self) -> State:
        return {"choice": self._choice.state(), "chosen": self.chosen}

    def details(self) -> list[str]:
        board = readable(self.leaderboard).to_string(index_names=False)
        return ["", *(f"- {note}" for note in self.decisions), "", board]


def readable(leaderboard: pd.DataFrame) -> pd.DataFrame:
    """As text, with plain headings."""
    columns = {}
    for name, values in leaderboard.drop(columns="failure").items():
        pattern = "{:.4g}" if name.endswith("crps") else "{:.1%}" if name == "skill" else "{:.0%}"
        heading = name.replace("_", " ").replace("crps", "CRPS")
        columns[heading] = values.map(pattern.format, na_action="ignore").astype(object).fillna("")
    failures = {"failure": leaderboard["failure"]} if leaderboard["failure"].ne("").any() else {}
    return pd.DataFrame(columns | failures)

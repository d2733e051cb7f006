"""Fair comparisons: hold-out and blocked cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.abilities import DefaultReference
from bayespp.engine.base import disabled_checks, replace_fields
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.prediction import Times
from bayespp.engine.resampling import Trial, naming_errors, run_trials
from bayespp.engine.training import (
    TrainingSet,
    check_training_set,
    infer_training_set,
    prepare_for_models,
)
from bayespp.errors import (
    SpecError,
    collect_warnings,
    disable_warnings,
    format_list,
    replay_warnings,
)
from bayespp.forecast.alignment import (
    NOT_ISSUED,
    concatenate_forecasts,
    reindex_forecast,
    union_of_keys,
)
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.runtime import public_call
from bayespp.table.cases import day_codes
from bayespp.table.columns import get_column, numbers
from bayespp.table.folds import Fold
from bayespp.table.roles import KeyColumns, complete_times, coordinate_columns, select_keys
from bayespp.table.rows import time_column
from bayespp.verify.comparison import Comparison, check_reference, score
from bayespp.verify.observed import observations
from bayespp.verify.significance import POSITION
from bayespp.verify.splits import Plan, issue_times_in

if TYPE_CHECKING:
    from distributed import Client


class Round(NamedTuple):
    """One split's forecasts, all for the same rows."""

    forecasts: dict[str, Forecast]
    observed: np.ndarray
    groups: pd.DataFrame  # the columns that are kept for `Comparison.table`


def compare(
    models: Mapping[str, Model],
    data: Source,
    *,
    holdout: str | float | None = None,
    block: str | None = None,
    folds: int | None = None,
    repeats: int = 1,
    reference: str | None = None,
    thresholds: Sequence[float] = (),
    by: Sequence[str] = (),
    issue_times: Times | None = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> Comparison:
    """Fit models on the same splits, and score them on the rows that they all forecast.

    No split trains on an observation that it tests, through whatever lead, run or member.

    Args:
        models: the models, by name.
        data: a table, as for `Model.fit`.
        holdout: a condition for the test rows, such as "year >= 2009", or the last fraction of
            the time. The default is the last quarter.
        block: cross-validate instead, dealing the values of this column to the folds in turn.
        folds: cross-validate in so many folds; without `block`, they are stretches of time.
        repeats: cross-validate so many times, with random folds after the first.
        reference: the name that skill is measured against; by default the first EMOS, or else
            the first model.
        thresholds: each adds a Brier score and the CRPS above it.
        by: further columns to keep for `Comparison.table`.
        issue_times: when a Blend is issued; by default at each test day's first run. Beside other
            models, it is scored on their rows with the same station, run and valid time.
        seed: for the random folds.
        client: a Dask client, to share out the groups of `by`.

    Returns:
        A Comparison. Printing it gives the skill table.

    Example:
        >>> import bayespp as bpp
        >>> models = {"emos": bpp.EMOS("obs ~ ens_mean"), "climate": bpp.Climatology("obs")}
        >>> list(bpp.compare(models, bpp.simulate.temperature(), folds=3).table().index)
        ['emos', 'climate']
    """
    _check_models(models)
    if reference:
        check_reference(reference, models)
    by = [by] if isinstance(by, str) else by
    plan = Plan(next(iter(models.values())).response_column, holdout, block, folds, repeats, seed)
    # A check of the table that all models share is off only if every model turns it off.
    disabled = frozenset.intersection(*map(disabled_checks, models.values()))
    with public_call(disabled), collect_warnings() as notes:
        contest = _Contest(models, data, plan, by)
        rounds = contest.run(issue_times, Context(client=client))
    replay_warnings(notes)
    standard = (name for name, model in models.items() if isinstance(model, DefaultReference))
    result = score(
        {name: concatenate_forecasts([own.forecasts[name] for own in rounds]) for name in models},
        np.concatenate([own.observed for own in rounds]),
        reference=reference or next(standard, None),
        thresholds=thresholds,
        groups=pd.concat([own.groups for own in rounds]),
        block=block if contest.scores_test_rows else None,
    )
    units = f" Scores and thresholds are in {result._units}." if result._units else ""
    return replace(
        result,
        design=contest.splits.description + units,
        fits=contest.fits,
        test_data=contest.table[contest.splits.each[-1].test],
        notes=tuple(dict.fromkeys(note.message for note in notes)),
    )


def _check_models(models: Mapping[str, Model]) -> None:
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(m, Model) for m in models.values())
    ):
        raise SpecError(
            'Give the models by name, as in {"emos": EMOS(...), "forest": MOSForest(...)}.'
        )
    if len(responses := {model.response_column for model in models.values()}) > 1:
        raise SpecError(
            f"The models forecast different columns ({format_list(sorted(responses))}). Compare like "
            "with like."
        )


class _Contest:
    """Some models, their table, and its splits."""

    def __init__(
        self, models: Mapping[str, Model], data: Source, plan: Plan, by: Sequence[str]
    ) -> None:
        self.naming = KeyColumns.merge(model._key_columns for model in models.values())
        self.response = plan.response
        prepared = prepare_for_models(data, *models.values())
        self.table = prepared.table
        self.training: dict[str, TrainingSet[Model]] = {}
        for name, model in models.items():
            with naming_errors(name), disable_warnings(disabled_checks(model)):
                with_shared_roles = replace_fields(model, roles=self.naming.roles or None)
                self.training[name] = infer_training_set(with_shared_roles, prepared)
                check_training_set(self.training[name])  # Once, instead of in every fold.
        self.issuers = {name for name in models if models[name]._requirements.issues_forecasts}
        self.is_pivoted = prepared.table is not prepared.unpivoted
        self.scores_test_rows = len(self.issuers) < len(models)
        self.plan = plan.by_runs(self.table) if self.issuers else plan
        self.splits = self.plan.splits(self.table)
        self.kept = self._kept_columns([*by, *filter(None, [plan.block])])
        self.fits: dict[str, Fit] = {}  # of the latest round

    def _kept_columns(self, asked: Sequence[str]) -> list[str]:
        names = [str(get_column(self.table, name).name) for name in asked]
        names += [name for own in self.naming.roles.values() for name in own if name in self.table]
        return list(dict.fromkeys([*names, *coordinate_columns(self.table)]))

    def run(self, issue_times: Times | None, context: Context) -> list[Round]:
        """Fit and predict every model on every split."""
        by_model = [self._trials(name, issue_times) for name in self.training]
        trials = [trial for split_trials in zip(*by_model, strict=True) for trial in split_trials]

        def keep_forecast(trial: Trial, fit: Fit, forecast: Forecast) -> Forecast:
            self.fits[trial.name] = fit
            return forecast

        forecasts = iter(run_trials(trials, keep_forecast, context, "Comparing"))
        return [
            self._round(index, {name: next(forecasts) for name in self.training})
            for index in range(len(self.splits.each))
        ]

    def _trials(self, name: str, issue_times: Times | None) -> list[Trial]:
        """Return one model's trial for each split."""
        model, table, schema = self.training[name]
        is_issuer = name in self.issuers
        # A model that takes members as rows has a longer table than the others.
        splits = self.plan.splits(table) if is_issuer and self.is_pivoted else self.splits
        return [
            Trial(
                model,
                table,
                Fold(split.train, split.test),
                schema,
                issue_times_in(table[split.test], issue_times) if is_issuer else None,
                name,
            )
            for split in splits.each
        ]

    def _round(self, index: int, forecasts: dict[str, Forecast]) -> Round:
        """Put the models' forecasts for one split on the same rows, beside their observations."""
        split = self.splits.each[index]
        on_shared_rows = self._on_test_rows if self.scores_test_rows else self._on_issued_rows
        found = on_shared_rows(forecasts, self.table[split.test])
        groups = found.groups.assign(repeat=split.repeat)
        if time_column(self.table) is None:
            groups[POSITION] = day_codes(self.table)[split.test]
        return found._replace(groups=groups)

    def _on_test_rows(self, forecasts: dict[str, Forecast], test: pd.DataFrame) -> Round:
        keys = select_keys(test, self.naming.by)
        forecasts = {
            name: reindex_forecast(forecast, keys) if name in self.issuers else forecast
            for name, forecast in forecasts.items()
        }
        for name, forecast in forecasts.items():
            if name in self.issuers and (forecast._stack.reasons == NOT_ISSUED).all():
                raise SpecError(
                    f"{name} was issued at no test row's `init_time`, so it shares no row with the "
                    "other models. Give `issue_times` at which runs start."
                )
        return Round(forecasts, numbers(test, self.response), test[self.kept])

    def _on_issued_rows(self, forecasts: dict[str, Forecast], test: pd.DataFrame) -> Round:
        keys = union_of_keys(list(forecasts.values()))
        forecasts = {name: reindex_forecast(forecast, keys) for name, forecast in forecasts.items()}
        observed = observations(next(iter(forecasts.values())), test, self.response)
        return Round(forecasts, observed, self._with_station_columns(complete_times(keys)))

    def _with_station_columns(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Of the kept columns, only those that are fixed for a station suit issued rows."""
        wanted = [name for name in self.kept if name not in keys and "station" in keys]
        if not wanted:
            return keys
        by_station = self.table.groupby("station", observed=True)[wanted]
        return keys.join(by_station.first().loc[:, by_station.nunique().max() <= 1], on="station")

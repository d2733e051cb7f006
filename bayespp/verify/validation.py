"""Fair comparisons: hold-out and blocked cross-validation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.abilities import Standard
from bayespp.engine.context import Context, public_call
from bayespp.engine.fit import Fit, trained
from bayespp.engine.issuing import Times
from bayespp.engine.model import Model
from bayespp.engine.preparing import prepare
from bayespp.engine.training import for_fold, screened, with_table
from bayespp.errors import BayesppError, SpecError, collect_warnings, format_list, replay_warnings
from bayespp.forecast.forecast import Forecast, concatenate
from bayespp.forecast.matching import NOT_ISSUED, all_keys, on_rows
from bayespp.io.read import Source
from bayespp.runtime import progress
from bayespp.table.cases import day_codes
from bayespp.table.columns import get_column, numbers
from bayespp.table.order import time_column
from bayespp.table.repeats import without_repeated_forecasts
from bayespp.table.roles import Naming, complete_times, coordinates, keys_of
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
    with public_call(), collect_warnings() as notes:
        contest = _Contest(models, data, plan, by)
        with progress(len(contest.splits.each) * len(models), "Comparing") as advance:
            rounds = [
                contest.round(index, issue_times, client, advance)
                for index in range(len(contest.splits.each))
            ]
    replay_warnings(notes)
    standard = (name for name, model in models.items() if isinstance(model, Standard))
    result = score(
        {name: concatenate([own.forecasts[name] for own in rounds]) for name in models},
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


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except BayesppError as error:
        raise type(error)(f"{name}: {error}") from error


class _Contest:
    """Some models, their table, and its splits."""

    def __init__(
        self, models: Mapping[str, Model], data: Source, plan: Plan, by: Sequence[str]
    ) -> None:
        self.naming = Naming.merged(model._naming for model in models.values())
        self.response = plan.response
        prepared = prepare(data, *models.values())
        self.table = without_repeated_forecasts(prepared.table, self.naming.by)
        is_spread = prepared.table is not prepared.as_given
        self.prepared = prepared._replace(
            table=self.table, as_given=prepared.as_given if is_spread else self.table
        )
        self.models = {}
        for name, model in models.items():
            with _blaming(name):
                reading_alike = model._with(roles=self.naming.roles or None)
                self.models[name] = with_table(reading_alike, self.prepared)
                screened(self.models[name], self.prepared.table_for(model))
        keep_rows = [model._keeps_rows for model in models.values()]
        self.scores_test_rows = any(keep_rows)
        self.plan = plan if all(keep_rows) else plan.by_runs(self.table)
        self.splits = self.plan.splits(self.table)
        self.kept = self._kept_columns([*by, *filter(None, [plan.block])])
        self.fits: dict[str, Fit] = {}  # of the latest round

    def _kept_columns(self, asked: Sequence[str]) -> list[str]:
        names = [str(get_column(self.table, name).name) for name in asked]
        names += [name for own in self.naming.roles.values() for name in own if name in self.table]
        return list(dict.fromkeys([*names, *coordinates(self.table)]))

    def round(
        self,
        index: int,
        issue_times: Times | None,
        client: "Client | None",
        advance: Callable[[int], object],
    ) -> Round:
        forecasts = {}
        for name, model in self.models.items():
            table = self.prepared.table_for(model)
            splits = self.splits if table is self.table else self.plan.splits(table)
            own = splits.each[index]
            test = table[own.test]
            options = {}
            if not model._keeps_rows:
                options["issue_times"] = issue_times_in(test, issue_times)
            with _blaming(name):
                training = for_fold(model, table[own.train])
                self.fits[name] = trained(training, Context(client=client))
                forecasts[name] = self.fits[name]._predict_prepared(test, client, options)
            advance(1)
        split = self.splits.each[index]
        on_shared_rows = self._on_test_rows if self.scores_test_rows else self._on_issued_rows
        found = on_shared_rows(forecasts, self.table[split.test])
        groups = found.groups.assign(repeat=split.repeat)
        if time_column(self.table) is None:
            groups[POSITION] = day_codes(self.table)[split.test]
        return found._replace(groups=groups)

    def _on_test_rows(self, forecasts: dict[str, Forecast], test: pd.DataFrame) -> Round:
        keys = keys_of(test, self.naming.by)
        forecasts = {
            name: forecast if self.models[name]._keeps_rows else on_rows(forecast, keys)
            for name, forecast in forecasts.items()
        }
        for name, forecast in forecasts.items():
            if not self.models[name]._keeps_rows and (forecast._stack.reasons == NOT_ISSUED).all():
                raise SpecError(
                    f"{name} was issued at no test row's `init_time`, so it shares no row with the "
                    "other models. Give `issue_times` at which runs start."
                )
        return Round(forecasts, numbers(test, self.response), test[self.kept])

    def _on_issued_rows(self, forecasts: dict[str, Forecast], test: pd.DataFrame) -> Round:
        keys = all_keys(list(forecasts.values()))
        forecasts = {name: on_rows(forecast, keys) for name, forecast in forecasts.items()}
        observed = observations(next(iter(forecasts.values())), test, self.response)
        return Round(forecasts, observed, self._with_station_columns(complete_times(keys)))

    def _with_station_columns(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Of the kept columns, only those that are fixed for a station suit issued rows."""
        wanted = [name for name in self.kept if name not in keys and "station" in keys]
        if not wanted:
            return keys
        by_station = self.table.groupby("station", observed=True)[wanted]
        return keys.join(by_station.first().loc[:, by_station.nunique().max() <= 1], on="station")

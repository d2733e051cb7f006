"""One fit for each group of `by`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespp.atomic import PathLike
from bayespp.errors import (
    BayesppError,
    DataError,
    GroupWarning,
    SpecError,
    count,
    some,
    warn,
)
from bayespp.forecast.forecast import Forecast, concatenate
from bayespp.forecast.stack import Piece, Stack, missing
from bayespp.io.archive import Archive, Selection
from bayespp.methods.base import Concern, Fit, Model
from bayespp.methods.checkpoint import Checkpoint
from bayespp.methods.group_tasks import isolating, predict_task, reason_for, subtable, task_batches
from bayespp.methods.tasks import Work, run_tasks
from bayespp.table.columns import label, split_rows, warn_of_lost_zeros
from bayespp.table.modelfile import storable
from bayespp.table.roles import keys_of

Key = tuple[str, ...]


def fit_groups(
    model: Model, source: pd.DataFrame | Archive, client: Any, checkpoint: PathLike | None
) -> "GroupedFit":
    store = None if checkpoint is None else Checkpoint(checkpoint, model)
    threads = model._groups_a_task > 1  # the other methods use the cores within each fit
    if isinstance(source, Archive):
        selections = source.partitions(model.by or (), model._groups_a_task)
        work = Work(_fit_selection, len(selections), lambda index: (model, selections[index]))
    else:
        by = model._grouping(source)
        keys, rows = zip(*split_rows(source, by).items(), strict=True)
        batches = task_batches(model, [len(own) for own in rows])

        def arguments(index: int) -> tuple:
            batch = batches[index]
            return model, by, [keys[i] for i in batch], *subtable(source, [rows[i] for i in batch])

        work = Work(_fit_task, len(batches), arguments)
    fit = GroupedFit._join(model, run_tasks(work, "Fitting groups", client, threads, store))
    if not fit.fits:
        raise DataError("The training table has no rows. Check how it was selected.")
    if not any(isinstance(part, Fit) for part in fit.fits):
        raise DataError(f"No group could be fitted. {fit._describe(0)}: {fit.fits[0]}")
    for concern in fit._concerns():
        warn(*concern)
    return fit


def _fit_selection(model: Model, selection: Selection) -> "GroupedFit":
    try:
        table = model._arrange(selection.read())
        model = model._settled(table)
    except (BayesppError, OSError) as error:
        if len(selection.keys) > 1:
            return GroupedFit._join(
                model, [_fit_selection(model, one) for one in selection.split()]
            )
        key = tuple(selection.keys[0].get(name, "") for name in model.by or ())
        return GroupedFit(model, 0, 0, tuple(model.by or ()), (key,), (reason_for(error),), None)
    by = model._grouping(table)
    groups = split_rows(table, by)
    return _fit_task(model, by, list(groups), table, list(groups.values()))


def _fit_task(
    model: Model, by: Key, keys: list[Key], table: pd.DataFrame, groups: list[np.ndarray]
) -> "GroupedFit":
    def together(chosen: list[int]) -> list[Fit | str] | None:
        whole = len(chosen) == len(groups)
        part, rows = (table, groups) if whole else subtable(table, [groups[i] for i in chosen])
        fits = model._fit_together(model._derive(part), rows)
        return None if fits is None else list(fits)

    def alone(index: int) -> Fit | str:
        return model._fit(model._derive(table.take(groups[index])))

    named = [index for index, key in enumerate(keys) if all(key)]
    found = isolating(together, alone, lambda _, reason: reason, named) if named else []
    results = dict(zip(named, found, strict=True))
    nameless = f"A value of {some(by)} is missing. Fill it in or drop those rows."
    fits = tuple(results.get(index, nameless) for index in range(len(keys)))
    failed = [rows for rows, fit in zip(groups, fits, strict=True) if isinstance(fit, str)]
    unfitted = subtable(table, failed)[0] if failed and model._learns_over_time else None
    return GroupedFit(model, 0, 0, by, tuple(keys), fits, unfitted)


@storable("grouped_fit")
@dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Fit):
    """The fit of a model with `by`."""

    by: Key
    keys: tuple[Key, ...]
    fits: tuple[Fit | str, ...]  # text is the reason why a group has no fit
    unfitted: pd.DataFrame | None  # the history of those groups, for `update`

    @classmethod
    def _join(cls, model: Model, parts: list["GroupedFit"]) -> "GroupedFit":
        fits = tuple(fit for part in parts for fit in part.fits)
        done = [fit for fit in fits if isinstance(fit, Fit)]
        unfitted = [part.unfitted for part in parts if part.unfitted is not None]
        by = max((part.by for part in parts), key=len)
        return cls(
            model,
            sum(fit.rows for fit in done),
            sum(fit.left_out for fit in done),
            by,
            tuple((*key, *[""] * (len(by) - len(key))) for part in parts for key in part.keys),
            fits,
            pd.concat(unfitted) if unfitted else None,
        )

    @property
    def groups(self) -> pd.DataFrame:
        """Each group's key as text, its training rows, and the reason if it has no fit."""
        return pd.DataFrame(list(self.keys), columns=list(self.by)).assign(
            rows=[0 if isinstance(fit, str) else fit.rows for fit in self.fits],
            reason=[fit if isinstance(fit, str) else "" for fit in self.fits],
        )

    @property
    def failures(self) -> pd.DataFrame:
        """The groups that have no fit, each with its reason."""
        groups = self.groups
        return groups[groups["reason"] != ""].drop(columns="rows").reset_index(drop=True)

    def group(self, *key: object) -> Fit:
        """One group's own fit, as in `fit.group("Hannover", 24).posterior`."""
        fit = self._by_key.get(tuple(map(label, key)))
        if fit is None:
            raise SpecError(f"There is no group {key}. Give {some(self.by)}, as in {self.keys[0]}.")
        if isinstance(fit, str):
            raise DataError(f"The group {key} has no fit. {fit}")
        return fit

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and any(hasattr(type(fit), name) for fit in self.fits):
            if len(self.fits) == 1:
                return getattr(self.fits[0], name)
            raise AttributeError(f"Each group has its own `{name}`: use `fit.group(...).{name}`.")
        raise AttributeError(name)

    @cached_property
    def _by_key(self) -> dict[Key, Fit | str]:
        return dict(zip(self.keys, self.fits, strict=True))

    @property
    def _fitted(self) -> list[Fit]:
        return [fit for fit in self.fits if isinstance(fit, Fit)]

    def _describe(self, key: Key | int) -> str:
        values = self.keys[key] if isinstance(key, int) else key
        return " ".join(f"{name}={value}" for name, value in zip(self.by, values, strict=True))

    def _match(self, table: pd.DataFrame) -> tuple[list[tuple[Key, Fit, np.ndarray]], list[Piece]]:
        """The groups of a table that have a fit, and missing pieces for the others."""
        found, unknown = [], []
        lost: list[Piece] = []
        blank = self.model._blank_fit()
        groups = split_rows(table, self.by)
        for ours, theirs in zip(
            zip(*groups, strict=True), zip(*self.keys, strict=True), strict=False
        ):
            warn_of_lost_zeros(ours, theirs)
        for key, rows in groups.items():
            fit = self._by_key.get(key, blank if all(key) else None)
            if isinstance(fit, Fit):
                found.append((key, fit, rows))
            else:
                unknown.append(key)
                lost.append(
                    (rows, f"its group has no fit: {fit or 'it was not in the training data'}")
                )
        if unknown:
            warn(
                "the forecast is missing, because there is no fit for "
                f"{some(map(self._describe, unknown))}.",
                rows=sum(len(rows) for rows, _ in lost),
            )
        return found, lost

    def _forecast_arranged(
        self, table: pd.DataFrame, client: Any = None, **options: Any
    ) -> Forecast:
        found, pieces = self._match(table)
        batches = task_batches(self.model, [len(rows) for _, _, rows in found])

        def arguments(index: int) -> tuple:
            _, fits, rows = zip(*(found[i] for i in batches[index]), strict=True)
            return fits, *subtable(table, rows), options

        work = Work(predict_task, len(batches), arguments)
        outcomes = run_tasks(work, "Predicting groups", client, self.model._groups_a_task > 1)
        forecasts, failures = [], []
        for batch, outcome in zip(batches, outcomes, strict=True):
            for chosen, result in outcome:
                rows = np.concatenate([found[i][2] for i in batch[chosen]])
                if isinstance(result, str):
                    failures.append(f"{self._describe(found[batch[chosen[0]]][0])}: {result}")
                    pieces.append((rows, f"its group failed: {result}"))
                elif isinstance(result, Stack):
                    pieces.append((rows, result))
                else:
                    forecasts.append(result)
        if failures and len(failures) == len(found):
            raise DataError(f"No group could be predicted. {failures[0]}")
        if failures:
            warn(
                f"{count(len(failures), 'group')} could not be predicted. {some(failures, 3)}",
                GroupWarning,
            )
        if self.model._keeps_rows:
            return Forecast(Stack.of(len(table), pieces), keys_of(table, self.by))
        if not forecasts:
            raise DataError("No group of the data has a fit. See `fit.failures`.")
        return concatenate(forecasts)

    def _hindcast(self, training: pd.DataFrame) -> Stack:
        groups = split_rows(training, self.by)
        return Stack.of(
            len(training),
            [
                (rows, fit._hindcast(training.take(rows)))
                if isinstance(fit, Fit)
                else missing(rows, "its group has no fit")
                for rows, fit in ((rows, self._by_key.get(key)) for key, rows in groups.items())
            ],
        )

    def _per_arranged_row(self, hook: str, table: pd.DataFrame, *arguments: Any) -> pd.DataFrame:
        parts = [
            fit._per_arranged_row(hook, table.take(rows), *arguments).set_axis(rows)
            for _, fit, rows in self._match(table)[0]
        ] or [self._fitted[0]._per_arranged_row(hook, table[:0], *arguments)]
        return pd.concat(parts).reindex(np.arange(len(table)))

    def _history(self) -> pd.DataFrame:
        shared = {id(table): table for table in (fit._stored_history() for fit in self._fitted)}
        tables = [*shared.values(), *([] if self.unfitted is None else [self.unfitted])]
        return pd.concat(tables, ignore_index=True)

    def _details(self) -> list[str]:
        lines = [
            f"{count(len(self.keys), 'group')} by {some(self.by)}; {len(self._fitted):,} fitted"
        ]
        for index, fit in enumerate(self.fits[:3]):
            if isinstance(fit, Fit):
                lines += ["", f"{self._describe(index)}: {count(fit.rows, 'row')}", *fit._details()]
        if len(self.keys) > 3:
            lines += ["", "For the other groups see `fit.groups` and `fit.group(...)`."]
        return lines

    def _concerns(self) -> list[Concern]:
        affected: dict[Concern, list[str]] = {}
        for index, fit in enumerate(self.fits):
            for concern in (
                [(f"no fit. {fit}", GroupWarning)] if isinstance(fit, str) else fit._concerns()
            ):
                affected.setdefault(concern, []).append(self._describe(index))
        concerns: list[Concern] = []
        for category in dict.fromkeys(category for _, category in affected):
            cases = [
                (text, groups) for (text, kind), groups in affected.items() if kind is category
            ]
            total = len({group for _, groups in cases for group in groups})
            shown = " ".join(f"[{some(groups, 3)}] {text}" for text, groups in cases[:3])
            rest = " More are in `fit.failures` and each group's summary." if len(cases) > 3 else ""
            concerns.append(
                (f"{total:,} of {count(len(self.keys), 'group')}: {shown}{rest}", category)
            )
        return concerns

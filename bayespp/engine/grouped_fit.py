"""The fit of a model with `by`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.description import Description
from bayespp.engine.fit import Fit, RowTable, tidy_failures
from bayespp.engine.groups import Groups, Key, Sharing, groups_a_task, task_batches
from bayespp.engine.predicting import Predicted, PredictTask
from bayespp.engine.running import run_tasks
from bayespp.errors import (
    BayesppWarning,
    DataError,
    GroupWarning,
    SpecError,
    format_count,
    format_list,
    warn,
)
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast, concatenate
from bayespp.forecast.stack import Piece, Stack, warn_of_missing
from bayespp.io.storage.records import Record
from bayespp.table.columns import TWINS, format_label, get_column, group_rows, warn_of_lost_zeros
from bayespp.table.history import History, joined_history

_SHOWN = 3  # groups in a summary or a warning


class Match(NamedTuple):
    """A group of a table to predict."""

    key: Key
    fit: Fit
    rows: np.ndarray


class Matches(NamedTuple):
    found: list[Match]
    lost: list[Piece]  # the rows of groups without a fit


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Fit):
    """The fit of a model with `by`. With a single group, that group's attributes are its own."""

    by: Key
    keys: tuple[Key, ...]
    fits: tuple[Fit | str, ...]  # text is the reason why a group has no fit
    unfitted: pd.DataFrame | None = None  # the rows of those groups, for `update`

    def __post_init__(self) -> None:
        fitted = self._each()
        times = [fit._last_observed for fit in fitted if not math.isnan(fit._last_observed)]
        rows = sum(fit.rows for fit in fitted)
        self._complete(
            rows, sum(fit.left_out for fit in fitted), max(times, default=math.nan), None
        )

    @property
    def groups(self) -> pd.DataFrame:
        """Each group's key as text, its training `rows`, and the `reason` if it has no fit."""
        return pd.DataFrame(list(self.keys), columns=list(self.by)).assign(
            rows=[0 if isinstance(fit, str) else fit.rows for fit in self.fits],
            reason=[fit if isinstance(fit, str) else "" for fit in self.fits],
        )

    @property
    def failures(self) -> pd.DataFrame:
        groups = self.groups
        tables = [groups[groups["reason"] != ""].drop(columns="rows")]
        for key, fit in zip(self.keys, self.fits, strict=True):
            if self.model.children and isinstance(fit, Fit) and len(inner := fit.failures):
                tables.append(inner.assign(**dict(zip(self.by, key, strict=True))))
        return tidy_failures(pd.concat(tables))

    def group(self, *key: object) -> Fit:
        """Give one group's own fit.

        Args:
            *key: the group's value of each `by` column.

        Returns:
            The fit, with all that its method offers, such as `parameters` or `posterior`.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("obs ~ ens_mean", by=["station", "lead_hours"])
            >>> model.fit(bpp.simulate.temperature(stations=2, days=50)).group("S02", 24)
            <EMOS fit of obs on 50 rows>
        """
        fit = self._by_key.get(tuple(map(format_label, key)))
        if fit is None:
            raise SpecError(
                f"There is no group {key}. Give {format_list(self.by)}, as in {self.keys[0]}."
            )
        if isinstance(fit, str):
            raise DataError(f"The group {key} has no fit. {fit}")
        return fit._with_ranges(self._ranges)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and any(_has(fit, name) for fit in self._each()):
            if len(self.fits) == 1:
                return getattr(self.fits[0], name)
            raise AttributeError(f"Each group has its own `{name}`: use `fit.group(...).{name}`.")
        raise AttributeError(name)

    @property
    def kept_rows(self) -> pd.DataFrame:
        if not self.model.learns_over_time:
            return super().kept_rows
        parts = [fit._history for fit in self._each() if fit._history is not None]
        return joined_history(
            parts + ([] if self.unfitted is None else [History.of(self.unfitted)])
        )

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Distribution:
        found, lost = self._match(table)
        predicted = self._predict_groups(found, table, context)
        failures = [
            f"{self._describe(found[part.groups[0]].key)}: {part.result}"
            for part in predicted
            if isinstance(part.result, str)
        ]
        if failures and len(failures) == len(found):
            raise DataError(f"No group could be predicted. {failures[0]}")
        if failures:
            groups = format_count(len(failures), "group")
            warn(f"{groups} could not be predicted. {format_list(failures, _SHOWN)}", GroupWarning)
        if not self.model._keeps_rows:
            return self._issued(found, predicted, table)
        return Stack.of(len(table), lost + [_piece(found, part) for part in predicted])

    def _predict_groups(
        self, found: list[Match], table: pd.DataFrame, context: Context
    ) -> list[Predicted]:
        sharing = Sharing.of(self.model, table, self.by, len(found), context)

        def task(numbers: list[int]) -> PredictTask:
            groups = Groups.of(table, [found[number].rows for number in numbers])
            fits = [found[number].fit for number in numbers]
            return PredictTask(numbers, fits, groups, sharing.inside)

        batches = task_batches(self.model, [match.rows for match in found])
        makers = [partial(task, batch.tolist()) for batch in batches]
        threads = groups_a_task(self.model) > 1
        return run_tasks(makers, "Predicting groups", sharing.here.client, threads)

    def _issued(
        self, found: list[Match], predicted: list[Predicted], table: pd.DataFrame
    ) -> Forecast:
        """The groups' own rows, one group after another, each with its group's key."""
        forecasts = []
        for (number,), result in predicted:
            if isinstance(result, Forecast):
                columns = (get_column(table, name) for name in self.by)
                own = {values.name: values.iloc[found[number].rows[0]] for values in columns}
                keys = result.keys.assign(**own)
                forecasts.append(replace(result, keys=keys[list(dict.fromkeys([*own, *keys]))]))
        if not forecasts:
            raise DataError("No group of the data has a fit. See `fit.failures`.")
        return concatenate(forecasts)

    def _match(self, table: pd.DataFrame) -> Matches:
        groups = group_rows(table, self.by)
        for position in range(len(self.by)):
            warn_of_lost_zeros((key[position] for key in groups), (k[position] for k in self.keys))
        blank = self.model._blank_fit(table) if groups.keys() - self._by_key.keys() else None
        matches = Matches([], [])
        unknown = []
        for key, rows in groups.items():
            known = key if key in self._by_key else tuple(TWINS.get(own, own) for own in key)
            fit = self._by_key.get(known, blank if all(key) else None)
            if isinstance(fit, Fit):
                matches.found.append(Match(key, fit, rows))
            else:
                unknown.append(self._describe(key))
                reason = fit or "it was not in the training data"
                matches.lost.append((rows, f"its group has no fit: {reason}"))
        lost = sum(len(rows) for rows, _ in matches.lost)
        warn_of_missing(f"there is no fit for {format_list(unknown)}", rows=lost)
        return matches

    def details(self) -> list[str]:
        groups = format_count(len(self.keys), "group")
        lines = [f"{groups} by {format_list(self.by)}; {len(self._each()):,} fitted"]
        for key, fit in zip(self.keys[:_SHOWN], self.fits, strict=False):
            if isinstance(fit, Fit):
                lines += [
                    "",
                    f"{self._describe(key)}: {format_count(fit.rows, 'row')}",
                    *fit.details(),
                ]
        if len(self.keys) > _SHOWN:
            lines += ["", "For the other groups see `fit.groups` and `fit.group(...)`."]
        return lines

    def concerns(self) -> list[BayesppWarning]:
        # One warning of each category, which names the groups.
        affected: dict[type[BayesppWarning], dict[str, list[str]]] = {}  # by category and text
        for key, fit in zip(self.keys, self.fits, strict=True):
            own = [GroupWarning(f"no fit. {fit}")] if isinstance(fit, str) else fit.concerns()
            for concern in own:
                texts = affected.setdefault(type(concern), {})
                texts.setdefault(str(concern), []).append(self._describe(key))
        return [category(self._merged(texts)) for category, texts in affected.items()]

    def _merged(self, groups_by_text: dict[str, list[str]]) -> str:
        total = len({group for groups in groups_by_text.values() for group in groups})
        cases = [
            f"[{format_list(groups, _SHOWN)}] {text}" for text, groups in groups_by_text.items()
        ]
        if len(cases) > _SHOWN:
            cases[_SHOWN:] = ["More are in `fit.failures` and each group's summary."]
        return f"{total:,} of {format_count(len(self.keys), 'group')}: {' '.join(cases)}"

    @cached_property
    def _by_key(self) -> dict[Key, Fit | str]:
        return dict(zip(self.keys, self.fits, strict=True))

    def _each(self) -> Sequence[Fit]:
        return [fit for fit in self.fits if not isinstance(fit, str)]

    def _describe(self, key: Key) -> str:
        return " ".join(f"{name}={value}" for name, value in zip(self.by, key, strict=True))

    def _warn_of_hindsight(self, table: pd.DataFrame, context: Context) -> Context:
        return context  # each group's training has its own end

    def _as_seen(self, table: pd.DataFrame) -> pd.DataFrame:
        return table  # each group derives its own statistics, so that it fails alone

    def _by_row(self, compute: RowTable, table: pd.DataFrame) -> pd.DataFrame:
        parts = [
            match.fit._by_row(compute, table.take(match.rows)).set_axis(match.rows)
            for match in self._match(table).found
        ]
        parts = parts or [self._each()[0]._by_row(compute, table[:0])]
        return pd.concat(parts).reindex(np.arange(len(table)))

    def _record(self) -> Record:
        fields = {
            "model": self.model,
            "by": self.by,
            "keys": self.keys,
            "fits": self.fits,
            "unfitted": self.unfitted,
            "ranges": self._ranges,
        }
        return Record("groups", fields)


def _has(fit: Fit, name: str) -> bool:
    """Unlike `hasattr`, it computes no property."""
    return name in vars(fit) or hasattr(type(fit), name)


def _piece(found: list[Match], part: Predicted) -> Piece:
    rows = np.concatenate([found[number].rows for number in part.groups])
    if isinstance(part.result, str):
        return rows, f"its group failed: {part.result}"
    return rows, part.result._stack if isinstance(part.result, Forecast) else part.result


def blank_within(model: Description[Fit], table: pd.DataFrame) -> Fit | None:
    """A child's `_blank_fit`, which still splits the rows by the child's own `by`."""
    blank = model._blank_fit(table)
    by = model._grouping(table)
    return GroupedFit(model, by, (), ()) if blank is not None and by else blank

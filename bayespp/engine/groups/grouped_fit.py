"""A collection of separate fits to groups of rows, each of which forecasts its own group's rows.

A model is a statistical forecasting method, and a fit is the result of fitting it to a table (a
DataFrame). The model's option `by` names the columns to group by. A group is the part of a table
that has one value in each of them, and its key is the tuple of those values as text. A group that
cannot be fitted or predicted does not stop the others: its rows get missing forecasts, with the
reason.

`GroupedFit` overrides the methods of `Fit`, the base class of fitted models, so that they cover all
groups. A model's `_requirements` have flags for two special types of model. One with
`keeps_history`, such as `SlidingWindow`, stores its training rows, so that `Fit.update` can later
add more recent data to them. One with `issues_forecasts`, such as `Blend`, combines the rows of
several weather models into one forecast, so the rows of its result are not those of the table. A
model may also have other models as options, for example if it corrects the bias of another model's
forecasts. These nested models are its `children`.

A `Distribution` holds one predictive distribution per row, and a `Forecast` adds the columns that
identify those rows, such as the station and the time. These columns are `Forecast.keys`, and are
not the keys of groups. A `Context` carries the Dask client.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayespp.engine.abilities import SupportsColdStart
from bayespp.engine.base import ModelBase, group_columns, source_hashes
from bayespp.engine.context import Context
from bayespp.engine.display import format_heading
from bayespp.engine.draws.rows import DrawRequest, RowDraws
from bayespp.engine.execution.runner import run_tasks
from bayespp.engine.execution.tasks import Task
from bayespp.engine.fit import Fit, RowFunction, tidy_failures
from bayespp.engine.groups.batches import (
    Batched,
    GroupBatch,
    GroupKey,
    assign_resources,
    split_into_batches,
)
from bayespp.engine.preparation import add_member_statistics
from bayespp.errors import (
    BayesppWarning,
    DataError,
    GroupWarning,
    NoStationError,
    SpecError,
    format_count,
    format_list,
    warn,
)
from bayespp.forecast.alignment import concatenate_forecasts
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack, StackPiece, warn_missing_forecast
from bayespp.io.storage.records import Record
from bayespp.table.columns import get_column
from bayespp.table.group_ranges import select_group_ranges
from bayespp.table.history import History, join_histories
from bayespp.table.labels import BOOLEAN_SYNONYMS, format_label, group_rows, warn_about_lost_zeros
from bayespp.table.schema import schema_state

_MAX_SHOWN = 3  # The number of groups that a summary or a warning lists.


class MatchedGroup(NamedTuple):
    """A group of the table that is being predicted, with the fit that was found for its key."""

    key: GroupKey
    fit: Fit
    rows: np.ndarray  # Positions in the table.


class GroupPrediction(NamedTuple):
    """The forecast of some groups' rows, one group after another, or the reason for its failure."""

    groups: list[int]  # Positions in the list of matched groups.
    result: Forecast | Distribution | str


@dataclass(frozen=True)
class PredictTask(Task[GroupPrediction]):
    """A unit of parallel work that predicts one or more groups, each with its own fit.

    `run_tasks` calls its methods, and splits a task that fails until the failing groups are found.
    """

    groups: list[int]  # Positions in the caller's list of matched groups.
    fits: list[Fit]
    batch: GroupBatch  # A table of these groups' rows, with the number of rows in each group.
    context: Context

    def __len__(self) -> int:
        return len(self.groups)

    def select(self, groups: Sequence[int]) -> Self:
        """Return the task for the groups at the given positions."""
        return replace(
            self,
            groups=[self.groups[group] for group in groups],
            fits=[self.fits[group] for group in groups],
            batch=self.batch.select(groups),
        )

    def run(self) -> list[GroupPrediction]:
        """Predict the groups together if the model can, and otherwise one by one."""
        table = self.batch.table
        if len(self) == 1:
            return [GroupPrediction(self.groups, self.fits[0]._forecast(table, self.context))]
        model = self.fits[0].model
        # `members` names the columns of ensemble members. It may differ between groups that were
        # fitted from different files.
        has_same_members = all(fit.model.members == model.members for fit in self.fits)
        # A `Batched` model can predict many groups in one call.
        if isinstance(model, Batched) and has_same_members:
            # This adds the members' mean, standard deviation, minimum and maximum as columns.
            batch = self.batch._replace(table=add_member_statistics(model, table))
            if (distribution := model._predict_batch(self.fits, batch)) is not None:
                return [GroupPrediction(self.groups, distribution)]
        return self.run_one_by_one()

    def source_hashes(self) -> dict[str, str]:
        """Return hashes of the model's source code, to check that a worker has the same code."""
        return source_hashes(self.fits[0].model)

    def failure_results(self, reason: str) -> list[GroupPrediction]:
        """Return the reason for a single group's failure in place of its forecast."""
        return [GroupPrediction(self.groups, reason)]


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Fit):
    """The fit of a model with `by`. If it has a single group, it also has that fit's attributes."""

    by: GroupKey  # The columns that define the groups.
    keys: tuple[GroupKey, ...]
    fits: tuple[Fit | str, ...]  # For each key, its fit or the reason why it has none.
    unfitted: pd.DataFrame | None = None  # The rows of the groups without a fit, for `update`.

    def __post_init__(self) -> None:
        """Sum the groups' counts of used and omitted rows, and find the latest observation time."""
        fits = self._group_fits()
        times = [fit._last_observed for fit in fits if not math.isnan(fit._last_observed)]
        self._set_training_facts(
            rows=sum(fit.rows for fit in fits),
            left_out=sum(fit.left_out for fit in fits),
            last_observed=max(times, default=math.nan),
            history=None,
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
        """The groups that have no fit, including those of nested models, each with its `reason`."""
        groups = self.groups
        tables = [groups[groups["reason"] != ""].drop(columns="rows")]
        for key, fit in zip(self.keys, self.fits, strict=True):
            if self.model.children and isinstance(fit, Fit) and len(nested := fit.failures):
                tables.append(nested.assign(**dict(zip(self.by, key, strict=True))))
        return tidy_failures(pd.concat(tables))

    def group(self, *key: object) -> Fit:
        """Return the fit of one group.

        Args:
            *key: the group's value of each `by` column.

        Returns:
            The fit, with the attributes of its own class, such as `parameters` or `posterior`.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("obs ~ ens_mean", by=["station", "lead_hours"])
            >>> model.fit(bpp.simulate.temperature(stations=2, days=50)).group("S02", 24)
            <EMOS fit of obs on 50 rows>
        """
        # `format_label` writes a value as text, in the same way as for the stored keys.
        labels = tuple(map(format_label, key))
        fit = self._fit_of_key.get(labels)
        if fit is None:
            raise SpecError(
                f"There is no group {key}. Give {format_list(self.by)}, as in {self.keys[0]}."
            )
        if isinstance(fit, str):
            raise DataError(f"The group {key} has no fit. {fit}")
        if self._schema is None:
            return fit
        # `_schema` describes the training columns, with each group's minimum and maximum of each
        # predictor. The returned fit can be given the rows of any group, so it gets only this
        # group's ranges, against which it checks all rows for extrapolation.
        ranges = select_group_ranges(self._schema.group_ranges, labels)
        return fit._set_schema(replace(self._schema, group_ranges=ranges))

    def posterior_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of every parameter of every group, from its posterior draws.

        Args:
            level: the probability of the central credible interval.

        Returns:
            The tables of the fitted groups, indexed by the `by` columns as text and by `parameter`.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("obs ~ ens_mean", method="mcmc", by="station")
            >>> model.fit(bpp.simulate.temperature(stations=2)).posterior_summary().index[0]
            ('S01', 'intercept')
        """
        tables = {
            key: _sampling_method(fit, "posterior_summary")(level)
            for key, fit in self._fit_of_key.items()
            if isinstance(fit, Fit)
        }
        return pd.concat(tables, names=[*self.by, "parameter"])

    def with_forecast_draws(self, count: int) -> Self:
        """Return a copy of a Bayesian fit whose forecasts use another number of posterior draws.

        Args:
            count: the new value of the model's option `forecast_draws`.

        Returns:
            The new fit. Nothing is sampled again.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("obs ~ ens_mean", method="mcmc", by="station")
            >>> fit = model.fit(bpp.simulate.temperature(stations=2))
            >>> fit.with_forecast_draws(2000).model.forecast_draws
            2000
        """
        fits = tuple(
            fit if isinstance(fit, str) else _sampling_method(fit, "with_forecast_draws")(count)
            for fit in self.fits
        )
        model = replace(self.model, forecast_draws=count)  # type: ignore[call-arg]
        # A copy shares the cached `_fit_of_key`, so that is replaced too.
        fit_of_key = dict(zip(self.keys, fits, strict=True))
        return copy.copy(self)._set(model=model, fits=fits, _fit_of_key=fit_of_key)

    if not TYPE_CHECKING:  # Type checkers would otherwise accept every misspelt attribute.

        def __getattr__(self, name: str) -> object:
            """Forward a public attribute to the only group, or explain that each has its own."""
            if not name.startswith("_") and any(_defines(fit, name) for fit in self._group_fits()):
                if len(self.fits) == 1:
                    return getattr(self.fits[0], name)
                raise AttributeError(
                    f"Each group has its own `{name}`: use `fit.group(...).{name}`."
                )
            raise AttributeError(name)

    @property
    def _kept_table(self) -> pd.DataFrame:
        """The training rows of all groups. An error is raised if the model does not store them."""
        if not self.model._requirements.keeps_history:
            return super()._kept_table
        histories = [fit._history for fit in self._group_fits() if fit._history is not None]
        if self.unfitted is not None:
            # A `History` holds the training rows from `start` to `stop` of a table. It may store
            # `observations` in a second table, but these rows already contain theirs.
            histories.append(
                History(
                    self.unfitted, observations=pd.DataFrame(), start=0, stop=len(self.unfitted)
                )
            )
        return join_histories(histories)

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast | Distribution:
        """Forecast each group with its own fit, and put the rows back in the table's order."""
        # Each of the `pieces` pairs row positions with their distributions, or with the reason for
        # having none. `Stack` is the `Distribution` that joins such pieces in row order.
        matches, pieces = self._match_groups(table)
        predictions = self._predict_groups(matches, table, context)
        self._report_failures(matches, predictions)
        if self.model._requirements.issues_forecasts:
            return self._concatenate_group_forecasts(matches, predictions, table)
        for groups, result in predictions:
            rows = np.concatenate([matches[group].rows for group in groups])
            if isinstance(result, str):
                pieces.append((rows, f"its group failed: {result}"))
            else:
                pieces.append(
                    (rows, result._distributions if isinstance(result, Forecast) else result)
                )
        return Stack.from_pieces(len(table), pieces)

    def _match_groups(self, table: pd.DataFrame) -> tuple[list[MatchedGroup], list[StackPiece]]:
        """Find the fit for each group of a table to predict.

        A group that was not in the training data gets an untrained fit if the model can learn from
        earlier observations in the table itself (`SupportsColdStart`, as for `SlidingWindow`), and
        if no value of the group's key is missing. A warning is issued if any rows are left without
        a fit.

        Returns:
            The groups that have a fit; and for each other group, its rows and the reason.
        """
        rows_by_key = group_rows(table, self.by)
        # A label is one element of a key. Warn about labels such as "3003" that fail to match
        # "03003" only in leading zeros.
        for position in range(len(self.by)):
            new_labels = (key[position] for key in rows_by_key)
            warn_about_lost_zeros(new_labels, (key[position] for key in self.keys))
        new_group_fit = None
        if (
            isinstance(self.model, SupportsColdStart)
            and rows_by_key.keys() - self._fit_of_key.keys()
        ):
            new_group_fit = self.model._cold_start_fit(table)
        matches: list[MatchedGroup] = []
        unmatched: list[StackPiece] = []
        descriptions = []
        for key, rows in rows_by_key.items():
            training_key = key
            if key not in self._fit_of_key:  # Training may have written "True" where this has "1".
                training_key = tuple(BOOLEAN_SYNONYMS.get(label, label) for label in key)
            fit = self._fit_of_key.get(training_key, new_group_fit if all(key) else None)
            if isinstance(fit, Fit):
                matches.append(MatchedGroup(key, fit, rows))
            else:
                descriptions.append(self._describe_group(key))
                reason = fit or "it was not in the training data"
                unmatched.append((rows, f"its group has no fit: {reason}"))
        row_count = sum(len(rows) for rows, _ in unmatched)
        reason = f"there is no fit for {format_list(descriptions)}"
        warn_missing_forecast(reason, rows=row_count, code="group_without_fit")
        return matches, unmatched

    def _predict_groups(
        self, matches: list[MatchedGroup], table: pd.DataFrame, context: Context
    ) -> list[GroupPrediction]:
        """Run the prediction of the matched groups as tasks."""
        # A nested model can have `by` as well, and only one of the two groupings can use the Dask
        # client. `contexts.outer` is for these groups, and `contexts.inner` is for the groups into
        # which a nested model divides each of them.
        contexts = assign_resources(self.model, table, self.by, len(matches), context)

        def make_task(groups: list[int]) -> PredictTask:
            """Copy out the rows of the groups at the given positions, and return their task."""
            batch = GroupBatch.from_positions(table, [matches[group].rows for group in groups])
            fits = [matches[group].fit for group in groups]
            return PredictTask(groups, fits, batch, contexts.inner)

        # Each batch lists the groups of one task, by their positions in `matches`.
        batches = split_into_batches(self.model, [match.rows for match in matches])
        factories = [partial(make_task, groups.tolist()) for groups in batches]
        # Threads are used only if `groups_per_task` allows several groups in one call to the model.
        use_threads = self.model._requirements.groups_per_task > 1
        return run_tasks(factories, "Predicting groups", contexts.outer.client, use_threads)

    def _report_failures(
        self, matches: list[MatchedGroup], predictions: list[GroupPrediction]
    ) -> None:
        """Warn about the groups whose prediction failed, or raise an error if all did."""
        failures = [
            f"{self._describe_group(matches[groups[0]].key)}: {result}"
            for groups, result in predictions
            if isinstance(result, str)
        ]
        if failures and len(failures) == len(matches):
            raise DataError(f"No group could be predicted. {failures[0]}")
        if failures:
            count = format_count(len(failures), "group")
            message = f"{count} could not be predicted. {format_list(failures, _MAX_SHOWN)}"
            warn(message, GroupWarning, code="group_failed")

    def _concatenate_group_forecasts(
        self, matches: list[MatchedGroup], predictions: list[GroupPrediction], table: pd.DataFrame
    ) -> Forecast:
        """Join the forecasts of a model such as Blend, whose rows are not those of the table.

        The `by` columns are put first among the columns that identify each forecast's rows
        (`Forecast.keys`). Groups without a forecast are left out, and an error is raised if none
        remains.
        """
        columns = [get_column(table, name) for name in self.by]
        forecasts = []
        for (group,), result in predictions:
            if isinstance(result, Forecast):
                values = {column.name: column.iloc[matches[group].rows[0]] for column in columns}
                keys = result.keys.assign(**values)
                forecasts.append(replace(result, keys=keys[list(dict.fromkeys([*values, *keys]))]))
        if not forecasts:
            raise DataError("No group of the data has a fit. See `fit.failures`.")
        return concatenate_forecasts(forecasts)

    def details(self) -> list[str]:
        """Return the lines for `summary`, which count the groups and describe the first few."""
        count = format_count(len(self.keys), "group")
        lines = [f"{count} by {format_list(self.by)}; {len(self._group_fits()):,} fitted"]
        for key, fit in zip(self.keys[:_MAX_SHOWN], self.fits, strict=False):
            if isinstance(fit, Fit):
                heading = f"{self._describe_group(key)}: {format_count(fit.rows, 'row')}"
                lines += ["", format_heading(heading), *fit.details()]
        if len(self.keys) > _MAX_SHOWN:
            lines += ["", "For the other groups see `fit.groups` and `fit.group(...)`."]
        return lines

    def concerns(self) -> list[BayesppWarning]:
        """Return warnings about problems with the groups' fits, such as a failure to converge.

        A warning's `code` is a short name for its cause. The warnings of each class and code are
        merged into one, which names the groups.
        """
        groups_by_text: dict[tuple[type[BayesppWarning], str], dict[str, list[str]]] = {}
        for key, fit in zip(self.keys, self.fits, strict=True):
            if isinstance(fit, str):
                concerns: Sequence[BayesppWarning] = [
                    GroupWarning(f"The group has no fit. {fit}", code="group_failed")
                ]
            else:
                concerns = fit.concerns()
            for concern in concerns:
                texts = groups_by_text.setdefault((type(concern), concern.code), {})
                texts.setdefault(str(concern), []).append(self._describe_group(key))
        return [
            category(self._merge_messages(texts), code=code)
            for (category, code), texts in groups_by_text.items()
        ]

    def _merge_messages(self, groups_by_text: dict[str, list[str]]) -> str:
        """Write one message that counts the affected groups and quotes the first few warnings."""
        affected = len({group for groups in groups_by_text.values() for group in groups})
        parts = [
            f"[{format_list(groups, _MAX_SHOWN)}] {text}" for text, groups in groups_by_text.items()
        ]
        if len(parts) > _MAX_SHOWN:
            parts[_MAX_SHOWN:] = ["For the rest, see `fit.failures` and each group's summary."]
        return f"{affected:,} of {format_count(len(self.keys), 'group')}: {' '.join(parts)}"

    @cached_property
    def _fit_of_key(self) -> dict[GroupKey, Fit | str]:
        return dict(zip(self.keys, self.fits, strict=True))

    def _describe_group(self, key: GroupKey) -> str:
        """Describe a group for a message, as in "station=A lead_hours=24"."""
        return " ".join(f"{name}={value}" for name, value in zip(self.by, key, strict=True))

    def _group_fits(self) -> Sequence[Fit]:
        """Return the fits of the groups that did not fail."""
        return [fit for fit in self.fits if not isinstance(fit, str)]

    def _check_look_ahead(self, table: pd.DataFrame, context: Context) -> Context:
        """Skip the warning about forecasts that were issued before the last training observation.

        Each group's fit makes this check itself.
        """
        return context

    def _add_statistics(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table without adding statistics of the ensemble members, such as `ens_mean`.

        Each group's fit adds them itself, so that an invalid value makes only that group fail.
        """
        return table

    def _apply_by_group(self, function: RowFunction, table: pd.DataFrame) -> pd.DataFrame:
        """Apply a function to each group's fit and rows. Rows without a fit get missing values."""
        matches, _ = self._match_groups(table)
        parts = [
            fit._apply_by_group(function, table.take(rows)).set_axis(rows)
            for _, fit, rows in matches
        ]
        # Without any match, an empty result still supplies the columns.
        parts = parts or [self._group_fits()[0]._apply_by_group(function, table[:0])]
        return pd.concat(parts).reindex(np.arange(len(table)))

    def _keyed_fits(self) -> list[tuple[dict[str, str], Fit]]:
        """Return the fit of each group that has one, with its values of the `by` columns."""
        return [
            (dict(zip(self.by, key, strict=True)), fit)
            for key, fit in zip(self.keys, self.fits, strict=True)
            if isinstance(fit, Fit)
        ]

    def _draw_parts(self, table: pd.DataFrame, request: DrawRequest) -> list[RowDraws]:
        """Simulate each group's rows with its own fit, independently of the other groups.

        `request` selects the posterior draws, the variables to simulate and the random seed. Each
        `RowDraws` in the result holds the simulated values for the rows at its `positions`.
        """
        matches, _ = self._match_groups(table)
        parts, failures = [], []
        for index, (key, fit, rows) in enumerate(matches):
            try:
                group_parts = fit._draw_parts(table.take(rows), request.for_group(key))
            except NoStationError:
                raise  # The table has no column `station`. The caller can add it and try again.
            except DataError as error:
                failures.append(GroupPrediction([index], str(error)))
            else:
                parts += [part._replace(positions=rows[part.positions]) for part in group_parts]
        self._report_failures(matches, failures)
        return parts

    def _record(self) -> Record:
        """Return the type name and the attributes that are written when this fit is saved."""
        fields = {
            "model": self.model,
            "by": self.by,
            "keys": self.keys,
            "fits": self.fits,
            "unfitted": self.unfitted,
            # `update` received these observations before the forecasts that they belong to.
            "unmatched_observations": self._unmatched_observations,
            "schema": self._schema and schema_state(self._schema),
        }
        return Record("groups", fields)


def _defines(fit: Fit, name: str) -> bool:
    """Return whether a fit has an attribute. Unlike `hasattr`, this evaluates no property."""
    return name in vars(fit) or hasattr(type(fit), name)


def _sampling_method(fit: Fit, name: str) -> Callable[..., Any]:
    """Return a method that only a fit with posterior draws has, or raise a `SpecError`."""
    if not _defines(fit, name):
        # EMOS (ensemble model output statistics) is the package's distributional regression, and a
        # Program extends one with a user's NumPyro function.
        raise SpecError(
            f"`{name}` needs posterior draws, but this fit of {type(fit.model).__name__} has none. "
            'Use a Program, or EMOS with `method="mcmc"`.'
        )
    return getattr(fit, name)


def cold_start_fit(model: ModelBase[Fit], table: pd.DataFrame) -> Fit | None:
    """Return an untrained fit of a nested model, or None if the model needs training.

    Such a fit learns only from the earlier observations in the table that it forecasts, which is
    called a cold start. If the model has groups of its own, the result is a `GroupedFit` without
    any keys, which treats every group as new.
    """
    fit = model._cold_start_fit(table) if isinstance(model, SupportsColdStart) else None
    by = group_columns(model, table)
    return GroupedFit(model, by, keys=(), fits=()) if fit is not None and by else fit

"""Make out-of-sample forecasts, by fitting models to some rows and predicting others.

A model describes a statistical method, and a fit is the result of fitting it. A fold is one
division of a table into training and test rows, and a trial fits one model on one fold. This module
has the only loop over folds in the package. The function `compare` uses it to score models, the
model `Combination` to learn the weights with which it averages other models, and the model `Auto`
to select among candidates. Each chooses its own folds, and passes a function that reduces every
forecast to a *summary*, which is the result that it needs, such as quantiles.

The tables here are pandas DataFrames that have already been converted for fitting: times are in
UTC, and the columns that identify a forecast have been renamed to `station`, `init_time`,
`valid_time`, `lead_hours`, `model` (the weather model) and `member`. A `Context` carries the
settings of the user's call of `fit` or `compare`. They include the Dask client, and the checkpoint,
which is a folder that stores finished fits, from which an interrupted call can resume.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import pandas as pd

from bayespp.engine.base import ModelBase, disabled_checks, source_hashes
from bayespp.engine.context import Context
from bayespp.engine.execution.runner import run_tasks
from bayespp.engine.execution.tasks import Task
from bayespp.engine.fit import Fit, fit_training_set
from bayespp.engine.prediction import Times
from bayespp.engine.training import TrainingSet, training_subset
from bayespp.errors import BayesppError, disable_warnings
from bayespp.forecast.forecast import Forecast
from bayespp.runtime import progress_bar
from bayespp.table.folds import FoldMasks
from bayespp.table.schema import Schema

Summary = TypeVar("Summary")


@dataclass(frozen=True, eq=False)
class Trial:
    """One model to be fitted and evaluated on one fold of a table.

    Attributes:
        model: the model.
        table: the table, of which the fold selects rows.
        fold: boolean masks of the training rows and the test rows.
        schema: the types and ranges of the table's columns. If given, the fold is treated like a
            user's own call of `fit` and `predict`: implausible observations are omitted if the
            model has `gross_errors="omit"`, the forecast is checked for problems such as
            implausibly wide intervals, and the fit stores a schema of its training rows. Leave it
            out if the trial is part of fitting an enclosing model, such as a `Combination`, which
            performs these steps itself.
        issue_times: for a `Blend`, which combines all the weather model runs that are available
            when a forecast is made, the times at which forecasts are made. They are used only if
            `schema` is given.
        name: the model's name, which is put before the message of an error.
    """

    model: ModelBase[Fit]
    table: pd.DataFrame
    fold: FoldMasks
    schema: Schema | None = None
    issue_times: Times | None = None
    name: str = ""

    def run(self, context: Context) -> tuple[Fit, Forecast]:
        """Fit the model to the training rows, and return the fit and its test forecast."""
        train, test = self.table[self.fold.train], self.table[self.fold.test]
        if self.schema is None:
            # `fit_within` and `predict_within` are the forms of `fit` and `predict` that an
            # enclosing model calls. They neither convert the table nor check the data.
            fit = self.model.fit_within(train, context)
            return fit, fit.predict_within(test, context)
        options = {} if self.issue_times is None else {"issue_times": self.issue_times}
        # Fitting warns about suspicious data, except where the model's option `checks` turns such a
        # warning off.
        with disable_warnings(disabled_checks(self.model)):
            # `training_subset` recomputes the schema for the training rows, and omits implausible
            # observations if the model has `gross_errors="omit"`.
            training = training_subset(TrainingSet(self.model, self.table, self.schema), train)
            fit = fit_training_set(training, context)
            # This does what the public `predict` does, except for converting the table.
            return fit, fit._predict_prepared(test, context.client, options)


class FailedTrial(NamedTuple):
    """The result that `try_trials` returns for a trial that raised an error."""

    reason: str


Summarize = Callable[[Trial, Fit, Forecast], Summary]


def run_trials(
    trials: Sequence[Trial], summarize: Summarize[Summary], context: Context, label: str
) -> list[Summary]:
    """Run trials one after another, and stop at the first error.

    Within a trial, a model that is fitted separately to each station, or to other groups of rows,
    can still distribute those fits with the context's Dask client, and store them in the
    checkpoint.

    Args:
        trials: the models and folds.
        summarize: a function of a trial, its fit and its forecast, whose result is the trial's
            summary.
        context: the `Context` of the caller.
        label: the text beside the progress bar.

    Returns:
        The summary of each trial, in order.
    """
    summaries = []
    with progress_bar(len(trials), label) as advance:
        for trial in trials:
            with naming_errors(trial.name):
                summaries.append(summarize(trial, *trial.run(context)))
            advance(1)
    return summaries


def try_trials(
    trials: Sequence[Trial], summarize: Summarize[Summary], context: Context, label: str
) -> list[Summary | FailedTrial]:
    """Run trials in parallel, in threads or on the context's Dask client, and record any failure.

    The arguments are those of `run_trials`.
    """
    # The trials get no Dask client or checkpoint. They get only `by`, the columns (such as
    # `station`) by which the caller has already split its data into separately fitted groups.
    trial_context = Context(by=context.by)
    # `run_tasks` takes functions that each create one task.
    factories = [partial(_TrialTask, trial, summarize, trial_context) for trial in trials]
    return run_tasks(factories, label, context.client, threads=True)


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    """Put a model's name, unless it is empty, before the message of any `BayesppError`."""
    try:
        yield
    except BayesppError as error:
        if not name:
            raise
        raise type(error)(f"{name}: {error}") from error


@dataclass(frozen=True)
class _TrialTask(Task[Summary | FailedTrial], Generic[Summary]):
    """A task that runs one trial, and turns an error into a `FailedTrial`."""

    trial: Trial
    summarize: Summarize[Summary]
    context: Context

    def run(self) -> list[Summary | FailedTrial]:
        """Run the trial and return its summary. `run_tasks` calls this and the methods below."""
        return [self.summarize(self.trial, *self.trial.run(self.context))]

    def failure_results(self, reason: str) -> list[Summary | FailedTrial]:
        """Return the result that replaces the summary if `run` raises an error."""
        return [FailedTrial(reason)]

    def source_hashes(self) -> dict[str, str]:
        """Return hashes of the model's source code, to compare with those on a Dask worker."""
        return source_hashes(self.trial.model)

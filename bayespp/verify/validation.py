"""The function `compare`, which scores models out of sample, by hold-out or cross-validation.

A model here is a statistical method, and not a weather model, and a `Fit` is a trained model. Each
row of the table holds the predictors and the observation for one forecast. The response is the
column of observations.

The role columns are `station`, `init_time` (the start of the weather model's run), `valid_time`,
`lead_hours`, `model` (the weather model) and `member` (of an ensemble). The keys of a row are the
columns that identify it. They are the role columns and the columns in a model's `by` option, which
divide the rows into groups that are fitted separately. A model's option `roles` gives the user's
own names for the role columns, such as `site` for `station`.

The *type* of the response is "continuous", "binary", "ordinal", "categorical", "count" or
"circular". *Classes* are the categories of a binary, ordinal or categorical (unordered) response,
and their *labels* are how the user writes them, such as "snow" or 3. A circular response is a
compass direction. A *coding* holds the type and the labels, which a model's options `response_type`
and `response_classes` can set. `is_quantity` is true for the types "continuous" and "count".

An observation *arrives*, or becomes available, after a model's `observation_delay` has passed since
its valid time. A model *learns over time* if it keeps learning from observations that arrive after
it was fitted. A split's `schedule` holds the times at which the models are fitted, or is None if
they are fitted once without regard to when observations arrive.

Most models give one forecast for each test row. `Blend`, or a model that is built on it, works
differently: at each of a series of issue times, it combines all the weather model runs that are
available by then, and returns one row for each station, issue time and valid time. It is called an
issuing model here, and those rows are its issued rows. They must be aligned with the rows of the
other models before they are scored.

A `Source` is a DataFrame, an xarray Dataset, a path, or a list of these, and `Times` is one time or
a list of times. `get_column` finds a column while ignoring letter case and spacing, and `numbers`
returns a column as floats. `select_keys` returns the keys of a table, and `complete_times` derives
the third of `init_time`, `valid_time` and `lead_hours` from the other two. A `Forecast` holds one
predictive distribution per row, and a `Comparison` holds the forecasts of several models with their
observations and scores.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.abilities import DefaultSkillReference
from bayespp.engine.base import disabled_checks, replace_fields, walk_models
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.prediction import Times
from bayespp.engine.preparation import PreparedTable
from bayespp.engine.resampling import Trial, naming_errors, run_trials
from bayespp.engine.response_types import share_response
from bayespp.engine.training import (
    TrainingSet,
    check_training_set,
    infer_training_set,
    input_columns,
    prepare_for_models,
)
from bayespp.engine.weights import checked_weights, weight_columns
from bayespp.errors import SpecError, collect_warnings, disable_warnings, format_list, warn
from bayespp.forecast.alignment import (
    NOT_ISSUED,
    concatenate_forecasts,
    reindex_forecast,
    union_of_keys,
)
from bayespp.forecast.forecast import Forecast
from bayespp.io.read import Source
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.arguments import as_number_list
from bayespp.table.columns import as_numbers, find_column, get_column, numbers
from bayespp.table.durations import Duration
from bayespp.table.folds import Fold
from bayespp.table.independence import day_codes, row_times_in_seconds
from bayespp.table.responses import get_response
from bayespp.table.roles import KeyColumns, complete_times, coordinate_columns, select_keys
from bayespp.table.rows import time_column
from bayespp.table.times import to_seconds
from bayespp.verify.comparison import Comparison
from bayespp.verify.inputs import InputRows
from bayespp.verify.matching import look_up_weights, observations
from bayespp.verify.refitting import RefitFold
from bayespp.verify.response_types import common_coding, is_quantity
from bayespp.verify.scoring import (
    ScoreFunction,
    issue_warnings,
    score,
    validate_reference,
    validate_scores,
)
from bayespp.verify.significance import POSITION_COLUMN
from bayespp.verify.splits import Splitter, TrainTestSplit, select_issue_times

if TYPE_CHECKING:
    from distributed import Client

_REPEAT_COLUMN = "repeat"  # This column numbers the repeats of a cross-validation, from 1.
# This temporary column holds each row's position in the table, so that the position is still
# available after `score` has dropped the rows that it cannot score.
_INPUT_ROW_COLUMN = "_input_row"


def compare(
    models: Mapping[str, Model],
    data: Source,
    *,
    holdout: str | float | None = None,
    refit: Duration | None = None,
    block: str | None = None,
    folds: int | None = None,
    repeats: int = 1,
    reference: str | None = None,
    thresholds: Sequence[float] = (),
    scores: Mapping[str, ScoreFunction] | None = None,
    by: Sequence[str] = (),
    weights: str | None = None,
    issue_times: Times | None = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> Comparison:
    """Train several models on the same rows, and compare their scores on the same test rows.

    The test rows are a single hold-out, unless `block` or `folds` asks for a cross-validation. A
    row is never used for training if it has the same observation as a test row, as the forecasts
    for one station and valid time at different lead times do. Only the rows that every model
    forecasts are scored.

    If any model has the option `observation_delay`, even "0h", a hold-out of the final period
    trains only on the observations that had arrived by its first run, as does each fit of `refit`.
    The longest delay decides this for all models, so that they share their training rows. While
    forecasting, a model that learns over time uses each observation after its own delay. Other
    hold-outs and cross-validations train on later observations in any case.

    The classes of the response are learned from the whole table, so all folds share them. If a
    model has the option `response_type` or `response_classes`, it also applies to the models
    without, except that these go on treating ordered numbers as continuous. Their forecasts are
    then rounded to the nearest class, so that all models get the same score.

    Args:
        models: a mapping from a name to each model.
        data: a table or the path of a file, as for `Model.fit`.
        holdout: a condition that selects the test rows, such as "year >= 2009", or the fraction of
            the period, at its end, to test. The default is the last quarter.
        refit: a length of time such as "7D" or "12h", for a leave-future-out validation of the
            hold-out. The test rows are divided by their `init_time`, or else their `valid_time`,
            into intervals of this length. For each interval, the models are fitted again to all
            rows that had been observed when its first forecast was issued, including earlier test
            rows. Use it for formulas with a random walk (`walk`) or an autoregression (`ar`) over
            time. By default the models are fitted once.
        block: a column by which to cross-validate. Its values are assigned to the folds in turn,
            and rows with the same value stay together. If it has at least ten values, confidence
            intervals and p-values also treat the rows with the same value as dependent.
        folds: the number of folds of a cross-validation. Without `block`, the folds are consecutive
            periods of time. With `block`, the default is 5, or fewer if it has fewer values.
        repeats: the number of times to run the cross-validation. The folds of the second and later
            repeats are random.
        reference: the name of the model against which skill is measured. The default is the first
            `EMOS` (ensemble model output statistics) model, or else the first model.
        thresholds: values for each of which two scores are added: the Brier score for exceeding
            it, and the threshold-weighted continuous ranked probability score (CRPS), which counts
            only the values above it.
        scores: your own scores, as a mapping from a new column name to a function. It is called as
            `function(forecast, y)` with a model's Forecast for all scored rows and an array of the
            observations, and must return one number per row. A row in which it gives NaN for any
            model is left out of that score for all models, with a warning.
        by: further columns of `data` to keep, so that `Comparison.table` can group by them. This is
            unrelated to the `by` option of a model.
        weights: a column of case weights for the scores. A row with the weight 2 counts twice, and
            one whose weight is 0 or missing is not scored. By default every row counts once, even
            if the models have `weights`. Each model is trained with its own `weights` in any case.
        issue_times: the times at which a `Blend` issues its forecasts. The default is the earliest
            `init_time` of each test day. If it is compared with other types of model, it is scored
            on those of their rows that have the same station, initialization time and valid time.
        seed: the seed for the random folds.
        client: a Dask client, whose workers share the separate fits of a model with `by`.

    Returns:
        A Comparison. Printing it shows a table of the main scores.

    Example:
        >>> import bayespp as bpp
        >>> models = {"emos": bpp.EMOS("obs ~ ens_mean"), "climate": bpp.Climatology("obs")}
        >>> list(bpp.compare(models, bpp.simulate.temperature(), folds=3).table().index)
        ['emos', 'climate']
    """
    _validate_models(models)
    reference = reference or _default_reference(models)
    validate_reference(reference, models)
    by = [by] if isinstance(by, str) else by
    response = next(iter(models.values())).response_column
    delay = _longest_delay(models)
    splitter = Splitter(response, holdout, block, folds, repeats, seed, refit, delay=delay)
    # Data checks look for suspicious values, and issue warnings that each have a name, such as
    # "gross_error". A model can turn off checks by listing those names. The models share one table,
    # so a check of it is turned off only if every model turns it off.
    disabled = frozenset.intersection(*map(disabled_checks, models.values()))
    with merge_warnings_and_limit_threads(disabled), collect_warnings() as records:
        evaluator = _ModelEvaluator(models, data, splitter, by, weights)
        # `score` checks this too, but a mistake should be reported before the models are trained.
        threshold_values = as_number_list(thresholds, "thresholds")
        validate_scores(scores, threshold_values, evaluator.coding, evaluator.key_names)
        _warn_about_look_ahead(models, evaluator.table, evaluator.design.splits)
        results, last_fits = evaluator.run(issue_times, Context(client=client))
    # The warnings are issued before scoring, because they may explain why it fails. Their texts are
    # also kept as the `notes` of the comparison.
    training_notes = issue_warnings(records)
    forecasts = {
        name: concatenate_forecasts([result.forecasts[name] for result in results])
        for name in models
    }
    with disable_warnings(disabled):
        comparison = score(
            forecasts,
            np.concatenate([result.observed for result in results]),
            reference=reference,
            thresholds=thresholds,
            scores=scores,
            # These are further columns by which the scores can be summarized.
            groups=pd.concat([result.groups for result in results]),
            # Here `block` names the column whose equal values mark dependent rows, for confidence
            # intervals. The rows of issuing models need not have that column.
            block=None if evaluator.has_only_issuing_models else block,
            weights=np.concatenate([result.weights for result in results]) if weights else None,
        )
    # `design` is a pair of a sentence that describes the validation, and the train-test splits.
    description, splits = evaluator.design
    description = f"{description} {comparison.design}".strip()
    if comparison._units and is_quantity(evaluator.coding):
        description += f" Scores and thresholds are in {comparison._units}."
    training_weights = [name for model in models.values() for name in weight_columns(model)]
    if training_weights and not weights:
        description += (
            f" The case weights `{training_weights[0]}` were used only in training. To weight the "
            "scores too, give that column as `weights` or `--weights`."
        )
    keys, inputs = comparison.keys, None
    if _INPUT_ROW_COLUMN in keys:
        # `InputRows` links each scored row to the row of the table from which it was forecast.
        inputs = InputRows(evaluator.table, keys[_INPUT_ROW_COLUMN].to_numpy())
        keys = keys.drop(columns=_INPUT_ROW_COLUMN)
    # `test_data` is normally the rows that the last fit forecast (`last_test`). An issuing model's
    # forecast has valid times in many intervals of `refit`, so it needs all test rows.
    last_test = splits[-1].test if evaluator.has_only_issuing_models else splits[-1].last_test
    return replace(
        comparison,
        keys=keys,
        _inputs=inputs,
        design=description,
        fits=last_fits,
        test_data=evaluator.table[last_test],
        notes=tuple(dict.fromkeys(training_notes + comparison.notes)),
    )


def _validate_models(models: Mapping[str, Model]) -> None:
    """Raise an error unless `models` maps names to one or more models of the same response."""
    is_mapping_of_models = isinstance(models, Mapping) and all(
        isinstance(model, Model) for model in models.values()
    )
    if not is_mapping_of_models or not models:
        raise SpecError(
            "`models` must be a dictionary of one or more models that have not been fitted, as in "
            '{"emos": EMOS(...), "forest": MOSForest(...)}.'
        )
    responses = sorted({model.response_column for model in models.values()})
    if len(responses) > 1:
        raise SpecError(
            f"The models forecast different columns ({format_list(responses)}), so their scores "
            "cannot be compared. Give all of them the same response."
        )


def _longest_delay(models: Mapping[str, Model]) -> int | None:
    """Return the longest `observation_delay` in seconds, or None if no model has that option."""
    # `walk_models` yields a model and all the models that are nested in it.
    nested_models = (nested for model in models.values() for nested in walk_models(model))
    delays = (model._delay_seconds for model in nested_models if model.observation_delay)
    return max(delays, default=None)


def _default_reference(models: Mapping[str, Model]) -> str:
    """Return the name of the first EMOS model, or else of the first model."""
    # `DefaultSkillReference` is an empty base class that marks EMOS as the usual baseline.
    marked = (name for name, model in models.items() if isinstance(model, DefaultSkillReference))
    return next(marked, next(iter(models)))


def _hide_from_default_predictors(
    model: Model, prepared: PreparedTable, name: str
) -> PreparedTable:
    """Drop the column `name`, which weights the scores, if it would become a default predictor.

    Models such as `MOSForest`, `Boosting` and `Network` use nearly all columns as predictors,
    unless the user lists the `predictors`. The column is kept if the model's options name it as a
    predictor or as the case weights for training.

    `prepared` holds the user's data in two forms: `table` has one column per ensemble member, and
    `unpivoted` has one row per member if the data was given that way. `table_for` returns the form
    that a model needs.
    """
    table = prepared.table_for(model)
    column = get_column(table, name).name
    without_column = prepared._replace(
        table=prepared.table.drop(columns=column), unpivoted=prepared.unpivoted.drop(columns=column)
    )
    # `input_columns` lists the columns from which a model forecasts. If it still lists `name` for a
    # table without that column, then the name comes from the model's options. `walk_models` yields
    # a model and all the models that are nested in it.
    named = [*weight_columns(model), *input_columns(model, without_column.table_for(model))]
    for nested in walk_models(model):
        named += getattr(nested, "predictors", None) or ()
    is_default = find_column(input_columns(model, table), name) and not find_column(named, name)
    return without_column if is_default else prepared


def _warn_about_look_ahead(
    models: Mapping[str, Model], table: pd.DataFrame, splits: Sequence[TrainTestSplit]
) -> None:
    """Warn about each model with a `walk` or `ar` term, unless training always precedes testing.

    These terms of a formula are a random walk and an autoregression over time. Their value at a
    test row would be estimated from observations that a real forecast could not have used.
    """
    times = row_times_in_seconds(table)
    if times is None:
        times = day_codes(table)  # This takes the order of the rows as their order in time.
    if all(times[split.train].max() < times[split.test].min() for split in splits):
        return
    for name, model in models.items():
        # `walk_models` yields a model and all the models that are nested in it.
        if any(nested._requirements.interpolates_in_time for nested in walk_models(model)):
            with disable_warnings(disabled_checks(model)):
                warn(
                    f"The scores of `{name}` are too optimistic. Its `walk` or `ar` term was "
                    "estimated from observations at or after the times of the test rows, which a "
                    'real forecast cannot use. Test it on a final period with `refit="7D"` or '
                    "`--refit 7D`, for example, and without `folds` or `block`.",
                    code="look_ahead",
                )


def _join_intervals(forecasts: Mapping[Trial, Forecast]) -> Forecast:
    """Join a model's forecasts for one train-test split.

    A `Trial` fits and tests a model once. A split has one trial, or with `refit` one for each
    interval of time. The result has the split's test rows in the order of the table or, for an
    issuing model, the issued rows.
    """
    pieces, positions = [], []
    for trial, forecast in forecasts.items():
        if isinstance(trial.fold, RefitFold) and trial.issue_times is None:
            # The fold's `test` marks the rows that were forecast, and `scored` those to keep.
            is_scored = trial.fold.scored
            pieces.append(forecast[is_scored[trial.fold.test]])
            positions.append(np.flatnonzero(is_scored))
        else:
            pieces.append(forecast)
    joined = concatenate_forecasts(pieces) if len(pieces) > 1 else pieces[0]
    return joined[np.argsort(np.concatenate(positions))] if positions else joined


class _SplitForecasts(NamedTuple):
    """The forecasts of all models for one train-test split, aligned to the same rows.

    Attributes:
        forecasts: each model's forecast, by name.
        observed: the observations or their labels, of the shape (rows,).
        weights: the weight of each row's score, which is 1 if the scores are not weighted.
        groups: the columns by which the scores of these rows can later be grouped.
    """

    forecasts: dict[str, Forecast]
    observed: np.ndarray
    weights: np.ndarray
    groups: pd.DataFrame


class _ModelEvaluator:
    """An object that trains several models on each split of a table, and forecasts the test rows.

    Attributes:
        key_columns: the user's own names for the role columns (as the mapping `roles`, and as the
            flat list `aliases`), and the `by` columns. They are merged from the `_key_columns` of
            all the models.
        table: the user's data, with UTC times and NumPy dtypes. The user's own names for the role
            columns have been replaced by those that the module docstring lists. If the models'
            ensemble members were given as rows, they have been pivoted into columns.
        is_pivoted: whether the members were pivoted. Issuing models get the unpivoted table.
        training_sets: for each model's name, a tuple of the model, the table in the form that it
            needs, and the schema, which records the columns that the model uses and their types.
        coding: the type of the response and its classes, with which all models are scored.
        issuing_models: the names of the issuing models.
        splitter: the rule for splitting a table.
        design: a pair of a sentence that describes the validation, and the `splits` of `table`.
            Each split has the masks `train` and `test`, and the number of its `repeat`.
        group_columns: the columns of `table` that are kept for grouping the scores.
        weights: the name of the column that weights the scores, or None.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        data: Source,
        splitter: Splitter,
        by: Sequence[str],
        weights: str | None,
    ) -> None:
        """Prepare, check and split the table. `by` names the columns to keep for grouping."""
        self.key_columns = KeyColumns.merge(model._key_columns for model in models.values())
        # This reads the data, renames its role columns, and converts its times, units and dtypes.
        prepared = prepare_for_models(data, *models.values())
        self.table = prepared.table
        # `unpivoted` is the table before any ensemble members were moved from rows into columns.
        self.is_pivoted = prepared.table is not prepared.unpivoted
        self.weights = weights
        if weights:  # An invalid column should be reported before the models are trained.
            checked_weights(self.table, weights)
        self.training_sets: dict[str, TrainingSet[Model]] = {}
        # `share_response` passes the type that one model declares for the response to the others.
        for name, model in share_response(models, self.table).items():
            # `naming_errors` puts the model's name before the message of any error.
            with naming_errors(name), disable_warnings(disabled_checks(model)):
                # This copy of the model accepts every model's names for the role columns.
                with_shared_roles = replace_fields(model, roles=self.key_columns.roles or None)
                prepared_for_model = prepared
                if weights:
                    prepared_for_model = _hide_from_default_predictors(
                        with_shared_roles, prepared, weights
                    )
                self.training_sets[name] = infer_training_set(with_shared_roles, prepared_for_model)
                # The data checks run once on the whole table, instead of in every fold.
                check_training_set(self.training_sets[name])
        self.coding = common_coding(item.model._response for item in self.training_sets.values())
        # A model's `_requirements` are flags that describe how it must be trained and called.
        self.issuing_models = {
            name for name, model in models.items() if model._requirements.issues_forecasts
        }
        if self.issuing_models:
            # A hold-out fraction is then taken from the period of `init_time` instead of
            # `valid_time`, so that some runs start within the test period.
            splitter = splitter.with_fraction_of_run_period(self.table)
            # This tells the splitter that an issuing model is among the models.
            splitter = replace(splitter, has_issue_times=True)
        self.splitter = splitter
        self.design = splitter.split(self.table)
        self.group_columns = self._find_group_columns(by)

    @property
    def has_only_issuing_models(self) -> bool:
        """Whether every model is an issuing model, so that the issued rows are the ones scored."""
        return len(self.issuing_models) == len(self.training_sets)

    @property
    def key_names(self) -> list[str]:
        """The names of the columns that the keys of the comparison will have."""
        keys = select_keys(self.table[:0], self.key_columns.by)
        return [*keys, *self.group_columns, _REPEAT_COLUMN]

    def _find_group_columns(self, by: Sequence[str]) -> list[str]:
        """Return the names of the columns by which the scores can later be grouped.

        They are `by`, the column that assigns rows to folds (`block`), the user's own names for the
        role columns, and the longitude and latitude.
        """
        requested = [*by, self.splitter.block] if self.splitter.block else by
        names = [str(get_column(self.table, name).name) for name in requested]
        names += [name for name in self.key_columns.aliases if name in self.table]
        return list(dict.fromkeys([*names, *coordinate_columns(self.table)]))

    def run(
        self, issue_times: Times | None, context: Context
    ) -> tuple[list[_SplitForecasts], dict[str, Fit]]:
        """Train every model on every split, and forecast the test rows.

        Args:
            issue_times: the user's issue times for issuing models, or None for the default.
            context: the settings for running the fits, such as the Dask client.

        Returns:
            The forecasts for each split, and each model's last fit.
        """
        # A trial fits and tests one model once. Each list has the trials of one model on one split.
        trials_by_model = {
            name: self._make_trials(name, issue_times) for name in self.training_sets
        }
        # The trials of the models are interleaved, so that a model that cannot be fitted is
        # reported early.
        trials = [
            trial
            for split_trials in zip(*trials_by_model.values(), strict=True)
            for one_per_model in zip_longest(*split_trials)
            for trial in one_per_model
            if trial is not None
        ]
        last_fits = {}

        def keep_forecast(trial: Trial, fit: Fit, forecast: Forecast) -> Forecast:
            """Record the fit of a finished trial, and return what `run_trials` should collect."""
            last_fits[trial.name] = fit  # Earlier fits are dropped, to save memory.
            return forecast

        # With a `schedule`, a model that learns from earlier rows of the table that it forecasts,
        # as `Adaptive` does, is also given rows whose `init_time` precedes its last training
        # observation. It would warn that their forecasts use later data, but those forecasts are
        # not scored.
        with disable_warnings(["look_ahead"] if self.design.splits[0].schedule else []):
            # `label` is the text beside the progress bar.
            forecasts = run_trials(trials, keep_forecast, context, label="Comparing")
        forecast_of_trial = dict(zip(trials, forecasts, strict=True))
        results = []
        for number, split in enumerate(self.design.splits):
            joined = {
                name: _join_intervals(
                    {trial: forecast_of_trial[trial] for trial in trials_by_split[number]}
                )
                for name, trials_by_split in trials_by_model.items()
            }
            results.append(self._align_forecasts(split, joined))
        return results, last_fits

    def _make_trials(self, name: str, issue_times: Times | None) -> list[list[Trial]]:
        """Return a model's trials for each split: one, or with `refit` one for each interval."""
        model, table, schema = self.training_sets[name]
        is_issuing = name in self.issuing_models
        # An issuing model keeps one row per ensemble member, so its table may need its own split.
        design = self.splitter.split(table) if is_issuing and self.is_pivoted else self.design
        make_trial = partial(Trial, model, table, schema=schema, name=name)

        def trials_of(split: TrainTestSplit) -> list[Trial]:
            """Return one trial for each time that the models are fitted within this split."""
            times = select_issue_times(table[split.test], issue_times) if is_issuing else None
            # `schedule` has the intervals of `refit`, or one interval if only a delay is given.
            if split.schedule is None:
                return [make_trial(Fold(split.train, split.test), issue_times=times)]
            if times is None:
                # `keeps_history` is true for `Adaptive`, `SlidingWindow`, `Blend` and `Auto`, and
                # for a model that contains one. Such a model is also given the earlier rows whose
                # observations arrive during the interval, so that it can learn from them.
                folds = split.schedule.folds_for_rows(model._requirements.keeps_history)
                return [make_trial(fold) for fold in folds]
            seconds = to_seconds(times.to_series())
            return [
                make_trial(fold, issue_times=times[fold.contains(seconds)])
                for fold in split.schedule.folds_for_issue_times(seconds)
            ]

        return [trials_of(split) for split in design.splits]

    def _align_forecasts(
        self, split: TrainTestSplit, forecasts: dict[str, Forecast]
    ) -> _SplitForecasts:
        """Bring the models' forecasts for one split onto the same rows, with their observations."""
        # `forecast_rows` equals `test`, except that with a schedule and an issuing model it omits
        # the runs that start before the first test observation.
        is_test = split.test if self.has_only_issuing_models else split.forecast_rows
        test_rows = self.table[is_test]
        if self.has_only_issuing_models:
            result = self._align_to_issued_rows(forecasts, test_rows)
        else:
            result = self._align_to_test_rows(forecasts, test_rows)
        groups = result.groups.assign(**{_REPEAT_COLUMN: split.repeat})
        if not self.has_only_issuing_models:
            groups[_INPUT_ROW_COLUMN] = np.flatnonzero(is_test)
        if time_column(self.table) is None:
            # Significance tests sum the scores of each day, and `day_codes` numbers the days. In a
            # table without times, it treats the consecutive rows of a station as consecutive days.
            # The tests read these numbers from the column that is named by `POSITION_COLUMN`.
            groups[POSITION_COLUMN] = day_codes(self.table)[is_test]
        return result._replace(groups=groups)

    def _align_to_test_rows(
        self, forecasts: dict[str, Forecast], test_rows: pd.DataFrame
    ) -> _SplitForecasts:
        """Rearrange the forecasts of any issuing models to match the test rows.

        Raises:
            SpecError: if an issuing model has no row in common with the test rows.
        """
        keys = select_keys(test_rows, self.key_columns.by)
        aligned = dict(forecasts)
        for name, forecast in forecasts.items():
            if name not in self.issuing_models:
                continue
            aligned[name] = reindex_forecast(forecast, keys)
            # `_distributions.reasons` explains why rows have no distribution. `reindex_forecast`
            # records the reason `NOT_ISSUED` for each row that it cannot match.
            if (aligned[name]._distributions.reasons == NOT_ISSUED).all():
                raise SpecError(
                    f"No issue time of the model `{name}` equals the `init_time` of a test row, so "
                    "it shares no row with the other models. Give `issue_times` at which runs of "
                    "the weather model start."
                )
        # This is the observed column, with a wind direction missing where the speed is 0.
        column = get_response(test_rows, self.splitter.response, self.coding)
        observed = column.to_numpy(object) if self.coding.has_classes else as_numbers(column)
        weights = numbers(test_rows, self.weights) if self.weights else np.ones(len(observed))
        return _SplitForecasts(aligned, observed, weights, test_rows[self.group_columns])

    def _align_to_issued_rows(
        self, forecasts: dict[str, Forecast], test_rows: pd.DataFrame
    ) -> _SplitForecasts:
        """Extend the forecasts to all rows that any model issued, and look up the observations."""
        keys = union_of_keys(list(forecasts.values()))
        aligned = {name: reindex_forecast(forecast, keys) for name, forecast in forecasts.items()}
        forecast = next(iter(aligned.values()))
        response = self.splitter.response
        observed = observations(forecast, test_rows, response)
        weights = np.ones(len(observed))
        if self.weights:
            weights = look_up_weights(forecast, test_rows, response, self.weights)
        return _SplitForecasts(
            aligned, observed, weights, self._add_station_columns(complete_times(keys))
        )

    def _add_station_columns(self, keys: pd.DataFrame) -> pd.DataFrame:
        """Add to the keys of issued rows those `group_columns` that are constant per station.

        An issued row combines many rows of the table, so other columns have no single value for it.
        """
        columns = [name for name in self.group_columns if name not in keys]
        if not columns or "station" not in keys:
            return keys
        by_station = self.table.groupby("station", observed=True)[columns]
        is_constant = by_station.nunique().max() <= 1
        return keys.join(by_station.first().loc[:, is_constant], on="station")

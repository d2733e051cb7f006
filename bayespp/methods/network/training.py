"""Prepare the training data of a `Network` model, train its networks, and return a `NetworkFit`.

A `Network` is an ensemble of neural networks that forecasts a probability distribution. In this
module, `model` holds the user's options for it. Training proceeds as follows:

1. The *baseline* is fitted. It is the linear regression whose forecast the networks adjust, and is
   given by the model's *formula*, such as `rain ~ ens_mean`. It has one linear predictor for each
   parameter of the forecast distribution: the location, the log scale and any shape parameters.
2. The rows are encoded as *examples*: arrays of numeric features, an integer label (`codes`) for
   the value of each categorical input, the baseline's linear predictors and the observations.
3. Short periods of consecutive days are assigned to validation folds in rotation. Each network of
   the ensemble holds out one fold, which is used for early stopping.
4. The networks are trained in *rounds* of a fixed number of optimizer steps. Each round loads one
   *shard*, which is a random subset of the examples, or all of them if they fit in memory. Between
   rounds, a checkpoint can be saved, from which an interrupted run resumes.

A table is a pandas DataFrame with one row per forecast. The response is the observed column, and
the regressors are the columns on the right of the formula. A row is *complete* if none of these is
missing. The networks learn an embedding of the categories (*levels*) of each categorical input.
The *weights* are the parameters of the networks, but the option `model.weights` names a column of
case weights for the rows. `ens_mean` is the mean of a weather model's ensemble forecast.
`find_column` and `get_column` look up a name, ignoring letter case and spacing.

The optimizer is in `bayespp.inference.neural.training`. That module is imported inside functions,
because it imports Optax, which is slow to load and is not needed for prediction.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayespp.compiled import padded_length
from bayespp.engine.base import replace_fields
from bayespp.engine.context import Context
from bayespp.engine.storage.checkpoint import SUFFIX
from bayespp.errors import DataError, ModelFileError
from bayespp.forecast.bounds import looks_like_rain
from bayespp.inference.neural.network import (
    NetworkExamples,
    NetworkShape,
    TrainingPlan,
    evaluate_network,
)
from bayespp.io.storage.records import FORMAT_VERSION, State, digest, read_records, write_records
from bayespp.methods.network.baseline import LinearBaseline
from bayespp.methods.network.inputs import NetworkInputEncoder
from bayespp.methods.network.network_fit import NetworkFit, NetworkLossHistory
from bayespp.methods.network.settings import (
    NetworkSettings,
    default_network_count,
    default_training_plan,
)
from bayespp.methods.nonparametric import clip_negative_response
from bayespp.methods.predictors import (
    add_calendar_features,
    find_excluded_columns,
    select_calendar_features,
)
from bayespp.runtime import progress_bar
from bayespp.table.columns import find_column, get_column, numbers
from bayespp.table.directions import find_speed_columns
from bayespp.table.folds import assign_interleaved_folds, extend_folds_by_time
from bayespp.table.independence import time_step_codes
from bayespp.table.labels import encode_levels
from bayespp.table.roles import coordinate_columns, select_keys
from bayespp.table.rows import time_column
from bayespp.version import __version__

if TYPE_CHECKING:
    from bayespp.inference.neural.training import EnsembleState, NetworkTrainer

_MIN_FOLDS = 5  # Even in a small ensemble, each network trains on about 80 % of the rows.
_EMBEDDING_SIZE = 8  # This is the length of the vector that represents one level.
# A `NetworkFit` stores this many rows, to compute permutation importance and partial dependence.
_MAX_STORED_ROWS = 2000
_MAX_OUTPUT_RANGE_ROWS = 20_000  # The range of the networks' outputs is measured on this many rows.
# For that measurement, this fraction of the categorical values is treated as unknown, so that the
# range also covers the forecasts for stations and other levels that are not in the training table.
_UNKNOWN_LEVEL_FRACTION = 0.3
_SECONDS_BETWEEN_CHECKPOINTS = 2.0


@dataclass(frozen=True, eq=False)
class NetworkTrainingSetup:
    """Everything that is determined from the training table before the networks are trained.

    If the table is too large for memory, the setup is made from a random sample of its rows.

    Attributes:
        model: the model. The lower bound of its response, `lower`, is set to 0 if that bound was
            inferred from the observations.
        has_inferred_bound: whether `lower` was inferred. Negative observations are then set to 0.
        total_rows: the number of complete rows in the whole table, estimated from the sample if
            there is one.
        table: the complete rows of the table or sample, with any columns for the hour and the day
            of the year added.
        baseline: the fitted linear regression.
        encoder: the object that converts a table's columns to the networks' inputs.
        folds: the validation fold of each row of `table`.
    """

    model: NetworkSettings
    has_inferred_bound: bool
    total_rows: int
    table: pd.DataFrame
    baseline: LinearBaseline
    encoder: NetworkInputEncoder
    folds: np.ndarray

    @classmethod
    def from_table(
        cls, model: NetworkSettings, table: pd.DataFrame, total_rows: int
    ) -> "NetworkTrainingSetup":
        """Fit the baseline and the encoder, and assign the rows to validation folds.

        Args:
            model: the model to train.
            table: the training table, or a random sample of it.
            total_rows: the number of rows in the whole table, including incomplete ones.
        """
        has_inferred_bound = _needs_lower_bound_of_zero(model, table)
        if has_inferred_bound:
            model = replace_fields(model, lower=0.0)
            table = clip_negative_response(table, model.response_column)
        # The result has the complete rows as `table`, their mask as `used`, and an object `design`
        # that builds the formula's design matrix.
        complete = model._usable_rows(table)
        # The user may set thresholds, so that the loss emphasizes the observations beyond them.
        # `_check_exceedances` warns if few observations, or all of them, lie beyond a threshold.
        if model._thresholds:
            model._check_exceedances(complete.table)
        total_rows = round(total_rows * complete.used.mean())

        # These are the columns that the user's option `exclude` keeps from being inputs.
        excluded = find_excluded_columns(model, table, model.exclude)
        # These are the hour, if the table has times, and the day of the year, if they span a year.
        time_features = select_calendar_features(complete.table, excluded)
        # The table may spell the name of a regressor differently from the formula.
        regressors = [str(get_column(table, name).name) for name in model._regressors(table)]
        # `_predictor_names` gives the input columns that the user lists in the options `predictors`
        # and `embed`, or their defaults, and the lead time `lead_hours`.
        inputs = list(dict.fromkeys([*regressors, *model._predictor_names(table), *time_features]))
        table = add_calendar_features(complete.table, time_column(table) or "", time_features)

        # This holds the design matrix and the observations.
        regression_data = model._observed_regression_data(complete)
        baseline = LinearBaseline.fit(
            complete.design, regression_data, model.row_weights(table), model
        )
        # This is the centre of the baseline's forecast, which is one of the networks' inputs.
        location = baseline.input_location(baseline.predict(table, model), model)
        fold_count = max(model.networks or default_network_count(total_rows), _MIN_FOLDS)
        # The `_embedded_columns` are categorical even if they hold numbers. They are those in the
        # option `embed`, and by default `station` and `model` (the weather model). `_directions`
        # lists the inputs that are compass directions in degrees.
        return cls(
            model=model,
            has_inferred_bound=has_inferred_bound,
            total_rows=total_rows,
            table=table,
            baseline=baseline,
            encoder=NetworkInputEncoder.fit(
                table, location, inputs, model._embedded_columns(table), model._directions
            ),
            folds=assign_interleaved_folds(table, model.response_column, fold_count),
        )

    @property
    def _fold_count(self) -> int:
        """The number of folds that have rows. A very small table has fewer than were requested."""
        return int(self.folds.max()) + 1

    @cached_property
    def examples(self) -> NetworkExamples:
        """The encoded rows of `table`."""
        return self._encode(self.table, self.folds)

    def encode_chunk(self, chunk: pd.DataFrame) -> NetworkExamples:
        """Encode the complete rows of one chunk of a table that is too large to be read at once.

        `self.table` is then a random sample of that table.
        """
        model = self.model
        chunk = chunk[self.baseline.find_complete_rows(chunk, model)]
        if not len(chunk):
            return self.examples.take(np.empty(0, dtype=int))
        if self.has_inferred_bound:
            chunk = clip_negative_response(chunk, model.response_column)
        # Each day gets the fold that it has in the sample, so that no network is validated on a day
        # that it was trained on. If there are no times, or the folds of the sample were not
        # assigned by time, the chunk's rows are assigned to folds without regard to the sample.
        folds = extend_folds_by_time(chunk, self.table, self.folds)
        if folds is None:
            folds = assign_interleaved_folds(chunk, model.response_column, self._fold_count)
        chunk = add_calendar_features(chunk, self.encoder.time_column, self.encoder.numeric_columns)
        return self._encode(chunk, folds)

    def _encode(self, table: pd.DataFrame, folds: np.ndarray) -> NetworkExamples:
        """Encode complete rows that already have their columns for the hour and day of the year."""
        linear_predictors = self.baseline.predict(table, self.model)
        location = self.baseline.input_location(linear_predictors, self.model)
        # `numbers` holds the numeric features, which also use the baseline's predicted location.
        # `encode_baseline` converts the baseline's forecast to the form that the networks adjust,
        # such as the log probability of each category of a categorical response.
        return NetworkExamples(
            numbers=self.encoder.numeric_features(table, location),
            codes=self.encoder.level_codes(table),
            baseline=self.model._head.encode_baseline(linear_predictors),
            y=self.model._observations(table),
            fold=folds.astype(np.int8),
            case_weight=self.model.row_weights(table),
        )

    def training_plan(self, shards: int) -> TrainingPlan:
        """Return the hyperparameters for training on the given number of shards.

        They are those that `default_training_plan` chooses from the size of the table, except where
        the model sets the number of `networks` or the sizes of the `hidden` layers. A `DataError`
        is raised if there are fewer than two folds.
        """
        model = self.model
        if self._fold_count < 2:
            raise DataError(
                "There is too little history to train a Network. All rows forecast the same "
                f"observation of `{model.response_column}`, so none can be held out for early "
                "stopping. Give a "
                "training table with more days."
            )
        # `time_step_codes` labels each day, or each time if there are few days, with an integer.
        # `inputs_per_day`, the ratio of numeric inputs to days, measures the risk of overfitting.
        days = len(np.unique(time_step_codes(self.table)))
        plan = default_training_plan(
            self.total_rows,
            inputs_per_day=len(self.encoder.numeric_columns) / days,
            shards=shards,
            networks=model.networks or default_network_count(self.total_rows),
            folds=self._fold_count,
            is_direction=model._response.type == "circular",  # The response is a compass direction.
        )
        if model.hidden is None:
            return plan
        hidden = (model.hidden,) if isinstance(model.hidden, int) else tuple(model.hidden)
        return plan._replace(hidden=hidden)

    def train(
        self, shards: Sequence[Callable[[], NetworkExamples]], shards_hash: str, context: Context
    ) -> NetworkFit:
        """Train the ensemble, and return it as a `NetworkFit`.

        The caller must still record in the result how many training rows were used and left out.

        Args:
            shards: functions that each load one shard.
            shards_hash: a hash of the shards' contents, which keeps checkpoints of different tables
                apart. It may be empty if the only shard is `examples`.
            context: the settings of the user's call of `model.fit`, such as the checkpoint folder.
        """
        from bayespp.inference.neural.training import NetworkTrainer

        model = self.model
        encoder = self.encoder
        plan = self.training_plan(len(shards))
        # `numbers` counts the numeric features, `factors` the categorical inputs, and `levels` the
        # rows of the embedding matrix. That last count is rounded up to one of a few sizes, so that
        # similar networks share compiled code. `model._head` is the object that turns a network's
        # outputs into a distribution and a loss.
        shape = NetworkShape(
            numbers=encoder.feature_count,
            factors=len(encoder.levels),
            levels=padded_length(encoder.code_count),
            embedding=_EMBEDDING_SIZE,
            hidden=plan.hidden,
            outputs=model._head.outputs,
        )
        trainer = NetworkTrainer(
            shape=shape,
            head=model._head,
            plan=plan,
            residual_scale=self.baseline.residual_scale,  # This is the size of a typical residual.
            unknown_codes=encoder.unknown_codes,  # These label the levels not seen in training.
            shards=shards,
            sample=self.examples,  # The held-out loss is measured on these rows.
            seed=model.seed,
        )
        checkpoint = None
        if context.checkpoint is not None:
            checkpoint = Path(context.checkpoint) / self._checkpoint_name(plan, shards_hash)
        final_state = _run_training(trainer, checkpoint)
        # Trained networks tend to be overconfident, so the scale of their forecast distributions is
        # increased by the amount that minimizes the loss on held-out rows.
        # `best_weights` are the weights after the round that early stopping chose.
        weights = trainer.widen_scale(final_state.best_weights)

        shuffled_rows = np.random.default_rng(0).permutation(len(self.table))
        stored_rows = np.sort(shuffled_rows[:_MAX_STORED_ROWS])
        return NetworkFit(
            model=model,
            baseline=self.baseline,
            encoder=encoder,
            shape=shape,
            weights=weights,
            output_limits=self._output_limits(
                shape, weights, shuffled_rows[:_MAX_OUTPUT_RANGE_ROWS]
            ),
            loss_history=NetworkLossHistory(
                steps_per_round=plan.steps_per_round,
                training_loss=final_state.training_loss,
                held_out_loss=final_state.held_out_loss,
                best_round=final_state.best_round,
            ),
            fold_count=plan.folds,
            sample=self._select_needed_columns().take(stored_rows).reset_index(drop=True),
            sample_folds=self.folds[stored_rows],
            station_coordinates=self._station_coordinates(),
        )

    def _checkpoint_name(self, plan: TrainingPlan, shards_hash: str) -> str:
        """Return the name of the checkpoint file, which is a hash of all that training depends on.

        The hash includes the versions of bayespp and of its file format, so that a checkpoint that
        was written by another version is never read.
        """
        content = (__version__, FORMAT_VERSION, plan, self.examples, self.model, shards_hash)
        return digest(content).hex()[:40] + SUFFIX  # `SUFFIX` is the file extension.

    def _output_limits(
        self, shape: NetworkShape, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the lower and upper limit to which each output is clipped in a forecast.

        The limits are the output's range over all networks and the given training rows, extended on
        each side by half its width. They keep the forecast near the baseline for unusual inputs.

        Args:
            shape: the sizes of the layers.
            weights: the weights of the networks, of shape (networks, weights).
            rows: the positions in `examples` of the rows to evaluate.

        Returns:
            An array of shape (2, outputs).
        """
        examples = self.examples.take(rows)
        make_unknown = (
            np.random.default_rng(0).random(examples.codes.shape) < _UNKNOWN_LEVEL_FRACTION
        )
        codes = np.where(make_unknown, self.encoder.unknown_codes, examples.codes)
        outputs = np.vstack(
            [
                evaluate_network(shape, network_weights, examples.numbers, codes)
                for network_weights in weights
            ]
        )
        margin = np.ptp(outputs, axis=0) / 2
        return np.stack([outputs.min(axis=0) - margin, outputs.max(axis=0) + margin])

    def _select_needed_columns(self) -> pd.DataFrame:
        """Return the response, inputs, case weights and the columns that identify a forecast."""
        table = self.table
        formula_names = [self.model.response_column, *self.model._regressors(table)]
        formula_names += [self.model.weights] if self.model.weights else []
        needed = {find_column(table.columns, name) for name in formula_names}
        identifying_columns = select_keys(table[:0]).columns  # These include `station` and times.
        needed.update(self.encoder.columns, identifying_columns)
        # A wind direction is undefined when the wind speed is 0, so that speed is needed as well.
        needed.update(find_speed_columns(table.columns, self.model._directions))
        return table[[name for name in table if name in needed]]

    def _station_coordinates(self) -> np.ndarray | None:
        """Return the median longitude and latitude of each station, with shape (stations, 2).

        The rows follow the order of the stations in the encoder. The result is None if `station` is
        not a categorical input, or if the table has no numeric columns of longitude and latitude.
        """
        names = coordinate_columns(self.table)
        stations = self.encoder.levels.get("station")
        if not stations or not names:
            return None
        if any(self.table[name].dtype.kind not in "fi" for name in names):
            return None
        # This is the position of each row's station in `stations`.
        station_of_row = encode_levels(self.table["station"], stations)
        medians = self.table[names].groupby(station_of_row).median()
        return medians.reindex(range(len(stations))).to_numpy(float)


def _needs_lower_bound_of_zero(model: NetworkSettings, table: pd.DataFrame) -> bool:
    """Return whether a model forecasts quantiles of rain, but has not been given a lower bound.

    The option `output` says whether the networks forecast quantiles, or the parameters of the
    distribution that `family` names. If `family` is not the default, "normal", the user is assumed
    to have considered the bounds already, and none is added. The response counts as rain if many
    observations are exactly 0 and hardly any are negative.
    """
    if model.output != "quantiles" or model.family != "normal" or model.lower is not None:
        return False
    if model.upper == 0:  # The two bounds would coincide.
        return False
    return looks_like_rain(numbers(table, model.response_column))  # `numbers` converts to floats.


def _run_training(trainer: "NetworkTrainer", checkpoint: Path | None) -> "EnsembleState":
    """Run the rounds of training with a progress bar, and return the final training state.

    The state holds the weights, the optimizer's variables and the losses so far.

    If the path of a checkpoint file is given, training resumes from that file if it can be read.
    The file is written after the first round, then every few seconds, and after the last round.
    """
    saved_state = None if checkpoint is None else _read_checkpoint(checkpoint)
    initial_state = trainer.initial_state() if saved_state is None else saved_state
    state = initial_state  # No rounds are left if the checkpoint is that of a finished run.
    last_save_time = -_SECONDS_BETWEEN_CHECKPOINTS
    with progress_bar(trainer.plan.rounds, "Training networks") as advance:
        advance(initial_state.rounds)  # These rounds were completed before the checkpoint.
        for state in trainer.run_rounds(initial_state):
            is_save_due = time.monotonic() - last_save_time >= _SECONDS_BETWEEN_CHECKPOINTS
            if checkpoint is not None and (is_save_due or trainer.is_finished(state)):
                write_records(checkpoint, state._asdict())
                last_save_time = time.monotonic()
            advance(1)
    return state


def _read_checkpoint(path: Path) -> "EnsembleState | None":
    """Return the training state in a checkpoint file, or None if the file is absent or damaged."""
    from bayespp.inference.neural.training import EnsembleState, NetworkState

    try:
        # A checkpoint has the format of a saved model. The second argument would rebuild any saved
        # objects, but this file holds only numbers and arrays.
        saved = cast(State, read_records(path, lambda version, record: None))
    except (FileNotFoundError, ModelFileError):
        return None
    network_states = [NetworkState._make(arrays) for arrays in saved["network_states"]]
    return EnsembleState(**{**saved, "network_states": network_states})

"""From a training table to trained networks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespp.compiled import padded_length
from bayespp.engine.base import replace_fields
from bayespp.engine.context import Context
from bayespp.errors import DataError
from bayespp.forecast.bounds import looks_like_rain
from bayespp.inference.likelihood.loss import LOCATION
from bayespp.inference.neural.network import (
    NetworkExamples,
    NetworkShape,
    TrainingPlan,
    evaluate_network,
)
from bayespp.methods.clock import clock_names, with_clock
from bayespp.methods.network.inputs import Inputs
from bayespp.methods.network.network_fit import Curve, NetworkFit
from bayespp.methods.network.plan import network_count, plan_for
from bayespp.methods.network.settings import Settings
from bayespp.methods.network.start import Start
from bayespp.methods.nonparametric import without_negatives
from bayespp.methods.predictors import barred_names
from bayespp.table.cases import time_steps
from bayespp.table.columns import find_column, get_column, numbers
from bayespp.table.folds import folds_like, stretch_folds
from bayespp.table.labels import encode_levels
from bayespp.table.roles import coordinate_columns, select_keys
from bayespp.table.rows import time_column

_LEAST_FOLDS = 5
_EMBEDDING = 8
_KEPT_ROWS = 2000  # for importance and dependence
_PROBED_ROWS = 20_000  # for the range of the outputs


@dataclass(frozen=True, eq=False)
class Setup:
    """All that is settled before the networks train, from the whole table or a sample of it."""

    model: Settings
    is_rain: bool  # whether it got its lower bound from the observations
    rows: int  # of the whole table
    table: pd.DataFrame  # the usable rows, with their clock
    start: Start
    inputs: Inputs
    folds: np.ndarray  # (rows of `table`,)

    @classmethod
    def of(cls, model: Settings, table: pd.DataFrame, rows: int) -> "Setup":
        if is_rain := _is_unbounded_rain(model, table):
            model = replace_fields(model, lower=0.0)
            table = without_negatives(table, model.response_column)
        usable = model._usable(table)
        rows = round(rows * usable.used.mean())
        clock = clock_names(usable.table, barred_names(model, table, model.exclude))
        regressors = (str(get_column(table, name).name) for name in model._regressors(table))
        names = list(dict.fromkeys([*regressors, *model._predictor_names(table), *clock]))
        table = with_clock(usable.table, time_column(table) or "", clock)
        linear = model._observed_rows(usable)
        start = Start.fitted(usable.design, linear, model._family)
        location = linear.predictors(start.theta)[LOCATION]
        folds = max(model.networks or network_count(rows), _LEAST_FOLDS)
        return cls(
            model=model,
            is_rain=is_rain,
            rows=rows,
            table=table,
            start=start,
            inputs=Inputs.learn(table, location, names, model._embedded(table)),
            folds=stretch_folds(table, model.response_column, folds),
        )

    @property
    def _fold_count(self) -> int:
        return int(self.folds.max()) + 1

    @cached_property
    def examples(self) -> NetworkExamples:
        return self._encoded(self.table, self.folds)

    def examples_of(self, piece: pd.DataFrame) -> NetworkExamples:
        """For rows of the table from which this setup's were drawn."""
        model = self.model
        piece = piece[self.start.usable(piece, model)]
        if not len(piece):
            return self.examples.take(np.empty(0, dtype=int))
        piece = without_negatives(piece, model.response_column) if self.is_rain else piece
        folds = folds_like(piece, self.table, self.folds)
        if folds is None:
            folds = stretch_folds(piece, model.response_column, self._fold_count)
        return self._encoded(with_clock(piece, self.inputs.time, self.inputs.names), folds)

    def _encoded(self, table: pd.DataFrame, folds: np.ndarray) -> NetworkExamples:
        start = self.start.predictors(table, self.model)
        return NetworkExamples(
            numbers=self.inputs.numbers(table, start[:, LOCATION]),
            codes=self.inputs.codes(table),
            baseline=start,
            y=self.model._observations(table),
            fold=folds.astype(np.int8),
        )

    def _plan(self, shards: int) -> TrainingPlan:
        model = self.model
        if self._fold_count < 2:
            raise DataError("Too little history: all rows share one observation. Give more days.")
        plan = plan_for(
            self.rows,
            inputs_a_day=len(self.inputs.names) / len(np.unique(time_steps(self.table))),
            shards=shards,
            networks=model.networks or network_count(self.rows),
            folds=self._fold_count,
        )
        hidden = plan.hidden if model.hidden is None else model.hidden
        return plan._replace(hidden=(hidden,) if isinstance(hidden, int) else tuple(hidden))

    def trained(
        self, shards: Sequence[Callable[[], NetworkExamples]], fingerprint: str, context: Context
    ) -> NetworkFit:
        """`fingerprint` tells apart any shards that hold more than this setup's rows."""
        from bayespp.inference.neural.training import NetworkTrainer  # optax is slow to load
        from bayespp.methods.network.resuming import train

        model = self.model
        inputs = self.inputs
        plan = self._plan(len(shards))
        shape = NetworkShape(
            numbers=inputs.width,
            factors=len(inputs.levels),
            levels=padded_length(inputs.code_count),
            embedding=_EMBEDDING,
            hidden=plan.hidden,
            outputs=model._head.outputs,
        )
        trainer = NetworkTrainer(
            shape=shape,
            head=model._head,
            plan=plan,
            residual_scale=self.start.unit,
            unknown_codes=inputs.unknown_codes,
            shards=shards,
            sample=self.examples,
            seed=model.seed,
        )
        training = train(trainer, context.checkpoint, (model, fingerprint))
        weights = trainer.widen_scale(training.best_weights)
        order = np.random.default_rng(0).permutation(len(self.table))
        kept = np.sort(order[:_KEPT_ROWS])
        return NetworkFit(
            model=model,
            start=self.start,
            inputs=inputs,
            shape=shape,
            weights=weights,
            reach=self._reach(shape, weights, order[:_PROBED_ROWS]),
            curve=Curve(
                plan.steps_per_round,
                training.training_loss,
                training.held_out_loss,
                training.best_round,
            ),
            folds=plan.folds,
            sample=self._used_columns().take(kept).reset_index(drop=True),
            sample_folds=self.folds[kept],
            places=self._places(),
        )

    def _reach(self, shape: NetworkShape, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each output's range in training, and half as much again on either side."""
        probed = self.examples.take(rows)
        codes = probed.codes.copy()
        is_hidden = np.random.default_rng(0).random(codes.shape) < 0.3  # as new levels will be
        np.copyto(codes, self.inputs.unknown_codes, where=is_hidden)
        found = np.vstack([evaluate_network(shape, own, probed.numbers, codes) for own in weights])
        margin = np.ptp(found, axis=0) / 2
        return np.stack([found.min(axis=0) - margin, found.max(axis=0) + margin])

    def _used_columns(self) -> pd.DataFrame:
        table = self.table
        named = [self.model.response_column, *self.model._regressors(table)]
        used = {*(find_column(table.columns, name) for name in named), *self.inputs.columns}
        used |= set(select_keys(table[:0]))
        return table[[name for name in table if name in used]]

    def _places(self) -> np.ndarray | None:
        """Each embedded station's longitude and latitude."""
        names = coordinate_columns(self.table)
        stations = self.inputs.levels.get("station")
        if (
            not stations
            or not names
            or any(self.table[own].dtype.kind not in "fi" for own in names)
        ):
            return None
        medians = self.table[names].groupby(encode_levels(self.table["station"], stations)).median()
        return medians.reindex(range(len(stations))).to_numpy(float)


def _is_unbounded_rain(model: Settings, table: pd.DataFrame) -> bool:
    is_free = model.output == "quantiles" and model.family == "normal" and model.lower is None
    return is_free and model.upper != 0 and looks_like_rain(numbers(table, model.response_column))

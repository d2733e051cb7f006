"""Trained networks: their forecasts, and what they learned."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.errors import BayesppWarning, SpecError, format_count, format_list, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.stack import Stack
from bayespp.inference.likelihood.loss import LOCATION
from bayespp.inference.neural.network import NetworkShape, evaluate_network
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.clock import with_clock
from bayespp.methods.network.inputs import Inputs
from bayespp.methods.network.settings import Settings
from bayespp.methods.network.start import Start
from bayespp.methods.predictors import ranked_rises
from bayespp.methods.regression.base import MISSING_REGRESSOR, collinearity
from bayespp.runtime import public_call
from bayespp.table.arguments import whole_number
from bayespp.table.cases import shares_observation
from bayespp.table.columns import find_column, get_column, numbers, numbers_or_missing
from bayespp.table.folds import NO_FOLD, dealt_again, held_out_by

_ROWS_AT_ONCE = 2**16
_DEPENDENCE_ROWS = 200
_DEPENDENCE_LEVELS = np.array([[0.1, 0.5, 0.9]])
_PLAIN_STATE = ("weights", "reach", "folds", "sample", "sample_folds", "places")


class Curve(NamedTuple):
    steps_a_round: int
    training: np.ndarray  # (rounds,)
    held_out: np.ndarray  # (rounds + 1,), from the linear fit's onward
    kept: int  # the rounds that the weights had

    @property
    def kept_step(self) -> int:
        return self.kept * self.steps_a_round


class _Cases(NamedTuple):
    """A table to forecast, and what is known of the rows that have a linear forecast."""

    table: pd.DataFrame  # with its clock
    is_present: np.ndarray  # (rows,): whether all regressors are
    start: np.ndarray  # (present rows, predictors)
    codes: np.ndarray  # (present rows, factors)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetworkFit(Fit):
    model: Settings
    start: Start
    inputs: Inputs
    shape: NetworkShape
    weights: np.ndarray  # (networks, weights), in float32
    reach: np.ndarray  # (2, outputs): the least and the greatest that an output may be
    curve: Curve
    folds: int
    sample: pd.DataFrame  # some training rows, with their clock
    sample_folds: np.ndarray
    places: np.ndarray | None  # (stations, 2): longitude and latitude

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        cases = self._cases(self._with_clock(table))
        self.inputs.warn_of_surprises(cases.table, cases.is_present, cases.codes)
        if not context.hindcast:
            return self._forecast_by(cases)
        response = self.model.response_column
        used = cases.is_present & ~np.isnan(numbers_or_missing(table, response))
        return self._forecast_by(cases, dealt_again(cases.table, used, response, self.folds))

    def _with_clock(self, table: pd.DataFrame) -> pd.DataFrame:
        return with_clock(table, self.inputs.time, self.inputs.names)

    def _cases(self, table: pd.DataFrame) -> _Cases:
        start = self.start.predictors(table, self.model)
        is_present = ~np.isnan(start).any(axis=1)
        return _Cases(table, is_present, start[is_present], self.inputs.codes(table)[is_present])

    def _forecast_by(self, cases: _Cases, folds: np.ndarray | None = None) -> Stack:
        """With `folds`, each row is forecast by the networks that held it out, if any did."""
        rows = np.flatnonzero(cases.is_present)
        folds = np.full(len(rows), NO_FOLD) if folds is None else folds[rows]
        parameters = [
            self._parameters(
                cases.table.take(rows[at]), cases.start[at], cases.codes[at], folds[at]
            )
            for at in np.array_split(np.arange(len(rows)), len(rows) // _ROWS_AT_ONCE + 1)
        ]
        found = self.model._in_own_units(self.model._head.distribution(np.vstack(parameters)))
        return Stack.from_mask(cases.is_present, found, MISSING_REGRESSOR)

    def _parameters(
        self, table: pd.DataFrame, start: np.ndarray, codes: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The mean over each row's networks."""
        head = self.model._head
        values = self.inputs.numbers(table, start[:, LOCATION])
        is_asked = held_out_by(np.arange(len(self.weights)) % self.folds, folds)  # (networks, rows)
        total = np.zeros(())
        for weights, own in zip(self.weights, is_asked, strict=True):
            corrections = np.zeros((len(table), self.shape.outputs), dtype=np.float32)
            corrections[own] = evaluate_network(self.shape, weights, values[own], codes[own])
            parameters = head.parameters(corrections.clip(*self.reach), start, self.start.unit)
            total = total + own[:, None] * parameters
        return total / is_asked.sum(axis=0)[:, None]

    def importance(
        self, data: Source | None = None, *, repeats: int = 1, seed: int = 0
    ) -> pd.Series:
        """Measure the rise in mean CRPS when each predictor is shuffled.

        The formula's regressors are not among them.

        Args:
            data: the rows to measure on, with their observations. By default up to 2,000 training
                rows, each forecast by the network that held it out.
            repeats: how often each predictor is shuffled.
            seed: for the shuffling.

        Returns:
            The rise for each predictor, largest first.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=700)
            >>> fit = bpp.Network("rain ~ ens_mean", family="censored_normal").fit(data[:500])
            >>> fit.importance(data[500:]).index[0]
            'wind_south'
        """
        with public_call():
            table = self.sample if data is None else self._to_score(data)
            folds = self.sample_folds if data is None else None
            y = numbers(table, self.model.response_column)[:, None]
            before = self._forecast_by(self._cases(table), folds).crps(y).mean()

            def rise(name: str, rng: np.random.Generator) -> float:
                own = get_column(table, name)
                shuffled = table.assign(**{str(own.name): own.array[rng.permutation(len(own))]})
                return float(
                    self._forecast_by(self._cases(shuffled), folds).crps(y).mean() - before
                )

            return ranked_rises(rise, self._shuffled_names, repeats, seed)

    @property
    def _shuffled_names(self) -> list[str]:
        regressors = {
            find_column(self.sample.columns, name) for name in self.start.design.regressors
        }
        return [name for name in self.inputs.columns if name not in regressors]

    def _to_score(self, data: Source) -> pd.DataFrame:
        table = self._with_clock(self._add_statistics(self._prepare(data)))
        table = table[self.start.usable(table, self.model)]
        if not len(table):
            raise SpecError("No row has both an observation and a forecast. Give other `data`.")
        if shares_observation(table, self.sample).any():
            warn(
                "Some of these observations trained the networks, so noise will seem important. "
                "Give other rows, or none, to measure on held-out ones."
            )
        return table

    def dependence(self, predictor: str, points: int = 20) -> pd.DataFrame:
        """Show how the forecast changes as one predictor moves through its range.

        Args:
            predictor: the name of a predictor or of a regressor, as `importance` has them.
            points: how many of its quantiles to try; of a category, every level is.

        Returns:
            For each value, the forecast's quantiles `q0.1`, `q0.5` and `q0.9`, each as a mean
            over 200 training rows.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=500)
            >>> fit = bpp.Network("rain ~ ens_mean", family="censored_normal").fit(data)
            >>> medians = fit.dependence("wind_south", points=2)["q0.5"]
            >>> bool(medians.iloc[0] < medians.iloc[1])
            True
        """
        if (name := find_column(self.inputs.columns, predictor)) is None:
            raise SpecError(
                f"`{predictor}` is not a predictor. They are {format_list(self.inputs.columns, 100)}."
            )
        values = np.array(self.inputs.levels.get(name, ()), dtype=object)
        if not len(values):
            shares = np.linspace(0.02, 0.98, whole_number(points, "points", 1))
            values = numbers(self.sample, name)
            values = np.unique(np.quantile(values[~np.isnan(values)], shares, method="nearest"))
        rows = self.sample.sample(min(len(self.sample), _DEPENDENCE_ROWS), random_state=0)
        with public_call():
            forecasts = (
                self._forecast_by(self._cases(rows.assign(**{name: own}))) for own in values
            )
            means = [own.quantile(_DEPENDENCE_LEVELS).mean(axis=0) for own in forecasts]
        names = [f"q{level}" for level in _DEPENDENCE_LEVELS.ravel()]
        return pd.DataFrame(means, pd.Index(values, name=name), names)

    @property
    def learning_curve(self) -> pd.DataFrame:
        """By step, the single networks' mean loss in `training` and on `held_out` rows.

        The loss is the CRPS or the negative log-likelihood, of the response as the formula
        transforms it. Step 0 is the linear fit.
        """
        curve = self.curve
        steps = pd.Index(curve.steps_a_round * np.arange(len(curve.held_out)), name="step")
        losses = {"training": np.append(np.nan, curve.training), "held_out": curve.held_out}
        is_crps = self.model._head.score == "crps"
        return pd.DataFrame(losses, steps) * (self.start.unit if is_crps else 1)

    @property
    def embeddings(self) -> dict[str, pd.DataFrame]:
        """For each embedded column, where its levels lie: alike ones are close.

        The columns `1`, `2`, … are principal components of what all networks' first layers and
        direct paths get from a level, so they mean the same whichever network learned them.
        """
        shape = self.shape
        networks = [shape.unpack(own) for own in self.weights]
        found = {}
        for at, (name, levels) in enumerate(self.inputs.levels.items()):
            codes = self.inputs.unknown_codes[at] + 1 + np.arange(len(levels))
            inputs = shape.numbers + at * shape.embedding + np.arange(shape.embedding)
            effects = np.hstack(
                [
                    own["embeddings"][codes] @ own[layer][inputs]
                    for own in networks
                    for layer in ("hidden0", "direct")
                    if layer in own
                ]
            )
            scores = _principal_components(effects.astype(float))[:, : shape.embedding]
            found[name] = pd.DataFrame(
                scores, pd.Index(levels, name=name), range(1, scores.shape[1] + 1)
            )
        return found

    def state(self) -> State:
        parts = {
            "start": self.start.state(),
            "inputs": self.inputs.state(),
            "shape": self.shape._asdict(),
            "curve": self.curve._asdict(),
        }
        return parts | {name: getattr(self, name) for name in _PLAIN_STATE}

    @classmethod
    def _restored(cls, model: Settings, state: State) -> "NetworkFit":
        return cls(
            model=model,
            start=Start.restore(state["start"]),
            inputs=Inputs.restore(state["inputs"]),
            shape=NetworkShape(**state["shape"]),
            curve=Curve(**state["curve"]),
            **{name: state[name] for name in _PLAIN_STATE},
        )

    def _verdict(self) -> str:
        held_out = self.learning_curve["held_out"]
        kept = self.curve.kept_step
        score = "CRPS" if self.model._head.score == "crps" else "negative log-likelihood"
        return (
            f"Held-out {score}: {held_out.iloc[0]:.4g} for the linear fit, and "
            f"{held_out[kept]:.4g} at step {kept:,} of {held_out.index[-1]:,}"
        )

    def details(self) -> list[str]:
        embedded = [f"{name} ({len(own):,} levels)" for name, own in self.inputs.levels.items()]
        lines = [
            f"{format_count(len(self.weights), 'network')} with hidden layers of "
            f"{', '.join(map(str, self.shape.hidden)) or 'no'} units",
            f"Numbers: {format_list(self.inputs.names, 20) or 'none'}",
            f"Embedded: {format_list(embedded, 20) or 'none'}",
            self._verdict(),
        ]
        lower, upper = self.model._requirements.bounds
        return lines + [f"Bounds: {lower:g} to {upper:g}"] * (self.model.output == "quantiles")

    def concerns(self) -> list[BayesppWarning]:
        return collinearity(self.start.aliased)


def _principal_components(values: np.ndarray) -> np.ndarray:
    """The rows' scores. Each column's largest is positive, so that a map does not flip."""
    left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    largest = left[np.abs(left).argmax(axis=0), np.arange(len(sizes))]
    return left * sizes * np.sign(largest)

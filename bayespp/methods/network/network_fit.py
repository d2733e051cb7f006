"""The fitted `Network` model, which makes forecasts and describes what its networks have learned.

A `Network` is a statistical model that averages several neural networks to forecast a probability
distribution. A forecast starts from the *baseline*, a linear regression whose regressors are named
by the model's formula, such as `obs ~ ens_mean`, where `ens_mean` is the mean of the weather
model's ensemble. The *predictors* are all the columns that the networks receive as inputs. The
baseline has one linear predictor (a weighted sum of regressors) for each parameter of its
distribution: the location, the log scale and any shape parameters. Each network outputs adjustments
to the baseline's forecast. The *output head*, `model._head`, turns them into the parameters of a
distribution, which are averaged over the networks. The option `model.output` makes that
distribution either one from a parametric family ("family") or a quantile function ("quantiles").

The *type* of the response, `model._response.type`, is continuous, count, binary, ordinal,
categorical or circular. The *classes* are the categories of a binary, ordinal or categorical
response, and a circular response is a *direction*, which is a compass direction in degrees.
For classes and directions, the averaged parameters are probabilities, so the forecast is a mixture
of the networks' distributions.

In training, the rows were divided into validation folds, and network k held out the fold
`k % fold_count`. A *hindcast* is a forecast of the training table itself. It uses for each row only
the networks that held out that row, so that its errors resemble those for new data.

A *factor* is a categorical input, each of whose values, or *levels*, has an embedding. The *time
features* are the hour and the day of the year. CRPS stands for the continuous ranked probability
score. The *weights* are the parameters of the networks, whereas the *case weights*, which
`model.row_weights` returns, say how much each row counts.

A table is a pandas DataFrame with one row per forecast, and the response is its column of
observations. A *model file* is a fitted model saved to disk. The base class `Fit` provides
`predict`, `save` and `summary`, which call `distribution`, `state`, `details` and `concerns`.

`numbers` reads a column as floats, and `numbers_or_missing` gives NaN if the column is absent.
`find_column` and `get_column` look up a name, ignoring letter case and spacing. A `Context` holds
the settings of one call to fit or predict, and a `Source` is a table or a file to read one from.
`SpecError` is the error for an invalid option or argument. The `code` of a warning is its short,
fixed name.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.weights import omit_zero_weights
from bayespp.errors import BayesppWarning, SpecError, format_count, format_list, warn
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.probabilities import probability_table
from bayespp.forecast.stack import Stack
from bayespp.inference.case_weights import relative_weights
from bayespp.inference.neural.network import NetworkShape, evaluate_network
from bayespp.io.read import Source
from bayespp.io.storage.records import State
from bayespp.methods.network.baseline import LinearBaseline
from bayespp.methods.network.inputs import NetworkInputEncoder
from bayespp.methods.network.settings import NetworkSettings
from bayespp.methods.predictors import add_calendar_features, compute_permutation_importance
from bayespp.methods.regression.base import MISSING_REGRESSOR, collinearity_warnings
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.arguments import as_whole_number
from bayespp.table.columns import find_column, get_column, numbers, numbers_or_missing
from bayespp.table.folds import NO_FOLD, out_of_fold_mask, recover_training_folds
from bayespp.table.independence import shares_observation

_MAX_CHUNK_ROWS = 2**14  # Forecasts are computed for this many rows at a time, to limit memory use.
_DEPENDENCE_ROWS = 200  # `dependence` averages the forecasts of this many training rows.
_DEPENDENCE_PROBABILITIES = np.array([[0.1, 0.5, 0.9]])  # It reports these quantiles.


class NetworkLossHistory(NamedTuple):
    """The losses during training, averaged over the networks.

    Attributes:
        steps_per_round: the number of optimizer steps between two measurements of the losses.
        training_loss: the mean training loss during each such round, of shape (rounds,).
        held_out_loss: the held-out loss of the baseline, and then that after each round, of shape
            (rounds + 1,).
        best_round: the round whose weights early stopping selected, or 0 if the networks did not
            clearly improve on the baseline.
    """

    steps_per_round: int
    training_loss: np.ndarray
    held_out_loss: np.ndarray
    best_round: int

    @property
    def best_step(self) -> int:
        """The number of optimizer steps after which the selected weights were reached."""
        return self.best_round * self.steps_per_round

    def state(self) -> State:
        """Return the dictionary that a model file stores. Its keys are part of the file format."""
        return {
            "steps_per_round": self.steps_per_round,
            "training": self.training_loss,
            "held_out": self.held_out_loss,
            "best_round": self.best_round,
        }

    @classmethod
    def restore(cls, state: State) -> "NetworkLossHistory":
        """Rebuild the record of the losses from the dictionary that `state` returned."""
        return cls(
            state["steps_per_round"], state["training"], state["held_out"], state["best_round"]
        )


class _RowsToForecast(NamedTuple):
    """A table to forecast, with arrays for those of its rows that the baseline can forecast.

    Attributes:
        table: all the rows, with their time features.
        has_regressors: a mask of the rows in which no regressor of the formula is missing.
        linear_predictors: the baseline's linear predictors for the rows in that mask, of shape
            (selected rows, linear predictors).
        codes: the integer index in the matrix of embeddings of each factor's level in these rows,
            of shape (selected rows, factors).
    """

    table: pd.DataFrame
    has_regressors: np.ndarray
    linear_predictors: np.ndarray
    codes: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetworkFit(Fit):
    """A trained ensemble of neural networks, as returned by `Network.fit`.

    Attributes:
        model: the `Network` that was fitted, whose attributes are the user's options.
        baseline: the linear regression whose forecast the networks adjust.
        encoder: the object that converts a table's columns to the networks' inputs.
        shape: the sizes of the layers, which are the same for all networks.
        weights: one flat vector of weights per network, as float32 of shape (networks, weights).
        output_limits: the lower and upper limit to which each output of a network is clipped, of
            shape (2, outputs).
        loss_history: the losses during training.
        fold_count: the number of validation folds.
        sample: a random sample of the training rows, with their time features.
        sample_folds: the validation fold of each row of `sample`.
        station_coordinates: the longitude and latitude of each station that has an embedding, of
            shape (stations, 2), or None if they are not available.
    """

    model: NetworkSettings
    baseline: LinearBaseline
    encoder: NetworkInputEncoder
    shape: NetworkShape
    weights: np.ndarray
    output_limits: np.ndarray
    loss_history: NetworkLossHistory
    fold_count: int
    sample: pd.DataFrame
    sample_folds: np.ndarray
    station_coordinates: np.ndarray | None

    def distribution(self, table: pd.DataFrame, context: Context) -> Distribution:
        """Return one distribution per row, as a hindcast if `context.hindcast` is true."""
        rows = self._prepare_rows(self._add_time_features(table))
        self.encoder.warn_about_unseen_values(rows.table, rows.has_regressors, rows.codes)
        if not context.hindcast:
            return self._forecast_rows(rows)
        # The folds of the training rows are not stored, so the deterministic assignment that was
        # used in training is repeated.
        response = self.model.response_column
        was_trained_on = rows.has_regressors & ~np.isnan(numbers_or_missing(table, response))
        folds = recover_training_folds(rows.table, was_trained_on, response, self.fold_count)
        return self._forecast_rows(rows, folds)

    def _add_time_features(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add columns for the hour and the day of the year, if the networks use them."""
        return add_calendar_features(table, self.encoder.time_column, self.encoder.numeric_columns)

    def _prepare_rows(self, table: pd.DataFrame) -> _RowsToForecast:
        """Evaluate the baseline and encode the factors, for a table that has its time features."""
        linear_predictors = self.baseline.predict(table, self.model)
        has_regressors = ~np.isnan(linear_predictors).any(axis=1)
        return _RowsToForecast(
            table=table,
            has_regressors=has_regressors,
            linear_predictors=linear_predictors[has_regressors],
            # A level code is the integer index of a level's vector in the embedding matrix.
            codes=self.encoder.level_codes(table)[has_regressors],
        )

    def _forecast_rows(self, rows: _RowsToForecast, folds: np.ndarray | None = None) -> Stack:
        """Return a `Stack`, which holds one distribution per row or the reason that it has none.

        The forecast is missing where a regressor of the formula is missing.

        Args:
            rows: the rows to forecast.
            folds: the validation fold of each row of the table. If it is given, each row is
                forecast by the networks that held out its fold, or by all networks if none did.
        """
        positions = np.flatnonzero(rows.has_regressors)
        # `NO_FOLD` marks a row that no network held out.
        folds = np.full(len(positions), NO_FOLD) if folds is None else folds[positions]
        chunks = np.array_split(np.arange(len(positions)), len(positions) // _MAX_CHUNK_ROWS + 1)
        parameters = [
            self._mean_parameters(
                rows.table.take(positions[chunk]),
                rows.linear_predictors[chunk],
                rows.codes[chunk],
                folds[chunk],
            )
            for chunk in chunks
        ]
        distribution = self.model._head.distribution(np.vstack(parameters))
        if self.model._response.type == "continuous":
            # The networks forecast the response as the formula transforms it, such as `sqrt(rain)`.
            distribution = self.model._back_transform(distribution)
        # `MISSING_REGRESSOR` is the text that is recorded as the reason for a missing forecast.
        return Stack.from_mask(rows.has_regressors, distribution, MISSING_REGRESSOR)

    def _mean_parameters(
        self,
        table: pd.DataFrame,
        linear_predictors: np.ndarray,
        embedding_indices: np.ndarray,
        folds: np.ndarray,
    ) -> np.ndarray:
        """Average the parameters of the forecast over networks, with shape (rows, parameters).

        Every argument has one entry per row. A row's average is over the networks that held out its
        fold, or over all networks if none did.
        """
        head = self.model._head
        # The baseline's location is an input of the networks too.
        location = self.baseline.input_location(linear_predictors, self.model)
        features = self.encoder.numeric_features(table, location)
        # This is the baseline's forecast in the form that the head adjusts, such as the log
        # probabilities of the classes.
        baseline = head.encode_baseline(linear_predictors)
        held_out_folds = np.arange(len(self.weights)) % self.fold_count
        row_masks = out_of_fold_mask(held_out_folds, folds)  # The shape is (networks, rows).
        total = np.zeros(())  # This scalar is broadcast by the first addition.
        for weights, mask in zip(self.weights, row_masks, strict=True):
            outputs = np.zeros((len(table), self.shape.outputs), dtype=np.float32)
            outputs[mask] = evaluate_network(
                self.shape, weights, features[mask], embedding_indices[mask]
            )
            # `residual_scale` is the size of the baseline's typical residual.
            parameters = head.parameters(
                outputs.clip(*self.output_limits), baseline, self.baseline.residual_scale
            )
            total = total + mask[:, None] * parameters
        return total / row_masks.sum(axis=0)[:, None]

    def importance(
        self, data: Source | None = None, *, repeats: int = 1, seed: int = 0
    ) -> pd.Series:
        """Compute each predictor's permutation importance.

        This is the increase in the mean CRPS when the predictor's values are shuffled between rows.
        The regressors of the formula are not included. For classes, the CRPS is the Brier score or
        the ranked probability score.

        Args:
            data: the rows to evaluate, with their observations. The default is a sample of up to
                2,000 training rows, each of which is forecast by the network that held it out.
            repeats: the number of times that each predictor is shuffled. The results are averaged.
            seed: the seed of the random permutations.

        Returns:
            The increase in the mean CRPS for each predictor, in decreasing order.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=700)
            >>> fit = bpp.Network("rain ~ ens_mean", family="censored_normal").fit(data[:500])
            >>> fit.importance(data[500:]).index[0]
            'wind_south'
        """
        # Within this block, repeated warnings are merged into one, and BLAS uses one thread.
        with merge_warnings_and_limit_threads():
            table = self.sample if data is None else self._prepare_importance_data(data)
            folds = self.sample_folds if data is None else None
            observed = numbers(table, self.model.response_column)[:, None]
            case_weights = relative_weights(self.model.row_weights(table))[:, None]

            def mean_crps(inputs: pd.DataFrame) -> float:
                forecast = self._forecast_rows(self._prepare_rows(inputs), folds)
                return float((case_weights * forecast.crps(observed)).mean())

            unshuffled_crps = mean_crps(table)

            def crps_increase(name: str, rng: np.random.Generator) -> float:
                """Shuffle one column, and return how much the mean CRPS increases."""
                column = get_column(table, name)
                shuffled = column.array[rng.permutation(len(column))]
                return mean_crps(table.assign(**{str(column.name): shuffled})) - unshuffled_crps

            return compute_permutation_importance(
                crps_increase, self._importance_predictors, repeats, seed
            )

    @property
    def _importance_predictors(self) -> list[str]:
        """The inputs that `importance` shuffles, which are all but the formula's regressors."""
        regressors = {
            find_column(self.sample.columns, name) for name in self.baseline.design.regressors
        }
        return [name for name in self.encoder.columns if name not in regressors]

    def _prepare_importance_data(self, data: Source) -> pd.DataFrame:
        """Read a user's table for `importance`, and select the rows that can be scored.

        Those rows have an observation, all the regressors and a positive case weight. A `SpecError`
        is raised if there are none. A warning is issued if a station and valid time of the table
        also occur in the stored sample of training rows.
        """
        response = self.model.response_column
        # As in `predict`, read the data, convert its names and units to those of training, and add
        # the mean and spread of the weather model's ensemble.
        table = self._add_time_features(self._add_statistics(self._prepare(data)))
        table = omit_zero_weights(self.model, table)
        table = table[self.baseline.find_complete_rows(table, self.model)]
        if not len(table):
            raise SpecError(
                "Importance cannot be computed, because no row of `data` has both an observation "
                f"of `{response}` and all the regressors of the formula. Pass rows that have them, "
                "or omit `data` to use held-out training rows."
            )
        if shares_observation(table, self.sample).any():
            warn(
                "Some observations in `data` were used to train the networks, so predictors that "
                "are only noise will seem important. Pass other rows, or omit `data` to use "
                "held-out training rows.",
                code="importance_on_training_rows",
            )
        return table

    def dependence(self, predictor: str, points: int = 20) -> pd.DataFrame:
        """Compute the partial dependence of the forecast on one predictor.

        The predictor is set to each of several values in turn, while all other columns keep their
        values. The forecast's quantiles, or for classes and directions its probabilities, are
        averaged over up to 200 training rows.

        Args:
            predictor: the name of a predictor, as in the result of `importance`, or of a regressor
                of the formula.
            points: the number of values to try for a numeric predictor. They are its quantiles in
                training from 2 % to 98 %, without duplicates. For a categorical predictor, every
                category is tried.

        Returns:
            A table with one row per value, and the mean quantiles `q0.1`, `q0.5` and `q0.9`. For
            classes and directions, the columns are instead those of `Forecast.probabilities`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.rain(days=500)
            >>> fit = bpp.Network("rain ~ ens_mean", family="censored_normal").fit(data)
            >>> medians = fit.dependence("wind_south", points=2)["q0.5"]
            >>> bool(medians.iloc[0] < medians.iloc[1])
            True
        """
        name = find_column(self.encoder.columns, predictor)
        if name is None:
            raise SpecError(
                f"`{predictor}` is not a predictor of this Network. Choose from: "
                f"{format_list(self.encoder.columns, 100)}."
            )
        values = self._dependence_values(name, points)
        table = self.sample.sample(min(len(self.sample), _DEPENDENCE_ROWS), random_state=0)
        means = []
        with merge_warnings_and_limit_threads():
            for value in values:
                forecast = self._forecast_rows(self._prepare_rows(table.assign(**{name: value})))
                means.append(self._dependence_statistics(forecast).mean(skipna=False))
        return pd.DataFrame(means, index=pd.Index(values, name=name))

    @property
    def _has_quantile_dependence(self) -> bool:
        """Whether `dependence` averages quantiles, which classes and directions do not allow."""
        return self.model._response.type in ("continuous", "count")

    def _dependence_statistics(self, forecast: Stack) -> pd.DataFrame:
        """Return the quantiles or the probabilities that `dependence` averages, for each row."""
        if not self._has_quantile_dependence:
            return probability_table(forecast)  # It has a column for each class or compass sector.
        columns = [f"q{probability}" for probability in _DEPENDENCE_PROBABILITIES.ravel()]
        return pd.DataFrame(forecast.quantile(_DEPENDENCE_PROBABILITIES), columns=columns)

    def _dependence_values(self, name: str, points: int) -> np.ndarray:
        """Return all levels of a factor, or up to `points` quantiles of a numeric predictor."""
        if name in self.encoder.levels:
            return np.array(self.encoder.levels[name], dtype=object)
        probabilities = np.linspace(0.02, 0.98, as_whole_number(points, "points", 1))
        values = numbers(self.sample, name)
        return np.unique(np.quantile(values[~np.isnan(values)], probabilities, method="nearest"))

    @property
    def learning_curve(self) -> pd.DataFrame:
        """The losses during training, by optimizer step, in the columns `training` and `held_out`.

        Each is the mean of the individual networks' losses, and not the loss of their averaged
        forecast. The loss is the CRPS or the negative log-likelihood of the response, after any
        transformation in the formula. With `crps_above` or `crps_below`, the CRPS is weighted as in
        training. Step 0 is the linear regression.
        """
        history = self.loss_history
        steps = history.steps_per_round * np.arange(len(history.held_out_loss))
        losses = pd.DataFrame(
            {
                "training": np.append([np.nan], history.training_loss),
                "held_out": history.held_out_loss,
            },
            index=pd.Index(steps, name="step"),
        )
        # `score` names the loss. In training, the CRPS is divided by the size of a typical
        # residual.
        is_crps = self.model._head.score == "crps"
        return losses * self.baseline.residual_scale if is_crps else losses

    @property
    def embeddings(self) -> dict[str, pd.DataFrame]:
        """The coordinates of the levels of each categorical input. Similar levels are nearby.

        The result maps each input's name to a table with one row per level. Its columns are
        numbered from 1, and there is at most one for each dimension of the embedding. The raw
        embeddings of different networks cannot be compared. Each level is therefore described by
        what it adds to the first hidden layer and, through the skip connection, to the outputs of
        every network. The columns are the principal components of these contributions.
        """
        shape = self.shape
        # Each network becomes a dictionary of weight matrices, by the name of the layer.
        networks = [shape.unpack(weights) for weights in self.weights]
        tables = {}
        for factor, (name, levels) in enumerate(self.encoder.levels.items()):
            # All factors share one matrix of embeddings. Each factor has one row in it for all
            # levels that did not occur in training, at the index in `unknown_codes`, and then a row
            # for each level that did.
            level_rows = self.encoder.unknown_codes[factor] + 1 + np.arange(len(levels))
            # A network's inputs are `shape.numbers` numeric features, and then for each factor an
            # embedding of length `shape.embedding`.
            inputs = shape.numbers + factor * shape.embedding + np.arange(shape.embedding)
            contributions = np.hstack(
                [
                    network["embeddings"][level_rows] @ network[layer][inputs]
                    for network in networks
                    for layer in ("hidden0", "direct")  # "direct" is the skip connection.
                    if layer in network
                ]
            )
            scores = _principal_components(contributions.astype(float))[:, : shape.embedding]
            tables[name] = pd.DataFrame(
                scores, index=pd.Index(levels, name=name), columns=range(1, scores.shape[1] + 1)
            )
        return tables

    def state(self) -> State:
        """Return the dictionary that a model file stores. Its keys are part of the file format."""
        return {
            "baseline": self.baseline.state(),
            "encoder": self.encoder.state(),
            "shape": self.shape._asdict(),
            "loss_history": self.loss_history.state(),
            "weights": self.weights,
            "output_limits": self.output_limits,
            "fold_count": self.fold_count,
            "sample": self.sample,
            "sample_folds": self.sample_folds,
            "station_coordinates": self.station_coordinates,
        }

    @classmethod
    def _from_state(cls, model: NetworkSettings, state: State) -> "NetworkFit":
        """Rebuild a fitted model from the dictionary that `state` returned."""
        return cls(
            model=model,
            baseline=LinearBaseline.restore(state["baseline"]),
            encoder=NetworkInputEncoder.restore(state["encoder"]),
            shape=NetworkShape(**state["shape"]),
            loss_history=NetworkLossHistory.restore(state["loss_history"]),
            weights=state["weights"],
            output_limits=state["output_limits"],
            fold_count=state["fold_count"],
            sample=state["sample"],
            sample_folds=state["sample_folds"],
            station_coordinates=state["station_coordinates"],
        )

    def details(self) -> list[str]:
        """Describe the architecture, the inputs and the held-out loss.

        Returns:
            The lines that `summary` shows below its heading.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.Network("obs ~ ens_mean", networks=2, hidden=8)
            >>> model.fit(bpp.simulate.temperature(days=50)).details()[0]
            '2 networks with hidden layers of 8 units'
        """
        layers = "no hidden layers"
        if self.shape.hidden:
            layers = f"hidden layers of {', '.join(map(str, self.shape.hidden))} units"
        factors = [
            f"{name} ({len(levels):,} levels)" for name, levels in self.encoder.levels.items()
        ]
        lines = [
            f"{format_count(len(self.weights), 'network')} with {layers}",
            f"Numeric inputs: {format_list(self.encoder.numeric_columns, 20) or 'none'}",
            f"Embedded inputs: {format_list(factors, 20) or 'none'}",
            self._describe_held_out_loss(),
        ]
        if self.model.output == "quantiles":
            # The heading of the summary names the distribution family, which implies the bounds of
            # the response. A quantile function has no family, so its bounds are listed here.
            lower, upper = self.model._requirements.bounds
            lines.append(f"Bounds: {lower:g} to {upper:g}")
        return lines

    def _describe_held_out_loss(self) -> str:
        """Return a line with the held-out loss of the baseline and of the trained networks."""
        losses = self.learning_curve["held_out"]
        best_step = self.loss_history.best_step
        score = "CRPS" if self.model._head.score == "crps" else "negative log-likelihood"
        # The options `crps_above` and `crps_below` set thresholds, beyond which the loss emphasizes
        # the response.
        if self.model._thresholds:
            score = "threshold-weighted CRPS"
        return (
            f"Held-out {score}: {losses.iloc[0]:.4g} for the linear regression, and "
            f"{losses[best_step]:.4g} at step {best_step:,} of {losses.index[-1]:,}"
        )

    def concerns(self) -> list[BayesppWarning]:
        """Return the warnings to issue after fitting, which name any collinear regressors."""
        return collinearity_warnings(self.baseline.collinear_terms)


def _principal_components(values: np.ndarray) -> np.ndarray:
    """Return the principal component scores of a matrix, with shape (rows, components).

    They are U·S, from the singular value decomposition U·S·Vᵀ of the matrix with centred columns.
    The sign of a component is arbitrary, so it is chosen to make the score with the largest
    magnitude positive. Similar matrices then give similar colours when the stations are coloured by
    their scores.
    """
    left_vectors, singular_values, _ = np.linalg.svd(
        values - values.mean(axis=0), full_matrices=False
    )
    largest_rows = np.abs(left_vectors).argmax(axis=0)
    signs = np.sign(left_vectors[largest_rows, np.arange(len(singular_values))])
    return left_vectors * singular_values * signs

"""Training of an ensemble of neural networks with AdamW and early stopping.

Users fit these networks with the class `Network`. The networks learn to adjust the forecast
distribution of the *baseline*, a linear regression that was fitted beforehand. Their outputs start
at zero, which leaves that distribution unchanged. A *head* is an object that applies the outputs to
the baseline's distribution, and computes the loss of the result. Each row of the data is one
observation with its predictors, which are the inputs of the networks. The networks learn an
embedding for each category of a categorical input, such as each station.

Each network holds out one cross-validation fold. Training proceeds in *rounds* of a fixed number of
optimizer steps, with one thread per network. After each round, the held-out loss is averaged over
the networks, and the weights of the round with the lowest average are stored. A training set that
does not fit in memory is divided into random subsets of rows, called *shards*, and each round
trains on one shard.

The random numbers of a round depend only on the seed, the network and the number of the round.
Training that resumes from a saved `EnsembleState` therefore gives the same result as if it had not
been interrupted.

A `NetworkExamples` has these arrays, with one entry per row: the numeric inputs (`numbers`), the
index into the embedding table for each categorical input (`codes`), the parameters of the
baseline's distribution (`baseline`), the observation (`y`), the number of its cross-validation
`fold`, and how much the row counts in the loss (`case_weight`). The latter is called a case weight,
and all other weights are the parameters of a network.

`@kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the results to
NumPy.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from bayespp.compiled import kernel
from bayespp.inference.case_weights import relative_weights, systematic_sample
from bayespp.inference.likelihood.loss import LOG_SCALE
from bayespp.inference.neural.heads import NetworkHead
from bayespp.inference.neural.network import (
    STEPS_PER_CALL,
    NetworkExamples,
    NetworkShape,
    TrainingPlan,
    forward,
)
from bayespp.runtime import map_threads

# The gradient of a row's loss with respect to each output is clipped to this size, or set to 0 if
# it is not finite. Outliers exceed the limit when the loss is a negative log-likelihood.
_MAX_OUTPUT_GRADIENT = 20.0
# This replaces a loss that is not finite, as for an observation outside the forecast's support.
_NON_FINITE_LOSS = 50.0
_AVERAGING_RATE = 0.02  # The newest weights have this share in the moving average of the weights.

# In training, this fraction of the categorical input values is replaced by a special category,
# "unknown", so that the networks learn what to forecast for a category that they have not seen.
_CATEGORY_DROPOUT = 0.1
# A category occurs in few minibatches, so the embeddings get a higher learning rate and less weight
# decay than the other weights.
_EMBEDDING_RATE_MULTIPLIER = 3.0
_MAX_EMBEDDING_WEIGHT_DECAY = 0.1

_MAX_HELD_OUT_ROWS = 8192  # Each network is evaluated on at most this many rows.
_HELD_OUT_CHUNK_ROWS = 512  # They are evaluated this many at a time, to avoid recompiling.
_PATIENCE_FRACTION = 0.3  # Stop once this fraction of all rounds has passed since the best one.
# The networks must beat the baseline by this much in the held-out loss summed over rows, because a
# smaller improvement arises by chance.
_MIN_TOTAL_IMPROVEMENT = 2.0
_TRIAL_LOG_SCALE_SHIFTS = (-0.1, 0.1, 0.3)  # `widen_scale` fits a parabola through these shifts.


class NetworkState(NamedTuple):
    """The weights and the optimizer state of one network. Each array has the shape (weights,).

    Attributes:
        weights: the current weights, as a flat vector.
        first_moment: Adam's moving average of the gradient.
        second_moment: Adam's moving average of the squared gradient.
        averaged_weights: a moving average of the weights, which is used to evaluate and forecast.
    """

    weights: np.ndarray
    first_moment: np.ndarray
    second_moment: np.ndarray
    averaged_weights: np.ndarray


class EnsembleState(NamedTuple):
    """Everything that is needed to continue training after a round.

    Attributes:
        network_states: the state of each network.
        best_weights: the averaged weights after the best round, of shape (networks, weights).
        best_round: the number of rounds after which `best_weights` was stored. It is 0 as long as
            the networks have not beaten the baseline by `_MIN_TOTAL_IMPROVEMENT`.
        training_loss: the mean training loss during each round, of shape (rounds,).
        held_out_loss: the mean held-out loss of the baseline and then after each round, of shape
            (rounds + 1,).
    """

    network_states: list[NetworkState]
    best_weights: np.ndarray
    best_round: int
    training_loss: np.ndarray
    held_out_loss: np.ndarray

    @property
    def rounds(self) -> int:
        """Return the number of rounds that have been completed."""
        return len(self.training_loss)


class _RoundResult(NamedTuple):
    """The state of one network after a round, and its mean losses."""

    state: NetworkState
    training_loss: float
    held_out_loss: float


class _StepSettings(NamedTuple):
    """The hyperparameters for one call of `_train_steps`.

    Attributes:
        first_step: the number of steps that the network has already taken.
        learning_rates: the learning rate of each step, of shape (steps,).
        weight_decay: the weight decay of each weight, of shape (weights,).
        rate_multiplier: a factor on the Adam update of each weight, of shape (weights,).
        residual_scale: the size of a typical residual of the baseline, as a scalar array.
    """

    first_step: int
    learning_rates: np.ndarray
    weight_decay: np.ndarray
    rate_multiplier: np.ndarray
    residual_scale: np.ndarray


@kernel(static=2)
def _train_steps(
    shape: NetworkShape,
    head: NetworkHead,
    state: NetworkState,
    batches: NetworkExamples,
    settings: _StepSettings,
) -> tuple[NetworkState, Array]:
    """Take `STEPS_PER_CALL` AdamW steps, and return the new state and the mean training loss.

    `STEPS_PER_CALL` is a constant, so that one compiled function serves any length of training.
    `batches` has one minibatch per step, so its arrays have the leading axes (steps, rows).
    `forward` computes a network's outputs.
    """
    adam = optax.scale_by_adam(b2=0.99)

    def step(
        state: NetworkState, inputs: tuple[Array, np.ndarray, NetworkExamples]
    ) -> tuple[NetworkState, Array]:
        """Update the weights with one minibatch."""
        step_number, learning_rate, batch = inputs
        # Backpropagation is split at the outputs, so that each row's gradient can be clipped.
        outputs, network_vjp = jax.vjp(
            lambda weights: forward(shape, weights, batch.numbers, batch.codes),
            shape.unpack(state.weights),
        )
        losses, head_vjp = jax.vjp(
            lambda outputs: head.row_losses(
                outputs, batch.baseline, batch.y, settings.residual_scale
            ),
            outputs,
        )
        (output_gradient,) = head_vjp(jnp.ones_like(losses))
        output_gradient = jnp.where(
            jnp.isfinite(output_gradient),
            output_gradient.clip(-_MAX_OUTPUT_GRADIENT, _MAX_OUTPUT_GRADIENT),
            0,
        )
        (gradient,) = network_vjp(output_gradient / len(losses))

        moments = optax.ScaleByAdamState(step_number, state.first_moment, state.second_moment)
        direction, moments = adam.update(shape.pack(gradient), moments)
        update = settings.rate_multiplier * direction + settings.weight_decay * state.weights
        weights = state.weights - learning_rate * update
        averaged = optax.incremental_update(weights, state.averaged_weights, _AVERAGING_RATE)
        new_state = NetworkState(weights, moments.mu, moments.nu, averaged)
        return new_state, _replace_non_finite(losses).mean()

    step_numbers = (settings.first_step + jnp.arange(STEPS_PER_CALL)).astype(jnp.int32)
    state, losses = jax.lax.scan(step, state, (step_numbers, settings.learning_rates, batches))
    return state, losses.mean()


def _draw_rows(case_weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `size` row indices in random order, which occur in proportion to the case weights."""
    if (case_weights != case_weights[0]).any():
        return rng.permutation(systematic_sample(case_weights, size, rng.random()))
    epochs = -(-size // len(case_weights))  # This division rounds up.
    return rng.permuted(np.tile(np.arange(len(case_weights)), (epochs, 1)), axis=1).ravel()[:size]


def _replace_non_finite(losses: Array) -> Array:
    """Replace infinite and NaN losses by a large constant."""
    return jnp.where(jnp.isfinite(losses), losses, _NON_FINITE_LOSS)


@kernel(static=2)
def _evaluate_losses(
    shape: NetworkShape,
    head: NetworkHead,
    flat_weights: Array,
    examples: NetworkExamples,
    residual_scale: Array,
) -> Array:
    """Compute the loss of one network for each row, with shape (rows,)."""
    outputs = forward(shape, shape.unpack(flat_weights), examples.numbers, examples.codes)
    losses = head.row_losses(outputs, examples.baseline, examples.y, residual_scale)
    return _replace_non_finite(losses)


@dataclass(frozen=True)
class NetworkTrainer:
    """The data and settings for training an ensemble. An `EnsembleState` records its progress.

    Attributes:
        shape: the sizes of the layers of each network. Its `unpack` method splits a flat vector of
            weights into a dictionary of arrays that are views of it, and `pack` joins them again.
        head: the object that computes each row's loss from a network's outputs.
        plan: the hyperparameters of the training, such as the numbers of networks, folds and
            rounds. Network k holds out the fold `k % plan.folds`, and `plan.dropout` is the
            probability that a numeric input is set to zero during training.
        residual_scale: the size of a typical residual of the baseline. The head measures the
            observations in multiples of it, so that training does not depend on their physical
            unit.
        unknown_codes: for each categorical input, the index of the embedding that is used for any
            category not seen in training.
        shards: functions that each load one shard. The rounds cycle through them.
        sample: the rows, from all folds, on which the held-out loss is measured. Each network uses
            those of the fold that it holds out.
        seed: the seed of all random numbers.
    """

    shape: NetworkShape
    head: NetworkHead
    plan: TrainingPlan
    residual_scale: float
    unknown_codes: np.ndarray
    shards: Sequence[Callable[[], NetworkExamples]]
    sample: NetworkExamples
    seed: int

    def initial_state(self) -> EnsembleState:
        """Initialize the networks, and measure their held-out loss, which is the baseline's."""
        network_states = []
        for network in range(self.plan.networks):
            weights = self.shape.initial_weights(np.random.default_rng([self.seed, network]))
            zeros = np.zeros_like(weights)
            network_states.append(NetworkState(weights, zeros, zeros, weights))
        best_weights = np.stack([state.averaged_weights for state in network_states])
        return EnsembleState(
            network_states=network_states,
            best_weights=best_weights,
            best_round=0,
            training_loss=np.empty(0),
            held_out_loss=np.array([self._mean_held_out_loss(best_weights)]),
        )

    def is_finished(self, state: EnsembleState) -> bool:
        """Return whether all rounds are done, or the held-out loss has stopped improving."""
        rounds_since_minimum = state.rounds - int(state.held_out_loss.argmin())
        has_stalled = rounds_since_minimum >= _PATIENCE_FRACTION * self.plan.rounds
        return state.rounds >= self.plan.rounds or has_stalled

    def run_rounds(self, state: EnsembleState) -> Iterator[EnsembleState]:
        """Continue training until it is finished, and yield the state after each round."""
        while not self.is_finished(state):
            shard = self.shards[state.rounds % len(self.shards)]()
            train_network = partial(self._train_round, state, shard)
            results = list(map_threads(train_network, range(self.plan.networks)))
            network_states = [result.state for result in results]
            training_loss = np.mean([result.training_loss for result in results])
            held_out_loss = np.mean([result.held_out_loss for result in results])

            best_weights, best_round = state.best_weights, state.best_round
            required_loss = state.held_out_loss[0] - _MIN_TOTAL_IMPROVEMENT / len(self.sample.y)
            if held_out_loss < min(state.held_out_loss.min(), required_loss):
                best_weights = np.stack([network.averaged_weights for network in network_states])
                best_round = state.rounds + 1
            state = EnsembleState(
                network_states=network_states,
                best_weights=best_weights,
                best_round=best_round,
                training_loss=np.append(state.training_loss, [training_loss]),
                held_out_loss=np.append(state.held_out_loss, [held_out_loss]),
            )
            yield state

    def widen_scale(self, weights: np.ndarray) -> np.ndarray:
        """Return a copy of the weights in which the log-scale output has a larger bias term.

        That output, which has the index `LOG_SCALE`, adjusts the logarithm of the scale of the
        forecast distribution. Errors on held-out rows are larger than those on training rows, so
        trained networks tend to forecast too small a scale. All networks get the same shift,
        between 0 and 0.3. The shift minimizes a parabola through the held-out losses at three trial
        shifts. The weights are returned as they are if the head has no such output.

        Args:
            weights: the flat weights of every network, of shape (networks, weights).
        """
        if not self.head.has_scale:
            return weights

        def shift_log_scale(shift: float) -> np.ndarray:
            shifted = weights.copy()
            for flat_weights in shifted:
                # "bias" is a view of the output biases, so this changes `shifted`.
                self.shape.unpack(flat_weights)["bias"][LOG_SCALE] += shift
            return shifted

        losses = [
            self._mean_held_out_loss(shift_log_scale(shift)) for shift in _TRIAL_LOG_SCALE_SHIFTS
        ]
        parabola = np.polynomial.Polynomial.fit(_TRIAL_LOG_SCALE_SHIFTS, losses, 2)
        shifts = np.linspace(0, max(_TRIAL_LOG_SCALE_SHIFTS), 31)
        return shift_log_scale(shifts[parabola(shifts).argmin()])

    def _train_round(
        self, ensemble: EnsembleState, shard: NetworkExamples, network: int
    ) -> _RoundResult:
        """Train the network with the given index for one round, on its training rows of a shard."""
        plan = self.plan
        rng = np.random.default_rng([self.seed, network, 1 + ensemble.rounds])
        training_rows = np.flatnonzero(shard.fold != network % plan.folds)
        rows_needed = plan.steps_per_round * plan.batch_size
        drawn = _draw_rows(shard.case_weight[training_rows], rows_needed, rng)
        shuffled = training_rows[drawn]

        state = ensemble.network_states[network]
        losses = []
        for call, rows in enumerate(shuffled.reshape(-1, STEPS_PER_CALL, plan.batch_size)):
            first_step = ensemble.rounds * plan.steps_per_round + call * STEPS_PER_CALL
            settings = _StepSettings(
                first_step=first_step,
                learning_rates=plan.learning_rates(first_step),
                weight_decay=self._weight_decay,
                rate_multiplier=self._rate_multiplier,
                residual_scale=np.array(self.residual_scale),
            )
            batches = self._apply_dropout(shard.take(rows), rng)
            state, loss = _train_steps(self.shape, self.head, state, batches, settings)
            losses.append(loss)
        held_out_loss = self._held_out_loss(network, state.averaged_weights)
        return _RoundResult(state, float(np.mean(losses)), held_out_loss)

    def _per_weight(self, default: float, for_embeddings: float) -> np.ndarray:
        """Return a vector of shape (weights,) that has a separate value for the embeddings."""
        values = np.full(self.shape.weight_count, default, dtype=np.float32)
        self.shape.unpack(values)["embeddings"][:] = for_embeddings
        return values

    @cached_property
    def _weight_decay(self) -> np.ndarray:
        """Return the weight decay of each weight."""
        decay = self.plan.weight_decay
        return self._per_weight(decay, min(decay, _MAX_EMBEDDING_WEIGHT_DECAY))

    @cached_property
    def _rate_multiplier(self) -> np.ndarray:
        """Return the factor on the Adam update of each weight."""
        return self._per_weight(1.0, _EMBEDDING_RATE_MULTIPLIER)

    def _apply_dropout(self, batches: NetworkExamples, rng: np.random.Generator) -> NetworkExamples:
        """Set numeric inputs to zero and categorical inputs to "unknown", at random.

        The numeric inputs are changed in place, and those that are not set to zero are scaled up,
        so that their expected value is unchanged. NumPy draws the masks, because its generator is
        faster than JAX's. The mask of the numeric inputs uses one random byte per value, so the
        dropout probability is rounded to a multiple of 1/256.
        """
        numbers = batches.numbers
        threshold = round(256 * self.plan.dropout)
        if threshold:
            numbers *= rng.integers(256, size=numbers.shape, dtype=np.uint8) >= threshold
            numbers *= 256 / (256 - threshold)
        is_unknown = rng.random(batches.codes.shape, np.float32) < _CATEGORY_DROPOUT
        return batches._replace(codes=np.where(is_unknown, self.unknown_codes, batches.codes))

    @cached_property
    def _held_out_examples(self) -> list[NetworkExamples]:
        """Return the rows of `sample` in each fold, subsampled to `_MAX_HELD_OUT_ROWS`."""
        rng = np.random.default_rng(self.seed)
        fold_rows = (np.flatnonzero(self.sample.fold == fold) for fold in range(self.plan.folds))
        return [self.sample.take(rng.permutation(rows)[:_MAX_HELD_OUT_ROWS]) for rows in fold_rows]

    def _mean_held_out_loss(self, weights: np.ndarray) -> float:
        """Average the held-out loss over the networks, for weights of shape (networks, weights)."""
        losses = [self._held_out_loss(network, flat) for network, flat in enumerate(weights)]
        return float(np.mean(losses))

    def _held_out_loss(self, network: int, flat_weights: np.ndarray) -> float:
        """Return the weighted mean loss of one network on the fold that it holds out."""
        examples = self._held_out_examples[network % self.plan.folds]
        row_count = len(examples.y)
        chunk_count = -(-row_count // _HELD_OUT_CHUNK_ROWS)  # This division rounds up.
        # The rows are split into chunks of equal size. The last chunk is filled with repeated rows,
        # whose losses are dropped below.
        chunks = np.resize(np.arange(row_count), (chunk_count, _HELD_OUT_CHUNK_ROWS))
        calls = (
            (self.shape, self.head, flat_weights, examples.take(rows), self.residual_scale)
            for rows in chunks
        )
        # `each` calls the compiled function once for each tuple of arguments.
        losses = np.concatenate(_evaluate_losses.each(calls))[:row_count]
        # `relative_weights` scales the case weights to the mean 1.
        return float((relative_weights(examples.case_weight).astype(losses.dtype) * losses).mean())

"""The architecture, the input arrays and the training hyperparameters of a forecasting network.

Users fit such networks with the class `Network`, which trains an ensemble of several of them to
forecast a probability distribution. Each network is a multilayer perceptron in float32.

Its inputs are numeric features and a learned embedding of each *factor*, which is a categorical
variable such as the weather station. The *levels* of a factor are its categories. The embedding
vectors of all factors are the rows of one matrix, and a level's *code* is the index of its row. A
skip connection also leads directly from the inputs to the outputs. The outputs adjust the forecast
distribution of the *baseline*, a linear regression that was fitted beforehand. If the observed
variable is binary, ordinal or categorical, its categories are called *classes*. All the weights and
biases of a network are stored in one flat vector.

The training loop is in `training.py`. It imports Optax, which is slow to load and is not needed
for prediction, so the named tuples that describe the training are defined here.

`@kernel(static=n)` applies `jax.jit` with the first n arguments static, and converts the results to
NumPy. The `each` method of such a function calls it once per tuple of arguments. `pad` extends the
first axis of an array with copies of its first row. `ArrayT` and `AnyArray` stand for either a
NumPy or a JAX array.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, ArrayT, Kernel, kernel, pad

STEPS_PER_CALL = 25  # One call of the compiled training loop takes this many optimizer steps.
# Prediction passes this many rows to each compiled call, so that JAX compiles for only one shape.
_PREDICTION_CHUNK_ROWS = 1024


class NetworkExamples(NamedTuple):
    """The data on which a network is trained or evaluated, with one row per past forecast.

    Attributes:
        numbers: the numeric features, as float32 of shape (rows, features).
        codes: the code of each factor's level, as int32 of shape (rows, factors).
        baseline: the parameters of the baseline's forecast distribution, such as its location and
            its log scale, or the log probabilities of classes. The shape is (rows, parameters).
        y: the observations, of shape (rows,).
        fold: the number of each row's cross-validation fold, from 0, of shape (rows,).
        case_weight: the number of times that each row counts, of shape (rows,).
    """

    numbers: np.ndarray
    codes: np.ndarray
    baseline: np.ndarray
    y: np.ndarray
    fold: np.ndarray
    case_weight: np.ndarray

    def take(self, rows: np.ndarray) -> "NetworkExamples":
        """Select rows by index. The axes of `rows` replace the first axis of every array."""
        return NetworkExamples._make(array.take(rows, axis=0) for array in self)


class TrainingPlan(NamedTuple):
    """The hyperparameters for training an ensemble of networks.

    Training is divided into *rounds*. A round is a fixed number of optimizer steps, after which
    each network's loss is measured on the rows of the fold that it holds out.

    Attributes:
        networks: the number of networks in the ensemble.
        folds: the number of cross-validation folds. Network k holds out the fold `k % folds`.
        hidden: the number of units in each hidden layer.
        batch_size: the number of rows in a minibatch.
        rounds: the maximum number of rounds.
        calls_per_round: the length of a round, as a multiple of `STEPS_PER_CALL` steps.
        learning_rate: the peak of the learning rate schedule.
        weight_decay: the weight decay of the AdamW optimizer.
        dropout: the probability that a numeric feature is set to zero during training.
    """

    networks: int
    folds: int
    hidden: tuple[int, ...]
    batch_size: int
    rounds: int
    calls_per_round: int
    learning_rate: float
    weight_decay: float
    dropout: float

    @property
    def steps_per_round(self) -> int:
        """Return the number of optimizer steps in a round."""
        return self.calls_per_round * STEPS_PER_CALL

    def learning_rates(self, first_step: int) -> np.ndarray:
        """Return the learning rates of the `STEPS_PER_CALL` steps that start at `first_step`.

        The schedule is a linear warm-up over the first `STEPS_PER_CALL` steps of training,
        multiplied by a cosine decay that reaches zero at the end of the last round.
        """
        steps = first_step + np.arange(STEPS_PER_CALL)
        warmup = np.minimum((steps + 1) / STEPS_PER_CALL, 1)
        cosine = np.cos(np.pi * steps / (self.rounds * self.steps_per_round))
        return (self.learning_rate * warmup * (1 + cosine) / 2).astype(np.float32)


class NetworkShape(NamedTuple):
    """The sizes of a network's layers. JAX compiles its code once for each set of sizes.

    The sizes are saved to disk under the names of these attributes, which must not change.

    Attributes:
        numbers: the number of numeric features.
        factors: the number of factors.
        levels: the number of rows in the embedding matrix, for all factors together.
        embedding: the length of the embedding vector of one level.
        hidden: the number of units in each hidden layer.
        outputs: the number of outputs.
    """

    numbers: int
    factors: int
    levels: int
    embedding: int
    hidden: tuple[int, ...]
    outputs: int

    @property
    def weight_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the name and shape of each array of weights, in the order of the flat vector.

        "hidden0" and "bias0" are the matrix and the bias of the first hidden layer, and later
        layers have higher numbers. "last" connects the last hidden layer (or the inputs, if there
        is none) to the outputs, "direct" is the skip connection, and "bias" is the bias of the
        outputs.
        """
        input_size = self.numbers + self.factors * self.embedding
        layer_sizes = (input_size, *self.hidden)
        shapes: dict[str, tuple[int, ...]] = {"embeddings": (self.levels, self.embedding)}
        for layer, (fan_in, fan_out) in enumerate(itertools.pairwise(layer_sizes)):
            shapes[f"hidden{layer}"] = (fan_in, fan_out)
            shapes[f"bias{layer}"] = (fan_out,)
        shapes["last"] = (layer_sizes[-1], self.outputs)
        shapes["direct"] = (input_size, self.outputs)
        shapes["bias"] = (self.outputs,)
        return shapes

    @property
    def weight_count(self) -> int:
        """Return the length of the flat vector of weights."""
        return sum(map(math.prod, self.weight_shapes.values()))

    def unpack(self, flat_weights: ArrayT) -> dict[str, ArrayT]:
        """Split a flat vector into named arrays. For a NumPy vector, they are views of it."""
        weights = {}
        start = 0
        for name, shape in self.weight_shapes.items():
            stop = start + math.prod(shape)
            weights[name] = flat_weights[start:stop].reshape(shape)
            start = stop
        return weights

    def pack(self, weights: dict[str, Array]) -> Array:
        """Join named arrays into a flat vector. This is the inverse of `unpack`."""
        return jnp.concatenate([weights[name].ravel() for name in self.weight_shapes])

    def initial_weights(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the flat vector of weights from which training starts.

        The matrices of the hidden layers are drawn from N(0, 1 / fan-in). All other weights are
        zero, so every output starts at zero and the first forecast is the baseline's.
        """
        arrays = [
            rng.normal(0, shape[0] ** -0.5, shape) if name.startswith("hidden") else np.zeros(shape)
            for name, shape in self.weight_shapes.items()
        ]
        return np.concatenate([array.ravel() for array in arrays]).astype(np.float32)


def _squareplus(x: Array) -> Array:
    """Apply the squareplus activation (Barron 2021), shifted so that it maps 0 to 0.

    It resembles softplus, but needs no exponential.
    """
    return (x + jnp.sqrt(x * x + 0.25)) / 2 - 0.25


def forward(
    shape: NetworkShape, weights: dict[str, Array], numbers: AnyArray, codes: AnyArray
) -> Array:
    """Compute the forward pass in JAX, and return the outputs with shape (rows, outputs).

    Args:
        shape: the sizes of the layers.
        weights: the arrays that `NetworkShape.unpack` returns.
        numbers: the numeric features, of shape (rows, features).
        codes: the row indices into the embedding matrix, of shape (rows, factors).
    """
    embedded = weights["embeddings"][codes].reshape(len(codes), -1)
    inputs = jnp.concatenate([numbers, embedded], axis=1)
    activations = inputs
    for layer in range(len(shape.hidden)):
        activations = _squareplus(activations @ weights[f"hidden{layer}"] + weights[f"bias{layer}"])
    return activations @ weights["last"] + inputs @ weights["direct"] + weights["bias"]


@kernel(static=1)
def _forward_chunk(shape: NetworkShape, flat_weights: Array, numbers: Array, codes: Array) -> Array:
    """Run `forward` as compiled code, with the weights given as a flat vector."""
    return forward(shape, shape.unpack(flat_weights), numbers, codes)


def evaluate_network(
    shape: NetworkShape, flat_weights: np.ndarray, numbers: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Return the outputs of one network for any number of rows, with shape (rows, outputs).

    The arguments are those of `forward`, except that the weights are a flat vector.
    """
    return evaluate_in_chunks(
        _forward_chunk, (shape, flat_weights), (numbers, codes), columns=shape.outputs
    )


def evaluate_in_chunks(
    function: Kernel, constants: Sequence[object], arrays: Sequence[np.ndarray], columns: int
) -> np.ndarray:
    """Compute `function(*constants, *arrays)` on a fixed number of rows at a time.

    The first axis of each of the `arrays` runs over the rows. The result is float32 of shape (rows,
    columns).
    """
    row_count, length = len(arrays[0]), _PREDICTION_CHUNK_ROWS
    calls = (
        (*constants, *(pad(array[start : start + length], length) for array in arrays))
        for start in range(0, row_count, length)
    )
    empty = np.empty((0, columns), dtype=np.float32)  # This is the result for zero rows.
    return np.concatenate([empty, *function.each(calls)])[:row_count]

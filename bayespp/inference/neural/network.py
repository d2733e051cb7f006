"""A small network in float32, whose weights are one flat vector."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import AnyArray, ArrayT, kernel, pad

_CHUNK = 1024


class Shape(NamedTuple):
    """All that compiled code depends on."""

    numbers: int
    factors: int
    levels: int  # of all factors together
    embedding: int  # the numbers that stand for a level
    hidden: tuple[int, ...]
    outputs: int

    @property
    def inputs(self) -> int:
        return self.numbers + self.factors * self.embedding

    @property
    def arrays(self) -> dict[str, tuple[int, ...]]:
        """The parts of the flat vector, in order."""
        widths = (self.inputs, *self.hidden)
        arrays: dict[str, tuple[int, ...]] = {"embeddings": (self.levels, self.embedding)}
        for layer, (before, after) in enumerate(itertools.pairwise(widths)):
            arrays |= {f"hidden{layer}": (before, after), f"bias{layer}": (after,)}
        return arrays | {
            "last": (widths[-1], self.outputs),
            "direct": (self.inputs, self.outputs),
            "bias": (self.outputs,),
        }

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.arrays.values()))

    def unpack(self, flat: ArrayT) -> dict[str, ArrayT]:
        named = {}
        start = 0
        for name, shape in self.arrays.items():
            named[name] = flat[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return named

    def pack(self, named: dict[str, Array]) -> Array:
        return jnp.concatenate([named[name].ravel() for name in self.arrays])

    def first_weights(self, rng: np.random.Generator) -> np.ndarray:
        """Only the hidden layers are random, so every output starts at 0."""
        parts = [
            rng.normal(0, shape[0] ** -0.5, shape) if name.startswith("hidden") else np.zeros(shape)
            for name, shape in self.arrays.items()
        ]
        return np.concatenate([part.ravel() for part in parts]).astype(np.float32)


def _activation(x: Array) -> Array:
    """Squareplus (Barron 2021), through the origin: like softplus, without an exponential."""
    return (x + jnp.sqrt(x * x + 0.25)) / 2 - 0.25


def forward(shape: Shape, weights: dict[str, Array], numbers: AnyArray, codes: AnyArray) -> Array:
    """From (rows, numbers) and (rows, factors) to (rows, outputs)."""
    embedded = weights["embeddings"][codes].reshape(len(codes), -1)
    inputs = jnp.concatenate([numbers, embedded], axis=1)
    values = inputs
    for layer in range(len(shape.hidden)):
        values = _activation(values @ weights[f"hidden{layer}"] + weights[f"bias{layer}"])
    return values @ weights["last"] + inputs @ weights["direct"] + weights["bias"]


@kernel(static=1)
def _outputs(shape: Shape, flat: Array, numbers: Array, codes: Array) -> Array:
    return forward(shape, shape.unpack(flat), numbers, codes)


def outputs(shape: Shape, flat: np.ndarray, numbers: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """One network's, of shape (rows, outputs)."""
    chunks = [slice(at, at + _CHUNK) for at in range(0, len(numbers), _CHUNK)]
    calls = ((shape, flat, pad(numbers[own], _CHUNK), pad(codes[own], _CHUNK)) for own in chunks)
    nothing = np.empty((0, shape.outputs), dtype=np.float32)
    return np.concatenate([nothing, *_outputs.each(calls)])[: len(numbers)]

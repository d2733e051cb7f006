"""Giving each node's scores mean 0 and unit covariance."""

from functools import reduce
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayespp.compiled import ArrayT, Kernel, gather
from bayespp.inference.likelihood.expansion import unpack
from bayespp.inference.likelihood.kernels import sum_rows
from bayespp.trees.packs import Slots

_LEAST_SHARE = 1e-8  # of the largest variance, below which a direction does not count
_LEAST_VARIANCE = 1e-200
_ROUNDING = 1e-12  # of the squared mean, which a variance from plain sums has lost


class Whitened(NamedTuple, Generic[ArrayT]):
    scores: ArrayT  # (tiles, columns, TILE); 0 on padding
    rank: ArrayT  # (NODES,)


class InverseRoot(NamedTuple, Generic[ArrayT]):
    """W with WᵀW a generalised inverse of V, and the rank of V."""

    matrix: ArrayT  # (…, columns, columns)
    rank: ArrayT  # (…)


def whitened(scores: Array, slots: Slots) -> Whitened[Array]:
    """Inside a kernel; `whiten` is for outside."""
    width = scores.shape[1]
    columns = [scores[:, j] * slots.weights for j in range(width)]
    pairs = [columns[i] * columns[j] for i, j in zip(*np.tril_indices(width), strict=True)]
    # The count, the sums and the products are packed as an expansion is.
    sums = slots.by_node(sum_rows([jnp.asarray(slots.weights), *columns, *pairs]))
    _, means, products = unpack(sums / jnp.maximum(sums[:, :1], 1), width)
    covariance = products - means[:, None] * means[..., None]
    root = root_by_elimination(covariance, _ROUNDING * sum(means[:, j] ** 2 for j in range(width)))
    matrix = gather(root.matrix, slots.owner)
    mean = gather(means, slots.owner)
    centred = [columns[j] - mean[:, j, None] * slots.weights for j in range(width)]
    white = sum(matrix[:, :, j, None] * centred[j][:, None] for j in range(width))
    return Whitened(jnp.asarray(white), root.rank)


whiten = Kernel(whitened)


def root_by_elimination(matrices: Array, noise: Array | float = 0.0) -> InverseRoot[Array]:
    """Inside a kernel, for many tiny matrices. Negative pivots flip; those below `noise` are 0."""
    count, width, _ = matrices.shape
    largest = reduce(jnp.maximum, (jnp.abs(matrices[:, j, j]) for j in range(width)))
    least = _LEAST_SHARE * largest + noise + _LEAST_VARIANCE

    def eliminate(system: Array, j: Array) -> tuple[Array, Array]:
        row = system[j]  # (2 columns, nodes)
        row = row * jnp.where(jnp.abs(row[j]) > least, jax.lax.rsqrt(jnp.abs(row[j])), 0)
        return system - (row[:width] * jnp.sign(row[j]))[:, None] * row, row[width:]

    identity = jnp.broadcast_to(jnp.eye(width)[..., None], (width, width, count))
    system = jnp.hstack([matrices.transpose(1, 2, 0), identity])  # XLA runs along the last axis
    root = jax.lax.scan(eliminate, system, jnp.arange(width))[1].transpose(2, 0, 1)
    return InverseRoot(root, (root != 0).any(2).sum(1))


def eigen_root(covariance: np.ndarray) -> InverseRoot[np.ndarray]:
    values, axes = np.linalg.eigh(covariance)
    kept = values > np.maximum(_LEAST_SHARE * values.max(-1, keepdims=True), _LEAST_VARIANCE)
    factors = kept / np.sqrt(np.where(kept, values, 1))
    return InverseRoot(np.swapaxes(axes, -1, -2) * factors[..., None], kept.sum(-1))

"""Batches of symmetric linear systems that ought to be positive definite, but may not be."""

from typing import NamedTuple

import numpy as np

_WIDEST_ELIMINATED = 8


class _Attempt(NamedTuple):
    solutions: np.ndarray  # (problems, columns)
    is_positive: np.ndarray  # (problems,); elsewhere the solution means nothing


def solve_positive(matrices: np.ndarray, vectors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Solve the wanted systems, with any negative eigenvalues flipped. The others get 0."""
    solutions = np.zeros(vectors.shape)
    solutions[wanted] = _solve_all(matrices[wanted], vectors[wanted])
    return solutions


def _solve_all(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    method = _eliminate if vectors.shape[1] <= _WIDEST_ELIMINATED else _cholesky
    attempt = method(matrices, vectors)
    failed = ~attempt.is_positive
    if failed.any():
        attempt.solutions[failed] = _solve_flipped(matrices[failed], vectors[failed])
    return attempt.solutions


def _eliminate(matrices: np.ndarray, vectors: np.ndarray) -> _Attempt:
    """Gauss-Jordan across the batch: for tiny matrices, far quicker than LAPACK one by one."""
    augmented = np.concatenate([matrices, vectors[..., None]], axis=2)
    system = augmented.transpose(1, 2, 0).copy()  # (columns, columns + 1, problems)
    is_positive = np.ones(len(vectors), dtype=bool)
    for j in range(len(system)):
        is_positive &= system[j, j] > 1e-12 * np.abs(matrices[:, j, j])
        row = system[j] * is_positive / np.where(is_positive, system[j, j], 1.0)
        system -= system[:, j, None] * row
        system[j] = row
    return _Attempt(system[:, -1].T, is_positive)


def _cholesky(matrices: np.ndarray, vectors: np.ndarray) -> _Attempt:
    from scipy.linalg.lapack import dposv

    solutions = np.empty_like(vectors)
    is_positive = np.empty(len(vectors), dtype=bool)
    for index, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        _, solutions[index], failure = dposv(matrix, vector)
        is_positive[index] = failure == 0
    return _Attempt(solutions, is_positive)


def _solve_flipped(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    along_axes = np.einsum("bij,bi->bj", axes, vectors) / flipped(values)
    return np.einsum("bij,bj->bi", axes, along_axes)


def flipped(eigenvalues: np.ndarray) -> np.ndarray:
    """Their sizes, kept far enough from 0 to divide by. Each matrix's lie along the last axis."""
    sizes = np.abs(eigenvalues)
    return np.maximum(sizes, 1e-14 * sizes.max(axis=-1, keepdims=True) + 1e-30)


def positive_part(hessian: np.ndarray) -> np.ndarray:
    """The nearest matrix with no negative curvature."""
    values, axes = np.linalg.eigh(hessian)
    return (axes * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def covariance(hessians: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """For a batch of dense problems. Negative information in a weak direction counts as none."""
    try:
        np.linalg.cholesky(hessians + 0.5 * precisions)
    except np.linalg.LinAlgError:
        is_sound = np.linalg.eigvalsh(hessians + 0.5 * precisions)[..., :1, None] > 0
        hessians = np.where(is_sound, hessians, positive_part(hessians))
    return np.linalg.inv(hessians + precisions)

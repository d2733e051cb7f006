"""Symmetric matrices shaped like an arrow: a small block for each level, and a dense border.

The effects of one factor's levels meet only in the border's coefficients. So the blocks are
eliminated in a batch, and what is left to solve is as wide as the border.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bayespp.inference.likelihood.linear import flipped


class Places(NamedTuple):
    """Where the coefficients stand among all."""

    border: np.ndarray  # (border,)
    levels: np.ndarray  # (levels, effects)

    @classmethod
    def around(cls, levels: np.ndarray, width: int) -> "Places":
        return cls(np.delete(np.arange(width), levels.ravel()), levels)

    @property
    def width(self) -> int:
        return self.border.size + self.levels.size

    def joined(self, border: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """From (border, …) and (levels, effects, …) to (columns, …)."""
        values = np.empty((self.width, *border.shape[1:]))
        values[self.border] = border
        values[self.levels] = levels
        return values

    def effect_of(self, columns: np.ndarray) -> int | None:
        """Which of the levels' effects the columns are; None if they lie in the border."""
        found = np.flatnonzero(np.isin(self.levels[:1], columns[:1]))
        return int(found[0]) if len(found) else None

    def in_border(self, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.border, columns)


NO_LEVELS = np.empty((0, 0), dtype=int)


class Arrow(NamedTuple):
    places: Places
    border: np.ndarray  # (border, border)
    cross: np.ndarray  # (levels, effects, border)
    blocks: np.ndarray  # (levels, effects, effects)

    @classmethod
    def zeros(cls, places: Places) -> "Arrow":
        levels, effects = places.levels.shape
        width = len(places.border)
        return cls(
            places,
            border=np.zeros((width, width)),
            cross=np.zeros((levels, effects, width)),
            blocks=np.zeros((levels, effects, effects)),
        )

    def plus_diagonal(self, values: np.ndarray) -> "Arrow":
        on_blocks = values[self.places.levels][..., None] * np.eye(self.blocks.shape[1])
        border = self.border + np.diag(values[self.places.border])
        return self._replace(border=border, blocks=self.blocks + on_blocks)

    def times(self, theta: np.ndarray) -> np.ndarray:
        border = theta[self.places.border]
        levels = theta[self.places.levels]
        return self.places.joined(
            self.border @ border + np.einsum("le,leb->b", levels, self.cross),
            self.cross @ border + np.einsum("lef,lf->le", self.blocks, levels),
        )

    @property
    def trace(self) -> float:
        return float(self.diagonal.sum())

    @property
    def diagonal(self) -> np.ndarray:
        return self.places.joined(np.diag(self.border), np.einsum("lee->le", self.blocks))

    def inverse(self, flip: bool = False) -> "Spread":
        """Raises LinAlgError unless it is positive definite, or may `flip` negative eigenvalues."""
        conditional = _inverse_blocks(self.blocks, flip)
        slopes = -conditional @ self.cross
        schur = self.border + _flat(self.cross).T @ _flat(slopes)
        return Spread(self.places, _inverse(schur, flip), slopes, conditional)


class Spread(NamedTuple):
    """An arrow's inverse, as a normal distribution: the border's, and each level's given it."""

    places: Places
    border: np.ndarray  # (border, border): the covariance
    slopes: np.ndarray  # (levels, effects, border): how the effects' means follow the border
    conditional: np.ndarray  # (levels, effects, effects): their covariance, given the border

    @classmethod
    def dense(cls, covariance: np.ndarray) -> "Spread":
        return _blank_spread(len(covariance))._replace(border=covariance)

    def times(self, vector: np.ndarray) -> np.ndarray:
        of_levels = vector[self.places.levels]
        border = self.border @ (vector[self.places.border] + of_levels.ravel() @ _flat(self.slopes))
        levels = np.einsum("lef,lf->le", self.conditional, of_levels) + self.slopes @ border
        return self.places.joined(border, levels)

    def entries(self) -> Arrow:
        """Those of the covariance that lie on the arrow."""
        cross = (_flat(self.slopes) @ self.border).reshape(self.slopes.shape)
        blocks = self.conditional + cross @ self.slopes.transpose(0, 2, 1)
        return Arrow(self.places, self.border, cross, blocks)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Around 0, of shape (columns, draws)."""
        border = _root(self.border) @ rng.standard_normal((len(self.border), count))
        own = _root(self.conditional) @ rng.standard_normal((*self.places.levels.shape, count))
        return self.places.joined(border, own + (_flat(self.slopes) @ border).reshape(own.shape))


@cache
def _blank_spread(width: int) -> Spread:
    """Thousands of groups can share its arrays."""
    places = Places.around(NO_LEVELS, width)
    return Spread(places, np.empty(0), np.empty((0, 0, width)), np.empty((0, 0, 0)))


def _flat(by_level: np.ndarray) -> np.ndarray:
    levels, effects, width = by_level.shape
    return by_level.reshape(levels * effects, width)


def _root(covariance: np.ndarray) -> np.ndarray:
    """By the correlations, since the coefficients' units differ widely. It may be singular."""
    sd = np.sqrt(np.maximum(np.einsum("...jj->...j", covariance), 1e-300))[..., None]
    values, axes = np.linalg.eigh(covariance / sd / np.swapaxes(sd, -1, -2))
    return sd * axes * np.sqrt(np.maximum(values, 0))[..., None, :]


def _inverse_blocks(blocks: np.ndarray, flip: bool) -> np.ndarray:
    if blocks.shape[1] <= 1 and (blocks > 0).all():
        return 1 / blocks
    try:
        np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        if flip:
            return _flipped_inverse(blocks)
        raise
    return np.linalg.inv(blocks)


def _inverse(matrix: np.ndarray, flip: bool) -> np.ndarray:
    from scipy.linalg.lapack import dpotrf, dpotri

    if not matrix.size:
        return matrix
    root, failure = dpotrf(matrix, lower=True)
    if failure and flip:
        return _flipped_inverse(matrix)
    if failure:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    lower, _ = dpotri(root, lower=True)
    return lower + (lower - np.diag(lower.diagonal())).T


def _flipped_inverse(matrices: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return (axes / flipped(values)[..., None, :]) @ np.swapaxes(axes, -1, -2)

"""Boosting's base learners: ridge regressions, of which the best is found for many fits at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespp.arrays import starts_of
from bayespp.inference.likelihood.batch import slices

_RIDGES = np.logspace(-8, 4, 200)  # relative to the largest eigenvalue


class Learner(NamedTuple):
    columns: np.ndarray  # (rows, width)
    penalty: np.ndarray  # (width,): a ridge on each column


class Winners(NamedTuple):
    """The best learner for each side (location or log scale) of each fit."""

    learner: np.ndarray  # (sides, fits)
    coefficients: dict[tuple[int, ...], np.ndarray]  # by (side, fit), each of its learner's width
    fitted: np.ndarray  # (sides, fits, rows)


class _Peers(NamedTuple):
    """Learners of one width, which one product can judge."""

    learners: np.ndarray  # (peers,)
    columns: np.ndarray  # (peers, width), among all the learners' columns
    forms: np.ndarray  # (fits, peers, width, width): from Xᵀ target to the squares explained


def ridge_for(columns: np.ndarray, penalised: np.ndarray, freedom: float) -> np.ndarray:
    """The ridge that leaves `freedom` degrees of freedom, so that all learners compete fairly."""
    shrunk = columns[:, penalised]
    sizes = np.linalg.eigvalsh(shrunk.T @ shrunk).clip(0)
    if not sizes.sum():
        return penalised * 1.0
    ridges = sizes.max() * _RIDGES
    reached = (sizes / (sizes + ridges[:, None])).sum(axis=1) + (~penalised).sum()
    return penalised * np.exp(np.interp(-freedom, -reached, np.log(ridges)))


class Contest:
    """Each learner's penalised least squares, under each fit's `weights` (fits, rows)."""

    def __init__(self, learners: Sequence[Learner], weights: np.ndarray) -> None:
        widths = np.array([len(learner.penalty) for learner in learners])
        self.spans = slices(tuple(widths.tolist()))  # each learner's columns
        columns = np.hstack([learner.columns for learner in learners])
        self.basis = np.ascontiguousarray(columns.T)  # (all the learners' columns, rows)
        self._inverses = []  # for each learner, (fits, width, width)
        forms = []
        for learner, span in zip(learners, self.spans, strict=True):
            gram = (self.basis[span] * weights[:, None]) @ learner.columns
            ridge = learner.penalty * weights.mean() + 1e-8 * len(learner.columns)
            inverse = np.linalg.inv(gram + np.diag(ridge))
            self._inverses.append(inverse)
            forms.append(2 * inverse - inverse @ gram @ inverse)
        self._peers = [_peers_of_width(width, widths, forms) for width in np.unique(widths)]

    def winners(self, targets: np.ndarray) -> Winners:
        """The learners that explain most of the weighted `targets` (sides, fits, rows)."""
        sides, fits, rows = targets.shape
        products = (self.basis @ targets.reshape(-1, rows).T).T.reshape(sides, fits, -1)
        best = self._explained(products).argmax(axis=2)
        coefficients: dict[tuple[int, ...], np.ndarray] = {}
        fitted = np.empty_like(targets)
        for (side, fit), learner in np.ndenumerate(best):
            span = self.spans[learner]
            coefficients[side, fit] = self._inverses[learner][fit] @ products[side, fit, span]
            fitted[side, fit] = coefficients[side, fit] @ self.basis[span]
        return Winners(best, coefficients, fitted)

    def _explained(self, products: np.ndarray) -> np.ndarray:
        """The fall in the sum of squares: (sides, fits, learners)."""
        sides, fits, _ = products.shape
        explained = np.empty((sides, fits, len(self.spans)))
        for peers in self._peers:
            own = products[:, :, peers.columns].transpose(1, 2, 0, 3)  # (fits, peers, sides, width)
            explained[:, :, peers.learners] = np.einsum("fpsw,fpsw->sfp", own @ peers.forms, own)
        return explained


def _peers_of_width(width: int, widths: np.ndarray, forms: list[np.ndarray]) -> _Peers:
    learners = np.flatnonzero(widths == width)
    return _Peers(
        learners=learners,
        columns=starts_of(widths)[learners, None] + np.arange(width),
        forms=np.stack([forms[learner] for learner in learners], axis=1),
    )

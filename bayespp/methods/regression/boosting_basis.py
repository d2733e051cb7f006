"""The columns through which boosting uses one predictor."""

from typing import NamedTuple

import numpy as np

from bayespp.formula.splines import b_splines, spline_transform

_BASIS_SIZE = 10


class Basis(NamedTuple):
    """One predictor's centred columns. A missing value or an unseen level has no effect."""

    shape: str  # "spline", "linear" or "levels"
    low: float
    width: float
    transform: np.ndarray  # for levels, their frequencies

    @classmethod
    def learn(cls, z: np.ndarray, levels: int, shape: str) -> "Basis":
        z = z[~np.isnan(z)]
        if levels:
            return cls("levels", 0.0, 1.0, np.bincount(z.astype(int), minlength=levels) / len(z))
        if shape == "linear":
            return cls(shape, float(z.mean()), float(z.std()), np.ones(1))
        low = float(z.min())
        width = float(np.ptp(z))
        return cls(shape, low, width, spline_transform((z - low) / width, _BASIS_SIZE))

    def columns(self, z: np.ndarray) -> np.ndarray:
        position = (z - self.low) / self.width
        if self.shape == "levels":
            indicators = z[:, None] == np.arange(len(self.transform))
            return (indicators - self.transform) * ~np.isnan(z[:, None])
        if self.shape == "linear":
            return np.nan_to_num(position)[:, None]
        return np.nan_to_num(
            b_splines(np.clip(position, 0, 1), _BASIS_SIZE, cyclic=False) @ self.transform
        )

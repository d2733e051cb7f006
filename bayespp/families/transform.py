"""A power or logarithm of the response."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Transform:
    """The model sees `(y + offset) ** power`, where power 0 means the logarithm."""

    power: float = 1.0
    offset: float = 0.0

    @property
    def changes(self) -> bool:
        return self.power != 1

    @property
    def least(self) -> float:
        return 0.0 - self.offset if self.changes else -math.inf

    def forward(self, y: np.ndarray) -> np.ndarray:
        if not self.changes:
            return y
        shifted = np.maximum(y + self.offset, 0.0)
        with np.errstate(divide="ignore"):
            return np.log(shifted) if self.power == 0 else shifted**self.power

    def backward(self, z: np.ndarray) -> np.ndarray:
        if not self.changes:
            return z
        with np.errstate(over="ignore"):
            shifted = np.exp(z) if self.power == 0 else np.maximum(z, 0.0) ** (1 / self.power)
        # Rounding must not move a point mass off 0.
        return np.where(
            np.abs(shifted - self.offset) < 1e-15 * self.offset, 0.0, shifted - self.offset
        )

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """The log derivative of `forward`."""
        with np.errstate(divide="ignore"):
            log_y = np.log(np.maximum(y + self.offset, 0.0))
        return math.log(self.power or 1) + (self.power - 1) * log_y

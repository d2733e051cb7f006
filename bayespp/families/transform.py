"""A power or logarithmic transform of the response, which is the variable that is forecast.

In a regression formula such as `sqrt(rain) ~ x`, the response is `rain`. The model is fitted to the
transformed response, and its forecasts are transformed back. All methods work element by element.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PowerTransform:
    """The transform z = (y + offset) ** power, or z = log(y + offset) if the power is 0.

    Attributes:
        power: the exponent, which is not negative. A power of 1 means that there is no transform,
            and the offset is then ignored.
        offset: a constant that is added first, as in `log(rain + 1)`.
    """

    power: float = 1.0
    offset: float = 0.0

    @property
    def changes_values(self) -> bool:
        """Whether the transform differs from the identity."""
        return self.power != 1

    @property
    def lower_limit(self) -> float:
        """The lower end of the transform's domain, which is −offset, or −∞ for the identity."""
        # Subtracting from 0.0 gives 0.0 for an offset of 0, where negation would give −0.0.
        return 0.0 - self.offset if self.changes_values else -math.inf

    def forward(self, y: np.ndarray) -> np.ndarray:
        """Transform values of the response. A value below `lower_limit` is first set to it."""
        if not self.changes_values:
            return y
        shifted = np.maximum(y + self.offset, 0.0)
        with np.errstate(divide="ignore"):
            return np.log(shifted) if self.power == 0 else shifted**self.power

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Undo `forward`. If the power is neither 0 nor 1, a negative z is treated as 0."""
        if not self.changes_values:
            return z
        with np.errstate(over="ignore"):
            shifted = np.exp(z) if self.power == 0 else np.maximum(z, 0.0) ** (1 / self.power)
        y = shifted - self.offset
        # A result within rounding error of 0 is set to 0, since exactly 0 can mean "no rain".
        return np.where(np.abs(y) < 1e-15 * self.offset, 0.0, y)

    def log_derivative(self, y: np.ndarray) -> np.ndarray:
        """Return log(dz/dy), which turns a log density of z into a log density of y.

        The derivative is power · (y + offset) ** (power − 1), without the first factor if the power
        is 0. The caller must check `changes_values` first, because the identity gives NaN here for
        a y at or below −offset.
        """
        with np.errstate(divide="ignore"):
            log_shifted = np.log(np.maximum(y + self.offset, 0.0))
        return math.log(self.power or 1) + (self.power - 1) * log_shifted

"""The pinball loss of a quantile, whose `error` is the quantile minus the observation."""

import numpy as np


def pinball_slope(error: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """The loss's derivative in the quantile: 1{error > 0} − level."""
    return (error > 0) - level


def pinball_loss(error: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Twice its integral over the levels is the CRPS."""
    return error * pinball_slope(error, level)

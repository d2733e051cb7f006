"""Whether the stated probabilities come true."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayespp.errors import DataError
from bayespp.forecast.forecast import Forecast


def pit_histogram(forecast: Forecast, y: ArrayLike, bins: int = 10, seed: int = 0) -> np.ndarray:
    """The share of randomised PIT values in each bin. Calibrated forecasts give 1 / bins.

    >>> pit_histogram(Forecast.from_parameters("normal", [0, 0], 1), [-1.0, 1.0], bins=2)
    array([0.5, 0.5])
    """
    pit = forecast.pit(y, seed)
    counts = np.histogram(pit[~np.isnan(pit)], bins, (0, 1))[0]
    return counts / max(counts.sum(), 1)


def rank_histogram(
    members: ArrayLike | Forecast, y: ArrayLike, size: int = 9, seed: int = 0
) -> np.ndarray:
    """The share of observations at each rank among the members. Ties fall at random.

    A Forecast stands for `size` members: its quantiles at 1/(size + 1), 2/(size + 1), ….

    >>> rank_histogram([[1, 2], [1, 2]], [0.0, 3.0])
    array([0.5, 0. , 0.5])
    """
    if isinstance(members, Forecast):
        return pit_histogram(members, y, size + 1, seed)
    values, observed = np.asarray(members, dtype=float), np.asarray(y, dtype=float)
    if values.ndim != 2 or observed.shape != values.shape[:1]:
        raise DataError("Give members of shape (rows, members) and one observation a row.")
    complete = ~np.isnan(values.sum(axis=1) + observed)
    values, observed = values[complete], observed[complete, None]
    ranks = (values < observed).sum(axis=1) + np.random.default_rng(seed).integers(
        (values == observed).sum(axis=1) + 1
    )
    return np.bincount(ranks, minlength=values.shape[1] + 1) / max(len(ranks), 1)


def quantile_residuals(forecast: Forecast, y: ArrayLike, seed: int = 0) -> np.ndarray:
    """Φ⁻¹ of the randomised PIT, which is standard normal if calibrated (Dunn and Smyth 1996).

    >>> quantile_residuals(Forecast.from_parameters("normal", 1, 2), 5.0).round(6)
    array([2.])
    """
    return ndtri(np.clip(forecast.pit(y, seed), 1e-15, 1 - 1e-15))


def reliability(forecast: Forecast, y: ArrayLike, threshold: float, bins: int = 10) -> pd.DataFrame:
    """In bins of P(Y > threshold): its mean, how often the event came, and the rows.

    >>> reliability(Forecast.from_members([[0, 2], [0, 2]]), [0.0, 3.0], 1.0).to_numpy()
    array([[0.5, 0.5, 2. ]])
    """
    y = forecast._per_row(y)
    rows = pd.DataFrame({"p": forecast.exceedance(threshold), "event": y > threshold})[
        ~np.isnan(y)
    ].dropna()
    groups = rows.groupby(np.minimum(np.floor(rows.p * bins), bins - 1).astype(int).rename("bin"))
    return groups.agg(forecast=("p", "mean"), observed=("event", "mean"), rows=("p", "size"))

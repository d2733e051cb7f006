"""Whether the stated probabilities come true."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from bayespp.forecast.forecast import Forecast
from bayespp.table.arguments import paired, whole_number


def pit_histogram(forecast: Forecast, y: ArrayLike, bins: int = 10, seed: int = 0) -> np.ndarray:
    """The histogram of the randomised PIT. Calibrated forecasts give 1 / bins in each bin.

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        bins: the number of equal bins from 0 to 1.
        seed: for the draws over point masses.

    Returns:
        Each bin's share of the rows that have a forecast and an observation, of shape (bins,).

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 3], [1, 3]])
        >>> bpp.verify.pit_histogram(forecast, [0.0, 4.0], bins=3)
        array([0.5, 0. , 0.5])
    """
    pit = forecast.pit(y, seed)
    counts = np.bincount(_bin_of(pit[~np.isnan(pit)], bins), minlength=bins)
    return counts / max(counts.sum(), 1)


def rank_histogram(
    members: ArrayLike | Forecast, y: ArrayLike, size: int = 9, seed: int = 0
) -> np.ndarray:
    """The share of observations at each rank among the members. Ties fall at random.

    Args:
        members: of shape (rows, members), or a Forecast. Rows with any NaN are left out.
        y: the observations, of shape (rows,).
        size: how many members a Forecast stands for: its quantiles at 1/(size + 1),
            2/(size + 1), …. A matrix ignores it.
        seed: for the ties.

    Returns:
        Shares from the lowest rank up, of shape (members + 1,), or (size + 1,) for a Forecast.

    Example:
        >>> import bayespp as bpp
        >>> bpp.verify.rank_histogram([[1, 2], [1, 2]], [0.0, 3.0])
        array([0.5, 0. , 0.5])
    """
    if isinstance(members, Forecast):
        return pit_histogram(members, y, whole_number(size, "size") + 1, seed)
    values, observed = paired(members, y, "members")
    complete = ~np.isnan(values.sum(axis=1) + observed)
    below = (values < observed[:, None])[complete].sum(axis=1)
    tied = (values == observed[:, None])[complete].sum(axis=1)
    ranks = below + np.random.default_rng(seed).integers(tied + 1)
    return np.bincount(ranks, minlength=values.shape[1] + 1) / max(len(ranks), 1)


def quantile_residuals(forecast: Forecast, y: ArrayLike, seed: int = 0) -> np.ndarray:
    """Φ⁻¹ of the randomised PIT, which is standard normal if calibrated (Dunn and Smyth 1996).

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        seed: for the draws over point masses.

    Returns:
        One residual a row, of shape (rows,), cut off at about ±7.9.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[1, 2, 3, 4]])
        >>> bpp.verify.quantile_residuals(forecast, 3.5).round(3)
        array([0.674])
    """
    return ndtri(np.clip(forecast.pit(y, seed), 1e-15, 1 - 1e-15))


def reliability(
    forecast: Forecast, y: ArrayLike, threshold: ArrayLike, bins: int = 10
) -> pd.DataFrame:
    """How often a threshold was exceeded, in bins of the forecast's probability.

    Args:
        forecast: a Forecast.
        y: the observations: a number, or one a row by position.
        threshold: the event is y > threshold.
        bins: the number of equal bins from 0 to 1.

    Returns:
        A DataFrame with one row for each `bin` in use, counted from 0: the mean probability
        `forecast`, the frequency `observed`, and the number of `rows`.

    Example:
        >>> import bayespp as bpp
        >>> forecast = bpp.Forecast.from_members([[0, 2], [0, 2]])
        >>> bpp.verify.reliability(forecast, [0.0, 3.0], threshold=1.0).to_dict("index")
        {5: {'forecast': 0.5, 'observed': 0.5, 'rows': 2}}
    """
    y = forecast._values_per_row(y)
    threshold = forecast._values_per_row(threshold, "threshold")
    rows = pd.DataFrame({"p": forecast.exceedance(threshold), "event": y > threshold})
    rows = rows[~np.isnan(y)].dropna()
    groups = rows.groupby(pd.Series(_bin_of(rows.p.to_numpy(), bins), rows.index, name="bin"))
    return groups.agg(forecast=("p", "mean"), observed=("event", "mean"), rows=("p", "size"))


def _bin_of(p: np.ndarray, bins: int) -> np.ndarray:
    """A probability on an edge belongs to the bin above it, on whichever side rounding left it."""
    bins = whole_number(bins, "bins")
    return np.minimum(np.floor(p * bins + 1e-9), bins - 1).astype(int)

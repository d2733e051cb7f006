"""The CORP reliability curve and its consistency band (Dimitriadis, Gneiting and Jordan 2021)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

BAND_LEVEL = 0.9
_BAND_POINTS = 500
_LEAST_DRAWS = 99
_MOST_DRAWS = 999
_DRAWN_ROWS = 10_000_000  # in all, which sets the number of draws between those limits
_POOLS = 20_000
_UNPOOLED_ENDS = 1000
_DIGITS = 12  # chances that agree to so many are tied


class ReliabilityCurve(NamedTuple):
    """Both tables are indexed by chance, in rising order."""

    points: pd.DataFrame  # at each distinct chance: its `rows`, and the fitted `frequency`
    band: pd.DataFrame  # at enough of them to draw it: `low` and `high`


def reliability_curve(
    chances: np.ndarray, happened: np.ndarray, observation: np.ndarray, seed: int = 0
) -> ReliabilityCurve:
    """The isotonic fit of the outcomes on the chances, and where it would lie if they were true.

    Each argument has one value a row. `observation` is numbered from 0; its rows share one draw.
    """
    order = np.argsort(chances)
    chances = chances[order].round(_DIGITS)
    observation = observation[order]
    distinct, starts, rows = np.unique(chances, return_index=True, return_counts=True)
    frequency = _isotonic(happened[order], starts)

    shown = _spread_over(distinct)
    pools = np.union1d(shown, _thinned(len(distinct)))
    pool_starts = starts[pools]
    shown_pools = np.searchsorted(pools, shown)
    rng = np.random.default_rng(seed)
    count = observation.max() + 1
    curves = [
        _isotonic(rng.random(count)[observation] < chances, pool_starts)[shown_pools]
        for _ in range(np.clip(_DRAWN_ROWS // len(chances), _LEAST_DRAWS, _MOST_DRAWS))
    ]
    # Weibull's positions hold a further curve at the stated rate, however few the draws.
    tail = (1 - BAND_LEVEL) / 2
    low, high = np.quantile(curves, [tail, 1 - tail], axis=0, method="weibull")
    return ReliabilityCurve(
        points=pd.DataFrame({"rows": rows, "frequency": frequency}, distinct),
        band=pd.DataFrame({"low": low, "high": high}, distinct[shown]),
    )


def _isotonic(events: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """One frequency for each pool of rows. A pool runs from its start to the next one's."""
    from scipy.optimize import isotonic_regression

    rows = np.diff(starts, append=len(events))
    return isotonic_regression(np.add.reduceat(events, starts, dtype=int) / rows, weights=rows).x


def _spread_over(distinct: np.ndarray) -> np.ndarray:
    """The positions of the chances on either side of each of some even steps."""
    steps = np.linspace(distinct[0], distinct[-1], _BAND_POINTS)
    above = np.searchsorted(distinct, steps)
    return np.union1d(above, np.maximum(above - 1, 0))


def _thinned(count: int) -> np.ndarray:
    """Where the pools of a drawn curve start, among so many distinct chances.

    A curve through very many has long steps, so pooling a few neighbours saves time and hardly
    moves it. Only near its ends are the steps short.
    """
    at = np.arange(count)
    is_near_an_end = np.minimum(at, at[::-1]) < _UNPOOLED_ENDS
    return at[is_near_an_end | (at % (count // _POOLS + 1) == 0)]

"""Relations between columns and the observation that are too exact for a forecast.

Each test takes `x` as (rows, columns), with NaN where a value is missing, and `y` complete.
"""

from typing import NamedTuple

import numpy as np

from bayespp.screening.measures import correlations, correlator, off_mode

_EXACT = 1e-4  # in standard deviations; above the rounding of single precision
_LEAST_EXACT = 5  # distinct values that lie on a line
_LEAST_STEPS = 20  # distinct changes, from one row of a site to the next, that do
_LEAST_ROUNDED = 20  # rows that equal the rounded observation
_LEAST_ORDERED = 100  # rows in perfect order; noise of 1 % of the sd swaps about 15 pairs of them
_LEAST_BINNED = 500  # the same, where only the observation is rounded
_LEAST_LEVELS = 10  # of a rounded observation
_LEAST_CLASS = 8  # rows on each side of a threshold
_LEAST_SPLIT = 30  # rows in all, for a threshold
_CUT = 0.3  # in sd: the most that a threshold leaves between its sides
_SPARE_ROWS = 10  # beyond the coefficients of a linear combination
_MOSTLY_KNOWN = 0.8  # the share of rows that a column needs to enter a combination
_GLANCE = 64  # rows in which most columns are seen to go both ways


class _Order(NamedTuple):
    """What each column does as the observation rises."""

    falls: np.ndarray  # somewhere
    rises: np.ndarray
    is_function: np.ndarray  # it has one value for each observation


def are_copies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which columns are linear in the observation, a usual transform of it, or its rounding."""
    size = np.abs(y)
    forms = [y, np.sqrt(size), np.log1p(size), np.log(np.where(size > 0, size, np.nan)), y * y]
    if off_mode(y) >= _LEAST_ROUNDED:
        forms += [np.round(y, decimals) for decimals in range(3)]
    found = np.zeros(x.shape[1], dtype=bool)
    near = np.flatnonzero(np.abs(correlations(x, y)) > 0.5)
    with_near = correlator(x[:, near])
    for form in forms:
        for j in near[1 - with_near(form) ** 2 < _EXACT**2]:
            found[j] |= len(np.unique(form[~np.isnan(x[:, j] + form)])) >= _LEAST_EXACT
    return found


def are_anomalies(x: np.ndarray, y: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Which columns are linear in the observation but for a constant of each site."""
    order = np.argsort(sites, kind="stable")
    is_pair = np.diff(sites[order]) == 0
    later, earlier = order[1:][is_pair], order[:-1][is_pair]
    x_steps, y_steps = x[later] - x[earlier], y[later] - y[earlier]
    found = 1 - correlations(x_steps, y_steps) ** 2 < _EXACT**2
    for j in np.flatnonzero(found):
        found[j] = len(np.unique(y_steps[~np.isnan(x_steps[:, j])])) >= _LEAST_STEPS
    return found


def are_monotone(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which columns never go against the observation's order, in too many rows for luck."""
    found = np.zeros(x.shape[1], dtype=bool)
    at_a_glance = _order_of(x[:_GLANCE], y[:_GLANCE])
    open_ = np.flatnonzero(~(at_a_glance.falls & at_a_glance.rises))
    if not len(open_):
        return found
    whole = _order_of(x[:, open_], y)
    for at in np.flatnonzero(whole.falls != whole.rises):
        values = x[:, open_[at]]
        known = ~np.isnan(values)
        found[open_[at]] = _is_beyond_luck(values[known], y[known], whole.is_function[at])
    return found


def _order_of(x: np.ndarray, y: np.ndarray) -> _Order:
    order = np.argsort(y)
    starts = np.unique(y[order], return_index=True)[1]
    lows = np.fmin.reduceat(x[order], starts)  # (distinct observations, columns)
    highs = np.fmax.reduceat(x[order], starts)
    return _Order(
        falls=np.logical_or.reduce(lows[1:] < np.fmax.accumulate(highs)[:-1]),
        rises=np.logical_or.reduce(highs[1:] > np.fmin.accumulate(lows)[:-1]),
        is_function=~np.logical_or.reduce(highs > lows),
    )


def _is_beyond_luck(x: np.ndarray, y: np.ndarray, is_function: bool) -> bool:
    if not is_function:
        levels = len(np.unique(y))
        return levels >= _LEAST_ORDERED or (
            levels >= _LEAST_LEVELS and off_mode(y) >= _LEAST_BINNED
        )
    is_indicator = len(np.unique(x)) == 2
    if is_indicator and np.abs(y[x == x.max(), None] - y[x == x.min()]).min() > _CUT * y.std():
        return False  # two regimes that lie far apart, not a threshold
    enough = len(y) >= _LEAST_SPLIT if is_indicator else off_mode(y) >= _LEAST_ORDERED
    return enough and off_mode(x) >= _LEAST_CLASS


def combination(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which columns add up to the observation, with some weights; none if no sum does."""
    found = np.zeros(x.shape[1], dtype=bool)
    usable = np.flatnonzero((~np.isnan(x)).mean(axis=0) >= _MOSTLY_KNOWN)
    rows = ~np.isnan(x[:, usable]).any(axis=1)
    room = len(np.unique(y[rows])) - _SPARE_ROWS
    if room < 2:
        return found
    strength = np.abs(correlations(x[:, usable], y))
    usable = usable[np.argsort(-strength, kind="stable")[: max(room, rows.sum() // 4)]]
    design = _standardised(x[rows][:, usable])
    target = _standardised(y[rows])
    weights = np.linalg.lstsq(design.T @ design, design.T @ target, rcond=_EXACT**3)[0]
    needed = np.abs(weights) > 10 * _EXACT
    if np.std(target - design @ weights) < _EXACT and needed.sum() <= room:
        found[usable[needed]] = True
    return found


def _standardised(values: np.ndarray) -> np.ndarray:
    sd = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(sd > 0, sd, 1.0)

"""Columns that were computed from a forecast's error, such as a PIT or an absolute error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespp.screening.measures import correlator, ranks

_FORECASTS = 6  # the columns that follow the observation best, whose errors are tried
_LEAST_SIDE = 10  # rows with an error of each sign
_LEAST_SPREAD = 0.2  # of the observation's sd; with less, a column is no forecast in its units
_NEUTRAL = np.array([0.0, 0.5, 1.0])  # an error, a PIT and a ratio, when the forecast is right
_SMALL_ERROR = 0.25  # of the median; without such errors, their sign is a regime's bias
_SAME = 0.97  # the rank correlation of a column that merely restates another
_EXACT_SIZE = 0.998  # rank correlation with the error's size, which only rounding keeps from 1
_NEAR_SIZE = 0.95  # likewise for a score such as the CRPS; an honest spread stays below 0.9
_UNRELATED = 0.6  # rank correlation that such a score may have with the forecast or signed error


class _Span(NamedTuple):
    least: np.ndarray  # (columns,)
    most: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "_Span":
        return cls(np.fmin.reduce(x), np.fmax.reduce(x))


def made_from_errors(x: np.ndarray, y: np.ndarray) -> dict[int, int]:
    """For each such column of `x` (rows, columns), the column of the forecast."""
    ranked = ranks(x)
    correlations = correlator(ranked)
    skill = correlations(ranks(y))
    found: dict[int, int] = {}
    for forecast in np.argsort(-skill, kind="stable")[:_FORECASTS].tolist():
        error = y - x[:, forecast]
        if forecast in found or min(np.sum(error > 0), np.sum(error < 0)) < _LEAST_SIDE:
            continue
        if np.nanstd(x[:, forecast]) < _LEAST_SPREAD * y.std():
            continue
        likeness = np.abs(correlations(ranked[:, forecast]))
        telling = _tell_sign(x, error) | _tell_size(correlations, error, likeness)
        for column in np.flatnonzero(telling & (np.fmax(likeness, np.abs(skill)) < _SAME)).tolist():
            known = error[~np.isnan(x[:, column])]
            if min(np.sum(known > 0), np.sum(known < 0)) >= _LEAST_SIDE:
                found.setdefault(column, forecast)
    return found


def _tell_sign(x: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Which columns are on one side of a neutral value just when the forecast was too low."""
    found = np.zeros(x.shape[1], dtype=bool)
    size = np.abs(error[~np.isnan(error)])
    if size.min() > _SMALL_ERROR * np.median(size):
        return found
    sides = [_Span.of(x[error > 0]), _Span.of(x[error < 0])]
    for above, below in sides, sides[::-1]:
        is_between = (below.most <= _NEUTRAL[:, None]) & (_NEUTRAL[:, None] <= above.least)
        # A flag for a change of bias takes sides too, but has one value on each.
        found |= is_between.any(axis=0) & (above.most > above.least) & (below.least < below.most)
    return found


def _tell_size(
    correlations: Callable[[np.ndarray], np.ndarray], error: np.ndarray, likeness: np.ndarray
) -> np.ndarray:
    with_size = correlations(ranks(np.abs(error)))
    if with_size.max() <= _NEAR_SIZE:
        return np.zeros(len(with_size), dtype=bool)
    with_sign = np.abs(correlations(ranks(error)))
    is_score = (with_size > _NEAR_SIZE) & (np.fmax(with_sign, likeness) < _UNRELATED)
    return is_score | ((with_size > _EXACT_SIZE) & (with_sign < _SAME))

"""Observations that lie far from the best forecast, given the table's usual errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import pdtr

from bayespp.arrays import chunks
from bayespp.screening.absurd import has_uneven_sides, is_lopsided
from bayespp.screening.measures import correlations, group_medians, group_sizes, ranks
from bayespp.screening.sheet import Positions, Sheet
from bayespp.screening.values import floats, group_codes, matrix, without_codes

_SAMPLE = 400  # rows that choose the forecast
_TYPICAL = 20_000  # rows that give a large table's usual error
_LEAST_ROWS = 10  # fewer say nothing of the usual error
_LEAST_GROUP = 5  # rows that give a station a bias, or a lead an error, of its own
_LEAST_SKILL = 0.5  # the rank correlation that makes a column a forecast
_FALSE_ALARMS = 1e-3  # a table, with errors as heavy-tailed as is assumed
_LIGHT_FALSE_ALARMS = 0.01  # likewise for exponential tails, which overstate most light ones
_LEAST_LIMIT = 21.0  # medians, or 14 standard deviations of normal errors
_ALONE = 8.0  # times the next error; t with 3 df does that once in 500 tables
_T3_LEVELS = {0.1: 3.08, 0.05: 4.16, 0.01: 7.64}  # share of |t, 3 df| beyond so many medians
_T3_TAIL = 4.93  # far out, that share is this over the cube of the medians
_FEW_ROWS = 100.0  # widens the limit where the usual error is itself uncertain
_COMPANIONS = 0.5  # of the limit: enough for an extreme value, once another has passed it
_EXTREME = 0.001  # the share of observations at each end that mark the extremes
_BEYOND = 0.6  # of the usual range; true records lie closer to those marks
_LEAD_ROLES = ["lead_hours", "model"]  # each of their values has a usual error of its own
_MOST_SHARE = 0.05  # more rows than this are a regime, not slips


class Departures(NamedTuple):
    rows: np.ndarray  # a mask of those whose observation is at fault
    wild: np.ndarray  # and of those whose forecast is
    forecast: str | None  # None where the station's median had to serve

    @classmethod
    def none(cls, rows: int) -> "Departures":
        return cls(np.zeros(rows, dtype=bool), np.zeros(rows, dtype=bool), None)


class _Faults(NamedTuple):
    """Masks of the rows that were looked at."""

    of_observation: np.ndarray
    of_forecast: np.ndarray


class _Reference(NamedTuple):
    name: str | None
    values: np.ndarray
    slope: float

    def expected(self, rows: Positions) -> np.ndarray:
        """In the response's units, up to a bias."""
        return self.slope * self.values[rows]


def departures(sheet: Sheet, y: np.ndarray) -> Departures:
    """`y` is the response, with NaN for what is known to be wrong."""
    known = ~np.isnan(y)
    far = Departures.none(len(y))
    if np.count_nonzero(known) < _LEAST_ROWS:
        return far
    reference = _reference(sheet, sheet.sample(known, _SAMPLE))
    is_small = len(sheet.order) == len(y)
    rows = np.arange(len(y)) if is_small else _worth_a_look(y, reference, sheet.sites, sheet.order)
    faults = _faults(sheet, rows, y[rows], reference.expected(rows))
    far.rows[rows] = faults.of_observation
    far.wild[rows] = faults.of_forecast
    return far._replace(forecast=reference.name)


def _faults(sheet: Sheet, rows: np.ndarray, y: np.ndarray, expected: np.ndarray) -> _Faults:
    """Among the `rows`, which `y` and `expected` belong to."""
    nothing = _Faults(np.zeros(len(y), dtype=bool), np.zeros(len(y), dtype=bool))
    known = ~np.isnan(y)
    if np.count_nonzero(known) < _LEAST_ROWS:
        return nothing
    sites = pd.factorize(sheet.sites[rows])[0]
    error = np.abs(_unbiased(y - expected, sites))
    misses = error[error > 0]
    if len(misses) < _LEAST_ROWS - 1 or misses.max() <= _LEAST_LIMIT * np.median(misses):
        return nothing
    anomaly = _unbiased(y, sites)
    if is_lopsided(y[known]) and has_uneven_sides(anomaly[known]):
        return nothing  # a downpour may be any distance from its forecast
    # However good the forecast, a miss within the weather's own range may be weather.
    low, high = np.nanquantile(anomaly, [0.1, 0.9], method="nearest")
    wide = error > high - low
    if high == low or not wide.any():
        return nothing
    leads = group_codes(sheet.table.filter(_LEAD_ROLES).take(rows), _LEAD_ROLES)
    scaled = error / _usual_errors(error, y - expected, sites, leads)
    independent = len(pd.unique(sheet.observation_keys(rows)[error > 0]))
    limit = _limit(scaled[scaled > 0], round(len(sheet.table) / len(rows) * independent))
    most = max(1, _MOST_SHARE * known.sum())
    # A wild forecast is no fault of the observation.
    is_wild = error >= 2 * np.abs(anomaly) + 2 * (high - low)
    wild = is_wild & (scaled > limit)
    found = nothing._replace(of_forecast=wild) if wild.sum() <= most else nothing
    wide &= ~is_wild
    far = wide & (scaled > limit)
    if not far.any() or far.sum() > most:
        return found
    lowest, highest = np.quantile(y[known], [_EXTREME, 1 - _EXTREME])
    is_extreme = np.fmax(lowest - y, y - highest) > _BEYOND * (high - low)
    far |= wide & is_extreme & (error > _COMPANIONS * limit * np.nanmedian(error))
    return found._replace(of_observation=far)


def _worth_a_look(
    y: np.ndarray, reference: _Reference, sites: np.ndarray, sampled: np.ndarray
) -> np.ndarray:
    """The rows of a large table's sites that have a suspect or few rows, and then of some others.

    This first look takes means in place of medians, and leaves a margin for that.
    """
    counts, sums = np.zeros((2, sites.max() + 1))
    for some in chunks(len(y)):
        errors = y[some] - reference.expected(some)
        known = ~np.isnan(errors)
        np.add.at(counts, sites[some], known * 1.0)
        np.add.at(sums, sites[some], np.where(known, errors, 0.0))
    means = sums / np.maximum(counts, 1)

    def sizes(rows: Positions) -> np.ndarray:
        return np.abs(y[rows] - reference.expected(rows) - means.take(sites[rows]))

    is_chosen = counts < _LEAST_ROWS
    limit = _COMPANIONS * _LEAST_LIMIT * np.nanmedian(sizes(sampled[:_TYPICAL]))
    for some in chunks(len(y)):
        is_chosen[sites[some][sizes(some) > limit]] = True
    if not is_chosen.any():
        return np.zeros(0, dtype=int)
    is_chosen[:: len(sites) // len(sampled)] = True
    return np.flatnonzero(is_chosen[sites])


def _unbiased(values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Less the site's median, or the table's where the site has few rows."""
    medians = group_medians(values, sites)
    is_few = group_sizes(values, sites) < _LEAST_GROUP
    return values - (np.where(is_few, np.nanmedian(values), medians) if is_few.any() else medians)


def _reference(sheet: Sheet, rows: np.ndarray) -> _Reference:
    """The column that follows the response best within sites, scaled to it."""
    table, names = sheet.table, sheet.names
    values = [sheet.numbers(rows), without_codes(floats(table[sheet.response].take(rows)))]
    anomalies = _within_sites(np.column_stack(values), sheet.sites[rows])
    x = anomalies[:, :-1]
    observed = anomalies[:, -1]
    coverage = (~np.isnan(x)).mean(axis=0)
    skill = np.abs(correlations(ranks(x), ranks(observed))) * np.sqrt(coverage)
    if skill.max(initial=0) < _LEAST_SKILL:
        return _Reference(None, np.zeros(len(table)), 0.0)
    best = int(skill.argmax())
    both = ~np.isnan(x[:, best] + observed)
    forecast = _tamed(x[both, best])
    variance = forecast @ forecast
    slope = forecast @ _tamed(observed[both]) / variance if variance > 0 else 0.0
    return _Reference(names[best], matrix(table, [names[best]]).ravel(), slope)


def _within_sites(values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Columns less their sites' medians. Sites with few rows in the sample count as one."""
    return values - group_medians(values, np.where(np.bincount(sites)[sites] > 2, sites, -1))


def _tamed(values: np.ndarray) -> np.ndarray:
    """Centred, with the outer tenths drawn in."""
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    clipped = np.clip(values, low, high)
    return clipped - clipped.mean()


def _usual_errors(
    error: np.ndarray, biased: np.ndarray, sites: np.ndarray, leads: np.ndarray
) -> np.ndarray:
    """For each row, the median error of the table, its site or its lead, whichever is largest."""
    error = np.where(error > 0, error, np.nan)  # a median's own row, or a tie of rounded values
    usual = np.full(len(error), np.nanmedian(error))
    for groups in sites, leads:
        enough = group_sizes(error, groups) >= _LEAST_GROUP - 1
        usual = np.fmax(usual, np.where(enough, group_medians(error, groups), np.nan))
    bias_unknown = group_sizes(biased, sites) < _LEAST_GROUP
    with_bias = np.nanmedian(np.abs(biased - np.nanmedian(biased)))
    return np.where(bias_unknown, np.fmax(usual, with_bias), usual)


def _limit(scaled: np.ndarray, independent: int) -> float:
    """The largest honest error, in medians.

    Tails are taken to be as heavy as Student's t with 3 df, unless the table shows that they are
    lighter; then they are taken to be exponential.
    """
    for share, level in _T3_LEVELS.items():
        seen = np.mean(scaled > level)
        if seen < share / 2 and pdtr(seen * independent, share * independent) < _FALSE_ALARMS:
            return max(_LEAST_LIMIT, float(np.log2(independent / _LIGHT_FALSE_ALARMS)))
    share = max(_T3_LEVELS)
    stretch = max(1.0, np.quantile(scaled, 1 - share, method="lower") / _T3_LEVELS[share])
    doubt = _FEW_ROWS ** (1 / independent)
    heavy = stretch * np.cbrt(_T3_TAIL * independent / _FALSE_ALARMS)
    runner_up = np.quantile(scaled, 1 - 1 / independent, method="lower")
    return float(doubt * min(heavy, max(_LEAST_LIMIT, _ALONE * runner_up)))

"""The check for target leakage if the response is a class or a compass direction.

The response is the observed column that is forecast. A predictor *leaks* if it was computed from
the observation, or if both were computed from the same measurement, as frost is from the observed
temperature. Such a predictor is not known when a forecast is made. The check looks for relations
that are too exact for a real forecast, so it misses a leak to which noise was added.

The argument `data` wraps the training table, a pandas DataFrame with one row per forecast. Its
`coding` holds the type of the response, and `cleaned_columns` returns columns as floats, with NaN
for invalid values. `rows` holds the positions of a sample of rows, `y` their observations, and `x`
one predictor. Rows with different lead times can share an observation, and `is_first` marks one row
for each. A *site* is a station, or one group of its rows if groups are fitted separately.
A `Leak` holds the names of the leaking predictors, and a sentence that gives the evidence.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.leaks import Leak, is_fixed_by_site_and_hour, sample_observed_rows

_SAMPLE_ROWS = 20_000  # A large sample is needed to include enough cases of a rare class.
_MAX_LABELS = 12  # A predictor with more distinct values is treated as a measurement.
# A good forecast may be right in all rows by chance, unless each outcome is observed this often.
_MIN_OBSERVATIONS = 20
# Only close cases can show that a threshold is exact. They lie within this many standard deviations
# of it. If there are `_MIN_OBSERVATIONS` of them, a forecast whose errors have a quarter of its own
# standard deviation puts about eight on the wrong side.
_CLOSE_DISTANCE = 0.25
_MIN_CLOSE_PER_SIDE = 5
# A copy of a direction differs from it by a constant angle, within this many degrees. That allows
# for rounding to tens of degrees.
_MAX_COPY_ERROR = 5.001


def detect_typed_leaks(data: CheckedTable) -> list[Leak]:
    """Return the predictors that reveal the observed class or direction."""
    rows = sample_observed_rows(data, data.observations, _SAMPLE_ROWS)
    if len(rows) < 2 * _MIN_OBSERVATIONS:
        return []
    y = data.observations[rows]
    is_first = ~pd.Index(data.observation_hashes(rows)).duplicated()
    is_circular = data.coding.type == "circular"
    leaks = []
    for name in sorted(data.predictors):
        x = _read_predictor(data, name, rows)
        has_value = ~np.isnan(x)
        if np.count_nonzero(has_value & is_first) < 2 * _MIN_OBSERVATIONS:
            continue
        sample = x[has_value], y[has_value], is_first[has_value]
        if is_circular:
            reason = _explain_direction_leak(*sample)
        else:
            reason = _explain_class_leak(*sample, is_ordered=data.coding.type != "categorical")
        if reason and not _is_known_in_advance(data, rows[has_value], x[has_value]):
            leaks.append(Leak([name], f"`{name}` {reason.format(f'`{data.response}`')}"))
    return leaks


def _read_predictor(data: CheckedTable, name: str, rows: np.ndarray) -> np.ndarray:
    """Return a predictor as floats, with the distinct values of a categorical one numbered from 0.

    The result is all NaN for a column of times, or one with more than `_MAX_LABELS` categories.
    """
    if data.dtypes[name].kind in "fiub":  # These are floats, integers and booleans.
        return data.cleaned_columns([name], rows)[:, 0]
    codes, labels = pd.factorize(data.table[name].take(rows))
    is_usable = data.dtypes[name].kind == "O" and len(labels) <= _MAX_LABELS
    return np.where(is_usable & (codes >= 0), codes, np.nan)


def _is_known_in_advance(data: CheckedTable, rows: np.ndarray, x: np.ndarray) -> bool:
    """Return whether a predictor depends only on the site, or on the site and the hour of the day.

    The second case applies only to a predictor with few values, such as an indicator of daylight.
    """
    sites = data.site_codes[rows]
    is_repeated = len(np.unique(sites)) <= len(rows) - _MIN_OBSERVATIONS
    if is_repeated and pd.Series(x).groupby(sites).nunique().max() == 1:
        return True
    return is_fixed_by_site_and_hour(data, rows, x)


def _list_events(y: np.ndarray, is_ordered: bool) -> Iterator[np.ndarray]:
    """Yield a mask of the rows in each class, or for ordered classes in that or a lower class."""
    for value in np.unique(y):
        event = y <= value if is_ordered else y == value
        if not event.all():
            yield event


def _explain_class_leak(
    x: np.ndarray, y: np.ndarray, is_first: np.ndarray, is_ordered: bool
) -> str | None:
    """Return a phrase that says how `x` reveals a class, with {} for the response, or else None."""
    has_few_values = len(pd.unique(x)) <= _MAX_LABELS
    for event in _list_events(y, is_ordered):
        if min(event[is_first].sum(), (~event[is_first]).sum()) < _MIN_OBSERVATIONS:
            continue
        if has_few_values and not np.isin(pd.unique(x[event]), pd.unique(x[~event])).any():
            return "tells without exception whether {} has a certain class"
        for lower in () if has_few_values else (event, ~event):
            if _is_exact_threshold(x, lower, is_first):
                return "has a threshold that separates classes of {} without exception"
    return None


def _is_exact_threshold(x: np.ndarray, lower: np.ndarray, is_first: np.ndarray) -> bool:
    """Return whether `x` is smaller in all rows of the mask `lower`, despite many close cases."""
    below, above = x[lower].max(), x[~lower].min()
    if below >= above:
        return False
    is_close = is_first & (np.abs(x - (below + above) / 2) < _CLOSE_DISTANCE * x.std())
    counts = np.count_nonzero(is_close & lower), np.count_nonzero(is_close & ~lower)
    return bool(min(counts) >= _MIN_CLOSE_PER_SIDE and sum(counts) >= _MIN_OBSERVATIONS)


def _explain_direction_leak(x: np.ndarray, y: np.ndarray, is_first: np.ndarray) -> str | None:
    """Return a phrase that says how `x` reveals a direction, with {} for the response, or None."""
    if not _is_constant_angle(y) and any(_is_constant_angle(y - sign * x) for sign in (1, -1)):
        return "is a copy of {}, perhaps rotated or rounded"
    # The eastward component of the observed wind changes its sign exactly where the sine of the
    # direction does, and the northward component where the cosine does.
    for component in np.sin(np.radians(y)), np.cos(np.radians(y)):
        is_signed = (np.abs(component) > 0.01) & (x != 0)  # Rounding may have removed the sign.
        agrees = (x > 0)[is_signed] == (component > 0)[is_signed]
        # Only directions within about 15 degrees of the change of sign would mislead a forecast.
        is_close = is_first & is_signed & (np.abs(component) < 0.25)
        counts = np.count_nonzero(is_close & (x > 0)), np.count_nonzero(is_close & (x < 0))
        if min(counts) >= _MIN_OBSERVATIONS // 2 and (agrees.all() or not agrees.any()):
            return "always has the sign of a component of the wind whose direction is {}"
    return None


def _is_constant_angle(degrees: np.ndarray) -> bool:
    """Return whether all angles lie within `_MAX_COPY_ERROR` degrees of one direction."""
    deviations = (degrees - degrees[0] + 180) % 360 - 180
    return bool(np.ptp(deviations) <= 2 * _MAX_COPY_ERROR)

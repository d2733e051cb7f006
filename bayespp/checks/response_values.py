"""Checks for values of the response that probably mean something other than they appear to.

The response is the observed column that is forecast. The argument `data` wraps the training table,
a pandas DataFrame with one row per forecast. Its `coding` holds the type of the response and the
labels of any classes, and its `observations` are the response as floats. Each `Finding` describes a
likely fault by a short code, a message, and the columns and rows that it affects.
"""

import re
from collections import Counter
from difflib import SequenceMatcher
from itertools import combinations

import numpy as np

from bayespp.checks.checked_table import CheckedTable
from bayespp.checks.findings import Finding
from bayespp.errors import format_list
from bayespp.table.columns import describe_rows
from bayespp.table.directions import find_speed_column

_MAX_MISSPELLINGS = 3  # A label that occurs more often is taken to be intended.
_MIN_SIMILARITY = 0.65  # This admits two swapped letters in a word of three.
_MIN_CALM_SHARE = 0.01  # Fewer calms than this share of the observations do little harm.
_SPIKE_RATIO = 2  # The direction 0 must be this many times as frequent as expected.
_SPIKE_STANDARD_ERRORS = 4


def check_similar_classes(data: CheckedTable) -> list[Finding]:
    """Report classes that are probably two spellings of one.

    Their labels differ only in letter case or spacing, as "Rain" and "rain" do, or one of them is
    very rare and resembles the other, as "yse" resembles "yes".
    """
    labels = [label for label in data.coding.classes if isinstance(label, str)]
    if not labels or data.response is None:
        return []
    counts = Counter(data.coding.labels(data.observations))
    similar = []
    for pair in combinations(labels, 2):
        first, second = (re.sub(r"[\s_]+", "", label).casefold() for label in pair)
        rarer, commoner = sorted(counts[label] for label in pair)
        is_rare = 0 < rarer <= min(_MAX_MISSPELLINGS, commoner / 20)
        # Labels that differ in a digit, such as "level 1" and "level 2", are not misspellings.
        same_digits = re.findall(r"\d", first) == re.findall(r"\d", second)
        is_alike = same_digits and SequenceMatcher(None, first, second).ratio() >= _MIN_SIMILARITY
        if first == second or (is_rare and is_alike):
            similar.append(pair)
    if not similar:
        return []
    listed = format_list(" and ".join(map(repr, pair)) for pair in similar)
    message = (
        f"`{data.response}` has classes that differ only in letter case or spacing, or by a likely "
        f"misspelling ({listed}). Each of them is forecast separately. If they mean the same, "
        "spell them in the same way."
    )
    return [Finding("similar_classes", message, (data.response,))]


def check_calms_as_north(data: CheckedTable) -> list[Finding]:
    """Report an excess of directions of exactly 0, which many archives write for a calm.

    Nothing is reported if the table has the matching speed, because the directions in a calm have
    then been set to missing already.
    """
    if data.response is None or find_speed_column(data.table.columns, data.response):
        return []
    rows = np.flatnonzero(~np.isnan(data.observations))
    # Rows that share an observation have the same hash, and only one of them is counted.
    _, distinct = np.unique(data.observation_hashes(rows), return_index=True)
    directions, counts = np.unique(data.observations[rows[distinct]], return_counts=True)
    if len(directions) < 5 or directions[0] != 0:
        return []
    # Directions are rounded, so the count of north is estimated from the two nearest values on each
    # side. A prevailing northerly wind is allowed for by extrapolating along a Gaussian curve.
    nearest, second_nearest = counts[[1, -1]].max(), counts[[2, -2]].max()
    expected = nearest * max(nearest / second_nearest, 1) ** (1 / 3)
    # Observers also prefer round numbers, so a finely resolved 0 is compared with 10 and 350 too.
    is_round = np.isin(directions, [10, 350]) & (len(directions) > 36)
    expected = max(expected, counts[is_round].max(initial=0))
    limit = _SPIKE_RATIO * expected + _SPIKE_STANDARD_ERRORS * np.sqrt(expected + 1)
    if counts[0] <= limit or counts[0] - expected < _MIN_CALM_SHARE * len(distinct):
        return []
    is_north = data.observations == 0
    message = (
        f"`{data.response}` is exactly north (0 or 360) {describe_rows(data.table.index, is_north)}"
        ", which is far more often than the neighbouring directions. If 0 stands for a calm, set "
        "those directions to missing. That is done automatically if the table has the observed "
        "speed under a matching name, as `wind_speed` matches `wind_direction`."
    )
    return [Finding("calm_as_north", message, (data.response,), is_north)]

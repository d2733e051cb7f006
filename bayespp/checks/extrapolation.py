"""Warn about forecasts whose predictors or lead time lie far outside their training range.

A statistical model may be fitted separately to each group of rows that share their values in some
columns, `by`. A forecast then depends only on its own group's training rows, so a value that is
ordinary in the whole table can be far outside the range that matters.

`record_group_ranges` runs after fitting. For each group and column, it stores the range (the
minimum and the maximum) and two *limits*. The limits lie a *margin* below and above the range, and
a value beyond them counts as far outside it. They are stored as `GroupRanges`, a dictionary with
the columns `by`, each group's values in them as text (`keys`), the `names` of the summarized
columns, and the array of `bounds` that `_bounds` returns.

The two `warn_about_` functions run before predicting. A `Schema` describes the training table, and
is saved with the fitted model. Its `ranges` are those of the whole table, and are called the
overall ranges. Its `response` names the column of observations, and its `ensembles` lists the
members' columns for each ensemble. A model file of release 1.1.0 or earlier has no ranges by group.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.arrays import starts_from_lengths
from bayespp.errors import disabled_codes, format_count, warn
from bayespp.table.columns import find_column, numeric_column_batches
from bayespp.table.group_ranges import GroupRanges
from bayespp.table.labels import group_rows
from bayespp.table.members import source_column
from bayespp.table.outliers import IMPLAUSIBLE_SPANS, is_in_other_temperature_unit, without_codes
from bayespp.table.schema import Ranges, Schema, direction_columns

_WARNING_CODE = "outside_training_range"  # A user can turn off the warnings by this name.
_LEAD_COLUMN = "lead_hours"
# The basic margin is this many times the width of the range. For a few hundred normally distributed
# values, a limit is then about 14 standard deviations from their mean, which leaves room for a
# change of season.
_MARGIN_WIDTHS = 2.0
# If one end of the range is r times as far from the mean as the other, with r > 1, the margin at
# that end is multiplied by r to this power. In simulations with 100 training values, a new value
# then lies beyond the limits with a probability of at most 1e-5, for gamma, standard lognormal and
# Student's t(4) variables.
_TAIL_EXPONENT = 0.75
# The range of n values is narrower than a share ε of its usual width with a probability of about
# ε^(n − 1). The margin is therefore multiplied by this number to the power 1 / (n − 1).
_SMALL_SAMPLE_FACTOR = 1e6
# A column that was constant in a group may change by this share of its range in the whole table.
_CONSTANT_MARGIN = 0.25
# Errors grow roughly in proportion to the lead time, so the forecast distribution is clearly too
# narrow beyond 1.5 times the longest lead time in training. Too short a lead time only makes it too
# wide, so the lower limit is more lenient. Both limits are moved outward by some hours, for models
# that were trained only on very short lead times.
_LONG_LEAD_FACTOR, _LONG_LEAD_HOURS = 1.5, 6.0
_SHORT_LEAD_FACTOR, _SHORT_LEAD_HOURS = 0.5, 12.0


class _FarValues(NamedTuple):
    """The values of one column that are far outside a training range."""

    rows: np.ndarray  # A mask with one entry per row of the table.
    description: str  # The range, its group and an example, as the end of a sentence.


def record_group_ranges(
    schema: Schema, table: pd.DataFrame, groupings: Mapping[tuple[str, ...], Collection[str]]
) -> Schema:
    """Return the schema with the ranges of the predictors and the lead time in each group.

    Args:
        schema: the description of the training table, with its overall ranges.
        table: the training table. Only its rows with an observation count.
        groupings: a mapping from each tuple of `by` columns to the predictors that are used with
            it. There can be several, because a model may contain models with other `by` columns.
    """
    if schema.response not in table:
        return schema
    is_observed = table[schema.response].notna().to_numpy()
    directions = direction_columns(schema)  # No compass direction is extreme.
    records = []
    for by, predictors in groupings.items():
        # `group_rows` maps each group's key, the tuple of its `by` values, to its row positions.
        rows_by_key = group_rows(table, by) if by else {(): np.arange(len(table))}
        names = [name for name in predictors if name in schema.ranges and name not in directions]
        statistics = _summarize(
            table, [*names, _LEAD_COLUMN], schema, rows_by_key.values(), is_observed
        )
        if statistics:
            keys = np.array(list(rows_by_key), dtype=str).reshape(len(rows_by_key), len(by))
            bounds = _bounds(list(statistics), np.stack(list(statistics.values()), axis=1))
            records.append(GroupRanges(by=by, keys=keys, names=tuple(statistics), bounds=bounds))
    return replace(schema, group_ranges=tuple(records))


def _summarize(
    table: pd.DataFrame,
    names: list[str],
    schema: Schema,
    groups: Collection[np.ndarray],
    is_observed: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the minimum, maximum, sum and count of each column, with the axes (4, groups).

    `groups` holds the row positions of each group. The members of an ensemble are pooled.
    """
    order = np.concatenate(list(groups))
    starts = starts_from_lengths(np.array([len(rows) for rows in groups]))
    is_observed = is_observed[order]
    ensemble_names = _ensemble_names(schema)
    statistics: dict[str, np.ndarray] = {}
    # The columns are read a few at a time. Each `batch` has their `names`, and their `values` with
    # the axes (columns, rows).
    for batch in numeric_column_batches(table, names):
        values = batch.values if len(groups) == 1 else batch.values.take(order, axis=1)
        # The overall ranges were computed without extreme outliers, so this leaves those out too.
        overall = np.array([schema.ranges.get(name, (-np.inf, np.inf)) for name in batch.names])
        is_used = (values >= overall[:, :1]) & (values <= overall[:, 1:]) & is_observed
        counts = np.add.reduceat(is_used, starts, axis=1, dtype=int)
        uses_all_values = is_used.all()
        totals = np.add.reduceat(
            values if uses_all_values else np.where(is_used, values, 0), starts, 1
        )
        values = values if uses_all_values else np.where(is_used, values, np.nan)
        lows, highs = np.fmin.reduceat(values, starts, 1), np.fmax.reduceat(values, starts, 1)
        for name, new in zip(batch.names, np.stack([lows, highs, totals, counts], 1), strict=True):
            old = statistics.setdefault(_range_name(name, ensemble_names), new)
            if old is not new:
                old[0], old[1] = np.fmin(old[0], new[0]), np.fmax(old[1], new[1])
                old[2:] += new[2:]
    return statistics


def _bounds(names: list[str], statistics: np.ndarray) -> np.ndarray:
    """Turn minima, maxima, sums and counts into minima, maxima, lower limits and upper limits.

    Both arrays have the axes (4, names, groups). The margin is wider at the end of the range that
    has a long tail, such as the upper end for rain. It is at most `IMPLAUSIBLE_SPANS` (30) times
    the width of the range, before it is widened for a small group by `_SMALL_SAMPLE_FACTOR`.
    """
    lows, highs, totals, counts = statistics
    with np.errstate(all="ignore"):  # An empty group gets NaN, and a constant one a width of 0.
        means = totals / counts
        skew = ((highs - means) / (means - lows)) ** _TAIL_EXPONENT
        tail_factors = np.fmax(np.array([1 / skew, skew]), 1.0)
        widths = np.minimum(_MARGIN_WIDTHS * tail_factors, IMPLAUSIBLE_SPANS)
        margins = widths * (highs - lows) * _SMALL_SAMPLE_FACTOR ** (1 / (counts - 1))
    overall_widths = np.fmax.reduce(highs, axis=1) - np.fmin.reduce(lows, axis=1)
    constant_margins = np.where(overall_widths > 0, _CONSTANT_MARGIN * overall_widths, np.nan)
    margins = np.where(highs == lows, constant_margins[:, None], margins)
    bounds = np.array([lows, highs, lows - margins[0], highs + margins[1]])
    if _LEAD_COLUMN in names:
        lead = names.index(_LEAD_COLUMN)
        bounds[2, lead] = _SHORT_LEAD_FACTOR * lows[lead] - _SHORT_LEAD_HOURS
        bounds[3, lead] = _LONG_LEAD_FACTOR * highs[lead] + _LONG_LEAD_HOURS
    return bounds


def _ensemble_names(schema: Schema) -> dict[str, str]:
    """Map the column of each ensemble member to the column of the ensemble's first member."""
    return {name: members[0] for members in schema.ensembles for name in members}


def _range_name(column: str, ensemble_names: Mapping[str, str]) -> str:
    """Return the name under which a column's range is recorded. An ensemble has only one.

    The members `t2m[0]` and `t2m[1]` both have the range of `t2m`, the name that `source_column`
    returns for them. So do statistics of the members such as `t2m[max]`, which can replace them
    when a gridded file is read. The standard deviation `t2m[sd]` has a range of its own. Members
    without brackets in their names share the range of the first member, which `ensemble_names`
    gives.
    """
    if column.endswith("]") and not column.endswith("[sd]"):
        return source_column(column)
    return ensemble_names.get(column, column)


def warn_about_predictors(
    table: pd.DataFrame, schema: Schema, ranges: Ranges, extremes: Ranges
) -> None:
    """Issue one warning for all predictors that have values far outside their training range.

    Args:
        table: the table to predict.
        schema: the description of the training table.
        ranges: the range of each column in the whole training table.
        extremes: the minimum and maximum in `table` of each column that is to be checked.
    """
    far = _find_beyond_limits(table, schema, extremes)
    # The overall range is checked too, because a group may not have occurred in training, and the
    # schema may have no ranges by group.
    for name, (lowest, highest) in extremes.items():
        low, high = ranges[name]
        if max(low - lowest, highest - high) <= high - low:
            continue
        values = _values(table, name)
        rows = np.abs(values - (low + high) / 2) > IMPLAUSIBLE_SPANS * (high - low)
        # This marks values that seem to be in kelvins if the range is in °C, or the reverse.
        rows |= is_in_other_temperature_unit(values, low, high)
        if rows.any():
            _add(far, name, _FarValues(rows, _describe(low, high, "", values[rows.argmax()])))
    if not far:
        return
    name, *others = far
    more = f" The same holds for {format_count(len(others), 'more column')}." if others else ""
    warn(
        f"`{name}` is far beyond {far[name].description}, so the forecast may be implausible.{more}"
        " Correct a value that is in another unit, and set a missing-value code to missing. If the "
        "value is right, train on more rows or on larger groups.",
        rows=int(np.any([values.rows for values in far.values()], axis=0).sum()),
        code=_WARNING_CODE,
        columns=far,
    )


def warn_about_leads(table: pd.DataFrame, schema: Schema) -> None:
    """Issue one warning for the rows whose lead time is far outside its training range."""
    if _WARNING_CODE in disabled_codes() or _LEAD_COLUMN not in table or not schema.group_ranges:
        return
    leads = _values(table, _LEAD_COLUMN)
    extremes = np.fmin.reduce(leads, initial=np.inf), np.fmax.reduce(leads, initial=-np.inf)
    for far in _find_beyond_limits(table, schema, {_LEAD_COLUMN: extremes}).values():
        warn(
            f"The lead time `{_LEAD_COLUMN}` is far beyond {far.description}. Errors grow with "
            "the lead time, so these forecasts will have the wrong spread. Train on such lead "
            "times too.",
            rows=int(far.rows.sum()),
            code=_WARNING_CODE,
            columns=[_LEAD_COLUMN],
        )


def _find_beyond_limits(
    table: pd.DataFrame, schema: Schema, extremes: Ranges
) -> dict[str, _FarValues]:
    """Find the values of some columns that lie beyond the limits of their row's group."""
    far: dict[str, _FarValues] = {}
    ensemble_names = _ensemble_names(schema)
    # The `GroupRanges` with the most `by` columns comes first, so that the warning quotes its
    # range.
    for record in sorted(schema.group_ranges, key=lambda record: -len(record["by"])):
        by, bounds = record["by"], record["bounds"]
        positions = {name: position for position, name in enumerate(record["names"])}
        # Values within the limits of every group need no closer look, which is the usual case.
        tightest_lower = np.fmax.reduce(bounds[2], axis=1, initial=-np.inf)
        tightest_upper = np.fmin.reduce(bounds[3], axis=1, initial=np.inf)
        # This maps the columns that need a closer look to their positions in `bounds`.
        columns_to_check = {
            name: index
            for name, (lowest, highest) in extremes.items()
            if (index := positions.get(_range_name(name, ensemble_names))) is not None
            and (lowest < tightest_lower[index] or highest > tightest_upper[index])
        }
        if not columns_to_check or not all(find_column(table.columns, name) for name in by):
            continue
        groups = _group_numbers(table, record)
        for name, index in columns_to_check.items():
            values = _values(table, name)
            lower, upper = bounds[2:, index, groups]
            rows = ((values < lower) | (values > upper)) & (groups >= 0)
            if rows.any():
                group = groups[rows.argmax()]
                key = " ".join(map("{}={}".format, by, record["keys"][group]))
                low, high = bounds[:2, index, group]
                _add(far, name, _FarValues(rows, _describe(low, high, key, values[rows.argmax()])))
    return far


def _group_numbers(table: pd.DataFrame, record: GroupRanges) -> np.ndarray:
    """Return the position of each row's group in `record["keys"]`, or -1 if it is not there."""
    if not record["by"]:
        return np.zeros(len(table), dtype=int)
    number_of_key = {tuple(key): number for number, key in enumerate(record["keys"].tolist())}
    numbers = np.empty(len(table), dtype=int)
    for key, rows in group_rows(table, record["by"]).items():
        numbers[rows] = number_of_key.get(key, -1)
    return numbers


def _values(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column with NaN for infinities and for missing-value codes such as -9999.

    Such values cause warnings of their own, so they are not reported as outside the range.
    """
    values = table[name].to_numpy(float)
    return without_codes(np.where(np.isinf(values), np.nan, values))


def _add(far: dict[str, _FarValues], name: str, new: _FarValues) -> None:
    """Add the rows of `new` to `far[name]`, in place. An earlier description is kept."""
    far[name] = far[name]._replace(rows=far[name].rows | new.rows) if name in far else new


def _describe(low: float, high: float, group: str, example: float) -> str:
    """Describe a training range and a value that is outside it."""
    in_group = f" in the group {group}" if group else ""
    return f"its training range of {low:.4g} to {high:.4g}{in_group}, for example {example:g}"

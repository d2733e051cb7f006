"""Guess whether a gridded variable is a running total, where its files declare no periods.

A running total is a sum, such as precipitation, since the start of a run. A run is one forecast of
a weather model from one initialization time. GRIB files and CF time bounds declare the period of
each sum, and never need this module. A Dataset that cfgrib has opened has lost that information,
and many NetCDF files never had it, so that only the names and the values are left to judge by.

A `GridVariable` has `sources`, which are its parts in the individual files. Its `sources_by_time`
maps each `TimeKey` (the weather model and the times of a field) to pairs of a source and an index.
"""

import re
from collections import defaultdict

import numpy as np

from bayespp.errors import warn
from bayespp.io.grids.grid_variable import GridVariable
from bayespp.io.grids.periods import time_in_run
from bayespp.io.grids.source_variable import (
    INSTANT,
    SUM,
    ArrayLoader,
    PointSelection,
    SourceVariable,
)
from bayespp.io.grids.time_keys import TimeKey
from bayespp.table.units import is_convertible

# Values are rounded when they are packed into a file, so a running total can seem to decrease. A
# change of less than this fraction of the largest absolute value is attributed to that rounding.
PACKING_TOLERANCE = 1e-3
# The guess needs at least this many sampled increases, non-zero values or distinct changes before
# it relies on them.
_MIN_EVIDENCE_COUNT = 10
# A variable that sometimes decreases may be a total that is reset periodically. This is suspected
# if at least this fraction of its steps have no decrease at any point.
_MIN_GROWING_FRACTION = 0.4
# The sample from which a variable is judged has at most `_SAMPLED_TIMES` times and about
# `_SAMPLED_POINTS` grid points.
_SAMPLED_TIMES = 24
_SAMPLED_POINTS = 10_000
# A growing amount with such a name is a total. With another name, it could be the depth of snow.
_AMOUNT_NAME = re.compile(r"(?i)rain|prec|snow_?fall|runoff|radiation")
# Some parameters have a period by definition, as "10 metre wind gust in the last 6 hours" does.
_FIXED_PERIOD_NAME = re.compile(r"last (\d+ )?hour")


def looks_like_running_total(variable: GridVariable) -> bool:
    """Guess from its longest run whether a variable without declared periods is a running total.

    A variable qualifies if its name or attributes describe a sum. If they state no statistic at
    all, it also qualifies as an amount of water or energy per area that is seen to increase. In
    both cases, the magnitude of its sampled values must never decrease. With a single time, the
    name or attributes decide, provided that the lead time is known and is not 0.

    There is a warning if the guess is weak, or if the periods of a statistic may vary.
    """
    step_types = {source.step_type for source in variable.sources} - {""}
    run = _longest_run(variable)
    if not run or step_types == {INSTANT}:
        return False
    first = variable.sources[0]
    leads = [key.lead for key in run if key.lead is not None]
    # GRIB's means and extremes often have growing periods even if the lead times are evenly spaced.
    has_uneven_leads = len(set(np.diff(leads))) > 1
    may_be_running = len(leads) > 1 and bool(first.data_type)
    if step_types - {SUM, INSTANT} or not first.is_linear:
        has_fixed_period = _FIXED_PERIOD_NAME.search(first.long_name)
        if step_types and not has_fixed_period and (may_be_running or has_uneven_leads):
            _warn_of_unknown_periods(variable, "is a statistic over periods that may differ")
        return False

    is_sum = SUM in step_types
    is_water = is_convertible(variable.unit, "kg m-2")
    is_energy = is_convertible(variable.unit, "J m-2")
    if len(run) == 1 or not (is_sum or is_water or is_energy):
        return is_sum and bool(run[0].lead)

    values = _sample_values(variable, run)  # (members, times, points)
    magnitudes = np.abs(values)
    changes = np.diff(magnitudes, axis=1)
    rounding_error = PACKING_TOLERANCE * np.fmax.reduce(magnitudes, axis=None, initial=0)
    step_decreases = (changes < -rounding_error).any(axis=(0, 2))
    if step_decreases.any():
        # A step that starts from zero everywhere cannot decrease, so it is no evidence.
        n_nonzero = (magnitudes[:, :-1] > rounding_error).sum(axis=(0, 2))
        step_grows = ~step_decreases & (n_nonzero >= _MIN_EVIDENCE_COUNT)
        # The total of a flux that changes its sign can decrease too.
        is_signed = may_be_running and (values < -rounding_error).any()
        if is_sum and is_water and step_grows.mean() >= _MIN_GROWING_FRACTION:
            _warn_of_unknown_periods(
                variable, "seems to be a running total that is reset periodically"
            )
        elif is_sum and (is_signed or has_uneven_leads):
            _warn_of_unknown_periods(variable, "is a sum over periods that may differ")
        return False
    if not (is_sum or (changes > rounding_error).sum() >= _MIN_EVIDENCE_COUNT):
        return False
    has_fitting_name = is_sum or _AMOUNT_NAME.search(f"{first.name} {first.long_name}")
    if len(np.unique(changes)) < _MIN_EVIDENCE_COUNT or not has_fitting_name:
        warn(
            f"The variable `{variable.name}` is taken to be a running total, but only because its "
            "values never decrease. Read the original GRIB file, which says whether it is "
            'accumulated. If it is instantaneous, give it the attribute `cell_methods="time: '
            'point"`.',
            code="accumulation_guessed",
            columns=[variable.name],
        )
    return True


def _warn_of_unknown_periods(variable: GridVariable, description: str) -> None:
    """Warn that the values of a variable, which `description` describes, are left as they are."""
    warn(
        f"The variable `{variable.name}` {description}, but the data does not say when each period "
        "began, so its values are left unchanged. Read the original GRIB file, or add CF bounds to "
        "the time coordinate.",
        code="accumulation_resets_unknown",
        columns=[variable.name],
    )


def _longest_run(variable: GridVariable) -> list[TimeKey]:
    """Return the time keys of the longest run in temporal order, omitting keys without a time."""
    runs = defaultdict(list)
    for time_key in variable.sources_by_time:
        if time_key.lead is not None or time_key.valid_time is not None:
            runs[time_key.model, time_key.init_time].append(time_key)
    longest: list[TimeKey] = max(runs.values(), key=len, default=[])
    return sorted(longest, key=time_in_run)


def _sample_values(variable: GridVariable, run: list[TimeKey]) -> np.ndarray:
    """Read the middle rows of the grid at the first times of a run, as (members, times, points).

    Times that are on a different grid from the first time are skipped.
    """
    geometries = {
        time_key: source.geometry
        for time_key in run
        for source, _ in variable.sources_by_time[time_key]
    }
    geometry = geometries[run[0]]
    n_grid_points = len(geometry)
    n_rows = max(_SAMPLED_POINTS * geometry.shape[0] // n_grid_points, 1)
    first_row = max(geometry.shape[0] - n_rows, 0) // 2
    # The box has one slice for each horizontal dimension, and restricts only the first.
    box = slice(first_row, first_row + n_rows), *(slice(None) for _ in geometry.shape[1:])
    n_points = np.broadcast_to(0, geometry.shape)[box].size
    time_keys = [key for key in run if geometries[key].has_same_points(geometry)][:_SAMPLED_TIMES]

    def loader_factory(source: SourceVariable, time_indices: np.ndarray) -> ArrayLoader:
        return source.reader.make_loader(time_indices, PointSelection(box))

    load = variable.make_loader(time_keys, n_points, loader_factory)
    return load()

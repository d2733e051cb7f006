"""Guess whether a gridded variable is a running total, if its metadata gives no periods.

A running total is a sum, such as precipitation, since the start of a run. A run is one forecast of
a weather model from one initialization time. This module is not needed for GRIB files, or for time
bounds that follow the Climate and Forecast (CF) conventions, because both record the period of each
sum. An xarray Dataset that cfgrib has opened has lost that information, and many NetCDF files never
had it, so that only the names and the values are left to judge by.

A `GridVariable` may be spread over several files. Each of its `sources` is the variable as it is
stored in one file. A `TimeKey` holds a weather model, an initialization time, a lead time and a
valid time. `sources_by_time` maps each `TimeKey` to pairs of a source and an index into its times.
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
# The guess is based on a sample of the variable's values. The sample must have at least this many
# increases, non-zero values or distinct changes before they count as evidence.
_MIN_EVIDENCE_COUNT = 10
# A variable that sometimes decreases may be a total that is reset periodically. This is suspected
# if at least this fraction of its steps (from one time to the next) have no decrease anywhere.
_MIN_GROWING_FRACTION = 0.4
# The sample has at most `_SAMPLED_TIMES` times and about `_SAMPLED_POINTS` grid points.
_SAMPLED_TIMES = 24
_SAMPLED_POINTS = 10_000
# An increasing amount of water or energy with such a name is a running total. With another name, it
# could be something else that increases, such as the depth of snow.
_AMOUNT_NAME = re.compile(r"(?i)rain|prec|snow_?fall|runoff|radiation")
# Some variables have a period by definition, as "10 metre wind gust in the last 6 hours" does.
_FIXED_PERIOD_NAME = re.compile(r"last (\d+ )?hour")


def looks_like_running_total(variable: GridVariable) -> bool:
    """Guess whether a variable is a running total, from the run that has the most times.

    The result is true if the variable's name or attributes describe a sum. If they name no
    statistic over time, it is also true for an amount of water or energy per area that increases.
    In both cases, the absolute values at a sample of grid points must never decrease over time. If
    the run has only one time, the name or attributes must describe a sum, and there must be a lead
    time that is not 0.

    There is a warning if the result is true although the sample has few distinct changes or the
    name does not suggest a sum. There is another if the variable is a statistic over periods that
    may differ in length.
    """
    # A `step_type` names the statistic over time, such as `SUM`, or is `INSTANT` for instantaneous
    # values. It is "" if the file does not give it.
    step_types = {source.step_type for source in variable.sources} - {""}
    run = _longest_run(variable)
    if not run or step_types == {INSTANT}:
        return False
    first = variable.sources[0]
    leads = [key.lead for key in run if key.lead is not None]
    has_uneven_leads = len(set(np.diff(leads))) > 1
    # `data_type` is a GRIB metadata item, and is "" unless the data came from GRIB. The means and
    # extremes in such data often have periods that grow with the lead time, even if the lead times
    # are evenly spaced.
    periods_may_grow = len(leads) > 1 and bool(first.data_type)
    # `is_linear` is false for percentiles, spreads and probabilities, which cannot be differenced.
    if step_types - {SUM, INSTANT} or not first.is_linear:
        has_fixed_period = _FIXED_PERIOD_NAME.search(first.long_name)
        if step_types and not has_fixed_period and (periods_may_grow or has_uneven_leads):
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
        is_signed = periods_may_grow and (values < -rounding_error).any()
        if is_sum and is_water and step_grows.mean() >= _MIN_GROWING_FRACTION:
            _warn_of_unknown_periods(
                variable, "seems to be a running total that is reset periodically"
            )
        elif is_sum and (is_signed or has_uneven_leads):
            _warn_of_unknown_periods(variable, "is a sum over periods that may differ")
        return False
    if not (is_sum or (changes > rounding_error).sum() >= _MIN_EVIDENCE_COUNT):
        return False
    is_named_like_total = is_sum or _AMOUNT_NAME.search(f"{first.name} {first.long_name}")
    if len(np.unique(changes)) < _MIN_EVIDENCE_COUNT or not is_named_like_total:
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
    """Return the `TimeKey` tuples of the run that has the most of them, in temporal order.

    Those that have neither a lead time nor a valid time are ignored.
    """
    runs = defaultdict(list)
    for time_key in variable.sources_by_time:
        if time_key.lead is not None or time_key.valid_time is not None:
            runs[time_key.model, time_key.init_time].append(time_key)
    longest: list[TimeKey] = max(runs.values(), key=len, default=[])
    return sorted(longest, key=time_in_run)


def _sample_values(variable: GridVariable, run: list[TimeKey]) -> np.ndarray:
    """Read the middle rows of the grid at the first times of a run, as a sample.

    The result has the shape (ensemble members, times, grid points). Times that are on a different
    grid from the first time are skipped.
    """
    # A `geometry` holds the horizontal shape and the coordinates of a grid.
    geometries = {
        time_key: source.geometry
        for time_key in run
        for source, _ in variable.sources_by_time[time_key]
    }
    geometry = geometries[run[0]]
    n_grid_points = len(geometry)
    n_rows = max(_SAMPLED_POINTS * geometry.shape[0] // n_grid_points, 1)
    first_row = max(geometry.shape[0] - n_rows, 0) // 2
    # `box` selects the sampled part of the grid. It has one slice for each horizontal dimension,
    # and restricts only the first.
    box = slice(first_row, first_row + n_rows), *(slice(None) for _ in geometry.shape[1:])
    n_points = np.broadcast_to(0, geometry.shape)[box].size
    time_keys = [key for key in run if geometries[key].has_same_points(geometry)][:_SAMPLED_TIMES]

    def loader_factory(source: SourceVariable, time_indices: np.ndarray) -> ArrayLoader:
        """Return a function without arguments that reads the part `box` of one source."""
        return source.reader.make_loader(time_indices, PointSelection(box))

    # Calling `load` reads each source with `loader_factory`, and joins the results in one array.
    load = variable.make_loader(time_keys, n_points, loader_factory)
    return load()

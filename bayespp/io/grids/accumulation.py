"""Detect accumulated variables in a grid, and convert them to amounts per step.

Many weather models give precipitation and radiation as running totals, accumulated since the start
of the run or of a period within it. A run is one forecast of a weather model from one
initialization time. A step is the interval between two consecutive lead times of a run. The amount
in a step is the difference of the totals at its two ends, and computing it is called
deaccumulation. The user asks for it with `accumulated="steps"`.

A `TimeKey` identifies a field (the values at all grid points) by the name of its weather model
(`model`) and by its `init_time`, `lead` and `valid_time` in seconds, any of which may be None. A
`GridVariable` has `sources`, which are its parts in the individual files, and `sources_by_time`
maps each time key to pairs of a source and the key's index in the source's `time_keys`. A source's
`geometry` describes its grid, and has the number of grid points as its length. A static variable,
such as the terrain, does not depend on time.

A loader (`ArrayLoader`) is a function without arguments that reads an array of shape (ensemble
members, time keys, grid points). A source's `reader` makes loaders for the points in a
`PointSelection`. A loader factory makes the loader for one source, and decides which points are
read.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError, format_list, warn
from bayespp.io.grids.grid_variable import GridVariable, LoaderFactory
from bayespp.io.grids.source_variable import ArrayLoader, PointSelection, SourceVariable
from bayespp.io.grids.time_keys import TimeKey
from bayespp.table.times import HOUR  # The number of seconds in an hour.
from bayespp.table.units import is_convertible

# These short names of precipitation and radiation denote accumulations even where the metadata
# does not say so, as in the GRIB 1 files of ECMWF.
_ACCUMULATED_NAMES = (
    *("tp", "cp", "lsp", "sf", "apcp", "rainc", "rainnc"),
    *("ssrd", "strd", "ssr", "str"),
)
# Values are rounded when they are packed into a file, so a running total can seem to decrease. A
# change of less than this fraction of the largest absolute value is attributed to that rounding.
_PACKING_TOLERANCE = 1e-3
# `_looks_accumulated` needs at least this many sampled increases, non-zero values or distinct
# changes before it relies on them.
_MIN_EVIDENCE_COUNT = 10
# A variable that sometimes decreases may be a total that is reset periodically. This is suspected
# if at least this fraction of its steps have no decrease at any point.
_MIN_GROWING_FRACTION = 0.4
# The sample from which a variable is judged has at most `_SAMPLED_TIMES` times and about
# `_SAMPLED_POINTS` grid points.
_SAMPLED_TIMES = 24
_SAMPLED_POINTS = 10_000


class Deaccumulation(NamedTuple):
    """A plan for converting the running totals of one variable to amounts per step.

    Attributes:
        previous: for a time key, the earlier key whose total must be subtracted. A key is absent
            if it is the first of its run or of its accumulation period.
        undetermined: the time keys whose amount cannot be computed. Each is the first of its run,
            and its total may cover more than one step.
        step_hours: the distinct lengths of the steps, in hours.
    """

    previous: Mapping[TimeKey, TimeKey]
    undetermined: frozenset[TimeKey]
    step_hours: frozenset[float]

    def make_loader(
        self,
        variable: GridVariable,
        time_keys: Sequence[TimeKey],
        n_points: int,
        loader_factory: LoaderFactory,
    ) -> ArrayLoader:
        """Return a loader of the amounts per step, which are NaN for undetermined time keys.

        `n_points` is the number of points that the factory's loaders return. A time key of None
        makes `variable.make_loader` give NaN.
        """
        current_keys = [None if key in self.undetermined else key for key in time_keys]
        previous_keys = [self.previous.get(key) for key in time_keys]
        has_previous = np.array([key is not None for key in previous_keys])
        load_current = variable.make_loader(current_keys, n_points, loader_factory)
        load_previous = variable.make_loader(previous_keys, n_points, loader_factory)
        return partial(_load_differences, variable.name, load_current, load_previous, has_previous)

    def check_steps(self, name: str) -> None:
        """Raise an error if no step is known, and warn about missing or unequal steps."""
        if not self.step_hours:
            raise DataError(
                f"The accumulated variable `{name}` has only one lead time, so the amount in its "
                "last step cannot be computed. Include the preceding lead time, or keep the total "
                'with `accumulated="totals"`.'
            )
        if self.undetermined:
            warn(
                f"The total of `{name}` at the first lead time of a run covers more than one "
                "step, so the amount for that lead time is missing. Include the preceding lead "
                "time to obtain it.",
                code="first_step_unknown",
                columns=[name],
            )
        if len(self.step_hours) > 1:
            lengths = format_list(f"{hours:g}" for hours in sorted(self.step_hours))
            warn(
                f"The steps of `{name}` differ in length ({lengths} hours), so its amounts cover "
                "different durations. Use evenly spaced lead times if they must be comparable.",
                code="unequal_step_lengths",
                columns=[name],
            )


def _load_differences(
    name: str, load_current: ArrayLoader, load_previous: ArrayLoader, has_previous: np.ndarray
) -> np.ndarray:
    """Return the current totals minus the previous totals, as (members, time keys, points).

    Nothing is subtracted for time keys at which `has_previous` is False. Negative differences are
    set to 0, unless the totals themselves can be negative, as those of a net flux can. There is a
    warning if a difference that is set to 0 is more than ten times the rounding error.
    """
    totals = load_current()
    amounts = totals - np.where(has_previous[:, None], load_previous(), 0)
    rounding_error = _PACKING_TOLERANCE * np.fmax.reduce(np.abs(totals), axis=None, initial=0)
    if np.fmin.reduce(totals, axis=None, initial=0) < -rounding_error:
        return amounts
    if (amounts < -10 * rounding_error).any():
        warn(
            f"The running total `{name}` decreases from one lead time to the next, by more than "
            "rounding can explain. The negative amounts were set to 0. If the variable is not "
            'accumulated, keep its values with `accumulated="totals"`.',
            code="accumulation_decreases",
            columns=[name],
        )
    return np.maximum(amounts, 0)


def plan_deaccumulation(variable: GridVariable) -> Deaccumulation | None:
    """Return the plan for deaccumulating a variable, or None if it is not a running total.

    The start of each accumulation is taken from the files if they give it. Otherwise the variable
    is judged by its name and a sample of its values, and is assumed to accumulate from the start
    of the run. The result is also None if every value already covers a single step.
    """
    if variable.is_static:
        return None
    runs = _group_into_runs(variable)
    # `accumulation_starts` gives the lead time in seconds at which each total began. It is None if
    # the file does not say.
    starts = {
        time_key: start
        for source in variable.sources
        for time_key, start in zip(source.time_keys, source.accumulation_starts or (), strict=False)
    }
    if not runs or not (starts or _looks_accumulated(variable, max(runs, key=len))):
        return None

    previous = {}
    undetermined = set()
    step_seconds = set()
    has_isolated_total = False  # Whether some run has only one time, whose amount is undetermined.
    for run in runs:
        first = run[0]
        first_start = starts.get(first, 0)
        first_period = None if first.lead is None else first.lead - first_start
        next_step = _time_in_run(run[1]) - _time_in_run(first) if len(run) > 1 else 0
        # If the first total began with the run (`first_start` is 0) and covers a longer period than
        # the next step, then earlier lead times are probably absent and it spans several steps.
        if first_period is None or (first_period > next_step and not first_start):
            undetermined.add(first)
            has_isolated_total |= len(run) == 1
        else:
            step_seconds.add(first_period)
        for earlier, later in pairwise(run):
            start = starts.get(later, 0)
            if start == starts.get(earlier, 0):
                previous[later] = earlier
                step_seconds.add(_time_in_run(later) - _time_in_run(earlier))
            else:  # The total was reset, so it already is the amount of one step.
                step_seconds.add(_time_in_run(later) - start)
    if not (previous or has_isolated_total):
        return None
    step_hours = frozenset(seconds / HOUR for seconds in step_seconds - {0})
    return Deaccumulation(previous, frozenset(undetermined), step_hours)


def _group_into_runs(variable: GridVariable) -> list[list[TimeKey]]:
    """Return the time keys of each run in temporal order, omitting keys without a time."""
    runs = defaultdict(list)
    for time_key in variable.sources_by_time:
        if time_key.lead is not None or time_key.valid_time is not None:
            runs[time_key.model, time_key.init_time].append(time_key)
    return [sorted(run, key=_time_in_run) for run in runs.values()]


def _time_in_run(time_key: TimeKey) -> int:
    """Return the lead time in seconds, or the valid time if the lead time is unknown."""
    return (time_key.valid_time or 0) if time_key.lead is None else time_key.lead


def _looks_accumulated(variable: GridVariable, run: list[TimeKey]) -> bool:
    """Guess from the time keys of one run whether a variable is a running total.

    A variable qualifies if its name or attributes describe an accumulation, or if it is an amount
    of water or energy per area that is seen to increase. In both cases, the magnitude of its
    sampled values must never decrease. With a single time, the name or attributes decide, provided
    that the lead time is known and is not 0. There is a warning if the variable seems to be reset
    periodically, or if the guess rests on few values.
    """
    first = variable.sources[0]
    # `is_labelled_accumulation` says whether the CF attributes describe a sum over time.
    is_labelled = first.is_labelled_accumulation or first.name.lower() in _ACCUMULATED_NAMES
    is_water = is_convertible(variable.unit, "kg m-2")
    is_energy = is_convertible(variable.unit, "J m-2")
    if len(run) == 1 or not (is_labelled or is_water or is_energy):
        return is_labelled and bool(run[0].lead)

    magnitudes = np.abs(_sample_values(variable, run))  # (members, times, points)
    changes = np.diff(magnitudes, axis=1)
    rounding_error = _PACKING_TOLERANCE * np.fmax.reduce(magnitudes, axis=None, initial=0)
    step_decreases = (changes < -rounding_error).any(axis=(0, 2))
    if step_decreases.any():
        # A step that starts from zero everywhere cannot decrease, so it is no evidence.
        n_nonzero = (magnitudes[:, :-1] > rounding_error).sum(axis=(0, 2))
        step_grows = ~step_decreases & (n_nonzero >= _MIN_EVIDENCE_COUNT)
        if is_labelled and is_water and step_grows.mean() >= _MIN_GROWING_FRACTION:
            warn(
                f"The variable `{variable.name}` seems to be a running total that is reset "
                "periodically, but the data does not say when, so its values are left unchanged. "
                "Read the original GRIB file, or add CF bounds to the time coordinate.",
                code="accumulation_resets_unknown",
                columns=[variable.name],
            )
        return False
    if not (is_labelled or (changes > rounding_error).sum() >= _MIN_EVIDENCE_COUNT):
        return False
    if len(np.unique(changes)) < _MIN_EVIDENCE_COUNT:
        warn(
            f"The variable `{variable.name}` is taken to be a running total, but this is a guess "
            "from few distinct values. Read the original GRIB file, which says whether it is "
            "accumulated.",
            code="accumulation_guessed",
            columns=[variable.name],
        )
    return True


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

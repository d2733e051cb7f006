"""Amounts that add up from the start of the run, and the amount of each step."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError, format_list, warn
from bayespp.io.grids.field import Field, Loader
from bayespp.io.grids.layer import Load, Moment, Window
from bayespp.table.times import HOUR
from bayespp.table.units import is_convertible

# ECMWF's GRIB 1 does not say that these are sums.
_SUMS = ("tp", "cp", "lsp", "sf", "ssrd", "strd", "ssr", "str", "apcp", "rainc", "rainnc")
_PACKING = 1e-3  # of the largest value: so much a sum may seem to fall
_LEAST_RISES = 10
_PROBED_MOMENTS = 24
_PROBED_POINTS = 10_000


class Steps(NamedTuple):
    """How a running total becomes the amount of each step."""

    earlier: Mapping[Moment, Moment]  # whose total is subtracted
    unknown: frozenset[Moment]  # the first of a run, if it spans more than a step
    hours: frozenset[float]  # the lengths of the steps

    def loader(self, field: Field, moments: Sequence[Moment], points: int, loader: Loader) -> Load:
        totals = [None if moment in self.unknown else moment for moment in moments]
        earlier = [self.earlier.get(moment) for moment in moments]
        is_later = np.array([own is not None for own in earlier])
        now, before = (field.loader(own, points, loader) for own in (totals, earlier))
        return partial(_differences, field.name, now, before, is_later)

    def warn_of_gaps(self, name: str) -> None:
        if not self.hours:
            raise DataError(
                f"`{name}` has one lead, so the amount of its last step is not known. Give the "
                'lead before it too, or keep the total with `accumulated="totals"`.'
            )
        if self.unknown:
            warn(
                f"The first `{name}` of a run spans more than a step, so it is missing. Give the "
                "lead before it too."
            )
        if len(self.hours) > 1:
            lengths = format_list(f"{hours:g}" for hours in sorted(self.hours))
            warn(
                f"The steps of `{name}` differ in length ({lengths} hours), and so its amounts do."
            )


def _differences(name: str, totals: Load, earlier: Load, is_later: np.ndarray) -> np.ndarray:
    later = totals()
    amounts = later - np.where(is_later[:, None], earlier(), 0)
    noise = _PACKING * np.fmax.reduce(np.abs(later), axis=None, initial=0)
    if np.fmin.reduce(later, axis=None, initial=0) < -noise:  # a flux, of either sign
        return amounts
    if (amounts < -10 * noise).any():
        warn(f"`{name}` falls from one lead to the next, as no total does. That is taken as 0.")
    return np.maximum(amounts, 0)


def steps_of(field: Field) -> Steps | None:
    """None unless it is a running total."""
    if field.is_static:
        return None
    runs = defaultdict(list)
    for moment in field.holders:
        if moment.lead is not None or moment.valid_time is not None:
            runs[moment.model, moment.init_time].append(moment)
    ordered = [sorted(run, key=_clock) for run in runs.values()]
    starts = {
        moment: start
        for layer in field.layers
        for moment, start in zip(layer.moments, layer.starts or (), strict=False)
    }
    if not ordered or not (starts or _seems_to_add_up(field, max(ordered, key=len))):
        return None
    earlier = {}
    unknown = set()
    seconds = set()
    is_lone_total = False
    for run in ordered:
        first = run[0]
        length = None if first.lead is None else first.lead - starts.get(first, 0)
        step = _clock(run[1]) - _clock(first) if len(run) > 1 else 0
        if length is None or (length > step and not starts.get(first)):
            unknown.add(first)
            is_lone_total |= len(run) == 1
        else:
            seconds.add(length)
        for before, moment in pairwise(run):
            start = starts.get(moment, 0)
            if start == starts.get(before, 0):
                earlier[moment] = before
            seconds.add(_clock(moment) - (_clock(before) if moment in earlier else start))
    if not (earlier or is_lone_total):
        return None
    return Steps(earlier, frozenset(unknown), frozenset(own / HOUR for own in seconds - {0}))


def _clock(moment: Moment) -> int:
    return (moment.valid_time or 0) if moment.lead is None else moment.lead


def _seems_to_add_up(field: Field, run: list[Moment]) -> bool:
    """By its name, unless its values deny it; or as an amount whose values never fall."""
    first = field.layers[0]
    is_called_sum = first.is_called_sum or first.name.lower() in _SUMS
    is_amount = any(is_convertible(field.unit, unit) for unit in ("kg m-2", "J m-2"))
    if len(run) == 1 or not (is_called_sum or is_amount):
        return is_called_sum and bool(run[0].lead)
    sizes = np.abs(_probed(field, run))
    changes = np.diff(sizes, axis=1)
    noise = _PACKING * np.fmax.reduce(sizes, axis=None, initial=0)
    falls = (changes < -noise).any(axis=(0, 2))  # at each step
    if falls.any():
        goes_on = ~falls & ((sizes[:, :-1] > noise).sum(axis=(0, 2)) >= _LEAST_RISES)
        if is_called_sum and goes_on.mean() >= 0.4 and is_convertible(field.unit, "kg m-2"):
            warn(
                f"`{field.name}` seems to add up and start again, and the data does not say when, "
                "so it is kept as it is. Read the GRIB file itself, or give the times CF bounds."
            )
        return False
    if not (is_called_sum or (changes > noise).sum() >= _LEAST_RISES):
        return False
    if len(np.unique(changes)) < _LEAST_RISES:
        warn(f"That `{field.name}` adds up is a guess from few values. Read the GRIB file itself.")
    return True


def _probed(field: Field, run: list[Moment]) -> np.ndarray:
    """The values of a band across the mesh on which the run begins."""
    meshes = {moment: layer.mesh for moment in run for layer, _ in field.holders[moment]}
    mesh = meshes[run[0]]
    rows = max(_PROBED_POINTS * mesh.shape[0] // len(mesh), 1)
    start = max(mesh.shape[0] - rows, 0) // 2
    box = slice(start, start + rows), *(slice(None) for _ in mesh.shape[1:])
    points = np.broadcast_to(0, mesh.shape)[box].size
    moments = [own for own in run if meshes[own].is_like(mesh)][:_PROBED_MOMENTS]
    return field.loader(moments, points, lambda layer, at: layer.store.loader(at, Window(box)))()

"""A variable of a grid, put together from the layers of all its files."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayespp.errors import DataError
from bayespp.io.file_units import warn_of_undeclared
from bayespp.io.grids.layer import NO_MEMBER, Layer, Load, Moment
from bayespp.io.grids.mesh import Mesh
from bayespp.table.columns import natural_order
from bayespp.table.units import convert

Loader = Callable[[Layer, np.ndarray], Load]  # for some of a layer's moments


class _Slab(NamedTuple):
    """What one layer gives, and where that goes."""

    load: Load
    members: np.ndarray
    moments: np.ndarray
    unit: str
    factor: float


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    layers: Sequence[Layer]
    meshes: Mapping[Moment, Mesh]  # each moment's, whose terrain is the one that holds for it

    @property
    def unit(self) -> str:
        return next((layer.unit for layer in self.layers if layer.unit), "")

    @property
    def is_static(self) -> bool:
        return all(layer.is_static for layer in self.layers)

    @property
    def full_name(self) -> str:
        """The name that it would have beside other levels."""
        first = self.layers[0]
        return (
            f"{first.name}_{first.level}" if first.level and self.name == first.name else self.name
        )

    @cached_property
    def members(self) -> list[str]:
        found = dict.fromkeys(own for layer in self.layers for own in layer.members)
        return sorted(found, key=natural_order) if len(self.layers) > 1 else list(found)

    @property
    def columns(self) -> list[str]:
        """One for each member."""
        is_ensemble = len(self.members) > 1
        return [f"{self.name}[{own}]" for own in self.members] if is_ensemble else [self.name]

    @cached_property
    def holders(self) -> dict[Moment, list[tuple[Layer, int]]]:
        """The layers that have each moment, and its position in each."""
        found = defaultdict(list)
        for layer in self.layers:
            for position, moment in enumerate(layer.moments):
                found[moment].append((layer, position))
        return dict(found)

    def loader(self, moments: Sequence[Moment | None], points: int, loader: Loader) -> Load:
        """A moment that it lacks is NaN."""
        wanted: dict[Layer, dict[int, int]] = defaultdict(dict)  # the position for each slot
        for slot, moment in enumerate(moments):
            for layer, position in self._sources(moment) if moment else ():
                wanted[layer][slot] = position
        slabs = [
            _Slab(
                load=loader(layer, np.array([0] if layer.is_static else [*positions.values()])),
                members=np.array([self.members.index(own) for own in layer.members]),
                moments=np.array(list(positions)),
                unit=layer.unit,
                factor=layer.factor,
            )
            for layer, positions in wanted.items()
        ]
        shape = len(self.members), len(moments), points
        return partial(_assembled, self.name, self.unit, shape, slabs)

    def _sources(self, moment: Moment) -> list[tuple[Layer, int]]:
        own = self.holders.get(moment, [])
        if not self.is_static:
            return own
        mesh = self.meshes.get(moment)
        alike = (layer for layer in self.layers if mesh and layer.mesh.is_like(mesh))
        return own[:1] or [(next(alike, self.layers[0]), 0)]


def _assembled(name: str, unit: str, shape: tuple[int, ...], slabs: Sequence[_Slab]) -> np.ndarray:
    whole = None
    for slab in slabs:
        values = slab.load()
        values = values if slab.factor == 1 else values * slab.factor
        values = convert(values, slab.unit, unit, name) if slab.unit else values
        if len(slabs) == 1 and values.shape == shape and (np.diff(slab.members) > 0).all():
            return values
        whole = np.full(shape, np.nan, values.dtype) if whole is None else whole
        whole = whole.astype(np.result_type(whole, values), copy=False)
        for member, new in zip(slab.members, values, strict=True):
            old = whole[member, slab.moments]
            if (np.abs(old - new) > 1e-6 * np.abs(new)).any():
                raise DataError(
                    f"`{name}` is given twice for one time and member, with different values. Read "
                    "one of them, or put each weather model in a folder `model=NAME`."
                )
            whole[member, slab.moments] = np.where(np.isnan(new), old, new)
    return np.full(shape, np.nan) if whole is None else whole


def fields_of(layers: Sequence[Layer]) -> list[Field]:
    """A name says the level, and more, only where layers would otherwise be confused."""
    meshes = {m: layer.mesh for layer in layers if not layer.is_static for m in layer.moments}
    named = defaultdict(list)
    for name, alike in _grouped(layers, lambda layer: layer.name).items():
        has_levels = len({layer.level for layer in alike} - {""}) > 1
        by_level = _grouped(alike, lambda layer: layer.level) if has_levels else {"": alike}
        for level, own in by_level.items():
            has_variants = len({layer.variant for layer in own}) > 1
            has_members = not own[0].is_static and len({m for a in own for m in a.members}) > 2
            for layer in own:
                is_single = has_members and layer.members == (NO_MEMBER,)
                variant = layer.variant * has_variants or "single" * is_single
                named["_".join(filter(None, [name, level, variant]))].append(layer)
    warn_of_undeclared([n for n, own in named.items() if len({bool(a.unit) for a in own}) > 1])
    return [Field(name, _unless_ensemble(own), meshes) for name, own in named.items()]


def _unless_ensemble(layers: list[Layer]) -> list[Layer]:
    """Without the name of a lone member."""
    members = {member for layer in layers for member in layer.members}
    if len(members - {NO_MEMBER}) > 1 and not layers[0].is_static:
        return layers
    return [replace(layer, members=(NO_MEMBER,) * len(layer.members)) for layer in layers]


def _grouped(layers: Iterable[Layer], key: Callable[[Layer], str]) -> dict[str, list[Layer]]:
    found = defaultdict(list)
    for layer in layers:
        found[key(layer)].append(layer)
    return found

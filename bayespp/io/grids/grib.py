"""The layers of a GRIB file.

cfgrib reads the messages. Its Datasets would part the control from the members, keep one of two
messages without a word, and lose the projection and the time at which a sum began.
"""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bayespp.errors import BayesppError, DataError, format_list, warn
from bayespp.io.grids.grib_mesh import mesh_of
from bayespp.io.grids.layer import NO_MEMBER, Layer, Load, Moment, Stamped, Store, Window
from bayespp.io.grids.mesh import Mesh
from bayespp.runtime import optional
from bayespp.table.columns import format_label
from bayespp.table.times import HOUR

Message = Mapping[str, Any]
Offset = int | tuple[int, int]  # in the file, and perhaps within a message of several fields

_HEADER = 128  # bytes, within which a bulletin's heading ends
_DERIVED_TYPES = {"em": "mean", "es": "sd", "ep": "probability"}
_DERIVATIONS = {0: "mean", 1: "mean", 2: "sd", 4: "sd"}  # GRIB 2's code table 4.7
_LIMITS = ("lowerLimit", "upperLimit")
_lock = threading.Lock()  # ecCodes has one setting for messages of several fields


def is_grib(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_HEADER + 8)
    at = start.find(b"GRIB", 0, _HEADER)
    return at >= 0 and start[at + 7 : at + 8] in (b"\x01", b"\x02")


def _cfgrib() -> ModuleType:
    return optional("cfgrib", "Reading GRIB", "'bayespp[grids]'")


class _Kind(NamedTuple):
    """What the messages of one layer share."""

    name: str
    level: str
    variant: str
    unit: str
    grid: str
    data_type: str


class _Entry(NamedTuple):
    offset: Offset
    member: str
    moment: Moment
    start: int | None  # of a sum


def grib_layers(path: Path) -> Iterator[Layer]:
    file = Stamped.of(path)
    meshes: dict[str, Mesh | None] = {}
    kinds: dict[_Kind, list[_Entry]] = {}
    try:
        with _lock:
            for offset, message in _cfgrib().FileStream(str(path), errors="raise").items():
                kind = _kind_of(message)
                if kind.grid not in meshes:
                    meshes[kind.grid] = mesh_of(message, kind.grid)
                kinds.setdefault(kind, []).append(_entry_of(message, offset))
    except BayesppError:
        raise
    except Exception as error:  # ecCodes has a class for each fault
        raise DataError(f"The file is damaged or cut short ({error}). Fetch it again.") from error
    if unplaced := sorted({kind.name for kind in kinds if meshes[kind.grid] is None}):
        warn(f"{format_list(unplaced)}: not given at points, as spectral fields are not. Left out.")
    for kind, entries in kinds.items():
        if (mesh := meshes[kind.grid]) is not None:
            for own in _without_repeats(_longest_sums(entries)):
                yield _layer(file, kind, mesh, own)


def _kind_of(message: Message) -> _Kind:
    names = (message.get(key) for key in ("cfVarName", "shortName"))
    name = next((own for own in names if own not in (None, "unknown", "~")), None)
    numbers = (message.get(key) for key in ("discipline", "parameterCategory", "parameterNumber"))
    code = message.get("indicatorOfParameter") or "_".join(map(str, numbers))
    surface = str(message.get("typeOfLevel"))
    height = format_label(message.get("level:float", 0.0))
    levels = {"isobaricInhPa": height, "heightAboveGround": f"{height}m"}
    step_type = str(message.get("stepType"))
    data_type = str(message.get("dataType"))
    return _Kind(
        name="_".join(filter(None, [name or f"parameter_{code}", _derivation(message)])),
        level=levels.get(surface, surface + height * (height != "0" or "Layer" in surface)),
        variant="" if step_type in ("instant", "accum") else step_type,
        unit="" if (unit := message.get("units", "")) in ("unknown", "~") else unit,
        grid=message["md5GridSection"],
        data_type=data_type,
    )


def _derivation(message: Message) -> str:
    """What a field says of an ensemble, so that a spread is never taken for the variable."""
    if (percent := message.get("percentileValue:int")) is not None:
        return f"percentile{percent}"
    if message.get("probabilityType:int") is not None:
        return "probability_" + "_".join(format_label(message.get(key)) for key in _LIMITS)
    if (code := message.get("derivedForecast:int")) is not None:
        return _DERIVATIONS.get(code, f"derived{code}")
    return _DERIVED_TYPES.get(str(message.get("dataType")), "")


def _entry_of(message: Message, offset: Offset) -> _Entry:
    times = _cfgrib().cfmessage
    run = times.from_grib_date_time(message)
    valid = times.from_grib_date_time(message, "validityDate", "validityTime")
    is_sum = message.get("stepType") == "accum"
    return _Entry(
        offset=offset,
        member=format_label(message.get("number", NO_MEMBER)),
        moment=Moment(None, run, valid - run, valid),
        start=round(times.from_grib_step(message, "startStep:int") * HOUR) if is_sum else None,
    )


def _longest_sums(entries: list[_Entry]) -> list[_Entry]:
    """The GFS gives its rain twice: since the run began, and since the last sixth hour."""
    starts: dict[Moment, int] = {}
    for entry in entries:
        starts[entry.moment] = min(entry.start or 0, starts.get(entry.moment, entry.start or 0))
    return [entry for entry in entries if (entry.start or 0) == starts[entry.moment]]


def _without_repeats(entries: list[_Entry]) -> list[list[_Entry]]:
    """A repeated message goes to a further layer, so that the two are compared when read."""
    layers: list[list[_Entry]] = []
    seen: dict[tuple[str, Moment], int] = {}
    for entry in entries:
        at = seen[entry.member, entry.moment] = seen.get((entry.member, entry.moment), -1) + 1
        layers += [[]] if at == len(layers) else []
        layers[at].append(entry)
    return layers


def _layer(file: Stamped, kind: _Kind, mesh: Mesh, entries: list[_Entry]) -> Layer:
    members = tuple(dict.fromkeys(entry.member for entry in entries))
    starts = {entry.moment: entry.start for entry in entries}
    offsets = {(entry.member, entry.moment): entry.offset for entry in entries}
    is_sum = any(start is not None for start in starts.values())
    is_single = members == ("0",) and kind.data_type in ("fc", "an")  # not an ensemble's control
    by_moment = [[offsets.get((member, moment)) for member in members] for moment in starts]
    layer = Layer(
        name=kind.name,
        unit=kind.unit,
        mesh=mesh,
        store=_Messages(file, mesh.shape, by_moment),
        moments=list(starts),
        members=(NO_MEMBER,) if is_single else members,
        level=kind.level,
        variant=kind.variant,
        starts=[start or 0 for start in starts.values()] if is_sum else None,
    )
    return layer.recognised("", is_at_surface=kind.level == "surface")


@dataclass(frozen=True)
class _Messages(Store):
    file: Stamped
    shape: tuple[int, ...]
    offsets: list[list[Offset | None]]  # by moment and member

    @property
    def tile(self) -> None:
        return None

    def loader(self, moments: np.ndarray, window: Window) -> Load:
        offsets = [self.offsets[moment] for moment in moments]
        return partial(_Messages(self.file, self.shape, offsets)._read, window)

    def _read(self, window: Window) -> np.ndarray:
        cfgrib = _cfgrib()
        points = np.broadcast_to(0, self.shape)[window.box].reshape(-1)[window.picks].size
        values = np.full((len(self.offsets[0]), len(self.offsets), points), np.nan)
        with self.file.unchanged().open("rb") as file:
            for moment, offsets in enumerate(self.offsets):
                for member, offset in enumerate(offsets):
                    if offset is not None:
                        with _lock:
                            field = _field(cfgrib.Message.from_file(file, offset), self.shape)
                        values[member, moment] = field[window.box].reshape(-1)[window.picks]
        values[values == cfgrib.messages.MISSING_VAUE_INDICATOR] = np.nan
        return values


def _field(message: Message, shape: tuple[int, ...]) -> np.ndarray:
    values = np.reshape(message["values"], shape)
    if len(shape) == 2 and message.get("alternativeRowScanning"):
        values[1::2] = values[1::2, ::-1].copy()
    return values

"""The one door to JAX: float64 inside, NumPy outside, and shapes that never follow the data."""

import gc
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import jax
import numpy as np

AnyArray = jax.Array | np.ndarray  # JAX's inside a kernel, NumPy's outside
ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray)  # either, but the same throughout

CHUNK = 8192
_SHORT_CHUNK = 2048  # for short inputs, which would mostly be padding in the other
_SHORT_INPUT = 5 * _SHORT_CHUNK
_BLOCK = 8 * CHUNK  # started at once; more would leave the processor's cache
# Our loops are too short to share between cores; whole calls go to threads instead.
_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has them
}
# XLA's older code generator compiles up to twice as fast, and a first fit is mostly compilation.
# Its code is slower for some likelihoods, and faster for others.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_LINE = 64  # bytes
_SHORTEST_RESIDENT = 2**18

_thread = threading.local()


@contextmanager
def own_options() -> Iterator[None]:
    """JAX's options as our code needs them, whatever the user has set.

    They hold for this thread alone, so every call must enter them. That takes as long as a small
    kernel, so a loop over kernels does well to enter them once.
    """
    if getattr(_thread, "has_own_options", False):
        yield
        return
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision(None),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.enable_custom_prng(False),
        jax.legacy_prng_key("allow"),
        jax.debug_key_reuse(False),
        jax.debug_nans(False),  # a step too far gives NaN, and is then shortened
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.disable_jit(False),
        jax.no_tracing(False),
        jax.transfer_guard("allow"),
    ):
        _thread.has_own_options = True
        try:
            yield
        finally:
            _thread.has_own_options = False


@cache
def _compiler_options() -> dict[str, object]:
    """A later XLA may have dropped its older generator."""
    options: dict[str, object] = {**_OPTIONS, **_QUICK_TO_COMPILE}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return dict(_OPTIONS)
    return options


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes so many objects that Python would search all that it has ever imported."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A compiled function, which runs under `own_options`."""

    def __init__(self, function: Callable[..., Any], static: int = 0) -> None:
        self._function = function
        self._static = tuple(range(static))

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        options = _compiler_options()
        traced = _collector_paused()(self._function)
        return jax.jit(traced, static_argnums=self._static, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        return finished(self.start(*arguments))

    def start(self, *arguments: Any) -> Any:
        """Return at once, while another core computes. Pass the result on, or to `finished`."""
        with own_options():
            return self._compiled(*arguments)

    def each(self, calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Start all the calls before waiting for any."""
        with own_options():
            return finished([self.start(*arguments) for arguments in calls])


def finished(started: Any) -> Any:
    """Wait for a kernel's results, and give them as NumPy's arrays."""
    with own_options():
        return jax.tree.map(np.asarray, started)


def kernel(static: int = 0) -> Callable[[Callable[..., Any]], Kernel]:
    """Compile a function whose first `static` arguments are hashable settings."""
    return partial(Kernel, static=static)


@cache
def _row_kernel(function: Callable[..., Any], settings: Hashable) -> Kernel:
    bound = partial(function, settings)
    return Kernel(lambda columns: bound(*columns))


def elementwise(function: Callable[..., Any], settings: Hashable, *arrays: Any) -> np.ndarray:
    """Run `function(settings, *arrays)` on broadcast arrays, in chunks of a fixed length.

    The function may put axes of its own before the elements' axis.
    """
    arrays = np.broadcast_arrays(*arrays)
    shape, size = arrays[0].shape, arrays[0].size
    flat = [array.reshape(-1) for array in arrays]  # a view, if it is whole or a single number
    chunk = CHUNK if size > _SHORT_INPUT else _SHORT_CHUNK
    result = np.empty(0)
    for start in range(0, max(size, 1), _BLOCK):
        block = slice(start, start + _BLOCK)
        length = min(size - start, _BLOCK)
        columns = np.ones((len(flat), max(1, -(-length // chunk)) * chunk))
        for column, values in zip(columns, flat, strict=True):
            column[:length] = values[block]
        starts = range(0, columns.shape[1], chunk)
        pieces = _row_kernel(function, settings).each(
            (columns[:, at : at + chunk],) for at in starts
        )
        if not start:
            result = np.empty((*pieces[0].shape[:-1], size), pieces[0].dtype)
        for at, piece in zip(starts, pieces, strict=True):
            result[..., start + at : start + at + chunk] = piece[..., : length - at]
    return result.reshape(result.shape[:-1] + shape)


@own_options()
def resident(table: np.ndarray) -> jax.Array:
    """A table that many calls index: flat, copied once, and of one of a few lengths."""
    length = _SHORTEST_RESIDENT
    while length < table.size:
        length *= 4
    flat = np.zeros(length, table.dtype)
    flat[: table.size] = table.ravel()
    return jax.device_put(flat)


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line, which JAX then reads in place at every call."""
    room = np.empty(array.nbytes + _LINE, dtype=np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, offset=-room.ctypes.data % _LINE)
    copy[...] = array
    return copy


def gather(array: jax.Array, index: AnyArray) -> jax.Array:
    """`array[index]` inside a kernel, without the checks, which cost more than the work."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """For JAX, made outside it so that nothing is compiled."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def padded_length(rows: int) -> int:
    """The next of 32, 48, 64, 96, …: records of similar length then share compiled code."""
    length = 32
    while length < rows:
        length *= 2
    return length * 3 // 4 if length > 32 and length * 3 // 4 >= rows else length


def pad(array: np.ndarray, length: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or with copies of the first row."""
    padded = np.empty((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[:1] if fill is None else fill
    return padded

"""The interface through which bayespp runs JAX code.

A *kernel* is a function that is compiled with `jax.jit` and wrapped in `Kernel`. It runs with
float64 enabled, whatever JAX options the user has set, and it returns NumPy arrays.

JAX's compiler, XLA, compiles a function again for every new shape of its arguments, and that often
takes longer than fitting a statistical model. Callers therefore pad or split their arrays to a few
fixed lengths, with the helpers in this module.

Code that uses JAX follows these rules:

- Call JAX only through `Kernel`, which overrides the user's options for that call alone.
- Do not let the shape of a kernel's argument depend on the exact size of the data. Rows that are
  added as padding must contain values at which the function and its gradient are finite, because a
  weight of 0 does not cancel an infinite gradient.
- `jnp.where` passes on NaN gradients from the branch that is not taken, so first replace that
  branch's input by a value at which its gradient is finite.
- To compute the sum of each of many arrays, use `sum_and_stack`, from
  `bayespp.inference.likelihood.kernels`. It compiles to one loop, which is far faster to compile
  and to run than one loop per array.
- Never fork a process after JAX has started.
"""

import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import jax
import numpy as np

from bayespp.runtime import raise_if_cancelled

AnyArray = jax.Array | np.ndarray  # An array is JAX's inside a kernel, and NumPy's outside one.
ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray)  # The same array type throughout a signature.

# `elementwise` cuts its input into chunks of this many elements, and calls a kernel on each.
CHUNK_LENGTH = 8192
# An input of up to `_MAX_SHORT_INPUT` elements gets shorter chunks, so that the last chunk needs
# less padding.
_SHORT_CHUNK_LENGTH = 2048
_MAX_SHORT_INPUT = 5 * _SHORT_CHUNK_LENGTH
# `elementwise` starts the kernel on a batch of several chunks before it waits for their results.
# A batch has at most this many elements, because more would not fit in the processor's cache.
_BATCH_LENGTH = 8 * CHUNK_LENGTH

_XLA_OPTIONS = {
    # The loops in a kernel are too short to share between cores. Callers instead run separate
    # calls on separate threads.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Use 512-bit vector instructions if the processor has them.
    "xla_cpu_prefer_vector_width": 512,
}
# XLA's older code generator compiles up to twice as fast, and compilation takes most of the time
# when a model is first fitted. The code that it generates is slower for some likelihoods, and
# faster for others.
_OLDER_CODE_GENERATOR = {"xla_cpu_use_fusion_emitters": False}

_CACHE_LINE_BYTES = 64
_MIN_LOOKUP_TABLE_LENGTH = 2**18  # This is the smallest length from `device_lookup_table`.
_MIN_PADDED_LENGTH = 32  # This is the smallest result of `padded_length`.

_thread_state = threading.local()


@contextmanager
def fixed_jax_config() -> Iterator[None]:
    """Set the JAX options that bayespp relies on, and restore the user's options afterwards.

    JAX keeps these options per thread, so every call of a kernel enters this context. Entering it
    takes as long as running a small kernel, but entering it again while it is active costs almost
    nothing. A loop over many kernels should therefore enter it once, around the loop.
    """
    if getattr(_thread_state, "config_is_fixed", False):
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
        jax.debug_nans(False),  # An optimizer may get NaN from a long step, and then shortens it.
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.disable_jit(False),
        jax.no_tracing(False),
        jax.transfer_guard("allow"),
    ):
        _thread_state.config_is_fixed = True
        try:
            yield
        finally:
            _thread_state.config_is_fixed = False


@cache
def _compiler_options() -> dict[str, object]:
    """Return the options for XLA, which select its older code generator if it still has one."""
    options: dict[str, object] = {**_XLA_OPTIONS, **_OLDER_CODE_GENERATOR}
    try:
        # Compiling a trivial function reveals whether XLA accepts the options.
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return dict(_XLA_OPTIONS)
    return options


@contextmanager
def _pause_garbage_collector() -> Iterator[None]:
    """Disable Python's cyclic garbage collector temporarily.

    Tracing a function creates so many objects that it would trigger full collections, each of
    which scans every object of every imported module.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A function that is compiled with `jax.jit` on first use, and runs in `fixed_jax_config`.

    Args:
        function: a function that JAX can trace. It is called with positional arguments only.
        static: the number of leading arguments that are hashable settings rather than arrays.
            The function is compiled again for each new value of them.
    """

    def __init__(self, function: Callable[..., Any], static: int = 0) -> None:
        self._function = function
        self._static_argnums = tuple(range(static))

    @cached_property
    def _jitted(self) -> Callable[..., Any]:
        """Return the result of `jax.jit`, which pauses the garbage collector while it traces."""
        options = _compiler_options()
        # The context manager acts as a decorator. JAX calls the Python function only to trace it.
        function = _pause_garbage_collector()(self._function)
        return jax.jit(function, static_argnums=self._static_argnums, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        """Run the function, and return its result with every array converted to NumPy."""
        return wait_for_kernel(self.start(*arguments))

    def start(self, *arguments: Any) -> Any:
        """Start the function asynchronously, and return JAX arrays that may not be ready yet.

        The result can be passed to another kernel, or to `wait_for_kernel`.
        """
        raise_if_cancelled()  # This stops a worker thread after the user has pressed Ctrl-C.
        with fixed_jax_config():
            return self._jitted(*arguments)

    def each(self, calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Call the function once for each tuple of arguments, and return the results as NumPy.

        All the calls are started before any result is awaited.
        """
        with fixed_jax_config():
            return wait_for_kernel([self.start(*arguments) for arguments in calls])


def wait_for_kernel(pending: Any) -> Any:
    """Wait for a result of `Kernel.start`, and return it with every array converted to NumPy."""
    with fixed_jax_config():
        return jax.tree.map(np.asarray, pending)


def kernel(static: int = 0) -> Callable[[Callable[..., Any]], Kernel]:
    """Return a decorator that wraps a function in a `Kernel` with the given value of `static`."""
    return partial(Kernel, static=static)


@cache
def _elementwise_kernel(function: Callable[..., Any], settings: Hashable) -> Kernel:
    """Return a kernel that calls `function(settings, *stacked)` for one 2-D array `stacked`."""
    with_settings = partial(function, settings)
    return Kernel(lambda stacked: with_settings(*stacked))


def elementwise(function: Callable[..., Any], settings: Hashable, *arrays: Any) -> np.ndarray:
    """Evaluate `function(settings, *arrays)` without compiling again for each new shape.

    The arrays are broadcast together, flattened, converted to float64 and cut into chunks of a
    fixed length. The last chunk is padded with ones.

    Args:
        function: a JAX function that treats each element independently. It receives arrays of
            shape (elements,), and returns one array of shape (..., elements).
        settings: a hashable value that is passed as the first argument. The function is compiled
            for each distinct value.
        arrays: arrays or numbers that broadcast together.

    Returns:
        An array with any leading axes that the function adds, followed by the broadcast shape.
    """
    arrays = np.broadcast_arrays(*arrays)
    shape, size = arrays[0].shape, arrays[0].size
    # This copies nothing for a contiguous array, or for a single number that was broadcast.
    flat_arrays = [array.reshape(-1) for array in arrays]
    chunk_length = CHUNK_LENGTH if size > _MAX_SHORT_INPUT else _SHORT_CHUNK_LENGTH
    result = np.empty(0)
    # An empty input still runs one chunk, to find the leading axes and the dtype of the result.
    for batch_start in range(0, max(size, 1), _BATCH_LENGTH):
        batch_length = min(size - batch_start, _BATCH_LENGTH)
        chunk_count = max(1, math.ceil(batch_length / chunk_length))
        stacked = np.ones((len(flat_arrays), chunk_count * chunk_length))
        for padded, values in zip(stacked, flat_arrays, strict=True):
            padded[:batch_length] = values[batch_start : batch_start + _BATCH_LENGTH]

        offsets = range(0, stacked.shape[1], chunk_length)
        calls = ((stacked[:, offset : offset + chunk_length],) for offset in offsets)
        outputs = _elementwise_kernel(function, settings).each(calls)

        if batch_start == 0:
            result = np.empty((*outputs[0].shape[:-1], size), outputs[0].dtype)
        for offset, output in zip(offsets, outputs, strict=True):
            start = batch_start + offset
            # In the last chunk, both slices are cut short, which drops the padding.
            result[..., start : start + chunk_length] = output[..., : batch_length - offset]
    return result.reshape(result.shape[:-1] + shape)


@fixed_jax_config()
def device_lookup_table(table: np.ndarray) -> jax.Array:
    """Flatten an array and copy it to JAX's device once, so that many kernel calls can index it.

    The copy is padded with zeros to a length of 2¹⁸ times a power of four, so that arrays of
    different sizes can use the same compiled code.
    """
    length = _MIN_LOOKUP_TABLE_LENGTH
    while length < table.size:
        length *= 4
    flat = np.zeros(length, table.dtype)
    flat[: table.size] = table.ravel()
    return jax.device_put(flat)


def cache_aligned_copy(array: np.ndarray) -> np.ndarray:
    """Return a copy of the array whose memory starts on a boundary of a processor cache line.

    JAX reads such an array in place, whereas it copies an unaligned one at every call.
    """
    buffer = np.empty(array.nbytes + _CACHE_LINE_BYTES, dtype=np.uint8)
    # This is the number of bytes from the start of the buffer to the next boundary.
    offset = -buffer.ctypes.data % _CACHE_LINE_BYTES
    copy = np.ndarray(array.shape, array.dtype, buffer, offset=offset)
    copy[...] = array
    return copy


def gather(array: jax.Array, index: AnyArray) -> jax.Array:
    """Return `array[index]` inside a kernel, for indices that are in bounds and not negative.

    JAX's handling of other indices is skipped, because it costs more than the indexing itself.
    """
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return JAX random keys, of shape (count, 2). NumPy draws them, so nothing is compiled."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def padded_length(rows: int) -> int:
    """Return the first of 32, 48, 64, 96, 128, 192, ... that is at least `rows`.

    These are the powers of two and their midpoints. Arrays of similar length that are padded to
    this length share compiled code.
    """
    power_of_two = _MIN_PADDED_LENGTH
    while power_of_two < rows:
        power_of_two *= 2
    three_quarters = power_of_two * 3 // 4
    if power_of_two > _MIN_PADDED_LENGTH and three_quarters >= rows:
        return three_quarters
    return power_of_two


def pad(array: np.ndarray, length: int, fill: float | None = None) -> np.ndarray:
    """Extend the first axis to `length` with `fill`, or by default with copies of the first row."""
    padded = np.empty((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[:1] if fill is None else fill
    return padded

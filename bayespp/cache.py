"""JAX's compilation cache. Whoever can write to it can run code, so it must be private."""

import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from bayespp.errors import BayesppWarning, warn

_FOLDER_SETTING = "JAX_COMPILATION_CACHE_DIR"
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def keep_compiled() -> Path | None:
    """Keep compiled code between runs, as the command line does. Call it before the first fit.

    This turns on JAX's own cache, for the whole process and its local workers. The folder is
    `~/.cache/bayespp/jax`, or lies under `XDG_CACHE_HOME`. A cache that you gave JAX stays.

    Returns:
        The folder; or None if `BAYESPP_CACHE` is 0, or if no private folder can be had.

    Example:
        >>> import bayespp as bpp
        >>> folder = bpp.keep_compiled()
    """
    if os.environ.get("BAYESPP_CACHE") == "0":
        return None
    jax = sys.modules.get("jax")
    if chosen := jax.config.jax_compilation_cache_dir if jax else os.environ.get(_FOLDER_SETTING):
        return Path(chosen)
    if (home := _private_folder()) is None:
        return None
    folder = home / "jax"
    os.environ[_FOLDER_SETTING] = str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    if jax:  # it has read the environment already
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()
    warnings.showwarning = partial(_show_unless_damaged, folder, warnings.showwarning)
    return folder


def _private_folder() -> Path | None:
    try:
        home = (
            os.environ.get("XDG_CACHE_HOME")
            or os.environ.get("LOCALAPPDATA")
            or Path.home() / ".cache"
        )
        folder = Path(home).absolute() / "bayespp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None  # a read-only home only costs time
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        warn(
            f"{folder} is not private, so compiled code is not kept. Run: chmod 700 {folder}",
            BayesppWarning,
        )
        return None
    return folder


def _show_unless_damaged(
    folder: Path,
    show: Callable[..., None],
    message: Warning | str,
    *details: object,
    **named: object,
) -> None:
    """JAX warns of a damaged entry and compiles again, but would never replace it."""
    if not (damaged := _DAMAGED.match(str(message))):
        show(message, *details, **named)
        return
    for entry in folder.glob(f"{damaged[1]}-*"):
        with suppress(OSError):
            entry.unlink()

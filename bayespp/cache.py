"""Management of JAX's persistent compilation cache, which keeps compiled code between processes.

The cache holds machine code, so anyone who can write to it can run code as the user. bayespp
therefore creates it only inside a folder that no other user can access.
"""

import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from bayespp.errors import BayesppWarning, warn

_CACHE_DIR_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_GROUP_AND_OTHER_PERMISSIONS = 0o077
# JAX issues this warning for a cache entry that is damaged, or that it could not finish because the
# disk is full. The pattern captures the name of the compiled function.
_DAMAGED_ENTRY_WARNING = re.compile(r"Error \w+ persistent compilation cache entry for '(\w+)'")


def keep_compiled() -> Path | None:
    """Keep compiled code on disk, so that later Python sessions start faster.

    Call it before fitting a model. It turns on JAX's compilation cache for the whole process and
    any worker processes that it starts. The `bayespp` command does this automatically. The folder
    is `bayespp/jax` under `XDG_CACHE_HOME`, `LOCALAPPDATA` or `~/.cache`. If you have already given
    JAX a cache folder, that is used instead.

    Returns:
        The cache folder. The result is None, and nothing is changed, if the environment variable
        `BAYESPP_CACHE` is 0 or if no folder that is private to the user can be created.

    Example:
        >>> import bayespp as bpp
        >>> folder = bpp.keep_compiled()
    """
    if os.environ.get("BAYESPP_CACHE") == "0":
        return None
    jax = sys.modules.get("jax")  # JAX is slow to import, so it is used only if already loaded.
    existing = jax.config.jax_compilation_cache_dir if jax else os.environ.get(_CACHE_DIR_VARIABLE)
    if existing:
        return Path(existing)
    parent = _make_private_folder()
    if parent is None:
        return None
    folder = parent / "jax"
    os.environ[_CACHE_DIR_VARIABLE] = str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    if jax:
        # JAX reads the environment only when it is imported, so its options are set as well.
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()
    # From now on, JAX's warning about a damaged cache entry deletes that entry.
    warnings.showwarning = partial(_show_warning_or_delete_entry, folder, warnings.showwarning)
    return folder


def _make_private_folder() -> Path | None:
    """Create bayespp's folder in the user's cache directory if necessary, and return it.

    Return None if the folder cannot be created. If another user owns it or can access it, warn
    and return None.
    """
    try:
        cache_home = (
            os.environ.get("XDG_CACHE_HOME")
            or os.environ.get("LOCALAPPDATA")
            or Path.home() / ".cache"
        )
        folder = Path(cache_home).absolute() / "bayespp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        # A missing or read-only home directory only slows the start, so there is no warning.
        return None
    has_unix_permissions = hasattr(os, "getuid")
    if has_unix_permissions and (
        status.st_uid != os.getuid() or status.st_mode & _GROUP_AND_OTHER_PERMISSIONS
    ):
        warn(
            f"The cache folder {folder} is not private to you, so compiled code will not be kept "
            f"between runs. Make sure that you own the folder, and run: chmod 700 {folder}",
            BayesppWarning,
            code="cache_not_private",  # Users can turn the warning off by this name.
        )
        return None
    return folder


def _show_warning_or_delete_entry(
    folder: Path,
    show_warning: Callable[..., None],
    message: Warning | str,
    *args: object,
    **kwargs: object,
) -> None:
    """Stand in for `warnings.showwarning`, and delete cache entries that JAX reports as damaged.

    An entry is a file with one compiled function. When JAX cannot read an entry, it warns and
    compiles the function again, but it never replaces the entry. That warning is hidden, and the
    function's entries are deleted from `folder` so that they can be written afresh. Every other
    warning is passed on to `show_warning`.
    """
    damaged = _DAMAGED_ENTRY_WARNING.match(str(message))
    if not damaged:
        show_warning(message, *args, **kwargs)
        return
    function_name = damaged[1]
    for entry in folder.glob(f"{function_name}-*"):
        with suppress(OSError):
            entry.unlink()

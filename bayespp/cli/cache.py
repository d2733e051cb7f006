"""JAX's compilation cache. Whoever can write to it can run code, so it must be private."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def use_private_cache() -> None:
    """Call before JAX is imported. Local workers inherit the setting."""
    if os.environ.get("BAYESPP_CACHE") == "0" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if "jax" in sys.modules:
        return
    try:
        home = (
            os.environ.get("XDG_CACHE_HOME")
            or os.environ.get("LOCALAPPDATA")
            or Path.home() / ".cache"
        )
        folder = Path(home) / "bayespp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return  # a read-only home only costs time
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        print(
            f"warning: {folder} is not private, so compiled code is not kept. Run: chmod 700 "
            f"{folder}",
            file=sys.stderr,
        )
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "jax")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def forget_if_damaged(warning: str) -> bool:
    """Whether JAX warns of a damaged entry in our cache, which is then deleted.

    JAX compiles the code again, but would never replace the entry.
    """
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
    damaged = _DAMAGED.match(warning)
    if not damaged or folder.parent.name != "bayespp":
        return False
    for entry in folder.glob(f"{damaged[1]}-*"):
        with suppress(OSError):
            entry.unlink()
    return True

import gc
import os
import tempfile
from collections import Counter
from pathlib import Path

import pytest

import bayespp as bpp

os.environ.update(BAYESPP_CACHE="0", BAYESPP_PROGRESS="0")
os.environ.update(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.03")
# The workers of pytest-xdist already occupy every core. Threads that busy-wait, as those of BLAS
# and OpenMP do, and XLA's splitting of a program for parallel compilation, would only add work.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_WAIT_POLICY="passive")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# JAX's caches hold millions of objects, and every full garbage collection visits all of them.
gc.set_threshold(20_000, 20, 20)
SHARED = Path(os.environ.get("BAYESPP_SHARED", Path(__file__).resolve().parents[2] / "shared"))
MEMORY_MAPS = Path("/proc/self/maps")  # Linux lists each memory mapping on one line of this file.


def pytest_configure(config):
    """Workers and child processes share their compiled code, which saves minutes."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    # Otherwise, pytest-xdist would undo the order from `pytest_collection_modifyitems`.
    config.option.loadscopereorder = False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start the files with the most slow tests first, so that no worker is idle at the end."""
    slow_counts = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow_counts[item.path])


@pytest.fixture(scope="module", autouse=True)
def limit_compiled_code():
    """Free JAX's compiled code between files, before it exhausts the process's memory mappings.

    Linux allows 65,530 mappings by default, and one compiled sampler takes about 500.
    """
    if MEMORY_MAPS.exists() and MEMORY_MAPS.read_bytes().count(b"\n") > 35_000:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture
def with_own_cache(tmp_path):
    """An environment in which the command line keeps its cache in `tmp_path / "bayespp"`."""
    others = {name: own for name, own in os.environ.items() if not name.startswith("JAX_")}
    return others | {"BAYESPP_CACHE": "1", "XDG_CACHE_HOME": str(tmp_path)}


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data and reference results are not in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def axams(shared):
    return bpp.read(shared / "data" / "axams_precipitation.parquet")


@pytest.fixture(scope="session")
def hannover(shared):
    return bpp.read(shared / "data" / "hannover_temperature.parquet")


@pytest.fixture
def compilations():
    """The programs that XLA compiles while a test runs."""
    import jax

    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)

import os
import tempfile
from pathlib import Path

import pytest

import bayespp as bpp

os.environ.update(BAYESPP_CACHE="0", BAYESPP_PROGRESS="0")
os.environ.update(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1")
SHARED = Path(os.environ.get("BAYESPP_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def pytest_configure(config):
    """Workers and child processes share their compiled code, which saves minutes."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name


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

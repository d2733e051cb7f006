import os
from pathlib import Path

import pytest

import bayespp as bpp

os.environ.update(BAYESPP_CACHE="0", BAYESPP_PROGRESS="0")
SHARED = Path(os.environ.get("BAYESPP_SHARED", Path(__file__).resolve().parents[2] / "shared"))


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

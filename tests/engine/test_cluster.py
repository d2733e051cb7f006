"""A real Dask scheduler with two worker processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from own_methods import Shift, fitted_in

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.engine.execution.cluster import connect_to_cluster

pytestmark = pytest.mark.slow

DATA = bpp.simulate.rain(stations=24, days=250)
FOREST = bpp.MOSForest("rain ~ ens_mean", family="censored_normal", trees=60, by="station")
SPEC = "".join(f"{name} = {json.dumps(value)}\n" for name, value in FOREST.to_spec().items())


@pytest.fixture(scope="module")
def client():
    with connect_to_cluster(2, None) as running:
        yield running


@pytest.fixture(scope="module")
def expected():
    return FOREST.fit(DATA).predict(DATA[::50]).quantile([0.5, 0.9])


def wait_for_tasks(folder, count, alive):
    for _ in range(12_000):
        if len(list(folder.glob("*.task"))) >= count or not alive():
            break
        time.sleep(0.01)
    assert count <= len(list(folder.glob("*.task"))) < 24


def test_results_equal_the_single_process(client, expected):
    assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2
    assert_array_equal(
        FOREST.fit(DATA, client=client).predict(DATA[::50], client=client).quantile([0.5, 0.9]),
        expected,
    )
    model = bpp.EMOS("rain ~ ens_mean", family="censored_normal", by="station")
    with pytest.warns(bpp.GroupWarning, match="station=S24"):
        there, here = (
            model.fit(DATA[:-248], client=own).predict(DATA[:-250]).mean() for own in (client, None)
        )
    assert_array_equal(there, here)


def test_a_killed_worker_loses_nothing(client, expected, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(FOREST.fit, DATA, client=client, checkpoint=tmp_path)
        wait_for_tasks(tmp_path, 3, lambda: not running.done())
        os.kill(victim, signal.SIGKILL)
        fit = running.result(timeout=300)
    assert fit.failures.empty
    assert_array_equal(fit.predict(DATA[::50]).quantile([0.5, 0.9]), expected)


@pytest.mark.slow
def test_a_killed_run_resumes(client, expected, tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    (tmp_path / "spec.toml").write_text(SPEC)
    done, output = tmp_path / "done", tmp_path / "model.bpp"
    words = [
        "fit",
        str(tmp_path / "spec.toml"),
        str(tmp_path / "data.parquet"),
        "-o",
        str(output),
        "--checkpoint",
        str(done),
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "bayespp", *words, "--scheduler", client.scheduler.address]
    ) as process:
        wait_for_tasks(done, 3, lambda: process.poll() is None)
        process.kill()
    assert not output.exists()
    before = {path: path.stat().st_ino for path in done.glob("*.task")}
    assert main([*words, "--workers", "2"]) == 0
    assert {path: path.stat().st_ino for path in before} == before
    assert len(list(done.glob("*.task"))) == 24
    assert_array_equal(bpp.load(output).predict(DATA[::50]).quantile([0.5, 0.9]), expected)


def test_a_users_family_reaches_the_workers(client):
    from jax.scipy import stats

    bpp.add_family("own_normal", stats.norm.logpdf, stats.norm.cdf)
    own, known = (
        bpp.EMOS("rain ~ ens_mean", family=name, by="station").fit(DATA, client=client)
        for name in ("own_normal", "normal")
    )
    assert own.group("S01").log_likelihood == pytest.approx(known.group("S01").log_likelihood)


def test_the_client_reaches_an_inner_model(client, tmp_path):
    data = DATA[:750]
    model = bpp.Adaptive(bpp.Combination([Shift("rain", str(tmp_path), by="station")]))
    fit = model.fit(data[::2], client=client).update(data[1::2], client=client)
    bpp.compare({"own": model}, data, client=client)
    processes = [process for _, process in fitted_in(tmp_path)]
    assert len(processes) == 9 and os.getpid() not in processes
    assert_array_equal(
        fit.base.predict(data, client=client).mean(), model.fit(data).base.predict(data).mean()
    )


def test_a_worker_of_another_version_is_refused(client):
    def set_version(version):
        import bayespp

        bayespp.__version__ = version

    worker = next(iter(client.nthreads()))
    client.run(set_version, "1.0.0", workers=[worker])
    try:
        with pytest.raises(bpp.BayesppError, match=r"A worker has bayespp version 1\.0\.0"):
            FOREST.fit(DATA, client=client)
    finally:
        client.run(set_version, bpp.__version__, workers=[worker])


def test_a_group_that_kills_its_worker_fails_alone(tmp_path):
    (tmp_path / "kill S02").touch()
    model = Shift("rain", str(tmp_path), by="station")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),  # saves the restarts
        connect_to_cluster(1, None) as client,
        pytest.warns(
            bpp.GroupWarning,
            match="1 of 4 groups: .station=S02. The group has no fit. Its worker died",
        ),
    ):
        fit = model.fit(DATA[:1000], client=client, checkpoint=tmp_path / "done")
    assert list(fit.groups.rows) == [250, 0, 250, 250]
    assert len(list((tmp_path / "done").iterdir())) == 3


def test_our_own_cluster_without_workers_is_an_error_and_no_endless_wait(monkeypatch):
    start = distributed.LocalCluster
    monkeypatch.setattr(distributed, "LocalCluster", lambda **own: start(**own | {"n_workers": 0}))
    with (
        connect_to_cluster(1, None) as client,
        pytest.raises(bpp.BayesppError, match="Every worker has died"),
    ):
        FOREST.fit(DATA[:500], client=client)


def test_a_cluster_that_is_slow_to_close_loses_nothing(monkeypatch):
    close = distributed.LocalCluster.close
    closed = []

    def late(local, *arguments):
        closed.append(close(local, *arguments))
        monkeypatch.undo()
        raise TimeoutError

    monkeypatch.setattr(distributed.LocalCluster, "close", late)
    with connect_to_cluster(1, None) as client:
        result = client.submit(abs, -1).result()
    assert result == 1 and closed


def test_workers_fit_partitions_that_lack_a_class(client, tmp_path):
    data = bpp.simulate.temperature(stations=2, days=30)
    data["obs"] = np.where(data.station == "S01", "rain", np.resize(["snow", "snow", "sleet"], 60))
    data.to_parquet(tmp_path / "archive", partition_cols=["station"])
    model = bpp.Climatology("obs", by="station")
    fit = model.fit(tmp_path / "archive", client=client)
    probabilities = fit.predict(data, client=client).probabilities()
    assert probabilities.equals(model.fit(data).predict(data).probabilities())
    assert 0 < probabilities.snow[data.station == "S01"].max() < 0.02

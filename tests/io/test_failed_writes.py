"""Tests of writes that end early, because the disk is full or the process is stopped."""

import asyncio
import errno
import os
import resource
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from zarr.core.sync import sync

import bayespp as bpp
from bayespp.inference.bayesian.diagnostics import write_arviz
from bayespp.io.storage.atomic import atomic_write_folder, write_text
from bayespp.io.storage.records import write_records
from bayespp.io.writers.dataset_files import atomic_write_zarr
from bayespp.io.writers.forecast_files import write_forecast
from bayespp.io.writers.verif import write_verif

GRID = bpp.simulate.grid(days=3)
TABLE = pd.DataFrame(
    {
        "station": np.arange(500),
        "init_time": pd.Timestamp("2021-01-01", tz="UTC"),
        "lead_hours": 6,
        "mean": np.random.default_rng(0).normal(size=500),
    }
)


@contextmanager
def file_size_limit(size):
    """Make writes fail as they do on a full disk, by limiting the size of a file in bytes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


def contents(folder):
    """Return every file and folder below a folder, with the bytes of each file."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def writers():
    """A function for each kind of output, which writes it to a path."""
    grid_forecast = bpp.RawEnsemble(members="t2m*", response="obs").fit(GRID).predict(GRID)
    return {
        "table": lambda path: write_forecast(TABLE, {"units": "mm"}, path),
        "grid": grid_forecast.write,
        "verif": lambda path: write_verif(TABLE, {}, path),
        "posterior": lambda path: write_arviz(GRID, path),
        "model": lambda path: write_records(path, TABLE),
        "report": lambda path: write_text(path, TABLE.to_html()),
    }


@pytest.mark.parametrize(
    ("name", "size"),
    [
        *[(f"table.{suffix}", 600) for suffix in ("csv", "parquet", "nc", "zarr")],
        *[(name, 600) for name in ("grid.zarr", "verif.nc", "posterior.nc")],
        ("model.bpp", 600),
        ("report.html", 600),
        ("table.nc", 0),  # Not even the header fits.
        ("grid.nc", 25_000),  # The coordinates fit, but the forecasts do not.
    ],
)
def test_a_full_disk_names_the_output_and_keeps_its_old_version(name, size, writers, tmp_path):
    path = tmp_path / name
    write = writers[path.stem]
    write(path)
    before = contents(tmp_path)
    with pytest.raises(OSError, match="Free some space") as raised, file_size_limit(size):
        write(path)
    assert raised.value.filename == str(path)
    assert contents(tmp_path) == before


def test_damaged_input_is_not_blamed_on_the_disk_of_the_output(tmp_path, monkeypatch):
    monkeypatch.setattr("bayespp.engine.grids.forecast._MAX_EAGER_ROWS", 0)
    GRID.to_netcdf(source := tmp_path / "in.nc", encoding={"t2m": {"fletcher32": True}})
    values = GRID.t2m.values.tobytes()[:64]
    source.write_bytes(source.read_bytes().replace(values, bytes(64)))
    fit = bpp.RawEnsemble(members="t2m*", response="obs").fit(GRID)
    with pytest.raises(bpp.DataError, match="damaged"):
        fit.predict(source).write(tmp_path / "out.nc")


def replace_folder(path, text, then=lambda: None):
    """Write a folder that holds one file with the given text, and call `then` before the swap."""
    with atomic_write_folder(path) as folder:
        folder.mkdir()
        (folder / "data").write_text(text)
        then()


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


KILLED_WRITER = """
import os, pathlib, sys
from bayespp.io.storage.atomic import atomic_write_folder

renames_left, rename = int(sys.argv[2]), pathlib.Path.rename

def rename_or_die(source, destination):
    global renames_left
    if renames_left:
        rename(source, destination)
        renames_left -= 1
    if not renames_left:
        os._exit(0)

pathlib.Path.rename = rename_or_die
with atomic_write_folder(sys.argv[1]) as folder:
    folder.mkdir()
    (folder / "data").write_text("new")
"""


@pytest.mark.parametrize(("renames", "survivor"), [(0, "old"), (1, "old"), (2, "new")])
def test_the_next_write_cleans_up_after_a_kill_and_loses_no_data(renames, survivor, tmp_path):
    replace_folder(path := tmp_path / "a.zarr", "old")
    subprocess.run([sys.executable, "-c", KILLED_WRITER, path, str(renames)], check=True)
    assert list(tmp_path.glob(".a.zarr.*.part"))
    with pytest.raises(OSError, match="No space"):
        replace_folder(path, "third", then=fill_the_disk)
    assert contents(tmp_path) == {path: False, path / "data": survivor.encode()}


def test_ctrl_c_between_the_two_renames_moves_the_old_folder_back(tmp_path, monkeypatch):
    def rename_and_interrupt(source, destination):
        monkeypatch.undo()
        source.rename(destination)
        raise KeyboardInterrupt

    replace_folder(path := tmp_path / "a.zarr", "old")
    monkeypatch.setattr(Path, "rename", rename_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        replace_folder(path, "new")
    assert contents(tmp_path) == {path: False, path / "data": b"old"}


def test_another_machines_folder_is_removed_only_after_a_day_without_changes(tmp_path):
    folder = tmp_path / ".a.zarr.00000000-1-00000000.part"
    folder.mkdir()
    (folder / "chunk").touch()
    os.utime(folder, (0, 0))
    replace_folder(tmp_path / "a.zarr", "first")
    assert folder.exists()
    os.utime(folder / "chunk", (0, 0))
    replace_folder(tmp_path / "a.zarr", "second")
    assert not folder.exists()


def test_a_write_that_zarr_has_begun_does_not_recreate_the_temporary_folder(tmp_path):
    has_written = threading.Event()

    async def write_later(folder):
        await asyncio.sleep(0.05)
        folder.mkdir(parents=True)
        has_written.set()

    async def start(coroutine):
        return [asyncio.create_task(coroutine)]

    with pytest.raises(KeyboardInterrupt), atomic_write_zarr(tmp_path / "a.zarr") as folder:
        sync(start(write_later(folder)))
        raise KeyboardInterrupt
    assert has_written.wait(60) and not list(tmp_path.iterdir())

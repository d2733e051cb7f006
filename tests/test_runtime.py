"""Tests of stopping work on threads, and of importing packages that fail to load."""

import sys
import threading

import numpy as np
import pytest

import bayespp as bpp
from bayespp.compiled import Kernel
from bayespp.runtime import WorkCancelled, cancellation_event, import_optional, map_threads

DATA = bpp.simulate.temperature(days=150)


def run_cancelled(function):
    """Call a function on a worker thread whose caller has just been interrupted.

    Return the exception that ends the function, or else its result.
    """
    has_started = threading.Event()
    outcomes = []

    def work(item):
        if item == "interrupt":
            has_started.wait(60)
            raise KeyboardInterrupt
        has_started.set()
        cancellation_event.get().wait(60)
        try:
            outcomes.append(function())
        except BaseException as error:
            outcomes.append(error)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("BAYESPP_THREADS", "2")
        list(map_threads(work, ["interrupt", "work"]))
    (outcome,) = outcomes
    return outcome


@pytest.mark.parametrize(
    "function",
    [
        lambda: list(map_threads(abs, [1, 2])),
        lambda: Kernel(abs)(1.0),
        lambda: bpp.QuantileForest("obs", by="station").fit(DATA),
    ],
    ids=["nested_map", "compiled_call", "fit_that_isolates_failures"],
)
def test_an_interrupt_stops_the_work_of_other_threads(function):
    assert isinstance(run_cancelled(function), WorkCancelled)


def test_a_forest_stops_after_the_tree_that_it_is_growing(monkeypatch):
    from sklearn.tree import DecisionTreeRegressor

    is_cancelled, grown, grow = threading.Event(), [], DecisionTreeRegressor.fit

    def grow_and_cancel(*arguments, **options):
        is_cancelled.set()
        grown.append(grow(*arguments, **options))

    monkeypatch.setattr(DecisionTreeRegressor, "fit", grow_and_cancel)
    token = cancellation_event.set(is_cancelled)
    try:
        with pytest.raises(WorkCancelled):
            bpp.QuantileForest("obs").fit(DATA)
    finally:
        cancellation_event.reset(token)
    assert len(grown) == 1


@pytest.fixture
def break_package(tmp_path, monkeypatch):
    """Return a function that replaces a package by one that runs the given statement."""

    def replace(name, statement):
        (tmp_path / f"{name}.py").write_text(statement)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, name, raising=False)

    return replace


@pytest.mark.parametrize(
    ("name", "statement", "message"),
    [
        ("lightgbm", r"raise OSError('no\n libgomp')", r"\(no libgomp\).* OpenMP"),
        ("cfgrib", "raise RuntimeError('no ecCodes')", r"\(no ecCodes\).* install eccodeslib"),
        ("netCDF4", "raise ImportError('no libhdf5')", r"\(no libhdf5\).* --force-reinstall"),
        ("pyproj", "import absent_dependency", "is installed but .*'absent_dependency'"),
    ],
)
def test_a_failure_to_load_names_the_cause_and_the_remedy(name, statement, message, break_package):
    break_package(name, statement)
    with pytest.raises(bpp.BayesppError, match=f"^The task needs the package {name}.*{message}"):
        import_optional(name, purpose="The task")


def test_without_openmp_boosted_trees_are_refused_and_auto_continues(break_package):
    break_package("lightgbm", "raise OSError('libgomp.so.1: cannot open shared object file')")
    with pytest.raises(bpp.BayesppError, match="OpenMP"):
        bpp.BoostedQuantiles("obs", "ens_mean").fit(DATA)
    table = DATA[["valid_time", "obs", "ens_mean"]]
    with pytest.warns(bpp.DataWarning, match="without its candidate `boosted model`.*OpenMP"):
        fit = bpp.Auto("obs", "ens_mean", effort=1).fit(table)
    assert np.isfinite(fit.predict(table).mean()).all()

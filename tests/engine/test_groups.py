import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.engine.groups.tasks import TableFitTask

DATA = pd.concat(
    [bpp.simulate.temperature(6, 60, lead_hours=lead, seed=lead) for lead in (24, 48)],
    ignore_index=True,
)
BY = ["station", "lead_hours"]
EMOS = bpp.EMOS("obs ~ ens_mean | log(ens_sd)", by=BY)
TREE = bpp.MOSTree("obs ~ ens_mean", by=BY)


@pytest.mark.parametrize("model", [EMOS, TREE], ids=["batched", "looped"])
def test_bad_groups_fail_alone(model):
    bad = DATA[(DATA.station != "S02") | (DATA.valid_time < "2020-01-03")].copy()
    bad.loc[bad.index[(bad.station == "S05") & (bad.lead_hours == 48)][0], "ens_mean"] = np.inf
    with pytest.warns(bpp.GroupWarning, match="3 of 12 groups"):
        fit = model.fit(bad)
    assert fit.failures[BY].to_numpy().tolist() == [["S02", "24"], ["S02", "48"], ["S05", "48"]]
    assert "Too little history" in fit.failures.reason[0] and "infinite" in fit.failures.reason[2]
    with pytest.warns(bpp.DataWarning, match="180 rows"):
        forecast = fit.predict(DATA)
    assert_array_equal(
        forecast.mean()[~forecast.missing], model.fit(DATA).predict(DATA).mean()[~forecast.missing]
    )
    assert "Too little history" in forecast.to_frame().reason[60]
    with pytest.warns(bpp.GroupWarning, match="station=S05 lead_hours=48: `ens_mean` is infinite"):
        assert model.fit(DATA).predict(bad).missing.sum() == 60
    with pytest.raises(bpp.DataError, match=r"No group could be fitted.*no column `obs`"):
        model.fit(DATA.drop(columns="obs"))


def test_order_and_types_of_keys_do_not_matter():
    expected = EMOS.fit(DATA).predict(DATA).mean()
    other = DATA.sort_values(["valid_time", "station"], ascending=[True, False]).astype(
        {"lead_hours": float, "station": "category"}
    )
    assert_array_equal(EMOS.fit(other).predict(DATA).mean(), expected)


def test_small_fits_share_one_solver_call(monkeypatch):
    from bayespp.methods.adaptive import sliding_window
    from bayespp.methods.regression import emos

    for module, model in (emos, EMOS), (sliding_window, bpp.SlidingWindow("obs ~ ens_mean", by=BY)):
        sizes, solve = [], module.solve
        monkeypatch.setattr(
            module,
            "solve",
            lambda loss, batch, *a, s=solve, n=sizes, **k: (
                n.append(len(batch.tiling)) or s(loss, batch, *a, **k)
            ),
        )
        model.fit(DATA).predict(DATA[DATA.valid_time == DATA.valid_time.max()])
        assert sizes == [12]


@pytest.fixture
def tasks(monkeypatch):
    """The group keys of each task that really runs."""
    seen, run = [], TableFitTask.run
    monkeypatch.setattr(TableFitTask, "run", lambda task: seen.append(list(task.keys)) or run(task))
    return seen


def test_checkpoints_are_reused_only_for_the_same_spec_and_data(tasks, tmp_path):
    expected = TREE.fit(DATA, checkpoint=tmp_path).predict(DATA).mean()
    next(tmp_path.iterdir()).write_bytes(b"cut short")
    assert_array_equal(TREE.fit(DATA, checkpoint=tmp_path).predict(DATA).mean(), expected)
    assert len(tasks) == 12 + 1
    TREE.fit(DATA.assign(obs=DATA.obs.mask(DATA.index == 0, 1.0)), checkpoint=tmp_path)
    assert tasks[13:] == [[("S01", "24")]]
    dataclasses.replace(TREE, alpha=0.1).fit(DATA, checkpoint=tmp_path)
    assert len(tasks) == 14 + 12


def test_a_partitioned_archive_is_read_group_by_group(tasks, tmp_path):
    data = DATA.assign(station=DATA.station.str.replace("S", "0"))
    data.to_parquet(tmp_path / "archive", partition_cols=["station"])
    fit = TREE.fit(tmp_path / "archive", checkpoint=tmp_path / "done")
    together = [keys for keys in tasks if len(keys) > 1]
    assert together == [[(f"00{n}", "24"), (f"00{n}", "48")] for n in range(1, 7)]
    assert_allclose(fit.predict(data).mean(), TREE.fit(data).predict(data).mean())
    next((tmp_path / "archive" / "station=003").iterdir()).write_bytes(b"PAR1")
    for model in TREE, EMOS:
        with pytest.warns(bpp.GroupWarning, match="station=003.*damaged"):
            assert len(model.fit(tmp_path / "archive", checkpoint=tmp_path / "done").groups) == 11


def test_leading_zeros_are_pointed_out():
    fit = EMOS.fit(DATA.assign(station=DATA.station.str[1:]))
    with pytest.warns(bpp.DataWarning, match="no fit"), pytest.warns(match="leading zeros"):
        fit.predict(DATA.assign(station=DATA.station.str[1:].astype(int)))

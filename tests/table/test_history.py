"""A history stores each observation once, and gives it to every run and lead."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.table.history import History
from bayespp.table.observations import ObservationLayout

ONE_LEAD = bpp.simulate.temperature(stations=2, days=80).drop(columns="init_time")
DATA = bpp.read(
    [
        ONE_LEAD.assign(lead_hours=lead, ens_mean=ONE_LEAD.ens_mean + lead / 100)
        for lead in (24, 48, 72)
    ]
)
KEY = ["station", "valid_time", "lead_hours"]


def sorted_rows(table):
    return table.sort_values(KEY, ignore_index=True)


def with_shared_observations(table, by):
    layout = ObservationLayout.infer(table, table[:0], "obs", None, by)
    return layout.join(table, layout.shared_observations(table))


def test_each_observation_is_stored_once():
    history = History.from_table(DATA, "obs", ())
    assert list(history.observations) == ["station", "valid_time", "obs"]
    assert len(history.observations) == len(DATA.drop_duplicates(["station", "valid_time"]))
    assert history.forecasts.obs.isna().all()
    pd.testing.assert_frame_equal(history.table, DATA)


def test_values_that_cannot_be_shared_stay_with_their_rows():
    table = DATA.copy()
    table.loc[0, "obs"] += 1  # The other leads disagree.
    table.loc[[5, 6], "station"] = None
    table.loc[20, "obs"] = np.nan
    table.loc[9, "valid_time"] = pd.NaT
    pd.testing.assert_frame_equal(History.from_table(table, "obs", ()).table, table)


@pytest.mark.parametrize("rename", [{}, {"station": "site"}])
def test_a_gap_is_not_filled_from_another_quantity_or_place(rename):
    table = pd.concat([DATA.assign(name="t2m"), DATA.assign(name="dew", obs=np.nan)])
    table = table.rename(columns=rename)
    assert_array_equal(with_shared_observations(table, ["name"]).obs, table.obs)
    one_place = DATA.rename(columns={"station": "site"})
    one_place = one_place.assign(obs=one_place.obs.where(one_place.site == "S01"))
    assert_array_equal(with_shared_observations(one_place, []).obs, one_place.obs)


@pytest.mark.parametrize("by", [None, ["station"], ["station", "lead_hours"]])
def test_a_correction_in_one_row_reaches_every_lead(by, tmp_path):
    model = bpp.SlidingWindow("obs ~ ens_mean", by=by)
    row = DATA[DATA.lead_hours == 48].iloc[[60]]
    is_same = (DATA.station == row.station.item()) & (DATA.valid_time == row.valid_time.item())
    assert is_same.sum() == 3
    corrected = DATA.assign(obs=DATA.obs + is_same)

    model.fit(DATA).save(tmp_path / "model.bpp")
    updated = bpp.load(tmp_path / "model.bpp").update(corrected.loc[row.index])
    pd.testing.assert_frame_equal(sorted_rows(updated.kept_rows), sorted_rows(corrected))


def test_observations_that_depend_on_the_lead_are_not_shared():
    totals = DATA.assign(obs=DATA.obs + DATA.lead_hours / 24)
    is_new = np.random.default_rng(0).random(len(totals)) < 0.2
    updated = bpp.SlidingWindow("obs ~ ens_mean").fit(totals[~is_new]).update(totals[is_new])
    assert_allclose(sorted_rows(updated.kept_rows).obs, sorted_rows(totals).obs)


def test_totals_at_a_new_lead_are_not_taken_for_corrections():
    totals = DATA.assign(obs=DATA.obs + DATA.lead_hours / 24)
    fit = bpp.SlidingWindow("obs ~ ens_mean").fit(totals[totals.lead_hours == 24])
    for lead in 48, 72:
        fit = fit.update(totals[totals.lead_hours == lead])
    assert_allclose(sorted_rows(fit.kept_rows).obs, sorted_rows(totals).obs)


def test_a_late_run_gets_the_observation_that_is_already_known():
    is_late = DATA.lead_hours == 72
    fit = bpp.SlidingWindow("obs ~ ens_mean").fit(DATA[~is_late])
    updated = fit.update(DATA[is_late].drop(columns="obs"))
    known = DATA.obs.where(DATA.valid_time.isin(DATA.valid_time[~is_late]))
    assert_array_equal(sorted_rows(updated.kept_rows).obs, sorted_rows(DATA.assign(obs=known)).obs)


def test_an_omitted_gross_error_does_not_return_from_another_lead():
    is_wrong = (DATA.station == "S01") & (DATA.valid_time == DATA.valid_time[100])
    table = DATA.assign(obs=DATA.obs.mask(is_wrong, 999.9))
    with pytest.warns(bpp.DataWarning, match="left out as a gross error in 3 rows"):
        fit = bpp.SlidingWindow("obs ~ ens_mean", gross_errors="omit").fit(table)
    assert_array_equal(
        sorted_rows(fit.kept_rows).obs, sorted_rows(DATA.assign(obs=DATA.obs.mask(is_wrong))).obs
    )

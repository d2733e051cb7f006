"""Adaptive never silently starts a new filter for a row whose station is not given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp

DATA = bpp.simulate.temperature(stations=3, days=80)
DATA["obs"] += 4.0 * (DATA.valid_time > "2020-03-05")  # The filter has something to correct.
IS_TODAY = DATA.valid_time == DATA.valid_time.max()
MODEL = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean"))


@pytest.mark.parametrize("blank", [None, "", " "])
def test_a_row_with_a_blank_station_gets_no_forecast(blank):
    fit, today = MODEL.fit(DATA[~IS_TODAY]), DATA[IS_TODAY].drop(columns="obs")
    with pytest.warns(bpp.DataWarning, match="1 row: .*`station` is blank"):
        forecast = fit.predict(today.assign(station=["S01", blank, "S03"]))
    assert_allclose(forecast.mean(), fit.predict(today).mean() * [1, np.nan, 1])


def test_the_only_station_need_not_be_named():
    train, today = (DATA[rows & (DATA.station == "S01")] for rows in (~IS_TODAY, IS_TODAY))
    expected = MODEL.fit(train).predict(today).mean()
    assert_allclose(MODEL.fit(train).predict(today.drop(columns="station")).mean(), expected)
    assert_allclose(MODEL.fit(train.drop(columns="station")).predict(today).mean(), expected)


def test_an_absent_station_column_is_reported_if_there_are_several_stations():
    fit, today = MODEL.fit(DATA[~IS_TODAY]), DATA[IS_TODAY][:1].drop(columns="station")
    with pytest.warns(bpp.DataWarning, match="cannot tell which past errors"):
        assert_allclose(fit.predict(today).mean(), fit.base.predict(today).mean())

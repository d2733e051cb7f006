"""Tests that a model is not silently given sums over another period than it was trained on."""

import gribs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayespp as bpp


def write_rain(path, *periods):
    """Write a GRIB file of rain that falls at 1 mm per hour, and return its path."""
    return gribs.write(path, *(gribs.precipitation(a, b, b - a) for a, b in periods))


def test_a_name_with_a_period_gets_that_period_or_an_error(tmp_path):
    mixed = write_rain(tmp_path / "mixed", (4, 5), (5, 6), (0, 6), (6, 7))
    fit = bpp.RawEnsemble(members="tp_1h").fit(bpp.read(mixed))
    for periods in [(7, 8), (8, 9)], [(0, 1), (0, 2)]:
        assert_array_equal(fit.predict(write_rain(tmp_path / "run", *periods)).mean(), np.ones(24))
    with pytest.raises(bpp.DataError, match="tp_1h"):
        fit.predict(write_rain(tmp_path / "late", (36, 42), (42, 48)))


def test_a_saved_model_warns_about_another_period_under_the_same_name(tmp_path):
    hourly = write_rain(tmp_path / "hourly", (0, 1), (1, 2))
    bpp.RawEnsemble(members="tp").fit(
        bpp.read(hourly, observations=hourly, observed="tp_obs")
    ).save(tmp_path / "a.bpp")
    fit = bpp.load(tmp_path / "a.bpp")
    totals = write_rain(tmp_path / "totals", (0, 1), (0, 2))
    assert_array_equal(fit.predict(totals, accumulated="steps").mean(), np.ones(24))
    with pytest.warns(bpp.DataWarning, match="but is 'accum over a growing period'"):
        fit.predict(totals, accumulated="totals")
    late = write_rain(tmp_path / "late", (36, 42))
    for data in late, bpp.read(late):
        with pytest.warns(bpp.DataWarning, match="'accum over 1h' in training, .* over 6h"):
            fit.predict(data)


@pytest.mark.parametrize("accumulated", [None, "totals", "steps"])
@pytest.mark.filterwarnings("ignore:.*accumulated")
def test_hourly_sums_that_overlap_longer_ones_are_not_running_totals(tmp_path, accumulated):
    path = write_rain(tmp_path / "run", (0, 1), (1, 2), (2, 3), (3, 4), (3, 6), (6, 9))
    table = bpp.read(path, accumulated=accumulated).groupby("lead_hours").first()
    assert table.tp_1h.dropna().to_dict() == {1: 1, 2: 1, 3: 1, 4: 1}
    assert table.tp_3h.dropna().to_dict() == {6: 3, 9: 3}

"""Test the warnings that a comparison records, and the keyword `checks` of `bayespp.check`."""

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp

DATA = bpp.simulate.temperature(stations=2, days=150)


def test_notes_hold_each_warning_once_with_its_total_row_count():
    data = DATA.copy()
    data.loc[[5, 70, 140], "ens_mean"] = np.nan  # There is one such row in each fold.
    with pytest.warns(bpp.DataWarning) as caught:
        result = bpp.compare({"emos": bpp.EMOS("obs ~ ens_mean")}, data, folds=3)
    assert result.notes == tuple(str(warning.message) for warning in caught)
    (note,) = [note for note in result.notes if note.endswith("[missing_forecast]")]
    assert note.startswith("3 rows: ")


def test_notes_include_the_warnings_from_scoring_unless_checks_are_off():
    data = DATA.copy()
    data.loc[149, "obs"] = 9999.0  # This is a test row.
    with pytest.warns(bpp.DataWarning) as caught:
        result = bpp.compare({"climate": bpp.Climatology("obs")}, data)
    assert result.notes == tuple(str(warning.message) for warning in caught)
    assert result.notes[-1].startswith("1 row: The observation is far from all others")
    assert bpp.compare({"climate": bpp.Climatology("obs", checks=False)}, data).notes == ()


@pytest.mark.parametrize(
    ("checks", "expected"),
    [
        (True, {"gross_error", "conflicting_observations", "missing_station"}),
        ("gross_error", {"conflicting_observations", "missing_station"}),
        (["conflicting_observations", "missing_station"], {"gross_error"}),
        (False, {"missing_station"}),
    ],
)
def test_check_leaves_out_the_findings_that_are_turned_off(checks, expected):
    data = DATA.drop(columns="init_time")
    other_lead = data[20:21].assign(lead_hours=48, obs=data.obs[20] + 1)
    data = pd.concat([data, other_lead], ignore_index=True)
    data.loc[7, "obs"] = 99.9
    data.loc[9, "station"] = None
    assert set(bpp.check(data, checks=checks).findings["code"]) == expected


def test_check_leaves_out_warnings_from_reading(tmp_path):
    path = tmp_path / "data.csv"
    DATA.assign(ens_sd=DATA.ens_sd.mask(DATA.index == 3, -9999)).to_csv(path, index=False)
    assert "undeclared_missing_code" in set(bpp.check(path).findings["code"])
    assert bpp.check(path, checks=False).findings.empty


def test_check_rejects_an_unknown_code():
    with pytest.raises(bpp.SpecError, match=r"no code `leaks`\. Did you mean `leak`"):
        bpp.check(DATA, checks=["leaks"])

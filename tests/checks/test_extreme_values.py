"""Values far outside the training range are reported, and confirmed extremes are kept."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayespp as bpp
from bayespp.checks.runner import find_gross_error_rows, run_checks
from bayespp.table.outliers import find_implausible_rows, training_ranges

FORMULA = "obs ~ ens_mean"
DATA = bpp.simulate.temperature(stations=3, days=120)
DATA.loc[DATA.station == "S02", ["obs", "ens_mean"]] /= 20  # This station's weather hardly varies.
TODAY = DATA.groupby("station").tail(1).drop(columns="obs").assign(ens_mean=15.0)


def warnings_of(function, *arguments):
    """Return the warnings of a call, apart from those about forecasting the training period."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments)
    return [item.message for item in caught if getattr(item.message, "code", "") != "look_ahead"]


@pytest.mark.parametrize(
    "model",
    [
        bpp.EMOS(FORMULA, by="station"),
        bpp.EMOS(FORMULA, by=["lead_hours", "station"]),
        bpp.Adaptive(bpp.EMOS(FORMULA, by="station")),
        bpp.Combination([bpp.Climatology("obs"), bpp.EMOS(FORMULA, by="station")], weights=[1, 1]),
    ],
)
def test_a_value_is_judged_by_the_range_of_its_group(model, tmp_path):
    model.fit(DATA).save(tmp_path / "model.bpp")
    (warning,) = warnings_of(bpp.load(tmp_path / "model.bpp").predict, TODAY)
    values = DATA.ens_mean[DATA.station == "S02"]
    assert (warning.code, warning.columns) == ("outside_training_range", ("ens_mean",))
    assert str(warning).startswith("1 row: ") and "station=S02, for example 15" in str(warning)
    assert f"{values.min():.4g} to {values.max():.4g}" in str(warning)


def test_groups_that_do_not_use_a_predictor_do_not_judge_it():
    models = [bpp.Climatology("obs", by="station"), bpp.EMOS(FORMULA)]
    assert warnings_of(bpp.Combination(models, weights=[1, 1]).fit(DATA).predict, TODAY) == []


def test_the_fit_of_one_group_has_its_own_range():
    fit = bpp.EMOS(FORMULA, by="station").fit(DATA)
    assert warnings_of(fit.group("S01").predict, TODAY) == []
    (warning,) = warnings_of(fit.group("S02").predict, TODAY)
    assert str(warning).startswith("3 rows: ")


def test_a_partitioned_folder_gives_the_same_warning(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["station"])
    model = bpp.EMOS(FORMULA, by="station")
    found, expected = (warnings_of(model.fit(data).predict, TODAY) for data in (tmp_path, DATA))
    assert list(map(str, found)) == list(map(str, expected)) != []


def test_a_group_whose_forecast_was_always_zero():
    table = DATA.assign(ens_mean=DATA.ens_mean.mask(DATA.station == "S02", 0.0))
    fit = bpp.EMOS(FORMULA, by="station", checks=["collinear_terms"]).fit(table)
    assert warnings_of(fit.predict, TODAY.assign(ens_mean=0.5)) == []
    assert [warning.code for warning in warnings_of(fit.predict, TODAY)] == [
        "outside_training_range"
    ]


@pytest.mark.parametrize("model", [bpp.Climatology("obs"), bpp.EMOS(FORMULA, by="station")])
def test_a_lead_far_beyond_those_with_observations(model):
    table = DATA.drop(columns="init_time")
    unverified = table.assign(
        lead_hours=240, obs=np.nan, valid_time=table.valid_time + pd.Timedelta(days=200)
    )
    fit = model.fit(pd.concat([table, table.assign(lead_hours=72), unverified]))
    rows = table[:5].drop(columns="obs").assign(lead_hours=[6, 48, 96, 168, 240])
    (warning,) = warnings_of(fit.predict, rows)
    assert str(warning).startswith("2 rows: ") and "24 to 72" in str(warning)
    assert (warning.code, warning.columns) == ("outside_training_range", ("lead_hours",))


@pytest.mark.parametrize("offset", [0.0, 273.15])
@pytest.mark.parametrize("name", ["m1", "obs"])
def test_one_temperature_in_the_other_unit(name, offset):
    table = bpp.simulate.temperature(days=400).drop(columns="ens_sd")
    table[["obs", "ens_mean"]] = 2 * table[["obs", "ens_mean"]] - 20 + offset  # The range is wide.
    noise = np.random.default_rng(0).normal(size=(3, len(table)))
    table = table.assign(**{f"m{n}": table.ens_mean + noise[n] for n in range(3)})
    table = table.drop(columns="ens_mean")
    fit = bpp.SlidingWindow(FORMULA, members="m*", checks=["implausible_spread"]).fit(table[:390])
    table.loc[395, name] += -273.15 if offset else 273.15
    for function in fit.predict, fit.update:
        assert [warning.columns for warning in warnings_of(function, table[390:])] == [(name,)]


def test_a_kelvin_value_is_found_with_the_overall_range_alone():
    """A model file of release 1.1.0 has no ranges by group."""
    fit = bpp.EMOS(FORMULA).fit(DATA)
    object.__setattr__(fit.schema, "group_ranges", ())
    (warning,) = warnings_of(fit.predict, TODAY.assign(ens_mean=[5, 278, 5]))
    assert str(warning).startswith("1 row: `ens_mean` is far beyond")


def desert(forecast, observed):
    """Return a record of drizzle, with the given values in row 400."""
    rng = np.random.default_rng(0)
    is_wet = rng.random(700) < 0.12
    fc = np.where(is_wet, rng.gamma(1, 0.6, 700), rng.gamma(0.3, 0.05, 700)).round(2)
    table = pd.DataFrame({"fc": fc, "obs": (is_wet * fc * rng.gamma(2, 0.5, 700)).round(1)})
    table.loc[400] = forecast, observed
    return table


@pytest.mark.parametrize(("forecast", "observed"), [(120, 150), (120, 40), (40, 200), (270, 280)])
def test_a_confirmed_downpour_is_kept(forecast, observed):
    table = desert(forecast, observed)
    assert run_checks(table, "obs", ["fc"]) == []
    assert not find_gross_error_rows(table, "obs").any()
    assert not find_implausible_rows(table.fc, table.obs.to_numpy()).any()
    assert training_ranges(table, ["fc", "obs"], "obs") == {
        "fc": (0, forecast),
        "obs": (0, observed),
    }


@pytest.mark.parametrize(
    ("forecast", "observed", "code"),
    [
        (120, 0.5, "implausible_predictor"),
        (120, np.nan, "implausible_predictor"),
        (0.5, 300, "gross_error"),
        (-120, 300, "gross_error"),
        (9999, 9999, "gross_error"),
    ],
)
def test_an_extreme_without_confirmation_is_reported(forecast, observed, code):
    (finding,) = run_checks(desert(forecast, observed), "obs", ["fc"])
    assert finding.code == code and np.flatnonzero(finding.rows).tolist() == [400]


def test_a_downpour_that_only_the_short_lead_forecast_is_kept_at_all_leads():
    times = pd.date_range("2020", periods=700, tz="UTC")
    short, long = desert(120, 150).assign(lead_hours=24), desert(0.5, 150).assign(lead_hours=240)
    table = pd.concat([short.assign(valid_time=times), long.assign(valid_time=times)])
    assert not find_gross_error_rows(table, "obs").any()


def test_a_forecast_storm_is_kept_but_a_row_in_kelvins_is_not():
    rng = np.random.default_rng(0)
    wind = 5 * rng.weibull(2, 2000)
    table = pd.DataFrame({"fc": wind, "obs": np.abs(wind + rng.normal(0, 0.5, 2000))})
    table.loc[7] = 35.0, 55.0
    assert run_checks(table, "obs", ["fc"]) == []
    table = bpp.simulate.temperature(days=300)
    table.loc[7, ["obs", "ens_mean"]] += 273.15
    assert np.flatnonzero(find_gross_error_rows(table, "obs")).tolist() == [7]


def test_auto_cleans_only_unconfirmed_extremes():
    table = desert(120, 150)
    table.loc[10, "fc"] = 5000
    with pytest.warns(bpp.DataWarning, match="1 row: Auto treated"):
        cleaned = bpp.Auto("obs", "fc")._clean_table(table, (0, np.inf))
    assert np.flatnonzero(cleaned.fc.isna()).tolist() == [10]

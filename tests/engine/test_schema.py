"""The schema is inferred once, saved with the fit, and applied to every later table."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp

SAVED = Path(__file__).parents[1] / "saved_models"
DATA = bpp.simulate.temperature(stations=2, days=120)
DATA["regime"] = np.random.default_rng(0).choice(["calm", "windy"], len(DATA))


def test_the_schema_records_roles_predictors_units_levels_and_ranges(tmp_path):
    table = bpp.read(DATA, units={"obs": "degC", "ens_mean": "degC"})
    table = table.rename(columns={"valid_time": "date"})
    fit = bpp.EMOS("obs ~ ens_mean + regime", roles={"valid_time": "date"}, by="station").fit(table)
    schema = fit.schema
    assert (schema.response, schema.response_unit, schema.by) == ("obs", "degC", ("station",))
    assert schema.roles["valid_time"] == ("date",)
    assert set(schema.roles) == {"station", "init_time", "valid_time", "lead_hours"}
    assert schema.predictors == ("ens_mean", "regime")
    assert schema.column_types == {"ens_mean": "number", "regime": "category"}
    assert schema.units == {"obs": "degC", "ens_mean": "degC"}
    assert schema.levels == {"regime": ("calm", "windy")}
    assert schema.ranges == {
        name: (DATA[name].min(), DATA[name].max()) for name in ("obs", "ens_mean")
    }
    assert "regime (category, with the levels calm, windy)" in repr(schema)
    fit.save(tmp_path / "model.bpp")
    assert bpp.load(tmp_path / "model.bpp").schema == schema == fit.group("S01").schema


def test_globs_of_members_are_resolved_in_training():
    table = DATA.assign(m1=DATA.ens_mean - 1, m2=DATA.ens_mean + 1).drop(columns="ens_mean")
    assert bpp.EMOS("obs ~ ens_mean", members="m?").fit(table).schema.members == ("m1", "m2")


@pytest.mark.parametrize("make", [bpp.EMOS, bpp.SlidingWindow])
def test_a_column_type_overrides_the_guess(make):
    codes = np.arange(len(DATA)) % 3
    table = DATA.assign(code=codes, obs=DATA.obs + 5 * (codes == 1))
    labelled = table.assign(code=table.code.astype(str))
    is_test = table.valid_time >= "2020-04-10"

    def forecast(data, **fields):
        fit = make("obs ~ ens_mean + code", **fields).fit(data[~is_test])
        return fit.predict(data[is_test]).mean()

    assert_allclose(forecast(table, column_types={"code": "category"}), forecast(labelled))
    assert_allclose(forecast(labelled, column_types={"code": "number"}), forecast(table))
    assert np.abs(forecast(table) - forecast(labelled)).max() > 1


def test_a_type_for_an_absent_column_is_an_error():
    with pytest.raises(bpp.SpecError, match=r"`regimes`, which is not a column.*`regime`"):
        bpp.EMOS("obs ~ ens_mean", column_types={"regimes": "category"}).fit(DATA)


def test_all_groups_read_a_column_as_the_same_type():
    """Alone, the whole numbers of the first station would be taken for labels."""
    is_first = DATA.station == "S01"
    values = DATA.ens_mean.round(1).mask(is_first, DATA.ens_mean.round())
    model = bpp.EMOS("obs ~ x", by="station")
    as_text = DATA.assign(x=values.map("{:g}".format))
    expected = model.fit(DATA.assign(x=values)).predict(DATA.assign(x=values))
    assert_array_equal(model.fit(as_text).predict(as_text).mean(), expected.mean())


def test_a_typing_error_fails_only_its_own_group():
    table = DATA.astype({"ens_mean": str})
    table.loc[3, "ens_mean"] = "1O.5"
    with pytest.warns(bpp.GroupWarning, match="1O.5"):
        fit = bpp.EMOS("obs ~ ens_mean", by="station").fit(table)
    assert fit.failures.station.tolist() == ["S01"]


def test_a_model_of_format_2_gets_a_schema_from_its_ranges():
    schema = bpp.load(SAVED / "v2" / "new_stations.bpp").schema
    assert (schema.response, schema.predictors) == ("obs", ("ens_mean", "ens_sd"))
    assert set(schema.ranges) == {"obs", "ens_mean", "ens_sd"}
    assert schema.by == ("station",)


def test_a_fit_without_checks_runs_code_in_few_files():
    """This keeps the path from a table to a fit short enough for a newcomer to follow."""
    package = str(Path(bpp.__file__).parent)
    files = set()

    def record_file(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(package):
            files.add(frame.f_code.co_filename)

    def fit():
        return bpp.EMOS("obs ~ ens_mean | log(ens_sd)", checks=False).fit(DATA)

    fit()
    sys.setprofile(record_file)
    try:
        fit()
    finally:
        sys.setprofile(None)
    assert 10 < len(files) <= 30, sorted(files)
    assert not [name for name in files if Path(name).parent.name == "checks"]


@pytest.mark.parametrize(
    ("types", "message"),
    [({"regime": "number"}, "labels such as"), ({"obs": "category"}, "is for predictors")],
)
def test_a_type_that_a_column_cannot_have_is_an_error(types, message):
    with pytest.raises(bpp.SpecError, match=message):
        bpp.EMOS("obs ~ ens_mean + regime", column_types=types).fit(DATA)


def test_a_glob_in_column_units_converts_every_column_that_it_matches():
    celsius = DATA[["obs"]].assign(m0=DATA["ens_mean"] - 1, m1=DATA["ens_mean"] + DATA["ens_sd"])
    kelvin = bpp.read(celsius.add([0, 273.15, 273.15]), units={"m*": "K"})
    model = bpp.EMOS("obs ~ ens_mean", members="m*", column_units={"m*": "degC"})
    fit = model.fit(kelvin)
    assert fit.schema.units["m0"] == fit.schema.units["m1"] == "degC"
    assert_allclose(fit.schema.ranges["m0"], (celsius["m0"].min(), celsius["m0"].max()))
    assert_allclose(fit.predict(kelvin).mean(), model.fit(celsius).predict(celsius).mean())


def test_an_update_warns_if_the_response_may_have_another_name():
    table = bpp.simulate.temperature(days=100)
    fit = bpp.SlidingWindow("obs ~ ens_mean").fit(table[:90])
    assert fit.update(table[90:].drop(columns="obs")).rows == 90
    with pytest.warns(bpp.BayesppWarning, match="were ignored: observed") as caught:
        fit.update(table[90:].rename(columns={"obs": "observed"}))
    assert [warning.message.code for warning in caught] == ["absent_response"]

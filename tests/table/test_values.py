"""One door for values: the same numbers give the same result, however they are stored."""

import decimal
import inspect
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.cli.main import main

THRESHOLD, LOWER = 0.3, 0.1  # neither is a float32, and many values lie exactly on each


def _packed(values):
    """As xarray unpacks 16-bit integers with a scale and an offset."""
    return np.rint((values - 12.7) / 0.1) * 0.1 + 12.7


def _by_column(make, join):
    return lambda v: make(v) if v.ndim == 1 else join({f"c{i}": make(c) for i, c in enumerate(v.T)})


def _arrow(values):
    return pa.array(values.astype("float32"), from_pandas=True)


def _decimals(values):
    return pd.Series([None if np.isnan(v) else decimal.Decimal(str(v)) for v in values])


FORMS = {
    "float32": lambda v: v.astype("float32"),
    "widened": lambda v: v.astype("float32").astype(float),
    "packed": _packed,
    "packed in float32": lambda v: np.rint(v * 10).astype("float32") * np.float32(0.1),
    "masked": lambda v: np.ma.masked_array(np.nan_to_num(v, nan=-9999), np.isnan(v), "float32"),
    "filled": lambda v: np.nan_to_num(v, nan=9.969209968386869e36).astype("float32"),
    "nullable": _by_column(lambda v: pd.Series(v, dtype="Float32"), pd.DataFrame),
    "decimal": _by_column(_decimals, pd.DataFrame),
    "pandas arrow": _by_column(lambda v: pd.Series(v, dtype="float32[pyarrow]"), pd.DataFrame),
    "arrow": _by_column(_arrow, pa.table),
    "polars": _by_column(lambda v: pl.Series(_arrow(v)), pl.DataFrame),
    "xarray": lambda v: xr.DataArray(v.astype("float32")),
}


def _tenths(rng, *shape, gaps=True):
    values = rng.choice([LOWER, LOWER, 0.2, THRESHOLD, THRESHOLD, 0.7, 1.1, 2.3, 4.6], shape)
    return np.where(gaps & (rng.random(shape) < 0.05), np.nan, values)


def _array_calls(form, seed):
    """Every public call that takes numbers, by name."""
    rng = np.random.default_rng(seed)
    y, other, members = form(_tenths(rng, 60)), form(_tenths(rng, 60)), form(_tenths(rng, 60, 5))
    whole = _tenths(rng, 60, 5, gaps=False)
    quantiles, location, scale = form(np.sort(whole)), form(whole[:, 0]), form(whole[:, 1])
    levels = form(np.array([0.1, 0.3, 0.5, 0.7, 0.9]))
    threshold = np.float32(THRESHOLD) if form is not np.asarray else THRESHOLD
    thresholds = form(np.array([LOWER, THRESHOLD]))
    lower = np.float32(LOWER) if form is not np.asarray else LOWER
    forecasts = {
        "from_members": bpp.Forecast.from_members(members),
        "from_quantiles": bpp.Forecast.from_quantiles(levels, quantiles, lower=lower),
        "from_draws": bpp.Forecast.from_draws("censored_normal", quantiles, 0.5, lower=lower),
        "from_parameters": bpp.Forecast.from_parameters(
            "censored_normal", location, scale, lower=lower
        ),
    }
    weights = form(np.array([0.1, 0.2, 0.3, 0.4]))
    forecasts["combine"] = bpp.Forecast.combine(list(forecasts.values()), "mixture", weights)
    verify = bpp.verify
    found = {
        "rank_histogram": verify.rank_histogram(form(whole), y),
        "energy_score": verify.energy_score(form(whole), y),
        "variogram_score": verify.variogram_score(form(whole), y),
        "diebold_mariano": verify.diebold_mariano(y, other),
        "copula_coupling": bpp.copula_coupling(forecasts["from_quantiles"], form(whole)),
        "from_probabilities": bpp.Forecast.from_probabilities(levels).probabilities(),
        "probabilities": bpp.Forecast.from_members(members, circular=True).probabilities(),
        "brier_decomposition": verify.brier_decomposition(forecasts["combine"], y, threshold),
        "score": verify.score(forecasts, y, thresholds=thresholds).table(),
    }
    for name, forecast in forecasts.items():
        own = {
            name: forecast.mean(),
            "quantile": forecast.quantile(levels),
            "to_frame": forecast.to_frame(levels, thresholds),
            "to_xarray": forecast.to_xarray(levels, thresholds).exceedance,
            "reliability": verify.reliability(forecast, y, threshold),
            "brier_score": verify.brier_score(forecast, y, threshold),
            "threshold_weighted_crps": verify.threshold_weighted_crps(forecast, y, threshold),
            "quantile_score": verify.quantile_score(forecast, y, threshold),
            "coverage": verify.coverage(forecast, y, threshold),
            "interval_score": verify.interval_score(forecast, y, threshold),
        }
        for method in "cdf", "exceedance", "crps", "log_score", "pit":
            own[method] = getattr(forecast, method)(y)
        if name not in ("from_members", "combine"):  # These two contain an ensemble.
            own["pdf"] = forecast.pdf(y)
        for function in verify.median_error, verify.pit_histogram, verify.quantile_residuals:
            own[function.__name__] = function(forecast, y)
        found |= {f"{call} of {name}": value for call, value in own.items()}
    return found


def _assert_same(found, expected):
    assert list(found) == list(expected)
    for call, value in expected.items():
        assert_array_equal(np.asarray(found[call]), np.asarray(value), err_msg=call)


@pytest.fixture(scope="module")
def plain_arrays():
    return _array_calls(np.asarray, 0)


@pytest.mark.parametrize("form", FORMS)
def test_every_call_on_arrays_ignores_their_storage(form, plain_arrays):
    _assert_same(_array_calls(FORMS[form], 0), plain_arrays)


def _rain():
    rng = np.random.default_rng(1)
    table = bpp.simulate.rain(stations=2, days=60)[["station", "valid_time", "lead_hours"]]
    signal = rng.gamma(0.7, 1.5, len(table))
    for name in "rain", "m1", "m2", "m3":
        table[name] = np.maximum(np.round(signal + rng.normal(0, 0.4, len(table)), 1), LOWER)
    table["cloud"] = _tenths(rng, len(table))
    table.loc[[5, 70], "rain"] = np.nan
    return table.assign(windy=rng.random(len(table)) < 0.5, eighths=rng.integers(0, 9, len(table)))


def _floats_as(form):
    def changed(table):
        floats = table.select_dtypes(float)
        return table.assign(**{n: pd.Series(form(v.to_numpy())).array for n, v in floats.items()})

    return changed


def _small(table):
    return _floats_as(FORMS["float32"])(table).astype({"eighths": "uint8", "station": "category"})


TABLE_FORMS = {
    "float32": _small,
    "packed": _floats_as(_packed),
    "masked": _floats_as(FORMS["masked"]),
    "filled": _floats_as(FORMS["filled"]),
    "decimal": _floats_as(_decimals),
    "nullable": lambda table: _small(table).convert_dtypes(),
    "pandas arrow": lambda table: _small(table).convert_dtypes(dtype_backend="pyarrow"),
    "arrow": lambda table: pa.Table.from_pandas(_small(table), preserve_index=False),
    "polars": lambda table: pl.from_pandas(_small(table)),
    "lazy polars": lambda table: pl.from_pandas(_small(table)).lazy(),
}


def _table_calls(form):
    """Every public call that takes a table, by name."""
    table = _rain()
    is_late = table.valid_time >= "2020-02-20"
    train, test, whole = form(table[~is_late]), form(table[is_late]), form(table)
    censored = {"family": "censored_normal", "lower": np.float32(LOWER), "members": "m?"}
    formula = "rain ~ ens_mean"
    models = {
        "emos": bpp.EMOS(f"{formula} + windy + eighths", by="station", **censored),
        "window": bpp.SlidingWindow(formula, **censored),
        "tree": bpp.MOSTree(formula, min_split=20, min_leaf=10, alpha=0.9, **censored),
        "forest": bpp.QuantileForest("rain", trees=20, lower=LOWER),
        "raw": bpp.RawEnsemble("rain", members="m?"),
        "climate": bpp.Climatology("rain"),
    }
    fits = {name: model.fit(train) for name, model in models.items()}
    found = {f"fit and predict {n}": fit.predict(test).cdf(THRESHOLD) for n, fit in fits.items()}
    forecast = fits["emos"].predict(test)
    comparison = bpp.compare({n: models[n] for n in ("raw", "emos")}, whole, thresholds=[THRESHOLD])
    return found | {
        "update": fits["window"].update(test).predict(test).cdf(LOWER),
        "coefficients": fits["emos"].coefficients(test),
        "leaf": fits["tree"].leaf(test),
        "importance": fits["forest"].importance(test),
        "observations": bpp.verify.observations(forecast, whole, "rain"),
        "schaake_shuffle": bpp.schaake_shuffle(forecast[:3], train, "rain"),
        "compare": comparison.table(),
        "read": bpp.read(whole)[["rain", "m1", "cloud", "eighths", "lead_hours"]],
        "check": json.dumps(bpp.check(whole, "rain").to_dict()),
    }


@pytest.fixture(scope="module")
def plain_tables():
    return _table_calls(lambda table: table)


@pytest.mark.slow
@pytest.mark.parametrize("form", TABLE_FORMS)
def test_every_call_on_tables_ignores_their_storage(form, plain_tables):
    _assert_same(_table_calls(TABLE_FORMS[form]), plain_tables)


def test_no_public_call_is_left_out(plain_arrays, plain_tables):
    tried = {word for call in [*plain_arrays, *plain_tables] for word in call.split()}
    owners = {bpp.verify: bpp.verify.__all__, bpp: bpp.__all__, bpp.Forecast: dir(bpp.Forecast)}
    public = {
        name
        for owner, names in owners.items()
        for name in names
        if inspect.isroutine(getattr(owner, name)) and not name.startswith("_")
    }
    take_no_values = {"add_family", "from_spec", "keep_compiled", "load", "mean", "sample"}
    take_no_values |= {"location", "scale"}
    behind_the_door = {"numbers", "write", "write_verif"}  # they only pass on what others give
    assert public - tried == take_no_values | behind_the_door


@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
def test_commands_ignore_storage(ending, tmp_path, capsys):
    table = _rain()
    path = str(tmp_path / f"rain.{ending}")
    if ending == "nc":
        naive = table.assign(valid_time=table.valid_time.dt.tz_localize(None))
        packing = {"dtype": "i2", "scale_factor": np.float32(0.1), "_FillValue": -1}
        dataset = naive.set_index(["station", "valid_time"]).to_xarray()
        dataset.to_netcdf(path, encoding=dict.fromkeys(["rain", "m1", "m2", "m3"], packing))
    else:
        getattr(_small(table), f"to_{ending}")(path, index=False)
    flags = f"--response rain --members m? --thresholds {THRESHOLD} --json"
    assert main(["verify", path, path, *flags.split()]) == 0
    (found,) = json.loads(capsys.readouterr().out)["methods"]
    known = table.dropna(subset="rain")
    chance = (known[["m1", "m2", "m3"]] > THRESHOLD).mean(axis=1)
    assert_allclose(found["brier_0.3"], ((chance - (known.rain > THRESHOLD)) ** 2).mean())


def test_a_stored_tenth_is_not_more_than_a_tenth():
    rain = pd.DataFrame({"y": [0, 0.1, 0.1, 0.1, 2]}, dtype="float32")
    assert_allclose(bpp.Climatology("y").fit(rain).predict(rain[:1]).exceedance(0.1), 0.2)
    dry = bpp.Forecast.from_members([[0.0]] * 5)
    assert_allclose(bpp.verify.brier_score(dry, rain.y, 0.1).mean(), 0.2)


def test_a_field_in_float32_is_its_decimal():
    assert bpp.QuantileForest("rain", lower=np.float32(0.1)).lower == 0.1


def test_true_float64_values_keep_every_digit():
    values = np.random.default_rng(0).normal(size=(50, 1)) * 10.0 ** np.arange(-12, 13)
    for column in values.T:
        assert_array_equal(bpp.Forecast.from_members(column[:, None]).mean(), column)


def test_an_ensembles_steps_fill_every_bin_alike():
    rng = np.random.default_rng(0)
    calibrated = bpp.Forecast.from_members(rng.normal(size=(20000, 9)))
    assert_allclose(bpp.verify.pit_histogram(calibrated, rng.normal(size=20000)), 0.1, atol=0.01)
    steps = bpp.Forecast.from_members([[1] * k + [0] * (10 - k) for k in range(10)])
    assert bpp.verify.reliability(steps, np.zeros(10), 0.5).rows.tolist() == [1] * 10


def test_masked_values_are_missing():
    y = np.ma.masked_values([1.0, -9999.0], -9999.0)
    members = np.ma.masked_values([[1.0, 9.96921e36, 3.0]], 9.96921e36)
    assert np.isnan(bpp.Forecast.from_parameters("normal", [1, 1], 1).crps(y)[1])
    assert bpp.Forecast.from_members(members).crps(2) == 0.5
    assert bpp.verify.rank_histogram([[0, 3]] * 2, y).tolist() == [0, 1, 0]
    assert bpp.verify.energy_score([[1, 2], [3, 4]], y) == 0.25


def test_leads_in_minutes_and_arrow_durations_match_those_from_times():
    x, y = np.random.default_rng(0).normal(size=(2, 30, 2))
    axes = {"init_time": pd.date_range("2020", periods=30)}
    axes["step"] = ("step", [10, 20], {"units": "minutes"})
    dataset = xr.Dataset({"x": (tuple(axes), x), "obs": (tuple(axes), y)}, axes)
    fit = bpp.EMOS("obs ~ x", by="lead_hours").fit(dataset)
    assert not fit.predict(bpp.read(dataset).drop(columns="lead_hours")).missing.any()
    lead = pd.Series(pd.to_timedelta([24], unit="h")).astype("duration[us][pyarrow]")
    table = pd.DataFrame({"init_time": ["2020-01-01"], "lead_hours": lead})
    assert bpp.read(table).lead_hours[0] == 24


def test_a_dataframe_is_checked_for_repeats_as_a_file_is():
    data = bpp.simulate.temperature(days=100)
    model = bpp.EMOS("obs ~ ens_mean")
    with pytest.warns(bpp.DataWarning, match="duplicates"):
        assert model.fit(pd.concat([data, data])).rows == 100
    clash = pd.concat([data, data[:20].assign(obs=14.0)])
    for call in model.fit, lambda table: bpp.compare({"emos": model}, table):
        with pytest.raises(bpp.DataError, match="conflict"):
            call(clash)


def test_members_in_rows_average_integers_and_must_agree_on_the_observation():
    rng = np.random.default_rng(0)
    cloud = rng.integers(0, 9, (200, 3))
    table = pd.DataFrame({"valid_time": pd.date_range("2020", periods=200).repeat(3)}).assign(
        member=[0, 1, 2] * 200,
        fc=rng.normal(size=600),
        cloud=cloud.ravel(),
        obs=(cloud.mean(axis=1) + rng.normal(0, 0.3, 200)).repeat(3),
    )
    model = bpp.EMOS("obs ~ cloud", members="fc")
    slope = np.polyfit(cloud.mean(axis=1), table.obs[::3], 1)[0]
    assert_allclose(model.fit(table).parameters.estimate["cloud"], slope, rtol=1e-6)
    table.loc[2, "obs"] += 1
    with pytest.raises(bpp.DataError, match="disagree on `obs`"):
        model.fit(table)


def test_labels_in_another_order_warn_and_named_dimensions_are_obeyed():
    data = bpp.simulate.temperature(stations=2, days=50)
    fit = bpp.EMOS("obs ~ ens_mean").fit(data)
    resorted = data.sort_values("valid_time")
    fit.predict(resorted).crps(resorted.obs)
    with pytest.warns(bpp.DataWarning, match="another order"):
        fit.predict(resorted).crps(data.obs)
    members = xr.DataArray(np.arange(9.0).reshape(3, 3), dims=("member", "time"))
    assert bpp.Forecast.from_members(members).mean().tolist() == [3, 4, 5]


def test_a_matrix_is_refused_for_a_parameter():
    with pytest.raises(bpp.DataError, match="location"):
        bpp.Forecast.from_parameters("normal", np.ones((3, 100)), 1.0)


NORMAL = bpp.Forecast.from_parameters("normal", [0.0], 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bpp.verify.coverage(NORMAL, 9, 90),
        lambda: bpp.verify.interval_score(NORMAL, 9, 0),
        lambda: bpp.verify.quantile_score(NORMAL, 9, 50),
        lambda: bpp.verify.pit_histogram(NORMAL, 9, 0),
        lambda: bpp.verify.diebold_mariano([1, 2, 3], [2, 3, 5], lags=-1),
        lambda: NORMAL.quantile(50),
        lambda: NORMAL.sample(-1),
    ],
)
def test_a_setting_out_of_range_is_refused(call):
    with pytest.raises(bpp.BayesppError):
        call()


def test_min_rows_is_obeyed():
    data = bpp.simulate.temperature(stations=2, days=100)
    late = data[data.valid_time > "2020-04-01"]
    fit = bpp.SlidingWindow("obs ~ ens_mean", days=10, min_rows=20).fit(data)
    assert set(fit.training_rows(late)) == {20} and not fit.predict(late).missing.any()
    with pytest.warns(bpp.DataWarning, match="too little history"):
        stricter = bpp.SlidingWindow("obs ~ ens_mean", days=10, min_rows=21)
        assert stricter.fit(data).predict(late).missing.all()


@pytest.mark.filterwarnings("ignore:`rain` is negative")
@pytest.mark.parametrize(
    "model",
    [
        bpp.QuantileForest("rain", trees=20),
        bpp.Climatology("rain"),
        bpp.Adaptive(bpp.QuantileForest("rain", trees=20)),
    ],
    ids=lambda model: model.kind,
)
def test_rain_keeps_its_bound_despite_a_tiny_negative_amount(model):
    data = bpp.simulate.rain(days=300)
    data.loc[3, "rain"] = -1e-7
    assert model.fit(data[:250]).predict(data[250:]).quantile(0.001).min() == 0


def test_a_gross_error_is_named_and_can_be_left_out():
    data = bpp.simulate.rain(days=300)
    spoilt = data.assign(rain=data.rain.mask(data.index == 3, 9000.0))
    without = data.assign(rain=data.rain.mask(data.index == 3))

    def estimates(table, **fields):
        model = bpp.EMOS("rain ~ ens_mean", family="censored_normal", **fields)
        return model.fit(table).parameters.estimate

    with pytest.warns(bpp.DataWarning, match=r"index 3\).*gross_errors"):
        kept = estimates(spoilt)
    assert_array_equal(estimates(spoilt, gross_errors="keep"), kept)
    with pytest.warns(bpp.DataWarning, match=r"left out as a gross error .*index 3\)"):
        assert_array_equal(estimates(spoilt, gross_errors="omit"), estimates(without))


def test_the_observation_is_never_a_member(tmp_path, capsys):
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(99, 3)), columns=["t_1", "t_2", "t_y"]
    )
    models = (bpp.EMOS("t_y ~ ens_mean", members=own) for own in ("t_*", ["t_1", "t_2"]))
    by_glob, by_name = (model.numpyro_model(data).args[1].basis for model in models)
    assert_array_equal(by_glob, by_name)  # it holds the mean and the sd of `ens_mean`

    path = str(tmp_path / "a.csv")
    days = {"valid_time": ["2020-01-01", "2020-01-02"]}
    pd.DataFrame(days | {"t_y": 5.0, "t_1": 0.0, "t_2": 2.0}).to_csv(path, index=False)
    for members in "t_*", "t_y,t_1,t_2":
        assert main(["verify", path, path, "--members", members, "--response=t_y", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["methods"][0]["crps"] == 3.5


def test_verify_scores_a_single_column_as_a_point_forecast(tmp_path, capsys):
    path = str(tmp_path / "a.csv")
    table = pd.DataFrame({"valid_time": ["2020-01-01"], "obs": 1.0, "ens_mean": 3.0})
    table.to_csv(path, index=False)
    assert main(["verify", path, path, "--members", "ens_mean", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["methods"][0]["crps"] == 2


def test_a_column_that_is_no_member_and_a_power_of_raw_members_are_pointed_out():
    rng = np.random.default_rng(0)
    signal = rng.normal(10, 4, 120)
    data = pd.DataFrame({n: signal + rng.normal(size=120) for n in ("obs", "m1", "m2", "m3")})
    with pytest.warns(bpp.DataWarning, match="month"):
        bpp.EMOS("obs ~ ens_mean", members="m*").fit(data.assign(month=np.arange(120) // 10 + 1))
    with pytest.warns(bpp.DataWarning, match="member_power"):
        bpp.RawEnsemble("obs", members="m*", member_power=0.5).fit(data.abs())


def test_the_brier_score_of_real_rain_in_float32(shared):
    table = bpp.read(shared / "data" / "raw" / "verif_raw.nc").dropna(subset=["obs", "fcst"])
    forecast = bpp.Forecast.from_members(table[["fcst"]])
    assert_allclose(bpp.verify.brier_score(forecast, table.obs, 0.2).mean(), 0.1306, atol=5e-5)


def test_float32_as_a_python_number_as_categories_and_packed_with_an_offset():
    widened = float(np.float32(0.7))
    assert bpp.Forecast.from_members([[0.1, 0.3, 0.7]]).exceedance(widened) == 0
    assert bpp.QuantileForest("rain", lower=widened).lower == 0.7
    coded = pd.DataFrame({"k": [0.1, 0.3]}, dtype="float32").astype("category")
    assert bpp.read(coded).k.tolist() == [0.1, 0.3]
    steps = np.arange(-300, 300)
    packed = steps.astype("float32") * np.float32(0.05) + np.float32(10)
    found = bpp.Forecast.from_members(packed[:, None]).mean()
    assert_array_equal(found, np.round(steps * 0.05 + 10, 2))


def test_a_dataframe_with_named_axes_is_turned():
    members = pd.DataFrame(np.arange(6.0).reshape(2, 3)).rename_axis(index="member", columns="time")
    assert bpp.Forecast.from_members(members).mean().tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_a_mask_of_any_type_selects_rows_and_its_gaps_do_not(dtype):
    forecast = bpp.Forecast.from_members([[1], [2], [3], [4]])
    mask = pd.Series([True, None, False, True], dtype=dtype)
    assert forecast[mask].mean().tolist() == [1, 4]

"""Tests of penalized terms, offsets and case weights, mostly against dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import bayespp as bpp
from bayespp.formula.design import FormulaDesign
from bayespp.inference.penalized.cross_products import CrossProducts, partition_columns


def simulate_stations(stations=60, days=8, seed=0, west=5.0, range_km=150.0):
    """Simulate stations in a region of 6° × 4°.

    The response is `x`, plus a field with an exponential covariance and a standard deviation of 2,
    plus noise with a standard deviation of 0.5.
    """
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(
        {"lon": west + 6 * rng.random(stations), "lat": 46 + 4 * rng.random(stations)}
    )
    sites["field"] = (
        2
        * np.linalg.cholesky(np.exp(-kilometres(sites, sites) / range_km))
        @ rng.normal(size=stations)
    )
    sites["station"] = [f"S{number:03}" for number in range(stations)]
    table = sites.merge(
        pd.DataFrame({"day": [f"d{number}" for number in range(days)]}), how="cross"
    )
    table[["x", "z"]] = rng.normal(size=(len(table), 2))
    return table.assign(y=table.field + table.x + rng.normal(0, 0.5, len(table)))


def kilometres(first, second):
    """Return the great-circle distances between two tables of sites."""

    def unit_vectors(sites):
        lon, lat = np.radians(sites[["lon", "lat"]].to_numpy().T)
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    return 2 * 6371 * np.arcsin(cdist(unit_vectors(first), unit_vectors(second)) / 2)


DATA = simulate_stations()


def test_products_of_parts_equal_those_of_the_dense_matrix():
    formula = (
        "y ~ x + spline(z) + random(station) + random(station, by=x) + random(day, by=z) "
        "+ spatial(lon, lat, k=9, by=z) + cyclic(lat, period=3) | z + random(station) + random(day)"
    )
    design = FormulaDesign.from_table(formula, DATA)
    matrix = design.full_matrix(DATA, shape_count=1)
    width = sum(design.layout.sizes) + 1
    x = matrix.predictors(np.eye(width))  # (predictors, rows, columns)
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 3, len(DATA)))
    curvatures = np.einsum("ikr,jkr->ijr", roots, roots)
    dense = np.einsum("ira,ijr,jrb->ab", x, curvatures, x, optimize=True) + np.eye(width)

    products = CrossProducts(matrix, partition_columns(matrix, width))
    hessian = products.hessian(curvatures).plus_diagonal(np.ones(width))
    covariance = hessian.inverse()
    vector = rng.normal(size=width)
    inverse = np.linalg.inv(dense)
    assert hessian.blocks.shape == (60, 3, 3)
    assert_allclose(products.gradient(roots[0]), np.einsum("ir,ira->a", roots[0], x), atol=1e-9)
    assert_allclose(hessian.matvec(vector), dense @ vector, atol=1e-8)
    assert_allclose(covariance.matvec(vector), inverse @ vector, atol=1e-8)
    for predictor, columns in enumerate(x):
        assert_allclose(
            products.variance(predictor, covariance.arrowhead_entries()),
            (columns @ inverse * columns).sum(1),
            atol=1e-9,
        )
    assert_allclose(np.cov(covariance.draws(40_000, rng)), inverse, atol=0.03)


def reml_estimates(y, x, covariances):
    """Estimate standard deviations by restricted maximum likelihood, with the residual one last."""

    def cost(log_sds):
        total = sum(
            np.exp(2 * log_sd) * covariance
            for log_sd, covariance in zip(log_sds, [*covariances, np.eye(len(y))], strict=True)
        )
        solved = np.linalg.solve(total, np.column_stack([x, y]))
        information = x.T @ solved[:, :-1]
        projected = x.T @ solved[:, -1]
        squares = y @ solved[:, -1] - projected @ np.linalg.solve(information, projected)
        return np.linalg.slogdet(total)[1] + np.linalg.slogdet(information)[1] + squares

    return np.exp(optimize.minimize(cost, np.zeros(len(covariances) + 1)).x)


def test_crossed_effects_and_slopes_match_the_restricted_likelihood():
    rng = np.random.default_rng(1)
    data = simulate_stations(30).sample(frac=0.8, random_state=0)
    station, day = (pd.factorize(data[name])[0] for name in ("station", "day"))
    data["x"] = 8 * (data.x - data.x.mean())
    data["y"] += rng.normal(0, 0.1, 30)[station] * data.x + rng.normal(0, 1, 8)[day] - data.x / 8
    fit = bpp.EMOS("y ~ random(station) + random(station, by=x) + random(day)").fit(data)
    same = station[:, None] == station
    x = data.x.to_numpy()
    expected = reml_estimates(
        data.y.to_numpy(),
        np.column_stack([0 * x + 1, x]),
        [same, same * np.outer(x, x), day[:, None] == day],
    )
    residual = np.exp(fit.parameters.estimate["log_scale:intercept"])
    assert_allclose([*fit.smooths.sd, residual], expected, rtol=3e-3)


def test_effects_on_the_scale_are_recoverage():
    rng = np.random.default_rng(0)
    station = np.repeat(np.arange(300), 40)
    log_scale = rng.normal(0, 0.3, 300)
    y = rng.normal(rng.normal(0, 2, 300)[station], np.exp(log_scale)[station])
    fit = bpp.EMOS("y ~ random(station) | random(station)").fit(
        pd.DataFrame({"station": station, "y": y})
    )
    assert_allclose(fit.smooths.sd, [2, 0.3], rtol=0.1)
    band = fit.effects()["log_scale:random(station)"]
    assert 0.9 < ((band.lower < log_scale) & (log_scale < band.upper)).mean() < 0.99


@pytest.mark.filterwarnings("ignore:.*`lon` is far beyond its training range")
def test_a_field_forecasts_as_kriging_does(tmp_path):
    new = DATA.station >= "S050"
    train, test = DATA[~new], DATA[new & (DATA.day == "d0")]
    test = pd.concat([test, test[:1].assign(lon=120.0)])
    bpp.EMOS("y ~ x + spatial(lon, lat)").fit(train).save(tmp_path / "m.bpp")
    fit = bpp.load(tmp_path / "m.bpp")
    field = fit.smooths.iloc[0]
    noise = np.exp(2 * fit.parameters.estimate["log_scale:intercept"])

    def covariance(first, second):
        flat = 1e6 * (1 + np.outer(first.x, second.x))
        return flat + field.sd**2 * np.exp(-kilometres(first, second) / field.range_km)

    weights = np.linalg.solve(
        covariance(train, train) + noise * np.eye(len(train)), covariance(train, test)
    )
    variance = np.diag(covariance(test, test) - covariance(test, train) @ weights) + noise
    forecast = fit.predict(test)
    assert_allclose(forecast.mean(), train.y @ weights, atol=2e-3)
    assert_allclose(
        forecast.quantile(stats.norm.cdf(1)) - forecast.mean(), np.sqrt(variance), rtol=0.01
    )


def test_a_field_learns_its_range_and_whether_height_matters():
    data = simulate_stations(250, days=4, range_km=60.0)
    data["elevation"] = data.station.map(lambda name: int(name[1:]) * 37 % 250 * 8.0)
    model = bpp.EMOS("y ~ x + spatial(lon, lat, elevation)")
    flat = model.fit(data).smooths.iloc[0]
    layered = model.fit(data.assign(y=data.y + 3 * np.sin(data.elevation / 150))).smooths.iloc[0]
    assert 35 < flat.range_km < 110 and 1.5 < flat.sd < 2.7
    assert flat.height > 10_000 > 3_000 > layered.height


def test_a_field_learned_at_one_elevation_holds_at_any():
    sites = simulate_stations(7, days=1).assign(elevation=123.4)
    design = FormulaDesign.from_table("y ~ spatial(lon, lat, elevation)", sites)
    assert not design.unseen_effect_loadings(sites.assign(elevation=124.0)).any()


@pytest.mark.filterwarnings("ignore:.*`lon` is far beyond its training range")
def test_a_field_is_continuous_across_the_date_line_and_at_the_pole():
    model = bpp.EMOS("y ~ x + spatial(lon, lat)")
    expected = model.fit(DATA).predict(DATA).mean()
    across = DATA.assign(lon=(DATA.lon + 172 + 180) % 360 - 180)
    assert across.lon.min() < -170 and across.lon.max() > 170
    assert_allclose(model.fit(across).predict(across).mean(), expected, atol=1e-3)
    at_pole = DATA[:2].assign(lat=90.0, lon=[0.0, 140.0], x=0.0)
    assert np.ptp(model.fit(DATA.assign(lat=DATA.lat + 39.9)).predict(at_pole).mean()) < 1e-6
    with pytest.raises(bpp.DataError, match="longitude and then the latitude"):
        bpp.EMOS("y ~ spatial(lon, lat)").fit(across.assign(lat=across.lon))


def test_a_field_with_by_recovers_spatially_varying_slopes():
    data = DATA.assign(y=DATA.y + DATA.field * (DATA.z - 1))
    fit = bpp.EMOS("y ~ x + spatial(lon, lat, by=z)").fit(data)
    assert np.std(fit.coefficients(data).z - data.field) < 0.25


def test_a_tensor_recovers_an_interaction():
    data = bpp.simulate.rain(days=2000)
    season = 2 * np.pi * data.valid_time.dt.day_of_year / 365.25
    truth = np.sin(season) * np.tanh(data.noise1) + np.cos(season)
    data["y"] = truth + 0.3 * data.noise2
    fit = bpp.EMOS("y ~ tensor(valid_time, noise1)").fit(data)
    assert np.std(fit.predict(data).mean() - truth) < 0.07
    surface = fit.effects()["tensor(valid_time, noise1)"].reset_index().query("-1.5 < noise1 < 1.5")
    angle = 2 * np.pi * surface["day of year"] / 365.25
    assert np.std(surface.estimate - np.sin(angle) * np.tanh(surface.noise1) - np.cos(angle)) < 0.07


def test_a_tensor_is_shown_with_curves_of_other_periods():
    data = DATA.assign(hour=np.arange(len(DATA)) % 24.0)
    data["y"] = 2 * np.cos(np.pi * data.hour / 6) + data.x + 0.3 * data.z
    tensor = "tensor(cyclic(hour, period=24), x, k=4)"
    fit = bpp.EMOS(f"y ~ cyclic(hour, period=24) + cyclic(hour, period=12) + {tensor}").fit(data)
    surface = fit.effects(points=9)[tensor].reset_index()
    fitted = fit.design.full_matrix(surface, 0).predictor(0, fit.theta)
    assert_allclose(surface.estimate + fit.parameters.estimate["intercept"], fitted, atol=1e-9)


def test_an_offset_is_a_term_whose_coefficient_is_one():
    fit = bpp.EMOS("y ~ z + offset(x) | offset(z / 5)").fit(DATA)
    weights = np.exp(-DATA.z / 5).to_numpy()
    design = np.column_stack([weights, weights * DATA.z])
    expected, squares, *_ = np.linalg.lstsq(design, weights * (DATA.y - DATA.x))
    log_scale = 0.5 * np.log(squares / len(DATA))
    assert_allclose(fit.parameters.estimate, [*expected, *log_scale], atol=1e-6)
    assert_allclose(
        fit.predict(DATA).mean(), expected[0] + expected[1] * DATA.z + DATA.x, atol=1e-6
    )
    assert_allclose(bpp.EMOS("y ~ 0 + offset(x)").fit(DATA).predict(DATA).mean(), DATA.x)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "crps"])
@pytest.mark.parametrize("formula", ["y ~ x | z", "y ~ random(station, by=x) + shrink(z, field)"])
def test_integer_weights_equal_repeated_rows(formula, method):
    counts = np.random.default_rng(0).integers(0, 4, len(DATA))
    repeated = bpp.EMOS(formula, method=method).fit(DATA.loc[DATA.index.repeat(counts)])
    weighted = bpp.EMOS(formula, method=method, weights="w").fit(DATA.assign(w=counts))
    assert_allclose(weighted.parameters, repeated.parameters, atol=1e-5)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood)
    assert_allclose(
        weighted.predict(DATA).quantile(0.9), repeated.predict(DATA).quantile(0.9), atol=1e-4
    )


def test_invalid_weights_raise_an_error():
    with pytest.raises(bpp.DataError, match="is negative"):
        bpp.EMOS("y ~ x", weights="z").fit(DATA)
    with pytest.raises(bpp.DataError, match="Divide it by its mean"):
        bpp.EMOS("y ~ x", weights="w").fit(DATA.assign(w=1 / len(DATA)))


def simulate_many_columns(rows, columns, seed):
    """Simulate a response that depends on only the first five of many columns."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(rows, columns)) * 10).add_prefix("t_")
    return table.assign(y=table.iloc[:, :5].sum(axis=1) / 10 + rng.normal(size=rows))


def test_shrink_is_a_ridge_and_takes_more_columns_than_rows():
    train, test = simulate_many_columns(80, 120, 0), simulate_many_columns(1000, 120, 1)
    fit = bpp.EMOS("y ~ shrink(t_*)").fit(train)
    x = train.drop(columns="y")
    x = ((x - x.mean()) / x.std(ddof=0)).to_numpy()
    sd, noise = reml_estimates(train.y.to_numpy(), np.ones((80, 1)), [x @ x.T])
    ridge = np.linalg.solve(x.T @ x + (noise / sd) ** 2 * np.eye(120), x.T @ train.y)
    assert_allclose(fit.effects()["shrink(t_*)"].estimate[train.columns[:-1]], ridge, atol=0.01)
    assert 0.85 < (np.abs(fit.predict(test).pit(test.y) - 0.5) < 0.45).mean() < 0.95


def test_shrink_selects_the_matching_numeric_columns():
    data = bpp.simulate.rain(stations=2, days=100).assign(w=2.0, sky="clear", flat=1.0)

    def chosen(formula):
        (table,) = bpp.EMOS(formula, weights="w").fit(data).effects().values()
        return set(table.index)

    numeric = set(data.select_dtypes("number")) - {"rain", "lead_hours", "w", "flat"}
    assert chosen("rain ~ shrink(noise*, cape)") == {n for n in numeric if "noise" in n} | {"cape"}
    with pytest.warns(bpp.DataWarning, match="leaves out sky"):
        assert chosen("rain ~ ens_mean + shrink(*, -cape)") == numeric - {"ens_mean", "cape"}
    with pytest.raises(bpp.DataError, match="No column matches"):
        chosen("rain ~ shrink(q_*)")


def test_a_third_part_gives_the_chance_of_a_dry_day_its_own_terms():
    data = bpp.simulate.rain(days=1500)
    fit = bpp.EMOS("rain ~ sqrt(ens_mean) | 1 | ens_mean", family="hurdle_gamma").fit(data)

    def cost(theta):
        eta = theta[0] + theta[1] * data.ens_mean
        return (np.logaddexp(0, eta) - (data.rain == 0) * eta).sum()

    logistic = optimize.minimize(cost, [0, 0]).x
    assert_allclose(
        fit.parameters.estimate[["logit_dry:intercept", "logit_dry:ens_mean"]], logistic, atol=1e-3
    )
    assert_allclose(
        fit.predict(data).cdf(0),
        stats.logistic.cdf(logistic[0] + logistic[1] * data.ens_mean),
        atol=1e-3,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bpp.EMOS("y ~ x | z | x"), "has no further parameter"),
        (lambda: bpp.EMOS("y ~ spatial(lon)"), "wrong number of variables"),
        (lambda: bpp.EMOS("y ~ spatial(a, b, smoothness=2)"), "0.5, 1.5 or 2.5"),
        (lambda: bpp.EMOS("y ~ offset(a):b"), "stand alone"),
        (lambda: bpp.EMOS("y ~ spatial(lat, lon)"), "the latitude first"),
        (lambda: bpp.EMOS("y"), "must have the form"),
        (lambda: bpp.MOSForest("y ~ x + offset(z)"), "linear terms only"),
        (lambda: bpp.SlidingWindow("y ~ x | 1 | x", family="student_t"), "a third part"),
    ],
)
def test_invalid_or_unsupported_terms_raise_an_error(make, message):
    with pytest.raises(bpp.SpecError, match=message):
        make()


@pytest.mark.slow
def test_shrink_at_axams(axams):
    data = axams.drop(columns=["day"]).select_dtypes("number")
    model = bpp.EMOS("robs ~ shrink(*, -year) | shrink(*, -year)", family="censored_normal")
    result = bpp.compare({"ridge": model}, data, block="year", folds=7)
    assert result.table().crps["ridge"] < 0.662


def coverage(fit, table):
    """Return the fraction of observations inside the central 90 % prediction interval."""
    return (np.abs(fit.predict(table).pit(table.y) - 0.5) < 0.45).mean()


def test_minimum_crps_is_not_overconfident_with_many_columns():
    assert (
        0.82
        < coverage(
            bpp.EMOS("y ~ shrink(*)", method="crps").fit(simulate_many_columns(80, 120, 0)),
            simulate_many_columns(500, 120, 1),
        )
        < 0.96
    )


def test_forecasts_include_the_uncertainty_of_effects_from_short_records():
    rng = np.random.default_rng(0)
    effects = np.tile(rng.normal(0, 2, 600), 2)
    train, test = (
        pd.DataFrame({"station": np.arange(1200) % 600, "y": rng.normal(effects)}) for _ in range(2)
    )
    assert 0.88 < coverage(bpp.EMOS("y ~ random(station)").fit(train), test) < 0.92


def test_a_tensor_stays_bounded_in_corners_without_data():
    rng = np.random.default_rng(0)
    a, b = rng.lognormal(0, 1, (2, 3000))
    data = pd.DataFrame(
        {"a": a, "b": b, "y": np.tanh(3 * a - 3) * np.tanh(3 * b - 3) + rng.normal(0, 0.3, 3000)}
    )
    surface = bpp.EMOS("y ~ tensor(a, b)").fit(data).effects()["tensor(a, b)"]
    assert surface.estimate.abs().max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | 1 | x"])
def test_nearly_dry_records_with_gev_and_hurdle_families(formula):
    dry = bpp.EMOS(formula, family="censored_gev").fit(DATA[:100].assign(y=0.0)).predict(DATA[:1])
    assert 1e-4 < dry.exceedance(0)[0] < 0.05
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = DATA[:100].assign(y=rng.permutation([*rng.gamma(2, 2, 3), *[0] * 97]))
        assert bpp.EMOS(formula, family="hurdle_gamma").fit(data).predict(data).mean().max() < 8


@pytest.mark.parametrize("family", ["normal", "censored_logistic"])
def test_a_wider_scale_is_close_to_the_mixture(family):
    data = bpp.simulate.rain(stations=12, days=15)
    data["rain"] *= 1 + data.index // 15 / 4
    test = data[:20].assign(station="new")
    wider, mixed = (
        bpp.EMOS("rain ~ ens_mean + random(station)", family=family, uncertainty=how)
        .fit(data)
        .predict(test)
        .quantile([0.1, 0.5, 0.9])
        for how in ("scale", "mixture")
    )
    assert np.abs(wider - mixed).max() < 0.02 * np.ptp(mixed, axis=1).max()
    with pytest.raises(bpp.SpecError, match="normal, logistic and t"):
        bpp.EMOS("rain ~ ens_mean", family="hurdle_gamma", uncertainty="scale")

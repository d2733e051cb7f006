"""Tests of `predict_draws`, against dense algebra, SciPy and the forecasts of `predict`."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from mixed_models import START, days_since_start, drifting_bias, kriging, noise_sd, station_lines
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespp as bpp
from bayespp.formula.spatial import matern_correlation

LINES = station_lines(stations=6, rows=40)
RAIN = bpp.simulate.rain(days=300)
UNCONVERGED = "ignore::bayespp.errors.ConvergenceWarning"  # The samplers here are very short.


def merged(draws, name):
    """Return a variable with its chains merged, in the shape (draws, rows)."""
    return draws[name].to_numpy().reshape(-1, draws.sizes["row"])


def assert_moments(values, mean, covariance):
    """Check draws of shape (draws, rows), and the difference between every two rows."""
    sd = np.sqrt(np.diag(covariance))
    assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=0.06)
    assert_allclose(values.std(axis=0), sd, rtol=0.04)
    # The differences reveal an error even in a correlation that is close to 1.
    first, second = np.triu_indices(len(sd), 1)
    variances = sd[first] ** 2 + sd[second] ** 2 - 2 * covariance[first, second]
    assert_allclose((values[:, first] - values[:, second]).var(axis=0), variances, rtol=0.08)


def assert_margins_match_predict(fit, rows, draws, response="obs", tolerance=0.025):
    levels = [0.1, 0.5, 0.9]
    quantiles = fit.predict(rows).quantile(levels)
    below = (merged(draws, response)[..., None] <= quantiles).mean(axis=0)
    assert_allclose(below, np.broadcast_to(levels, below.shape), atol=tolerance)


def test_walks_autoregressions_and_new_stations_have_the_joint_covariance_of_dense_algebra():
    data = drifting_bias(70, 3, walk_sd=0.4, ar_sd=1.0, slope_sd=0.03, seed=2)
    data["obs"] += np.tile([-1.0, 0.0, 1.5], 70)
    formula = "obs ~ walk(valid_time) + walk(valid_time, by=fc) + ar(valid_time) + random(station)"
    fit = bpp.EMOS(formula, shared_errors=False, draws=2500).fit(data)
    last = days_since_start(data).max()
    days = [last + 30, last + 1, last + 2, last + 2, last + 2, last + 31, 5.25, 5.75, -3, -2, last]
    rows = pd.DataFrame(
        {
            "station": ["S0", "S0", "S0", "new", "other", "new", "S1", "S1", "S2", "S2", "S0"],
            "valid_time": START + pd.to_timedelta(days, "D"),
            "fc": [14.0, 14, 14, 14, 14, 4, 9, 9, 12, 12, 14],
        }
    )
    both = pd.concat([data, rows])
    walk_sd, slope_sd, ar_sd, station_sd = fit.smooths.sd
    t, centred = days_since_start(both), (both.fc - data.fc.mean()).to_numpy()
    covariance = (
        (np.minimum.outer(t, t) + 10) * (walk_sd**2 + slope_sd**2 * np.outer(centred, centred))
        + ar_sd**2 * np.exp(-np.abs(t[:, None] - t) / fit.smooths.timescale["ar(valid_time)"])
        + station_sd**2 * np.equal.outer(*[both.station.to_numpy()] * 2)
        + np.diag(noise_sd(fit) ** 2 * (np.arange(len(both)) < len(data)))
    )
    x = np.column_stack([np.ones(len(both)), both.fc])
    mean, expected = kriging(covariance, x, data.obs.to_numpy())

    draws = fit.predict_draws(rows)
    assert_moments(merged(draws, "location"), mean, expected)
    assert_moments(merged(draws, "obs"), mean, expected + noise_sd(fit) ** 2 * np.eye(len(rows)))
    assert_margins_match_predict(fit, rows, draws)


def test_two_new_stations_get_independent_pairs_of_correlated_effects():
    data = station_lines()
    fit = bpp.EMOS("obs ~ fc + (1 + fc | station)", draws=2500).fit(data)
    rows = pd.DataFrame({"station": ["A", "A", "B", "B", "S03"], "fc": [4.0, 16, 4, 10, 16]})
    both = pd.concat([data, rows])
    x = np.column_stack([np.ones(len(both)), both.fc])
    sd, correlation = fit.smooths.sd.to_numpy(), fit.correlations.item()
    effects = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]
    covariance = x @ effects @ x.T * np.equal.outer(*[both.station.to_numpy()] * 2)
    covariance += np.diag(noise_sd(fit) ** 2 * (np.arange(len(both)) < len(data)))

    draws = fit.predict_draws(rows)
    assert_moments(merged(draws, "location"), *kriging(covariance, x, data.obs.to_numpy()))
    assert_margins_match_predict(fit, rows, draws)
    # With a station that is known, and no new one, nothing has to be drawn.
    assert_array_equal(fit.predict_draws(rows[4:]).location[..., 0], draws.location[..., 4])


def test_nearby_new_places_share_their_part_of_a_spatial_field():
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"lon": rng.uniform(8, 12, 25), "lat": rng.uniform(46, 49, 25)})
    data = places.loc[places.index.repeat(6)].reset_index(drop=True)
    data["obs"] = 2 * np.sin(data.lon) + np.cos(2 * data.lat) + rng.normal(0, 0.5, len(data))
    fit = bpp.EMOS("obs ~ spatial(lon, lat)", draws=2500).fit(data)
    rows = pd.DataFrame({"lon": [13, 13.05, 7, 10, places.lon[0]], "lat": [47, 47, 50, 47.5, 0]})
    rows.loc[4, "lat"] = places.lat[0]
    sites = pd.concat([data, rows])[["lon", "lat"]].to_numpy()
    (basis,) = fit.design.bases
    covariance = fit.smooths.sd.item() ** 2 * matern_correlation(
        sites, sites, basis.matern_range, 0.5
    )
    covariance += np.diag(noise_sd(fit) ** 2 * (np.arange(len(sites)) < len(data)))

    draws = fit.predict_draws(rows)
    mean, expected = kriging(covariance, np.ones((len(sites), 1)), data.obs.to_numpy())
    assert_moments(merged(draws, "location"), mean, expected)
    assert_margins_match_predict(fit, rows, draws)
    assert_array_equal(draws.lon, rows.lon)
    assert fit.predict_draws(data[:3], draws=4).obs.notnull().all()


@pytest.fixture(scope="module")
def grouped_fit():
    return bpp.EMOS("obs ~ fc", by="station").fit(LINES)


def test_groups_are_independent_although_they_are_fitted_with_the_same_seed(grouped_fit, tmp_path):
    rows = pd.DataFrame({"station": ["S02", "S01", "S02"], "fc": [10.0, 10.0, 10.5]})
    draws = grouped_fit.predict_draws(rows)
    correlations = np.corrcoef(merged(draws, "location").T)
    assert abs(correlations[0, 1]) < 0.06 and correlations[0, 2] > 0.9
    assert_allclose(merged(draws, "location").mean(0), grouped_fit.predict(rows).mean(), atol=0.01)
    assert draws.station.values.tolist() == ["S02", "S01", "S02"]
    grouped_fit.save(tmp_path / "m.bpp")
    assert bpp.load(tmp_path / "m.bpp").predict_draws(rows).identical(draws)
    assert not grouped_fit.predict_draws(rows, seed=1).obs.equals(draws.obs)


@pytest.mark.parametrize(
    ("station", "fc", "message"),
    [("S01", np.nan, "a regressor is missing"), ("new", 10.0, "no fit for station=new")],
)
def test_rows_without_a_forecast_are_missing_with_a_warning(grouped_fit, station, fc, message):
    rows = pd.DataFrame({"station": [station, "S02"], "fc": [fc, 10.0]})
    for count in 1, 2:
        with pytest.warns(bpp.DataWarning, match=f"1 row: .*{message}"):
            draws = grouped_fit.predict_draws(rows[:count], draws=8)
        assert list(draws) == ["obs", "expected", "location", "scale"]
        assert draws.isel(row=0).to_dataarray().isnull().all()
        assert draws.isel(row=slice(1, None)).to_dataarray().notnull().all()


def test_draws_can_be_limited_and_keep_their_labels_in_the_posterior():
    fit = bpp.EMOS("obs ~ fc", method="crps").fit(LINES)
    draws = fit.predict_draws(LINES[:3], draws=42, variables="location")
    assert list(draws) == ["location"] and draws.location.shape == (4, 10, 3)
    posterior = fit.posterior.posterior.sel(draw=draws.draw)
    assert_allclose(draws.location[..., 2], posterior["intercept"] + posterior["fc"] * LINES.fc[2])
    assert fit.predict_draws(LINES[:3], draws=1).obs.shape == (1, 1, 3)
    assert fit.predict_draws(LINES[:0]).obs.shape == (4, 1000, 0)
    with pytest.raises(bpp.DataError, match="Pass `draws=2083` or fewer"):
        fit.predict_draws(pd.concat([LINES] * 100))
    with pytest.raises(bpp.SpecError, match=r"draws of `mean`\. Choose one of `obs`, `expected`"):
        fit.predict_draws(LINES, variables=["mean"])
    with pytest.raises(bpp.SpecError, match="Only EMOS and Program"):
        bpp.Climatology("obs").fit(RAIN.rename(columns={"rain": "obs"})).predict_draws(RAIN)


def test_files_roles_units_and_members_are_read_as_by_predict(tmp_path):
    rng = np.random.default_rng(0)
    data = bpp.simulate.temperature(stations=2, days=60).rename(columns={"station": "site"})
    members = {f"m{index}": data.ens_mean + rng.normal(size=len(data)) for index in range(3)}
    data = data[["site", "valid_time", "obs"]].assign(**members)
    data.attrs = {"units": dict.fromkeys(members, "degC")}
    fit = bpp.EMOS("obs ~ ens_mean + site", members="m*", roles={"station": "site"}).fit(data)
    rows = data[::-25].drop(columns="obs")
    kelvins = rows.assign(**{name: rows[name] + 273.15 for name in members})
    kelvins.attrs = {"units": dict.fromkeys(members, "K")}
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for source in kelvins, tmp_path / "rows.csv":
        draws, forecast = fit.predict_draws(source), fit.predict(source)
        assert_allclose(merged(draws, "expected").mean(axis=0), forecast.mean(), atol=0.02)
        assert_array_equal(draws.station, forecast.keys.station)
        assert_array_equal(draws.valid_time, forecast.keys.valid_time.dt.tz_convert(None))
    draws.to_netcdf(tmp_path / "draws.nc")


def test_the_expected_response_allows_for_censoring_and_transforms():
    fit = bpp.EMOS("sqrt(rain) ~ sqrt(ens_mean)", family="censored_normal").fit(RAIN)
    draws = fit.predict_draws(RAIN[:20], draws=400)
    location, scale = merged(draws, "location"), merged(draws, "scale")
    z = location / scale
    exact = scale**2 * ((1 + z**2) * stats.norm.cdf(z) + z * stats.norm.pdf(z))
    assert_allclose(merged(draws, "expected"), exact, rtol=1e-4)
    assert (draws.rain == 0).mean() == pytest.approx(stats.norm.cdf(-z).mean(), abs=0.02)
    assert draws.rain.mean() == pytest.approx(exact.mean(), rel=0.05)


def test_an_infinite_expected_response_is_left_out():
    data = pd.DataFrame({"y": np.exp(np.random.default_rng(0).standard_t(4, 300) / 3)})
    fit = bpp.EMOS("log(y) ~ 1", family="student_t", checks=False).fit(data)
    assert list(fit.predict_draws(data[:2], draws=20)) == ["y", "location", "scale"]


def test_columns_that_are_named_like_variables_do_not_overwrite_them():
    data = LINES.rename(columns={"obs": "scale", "station": "location"})
    draws = bpp.EMOS("scale ~ fc", by="location").fit(data).predict_draws(data[:2], draws=40)
    assert list(draws) == ["scale", "expected", "location", "scale_"]
    assert draws.location_.values.tolist() == ["S00", "S00"]
    assert abs(draws.scale_.mean() - 0.7) < 0.2 < abs(draws.scale.mean() - 0.7)


@pytest.mark.slow
@pytest.mark.filterwarnings(UNCONVERGED)
def test_sampled_draws_of_new_stations_and_later_days_match_predict():
    data = drifting_bias(30, 4, ar_sd=1.0)
    formula = "obs ~ fc + random(station) + ar(valid_time)"
    fit = bpp.EMOS(formula, method="mcmc", chains=1, warmup=150, forecast_draws=1000).fit(data)
    times = data.valid_time.max() + pd.to_timedelta([0, 1, 1, 40], "D")
    rows = pd.DataFrame({"station": ["S0", "S0", "new", "new"], "valid_time": times, "fc": 12.0})
    draws = fit.predict_draws(rows)
    assert draws.obs.shape == (1, 1000, 4)
    assert_margins_match_predict(fit, rows, draws, tolerance=0.05)


def counts(x):
    sd = numpyro.sample("sd", dist.HalfNormal(1))
    level = x.effect("level", dist.Normal(numpyro.sample("mean", dist.Normal(1, 1)), sd), "station")
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    numpyro.deterministic("scale", jnp.stack([slope, 2 * slope]))
    return dist.Poisson(jnp.exp(numpyro.deterministic("log_rate", level + slope * x["cape"])))


@pytest.mark.slow
@pytest.mark.filterwarnings(UNCONVERGED)
def test_a_program_with_its_own_likelihood_gives_its_sites_and_their_contrasts(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"station": np.repeat(list("ABCDEF"), 30), "cape": rng.normal(size=180)})
    data["count"] = rng.poisson(np.exp(np.repeat(rng.normal(1, 0.5, 6), 30) + 0.4 * data.cape))
    model = bpp.Program(counts, "count", columns=["station", "cape"], chains=1, warmup=150)
    model.fit(data).save(tmp_path / "m.bpp")
    fit = bpp.load(tmp_path / "m.bpp", functions=[counts])
    rows = pd.DataFrame({"station": ["A", "X", "X", "Y", "A"], "cape": [0, 0, 1, 0, np.nan]})
    with pytest.warns(bpp.DataWarning, match="a regressor is missing"):
        draws = fit.predict_draws(rows)
    assert set(draws) == {"count", "expected", "log_rate", "scale_"}
    assert draws.scale_.shape == (1, 1000, 5, 2) and draws.scale_[:, :, 4].isnull().all()
    log_rate, slope = merged(draws, "log_rate"), fit.sites["slope"].ravel()
    assert_allclose(merged(draws, "expected"), np.exp(log_rate))
    assert_allclose(log_rate[:, 2] - log_rate[:, 1], slope, atol=1e-9)
    between = (log_rate[:, 3] - log_rate[:, 1]) / fit.sites["sd"].ravel()
    assert between.std() == pytest.approx(2**0.5, rel=0.08)
    assert_allclose(merged(draws, "count")[:, :4].mean(0), fit.predict(rows[:4]).mean(), rtol=0.15)

    ratio = fit.contrast(rows[:4], {"cape": 1}, {"cape": 0}, ratio=True)
    assert_allclose(ratio[["lower", "upper"]].iloc[0], np.quantile(np.exp(slope), [0.025, 0.975]))
    table = fit.conditional_effects("cape", at={"cape": 1}, quantity="log_rate")
    average = fit.sites["level"][0].mean(axis=-1) + slope
    assert table.estimate.item() == pytest.approx(np.median(average))
    with pytest.raises(bpp.SpecError, match="several values for each row"):
        fit.conditional_effects("cape", quantity="scale_")


def shifted(x, location, log_scale):
    return location + numpyro.sample("shift", dist.Normal(0, 1)) * x["is_late"], log_scale


@pytest.mark.slow
@pytest.mark.filterwarnings(UNCONVERGED)
def test_a_program_receives_joint_draws_of_its_formula():
    data = LINES.assign(obs=np.exp(LINES.obs / 10), is_late=LINES.index % 2)
    formula = "log(obs) ~ fc + random(station)"
    fit = bpp.Program(shifted, formula, columns=["is_late"], chains=1, warmup=150).fit(data)
    rows = pd.DataFrame({"station": ["X", "X", "Y"], "fc": 10.0, "is_late": [0, 1, 0]})
    draws = fit.predict_draws(rows)
    location, scale = merged(draws, "location"), merged(draws, "scale")
    assert_allclose(location[:, 1] - location[:, 0], fit.sites["shift"].ravel(), atol=1e-9)
    between = (location[:, 2] - location[:, 0]) / fit.sd_draws.ravel()
    assert between.std() == pytest.approx(2**0.5, rel=0.08)
    assert_allclose(merged(draws, "expected"), np.exp(location + scale**2 / 2), rtol=1e-5)
    assert_margins_match_predict(fit, rows, draws, tolerance=0.05)
    with pytest.warns(bpp.DataWarning, match="a regressor is missing"):
        assert fit.predict_draws(rows.assign(fc=np.nan)).obs.isnull().all()

"""Tests of training by the threshold-weighted continuous ranked probability score (CRPS)."""

import math
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.compiled import elementwise, fixed_jax_config
from bayespp.families.registry import get_family
from bayespp.families.threshold_weighted import TailWeighting
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.neural.heads import BernsteinHead
from bayespp.verify import threshold_weighted_crps


def simulate(seed, rows):
    """Return winds that grow faster with the raw forecast above 8 than below it."""
    rng = np.random.default_rng(seed)
    raw = rng.uniform(0, 12, rows)
    obs = 5 + raw + 1.5 * np.maximum(raw - 8, 0) + rng.normal(size=rows)
    return pd.DataFrame({"raw": raw, "obs": obs})


TRAIN, TEST = simulate(0, 600), simulate(1, 2000)
TAIL = bpp.EMOS("obs ~ raw", method="crps", crps_above=16)


def score_by_quadrature(cdf, y, tails):
    """Integrate the definition of the score, piece by piece."""
    breaks = sorted({-math.inf, 0, tails.below, y, tails.above, math.inf})
    return sum(
        integrate.quad(
            lambda x: (
                (1 - tails.tail_weight * (tails.below < x < tails.above)) * (cdf(x) - (x >= y)) ** 2
            ),
            start,
            end,
        )[0]
        for start, end in pairwise(breaks)
    )


def truncated_normal_cdf(x, location, scale):
    return 1 - stats.norm.sf(max(x, 0), location, scale) / stats.norm.sf(0, location, scale)


def hurdle_gamma_cdf(x, location, scale):
    """Return the CDF if half of all values are 0, and the others have the mean exp(location)."""
    return (
        (x >= 0) * (1 + special.gammainc(scale**-2, max(x, 0) / math.exp(location) / scale**2)) / 2
    )


@pytest.mark.parametrize(
    ("name", "lower", "cdf"),
    [
        ("normal", None, stats.norm.cdf),
        ("censored_logistic", 0.0, lambda x, *p: stats.logistic.cdf(x, *p) * (x >= 0)),
        ("truncated_normal", 0.0, truncated_normal_cdf),
        ("hurdle_gamma", None, hurdle_gamma_cdf),
        ("lognormal", None, lambda x, *p: stats.norm.cdf(math.log(x), *p) if x > 0 else 0),
    ],
)
def test_the_loss_equals_its_integral(name, lower, cdf):
    tails = TailWeighting(below=1.0, above=3.0, tail_weight=0.8)
    y, location, scale = np.array([[0.4, 0.2, 1.0], [2.0, 2.5, 0.3], [6.0, 0.9, 0.7]]).T
    loss = Loss(get_family(name, lower), "crps", tails)
    expected = [
        score_by_quadrature(lambda x, i=i: cdf(x, location[i], scale[i]), y[i], tails)
        for i in range(len(y))
    ]
    eta = [location, np.log(scale), *(0.0 for _ in loss.family.shape_names)]
    assert_allclose(elementwise(Loss.value, loss, y, 1.0, *eta), expected, rtol=1e-6)


@pytest.mark.parametrize(("below", "above"), [(-math.inf, 0.5), (-0.3, math.inf)])
def test_the_loss_of_a_quantile_network_is_the_score_of_its_forecast(below, above):
    head = BernsteinHead(-1.0, math.inf, TailWeighting(below, above, 0.8))
    outputs = np.random.default_rng(0).normal(0, 0.3, (3, head.outputs)).astype(np.float32)
    baseline, y = np.array([[0.3, 0.2]] * 3), np.array([-1.0, 0.2, 2.5])
    with fixed_jax_config():
        losses = 2 * np.array(jax.jit(head.row_losses)(outputs, baseline, y, 2.0))
    forecast = head.distribution(head.parameters(outputs, baseline, 2.0))
    between = forecast.weighted_crps(y[:, None], np.array(below), np.array(above))
    assert_allclose(losses, (forecast.crps(y[:, None]) - 0.8 * between)[:, 0], atol=0.004)


def test_the_optimum_is_scipys_on_the_transformed_scale():
    """The threshold of 256 is 16 on the scale of the formula."""
    model = bpp.EMOS("sqrt(square) ~ raw", method="crps", crps_above=256)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    y = TRAIN.obs.to_numpy()[:, None]
    breaks = -15, np.minimum(y, 16), 16, np.maximum(y, 16), 45

    def score(theta):
        location = theta[0] + theta[1] * TRAIN.raw.to_numpy()[:, None]
        total = 0
        for (start, end), weight in zip(pairwise(breaks), [0.1, 0.1, 1, 1], strict=True):
            x = start + (end - start) * (nodes + 1) / 2
            cdf = special.ndtr((x - location) / np.exp(theta[2]))
            total += weight * ((cdf - (x >= y)) ** 2 * weights * (end - start) / 2).sum()
        return total

    expected = optimize.minimize(score, [4, 1.5, 0.5]).x
    fit = model.fit(TRAIN.assign(square=TRAIN.obs**2))
    assert_allclose(fit.parameters.estimate, expected, atol=1e-4)
    lower_tail = bpp.EMOS("sqrt(square) ~ raw", method="crps", crps_below=9, tail_weight=1)
    assert lower_tail._loss.tails == TailWeighting(below=3, above=math.inf, tail_weight=1)


def test_a_misspecified_regression_improves_in_the_tail():
    fit = TAIL.fit(TRAIN)
    forecast = fit.predict(TEST)
    ordinary = bpp.EMOS("obs ~ raw", method="crps").fit(TRAIN).predict(TEST)
    weighted_score, ordinary_score = (
        threshold_weighted_crps(item, TEST.obs, lower=16).mean() for item in (forecast, ordinary)
    )
    assert weighted_score < 0.85 * ordinary_score
    assert np.median(forecast.quantile(0.5)) < 14  # The forecast is not censored at the threshold.
    assert "minimum threshold-weighted CRPS converged" in fit.summary()


@pytest.mark.slow
def test_the_solver_for_penalized_terms_finds_the_same_optimum():
    with_offset = bpp.EMOS("obs ~ raw + offset(raw)", method="crps", crps_above=16).fit(TRAIN)
    assert_allclose(with_offset.predict(TEST).mean(), TAIL.fit(TRAIN).predict(TEST).mean(), 1e-4)


@pytest.mark.slow
def test_a_network_is_trained_and_saved_with_the_weighted_loss(tmp_path):
    """The errors are skewed, so a normal distribution cannot suit both of their tails."""
    rng = np.random.default_rng(0)
    raw = rng.normal(size=4000)
    data = pd.DataFrame({"raw": raw, "obs": 0.1 * raw - rng.exponential(2, 4000)})
    model = bpp.Network("obs ~ raw", networks=1, hidden=4, crps_above=-0.5, tail_weight=1)
    fit = model.fit(data[:2000])
    forecast, y = fit.predict(data[2000:]), data.obs[2000:]
    ordinary = bpp.EMOS("obs ~ raw", method="crps").fit(data[:2000]).predict(data[2000:])
    weighted_score, ordinary_score = (
        threshold_weighted_crps(item, y, lower=-0.5).mean() for item in (forecast, ordinary)
    )
    assert weighted_score < 0.9 * ordinary_score
    fit.save(tmp_path / "network.bpp")
    assert "Held-out threshold-weighted CRPS" in bpp.load(tmp_path / "network.bpp").summary()


def test_the_options_pass_through_specs_the_command_line_and_files(tmp_path):
    assert bpp.from_spec(TAIL.to_spec()) == TAIL
    TRAIN.to_parquet(tmp_path / "train.parquet")
    (tmp_path / "model.toml").write_text('kind = "emos"\nformula = "obs ~ raw"\n')
    files = [str(tmp_path / name) for name in ("model.toml", "train.parquet", "model.bpp")]
    main(["fit", *files[:2], "-o", files[2], "--set", "method=crps", "--set", "crps_above=16"])
    loaded = bpp.load(files[2])
    assert loaded.model == TAIL
    assert_array_equal(loaded.predict(TEST).mean(), TAIL.fit(TRAIN).predict(TEST).mean())


def test_a_threshold_that_few_or_all_observations_pass_is_reported():
    def fit(rows, **options):
        return bpp.EMOS("obs ~ raw", method="crps", crps_above=16, **options).fit(rows)

    calm = TRAIN[TRAIN.obs < 16]
    # An observation that is forecast at several lead times counts only once.
    days = TRAIN[:40].assign(valid_time=pd.date_range("2020", periods=40))
    repeated = pd.concat(days.assign(lead_hours=lead) for lead in range(1, 9))
    for rows, amount in (calm, "No"), (repeated, "Hardly any"), (TRAIN + 20, "Every"):
        with pytest.warns(bpp.DataWarning, match=f"{amount} training observation .* above 16"):
            fit(rows)
    with pytest.warns(bpp.DataWarning, match="No training observation of `obs` in a group"):
        fit(pd.concat([TRAIN.assign(station="coast"), calm.assign(station="inland")]), by="station")
    with pytest.raises(bpp.DataError, match="nothing to learn from"):
        fit(calm, tail_weight=1)
    with pytest.raises(bpp.DataError, match="nothing to learn from"):
        bpp.Network("obs ~ raw", output="quantiles", crps_above=16, tail_weight=1).fit(calm)


@pytest.mark.parametrize("model_class", [bpp.EMOS, bpp.Network])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ml", "crps_above": 1}, 'needs `method="crps"`'),
        ({"tail_weight": 0.5}, "needs a threshold"),
        ({"crps_above": 1, "tail_weight": 2}, "at most 1"),
        ({"crps_above": 1, "crps_below": 2}, "must be less than"),
        ({"crps_below": 0, "family": "censored_normal"}, "strictly between the bounds"),
        ({"crps_above": math.inf}, "strictly between the bounds"),
        ({"crps_above": 1, "response_type": "ordinal"}, "for a continuous response"),
    ],
)
def test_invalid_options_are_refused(model_class, options, message):
    with pytest.raises(bpp.SpecError, match=message):
        model_class("obs ~ raw", **{"method": "crps", **options})


def test_models_that_cannot_respect_a_threshold_refuse_it():
    with pytest.raises(bpp.SpecError, match="does not stay fixed"):
        bpp.Anomalies(bpp.Adaptive(TAIL))
    with pytest.raises(bpp.SpecError, match="crps_above"):
        bpp.from_spec({"kind": "sliding_window", "formula": "obs ~ raw", "crps_above": 16})

"""Test the climatology and the raw ensemble on responses that are not continuous."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import vonmises

import bayespp as bpp
from bayespp.methods.references import baseline_for


def test_climatology_gives_weighted_frequencies_and_an_absent_class_a_small_probability(tmp_path):
    table = pd.DataFrame({"obs": ["rain", "snow", "rain", None], "w": [1, 2, 4, 1]})
    model = bpp.Climatology("obs", weights="w", response_classes=["hail", "rain", "snow"])
    model.fit(table).save(tmp_path / "model.bpp")
    probabilities = bpp.load(tmp_path / "model.bpp").predict(table).probabilities()
    assert list(probabilities) == ["hail", "rain", "snow"]
    assert_allclose(probabilities, np.tile([1 / 22, 15 / 22, 6 / 22], (4, 1)))


def test_climatology_of_an_event_follows_the_season():
    times = pd.date_range("2021-01-01", periods=730, tz="UTC")
    table = pd.DataFrame({"valid_time": times, "frost": times.month == 1})
    forecast = bpp.Climatology("frost", days=10).fit(table).predict(table.iloc[[0, 180]])
    assert_allclose(forecast.probabilities()[True], [11 / 21, 0.5 / 42.5])


def test_climatology_of_counts_is_a_distribution_on_the_integers():
    table = pd.DataFrame({"obs": [1, 1, 2, 40]})
    forecast = bpp.Climatology("obs", response_type="count").fit(table).predict(table[:1])
    assert forecast.response_type == "count"
    assert_allclose(forecast.probabilities().iloc[0, [0, 1, 2, 3, 40]], [0, 0.5, 0.25, 0, 0.25])
    cdf = (table.obs.to_numpy()[:, None] <= np.arange(50)).mean(axis=0)
    assert_allclose(forecast.crps([3]), np.square(cdf - (np.arange(50) >= 3)).sum())


def test_climatology_of_directions_finds_two_peaks_and_rotates_with_the_data():
    rng = np.random.default_rng(0)
    degrees = np.degrees(rng.vonmises(rng.choice([0, np.pi], 4000, p=[0.7, 0.3]), 5))

    def density(rotation):
        table = pd.DataFrame({"wind_direction": (degrees + rotation) % 360})
        fit = bpp.Climatology("wind_direction").fit(table)
        return fit.predict(table[:360]).pdf((np.arange(360.0) + rotation) % 360)

    angles = np.radians(np.arange(360))
    truth = np.radians(0.7 * vonmises.pdf(angles, 5) + 0.3 * vonmises.pdf(angles, 5, np.pi))
    assert np.abs(density(0) - truth).sum() < 0.1
    assert_allclose(density(90), density(0))


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        (False, True, {}),
        ("rain", "snow", {}),
        (2, 7, {"response_type": "ordinal"}),
        (0, 3, {"response_type": "count"}),
    ],
)
def test_raw_ensemble_gives_the_fraction_of_its_members(first, second, options):
    table = pd.DataFrame({"obs": [first, second], "m1": [first, second], "m2": second})
    table["m3"] = [second, None]
    forecast = bpp.RawEnsemble("obs", members="m*", **options).fit(table).predict(table)
    assert_allclose(forecast.probabilities()[second], [2 / 3, 1])


def test_raw_ensemble_of_directions_is_scored_on_the_circle():
    table = pd.DataFrame({"obs": [0.0], "m1": [350.0], "m2": [10.0]})
    model = bpp.RawEnsemble("obs", members="m*", response_type="circular")
    assert_allclose(model.fit(table).predict(table).crps([0.0]), 10 - 20 / 4, atol=0.1)


@pytest.mark.parametrize("response_type", ["binary", "ordinal", "count", "circular"])
def test_raw_ensemble_rejects_members_on_another_scale(response_type):
    table = pd.DataFrame({"frost": [1, 0], "m1": [-2.5, 300.0], "m2": [-1.0, 3.0]})
    with pytest.raises(bpp.DataError, match=r"uses the members as they are.*`m1`"):
        bpp.RawEnsemble("frost", members="m*", response_type=response_type).fit(table)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (bpp.EMOS("obs ~ x", family="poisson"), "count"),
        (bpp.EMOS("obs ~ x", response_type="ordinal"), "ordinal"),
        (bpp.Boosting("obs ~ x", response_type="categorical"), "categorical"),
    ],
)
def test_the_default_reference_has_the_response_type_of_the_model(model, expected):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"obs": rng.integers(3, size=60), "x": rng.normal(size=60)})
    (reference,) = baseline_for(model).values()
    assert reference.fit(table).predict(table).response_type == expected

"""How the type of a response is decided, and how its classes are kept."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayespp as bpp
from bayespp.table.responses import ResponseCoding, infer_response_type

RNG = np.random.default_rng(0)
X = RNG.normal(size=300)
CODES = np.digitize(2 * X + RNG.logistic(size=300), [-1, 0.5])
LABELS = np.array(["snow", "sleet", "rain"])[CODES]


def table(y):
    return pd.DataFrame({"x": X, "y": y})


@pytest.mark.parametrize(
    ("values", "name", "unit", "expected"),
    [
        ([True, False, None], "y", None, "binary"),
        ([False, False], "y", None, "binary"),
        ([0, 1, np.nan], "y", None, "binary"),
        (["yes", "no", ""], "y", None, "binary"),
        (["rain", "sleet", "snow"], "y", None, "categorical"),
        (pd.Categorical([1, 2, 3], ordered=True), "y", None, "ordinal"),
        ([10, 20], "wind_from_direction", None, "circular"),
        ([10, 100, 200, 300], "y", "degree", "circular"),
        ([-5, 10, 31], "y", "degrees", "continuous"),
        ([0, 1, 0], "rain", "mm", "continuous"),
        ([0, 0, 0], "rain", None, "continuous"),
        ([0, 0.5, 1], "y", None, "continuous"),
        ([0, 1, 2, 5], "y", None, "continuous"),
        (["1.5", "2", "M"], "y", None, "continuous"),
        ([10, 300], "direct_radiation", None, "continuous"),
        ([10, 30], "wind_direction_sd", None, "continuous"),
    ],
)
def test_the_type_is_inferred_only_where_it_is_unambiguous(values, name, unit, expected):
    assert infer_response_type(pd.Series(values, name=name), unit) == expected


def test_a_family_or_the_option_overrides_the_inferred_type():
    data = table((CODES > 0) * 1)
    assert bpp.EMOS("y ~ x").fit(data).schema.response_type == "binary"
    for options in {"response_type": "continuous"}, {"family": "logistic"}:
        assert bpp.EMOS("y ~ x", **options).fit(data).predict(data).response_type == "continuous"


def test_labels_survive_saving_and_appear_in_the_schema(tmp_path):
    model = bpp.EMOS("y ~ x", response_type="ordinal", response_classes=["snow", "sleet", "rain"])
    fit = model.fit(table(LABELS))
    fit.save(tmp_path / "model.bpp")
    loaded = bpp.load(tmp_path / "model.bpp")
    assert "ordinal, with the classes snow, sleet, rain" in repr(loaded.schema)
    actual = loaded.predict(table(LABELS)).probabilities()
    assert list(actual) == ["snow", "sleet", "rain"]
    by_number = bpp.EMOS("y ~ x", response_type="ordinal").fit(table(10 * CODES))
    assert_allclose(actual, by_number.predict(table(10 * CODES)).probabilities())


def test_an_unseen_class_does_not_stop_a_forecast_but_cannot_be_scored():
    fit = bpp.EMOS("y ~ x").fit(table(LABELS))
    new = table(np.where(X > 2, "hail", LABELS))
    with pytest.warns(bpp.DataWarning, match="unseen_class"):
        forecast = fit.predict(new)
    assert not forecast.missing.any()
    with pytest.raises(bpp.DataError, match="response_classes"):
        forecast.crps(new.y)


@pytest.mark.parametrize("response_type", ["ordinal", "categorical"])
@pytest.mark.parametrize("position", [0, 2, 3])
def test_a_declared_class_that_never_occurs_gets_a_small_probability(response_type, position):
    classes = ["snow", "sleet", "rain"]
    classes.insert(position, "hail")
    model = bpp.EMOS("y ~ x", response_type=response_type, response_classes=classes)
    hail = model.fit(table(LABELS)).predict(table(LABELS)).probabilities()["hail"]
    assert hail.min() > 0 and hail.mean() < 1 / len(X)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (CODES + 0.5, {"response_type": "count"}, "negative or fractional"),
        (CODES - 1, {"family": "poisson"}, "negative or fractional"),
        (CODES, {"response_type": "count", "upper": 5}, "no other bounds"),
        (CODES * 200, {"response_type": "circular"}, "outside the range of 0 to 360"),
        (CODES, {"response_type": "binary"}, "must have 2 classes"),
        (X, {"response_type": "ordinal"}, "from 2 to 50 classes"),
        (LABELS, {"response_type": "ordinal"}, "order of its classes"),
        (LABELS, {"family": "logistic"}, "holds labels"),
        (LABELS, {"response_classes": ["rain", "snow"]}, r"\(sleet\)"),
        (CODES, {"response_type": "count", "family": "logistic"}, "negative_binomial"),
    ],
)
def test_a_response_that_does_not_suit_its_type_is_refused(y, options, message):
    with pytest.raises(bpp.BayesppError, match=message):
        bpp.EMOS("y ~ x", **options).fit(table(y))


def test_a_model_that_cannot_forecast_a_type_names_one_that_can():
    with pytest.raises(bpp.SpecError, match=r"Adaptive cannot forecast\. Use `EMOS` or `Auto`"):
        bpp.Adaptive(bpp.EMOS("y ~ x")).fit(table(LABELS))


@pytest.mark.parametrize("cuts", [[0], [-3, 0, 3]])
def test_adaptive_follows_a_change_of_the_weather_model(cuts):
    rng = np.random.default_rng(1)
    x = rng.normal(0, 4, 1100)
    times = pd.date_range("2020-01-01", periods=len(x))
    data = pd.DataFrame({"valid_time": times, "lead_hours": 24, "fc": x + 3 * (times.year > 2021)})
    classes = np.digitize(x + rng.logistic(size=len(x)), cuts)
    data["y"] = pd.Categorical.from_codes(classes, list("abcd")[: len(cuts) + 1], ordered=True)
    train, test = data[:731], data[731:]
    true_cdf = expit(np.array(cuts) - x[731:, None])
    best = np.square(true_cdf - (classes[731:, None] <= np.arange(len(cuts)))).sum(1)
    fit = bpp.Adaptive(bpp.EMOS("y ~ fc")).fit(train)
    static, adaptive = (item.predict(test).crps(test.y) - best for item in (fit.base, fit))
    assert adaptive[60:].mean() < 0.15 * static[60:].mean()


def test_a_direction_with_a_family_for_the_number_line_gives_a_warning():
    data = pd.DataFrame({"x": X, "wind_direction": 100 * X % 360})
    with pytest.warns(bpp.DataWarning, match="seems to be a direction"):
        bpp.EMOS("wind_direction ~ x", family="logistic").fit(data)
    bpp.EMOS("wind_direction ~ x", family="logistic", response_type="continuous").fit(data)


def test_numbers_are_not_mistaken_for_the_positions_of_text_labels():
    forecast = bpp.Forecast.from_probabilities([[0.2, 0.3, 0.5]], ["1", "2", "3"], ordered=True)
    assert_allclose([forecast.pdf("2"), forecast.pdf(2.0), np.exp(-forecast.log_score(2.0))], 0.3)
    with pytest.raises(bpp.DataError, match="unseen in training"):
        bpp.EMOS("y ~ x").fit(table(LABELS)).predict(table(LABELS)).crps(CODES)


@pytest.mark.parametrize("response_type", ["ordinal", "categorical"])
@pytest.mark.parametrize("classes", [("2", "1", "0"), ("1", "2", "3+"), ("2", "none", "1")])
def test_a_label_of_digits_means_the_same_class_as_a_number(response_type, classes):
    coding = ResponseCoding(response_type, classes)
    values = coding.encode(pd.Series(["1", "2", None]))
    assert coding.labels(values).tolist() == ["1", "2", None]
    assert_allclose(coding.encode(pd.Series([1, 2, np.nan])), values)
    assert_allclose(coding.encode(pd.Series(values)), values)


def test_two_labels_are_in_alphabetical_order_and_booleans_for_them_give_a_warning():
    data = table(np.where(CODES > 0, "Yes", "no"))
    forecast = bpp.EMOS("y ~ x").fit(data).predict(data)
    assert forecast.classes == ("no", "Yes")
    assert_allclose(forecast.crps(CODES > 0), forecast.crps(data.y))
    for event in True, 1:
        with pytest.warns(bpp.DataWarning, match="was taken to mean 'none'"):
            bpp.Forecast.from_probabilities([0.2], ["frost", "none"]).crps([event])


def test_a_rare_label_that_resembles_a_common_one_gives_a_warning():
    labels = np.where(CODES > 0, "yes", "no").astype(object)
    labels[0] = "yse"
    with pytest.warns(bpp.DataWarning, match="'yes' and 'yse'"):
        bpp.EMOS("y ~ x").fit(table(labels))


def test_the_speed_of_a_direction_marks_calms_and_is_not_a_predictor():
    data = pd.DataFrame({"x": X, "wind_direction": 100 * X % 360, "wind_speed": 1 + X**2})
    assert (
        not bpp.QuantileForest("wind_direction", trees=2)
        .fit(data)
        .predict(data[["x"]])
        .missing.any()
    )
    members = {"wind_direction_0": 180, "wind_speed_0": 3, "wind_direction_1": 0, "wind_speed_1": 0}
    data = data.assign(**members)
    forecast = bpp.RawEnsemble("wind_direction", members="wind_direction_?").fit(data).predict(data)
    assert_allclose(forecast.probabilities()["S"], 1)

"""Tests of the verification of classes and directions, against direct sums.

The ranked probability score (RPS) is the sum of the Brier scores for exceeding each class. The PIT
is the probability integral transform.
"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespp as bpp
from bayespp import verify
from bayespp.cli.main import main
from bayespp.errors import DataError, SpecError

LABELS = ["rain", "sleet", "snow"]
ROWS = 400


@pytest.fixture(scope="module")
def classes():
    """Return probabilities of three classes, and positions that were drawn from them."""
    rng = np.random.default_rng(0)
    probabilities = rng.dirichlet([1, 1, 1], ROWS)
    return probabilities, (rng.random((ROWS, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)


@pytest.fixture(scope="module")
def directions():
    """Return whole-degree members around north, and observations from the same distributions."""
    rng = np.random.default_rng(1)
    draws = (rng.normal(0, 30, (ROWS, 1)) + rng.normal(0, 25, (ROWS, 52))).round()
    return draws[:, 1:], draws[:, 0]


def pool_adjacent_violators(probabilities, outcomes, weights):
    """Compute an isotonic regression by its max-min formula, which needs no algorithm."""
    levels = np.unique(probabilities)

    def mean(low, high):
        rows = (probabilities >= low) & (probabilities <= high)
        return np.average(outcomes[rows], weights=weights[rows])

    fitted = {
        level: max(
            min(mean(low, high) for high in levels[levels >= level])
            for low in levels[levels <= level]
        )
        for level in levels
    }
    return np.array([fitted[value] for value in probabilities])


def test_the_brier_decomposition_equals_direct_sums():
    rng = np.random.default_rng(2)
    probabilities = rng.integers(0, 11, 60) / 10
    outcomes, weights = (rng.random(60) < probabilities**2) * 1.0, rng.integers(1, 4, 60)
    recalibrated = pool_adjacent_violators(probabilities, outcomes, weights)
    frequency = np.average(outcomes, weights=weights)
    score = np.average((probabilities - outcomes) ** 2, weights=weights)
    resolution = np.average((recalibrated - frequency) ** 2, weights=weights)
    uncertainty = frequency * (1 - frequency)
    forecast = bpp.Forecast.from_probabilities([*probabilities, 0.5])
    table = verify.brier_decomposition(forecast, [*outcomes, np.nan], weights=[*weights, 1])
    expected = [score, score + resolution - uncertainty, resolution, uncertainty]
    np.testing.assert_allclose(table, [expected])


@pytest.mark.parametrize("ordered", [True, False])
def test_the_scores_of_classes_equal_direct_sums(classes, ordered):
    probabilities, positions = classes
    errors = probabilities - np.eye(3)[positions]
    expected = (errors.cumsum(axis=1) ** 2).sum(axis=1) if ordered else (errors**2).sum(axis=1) / 2
    forecast = bpp.Forecast.from_probabilities(probabilities, LABELS, ordered=ordered)
    result = verify.score(forecast, np.array(LABELS)[positions])
    np.testing.assert_allclose(result.scores["forecast"]["crps"], expected)
    score, reliability, resolution, uncertainty = result.brier_decomposition().iloc[0]
    assert score == pytest.approx(expected.mean())
    assert score == pytest.approx(reliability - resolution + uncertainty)
    name = "RPS" if ordered else "Brier score"
    assert name in result.readable() and name in result.verdict and "CRPS" not in str(result)
    assert ("bias" in result.table()) == bool(result.to_dict()["pit_histograms"]) == ordered
    table = result.reliability()["forecast"]
    events = ["above rain", "above sleet"] if ordered else LABELS
    assert table.index.unique("event").tolist() == events
    last = table.loc[events[-1]]
    assert last["observed"] @ last["rows"] == pytest.approx((positions == 2).sum())
    assert last["forecast"] @ last["rows"] == pytest.approx(probabilities[:, 2].sum())


def test_the_randomised_pit_of_calibrated_ordered_classes_is_uniform(classes):
    probabilities, positions = classes
    forecast = bpp.Forecast.from_probabilities(probabilities, ordered=True)
    assert stats.chisquare(ROWS * verify.pit_histogram(forecast, positions)).pvalue > 0.01
    assert verify.coverage(forecast, positions, 0.5).mean() == pytest.approx(0.5, abs=0.05)


def test_classes_are_matched_by_label_and_not_by_position(classes):
    probabilities, positions = classes
    y = np.array(LABELS)[positions]
    forecasts = {
        "first": bpp.Forecast.from_probabilities(probabilities, LABELS),
        "reversed": bpp.Forecast.from_probabilities(probabilities[:, ::-1], LABELS[::-1]),
        "no sleet": bpp.Forecast.from_probabilities(np.full(ROWS, 0.5), ["snow", "rain"]),
    }
    result = verify.score(forecasts, y, scores={"is_snow": lambda _, y: y == "snow"})
    np.testing.assert_allclose(result.scores["first"], result.scores["reversed"])
    np.testing.assert_allclose(result.scores["no sleet"].crps, np.where(y == "sleet", 0.75, 0.25))
    assert result.observed.tolist() == y.tolist()
    assert result.table().is_snow.iloc[0] == pytest.approx((y == "snow").mean())


def test_a_user_score_can_have_the_name_of_the_main_score():
    scores = {"Brier score": lambda forecast, y: 2 * forecast.crps(y)}
    text = verify.score(bpp.Forecast.from_probabilities([0.5]), 1, scores=scores).readable()
    assert text[["CRPS", "Brier score"]].iloc[0].tolist() == ["0.2500", "0.5000"]


def test_labels_that_look_like_positions_are_converted_only_once():
    forecast = bpp.Forecast.from_probabilities([[0.7, 0.2, 0.1]], ["2", "1", "0"], ordered=True)
    assert verify.score(forecast, ["2"]).table().log_score.item() == pytest.approx(-np.log(0.7))


@pytest.mark.parametrize(
    "other",
    [
        bpp.Forecast.from_probabilities([[0.2, 0.3, 0.5]], LABELS[::-1], ordered=True),
        bpp.Forecast.from_probabilities([[0.2, 0.3, 0.5]]),
        bpp.Forecast.from_members([[1.0]]),
        bpp.Forecast.from_members([[1.0]], circular=True),
    ],
)
def test_forecasts_of_different_things_are_not_compared(other):
    forecast = bpp.Forecast.from_probabilities([[0.2, 0.3, 0.5]], LABELS, ordered=True)
    with pytest.raises(SpecError, match="classes"):
        verify.score({"first": forecast, "other": other}, ["rain"])


@pytest.mark.parametrize("circular", [True, False])
@pytest.mark.parametrize(
    "function",
    [
        lambda forecast: verify.brier_score(forecast, 1, 1),
        lambda forecast: verify.quantile_score(forecast, 1, 0.5),
        lambda forecast: verify.interval_score(forecast, 1),
        lambda forecast: verify.threshold_weighted_crps(forecast, 1, 1),
        lambda forecast: verify.reliability(forecast, 1, 1),
        lambda forecast: verify.score(forecast, 1, thresholds=[1]),
        lambda forecast: verify.write_verif(forecast, "unused.nc"),
    ],
)
def test_what_needs_a_number_line_is_refused(function, circular):
    forecast = bpp.Forecast.from_probabilities([[0.2, 0.3, 0.5]])
    if circular:
        forecast = bpp.Forecast.from_members([[350, 10]], circular=True)
    with pytest.raises(SpecError, match="has no meaning"):
        function(forecast)


def test_the_scores_of_directions_equal_direct_sums_and_ignore_north(directions):
    members, y = directions  # These are signed, so they do not jump at north.
    for rotation in 0, 90, 180:
        forecast = bpp.Forecast.from_members((members + rotation) % 360, circular=True)
        observed = (y + rotation) % 360
        scores = verify.score(forecast, observed).scores["forecast"]
        spread = np.abs(members[:, :, None] - members[:, None]).mean(axis=(1, 2))
        crps = np.abs(members - y[:, None]).mean(axis=1) - spread / 2
        np.testing.assert_allclose(scores.crps, crps, atol=0.15)
        np.testing.assert_allclose(scores.bias, np.median(members, axis=1) - y, atol=0.5)
        np.testing.assert_allclose(scores.bias, verify.median_error(forecast, observed))
        low, high = np.quantile(members, [0.05, 0.95], axis=1, method="inverted_cdf")
        np.testing.assert_allclose(scores.width_90, high - low, atol=1)
        is_clear = (y != low) & (y != high)
        assert (scores.coverage_90 == ((low < y) & (y < high)))[is_clear].all()
        pit = ((members < y[:, None]) + (members == y[:, None]) / 2).mean(axis=1)
        is_inside = (pit > 0) & (pit < 1)  # The two ends are the same point of the circle.
        np.testing.assert_allclose(forecast.pit(observed)[is_inside], pit[is_inside])
        assert "interval_score_90" not in scores


def test_directions_on_the_edge_of_two_quadrants_are_shared_between_them():
    forecast = bpp.Forecast.from_members(np.full((ROWS, 1), 45), circular=True)
    table = verify.reliability(forecast, 45).loc[["N", "E"], ["forecast", "observed"]]
    np.testing.assert_allclose(table, 0.5, atol=0.06)


def test_a_forecast_on_the_line_is_wrapped_onto_the_circle():
    forecasts = {
        "raw": bpp.Forecast.from_members([[0.0]] * 2, circular=True),
        "normal": bpp.Forecast.from_parameters("normal", [-5, 365], 10),
    }
    result = verify.score(forecasts, [10, 350])
    on_line = forecasts["normal"]
    np.testing.assert_allclose(result.scores["normal"].crps, on_line.crps([10, 350]), atol=0.05)
    np.testing.assert_allclose(result.scores["normal"].log_score, on_line.log_score([10, 350]))
    assert "normal were wrapped" in result.design


@pytest.fixture(scope="module")
def table(classes):
    """Return daily labelled observations, of which "hail" occurs only on the last day."""
    labels = np.array(LABELS, dtype=object)[classes[1]]
    labels[[5, -1]] = None, "hail"
    times = pd.date_range("2020", periods=ROWS, tz="UTC")
    return pd.DataFrame({"valid_time": times, "obs": labels, "number": classes[1]})


@pytest.mark.parametrize("order", [None, [*LABELS, "hail"]])
def test_all_folds_and_models_share_the_classes(table, order):
    options = {"response_type": "ordinal", "response_classes": order} if order else {}
    models = {"plain": bpp.Climatology("obs"), "declared": bpp.Climatology("obs", **options)}
    result = bpp.compare(models, table, folds=2)
    assert result.reasons_left_out == {"no observation": 1}
    assert result.fits["plain"].model.response_type == ("ordinal" if order else "categorical")
    assert np.isfinite(result.scores["plain"].log_score).all()
    np.testing.assert_allclose(result.scores["plain"], result.scores["declared"])
    forecast = result.forecasts["plain"]
    looked_up = verify.observations(forecast, table, "obs")
    np.testing.assert_allclose(forecast.crps(looked_up), forecast.crps(table.obs.dropna().tolist()))


def test_a_continuous_model_is_rounded_to_the_classes_of_an_ordinal_one(table):
    models = {
        "numbers": bpp.RawEnsemble("number", members="raw", checks=False),
        "ordinal": bpp.Climatology("number", response_type="ordinal"),
    }
    result = bpp.compare(models, table.assign(raw=table.number + 0.4))
    assert result.table().crps["numbers"] == 0
    assert "numbers were rounded to the nearest class" in result.design


def run_verify(tmp_path, observations, *arguments):
    """Run `bayespp verify`, and return each method's scores."""
    data, output = tmp_path / "observations.csv", tmp_path / "scores.json"
    observations.to_csv(data, index=False)
    files = [str(item) for item in arguments if not isinstance(item, str)]
    flags = [item for item in arguments if isinstance(item, str)]
    assert main(["verify", *files, str(data), *flags, "--json", str(output)]) == 0
    return pd.DataFrame(json.loads(output.read_text())["methods"]).set_index("method")


@pytest.mark.parametrize(
    ("labels", "ordered", "name"),
    [
        (["snow", "rain (heavy)", "=sleet"], True, "forecast.csv"),
        (["snow", "rain (heavy)", "=sleet"], False, "forecast.nc"),
        ([0, 25, 100], True, "forecast.parquet"),
        ([False, True], False, "forecast.csv"),
    ],
)
def test_written_probabilities_are_read_back(tmp_path, classes, table, labels, ordered, name):
    probabilities = classes[0][:, : len(labels)]
    probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
    y = np.array(labels)[classes[1] % len(labels)]
    keys = table[["valid_time"]]
    forecast = bpp.Forecast.from_probabilities(probabilities, labels, keys, ordered=ordered)
    forecast.write(tmp_path / name)
    scores = run_verify(tmp_path, keys.assign(obs=y)[::-1], tmp_path / name)
    assert scores.crps.item() == pytest.approx(forecast.crps(y).mean())
    (tmp_path / f"{name}.json").unlink(missing_ok=True)  # The columns alone must suffice.
    without_metadata = run_verify(tmp_path, keys.assign(obs=y), tmp_path / name)
    assert without_metadata.crps.item() == pytest.approx(scores.crps.item())


def test_other_peoples_probabilities_are_read(tmp_path, classes, capsys):
    probabilities, positions = classes
    path = tmp_path / "theirs.csv"
    pd.DataFrame(probabilities, columns=LABELS).to_csv(path, index=False)
    observed = pd.DataFrame({"obs": np.array(LABELS)[positions]})
    errors = probabilities - np.eye(3)[positions]
    flags = "--probabilities", ",".join(LABELS), "--response-type", "ordinal"
    scores = run_verify(tmp_path, observed, path, *flags)
    assert scores.crps.item() == pytest.approx((errors.cumsum(axis=1) ** 2).sum(axis=1).mean())

    brier = (errors[:, 0] ** 2).mean()
    for values, entry in ((1, 0), "rain"), ((0, 1), "0=rain"), (("dry", "wet"), "dry=rain"):
        binary = pd.DataFrame({"obs": np.where(positions == 0, *values)})
        scores = run_verify(tmp_path, binary, path, "--probabilities", entry)
        assert scores.crps.item() == pytest.approx(brier)
    assert main(
        ["verify", str(path), str(tmp_path / "observations.csv"), "--probabilities", "rain"]
    )
    assert "Name its class" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["ours.csv", "ours.nc"])
def test_files_of_directions_are_read_across_north(tmp_path, directions, name):
    members, y = directions
    forecast = bpp.Forecast.from_members(members % 360, circular=True)
    forecast.write(tmp_path / name, quantiles=np.arange(1, 40) / 40)
    pd.DataFrame(members % 360).add_prefix("m").to_csv(tmp_path / "theirs.csv", index=False)
    paths = tmp_path / "theirs.csv", tmp_path / name
    scores = run_verify(tmp_path, pd.DataFrame({"obs": y % 360}), *paths, "--members", "m*")
    expected = forecast.crps(y % 360).mean()
    assert scores.crps["theirs"] == pytest.approx(expected)
    assert scores.crps["ours"] == pytest.approx(expected, rel=0.01)


def test_probabilities_of_sectors_are_read_as_a_direction(tmp_path):
    forecast = bpp.Forecast.from_members([[0]], circular=True)
    forecast.to_frame().filter(like="p_eq_").to_csv(tmp_path / "sectors.csv", index=False)
    scores = run_verify(tmp_path, pd.DataFrame({"obs": [0]}), tmp_path / "sectors.csv")
    # This is the score of a uniform distribution of the width 45 at its centre.
    assert scores.crps.item() == pytest.approx(45 / 12, abs=0.02)


def test_an_unknown_label_is_an_error():
    with pytest.raises(DataError, match="hail"):
        verify.score(bpp.Forecast.from_probabilities([0.5], ["dry", "wet"]), ["hail"])

"""Test the keyword `scores`, by which users add their own scores to a comparison."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp import Forecast, verify

# With three members, the median is the middle one and the 90% quantile is the largest.
FORECASTS = {
    "low": Forecast.from_members([[0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5]]),
    "high": Forecast.from_members([[2, 4, 6], [2, 4, 6], [4, 6, 8], [4, 6, 8]]),
}
OBSERVED = np.array([1.0, 4.0, 3.0, 7.0])
GROUPS = pd.DataFrame({"station": ["A", "A", "B", "B"]})
SCORES = {
    "error": verify.median_error,
    "q90": lambda forecast, y: verify.quantile_score(forecast, y, 0.9),
}


def score_with(scores, **options):
    return verify.score(FORECASTS, OBSERVED, scores=scores, groups=GROUPS, **options)


def test_each_row_has_the_value_computed_by_hand():
    scores = score_with(SCORES).scores
    assert_array_equal(scores["low"]["error"], [0, -2, 0, -3])
    assert_array_equal(scores["high"]["error"], [3, 0, 3, -1])
    assert_allclose(scores["low"]["q90"], [0.1, 0.9, 0.1, 1.8])
    assert_allclose(scores["high"]["q90"], [0.5, 0.2, 0.5, 0.1])


def test_the_table_has_the_means_overall_and_by_group():
    result = score_with(SCORES)
    assert result.table()["error"].to_dict() == {"low": -1.25, "high": 1.25}
    assert result.table()["q90"].to_dict() == pytest.approx({"low": 0.725, "high": 0.325})
    expected = {("A", "low"): -1, ("A", "high"): 1.5, ("B", "low"): -1.5, ("B", "high"): 1}
    assert result.table("station")["error"].to_dict() == expected
    pd.testing.assert_frame_equal(
        result.table().drop(columns=list(SCORES)), score_with(None).table(), check_exact=True
    )


def test_a_score_appears_in_json_in_print_and_in_the_report(tmp_path):
    result = score_with({"<error>": verify.median_error})
    figures = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert {row["method"]: row["<error>"] for row in figures["methods"]} == {
        "low": -1.25,
        "high": 1.25,
    }
    assert [row["<error>"] for row in figures["by"]["station"]] == [-1, 1.5, -1.5, 1]
    assert "<error>" in repr(result) and "-1.250" in repr(result)
    bpp.plots.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<th>&lt;error&gt;</th>" in page and "<td>-1.250</td>" in page


def test_a_function_gets_only_the_scored_rows_and_cannot_change_them():
    def shifted(forecast, y):
        assert isinstance(y, np.ndarray) and len(forecast) == 3
        y += 1
        return y

    result = verify.score(FORECASTS, pd.Series([1, np.nan, 3, 7]), scores={"shifted": shifted})
    assert_array_equal(result.scores["high"]["shifted"], [2, 4, 8])
    assert_array_equal(result.observed, [1, 3, 7])


@pytest.mark.parametrize("container", [list, pd.Series, np.asarray])
def test_a_function_may_return_booleans_in_any_container(container):
    result = score_with({"too_low": lambda forecast, y: container(forecast.mean() < y)})
    assert result.table()["too_low"].to_dict() == {"low": 0.5, "high": 0.25}


def test_a_name_that_resembles_a_built_in_one_is_printed_unchanged():
    assert score_with({"brier_frost": verify.median_error}).readable().columns[-1] == "brier_frost"


def test_no_column_of_the_tables_can_be_replaced():
    result = score_with(None, thresholds=[2.5])
    for name in [*result.table("station").reset_index(), *result.readable()]:
        with pytest.raises(bpp.SpecError, match=f"The score `{name}` has the same name as"):
            score_with({name: verify.median_error}, thresholds=[2.5])


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ([verify.median_error], "must map names to functions, but it has the type list"),
        ({1: verify.median_error}, "must be a non-empty string, but got 1"),
        ({"mine": OBSERVED}, "`mine` must be a function"),
        ({"mine": lambda forecast, y: y.mean()}, r"`mine` returned the shape \(\) .* `low`"),
        ({"mine": lambda forecast, y: y[:, None]}, r"`mine` returned the shape \(4, 1\)"),
        ({"mine": lambda forecast, y: y[1:]}, r"`mine` returned the shape \(3,\) .* \(4,\)"),
        ({"mine": lambda forecast, y: None}, "`mine` returned values of the dtype object"),
        ({"mine": lambda forecast, y: y + 1j}, "`mine` returned values of the dtype complex"),
        ({"mine": verify.quantile_score}, "`mine` failed .* TypeError: .*'level'"),
    ],
)
def test_an_invalid_score_is_named_in_the_error(scores, message):
    with pytest.raises(bpp.SpecError, match=message):
        score_with(scores)


def test_an_exception_names_the_score_and_the_method_and_keeps_its_cause():
    def fails_for_high(forecast, y):
        if forecast.mean()[0] > 3:
            raise KeyError("unknown")
        return y

    with pytest.raises(bpp.SpecError, match="`mine` failed for the method `high`") as caught:
        score_with({"mine": fails_for_high})
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("uses_mask", [False, True])
def test_nan_from_one_method_leaves_the_row_out_for_all_methods(uses_mask):
    def large_error(forecast, y):
        """Return the error of the median, which is undefined where it is 0."""
        masked = np.ma.masked_equal(verify.median_error(forecast, y), 0)
        return masked if uses_mask else masked.filled(np.nan)

    with pytest.warns(bpp.DataWarning, match="3 rows: The score `large` is NaN for `low`, `high`"):
        result = score_with({"large": large_error, "error": verify.median_error})
    assert_array_equal(result.scores["low"]["large"], [np.nan, np.nan, np.nan, -3])
    assert_array_equal(result.scores["high"]["large"], [np.nan, np.nan, np.nan, -1])
    assert result.table()["large"].to_dict() == {"low": -3, "high": -1}
    assert result.table()["error"].to_dict() == {"low": -1.25, "high": 1.25}
    assert_array_equal(result.table("station")["large"], [np.nan, np.nan, -3, -1])
    assert "The score large is averaged over the 1 row in which" in repr(result)
    assert result.to_dict()["warnings"][0].endswith("[undefined_score]")


def test_an_infinite_value_gives_an_infinite_mean():
    result = score_with({"mine": lambda forecast, y: np.where(y > 5, np.inf, 0)})
    assert result.table()["mine"].tolist() == [np.inf, np.inf]


def test_compare_applies_the_scores_to_the_test_rows_of_every_fold():
    data = pd.DataFrame({"obs": [1.0, 2.0, 6.0, 5.0, 7.0, 12.0], "year": [1, 1, 1, 2, 2, 2]})
    models = {"climate": bpp.Climatology("obs")}
    result = bpp.compare(models, data, block="year", scores={"error": verify.median_error})
    # Each year is forecast by the other, whose medians are 7 and 2.
    assert_array_equal(result.scores["climate"]["error"], [6, 5, 1, -3, -5, -10])
    assert result.table("year")["error"].tolist() == [4, -6]


@pytest.mark.parametrize("name", ["crps", "brier_0", "station", "repeat"])
def test_compare_rejects_a_name_before_it_trains_any_model(name, monkeypatch):
    monkeypatch.setattr("bayespp.verify.validation.run_trials", None)
    data = bpp.simulate.temperature(stations=2, days=50)
    models = {"climate": bpp.Climatology("obs")}
    with pytest.raises(bpp.SpecError, match=f"The score `{name}` has the same name as"):
        bpp.compare(models, data, thresholds=[0], scores={name: verify.median_error})

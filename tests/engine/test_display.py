"""Tests of the HTML that a notebook shows for fits and comparisons."""

import copy
import pickle
from xml.etree import ElementTree

import pandas as pd

import bayespp as bpp
from bayespp.engine.display import format_table, join_lines

MARKUP = "<i>a&b</i>"


def parse(value):
    """Parse the HTML of a value, which fails if it is not well formed."""
    return ElementTree.fromstring(value._repr_html_())


def table_cells(value):
    return [[cell.text for cell in row] for row in parse(value).iterfind(".//tbody/tr")]


def test_a_table_survives_nesting_and_copying_and_prints_as_pandas_does():
    table = pd.DataFrame({"estimate": [1 / 3]}, index=[MARKUP])
    options = {"float_format": "{:.2f}".format}
    text = join_lines(["Outer", join_lines([MARKUP, format_table(table, **options)])])
    assert repr(text) == f"Outer\n{MARKUP}\n{table.to_string(**options)}"
    for value in text, copy.deepcopy(text), pickle.loads(pickle.dumps(text)):
        assert table_cells(value) == [[MARKUP, "0.33"]]
        assert parse(value).find(".//i") is None
    assert table_cells(format_table(table["estimate"], **options)) == [[MARKUP, "0.33"]]


def test_long_tables_and_paragraphs_are_shortened_only_in_html():
    lines = [f"line {number}" for number in range(5000)]
    text = join_lines([*lines, format_table(pd.DataFrame({"line": lines}))])
    assert len(text.splitlines()) == 10001
    assert len(text._repr_html_()) < 15000 and "5,000 lines" in text._repr_html_()


def test_a_comparison_shows_its_table_and_escapes_the_names():
    forecasts = {
        MARKUP: bpp.Forecast.from_members([[1, 3]]),
        "wide": bpp.Forecast.from_members([[0, 4]]),
    }
    result = bpp.verify.score(forecasts, [2.0])
    assert table_cells(result) == result.readable().reset_index().to_numpy().tolist()
    assert result.verdict in parse(result).itertext()


def test_a_grouped_fit_shows_only_its_first_groups():
    data = bpp.simulate.temperature(stations=30, days=20)
    data["station"] = MARKUP + data["station"].astype(str)
    fit = bpp.RawEnsemble("obs", members="ens_mean", by="station").fit(data)
    text = "".join(parse(fit).itertext())
    assert "30 groups" in text and text.count(MARKUP) == 3


def test_the_coefficients_of_a_regression_are_a_table_also_inside_other_fits():
    data = bpp.simulate.temperature(days=100)
    model = bpp.EMOS("obs ~ ens_mean")
    for outer in model, bpp.EMOS("obs ~ ens_mean", by="station"), bpp.Adaptive(model):
        names = [row[0] for row in table_cells(outer.fit(data))]
        assert names == ["intercept", "ens_mean", "log_scale:intercept"]


def test_the_result_of_check_shows_its_whole_findings():
    data = bpp.simulate.temperature(days=100).assign(station=MARKUP)
    data.loc[7, "obs"] = 99.9
    overview = bpp.check(data)
    assert ["Stations", f"1: {MARKUP}"] in table_cells(overview)
    assert ["gross_error", overview.findings["message"][0]] in table_cells(overview)

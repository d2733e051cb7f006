"""Tests of the parsing of formulas, and of the columns that their linear terms produce."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import bayespp as bpp
from bayespp.formula.design import FormulaDesign
from bayespp.formula.splines import b_splines

TABLE = pd.DataFrame(
    {
        "a": [1.0, 2, 4],
        "b": [3.0, 5, 7],
        "odd name": [1.0, 0, 2],
        "f": ["u", "v", "w"],
        "n": [2, 10, 2],
        "intercept": [0.0, 1, 5],
    }
)


@pytest.mark.parametrize(
    ("right_side", "names", "last_column"),
    [
        ("a * b", ["intercept", "a", "b", "a:b"], [3, 10, 28]),
        ("a + b:a + a:b - 1", ["a", "b:a"], [3, 10, 28]),
        ("a * b - b", ["intercept", "a", "a:b"], [3, 10, 28]),
        ("(a + b):`odd name`", ["intercept", "a:odd name", "b:odd name"], [3, 0, 14]),
        (
            "I(-a^2 + b / 2 * 2 - 1 - 1)",
            ["intercept", "I(((-(a ^ 2)) + ((b / 2) * 2)) - 1 - 1)"],
            [0, -1, -11],
        ),
        ("log(a + 0.001)", ["intercept", "log(a + 0.001)"], np.log([1.001, 2.001, 4.001])),
        ("f", ["intercept", "f[v]", "f[w]"], [0, 0, 1]),
        ("0 + f", ["f[u]", "f[v]", "f[w]"], [0, 0, 1]),
        ("a:f", ["intercept", "a:f[u]", "a:f[v]", "a:f[w]"], [0, 0, 4]),
        ("a * f", ["intercept", "a", "f[v]", "f[w]", "a:f[v]", "a:f[w]"], [0, 0, 4]),
        ("factor(n)", ["intercept", "factor(n)[10]"], [0, 1, 0]),
        ("intercept", ["intercept", "`intercept`"], [0, 1, 5]),
    ],
)
def test_terms_expand_to_named_columns(right_side, names, last_column):
    design = FormulaDesign.from_table(f"y ~ {right_side}", TABLE)
    assert design.layout.names == [*names, "log_scale:intercept"]
    assert_allclose(design.matrix(TABLE)[:, -2], last_column)


# The expected terms are those that `terms` gives in R 4.6.
@pytest.mark.parametrize(
    ("right_side", "expected"),
    [
        ("0 + 1 + a", "intercept a"),
        ("0 + a + 1", "intercept a"),
        ("1 + a + 0", "a"),
        ("a - 1 + 1", "intercept a"),
        ("-1 + a", "a"),
        ("a + -1", "a"),
        ("a - 1 - 0", "intercept a"),
        ("0 + a - (-1)", "intercept a"),
        ("-0 + a", "intercept a"),
        ("a - (1 + b)", "a"),
        ("0 + a - (b - 1)", "intercept a"),
        ("0 + a - (0 + b)", "intercept a"),
        ("1 + (a - 1)", "a"),
        ("(a - 1) * b", "a b a:b"),
        ("(0 + a) * b", "a b a:b"),
        ("(0 + a) * (b + 1)", "intercept a b a:b"),
        ("(1 + a) * (b - 1)", "a b a:b"),
        ("(a - 1) * b + 1", "intercept a b a:b"),
        ("a:(b - 1)", "a:b"),
        ("(1 + a + 0):b", "a:b"),
        ("a + 0:b", "a"),
        ("a * 0", "a"),
        ("0 + 1", "intercept"),
    ],
)
def test_the_last_zero_or_one_decides_the_intercept(right_side, expected):
    design = FormulaDesign.from_table(f"y ~ {right_side} | {right_side}", TABLE)
    names = expected.split()
    assert design.layout.names == [*names, *(f"log_scale:{name}" for name in names)]
    columns = {"intercept": np.ones(3), "a": TABLE.a, "b": TABLE.b, "a:b": TABLE.a * TABLE.b}
    assert_allclose(design.matrix(TABLE).T, [columns[name] for name in names] * 2)


@pytest.mark.parametrize(
    ("right_side", "expected"), [("1 * a", "a"), ("1:a", "a"), ("(1 + a):b", "b a:b")]
)
def test_multiplying_by_one_drops_no_variable(right_side, expected):
    """This agrees with patsy. R drops the product of a variable and a number."""
    names = FormulaDesign.from_table(f"y ~ {right_side}", TABLE).layout.names
    assert names == ["intercept", *expected.split(), "log_scale:intercept"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ __import__('os')", "no such function"),
        ("y ~ exec(a)", "`exec` cannot be used"),
        ("y ~ a +", "expected a term"),
        ("y ~ a b", "back quotes"),
        ("y", "must have the form"),
        ("y ~ a | b | c", "must have the form"),
        ("y ~ a^2", r"write `I\(a \^ 2\)`"),
        ("y ~ a + y", "both sides"),
        ("y ~ a - offset(b)", "put the sign inside"),
        ("exp(y) ~ a", "The response"),
        ("y ~ spline(a):b", "stand alone"),
        ("y ~ spline(a, kk=3)", "no option `kk`"),
        ("y ~ shrink(a, k=3)", "no option `k`. Remove it"),
        ("y ~ " + "(" * 500 + "a" + ")" * 500, "limit of 50"),
        ("y ~ " + "*".join(f"x{j}" for j in range(40)), "limit of 2,000 terms"),
        ("y ~ " + "a+" * 20_000 + "a", "limit is 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_invalid_formulas_raise_an_error(text, message):
    with pytest.raises(bpp.SpecError, match=message):
        bpp.EMOS(text)


def test_a_name_in_back_quotes_is_not_parsed_as_arithmetic():
    assert FormulaDesign.from_table("y ~ `a**2`", TABLE.assign(**{"a**2": 1.0})).regressors == [
        "a**2"
    ]


def test_b_splines_match_scipy():
    x = np.linspace(0, 1, 50)
    assert_allclose(
        b_splines(x, 8, False),
        BSpline.design_matrix(x, np.arange(-3, 9) / 5, 3).toarray(),
        atol=1e-12,
    )
    assert_allclose(b_splines(x, 8, True), b_splines(x + 3, 8, True), atol=1e-12)
    assert_allclose(np.diff(b_splines(np.array([1.0, 2, 3]), 8, False), 2, axis=0), 0, atol=1e-12)


def test_ensemble_members_may_be_columns_or_rows():
    rng = np.random.default_rng(0)
    data = bpp.simulate.rain(days=80).drop(columns=["ens_mean", "ens_sd"])
    members = pd.DataFrame(rng.gamma(2, size=(80, 4)), columns=["m1", "m2", "m3", "m4"]).mask(
        np.eye(80, 4, dtype=bool)
    )
    root = np.sqrt(members)
    by_hand = data.assign(
        ens_mean=root.mean(axis=1),
        ens_sd=root.std(axis=1),
        ens_min=root.min(axis=1),
        ens_max=root.max(axis=1),
    )
    wide = data.join(members)
    long = wide.melt(list(data), var_name="member", value_name="value").dropna()
    formula = "rain ~ ens_mean + ens_min + ens_max | ens_sd"
    expected = bpp.EMOS(formula).fit(by_hand).parameters
    for table, names in (wide, "m?"), (long, "value"):
        fit = bpp.EMOS(formula, members=names, member_power=0.5).fit(table)
        assert_allclose(fit.parameters, expected, atol=1e-7)
        assert len(fit.predict(table)) == 80


def test_any_two_time_columns_determine_the_third():
    data = bpp.simulate.temperature(days=60)
    expected = bpp.Climatology().fit(data).predict(data).keys
    for dropped in "init_time", "valid_time", "lead_hours":
        table = data.drop(columns=dropped).rename(columns={"station": "site"})
        keys = bpp.Climatology(roles={"station": "site"}).fit(table).predict(table).keys
        pd.testing.assert_frame_equal(keys, expected)

"""Tests of monotone splines, and of comparisons such as `I(x > 10)`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.formula.expressions import check_arithmetic, evaluate, parse_expression


def power_curve(seed=0, rows=300):
    """Simulate a response that is flat, then rises, and is flat again."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, rows))
    truth = 3 / (1 + np.exp(-3 * (x - 5)))
    return pd.DataFrame({"x": x, "truth": truth, "y": truth + rng.normal(0, 0.5, rows)})


@pytest.mark.parametrize("method", ["ml", "crps"])
def test_a_monotone_spline_never_turns_and_beats_a_free_one(method):
    grid = pd.DataFrame({"x": np.linspace(-3, 13, 400)})
    errors = []
    for seed in range(4):
        data = power_curve(seed)
        fits = [
            bpp.EMOS(f"y ~ {name}(x, k=15)", method=method).fit(data)
            for name in ("increasing", "spline")
        ]
        monotone, free = (np.diff(fit.coefficients(grid).intercept).min() for fit in fits)
        assert monotone > -1e-9 and free < -1e-3
        errors.append([(fit.coefficients(data).intercept - data.truth).std() for fit in fits])
    monotone_error, free_error = np.mean(errors, axis=0)
    assert monotone_error < min(0.9 * free_error, 0.1)


def test_a_constraint_that_the_data_satisfy_changes_nothing():
    data = power_curve().assign(y=lambda table: table.y - 2 * table.x)
    data["y"] -= 3 * data.x
    fits = [bpp.EMOS(f"y ~ {name}(x)").fit(data) for name in ("decreasing", "spline")]
    assert_allclose(*(fit.predict(data).mean() for fit in fits), atol=1e-6)


def test_a_constraint_that_the_data_contradict_gives_a_flat_curve():
    data = power_curve()
    fit = bpp.EMOS("y ~ decreasing(x)").fit(data)
    assert fit.converged
    assert_allclose(fit.coefficients(data).intercept, data.y.mean(), atol=1e-3)


def test_a_constraint_is_not_mistaken_for_errors_that_rows_share():
    data = bpp.simulate.temperature(stations=20, days=60)
    data["x"] = np.random.default_rng(0).normal(0, 4, len(data))
    data["obs"] = 3 * np.tanh(data.x) + np.random.default_rng(1).normal(0, 0.5, len(data))
    flat = bpp.EMOS("obs ~ decreasing(x)").fit(data)
    assert_allclose(flat.coefficients(data).intercept, data.obs.mean(), atol=0.01)
    fit, ends = bpp.EMOS("obs ~ increasing(x, k=20)").fit(data), data[:2].assign(x=[-4, 4])
    draws = fit.predict_draws(ends, draws=400)["location"]
    assert_allclose(draws.mean(["chain", "draw"]), [-3, 3], atol=0.1)
    assert (draws.std(["chain", "draw"]) < 0.06).all()


def test_a_monotone_spline_refuses_a_linear_term_of_its_variable():
    with pytest.raises(bpp.SpecError, match="need not be monotone"):
        bpp.EMOS("y ~ x + increasing(x)")


TABLE = pd.DataFrame(
    {
        "x": [5.0, 10.0, 15.0, np.nan],
        "regime": ["wet", "dry", "wet", None],
        "valid_time": pd.to_datetime(["2010-01-25", "2010-01-26", "2010-02-01", None], utc=True),
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x > 10)", [0, 0, 1]),
        ("I(x >= 10)", [0, 1, 1]),
        ("I(x + 5 == 2 * 5)", [1, 0, 0]),
        ("I(x != 10)", [1, 0, 1]),
        ("I(x<-1)", [0, 0, 0]),
        ("I(x > 6 & x <= 10)", [0, 1, 0]),
        ("I(x < 6 | x > 9 & x < 11)", [1, 1, 0]),
        ("I((x - 10) * (x > 10))", [0, 0, 5]),
        ("I((x > 6) + (x > 11))", [0, 1, 2]),
        ("I(regime == 'wet')", [1, 0, 1]),
        ('I(regime != "wet")', [0, 1, 0]),
        ('I(valid_time >= "2010-01-26")', [0, 1, 1]),
    ],
)
def test_a_comparison_is_one_or_zero_and_missing_where_its_column_is(text, expected):
    expression = parse_expression(text)
    check_arithmetic(expression)
    assert_array_equal(evaluate(expression, TABLE), [*expected, np.nan])
    assert parse_expression(str(expression)) == expression


def test_a_comparison_fits_like_its_column():
    data = bpp.simulate.temperature(stations=2, days=100)
    data["warm"] = data.ens_mean > 3
    data["late"] = data.valid_time > "2020-02-20"
    data["first"] = data.station == "S01"
    terms = "I(ens_mean > 3) + I(valid_time > '2020-02-20') + I(station == 'S01')"
    written, stored = (
        bpp.EMOS(f"obs ~ ens_mean + {text}").fit(data) for text in (terms, "warm + late + first")
    )
    assert_allclose(written.predict(data).mean(), stored.predict(data).mean())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x > 10", r"write `I\(x > 10\)`"),
        ("I(0 < x < 10)", "chains several comparisons"),
        ("I(0 < x <= 10)", "chains several comparisons"),
        ("I(x + 'a')", "can only be compared"),
        ("'x'", "back quotes"),
    ],
)
def test_a_misleading_comparison_is_refused(terms, message):
    with pytest.raises(bpp.SpecError, match=message):
        bpp.EMOS(f"y ~ {terms}")


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x + x > 10", r"`x \+ I\(x > 10\)`"),
        ("I(x = 10)", r"`I\(x == 10\)`"),
        ("I(x > 1 and x < 5)", "Write `&`"),
        ("I(x < 1 or x > 5)", r'`\|` for "or"'),
        ("I(flag == True)", r"`I\(flag == 1\)`"),
        ("walk(x, step='7D')", "number of days"),
        ("ar(1)", "column of times"),
        ("walk(1)", "column of times"),
    ],
)
def test_a_common_mistake_in_a_formula_gets_its_own_remedy(terms, remedy):
    data = power_curve().assign(flag=lambda table: table.x > 5)
    with pytest.raises(bpp.BayesppError, match=remedy):
        bpp.EMOS(f"y ~ {terms}").fit(data)

"""Every warning has a stable code, and `checks` turns warnings off by their codes."""

import ast
import warnings
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import bayespp as bpp
from bayespp.checks.runner import CHECKS
from bayespp.cli.main import main
from bayespp.methods.references import baseline_for
from bayespp.warning_codes import CHECK_CODES, NOTICE_CODES

PACKAGE = Path(bpp.__file__).parent
WARNING_CALLS = {"warn", "DataWarning", "ConvergenceWarning", "GroupWarning", "BayesppWarning"}

FAULTY = bpp.simulate.temperature(stations=2, days=150)
FAULTY["copy"] = FAULTY.obs * 1.8 + 32
FAULTY.loc[7, "obs"] = 99.9
FORMULA = "obs ~ ens_mean"
TREE = {"response": "obs", "predictors": ["ens_mean", "copy"], "max_depth": 1}


def codes_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bpp.BayesppWarning)
        call()
    return [item.message.code for item in caught if issubclass(item.category, bpp.BayesppWarning)]


def test_every_warning_in_the_source_has_a_listed_code():
    known = CHECK_CODES.keys() | NOTICE_CODES.keys()
    texts, faults = set(), []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "warning_codes.py"}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant):
                texts.add(node.value)
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in WARNING_CALLS:
                code = next((word.value for word in node.keywords if word.arg == "code"), None)
                if code is None or (isinstance(code, ast.Constant) and code.value not in known):
                    faults.append(f"{path.name}:{node.lineno}")
    assert faults == []
    assert known - texts == set()
    assert CHECKS.keys() <= CHECK_CODES.keys()


def test_a_warning_carries_its_code_and_columns():
    with pytest.warns(bpp.DataWarning, match=r"\[gross_error\]$") as caught:
        bpp.EMOS(FORMULA).fit(FAULTY)
    assert [(item.message.code, item.message.columns) for item in caught] == [
        ("gross_error", ("obs",))
    ]


@pytest.mark.parametrize(
    ("checks", "expected"),
    [
        (True, ["gross_error", "leak"]),
        (["leak"], ["gross_error"]),
        ("gross_error", ["leak"]),
        (False, []),
    ],
)
def test_checks_turns_codes_off_in_fits_specs_wrappers_and_comparisons(checks, expected):
    model = bpp.DistributionalTree(**TREE, checks=checks)
    assert bpp.from_spec(model.to_spec()) == model
    assert codes_of(lambda: model.fit(FAULTY)) == expected
    assert codes_of(lambda: bpp.Combination([model], by="station").fit(FAULTY)) == expected
    assert codes_of(lambda: bpp.compare({"tree": model}, FAULTY)) == expected


def test_checks_change_no_forecast_and_do_not_hide_notices():
    table = FAULTY.iloc[[*range(len(FAULTY)), 0]]
    with pytest.warns(bpp.DataWarning):
        checked = bpp.EMOS(FORMULA, gross_errors="omit").fit(table)
    fits = []
    model = bpp.EMOS(FORMULA, gross_errors="omit", checks=False)
    codes = codes_of(lambda: fits.append(model.fit(table)))
    assert codes == ["duplicate_rows", "gross_error_omitted"]
    assert_array_equal(fits[0].predict(FAULTY[8:]).mean(), checked.predict(FAULTY[8:]).mean())


def test_a_saved_fit_keeps_its_checks_for_prediction(tmp_path):
    clean = FAULTY[8:]
    in_kelvins = clean.assign(ens_mean=clean.ens_mean + 273.15)
    for checks, expected in (True, ["unit_mismatch"]), (False, []):
        bpp.EMOS(FORMULA, checks=checks).fit(clean).save(tmp_path / "model.bpp")
        assert codes_of(lambda: bpp.load(tmp_path / "model.bpp").predict(in_kelvins)) == expected


def test_an_unknown_code_is_an_error():
    with pytest.raises(bpp.SpecError, match=r"no code `leaks`\. Did you mean `leak`"):
        bpp.EMOS(FORMULA, checks=["leaks"])
    with pytest.raises(bpp.SpecError, match="cannot turn off `group_failed`"):
        bpp.EMOS(FORMULA, checks=["group_failed"])


@pytest.mark.parametrize("command", ["fit", "compare", "check"])
def test_commands_take_checks(command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FAULTY.drop(columns="copy").to_csv("data.csv", index=False)
    Path("spec.toml").write_text(f'kind = "emos"\nformula = "{FORMULA}"')
    arguments = {
        "fit": ["fit", "spec.toml", "data.csv", "-o", "model.bpp"],
        "compare": ["compare", "spec.toml", "--data", "data.csv"],
        "check": ["check", "data.csv", "--response", "obs"],
    }[command]
    for flags, is_reported in (
        ([], True),
        (["leak"], True),
        (["gross_error"], False),
        (["false"], False),
    ):
        assert main([*arguments, *(["--checks", *flags] if flags else [])]) == 0
        assert ("99.9" in "".join(capsys.readouterr())) == is_reported
    assert main([*arguments, "--checks", "nonsense"]) == 2


def test_an_unused_copy_of_the_response_does_not_hide_a_gross_error():
    table = bpp.simulate.temperature(stations=2, days=120)
    table.loc[7, "obs"] = 99.9
    table["fahrenheit"] = (table["obs"] * 1.8 + 32).round(1)
    with pytest.warns(bpp.BayesppWarning, match="left out as a gross error"):
        fit = bpp.EMOS("obs ~ ens_mean", gross_errors="omit").fit(table)
    assert fit.rows == len(table) - 1


@pytest.mark.parametrize("model", [bpp.EMOS, bpp.SlidingWindow])
def test_the_automatic_baseline_has_the_checks_of_its_model(model):
    (baseline,) = baseline_for(model("obs ~ ens_mean", checks=False)).values()
    assert baseline.checks is False

"""Test the commands as a user runs them: their output, their files and their exit status."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespp as bpp
from bayespp.cli.main import main

MODELS = Path(__file__).parents[2] / "models"
RAIN = bpp.simulate.rain(stations=2, days=150)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs a command, checks its exit status and returns its output.

    It runs in a temporary folder that holds the data `rain.csv` and the model spec `emos.toml`.
    """
    monkeypatch.chdir(tmp_path)
    RAIN.to_csv("rain.csv", index=False)
    Path("emos.toml").write_text(
        'kind = "emos"\nformula = "rain ~ ens_mean"\nfamily = "censored_normal"\n'
    )

    def run_command(line, *extra_words, status=0):
        actual_status = main([*line.split(), *map(str, extra_words)])
        captured = capsys.readouterr()
        assert actual_status == status, captured.err
        return captured

    return run_command


def test_help_imports_neither_jax_nor_pandas():
    code = (
        "import sys\nfrom bayespp.cli.main import main\ntry: main(['fit', '--help'])\nfinally: "
        "print({'jax', 'pandas'} & set(sys.modules))"
    )
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.stdout.endswith("set()\n")


@pytest.mark.parametrize(
    "command", ["demo", "auto", "check", "fit", "predict", "update", "compare", "verify", "inspect"]
)
def test_every_command_prints_its_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: bayespp {command}")


@pytest.mark.slow
def test_a_fit_loads_no_optional_package_and_keeps_its_cache_private(run, tmp_path, with_own_cache):
    heavy = "{'numpyro', 'arviz', 'matplotlib', 'dask', 'sklearn', 'optax', 'xarray', 'lightgbm'}"
    code = (
        "import sys\nfrom bayespp.cli.main import main\nmain('fit emos.toml rain.csv -o "
        f"m.bpp'.split())\nprint({heavy} & set(sys.modules))"
    )

    def fit():
        return subprocess.run(
            [sys.executable, "-c", code], env=with_own_cache, capture_output=True, text=True
        )

    assert fit().stdout.endswith("set()\n")
    cache = tmp_path / "bayespp"
    assert cache.stat().st_mode & 0o077 == 0 and any((cache / "jax").iterdir())
    cache.chmod(0o777)
    assert "is not private" in fit().stderr


@pytest.mark.parametrize("extension", ["csv", "parquet", "nc"])
def test_fit_predict_inspect_verify(extension, run):
    run("fit emos.toml rain.csv -o m.bpp --where valid_time<2020-04-01")
    levels = ",".join(str(p / 100) for p in range(1, 100))
    flags = f"--quantiles {levels} --thresholds -1,5 --keep cape"
    run(f"predict m.bpp rain.csv -o out.{extension} {flags}")
    forecast = bpp.from_spec("emos.toml").fit(RAIN[RAIN.valid_time < "2020-04"]).predict(RAIN)
    table = bpp.read(f"out.{extension}")
    assert_allclose(
        table[["q0.9", "p_gt_5", "cape"]].T,
        [forecast.quantile(0.9), forecast.exceedance(5.0), RAIN.cape],
    )
    assert "ens_mean" in run("inspect m.bpp").out
    results = json.loads(run(f"verify out.{extension} rain.csv --by station --json").out)
    assert results["methods"][0]["crps"] == pytest.approx(forecast.crps(RAIN.rain).mean(), rel=1e-3)


def test_inspect_prints_the_schema_of_the_fit_and_of_a_group(run):
    run("fit emos.toml rain.csv -o m.bpp --set by=station")
    schema = textwrap.indent(str(bpp.load("m.bpp").schema), "  ")
    assert "ens_mean (number, " in schema
    assert f"\nSchema:\n{schema}\n" in run("inspect m.bpp").out
    assert f"\nSchema:\n{schema}\n" in run("inspect m.bpp --group S02").out


def test_verify_reads_members_and_parameters(run):
    table = RAIN.assign(m1=0.0, m2=2.0, location=1.0, scale=2.0).drop(columns="rain")
    table[::-1].to_csv("f.csv", index=False)
    for flags, forecast in (
        ("--members m?", bpp.Forecast.from_members(np.tile([0, 2], (300, 1)))),
        (
            "--family censored_normal",
            bpp.Forecast.from_parameters("censored_normal", np.ones(300), 2),
        ),
    ):
        results = json.loads(run(f"verify f.csv rain.csv --response rain {flags} --json").out)
        assert results["methods"][0]["crps"] == pytest.approx(forecast.crps(RAIN.rain).mean())


@pytest.mark.slow
def test_demo_ends_with_a_report(run):
    assert "Simulated" in run("demo").out
    assert "the chosen model had a mean CRPS" in Path("bayespp-demo/report.html").read_text()


def test_report_is_self_contained_and_escapes_html_and_tex_in_names(run):
    with_markup = RAIN.replace({"S01": "<b>x</b>", "S02": "$\\oops$"}).rename(
        columns={"cape": "<i>$\\nope$</i>"}
    )
    with_markup.assign(lat=(RAIN.station == "S01") + 50, lon=8.0).to_csv("odd.csv", index=False)
    Path("<u>.toml").write_text(
        'kind = "mos_forest"\nformula = "rain ~ ens_mean"\ntrees = 10\nby = "station"\n'
    )
    run("compare emos.toml <u>.toml --data odd.csv --folds 2 --report r.html --json r.json")
    page = Path("r.html").read_text()
    assert "&lt;u&gt;" in page
    assert not any(text in page for text in ("<b>", "<i>", "<u>", "http", "<script"))
    station_scores = json.loads(Path("r.json").read_text())["by"]["station"]
    assert {row["station"] for row in station_scores} == {"<b>x</b>", "$\\oops$"}


def test_exit_statuses(run):
    assert "nothing.csv: No such file" in run("fit emos.toml nothing.csv -o m.bpp", status=2).err
    assert "overwritten" in run("fit emos.toml rain.csv -o rain.csv", status=2).err
    assert "not a bayespp model" in run("inspect rain.csv", status=2).err
    RAIN[:152].to_csv("short.csv", index=False)
    assert "station=S02" in run("fit emos.toml short.csv -o m.bpp --set by=station", status=3).err
    assert not Path("m.bpp.checkpoint").exists()
    assert "Too little history" in run("inspect m.bpp").out
    run("predict m.bpp rain.csv -o out.csv")
    assert pd.read_csv("out.csv").reason.notna().sum() == 150


def test_updating_a_fit_equals_fitting_all_rows_at_once(run):
    bpp.simulate.temperature(2, 100).to_csv("t.csv", index=False)
    run("fit", MODELS / "adaptive.toml", "t.csv", "--where", "valid_time<2020-03-01", "-o", "a.bpp")
    run("update a.bpp t.csv")
    run("fit", MODELS / "adaptive.toml", "t.csv", "-o", "b.bpp")
    assert run("inspect a.bpp").out == run("inspect b.bpp").out


@pytest.mark.slow
def test_blend_over_many_issue_times(run):
    data = bpp.simulate.multi_model(days=12).query("model in ['local', 'regional_b']")
    data.to_parquet("runs.parquet")
    run("fit", MODELS / "blend.toml", "runs.parquet", "-o", "m.bpp", "--set", "trees=20")
    run("predict m.bpp runs.parquet -o out.csv --issue-times 2020-01-09..2020-01-11")
    assert bpp.read("out.csv").init_time.nunique() == 3
    assert "rows scored" in run("verify out.csv runs.parquet").out
    flags = "--data runs.parquet --set trees=20 --report r.html --json"
    results = json.loads(run("compare", MODELS / "blend.toml", *flags.split()).out)
    assert results["reference"] == "raw runs" and results["methods"][0]["skill"] > 0.1


@pytest.mark.slow
def test_real_files_can_be_fitted_predicted_and_verified(run, shared):
    raw = shared / "data" / "raw"
    khlc = [raw / "KHLC_HRRR.csv", "--observations", raw / "KHLC_obs.csv"]
    jobs = [
        ("axams_mos_forest", [raw / "RainAxams.rda"], raw / "RainAxams.rda", "year{}2009", 0.75),
        ("khlc_temperature", khlc, raw / "KHLC_obs.csv", "valid_time{}2021-06-22", 1.5),
        ("verif_rain", [raw / "verif_raw.nc"], raw / "verif_raw.nc", "valid_time{}2016-12-01", 1.0),
    ]
    for spec, data, observed, condition, max_crps in jobs:
        training_rows, test_rows = condition.format("<"), condition.format(">=")
        words = ["fit", MODELS / f"{spec}.toml", *data, "--where", training_rows, "-o", "m.bpp"]
        assert main([str(word) for word in words]) in (0, 3)
        run("predict m.bpp -o out.nc --where", test_rows, *data)
        results = json.loads(run("verify --json - out.nc", observed, "--where", test_rows).out)
        assert results["methods"][0]["crps"] < max_crps


@pytest.mark.slow
def test_every_northwest_station_gets_a_forecast_or_a_reason(run, shared):
    path = shared / "data" / "northwest_temperature.parquet"
    run("fit", MODELS / "northwest_emos.toml", path, "-o", "m.bpp", "--missing", "-9999", status=3)
    run("predict m.bpp -o out.parquet", path)
    table = bpp.read("out.parquet")
    assert table.station.nunique() == 969
    assert (np.isfinite(table["q0.5"]) == (table.reason == "")).all()


def test_the_aliases_of_roles_are_remembered_by_later_commands(run):
    renamed = RAIN.drop(columns="init_time").rename(
        columns={"station": "site", "valid_time": "day"}
    )
    renamed.to_csv("renamed.csv", index=False)
    run(
        "fit emos.toml renamed.csv -o m.bpp --role station=site --role valid_time=day --where "
        "day<=2020-03 --where site==S01"
    )
    assert bpp.load("m.bpp").rows == 91
    run("predict m.bpp renamed.csv -o out.csv")
    assert "S02" in run("verify out.csv renamed.csv --by site").out
    Path("out.csv.json").unlink()
    assert "--role valid_time" in run("verify out.csv renamed.csv --response rain", status=2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit emos.toml grid.nc --at rain.csv -o rain.csv", "is an input too"),
        ("check grid.nc --at rain.csv --json rain.csv", "is an input too"),
        ("verify out.csv rain.csv --report same --json same", "the same name"),
        ("compare emos.toml --data rain.csv --issue-times 2020-02-02..2020-02-01", "ends before"),
    ],
)
def test_flags_that_would_lose_a_file_or_be_ignored_are_refused(run, line, message):
    assert message in run(line, status=2).err

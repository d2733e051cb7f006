"""A user's method gets all that ours get, and its mistakes are named."""

import re
import subprocess
import sys
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from own_methods import Shift, ShiftFit

import bayespp as bpp
from bayespp.cli.main import main

DATA = bpp.simulate.temperature(stations=2, days=100)
TRAIN, TEST = DATA[DATA.valid_time < "2020-04"], DATA[DATA.valid_time >= "2020-04"]
MANUAL = (Path(__file__).parents[2] / "docs/guide/extending.md").read_text(encoding="utf-8")
ANALOGUES = re.search(r"```python\n(# analogues.py\n.*?)```", MANUAL, re.DOTALL)[1]


def test_the_manuals_method_is_short_and_uses_public_names_alone():
    assert len(ANALOGUES.splitlines()) < 50
    assert set(re.findall(r"bpp\.(\w+)", ANALOGUES)) <= set(bpp.__all__)
    assert "._" not in ANALOGUES and "from bayespp" not in ANALOGUES


@pytest.mark.slow
def test_commands_run_a_users_code_only_with_import(tmp_path, capsys):
    (tmp_path / "json.py").write_text(ANALOGUES)  # its name must not hide the standard module
    (tmp_path / "spec.toml").write_text(
        'kind = "analogues"\nresponse = "obs"\nforecast = "ens_mean"\nby = "station"'
    )
    DATA.to_csv(tmp_path / "data.csv", index=False)

    def run(line):
        words = [sys.executable, "-P", "-m", "bayespp", *line.split()]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)

    assert run("fit spec.toml data.csv -o m.bpp --import json.py --workers 1").returncode == 0
    refused = run("predict m.bpp data.csv -o out.csv")
    assert (
        refused.returncode == 2 and "`analogues`" in refused.stderr and "--import" in refused.stderr
    )
    assert run("predict m.bpp data.csv -o out.csv --import json.py").returncode == 0
    assert main(["verify", str(tmp_path / "out.csv"), str(tmp_path / "data.csv")]) == 0
    assert "200 rows scored" in capsys.readouterr().out


def test_a_broken_import_names_its_line(tmp_path, capsys):
    (tmp_path / "broken.py").write_text("x = 1\ny = z\n")
    assert main(["inspect", "m.bpp", "--import", str(tmp_path / "broken.py")]) == 2
    assert "line 2: NameError" in capsys.readouterr().err


def test_inspect_shows_a_field_that_json_lacks(tmp_path, capsys):
    @dataclass(frozen=True)
    class Dated(Shift):
        kind = "dated"
        since: date = date(2020, 1, 2)

    Dated().fit(TRAIN).save(path := tmp_path / "m.bpp")
    assert main(["inspect", str(path), "--no-cache"]) == 0
    assert 'since = "2020-01-02"' in capsys.readouterr().out


def test_a_single_group_shows_its_fields():
    one = TRAIN[TRAIN.station == "S01"]
    assert Shift(by="station").fit(one).bias == Shift().fit(one).bias
    with pytest.raises(AttributeError, match="Each group has its own `bias`"):
        Shift(by="station").fit(TRAIN).bias  # noqa: B018


def test_the_engine_counts_rows_and_knows_the_last_observation():
    gaps = TRAIN.assign(obs=TRAIN.obs.where(TRAIN.valid_time < "2020-03-30"))
    for by in None, "station":
        fit = Shift(by=by).fit(gaps)
        assert (fit.rows, fit.left_out) == (178, 4)
        assert fit.trained_until == pd.Timestamp("2020-03-29", tz="UTC")
    assert Shift().fit(TRAIN[["obs", "ens_mean"]]).trained_until is None


@dataclass(frozen=True)
class Persistence(bpp.Model):
    kind = "persistence"
    learns_over_time = True

    response: str = "obs"

    def fit_table(self, table, context):
        return PersistenceFit(self)

    def restore(self, state):
        return PersistenceFit(self)


class PersistenceFit(bpp.Fit):
    def distribution(self, table, context):
        return bpp.Forecast.from_members(np.full((len(table), 1), self.kept_rows.obs.iloc[-1]))

    def state(self):
        return {}


def test_a_method_that_learns_over_time_updates(tmp_path):
    Persistence(by="station").fit(TRAIN[::-1]).save(tmp_path / "m.bpp")
    updated = bpp.load(tmp_path / "m.bpp").update(TEST)
    last = TEST.groupby("station").tail(1)
    assert_array_equal(updated.predict(last).mean(), last.obs)


@dataclass(frozen=True)
class Keeper(bpp.Model):
    kind = "keeper"

    response: str = "obs"
    names: list[str] = field(default_factory=list)
    span: tuple[float, float] = (0, 1)
    limit: int | None = 3
    parts: dict[str, bpp.Model] | None = None

    def fit_table(self, table, context):
        return KeeperFit(self, None)

    def restore(self, state):
        return KeeperFit(self, state["value"])


@dataclass(frozen=True)
class KeeperFit(bpp.Fit):
    value: object

    def distribution(self, table, context):
        return self.value

    def state(self):
        return {"value": self.value}


def test_fields_are_checked_and_survive_a_spec():
    model = Keeper(names="a", span=[1, 2], limit=None, parts={"kind": Shift(by="station")})
    assert (model.names, model.span) == (["a"], (1.0, 2.0))
    assert model.children == [Shift(by="station")] and bpp.from_spec(model.to_spec()) == model
    with pytest.raises(bpp.SpecError, match="`span` of Keeper must be a list"):
        Keeper(span=[1, 2, 3])


@pytest.mark.parametrize(
    "value",
    [
        [1, (2.5, -np.inf), {"a": None}],
        {3: "three", ("a", 1): True},
        pd.Timestamp("2020-01-01 06:00"),
        pd.Timestamp("2020-01-01", tz="UTC"),
        np.arange(6, dtype=np.float32).reshape(2, 3).T / 10,
        np.array([2**63 + 1], dtype=np.uint64),
        np.array(["a ", "03"]),
        np.array(["2020-01-01"], dtype="datetime64[D]"),
        DATA.groupby(DATA.valid_time.dt.month).obs.mean(),
        DATA.groupby(["station", "lead_hours"])[["obs", "ens_sd"]].mean().astype("float32"),
        DATA[5:9],
        DATA.groupby(DATA.valid_time.dt.time).obs.mean(),
        DATA[:3].groupby(DATA.valid_time.dt.date).obs.mean(),
        DATA.groupby(pd.cut(DATA.ens_mean, 3), observed=True).obs.mean(),
        pd.DataFrame({1: pd.Categorical([3, 1]), 2: pd.to_timedelta([1, 2], unit="h")}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_state_comes_back_as_it_was(value, tmp_path):
    KeeperFit(Keeper(), value).save(tmp_path / "m.bpp")
    found = bpp.load(tmp_path / "m.bpp").value
    assert type(found) is type(value)
    if isinstance(value, np.ndarray):
        assert_array_equal(found, value, strict=True)
    elif isinstance(value, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(
            *(pd.DataFrame(own) for own in (found, value)),
            check_index_type=False,
            check_column_type=False,
        )
    else:
        assert found == value


def test_mistakes_in_a_method_are_named(tmp_path):
    with pytest.raises(bpp.SpecError, match="A function cannot be saved"):
        KeeperFit(Keeper(), lambda: 1).save(tmp_path / "m.bpp")
    with pytest.raises(bpp.SpecError, match="must return a Forecast of 200 rows"):
        KeeperFit(Keeper(), bpp.Forecast.from_members([[1.0]])).predict(DATA)
    with pytest.raises(bpp.SpecError, match="kind `emos` is taken"):
        type("EMOS", (Shift,), {"kind": "emos", "__module__": "mine"})

    class Undecorated(Shift):
        more: int = 1

    with pytest.raises(bpp.SpecError, match="@dataclass"):
        Undecorated()

    class Borrowed(bpp.Climatology):
        pass

    with pytest.raises(bpp.SpecError, match="a `kind` of its own"):
        Borrowed().fit(DATA).save(tmp_path / "m.bpp")
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_is_not_reused_after_the_code_changes(tmp_path):
    means = []
    for code in ANALOGUES, ANALOGUES.replace("observed[known])", "observed[known] + 1)"), ANALOGUES:
        exec(code, names := {"__name__": "__main__"})
        fit = names["Analogues"]("obs", "ens_mean", by="station").fit(DATA, checkpoint=tmp_path)
        means.append(fit.predict(DATA).mean())
    assert_allclose(means[1], means[0] + 1)
    assert len(list(tmp_path.iterdir())) == 4


def _peeks(fit, table):
    return table["obs"].fillna(0) if "obs" in table else 0


FAULTS = {
    "repeatable": lambda fit, table: np.random.default_rng().normal(),
    "row_order": lambda fit, table: np.arange(len(table)),
    "row_subsets": lambda fit, table: table.ens_mean.mean(),
    "no_peeking": _peeks,
    "distribution": lambda fit, table: np.where(np.arange(len(table)), 0, np.nan),
    "missing_response": lambda fit, table: 0 * table.obs,
    "units": lambda fit, table: 5.0,
    "save_and_load": lambda fit, table: id(fit) % 1_000_003 / 1e3,
    "groups": lambda fit, table: float(fit.model.by is None),
}


@pytest.mark.parametrize("check", FAULTS)
def test_each_check_can_fail(check, monkeypatch):
    options = {"only": [check], "same_units": ["ens_mean"]}
    assert bpp.testing.check_model(Shift(), TRAIN, TEST, **options) == [check]
    right = ShiftFit.distribution

    def wrong(fit, table, context):
        return right(
            fit, table.assign(ens_mean=table.ens_mean + FAULTS[check](fit, table)), context
        )

    monkeypatch.setattr(ShiftFit, "distribution", wrong)
    with pytest.raises(AssertionError, match=f"Shift fails the checks {check}"):
        bpp.testing.check_model(Shift(), TRAIN, TEST, **options)


def test_rows_in_another_order_are_refused(monkeypatch):
    def sorted_by_time(self, table, context):
        table = table.sort_values("valid_time")
        return bpp.Forecast.from_members(table[["ens_mean"]], table[["station", "valid_time"]])

    monkeypatch.setattr(ShiftFit, "distribution", sorted_by_time)
    with pytest.raises(bpp.SpecError, match="another order"):
        Shift().fit(TRAIN).predict(TEST)


@pytest.mark.slow
def test_a_checkpoint_follows_the_code_that_ran_not_the_file_as_it_is_now(tmp_path):
    (tmp_path / "analogues.py").write_text(ANALOGUES)
    edit = "path.write_text(path.read_text().replace('observed[known])', 'observed[known] + 9)'))"
    script = """
import pathlib, bayespp as bpp
from analogues import Analogues
path = pathlib.Path("analogues.py")
{}
data = bpp.simulate.temperature(stations=2, days=50)
fit = Analogues("obs", "ens_mean", by="station").fit(data, checkpoint="finished")
print(fit.predict(data).mean()[0])
"""
    commands = ([sys.executable, "-B", "-c", script.format(step)] for step in (edit, ""))
    before, after = (float(subprocess.check_output(own, cwd=tmp_path)) for own in commands)
    assert_allclose(after - before, 9)

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from kinds import (
    FUNCTIONS,
    LEVELS,
    NESTED,
    SINCE_VERSION_2,
    SINCE_VERSION_3,
    SPECS,
    TYPED,
    recorded_values,
    split,
)
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.engine.base import MODEL_CLASSES
from bayespp.engine.storage import migrations
from bayespp.engine.storage.old_formulas import rewrite_old_formula
from bayespp.io.storage import records

SAVED = Path(__file__).parents[1] / "saved_models"
DATA = bpp.simulate.temperature(days=100)


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.bpp")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_released_models_still_open(path):
    fit = bpp.load(path, FUNCTIONS)
    expected = json.loads((path.parent / "quantiles.json").read_text())[path.stem]
    assert_allclose(recorded_values(fit.predict(path.with_suffix(".csv"))), expected, atol=1e-5)
    assert fit.summary()


def test_every_kind_has_a_saved_model_in_every_format():
    for version in range(1, records.FORMAT_VERSION + 1):
        wanted = {*SPECS, *NESTED} - (SINCE_VERSION_2 if version < 2 else set())
        wanted -= SINCE_VERSION_3 if version < 3 else set()
        wanted |= set(TYPED) if version >= 3 else set()
        assert wanted <= {path.stem for path in SAVED.glob(f"v{version}*/*.bpp")}


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v[12]*/*.bpp")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_migrated_model_is_whole(path, tmp_path):
    """It saves in the current format, and updates as a new fit would."""
    old, rows = bpp.load(path, FUNCTIONS), path.with_suffix(".csv")
    old.save(tmp_path / "again.bpp")
    again = bpp.load(tmp_path / "again.bpp", FUNCTIONS)
    assert again.summary() == old.summary()
    assert_array_equal(again.predict(rows).quantile(LEVELS), old.predict(rows).quantile(LEVELS))
    if old.model.learns_over_time:
        train, test = split(path.stem)
        # An update of Auto keeps the model that the earlier release chose, unlike a new search.
        model = bpp.from_spec(old.spec) if isinstance(old.model, bpp.Auto) else old.model
        fits = old.update(train[-3:]), model.fit(train)
        assert_allclose(*(fit.predict(test).quantile(LEVELS) for fit in fits), atol=1e-6)


def keys_and_flags(state):
    if isinstance(state, dict):
        return {key: keys_and_flags(value) for key, value in state.items()}
    return state if isinstance(state, bool) else None


@pytest.mark.parametrize("path", sorted(SAVED.glob("v2_final/*.bpp")), ids=lambda path: path.stem)
def test_migration_loses_no_optional_key(path):
    """Release 1.1.0 wrote these files, with optional keys that those in `v2` lack.

    Such a key would silently take its default if the migration did not rename it.
    """
    old, new = bpp.load(path), bpp.load(SAVED / "v3" / path.name)
    assert keys_and_flags(old.state()) == keys_and_flags(new.state())


def test_the_pin_of_the_saved_blend_notices_other_weights():
    fit = bpp.load(SAVED / "v1" / "blend.bpp").group("S01")
    pinned = json.loads((SAVED / "v1" / "quantiles.json").read_text())["blend"]
    object.__setattr__(fit.model, "weights", "equal")
    assert np.abs(fit.predict(SAVED / "v1" / "blend.csv").quantile(LEVELS) - pinned).max() > 1e-3


def test_migrations_run_in_turn(monkeypatch):
    def shift_the_climate(record):
        if record.name == "fit":
            record.fields["state"]["observed"] = record.fields["state"]["observed"] + 100
        return record

    path = SAVED / "v1" / "climatology.bpp"
    before = bpp.load(path).predict(DATA).mean()
    monkeypatch.setitem(migrations._STEPS, records.FORMAT_VERSION, shift_the_climate)
    monkeypatch.setattr(migrations, "FORMAT_VERSION", records.FORMAT_VERSION + 1)
    assert_allclose(bpp.load(path).predict(DATA).mean(), before + 100)


@pytest.fixture
def saved(tmp_path):
    bpp.DistributionalTree("obs").fit(DATA).save(tmp_path / "model.bpp")
    return tmp_path / "model.bpp"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for entry, content in entries.items():
            archive.writestr(entry, change(content) if entry == name else content)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("y ~ 0 + 1 + x", "y ~ 0 + x"),
        ("y ~ x | 0 + s + 1", "y ~ x | 0 + s"),
        ("y^0.5 ~ (x - 1) * z", "y^0.5 ~ 0 + x + z + x:z + I(0):z"),
        ("y ~ (0 + a):b", "y ~ 1 + I(0):b + a:b"),
        ("0 + x + 1 | 1", "0 + x | 1"),  # The formula of `Anomalies` has no response.
        ("y~x-1|(a+b)*c", "y~x-1|(a+b)*c"),
        ("log(y + 1)", "log(y + 1)"),
        (
            "y ~ x - 1 + 1 + log(`a|b` + 0.1234567890123456) + offset((-2)^x / -(x - 1))",
            "y ~ 0 + x + log(`a|b` + 0.1234567890123456) + offset(((-2) ^ x) / (-(x - 1)))",
        ),
        (
            "y ~ x:0 + spline(x, k=5) + shrink(t_*, -t_1)",
            "y ~ 1 + x:I(0) + spline(x, k=5) + shrink(`t_*`, `-t_1`)",
        ),
    ],
)
def test_an_old_formula_is_rewritten_to_its_old_terms(old, new):
    assert rewrite_old_formula(old) == new


def test_a_model_with_an_old_formula_updates_as_its_release_did():
    """Release 1.1.0 wrote the files in `v2_formulas`, and made the expected forecasts."""
    expected = json.loads((SAVED / "v2_formulas" / "quantiles.json").read_text())
    _, test = split("adaptive")
    fit = bpp.load(SAVED / "v2_formulas" / "adaptive.bpp").update(test[:-4])
    assert fit.model.base.formula == "obs ~ 0 + ens_mean"
    assert list(fit.base.coefficients(test[-4:])) == ["ens_mean", "log_scale:intercept"]
    # The first, short windows of the history are now widened, which moves the filter a little.
    assert_allclose(fit.predict(test[-4:]).quantile(LEVELS), expected["adaptive_updated"], atol=0.1)


@pytest.mark.parametrize("name", ["emos", "mos_tree", "boosting", "sliding_window"])
def test_a_formula_of_format_1_keeps_its_meaning(name, tmp_path):
    """Subtracting `1:x` changed nothing in old releases, but removes the intercept today."""
    original, path = SAVED / "v1" / f"{name}.bpp", tmp_path / "model.bpp"
    path.write_bytes(original.read_bytes())
    rewrite(path, "model.json", lambda text: text.replace(b"~ ens_mean", b"~ ens_mean - 1:x"))
    fit = bpp.load(path)
    assert fit.model.formula.startswith("obs ~ 1 + ens_mean")
    expected = json.loads((SAVED / "v1" / "quantiles.json").read_text())[name]
    assert_allclose(fit.predict(original.with_suffix(".csv")).quantile(LEVELS), expected, atol=1e-5)


@pytest.mark.parametrize(("base", "expected"), [(bpp.EMOS, "y ~ 0 + x"), (object, "y ~ 0 + x + 1")])
def test_a_users_formula_is_rewritten_only_if_bayespp_parses_it(base, expected, monkeypatch):
    @dataclass(frozen=True)
    class UserModel(base):
        formula: str

    monkeypatch.setitem(MODEL_CLASSES, "user", UserModel)
    record = records.Record("model", {"kind": "user", "fields": {"formula": "y ~ 0 + x + 1"}})
    assert migrations.migrate(2, record).fields["fields"]["formula"] == expected


def as_npy(array):
    np.save(buffer := io.BytesIO(), array, allow_pickle=True)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "model.json",
            lambda text: text.replace(b'"format_version":', b'"format_version":9'),
            "newer .* Upgrade",
        ),
        (
            "model.json",
            lambda text: text.replace(b'"class":"fit"', b'"class":"os.system"'),
            "does not know",
        ),
        (
            "model.json",
            lambda text: text.replace(b'"root":', b'"root":' + b"[" * 99 + b"]" * 99 + b',"x":', 1),
            "nested more than",
        ),
        ("model.json", lambda text: b" " * 2**25 + text, "50 times its size"),
        ("float64.npy", lambda _: as_npy(np.array([print], dtype=object)), "allow_pickle"),
        ("int32.npy", lambda old: as_npy(0 * np.load(io.BytesIO(old))), "inconsistent"),
    ],
)
def test_foreign_content_is_refused(name, change, message, saved):
    rewrite(saved, name, change)
    with pytest.raises(bpp.ModelFileError, match=message):
        bpp.load(saved)


def test_damage_is_refused(saved):
    content = saved.read_bytes()
    middle = len(content) * 3 // 4
    for damaged in (
        b"",
        b"obs\n1\n",
        content[:middle],
        content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :],
    ):
        saved.write_bytes(damaged)
        with pytest.raises(bpp.ModelFileError, match="truncated or damaged"):
            bpp.load(saved)


def test_an_interrupted_write_keeps_the_old_file(saved, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before, fit = saved.read_bytes(), bpp.Climatology().fit(DATA)
    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "mos_forrest"', "Did you mean `mos_forest`"),
        ('kind = "emos"', "needs the field `formula`"),
        ('kind = "mos_forest"\nformula = "y ~ x"\ntrees = 0', "`trees` .* at least 1"),
        ('kind = "emos"\nformula = "y ~ x"\nmethod = "bayes"', "'ml' or 'crps' or 'mcmc'"),
        ('kind = "emos"\nformula = y ~ x', "not a valid TOML"),
        ("#" * 2**21, "limit"),
        ("x = " + "[" * 5000 + "]" * 5000, "nested|TOML"),
        (
            "".join(f'[{".".join(["base"] * n)}]\nkind = "adaptive"\n' for n in range(1, 20)).join(
                ['kind = "adaptive"\n', ""]
            ),
            "limit of 8",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_wrong_specs(text, message, tmp_path):
    (tmp_path / "spec.toml").write_text(text)
    with pytest.raises(bpp.SpecError, match=message):
        bpp.from_spec(tmp_path / "spec.toml")

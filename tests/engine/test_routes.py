"""Every route from the same rows to a forecast gives the same forecast."""

import copy
import zlib
from functools import cache

import numpy as np
import own_methods  # noqa: F401  (defines the kind `shift`)
import pandas as pd
import pytest
from kinds import LEVELS, SPECS
from numpy.testing import assert_allclose

import bayespp as bpp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayespp.BayesppWarning")]

BY = ["station", "lead_hours"]
_APART = ("adaptive", "combination", "program", "auto")  # wrappers come below; the rest have files
LEAVES = {name: spec for name, spec in SPECS.items() if name not in _APART}
LEAVES["emos_mcmc"] = SPECS["emos_mcmc"] | {"chains": 1, "draws": 30, "warmup": 30}
LEAVES["boosting"] = SPECS["boosting"] | {"stop": "oob"}
LEAVES["shift"] = {"kind": "shift"}
# Recalibrated pools the groups of the models inside it, so `by` cannot be moved into them.
ROW_LEAVES = sorted(set(LEAVES) - {"blend", "recalibrated"})


def adaptive(base):
    return {"kind": "adaptive", "base": base}


def combination(*models, **fields):
    return {"kind": "combination", "models": list(models), **fields}


def nested():
    """Each leaf two wrappers deep, with partners and wrappers drawn at random."""
    rng = np.random.default_rng(0)
    cheap = ["emos", "climatology", "shift", "sliding_window", "quantile_forest"]
    shapes = [
        lambda a, b: adaptive(combination(a, b)),
        lambda a, b: combination(adaptive(a), b, how="mixture"),
        lambda a, b: adaptive(adaptive(a)),
        lambda a, b: combination(combination(a, b, weights=[1, 3]), b),
    ]
    for index, name in enumerate(rng.permutation(ROW_LEAVES)):
        yield f"nested_{name}", shapes[index % 4](LEAVES[name], LEAVES[rng.choice(cheap)])
    blend = LEAVES["blend"]
    yield (
        "nested_blends",
        combination(combination(blend, blend | {"days": 3}), blend | {"raw": True}),
    )
    emos = {"kind": "emos", "formula": "obs ~ forecast"}
    yield "nested_blend_and_emos", adaptive(combination(blend | {"raw": True}, emos))
    yield (
        "learned",
        adaptive(combination(LEAVES["shift"], LEAVES["climatology"], weights="learned")),
    )


CASES = LEAVES | dict(nested())
NESTED = [name for name in CASES if name not in LEAVES]
# Every leaf is fitted by groups within its wrappers; alone, only those that batch their groups.
BATCHED = ["emos", "sliding_window", "sliding_window_regularized", "blend", "shift"]
every = pytest.mark.parametrize(
    ("name", "grouped"), [*((n, False) for n in LEAVES), *((n, True) for n in NESTED + BATCHED)]
)


def with_fields(spec, depth, **fields):
    """The spec with fields on all its models of one depth, and on the leaves above that."""
    spec = copy.deepcopy(spec)
    if depth and "base" in spec:
        return spec | {"base": with_fields(spec["base"], depth - 1, **fields)}
    if depth and "models" in spec:
        return spec | {"models": [with_fields(own, depth - 1, **fields) for own in spec["models"]]}
    return spec | fields


@cache
def tables(is_blend):
    """Training and test rows. Values are rounded, so that many are tied as in real records."""
    if is_blend:
        data = (
            bpp.simulate.multi_model(stations=2, days=5)
            .drop(columns="member")
            .round({"obs": 0, "forecast": 0})
        )
        data = data[data.model.isin(["regional_b", "global_a"]) & (data.lead_hours <= 24)]
        late = data.init_time == data.init_time.max()
        return data[~late], data[late]
    data = pd.concat(
        [bpp.simulate.temperature(2, 70, lead_hours=lead, seed=lead) for lead in (24, 48)],
        ignore_index=True,
    )
    data.insert(1, "regime", np.random.default_rng(1).choice(["calm", "windy"], len(data)))
    data["obs"] += 2 * (data.regime == "windy") + data.lead_hours / 8
    data = data.assign(first=data.ens_mean - data.ens_sd, second=data.ens_mean + data.ens_sd)
    data = data.round({"obs": 0, "ens_mean": 1})
    late = data.valid_time >= "2020-03-05"
    return data[~late], data[late]


class Case:
    def __init__(self, name):
        self.spec = CASES[name]
        self.by = ["station"] if "blend" in name else BY
        self.train, self.test = tables("blend" in name)
        self.rng = np.random.default_rng(zlib.crc32(name.encode()))

    def shuffled(self, table):
        return table.take(self.rng.permutation(len(table)))

    def quantiles(self, spec, train=None, test=None):
        fit = bpp.from_spec(spec).fit(self.train if train is None else train)
        return fit.predict(self.test if test is None else test).quantile(LEVELS)


@cache
def expected(name, grouped):
    case = Case(name)
    found = case.quantiles(case.spec | ({"by": case.by} if grouped else {}))
    assert np.isfinite(found).all()
    return found


def assert_same(found, name, grouped):
    assert_allclose(found, expected(name, grouped), atol=1e-6, rtol=0)


@every
def test_frame_csv_and_folder(name, grouped, tmp_path):
    case = Case(name)
    spec = case.spec | ({"by": case.by} if grouped else {})
    case.shuffled(case.train).to_csv(tmp_path / "train.csv", index=False)
    case.test.to_csv(tmp_path / "test.csv", index=False)
    assert_same(case.quantiles(spec, tmp_path / "train.csv", tmp_path / "test.csv"), name, grouped)
    rows = case.shuffled(case.train)
    partitions = ["station", *(["regime"] if "regime" in rows else [])]
    for third in range(3):  # each call adds files with random names
        rows[third::3].to_parquet(tmp_path / "folder", partition_cols=partitions, index=False)
    assert_same(case.quantiles(spec, tmp_path / "folder"), name, grouped)


@pytest.mark.parametrize("name", [name for name in NESTED if name != "learned"])
def test_by_on_the_inner_models(name):
    case = Case(name)
    depth = 1 + NESTED.index(name) // 4 % 2  # so that each shape has both
    assert_same(case.quantiles(with_fields(case.spec, depth, by=case.by)), name, grouped=True)


@every
def test_columns_renamed_through_roles(name, grouped):
    case = Case(name)
    roles = {"station": "site", "valid_time": "day", "lead_hours": "step"}
    spec = with_fields(case.spec, case.rng.integers(3), roles=roles)
    train, test = (table.rename(columns=roles) for table in (case.train, case.test))
    spec |= {"by": [roles[column] for column in case.by]} if grouped else {}
    assert_same(case.quantiles(spec, train, test), name, grouped)


@pytest.mark.parametrize("name", [n for n, s in CASES.items() if bpp.from_spec(s).learns_over_time])
def test_update_or_a_fresh_fit(name, tmp_path):
    case = Case(name)
    depth = 0 if name in ("learned", "recalibrated") else case.rng.integers(3)
    model = bpp.from_spec(with_fields(case.spec, depth, by=case.by))
    first = case.rng.random(len(case.train)) < 0.8
    model.fit(case.train[first]).save(tmp_path / "model.bpp")
    updated = bpp.load(tmp_path / "model.bpp").update(case.shuffled(case.train[~first]))
    assert_same(updated.predict(case.test).quantile(LEVELS), name, grouped=True)

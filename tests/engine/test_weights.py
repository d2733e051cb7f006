"""Tests of the route that case weights take through the engine, and of the weight 0."""

from dataclasses import dataclass, replace

import kinds
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.engine import streaming
from bayespp.io import archive

FORMULA = "obs ~ ens_mean"
DATA = bpp.simulate.temperature(days=70)
TRAIN, TEST = DATA[:60], DATA[60:]
QUICK_KINDS = {"emos", "grouped", "adaptive", "climatology", "grouped_windows", "anomalies"}
ALL_KINDS = kinds.SPECS | kinds.NESTED


def quantiles(fit, table):
    return fit.predict(table).quantile(kinds.LEVELS)


def spoil(table, is_bad):
    """Return the table with absurd observations of weight 0, and with those observations blank."""
    spoiled = table.assign(obs=table.obs.mask(is_bad, -500.0), w=np.where(is_bad, 0.0, 1.0))
    return spoiled, table.assign(obs=table.obs.mask(is_bad))


@pytest.mark.filterwarnings("ignore::bayespp.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK_KINDS else pytest.param(name, marks=pytest.mark.slow)
        for name in ALL_KINDS
        if name not in ("emos_terms", "emos_mcmc", "program", "network_quantiles")
    ],
)
def test_a_row_of_weight_zero_has_no_effect(name):
    spec = ALL_KINDS[name]
    field = "case_weights" if spec["kind"] in ("combination", "blend") else "weights"
    train, test = kinds.split(name)
    spoiled, blank = spoil(train, train.valid_time.rank(method="dense") % 9 == 0)
    test = test.drop(columns="obs")
    model = bpp.from_spec(spec | {field: "w"})
    weighted = model.fit(spoiled)
    if "ens_mean" in train:
        shifted = spoiled.assign(ens_mean=spoiled.ens_mean + 7 * (spoiled.w == 0))
        assert_allclose(quantiles(model.fit(shifted), test), quantiles(weighted, test), rtol=1e-10)
    # Only the climatology of a forecast learns from the rows whose observation is blank.
    expected = bpp.from_spec(spec).fit(blank[spoiled.w > 0] if name == "anomalies" else blank)
    assert_allclose(quantiles(weighted, test), quantiles(expected, test), rtol=1e-10)
    assert weighted.schema == replace(expected.schema, weights="w")
    assert (weighted.rows, weighted.trained_until) == (expected.rows, expected.trained_until)


@dataclass(frozen=True)
class RunningMean(bpp.Model):
    """A user's method that learns over time, and knows nothing of weights."""

    kind = "weights_running_mean"
    learns_over_time = True
    response: str = "obs"

    def fit_table(self, table, context):
        return RunningMeanFit(self, table.obs.mean())


@dataclass(frozen=True)
class RunningMeanFit(bpp.Fit):
    training_mean: float

    def distribution(self, table, context):
        mean = self.training_mean + pd.concat([self.kept_rows, table]).obs.mean()
        return bpp.Forecast.from_parameters("normal", np.full(len(table), mean / 2), 1.0)


def learners(**weights):
    return [
        bpp.Adaptive(bpp.EMOS(FORMULA, **weights)),
        bpp.SlidingWindow(FORMULA, **weights),
        bpp.Adaptive(bpp.SlidingWindow(FORMULA), **weights),
        RunningMean(**weights),
    ]


LEARNERS = pytest.mark.parametrize(
    ("model", "unweighted"), list(zip(learners(weights="w"), learners(), strict=True))
)
pytestmark = pytest.mark.filterwarnings("ignore:.*too little history")


@LEARNERS
def test_weight_zero_applies_in_fit_update_and_predict(model, unweighted):
    spoiled, blank = spoil(DATA, DATA.index.isin([40, 57, 58, 61, 62]))
    expected = quantiles(unweighted.fit(blank[:60]), blank[60:])
    updated = model.fit(spoiled[:50]).update(spoiled[50:60])
    assert_allclose(quantiles(updated, spoiled[60:]), expected)
    assert_array_equal(updated.kept_rows[["obs", "w"]], spoiled[:60][["obs", "w"]])


@LEARNERS
def test_an_update_can_change_a_weight(model, unweighted):
    fit = model.fit(TRAIN.assign(w=(TRAIN.index < 55) * 1.0))
    restored = fit.update(TRAIN[55:].drop(columns="obs").assign(w=1.0))
    assert_allclose(quantiles(restored, TEST), quantiles(unweighted.fit(TRAIN), TEST))


@LEARNERS
def test_a_later_observation_without_a_weight_counts_once(model, unweighted):
    updated = model.fit(TRAIN[:50].assign(w=1.0)).update(TRAIN[50:])
    assert_allclose(quantiles(updated, TEST), quantiles(unweighted.fit(TRAIN), TEST))


@pytest.mark.filterwarnings("ignore:.*issued before")
@pytest.mark.parametrize("index", [0, 1])
def test_a_row_that_is_predicted_again_keeps_its_weight(index):
    is_bad = TRAIN.index >= 55
    train = TRAIN.assign(obs=TRAIN.obs + 3 * is_bad, w=1.0 - is_bad)
    fit = learners(weights="w")[index].fit(train)
    again = pd.concat([train[55:].drop(columns="w"), TEST])
    assert_allclose(quantiles(fit, again)[5:], quantiles(fit, TEST))


def test_a_blank_weight_in_training_leaves_the_row_out_with_a_warning():
    is_blank = TRAIN.index < 7
    with pytest.warns(bpp.DataWarning, match="`w` is missing"):
        fit = bpp.EMOS(FORMULA, weights="w").fit(TRAIN.assign(w=np.where(is_blank, np.nan, 1)))
    assert (fit.rows, fit.left_out) == (53, 7)
    assert_allclose(fit.theta, bpp.EMOS(FORMULA).fit(TRAIN[7:]).theta)


@pytest.mark.parametrize(
    ("weight", "message"), [(-1, "is negative"), ("high", "high"), (0, "0 in every row")]
)
def test_invalid_weights_are_refused(weight, message):
    with pytest.raises(bpp.DataError, match=message):
        bpp.Adaptive(bpp.EMOS(FORMULA), weights="w").fit(TRAIN.assign(w=weight))


def test_an_absent_column_of_weights_is_refused():
    with pytest.raises(bpp.DataError, match="weight"):
        bpp.Climatology(weights="wieght").fit(TRAIN.assign(weight=1))


def test_nested_models_share_one_column():
    model = bpp.Adaptive(bpp.Combination([bpp.EMOS(FORMULA, weights="w"), bpp.Climatology()]))
    fit = model.fit(TRAIN.assign(w=2))
    combination = fit.model.base
    assert fit.schema.weights == fit.model.weights == combination.case_weights == "w"
    assert combination.models[1].weights == "w"
    assert bpp.from_spec(fit.model.to_spec()) == fit.model


def test_nested_models_that_name_different_columns():
    table = TRAIN.assign(a=1.0 + TRAIN.index % 3, b=1.0 + TRAIN.index % 2)
    first, second = bpp.Climatology(weights="a"), bpp.Climatology(weights="b")
    with pytest.raises(bpp.SpecError, match="different columns of weights"):
        bpp.Adaptive(first, weights="b").fit(table)
    with pytest.warns(bpp.DataWarning, match="different columns of weights"):
        fit = bpp.Combination([first, second]).fit(table)
    for component, name in zip(fit.fits, "ab", strict=True):
        assert_allclose(component.predict(TEST).mean(), np.average(table.obs, weights=table[name]))


def test_combination_and_blend_point_to_case_weights():
    for build in bpp.Blend, lambda weights: bpp.Combination([bpp.Climatology()], weights=weights):
        with pytest.raises(bpp.SpecError, match="`case_weights`"):
            build(weights="w")


def test_a_users_own_field_called_weights_keeps_its_meaning_and_position():
    @dataclass(frozen=True)
    class Mixer(bpp.Model):
        kind = "weights_mixer"
        response: str
        weights: tuple[float, ...] = (1.0,)

        def fit_table(self, table, context):
            raise NotImplementedError

    model = Mixer("obs", (0.2, 0.8), case_weights="w")
    assert (model.response, model.weights) == ("obs", (0.2, 0.8))
    assert model.row_weights(pd.DataFrame({"w": [3, np.nan]})).tolist() == [3, 1]


def test_a_glob_of_members_skips_the_weights():
    table = TRAIN.assign(m1=TRAIN.ens_mean - 1, m2=TRAIN.ens_mean + 1, mask=1.0)
    assert bpp.RawEnsemble(members="m*", weights="mask").fit(table).model.members == ("m1", "m2")


@pytest.mark.slow
def test_weight_zero_applies_to_a_table_that_is_read_in_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(archive, "MAX_UNCHUNKED_CELLS", 1000)
    monkeypatch.setattr(archive, "CHUNK_CELLS", 1000)
    monkeypatch.setattr(streaming, "SAMPLE_CELLS", 2000)
    data = bpp.simulate.temperature(stations=2, days=300)
    spoiled, blank = spoil(data, data.index % 7 == 0)
    spoiled.to_parquet(tmp_path / "spoiled.parquet")
    blank.assign(w=1.0).to_parquet(tmp_path / "blank.parquet")
    model = bpp.Network(FORMULA, networks=2, weights="w")
    weighted, expected = (model.fit(tmp_path / f"{name}.parquet") for name in ("spoiled", "blank"))
    assert_allclose(quantiles(weighted, data[:5]), quantiles(expected, data[:5]))


def test_a_row_of_weight_zero_does_not_widen_the_training_range():
    data = DATA.assign(w=1.0)
    data.loc[50, ["ens_mean", "w"]] = 200.0, 0.0
    fit = bpp.EMOS("obs ~ ens_mean", weights="w", checks=["implausible_predictor"]).fit(data)
    with pytest.warns(bpp.DataWarning, match="outside_training_range"):
        fit.predict(data[-1:].assign(ens_mean=200.0))

"""Classes and directions on grids, in scenarios, in updates and in data that is read in parts."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checks import cf_violations
from numpy.testing import assert_allclose, assert_array_equal

import bayespp as bpp
from bayespp.cli.main import main
from bayespp.io import archive
from bayespp.table.responses import RESPONSE_TYPES

SKY = ["None", "few", "NA"]
DATA = bpp.simulate.temperature(stations=2, days=30)[
    ["station", "init_time", "valid_time", "lead_hours", "ens_mean"]
]
DATA["obs"] = np.resize(["None", "few", "few", "NA", "few"], len(DATA))
IS_OLD = DATA.valid_time < DATA.valid_time.max() - pd.Timedelta(days=4)
OLD, NEW = DATA[IS_OLD], DATA[~IS_OLD]


@dataclass(frozen=True)
class Tally(bpp.Model):
    """Forecast all observations so far, as if they were the members of an ensemble."""

    kind = "tally"
    learns_over_time = True
    _response_types = RESPONSE_TYPES
    response: str = "obs"

    def _declare_requirements(self):
        """Let the type of the response be inferred, as it is for a built-in model."""
        return replace(super()._declare_requirements(), implied_response_type=None)

    def fit_table(self, table, context):
        return TallyFit(self)

    def restore(self, state):
        return TallyFit(self)


class TallyFit(bpp.Fit):
    def distribution(self, table, context):
        observed = pd.concat([self._kept_table, table])[self.model.response].dropna()
        return bpp.Forecast.from_members(np.tile(observed, (len(table), 1)))

    def state(self):
        return {}


def frequencies(labels):
    return pd.Series(labels).value_counts(normalize=True).to_dict()


def first_probabilities(forecast):
    return forecast.probabilities().iloc[0].to_dict()


def kept_labels(fit):
    return fit.kept_rows.sort_values(["station", "valid_time"]).obs.tolist()


@pytest.mark.parametrize("by", [None, "station"])
def test_an_update_takes_labels_from_tables_and_files(by, tmp_path):
    Tally(by=by).fit(OLD).save(tmp_path / "model.bpp")
    fit = bpp.load(tmp_path / "model.bpp")
    observations = NEW[["station", "valid_time", "obs"]]
    # A file that has nothing but "None" would usually be read as a column of missing numbers.
    files = [tmp_path / name for name in ("forecasts.csv", "none.csv", "others.csv")]
    NEW.drop(columns="obs").to_csv(files[0], index=False)
    observations[NEW.obs == "None"].to_csv(files[1], index=False)
    observations[NEW.obs != "None"].to_csv(files[2], index=False)
    expected = DATA.sort_values(["station", "valid_time"]).obs.tolist()
    assert kept_labels(fit.update(NEW)) == expected
    assert kept_labels(fit.update(files)) == expected
    assert kept_labels(fit.update(files[0], observations=files[1:])) == expected
    with pytest.warns(bpp.DataWarning, match="match no forecast"):
        waiting = fit.update(observations=observations)
    assert kept_labels(waiting.update(files[0])) == expected


def test_an_unseen_class_prevents_an_update(tmp_path):
    fit, wrong = Tally().fit(OLD), NEW.assign(obs="fog")
    wrong.to_csv(tmp_path / "wrong.csv", index=False)
    for source in wrong, tmp_path / "wrong.csv":
        for arguments in {"data": source}, {"observations": source}:
            with pytest.raises(bpp.DataError, match=r"unknown class \(fog\)"):
                fit.update(**arguments)
    assert fit.update(withdraw=OLD[:1].assign(obs="fog")).rows == len(OLD) - 1
    with pytest.warns(bpp.DataWarning, match="columns that were not in training.*sky"):
        fit.update(NEW.rename(columns={"obs": "sky"}))


def test_a_calm_in_a_file_of_observations_is_not_north(tmp_path):
    fit = Tally("wind_dir").fit(OLD.drop(columns="obs").assign(wind_dir=90.0))
    NEW.drop(columns="obs").to_csv(tmp_path / "1.csv", index=False)
    observations = NEW[["station", "valid_time"]].assign(wind_dir=["N", "E"] * 5)
    observations.assign(wind_speed=[0, 2] * 5).to_csv(tmp_path / "2.csv", index=False)
    kept = fit.update(tmp_path / "*.csv").kept_rows.wind_dir
    assert kept.isna().sum() == 5 and set(kept.dropna()) == {90}


def test_a_prediction_uses_observed_labels():
    fit = Tally().fit(OLD)
    forecast = fit.predict(NEW.drop(columns="obs"), observations=NEW)
    assert first_probabilities(forecast) == pytest.approx(frequencies(DATA.obs))


def test_kept_rows_can_be_fitted_again():
    fit = Tally(response_type="ordinal", response_classes=SKY).fit(OLD)
    schema = Tally().fit(fit.kept_rows).schema
    assert (schema.response_type, schema.response_classes) == ("ordinal", tuple(SKY))
    events = OLD.assign(obs=OLD.obs == "few")
    assert Tally().fit(events).kept_rows.obs.dtype == bool


def test_a_continuous_model_stays_continuous_when_it_is_updated_with_zeros_and_ones(tmp_path):
    """Like a model of release 1.1.0 with a 0/1 response, this one records no type."""
    Tally().fit(OLD.assign(obs=0.0)).save(tmp_path / "model.bpp")
    fit = bpp.load(tmp_path / "model.bpp").update(NEW.assign(obs=1.0))
    assert fit.predict(NEW.drop(columns="obs")).response_type == "continuous"


def write_partitions(table, folder):
    table.to_parquet(folder, partition_cols=["station"], index=False)
    return folder


def responses_by_station(first, second):
    """Return the data with the given observations repeated at the two stations."""
    values = [np.resize(np.array(item), 30) for item in (first, second)]
    return DATA.sort_values(["station", "valid_time"]).assign(obs=np.concatenate(values))


@pytest.mark.parametrize(
    ("first", "second", "response_type", "classes"),
    [
        (["rain"], ["snow", "snow", "sleet"], "categorical", ("rain", "snow", "sleet")),
        ([0], [0, 1], "binary", (0, 1)),
        ([0, 1], [0, 1, 2.5], "continuous", ()),
    ],
)
def test_all_partitions_share_one_type(first, second, response_type, classes, tmp_path):
    data = responses_by_station(first, second)
    folder = write_partitions(data, tmp_path / "archive")
    model = Tally(by="station")
    for _ in range(2):  # The second fit is restored from the checkpoint.
        fit = model.fit(folder, checkpoint=tmp_path / "checkpoint")
        assert (fit.schema.response_type, fit.schema.response_classes) == (response_type, classes)
        assert fit.model == model.fit(data).model
        assert fit.predict(data).to_frame().equals(model.fit(data).predict(data).to_frame())


def test_partitions_keep_the_order_of_a_categorical(tmp_path):
    data = responses_by_station(["NA"], ["None", "NA"])
    data["obs"] = pd.Categorical(data.obs, SKY, ordered=True)
    schema = Tally(by="station").fit(write_partitions(data, tmp_path / "archive")).schema
    assert (schema.response_type, schema.response_classes) == ("ordinal", tuple(SKY))


def test_partitions_agree_on_which_predictors_are_directions(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_MAX_BATCH_BYTES", 0)
    data = responses_by_station([1.5, 2], [0.5, 3])
    data["x [degree]"] = responses_by_station([50, 60], [10, 100, 190, 280]).obs
    model = bpp.RawEnsemble(members=["x [degree]"], by="station", checks=False)
    fit = model.fit(write_partitions(data, tmp_path / "archive"))
    assert fit.group("S01").model.column_types == {"x [degree]": "direction"}


@pytest.mark.slow
def test_a_streamed_table_has_the_classes_of_all_chunks(monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNCHUNKED_CELLS", 100)
    monkeypatch.setattr(archive, "CHUNK_CELLS", 100)
    data = responses_by_station(["rain"], ["snow", "snow", "sleet"])
    fit = bpp.Network("obs ~ ens_mean", networks=1, hidden=2, checks=False).fit(data)
    assert fit.rows == len(data) and fit.schema.response_classes == ("rain", "snow", "sleet")


GRID = bpp.simulate.grid(days=2, members=4)[["t2m"]].isel(latitude=[0, 1], longitude=[0, 1, 2])
CODES = ((GRID.t2m * 7) // 1 % 3).drop_attrs()  # These members forecast the classes 0, 1 and 2.


def grid_fit(observed, **options):
    """Return a model that forecasts the members `x` as they are."""
    table = pd.DataFrame({"obs": observed} | {f"x[{i}]": 0.0 for i in range(4)})
    return bpp.RawEnsemble(members="x", checks=False, **options).fit(table)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("bayespp.io.grids.grid.MAX_VALUES_PER_READ", 12)
    monkeypatch.setattr("bayespp.engine.grids.forecast._MAX_EAGER_ROWS", 0)


@pytest.mark.filterwarnings("ignore:.*The forecast is missing")
@pytest.mark.parametrize("response_type", ["ordinal", "categorical"])
def test_a_grid_of_classes_is_written_in_chunks(response_type, small_chunks, tmp_path):
    members = CODES.where(CODES.time > CODES.time[0])  # Every row of the first chunks is missing.
    fit = grid_fit([2, 2, 2, 1, 1, 0], response_type=response_type)
    forecast = fit.predict(members.to_dataset(name="x"))
    expected = np.array([(members == i).mean("number").where(members[0] >= 0) for i in range(3)])
    dataset = forecast.to_xarray()
    assert_allclose(dataset.probability, expected)
    assert_array_equal(dataset.most_likely[1], expected[:, 1].argmax(axis=0))
    assert dataset.most_likely[0].isnull().all()
    assert ("mean" in dataset) == ("quantiles" in dataset) == (response_type == "ordinal")
    for name in "out.nc", "out.zarr":
        forecast.write(tmp_path / name)
        assert_allclose(bpp.read(tmp_path / name).p_eq_2, expected[2].ravel())
    assert forecast.classes == (0, 1, 2) and not forecast._is_in_memory
    assert_allclose(forecast.probabilities(), expected.reshape(3, -1).T)


def test_a_grid_of_labels_keeps_them(tmp_path):
    fit = bpp.Climatology("obs").fit(DATA)
    forecast = fit.predict(GRID)
    for name in "out.nc", "out.zarr":
        forecast.write(tmp_path / name)
        with xr.open_dataset(tmp_path / name, decode_timedelta=True) as written:
            assert_allclose(written.probability.sel({"class": "few"}), 0.6, rtol=1e-6)
            assert (
                written.most_likely.flag_meanings.split()[int(written.most_likely.max())] == "few"
            )
        assert_allclose(bpp.read(tmp_path / name).p_eq_NA, 0.2)
    for option in {"members": True}, {"thresholds": [1]}:
        with pytest.raises(bpp.SpecError, match="have no order"):
            forecast.to_xarray(**option)


@pytest.mark.slow
def test_a_grid_of_labels_follows_the_cf_conventions(tmp_path):
    model = bpp.Climatology("obs", response_type="ordinal", response_classes=SKY)
    model.fit(DATA).predict(GRID).write(tmp_path / "out.nc")
    assert cf_violations(tmp_path / "out.nc") == []


def test_the_members_of_a_gridded_direction_keep_their_order_across_north():
    members = (CODES.copy(data=GRID.t2m.values.argsort(axis=0)) * 20 - 30) % 360  # 330 to 30.
    forecast = grid_fit([0.0, 90], response_type="circular").predict(members.to_dataset(name="x"))
    dataset = forecast.to_xarray(members=True)
    assert_allclose(dataset.members, members, atol=0.5)
    assert_allclose(dataset.probability.sel({"class": "N"}), 0.5)


def test_scenarios_of_a_direction_rotate_with_it():
    history = DATA.assign(obs=np.random.default_rng(0).integers(-40, 40, len(DATA)))
    keys = NEW[["station", "init_time", "valid_time"]][-4:].reset_index(drop=True)
    # The template has to be interpolated between observations that are six hours apart.
    history = pd.concat(
        history.assign(
            valid_time=history.valid_time + pd.Timedelta(hours=hours), obs=history.obs + hours
        )
        for hours in (-3, 3)
    )[["station", "valid_time", "obs"]]

    def scenarios(turn):
        members = (np.tile(np.arange(-40, 50, 10), (4, 1)) + turn) % 360
        forecast = bpp.Forecast.from_members(members, keys, circular=True)
        rotated = history.assign(obs=(history.obs + turn) % 360)
        return bpp.schaake_shuffle(forecast, rotated, "obs", n=9)

    assert_allclose((scenarios(0) + 90) % 360, scenarios(90), atol=1e-6)


def test_scenarios_need_ordered_classes():
    keys = NEW[["station", "init_time", "valid_time"]][-1:]
    ordered = bpp.Forecast.from_probabilities([[1 / 3] * 3], SKY, keys, ordered=True)
    assert bpp.copula_coupling(ordered, [["NA", "None", "few"]]).tolist() == [[2, 0, 1]]
    assert sorted(bpp.schaake_shuffle(ordered, DATA, "obs", n=3)[0]) == [0, 1, 2]
    unordered = bpp.Forecast.from_probabilities([[1 / 3] * 3], SKY, keys)
    with pytest.raises(bpp.SpecError, match="have no order"):
        bpp.copula_coupling(unordered, [[1, 2]])
    with pytest.raises(bpp.SpecError, match="have no order"):
        bpp.schaake_shuffle(unordered, DATA, "obs")


def test_the_file_of_a_direction_is_verified_on_the_circle(tmp_path):
    keys = NEW[["station", "init_time", "valid_time"]][:2]
    members = np.tile(np.arange(-20, 21) % 360, (2, 1))
    forecast = bpp.Forecast.from_members(members, keys, circular=True)
    forecast.write(tmp_path / "out.nc", quantiles=np.arange(1, 50) / 50)
    keys.assign(obs=[355, 10]).to_csv(tmp_path / "obs.csv", index=False)
    paths = [str(tmp_path / name) for name in ("out.nc", "obs.csv", "scores.json")]
    assert main(["verify", *paths[:2], "--json", paths[2]]) == 0
    (scores,) = json.loads((tmp_path / "scores.json").read_text())["methods"]
    assert scores["crps"] == pytest.approx(forecast.crps([355, 10]).mean(), abs=0.01)


def test_the_commands_keep_the_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tally.toml").write_text('kind = "tally"\n')
    OLD.to_csv("old.csv", index=False)
    NEW.drop(columns="obs").to_csv("new.csv", index=False)
    NEW[["station", "valid_time", "obs"]].to_csv("obs.csv", index=False)
    for command in (
        "fit tally.toml old.csv --response-type ordinal --classes None,few,NA,many -o model.bpp",
        "update model.bpp new.csv --observations obs.csv",
        "predict model.bpp old.csv --keep obs -o out.parquet",
    ):
        assert main(command.split()) == 0
    assert kept_labels(bpp.load("model.bpp")).count("NA") == (DATA.obs == "NA").sum()
    table = bpp.read("out.parquet")
    assert table.obs.tolist() == OLD.obs.tolist()
    assert list(table.filter(like="p_eq")) == ["p_eq_None", "p_eq_few", "p_eq_NA", "p_eq_many"]
    OLD.assign(obs=np.resize([0, 8], len(OLD))).to_csv("old.csv", index=False)
    command = "fit tally.toml old.csv --response-type categorical --classes 0,4,8 -o model.bpp"
    assert main(command.split()) == 0
    assert bpp.load("model.bpp").schema.response_classes == (0, 4, 8)

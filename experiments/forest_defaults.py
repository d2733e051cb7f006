"""Choose the default hyperparameters of `MOSForest` by cross-validation on three data sets.

A model output statistics (MOS) forest is a random forest with a regression on the weather model's
forecast in each node. Which of eight settings gives it the lowest continuous ranked probability
score (CRPS)? The folds consist of whole years, and each data set's last years are left out so that
they remain available for testing. The results are in the section "Forest defaults" of
`docs/results.md`.

    python experiments/forest_defaults.py --data FOLDER

The script needs `axams_precipitation.parquet` (from a station in Austria),
`seoul_temperature.parquet` and `magdeburg_temperature.parquet`.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd
from common import create_parser, print_table

import bayespp as bpp


class ForestHyperparameters(NamedTuple):
    """A candidate for the default settings of the forest.

    Attributes:
        prior_strength: the weight, in rows, of a prior that pulls each node's coefficients towards
            those of the fit to all rows.
        min_leaf: the minimum number of rows in a leaf.
        mtry_rule: how many of the p predictors are tried at each node. It is p / 3 for "third" and
            √p for "sqrt", rounded up.
        sample_fraction: the fraction of the training data on which each tree is grown.
    """

    prior_strength: float
    min_leaf: int
    mtry_rule: Literal["third", "sqrt"]
    sample_fraction: float

    @property
    def label(self) -> str:
        """Return the name of the candidate in the printed table."""
        return (
            f"prior {self.prior_strength}, leaf {self.min_leaf}, mtry {self.mtry_rule}, "
            f"sample {self.sample_fraction}"
        )


class TuningDataset(NamedTuple):
    """A data set on which the candidates are cross-validated.

    Attributes:
        name: the name of the data set in the printed table.
        table: the rows, with a column `year` that determines their folds.
        folds: the number of folds.
        predictor_count: the number p of predictors on which the trees can split. `mtry`, the number
            that is tried at each node, is computed from it.
        model_arguments: the arguments of `MOSForest` that depend on the data set. `formula` gives
            the regression in each node, and `family` the distribution of the observations.
            `exclude` names the columns on which the trees must not split, and `members` the columns
            of an ensemble forecast.
    """

    name: str
    table: pd.DataFrame
    folds: int
    predictor_count: int
    model_arguments: dict[str, Any]


CANDIDATES = [
    # The first candidate is the reference. Apart from the number of trees, it has the settings that
    # Schlosser et al. (2019) and Muschinski et al. (2023) both use, which the output calls "the
    # papers' settings".
    ForestHyperparameters(0, 20, "third", 0.632),
    ForestHyperparameters(2, 8, "sqrt", 0.632),
    ForestHyperparameters(2, 4, "sqrt", 0.632),
    ForestHyperparameters(2, 8, "third", 0.8),
    ForestHyperparameters(2, 8, "sqrt", 0.8),
    ForestHyperparameters(2, 4, "sqrt", 0.8),
    ForestHyperparameters(0, 4, "sqrt", 0.8),
    ForestHyperparameters(2, 4, "sqrt", 0.9),
]


def load_datasets(data_folder: Path) -> Iterator[TuningDataset]:
    """Yield the training years of rain at Axams, and of temperature at Seoul and Magdeburg."""
    axams = bpp.read(data_folder / "axams_precipitation.parquet")
    yield TuningDataset(
        name="Axams",
        table=axams.query("year <= 2008"),
        folds=6,
        predictor_count=79,
        model_arguments={
            "formula": "robs ~ tppow_mean",  # The observed and forecast rain, power-transformed.
            "family": "censored_normal",
            "exclude": ["year", "day"],
        },
    )

    seoul = bpp.read(data_folder / "seoul_temperature.parquet").dropna()
    seoul = seoul.assign(year=pd.to_datetime(seoul.valid_date).dt.year)
    yield TuningDataset(
        name="Seoul",
        table=seoul.query("year <= 2016"),
        folds=4,
        predictor_count=20,
        model_arguments={
            "formula": "Next_Tmax ~ LDAPS_Tmax_lapse",  # The observed and forecast daily maximum.
            "exclude": ["year", "Next_Tmin"],  # The observed minimum is not known in advance.
        },
    )

    magdeburg = bpp.read(data_folder / "magdeburg_temperature.parquet")
    magdeburg = magdeburg.query("lead_hours == 24").dropna()
    times = magdeburg.valid_time.dt
    magdeburg = magdeburg.assign(year=times.year, day=times.day_of_year)
    yield TuningDataset(
        name="Magdeburg",
        table=magdeburg.query("year <= 2009"),
        folds=4,
        predictor_count=6,
        # `ens_mean` is computed from the ensemble members, which are the columns m01 to m50.
        model_arguments={"formula": "obs ~ ens_mean", "members": "m??", "exclude": ["year"]},
    )


def build_forest(candidate: ForestHyperparameters, dataset: TuningDataset) -> bpp.Model:
    """Return an unfitted forest of 300 trees for a data set, with a candidate's settings."""
    predictors = dataset.predictor_count
    mtry = predictors / 3 if candidate.mtry_rule == "third" else math.sqrt(predictors)
    return bpp.MOSForest(
        **dataset.model_arguments,
        prior_strength=candidate.prior_strength,
        # A node needs this many rows to be split. Both papers cited above use 50, with leaves of
        # 20.
        min_split=round(2.5 * candidate.min_leaf),
        min_leaf=candidate.min_leaf,
        mtry=math.ceil(mtry),
        sample_fraction=candidate.sample_fraction,
        trees=300,
    )


def main() -> None:
    """Print each candidate's skill, 1 − CRPS / (the reference's CRPS), on each data set."""
    data_folder = create_parser(__doc__).parse_args().data
    skill = {}
    for dataset in load_datasets(data_folder):
        models = {candidate.label: build_forest(candidate, dataset) for candidate in CANDIDATES}
        # This cross-validates the models. `block` keeps each year within one fold, and the first
        # model is the reference for the skill.
        comparison = bpp.compare(models, dataset.table, block="year", folds=dataset.folds)
        # `table()` has one row of mean scores for each model.
        skill[dataset.name] = 100 * comparison.table().skill
    table = pd.DataFrame(skill)
    table["mean"] = table.mean(axis=1)
    table = table.sort_values("mean", ascending=False)
    # The last argument is the number of decimals.
    print_table("CRPS skill over the papers' settings, in %", table, 2)


if __name__ == "__main__":
    main()

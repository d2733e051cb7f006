"""Choose MOSForest's defaults by cross-validation within the training years of three data sets."""

import itertools
import math

import pandas as pd
from common import parser, show

import bayespp as bpp


def cases(folder):
    axams = bpp.read(folder / "axams_precipitation.parquet").query("year <= 2008")
    yield (
        "Axams",
        axams,
        6,
        79,
        {"formula": "robs ~ tppow_mean", "family": "censored_normal", "exclude": ["year", "day"]},
    )
    seoul = bpp.read(folder / "seoul_temperature.parquet").dropna()
    seoul = seoul.assign(year=pd.to_datetime(seoul.valid_date).dt.year).query("year <= 2016")
    yield (
        "Seoul",
        seoul,
        4,
        20,
        {"formula": "Next_Tmax ~ LDAPS_Tmax_lapse", "exclude": ["year", "Next_Tmin"]},
    )
    magdeburg = (
        bpp.read(folder / "magdeburg_temperature.parquet").query("lead_hours == 24").dropna()
    )
    times = magdeburg.valid_time.dt
    magdeburg = magdeburg.assign(year=times.year, day=times.dayofyear).query("year <= 2009")
    yield (
        "Magdeburg",
        magdeburg,
        4,
        6,
        {"formula": "obs ~ ens_mean", "members": "m??", "exclude": ["year"]},
    )


def main():
    folder = parser(__doc__).parse_args().data
    scores = {}
    for name, data, folds, predictors, fields in cases(folder):
        models = {}
        for prior, (split, leaf), share in itertools.product(
            [0, 2, 8], [(50, 20), (20, 7), (10, 4)], ["third", "root"]
        ):
            mtry = math.ceil(predictors / 3 if share == "third" else math.sqrt(predictors))
            settings = {"prior_strength": prior, "min_split": split, "min_leaf": leaf, "mtry": mtry}
            models[f"prior {prior}, leaf {leaf}, {share}"] = bpp.MOSForest(
                **fields, **settings, trees=200
            )
        scores[name] = 100 * bpp.compare(models, data, block="year", folds=folds).table().skill
    table = pd.DataFrame(scores)
    table["mean"] = table.mean(axis=1)
    show("CRPS skill over the papers' settings, %", table.sort_values("mean", ascending=False), 2)


if __name__ == "__main__":
    main()

"""Choose MOSForest's defaults by cross-validation within the training years of three data sets."""

import math

import pandas as pd
from common import parser, show

import bayespp as bpp

CANDIDATES = [
    (0, 20, "third", 0.632),  # the papers'
    (2, 8, "root", 0.632),
    (2, 4, "root", 0.632),
    (2, 8, "third", 0.8),
    (2, 8, "root", 0.8),
    (2, 4, "root", 0.8),
    (0, 4, "root", 0.8),
    (2, 4, "root", 0.9),
]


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
    magdeburg = magdeburg.assign(year=times.year, day=times.day_of_year).query("year <= 2009")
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
        for prior, leaf, share, fraction in CANDIDATES:
            mtry = math.ceil(predictors / 3 if share == "third" else math.sqrt(predictors))
            settings = {"prior_strength": prior, "min_split": round(2.5 * leaf), "min_leaf": leaf}
            models[f"prior {prior}, leaf {leaf}, mtry {share}, sample {fraction}"] = bpp.MOSForest(
                **fields, **settings, mtry=mtry, sample_fraction=fraction, trees=300
            )
        scores[name] = 100 * bpp.compare(models, data, block="year", folds=folds).table().skill
    table = pd.DataFrame(scores)
    table["mean"] = table.mean(axis=1)
    show("CRPS skill over the papers' settings, %", table.sort_values("mean", ascending=False), 2)


if __name__ == "__main__":
    main()

"""Pooled models and standardised anomalies, beside one EMOS for each point.

On the India grid, each stretch of training days is followed by its test days. In the US, every
fifth city is kept out of training, and tested on later days.
"""

import warnings

import numpy as np
import pandas as pd
from common import league, parser, show

import bayespp as bpp

FIELD = "spatial(lon, lat, k=100)"


def scores(models, splits):
    records = []
    for train, test in splits:
        for name, model in models.items():
            forecast = model.fit(train).predict(test)
            covers = np.abs(forecast.pit(test.obs) - 0.5) <= 0.45
            crps = forecast.crps(test.obs)
            records.append({"model": name, "crps": crps.mean(), "covers 90 %": covers.mean()})
    return pd.DataFrame(records).groupby("model", sort=False).mean()


def india(data):
    table = bpp.read(data / "india_temperature_grid.nc")
    day = table.valid_time.dt.day_of_year
    plain = bpp.EMOS("obs ~ t2m")
    models = {
        "one EMOS a point": bpp.EMOS("obs ~ t2m", by="station"),
        "one EMOS for all": plain,
        "pooled, with a field": bpp.EMOS(f"obs ~ t2m + {FIELD}", uncertainty="scale"),
        "the raw forecast plus a field": bpp.EMOS(
            f"obs ~ offset(t2m) + {FIELD}", uncertainty="scale"
        ),
        "anomalies": bpp.Anomalies(plain),
    }
    # The lead is five days, so the first test run starts when the last training day is known.
    splits = (
        (table[day.between(start, start + 29)], table[day.between(start + 34, start + 63)])
        for start in range(1, 302, 30)
    )
    show("India: 30 days, then the next 30", scores(models, splits))
    weeks = day // 7 % 4
    year = [(table[weeks != fold], table[weeks == fold]) for fold in range(4)]
    seasonal = bpp.EMOS(
        f"obs ~ t2m + cyclic(valid_time) + {FIELD} | cyclic(valid_time)", uncertainty="scale"
    )
    show(
        "India: every fourth week, from the others",
        scores(models | {"pooled, with the season": seasonal}, year),
    )


def us_cities(data):
    train, test = league(data).load("us_cities").folds[0]
    new = np.sort(train.station.unique())[::5]
    split = train[~train.station.isin(new)], test[test.station.isin(new)]
    plain = bpp.EMOS("obs ~ fc")
    terms = f"cyclic(valid_time) + {FIELD}"
    pooled = f"obs ~ fc + elevation + random(station) + {terms} | cyclic(valid_time)"
    models = {
        "one EMOS for all": plain,
        "pooled, with the season and a field": bpp.EMOS(pooled, uncertainty="scale"),
        "anomalies": bpp.Anomalies(plain),
    }
    show(f"{len(new)} US cities that training never saw", scores(models, [split]))
    local = {"one EMOS a city": bpp.EMOS("obs ~ fc", by="station")}
    own = train[train.station.isin(new)], split[1]
    show("The same, from their own records", scores(local, [own]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    folder = parser(__doc__).parse_args().data
    india(folder)
    us_cities(folder)

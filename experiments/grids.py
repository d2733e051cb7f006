"""Compare ways of sharing training data between the points of a grid, or between stations.

Is it better to fit a regression at each point, or one model for all points? The regressions are
ensemble model output statistics (EMOS), with formulas of the form
`response ~ location terms | log scale terms`. A pooled model has a single slope for the weather
model's forecast, and a Gaussian random field, `spatial(lon, lat)`, for the bias. The model
`Anomalies` instead standardizes the forecasts and observations with local climatologies, and fits
one regression to the results.

In a formula, `obs` is the observation, `offset(x)` adds x with a coefficient of 1, and
`random(station)` is a random intercept per station. The option `by="station"` fits each station
separately.

    python experiments/grids.py --data FOLDER

The script needs `india_temperature_grid.nc` and `us_cities_tmax.parquet`. It prints the continuous
ranked probability score (CRPS), for which lower is better, and the coverage of the 90 % interval.
The results are in the section "Grids" of `docs/results.md`.
"""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from common import Split, create_parser, in_90_percent_interval, load_task, print_table

import bayespp as bpp

SPATIAL_FIELD = "spatial(lon, lat, k=100)"  # `k` is the maximum number of knots.
SEASON = "cyclic(valid_time)"  # This is a periodic spline of the time of year.


def pooled_model(formula: str) -> bpp.Model:
    """Return a regression that allows for the uncertainty of its estimates by widening its scale.

    The default, a mixture over draws of the estimates, is much slower for many points.
    """
    return bpp.EMOS(formula, uncertainty="scale")


def score_models(models: Mapping[str, bpp.Model], splits: Iterable[Split]) -> pd.DataFrame:
    """Return each model's CRPS and coverage, averaged within each split and then over splits.

    A split is a pair of a training table and a test table.
    """
    records = []
    for train, test in splits:
        for name, model in models.items():
            forecast = model.fit(train).predict(test)
            crps = forecast.crps(test.obs).mean()
            coverage = in_90_percent_interval(forecast, test.obs).mean()
            records.append({"model": name, "CRPS": crps, "90 % coverage": coverage})
    return pd.DataFrame(records).groupby("model", sort=False).mean()


def evaluate_india(data_folder: Path) -> None:
    """Score five-day forecasts of the 2 m temperature, `t2m`, on an 8 × 8 grid over one year.

    The models are trained first on periods of 30 days, and then on three quarters of the year.
    """
    # `read` converts the grid to a table, in which every grid point is a station.
    table = bpp.read(data_folder / "india_temperature_grid.nc")
    day = table.valid_time.dt.day_of_year
    single_regression = bpp.EMOS("obs ~ t2m")
    models = {
        "one EMOS per point": bpp.EMOS("obs ~ t2m", by="station"),
        "one EMOS for all points": single_regression,
        "pooled": pooled_model(f"obs ~ t2m + {SPATIAL_FIELD}"),
        "pooled, with the slope fixed at 1": pooled_model(f"obs ~ offset(t2m) + {SPATIAL_FIELD}"),
        "anomalies": bpp.Anomalies(single_regression),
    }
    # The first test day is five days after the last training day, so that its forecast is issued
    # when all the training observations are known.
    monthly_splits = (
        (table[day.between(start, start + 29)], table[day.between(start + 34, start + 63)])
        for start in range(1, 302, 30)
    )
    print_table(
        "India: trained on 30 days and tested on the next 30", score_models(models, monthly_splits)
    )

    week_fold = day // 7 % 4
    weekly_splits = [(table[week_fold != fold], table[week_fold == fold]) for fold in range(4)]
    models["pooled, with the season"] = pooled_model(
        f"obs ~ t2m + {SEASON} + {SPATIAL_FIELD} | {SEASON}"
    )
    print_table(
        "India: tested on every fourth week and trained on the others",
        score_models(models, weekly_splits),
    )


def evaluate_us_cities(data_folder: Path) -> None:
    """Score forecasts of the daily maximum temperature, `fc`, at cities left out of training.

    Every fifth city is left out, and is tested on days after the training period. For comparison,
    a separate regression is also fitted to each of those cities' earlier observations.
    """
    # `load_task` reads a data set with its splits, `folds`. This one has a single split, into
    # earlier training days and later test days.
    train, test = load_task(data_folder, "us_cities").folds[0]
    held_out_cities = np.sort(train.station.unique())[::5]
    is_held_out = train.station.isin(held_out_cities)
    test = test[test.station.isin(held_out_cities)]
    single_regression = bpp.EMOS("obs ~ fc")
    models = {
        "one EMOS for all cities": single_regression,
        "pooled, with the season": pooled_model(
            f"obs ~ fc + elevation + random(station) + {SEASON} + {SPATIAL_FIELD} | {SEASON}"
        ),
        "anomalies": bpp.Anomalies(single_regression),
    }
    print_table(
        f"{len(held_out_cities)} US cities that were left out of training",
        score_models(models, [(train[~is_held_out], test)]),
    )
    local_models = {"one EMOS per city": bpp.EMOS("obs ~ fc", by="station")}
    print_table(
        "The same cities, trained on their own earlier observations",
        score_models(local_models, [(train[is_held_out], test)]),
    )


def main() -> None:
    """Run the comparisons on both data sets."""
    data_folder = create_parser(__doc__).parse_args().data
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    evaluate_india(data_folder)
    evaluate_us_cities(data_folder)


if __name__ == "__main__":
    main()

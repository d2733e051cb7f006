"""Rank `Auto` and several other methods by their accuracy on thirteen forecasting tasks.

`Auto` selects and combines bayespp's models by itself, given only the names of the observation and
the raw forecast, and any bounds. How does it compare with general machine learning packages on
the same rows? And with very few training rows, is it any worse than the simplest methods? The
ranking is like the table of a sports league, which gives this script its name. The results are in
the section "The league" of `docs/results.md`.

    python experiments/league.py --data FOLDER [--methods NAME ...] [--tasks NAME ...]
    python experiments/league.py --data FOLDER --draws 6    # with few training rows

A task is a real data set with fixed training and test rows, in which `obs` is the observation, `fc`
is the weather model's raw forecast and `spread`, if present, is the ensemble's standard deviation.
The column `valid_time` is the time that is forecast, and `init_time` is the start of the weather
model's run. A task's `folds` are its pairs of training and test rows, each of which is a `Split`,
and its `lower` and `upper` are the bounds of the observations, or None.

The script needs the data sets of the tasks that it runs. The method "quantile-forest" needs the
package of that name, which `pip install bayespp[peers]` installs.

The score is the continuous ranked probability score (CRPS), for which lower is better. EMOS stands
for ensemble model output statistics, which is a distributional regression on the raw forecast.
"""

import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from common import (
    Split,
    create_parser,
    in_90_percent_interval,
    load_task,
    output_path,
    print_table,
)
from matplotlib.ticker import PercentFormatter

import bayespp as bpp
from bayespp.methods.context.with_context import WithContextFit
from bayespp.plots.common import REFERENCE_LINE, add_legend, colour, create_panels


class Bounds(NamedTuple):
    """The lowest and the highest possible observation, each of which is None if there is none."""

    lower: float | None
    upper: float | None


# A method takes the training rows, the test rows and the bounds, and forecasts the test rows.
ForecastMethod = Callable[[pd.DataFrame, pd.DataFrame, Bounds], bpp.Forecast]
# A quantile regressor takes the training features, their target and the test features. It returns
# the test rows' quantiles at `QUANTILE_LEVELS`, with the shape (rows, levels).
QuantileRegressor = Callable[[pd.DataFrame, np.ndarray, pd.DataFrame], np.ndarray]

QUANTILE_LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
# Each task has a name for the command line, and a description for the figure.
TASKS = {
    "axams": "Axams, rain",
    "seoul": "Seoul, daily highs",
    "magdeburg": "Magdeburg, temperature",
    "northwest": "US Northwest, temperature",
    "northwest_unseen": "US Northwest, at new stations",
    "wind_unseen": "Nordic wind, at new stations",
    "surfrad": "SURFRAD, solar irradiance",
    "us_cities": "US cities, daily highs",
    "east_africa": "East Africa, rain",
    "knmi": "Netherlands, hourly temperature",
    "wind_farms": "Wind farms, hourly power",
    "beijing": "Beijing, hourly temperature",
    "first_weeks": "Temperature, after 20 days",
}
RESULTS_FILE = "league.csv"
SMALL_SAMPLE_SIZES = (30, 100, 300)
MIN_DAYS_FOR_SEASON = 330  # The season can be learned only from nearly a full year of training.
MAX_SCIKIT_LEARN_CATEGORIES = 255  # `HistGradientBoostingRegressor` accepts no more than this.


def forecast_with_auto(train: pd.DataFrame, test: pd.DataFrame, bounds: Bounds) -> bpp.Forecast:
    """Forecast with `Auto`, and append the summary of its choices to `league_decisions.txt`."""
    fit = bpp.Auto("obs", "fc", **bounds._asdict()).fit(train)
    with output_path("league_decisions.txt").open("a") as file:
        print(fit.summary(), end="\n\n", file=file)
    return fit.predict(test)


def forecast_with_boosted_quantiles(
    train: pd.DataFrame, test: pd.DataFrame, bounds: Bounds
) -> bpp.Forecast:
    """Forecast with bayespp's gradient-boosted quantile regression."""
    return bpp.BoostedQuantiles("obs", "fc", **bounds._asdict()).fit(train).predict(test)


def forecast_with_emos(train: pd.DataFrame, test: pd.DataFrame, bounds: Bounds) -> bpp.Forecast:
    """Forecast with one normal regression for all stations, censored at any bounds."""
    family = "normal" if bounds.lower is None else "censored_normal"
    # The terms before the bar give the location, and those after it give the log scale.
    formula = "obs ~ fc | spread" if "spread" in train else "obs ~ fc"
    return bpp.EMOS(formula, family=family, **bounds._asdict()).fit(train).predict(test)


def forecast_with_climatology(
    train: pd.DataFrame, test: pd.DataFrame, bounds: Bounds
) -> bpp.Forecast:
    """Forecast the distribution of the training observations, which needs no explicit bound."""
    return bpp.Climatology("obs").fit(train).predict(test)


def build_features(train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Return the features for other packages, with the training rows followed by the test rows.

    They are all columns except the observation and the times, with the station as a category. If
    the training period is long enough, the sine and cosine of the time of year are added. So is the
    hour, if it varies.
    """
    features = pd.concat([train, test], ignore_index=True).drop(columns="obs")
    if "valid_time" in features:
        training_days = (train.valid_time.max() - train.valid_time.min()).days
        if training_days > MIN_DAYS_FOR_SEASON:
            angle = 2 * np.pi * features.valid_time.dt.day_of_year / 365.25
            features = features.assign(sin=np.sin(angle), cos=np.cos(angle))
        if features.valid_time.dt.hour.nunique() > 1:
            features = features.assign(hour=features.valid_time.dt.hour)
    if "station" in features:
        features = features.astype({"station": "category"})
    return features.drop(columns=["init_time", "valid_time"], errors="ignore")


def forecast_with_regressor(
    regressor: QuantileRegressor, train: pd.DataFrame, test: pd.DataFrame, bounds: Bounds
) -> bpp.Forecast:
    """Forecast with a quantile regressor from another package.

    For an unbounded variable such as temperature, the regressor learns the error of the raw
    forecast. For a bounded variable it learns the observation itself, and its quantiles are clipped
    to the bounds.
    """
    features = build_features(train, test)
    offset = features.fc.to_numpy() * (bounds.lower is None)  # This is 0 for a bounded variable.
    train_rows = len(train)
    target = train.obs.to_numpy() - offset[:train_rows]
    quantiles = regressor(features[:train_rows], target, features[train_rows:])
    # Quantiles from separate models can cross, so they are sorted.
    quantiles = np.sort(quantiles, axis=1) + offset[train_rows:, None]
    lower = -np.inf if bounds.lower is None else bounds.lower
    upper = np.inf if bounds.upper is None else bounds.upper
    quantiles = quantiles.clip(lower, upper)
    return bpp.Forecast.from_quantiles(QUANTILE_LEVELS, quantiles, lower=lower, upper=upper)


def forecast_with_context(
    method: ForecastMethod, train: pd.DataFrame, test: pd.DataFrame, bounds: Bounds
) -> bpp.Forecast:
    """Forecast with another method, after adding the columns that `WithContext` derives.

    They come from other lead times, runs and stations, and from the latest errors. A task that does
    not say when its runs started gets none.
    """
    if "init_time" not in train:
        return method(train, test, bounds)
    # Only the columns are wanted, so any cheap model can be the base.
    fit = cast(WithContextFit, bpp.WithContext(bpp.Climatology("obs"), "fc").fit(train))
    train, test = (
        rows.join(fit.add_context(rows).filter(like="context_")) for rows in (train, test)
    )
    return method(train, test, bounds)


def boosting_size(train_rows: int) -> tuple[int, int]:
    """Return the number of boosted trees and the maximum number of leaves, by a rule of thumb."""
    return (300, 31) if train_rows > 9000 else (150, 8)


def encode_stations(features: pd.DataFrame) -> pd.DataFrame:
    """Replace the categorical station column, if there is one, by its integer codes."""
    if "station" not in features:
        return features
    return features.assign(station=features.station.cat.codes)


def lightgbm_quantiles(x_train: pd.DataFrame, y: np.ndarray, x_test: pd.DataFrame) -> np.ndarray:
    """Predict the quantiles with one LightGBM model per level."""
    from lightgbm import LGBMRegressor

    trees, leaves = boosting_size(len(y))
    quantiles = []
    for level in QUANTILE_LEVELS:
        model = LGBMRegressor(
            objective="quantile",
            alpha=level,
            n_estimators=trees,
            num_leaves=leaves,
            learning_rate=0.05,
            verbose=-1,
        )
        quantiles.append(model.fit(x_train, y).predict(x_test))
    return np.column_stack(quantiles)


def scikit_learn_quantiles(
    x_train: pd.DataFrame, y: np.ndarray, x_test: pd.DataFrame
) -> np.ndarray:
    """Predict the quantiles with one of scikit-learn's gradient boosting models per level."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    if "station" in x_train and len(x_train.station.cat.categories) > MAX_SCIKIT_LEARN_CATEGORIES:
        x_train, x_test = encode_stations(x_train), encode_stations(x_test)
    trees, leaves = boosting_size(len(y))
    quantiles = []
    for level in QUANTILE_LEVELS:
        model = HistGradientBoostingRegressor(
            loss="quantile",
            quantile=level,
            early_stopping=False,
            max_iter=trees,
            max_leaf_nodes=leaves,
            learning_rate=0.05,
        )
        quantiles.append(model.fit(x_train, y).predict(x_test))
    return np.column_stack(quantiles)


def random_forest_quantiles(
    x_train: pd.DataFrame, y: np.ndarray, x_test: pd.DataFrame
) -> np.ndarray:
    """Predict the quantiles with a forest of 100 trees from the package `quantile-forest`."""
    from quantile_forest import RandomForestQuantileRegressor

    model = RandomForestQuantileRegressor(
        100, min_samples_leaf=5, max_features=1 / 3, n_jobs=-1, random_state=0
    )
    model.fit(encode_stations(x_train), y)
    return model.predict(encode_stations(x_test), quantiles=list(QUANTILE_LEVELS))


METHODS: dict[str, ForecastMethod] = {
    "Auto": forecast_with_auto,
    "BoostedQuantiles": forecast_with_boosted_quantiles,
    "LightGBM": partial(forecast_with_regressor, lightgbm_quantiles),
    "LightGBM with context": partial(
        forecast_with_context, partial(forecast_with_regressor, lightgbm_quantiles)
    ),
    "scikit-learn": partial(forecast_with_regressor, scikit_learn_quantiles),
    "quantile-forest": partial(forecast_with_regressor, random_forest_quantiles),
    "EMOS": forecast_with_emos,
}
PLOTTED_METHODS = ["Auto", "LightGBM", "LightGBM with context"]


def record_result(data_folder: Path, method: str, task_name: str) -> None:
    """Score one method on one task, and append the result to `RESULTS_FILE`.

    The file keeps the results of earlier runs, so the table can be filled in one method at a time.
    The peak memory is that of the whole process so far.
    """
    task = load_task(data_folder, task_name)
    start = time.process_time()
    crps, is_covered, is_extreme = [], [], []
    for train, test in task.folds:
        forecast = METHODS[method](train, test, Bounds(task.lower, task.upper))
        crps.append(forecast.crps(test.obs))
        is_covered.append(in_90_percent_interval(forecast, test.obs))
        # The probability integral transform is the forecast's CDF at the observation.
        is_extreme.append(np.abs(forecast.pit(test.obs) - 0.5) > 0.499)
    result = {
        "method": method,
        "task": task_name,
        "crps": np.concatenate(crps).mean(),
        "90 % coverage": np.concatenate(is_covered).mean(),
        "outside 99.8 %": np.concatenate(is_extreme).mean(),
        "seconds": time.process_time() - start,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,  # Linux reports kB.
    }
    print(result, flush=True)
    path = output_path(RESULTS_FILE)
    pd.DataFrame([result]).to_csv(path, mode="a", header=not path.exists(), index=False)


def plot_skill(skill: pd.DataFrame) -> None:
    """Save `league.png`, a dot plot of a table with one row per task and one column per method."""
    figure, (ax,) = create_panels(1, size=(7.5, 5.0))  # This is one panel, sized in inches.
    methods = [name for name in PLOTTED_METHODS if name in skill]
    for index, name in enumerate(methods):
        size = 60 if name == "Auto" else 25
        ax.scatter(skill[name], skill.index, size, colour(index), label=name, zorder=9 - index)
    ax.axvline(0, **REFERENCE_LINE)  # These keywords set the style of the line.
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.92")
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.set_xlabel("CRPS skill over one EMOS for all stations")
    add_legend(figure, ax)
    figure.savefig(output_path("league.png"), dpi=130)


def report_results() -> None:
    """Print and plot the latest result in `RESULTS_FILE` for each method and task.

    Skill is 1 − CRPS / the CRPS of EMOS. The overall skill uses the geometric mean of that ratio,
    which gives all tasks the same weight whatever their units.
    """
    results = pd.read_csv(output_path(RESULTS_FILE))
    results = results.drop_duplicates(["method", "task"], keep="last")
    crps = results.pivot(index="task", columns="method", values="crps")
    crps = crps.reindex(list(TASKS)).rename(index=TASKS)
    print_table("Mean CRPS", crps)
    print_table("Total CPU time, in seconds", results.groupby("method").seconds.sum(), 0)
    if "EMOS" not in crps:
        print("Run the method EMOS too, to see the skill of the others over it.")
        return
    skill = 1 - crps.div(crps["EMOS"], axis=0)
    skill.loc["Geometric mean"] = 1 - np.exp(np.log(1 - skill).mean())
    print_table("CRPS skill over EMOS, in %", 100 * skill, 1)
    plot_skill(skill)


def draw_small_split(folds: list[Split], size: int, draw: int, with_noise: bool) -> Split:
    """Return `size` random training rows of one fold, together with all of its test rows.

    The number `draw` selects the fold and seeds the sample. With `with_noise`, all observations are
    replaced by standard normal noise, so that there is nothing to learn.
    """
    train, test = folds[draw % len(folds)]
    train = train.sample(size, random_state=draw)
    if with_noise:
        rng = np.random.default_rng([size, draw])
        train = train.assign(obs=rng.normal(size=len(train)))
        test = test.assign(obs=rng.normal(size=len(test)))
    return train, test


def evaluate_small_samples(data_folder: Path, draws: int) -> None:
    """Compare `Auto` with the better of EMOS and climatology, on small random training samples.

    Each sample size is drawn `draws` times. Besides four real tasks, there is one called "noise",
    which has Seoul's predictors and unrelated observations.
    """
    methods = {
        "Auto": forecast_with_auto,
        "EMOS": forecast_with_emos,
        "climatology": forecast_with_climatology,
    }
    for name in "axams", "seoul", "magdeburg", "east_africa", "noise":
        is_noise = name == "noise"
        task = load_task(data_folder, "seoul" if is_noise else name)
        records = []
        for size in SMALL_SAMPLE_SIZES:
            for draw in range(draws):
                train, test = draw_small_split(task.folds, size, draw, is_noise)
                for method, make_forecast in methods.items():
                    crps = (
                        make_forecast(train, test, Bounds(task.lower, task.upper))
                        .crps(test.obs)
                        .mean()
                    )
                    records.append({"training rows": size, "method": method, "crps": crps})
        means = pd.DataFrame(records).pivot_table("crps", "training rows", "method")
        best_simple_crps = means[["EMOS", "climatology"]].min(axis=1)
        means["excess of Auto, %"] = 100 * (means.Auto / best_simple_crps - 1)
        print_table(f"{name}: mean CRPS over {draws} small training samples", means, 3)


def main() -> None:
    """Rank the methods or, if `--draws` is given, compare them on small training samples."""
    parser = create_parser(__doc__)
    parser.add_argument(
        "--methods", nargs="*", default=list(METHODS), choices=list(METHODS), help="default: all"
    )
    parser.add_argument(
        "--tasks",
        nargs="*",
        default=list(TASKS),
        help=f"default: {', '.join(TASKS)}",
    )
    parser.add_argument(
        "--draws",
        type=int,
        default=0,
        help="instead of the ranking, draw this many small training samples of each size",
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    if arguments.draws:
        evaluate_small_samples(arguments.data, arguments.draws)
        return
    for method in arguments.methods:
        for task_name in arguments.tasks:
            record_result(arguments.data, method, task_name)
    report_results()


if __name__ == "__main__":
    main()

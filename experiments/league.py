"""Auto on nine forecasting tasks, beside general tools on the same rows; and on little data.

Auto is given only the response, the forecast and the bounds. The peers need the extra `peers`.
"""

import resource
import time
import warnings

import numpy as np
import pandas as pd
from common import league, output, parser, show
from matplotlib.ticker import PercentFormatter

import bayespp as bpp
from bayespp.plots.common import REFERENCE_LINE, add_legend, colour, create_panels

LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
# The best of the models of release 1.0.0 on each task, chosen with hindsight.
BEST_BEFORE = {
    "axams": 0.648, "seoul": 0.896, "magdeburg": 0.706, "northwest": 1.528,
    "northwest_unseen": 1.805, "wind_unseen": 0.796, "surfrad": 49.8, "us_cities": 1.337,
    "east_africa": 1.659,
}  # fmt: skip
SMALL = (30, 100, 300)


def ours(model):
    def forecast(train, test, lower):
        fit = model("obs", "fc", lower=lower).fit(train)
        if model is bpp.Auto:
            with output("league_decisions.txt").open("a") as file:
                print(fit.summary(), end="\n\n", file=file)
        return fit.predict(test)

    return forecast


def emos(train, test, lower):
    family = "normal" if lower is None else "censored_normal"
    formula = "obs ~ fc | spread" if "spread" in train else "obs ~ fc"
    return bpp.EMOS(formula, family=family).fit(train).predict(test)


def climatology(train, test, lower):
    return bpp.Climatology("obs").fit(train).predict(test)


def peer(quantiles):
    """It gets every column, the season if there are times, and the station as a category."""

    def forecast(train, test, lower):
        x = pd.concat([train, test], ignore_index=True).drop(columns="obs")
        if "valid_time" in x:
            angle = 2 * np.pi * x.valid_time.dt.day_of_year / 365.25
            is_long = (train.valid_time.max() - train.valid_time.min()).days > 330
            x = x.assign(sin=np.sin(angle), cos=np.cos(angle)) if is_long else x
        x = x.drop(columns=["init_time", "valid_time"], errors="ignore")
        x = x.astype({"station": "category"} if "station" in x else {})
        start = x.fc.to_numpy() * (lower is None)  # temperatures are learned as errors
        floor = -np.inf if lower is None else lower
        rows = len(train)
        values = quantiles(x[:rows], train.obs.to_numpy() - start[:rows], x[rows:])
        values = np.sort(values, axis=1) + start[rows:, None]
        return bpp.Forecast.from_quantiles(LEVELS, values.clip(floor), lower=floor)

    return forecast


def sizes(y):
    return (300, 31) if len(y) > 9000 else (150, 8)


def lightgbm(x, y, new):
    from lightgbm import LGBMRegressor

    trees, leaves = sizes(y)
    fields = {"n_estimators": trees, "num_leaves": leaves, "learning_rate": 0.05, "verbose": -1}
    models = (LGBMRegressor(objective="quantile", alpha=level, **fields) for level in LEVELS)
    return np.column_stack([model.fit(x, y).predict(new) for model in models])


def with_codes(x):
    return x.assign(station=x.station.cat.codes) if "station" in x else x


def scikit_learn(x, y, new):
    from sklearn.ensemble import HistGradientBoostingRegressor as Trees

    if "station" in x and len(x.station.cat.categories) > 255:  # more than it takes
        x, new = with_codes(x), with_codes(new)
    trees, leaves = sizes(y)
    fields = {"max_iter": trees, "max_leaf_nodes": leaves, "learning_rate": 0.05}
    models = (Trees(loss="quantile", quantile=p, early_stopping=False, **fields) for p in LEVELS)
    return np.column_stack([model.fit(x, y).predict(new) for model in models])


def quantile_forest(x, y, new):
    from quantile_forest import RandomForestQuantileRegressor as Forest

    model = Forest(100, min_samples_leaf=5, max_features=1 / 3, n_jobs=-1, random_state=0)
    return model.fit(with_codes(x), y).predict(with_codes(new), quantiles=list(LEVELS))


METHODS = {
    "Auto": ours(bpp.Auto),
    "BoostedQuantiles": ours(bpp.BoostedQuantiles),
    "LightGBM": peer(lightgbm),
    "scikit-learn": peer(scikit_learn),
    "quantile-forest": peer(quantile_forest),
    "EMOS": emos,
}


def play(tasks, methods, names):
    """Each result is kept as it comes, so that the methods can run one at a time."""
    for method in methods:
        for name in names:
            task = tasks.load(name)
            start = time.perf_counter()
            forecasts = [METHODS[method](train, test, task.lower) for train, test in task.folds]
            y = [test.obs.to_numpy() for _, test in task.folds]
            crps = np.concatenate([own.crps(y) for own, y in zip(forecasts, y, strict=True)])
            pit = np.concatenate([own.pit(y) for own, y in zip(forecasts, y, strict=True)])
            result = {
                "method": method,
                "task": name,
                "crps": crps.mean(),
                "covers 90 %": np.mean(np.abs(pit - 0.5) <= 0.45),
                "seconds": time.perf_counter() - start,
                "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
            }
            print(result, flush=True)
            path = output("league.csv")
            pd.DataFrame([result]).to_csv(path, mode="a", header=not path.exists(), index=False)


def standings():
    results = pd.read_csv(output("league.csv")).drop_duplicates(["method", "task"], keep="last")
    crps = results.pivot(index="task", columns="method", values="crps").reindex(list(BEST_BEFORE))
    crps["best of 1.0.0"] = BEST_BEFORE
    show("Mean CRPS", crps)
    show("Seconds", results.groupby("method").seconds.sum(), 0)
    gains = 1 - crps.div(crps["best of 1.0.0"], axis=0)
    gains.loc["geometric mean"] = 1 - np.exp(np.log(1 - gains).mean())
    show("Gain over the best of 1.0.0, in %", 100 * gains, 1)
    shown = [name for name in METHODS if name in gains and name not in ("EMOS", "scikit-learn")]
    figure, (ax,) = create_panels(1, size=(7.0, 4.0))
    for at, name in enumerate(shown):
        size = 60 if name == "Auto" else 25
        ax.scatter(gains[name], gains.index, size, colour(at), label=name, zorder=9 - at)
    ax.axvline(0, **REFERENCE_LINE)
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.92")
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.set_xlabel("CRPS saved over the best model of 1.0.0, chosen with hindsight")
    add_legend(figure, ax)
    figure.savefig(output("league.png"), dpi=130)


def little_data(tasks, draws):
    """Random training rows of a task, and the same with an unrelated response."""
    records = []
    for name in "axams", "seoul", "magdeburg", "east_africa", "noise":
        task = tasks.load("seoul" if name == "noise" else name)
        for rows in SMALL:
            for draw in range(draws):
                train, test = task.folds[draw % len(task.folds)]
                train = train.sample(rows, random_state=draw)
                if name == "noise":
                    rng = np.random.default_rng([rows, draw])
                    train, test = (
                        own.assign(obs=rng.normal(size=len(own))) for own in (train, test)
                    )
                for method in METHODS["Auto"], emos, climatology:
                    crps = method(train, test, task.lower).crps(test.obs).mean()
                    label = "Auto" if method is METHODS["Auto"] else method.__name__
                    records.append({"task": name, "rows": rows, "method": label, "crps": crps})
        means = pd.DataFrame(records).pivot_table("crps", ["task", "rows"], "method").loc[[name]]
        means["worse, %"] = 100 * (means.Auto / means[["emos", "climatology"]].min(axis=1) - 1)
        show(f"Little data, {draws} draws", means, 3)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--methods", nargs="*", default=list(METHODS), choices=list(METHODS))
    options.add_argument("--tasks", nargs="*", default=list(BEST_BEFORE))
    options.add_argument("--draws", type=int, default=0, help="run on little data instead")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    if arguments.draws:
        little_data(league(arguments.data), arguments.draws)
    else:
        play(league(arguments.data), arguments.methods, arguments.tasks)
        standings()

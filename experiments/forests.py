"""The studies of Schlosser et al. (2019) and Muschinski et al. (2023).

`--file` may hold any number of stations in the layout of the Axams table, such as RainTyrol.
"""

import numpy as np
import pandas as pd
from common import output, parser, show, spec

import bayespp as bpp
from bayespp import plots

LABELS = {
    "emos": "EMOS",
    "mos_forest": "MOS forest, the paper's settings",
    "default_forest": "MOS forest, our defaults",
    "distributional_forest": "Distributional forest",
    "quantile_forest": "Quantile forest",
    "gamlss": "Prespecified GAMLSS",
    "boosted_gamlss": "Boosted GAMLSS",
}
NAMES = list(LABELS)


def models(names, **changes):
    return {name: spec(f"axams_{name}", by="station", **changes) for name in names}


def cross_validation(data, repeats):
    """The first repeat has the folds (year − 1985) % 7; the others are random."""
    result = bpp.compare(
        models(NAMES), data, block="year", folds=7, repeats=repeats, thresholds=[0, 3]
    )
    skill = 100 * result.table("repeat", intervals=False).skill.unstack()
    crps = result.table("repeat", intervals=False).crps.loc[1]
    summary = {
        "CRPS, fixed folds": crps,
        "skill %": skill.loc[1],
        "median of repeats": skill.median(),
    }
    show("Cross-validation", pd.DataFrame(summary | {"least": skill.min(), "most": skill.max()}))
    boxes = skill.drop(columns="emos").plot.box(rot=20, ylabel="CRPS skill over EMOS, %")
    boxes.figure.savefig(output("axams_repeats.png"), bbox_inches="tight")
    first = result.keys["repeat"].to_numpy() == 1
    fixed = {LABELS[name]: forecast[first] for name, forecast in result.forecasts.items()}
    fixed = bpp.verify.score(fixed, result.observed[first], groups=result.keys[first], block="year")
    plots.skill(fixed).savefig(output("axams_skill.png"), dpi=110)


def seeds(data):
    candidates = models(["emos"]) | {
        f"seed {seed}": spec("axams_default_forest", by="station", seed=seed) for seed in range(5)
    }
    table = bpp.compare(candidates, data, block="year", folds=7).table()
    show(
        "The default forest's skill by seed, fixed folds, %",
        100 * table.skill.drop("emos").sort_index(),
        2,
    )


def combination(data):
    """Every candidate takes part, and the weights are learned inside each training fold."""
    parts = [spec(f"axams_{name}") for name in NAMES]
    candidates = models(["emos"]) | {
        "learned weights": bpp.Combination(
            parts, weights="learned", block="year", folds=3, by="station"
        ),
        "equal weights": bpp.Combination(parts[1:], by="station"),
    }
    result = bpp.compare(candidates, data, block="year", folds=7)
    show("Combinations, fixed folds", result.table()[["crps", "skill", "skill_low", "skill_high"]])


def hold_out(data):
    scores = {}
    for years in 24, 12, 6, 3:
        runs = [
            bpp.compare(
                models(NAMES, seed=seed),
                data[data.year >= 2009 - years],
                holdout="year >= 2009",
                thresholds=[0, 3],
            )
            for seed in range(3)
        ]
        scores[f"{years} years"] = sum(run.table().crps for run in runs) / len(runs)
        if years == 24:
            plots.report(runs[0], output("axams_report.html"), "July rain, 2009 to 2012")
    show("Hold-out CRPS on 2009-2012, mean of three seeds", pd.DataFrame(scores))


def three_years(data, draws):
    rng, totals = np.random.default_rng(0), pd.Series(0.0, NAMES[:5])
    for _ in range(draws):
        for fold in range(7):
            held = (data.year - 1985) % 7 == fold
            train, test = (
                data[data.year.isin(rng.choice(data.year[~held].unique(), 3, replace=False))],
                data[held],
            )
            for name, model in models(totals.index).items():
                totals[name] += np.nansum(model.fit(train).predict(test).crps(test.robs))
    show("Skill %, with three random training years a fold", 100 * (1 - totals / totals["emos"]), 2)


def interpretation(data):
    station = data[
        data.station == ("Axams" if (data.station == "Axams").any() else data.station.iloc[0])
    ]
    train, test = station[station.year <= 2008], station[station.year > 2008]
    tree = spec("axams_mos_tree").fit(train)
    plots.tree(tree).savefig(output("axams_tree.png"))
    plots.leaves(tree, train).savefig(output("axams_leaves.png"))
    importance = spec("axams_distributional_forest").fit(train).importance(test, repeats=5)
    show("Importance in the distributional forest, on 2009-2012", importance[:5])
    plots.importance(importance).savefig(output("axams_importance.png"))
    plots.dependence(spec("axams_mos_forest").fit(train), "tcolc_mean_mean").savefig(
        output("axams_dependence.png")
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--file", help="default: the Axams table in the data folder")
    arguments.add_argument("--repeats", type=int, default=10)
    options = arguments.parse_args()
    data = bpp.read(options.file or options.data / "axams_precipitation.parquet")
    interpretation(data)
    hold_out(data)
    three_years(data, options.repeats)
    cross_validation(data, options.repeats)
    seeds(data)
    combination(data)


if __name__ == "__main__":
    main()

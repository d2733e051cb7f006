"""Repeat the rain studies of Schlosser et al. (2019) and Muschinski et al. (2023) at Axams.

How much do forests and additive models improve on a simple regression, and how much training data
do they need? The results are in the section "Rain at Axams" of `docs/results.md`, and the plots are
saved in `experiments/output`.

    python experiments/forests.py --data FOLDER [--file TABLE] [--repeats N]

The script needs `axams_precipitation.parquet`, which has the July days of 1985 to 2012 at that
Austrian station. Its column `robs` is the observed rain to the power 1/1.6. Instead, `--file` can
name a table with the same columns and any number of stations, such as the papers' data set
RainTyrol.

The reference is ensemble model output statistics (EMOS), a regression on the ensemble's mean and
spread. Skill is 1 − CRPS / (the CRPS of EMOS), where CRPS is the continuous ranked probability
score. MOS stands for model output statistics, and GAMLSS for a generalized additive model for
location, scale and shape. A MOS forest is a random forest with a regression on the forecast rain in
each node, whereas the nodes of a distributional forest have only a location and a scale. One MOS
forest has the settings of Muschinski et al., and the other has the defaults of bayespp. The
predictors of the prespecified GAMLSS were chosen in advance, as by Schlosser et al., whereas the
boosted GAMLSS selects its own.

`bpp.compare` fits and scores several models. With `block="year"` it cross-validates on folds of
whole years, and with `holdout` it tests on the rows that meet a condition. The model option
`by="station"` fits each station separately.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from common import create_parser, load_model, output_path, print_table

import bayespp as bpp
from bayespp import plots

# `load_model` reads the settings of each method from `models/axams_<name>.toml`. The first method
# is the reference.
METHOD_LABELS = {
    "emos": "EMOS",
    "mos_forest": "MOS forest, published settings",
    "default_forest": "MOS forest, default settings",
    "distributional_forest": "Distributional forest",
    "quantile_forest": "Quantile forest",
    "gamlss": "Prespecified GAMLSS",
    "boosted_gamlss": "Boosted GAMLSS",
}
FORESTS = ["mos_forest", "default_forest", "distributional_forest", "quantile_forest"]
FIRST_YEAR = 1985
FIRST_TEST_YEAR = 2009  # The hold-out period is from this year to 2012.
FOLDS = 7  # In the fixed folds, a year belongs to the fold (year − FIRST_YEAR) mod FOLDS.
THRESHOLDS = [0, 3]  # The probabilities that `robs` exceeds these values are scored too.


def load_station_models(names: Iterable[str], **overrides: object) -> dict[str, bpp.Model]:
    """Return the named methods as models that are fitted separately at each station."""
    return {name: load_model(f"axams_{name}", by="station", **overrides) for name in names}


def cross_validate(data: pd.DataFrame, repeats: int) -> None:
    """Cross-validate all methods by year, and print and plot their skill.

    The first repeat, which has the number 1, uses the fixed folds. The others assign the years to
    the folds at random.
    """
    comparison = bpp.compare(
        load_station_models(METHOD_LABELS),
        data,
        block="year",
        folds=FOLDS,
        repeats=repeats,
        thresholds=THRESHOLDS,
    )
    # This has the mean scores of each repeat and method, without confidence intervals.
    scores = comparison.table("repeat", intervals=False)
    skill = 100 * scores.skill.unstack()  # It has one row per repeat and one column per method.
    summary = {
        "CRPS, fixed folds": scores.crps.loc[1],
        "skill, fixed folds": skill.loc[1],
        "median skill": skill.median(),
        "minimum skill": skill.min(),
        "maximum skill": skill.max(),
    }
    print_table("Cross-validation, with skill in %", pd.DataFrame(summary))
    ax = skill.drop(columns="emos").plot.box(rot=20, ylabel="CRPS skill over EMOS, %")
    ax.figure.savefig(output_path("axams_repeats.png"), bbox_inches="tight")

    # The keys are the columns that identify each scored row.
    is_first_repeat = comparison.keys["repeat"].to_numpy() == 1
    forecasts = {
        METHOD_LABELS[name]: forecast[is_first_repeat]
        for name, forecast in comparison.forecasts.items()
    }
    # `groups` gives the keys of the rows, and the confidence intervals resample whole years.
    fixed_fold_scores = bpp.verify.score(
        forecasts,
        comparison.observed[is_first_repeat],
        groups=comparison.keys[is_first_repeat],
        block="year",
    )
    plots.skill(fixed_fold_scores).savefig(output_path("axams_skill.png"), dpi=110)


def compare_seeds(data: pd.DataFrame) -> None:
    """Print the skill of the default MOS forest on the fixed folds, for five random seeds."""
    models = load_station_models(["emos"])
    for seed in range(5):
        models[f"seed {seed}"] = load_model("axams_default_forest", by="station", seed=seed)
    skill = bpp.compare(models, data, block="year", folds=FOLDS).table().skill
    title = "Skill of the default forest by seed, on the fixed folds, in %"
    print_table(title, 100 * skill.drop("emos").sort_index(), 2)


def evaluate_combinations(data: pd.DataFrame) -> None:
    """Print the CRPS and skill of two averages of the methods' quantiles, on the fixed folds.

    One averages all methods, with weights that are learned by an inner cross-validation of each
    fold's training years. The other gives equal weights to all methods except EMOS.
    """
    components = [load_model(f"axams_{name}") for name in METHOD_LABELS]
    models = load_station_models(["emos"])
    models["learned weights"] = bpp.Combination(
        components, weights="learned", block="year", folds=3, by="station"
    )
    models["equal weights"] = bpp.Combination(components[1:], by="station")
    scores = bpp.compare(models, data, block="year", folds=FOLDS).table()
    # The last two columns are the limits of a confidence interval for the skill.
    columns = ["crps", "skill", "skill_low", "skill_high"]
    print_table("Combinations, on the fixed folds", scores[columns])


def evaluate_holdout(data: pd.DataFrame) -> None:
    """Print the CRPS in the hold-out period after training on the previous 24, 12, 6 or 3 years.

    Each value is the mean of three random seeds. The comparison for 24 years and the first seed
    is also saved as an HTML report.
    """
    mean_crps = {}
    for years in 24, 12, 6, 3:
        comparisons = [
            bpp.compare(
                load_station_models(METHOD_LABELS, seed=seed),
                data[data.year >= FIRST_TEST_YEAR - years],
                holdout=f"year >= {FIRST_TEST_YEAR}",
                thresholds=THRESHOLDS,
            )
            for seed in range(3)
        ]
        total_crps = sum(comparison.table().crps for comparison in comparisons)
        mean_crps[f"{years} years"] = total_crps / len(comparisons)
        if years == 24:
            path = output_path("axams_report.html")
            plots.report(comparisons[0], path, "July rain, 2009 to 2012")
    print_table("Hold-out CRPS for 2009 to 2012, the mean of three seeds", pd.DataFrame(mean_crps))


def evaluate_short_training(data: pd.DataFrame, repeats: int) -> None:
    """Print the forests' skill when each fixed fold is forecast from three random other years.

    The training years are drawn `repeats` times for each fold.
    """
    rng = np.random.default_rng(0)
    models = load_station_models(["emos", *FORESTS])
    total_crps = pd.Series(0.0, list(models))
    for _ in range(repeats):
        for fold in range(FOLDS):
            is_test = (data.year - FIRST_YEAR) % FOLDS == fold
            training_years = rng.choice(data.year[~is_test].unique(), 3, replace=False)
            train, test = data[data.year.isin(training_years)], data[is_test]
            for name, model in models.items():
                total_crps[name] += np.nansum(model.fit(train).predict(test).crps(test.robs))
    skill = 1 - total_crps / total_crps["emos"]
    print_table("Skill with three random training years per fold, in %", 100 * skill, 2)


def interpret_models(data: pd.DataFrame) -> None:
    """Plot a single tree, the permutation importance of the predictors and one predictor's effect.

    The models are fitted at Axams, or at the first station if the table does not include Axams.
    """
    station = "Axams" if (data.station == "Axams").any() else data.station.iloc[0]
    rows = data[data.station == station]
    train, test = rows[rows.year < FIRST_TEST_YEAR], rows[rows.year >= FIRST_TEST_YEAR]

    tree = load_model("axams_mos_tree").fit(train)  # This is one tree of the kind in a MOS forest.
    plots.tree(tree).savefig(output_path("axams_tree.png"))
    # This shows the training rows and the fitted regression of each leaf.
    plots.leaves(tree, train).savefig(output_path("axams_leaves.png"))

    distributional_forest = load_model("axams_distributional_forest").fit(train)
    importance = distributional_forest.importance(test, repeats=5)
    print_table("Importance in the distributional forest, for 2009 to 2012", importance[:5])
    plots.importance(importance).savefig(output_path("axams_importance.png"))

    # The first split of the tree in Muschinski et al. (2023) is on this predictor, which is the
    # ensemble mean of the total column liquid condensate.
    mos_forest = load_model("axams_mos_forest").fit(train)
    plots.dependence(mos_forest, "tcolc_mean_mean").savefig(output_path("axams_dependence.png"))


def main() -> None:
    """Run all parts of the study."""
    parser = create_parser(__doc__)
    parser.add_argument("--file", help="the table to use; default: the Axams table in --data")
    parser.add_argument(
        "--repeats",
        type=int,
        default=10,
        help="how often to repeat the cross-validation and the draw of three training years",
    )
    arguments = parser.parse_args()
    data = bpp.read(arguments.file or arguments.data / "axams_precipitation.parquet")
    interpret_models(data)
    evaluate_holdout(data)
    evaluate_short_training(data, arguments.repeats)
    cross_validate(data, arguments.repeats)
    compare_seeds(data)
    evaluate_combinations(data)


if __name__ == "__main__":
    main()

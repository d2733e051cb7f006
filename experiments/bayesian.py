"""Evaluate hierarchical, spatial and shrinkage regressions, and a custom NumPyro model.

How well do these models forecast real data, and do their variance estimates agree with those of
the R package lme4? The results are in the section "Bayesian models" of `docs/results.md`.

    python experiments/bayesian.py --data FOLDER [PART ...]

The data sets are temperature in the Pacific Northwest and at Magdeburg in Germany, and rain at
Axams in Austria. The parts are:

    components  Variance components compared with lme4 (Northwest; needs R and lme4)
    jump        The change in bias after an upgrade of the weather model (Magdeburg)
    seen        Temperature at the stations that were used for training (Northwest)
    unseen      Temperature at stations that were left out of training (Northwest)
    axams       Rain from 80 predictors, with shrinkage priors (Axams)

`load_task` returns a data set with fixed `folds`, each of which is a `Split`, or a pair of tables
of training and test rows. In these, `obs` is the observation, `fc` is the weather model's raw
forecast and `spread` is the ensemble's standard deviation. The models are ensemble model output
statistics (EMOS), which are distributional regressions with formulas of the form
`response ~ location terms | log scale terms`. They are fitted by maximum likelihood
(`method="ml"`), or with `method="mcmc"` by the No-U-Turn Sampler (NUTS). The score is the
continuous ranked probability score (CRPS), for which lower is better. `valid_time` is the time that
is forecast, and `init_time` is the start of the weather model's run.
"""

import runpy
import subprocess
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    ROOT,
    Split,
    create_parser,
    in_90_percent_interval,
    load_task,
    output_path,
    print_table,
)

import bayespp as bpp

# `random(g)` adds a random intercept for each value of g, and `random(g, by=x)` a random slope of
# x. `spatial` adds a Gaussian random field, and `cyclic` a periodic spline of the time of year.
SITE_TERMS = "elevation + random(station) + spatial(lon, lat, elevation)"
SPATIAL_FORMULA = f"obs ~ fc + {SITE_TERMS} | spread"
# `offset` fixes the coefficient of the raw forecast at 1. Each day gets a random effect.
LOCATION_WITH_DAYS = f"obs ~ offset(fc) + {SITE_TERMS} + random(valid_time)"
RANDOM_INTERCEPT_FORMULA = "obs ~ fc + random(station) | spread"

SEEN_STATION_MODELS = {
    "station effects": bpp.EMOS(RANDOM_INTERCEPT_FORMULA),
    "station effects, NUTS": bpp.EMOS(RANDOM_INTERCEPT_FORMULA, method="mcmc"),
    "spatial field": bpp.EMOS(SPATIAL_FORMULA),
}
UNSEEN_STATION_MODELS = {
    "no spatial field": bpp.EMOS("obs ~ fc + elevation + random(station) | spread"),
    "spatial field": bpp.EMOS(SPATIAL_FORMULA),
    "spatial field, NUTS": bpp.EMOS(SPATIAL_FORMULA, method="mcmc"),
    "spatial field, Student's t": bpp.EMOS(SPATIAL_FORMULA, family="student_t"),
    "spatial field and day effects": bpp.EMOS(f"{LOCATION_WITH_DAYS} | random(valid_time)"),
    "spatial field, day effects and station scales": bpp.EMOS(
        f"{LOCATION_WITH_DAYS} | random(valid_time) + random(station)"
    ),
}
# `shrink(*)` uses all predictors, with a ridge penalty or, under NUTS, with a horseshoe prior. The
# family `censored_normal` is a normal distribution that is censored at zero rain.
SHRINKAGE_MODELS = {
    "ridge": bpp.EMOS("obs ~ shrink(*)", family="censored_normal"),
    "ridge in location and scale": bpp.EMOS(
        "obs ~ shrink(*) | shrink(*)", family="censored_normal"
    ),
    "horseshoe": bpp.EMOS("obs ~ shrink(*)", family="censored_normal", method="mcmc"),
}
# Each pair gives the same random effects, first in bayespp's notation and then in lme4's.
RANDOM_EFFECT_TERMS = [
    ("random(station)", "(1 | station)"),
    ("random(station) + random(station, by=centred_fc)", "(centred_fc || station)"),
    ("(1 + centred_fc | station)", "(1 + centred_fc | station)"),
    ("random(station) + random(valid_time)", "(1 | station) + (1 | valid_time)"),
]


def evaluate_model(model: bpp.Model, folds: list[Split]) -> dict[str, float]:
    """Return a model's scores over all test rows, and the sampler's diagnostics over all folds.

    The diagnostics are the largest R-hat, the smallest effective sample size and the total number
    of divergences. The first two are NaN for a model that is not fitted by sampling.
    """
    crps, is_covered, fold_diagnostics = [], [], []
    for train, test in folds:
        fit = model.fit(train)
        forecast = fit.predict(test)
        crps.append(forecast.crps(test.obs))
        is_covered.append(in_90_percent_interval(forecast, test.obs))
        fold_diagnostics.append(getattr(fit, "diagnostics", {}))
    diagnostics = pd.DataFrame(fold_diagnostics).reindex(columns=["r_hat", "ess", "divergences"])
    return {
        "CRPS": np.concatenate(crps).mean(),
        "90 % coverage": np.concatenate(is_covered).mean(),
        "R-hat": diagnostics.r_hat.max(),
        "effective sample size": diagnostics.ess.min(),
        "divergences": diagnostics.divergences.sum(),
    }


def print_scores(title: str, models: Mapping[str, bpp.Model], folds: list[Split]) -> None:
    """Evaluate each model on the same folds, and print a table with one row per model."""
    scores = {name: evaluate_model(model, folds) for name, model in models.items()}
    print_table(title, pd.DataFrame(scores).T)


def evaluate_seen_stations(data_folder: Path) -> None:
    """Score temperature forecasts for later days, with all stations available for training."""
    folds = load_task(data_folder, "northwest").folds
    print_scores("Northwest", SEEN_STATION_MODELS, folds)


def evaluate_unseen_stations(data_folder: Path) -> None:
    """Score temperature forecasts for later days at new stations, and plot the fitted effects.

    The test days are unusually hard to forecast. The models that need no sampling are
    therefore also cross-validated within the training data, where each fold tests on the last days
    at a quarter of the stations.
    """
    ((train, test),) = load_task(data_folder, "northwest_unseen").folds
    station_fold = pd.factorize(train.station)[0] % 4
    is_late = train.valid_time >= "2004-01-28"
    inner_folds = [
        (train[~is_late & (station_fold != fold)], train[is_late & (station_fold == fold)])
        for fold in range(4)
    ]
    maximum_likelihood_models = {
        name: model for name, model in UNSEEN_STATION_MODELS.items() if model.method == "ml"
    }
    print_scores(
        "Northwest, on later days and other stations within the training data",
        maximum_likelihood_models,
        inner_folds,
    )
    print_scores("Northwest, at unseen stations", UNSEEN_STATION_MODELS, [(train, test)])
    fit = UNSEEN_STATION_MODELS["spatial field"].fit(train)
    # `effects` plots what each term of the formula contributes, such as a map of the spatial field.
    bpp.plots.effects(fit).savefig(output_path("northwest_field.png"), dpi=110)


def evaluate_shrinkage(data_folder: Path) -> None:
    """Cross-validate the ridge and horseshoe regressions for rain at Axams."""
    print_scores("Axams", SHRINKAGE_MODELS, load_task(data_folder, "axams").folds)


def estimate_bias_jump(data_folder: Path) -> None:
    """Estimate how the bias at Magdeburg changed when the weather model was upgraded in 2010.

    The model is a `Program`, which is a regression that a NumPyro function extends. As a check, it
    is fitted again with 1.5 K added to the observations after the upgrade, which should raise the
    estimate by that amount.
    """
    ((train, _),) = load_task(data_folder, "magdeburg").folds
    train = train.assign(upgraded=train.init_time >= "2010-01-26")
    programs = runpy.run_path(str(ROOT / "models" / "programs" / "programs.py"))
    # `with_a_jump` adds the parameter "jump" to the location of the rows where `upgraded` is true.
    # `columns` lists the columns that this function receives.
    model = bpp.Program(
        programs["with_a_jump"], "obs ~ fc + cyclic(valid_time) | spread", columns=["upgraded"]
    )
    estimates = {}
    for shift in 0, 1.5:
        fit = model.fit(train.assign(obs=train.obs + shift * train.upgraded))
        estimates[f"{shift} K added"] = fit.parameters.loc["jump"]
    print_table("The jump in the bias at Magdeburg", pd.DataFrame(estimates).T)


def lme4_variances(formula: str, csv_path: Path) -> np.ndarray:
    """Fit a mixed model in R, and return the variances of its random effects and its residuals.

    The correlation of any two effects is included, before the residual variance.
    """
    script = (
        f"library(lme4); fit <- lmer({formula}, read.csv(commandArgs(TRUE)));"
        "v <- as.data.frame(VarCorr(fit)); cat(ifelse(is.na(v$var2), v$vcov, v$sdcor))"
    )
    process = subprocess.run(["Rscript", "-e", script, csv_path], capture_output=True, check=True)
    return np.array(process.stdout.split(), dtype=float)


def compare_variance_components(data_folder: Path) -> None:
    """Print the variances that bayespp and lme4 estimate for four mixed models."""
    ((train, _),) = load_task(data_folder, "northwest").folds
    train = train.assign(centred_fc=train.fc - train.fc.mean())
    csv_path = output_path("northwest.csv")
    train[["obs", "centred_fc", "station", "valid_time"]].to_csv(csv_path, index=False)
    for bayespp_terms, lme4_terms in RANDOM_EFFECT_TERMS:
        fit = bpp.EMOS(f"obs ~ centred_fc + {bayespp_terms}").fit(train)
        # `fit.smooths` is a table with one row per random effect, and `sd` is its estimated
        # standard deviation. `fit.parameters` is the table of the other coefficients.
        estimates = pd.concat([fit.smooths.sd**2, fit.correlations])
        estimates["residual"] = np.exp(2 * fit.parameters.estimate["log_scale:intercept"])
        reference = lme4_variances(f"obs ~ centred_fc + {lme4_terms}", csv_path)
        variances = pd.DataFrame({"bayespp": estimates, "lme4": reference})
        print_table("Variances", variances.assign(ratio=variances.bayespp / variances.lme4), 5)


PARTS = {
    "components": compare_variance_components,
    "jump": estimate_bias_jump,
    "seen": evaluate_seen_stations,
    "unseen": evaluate_unseen_stations,
    "axams": evaluate_shrinkage,
}


def main() -> None:
    """Run the parts that the command line names, or all of them."""
    parser = create_parser(__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: all of {', '.join(PARTS)}")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.data)


if __name__ == "__main__":
    main()

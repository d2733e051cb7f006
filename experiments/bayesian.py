"""Hierarchies, fields, shrinkage and a Program on real data, with the league's fixed splits."""

import runpy
import subprocess
import warnings

import numpy as np
import pandas as pd
from common import ROOT, league, output, parser, show

import bayespp as bpp

FIELD = "elevation + random(station) + spatial(lon, lat, elevation)"
EACH = "random(valid_time) + random(station)"
UNSEEN = {
    "no field": bpp.EMOS("obs ~ fc + elevation + random(station) | spread"),
    "field": bpp.EMOS(f"obs ~ fc + {FIELD} | spread"),
    "field, NUTS": bpp.EMOS(f"obs ~ fc + {FIELD} | spread", method="mcmc"),
    "field, t": bpp.EMOS(f"obs ~ fc + {FIELD} | spread", family="student_t"),
    "field and days": bpp.EMOS(
        f"obs ~ offset(fc) + {FIELD} + random(valid_time) | random(valid_time)"
    ),
    "field, days and scales": bpp.EMOS(f"obs ~ offset(fc) + {FIELD} + random(valid_time) | {EACH}"),
}
POOLED = "obs ~ fc + random(station) | spread"
SEEN = {
    "random": bpp.EMOS(POOLED),
    "random, NUTS": bpp.EMOS(POOLED, method="mcmc"),
    "field": UNSEEN["field"],
}
AXAMS = {
    "ridge": bpp.EMOS("obs ~ shrink(*)", family="censored_normal"),
    "ridge in both": bpp.EMOS("obs ~ shrink(*) | shrink(*)", family="censored_normal"),
    "horseshoe": bpp.EMOS("obs ~ shrink(*)", family="censored_normal", method="mcmc"),
}


def scores(model, folds):
    crps, pit, diagnostics = [], [], []
    for train, test in folds:
        fit = model.fit(train)
        forecast = fit.predict(test)
        crps += list(forecast.crps(test.obs))
        pit += list(forecast.pit(test.obs))
        diagnostics.append(getattr(fit, "diagnostics", {}))
    worst = pd.DataFrame(diagnostics).reindex(columns=["r_hat", "ess", "divergences"])
    covered = np.mean(np.abs(np.array(pit) - 0.5) < 0.45)
    return {
        "CRPS": np.mean(crps),
        "90 % covers": covered,
        "R-hat": worst.r_hat.max(),
        "ESS": worst.ess.min(),
        "divergences": worst.divergences.sum(),
    }


def on_task(title, models, folds):
    show(title, pd.DataFrame({name: scores(model, folds) for name, model in models.items()}).T)


def seen(tasks):
    on_task("northwest", SEEN, tasks.load("northwest").folds)


def unseen(tasks):
    ((train, test),) = tasks.load("northwest_unseen").folds
    part = pd.factorize(train.station)[0] % 4
    late = train.valid_time >= "2004-01-28"
    inner = [(train[~late & (part != k)], train[late & (part == k)]) for k in range(4)]
    quick = {name: model for name, model in UNSEEN.items() if model.method == "ml"}
    on_task("northwest_unseen: later days and other stations within training", quick, inner)
    on_task("northwest_unseen", UNSEEN, [(train, test)])
    bpp.plots.effects(UNSEEN["field"].fit(train)).savefig(output("northwest_field.png"), dpi=110)


def axams(tasks):
    on_task("axams", AXAMS, tasks.load("axams").folds)


def jump(tasks):
    ((train, _),) = tasks.load("magdeburg").folds
    train = train.assign(upgraded=train.init_time >= "2010-01-26")
    function = runpy.run_path(ROOT / "models" / "programs" / "programs.py")["with_a_jump"]
    model = bpp.Program(function, "obs ~ fc + cyclic(valid_time) | spread", columns=["upgraded"])
    tables = {
        f"{size} K added": train.assign(obs=train.obs + size * train.upgraded) for size in (0, 1.5)
    }
    show(
        "The jump at Magdeburg",
        pd.DataFrame({n: model.fit(t).parameters.loc["jump"] for n, t in tables.items()}).T,
    )


def components(tasks):
    ((train, _),) = tasks.load("northwest").folds
    train = train.assign(c=train.fc - train.fc.mean())
    train[["obs", "c", "station", "valid_time"]].to_csv(
        path := output("northwest.csv"), index=False
    )
    formulas = {
        "random(station)": "(1 | station)",
        "random(station) + random(station, by=c)": "(c || station)",
        "random(station) + random(valid_time)": "(1 | station) + (1 | valid_time)",
    }
    for ours, theirs in formulas.items():
        fit = bpp.EMOS(f"obs ~ c + {ours}").fit(train)
        sd = fit.smooths.sd
        sd["residual"] = np.exp(fit.parameters.estimate["log_scale:intercept"])
        script = (
            f"library(lme4); fit <- lmer(obs ~ c + {theirs}, read.csv(commandArgs(TRUE)));"
            "cat(as.data.frame(VarCorr(fit))$vcov)"
        )
        answer = subprocess.run(["Rscript", "-e", script, path], capture_output=True, check=True)
        table = pd.DataFrame({"ours": sd**2, "lme4": np.array(answer.stdout.split(), dtype=float)})
        show("Variances", table.assign(ratio=table.ours / table.lme4), 5)


PARTS = {part.__name__: part for part in (components, jump, seen, unseen, axams)}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", help=f"default: all of {', '.join(PARTS)}")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for name in arguments.parts or PARTS:
        PARTS[name](league(arguments.data))

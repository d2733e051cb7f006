"""Compare ways of adapting a temperature regression over time, following Lang et al. (2020).

Which training scheme best follows the seasons, and which copes with a change of the weather model?
The paper's 15 stations are not available, so Hannover and Magdeburg take their place. All schemes
forecast a normal distribution. They regress its mean (location) on the ensemble mean, and its log
standard deviation (log scale) on the ensemble's standard deviation:

    window_classic      Refit every day to the last 40 days. This is the reference.
    window_regularized  Take one optimizer step on that window from the previous day's fit.
    window_plus         Add the same season of the previous four years to that window.
    smooth              Fit once, with coefficients that are smooth functions of the time of year.
    adaptive            Correct the smooth model by Kalman filtering of its recent errors.

Two further studies test the pooling of short records at Seoul, and the smooth model's uncertainty
bands on simulated data.

    python experiments/time_adaptive.py --data FOLDER

The script needs the temperature tables of Hannover, Magdeburg and Seoul. The results are in the
section "Temperature through time" of `docs/results.md`, and the plots are saved in
`experiments/output`. Skill is 1 − CRPS / (the reference's CRPS), where CRPS is the continuous
ranked probability score. NUTS is the No-U-Turn Sampler, which `method="mcmc"` selects. Every scheme
is fitted separately to each group, which is one station at one lead time. In the tables,
`valid_time` is the time that is forecast, and `ens_mean` and `ens_sd` are the ensemble's mean and
standard deviation.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import create_parser, load_model, output_path, print_table

import bayespp as bpp
from bayespp import plots

# On this date, ECMWF increased the resolution of the ensemble that the data come from.
UPGRADE_TIME = pd.Timestamp("2010-01-26", tz="UTC")
# `load_model` reads the settings of each scheme from `models/<name>.toml`.
WINDOW_SCHEMES = ["window_classic", "window_regularized", "window_plus"]
SCHEMES = [*WINDOW_SCHEMES, "smooth", "adaptive"]


class SchemeScores(NamedTuple):
    """The results of testing several schemes on the same period.

    Attributes:
        comparison: the result of `bpp.compare`, which trains and scores several models. It has the
            fitted models (`fits`) and the scored rows (`test_data`).
        crps: the mean CRPS, with one row per lead time and one column per scheme.
        skill: the skill over the classic window in percent, with the same layout.
    """

    comparison: bpp.verify.Comparison
    crps: pd.DataFrame
    skill: pd.DataFrame


def score_schemes(
    models: Mapping[str, bpp.Model], data: pd.DataFrame, test_start: str
) -> SchemeScores:
    """Train the models on the rows that are valid before `test_start`, and score the others."""
    # `holdout` selects the test rows, and `reference` is the model that skill is measured against.
    comparison = bpp.compare(
        models, data, holdout=f"valid_time >= {test_start}", reference="window_classic"
    )
    # This has the mean scores of each lead time and scheme, without confidence intervals.
    table = comparison.table("lead_hours", intervals=False).unstack()
    table = table.reindex(columns=list(models), level=1)
    return SchemeScores(comparison, table.crps, 100 * table.skill)


def plot_hannover(comparison: bpp.verify.Comparison) -> None:
    """Save a report on Hannover, and plots of the coefficients at a lead time of 24 hours."""
    title = "Hannover temperature, 2019 to 2020"
    plots.report(comparison, output_path("hannover_report.html"), title)
    bayesian_fit = comparison.fits["mcmc"]
    fits = {name.removeprefix("window_"): comparison.fits[name] for name in WINDOW_SCHEMES}
    fits["smooth model"] = bayesian_fit
    test_rows = comparison.test_data.query("lead_hours == 24")
    # The first plot shows how the coefficients change over the year (their paths), and the second
    # shows the splines of the smooth model. `group` returns the fit for one station and lead time.
    plots.coefficient_paths(fits, test_rows).savefig(output_path("hannover_paths.png"))
    plots.effects(bayesian_fit.group("Hannover", 24)).savefig(output_path("hannover_effects.png"))


def evaluate_hannover(data: pd.DataFrame) -> None:
    """Score all schemes on 2019 and 2020, including a smooth model that is sampled with NUTS.

    To imitate a change of the weather model, the five schemes are then scored again with a bias
    added to the ensemble mean in the test period.
    """
    test_start = "2019"
    models = {name: load_model(name) for name in SCHEMES}
    bayesian_model = load_model("smooth", method="mcmc")
    scores = score_schemes(models | {"mcmc": bayesian_model}, data, test_start)
    print_table("Hannover: CRPS for 2019 and 2020", scores.crps)
    print_table("Skill over the classic window, in %", scores.skill, 1)
    bayesian_fit = scores.comparison.fits["mcmc"]
    diagnostics = {
        lead: bayesian_fit.group("Hannover", lead).diagnostics for lead in scores.crps.index
    }
    print_table("Diagnostics of NUTS by lead time", pd.DataFrame(diagnostics))
    plot_hannover(scores.comparison)

    biased = data.assign(ens_mean=data.ens_mean + 1.5 * (data.valid_time >= test_start))
    skill = score_schemes(models, biased, test_start).skill
    print_table("Skill with 1.5 K added to the test forecasts, in %", skill, 1)


def evaluate_magdeburg(data: pd.DataFrame) -> None:
    """Score all schemes in periods around ECMWF's upgrade, each after four years of training."""
    # `members` matches the columns of the ensemble members, m01 to m50, from which the ensemble's
    # mean and standard deviation are computed.
    models = {name: load_model(name, members="m??") for name in SCHEMES}
    year = pd.DateOffset(years=1)
    # Each test period has a start and a length in years. A, B and C are the paper's data sets.
    test_periods = {
        "A: before the upgrade": (UPGRADE_TIME - 2 * year, 2),
        "B: trained before it and tested after it": (UPGRADE_TIME, 2),
        "C: the upgrade is in the training period": (UPGRADE_TIME + 2 * year, 1),
        "2010 and 2011": (pd.Timestamp("2010", tz="UTC"), 2),
    }
    tables = {}
    for name, (start, years) in test_periods.items():
        is_used = data.valid_time.between(start - 4 * year, start + years * year, inclusive="left")
        scores = score_schemes(models, data[is_used], str(start.date()))
        # The reference's skill is always zero, so its column shows its CRPS instead.
        tables[name] = scores.skill.assign(window_classic=scores.crps.window_classic)
    title = "Magdeburg: the CRPS of the classic window, and the skill over it in %"
    print_table(title, pd.concat(tables), 3)


def evaluate_pooling(data: pd.DataFrame, draws: int = 10) -> None:
    """Compare complete, no and partial pooling of Seoul's stations, with 20 training days each.

    The training days are taken from 2013 to 2016, and the models are tested on 2017. Random
    training days are drawn `draws` times, and the CRPS is averaged over the draws.
    """
    data = data.dropna()
    is_test = pd.to_datetime(data.valid_date).dt.year == 2017
    history, test = data[~is_test], data[is_test]
    # This regresses the next day's observed maximum temperature on its forecast by LDAPS, a Korean
    # weather model, which has been adjusted for elevation with a lapse rate.
    formula = "Next_Tmax ~ LDAPS_Tmax_lapse"
    # These terms add a random intercept and a random slope for each station.
    hierarchical_formula = f"{formula} + random(station) + random(station, by=LDAPS_Tmax_lapse)"
    # EMOS, or ensemble model output statistics, is bayespp's distributional regression. Its option
    # `by="station"` fits each station separately, whereas `by=` inside `random` makes a slope.
    models = {
        "one for all stations": bpp.EMOS(formula),
        "one per station": bpp.EMOS(formula, by="station"),
        "partial pooling": bpp.EMOS(hierarchical_formula),
        "partial pooling, NUTS": bpp.EMOS(hierarchical_formula, method="mcmc"),
    }
    dates = history.valid_date.drop_duplicates()
    by_station = history.groupby("station")
    training_samples = {
        "different random days per station": [
            by_station.sample(20, random_state=seed) for seed in range(draws)
        ],
        "the same random days": [
            history[history.valid_date.isin(dates.sample(20, random_state=seed))]
            for seed in range(draws)
        ],
        "the last 20 days": [by_station.tail(20)],
    }

    def mean_crps(model: bpp.Model, samples: list[pd.DataFrame]) -> float:
        crps = [model.fit(train).predict(test).crps(test.Next_Tmax) for train in samples]
        return float(np.mean(crps))

    scores = {
        label: {name: mean_crps(model, samples) for name, model in models.items()}
        for label, samples in training_samples.items()
    }
    title = "Seoul: CRPS for 2017, after 20 training days per station"
    print_table(title, pd.DataFrame(scores).T, 3)


def evaluate_band_coverage(stations: int = 40) -> None:
    """Print how often the smooth model's pointwise 95 % bands contain the true coefficients.

    Four years of observations are simulated at each station, from a normal regression whose
    coefficients are known functions of the time of year.
    """
    data = bpp.simulate.temperature(stations, days=1461)
    times = data.valid_time.dt
    angle = 2 * np.pi * (times.day_of_year - 1) / (365 + times.is_leap_year)
    intercept = np.cos(angle)
    slope = 1 + 0.1 * np.sin(2 * angle)
    scale_intercept = 0.3 * np.sin(angle)
    scale_slope = 0.5 + 0.2 * np.cos(angle)
    location = intercept + slope * data.ens_mean
    log_scale = scale_intercept + scale_slope * data.ens_sd
    data["obs"] = np.random.default_rng(7).normal(location, np.exp(log_scale))

    # This has the shape (rows, coefficients), in the column order of `fit.coefficients`.
    truth = np.column_stack([intercept, slope, scale_intercept, scale_slope])
    coverage = {}
    for method in "ml", "mcmc":  # "ml" is penalized maximum likelihood.
        fit = load_model("smooth", method=method).fit(data)
        # The second argument is a quantile level of the coefficients' uncertainty.
        lower, upper = fit.coefficients(data, 0.025), fit.coefficients(data, 0.975)
        coverage[method] = 100 * ((lower < truth) & (truth < upper)).mean()
    title = f"Simulation: coverage of the 95 % bands at {stations} stations, in %"
    print_table(title, pd.DataFrame(coverage), 1)


def main() -> None:
    """Run all four studies."""
    data_folder = create_parser(__doc__).parse_args().data
    # As in the paper, the data are split by valid time, so the first test forecasts are issued
    # shortly before the training period ends. bayespp warns about that with the label
    # `[look_ahead]`, which this filter matches.
    warnings.filterwarnings("ignore", r".*\[look_ahead\]", bpp.DataWarning)
    evaluate_hannover(bpp.read(data_folder / "hannover_temperature.parquet"))
    evaluate_magdeburg(bpp.read(data_folder / "magdeburg_temperature.parquet"))
    evaluate_pooling(bpp.read(data_folder / "seoul_temperature.parquet"))
    evaluate_band_coverage()


if __name__ == "__main__":
    main()

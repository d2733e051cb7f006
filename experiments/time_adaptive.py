"""The comparison of Lang et al. (2020), on Hannover and Magdeburg in place of their 15 stations."""

import warnings

import numpy as np
import pandas as pd
from common import output, parser, show, spec

import bayespp as bpp
from bayespp import plots

CHANGE = pd.Timestamp("2010-01-26", tz="UTC")  # ECMWF raised its ensemble's resolution
SCHEMES = ["window_classic", "window_regularized", "window_plus", "smooth", "adaptive"]


def by_lead(models, data, start):
    result = bpp.compare(models, data, holdout=f"valid_time >= {start}", reference="window_classic")
    table = (
        result.table("lead_hours", intervals=False).unstack().reindex(columns=list(models), level=1)
    )
    return result, table.crps, 100 * table.skill


def hannover(data):
    models = {name: spec(name) for name in SCHEMES} | {"mcmc": spec("smooth", method="mcmc")}
    result, crps, skill = by_lead(models, data, "2019")
    show("Hannover: CRPS on 2019-2020", crps)
    show("Skill over the classic window, %", skill, 1)
    sampled = result.fits["mcmc"]
    show(
        "NUTS",
        pd.DataFrame({lead: sampled.group("Hannover", lead).diagnostics for lead in crps.index}),
    )
    plots.report(result, output("hannover_report.html"), "Hannover temperature, 2019 to 2020")
    shown = {name.removeprefix("window_"): result.fits[name] for name in SCHEMES[:3]} | {
        "smooth model": sampled
    }
    plots.coefficient_paths(shown, result.test_data.query("lead_hours == 24")).savefig(
        output("hannover_paths.png")
    )
    plots.effects(sampled.group("Hannover", 24)).savefig(output("hannover_effects.png"))
    shifted = data.assign(ens_mean=data.ens_mean + 1.5 * (data.valid_time >= "2019"))
    del models["mcmc"]
    show("Skill %, with 1.5 K added to the test forecasts", by_lead(models, shifted, "2019")[2], 1)


def magdeburg(data):
    models = {name: spec(name, members="m??") for name in SCHEMES}
    year = pd.DateOffset(years=1)
    periods = {
        "A: before the change": (CHANGE - 2 * year, 2),
        "B: trained before, tested after": (CHANGE, 2),
        "C: the change lies in the training": (CHANGE + 2 * year, 1),
        "2010-2011": (pd.Timestamp("2010", tz="UTC"), 2),
    }
    tables = {}
    for name, (start, years) in periods.items():
        rows = data[
            data.valid_time.between(start - 4 * year, start + years * year, inclusive="left")
        ]
        _, crps, skill = by_lead(models, rows, start.date())
        tables[name] = skill.assign(window_classic=crps.window_classic)
    show("Magdeburg: the classic window's CRPS, and skill over it, %", pd.concat(tables), 3)


def pooling(data, draws=10):
    """Twenty days a station from 2013-2016 train, and 2017 tests."""
    data = data.dropna()
    late = pd.to_datetime(data.valid_date).dt.year == 2017
    early, test = data[~late], data[late]
    formula = "Next_Tmax ~ LDAPS_Tmax_lapse"
    pooled = f"{formula} + random(station) + random(station, by=LDAPS_Tmax_lapse)"
    models = {"one for all": bpp.EMOS(formula), "one for each": bpp.EMOS(formula, by="station")}
    models |= {"pooled": bpp.EMOS(pooled), "pooled, mcmc": bpp.EMOS(pooled, method="mcmc")}
    dates, stations = early.valid_date.drop_duplicates(), early.groupby("station")
    samples = {
        "each station its own random days": [
            stations.sample(20, random_state=k) for k in range(draws)
        ],
        "the same random days": [
            early[early.valid_date.isin(dates.sample(20, random_state=k))] for k in range(draws)
        ],
        "the last 20 days": [stations.tail(20)],
    }
    scores = {
        design: {
            name: np.mean([model.fit(train).predict(test).crps(test.Next_Tmax) for train in trains])
            for name, model in models.items()
        }
        for design, trains in samples.items()
    }
    show("Seoul: CRPS on 2017 after 20 training days a station", pd.DataFrame(scores).T, 3)


def band_coverage(stations=40):
    data = bpp.simulate.temperature(stations, days=1461)
    times = data.valid_time.dt
    angle = 2 * np.pi * (times.day_of_year - 1) / (365 + times.is_leap_year)
    truth = np.column_stack(
        [np.cos(angle), 1 + 0.1 * np.sin(2 * angle), 0.3 * np.sin(angle), 0.5 + 0.2 * np.cos(angle)]
    )
    location, log_scale = (
        truth[:, 0] + truth[:, 1] * data.ens_mean,
        truth[:, 2] + truth[:, 3] * data.ens_sd,
    )
    data["obs"] = np.random.default_rng(7).normal(location, np.exp(log_scale))
    covered = {}
    for method in "ml", "mcmc":
        fit = spec("smooth", method=method).fit(data)
        covered[method] = (
            100
            * (
                (fit.coefficients(data, 0.025) < truth) & (truth < fit.coefficients(data, 0.975))
            ).mean()
        )
    show(
        f"Simulated: how often the 95 % bands cover the truth, at {stations} stations",
        pd.DataFrame(covered),
        1,
    )


def main():
    folder = parser(__doc__).parse_args().data
    # As in the paper, the smooth model's training ends where the test period's valid times begin.
    warnings.filterwarnings("ignore", ".*issued before the last observation")
    hannover(bpp.read(folder / "hannover_temperature.parquet"))
    magdeburg(bpp.read(folder / "magdeburg_temperature.parquet"))
    pooling(bpp.read(folder / "seoul_temperature.parquet"))
    band_coverage()


if __name__ == "__main__":
    main()

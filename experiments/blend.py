"""The evaluation of Kirkwood et al. (2021), on two US airports and on a simulation."""

import numpy as np
import pandas as pd
from common import output, parser, show, spec
from tqdm import tqdm

import bayespp as bpp
from bayespp import plots, verify

COVERAGES = ["coverage_50", "coverage_80", "coverage_90", "coverage_95"]


def airports(data):
    data, times = data[data.lead_hours <= 168], pd.date_range("2021-06-15", "2021-06-28", tz="UTC")
    sound = data[data.model != "GFS"]
    hours = sound[sound.init_time.isin(times)].dropna(subset="obs")
    hours = hours.drop_duplicates(["station", "init_time", "valid_time"]).set_index(
        ["station", "init_time", "valid_time"]
    )
    models = {
        "raw runs": spec("blend", raw=True),
        "paper": spec("blend_paper"),
        "defaults": spec("blend"),
    }
    forecasts = {}
    for suffix, table in ("", sound), (" with GFS", data):
        for name, model in models.items():
            forecast = model.fit(table).predict(table, issue_times=times)
            forecasts[name + suffix] = forecast[
                pd.MultiIndex.from_frame(forecast.keys).get_indexer(hours.index)
            ]
    result = verify.score(forecasts, hours.obs, groups=hours[["lead_hours"]])
    show("US airports", result.table()[["rows", "crps", "mae", "log_score", *COVERAGES]], 3)
    plots.by_lead(result, hours=12).savefig(output("airports_by_lead.png"))
    one = forecasts["defaults"]
    one = one[((one.keys.station == "KHLC") & (one.keys.init_time == times[3])).to_numpy()]
    plots.fan_chart(one, sound, above=30).savefig(output("airports_fan.png"))


def east_africa(data, start="2010-12-01", end="2011-05-20"):
    """Three models to 120 h, at the six stations with 200 days, issued every fourth day."""
    data = data.dropna(subset="obs").query("lead_hours <= 120")
    data = data[data.groupby("station").valid_time.transform("nunique") >= 200]
    keys = ["station", "init_time", "valid_time", "obs"]
    columns = list(data.filter(regex="^(ecmwf|mogreps)_"))
    long = data.melt(keys, columns, "member", "forecast").dropna(subset="forecast")
    long["model"] = long.member.str.replace(r"_(m\d+|ctrl)", "", regex=True)
    times = pd.date_range(f"{start} 12:00", end, freq="4D", tz="UTC")
    forecast = spec("blend").fit(long).predict(long, issue_times=times)
    y = verify.observations(forecast, long, "obs")
    rows = forecast.keys.assign(obs=y, blend=forecast.crps(y), dry=forecast.cdf(0.0)).dropna()
    observed = data.drop_duplicates(["station", "valid_time"])

    def climatology(past, own):
        return pd.Series(bpp.Climatology("obs").fit(past).predict(own).crps(own.obs), own.index)

    so_far = []
    for (station, time), own in rows.groupby(["station", "init_time"]):
        is_known = (observed.station == station) & (observed.valid_time <= time)
        so_far.append(climatology(observed[is_known], own))
    rows["climatology so far"] = pd.concat(so_far)
    rows["climatology of the scored rows"] = pd.concat(
        climatology(own, own) for _, own in rows.groupby("station")
    )
    show(f"East Africa, {len(rows)} rows", rows.assign(obs=rows.obs == 0).mean(numeric_only=True))


def simulation(scenarios):
    """Each scenario is an independent station with a full history."""
    issued, tables, joint = pd.Timestamp("2020-01-22", tz="UTC"), [], []
    for seed in tqdm(range(scenarios), "Scenarios", mininterval=10):
        data = bpp.simulate.multi_model(seed=seed)
        fits = {"paper": spec("blend_paper").fit(data), "defaults": spec("blend").fit(data)}
        forecasts = {name: fit.predict(data, issue_times=issued) for name, fit in fits.items()}
        forecast = forecasts["defaults"]
        y, lead = verify.observations(forecast, data, "obs"), np.arange(1, len(forecast) + 1)
        for name, rows in verify.score(forecasts, y).scores.items():
            tables.append(
                rows.assign(
                    method=name, seed=seed, leads=np.where(lead > 120, "one model", "several")
                )
            )
        run = data[(data.model == "local_ensemble") & (data.init_time == issued)]
        members, early = (
            run.pivot(index="valid_time", columns="member", values="forecast"),
            forecast[:36],
        )
        drawn = {
            "independent": early.sample(12, seed),
            "independent order": bpp.copula_coupling(early, np.zeros(members.shape), seed),
            "copula coupling": bpp.copula_coupling(early, members),
            "Schaake shuffle": bpp.schaake_shuffle(early, data, "obs", n=12),
        }
        joint += [
            (name, verify.energy_score(x, y[:36]), verify.variogram_score(x, y[:36]))
            for name, x in drawn.items()
        ]
        if seed == 0:
            plots.fan_chart(forecast, data, below=0).savefig(output("simulated_fan.png"))
            plots.out_of_bag_coverage(fits["paper"].out_of_bag_coverage()).savefig(
                output("simulated_coverage.png")
            )
    rows = pd.concat(tables)
    by_scenario = (
        pd.concat([rows, rows.assign(leads="all")])
        .groupby(["method", "leads", "seed"])[["crps", *COVERAGES]]
        .mean()
    )
    show(f"Simulated: {scenarios} scenarios", by_scenario.groupby(level=[0, 1]).mean(), 3)
    show("Standard errors", by_scenario.groupby(level=[0, 1]).sem(), 3)
    show(
        "Simulated: 12 scenarios of the first 36 h",
        pd.DataFrame(joint, columns=["order", "energy", "variogram"]).groupby("order").mean(),
        2,
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--scenarios", type=int, default=200)
    options = arguments.parse_args()
    airports(bpp.read(options.data / "us_airports_temperature.parquet"))
    east_africa(bpp.read(options.data / "east_africa_precipitation.parquet"))
    if options.scenarios:
        simulation(options.scenarios)


if __name__ == "__main__":
    main()

"""Evaluate the blend of weather models of Kirkwood et al. (2021), on real and simulated data.

A blend turns the latest runs of several weather models into one probability forecast. Random
forests learn the recent errors of each weather model, and the resulting quantiles are averaged.
This script measures its accuracy and calibration under two settings:

- "paper" follows Kirkwood et al. It has one forest for all weather models, and equal weights.
- "defaults" is bayespp's default. It has a forest for each weather model, and learns their weights
  and a correction of the spread from held-out days.

The results are in the section "The blend" of `docs/results.md`. In the command below, N is the
number of simulated stations, each of which is called a scenario.

    python experiments/blend.py --data FOLDER [--scenarios N]

The script needs `us_airports_temperature.parquet` and `east_africa_precipitation.parquet`, and
saves its plots in `experiments/output`. A blend reads a long table, with one row per station,
weather model (`model`), ensemble member, start of the run (`init_time`) and time that is forecast
(`valid_time`). Its columns `forecast` and `obs` hold the run's value and the observation, and
`lead_hours` is the difference between the two times. An issue time is a time at which the blend
makes a forecast from the runs available so far. The `keys` of a forecast are the columns that
identify its rows, and there `init_time` is the issue time. `load_model` reads a blend's settings
from a TOML file, which is "blend_paper" for those of the paper and "blend" for the defaults. The
main score is the continuous ranked probability score (CRPS), for which lower is better.
"""

import numpy as np
import pandas as pd
from common import create_parser, load_model, output_path, print_table
from tqdm import tqdm

import bayespp as bpp
from bayespp import plots, verify

# These scores say whether the central 50, 80, 90 and 95 % intervals contain the observation.
COVERAGE_COLUMNS = ["coverage_50", "coverage_80", "coverage_90", "coverage_95"]
FORECAST_KEYS = ["station", "init_time", "valid_time"]

# The rest of these constants describe the data of `bpp.simulate.multi_model`.
SIMULATED_ISSUE_TIME = pd.Timestamp("2020-01-22", tz="UTC")  # The last day on which runs start.
LAST_MULTI_MODEL_LEAD = 120  # Only one weather model forecasts beyond this many hours.
ENSEMBLE_SIZE = 12  # The only ensemble, "local_ensemble", has this many members.
ENSEMBLE_HOURS = 36  # The ensemble forecasts this many hours ahead.


def evaluate_airports(data: pd.DataFrame) -> None:
    """Score hourly temperature forecasts at two US airports, issued daily for two weeks.

    In this data set, the forecasts of the weather model GFS do not match these sites. Each method
    is run without and with them, to show how much a broken input harms it. All are scored on the
    same rows, which are the observed hours that the other weather models forecast.
    """
    data = data[data.lead_hours <= 168]
    issue_times = pd.date_range("2021-06-15", "2021-06-28", tz="UTC")
    without_gfs = data[data.model != "GFS"]
    scored_rows = (
        without_gfs[without_gfs.init_time.isin(issue_times)]
        .dropna(subset="obs")
        .drop_duplicates(FORECAST_KEYS)
        .set_index(FORECAST_KEYS)
    )
    models = {
        "raw runs": load_model("blend", raw=True),  # The uncorrected runs, used as an ensemble.
        "paper": load_model("blend_paper"),
        "defaults": load_model("blend"),
    }
    forecasts = {}
    for suffix, table in ("", without_gfs), (" with GFS", data):
        for name, model in models.items():
            forecast = model.fit(table).predict(table, issue_times=issue_times)
            positions = pd.MultiIndex.from_frame(forecast.keys).get_indexer(scored_rows.index)
            forecasts[name + suffix] = forecast[positions]
    # `groups` supplies columns by which the scores can be broken down, here for the plot below.
    comparison = verify.score(forecasts, scored_rows.obs, groups=scored_rows[["lead_hours"]])
    columns = ["rows", "crps", "mae", "log_score", *COVERAGE_COLUMNS]
    print_table("US airports", comparison.table()[columns], 3)
    # This plots the scores against the lead time, in bins of 12 hours.
    plots.by_lead(comparison, hours=12).savefig(output_path("airports_by_lead.png"))

    keys = forecasts["defaults"].keys
    is_example = (keys.station == "KHLC") & (keys.init_time == issue_times[3])
    example = forecasts["defaults"][is_example.to_numpy()]
    # The chart also shows the weather models' runs, and the probability of exceeding 30 °C.
    plots.fan_chart(example, without_gfs, above=30).savefig(output_path("airports_fan.png"))


def stack_east_africa_members(data: pd.DataFrame) -> pd.DataFrame:
    """Convert the East African table, which has one column per member, to a long table.

    A column such as `ecmwf_m01` or `ecmwf_ctrl` is a member of the ensemble `ecmwf`. The
    high-resolution run `ecmwf_hres` counts as a separate weather model.
    """
    # MOGREPS is the ensemble of the UK Met Office.
    member_columns = list(data.filter(regex="^(ecmwf|mogreps)_"))
    runs = data.melt([*FORECAST_KEYS, "obs"], member_columns, "member", "forecast")
    runs = runs.dropna(subset="forecast")
    return runs.assign(model=runs.member.str.replace(r"_(m\d+|ctrl)", "", regex=True))


def climatology_crps(train: pd.DataFrame, test: pd.DataFrame) -> pd.Series:
    """Return each test row's CRPS when the forecast is the training observations' distribution."""
    forecast = bpp.Climatology("obs").fit(train).predict(test)
    return pd.Series(forecast.crps(test.obs), test.index)


def evaluate_east_africa(data: pd.DataFrame) -> None:
    """Score daily rain forecasts up to 120 hours ahead, issued every fourth day.

    Only the six stations with at least 200 observed days are used. The blend is compared with two
    climatologies per station. One uses the observations up to the issue time. The other uses the
    scored observations themselves, which no real forecast could know.
    """
    data = data.dropna(subset="obs").query("lead_hours <= 120")
    data = data[data.groupby("station").valid_time.transform("nunique") >= 200]
    runs = stack_east_africa_members(data)
    issue_times = pd.date_range("2010-12-01 12:00", "2011-05-20", freq="4D", tz="UTC")
    forecast = load_model("blend").fit(runs).predict(runs, issue_times=issue_times)
    observed = verify.observations(forecast, runs, "obs")  # This has one value per forecast row.
    scored_rows = forecast.keys.assign(
        obs=observed, crps=forecast.crps(observed), dry_probability=forecast.cdf(0.0)
    ).dropna()

    history = data.drop_duplicates(["station", "valid_time"])
    past_climatology = []
    for (station, issue_time), rows in scored_rows.groupby(["station", "init_time"]):
        is_known = (history.station == station) & (history.valid_time <= issue_time)
        past_climatology.append(climatology_crps(history[is_known], rows))
    hindsight_climatology = [
        climatology_crps(rows, rows) for _, rows in scored_rows.groupby("station")
    ]
    summary = {
        "CRPS of the blend": scored_rows.crps.mean(),
        "CRPS of the climatology so far": pd.concat(past_climatology).mean(),
        "CRPS of the climatology of the scored rows": pd.concat(hindsight_climatology).mean(),
        "Mean forecast probability of a dry day": scored_rows.dry_probability.mean(),
        "Observed fraction of dry days": (scored_rows.obs == 0).mean(),
    }
    print_table(f"East Africa, {len(scored_rows)} rows", pd.Series(summary))


def score_trajectories(
    forecast: bpp.Forecast, observed: np.ndarray, data: pd.DataFrame, seed: int
) -> pd.DataFrame:
    """Score four ways of sampling trajectories over the first hours of a simulated forecast.

    A forecast describes each hour separately. Ensemble copula coupling takes the dependence between
    the hours from the raw ensemble, and the Schaake shuffle takes it from past observations. The
    other two methods ignore the dependence.

    Args:
        forecast: the blend that was issued at `SIMULATED_ISSUE_TIME`, with one row per hour.
        observed: the observation for each row of the forecast.
        data: the simulated runs and observations.
        seed: the seed for the two methods that ignore the dependence.

    Returns:
        The energy score and the variogram score, with one row per method.
    """
    forecast, observed = forecast[:ENSEMBLE_HOURS], observed[:ENSEMBLE_HOURS]
    run = data[(data.model == "local_ensemble") & (data.init_time == SIMULATED_ISSUE_TIME)]
    members = run.pivot(index="valid_time", columns="member", values="forecast")
    # Each sample has the shape (hours, trajectories).
    samples = {
        "independent draws": forecast.sample(ENSEMBLE_SIZE, seed),
        # Copula coupling breaks ties at random, so equal members give a random order.
        "quantiles in random order": bpp.copula_coupling(forecast, np.zeros(members.shape), seed),
        "copula coupling": bpp.copula_coupling(forecast, members),
        "Schaake shuffle": bpp.schaake_shuffle(forecast, data, "obs", n=ENSEMBLE_SIZE),
    }
    scores = [
        (method, verify.energy_score(sample, observed), verify.variogram_score(sample, observed))
        for method, sample in samples.items()
    ]
    return pd.DataFrame(scores, columns=["method", "energy", "variogram"])


def evaluate_simulation(scenarios: int) -> None:
    """Score both settings of the blend on simulated road temperatures, as in the paper.

    Each scenario is an independent station with three weeks of history, for which one hourly
    forecast is issued. The standard errors come from the variation between the scenarios.
    """
    hourly_scores, trajectory_scores = [], []
    for seed in tqdm(range(scenarios), "Scenarios", mininterval=10):
        data = bpp.simulate.multi_model(seed=seed)
        fits = {
            "paper": load_model("blend_paper").fit(data),
            "defaults": load_model("blend").fit(data),
        }
        forecasts = {
            name: fit.predict(data, issue_times=SIMULATED_ISSUE_TIME) for name, fit in fits.items()
        }
        default_forecast = forecasts["defaults"]
        observed = verify.observations(default_forecast, data, "obs")
        lead_hours = np.arange(1, len(default_forecast) + 1)
        leads = np.where(lead_hours > LAST_MULTI_MODEL_LEAD, "one model", "several models")
        for name, scores in verify.score(forecasts, observed).scores.items():
            hourly_scores.append(scores.assign(method=name, seed=seed, leads=leads))
        trajectory_scores.append(score_trajectories(default_forecast, observed, data, seed))
        if seed == 0:
            fan_chart = plots.fan_chart(default_forecast, data, below=0)
            fan_chart.savefig(output_path("simulated_fan.png"))
            # The blend learns each weather model's errors with a random forest, whose intervals are
            # checked here.
            coverage_plot = plots.out_of_bag_coverage(fits["paper"].out_of_bag_coverage())
            coverage_plot.savefig(output_path("simulated_coverage.png"))

    rows = pd.concat(hourly_scores)
    rows = pd.concat([rows, rows.assign(leads="all")])
    scenario_means = rows.groupby(["method", "leads", "seed"])[["crps", *COVERAGE_COLUMNS]].mean()
    by_method_and_leads = scenario_means.groupby(level=["method", "leads"])
    print_table(f"Simulation: the means of {scenarios} scenarios", by_method_and_leads.mean(), 3)
    print_table("Simulation: standard errors", by_method_and_leads.sem(), 3)
    print_table(
        f"Simulation: scores of {ENSEMBLE_SIZE} trajectories over the first {ENSEMBLE_HOURS} hours",
        pd.concat(trajectory_scores).groupby("method").mean(),
        2,
    )


def main() -> None:
    """Run the two evaluations on real data, and then the simulation."""
    parser = create_parser(__doc__)
    parser.add_argument(
        "--scenarios",
        type=int,
        default=200,
        help="the number of simulated stations; 0 skips the simulation",
    )
    arguments = parser.parse_args()
    evaluate_airports(bpp.read(arguments.data / "us_airports_temperature.parquet"))
    evaluate_east_africa(bpp.read(arguments.data / "east_africa_precipitation.parquet"))
    if arguments.scenarios:
        evaluate_simulation(arguments.scenarios)


if __name__ == "__main__":
    main()

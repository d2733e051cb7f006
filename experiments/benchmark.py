"""Times bayespp beside its peers in one run, on Linux. Peers that are not installed are skipped.

Each job runs in a fresh process, and the jobs of a case take turns for `--rounds` rounds, so
that a busy moment of the machine hits all of them. Figures are medians.
With `--release`, a checkout of release 1.0.0 is one more peer.
"""

import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, league, parser, show

import bayespp as bpp

HERE = Path(__file__).parent
R_PACKAGES = ("ranger", "partykit", "model4you", "crch", "mgcv", "bamlss", "lme4", "glmmTMB")
ARCHIVE_ROWS = (10**5, 10**6, 10**7)

# For each case, its jobs and how often each is repeated after the first call. Ours comes first.
CASES = {
    "forest": {
        "mos_forest": 10,
        "cached:mos_forest": 0,
        "ranger_axams": 10,
        "qf_axams": 5,
        "partykit_axams": 0,
        "model4you_axams": 0,
    },
    "quantile_forest": {"quantile_forest": 10, "qf_axams": 10},
    "boosting": {"boosting": 3, "ngboost_axams": 0},
    "windows": {"windows": 20, "scipy_windows": 0, "scipy_windows_gradient": 0, "crch_windows": 0},
    "smooth": {"smooth": 10, "mgcv_smooth": 3},
    "nuts": {"nuts": 1, "bamlss_smooth": 0},
    "intercepts": {"pooled:intercepts": 10, "lme4_intercepts": 10},
    "slopes": {"pooled:slopes": 5, "glmmTMB_slopes": 1, "pooled:scales": 5},
    "stations": {"stations:1000": 2, "stations:10000": 1},
    "hierarchy": {"pooled_nuts": 0, "numpyro_pooled": 0},
    "censored": {"censored_nuts:normal": 3, "censored_nuts:student_t": 3},
    **{
        f"neural_{output}": {
            f"neural:{output}": 1,
            f"torch_neural:{output}:in_turn": 0,
            f"torch_neural:{output}:together": 0,
        }
        for output in ("family", "quantiles")
    },
    "neural_scaling": {f"neural_folder:{rows}": 0 for rows in ARCHIVE_ROWS},
    "grid": {"grid:1": 2, "xarray_grid:1": 2},
    "grid_memory": {"grid:10": 0},
    "nuts_memory": {"fifty_stations": 0},
    "blend": {"blend": 5, "qf_blend": 3, "blend:blend": 3},
    "groups": {
        "groups_10000": 1,
        "groups_1000": 3,
        "scipy_200_groups": 1,
        "scipy_200_groups_gradient": 1,
    },
    "surfrad": {"surfrad:MOSForest": 0, "surfrad:QuantileForest": 0},
    "adaptive": {"adaptive": 2},
    "scores": {"million_scores": 2, "scipy_million_scores": 2},
    "scaling": {"forest_4000": 2, "forest_40000": 1},
    "network": {"network": 0, "ranger_network": 0},
    "command": {"bayespp_fit": 0, "import_jax_pandas": 0},
}
# Release 1.0.0 runs the jobs of its own benchmark by its own script, and a few more by this one.
RELEASE_JOBS = {
    "mos_forest", "quantile_forest", "boosting", "windows", "smooth", "nuts", "fifty_stations",
    "blend", "groups_10000", "groups_1000", "forest_4000", "forest_40000", "network", "bayespp_fit",
}  # fmt: skip
RELEASE_CAN_RUN = RELEASE_JOBS | {"blend:blend", "adaptive", "million_scores", "surfrad:MOSForest"}
CSV_STYLES = {
    "plain": {},
    "wide": {},
    "quoted": {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n", "na_rep": "NA"},
    "semicolons": {"sep": ";", "decimal": ","},
}
CSV_FILES = [*(f"{style}_50" for style in CSV_STYLES), "plain_500"]  # with their megabytes
CASES |= {f"read_{name}": {f"read_csv:{name}": 2, f"pandas_csv:{name}": 2} for name in CSV_FILES}


def write_tables(source, folder, stations):
    axams = bpp.read(source / "axams_precipitation.parquet")
    hannover = bpp.read(source / "hannover_temperature.parquet").query("lead_hours == 24")
    network = bpp.simulate.rain(stations, 867, noise_columns=76).drop(
        columns=["init_time", "valid_time", "lead_hours"]
    )
    tables = {
        "axams": axams.drop(columns=["station", "year", "day", "dswrf_mean_min", "dswrf_sprd_min"]),
        "hannover": hannover.assign(day=hannover.valid_time.dt.day_of_year),
        "northwest": league(source)
        .load("northwest")
        .folds[0][0]
        .assign(c=lambda own: own.fc - own.fc.mean()),
        "surfrad": league(source).load("surfrad").folds[0][0],
        "network": network.rename(columns={"rain": "robs", "ens_mean": "tppow_mean"}),
    }
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")
    axams[axams.year <= 2008].to_csv(folder / "training.csv", index=False)


def write_csv(folder, name):
    """A file of about the size in its name: a station, two times, a lead, and 4 or 51 floats."""
    style, megabytes = name.split("_")
    members = 50 if style == "wide" else 3
    row = np.arange(int(megabytes) * 10**6 // (50 + 6 * (members + 1)))
    run = pd.Timestamp("2015-01-01") + pd.to_timedelta(row // 200 * 12, unit="h")
    lead = (row % 10 + 1) * 6
    values = np.random.default_rng(0).normal(10, 8, (len(row), members + 1)).round(2)
    values[::50, 0] = np.nan
    keys = {
        "station": [f"{3000 + number:05d}" for number in row // 10 % 20],
        "init_time": run,
        "valid_time": run + pd.to_timedelta(lead, unit="h"),
        "lead_hours": lead,
    }
    numbers = pd.DataFrame(values, columns=["obs", *(f"m{at}" for at in range(members))])
    table = pd.concat([pd.DataFrame(keys), numbers], axis=1)
    table.to_csv(folder / f"{name}.csv", index=False, **CSV_STYLES[style])


def write_archive(folder, rows):
    """A Parquet file for each of 10 groups of stations: 1,000 days and 30 predictors."""
    (folder := folder / f"archive_{rows}").mkdir()
    rng = np.random.default_rng(0)
    for part, row in enumerate(np.split(np.arange(rows), 10)):
        x = rng.standard_normal((30, len(row)), dtype=np.float32)
        station = row // 1000
        mean = 5 * x[0] + np.sin(station) + x[1] * x[2] + np.abs(x[3])
        columns = {
            "station": station,
            "valid_time": pd.Timestamp("2020") + pd.to_timedelta(row % 1000, unit="D"),
            "obs": rng.normal(mean, np.exp(0.3 * x[4])),
        }
        table = pd.DataFrame(columns | {f"x{at}": own for at, own in enumerate(x)})
        table.to_parquet(folder / f"{part}.parquet", index=False)


def write_grid(folder, leads):
    """A million points and 50 members, in single precision."""
    import netCDF4

    rng = np.random.default_rng(0)
    axes = {
        "step": 6 * np.arange(1, leads + 1),
        "number": np.arange(50),
        "latitude": np.linspace(65, 35, 1000),
        "longitude": np.linspace(-15, 30, 1000),
    }
    with netCDF4.Dataset(folder / f"grid_{leads}.nc", "w") as file:
        for name, ticks in axes.items():
            file.createDimension(name, len(ticks))
            file.createVariable(name, ticks.dtype, name)[:] = ticks
        file.createVariable("time", "i4").setncatts({"units": "days since 2020-01-01"})
        file["time"][...] = 0
        field = file.createVariable("t2m", "f4", tuple(axes), fill_value=np.nan)
        field.units = "K"
        for lead in range(leads):
            weather = 277 + 3 * rng.standard_normal((1000, 1000), np.float32)
            field[lead] = weather + 0.5 * rng.standard_normal((50, 1000, 1000), np.float32)


def command_for(job, folder, repeats, release):
    if job == "bayespp_fit":
        files = (
            ROOT / "models" / "axams_mos_forest.toml",
            folder / "training.csv",
            "-o",
            folder / "model.bpp",
        )
        return [sys.executable, "-m", "bayespp", "fit", *files]
    if job == "import_jax_pandas":
        return [sys.executable, "-c", "import jax, pandas"]
    if job.startswith(R_PACKAGES):
        return ["Rscript", HERE / "peers.R", job, folder, str(repeats)]
    scripts = release / "experiments" if release and job in RELEASE_JOBS else HERE
    return [sys.executable, scripts / "benchmark_jobs.py", job, folder, str(repeats)]


def measure(job, folder, repeats, release=None):
    command = command_for(job, folder, repeats, release)
    if not shutil.which(command[0]):
        return {"skipped": "R is not installed"}
    environment = os.environ | {
        "BAYESPP_PROGRESS": "0",
        "BAYESPP_CACHE": "1",
        "XDG_CACHE_HOME": str(folder),
        "PYTHONPATH": str(release or ROOT),
    }
    start = time.perf_counter()
    process = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, env=environment, cwd=folder
    )
    whole, last = time.perf_counter() - start, ["", *process.stdout.splitlines()][-1]
    result = json.loads(last) if last.startswith("{") else {"seconds": [whole]}
    if process.returncode or "skipped" in result:
        return {"skipped": result.get("skipped", "it failed")}
    first, *later = result["seconds"]
    figures = {"first call": first, "later calls": pd.Series(later or [first]).median()}
    return (
        figures
        | {"process": whole, "peak MB": result.get("peak", float("nan"))}
        | result.get("more", {})
    )


def run_case(case, folder, rounds, release):
    jobs = {}
    for job, repeats in CASES[case].items():
        jobs[job] = partial(measure, job, folder, repeats)
        if release and job in RELEASE_CAN_RUN:
            jobs[f"{job} in 1.0.0"] = partial(measure, job, folder, repeats, release)
    for name, run in jobs.items():
        if name.startswith(("cached:", "bayespp_fit")):
            print(f"\n{name} with an empty cache: {run().get('process', np.nan):.2f} s")
    records = []
    for _ in range(rounds):
        for name, run in list(jobs.items()):
            if "skipped" in (result := run()):
                print(f"\nSkipping {name}: {result['skipped']}.")
                del jobs[name]
            else:
                records.append({"job": name} | result)
    table = pd.DataFrame(records).groupby("job", sort=False).median()
    table.insert(2, "ratio", table["later calls"] / table["later calls"].iloc[0])
    return table


def main():
    arguments = parser(__doc__)
    arguments.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--stations", type=int, default=95, help="of the case `network`")
    arguments.add_argument("--release", type=lambda text: Path(text).resolve(), metavar="FOLDER")
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_tables(options.data, folder, options.stations)
        for case in options.cases or CASES:
            if case.startswith("read_"):
                write_csv(folder, case.removeprefix("read_"))
            for rows in ARCHIVE_ROWS if case == "neural_scaling" else ():
                write_archive(folder, rows)
            if case.startswith("grid"):
                write_grid(folder, 1 if case == "grid" else 10)
            show(f"{case} (seconds)", run_case(case, folder, options.rounds, options.release), 3)


if __name__ == "__main__":
    main()

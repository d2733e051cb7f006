"""The Python jobs that benchmark.py times, each in a process of its own.

A job prepares its data and returns the work to time. The work may return further figures.
"""

import importlib.util
import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import spec

import bayespp as bpp

PEERS = {"qf": "quantile_forest", "ngboost": "ngboost", "torch": "torch"}
LEVELS = np.arange(1, 100) / 100
ISSUED = pd.Timestamp("2020-01-22", tz="UTC")
FOLDER = Path()


def peak_megabytes():
    """From /proc, because `getrusage` inherits the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def table(name):
    return pd.read_parquet(FOLDER / f"{name}.parquet")


def on_axams(name, **changes):
    model, rows = spec(f"axams_{name}", exclude=[], **changes), table("axams")
    return lambda: model.fit(rows[:744]).predict(rows[744:]).quantile(LEVELS)


def mos_forest():
    return on_axams("mos_forest")


def cached(job):
    bpp.keep_compiled()
    return globals()[job]()


def surfrad(kind):
    """By station, with 100 trees. The last quarter of the days is forecast."""
    rows = table("surfrad")
    is_early = rows.valid_time < rows.valid_time.quantile(0.75)
    model = {
        "MOSForest": bpp.MOSForest("obs ~ fc", family="censored_normal", trees=100, by="station"),
        "QuantileForest": bpp.QuantileForest("obs", trees=100, by="station"),
    }[kind]
    return lambda: model.fit(rows[is_early]).predict(rows[~is_early]).quantile(LEVELS)


def adaptive():
    rows = bpp.simulate.temperature(200, 1000)
    is_early = rows.valid_time < rows.valid_time.quantile(0.8)
    model = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean | ens_sd", by="station"))
    return lambda: model.fit(rows[is_early]).predict(rows[~is_early]).quantile([0.1, 0.5, 0.9])


def million_rows():
    location, log_scale, y = np.random.default_rng(0).normal(size=(3, 10**6))
    return location, np.exp(0.2 * log_scale), y


def million_scores():
    location, scale, y = million_rows()
    forecast = bpp.Forecast.from_parameters("normal", location, scale)
    return lambda: (forecast.crps(y), forecast.log_score(y), forecast.pit(y))


def scipy_million_scores():
    from scipy.stats import norm

    location, scale, y = million_rows()

    def work():
        z = (y - location) / scale
        pit = norm.cdf(z)
        crps = scale * (z * (2 * pit - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        return crps, -norm.logpdf(y, location, scale), pit

    return work


def quantile_forest():
    return on_axams("quantile_forest", trees=100)


def boosting():
    return on_axams("boosted_gamlss", iterations=200, patience=200)


def qf_axams():
    from quantile_forest import RandomForestQuantileRegressor

    x = table("axams")
    y, forest = (
        x.pop("robs"),
        RandomForestQuantileRegressor(
            100, max_features=27, min_samples_leaf=5, max_samples_leaf=None, n_jobs=2
        ),
    )
    return lambda: forest.fit(x[:744], y[:744]).predict(x[744:], list(LEVELS), weighted_leaves=True)


def ngboost_axams():
    """As many iterations and folds as `boosting`, then a fit to all rows."""
    from ngboost import NGBRegressor

    rows = table("axams")[:744]
    y, x, fold = rows.pop("robs").to_numpy(), rows.to_numpy(), np.arange(744) * 5 // 744

    def work():
        for held in range(6):
            scored = {"X_val": x[fold == held], "Y_val": y[fold == held]} if held < 5 else {}
            NGBRegressor(n_estimators=200, verbose=False).fit(
                x[fold != held], y[fold != held], **scored
            )

    return work


def network():
    def work():
        rows = bpp.read(FOLDER / "network.csv")
        early = rows.groupby("station").cumcount() < 744
        model = spec("axams_default_forest", exclude=[], by="station")
        model.fit(rows[early]).predict(rows[~early]).quantile(LEVELS)

    return work


def grid(leads):
    """The mean, three quantiles and a chance."""
    fit = bpp.EMOS("obs ~ ens_mean | ens_sd", members="t2m").fit(bpp.simulate.grid(members=50))
    output = FOLDER / "ours.nc"
    return lambda: fit.predict(FOLDER / f"grid_{leads}.nc").write(output, thresholds=[273.15])


def xarray_grid(leads):
    """The mean, the spread, and three more fields that cost next to nothing."""
    import xarray

    def work():
        with xarray.open_dataset(FOLDER / f"grid_{leads}.nc") as dataset:
            members = dataset.t2m.load()
        mean, spread = members.mean("number"), members.std("number")
        fields = {"mean": mean, "spread": spread} | {f"q{z}": mean + z * spread for z in range(3)}
        xarray.Dataset(fields).to_netcdf(FOLDER / "theirs.nc")

    return work


def wide_forest(rows):
    data = bpp.simulate.rain(days=rows * 11 // 10, noise_columns=47)
    model = bpp.MOSForest("rain ~ ens_mean", family="censored_normal", trees=100)
    return lambda: model.fit(data[:rows]).predict(data[rows:])


def forest_4000():
    return wide_forest(4000)


def forest_40000():
    return wide_forest(40_000)


def windows():
    rows, model = table("hannover"), bpp.SlidingWindow("obs ~ ens_mean | ens_sd")
    return lambda: model.fit(rows[:-731]).predict(rows[-731:])


def scipy_loop(samples, with_gradient):
    """BFGS on the normal likelihood, in plain NumPy, from the raw forecast."""
    from scipy.optimize import minimize

    def loss(theta, y, mean, sd):
        log_scale = theta[2] + theta[3] * sd
        z = (y - theta[0] - theta[1] * mean) * (precision := np.exp(-log_scale))
        value = np.sum(log_scale + z * z / 2)
        if not with_gradient:
            return value
        a, b = -z * precision, 1 - z * z
        return value, np.array([a.sum(), a @ mean, b.sum(), b @ sd])

    arrays = [
        tuple(rows[name].to_numpy() for name in ("obs", "ens_mean", "ens_sd")) for rows in samples
    ]
    return lambda: [
        minimize(loss, [0, 1, 0, 0], own, "BFGS", with_gradient or None) for own in arrays
    ]


def scipy_windows(with_gradient=False):
    rows = table("hannover")
    return scipy_loop(
        [rows[day - 40 : day] for day in range(len(rows) - 731, len(rows))], with_gradient
    )


def scipy_windows_gradient():
    return scipy_windows(True)


def smooth():
    rows, model = table("hannover")[:-731], spec("smooth", by=None)
    return lambda: model.fit(rows)


def nuts():
    from numpyro.diagnostics import effective_sample_size

    rows, model = table("hannover")[:-731], spec("smooth", by=None, method="mcmc")

    def work():
        fit = model.fit(rows)
        return lambda: {"effective draws": least_effective(fit)}

    def least_effective(fit):
        eta = fit.design.full_matrix(rows, 0).predictors(np.concatenate(fit.draws).T)
        location, log_scale = eta.transpose(0, 2, 1).reshape(2, *fit.draws.shape[:2], -1)
        scale = np.exp(log_scale)
        return float(min(effective_sample_size(location).min(), effective_sample_size(scale).min()))

    return work


POOLED = {
    "intercepts": "obs ~ c + random(station)",
    "slopes": "obs ~ c + random(station) + random(station, by=c)",
    "scales": "obs ~ c + random(station) + random(station, by=c) | random(station)",
}


def pooled(name):
    rows = table("northwest")
    return lambda: bpp.EMOS(POOLED[name]).fit(rows)


def stations(count):
    rows = bpp.simulate.temperature(int(count), days=365)
    formula = "obs ~ random(station) + random(station, by=ens_mean) | ens_sd + random(station)"
    return lambda: bpp.EMOS(formula).fit(rows)


def least_effective_draws(quantities):
    from bayespp.inference.bayesian.diagnostics import diagnose_chains

    r_hat, effective = diagnose_chains(np.dstack(quantities))
    return {"effective draws": float(effective.min()), "R-hat": float(r_hat.max())}


def pooled_nuts():
    rows = table("northwest")

    def work():
        fit = bpp.EMOS(POOLED["intercepts"], method="mcmc").fit(rows)
        return lambda: least_effective_draws([fit.draws, fit.sd_draws])

    return work


def numpyro_pooled():
    """Non-centred, with a centred predictor and response, on both cores and in float32."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    numpyro.set_host_device_count(2)
    rows = table("northwest")
    codes, names = pd.factorize(rows.station)

    def model(x, y):
        intercept = numpyro.sample("intercept", distributions.Normal(0, 10))
        slope = numpyro.sample("slope", distributions.Normal(1, 1))
        scale = numpyro.sample("scale", distributions.HalfNormal(5))
        sd = numpyro.sample("sd", distributions.HalfNormal(3))
        white = numpyro.sample("white", distributions.Normal(0, 1).expand([len(names)]))
        effect = numpyro.deterministic("effect", sd * white)
        numpyro.sample(
            "y", distributions.Normal(intercept + slope * x + effect[codes], scale), obs=y
        )

    def work():
        sampler = infer.MCMC(
            infer.NUTS(model), num_warmup=500, num_samples=2000, num_chains=2, progress_bar=False
        )
        sampler.run(
            jax.random.PRNGKey(0), rows.c.to_numpy(), (rows.obs - rows.obs.mean()).to_numpy()
        )
        draws = sampler.get_samples(group_by_chain=True)
        kept = [np.asarray(values) for name, values in draws.items() if name != "white"]
        return lambda: least_effective_draws(kept)

    return work


def censored_nuts(base):
    rows = table("axams")
    model = bpp.EMOS(
        "robs ~ tppow_mean | log(tppow_sprd + 0.001)", family=f"censored_{base}", method="mcmc"
    )
    return lambda: model.fit(rows)


def fifty_stations():
    model = spec("smooth", by=None, method="mcmc", draws=100, warmup=100)

    def work():
        peaks = []
        for seed in range(50):
            model.fit(bpp.simulate.temperature(days=1100 + 7 * seed, seed=seed))
            peaks.append(peak_megabytes())
        return lambda: {"peak MB after 10 stations": peaks[9], "after 50": peaks[-1]}

    return work


def scenario():
    data = bpp.simulate.multi_model()
    recent = data.valid_time.between(ISSUED - pd.Timedelta(days=14), ISSUED, inclusive="right")
    return data[recent], data[data.init_time == ISSUED]


def blend(name="blend_paper"):
    (past, now), model = scenario(), spec(name)
    return lambda: model.fit(past).predict(now).quantile(LEVELS)


def qf_blend():
    from quantile_forest import RandomForestQuantileRegressor

    past, now = scenario()
    sources = pd.concat([past, now]).groupby(["model", "member"]).ngroup().to_numpy()
    x, new = np.split(
        np.column_stack([sources, np.append(past.lead_hours, now.lead_hours)]), [len(past)]
    )
    forest = RandomForestQuantileRegressor(
        250, max_features=1, max_samples=128, max_samples_leaf=None, n_jobs=2
    )
    return lambda: forest.fit(x, past.obs - past.forecast).predict(
        new, list(LEVELS), weighted_leaves=True
    )


def grouped(groups):
    data, model = (
        bpp.simulate.temperature(groups, 1000),
        bpp.EMOS("obs ~ ens_mean | ens_sd", by="station"),
    )

    def work():
        fit = model.fit(data)
        return lambda: load_and_predict(fit)

    def load_and_predict(fit):
        fit.save(FOLDER / "groups.bpp")
        start = time.perf_counter()
        bpp.load(FOLDER / "groups.bpp").predict(data[999::1000]).quantile([0.1, 0.5, 0.9])
        return {"seconds to load and predict a day": time.perf_counter() - start}

    return work


def groups_1000():
    return grouped(1000)


def groups_10000():
    return grouped(10_000)


def scipy_200_groups(with_gradient=False):
    return scipy_loop(
        [rows for _, rows in bpp.simulate.temperature(200, 1000).groupby("station")], with_gradient
    )


def scipy_200_groups_gradient():
    return scipy_200_groups(True)


def on_surfrad(output):
    return bpp.Network("obs ~ fc", family="censored_normal", output=output), table("surfrad")


def neural(output):
    model, rows = on_surfrad(output)

    def work():
        fit = model.fit(rows)
        return lambda: {"held-out CRPS": fit.learning_curve.held_out.min()}

    return work


def torch_neural(output, how):
    import torch_networks

    from bayespp.methods.network.training import NetworkTrainingSetup

    model, rows = on_surfrad(output)
    fit = model.fit(rows)  # for its shape, and the round at which it stopped
    setup = NetworkTrainingSetup.from_table(model, fit._prepare(rows), len(rows))

    def work():
        rounds = len(fit.loss_history.training_loss)
        crps = torch_networks.train(setup, fit.shape, rounds, together=how == "together")
        return lambda: {"held-out CRPS": crps}

    return work


def neural_folder(rows):
    def work():
        fit = bpp.Network("obs ~ x0").fit(FOLDER / f"archive_{rows}")
        return lambda: {"held-out CRPS": fit.learning_curve.held_out.min()}

    return work


def with_added_memory(read):
    before = peak_megabytes()

    def work():
        read()
        return lambda: {"added peak MB": peak_megabytes() - before}

    return work


def read_csv(name):
    read = bpp.read  # loads its modules
    return with_added_memory(lambda: read(FOLDER / f"{name}.csv"))


def pandas_csv(name):
    style = {"sep": ";", "decimal": ","} if name.startswith("semicolons") else {}
    return with_added_memory(lambda: pd.read_csv(FOLDER / f"{name}.csv", **style))


def main(job, repeats):
    package = PEERS.get(job.split("_")[0])
    if package and not importlib.util.find_spec(package):
        return {"skipped": f"{package} is not installed"}
    warnings.simplefilter("ignore")
    name, *arguments = job.split(":")
    work, seconds = globals()[name](*arguments), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return {
        "seconds": seconds,
        "peak": peak_megabytes(),
        "more": result() if callable(result) else {},
    }


if __name__ == "__main__":
    FOLDER = Path(sys.argv[2])
    print(json.dumps(main(sys.argv[1], int(sys.argv[3]))))

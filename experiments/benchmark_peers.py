"""Speed benchmarks for the other Python packages with which bayespp is compared.

Each job here does about the same work as one of bayespp's jobs in `benchmark_jobs.py`, which also
runs them. A job takes the folder of input files, prepares its data, and returns the workload, which
is the function to be timed. If the workload returns another function, that one is called after the
timing has ended, and returns further measurements to report.

Every job imports its package itself, so that the other jobs neither need it nor pay for loading it.
The table "axams" is from a station in Austria. Its column `robs` is the observed rain, and all
other columns are predictors. The tables "hannover" and "northwest" (the Pacific Northwest) have the
observed temperature `obs`. In the latter, `centred_fc` is the forecast minus its overall mean.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmark_common import (
    AXAMS_TRAINING_ROWS,
    HANNOVER_TEST_ROWS,
    PERCENTILE_LEVELS,
    ExtraMeasurements,
    Workload,
    read_table,
    report_added_memory,
    simulate_blend_tables,
    simulate_normal_forecasts,
    summarize_chains,
)

import bayespp as bpp

CORES = 2  # The times in `docs/results.md` were measured on this many cores.


def quantile_forest_axams(folder: Path) -> Workload:
    """Time a forest of 100 trees from the package `quantile-forest`, for rain at Axams."""
    from quantile_forest import RandomForestQuantileRegressor

    x = read_table(folder, "axams")
    y = x.pop("robs")
    # Like the forests of bayespp's jobs, it tries a third of the 80 predictors at each node.
    forest = RandomForestQuantileRegressor(
        100, max_features=27, min_samples_leaf=5, max_samples_leaf=None, n_jobs=CORES
    )

    def workload() -> np.ndarray:
        forest.fit(x[:AXAMS_TRAINING_ROWS], y[:AXAMS_TRAINING_ROWS])
        levels = list(PERCENTILE_LEVELS)
        return forest.predict(x[AXAMS_TRAINING_ROWS:], levels, weighted_leaves=True)

    return workload


def quantile_forest_blend(folder: Path) -> Workload:
    """Time a quantile forest of forecast errors, with the package `quantile-forest`.

    This is the first step of the method of Kirkwood et al. (2021) for blending, or averaging, the
    forecasts of several weather models. The forest learns a forecast's error from two predictors:
    its lead time, and an integer code for its weather model and ensemble member.
    """
    from quantile_forest import RandomForestQuantileRegressor

    # These are past forecasts of several weather models, and the latest runs.
    past, latest = simulate_blend_tables()
    rows = pd.concat([past, latest])
    # The column `model` names the weather model, and `forecast` holds its forecast of `obs`.
    source_codes = rows.groupby(["model", "member"]).ngroup()
    x_past, x_latest = np.split(np.column_stack([source_codes, rows.lead_hours]), [len(past)])
    forest = RandomForestQuantileRegressor(
        250, max_features=1, max_samples=128, max_samples_leaf=None, n_jobs=CORES
    )

    def workload() -> np.ndarray:
        forest.fit(x_past, past.obs - past.forecast)
        return forest.predict(x_latest, list(PERCENTILE_LEVELS), weighted_leaves=True)

    return workload


def ngboost_axams(folder: Path) -> Workload:
    """Time NGBoost for rain at Axams, with 200 iterations in each of five folds and a final fit.

    The folds match the cross-validation by which bayespp's boosting chooses its iteration count.
    """
    from ngboost import NGBRegressor

    train = read_table(folder, "axams")[:AXAMS_TRAINING_ROWS]
    y = train.pop("robs").to_numpy()
    x = train.to_numpy()
    folds = 5
    fold_of_row = np.arange(len(y)) * folds // len(y)

    def workload() -> None:
        for fold in range(folds):
            is_test = fold_of_row == fold
            model = NGBRegressor(n_estimators=200, verbose=False)
            model.fit(x[~is_test], y[~is_test], X_val=x[is_test], Y_val=y[is_test])
        NGBRegressor(n_estimators=200, verbose=False).fit(x, y)

    return workload


def scipy_regressions(tables: list[pd.DataFrame], with_gradient: bool) -> Workload:
    """Return a workload that fits one normal regression to each table, with SciPy's BFGS.

    The location is θ₀ + θ₁ · ens_mean and the log scale is θ₂ + θ₃ · ens_sd, where the two columns
    are the ensemble's mean and standard deviation. The search starts with the location at the
    ensemble mean and the scale at 1.

    Args:
        tables: the training rows of each regression.
        with_gradient: whether to use an analytical gradient instead of finite differences.
    """
    from scipy.optimize import minimize

    def negative_log_likelihood(
        theta: np.ndarray, y: np.ndarray, mean: np.ndarray, sd: np.ndarray
    ) -> float | tuple[float, np.ndarray]:
        """Return Σ (log scale + z² / 2) for the standardized residuals z, and any gradient."""
        log_scale = theta[2] + theta[3] * sd
        inverse_scale = np.exp(-log_scale)
        z = (y - theta[0] - theta[1] * mean) * inverse_scale
        value = np.sum(log_scale + z * z / 2)
        if not with_gradient:
            return value
        d_location, d_log_scale = -z * inverse_scale, 1 - z * z
        gradient = [d_location.sum(), d_location @ mean, d_log_scale.sum(), d_log_scale @ sd]
        return value, np.array(gradient)

    samples = [
        (table.obs.to_numpy(), table.ens_mean.to_numpy(), table.ens_sd.to_numpy())
        for table in tables
    ]
    jacobian = True if with_gradient else None
    return lambda: [
        minimize(negative_log_likelihood, [0, 1, 0, 0], sample, method="BFGS", jac=jacobian)
        for sample in samples
    ]


def scipy_sliding_windows(folder: Path, with_gradient: bool = False) -> Workload:
    """Time one regression on the previous 40 days for each test day at Hannover."""
    rows = read_table(folder, "hannover")
    test_days = range(len(rows) - HANNOVER_TEST_ROWS, len(rows))
    return scipy_regressions([rows[day - 40 : day] for day in test_days], with_gradient)


def scipy_station_regressions(folder: Path, with_gradient: bool = False) -> Workload:
    """Time one regression for each of 200 simulated stations with 1,000 days."""
    data = bpp.simulate.temperature(200, 1000)
    return scipy_regressions([rows for _, rows in data.groupby("station")], with_gradient)


def scipy_scores(folder: Path) -> Workload:
    """Time three scores of a million normal forecasts, computed from their formulas with SciPy.

    They are the continuous ranked probability score (Gneiting et al. 2005), the log score and the
    probability integral transform.
    """
    from scipy.stats import norm

    location, scale, observed = simulate_normal_forecasts()

    def workload() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = (observed - location) / scale
        pit = norm.cdf(z)
        crps = scale * (z * (2 * pit - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        return crps, -norm.logpdf(observed, location, scale), pit

    return workload


def numpyro_random_intercepts(folder: Path) -> Workload:
    """Time NumPyro's No-U-Turn Sampler on a temperature regression with station intercepts.

    The model is written as an experienced user would write it. It has a non-centred
    parameterization and a centred predictor and response, and runs in float32 with one chain per
    core.
    """
    import jax
    import numpyro
    from numpyro import distributions, infer

    numpyro.set_host_device_count(CORES)
    rows = read_table(folder, "northwest")
    station_codes, stations = pd.factorize(rows.station)

    def model(x: np.ndarray, y: np.ndarray) -> None:
        """Declare y ~ N(intercept + slope · x + station effect, scale²), with weak priors."""
        intercept = numpyro.sample("intercept", distributions.Normal(0, 10))
        slope = numpyro.sample("slope", distributions.Normal(1, 1))
        scale = numpyro.sample("scale", distributions.HalfNormal(5))
        sd = numpyro.sample("sd", distributions.HalfNormal(3))
        standard_normal = distributions.Normal(0, 1).expand([len(stations)])
        effect = numpyro.deterministic("effect", sd * numpyro.sample("whitened", standard_normal))
        location = intercept + slope * x + effect[station_codes]
        numpyro.sample("y", distributions.Normal(location, scale), obs=y)

    def workload() -> ExtraMeasurements:
        sampler = infer.MCMC(
            infer.NUTS(model),
            num_warmup=500,
            num_samples=2000,
            num_chains=CORES,
            progress_bar=False,
        )
        centred_obs = rows.obs - rows.obs.mean()
        sampler.run(jax.random.PRNGKey(0), rows.centred_fc.to_numpy(), centred_obs.to_numpy())
        samples = sampler.get_samples(group_by_chain=True)
        # JAX runs asynchronously. Converting to NumPy makes the timing wait for the sampler.
        draws = [np.asarray(values) for name, values in samples.items() if name != "whitened"]
        return lambda: summarize_chains(draws)

    return workload


def xarray_grid(folder: Path, leads: str) -> Workload:
    """Time xarray reading a gridded ensemble with `leads` lead times, and writing five fields.

    The fields are the ensemble's mean and standard deviation, and the mean plus 0, 1 and 2 standard
    deviations. bayespp's forecast of the grid has as many fields, and can hardly take less work.
    """
    import xarray

    def workload() -> None:
        with xarray.open_dataset(folder / f"grid_{leads}.nc") as dataset:
            members = dataset.t2m.load()  # This is the temperature at 2 m.
        mean, spread = members.mean("number"), members.std("number")  # "number" is the member.
        fields = {"mean": mean, "spread": spread} | {f"q{z}": mean + z * spread for z in range(3)}
        xarray.Dataset(fields).to_netcdf(folder / "xarray_output.nc")

    return workload


def pandas_read_csv(folder: Path, name: str) -> Workload:
    """Time `pandas.read_csv` on `<name>.csv`. Unlike bayespp, it must be told the separators."""
    options: dict[str, Any] = {"sep": ";", "decimal": ","} if name.startswith("semicolons") else {}
    return report_added_memory(lambda: pd.read_csv(folder / f"{name}.csv", **options))

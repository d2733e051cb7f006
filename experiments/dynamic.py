"""Measure the cost of the term `walk`, and the coverage of credible bands under shared errors.

    python experiments/dynamic.py [PART ...]

The script needs no data. Its results are in the section "Bayesian models" of `docs/results.md`. The
parts are these, and all of them run by default:

    scaling   How does the time to fit a random walk grow with the number of days?
    sampling  How many effective draws per second does the No-U-Turn Sampler (NUTS) give for a walk
              over 2,000 days, compared with the same model written in plain NumPyro?
    coverage  How often does the 95 % band of a seasonal term contain the truth, if hourly rows
              share a persistent daily error?
"""

import argparse
import time
import warnings
from collections.abc import Callable

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from common import print_table
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy.signal import lfilter
from tqdm import trange

import bayespp as bpp

WALK = "obs ~ fc + walk(valid_time)"
# Both samplers get these priors and settings.
PRIORS = {
    "intercept": "normal(0, 5)",
    "fc": "normal(1, 1)",
    "log_scale:intercept": "normal(0, 1)",
    "sd(*)": "half_normal(0.2)",
}
CHAINS, WARMUP, DRAWS = 2, 500, 1000


def drifting_bias(days: int) -> pd.DataFrame:
    """Simulate daily forecasts `fc`, whose bias is a random walk with steps of 0.05."""
    rng = np.random.default_rng(0)
    fc = rng.normal(10, 5, days)
    obs = fc + rng.normal(0, 0.05, days).cumsum() + rng.normal(0, 1, days)
    times = pd.date_range("1960-01-01", periods=days)
    return pd.DataFrame({"valid_time": times, "fc": fc, "obs": obs})


def seconds_to_fit(model: bpp.Model, table: pd.DataFrame, repeats: int) -> float:
    """Return the median time of several fits, after one that compiles the code."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        model.fit(table)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def measure_scaling() -> None:
    """Time fits to 200, 2,000 and 20,000 days. NUTS runs a fixed number of iterations."""
    two_terms = f"{WALK} + ar(valid_time)"
    models = {
        "walk": (bpp.EMOS(WALK), 5),
        "walk and ar": (bpp.EMOS(two_terms), 3),
        "walk by NUTS": (bpp.EMOS(WALK, method="mcmc", chains=2, warmup=150, draws=150), 1),
    }
    rows = {}
    for name, (model, repeats) in models.items():
        seconds = [seconds_to_fit(model, drifting_bias(n), repeats) for n in (200, 2000, 20000)]
        rows[name] = [*seconds, seconds[1] / seconds[0], seconds[2] / seconds[1]]
    columns = ["200 days", "2,000 days", "20,000 days", "first ratio", "second ratio"]
    print_table("Seconds to fit", pd.DataFrame(rows, columns).T, 2)


def plain_model(table: pd.DataFrame, is_centred: bool) -> Callable[[], None]:
    """Return the regression as NumPyro code that samples the walk's values, or else its steps."""

    def model() -> None:
        intercept = numpyro.sample("intercept", distributions.Normal(0, 5))
        slope = numpyro.sample("fc", distributions.Normal(1, 1))
        scale = jnp.exp(numpyro.sample("log_scale", distributions.Normal(0, 1)))
        sd = numpyro.sample("sd", distributions.HalfNormal(0.2))
        if is_centred:
            walk = numpyro.sample("walk", distributions.GaussianRandomWalk(sd, len(table)))
        else:
            steps = numpyro.sample("steps", distributions.Normal().expand([len(table)]))
            walk = numpyro.deterministic("walk", sd * jnp.cumsum(steps))
        location = intercept + slope * table.fc.to_numpy() + walk
        numpyro.sample("obs", distributions.Normal(location, scale), obs=table.obs.to_numpy())

    return model


def measure_sampling() -> None:
    """Compare the smallest bulk effective sample size per second, with and without compilation."""
    table = drifting_bias(2000)
    model = bpp.EMOS(WALK, method="mcmc", priors=PRIORS, chains=CHAINS, warmup=WARMUP, draws=DRAWS)
    plain_samplers = {
        name: MCMC(
            NUTS(plain_model(table, is_centred)),
            num_warmup=WARMUP,
            num_samples=DRAWS,
            num_chains=CHAINS,  # `main` gives each chain a device, so that they run in parallel.
            progress_bar=False,
        )
        for name, is_centred in {"GaussianRandomWalk": True, "sum of steps": False}.items()
    }

    def sample(name: str) -> tuple[float, dict[str, np.ndarray]]:
        """Run one sampler, and return its seconds and its draws."""
        start = time.perf_counter()
        if name == "bayespp":
            fit = model.fit(table)
            seconds = time.perf_counter() - start
            draws = fit.posterior["posterior"].rename({"sd(walk(valid_time))": "sd"})
        else:
            plain_samplers[name].run(jax.random.PRNGKey(0))
            draws = jax.device_get(plain_samplers[name].get_samples(group_by_chain=True))
            seconds = time.perf_counter() - start
        return seconds, {site: np.asarray(draws[site]) for site in draws if site != "steps"}

    rows = {}
    for name in "bayespp", *plain_samplers:
        (first, _), (second, draws) = sample(name), sample(name)
        sizes = arviz.ess(arviz.convert_to_dataset(draws))
        smallest = min(float(sizes[site].min()) for site in draws)
        rows[name] = {
            "mean of sd": draws["sd"].mean(),
            "smallest effective size": smallest,
            "first run, s": first,
            "second run, s": second,
            "per second, first": smallest / first,
            "per second, second": smallest / second,
        }
    print_table("A walk over 2,000 days", pd.DataFrame(rows).T, 3)


def hourly_rows(seed: int, amplitude: float) -> pd.DataFrame:
    """Simulate a year at four stations, which share a daily error with an autocorrelation of 0.7.

    The column `bias` is the true seasonal bias, which is a sine wave of the given amplitude.
    """
    rng = np.random.default_rng([2, seed])
    times = pd.date_range("2021-01-01", periods=365 * 24, freq="h")
    daily_error = np.repeat(lfilter([1], [1, -0.7], rng.normal(0, 0.7, 365)), 24)
    bias = amplitude * np.sin(np.linspace(0, 2 * np.pi, len(times)) + rng.uniform(0, 2 * np.pi))
    one_station = pd.DataFrame({"valid_time": times, "bias": bias, "shared": daily_error})
    table = pd.concat([one_station.assign(station=name) for name in "ABCD"], ignore_index=True)
    table["fc"] = rng.normal(10, 4, len(table))
    table["obs"] = table.fc + table.bias + table.pop("shared") + rng.normal(0, 0.7, len(table))
    return table


def measure_coverage() -> None:
    """Print the fraction of days on which the band contains the truth, over many simulations."""
    formula = "obs ~ offset(fc) + cyclic(valid_time)"
    by_nuts = bpp.EMOS(formula, method="mcmc", chains=2, warmup=150, draws=250, checks=False)
    models = {
        "default": (bpp.EMOS(formula, checks=False), 100),
        "shared_errors=False": (bpp.EMOS(formula, shared_errors=False, checks=False), 20),
        "by NUTS": (by_nuts, 8),
    }
    rows = {}
    for name, (model, trials) in models.items():
        for amplitude in 0.0, 0.3, 1.0, 2.0:
            covered = []
            for trial in trange(trials, mininterval=30):
                table = hourly_rows(trial + round(1000 * amplitude), amplitude)
                fit, days = model.fit(table), table[: 365 * 24 : 24]
                low, high = (fit.coefficients(days, quantile=p).intercept for p in (0.025, 0.975))
                covered.append(((low < days.bias) & (days.bias < high)).mean())
            error = np.std(covered) / np.sqrt(trials)
            rows[name, amplitude] = {"trials": trials, "coverage": np.mean(covered), "±": error}
    print_table("Coverage of 95 % bands, by seasonal amplitude", pd.DataFrame(rows).T, 3)


PARTS = {"scaling": measure_scaling, "sampling": measure_sampling, "coverage": measure_coverage}


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()  # bayespp always computes in double precision.
    warnings.simplefilter("ignore", bpp.ConvergenceWarning)
    for part in parts:
        PARTS[part]()


if __name__ == "__main__":
    main()

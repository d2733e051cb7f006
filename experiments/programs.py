"""Compare Programs that return their own likelihood with plain NumPyro models of the same data.

For each of four likelihoods, the script simulates stations that each have their own effect. It fits
a `bpp.Program` that uses `x.effect`, and the same model written with an ordinary NumPyro plate and
sampled by NumPyro's `MCMC`. It then reports:

- `posterior_z`: the largest difference between the posterior means of any parameter, including the
  stations' effects, in Monte Carlo standard errors.
- `known_z` and `new_z`: the same for the predictive probability of not exceeding the median
  observation, at new rows of the training stations and of new stations.
- `known_crps` and `new_crps`: the Program's continuous ranked probability score (CRPS) on those
  rows, divided by that of the true distribution. For a new station, the true distribution averages
  over the station's unknown effect.

    python experiments/programs.py

The script needs no data. A z below about 4 is consistent with chance, given how many are compared.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import create_parser, print_table
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive

import bayespp as bpp

STATIONS = 25
TRAINING_ROWS = 2000
TEST_ROWS = 1500
COMPARED_ROWS = 20  # The two models' forecasts are compared on this many test rows.
FORECAST_DRAWS = 400  # A Program's forecast averages over this many posterior draws.
TRUE_SAMPLES = 2000
TRUTH = {"intercept": 0.5, "slope": 0.6, "sd": 0.7}


class Likelihood(NamedTuple):
    """A distribution of the response with one extra parameter.

    Attributes:
        make: a function of the linear predictor and the extra parameter.
        prior: a function that returns the prior of the extra parameter.
        truth: the value of the extra parameter in the simulation.
    """

    make: Callable[[jax.Array, jax.Array], dist.Distribution]
    prior: Callable[[], dist.Distribution]
    truth: float


LIKELIHOODS = {
    "negative binomial": Likelihood(
        lambda eta, shape: dist.NegativeBinomial2(jnp.exp(eta), shape),
        lambda: dist.Exponential(0.2),
        truth=3.0,
    ),
    "beta": Likelihood(
        lambda eta, precision: dist.BetaProportion(jax.nn.sigmoid(eta), precision),
        lambda: dist.Exponential(0.05),
        truth=20.0,
    ),
    "zero-inflated": Likelihood(
        lambda eta, gate: dist.ZeroInflatedPoisson(gate, jnp.exp(eta)),
        lambda: dist.Beta(2, 2),
        truth=0.3,
    ),
    "ordered logistic": Likelihood(
        lambda eta, gap: dist.OrderedLogistic(eta, gap * jnp.array([-1.0, 0.0, 1.0])),
        lambda: dist.Exponential(1.0),
        truth=1.2,
    ),
}


def sample_parameters(likelihood: Likelihood) -> list[jax.Array]:
    """Sample the intercept, the slope, the sd of the effects and the extra parameter."""
    priors = {
        "intercept": dist.Normal(0, 2),
        "slope": dist.Normal(0, 1),
        "sd": dist.HalfNormal(1),
        "extra": likelihood.prior(),
    }
    return [numpyro.sample(name, prior) for name, prior in priors.items()]


def fit_program(likelihood: Likelihood, train: pd.DataFrame) -> bpp.Fit:
    """Fit the model as a Program."""

    def function(x):
        intercept, slope, sd, extra = sample_parameters(likelihood)
        effect = x.effect("effect", dist.Normal(0, sd), by="station")
        return likelihood.make(intercept + slope * x["x"] + effect, extra)

    return bpp.Program(function, "y", columns=["station", "x"]).fit(train)


def plain_model(likelihood: Likelihood, station: np.ndarray, x: np.ndarray, y=None) -> None:
    """Define the model in NumPyro. The station with the index `STATIONS` is a new one."""
    intercept, slope, sd, extra = sample_parameters(likelihood)
    with numpyro.plate("stations", STATIONS):
        effect = numpyro.sample("effect", dist.Normal(0, sd))
    if y is None:
        effect = jnp.append(effect, numpyro.sample("new_effect", dist.Normal(0, sd)))
    numpyro.sample("y", likelihood.make(intercept + slope * x + effect[station], extra), obs=y)


def draw_response(
    likelihood: Likelihood, x: np.ndarray, effect: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw from the true distribution, given each row's x and station effect."""
    eta = jnp.asarray(TRUTH["intercept"] + TRUTH["slope"] * x + effect)
    key = jax.random.PRNGKey(rng.integers(2**31))
    return np.asarray(likelihood.make(eta, likelihood.truth).sample(key))


def squared_standard_error(draws: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo variance of the mean of draws of shape (chains, draws, ...)."""
    return draws.var(axis=(0, 1)) / effective_sample_size(draws)


def evaluate(likelihood: Likelihood, rng: np.random.Generator) -> dict[str, float]:
    """Simulate one data set, fit both models to it, and return the results that are reported."""
    effects = rng.normal(0, TRUTH["sd"], STATIONS)

    def simulate(station: np.ndarray, effect: np.ndarray) -> pd.DataFrame:
        x = rng.normal(size=len(station))
        y = draw_response(likelihood, x, effect, rng)
        return pd.DataFrame({"station": station, "x": x, "y": y})

    station = np.arange(TRAINING_ROWS) % STATIONS
    train = simulate(station, effects[station])
    fit = fit_program(likelihood, train)
    sampler = MCMC(
        NUTS(plain_model),
        num_warmup=500,
        num_samples=2000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.PRNGKey(0), likelihood, station, train.x.to_numpy(), train.y.to_numpy())
    z_scores = []
    for name, plain in sampler.get_samples(group_by_chain=True).items():
        plain, program = np.asarray(plain), fit.posterior["posterior"][name].to_numpy()
        variance = squared_standard_error(plain) + squared_standard_error(program)
        difference = program.mean(axis=(0, 1)) - plain.mean(axis=(0, 1))
        z_scores.append(np.max(np.abs(difference) / np.sqrt(variance)))
    results = {"divergences": fit.diagnostics["divergences"], "posterior_z": max(z_scores)}

    known = np.arange(TEST_ROWS) % STATIONS
    new_effects = rng.normal(0, TRUTH["sd"], (TEST_ROWS, 1 + TRUE_SAMPLES))
    tests = {  # Each has the stations, and the effects for the observation and the true samples.
        "known": (known, effects[known, None] + 0 * new_effects),
        "new": (STATIONS + np.arange(TEST_ROWS), new_effects),
    }
    threshold = train.y.median()
    for name, (stations, effect) in tests.items():
        test = simulate(stations, effect[:, 0])
        forecast = fit.predict(test)
        true_samples = draw_response(likelihood, test.x.to_numpy()[:, None], effect[:, 1:], rng)
        true_crps = bpp.Forecast.from_members(true_samples).crps(test.y, fair=True).mean()
        results[f"{name}_crps"] = forecast.crps(test.y).mean() / true_crps

        # NumPyro simulates each posterior draw many times, which gives its probability.
        rows = test[:COMPARED_ROWS]
        repeats = np.tile(np.arange(COMPARED_ROWS), 200)
        arguments = np.minimum(stations[repeats], STATIONS), rows.x.to_numpy()[repeats]
        predictive = Predictive(plain_model, sampler.get_samples())
        simulated = np.asarray(predictive(jax.random.PRNGKey(1), likelihood, *arguments)["y"])
        probability = (simulated <= threshold).reshape(2, -1, 200, COMPARED_ROWS).mean(axis=2)
        variance = squared_standard_error(probability) + probability.var((0, 1)) / FORECAST_DRAWS
        difference = forecast[:COMPARED_ROWS].cdf(threshold) - probability.mean(axis=(0, 1))
        results[f"{name}_z"] = np.max(np.abs(difference) / np.sqrt(variance))
    return results


def main() -> None:
    """Run the comparison for each likelihood, and print one row for each."""
    create_parser(__doc__).parse_args()
    numpyro.enable_x64()
    rng = np.random.default_rng(0)
    results = {name: evaluate(likelihood, rng) for name, likelihood in LIKELIHOODS.items()}
    print_table("Programs against plain NumPyro", pd.DataFrame(results).T, digits=3)


if __name__ == "__main__":
    main()

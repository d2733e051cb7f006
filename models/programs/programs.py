"""Programs to copy from. Each has a spec of its name beside it:

bayespp fit models/programs/with_a_jump.toml DATA --import models/programs/programs.py -o m.bpp
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def with_a_jump(x, location, log_scale):
    """The weather model's bias changed when it was upgraded."""
    jump = numpyro.sample("jump", dist.Normal(0, 2))
    return location + jump * x["upgraded"], log_scale


def cold_bias(x, location, log_scale):
    """Below some forecast temperature in °C, as over snow, the bias and the scale differ."""
    threshold = numpyro.sample("threshold", dist.Normal(0, 3))
    bias = numpyro.sample("cold_bias", dist.Normal(0, 2))
    widening = numpyro.sample("cold_log_scale", dist.Normal(0, 0.5))
    cold = jax.nn.sigmoid(threshold - x["ens_mean"])
    return location + bias * cold, log_scale + widening * cold


def odd_stations(x, location, log_scale):
    """Station effects with heavy tails, so that a few odd stations do not loosen all the rest."""
    size = numpyro.sample("size", dist.HalfNormal(2))
    with numpyro.plate("stations", x.levels["station"]):
        effect = numpyro.sample("effect", dist.StudentT(4, 0, size))
    return location + effect[x["station"]], log_scale


def classic_emos(x, location, log_scale):
    """A variance of c² + d² s², as in Gneiting et al. (2005). The formula is the response alone."""
    a = numpyro.sample("a", dist.Normal(0, 10))
    b = numpyro.sample("b", dist.Normal(1, 0.5))
    c = numpyro.sample("c", dist.HalfNormal(3))
    d = numpyro.sample("d", dist.HalfNormal(3))
    return a + b * x["ens_mean"], jnp.log(jnp.hypot(c, d * x["ens_sd"]))

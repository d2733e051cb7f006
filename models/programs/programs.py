"""Example NumPyro functions for `bayespp.Program`, to copy and adapt.

A `Program` is a distributional regression that a function of yours extends. The function samples
its own parameters with NumPyro, and bayespp adds the likelihood. Each function has these arguments:

- `x` maps the name of each column in the model's `columns` to an array with one value per row. A
  column of labels arrives as integer codes, and `x.levels[name]` is its number of levels.
- `location` and `log_scale` are the two linear predictors of the model's formula, with one value
  per row. They are zero if the formula names only the response.

It returns the final location and log scale, or a NumPyro distribution. The columns `ens_mean` and
`ens_sd` are the mean and the standard deviation of the raw ensemble forecast.

This folder has a TOML specification for each function, with the same name. To fit one, run:

    bayespp fit models/programs/with_a_jump.toml DATA --import models/programs/programs.py -o m.bpp
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def with_a_jump(x, location, log_scale):
    """Add a step change in the bias, for a weather model that was upgraded during the record.

    The column `upgraded` is 0 for the forecasts before the upgrade, and 1 for those after it.
    """
    jump = numpyro.sample("jump", dist.Normal(0, 2))
    return location + jump * x["upgraded"], log_scale


def cold_bias(x, location, log_scale):
    """Let the bias and the scale differ in cold weather, as they may over snow.

    The change happens smoothly, as the forecast temperature in °C falls below an unknown threshold.
    """
    threshold = numpyro.sample("threshold", dist.Normal(0, 3))
    bias = numpyro.sample("cold_bias", dist.Normal(0, 2))
    log_scale_change = numpyro.sample("cold_log_scale", dist.Normal(0, 0.5))
    cold_weight = jax.nn.sigmoid(threshold - x["ens_mean"])
    return location + bias * cold_weight, log_scale + log_scale_change * cold_weight


def odd_stations(x, location, log_scale):
    """Add a bias for each station, drawn from a Student's t distribution with heavy tails.

    With normal effects, a few outlying stations would inflate the estimated variation between the
    stations, and so weaken the shrinkage of all the others.
    """
    effect_scale = numpyro.sample("size", dist.HalfNormal(2))
    effect = x.effect("effect", dist.StudentT(4, 0, effect_scale), by="station")
    return location + effect, log_scale


def station_counts(x, location, log_scale):
    """Model a count, such as that of lightning strikes, by a negative binomial regression.

    The formula's location is the logarithm of the expected count, and each station has an effect.
    """
    effect_sd = numpyro.sample("sd", dist.HalfNormal(1))
    effect = x.effect("effect", dist.Normal(0, effect_sd), by="station")
    shape = numpyro.sample("shape", dist.Exponential(0.2))
    return dist.NegativeBinomial2(jnp.exp(location + effect), shape)


def classic_emos(x, location, log_scale):
    """Define the original ensemble model output statistics (EMOS) of Gneiting et al. (2005).

    The mean is a + b · ens_mean, and the variance is c² + d² · ens_sd². This replaces both linear
    predictors, so the model's formula names only the response.
    """
    a = numpyro.sample("a", dist.Normal(0, 10))
    b = numpyro.sample("b", dist.Normal(1, 0.5))
    c = numpyro.sample("c", dist.HalfNormal(3))
    d = numpyro.sample("d", dist.HalfNormal(3))
    return a + b * x["ens_mean"], jnp.log(jnp.hypot(c, d * x["ens_sd"]))

"""Tests of which new rows a `Program` forecasts, and of means that have no closed form."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import bayespp as bpp
from bayespp.plots.labels import location_unit

pytestmark = pytest.mark.filterwarnings("ignore::bayespp.errors.ConvergenceWarning")


def with_observed_sites(x):
    effect = x.effect("effect", dist.Normal(0, 1), by="a")
    walk = x.walk("walk", 0.1, along="t")
    with numpyro.plate("plate", x.levels["b"]):
        indexed = numpyro.sample("indexed", dist.Normal(0, 1))
    free = x.effect("free", dist.Normal(0, 1), by="c")
    numpyro.sample("measured", dist.Normal(effect + walk, 1), obs=x["z"])
    numpyro.factor("penalty", -jnp.square(indexed[x["b"]] - x["z"]))
    with numpyro.plate("constrained_plate", x.levels["c"]):
        constrained = numpyro.sample("constrained", dist.Normal(0, 1))
    numpyro.factor("sum_near_zero", -jnp.square(constrained.sum()))  # This reads no rows.
    free += constrained[x["c"]]
    location = numpyro.deterministic("eta", effect + walk + indexed[x["b"]] + free)
    return dist.OrderedLogistic(location, jnp.array([-1.0, 1.0]))


@pytest.fixture(scope="module")
def fit():
    index = np.arange(12)
    labels = np.where(index % 2, "p", "q")
    data = pd.DataFrame(
        {"a": labels, "b": labels, "c": labels, "t": index // 6, "z": index / 9, "y": index % 3}
    )
    options = {"method": "vi", "steps": 100, "chains": 1, "draws": 50, "units": "mm"}
    return bpp.Program(with_observed_sites, "y", columns=list("abctz"), **options).fit(data)


@pytest.mark.slow
def test_a_site_that_an_observed_site_depends_on_is_not_drawn_from_its_prior(fit):
    rows = pd.DataFrame({"a": ["p"] * 7, "b": "p", "c": "p", "t": 1.0, "z": 0.0})
    rows.loc[1, "c"] = rows.loc[2, "a"] = rows.loc[3, "b"] = "new"
    rows.loc[4, "t"], rows.loc[5, "t"] = 5.0, 0.5
    rows.loc[6, ["a", "b"]] = "new"
    is_missing = np.arange(7) >= 2
    with pytest.warns(bpp.BayesppWarning, match="Marginalize"):
        assert_array_equal(np.isnan(fit.predict(rows).cdf(1.0)), is_missing)
    with pytest.warns(bpp.BayesppWarning, match="Marginalize"):
        assert_array_equal(fit.predict_draws(rows).y.isnull().any(["chain", "draw"]), is_missing)


@pytest.mark.slow
def test_the_expected_value_of_an_ordinal_response_is_summed(fit):
    draws = fit.predict_draws(pd.DataFrame({"a": ["p", "q"], "b": "p", "c": "p", "t": 1, "z": 0}))
    assert_allclose(draws.expected, expit(draws.eta + 1) + expit(draws.eta - 1), rtol=1e-6)


@pytest.mark.slow
def test_the_location_of_a_program_is_not_labelled_with_the_unit_of_the_response(fit):
    assert location_unit(fit) is None


def test_the_error_for_an_unknown_family_mentions_program():
    with pytest.raises(bpp.SpecError, match="write a `Program`"):
        bpp.EMOS("y ~ x", family="binomial")

"""Independent checks of the summary and the priors of a sampled fit, for several test modules."""

import re

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

_SCIPY_PRIORS = {
    "normal": stats.norm,
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "half_normal": lambda scale: stats.halfnorm(0, scale),
    "lognormal": lambda loc, scale: stats.lognorm(scale, 0, np.exp(loc)),
    # The single correlation of a 2 × 2 matrix has a beta distribution on (−1, 1).
    "lkj": lambda concentration: stats.beta(concentration, concentration, -1, 2),
}


class _HalfT:
    """The half-t distribution, which SciPy does not have."""

    def __init__(self, df, scale):
        self.whole = stats.t(df, 0, scale)

    def logpdf(self, x):
        return np.log(2) + self.whole.logpdf(x)

    def cdf(self, x):
        return 2 * self.whole.cdf(x) - 1


def scipy_prior(text):
    """Return the distribution that a text such as "normal(0, 1)" describes."""
    name, arguments = text.rstrip(")").split("(")
    return (_SCIPY_PRIORS | {"half_t": _HalfT})[name](*map(float, arguments.split(",")))


def evaluate_quantity(text, group):
    """Evaluate a text such as "intercept + 2 * x" for the draws in an ArviZ group."""
    name, *terms = re.split(r" ([+-] \S+) \* ", text.replace("/", "÷"))
    if name.startswith("cor("):  # The correlation is named after its two effects.
        (name,) = (name for name in group.data_vars if name.startswith("cor("))
    values = group[name].to_numpy()
    for weight, other in zip(terms[::2], terms[1::2], strict=True):
        values = values + float(weight.replace(" ", "")) * group[other].to_numpy()
    return values


def assert_log_prior_agrees_with_table(fit):
    """Check that the log priors are SciPy's densities for the rows of `fit.priors`.

    They may differ by a constant, which has no effect on power-scaling.
    """
    posterior, priors = fit.posterior, fit.priors
    assert set(posterior["log_prior"].data_vars) == set(priors.index.str.replace("/", "÷"))
    for name in priors.index:
        values = evaluate_quantity(priors.applies_to[name], posterior["posterior"])
        expected = scipy_prior(priors.prior[name]).logpdf(values)
        actual = posterior["log_prior"][name.replace("/", "÷")].to_numpy()
        assert np.std(actual - expected) <= 0.01 * np.std(expected) + 1e-12, name


def arviz_summary(posterior):
    """Return ArviZ's summary, with the tail ESS at 5% and 95%, which ArviZ 1 does not use."""
    import arviz

    table = arviz.summary(posterior, round_to=10).astype(float)
    tail = arviz.ess(posterior, method="tail", prob=(0.05, 0.95))
    names = posterior["posterior"].data_vars
    return table.assign(ess_tail=np.concatenate([np.ravel(tail[name]) for name in names]))


def assert_summary_agrees_with_arviz(fit):
    """Compare every number of `fit.posterior_summary` with ArviZ and NumPy."""
    table = fit.posterior_summary(level=0.8)
    reference = arviz_summary(fit.posterior)
    assert len(table) == len(reference)
    names = table.index.str.replace("/", "÷")
    # ArviZ writes times in another way, which differs between its versions.
    has_time = names.str.contains(r"\d{4}-\d\d")
    table, reference = table[~has_time], reference.loc[names[~has_time]]
    assert_allclose(table[["mean", "sd"]], reference[["mean", "sd"]], atol=1e-9)
    assert_allclose(table.r_hat, reference.r_hat, atol=1e-4)
    sizes = ["ess_bulk", "ess_tail"]
    assert_allclose(table[sizes], reference[sizes], rtol=0.01)
    for name in table.index.intersection(list(fit.posterior["posterior"].data_vars)):
        values = fit.posterior["posterior"][name].to_numpy().astype(float)
        assert_allclose(table.loc[name, ["lower", "upper"]], np.quantile(values, [0.1, 0.9]))

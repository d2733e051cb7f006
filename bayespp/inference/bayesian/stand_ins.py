"""Normal stand-ins for users' priors, which put the mode where their posterior is."""

from typing import NamedTuple

import numpy as np

from bayespp.inference.bayesian.priors import UserPrior

_POINTS = 2001
_REFINEMENTS = 4


class Normal(NamedTuple):
    mean: float
    sd: float


def stand_in(prior: UserPrior, evidence: Normal | None) -> Normal:
    """With the data's `evidence`, it gives the mean and about the sd that the prior does."""
    if prior.name == "normal":
        return Normal(*prior.arguments)
    known = prior.in_scipy()
    low, middle, high = known.ppf(np.interp([0.16, 0.5, 0.84], [0, 1], known.cdf(prior.bounds)))
    if evidence is None:
        return Normal(middle, (high - low) / 2)
    ends = [low, high, evidence.mean - 8 * evidence.sd, evidence.mean + 8 * evidence.sd]
    span = np.array([min(ends), max(ends)])
    for _ in range(_REFINEMENTS):
        start, stop = np.clip(span, *prior.bounds)
        edges, step = np.linspace(start, stop, _POINTS, retstep=True)
        x = edges[1:] - step / 2
        log_density = known.logpdf(x) - 0.5 * np.square((x - evidence.mean) / evidence.sd)
        weights = np.exp(log_density - log_density.max())
        mean = np.average(x, weights=weights)
        variance = np.average(np.square(x - mean), weights=weights) + step**2 / 12
        span = mean + 20 * np.sqrt(variance) * np.array([-1, 1])
    precision = max(1 / variance - evidence.sd**-2, 0.05 * evidence.sd**-2)
    return Normal(mean + (mean - evidence.mean) / (precision * evidence.sd**2), precision**-0.5)

"""Trace plots, which show the draws of each Markov chain of a Bayesian fit in order.

`AdditiveFit` is the class of a fitted regression or `Program`. Its penalised terms, such as splines
and random effects, are the `blocks` of its design's layout.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, suggest_name
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.common import (
    add_legend,
    colour,
    create_panels,
    label_axes,
    require_single_fit,
    set_panel_title,
)
from bayespp.plots.labels import coefficient_label

MAX_TRACES = 24  # More panels than this are too small to read.
_MAX_LISTED_LEVELS = 30  # A vector of parameters with more elements is not listed.


def traces(fit: Fit, parameters: Sequence[str] | str | None = None) -> Figure:
    """Plot the draws of each chain in order, to show whether the sampler has converged.

    The chains should overlap, and should neither drift nor stay at one value.

    Args:
        fit: a fit of EMOS or of a Program with `method="mcmc"`.
        parameters: the names of the parameters to plot, as in `fit.posterior`. An element of a
            Program's vector is named like `effect[S01]`. By default, all parameters other than the
            coefficients of penalised terms are plotted, or the last 24 if there are more.

    Returns:
        A Figure with one panel per parameter.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=100)
        >>> fit = bpp.EMOS("obs ~ ens_mean", method="mcmc").fit(data)
        >>> figure = bpp.plots.traces(fit, ["intercept", "ens_mean"])
    """
    fit = require_single_fit(fit, AdditiveFit, "EMOS or a Program")
    if not fit._sampler_statistics:
        raise SpecError(
            'The fit was not sampled, so it has no chains to plot. Fit it with `method="mcmc"`.'
        )
    draws = scalar_draws(fit)
    names = [parameters] if isinstance(parameters, str) else parameters or list(draws)[-MAX_TRACES:]
    for name in names:
        if name not in draws:
            raise SpecError(
                f"The fit has no parameter `{name}` that is a single number. "
                f"{suggest_name(name, draws)}"
            )
    figure, axes = create_panels(len(names), columns=3, size=(3.8, 2.4))
    for ax, name in zip(axes, names, strict=True):
        for index, chain in enumerate(draws[name]):
            style = {"color": colour(index), "linewidth": 0.5, "alpha": 0.7}
            ax.plot(np.arange(1, len(chain) + 1), chain, label=f"Chain {index + 1}", **style)
        set_panel_title(ax, name)
        label = coefficient_label(fit, name) if name in fit.design.layout.names else "Value"
        label_axes(ax, "Draw after warm-up", label)
    add_legend(figure, axes[0])
    return figure


def scalar_draws(fit: AdditiveFit) -> dict[str, np.ndarray]:
    """Return the draws of the parameters to list, each of shape (chains, draws).

    A short vector of a Program's parameters is listed by the names of its levels, such as stations.
    The coefficients of penalised terms are left out, because the figure of the effects shows them.
    """
    dimensions = fit._posterior_draws.dimensions()
    penalised = {block.name for block in fit.design.layout.blocks}
    scalars = {}
    for name, draws in fit._posterior_draws.variables().items():
        if draws.ndim == 2:
            scalars[name] = draws
        elif draws.ndim == 3 and name not in penalised and draws.shape[2] <= _MAX_LISTED_LEVELS:
            levels = dimensions[name][1] if name in dimensions else range(draws.shape[2])
            scalars |= {f"{name}[{level}]": draws[..., i] for i, level in enumerate(levels)}
    return scalars

"""Trace plots, which show the draws of each Markov chain of a Bayesian fit in order.

A *fit* is a fitted statistical model. `AdditiveFit` is the class of a fitted `EMOS` (ensemble model
output statistics, a regression) or `Program` (a regression that a user extends with a NumPyro
function). `fit.design.layout` describes the columns of its design matrix. Its `names` lists the
coefficients of the linear terms. The other terms, such as splines and random effects, are
*penalised*. A `SpecError` reports an invalid argument.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, suggest_name
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.posterior_summary import parameter_elements
from bayespp.plots.common import (
    colour,
    label_axes,
    require_single_fit,
    set_panel_title,
)
from bayespp.plots.labels import coefficient_label
from bayespp.plots.panels import AxesLike, Panels

MAX_TRACES = 24  # More panels than this are too small to read.
MAX_ARRAY_LENGTH = 30  # An array of parameters with more elements is not shown by default.


def traces(
    fit: Fit, parameters: Sequence[str] | str | None = None, *, ax: AxesLike | None = None
) -> Figure:
    """Plot the draws of each chain in order, to show whether the sampler has converged.

    The chains should overlap, and should neither drift nor stay at one value.

    Args:
        fit: a fit of EMOS or of a Program with `method="mcmc"`.
        parameters: the names of the parameters to plot, as in `fit.posterior_summary()`, where an
            element of an array is named like `random(station)[S01]`. By default, all parameters are
            plotted, or the last 24 if there are more, apart from arrays with more than 30 elements
            and the coefficients of penalised terms, such as splines and random effects.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one panel per parameter.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature(days=100)
        >>> fit = bpp.EMOS("obs ~ ens_mean", method="mcmc").fit(data)
        >>> figure = bpp.plots.traces(fit, ["intercept", "ens_mean"])
    """
    # This raises an error for another class of fit, or for several fits, such as one per station.
    fit = require_single_fit(fit, AdditiveFit, "EMOS or a Program")
    if not fit._sampler_statistics:
        raise SpecError(
            "The fit was not sampled by MCMC, so it has no chains to plot. Fit it with "
            '`method="mcmc"`.'
        )
    draws = {
        name: parameter.draws[..., index]
        for parameter in parameter_elements(fit._posterior_draws).values()
        for index, name in enumerate(parameter.names)
    }
    names = [parameters] if isinstance(parameters, str) else parameters
    # If `_default_traces` selects nothing, the parameters that it omits are shown instead.
    names = names or (_default_traces(fit) or list(draws))[-MAX_TRACES:]
    for name in names:
        if name not in draws:
            raise SpecError(
                f"The fit has no parameter `{name}` that is a single number. "
                f"{suggest_name(name, draws)}"
            )
    panels = Panels(len(names), columns=3, size=(3.8, 2.4), ax=ax)
    axes = panels.axes
    for panel, name in zip(axes, names, strict=True):
        for index, chain in enumerate(draws[name]):
            style = {"color": colour(index), "linewidth": 0.5, "alpha": 0.7}
            panel.plot(np.arange(1, len(chain) + 1), chain, label=f"Chain {index + 1}", **style)
        set_panel_title(panel, name)
        label = coefficient_label(fit, name) if name in fit.design.layout.names else "Value"
        label_axes(panel, "Draw after warm-up", label)
    panels.add_legend(axes[0])
    return panels.figure


def _default_traces(fit: AdditiveFit) -> list[str]:
    """Return the names of the scalar parameters, and of the elements of a Program's short arrays.

    An array is short if it has at most `MAX_ARRAY_LENGTH` elements. The coefficients of penalised
    terms are left out, because `bayespp.plots.effects` shows them.
    """
    parameters = parameter_elements(fit._posterior_draws).values()
    listed = [parameter for parameter in parameters if parameter.is_listed(MAX_ARRAY_LENGTH)]
    return [name for parameter in listed for name in parameter.names]

"""Figures of a posterior or a prior: traces, predictive checks and the leave-one-out PIT."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayespp.errors import SpecError
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.style import GUIDE, colour, legend, panels, title

if TYPE_CHECKING:
    from xarray import DataTree

_SHOWN_TABLES = 40
_LEVELS = np.linspace(0.0025, 0.9975, 200)
_PIT_BINS = 10


def predictive_check(draws: "DataTree") -> Figure:
    """Simulated tables beside the observed one: their distributions, means and spreads.

    Args:
        draws: `fit.posterior`, or the result of `model.prior_predictive`.

    Returns:
        A Figure. If many observations lie on one value, as dry days do, a panel shows their share.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> figure = bpp.plots.predictive_check(fit.posterior)
    """
    kind = next(
        (own for own in ("posterior", "prior") if hasattr(draws, f"{own}_predictive")), None
    )
    if kind is None:
        raise SpecError(
            "This needs `model.prior_predictive(data)`, or the `posterior` of a fit that kept its "
            "training rows."
        )
    ((name, values),) = draws[f"{kind}_predictive"].data_vars.items()
    observed = draws["observed_data"][name].to_numpy()
    simulated = values.to_numpy().reshape(-1, len(observed))  # (tables, rows)
    return check_figure(str(name), observed, simulated, kind)


def check_figure(name: str, observed: np.ndarray, simulated: np.ndarray, kind: str) -> Figure:
    summaries: dict[str, Callable[..., np.ndarray]] = {
        "Mean": np.mean,
        "Standard deviation": np.std,
        "Greatest value": np.max,
    }
    if (observed == (least := observed.min())).mean() > 0.05:
        summaries[f"Share at {least:g}"] = lambda y, axis: np.mean(y <= least, axis=axis)
    figure, (first, *others) = panels(1 + len(summaries), 5, (2.8, 2.5))
    shown = simulated[:: max(len(simulated) // _SHOWN_TABLES, 1)]
    lines = first.plot(
        np.quantile(shown, _LEVELS, axis=1), _LEVELS, color=colour(0), alpha=0.25, linewidth=0.8
    )
    lines[0].set_label(f"Tables simulated from the {kind}")
    first.plot(np.quantile(observed, _LEVELS), _LEVELS, color="black", label="Observed")
    title(first, f"Distribution of {name}")
    for ax, (label, summary) in zip(others, summaries.items(), strict=True):
        _histogram(ax, summary(simulated, axis=1), float(summary(observed, axis=0)))
        title(ax, label)
    legend(figure, first)
    return figure


def _histogram(ax: Axes, simulated: np.ndarray, observed: float) -> None:
    low, high = np.quantile(simulated[np.isfinite(simulated)], [0.01, 0.99])
    ax.hist(
        simulated, 25, range=(min(low, observed), max(high, observed)), color=colour(0), alpha=0.5
    )
    ax.axvline(observed, color="black")
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=4)


def scalars_of(fit: AdditiveFit) -> dict[str, np.ndarray]:
    """The draws of the parameters that are single numbers, each of shape (chains, draws)."""
    return {name: own for name, own in fit._sampled.variables().items() if own.ndim == 2}


def traces(scalars: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(len(scalars), 3, (3.8, 1.5), sharex=True)
    for ax, (name, chains) in zip(axes, scalars.items(), strict=True):
        for index, chain in enumerate(chains):
            ax.plot(chain, color=colour(index), linewidth=0.4, alpha=0.7)
        title(ax, name)
    return figure


def pit_figure(pit: np.ndarray) -> Figure:
    """The band holds 95 % of the bars, if the rows are independent and the model is calibrated."""
    figure, (ax,) = panels(1, size=(4.6, 2.6))
    ax.hist(pit, _PIT_BINS, range=(0, 1), density=True, color=colour(0), edgecolor="white")
    band = np.array(stats.binom.interval(0.95, len(pit), 1 / _PIT_BINS)) * _PIT_BINS / len(pit)
    ax.axhspan(band[0], band[1], color="0.3", alpha=0.2, linewidth=0)
    ax.axhline(1, **GUIDE)
    ax.set(xlim=(0, 1), xlabel="LOO-PIT")
    return figure

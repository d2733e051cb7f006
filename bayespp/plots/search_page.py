"""The parts of the report on Auto's search."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayespp.forecast.empirical import Quantiles
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import stacked
from bayespp.methods.auto.auto import AutoFit, readable
from bayespp.methods.auto.candidates import CLIMATOLOGY, PLAIN
from bayespp.methods.auto.choice import CHOSEN
from bayespp.plots.items import Item, listing, picture
from bayespp.plots.style import GUIDE, colour, panels
from bayespp.verify.comparison import Comparison, score

_WORST_SHOWN = -0.25


def search_verdict(fit: AutoFit) -> str:
    crps = fit.leaderboard["crps"].dropna()
    gains = [f"{name} had {crps[name]:.4g}" for name in (PLAIN, CLIMATOLOGY) if name in crps.index]
    return (
        f"In the trials, the chosen model had a mean CRPS of {crps[CHOSEN]:.4g}; "
        f"{' and '.join(gains)}. The same rows gave its weights, so expect a little less gain."
    )


def search_sections(fit: AutoFit) -> dict[str, list[Item]]:
    board = fit.leaderboard
    caption = "Lower CRPS is better. Skill is the share of climatology's CRPS that a model saves."
    items = [Item(caption, table=readable(board).reset_index())]
    if board["crps"].get(PLAIN, 0) > 0:
        items.append(picture("The gain over plain EMOS, at known stations.", _gains(board)))
    return {
        "Leaderboard": items,
        "Decisions": [listing("What it found, and why.", fit.decisions)],
    }


def _gains(board: pd.DataFrame) -> Figure:
    gains = (1 - board["crps"] / board["crps"][PLAIN]).dropna()[::-1]
    gains = gains.drop([PLAIN, CLIMATOLOGY], errors="ignore")
    figure, (ax,) = panels(1, size=(6.5, 0.5 + 0.3 * len(gains)))
    colours = [colour(0 if name == CHOSEN else -1) for name in gains.index]
    bars = ax.barh(list(gains.index), gains.clip(lower=_WORST_SHOWN), color=colours)
    ax.bar_label(bars, [f"{gain:.1%}" for gain in gains], padding=3, fontsize=9)
    ax.axvline(0, **GUIDE)
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def trial_comparison(fit: AutoFit) -> Comparison:
    """The chosen model and plain EMOS, on the rows of the trials that the fit kept."""
    sample = fit._choice.sample
    forecasts = {
        name: Forecast(
            stacked(Quantiles.repaired(sample.levels, own, fit._choice.bounds)), sample.keys
        )
        for name, own in sample.quantiles.items()
    }
    return score(forecasts, sample.observed, reference=list(forecasts)[-1])

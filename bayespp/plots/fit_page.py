"""The parts of the report on one fit: what it learned, and whether its draws can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayespp.inference.bayesian.diagnostics import convergence
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.coefficients import month_axis
from bayespp.plots.effects import effects
from bayespp.plots.items import Item, picture
from bayespp.plots.posterior import check_figure, pit_figure, scalars_of, traces
from bayespp.plots.style import colour, panels, title
from bayespp.table.times import year_fraction

_SIMULATED_TABLES = 200
_MOST_PATHS = 12
_MOST_TRACES = 24


def fit_sections(fit: AdditiveFit) -> dict[str, list[Item]]:
    return {
        "Parameters": list(_parameters(fit)),
        "Predictive checks": list(_checks(fit)),
        "Effects": list(_effects(fit)),
    }


def _parameters(fit: AdditiveFit) -> Iterator[Item]:
    scalars = scalars_of(fit)
    if not scalars:
        return
    draws = np.stack(list(scalars.values()), axis=-1)  # (chains, draws, parameters)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1)),
        "2.5 %": lower,
        "97.5 %": upper,
    }
    table = pd.DataFrame(columns).map("{:.4g}".format)
    table.insert(0, "parameter", list(scalars))
    if not fit._statistics:
        yield Item("From a normal approximation, so there are no chains to diagnose.", table=table)
        return
    varies = np.ptp(draws, axis=(0, 1)) > 0
    r_hat, effective = convergence(draws[..., varies])
    table["R-hat"] = table["effective draws"] = ""
    table.loc[varies, "R-hat"] = [f"{own:.3f}" for own in r_hat]
    table.loc[varies, "effective draws"] = [f"{own:,.0f}" for own in effective]
    yield Item("R-hat should be at most 1.01, and the effective draws at least 400.", table=table)
    shown = dict(list(scalars.items())[-_MOST_TRACES:])
    which = f" of the last {len(shown)} parameters" if len(shown) < len(scalars) else ""
    yield picture(
        f"Traces{which}. The chains should cover the same ground, and not drift.", traces(shown)
    )


def _checks(fit: AdditiveFit) -> Iterator[Item]:
    if fit.training is None:
        return
    trial = fit._trial
    ((name, tables),) = (
        trial._replace(sampled=trial.sampled.thinned(_SIMULATED_TABLES))
        .affordable()
        .simulated()
        .items()
    )
    yield picture(
        "The observations should look like one of the tables that the fit simulates.",
        check_figure(name, trial.observed, tables[0], "posterior"),
    )
    yield picture(
        "Each row's PIT with that row left out, randomised on a point mass. Flat is calibrated. "
        "The grey band would hold 95 % of the bars if the rows were independent.",
        pit_figure(fit.loo_pit()),
    )


def _effects(fit: AdditiveFit) -> Iterator[Item]:
    blocks = fit.design.layout.blocks
    if blocks:
        yield picture("Each penalised term, with its 95 % band.", effects(fit))
    seasonal = [own.term for own in blocks if own.term.kind == "cyclic" and own.term.period is None]
    if seasonal and fit.training is not None:
        year = pd.Series(pd.date_range("2001", periods=365, tz="UTC"))
        rows = fit.training.iloc[[0] * len(year)].reset_index(drop=True)
        rows = rows.assign(**{str(term.variable): year for term in seasonal})
        held = "" if len(seasonal) == len(blocks) else " All else is as in the first training row."
        yield picture(
            f"Coefficient paths over the year, with 95 % bands.{held}", _paths(fit, rows, year)
        )


def _paths(fit: AdditiveFit, rows: pd.DataFrame, year: pd.Series) -> Figure:
    paths = fit._coefficients(rows)
    lower, upper = (fit._coefficient_quantiles(rows, level) for level in (0.025, 0.975))
    names = [name for name in paths if np.ptp(paths[name]) > 0][:_MOST_PATHS] or list(paths)[:1]
    figure, axes = panels(len(names), 3, (3.8, 2.2), sharex=True)
    season = year_fraction(year)
    for ax, name in zip(axes, names, strict=True):
        ax.fill_between(season, lower[name], upper[name], color=colour(0), alpha=0.2, linewidth=0)
        ax.plot(season, paths[name], color=colour(0))
        title(ax, name)
    month_axis(axes[0], 0, 1)
    return figure

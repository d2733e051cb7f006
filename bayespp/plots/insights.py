"""What a report shows of each model's fit, from the last split and on its test rows."""

from collections.abc import Iterator, Sequence
from functools import singledispatch

import pandas as pd

from bayespp.engine.abilities import HasCoefficients
from bayespp.engine.fit import Fit
from bayespp.engine.grouped_fit import GroupedFit
from bayespp.forecast.forecast import Forecast
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.forests.bagging import Bagged
from bayespp.methods.forests.forest import ForestFit
from bayespp.methods.forests.tree import TreeFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.boosting import BoostingFit
from bayespp.plots.coefficients import coefficient_paths, dependence, importance
from bayespp.plots.effects import effects
from bayespp.plots.fan import fan_chart
from bayespp.plots.items import Item, listing, picture
from bayespp.plots.networks import embeddings, learning_curve
from bayespp.plots.trees import tree
from bayespp.verify.comparison import Comparison

_MOST_IMPORTANCE_ROWS = 500
_MOST_NETWORK_ROWS = 2000
_MOST_LEAVES = 16
_DEPENDENCES = 2
_MOST_EMBEDDINGS = 4


def insights(comparison: Comparison) -> Iterator[Item]:
    test = comparison.test_data
    if test is None:
        return
    with_paths = {}
    for name, whole in comparison.fits.items():
        if not whole.model._keeps_rows:
            yield from _fan(name, whole, comparison.forecasts[name], test)
            continue
        if isinstance(whole, GroupedFit):
            key, fit, rows = max(whole._match(test).found, key=lambda match: len(match.rows))
            yield from _learned(fit, test.take(rows), f"{name} ({whole._describe(key)})")
        else:
            yield from _learned(fit := whole, test, name)
        if isinstance(fit, HasCoefficients) and fit._has_paths:
            with_paths[name] = whole
    if with_paths and "valid_time" in test:
        by = [name for fit in with_paths.values() for name in fit.model._naming.by]
        series, where = _one_series(test, ["station", "lead_hours", "model", *by])
        figure = coefficient_paths(with_paths, series.drop_duplicates("valid_time"))
        yield picture(f"Coefficient paths over the test period{where}.", figure)


@singledispatch
def _learned(fit: Fit, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    yield from ()


@_learned.register
def _forest(fit: Bagged, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    if not fit.predictors.names:
        return
    values = fit.importance(rows.sample(min(len(rows), _MOST_IMPORTANCE_ROWS), random_state=0))
    yield picture(f"{name}: the predictors that matter most on test rows.", importance(values))
    if isinstance(fit, ForestFit):
        first = values.index[0]
        yield picture(f"{name}: how the coefficients change with {first}.", dependence(fit, first))


@_learned.register
def _network(fit: NetworkFit, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    rows = rows.sample(min(len(rows), _MOST_NETWORK_ROWS), random_state=0)
    for item in network_items(fit, rows):
        yield item._replace(caption=f"{name}: {item.caption[0].lower()}{item.caption[1:]}")


def network_items(fit: NetworkFit, test: pd.DataFrame | None = None) -> Iterator[Item]:
    yield picture("The learning curve, as the mean of the single networks.", learning_curve(fit))
    if fit._shuffled_names:
        values = fit.importance(test)
        rows = "held-out" if test is None else "test"
        yield picture(f"The predictors that matter most on {rows} rows.", importance(values))
        for name in values.index.drop("station", errors="ignore")[:_DEPENDENCES]:
            yield picture(f"How the forecast changes with {name}.", dependence(fit, name))
    for name in list(fit.inputs.levels)[:_MOST_EMBEDDINGS]:
        caption = f"The embedding of {name}. Levels that lie close are treated alike."
        yield picture(caption, embeddings(fit, name))


@_learned.register
def _auto(fit: AutoFit, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    yield listing(f"{name}: what it decided on its training rows.", fit.decisions)


@_learned.register
def _tree(fit: TreeFit, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    if len(fit.nodes) < 2 * _MOST_LEAVES:
        yield picture(f"{name}: the tree.", tree(fit))


@_learned.register
def _boosting(fit: BoostingFit, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    if len(selected := fit.selected.head(10)):
        caption = f"{name}: the effects with the largest gain in log-likelihood."
        yield Item(caption, table=selected.round(3))


@_learned.register
def _emos(fit: AdditiveFit, rows: pd.DataFrame, name: str) -> Iterator[Item]:
    if fit.design.bases:
        yield picture(f"{name}: smooth effects, with 95 % bands.", effects(fit))


def _fan(name: str, fit: Fit, forecast: Forecast, test: pd.DataFrame) -> Iterator[Item]:
    if getattr(fit.model, "raw", False):
        return
    names = [key for key in ("station", *fit.model._naming.by, "init_time") if key in forecast.keys]
    rows, where = _one_series(forecast.keys, names)
    chosen = forecast[rows.drop_duplicates("valid_time").index.to_numpy()]
    figure = fan_chart(chosen, test, raw=getattr(fit.model, "forecast", "forecast"))
    yield picture(f"{name}{where}: one forecast, with the raw runs.", figure)


def _one_series(table: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The rows of the largest group, and words for it."""
    names = [name for name in dict.fromkeys(names) if name in table and table[name].nunique() > 1]
    if not names:
        return table, ""
    key = table[names].value_counts(sort=False).idxmax()
    words = ", ".join(f"{name} {value}" for name, value in zip(names, key, strict=True))
    return table[(table[names] == list(key)).all(axis=1)], f" ({words})"

"""A regression's penalised terms: curves, surfaces, levels, and maps of spatial fields."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError
from bayespp.formula.design import Block
from bayespp.formula.spatial import Field, Reach, points_of
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.fits import only_fit
from bayespp.plots.style import GUIDE, as_map, colour, in_one_piece, literal, panels, title

_MOST_LABELS = 30
_MOST_COLUMNS = 15  # of a `shrink` term
_MAP_POINTS = 90
_MAP_MARGIN = 0.04
_NEIGHBOURS = 4  # that lend the map its elevation


def effects(fit: Fit, level: float = 0.95) -> Figure:
    """Each penalised term of an EMOS or Program fit, with its band.

    A tensor or a spatial term has two panels: its estimate, and half the width of its band. A map
    takes the elevation between the stations from the nearest ones.

    Args:
        fit: one fit with terms such as `spline`, `cyclic`, `random` or `spatial`.
        level: the probability of the bands.

    Returns:
        A Figure.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time)").fit(bpp.simulate.temperature())
        >>> figure = bpp.plots.effects(fit)
    """
    wanted = "one EMOS with terms such as `spline`, `cyclic`, `random` or `spatial`"
    own = only_fit(fit, AdditiveFit, wanted)
    tables = own.effects(level)
    if not tables:
        raise SpecError(f"This needs the fit of {wanted}.")
    flat = [block for block in own.design.layout.blocks if tables[block.name].index.nlevels > 1]
    others = [block for block in own.design.layout.blocks if tables[block.name].index.nlevels == 1]
    columns, size = (2, (5.0, 3.6)) if flat else (3, (3.9, 2.6))
    figure, axes = panels(2 * len(flat) + len(others), columns, size)
    free = iter(axes)
    for block in flat:
        pair = next(free), next(free)
        if isinstance(block.basis, Field):
            _map(pair, own, block, block.basis, tables[block.name], level)
        else:
            _surface(pair, tables[block.name])
        title(pair[0], block.name)
        title(pair[1], f"Half the width of its {level:.0%} band")
    for block, ax in zip(others, free, strict=True):
        table = tables[block.name]
        ax.axhline(0, **GUIDE)
        if block.term.kind == "shrink":
            table = table.loc[table["estimate"].abs().nlargest(_MOST_COLUMNS).index]
        (_curve if pd.api.types.is_numeric_dtype(table.index) else _levels)(ax, table)
        title(ax, block.name)
        ax.set_xlabel(literal(table.index.name), fontsize=9)
    return figure


def _curve(ax: Axes, table: pd.DataFrame) -> None:
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=colour(0), alpha=0.2, linewidth=0
    )
    ax.plot(table.index, table["estimate"], color=colour(0))


def _levels(ax: Axes, table: pd.DataFrame) -> None:
    table = table.sort_values("estimate")
    at = np.arange(len(table))
    is_few = len(table) <= _MOST_LABELS
    ax.vlines(at, table["lower"], table["upper"], color=colour(0), alpha=0.5 if is_few else 0.12)
    ax.plot(at, table["estimate"], ".", color=colour(0), markersize=6 if is_few else 2)
    if is_few:
        ax.set_xticks(at, map(literal, table.index), rotation=90, fontsize=7)


def _layers(band: pd.DataFrame) -> list[pd.Series]:
    return [band["estimate"], (band["upper"] - band["lower"]) / 2]


def _surface(axes: tuple[Axes, Axes], band: pd.DataFrame) -> None:
    colours = [{"cmap": "RdBu_r", "norm": CenteredNorm()}, {"cmap": "viridis"}]
    for ax, values, own in zip(axes, _layers(band), colours, strict=True):
        grid = values.groupby(level=[0, 1]).mean().unstack(0)
        mesh = ax.pcolormesh(grid.columns, grid.index, grid, **own)  # type: ignore[arg-type]
        ax.figure.colorbar(mesh)
        ax.set_xlabel(literal(grid.columns.name), fontsize=9)
        ax.set_ylabel(literal(grid.index.name), fontsize=9)


def _map(
    axes: tuple[Axes, Axes],
    fit: AdditiveFit,
    block: Block,
    field: Field,
    at_sites: pd.DataFrame,
    level: float,
) -> None:
    lon = in_one_piece(field.sites[:, 0])
    lat = field.sites[:, 1]
    xs = _around(lon)
    ys = np.clip(_around(lat), -90, 90)
    grid = _with_elevation(np.column_stack([own.ravel() for own in np.meshgrid(xs, ys)]), field)
    on_grid = fit._band(block, field.traced_at(block.term, grid), level)
    norms = CenteredNorm(halfrange=at_sites["estimate"].abs().quantile(0.99)), Normalize(vmin=0)
    layers = zip(
        axes, _layers(on_grid), _layers(at_sites), ("RdBu_r", "viridis"), norms, strict=True
    )
    for ax, between, known, cmap, norm in layers:
        mesh = ax.pcolormesh(xs, ys, between.to_numpy().reshape(len(ys), -1), cmap=cmap, norm=norm)
        size = np.clip(4000 / len(lon), 1, 25)
        ax.scatter(lon, lat, size, known, cmap=cmap, norm=norm, edgecolors="0.15", linewidths=0.25)
        ax.figure.colorbar(mesh)
        as_map(ax, ys, *block.term.variables[:2])


def _around(values: np.ndarray) -> np.ndarray:
    margin = _MAP_MARGIN * np.ptp(values) or 0.5
    return np.linspace(values.min() - margin, values.max() + margin, _MAP_POINTS)


def _with_elevation(grid: np.ndarray, field: Field) -> np.ndarray:
    if field.sites.shape[1] == grid.shape[1]:
        return grid
    flat = Reach(1.0, np.inf)
    tree = KDTree(points_of(field.sites[:, :2], flat))
    distance, nearest = tree.query(points_of(grid, flat), min(_NEIGHBOURS, len(field.sites)))
    elevation = np.average(field.sites[nearest, 2], axis=1, weights=1 / (distance**2 + 1e-6))
    return np.column_stack([grid, elevation])

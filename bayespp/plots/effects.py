"""A figure of the penalised terms of an additive regression, such as splines and random effects.

The argument `fit` is a fitted model. Two models are additive regressions: `EMOS` (ensemble model
output statistics), and `Program`, which extends it with the user's NumPyro function. They have one
linear predictor for the location of the forecast distribution, one for its log scale, and possibly
others for shape parameters.

Each penalised term of the regression formula has a *block* of columns in the design matrix, or one
block per category if the term's argument `by` is a categorical variable. A block is a
`SmoothBlock`, with its `name`, its `term` and the `basis` that computes its columns. A term's
`kind` is the function that it calls in the formula, such as `spline`, `cyclic` (a periodic spline),
`random` (a random effect), `walk` (a random walk) or `ar` (an autoregression). The monotone splines
`increasing` and `decreasing` have the kind `spline`, and each effect of `(1 + x | station)` has the
kind `random`. A block's *effect* is its contribution to a linear predictor, and its *band* is a
pointwise uncertainty interval. `fit.effects` returns both in a table with the columns `estimate`,
`lower` and `upper`, indexed by the values of the term's variables. The argument `level` is the
coverage probability of the band, whereas in `by_level` and `label_levels` a level is a category.

A spatial term is a Gaussian random field with a Matérn covariance over longitude, latitude and
optionally elevation. A *site* is the position of a weather station in the training data. The
term's basis is a `MaternBasis`, whose `sites` array has one row of these coordinates per site.

`Panels` provides the subplots (panels) of a new or of the user's figure. `colour(i)` is the i-th
colour of the palette. `REFERENCE_LINE` is the style of a dashed grey guide line.
"""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError
from bayespp.formula.design import SmoothBlock
from bayespp.formula.spatial import MaternBasis, MaternRange, scaled_coordinates
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.canvas import format_map_axes, unwrap_longitudes
from bayespp.plots.common import (
    REFERENCE_LINE,
    colour,
    label_axes,
    label_levels,
    require_single_fit,
    set_panel_title,
    wrap_text,
)
from bayespp.plots.curves import draw_curve
from bayespp.plots.labels import (
    column_label,
    location_unit,
    parameter_name,
    set_season_axis,
    slope_unit,
    with_unit,
)
from bayespp.plots.panels import AxesLike, Panels
from bayespp.verify.response_types import is_quantity

_SEASON_INDEX = "day of year"  # `fit.effects` gives this name to the index of a seasonal term.
_MAX_LABELLED_CATEGORIES = 30  # The labels of more categories than this would overlap.
# A `shrink` term is a ridge regression on many columns. Only the largest coefficients are shown.
_MAX_SHRINK_COEFFICIENTS = 15
_MAP_SIZE = 90  # A spatial field is evaluated at this many points along each side of the map.
_MAP_MARGIN = 0.04  # The map extends beyond the sites by this fraction of their range.
_ELEVATION_NEIGHBOURS = 4  # The elevation of a map point is interpolated from this many sites.


def effects(fit: Fit, level: float = 0.95, *, ax: AxesLike | None = None) -> Figure:
    """Plot each penalised term of an additive regression, with its uncertainty band.

    A tensor product or a spatial term gets two panels: one for its estimate, and one for half the
    width of its band. If a spatial term depends on elevation, the elevation between the stations
    is interpolated from the nearest ones.

    Args:
        fit: a fitted EMOS or Program model whose formula has terms such as `spline`, `cyclic`,
            `random`, `walk` or `spatial`. It must not have been fitted separately to parts of the
            data, as with `by="station"`.
        level: the coverage probability of the uncertainty bands.
        ax: the Matplotlib Axes to draw in, either one per panel or a single one to subdivide. By
            default a new figure is created.

    Returns:
        A Figure with one or two panels per term, or per category if a term varies by category.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.EMOS("obs ~ ens_mean + cyclic(valid_time)").fit(bpp.simulate.temperature())
        >>> figure = bpp.plots.effects(fit)
    """
    example_terms = "`spline`, `cyclic`, `random` or `spatial`"
    # This rejects other types of model, and one that was fitted separately to parts of the data.
    fit = require_single_fit(fit, AdditiveFit, f"an EMOS model with terms such as {example_terms}")
    tables = fit.effects(level)
    if not tables:
        raise SpecError(
            "The fit has no penalised terms, so there are no effects to plot. Add a term such as "
            f"{example_terms} to the formula."
        )
    blocks = fit.design.layout.blocks  # `layout` describes the columns of the design matrix.
    multivariate = [block for block in blocks if tables[block.name].index.nlevels > 1]
    univariate = [block for block in blocks if tables[block.name].index.nlevels == 1]
    columns, size = (2, (5.0, 3.6)) if multivariate else (3, (3.9, 2.9))
    panels = Panels(2 * len(multivariate) + len(univariate), columns, size, ax=ax)
    remaining_axes = iter(panels.axes)
    for block in multivariate:
        pair = next(remaining_axes), next(remaining_axes)
        if isinstance(block.basis, MaternBasis):
            _draw_spatial_field(pair, fit, block, block.basis, tables[block.name], level)
        else:
            _draw_surface(pair, fit, block, tables[block.name])
        set_panel_title(pair[0], block.name)
        set_panel_title(pair[1], f"Half the width of the {level:.0%} band")
    for block, panel in zip(univariate, remaining_axes, strict=True):
        table = tables[block.name]
        # A random walk is drawn with the coefficient at which it starts, so it may be far from 0.
        if block.term.kind != "walk":
            panel.axhline(0, **REFERENCE_LINE)
        if block.term.kind == "shrink":
            table = table.loc[table["estimate"].abs().nlargest(_MAX_SHRINK_COEFFICIENTS).index]
        if pd.api.types.is_numeric_dtype(table.index) or isinstance(table.index, pd.DatetimeIndex):
            # With `has_gaps`, a curve over time is interrupted in long periods without data.
            draw_curve(panel, table, colour(0), has_gaps=True)
        else:
            _draw_categories(panel, table)
        set_panel_title(panel, block.name)
        label_axes(panel, y=_effect_label(fit, block))
        if block.term.kind == "shrink":
            label_axes(panel, x="Predictor, raised by one standard deviation")
        elif len(panel.get_xticks()):
            _label_variable(panel, "x", fit, table.index.name)
        else:
            label_axes(
                panel, x=f"{table.index.name} ({len(table):,} levels, sorted by their effect)"
            )
    return panels.figure


def effects_guide(fit: Fit) -> str:
    """Return sentences for a caption that explain the figure of `effects`."""
    targets = "to the quantity that its axis names"
    # This is true if the observed variable is continuous or a count, and false if it is a category
    # or a compass direction.
    if is_quantity(fit.model._response):
        targets = (
            "to the location (the centre of the forecast), to the log scale (its width) or to a "
            "coefficient"
        )
    return (
        f"An effect is what a term adds {targets}. It is clear only where its band excludes zero."
    )


def _effect_label(fit: AdditiveFit, block: SmoothBlock) -> str:
    """Return a label for what a term is added to, such as "Effect on the location (°C)"."""
    # The prefix names the block's linear predictor, as in "log_scale:". The location has none.
    prefix = fit.design.prefixes[block.predictor]
    target = parameter_name(fit, prefix.removesuffix(":"))
    unit = location_unit(fit)
    # A numeric `by` variable multiplies the term, which is then a varying coefficient of it.
    # `by_level` is the block's category if `by` is categorical, and is None otherwise.
    if block.term.by is not None and block.by_level is None:
        target = f"coefficient of {block.term.by} in the {target}"
        unit = slope_unit(fit, block.term.by)
    elif block.term.correlated_with and _has_slopes(fit, block):
        # The block is the random intercept of a term such as `(1 + x | station)`, at x = 0.
        target = f"intercept of the {target}"
    if block.term.kind == "walk":  # Its values include the coefficient at which it starts.
        label = target if target.startswith("coefficient") else f"intercept of the {target}"
        return with_unit(label[0].upper() + label[1:], None if prefix else unit)
    return with_unit(f"Effect on the {target}", None if prefix else unit)


def _has_slopes(fit: AdditiveFit, block: SmoothBlock) -> bool:
    """Return whether a block belongs to a term with random slopes, such as `(1 + x | station)`.

    All blocks of such a term have its text as their `term.correlated_with`, which is empty for
    other terms. The block of a slope has the slope's variable as its `term.by`.
    """
    return any(
        (other.predictor, other.term.correlated_with)
        == (block.predictor, block.term.correlated_with)
        and other.term.by is not None
        and other.by_level is None
        for other in fit.design.layout.blocks
    )


def _label_variable(ax: Axes, axis: Literal["x", "y"], fit: AdditiveFit, name: object) -> None:
    """Label the axis that shows a term's variable, with months if that is the time of year."""
    if name == _SEASON_INDEX:
        set_season_axis(ax, axis=axis, days=True)
    label = "Time of year" if name == _SEASON_INDEX else column_label(fit, name)
    label_axes(ax, **{axis: label})


def _add_colour_bar(mesh: QuadMesh, ax: Axes, label: str, is_half_width: bool) -> None:
    """Add a colour bar beside a heat map of an effect, or of half the width of its band."""
    if is_half_width:
        label = f"Uncertainty of the {label[0].lower()}{label[1:]}"
    ax.figure.colorbar(mesh).set_label(wrap_text(label, 2.6), fontsize=9)


def _draw_categories(ax: Axes, effect: pd.DataFrame) -> None:
    """Draw the effect of each category as a dot with an interval, smallest first."""
    effect = effect.sort_values("estimate")
    x = np.arange(len(effect))
    show_labels = len(effect) <= _MAX_LABELLED_CATEGORIES
    alpha = 0.5 if show_labels else 0.12
    ax.vlines(x, effect["lower"], effect["upper"], color=colour(0), alpha=alpha)
    ax.plot(x, effect["estimate"], ".", color=colour(0), markersize=6 if show_labels else 2)
    if show_labels:
        label_levels(ax, effect.index)
    else:
        ax.set_xticks([])


def _estimate_and_half_width(effect: pd.DataFrame) -> list[pd.Series]:
    """Return an effect's estimate, and half the width of its uncertainty band."""
    return [effect["estimate"], (effect["upper"] - effect["lower"]) / 2]


def _draw_surface(
    axes: tuple[Axes, Axes], fit: AdditiveFit, block: SmoothBlock, effect: pd.DataFrame
) -> None:
    """Draw the effect of a tensor product term, and half the width of its band, as heat maps."""
    colour_options = [{"cmap": "RdBu_r", "norm": CenteredNorm()}, {"cmap": "viridis"}]
    panels = zip(axes, _estimate_and_half_width(effect), colour_options, strict=True)
    for ax, values, options in panels:
        # Repeated points are averaged, and the first variable is moved to the columns.
        grid = values.groupby(level=[0, 1]).mean().unstack(0)
        mesh = ax.pcolormesh(grid.columns, grid.index, grid, **options)  # type: ignore[arg-type]
        _add_colour_bar(mesh, ax, _effect_label(fit, block), is_half_width=ax is axes[1])
        _label_variable(ax, "x", fit, grid.columns.name)
        _label_variable(ax, "y", fit, grid.index.name)


def _draw_spatial_field(
    axes: tuple[Axes, Axes],
    fit: AdditiveFit,
    block: SmoothBlock,
    basis: MaternBasis,
    site_effect: pd.DataFrame,
    coverage: float,
) -> None:
    """Draw the effect of a spatial term, and half the width of its band, as two maps.

    The effect is evaluated on a regular grid around the sites. The sites are drawn on top as dots,
    which are coloured by `site_effect`, the table of the effect at each site. `basis` is the basis
    of the `block`, and `coverage` is the coverage probability of the band.
    """
    # Unwrapping adds multiples of 360 degrees, so that the date line does not split the map.
    site_lon = unwrap_longitudes(basis.sites[:, 0])
    site_lat = basis.sites[:, 1]
    grid_lon = _padded_range(site_lon)
    grid_lat = np.clip(_padded_range(site_lat), -90, 90)
    points = np.column_stack([values.ravel() for values in np.meshgrid(grid_lon, grid_lat)])
    points = _add_elevation(points, basis)
    # `effect_points_at` evaluates the basis functions at the points, and `_effect_band` turns the
    # result into a table of the effect and its band.
    grid_effect = fit._effect_band(block, basis.effect_points_at(block.term, points), coverage)
    estimate_norm = CenteredNorm(halfrange=site_effect["estimate"].abs().quantile(0.99))
    panels = zip(
        axes,
        _estimate_and_half_width(grid_effect),
        _estimate_and_half_width(site_effect),
        ({"cmap": "RdBu_r", "norm": estimate_norm}, {"cmap": "viridis", "norm": Normalize(vmin=0)}),
        strict=True,
    )
    size = np.clip(4000 / len(site_lon), 1, 25)
    for ax, grid_values, site_values, options in panels:
        image = grid_values.to_numpy().reshape(len(grid_lat), -1)
        mesh = ax.pcolormesh(grid_lon, grid_lat, image, **options)
        ax.scatter(
            site_lon, site_lat, size, site_values, edgecolors="0.15", linewidths=0.25, **options
        )
        _add_colour_bar(mesh, ax, _effect_label(fit, block), is_half_width=ax is axes[1])
        format_map_axes(ax, grid_lat)


def _padded_range(degrees: np.ndarray) -> np.ndarray:
    """Return evenly spaced values that cover the range of `degrees`, with a margin at each end."""
    margin = _MAP_MARGIN * np.ptp(degrees) or 0.5  # It is half a degree if all values are equal.
    return np.linspace(degrees.min() - margin, degrees.max() + margin, _MAP_SIZE)


def _add_elevation(points: np.ndarray, basis: MaternBasis) -> np.ndarray:
    """Append an elevation column to an array of (longitude, latitude) rows, if the sites have one.

    The elevation is the mean of the nearest sites' elevations, weighted by the inverse of the
    squared distance.
    """
    has_elevation = basis.sites.shape[1] != points.shape[1]
    if not has_elevation:
        return points
    # `scaled_coordinates` gives Cartesian coordinates divided by a horizontal and a vertical scale.
    # With the scales 1 km and infinity, the distances are horizontal and in kilometres.
    scales = MaternRange(1.0, np.inf)
    tree = KDTree(scaled_coordinates(basis.sites[:, :2], scales))
    neighbour_count = min(_ELEVATION_NEIGHBOURS, len(basis.sites))
    distance, nearest = tree.query(scaled_coordinates(points, scales), neighbour_count)
    elevation = np.average(basis.sites[nearest, 2], axis=1, weights=1 / (distance**2 + 1e-6))
    return np.column_stack([points, elevation])

"""Maps of forecasts and of skill, on a grid or at stations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.spatial import KDTree

from bayespp.engine.grid_forecast import GridForecast
from bayespp.errors import DataError, SpecError, some
from bayespp.forecast.forecast import Forecast, levels_of
from bayespp.io.grids.layer import moment_table
from bayespp.io.grids.mesh import Places
from bayespp.io.read import Source, as_table
from bayespp.plots.style import as_map, in_one_piece, literal, panels, title
from bayespp.table.arguments import several_numbers
from bayespp.table.columns import encode, factorise, numbers
from bayespp.table.roles import coordinates
from bayespp.table.times import to_utc
from bayespp.verify.comparison import Comparison

_PIXELS = 500
_LEAST_GRID = 16  # points
_PROBED = 2000


class Canvas:
    """A grid of any kind is drawn as pixels that take their nearest point; stations as dots."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        self.known = np.isfinite(lon + lat)
        self.places = Places(in_one_piece(lon[self.known]), lat[self.known])
        self.nearest: np.ndarray | None = None  # (rows, columns); −1 off the grid
        if self.known.sum() < _LEAST_GRID:
            return
        tree = KDTree(self.places.vectors, balanced_tree=False)
        probed = tree.query(tree.data[:: tree.n // _PROBED + 1], 3)[0]
        if np.mean(probed[:, 1] > 0.98 * probed[:, 2]) < 0.4:
            return  # on a grid, the two nearest neighbours are equally far
        cell = np.quantile(tree.query(tree.data[:: tree.n // _PROBED + 1], 5)[0][:, -1], 0.6)
        half = np.degrees(cell) / 2
        lon, lat = self.places
        self.xs = np.linspace(lon.min() - half, lon.max() + half, _PIXELS)
        self.ys = np.linspace(max(lat.min() - half, -90), min(lat.max() + half, 90), _PIXELS)
        distance, nearest = tree.query(
            Places(*np.meshgrid(self.xs, self.ys)).vectors, 1, 0, 2, cell
        )
        self.nearest = np.where(distance < 0.8 * cell, nearest, -1)

    @property
    def is_grid(self) -> bool:
        return self.nearest is not None

    def figure(self, count: int) -> tuple[Figure, list[Axes]]:
        lon, lat = self.places
        width = np.ptp(lon) * max(np.cos(np.radians(lat.mean())), 0.2)
        tallness = np.clip((np.ptp(lat) + 1e-9) / (width + 1e-9), 0.4, 1.4)
        columns = 2 if count == 4 or tallness < 0.6 else 3
        inches = 3.9 if columns == 2 else 2.7
        return panels(count, columns, size=(inches + 1.2, inches * tallness + 0.7))

    def draw(self, ax: Axes, values: np.ndarray, heading: str, bar: dict, **colours: Any) -> None:
        values = values[self.known]
        if self.nearest is None:
            size = np.clip(6000 / len(values), 4, 45)
            drawn = ax.scatter(*self.places, size, values, edgecolors="0.35", lw=0.3, **colours)
        else:
            image = np.append(values, np.nan)[self.nearest]
            extent = self.xs[0], self.xs[-1], self.ys[0], self.ys[-1]
            drawn = ax.imshow(image, origin="lower", extent=extent, **colours)
        ax.set_facecolor("0.92")
        as_map(ax, self.places.lat, "Longitude", "Latitude")
        ax.figure.colorbar(drawn, shrink=0.85, **bar).ax.tick_params(labelsize=9)
        title(ax, heading)


def forecast_map(
    forecast: Forecast,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    *,
    below: bool = False,
    valid_time: str | pd.Timestamp | None = None,
    places: Source | None = None,
) -> Figure:
    """Maps of the mean, of the width of the 80 % interval, and of any quantiles and chances.

    Args:
        forecast: of a grid, of a table with coordinates and no stations, or of stations.
        quantiles: the levels to map.
        thresholds: values whose chance of being exceeded is mapped.
        below: whether to map the chance of at most each threshold instead, as for frost.
        valid_time: by default the first. Of several runs for it, the latest is shown.
        places: for a forecast of stations, a table or file of `station`, `lat` and `lon`.

    Returns:
        A Figure. What has no forecast is grey.

    Example:
        >>> import bayespp as bpp
        >>> grid = bpp.simulate.grid(days=5)
        >>> forecast = bpp.EMOS("obs ~ t2m_mean").fit(grid).predict(grid)
        >>> figure = bpp.plots.forecast_map(forecast, thresholds=[273.15], below=True)
    """
    shown = _at_one_time(forecast, valid_time)
    canvas = Canvas(*_places_of(shown, places))
    levels = levels_of(quantiles).tolist()
    limits = several_numbers(thresholds, "thresholds", shown._units)
    low, high, *asked = shown.quantile([0.1, 0.9, *levels]).T
    amounts = {"Mean": shown.mean()} | {
        f"{p:.4g} quantile": q for p, q in zip(levels, asked, strict=True)
    }
    figure, axes = canvas.figure(len(amounts) + 1 + len(limits))
    free = iter(axes)
    unit = f" ({shown._units})" if shown._units else ""
    for heading, values in amounts.items():
        canvas.draw(next(free), values, heading + unit, {}, **colours_for([*amounts.values()]))
    canvas.draw(next(free), high - low, f"Width of the 80 % interval{unit}", {}, cmap="magma_r")
    for limit, ax in zip(limits, free, strict=True):
        chance = shown.cdf(limit) if below else shown.exceedance(limit)
        heading = f"Chance of {'at most' if below else 'more than'} {limit:g} {shown._units or ''}"
        canvas.draw(
            ax, chance, heading, {"format": PercentFormatter(1)}, cmap="Blues", vmin=0, vmax=1
        )
    figure.suptitle(literal(_subject(shown)), fontsize=11)
    return figure


def colours_for(fields: Sequence[np.ndarray]) -> dict[str, Any]:
    """One scale for them all."""
    values = np.concatenate(fields)
    low, high = np.nanquantile(values, [0.001, 0.999]) if np.isfinite(values).any() else (0, 1)
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _subject(forecast: Forecast) -> str:
    parts = [forecast.provenance.get("response", "Forecast")]
    first = forecast.keys.iloc[0]
    if pd.notna(first.get("valid_time")):
        parts.append(f"{first['valid_time']:%Y-%m-%d %H:%M} UTC")
    if pd.notna(first.get("lead_hours")):
        parts.append(f"{first['lead_hours']:g} hours ahead")
    return ", ".join(parts)


def _at_one_time(forecast: Forecast, valid_time: str | pd.Timestamp | None) -> Forecast:
    if not len(forecast):
        raise DataError("The forecast has no rows to map.")
    if isinstance(forecast, GridForecast):
        moments = moment_table(forecast._job.grid.moments)
        return forecast._at_moment(int(rows_of_one_time(moments, valid_time).argmax()))
    return forecast[rows_of_one_time(forecast.keys, valid_time)]


def rows_of_one_time(keys: pd.DataFrame, valid_time: str | pd.Timestamp | None) -> np.ndarray:
    """A mask: the latest run for that time, or for the first, of the first weather model."""
    chosen = np.ones(len(keys), dtype=bool)
    if "valid_time" in keys:
        times = keys["valid_time"]
        wanted = times.min() if valid_time is None else to_utc(pd.Series([str(valid_time)]))[0]
        if not (chosen := (times == wanted).to_numpy()).any():
            raise SpecError(f"No forecast is for {wanted}. Choose from: {some(times.unique())}.")
    elif valid_time is not None:
        raise SpecError("The forecast has no times. Drop `valid_time`.")
    for role in keys.columns.intersection(["lead_hours", "model"]):
        codes = keys[role].to_numpy() if role == "lead_hours" else factorise(keys[role])[0]
        chosen = chosen & ~(codes > np.nanmin(codes[chosen]))
    return chosen


def _places_of(forecast: Forecast, places: Source | None) -> Places:
    table = forecast.keys
    if not coordinates(table) and places is not None and "station" in table:
        known = as_table(places, forecast._naming.roles)
        if "station" in known and coordinates(known):
            codes, stations = factorise(known["station"])
            sites = known[coordinates(known)].groupby(codes).first()
            table = sites[sites.index >= 0].reindex(encode(table["station"], stations))
    if not coordinates(table):
        raise DataError("A map needs coordinates. Give `places` with `station`, `lat` and `lon`.")
    return Places(*(numbers(table, name) for name in coordinates(table)))


def skill_map(comparison: Comparison) -> Figure:
    """The reference's mean CRPS at each point or station, and each other method's skill over it.

    Args:
        comparison: from `bayespp.compare` or `bayespp.verify.score`, whose keys have `lon` and
            `lat`.

    Returns:
        A Figure with one map a method.

    Example:
        >>> import bayespp as bpp
        >>> models = {"raw": bpp.RawEnsemble(members="t2m"), "emos": bpp.EMOS("obs ~ t2m_mean")}
        >>> figure = bpp.plots.skill_map(bpp.compare(models, bpp.simulate.grid(days=8)))
    """
    if not (names := coordinates(comparison.keys)):
        raise DataError("The forecasts have no `lon` and `lat` to map.")
    scores = pd.DataFrame({name: own.crps for name, own in comparison.scores.items()})
    means = scores.groupby([comparison.keys[name].to_numpy(float) for name in names]).mean()
    canvas = Canvas(*(means.index.get_level_values(at).to_numpy() for at in (0, 1)))
    figure, (first, *others) = canvas.figure(len(means.columns))
    reference = means.pop(comparison.reference)
    canvas.draw(first, reference.to_numpy(), f"CRPS of {comparison.reference}", {}, cmap="magma_r")
    skills = 1 - means.div(reference.mask(reference == 0), axis=0)
    reach = np.clip(skills.abs().quantile(0.95).max(), 1e-9, 1) if others else 1
    for ax, (name, values) in zip(others, skills.items(), strict=True):
        bar = {"format": PercentFormatter(1), "extend": "both"}
        heading = f"Skill of {name} over it"
        canvas.draw(ax, values.to_numpy(), heading, bar, cmap="RdBu", vmin=-reach, vmax=reach)
    return figure


def last_time_map(comparison: Comparison) -> Figure | None:
    """The observations, beside each method's mean. None unless the rows lie on a grid."""
    keys = comparison.keys
    if not (names := coordinates(keys)) or any(keys[n].dtype.kind not in "fi" for n in names):
        return None
    rows = rows_of_one_time(keys, keys["valid_time"].max() if "valid_time" in keys else None)
    canvas = Canvas(*(numbers(keys, name)[rows] for name in names))
    if not canvas.is_grid:
        return None
    shown = {name: own[rows] for name, own in comparison.forecasts.items()}
    fields = {"Observed": comparison.observed[rows]}
    fields |= {f"Mean of {name}": own.mean() for name, own in shown.items()}
    figure, axes = canvas.figure(len(fields))
    for ax, (heading, values) in zip(axes, fields.items(), strict=True):
        canvas.draw(ax, values, heading, {}, **colours_for([*fields.values()]))
    figure.suptitle(literal(_subject(next(iter(shown.values())))), fontsize=11)
    return figure

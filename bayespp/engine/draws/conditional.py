"""Compute conditional effects, which show how a model's prediction changes with one column.

The *inputs* of a fitted regression model are the columns that it reads. One or two of them are
*varied* over a *grid* of values, whose combinations are its *points*. Each other input is treated
in one of these ways:

- It has the value that the user gave.
- A numeric column is fixed at its median, a time at its latest value, and a compass direction (in
  degrees) at its circular mean.
- A categorical column, such as the station, has no typical value. The prediction is averaged over
  the combinations of such columns that occur, each counted once. The `coordinates`, which are the
  columns in a term such as `spatial(lon, lat)`, are treated likewise. Those combinations are called
  the *population*. Averaging the predictions, unlike setting random effects to 0, is also right for
  nonlinear models, and for models that are fitted separately to each station.
- If the station is given or varied, a column that is constant at each station, such as its
  elevation, has that station's value.

All these values come from the *reference rows*, which are the training rows or a table from the
user. Without either, they come from what the model recorded in training: the range of each numeric
column, and the distinct values (`levels`) of each categorical one.

The user names the first varied input in `predictor` and the optional second one in `by`, gives the
values of inputs in `at`, and can pass reference rows as `data`. A *fit* is a fitted model, and a
*draw* is one sample of the prediction from its posterior distribution. `format_label` converts a
categorical value to the text that represents its level.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespp.engine.draws.inputs import ModelInputs
from bayespp.engine.draws.rows import summarize_draws
from bayespp.errors import DataError, SpecError, format_list
from bayespp.table.directions import compute_circular_statistics
from bayespp.table.labels import factorize, format_label
from bayespp.table.times import from_seconds, holds_times, to_seconds

_BY_QUANTILES = (0.1, 0.5, 0.9)  # By default, a numeric `by` column takes these quantiles.
_BATCH_VALUES = 10_000_000  # About this many draws × rows are held in memory at a time.
# Without reference rows, a numeric input is represented by this many values across its range.
_RANGE_POINTS = 1001


@dataclass(frozen=True)
class ReferenceValues:
    """The source of the values of those inputs that the user did not specify.

    Attributes:
        inputs: the names and levels of the model's inputs. Its `schema` records the type and the
            training range of each column.
        rows: the reference rows, or None if there are none.
        trained_until: the valid time of the last training observation, if it is known.
    """

    inputs: ModelInputs
    rows: pd.DataFrame | None
    trained_until: pd.Timestamp | None

    def find(self, name: str) -> pd.Series | None:
        """Return a sample of an input's values, or None if nothing is known about them."""
        if self.rows is not None:
            values = self.rows[name]
            # Without wind there is no wind direction, so a row may hold NaN or a placeholder such
            # as 999.
            return values[values.between(-180, 360)] if self._is_direction(name) else values
        if name in (levels := self.inputs.levels):
            # Levels are stored as text. This converts them back if the column held numbers.
            return self.inputs.from_labels(name, levels[name])
        if name in (ranges := self.inputs.schema.ranges):
            return pd.Series(np.linspace(*ranges[name], _RANGE_POINTS))
        if name == "valid_time" and self.trained_until is not None:
            return pd.Series([self.trained_until])
        return None

    def _is_direction(self, name: str) -> bool:
        """Return whether an input is a compass direction in degrees."""
        return self.inputs.schema.column_types.get(name) == "direction"

    def sample(self, name: str) -> pd.Series:
        """Return the result of `find`, or raise an error if there is none."""
        if (values := self.find(name)) is None:
            raise _unknown_values_error([name])
        return values

    def grid(self, name: str, points: int | None) -> pd.Series:
        """Return the values over which to vary an input.

        A categorical input takes all its levels, which are sorted unless it is an ordered pandas
        Categorical. Another takes up to `points` values across its range, or its `_BY_QUANTILES` if
        `points` is None. If it has no more distinct values than that, as an indicator does, it
        takes exactly those.
        """
        values = self.sample(name)
        if name in self.inputs.levels:
            if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
                return values.drop_duplicates().sort_values()  # This uses the declared order.
            return values.iloc[np.unique(factorize(values).codes, return_index=True)[1]]
        distinct = values.drop_duplicates().sort_values()
        if self.rows is None and len(distinct) == 1:
            raise _unknown_values_error([name])
        if len(distinct) <= (points or len(_BY_QUANTILES)):
            return distinct
        if points is None:
            return _quantiles(values, _BY_QUANTILES).drop_duplicates()
        if holds_times(values):
            # Training times are used, so that the grid has the same times of day as the data.
            seconds = to_seconds(distinct)
            wanted = np.linspace(seconds[0], seconds[-1], points)
            return pd.Series(from_seconds(np.unique(seconds[np.searchsorted(seconds, wanted)])))
        grid = np.linspace(distinct.iloc[0], distinct.iloc[-1], points)
        return pd.Series(np.unique(grid.round()) if (distinct % 1 == 0).all() else grid)

    def typical(self, name: str) -> pd.Series:
        """Return an input's typical value, as a Series of length 1.

        That is the latest time, the circular mean of a compass direction, or else the median.
        """
        values = self.sample(name)
        if self._is_direction(name):  # The first of the circular statistics is the mean.
            return pd.Series(compute_circular_statistics(values.to_numpy(float)[:, None])[0])
        return _quantiles(values, [1.0 if holds_times(values) else 0.5])

    def population(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the distinct combinations of some inputs, or one row if there are no inputs."""
        if not names:
            return pd.DataFrame(index=[0])
        if self.rows is not None:
            return self.rows[list(names)].drop_duplicates()
        if coordinates := [name for name in names if name not in self.inputs.levels]:
            raise _unknown_values_error(coordinates)
        return self.inputs.level_combinations(names)

    def station_properties(self, stations: pd.Series, names: Sequence[str]) -> pd.DataFrame:
        """Return, for each of `stations`, those of the named inputs that are constant at a station.

        The result has no columns if one of the stations is not in the reference rows.
        """
        if self.rows is not None:
            by_station = self.rows[list(names)].groupby(
                self.rows["station"].map(format_label).array
            )
            properties = by_station.first().loc[:, by_station.nunique().max() == 1]
            labels = stations.astype(object).map(format_label)
            # With one row per station, every column would look like a property of the station.
            if labels.isin(properties.index).all() and len(properties) < len(self.rows):
                return properties.loc[labels].set_axis(stations.index)
        return pd.DataFrame(index=stations.index)


@dataclass(frozen=True)
class Conditions:
    """The rows at which a conditional effect is evaluated.

    Attributes:
        index: the values of the varied inputs at each point of the grid.
        grid: all inputs apart from those of the population, with one row for each point.
        population: the remaining inputs, over whose rows each point is averaged.
        is_pooled: whether the draws of the population's rows are combined into one sample instead
            of being averaged. That suits simulated observations, whose noise averaging would
            remove.
        description: sentences that say how the inputs that are not varied were treated.
    """

    index: pd.Index
    grid: pd.DataFrame
    population: pd.DataFrame
    is_pooled: bool
    description: str

    @classmethod
    def build(
        cls,
        reference: ReferenceValues,
        predictor: str,
        by: str | None,
        at: Mapping[str, object],
        points: int,
        is_pooled: bool,
    ) -> "Conditions":
        """Choose the values of all inputs, as the module's docstring describes.

        Args:
            reference: the source of the values that `at` does not give.
            predictor: the input to vary.
            by: a second input to vary, or None.
            at: the user's value for any input, or list of values for a varied one, by its name.
            points: the largest number of values of a numeric `predictor`.
            is_pooled: the value of the attribute `is_pooled`.
        """
        inputs, levels = reference.inputs, reference.inputs.levels
        # `resolve` converts the user's name for a column to the one in `inputs.names`.
        varied = [inputs.resolve(name) for name in ([predictor] if by is None else [predictor, by])]
        if len(set(varied)) < len(varied):
            raise SpecError(f"`predictor` and `by` are both `{by}`. Choose two different columns.")
        given = {}
        for key, value in at.items():
            name = inputs.resolve(key)
            # `convert` returns a Series of the input's type, such as numbers or times.
            given[name] = inputs.convert(name, value, reference.find(name)).drop_duplicates()
            if given[name].hasnans or (name not in varied and len(given[name]) > 1):
                raise SpecError(
                    f"In `at`, `{key}` is {value!r}. Give one value that is not missing. Only "
                    "`predictor` and `by` can have several."
                )
        axes = [
            given.pop(name) if name in given else reference.grid(name, count)
            for name, count in zip(varied, (points, None), strict=False)
        ]
        grid = pd.MultiIndex.from_product([axis.tolist() for axis in axes], names=varied).to_frame(
            index=False
        )
        labelled_grid = grid.assign(
            **{name: grid[name].map(format_label) for name in varied if name in levels}
        )
        index = labelled_grid.set_index(varied).index

        grid = grid.assign(**{name: values.iloc[0] for name, values in given.items()})
        others = [name for name in inputs.names if name not in grid]
        properties = pd.DataFrame(index=grid.index)
        if "station" in grid and others:
            properties = reference.station_properties(grid["station"], others)
        others = [name for name in others if name not in properties]
        averaged = [name for name in others if name in levels or name in inputs.coordinates]
        typical = {name: reference.typical(name) for name in others if name not in averaged}
        grid = grid.join(properties).assign(
            **{name: values.iloc[0] for name, values in typical.items()}
        )
        population = reference.population(averaged)

        sentences = []
        if fixed := given | typical:
            texts = (describe_value(name, values.iloc[0], inputs) for name, values in fixed.items())
            sentences.append(f"Held at {format_list(texts, 12)}.")
        if len(properties.columns):
            sentences.append(f"Each station has its own {format_list(properties.columns, 12)}.")
        if averaged:
            noun = "values" if len(averaged) == 1 else "combinations"
            verb = "Pooled" if is_pooled else "Averaged"
            sentences.append(f"{verb} over {len(population):,} {noun} of {format_list(averaged)}.")
        return cls(index, grid, population, is_pooled, " ".join(sentences))

    def rows(self, points: slice = slice(None)) -> pd.DataFrame:
        """Return the whole population at each of some points of the grid, point by point."""
        return self.grid[points].merge(self.population, how="cross")

    def evaluate(
        self,
        draw: Callable[[pd.DataFrame], np.ndarray],
        points_per_batch: int,
        level: float,
    ) -> pd.DataFrame:
        """Return the posterior median and interval at each point of the grid.

        Args:
            draw: a function that gives joint draws for the rows of a table, as (draws, rows).
            points_per_batch: the number of points to draw together. The intervals are pointwise,
                so only the rows of one point have to be drawn jointly.
            level: the probability of the interval.
        """
        tables = []
        for start in range(0, len(self.grid), points_per_batch):
            values = draw(self.rows(slice(start, start + points_per_batch)))
            # The axes become (draws, population, points).
            values = values.reshape(len(values), -1, len(self.population)).swapaxes(1, 2)
            values = np.concatenate(values) if self.is_pooled else values.mean(axis=1)
            tables.append(pd.DataFrame(summarize_draws(values, level)))
        result = pd.concat(tables).set_axis(self.index)
        result.attrs["conditions"] = self.description
        return result

    def points_per_batch(self, draw_count: int, inputs: ModelInputs) -> int:
        """Return how many points of the grid to draw together, so that the memory is limited."""
        if set(self.index.names) & set(inputs.coordinates):
            # Drawing a spatial term jointly at n locations that are not in training costs O(n³).
            return 1
        return max(_BATCH_VALUES // (draw_count * len(self.population)), 1)


def _quantiles(values: pd.Series, probabilities: Sequence[float]) -> pd.Series:
    """Return quantiles without interpolating, so that indicators and counts remain integers."""
    ranks = (np.array(probabilities) * (len(values) - 1)).astype(int)
    return values.sort_values().iloc[ranks]


def format_value(value: object) -> str:
    """Format a number with about four significant digits, or a time without a final 00:00."""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if abs(float(value)) < 1000 else f"{value:.0f}"
    return format_label(value)


def describe_value(name: str, value: object, inputs: ModelInputs) -> str:
    """Describe an input's value, and note if training lacked that level, as after a typo."""
    if name not in inputs.levels:
        return f"{name} = {format_value(value)}"
    note = " (not in training)" if inputs.is_new_level(name, value) else ""
    return f"{name} = {format_label(value)}{note}"


def _unknown_values_error(names: Sequence[str]) -> DataError:
    """Return the error for inputs about whose training values too little is known."""
    return DataError(
        "The fit did not keep its training rows, so it does not know the values of "
        f"{format_list(f'`{name}`' for name in names)}. Pass the training table as `data`, or give "
        "the values in `at`."
    )

"""Learn the constants of the context columns from a training table, and compute those columns.

The *context* of a weather forecast is what else is known when it is issued. Each *kind* of context
gives a few columns, whose names are in `CONTEXT_COLUMNS`. A column is 0 where its information is
missing, so that any statistical model can use it, and 0 also means that the context agrees with
the row's own forecast. The kind "leads" is the same run at other lead times, "runs" is earlier runs
for the same valid time, "stations" is the same run at nearby places, and "errors" is the recent
differences between the observations and the values that their forecasts suggested.

A table is a pandas DataFrame with one row per forecast. A *run* is one start of the weather model,
and a *place* is a station or a grid point. A *source* is one weather model or ensemble member,
within one *group* of rows that the user fits separately. A `ForecastRows` holds arrays with each
row's `source`, `place`, `run`, `valid` time, `forecast`, `observed` value and `position` on the
unit sphere. Times are in seconds since 1970. A *model file* is a fitted model saved to disk.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayespp.io.storage.records import State
from bayespp.methods.context.error_columns import (
    ERROR_COLUMNS,
    MEMORY_SECONDS,
    ExpectedObservation,
    error_columns,
)
from bayespp.methods.context.forecast_columns import (
    LEAD_COLUMNS,
    RUN_COLUMNS,
    STATION_COLUMNS,
    TrainingStations,
    lead_columns,
    run_columns,
    station_columns,
    usual_lead_step,
)
from bayespp.methods.context.neighbours import choose_radius
from bayespp.methods.context.rows import ForecastRows
from bayespp.table.outliers import clip_outliers
from bayespp.table.roles import observation_cutoff
from bayespp.table.times import HOUR

ContextKind = Literal["leads", "runs", "stations", "errors"]
CONTEXT_COLUMNS: dict[ContextKind, tuple[str, ...]] = {
    "leads": LEAD_COLUMNS,
    "runs": RUN_COLUMNS,
    "stations": STATION_COLUMNS,
    "errors": ERROR_COLUMNS,
}

# A forecast is plausible if it lies within this many widths of the training range from that range.
_PLAUSIBLE_WIDTHS = 3.0
# A simulated outage of the observations has lasted between these two times, in seconds, and its
# logarithm is uniform. In about a third of the outages, every useful observation is then missing.
# `MEMORY_SECONDS` is the length of the period from which observations are used.
_OUTAGE_RANGE = (3 * HOUR, 15 * MEMORY_SECONDS)


class ContextBuilder(NamedTuple):
    """The constants with which the context columns are computed for any table.

    Attributes:
        lead_step: the usual time between two lead times of a run, in seconds.
        forecast_sd: the standard deviation of the forecast, or 1 if that is 0.
        plausible_range: the limits beyond which a forecast is ignored. A code for missing values,
            such as −9999, then cannot spoil the context of other rows.
        stations: the places of the training table.
        expected: the relation between forecasts and observations, which defines their errors.
    """

    lead_step: int
    forecast_sd: float
    plausible_range: tuple[float, float]
    stations: TrainingStations
    expected: ExpectedObservation

    @classmethod
    def fit(cls, rows: ForecastRows) -> "ContextBuilder":
        """Learn the constants from the training rows, of which at least one has a forecast."""
        rows = rows.take(~np.isnan(rows.forecast))
        lead_step = usual_lead_step(rows)
        # As in other models, a row without an observation does not count in what is estimated.
        if (is_observed := ~np.isnan(rows.observed)).any():
            rows = rows.take(is_observed)
        # Sorting makes the rounding errors independent of the order of the table.
        rows = rows.take(np.lexsort([rows.valid, rows.run, rows.source, rows.place]))
        forecast = clip_outliers(rows.forecast)
        margin = _PLAUSIBLE_WIDTHS * float(np.ptp(forecast)) or np.inf
        places, first_rows, place_of_row = np.unique(
            rows.place, return_index=True, return_inverse=True
        )
        # `choose_radius` finds from these the distance within which places count as neighbours.
        positions = rows.position[first_rows]
        means = np.bincount(place_of_row, forecast) / np.bincount(place_of_row)
        return cls(
            lead_step=lead_step,
            forecast_sd=float(forecast.std()) or 1.0,
            plausible_range=(float(forecast.min()) - margin, float(forecast.max()) + margin),
            stations=TrainingStations(places, positions, means, choose_radius(positions)),
            expected=ExpectedObservation.fit(rows.forecast, rows.observed),
        )

    def columns(
        self,
        rows: ForecastRows,
        targets: np.ndarray,
        kinds: Sequence[ContextKind],
        delay: int,
        dropout: float = 0.0,
        seed: int = 0,
        isolate_rows: bool = False,
    ) -> dict[str, np.ndarray]:
        """Compute the columns of some kinds of context, as arrays of the shape (targets,).

        Args:
            rows: all rows that are known, of which no two have the same place, run and valid time
                unless they come from different weather models or groups.
            targets: the indices of the rows for which the columns are wanted.
            kinds: the kinds of context.
            delay: the seconds that an observation takes to arrive.
            dropout: the probability with which each kind is withheld from a run at a place, as if
                it had failed to arrive. Observations are then withheld for a random time.
            seed: the seed of those random choices.
            isolate_rows: whether all context but the past errors is withheld from every row.
        """
        low, high = self.plausible_range
        is_plausible = (rows.forecast >= low) & (rows.forecast <= high)
        rows = rows._replace(forecast=np.where(is_plausible, rows.forecast, np.nan))
        run, valid = rows.run[targets], rows.valid[targets]
        columns: dict[str, np.ndarray] = {}
        for kind in kinds:
            uniform = _uniform_per_run(rows.place[targets], run, f"{kind} {seed}")
            is_dropped = uniform < dropout
            if kind == "errors":
                delays = np.full(len(targets), delay)
                shortest, longest = _OUTAGE_RANGE
                outages = shortest * (longest / shortest) ** (uniform[is_dropped] / dropout)
                delays[is_dropped] += outages.astype(int)
                # This is the time of the latest observation that each target may use.
                cutoffs = observation_cutoff(run, valid, delays)
                values = error_columns(
                    rows, targets, cutoffs, self.expected, self.stations.radius, isolate_rows
                )
            else:
                values = self._forecast_columns(rows, targets, kind)
                values = {
                    name: np.where(is_dropped | isolate_rows, 0, column)
                    for name, column in values.items()
                }
            columns |= {name: np.nan_to_num(column) for name, column in values.items()}
        return columns

    def _forecast_columns(
        self, rows: ForecastRows, targets: np.ndarray, kind: ContextKind
    ) -> dict[str, np.ndarray]:
        """Compute the columns of one of the kinds that need no observations."""
        if kind == "leads":
            return lead_columns(rows, targets, self.lead_step, self.forecast_sd)
        if kind == "runs":
            return run_columns(rows, targets, self.forecast_sd)
        return station_columns(rows, targets, self.stations, self.forecast_sd)

    def state(self) -> State:
        """Return the dictionary that a model file stores. Its keys must not change."""
        parts = {"stations": self.stations._asdict(), "expected": self.expected._asdict()}
        return self._asdict() | parts

    @classmethod
    def restore(cls, state: State) -> "ContextBuilder":
        """Rebuild a builder from the dictionary that `state` returned."""
        stations = TrainingStations(**state["stations"])
        expected = ExpectedObservation(**state["expected"])
        return cls(**{**state, "stations": stations, "expected": expected})


def _uniform_per_run(place: np.ndarray, run: np.ndarray, seed: str) -> np.ndarray:
    """Return a random number in [0, 1) that depends only on the place, the run and the seed."""
    seed_hash = pd.util.hash_array(np.array([seed], dtype=object))
    return pd.util.hash_array(place ^ pd.util.hash_array(run) ^ seed_hash) / 2.0**64

"""Any model, corrected by a filter of its own recent errors."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.abilities import HasCoefficients, SupportsColdStart
from bayespp.engine.context import Context
from bayespp.engine.fields import NonNegative, Positive
from bayespp.engine.fit import Fit, coefficients_of
from bayespp.engine.groups.grouped_fit import cold_start_fit
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.errors import GroupWarning, collect_warnings, replay_warnings
from bayespp.forecast.bounds import RowBounds
from bayespp.forecast.derived import AffineTransformed, ProbitAdjusted
from bayespp.forecast.stack import Stack
from bayespp.formula.design import INTERCEPT, PREFIXES
from bayespp.inference.error_filter import FilterParameters
from bayespp.io.storage.records import State
from bayespp.methods.adaptive.errors import (
    Measured,
    as_series,
    bounded_groups,
    corrections,
    group_ids,
    measure,
)
from bayespp.table.columns import numbers_or_missing
from bayespp.table.history import check_station_names
from bayespp.table.roles import TIME_ROLES, run_and_valid_seconds


@dataclass(frozen=True)
class Adaptive(Model, SupportsColdStart[Fit]):
    """Follows a change of the weather model, while `base` keeps the seasons.

    The base's error is a slow level plus an AR(1) part plus noise, with a moving spread. Each
    station, lead, hour of the run and group of the base has its own filter. The fit has the
    base's own as `base`.

    Args:
        base: any model.
        level_sd: the level's daily step, in spreads of the base forecast.
        memory_days: the time over which the AR(1) part fades.
        spread_half_life: the memory of the spread, in observations.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.temperature()
        >>> changed = data[730:].assign(ens_mean=data.ens_mean[730:] + 3)
        >>> fit = bpp.Adaptive(bpp.EMOS("obs ~ ens_mean")).fit(data[:730])
        >>> bool(abs((fit.predict(changed).mean() - changed.obs)[30:].mean()) < 0.2)
        True
    """

    kind = "adaptive"
    learns_over_time = True

    base: Model
    _: KW_ONLY
    level_sd: NonNegative = 0.028
    memory_days: Positive = 1.25
    spread_half_life: Positive = 60.0

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        run_and_valid_seconds(table)
        base = self.base.fit_within(table, context)
        with collect_warnings() as notes:
            hindcast = base.predict_within(table, replace(context, hindcast=True))._stack
        # Training rows without a forecast are no news, but a group that fails here is.
        replay_warnings(note for note in notes if note.category is GroupWarning)
        by = self.base._key_columns.by
        y = numbers_or_missing(table, self.response_column)
        errors, _ = measure(hindcast, y, bounded_groups(table, by, hindcast, y))
        return AdaptiveFit(self, base, by, errors, rows=base.rows, left_out=base.left_out)

    def restore(self, state: State) -> Fit:
        return AdaptiveFit(self, state["base"], state["series_by"], Measured(**state["errors"]))

    def _declare_requirements(self) -> Requirements:
        return replace(
            super()._declare_requirements(),
            roles=TIME_ROLES,
            has_fixed_parameters=self.base._requirements.has_fixed_parameters,
        )

    def _adjustment(
        self,
        base: Stack,
        table: pd.DataFrame,
        bounded: np.ndarray,
        by: Sequence[str] = (),
        old: pd.DataFrame | None = None,
    ) -> "Adjustment":
        """For the table's `base` forecasts, from their errors and any `old` series of them."""
        y = numbers_or_missing(table, self.response_column)
        errors, median = measure(base, y, bounded)
        new = as_series(table, by, y, errors)
        rates = FilterParameters(self.level_sd, self.memory_days, self.spread_half_life)
        expected = corrections(rates, new[:0] if old is None else old, new)
        return Adjustment(base, bounded, median, errors.spread, expected.mean, expected.sd)

    def _cold_start_fit(self, table: pd.DataFrame) -> Fit | None:
        base = cold_start_fit(self.base, table)
        nothing = Measured.unknown(bounded=np.empty(0, dtype=bool))
        return None if base is None else AdaptiveFit(self, base, self.base._key_columns.by, nothing)


class Adjustment(NamedTuple):
    """How each row's base forecast moves: by `mean` spreads, and stretched by `sd`."""

    base: Stack
    bounded: np.ndarray
    median: np.ndarray  # of the rows that are not bounded
    spread: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def applied(self) -> Stack:
        base = self.base
        present = base.reasons == ""
        sd = self.sd[:, None]
        shift = self.median * (1 - self.sd) + self.mean * self.spread
        moved = np.flatnonzero(present & ~self.bounded)
        tilted = np.flatnonzero(present & self.bounded)
        pieces = [
            (np.arange(len(base)), base),
            (moved, AffineTransformed(base, shift[:, None], sd).take(moved)),
            (tilted, ProbitAdjusted(base, self.mean[:, None], sd).take(tilted)),
        ]
        return Stack.from_pieces(len(base), pieces)


@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveFit(Fit, HasCoefficients):
    """`base` is the base model's own fit."""

    model: Adaptive
    base: Fit
    series_by: tuple[str, ...]  # besides the roles, these columns tell the filters apart
    errors: Measured  # of the kept rows

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        return self._adjustment(table, context).applied()

    def _adjustment(self, table: pd.DataFrame, context: Context) -> Adjustment:
        model = self.model
        history = table[:0] if self._history is None else self.kept_rows
        check_station_names(table, history)
        base = self.base.predict_within(table, context)._stack
        old_y = numbers_or_missing(history, model.response_column)
        old = as_series(history, self.series_by, old_y, self.errors)
        bounded = self._bounded(table, history, base)
        return model._adjustment(base, table, bounded, self.series_by, old)

    def _bounded(self, table: pd.DataFrame, history: pd.DataFrame, base: Stack) -> np.ndarray:
        """As training found for each row's group; for a new group, as its forecast says."""
        old = group_ids(history, self.series_by)
        new = group_ids(table, self.series_by)
        return np.where(
            new.isin(old),
            new.isin(old[self.errors.bounded]),
            RowBounds.from_stacks(base).is_bounded,
        )

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        """The base's. For an unbounded response, the intercepts hold the corrections."""
        result = self.base._apply_by_group(coefficients_of, table)
        location, log_scale = (prefix + INTERCEPT for prefix in PREFIXES)
        if location in result and log_scale in result:
            moves = self._adjustment(table, self._check_look_ahead(table, Context()))
            result[location] += np.where(moves.bounded, 0.0, moves.mean * moves.spread)
            result[log_scale] += np.where(moves.bounded, 0.0, np.log(moves.sd))
        return result

    @property
    def _has_coefficient_paths(self) -> bool:
        return all(isinstance(fit, HasCoefficients) for fit in self.base._group_fits())

    def state(self) -> State:
        return {"base": self.base, "series_by": self.series_by, "errors": self.errors._asdict()}

    def details(self) -> list[str]:
        scale = "normal scores" if self.errors.bounded.any() else "errors"
        return [f"Filters the {scale} of this base:", "", self.base.summary()]

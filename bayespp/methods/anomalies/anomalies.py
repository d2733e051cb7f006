"""SAMOS: one model for every place and season, on standardised anomalies."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import measurement_matrix
from bayespp.checks.statistics import correlations
from bayespp.engine.base import ModelBase, map_children, replace_fields, walk_models
from bayespp.engine.context import Context
from bayespp.engine.fields import Names
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.requirements import Requirements
from bayespp.engine.training import predictor_columns
from bayespp.errors import SpecError, format_list
from bayespp.forecast.bounds import looks_like_rain
from bayespp.forecast.derived import AffineTransformed, ScaledDistribution
from bayespp.forecast.stack import Stack, missing_piece
from bayespp.formula.expressions import quote_name
from bayespp.formula.terms import parse_formula
from bayespp.io.grids.source_variable import GRID_ELEVATION
from bayespp.io.storage.records import State
from bayespp.methods.anomalies import climate
from bayespp.methods.regression.emos_fit import EMOSFit
from bayespp.table.cases import observation_codes
from bayespp.table.columns import find_column, get_column, is_categorical, match_columns, numbers
from bayespp.table.members import STATISTICS, member_columns, member_values, statistics_of
from bayespp.table.roles import coordinate_columns, elevation_columns
from bayespp.table.rows import standard_order
from bayespp.table.units import is_difference

_MEMBERS = "(members)"  # the name of their climatology
_FOLLOWS = 0.3  # the correlation with the response from which a column is taken for its forecast
# Of the mean sd. At a place that was nearly always dry, any rain would be a huge anomaly.
_LEAST_SHARE = 0.1
_LEAST_SHARE_OF_AMOUNTS = 0.5


@dataclass(frozen=True)
class Anomalies(Model):
    """Fits `base` to (value − climatological mean) / climatological sd (Dabernig et al. 2017).

    The response and each forecast of it get a smooth climatology of their own, so that one small
    model serves every place and season. The fit has `base`, and those `climatologies` by column.

    Args:
        base: any model but a blend. With the bound 0, values are only divided by their sd.
        formula: the climatology's `mean terms | log-sd terms`, as in EMOS. It may use
            `season_cos`, `season_sin` and `hour_of_day`. By default it has the season, the hour, a
            spatial field and the elevation, as far as the table has them.
        columns: names or globs of the forecasts to standardise. By default the base's members,
            and its other inputs that correlate with the response.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Anomalies(bpp.EMOS("obs ~ ens_mean")).fit(bpp.simulate.temperature())
        >>> list(fit.climatologies)
        ['obs', 'ens_mean']
    """

    kind = "anomalies"

    base: Model
    formula: str | None = None
    _: KW_ONLY
    columns: Names | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base._requirements.issues_forecasts:
            raise SpecError("A blend learns each station on its own, so it cannot be the `base`.")
        if self.base._requirements.bounds not in ((-math.inf, math.inf), (0, math.inf)):
            raise SpecError(
                "Anomalies have no fixed bounds but 0. Drop the other bounds of the `base`."
            )
        if self.formula:
            self._regressors()  # refuses a formula that cannot be read

    def _declare_requirements(self) -> Requirements:
        return replace(super()._declare_requirements(), needs_each_member=True)

    @property
    def _terms(self) -> str:
        """It may be written with the response and `~` in front."""
        return (self.formula or "").rpartition("~")[2].strip()

    def _regressors(self) -> list[str]:
        return parse_formula(f"{quote_name(self.response_column)} ~ {self._terms}").regressors

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        return (
            self._regressors()
            if self.formula
            else [*coordinate_columns(table), *elevation_columns(table)[:1]]
        )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        response = str(get_column(table, self.response_column).name)
        y = numbers(table, response)
        seen = climate.with_seasons(table.take(standard_order(table)))
        members = self._members(table)
        if members:
            seen[_MEMBERS], *_ = statistics_of(member_values(seen, members), len(seen))
        terms = self._terms or climate.default_terms(seen)
        observed = seen[seen[response].notna()]
        once = observed.take(np.unique(observation_codes(observed, response), return_index=True)[1])
        climatologies = {response: climate.learn(response, terms, once if len(once) else seen)}
        for name in [*[_MEMBERS] * bool(members), *self._forecasts(seen, response, members)]:
            climatologies[name] = climate.learn(name, terms, seen)
        lower, _ = self.base._requirements.bounds
        is_centred = lower < 0 and not looks_like_rain(y)
        share = _LEAST_SHARE if is_centred else _LEAST_SHARE_OF_AMOUNTS
        least_sds = {
            name: share * float(np.nanmean(climate.usual(own, seen).sd))
            for name, own in climatologies.items()
        }
        standard = _Standard(climatologies, least_sds, members, is_centred)
        anomalies, _ = standard.anomalies(table)
        base = _without_units(self.base).fit_within(anomalies, context)
        return AnomaliesFit(self, base, standard, rows=base.rows, left_out=base.left_out)

    def _members(self, table: pd.DataFrame) -> tuple[str, ...]:
        found = {tuple(inner.members) for inner in walk_models(self.base) if inner.members}
        if len(found) > 1:
            raise SpecError(
                "The models of the `base` have different `members`. Give them the same."
            )
        return found.pop() if found else ()

    def _forecasts(self, table: pd.DataFrame, response: str, members: tuple[str, ...]) -> list[str]:
        """Apart from the members."""
        barred = {response, *([*member_columns(table, members), *STATISTICS] if members else [])}
        if self.columns is not None:
            return [name for name in match_columns(table, self.columns) if name not in barred]
        barred |= {
            *coordinate_columns(table),
            *elevation_columns(table),
            *climate.SEASONS,
            GRID_ELEVATION,
            _MEMBERS,
        }
        names = [name for name in predictor_columns(self.base, table) if name not in barred]
        names = [n for n in names if table[n].dtype.kind in "fi" and not is_categorical(table[n])]
        if not (names := [n for n in names if not is_difference(n) and table[n].nunique() > 2]):
            return []
        found = np.abs(correlations(measurement_matrix(table, names), numbers(table, response)))
        least = _FOLLOWS if members else min(_FOLLOWS, found.max())
        return [name for name, own in zip(names, found, strict=True) if own >= least]

    def restore(self, state: State) -> Fit:
        standard = _Standard(**{own.name: state[own.name] for own in fields(_Standard)})
        return AnomaliesFit(self, state["base"], standard)


def _without_units(model: ModelBase) -> Model:
    return map_children(replace_fields(model, units=None, column_units=None), _without_units)  # type: ignore[return-value]


@dataclass(frozen=True)
class _Standard:
    climatologies: Mapping[str, EMOSFit]  # the response's comes first
    least_sds: Mapping[str, float]
    members: tuple[str, ...]
    is_centred: bool

    def anomalies(self, table: pd.DataFrame) -> tuple[pd.DataFrame, climate.Usual]:
        """The table for the base, and what turns its forecasts back."""
        seen = climate.with_seasons(table)
        changes = {}
        usual = {}
        for name, fit in self.climatologies.items():
            mean, sd = climate.usual(fit, seen)
            sd = np.maximum(sd, self.least_sds[name])
            usual[name] = climate.Usual(mean if self.is_centred else 0 * mean, sd)
            is_members = name == _MEMBERS
            for own in member_columns(table, self.members) if is_members else [name]:
                if found := find_column(table.columns, own):
                    changes[found] = (numbers(table, found) - usual[name].mean) / sd
            stem = name.removesuffix("_mean")
            if stem != name and (spread := find_column(table.columns, f"{stem}_sd")):
                changes.setdefault(spread, numbers(table, spread) / sd)
        return table.assign(**changes), next(iter(usual.values()))


@dataclass(frozen=True, eq=False, repr=False)
class AnomaliesFit(Fit):
    """`base` is the base model's own fit, to the anomalies."""

    model: Anomalies
    base: Fit
    _standard: _Standard

    @property
    def climatologies(self) -> dict[str, Fit]:
        """The EMOS fit of each standardised column, and of `(members)`."""
        return dict(self._standard.climatologies)

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        anomalies, usual = self._standard.anomalies(table)
        is_known = ~np.isnan(usual.mean + usual.sd)
        rows = np.flatnonzero(is_known)
        known = anomalies if is_known.all() else anomalies[is_known]
        base = self.base.predict_within(known, context)._stack
        back = AffineTransformed if self._standard.is_centred else ScaledDistribution
        own = np.flatnonzero(base.reasons == "")
        turned = back(base, usual.mean[rows, None], usual.sd[rows, None]).take(own)
        lost = missing_piece(np.flatnonzero(~is_known), "a column of the climatology is missing")
        return Stack.from_pieces(len(table), [(rows, base), (rows[own], turned), lost])

    def state(self) -> State:
        return {"base": self.base, **vars(self._standard)}

    def details(self) -> list[str]:
        first, *_ = self._standard.climatologies.values()
        how = "Standardised" if self._standard.is_centred else "Divided by their sd"
        return [
            f"{how}: {format_list(self._standard.climatologies, 20)}",
            f"Climatology: {first.design.text.rpartition('~')[2].strip()}",
            "",
            self.base.summary(),
        ]

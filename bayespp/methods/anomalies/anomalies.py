"""The `Anomalies` model, which fits another statistical model to standardized anomalies.

The climatology of a column is its mean and standard deviation as smooth functions of the location,
the season and the hour of the day. A standardized anomaly is (value − mean) / standard deviation.
The relation between the anomalies of forecasts and those of observations is similar at all
locations and in all seasons, so one small model can describe it. This method is known as
standardized anomaly model output statistics, or SAMOS (Dabernig et al. 2017).

A table is a pandas DataFrame with one row per forecast, such as that for one station and time. The
response is the observed column, and the base is the model that is fitted to the anomalies. Members
are the individual forecasts of an ensemble. A model's option `members` gives the names or glob
patterns of their columns, and `ens_mean` is their mean. Each climatology is a normal regression
that is fitted with `EMOS` (ensemble model output statistics). A `Blend`, which cannot be the base,
is the model that merges the latest runs of several weather models.

A model is an immutable description of a statistical method, and a fit is the result of fitting it.
In a saved fit, `kind` names the type of model, and a `State` is the dictionary of learned values.
The superclasses `Model` and `Fit` provide the public `fit`, `predict`, `save` and `summary`, which
call the methods that are overridden here. They pass a `Context` with settings such as the Dask
client. A model that contains another one fits it with `fit_within`, and forecasts with
`predict_within`.

`numbers` reads a column as floats, with NaN for missing values. `get_column` looks up a column,
ignoring letter case and spacing. `walk_models` yields a model and all the models inside it. A
model's `_directions` names its predictors that are compass directions in degrees, and includes
`ens_mean` if the members are such directions.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from bayespp.checks.checked_table import stack_cleaned_columns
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
from bayespp.methods.anomalies.climatology import (
    CALENDAR_COLUMNS,
    MEMBERS_KEY,
    AnomalyTransform,
    add_calendar_columns,
    climatological_moments,
    default_climatology_terms,
    fit_climatology,
)
from bayespp.methods.regression.base import TailWeightedRegression
from bayespp.table.columns import get_column, is_categorical, match_columns, numbers
from bayespp.table.independence import observation_codes
from bayespp.table.members import (
    MEMBER_STATISTICS,
    compute_member_statistics,
    member_columns,
    member_values,
)
from bayespp.table.roles import coordinate_columns, elevation_columns
from bayespp.table.rows import standard_order
from bayespp.table.units import is_difference_name

# A predictor is assumed to be a weather model's forecast of the response, and so is standardized,
# if their absolute correlation reaches this value.
_MIN_FORECAST_CORRELATION = 0.3
# A climatological standard deviation is never below this fraction of its mean over the training
# rows. The limit is higher for amounts such as rain, because at a location that was nearly always
# dry, any rain would otherwise be a huge anomaly.
_MIN_SD_FRACTION = 0.1
_MIN_SD_FRACTION_FOR_AMOUNTS = 0.5


@dataclass(frozen=True)
class Anomalies(Model):
    """A model that fits `base` to standardized anomalies (SAMOS, Dabernig et al. 2017).

    An anomaly is (value − climatological mean) / climatological standard deviation. The observed
    column (the response) and each column that holds a weather model's forecast of it get a smooth
    climatology of their own, so that one small model serves every location and season. The fitted
    model has the attributes `base`, which is the fitted `base` model, and `climatologies`.

    Args:
        base: any model except a `Blend`. If its forecasts have the lower bound 0, or the response
            has many exact zeros, as rain does, values are only divided by their standard deviation.
            It cannot have other bounds.
        formula: the terms of the climatologies, written as in EMOS: those of the mean, then `|`,
            then those of the log standard deviation. They may use the derived columns `season_cos`,
            `season_sin` and `hour_of_day`. The default has the season, the hour, a smooth function
            of longitude and latitude, and the elevation, as far as the table has the data for them.
        columns: names or glob patterns of the forecast columns to standardize, in addition to the
            ensemble `members` of `base`. The default is those predictors of `base` that are
            correlated with the response.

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
        """Raise a `SpecError`, the error for invalid options, if the base or formula is wrong."""
        super().__post_init__()
        # `_requirements` describes the input that a model needs, and the bounds of its forecasts.
        # `issues_forecasts` is true for a Blend, which merges several runs of weather models
        # instead of giving one forecast per row of the table.
        is_blend = self.base._requirements.issues_forecasts
        if is_blend:
            raise SpecError(
                "A Blend cannot be the `base` of Anomalies, because it already learns each station "
                "separately. Use the Blend on its own, or choose another `base`."
            )
        lower, upper = self.base._requirements.bounds
        if lower not in (-math.inf, 0) or upper != math.inf:
            raise SpecError(
                f"The `base` of Anomalies has the bounds {lower:g} and {upper:g}, but a lower "
                "bound of 0 is the only bound that stays fixed when values are standardized. "
                "Remove the other bounds from the `base`."
            )
        # A `TailWeightedRegression` can be trained on the part of the continuous ranked probability
        # score (CRPS) that lies above or below a threshold. `_thresholds` holds its options
        # `crps_above` and `crps_below`, if they are set.
        for model in walk_models(self.base):
            if isinstance(model, TailWeightedRegression) and model._thresholds:
                raise SpecError(
                    "The `base` of Anomalies cannot have `crps_above` or `crps_below`, because a "
                    "threshold does not stay fixed when values are standardized. Remove it, or use "
                    "the `base` on its own."
                )
        if self.formula:
            self._formula_columns()  # This raises an error if the formula cannot be parsed.

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the climatologies, and then fit the base to the anomalies."""
        # A row with the case weight 0 must not influence any climatology, including those of the
        # forecast columns. If all weights are 0, the whole table is used, so that EMOS raises its
        # error about having no observations.
        has_positive_weight = self.row_weights(table) > 0
        transform = self._fit_climatologies(
            table[has_positive_weight] if has_positive_weight.any() else table
        )
        anomalies, _ = transform.standardize(table)
        base = _remove_units(self.base).fit_within(anomalies, context)
        # Every fit records how many training rows it used, and how many it left out.
        return AnomaliesFit(self, base, transform, rows=base.rows, left_out=base.left_out)

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from the dictionary that `AnomaliesFit.state` returned."""
        transform = AnomalyTransform(
            climatologies=state["climatologies"],
            min_sds=state["min_sds"],
            members=state["members"],
            is_centered=state["is_centered"],
        )
        return AnomaliesFit(self, state["base"], transform)

    def _declare_requirements(self) -> Requirements:
        """Require each member's column, not just their mean and spread, to standardize each one."""
        return replace(super()._declare_requirements(), needs_each_member=True)

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the climatologies depend on, without the inputs of the base."""
        if self.formula:
            return self._formula_columns()
        return [*coordinate_columns(table), *elevation_columns(table)[:1]]

    @property
    def _formula_terms(self) -> str:
        """The user's formula without any leading `response ~`, or "" if there is no formula."""
        return (self.formula or "").rpartition("~")[2].strip()

    def _formula_columns(self) -> list[str]:
        """Return the columns that the terms of the user's formula refer to."""
        formula = f"{quote_name(self.response_column)} ~ {self._formula_terms}"
        # The regressors are the columns on the right of the `~`.
        return parse_formula(formula).regressors

    def _fit_climatologies(self, table: pd.DataFrame) -> AnomalyTransform:
        """Fit the climatologies of the response, the ensemble mean and other forecast columns."""
        response = str(get_column(table, self.response_column).name)
        y = numbers(table, response)
        # Sorting by station and time makes the result independent of the order of the rows.
        # The added `CALENDAR_COLUMNS` are `season_cos`, `season_sin` and `hour_of_day`.
        table = add_calendar_columns(table.take(standard_order(table)))
        members = self._base_members()
        if members:
            ensemble_mean, *_ = compute_member_statistics(member_values(table, members), len(table))
            # All members share the climatology of their mean, which is stored in a column named
            # "(members)", the value of `MEMBERS_KEY`.
            table[MEMBERS_KEY] = ensemble_mean

        terms = self._formula_terms or default_climatology_terms(table)
        observed = _one_row_per_observation(table, response)
        # If there are no observations, EMOS gets the whole table and raises its usual error.
        response_table = observed if len(observed) else table
        response_weights = self.row_weights(response_table)
        climatologies = {
            response: fit_climatology(response, terms, response_table, response_weights)
        }
        weights = self.row_weights(table)
        forecasts = self._forecast_columns(table, response, members)
        for name in [MEMBERS_KEY, *forecasts] if members else forecasts:
            climatologies[name] = fit_climatology(name, terms, table, weights)

        lower, _ = self.base._requirements.bounds
        # `is_centered` says whether the climatological mean is subtracted. That would move a bound
        # of 0, so it is not done for rain, which is recognized by its many exact zeros.
        is_centered = lower < 0 and not looks_like_rain(y)
        fraction = _MIN_SD_FRACTION if is_centered else _MIN_SD_FRACTION_FOR_AMOUNTS
        min_sds = {
            name: fraction * float(np.nanmean(climatological_moments(climatology, table).sd))
            for name, climatology in climatologies.items()
        }
        # This object's `standardize` returns a table of anomalies, and the climatological mean and
        # standard deviation of the response in each row.
        return AnomalyTransform(climatologies, min_sds, members, is_centered)

    def _base_members(self) -> tuple[str, ...]:
        """Return the option `members`, which must be equal wherever it is set in the base.

        Members that are compass directions are not standardized, so they are ignored here.
        """
        distinct = {
            tuple(model.members)
            for model in walk_models(self.base)
            if model.members and "ens_mean" not in model._directions
        }
        if len(distinct) > 1:
            listed = format_list(list(members) for members in sorted(distinct))
            raise SpecError(
                f"The models in the `base` of Anomalies have different `members`: {listed}. Give "
                "all of them the same `members`."
            )
        return distinct.pop() if distinct else ()

    def _forecast_columns(
        self, table: pd.DataFrame, response: str, members: tuple[str, ...]
    ) -> list[str]:
        """Return the columns to standardize, other than the response and the members.

        Unless the user gave `columns`, these are the numeric predictors of the base that are
        correlated with the response. Longitudes, latitudes, elevations and the `CALENDAR_COLUMNS`
        are excluded. So are columns with at most two distinct values, and those whose name suggests
        a spread or a difference, as `ens_sd` does (`is_difference_name`). If there are no members,
        the most correlated predictor is always included.
        """
        excluded = {response, *self._directions}  # A compass direction has no linear anomaly.
        if members:  # Statistics such as `ens_mean` are computed from the standardized members.
            excluded |= {*member_columns(table, members), *MEMBER_STATISTICS}
        if self.columns is not None:
            return [name for name in match_columns(table, self.columns) if name not in excluded]

        excluded |= {
            *coordinate_columns(table),
            *elevation_columns(table),
            *CALENDAR_COLUMNS,
            GRID_ELEVATION,  # This is the height of the weather model's terrain.
            MEMBERS_KEY,
        }
        names = [
            name
            for name in predictor_columns(self.base, table)
            if name not in excluded
            and table[name].dtype.kind in "fi"  # These are floats and integers.
            and not is_categorical(table[name])
            and not is_difference_name(name)
            and table[name].nunique() > 2
        ]
        if not names:
            return []
        # `stack_cleaned_columns` returns the columns as one array, with NaN in place of infinite
        # values and of placeholders for a missing value, such as -9999.
        abs_correlations = np.abs(
            correlations(stack_cleaned_columns(table, names), numbers(table, response))
        )
        threshold = _MIN_FORECAST_CORRELATION
        if not members:
            threshold = min(threshold, abs_correlations.max())
        return [
            name
            for name, correlation in zip(names, abs_correlations, strict=True)
            if correlation >= threshold
        ]


def _one_row_per_observation(table: pd.DataFrame, response: str) -> pd.DataFrame:
    """Keep the first row of each observation, which forecasts at several lead times may share."""
    observed = table[table[response].notna()]
    # `observation_codes` numbers the distinct observations, and returns one number per row.
    _, first_rows = np.unique(observation_codes(observed, response), return_index=True)
    return observed.take(first_rows)


def _remove_units(model: ModelBase) -> Model:
    """Unset the unit options of a model and the models inside it, as anomalies have no unit."""
    # `units` is the unit of the response, and `column_units` holds those of the other columns.
    without_units = replace_fields(model, units=None, column_units=None)
    return map_children(without_units, _remove_units)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False, repr=False)
class AnomaliesFit(Fit):
    """The fit of an `Anomalies` model.

    Attributes:
        base: the fit of the base model to the standardized anomalies.
    """

    model: Anomalies
    base: Fit
    _transform: AnomalyTransform

    @property
    def climatologies(self) -> dict[str, Fit]:
        """The EMOS fit that describes the climatology of each standardized column, by its name.

        Ensemble members share one climatology, which has the name `(members)`.
        """
        return dict(self._transform.climatologies)

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Forecast the anomaly X with the base, and return the distribution of mean + sd · X.

        The result is a `Stack`, which holds a distribution for each row that has a forecast. Its
        `reasons` has a text for each row that explains why there is no forecast. That text is empty
        if the row has a forecast.
        """
        anomalies, (mean, sd) = self._transform.standardize(table)
        has_climatology = ~np.isnan(mean + sd)
        rows = np.flatnonzero(has_climatology)
        complete_anomalies = anomalies if has_climatology.all() else anomalies[has_climatology]
        anomaly_forecast = self.base.predict_within(complete_anomalies, context)._distributions

        # Without centering, the mean is 0, and `ScaledDistribution` preserves a lower bound of 0.
        rescale = AffineTransformed if self._transform.is_centered else ScaledDistribution
        rescaled = rescale(anomaly_forecast, mean[rows, None], sd[rows, None])
        with_forecast = np.flatnonzero(anomaly_forecast.reasons == "")
        # Each entry of `pieces` pairs row positions with their distributions, or with the reason
        # why they have none, and overwrites earlier entries. The first entry remains only where the
        # base has no forecast, and supplies the reason for that.
        pieces = [
            (rows, anomaly_forecast),
            (rows[with_forecast], rescaled.take(with_forecast)),
            missing_piece(
                np.flatnonzero(~has_climatology),
                "a column in the formula of the climatology has no value",
            ),
        ]
        return Stack.from_pieces(len(table), pieces)

    def state(self) -> State:
        """Return the dictionary that is stored when the fit is saved. Its keys must not change."""
        return {
            "base": self.base,
            "climatologies": self._transform.climatologies,
            "min_sds": self._transform.min_sds,
            "members": self._transform.members,
            "is_centered": self._transform.is_centered,
        }

    def details(self) -> list[str]:
        """Return lines for `summary`: the transformed columns, their formula and the base's fit."""
        response_climatology, *_ = self._transform.climatologies.values()
        formula = response_climatology.design.text  # This is the formula that EMOS was given.
        terms = formula.rpartition("~")[2].strip()
        operation = (
            "Standardized columns"
            if self._transform.is_centered
            else "Columns divided by their climatological standard deviation"
        )
        return [
            f"{operation}: {format_list(self._transform.climatologies, 20)}",
            f"Terms of the climatology: {terms}",
            "",
            self.base.summary(),
        ]

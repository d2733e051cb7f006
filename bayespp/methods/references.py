"""Reference forecasts, which are the simple forecasts against which skill is measured.

`RawEnsemble` passes on a weather model's ensemble without post-processing it, and `Climatology`
uses the distribution of past observations. `baseline_for` chooses a reference for a given model.

Each of the two is a statistical model, and holds that model's options. Its base class calls its
`fit_table`, which returns the fitted model (the *fit*), and the fit's `distribution`, which
forecasts the rows of a table. Their `context` argument is not needed here. To save a fit, bayespp
writes the dictionary that its method `state` returns, and the name of the model's type, `kind`. The
model's `restore` rebuilds the fit from that dictionary.

A *table* is a pandas DataFrame of weather forecasts and observations, and the *response* is its
observed column. Every model inherits the option `members`, which names the columns of an ensemble,
and `member_power`, an exponent to which they are raised, such as 0.5 for a response that holds the
square root of rain. `distribution` returns a `Stack`, which holds one forecast distribution per
row, or the reason why that row has none.

Three more options are inherited. `units` is the unit of the response, and `column_units` maps the
names of columns to their units. `weights` names a column of case weights, which `row_weights`
reads. The column `valid_time` holds the time that a row forecasts.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. The options `response_type` and
`response_classes` set the type and list the classes, which are otherwise inferred. A model's
`_response`, also called its *coding*, holds the resulting `type` and `classes`, and its method
`encode` converts a column of such values to floats. `_response_types` lists the types that a model
accepts, and `RESPONSE_TYPES` is all six.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model
from bayespp.engine.preparation import to_response_units
from bayespp.engine.requirements import Requirements
from bayespp.engine.response_types import declared_classes, declared_type
from bayespp.engine.weights import shared_weight_column
from bayespp.errors import DataError, SpecError, format_list, warn
from bayespp.forecast.bounds import looks_like_rain
from bayespp.forecast.distribution import Distribution
from bayespp.forecast.empirical import class_frequencies, ensemble_distribution, smoothed_directions
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.forecast.stack import Stack, StackPiece, as_stack, missing_piece
from bayespp.inference.case_weights import none_if_unweighted, systematic_sample
from bayespp.io.storage.records import State
from bayespp.methods.blend.blend import Blend
from bayespp.methods.regression.base import Regression
from bayespp.methods.regression.emos import EMOS
from bayespp.table.columns import numbers, numbers_or_missing
from bayespp.table.members import member_columns, quantile_levels_from_names
from bayespp.table.responses import RESPONSE_TYPES, get_response
from bayespp.table.times import year_fraction
from bayespp.table.units import differ_by_kelvins

# A climatology with more observations is reduced to this many quantiles, so that scoring is fast.
_MAX_CLIMATOLOGY_MEMBERS = 2000
_DAYS_PER_YEAR = 365


@dataclass(frozen=True)
class RawEnsemble(Model):
    """A weather model's raw ensemble, in which each of the `members` has the same probability.

    A single member gives a point forecast. The members are taken as quantiles if they are labelled
    with probabilities, as by the column name `q0.05`. A table with one row per member may give the
    probabilities in its `member` column, since such rows become columns when the table is read.

    If the response holds classes, counts or directions, the members must hold them too. The
    probability of a class is the fraction of the members that forecast it, which can be 0.

    Args:
        response: the name of the observed column.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> table = pd.DataFrame({"obs": [1.0], "m1": [0.0], "m2": [2.0]})
        >>> bpp.RawEnsemble("obs", members="m*").fit(table).predict(table).crps(table.obs)
        array([0.5])
    """

    kind = "raw_ensemble"
    _response_types = RESPONSE_TYPES

    response: str = "obs"

    def __post_init__(self) -> None:
        """Check that `members` is given."""
        super().__post_init__()
        if not self.members:
            raise SpecError(
                "RawEnsemble needs `members`, but none were given. Set it to the names or glob "
                'patterns of the columns that hold the ensemble members, such as "m*".'
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Warn if members and observations differ in unit or power, and find the lower bound.

        The bound is 0 if the observations look like rain, with many zeros and hardly any negative
        values, and no member is negative.
        """
        y = numbers_or_missing(table, self.response)  # This is all NaN if the column is absent.
        members = self._member_values(table)
        if self._response.type != "continuous":
            return RawEnsembleFit(self, lower=-math.inf)
        is_complete = ~np.isnan(y + members.sum(axis=1))
        if is_complete.any():
            self._warn_if_scales_differ(y[is_complete], members[is_complete].mean(axis=1))
        is_non_negative = looks_like_rain(y) and not (members < 0).any()
        return RawEnsembleFit(self, lower=0.0 if is_non_negative else -math.inf)

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from a saved dictionary. Older files may lack either entry."""
        return RawEnsembleFit(
            self,
            lower=state.get("lower", -math.inf),
            recognizes_quantiles=state.get("recognizes_quantiles", False),
        )

    def _declare_requirements(self) -> Requirements:
        """Tell the base class that this model reads individual members, and fits no parameters.

        Without `needs_each_member`, it might be given only their mean, standard deviation, minimum
        and maximum. `has_fixed_parameters` would mean that parameters are estimated once from all
        training rows.
        """
        return replace(
            super()._declare_requirements(), needs_each_member=True, has_fixed_parameters=False
        )

    def _member_values(self, table: pd.DataFrame) -> np.ndarray:
        """Return the members in the unit of the response, of shape (rows, members).

        They have not yet been raised to `member_power`.
        """
        names = member_columns(table, self.members or ())
        if self._response.type != "continuous":
            return self._encode_members(table, names)
        columns = [to_response_units(self, numbers(table, name), name) for name in names]
        return np.column_stack(columns)

    def _encode_members(self, table: pd.DataFrame, names: list[str]) -> np.ndarray:
        """Convert members that are classes, counts or directions to floats, as the response is.

        Raises:
            SpecError: the members are quantiles, or are to be raised to a power.
            DataError: a member has a value that the response cannot have.
        """
        coding = self._response
        if self.member_power != 1 or quantile_levels_from_names(names) is not None:
            raise SpecError(
                f"The response `{self.response}` is {coding.type}, so RawEnsemble cannot take the "
                "members as quantiles or apply `member_power`. Give equally likely members without "
                'a power, or set `response_type="continuous"`.'
            )
        expected = {
            "count": "whole numbers from 0 upward",
            "circular": "directions from 0 to 360 degrees",
        }.get(coding.type, f"the classes {format_list(coding.classes, 12)}")
        columns = []
        for name in names:
            try:
                # `get_response` reads the column, and converts compass points to degrees.
                columns.append(coding.encode(get_response(table, name, coding)))
            except DataError as error:
                raise DataError(
                    f"RawEnsemble uses the members as they are, so they must hold {expected}, like "
                    f"the {coding.type} response `{self.response}`. The member `{name}` has other "
                    f"values; its values include {format_list(table[name].dropna().unique(), 4)}. "
                    "Convert the members, for example by rounding them or by comparing them with "
                    "a threshold. If they forecast a class that is never observed, list it in "
                    "`response_classes`. `EMOS` and `Auto` can use members on any scale."
                ) from error
        return np.column_stack(columns)

    def _warn_if_scales_differ(self, y: np.ndarray, ensemble_mean: np.ndarray) -> None:
        """Warn if the forecasts and the observations `y` seem to differ in unit or in power.

        The two cases are kelvins versus °C, and a `member_power` that the response lacks. A
        regression could estimate such a difference, but a raw ensemble is used as it is.
        """
        if differ_by_kelvins(y, ensemble_mean):
            warn(
                f"The response `{self.response}` and the members differ by about 273, so one seems "
                "to be in kelvins and the other in °C. Convert one of them, or declare their units "
                "with `units` and `column_units`.",
                code="observation_unit_mismatch",
                columns=[self.response],
            )
        if self.member_power != 1:
            # If the observations are closer to the original members, they were not transformed.
            transformed = np.abs(ensemble_mean) ** self.member_power
            if np.abs(ensemble_mean.mean() - y.mean()) < np.abs(transformed.mean() - y.mean()):
                warn(
                    f"The members are raised to `member_power` ({self.member_power:g}), but the "
                    f"response `{self.response}` does not seem to be, so the forecast is on a "
                    "different scale. Remove `member_power`, or transform the response too.",
                    code="member_power_mismatch",
                    columns=[self.response],
                )


@dataclass(frozen=True, eq=False, repr=False)
class RawEnsembleFit(Fit):
    """The fit of a `RawEnsemble`, which turns each row's members into its forecast.

    Attributes:
        lower: the lower bound of the response, which is 0 or −∞. It limits the lower tail of a
            forecast that is given as quantiles.
        recognizes_quantiles: whether members whose names give probabilities, as `q0.05` does, are
            taken as quantiles. It is false in fits that older versions saved, which treat them as
            ordinary members.
    """

    model: RawEnsemble
    lower: float
    recognizes_quantiles: bool = True

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Return each row's members, raised to `member_power`, as an ensemble or as quantiles.

        An ensemble ignores missing members. A row of quantiles has no forecast if any is missing.
        """
        values = self.model._member_values(table) ** self.model.member_power
        levels = quantile_levels_from_names(member_columns(table, self.model.members or ()))
        if levels is not None and self.recognizes_quantiles:
            is_complete = ~np.isnan(values).any(axis=1)
            quantiles = QuantileDistribution.from_unsorted(
                np.sort(levels), values[is_complete], (self.lower, math.inf)
            )
            # The last argument is the reason that is recorded for the rows outside the mask.
            return Stack.from_mask(is_complete, quantiles, "a quantile is missing")
        members = np.sort(values, axis=1)
        has_members = ~np.isnan(members[:, 0])  # NaN sorts last.
        ensemble = ensemble_distribution(members[has_members], self.model._response)
        return Stack.from_mask(has_members, ensemble, "every member is missing")

    def state(self) -> State:
        """Return the values to save, under keys that must stay the same in later versions."""
        return {"lower": self.lower, "recognizes_quantiles": self.recognizes_quantiles}


@dataclass(frozen=True)
class Climatology(Model):
    """A forecast that uses the training observations as the members of an ensemble.

    If there are more than 2,000 observations, or if their case weights are not whole numbers, the
    members are 2,000 quantiles of the observations instead.

    Classes get their relative frequencies, where each of K classes that never occurs counts as
    1 / K observations. Directions are smoothed by a kernel density estimate on the circle.

    Args:
        response: the name of the observed column.
        days: the number of days that count as the same time of year, in each direction. A row is
            forecast from the observations of any year whose day of the year is within this many
            days of the row's `valid_time`. By default all observations are used.

    Example:
        >>> import bayespp as bpp, pandas as pd
        >>> table = pd.DataFrame({"obs": [1.0, 2.0, 6.0]})
        >>> bpp.Climatology("obs").fit(table).predict(table).mean()
        array([3., 3., 3.])
    """

    kind = "climatology"
    _response_types = RESPONSE_TYPES

    response: str = "obs"
    _: KW_ONLY
    days: Count | None = None

    def _day_of_year(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's day of the year, from 0 to 364, or NaN if its time is missing.

        A leap year is compressed to the same range. Without `days`, every row gets the day 0.
        """
        if self.days is None:
            return np.zeros(len(table))
        if "valid_time" not in table:
            raise DataError(
                "Climatology with `days` needs a `valid_time` column, but the table has none. Add "
                "that column, or leave out `days`."
            )
        # The small offset keeps a rounding error from moving midnight to the previous day.
        return np.floor(year_fraction(table["valid_time"]) * _DAYS_PER_YEAR + 1e-9)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Store the observations in increasing order, with their days of the year.

        If they look like rain, with many zeros, their few negative values are raised to 0.
        """
        y = numbers(table, self.response)
        day_of_year = self._day_of_year(table)
        is_complete = ~np.isnan(y + day_of_year)  # The sum is NaN if either value is missing.
        if not is_complete.any():
            needed = f"`{self.response}`" + ("" if self.days is None else " or `valid_time`")
            raise DataError(
                f"Climatology has no observations to learn from, because {needed} is missing in "
                "every row. Supply the missing values."
            )
        sorted_rows = np.flatnonzero(is_complete)[np.argsort(y[is_complete])]
        lower = 0.0 if self._response.type == "continuous" and looks_like_rain(y) else -math.inf
        return ClimatologyFit(
            self,
            observed=np.maximum(y[sorted_rows], lower),
            day_of_year=day_of_year[sorted_rows],
            lower=lower,
            weights=none_if_unweighted(self.row_weights(table)[sorted_rows]),
            # These two count the training rows that were used and that were not.
            rows=len(sorted_rows),
            left_out=len(y) - len(sorted_rows),
        )

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from a saved dictionary. Files of older versions lack the lower bound."""
        return ClimatologyFit(
            self,
            observed=state["observed"],
            day_of_year=state["day_of_year"],
            lower=state.get("lower", -math.inf),
            weights=state.get("weights"),
        )


@dataclass(frozen=True, eq=False, repr=False)
class ClimatologyFit(Fit):
    """The fit of a `Climatology`, which forecasts each row from observations at that time of year.

    Attributes:
        observed: the training observations, in increasing order.
        day_of_year: the day of the year of each observation, or 0 if the model has no `days`.
        lower: the lower bound of the response, which is 0 or −∞.
        weights: the case weight of each observation, or None if each counts once.
    """

    model: Climatology
    observed: np.ndarray
    day_of_year: np.ndarray
    lower: float
    weights: np.ndarray | None = None

    def state(self) -> State:
        """Return the values to save, under keys that must stay the same in later versions."""
        state = {"observed": self.observed, "day_of_year": self.day_of_year, "lower": self.lower}
        return state | ({} if self.weights is None else {"weights": self.weights})

    def distribution(self, table: pd.DataFrame, context: Context) -> Stack:
        """Return for each row the distribution of the observations from the same time of year.

        A row has no forecast if its time is missing, or if no observation is within `days` of it.
        """
        # All rows of one day of the year share a forecast. Rows without a time get the day −1.
        days = np.nan_to_num(self.model._day_of_year(table), nan=-1)
        pieces: list[StackPiece] = []  # Each pairs row positions with their forecasts or a reason.
        for day in np.unique(days):
            rows = np.flatnonzero(days == day)
            in_window = self._is_in_window(day)
            if in_window.any() and day >= 0:
                pieces.append((rows, self._distribution_of(in_window, len(rows))))
            else:
                pieces.append(missing_piece(rows, "no observation is from that time of year"))
        return Stack.from_pieces(len(table), pieces)

    def _is_in_window(self, day: float) -> np.ndarray:
        """Return a mask of the observations that are within `days` days of a day of the year."""
        # The distance is measured around the year, so that December is next to January.
        half_year = _DAYS_PER_YEAR // 2
        distance = np.abs((self.day_of_year - day + half_year) % _DAYS_PER_YEAR - half_year)
        return distance <= (self.model.days or 0)

    def _distribution_of(self, in_window: np.ndarray, n_rows: int) -> Distribution:
        """Return the distribution of the selected observations, repeated for `n_rows` rows."""
        coding = self.model._response
        if coding.type in ("continuous", "count"):
            members = self._members(in_window)
            members_by_row = np.broadcast_to(members, (n_rows, len(members)))
            return ensemble_distribution(members_by_row, coding, self.lower)
        observed = self.observed[in_window]
        weights = np.ones(len(observed)) if self.weights is None else self.weights[in_window]
        # Small weights are scaled up, so that the pseudo-counts that are added for classes or
        # directions that never occurred stay small in comparison.
        weights = weights / min(weights.mean(), 1)
        one_row = (
            class_frequencies(observed, weights, coding)
            if coding.has_classes
            else smoothed_directions(observed, weights)
        )
        return as_stack(one_row).take(np.zeros(n_rows, dtype=int))

    def _members(self, in_window: np.ndarray) -> np.ndarray:
        """Return the selected observations in increasing order, as the members of an ensemble.

        An observation with the case weight k is repeated k times. If that gives more than
        `_MAX_CLIMATOLOGY_MEMBERS` members, or if a weight is fractional, the members are that many
        quantiles of the weighted observations instead.
        """
        members = self.observed[in_window]
        size = _MAX_CLIMATOLOGY_MEMBERS
        if self.weights is None and len(members) <= size:
            return members
        weights = np.ones(len(members)) if self.weights is None else self.weights[in_window]
        if not (weights % 1).any():
            size = min(size, int(weights.sum()))
        # These are the empirical quantiles at the probabilities (k + 1/2) / size. The small
        # constant keeps a rounding error from selecting the preceding observation.
        return members[systematic_sample(weights, size, offset=0.5 + 1e-9)]


def baseline_for(model: Model) -> dict[str, Model]:
    """Return the reference that the command `bayespp compare` uses if it is given only one model.

    - `Blend`, which combines the runs of several weather models, is compared with the raw forecasts
      of the same runs.
    - A regression whose formula, such as `obs ~ x`, has regressors is compared with ensemble model
      output statistics (EMOS), the standard distributional regression, with the same formula. This
      does not apply to EMOS itself.
    - Any other model is compared with the climatology.

    The reference treats the response as the same type as the model does, such as a count.

    Returns:
        A dictionary with one entry, whose key labels the reference in the results.
    """
    if isinstance(model, Blend):
        return {"raw runs": replace(model, raw=True)}
    if isinstance(model, Regression) and not isinstance(model, EMOS):
        # `_formula` is the parsed form of `_formula_text`. A formula such as "rain", which has no
        # `~`, consists of only the response.
        formula = model._formula
        if formula.regressors and not formula.is_response_only:
            # `family` is the assumed distribution, and `lower` and `upper` bound the response. `by`
            # names the columns for whose values separate fits are made. `roles` maps the names
            # `station`, `init_time`, `valid_time`, `lead_hours`, `model` and `member` to the user's
            # own names for those columns. `checks` turns off warnings about the data, and
            # `column_types` overrides the inferred types of columns.
            shared_fields = ("family", "lower", "upper", "by", "roles", "members", "member_power")
            settings = {name: getattr(model, name) for name in shared_fields}
            settings |= {"checks": model.checks, "column_types": model.column_types}
            response_fields = ("weights", "units", "response_type", "response_classes")
            settings |= {name: getattr(model, name) for name in response_fields}
            return {"plain EMOS": EMOS(model._formula_text, **settings)}
    # The climatology gets the same `by` and `roles` too. `_key_columns` holds those two options,
    # merged over the model and any models inside it.
    by, roles = model._key_columns.by, model._key_columns.roles
    # `shared_weight_column`, `declared_type` and `declared_classes` likewise read an option from
    # the model or from the models inside it.
    climatology = Climatology(
        model.response_column,
        by=by or None,
        roles=roles or None,
        checks=model.checks,
        weights=shared_weight_column(model),
        units=model.units,  # The unit can show that the response is a direction.
        response_type=declared_type(model),
        response_classes=declared_classes(model) or None,
    )
    return {"the climatology": climatology}

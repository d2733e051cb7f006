"""Find the raw forecast in a table, so that a verification report can measure skill against it.

The raw forecast is the weather model's own forecast of the observed column, before any calibration.
It is either one column, or the columns of an ensemble's members. The user can name them with the
report's argument `raw`, or with `--raw` on the command line. Otherwise they are taken from the
settings of the statistical models that are being verified, and are accepted only if their values
look like a forecast of the observations. A regression can use a column in any unit, so a column
that it names need not be in the unit of the observations.

The *type* of the observed column (the response) is continuous, count, binary, ordinal, categorical
or circular. `is_quantity` is true for the first two. A circular response is a compass *direction*
in degrees. The categories of a binary, ordinal or categorical response are its *classes*, and their
*labels* are how the user writes them, such as "snow" or 3. A `ResponseCoding` (`coding`) holds the
type and the labels. Its `values` are the floats that stand for the classes, and its method `encode`
converts labels to them. The raw forecast of classes may hold labels or numbers, and that of two
classes may also hold the probability of the second.

A `Forecast` holds one probability distribution per row in `_distributions`, and its coding in
`_coding`. Its method `crps` computes the continuous ranked probability score, or for classes the
Brier score or the ranked probability score.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.context import Context
from bayespp.errors import BayesppError, DataError, SpecError, collect_warnings, format_list
from bayespp.forecast.classes import ClassDistribution
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import Stack
from bayespp.forecast.typed import class_probabilities
from bayespp.formula.expressions import Expression, Name, column_names
from bayespp.formula.terms import parse_formula
from bayespp.methods.references import RawEnsemble, RawEnsembleFit
from bayespp.plots.settings import ModelSpec, walk_specs
from bayespp.table.columns import find_column, numbers
from bayespp.table.members import MEMBER_STATISTICS, member_columns, source_column
from bayespp.table.responses import CONTINUOUS, ResponseCoding
from bayespp.table.units import convert_units
from bayespp.verify.response_types import is_quantity

RawColumns = str | Sequence[str] | None

# A column looks like a forecast of the observations if it passes three tests. The limits are wide
# enough for a poor forecast of rain, but reject a column in kelvins for observations in °C, one in
# metres for observations in mm, and often one in °F for observations in °C.
_MIN_CORRELATION = 0.3
_MAX_BIAS = 1.5  # This is in standard deviations of the observations.
_MAX_SD_RATIO = 1.7  # The standard deviations in °F and in °C differ by a factor of 1.8.
_MIN_SD_RATIO = 0.4  # An ensemble mean varies less than the observations do.
# A forecast of classes or directions must score below this fraction of what it scores by chance.
_MAX_SCORE_RATIO = 0.9


class RawForecast(NamedTuple):
    """The raw forecast for each row of a table.

    Attributes:
        forecast: the forecast, which is missing where the table has no value.
        description: sentences that say which columns were used, and why.
    """

    forecast: Forecast
    description: str


class _Candidate(NamedTuple):
    """Column names or patterns that may hold the raw forecast, and a power to raise them to."""

    names: tuple[str, ...]
    power: float = 1.0


def find_raw_forecast(
    table: pd.DataFrame,
    observed: np.ndarray,
    specs: Iterable[ModelSpec],
    raw: RawColumns,
    unit: str | None,
    column_units: Mapping[str, str],
    coding: ResponseCoding = CONTINUOUS,
) -> RawForecast | None:
    """Return the raw forecast, or None if the user named none and none can be recognized.

    Args:
        table: the models' input, with one row for each observation.
        observed: the observations, of shape (rows,), none of which is missing.
        specs: the settings of each statistical model, as a dictionary. It may contain those of the
            models from which that model is built, and `walk_specs` yields these too.
        raw: the columns that the user named, or None to take them from the models.
        unit: the unit of the observations, if it is known.
        column_units: the unit of each column of `table` that has a known one.
        coding: the type of the observations, and their classes.

    Raises:
        SpecError: if the columns in `raw` cannot be used.
    """
    all_specs = [nested for spec in specs for nested in walk_specs(spec)]

    def read(candidate: _Candidate) -> tuple[list[str], Forecast]:
        """Return the columns that a candidate selects, and their values as a `Forecast`."""
        columns = _select_columns(table, candidate.names)
        holds_labels = coding.type == "categorical" or (
            coding.has_classes and table[columns[0]].dtype.kind == "O"
        )
        if not (holds_labels or coding.has_numeric_labels):
            raise DataError("It must hold the same labels as the observations.")
        members = pd.DataFrame(
            {
                name: coding.encode(table[name])
                if holds_labels
                else _values_in_unit(table, name, unit, column_units)
                for name in columns
            }
        )
        if np.array_equal(members.iloc[:, 0], observed) and len(columns) == 1:
            raise DataError(f"The column `{columns[0]}` holds the observations.")
        if members.isna().all(axis=None):
            raise DataError("It has no values for the rows that were scored.")
        with collect_warnings():  # Warnings are discarded, as the report counts the missing rows.
            return columns, _as_typed_forecast(members**candidate.power, coding)

    if raw is not None:
        candidate = _Candidate((raw,) if isinstance(raw, str) else tuple(raw))
        try:
            columns, forecast = read(candidate)
        except BayesppError as error:
            raise SpecError(
                f"The argument `raw` ({format_list(candidate.names)}) must name the column of raw "
                f"forecasts, or the columns of an ensemble's members. {error}"
            ) from error
        description = f"{_describe_columns(columns, 1)}, as requested."
        if not _resembles_observations(forecast, observed):
            description += (
                " Its values do not clearly follow the observations, so check that it is the same "
                "quantity in the same unit."
            )
        return RawForecast(forecast, description)

    # The two sets of candidates are tried in order, until one has a candidate that resembles the
    # observations. Each is listed under the sentence that explains the choice in the report.
    candidates_by_reason = {
        "A model names it in its settings": _candidates_from_settings(all_specs),
        "It was chosen as the regressor that is closest to the observations. If it is not a "
        "weather model's forecast, name another column with `raw` or `--raw`": (
            _regressor_candidates(all_specs)
        ),
    }
    for reason, candidates in candidates_by_reason.items():
        accepted = []
        for candidate in dict.fromkeys(candidates):
            try:
                columns, forecast = read(candidate)
            except BayesppError:  # The column is absent, not numeric, or in an incompatible unit.
                continue
            if _resembles_observations(forecast, observed):
                description = f"{_describe_columns(columns, candidate.power)}. {reason}."
                accepted.append(RawForecast(forecast, description))
        if accepted:  # The best candidate is the hardest to beat, so skill is not overstated.
            return min(accepted, key=lambda item: _mean_crps(item.forecast, observed))
    return None


def _candidates_from_settings(specs: Sequence[ModelSpec]) -> Iterator[_Candidate]:
    """Yield the columns that the models' settings name as an ensemble or as a single forecast.

    These settings are `members` and `forecast`.
    """
    for spec in specs:
        if members := spec.get("members"):
            names = (members,) if isinstance(members, str) else tuple(members)
            # A model raises the members to `member_power`. The observations are on that scale too
            # if the user transformed their column beforehand, but not if the formula does it, as in
            # `sqrt(rain) ~ ens_mean`. The members are therefore tried with and without the power.
            yield _Candidate(names)
            yield _Candidate(names, spec.get("member_power", 1.0))
        if isinstance(spec.get("forecast"), str):
            yield _Candidate((spec["forecast"],))


def _regressor_candidates(specs: Sequence[ModelSpec]) -> Iterator[_Candidate]:
    """Yield the columns that predict the location parameter in the models' regression formulas."""
    for spec in specs:
        if not isinstance(spec.get("formula"), str):
            continue
        try:
            formula = parse_formula(spec["formula"])
        except SpecError:  # A user's own method may have a formula in another language.
            continue
        # `predictors` holds the terms for the location, followed by those for the scale and shape.
        for location in formula.predictors[:1]:
            # These are the variables of the offsets, of the linear terms and of the splines.
            variables: list[Expression] = [
                *location.offsets,
                *(term[0] for term in location.linear if len(term) == 1),  # No interactions.
                *(term.variable for term in location.smooths if term.kind == "spline"),
            ]
            for variable in variables:
                # In `sqrt(rain) ~ x`, x may hold square roots, which can resemble the rain itself.
                # `changes_values` is true if the formula transforms the observations in such a way.
                if formula.response.transform.changes_values and isinstance(variable, Name):
                    continue
                names = set(column_names(variable))
                # A statistic such as the ensemble mean `ens_mean` is computed after the members are
                # raised to `member_power`, which changes its unit.
                if spec.get("member_power", 1) != 1 and names.intersection(MEMBER_STATISTICS):
                    continue
                if len(names) == 1:
                    yield _Candidate(tuple(names))


def _select_columns(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Return the columns that the names or glob patterns select."""
    if len(names) == 1 and (column := find_column(table.columns, names[0])):
        return [column]
    columns = member_columns(table, names)
    if not columns:
        raise DataError(f"The data has the columns {format_list(table.columns, 20)}.")
    return columns


def _values_in_unit(
    table: pd.DataFrame, name: str, unit: str | None, column_units: Mapping[str, str]
) -> np.ndarray:
    """Return a column as floats, which are converted to `unit` if both units are known."""
    values = numbers(table, name)
    # A member such as `t2m[3]` has the unit of `t2m`.
    column_unit = column_units.get(name) or column_units.get(source_column(name))
    if unit and column_unit:
        values = convert_units(values, column_unit, unit, name)
    return np.where(np.isfinite(values), values, np.nan)


def _as_typed_forecast(members: pd.DataFrame, coding: ResponseCoding) -> Forecast:
    """Return the forecast that some columns hold, with the type of the observations."""
    if is_quantity(coding):
        return _as_forecast(members)
    if coding.type == "circular":
        return Forecast.from_members(members.to_numpy(), circular=True)
    has_forecast = members.notna().any(axis=1).to_numpy()
    known = members[has_forecast]
    if coding.type == "binary" and coding.values.tolist() == [0, 1]:
        if ((known < 0) | (known > 1)).any(axis=None):
            raise DataError("It must hold classes, or probabilities from 0 to 1.")
        second = known.mean(axis=1).to_numpy()
        probabilities = np.column_stack([1 - second, second])
    else:
        # Rounding to the nearest class leaves the members that are classes already as they are.
        numeric = _as_forecast(known)._distributions
        probabilities = class_probabilities(numeric, coding)
    distribution = ClassDistribution(coding, probabilities)
    # The `Stack` assigns these distributions to the rows that have a forecast, and records the text
    # as the reason why the other rows have none.
    return Forecast(Stack.from_mask(has_forecast, distribution, "it is missing"), members[[]])


def _as_forecast(members: pd.DataFrame) -> Forecast:
    """Return an ensemble forecast, or a quantile forecast if the columns are named like `q0.1`."""
    if members.shape[1] == 1:
        return Forecast.from_members(members.to_numpy())
    # `RawEnsemble` is the model that returns its input uncorrected, and it recognizes such names.
    # The column `q0.1`, for example, holds the 10% quantile.
    # It needs no training, so its fitted form is created directly. The default run-time settings
    # (`Context`) suffice, and the forecast needs no columns that identify the rows.
    fit = RawEnsembleFit(RawEnsemble(members=tuple(members)), lower=-np.inf)
    return Forecast(fit.distribution(members, Context()), members[[]])


def _mean_crps(forecast: Forecast, observed: np.ndarray) -> float:
    """Return the mean of `Forecast.crps` over the rows that have a forecast."""
    has_forecast = ~forecast.missing
    return float(forecast[has_forecast].crps(observed[has_forecast]).mean())


def _resembles_observations(forecast: Forecast, observed: np.ndarray) -> bool:
    """Return whether a forecast's means correlate with the observations, on the same scale.

    Classes and directions must instead get a clearly better score than they do against shuffled
    observations. Ordered classes must pass both tests.
    """
    has_forecast = ~forecast.missing
    if not is_quantity(forecast._coding):
        known, y = forecast[has_forecast], observed[has_forecast]
        by_chance = known.crps(np.random.default_rng(0).permutation(y)).mean()
        has_skill = bool(known.crps(y).mean() < _MAX_SCORE_RATIO * by_chance)
        if not has_skill or forecast.response_type != "ordinal":
            return has_skill
    means, observed = forecast[has_forecast].mean(), observed[has_forecast]
    if len(means) < 3 or not means.std() * observed.std() > 0:
        return False
    return bool(
        np.corrcoef(means, observed)[0, 1] > _MIN_CORRELATION
        and abs(means.mean() - observed.mean()) < _MAX_BIAS * observed.std()
        and _MIN_SD_RATIO < means.std() / observed.std() < _MAX_SD_RATIO
    )


def _describe_columns(columns: Sequence[str], power: float) -> str:
    """Return the start of a sentence that says which columns hold the raw forecast."""
    names = format_list([f"`{name}`" for name in columns], 3)
    phrase = f"the column {names}" if len(columns) == 1 else f"the ensemble in the columns {names}"
    transform = f", raised to the power {power:g}" if power != 1 else ""
    return f"The raw forecast is {phrase}{transform}"

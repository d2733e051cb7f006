"""The section of a report that shows how much the methods improve on the raw forecast.

The *raw forecast* is the weather model's own forecast, before any calibration. A `Comparison` holds
the forecasts of several named *methods* for the same observations. One method is its `reference`,
against which skill (the relative reduction of a score) is measured. This module adds the raw
forecast to a copy of the user's comparison, and makes it the reference.

A *model* is the statistical model that a method uses. Its *specification* (`ModelSpec`) is a
dictionary of its settings, in which "kind" identifies its class. A `ReportItem` is a paragraph of
the HTML report, which may be the caption of a table or a figure.

A comparison's `fits` holds the fitted models by method name, if they are available, and `_units` is
the physical unit of its forecasts. In this module, a variable called `reference` is a
`RawReference`, whereas the attribute `comparison.reference` is the name of a method.

A comparison's `_coding` holds the *type* of the observed variable, which is "continuous", "count",
"binary", "ordinal", "categorical" or "circular" (a compass direction in degrees). The categories of
a binary, ordinal or categorical variable are its *classes*. `has_informative_intervals` is false
for the binary and categorical types, for which reports show no medians or prediction intervals.

Methods are ranked by the continuous ranked probability score (CRPS), or for classes by the Brier
score or the ranked probability score. In tables of scores, its column is always called "crps".
`comparison._main_score` has its `unit` and its names for display: `short` as in "CRPS", `skill` as
in "CRPS skill", and `introduction`, which is the full name followed by any abbreviation.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.base import MODEL_CLASSES
from bayespp.errors import SpecError
from bayespp.forecast.forecast import Forecast
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.blend.blend import Blend
from bayespp.methods.references import RawEnsemble
from bayespp.plots.fan import series_fan_chart
from bayespp.plots.labels import format_quantity, with_unit
from bayespp.plots.page import ReportItem, figure_item
from bayespp.plots.raw_forecast import RawColumns, find_raw_forecast
from bayespp.plots.rows import describe_period, most_common_rows
from bayespp.plots.settings import ModelSpec
from bayespp.plots.verification import by_station, skill
from bayespp.table.roles import coordinate_columns
from bayespp.table.units import declared_units
from bayespp.verify.comparison import Comparison
from bayespp.verify.response_types import has_informative_intervals

RAW_HEADING = "Improvement on the raw forecast"

_RAW_NAME = "raw forecast"
# The section ends with an example, which is a chart of forecasts against time. It shows at most
# this many valid times, because more could not be told apart.
_EXAMPLE_TIMES = 60
# The example starts after the last gap between valid times that exceeds the median gap by more than
# this factor.
_MAX_GAP_RATIO = 10


class RawReference(NamedTuple):
    """The methods' scores relative to the raw forecast.

    Attributes:
        comparison: a comparison whose reference is the raw forecast.
        description: sentences that say where the raw forecast came from.
    """

    comparison: Comparison
    description: str


def model_specs(comparison: Comparison) -> dict[str, ModelSpec]:
    """Return each method's specification, if its fitted model or its forecast records one."""
    specs: dict[str, ModelSpec] = {}
    for name, forecast in comparison.forecasts.items():
        if name in comparison.fits:
            specs[name] = comparison.fits[name].model.to_spec()
        elif spec := _recorded_spec(forecast):
            specs[name] = spec
    return specs


def _recorded_spec(forecast: Forecast) -> ModelSpec | None:
    """Return the specification in a forecast's metadata, or None if it is absent or malformed."""
    try:
        spec = json.loads(forecast.provenance.get("model", ""))
    except (TypeError, ValueError):
        return None
    return spec if isinstance(spec, dict) and isinstance(spec.get("kind"), str) else None


def _is_spec_of(spec: ModelSpec, model_class: type) -> bool:
    """Return whether a specification is that of a model of the given class."""
    return MODEL_CLASSES.get(spec["kind"]) is model_class


def compare_with_raw(comparison: Comparison, raw: RawColumns) -> RawReference | None:
    """Score the methods against the raw forecast. Return None if it cannot be identified.

    `raw` names the columns of the raw forecast. If it is None, the raw forecast is a method that
    only passes on the weather models' output (`RawEnsemble`, or `Blend(raw=True)`), or else it is
    looked for among the columns in the models' options `members`, `forecast` and `formula`.
    """
    specs = model_specs(comparison)
    for name, spec in specs.items():
        is_raw = _is_spec_of(spec, RawEnsemble) or (_is_spec_of(spec, Blend) and spec.get("raw"))
        if is_raw and raw is None:
            description = f"The raw forecast is the method {name}."
            return RawReference(replace(comparison, reference=name), description)

    fits = comparison.fits.values()
    # `Auto` tries several models and chooses one. If it found the columns of the raw forecast by
    # itself, only the specification of the chosen model names them.
    chosen = [fit.chosen.model.to_spec() for fit in fits if isinstance(fit, AutoFit)]
    # These are the scored rows, with any columns of the user's data that the comparison has stored.
    table = comparison._input_rows()
    # Units are taken from `table.attrs` or the column names, and from the models' training data.
    column_units = declared_units(table)
    for fit in fits:
        column_units |= fit.schema.units
    found = find_raw_forecast(
        table,
        comparison._observed_values,
        [*specs.values(), *chosen],
        raw,
        comparison._units,
        column_units,
        comparison._coding,
    )
    if found is None:
        return None

    name = _RAW_NAME
    while name in comparison.forecasts:
        name += " (from the data)"
    description = found.description
    rows = ~found.forecast.missing
    if not rows.all():
        description += (
            f" It is known for {rows.sum():,} of the {len(rows):,} rows, and only those rows are "
            "compared with it."
        )
    forecasts = comparison.forecasts | {name: found.forecast}
    # `keys` holds the columns that identify the rows, such as `station` and `valid_time`. The copy
    # omits the results of the user's own scoring functions, and the stored columns of the user's
    # data.
    with_raw = replace(
        comparison,
        forecasts={method: forecast[rows] for method, forecast in forecasts.items()},
        observed=comparison.observed[rows],
        keys=comparison.keys[rows].reset_index(drop=True),
        weights=None if comparison.weights is None else comparison.weights[rows],
        reference=name,
        # `_user_scores` holds the values of scoring functions that the user supplied.
        _user_scores={},
        _inputs=None,
    )
    return RawReference(with_raw, description)


def raw_conclusion(
    reference: RawReference | None, subject: str | None = None, opening: str = "The"
) -> str:
    """Return a sentence that compares one method with the raw forecast.

    By default, this is the method with the lowest mean CRPS. If `subject` is given, it is the first
    method of the comparison, and the sentence calls it by those words, such as "the chosen model".
    `opening` holds the words that come before "raw forecast".
    """
    if reference is None or len(reference.comparison.forecasts) < 2:
        return ""
    comparison = reference.comparison
    table = comparison.table(intervals=False)
    best = table.index.drop(comparison.reference)[0]
    method = next(iter(comparison.forecasts)) if subject else best
    score = comparison._main_score
    raw_crps = format_quantity(table["crps"][comparison.reference], score.unit)
    sentence = f"{opening} raw forecast has a mean {score.short} of {raw_crps}"
    reduction = table["skill"][method]
    if not np.isfinite(reduction):
        return f"{sentence}."
    sentence += f", and that of {subject or method} is {_describe_reduction(reduction)}."
    if _raw_is_deterministic(comparison):
        # A probabilistic forecast gains in CRPS just by having spread, so the MAE is given too.
        mae_reduction = 1 - table["mae"][method] / table["mae"][comparison.reference]
        sentence += f" The error of its median is {_describe_reduction(mae_reduction)}."
    return sentence


def _describe_reduction(reduction: float) -> str:
    """Describe the relative reduction of a score, as in "12.5% lower"."""
    if round(reduction, 3) == 0:
        return "about the same"
    return f"{abs(reduction):.1%} {'lower' if reduction > 0 else 'higher'}"


def missing_raw_item(reason: str = "", raw: RawColumns = None) -> ReportItem:
    """Return a paragraph that says why a report lacks the raw forecast.

    Raises:
        SpecError: if the user asked for the raw forecast by naming its columns in `raw`.
    """
    reason = reason or (
        "no column that the models name could be matched with the scored rows and recognized as a "
        "forecast of the observations on the same scale. To name the column, use the argument "
        "`raw` in Python, or `--raw` with `bayespp compare`, `verify` or `inspect`"
    )
    if raw is not None:
        raise SpecError(f"The argument `raw` cannot be used, because {reason}.")
    return ReportItem(f"The raw forecast is not shown, because {reason}.")


def raw_table_item(reference: RawReference, note: str = "", intervals: bool = True) -> ReportItem:
    """Return a table of the scores relative to the raw forecast.

    Args:
        reference: the result of `compare_with_raw`.
        note: sentences for the caption, which say what rows were scored.
        intervals: whether to show confidence intervals, which need the rows' times.
    """
    comparison = reference.comparison
    score = comparison._main_score
    text = comparison.readable()  # This is the table of mean scores, formatted as strings.
    columns = {
        with_unit(score.short, score.unit): text[score.short],
        score.skill: text["skill"],
        **({"95% interval": text["95% interval"]} if intervals else {}),
    }
    scores_text = score.introduction
    if has_informative_intervals(comparison._coding):
        errors = comparison.table(intervals=False)["mae"]
        with np.errstate(divide="ignore", invalid="ignore"):
            error_skill = 1 - errors / errors[comparison.reference]
        columns[with_unit("MAE", comparison._error_unit)] = text["MAE"]
        columns["MAE skill"] = error_skill.map(
            lambda value: f"{value:+.1%}" if np.isfinite(value) else "-"
        )
        scores_text += ", or the mean absolute error (MAE) of its median"
    sentences = [
        reference.description,
        note,
        f"Skill is the percentage by which a method reduces the raw forecast's {scores_text}.",
    ]
    if _raw_is_deterministic(comparison):
        in_classes = ", counted in classes" if comparison._coding.has_classes else ""
        sentences.append(
            f"The raw forecast is a single value, so its {score.short} equals its MAE{in_classes}. "
            f"Part of the {score.skill} therefore comes from stating the uncertainty at all, while "
            "the MAE skill shows how much the central forecast improved."
        )
    table = pd.DataFrame(columns).rename_axis("method").reset_index()
    return ReportItem(" ".join(filter(None, sentences)), table=table)


def _raw_is_deterministic(comparison: Comparison) -> bool:
    """Return whether the raw forecast is a single value, with 90% intervals of width 0.

    It is false for binary and unordered classes, whose reports have no errors of the median.
    """
    if not has_informative_intervals(comparison._coding):
        return False
    # A forecast of a single direction is stored as a distribution over an arc of one degree.
    largest_width = 1 if comparison._coding.type == "circular" else 0
    return bool((comparison.scores[comparison.reference]["width_90"] <= largest_width).all())


def raw_items(
    original: Comparison, reference: RawReference | None, note: str = ""
) -> Iterator[ReportItem]:
    """Yield the table and the figures that compare the methods of `original` with the raw forecast.

    `reference` is the result of `compare_with_raw` for `original`. `note` holds sentences for the
    table's caption, which say what rows were scored.
    """
    if reference is None:
        if any(_is_spec_of(spec, Blend) for spec in model_specs(original).values()):
            yield missing_raw_item(
                "a Blend combines several runs of weather models. To score those runs, add "
                "`Blend(raw=True)` to the methods"
            )
        else:
            yield missing_raw_item()
        return
    comparison = reference.comparison
    yield raw_table_item(reference, note)
    if len(comparison.forecasts) < 2:
        return
    if "station" in comparison._breakdown_columns:  # The rows are from more than one station.
        yield figure_item(
            "The skill relative to the raw forecast at each station. A method improves on the raw "
            "forecast where its dot is to the right of the dashed line.",
            by_station(comparison),
        )
    else:
        yield figure_item(
            "The skill relative to the raw forecast, with its 95% confidence interval. A method "
            "clearly improves on the raw forecast if its whole interval is to the right of zero.",
            skill(comparison),
        )
    yield from _example_items(comparison)


def _example_items(comparison: Comparison) -> Iterator[ReportItem]:
    """Yield the last forecasts of the best method at one station, with the raw forecast."""
    if "valid_time" not in comparison.keys:
        return
    method = comparison.table(intervals=False).index.drop(comparison.reference)[0]
    forecast = comparison.forecasts[method]
    # The chart shows a single time series: the most common combination of station or coordinates,
    # lead time, weather model (the column `model`), and the columns in the option `by`, for whose
    # values separate models were fitted. `suffix` names those values for the caption, as in
    # " (station Axams)".
    place = ["station"] if "station" in comparison.keys else coordinate_columns(comparison.keys)
    # `_key_columns.by` lists the columns that divide the rows into separately fitted groups.
    columns = [*place, "lead_hours", "model", *forecast._key_columns.by]
    keys, suffix = most_common_rows(comparison.keys.dropna(subset="valid_time"), columns)
    keys = keys.drop_duplicates("valid_time").sort_values("valid_time").tail(_EXAMPLE_TIMES)
    gaps = keys["valid_time"].diff()
    period = (gaps > _MAX_GAP_RATIO * gaps.median()).cumsum()
    keys = keys[period == period.max()]
    if len(keys) < 2:
        return
    rows = keys.index.to_numpy()
    raw = comparison.forecasts[comparison.reference][rows]
    raw_label = (
        "Raw forecast" if _raw_is_deterministic(comparison) else "Median of the raw forecast"
    )
    figure = series_fan_chart(
        forecast[rows], keys["valid_time"], comparison._observed_values[rows], raw, raw_label
    )
    guide = (
        "About 80% of the observations should lie in the dark band, and 95% within the light one."
    )
    if comparison._coding.has_classes:
        guide = "The strip at the top shows the class that was observed."
    elif comparison._coding.type == "circular":
        guide = "Most observations should lie where the grey is dark."
    yield figure_item(
        f"The latest forecasts by the method {method}{suffix}, "
        f"{describe_period(keys['valid_time'])}. {guide}",
        figure,
    )

"""The content of the HTML report about a fitted `Auto`, which selects statistical models.

Auto tests candidate models on held-out parts of the training data, and chooses a weighted
combination of them, the *chosen model*. The report has the leaderboard (a table of the candidates'
scores), the improvement on the *raw forecast* (the weather model's output before post-processing),
sentences that explain Auto's decisions, and checks of calibration.

*Basic EMOS* (ensemble model output statistics) is a regression whose only predictor is the raw
forecast. Auto uses it as a baseline. CRPS is the continuous ranked probability score, for which
lower is better. A candidate's skill is the fraction by which it reduces the CRPS of a baseline.
`bayespp.compare`, to which one message refers, is the function that scores models on held-out rows.

If the observed variable is ordinal, the ranked probability score replaces the CRPS. If it is binary
or has unordered categories, the Brier score does. The leaderboard's column is `crps` in every case.
`fit_score` returns the short name, the full name and the unit of the score that applies.

A *climatology* forecasts the distribution of past observations. The leaderboard's row `CLIMATOLOGY`
pools all of them, whereas that of the *reference climatology*, `REFERENCE`, depends on the station,
the season and the hour.
"""

from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayespp.engine.prediction import describe_provenance
from bayespp.forecast.forecast import Forecast
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.auto.candidates import BASIC_EMOS, CLIMATOLOGY
from bayespp.methods.auto.forecast_format import ForecastFormat
from bayespp.methods.auto.selection import CHOSEN, REFERENCE, format_leaderboard
from bayespp.plots.common import REFERENCE_LINE, colour, create_panels
from bayespp.plots.comparison_page import breakdown_items, calibration_items
from bayespp.plots.labels import fit_score, format_quantity, with_unit
from bayespp.plots.page import ReportItem, figure_item
from bayespp.plots.raw_forecast import RawColumns
from bayespp.plots.raw_section import (
    RAW_HEADING,
    RawReference,
    compare_with_raw,
    missing_raw_item,
    raw_conclusion,
    raw_items,
)
from bayespp.verify.comparison import Comparison
from bayespp.verify.inputs import match_input_rows
from bayespp.verify.scoring import score

# The bar of a candidate with lower skill is cut off here, so that the others stay visible.
_MIN_PLOTTED_SKILL = -0.25


def _skill_reference(leaderboard: pd.DataFrame) -> str:
    """Return the name of the row against which the leaderboard's `skill` is measured.

    This is the reference climatology, if the leaderboard has it. A fit from release 1.1.0 of
    bayespp has only the climatology of all observations.
    """
    return REFERENCE if REFERENCE in leaderboard.index else CLIMATOLOGY


def _explain_skill(leaderboard: pd.DataFrame, score_name: str) -> str:
    """Return sentences that define the leaderboard's columns of skill."""
    definition = f"Skill is the percentage by which a model reduces the {score_name} of"
    if _skill_reference(leaderboard) == CLIMATOLOGY:
        return f"{definition} climatology, which is the distribution of all past observations."
    return (
        f"{definition} the reference climatology, which follows the station, the season and the "
        "hour as far as the record allows. Skill over EMOS is the same for the calibrated raw "
        "forecast, so it shows what the other methods add."
    )


def _auto_conclusion(fit: AutoFit) -> str:
    """Compare the CRPS of Auto's chosen model with those of basic EMOS and climatology."""
    # `CHOSEN` and `BASIC_EMOS` name rows of the leaderboard.
    crps = fit.leaderboard["crps"].dropna()
    score_name, _, unit = fit_score(fit)
    baselines = [
        f"{format_quantity(crps[name], unit)} for {name}"
        for name in (BASIC_EMOS, _skill_reference(fit.leaderboard))
        if name in crps
    ]
    compared = f", compared with {' and '.join(baselines)}" if baselines else ""
    return (
        f"On held-out training rows, the chosen model had a mean {score_name} of "
        f"{format_quantity(crps[CHOSEN], unit)}{compared}. The same rows were used to choose its "
        "weights, so expect a slightly smaller improvement on new data."
    )


def auto_content(fit: AutoFit, raw: RawColumns) -> tuple[dict[str, list[ReportItem]], str]:
    """Return the sections and the conclusion of the report about a fitted `Auto`.

    Args:
        fit: the result of fitting `Auto`.
        raw: the columns that the user named as the raw forecast, or None to look for it among the
            columns that the chosen model's constructor arguments name.

    Returns:
        The items (paragraphs, tables and figures) of each section by its heading, and the text of
        the conclusion.
    """
    leaderboard = fit.leaderboard
    main_score = fit_score(fit)
    # `short` is a name such as "CRPS", `introduction` is the full name with any abbreviation, and
    # `skill` is a name such as "CRPS skill".
    name = main_score.short
    caption = (
        f"A lower {main_score.introduction} is better. {_explain_skill(leaderboard, name)} "
        "The chosen model combines the candidates with the weights that are shown."
    )
    table = format_leaderboard(leaderboard).rename(
        columns={"CRPS": with_unit("CRPS", main_score.unit)}
    )
    table = table.rename(columns=lambda heading: heading.replace("CRPS", name)).reset_index()
    leaderboard_items = [ReportItem(caption, table=table)]
    if leaderboard["crps"].get(BASIC_EMOS, 0) > 0:
        caption = (
            f"The percentage by which each model reduces the {name} of basic ensemble model output "
            "statistics (EMOS), at stations that were seen in training. A bar to the right "
            "means that the model is better than this simple regression."
        )
        figure = _candidate_skill_figure(leaderboard, main_score.skill)
        leaderboard_items.append(figure_item(caption, figure))
    comparison = _held_out_comparison(fit)
    # A `RawReference` has the scores relative to the raw forecast. That forecast is read from
    # `_inputs`, the rows of the training data with the same stations and times as the scored rows.
    # `_inputs` is None if they could not be found.
    scores_against_raw: RawReference | None = None
    if comparison._inputs is None:
        reason = "the held-out rows cannot be identified by station and time. Use `bayespp.compare`"
        # This is a paragraph that explains why the report has no scores of the raw forecast.
        raw_section = [missing_raw_item(reason, raw)]
    else:
        scores_against_raw = compare_with_raw(comparison, raw)
        note = (
            f"The scores are for the {len(comparison.keys):,} held-out rows that the fit keeps for "
            "this report, so they can differ from those on the leaderboard."
        )
        raw_section = list(raw_items(comparison, scores_against_raw, note))
    decisions = ReportItem("What Auto found and decided, with its reasons.", bullets=fit.decisions)
    sections = {
        "Leaderboard": leaderboard_items,
        RAW_HEADING: raw_section,
        "Decisions": [decisions],
        "Calibration on a sample of the held-out rows": list(calibration_items(comparison)),
        "Scores by lead time and place on the same sample": list(
            breakdown_items(comparison, scores_against_raw)
        ),
    }
    # This sentence compares the chosen model with the raw forecast. The last argument is the text
    # that comes before the words "raw forecast".
    raw_sentence = raw_conclusion(
        scores_against_raw, "the chosen model", "On a sample of those rows, the"
    )
    return sections, f"{_auto_conclusion(fit)} {raw_sentence}"


def _candidate_skill_figure(leaderboard: pd.DataFrame, skill_name: str) -> Figure:
    """Plot each candidate's CRPS skill relative to basic EMOS, highlighting the chosen model."""
    skills = (1 - leaderboard["crps"] / leaderboard["crps"][BASIC_EMOS]).dropna()[::-1]
    skills = skills.drop([BASIC_EMOS, CLIMATOLOGY, REFERENCE], errors="ignore")
    figure, (ax,) = create_panels(1, size=(6.5, 0.5 + 0.3 * len(skills)))
    blue, grey = colour(0), colour(-1)
    colours = [blue if name == CHOSEN else grey for name in skills.index]
    bars = ax.barh(list(skills.index), skills.clip(lower=_MIN_PLOTTED_SKILL), color=colours)
    ax.bar_label(bars, [f"{skill:.1%}" for skill in skills], padding=3, fontsize=9)
    ax.axvline(0, **REFERENCE_LINE)
    # The labels need a margin on both sides, even if all the bars point the same way.
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=f"{skill_name} relative to basic EMOS", ylabel="Candidate")
    return figure


def _held_out_comparison(fit: AutoFit) -> Comparison:
    """Score the chosen model against basic EMOS, on a stored sample of the held-out rows.

    `fit` stores a sample of the rows on which Auto tested the candidates. The sample has each
    model's forecasts as quantiles or probabilities, which a `ForecastFormat` converts to
    distributions. The result, a `Comparison`, holds the forecasts with their observations and
    scores.
    """
    sample = fit._choice.sample  # `_choice` records the outcome of Auto's model selection.
    # The provenance is a forecast's metadata, such as its units and the constructor arguments of
    # its model. `fit.rows` is the number of training rows.
    provenance = describe_provenance(fit.model, fit.rows)
    # `_response` holds the type of the observed variable, such as "binary", and any categories.
    # `bounds` are the lowest and highest values that a continuous variable can take.
    forecast_format = ForecastFormat(fit.model._response, *fit._choice.bounds)
    # `keys` is a DataFrame with each row's weather station and times.
    forecasts = {
        name: Forecast(distributions, sample.keys, provenance)
        for name, distributions in sample.forecasts(forecast_format).items()
    }
    # The `reference` is the baseline for skill, and is the last entry of `forecasts`. That is basic
    # EMOS, or the chosen model itself if the sample lacks basic EMOS.
    comparison = score(forecasts, sample.observed, reference=list(forecasts)[-1])
    # `kept_rows` is the training data that is stored in `fit`. The report later reads the raw
    # forecast from its matching rows, and finds the names of its columns in the fitted model in
    # `fits`.
    inputs = match_input_rows(comparison.keys, fit.kept_rows)
    return replace(comparison, fits={CHOSEN: fit}, _inputs=inputs)

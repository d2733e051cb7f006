"""The HTML report that compares several forecast methods.

A `Comparison` holds the forecasts of each method for the same test rows, with their scores. One
method is the reference, against which the others are measured by the continuous ranked probability
score (CRPS). If the methods were cross-validated, the comparison also has the test rows and the
fits (trained models) of the last split into training and test rows. A fit's `model` holds the
settings of its statistical method, and a *spec* is those settings as a dictionary. A *raw* forecast
is the output of a weather model before any statistical correction. A grouped fit holds a separate
fit for each group of rows that share their values in the columns, such as `station`, that the
model's option `by` names.

A row is identified by columns such as `station`, `model` (the weather model), `init_time` (the
start of its run), `valid_time` and `lead_hours`. A `Forecast` and a `Comparison` have these columns
in the DataFrame `keys`. A `ReportItem` is a figure, a table or a list, with its caption. The
functions that are imported from the other modules of `bayespp.plots`, such as `skill`, `pit` and
`by_station`, each draw the figure that its caption here describes. An *effect* is the contribution
of one term or predictor to a regression. `raw_reference.comparison` is a second comparison, in
which the raw forecast is the reference.

The *response* is the observed variable. The *type* of the response is continuous, count, binary,
ordinal, categorical or circular. The *classes* are the categories of a binary, ordinal or
categorical response, and a circular response is a *direction*, which is a compass direction in
degrees. `comparison._coding` holds the `type`. `is_quantity` is true for a continuous or count
response, and `has_informative_intervals` for every type but binary and categorical.
`comparison._main_score` describes the score that ranks the methods, which for classes is the Brier
score or the ranked probability score instead of the CRPS. It has a `short` name, a `unit`, and an
`introduction`, which is the full name with any abbreviation.
"""

from collections.abc import Iterator, Sequence

import pandas as pd

from bayespp.engine.abilities import HasCoefficients
from bayespp.engine.fit import Fit
from bayespp.engine.groups.grouped_fit import GroupedFit
from bayespp.errors import collect_warnings, format_list
from bayespp.forecast.forecast import Forecast
from bayespp.io.storage.atomic import PathLike
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.forests.bagging import BaggedFit
from bayespp.methods.forests.forest import ForestFit
from bayespp.methods.forests.tree import TreeFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.boosting import BoostingFit
from bayespp.plots.coefficients import coefficient_paths
from bayespp.plots.effects import effects, effects_guide
from bayespp.plots.fan import fan_chart
from bayespp.plots.labels import fit_score, with_unit
from bayespp.plots.maps import last_time_map, skill_map
from bayespp.plots.networks import network_items
from bayespp.plots.page import ReportItem, figure_item, write_page
from bayespp.plots.predictors import IMPORTANCE_GUIDE, dependence, importance_figure
from bayespp.plots.raw_section import (
    RAW_HEADING,
    RawReference,
    compare_with_raw,
    model_specs,
    raw_conclusion,
    raw_items,
)
from bayespp.plots.reliability_diagram import reliability
from bayespp.plots.rose import rose
from bayespp.plots.rows import describe_period, describe_values, most_common_rows, sample_rows
from bayespp.plots.settings import ModelSpec
from bayespp.plots.trees import tree
from bayespp.plots.verification import by_station, lead_time_figure, pit, qq, skill
from bayespp.table.labels import format_label
from bayespp.verify.comparison import Comparison
from bayespp.verify.response_types import has_informative_intervals, is_quantity

# Permutation importance is slow, so it is measured on a sample of at most this many test rows.
_MAX_FOREST_ROWS = 500
_MAX_NETWORK_ROWS = 2000
_MAX_TREE_LEAVES = 16  # A larger tree is too wide for the page.
_MAX_BOOSTING_EFFECTS = 10
# For each type of response, this explains the score by which the methods are ranked.
_SCORE_GUIDES = {
    "binary": "It is the mean squared error of the probability of a class. ",
    "ordinal": "It is the sum of the Brier scores for exceeding each class. ",
    "categorical": "It is half the sum of the squared errors of the classes' probabilities. ",
    "circular": "It measures errors as angles, as the other columns do. ",
}


def report(
    comparison: Comparison,
    path: PathLike,
    title: str = "Forecast comparison",
    *,
    raw: str | Sequence[str] | None = None,
) -> None:
    """Write an HTML report that compares forecast methods.

    The report ranks the methods, compares them with the weather model's raw forecast, checks their
    calibration, breaks their scores down by lead time and station, and shows what each model
    learned and its settings.

    Args:
        comparison: the result of `bayespp.compare` or `bayespp.verify.score`.
        path: the HTML file to write. The figures are embedded in it.
        title: the heading of the report.
        raw: the column of raw forecasts, or the names or glob patterns of the columns of an
            ensemble's members. They are looked up in the `data` of `compare`, or in the table that
            is given as `groups` to `verify.score`. By default, the raw forecast is a `RawEnsemble`
            or a `Blend(raw=True)` among the methods, or else the columns that the models' options
            `members` or `forecast` name, or else their regressor that follows the
            observations best. A column is chosen only if it is correlated with the observations and
            has values of a similar size. The report names the chosen column.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> result = bpp.compare({"emos": bpp.EMOS("obs ~ ens_mean")}, bpp.simulate.temperature())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.plots.report(result, f"{folder}/report.html")
    """
    # The warnings are discarded, because they were already issued when the comparison was made.
    with collect_warnings():
        # This scores the methods with the raw forecast as the reference, and is None without one.
        raw_reference = compare_with_raw(comparison, raw)
        # `verdict` is the comparison's conclusion in words.
        conclusion = f"{comparison.verdict} {raw_conclusion(raw_reference)}".strip()
        sections = {
            "Ranking of the methods": list(_ranking_items(comparison)),
            RAW_HEADING: list(raw_items(comparison, raw_reference)),
            "Calibration": list(calibration_items(comparison)),
            "Scores by lead time and place": list(breakdown_items(comparison, raw_reference)),
            "What the models learned": list(_model_items(comparison)),
        }
    # These sentences say how the rows were split for testing, and which were scored.
    description = [comparison.design, comparison.rows_text, describe_extent(comparison.keys)]
    write_page(
        path,
        title=title,
        description=" ".join(description),
        conclusion=conclusion,
        warnings=comparison.notes,  # The messages of the warnings from the comparison.
        sections=sections,
        specs=_specs_to_show(comparison),
    )


def describe_extent(keys: pd.DataFrame) -> str:
    """Return a sentence that names the stations and the period of some rows, if `keys` has them."""
    phrases = []
    if "valid_time" in keys and keys["valid_time"].notna().any():
        phrases.append(describe_period(keys["valid_time"]))
    if "station" in keys and (count := keys["station"].nunique()):
        names = format_list(map(format_label, keys["station"].dropna().unique()))
        noun = "the station" if count == 1 else "the stations"
        phrases.append(f"at {noun} {names}")
    return f"The observations were made {' '.join(phrases)}." if phrases else ""


def _specs_to_show(comparison: Comparison) -> dict[str, ModelSpec]:
    """Return each method's spec. That of an `Auto` is followed by that of the model it chose."""
    specs = {}
    for name, spec in model_specs(comparison).items():
        specs[name] = spec
        if isinstance(fit := comparison.fits.get(name), AutoFit):
            specs[f"The model that {name} chose"] = fit.chosen.model.to_spec()
    return specs


def _ranking_items(comparison: Comparison) -> Iterator[ReportItem]:
    """Yield the table of scores, and a figure of the skill if there are several methods."""
    score, coding = comparison._main_score, comparison._coding
    headings = {
        score.short: with_unit(score.short, score.unit),
        "MAE": with_unit("MAE", comparison._error_unit),
        "p": "p-value",
        "90% covers": "coverage of the 90% interval",
    }
    caption = (
        f"A lower {score.introduction} is better. {_SCORE_GUIDES.get(coding.type, '')}Skill is the "
        f"percentage by which a method reduces the {score.short} of {comparison.reference}. Its "
        "confidence interval comes from a block bootstrap, and its p-value from a Diebold-Mariano "
        "test. The log score (the negative log "
    )
    caption += (
        "probability of the observed class)"
        if coding.has_classes
        else "density at the observation)"
    )
    if has_informative_intervals(coding):
        caption += (
            " and the mean absolute error (MAE) of the median are also better when lower, and the "
            "coverage should be close to 90%. A small raw ensemble covers less even if it is "
            "calibrated, because its members cannot span the tails."
        )
    else:
        caption += " is also better when lower."
    if comparison.thresholds:
        caption += (
            " A Brier score is the mean squared error of the probability of exceeding a threshold."
        )
    # `readable` returns the scores formatted as text, with one row per method.
    table = comparison.readable().rename(columns=headings)
    yield ReportItem(caption, table=table.rename_axis("method").reset_index())
    if len(comparison.forecasts) > 1:
        yield figure_item(
            "The skill of each method, with its 95% confidence interval. A method is clearly "
            f"better than {comparison.reference} if its whole interval is to the right of zero. "
            "There is no interval if the test has too few days.",
            skill(comparison),
        )


def calibration_items(comparison: Comparison) -> Iterator[ReportItem]:
    """Yield the figures that show whether the forecasts are calibrated."""
    coding = comparison._coding
    if coding.has_classes:
        yield _decomposition_item(comparison)
    if coding.type == "circular":
        yield figure_item(
            "Wind roses, which show how often each direction was forecast and observed. For a "
            "calibrated forecast, the coloured wedges fill the black outlines.",
            rose(comparison),
        )
    if has_informative_intervals(coding):
        remark = {
            "ordinal": " It is drawn at random from the range that the observed class covers.",
            "circular": " It is counted clockwise from the direction opposite the median.",
        }.get(coding.type, "")
        yield figure_item(
            f"Histograms of the probability integral transform (PIT).{remark} "
            "A calibrated forecast gives a flat histogram. A U shape means that the forecast is "
            "too narrow, a hump that it is too wide, and a slope that it is biased. An ensemble "
            "with few members has uneven bars even if it is calibrated.",
            pit(comparison),
        )
    if is_quantity(coding):
        yield figure_item(
            "Quantile-quantile plots of the quantile residuals, which are the PIT values on the "
            "scale of a standard normal distribution. They show the tails more clearly. A "
            "calibrated forecast follows the diagonal. The curve of an ensemble leaves the "
            "diagonal steeply where the observations lie outside the range of its members.",
            qq(comparison),
        )
    yield figure_item(
        "Reliability diagrams, which show whether events happen as often as they were forecast. At "
        "each probability, the curve of a calibrated forecast lies inside the band 90% of the "
        "time. It does so less often if nearby days or stations have correlated errors. An "
        "observation that several runs forecast counts as one case.",
        reliability(comparison),
    )


def _decomposition_item(comparison: Comparison) -> ReportItem:
    """Return a table of the three terms of each method's score, for a forecast of classes."""
    name = comparison._main_score.short
    caption = (
        f"The {name} equals reliability − resolution + uncertainty. The reliability term is what "
        "recalibrating the probabilities would save, so lower is better. The resolution measures "
        "how well the forecast tells the classes apart, so higher is better. The uncertainty is "
        "the score of always forecasting the observed frequencies."
    )
    table = comparison.brier_decomposition().sort_values("score").map("{:.4f}".format)
    return ReportItem(caption, table=table.rename(columns={"score": name}).reset_index())


def breakdown_items(
    comparison: Comparison, raw_reference: RawReference | None
) -> Iterator[ReportItem]:
    """Yield figures of the scores by lead time and by station or grid point, where these vary."""
    lower_is_better = f"A lower {comparison._main_score.short} is better."
    # `_breakdown_columns` lists those of `lead_hours` and `station` that have several values.
    if "lead_hours" in comparison._breakdown_columns:
        with_raw = raw_reference.comparison if raw_reference else None
        guide = f"{lower_is_better} So is a higher skill."
        if has_informative_intervals(comparison._coding):
            guide = (
                f"A lower {comparison._main_score.short}, a lower error and a higher skill are "
                "better. Each line of the coverage should be close to the grey line at its nominal "
                "level."
            )
        figure = lead_time_figure(comparison, with_raw=with_raw)
        yield figure_item(f"The scores at each lead time. {guide}", figure)
    grid_figure = last_time_map(comparison)  # This is None unless the rows lie on a grid.
    if grid_figure is not None:
        yield figure_item(
            f"The scores at each grid point. {lower_is_better} In a map of skill, a method is "
            f"better than {comparison.reference} in the blue areas and worse in the red ones.",
            skill_map(comparison),
        )
        yield figure_item(
            "The observations and the mean forecasts, or most likely classes, at the last time "
            "that was scored. The maps share their colour scale, so a good forecast looks like "
            "the observations.",
            grid_figure,
        )
    elif raw_reference and raw_reference.comparison.reference == comparison.reference:
        return  # The section on the raw forecast already has the figure of the stations.
    elif "station" in comparison._breakdown_columns:
        guide = lower_is_better
        if len(comparison.forecasts) > 1:
            guide = f"A dot to the right of zero is better than {comparison.reference}."
        yield figure_item(f"The scores at each station. {guide}", by_station(comparison))


def _model_items(comparison: Comparison) -> Iterator[ReportItem]:
    """Yield the items that describe each method's fit, followed by the coefficient paths.

    A grouped fit is represented by the group that has the most test rows. The coefficient paths
    show how the regression coefficients change over time, for the fits in which they do.
    """
    test_rows = comparison.test_data
    if test_rows is None:
        return
    fits_with_paths = {}
    for name, full_fit in comparison.fits.items():
        # A `Blend` combines the runs of several weather models into one forecast per valid time,
        # instead of forecasting each input row. The flag `issues_forecasts` is true for it, and for
        # a `Combination` of such models.
        combines_runs = full_fit.model._requirements.issues_forecasts
        if combines_runs:
            yield from _fan_chart_items(name, full_fit, comparison.forecasts[name], test_rows)
            continue
        if isinstance(full_fit, GroupedFit):
            # Each match has a group's `by` values, its fit, and the positions of its test rows.
            # The second result lists the groups that have no fit.
            matches, _ = full_fit._match_groups(test_rows)
            by_values, fit, rows = max(matches, key=lambda match: len(match.rows))
            group = describe_values(full_fit.by, by_values)
            yield from _fit_items(fit, test_rows.take(rows), f"{name} ({group})")
        else:
            fit = full_fit
            yield from _fit_items(fit, test_rows, name)
        # `HasCoefficients` marks the fits that can report regression coefficients for each row.
        if isinstance(fit, HasCoefficients) and fit._is_time_varying:
            fits_with_paths[name] = full_fit
    if fits_with_paths and "valid_time" in test_rows:
        # The figure needs a single time series, so one station, lead time and group is chosen.
        # `_key_columns.by` lists the `by` columns of a model and of any models inside it.
        # `most_common_rows` returns the rows with the most common combination of values in the
        # given columns, and text that names those values for the caption.
        by_columns = [
            name for fit in fits_with_paths.values() for name in fit.model._key_columns.by
        ]
        series, suffix = most_common_rows(
            test_rows, ["station", "lead_hours", "model", *by_columns]
        )
        figure = coefficient_paths(fits_with_paths, series.drop_duplicates("valid_time"))
        yield figure_item(
            f"How the coefficients change over the test period{suffix}, "
            f"{describe_period(series['valid_time'])}. {_location_guide(comparison)}"
            "A smooth path that repeats each year shows a "
            "seasonal error of the weather model, while an erratic path is mostly noise.",
            figure,
        )


def _location_guide(comparison: Comparison) -> str:
    """Return a sentence that explains the location and the scale, if the forecasts have them."""
    if not is_quantity(comparison._coding):
        return ""
    return "The location is the centre of the forecast, and the log scale sets its width. "


def _fit_items(fit: Fit, test_rows: pd.DataFrame, name: str) -> Iterator[ReportItem]:
    """Yield the items that suit the type of an ungrouped fit. Their captions start with `name`.

    Nothing is yielded for other types of fit, for a tree that is too large to draw, or for a
    regression that has no selected or penalised effects.
    """
    if isinstance(fit, NetworkFit):  # This is a neural network.
        for item in network_items(fit, sample_rows(test_rows, _MAX_NETWORK_ROWS)):
            yield item._replace(caption=f"{name}: {item.caption[0].lower()}{item.caption[1:]}")
    elif isinstance(fit, AutoFit):
        # The method `Auto` selects and combines models automatically, and records the reasons for
        # its choices.
        yield ReportItem(
            f"{name}: the decisions that were based on the training rows.", bullets=fit.decisions
        )
    elif isinstance(fit, TreeFit):  # This is a single decision tree.
        # A binary tree with n leaves has 2n − 1 nodes.
        if len(fit.nodes) < 2 * _MAX_TREE_LEAVES:
            yield figure_item(
                f"{name}: the fitted tree. Follow the rules from the top to the box that holds the "
                "number of training rows (n) and the coefficients for that weather situation.",
                tree(fit),
            )
    elif isinstance(fit, BaggedFit):  # This is the base class of all random forests.
        yield from _forest_items(fit, test_rows, name)
    elif isinstance(fit, BoostingFit):
        # This regression selects its predictors by gradient boosting. `selected` is a table of the
        # effects that it added, with the largest gain in log-likelihood first.
        selected = fit.selected.head(_MAX_BOOSTING_EFFECTS)
        if len(selected):
            caption = f"{name}: the effects with the largest gain in log-likelihood."
            yield ReportItem(caption, table=selected.round(3))
    elif isinstance(fit, AdditiveFit) and fit.design.bases:
        # `design` describes the design matrix of this additive regression. Its `bases` hold the
        # basis functions of each penalised term, such as a spline.
        caption = f"{name}: the effects of penalised terms, with 95% bands. {effects_guide(fit)}"
        yield figure_item(caption, effects(fit))


def _forest_items(fit: BaggedFit, test_rows: pd.DataFrame, name: str) -> Iterator[ReportItem]:
    """Yield the permutation importance of any type of random forest.

    A `MOSForest` or a `DistributionalForest` predicts the coefficients of a regression, which then
    depend on the variables on which the trees split. For these two, also yield their partial
    dependence on the most important predictor.
    """
    if not fit.predictors.names:  # These are the variables on which the trees can split.
        return
    values = fit.importance(sample_rows(test_rows, _MAX_FOREST_ROWS))
    caption = f"{name}: the predictors that matter most on the test rows. {IMPORTANCE_GUIDE}"
    yield figure_item(caption, importance_figure(values, fit_score(fit)))
    if isinstance(fit, ForestFit):  # This type of forest predicts regression coefficients.
        top_predictor = values.index[0]  # The values are sorted by decreasing importance.
        caption = (
            f"{name}: how the coefficients change with {top_predictor}, averaged over the other "
            "predictors. A flat line means that the coefficient does not depend on it."
        )
        yield figure_item(caption, dependence(fit, top_predictor))


def _fan_chart_items(
    name: str, fit: Fit, forecast: Forecast, test_rows: pd.DataFrame
) -> Iterator[ReportItem]:
    """Yield a fan chart of one station and `init_time`, with the weather models' raw forecasts.

    A fan chart shows prediction intervals against time.
    """
    # A `Blend` with `raw=True` returns the raw forecasts without correcting them.
    if getattr(fit.model, "raw", False):
        return
    columns = ["station", *fit.model._key_columns.by, "init_time"]
    rows, suffix = most_common_rows(forecast.keys, columns)
    example = forecast[rows.drop_duplicates("valid_time").index.to_numpy()]
    # The model's option `forecast` names the column of raw forecasts.
    figure = fan_chart(example, test_rows, raw=getattr(fit.model, "forecast", "forecast"))
    yield figure_item(
        f"{name}{suffix}: an example forecast, with the raw model runs. The observations should "
        "usually lie inside the grey bands.",
        figure,
    )

"""The HTML report about a single fit, which is a trained model.

The content depends on the model:

- An additive regression gets a summary of its posterior, predictive checks and the effects of its
  penalised terms. It is either `EMOS`, or a `Program`, which extends EMOS with a NumPyro function.
- A neural `Network` gets its learning curve, and figures of its predictors and embeddings.
- `Auto` selects models automatically. It tests candidate models on held-out parts of the training
  data, and chooses a weighted combination of them, the *chosen model*. Its report has the
  leaderboard (a table of the candidates' scores), its decisions (sentences that say what it found
  in the data and did about it), and calibration checks.

EMOS stands for ensemble model output statistics, which is a distributional regression on a weather
model's uncorrected forecast. *Basic EMOS* is a plain version that Auto uses as a baseline. CRPS is
the continuous ranked probability score, for which lower is better. A `ReportItem` is a figure, a
table or a list, with its caption. The response is the observed column.
The functions that are imported from the other modules of `bayespp.plots` draw the figures that the
captions here describe. Those named `*_items` yield several `ReportItem` objects.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayespp.engine.fit import Fit
from bayespp.errors import collect_warnings
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.quantiles import QuantileDistribution
from bayespp.forecast.stack import as_stack
from bayespp.inference.bayesian.diagnostics import diagnose_chains
from bayespp.io.storage.atomic import PathLike
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.auto.candidates import BASIC_EMOS, CLIMATOLOGY
from bayespp.methods.auto.selection import CHOSEN, format_leaderboard
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.plots.coefficients import seasonal_coefficients
from bayespp.plots.common import REFERENCE_LINE, colour, create_panels, require_single_fit
from bayespp.plots.comparison_page import breakdown_items, calibration_items
from bayespp.plots.effects import effects
from bayespp.plots.networks import network_items
from bayespp.plots.page import ReportItem, figure_item, list_item, write_page
from bayespp.plots.posterior import loo_pit_figure, predictive_check_figure, trace_figure
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.verify.comparison import Comparison
from bayespp.verify.scoring import score

_MAX_SIMULATED_DATASETS = 200  # The predictive check uses at most this many posterior draws.
_MAX_TRACES = 24
# The bar of a candidate with lower skill is cut off here, so that the others stay visible.
_MIN_PLOTTED_SKILL = -0.25


def fit_report(fit: Fit, path: PathLike, title: str = "Fit report") -> None:
    """Write an HTML report that shows what a model learned and whether it can be trusted.

    For EMOS and Program, the report has the parameters, convergence diagnostics, trace plots,
    predictive checks, effects and seasonal coefficients. For a Network, it has the learning curve,
    permutation importance, partial dependence and embeddings. For Auto, it has the leaderboard,
    the decisions and calibration checks.

    Args:
        fit: a fit of an EMOS, Program, Network or Auto model. It must not consist of several
            separate fits, such as one for each station.
        path: the HTML file to write. The figures are embedded in it.
        title: the heading of the report.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.plots.fit_report(fit, f"{folder}/fit.html")
    """
    write_fit_report(fit, path, title)


def write_fit_report(fit: Fit, path: PathLike, title: str, warnings: Sequence[str] = ()) -> None:
    """Write the report of `fit_report`, and list in it the `warnings` that training gave."""
    models = "an EMOS, Program, Network or Auto model"
    # This rejects a fit that consists of separate fits to several groups of rows. The second call
    # below rejects the models that have no report.
    fit = require_single_fit(fit, Fit, models)
    remark = ""
    # Warnings that arise while the report is built are shown on the page instead of being issued.
    # The second context manager merges repeated ones, and limits linear algebra to one thread.
    with collect_warnings() as report_warnings, merge_warnings_and_limit_threads():
        if isinstance(fit, AutoFit):
            sections = _auto_sections(fit)
            conclusion = _auto_conclusion(fit)
        elif isinstance(fit, NetworkFit):
            sections = {"What the network learned": list(network_items(fit))}
            conclusion = f"{fit._describe_held_out_loss()}."
        else:
            fit = require_single_fit(fit, AdditiveFit, models)
            sections = {
                "Parameters": list(_parameter_items(fit)),
                "Predictive checks": list(_predictive_check_items(fit)),
                "Effects": list(_effect_items(fit)),
            }
            # This line of text names the estimation method and says whether it converged.
            conclusion = fit._describe_estimation()
            if fit.training is None:  # `training` is the table of training rows.
                remark = " There are no predictive checks, because the fit did not keep its rows."
    # The first two lines of the summary name the model and describe the training rows.
    model_line, rows_line, *_ = fit.summary().splitlines()
    write_page(
        path,
        title=title,
        description=f"{model_line}. {rows_line}.{remark}",
        conclusion=conclusion,
        warnings=[
            *warnings,
            # A concern is a warning about the fit itself, such as collinearity or divergences.
            *map(str, fit.concerns()),
            *(record.message for record in report_warnings),
        ],
        sections=sections,
        # The page ends with the model's settings. For Auto, they are those of its chosen model.
        fits={type(fit.model).__name__: fit.chosen if isinstance(fit, AutoFit) else fit},
    )


def _parameter_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield a posterior summary of the scalar parameters, with diagnostics if MCMC was used."""
    # The draws of a scalar parameter have the shape (chains, draws).
    scalars = {
        name: draws for name, draws in fit._posterior_draws.variables().items() if draws.ndim == 2
    }
    if not scalars:
        return
    draws = np.stack(list(scalars.values()), axis=-1)  # The shape is (chains, draws, parameters).
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {
        "mean": draws.mean(axis=(0, 1)),
        "sd": draws.std(axis=(0, 1)),
        "2.5%": lower,
        "97.5%": upper,
    }
    table = pd.DataFrame(columns).map("{:.4g}".format)
    table.insert(0, "parameter", list(scalars))
    # Only a fit by MCMC has sampler statistics.
    if not fit._sampler_statistics:
        caption = (
            "These estimates come from a normal approximation to the posterior, so there are no "
            "chains to diagnose."
        )
        yield ReportItem(caption, table=table)
        return

    # The diagnostics are undefined for a parameter that is constant.
    varies = np.ptp(draws, axis=(0, 1)) > 0
    r_hat, effective_size = diagnose_chains(draws[..., varies])
    table["R-hat"] = table["effective sample size"] = ""
    table.loc[varies, "R-hat"] = [f"{value:.3f}" for value in r_hat]
    table.loc[varies, "effective sample size"] = [f"{value:,.0f}" for value in effective_size]
    caption = "R-hat should be at most 1.01, and the effective sample size should be at least 400."
    yield ReportItem(caption, table=table)

    plotted = dict(list(scalars.items())[-_MAX_TRACES:])
    subset = f" of the last {len(plotted)} parameters" if len(plotted) < len(scalars) else ""
    caption = f"Traces{subset}. The chains should overlap each other and should not drift."
    yield figure_item(caption, trace_figure(plotted))


def _predictive_check_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield a posterior predictive check and a leave-one-out check of calibration.

    Both need the training rows, so nothing is yielded if the fit did not keep them.
    """
    if fit.training is None:
        return
    # This object evaluates the model on the training rows for each posterior draw.
    predictive = fit._predictive_check
    thinned = predictive._replace(draws=predictive.draws.thinned(_MAX_SIMULATED_DATASETS))
    thinned = thinned.thinned_to_fit_memory()  # This drops more draws if rows × draws is too large.
    # The result has a single entry, which maps the name of the response to an array of simulated
    # observations, of shape (1 chain, draws, rows).
    ((response, simulated),) = thinned.simulate().items()
    yield figure_item(
        "A posterior predictive check. The observations should look like one of the data sets "
        "that were simulated from the fit.",
        predictive_check_figure(response, predictive.observed, simulated[0], "posterior"),
    )
    yield figure_item(
        "A histogram of the leave-one-out probability integral transform (PIT), which is "
        "randomised at point masses. A calibrated model gives a flat histogram. If the rows were "
        "also independent, 95% of the bars would end inside the grey band.",
        loo_pit_figure(fit.loo_pit()),
    )


def _effect_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield the effects of the penalised terms, and the seasonal cycle of the coefficients.

    The seasonal cycle is shown only if there is a seasonal term and the fit kept its training rows.
    """
    # A block is a set of columns of the design matrix that belongs to one penalised `term` of the
    # regression formula, such as a spline. `design.layout` describes the matrix's columns.
    blocks = fit.design.layout.blocks
    if blocks:
        yield figure_item("The effect of each penalised term, with its 95% band.", effects(fit))
    # A cyclic term is a periodic spline of its `variable`. Without an explicit period, it is a
    # function of the time of year.
    seasonal_terms = [
        block.term for block in blocks if block.term.kind == "cyclic" and block.term.period is None
    ]
    if not seasonal_terms or fit.training is None:
        return
    # The first training row is repeated for every day of an arbitrary year.
    days = pd.Series(pd.date_range("2001", periods=365, tz="UTC"))
    rows = fit.training.iloc[[0] * len(days)].reset_index(drop=True)
    rows = rows.assign(**{str(term.variable): days for term in seasonal_terms})
    caption = "How the coefficients change over the year, with 95% bands."
    if len(seasonal_terms) < len(blocks):
        caption += " The other variables are held at their values in the first training row."
    yield figure_item(caption, seasonal_coefficients(fit, rows, days))


def _auto_conclusion(fit: AutoFit) -> str:
    """Compare the CRPS of Auto's chosen model with those of basic EMOS and climatology."""
    # These constants name rows of the leaderboard. `CHOSEN` is the chosen combination, `BASIC_EMOS`
    # is a plain regression, and `CLIMATOLOGY` is the distribution of past observations.
    crps = fit.leaderboard["crps"].dropna()
    baselines = [
        f"{crps[name]:.4g} for {name}" for name in (BASIC_EMOS, CLIMATOLOGY) if name in crps
    ]
    compared = f", compared with {' and '.join(baselines)}" if baselines else ""
    return (
        f"On held-out training rows, the chosen model had a mean CRPS of {crps[CHOSEN]:.4g}"
        f"{compared}. The same rows were used to choose its weights, so expect a slightly smaller "
        "improvement on new data."
    )


def _auto_sections(fit: AutoFit) -> dict[str, list[ReportItem]]:
    """Return the sections of the report about an Auto fit."""
    leaderboard = fit.leaderboard
    caption = (
        "A lower continuous ranked probability score (CRPS) is better. Skill is the percentage by "
        "which a model reduces the CRPS of climatology."
    )
    leaderboard_items = [ReportItem(caption, table=format_leaderboard(leaderboard).reset_index())]
    if leaderboard["crps"].get(BASIC_EMOS, 0) > 0:
        caption = (
            "The percentage by which each model reduces the CRPS of basic ensemble model output "
            "statistics (EMOS), at stations that were seen in training."
        )
        leaderboard_items.append(figure_item(caption, _candidate_skill_figure(leaderboard)))
    comparison = _held_out_comparison(fit)
    return {
        "Leaderboard": leaderboard_items,
        "Decisions": [list_item("What Auto found and decided, with its reasons.", fit.decisions)],
        "Calibration on a sample of the held-out rows": list(calibration_items(comparison)),
        "Scores by lead time and location on the same sample": list(breakdown_items(comparison)),
    }


def _candidate_skill_figure(leaderboard: pd.DataFrame) -> Figure:
    """Plot each candidate's CRPS skill relative to basic EMOS, highlighting the chosen model."""
    skills = (1 - leaderboard["crps"] / leaderboard["crps"][BASIC_EMOS]).dropna()[::-1]
    skills = skills.drop([BASIC_EMOS, CLIMATOLOGY], errors="ignore")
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
    return figure


def _held_out_comparison(fit: AutoFit) -> Comparison:
    """Score the chosen model against basic EMOS, on the sample of held-out rows in the fit.

    Auto keeps a sample of the rows on which it tested the candidates. The sample stores each
    model's forecasts as quantiles of shape (rows, quantile levels). They are sorted and clipped to
    the lower and upper `bounds` of the response to make valid distributions. The result, a
    `Comparison`, holds the forecasts with their observations and scores.
    """
    sample = fit._choice.sample  # `_choice` records the outcome of Auto's model selection.
    forecasts = {}
    for name, quantiles in sample.quantiles.items():
        distribution = QuantileDistribution.from_unsorted(
            sample.levels, quantiles, fit._choice.bounds
        )
        # A Forecast has one distribution per row, and `as_stack` puts them in the container that it
        # expects. `keys` is a DataFrame with each row's weather station and times.
        forecasts[name] = Forecast(as_stack(distribution), sample.keys)
    # Skill is measured against the `reference`, which is the last model. That is basic EMOS, or the
    # chosen model itself if the sample lacks basic EMOS.
    return score(forecasts, sample.observed, reference=list(forecasts)[-1])

"""The HTML report about a single fit, which is a trained model.

The content depends on the model:

- An additive regression gets a summary of its posterior, predictive checks and the effects of its
  penalised terms, such as splines and random effects. It is either `EMOS`, or a `Program`, which
  extends EMOS with a NumPyro function.
- A neural `Network` gets its learning curve, and figures of its predictors and embeddings.
- `Auto`, which compares several models and chooses one, gets the content from `auto_sections`.

EMOS stands for ensemble model output statistics, which is a distributional regression on a weather
model's raw (uncorrected) forecast. The response is the observed column. *Skill* is the percentage
by which a fit reduces a score of the raw forecast. The `compare` that the captions recommend is
`bayespp.compare`, which fits models and scores them on held-out rows.

The *effect* of a penalised term is its contribution to the location or the log scale of the
forecast. The *embeddings* of a network are the vectors that it learns for the categories of an
input, such as the stations.

The *type* of the response is continuous, count, binary, ordinal, categorical or circular. The
*classes* are the categories of a binary, ordinal or categorical response, and a circular response
is a *direction*, which is a compass direction in degrees. A model's `_response`, also called its
*coding*, holds the `type` and any classes. `with_coding` attaches it to forecast distributions.

A `ReportItem` is a figure, a table or a list, with its caption. Functions named `*_items` yield
several of them. The functions that are imported from the other modules of `bayespp.plots` draw the
figures that the captions here describe.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.prediction import describe_provenance
from bayespp.errors import collect_warnings, format_warning
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.stack import as_stack
from bayespp.forecast.typed import with_coding
from bayespp.io.storage.atomic import PathLike
from bayespp.methods.auto.auto import AutoFit
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.regression.additive_fit import AdditiveFit
from bayespp.methods.regression.posterior_summary import format_numbers, posterior_overview
from bayespp.methods.regression.program_fit import ProgramFit
from bayespp.plots.auto_sections import auto_content
from bayespp.plots.chains import MAX_ARRAY_LENGTH, MAX_TRACES, traces
from bayespp.plots.coefficients import seasonal_coefficients
from bayespp.plots.common import require_single_fit
from bayespp.plots.comparison_page import describe_extent
from bayespp.plots.effects import effects, effects_guide
from bayespp.plots.labels import parameter_name, response_unit
from bayespp.plots.networks import network_items
from bayespp.plots.page import ReportItem, figure_item, write_page
from bayespp.plots.posterior import loo_pit_figure, predictive_check_figure
from bayespp.plots.raw_forecast import RawColumns
from bayespp.plots.raw_section import (
    RAW_HEADING,
    compare_with_raw,
    missing_raw_item,
    raw_conclusion,
    raw_table_item,
)
from bayespp.plots.rows import sample_rows
from bayespp.runtime import merge_warnings_and_limit_threads
from bayespp.table.columns import numbers
from bayespp.verify.inputs import InputRows
from bayespp.verify.response_types import is_quantity
from bayespp.verify.scoring import score

_MAX_SIMULATED_DATASETS = 200  # The predictive check uses at most this many posterior draws.
_MAX_SCORED_ROWS = 2000  # A regression is compared with the raw forecast on at most this many rows.
_COLUMN_HEADINGS = {
    "sd": "standard deviation",
    "lower": "2.5%",
    "upper": "97.5%",
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "size": "elements",
    "min_mean": "lowest mean",
    "max_mean": "highest mean",
    "applies_to": "applies to",
}
# Each sentence is added to the caption of the table of parameters if the name of some parameter
# starts with the sentence's dictionary key.
_PARAMETER_GUIDES = {
    "log_scale:": "A name that starts with `log_scale:` is a coefficient of the log scale, which "
    "sets the width of the forecast. A coefficient without a prefix belongs to the location, which "
    "is its centre.",
    "sd(": "A parameter `sd(term)` measures how much that penalised term is allowed to vary.",
    "cor(": "A parameter `cor(a, b)` is the correlation between two effects of the same group.",
    "timescale(": "Over its `timescale`, the correlation of an autoregression falls to 37%.",
}
# These sentences take precedence if the response is a class or a direction.
_TYPED_PARAMETER_GUIDES = {
    "log_scale:": "The log odds are divided by a scale, whose logarithm has the coefficients that "
    "start with `log_scale:`.",
    "log_odds[": "A prefix such as `log_odds[snow]:` marks the log odds of another class.",
    "sin1:": "The log density of the direction θ is a sum of the terms cos θ, sin θ, cos 2θ and so "
    "on, and a prefix such as `sin1:` says which of them a coefficient belongs to.",
}


def fit_report(
    fit: Fit, path: PathLike, title: str = "Fit report", *, raw: str | Sequence[str] | None = None
) -> None:
    """Write an HTML report that shows what a model learned and whether it can be trusted.

    For EMOS and Program, the report has the parameters, convergence diagnostics, trace plots,
    priors, predictive checks, effects and seasonal coefficients. For a Network, it has the learning
    curve, permutation importance, partial dependence and embeddings. For Auto, it has the ranking
    of the candidate models, the choices that Auto made, and calibration checks. Every report lists
    the model's settings. It also compares the fit with the weather model's raw forecast, if the fit
    stores training rows that include that forecast.

    Args:
        fit: a fit of an EMOS, Program, Network or Auto model. It must not consist of several
            separate fits, such as one for each station.
        path: the HTML file to write. The figures are embedded in it.
        title: the heading of the report.
        raw: the column of raw forecasts, which must be one that the model uses. By default it is
            named by the model's option `members` or `forecast`, or else it is the regressor that is
            closest to the observations. A regression does not store the members of an ensemble, so
            it is compared with their mean.

    Example:
        >>> import bayespp as bpp, tempfile
        >>> fit = bpp.EMOS("obs ~ ens_mean").fit(bpp.simulate.temperature(days=100))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bpp.plots.fit_report(fit, f"{folder}/fit.html")
    """
    write_fit_report(fit, path, title, raw=raw)


def write_fit_report(
    fit: Fit, path: PathLike, title: str, warnings: Sequence[str] = (), raw: RawColumns = None
) -> None:
    """Write the report of `fit_report`, and list in it the `warnings` that training gave."""
    models = "an EMOS, Program, Network or Auto model"
    # This rejects a fit that consists of several separate fits, such as one for each station. The
    # second call of `require_single_fit` below rejects the models that have no report.
    fit = require_single_fit(fit, Fit, models)
    remark = ""
    # Warnings that arise while the report is built are shown on the page instead of being issued.
    # The second context manager merges repeated ones, and limits linear algebra to one thread.
    with collect_warnings() as report_warnings, merge_warnings_and_limit_threads():
        if isinstance(fit, AutoFit):
            sections, conclusion = auto_content(fit, raw)
        elif isinstance(fit, NetworkFit):
            raw_item, raw_sentence = _raw_content(fit, raw)
            sections = {
                RAW_HEADING: [raw_item],
                "What the network learned": list(network_items(fit)),
            }
            conclusion = f"{fit._describe_held_out_loss()}. {raw_sentence}"
        else:
            fit = require_single_fit(fit, AdditiveFit, models)
            raw_item, raw_sentence = _raw_content(fit, raw)
            sections = {
                RAW_HEADING: [raw_item],
                "Parameters": list(_parameter_items(fit)),
                "Priors": list(_prior_items(fit)),
                "Predictive checks": list(_predictive_check_items(fit)),
                "Effects": list(_effect_items(fit)),
            }
            # This line of text gives the estimation method and whether it converged.
            conclusion = f"{fit._describe_estimation()} {raw_sentence}"
            if fit.training is None:  # `training` is the table of training rows.
                remark = " There are no predictive checks, because the fit did not keep its rows."
    # The first two lines of the summary name the model and describe the training rows.
    model_line, rows_line, *_ = fit.summary().splitlines()
    # `to_spec` returns a model's settings as a dictionary, which the page shows as a table.
    spec = fit.model.to_spec()
    if isinstance(fit, ProgramFit) and fit.user_function.traits.returns_distribution:
        del spec["family"]  # The user's function defines the distribution instead.
    specs = {"The model as it was specified": spec}
    if isinstance(fit, AutoFit):
        # This sentence gives the stations and the period of the training table, `kept_rows`.
        remark = f" {describe_extent(fit.kept_rows)}"
        specs["The model that Auto chose"] = fit.chosen.model.to_spec()
    write_page(
        path,
        title=title,
        description=f"{model_line}. {rows_line}.{remark}",
        conclusion=conclusion.strip(),
        warnings=[
            *warnings,
            # These are warnings about the fit itself, such as collinearity or MCMC divergences.
            *map(str, fit.concerns()),
            *map(format_warning, report_warnings),
        ],
        sections=sections,
        specs=specs,
    )


def _raw_content(fit: AdditiveFit | NetworkFit, raw: RawColumns) -> tuple[ReportItem, str]:
    """Compare a fit with the raw forecast on the training rows that it stores.

    Returns:
        A table of the scores, and a sentence for the report's conclusion.
    """
    if isinstance(fit, NetworkFit):
        # `fit.sample` is a random sample of the training rows, and `sample_folds` gives the
        # validation fold of each. The fit has one vector of `weights` per network, and network i
        # holds out fold i. If there are fewer networks than folds, some folds were never held out.
        is_held_out = (fit.sample_folds >= 0) & (fit.sample_folds < len(fit.weights))
        table = fit.sample[is_held_out]
        if table.empty:
            return missing_raw_item("the networks held out no rows to score", raw), ""
        rows_used = "On held-out training rows"
        note = (
            f"The scores are for {len(table):,} training rows, each of which is forecast by the "
            "networks that held it out. Those rows also decided when training stopped, so the "
            "skill is slightly optimistic."
        )
        # This forecasts each row with only the networks that held out its fold.
        distributions = fit._forecast_rows(fit._prepare_rows(table), fit.sample_folds[is_held_out])
    elif fit.training is None:
        reason = "the fit did not keep its training rows. Use `bayespp.compare` to score it"
        return missing_raw_item(reason, raw), ""
    else:
        table = sample_rows(fit.training, _MAX_SCORED_ROWS)
        rows_used = "On the training rows"
        note = (
            f"The scores are for {len(table):,} rows that the model was fitted to, so the "
            "skill is optimistic. Use `bayespp.compare` to measure it on new data."
        )
        if fit.model.members:  # The model reads the members of an ensemble forecast.
            rows_used += ", and without the spread of the raw ensemble"
            note += " A fit does not keep the members, so only `compare` can score the ensemble."
        result = fit.distribution(table, Context())  # `Context()` gives the default settings.
        # `as_stack` converts to the container of one distribution per row that `Forecast` needs.
        distributions = result._distributions if isinstance(result, Forecast) else as_stack(result)
    # The distributions get the type of the response, as they do in a prediction.
    distributions = with_coding(distributions, fit.model._response)
    table = table.reset_index(drop=True)
    # `describe_provenance` records how the forecast was made. `fit.rows` counts the training rows.
    forecast = Forecast(distributions, table[[]], describe_provenance(fit.model, fit.rows))
    name = type(fit.model).__name__
    with collect_warnings():  # Training has already warned about these rows.
        # `groups` attaches each row's position in `table` to its score. It is returned in
        # `comparison.keys`, which has one row for each row that could be scored.
        comparison = score(
            {name: forecast},
            numbers(table, fit.model.response_column),
            groups=pd.DataFrame({"position": table.index}),
            weights=fit.model.row_weights(table),
        )
        # This pairs each scored row with its row of `table`, where the raw forecast is looked up.
        inputs = InputRows(table, comparison.keys["position"].to_numpy())
        # The result has the scores of the fit and the raw forecast, or is None if no raw forecast
        # was found.
        raw_scores = compare_with_raw(replace(comparison, fits={name: fit}, _inputs=inputs), raw)
    if raw_scores is None:
        return missing_raw_item(), ""
    sentence = raw_conclusion(raw_scores, "the fit", f"{rows_used}, the")
    return raw_table_item(raw_scores, note, intervals=False), sentence


def _parameter_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield a posterior summary of the parameters, with diagnostics if MCMC was used."""
    has_chains = bool(fit._sampler_statistics)  # Only a fit by MCMC has sampler statistics.
    # `listed` has a row for each scalar parameter and each element of a short array. `arrays` has
    # one row for each penalised term, and for each array with over `MAX_ARRAY_LENGTH` elements.
    listed, arrays = posterior_overview(fit._posterior_draws, 0.95, has_chains, MAX_ARRAY_LENGTH)
    sentences = [
        "Each parameter lies between its 2.5% and 97.5% quantiles with a probability of 95%."
    ]
    guides = _PARAMETER_GUIDES
    if not is_quantity(fit.model._response):  # Classes and directions have no centre and width.
        guides = guides | _TYPED_PARAMETER_GUIDES
        sentences.append(
            f"A coefficient without a prefix belongs to the {parameter_name(fit, '')}."
        )
    for prefix, guide in guides.items():
        if any(name.startswith(prefix) for name in listed.index):
            sentences.append(guide)
    if has_chains:
        sentences.append(
            "R-hat, the potential scale reduction factor, compares the chains and should be at "
            "most 1.01. The effective sample size (ESS) is the number of independent draws that "
            "they are worth, for the mean (bulk) and for the interval (tail). It should be at "
            "least 400."
        )
    else:
        sentences.append(
            "These estimates come from a normal approximation to the posterior, so there are no "
            "chains to diagnose."
        )
    if len(listed):
        yield _parameter_table_item(" ".join(sentences), format_numbers(listed))
    if not has_chains:
        return
    if len(arrays):
        caption = (
            "Each row stands for an array of parameters, such as the coefficients of a penalised "
            "term, and has the worst diagnostics of its elements."
        )
        yield _parameter_table_item(caption, format_numbers(arrays))
    subset = f" of the last {MAX_TRACES} parameters" if len(listed) > MAX_TRACES else ""
    caption = f"Traces{subset}. The chains should overlap each other and should not drift."
    yield figure_item(caption, traces(fit))


def _prior_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield the table of priors, if the fit is Bayesian and has recorded them."""
    if hasattr(fit, "priors") and len(priors := fit.priors):
        caption = (
            "The priors that were used. A default prior is scaled to the data. That of a "
            "coefficient may apply to a combination of coefficients, such as the location at the "
            "mean of the predictors."
        )
        yield _parameter_table_item(caption, priors)


def _parameter_table_item(caption: str, table: pd.DataFrame) -> ReportItem:
    """Return an item for a table of text that is indexed by the names of parameters."""
    table = table.rename(columns=_COLUMN_HEADINGS).reset_index(names="parameter")
    return ReportItem(caption, table=table)


def _predictive_check_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield a posterior predictive check and a leave-one-out check of calibration.

    Both need the training rows, so nothing is yielded if the fit does not store them.
    """
    if fit.training is None:
        return
    coding = fit.model._response  # This gives the type of the response, and its classes.
    # This object evaluates the model on the training rows for each posterior draw.
    predictive = fit._predictive_check
    thinned = predictive._replace(draws=predictive.draws.thinned(_MAX_SIMULATED_DATASETS))
    thinned = thinned.thinned_to_fit_memory()  # This drops more draws if rows × draws is too large.
    # The result has a single entry, which maps the name of the response to an array of simulated
    # observations, of shape (1 chain, draws, rows).
    ((response, simulated),) = thinned.simulate().items()
    yield figure_item(
        "A posterior predictive check. The observations should look like one of the data sets "
        "that were simulated from the fit. A black line far outside the blue values shows a "
        "feature of the data that the model does not reproduce.",
        predictive_check_figure(
            response, response_unit(fit), coding, predictive.observed, simulated[0], "posterior"
        ),
    )
    if coding.type == "categorical":  # Classes without an order have no PIT.
        return
    yield figure_item(
        "A histogram of the leave-one-out probability integral transform (PIT), which is "
        "randomised at point masses. A calibrated model gives a flat histogram. If the rows were "
        "also independent, 95% of the bars would end inside the grey band.",
        loo_pit_figure(fit.loo_pit()),
    )


def _effect_items(fit: AdditiveFit) -> Iterator[ReportItem]:
    """Yield the effects of the penalised terms, and the seasonal cycle of the coefficients.

    The seasonal cycle is shown only if the formula has a spline of the time of year and the fit
    stores its training rows.
    """
    # A block is a set of columns of the design matrix that belongs to one penalised `term` of the
    # regression formula, such as a spline. `design.layout` describes the matrix's columns.
    blocks = fit.design.layout.blocks
    if blocks:
        caption = f"The effect of each penalised term, with its 95% band. {effects_guide(fit)}"
        yield figure_item(caption, effects(fit))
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
    caption = (
        "How the coefficients change over the year, with 95% bands. If a horizontal line fits "
        "inside a band, there is little evidence that the coefficient has a seasonal cycle. An "
        "intercept applies where the regressors are zero, whereas the effects above apply at their "
        "means, so the two differ if a slope changes with the season."
    )
    if len(seasonal_terms) < len(blocks):
        caption += " The other variables are held at their values in the first training row."
    yield figure_item(caption, seasonal_coefficients(fit, rows, days))

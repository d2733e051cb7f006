"""The `Auto` model, which selects and combines forecasting methods automatically.

Auto builds a list of candidates, which are the models that may suit the training table. It scores
their forecasts of held-out rows by the continuous ranked probability score (CRPS), for which lower
is better, and chooses a weighted combination of them. These steps are called the search. The chosen
model is then fitted to the whole table like any other model.

A table is a pandas DataFrame with one row per forecast. The response is the observed column, and
the raw forecast is the weather model's own forecast of it. Climatology is the candidate that
forecasts the distribution of past observations. EMOS (ensemble model output statistics) is a
distributional regression on the raw forecast. The type of the response is one of `RESPONSE_TYPES`:
continuous, binary, ordinal, categorical, count or circular (a compass direction). The categories of
a binary, ordinal or categorical response are its classes.

The word "context" has two meanings. Auto's option `context` allows predictors that are derived from
other rows, such as the latest errors. `profile.context` is the model `WithContext` that derives
them, or None. The argument `context` of the methods is a `Context`, which is described below.

A model is a frozen dataclass with the options of a statistical method, a fit is the result of
fitting it, and a model file is a fit saved to disk. `State` is the dictionary that such a file
stores. The base classes provide the public `fit`, `predict`, `update`, `save` and `summary`, which
call the methods that are overridden here and pass them a `Context` with the arguments of the call
that are not data, such as the folder for checkpoints. They also define the options `response`,
`forecast`, `members` (the columns of an ensemble), and `lower` and `upper` (the bounds of the
response). A `ModelChoice` holds the outcome of the search: the chosen `model`, the response's
`bounds`, the scores of the candidates (`leaderboard`), and sentences that explain the choice
(`decisions`). The `code` of a warning is its short, fixed name.
"""

import math
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Annotated

import pandas as pd

from bayespp.engine.base import ModelBase, replace_fields, walk_models
from bayespp.engine.context import Context
from bayespp.engine.display import format_table
from bayespp.engine.execution.tasks import describe_failure
from bayespp.engine.fields import Range
from bayespp.engine.fit import Fit
from bayespp.engine.requirements import Requirements
from bayespp.engine.training import inherit_fields
from bayespp.errors import DataError, SpecError, collect_warnings, replay_warnings, warn
from bayespp.forecast.forecast import Forecast
from bayespp.io.storage.records import State
from bayespp.methods.auto.candidates import EFFORT_LEVELS
from bayespp.methods.auto.selection import ModelChoice, choose_model, format_leaderboard
from bayespp.methods.auto.table_profile import profile_table
from bayespp.methods.auto.validation import ValidationResults, validate_candidates
from bayespp.methods.nonparametric import ForecastCorrectionModel, clip_negative_response
from bayespp.methods.predictors import warn_about_unseen_values
from bayespp.table.columns import find_column, numbers
from bayespp.table.labels import encode_levels, factorize
from bayespp.table.members import member_columns
from bayespp.table.outliers import find_implausible_rows
from bayespp.table.responses import RESPONSE_TYPES

_UPDATE_NOTE = (
    "These decisions and the leaderboard come from the original training table. The chosen model "
    "has since been refitted with more rows."
)


@dataclass(frozen=True)
class Auto(ForecastCorrectionModel):
    """A model that compares the methods that suit a table on held-out rows, and combines the best.

    The fitted model has a `leaderboard` with the score and weight of each method, and `decisions`
    that explain the choice. Its `spec` is the chosen model written as a dictionary, and `chosen` is
    that model after fitting. Calling `update` with more rows refits the chosen model without
    comparing the methods again.

    The response may be of any `response_type`. The raw forecast may then be on another scale, such
    as a temperature for frost. The leaderboard's `crps` is the Brier score for classes without an
    order, and the ranked probability score for ordered ones.

    Args:
        forecast: the column of the weather model's own forecast. The default is the ensemble mean
            `ens_mean` if `members` is given, and otherwise the column that is most correlated with
            the response.
        effort: how many methods are tried. Level 1 tries regressions and boosted trees. Level 2
            adds neural networks and forests. Level 3 adds the boosting of additive models with
            splines. It also allows more splits into training and held-out rows, and tries forests
            on larger tables.
        context: whether Auto may use other lead times, runs and stations, and the latest errors,
            as `WithContext` does. A row's forecast then depends on the other rows of its run.

    Example:
        >>> import bayespp as bpp
        >>> fit = bpp.Auto("obs", "ens_mean").fit(bpp.simulate.temperature(days=40))
        >>> fit.leaderboard.index[-1]
        'climatology'
    """

    kind = "auto"  # This names the method in `spec` and in model files.
    learns_over_time = True  # The fit stores its training rows, so that `update` can add to them.
    _response_types = RESPONSE_TYPES

    _: KW_ONLY
    effort: Annotated[int, Range(1, len(EFFORT_LEVELS))] = 2
    context: bool = True

    def __post_init__(self) -> None:
        """Reject bounds for a count, which the regressions for counts could not respect."""
        super().__post_init__()
        lower, upper = self._requirements.bounds
        if self.response_type == "count" and (lower > 0 or upper < math.inf):
            raise SpecError(
                f"`{self.response}` is a count, which can be any whole number from 0 upward. "
                'Remove `lower` and `upper`, or use `response_type="ordinal"` for whole numbers '
                "between two bounds."
            )

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Run the search and fit the chosen model. During an update, reuse the earlier choice."""
        # This is the outcome of the original search during an update, and otherwise None.
        earlier_choice = context.choice
        context = replace(context, choice=None)
        if isinstance(earlier_choice, ModelChoice):
            table = self._clean_table(table, earlier_choice.bounds)
            return self._fit_chosen_model(earlier_choice, table, context)

        # These are the user's bounds, with a lower bound of 0 added for a response such as rain.
        bounds = self._bounds(self._observations(table))
        table = self._clean_table(table, bounds)
        profile = profile_table(self, table)  # This describes the table's size and variables.
        # This selects the candidates that suit `profile`, fits each, and collects its forecasts of
        # the held-out rows.
        results = validate_candidates(
            self, profile, EFFORT_LEVELS[self.effort], context, self.context
        )
        # A candidate can fail on the whole table although it worked on parts of it. In that case,
        # choose again without it. Only the warnings of the successful attempt are issued.
        while True:
            # The option `observation_delay` is the time that an observation takes to arrive.
            choice = choose_model(results, self.observation_delay)
            try:
                with collect_warnings() as fit_warnings:
                    fit = self._fit_chosen_model(choice, table, context)
            except Exception:
                failure = self._find_failing_candidate(results, choice, table, context)
                if failure is None:
                    raise
                results = results.drop_failed(*failure)
            else:
                replay_warnings(fit_warnings)
                return fit

    def restore(self, state: State) -> Fit:
        """Rebuild a fit from the contents of a model file."""
        return AutoFit(self, ModelChoice.restore(state["choice"]), state["chosen"])

    def _declare_requirements(self) -> Requirements:
        """Return the parent class's `Requirements`, with the flag `excludes_leaks` set.

        `Requirements` controls how the base classes check and prepare a table. The flag turns off
        the warning about predictors that seem to be computed from the response, since Auto drops
        such predictors.
        """
        return replace(super()._declare_requirements(), excludes_leaks=True)

    def _clean_table(self, table: pd.DataFrame, bounds: tuple[float, float]) -> pd.DataFrame:
        """Replace values that could ruin a regression even if they are rare, and warn about them.

        Implausible values of the predictors, which are extreme outliers and missing-value codes
        such as -9999, become missing. An outlier is kept if the observation in its row is extreme
        too. If the lower bound in `bounds` was inferred to be 0, as it is for rain, then negative
        observations become 0.
        """
        # The inputs are the raw forecast, the predictors and any ensemble members.
        inputs = list(self._input_columns(table))
        if self.members:
            inputs += member_columns(table, self.members)
        # `find_column` looks up a column name, ignoring letter case and spacing, and returns None
        # if there is no match.
        columns = dict.fromkeys(find_column(table.columns, name) for name in inputs)
        observed = numbers(table, self.response)  # This reads the column as floats.
        # An extreme observation confirms that an outlier among the predictors is real. Only a
        # continuous response or a count can be extreme.
        confirmation = observed if self._response.type in ("continuous", "count") else None
        cleaned_columns = {}
        for name in filter(None, columns):
            # `_directions` names the columns of compass directions, which cannot be outliers.
            if find_column(self._directions, name):
                continue
            is_implausible = find_implausible_rows(table[name], confirmation)
            if is_implausible.any():
                warn(
                    f"Auto treated implausible values of `{name}` as missing. A model that is "
                    "built from the fit's `spec` would use them as they are, so correct them in "
                    "the data or set them to missing.",
                    rows=int(is_implausible.sum()),
                    code="implausible_predictor_omitted",
                    columns=[name],
                )
                cleaned_columns[name] = table[name].mask(is_implausible)
        table = table.assign(**cleaned_columns)

        if self.lower is not None:
            return table
        inferred_lower, _ = bounds
        is_negative = observed < inferred_lower
        if not is_negative.any():
            return table
        warn(
            f"`{self.response}` is negative, although its many zeros suggest a lower bound of 0. "
            "Auto replaced these values by 0. If they are correct, give the true bound as `lower`.",
            rows=int(is_negative.sum()),
            code="negative_response_clipped",
            columns=[self.response],
        )
        return clip_negative_response(table, self.response)

    def _fit_chosen_model(self, choice: ModelChoice, table: pd.DataFrame, context: Context) -> Fit:
        """Fit the chosen model to the whole table, with the options that it inherits from Auto."""
        # `inherit_fields` copies Auto's options for the seed, the case weights, the ensemble
        # members, the warnings about faulty data, and the names, types and units of columns. The
        # option `gross_errors` sets the treatment of implausible observations.
        model = replace_fields(inherit_fields(self, choice.model), gross_errors=self.gross_errors)
        chosen = model.fit_within(table, context)  # This is `fit` for a model inside another one.
        # `rows` and `left_out` record how many training rows were used and how many were not.
        return AutoFit(self, choice, chosen, rows=chosen.rows, left_out=chosen.left_out)

    def _find_failing_candidate(
        self, results: ValidationResults, choice: ModelChoice, table: pd.DataFrame, context: Context
    ) -> tuple[str, str] | None:
        """Fit the candidates in the chosen model one at a time, until one raises an error.

        Returns:
            The name of that candidate and its error message, or None if all can be fitted.
        """
        # `forecasts` has the held-out forecasts of each candidate that has not failed so far.
        for name in results.forecasts:
            model = results.candidates[name].model
            if model not in walk_models(choice.model):  # This includes the nested models.
                continue
            try:
                with collect_warnings():
                    # This table also has any predictors that are derived from other rows.
                    rows = results.profile.table if results.profile.context else table
                    inherit_fields(self, model).fit_within(rows, context)
            except Exception as error:
                return name, describe_failure(error)
        return None


@dataclass(frozen=True, eq=False, repr=False)
class AutoFit(Fit):
    """The fit of an `Auto` model, which forecasts with the model that the search chose.

    Attributes:
        chosen: the fit of the chosen model to the whole training table.
    """

    model: Auto
    _choice: ModelChoice  # This holds the chosen model and the scores that led to it.
    chosen: Fit

    @property
    def leaderboard(self) -> pd.DataFrame:
        """A table that ranks the candidate models by their mean `crps` on held-out rows.

        `skill` is the fraction by which a candidate reduces the CRPS of the row
        `reference climatology`, which follows the station, the season and the hour as far as the
        record allows. `skill_over_emos` is the same for the row `EMOS`, which is the calibrated raw
        forecast. A fit that release 1.1.0 saved has only `skill`, over the row `climatology`.

        `weight` is a candidate's share in the combination. If whole stations were held out as well,
        `new_station_crps` and `new_station_weight` give the score and the weight for stations that
        were not in training. `new_station_weight` also appears whenever such stations get different
        weights. A candidate that could not be fitted has its error message in `failure`.

        The row `chosen` is the final model. Its score is slightly optimistic, because the weights
        were learned from the same rows.
        """
        return self._choice.leaderboard.copy()

    @property
    def decisions(self) -> list[str]:
        """Sentences that describe the training table, and explain how Auto chose the model."""
        return list(self._choice.decisions)

    @property
    def spec(self) -> dict[str, object]:
        """The chosen model as a dictionary, from which `bayespp.from_spec` builds it again.

        Use it to fit the same model to other data without repeating the model selection.
        """
        return self._refit_model.to_spec()

    def distribution(self, table: pd.DataFrame, context: Context) -> Forecast:
        """Forecast with the chosen model, and possibly warn about stations absent from training.

        That warning is issued only if the training table had fewer than five stations.
        """
        if "station" in table and self._training_stations:
            # `encode_levels` gives each row's index in the list of training stations. The index is
            # negative for a station that is missing or was not in training.
            is_new = encode_levels(table["station"], self._training_stations) < 0
            warn_about_unseen_values("station", self._training_stations, is_new)
        # This is `predict` for a fit inside another one.
        return self.chosen.predict_within(table, context)

    def state(self) -> State:
        """Return what a model file stores about this fit."""
        return {"choice": self._choice.state(), "chosen": self.chosen}

    def details(self) -> list[str]:
        """Return the decisions and the leaderboard, as the lines that `summary` shows."""
        leaderboard = format_table(format_leaderboard(self.leaderboard), index_names=False)
        return ["", *(f"- {decision}" for decision in self.decisions), "", leaderboard]

    @cached_property
    def _training_stations(self) -> list[str]:
        """The stations of the training table, or an empty list if it has no such column."""
        # `kept_rows` is the training table, which the fit stores for `update`. `levels` lists the
        # distinct values of the column.
        return factorize(self.kept_rows["station"]).levels if "station" in self.kept_rows else []

    @property
    def _refit_model(self) -> ModelBase[Fit]:
        """The chosen model, which `update` fits to the stored rows and those passed to it."""
        return self.chosen.model

    def _inferred_forecasts(self, table: pd.DataFrame) -> list[str]:
        """Return the column that Auto took for the raw forecast, if the user named none.

        It is the first input of each method in the chosen model.
        """
        if self.model.forecast or self.model.members:
            return []
        names = []
        for method in walk_models(self.chosen.model):
            # This fails for a method that names columns which an outer model adds later.
            with suppress(DataError):
                names += method._input_columns(table)[:1]
        return names

    def _update_context(self, context: Context) -> Context:
        """Pass the choice to `Auto.fit_table`, so that an update skips the search."""
        decisions = tuple(dict.fromkeys([*self._choice.decisions, _UPDATE_NOTE]))
        return replace(context, choice=self._choice._replace(decisions=decisions))

    def _check_look_ahead(self, table: pd.DataFrame, context: Context) -> Context:
        """Skip the warning about forecasts that were issued before the last training observation.

        Such forecasts benefit from later data (look-ahead). The warning applies only to models that
        learn from the observations in the table passed to `predict`, as `Adaptive` and
        `SlidingWindow` do. Whether it applies depends on the chosen model, so the check is left to
        `chosen`, which makes it when it forecasts.
        """
        return context

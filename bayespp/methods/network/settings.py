"""The options (dataclass fields) of the `Network` model, and its default hyperparameters.

A `Network` is an ensemble of neural networks that learn to adjust the forecasts of a linear
regression, which the user specifies with an R-style formula. Its options are defined here, in a
base class, because the modules for training and for the fitted model both read them, while
`Network` itself imports those two modules.

A table is a pandas DataFrame with one row per forecast. The *response* is the observed column that
is forecast. A *family* is a parametric family of distributions for it, such as the censored normal.
The formula's *regressors* are the columns that are named on its right side. The *predictors* are
the columns that the networks use as inputs.

The base classes define the options `family`, `lower` and `upper` (the bounds of the response), and
`by` (columns that divide the rows into groups that are fitted separately). They call `_title`,
`_family`, `_support_name` and `_input_columns`, which are overridden here. The columns `station`
and `model` identify the weather station and the weather model that a row belongs to. CRPS stands
for the continuous ranked probability score. The inherited `_tails` is the weight function of a
threshold-weighted CRPS, or None unless the user has set `crps_above` or `crps_below`. These are the
*thresholds* above or below which that score emphasizes the response.

The *type* of the response, `_response.type`, is continuous, count, binary, ordinal,
categorical or circular. The *classes* are the categories of a binary, ordinal or categorical
response, and a circular response is a *direction*, which is a compass direction in degrees.
The user can set the type with the option `response_type`. `_response_types` lists the types that
the model supports, and `_family_type` is the type that the chosen family describes.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

import pandas as pd

from bayespp.engine.fields import Names, Range
from bayespp.errors import SpecError
from bayespp.families.base import Family
from bayespp.families.registry import get_family
from bayespp.inference.likelihood.loss import Loss
from bayespp.inference.neural.heads import BernsteinHead, FamilyHead, NetworkHead
from bayespp.inference.neural.network import STEPS_PER_CALL, TrainingPlan
from bayespp.inference.neural.softmax_heads import ClassHead, DirectionHead
from bayespp.methods.predictors import pooled_predictor_names
from bayespp.methods.regression.base import TailWeightedRegression
from bayespp.table.columns import find_column, match_columns
from bayespp.table.responses import RESPONSE_TYPES

LayerWidth = Annotated[int, Range(1, 4096)]

_MIN_PLANNED_STEPS = 1000  # Even a small table is given about this many optimizer steps.
_TARGET_ROUNDS = 30  # The held-out loss is measured about this many times during training.
_MAX_DROPOUT = 0.2
_MIN_DROPOUT = 0.03  # If the computed rate is below this, the table needs no dropout at all.


@dataclass(frozen=True)
class NetworkSettings(TailWeightedRegression):
    """The options of a `Network`, and the properties that are derived from them.

    Args:
        formula: the linear regression whose forecasts the networks adjust, written as
            `response ~ location terms | log-scale terms`. It may have only linear terms.
        output: "family" to forecast the parameters of `family` (Rasp and Lerch 2018), or
            "quantiles" to forecast a quantile function that is a Bernstein polynomial (Bremnes
            2020). With "quantiles", only the bounds of `family` are used, and `lower` and `upper`
            may be given without a family. A response that is exactly 0 in at least 5 % of the rows
            and hardly ever negative, as rain is, then gets the lower bound 0 automatically.
            Only a continuous response can have "quantiles".
        method: the loss for `output="family"`, which is "crps" for the continuous ranked
            probability score or "ml" for maximum likelihood. The default is "crps" if the family's
            CRPS has a closed form or if `crps_above` or `crps_below` is set, and otherwise "ml".
            For classes and directions, the default is "ml", and "crps" stands for the Brier score,
            the ranked probability score or the circular CRPS. Counts allow only "ml".
        predictors: the names or glob patterns of the columns that the networks use. The default is
            every column except the response, dates, the `by` columns, the members of the weather
            model's ensemble forecast, and the columns that identify a row (`station`, `init_time`,
            `valid_time`, `lead_hours`, `model` and `member`). The formula's regressors, the
            station, the weather model, the lead time, the hour and the day of the year are added in
            either case.
        exclude: the names or glob patterns of columns that are never predictors. Excluding the time
            column (`valid_time`, or else `init_time`) also excludes the hour and the day of the
            year.
        embed: numeric columns to treat as categorical, so that each of their distinct values gets
            an embedding. The station, the weather model and all text columns are embedded by
            default. With an empty list, the station and the weather model are not added as inputs.
        networks: the number of networks in the ensemble. The default is 10 for a table with fewer
            than 20,000 rows, and 5 for a larger one.
        hidden: the number of units in each hidden layer. The default depends on the table's size.
    """

    _response_types = RESPONSE_TYPES

    formula: str
    _: KW_ONLY
    output: Literal["family", "quantiles"] = "family"
    method: Literal["crps", "ml"] | None = None
    predictors: Names | None = None
    exclude: Names | None = None
    embed: Names | None = None
    networks: Annotated[int, Range(1, 100)] | None = None
    hidden: LayerWidth | Sequence[LayerWidth] | None = None

    def __post_init__(self) -> None:
        """Reject an `output` or a `method` that does not suit the other options."""
        super().__post_init__()
        if self.output == "quantiles" and self._family_type != "continuous":
            raise SpecError(
                f"The response `{self.response_column}` is {self._family_type}, but "
                '`output="quantiles"` is only for a continuous response. Remove `output` to get a '
                "distribution of that type. To treat the response as a number on a line, set "
                '`response_type="continuous"`.'
            )
        if self.method == "crps" and self._family_type == "count":
            raise SpecError(
                f"The response `{self.response_column}` is a count, for which a Network can be "
                'trained only by maximum likelihood. Remove `method="crps"`.'
            )
        if self.output == "quantiles" and self.method == "ml":
            raise SpecError(
                'A Network with `output="quantiles"` has no likelihood, so it cannot be trained '
                'with `method="ml"`. Remove `method`, or use `output="family"`.'
            )
        self._check_thresholds(self.method or "crps")

    @property
    def _title(self) -> str:
        """The heading of a fitted model's summary: the formula, and the family or "quantiles"."""
        return super()._title if self.output == "family" else f"{self.formula}  [quantiles]"

    @property
    def _family(self) -> Family:
        """The family of the linear regression.

        For `output="family"`, it is also the family of the forecast. For `output="quantiles"`, it
        is the normal distribution, censored at any bounds of the response.
        """
        if self.output == "family" or self._family_type != "continuous":
            return super()._family
        if self.family == "normal":  # This is the default, so any bounds are `lower` and `upper`.
            # The bounds are given in the response's units. If the formula transforms the response,
            # as in `sqrt(rain)`, `_transform_bound` transforms them in the same way.
            lower = -math.inf if self.lower is None else self._transform_bound(self.lower)
            upper = math.inf if self.upper is None else self._transform_bound(self.upper)
        else:
            lower, upper = super()._family.support
        if (lower, upper) == (-math.inf, math.inf):
            return get_family("normal")
        return get_family("censored_normal", lower, upper)

    @property
    def _support_name(self) -> str:
        """The phrase that names the response's allowed range in error messages."""
        return super()._support_name if self.output == "family" else "`lower` and `upper`"

    @property
    def _head(self) -> NetworkHead:
        """The output head, which turns a network's outputs into a distribution and a loss."""
        family = self._family
        if self.output == "quantiles":
            return BernsteinHead(*family.support, self._tails)  # The support is (lower, upper).
        if self._response.has_classes:
            return ClassHead(self.method or "ml", family, self._response)
        if self._response.type == "circular":
            return DirectionHead(self.method or "ml")
        method = self.method or ("crps" if family.has_closed_form_crps or self._tails else "ml")
        return FamilyHead(Loss(family, method, self._tails))

    def _embedded_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that get an embedding even if they hold numbers.

        They are `station` and `model`, unless `embed` is empty, and those that `embed` matches.

        Raises:
            SpecError: if `embed` or `predictors` names the response.
        """
        # This is the table's spelling of the name, which may differ in letter case and spacing.
        response = find_column(table.columns, self.response_column)
        for option in "embed", "predictors":
            if response in (getattr(self, option) or ()):
                raise SpecError(
                    f"The column `{response}` is the response, so it cannot also be an input of "
                    f"the networks. Remove it from `{option}`."
                )
        defaults = [] if self.embed == () else ["station", "model"]
        names = [name for name in defaults if name in table]
        names += match_columns(table, self.embed or ())  # This expands any glob patterns.
        return [name for name in names if name != response]

    def _predictor_names(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that `predictors` selects, the embedded columns and the lead time.

        If `predictors` is None, the formula's regressors are left out. `_input_columns` adds them.
        """
        regressors = self._regressors(table)
        embedded = self._embedded_columns(table)
        # This applies the rules that the class docstring gives for `predictors` and `exclude`.
        return pooled_predictor_names(
            self, table, self.predictors, self.exclude, regressors, embedded
        )

    def _input_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the formula's regressors, followed by the other predictors."""
        return [*super()._input_columns(table), *self._predictor_names(table)]

    def _required_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the user named. A table to predict may lack the others."""
        return [*self._regressors(table), *(self.predictors or ()), *(self.embed or ())]


def default_network_count(rows: int) -> int:
    """Return the default number of networks for a training table with this many rows."""
    return 10 if rows < 20_000 else 5


def default_training_plan(
    rows: int,
    *,
    inputs_per_day: float,
    shards: int,
    networks: int,
    folds: int,
    is_direction: bool = False,
) -> TrainingPlan:
    """Choose the hidden layers and the optimizer's hyperparameters from the size of the table.

    The rules and their constants are heuristics. Training is divided into *rounds*, after each of
    which the held-out loss is measured for early stopping. A round consists of calls of a compiled
    loop that takes `STEPS_PER_CALL` optimizer steps.

    If there are many inputs compared with the number of days, a network could recognize each day
    and memorize its noise. Unless the table has more than 200,000 rows, it then gets dropout, more
    weight decay and a lower learning rate, and with fewer than 50,000 rows it gets only one hidden
    layer.

    Args:
        rows: the number of training rows.
        inputs_per_day: the number of numeric input columns divided by the number of training days.
        shards: the number of parts into which the rows are divided so that each fits in memory.
        networks: the number of networks in the ensemble.
        folds: the number of validation folds, of which each network holds out one.
        is_direction: whether the response is a compass direction.
    """
    # Above 200,000 rows, the second argument of `min` falls below `_MIN_DROPOUT`.
    dropout = min(inputs_per_day, _MAX_DROPOUT * min(1, 30_000 / rows))
    may_overfit = dropout >= _MIN_DROPOUT
    weight_decay = (25_000 if may_overfit else 4000) / rows
    learning_rate = 0.003 if may_overfit else 0.005
    if is_direction:
        # A linear regression explains little of a direction, so the networks have more to learn.
        # These values lowered the validation CRPS of hourly wind directions by 1.5 %.
        learning_rate, weight_decay = 0.01, min(weight_decay, 0.3)

    # The batch size is a power of 2 near the square root of the number of rows.
    batch_size = min(max(2 ** round(math.log2(rows) / 2), 64), 1024)
    # A larger table gets fewer epochs, so that the training time grows more slowly than the table.
    epochs = 12 * (rows / 85_000) ** -0.28
    steps = max(epochs * rows / batch_size, _MIN_PLANNED_STEPS)
    calls = math.ceil(steps / STEPS_PER_CALL)
    # A round trains on a single shard (one in-memory part of the rows), and should not use each of
    # its rows much more than once.
    target_rounds = _TARGET_ROUNDS
    if shards > 1:
        target_rounds = max(_TARGET_ROUNDS, math.ceil(epochs * shards))
    calls_per_round = max(round(calls / target_rounds), 1)

    return TrainingPlan(
        networks=networks,
        folds=folds,
        hidden=_default_hidden_layers(rows, may_overfit),
        batch_size=batch_size,
        rounds=math.ceil(calls / calls_per_round),
        calls_per_round=calls_per_round,
        learning_rate=learning_rate,
        weight_decay=min(max(weight_decay, 0.01), 1.0),
        dropout=dropout if may_overfit else 0.0,
    )


def _default_hidden_layers(rows: int, may_overfit: bool) -> tuple[int, ...]:
    """Return the number of units in each hidden layer, for a table with this many rows."""
    if rows < 50_000:
        return (32,) if may_overfit else (32, 32)
    return (48, 48, 48) if rows < 1_000_000 else (64, 64, 64)

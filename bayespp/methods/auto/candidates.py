"""Build the candidates, which are the models that `Auto` compares and combines.

`Auto` selects a statistical model automatically, by validation on held-out rows. Which candidates
are built depends on its option `effort`, which allows more computation as it rises from 1 to 3, and
on a `TableProfile` (the *profile*), which summarizes the training table. A `ResponseProfile` gives
the skewness of the observations, their bounds (such as 0 for rain), and whether many equal a bound
(`has_point_mass`). Its `coding.type` is the type of the response, which is continuous, binary,
ordinal, categorical, count or circular (a compass *direction* in degrees). The categories of a
binary, ordinal or categorical response are its *classes*, and a *label* is the name of one.
`type_arguments` passes the type and the classes to a model. `has_density` means that the response
is continuous and has no point mass. There are four kinds of candidate:

- Two baselines are always tried. Climatology forecasts the distribution of past observations. Basic
  EMOS (ensemble model output statistics) is a distributional regression on the raw forecast alone,
  where the raw forecast is the weather model's own forecast of the response.
- A short record cannot determine even that regression well. Two *anchored* candidates therefore fix
  the slope of the raw forecast at 1, and one of them also fixes its bias at 0. Averaging them with
  basic EMOS shrinks the slope toward 1 and the bias toward 0.
- Larger EMOS regressions add terms for the season, the stations and the other predictors.
- Machine-learning methods learn nonlinear effects and interactions of the predictors.

A table is a pandas DataFrame with one row per forecast. The response is the observed column. A
predictor is a column from which the response is forecast. A family is a parametric family of
distributions for it. A censored family puts a point mass on each bound, such as the probability of
a dry day. `profile.forecast` is the name of the column of raw forecasts, or None if there is none.
Several rows can share one observation, which `profile.n_observations` counts only once. The
*record* is the set of all observations, and is *short* if there are fewer than 500. It is a *small
sample* if fewer than 50 are left without those on a bound, in the most frequent class or with a
count of 0.

*Context* means predictors that are derived from other rows, such as the latest errors. They are
named in `profile.context_columns`, and `profile.context` is None if there are none. A candidate's
*prior weight* is its relative probability of being the best before any score is known.

A formula has the form `response ~ location terms | log-scale terms`. It may use these terms:

- `offset(x)` adds x with a coefficient of 1, and `0` removes the intercept.
- `cyclic(valid_time)` is a smooth function of the time of year.
- `random(g)` is a random intercept for each distinct value of the column g, and `random(g, by=x)`
  is a random slope of x.
- `spatial(lon, lat, k=...)` is a smooth function of the coordinates, with k knots.
- `shrink(...)` gives the listed columns linear effects with a ridge penalty. In the list, `*` means
  all numeric predictors other than the raw forecast, and a minus sign before a name removes that
  column.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from bayespp.engine.model import Model
from bayespp.families.registry import default_family_name
from bayespp.formula.expressions import quote_name
from bayespp.methods.auto.screening import compare_scales
from bayespp.methods.auto.table_profile import (
    MEAN_YEAR,
    MIN_INFORMATIVE_OBSERVATIONS,
    MIN_STATIONS_TO_WITHHOLD,
    ResponseProfile,
    TableProfile,
)
from bayespp.methods.boosted.boosted_quantiles import BoostedQuantiles
from bayespp.methods.forests.forest import MOSForest
from bayespp.methods.forests.quantile_forest import QuantileForest
from bayespp.methods.network.network import Network
from bayespp.methods.nonparametric import NonparametricModel
from bayespp.methods.references import Climatology
from bayespp.methods.regression.boosting import Boosting
from bayespp.methods.regression.emos import EMOS
from bayespp.table.columns import is_categorical

# These are the names of the two baselines on the leaderboard, the table of results that users see.
CLIMATOLOGY = "climatology"
BASIC_EMOS = "EMOS"

# The number of knots of a `spatial` term is chosen so that its design matrix, of shape (rows,
# knots), has about this many entries. It is then clipped to `_MIN_KNOTS` and `_MAX_KNOTS`.
_SPATIAL_MATRIX_ENTRIES = 4_000_000
_MIN_KNOTS = 30
_MAX_KNOTS = 300
# A categorical column with more categories gets no random effect, because the cost of fitting grows
# with the cube of their number. The column `station` is exempt, because the fitting algorithm
# avoids that cost for the random effect with the most categories.
_MAX_CATEGORIES = 200
# A regression for unordered classes or a direction repeats each term in several linear predictors.
# No column is then exempt, and a random effect may have this many coefficients in all.
_MAX_REPEATED_EFFECTS = 800
# A separate regression for each station needs this many observations per station, on average.
_MIN_OBSERVATIONS_PER_STATION = 200

# These are the prior weights of an anchored candidate, and of climatology when it competes with
# one. Climatology scores too well in cross-validation, which lets it learn from both earlier and
# later days, whereas real forecasts are made after the season has moved on. The values did well on
# windows of 10 to 50 days from six data sets of temperature.
_ANCHORED_PRIOR_WEIGHT = 3.0
_CLIMATOLOGY_PRIOR_WEIGHT = 0.3
# The forecasts of trees level off beyond the range of the training data. They get this prior weight
# if a wetter season may follow.
_TREE_PRIOR_WEIGHT = 2.0


class EffortLevel(NamedTuple):
    """The limits on computation that a value of Auto's `effort` sets.

    Attributes:
        level: the value of `effort`, which is 1, 2 or 3.
        max_search_rows: a larger table is reduced to about this many rows to compare candidates.
        validation_row_budget: a limit on the number of rows times the number of validation splits.
            There is always at least one split, and a rare event may need more.
        max_forest_rows: random forests and gradient boosting of splines (`Boosting`) are not tried
            on a table with more rows, where their gain does not justify their cost.
    """

    level: int
    max_search_rows: int
    validation_row_budget: int
    max_forest_rows: int


EFFORT_LEVELS = {
    1: EffortLevel(1, max_search_rows=30_000, validation_row_budget=2000, max_forest_rows=0),
    2: EffortLevel(
        2, max_search_rows=100_000, validation_row_budget=20_000, max_forest_rows=12_000
    ),
    3: EffortLevel(
        3, max_search_rows=400_000, validation_row_budget=300_000, max_forest_rows=60_000
    ),
}


class Candidate(NamedTuple):
    """A statistical model that Auto may include in its final weighted combination of models.

    Attributes:
        name: the name that users see on the leaderboard.
        model: the model, which is not yet fitted.
        supports_new_stations: whether it can forecast at a station that was not in training.
        tolerates_missing_predictors: whether it can forecast a row in which predictors other than
            the raw forecast are missing.
        prior_weight: how likely it is to be the best before any score is known, relative to an
            ordinary candidate.
    """

    name: str
    model: Model
    supports_new_stations: bool = True
    tolerates_missing_predictors: bool = True
    prior_weight: float = 1.0


class FamilyOption(NamedTuple):
    """A family of distributions, and whether it describes the response or its square root.

    Attributes:
        family: the name of the family, such as "censored_normal".
        uses_square_root: whether the response and the raw forecast are replaced by their square
            roots.
        forecast_function: the formula function, such as "log1p", that is applied to the raw
            forecast alone, or "" if there is none.
    """

    family: str
    uses_square_root: bool = False
    forecast_function: str = ""

    def __str__(self) -> str:
        if self.forecast_function:
            return f"{self.family} with `{self.forecast_function}` of the raw forecast"
        return f"{self.family} on the square-root scale" if self.uses_square_root else self.family

    def model_arguments(self, response: ResponseProfile) -> dict:
        """Return the keyword arguments that give a model this family and the response's bounds."""
        if response.coding.type != "continuous" or not response.is_bounded:
            return {"family": self.family, **response.type_arguments}
        upper = response.upper if response.upper < math.inf else None
        return {"family": self.family, "lower": response.lower, "upper": upper}

    def response_term(self, profile: TableProfile) -> str:
        """Return the left side of a formula."""
        name = quote_name(profile.response)
        return f"sqrt({name})" if self.uses_square_root else name

    def forecast_term(self, profile: TableProfile) -> str:
        """Return the formula term of the raw forecast, or an intercept if the table has none."""
        if profile.forecast is None:
            return "1"
        # This puts the name in back quotes if a formula needs them, for example around a space.
        name = quote_name(profile.forecast)
        if is_categorical(profile.table[profile.forecast]):
            return f"random({name})"  # Unlike a fixed effect, this allows for a label that is new.
        function = "sqrt" if self.uses_square_root else self.forecast_function
        # Weather files store rounded values, so a forecast of 0 can be slightly negative.
        return f"{function}(abs({name}))" if function else name

    def formula(
        self, profile: TableProfile, location_terms: list[str], scale_terms: list[str]
    ) -> str:
        """Return a formula in which the location has the raw forecast and the given terms."""
        location = " + ".join([self.forecast_term(profile), *location_terms])
        formula = f"{self.response_term(profile)} ~ {location}"
        # For classes, counts and directions, the location terms determine the spread too.
        has_scale = scale_terms and profile.response_profile.coding.type == "continuous"
        return f"{formula} | {' + '.join(scale_terms)}" if has_scale else formula


def family_options(
    response: ResponseProfile, has_amount_forecast: bool = False, is_small_sample: bool = False
) -> list[FamilyOption]:
    """Return the families that may suit a response. The most commonly used one comes first.

    A regression for classes or counts is linear in log odds or in the logarithm of the mean. If the
    raw forecast is an amount such as rain, its square root or logarithm often suits that scale.

    A small sample cannot tell normal errors from logistic ones. It gets the logistic family, whose
    heavier tails allow for the uncertainty of the estimates, much as Student's t would.
    """
    if response.coding.type != "continuous":
        functions = ["", "sqrt", "log1p"] if has_amount_forecast else [""]
        family = default_family_name(response.coding.type)
        return [FamilyOption(family, forecast_function=function) for function in functions]
    if not response.is_bounded:
        logistic = FamilyOption("logistic")
        return [logistic] if is_small_sample else [FamilyOption("normal"), logistic]
    options = [FamilyOption("censored_normal"), FamilyOption("censored_logistic")]
    if response.is_skewed:
        options += [option._replace(uses_square_root=True) for option in options]
    if not response.has_point_mass:  # A truncated family puts no probability on the bound itself.
        options.append(FamilyOption("truncated_normal"))
    return options


def basic_emos(profile: TableProfile, family: FamilyOption) -> Candidate:
    """Return the regression whose location is linear in the raw forecast, with a constant scale."""
    arguments = family.model_arguments(profile.response_profile)
    return Candidate(BASIC_EMOS, EMOS(family.formula(profile, [], []), **arguments))


def quick_regression(profile: TableProfile, family: FamilyOption, columns: list[str]) -> Candidate:
    """Return a regression with a constant scale, by which some additional `columns` are judged.

    If there are many stations, it has no station effects, so that the columns get credit for what
    they would tell a model about a station that was not in training.
    """
    has_many_stations = profile.n_stations >= MIN_STATIONS_TO_WITHHOLD
    terms = [
        f"random({quote_name(name)})"
        for name in profile.factors
        if _can_afford_random_effect(profile, name)
        and not (name == "station" and has_many_stations)
    ]
    # The two groups of columns have separate penalties, so that useless ones do no harm.
    for names in filter(None, [profile.regression_predictors, columns]):
        terms.append(f"shrink({', '.join(map(quote_name, names))})")
    arguments = family.model_arguments(profile.response_profile)
    if profile.forecast_format.has_quantiles:  # The response is continuous or a count.
        # Allowing for the uncertainty of the coefficients by a wider scale, instead of by random
        # draws, makes the quantiles much faster to compute.
        arguments["uncertainty"] = "scale"
    model = EMOS(family.formula(profile, terms, []), shared_errors=False, **arguments)
    return Candidate("quick regression", model)


def list_candidates(
    auto: NonparametricModel, profile: TableProfile, family: FamilyOption, effort: EffortLevel
) -> tuple[list[Candidate], list[str]]:
    """List the candidates other than basic EMOS, which has already been used to choose the family.

    Args:
        auto: the `Auto` object. Its options `predictors` and `exclude` name the columns that the
            candidates may and may not use.
        profile: the summary of the training table.
        family: the family of distributions for the candidates that are parametric.
        effort: the limits on computation.

    Returns:
        The candidates, and sentences that tell the user which methods were skipped and why.
    """
    response = profile.response_profile
    anchored = _anchored_candidates(profile, family)
    prior_weight = _CLIMATOLOGY_PRIOR_WEIGHT if anchored else 1.0
    climatology = Candidate(CLIMATOLOGY, Climatology(profile.response), prior_weight=prior_weight)
    candidates = [climatology, *anchored]
    explanations = []
    if anchored:
        explanations.append(
            f"The record is short, and `{profile.forecast}` seems to rise one for one with "
            f"`{profile.response}`. The weights therefore favour the candidates that only give it "
            "a spread or shift it, unless the others score clearly better."
        )
    if profile.is_small_sample:
        qualifier = " that are not on a bound" if response.has_point_mass else ""
        if response.coding.has_classes:
            qualifier = " outside the most frequent class"
        explanation = (
            "No method more complex than basic EMOS was tried, because such methods need at least "
            f"{MIN_INFORMATIVE_OBSERVATIONS} observations{qualifier}."
        )
        return candidates, [*explanations, explanation]

    # This is true if the response is like rain, and the table may lack the wettest season.
    if profile.risks_extrapolation:
        explanations.append(
            "The table covers only part of the year, and a wetter season may follow. The weights "
            "therefore favour trees, which do not extrapolate to implausible amounts."
        )
    candidates += _regression_candidates(auto, profile, family)
    skipped_by_reason: dict[str, list[str]] = {}
    for conditional in _machine_learning_candidates(auto, profile, family, effort):
        if reason := conditional.reason_to_skip(profile, effort):
            skipped_by_reason.setdefault(reason, []).append(conditional.candidate.name)
        else:
            candidates.append(conditional.candidate)
    explanations += [
        f"The following methods were not tried, because {reason}: {', '.join(names)}."
        for reason, names in skipped_by_reason.items()
    ]
    return candidates, explanations


def _anchored_candidates(profile: TableProfile, family: FamilyOption) -> list[Candidate]:
    """Return the regressions with a slope of 1, if the record is short and does not contradict it.

    "raw forecast" learns only a spread, and "shifted forecast" also learns a constant bias. They do
    not suit a response with a point mass, such as rain, because the location of its censored
    distribution is not on the scale of the raw forecast.
    """
    response = profile.response_profile
    if not (profile.is_short_record and response.has_density and profile.has_numeric_forecast):
        return []
    # `same_unit` says that the slope on the raw forecast may be 1, and `same_origin` that its mean
    # error is small enough to be an ordinary bias, unlike that between kelvins and degrees Celsius.
    agreement = compare_scales(profile.table, profile.response, str(profile.forecast))
    offset = f"offset({family.forecast_term(profile)})"
    locations = {}
    if agreement.same_unit:
        locations["shifted forecast"] = offset
        if agreement.same_origin:
            locations["raw forecast"] = f"0 + {offset}"
    arguments = family.model_arguments(response)
    return [
        Candidate(
            name,
            EMOS(f"{family.response_term(profile)} ~ {location}", **arguments),
            prior_weight=_ANCHORED_PRIOR_WEIGHT,
        )
        for name, location in locations.items()
    ]


def _regression_candidates(
    auto: NonparametricModel, profile: TableProfile, family: FamilyOption
) -> list[Candidate]:
    """Return up to three regressions that extend basic EMOS.

    - "EMOS with effects" adds the season, random effects and the ensemble's standard deviation.
    - "EMOS on all" has the season, the random effects and all numeric predictors, the last with a
      ridge penalty.
    - "EMOS a station" is fitted to each station separately, which `by="station"` requests.

    The first is omitted if it would add nothing, and the second if there are no numeric predictors.
    The last needs several stations, with `_MIN_OBSERVATIONS_PER_STATION` observations on average.
    """
    is_continuous = profile.response_profile.coding.type == "continuous"
    arguments = family.model_arguments(profile.response_profile)
    if profile.forecast_format.has_quantiles:  # The response is continuous or a count.
        # Forecasts then allow for the uncertainty of the coefficients by a wider scale. Their
        # quantiles are much faster to compute than those of the default, which is a mixture of
        # distributions over draws of the coefficients.
        arguments["uncertainty"] = "scale"
    season = ["cyclic(valid_time)"] if profile.has_season else []  # This needs a year of data.
    # `regression_predictors` lists the numeric predictors with few missing values. `ens_sd` is the
    # standard deviation of the weather model's ensemble.
    spread = ["ens_sd"] if is_continuous and "ens_sd" in profile.regression_predictors else []
    # `profile.factors` lists the categorical predictors, and the columns `station`, `lead_hours`
    # and `model` (the weather model) if they vary.
    factors = [name for name in profile.factors if _can_afford_random_effect(profile, name)]
    intercepts = [f"random({quote_name(name)})" for name in factors]
    slopes = [
        f"random({name}, by={family.forecast_term(profile)})"
        for name in factors
        if profile.has_numeric_forecast and name in ("station", "lead_hours", "model")
    ]
    location = [*season, *intercepts, *slopes]
    scale = [*season, *intercepts]
    spatial = _spatial_terms(profile)
    ridge = _ridge_term(auto, profile)

    # The option `shared_errors` allows for errors that are correlated within and between days. It
    # triples the cost of fitting, so it is used only if a season may occur just once in the table.
    # Without it, `cyclic` then mistakes that year's weather for the seasonal cycle.
    shares_errors = is_continuous and profile.has_season and _spans_less_than_two_years(profile)
    arguments = arguments | {"shared_errors": shares_errors}
    models = {}
    if location or spread:
        # A `spatial` term is slow to fit, so it is added here only if "EMOS on all" is omitted.
        formula = family.formula(profile, location if ridge else location + spatial, scale + spread)
        models["EMOS with effects"] = EMOS(formula, **arguments)
    if ridge:
        formula = family.formula(profile, [*location, *spatial, ridge], [*scale, ridge])
        models["EMOS on all"] = EMOS(formula, **arguments)
    has_long_records = profile.n_observations >= _MIN_OBSERVATIONS_PER_STATION * profile.n_stations
    if profile.n_stations > 1 and has_long_records:
        terms = season + [term for term in intercepts if term != "random(station)"]
        formula = family.formula(profile, terms, terms + spread)
        models["EMOS a station"] = EMOS(formula, by="station", **arguments)
    return [
        Candidate(
            name, model, supports_new_stations=not model.by, tolerates_missing_predictors=False
        )
        for name, model in models.items()
    ]


def _spans_less_than_two_years(profile: TableProfile) -> bool:
    """Return whether the first and the last `valid_time` are less than two years apart."""
    times = profile.table["valid_time"]
    return bool((times.max() - times.min()).total_seconds() < 2 * MEAN_YEAR)


def _count_repeats(response: ResponseProfile) -> int:
    """Return the number of linear predictors that get the location terms of a formula."""
    if response.coding.type == "circular":
        return 4  # The generalized von Mises family has two sines and two cosines.
    return len(response.coding.classes) - 1 if response.coding.type == "categorical" else 1


def _can_afford_random_effect(profile: TableProfile, name: str) -> bool:
    """Return whether a categorical column has few enough categories for a random effect."""
    n_categories = profile.table[name].nunique()
    repeats = _count_repeats(profile.response_profile)
    if repeats > 1:
        return n_categories * repeats <= _MAX_REPEATED_EFFECTS
    return name == "station" or n_categories <= _MAX_CATEGORIES


def _spatial_terms(profile: TableProfile) -> list[str]:
    """Return a linear term for the elevation, if there is one, and a `spatial` term.

    The list is empty if the table has too few stations, or unless the longitude and the latitude
    are predictors without missing values.
    """
    if not profile.spatial_columns:
        return []
    columns = [quote_name(name) for name in profile.spatial_columns]
    elevation = columns[2:]  # The first two columns are the longitude and the latitude.
    knots = min(_SPATIAL_MATRIX_ENTRIES // len(profile.table), _MAX_KNOTS)
    knots = max(knots // _count_repeats(profile.response_profile), _MIN_KNOTS)
    return [*elevation, f"spatial({', '.join(columns)}, k={knots})"]


def _ridge_term(auto: NonparametricModel, profile: TableProfile) -> str:
    """Return the `shrink` term of `profile.regression_predictors`, or "" if there are none.

    If possible, the term is written as `*` minus the unwanted columns, which is shorter.
    """
    wanted = profile.regression_predictors
    if not wanted:
        return ""
    # `*` would also match the context columns that Auto left out because they were always 0.
    if auto.predictors is not None or profile.context:
        return f"shrink({', '.join(map(quote_name, wanted))})"
    # These are all the columns that `*` could match, including those in Auto's option `exclude`.
    available = [*auto._predictor_names(profile.table), *(auto.exclude or ())]
    unwanted = [name for name in available if name not in (*wanted, profile.forecast)]
    patterns = ["*", *(f"-{quote_name(name)}" for name in unwanted)]
    return f"shrink({', '.join(patterns)})"


class _ConditionalCandidate(NamedTuple):
    """A candidate that is tried only if the effort and the size of the table are within limits."""

    candidate: Candidate
    min_effort: int
    min_observations: int
    max_rows: float = math.inf

    def reason_to_skip(self, profile: TableProfile, effort: EffortLevel) -> str:
        """Return a clause that says why the candidate is not tried, or "" if it is tried."""
        if effort.level < self.min_effort:
            return f"`effort` is below {self.min_effort}"
        if profile.n_observations < self.min_observations:
            return f"there are fewer than {self.min_observations} observations"
        if len(profile.table) > self.max_rows:
            return f"the table has more than the {self.max_rows:,} rows that this `effort` allows"
        return ""


def _machine_learning_candidates(
    auto: NonparametricModel, profile: TableProfile, family: FamilyOption, effort: EffortLevel
) -> list[_ConditionalCandidate]:
    """Return the boosting, network and forest candidates, each with the conditions to try it."""
    response = profile.response_profile
    is_continuous = response.coding.type == "continuous"
    selected = auto.predictors and (*auto.predictors, *profile.context_columns)
    if profile.forecast and not profile.has_numeric_forecast:
        # These methods take a forecast of a class's label as they take any categorical predictor.
        selected = selected and (profile.forecast, *selected)
        profile = profile._replace(
            forecast=None, predictors=[profile.forecast, *profile.predictors]
        )
    formula = family.formula(profile, [], [])
    untransformed_formula = family._replace(uses_square_root=False).formula(profile, [], [])
    family_arguments = family.model_arguments(response)
    # The boosted trees, the quantile network and the quantile forest have no family, and need only
    # the bounds. Classes, counts and directions need no bounds.
    bounds: dict = {
        "lower": response.lower if is_continuous and math.isfinite(response.lower) else None,
        "upper": response.upper if is_continuous and math.isfinite(response.upper) else None,
    }
    # `profile.excluded` lists the columns that only identify rows, such as row names, or that were
    # computed from the observation.
    columns: dict = {
        "predictors": selected,
        "exclude": (*(auto.exclude or ()), *profile.excluded) or None,
    }

    # `BoostedQuantiles` is gradient-boosted quantile regression. A `Network` is an ensemble of
    # neural networks that adjusts the forecasts of the regression given by `formula`. With
    # `output="quantiles"`, it predicts a quantile function instead of the parameters of a family.
    boosted_trees = BoostedQuantiles(profile.response, profile.forecast, **bounds, **columns)
    network = Network(formula, **family_arguments, **columns)
    tree_weight = _TREE_PRIOR_WEIGHT if profile.risks_extrapolation else 1.0
    candidate = Candidate("boosted model", boosted_trees, prior_weight=tree_weight)
    candidates = [
        _ConditionalCandidate(candidate, min_effort=1, min_observations=100),
        _ConditionalCandidate(Candidate("network", network), min_effort=2, min_observations=200),
    ]
    if profile.spatial_columns and not is_continuous:
        # Trees that know the station rely on it, and learn little from the coordinates. Those are
        # all that describes a station that was not in training.
        regional_trees = replace(boosted_trees, exclude=(*(boosted_trees.exclude or ()), "station"))
        candidate = Candidate("boosted model by location", regional_trees)
        candidates.append(_ConditionalCandidate(candidate, min_effort=1, min_observations=100))
    if is_continuous:
        quantile_network = Network(untransformed_formula, output="quantiles", **bounds, **columns)
        candidate = Candidate("quantile network", quantile_network)
        candidates.append(_ConditionalCandidate(candidate, min_effort=2, min_observations=400))

    # The forests and `Boosting` use the columns `lead_hours` and `model` only if those are listed
    # in `predictors`. The column `station` is of no use to them.
    extra_columns = [name for name in ("lead_hours", "model") if name in profile.factors]
    predictors = list(dict.fromkeys([*profile.predictors, *extra_columns]))
    if not predictors:
        return candidates
    limits: dict = {"min_observations": 100, "max_rows": effort.max_forest_rows}
    # A MOS (model output statistics) forest fits a regression on the raw forecast in each node of
    # its trees.
    mos_forest = MOSForest(formula, trees=200, predictors=predictors, **family_arguments)
    # `Boosting` adds penalized splines of the predictors to that regression by gradient boosting.
    spline_boosting = Boosting(formula, predictors=predictors, **family_arguments)
    # A regression for several classes or for a direction has so many coefficients that a MOS forest
    # would take far longer than all other candidates together.
    if response.coding.type in ("continuous", "binary", "count"):
        candidate = Candidate("MOS forest", mos_forest)
        candidates.append(_ConditionalCandidate(candidate, min_effort=2, **limits))
    candidate = Candidate("spline boosting", spline_boosting)
    candidates.append(_ConditionalCandidate(candidate, min_effort=3, **limits))
    if response.has_point_mass or not is_continuous:
        all_predictors = [profile.forecast, *predictors] if profile.forecast else predictors
        forest = QuantileForest(
            profile.response, trees=200, min_leaf=10, predictors=all_predictors, **bounds
        )
        candidate = Candidate("quantile forest", forest, prior_weight=tree_weight)
        candidates.append(_ConditionalCandidate(candidate, min_effort=2, **limits))
    return candidates

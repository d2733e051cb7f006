"""The models that are worth a trial on a surveyed table."""

import math
from typing import NamedTuple

from bayespp.engine.model import Model
from bayespp.formula.expressions import quote_name
from bayespp.methods.auto.survey import LEAST_EVENTS, Survey, Variable
from bayespp.methods.boosted.boosted_quantiles import BoostedQuantiles
from bayespp.methods.forests.forest import MOSForest
from bayespp.methods.forests.quantile_forest import QuantileForest
from bayespp.methods.network.network import Network
from bayespp.methods.nonparametric import Nonparametric
from bayespp.methods.references import Climatology
from bayespp.methods.regression.boosting import Boosting
from bayespp.methods.regression.emos import EMOS

CLIMATOLOGY = "climatology"
PLAIN = "EMOS"
_FIELD_CELLS = 4_000_000  # rows times knots
_MOST_LEVELS = 200  # of a label beside the station, whose cost is their cube


class Effort(NamedTuple):
    level: int
    searched_rows: int  # a larger table is thinned for the trials
    trial_rows: int  # what one candidate may train on, over all splits
    forest_rows: int  # above this, forests cost more than they bring


EFFORTS = {
    1: Effort(1, searched_rows=30_000, trial_rows=2000, forest_rows=0),
    2: Effort(2, searched_rows=100_000, trial_rows=20_000, forest_rows=12_000),
    3: Effort(3, searched_rows=400_000, trial_rows=300_000, forest_rows=60_000),
}


class Candidate(NamedTuple):
    name: str
    model: Model
    serves_new_stations: bool = True
    needs_only_forecast: bool = True  # a gap in another column does not stop it


class Form(NamedTuple):
    """A family, for the response or for its square root."""

    family: str
    is_rooted: bool = False

    def __str__(self) -> str:
        return self.family + " of the square root" * self.is_rooted

    def fields(self, variable: Variable) -> dict:
        if not variable.is_bounded:
            return {"family": self.family}
        upper = variable.upper if variable.upper < math.inf else None
        return {"family": self.family, "lower": variable.lower, "upper": upper}

    def response(self, survey: Survey) -> str:
        name = quote_name(survey.response)
        return f"sqrt({name})" if self.is_rooted else name

    def regressor(self, survey: Survey) -> str:
        if survey.forecast is None:
            return "1"
        name = quote_name(survey.forecast)
        return f"sqrt(abs({name}))" if self.is_rooted else name  # packing leaves tiny negatives

    def formula(self, survey: Survey, location: list[str], scale: list[str]) -> str:
        terms = " + ".join([self.regressor(survey), *location])
        return f"{self.response(survey)} ~ {terms}" + f" | {' + '.join(scale)}" * bool(scale)


def forms_for(variable: Variable) -> list[Form]:
    """The usual one comes first."""
    if not variable.is_bounded:
        return [Form("normal"), Form("logistic")]
    forms = [Form("censored_normal"), Form("censored_logistic")]
    if variable.is_skewed:
        forms += [form._replace(is_rooted=True) for form in forms]
    return forms + ([] if variable.has_mass else [Form("truncated_normal")])


def plain_emos(survey: Survey, form: Form) -> Candidate:
    return Candidate(PLAIN, EMOS(form.formula(survey, [], []), **form.fields(survey.variable)))


def candidates_for(
    model: Nonparametric, survey: Survey, form: Form, effort: Effort
) -> tuple[list[Candidate], list[str]]:
    """All but the plain EMOS; and the reason for each method that is left out."""
    found = [Candidate(CLIMATOLOGY, Climatology(survey.response))]
    if survey.is_scarce:
        off = " off the bounds" * survey.variable.has_mass
        return found, [f"Nothing else is tried: that needs {LEAST_EVENTS} observations{off}."]
    found += _regressions(model, survey, form)
    passed_over: dict[str, list[str]] = {}  # by reason
    for learner in _learners(model, survey, form, effort):
        if effort.level < learner.least_effort:
            reason = f"below `effort` {learner.least_effort}"
        elif survey.observations < learner.least_observations:
            reason = f"with under {learner.least_observations} observations"
        elif len(survey.table) > learner.most_rows:
            reason = f"on over {learner.most_rows:,} rows at this `effort`"
        else:
            found.append(learner.candidate)
            continue
        passed_over.setdefault(reason, []).append(learner.candidate.name)
    return found, [f"Not tried {why}: {', '.join(names)}." for why, names in passed_over.items()]


def _regressions(model: Nonparametric, survey: Survey, form: Form) -> list[Candidate]:
    table = survey.table
    fields: dict = form.fields(survey.variable) | {"uncertainty": "scale"}
    season = ["cyclic(valid_time)"] * survey.has_season
    spread = ["ens_sd"] * ("ens_sd" in survey.complete_numbers)
    labels = [n for n in survey.labels if n == "station" or table[n].nunique() <= _MOST_LEVELS]
    effects = [f"random({quote_name(name)})" for name in labels]
    slopes = [
        f"random({name}, by={form.regressor(survey)})"
        for name in labels
        if survey.forecast and name in ("station", "lead_hours", "model")
    ]
    place = list(map(quote_name, survey.place))
    knots = min(max(_FIELD_CELLS // len(table), 30), 300)
    field = [*place[2:], f"spatial({', '.join(place)}, k={knots})"] if place else []
    location = [*season, *effects, *slopes]
    scale = [*season, *effects]
    found = []
    shrunk = _shrink_term(model, survey)
    if location or spread:  # the field is slow, so only the fullest regression has it
        formula = form.formula(survey, location + field * (not shrunk), scale + spread)
        pooled = EMOS(formula, **fields)
        found.append(Candidate("EMOS with effects", pooled, needs_only_forecast=False))
    if shrunk:
        formula = form.formula(survey, [*location, *field, shrunk], [*scale, shrunk])
        found.append(Candidate("EMOS on all", EMOS(formula, **fields), needs_only_forecast=False))
    if survey.stations > 1 and survey.observations >= 200 * survey.stations:
        others = [own for own in effects if own != "random(station)"]
        formula = form.formula(survey, season + others, season + others + spread)
        local = EMOS(formula, by="station", **fields)
        found.append(
            Candidate("EMOS a station", local, serves_new_stations=False, needs_only_forecast=False)
        )
    return found


def _shrink_term(model: Nonparametric, survey: Survey) -> str:
    wanted = survey.complete_numbers
    if not wanted:
        return ""
    if model.predictors is not None:
        return f"shrink({', '.join(map(quote_name, wanted))})"
    offered = [*model._predictor_names(survey.table), *(model.exclude or ())]
    unwanted = [name for name in offered if name not in (*wanted, survey.forecast)]
    return f"shrink({', '.join(['*', *(f'-{quote_name(name)}' for name in unwanted)])})"


class _Learner(NamedTuple):
    candidate: Candidate
    least_effort: int
    least_observations: int
    most_rows: float = math.inf


def _learners(model: Nonparametric, survey: Survey, form: Form, effort: Effort) -> list[_Learner]:
    """The methods that find for themselves how the predictors act."""
    variable = survey.variable
    formula = form.formula(survey, [], [])
    unrooted = form._replace(is_rooted=False).formula(survey, [], [])
    fields = form.fields(variable)
    lower, upper = (end if math.isfinite(end) else None for end in (variable.lower, variable.upper))
    inputs: dict = {
        "predictors": model.predictors,
        "exclude": (*(model.exclude or ()), *survey.dropped) or None,
    }
    free: dict = {"lower": lower, "upper": upper, **inputs}
    boosted = BoostedQuantiles(survey.response, survey.forecast, **free)
    network = Network(formula, **fields, **inputs)
    quantiles = Network(unrooted, output="quantiles", **free)
    learners = [
        _Learner(Candidate("boosted model", boosted), 1, 100),
        _Learner(Candidate("network", network), 2, 200),
        _Learner(Candidate("quantile network", quantiles), 2, 400),
    ]
    # Forests take no roles by default, and have no use for a station's name.
    roles = [name for name in ("lead_hours", "model") if name in survey.labels]
    if not (names := list(dict.fromkeys([*survey.predictors, *roles]))):
        return learners
    mos = MOSForest(formula, trees=200, predictors=names, **fields)
    splines = Boosting(formula, predictors=names, **fields)
    learners += [
        _Learner(Candidate("MOS forest", mos), 2, 100, effort.forest_rows),
        _Learner(Candidate("spline boosting", splines), 3, 100, effort.forest_rows),
    ]
    if variable.has_mass:
        names = [*filter(None, [survey.forecast]), *names]
        forest = QuantileForest(
            survey.response, trees=200, min_leaf=10, predictors=names, lower=lower, upper=upper
        )
        learners.append(_Learner(Candidate("quantile forest", forest), 2, 100, effort.forest_rows))
    return learners

"""What a lone model is measured against."""

from dataclasses import replace
from functools import singledispatch

from bayespp.engine.model import Model
from bayespp.methods.blend.blend import Blend
from bayespp.methods.references import Climatology
from bayespp.methods.regression.base import Regression
from bayespp.methods.regression.emos import EMOS


@singledispatch
def baseline_for(model: Model) -> dict[str, Model]:
    """The baseline, by its name."""
    naming = model._key_columns
    return {
        "the climatology": Climatology(
            model.response_column, by=naming.by or None, roles=naming.roles or None
        )
    }


@baseline_for.register
def _raw_runs(model: Blend) -> dict[str, Model]:
    return {"raw runs": replace(model, raw=True)}


@baseline_for.register
def _plain_emos(model: Regression) -> dict[str, Model]:
    if isinstance(model, EMOS) or model._formula.is_response_only or not model._formula.regressors:
        return baseline_for.dispatch(Model)(model)
    shared = ("family", "lower", "upper", "by", "roles", "members", "member_power")
    return {"plain EMOS": EMOS(model._text, **{name: getattr(model, name) for name in shared})}

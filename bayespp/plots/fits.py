"""For the figures that show one method's fit."""

from collections.abc import Callable
from typing import TypeVar, cast

from bayespp.engine.fit import Fit
from bayespp.errors import SpecError

FitType = TypeVar("FitType", bound=Fit)


def only_fit(fit: Fit, cls: Callable[..., FitType], wanted: str) -> FitType:
    """The fit, or that of its single group, if it is of the class."""
    each = fit._each() if isinstance(fit, Fit) else []
    if len(each) != 1 or not isinstance(each[0], cast(type, cls)):
        raise SpecError(
            f"This needs the fit of {wanted}. With `by`, use `fit.group(...)`; within a wrapper, "
            "`fit.base` or `fit.fits`."
        )
    return cast(FitType, each[0])

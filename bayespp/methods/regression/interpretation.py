"""Express a regression's coefficients as the usual parameters, and explain what they mean.

The *family* is the parametric distribution of the response. Its location, its log scale and any
shape parameters each have a linear predictor, and `theta` holds all their coefficients in that
order. The *design* describes the formula, and its `layout` says which coefficient belongs to which
term. A *constant shape* is a shape parameter that has no terms in the formula. The intercepts of
the constant shapes are the last coefficients.

A *column* is a column of the design matrix, and corresponds to one coefficient. The name of a
coefficient begins with a *prefix* that identifies its linear predictor, such as `log_scale:`. Those
of the location have no prefix. In an ordinal regression, the shape parameters are the distances
between consecutive cut points, which are called `gap_1`, `gap_2` and so on.
"""

import textwrap
from itertools import pairwise

import numpy as np

from bayespp.families.base import Family
from bayespp.families.circular import GeneralizedVonMises
from bayespp.families.discrete import Multinomial, NegativeBinomial, OrderedLogistic, Poisson
from bayespp.formula.design import INTERCEPT, FormulaDesign
from bayespp.inference.likelihood.loss import LOG_SCALE
from bayespp.table.labels import format_label
from bayespp.table.responses import ResponseCoding

_LINE_WIDTH = 100


def derived_parameters(
    design: FormulaDesign, family: Family, theta: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the parameters that are functions of the coefficients in `intercept_columns`, by name.

    They are the constant shapes after their inverse link function, such as the degrees of freedom
    of Student's t distribution. An ordinal regression also has its cut points, as R's `polr`
    defines them, and a negative binomial with a constant scale has its size.

    `theta` has the shape (..., columns), and each array of the result has the shape (...).
    """
    layout = design.layout
    varying_count = len(design.shapes)  # This many shape parameters have terms in the formula.
    # `sizes` holds the number of columns of each linear predictor that has terms.
    constant_predictors = np.moveaxis(theta[..., sum(layout.sizes) :], -1, 0)
    # `shape_values` takes the linear predictors of all shape parameters, beginning with those that
    # have terms. Zeros are passed for these, and the corresponding results are ignored.
    shapes = family.shape_values(*np.zeros(varying_count), *constant_predictors)[varying_count:]
    parameters = dict(zip(family.shape_names[varying_count:], shapes, strict=True))
    columns = layout.column_by_name
    if isinstance(family, OrderedLogistic) and shapes and not varying_count:
        first = -theta[..., columns[INTERCEPT]] if INTERCEPT in columns else 0 * shapes[0]
        cuts = np.cumsum([first, *shapes], axis=0)
        parameters |= {f"cut_{number}": cut for number, cut in enumerate(cuts, start=1)}
    scale_intercept = columns.get(design.prefixes[LOG_SCALE] + INTERCEPT)
    has_constant_scale = scale_intercept is not None and layout.sizes[LOG_SCALE] == 1
    has_constant_scale &= not design.formula.predictors[LOG_SCALE].offsets
    if isinstance(family, NegativeBinomial) and has_constant_scale:
        parameters["size"] = np.exp(-2 * theta[..., scale_intercept])
    # A regressor may have the same name, such as "df".
    return {
        f"shape({name})" if name in layout.names else name: value
        for name, value in parameters.items()
    }


def intercept_columns(design: FormulaDesign, column_count: int) -> list[int]:
    """Return the indices in `theta` of the intercepts of all linear predictors."""
    columns = design.layout.column_by_name
    names = [prefix + INTERCEPT for prefix in design.prefixes]
    constant_shapes = range(sum(design.layout.sizes), column_count)
    return [*(columns[name] for name in names if name in columns), *constant_shapes]


def explain_coefficients(
    design: FormulaDesign, family: Family, coding: ResponseCoding
) -> list[str]:
    """Return the lines of a summary that say what the coefficients mean, if that is not obvious."""
    labels = [f"`{format_label(label)}`" for label in coding.classes]
    match family:
        case OrderedLogistic():
            text = _explain_ordered_classes(design, labels)
        case Multinomial():
            text = (
                f"The coefficients are log odds against the reference class {labels[0]}. Those "
                f"without a prefix are the log odds of {labels[1]}."
            )
        case Poisson():
            text = "The coefficients add up to the logarithm of the mean count."
        case NegativeBinomial():
            text = (
                "The coefficients without a prefix add up to the logarithm of the mean count. The "
                "variance is mean + mean² / size, where size = 1 / scale² is `theta` in R's "
                "`glm.nb`."
            )
        case GeneralizedVonMises(harmonics=harmonics):
            text = (
                "The log density of the direction d is cos1 · cos(d) + sin1 · sin(d)"
                f"{' + cos2 · cos(2d) + sin2 · sin(2d)' if harmonics > 1 else ''} plus a constant. "
                "The coefficients without a prefix add up to cos1. The vector with the northward "
                "part cos1 and the eastward part sin1 points to the favoured direction, and the "
                "longer it is, the more certain is the forecast."
                f"{' cos2 and sin2 add skewness or a second peak.' if harmonics > 1 else ''}"
            )
        case _:
            text = ""
    return textwrap.wrap(text, _LINE_WIDTH)


def _explain_ordered_classes(design: FormulaDesign, labels: list[str]) -> str:
    """Explain the coefficients of a binary or ordinal regression, given the classes in order."""
    text = f"The coefficients add up to the log odds of {labels[1]} against {labels[0]}."
    if len(labels) > 2:
        text = (
            f"The coefficients add up to the log odds of a class above {labels[0]}. Those of a "
            "class above the next one are lower by gap_1, and so on."
        )
    if len(labels) > 2 and not design.shapes:
        cuts = [
            f"cut_{number} is between {low} and {high}"
            for number, (low, high) in enumerate(pairwise(labels), start=1)
        ]
        cuts = cuts if len(cuts) <= 3 else [cuts[0], cuts[-1]]
        text += (
            " As in R's `polr`, the log odds of a class below a cut point are that point minus the "
            f"terms other than the intercept: {', '.join(cuts[:-1])}, and {cuts[-1]}."
        )
    if design.layout.sizes[LOG_SCALE]:
        text += (
            " All log odds are then divided by the scale. `log_scale:intercept` is not estimated, "
            "but centres the linear terms of the log scale on 0 in the training rows."
        )
    return text

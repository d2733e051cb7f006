"""Describe the priors with which a Bayesian regression is sampled.

The default priors of the linear coefficients are independent normal distributions of *standardized*
coefficients, whose design matrix columns are centred and decorrelated. Each of those is a multiple
of one coefficient plus multiples of later ones. For example, the intercept's prior applies to the
location at the means of the predictors. Each description therefore includes the linear combination
to which its prior applies.

A *block* is the set of coefficients of one penalized term, and a *hyperparameter* is a parameter of
its prior, which is a standard deviation, a spatial range, the timescale of an autoregression, or a
correlation matrix of random effects. A `RegressionStructure` lists the blocks and the user's
priors, and `RegressionArrays` holds the numbers that define the default ones. Importing this module
loads NumPyro, which is slow.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayespp.compiled import fixed_jax_config
from bayespp.inference.bayesian.hyperparameters import hyperpriors
from bayespp.inference.bayesian.priors import UserPrior, parse_prior, prior_to_text
from bayespp.inference.bayesian.structure import RegressionArrays, RegressionStructure

_MAX_SHOWN_TERMS = 4  # A longer combination of coefficients is cut short.
# A coefficient is left out of a linear combination if its weight in that standardized coefficient
# is less than this fraction of its weight in its own standardized coefficient.
_NEGLIGIBLE_WEIGHT = 1e-8


class PriorDescription(NamedTuple):
    """One row of the table of priors. Saved fits store the attributes in this order.

    Attributes:
        prior: the distribution, such as "normal(1, 0.2)".
        source: "default", "user", or "function" for a random variable that is sampled in the
            NumPyro function with which a user extends the regression (in a `Program` model).
        applies_to: the parameter, or the linear combination of coefficients, that has this
            distribution.
    """

    prior: str
    source: str
    applies_to: str


def describe_priors(
    structure: RegressionStructure, arrays: RegressionArrays, names: Mapping[int, str]
) -> dict[str, PriorDescription]:
    """Describe the prior of each unpenalized coefficient and each hyperparameter, by name.

    `names` maps the index of each unpenalized column to the name of its coefficient.
    """
    user_priors = {entry.column: entry.prior for entry in structure.coefficient_priors}
    # `arrays.basis` maps the standardized unpenalized coefficients to those that users see. A
    # coefficient whose column is collinear with earlier ones is fixed at 0.
    is_free = np.diag(arrays.basis) != 0
    columns = np.array(structure.unpenalized_columns, dtype=int)[is_free]
    to_standardized = np.linalg.inv(arrays.basis[np.ix_(is_free, is_free)])
    # This is the weight of each coefficient in its own standardized coefficient.
    diagonal = np.diag(to_standardized)
    monotone_columns = _monotone_columns(structure, arrays)
    descriptions = {}
    for position, column in enumerate(columns.tolist()):
        name = names[column]
        if column in user_priors:
            descriptions[name] = PriorDescription(_exact_text(user_priors[column]), "user", name)
            continue
        weights = to_standardized[position] / diagonal[position]
        is_shown = np.abs(to_standardized[position] / diagonal) > _NEGLIGIBLE_WEIGHT
        is_shown[position] = False
        terms = [
            f"{'-' if weight < 0 else '+'} {abs(weight):.4g} * {names[other]}"
            for weight, other in zip(weights[is_shown], columns[is_shown], strict=True)
        ]
        shown = terms if len(terms) <= _MAX_SHOWN_TERMS else [*terms[:_MAX_SHOWN_TERMS], "+ ..."]
        mean = arrays.prior_mean[column] / diagonal[position]
        sd = arrays.prior_sd[column] / abs(diagonal[position])
        mean = mean if abs(mean) > _NEGLIGIBLE_WEIGHT * sd else 0.0  # This drops rounding errors.
        quantity = " ".join([name, *shown])
        if column in monotone_columns:
            # The sampler shifts the coefficients of such a spline until the curve is monotone, and
            # the prior applies to their values before that shift.
            quantity += ", before it is made monotone"
        descriptions[name] = PriorDescription(f"normal({mean:.5g}, {sd:.4g})", "default", quantity)
    return descriptions | _describe_hyperpriors(structure, arrays)


def _monotone_columns(structure: RegressionStructure, arrays: RegressionArrays) -> list[int]:
    """Return the unpenalized columns that belong to `increasing` or `decreasing` splines.

    Such a column holds the linear part of the spline, and comes just before its block's columns.
    """
    if arrays.monotone is None:
        return []
    # This matrix maps the coefficients to the differences that must not be negative in a monotone
    # spline. Its columns are 0 for all other terms.
    is_constrained = np.any(arrays.monotone.differences, axis=0)
    starts = [block.columns.start for block in structure.blocks]
    return [start - 1 for start in starts if is_constrained[start]]


def _describe_hyperpriors(
    structure: RegressionStructure, arrays: RegressionArrays
) -> dict[str, PriorDescription]:
    """Describe the prior of each hyperparameter, by name."""
    # A dependent term is a random walk, an autoregression or a set of correlated random effects.
    # Its `site` is the name of the NumPyro random variable for its timescale or correlation matrix,
    # and `dependence_prior` is the user's prior for that. `block.sd` and `block.range` are the
    # user's priors for a block's standard deviation and spatial range. Each of the user's priors is
    # None if it was not given.
    user_priors = {term.site: term.dependence_prior for term in structure.dependent_terms}
    for block in structure.blocks:
        user_priors |= {f"sd({block.name})": block.sd, f"range({block.name})": block.range}
    # The default priors of `(1 + x | station)` refer to the intercepts at the mean of x. If the
    # user gives any of its priors, they all refer to x = 0 instead (`is_uncentred`). The first row
    # of `uncentring` converts the intercepts from the former to the latter.
    centred = set()
    for term in structure.dependent_terms:
        uncentring = arrays.uncentring.get(term.prior.name)
        if uncentring is not None and uncentring[0, 1:].any() and not term.is_uncentred:
            centred |= {term.site, f"sd({structure.blocks[term.prior.blocks[0]].name})"}
    descriptions = {}
    with fixed_jax_config():  # This sets JAX options such as float64.
        for name, distribution in hyperpriors(structure, arrays).items():
            quantity = f"{name}, with centred slopes" if name in centred else name
            if user_prior := user_priors[name]:
                descriptions[name] = PriorDescription(_exact_text(user_prior), "user", quantity)
            else:
                default = parse_prior(name, prior_to_text(distribution))
                descriptions[name] = PriorDescription(str(default), "default", quantity)
    return descriptions


def _exact_text(prior: UserPrior) -> str:
    """Return a user's prior as text. Unlike `str`, this does not round its arguments."""
    return f"{prior.name}({', '.join(f'{argument:.15g}' for argument in prior.arguments)})"

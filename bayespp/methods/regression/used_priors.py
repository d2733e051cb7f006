"""Collect the priors of a sampled regression, as a table and as log densities.

The priors of the parameters of the regression's formula, such as `obs ~ ens_mean`, are recorded
during MCMC sampling. A `Program` is a regression that a user extends with a NumPyro function. This
module adds the priors of that function's parameters, which NumPyro calls *sites*. A
`RegressionDraws` holds the posterior draws, and its subclass `ProgramDraws` also has the function.

The log densities are meant for power-scaling (Kallioinen et al. 2024), which tests the influence of
the prior by raising it to a power. In a hierarchical model, that should be done only to the
*top-level* priors. Those are the priors that depend on no other parameter. The *conditional* priors
of random effects, given their standard deviation, are part of the model's structure, and scaling
them would signal a conflict in almost every such model.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.program_draws import ProgramDraws

_TEST_DRAWS = 5  # This many posterior draws are used to test whether a prior is conditional.

_Value = TypeVar("_Value")


def tabulate_priors(
    draws: RegressionDraws, formula_rows: Mapping[str, tuple[str, str, str]]
) -> pd.DataFrame:
    """Return a table with one row for each parameter's prior.

    `formula_rows` maps the name of each of the formula's parameters to its row. A row has the
    distribution as text (`prior`), where it was specified (`source`, which is "default", "user" or
    "function"), and the parameter or combination of parameters that has it (`applies_to`).
    """
    rows = dict(formula_rows)
    if isinstance(draws, ProgramDraws):
        rows = _without_unused_coefficients(draws, rows)
        rows |= {name: (text, "function", name) for name, text in draws.describe_priors().items()}
    return pd.DataFrame(list(rows.values()), list(rows), ["prior", "source", "applies_to"])


def top_level_log_priors(
    draws: RegressionDraws, formula_log_priors: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the log density of each top-level prior by name, given those of the formula.

    All arrays have the shape (chains, draws).
    """
    if not isinstance(draws, ProgramDraws):
        return dict(formula_log_priors)
    few_draws = draws.thinned(_TEST_DRAWS)
    return _without_unused_coefficients(draws, formula_log_priors) | {
        name: log_density
        for name, log_density in draws.log_priors().items()
        if not _is_conditional(few_draws, name) and not _is_non_centred(draws, name, log_density)
    }


def _without_unused_coefficients(
    draws: ProgramDraws, values: Mapping[str, _Value]
) -> dict[str, _Value]:
    """Drop the entries for coefficients whose linear predictor the user's function ignores."""
    unused = draws.unused_coefficients
    return {name: value for name, value in values.items() if name not in unused}


def _is_conditional(draws: ProgramDraws, name: str) -> bool:
    """Return whether the prior density of one value of a site varies with the other parameters."""
    values = draws.sites[name]
    fixed = np.broadcast_to(values[:1, :1], values.shape)
    log_density = replace(draws, sites={**draws.sites, name: fixed}).log_priors()[name]
    return not np.allclose(log_density, log_density[0, 0], rtol=1e-10, atol=0)


def _is_non_centred(draws: ProgramDraws, name: str, log_density: np.ndarray) -> bool:
    """Return whether a site holds a standard normal variable for each category or time.

    That is the usual way of writing random effects as `sd * z`, and the prior of z then stands for
    the conditional prior of the effects. `log_density` is the site's log prior under each draw.
    """
    # `labelled_axes` lists a site's axes that run over categories, such as stations, or over times.
    if not draws.labelled_axes().get(name):
        return False
    values = draws.sites[name].reshape(*draws.sample_shape, -1)
    return np.allclose(log_density, -0.5 * (values**2 + np.log(2 * np.pi)).sum(axis=-1))

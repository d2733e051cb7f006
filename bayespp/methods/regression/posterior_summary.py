"""Summarize the posterior draws of a regression in tables, with convergence diagnostics.

A `RegressionDraws` holds the draws of all parameters, each of shape (chains, draws, ...). Its
subclass `ProgramDraws` adds the parameters of a user's NumPyro function. A parameter is a scalar or
an array, whose *elements* are named as in ArviZ, for example `random(station)[S01]`. A *penalized
term* of the regression, such as a spline or a random effect, has an array of coefficients.

The diagnostics are R-hat and the effective sample sizes (ESS) of Vehtari et al. (2021).
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespp.inference.bayesian.diagnostics import diagnose_chains, tail_effective_size
from bayespp.methods.regression.draws import RegressionDraws
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.table.labels import format_label

# Draws that differ by less than this fraction of their size differ only by rounding errors, as on
# the diagonal of a correlation matrix.
_ROUNDING_ERROR = 1e-12
_NUMBER_FORMATS = {
    **dict.fromkeys(["sd", "effective_df"], "{:.3g}"),
    **dict.fromkeys(["ess_bulk", "ess_tail", "size"], "{:.0f}"),
    "r_hat": "{:.3f}",
}


class ParameterElements(NamedTuple):
    """The draws of one parameter, with a name for each of its elements.

    Attributes:
        names: the names of the elements. A scalar has one element, with the parameter's own name.
        draws: their draws, of shape (chains, draws, elements).
        is_penalized: whether the elements are the coefficients of a penalized term.
    """

    names: list[str]
    draws: np.ndarray
    is_penalized: bool

    def is_listed(self, max_length: int) -> bool:
        """Return whether a `PosteriorOverview` should have a separate row for each element."""
        return not self.is_penalized and len(self.names) <= max_length


class PosteriorOverview(NamedTuple):
    """A short form of the table of `summarize_elements`, which `posterior_overview` returns.

    Attributes:
        listed: one row for each scalar, and for each element of the arrays that have at most
            `max_length` elements and do not belong to a penalized term.
        arrays: one row for each other array, with its `size`, the lowest and the highest posterior
            mean of its elements, their highest R-hat and their lowest ESS.
    """

    listed: pd.DataFrame
    arrays: pd.DataFrame


def parameter_elements(draws: RegressionDraws) -> dict[str, ParameterElements]:
    """Return the elements of each parameter, by the parameter's name."""
    # This maps a parameter's name and an axis, counted after those of the chain and the draw, to
    # the labels along that axis, such as the names of stations. Positions along an axis without
    # labels are numbered from 0.
    labels: dict[tuple[str, int], Sequence[object]] = {
        (name, 0): axis_labels for name, (_, axis_labels) in draws.dimensions().items()
    }
    if isinstance(draws, ProgramDraws):
        for name, axes in draws.labelled_axes().items():
            labels |= {(name, axis): axis_labels for axis, (_, axis_labels) in axes.items()}
    # A block is the set of design matrix columns of a penalized term, and has the same name as the
    # parameter that holds its coefficients.
    penalized = {block.name for block in draws.design.layout.blocks}
    parameters = {}
    for name, values in draws.variables().items():
        texts = [
            map(format_label, labels.get((name, axis), range(length)))
            for axis, length in enumerate(values.shape[2:])
        ]
        names = [
            f"{name}[{', '.join(index)}]" if index else name for index in itertools.product(*texts)
        ]
        flat = np.asarray(values, dtype=float).reshape(*draws.sample_shape, len(names))
        if names:
            parameters[name] = ParameterElements(names, flat, name in penalized)
    return parameters


def summarize_elements(
    parameters: Sequence[ParameterElements], level: float, has_chains: bool
) -> pd.DataFrame:
    """Return the mean, the sd, a credible interval and the diagnostics of each element.

    Args:
        parameters: the parameters, whose elements become the rows in the same order.
        level: the probability of the central interval from `lower` to `upper`.
        has_chains: whether the draws come from Markov chains. Only then does the table have
            `r_hat`, `ess_bulk` and `ess_tail`. They are NaN for an element that is constant.
    """
    names = [name for parameter in parameters for name in parameter.names]
    arrays = [parameter.draws for parameter in parameters]
    draws = np.concatenate(arrays, axis=-1) if arrays else np.empty((2, 2, 0))
    # A value that the user's NumPyro function computes can be infinite, which gives NaN here.
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
        varies = np.ptp(draws, axis=(0, 1)) > _ROUNDING_ERROR * np.abs(mean)
    table = pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, names)
    if has_chains:
        diagnostics = np.full((3, len(names)), math.nan)
        if varies.any():
            varying = draws[..., varies]
            diagnostics[:, varies] = [*diagnose_chains(varying), tail_effective_size(varying)]
        table[["r_hat", "ess_bulk", "ess_tail"]] = diagnostics.T
    return table


def posterior_overview(
    draws: RegressionDraws, level: float, has_chains: bool, max_length: int
) -> PosteriorOverview:
    """Summarize the posterior, with a single row for each penalized term and each long array.

    An array is long if it has more than `max_length` elements. `summarize_elements` describes the
    other arguments.
    """
    parameters = parameter_elements(draws)
    listed = [parameter for parameter in parameters.values() if parameter.is_listed(max_length)]
    arrays = {}
    for name, parameter in parameters.items():
        if parameter.is_listed(max_length):
            continue
        table = summarize_elements([parameter], level, has_chains)
        means = table["mean"]
        arrays[name] = {"size": len(table), "min_mean": means.min(), "max_mean": means.max()}
        if has_chains:
            arrays[name] |= {"r_hat": table["r_hat"].max(), **table[["ess_bulk", "ess_tail"]].min()}
    return PosteriorOverview(
        summarize_elements(listed, level, has_chains), pd.DataFrame.from_dict(arrays, "index")
    )


def format_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Convert the numbers in a table of posterior summaries to text, and NaN to an empty string."""
    columns = {
        name: column.map(_NUMBER_FORMATS.get(str(name), "{:.5g}").format).where(column.notna(), "")
        for name, column in table.items()
    }
    return pd.DataFrame(columns)

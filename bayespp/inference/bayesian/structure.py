"""The named tuples that describe a Bayesian distributional regression.

The regression has one *linear predictor* for each parameter of the response distribution: the
location, the log scale and any shape parameters. The coefficients of all linear predictors form one
vector, with one entry per column of the design matrix. Each row of that matrix is one observation.
A *block* is the set of penalized columns of one term, such as a spline or a random effect. Their
coefficients share a prior standard deviation (sd), which is itself a parameter. The other columns
are *unpenalized*.

Computation uses *standardized coefficients*, which do not depend on the units of the data. The
unpenalized columns are orthonormalized, and the columns of the location are multiplied by the size
of a typical residual. The *original coefficients* are those of the design matrix before these
changes, and are the ones that users see. A block's sd likewise has a standardized and an original
value. A `UserPrior` is a prior distribution that the user has specified in place of the default
one.

The description is divided between two tuples. `RegressionStructure` is hashable, and JAX compiles
code for each value of it. `RegressionArrays` holds the numbers. The same compiled code can
therefore fit a regression to the data of different weather stations.

`padded_length` rounds a length up to one of a few sizes. `pad` extends the first axis of an array
with a given value, or else with copies of its first row.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from bayespp.compiled import pad, padded_length
from bayespp.families.base import Family
from bayespp.formula.matrix import DesignMatrix, MatrixPart
from bayespp.inference.bayesian.priors import UserPrior
from bayespp.inference.penalized.dependent_priors import CorrelatedPrior, DependentPrior
from bayespp.inference.programs.sampling import EffectWhitening
from bayespp.inference.programs.user_function import UserFunction

_MAX_ROWS_TO_PAD = 8192  # With more rows, the padding would cost more time than compiling again.


class BlockPrior(NamedTuple):
    """The prior of the coefficients of one block, which are normal with mean zero.

    Attributes:
        name: the name of the term, such as "random(station)" for a random intercept per station.
        kind: "normal" if all the coefficients have the same sd, "field" for a spatial Gaussian
            process, whose sds depend on its range (the distance over which its correlation decays),
            or "horseshoe" for the regularized horseshoe prior.
        columns: the indices of the block's columns.
        in_location: whether the block belongs to the linear predictor of the location.
        sd: the user's prior for the block's sd, or None for the default prior.
        range: the user's prior for the range of a spatial Gaussian process, or None.
    """

    name: str
    kind: Literal["normal", "field", "horseshoe"]
    columns: range
    in_location: bool
    sd: UserPrior | None
    range: UserPrior | None


class DependentTerm(NamedTuple):
    """A term whose coefficients are not independent under their prior.

    It is a random walk (`walk`), an autoregression (`ar`), or correlated random effects. For
    example, `(1 + x | station)` gives each station an intercept and a slope of x, in two blocks.

    Attributes:
        prior: the term's blocks, and the form of their joint prior.
        dependence_prior: the user's prior for the correlation matrix or for the timescale over
            which an autoregression's correlation decays, or None.
        is_uncentred: whether the sampled sds and correlations are those of the effects at x = 0,
            instead of at the mean of x. That is so if the user has given any of them a prior.
        effects: the position of each of the term's blocks among the coefficients of one category,
            such as a station, or of one time. The Hessian of the log-likelihood is stored in two
            parts: one small matrix for each category or time of a single variable, and a dense
            matrix for all other coefficients. For a term in the dense part, this is None.
    """

    prior: DependentPrior
    dependence_prior: UserPrior | None
    is_uncentred: bool
    effects: tuple[int, ...] | None

    @property
    def site(self) -> str:
        """Return the name in NumPyro of the term's correlation matrix or timescale.

        A random walk has neither, so no sampled parameter has the name that it returns.
        """
        parameter = "cor" if isinstance(self.prior, CorrelatedPrior) else "timescale"
        return f"{parameter}({self.prior.name})"


class MonotoneSplines(NamedTuple):
    """The arrays that make splines monotone. Both have the shape (differences, columns).

    Attributes:
        differences: the matrix that maps the standardized coefficients to the differences between
            neighbouring B-spline coefficients, which must not be negative. Their signs are reversed
            for a decreasing spline.
        shifts: the change in the standardized coefficients that raises one difference by 1, and
            changes no other difference and no other term.
    """

    differences: np.ndarray
    shifts: np.ndarray


class CoefficientPrior(NamedTuple):
    """A prior that the user has given to one unpenalized coefficient.

    Attributes:
        name: the name of the coefficient.
        column: the index of its column.
        prior: the prior, which applies to the original coefficient.
    """

    name: str
    column: int
    prior: UserPrior


class RegressionStructure(NamedTuple):
    """The properties of a regression that determine its compiled code.

    Attributes:
        family: the parametric family of distributions for the response.
        column_count: the number of columns, and so of coefficients.
        constant_shapes: the number of shape parameters that are the same for all rows. They are
            the last linear predictors, and each has a single column, at the end of the matrix.
        unpenalized_columns: the indices of the unpenalized columns, in increasing order.
        blocks: the prior of each block.
        coefficient_priors: the priors that the user has given to coefficients.
        user_function: a NumPyro function that the user has written to extend the regression, or
            None. It takes the linear predictors of the location and the log scale, and returns
            modified ones or a distribution of the response.
        dependent_terms: the terms whose coefficients are not independent under their prior.
        error_column_count: the number of further columns, after all others, that model errors which
            are correlated between the rows of one day, or of consecutive days. They count in
            `column_count`, and have standard normal priors.
    """

    family: Family
    column_count: int
    constant_shapes: int
    unpenalized_columns: tuple[int, ...]
    blocks: tuple[BlockPrior, ...]
    coefficient_priors: tuple[CoefficientPrior, ...]
    user_function: UserFunction | None
    dependent_terms: tuple[DependentTerm, ...] = ()
    error_column_count: int = 0

    @property
    def user_prior_columns(self) -> np.ndarray:
        """Return the indices of the columns in `coefficient_priors`."""
        return np.array([coefficient.column for coefficient in self.coefficient_priors], dtype=int)

    @property
    def default_prior_columns(self) -> np.ndarray:
        """Return the indices of the columns that are not in `coefficient_priors`.

        Their standardized coefficients have normal priors.
        """
        return np.delete(np.arange(self.column_count), self.user_prior_columns)


class FieldSpectrum(NamedTuple):
    """The dependence of a spatial term's prior sds on its correlation range.

    A spatial term is a Gaussian process (a random *field*), and its range is the distance over
    which its correlation decays. The term's columns are the eigenvectors of its covariance at the
    *reference range*, a point estimate of the range that is made before sampling. The prior sds of
    their coefficients are called the *spectrum*. At another range, the eigenvectors stay the same,
    and each of these sds is multiplied by a factor.

    Attributes:
        log_prior_median: the logarithm of the median of the default prior of the range.
        log_reference_range: the logarithm of the reference range, at which every factor is 1.
        chebyshev: the coefficients of a Chebyshev series in the log range that gives the logarithm
            of each factor, of shape (degree + 1, the term's columns).
    """

    log_prior_median: float
    log_reference_range: float
    chebyshev: np.ndarray


class RegressionArrays(NamedTuple):
    """The data of a regression, and the numbers that define its default priors.

    Attributes:
        matrix: the design matrix for the standardized coefficients. A *part* (`MatrixPart`) is a
            set of its columns that is stored together, and `matrix.parts` holds a tuple of parts
            for each linear predictor. `matrix.offsets` are fixed amounts that are added to the
            linear predictors, of shape (linear predictors, rows).
        y: the observations, of shape (rows,).
        weights: the weight of each row in the log-likelihood, of shape (rows,). The rows that
            `padded` adds have a weight of zero.
        columns: the input variables that `RegressionStructure.user_function` reads, each of shape
            (rows,). They are not columns of the design matrix.
        residual_scale: the size of a typical residual, as a scalar array.
        basis: the matrix that converts the unpenalized coefficients from standardized to original,
            of shape (unpenalized columns, unpenalized columns).
        factor: the multiplier that converts each penalized coefficient from standardized to
            original, of shape (columns,).
        prior_mean: the default prior mean of each standardized coefficient, of shape (columns,).
        prior_sd: the default prior sd of each standardized coefficient, of shape (columns,). The
            entries of penalized columns are not used, because their sds are sampled.
        sd_unit: the multiplier that converts each block's sd from standardized to original units,
            of shape (blocks,).
        spectra: the `FieldSpectrum` of each spatial term, keyed by the name of its block.
        uncentring: for each term such as `(1 + x | station)`, the matrix that maps its effects at
            the mean of x to those at x = 0, of shape (its blocks, its blocks).
        monotone: the arrays for any monotone splines, or None.
        location_sd_scale: a multiplier of the scale of the default prior of a block's sd, as a
            scalar array. It applies only to the blocks in the linear predictor of the location.
        effect_whitening: the constants of a change of variables that makes the random effects and
            random walks of `user_function` easier to sample, or None. `padded` does not extend its
            arrays.
    """

    matrix: DesignMatrix
    y: np.ndarray
    weights: np.ndarray
    columns: Mapping[str, np.ndarray]
    residual_scale: np.ndarray
    basis: np.ndarray
    factor: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    sd_unit: np.ndarray
    spectra: Mapping[str, FieldSpectrum]
    uncentring: Mapping[str, np.ndarray]
    monotone: MonotoneSplines | None
    location_sd_scale: np.ndarray = np.ones(())
    effect_whitening: EffectWhitening | None = None

    def padded(self) -> "RegressionArrays":
        """Add rows of zero weight, so that data sets of similar length share compiled code.

        The added rows are copies of the first row, so their likelihood is well defined. Data with
        more than `_MAX_ROWS_TO_PAD` rows is returned unchanged.
        """
        if len(self.y) > _MAX_ROWS_TO_PAD:
            return self
        length = padded_length(len(self.y))
        parts = tuple(
            tuple(_pad_part(part, length) for part in predictor_parts)
            for predictor_parts in self.matrix.parts
        )
        return self._replace(
            matrix=DesignMatrix(parts, pad(self.matrix.offsets.T, length).T),
            y=pad(self.y, length),
            weights=pad(self.weights, length, fill=0.0),
            columns={name: pad(values, length) for name, values in self.columns.items()},
        )


def _pad_part(part: MatrixPart, length: int) -> MatrixPart:
    """Pad the columns of the design matrix that `part` stores to `length` rows.

    `part.columns` holds the indices of these columns in the whole matrix. Repeated rows are stored
    only once, so row i of the part is `part.basis[part.key[i]] * part.multiplier[i]`. This `basis`
    is unrelated to that of `RegressionArrays`, and holds the `key_count` distinct rows. A `key` of
    None means that `basis` has one row per row of the data. A `basis` of None is the identity
    matrix, and a `multiplier` of None is 1. The number of distinct rows depends on the data too, so
    it is also padded.
    """
    stored_rows = length if part.key is None else padded_length(part.key_count)
    return MatrixPart(
        part.columns,
        basis=None if part.basis is None else pad(part.basis, stored_rows),
        key=None if part.key is None else pad(part.key, length),
        multiplier=None if part.multiplier is None else pad(part.multiplier, length),
    )

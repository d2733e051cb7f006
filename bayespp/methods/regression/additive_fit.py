"""What the fits of EMOS and Program share, however they were estimated."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayespp.engine.abilities import HasCoefficientBands
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError
from bayespp.formula.basis import EffectPoints
from bayespp.formula.design import FormulaDesign, LinearFunctions, SmoothBlock
from bayespp.formula.matrix import MatrixPart, single_predictor_matrix
from bayespp.formula.smooth_terms import SmoothTerm
from bayespp.formula.spatial import MaternBasis
from bayespp.formula.splines import SplineBasis, TensorBasis
from bayespp.io.storage.records import State
from bayespp.methods.regression.additive import Additive
from bayespp.methods.regression.checks import Trial, posterior_of
from bayespp.methods.regression.sampled import Sampled, by_sds
from bayespp.runtime import public_call
from bayespp.table.arguments import probability, whole_number

if TYPE_CHECKING:
    from xarray import DataTree

MOST_KEPT_ROWS = 100_000  # by a fit that is not sampled


class Optimum(NamedTuple):
    """How the search for the estimate went."""

    log_likelihood: float
    converged: bool
    iterations: int
    rescued: bool  # the data alone had no finite optimum
    aliased: tuple[str, ...]  # the collinear terms


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdditiveFit(Fit, HasCoefficientBands):
    model: Additive
    design: FormulaDesign
    theta: np.ndarray  # every column's coefficient, then the constant shapes' predictors
    optimum: Optimum
    smooth_sd: np.ndarray = field(default_factory=lambda: np.empty(0))  # (blocks,)
    smooth_freedom: np.ndarray = field(default_factory=lambda: np.empty(0))
    training: pd.DataFrame | None = None  # the columns and rows that were used

    @property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of the linear coefficients and of the family's shapes."""

    @property
    @abstractmethod
    def _sampled(self) -> Sampled: ...

    @property
    def _statistics(self) -> Mapping[str, np.ndarray]:
        return {}

    @abstractmethod
    def _quantiles(self, linear: LinearFunctions, levels: list[float]) -> np.ndarray:
        """Of the functions' uncertainty, of shape (levels, rows)."""

    @abstractmethod
    def _verdict(self) -> str:
        """How it was estimated, and how that went."""

    @property
    def log_likelihood(self) -> float:
        """At the optimum, of the response as the formula transforms it."""
        return self.optimum.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the optimum was reached; for NUTS, the chains agree and none diverged."""
        return self.optimum.converged

    @property
    def smooths(self) -> pd.DataFrame:
        """Each penalised term's `sd` and `effective_df`; a field's `range_km` and `height` too."""
        blocks = self.design.layout.blocks
        columns = {"sd": self.smooth_sd, "effective_df": self.smooth_freedom}
        table = pd.DataFrame(columns, [block.name for block in blocks])
        for block in blocks:
            if isinstance(own := block.basis, MaternBasis):
                distance = self._range(block, own)
                table.loc[block.name, "range_km"] = distance
                if np.isfinite(own.height):
                    table.loc[block.name, "height"] = own.height * distance / own.distance
        return table

    def _range(self, block: SmoothBlock, field: MaternBasis) -> float:
        return field.distance

    @cached_property
    def posterior(self) -> "DataTree":
        """The ArviZ object, with log-likelihood and predictive draws in the response's own units.

        It is an InferenceData before ArviZ 1. For a fit by optimisation, the draws come from
        Laplace's approximation.
        """
        with public_call():
            return posterior_of(self.model, self._sampled, self._statistics, self.training)

    def loo_pit(self, seed: int = 0) -> np.ndarray:
        """Give each training row's PIT under the posterior that leaves it out.

        On a point mass, such as a dry day, it is drawn uniformly over the jump, which ArviZ's
        own `loo_pit` does not do.

        Args:
            seed: for those draws.

        Returns:
            One value for each row that was used, in their order. They are uniform if the model
            is calibrated.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("sqrt(rain) ~ sqrt(ens_mean)", family="censored_normal")
            >>> round(float(model.fit(bpp.simulate.rain(days=300)).loo_pit().mean()), 1)
            0.5
        """
        with public_call():
            return self._trial.affordable().loo_pit(seed)

    @property
    def _trial(self) -> Trial:
        if self.training is None:
            raise SpecError(
                "This needs the training rows, which a fit by optimisation keeps only without "
                f'`by`, and up to {MOST_KEPT_ROWS:,}. Fit them alone, or with `method="mcmc"`.'
            )
        return Trial(self.model, self._sampled, self.training)

    def effects(self, level: float = 0.95, points: int = 100) -> dict[str, pd.DataFrame]:
        """Trace each penalised term over its variables, its levels, its sites or its columns.

        With a numeric `by`, the effect is the change in that variable's coefficient.

        Args:
            level: the probability of the band.
            points: at how many values a smooth function is evaluated; for a tensor, at most 40
                along each side.

        Returns:
            For each term, a table of its `estimate`, `lower` and `upper`.

        Example:
            >>> import bayespp as bpp
            >>> data = bpp.simulate.temperature(stations=3, days=50)
            >>> effects = bpp.EMOS("obs ~ ens_mean + random(station)").fit(data).effects()
            >>> list(effects["random(station)"].index)
            ['S01', 'S02', 'S03']
        """
        level = probability(level, "level")
        points = whole_number(points, "points")
        return {
            block.name: self._band(
                block,
                block.basis.effect_points(block.term, points),
                level,
                self._margins(block, points),
            )
            for block in self.design.layout.blocks
        }

    def _margins(self, block: SmoothBlock, points: int) -> list[MatrixPart]:
        """A tensor is shown whole, with the curves of its two variables."""
        if not isinstance(block.basis, TensorBasis):
            return []
        grid = block.basis.grid(block.term, points).to_numpy()
        return [
            own.to_design_columns(
                MatrixPart.from_basis(
                    own.basis.evaluate(own.term, positions * _cycles(margin, own.term))
                )
            )
            for margin, positions in zip(block.term.margins, grid.T, strict=True)
            for own in self.design.layout.blocks
            if isinstance(own.basis, SplineBasis) and own.term.is_same_effect(margin)
            if (own.predictor, own.by_level) == (block.predictor, block.by_level)
        ]

    def _band(
        self,
        block: SmoothBlock,
        traced: EffectPoints,
        level: float,
        more: Sequence[MatrixPart] = (),
    ) -> pd.DataFrame:
        """Of a block's effect, for one unit of any `by` variable."""
        rows = len(traced.index)
        is_own = np.array([own is block for own in self.design.layout.blocks])
        matrix = single_predictor_matrix([block.to_design_columns(traced.part), *more], rows)
        linear = LinearFunctions(
            matrix, np.outer(np.broadcast_to(traced.unseen_loadings, rows), is_own)
        )
        lower, upper = self._quantiles(linear, [(1 - level) / 2, (1 + level) / 2])
        band = {"estimate": linear.matrix.predictor(0, self.theta), "lower": lower, "upper": upper}
        return pd.DataFrame(band, traced.index) / block.basis.by_sd

    def _coefficients(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._by_coefficient(table, lambda linear: linear.matrix.predictor(0, self.theta))

    def _coefficient_quantiles(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        return self._by_coefficient(table, lambda linear: self._quantiles(linear, [level])[0])

    def _by_coefficient(
        self, table: pd.DataFrame, values_of: Callable[[LinearFunctions], np.ndarray]
    ) -> pd.DataFrame:
        names = self.design.layout.names
        columns = {name: values_of(self.design.varying_coefficient(name, table)) for name in names}
        return pd.DataFrame(columns, pd.RangeIndex(len(table)))

    @property
    def _has_coefficient_paths(self) -> bool:
        return any(block.term.kind == "cyclic" for block in self.design.layout.blocks)

    def state(self) -> State:
        # Files hold the sds of the coefficients themselves, which are for a scaled `by`.
        return {
            "design": self.design.state(),
            "optimum": self.optimum._asdict(),
            "theta": self.theta,
            "smooth_sd": self.smooth_sd * by_sds(self.design),
            "smooth_freedom": self.smooth_freedom,
            **({} if self.training is None else {"training": self.training}),
        }

    @classmethod
    def _restored_fields(cls, state: State) -> dict[str, Any]:
        design = FormulaDesign.restore(state["design"])
        return {
            "design": design,
            "optimum": Optimum(**state["optimum"]),
            "theta": state["theta"],
            "smooth_sd": state["smooth_sd"] / by_sds(design),
            "smooth_freedom": state["smooth_freedom"],
            "training": state.get("training"),
        }

    def details(self) -> list[str]:
        lines = [
            table.to_string(float_format=form.format, na_rep="")
            for table, form in [(self.parameters, "{:.5g}"), (self.smooths, "{:.3g}")]
            if len(table)
        ]
        return [*lines, self._verdict()]


def _cycles(margin: SmoothTerm, curve: SmoothTerm) -> float:
    """How many of the curve's periods pass in one of the margin's."""
    return margin.period / curve.period if margin.period and curve.period else 1.0

"""A user's NumPyro function as a model."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fields import Count, Names, Range
from bayespp.engine.fit import Fit
from bayespp.engine.functions import Function, name_of_function, resolve_function
from bayespp.engine.requirements import Requirements
from bayespp.errors import SpecError, format_list
from bayespp.io.storage.records import State
from bayespp.methods.regression.base import Usable
from bayespp.methods.regression.program_fit import ProgramFit
from bayespp.methods.regression.program_inputs import Coding, ProgramSampled
from bayespp.methods.regression.with_priors import WithPriors
from bayespp.table.columns import find_column

if TYPE_CHECKING:
    from bayespp.inference.bayesian.posterior import PosteriorData, PosteriorStructure
    from bayespp.inference.bayesian.user_function import UserFunction
    from bayespp.methods.regression.bayesian import Problem

_WARMUP_FOR_EACH_PARAMETER = 12  # with less, a dense mass matrix is mostly noise


@dataclass(frozen=True)
class Program(WithPriors):
    """A regression that a NumPyro function of yours extends or replaces.

    The function gets `(x, location, log_scale)`: the `columns` by name, and the formula's two
    predictors. It samples its own parameters, and returns the two predictors that count. Each
    row's must depend on that row alone. bayespp adds the likelihood.

    Args:
        function: the function. In a spec it is its name: see `functions` of `from_spec`.
        formula: as for `EMOS`. A response alone, such as "obs", passes zeros.
        columns: what `x` holds. Numbers are floats, and times days since 1970. Text arrives as
            integer codes that training fixed, and `x.levels[name]` counts them.
        method: "mcmc" for NUTS, or "vi" for variational inference with a normal approximation.
        steps: for "vi", how many steps Adam takes. The fit keeps `chains` × `draws` draws.

    Example:
        >>> import bayespp as bpp, numpyro, numpyro.distributions as dist
        >>> def with_a_jump(x, location, log_scale):
        ...     jump = numpyro.sample("jump", dist.Normal(0, 2))
        ...     return location + jump * x["upgraded"], log_scale
        >>> model = bpp.Program(with_a_jump, "obs ~ ens_mean", columns=["upgraded"])
        >>> model.to_spec()["function"]
        'with_a_jump'
    """

    kind = "program"

    function: Function | str
    formula: str
    _: KW_ONLY
    columns: Names = ()
    method: Literal["mcmc", "vi"] = "mcmc"
    warmup: Count = 500
    steps: Annotated[int, Range(100, 10**7)] = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "function", resolve_function(self.function))
        if find_column(self.columns, self.response_column):
            raise SpecError(
                f"`{self.response_column}` is the response, so the function must not see it. Take "
                "it out of `columns`; bayespp adds the likelihood."
            )

    @property
    def _title(self) -> str:
        return f"{name_of_function(self.function)}, {super()._title}"

    def _declare_requirements(self) -> Requirements:
        return replace(
            super()._declare_requirements(),
            uses_mcmc=True,
            functions={"function": resolve_function(self.function)},
        )

    def _reserved(self, table: pd.DataFrame) -> list[str]:
        return [*super()._reserved(table), *self.columns]

    def _regressors(self, table: pd.DataFrame) -> list[str]:
        return list(dict.fromkeys([*super()._regressors(table), *self.columns]))

    def _extension(self, coding: Coding, table: pd.DataFrame) -> "UserFunction":
        from bayespp.inference.bayesian.user_function import UserFunction  # NumPyro is slow to load

        return UserFunction.from_callable(
            resolve_function(self.function), coding.counts, coding.arrays(table[:1])
        )

    def _problem(self, usable: Usable, coding: Coding, extension: "UserFunction") -> "Problem":
        from bayespp.methods.regression.bayesian import Problem

        problem = Problem.of(self, usable, extension, coding.arrays(usable.table))
        ours = {
            *usable.design.layout.names,
            *self._family.shape_names,
            self.response_column,
            "standardised",
        }
        if taken := ours.intersection(extension.recorded_sites):
            raise SpecError(
                f"The formula or the family already has {format_list(taken)}. Rename the function's."
            )
        if not extension.latent_sites and not problem.structure.column_count:
            raise SpecError(
                "Neither the function nor the formula has a parameter, so there is nothing to fit."
            )
        eta = problem.arrays.matrix.predictors(problem.mode.fit.solution.theta)
        extension.check_on_data(problem.arrays.columns, eta[:2])
        return problem

    def _prior(self, usable: Usable, draws: int) -> ProgramSampled:
        coding = Coding.learn(self.columns, usable.table)
        extension = self._extension(coding, usable.table)
        sampled = self._problem(usable, coding, extension).prior(draws)
        return ProgramSampled(**vars(sampled), extension=extension, coding=coding)

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        from bayespp.inference.bayesian.variational import standardize_posterior

        usable = self._usable(table)
        coding = Coding.learn(self.columns, usable.table)
        extension = self._extension(coding, usable.table)
        problem = self._problem(usable, coding, extension)
        target, posterior = problem.posterior()
        posterior = standardize_posterior(target, posterior)
        if self.method == "vi":
            fields = self._approximated(problem, target, posterior)
        else:
            dense_mass = len(posterior.origin) * _WARMUP_FOR_EACH_PARAMETER <= self.warmup
            fields = problem.by_nuts(target, posterior, dense_mass)
        fit = ProgramFit(
            **fields,
            training=self._rows_to_keep(usable, context, self.columns),
            extension=extension,
            coding=coding,
        )
        return replace(fit, probe=fit._probed())

    def _approximated(
        self, problem: "Problem", target: "PosteriorStructure", posterior: "PosteriorData"
    ) -> dict[str, Any]:
        from bayespp.inference.bayesian.variational import fit_variational

        found = fit_variational(target, posterior, self.steps, self.chains * self.draws, self.seed)
        sites = {
            n: own.reshape(self.chains, self.draws, *own.shape[1:])
            for n, own in found.sites.items()
        }
        return problem.fields(problem.sampled(sites), found.has_converged) | {
            "sample_stats": {},
            "worst_r_hat": math.nan,
            "least_effective": math.nan,
            "approximation": {"pareto_k": found.pareto_k, "efficiency": found.efficiency},
        }

    def restore(self, state: State) -> Fit:
        coding = Coding(**state["coding"])
        fit = ProgramFit(
            model=self,
            **ProgramFit._restored_fields(state),
            extension=self._extension(coding, state["training"]),
            coding=coding,
            approximation=state["approximation"],
            probe=state["probe"],
        )
        fit._check_function(name_of_function(self.function))
        return fit

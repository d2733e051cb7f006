"""What a model with priors offers before it is fitted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.training import make_training_set
from bayespp.errors import SpecError
from bayespp.io.read import Source
from bayespp.methods.regression.additive import Additive
from bayespp.methods.regression.base import Usable
from bayespp.methods.regression.checks import prior_of
from bayespp.methods.regression.sampled import Sampled
from bayespp.runtime import public_call
from bayespp.table.arguments import whole_number
from bayespp.table.labels import group_rows

if TYPE_CHECKING:
    from xarray import DataTree


@dataclass(frozen=True)
class WithPriors(Additive):
    """It stands apart from `Additive` because it needs the sampler, which needs that."""

    def prior_predictive(self, data: Source, draws: int = 500) -> "DataTree":
        """Simulate the response from the priors alone.

        Args:
            data: the training table, of one group. Its observations set the default priors' scale.
            draws: how many tables are simulated.

        Returns:
            An ArviZ object with the groups `prior`, `prior_predictive` and `observed_data`, for
            the complete rows in their order. `bayespp.plots.predictive_check` draws it.

        Example:
            >>> import bayespp as bpp
            >>> model = bpp.EMOS("obs ~ ens_mean", method="mcmc")
            >>> prior = model.prior_predictive(bpp.simulate.temperature(days=50), draws=100)
            >>> prior["prior_predictive"]["obs"].shape
            (1, 100, 50)
        """
        with public_call():
            model, usable = self._usable_in(data)
            if len(group_rows(usable.table, model.by or ())) > 1:
                raise SpecError("Each group has priors on its own scale. Give the rows of one.")
            return prior_of(
                model, model._prior(usable, whole_number(draws, "draws", 2)), usable.table
            )

    def _usable_in(self, data: Source) -> tuple[Self, Usable]:
        model, table, _ = make_training_set(self, data)
        return model, model._usable(add_member_statistics(model, table))

    def _prior(self, usable: Usable, draws: int) -> Sampled:
        from bayespp.methods.regression.bayesian import Problem  # NumPyro is slow to load

        return Problem.of(self, usable).prior(draws)

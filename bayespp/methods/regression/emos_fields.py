"""The fields of EMOS, apart from it so that its fits can name their model's type."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from bayespp.engine.fields import Count, Range
from bayespp.errors import SpecError
from bayespp.inference.priors import parse_prior, prior_text
from bayespp.methods.regression.base import Regression


@dataclass(frozen=True)
class EMOSFields(Regression):
    """A regression with any terms, and the way to estimate it.

    Args:
        formula: `response ~ location terms | log-scale terms`. Terms may be `spline(x)`,
            `cyclic(valid_time)` or `random(station)` too.
        method: "ml" for maximum likelihood, "crps" for minimum CRPS, or "mcmc" for NUTS.
        priors: for NUTS, by parameter name: text such as "normal(1, 0.2)", or a NumPyro
            distribution.
        chains: for NUTS, how many chains run.
        draws: how many draws each chain keeps.
        warmup: how many steps each takes before that.
        target_accept: NUTS's acceptance rate. Higher takes smaller steps.
    """

    _takes_smooths = True

    formula: str
    _: KW_ONLY
    method: Literal["ml", "crps", "mcmc"] = "ml"
    priors: Mapping[str, str] | None = None
    chains: Count = 4
    draws: Annotated[int, Range(10, 10**6)] = 1000
    warmup: Count = 300
    target_accept: Annotated[float, Range(0.5, 0.9999)] = 0.9

    def __post_init__(self) -> None:
        if isinstance(self.priors, Mapping):
            object.__setattr__(self, "priors", {k: prior_text(v) for k, v in self.priors.items()})
        super().__post_init__()
        if self.priors and self.method != "mcmc":
            raise SpecError('`priors` need `method="mcmc"`.')
        for target, text in (self.priors or {}).items():
            parse_prior(target, text)

"""Calibrated probability forecasts from raw weather-model output.

Names load on first use, so that `bayespp --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayespp.errors import (
    BayesppError,
    BayesppWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    GroupWarning,
    ModelFileError,
    SpecError,
)
from bayespp.version import __version__

if TYPE_CHECKING:
    from bayespp import plots, simulate, verify
    from bayespp.families.registry import add_family
    from bayespp.forecast.forecast import Forecast
    from bayespp.forecast.scenarios import copula_coupling, schaake_shuffle
    from bayespp.io.read import read
    from bayespp.methods.adaptive.adaptive import Adaptive
    from bayespp.methods.adaptive.sliding_window import SlidingWindow
    from bayespp.methods.base import Fit, Model, load
    from bayespp.methods.blend.blend import Blend
    from bayespp.methods.combination import Combination
    from bayespp.methods.forests.forest import DistributionalForest, MOSForest
    from bayespp.methods.forests.quantile_forest import QuantileForest
    from bayespp.methods.forests.tree import DistributionalTree, MOSTree
    from bayespp.methods.references import Climatology, RawEnsemble
    from bayespp.methods.regression.boosting import Boosting
    from bayespp.methods.regression.emos import EMOS
    from bayespp.methods.spec import from_spec
    from bayespp.verify.validation import compare

_HOMES = {
    "Adaptive": "methods.adaptive.adaptive",
    "Blend": "methods.blend.blend",
    "Boosting": "methods.regression.boosting",
    "Climatology": "methods.references",
    "Combination": "methods.combination",
    "DistributionalForest": "methods.forests.forest",
    "DistributionalTree": "methods.forests.tree",
    "EMOS": "methods.regression.emos",
    "Fit": "methods.base",
    "Forecast": "forecast.forecast",
    "MOSForest": "methods.forests.forest",
    "MOSTree": "methods.forests.tree",
    "Model": "methods.base",
    "QuantileForest": "methods.forests.quantile_forest",
    "RawEnsemble": "methods.references",
    "SlidingWindow": "methods.adaptive.sliding_window",
    "add_family": "families.registry",
    "compare": "verify.validation",
    "copula_coupling": "forecast.scenarios",
    "from_spec": "methods.spec",
    "load": "methods.base",
    "read": "io.read",
    "schaake_shuffle": "forecast.scenarios",
}

__all__ = [
    "EMOS", "Adaptive", "BayesppError", "BayesppWarning", "Blend", "Boosting", "Climatology",
    "Combination", "ConvergenceWarning", "DataError", "DataWarning", "DistributionalForest",
    "DistributionalTree", "Fit", "Forecast", "GroupWarning", "MOSForest", "MOSTree", "Model",
    "ModelFileError", "QuantileForest", "RawEnsemble", "SlidingWindow", "SpecError",
    "__version__", "add_family", "compare", "copula_coupling", "from_spec", "load", "plots",
    "read", "schaake_shuffle", "simulate", "verify",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"bayespp.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"bayespp.{name}")
    raise AttributeError(f"module 'bayespp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

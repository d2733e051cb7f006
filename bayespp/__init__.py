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
    from bayespp.data.read import read
    from bayespp.families.registry import add_family
    from bayespp.forecast.forecast import Forecast
    from bayespp.forecast.scenarios import copula_coupling, schaake_shuffle
    from bayespp.methods.adaptive import Adaptive
    from bayespp.methods.base import Fit, Model, load
    from bayespp.methods.blend import Blend
    from bayespp.methods.boosting import Boosting
    from bayespp.methods.combination import Combination
    from bayespp.methods.emos import EMOS
    from bayespp.methods.forest import DistributionalForest, MOSForest
    from bayespp.methods.quantile_forest import QuantileForest
    from bayespp.methods.references import Climatology, RawEnsemble
    from bayespp.methods.sliding_window import SlidingWindow
    from bayespp.methods.spec import from_spec
    from bayespp.methods.tree import DistributionalTree, MOSTree
    from bayespp.verify.validation import compare

_HOMES = {
    "Adaptive": "methods.adaptive",
    "Blend": "methods.blend",
    "Boosting": "methods.boosting",
    "Climatology": "methods.references",
    "Combination": "methods.combination",
    "DistributionalForest": "methods.forest",
    "DistributionalTree": "methods.tree",
    "EMOS": "methods.emos",
    "Fit": "methods.base",
    "Forecast": "forecast.forecast",
    "MOSForest": "methods.forest",
    "MOSTree": "methods.tree",
    "Model": "methods.base",
    "QuantileForest": "methods.quantile_forest",
    "RawEnsemble": "methods.references",
    "SlidingWindow": "methods.sliding_window",
    "add_family": "families.registry",
    "compare": "verify.validation",
    "copula_coupling": "forecast.scenarios",
    "from_spec": "methods.spec",
    "load": "methods.base",
    "read": "data.read",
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

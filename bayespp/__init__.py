"""Calibrated probability forecasts from raw weather-model output.

Names load on first use, so that `bayespp --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from bayespp import plots, simulate, testing, verify
    from bayespp.cache import keep_compiled
    from bayespp.families.registry import add_family
    from bayespp.forecast.forecast import Forecast
    from bayespp.io.read import read
    from bayespp.methods.catalogue import (
        EMOS,
        Adaptive,
        Anomalies,
        Auto,
        Blend,
        BoostedQuantiles,
        Boosting,
        Climatology,
        Combination,
        Context,
        DistributionalForest,
        DistributionalTree,
        Fit,
        Model,
        MOSForest,
        MOSTree,
        Network,
        Program,
        QuantileForest,
        RawEnsemble,
        SlidingWindow,
        from_spec,
        load,
    )
    from bayespp.scenarios import copula_coupling, schaake_shuffle
    from bayespp.table.columns import numbers
    from bayespp.verify.overview import check
    from bayespp.verify.validation import compare
    from bayespp.version import __version__

_MODULES = ("plots", "simulate", "testing", "verify")
_HOMES = {
    "Forecast": "forecast.forecast",
    "__version__": "version",
    "add_family": "families.registry",
    "check": "verify.overview",
    "compare": "verify.validation",
    "copula_coupling": "scenarios",
    "keep_compiled": "cache",
    "numbers": "table.columns",
    "read": "io.read",
    "schaake_shuffle": "scenarios",
}

__all__ = [
    "EMOS", "Adaptive", "Anomalies", "Auto", "BayesppError", "BayesppWarning", "Blend",
    "BoostedQuantiles", "Boosting", "Climatology", "Combination", "Context", "ConvergenceWarning",
    "DataError", "DataWarning", "DistributionalForest", "DistributionalTree", "Fit", "Forecast",
    "GroupWarning", "MOSForest", "MOSTree", "Model", "ModelFileError", "Network", "Program",
    "QuantileForest", "RawEnsemble", "SlidingWindow", "SpecError", "__version__", "add_family",
    "check", "compare", "copula_coupling", "from_spec", "keep_compiled", "load", "numbers", "plots",
    "read", "schaake_shuffle", "simulate", "testing", "verify",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return importlib.import_module(f"bayespp.{name}")
    if name in __all__:
        home = _HOMES.get(name, "methods.catalogue")
        return getattr(importlib.import_module(f"bayespp.{home}"), name)
    raise AttributeError(f"module 'bayespp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

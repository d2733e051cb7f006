"""Calibrated probability forecasts from raw weather-model output.

This module exports the public API. Apart from the errors and warnings, each name is imported when
it is first used, so that a command such as `bayespp --help` does not have to wait for JAX to load.

A model is a statistical method with its options, such as `EMOS` (ensemble model output statistics)
or `MOSTree` (a tree of such regressions). `Adaptive` corrects the forecasts of another model from
their recent errors, and `Anomalies` fits a model to departures from the climatology. `Auto` selects
a model by comparing candidates on the training data, `Blend` combines several weather models, and
`Combination` combines statistical ones. `Network` uses neural networks, and `Program` extends a
regression with a user's NumPyro function. `Recalibrated` corrects the width and the tails of
another model's forecasts. `WithContext` gives another model further predictors from other lead
times, weather model runs, stations and recent observations.

All the classes that are imported below from `methods.catalogue` are models, except for three:
`Model` is their base class, `Fit` is a fitted model, and `Context` holds the settings of one call
to fit or predict, such as the Dask client. A `Forecast` holds one predictive distribution per row
of a table, and a `Schema` describes the columns of a training table. `SpecError` is raised for an
invalid specification of a model, or an invalid argument. A `GroupWarning` concerns groups of rows,
such as stations, to which a model is fitted separately.

Among the functions, `read` reads data files, `check` summarizes a table and reports its problems,
and `numbers` returns a column as floats. `compare` scores models on held-out data. `add_family`
registers a user's family of probability distributions, and `keep_compiled` caches JAX's compiled
code on disk. The module `simulate` makes synthetic tables, and `testing` checks a subclass of
`Model` that a user has written. `copula_coupling` and `schaake_shuffle` draw scenarios, which are
samples from a forecast with a realistic dependence between times and locations.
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
        Recalibrated,
        SlidingWindow,
        WithContext,
        from_spec,
        load,
    )
    from bayespp.scenarios import copula_coupling, schaake_shuffle
    from bayespp.table.columns import numbers
    from bayespp.table.schema import Schema
    from bayespp.verify.overview import check
    from bayespp.verify.validation import compare
    from bayespp.version import __version__

_PUBLIC_SUBMODULES = ("plots", "simulate", "testing", "verify")
# The module from which each name is imported. The other lazily imported names come from
# `methods.catalogue`, whose import also registers the built-in model classes. `from_spec`, which
# builds a model from a dictionary of its options, and `load`, which reads a saved fit, look those
# classes up by name.
_MODULE_OF_NAME = {
    "Forecast": "forecast.forecast",
    "Schema": "table.schema",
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
    "QuantileForest", "RawEnsemble", "Recalibrated", "Schema", "SlidingWindow", "SpecError",
    "WithContext", "__version__", "add_family", "check", "compare", "copula_coupling", "from_spec",
    "keep_compiled", "load", "numbers", "plots", "read", "schaake_shuffle", "simulate", "testing",
    "verify",
]  # fmt: skip


def __getattr__(name: str) -> object:
    """Import a public name when it is first used, as PEP 562 describes."""
    if name not in __all__:
        raise AttributeError(f"module 'bayespp' has no attribute {name!r}")
    if name in _PUBLIC_SUBMODULES:
        value = importlib.import_module(f"bayespp.{name}")
    else:
        module_name = _MODULE_OF_NAME.get(name, "methods.catalogue")
        value = getattr(importlib.import_module(f"bayespp.{module_name}"), name)
    # Python calls this function only for names that are not in the globals, so it now finds this
    # one directly.
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    """Return the public names, including those that have not been imported yet."""
    return list(__all__)

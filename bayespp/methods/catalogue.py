"""The collection of all built-in model classes, with the functions that build and load models.

A model holds the settings of a statistical method, and a fit is the result of fitting it. A model
class registers itself under its `kind`, a name such as "emos", when its module is imported.
`from_spec` builds a model from its specification, which is a dictionary or a TOML file, and `load`
opens a saved fit. Both look the class up by its `kind`, so they are exported from here, where all
built-in classes are known.

`Model` and `Fit` are the base classes, and a `Context` holds the settings of one call to fit or
predict. Every other class is a method for calibrating weather forecasts, and its docstring
describes it. In their names, MOS stands for model output statistics, and EMOS for ensemble MOS.
"""

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.model import Model, from_spec
from bayespp.engine.storage.loading import load
from bayespp.methods.adaptive.adaptive import Adaptive
from bayespp.methods.adaptive.sliding_window import SlidingWindow
from bayespp.methods.anomalies.anomalies import Anomalies
from bayespp.methods.auto.auto import Auto
from bayespp.methods.blend.blend import Blend
from bayespp.methods.boosted.boosted_quantiles import BoostedQuantiles
from bayespp.methods.combination import Combination
from bayespp.methods.forests.forest import DistributionalForest, MOSForest
from bayespp.methods.forests.quantile_forest import QuantileForest
from bayespp.methods.forests.tree import DistributionalTree, MOSTree
from bayespp.methods.network.network import Network
from bayespp.methods.references import Climatology, RawEnsemble
from bayespp.methods.regression.boosting import Boosting
from bayespp.methods.regression.emos import EMOS
from bayespp.methods.regression.program import Program

__all__ = [
    "EMOS", "Adaptive", "Anomalies", "Auto", "Blend", "BoostedQuantiles", "Boosting",
    "Climatology", "Combination", "Context", "DistributionalForest", "DistributionalTree", "Fit",
    "MOSForest", "MOSTree", "Model", "Network", "Program", "QuantileForest", "RawEnsemble",
    "SlidingWindow", "from_spec", "load",
]  # fmt: skip

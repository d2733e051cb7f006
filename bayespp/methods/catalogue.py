"""The collection of all built-in model classes, with the functions that build and load models.

A `Model` holds the settings of a statistical method, and a `Fit` is the result of fitting it to
data. A `Context` holds the settings of one call to fit or predict, such as the Dask client. Every
other class here is a subclass of `Model` that turns weather-model output or past observations into
probability forecasts. In their names, MOS stands for model output statistics, and EMOS for ensemble
MOS.

Each subclass has a `kind`, a name such as "emos", and is added to the dictionary
`bayespp.engine.base.MODEL_CLASSES` under that name when its module is imported. `from_spec` builds
a model from a dictionary or a TOML file of its settings, and `load` reads a saved `Fit`. Both look
the class up in that dictionary, so they are exported from this module, which imports all the
built-in classes.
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
from bayespp.methods.context.with_context import WithContext
from bayespp.methods.forests.forest import DistributionalForest, MOSForest
from bayespp.methods.forests.quantile_forest import QuantileForest
from bayespp.methods.forests.tree import DistributionalTree, MOSTree
from bayespp.methods.network.network import Network
from bayespp.methods.recalibration.recalibrated import Recalibrated
from bayespp.methods.references import Climatology, RawEnsemble
from bayespp.methods.regression.boosting import Boosting
from bayespp.methods.regression.emos import EMOS
from bayespp.methods.regression.program import Program

__all__ = [
    "EMOS", "Adaptive", "Anomalies", "Auto", "Blend", "BoostedQuantiles", "Boosting",
    "Climatology", "Combination", "Context", "DistributionalForest", "DistributionalTree", "Fit",
    "MOSForest", "MOSTree", "Model", "Network", "Program", "QuantileForest", "RawEnsemble",
    "Recalibrated", "SlidingWindow", "WithContext", "from_spec", "load",
]  # fmt: skip

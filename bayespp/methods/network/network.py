"""One ensemble of neural networks for all stations and leads."""

import tempfile
from dataclasses import dataclass, replace

import pandas as pd

from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.streaming import SupportsStreaming, TrainingStream
from bayespp.io.storage.records import State
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.network.settings import Settings
from bayespp.methods.network.setup import Setup
from bayespp.methods.network.shards import Shards


@dataclass(frozen=True)
class Network(Settings, SupportsStreaming):
    """Neural networks that correct the formula's linear fit, from all other predictors.

    One model serves all stations and leads. It derives the season and the hour from the times.
    The fit has `importance`, `dependence`, `learning_curve` and `embeddings`.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain(stations=3, days=400)
        >>> fit = bpp.Network("rain ~ ens_mean", family="censored_normal").fit(data)
        >>> fit.importance().index[0]
        'wind_south'
    """

    kind = "network"

    def _label_columns(self, table: pd.DataFrame) -> list[str]:
        labels = [name for name, values in table.items() if values.dtype.kind == "O"]
        used = self._input_columns(add_member_statistics(self, table[:1]))
        return [*self._embedded(table), *(name for name in labels if name in used)]

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        setup = Setup.of(self, table, len(table))
        fit = setup.trained([lambda: setup.examples], "", context)
        return replace(fit, rows=len(setup.table), left_out=len(table) - len(setup.table))

    def _fit_stream(self, stream: TrainingStream, context: Context) -> Fit:
        setup = Setup.of(self, stream.sample, stream.rows)
        given = 0
        with tempfile.TemporaryFile() as file:  # it has no name, so even a kill leaves nothing
            shards = Shards(file, stream.rows * setup.inputs.width, self.seed)
            for piece in stream.chunks:
                given += len(piece)
                shards.add(setup.examples_of(piece))
            fit = setup.trained(shards.readers, shards.fingerprint, context)
        return replace(fit, rows=shards.rows, left_out=given - shards.rows)

    def restore(self, state: State) -> Fit:
        return NetworkFit._restored(self, state)

"""The `Network` model, and its two ways of fitting: in memory, or from a table read in chunks.

`Network` is a statistical model. It consists of several neural networks, whose outputs adjust the
forecast distribution of a linear regression. The training itself is in `training.py`. It works on
*examples*, which are rows that have been encoded as arrays, and loads them one *shard* at a time. A
shard is a random subset of the examples that fits in memory.

A table is a pandas DataFrame with one row per forecast. A table that fits in memory forms a single
shard. For a larger one, a `TrainingStream` supplies a random sample of the rows, and then the whole
table in *chunks*, which are DataFrames that are read one at a time. The linear regression and the
encoding (such as the scaling of numbers and the list of categories) are learned from the sample,
and the examples of each chunk are distributed over shards in a temporary file.

The public method `fit` is inherited. It calls `fit_table` or `_fit_stream`, with a `Context` that
holds settings such as the checkpoint folder. The result is a `Fit`, the fitted model. It records
the number of `rows` that were used, and the number that were `left_out` because they lack the
observation or a variable of the regression. The model's options are defined in `NetworkSettings`.

The *response* is the observed column. Its *type* is continuous, count, binary, ordinal, categorical
or circular. The *classes* are the categories of a binary, ordinal or categorical response, and a
circular response is a *direction*, which is a compass direction in degrees. The option `family`
names a parametric family of distributions for the response.
"""

import hashlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np
import pandas as pd

from bayespp.arrays import positions_by_code
from bayespp.engine.context import Context
from bayespp.engine.fit import Fit
from bayespp.engine.preparation import add_member_statistics
from bayespp.engine.streaming import SupportsStreaming, TrainingStream
from bayespp.errors import DataError
from bayespp.inference.neural.network import NetworkExamples
from bayespp.io.storage.records import State
from bayespp.methods.network.network_fit import NetworkFit
from bayespp.methods.network.settings import NetworkSettings
from bayespp.methods.network.training import NetworkTrainingSetup

# A shard holds at most about this many *cells*, or values of numeric inputs, which is 32 MiB in
# float32.
SHARD_CELLS = 2**23


@dataclass(frozen=True)
class Network(NetworkSettings, SupportsStreaming):
    """An ensemble of neural networks that adjusts the forecasts of a linear regression.

    The regression is given by the formula, `response ~ regressors`, in which the response is the
    observed column. The options `predictors` and `exclude` select the columns that the networks
    use, and the entry for `predictors` below gives the default. One model serves all stations and
    lead times. It derives the hour and the day of the year from the table's times. The fitted model
    shows what the networks have learned, through the permutation `importance` and partial
    `dependence` of the predictors, the `learning_curve`, and the `embeddings`, which are the
    learned vectors that represent stations and other categories.

    A missing numeric predictor is imputed from the regression's forecast. If that column had
    missing values in training, the networks also get an indicator of them. Each categorical input
    is replaced by "unknown" in a random tenth of the training rows, so that the networks learn to
    forecast for a category that they have not seen. If the option `weights` names a column of case
    weights, training rows are sampled in proportion to them. With `output="quantiles"`, the
    networks forecast a quantile function instead of the parameters of a distribution. In that case,
    a probability above 99.9 % that the response equals its bound, as for zero rain, becomes 100 %,
    so the log score can be infinite. For a table that is read in chunks, the order of the rows
    changes the random choices in training, as another `seed` would, and duplicate rows are detected
    only within a chunk.

    Every type of response is supported. For classes, the networks adjust the probability of each
    class separately. For a direction, each network forecasts a mixture of four distributions, which
    can have several modes. In both cases, `family` describes only the linear regression, and the
    forecast is the mixture of the networks' forecasts.

    Example:
        >>> import bayespp as bpp
        >>> data = bpp.simulate.rain(stations=3, days=400)
        >>> fit = bpp.Network("rain ~ ens_mean", family="censored_normal").fit(data)
        >>> fit.importance().index[0]
        'wind_south'
    """

    kind = "network"  # This names the type of model in saved files.

    def fit_table(self, table: pd.DataFrame, context: Context) -> Fit:
        """Train the networks on a table that is in memory."""
        # The setup holds the fitted regression, and the `encoder` that converts rows to examples.
        setup = NetworkTrainingSetup.from_table(self, table, len(table))
        # `setup.table` has the rows that were not left out, and `setup.examples` is their encoding,
        # which forms one shard. A checkpoint, which lets interrupted training resume, is named by a
        # hash of `shards_hash` and the training data. That data includes these examples, so
        # `shards_hash` can be empty.
        fit = setup.train(shards=[lambda: setup.examples], shards_hash="", context=context)
        return replace(fit, rows=len(setup.table), left_out=len(table) - len(setup.table))

    def _fit_stream(self, stream: TrainingStream, context: Context) -> Fit:
        """Train the networks on a table that arrives in chunks, by way of a temporary file."""
        # `stream.rows` is the number of rows in the whole table.
        setup = NetworkTrainingSetup.from_table(self, stream.sample, stream.rows)
        rows_read = 0
        # The file has no name in the file system, so not even a killed process leaves it behind.
        with tempfile.TemporaryFile() as file:
            shards = ShardFile(file, stream.rows * setup.encoder.feature_count, self.seed)
            for chunk in stream.chunks:
                rows_read += len(chunk)
                shards.add(setup.encode_chunk(chunk))
            fit = setup.train(shards.loaders, shards.content_hash, context)
        return replace(fit, rows=shards.rows, left_out=rows_read - shards.rows)

    def _label_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the categorical inputs, so that the `TrainingStream` can sample every category."""
        # The dtype kind "O" is text or categories. `_embedded_columns` gives the columns, such as
        # `station`, that get a learned embedding and so are categorical even if they hold numbers.
        text_columns = [name for name, values in table.items() if values.dtype.kind == "O"]
        # The inputs are the columns that the model reads. They may include statistics of a weather
        # ensemble, such as `ens_mean`. Only names are needed, so these are added to just one row.
        inputs = self._input_columns(add_member_statistics(self, table[:1]))
        return [*self._embedded_columns(table), *(name for name in text_columns if name in inputs)]

    def restore(self, state: State) -> Fit:
        """Rebuild a fitted model from the dictionary that was saved to disk."""
        return NetworkFit._from_state(self, state)


class ShardFile:
    """A file in which examples are distributed at random over shards that each fit in memory.

    Each call of `add` appends at most one *block* per shard. A block is a contiguous part of the
    file that holds the arrays of the examples that this call assigned to the shard, in NumPy's
    `.npy` format. A shard is loaded by reading and concatenating its blocks. All examples must be
    added before the first shard is loaded.

    Args:
        file: an empty binary file that is open for reading and writing.
        cells: the expected number of rows times the number of numeric inputs of a network, which
            determines the number of shards.
        seed: the seed for assigning examples to shards.

    Attributes:
        rows: the number of examples that have been added.
    """

    def __init__(self, file: IO[bytes], cells: int, seed: int) -> None:
        self.rows = 0
        self._file = file
        # For each shard, this lists the positions in the file at which its blocks begin.
        self._block_offsets: list[list[int]] = [[] for _ in range(cells // SHARD_CELLS + 1)]
        self._hasher = hashlib.sha256()
        self._rng = np.random.default_rng(seed)

    def add(self, examples: NetworkExamples) -> None:
        """Divide some examples evenly and at random among the shards, and write them."""
        self.rows += len(examples.y)  # `y` holds the observations.
        shard_of_row = self._rng.permutation(len(examples.y)) % len(self._block_offsets)
        for rows in positions_by_code(shard_of_row):  # These are all the rows of one shard.
            shard = shard_of_row[rows[0]]
            self._block_offsets[shard].append(self._file.tell())
            for array in examples.take(rows):  # The examples are a named tuple of arrays.
                self._hasher.update(array.tobytes())
                self._write(array)

    @property
    def content_hash(self) -> str:
        """A hash of all the examples that have been added."""
        return self._hasher.hexdigest()

    @property
    def loaders(self) -> list[Callable[[], NetworkExamples]]:
        """One function for each shard that is not empty, which reads that shard into memory."""
        return [partial(self._read_blocks, offsets) for offsets in self._block_offsets if offsets]

    def _write(self, array: np.ndarray) -> None:
        """Append an array to the file, and raise a DataError if that fails."""
        try:
            np.save(self._file, array, allow_pickle=False)
            self._file.flush()
        except OSError as error:
            raise DataError(
                "The training table is too large to keep in memory while the networks are trained, "
                f"and writing it to a temporary file in {tempfile.gettempdir()} failed ({error}). "
                "Set the environment variable TMPDIR to a folder with more free space."
            ) from error

    def _read_blocks(self, offsets: list[int]) -> NetworkExamples:
        """Read the blocks that begin at these positions in the file, and concatenate them."""
        blocks = []
        for offset in offsets:
            self._file.seek(offset)
            blocks.append([np.load(self._file) for _ in NetworkExamples._fields])
        return NetworkExamples._make(np.concatenate(arrays) for arrays in zip(*blocks, strict=True))

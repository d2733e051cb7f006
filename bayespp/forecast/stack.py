"""Combine the rows of several `Distribution` objects, and rows without a forecast, into one.

A `Distribution` holds the probability distribution of a forecast variable Y for each of many rows,
such as weather stations at certain times. All its rows have the same type of distribution. The
result of a prediction can be more varied. For example, each station may have a separately fitted
statistical model, and a row with a missing input value has no forecast. A `Stack` combines such
rows into one `Distribution`. The objects that it combines are called its *parts*. `Forecast`, the
class that users get from a prediction, stores its distributions in a `Stack`.

A row without a forecast has a *reason*, which is a clause that completes the sentence "The forecast
is missing, because ...". Every result for such a row is NaN.

Y is also called the *response*. Its *type* is "continuous", "count", "circular" (a compass
direction in degrees), "binary", "ordinal" or "categorical". The categories of the last three are
called *classes*. A `ResponseCoding` records the type, and the names (labels) of any classes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayespp.arrays import positions_by_code
from bayespp.errors import WarningRecord, warn
from bayespp.forecast.distribution import Distribution, enclosing_support
from bayespp.runtime import map_threads
from bayespp.table.responses import CONTINUOUS, ResponseCoding

# A *piece* is a part together with the rows of the `Stack` that it fills. It is a pair of integer
# row positions and either a distribution with one row for each position, or the reason why those
# rows have no forecast.
StackPiece = tuple[np.ndarray, Distribution | str]


@dataclass(frozen=True)
class Stack(Distribution):
    """A distribution whose row i is the row `row_in_part[i]` of `parts[part_index[i]]`.

    The methods of `Distribution` are passed on to the parts. They take values x or quantile levels
    p at which to evaluate each row. These have the shape (rows, points), or (1, points) for all
    rows alike, and the results have the shape (rows, points).

    Attributes:
        parts: the objects that are combined. Each is a distribution, or the reason why its rows
            have no forecast. The first part is always the default reason, "no forecast".
        part_index: the part that each row belongs to, of the shape (rows,).
        row_in_part: the position of each row within its part, of the shape (rows,).
        response: the type of Y and the labels of any classes, which all parts share.
    """

    parts: tuple[Distribution | str, ...]
    part_index: np.ndarray
    row_in_part: np.ndarray
    response: ResponseCoding = CONTINUOUS

    @classmethod
    def from_pieces(cls, n_rows: int, pieces: Iterable[StackPiece]) -> "Stack":
        """Create a `Stack` by placing each piece at its rows.

        A later piece overwrites an earlier one, and a row that is in no piece has no forecast. If
        a piece holds another `Stack`, the parts of that one are taken over, so nothing is nested.
        """
        parts: list[Distribution | str] = ["no forecast"]
        part_index, row_in_part = np.zeros((2, n_rows), dtype=np.intp)
        response = CONTINUOUS
        for rows, part in pieces:
            if not isinstance(part, str) and part.coding.type != "continuous":
                response = part.coding
            if isinstance(part, Stack):
                part_index[rows] = len(parts) + part.part_index
                row_in_part[rows] = part.row_in_part
                parts += part.parts
            else:
                part_index[rows] = len(parts)
                row_in_part[rows] = np.arange(len(rows))
                parts.append(part)
        return cls(tuple(parts), part_index, row_in_part, response)

    @classmethod
    def from_mask(cls, present: np.ndarray, distribution: Distribution, reason: str) -> "Stack":
        """Create a `Stack` with a forecast where `present` is true, and warn about the other rows.

        Args:
            present: whether each row has a forecast, as a boolean mask of the shape (rows,).
            distribution: the forecasts, with one row for each true value of the mask.
            reason: why the other rows have no forecast.
        """
        pieces = [
            (np.flatnonzero(present), distribution),
            missing_piece(np.flatnonzero(~present), reason),
        ]
        return cls.from_pieces(len(present), pieces)

    def __len__(self) -> int:
        return len(self.part_index)

    def take(self, rows: np.ndarray) -> "Stack":
        """Return the rows at the given positions. The parts are shared, and not copied."""
        return replace(self, part_index=self.part_index[rows], row_in_part=self.row_in_part[rows])

    def mask_rows(self, mask: np.ndarray) -> "Stack":
        """Return a `Stack` that has no forecast, and so computes nothing, where `mask` is true."""
        if not mask.any():
            return self
        # Part 0 is the default reason.
        return replace(self, part_index=np.where(mask, 0, self.part_index))

    @property
    def coding(self) -> ResponseCoding:
        """The type of Y, and the labels of any classes."""
        return self.response

    @property
    def reasons(self) -> np.ndarray:
        """The reason why each row has no forecast, or "" for a row that has one."""
        texts = [part if isinstance(part, str) else "" for part in self.parts]
        return np.array(texts, dtype=object)[self.part_index]

    @property
    def present(self) -> np.ndarray:
        """Whether each row has a forecast."""
        return np.array([not isinstance(part, str) for part in self.parts])[self.part_index]

    @property
    def _used_distributions(self) -> list[Distribution]:
        """The parts that are distributions and have at least one row in this `Stack`."""
        used_parts = (self.parts[index] for index in np.unique(self.part_index))
        return [part for part in used_parts if not isinstance(part, str)]

    @property
    def support(self) -> tuple[float, float]:
        """The smallest interval that contains the support of every row with a forecast."""
        return enclosing_support(self._used_distributions)

    @property
    def is_integer(self) -> bool:
        """Whether every row with a forecast takes only integer values."""
        return all(part.is_integer for part in self._used_distributions)

    @property
    def has_density(self) -> bool:
        """Whether every row with a forecast has a density, which an ensemble does not."""
        return all(part.has_density for part in self._used_distributions)

    @property
    def is_location_scale(self) -> bool:
        """Whether in every row, a + bY has the location a + b · location and scale b · scale."""
        return all(part.is_location_scale for part in self._used_distributions)

    @property
    def largest_log_scale(self) -> float:
        """The logarithm of the largest scale parameter in any part, or −∞ if none has one.

        It is used to detect implausibly wide forecasts cheaply.
        """
        distributions = (part for part in self.parts if not isinstance(part, str))
        return max((part.largest_log_scale for part in distributions), default=-np.inf)

    def _rows_by_part(self) -> list[np.ndarray]:
        """Return an array of row positions for each part that has any rows."""
        if len(self) and (self.part_index == self.part_index[0]).all():
            return [np.arange(len(self))]  # This common case needs no sorting.
        return positions_by_code(self.part_index)  # This groups the positions of equal integers.

    def _split_into_chunks(self) -> list[tuple[Distribution, np.ndarray]]:
        """Divide the rows into *chunks*, each of which is evaluated by one call of one part.

        A chunk is a pair of the part and at most `part.chunk_rows` row positions in this `Stack`.
        Rows without a forecast are left out.
        """
        chunks = []
        for rows in self._rows_by_part():
            part = self.parts[self.part_index[rows[0]]]
            if not isinstance(part, str):
                size = part.chunk_rows
                chunks += [(part, rows[i : i + size]) for i in range(0, len(rows), size)]
        return chunks

    def _evaluate(self, method: str, *arguments: np.ndarray) -> np.ndarray:
        """Call the named method of each part on its rows, and assemble the results.

        The work is done in chunks of rows, which limits memory use and can run on several threads.
        Each argument is a matrix that has either one row for each row of the `Stack`, or a single
        row that is passed to every chunk.
        """

        def evaluate_chunk(chunk: tuple[Distribution, np.ndarray]) -> np.ndarray:
            """Return the method's results for the rows of one chunk."""
            part, rows = chunk
            chunk_arguments = [
                argument.take(rows, axis=0) if len(argument) == len(self) else argument
                for argument in arguments
            ]
            return getattr(part.take(self.row_in_part[rows]), method)(*chunk_arguments)

        chunks = self._split_into_chunks()
        chunk_results = list(map_threads(evaluate_chunk, chunks))
        n_columns = max([matrix.shape[1] for matrix in (*chunk_results, *arguments)], default=1)
        result = np.full((len(self), n_columns), np.nan)
        for (_, rows), values in zip(chunks, chunk_results, strict=True):
            # Only the results of `knots`, the break points for numerical integration, can differ in
            # their number of columns. Repeating such a point does no harm.
            padding = n_columns - values.shape[1]
            result[rows] = np.pad(values, ((0, 0), (0, padding)), "edge") if padding else values
        return result

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ x)."""
        return self._evaluate("cdf", x)

    def survival(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y > x)."""
        return self._evaluate("survival", x)

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return P(Y = x)."""
        return self._evaluate("mass", x)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, or log P(Y = x) at a point mass."""
        return self._evaluate("log_density", x)

    def pit(self, y: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the probability integral transform, which is the CDF at the observations y.

        Where the CDF jumps, the random numbers `uniform` choose a value within the jump.
        """
        return self._evaluate("pit", y, uniform)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles at the levels p."""
        return self._evaluate("quantile", p)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Convert uniform random numbers to samples."""
        return self._evaluate("draw", uniform)

    def knots(self) -> np.ndarray:
        """Return the knots, the values between which each row's CDF is smooth, for integration."""
        return self._evaluate("knots")

    def mean(self) -> np.ndarray:
        """Return each row's mean, of the shape (rows, 1)."""
        return self._evaluate("mean")

    def degree_probabilities(self) -> np.ndarray:
        """Return the probability of each one-degree sector of a direction, as (rows, 360)."""
        return np.broadcast_to(self._evaluate("degree_probabilities"), (len(self), 360))

    def location_and_scale(self) -> np.ndarray:
        """Return each row's location and scale parameter, in the shape (rows, 2)."""
        # If no row has a forecast, `_evaluate` returns a single column of NaN.
        return np.broadcast_to(self._evaluate("location_and_scale"), (len(self), 2))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the continuous ranked probability score (CRPS)."""
        return self._evaluate("crps", y)

    def fair_crps(self, y: np.ndarray) -> np.ndarray:
        """Compute the CRPS of ensembles, corrected for their finite size."""
        return self._evaluate("fair_crps", y)

    def weighted_crps(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Compute the CRPS with its integral restricted to the range from `lower` to `upper`."""
        return self._evaluate("weighted_crps", y, np.atleast_2d(lower), np.atleast_2d(upper))


def as_stack(distribution: Distribution) -> Stack:
    """Return a `Stack` that has the same rows as the distribution."""
    return Stack.from_pieces(len(distribution), [(np.arange(len(distribution)), distribution)])


def missing_piece(rows: np.ndarray, reason: str) -> StackPiece:
    """Return a piece for rows that have no forecast, and warn about them if there are any."""
    warn_missing_forecast(reason, len(rows))
    return rows, reason


def warn_missing_forecast(reason: str, rows: int, code: str = "missing_forecast") -> None:
    """Warn that a number of rows have no forecast. No warning is issued if `rows` is 0.

    `code` is the stable name by which users can identify the warning and turn it off.
    """
    warn(
        f"The forecast is missing, because {reason}. The results for such rows are NaN.",
        rows=rows,
        code=code,
    )


def is_missing_forecast_warning(record: WarningRecord) -> bool:
    """Return whether a recorded warning was issued by `warn_missing_forecast`."""
    # A statistical model can be fitted separately to each station, or to each value of some other
    # column. The warning named "group_without_fit" is for rows whose value has no fitted model.
    return record.code in ("missing_forecast", "group_without_fit")

"""The `Comparison` class, which holds the forecasts of several methods and reports their scores.

A method is anything whose forecasts are compared under one name, such as a statistical model or an
uncorrected ensemble. All methods are scored on the same rows, each of which is one forecast, such
as for a station at a certain time. Methods are ranked by the continuous ranked probability score
(CRPS). One method is the reference, and the skill of a method is 1 − its mean CRPS / the mean CRPS
of the reference.

The *response* is the observed variable. *Classes* are the categories of a binary, ordinal or
categorical (unordered) response, and their *labels* are how the user writes them, such as "snow" or
3. A *direction* is a compass direction in degrees, whose type is "circular". A `ResponseCoding`
holds the type, such as "binary", and the labels. The score that is called `crps` in the code is the
ranked probability score (RPS) for an ordinal response, and the Brier score for other classes.
`main_score` gives the name under which it is shown. `Forecast.sample`, to which `observed` refers,
gives unordered classes as their labels. It gives other classes as floats, which are the labels if
those are numbers, and otherwise usually 0, 1, 2 and so on.

Significance tests add up the scores of each day, where a row's day is the date of its `valid_time`
(the time that is forecast). If the rows have no times, each row counts as a separate day. The
column `lead_hours` is the time from the start of the weather model's run to the `valid_time`.

The probability integral transform (PIT) of a row is the forecast's cumulative distribution function
at the observation. On a point mass it is randomised over the range of the jump.
"""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespp.engine.display import format_heading, format_table, join_lines
from bayespp.engine.fit import Fit
from bayespp.errors import SpecError, format_count, suggest_name
from bayespp.forecast.forecast import Forecast
from bayespp.inference.case_weights import relative_weights
from bayespp.table.columns import get_column
from bayespp.table.labels import group_rows
from bayespp.table.responses import ResponseCoding
from bayespp.verify.calibration import pit_histogram, quantile_residuals, reliability
from bayespp.verify.events import brier_decomposition
from bayespp.verify.inputs import InputRows
from bayespp.verify.response_types import MainScore, main_score
from bayespp.verify.significance import Clustering, clustered_p_value, find_clusterings
from bayespp.verify.tables import built_in_scores, format_p_value, format_skill_table, skill_table

_SIGNIFICANCE_LEVEL = 0.05

_LINE_WIDTH = 100  # The sentences of a printed Comparison are wrapped at this many characters.


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The forecasts of several methods for the same rows, with their scores.

    It is returned by `bayespp.compare` and `bayespp.verify.score`. Printing it shows a table of the
    mean scores, the skill and its significance.

    The methods are ranked by `Forecast.crps`, which is the column `crps` of the tables. That is the
    ranked probability score (RPS) for ordered classes, and the Brier score for other classes.

    Attributes:
        forecasts: each method's Forecast for the scored rows, by the name of the method.
        observed: the observations, of the shape (rows,). Classes are given as by `Forecast.sample`.
        keys: a table that identifies the scored rows, by columns such as `station` and
            `valid_time`. It also has any further columns by which the user asked to split scores.
        reference: the name of the method against which skill is measured.
        thresholds: the thresholds for the Brier score and the threshold-weighted CRPS.
        block: the name of a column of `keys`, such as the year, or None. Rows with the same value
            in it are treated as dependent in tests and confidence intervals, as the rows of one day
            always are. The block bootstrap resamples such sets of rows as a whole. A column with
            fewer than ten distinct values is not used in this way.
        rows_left_out: the number of rows that lacked an observation or some method's forecast.
        reasons_left_out: the number of those rows for each reason. A row can have several reasons.
        design: sentences that say how the forecasts were obtained, such as by cross-validation.
        fits: each method's fitted model from the last train-test split of `bayespp.compare`. With
            `refit`, which divides the test period into intervals and fits the models again for
            each, it is the model of the last interval.
        test_data: the test rows of that split or interval, or None if there was no split. If every
            method is a `Blend`, which combines the runs of several weather models, it has the test
            rows of all intervals.
        notes: the full text of each distinct warning that was issued during the comparison,
            including the number of affected rows and the warning's identifier, such as `[leak]`.
        weights: the case weight of each scored row, or None if every row counts once. It applies to
            all means, tests and histograms, but not to `scores`, which lists each row's scores.

    Example:
        >>> import bayespp as bpp
        >>> wide = bpp.Forecast.from_members([[0, 4]])
        >>> sharp = bpp.Forecast.from_members([[1, 3]])
        >>> result = bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0])
        >>> result.reference, result.rows_text
        ('wide', '1 row scored, 0 left out.')
    """

    forecasts: dict[str, Forecast]
    observed: np.ndarray
    keys: pd.DataFrame
    reference: str
    thresholds: tuple[float, ...]
    block: str | None
    rows_left_out: int
    reasons_left_out: dict[str, int]
    design: str = ""
    fits: dict[str, Fit] = field(default_factory=dict)
    test_data: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    weights: np.ndarray | None = None
    # The values of the user's own scores, by the name of the score. Each table has one column per
    # method, and a row is NaN either for all methods or for none.
    _user_scores: dict[str, pd.DataFrame] = field(default_factory=dict)
    # The input data from which the scored rows were forecast. An HTML report searches it for the
    # weather model's uncorrected forecast.
    _inputs: InputRows | None = None

    def _input_rows(self) -> pd.DataFrame:
        """Return `keys`, together with the columns of the input data if those were stored."""
        if self._inputs is None:
            return self.keys
        table = self._inputs.to_frame()
        return table.assign(**{name: self.keys[name] for name in self.keys if name not in table})

    @cached_property
    def scores(self) -> dict[str, pd.DataFrame]:
        """The scores of each method, as a DataFrame with the scored rows and one column per score.

        The scores that bayespp computes itself, such as `crps`, come first. They are followed by
        the results of any scoring functions that the user supplied.

        A number in a column's name is a threshold, as in `brier_5`, or a probability in percent, as
        in `quantile_score_95` and `coverage_90`. `width_90` is the width of the central 90%
        interval. `bias` is the error of the median, and `mae` is its absolute value.

        Classes without an order have only `crps` and `log_score`. Ordered classes whose labels are
        text count as 0, 1, 2 and so on. For a direction, the errors are angles and the intervals
        are arcs, and there are no quantile or interval scores.
        """
        tables = {}
        for method, forecast in self.forecasts.items():
            tables[method] = built_in_scores(forecast, self._observed_values, self.thresholds)
            for name, values in self._user_scores.items():
                tables[method][name] = values[method]
        return tables

    @cached_property
    def _clusterings(self) -> list[Clustering]:
        """The ways of clustering rows whose scores are correlated: by day, and maybe by `block`."""
        # A `Clustering` assigns each row to a cluster. Tests use the total score of each cluster.
        return find_clusterings(self.keys, self.block)

    @cached_property
    def _row_weights(self) -> np.ndarray:
        """The case weight of each scored row, scaled so that their mean is 1."""
        return np.ones(len(self.keys)) if self.weights is None else relative_weights(self.weights)

    @property
    def _units(self) -> str | None:
        """The physical unit of the observations, from the first forecast that has one, or None."""
        return next(filter(None, (forecast._units for forecast in self.forecasts.values())), None)

    @property
    def _coding(self) -> ResponseCoding:
        """The type of the observed variable and its classes, which the forecasts share."""
        return self.forecasts[self.reference]._coding

    @property
    def _main_score(self) -> MainScore:
        """The names and the unit of the score by which the methods are ranked."""
        return main_score(self._coding, self._units)

    @property
    def _error_unit(self) -> str | None:
        """The unit of the error of the median, or None if it is unknown."""
        if self._coding.type == "circular":
            return "degrees"
        return self._units if self._coding.has_numeric_labels else "classes"

    @cached_property
    def _observed_values(self) -> np.ndarray:
        """The observations as floats, even if `observed` holds the labels of classes."""
        if self.observed.dtype.kind == "f":
            return self.observed
        return self._coding.encode_argument(self.observed, "observed")

    @property
    def _breakdown_columns(self) -> list[str]:
        """The varying columns by which reports split the scores: `lead_hours` and `station`."""
        names = (name for name in ("lead_hours", "station") if name in self.keys)
        return [name for name in names if self.keys[name].nunique() > 1]

    def p_value(self, first: str, second: str) -> float:
        """Test whether two methods have the same mean CRPS, with the Diebold-Mariano test.

        The test is applied to the daily totals of the CRPS. If the attribute `block` names a column
        with at least ten distinct values, the test is also applied to the totals for each of those
        values, and the larger p-value is returned.

        Args:
            first: the name of a method.
            second: the name of another method.

        Returns:
            The two-sided p-value, or NaN if there are too few days.

        Example:
            >>> import bayespp as bpp
            >>> wide = bpp.Forecast.from_members([[0, 4]] * 30)
            >>> sharp = bpp.Forecast.from_members([[1, 3]] * 30)
            >>> result = bpp.verify.score({"wide": wide, "sharp": sharp}, [1, 2, 4] * 10)
            >>> result.p_value("sharp", "wide") < 0.05
            True
        """
        for name in first, second:
            if name not in self.forecasts:
                hint = suggest_name(name, self.forecasts)
                raise SpecError(f"The comparison has no method `{name}`. {hint}")
        differences = self.scores[first]["crps"] - self.scores[second]["crps"]
        return clustered_p_value(differences.to_numpy() * self._row_weights, self._clusterings)

    def table(
        self, by: str | Sequence[str] | None = None, *, intervals: bool = True
    ) -> pd.DataFrame:
        """Compute each method's mean scores, and its skill, which is 1 − CRPS / reference CRPS.

        Args:
            by: one or more columns of `keys`. Each combination of their values is scored
                separately.
            intervals: whether to add a 95% block-bootstrap confidence interval for the skill
                (`skill_low` and `skill_high`), and the `p_value` of a Diebold-Mariano test against
                the reference. They are NaN if there are too few days.

        Returns:
            A DataFrame with one row per method, sorted by increasing CRPS. With `by`, it has one
            row per method for each combination of values. The columns are the number of `rows`,
            `crps`, `skill`, those that `intervals` adds, and the means of the other columns of
            `scores`.

        Example:
            >>> import bayespp as bpp
            >>> wide = bpp.Forecast.from_members([[0, 4]])
            >>> sharp = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0]).table().crps.to_dict()
            {'sharp': 0.5, 'wide': 1.0}
        """
        if by is None:
            all_rows = np.arange(len(self.keys))
            return self._skill_table([all_rows], intervals).sort_values("crps", kind="stable")
        names = [by] if isinstance(by, str) else list(by)
        groups = list(group_rows(self.keys, names).values())  # Each is an array of row positions.
        table = self._skill_table(groups, intervals)
        # A group's values of `by` are read from its first row, and repeated for each method.
        first_rows = np.repeat([rows[0] for rows in groups], len(self.forecasts))
        # `get_column` finds a column even if its name differs in letter case or spacing.
        group_values = [get_column(self.keys, name).iloc[first_rows] for name in names]
        return table.set_axis(pd.MultiIndex.from_arrays([*group_values, table.index]))

    def _skill_table(self, groups: list[np.ndarray], intervals: bool) -> pd.DataFrame:
        """Return the columns of `table` for each method and each array of row positions."""
        clusterings = self._clusterings if intervals else None
        return skill_table(
            self.scores,
            self.reference,
            groups,
            clusterings,
            list(self._user_scores),
            self._row_weights,
        )

    def pit_histograms(self, bins: int = 10) -> dict[str, np.ndarray]:
        """Compute each method's histogram of the randomised probability integral transform (PIT).

        The histogram of a calibrated method is flat. Classes without an order have no PIT.

        Args:
            bins: the number of equally wide bins between 0 and 1.

        Returns:
            For each method, the relative frequency of each bin, of the shape (bins,).

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[1, 3], [1, 3]])
            >>> bpp.verify.score({"raw": raw}, [0.0, 4.0]).pit_histograms(bins=3)
            {'raw': array([0.5, 0. , 0.5])}
        """
        return {
            name: pit_histogram(forecast, self.observed, bins, weights=self.weights)
            for name, forecast in self.forecasts.items()
        }

    def quantile_residuals(self, seed: int = 0) -> dict[str, np.ndarray]:
        """Compute each method's quantile residuals, which are the normal quantiles of its PIT.

        The residuals of a calibrated method have a standard normal distribution.

        Args:
            seed: the seed of the random numbers that are used at point masses.

        Returns:
            For each method, the residuals, of the shape (rows,).

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"raw": raw}, [2.0]).quantile_residuals()
            {'raw': array([0.])}
        """
        return {
            name: quantile_residuals(forecast, self.observed, seed)
            for name, forecast in self.forecasts.items()
        }

    def reliability(self, threshold: float | None = None) -> dict[str, pd.DataFrame]:
        """Tabulate how often an event happened, in ten bins of each method's probability.

        Args:
            threshold: the threshold. The event is that the observation is above it. Classes and
                directions need none, as `bayespp.verify.reliability` describes.

        Returns:
            For each method, a DataFrame with one row for each bin that is not empty. The columns
            are the mean probability (`forecast`), the relative frequency of the event (`observed`)
            and the number of `rows`.

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[0, 2], [0, 2]])
            >>> bpp.verify.score({"raw": raw}, [0.0, 3.0]).reliability(1)["raw"].to_dict("list")
            {'forecast': [0.5], 'observed': [0.5], 'rows': [2]}
        """
        return {
            name: reliability(forecast, self.observed, threshold, weights=self.weights)
            for name, forecast in self.forecasts.items()
        }

    def brier_decomposition(self, threshold: float | None = None) -> pd.DataFrame:
        """Split each method's Brier score or RPS into reliability − resolution + uncertainty.

        `bayespp.verify.brier_decomposition` explains the terms, and gives them for each class.

        Args:
            threshold: the threshold whose exceedance is scored. Without it, the score is that of
                the classes, or for a direction the Brier score of the four quadrants.

        Returns:
            A DataFrame with one row per method, and the columns `score`, `reliability`,
            `resolution` and `uncertainty`.

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_probabilities([0.0, 0.0, 1.0, 1.0])
            >>> table = bpp.verify.score({"raw": raw}, [0, 1, 1, 1]).brier_decomposition()
            >>> table.loc["raw"].to_dict()
            {'score': 0.25, 'reliability': 0.125, 'resolution': 0.0625, 'uncertainty': 0.1875}
        """
        terms = {
            name: brier_decomposition(
                forecast, self.observed, threshold, weights=self.weights
            ).sum()
            for name, forecast in self.forecasts.items()
        }
        # For unordered classes, or the four quadrants of the compass, the sum of their separate
        # Brier scores is halved. With two classes, the result then equals the usual binary Brier
        # score.
        divisor = 2 if self._coding.type in ("categorical", "circular") else 1
        return pd.DataFrame(terms).T.rename_axis("method") / divisor

    @property
    def verdict(self) -> str:
        """Sentences that name the method with the lowest CRPS and test it against the next best."""
        mean_crps = {
            name: (scores["crps"] * self._row_weights).mean()
            for name, scores in self.scores.items()
        }
        best, *others = sorted(mean_crps, key=lambda name: mean_crps[name])
        score_name = self._main_score.short
        if not others:
            return f"{best} has a mean {score_name} of {mean_crps[best]:.4g}."
        ranking = f"{best} has the lowest mean {score_name}, {mean_crps[best]:.4g}."
        runner_up = others[0]
        p_value = self.p_value(best, runner_up)
        if math.isnan(p_value):
            return f"{ranking} There are too few days to test its advantage over {runner_up}."
        judgement = "is unlikely to be" if p_value < _SIGNIFICANCE_LEVEL else "could be"
        return (
            f"{ranking} Its advantage over {runner_up} {judgement} due to chance "
            f"({format_p_value(p_value)})."
        )

    @property
    def rows_text(self) -> str:
        """Sentences that say how many rows were scored, and how many were left out and why."""
        text = f"{format_count(len(self.keys), 'row')} scored, {self.rows_left_out:,} left out"
        reasons = [f"{count:,} with {reason}" for reason, count in self.reasons_left_out.items()]
        text += f" ({'; '.join(reasons)})." if reasons else "."
        if self.weights is not None:
            text += " The scores are weighted."
        for name, values in self._user_scores.items():
            n_defined = len(values.dropna())
            if n_defined < len(values):
                text += (
                    f" The score {name} is averaged over the {format_count(n_defined, 'row')} in "
                    "which it is defined for every method."
                )
        return text

    def readable(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Format the columns of `table` that a printed comparison shows, as text.

        Args:
            by: one or more columns of `keys`. Each combination of their values is scored
                separately.

        Returns:
            A DataFrame of strings with the same rows as `table`. A value that is not finite is
            shown as "-".

        Example:
            >>> import bayespp as bpp
            >>> wide = bpp.Forecast.from_members([[0, 4]])
            >>> sharp = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0]).readable().skill.to_dict()
            {'sharp': '+50.0%', 'wide': '+0.0%'}
        """
        return format_skill_table(
            self.table(by), self._coding, self.thresholds, list(self._user_scores)
        )

    def __repr__(self) -> str:
        design, rows, verdict = (
            textwrap.fill(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
            for text in (self.design, self.rows_text, self.verdict)
        )
        parts = [design, rows, self.readable().to_string(), verdict]
        return "\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        """Return the printed comparison as HTML, which a Jupyter notebook displays."""
        table = format_table(self.readable(), index_names=False)
        lines = [self.design, self.rows_text, table, format_heading(self.verdict)]
        return join_lines(lines)._repr_html_()

    def to_dict(self, by: Sequence[str] = ()) -> dict[str, Any]:
        """Return the results as a dictionary that can be written as JSON.

        Args:
            by: columns of `keys`, for each of which a table of scores with confidence intervals is
                included. If `lead_hours` or `station` has several values and is not listed, a table
                without intervals is included for it.

        Returns:
            A dictionary with the entries `design`, `reference`, `rows`, `rows_left_out`,
            `reasons_left_out`, `verdict`, `methods` (the rows of `table`), `pit_histograms`, `by`
            (the rows of the table for each column) and `warnings` (the `notes`). In the tables, a
            value that is not finite is None. `pit_histograms` is empty for unordered classes.

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"raw": raw}, [2.0]).to_dict()["methods"][0]["crps"]
            0.5
        """
        by = [by] if isinstance(by, str) else by
        histograms = {} if self._coding.type == "categorical" else self.pit_histograms()
        return {
            "design": self.design,
            "reference": self.reference,
            "rows": len(self.keys),
            "rows_left_out": self.rows_left_out,
            "reasons_left_out": self.reasons_left_out,
            "verdict": self.verdict,
            "methods": _to_json_records(self.table()),
            "pit_histograms": {
                name: frequencies.tolist() for name, frequencies in histograms.items()
            },
            "by": {
                name: _to_json_records(self.table(name, intervals=name in by))
                for name in dict.fromkeys([*self._breakdown_columns, *by])
            },
            "warnings": list(self.notes),
        }


def _to_json_records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Convert a table and its index to one dictionary per row, as it would be written in JSON.

    A value that is not finite becomes None, and a time becomes an ISO 8601 string.
    """
    text = table.reset_index().to_json(orient="records", date_format="iso", double_precision=15)
    return json.loads(text)

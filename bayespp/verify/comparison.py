"""Several forecasts, scored on the same rows."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.checks.gross_errors import find_isolated_values
from bayespp.engine.fit import Fit
from bayespp.errors import DataError, SpecError, suggest_name, warn
from bayespp.forecast.forecast import Forecast
from bayespp.forecast.keys import most_complete_keys, normalize_keys, require_same_rows
from bayespp.table.arguments import labels_of, several_numbers
from bayespp.table.columns import get_column
from bayespp.table.labels import group_rows
from bayespp.table.units import differ_by_a_factor, differ_by_fahrenheit, differ_by_kelvins
from bayespp.verify.calibration import pit_histogram, quantile_residuals, reliability
from bayespp.verify.significance import Steps, p_value_of, with_labelled_time
from bayespp.verify.tables import row_scores, skill_table
from bayespp.verify.wording import describe_lead, describe_rows, readable_table

_SAMPLE_ROWS = 200  # enough to tell kelvins from degrees


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Methods scored on the same rows, by `bayespp.compare` or `bayespp.verify.score`.

    Printing it gives the skill table.

    Attributes:
        forecasts: each method's Forecast for the scored rows, by name.
        observed: the observations, of shape (rows,).
        keys: the role and grouping columns of those rows.
        reference: the method that skill is measured against.
        thresholds: those at which exceedance is scored.
        block: the column whose values are resampled whole, besides days; or None.
        rows_left_out: how many rows lacked an observation or some method's forecast.
        reasons_left_out: those rows, counted by reason. A row can have several.
        design: how `compare` kept the forecasts out of sample, in words.
        fits: each method's fit in the last split of `compare`.
        test_data: the test rows of that split, or None.
        notes: the warnings that `compare` met.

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

    @cached_property
    def scores(self) -> dict[str, pd.DataFrame]:
        """For each method, a DataFrame of every score in every row."""
        return {
            name: row_scores(forecast, self.observed, self.thresholds)
            for name, forecast in self.forecasts.items()
        }

    @cached_property
    def _steps(self) -> list[Steps]:
        return Steps.of(self.keys, self.block)

    @property
    def _units(self) -> str | None:
        return next(filter(None, (own._units for own in self.forecasts.values())), None)

    @property
    def _varying(self) -> list[str]:
        """The keys by which reports break the scores down."""
        names = (name for name in ("lead_hours", "station") if name in self.keys)
        return [name for name in names if self.keys[name].nunique() > 1]

    def p_value(self, first: str, second: str) -> float:
        """The Diebold-Mariano test of equal mean CRPS, on the totals of days or blocks.

        Args:
            first: a method's name.
            second: another method's name.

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
        for name in {first, second} - set(self.forecasts):
            raise SpecError(f"There is no method `{name}`. {suggest_name(name, self.forecasts)}")
        difference = self.scores[first].crps - self.scores[second].crps
        return p_value_of(difference.to_numpy(), self._steps)

    def table(
        self, by: str | Sequence[str] | None = None, *, intervals: bool = True
    ) -> pd.DataFrame:
        """Each method's mean scores, and its skill: 1 − CRPS / the reference's CRPS.

        Args:
            by: one or more columns of `keys`, whose groups are scored apart.
            intervals: whether to add a 95 % block-bootstrap interval of the skill (`skill_low`,
                `skill_high`) and a Diebold-Mariano `p_value`. Too few days give NaN.

        Returns:
            One row a method, best first; with `by`, one for each group and method. The columns
            are `rows`, `crps`, `skill`, those of `intervals`, and the other means of `scores`.

        Example:
            >>> import bayespp as bpp
            >>> wide = bpp.Forecast.from_members([[0, 4]])
            >>> sharp = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0]).table().crps.to_dict()
            {'sharp': 0.5, 'wide': 1.0}
        """
        if by is None:
            all_rows = np.arange(len(self.keys))
            return self._table_of([all_rows], intervals).sort_values("crps", kind="stable")
        names = [by] if isinstance(by, str) else list(by)
        groups = list(group_rows(self.keys, names).values())
        table = self._table_of(groups, intervals)
        first_rows = np.repeat([rows[0] for rows in groups], len(self.forecasts))
        labels = [get_column(self.keys, name).iloc[first_rows] for name in names]
        return table.set_axis(pd.MultiIndex.from_arrays([*labels, table.index]))

    def _table_of(self, groups: list[np.ndarray], intervals: bool) -> pd.DataFrame:
        return skill_table(self.scores, self.reference, groups, self._steps if intervals else None)

    def pit_histograms(self, bins: int = 10) -> dict[str, np.ndarray]:
        """Each method's histogram of the randomised PIT, which is flat if it is calibrated.

        Args:
            bins: the number of equal bins from 0 to 1.

        Returns:
            For each method, the share of the rows in each bin, of shape (bins,).

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[1, 3], [1, 3]])
            >>> bpp.verify.score({"raw": raw}, [0.0, 4.0]).pit_histograms(bins=3)
            {'raw': array([0.5, 0. , 0.5])}
        """
        return {
            name: pit_histogram(forecast, self.observed, bins)
            for name, forecast in self.forecasts.items()
        }

    def quantile_residuals(self, seed: int = 0) -> dict[str, np.ndarray]:
        """Each method's Φ⁻¹ of the randomised PIT, which is standard normal if it is calibrated.

        Args:
            seed: for the draws over point masses.

        Returns:
            For each method, the residuals, of shape (rows,).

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

    def reliability(self, threshold: float) -> dict[str, pd.DataFrame]:
        """How often a threshold was exceeded, in ten bins of each method's probability.

        Args:
            threshold: the event is y > threshold.

        Returns:
            For each method, one row for each bin in use: the mean probability `forecast`, the
            frequency `observed`, and the number of `rows`.

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[0, 2], [0, 2]])
            >>> bpp.verify.score({"raw": raw}, [0.0, 3.0]).reliability(1)["raw"].to_dict("list")
            {'forecast': [0.5], 'observed': [0.5], 'rows': [2]}
        """
        return {
            name: reliability(forecast, self.observed, threshold)
            for name, forecast in self.forecasts.items()
        }

    @property
    def verdict(self) -> str:
        """Which method has the lowest mean CRPS, and how surely, in words."""
        mean_crps = {name: scores.crps.mean() for name, scores in self.scores.items()}
        best, *others = sorted(mean_crps, key=lambda name: mean_crps[name])
        text = f"{best} has a mean CRPS of {mean_crps[best]:.4g}"
        if not others:
            return f"{text}."
        runner_up = others[0]
        return f"{text}, the lowest. {describe_lead(runner_up, self.p_value(best, runner_up))}"

    @property
    def rows_text(self) -> str:
        """How many rows were scored, and how many were left out and why, in words."""
        return describe_rows(len(self.keys), self.rows_left_out, self.reasons_left_out)

    def readable(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The main columns of `table`, as text.

        Args:
            by: one or more columns of `keys`, whose groups are scored apart.

        Returns:
            A DataFrame of strings with the rows of `table`. A figure that is not finite is "-".

        Example:
            >>> import bayespp as bpp
            >>> wide = bpp.Forecast.from_members([[0, 4]])
            >>> sharp = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0]).readable().skill.to_dict()
            {'sharp': '+50.0%', 'wide': '+0.0%'}
        """
        return readable_table(self.table(by))

    def __repr__(self) -> str:
        parts = [self.design, self.rows_text, self.readable().to_string(), self.verdict]
        return "\n".join(filter(None, parts))

    def to_dict(self, by: Sequence[str] = ()) -> dict[str, Any]:
        """The figures, ready for JSON.

        Args:
            by: columns of `keys` that each get a table with intervals. Otherwise `lead_hours`
                and `station` get one without, if they have several values.

        Returns:
            `design`, `reference`, `rows`, `rows_left_out`, `reasons_left_out`, `verdict`,
            `methods` (the rows of `table`), `pit_histograms`, `by` (the rows of each column's
            table) and `warnings`. In the tables, a figure that is not finite is None.

        Example:
            >>> import bayespp as bpp
            >>> raw = bpp.Forecast.from_members([[1, 3]])
            >>> bpp.verify.score({"raw": raw}, [2.0]).to_dict()["methods"][0]["crps"]
            0.5
        """
        by = [by] if isinstance(by, str) else by
        return {
            "design": self.design,
            "reference": self.reference,
            "rows": len(self.keys),
            "rows_left_out": self.rows_left_out,
            "reasons_left_out": self.reasons_left_out,
            "verdict": self.verdict,
            "methods": _records(self.table()),
            "pit_histograms": {
                name: shares.tolist() for name, shares in self.pit_histograms().items()
            },
            "by": {
                name: _records(self.table(name, intervals=name in by))
                for name in dict.fromkeys([*self._varying, *by])
            },
            "warnings": list(self.notes),
        }


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    """A round trip through JSON turns NaN into None, and times into text."""
    text = table.reset_index().to_json(orient="records", date_format="iso", double_precision=15)
    return json.loads(text)


def score(
    forecasts: Forecast | Mapping[str, Forecast],
    y: ArrayLike,
    *,
    reference: str | None = None,
    thresholds: Sequence[float] = (),
    groups: pd.DataFrame | None = None,
    block: str | None = None,
) -> Comparison:
    """Score forecasts for the same rows, on those that all of them and `y` have.

    Args:
        forecasts: Forecasts by name, or a single one, which is named "forecast".
        y: the observations: a number, or one a row by position.
        reference: the name that skill is measured against; by default the first.
        thresholds: each adds a Brier score and the CRPS above it.
        groups: further columns for `block` and `Comparison.table(by=...)`, one row a row.
        block: a column whose values are not independent either, besides the rows of one day. It
            counts if it has at least ten.

    Returns:
        A Comparison, which also counts the rows that were left out.

    Example:
        >>> import bayespp as bpp
        >>> wide = bpp.Forecast.from_members([[0, 4]])
        >>> sharp = bpp.Forecast.from_members([[1, 3]])
        >>> bpp.verify.score({"wide": wide, "sharp": sharp}, [2.0]).table().skill.to_dict()
        {'sharp': 0.5, 'wide': 0.0}
    """
    named = {"forecast": forecasts} if isinstance(forecasts, Forecast) else dict(forecasts)
    reference = reference or next(iter(named), "")
    check_reference(reference, named)
    require_same_rows(list(named.values()))
    first = next(iter(named.values()))
    with_units = next((own for own in named.values() if own._units), first)
    observed = with_units._values_per_row(y)
    first._check_order(groups, "groups")
    keys = most_complete_keys(list(named.values()))
    keys = keys if groups is None else _with_groups(keys, normalize_keys(groups))
    keys = with_labelled_time(keys, [labels_of(y), *(own._labels for own in named.values())])

    unobserved = np.isnan(observed)
    gaps = {"no observation": unobserved}
    for name, forecast in named.items():
        gaps[f"no forecast from {name}"] = forecast.missing & ~unobserved
    reasons = {reason: int(rows.sum()) for reason, rows in gaps.items() if rows.any()}
    kept = ~np.any(list(gaps.values()), axis=0)
    if not kept.any():
        raise DataError(f"No row has an observation and a forecast from every method: {reasons}.")
    _warn_of_other_units(named, observed, kept)
    if (absurd := find_isolated_values(observed[kept])).any():
        warn(
            f"the observation is far from all others, as {observed[kept][absurd][0]:g} is, and "
            "will dominate the scores. If it is a gross error, set it to missing.",
            rows=int(absurd.sum()),
        )
    return Comparison(
        forecasts={name: forecast[kept] for name, forecast in named.items()},
        observed=observed[kept],
        keys=keys[kept].reset_index(drop=True),
        reference=reference,
        thresholds=tuple(several_numbers(thresholds, "thresholds", with_units._units)),
        block=block,
        rows_left_out=int((~kept).sum()),
        reasons_left_out=reasons,
    )


def check_reference(reference: str, methods: Collection[str]) -> None:
    if reference not in methods:
        raise SpecError(
            f"The reference `{reference}` is not among the methods. {suggest_name(reference, methods)}"
        )


def _warn_of_other_units(
    forecasts: Mapping[str, Forecast], observed: np.ndarray, kept: np.ndarray
) -> None:
    rows = np.flatnonzero(kept)[:: kept.sum() // _SAMPLE_ROWS + 1]
    y = observed[rows]
    for name, forecast in forecasts.items():
        middle = forecast[rows].quantile([0.5]).ravel()
        if differ_by_kelvins(y, middle):
            sign = "differ by about 273, as kelvins and °C do"
        elif differ_by_fahrenheit(y, middle):
            sign = "differ as °F and °C do"
        elif differ_by_a_factor(y, middle):
            sign = "differ by a factor of more than 20, as metres and millimetres do"
        else:
            continue
        warn(
            f"The forecasts of {name} and the observations {sign}. Convert one, or declare the "
            "units of both with `read(..., units=...)` or `--units`."
        )


def _with_groups(keys: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    if len(groups) != len(keys):
        raise DataError(f"`groups` has {len(groups):,} rows, and the forecasts {len(keys):,}.")
    return keys.join(groups.drop(columns=list(keys), errors="ignore"))

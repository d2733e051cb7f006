"""Several forecasts, scored on the same rows."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespp.errors import DataError, SpecError, count, suggest
from bayespp.forecast.forecast import Forecast, require_same_rows
from bayespp.table.columns import column, split_rows
from bayespp.table.folds import block_codes
from bayespp.verify import calibration, scores
from bayespp.verify.significance import Steps, diebold_mariano, resampled_totals

INTERVALS = (0.5, 0.8, 0.9, 0.95)
_LEAST_BLOCKS = 10


def score(
    forecasts: Forecast | Mapping[str, Forecast],
    y: ArrayLike,
    *,
    reference: str | None = None,
    thresholds: Sequence[float] = (),
    groups: pd.DataFrame | None = None,
    block: str | None = None,
) -> "Comparison":
    """Score forecasts for the same rows, on those that all of them and `y` have.

    Skill is against `reference`, by default the first. `groups` adds columns, one row a row, for
    `Comparison.table(by=...)`. The values of the column `block` are resampled whole, if there
    are at least ten; otherwise stretches of days are.

    >>> wide, sharp = Forecast.from_members([[0, 4]]), Forecast.from_members([[1, 3]])
    >>> score({"wide": wide, "sharp": sharp}, [2.0]).table().skill.to_dict()
    {'sharp': 0.5, 'wide': 0.0}
    """
    named = {"forecast": forecasts} if isinstance(forecasts, Forecast) else dict(forecasts)
    reference = reference or next(iter(named), "")
    if reference not in named:
        raise SpecError(
            f"The reference `{reference}` is not among the methods. {suggest(reference, named)}"
        )
    require_same_rows(list(named.values()))
    first = next(iter(named.values()))
    observed, keys = first._per_row(y), first.keys
    if groups is not None:
        if len(groups) != len(keys):
            raise DataError(f"`groups` has {len(groups):,} rows, and the forecasts {len(keys):,}.")
        keys = keys.join(groups.drop(columns=list(keys), errors="ignore").reset_index(drop=True))
    unobserved = np.isnan(observed)
    lacking = {name: forecast.missing & ~unobserved for name, forecast in named.items()}
    kept = ~np.any([unobserved, *lacking.values()], axis=0)
    left_out = {"no observation": int(unobserved.sum())}
    left_out |= {f"no forecast from {name}": int(rows.sum()) for name, rows in lacking.items()}
    left_out = {reason: rows for reason, rows in left_out.items() if rows}
    if not kept.any():
        raise DataError(f"No row has an observation and a forecast from every method: {left_out}.")
    common = {name: forecast[kept] for name, forecast in named.items()}
    rest = reference, tuple(thresholds), block, int((~kept).sum()), left_out
    return Comparison(common, observed[kept], keys[kept].reset_index(drop=True), *rest)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Made by `score` or `bayespp.compare`. Printing it gives the skill table."""

    forecasts: dict[str, Forecast]
    observed: np.ndarray
    keys: pd.DataFrame
    reference: str
    thresholds: tuple[float, ...]
    block: str | None
    rows_left_out: int
    reasons_left_out: dict[str, int]  # a row can have several
    design: str = ""  # how the forecasts were kept out of sample
    fits: dict[str, Any] = field(default_factory=dict)  # from the last split
    test_data: pd.DataFrame | None = None  # of that split
    notes: tuple[str, ...] = ()

    @cached_property
    def scores(self) -> dict[str, pd.DataFrame]:
        """For each method, every score in every row."""
        return {name: self._row_scores(forecast) for name, forecast in self.forecasts.items()}

    def _row_scores(self, forecast: Forecast) -> pd.DataFrame:
        y = self.observed
        low, median, high = forecast.quantile([0.05, 0.5, 0.95]).T
        pinball = [(q - y) * ((q > y) - p) for q, p in ((low, 0.05), (high, 0.95))]
        columns = {"crps": forecast.crps(y), "log_score": forecast.log_score(y)}
        columns |= {"mae": np.abs(median - y), "bias": median - y}
        columns |= {"quantile_score_5": pinball[0], "quantile_score_95": pinball[1]}
        columns |= {"interval_score_90": (pinball[0] + pinball[1]) / 0.05, "width_90": high - low}
        columns |= {
            f"coverage_{100 * level:g}": scores.coverage(forecast, y, level) for level in INTERVALS
        }
        for threshold in self.thresholds:
            columns[f"brier_{threshold:g}"] = scores.brier_score(forecast, y, threshold)
            columns[f"crps_above_{threshold:g}"] = scores.threshold_weighted_crps(
                forecast, y, threshold
            )
        return pd.DataFrame(columns)

    @cached_property
    def _steps(self) -> Steps:
        if (
            self.block is not None
            and (codes := block_codes(self.keys, self.block)).max() + 1 >= _LEAST_BLOCKS
        ):
            return Steps(codes, 1)
        return Steps.of(self.keys)

    def p_value(self, first: str, second: str) -> float:
        """The Diebold-Mariano test of equal mean CRPS."""
        return _p_value(
            self.scores[first].crps.to_numpy() - self.scores[second].crps.to_numpy(), self._steps
        )

    def table(
        self, by: str | Sequence[str] | None = None, *, intervals: bool = True
    ) -> pd.DataFrame:
        """Mean scores for each method, best first; with `by`, for each group and method.

        `skill` is 1 − CRPS / the reference's, with a 95 % block-bootstrap interval and a
        Diebold-Mariano `p_value`. Those are missing where there are too few days.
        """
        if by is None:
            return (
                self._tables([np.arange(len(self.keys))], intervals)
                .droplevel(0)
                .sort_values("crps", kind="stable")
            )
        names = [by] if isinstance(by, str) else list(by)
        groups = list(split_rows(self.keys, names).values())
        table = self._tables(groups, intervals)
        firsts = np.repeat([rows[0] for rows in groups], len(self.forecasts))
        levels = [column(self.keys, name).iloc[firsts] for name in names]
        return table.set_axis(pd.MultiIndex.from_arrays([*levels, table.index.get_level_values(1)]))

    def _tables(self, groups: list[np.ndarray], intervals: bool) -> pd.DataFrame:
        methods, base = list(self.forecasts), list(self.forecasts).index(self.reference)
        values = np.stack([table.to_numpy() for table in self.scores.values()])
        records = []
        for rows in groups:
            means, crps = values[:, rows].mean(axis=1), values[:, rows, 0]
            with np.errstate(divide="ignore", invalid="ignore"):
                columns = [
                    np.full(len(methods), len(rows)),
                    means[:, 0],
                    1 - means[:, 0] / means[base, 0],
                ]
                if intervals:
                    steps = self._steps.take(rows)
                    totals = resampled_totals(crps, steps, seed=0)
                    columns += list(
                        np.quantile(1 - totals / totals[:, [base]], [0.025, 0.975], axis=0)
                    )
                    columns.append(
                        [
                            np.nan if j == base else _p_value(own - crps[base], steps)
                            for j, own in enumerate(crps)
                        ]
                    )
            records.append(np.column_stack([*columns, means[:, 1:]]))
        names = [
            "rows",
            "crps",
            "skill",
            *(["skill_low", "skill_high", "p_value"] if intervals else []),
        ]
        index = pd.MultiIndex.from_product([range(len(groups)), methods], names=[None, "method"])
        return pd.DataFrame(
            np.vstack(records), index, [*names, *self.scores[self.reference].columns[1:]]
        ).astype({"rows": int})

    def pit_histograms(self, bins: int = 10) -> dict[str, np.ndarray]:
        return {
            name: calibration.pit_histogram(f, self.observed, bins)
            for name, f in self.forecasts.items()
        }

    def quantile_residuals(self, seed: int = 0) -> dict[str, np.ndarray]:
        return {
            name: calibration.quantile_residuals(f, self.observed, seed)
            for name, f in self.forecasts.items()
        }

    def reliability(self, threshold: float) -> dict[str, pd.DataFrame]:
        return {
            name: calibration.reliability(f, self.observed, threshold)
            for name, f in self.forecasts.items()
        }

    @property
    def verdict(self) -> str:
        """Which method wins, and how surely."""
        best, *others = sorted(self.scores, key=lambda name: self.scores[name].crps.mean())
        text = f"{best} has a mean CRPS of {self.scores[best].crps.mean():.4g}"
        if not others:
            return text + "."
        p = self.p_value(best, others[0])
        if np.isnan(p):
            return (
                f"{text}, the lowest. There are too few days to say how sure its lead over "
                f"{others[0]} is."
            )
        sureness = "is unlikely to be chance" if p < 0.05 else "could be chance"
        chance = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        return f"{text}, the lowest. Its lead over {others[0]} {sureness} ({chance})."

    @property
    def rows_text(self) -> str:
        """How many rows were scored, and how many were left out and why."""
        reasons = "; ".join(
            f"{rows:,} with {reason}" for reason, rows in self.reasons_left_out.items()
        )
        scored = f"{count(len(self.keys), 'row')} scored, {self.rows_left_out:,} left out"
        return scored + (f" ({reasons})." if reasons else ".")

    def readable(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The main columns of `table`, as text."""
        return _as_text(self.table(by))

    def __repr__(self) -> str:
        return "\n".join(
            filter(None, [self.design, self.rows_text, self.readable().to_string(), self.verdict])
        )

    def to_dict(self, by: Sequence[str] = ()) -> dict[str, Any]:
        """The figures, ready for JSON. Stations and leads get a table if there are several."""

        def records(table: pd.DataFrame) -> Any:
            return json.loads(
                table.reset_index().to_json(
                    orient="records", date_format="iso", double_precision=15
                )
            )

        several = [
            name
            for name in ("lead_hours", "station")
            if name in self.keys and self.keys[name].nunique() > 1
        ]
        return {
            "design": self.design,
            "reference": self.reference,
            "rows": len(self.keys),
            "rows_left_out": self.rows_left_out,
            "reasons_left_out": self.reasons_left_out,
            "verdict": self.verdict,
            "methods": records(self.table()),
            "pit_histograms": {
                name: shares.tolist() for name, shares in self.pit_histograms().items()
            },
            "by": {
                name: records(self.table(name, intervals=name in by)) for name in [*several, *by]
            },
            "warnings": list(self.notes),
        }


def _p_value(difference: np.ndarray, steps: Steps) -> float:
    return diebold_mariano(
        np.bincount(steps.step, difference), 0.0, 0 if steps.memory == 1 else steps.memory
    )[1]


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    def shown(name: str, pattern: str) -> pd.Series:
        return table[name].map(lambda value: pattern.format(value) if np.isfinite(value) else "-")

    interval = (shown("skill_low", "{:+.1%}") + " to " + shown("skill_high", "{:+.1%}")).where(
        table.p_value.notna(), "-"
    )
    columns = {
        "CRPS": shown("crps", "{:#.4g}"),
        "skill": shown("skill", "{:+.1%}"),
        "95% interval": interval,
    }
    columns |= {
        "p": shown("p_value", "{:.3f}").mask(table.p_value < 0.001, "<0.001"),
        "log score": shown("log_score", "{:.3f}"),
        "MAE": shown("mae", "{:#.4g}"),
    }
    columns["90% covers"] = shown("coverage_90", "{:.1%}")
    columns |= {
        f"Brier >{name[6:]}": shown(name, "{:.4f}") for name in table if name.startswith("brier_")
    }
    return pd.DataFrame(columns).rename_axis(
        [None] * table.index.nlevels if table.index.nlevels == 1 else table.index.names
    )

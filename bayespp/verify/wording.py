"""A comparison's figures, as text for people."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespp.errors import format_count


def describe_lead(runner_up: str, p_value: float) -> str:
    """A sentence on how sure the best method's lead is."""
    if math.isnan(p_value):
        return f"There are too few days to say how sure its lead over {runner_up} is."
    sureness = "is unlikely to be chance" if p_value < 0.05 else "could be chance"
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    return f"Its lead over {runner_up} {sureness} ({chance})."


def describe_rows(scored: int, left_out: int, reasons: Mapping[str, int]) -> str:
    text = f"{format_count(scored, 'row')} scored, {left_out:,} left out"
    why = "; ".join(f"{rows:,} with {reason}" for reason, rows in reasons.items())
    return f"{text} ({why})." if why else f"{text}."


def readable_table(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns of a skill table, rounded, with a dash for what is not finite."""

    def shown(name: str, pattern: str) -> pd.Series:
        return table[name].map(lambda value: pattern.format(value) if np.isfinite(value) else "-")

    interval = shown("skill_low", "{:+.1%}") + " to " + shown("skill_high", "{:+.1%}")
    columns = {
        "CRPS": shown("crps", "{:#.4g}"),
        "skill": shown("skill", "{:+.1%}"),
        "95% interval": interval.where(table.p_value.notna(), "-"),
        "p": shown("p_value", "{:.3f}").mask(table.p_value < 0.001, "<0.001"),
        "log score": shown("log_score", "{:.3f}"),
        "MAE": shown("mae", "{:#.4g}"),
        "90% covers": shown("coverage_90", "{:.1%}"),
    }
    for name in table:
        if name.startswith("brier_"):
            columns[f"Brier >{name.removeprefix('brier_')}"] = shown(name, "{:.4f}")
    text = pd.DataFrame(columns)
    return text.rename_axis(None) if text.index.nlevels == 1 else text

"""A lead that has no role, so that the runs' shared observations go unnoticed."""

import re

import pandas as pd

from bayespp.screening.finding import Finding

_LEAD = re.compile(
    r"lead.*|step.*|fhr|fhour|horizon.*|forecast_(period|hour|step)s?", re.IGNORECASE
)


def find_unnamed_lead(table: pd.DataFrame) -> list[Finding]:
    if "init_time" not in table or "valid_time" in table:
        return []
    return [
        Finding(
            "times",
            f"`{name}` looks like the lead, but has no role. Runs may then share an observation "
            f'unnoticed, which flatters scores. Give `roles={{"lead_hours": "{name}"}}`.',
        )
        for name in table
        if _LEAD.fullmatch(name) and table[name].nunique() > 1
    ][:1]
